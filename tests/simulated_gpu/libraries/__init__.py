"""Stand-ins for the libraries that come with a GPU. Each function takes the arguments of its namesake in C."""
