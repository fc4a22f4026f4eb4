"""From a table to another table: counterfactuals, other grids, other states and cohorts.

Read `scaling` first. It runs a kernel through `rebuilding`, as the others do, and keeps the
table's uncertainty through `uncertainty.propagation`.
"""
