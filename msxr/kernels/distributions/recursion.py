"""The backward recursion that gives the distributions of times in states, and of counts.

Each of these is a sum of whole numbers that a person gains move by move: time units spent in a set
of states, or 1 for each transition of a kind. The recursion handles a pair of sums, for a joint
distribution. The first sum runs down the rows of the result, and the second along its columns.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.compiled.dispatch import compiled_module
from msxr.kernels.distributions.grouping import chosen_sums, chosen_weights, group_by_key

# Compiled code is chosen by the size of the work, in floats of an ordinary recursion. This many
# cells of a distribution at one age take about as long as one such float.
_CELLS_PER_FLOAT = 50


def distribute(probability: Floats, gain: Ints, starts: Ints, shape: tuple[int, int]) -> Floats:
    """(B, N, S, *shape): the joint distribution of two sums, by starting age and state.

    The probability that the pair of sums is n, from state i at age x, is
    ``f[x, i, n] = sum_j probability[x, i, j] f[x + 1, j, n - gain[x, i, j]]`` (Dudel 2017, eq. 6).
    Those who are absorbed, or who outlive the last interval, gain no more. Nothing is subtracted,
    so no probability is negative and an impossible sum has exactly 0.

    Parameters
    ----------
    probability : (B, A, S, D)
        The probabilities of the moves.
    gain : (2, B|1, A, S, D)
        What each move adds to the first sum and to the second.
    starts : (N,)
        Positions of the starting ages.
    shape
        For each sum, a number above its largest possible value. For a single sum, pass (1, n) and
        let the first gain be 0.
    """
    tables, ages, states, _ = probability.shape
    cells = tables * ages * states * shape[0] * shape[1]
    compiled = compiled_module("distribution", cells // _CELLS_PER_FLOAT)
    if compiled is None:
        return _distribute_in_numpy(probability, gain, starts, shape)
    place = np.full(ages, -1, dtype=np.intp)
    place[starts] = np.arange(len(starts))
    result = np.zeros((tables, len(starts), states, *shape))
    compiled.distribute(*map(np.ascontiguousarray, (probability, gain)), place, result)
    return result


def _distribute_in_numpy(
    probability: Floats, gain: Ints, starts: Ints, shape: tuple[int, int]
) -> Floats:
    """Compute `distribute` without compiled code, in as few matrix products as possible.

    Each gain is written as a part that depends on the origin alone, a part that depends on the
    destination alone, and a rest. The first two parts just shift a state's whole distribution. An
    age then needs one matrix product for each distinct rest. If all moves have the same timing,
    that is a single product.
    """
    tables, ages, states, _ = probability.shape
    lowest = gain.min(axis=1, keepdims=True)
    arrival = lowest.min(axis=3, keepdims=True)
    arrival[..., states:] = 0
    departure = (lowest - arrival).min(axis=4, keepdims=True)
    parts = arrival + departure
    rest = gain.max(axis=1, keepdims=True) - parts
    # The rests of the two sums as one number, so that moves can be grouped by it.
    code = gain[0] * shape[1] + gain[1] - (parts[0] * shape[1] + parts[1])
    steps = group_by_key(probability[..., :states], code[..., :states], chosen_weights)
    absorptions = group_by_key(probability[..., states:], code[..., states:], chosen_sums)

    # `later` is the distribution from the next age, without the part for that age's origin. That
    # part is added in the same shift as the part for this age's destination.
    departure = departure[:, 0, :, :, 0]
    shift = arrival[:, 0, :, 0, :states].copy()
    shift[:, :-1] += departure[:, 1:]
    # Only the sums that can occur so far are stored. These two arrays bound them at each age.
    growth = shift.max(axis=-1) + rest[..., :states].max(axis=(1, 3, 4))
    least = rest[..., states:].max(axis=(1, 3, 4), initial=0) + 1
    shifts, growths, leasts = (np.moveaxis(a, 0, -1).tolist() for a in (shift, growth, least))
    any_shift = shift.any(axis=(0, 2)).tolist()
    wanted = {x: n for n, x in enumerate(starts.tolist())}

    result = np.zeros((tables, len(starts), states, *shape))
    later: Floats = np.ones((tables, states, 1, 1))
    for x in range(ages - 1, -1, -1):
        sizes = zip(later.shape[2:], growths[x], leasts[x], shape, strict=True)
        extent = [min(max(known + more, fewest), most) for known, more, fewest, most in sizes]
        if any_shift[x] or len(steps[x]) == 1:
            unshifted, later = later, np.zeros((tables, states, *extent))
            _copy_shifted(unshifted, later, shifts[x])
        later = _sum_of_shifted_products(steps[x], later, extent, shape[1])
        for place, weight in absorptions[x]:
            later[:, :, place // shape[1], place % shape[1]] += weight
        if x in wanted:
            _copy_shifted(later, result[:, wanted[x]], departure[:, x].T.tolist())
    return result


def _copy_shifted(source: Floats, target: Floats, shifts: list[list[int]]) -> None:
    """Copy distributions (B, S, rows, columns) into `target`, adding a constant to both sums.

    `shifts` has a pair of constants for each state. Cells that are shifted out of `target` are
    dropped; their probability is zero.
    """
    rows, columns = source.shape[2:]
    for i, (down, along) in enumerate(shifts):
        window = target[:, i, down : down + rows, along : along + columns]
        window[...] = source[:, i, : window.shape[1], : window.shape[2]]


def _sum_of_shifted_products(
    steps: list[tuple[int, Floats]], later: Floats, extent: list[int], base: int
) -> Floats:
    """One age of the recursion: the sum of ``step @ later`` over groups of moves, each shifted.

    `steps` pairs a code with the probabilities (B, S, S) of the moves that have it. The code is
    ``down * base + along``, where `down` and `along` are what those moves add to the two sums.
    `extent` is the number of rows and columns in the result.
    """
    flat, (rows, columns) = later.reshape(*later.shape[:2], -1), later.shape[2:]
    if len(steps) == 1 and steps[0][0] == 0:
        return (steps[0][1] @ flat).reshape(later.shape)
    now = np.zeros((*later.shape[:2], *extent))
    for code, step in steps:
        down, along = divmod(code, base)
        window = now[..., down : down + rows, along : along + columns]
        window += (step @ flat).reshape(later.shape)[..., : window.shape[2], : window.shape[3]]
    return now
