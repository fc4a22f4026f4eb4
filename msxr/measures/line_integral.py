"""Horiuchi's decomposition of any function of a table, as a line integral between two groups.

The first group's table is moved along a straight line to the second's. At a few points of that
line, the slope of the function in each cell is found by central differences. A cell contributes
the integral of its slope times its difference (Horiuchi, Wilmoth and Pletcher 2008).

`Line` makes the tables between the groups, and `line_integral` integrates along them.

A cell is one transition at one age. The gap is the function's value for the second group minus that
for the first, and N counts the values that the function returns. In the shapes of arrays, A counts
the ages, S the living states, D the destinations, and G the groups along the table's other
dimensions. The residual is the destination whose probability makes up for a change in the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from msxr.bridge.user_function import as_numbers, values_of_copies
from msxr.errors import ArgumentError, MsxrError, TableError, quiet, warn
from msxr.kernels.arrays import Bools, Floats, Ints, some
from msxr.kernels.faults import CELL
from msxr.kernels.rewards.gradients import residual_cells
from msxr.kernels.rewards.rate_parts import NODES, RateLine, adding_up_to, quadrature
from msxr.measures.rate_contributions import (
    rates_behind,
    warning_about_probabilities,
    warning_about_rates,
)
from msxr.table.chain import Chain
from msxr.table.facts import FACTS
from msxr.table.labels import Places, as_labels, check_names, listing, show
from msxr.table.sources import COMPONENT, STORED

Func = Callable[[xr.Dataset], xr.DataArray | float]

BATCH = "intermediate"  # The dimension along which the function gets many tables at once.
_MAX_BATCH_CELLS = 2_000_000
# Each attempt has a number of points, and the share of all contributions by which it may miss.
_ATTEMPTS = ((NODES, 1e-5), (4 * NODES, 1e-3))
# A residual probability below this share of its row's largest difference cannot make up for that.
_MIN_RESIDUAL = 1e-3


def line_integral(
    chain: Chain,
    dim: str,
    positions: list[int],
    func: Func,
    parts: str | None,
    residual: int | None,
) -> tuple[xr.Dataset, xr.DataArray]:
    """The gap in `func` with its contributions, and the function's value for the first group.

    The groups are at `positions` along `dim`. `parts` is "rate" or "probability"; or None for the
    probabilities, with a warning if the rates would contribute differently. `residual` is the
    position of the destination that makes up for a change in a probability, or None for staying.
    """
    line = Line(chain, dim, positions, parts == "rate", residual)
    first, second = (_checked_value(func(end), dim) for end in line.ends)
    if second.sizes != first.sizes:
        raise ArgumentError(
            f"func returns the sizes {dict(first.sizes)} for one group and {dict(second.sizes)} "
            "for the other. Return the same quantities for every table."
        )
    gap, message = (second.variable - first.variable).values.ravel(), None
    with quiet():  # The two groups' own tables have given any warning.
        if parts != "rate" and chain.rate_name in chain.table:
            _check_rates_unread(func, line, [first, second], dim)
        function = _BatchedFunction(func, line, first)
        found = _contributions(gap, line, function)
        cells = found[:, :-2].reshape(-1, *line.differs.shape)
        if parts is None:
            message = _compare_with_rates(cells, chain, dim, positions, line, function)
        elif line.rates is not None:
            message = warning_about_rates(cells, line.rates)
    if message:
        warn(message)
    variables = {
        "gap": (first.dims, gap.reshape(first.shape)),
        "contribution": ((*first.dims, *CELL), cells.reshape(*first.shape, *line.differs.shape)),
        "initial": (first.dims, found[:, -2].reshape(first.shape)),
    }
    if line.extras["other"]:
        variables["other"] = (first.dims, found[:, -1].reshape(first.shape))
    first = first.drop_vars(CELL, errors="ignore")
    check_names(variables, first)
    result = xr.Dataset(variables, first.coords).assign_coords(line.labels)
    result.variables["age"].attrs = {"units": "years"}
    return result.isel(destination=np.argsort(line.order)), first


def _check_rates_unread(func: Func, line: Line, values: list[xr.DataArray], dim: str) -> None:
    """Refuse a function that gives other `values` for the two groups if their rates are dropped.

    When the probabilities contribute, the tables between the groups have no rates. A function that
    reads the rates could therefore not be decomposed.
    """
    with suppress(MsxrError):
        without = [_checked_value(func(end.drop_vars(line.rate_name)), dim) for end in line.ends]
        if np.allclose(without, values, rtol=1e-9, atol=0, equal_nan=True):
            return
    raise ArgumentError(
        "func reads the table's rates, so it is they that contribute. Pass parts='rate', or "
        f"decompose what the probabilities alone give, with ds.drop_vars({line.rate_name!r})."
    )


def _contributions(gap: Floats, line: Line, function: _BatchedFunction) -> Floats:
    """The result of `_integrate`, with enough points that it adds up to the `gap` (N,).

    Each of the N values keeps the first attempt that is good enough for it, so that its
    contributions do not depend on the other values.
    """
    noise = 1e-10 * abs(function.like.values.ravel())
    parts, missed = np.zeros(1), np.ones(len(gap), dtype=bool)
    for nodes, allowed in _ATTEMPTS:
        parts = np.where(missed[:, None], _integrate(line, function, nodes), parts)
        missed &= abs(gap - parts.sum(axis=1)) > allowed * abs(parts).sum(axis=1) + noise
        if not missed.any():
            return adding_up_to(gap, parts, (1,))
    at = int(np.argmax(missed))
    raise ArgumentError(
        f"The slopes of func add up to {show(parts[at].sum())} where its gap is "
        f"{show(gap[at])}. It must change smoothly from one group's table to the other's, "
        "which a quantile or a rounded value does not; decompose a mean or a variance."
    )


def _compare_with_rates(
    cells: Floats,
    chain: Chain,
    dim: str,
    positions: list[int],
    line: Line,
    function: _BatchedFunction,
) -> str | None:
    """The warning, if any, that the rates would contribute otherwise than the `cells` say."""
    try:
        by_rates = Line(chain, dim, positions, True, None)

        def rough() -> Floats:
            """The contributions of the rates, estimated from the middle of the line alone."""
            return _integrate(by_rates, function, 1)[:, :-2].reshape(cells.shape)

        assert by_rates.rates is not None
        has_rates = chain.rate_name in chain.table
        change = line.changes["probability"]
        return warning_about_probabilities(
            cells, by_rates.rates, change, rough if has_rates else None
        )
    except TableError:  # Rates that do not fit the table are no reason to refuse its probabilities.
        return None


def _integrate(line: Line, function: _BatchedFunction, nodes: int) -> Floats:
    """(N, cells + 2): for each of the function's N values, what each cell contributes.

    The last two columns are the contributions of `Line.extras`.

    The integral is taken by Gauss-Legendre quadrature with `nodes` points. The extras are the
    starting distribution, and the table's other variables.
    """
    cells = np.zeros((*line.differs.shape, function.like.size))
    extras = np.zeros((len(line.extras), function.like.size))
    batch_size = max(_MAX_BATCH_CELLS // (2 * line.floats_per_table), 1)
    for point, weight, half in quadrature(nodes):
        arrays = line.at(point)
        for origin, destination in np.argwhere(line.differs.any(axis=0)).tolist():
            transition = origin, destination
            step = line.half_steps(arrays, transition, half)
            stepped = [line.stepped(arrays, transition, sign * step) for sign in (1, -1)]
            ages = np.flatnonzero(line.differs[:, origin, destination])
            for batch in np.array_split(ages, -(-len(ages) // batch_size)):
                tables = line.labelled(line.changed_at_one_age(arrays, stepped, batch), point)
                up, down = np.split(function(tables), 2)
                cells[batch, origin, destination] += weight * (up - down) / (2 * step[batch, None])
        for i, (part, names) in enumerate(line.extras.items()):
            if names:
                twice = {name: np.array([array, array]) for name, array in arrays.items()}
                up, down = function(line.labelled(twice, point, **{part: [half, -half]}))
                extras[i] += weight * (up - down) / (2 * half)
    return np.concatenate([cells.reshape(-1, function.like.size), extras]).T


class _BatchedFunction:
    """The user's function, applied to a batch of tables and giving an array (batch, N).

    If a trial shows that the function treats the batch as one more group, it gets the whole batch
    at once. Otherwise it gets one table at a time. `like` is its value for a single table.
    """

    def __init__(self, func: Func, line: Line, like: xr.DataArray) -> None:
        self.func, self.like, self.batched = func, like, False
        two = [line.at(point) for point in (0.25, 0.75)]
        trial = line.labelled({name: np.array([one[name] for one in two]) for name in two[0]}, 0.5)
        alone = self(trial)
        try:
            together = values_of_copies(func, trial, BATCH, like, at_once=True)
            self.batched = np.allclose(together, alone, rtol=1e-9, atol=0, equal_nan=True)
        except Exception:  # A real fault has shown already, with one table at a time.
            self.batched = False

    def __call__(self, tables: xr.Dataset) -> Floats:
        """The function's values (batch, N) for tables that lie between the two groups."""
        try:
            return values_of_copies(self.func, tables, BATCH, self.like, at_once=self.batched)
        except MsxrError as error:
            raise TableError(
                f"func fails on a table between the two groups: {error} If the groups end in "
                "open age groups such as 80+ and 85+, open them to the same age with extend."
            ) from error


