"""Whole distributions of times and counts, such as the years spent in a state (Dudel 2017).

Read `occupation` first. `waiting`, `counts` and `risk` hold the other public functions. The
remaining modules serve them all: `follow_up` chooses the ages and runs a kernel, `sets` reads the
states that were asked for, `time_grid` chooses the axis of durations, and `timing_checks` says when
to warn about the default timing.

Array shapes use these letters: B tables, A ages, S living states, D destinations and N starting
ages. A *move* is any cell of a table's matrix: a transition, or a stay in the same state. The
*window* is the range of ages that the user gives as ``between``.
"""
