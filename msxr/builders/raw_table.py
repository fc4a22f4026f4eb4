"""What the builders share: a table's numbers before they are checked, closed and labelled."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.builders.absorbing import as_named, check_orientation, inferred, warn_if_misspelt
from msxr.errors import ArgumentError, TableError
from msxr.kernels.arrays import Bools, Floats, Ints, diagonal
from msxr.kernels.faults import CELL
from msxr.table import schema
from msxr.table.facts import FACTS
from msxr.table.labels import (
    AGE_TOLERANCE,
    Places,
    States,
    as_labels,
    check_distinct,
    listing,
    show,
)
from msxr.table.limits import check_argument_size, check_count, check_dense

Kind = Literal["probability", "rate", "count"]
Width = float | Sequence[float] | np.ndarray | xr.DataArray | None


@dataclass(frozen=True, eq=False)
class Outline:
    """What the labels of a builder's data say. Destinations are the origins, then the rest.

    Attributes
    ----------
    groups
        The group dimensions' sizes.
    coords
        Their coordinates.
    by_age
        The positions in the data of the ascending ages.
    listed
        The destinations as the data list them.
    named
        The argument `absorbing`.
    implied
        Absorbing states that it names and the data do not; their columns are zero.
    order
        The destinations as the finished table lists them.
    """

    kind: Kind
    groups: dict[str, int]
    coords: xr.Dataset
    age: np.ndarray
    by_age: Ints
    width: Floats
    origins: list[str]
    destinations: list[str]
    listed: list[str]
    named: list[str] | None
    implied: list[str]
    order: list[str]

    @property
    def places(self) -> Places:
        """Labels for the faults found in the values."""
        groups = {dim: self.coords.indexes.get(dim, range(n)) for dim, n in self.groups.items()}
        core = {"age": self.age, "origin": self.origins, "destination": self.destinations}
        return Places(groups, core)

    def without_rows(self, absorbing: Bools) -> Self:
        """The outline in which the origins that are `absorbing` are destinations alone."""
        if absorbing.all():
            raise TableError(
                f"Every origin ({listing(self.origins)}) is named in absorbing=. A table needs a "
                "transient state; name just the states that are never left."
            )
        origins = [label for label, gone in zip(self.origins, absorbing, strict=True) if not gone]
        return replace(
            self, origins=origins, destinations=list(dict.fromkeys(origins + self.destinations))
        )


@dataclass(frozen=True, eq=False)
class Draft(Outline):
    """An outline with its numbers (G, A, S, D), the groups flattened.

    Attributes
    ----------
    values, ax
        NaN in rows that are not given. They may be the user's own arrays, and are read-only.
    has_stays
        Whether the data say anything about staying in a state.
    """

    values: Floats
    ax: Floats | None
    has_stays: bool


def prepare(
    data: pd.DataFrame | xr.DataArray,
    kind: Kind,
    *,
    by: long_format.By,
    columns: long_format.Columns,
    absorbing: States | None,
    width: Width,
) -> Draft:
    """Bring a builder's data into arrays, and settle the grid and which states are absorbing."""
    cube, outline = outlined(data, kind, by=by, columns=columns, absorbing=absorbing, width=width)
    return drafted(outline, *as_given(cube, outline))


def outlined(
    data: pd.DataFrame | xr.DataArray,
    kind: Kind,
    *,
    by: long_format.By,
    columns: long_format.Columns,
    absorbing: States | None,
    width: Width,
) -> tuple[xr.Dataset, Outline]:
    """A builder's data as labelled arrays, and their outline. No value is looked at."""
    cube = _cube(data, kind, by, columns)
    schema.check_dims(cube, kind)
    _check_sizes(cube.sizes)
    origins, listed = (schema.state_labels(cube, dim) for dim in CELL[1:])
    check_distinct([*origins, *listed])
    if width is None and "width" in cube.coords:
        width = schema.shared_by_age(cube, "width")
    age = schema.ages_of(cube)
    by_age = np.argsort(age)
    groups = {str(dim): n for dim, n in cube[kind].sizes.items() if dim not in CELL}
    states = list(dict.fromkeys(origins + listed))
    named = None if absorbing is None else as_labels(absorbing)
    if named is None and states == origins and schema.all_transient(cube):
        named = []
    implied = [label for label in named or [] if label not in states]
    states += implied
    sizes = {**groups, "age": len(age), "origin": len(origins), "destination": len(states)}
    _check_sizes(sizes)
    check_dense(sizes, len(data) if isinstance(data, pd.DataFrame) else data.size)
    coords = {
        name: _storable(coord)
        for name, coord in cube.coords.items()
        if name not in (*schema.RESERVED, "width", "open_ended") and set(coord.dims) <= set(groups)
    }
    outline = Outline(
        kind=kind,
        groups=groups,
        coords=xr.Dataset(coords=coords),
        age=long_format.tidy_ages(age[by_age]),
        by_age=by_age,
        width=grid_widths(age, width),
        origins=origins,
        destinations=states,
        listed=listed,
        named=named,
        implied=implied,
        order=[] if isinstance(data, pd.DataFrame) else list(dict.fromkeys(listed + states)),
    )
    if named is None:
        warn_if_misspelt(origins, states[len(origins) :])
    return cube, outline