def _checked_value(result: object, dim: str) -> xr.DataArray:
    """What the user's function returned, as floats over dimensions that the result can use."""
    result = as_numbers(result)
    if dim in result.dims:
        raise ArgumentError(
            f"func returns values by {dim!r}, though its table has no such dimension. Assign what "
            f"differs by {dim!r} to the table, as in ds.assign(cost=cost), and take it from there."
        )
    if clash := [name for name in CELL if name in result.dims]:
        raise ArgumentError(
            f"func returns values by {listing(clash)}, by which the contributions go too. Ask for "
            "one cohort, with age= and initial=, or rename those dimensions in its result."
        )
    return result.astype(float)


class Line:
    """The tables on the straight line between two groups, and a small step away from that line.

    A table on the line is a dict of arrays (G, A, S, D), where G counts the other groups:
    "probability", and perhaps "rate" and "ax". If the rates contribute, it is they that move in a
    straight line, and the probabilities follow from them.

    Attributes
    ----------
    ends
        The two groups' own tables.
    changes
        For each array, the second group's values minus the first's.
    rates
        The line between the groups' rates, if those contribute.
    differs : (A, S, D)
        The cells that differ between the two groups, in any of the other groups.
    extras
        The names of the further variables that differ, under "initial" and "other".
    """

    def __init__(
        self, chain: Chain, dim: str, positions: list[int], by_rates: bool, residual: int | None
    ) -> None:
        table = chain.table.isel({dim: positions})
        unused = [*STORED, "count"]
        unused += [str(name) for name, v in table.variables.items() if COMPONENT in v.dims]
        table = table.drop_vars(unused, errors="ignore").compute()
        listed = as_labels(table["destination"].values)
        self.order = [listed.index(label) for label in chain.destinations]
        self.labels = {
            "age": np.sort(table["age"].values),
            "origin": table["origin"].values,
            "destination": table["destination"].values[self.order],
        }
        table = table.sel(self.labels)
        self.ends = [table.isel({dim: i}, drop=True) for i in (0, 1)]
        self.residual, self.rate_name = residual, chain.rate_name

        given = {name: table[name] for name in ("probability", "ax") if name in table}
        if by_rates:
            given |= rates_behind(replace(chain, table=table), own=True)
        dims = dict.fromkeys(d for x in given.values() for d in x.dims if d not in (*CELL, dim))
        self.sizes = {str(d): table.sizes[d] for d in (*dims, *CELL)}
        pairs = {name: self._both_groups(array, dim) for name, array in given.items()}
        # Nobody is in a row that a group lacks, so the group can borrow the other's row there.
        lacks = np.isnan(pairs["probability"])
        pairs = {name: np.where(lacks, pair[::-1], pair) for name, pair in pairs.items()}
        if "ax" in pairs:
            only_other = np.isnan(pairs["ax"]) & ~np.isnan(pairs["ax"][::-1])
            pairs["ax"] = np.where(only_other, chain.width[:, None, None] / 2, pairs["ax"])

        self.rates: RateLine | None = None
        self._rated = np.zeros((*lacks.shape[1:3], 1, 1), dtype=bool)
        if by_rates:
            rows, rate, linear = pairs["probability"], pairs["rate"], pairs.pop("linear")
            self.rates = RateLine.between(list(rows), list(rate), list(linear), chain.width)
            with Places({str(d): table.get_index(d) for d in dims}, chain.labels).named():
                self.rates.check()
            self._rated = self.rates.rated[..., None, None]
            pairs["rate"] = np.where(self._rated & ~np.isnan(rate).any(axis=0), rate, np.nan)
        self._start = {name: pair[0] for name, pair in pairs.items()}
        self.changes = {name: np.nan_to_num(pair[1] - pair[0]) for name, pair in pairs.items()}
        self._own_change, self._rescaled = self._changes_of_probability(pairs["probability"])
        changing = self.changes | {"probability": self._own_change}
        self.differs: Bools = some(np.array(list(changing.values())) != 0, (0, 1))

        unequal = [
            str(name)
            for name, variable in table.data_vars.items()
            if name not in (*pairs, self.rate_name)
            and variable.dtype.kind in "fiub"
            and not self.ends[0][name].equals(self.ends[1][name])
        ]
        # Facts on which the groups disagree are left to be worked out for each table in between.
        self._dropped = [self.rate_name, *(name for name in unequal if name in FACTS)]
        self.extras = {"initial": [name for name in unequal if name == "initial"]}
        self.extras["other"] = [name for name in unequal if name not in ("initial", *FACTS)]

    @property
    def floats_per_table(self) -> int:
        """The size of one table on the line, with all its other groups."""
        return math.prod(self.sizes.values()) * len(self._start)

    def _both_groups(self, array: xr.DataArray, dim: str) -> Floats:
        """(2, G, A, S, D): an array of the two groups."""
        values = array.variable.set_dims({dim: 2, **self.sizes}).values
        return np.array(values, dtype=float).reshape(2, -1, *values.shape[-3:])

    def _changes_of_probability(self, pair: Floats) -> tuple[Floats, Bools]:
        """The change (G, A, S, D) of each probability that contributes by itself.

        The residual probability of a row makes up for the others, and has no change of its own.
        Where it is too small for that, the whole row is rescaled instead; the second result
        (G, A, S, 1) marks those rows.
        """
        change = self.changes["probability"] * ~self._rated
        room = np.fmax.reduce(residual_cells(pair, self.residual))
        rescaled = ~(room > _MIN_RESIDUAL * abs(change).max(axis=-1))
        residual_cells(change, self.residual)[...] *= rescaled
        return change, rescaled[..., None]

    def at(self, point: float) -> dict[str, Floats]:
        """The table at this part of the way from the first group to the second."""
        arrays = {name: start + point * self.changes[name] for name, start in self._start.items()}
        return self._following_rates(arrays)

    def _following_rates(self, arrays: dict[str, Floats]) -> dict[str, Floats]:
        """The table with its probabilities computed from its rates, where the rates contribute."""
        if self.rates is None:
            return arrays
        found = self.rates.probability(np.nan_to_num(arrays["rate"]))
        rated = self._rated & ~np.isnan(arrays["probability"])
        return arrays | {"probability": np.where(rated, found, arrays["probability"])}

    def half_steps(
        self, arrays: Mapping[str, Floats], transition: tuple[int, int], longest: float
    ) -> Floats:
        """(A,): how far one transition can be stepped either way, and still leave a valid row."""
        origin, destination = transition
        room = residual_cells(arrays["probability"], self.residual)[..., origin]
        needed = abs(self._own_change[..., origin, destination]) * ~self._rescaled[..., origin, 0]
        allowed = np.where(needed > 0, room / np.where(needed > 0, needed, 1.0), np.inf)
        return np.minimum(allowed.min(axis=0) / 2, longest)

    def stepped(
        self, arrays: Mapping[str, Floats], transition: tuple[int, int], step: Floats
    ) -> dict[str, Floats]:
        """The table with `step` (A,) times the difference in one transition added at every age."""
        cell = np.zeros(self._own_change.shape[1:])
        cell[:, transition[0], transition[1]] = step
        result = {name: array + cell * self.changes[name] for name, array in arrays.items()}
        change = cell * self._own_change
        total = change.sum(axis=-1, keepdims=True)
        rows = arrays["probability"] + change
        residual_cells(rows, self.residual)[...] -= (total * ~self._rescaled)[..., 0]
        result["probability"] = rows / (1 + total * self._rescaled)
        return self._following_rates(result)

    def changed_at_one_age(
        self, arrays: Mapping[str, Floats], stepped: list[dict[str, Floats]], ages: Ints
    ) -> dict[str, Floats]:
        """Copies of the table for finite differences, each changed at a single age.

        There is a copy for each of the `stepped` tables and each of the `ages`, in that order.
        """
        batch = {}
        for name, array in arrays.items():
            batch[name] = np.repeat(array[None], len(stepped) * len(ages), axis=0)
            rows = np.concatenate([own[name][:, ages].swapaxes(0, 1) for own in stepped])
            batch[name][np.arange(len(rows)), :, np.tile(ages, len(stepped))] = rows
        return batch

    def labelled(
        self, batch: Mapping[str, Floats], point: float, **steps: list[float]
    ) -> xr.Dataset:
        """A batch of tables as a Dataset, for the user's function.

        The `extras` are at `point` on the line, plus each table's entry in `steps`.
        """
        dims, shape = (BATCH, *self.sizes), (-1, *self.sizes.values())
        first, second = self.ends
        variables = {
            name: xr.Variable(dims, array.reshape(shape), first[name].attrs)
            for name, array in batch.items()
            if name in first
        }
        for part, names in self.extras.items():
            way = point + xr.Variable(BATCH, steps[part]) if part in steps else point
            for name in names:
                start, end = (table.variables[name].astype(float) for table in (first, second))
                variables[name] = start + way * (end - start)
                variables[name].attrs = first[name].attrs
        return first.drop_vars(self._dropped, errors="ignore").assign(variables)
