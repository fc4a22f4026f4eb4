"""From rates to probabilities: Keyfitz and Rogers (1982), eq. 5 and 6."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from msxr.kernels.arrays import Floats, diagonal, is_batch_fast, product, row_sums
from msxr.kernels.checks import NOISE
from msxr.kernels.exponential import flow_and_integral
from msxr.kernels.faults import ROW, forbid


def generator(rate: Floats) -> Floats:
    """Rates (..., S, D) with minus the total rate of leaving on the diagonal."""
    result = np.array(rate, dtype=float, order="K" if is_batch_fast(rate) else "C")
    diagonal(result)[...] = 0.0
    diagonal(result)[...] = -row_sums(result)
    return result


def constant_rates(rate: Floats, width: ArrayLike) -> tuple[Floats, Floats]:
    """The probabilities (..., S, D) and years (..., S, S) of intervals with constant rates.

    The rates (..., S, D) are finite and not negative; their diagonal is ignored. `width`
    broadcasts to the leading axes. The years are those in each state by the state at the start.
    """
    states = rate.shape[-2]
    probability = generator(rate)
    step, years = flow_and_integral(probability[..., :states], width)
    probability[..., :states] = step
    probability[..., states:] = product(years, probability[..., states:])
    probability /= row_sums(probability)[..., None]
    return probability, years


def _square(rows: Floats) -> Floats:
    """Add rows of zeros until the matrices are square."""
    result = np.zeros((*rows.shape[:-2], rows.shape[-1], rows.shape[-1]))
    result[..., : rows.shape[-2], :] = rows
    return result


def exponential_probability(rate: Floats, width: Floats) -> Floats:
    """Probabilities (B, A, S, D) when each rate is constant over its interval."""
    return constant_rates(rate, width)[0]


def linear_probability(rate: Floats, width: Floats) -> Floats:
    """Probabilities (B, A, S, D) when survivorship is linear over each interval."""
    half = _square(generator(rate) * width[:, None, None] / 2)
    identity = np.eye(half.shape[-1])
    probability = np.linalg.solve(identity - half, identity + half)[..., : rate.shape[-2], :]
    forbid(
        diagonal(probability) < -NOISE,
        ROW,
        "method='linear' gives a negative probability at {where}: the interval's width times the "
        "rate of leaving is {value}, above 2. Use method='exponential' or narrower intervals. In "
        "an open last class any smaller width= gives the same expectancies.",
        -2 * diagonal(half)[..., : rate.shape[-2]],
    )
    return np.where(probability > NOISE * 1e-3, probability, 0.0)
