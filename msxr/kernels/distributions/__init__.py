"""Distributions on plain arrays: computing them, summarizing them and drawing from them.

Read `recursion` first: it gives the distributions of times in states and of counts. `waiting` gives
the distributions of the time until an event.

Array shapes use these letters: B tables, A ages, S living states, D destinations (the living states
and then the absorbing ones) and N starting ages. An axis marked ``|1`` may have length 1. A *move*
is any cell of a table's matrix: a transition, or a stay in the same state.
"""
