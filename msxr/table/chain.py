"""`Chain`: a table's grid of ages and its states, and the question that is being asked of it.

Its methods interpret the arguments that refer to ages, such as ``age`` and ``between``.

In array shapes, A is the number of ages. A *kernel* is a numerical routine on plain arrays.
`Chain.given` is the number of the table's own ages, without any that were added by repeating its
last row.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from msxr.errors import ArgumentError, LimitError
from msxr.kernels.arrays import Floats, Ints
from msxr.table.facts import open_group_lengths
from msxr.table.labels import AGE_TOLERANCE, find_ages, listing, show, snapped
from msxr.table.limits import check_argument_size
from msxr.table.states import StateSpace

Ages = float | Sequence[float] | ArrayLike | None
Between = tuple[float | None, float | None] | None

_MOST_REPEATS = 100_000  # Writing a last row out more often than this is surely a mistake.
_LONGEST_OPEN_GROUP = (
    150  # Years to spread an open age group over, if a lazy table hides its length.
)


def one_age(age: Any, name: str) -> float:
    """An argument that must be a single age, as a number."""
    check_argument_size(f"{name}=", age)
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
        Ascending. After `through` they go on past the table's own ages.
    open_ended
        Whether the last row repeats until all have died.
    given
        The number of the table's own ages.
    closure_stated
        Whether the table has an ``open_ended`` coordinate at all.
    bounds
        The exact ages between which the measure counts; see `window`.
    first
        The positions of the starting ages that were asked for, or None for all.
    unused
        The positions of the states in which none of the cohort starts.
    looks_to
        The oldest age at which the result needs to know who is alive. An open age group that
        begins earlier gives only a mean, so the bridge warns if many lives reach one.
    tells_states_apart
        Whether the result depends on the state that people are in, and not just on their survival.
    warns
        False for a pass over the table that only prepares another pass, which then warns.
    unrolled
        Whether kernels get an open age group spread over the intervals up to its end.
    """

    table: xr.Dataset
    age: Floats
    width: Floats
    open_ended: bool
    closure_stated: bool
    given: int
    bounds: tuple[float, float] = (-math.inf, math.inf)
    first: tuple[int, ...] | None = None
    unused: tuple[int, ...] = ()
    looks_to: float = -math.inf
    tells_states_apart: bool = False
    warns: bool = True
    unrolled: bool = False

    @cached_property
    def open_group_ends(self) -> Floats:
        """(given,): for each age, the age by which all have died in an open age group that begins
        there.

        It covers the groups that are given by ``ax``, and is -inf where none begins. If ``ax`` is
        lazy its values are unknown, and the result is +inf throughout.
        """
        ax = self.table.variables.get("ax")
        if ax is None or ax.dtype.kind not in "fiu":
            return np.full(self.given, -np.inf)
        if ax.chunks is not None:
            return np.full(self.given, np.inf)
        own = slice(self.given)
        return self.age[own] + open_group_lengths(self.table, self.origins, self.width[own])

    @property
    def has_open_rows(self) -> bool:
        """Whether some table may have an open age group that is given by ``ax``."""
        return bool(self.open_group_ends.max() > -np.inf)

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
        """The chain with its repeating last row written out, until a row starts at or after `age`.

        A chain whose last row does not repeat is returned as it is.
        """
        return self._continued(age) if self.open_ended else self

    def unroll(self, *ages: float) -> Chain:
        """The chain for a measure that asks who is alive at these ages.

        The grid is continued until a row starts at or after each age. Kernels then get an open age
        group spread over those rows, with whatever is left of it in the last row. People who
        survive a truncated table arrive in rows of zeros.
        """
        chain = replace(self.looking_to(*ages), unrolled=self.has_open_rows)
        if ages and (self.open_ended or self.has_open_rows):
            chain = chain._continued(max(ages))
        return chain

    def asked(self, starts: Ints | int) -> Chain:
        """The chain that records the positions of the starting ages that the user asked for.

        The warnings about timing and open age groups then judge the result from these ages alone.
        """
        first = tuple(np.ravel(starts).tolist())
        return replace(self, first=first, looks_to=max(self.looks_to, self.age[max(first)]))

    def looking_to(self, *ages: float) -> Chain:
        """The chain for a result that needs to know who is alive at these ages.

        A variance needs that at every age, and passes `math.inf`. Ages after `bounds` do not count.

        This serves the warning that is given if many lives reach an open age group that begins
        before one of these ages.
        """
        oldest = min(max(ages, default=-math.inf), self.bounds[1])
        return replace(self, looks_to=max(self.looks_to, oldest))

    def reading(self, values: object) -> Chain:
        """The chain that records the oldest age at which an argument's `values` change with age.

        If an amount changes inside an open age group, the result depends on who is alive at that
        age, and a warning may be due. An argument that does not vary by age changes nothing.
        """
        if not isinstance(values, xr.DataArray) or "age" not in values.indexes:
            return self
        age = values["age"].values
        if age.dtype.kind not in "fiu" or values.dtype.kind not in "fiub" or len(age) < 2:
            return self
        order = np.argsort(age)
        if values.chunks is not None:
            return self.looking_to(age[order[-1]])
        rows = np.moveaxis(values.values, values.get_axis_num("age"), 0)[order].astype(float)
        changes = (abs(np.diff(rows, axis=0)) > 0).reshape(len(age) - 1, -1).any(axis=1)
        return self.looking_to(*age[order[1:]][changes])

    def by_state(self, matters: bool = True) -> Chain:
        """The chain that records that the result depends on which living state people are in.

        Nobody changes state in an open age group that is given by ``ax``, so such a result warns if
        many lives reach that group. Nothing is recorded unless it `matters`.
        """
        return replace(self, tells_states_apart=True) if matters else self

    def unwarned(self) -> Chain:
        """The chain for a pass that gives no warning about how the table ends."""
        return replace(self, warns=False)

    def _continued(self, age: float) -> Chain:
        """The chain with more intervals like its last, until one starts at or after `age`."""
        if not math.isfinite(age):
            return self
        repeats = math.ceil((age - self.age[-1] - AGE_TOLERANCE) / self.width[-1])
        if repeats > _MOST_REPEATS:
            raise LimitError(
                f"Age {show(age)} lies {repeats:,} intervals past the repeating last row; the "
                f"limit is {_MOST_REPEATS:,}. Use None for an age or term without end."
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
        """The positions of ages in a `grid`; an age that is not on it is refused under its
        `name`.
        """
        check_argument_size(f"{name}=", age)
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

    def window(self, between: Between, *, unroll: bool = False) -> tuple[Chain, Floats | None]:
        """Interpret ``between``: the chain that can serve it, and the weight (A,) of each interval.

        The weight is 1 inside the window and 0 outside; without a window it is None. Either bound
        may be None or lie beyond the table, but a bound inside the table must be on its grid.

        An open age group can lie partly within the window, whatever the weight of its row. So
        either the kernel heeds `Block.bounds`, or the caller passes `unroll` and the weights say it
        all.
        """
        if between is None:
            return self, None
        check_argument_size("between=", between)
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
        cuts = tuple(bound for bound in (low, high) if math.isfinite(bound))
        chain = replace(self, bounds=(low, high)).through(low).through(high)
        if unroll and self.has_open_rows:
            last = min(self.open_group_ends.max(), self.edges[-1] + _LONGEST_OPEN_GROUP)
            chain = chain.unroll(*(bound for bound in cuts if bound < last))
        chain = chain.looking_to(*cuts)
        edges = chain.edges
        beyond = low >= edges[-1] - AGE_TOLERANCE
        if high <= edges[0] + AGE_TOLERANCE or (beyond and not self.has_open_rows):
            raise ArgumentError(
                f"between={between!r} lies outside the table, which runs from age "
                f"{show(edges[0])} to {show(edges[-1])}. Give exact ages, not durations."
            )
        inside = np.zeros(len(chain.age))
        if not beyond:
            first = chain.edge(low, "between") if low > edges[0] else 0
            stop = chain.edge(high, "between") if high < edges[-1] else len(chain.age)
            inside[first:stop] = 1.0
        on_grid = find_ages(chain.bounds, edges)
        low, high = np.where(on_grid < 0, chain.bounds, edges[on_grid]).tolist()
        return replace(chain, bounds=(low, high)), inside
