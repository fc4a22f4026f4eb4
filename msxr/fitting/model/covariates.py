"""Reading the values of the covariates that a table is asked for.

A single value fixes a covariate, and a list makes a dimension of the table. A *path* is a DataArray
or Series over age, for a covariate that changes as people grow older.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.builders.closure import ATTRIBUTES
from msxr.errors import ArgumentError
from msxr.fitting.data.rows import describe_values
from msxr.kernels.arrays import Floats
from msxr.table.labels import as_label, find_ages, listing, show, suggestion
from msxr.table.sources import STORED
from msxr.uncertainty.bootstrap import DRAW

_RESERVED_NAMES = {"ages", "closure", "origin", "destination", DRAW, *ATTRIBUTES, *STORED}


class Covariates:
    """The `values` that the user gave, checked against the data.

    `by` has the labels of the model's fits, and `seen` has each covariate's values in the data.

    Attributes
    ----------
    labels
        The values of each `by` column, each covariate that is not a path, and each further
        dimension of a path. They are 0-d for a scalar.
    sizes
        The lengths of those that make dimensions.
    averaged
        The covariates that were not given, and are to be held at their means. Unless
        `average_others` is set, a covariate that is not given is an error.
    """

    def __init__(
        self,
        by: pd.DataFrame,
        seen: Mapping[str, pd.Series],
        values: Mapping[str, Any],
        *,
        average_others: bool,
    ) -> None:
        self.averaged: list[str] = []
        known = list(dict.fromkeys([*by, *seen]))
        for name in values:
            if name not in known:
                raise ArgumentError(
                    f"{name}= is not a covariate of the model; those are {listing(known)}."
                    + suggestion(name, [*known, "ages", "closure", "initial", "others"])
                )
        self._paths = {n: path for n, v in values.items() if (path := _as_path(v)) is not None}
        along = {
            str(dim): path[dim].values
            for path in self._paths.values()
            for dim in path.dims
            if dim != "age"
        }
        if taken := _RESERVED_NAMES.intersection([*known, *along]):
            raise ArgumentError(
                f"The model uses the column {min(taken)!r}, a name that a table needs for itself. "
                "Rename the column and fit again."
            )
        if both := self._paths.keys() & {*by, *along}:
            raise ArgumentError(
                f"{min(both)}= is a path along age, so it cannot also be a column of by= or a "
                "dimension of a path. Give it a value or a list of values."
            )
        values = {**along, **values}
        self.labels = {
            n: long_format.storable_labels(pd.Index(by[n].unique()).sort_values()) for n in by
        }
        for name in dict.fromkeys([*known, *along]):
            if name in self._paths:
                _check_numeric(name, _plain(self._paths[name].values), seen[name])
            elif name in values:
                self.labels[name] = found = _checked_labels(name, values[name])
                if name in by:
                    check_levels(name, found, by[name], "")
                elif name in seen:
                    _check_numeric(name, found, seen[name])
            elif name not in by and average_others:
                self.averaged.append(name)
            elif name not in by:
                raise ArgumentError(
                    f"The model depends on {name!r}, so a table needs its value, or a list of "
                    "values for a dimension. The data have "
                    f"{describe_values(seen[name].to_frame())}. "
                    "To hold it at its mean in the sample, pass others='mean'."
                )
        self.sizes = {name: found.size for name, found in self.labels.items() if found.ndim}

    def is_path(self, name: str) -> bool:
        """Whether a covariate was given a value for each age."""
        return name in self._paths

    def groups(self) -> pd.DataFrame:
        """The groups of the table: a row for each combination of the values that were asked for.

        The last column varies fastest.
        """
        columns = np.meshgrid(*map(np.atleast_1d, self.labels.values()), indexing="ij")
        return pd.DataFrame(
            {name: column.ravel() for name, column in zip(self.labels, columns, strict=True)},
            index=range(math.prod(self.sizes.values())),
        )

    def along_age(self, name: str, groups: pd.DataFrame, ages: Floats) -> np.ndarray:
        """The values (groups, ages) of one covariate, which change with age only for a path."""
        shape = len(groups), len(ages)
        if name not in self._paths:
            return np.broadcast_to(groups[name].to_numpy()[:, None], shape)
        path = self._paths[name].sortby("age").transpose(..., "age")
        found = {
            str(dim): pd.Index(_checked_labels(str(dim), path[dim].values)).get_indexer(
                groups[dim]
            )[:, None]
            for dim in path.dims[:-1]
        }
        found["age"] = find_ages(ages, path["age"].values.astype(float))
        for dim, at in found.items():
            if (lacking := at.ravel() < 0).any():
                wanted = ages if dim == "age" else groups[dim].to_numpy()
                raise ArgumentError(
                    f"The path {name}= has no value at {dim}="
                    f"{listing(np.unique(wanted[lacking]))}. Give one for each age and group."
                )
        values = np.broadcast_to(path.values[tuple(found.values())], shape)
        if pd.isna(values).any():
            age = ages[pd.isna(values).any(axis=0).argmax()]
            raise ArgumentError(f"The path {name}= is missing at age={show(age)}. Give its value.")
        return _plain(values)


def _as_path(value: Any) -> xr.DataArray | None:
    """The value as a DataArray over age if it is a path, and otherwise None."""
    if isinstance(value, pd.Series) and "age" in value.index.names:
        value = value.to_xarray()
    if not isinstance(value, xr.DataArray) or "age" not in value.dims:
        return None
    age = value.indexes.get("age")
    if age is None or not age.is_unique or not pd.api.types.is_numeric_dtype(age):
        raise ArgumentError(
            "A covariate over 'age' is a path, and needs distinct numbers as its coordinate 'age', "
            "as in xr.DataArray([0, 1], {'age': [65, 66]})."
        )
    return value


def _plain(values: np.ndarray) -> np.ndarray:
    """The values in a plain NumPy type, such as a table's coordinates need."""
    return long_format.storable_labels(pd.Index(values.ravel().tolist())).reshape(values.shape)


def _checked_labels(name: str, value: Any) -> np.ndarray:
    """One value as a 0-d array, or a list of distinct values as a 1-d array."""
    given = np.asarray(value, dtype=object)
    found = _plain(given)
    if given.ndim > 1 or len(set(found.flat)) != max(given.size, 1) or pd.isna(given).any():
        raise ArgumentError(f"{name}={value!r} must be a value or a list of distinct ones.")
    return found


def _check_numeric(name: str, values: np.ndarray, seen: pd.Series) -> None:
    """Refuse text for a covariate that is a number in the data."""
    if seen.dtype != "category" and values.dtype.kind not in "fiub":
        raise ArgumentError(
            f"{name}={listing(np.unique(values))} must be numeric. The data have "
            f"{describe_values(seen.to_frame())}."
        )


def check_levels(name: str, values: np.ndarray, seen: pd.Series, where: str) -> None:
    """Refuse a level that was not `seen` in the data of the group that `where` names."""
    levels = seen.drop_duplicates().sort_values().tolist()
    for value in pd.unique(values.ravel()):
        if value not in levels:
            raise ArgumentError(
                f"{name}={show(value)} does not occur in the transitions{where}, which have "
                f"{listing(levels, 20)}.{suggestion(as_label(value), map(as_label, levels))}"
            )
