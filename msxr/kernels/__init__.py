"""Numerical routines on plain arrays: one batch axis, then core axes, and no labels.

What serves one topic alone is in its subfolder. Read `block` first, then `recursion`.
"""
