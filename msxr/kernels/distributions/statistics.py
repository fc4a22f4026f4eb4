"""Statistics of distributions: probabilities (B, N) of N ascending values, the last maybe inf."""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, divide, every
from msxr.kernels.checks import NOISE, SUM_TOLERANCE
from msxr.kernels.faults import forbid

_AT_A_STEP = 1e-12  # relative; a cumulative sum this close to q has reached it


def check_mass(probability: Floats) -> Floats:
    """Check that each row is a whole distribution, or wholly NaN, and scale it to 1.

    A NaN among probabilities that sum to 1 without it is 0: joining two axes leaves such cells.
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
    """The probability of each value or less."""
    return np.minimum(probability.cumsum(axis=-1), 1.0)


def at_most(probability: Floats, values: Floats, points: Floats) -> Floats:
    """(B, K): the probability of each of the points (B|1, K) or less."""
    below = np.hstack([0 * probability[:, :1], cumulative(probability)])
    found = np.take_along_axis(below, np.searchsorted(values, points, "right"), axis=-1)
    return np.where(np.isnan(points), np.nan, found)


def quantiles(probability: Floats, values: Floats, levels: Floats) -> Floats:
    """(B, Q): the least value that occurs and has at least each level (B|1, Q) at or below it."""
    occurs, below = probability > 0, cumulative(probability)
    least = occurs.argmax(axis=-1)
    most = len(values) - 1 - occurs[:, ::-1].argmax(axis=-1)
    result = np.empty((len(probability), levels.shape[1]))
    for k, level in enumerate(levels.T):
        reached = (below < level[:, None] * (1 - _AT_A_STEP)).sum(axis=-1)
        result[:, k] = values[np.where(level == 1, most, np.clip(reached, least, most))]
    return np.where(np.isnan(probability[:, :1] + levels), np.nan, result)


def statistics(probability: Floats, values: Floats) -> dict[str, Floats]:
    """What `describe` reports, each (B,). Any probability at inf makes the mean infinite."""
    finite = np.isfinite(values)
    blank = 0 * probability[:, 0]
    never = probability[:, ~finite].sum(axis=-1) + blank
    p, x = probability[:, finite], values[finite]
    mean = np.where(never > 0, np.nan, p @ x + blank)
    deviation = x - mean[:, None]
    squares = p * deviation**2
    variance = squares.sum(axis=-1) + 0 * mean
    sd = np.sqrt(variance)
    # Half the mean difference of two draws is the integral of F (1 - F).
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
        "p_zero": probability[:, values == 0].sum(axis=-1) + blank,
        "p_never": never,
    }
