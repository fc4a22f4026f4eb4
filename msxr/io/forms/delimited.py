"""Finding the table in a text: its separator, its header and where the notes begin."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from msxr.errors import FileError
from msxr.io.forms import cells, names
from msxr.io.forms.sheet import Sheet
from msxr.table.limits import check_file

ALIGNED = " "
_SEPARATORS = ("\t", ";", ",", "|", ALIGNED)
_LOOK = 200  # lines at either end in which the header and the notes are sought
_RULE = re.compile(r"[-=+|:_\s]*|```\w*")
_NOTE = re.compile(r"(?i)[#*©†]|(sources?|notes?)\b|.*:(\s|$)|(\S+ ){4}")
_FLOAT = re.compile(r" *-?\d*([.,])\d{4,}(?:[eE][-+]?\d+)? *")
_WORD = re.compile(r'"([^"]*)"|(\S+)')


@dataclass(frozen=True)
class _Header:
    separator: str
    position: int
    score: tuple[bool, int]


class _Body(NamedTuple):
    """The rows, as the part of a text from the line break after the header. Nothing is copied."""

    text: bytes
    start: int = 0


def parse(
    data: bytes,
    *,
    separator: str | None,
    decimal: str | None,
    own: Collection[str],
    max_bytes: float | None,
) -> Sheet:
    """Read UTF-8 text. `own` are column names that the user has mentioned."""
    head = _head(data)
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', head[0]):
        separator, head[0] = separator or declared[1], ""
    headers: list[_Header] = []
    present = [mark for mark in _SEPARATORS if any(mark in line for line in head)]
    for candidate in [separator] if separator else present:
        if (found := _header(head, candidate, own)) is not None:
            headers.append(found)
            if found.score[0]:
                break
    if not headers:
        raise FileError(
            "No table was found: a line of two or more column names, with rows of numbers below "
            "it. Check the file, or name the character between its columns with separator=."
        )
    header = max(headers, key=lambda h: h.score)
    separator, position = header.separator, header.position
    title = "\n".join(head[:position])
    top_line = re.sub(r"^# *(?=\w)", "", head[position])
    body = _Body(data, len("\n".join(_lines(data)[: position + 1]).encode()))
    decimal = decimal or ("." if separator == "," else None)
    if separator == ALIGNED:
        top_line, body = _aligned(top_line, data[body.start + 1 :].decode())
        separator = "\t"
    columns = _split(top_line, separator)
    body = _without_notes(body, separator, len(columns))
    frame, mark = _read(body, separator, len(columns), position + 2, decimal, max_bytes)
    return Sheet(_named(frame, columns), decimal or mark, title)


def _lines(data: bytes, start: int = 0) -> list[str]:
    """The leading lines; few of them if they are very long."""
    lines = data[start : start + 2_000_000].split(b"\n", _LOOK)[:_LOOK]
    return [line.decode(errors="ignore") for line in lines]


def _head(data: bytes, start: int = 0) -> list[str]:
    return ["" if _RULE.fullmatch(line) else line for line in _lines(data, start)]


def _split(line: str, separator: str) -> list[str]:
    if separator == ALIGNED:
        return [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cells.clean(cell) for cell in row]


def _header(head: list[str], separator: str, own: Collection[str]) -> _Header | None:
    """The line that is most like column names, among those above the first full row."""
    rows = [_split(line.removeprefix("#"), separator)[:300] for line in head]
    numbers = [sum(map(cells.is_number, row)) for row in rows]
    filled = [sum(map(bool, row)) for row in rows]
    sizes = Counter(n for n, count in zip(filled, numbers, strict=True) if count)
    usual = max(sizes, key=lambda n: (sizes[n], n), default=0)
    best = None
    for position, row in enumerate(rows[:-1] if usual > 1 else ()):
        words = [cell for cell in row if cell and not cells.readings(cell)]
        known = any(names.is_known(cell) or cell in own for cell in words)
        if numbers[position] >= 2 and filled[position] >= usual and best and best.score[0] >= known:
            break
        # Split at its spaces, a title may well contain "age"; but its length is accidental.
        if separator == ALIGNED and not 0.5 * usual <= len(row) <= 2 * usual:
            continue
        if filled[position] < 2 or not words or not any(numbers[position + 1 :]):
            continue
        score = (known, -abs(len(row) - usual) if separator == ALIGNED else len(words))
        if best is None or score > best.score or (score == best.score and separator == ALIGNED):
            best = _Header(separator, position, score)
    return best


def _aligned(top: str, body: str) -> tuple[str, _Body]:
    """Put tabs between columns that spaces keep apart."""
    lines = ["" if _RULE.fullmatch(line) else line for line in (top, *body.split("\n"))]
    rows = [_split(line, ALIGNED) for line in lines]
    table = [0, *(i for i, row in enumerate(rows) if i and not _is_note(row))]
    fewest = min((sum(map(cells.is_number, rows[i])) for i in table[1:4]), default=0)
    while len(table) > 4 and sum(map(cells.is_number, rows[table[-1]])) < fewest:
        *above, last = table
        if rows[last][0][:1].isdigit() or any(rows[i][:1] == rows[last][:1] for i in above):
            break
        table = above  # a note with a number in it
    sizes = {len(rows[i]) for i in table[1:]}
    if not (
        sizes <= {len(rows[0])} or (sizes == {len(rows[0]) + 1} and _has_row_names(rows, table))
    ):
        spans = _spans([lines[i].expandtabs() for i in table])
        for i in table:
            rows[i] = [lines[i].expandtabs()[start:end].strip() for start, end in spans]
    for i in set(range(len(rows))).difference(table):
        rows[i] = [" ".join(rows[i])]
    top, newline, body = as_csv(rows, "\t").partition("\n")
    return top, _Body((newline + body).encode())


def _has_row_names(rows: list[list[str]], table: list[int]) -> bool:
    return len({rows[i][0] for i in table[1:]}) == len(table) - 1


def _spans(lines: list[str]) -> list[tuple[int, int]]:
    """The stretches that no line leaves; one without a name joins a neighbour a space away."""
    used = np.zeros(max(map(len, lines)) + 2, dtype=np.int8)
    for line in lines:
        for word in re.finditer(r"\S+", line):
            used[word.start() + 1 : word.end() + 1] = 1
    spans: list[tuple[int, int]] = []
    for start, end in np.flatnonzero(np.diff(used)).reshape(-1, 2).tolist():
        close = spans and start - spans[-1][1] == 1
        if close and not (lines[0][start:end].strip() and lines[0][slice(*spans[-1])].strip()):
            start = spans.pop()[0]
        spans.append((start, end))
    return spans


def as_csv(rows: Iterable[Sequence[str]], separator: str) -> str:
    """Rows as text, a line each."""
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _is_note(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    if filled and cells.is_number(filled[0]):
        return False
    numbers = sum(map(cells.is_number, filled))
    if numbers and _NOTE.match(filled[0]):
        return numbers < 2 or not cells.is_number(filled[-1])
    return not numbers and not (filled and re.fullmatch(r"[<>]?\d[-\d+ ]*", cells.plain(filled[0])))


def _without_notes(rows: _Body, separator: str, columns: int) -> _Body:
    """Blank the comment lines and cut the notes below. A row that was cut short is no note."""
    (body, top), mark = rows, separator.encode()
    if body.find(b"#", top) >= 0:
        body, top = body[top:], 0
        body = re.sub(rb"(?m)^#.*", lambda m: m[0] * (m[0].count(mark) >= columns - 1), body)
    end, notes = len(body), 0
    while end > top and notes < _LOOK:
        start = body.rfind(b"\n", 0, end) + 1
        line = body[start:end].decode()
        row = _split(line, separator)
        if any(row) and not _RULE.fullmatch(line):
            lead = rb'(?m)^[ "]*' + re.escape(row[0].encode()) + rb'[ "]*' + re.escape(mark)
            earlier = row[0] and re.search(lead, body[max(start - 200_000, top) : start])
            numbers = any(map(cells.is_number, row))
            full = numbers and sum(map(bool, row)) >= max(columns, 3)
            if full or not _is_note(row) or (earlier and (numbers or not _NOTE.match(row[0]))):
                break
            notes += 1
        end = start - 1
        while body.endswith(b"\n" * 4096, top, end):
            end -= 4096
    return _Body(body if body[end:] == b"\n" else body[:end] + b"\n", top)


def _read(
    body: _Body, separator: str, size: int, first: int, decimal: str | None, max_bytes: float | None
) -> tuple[pd.DataFrame, str | None]:
    """The cells by position. Columns of long decimals are parsed at once, for speed."""
    rows = [_split(line, separator) for line in _head(*body)]
    size = max([size, *map(len, rows)])
    lines = body.text.count(b"\n", body.start) - 1
    # An empty line takes up a whole row of memory, so most of them count for nothing.
    filled = (len(body.text) - body.start - lines) // 20
    check_file({"lines": lines, "columns": size}, filled, max_bytes)
    shown = {
        i: match[1]
        for row in rows
        for i, cell in enumerate(row)
        if (match := _FLOAT.fullmatch(cell))
    }
    marks = set(shown.values())
    mark = marks.pop() if len(marks) == 1 else None
    floats = list(shown) if mark and decimal in (None, mark) and mark != separator else []

    def attempt(floats: list[int]) -> pd.DataFrame:
        stream = io.BytesIO(body.text)
        stream.seek(body.start)  # an empty line leads, as pandas sizes the table by its first
        return pd.read_csv(
            stream,
            sep=separator,
            header=None,
            names=range(size),
            dtype={i: float if i in floats else "category" for i in range(size)},
            na_values={i: cells.MISSING if i in floats else [] for i in range(size)},
            keep_default_na=False,
            decimal=mark if mark and floats else ".",
            skipinitialspace=True,
            skip_blank_lines=False,
        )

    try:
        try:
            frame = attempt(floats)
        except ValueError:
            frame = attempt([])
    except ValueError as error:
        if long := re.search(r"line (\d+), saw (\d+)", str(error)):
            raise _too_long(int(long[1]) + first - 2) from None
        raise FileError(
            f"The rows cannot be split into cells ({str(error).strip()}). Look for a quotation "
            "mark that is not closed."
        ) from None
    frame.index = _line_numbers(frame, lines, first - 1, separator).rename("line")
    frame = frame[1:]
    for i in range(size):
        if frame[i].dtype.kind != "f":
            frame[i] = cells.as_text(frame[i])
    return frame, mark


def _line_numbers(frame: pd.DataFrame, lines: int, first: int, separator: str) -> pd.Index:
    """Where each row begins, allowing for line breaks inside quotation marks."""
    if len(frame) > lines:
        return pd.RangeIndex(first, first + len(frame))
    number = np.arange(first, first + len(frame))
    for _, column in frame.select_dtypes("category").items():
        for cell in column.cat.categories:
            if "\n" in cell:
                rows = (column == cell).to_numpy()
                if cell.count(separator) >= frame.shape[1] - 1:
                    raise FileError(
                        f"A quotation mark in line {number[rows][0]} is not closed in that line, "
                        "and swallows the rows below. Remove it."
                    )
                number[1:] += np.cumsum(rows)[:-1] * cell.count("\n")
    return pd.Index(number)


def _too_long(line: int) -> FileError:
    return FileError(
        f"There are more cells in line {line} than column names. Remove the surplus, or put "
        "quotation marks around cells that contain the separator, such as decimal commas."
    )


def _named(frame: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Attach the names; drop empty rows, rules, repeated headers and empty nameless columns."""
    given = frame.notna().to_numpy()
    keep = given.any(axis=1)
    lead = int(np.argmax(given.any(axis=0)))
    if frame[lead].dtype.kind != "f":
        again = [c for c in frame[lead].cat.categories if _RULE.fullmatch(c) or c in columns]
        for row in np.flatnonzero(frame[lead].isin(again)) if again else ():
            texts = [str(cell) for cell in frame.iloc[row].dropna()]
            keep[row] = not all(_RULE.fullmatch(cell) or cell in columns for cell in texts)
    if not keep.all():
        frame, given = frame[keep], given[keep]
    if frame.empty:
        raise FileError("There are column names but no rows below them. Check the export.")
    if given[:, len(columns) :].any():
        # R's write.table gives the row names no place in the header.
        surplus = given[:, len(columns) :]
        if surplus[:, 1:].any() or not frame[0].is_unique or surplus[:, 0].mean() < 0.5:
            raise _too_long(frame.index[np.argmax(surplus.any(axis=1))])
        columns = ["", *columns]
    columns = columns + [""] * (frame.shape[1] - len(columns))
    units = ["" if str(cell) in ("nan", "-") else str(cell) for cell in frame.iloc[0]]
    if _are_units(units, frame):
        columns = [
            f"{name} ({unit.strip('()[]')})" if name and unit else name
            for name, unit in zip(columns, units, strict=True)
        ]
        frame, given = frame[1:], given[1:]
    kept = {
        i: name or f"column {i + 1}" for i, name in enumerate(columns) if name or given[:, i].any()
    }
    for name, count in Counter(kept.values()).items():
        if count > 1:
            raise FileError(f"There are {count} columns called {name!r}. Give each its own name.")
    return frame[list(kept)].rename(columns=kept)


def _are_units(row: list[str], frame: pd.DataFrame) -> bool:
    """Whether the row below the names has no numbers, and words above the numbers of the next."""
    if len(frame) < 2 or any(
        cells.is_number(cell) or re.match(r"[<>]?\d+[-+]?", cell) for cell in row
    ):
        return False
    below = (str(cell) for cell in frame.iloc[1])
    return not any(row) or any(
        a and not cells.readings(a) and cells.is_number(b) for a, b in zip(row, below, strict=True)
    )
