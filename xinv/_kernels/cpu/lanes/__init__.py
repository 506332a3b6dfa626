"""The loop kernels with a member in each lane, for one order.

Only the work on a row is unrolled, so the code stays in the processor's instruction cache. Vectors along rows
would spend most of their time at these orders on finding pivots, which all lanes here do at once.
"""
