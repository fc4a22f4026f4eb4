"""What all transformations share: running a kernel on a table, and labelling the new table.

`rebuild` reads the table as every measure does, runs the kernel, gives the warnings, and stores
the result together with the facts that a table states about itself.

A kernel is the NumPy function that does the arithmetic. It gets a `Block`, which holds the tables
of several groups as plain arrays. The facts are the variables that say how a table ends and which
intervals use the linear method. A `Chain` is a table together with its checked ages and states.
`chain` describes the old table, and `target` the new table.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from msxr._version import __version__
from msxr.bridge.align import Input, TableGroups
from msxr.bridge.apply import apply_to_groups
from msxr.bridge.open_group_rule import warn_if_reached
from msxr.bridge.table_block import TableKernel, table_inputs
from msxr.bridge.timing import whole_table
from msxr.bridge.timing_rule import SMALLEST_SHARE, TOLERANCE
from msxr.builders.closure import ATTRIBUTES
from msxr.builders.long_format import tidy_ages
from msxr.errors import TableError, quiet, warn
from msxr.kernels.arrays import Floats, Ints, divide, empty, is_batch_fast, row_sums, some
from msxr.kernels.batches import Blocking
from msxr.kernels.block import Block
from msxr.kernels.checks import check_probability
from msxr.kernels.ending import (
    CLOSING,
    FOR_EVER,
    OPEN,
    ORDINARY,
    TIMED_CLOSING,
    UNSTATED,
    as_stored,
)
from msxr.kernels.faults import CELL, ROW, Fault
from msxr.kernels.transform.result import Transformed
from msxr.measures.expectancy import expectancy
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.facts import ENDING, FACT_ATTRIBUTES, FACTS, LINEAR
from msxr.table.labels import AGE_TOLERANCE, Places, as_labels
from msxr.table.limits import check_count, check_fits
from msxr.table.provenance import setting
from msxr.table.sources import UNCERTAIN_VARIABLES

_ATTRIBUTES = {
    **ATTRIBUTES,
    **FACT_ATTRIBUTES,
    "rate_within": {"long_name": "transition rate within an interval", "units": "1/year"},
}
_CORE_DIMS = {"initial": ROW, ENDING: ("age",), LINEAR: ("age",)}  # Other variables have `CELL`.
_OBSERVATIONS = ("count", "events", "exposure")
_FLAT = "_cell"

# Where no width times rate exceeds this in the younger half of a table, mid-interval timing is
# close to what the rates imply, and the two are not compared.
_HARMLESS_HAZARD = 0.25


class WarningRule(NamedTuple):
    """When to warn of one of a kernel's errors, which is an array over the groups and `dims`.

    If its largest value exceeds `limit`, the `message` gets that {value} and {where} it is.
    """

    limit: float
    dims: tuple[str, ...]
    message: str


def variables_of(chain: Chain, *without: str) -> tuple[str, ...]:
    """Those of "probability", "rate" and "ax" that the table has, leaving out `without`.

    A transformation passes these names to `rebuild`, as the variables that the new table gets.
    """
    names = (name for name in ("probability", "rate", "ax") if name not in without)
    return tuple(name for name in names if _stored_name(chain, name) in chain.table.variables)


def _stored_name(chain: Chain, name: str) -> str:
    """The variable's name in the Dataset. A table split by duration has ``rate_within``."""
    return chain.rate_name if name == "rate" else name


