"""Grouping the moves of each age by a whole number, such as what they gain or when they happen.

The recursions for distributions treat all moves with the same number in one array operation. An age
usually has few distinct numbers, so this is much quicker than a loop over the moves.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, some, zeros


def group_by_key(
    weight: Floats, key: Ints, pick: Callable[[Floats, Bools], Floats]
) -> list[list[tuple[int, Floats]]]:
    """For each age, a list of its distinct keys, each with the weights of the moves that have it.

    Parameters
    ----------
    weight : (B, A, S, J)
        Usually the probabilities of the moves into J of the destinations.
    key : (B|1, A, S, J)
        The number of each move. A move with a negative key is left out.
    pick
        `chosen_weights` to get weights (B, S, J) by move, or `chosen_sums` to get their sums (B, S)
        by origin.
    """
    # Often the keys differ between tables only at the oldest ages, in an open age group. The
    # younger ages are then grouped once for all the tables.
    shared = int(np.append(some(key != key[:1], (0, 2, 3)), True).argmax()) if len(key) > 1 else 0
    if shared:
        younger = group_by_key(weight[:, :shared], key[:1, :shared], pick)
        return younger + group_by_key(weight[:, shared:], key[:, shared:], pick)
    groups: list[list[tuple[int, Floats]]] = [[] for _ in range(weight.shape[1])]
    ages, pending = np.arange(len(groups)), key >= 0
    while pending.any():
        # Drop the ages that are finished, so that an age with many keys does not slow the others.
        if 2 * (busy := some(pending, (0, 2, 3))).sum() < len(ages):
            ages, weight, key, pending = ages[busy], weight[:, busy], key[:, busy], pending[:, busy]
        largest = np.max(key, axis=(0, 2, 3), where=pending, initial=-1)
        chosen = pending & (key == largest[:, None, None])
        pending &= ~chosen
        parts = pick(weight, chosen).swapaxes(0, 1)
        for x, value, part in zip(ages.tolist(), largest.tolist(), parts, strict=True):
            if value >= 0:
                groups[x].append((value, part))
    return groups


def chosen_weights(weight: Floats, chosen: Bools) -> Floats:
    """The weights (B, A, S, J) of the moves `chosen` (B|1, A, S, J), and zeros for the others."""
    if chosen.all():
        return weight
    return np.multiply(weight, chosen.astype(float), out=np.empty_like(weight))


def chosen_sums(weight: Floats, chosen: Bools) -> Floats:
    """(B, A, S): for each origin, the sum of the weights (B, A, S, J) of the moves `chosen`."""
    columns = enclosing_slice(some(chosen, (0, 1, 2)))  # The other columns need not be read.
    result = zeros(weight, *weight.shape[1:3])
    factor = chosen[..., columns].astype(float)
    return np.einsum("...j,...j->...", weight[..., columns], factor, out=result)


def enclosing_slice(marked: Bools) -> slice:
    """The shortest slice that holds all marked positions; the first position if none is marked."""
    found = np.flatnonzero(marked)
    return slice(found[0], found[-1] + 1) if len(found) else slice(0, 1)
