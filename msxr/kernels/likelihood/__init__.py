"""Likelihoods on arrays, with their derivatives.

Read `logit` first.
"""
