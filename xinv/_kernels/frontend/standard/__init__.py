"""The array API standard and NumPy's spellings, on top of the recording namespace: what a fused function sees.

A function is added with ``@xp.provides``, in the module for its topic, in terms of others or of ``primitives``.
"""

from xinv._kernels.frontend.standard import creation, elementwise, indexing, manipulation, products, statistics
from xinv._kernels.frontend.standard.array import Traced
from xinv._kernels.frontend.standard.namespace import xp
from xinv._kernels.frontend.standard.trace import Trace

__all__ = ["Trace", "Traced", "creation", "elementwise", "indexing", "manipulation", "products", "statistics", "xp"]
