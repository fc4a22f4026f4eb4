"""Checking a table's structure: its variables, dimensions, grid of ages and state labels.

`read` does so for every measure and returns a `Chain`. The numbers themselves are checked later,
block by block, so that a lazy table stays lazy.

In array shapes, A is the number of ages, S the number of living states and D the number of
destinations (the living states, then the absorbing states). A *lazy* table holds dask arrays, which
are computed later, chunk by chunk. A *group* is one table among many, such as that of one country
and sex.
"""

from __future__ import annotations

import re
import sys

import numpy as np
import xarray as xr

from msxr.errors import TableError
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.checks import never_left, zero_or_one
from msxr.kernels.faults import CELL
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, as_labels, check_distinct, listing, show, suggestion

# Dimensions that tables and results use for themselves; any other one is a group.
RESERVED = frozenset({*CELL, "state", "moment", "duration"})

TRANSIENT = "transient"

_SCALAR_REMEDY = {
    "age": "To start at one age, pass age= to the measure; to keep a single interval, select "
    "with a list, as in sel(age=[50]).",
    "origin": "Compute on the whole table and select the origin from the result.",
    "destination": "Compute on the whole table and select the state from the result.",
}


def read(ds: xr.Dataset) -> Chain:
    """Check a table's structure, and describe its grid and states as a `Chain`.

    A lazy table is not computed. The exception is a table in which every state has rows: its first
    chunk is read to find the absorbing states.
    """
    if not isinstance(ds, xr.Dataset) or "probability" not in ds.variables:
        found = listing(ds.data_vars) if isinstance(ds, xr.Dataset) else type(ds).__name__
        raise TableError(
            f"A life table is an xarray.Dataset with a variable 'probability'; found {found}. "
            "Build one with msxr.from_probabilities, from_rates, from_counts or read_table."
        )
    check_dims(ds, "probability")
    origins, destinations = state_labels(ds, "origin"), state_labels(ds, "destination")
    check_distinct([*origins, *destinations])
    for origin in origins:
        if origin not in destinations:
            raise TableError(
                f"The origin {origin!r} is not among the destinations ({listing(destinations)})."
                f"{suggestion(origin, destinations)} Every origin must be a destination too; if "
                "it is absorbing, are origin and destination swapped?"
            )
    if len(origins) == len(destinations) and not all_transient(ds):
        ds = _without_absorbing_rows(ds, [destinations.index(origin) for origin in origins])
        origins = state_labels(ds, "origin")

    age = ages_of(ds)
    order = np.argsort(age)
    age = age[order]
    width = shared_by_age(ds, "width")[order] if "width" in ds.variables else default_width(age)
    check_grid(age, width)
    closure_stated = "open_ended" in ds.variables
    flags = shared_by_age(ds, "open_ended")[order] if closure_stated else np.zeros(1)
    if flags[:-1].any() or flags[-1] not in (0, 1):
        raise TableError(
            f"open_ended is set at age {listing(age[flags != 0])}; it is 0 or 1 at the last age "
            "and 0 at all others. Build the table with closure='open' to set it."
        )
    return Chain(
        table=ds,
        age=age,
        width=width,
        open_ended=bool(flags[-1]),
        closure_stated=closure_stated,
        given=len(age),
        origins=tuple(origins),
        absorbing=tuple(label for label in destinations if label not in origins),
        parts=_parts(ds, origins),
    )


def _parts(ds: xr.Dataset, origins: list[str]) -> dict[str, tuple[str, ...]]:
    """For each state that `by_duration` has split, the labels of its parts in order of duration.

    The coordinate ``split_from`` names the state that each part came from.
    """
    variable = ds.variables.get("split_from")
    if variable is None or "origin" not in variable.dims:
        return {}
    variable = variable.isel({dim: 0 for dim in variable.dims if dim != "origin"})
    wholes = as_labels((fetched(variable) if is_lazy(variable) else variable).values)
    return {
        name: tuple(
            sorted(
                (part for part, whole in zip(origins, wholes, strict=True) if whole == name),
                key=lambda part: [float(n) for n in re.findall(r"[\d.]*\d", part)[-1:]],
            )
        )
        for name in dict.fromkeys(wholes)
        if name and name not in origins
    }


