"""Running a kernel on every variable of a table, and labelling the table that it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from msxr._version import __version__
from msxr.bridge.align import Input, TableGroups
from msxr.bridge.apply import apply_to_groups
from msxr.builders.closure import ATTRIBUTES
from msxr.builders.long_format import tidy_ages
from msxr.errors import warn
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.batches import Blocking
from msxr.kernels.checks import check_probability
from msxr.kernels.faults import CELL, Fault
from msxr.kernels.transform.rows import Rows, checked_rows
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, Places, as_labels
from msxr.table.limits import check_count, check_fits
from msxr.table.provenance import setting
from msxr.table.sources import MOVING

_STACK = "_variable"
_WITHIN = {"long_name": "transition rate within an interval", "units": "1/year"}
_OBSERVED = ("count", "events", "exposure")


def variables_of(chain: Chain, *without: str) -> tuple[str, ...]:
    """Those of ``probability``, ``rate`` and ``ax`` that the table has."""
    held = (n for n in ("probability", "rate", "ax") if _stored(chain, n) in chain.table.variables)
    return tuple(name for name in held if name not in without)


def _stored(chain: Chain, name: str) -> str:
    """The table's name for a variable of `Rows`."""
    return chain.rate_name if name == "rate" else name


def rebuild(
    chain: Chain,
    kernel: Callable[..., Rows],
    target: Chain,
    *,
    reads: tuple[str, ...],
    writes: tuple[str, ...],
    inputs: Mapping[str, Input] | None = None,
) -> xr.Dataset:
    """The table that ``kernel(rows, **inputs)`` makes, with the grid and states of `target`.

    The kernel gets the variables that it `reads`, and returns those that it `writes`. Unless
    ``initial`` is among the latter, the table's own shares are kept.
    """
    groups, remedy = TableGroups(chain), "Ask for a smaller table, or fewer groups at a time."
    own = {name: groups.match_own(_stored(chain, name), CELL) for name in reads}
    matched = {f"_{name}": replace(item, for_each=True) for name, item in own.items()}
    matched |= {key: groups.match(given) for key, given in (inputs or {}).items()}
    lazy = any(schema.is_lazy(item.variable) for item in matched.values())
    labels = {**target.labels, "age": tidy_ages(target.age)}
    output = {_STACK: np.array(writes), **{dim: labels[dim] for dim in CELL}}
    cells = [len(values) for values in output.values()]
    check_count("states", len(target.origins), "The new table", remedy)
    tables = 1 if lazy else np.prod(list(groups.sizes.values()))
    check_fits(16.0 * tables * np.prod(cells, dtype=float), "The new table", remedy)
    places = Places(groups.labels(), chain.labels, groups.selected())
    job = _Rebuilder(kernel, blank_rows(chain), target.open_ended, writes, places, lazy)
    shape = (len(chain.age), len(chain.origins), len(chain.destinations))
    blocking = Blocking.of_tables(shape, int(np.prod(cells[1:])), True, False)
    stack = apply_to_groups(
        groups, job, matched, output, blocking, core=chain.labels, selected=places.fixed
    )
    job.report(job.doubts)
    return _labelled(stack, chain, target, writes)


def blank_rows(chain: Chain) -> Rows:
    """The grid and states of a table, without its numbers."""
    none = np.empty(0)
    return Rows(
        none, none > 0, chain.age, chain.width, chain.open_ended, chain.staying, chain.later
    )


@dataclass(frozen=True)
class _Rebuilder:
    """A kernel between the checks of its input and the stacking of its result."""

    kernel: Callable[..., Rows]
    grid: Rows
    open_ended: bool
    writes: tuple[str, ...]
    places: Places
    lazy: bool
    doubts: list[Fault] = field(default_factory=list)

    def __call__(self, position: Ints, inputs: dict[str, Floats]) -> Floats:
        own = {key[1:]: values for key, values in inputs.items() if key[0] == "_"}
        rows = checked_rows(self.grid, **own)
        result = self.kernel(rows, **{key: v for key, v in inputs.items() if key[0] != "_"})
        shape = (len(position), len(self.writes), *result.probability.shape[1:])
        stack = np.empty_like(result.probability[:, None], shape=shape)
        for i, name in enumerate(self.writes):
            values = getattr(result, name)
            if name == "initial":
                stack[:, i] = values[..., None]
                continue
            stack[:, i] = np.nan if values is None else values
            stack[:, i][result.missing] = np.nan
        if self.open_ended:
            check_probability(stack[:, 0, -1:], True)
        for doubt in rows.doubts:
            doubt.group = int(position[doubt.group or 0])
        if self.lazy:
            self.report(rows.doubts)
        else:
            self.doubts.extend(rows.doubts)
        return stack

    def report(self, doubts: list[Fault]) -> None:
        """Warn of the largest doubt of each kind."""
        for doubt in {d.message: d for d in sorted(doubts, key=lambda d: d.value)}.values():
            warn(str(self.places.error(doubt)))


