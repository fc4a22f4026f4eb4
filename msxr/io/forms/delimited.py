"""Recognising the table in a text: its separator, its column names, its rows and its notes.

`parse` first looks at the top of the text to find the line of column names. It then cuts off any
notes at the bottom, and lets pandas parse the rows between. Worksheets come here too, as text. If
this recognition fails, the user can point at the cells instead: see `grid`.

`head` is the list of the text's first lines, and a `Body` holds the rows below the column names. A
*familiar* name is a usual column name such as "age" or "qx", or one that the user has mentioned. In
*aligned* text, runs of spaces separate the columns.
"""

from __future__ import annotations

import functools
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import FileError
from msxr.io.forms import cells, names
from msxr.io.forms.lines import (
    ALIGNED,
    NOTE,
    RULE,
    SEARCHED_LINES,
    Body,
    aligned_to_tabs,
    first_lines,
    first_lines_without_rules,
    is_note,
    lines_to_examine,
    split,
)
from msxr.io.forms.sheet import Sheet
from msxr.kernels.batches import cores
from msxr.table.limits import check_file

_SEPARATORS = ("\t", ";", ",", "|", ALIGNED)
_MOST_HEADINGS = 3  # So many rows above the names are kept, as they may label groups.

_FLOAT = re.compile(r" *-?\d*([.,])\d{4,}(?:[eE][-+]?\d+)? *")
_LEAST_BYTES_PER_THREAD = 2_000_000


class NoTable(FileError):
    """The error for a text, or a sheet of a workbook, in which no table is recognised."""


@dataclass(frozen=True)
class _Header:
    """A line that may hold the column names, if the text is split at `separator`.

    `position` counts lines from 0. `score` is whether the line has a familiar name, and then how
    well it fits the rows.
    """

    separator: str
    position: int
    score: tuple[bool, int]


def parse(
    data: bytes,
    *,
    separator: str | None,
    decimal: str | None,
    user_names: Collection[str],
    max_bytes: float | None,
    typed: bool = False,
) -> Sheet:
    """Find the table in UTF-8 text, and return its cells under their column names.

    `user_names` are the column names that the user has mentioned, which count as familiar. `typed`
    is true for the text of a worksheet, where an apostrophe at the start of a cell belongs to its
    label.
    """
    head = _with_wrapped_names_joined(first_lines_without_rules(data))
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', head[0]):
        separator, head[0] = separator or declared[1], ""
    headers: list[_Header] = []
    present = [mark for mark in _SEPARATORS if any(mark in line for line in head)]
    for candidate in [separator] if separator else present:
        if (found := _find_header(head, candidate, user_names)) is not None:
            headers.append(found)
            if found.score[0]:
                break
    if not headers:
        raise NoTable(
            "No table was found: msxr looks for a line of two or more column names, with rows of "
            "numbers below it. If the columns are not told apart, name the character between them "
            "with separator=."
        )
    header = max(headers, key=lambda h: h.score)
    separator, position = header.separator, header.position
    pivoted = _pivot_table_header(head, separator, position)
    position = pivoted[0] if pivoted else position
    top_line = re.sub(r"^# *(?=\w)", "", head[position])
    body = Body(data, len("\n".join(first_lines(data)[: position + 1]).encode()))
    above: list[list[str]] = []
    if separator == ALIGNED:
        top_line, body = aligned_to_tabs(top_line, data[body.start + 1 :].decode())
        separator = "\t"
    else:
        upper = reversed(head[: position - bool(pivoted)][-_MOST_HEADINGS:])
        above = [*takewhile(any, (split(line, separator) for line in upper))][::-1]
    columns = pivoted[1] if pivoted else split(top_line, separator)
    written = "open_ended" in columns or ("width" in columns and "age" in columns)

    def tidy(cell: str) -> str:
        """Clean a cell, and undo what `write_table` did to protect it."""
        cell = cells.clean_keeping_breaks(cell) if written else cells.clean(cell)
        return cell if typed else cells.without_formula_guard(cell)

    body, notes = _without_notes(body, separator, len(columns))
    frame, mark = _parse_rows(body, separator, columns, position + 2, decimal, max_bytes, tidy)
    frame, headings, repeats = _with_names(frame, [tidy(name) for name in columns], above)
    title = cells.clean_keeping_breaks("\n".join([*head[:position], *notes]))
    return Sheet(frame, decimal, title, mark or "", "." * (separator == ","), headings, repeats)


