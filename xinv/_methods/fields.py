"""The operands and results that operations have in common."""

from xinv._contract import Field

SQUARE, VECTOR, SCALAR = Field("nn"), Field("n"), Field("")
SIDES, OBLONG, ITS_INVERSE = Field("nk"), Field("mn"), Field("nm")
REAL, RANK, OK = Field("", "real"), Field("", "index"), Field("", "flag")
EXPONENTS = Field("n", "real")

# Operands, and results.
INVERTS = (SQUARE, REAL), (SQUARE, REAL, OK)
SOLVES = (SQUARE, SIDES, REAL), (SIDES, REAL, OK)
