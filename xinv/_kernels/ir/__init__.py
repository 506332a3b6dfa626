"""The graph of whole-array nodes, the loop form that it is lowered to, and a printer for both."""
