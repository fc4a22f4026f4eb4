"""A DataFrame as a file of text or a workbook, whatever its columns mean."""

from __future__ import annotations

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import FileError
from msxr.io.forms.libraries import excel

_SHEET_ROWS = 1_048_576
# What a spreadsheet may take for a formula, perhaps behind apostrophes of the label's own.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
# No formula: a signed number, alone or followed by plain words, as in "-10% onset".
_HARMLESS = re.compile(r"[+-]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+|( ?%)?( +[^\W\d_]+)+)?")


def _texts(frame: pd.DataFrame) -> list[str]:
    """The column names and the distinct labels."""
    labels = (
        v for _, column in frame.items() if column.dtype.kind in "OU" for v in column.unique()
    )
    return [str(text) for text in (*frame.columns, *labels)]


def _guarded(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _HARMLESS.fullmatch(value)
    return f"'{value}" if risky else value


def to_text(frame: pd.DataFrame, path: Path, separator: str, missing: str, packed: bool) -> None:
    """Write delimited text, with gzip if `packed`. Labels are guarded against spreadsheets."""
    frame = frame.rename(columns=_guarded)
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "OU" and any(_guarded(v) is not v for v in column.unique()):
            frame.isetitem(position, column.astype(object).map(_guarded))
    # Before Python 3.13 a carriage return is no reason for quotation marks.
    returns = any("\r" in text for text in _texts(frame))
    frame.to_csv(
        path,
        sep=separator,
        index=False,
        na_rep=missing,
        compression="gzip" if packed else None,
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if returns else csv.QUOTE_MINIMAL,
    )


def to_workbook(frame: pd.DataFrame, path: Path) -> None:
    """Write an .xlsx workbook with one sheet."""
    openpyxl = excel()
    if len(frame) >= _SHEET_ROWS:
        raise FileError(
            f"A worksheet holds {_SHEET_ROWS - 1:,} rows, and this needs {len(frame):,}. Write a "
            ".csv or .nc file, or select fewer groups."
        )
    for text in filter(openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search, _texts(frame)):
        raise FileError(f"A workbook cannot hold the control character in {text!r}. Relabel it.")
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("table")

    def cell(value: object) -> Any:
        if pd.isna(value):
            return None
        made = openpyxl.cell.WriteOnlyCell(page, str(value))
        # Typed by hand, so that "=x" is no formula and a number keeps all its digits.
        number = (
            isinstance(value, int | float) and not isinstance(value, bool) and np.isfinite(value)
        )
        made.data_type = "n" if number else "s"
        return made

    page.append([cell(str(name)) for name in frame.columns])
    for row in frame.itertuples(index=False):
        page.append([cell(value) for value in row])
    book.save(path)
