"""From the rows of one table to those of another.

Read `rows` first; `hazards` scales them, and each other file serves one transformation.
"""
