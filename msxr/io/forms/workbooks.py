"""Reading the sheets of a workbook: .xlsx with openpyxl, and .xls, .xlsb and .ods with calamine.

Each sheet is turned into comma-separated text, with one line for each row. Its headings can then
be found in the same way as those of any text file, and its line numbers are its row numbers.
"""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

from msxr.io.forms import cells, lines
from msxr.io.forms.libraries import excel, library, reading
from msxr.table.limits import check_file

# For each cell that is merged downwards: its column, its first row and its last row, all from 0.
Merged = Iterable[tuple[int, int, int]]

# openpyxl warns about a workbook that has no default style, so it is given one.
_STYLE = b'<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles>'
_STYLE_FORMAT = b'<cellStyleXfs count="1"><xf/></cellStyleXfs>'
_STRAY_CELL = "Look for a stray cell far below or beside the table, and delete it."

_reading = partial(reading, "workbook", "Save it again as .xlsx, without a password.")


class Book(NamedTuple):
    """An open workbook, with the titles of its hidden sheets.

    For each title, `pages` has a function that gives the sheet's text: down to a given row, or to
    the end if it is given None.
    """

    pages: dict[str, Callable[[int | None], bytes]]
    hidden: set[str]


def open_book(data: bytes, max_bytes: float | None) -> Book | None:
    """The workbook in a file's bytes, or None if the file is no workbook."""
    if not data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return None
    with _reading():
        if data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if "content.xml" in archive.namelist():
                    with archive.open("content.xml") as content:
                        _check_ods_size(content, max_bytes)
                elif "xl/workbook.bin" not in archive.namelist():
                    return _open_xlsx(archive, max_bytes)
        return _open_with_calamine(data, max_bytes)


def _open_xlsx(archive: zipfile.ZipFile, max_bytes: float | None) -> Book:
    """Open an .xlsx workbook. openpyxl gets a copy with the values alone.

    openpyxl warns about every feature that it cannot keep, such as print areas and conditional
    formats, although none of them matters for reading numbers.
    """
    openpyxl, copy, merged = excel(), io.BytesIO(), {}
    with zipfile.ZipFile(copy, "w") as plain:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            if end := re.search(rb"</(\w+:|)sheetData>", part):
                merged[name] = re.findall(rb'mergeCell ref="([A-Z]+)(\d+):\1(\d+)"', part)
                part = part[: end.end()] + b"</%sworksheet>" % end[1]
            elif name.endswith("workbook.xml"):
                part = re.sub(rb"(?s)<definedNames>.*</definedNames>", b"", part)
            elif name.endswith("styles.xml") and b"<cellStyle " not in part:
                style = _STYLE + _STYLE_FORMAT * (not re.search(rb"<cellStyleXfs[^>/]*><xf", part))
                part = part.replace(b"</styleSheet>", style + b"</styleSheet>")
            plain.writestr(name, part)
    book = openpyxl.load_workbook(copy, read_only=True, data_only=True)
    paths = _sheet_paths(archive)

    def text(page: Any, last_row: int | None) -> bytes:
        """A sheet as comma-separated text, down to `last_row` if that is given."""
        page.reset_dimensions()  # The size that a file records for its sheet is often wrong.
        down = [
            (openpyxl.utils.column_index_from_string(letters.decode()) - 1, int(a) - 1, int(b) - 1)
            for letters, a, b in merged.get(paths.get(page.title, ""), ())
        ]
        with _reading():
            return _as_csv(islice(page.iter_rows(values_only=True), last_row), down, max_bytes)

    hidden = {page.title for page in book.worksheets if page.sheet_state != "visible"}
    return Book({page.title: partial(text, page) for page in book.worksheets}, hidden)


