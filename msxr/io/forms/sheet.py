"""A file's rectangle of cells, whatever form it came in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from msxr.builders.long_format import row_name
from msxr.errors import TableError, warn
from msxr.io.forms import cells, names
from msxr.io.forms.grid import Grid
from msxr.kernels.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Sheet:
    """Cells under distinct names.

    Attributes
    ----------
    frame
        Columns of floats or of categories of text; empty cells are NaN. The index holds the
        file's line numbers.
    decimal
        The decimal mark, if the user settles it.
    title
        The lines above the names and the notes below the rows.
    parsed_mark
        The decimal mark that the columns of floats had.
    usual_mark
        The one to assume if no cell shows any.
    headings
        The cells that stand above each column, from the top down, where there are several rows.
    repeats
        The columns whose name an earlier one has, and that name.
    codes
        The numbers behind columns in which just some values have a label.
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
        """Some of the rows."""
        return self if keep.all() else replace(self, frame=self.frame[keep])

    def line(self, rows: Bools) -> str:
        """How a message points at the first of some rows."""
        return row_name(self.frame, int(np.argmax(rows)))

    def text(self, name: str) -> pd.Categorical:
        """A column as labels."""
        return cells.as_text(self.frame[name], str)

    def is_scaled(self) -> bool:
        """Whether some name has a unit, or some cell a per cent or per mille sign."""
        texts = (
            column.cat.categories for _, column in self.frame.select_dtypes("category").items()
        )
        return any(names.split_unit(name)[1] for name in self.frame) or any(
            cell.endswith(("%", "‰")) for text in texts for cell in text
        )

    def is_numeric(self, name: str) -> bool:
        """Whether a column is one of numbers, though a few cells may be faulty or missing."""
        if name in self._floats or name in self.codes:
            return True
        column = self.frame[name]
        codes, texts = column.array.codes, column.array.categories
        used, counts = np.unique(codes[codes >= 0][:100], return_counts=True)
        return bool(
            2 * counts[[bool(cells.readings(c)) for c in texts[used]]].sum() >= counts.sum()
        )

    def numbers(self, name: str, called: str | None = None) -> Floats:
        """A column as floats, scaled by the unit in its name, or in what it is `called`."""
        column, divisor = self.frame[name], names.divisor(name if called is None else called)
        if column.dtype.kind == "f":
            return column.to_numpy() if divisor == 1 else column.to_numpy() / divisor
        codes, distinct = pd.factorize(column)
        found = distinct.tolist()
        values = np.full(len(found) + 1, np.nan)
        signed = np.array([cell.endswith(("%", "‰")) for cell in found], dtype=bool)
        for code, cell in enumerate(found):
            if (value := self.codes.get(name, {}).get(cell, self.number(cell))) is None:
                raise self._no_number(name, cell, codes == code)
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
        """The number in a cell; None if there is none, or if it depends on an unknown mark."""
        found = cells.readings(cell)
        if len(found) == 2 and abs(found["."] - found[","]) > 0:
            return found.get(self._mark)
        return next(iter(found.values()), None)

    @cached_property
    def _floats(self) -> set[str]:
        return {name for name, dtype in self.frame.dtypes.items() if dtype.kind == "f"}

    @cached_property
    def _mark(self) -> str:
        if self.decimal:
            return self.decimal
        shown = set(self.parsed_mark)
        for _, column in self.frame.items():
            is_float = column.dtype.kind == "f"
            shown |= set() if is_float else cells.marks_shown(column.cat.categories[:1000])
        return "" if len(shown) > 1 else max(shown, default=self.usual_mark)

    def _no_number(self, name: str, cell: str, rows: Bools) -> TableError:
        where = f"The column {name!r} has {cell!r} in {self.line(rows)}"
        if found := cells.readings(cell):
            return TableError(
                f"{where}, which is {found['.']:g} with a decimal point and {found[',']:g} with a "
                "decimal comma. Say which with decimal='.' or decimal=','."
            )
        return TableError(f"{where}, which is not a number. Correct it.")
