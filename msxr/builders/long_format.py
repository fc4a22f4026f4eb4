"""From a DataFrame in long format, with one row for each cell, to labelled arrays.

The builders, the file readers and the model fits all use these functions to rename the user's
columns, to read numbers and labels from them, and to point at a row in an error. "Codes" are as in
pandas: a column is stored as positions in its list of distinct labels, with -1 for a missing value.
"""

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

_STATE_COLUMNS = ("origin", "destination")


def group_names(by: By) -> list[str]:
    """The names of the group columns in the argument `by`, as a list that may be empty."""
    return [] if by is None else [by] if isinstance(by, str) else list(by)


def as_frame(data: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    """Turn a mapping of columns into a DataFrame, with a clear error if their lengths differ."""
    try:
        return pd.DataFrame(data)
    except ValueError as error:
        raise ArgumentError(
            f"The columns of a mapping must be lists of one length, one value for each row "
            f"({error}). Correct them, or pass a DataFrame."
        ) from None


def variables_with_our_names(data: xr.Dataset, columns: Columns, ours: Sequence[str]) -> xr.Dataset:
    """Rename a Dataset's variables as the argument `columns` says.

    `columns` maps msxr's names to the user's, and `ours` lists the names that msxr knows here.
    """
    for name, theirs in (columns or {}).items():
        if name not in ours or theirs not in data.variables:
            raise ArgumentError(
                f"columns= maps our names ({listing(ours, 20)}) to the data's "
                f"({listing(data.variables, 20)}); {name!r}: {theirs!r} does not."
            )
    return data.rename({theirs: name for name, theirs in (columns or {}).items()})


def with_our_names(frame: pd.DataFrame, columns: Columns, ours: Sequence[str]) -> pd.DataFrame:
    """Rename a frame's columns as the argument `columns` says.

    `columns` maps msxr's names to the user's, and `ours` lists the names that msxr knows here.
    Named levels of the index become columns first. A column that already has one of the new names
    is dropped, since the user has chosen another column for that role.
    """
    if levels := [name for name in frame.index.names if name not in (None, "line", *frame)]:
        frame = frame.reset_index(levels)
    for name, theirs in (columns or {}).items():
        if name not in ours or theirs not in frame:
            raise ArgumentError(
                f"columns= maps our names ({listing(ours, 20)}) to the data's columns "
                f"({listing(frame.columns, 20)}); {name!r}: {theirs!r} does not."
            )
    renamed = {theirs: name for name, theirs in (columns or {}).items()}
    replaced = [name for name in renamed.values() if name in frame and name not in renamed]
    return frame.drop(columns=replaced).rename(columns=renamed)


def to_dense(frame: pd.DataFrame, keys: Sequence[str], values: Sequence[str]) -> xr.Dataset:
    """Turn a long frame into a Dataset, with the columns `keys` as its dimensions.

    Each column in `values` becomes a variable. A cell for which the frame has no row is NaN. The
    extra variable "_given" marks the cells that do have a row, so that they can be told from NaN in
    the data. Two rows for one cell are an error.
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
    codes, labels = zip(*(_codes_and_labels(frame, key) for key in keys), strict=True)
    shape = tuple(len(found) for found in labels)
    check_dense(dict(zip(keys, shape, strict=True)), len(frame))
    _check_spelling(frame, dict(zip(keys, zip(codes, labels, strict=True), strict=True)))
    cells = math.prod(shape)
    cell_of_row = np.zeros(len(frame), dtype=np.intp)
    for code, size in zip(codes, shape, strict=True):
        cell_of_row *= size
        cell_of_row += code
    given = np.zeros(cells, dtype=bool)
    given[cell_of_row] = True
    if np.count_nonzero(given) < len(frame):
        raise _duplicate_cell_error(frame, cell_of_row, keys, values)
    variables: dict[str, Any] = {"_given": (keys, given.reshape(shape))}
    is_in_order = len(cell_of_row) == cells and bool((cell_of_row[1:] > cell_of_row[:-1]).all())
    for name in values:
        dense = np.empty(cells) if len(cell_of_row) == cells else np.full(cells, np.nan)
        dense[slice(None) if is_in_order else cell_of_row] = numbers(frame, name)
        variables[name] = (keys, dense.reshape(shape))
    return xr.Dataset(variables, dict(zip(keys, labels, strict=True)))


def row_name(frame: pd.DataFrame, position: int) -> str:
    """Name the row at this position for a message, by its label in the frame's index.

    The file readers call their index "line", which gives "line 12" in place of "row 12".
    """
    return f"{'line' if frame.index.name == 'line' else 'row'} {show(frame.index[position])}"


def numbers(frame: pd.DataFrame, name: str) -> Floats:
    """Read a column as floats, with an error that names the first row that holds no number."""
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
    """Replace each code c by ``new[c]``, and keep -1 for a missing value.

    The result has the smallest integer type that fits, which saves memory in a long column.
    """
    if (new == np.arange(len(new))).all():
        return codes
    return np.append(new, -1).astype(np.min_scalar_type(-len(new) - 2)).take(codes)


def occurring(codes: Ints, size: int) -> Ints:
    """The distinct codes that occur in a column, in order of appearance, out of `size` possible.

    Most columns show all their codes early. So the start of the column is searched first, and the
    whole column only if some code was not found there.
    """
    for part in (codes[: 16 * size + 1000], codes):
        found = pd.unique(np.append(part[:1], part[1:][part[1:] != part[:-1]]))
        if len(found := found[found >= 0]) == size:
            break
    return found


def without_unused(column: pd.Categorical) -> pd.Categorical:
    """Drop the categories that do not occur in a column.

    This is quicker than pandas' ``remove_unused_categories``, which sorts the whole column.
    """
    used = np.zeros(len(column.categories), dtype=bool)
    used[occurring(column.codes, len(used))] = True
    if used.all():
        return column
    codes = recoded(column.codes, np.cumsum(used) - 1)
    return pd.Categorical.from_codes(codes, column.categories[used], column.ordered)


def labels_in(column: pd.Series | pd.Categorical) -> pd.Index:
    """The distinct values that occur in a column, sorted or in the order of its categories."""
    return without_unused(pd.Categorical(column, copy=False)).categories


def _codes_and_labels(frame: pd.DataFrame, key: str) -> tuple[Ints, np.ndarray]:
    """Find the labels of the dimension that the column `key` becomes, and each row's code.

    Ages and other numbers are put in ascending order. Text keeps the order of its categories, or
    else its order of appearance. Ages that differ only by rounding get one label, and the labels of
    states are always text.
    """
    column = frame[key]
    is_numeric = pd.api.types.is_numeric_dtype(column) and key not in _STATE_COLUMNS
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical and (key != "age" or column.cat.categories.dtype == float):
        used = without_unused(column.array)
        codes, found = used.codes, used.categories
    else:
        codes, found = pd.factorize(numbers(frame, key) if key == "age" else column)
    if is_numeric or key == "age":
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
    labels = storable_labels(pd.Index(found))
    if key in _STATE_COLUMNS or labels.dtype.kind == "U":
        merged, names = pd.factorize(np.array(as_labels(labels), dtype=object))
        return recoded(codes, merged), names.astype(str)
    return codes, labels


def _check_spelling(frame: pd.DataFrame, keys: Mapping[str, tuple[Ints, np.ndarray]]) -> None:
    """Refuse labels that differ only in letter case or spaces, such as "Ill" and "ill ".

    `keys` has the codes and labels of each column. Origins and destinations are checked together.
    """
    seen: dict[tuple[str, str], tuple[str, str, int]] = {}
    for key, (_, labels) in keys.items():
        what = "state" if key in _STATE_COLUMNS else key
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
    """The ages as labels: integers if they are all whole numbers, and otherwise floats."""
    whole = (abs(age) < 2**53).all() and not (age % 1).any()
    return age.astype(np.int64 if whole else float)


def storable_labels(index: pd.Index) -> np.ndarray:
    """Convert labels to a plain NumPy type that netCDF can store.

    Categorical, nullable and object labels become numbers or dates if they can, and otherwise text.
    """
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return index.to_numpy()
    inferred = pd.Index(index.tolist(), tupleize_cols=False)
    if isinstance(inferred.dtype, np.dtype) and inferred.dtype.kind != "O":
        return inferred.to_numpy()
    return np.array(as_labels(inferred.tolist()), dtype=str)


def _duplicate_cell_error(
    frame: pd.DataFrame, cell_of_row: Ints, keys: Sequence[str], values: Sequence[str]
) -> TableError:
    """The error for the first cell that has two rows in the frame.

    The usual cause is a group column that was not named in ``by=``. So the message lists the other
    columns in which those rows differ.
    """
    second = int(np.argmax(pd.Index(cell_of_row).duplicated()))
    first = int(np.argmax(cell_of_row == cell_of_row[second]))
    cell = ", ".join(f"{key}={show(frame[key].iloc[first])}" for key in keys)
    rows = frame[cell_of_row == cell_of_row[second]]
    others = [name for name in frame.columns.unique() if name not in (*keys, *values)]
    candidates = [name for name in others if len(rows[[name]].astype(str).drop_duplicates()) > 1]
    remedy = "Remove one of them."
    if candidates:
        remedy = f"They differ in {listing(candidates)}: name the group columns with by=."
        # Causes of death share one exposure. As groups, they would each get a life table.
        if "exposure" in values and "destination" not in keys and rows["exposure"].nunique() == 1:
            remedy = (
                f"They have the same exposure, and differ in {listing(candidates)}. If that is "
                f"the cause of death, pass columns={{'destination': {candidates[0]!r}}}. If these "
                "are separate populations, name the group columns with by=."
            )
    places = f"{row_name(frame, first)} and {row_name(frame, second)}"
    if row_name(frame, first) == row_name(frame, second):  # As after pd.concat.
        places = f"the rows at positions {first} and {second}"
    return TableError(
        f"The cell {cell} is given twice, in {places}; each cell has one value. {remedy}"
    )
