"""What each rate contributes to the difference between two tables' probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msxr.errors import warn
from msxr.kernels.arrays import Bools, Floats, every, row_sums, some
from msxr.kernels.checks import SUM_TOLERANCE, survivors
from msxr.kernels.faults import forbid
from msxr.kernels.rate_agreement import exponential_miss, linear_miss
from msxr.kernels.rates import probability_by_method
from msxr.kernels.rewards.gradients import Split

NODES = 6
HALF_STEP = 0.002  # of the way between the tables; shorter ones add rounding error
# The share of all contributions by which one move's may depend on `parts` before that is said.
_CHOICE_MATTERS = 0.1


def quadrature(nodes: int) -> list[tuple[float, float, float]]:
    """Gauss-Legendre points from 0 to 1, their weights, and a half step that stays inside."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return [
        ((1 + x) / 2, w / 2, min(HALF_STEP, (1 - abs(x)) / 4))
        for x, w in zip(points.tolist(), weights.tolist(), strict=True)
    ]


def spread_miss(parts: Floats, total: Floats, axes: tuple[int, ...]) -> Floats:
    """Make parts add up to `total`, by sharing what quadrature left in proportion to their size."""
    size = abs(parts).sum(axes, keepdims=True)
    miss = np.expand_dims(total, axes) - parts.sum(axes, keepdims=True)
    return parts + miss * abs(parts) / np.where(size > 0, size, 1.0)


@dataclass(frozen=True, eq=False)
class RateLine:
    """The straight line from one table's rates to another's.

    Attributes
    ----------
    start, change : (B, A, S, D)
        Zero outside the intervals that are `rated`.
    rated, linear, stale : (B, A)
        The intervals whose probabilities follow from the rates in both tables; those of them in
        which they do so by the linear method; and those with rates from which they do not.
    """

    start: Floats
    change: Floats
    width: Floats
    rated: Bools
    linear: Bools
    stale: Bools

    @classmethod
    def between(
        cls, probability: Sequence[Floats], rate: Sequence[Floats], width: Floats
    ) -> RateLine:
        """From each table's probabilities and rates, with NaN in the rows that have none."""
        both = np.stack(np.broadcast_arrays(*probability, *rate))
        rows, rates = np.nan_to_num(both[:2]), both[2:] * (1 - np.eye(*both.shape[-2:]))
        present = row_sums(rows) > 0
        # An interval that absorbs everybody closes its table, whatever rates it has.
        given = every(~some(present & every(np.isnan(rates))) & some(survivors(rows)), 0)
        rates = np.where(given[..., None, None], np.nan_to_num(rates).clip(0), 0.0)
        curved, straight = (
            np.max([miss(rows[i], rates[i], width) * present[i] for i in (0, 1)], axis=(0, 3))
            for miss in (exponential_miss, linear_miss)
        )
        rated = given & (np.minimum(curved, straight) <= SUM_TOLERANCE)
        linear = rated & (straight < curved)
        rates *= rated[..., None, None]
        return cls(rates[0], rates[1] - rates[0], width, rated, linear, given & ~rated)

    def check(self, first: int = 0) -> None:
        """Refuse rates that do not give the probabilities; the ages start at position `first`."""
        forbid(
            np.pad(self.stale, ((0, 0), (first, 0))),
            ("age",),
            "parts='rate' needs probabilities that follow from the rates, by one method in both "
            "groups, but at {where} they do not. Build both with msxr.from_rates, or use "
            "parts='probability'.",
        )

    def probability(self, rate: Floats) -> Floats:
        """The probabilities for rates near the line, by each interval's own method."""
        if self.linear.any():
            # One step off the line may pass the linear method's bound, where the tables touch it.
            leaving = rate.sum(-1, keepdims=True) * self.width[:, None, None]
            rate = rate / np.maximum(self.linear[..., None, None] * leaving / 2, 1.0)
        return probability_by_method(rate, self.width, self.linear)


def by_rate(split: Split, line: RateLine, nodes: int = NODES) -> Floats:
    """The parts (B, A, S, D) of a split, shared among the rates within each rated interval.

    An interval's part is linear in the change of its probabilities, and that change is the sum,
    over the rates, of line integrals. Intervals are independent, so all ages move at once.
    """
    parts: Floats = np.zeros(split.moves.shape)
    for origin, destination in np.argwhere(some(line.change != 0, (0, 1))):
        step = np.zeros(line.change.shape)
        step[..., origin, destination] = line.change[..., origin, destination]
        for point, weight, half in quadrature(nodes):
            rate = line.start + point * line.change
            moved = line.probability(rate + half * step) - line.probability(rate - half * step)
            parts[..., origin, destination] += (moved * split.slope).sum((2, 3)) * weight / half / 2
    parts = spread_miss(parts, (split.moves - split.rewards).sum((2, 3)), (2, 3))
    return np.where(line.rated[..., None, None], parts + split.rewards, split.moves)


def warn_if_rates_differ(by_probability: Floats, by_rate: Floats) -> None:
    """Point to parts="rate" if it would shift the contributions (B, A, S, D) by much."""
    shift = abs((by_probability - by_rate).sum(axis=1)).max(axis=(1, 2))
    size = np.maximum(abs(by_probability), abs(by_rate)).sum(axis=(1, 2, 3))
    if (shift > _CHOICE_MATTERS * size + 1e-12).any():
        warn(
            "These are the contributions of the probabilities, and those of the table's rates "
            f"differ by over {_CHOICE_MATTERS:.0%} of all contributions: within an interval, one "
            "rate moves several probabilities. Pass parts='rate' to see which rates make the gap, "
            "or parts='probability' to keep these."
        )