def rebuild(
    chain: Chain,
    kernel: Callable[..., Transformed],
    target: Chain,
    variables: tuple[str, ...],
    *,
    inputs: Mapping[str, Input] | None = None,
    rules: Mapping[str, WarningRule] | None = None,
    reads_rate: bool = False,
) -> xr.Dataset:
    """The table that ``kernel(block, **inputs)`` makes, with the grid and the states of `target`.

    Parameters
    ----------
    variables
        What the new table takes from the kernel, of "probability", "rate", "ax" and "initial".
        Without "initial", it keeps the old table's starting distribution.
    rules
        The warning for each topic among the kernel's errors.
    reads_rate
        Whether the kernel needs the table's rates although the new table has none.
    """
    # Whether the table states its closure is carried over to the new table, whose measures warn.
    groups, timing = TableGroups(chain), whole_table(chain)
    timing = replace(timing, reads_rate=timing.reads_rate and (reads_rate or "rate" in variables))
    matched = table_inputs(groups, timing)
    matched |= {key: groups.match(given) for key, given in (inputs or {}).items()}
    if f"_{ENDING}" in matched:
        matched["stored_ending"] = matched[f"_{ENDING}"]
    lazy = any(schema.is_lazy(item.variable) for item in matched.values())

    labels = {**target.labels, "age": tidy_ages(target.age)}
    shapes = {
        name: tuple(len(labels[dim]) for dim in _CORE_DIMS.get(name, CELL))
        for name in (*variables, ENDING, *[LINEAR] * ("rate" in variables))
    }
    cells = sum(math.prod(shape) for shape in shapes.values())
    remedy = "Ask for a smaller table, or fewer groups at a time."
    check_count("states", len(target.origins), "The new table", remedy)
    tables = 1 if lazy else math.prod(groups.sizes.values())
    check_fits(16.0 * tables * cells, "The new table", remedy)

    places = Places(groups.labels(), chain.labels, groups.selected())
    job = _Job(kernel, shapes, target.open_ended, rules or {}, places, lazy)
    old_shape = (len(chain.age), len(chain.origins), len(chain.destinations))
    flat = apply_to_groups(
        groups,
        TableKernel.of(job, replace(chain, closure_stated=True), timing),
        matched,
        {_FLAT: np.arange(cells)},
        Blocking.of_tables(old_shape, math.prod(shapes["probability"]), True, False),
        core=chain.labels,
        selected=places.fixed,
    )
    job.warn_of_largest(job.found)
    return _labelled(flat, shapes, labels, chain, target)


@dataclass(frozen=True)
class _Job:
    """A transformation's kernel, with its result checked and packed into one row for each table.

    Attributes
    ----------
    shapes
        The variables of the new table, each with the shape that it has in one group.
    found
        The errors to warn of, from all blocks so far. A lazy table warns block by block instead.
    """

    kernel: Callable[..., Transformed]
    shapes: dict[str, tuple[int, ...]]
    open_ended: bool
    rules: Mapping[str, WarningRule]
    places: Places
    lazy: bool
    found: list[Fault] = field(default_factory=list)

    def __call__(
        self, block: Block, stored_ending: Floats | None = None, **inputs: Floats
    ) -> Floats:
        """Transform a block of tables, note the errors to warn of, and pack the new tables.

        The result has one row for each table, in which the flattened variables follow each other in
        the order of `shapes`. `_labelled` unpacks these rows.
        """
        by_age = block.probability.shape[:2]
        block = replace(
            block,
            missing=block.absent,
            ending=np.broadcast_to(block.ending, by_age),
            ax=None if block.ax is None else np.broadcast_to(block.ax, block.probability.shape),
            linear=None if block.linear is None else np.broadcast_to(block.linear, by_age),
        )
        result = self.kernel(block, **inputs)
        arrays = _arrays_to_store(result)
        if stored_ending is not None:  # A block does not tell the two kinds of closing row apart.
            timed = some(stored_ending == TIMED_CLOSING)[:, None]
            arrays[ENDING][timed & (arrays[ENDING] == CLOSING)] = TIMED_CLOSING
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        flat = empty((by_age[0], sum(sizes)), batch_fast=is_batch_fast(block.probability))
        parts = np.split(flat, np.cumsum(sizes)[:-1], axis=1)
        for (name, shape), part in zip(self.shapes.items(), parts, strict=True):
            values = part.reshape(-1, *shape)  # A view, since only one axis is split.
            values[...] = np.nan if arrays[name] is None else arrays[name]
            if len(shape) == len(CELL):
                values[result.tables.absent] = np.nan
            if name == "probability" and self.open_ended:
                check_probability(values[:, -1:], True)
        if result.looks_inside is not None:
            warn_if_reached(block, result.looks_inside)
        errors = self._errors_over_limit(result, block.position)
        if self.lazy:
            self.warn_of_largest(errors)
        else:
            self.found.extend(errors)
        return flat

    def _errors_over_limit(self, result: Transformed, position: Ints) -> list[Fault]:
        """The largest error on each topic, with its place, if it exceeds the rule's limit."""
        errors = []
        for topic, size in result.errors.items():
            limit, dims, message = self.rules[topic]
            if (largest := np.fmax.reduce(size, axis=None, initial=limit)) > limit:
                table, *index = (int(i) for i in np.argwhere(size == largest)[0])
                at, rounded = dict(zip(dims, index, strict=True)), float(f"{largest:.2g}")
                errors.append(Fault(message, TableError, int(position[table]), at, rounded, 1))
        return errors

    def warn_of_largest(self, errors: list[Fault]) -> None:
        """Give one warning for each topic, at the place where its error is largest."""
        for error in {e.message: e for e in sorted(errors, key=lambda e: e.value)}.values():
            warn(str(self.places.error(error)))


