"""Sampling uncertainty: the delta method, comparisons, the bootstrap and Wald tests.

Read `delta` first. It uses `differentiation` for numerical derivatives, and `perturbation` for the
perturbed tables, from which `bootstrap` works too. `propagation` carries a table's uncertainty
through transformations. `parameters` and `probability_covariance` attach an uncertainty that was
estimated elsewhere. What a table stores is described in `msxr.table.sources`, and what a result
stores in `msxr.measures.intervals`.
"""
