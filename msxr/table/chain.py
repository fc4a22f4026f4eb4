"""A table's structure, read from its labels alone, and the arguments that refer to it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from msxr.errors import ArgumentError, LimitError
from msxr.kernels.arrays import Floats, Ints
from msxr.table.labels import (
    AGE_TOLERANCE,
    find_ages,
    listing,
    show,
    snapped,
)
from msxr.table.states import StateSpace

Ages = float | Sequence[float] | ArrayLike | None
Between = tuple[float | None, float | None] | None

_MOST_REPEATS = 100_000


def one_age(age: Any, name: str) -> float:
    """An argument that must be a single age, as a number."""
    if np.ndim(age) != 0:
        raise ArgumentError(f"{name}={age!r} must be a single age here; call once for each.")
    try:
        return float(age)
    except (TypeError, ValueError):
        raise ArgumentError(f"{name}={age!r} is not an age; give a number of years.") from None


@dataclass(frozen=True, eq=False)
class Chain(StateSpace):
    """The grid and states of a table, in the order that kernels use. `schema.read` makes one.

    Attributes
    ----------
    table
        The Dataset. Its data are checked when a kernel runs, so a lazy table stays lazy.
    age, width : (A,)
        Ascending. After `through` they go on past the table's own `given` ages.
    closure_stated
        Whether the table has an ``open_ended`` coordinate at all.
    """

    table: xr.Dataset
    age: Floats
    width: Floats
    open_ended: bool
    closure_stated: bool
    given: int

    @property
    def edges(self) -> Floats:
        """(A + 1,): the start of every interval, and the end of the last."""
        return np.append(self.age, snapped(self.age[-1:] + self.width[-1]))

    @property
    def age_labels(self) -> np.ndarray:
        """`age`, as integers if the table's ages are."""
        integers = self.table.variables["age"].dtype.kind in "iu"
        return self.age.astype(np.int64) if integers and not (self.age % 1).any() else self.age

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The labels of "age", "origin", "state" and "destination", in the kernels' order."""
        origins, destinations = np.array(self.origins), np.array(self.destinations)
        return dict(age=self.age_labels, origin=origins, state=origins, destination=destinations)

    def through(self, age: float) -> Chain:
        """The same chain with its open last row written out until one starts at or after `age`.

        A chain without an open class is returned as it is.
        """
        if not self.open_ended or not math.isfinite(age):
            return self
        repeats = math.ceil((age - self.age[-1] - AGE_TOLERANCE) / self.width[-1])
        if repeats > _MOST_REPEATS:
            raise LimitError(
                f"Age {show(age)} lies {repeats:,} intervals into the open last class; the limit "
                f"is {_MOST_REPEATS:,}. Use None for an age or term without end."
            )
        if repeats <= 0:
            return self
        more = snapped(self.age[-1] + self.width[-1] * np.arange(1, repeats + 1))
        width = np.append(self.width, np.full(repeats, self.width[-1]))
        return replace(self, age=np.append(self.age, more), width=width)

    def starts(self, age: Ages) -> Ints:
        """Positions of the starting ages: 0-d for a scalar, all the table's own for None."""
        if age is None:
            return np.arange(self.given)
        if isinstance(age, xr.DataArray) and age.dims not in ((), ("age",)):
            raise ArgumentError(
                f"age varies over {listing(age.dims)}, but all groups share their starting ages. "
                "Leave it out, and pick each group's age from the result with sel(age=...)."
            )
        position = self._locate(age, self.age[: self.given], "age")
        if position.ndim > 1 or position.size == 0 or len(np.unique(position)) < position.size:
            raise ArgumentError(f"age={age!r} must be an age, a list of distinct ages, or None.")
        return position

    def start(self, age: float | None, name: str = "age") -> int:
        """The position of a single starting age; None is the youngest."""
        if age is None:
            return 0
        return int(self._locate(one_age(age, name), self.age[: self.given], name))

    def edge(self, age: float, name: str) -> int:
        """The position of an exact age among `edges`."""
        return int(self._locate(one_age(age, name), self.edges, name))

    def _locate(self, age: Ages, grid: Floats, name: str) -> Ints:
        try:
            wanted = np.asarray(age, dtype=float)
        except (TypeError, ValueError):
            raise ArgumentError(f"{name}={age!r} is not an age; give a number of years.") from None
        position = find_ages(wanted, grid)
        if (position < 0).any():
            off = wanted[position < 0].flat[0]
            nearest = np.sort(grid[np.argsort(abs(grid - min(off, grid[-1])))[:2]])
            raise ArgumentError(
                f"{name}={show(off)} is not on the table's grid of ages ({listing(grid)}). "
                f"Use an age of the grid, such as {' or '.join(map(show, nearest))}."
            )
        return position

    def window(self, between: Between) -> tuple[Chain, Floats | None]:
        """The chain that can serve `between`, and its intervals' weights: 1 inside, 0 outside.

        The weights are (A,), or None without a window. Either bound may be None or lie beyond
        the table; a bound inside the table must be on its grid.
        """
        if between is None:
            return self, None
        try:
            low, high = between
            low = -math.inf if low is None else float(low)
            high = math.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise ArgumentError(
                f"between={between!r} must be two exact ages (a, b) with a < b; "
                "either may be None for no limit."
            )
        chain = self.through(low).through(high)
        edges = chain.edges
        if high <= edges[0] + AGE_TOLERANCE or low >= edges[-1] - AGE_TOLERANCE:
            raise ArgumentError(
                f"between={between!r} lies outside the table, which runs from age "
                f"{show(edges[0])} to {show(edges[-1])}. Give exact ages, not durations."
            )
        first = chain.edge(low, "between") if low > edges[0] else 0
        stop = chain.edge(high, "between") if high < edges[-1] else len(chain.age)
        inside = np.zeros(len(chain.age))
        inside[first:stop] = 1.0
        return chain, inside
