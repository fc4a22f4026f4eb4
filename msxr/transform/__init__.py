"""Transformations, which make one table from another: what-ifs, other ages, states and cohorts.

Read `scaling` first. Like the others, it runs a kernel through `rebuilding`, and keeps the table's
uncertainty through `msxr.uncertainty.propagation`.
"""
