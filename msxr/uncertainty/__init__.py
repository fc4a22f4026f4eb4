"""Sampling uncertainty: how a table stores it, the delta method, the bootstrap and tests.

Read `delta` first; `perturbation` makes the nearby tables that it and `bootstrap` work from.
`propagation` carries it through transformations; `parameters` and `probability_covariance` attach
one that was estimated elsewhere.
"""
