"""From a file to its sheets of cells. The content tells the form, whatever the file's name."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from msxr.errors import ArgumentError, FileError
from msxr.io.forms import content, data_files, delimited, exports, frames, names, workbooks
from msxr.io.forms.delimited import NoTable
from msxr.io.forms.sheet import Sheet
from msxr.table.labels import check_choice, listing

Sheets = str | int | Sequence[str | int] | None


@dataclass(frozen=True)
class Form:
    """What the user has said about a file's form; None leaves it to be recognised."""

    sheet: Sheets = None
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


def read_sheet(path: Path, form: Form) -> Sheet:
    """The cells of a file that holds one table."""
    return read_sheets(path, form)[None]


def read_sheets(path: Path, form: Form, own: Collection[str] = ()) -> dict[str | None, Sheet]:
    """The sheets that `form` asks for by their names; under None if it asks for just one."""
    data = content.read_bytes(path, form.max_bytes)
    parse = partial(delimited.parse, decimal=form.decimal, own=own, max_bytes=form.max_bytes)

    def from_text(text: bytes, separator: str | None, typed: bool = False) -> list[Sheet]:
        parts = exports.as_plain_tables(text)
        return [parse(part, separator=separator, typed=typed) for part in parts]

    def from_page(text: Callable[[], bytes]) -> Sheet:
        first, *more = from_text(text(), ",", typed=True)
        if more:
            raise FileError(
                "The sheet holds several tables. Save it as CSV, and choose with sheet=."
            )
        return first

    hidden: Collection[str] = ()
    pages: Mapping[str, Callable[[], Sheet]]
    if book := workbooks.open_book(data, form.max_bytes):
        pages = {title: partial(from_page, text) for title, text in book.pages.items()}
        hidden = book.hidden
    elif found := data_files.read_frames(data):
        pages = {title: partial(frames.as_sheet, *frame) for title, frame in found.items()}
    else:
        text = content.as_utf8(data, form.encoding)
        if not text or text.isspace():
            raise FileError("The file is empty. Check the export that made it.")
        parts = from_text(text, form.separator)
        pages = {
            str(i + 1) * (len(parts) > 1): partial(parts.__getitem__, i) for i in range(len(parts))
        }
    if "" in pages and form.sheet is not None:
        raise ArgumentError(f"sheet={form.sheet!r} is for .xlsx and other workbooks. Leave it out.")
    if form.sheet is None:
        return {None: _only_table({k: v for k, v in pages.items() if k not in hidden}, own)}
    titles, several = _chosen(list(pages), form.sheet, hidden)
    if not several:
        return {None: pages[titles[0]]()}
    return dict(_tables({title: pages[title] for title in titles}, own).items())


def _chosen(titles: list[str], sheet: Sheets, hidden: Collection[str]) -> tuple[list[str], bool]:
    """The titles that names, positions and patterns stand for, and whether they make a list."""
    listed = isinstance(sheet, Collection) and not isinstance(sheet, str)
    if isinstance(sheet, str) and sheet not in titles and "," in sheet:  # as on the command line
        return _chosen(titles, [part.strip() for part in sheet.split(",")], hidden)
    chosen, several = [], listed
    for wanted in sheet if listed else [sheet]:  # type: ignore[union-attr]
        found = [title for i, title in enumerate(titles) if wanted in (title, i)]
        if not found:
            shown = [title for title in titles if title not in hidden]
            found = [title for title in shown if fnmatch.fnmatchcase(title, str(wanted))]
            several |= bool(set("*?[").intersection(str(wanted)))
        if not found:
            raise ArgumentError(
                f"sheet={wanted!r} is not in the workbook. Choose from {listing(titles)}."
            )
        chosen += found
    if not chosen:
        raise ArgumentError(f"sheet= names no sheet. Choose from {listing(titles)}.")
    return list(dict.fromkeys(chosen)), several


def _has_names(sheet: Sheet, own: Collection[str]) -> bool:
    return any(names.is_known(name) or name in own for name in sheet.frame)


def _only_table(pages: Mapping[str, Callable[[], Sheet]], own: Collection[str]) -> Sheet:
    sheets, faults = {}, []
    for title, read in pages.items():
        try:
            sheets[title] = read()
        except FileError as fault:
            faults.append(fault)
    if not sheets:
        raise faults[0] if faults else FileError("The workbook has no sheet. Check the export.")
    likely = [title for title, sheet in sheets.items() if _has_names(sheet, own)] or list(sheets)
    if len(likely) > 1:
        raise FileError(
            f"The sheets {listing(likely)} all hold tables. Choose one, as in "
            f"sheet={likely[0]!r}; or make them a dimension with sheet='*' or a list."
        )
    return sheets[likely[0]]


def _tables(pages: Mapping[str, Callable[[], Sheet]], own: Collection[str]) -> dict[str, Sheet]:
    """The sheets other than notes, which have no column of ages and no two of numbers."""
    sheets = {}
    for title, read in pages.items():
        try:
            sheet = read()
        except NoTable:
            continue
        except FileError as error:
            raise FileError(f"In the sheet {title!r}: {error}") from None
        filled = [name for name in sheet.frame if sheet.frame[name].notna().mean() > 0.5]
        aged = any(names.find("age", [name]) or name in own for name in filled)
        if aged + sum(map(sheet.is_numeric, filled)) > 1:
            sheets[title] = sheet
    if not sheets:
        raise FileError(f"None of the sheets {listing(pages)} holds a table. Choose others.")
    return sheets
