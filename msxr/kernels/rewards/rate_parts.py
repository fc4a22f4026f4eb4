"""How much each rate contributes to a gap between two groups.

The rates of the first group are moved along a straight line to those of the second. A rate's
contribution is the integral, along that line, of the slope in that rate times its difference.

These are the calculations of ``decompose(parts="rate")``. The gap is the second group's result
minus the first's. An argument `parts` holds contributions to the gap. In the shapes of arrays, B
counts the comparisons, A the ages, S the living states and D the destinations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Bools, Floats, every, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.faults import forbid
from msxr.kernels.implied_rates import implied_rates, row_shares
from msxr.kernels.rates import probability_by_method
from msxr.kernels.rewards.gradients import Split

NODES = 6  # of the Gauss-Legendre rule
_HALF_STEP = 0.002  # of the whole line, for central differences; less would add rounding error
# A rate counts as the same in both groups if it differs by under this share of what its
# probability does, on average over the ages that contribute.
_SAME_RATE = 0.1


def quadrature(nodes: int) -> list[tuple[float, float, float]]:
    """Gauss-Legendre points from 0 to 1, each with its weight and a half step that stays inside.

    The points are the places on the line between two groups at which slopes are taken, both here
    and in the decomposition of a user's function. The half step is for central differences.
    """
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return [
        ((1 + x) / 2, w / 2, min(_HALF_STEP, (1 - abs(x)) / 4))
        for x, w in zip(points.tolist(), weights.tolist(), strict=True)
    ]


def adding_up_to(total: Floats, parts: Floats, axes: tuple[int, ...]) -> Floats:
    """The `parts`, with the error of the quadrature shared among them in proportion to size.

    The contributions then add up over `axes` to exactly the `total` that they decompose.
    """
    size = abs(parts).sum(axes, keepdims=True)
    miss = np.expand_dims(total, axes) - parts.sum(axes, keepdims=True)
    return parts + miss * abs(parts) / np.where(size > 0, size, 1.0)


def rates_and_method(block: Block) -> Floats:
    """(B, 2, A, S, D): the rates behind the tables; and 1 where they use the linear method.

    The rates are NaN in the rows that have none, and at the ages that nobody survives.

    A decomposition by rates needs both arrays, to compute the probabilities of the tables that lie
    between the two groups.
    """
    implied = implied_rates(block)
    valid = (implied.valid & ~block.final[..., None])[..., None]
    layers = np.where(valid, implied.rate, np.nan), implied.linear[..., None, None]
    return np.stack(np.broadcast_arrays(*layers), axis=1)


@dataclass(frozen=True, eq=False)
class RateLine:
    """The straight line from one group's rates to the other's.

    Attributes
    ----------
    start, change : (B, A, S, D)
        The first group's rates, and the second's minus the first's. Both are 0 unless `rated`.
    rated : (B, A)
        The intervals that have rates in both groups, used by the same method.
    linear : (B, A)
        Those of them that use the linear method.
    mixed : (B, A)
        The intervals that have rates in both groups, used by different methods.
    unrated : (B, A)
        The intervals that people survive in both groups, but that lack rates in one.
    """

    start: Floats
    change: Floats
    width: Floats
    rated: Bools
    linear: Bools
    mixed: Bools
    unrated: Bools

    @classmethod
    def between(
        cls,
        probability: Sequence[Floats],
        rate: Sequence[Floats],
        linear: Sequence[Floats],
        width: Floats,
    ) -> RateLine:
        """The line from each group's probabilities, and the two layers of `rates_and_method`."""
        both = np.stack(np.broadcast_arrays(*probability, *rate, *linear))
        rows, rates, is_linear = np.nan_to_num(both[:2]), both[2:4], some(both[4:] == 1, (3, 4))
        survived = every(some(rows[..., : rows.shape[3]] > 0, (3, 4)), 0)
        given = survived & ~some((row_sums(rows) > 0) & np.isnan(rates[..., 0]), (0, 3))
        rated = given & (is_linear[0] == is_linear[1])
        start, end = np.nan_to_num(rates) * rated[..., None, None]
        flags = rated, rated & is_linear[0], given & ~rated, survived & ~given
        return cls(start, end - start, width, *flags)

    def check(self, first: int = 0) -> None:
        """Refuse groups that use different methods. The line's ages start at position `first`."""
        forbid(
            np.pad(self.mixed, ((0, 0), (first, 0))),
            ("age",),
            "parts='rate' needs probabilities that follow from the rates by one method in both "
            "groups, but at {where} they do not. Build both with the same method= in "
            "msxr.from_rates, or use parts='probability'.",
        )

    def probability(self, rate: Floats) -> Floats:
        """The probabilities that rates near the line give, by each interval's own method."""
        if self.linear.any():
            # If the tables touch the linear method's bound, a step off the line may pass it.
            leaving = rate.sum(-1, keepdims=True) * self.width[:, None, None]
            rate = rate / np.maximum(self.linear[..., None, None] * leaving / 2, 1.0)
        probability = probability_by_method(rate, self.width, self.linear)
        # A logarithm may have small negative rates.
        return probability if rate.min() >= 0 else row_shares(probability.clip(0))

    def share_without_rates(self, parts: Floats) -> float:
        """How much of a decomposition by rates rests on intervals that lack rates in one group.

        Those intervals are marked `unrated`. The result is the share of the contributions `parts`
        (B, A, S, D) that lies in them, for the comparison in which that share is largest. The
        caller warns if it is large.
        """
        return _largest_share(parts, _for_each(parts, self.unrated, np.any)[..., None, None])

    def share_of_equal_rates(self, parts: Floats, probability_change: Floats) -> float:
        """The largest share of all contributions that goes to transitions with equal rates.

        The probability of such a transition differs only because other rates differ.
        """
        size = abs(probability_change).clip(1e-100)
        ratio = abs(self.change) * self.width[:, None, None] / size
        ratio = _for_each(parts, np.where(self.rated[..., None, None], ratio, 1.0), np.max)
        equal = (abs(parts) * (ratio - _SAME_RATE)).sum(axis=1, keepdims=True) < 0
        return _largest_share(parts, equal)


