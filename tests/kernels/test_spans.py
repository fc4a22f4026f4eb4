"""The recursion over overlapping spans of age."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from msxr.kernels.compiled.dispatch import compiled_module
from msxr.kernels.money.spans import carry, runs, span_years


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=1), st.booleans())
def test_overlapping_spans_match_each_span_alone(spans, ends):
    rng = np.random.default_rng(0)
    step, reward = rng.random((2, 9, 2, 2)), rng.random((2, 9, 2, 3))
    low, high = np.sort(np.sort(spans, axis=1), axis=0).T
    expected = rng.random((2, len(low), 2, 3)) * ends
    found = carry(step, reward.copy(), low, high, expected.copy() if ends else None)
    for n in range(len(low)):
        for x in range(high[n] - 1, low[n] - 1, -1):
            expected[:, n] = reward[:, x] + step[:, x] @ expected[:, n]
    assert_allclose(found, expected)


@pytest.mark.parametrize("engine", ["0", pytest.param("always", marks=pytest.mark.slow)])
def test_spans_of_a_plain_annuity_match_those_of_its_rewards(engine, monkeypatch):
    if engine == "always":
        pytest.importorskip("numba")
    monkeypatch.setenv("MSXR_COMPILED", engine)
    rng, states = np.random.default_rng(0), 3
    work = compiled_module("spans").span_years if engine == "always" else span_years
    for case in range(40):
        p, weights = rng.random((3, 9, states, states + 2)), rng.random((1 + 2 * (case % 2), 9, 3))
        low, high = np.sort(np.sort(rng.integers(0, 10, (case % 8 + 1, 2)), axis=1), axis=0).T
        mask = None if case % 3 else rng.random((states, 1))
        before, after, discount = np.moveaxis(weights, -1, 0)[..., None, None]
        reward = before * np.eye(states) + after * p[..., :states]
        expected = carry(p[..., :states] * discount, reward, low, high)
        found = work(p, weights, mask, low, high)
        assert_allclose(found, expected if mask is None else expected @ mask, rtol=1e-12)


@pytest.mark.parametrize("length", [0, 1, 2, 5, 7, 9])
def test_runs_of_steps(length):
    step = np.random.default_rng(0).random((2, 9, 2, 2))
    expected = [reduce(np.matmul, step[1, x : x + length], np.eye(2)) for x in range(10 - length)]
    assert_allclose(runs(step, length)[1], expected)
