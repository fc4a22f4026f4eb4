"""Comparing with an outside answer, and remembering the largest difference for the manual."""

import numpy as np
from numpy.testing import assert_allclose

LARGEST = {}


def agree(what, found, expected, tolerance, *, relative=False):
    """Every value is within `tolerance` of the one expected; a NaN on either side fails."""
    found, expected = (np.asarray(values, dtype=float).squeeze() for values in (found, expected))
    limits = {"rtol": tolerance, "atol": 0} if relative else {"rtol": 0, "atol": tolerance}
    assert_allclose(found, expected, equal_nan=False, err_msg=what, **limits)
    scale = np.where(expected == 0, 1, abs(expected)) if relative else 1
    key = (what, f"{tolerance:g}" + " relative" * relative)
    LARGEST[key] = max(LARGEST.get(key, 0), (abs(found - expected) / scale).max())
