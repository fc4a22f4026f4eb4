"""How rates work in a table whose states are split by duration.

`by_duration` splits a state into parts, one for each interval since entry. The rates of such a
table hold within an interval, and lead into a split state through its first part alone. No rate
leads to the next part: everybody who has stayed throughout an interval passes on at its end.

In these functions, `later` (S,) is the position of each state's next part, or of the state itself
if it has none. It is None if no state is split.

In array shapes, S is the number of living states and D the number of destinations (the living
states, then the absorbing states).
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, Ints

_ROUNDING = 1e-12  # Two chances that differ by less than this share are the same chance.


def _parts_and_next(later: Ints) -> tuple[Ints, Ints]:
    """The positions of the parts that have a next part, and the positions of those next parts."""
    part = np.flatnonzero(later != np.arange(len(later)))
    return part, later[part]


def advanced(step: Floats, lasting: Floats, later: Ints | None) -> Floats:
    """Pass on to their next part those who stay in a part throughout an interval.

    `step` (..., S, D) holds the probabilities that the rates give, and `lasting` (..., S) the
    chance of never leaving each part during the interval.
    """
    if later is None:
        return step
    (part, following), step = _parts_and_next(later), np.array(step, order="K")
    there, lasting = step[..., part, part], lasting[..., part]
    lasting = np.where(lasting > there * (1 - _ROUNDING), there, lasting)
    step[..., part, part] -= lasting
    step[..., part, following] += lasting
    return step


def not_advanced(probability: Floats, later: Ints | None) -> Floats:
    """The table's rows (..., S, D) as the rates alone give them: the inverse of `advanced`."""
    if later is None:
        return probability
    (part, following), probability = _parts_and_next(later), np.array(probability, order="K")
    probability[..., part, part] += probability[..., part, following]
    probability[..., part, following] = 0.0
    return probability


def shared_years(years: Floats, timed: Floats, later: Ints | None) -> Floats:
    """Share the `years` (..., S, S) that the rates give to a part between it and the next part.

    The shares are those of `timed`, the years under mid-interval timing, when the average episode
    has its anniversary. So a part lasts one step under every timing, and the total for the whole
    state is unchanged.
    """
    if later is None:
        return years
    (part, following), years = _parts_and_next(later), np.array(years, order="K")
    both = timed[..., part, part] + timed[..., part, following]
    passed = years[..., part, part] * timed[..., part, following] / np.where(both == 0, 1.0, both)
    years[..., part, part] -= passed
    years[..., part, following] += passed
    return years
