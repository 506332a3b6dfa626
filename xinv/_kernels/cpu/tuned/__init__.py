"""The loops that are written by hand: elimination, factorisation, substitution and the matrix product.

Each stands in for one ``routine`` node, and does the arithmetic of the function in ``_methods`` that the node
names. With a member in each lane, and along short rows, it does it in the same order and gets the same bits.
"""
