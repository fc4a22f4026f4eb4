"""Yield curves and yearly growth, which both run from the issue of a policy and not by age.

Either can change inside an interval of the table. Such an interval is cut into pieces, within
each of which the force of interest and the amount are constant. In shapes, B counts the tables.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.calendar import Piece
from msxr.kernels.money.schedule import TOLERANCE

# The largest x for which exp(x) is used as a factor. The product of two such is still finite.
MAX_EXPONENT = 300


@dataclass(frozen=True, eq=False)
class Curve:
    """A force of interest that is constant from each of M `knots` to the next.

    The first force also holds before the first knot, and the last force holds for ever.

    Attributes
    ----------
    knots : (M,)
        The ages, or the years from issue, from which each force applies.
    force : (B|1, M)
    """

    knots: Floats
    force: Floats

    @classmethod
    def of_spot_rates(cls, maturity: Floats, spot: Floats) -> Curve:
        """The forward rates that follow from effective spot rates (B|1, M) at ascending maturities.

        Between maturities s and t, the force is ``(t log(1 + i_t) - s log(1 + i_s)) / (t - s)``.
        """
        knots = np.append(0.0, maturity)
        integrals = np.diff(np.log1p(spot) * maturity, axis=1, prepend=0.0)
        return cls(knots[:-1], integrals / np.diff(knots))

    def at(self, time: Floats) -> Floats:
        """(B|1, N): the force of interest at each of N times."""
        return self.force[:, self._last_knot(time)]

    def integral(self, time: Floats) -> Floats:
        """(B|1, N): the integral of the force from the first knot to each time.

        The discount factor from time t back to time s is ``exp(integral(s) - integral(t))``.
        """
        to_knots = np.zeros(self.force.shape)
        np.cumsum(self.force[:, :-1] * np.diff(self.knots), axis=1, out=to_knots[:, 1:])
        k = self._last_knot(time)
        return to_knots[:, k] + self.force[:, k] * (time - self.knots[k])

    def _last_knot(self, time: Floats) -> Ints:
        """The position of the knot whose force applies at each time."""
        return np.maximum(np.searchsorted(self.knots, time, "right") - 1, 0)


def split_into_pieces(edges: Floats, cuts: Floats, curve: Curve) -> list[Piece]:
    """Cut the intervals between `edges` at the ages `cuts`, and give each piece its interest.

    The k-th item describes the k-th piece of every interval. The list is empty if no cut lies
    inside an interval. The knots of the `curve` are ages.
    """
    cuts = np.unique(cuts[(cuts > edges[0]) & (cuts < edges[-1])])
    x = np.searchsorted(edges, cuts) - 1
    inside = (cuts - edges[x] > TOLERANCE) & (edges[x + 1] - cuts > TOLERANCE)
    cuts, x = cuts[inside], x[inside]
    if not len(x):
        return []
    age, width = edges[:-1], np.diff(edges)
    rank_in_interval = np.arange(len(x)) - np.searchsorted(x, x)
    bounds = np.ones((rank_in_interval.max() + 3, len(age)))
    bounds[0], bounds[rank_in_interval + 1, x] = 0.0, (cuts - age[x]) / width[x]
    pieces = []
    for start, stop in pairwise(bounds):
        middle = (start + stop) / 2 * width
        force = curve.at(age + middle)
        scale = np.exp(force * middle + curve.integral(age) - curve.integral(age + middle))
        pieces.append(Piece(start, stop, force, scale))
    return pieces


def whole_years(years: Floats) -> Floats:
    """The number of anniversaries that a policy has had, so many `years` after its issue."""
    return np.floor(years + TOLERANCE)


def growth_factor(growth: Floats, years: Floats) -> Floats:
    """(B|1, N): ``(1 + growth) ** anniversaries``, for `growth` (B|1,) and N `years` from issue."""
    return (1 + growth[:, None]) ** whole_years(years)
