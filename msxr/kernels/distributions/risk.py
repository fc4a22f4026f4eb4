"""The probability of ever being in a set of states, and the mean number of transitions.

Both follow the timing of their block. By default they use the table's probabilities, which show at
most one transition in an interval. Under ``timing="exact"`` they use the table's rates.

In every function, `counted` (A,) marks the intervals inside the window of ages ``between``.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, product, row_maxima, row_sums, some, zeros
from msxr.kernels.block import Block
from msxr.kernels.distributions.grouping import chosen_sums, enclosing_slice
from msxr.kernels.distributions.selection import (
    Membership,
    alive_when_window_opens,
    moves_in_window,
)
from msxr.kernels.intervals import interval, sum_by_origin
from msxr.kernels.recursion import backward

# The quick estimate of a risk is a series in z, the width times the rate of leaving a state. Above
# this z it can be far too low, since hardly any visit is seen at the end of the interval.
_MAX_Z_FOR_SERIES = 1.0


def risk(block: Block, states: Membership, counted: Bools) -> Floats:
    """(B, A, S): the probability of being in the set `states` at some time in the window.

    It is ``r[x] = entry[x] + outside[x] @ r[x + 1]``. Here `entry` is the probability of being in
    the set during an interval, and `outside` holds the probabilities of the moves that avoid it.
    """
    outside, entry = _outside_and_entry(block, states, counted)
    return np.clip(backward(outside, entry[..., None], block.open_ended)[..., 0], 0.0, 1.0)


def risk_with_estimate(block: Block, states: Membership, counted: Bools) -> tuple[Floats, Floats]:
    """The `risk` from the probabilities, and a quick estimate of the risk that the rates imply.

    Both are (B, A, S, 1). The warning about timing uses the estimate to clear most tables without
    computing a matrix exponential, so the estimate should rather be too high than too low.

    The probabilities miss a visit to the set that begins and ends in one interval. Let z be the
    width times the rate of leaving a state of the set. For each person who is seen entering that
    state, about ``z / 2 + z^2 / 12`` others entered it and left again unseen. These others add to
    the risk, unless they are seen in the set later. If any state's z is too high for that series,
    everybody who reaches the interval is taken to enter the set unseen.
    """
    assert block.rate is not None
    outside, entry = _outside_and_entry(block, states, counted)
    seen = backward(outside, entry[..., None], block.open_ended)

    # By destination: the probability of being outside the set, and of never being seen in it later.
    never_again = zeros(seen, len(block.age), block.probability.shape[3], 1)
    never_again[:, :-1, : block.states] = seen[:, 1:]
    never_again[:, -1, : block.states] = seen[:, -1] * block.open_ended
    np.subtract(1, never_again, out=never_again)
    never_again *= 1.0 - states.destination[:, :, 0, :, None]

    # The arithmetic is done in place, since fresh memory takes much of this function's time.
    width = (block.width * counted)[:, None, None]
    z_plus_6 = row_sums(block.rate)[..., None]
    z_plus_6 *= width
    z_plus_6 += 6
    members = enclosing_slice(some(states.origin, (0, 1, 3)))  # Only these states can be visited.
    unseen = product(block.rate[:, :, members], never_again)
    unseen *= z_plus_6[:, :, members]
    unseen *= states.origin[:, :, members] * width / 12
    missed = product(block.step[..., members], np.fmax(unseen, 0.0, out=unseen))
    # Those who leave their first state quickly enter the set early, and have longer to leave it
    # again. The factor 1 + z / 6, with the z of their first state, allows for that.
    missed *= np.fmax(z_plus_6, 6.0, out=z_plus_6)  # A row without rates has NaN, and gets z = 0.
    missed *= ~states.origin / 6
    missed += (row_maxima(z_plus_6[..., 0]) > 6 + _MAX_Z_FOR_SERIES)[..., None, None]
    estimate = backward(outside, missed, block.open_ended)
    estimate += seen
    return seen, estimate


def _outside_and_entry(block: Block, states: Membership, counted: Bools) -> tuple[Floats, Floats]:
    """The two terms of the recursion in `risk`.

    They are the probabilities (B, A, S, S) of the moves that avoid the set, and the probability
    (B, A, S) of being in the set during each interval.
    """
    already_in = counted[:, None, None] & states.origin
    enters = already_in | (moves_in_window(block, counted) & states.destination)
    enters = enters | (alive_when_window_opens(block, counted) & states.origin)
    # Those who are already in the set are given a probability of exactly 1 below.
    entry = chosen_sums(block.probability, enters & ~already_in)
    outside = block.step * (1.0 - enters[..., : block.states])
    assumption = interval(block)
    if (by_rates := assumption.until_entry(states.destination)) is not None:
        rows = counted[:, None, None] & ~already_in & ~assumption.timed_rows
        outside = np.where(rows, by_rates[0], outside)
        entry = np.where(rows[..., 0], by_rates[1], entry)
    entry += 1.0 * already_in[..., 0]
    return outside, entry


def mean_count(block: Block, moves: Floats, counted: Bools) -> Floats:
    """(B, A, S, K): the mean number in the window of each of K sets of `moves` (S, D, K).

    It is ``n[x] = made[x] + step[x] @ n[x + 1]``, where `made` is the mean number in an interval.
    """
    made = interval(block).transitions(moves) * counted[:, None, None]
    if block.open_rows is not None:  # A death in an open age group counts at the age at death.
        seen = sum_by_origin(block.probability * moves_in_window(block, counted), moves)
        made = np.where(block.open_rows[..., None], seen, made)
    return backward(block.step, made, block.open_ended)
