"""Finding the table in a text: its separator, its header and where the notes begin."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import takewhile

from msxr.errors import FileError
from msxr.io.forms import cells, names
from msxr.io.forms.lines import (
    ALIGNED,
    LOOK,
    NOTE,
    RULE,
    Body,
    enough_of,
    head_of,
    is_note,
    leading,
    split,
    tabbed,
)
from msxr.io.forms.rows import read_cells, with_names
from msxr.io.forms.sheet import Sheet

_SEPARATORS = ("\t", ";", ",", "|", ALIGNED)
_MOST_HEADINGS = 3  # rows above the names


class NoTable(FileError):
    """A text, or a sheet of a workbook, holds nothing that looks like a table."""


@dataclass(frozen=True)
class _Header:
    separator: str
    position: int
    score: tuple[bool, int]


def parse(
    data: bytes,
    *,
    separator: str | None,
    decimal: str | None,
    own: Collection[str],
    max_bytes: float | None,
    typed: bool = False,
) -> Sheet:
    """Read UTF-8 text. `own` are column names that the user has mentioned.

    The cells of a workbook are `typed`, and need no guard against being taken for formulas.
    """
    head = _unwrapped(head_of(data))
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
        raise NoTable(
            "No table was found: msxr looks for a line of two or more column names, with rows of "
            "numbers below it. If the columns are not told apart, name the character between them "
            "with separator=."
        )
    header = max(headers, key=lambda h: h.score)
    separator, position = header.separator, header.position
    pivoted = _pivoted(head, separator, position)
    position = pivoted[0] if pivoted else position
    top_line = re.sub(r"^# *(?=\w)", "", head[position])
    body = Body(data, len("\n".join(leading(data)[: position + 1]).encode()))
    above: list[list[str]] = []
    if separator == ALIGNED:
        top_line, body = tabbed(top_line, data[body.start + 1 :].decode())
        separator = "\t"
    else:
        upper = reversed(head[: position - bool(pivoted)][-_MOST_HEADINGS:])
        above = [*takewhile(any, (split(line, separator) for line in upper))][::-1]
    columns = pivoted[1] if pivoted else split(top_line, separator)
    written = "open_ended" in columns or ("width" in columns and "age" in columns)

    def tidy(cell: str) -> str:
        cell = cells.verbatim(cell) if written else cells.clean(cell)
        return cell if typed else cells.unguarded(cell)

    body, notes = _without_notes(body, separator, len(columns))
    frame, mark = read_cells(body, separator, columns, position + 2, decimal, max_bytes, tidy)
    frame, headings, repeats = with_names(frame, [tidy(name) for name in columns], above)
    title = cells.verbatim("\n".join([*head[:position], *notes]))
    return Sheet(frame, decimal, title, mark or "", "." * (separator == ","), headings, repeats)


def _pivoted(head: list[str], separator: str, near: int) -> tuple[int, list[str]] | None:
    """The last line and the names of a header in two lines, as pandas writes a pivot table.

    The lower line names the leading columns, and the upper one all the others.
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


def _unwrapped(head: list[str]) -> list[str]:
    """Join the lines of a quoted name that a spreadsheet has wrapped, in the place of the last."""
    head = list(head)
    for i in range(len(head) - 1):
        line = head[i]
        if line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', line):
            closing = next((other for other in head[i + 1 : i + 5] if '"' in other), "")
            if re.match(r'[^"]*"([,;\t]|$)', closing):
                head[i : i + 2] = "", f"{line.rstrip()} {head[i + 1]}"
    return head


def _header(head: list[str], separator: str, own: Collection[str]) -> _Header | None:
    """The line that is most like column names, among those above the first full row."""
    rows = [split(line.removeprefix("#"), separator)[:300] for line in enough_of(head, separator)]
    numbers = [sum(map(cells.is_number, row)) for row in rows]
    filled = [sum(map(bool, row)) for row in rows]
    sizes = Counter(n for n, count in zip(filled, numbers, strict=True) if count)
    usual = max(sizes, key=lambda n: (sizes[n], n), default=0)
    best = None
    for position, row in enumerate(rows[:-1] if usual > 1 else ()):
        words = [cell for cell in row if cell and not cells.readings(cell)]
        known = any(names.is_known(cell) or cell in own for cell in words)
        if known and best and filled[best.position] < usual - 1 < filled[position]:
            best = None if len(words) >= best.score[1] else best  # a title: "Rates per 1,000"
        if numbers[position] >= 2 and filled[position] >= usual and best:
            coded = numbers[best.position] >= 2 and max(map(len, words), default=0) < 2  # "m", "f"
            if best.score[0] >= known or (coded and filled[best.position] >= usual):
                break
        # Split at its spaces, a title may well contain "age"; but its length is accidental.
        if separator == ALIGNED and not 0.5 * usual <= len(row) <= 2 * usual:
            continue
        # Years may stand above the columns, and nothing above the ages.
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
    """Blank the comment lines and cut the notes below. A row that was cut short is no note."""
    (body, top), mark = rows, separator.encode()
    if body.find(b"#", top) >= 0:
        body, top = body[top:], 0
        body = re.sub(rb"(?m)^#.*", lambda m: m[0] * (m[0].count(mark) >= columns - 1), body)
    end = len(body)
    notes: list[str] = []
    while end > top and len(notes) < LOOK:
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
