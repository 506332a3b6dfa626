"""Benchmarks. Every figure is a ratio to a peer timed in the same run, and every timed result is checked."""
