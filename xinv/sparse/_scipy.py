"""SciPy is optional, so its absence gets an error that says what to do."""

try:
    from scipy import sparse
    from scipy.linalg import lapack
    from scipy.sparse import csgraph
    from scipy.sparse.linalg import splu
except ImportError as error:
    raise ImportError("xinv.sparse needs SciPy: install scipy, or this package's 'sparse' extra") from error

__all__ = ["csgraph", "lapack", "sparse", "splu"]
