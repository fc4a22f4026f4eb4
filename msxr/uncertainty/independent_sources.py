"""Which independent sources can be differentiated at the same time.

Sources that never affect the same value share a layer: one perturbation then serves them all, and
one slot of the result holds their derivatives. A result by group needs a single layer, however
many groups there are; differences from a reference group need two; a sum needs one per group.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Bools, Ints
from msxr.uncertainty.estimand import Response

MOST_CELLS = 20_000_000

_PROBE = 1e-2  # standard errors
_UNMOVED = 1e-13


@dataclass(frozen=True, eq=False)
class Layers:
    """The layer of each source, and (layers, N) the source that moves each value, or -1.

    `owner` is None if it would be too large; every source then has a layer of its own.
    """

    layer: Ints
    owner: Ints | None


def find_layers(response: Response) -> Layers:
    """Halve the sets of sources, and see which values each half moves, until single ones remain.

    Sets in one layer are probed together, so few layers cost a number of calls that grows with
    the logarithm of the number of sources.
    """
    sources, values = len(response.variation.sources), response.centre.size
    layer = np.zeros(1, dtype=np.intp)
    owner = np.zeros((1, values), dtype=np.intp)
    for bit in reversed(range((sources - 1).bit_length())):
        if 2 * owner.size > MOST_CELLS // 8:
            return Layers(np.arange(sources), None)
        half = np.arange(sources) >> bit
        probe = 2 * layer[half >> 1] + (half & 1)
        moved = np.stack([_moves(response, probe == i) for i in range(2 * len(owner))])
        row, value = np.nonzero(moved & np.repeat(owner >= 0, 2, axis=0))
        layer, owner = _pack(2 * owner[row >> 1, value] + (row & 1), value, half[-1] + 1, values)
    return Layers(layer, owner)


def _moves(response: Response, chosen: Bools) -> Bools:
    """Which values the chosen sources move, tried in two random directions."""
    z = _PROBE * response.random(3) * chosen[:, None]
    z[0] = 0.0
    values = response(response.far(z))
    return ~np.isclose(values[1:], values[0], rtol=_UNMOVED, atol=0, equal_nan=True).all(axis=0)


def _pack(member: Ints, value: Ints, sets: int, values: int) -> tuple[Ints, Ints]:
    """Put each set in the lowest layer where none of the values that it moves is taken."""
    order = np.argsort(member, kind="stable")
    moved = np.split(value[order], np.searchsorted(member[order], np.arange(1, sets)))
    layer = np.zeros(sets, dtype=np.intp)
    owner = np.full((1, values), -1, dtype=np.intp)
    for i, own in enumerate(moved[:sets]):
        free = (owner[:, own] < 0).all(axis=1)
        layer[i] = free.argmax() if free.any() else len(owner)
        if not free.any():
            owner = np.concatenate([owner, np.full_like(owner, -1)])
        owner[layer[i], own] = i
    return layer, owner[: layer.max() + 1]
