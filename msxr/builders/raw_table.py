"""The first step of the builders: from the user's data to plain arrays with known labels.

It has two stages. `read_outline` reads only the labels: the groups, the ages and the states.
`make_draft` then puts the numbers in that order and settles which states are absorbing. The stages
are separate so that a lazy array can be outlined now and drafted later, one chunk at a time.

The numbers have the shape (G, A, S, D): all groups on one axis, then the ages, the origins and the
destinations. They are checked and converted afterwards, by the builder that asked for them.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.builders.absorbing import (
    check_not_transposed,
    inferred_absorbing_origins,
    named_absorbing_origins,
    warn_if_misspelt,
)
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

# A grid counts as regular, so that a wider interval suggests a skipped age, if it has at least so
# many intervals and this share of them have the usual width.
_MIN_INTERVALS_OF_REGULAR_GRID = 4
_MIN_SHARE_OF_USUAL_WIDTH = 0.75
_SAME_WIDTH = 0.01  # As a share of the usual width. It allows for rounded ages, such as months.


@dataclass(frozen=True, eq=False)
class Outline:
    """What the labels of a builder's data say about the table, before any number is read.

    Attributes
    ----------
    kind
        Whether the data are probabilities, rates or counts.
    groups
        The sizes of the group dimensions.
    coords
        The coordinates of the groups.
    age, width : (A,)
        The intervals, in ascending order.
    by_age
        For each of those ages, its position in the data.
    origins, destinations
        The states in the order of the arrays. The destinations are the origins, then the rest.
    listed
        The destinations in the order in which the data list them.
    named
        The states in the argument `absorbing`, or None if the data are to show them.
    implied
        The absorbing states that the user names and the data do not mention. Their columns are
        zero.
    order
        The order of the destinations in the finished table; empty if that of `destinations` holds.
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
        """The labels by which an error names the group, age and states of a bad value."""
        groups = {dim: self.coords.indexes.get(dim, range(n)) for dim, n in self.groups.items()}
        core = {"age": self.age, "origin": self.origins, "destination": self.destinations}
        return Places(groups, core)

    def without_rows(self, absorbing: Bools) -> Self:
        """The outline in which the origins marked `absorbing` (S,) are only destinations."""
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
    """An outline together with the table's numbers, which have not been checked yet.

    Attributes
    ----------
    values, ax : (G, A, S, D)
        NaN in the rows that are not given. They may be the user's own arrays, so they must not be
        written to.
    has_stays
        Whether the data give any value for staying in a state.
    """

    values: Floats
    ax: Floats | None
    has_stays: bool