def as_given(cube: xr.Dataset, outline: Outline) -> list[Any]:
    """The arguments of `drafted` that follow the outline."""
    return [
        cube[name].transpose(*outline.groups, *CELL).values.reshape(-1, *map(cube.sizes.get, CELL))
        if name in cube
        else None
        for name in (outline.kind, "_given", "ax")
    ]


def drafted(
    outline: Outline, values: Floats, given: Bools | None = None, ax: Floats | None = None
) -> Draft:
    """Put arrays (G, A, S, listed) in the outline's order, and drop the rows of absorbing states.

    `given` marks the cells for which a frame has a row. Values that need no change are not copied.
    """
    origins, states, listed = outline.origins, outline.destinations, outline.listed

    def arranged(array: np.ndarray, fill: float) -> np.ndarray:
        if listed != states:
            array, own = np.full((*array.shape[:3], len(states)), fill), array
            array[..., [states.index(label) for label in listed]] = own
        return array if (np.diff(outline.by_age) > 0).all() else array[:, outline.by_age]

    values = arranged(values.astype(float, copy=False), np.nan)
    unlisted = ~np.isin(states, listed) if given is None else ~arranged(given, False)
    blank = np.isnan(diagonal(values))
    has_stays = not blank.all()
    if (not has_stays or outline.kind == "rate") and blank.any():
        unlisted = unlisted | (blank[..., None] & (np.eye(*values.shape[2:]) > 0))
    if unlisted.any():  # a move that is not listed cannot happen, but an empty row is missing
        empty = functools.reduce(np.logical_and, np.moveaxis(np.isnan(values), -1, 0))
        values = np.where(unlisted & ~empty[..., None], 0.0, values)
    ax = None if ax is None else arranged(ax, np.nan)

    if has_stays and not outline.implied:
        check_orientation(values, origins, listed, outline.kind)
    others = states[len(origins) :]
    if outline.named is None:
        absorbing = inferred(values, origins, others, outline.kind)
    else:
        absorbing = as_named(values, origins, others, outline.named, outline.implied)
    if absorbing.any():
        outline = outline.without_rows(absorbing)
        columns = [states.index(label) for label in outline.destinations]
        cells = np.flatnonzero(~absorbing)[:, None] * len(states) + columns
        values = values.reshape(*values.shape[:2], -1).take(cells, axis=-1)
        ax = None if ax is None else ax.reshape(*ax.shape[:2], -1).take(cells, axis=-1)
        has_stays = has_stays and bool((diagonal(values) > 0).any())
    values = values.view()
    values.flags.writeable = False
    return Draft(**vars(outline), values=values, ax=ax, has_stays=has_stays)


def _check_sizes(sizes: Mapping[Any, int]) -> None:
    states = max(sizes.get("origin", 0), sizes.get("destination", 0))
    check_count("states", states, "The table", "Check that no identifier is taken for a state.")
    check_count("ages", sizes.get("age", 0), "The table", "Use wider intervals of age.")


def _storable(coord: xr.DataArray) -> xr.Variable:
    if schema.is_lazy(coord) and coord.dtype.kind in "fiuUbM":
        return xr.Variable(coord.dims, coord.data, coord.attrs)
    if coord.ndim == 1 and coord.dtype.kind not in "fiuUbM":
        return xr.Variable(coord.dims, long_format.plain(pd.Index(coord.values)), coord.attrs)
    return xr.Variable(coord.dims, np.array(coord.values), coord.attrs)


