"""Yield curves and anniversaries, which run from issue, laid over a grid of ages."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from msxr.kernels.arrays import Floats
from msxr.kernels.calendar import Piece
from msxr.kernels.money.schedule import TOLERANCE

LARGEST_EXPONENT = 300  # a product of two such factors is still a finite number


@dataclass(frozen=True, eq=False)
class Curve:
    """A force of interest that is constant between `knots`; the first and the last hold outside.

    Attributes
    ----------
    knots : (M,)
        The ages, or years from issue, from which each force applies.
    force : (B|1, M)
    """

    knots: Floats
    force: Floats

    @classmethod
    def of_spot_rates(cls, maturity: Floats, spot: Floats) -> Curve:
        """The forward rates between effective spot rates (B|1, M) at ascending maturities (M,)."""
        knots = np.append(0.0, maturity)
        elapsed = np.diff(np.log1p(spot) * maturity, axis=1, prepend=0.0)
        return cls(knots[:-1], elapsed / np.diff(knots))

    def at(self, time: Floats) -> Floats:
        """(B|1, N): the force at these times."""
        return self.force[:, self._stretch(time)]

    def elapsed(self, time: Floats) -> Floats:
        """(B|1, N): the integral of the force from the first knot; minus the log of a discount."""
        whole = np.zeros(self.force.shape)
        np.cumsum(self.force[:, :-1] * np.diff(self.knots), axis=1, out=whole[:, 1:])
        k = self._stretch(time)
        return whole[:, k] + self.force[:, k] * (time - self.knots[k])

    def _stretch(self, time: Floats) -> np.ndarray:
        return np.maximum(np.searchsorted(self.knots, time, "right") - 1, 0)


def pieces(edges: Floats, cuts: Floats, curve: Curve) -> list[Piece]:
    """The intervals split at the ages `cuts`; an empty list if none of those is inside one."""
    cuts = np.unique(cuts[(cuts > edges[0]) & (cuts < edges[-1])])
    x = np.searchsorted(edges, cuts) - 1
    inside = (cuts - edges[x] > TOLERANCE) & (edges[x + 1] - cuts > TOLERANCE)
    cuts, x = cuts[inside], x[inside]
    if not len(x):
        return []
    age, width = edges[:-1], np.diff(edges)
    rank = np.arange(len(x)) - np.searchsorted(x, x)
    bounds = np.ones((rank.max() + 3, len(age)))
    bounds[0], bounds[rank + 1, x] = 0.0, (cuts - age[x]) / width[x]
    result = []
    for start, stop in pairwise(bounds):
        into = (start + stop) / 2 * width
        force = curve.at(age + into)
        scale = np.exp(force * into + curve.elapsed(age) - curve.elapsed(age + into))
        result.append(Piece(start, stop, force, scale))
    return result


def whole_years(years: Floats) -> Floats:
    """The anniversaries that have come after so many years from issue."""
    return np.floor(years + TOLERANCE)


def level(growth: Floats, years: Floats) -> Floats:
    """(B|1, N): what 1 has become, so many years from issue, under `growth` (B|1,)."""
    return (1 + growth[:, None]) ** whole_years(years)