def all_transient(ds: xr.Dataset) -> bool:
    """Whether the table states that all its origins are living states, as the builders do.

    Without that statement, a state that nobody leaves in the selected groups and ages would be
    taken for an absorbing state.
    """
    flags = ds.variables.get(TRANSIENT)
    if flags is None or "origin" not in flags.dims:
        return False
    return bool(((fetched(flags) if is_lazy(flags) else flags).values == 1).all())


def is_lazy(data: xr.Variable | xr.DataArray) -> bool:
    """Whether the values are a dask array."""
    return data.__dask_graph__() is not None


def check_dims(ds: xr.Dataset, name: str, core: tuple[str, ...] = CELL) -> None:
    """Check that a variable is numeric and has the labelled, non-empty dimensions it needs."""
    variable = ds.variables[name]
    for dim in core:
        if dim in variable.dims and dim in ds.variables and variable.sizes[dim]:
            continue
        if dim in variable.dims:
            problem = "is empty" if dim in ds.variables else "has no labels"
            remedy = f"Check the selection, or give labels with assign_coords({dim}=...)."
        elif dim in ds.variables and ds.variables[dim].ndim == 0:
            problem = f"is the single value {show(ds.variables[dim].values[()])}, not a dimension"
            remedy = _SCALAR_REMEDY[dim]
        else:
            problem = f"is not among its dimensions ({listing(variable.dims)})"
            remedy = (
                "Rename the dimension that holds it. If squeeze() removed it, name the dimensions "
                "to squeeze."
            )
        raise TableError(
            f"{name!r} needs the dimensions {listing(core)}, but {dim!r} {problem}. {remedy}"
        )
    if clash := (RESERVED - set(core)).intersection(variable.dims):
        raise TableError(
            f"{name!r} has a group dimension called {listing(sorted(clash))}, a name that results "
            "use for themselves. Rename it, as in ds.rename(state='region')."
        )
    check_numeric(variable, name)


def check_numeric(variable: xr.Variable, name: str) -> None:
    """Check that one of a table's variables holds numbers."""
    if variable.dtype.kind not in "fiub":
        raise TableError(f"{name!r} holds {variable.dtype}, not numbers. Convert it to float.")


def state_labels(ds: xr.Dataset, dim: str) -> list[str]:
    """The labels of a dimension of states, as distinct strings."""
    labels = as_labels(ds.variables[dim].values)
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise TableError(f"The {dim} {twice!r} occurs twice. Give each state one label.")
    return labels


def ages_of(ds: xr.Dataset) -> Floats:
    """The `age` coordinate as finite floats, in the order it has."""
    age = ds.variables["age"].values
    if age.dtype.kind not in "fiu" or not np.isfinite(age).all():
        raise TableError(
            f"Ages must be finite numbers, the exact age at the start of each interval; found "
            f"{listing(age)}. Convert them with assign_coords(age=...)."
        )
    return age.astype(float)


def default_width(age: Floats) -> Floats:
    """The widths of the intervals at sorted ages: the distance to the next age.

    The last interval is as wide as the one before. A table of a single age has the width 1.
    """
    steps = np.diff(age)
    return np.append(steps, unrounded(steps[-1]) if len(steps) else 1.0)


def unrounded(width: float) -> float:
    """The exact fraction of a year behind a rounded width, such as 1/12 for 0.083334.

    The last interval may be repeated many times, so its rounding error would add up.
    """
    parts = round(1 / width) if 1 / 53 < width < 1.5 else 0
    return 1 / parts if parts and abs(width - 1 / parts) <= 2 * AGE_TOLERANCE else width


def check_grid(age: Floats, width: Floats) -> None:
    """Check that the intervals at sorted ages are positive and meet end to start."""
    steps = np.diff(age)
    if (twice := steps <= AGE_TOLERANCE).any():
        raise TableError(
            f"Age {show(age[:-1][twice][0])} occurs twice. Give each age once, and put what "
            "distinguishes the two in a group dimension."
        )
    if (bad := ~((width > 0) & np.isfinite(width))).any():
        raise TableError(
            f"The width at age {show(age[bad][0])} is {show(width[bad][0])}; it must be positive "
            "and finite. Give a last row without end a nominal width, and closure='open'."
        )
    if (apart := abs(steps - width[:-1]) > AGE_TOLERANCE).any():
        x = int(np.argmax(apart))
        raise TableError(
            f"The interval at age {show(age[x])} has width {show(width[x])}, but the next age is "
            f"{show(age[x + 1])}. A table needs every interval: select ages with a slice, and "
            "pass age= to the measure for chosen starting ages."
        )


