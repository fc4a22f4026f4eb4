"""From a formula such as ``"age + sex"`` to probabilities or rates at any age and covariates.

Read `formula` first: it parses the text and looks up its names. `variables` keeps copies of the
user's own variables that a formula names. `design` makes the design matrix, and `predictors`
combines design matrices with the states into a logit or into log-linear rates.
"""
