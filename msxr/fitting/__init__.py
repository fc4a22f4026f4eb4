"""From individual data to a model, and from the model to a table.

Read `logit` first, which holds `fit`, or `rates`, which holds `fit_rates`. Both read rows with
`panel` or `histories`, and hand them to `sample`, which makes an `estimate` for each group. Then
read `model`, whose tables come from `prediction` and `tabulation`, and whose covariances come from
`sampling`. The likelihoods themselves are in `msxr.kernels.likelihood`.
"""
