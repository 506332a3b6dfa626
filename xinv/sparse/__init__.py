"""Inversion by structure: analyse a pattern once, then invert any number of matrices that have it."""

from xinv.sparse._calls import Values
from xinv.sparse._plan import Plan, analyze, inv

__all__ = ["Plan", "Values", "analyze", "inv"]
