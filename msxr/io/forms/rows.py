"""The rows below a header, parsed by pandas into named columns that know their lines."""

from __future__ import annotations

import functools
import io
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import FileError
from msxr.io.forms import cells, names
from msxr.io.forms.lines import LOOK, RULE, Body, enough_of, head_of, split
from msxr.kernels.batches import cores
from msxr.table.limits import check_file

_FLOAT = re.compile(r" *-?\d*([.,])\d{4,}(?:[eE][-+]?\d+)? *")
_LEAST_BYTES_PER_THREAD = 2_000_000


def read_cells(
    body: Body,
    separator: str,
    columns: Sequence[str],
    first: int,
    decimal: str | None,
    max_bytes: float | None,
    tidy: Callable[[str], str],
) -> tuple[pd.DataFrame, str | None]:
    """The cells by position. Columns of long decimals are parsed at once, for speed."""
    head = head_of(*body)
    rows = [split(line, separator) for line in enough_of(head, separator)]
    size = max([len(columns), *map(len, rows)])
    lines = _line_breaks(body.text, body.start, len(body.text)) - 1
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
    point = mark if mark and floats else "."
    if floats:  # and with them the other numbers of a life table, which seldom repeat
        plain = re.compile(rf"\d*[{point}]?\d*")
        floats += [
            i
            for i, name in enumerate(columns)
            if i not in floats
            and names.life_table_role(name)
            and all(plain.fullmatch(row[i]) for row in rows if i < len(row))
        ]

    counted = [[line.partition(separator)[0].strip(' "')] for line in head[1:]]
    if any(counted == [[str(base + i)] for i in range(LOOK - 1)] for base in (0, 1)):
        floats = sorted({0, *floats})  # row names, which would each be a category

    # Skipping spaces slows pandas by half. Labels are trimmed later, but quotes need it.
    spaced = any(f"{separator} " in line for line in head) or all(
        body.text.find(sign, body.start) >= 0 for sign in (b'"', b" ", b' "')
    )

    def parse(start: int, rows: int | None = None, floats: list[int] = floats) -> pd.DataFrame:
        stream = io.BytesIO(body.text)
        stream.seek(start)  # an empty line leads, as pandas sizes the table by its first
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
            frame = _in_parts(parse, body)
        except ValueError:
            frame = parse(body.start, floats=[])
    except ValueError as error:
        if long := re.search(r"line (\d+), saw (\d+)", str(error)):
            raise _too_long(int(long[1]) + first - 2) from None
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
    """The option that older pandas needs to keep the digits past the 17th decimal place."""
    text = "0.00012345678901234567"
    exact = pd.read_csv(io.StringIO(text), header=None).iloc[0, 0] == float(text)
    return {} if exact else {"float_precision": "round_trip"}


def _line_breaks(text: bytes, start: int, end: int) -> int:
    """As ``text.count``, in a third of the time."""
    values, size = np.frombuffer(text, np.uint8)[start:end], 1 << 18
    return sum(
        int(np.count_nonzero(values[i : i + size] == 10)) for i in range(0, len(values), size)
    )


def _in_parts(parse: Callable[[int, int | None], pd.DataFrame], body: Body) -> pd.DataFrame:
    """``parse(start, rows)`` on the whole body, a part for each core if it is long."""
    text, size = body.text, len(body.text) - body.start
    threads = min(cores(), size // _LEAST_BYTES_PER_THREAD)
    if threads < 2:
        return parse(body.start, None)
    starts = [text.index(b"\n", body.start + size * i // threads) for i in range(threads)]

    def part(start: int, end: int | None) -> pd.DataFrame:
        return parse(start, None if end is None else _line_breaks(text, start, end) + 1)

    with ThreadPoolExecutor(threads) as pool:
        frames = list(pool.map(part, starts, [*starts[1:], None]))
    columns: dict[int, Any] = {}
    for i, dtype in frames[0].dtypes.items():
        pieces = [frames[0][i].array, *(frame[i].array[1:] for frame in frames[1:])]
        if dtype.kind == "f":
            columns[i] = np.concatenate(pieces)
            continue
        columns[i] = pd.api.types.union_categoricals(pieces)
        if any("\n" in cell for cell in columns[i].categories):  # lines are not rows after all
            return parse(body.start, None)
    return pd.DataFrame(columns, copy=False)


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
        f"There are more cells in line {line} than in the line that was taken for the column "
        "names. If a cell contains the separator, such as a decimal comma, put quotation marks "
        "around it."
    )


def with_names(
    frame: pd.DataFrame, columns: list[str], above: Sequence[Sequence[str]]
) -> tuple[pd.DataFrame, dict[str, tuple[str, ...]], dict[str, str]]:
    """Attach the names; drop empty rows, rules, repeated headers and empty nameless columns.

    Returns a `Sheet`'s frame, headings and repeats. `above` are the rows above the names.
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
            raise _too_long(frame.index[np.argmax(surplus.any(axis=1))])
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
    """Whether the row below the names has no numbers, and words above the numbers of the next."""
    if len(frame) < 2 or any(
        cells.is_number(cell) or re.match(r"[<>]?\d+[-+]?", cell) for cell in row
    ):
        return False
    below = (str(cell) for cell in frame.iloc[1])
    return not any(row) or any(
        a and not cells.readings(a) and cells.is_number(b) for a, b in zip(row, below, strict=True)
    )
