"""A file as a spreadsheet shows it: rows with numbers, and columns with letters.

Nothing here looks for headings. A `Grid` serves `read_table(cells=...)`, where the user points at
the cells. It also serves error messages, which show the first rows so that the user can do so.
"""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FileError, LimitError, MsxrError
from msxr.io.forms import cells
from msxr.io.forms.lines import ALIGNED, SEARCHED_LINES, split

_RANGE = re.compile(r"([A-Z]{1,3}|)([1-9]\d{0,9}):([A-Z]{1,3}|)([1-9]\d{0,9}|)")

# In aligned text, a space parts the columns, but it may also part the thousands, as in "99 612". A
# row shows this by a number such as "100 000", as no number of its own is written as "000".
_THIN_GAP = "[ \u00a0\u2009\u202f]"
_SHOWS_SPACED_THOUSANDS = re.compile(
    rf"^ *\d.*  [1-9]\d{{0,2}}(?:{_THIN_GAP}\d{{3}})*{_THIN_GAP}0\d\d(?!\d)", re.MULTILINE
)
_SPACED_NUMBER = re.compile(rf"(?<![\w.,-])[1-9]\d{{0,2}}(?:{_THIN_GAP}\d{{3}})+(?!\d)")

# The size of the grid in an error message.
_ROWS_SHOWN = 14
_CELL_WIDTH = 11
_LINE_WIDTH = 110
_BLOCKS_SHOWN = 3
_ROWS_SEARCHED = 5000  # The last row of numbers is shown if the file has no more rows than this.