def read_outline(
    data: pd.DataFrame | xr.DataArray,
    kind: Kind,
    *,
    by: long_format.By,
    columns: long_format.Columns,
    absorbing: States | None,
    width: Width,
) -> tuple[xr.Dataset, Outline]:
    """Read the labels of a builder's data: its groups, its grid of ages and its states.

    Returns the data as a Dataset with a variable called `kind`, and their outline. The values are
    not read, so a lazy array stays lazy.
    """
    arrays = _as_arrays(data, kind, by, columns)
    schema.check_dims(arrays, kind)
    _check_sizes(arrays.sizes)
    origins, listed = (schema.state_labels(arrays, dim) for dim in CELL[1:])
    check_distinct([*origins, *listed])
    if width is None and "width" in arrays.coords:
        width = schema.shared_by_age(arrays, "width")
    age = schema.ages_of(arrays)
    by_age = np.argsort(age)
    groups = {str(dim): n for dim, n in arrays[kind].sizes.items() if dim not in CELL}
    states = list(dict.fromkeys(origins + listed))
    named = None if absorbing is None else as_labels(absorbing)
    if named is None and states == origins and schema.all_transient(arrays):
        named = []
    implied = [label for label in named or [] if label not in states]
    states += implied
    sizes = {**groups, "age": len(age), "origin": len(origins), "destination": len(states)}
    _check_sizes(sizes)
    check_dense(sizes, len(data) if isinstance(data, pd.DataFrame) else data.size)
    coords = {
        name: _storable_coordinate(coord)
        for name, coord in arrays.coords.items()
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
    return arrays, outline


def plain_arrays(arrays: xr.Dataset, outline: Outline) -> list[Any]:
    """Take from the Dataset of `read_outline` the three plain arrays that `make_draft` needs.

    They are the values, the mask of the cells that a frame lists, and ``ax``. The last two may be
    None.
    """
    return [
        arrays[name]
        .transpose(*outline.groups, *CELL)
        .values.reshape(-1, *map(arrays.sizes.get, CELL))
        if name in arrays
        else None
        for name in (outline.kind, "_given", "ax")
    ]


def make_draft(
    outline: Outline, values: Floats, given: Bools | None = None, ax: Floats | None = None
) -> Draft:
    """Put the numbers in the outline's order, and drop the rows of the absorbing states.

    A transition that the data do not list becomes 0, but a row without any value stays NaN. Values
    that need no change are not copied.

    Parameters
    ----------
    values, ax : (G, A, S, N)
        With the ages and the N destinations in the order of the data.
    given
        The cells for which a frame has a row; None if the data are an array.
    """
    origins, states, listed = outline.origins, outline.destinations, outline.listed

    def arranged(array: np.ndarray, fill: float) -> np.ndarray:
        """The array with ascending ages and all the destinations; new columns hold `fill`."""
        if listed != states:
            array, as_listed = np.full((*array.shape[:3], len(states)), fill), array
            array[..., [states.index(label) for label in listed]] = as_listed
        return array if (np.diff(outline.by_age) > 0).all() else array[:, outline.by_age]

    values = arranged(values.astype(float, copy=False), np.nan)
    unlisted = ~np.isin(states, listed) if given is None else ~arranged(given, False)
    stay_is_nan = np.isnan(diagonal(values))
    has_stays = not stay_is_nan.all()
    if (not has_stays or outline.kind == "rate") and stay_is_nan.any():
        unlisted = unlisted | (stay_is_nan[..., None] & (np.eye(*values.shape[2:]) > 0))
    if unlisted.any():
        is_empty_row = functools.reduce(np.logical_and, np.moveaxis(np.isnan(values), -1, 0))
        values = np.where(unlisted & ~is_empty_row[..., None], 0.0, values)
    ax = None if ax is None else arranged(ax, np.nan)

    if has_stays and not outline.implied:
        check_not_transposed(values, origins, listed, outline.kind)
    without_rows = states[len(origins) :]
    if outline.named is None:
        absorbing = inferred_absorbing_origins(values, origins, without_rows, outline.kind)
    else:
        absorbing = named_absorbing_origins(
            values, origins, without_rows, outline.named, outline.implied
        )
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
    """Refuse more states or ages than the size limits allow, before any large array is made."""
    states = max(sizes.get("origin", 0), sizes.get("destination", 0))
    check_count("states", states, "The table", "Check that no identifier is taken for a state.")
    check_count("ages", sizes.get("age", 0), "The table", "Use wider intervals of age.")


def _storable_coordinate(coord: xr.DataArray) -> xr.Variable:
    """A copy of a group's coordinate in a type that netCDF can store. A lazy one stays lazy."""
    if schema.is_lazy(coord) and coord.dtype.kind in "fiuUbM":
        return xr.Variable(coord.dims, coord.data, coord.attrs)
    if coord.ndim == 1 and coord.dtype.kind not in "fiuUbM":
        return xr.Variable(
            coord.dims, long_format.storable_labels(pd.Index(coord.values)), coord.attrs
        )
    return xr.Variable(coord.dims, np.array(coord.values), coord.attrs)


def _as_arrays(
    data: pd.DataFrame | xr.DataArray, kind: Kind, by: long_format.By, columns: long_format.Columns
) -> xr.Dataset:
    """Bring a builder's data into a Dataset over the groups, age, origin and destination.

    A transition matrix without ages, as in a cohort model, becomes the interval from age 0. That is
    done only if nothing else in the data could be the ages under another name.
    """
    groups = long_format.group_names(by)
    if isinstance(data, pd.DataFrame) and not columns and _is_matrix(data):
        labels = {"origin": as_labels(data.index), "destination": as_labels(data.columns)}
        data = xr.DataArray(data.to_numpy(float, na_value=np.nan), labels, CELL[1:])
    if isinstance(data, pd.DataFrame):
        _check_group_names(groups, kind, *CELL)
        frame = long_format.with_our_names(data, columns, (*CELL, kind, "ax", "width"))
        keys = [*groups, *CELL[1:]]
        if set(frame.columns) == {*keys, kind} and not frame.duplicated(keys).any():
            frame = frame.assign(age=0)
        return from_frame(frame, [*groups, *CELL], [kind] + ["ax"] * ("ax" in frame))
    if not isinstance(data, xr.DataArray):
        raise ArgumentError(
            f"The data must be a long DataFrame or a DataArray, not a {type(data).__name__}. "
            f"From a Dataset pass ds[{kind!r}]; label a plain matrix with pd.DataFrame(matrix, "
            "states, states); for a file use msxr.read_table."
        )
    renamed = {theirs: ours for ours, theirs in (columns or {}).items() if ours in CELL}
    if unknown := [name for name in (*renamed, *groups) if name not in data.dims]:
        raise ArgumentError(
            f"columns= or by= names {listing(unknown)}, but the DataArray's dimensions are "
            f"{listing(data.dims)}. Its other dimensions are groups without being named."
        )
    _check_group_names([dim for dim in data.dims if dim not in renamed], kind)
    if not data.size:
        empty = [dim for dim, size in data.sizes.items() if not size]
        raise TableError(f"The dimension {listing(empty)} is empty. Check the selection.")
    data = data.rename(kind).rename(renamed)
    if set(CELL).intersection(data.dims) == set(CELL[1:]):
        data = _with_single_age(data, groups)
    return data.to_dataset()


def _with_single_age(matrices: xr.DataArray, groups: list[str]) -> xr.DataArray:
    """Give transition matrices without ages one interval, from age 0 or from their scalar age.

    Another dimension with digits in its labels might hold the ages. Such a dimension is refused,
    unless the user has named it among the `groups`.
    """
    for dim in matrices.dims:
        if dim in (*CELL, *groups):
            continue
        if any(re.search(r"\d", str(label)) for label in matrices[dim].values):
            raise TableError(
                f"{matrices.name!r} needs the dimensions {listing(CELL)}, but 'age' is not among "
                f"its dimensions ({listing(matrices.dims)}). If {dim!r} holds the ages, pass "
                f"columns={{'age': {dim!r}}}. If it is a group, and each matrix holds at all ages, "
                f"name it in by=."
            )
    return matrices.expand_dims("age" if "age" in matrices.coords else {"age": [0]})


def _is_matrix(frame: pd.DataFrame) -> bool:
    """Whether a frame is one transition matrix, whose rows and columns are named by states."""
    if frame.empty or len(frame) > frame.shape[1] or {*CELL}.intersection(frame.columns):
        return False
    is_numeric = all(map(pd.api.types.is_numeric_dtype, frame.dtypes))
    return is_numeric and set(as_labels(frame.index)) <= set(as_labels(frame.columns))


def from_frame(frame: pd.DataFrame, keys: list[str], values: list[str]) -> xr.Dataset:
    """Turn a long frame into a Dataset of the `values` columns, over the dimensions `keys`.

    If the frame has a column "width", that becomes a coordinate.
    """
    width = ["width"] * ("width" in frame and "width" not in keys)
    return long_format.to_dense(frame, keys, values + width).set_coords(width)


def _check_group_names(groups: Sequence[Hashable], *taken: str) -> None:
    """Refuse a group whose name is that of one of a table's variables, or is otherwise `taken`."""
    taken += ("probability", "rate", "ax", "initial", "width", "open_ended", *FACTS)
    if clash := [name for name in groups if name in taken]:
        raise TableError(
            f"{listing(clash)} cannot name a group, as the table uses that name itself. Rename it, "
            "or leave it out of by=."
        )


def grid_widths(age: Floats, width: Width) -> Floats:
    """The width of each interval, in ascending order of age, checked against the ages.

    `width` is the user's argument: the last interval's width, or one width for each `age` as given.
    If it is None, the last interval is as wide as the one before.
    """
    check_argument_size("width=", width)
    by_age = np.argsort(age)
    widths = schema.default_width(age[by_age])
    if width is None:
        _check_no_age_is_skipped(age[by_age])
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


def _check_no_age_is_skipped(age: Floats) -> None:
    """Refuse a regular grid of ascending ages from which an age seems to be missing.

    The sign is one interval whose width is a whole multiple of the usual width, between intervals
    of the usual width. The grids of abridged life tables do not look like that.
    """
    steps = np.diff(age)
    if len(steps) < _MIN_INTERVALS_OF_REGULAR_GRID:
        return
    if (step := float(np.median(steps))) <= AGE_TOLERANCE:  # Repeated ages are reported elsewhere.
        return
    multiple = steps / step
    is_usual = abs(multiple - 1) < _SAME_WIDTH
    between_usual = np.append(True, is_usual[:-1]) & np.append(is_usual[1:], True)
    is_multiple = (multiple.round() >= 2) & (abs(multiple - multiple.round()) < _SAME_WIDTH)
    skipped = between_usual & is_multiple
    if is_usual.mean() >= _MIN_SHARE_OF_USUAL_WIDTH and skipped.any():
        x = int(np.argmax(skipped))
        raise TableError(
            f"Age {show(age[x] + step)} seems to be skipped: ages go in steps of {show(step)}, "
            f"but {show(age[x])} is followed by {show(age[x + 1])}. Add its rows; or, if the "
            "interval really is that wide, confirm the grid by giving width=."
        )
