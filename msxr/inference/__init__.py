"""Fitting, sampling uncertainty, and the comparison of groups."""
