"""Present values of cash flows, for many ages at issue at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, some, take, zeros
from msxr.kernels.block import Block
from msxr.kernels.calendar import Calendar
from msxr.kernels.checks import survivors
from msxr.kernels.intervals import discounted_step, interval
from msxr.kernels.money import schedule
from msxr.kernels.money.discounting import LARGEST_EXPONENT, Curve, level, pieces
from msxr.kernels.money.episodes import Episodes, lags
from msxr.kernels.money.payments import Payments
from msxr.kernels.money.schedule import Leg
from msxr.kernels.money.spans import carry, fold_tail, span_years


@dataclass(frozen=True, eq=False)
class Valuation:
    """Cash flows on a block of tables.

    Money has a grid of E >= A intervals, since a guarantee can outlast the table. Methods take
    positions on that grid, in ascending order.

    Attributes
    ----------
    edges : (E + 1,)
    force : (B|1, E)
        With a `curve`, the mean force in each interval of the policy last `issued`.
    amounts : (B|1, E, S|1), one for each of `legs`
    growths : (B|1,) or None, one for each of `legs`
    cycle
        How many of the last intervals of an open table repeat for ever.
    curve
        Interest by the years from issue.
    """

    block: Block
    edges: Floats
    force: Floats
    legs: Sequence[Leg]
    amounts: Sequence[Floats]
    growths: Sequence[Floats | None]
    cycle: int
    curve: Curve | None = None

    def beyond_table(self, issue: Ints) -> Bools:
        """(B, N): the policies that depend on what happens after a truncated table's end."""
        needs = max(leg.needs for leg in self.legs)
        beyond = self.edges[issue] + needs > self.edges[self.ages] + schedule.TOLERANCE
        cut = some(survivors(self.block.probability[:, -1])) & (not self.block.open_ended)
        return cut[:, None] & beyond

    def issued(self, issue: int) -> Valuation:
        """The same with the force of interest that a policy issued there meets."""
        if self.curve is None:
            return self
        elapsed = self.curve.elapsed(self.edges - self.edges[issue])
        return replace(self, force=np.diff(elapsed) / np.diff(self.edges))

    def mean(self, flows: Sequence[int], issue: Ints, at: Ints) -> Floats:
        """(B, N, S, K): the value at `at` of what remains of these legs, issued at `issue`."""

        def value(i: int) -> Floats:
            if self.curve is not None:
                return self._mean_under_curve(i, issue, at)
            alike = schedule.phases([self.legs[i]], self.edges[issue])
            return by_parts(alike, lambda part: self._mean(i, issue[part], at[part]))

        return _total(value(i) for i in flows)

    def _mean_under_curve(self, i: int, issue: Ints, at: Ints) -> Floats:
        """`mean` for one leg under a yield curve, which gives each age at issue its own interest.

        After the curve's last knot all policies meet the same force. Where payments depend on one
        interval alone, a policy is therefore followed only that far, and the rest of its value
        comes from one valuation that all share. The time then grows in proportion to the ages.
        """
        assert self.curve is not None
        leg, ages = self.legs[i], np.unique(issue)
        flat_from = np.maximum(self.position(issue, self.curve.knots[-1]), issue + 1)
        by_interval = (
            leg.kind != "endowment" and leg.episode is None and leg.guaranteed == leg.begin
        )
        short = (flat_from < self.ages - self.cycle) & by_interval
        if len(ages) == 1 or (at != issue).any() or interval(self.block).reads_neighbours:
            short[:] = False
        if short.any():
            force = np.broadcast_to(
                self.curve.force[:, -1:], (len(self.curve.force), len(self.edges) - 1)
            )
            rest = replace(self, curve=None, force=force).mean([i], issue[short], flat_from[short])

        def value(part: Ints) -> Floats:
            n = part[0]
            if not short[n]:
                return self.issued(issue[n])._mean(i, issue[part], at[part])
            head, start = self._between(issue[n], flat_from[n]).issued(0), np.zeros(1, np.intp)
            later = carry(head.step, None, start, start + head.ages, rest[:, [short[:n].sum()]])
            return head._mean(i, start, start) + later

        return by_parts((np.flatnonzero(issue == x) for x in ages), value)

    def _between(self, start: int, stop: int) -> Valuation:
        """The valuation of the intervals from the position `start` up to `stop` alone."""
        rows = slice(start, stop)
        return replace(
            self,
            block=replace(self.block.at_ages(rows), open_ended=False, given=stop - start),
            edges=self.edges[start : stop + 1],
            force=self.force[:, rows],
            amounts=[amount[:, rows] for amount in self.amounts],
        )

    def on_claim(self, i: int, issue: int, at: Ints, longest: int) -> Floats:
        """(B, N, S, longest + 1): what 0, 1 ... intervals on claim add to a leg's `mean`."""
        leg, x = self.legs[i], np.arange(self.ages)
        low, high = (self.position(np.array([issue]), t) for t in (leg.begin, leg.end))
        covered = (x >= low) & ((x < high) | (leg.end == math.inf))
        return _total(
            Episodes(pay).gained(self.lags(i, issue), covered, at, longest)
            for pay in self.issued(issue).payments(i, issue)
        )

    @property
    def ages(self) -> int:
        """A, the intervals of the table."""
        return len(self.block.age)

    @functools.cached_property
    def step(self) -> Floats:
        """(B, A, S, S): the discounted moves among transient states."""
        return discounted_step(self.block, self.force[:, : self.ages])

    def position(self, issue: Ints, years: float) -> Ints:
        """Where a time since issue lies in the table; without end, just after its folded tail."""
        if years == math.inf and self.block.open_ended:
            return np.full(len(issue), self.ages - self.cycle + 1)
        return schedule.locate(self.edges[: self.ages + 1], self.edges[issue] + years)

    def lags(self, i: int, issue: int) -> list[int]:
        """A leg's `claim_times` in intervals."""
        return lags(self.legs[i], self.block.width[issue])

    def payments(
        self, i: int, issue: int, rows: int | None = None, cuts: Floats | None = None
    ) -> list[Payments]:
        """A leg's payments for this issue, in the table's intervals or the earliest `rows`.

        They come in pieces if interest or the amount changes inside an interval, or at `cuts`.
        """
        leg, growth, rows = self.legs[i], self.growths[i], rows or self.ages
        edges, force, start = self.edges[: rows + 1], self.force[:, :rows], self.edges[issue]
        block, found = self.block, schedule.dates(leg, edges, start)
        if rows > self.ages:
            block = replace(block, age=edges[:-1], width=np.diff(edges))
        curve, changes = Curve(self.edges[:-1], self.force), [] if cuts is None else [cuts]
        if self.curve is not None:
            curve = Curve(start + self.curve.knots, self.curve.force)
            changes.append(curve.knots[1:])
        if growth is not None:
            changes.append(np.arange(start, edges[-1]))
        wait = np.ones((1, rows))
        if found is not None and leg.kind == "insurance" and not found.closes.all():
            wait = np.exp(curve.elapsed(edges[1:]) - curve.elapsed(found.following))
        result = []
        split = pieces(edges, np.concatenate(changes), curve) if changes else []
        for piece in split or (None,):
            amount = self.amounts[i][:, :rows]
            if growth is not None:
                begins = edges[:-1] + (0 if piece is None else piece.start * block.width)
                amount = amount * level(growth, begins - start)[..., None]
            calendar = Calendar(block.width, force, found, wait, piece)
            result.append(Payments(block, leg, calendar, amount))
        return result

    def at_once(self, i: int, issue: Ints) -> Floats | None:
        """(B|1, N, S|1): an endowment, or a whole guarantee, at the leg's `begin`; else None."""
        leg = self.legs[i]
        if leg.kind == "endowment":
            return self._lump(i, self.position(issue, leg.end))[..., 0]
        return self._guarantee(i, issue, issue)[..., None] if leg.guaranteed > leg.begin else None

    def _guarantee(self, i: int, issue: Ints, at: Ints) -> Floats:
        """(B|1, N): the guaranteed payments from `at` on, valued where the earliest is due."""
        leg, rows = self.legs[i], len(self.edges) - 1
        low, high = (
            np.maximum(schedule.locate(self.edges, self.edges[issue] + years), at)
            for years in (leg.begin, leg.guaranteed)
        )
        paid = _total(pay.certain() for pay in self.payments(i, issue[0], rows))
        discount = np.broadcast_to(np.exp(-self.force * np.diff(self.edges)), paid.shape)
        return carry(discount[..., None, None], paid[..., None, None], low, high)[..., 0, 0]

    def _lump(self, i: int, date: Ints) -> Floats:
        """(B, N, S, K): an endowment at its date."""
        leg, growth = self.legs[i], self.growths[i]
        mask = np.eye(self.block.states) if leg.mask is None else leg.mask
        lump = zeros(self.block.probability, len(date), *mask.shape)
        lump += take(self.amounts[i], date)[..., None] * mask
        if growth is not None:  # nobody is left to be paid after the grid's end
            years = np.array([min(leg.end, self.edges[-1] - self.edges[0])])
            lump *= level(growth, years)[..., None, None]
        return lump

    def _mean(self, i: int, issue: Ints, at: Ints) -> Floats:
        """`mean` for one leg, and issues that share their dates."""
        leg, growth = self.legs[i], self.growths[i]
        if leg.kind == "endowment":
            return self._endowment(i, issue, at)
        value = (self._contingent if leg.episode is None else self._episodes)(i, issue, at)
        if leg.guaranteed > leg.begin:
            begin = np.maximum(self.position(issue, leg.begin), at)
            lump = zeros(value, *value.shape[1:])
            lump += self._guarantee(i, issue, at)[..., None, None]
            value = value + carry(self.step, None, at, begin, lump)
        if growth is not None:  # amounts have risen since the earliest issue, and not their own
            value /= level(growth, self.edges[issue] - self.edges[issue[0]])[..., None, None]
        return value

    def _earned(self, i: int, reward: Floats, issue: Ints, at: Ints, lag: int = 0) -> Floats:
        """The value at `at` of rewards paid `lag` intervals later, if the leg runs then."""
        leg, growth = self.legs[i], self.growths[i]
        low = np.maximum(self.position(issue, leg.guaranteed) - lag, at)
        high = np.maximum(self.position(issue, leg.end) - lag, at)
        if leg.end == math.inf and self.block.open_ended:
            rise = None if growth is None else (1 + growth) ** (self.cycle * self.block.width[-1])
            rows = slice(0, self.ages - lag)
            fold_tail(self.step[:, rows], reward[:, rows], self.cycle, rise)
        return carry(self.step, None, at, low, carry(self.step, reward, low, high))

    def _contingent(self, i: int, issue: Ints, at: Ints) -> Floats:
        pays = self.payments(i, issue[0])
        if (value := self._plain_annuity(pays, issue, at)) is not None:
            return value
        own = _total(pay.expected() for pay in pays)
        curvatures = [terms for pay in pays if (terms := pay.curvature()) is not None]
        if not curvatures:
            return self._earned(i, own, issue, at)
        bend, previous, opening = map(_total, zip(*curvatures, strict=True))
        value = self._earned(i, own + bend, issue, at)
        # The cubic looks one interval back, except in the one that opens the valuation.
        leg, previous = self.legs[i], np.roll(previous, -1, axis=1)
        low, high = (np.maximum(self.position(issue, t), at) for t in (leg.guaranteed, leg.end))
        opens = ((low == at) & (high > low))[:, None, None]
        low, high = np.maximum(low - 1, at), np.maximum(high - 1, at)
        value = value + carry(self.step, None, at, low, carry(self.step, previous, low, high))
        return value + opens * opening[:, np.minimum(at, self.ages - 1)]

    def _plain_annuity(self, pays: list[Payments], issue: Ints, at: Ints) -> Floats | None:
        """`_contingent` by the quicker `span_years`; None where that does not apply."""
        leg = pays[0].leg
        endless = leg.end == math.inf and (self.block.open_ended or leg.mask is not None)
        steep = (abs(self.force) @ np.diff(self.edges)).max() > LARGEST_EXPONENT
        if len(pays) > 1 or endless or steep or (weights := pays[0].weights()) is None:
            return None
        low, high = (np.maximum(self.position(issue, t), at) for t in (leg.guaranteed, leg.end))
        value = span_years(self.block.probability, weights, leg.mask, low, high)
        return value if (low == at).all() else carry(self.step, None, at, low, value)

    def _episodes(self, i: int, issue: Ints, at: Ints) -> Floats:
        parts = [Episodes(pay) for pay in self.payments(i, issue[0])]
        value, *stopped = (
            self._earned(i, _total(part.after(lag) for part in parts), issue, at, lag)
            for lag in self.lags(i, issue[0])
        )
        return value - stopped[0] if stopped else value

    def _endowment(self, i: int, issue: Ints, at: Ints) -> Floats:
        leg, step = self.legs[i], self.step
        date = self.position(issue, leg.end)
        lump = self._lump(i, date) * (date >= at)[:, None, None]
        if leg.avoided is not None:
            step = interval(self.block).survival(leg.avoided, self.force[:, : self.ages])
            step = step * np.outer(~leg.avoided, ~leg.avoided)
            lump[:, :, leg.avoided] = 0.0
        return carry(step, None, at, np.maximum(date, at), lump)


def by_parts(parts: Iterable[Ints], work: Callable[[Ints], Floats]) -> Floats:
    """(B, N, ...): `work` on each part of the positions 0 to N - 1, put back in their order."""
    listed = list(parts)
    value = work(listed[0])
    if len(listed) == 1:
        return value
    result = zeros(value, sum(map(len, listed)), *value.shape[2:])
    result[:, listed[0]] = value
    for part in listed[1:]:
        result[:, part] = work(part)
    return result


def _total(values: Iterable[Floats]) -> Floats:
    return functools.reduce(np.add, values)
