"""Figures of tables and results. matplotlib is imported when one is drawn.

Read `results` first: it chooses the figure. `canvas` has what all figures share.
"""
