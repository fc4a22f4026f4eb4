"""What 1 of an annuity or an insurance is worth within an interval, discounted to its start.

Throughout, `force` is (B|1, A), and `wait` (B|1, A) discounts from the end of each interval to the
payment date that follows it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Floats, Ints, divide, product, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.money.schedule import Dates, Leg
from msxr.kernels.years import (
    annuity_certain,
    checked_rate,
    cubic_years,
    discounted_step,
    exact_part,
    interval_years,
    linear_years,
    split_years,
    without_rate,
)

_TIE = 1e-7  # periods: a move this near a payment date is on it


@dataclass(frozen=True, eq=False)
class Payments:
    """One flow on one block, for policies whose payment dates fall on the same ages."""

    block: Block
    leg: Leg
    dates: Dates | None
    force: Floats
    wait: Floats

    def expected(self) -> tuple[Floats, ...]:
        """(B, A, S, K) by the state at the interval's start; three parts as in `cubic_years`."""
        if self.leg.kind == "insurance":
            return self._claims()
        years = self._years()
        mask = self.leg.mask
        return years if mask is None else tuple(product(part, mask) for part in years)

    def cash(self, late: bool) -> Floats:
        """(B|1, A, S, D): the payments to someone who makes each move, for a flow with K = 1.

        A move on a payment date inside the interval comes just after it if `late`, else before.
        """
        assert self.leg.mask is not None
        period, mask = self._period_of_move(late), self.leg.mask[..., 0]
        if self.leg.kind == "insurance":
            return self._discount(period) * mask
        before = self._paid_before(period)
        arriving = np.zeros(self.block.probability.shape[-1])
        arriving[: len(mask)] = mask
        return before * mask[:, None] + (self._whole() - before) * arriving

    def certain(self) -> Floats:
        """(B|1, A): an annuity's payments to someone who is paid throughout."""
        return self._whole()[..., 0, 0]

    @property
    def _rate(self) -> Floats:
        return self.force[..., None, None]

    @property
    def _part(self) -> Floats:
        """(A, 1, 1): the years in a payment period, or in the interval if that is shorter."""
        parts = 1 if self.dates is None else self.dates.parts
        return (self.block.width / parts)[:, None, None]

    def _period_of_move(self, late: bool) -> Floats:
        """Which of the interval's periods holds each move, from 1; without dates, its fraction."""
        if self.dates is None:
            return self.block.fraction
        parts = self.dates.parts[:, None, None]
        time = self.block.fraction * parts
        return (np.floor(time + _TIE) + 1 if late else np.ceil(time - _TIE)).clip(1, parts)

    def _periods_of_moves(self) -> Iterator[tuple[Floats | float, Floats]]:
        """The chances and values of `_period_of_move`. Linear survivorship spreads it evenly."""
        if self.dates is None or (self.dates.parts == 1).all():
            yield 1.0, self._period_of_move(False) if self.dates is None else np.ones((1, 1, 1, 1))
        elif self.block.scheme in ("linear", "cubic"):
            parts = self.dates.parts[:, None, None]
            for period in range(1, parts.max() + 1):
                yield (period <= parts) / parts, np.minimum(period, parts).astype(float)
        else:
            yield 0.5, self._period_of_move(False)
            yield 0.5, self._period_of_move(True)

    def _instalments(self, count: Floats) -> Floats:
        """The value of an annuity's earliest `count` instalments in the interval."""
        assert self.dates is not None
        part, force = self._part, self._rate
        series = annuity_certain(count * part, force) / annuity_certain(part, force)
        if self.leg.due:
            return series * (self.leg.period * self.dates.opens[:, None, None])
        return series * (self.leg.period * self.dates.closes[:, None, None]) * np.exp(-force * part)

    def _whole(self) -> Floats:
        if self.dates is None:
            return annuity_certain(self._part, self._rate)
        return self._instalments(self.dates.parts[:, None, None].astype(float))

    def _paid_before(self, period: Floats) -> Floats:
        if self.dates is None:
            return annuity_certain(period * self._part, self._rate)
        return self._instalments(period if self.leg.due else period - 1)

    def _discount(self, period: Floats) -> Floats:
        """From the interval's start to the payment of a claim."""
        return np.exp(-self._rate * period * self._part) * self.wait[..., None, None]

    def _years(self) -> tuple[Floats, ...]:
        block = self.block
        if self.dates is None:
            if block.scheme == "cubic":
                return cubic_years(block, discounted_step(block, self.force))
            return (interval_years(block, self.force),)
        before = sum(chance * self._paid_before(at) for chance, at in self._periods_of_moves())
        years = split_years(block, np.asarray(before), self._whole() - before)
        if block.scheme != "exact" or (self.dates.parts == 1).all():
            return (years,)
        step = exact_part(block, self.force, self.dates.parts)[0]
        visits = _powers(step, self.dates.parts) * self.leg.period
        exact = visits if self.leg.due else product(visits, step)
        divided = (self.dates.parts > 1)[:, None, None]
        return (np.where(divided & ~without_rate(block), exact, years),)

    def _claims(self) -> tuple[Floats, ...]:
        block, mask = self.block, self.leg.mask
        assert mask is not None
        discount = np.asarray(sum(p * self._discount(at) for p, at in self._periods_of_moves()))
        if self.dates is None and block.scheme in ("linear", "cubic"):
            discount = self._whole() / self._part
        changes = _per_origin(block.probability * discount, mask)
        if block.rate is None:
            return (changes,)
        rate = checked_rate(block, block.rate)
        own, *others = (
            self._exact_claims(_per_origin(rate, mask))
            if block.scheme == "exact"
            else self._integrated_claims(rate, mask, discount)
        )
        lacking = without_rate(block)
        return np.where(lacking, changes, own), *others

    def _exact_claims(self, claims: Floats) -> tuple[Floats, ...]:
        if self.dates is None:
            return (product(exact_part(self.block, self.force)[1], claims),)
        step, years = exact_part(self.block, None, self.dates.parts)
        visits = _powers(step * np.exp(-self._rate * self._part), self.dates.parts)
        return (product(visits, product(years, claims)) * self._discount(np.ones(1)),)

    def _integrated_claims(
        self, rate: Floats, mask: Floats, discount: Floats
    ) -> tuple[Floats, ...]:
        """Keyfitz and Rogers' eq. 17: each rate times the discounted years in its origin.

        Absorption happens once, and the table says how often. So that none is lost or counted
        twice through the rule's error, such moves are scaled to the table's probability.
        """
        block, states = self.block, self.block.states
        lived = linear_years(block, block.step)
        years = interval_years(block, self.force) if self.dates is None else lived * discount
        repeatable = _per_origin(rate[..., :states], mask[:, :states])
        own, *others = (
            product(part, repeatable)
            for part in (self._years() if self.dates is None else (years,))
        )
        scale = divide(block.probability[..., states:], product(lived, rate[..., states:]))
        for cause in range(scale.shape[-1]):
            claims = rate[..., states + cause, None] * mask[:, states + cause]
            own += product(years, claims) * np.nan_to_num(scale[..., cause, None])
        return own, *others


def hidden_moves(block: Block, leg: Leg) -> Ints:
    """(N, 3): the paths of two moves for which an insurance owes other than their ends show."""
    assert leg.mask is not None
    states, mask = block.states, leg.mask
    moves = some(block.probability > 0, (0, 1)) & (np.eye(states, mask.shape[1]) == 0)
    differs = some(mask[:, :states, None] + mask != mask[:, None])
    return np.argwhere(moves[:, :states, None] & moves & differs)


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
