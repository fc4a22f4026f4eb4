"""Present values of cash flows, and their moments, for many ages at once."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, row_sums, some, zeros
from msxr.kernels.block import Block
from msxr.kernels.checks import survivors
from msxr.kernels.last_class import extend_grid, overhang, rows_to, unroll
from msxr.kernels.money import schedule
from msxr.kernels.money.payments import Payments
from msxr.kernels.money.schedule import Dates, Leg
from msxr.kernels.money.spans import carry, fold_tail, take
from msxr.kernels.rewards.moments import add_independent, as_moments
from msxr.kernels.years import discounted_step, exact_part, without_rate


@dataclass(frozen=True, eq=False)
class Valuation:
    """Cash flows on a block of tables.

    Money has a grid of E >= A intervals, since a guarantee can outlast the table. Methods take
    positions on that grid, in ascending order.

    Attributes
    ----------
    edges : (E + 1,)
    force : (B|1, E)
    amounts : (B|1, E), one for each of `legs`
    cycle
        How many of the last intervals of an open table repeat for ever.
    """

    block: Block
    edges: Floats
    force: Floats
    legs: Sequence[Leg]
    amounts: Sequence[Floats]
    cycle: int

    def unrolled(self, issue: Ints) -> Valuation:
        """The same, with more intervals if lives outlast theirs and the flows can tell."""
        block, last = self.block, float(overhang(self.block).max())
        if last == -math.inf or (
            all(not leg.period and leg.marks == {0.0} for leg in self.legs)
            and all((values == values[:, :1]).all() for values in (self.force, *self.amounts))
        ):
            return self
        rows = rows_to(block, last) + self.cycle * block.open_ended
        block = unroll(block, *extend_grid(block.age, block.width, rows))
        age, width = extend_grid(block.age, block.width, max(rows + 1, len(self.edges) - 1))
        edges = np.append(age, age[-1] + width[-1])
        for leg in self.legs:
            ends = math.inf if block.open_ended else max(last, self.edges[self._ages])
            schedule.check_fit(leg, edges, edges[issue], ends)
        held = np.minimum(np.arange(len(age)), len(self.edges) - 2)
        amounts = [amount[:, held] for amount in self.amounts]
        return replace(self, block=block, edges=edges, force=self.force[:, held], amounts=amounts)

    def beyond_table(self, issue: Ints) -> Bools:
        """(B, N): the policies that depend on what happens after a truncated table's end."""
        needs = max(leg.needs for leg in self.legs)
        beyond = self.edges[issue] + needs > self.edges[self._ages] + schedule.TOLERANCE
        cut = some(survivors(self.block.probability[:, -1])) & (not self.block.open_ended)
        return cut[:, None] & beyond

    def mean(self, flows: Sequence[int], issue: Ints, at: Ints) -> Floats:
        """(B, N, S, K): the value at `at` of what remains of these legs, issued at `issue`."""
        total = None
        for i in flows:
            value = self._by_phase([self.legs[i]], issue, self._mean_of(i, issue, at))
            total = value if total is None else total + value
        assert total is not None
        return total

    def moments(self, flows: Sequence[int], issue: Ints, order: int) -> Floats:
        """(B, N, S, order): the raw moments of the present value of these legs together."""
        legs = [self.legs[i] for i in flows]
        these = replace(self, legs=legs, amounts=[self.amounts[i] for i in flows])
        return self._by_phase(legs, issue, lambda part: these._moments(issue[part], order))

    @property
    def _ages(self) -> int:
        return len(self.block.age)

    @cached_property
    def step(self) -> Floats:
        """(B, A, S, S): the discounted moves among transient states."""
        return discounted_step(self.block, self.force[:, : self._ages])

    def _by_phase(self, legs: Sequence[Leg], issue: Ints, work: Callable[[Ints], Floats]) -> Floats:
        result = None
        for part in schedule.phases(legs, self.edges[issue]):
            value = work(part)
            if len(part) == len(issue):
                return value
            if result is None:
                result = zeros(value, len(issue), *value.shape[2:])
            result[:, part] = value
        assert result is not None
        return result

    def _position(self, issue: Ints, years: float) -> Ints:
        """Where a time since issue lies in the table; without end, just after its folded tail."""
        if years == math.inf and self.block.open_ended:
            return np.full(len(issue), self._ages - self.cycle + 1)
        return schedule.locate(self.edges[: self._ages + 1], self.edges[issue] + years)

    def _payments(self, leg: Leg, issue: int, rows: int) -> Payments:
        """The leg's payments in the earliest `rows` intervals, on the dates of this issue."""
        edges, force = self.edges[: rows + 1], self.force[:, :rows]
        found = schedule.dates(leg, edges, self.edges[issue])
        block = self.block
        if rows > self._ages:
            block = replace(block, age=edges[:-1], width=np.diff(edges))
        return Payments(block, leg, found, force, self._wait(found, leg, rows))

    def _wait(self, found: Dates | None, leg: Leg, rows: int) -> Floats:
        if found is None or leg.kind != "insurance" or found.closes.all():
            return np.ones((1, rows))
        elapsed = np.cumsum(self.force * np.diff(self.edges), axis=1)
        x = schedule.locate(self.edges, found.following) - 1
        then = elapsed[:, x] + self.force[:, x] * (found.following - self.edges[x + 1])
        return np.exp(elapsed[:, :rows] - then)

    def _mean_of(self, i: int, issues: Ints, ats: Ints) -> Callable[[Ints], Floats]:
        leg = self.legs[i]

        def mean(part: Ints) -> Floats:
            issue, at = issues[part], ats[part]
            if leg.kind == "endowment":
                return self._endowment(i, issue, at)
            value = self._contingent(i, issue, at)
            if leg.guaranteed > leg.begin:
                begin = np.maximum(self._position(issue, leg.begin), at)
                lump = zeros(value, *value.shape[1:])
                lump += self._guarantee(i, issue, at)[..., None, None]
                value = value + carry(self.step, None, at, begin, lump)
            return value

        return mean

    def _contingent(self, i: int, issue: Ints, at: Ints) -> Floats:
        leg, amount = self.legs[i], self.amounts[i][:, : self._ages, None, None]
        parts = self._payments(leg, issue[0], self._ages).expected()
        own, *cubic = parts if (amount == 1).all() else (part * amount for part in parts)
        low = np.maximum(self._position(issue, leg.guaranteed), at)
        high = np.maximum(self._position(issue, leg.end), at)
        if leg.end == math.inf and self.block.open_ended:
            fold_tail(self.step, own, self.cycle)
        value = carry(self.step, None, at, low, carry(self.step, own, low, high))
        if not cubic:
            return value
        # The cubic looks one interval back, except in the one that opens the valuation.
        previous, opening = np.roll(cubic[0], -1, axis=1), cubic[1]
        opens = ((low == at) & (high > low))[:, None, None]
        low, high = np.maximum(low - 1, at), np.maximum(high - 1, at)
        value = value + carry(self.step, None, at, low, carry(self.step, previous, low, high))
        return value + opens * opening[:, np.minimum(at, self._ages - 1)]

    def _guarantee(self, i: int, issue: Ints, at: Ints) -> Floats:
        """(B|1, N): the guaranteed payments from `at` on, valued where the earliest is due."""
        leg, rows = self.legs[i], len(self.edges) - 1
        low, high = (
            np.maximum(schedule.locate(self.edges, self.edges[issue] + years), at)
            for years in (leg.begin, leg.guaranteed)
        )
        paid = self._payments(leg, issue[0], rows).certain() * self.amounts[i]
        discount = np.broadcast_to(np.exp(-self.force * np.diff(self.edges)), paid.shape)
        return carry(discount[..., None, None], paid[..., None, None], low, high)[..., 0, 0]

    def _lump(self, i: int, date: Ints) -> Floats:
        """(B, N, S, K): an endowment at its date."""
        mask = self.legs[i].mask
        mask = np.eye(self.block.states) if mask is None else mask
        lump = zeros(self.block.probability, len(date), *mask.shape)
        lump += take(self.amounts[i], date)[..., None, None] * mask
        return lump

    def _endowment(self, i: int, issue: Ints, at: Ints) -> Floats:
        leg, step = self.legs[i], self.step
        date = self._position(issue, leg.end)
        lump = self._lump(i, date) * (date >= at)[:, None, None]
        if leg.avoided is not None:
            kept = np.outer(~leg.avoided, ~leg.avoided)
            step = step * kept
            if self.block.scheme == "exact":
                force = self.force[:, : self._ages]
                exact = exact_part(self.block, force, barred=leg.avoided)[0]
                step = np.where(without_rate(self.block), step, exact * kept)
            lump[:, :, leg.avoided] = 0.0
        return carry(step, None, at, np.maximum(date, at), lump)

    def _moments(self, issue: Ints, order: int) -> Floats:
        """Go back through the stretches between the times at which any leg changes."""
        marks = {0.0, *itertools.chain(*(leg.marks | {leg.end} for leg in self.legs))}
        value = zeros(self.block.probability, len(issue), order, self.block.states)
        for start, stop in reversed(list(itertools.pairwise([*sorted(marks), None]))):
            assert start is not None
            if stop is not None:
                active = [i for i, leg in enumerate(self.legs) if leg.guaranteed <= start < leg.end]
                step, reward = self._moment_system(active, issue[0], order)
                if stop == math.inf and self.block.open_ended:
                    fold_tail(step, reward, self.cycle)
                low, high = self._position(issue, start), self._position(issue, stop)
                final = value.reshape(*value.shape[:2], -1, 1) if value.any() else None
                value = carry(step, reward, low, high, final).reshape(value.shape)
            for i, leg in enumerate(self.legs):
                if leg.kind == "endowment" and leg.end == start:
                    lump = self._lump(i, self._position(issue, start))[..., 0]
                elif leg.begin == start < leg.guaranteed:
                    lump = self._guarantee(i, issue, issue)[..., None]
                else:
                    continue
                powers = as_moments(lump[:, None], order)
                value = add_independent(value.swapaxes(1, 2), powers).swapaxes(1, 2)
        return value.swapaxes(2, 3)

    def _moment_system(self, active: list[int], issue: int, order: int) -> tuple[Floats, Floats]:
        """The step and reward of one recursion over pairs (moment, state).

        With c the cash of a move, moment k of ``c + v T`` is linear in the moments of T (Caswell
        and van Daalen 2021, eq. 13-15), so that spans of ages compose as they do for a mean.
        """
        block, ages, states = self.block, self._ages, self.block.states
        flows = [(self._payments(self.legs[i], issue, ages), self.amounts[i]) for i in active]
        ties = any(flow.dates is not None and flow.dates.parts.max() > 1 for flow, _ in flows)
        powers = [zeros(block.probability, *block.probability.shape[1:]) for _ in range(order + 1)]
        for late in (False, True)[: 1 + ties]:
            cash = sum(flow.cash(late) * amount[:, :ages, None, None] for flow, amount in flows)
            term = block.probability / (1 + ties)
            for power in powers:
                power += term
                term = term * cash
        discount = np.exp(-self.force[:, :ages] * block.width)[..., None, None]
        step = zeros(block.probability, ages, order * states, order * states)
        reward = zeros(block.probability, ages, order * states, 1)
        for k in range(1, order + 1):
            rows = slice((k - 1) * states, k * states)
            reward[:, :, rows, 0] = row_sums(powers[k])
            for n in range(1, k + 1):
                columns = slice((n - 1) * states, n * states)
                weight = math.comb(k, n) * discount**n
                step[:, :, rows, columns] = powers[k - n][..., :states] * weight
        return step, reward