def shared_by_age(ds: xr.Dataset, name: str) -> Floats:
    """The values of a coordinate by age, such as ``width``, which all groups must share."""
    variable = ds.variables[name]
    check_numeric(variable, name)
    if is_lazy(variable):
        variable = fetched(variable)
    ages = ds.variables["age"].size
    if variable.dims == ("age",):
        return np.asarray(variable.values, dtype=float)
    if "age" not in variable.dims:
        variable = variable.set_dims({**variable.sizes, "age": ages})
    values = np.asarray(variable.transpose(..., "age").values, dtype=float).reshape(-1, ages)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if (differs := high - low > AGE_TOLERANCE).any():
        x = int(np.argmax(differs))
        raise TableError(
            f"{name} differs between groups at age {show(ds.variables['age'].values[x])}: "
            f"{show(low[x])} and {show(high[x])}. Groups share one grid and one closure: build "
            "them alike, or compute each on its own and concatenate the results."
        )
    return low


def fetched(variable: xr.Variable) -> xr.Variable:
    """Compute a small lazy variable, such as ``width``, that is needed to lay out a result.

    It is read in this process, without the user's scheduler. If it has been persisted on a cluster,
    the cluster is asked for it.
    """
    distributed = sys.modules.get("distributed")
    if distributed is not None and distributed.futures_of(variable.data):
        return variable.compute()
    return variable.compute(scheduler=sys.modules["dask"].get)  # by name, older versions warn


def first_chunk(variable: xr.Variable) -> np.ndarray:
    """The cells (..., A, S, D) of the groups in a lazy variable's first chunk."""
    cuts = {dim: slice(sizes[0]) for dim, sizes in variable.chunksizes.items() if dim not in CELL}
    return fetched(variable.isel(cuts)).transpose(..., *CELL).values


def _without_absorbing_rows(ds: xr.Dataset, columns: list[int]) -> xr.Dataset:
    """Drop the rows of a square table's absorbing states: all zeros, or staying for certain.

    A lazy table is judged by its first chunk, and the others are held to that when computed.
    """
    variable = ds.variables["probability"]
    values = first_chunk(variable) if is_lazy(variable) else variable.transpose(..., *CELL).values
    absorbing = _never_left(values, columns)
    # A row that holds anything but zeros or a certain stay is kept, for the checks to report.
    if absorbing.all() or not absorbing.any() or not _is_certain(values[..., absorbing, :]):
        return ds
    if is_lazy(variable):
        whole = variable.chunk(dict.fromkeys(CELL[1:], -1)).transpose(..., *CELL)
        labels = listing(ds.variables["origin"].values[absorbing])
        held = whole.data.map_blocks(_held_to, columns, absorbing, labels, meta=whole.data)
        ds = ds.assign(probability=whole.copy(data=held).transpose(*variable.dims))
    return ds.isel(origin=~absorbing)


def _never_left(values: Floats, columns: list[int]) -> Bools:
    """(S,): the origins that nobody leaves in any group or at any age.

    `columns` holds the position of each origin among the destinations.
    """
    moves = np.nansum(values, axis=tuple(range(values.ndim - 2)))[:, columns]
    return never_left(moves[None, None])[0]


def _is_certain(rows: Floats) -> bool:
    """Whether each row sums to 0 or to 1, as the rows of an absorbing state do."""
    return bool(zero_or_one(np.nansum(rows, axis=-1)).all())


def _held_to(values: Floats, columns: list[int], absorbing: Bools, labels: str) -> Floats:
    """Check that the states taken as absorbing from a lazy table's first chunk absorb in this
    chunk.

    Returns the chunk's `values` unchanged. `columns` holds the position of each origin among the
    destinations, and `labels` names the absorbing states in the error.
    """
    if _never_left(values, columns)[absorbing].all() and _is_certain(values[..., absorbing, :]):
        return values
    raise TableError(
        f"Nobody leaves {labels} in the first chunk of this lazy table, so it was taken to be "
        "absorbing, but other groups have other rows for it. Correct them; or, if it is a living "
        "state, build the table with msxr.from_probabilities(ds.probability, absorbing=...)."
    )