def _labelled(
    stack: xr.DataArray, chain: Chain, target: Chain, writes: tuple[str, ...]
) -> xr.Dataset:
    ds, variables = chain.table, {}
    for i, name in enumerate(writes):
        first = {"destination": 0} if name == "initial" else {}
        variables[_stored(target, name)] = stack.variable.isel({_STACK: i, **first})
    coords: dict[str, Any] = {"width": ("age", target.width.copy())}
    if chain.closure_stated or target.closure_stated:
        last = np.arange(len(target.age)) == len(target.age) - 1
        coords["open_ended"] = ("age", (last & target.open_ended).astype(np.int8))
    if schema.TRANSIENT in ds.variables:
        marks = np.ones(len(target.origins), dtype=np.int8)
        coords[schema.TRANSIENT] = ("origin", marks, dict(ds[schema.TRANSIENT].attrs))
    if target.parts:
        wholes = zip(target.origins, target.wholes, strict=False)
        coords["split_from"] = ("origin", [w if w != state else "" for state, w in wholes])
    result = xr.Dataset(variables, stack.coords).drop_vars(_STACK).assign_coords(coords)
    if "initial" in ds.variables and "initial" not in writes:
        result["initial"] = _own_shares(chain, target)
    for name, attrs in (ATTRIBUTES | {"rate_within": _WITHIN}).items():
        if name in result.variables:
            result.variables[name].attrs = dict(attrs)
    listed = as_labels(ds["destination"].values)
    if target.destinations == chain.destinations != tuple(listed):
        result = result.sel(destination=listed)
    return with_other_variables(result, ds)


def _own_shares(chain: Chain, target: Chain) -> xr.Variable:
    """The table's shares on the new grid. Those of a state that was split go to its entry."""
    shares = chain.table["initial"]
    if "age" not in shares.dims:
        shares = shares.expand_dims(age=chain.age[:1], axis=-2)
    shares = shares.sortby("age").reindex(age=target.age, method="nearest", tolerance=AGE_TOLERANCE)
    if len(target.origins) == len(chain.origins):
        return shares.variable.copy()
    new = {state: parts[0] for state, parts in target.parts.items()}
    weight = [[new.get(old, old) == label for label in target.origins] for old in chain.origins]
    moved = (shares.variable * xr.Variable(("origin", "_new"), weight)).sum("origin", skipna=False)
    return xr.Variable((*moved.dims[:-1], "origin"), moved.data)


def with_other_variables(result: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """Add the attributes of `ds`, and what the user has stored in it that still holds.

    That is whatever lies along dimensions with the same labels, but no observation or result.
    """
    same = {
        dim
        for dim in ds.dims
        if dim not in result.dims or ds.get_index(dim).equals(result.get_index(dim))
    }
    kept = {
        name: variable.copy()
        for name, variable in ds.variables.items()
        if name not in (*result.variables, *MOVING, *_OBSERVED, "split_from")
        and set(variable.dims) <= same
        and variable.attrs.get("measure") is None
    }
    result = result.assign(kept).set_coords([n for n in kept if n in ds.coords]) if kept else result
    return result.assign_attrs(ds.attrs)


def recorded(result: xr.Dataset, name: str, **settings: object) -> xr.Dataset:
    """The table with this call at the head of its attribute ``history``."""
    shown = {key: repr(v) if isinstance(v, str) else setting(v) for key, v in settings.items()}
    call = ", ".join(f"{key}={text}" for key, text in shown.items() if settings[key] is not None)
    lines = [f"msxr.{name}({call}), msxr {__version__}", result.attrs.get("history")]
    return result.assign_attrs(history="\n".join(str(line) for line in lines if line))
