"""`Sheet`: the cells of one table under their column names, from any form of file or a DataFrame.

Text stays text until a layout asks for a column's numbers, because only the layout knows whether
"01" is a label or a number.

A *layout* is a way to arrange a life table in columns, such as long or wide; see `msxr.io.layouts`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msxr.builders.long_format import row_name
from msxr.errors import FileError, TableError, warn
from msxr.io.forms import cells, names
from msxr.io.forms.grid import Grid
from msxr.kernels.arrays import Bools, Floats
from msxr.table.labels import as_label


@dataclass(frozen=True, eq=False)
class Sheet:
    """The cells of one table, under distinct column names.

    Attributes
    ----------
    frame
        Each column holds floats or categories of text, and an empty cell is NaN. The index holds
        the file's line numbers, for error messages.
    decimal
        The decimal mark, if the user has given it.
    title
        The lines above the column names and the notes below the rows.
    parsed_mark
        The decimal mark of the columns that are already floats.
    usual_mark
        The decimal mark to assume if no cell shows one.
    headings
        For each column, the cells that stand above it, from the top down.
    repeats
        For each column that repeats an earlier column's name, such as "qx #2", that name.
    codes
        For each column in which only some values have a label, the number behind each text.
    grid
        A function that gives the file's cells by letter and row number, for error messages.
    """

    frame: pd.DataFrame
    decimal: str | None = None
    title: str = ""
    parsed_mark: str = ""
    usual_mark: str = ""
    headings: dict[str, tuple[str, ...]] = field(default_factory=dict)
    repeats: dict[str, str] = field(default_factory=dict)
    codes: dict[str, dict[str, float]] = field(default_factory=dict)
    grid: Callable[[], Grid] | None = None

    def rows(self, keep: Bools) -> Sheet:
        """The sheet with only the rows in which `keep` is true."""
        return self if keep.all() else replace(self, frame=self.frame[keep])

    def line(self, rows: Bools) -> str:
        """For a message: the first of the marked rows, as in "line 12"."""
        return row_name(self.frame, int(np.argmax(rows)))

    def text(self, name: str) -> pd.Categorical:
        """A column as categories of text, even if it holds numbers."""
        return cells.as_text(self.frame[name], str)

    def is_scaled(self) -> bool:
        """Whether some column name has a unit, or some cell has a per cent or per mille sign.

        If so, a title that says "per 1,000" or the like needs no warning.
        """
        texts = (
            column.cat.categories for _, column in self.frame.select_dtypes("category").items()
        )
        return any(names.split_unit(name)[1] for name in self.frame) or any(
            cell.endswith(("%", "‰")) for text in texts for cell in text
        )

    def is_numeric(self, name: str) -> bool:
        """Whether a column holds numbers: at least half of its first hundred filled cells do."""
        if name in self._float_columns or name in self.codes:
            return True
        column = self.frame[name]
        codes, texts = column.array.codes, column.array.categories
        used, counts = np.unique(codes[codes >= 0][:100], return_counts=True)
        return bool(
            2 * counts[[bool(cells.number_by_mark(c)) for c in texts[used]]].sum() >= counts.sum()
        )

    def numbers(self, name: str, called: str | None = None) -> Floats:
        """A column as floats, divided by the unit in its name, such as "(per 1,000)".

        If `called` is given, the unit is taken from that name instead. A cell that is no number is
        refused.
        """
        column, divisor = self.frame[name], names.divisor(name if called is None else called)
        if column.dtype.kind == "f":
            return column.to_numpy() if divisor == 1 else column.to_numpy() / divisor
        codes, distinct = pd.factorize(column)
        found = distinct.tolist()
        values = np.full(len(found) + 1, np.nan)
        signed = np.array([cell.endswith(("%", "‰")) for cell in found], dtype=bool)
        for code, cell in enumerate(found):
            if (value := self.codes.get(name, {}).get(cell, self.number(cell))) is None:
                raise self._not_a_number(name, cell, codes == code)
            values[code] = value
        bare = np.append(~signed & (values[:-1] > 0) & (values[:-1] != 1), False)
        if divisor == 1 and signed.any() and 0 < bare[codes].mean() <= 0.5:
            warn(
                f"The column {name!r} is in per cent or per mille, but the cell in "
                f"{self.line(bare[codes])} lacks the sign and is read as it stands. Add the sign "
                "if it is meant."
            )
        values[:-1][~signed] /= divisor
        return values[codes]

    def number(self, cell: str) -> float | None:
        """The number in one cell; None if there is none, or if its decimal mark is in doubt."""
        found = cells.number_by_mark(cell)
        if len(found) == 2 and abs(found["."] - found[","]) > 0:
            return found.get(self._decimal_mark)
        return next(iter(found.values()), None)

    @cached_property
    def _float_columns(self) -> set[str]:
        """The names of the columns that already hold floats."""
        return {name for name, dtype in self.frame.dtypes.items() if dtype.kind == "f"}

    @cached_property
    def _decimal_mark(self) -> str:
        """The decimal mark that the user gives or the cells show; empty if it is in doubt."""
        if self.decimal:
            return self.decimal
        shown = set(self.parsed_mark)
        for _, column in self.frame.items():
            is_float = column.dtype.kind == "f"
            shown |= set() if is_float else cells.decimal_marks_shown(column.cat.categories[:1000])
        return "" if len(shown) > 1 else max(shown, default=self.usual_mark)

    def _not_a_number(self, name: str, cell: str, rows: Bools) -> TableError:
        """The error for a cell that is no number, or that depends on an unknown decimal mark."""
        where = f"The column {name!r} has {cell!r} in {self.line(rows)}"
        if found := cells.number_by_mark(cell):
            return TableError(
                f"{where}, which is {found['.']:g} with a decimal point and {found[',']:g} with a "
                "decimal comma. Say which with decimal='.' or decimal=','."
            )
        return TableError(f"{where}, which is not a number. Correct it.")


def sheet_of_frame(
    frame: pd.DataFrame,
    labels: Mapping[Any, Mapping[Any, str]] | None = None,
    decimal: str | None = None,
) -> Sheet:
    """A DataFrame as a `Sheet`. The levels of its index become the first columns.

    `labels` gives, for each column of a Stata, SPSS or R file, the labels of its codes.
    """
    if frame.empty:
        raise FileError("The data have no rows. Check the export or selection that made them.")
    headings = [
        tuple(_heading_text(cell) for cell in (name if isinstance(name, tuple) else (name,)))
        for name in frame.columns
    ]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    given = [(labels or {}).get(name, {}) for name in frame.columns]
    levels = _index_columns(frame, [cell for heading in headings for cell in heading])
    blank = ("",) * (frame.columns.nlevels - 1)
    headings = [(*blank, _heading_text(level.name)) for level in levels] + headings
    columns, given = [*map(pd.Series, levels), *columns], [{}] * len(levels) + given
    distinct, repeats = names.made_distinct(
        [next(filter(None, row[::-1]), f"column {i + 1}") for i, row in enumerate(headings)]
    )
    found = {}
    codes: dict[str, dict[str, float]] = {}
    for name, column, named in zip(distinct, columns, given, strict=True):
        found[name], partly = _column_cells(column, named)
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


def _heading_text(cell: object) -> str:
    """A column's name as text. It is empty if the name is missing or was made up by pandas."""
    text = "" if pd.isna(cell) else cells.clean(as_label(cell))
    return "" if text.startswith("Unnamed: ") else text


