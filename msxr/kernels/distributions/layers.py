"""Sorting the moves of each age by a whole number, such as what they gain or when they happen."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, some, zeros


def layers(
    weight: Floats, key: Ints, pick: Callable[[Floats, Bools], Floats]
) -> list[list[tuple[int, Floats]]]:
    """For each age, its distinct keys with the weights of the moves that have each.

    `weight` is (B, A, S, J) and `key` (B|1, A, S, J); a negative key leaves a move out. `pick` is
    `only` for weights (B, S, J) by move, or `chosen_sums` for their sums (B, S) by origin.
    """
    # Keys often vary by table at the oldest ages alone, where a last class is.
    shared = int(np.append(some(key != key[:1], (0, 2, 3)), True).argmax()) if len(key) > 1 else 0
    if shared:
        younger = layers(weight[:, :shared], key[:1, :shared], pick)
        return younger + layers(weight[:, shared:], key[:, shared:], pick)
    found: list[list[tuple[int, Floats]]] = [[] for _ in range(weight.shape[1])]
    ages, left = np.arange(len(found)), key >= 0
    while left.any():
        # An age with many keys does not make work at the others.
        if 2 * (busy := some(left, (0, 2, 3))).sum() < len(ages):
            ages, weight, key, left = ages[busy], weight[:, busy], key[:, busy], left[:, busy]
        largest = np.max(key, axis=(0, 2, 3), where=left, initial=-1)
        chosen = left & (key == largest[:, None, None])
        left &= ~chosen
        parts = pick(weight, chosen).swapaxes(0, 1)
        for x, value, part in zip(ages.tolist(), largest.tolist(), parts, strict=True):
            if value >= 0:
                found[x].append((value, part))
    return found


def only(weight: Floats, chosen: Bools) -> Floats:
    """The weights (B, A, S, J) of the moves `chosen` (B|1, A, S, J), and zeros for the others."""
    if chosen.all():
        return weight
    return np.multiply(weight, chosen.astype(float), out=np.empty_like(weight))


def chosen_sums(weight: Floats, chosen: Bools) -> Floats:
    """(B, A, S): the row sums of `only`. Columns before and after those chosen are not read."""
    columns = span(some(chosen, (0, 1, 2)))
    result = zeros(weight, *weight.shape[1:3])
    factor = chosen[..., columns].astype(float)
    return np.einsum("...j,...j->...", weight[..., columns], factor, out=result)


def span(marked: Bools) -> slice:
    """From the first marked position to the last."""
    found = np.flatnonzero(marked)
    return slice(found[0], found[-1] + 1) if len(found) else slice(0, 1)
