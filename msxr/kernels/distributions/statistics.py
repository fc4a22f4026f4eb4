"""Statistics of discrete distributions, for `describe`, `quantile` and `cdf`.

In this module, `probability` (B, N) holds B distributions over the same N ascending `values`. The
last value may be inf, which stands for an event that never happens. A row of NaN is a distribution
that is not known, and all its statistics are NaN.
"""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, divide, every
from msxr.kernels.checks import NOISE, SUM_TOLERANCE
from msxr.kernels.faults import forbid

# A cumulative probability that falls short of a quantile's level by less than this share has
# reached that level. Otherwise rounding error could move the quantile to the next value.
_LEVEL_TOLERANCE = 1e-12


def check_mass(probability: Floats) -> Floats:
    """Check that each row is a whole distribution or all NaN, and scale its sum to exactly 1.

    A NaN is read as 0 if the other probabilities in its row sum to 1. Such cells appear when
    xarray joins two distributions whose axes differ.
    """
    absent = np.isnan(probability)
    lowest = np.fmin.reduce(probability, axis=-1, initial=0.0)
    forbid(
        lowest < -NOISE,
        (),
        "There is a negative probability, {value}, at {where}. A difference of distributions is "
        "not a distribution: take the statistics of each, and subtract those.",
        lowest,
        ArgumentError,
    )
    probability = np.fmax(probability, 0.0)
    total = probability.sum(axis=-1)
    forbid(
        (abs(total - 1) > SUM_TOLERANCE) & ~every(absent),
        (),
        "The probabilities sum to {value} at {where}; a distribution sums to 1. For those who "
        "have the event, compute it with conditional=True; for another part of it, divide the "
        "part by its sum. Mix origins with initial=, and add up with sum(..., skipna=False).",
        total,
        ArgumentError,
    )
    probability /= np.where(total > 0, total, np.nan)[:, None]
    return probability


def cumulative(probability: Floats) -> Floats:
    """(B, N): the cumulative probability, ``P(X <= value)``, at each of the values."""
    return np.minimum(probability.cumsum(axis=-1), 1.0)


def at_most(probability: Floats, values: Floats, points: Floats) -> Floats:
    """(B, K): ``P(X <= point)`` for any `points` (B|1, K), among the `values` or between them."""
    below = np.hstack([0 * probability[:, :1], cumulative(probability)])
    found = np.take_along_axis(below, np.searchsorted(values, points, "right"), axis=-1)
    return np.where(np.isnan(points), np.nan, found)


def quantiles(probability: Floats, values: Floats, levels: Floats) -> Floats:
    """(B, Q): the quantile for each of the `levels` (B|1, Q).

    It is the least value that has a probability above 0 and for which ``P(X <= value) >= level``.
    """
    occurs, below = probability > 0, cumulative(probability)
    least = occurs.argmax(axis=-1)
    most = len(values) - 1 - occurs[:, ::-1].argmax(axis=-1)
    result = np.empty((len(probability), levels.shape[1]))
    for k, level in enumerate(levels.T):
        reached = (below < level[:, None] * (1 - _LEVEL_TOLERANCE)).sum(axis=-1)
        result[:, k] = values[np.where(level == 1, most, np.clip(reached, least, most))]
    return np.where(np.isnan(probability[:, :1] + levels), np.nan, result)


def statistics(probability: Floats, values: Floats) -> dict[str, Floats]:
    """The statistics (B,) that `describe` reports, by name.

    Any probability at inf makes the mean infinite, and the statistics that use the mean NaN.
    """
    finite = np.isfinite(values)
    nan_if_unknown = 0 * probability[:, 0]
    never = probability[:, ~finite].sum(axis=-1) + nan_if_unknown
    p, x = probability[:, finite], values[finite]
    mean = np.where(never > 0, np.nan, p @ x + nan_if_unknown)
    deviation = x - mean[:, None]
    squares = p * deviation**2
    variance = squares.sum(axis=-1) + 0 * mean
    sd = np.sqrt(variance)
    # The Gini coefficient needs half the mean absolute difference of two independent draws. That is
    # the integral of F (1 - F), where F is the cumulative distribution function.
    above = p[:, :0:-1].cumsum(axis=-1)[:, ::-1]
    half_difference = (p[:, :-1].cumsum(axis=-1) * above) @ np.diff(x)
    q25, median, q75 = quantiles(probability, values, np.array([[0.25, 0.5, 0.75]])).T
    return {
        "mean": np.where(never > 0, np.inf, mean),
        "variance": variance,
        "sd": sd,
        "cv": divide(sd, mean),
        "skewness": divide((squares * deviation).sum(axis=-1), sd**3),
        "q25": q25,
        "median": median,
        "q75": q75,
        "iqr": q75 - np.where(np.isinf(q25), np.nan, q25),
        "gini": divide(half_difference, np.where(mean > 0, mean, np.nan)),
        "p_zero": probability[:, values == 0].sum(axis=-1) + nan_if_unknown,
        "p_never": never,
    }
