"""Splitting the lines of a text into cells.

Cells are kept apart by a separator such as a comma or, in *aligned* text, by runs of spaces. A
*rule* is a line that only decorates a table, such as "-----".
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from msxr.io.forms import cells

ALIGNED = " "
SEARCHED_LINES = 200  # The header and the notes are looked for in so many lines at each end.
RULE = re.compile(r"[-=+|:_\s]*|```\w*")
NOTE = re.compile(r"(?i)[#*©†]|(sources?|notes?)\b|.*:(\s|$)|(\S+ ){4}")
_AGE_IN_WORDS = re.compile(r"(?i)\d+ (years?|yrs)\b.* (over|older|above|more)$")
_DECIMAL = re.compile(r"\d\.\d")
_ENOUGH_DECIMALS = 1000
_WORD = re.compile(r'"([^"]*)"|(\S+)')


class Body(NamedTuple):
    """The rows of a table: the part of `text` from `start`, the line break after the header.

    Holding a position avoids copying a large file.
    """

    text: bytes
    start: int = 0


def first_lines(data: bytes, start: int = 0) -> list[str]:
    """The first lines from the byte `start` on, in which the column names are looked for.

    There are at most 200 lines, and fewer if the lines are very long.
    """
    lines = data[start : start + 2_000_000].split(b"\n", SEARCHED_LINES)[:SEARCHED_LINES]
    return [line.decode(errors="ignore") for line in lines]


def first_lines_without_rules(data: bytes, start: int = 0) -> list[str]:
    """The first lines from the byte `start` on, with empty lines in place of rules."""
    return ["" if RULE.fullmatch(line) else line for line in first_lines(data, start)]


def lines_to_examine(head: list[str], separator: str) -> list[str]:
    """As many of the first lines as are needed to find the header.

    After a thousand decimal numbers the rows have surely begun, so a very wide file is not examined
    further.
    """
    seen = 0
    for count, line in enumerate(head, 1):
        seen += len(_DECIMAL.findall(line)) if separator in line else 0
        if seen > _ENOUGH_DECIMALS and count > SEARCHED_LINES // 8:
            return head[:count]
    return head


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without the spaces around them. Quotation marks keep a cell together."""
    if separator == ALIGNED:
        return [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
    if line.isascii() and line.replace(separator, "").isprintable() and '"' not in line:
        return [cell.strip() for cell in line.split(separator)] if line else []
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cells.clean(cell) for cell in row]


def is_note(row: list[str]) -> bool:
    """Whether a row reads like a note, such as "Source: census 2021", and not like data."""
    filled = [cell for cell in row if cell]
    if filled and (cells.is_number(filled[0]) or _AGE_IN_WORDS.match(filled[0])):
        return False
    numbers = sum(map(cells.is_number, filled))
    if numbers and NOTE.match(filled[0]):
        return numbers < 2 or not cells.is_number(filled[-1])
    return not numbers and not (
        filled and re.fullmatch(r"[<>]?\d[-\d+ ]*", cells.ascii_form(filled[0]))
    )


def as_csv(rows: Iterable[Sequence[str]], separator: str) -> str:
    """Rows of cells as delimited text, with quotation marks where they are needed."""
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue()


def aligned_to_tabs(top: str, body: str) -> tuple[str, Body]:
    """Turn aligned text into tab-separated text. `top` is the line of column names.

    If every row has one word for each name, the words are the cells. Otherwise the columns are
    found from the positions of the characters, which allows empty cells and labels with spaces. A
    note stays in one cell.
    """
    lines = [top, *body.split("\n")]
    if '"' not in body and not re.search(r"\n *[^\d \n]", "\n" + body):  # rows of numbers alone
        rows = [split(top, ALIGNED), *map(str.split, lines[1:])]
        if set(map(len, rows)) <= {0, len(rows[0])}:
            top, newline, body = "\n".join(map("\t".join, rows)).partition("\n")
            return top, Body((newline + body).encode())
    lines = ["" if RULE.fullmatch(line) else line for line in lines]
    rows = [split(line, ALIGNED) for line in lines]
    table = [0, *(i for i, row in enumerate(rows) if i and not is_note(row))]
    fewest = min((sum(map(cells.is_number, rows[i])) for i in table[1:4]), default=0)
    while len(table) > 4 and sum(map(cells.is_number, rows[table[-1]])) < fewest:
        *above, last = table
        if rows[last][0][:1].isdigit() or any(rows[i][:1] == rows[last][:1] for i in above):
            break
        table = above  # a note with a number in it
    sizes = {len(rows[i]) for i in table[1:]}
    has_row_names = len({rows[i][0] for i in table[1:] if rows[i]}) == len(table) - 1
    if not (sizes <= {len(rows[0])} or (sizes == {len(rows[0]) + 1} and has_row_names)):
        spans = _spans([lines[i].expandtabs() for i in table])
        for i in table:
            rows[i] = [lines[i].expandtabs()[start:end].strip() for start, end in spans]
    for i in set(range(len(rows))).difference(table):
        rows[i] = [" ".join(rows[i])]
    top, newline, body = as_csv(rows, "\t").partition("\n")
    return top, Body((newline + body).encode())


def _spans(lines: list[str]) -> list[tuple[int, int]]:
    """The start and end of each column in aligned `lines`, of which the first holds the names.

    Columns are parted at the positions that are blank in every line. A column without a name is
    joined to a neighbour that is one space away, since that space lies within a label.
    """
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
