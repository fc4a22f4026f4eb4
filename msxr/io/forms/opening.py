"""Opening a file and choosing among its sheets.

The content tells whether a file is text, a workbook or a data file, whatever its name. Each of its
sheets is a `Page`, which can be read in two ways: as a `Sheet` with recognised column names, or as
a `Grid` of cells with letters and row numbers.

`form` holds the user's options for opening the file. `user_names` are the column names that the
user has mentioned, which help to find the line of names. `readers` has a function for each sheet's
title, which reads that sheet.
"""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from msxr.errors import ArgumentError, FileError
from msxr.io.forms import content, data_files, delimited, exports, names, workbooks
from msxr.io.forms.delimited import NoTable
from msxr.io.forms.grid import CellRange, Grid, showing_cells
from msxr.io.forms.sheet import Sheet, sheet_of_frame
from msxr.table.labels import check_choice, listing

Sheets = str | int | Sequence[str | int] | None


@dataclass(frozen=True)
class FileOptions:
    """The options of `read_table` that say how to open a file. None leaves one to be recognised."""

    sheet: Sheets = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_bytes: float | None = None

    def __post_init__(self) -> None:
        """Refuse an invalid decimal mark or separator."""
        check_choice("decimal", self.decimal, (".", ",", None))
        if self.separator is not None and not re.fullmatch(r"[\t -!#-~]", str(self.separator)):
            raise ArgumentError(
                f"separator={self.separator!r} must be one character, such as ';', or ' ' for "
                "aligned text."
            )


class Page(NamedTuple):
    """A worksheet, a data frame or a text that is not yet read.

    `tables` finds the tables on the page, given column names that the user has mentioned. `grid`
    gives the page's cells, down to a given row or else to the end.
    """

    tables: Callable[[Collection[str]], list[Sheet]]
    grid: Callable[[int | None], Grid]
    hidden: bool = False


def _pages(path: Path, form: FileOptions) -> dict[str, Page]:
    """The pages of a file by their titles. A file that has no sheets has one page, titled ""."""
    data = content.read_bytes(path, form.max_bytes)

    def tables_in(text: bytes, typed: bool, user_names: Collection[str]) -> list[Sheet]:
        """Recognise the tables in a text. `typed` is true for the text of a worksheet."""
        return [
            delimited.parse(
                part,
                separator="," if typed else form.separator,
                decimal=form.decimal,
                user_names=user_names,
                max_bytes=form.max_bytes,
                typed=typed,
            )
            for part in exports.as_plain_tables(text)
        ]

    def worksheet(text: Callable[[int | None], bytes], hidden: bool) -> Page:
        """The page for a sheet of a workbook, from the function that gives its text."""
        return Page(
            lambda user_names: tables_in(text(None), True, user_names),
            lambda last_row: Grid(text(last_row).decode(), ",", True),
            hidden,
        )

    def data_frame(stored: data_files.LabelledFrame) -> Page:
        """The page for a frame in a data file."""
        return Page(
            lambda _: [sheet_of_frame(*stored)], lambda _: Grid.of_frame(stored.with_labels())
        )

    if book := workbooks.open_book(data, form.max_bytes):
        return {title: worksheet(text, title in book.hidden) for title, text in book.pages.items()}
    if found := data_files.read_frames(data):
        return {title: data_frame(stored) for title, stored in found.items()}
    text = content.as_utf8(data, form.encoding)
    if not text or text.isspace():
        raise FileError("The file is empty. Check the export that made it.")
    exports.refuse_soa_xml(text)
    return {
        "": Page(
            partial(tables_in, text, False), lambda _: Grid.of_text(text.decode(), form.separator)
        )
    }


def read_sheet(path: Path, form: FileOptions) -> Sheet:
    """The table in a file that holds just one."""
    return read_sheets(path, form)[None]


def read_sheets(
    path: Path, form: FileOptions, user_names: Collection[str] = (), *, show_cells: bool = False
) -> dict[str | None, Sheet]:
    """The tables that `form.sheet` asks for, by their titles. A single table has the key None.

    `user_names` are the column names that the user has mentioned, which help to find the headings.
    With `show_cells`, an error shows the first rows of the page, and so can the returned sheets.
    """
    pages = _pages(path, form)

    def tables_on(title: str) -> list[Sheet]:
        """Recognise the tables on a page."""
        # The file is opened again after an error, so that its bytes need not be kept until then.
        grid = (lambda: _pages(path, form)[title].grid(None)) if show_cells else None
        with showing_cells(grid):
            return [replace(sheet, grid=grid) for sheet in pages[title].tables(user_names)]

    def only_table_on(title: str) -> Sheet:
        """Recognise the table on a page, which must hold just one."""
        first, *more = tables_on(title)
        if more:
            raise FileError(
                "The sheet holds several tables. Save it as CSV, and choose with sheet=."
            )
        return first

    readers: dict[str, Callable[[], Sheet]] = {t: partial(only_table_on, t) for t in pages}
    if "" in pages:  # An export of the Society of Actuaries can hold several tables, numbered here.
        parts = tables_on("")
        titles = [str(i + 1) for i in range(len(parts))] if len(parts) > 1 else [""]
        readers = {title: partial(parts.__getitem__, i) for i, title in enumerate(titles)}
    hidden = {title for title, page in pages.items() if page.hidden}
    titles, several = _chosen(list(readers), form.sheet, hidden)
    chosen = {title: readers[title] for title in titles}
    if form.sheet is None:
        return {None: _only_table(chosen, user_names)}
    return dict(_tables(chosen, user_names).items()) if several else {None: chosen[titles[0]]()}


