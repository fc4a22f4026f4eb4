"""The sheets of a workbook as text with a line for each row, to be searched like any other."""

from __future__ import annotations

import datetime
import io
import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

from msxr.io.forms import cells, lines
from msxr.io.forms.libraries import excel, library, reading
from msxr.table.limits import check_file

Merged = Iterable[tuple[int, int, int]]  # the column, and the first and last row, all from 0

_STYLE = b'<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles>'
_STYLE_FORMAT = b'<cellStyleXfs count="1"><xf/></cellStyleXfs>'


class Book(NamedTuple):
    """By their titles, functions that give each sheet's text; and the sheets that are hidden."""

    pages: dict[str, Callable[[], bytes]]
    hidden: set[str]


def open_book(data: bytes, max_bytes: float | None) -> Book | None:
    """The workbook in `data`, if it is one."""
    if not data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return None
    with _reading():
        if data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if not {"content.xml", "xl/workbook.bin"}.intersection(archive.namelist()):
                    return _xlsx(archive, max_bytes)
        return _other_book(data, max_bytes)


_reading = partial(reading, "workbook", "Save it again as .xlsx, without a password.")


def _xlsx(archive: zipfile.ZipFile, max_bytes: float | None) -> Book:
    """openpyxl is given the values alone, as it warns of what else it cannot keep."""
    openpyxl, packed, merged = excel(), io.BytesIO(), {}
    with zipfile.ZipFile(packed, "w") as plain:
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
    book = openpyxl.load_workbook(packed, read_only=True, data_only=True)
    parts = _parts(archive)

    def text(page: Any) -> bytes:
        page.reset_dimensions()  # the recorded ones are often wrong
        down = [
            (openpyxl.utils.column_index_from_string(letters.decode()) - 1, int(a) - 1, int(b) - 1)
            for letters, a, b in merged.get(parts.get(page.title, ""), ())
        ]
        with _reading():
            return _as_csv(page.iter_rows(values_only=True), down, max_bytes)

    hidden = {page.title for page in book.worksheets if page.sheet_state != "visible"}
    return Book({page.title: partial(text, page) for page in book.worksheets}, hidden)


def _parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where each sheet lies in the archive. Read as a stream, it does not list its merged cells."""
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


def _other_book(data: bytes, max_bytes: float | None) -> Book:
    calamine = library("python_calamine", ".xls, .xlsb and .ods workbooks")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))

    def text(title: str) -> bytes:
        with _reading():
            page = book.get_sheet_by_name(title)
            sizes = {"rows": page.total_height + 1, "columns": page.total_width + 1}
            check_file(sizes, len(data), max_bytes)
            ranges = getattr(page, "merged_cell_ranges", None) or ()
            down = [(a[1], a[0], b[0]) for a, b in ranges if a[1] == b[1]]
            return _as_csv(page.to_python(skip_empty_area=False), down, max_bytes)

    shown = calamine.SheetVisibleEnum.Visible
    hidden = {page.name for page in book.sheets_metadata if page.visible != shown}
    return Book({title: partial(text, title) for title in book.sheet_names}, hidden)


def _as_csv(page: Iterable[Sequence[Any]], merged: Merged, max_bytes: float | None) -> bytes:
    """A cell that is merged downwards holds for all its rows."""
    starting = defaultdict(list)
    for column, first, last in merged:
        starting[first].append((column, last))

    def rows() -> Iterable[list[str]]:
        widest = filled = 0
        running: dict[int, tuple[int, str]] = {}  # a merged column's last row and text
        for count, row in enumerate(page):
            texts = [_cell_text(cell) for cell in row]
            running = {i: cell for i, cell in running.items() if cell[0] >= count}
            if running and any(isinstance(cell, int | float) for cell in row):
                texts = [running[i][1] if i in running else text for i, text in enumerate(texts)]
            running |= {i: (end, texts[i]) for i, end in starting.get(count, ()) if i < len(texts)}
            widest, filled = max(widest, len(texts), 1), filled + len(texts) - texts.count("")
            if count % 100 == 99:
                check_file({"rows": count + 1, "columns": widest}, filled, max_bytes)
            yield texts

    return lines.as_csv(rows(), ",").encode()


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        text = str(cell).removesuffix(".0")
        # A number's point must not be taken for a mark of thousands, whatever the text cells have.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, datetime.date) and not isinstance(cell, datetime.datetime):
        return f"{cell} 00:00:00"
    return "" if cell is None else str(cell).strip(" ").translate(cells.HIDDEN)
