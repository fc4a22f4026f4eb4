"""What 1 of an annuity or an insurance is worth within an interval, discounted to its start.

Throughout, `force` is (B|1, A), and `wait` (B|1, A) discounts from the end of each interval to the
payment date that follows it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from msxr.kernels.arrays import Floats, Ints, divide, product, row_sums
from msxr.kernels.block import Block
from msxr.kernels.exponential import flow_and_integral
from msxr.kernels.money.discounting import Piece
from msxr.kernels.money.moves import constant_moves, implied_years, one_way
from msxr.kernels.money.schedule import TIE, TOLERANCE, Dates, Leg
from msxr.kernels.recursion import credited_years
from msxr.kernels.split_states import not_advanced, shared_years
from msxr.kernels.years import (
    annuity_certain,
    checked_rate,
    cubic_years,
    discounted_step,
    exact_part,
    interval_years,
    linear_years,
    without_rate,
)


@dataclass(frozen=True, eq=False)
class Payments:
    """One flow on one block, for policies whose payment dates fall on the same ages.

    Attributes
    ----------
    amount : (B|1, A, S|1)
    piece
        The part of each interval whose payments count; by default all of it.
    """

    block: Block
    leg: Leg
    dates: Dates | None
    force: Floats
    wait: Floats
    amount: Floats
    piece: Piece | None = None

    def expected(self) -> tuple[Floats, ...]:
        """(B, A, S, K) by the state at the interval's start; three parts as in `cubic_years`."""
        block, parts = self.block, self._expected()
        if block.last_class is None or block.scheme not in ("linear", "cubic"):
            return parts
        timed = replace(self, block=replace(block, scheme="fraction"))._expected()[0]
        return np.where(block.last_class[..., None], timed, parts[0]), *parts[1:]

    def _expected(self) -> tuple[Floats, ...]:
        amount, mask = self.amount, self.leg.mask
        if self.leg.kind == "insurance":
            parts = self._claims()
        elif mask is None:
            parts = self._years()
        else:
            return tuple(product(part, mask * amount[..., None]) for part in self._years())
        return parts if (amount == 1).all() else tuple(part * amount[:, :, None] for part in parts)

    def weights(self) -> Floats | None:
        """(B|1, A, 3) for `span_years`, if this is an annuity that pays alike for all moves."""
        block = self.block
        alike = block.fraction.shape[2:] == (1, 1) and self.amount.shape[2] == 1
        if self.leg.kind != "annuity" or block.scheme != "fraction" or not alike:
            return None
        before = self._before_any_move()[..., 0, 0] * self.amount[..., 0]
        discount = np.exp(-self.force * block.width)
        return np.stack(np.broadcast_arrays(before, self.certain() - before, discount), axis=-1)

    def cash(self, late: bool) -> Floats:
        """(B|1, A, S, D): the payments to someone who makes each move, for a flow with K = 1.

        A move on a payment date inside the interval comes just after it if `late`, else before.
        """
        assert self.leg.mask is not None
        mask = self.leg.mask[..., 0]
        if self.leg.kind == "insurance":
            return self._discount(self._period_of_move(late)) * mask * self.amount[..., None]
        before, paid = self.before_move(late), self.by_destination()
        states = self.block.states
        return before * paid[..., :states, None] + (self.whole() - before) * paid[:, :, None]

    def by_destination(self) -> Floats:
        """(B|1, A, D): the yearly amount of an annuity with K = 1; 0 in absorbing states."""
        assert self.leg.mask is not None
        paid = np.zeros((*self.amount.shape[:2], self.block.probability.shape[-1]))
        paid[..., : self.block.states] = self.amount * self.leg.mask[:, 0]
        return paid

    def certain(self) -> Floats:
        """(B|1, A): an annuity's payments to someone who is paid throughout."""
        return self.whole()[..., 0, 0] * self.amount[..., 0]

    def accrued(self, time: Floats) -> Floats:
        """(B|1, A, ., .): 1 a year up to a share of the interval, or up to a count of dates."""
        if self.piece is None:
            return self._from_start(time)
        start, stop = self._bounds
        return self._scale * (self._from_start(time.clip(start, stop)) - self._from_start(start))

    def whole(self) -> Floats:
        """(B|1, A, 1, 1): an annuity of 1 throughout the interval."""
        return self.accrued(np.ones(1) if self.dates is None else 1.0 * self._parts)

    def before_move(self, late: bool) -> Floats:
        """(B|1, A, S|1, D|1): an annuity of 1 until each move; `late` is as in `cash`."""
        return self._paid_before(self._period_of_move(late))

    @property
    def _force(self) -> Floats:
        return self.force if self.piece is None else self.piece.force

    @property
    def _rate(self) -> Floats:
        return self._force[..., None, None]

    @property
    def _scale(self) -> Floats:
        assert self.piece is not None
        return self.piece.scale[..., None, None]

    @property
    def _parts(self) -> Ints:
        assert self.dates is not None
        return self.dates.parts[:, None, None]

    @property
    def _part(self) -> Floats:
        """(A, 1, 1): the years in a payment period, or in the interval if that is shorter."""
        return self.block.width[:, None, None] / (1 if self.dates is None else self._parts)

    @property
    def _bounds(self) -> tuple[Floats, Floats]:
        """(A, 1, 1): the piece's start and stop as shares; with dates, as counts of payments."""
        assert self.piece is not None
        shares = np.array([self.piece.start, self.piece.stop])[..., None, None]
        if self.dates is not None:
            counts = shares * self._parts
            slack = TOLERANCE / self._part
            shares = np.ceil(counts - slack) if self.leg.due else np.floor(counts + slack)
        return shares[0], shares[1]

    def _within(self, up_to: Callable[[Floats], Floats]) -> Floats:
        """The piece's part of a value that is given from the interval's start `up_to` a bound."""
        start, stop = self._bounds
        return self._scale * (up_to(stop[:, 0, 0]) - up_to(start[:, 0, 0]))

    def _period_of_move(self, late: bool) -> Floats:
        """Which of the interval's periods holds each move, from 1; without dates, its fraction."""
        if self.dates is None:
            return self.block.fraction
        time = self.block.fraction * self._parts
        return (np.floor(time + TIE) + 1 if late else np.ceil(time - TIE)).clip(1, self._parts)

    def _periods_of_moves(self) -> Iterator[tuple[Floats | float, Floats]]:
        """The chances and values of `_period_of_move`. Linear survivorship spreads it evenly."""
        if self.dates is None or (self.dates.parts == 1).all():
            yield 1.0, self._period_of_move(False) if self.dates is None else np.ones((1, 1, 1, 1))
        elif self.block.scheme in ("linear", "cubic"):
            parts = self._parts
            for period in range(1, parts.max() + 1):
                yield (period <= parts) / parts, np.minimum(period, parts).astype(float)
        else:
            yield 0.5, self._period_of_move(False)
            yield 0.5, self._period_of_move(True)

    def _from_start(self, time: Floats) -> Floats:
        """`accrued`, as if the force of the piece held from the interval's start."""
        part, force = self._part, self._rate
        if self.dates is None:
            return annuity_certain(time * part, force)
        series = annuity_certain(time * part, force) / annuity_certain(part, force)
        if self.leg.due:
            return series * (self.leg.period * self.dates.opens[:, None, None])
        return series * (self.leg.period * self.dates.closes[:, None, None]) * np.exp(-force * part)

    def _paid_before(self, period: Floats) -> Floats:
        return self.accrued(period if self.dates is None or self.leg.due else period - 1)

    def _discount(self, period: Floats) -> Floats:
        """From the interval's start to the payment of a claim."""
        discount = np.exp(-self._rate * period * self._part) * self.wait[..., None, None]
        if self.piece is None:
            return discount
        start, stop = self._bounds
        time = np.minimum(period + TIE, 1 - TIE) if self.dates is None else period
        return discount * self._scale * ((start < time) & (time <= stop))

    def _before_any_move(self) -> Floats:
        return np.asarray(sum(p * self._paid_before(at) for p, at in self._periods_of_moves()))

    def _years(self) -> tuple[Floats, ...]:
        block = self.block
        if self.dates is None and block.scheme in ("linear", "cubic"):
            return self._integrated_years(block.scheme == "cubic")
        if self.dates is None and self.piece is None:
            return (interval_years(block, self.force),)
        before = self._before_any_move()
        years = credited_years(block.probability, before, self.whole() - before)
        if block.scheme != "exact" or (self.dates is not None and (self.dates.parts == 1).all()):
            return (years,)
        if self.dates is None:
            exact = shared_years(self._exact_years(), years, block.later)
            return (np.where(without_rate(block), years, exact),)
        step = exact_part(block, self._force, self.dates.parts)[0]
        visits = self._visits(step) * self.leg.period
        exact = visits if self.leg.due else product(visits, step)
        exact = shared_years(exact, years, block.later)
        return (np.where((self._parts > 1) & ~without_rate(block), exact, years),)

    def _integrated_years(self, cubic: bool) -> tuple[Floats, ...]:
        """A piece has its part of the line between the discounted ends, and a share of the bend."""
        block = self.block
        step = discounted_step(block, self.force)
        parts = (
            cubic_years(block, step, self.force) if cubic else (interval_years(block, self.force),)
        )
        if self.piece is None:
            return parts
        start, stop = self._bounds
        own, *others = (part * (stop - start) for part in parts)
        tilt = self._part * (stop - start) * (start + stop - 1) / 2
        return own + tilt * (step - np.eye(block.states)), *others

    def _exact_years(self) -> Floats:
        whole = exact_part(self.block, self.force)[1]  # which also checks the rates
        if self.piece is None:
            return whole
        moves = constant_moves(self.block, self._force)
        return self._within(lambda share: flow_and_integral(moves, share * self.block.width)[1])

    def _visits(self, step: Floats) -> Floats:
        """The sum of the powers of a period's `step`, over the starts of the periods that count."""
        assert self.dates is not None
        if self.piece is None:
            return _powers(step, self.dates.parts)
        return self._within(lambda count: _powers(step, count.astype(np.intp)))

    def _claims(self) -> tuple[Floats, ...]:
        block, mask = self.block, self.leg.mask
        assert mask is not None
        discount = np.asarray(sum(p * self._discount(at) for p, at in self._periods_of_moves()))
        if self.dates is None and block.scheme in ("linear", "cubic"):
            discount = self.whole() / self._part
        changes = _per_origin(block.probability * discount, mask)
        if block.rate is None or block.scheme == "fraction":
            return (changes,)
        rate = checked_rate(block, block.rate)
        within = replace(block, probability=not_advanced(block.probability, block.later))
        own, *others = (
            self._exact_claims(_per_origin(rate, mask))
            if block.scheme == "exact"
            else replace(self, block=within)._integrated_claims(rate, mask, discount)
        )
        lacking = without_rate(block)
        return np.where(lacking, changes, own), *others

    def _exact_claims(self, claims: Floats) -> tuple[Floats, ...]:
        if self.dates is None:
            return (product(self._exact_years(), claims),)
        step, years = exact_part(self.block, None, self.dates.parts)
        discount = np.exp(-self._rate * self._part)
        claimed = product(self._visits(step * discount), product(years, claims))
        return (claimed * discount * self.wait[..., None, None],)

    def _integrated_claims(
        self, rate: Floats, mask: Floats, discount: Floats
    ) -> tuple[Floats, ...]:
        """Keyfitz and Rogers' eq. 17: each rate times the discounted years in its origin.

        A move that cannot be undone happens once, and the table says how often. So that none is
        lost or counted twice through the rule's error, such moves are scaled to the table.
        """
        block, states = self.block, self.block.states
        lived = linear_years(block, block.step)
        years = self._integrated_years(False)[0] if self.dates is None else lived * discount
        final = one_way(rate, block.later)
        own, *others = (
            product(part, _per_origin((rate * ~final)[..., :states], mask[:, :states]))
            for part in (self._years() if self.dates is None else (years,))
        )
        absorbed = np.zeros_like(own)
        scale = divide(block.probability[..., states:], product(lived, rate[..., states:]))
        for cause in range(scale.shape[-1]):
            claims = rate[..., states + cause, None] * mask[:, states + cause]
            absorbed += product(years, claims) * np.nan_to_num(scale[..., cause, None])
        among_living = _per_origin((rate * final)[..., :states], mask[:, :states])
        if among_living.any():
            years = years * np.nan_to_num(divide(implied_years(block, rate), lived))
            once = product(years, _per_origin(rate * final, mask))
            absorbed = np.where(among_living.any(axis=(1, 2), keepdims=True), once, absorbed)
        return own + absorbed, *others


def has_ties(flows: Iterable[Payments]) -> bool:
    """Whether a move can fall on a payment date inside an interval."""
    return any(flow.dates is not None and flow.dates.parts.max() > 1 for flow in flows)


def _per_origin(cells: Floats, mask: Floats) -> Floats:
    """(B, A, S, K): the sums of `cells` (B, A, S, D) over the moves in `mask` (S, D, K)."""
    if mask.shape[-1] == 1:
        return row_sums(cells * mask[..., 0])[..., None]
    return np.einsum("baij,ijk->baik", cells, mask)


def _powers(step: Floats, count: Ints) -> Floats:
    """``I + step + ... + step ** (count - 1)`` for (B, A, S, S) and (A,), by repeated squaring."""
    total = np.zeros_like(step)
    run: Floats = total + np.eye(step.shape[-1])
    for bit in range(int(count.max()).bit_length()):
        wanted = (count >> bit & 1).astype(bool)[:, None, None]
        total = np.where(wanted, run + product(step, total), total)
        run, step = run + product(step, run), product(step, step)
    return total
