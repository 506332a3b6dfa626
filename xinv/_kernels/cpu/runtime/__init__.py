"""Loads machine code and calls it: from Python or from XLA, on one thread or several."""
