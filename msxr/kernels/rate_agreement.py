"""Whether a table's probabilities follow from its rates, and by which method of `from_rates`.

A *miss* (B, A, S) is the largest difference between a row's probabilities and those that its rates
give.

In array shapes, B is the number of tables computed together, A the number of ages, S the number of
living states and D the number of destinations (the living states, then the absorbing states). An
axis marked ``|1`` may have length 1, to be broadcast. A *row* holds the transitions out of one
state at one age.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, diagonal, product, row_maxima, row_sums
from msxr.kernels.checks import NOISE, SUM_TOLERANCE, check_cells
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.rates import constant_rates, generator


def known_rates(rate: Floats) -> tuple[Floats, Bools]:
    """Check the stored rates (B, A, S, D).

    Returns them with 0 on the diagonal and in rows that have none, and the mask of those rows.
    """
    return check_cells(rate * (1 - np.eye(*rate.shape[2:])), "rate")


def _exponential_miss(probability: Floats, rate: Floats, width: Floats) -> Floats:
    """The miss under constant rates."""
    return abs(constant_rates(rate, width)[0] - probability).max(axis=-1)


def _linear_miss(probability: Floats, rate: Floats, width: Floats) -> Floats:
    """The miss under linear survivorship, by which the years times the rates are the changes."""
    states = rate.shape[2]
    years = (probability[..., :states] + np.eye(states)) * (width[:, None, None] / 2)
    implied = product(years, generator(rate))
    diagonal(implied)[...] += 1
    return abs(implied - probability).max(axis=-1)


def best_method(
    probability: Floats, stored: Floats, width: Floats, linear: Floats | Bools | None
) -> tuple[Bools, Floats]:
    """The intervals (B, A) that follow from the rates by the linear method, and the miss.

    `linear` (B|1, A) is what the table states, with NaN or None where it states nothing. The
    stated method is checked against the numbers. Where it does not fit or is not stated, the
    method that fits better is taken.
    """
    rate, absent = known_rates(stored)
    compared = ~absent & (row_sums(probability) > 0)
    stated = np.broadcast_to(np.nan if linear is None else linear, compared.shape[:2])
    is_linear = stated == 1
    miss = _miss(probability, rate, width, is_linear) * compared
    unsure = row_maxima(miss) > np.where(is_linear | (stated == 0), SUM_TOLERANCE, NOISE)
    if not unsure.any():
        return is_linear, miss
    other = _miss(probability, rate, width, ~is_linear) * compared
    switch = unsure & (row_maxima(other) < row_maxima(miss))
    return is_linear ^ switch, np.where(switch[..., None], other, miss)


def read_method(probability: Floats, stored: Floats, width: Floats, linear: Floats | None) -> Bools:
    """`best_method`, but rates from which the probabilities follow by neither are refused."""
    is_linear, miss = best_method(probability, stored, width, linear)
    forbid(
        miss > SUM_TOLERANCE,
        ROW,
        "The table's rate and probability disagree at {where}: the probabilities differ by "
        "{value} from those that the rates give, as when one of the two has been edited. Change "
        "a table with ds.mslt.scale, rebuild it with msxr.from_rates(ds.rate, closure=...), or "
        "keep the probabilities alone with ds.drop_vars('rate').",
        miss,
    )
    return is_linear


def _miss(probability: Floats, rate: Floats, width: Floats, linear: Bools) -> Floats:
    """The miss by the linear method in the intervals `linear` (B, A), else by the exponential."""
    if linear.all():
        return _linear_miss(probability, rate, width)
    miss = _exponential_miss(probability, rate, width)
    if linear.any():
        return np.where(linear[..., None], _linear_miss(probability, rate, width), miss)
    return miss