def _arrays_to_store(result: Transformed) -> dict[str, Any]:
    """The arrays of the new tables by name, with the facts in the form in which they are stored."""
    tables = result.tables
    probability, rate = tables.probability, tables.rate
    ending = np.where(tables.present, tables.ending, ORDINARY)
    # Of the repeats of a last row, those that a transformation has made different no longer repeat.
    table, x = np.nonzero(np.isin(ending[:, :-1], (FOR_EVER, UNSTATED)))
    differs = some(abs(probability[table, x] - probability[table, -1]) > 1e-12, (1, 2))
    ending[table[differs], x[differs]] = ORDINARY
    if rate is not None:
        rate = rate * (1 - np.eye(*rate.shape[2:]))
        # A block has no rates in an open age group that is given by ax, but a life table shows one.
        if tables.states == 1 and (by_ax := (ending == OPEN) & tables.final).any():
            length = row_sums(probability * tables.before)[by_ax]
            rate[by_ax] = divide(probability[by_ax], length[..., None])
    return {
        "probability": probability,
        "rate": rate,
        "ax": tables.ax,
        "initial": result.initial,
        ENDING: as_stored(ending, probability, tables.ax, tables.width),
        LINEAR: tables.linear,
    }


def _labelled(
    flat: xr.DataArray,
    shapes: dict[str, tuple[int, ...]],
    labels: dict[str, np.ndarray],
    chain: Chain,
    target: Chain,
) -> xr.Dataset:
    """Unpack the rows that `_Job` made into a Dataset, and add what the old table passes on."""
    ds, variables, start = chain.table, {}, 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        data = flat.data[..., start:stop].reshape(*flat.shape[:-1], *shape)
        dims = (*flat.dims[:-1], *_CORE_DIMS.get(name, CELL))
        variables[_stored_name(target, name)] = (
            dims,
            data.astype(np.int8) if name in FACTS else data,
        )
        start = stop
    coords: dict[str, Any] = {dim: labels[dim] for dim in CELL}
    coords["width"] = ("age", target.width.copy())
    if chain.closure_stated or target.closure_stated:
        last = np.arange(len(target.age)) == len(target.age) - 1
        coords["open_ended"] = ("age", (last & target.open_ended).astype(np.int8))
    if schema.TRANSIENT in ds.variables:
        marks = np.ones(len(target.origins), dtype=np.int8)
        coords[schema.TRANSIENT] = ("origin", marks, dict(ds[schema.TRANSIENT].attrs))
    if target.parts:
        wholes = zip(target.origins, target.wholes, strict=False)
        coords["split_from"] = ("origin", [w if w != state else "" for state, w in wholes])
    result = xr.Dataset(variables, flat.coords).drop_vars(_FLAT).assign_coords(coords)
    if "initial" in ds.variables and "initial" not in shapes:
        result["initial"] = _old_initial(chain, target)
    for name, attrs in _ATTRIBUTES.items():
        if name in result.variables:
            result.variables[name].attrs = dict(attrs)
    listed = as_labels(ds["destination"].values)
    if target.destinations == chain.destinations != tuple(listed):
        result = result.sel(destination=listed)
    return with_other_variables(result, ds)


