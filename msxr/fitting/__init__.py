"""From individual data to a model, and from the model to a life table.

Read `rates` first, which holds `fit_rates`. The other entry points are `fit` in `logit`, and
`from_spells` in `occurrence_exposure`, which needs no model. Both fits continue in `procedure`,
which calls four packages in turn:

- `data` reads and checks the rows, and warns of a biased sample;
- `formulas` turns formulas into design matrices;
- `estimation` maximizes the likelihood and computes the covariance;
- `model` holds the result, and predicts tables from it.

The likelihoods themselves are in `msxr.kernels.likelihood`.
"""