def _sheet_paths(archive: zipfile.ZipFile) -> dict[str, str]:
    """For each sheet's title, the path of its XML within an .xlsx file.

    Merged cells are taken from that XML, because openpyxl omits them when it reads row by row.
    """
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {link.get("Id"): posixpath.join("/xl", link.get("Target", ""))[1:] for link in links}
    return {
        sheet.attrib["name"]: target.get(value, "")
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }


def _check_ods_size(content: IO[bytes], max_bytes: float | None) -> None:
    """Refuse an .ods file whose sheets would be too large, by counting their rows and columns.

    The format stores a million empty rows in a few bytes. calamine builds all the sheets in full
    when it opens the file, and ends the whole Python process if there is not enough memory.
    """
    row = column = 0  # where the current row and the current cell end
    height = width = 0  # of the current sheet, as far as its cells are filled
    earlier_cells = filled = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        """Count a sheet, a row or a cell, as the XML parser comes to its tag."""
        nonlocal row, column, height, width, earlier_cells, filled
        if tag == "table:table":
            earlier_cells += height * width
            row = height = width = 0
        elif tag == "table:table-row":
            row, column = row + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if any("value" in name or "formula" in name for name in attributes):
                height, width, filled = row, max(width, column), filled + 1
                if height * width > sizes["rows"] * sizes["columns"]:
                    sizes.update(rows=height, columns=width)

    sizes = {"rows": 0, "columns": 0}  # of the largest sheet
    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(content)
    check_file(sizes, filled, max_bytes, _STRAY_CELL)
    all_sheets = {"cells in all sheets": earlier_cells + height * width}
    check_file(all_sheets, filled, max_bytes, _STRAY_CELL)


def _open_with_calamine(data: bytes, max_bytes: float | None) -> Book:
    """Open an .xls, .xlsb or .ods workbook."""
    calamine = library("python_calamine", ".xls, .xlsb and .ods workbooks")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))

    def text(title: str, last_row: int | None) -> bytes:
        """A sheet as comma-separated text, down to `last_row` if that is given."""
        with _reading():
            page = book.get_sheet_by_name(title)
            sizes = {"rows": page.total_height + 1, "columns": page.total_width + 1}
            check_file(sizes, len(data), max_bytes, _STRAY_CELL)
            ranges = getattr(page, "merged_cell_ranges", None) or ()
            down = [(a[1], a[0], b[0]) for a, b in ranges if a[1] == b[1]]
            return _as_csv(page.to_python(skip_empty_area=False)[:last_row], down, max_bytes)

    shown = calamine.SheetVisibleEnum.Visible
    hidden = {page.name for page in book.sheets_metadata if page.visible != shown}
    return Book({title: partial(text, title) for title in book.sheet_names}, hidden)


def _as_csv(page: Iterable[Sequence[Any]], merged: Merged, max_bytes: float | None) -> bytes:
    """A sheet's rows as comma-separated text.

    A cell that is merged downwards, such as the label of a group, is repeated in those of its rows
    that hold numbers.
    """
    starting = defaultdict(list)
    for column, first, last in merged:
        starting[first].append((column, last))

    def rows() -> Iterable[list[str]]:
        """The text of each row's cells. The sheet's size is checked every hundred rows."""
        widest = filled = 0
        running: dict[int, tuple[int, str]] = {}  # by column, a merged cell's last row and its text
        for count, row in enumerate(page):
            texts = [cells.typed_text(cell) for cell in row]
            running = {i: cell for i, cell in running.items() if cell[0] >= count}
            if running and any(isinstance(cell, int | float) for cell in row):
                texts = [running[i][1] if i in running else text for i, text in enumerate(texts)]
            running |= {i: (end, texts[i]) for i, end in starting.get(count, ()) if i < len(texts)}
            widest, filled = max(widest, len(texts), 1), filled + len(texts) - texts.count("")
            if count % 100 == 99:
                check_file({"rows": count + 1, "columns": widest}, filled, max_bytes, _STRAY_CELL)
            yield texts

    return lines.as_csv(rows(), ",").encode()
