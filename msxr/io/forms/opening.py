"""The forms a table comes in: text, Excel workbooks and Stata files."""

from __future__ import annotations

import io
import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FileError, MsxrError
from msxr.io.forms import cells, content, delimited, lines, names
from msxr.io.forms.sheet import Sheet
from msxr.table.labels import check_choice, listing
from msxr.table.limits import check_file

_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01")


@dataclass(frozen=True)
class Form:
    """What the user has said about a file's form; None leaves it to be recognised."""

    sheet: str | int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_bytes: float | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (".", ",", None))
        if self.separator is not None and not re.fullmatch(r"[\t -!#-~]", str(self.separator)):
            raise ArgumentError(
                f"separator={self.separator!r} must be one character, such as ';', or ' ' for "
                "aligned text."
            )


def read_sheet(path: Path, form: Form, own: Collection[str] = ()) -> Sheet:
    """The cells of a file, whose content and not its name tells the form."""
    data = content.read_bytes(path, form.max_bytes)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, form, own)
    if form.sheet is not None:
        raise ArgumentError(f"sheet={form.sheet!r} is for .xlsx workbooks. Leave it out.")
    if _STATA.match(data):
        return _stata(data)
    text = content.as_utf8(data, form.encoding)
    if not text or text.isspace():
        raise FileError("The file is empty. Check the export that made it.")
    return delimited.parse(
        text, separator=form.separator, decimal=form.decimal, own=own, max_bytes=form.max_bytes
    )


def excel() -> ModuleType:
    """The optional library for workbooks."""
    try:
        import openpyxl
    except ImportError:
        raise FileError("Workbooks need openpyxl: pip install 'msxr[excel]'.") from None
    return openpyxl


def _workbook(data: bytes, form: Form, own: Collection[str]) -> Sheet:
    openpyxl = excel()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, never about values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            texts = {
                page.title: _as_csv(page, form.max_bytes)
                for page in _pages(book.worksheets, form.sheet)
            }
    except MsxrError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise FileError(f"The workbook cannot be read ({error}). Save it again as .xlsx.") from None
    sheets, faults = {}, []
    for title, text in texts.items():
        try:
            sheets[title] = delimited.parse(
                text, separator=",", decimal=form.decimal, own=own, max_bytes=form.max_bytes
            )
        except FileError as fault:
            faults.append(fault)
    if not sheets:
        raise faults[0] if faults else FileError("The workbook has no sheet. Check the export.")
    likely = [
        title
        for title, sheet in sheets.items()
        if any(names.is_known(name) or name in own for name in sheet.frame)
    ] or list(sheets)
    if len(likely) > 1:
        raise FileError(
            f"The sheets {listing(likely)} all hold tables. Choose one, as in sheet={likely[0]!r}."
        )
    return sheets[likely[0]]


def _pages(pages: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    chosen = [page for i, page in enumerate(pages) if sheet in (page.title, i)]
    if not chosen:
        raise ArgumentError(
            f"sheet={sheet!r} is not in the workbook. Choose from "
            f"{listing(page.title for page in pages)}."
        )
    return chosen


def _as_csv(page: Any, max_bytes: float | None) -> bytes:
    """A worksheet as text with a line for each row, so that it is searched like any other."""
    page.reset_dimensions()  # the recorded ones are often wrong
    merged = _merged_down(page)

    def rows() -> Iterable[list[str]]:
        widest = filled = 0
        running: dict[int, tuple[int, str]] = {}  # a merged column's last row and text
        for count, row in enumerate(page.iter_rows(values_only=True), 1):
            texts = [_cell_text(cell) for cell in row]
            running = {i: cell for i, cell in running.items() if cell[0] >= count}
            if running and any(isinstance(cell, int | float) for cell in row):
                texts = [running[i][1] if i in running else text for i, text in enumerate(texts)]
            running |= {i: (end, texts[i]) for i, end in merged.get(count, ()) if i < len(texts)}
            widest, filled = max(widest, len(texts), 1), filled + len(texts) - texts.count("")
            if count % 100 == 0:
                check_file({"rows": count, "columns": widest}, filled, max_bytes)
            yield texts

    return lines.as_csv(rows(), ",").encode()


def _cell_text(cell: object) -> str:
    text = "" if cell is None else cells.clean(str(cell))
    # A number's point must not be taken for a mark of thousands, whatever the text cells have.
    return text + "0" if isinstance(cell, float) and len(cells.readings(text)) > 1 else text


def _merged_down(page: Any) -> dict[int, list[tuple[int, int]]]:
    """By the row it starts in, the column and last row of each cell that is merged downwards."""
    with page._get_source() as source:  # a sheet that is read as a stream does not list them
        found = re.findall(rb'mergeCell ref="([A-Z]{1,3})(\d+):\1(\d+)"', source.read())
    merged = defaultdict(list)
    for letters, first, last in found:
        column = excel().utils.column_index_from_string(letters.decode()) - 1
        merged[int(first)].append((column, int(last)))
    return merged


def _stata(data: bytes) -> Sheet:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about falling back on Latin-1
            raw = pd.read_stata(io.BytesIO(data), convert_dates=False)
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise FileError(
            f"The Stata file cannot be read ({str(error).strip()}). Save it again, or export it "
            "as CSV."
        ) from None
    if raw.empty:
        raise FileError("The Stata file has no observations. Check the export.")
    frame = pd.DataFrame(
        {
            name: _stata_numbers(column) if column.dtype.kind in "fiu" else cells.as_text(column)
            for name, column in raw.items()
        },
        pd.RangeIndex(1, len(raw) + 1),
    )
    return Sheet(frame, ".")


def _stata_numbers(column: pd.Series) -> np.ndarray:
    """Stata's floats as the decimals it shows: 0.1, and not 0.10000000149."""
    values = column.to_numpy()
    return (values.astype(str) if values.dtype == np.float32 else values).astype(float)
