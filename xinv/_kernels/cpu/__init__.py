"""SIMD kernels for the host, through LLVM."""
