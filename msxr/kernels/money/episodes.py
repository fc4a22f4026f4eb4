"""Annuities with a waiting period or a limit, without a state for each time on claim.

Somebody has been in a set of states for w years at time t just if they stay in it from t - w to t.
So an annuity that waits for w is a reward at t - w: be in the set, stay for w, and be paid. A limit
subtracts the annuity that waits for longer. With w a whole number of intervals, the `lag`, both
ends of the stay lie equally far into their intervals, and the reward is a sum over that share.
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


def lags(leg: Leg, width: float) -> list[int]:
    """The leg's `claim_times` as numbers of intervals."""
    return [round(years / width) for years in leg.claim_times]


def distinct_fractions(block: Block, fraction: Floats, moves: Bools) -> tuple[list[Floats], Ints]:
    """The different fractions (B|1, A) among `moves` (S, D), and (S, D) which one each move has."""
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
    """The payments of such an annuity in one piece of each interval; C states make its set."""

    pay: Payments

    def after(self, lag: int) -> Floats:
        """(B, A, S, 1): the value of what those who stay for `lag` intervals get then.

        It is by the state at the start of the interval in which the stay begins.
        """
        block, ages = self.pay.block, len(self.pay.block.age)
        if not lag:
            return self.pay.expected()
        reward = zeros(block.probability, ages, block.states, 1)
        if lag >= ages:
            return reward
        between = runs(self._stay[:, 1:-1], lag - 1) * self.pay.calendar.interval_discount[:, :-lag]
        for rows, share, weight in self._points(lag):
            paid = product(take(between, rows), self._paid(rows + lag, share, weight))
            _add(
                reward, rows, product(self.pay.interval.stay_from(self._inside, rows, share), paid)
            )
        return reward

    def gained(self, waits: Sequence[int], covered: Bools, at: Ints, longest: int) -> Floats:
        """(B, N, S, longest + 1): what each time on claim adds to the value at `at`, over none.

        `waits` are the leg's `lags`, and `covered` (A,) the intervals in which it pays at all.
        """
        block, ages = self.pay.block, len(self.pay.block.age)
        later = zeros(block.probability, ages + 1, len(self._set), 1)
        for rows, share, weight in self._points(0):
            _add(later, rows, self._paid(rows, share, weight))
        later[:, :-1] *= covered[:, None, None]
        # An interval more on claim moves each end of the benefit one interval nearer.
        gain = np.zeros((len(later), len(at), len(self._set), longest + 1))
        for j in range(min(max(waits), ages)):
            for wait, sign in zip(waits, (1, -1), strict=False):
                if 0 < wait - j <= longest:
                    gain[..., wait - j] += sign * take(later, at)[..., 0]
            later[:, :-1] = product(self._stay, later[:, 1:])
        result = np.zeros((len(later), len(at), block.states, longest + 1))
        result[:, :, self._set] = gain.cumsum(axis=-1)
        return result

    @cached_property
    def _inside(self) -> Bools:
        assert self.pay.leg.episode is not None
        return self.pay.leg.episode

    @cached_property
    def _set(self) -> Ints:
        return np.flatnonzero(self._inside)

    @cached_property
    def _stay(self) -> Floats:
        """(B, A, C, C): the discounted moves of those who do not leave the set in an interval."""
        step = self.pay.interval.survival(~self._inside)[:, :, self._set[:, None], self._set]
        return step * self.pay.calendar.interval_discount

    def _points(self, lag: int) -> Points:
        """The points at which a stay can begin, to be paid `lag` intervals later."""
        calendar, rows = self.pay.calendar, np.arange(len(self.pay.block.age) - lag)
        if calendar.dates is None:
            for start, stop in pairwise(self._jumps(lag)):
                yield from self.pay.interval.points(calendar, start, stop, lag)
            return
        periods = 1.0 * calendar.periods[None]
        for k in range(int(periods.max())):
            before, count = np.minimum(k, periods), np.minimum(k + 1, periods)
            weight = calendar.accrued(count) - calendar.accrued(before)
            share = (before if calendar.dates.due else count) / periods
            yield rows, share[:, lag:], weight[:, lag:]

    def _jumps(self, lag: int) -> Floats:
        """(P, B|1, A, 1, 1): ascending shares of each paying interval, with no jump between two."""
        block, piece, fraction = (
            self.pay.block,
            self.pay.calendar.piece,
            self.pay.interval.jump_fraction,
        )
        inside = np.zeros(block.probability.shape[-1], dtype=bool)
        inside[self._set] = True
        changes = np.eye(block.states, len(inside)) == 0
        entries = distinct_fractions(block, fraction, np.outer(~self._inside, inside))[0]
        exits = distinct_fractions(block, fraction, self._inside[:, None] & changes)[0]
        cuts = exits if fraction.size == 1 else [*exits, *np.roll(entries, lag, axis=-1)]
        bounds = np.sort([0 * cuts[0], *cuts, 0 * cuts[0] + 1], axis=0)
        if piece is not None:
            bounds = bounds.clip(piece.start, piece.stop)
        return bounds[..., None, None]

    def _paid(self, rows: Ints, share: Floats, weight: Floats) -> Floats:
        """(B, n, C, 1): the value of the payment at `share`, to those who have stayed so far."""
        calendar, interval, amount = self.pay.calendar, self.pay.interval, take(self._amount, rows)
        if calendar.dates is not None:
            return interval.paid_for_stay(self._inside, rows, share, amount) * weight
        return interval.paid_at_point(calendar, self._inside, rows, share, amount) * weight

    @cached_property
    def _amount(self) -> Floats:
        return self.pay.by_destination()


def _add(total: Floats, rows: Ints, values: Floats) -> None:
    """Add `values` (B, n, ...) to `total` at ascending `rows`, which may repeat."""
    if (np.diff(rows) == 1).all():
        total[:, rows[0] : rows[-1] + 1] += values
    else:
        distinct, starts = np.unique(rows, return_index=True)
        total[:, distinct] += np.add.reduceat(values, starts, axis=1)


def error_from_unseen_returns(block: Block, inside: Bools, lags: list[int], first: int) -> float:
    """About the share by which a benefit is off if a return within one interval goes unseen.

    The benefit is paid between two `lags` after each entry into the states `inside` (S,), or from
    one on. Of those who leave them in an interval, a share of half the chance of entry come back.
    """
    step = block.step[:, first:]
    outside = row_sums(step[..., inside][:, :, ~inside])[..., None]
    unseen = product(step[:, :, inside][..., ~inside], outside)[..., 0] / 2
    stay = row_sums(step[:, :, inside][..., inside])
    cohort = forward(step[:, :-1], np.ones((1, 1, block.states)))[:, :, 0, inside]
    tiny = np.finfo(float).tiny
    cohort /= cohort.sum(axis=(1, 2), keepdims=True) + tiny
    staying, hidden = ((cohort * chance).sum(axis=(1, 2)) for chance in (stay, unseen))
    lags = [min(lag, len(block.age)) for lag in lags]
    lasting = np.array([sign * staying**lag for lag, sign in zip(lags, (1, -1), strict=False)])
    shift = hidden / (staying + tiny) * (np.array(lags) @ lasting)
    return float((abs(shift) / (lasting.sum(axis=0) + tiny)).max())
