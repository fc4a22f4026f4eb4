"""Annuities with a waiting period or a benefit period, as in sickness and long-term care cover.

An *episode* is an unbroken stay in the C claim states. Its payments depend on how long it has
lasted, yet no state is needed for each duration. A person has been on claim for at least w years
at time t if, and only if, that person stays in the claim states from t - w to t. So an annuity
that waits for w years is a reward at t - w: the chance of staying for w years, times the payment.
A benefit period subtracts a second annuity, which waits for longer.

The wait is a whole number of intervals, the `lag`. Both ends of the stay therefore lie at the same
`share` of their intervals, and the reward is a sum or an integral over that share. Shapes count
B tables, A intervals, S living states and D destinations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, product, row_sums, some, take, zeros
from msxr.kernels.block import Block
from msxr.kernels.intervals import Points
from msxr.kernels.money.payments import Payments
from msxr.kernels.money.schedule import Leg
from msxr.kernels.money.spans import runs
from msxr.kernels.recursion import forward


def claim_lags(leg: Leg, width: float) -> list[int]:
    """The numbers of intervals on claim after which a leg's payments begin and stop."""
    return [round(years / width) for years in leg.claim_times]


def distinct_fractions(block: Block, fraction: Floats, moves: Bools) -> tuple[list[Floats], Ints]:
    """The distinct times within an interval at which the transitions `moves` (S, D) happen.

    Returns a list of fractions of the interval, each (B|1, A), and for each transition (S, D) the
    position of its own fraction in that list. Usually all transitions share a single fraction.
    """
    shape, shared = (len(fraction), *block.probability.shape[1:]), fraction.shape[2:] == (1, 1)
    fraction, which = np.broadcast_to(fraction, shape), np.zeros(moves.shape, np.intp)
    if shared:
        return [fraction[:, :, 0, 0]], which
    found: dict[bytes, tuple[int, Floats]] = {}
    for i, j in np.argwhere(moves & some(block.probability > 0, (0, 1))):
        column = fraction[:, :, i, j]
        which[i, j] = found.setdefault(column.tobytes(), (len(found), column))[0]
    return [column for _, column in found.values()] or [fraction[:, :, 0, 0]], which


