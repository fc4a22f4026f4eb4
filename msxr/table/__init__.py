"""What a table is: its schema, grid, states, labels, provenance and limits.

Nothing here computes a measure. Read `schema` first, then the `chain` that it returns.
"""