def _cube(
    data: pd.DataFrame | xr.DataArray, kind: Kind, by: long_format.By, columns: long_format.Columns
) -> xr.Dataset:
    """A builder's data as arrays over the groups, ``age``, ``origin`` and ``destination``."""
    if isinstance(data, pd.DataFrame) and not columns and _is_matrix(data):
        labels = {"origin": as_labels(data.index), "destination": as_labels(data.columns)}
        data = xr.DataArray(data.to_numpy(float, na_value=np.nan), labels, CELL[1:])
    if isinstance(data, xr.DataArray) and set(data.dims) == set(CELL[1:]):
        data = data.expand_dims("age" if "age" in data.coords else {"age": [0]})
    if isinstance(data, pd.DataFrame):
        _check_group_names(long_format.group_names(by), kind, *CELL)
        frame = long_format.with_our_names(data, columns, (*CELL, kind, "ax", "width"))
        return from_frame(
            frame, [*long_format.group_names(by), *CELL], [kind] + ["ax"] * ("ax" in frame)
        )
    if not isinstance(data, xr.DataArray):
        raise ArgumentError(
            f"The data must be a long DataFrame or a DataArray, not a {type(data).__name__}. "
            f"From a Dataset pass ds[{kind!r}]; for a file use msxr.read_table."
        )
    renamed = {theirs: ours for ours, theirs in (columns or {}).items() if ours in CELL}
    if unknown := [
        name for name in (*renamed, *long_format.group_names(by)) if name not in data.dims
    ]:
        raise ArgumentError(
            f"columns= or by= names {listing(unknown)}, but the DataArray's dimensions are "
            f"{listing(data.dims)}. Its other dimensions are groups without being named."
        )
    _check_group_names([dim for dim in data.dims if dim not in renamed], kind)
    if not data.size:
        empty = [dim for dim, size in data.sizes.items() if not size]
        raise TableError(f"The dimension {listing(empty)} is empty. Check the selection.")
    return data.rename(kind).rename(renamed).to_dataset()


def _is_matrix(frame: pd.DataFrame) -> bool:
    """Whether a frame is one transition matrix, with the origins as rows."""
    if frame.empty or len(frame) > frame.shape[1] or {*CELL}.intersection(frame.columns):
        return False
    numeric = all(map(pd.api.types.is_numeric_dtype, frame.dtypes))
    return numeric and set(as_labels(frame.index)) <= set(as_labels(frame.columns))


def from_frame(frame: pd.DataFrame, keys: list[str], values: list[str]) -> xr.Dataset:
    """`long_format.to_dense`, with a column "width" as a coordinate."""
    width = ["width"] * ("width" in frame and "width" not in keys)
    return long_format.to_dense(frame, keys, values + width).set_coords(width)


def _check_group_names(groups: Sequence[Hashable], *taken: str) -> None:
    taken += ("probability", "rate", "ax", "initial", "width", "open_ended", *FACTS)
    if clash := [name for name in groups if name in taken]:
        raise TableError(
            f"{listing(clash)} cannot name a group, as the table uses that name itself. Rename it, "
            "or leave it out of by=."
        )


def grid_widths(age: Floats, width: Width) -> Floats:
    """The widths at the sorted ages, from `width`: None, the last one, or one for each age."""
    check_argument_size("width=", width)
    by_age = np.argsort(age)
    widths = schema.default_width(age[by_age])
    if width is None:
        _check_no_skip(age[by_age])
    else:
        if isinstance(width, xr.DataArray) and "age" in width.indexes:
            width = width.reindex(age=age, method="nearest", tolerance=AGE_TOLERANCE)
        try:
            stated = np.asarray(width, dtype=float)
        except (TypeError, ValueError):
            stated = np.empty((0, 0))
        if stated.shape not in ((), age.shape) or getattr(width, "dims", ()) not in ((), ("age",)):
            raise ArgumentError(
                f"width must be a number (the last interval's) or {len(age)} numbers, one for "
                f"each age; found {width!r}."
            )
        widths = stated[by_age] if stated.ndim else np.append(widths[:-1], stated)
    schema.check_grid(age[by_age], widths)
    return np.append(widths[:-1], schema.unrounded(widths[-1]))


def _check_no_skip(age: Floats) -> None:
    """Refuse a lone interval that is a multiple of the step of an otherwise regular grid."""
    steps = np.diff(age)
    if len(steps) < 4 or (step := float(np.median(steps))) <= AGE_TOLERANCE:
        return
    multiple = steps / step
    usual = abs(multiple - 1) < 1e-2
    lone = np.append(True, usual[:-1]) & np.append(usual[1:], True)
    skipped = lone & (multiple > 1.5) & (abs(multiple - multiple.round()) < 1e-2)
    if usual.mean() >= 0.75 and skipped.any():
        x = int(np.argmax(skipped))
        raise TableError(
            f"Age {show(age[x] + step)} seems to be skipped: ages go in steps of {show(step)}, "
            f"but {show(age[x])} is followed by {show(age[x + 1])}. Add its rows; or, if the "
            "interval really is that wide, confirm the grid by giving width=."
        )
