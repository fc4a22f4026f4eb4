"""What the builders share: a table's numbers before they are checked, closed and labelled."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.builders.absorbing import as_named, inferred
from msxr.errors import ArgumentError, TableError
from msxr.kernels.arrays import Bools, Floats, diagonal
from msxr.kernels.faults import CELL
from msxr.table import schema
from msxr.table.labels import (
    AGE_TOLERANCE,
    Places,
    States,
    as_labels,
    check_distinct,
    listing,
    show,
)
from msxr.table.limits import check_dense

Kind = Literal["probability", "rate", "count"]
Width = float | Sequence[float] | np.ndarray | xr.DataArray | None


@dataclass(frozen=True, eq=False)
class Draft:
    """Values (G, A, S, D) with the groups flattened; destinations are the origins, then the rest.

    Attributes
    ----------
    groups
        The group dimensions' sizes.
    coords
        Their coordinates.
    values, ax
        NaN in rows that are not given.
    has_stays
        Whether the data say anything about staying in a state.
    implied
        Absorbing states that `absorbing` names and the data do not; their columns are zero.
    order
        The destinations as the finished table lists them.
    """

    groups: dict[str, int]
    coords: xr.Dataset
    age: np.ndarray
    width: Floats
    origins: list[str]
    destinations: list[str]
    values: Floats
    ax: Floats | None
    has_stays: bool
    implied: list[str]
    order: list[str]

    @property
    def places(self) -> Places:
        """Labels for the faults found in `values`."""
        groups = {dim: self.coords.indexes.get(dim, range(n)) for dim, n in self.groups.items()}
        core = {"age": self.age, "origin": self.origins, "destination": self.destinations}
        return Places(groups, core)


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
    cube = _cube(data, kind, by, columns)
    schema.check_dims(cube, kind)
    origins, listed = (schema.state_labels(cube, dim) for dim in CELL[1:])
    check_distinct([*origins, *listed])
    if width is None and "width" in cube.coords:
        width = schema.shared_by_age(cube, "width")
    age = schema.ages_of(cube)
    by_age = np.argsort(age)
    groups = {str(dim): n for dim, n in cube[kind].sizes.items() if dim not in CELL}
    states = origins + [label for label in listed if label not in origins]
    named = None if absorbing is None else as_labels(absorbing)
    implied = [label for label in named or [] if label not in states]
    states += implied
    sizes = {**groups, "age": len(age), "origin": len(origins), "destination": len(states)}
    check_dense(sizes, len(data) if isinstance(data, pd.DataFrame) else data.size)

    def flat(name: str, fill: float) -> Floats:
        given = (
            cube[name]
            .transpose(*groups, *CELL)
            .values.reshape(-1, len(age), len(origins), len(listed))
        )
        result = np.full((*given.shape[:3], len(states)), fill)
        result[..., [states.index(label) for label in listed]] = given
        return result if (np.diff(by_age) > 0).all() else result[:, by_age]

    values = flat(kind, np.nan)
    given = flat("_given", 0.0) > 0 if "_given" in cube else np.isin(states, listed)
    has_stays = not np.isnan(diagonal(values)).all()
    if not has_stays or kind == "rate":
        given = given & ~((np.eye(*values.shape[2:]) > 0) & np.isnan(values))
    # A move that is not listed cannot happen, but a row with nothing in it is missing.
    values[~given & ~np.isnan(values).all(axis=-1, keepdims=True)] = 0.0

    coords = xr.Dataset(
        coords={
            name: _storable(coord)
            for name, coord in cube.coords.items()
            if name not in (*schema.RESERVED, "width", "open_ended")
            and set(coord.dims) <= set(groups)
        }
    )
    draft = Draft(
        groups=groups,
        coords=coords,
        age=long_format.tidy_ages(age[by_age]),
        width=grid_widths(age, width),
        origins=origins,
        destinations=states,
        values=values,
        ax=flat("ax", np.nan) if "ax" in cube else None,
        has_stays=has_stays,
        implied=implied,
        order=[] if isinstance(data, pd.DataFrame) else list(dict.fromkeys(listed + states)),
    )
    _check_orientation(draft, listed, kind)
    others = states[len(origins) :]
    if named is None:
        return _without_rows(draft, inferred(values, origins, others, kind))
    return _without_rows(draft, as_named(values, origins, others, named, implied))


def _storable(coord: xr.DataArray) -> xr.Variable:
    if coord.ndim == 1 and coord.dtype.kind not in "fiuUbM":
        return xr.Variable(coord.dims, long_format.plain(pd.Index(coord.values)), coord.attrs)
    return xr.Variable(coord.dims, np.array(coord.values), coord.attrs)


def _cube(
    data: pd.DataFrame | xr.DataArray, kind: Kind, by: long_format.By, columns: long_format.Columns
) -> xr.Dataset:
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


def from_frame(frame: pd.DataFrame, keys: list[str], values: list[str]) -> xr.Dataset:
    """`long_format.to_dense`, with a column "width" as a coordinate."""
    width = ["width"] * ("width" in frame and "width" not in keys)
    return long_format.to_dense(frame, keys, values + width).set_coords(width)


def _check_group_names(groups: Sequence[Hashable], *taken: str) -> None:
    taken += ("probability", "rate", "ax", "initial", "width", "open_ended")
    if clash := [name for name in groups if name in taken]:
        raise TableError(
            f"{listing(clash)} cannot name a group, as the table uses that name itself. Rename it, "
            "or leave it out of by=."
        )


def grid_widths(age: Floats, width: Width) -> Floats:
    """The widths at the sorted ages, from `width`: None, the last one, or one for each age."""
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


def _check_orientation(draft: Draft, listed: list[str], kind: Kind) -> None:
    """Catch a transposed matrix before its absorbing state is taken for a transient one."""

    def fits(axis: int) -> bool:
        sums = np.nansum(draft.values, axis=axis)
        if kind == "rate":
            return np.allclose(sums, 0, atol=1e-9)
        return np.allclose(sums[sums > 0], 1, rtol=0, atol=0.02)

    summed = kind == "probability" or (kind == "rate" and (diagonal(draft.values) < 0).any())
    if summed and not draft.implied and draft.has_stays and not fits(-1) and fits(-2):
        raise TableError(
            f"The {kind} values sum to {int(kind == 'probability')} over the origins "
            f"({listing(draft.origins)}) and not over the destinations ({listing(listed)}): "
            "origin and destination seem to be swapped. Exchange them, as with "
            "columns={'origin': 'destination', 'destination': 'origin'}."
        )


def _without_rows(draft: Draft, absorbing: Bools) -> Draft:
    if absorbing.all():
        raise TableError(
            f"Every origin ({listing(draft.origins)}) is named in absorbing=. A table needs a "
            "transient state; name just the states that are never left."
        )
    if not absorbing.any():
        return draft
    rows = np.flatnonzero(~absorbing)
    columns = [*rows, *(i for i in range(len(draft.destinations)) if i not in rows)]
    values = draft.values[:, :, rows][..., columns]
    return replace(
        draft,
        origins=[draft.origins[i] for i in rows],
        destinations=[draft.destinations[i] for i in columns],
        values=values,
        ax=None if draft.ax is None else draft.ax[:, :, rows][..., columns],
        has_stays=draft.has_stays and bool((diagonal(values) > 0).any()),
    )
