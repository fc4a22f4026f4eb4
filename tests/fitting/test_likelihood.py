"""The forward pass against SciPy's exponential and plain products, and its gradient."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import softmax

from msxr.kernels.likelihood import optimize
from msxr.kernels.likelihood.forward import Likelihood, Spells
from msxr.kernels.likelihood.logit import Logit
from msxr.kernels.likelihood.poisson import PoissonLikelihood
from msxr.kernels.likelihood.step_matrices import NO_EVENT, LogitSteps, LogRates, RateSteps


def random_spells(rng, states, cells, dated):
    steps = rng.integers(1, 5, 30)
    last = steps.cumsum() - 1
    possible = rng.random((steps.sum(), len(dated))) < 0.8
    possible[:, 0] = True
    event_cell = np.full(len(possible), NO_EVENT)
    if dated.any():
        events = last[rng.random(len(steps)) < 0.3]
        event_cell[events], possible[events] = rng.integers(cells, size=len(events)), dated
    length = rng.choice([1.0, 0.4], len(possible))
    cell = rng.integers(cells, size=len(possible))
    return Spells(rng.integers(states, size=len(steps)), steps, cell, length, event_cell, possible)


def one_by_one(spells, matrix):
    found = []
    for origin, first, steps in zip(spells.origin, spells.first, spells.steps, strict=True):
        vector = np.eye(spells.possible.shape[1])[origin]
        for t in range(first, first + steps):
            vector = vector @ matrix(t) * spells.possible[t]
        found.append(vector.sum())
    return np.array(found)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from([2, 2, 3, 4]),
    st.integers(0, 2),
    st.sampled_from([2, 500]),
    st.sampled_from([-6, -1, 2]),
    st.booleans(),
)
def test_likelihoods_and_gradients(seed, states, causes, cells, level, rates):
    rng, size = np.random.default_rng(seed), states + causes
    dated = (rng.random(size) < 0.5) & (np.arange(size) > 0) & rates
    spells = random_spells(rng, states, cells, dated)
    with_absorbed = not rates or seed % 2 == 0
    spells.possible[spells.event_cell == NO_EVENT, states:] &= with_absorbed
    allows = rng.random((states, size)) < 0.7
    allows[:, 0] = allows[:, -1] = allows[:, dated] = True
    x = np.column_stack([np.ones(cells * states), rng.normal(size=cells * states)])
    if rates:
        allows &= ~np.eye(states, size, dtype=bool)
        model = LogRates([x[:cells]] * allows.sum(), allows)
        likelihood = Likelihood(spells, partial(RateSteps, model, dated, with_absorbed))
        b = rng.normal([level, 0], 0.3, (allows.sum(), 2))

        def rates_in(cell):
            q = np.zeros((size, size))
            q[:states][allows] = np.exp(b @ x[cell])
            return q

        def matrix(t):
            q = rates_in(spells.cell[t])
            unseen = q * ~(dated & (np.arange(size) < states))
            p = expm((unseen - np.diag(q.sum(axis=1))) * spells.length[t])
            if spells.event_cell[t] != NO_EVENT:
                p[:states] = p[:states] @ (rates_in(spells.event_cell[t]) * dated)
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
    assert_allclose(likelihood.of_each_spell(at), one_by_one(spells, matrix), rtol=1e-9, atol=1e-17)
    nudges = 1e-5 * np.eye(len(at))
    numeric = [
        np.log(likelihood.of_each_spell(at + h) / likelihood.of_each_spell(at - h)) / 2e-5
        for h in nudges
    ]
    assert_allclose(likelihood.scores(at), np.transpose(numeric), rtol=1e-6, atol=1e-6)
    value, gradient = likelihood.objective(weight)(at)
    assert value == pytest.approx(weight @ np.log(likelihood.of_each_spell(at)))
    assert_allclose(gradient, weight @ likelihood.scores(at), rtol=1e-9, atol=1e-10)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 2))
def test_the_closed_form_equals_the_product_of_matrices(seed, states, causes):
    rng, size = np.random.default_rng(seed), states + causes
    dated = np.ones(size, dtype=bool)
    spells = random_spells(rng, states, 9, dated)
    last = spells.steps.cumsum() - 1
    moved = (spells.origin + rng.integers(1, size, 30)) % size
    spells.possible[:] = np.arange(size) < states
    ends = np.where(spells.event_cell[last] == NO_EVENT, spells.origin, moved)
    spells.possible[last] = np.eye(size, dtype=bool)[ends]
    allows = ~np.eye(states, size, dtype=bool)
    model = LogRates([rng.normal(size=(9, 1 + k % 3)) for k in range(allows.sum())], allows)
    general = Likelihood(spells, partial(RateSteps, model, dated, False))
    closed = PoissonLikelihood(spells, model)
    at, weight = rng.normal(0, 0.3, model.slices[-1].stop), rng.random(30)
    for ours, theirs in zip(
        closed.objective(weight)(at), general.objective(weight)(at), strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)
    assert_allclose(closed.scores(at), general.scores(at), atol=1e-10)
    assert_allclose(closed.predictions(at)[1][:, :states], general.predictions(at)[1][:, :states])


def test_the_search_does_not_take_a_plateau_for_the_top():
    def evaluate(z):  # a rate whose best value is 0.1, and a likelihood that is level far below it
        rate = np.exp(z[0])
        return rate - 5 * rate**2, np.array([rate - 10 * rate**2])

    def misleading(z):  # until the search has reached the plateau, a rate of 0 looks best
        reached.append(z[0] < -15)
        return evaluate(z) if any(reached) else (-np.exp(z[0]), -np.exp(z))

    start = np.array([-1.0]), np.eye(1), 400, lambda _: False
    assert optimize.search(evaluate, np.array([-30.0]), *start[1:]).position[0] < -15
    reached = []
    found = optimize.maximize(misleading, *start)
    assert any(reached)
    assert found.converged
    assert_allclose(found.position, np.log(0.1), atol=1e-4)
