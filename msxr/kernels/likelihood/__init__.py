"""Likelihoods of individual data on plain arrays, with their derivatives.

Read `logit` first: it is for transitions of one step each. For observations at any ages, `forward`
multiplies the matrices that `step_matrices` makes. If every transition is dated, that product has
a closed form, which is in `poisson`. `optimize` finds the maximum of either.
"""
