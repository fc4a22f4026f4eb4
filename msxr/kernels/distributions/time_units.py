"""Moves whose time is not a whole number of a distribution's time units.

A distribution counts time in whole units, such as half years. A death after 6.9 years in an open
age group falls between two of them. Such a move is split into an earlier and a later part, with
probabilities that keep its mean time: here a fifth at 6.5 years and four fifths at 7.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msxr.kernels.arrays import Floats, Ints, zeros

_ROUNDING_ERROR = 1e-9  # In time units. A time this close to a whole number is not split.


def snap_to_whole(time: Floats) -> Floats:
    """A time in units, made a whole number where it differs from one only by rounding error."""
    nearest = np.rint(time)
    return np.where(abs(time - nearest) < _ROUNDING_ERROR, nearest, time)


def split_moves(
    probability: Floats, earlier: Ints, share: Floats, later: Ints
) -> tuple[Floats, Ints]:
    """Split each move in two: a `share` of it happens at the time `later`, the rest at `earlier`.

    `probability` and `earlier` are (B, A, S, D). `share` and `later` cover just the last few ages.

    Returns the probabilities and the times of the parts. The later parts get columns of their own,
    so the columns are: the later parts of moves to living states, if any such move is split; the D
    earlier parts; and the later parts of moves to absorbing states.
    """
    ages, states, destinations = probability.shape[1:]
    leading = states * bool(share[..., :states].any())
    columns = np.r_[:leading, :destinations, states:destinations]
    original, last_ages = slice(leading, leading + destinations), np.s_[:, -share.shape[1] :, :]
    parts = zeros(probability, ages, states, len(columns))
    times = np.zeros_like(parts, dtype=np.intp)
    parts[..., original], times[...] = probability, earlier[..., columns]

    delayed = probability[last_ages] * share
    parts[(*last_ages, original)] -= delayed
    to_living = (np.s_[:leading], np.s_[:leading])
    to_absorbing = (np.s_[original.stop :], np.s_[states:])
    for added, source in (to_living, to_absorbing):
        parts[(*last_ages, added)] = delayed[..., source]
        times[(*last_ages, added)] = later[..., source]
    return parts, times


def with_split_columns(cells: NDArray[Any], probability: Floats) -> NDArray[Any]:
    """Repeat values by move (..., D|1) for the columns that `split_moves` added to `probability`.

    Both parts of a split move then have the value of the whole move.
    """
    (states, columns), destinations = probability.shape[2:], cells.shape[-1]
    if destinations in (1, columns):
        return cells
    leading = columns - 2 * destinations + states
    return cells[..., np.r_[:leading, :destinations, states:destinations]]
