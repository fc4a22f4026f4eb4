"""Numerical routines on plain arrays: one batch axis, then core axes, and no labels."""
