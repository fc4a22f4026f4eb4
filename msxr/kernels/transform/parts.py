"""The rates of a table whose states are split by duration.

They hold within an interval, and lead into a split state by its first part alone. Passing to the
next part happens at no rate: at the interval's end, to all who have stayed throughout. `later`
(S,) is each state's next part, or itself; it is None if no state is split.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, Ints

_ROUNDING = 1e-12


def _passing(later: Ints) -> tuple[Ints, Ints]:
    own = np.flatnonzero(later != np.arange(len(later)))
    return own, later[own]


def advanced(step: Floats, lasting: Floats, later: Ints | None) -> Floats:
    """Rows (..., S, D) from the rates, with the chances (..., S) of `lasting` passed on."""
    if later is None:
        return step
    (own, to), step = _passing(later), np.array(step, order="K")
    there, lasting = step[..., own, own], lasting[..., own]
    lasting = np.where(lasting > there * (1 - _ROUNDING), there, lasting)
    step[..., own, own] -= lasting
    step[..., own, to] += lasting
    return step


def not_advanced(probability: Floats, later: Ints | None) -> Floats:
    """The table's rows (..., S, D) as the rates alone give them: the inverse of `advanced`."""
    if later is None:
        return probability
    (own, to), probability = _passing(later), np.array(probability, order="K")
    probability[..., own, own] += probability[..., own, to]
    probability[..., own, to] = 0.0
    return probability


def shared_years(years: Floats, timed: Floats, later: Ints | None) -> Floats:
    """Years (..., S, S) from the rates, with each part's own shared with the next part.

    The proportion is that of the years `timed` at mid-interval, when the average episode has its
    anniversary. So a part lasts one step under every timing, and the state's total is unchanged.
    """
    if later is None:
        return years
    (own, to), years = _passing(later), np.array(years, order="K")
    both = timed[..., own, own] + timed[..., own, to]
    passed = years[..., own, own] * timed[..., own, to] / np.where(both == 0, 1.0, both)
    years[..., own, own] -= passed
    years[..., own, to] += passed
    return years