def _for_each(parts: Floats, values: np.ndarray, reduce: Callable[..., np.ndarray]) -> np.ndarray:
    """The `values` of each table, or their `reduce` if `parts` are not one for each table.

    That happens if the user's function returns more or fewer values than there are tables.
    """
    return values if len(values) == len(parts) else reduce(values, axis=0, keepdims=True)


def _largest_share(parts: Floats, cells: Bools) -> float:
    """The share of the absolute contributions that lies in the `cells`, in the worst table."""
    chosen, total = ((abs(parts) * where).sum(axis=(1, 2, 3)) for where in (cells, True))
    return float(np.fmax.reduce(chosen / (total + 1e-10), initial=0.0))


def by_rate(split: Split, line: RateLine, *, rough: bool = False) -> Floats:
    """The contributions (B, A, S, D) of a `Split`, shared among the rates within each interval.

    The contribution of an interval is linear in the change of its probabilities. That change is a
    sum of line integrals, one for each rate. Intervals do not affect each other's probabilities,
    so one rate is moved at all ages at once. A `rough` result takes the slopes at the middle of the
    line alone, by forward differences.
    """
    parts: Floats = np.zeros(split.moves.shape)
    for point, weight, half in quadrature(1 if rough else NODES):
        rate = line.start + point * line.change
        middle = line.probability(rate) if rough else None
        for origin, destination in np.argwhere(some(line.change != 0, (0, 1))):
            step = np.zeros_like(line.change)
            step[..., origin, destination] = half * line.change[..., origin, destination]
            if middle is None:
                moved = (line.probability(rate + step) - line.probability(rate - step)) / 2
            else:
                moved = line.probability(rate + step) - middle
            parts[..., origin, destination] += (moved * split.slope).sum((2, 3)) * weight / half
    parts = adding_up_to((split.moves - split.rewards).sum((2, 3)), parts, (2, 3))
    return np.where(line.rated[..., None, None], parts + split.rewards, split.moves)


def largest_shift(by_probability: Floats, by_rate: Floats) -> float:
    """The most by which a transition's total differs between two decompositions (B, A, S, D).

    It is given as a share of all contributions, in the table where that is largest.

    A large shift means that decomposing by probabilities and by rates give different answers, which
    is a reason to warn the user.
    """
    shift = abs((by_probability - by_rate).sum(axis=1)).max(axis=(1, 2))
    size = np.maximum(abs(by_probability), abs(by_rate)).sum(axis=(1, 2, 3))
    return float(np.fmax.reduce(shift / (size + 1e-10), initial=0.0))
