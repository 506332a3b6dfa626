"""Lets a kernel for packed members work on any strides and dtypes, through buffers that stay in the cache."""
