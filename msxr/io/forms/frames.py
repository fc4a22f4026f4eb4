"""A DataFrame as a sheet of cells."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import FileError
from msxr.io.forms import cells, names
from msxr.io.forms.sheet import Sheet
from msxr.table.labels import as_label


def as_sheet(
    frame: pd.DataFrame,
    labels: Mapping[Any, Mapping[Any, str]] | None = None,
    decimal: str | None = None,
) -> Sheet:
    """The index leads the columns. `labels` are those of a file's values, by column."""
    if frame.empty:
        raise FileError("The data have no rows. Check the export or selection that made them.")
    headings = [
        tuple(_heading(cell) for cell in (name if isinstance(name, tuple) else (name,)))
        for name in frame.columns
    ]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    given = [(labels or {}).get(name, {}) for name in frame.columns]
    levels = _levels(frame, [cell for heading in headings for cell in heading])
    blank = ("",) * (frame.columns.nlevels - 1)
    headings = [(*blank, _heading(level.name)) for level in levels] + headings
    columns, given = [*map(pd.Series, levels), *columns], [{}] * len(levels) + given
    distinct, repeats = names.made_distinct(
        [next(filter(None, row[::-1]), f"column {i + 1}") for i, row in enumerate(headings)]
    )
    found = {}
    codes: dict[str, dict[str, float]] = {}
    for name, column, named in zip(distinct, columns, given, strict=True):
        found[name], partly = _cells(column, named)
        codes |= {name: partly} if partly else {}
    numbered = not levels and labels is None and frame.index.dtype.kind in "iu"
    index = frame.index.rename(None) if numbered else pd.RangeIndex(1, len(frame) + 1)
    return Sheet(
        pd.DataFrame(found, index, copy=False),
        decimal,
        usual_mark=".",
        headings=dict(zip(distinct, headings, strict=True)),
        repeats=repeats,
        codes=codes,
    )


def _heading(cell: object) -> str:
    text = "" if pd.isna(cell) else cells.clean(as_label(cell))
    return "" if text.startswith("Unnamed: ") else text


def _levels(frame: pd.DataFrame, columns: list[str]) -> list[pd.Index]:
    """The levels of the index, unless they repeat a column or merely number the rows."""
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    aged = any(names.find("age", [str(name)]) for name in (*columns, *frame.index.names))

    def counts(level: pd.Index) -> bool:
        if isinstance(level, pd.RangeIndex) and level.start in (0, 1):
            return True
        return aged and level.dtype.kind in "iu" and level is levels[-1]

    return [
        level
        for level in levels
        if (not counts(level) if level.name is None else str(level.name) not in columns)
    ]


def _cells(column: pd.Series, labels: Mapping[Any, str]) -> tuple[Any, dict[str, float]]:
    """Floats or categories of text; and the numbers behind labels, if just some values have one."""
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        column = column.infer_objects()
    if labels:
        codes, values = pd.factorize(column, sort=True)
        texts = [cells.clean(str(labels.get(value, _text(value)))) for value in values.to_numpy()]
        if len(set(texts)) == len(texts):  # labels that repeat would merge what the codes part
            partly = column.dtype.kind in "fiu" and any(value not in labels for value in values)
            numbers = dict(zip(texts, _floats(pd.Series(values)), strict=True)) if partly else {}
            return cells.categories(codes, texts).as_ordered(), numbers
    if column.dtype.kind == "f" or (column.dtype.kind in "iu" and not column.abs().max() > 2**53):
        return _floats(column), {}
    try:
        given = pd.Categorical(column)
    except TypeError:  # such as lists in cells
        given = pd.Categorical(column.astype(str))
    texts = [_text(value) for value in given.categories]
    renamed = cells.categories(given.codes, texts)
    return cells.as_text(pd.Series(renamed.as_ordered() if given.ordered else renamed)), {}


def _text(value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return as_label(value)


def _floats(column: pd.Series) -> np.ndarray:
    """Single precision as the decimals that it shows: 0.1, and not 0.10000000149."""
    if column.dtype == np.float32:
        return column.to_numpy().astype(str).astype(float)
    return column.to_numpy(dtype=float, na_value=np.nan)
