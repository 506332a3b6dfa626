"""Compiles a method with its loops left as loops, for orders at which unrolling would take too long.

``tracer`` records whole-array statements, ``fusion`` picks the arrays that get memory, and ``frame`` emits a
loop nest for each of those. Sizes reach the code through a table, so one compilation serves many orders.
"""
