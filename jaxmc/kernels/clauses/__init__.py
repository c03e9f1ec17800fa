"""Kernels that work on ground formulas, with 32 chains in the bits of each word."""