def _pivot_table_header(head: list[str], separator: str, near: int) -> tuple[int, list[str]] | None:
    """Recognise a header in two lines, as pandas writes a pivot table, near the line `near`.

    The lower line names the leading columns, such as the age, and the upper line names all the
    others. Returns the position of the lower line and all the names, or None for any other header.
    """
    for position in range(max(near, 1), min(near + 4, len(head) - 1)):
        upper, lower = (split(line, separator) for line in head[position - 1 : position + 1])
        count = sum(map(bool, lower))
        if any(map(cells.is_number, lower)) or separator == ALIGNED:
            continue
        leads = all(lower[:count]) and any(map(names.is_known, lower[:count]))
        if leads and sum(map(bool, upper[:count])) <= 1 and len(upper) > count:
            rest = upper[count:]
            if all(rest) or any(split(head[position + 1], separator)[count:]):
                return position, lower[:count] + rest
    return None


def _with_wrapped_names_joined(head: list[str]) -> list[str]:
    """The first lines of a text, with any quoted name that runs over several lines joined in one.

    Empty lines take the places of the joined ones, so that the line numbers stay the same.
    """
    head = list(head)
    for i in range(len(head) - 1):
        line = head[i]
        if line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', line):
            closing = next((other for other in head[i + 1 : i + 5] if '"' in other), "")
            if re.match(r'[^"]*"([,;\t]|$)', closing):
                head[i : i + 2] = "", f"{line.rstrip()} {head[i + 1]}"
    return head


def _find_header(head: list[str], separator: str, user_names: Collection[str]) -> _Header | None:
    """The line that looks most like column names under one separator, or None if no line does.

    Lines are searched down to the first full row of numbers. A line with a familiar name such as
    "age" is preferred, and then a line with more words.
    """
    rows = [
        split(line.removeprefix("#"), separator)[:300] for line in lines_to_examine(head, separator)
    ]
    numbers = [sum(map(cells.is_number, row)) for row in rows]
    filled = [sum(map(bool, row)) for row in rows]
    sizes = Counter(n for n, count in zip(filled, numbers, strict=True) if count)
    usual = max(sizes, key=lambda n: (sizes[n], n), default=0)
    best = None
    for position, row in enumerate(rows[:-1] if usual > 1 else ()):
        words = [cell for cell in row if cell and not cells.number_by_mark(cell)]
        known = any(names.is_known(cell) or cell in user_names for cell in words)
        if known and best and filled[best.position] < usual - 1 < filled[position]:
            best = None if len(words) >= best.score[1] else best  # That line was a title.
        if numbers[position] >= 2 and filled[position] >= usual and best:
            coded = numbers[best.position] >= 2 and max(map(len, words), default=0) < 2  # "m", "f"
            if best.score[0] >= known or (coded and filled[best.position] >= usual):
                break
        # In aligned text a title may contain "age" too, but seldom has one word for each column.
        if separator == ALIGNED and not 0.5 * usual <= len(row) <= 2 * usual:
            continue
        # The names may all be years, with an empty cell above the ages.
        cornered = best is None and row[:1] == [""] and filled[position] == usual - 1
        cornered = cornered and any(other[:1] != [""] for other in rows[position + 1 :][:1])
        if not (cornered or (words and filled[position] >= 2)) or not any(numbers[position + 1 :]):
            continue
        count = len(words) or filled[position]
        score = (known, -abs(len(row) - usual) if separator == ALIGNED else count)
        if best is None or score > best.score or (score == best.score and separator == ALIGNED):
            best = _Header(separator, position, score)
    return best


def _without_notes(rows: Body, separator: str, columns: int) -> tuple[Body, list[str]]:
    """The rows without their comment lines and the notes below them, and the text of those notes.

    Comment lines become empty, so that the line numbers stay the same. A last row that was cut
    short is kept, so that it gets an error later.
    """
    (body, top), mark = rows, separator.encode()
    if body.find(b"#", top) >= 0:
        body, top = body[top:], 0
        body = re.sub(rb"(?m)^#.*", lambda m: m[0] * (m[0].count(mark) >= columns - 1), body)
    end = len(body)
    notes: list[str] = []
    while end > top and len(notes) < SEARCHED_LINES:
        start = body.rfind(b"\n", 0, end) + 1
        line = body[start:end].decode()
        row = split(line, separator)
        if any(row) and not RULE.fullmatch(line):
            lead = rb'(?m)^[ "]*' + re.escape(row[0].encode()) + rb'[ "]*' + re.escape(mark)
            earlier = row[0] and re.search(lead, body[max(start - 200_000, top) : start])
            numbers = any(map(cells.is_number, row))
            full = numbers and sum(map(bool, row)) >= max(columns, 3)
            if full or not is_note(row) or (earlier and (numbers or not NOTE.match(row[0]))):
                break
            notes.append(line)
        end = start - 1
        while body.endswith(b"\n" * 4096, top, end):
            end -= 4096
    return Body(body if body[end:] == b"\n" else body[:end] + b"\n", top), notes


