"""Moves that come off the lattice, and their split between the two nearest points."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msxr.kernels.arrays import Floats, Ints, zeros

_ON_A_TICK = 1e-9


def in_ticks(time: Floats) -> Floats:
    """A time in ticks, made whole where it misses that by rounding alone."""
    nearest = np.rint(time)
    return np.where(abs(time - nearest) < _ON_A_TICK, nearest, time)


def split(probability: Floats, ticks: Ints, share: Floats, later: Ints) -> tuple[Floats, Ints]:
    """Probabilities and ticks (B, A, S, D + K) in which a `share` of each move comes `later`.

    Those two arrays hold the last few ages. The later parts get columns of their own: after the
    others for the absorbing states, and before them for the transient ones, if any is split.
    """
    ages, states, destinations = probability.shape[1:]
    twins = states * bool(share[..., :states].any())
    columns = np.r_[:twins, :destinations, states:destinations]
    own, late = slice(twins, twins + destinations), np.s_[:, ages - share.shape[1] :, :]
    parts = zeros(probability, ages, states, len(columns))
    times = np.zeros_like(parts, dtype=np.intp)
    parts[..., own], times[...] = probability, ticks[..., columns]

    moved = probability[late] * share
    parts[(*late, own)] -= moved
    for added, source in ((np.s_[:twins], np.s_[:twins]), (np.s_[own.stop :], np.s_[states:])):
        parts[(*late, added)], times[(*late, added)] = moved[..., source], later[..., source]
    return parts, times


def for_columns(cells: NDArray[Any], probability: Floats) -> NDArray[Any]:
    """Values (..., D|1) by move, with any columns that `split` has added to `probability`."""
    (states, width), destinations = probability.shape[2:], cells.shape[-1]
    if destinations in (1, width):
        return cells
    twins = width - 2 * destinations + states
    return cells[..., np.r_[:twins, :destinations, states:destinations]]
