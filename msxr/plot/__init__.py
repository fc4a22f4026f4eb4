"""Figures of tables and results. matplotlib is imported only when a figure is drawn.

Read `results` first: it chooses the kind of figure. `canvas` lays out the panels, labels and legend
of every figure. `curves`, `rows`, `distributions` and `diagram` each draw one family of figures.
"""
