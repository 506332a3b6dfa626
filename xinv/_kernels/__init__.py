"""Turns an operation into machine code: trace it to a graph, then emit the graph for a CPU or a GPU."""
