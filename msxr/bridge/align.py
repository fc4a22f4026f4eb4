"""Matching a labelled argument to a table, by label and without copying its data.

Groups such as countries are matched by their labels and broadcast. Ages and states are put in the
order that kernels use. Nothing is ever matched by position.

The *core* dimensions are those within one table, such as age and state. A *kernel* is a numerical
routine on plain arrays, and a *block* is the set of tables that it gets in one call. A *chain*
(`Chain`) describes a table's ages and states.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Ints
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, as_labels, find_ages, listing, show, suggestion
from msxr.table.schema import RESERVED, check_numeric, is_lazy


@dataclass(frozen=True, eq=False)
class Input:
    """A labelled array on its way to a kernel.

    Attributes
    ----------
    data
        Its other dimensions are groups.
    dims
        The core axes that the kernel wants, in order. One that `data` lacks gets length 1.
        "age", "origin", "state" and "destination" are put in the chain's order; any other is
        passed on as it is.
    name
        What the user calls it, for messages.
    fill
        The value at labels that `data` lacks, for each dimension where that is allowed.
    """

    data: xr.DataArray
    dims: tuple[str, ...]
    name: str
    fill: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Matched:
    """An `Input` whose groups are in the table's order, ready to be cut into blocks.

    `take` holds the positions to pick along each core axis; -1 stands for the `fill` value of that
    dimension. If the groups share an input, a kernel gets it once, with a batch axis of length 1,
    unless it is wanted `for_each` table. An input that is of use in `any_layout` is not copied into
    the memory layout of the block.
    """

    variable: xr.Variable
    dims: tuple[str, ...]
    take: dict[str, Ints] = field(default_factory=dict)
    fill: dict[str, float] = field(default_factory=dict)
    for_each: bool = False
    any_layout: bool = False


class Groups:
    """The group dimensions of one call and their coordinates, gathered input by input.

    It starts from `source`. Every dimension and coordinate of that object belongs to the groups,
    unless it is named in `core`.
    """

    subject = "result"

    def __init__(self, source: xr.Dataset | xr.DataArray, core: Collection[str]) -> None:
        self.sizes: dict[str, int] = {}
        self._not_groups = core
        self._sources = [source]

    def index(self, dim: str) -> pd.Index | None:
        """The labels of a dimension, from the earliest source that has it."""
        for source in self._sources:
            if dim in source.dims:
                return source.xindexes[dim].to_pandas_index() if dim in source.xindexes else None
        return None

    def new_index(self, dim: str, labels: np.ndarray) -> xr.Index:
        """A new index with these labels for a result.

        If the source has the same labels, its index is copied, which is several times quicker.
        """
        like = "origin" if dim == "state" else dim
        known = self._sources[0].xindexes.get(like)
        same = (
            type(known) is xr.indexes.PandasIndex
            and known.dim == like
            and known.coord_dtype == labels.dtype
            and known.index.shape == labels.shape
            and known.index.tolist() == labels.tolist()
        )
        if known is None or not same:
            return xr.indexes.PandasIndex(labels.copy(), dim, labels.dtype)
        return known.copy(deep=True).rename({like: dim}, {like: dim})

    def labels(self) -> dict[str, Any]:
        """Each group dimension's labels, or its positions where it has none."""
        found = {dim: self.index(dim) for dim in self.sizes}
        return {d: range(self.sizes[d]) if index is None else index for d, index in found.items()}

    def coords(self, *, scalars: bool = True) -> xr.Coordinates:
        """Copies of the group coordinates, for the result. `scalars` keeps the source's scalar
        ones.
        """
        variables: dict[Any, xr.Variable] = {}
        indexes: dict[Any, xr.Index] = {}
        for source in self._sources:
            own = scalars and source is self._sources[0]
            kept = {
                name: variable
                for name, variable in source.coords.variables.items()
                if name not in variables
                and name not in self._not_groups
                and (own or variable.ndim)
                and all(dim in self.sizes for dim in variable.dims)
            }
            variables |= {name: variable.copy() for name, variable in kept.items()}
            for index, members in source.xindexes.group_by_index() if kept else ():
                if all(name in kept and kept[name].ndim for name in members):
                    copy = index.copy()
                    indexes |= dict.fromkeys(members, copy)
                    variables |= copy.create_variables({n: variables[n] for n in members})
        return xr.Coordinates(variables, indexes)

    def join(self, data: xr.DataArray, dims: tuple[str, ...], name: str) -> Matched:
        """Match the groups of `data` to those seen so far, and add any new ones.

        The core `dims` are passed on as they are. `name` is the argument's name, for messages.
        """
        data = self._lined_up(data, dims, name)
        for dim, size in data.sizes.items():
            if dim not in dims:
                self.sizes.setdefault(str(dim), size)
        return Matched(data.variable, dims)

    def _lined_up(self, data: xr.DataArray, dims: tuple[str, ...], name: str) -> xr.DataArray:
        """`data` with each of its group dimensions in the order of the earlier inputs."""
        for dim in map(str, data.dims):
            if dim not in dims and dim not in self._not_groups:
                data = self._match_group(data, dim, name)
        self._sources.append(data)
        return data

    def _match_group(self, data: xr.DataArray, dim: str, name: str) -> xr.DataArray:
        """`data` with the labels of one group dimension in the order of the earlier inputs.

        If the table was selected at one label of that dimension, `data` is selected at it too.
        Labels that do not match are refused.
        """
        theirs = data.xindexes[dim].to_pandas_index() if dim in data.xindexes else None
        chosen = self._sources[0].coords.variables.get(dim)
        if chosen is not None and chosen.ndim and dim not in chosen.dims:
            raise ArgumentError(
                f"{name} varies over {dim!r}, which in the {self.subject} is a coordinate "
                f"along {listing(chosen.dims)} and no dimension. Spread it over that with "
                f"sel({dim}=ds[{dim!r}])."
            )
        if chosen is not None and chosen.ndim == 0:
            # The subject was selected at one label of this dimension, so the argument is too.
            label = chosen.values[()]
            if theirs is None or label not in theirs:
                raise ArgumentError(
                    f"The {self.subject} is for {dim}={show(label)}, a label that {name} does not "
                    f"have. Select one from {name} with sel({dim}=..., drop=True)."
                )
            return data.sel({dim: label}, drop=True)
        size = next((s.sizes[dim] for s in self._sources if dim in s.dims), None)
        ours = self.index(dim)
        if size is None or (ours is None and theirs is None and size == data.sizes[dim]):
            return data
        if ours is not None and theirs is not None:
            if ours.equals(theirs):
                return data
            if len(ours) == len(theirs) and ours.is_unique and theirs.is_unique:
                position = theirs.get_indexer(ours)
                if (position >= 0).all():
                    return data.isel({dim: position})
        left = f"{data.sizes[dim]} without labels" if theirs is None else listing(theirs)
        right = f"{size} without labels" if ours is None else listing(ours)
        raise ArgumentError(
            f"The labels of {dim!r} do not match: {name} has {left}, where {right} are expected. "
            "Give both the same labels, with sel or assign_coords."
        )