def _parse_rows(
    body: Body,
    separator: str,
    columns: Sequence[str],
    first: int,
    decimal: str | None,
    max_bytes: float | None,
    tidy: Callable[[str], str],
) -> tuple[pd.DataFrame, str | None]:
    """Parse the rows with pandas, into columns by position and an index of line numbers.

    `first` is the number of the first row's line, and `tidy` cleans each text. Columns of long
    decimals are parsed as floats at once, for speed, and all others become categories of text. Also
    returns the decimal mark that those long decimals have, if any.
    """
    head = first_lines_without_rules(*body)
    rows = [split(line, separator) for line in lines_to_examine(head, separator)]
    size = max([len(columns), *map(len, rows)])
    lines = _count_line_breaks(body.text, body.start, len(body.text)) - 1
    # The filled cells are estimated from the bytes, as an empty line takes a whole row of memory.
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
    point = mark if mark and floats else "."
    if floats:  # The other columns of a life table seldom repeat, so they become floats too.
        plain = re.compile(rf"\d*[{point}]?\d*")
        floats += [
            i
            for i, name in enumerate(columns)
            if i not in floats
            and names.life_table_role(name)
            and all(plain.fullmatch(row[i]) for row in rows if i < len(row))
        ]

    counted = [[line.partition(separator)[0].strip(' "')] for line in head[1:]]
    if any(counted == [[str(base + i)] for i in range(SEARCHED_LINES - 1)] for base in (0, 1)):
        floats = sorted({0, *floats})  # Row numbers would each become a category.

    # Skipping spaces makes pandas slower. It is needed only for spaces before quotation marks and
    # numbers, since labels are trimmed later.
    spaced = any(f"{separator} " in line for line in head) or all(
        body.text.find(sign, body.start) >= 0 for sign in (b'"', b" ", b' "')
    )

    def parse(start: int, rows: int | None = None, floats: list[int] = floats) -> pd.DataFrame:
        """Parse so many `rows` from the byte `start`, with the columns `floats` as numbers."""
        stream = io.BytesIO(body.text)
        stream.seek(start)  # Start with an empty line, as pandas counts the first line's cells.
        return pd.read_csv(
            stream,
            sep=separator,
            header=None,
            names=range(size),
            dtype={i: float if i in floats else "category" for i in range(size)},
            na_values={i: cells.MISSING if i in floats else [] for i in range(size)},
            keep_default_na=False,
            decimal=point,
            skipinitialspace=spaced,
            skip_blank_lines=False,
            nrows=rows,
            **_exact_floats(),
        )

    try:
        try:
            frame = _parse_in_threads(parse, body)
        except ValueError:
            frame = parse(body.start, floats=[])
    except ValueError as error:
        if long := re.search(r"line (\d+), saw (\d+)", str(error)):
            raise _too_many_cells(int(long[1]) + first - 2) from None
        raise FileError(
            f"The rows cannot be split into cells ({str(error).strip()}). Look for a quotation "
            "mark that is not closed."
        ) from None
    frame.index = _line_numbers(frame, lines, first - 1, separator).rename("line")
    for i, dtype in frame.dtypes.items():
        if dtype.kind != "f":
            frame[i] = cells.as_text(frame[i], tidy)
    return frame[1:], mark


@functools.cache
def _exact_floats() -> dict[str, Any]:
    """The option that older versions of pandas need to parse every digit of a small number."""
    text = "0.00012345678901234567"
    exact = pd.read_csv(io.StringIO(text), header=None).iloc[0, 0] == float(text)
    return {} if exact else {"float_precision": "round_trip"}


def _count_line_breaks(text: bytes, start: int, end: int) -> int:
    """The number of line breaks in a part of a text. This is quicker than ``bytes.count``."""
    values, size = np.frombuffer(text, np.uint8)[start:end], 1 << 18
    return sum(
        int(np.count_nonzero(values[i : i + size] == 10)) for i in range(0, len(values), size)
    )


