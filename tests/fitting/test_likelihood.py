"""The forward pass against SciPy's exponential and plain products, and its gradient."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import softmax

from msxr.kernels.likelihood import ascent
from msxr.kernels.likelihood.forward import Likelihood, Spells
from msxr.kernels.likelihood.logit import Logit
from msxr.kernels.likelihood.step_matrices import LogitSteps, LogRates, RateSteps


def random_spells(rng, states, size, cells, rates):
    steps = rng.integers(1, 5, 30)
    last = steps.cumsum() - 1
    possible = rng.random((steps.sum(), size)) < 0.8
    possible[:, 0] = True
    dated = np.zeros(len(possible), dtype=bool)
    if rates and size > states:
        dated[last] = rng.random(len(steps)) < 0.3
        possible[dated] = np.arange(size) >= states
    length = rng.choice([1.0, 0.4], len(possible))
    cell = rng.integers(cells, size=len(possible))
    return Spells(rng.integers(states, size=len(steps)), steps, cell, length, dated, possible)


def one_by_one(spells, matrix):
    found = []
    for origin, first, steps in zip(spells.origin, spells.first, spells.steps, strict=True):
        vector = np.eye(spells.possible.shape[1])[origin]
        for t in range(first, first + steps):
            vector = vector @ matrix(t) * spells.possible[t]
        found.append(vector.sum())
    return np.array(found)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.integers(2, 4),
    st.integers(0, 2),
    st.sampled_from([2, 500]),
    st.sampled_from([-6, -1, 2]),
    st.booleans(),
)
def test_likelihoods_and_gradients(seed, states, causes, cells, level, rates):
    rng, size = np.random.default_rng(seed), states + causes
    spells = random_spells(rng, states, size, cells, rates)
    allows = rng.random((states, size)) < 0.7
    allows[:, 0] = allows[:, -1] = True
    x = np.column_stack([np.ones(cells * states), rng.normal(size=cells * states)])
    if rates:
        allows &= ~np.eye(states, size, dtype=bool)
        model = LogRates([x[:cells]] * allows.sum(), allows)
        likelihood = Likelihood(spells, lambda c, *rest: RateSteps(model.take(c), *rest))
        b = rng.normal([level, 0], 0.3, (allows.sum(), 2))

        def matrix(t):
            q = np.zeros((size, size))
            q[:states][allows] = np.exp(b @ x[spells.cell[t]])
            p = expm((q - np.diag(q.sum(axis=1))) * spells.length[t])
            if spells.dated[t]:
                p[:states, states:] = p[:states, :states] @ q[:states, states:]
            return p

    else:
        order = rng.permutation(size)
        logit = Logit(x, np.tile(allows[:, order], (cells, 1)))
        likelihood = Likelihood(spells, lambda c, n, _: LogitSteps.of(logit, states, order, c, n))
        b = rng.normal(size=(size - 1, 2))

        def matrix(t):
            odds = np.zeros((states, size))
            odds[:, order[1:]] = x.reshape(cells, states, 2)[spells.cell[t]] @ b.T
            p = np.eye(size)
            p[:states] = softmax(np.where(allows, odds, -np.inf), axis=1)
            return np.eye(size) + spells.length[t] * (p - np.eye(size))

    at, weight = b.ravel(), rng.random(30)
    assert_allclose(likelihood.each(at), one_by_one(spells, matrix), rtol=1e-9, atol=1e-17)
    nudges = 1e-5 * np.eye(len(at))
    numeric = [np.log(likelihood.each(at + h) / likelihood.each(at - h)) / 2e-5 for h in nudges]
    assert_allclose(likelihood.scores(at), np.transpose(numeric), rtol=1e-6, atol=1e-6)
    value, gradient = likelihood.gradient(at, weight)
    assert value == pytest.approx(weight @ np.log(likelihood.each(at)))
    assert_allclose(gradient, weight @ likelihood.scores(at), rtol=1e-9, atol=1e-10)


def test_the_ascent_does_not_take_a_plateau_for_the_top():
    def evaluate(z):  # the rate is best at 0 while z[0] is far from its own best, and then at 0.1
        rate, gain = np.exp(z[1]), 2 * np.exp(-(z[0] ** 2)) - 1
        value = -10 * z[0] ** 2 + gain * rate - 5 * rate**2
        return value, np.array(
            [-20 * z[0] - 2 * z[0] * (gain + 1) * rate, (gain - 10 * rate) * rate]
        )

    start = np.array([300.0, -1.0]), np.eye(2), 400
    stuck, summit = ascent.ascend(evaluate, *start), ascent.maximize(evaluate, *start)
    assert stuck.converged
    assert stuck.position[1] < -15
    assert summit.converged
    assert_allclose(summit.position, [0, np.log(0.1)], atol=1e-4)
