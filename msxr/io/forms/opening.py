"""The forms a table comes in: text, Excel workbooks and Stata files."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FileError, MsxrError
from msxr.io.forms import cells, content, delimited, names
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

    def rows() -> Iterable[list[str]]:
        widest = filled = 0
        for count, row in enumerate(page.iter_rows(values_only=True), 1):
            texts = ["" if cell is None else cells.clean(str(cell)) for cell in row]
            widest, filled = max(widest, len(texts), 1), filled + len(texts) - texts.count("")
            if count % 100 == 0:
                check_file({"rows": count, "columns": widest}, filled, max_bytes)
            yield texts

    return delimited.as_csv(rows(), ",").encode()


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
