"""Likelihoods on arrays, with their derivatives.

Read `logit` first, for single transitions. For observations at any ages, `forward` multiplies the
matrices of `step_matrices`, and `ascent` finds the maximum.
"""
