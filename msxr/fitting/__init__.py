"""From individual data to a model, and from the model to a table.

Read `logit` first, which holds `fit`, or `rates`, which holds `fit_rates`. Both read rows with
`panel` or `histories`, and hand them to `sample`, which makes an `estimate` for each group. Then
read `model`. The likelihoods themselves are kernels.
"""
