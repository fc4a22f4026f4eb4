"""Lives that end off the lattice, and their split between the two nearest ticks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, zeros
from msxr.kernels.block import Block
from msxr.kernels.checks import survivors
from msxr.kernels.last_class import class_cells, warn_of_shape

_ON_A_TICK = 1e-9


def final_cells(block: Block, by_ax: bool) -> Bools:
    """(B|1, A|1, S|1, D|1): the moves out of a last class, whose ``ax`` is a mean length of life.

    Where all timing is `by_ax`, that goes for any row that absorbs everybody, however short.
    """
    cells = class_cells(block)
    if by_ax:
        cells = cells | (~survivors(block.probability)[..., None] & (block.fraction != 0.5))
    return cells & (block.probability > 0) if cells.any() else cells


def in_ticks(time: Floats) -> Floats:
    """A time in ticks, made whole where it misses that by rounding alone."""
    nearest = np.rint(time)
    return np.where(abs(time - nearest) < _ON_A_TICK, nearest, time)


def split(block: Block, before: Ints, final: Bools, time: Floats) -> tuple[Floats, Ints]:
    """Probabilities and ticks (B, A, S, D + J), in which the J absorbing columns come twice.

    A `final` move is shared between the ticks below and above its `time`, so that its mean is
    kept; both arrays are those of the block's last few ages. Any other move has the ticks
    `before`, and no probability in the added columns.
    """
    ages, states, destinations = block.probability.shape[1:]
    probability = zeros(block.probability, ages, states, 2 * destinations - states)
    ticks = np.zeros_like(probability, dtype=np.intp)
    probability[..., :destinations], ticks[..., :destinations] = block.probability, before
    ticks[..., destinations:] = before[..., states:]

    late = np.s_[:, ages - final.shape[1] :, :]
    own, added = (*late, slice(states, destinations)), (*late, slice(destinations, None))
    time = in_ticks(np.where(final, time, before[late]))[..., states:]
    ticks[own], ticks[added] = np.floor(time), np.ceil(time)
    probability[added] = probability[own] * (time - ticks[own])
    probability[own] -= probability[added]
    return probability, ticks


def for_columns(cells: Bools, probability: Floats) -> Bools:
    """A mask (..., D|1) of moves, with any columns that `split` has added to `probability`."""
    added = probability.shape[-1] - cells.shape[-1]
    if added == 0 or cells.shape[-1] == 1:
        return cells
    return np.concatenate([cells, cells[..., -added:]], axis=-1)


def warn_if_in_class(block: Block, timed: Bools) -> None:
    """Warn if many lives end in a last class by one of the moves `timed`."""
    if block.last_class is not None and "shape" not in block.said:
        warn_of_shape(replace(block, fraction=block.fraction * timed), block.first)
