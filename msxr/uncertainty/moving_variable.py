"""One of a table's variables with its factor, as flat arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, divide


@dataclass(frozen=True, eq=False)
class Part:
    """A variable that moves, in the chain's order and with its groups flattened.

    Attributes
    ----------
    value : (G, A, S, D)
        Starting shares are (G, A, 1, S), so that they too sum to 1 over the last axis.
    factor : (G, A, S x D, K)
    source : (G, A|1)
        Positions among `Variation.sources`. Where it is -1, nothing moves.
    variable : (G, A|1, K)
        The standard normal variable of each column of `factor`, as `Numbering` counts them.
    observed : (G, A|1, K)
        The columns that come from counts or events.
    """

    sizes: dict[str, int]
    value: Floats
    factor: Floats
    source: Ints
    variable: Ints
    observed: Bools

    def change(self, z: Floats) -> Floats:
        """F z, (B, G, A, S, D), for z of (B, sources, components)."""
        own = z.reshape(len(z), -1).T[self.variable]
        return np.moveaxis(self.factor @ own, -1, 0).reshape(len(z), *self.value.shape)

    @property
    def sd(self) -> Floats:
        """The standard error of each value."""
        return self.sd_from(np.ones_like(self.observed))

    def sd_from(self, columns: Bools) -> Floats:
        """The standard error that some of the `columns` (G, A|1, K) give each value."""
        squares = np.einsum("...ck,...ck,...k->...c", self.factor, self.factor, columns * 1.0)
        return np.sqrt(squares).reshape(self.value.shape)

    @cached_property
    def _log_normal(self) -> tuple[Floats, Floats]:
        """The `observed` variance of each logarithm, as a ratio to its first order; and itself."""
        first = (self.sd_from(self.observed) / np.where(self.value > 0, self.value, np.inf)) ** 2
        return np.where(first > 0, divide(np.log1p(first), first), 1.0), np.log1p(first)

    def unbiased(self, growth: Floats) -> Floats:
        """A first-order `growth` from the `observed` columns, as one that keeps mean and variance.

        A count or an observed rate is unbiased as it stands. As the median of a log-normal it would
        rise on average, and the rises at many ages of few events add up.
        """
        ratio, variance = self._log_normal
        return growth * np.sqrt(ratio) - variance / 2
