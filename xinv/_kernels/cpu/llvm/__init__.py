"""Writes LLVM IR for the loop form."""
