"""The loop kernels with vectors along the rows of one member. Each is compiled once for all orders."""