class TableGroups(Groups):
    """The groups of a table and its arguments, whose ages and states are matched to it too."""

    subject = "table"

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain.table, RESERVED | {"width", "open_ended"})
        self.chain = chain

    def selected(self) -> dict[str, Any]:
        """The labels at which the table was selected from a larger one, for error messages."""
        return {
            str(name): variable.values[()]
            for name, variable in self.chain.table.coords.variables.items()
            if not variable.ndim and name not in self._not_groups and not is_lazy(variable)
        }

    def match_own(
        self, name: str, dims: tuple[str, ...], variable: xr.Variable | None = None
    ) -> Matched:
        """Prepare one of the table's own variables for a kernel, with ages and states in order.

        Its groups are the table's, so they need no matching. A `variable` that was made from the
        table may be passed in place of the stored variable `name`.
        """
        variables = self.chain.table.variables
        variable = variables[name] if variable is None else variable
        check_numeric(variable, name)
        return self._core(variable, variables, dims, name, {})

    def match(self, given: Input) -> Matched:
        """Line an argument up with the table and with the inputs before it."""
        data = given.data
        if not isinstance(data, xr.DataArray) or data.dtype.kind not in "fiub":
            found = data.dtype if isinstance(data, xr.DataArray) else type(data).__name__
            raise ArgumentError(f"{given.name} must be a DataArray of numbers; found {found}.")
        for dim in given.dims:
            selected = dim in data.coords and dim not in data.dims
            if selected and dim in ("origin", "state", "destination"):
                raise ArgumentError(
                    f"{given.name} was selected at {dim}={show(data[dim].values[()])} and "
                    f"would apply to every {dim}. If that is meant, select with drop=True."
                )
        data = self._lined_up(data, given.dims, given.name)
        return self._core(data.variable, data.coords.variables, given.dims, given.name, given.fill)

    def _core(
        self,
        variable: xr.Variable,
        coords: Any,
        dims: tuple[str, ...],
        name: str,
        fill: dict[str, float],
    ) -> Matched:
        """Find where the table's ages and states lie along the core `dims` of a variable.

        Its other dimensions are added to the groups.
        """
        take = {}
        for dim, size in zip(map(str, variable.dims), variable.shape, strict=True):
            if dim not in dims:
                if dim in RESERVED:
                    raise ArgumentError(
                        f"{name} has the dimension {dim!r}, but can vary over {listing(dims)} and "
                        "groups alone. Rename that dimension, or select from it."
                    )
                self.sizes.setdefault(dim, size)
            elif dim in ("age", "origin", "state", "destination"):
                if dim not in coords:
                    raise ArgumentError(
                        f"The dimension {dim!r} of {name} has no labels, and nothing is matched "
                        f"by position. Give them with assign_coords({dim}=...)."
                    )
                locate = _age_positions if dim == "age" else _state_positions
                position = locate(self.chain, coords[dim].values, dim, name, dim in fill)
                if position.tolist() != list(range(size)):
                    take[dim] = position
        return Matched(variable, dims, take, fill)


