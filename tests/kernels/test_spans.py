"""The recursion over overlapping spans of age."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from msxr.kernels.money.spans import carry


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
