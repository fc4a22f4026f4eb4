"""From individual data to a model, and from the model to a table.

Read `logit` first, which holds `fit`; then `model`. The likelihoods themselves are kernels.
"""