def conform(chain: Chain, given: Input) -> xr.DataArray:
    """An argument as a DataArray with the chain's labels, for work that needs no kernel.

    Its groups come first, then those of `given.dims` that it has. It stays lazy if it was.
    """
    groups = TableGroups(chain)
    matched = groups.match(given)
    variable = matched.variable.astype(float, keep_attrs=False)
    for dim, position in matched.take.items():
        variable = variable.isel({dim: position})
        if dim in matched.fill:
            variable = variable.where(xr.Variable(dim, position >= 0), matched.fill[dim])
    core = [dim for dim in given.dims if dim in variable.dims]
    coords = groups.coords(scalars=False)
    result = xr.DataArray(variable.transpose(..., *core), coords=coords)
    labels = {**{d: given.data[d].values for d in core if d in given.data.coords}, **chain.labels}
    return result.assign_coords({dim: labels[dim] for dim in core if dim in labels})


def _state_positions(chain: Chain, values: Any, dim: str, name: str, partial: bool) -> Ints:
    """The position of each of the table's states among the labels `values` of an argument.

    A state that the argument lacks gets -1 if it may be `partial`, and is otherwise an error.
    """
    wanted = chain.destinations if dim == "destination" else chain.origins
    labels = as_labels(values)
    if tuple(labels) == wanted:
        return np.arange(len(labels))
    # The name of a state that is split by duration stands for the parts that are not listed.
    whole = dict(zip(chain.destinations, chain.wholes, strict=True))
    wanted = tuple(
        label if label in labels or whole[label] not in labels else whole[label] for label in wanted
    )
    for label in labels:
        if (label not in wanted and label not in chain.parts) or labels.count(label) > 1:
            problem = "twice" if label in wanted else "which is not one of the table's"
            raise ArgumentError(
                f"{name} has the {dim} {label!r}, {problem}. Expected: {listing(wanted, 20)}."
                + ("" if label in wanted else suggestion(label, wanted))
            )
    if not partial and (lacking := [label for label in wanted if label not in labels]):
        raise ArgumentError(
            f"{name} has no value for the {dim} {listing(lacking)}. Give one for each of "
            f"{listing(wanted, 20)}; reindex({dim}=..., fill_value=...) adds the rest."
        )
    return np.array([labels.index(label) if label in labels else -1 for label in wanted])


def _age_positions(chain: Chain, values: Any, dim: str, name: str, partial: bool) -> Ints:
    """The position of each of the table's ages among the ages `values` of an argument.

    An age that the argument lacks gets -1 if it may be `partial`, and is otherwise an error. Ages
    outside the table are passed over, since the table may have been cut with ``sel``.
    """
    if values.dtype.kind not in "fiu":
        raise ArgumentError(f"The ages of {name} must be numbers; found {listing(values)}.")
    if len(values) == len(chain.age) and (values == chain.age).all():
        return np.arange(len(values))
    found = find_ages(values, chain.age)
    end = np.inf if chain.open_ended else chain.edges[-1] - AGE_TOLERANCE
    if (stray := (found < 0) & ~(values < chain.age[0]) & ~(values >= end)).any():
        raise ArgumentError(
            f"{name} has a value at age {listing(values[stray])}, where no interval of the table "
            f"starts ({listing(chain.age)}). Give one value for each of the table's ages."
        )
    kept = np.flatnonzero(found >= 0)
    if len(np.unique(found[kept])) < len(kept):
        raise ArgumentError(f"{name} has an age twice, among {listing(values)}. Give each once.")
    position = np.full(len(chain.age), -1)
    position[found[kept]] = kept
    if not partial and (lacking := position[: chain.given] < 0).any():
        raise ArgumentError(
            f"{name} has no value at age {listing(chain.age[: chain.given][lacking])}. Give one "
            "for each of the table's ages; reindex(age=ds.age, fill_value=...) adds the rest."
        )
    # Where a repeating last row is written out, the argument's last value repeats too.
    tail = position[chain.given - 1 :]
    tail[:] = tail[np.maximum.accumulate(np.where(tail >= 0, np.arange(len(tail)), 0))]
    return position