@dataclass(frozen=True, eq=False)
class Episodes:
    """The payments `pay` of an annuity, restricted to episodes that have lasted long enough."""

    pay: Payments

    def paid_after(self, lag: int) -> Floats:
        """(B, A, S, 1): the value of the payments to those who stay on claim for `lag` intervals.

        The value belongs to the interval in which the stay begins, and to the state at that
        interval's start. It is the product of three factors: staying to the end of that interval,
        staying through the next ``lag - 1`` intervals, and being paid in the interval after them.
        """
        block, ages = self.pay.block, len(self.pay.block.age)
        if not lag:
            return self.pay.expected()
        reward = zeros(block.probability, ages, block.states, 1)
        if lag >= ages:
            return reward
        discount = self.pay.calendar.interval_discount[:, :-lag]
        between = runs(self._staying_step[:, 1:-1], lag - 1) * discount
        for rows, share, weight in self._points(lag):
            paid = product(take(between, rows), self._paid_at(rows + lag, share, weight))
            stays = self.pay.interval.stay_from(self._is_claim_state, rows, share)
            _add_at(reward, rows, product(stays, paid))
        return reward

    def gain_from_time_on_claim(
        self, lags: Sequence[int], in_term: Bools, at: Ints, longest: int
    ) -> Floats:
        """(B, N, S, longest + 1): the value at `at` after 0, 1, ... intervals on claim, less at 0.

        Each further interval on claim brings both ends of the benefit one interval nearer. So the
        current episode gains the payments of one interval at the end of the waiting period, and
        loses those of one interval at the end of the benefit period. `lags` are the leg's
        `claim_lags`, and `in_term` (A,) marks the intervals in which the leg pays at all.
        """
        block, ages, members = self.pay.block, len(self.pay.block.age), self._claim_states
        # After j turns of the loop: the payments j intervals later, to those who stay until then.
        later = zeros(block.probability, ages + 1, len(members), 1)
        for rows, share, weight in self._points(0):
            _add_at(later, rows, self._paid_at(rows, share, weight))
        later[:, :-1] *= in_term[:, None, None]
        gain = np.zeros((len(later), len(at), len(members), longest + 1))
        for j in range(min(max(lags), ages)):
            for lag, sign in zip(lags, (1, -1), strict=False):
                if 0 < lag - j <= longest:
                    gain[..., lag - j] += sign * take(later, at)[..., 0]
            later[:, :-1] = product(self._staying_step, later[:, 1:])
        result = np.zeros((len(later), len(at), block.states, longest + 1))
        result[:, :, members] = gain.cumsum(axis=-1)
        return result

    @cached_property
    def _is_claim_state(self) -> Bools:
        """(S,): whether a person in each state is on claim."""
        assert self.pay.leg.claim_states is not None
        return self.pay.leg.claim_states

    @cached_property
    def _claim_states(self) -> Ints:
        """(C,): the positions of the claim states."""
        return np.flatnonzero(self._is_claim_state)

    @cached_property
    def _yearly_amount(self) -> Floats:
        """(B|1, A, D): what the annuity pays a year in each state."""
        return self.pay.yearly_amount()

    @cached_property
    def _staying_step(self) -> Floats:
        """(B, A, C, C): the discounted probabilities of those who stay on claim for an interval."""
        members = self._claim_states
        step = self.pay.interval.survival(~self._is_claim_state)[:, :, members[:, None], members]
        return step * self.pay.calendar.interval_discount

    def _points(self, lag: int) -> Points:
        """The times at which a stay can begin that is paid `lag` intervals later, with weights.

        They are the payment dates or, for continuous payment, the points of an integration rule.
        """
        calendar, rows = self.pay.calendar, np.arange(len(self.pay.block.age) - lag)
        if calendar.dates is None:
            for start, stop in pairwise(self._jumps(lag)):
                yield from self.pay.interval.points(calendar, start, stop, lag)
            return
        periods = 1.0 * calendar.periods[None]
        for k in range(int(periods.max())):
            opens, closes = np.minimum(k, periods), np.minimum(k + 1, periods)
            weight = calendar.accrued(closes) - calendar.accrued(opens)
            share = (opens if calendar.dates.due else closes) / periods
            yield rows, share[:, lag:], weight[:, lag:]

    def _jumps(self, lag: int) -> Floats:
        """(P, B|1, A, 1, 1): the ascending shares of each interval at which the integrand can jump.

        It jumps where people leave the claim states, and where they entered them `lag` intervals
        before. The first and the last share are the two ends of the interval, or of its piece.
        """
        block, piece = self.pay.block, self.pay.calendar.piece
        fraction, on_claim = self.pay.interval.jump_fraction, self._is_claim_state
        leads_to_claim = np.zeros(block.probability.shape[-1], dtype=bool)
        leads_to_claim[self._claim_states] = True
        changes_state = np.eye(block.states, len(leads_to_claim)) == 0
        entries = distinct_fractions(block, fraction, np.outer(~on_claim, leads_to_claim))[0]
        exits = distinct_fractions(block, fraction, on_claim[:, None] & changes_state)[0]
        cuts = exits if fraction.size == 1 else [*exits, *np.roll(entries, lag, axis=-1)]
        shares = np.sort([np.zeros_like(cuts[0]), *cuts, np.ones_like(cuts[0])], axis=0)
        if piece is not None:
            shares = shares.clip(piece.start, piece.stop)
        return shares[..., None, None]

    def _paid_at(self, rows: Ints, share: Floats, weight: Floats) -> Floats:
        """(B, n, C, 1): the value of the payment at one of the `_points` in the intervals `rows`.

        It goes to those who have stayed on claim from the start of that interval.
        """
        calendar, inside = self.pay.calendar, self.pay.interval
        amount, on_claim = take(self._yearly_amount, rows), self._is_claim_state
        if calendar.dates is not None:
            return inside.paid_for_stay(on_claim, rows, share, amount) * weight
        return inside.paid_at_point(calendar, on_claim, rows, share, amount) * weight


def _add_at(total: Floats, rows: Ints, values: Floats) -> None:
    """Add `values` (B, n, ...) to `total` at the ascending positions `rows`, which may repeat."""
    if (np.diff(rows) == 1).all():
        total[:, rows[0] : rows[-1] + 1] += values
    else:
        distinct, starts = np.unique(rows, return_index=True)
        total[:, distinct] += np.add.reduceat(values, starts, axis=1)


def error_from_unseen_returns(block: Block, on_claim: Bools, lags: list[int], first: int) -> float:
    """Estimate the relative error of a benefit under the default timing, in the worst table.

    A person who leaves the claim states `on_claim` (S,) and returns within one interval begins a
    new episode, but the default timing sees an unbroken stay. The chance u of such a return is
    about the chance of leaving times half the chance of entry. With s the chance of staying, the
    share ``s ** lag`` of episodes that last for a lag is then too high by ``lag u / s`` of itself.
    Both chances are averaged over the claimants of a cohort that starts at the position `first`.
    """
    step = block.step[:, first:]
    entering = row_sums(step[..., on_claim][:, :, ~on_claim])[..., None]
    returning = product(step[:, :, on_claim][..., ~on_claim], entering)[..., 0] / 2
    staying = row_sums(step[:, :, on_claim][..., on_claim])
    claimants = forward(step[:, :-1], np.ones((1, 1, block.states)))[:, :, 0, on_claim]
    tiny = np.finfo(float).tiny
    claimants /= claimants.sum(axis=(1, 2), keepdims=True) + tiny
    s, u = ((claimants * chance).sum(axis=(1, 2)) for chance in (staying, returning))
    lags = [min(lag, len(block.age)) for lag in lags]
    lasting = np.array([sign * s**lag for lag, sign in zip(lags, (1, -1), strict=False)])
    error = u / (s + tiny) * (np.array(lags) @ lasting)
    return float((abs(error) / (lasting.sum(axis=0) + tiny)).max())