def letter_of(position: int) -> str:
    """The letter of a column that is counted from 0: "A", "B" ... "Z", "AA" and so on."""
    return (letter_of(position // 26 - 1) if position >= 26 else "") + chr(65 + position % 26)


def position_of(letter: str) -> int:
    """The position of a column, counted from 0, from its letter in capitals."""
    return sum((ord(sign) - 64) * 26**power for power, sign in enumerate(letter[::-1])) - 1


@dataclass(frozen=True)
class CellRange:
    """A rectangle of cells such as "A8:I108", with both ends included.

    Rows are counted from 1 and columns from 0. An end that is None is the end of the file.
    """

    text: str
    first_row: int
    last_row: int | None
    first_column: int
    last_column: int | None

    @classmethod
    def parse(cls, text: object) -> CellRange:
        """The range that the option `cells` names: "A8:I108", "A8:I" or "8:108"."""
        spelled = re.sub(r"[\s$]", "", text).upper() if isinstance(text, str) else ""
        match = _RANGE.fullmatch(spelled)
        if match is None or bool(match[1]) != bool(match[3]):
            raise ArgumentError(
                f"cells={text!r} must give the first and the last cell of the numbers, as in "
                "cells='A8:I108'. Write 'A8:I' to read down to the last row. A worksheet is chosen "
                "with sheet=."
            )
        first_row, last_row = int(match[2]), int(match[4]) if match[4] else None
        first, last = (position_of(match[1]), position_of(match[3])) if match[1] else (0, None)
        if (last_row is not None and last_row < first_row) or (last is not None and last < first):
            raise ArgumentError(
                f"cells={text!r} ends before it starts. Give the top left cell first, as in "
                "cells='A8:I108'."
            )
        return cls(str(text), first_row, last_row, first, last)

    def has_column(self, letter: str) -> bool:
        """Whether the column with this letter lies within the range."""
        position = position_of(letter)
        return self.first_column <= position and (
            self.last_column is None or position <= self.last_column
        )


@dataclass(frozen=True)
class Grid:
    """The cells of a text file, a worksheet or a data frame, held as delimited text.

    `typed` is true for worksheets and frames. Their text cells cannot be taken for formulas, so an
    apostrophe at the start of such a cell belongs to its label.
    """

    text: str
    separator: str
    typed: bool

    @classmethod
    def of_text(cls, text: str, separator: str | None) -> Grid:
        """The grid of a text file. Without `separator`, the one that gives most numbers is
        taken.
        """
        declared = re.match(r'"?sep=(.)', text)
        separator = separator or (declared[1] if declared else _likely_separator(text))
        if separator == ALIGNED and _SHOWS_SPACED_THOUSANDS.search(text):
            text = _SPACED_NUMBER.sub(lambda number: re.sub(_THIN_GAP, "'", number[0]), text)
        return cls(text, separator, False)

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> Grid:
        """The grid of a data frame: the column names are row 1, and the index is left out."""
        # Single precision is taken as the decimals that it shows: 0.1, and not 0.100000001.
        frame = frame.copy()
        for position in np.flatnonzero(frame.dtypes == np.float32):
            frame.isetitem(position, frame.iloc[:, position].to_numpy().astype(str).astype(float))
        texts = frame.astype(object).where(frame.notna(), None).map(cells.typed_text)
        names = [cells.typed_text(name) for name in frame.columns]
        return cls(texts.set_axis(names, axis=1).to_csv(index=False), ",", True)

    def rows(self, first: int = 1, last: int | None = None) -> list[list[str]]:
        """The cells of the rows from `first` to `last`, which are counted from 1.

        As in a spreadsheet, a line break between quotation marks does not start a new row.
        """
        lines = io.StringIO(self.text)
        if self.separator == ALIGNED:
            return [split(line, ALIGNED) for line in islice(lines, first - 1, last)]
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        try:
            return list(islice(reader, first - 1, last))
        except csv.Error as error:
            raise FileError(
                f"The rows cannot be split into cells ({error}). Look for a quotation mark that is "
                f"not closed, in line {reader.line_num} or above."
            ) from None

    def rows_in(self, area: CellRange) -> list[list[str]]:
        """The rows of a range, with all their cells. They end where the file ends."""
        rows = self.rows(area.first_row, area.last_row)
        sizes = Counter(len(row) for row in rows if row)
        if self.separator != ALIGNED or len(sizes) < 2:
            return rows
        # In aligned text an empty cell leaves no trace, and would shift the cells to its right.
        # The columns are then found from the positions of the characters.
        lines = islice(io.StringIO(self.text), area.first_row - 1, area.last_row)
        texts = [line.rstrip().expandtabs() for line in lines]
        used = np.zeros(max(map(len, texts)), dtype=bool)
        for text in texts:
            used[: len(text)] |= np.array([sign != " " for sign in text], dtype=bool)
        outline = "".join("x" if filled else " " for filled in used)
        usual = sizes.most_common(1)[0][0]
        # Columns are two spaces apart, or else one space apart with no space within a cell.
        for column, within in ((r"x+(?: x+)*", None), (r"x+", " ")):
            spans = [match.span() for match in re.finditer(column, outline)]
            aligned = [[text[start:end].strip() for start, end in spans] for text in texts]
            broken = within and any(within in cell for row in aligned for cell in row)
            if len(spans) in (usual, len(rows[0])) and not broken:
                return aligned
        odd = next(i for i, row in enumerate(rows) if row and len(row) != usual)
        raise FileError(
            f"Row {area.first_row + odd} has {len(rows[odd])} cells where most rows have {usual}, "
            "and the columns are not aligned. Leave that row out of cells=, fill its empty cells "
            "with NA, or name the character between the columns with separator=."
        )

    def has_table(self, area: CellRange) -> bool:
        """Whether a sheet holds a table and not notes: whether some row has two numbers.

        An age with a word, as in "0 Jahre", counts as a number in the rows of the range.
        """
        rows = self.rows(area.first_row, area.first_row + SEARCHED_LINES)
        rows = [[re.sub(r"^(\d+) ?[^\W\d]+$", r"\1", cell) for cell in row] for row in rows]
        return any(_count_numbers(row) > 1 for row in (*rows, *self.rows(1, SEARCHED_LINES)))

    def picture(self) -> str:
        """The first rows and the last row of numbers, under their letters, for an error message."""
        rows = [[cells.clean(cell) for cell in row[:702]] for row in self.rows(1, _ROWS_SEARCHED)]
        counts = [_count_numbers(row) for row in rows[:SEARCHED_LINES]]
        enough = max(max(counts, default=0) // 2, 1)
        numeric = [i for i, count in enumerate(counts) if count >= enough]
        # A title may hold a number too, so the table starts where such rows follow each other.
        start = next((i for i in numeric if {i + 1, i + 2} <= set(numeric)), [*numeric, 0][0])
        stop = min(start + 3 if numeric else _ROWS_SHOWN, len(rows))
        shown = [i for i in range(stop) if i < 2 or i >= stop - _ROWS_SHOWN + 2]
        if len(rows) <= _ROWS_SHOWN:
            shown = list(range(len(rows)))
        elif numeric and len(rows) < _ROWS_SEARCHED:
            below = range(len(rows) - 1, stop - 1, -1)
            shown += islice((i for i in below if _count_numbers(rows[i]) >= enough), 1)
        return _drawn({i + 1: rows[i] for i in shown})


def _count_numbers(row: list[str]) -> int:
    """How many of a row's cells are numbers, which tells rows of data from titles and notes.

    A number counts even if a statistical office has put a flag after it, as in "0.1 p".
    """
    return sum(cells.is_number(cells.without_flag(cell.strip())) for cell in row)


def _likely_separator(text: str) -> str:
    """The separator under which most characters of the first lines belong to numbers."""
    lines = [line[:2000] for line in islice(io.StringIO(text), SEARCHED_LINES)]
    digits = {}
    for separator in ("\t", ";", "|", ",", ALIGNED):
        rows = [split(line.rstrip("\n"), separator) for line in lines]
        rows = [row for row in rows if len(row) > 1 and not any(c.endswith(",") for c in row)]
        numbers = (cells.without_flag(cell) for row in rows for cell in row)
        digits[separator] = sum(len(cell) for cell in numbers if cells.is_number(cell))
    # Spaces also part the number from the word in "0 Jahre", so these three need not be the best.
    for separator in "\t;|":
        if 2 * digits[separator] > max(digits.values()):
            return separator
    if any(digits.values()):
        return max(digits, key=digits.__getitem__)
    return next((separator for separator in "\t;|," if separator in text), ALIGNED)


def _drawn(rows: dict[int, list[str]]) -> str:
    """Some rows as lines of text, with their row numbers and under the letters of the columns.

    Columns that do not fit on a line continue in another block below. A title, which is a row with
    only its first cell filled, may run on over the other columns.
    """
    count = max((i + 1 for row in rows.values() for i, cell in enumerate(row) if cell), default=1)
    titles = {number for number, row in rows.items() if row and not any(row[1:])}
    blocks: list[dict[int, int]] = [{}]  # for each block, the widths of its columns by position
    for i in range(count):
        lengths = [len(row[i]) for n, row in rows.items() if i < len(row) and n not in titles]
        width = min(max([len(letter_of(i)), *lengths]), _CELL_WIDTH)
        if sum(blocks[-1].values()) + 2 * len(blocks[-1]) + width > _LINE_WIDTH:
            blocks.append({})
        blocks[-1][i] = width

    def line(label: object, row: list[str], widths: dict[int, int]) -> str:
        """One row under its label, with each cell cut or padded to its column's width."""
        texts = (
            (row[i] if len(row[i]) <= width else row[i][: width - 1] + "~").ljust(width)
            for i, width in widths.items()
            if i < len(row)
        )
        return f"{label!s:>5} | {'  '.join(texts)}".rstrip()

    letters = [letter_of(i) for i in range(count)]
    lines = [line("", letters, blocks[0])]
    for number, row in rows.items():
        lines += ["  ..."] * (number > 1 and number - 1 not in rows)
        lines.append(line(number, row, {0: _LINE_WIDTH // 2} if number in titles else blocks[0]))
    for widths in blocks[1:_BLOCKS_SHOWN]:
        filled = [number for number, row in rows.items() if any(row[min(widths) : max(widths) + 1])]
        lines += ["", line("", letters, widths), *(line(n, rows[n], widths) for n in filled)]
    if len(blocks) > _BLOCKS_SHOWN:
        lines.append(f"The columns go on to {letters[-1]}.")
    return "\n".join(lines)


@contextmanager
def showing_cells(
    grid: Grid | Callable[[], Grid] | None, advice: str | None = None
) -> Iterator[None]:
    """Add a picture of the file's first rows to the message of any error.

    If `grid` is a function, it is called only after an error. `advice` stands above the picture,
    and by default tells the user how to point at the cells.
    """
    try:
        yield
    except MsxrError as error:
        if grid is None or isinstance(error, LimitError):
            raise
        try:
            picture = (grid() if callable(grid) else grid).picture()
        except MsxrError:
            raise error from None
        advice = advice or (
            "If the layout was mistaken, point at the rows of numbers and name the columns by "
            "letter, as in cells='A8:I108' and columns={'age': 'A', 'qx': 'C'}. The file has:"
        )
        raise type(error)(f"{error}\n\n{advice}\n{picture}") from None
