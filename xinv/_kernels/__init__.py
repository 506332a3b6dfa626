"""Turns an operation into machine code: record its graph, lower that to loops, and emit them for a CPU or a GPU."""
