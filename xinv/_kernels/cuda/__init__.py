"""CUDA C sources and their launch geometry. Nothing here needs a GPU or CuPy."""
