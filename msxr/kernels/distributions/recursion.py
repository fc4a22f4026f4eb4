"""The backward recursion behind the distributions of sums: times in states, and counts."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.compiled.seam import twins
from msxr.kernels.distributions.layers import chosen_sums, layers, only

_PER_FLOAT = 50  # cells at one age that take as long as one float of the seam's measure of work


def distribute(probability: Floats, gain: Ints, starts: Ints, shape: tuple[int, int]) -> Floats:
    """The probabilities (B, N, S, *shape) of a pair of sums of whole numbers gained move by move.

    ``f[x, i, n] = sum_j probability[x, i, j] f[x + 1, j, n - gain[x, i, j]]``, where those who
    are absorbed or outlive the last interval gain no more. Nothing is subtracted, so no entry is
    negative and an impossible sum has exactly 0.

    Parameters
    ----------
    probability : (B, A, S, D)
    gain : (2, B|1, A, S, D)
        What each move adds to either sum.
    starts : (N,)
        Positions of the starting ages.
    shape
        More than the largest sums that can occur. A single sum is the second of a pair (1, n).
    """
    tables, ages, states, _ = probability.shape
    compiled = twins("distribution", tables * ages * states * shape[0] * shape[1] // _PER_FLOAT)
    if compiled is None:
        return _in_numpy(probability, gain, starts, shape)
    place = np.full(ages, -1, dtype=np.intp)
    place[starts] = np.arange(len(starts))
    result = np.zeros((tables, len(starts), states, *shape))
    compiled.distribute(*map(np.ascontiguousarray, (probability, gain)), place, result)
    return result


def _in_numpy(probability: Floats, gain: Ints, starts: Ints, shape: tuple[int, int]) -> Floats:
    """`distribute` in NumPy.

    A gain is split into a part for the origin, a part for the destination and a rest. The parts
    shift whole vectors, so that an age takes one matrix product for each distinct rest; where all
    moves share their timing, that is one.
    """
    tables, ages, states, _ = probability.shape
    lowest = gain.min(axis=1, keepdims=True)
    arrival = lowest.min(axis=3, keepdims=True)
    arrival[..., states:] = 0
    departure = (lowest - arrival).min(axis=4, keepdims=True)
    parts = arrival + departure
    rest = gain.max(axis=1, keepdims=True) - parts
    code = gain[0] * shape[1] + gain[1] - (parts[0] * shape[1] + parts[1])
    steps = layers(probability[..., :states], code[..., :states], only)
    stops = layers(probability[..., states:], code[..., states:], chosen_sums)

    # `later` lacks the part for the origin, which joins the next shift.
    departure = departure[:, 0, :, :, 0]
    shift = arrival[:, 0, :, 0, :states].copy()
    shift[:, :-1] += departure[:, 1:]
    growth = shift.max(axis=-1) + rest[..., :states].max(axis=(1, 3, 4))
    least = rest[..., states:].max(axis=(1, 3, 4), initial=0) + 1
    shifts, growths, leasts = (np.moveaxis(a, 0, -1).tolist() for a in (shift, growth, least))
    moved = shift.any(axis=(0, 2)).tolist()
    wanted = {x: n for n, x in enumerate(starts.tolist())}

    result = np.zeros((tables, len(starts), states, *shape))
    later: Floats = np.ones((tables, states, 1, 1))
    for x in range(ages - 1, -1, -1):
        sizes = zip(later.shape[2:], growths[x], leasts[x], shape, strict=True)
        extent = [min(max(known + more, fewest), most) for known, more, fewest, most in sizes]
        if moved[x] or len(steps[x]) == 1:
            unshifted, later = later, np.zeros((tables, states, *extent))
            _copy_shifted(unshifted, later, shifts[x])
        later = _moved(steps[x], later, extent, shape[1])
        for place, weight in stops[x]:
            later[:, :, place // shape[1], place % shape[1]] += weight
        if x in wanted:
            _copy_shifted(later, result[:, wanted[x]], departure[:, x].T.tolist())
    return result


def _copy_shifted(source: Floats, target: Floats, shifts: list[list[int]]) -> None:
    """Copy (B, S, rows, columns), each state by its own shift. What does not fit is zero."""
    rows, columns = source.shape[2:]
    for i, (down, along) in enumerate(shifts):
        window = target[:, i, down : down + rows, along : along + columns]
        window[...] = source[:, i, : window.shape[1], : window.shape[2]]


def _moved(steps: list[tuple[int, Floats]], later: Floats, extent: list[int], base: int) -> Floats:
    """The sum of ``step @ later`` over the steps, each shifted by its two digits in this base."""
    flat, (rows, columns) = later.reshape(*later.shape[:2], -1), later.shape[2:]
    if len(steps) == 1 and steps[0][0] == 0:
        return (steps[0][1] @ flat).reshape(later.shape)
    now = np.zeros((*later.shape[:2], *extent))
    for code, step in steps:
        down, along = divmod(code, base)
        window = now[..., down : down + rows, along : along + columns]
        window += (step @ flat).reshape(later.shape)[..., : window.shape[2], : window.shape[3]]
    return now
