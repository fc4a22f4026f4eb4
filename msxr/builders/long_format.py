"""From a long DataFrame to labelled arrays."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError, TableError
from msxr.kernels.arrays import Floats, Ints
from msxr.table.labels import AGE_TOLERANCE, as_labels, listing, show, suggestion
from msxr.table.limits import check_dense

By = str | Sequence[str] | None
Columns = Mapping[str, Hashable] | None

_STATES = ("origin", "destination")


def group_names(by: By) -> list[str]:
    """The `by` argument as a list."""
    return [] if by is None else [by] if isinstance(by, str) else list(by)


def as_frame(data: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    """A frame from a mapping of columns."""
    try:
        return pd.DataFrame(data)
    except ValueError as error:
        raise ArgumentError(
            f"The columns of a mapping must be lists of one length, one value for each row "
            f"({error}). Correct them, or pass a DataFrame."
        ) from None


def variables_with_our_names(data: xr.Dataset, columns: Columns, ours: Sequence[str]) -> xr.Dataset:
    """The Dataset with `columns` ({ours: theirs}) applied."""
    for name, theirs in (columns or {}).items():
        if name not in ours or theirs not in data.variables:
            raise ArgumentError(
                f"columns= maps our names ({listing(ours, 20)}) to the data's "
                f"({listing(data.variables, 20)}); {name!r}: {theirs!r} does not."
            )
    return data.rename({theirs: name for name, theirs in (columns or {}).items()})


def with_our_names(frame: pd.DataFrame, columns: Columns, ours: Sequence[str]) -> pd.DataFrame:
    """The frame with named index levels as columns, and `columns` ({ours: theirs}) applied."""
    if levels := [name for name in frame.index.names if name not in (None, "line", *frame)]:
        frame = frame.reset_index(levels)
    for name, theirs in (columns or {}).items():
        if name not in ours or theirs not in frame:
            raise ArgumentError(
                f"columns= maps our names ({listing(ours, 20)}) to the data's columns "
                f"({listing(frame.columns, 20)}); {name!r}: {theirs!r} does not."
            )
    renamed = {theirs: name for name, theirs in (columns or {}).items()}
    shadowed = [name for name in renamed.values() if name in frame and name not in renamed]
    return frame.drop(columns=shadowed).rename(columns=renamed)


def to_dense(frame: pd.DataFrame, keys: Sequence[str], values: Sequence[str]) -> xr.Dataset:
    """Spread the `values` columns over the `keys`, which become dimensions.

    Cells without a row are NaN, and the variable "_given" tells them from NaN in the data.
    Errors name rows by the frame's index: as lines of a file if that is called "line".
    """
    for name in (*keys, *values):
        if list(frame.columns).count(name) != 1:
            problem = "several columns" if name in frame else "no column"
            raise TableError(
                f"The data have {problem} {name!r}; the columns are {listing(frame.columns, 20)}."
                f"{suggestion(name, map(str, frame.columns))} Name yours with "
                f"columns={{{name!r}: ...}}, and group columns with by=."
            )
    if frame.empty:
        raise TableError("The data have no rows. Check the selection that made them.")
    codes, labels = zip(*(_factorize(frame, key) for key in keys), strict=True)
    shape = tuple(len(found) for found in labels)
    check_dense(dict(zip(keys, shape, strict=True)), len(frame))
    _check_spelling(frame, dict(zip(keys, zip(codes, labels, strict=True), strict=True)))
    cells = math.prod(shape)
    flat = np.zeros(len(frame), dtype=np.intp)
    for code, size in zip(codes, shape, strict=True):
        flat *= size
        flat += code
    given = np.zeros(cells, dtype=bool)
    given[flat] = True
    if np.count_nonzero(given) < len(frame):
        raise _duplicate(frame, flat, keys, values)
    variables: dict[str, Any] = {"_given": (keys, given.reshape(shape))}
    in_order = len(flat) == cells and bool((flat[1:] > flat[:-1]).all())
    for name in values:
        dense = np.empty(cells) if len(flat) == cells else np.full(cells, np.nan)
        dense[slice(None) if in_order else flat] = numbers(frame, name)
        variables[name] = (keys, dense.reshape(shape))
    return xr.Dataset(variables, dict(zip(keys, labels, strict=True)))


def row_name(frame: pd.DataFrame, position: int) -> str:
    """How a message points at a row."""
    return f"{'line' if frame.index.name == 'line' else 'row'} {show(frame.index[position])}"


def numbers(frame: pd.DataFrame, name: str) -> Floats:
    """A column as floats."""
    column = frame[name]
    if column.dtype == float:
        return column.to_numpy()
    converted = pd.to_numeric(column, errors="coerce")
    if (bad := (converted.isna() & column.notna()).to_numpy()).any():
        at = int(np.argmax(bad))
        raise TableError(
            f"{name} must be a number, but is {show(column.iloc[at])} in {row_name(frame, at)}. "
            "Correct it, or read the file with msxr.read_table, which knows the usual notations."
        )
    return converted.to_numpy(dtype=float, na_value=np.nan)


def recoded(codes: Ints, new: Ints) -> Ints:
    """``new[codes]`` in a narrow type, with -1 kept for what is missing."""
    if (new == np.arange(len(new))).all():
        return codes
    return np.append(new, -1).astype(np.min_scalar_type(-len(new) - 2)).take(codes)


def occurring(codes: Ints, size: int) -> Ints:
    """Which of `size` codes occur, in order of appearance."""
    for part in (codes[: 16 * size + 1000], codes):  # most columns show them all early
        found = pd.unique(np.append(part[:1], part[1:][part[1:] != part[:-1]]))
        if len(found := found[found >= 0]) == size:
            break
    return found


def without_unused(column: pd.Categorical) -> pd.Categorical:
    """As ``remove_unused_categories``, which would sort the whole column."""
    used = np.zeros(len(column.categories), dtype=bool)
    used[occurring(column.codes, len(used))] = True
    if used.all():
        return column
    codes = recoded(column.codes, np.cumsum(used) - 1)
    return pd.Categorical.from_codes(codes, column.categories[used], column.ordered)


def labels_in(column: pd.Series | pd.Categorical) -> pd.Index:
    """The values that occur in a column."""
    return without_unused(pd.Categorical(column, copy=False)).categories


def _factorize(frame: pd.DataFrame, key: str) -> tuple[Ints, np.ndarray]:
    """Codes and labels: ages and numbers ascending, others as they come or as categories go."""
    column = frame[key]
    numeric = pd.api.types.is_numeric_dtype(column) and key not in _STATES
    coded = isinstance(column.dtype, pd.CategoricalDtype)
    if coded and (key != "age" or column.cat.categories.dtype == float):
        used = without_unused(column.array)
        codes, found = used.codes, used.categories
    else:
        codes, found = pd.factorize(numbers(frame, key) if key == "age" else column)
    if numeric or key == "age":
        rank, found = pd.factorize(found, sort=True)
        codes = recoded(codes, rank)
    if (codes < 0).any():
        raise TableError(
            f"{key} is missing in {row_name(frame, int(np.argmin(codes)))}. Fill it in or remove "
            "the row. pandas reads the labels 'NA' and 'None' as missing unless it is given "
            "keep_default_na=False."
        )
    if key == "age":
        distinct = np.append(True, np.diff(found) > AGE_TOLERANCE)
        return recoded(codes, np.cumsum(distinct) - 1), tidy_ages(np.asarray(found)[distinct])
    labels = plain(pd.Index(found))
    if key in _STATES or labels.dtype.kind == "U":
        merged, names = pd.factorize(np.array(as_labels(labels), dtype=object))
        return recoded(codes, merged), names.astype(str)
    return codes, labels


def _check_spelling(frame: pd.DataFrame, keys: Mapping[str, tuple[Ints, np.ndarray]]) -> None:
    """Refuse labels that differ in nothing but letter case or spaces, and say where they are."""
    seen: dict[tuple[str, str], tuple[str, str, int]] = {}
    for key, (_, labels) in keys.items():
        what = "state" if key in _STATES else key
        for code, label in enumerate(labels.tolist() if labels.dtype.kind == "U" else ()):
            this = (label, key, code)
            other = seen.setdefault((what, "".join(label.casefold().split())), this)
            if other[0] != label:
                both = " and ".join(
                    f"{text!r} in {row_name(frame, int(np.argmax(keys[column][0] == at)))}"
                    for text, column, at in (other, this)
                )
                raise TableError(
                    f"The {what} labels {both} differ only in case or spaces. Spell them alike if "
                    "they are one, or give them distinct names."
                )


def tidy_ages(age: np.ndarray) -> np.ndarray:
    """Ages as integers if they are all whole."""
    whole = (abs(age) < 2**53).all() and not (age % 1).any()
    return age.astype(np.int64 if whole else float)


def plain(index: pd.Index) -> np.ndarray:
    """Labels in a NumPy type that netCDF can store: no categories, nullables or objects."""
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return index.to_numpy()
    inferred = pd.Index(index.tolist(), tupleize_cols=False)
    if isinstance(inferred.dtype, np.dtype) and inferred.dtype.kind != "O":
        return inferred.to_numpy()
    return np.array(as_labels(inferred.tolist()), dtype=str)


def _duplicate(
    frame: pd.DataFrame, flat: Ints, keys: Sequence[str], values: Sequence[str]
) -> TableError:
    second = int(np.argmax(pd.Index(flat).duplicated()))
    first = int(np.argmax(flat == flat[second]))
    cell = ", ".join(f"{key}={show(frame[key].iloc[first])}" for key in keys)
    alike = frame[flat == flat[second]]
    others = [name for name in frame.columns.unique() if name not in (*keys, *values)]
    candidates = [name for name in others if len(alike[[name]].astype(str).drop_duplicates()) > 1]
    remedy = "Remove one of them."
    if candidates:
        remedy = f"They differ in {listing(candidates)}: name the group columns with by=."
    return TableError(
        f"The cell {cell} is given twice, in {row_name(frame, first)} and "
        f"{row_name(frame, second)}; each cell has one value. {remedy}"
    )
