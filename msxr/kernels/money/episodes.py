"""Annuities with a waiting period or a limit, without a state for each time on claim.

Somebody has been in a set of states for w years at time t just if they stay in it from t - w to t.
So an annuity that waits for w is a reward at t - w: be in the set, stay for w, and be paid. A limit
subtracts the annuity that waits for longer. With w a whole number of intervals, the `lag`, both
ends of the stay lie equally far into their intervals, and the reward is a sum over that share.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, diagonal, product, row_sums, some, zeros
from msxr.kernels.block import Block
from msxr.kernels.exponential import expm
from msxr.kernels.money.moves import constant_moves
from msxr.kernels.money.payments import Payments
from msxr.kernels.money.schedule import TIE, Leg
from msxr.kernels.money.spans import runs, take
from msxr.kernels.split_states import advanced
from msxr.kernels.years import exact_part, without_rate


def lags(leg: Leg, width: float) -> list[int]:
    """The leg's `claim_times` as numbers of intervals."""
    return [round(years / width) for years in leg.claim_times]


def distinct_fractions(block: Block, moves: Bools) -> tuple[list[Floats], Ints]:
    """The different fractions (B|1, A) among `moves` (S, D), and (S, D) which one each move has."""
    shape = (len(block.fraction), *block.probability.shape[1:])
    fraction, which = np.broadcast_to(block.fraction, shape), np.zeros(moves.shape, np.intp)
    if block.fraction.shape[2:] == (1, 1):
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

    def __post_init__(self) -> None:
        later = self.pay.block.later
        if later is None or self.pay.block.scheme != "exact":
            return
        paid = self._amount[..., : len(later)]
        if (self._inside != self._inside[later]).any() or (paid != paid[..., later]).any():
            raise ArgumentError(
                "Under timing='exact', waiting= and limit= need all the parts of a state that is "
                "split by duration, with one amount. Name the state itself, or use timing='mid'."
            )

    def after(self, lag: int) -> Floats:
        """(B, A, S, 1): the value of what those who stay for `lag` intervals get then.

        It is by the state at the start of the interval in which the stay begins.
        """
        block, ages = self.pay.block, len(self.pay.block.age)
        if not lag:
            scheme = "linear" if block.scheme == "cubic" else block.scheme
            return replace(self.pay, block=replace(block, scheme=scheme)).expected()[0]
        reward = zeros(block.probability, ages, block.states, 1)
        if lag >= ages:
            return reward
        between = runs(self._stay[:, 1:-1], lag - 1) * self._discount[:, :-lag]
        for rows, share, weight in self._nodes(lag):
            paid = product(take(between, rows), self._paid(rows + lag, share, weight))
            _add(reward, rows, product(self._begun(rows, share), paid))
        return reward

    def gained(self, waits: Sequence[int], covered: Bools, at: Ints, longest: int) -> Floats:
        """(B, N, S, longest + 1): what each time on claim adds to the value at `at`, over none.

        `waits` are the leg's `lags`, and `covered` (A,) the intervals in which it pays at all.
        """
        block, ages = self.pay.block, len(self.pay.block.age)
        later = zeros(block.probability, ages + 1, len(self._set), 1)
        for rows, share, weight in self._nodes(0):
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
    def _discount(self) -> Floats:
        return np.exp(-self.pay.force * self.pay.block.width)[..., None, None]

    @cached_property
    def _timed(self) -> Bools:
        """(B|1, A, S|1, 1): the rows in which each move comes at its fraction."""
        block = self.pay.block
        if block.scheme == "exact":
            return without_rate(block)
        if block.scheme != "fraction" and block.last_class is not None:
            return block.last_class[..., None]
        return np.full((1, len(block.age), 1, 1), block.scheme == "fraction")

    @cached_property
    def _moves(self) -> Floats:
        return constant_moves(self.pay.block) * self.pay.block.width[:, None, None]

    def _within(self, matrices: Floats) -> Floats:
        return matrices[:, :, self._set[:, None], self._set]

    @cached_property
    def _stay(self) -> Floats:
        """(B, A, C, C): the discounted moves of those who do not leave the set in an interval."""
        block = self.pay.block
        step = block.step
        if block.scheme == "exact":
            step = np.where(self._timed, step, exact_part(block, None, barred=~self._inside)[0])
        return self._within(step) * self._discount

    def _nodes(self, lag: int) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The intervals (n,) where stays begin, a share of them, and its weight `lag` later.

        Shares and weights are (B|1, n, 1, 1).
        """
        pay, block = self.pay, self.pay.block
        rows = np.arange(len(block.age) - lag)
        if pay.dates is not None:
            parts = 1.0 * pay.dates.parts[None, :, None, None]
            for k in range(int(parts.max())):
                before, count = np.minimum(k, parts), np.minimum(k + 1, parts)
                weight = pay.accrued(count) - pay.accrued(before)
                yield rows, ((before if pay.leg.due else count) / parts)[:, lag:], weight[:, lag:]
            return
        bounds = self._steps(lag)
        for start, stop in pairwise(bounds):
            if block.scheme == "fraction":
                weight = pay.accrued(stop) - pay.accrued(start)
                yield rows, (start + stop)[:, lag:] / 2, weight[:, lag:]
                continue
            needed = self._node_counts(lag) * some(stop > start, (0, 2, 3))[lag:]
            rule = np.concatenate([np.empty((0, 2)), *map(_gauss, needed[needed > 0].tolist())])
            repeated = np.repeat(rows, needed)
            for first in range(0, len(rule), len(rows)):  # no more at once than the table's ages
                part = slice(first, first + len(rows))
                at, (point, weight) = repeated[part] + lag, rule[part].T[..., None, None]
                low, length = start[:, at], (stop - start)[:, at]
                yield at - lag, low + length * point, length * block.width[at, None, None] * weight

    def _steps(self, lag: int) -> Floats:
        """(P, B|1, A, 1, 1): the shares of each paying interval between which no move falls."""
        block, piece = self.pay.block, self.pay.piece
        inside = np.zeros(block.probability.shape[-1], dtype=bool)
        inside[self._set] = True
        changes = np.eye(block.states, len(inside)) == 0
        if block.scheme != "fraction":
            block = replace(block, fraction=np.where(self._timed, block.fraction, 1.0))
        entries = distinct_fractions(block, np.outer(~self._inside, inside))[0]
        exits = distinct_fractions(block, self._inside[:, None] & changes)[0]
        cuts = exits if block.fraction.size == 1 else [*exits, *np.roll(entries, lag, axis=-1)]
        bounds = np.sort([0 * cuts[0], *cuts, 0 * cuts[0] + 1], axis=0)
        if piece is not None:
            bounds = bounds.clip(piece.start, piece.stop)
        return bounds[..., None, None]

    def _node_counts(self, lag: int) -> Ints:
        """(A - lag,): the points of Gauss's rule that integrate each interval to about 1e-12."""
        block, piece = self.pay.block, self.pay.piece
        speed = abs(self.pay.force if piece is None else piece.force).max(axis=0) * block.width
        if block.scheme == "exact":
            leaving = -diagonal(self._moves).min(axis=(0, 2))
            speed = speed + 2 * np.maximum(leaving, np.roll(leaving, lag))
        return np.ceil(2 + 3 * np.sqrt(speed[lag:])).astype(np.intp)

    def _moved(self, rows: Ints, share: Floats) -> Floats:
        """(B|1, n, S|1, D|1): the chance that each move has been made by then, if it is made."""
        fraction = self.pay.block.fraction
        fraction = fraction if fraction.shape[1] == 1 else take(fraction, rows)
        made = (1.0 * (fraction < share - TIE) + (fraction < share + TIE)) / 2
        return np.where(self._timed[:, rows] & (share > 0) & (share < 1), made, share)

    def _begun(self, rows: Ints, share: Floats) -> Floats:
        """(B, n, S, C): the chance of being in the set from `share` to the interval's end."""
        block, timed = self.pay.block, self._timed[:, rows]
        if block.scheme == "exact":
            moves = take(self._moves, rows)
            staying = _exponential(self._within(moves) * (1 - share))
            exact = product(expm(moves * share)[..., self._set], staying)
            if block.later is not None:  # those who never left their part pass to the next
                within = np.searchsorted(self._set, block.later[self._set])
                lasting = np.exp(diagonal(moves))[..., self._set]
                exact[:, :, self._set] = advanced(exact[:, :, self._set], lasting, within)
            if not timed.any():
                return exact
        moved = self._moved(rows, share)[..., : block.states]
        step = take(block.step, rows) * np.where(self._inside[:, None], 1.0, moved)
        chance = step[..., self._set]
        return np.where(timed, chance, exact) if block.scheme == "exact" else chance

    def _paid(self, rows: Ints, share: Floats, weight: Floats) -> Floats:
        """(B, n, C, 1): the payment at `share`, to those who stay from the interval's start."""
        pay, block = self.pay, self.pay.block
        amount, timed = take(self._amount, rows), self._of_set(self._timed[:, rows])
        value = own = amount[..., self._set, None]
        if block.scheme != "exact" or timed.any():
            probability = take(block.probability, rows)[:, :, self._set]
            moved = self._of_set(self._moved(rows, share))
            before = row_sums(probability * (1 - moved))[..., None] * own
            after = row_sums(probability * moved * amount[:, :, None])[..., None]
            value = before + after
        if block.scheme == "exact":
            staying = _exponential(self._within(take(self._moves, rows)) * share)
            value = np.where(timed, value, product(staying, own))
        if pay.dates is not None or block.scheme == "fraction":
            return value * weight
        force = pay.force if pay.piece is None else pay.piece.force
        value = value * np.exp(-(force * block.width)[:, rows, None, None] * share)
        if pay.piece is not None:
            value = value * pay.piece.scale[:, rows, None, None]
        if block.scheme != "exact":  # the line between the discounted ends, as without waiting
            value = np.where(timed, value, before + after * self._discount[:, rows])
        return value * weight

    def _of_set(self, by_origin: np.ndarray) -> np.ndarray:
        return by_origin[:, :, self._set] if by_origin.shape[2] > 1 else by_origin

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


def _exponential(moves: Floats) -> Floats:
    return np.exp(moves) if moves.shape[-1] == 1 else expm(moves)


@cache
def _gauss(count: int) -> Floats:
    """(count, 2): the points and weights of Gauss's rule on 0..1."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return np.stack([points + 1, weights], axis=-1) / 2