def _old_initial(chain: Chain, target: Chain) -> xr.Variable:
    """The old table's starting distribution on the new grid. A split state starts in part 0."""
    shares = chain.table["initial"]
    if "age" not in shares.dims:
        shares = shares.expand_dims(age=chain.age[:1], axis=-2)
    shares = shares.sortby("age").reindex(age=target.age, method="nearest", tolerance=AGE_TOLERANCE)
    if len(target.origins) == len(chain.origins):
        return shares.variable.copy()
    entry = {state: parts[0] for state, parts in target.parts.items()}
    weight = [[entry.get(old, old) == label for label in target.origins] for old in chain.origins]
    moved = (shares.variable * xr.Variable(("origin", "_new"), weight)).sum("origin", skipna=False)
    return xr.Variable((*moved.dims[:-1], "origin"), moved.data)


def with_other_variables(result: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """Add to a new table the attributes of the old table `ds`, and the user's own variables.

    A variable is kept if its dimensions still have the same labels. Observed counts and stored
    results are not kept, since they describe the old table.
    """
    same = {
        dim
        for dim in ds.dims
        if dim not in result.dims or ds.get_index(dim).equals(result.get_index(dim))
    }
    kept = {
        name: variable.copy()
        for name, variable in ds.variables.items()
        if name
        not in (*result.variables, *UNCERTAIN_VARIABLES, *FACTS, *_OBSERVATIONS, "split_from")
        and set(variable.dims) <= same
        and variable.attrs.get("measure") is None
    }
    result = result.assign(kept).set_coords([n for n in kept if n in ds.coords]) if kept else result
    return result.assign_attrs(ds.attrs)


def with_history(result: xr.Dataset, name: str, **settings: object) -> xr.Dataset:
    """The table with this call added at the head of its attribute ``history``."""
    shown = {key: repr(v) if isinstance(v, str) else setting(v) for key, v in settings.items()}
    call = ", ".join(f"{key}={text}" for key, text in shown.items() if settings[key] is not None)
    lines = [f"msxr.{name}({call}), msxr {__version__}", result.attrs.get("history")]
    return result.assign_attrs(history="\n".join(str(line) for line in lines if line))


def warn_of_dropped_rates(chain: Chain, name: str) -> None:
    """Warn if the transformation `name` drops rates by which the default timing is 5% off.

    Measures give that warning on a table with rates, but can no longer do so on the new table.
    The years are judged from the youngest age. A lazy table is not judged.
    """
    ds, stored = chain.table, chain.rate_name
    if stored not in ds.variables or any(schema.is_lazy(ds[n]) for n in (stored, "probability")):
        return
    younger = np.argsort(ds["age"].values)[: (chain.given + 1) // 2]
    rate = ds.variables[stored].isel(age=younger).transpose(..., *CELL)
    if not (rate.values * chain.width[: len(younger), None, None] > _HARMLESS_HAZARD).any():
        return
    try:
        with quiet():
            default, exact = (expectancy(ds, age=chain.age[0], timing=t) for t in (None, "exact"))
    except TableError:  # Under the linear method, the default timing is what the rates imply.
        return
    size = np.maximum(exact, SMALLEST_SHARE * exact.sum("state"))
    if (error := (abs(default - exact) / size).max().item()) > TOLERANCE:
        warn(
            f"The result of {name} has no rates, so it lacks timing='exact', and the intervals are "
            "wide for them: the default timing puts the years in a state off by up to "
            f"{error:.0%}. Make the table finer first, with ds.mslt.regrid(width=...)."
        )
