"""From rates to probabilities: Keyfitz and Rogers (1982), eq. 5 and 6.

In array shapes, B is the number of tables computed together, A the number of ages, S the number of
living states and D the number of destinations (the living states, then the absorbing states). In
formulas, Q is the matrix of rates and h is the interval's width.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from msxr.kernels.arrays import Bools, Floats, Ints, diagonal, is_batch_fast, product, row_sums
from msxr.kernels.checks import NOISE
from msxr.kernels.exponential import flow_and_integral
from msxr.kernels.faults import ROW, forbid

_STIFF = 512.0  # beyond this rate times width, the exponential's rounding exceeds 1e-13


def generator(rate: Floats) -> Floats:
    """The generator (intensity matrix) Q of rates (..., S, D).

    Its diagonal holds minus the total rate of leaving each state.
    """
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
    halvings = _halvings(diagonal(probability), np.asarray(width, dtype=float))
    if halvings is not None:
        width = np.ldexp(width, -halvings)
    step, years = flow_and_integral(probability[..., :states], width)
    probability[..., :states] = step
    probability[..., states:] = product(years, probability[..., states:])
    probability /= row_sums(probability)[..., None]
    if halvings is not None:
        _double(probability, years, halvings)
    return probability, years


def _halvings(stay: Floats, width: Floats) -> Ints | None:
    """How often to halve each interval whose rates are too high for one exponential; None if none
    is.

    `stay` is the diagonal of the matrix of rates, so minus the rate of leaving each state.
    """
    if not -float(stay.min(initial=0.0)) * float(width.max(initial=0.0)) > _STIFF:
        return None
    leaving = -stay.min(axis=-1)
    forbid(
        np.isinf(np.atleast_1d(leaving)).any(axis=tuple(range(1, leaving.ndim))),
        (),
        "In {where}, the rates out of a state are too large to add up. Correct them; a rate of "
        "1e6 a year is a move within a minute.",
    )
    power = np.frexp(leaving)[1] + np.frexp(width)[1]  # their product may overflow
    return np.where((leaving > 0) & (width > 0) & (power > np.log2(_STIFF)), power, 0)


def _double(probability: Floats, years: Floats, times: Ints) -> None:
    """Undo the halvings: double each interval so many `times`, in place.

    Beside a very high rate, a low rate is lost in the rounding of a probability near 1, and each
    squaring doubles the loss. Bringing the rows back to a sum of 1 every time prevents that.
    """
    states = years.shape[-1]
    for done in range(times.max()):
        more = times > done
        first = probability[more]
        step = first[..., :states]
        both = step @ first
        both[..., states:] += first[..., states:]
        probability[more] = both / row_sums(both)[..., None]
        years[more] += step @ years[more]


def _square(rows: Floats) -> Floats:
    """The rows (..., S, D) with rows of zeros for the absorbing states, which makes them square."""
    result = np.zeros((*rows.shape[:-2], rows.shape[-1], rows.shape[-1]))
    result[..., : rows.shape[-2], :] = rows
    return result


def exponential_probability(rate: Floats, width: Floats) -> Floats:
    """Probabilities (B, A, S, D) when each rate is constant over its interval: ``exp(hQ)``."""
    return constant_rates(rate, width)[0]


def linear_probability(rate: Floats, width: Floats) -> Floats:
    """Probabilities (B, A, S, D) when survivorship is linear: ``(I - hQ/2)^-1 (I + hQ/2)``."""
    half = _square(generator(rate) * width[:, None, None] / 2)
    identity = np.eye(half.shape[-1])
    probability = np.linalg.solve(identity - half, identity + half)[..., : rate.shape[-2], :]
    forbid(
        diagonal(probability) < -NOISE,
        ROW,
        "method='linear' gives a negative probability at {where}: the interval's width times the "
        "rate of leaving is {value}, above 2. Use method='exponential' or narrower intervals. In "
        "a repeating last row any smaller width= gives the same expectancies.",
        -2 * diagonal(half)[..., : rate.shape[-2]],
    )
    return np.where(probability > NOISE * 1e-3, probability, 0.0)


def probability_by_method(rate: Floats, width: Floats, linear: Bools) -> Floats:
    """Probabilities (B, A, S, D) from rates, where the method may differ between intervals.

    The intervals marked in `linear` (B, A) have linear survivorship, and the others constant rates.
    """
    if not linear.any():
        return exponential_probability(rate, width)
    chosen = linear[..., None, None]
    found = exponential_probability(rate * ~chosen, width)
    return np.where(chosen, linear_probability(rate * chosen, width), found)