def _parse_in_threads(parse: Callable[[int, int | None], pd.DataFrame], body: Body) -> pd.DataFrame:
    """Call ``parse(start, rows)`` on all the rows, with a thread for each core if they are many."""
    text, size = body.text, len(body.text) - body.start
    threads = min(cores(), size // _LEAST_BYTES_PER_THREAD)
    if threads < 2:
        return parse(body.start, None)
    starts = [text.index(b"\n", body.start + size * i // threads) for i in range(threads)]

    def part(start: int, end: int | None) -> pd.DataFrame:
        """Parse the rows between two bytes, or from `start` to the end."""
        return parse(start, None if end is None else _count_line_breaks(text, start, end) + 1)

    with ThreadPoolExecutor(threads) as pool:
        frames = list(pool.map(part, starts, [*starts[1:], None]))
    columns: dict[int, Any] = {}
    for i, dtype in frames[0].dtypes.items():
        pieces = [frames[0][i].array, *(frame[i].array[1:] for frame in frames[1:])]
        if dtype.kind == "f":
            columns[i] = np.concatenate(pieces)
            continue
        columns[i] = pd.api.types.union_categoricals(pieces)
        if any("\n" in cell for cell in columns[i].categories):  # A cell spans several lines.
            return parse(body.start, None)
    return pd.DataFrame(columns, copy=False)


def _line_numbers(frame: pd.DataFrame, lines: int, first: int, separator: str) -> pd.Index:
    """The line in which each row begins, allowing for line breaks between quotation marks.

    `lines` is the number of lines that were parsed, and `first` is the number of the first one. A
    quotation mark that has swallowed whole rows is refused.
    """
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


def _too_many_cells(line: int) -> FileError:
    """The error for a line that has more cells than there are column names."""
    return FileError(
        f"There are more cells in line {line} than in the line that was taken for the column "
        "names. If a cell contains the separator, such as a decimal comma, put quotation marks "
        "around it."
    )


def _with_names(
    frame: pd.DataFrame, columns: list[str], above: Sequence[Sequence[str]]
) -> tuple[pd.DataFrame, dict[str, tuple[str, ...]], dict[str, str]]:
    """Give the parsed columns their names, and drop the rows and columns that hold no data.

    Those are empty rows, ruled lines, repeated headers, and empty columns without a name. A row of
    units is joined to the names. `above` are the rows above the names. Returns what a `Sheet` holds
    as `frame`, `headings` and `repeats`.
    """
    given = frame.notna().to_numpy()
    keep = given.any(axis=1)
    lead = int(np.argmax(given.any(axis=0)))
    if frame[lead].dtype.kind != "f":
        again = [c for c in frame[lead].cat.categories if RULE.fullmatch(c) or c in columns]
        for row in np.flatnonzero(frame[lead].isin(again)) if again else ():
            texts = [str(cell) for cell in frame.iloc[row].dropna()]
            named = [cell for cell in texts if not RULE.fullmatch(cell)]
            keep[row] = not set(named) <= set(columns)
            if not keep[row] and named != [name for name in columns if name in named]:
                raise FileError(
                    f"The column names are repeated in line {frame.index[row]} in another order. "
                    "Put the columns of all rows in one order, or read the parts as separate files."
                )
    if not keep.all():
        frame, given = frame[keep], given[keep]
    if frame.empty:
        raise FileError("No rows of numbers were recognised below a line of column names.")
    if given[:, len(columns) :].any():
        # R's write.table gives the row names no place in the header.
        surplus = given[:, len(columns) :]
        if surplus[:, 1:].any() or not frame[0].is_unique or surplus[:, 0].mean() < 0.5:
            raise _too_many_cells(frame.index[np.argmax(surplus.any(axis=1))])
        columns, above = ["", *columns], []
    levels = [[*row, *[""] * frame.shape[1]][: frame.shape[1]] for row in (*above, columns)]
    columns = [
        upper if not name and names.is_known(upper) else name
        for upper, name in zip(levels[-min(2, len(levels))], levels[-1], strict=True)
    ]
    units = ["" if str(cell) in ("nan", "-") else str(cell) for cell in frame.iloc[0]]
    if _are_units(units, frame):
        columns = [
            f"{name} ({unit.strip('()[]')})" if name and unit else name
            for name, unit in zip(columns, units, strict=True)
        ]
        levels = [*levels[:-1], columns] if all(map(names.is_unit, units)) else [*levels, units]
        frame, given = frame[1:], given[1:]
    kept = [i for i, name in enumerate(columns) if name or given[:, i].any()]
    distinct, repeats = names.made_distinct([columns[i] or f"column {i + 1}" for i in kept])
    headings = {
        name: tuple(row[i] for row in levels) for i, name in zip(kept, distinct, strict=True)
    }
    return frame[kept].set_axis(distinct, axis=1), headings, repeats


def _are_units(row: list[str], frame: pd.DataFrame) -> bool:
    """Whether the `row` below the column names holds units, such as "per 1,000", and not data.

    Such a row has no numbers, and has words where the next row of `frame` has numbers.
    """
    if len(frame) < 2 or any(
        cells.is_number(cell) or re.match(r"[<>]?\d+[-+]?", cell) for cell in row
    ):
        return False
    below = (str(cell) for cell in frame.iloc[1])
    return not any(row) or any(
        a and not cells.number_by_mark(a) and cells.is_number(b)
        for a, b in zip(row, below, strict=True)
    )