def read_grids(path: Path, form: FileOptions, area: CellRange) -> dict[str | None, Grid]:
    """The cells of the pages that `form.sheet` asks for. A single page has the key None.

    Where there is a choice, pages of notes are passed over.
    """
    pages = _pages(path, form)
    hidden = {title for title, page in pages.items() if page.hidden}
    titles, several = _chosen(list(pages), form.sheet, hidden)
    grids = {title: pages[title].grid(area.last_row) for title in titles}
    if len(grids) > 1:
        grids = {title: grid for title, grid in grids.items() if grid.has_table(area)}
    if not grids:
        raise FileError(f"None of the sheets {listing(titles)} holds a table. Choose others.")
    if several:
        return dict(grids.items())
    if len(grids) > 1:
        raise _which_sheet(list(grids))
    return {None: next(iter(grids.values()))}


def _chosen(titles: list[str], sheet: Sheets, hidden: Collection[str]) -> tuple[list[str], bool]:
    """The titles that the option `sheet` stands for, and whether they are to be a dimension.

    The option holds names, positions or patterns. Without it, all visible sheets are candidates.
    """
    visible = [title for title in titles if title not in hidden]
    if sheet is None:
        return visible, False
    if "" in titles:
        raise ArgumentError(f"sheet={sheet!r} is for .xlsx and other workbooks. Leave it out.")
    listed = isinstance(sheet, Collection) and not isinstance(sheet, str)
    if isinstance(sheet, str) and sheet not in titles and "," in sheet:  # as on the command line
        return _chosen(titles, [part.strip() for part in sheet.split(",")], hidden)
    chosen, several = [], listed
    for wanted in sheet if listed else [sheet]:  # type: ignore[union-attr]
        found = [title for i, title in enumerate(titles) if wanted in (title, i)]
        if not found:
            found = [title for title in visible if fnmatch.fnmatchcase(title, str(wanted))]
            several |= bool(set("*?[").intersection(str(wanted)))
        if not found:
            raise ArgumentError(
                f"sheet={wanted!r} is not in the workbook. Choose from {listing(titles)}."
            )
        chosen += found
    if not chosen:
        raise ArgumentError(f"sheet= names no sheet. Choose from {listing(titles)}.")
    return list(dict.fromkeys(chosen)), several


def _which_sheet(titles: list[str]) -> FileError:
    """The error for a workbook with several tables, of which the user has chosen none."""
    return FileError(
        f"The sheets {listing(titles)} all hold tables. Choose one, as in sheet={titles[0]!r}; or "
        "make them a dimension with sheet='*' or a list."
    )


def _only_table(readers: Mapping[str, Callable[[], Sheet]], user_names: Collection[str]) -> Sheet:
    """The one sheet that holds a table. Sheets with familiar column names are preferred."""
    sheets, errors = {}, []
    for title, read in readers.items():
        try:
            sheets[title] = read()
        except FileError as error:
            errors.append(error)
    if not sheets:
        raise errors[0] if errors else FileError("The workbook has no sheet. Check the export.")
    familiar = [
        title
        for title, sheet in sheets.items()
        if any(names.is_known(name) or name in user_names for name in sheet.frame)
    ]
    if len(likely := familiar or list(sheets)) > 1:
        raise _which_sheet(likely)
    return sheets[likely[0]]


def _tables(
    readers: Mapping[str, Callable[[], Sheet]], user_names: Collection[str]
) -> dict[str, Sheet]:
    """The sheets that hold tables: those with ages and numbers, or with two columns of numbers."""
    sheets = {}
    for title, read in readers.items():
        try:
            sheet = read()
        except NoTable:
            continue
        except FileError as error:
            raise FileError(f"In the sheet {title!r}: {error}") from None
        filled = [name for name in sheet.frame if sheet.frame[name].notna().mean() > 0.5]
        has_ages = any(names.find("age", [name]) or name in user_names for name in filled)
        if has_ages + sum(map(sheet.is_numeric, filled)) > 1:
            sheets[title] = sheet
    if not sheets:
        raise FileError(
            f"No table was recognised in the sheets {listing(readers)}. Choose others, or choose "
            "a single sheet to see its first rows."
        )
    return sheets
