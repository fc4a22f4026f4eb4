"""How far from 1 the rounding of a printed table can take a sum of probabilities."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats

STRICTEST = 2e-4  # A row may always miss 1 by this much, as with four decimals.
LOOSEST = 0.02  # A larger miss is never put down to rounding.
_MOST_DIGITS = 6  # With more digits, rounding is below STRICTEST anyway.


def rounding_allowance(values: Floats) -> Floats:
    """How far from 1 rounding can take the sum of each row, in tables (B, ..., D) without NaN.

    A table is taken to be printed with as many digits as its longest cell shows, counted both as
    decimals and as significant figures. Each cell may be off by half a unit of the coarser of the
    two.

    A sum within this allowance can be put down to rounding, and is no error in the data. B is the
    number of tables, and D the number of cells in a row.
    """
    axes = tuple(range(1, values.ndim))
    magnitude = 10.0 ** (np.floor(np.log10(np.where(values > 0, values, 1e-30) * (1 + 1e-7))) + 1)
    decimals = _digits(values).max(axis=axes, keepdims=True)
    figures = _digits(values / magnitude).max(axis=axes, keepdims=True)
    unit = np.maximum(10.0**-decimals, np.minimum(magnitude, 1.0) * 10.0**-figures)
    return np.clip(0.5 * unit.sum(axis=-1), STRICTEST, LOOSEST) + 1e-7


def _digits(values: Floats) -> Floats:
    """The number of decimals that each value shows, ignoring the error of single precision."""
    digits = np.full(values.shape, float(_MOST_DIGITS))
    for count in range(_MOST_DIGITS - 1, -1, -1):
        digits[abs(values - values.round(count)) <= 1e-7 * values] = count
    return digits
