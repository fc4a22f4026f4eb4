"""Rewards on plain arrays: what each transition earns, and the moments of the lifetime total.

A reward is an amount, such as years, a cost or a count, that a person earns in each interval of
age. It depends on the states at the start and the end of the interval, so staying in a state is
treated as one of the transitions. The letters in array shapes are those of `msxr.kernels.block`,
and M is the number of moments.

Read `moments` first.
"""
