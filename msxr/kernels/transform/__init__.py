"""From the rows of one table to those of another.

Read `rows` first; `hazards` scales them. Most other files serve one transformation: `logarithm`
goes with `grid`, and `laws` and `opening` with `extension`. `parts` is for every kernel that reads
the rates of a table split by duration.
"""