def _index_columns(frame: pd.DataFrame, columns: list[str]) -> list[pd.Index]:
    """The levels of a frame's index, except those that repeat a column or only number the rows."""
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    aged = any(names.find("age", [str(name)]) for name in (*columns, *frame.index.names))

    def counts(level: pd.Index) -> bool:
        """Whether a level without a name only numbers the rows."""
        if isinstance(level, pd.RangeIndex) and level.start in (0, 1):
            return True
        return aged and level.dtype.kind in "iu" and level is levels[-1]

    return [
        level
        for level in levels
        if (not counts(level) if level.name is None else str(level.name) not in columns)
    ]


def _column_cells(column: pd.Series, labels: Mapping[Any, str]) -> tuple[Any, dict[str, float]]:
    """A frame's column as floats or as categories of text, with `labels` in place of its codes.

    If only some values have a label, as in ages with 99 labelled "top coded", the number behind
    each text is returned too.
    """
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        column = column.infer_objects()
    if labels:
        codes, values = pd.factorize(column, sort=True)
        texts = [
            cells.clean(str(labels.get(value, _label_text(value)))) for value in values.to_numpy()
        ]
        if len(set(texts)) == len(texts):  # Repeated labels would merge different codes.
            partly = column.dtype.kind in "fiu" and any(value not in labels for value in values)
            numbers = dict(zip(texts, _as_floats(pd.Series(values)), strict=True)) if partly else {}
            return cells.categories(codes, texts).as_ordered(), numbers
    if column.dtype.kind == "f" or (column.dtype.kind in "iu" and not column.abs().max() > 2**53):
        return _as_floats(column), {}
    try:
        given = pd.Categorical(column)
    except TypeError:  # such as lists in cells
        given = pd.Categorical(column.astype(str))
    texts = [_label_text(value) for value in given.categories]
    renamed = cells.categories(given.codes, texts)
    return cells.as_text(pd.Series(renamed.as_ordered() if given.ordered else renamed)), {}


def _label_text(value: object) -> str:
    """A value as a label. A date at midnight is written without its time."""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return as_label(value)


def _as_floats(column: pd.Series) -> np.ndarray:
    """A column as doubles. Single precision gives its shortest decimals: 0.1, not 0.100000001."""
    if column.dtype == np.float32:
        return column.to_numpy().astype(str).astype(float)
    return column.to_numpy(dtype=float, na_value=np.nan)
