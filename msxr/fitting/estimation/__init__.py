"""Maximum-likelihood estimates for one sample, and their covariance under the sampling design.

Read `estimate` first: it says what every estimate provides. `single_steps` fits a logit to
transitions of one step each. `spells` fits rates or a logit to observations at any ages, which
`steps` has cut into short steps, and `identification` then checks that the data determine the
result. `sampling` turns the estimates of all groups into covariances and bootstrap resamples.
"""
