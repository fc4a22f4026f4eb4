"""The layout "matrix": one transition matrix over all pairs of age and state, as papers print it.

Rows and columns have labels such as "healthy_50", and an absorbing state may have no age. The
origins may be in the rows or in the columns.

`source` holds the sheet's columns and the user's options. To *take* a column is to mark it as used
for a *role*, such as "age" or "origin". `LongRows` are the values in long format, from which the
table is built.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from msxr.errors import TableError
from msxr.io.forms import cells, names
from msxr.io.layouts.ages import Ages, distinct
from msxr.io.layouts.columns import LongRows, SheetColumns
from msxr.io.layouts.wide import stacked
from msxr.kernels.arrays import Floats
from msxr.table.labels import find_ages, listing, show

_AGE = r"(?P<age>\d+(?:\.\d+)?)\+?"
_GAP = r"[_ .,:@|/-]"
_SPELLINGS = (
    re.compile(rf"(?P<state>.+?){_GAP}+{_AGE}"),
    re.compile(rf"{_AGE}{_GAP}+(?P<state>.+)"),
    re.compile(rf"(?P<state>\D+){_AGE}"),
)


def _comparable(label: str) -> str:
    """A label in a form in which a row's label can be matched with its column's name.

    R changes the punctuation of a column's name, and puts an "X" before a leading digit.
    """
    return re.sub(r"[\W_]+", ".", re.sub(r"^X(?=\d)", "", label)).casefold()


def _label_column(source: SheetColumns) -> tuple[str, list[str]]:
    """The column of row labels, which is the first or else the last, and all the other columns."""
    sheet, order = source.sheet, list(source.sheet.frame)
    if sheet.is_numeric(order[0]) and not sheet.is_numeric(order[-1]):
        return order[-1], order[:-1]
    return order[0], order[1:]


def is_matrix(source: SheetColumns) -> bool:
    """Whether a sheet is about square, and its row labels repeat its column names."""
    frame = source.sheet.frame
    if not frame.shape[1] / 4 <= len(frame) <= 4 * frame.shape[1]:
        return False
    corner, columns = _label_column(source)
    rows = {_comparable(str(label)) for label in frame[corner]}
    return 2 * sum(_comparable(name) in rows for name in columns) >= len(columns) > 0


def read_matrix(source: SheetColumns) -> LongRows:
    """Read a matrix over ages and states.

    Every transition leads to a later age or to a state without an age, which shows whether the
    origins are in the rows or in the columns.
    """
    corner, columns = _label_column(source)
    sheet = source.sheet.rows(
        np.array([not names.is_total(str(x)) for x in source.sheet.text(corner)])
    )
    columns = [name for name in columns if not names.is_total(name) and sheet.is_numeric(name)]
    if not columns or sheet.frame.empty:
        raise TableError("A matrix has labels in its first column and numbers in the others.")
    source.use([corner, *columns])
    rows = [str(label) for label in sheet.text(corner)]
    if (repeated := sheet.frame[corner].duplicated() | sheet.frame[corner].isna()).any():
        raise TableError(
            f"The row label in {sheet.line(repeated.to_numpy())} is missing or occurs twice. A "
            "matrix has one row for each age and state."
        )
    spelled = {_comparable(label): label for label in rows}
    states, ages = _states_and_ages(
        [*rows, *(spelled.get(_comparable(name), name) for name in columns)]
    )
    values = np.nan_to_num(
        np.column_stack([sheet.numbers(name) for name in columns]), posinf=np.inf, neginf=-np.inf
    )
    row_age, column_age = np.broadcast_arrays(ages[: len(rows), None], ages[len(rows) :])
    row_state, column_state = np.broadcast_arrays(states[: len(rows), None], states[len(rows) :])
    forward, backward = (
        (values != 0) & later for later in (column_age > row_age, column_age < row_age)
    )
    start, end, origin, destination = row_age, column_age, row_state, column_state
    if backward.sum() > forward.sum():
        start, end, origin, destination = end, start, destination, origin

    grid = distinct(ages[np.isfinite(ages)])
    following = np.append(grid[1:], grid[-1])[find_ages(start, grid)]
    keep = np.isfinite(start) & (
        np.isinf(end) | (find_ages(end, grid) == find_ages(following, grid))
    )
    stray = (values != 0) & ~keep & ~(np.isinf(start) & (origin == destination))
    if stray.any():
        i, j = np.argwhere(stray)[0]
        raise TableError(
            f"The matrix has {show(values[i, j])} in {sheet.line(stray.any(axis=1))}, between "
            f"{rows[i]!r} and {columns[j]!r}. Every transition leads to the next age or to an "
            "absorbing state. Correct it."
        )
    # If living states lead from the last age to the same age, the last row repeats.
    transient = np.unique(origin[(values != 0) & (origin != destination)])
    repeats = (values != 0) & (start == grid[-1]) & (end == start) & np.isin(origin, transient)
    width = None
    last = (start == grid[-1]) & np.isin(origin, transient)
    only_arrived_at = not last.any() or (np.isinf(end).any() and not values[last].any())
    if only_arrived_at and len(grid) > 1:
        keep &= start < grid[-1]
        width = float(grid[-1] - grid[-2])
    sides = [
        cells.categories(np.arange(values.size), s.ravel().tolist()) for s in (origin, destination)
    ]
    variables = {source.values or "probability": values}
    table = stacked(
        source, Ages(start, np.full(start.shape, np.nan)), {}, sides[0], sides[1], variables, keep
    )
    table.closure, table.last_width = "open" if repeats.any() else None, width
    return table


def _states_and_ages(labels: Sequence[str]) -> tuple[np.ndarray, Floats]:
    """Split each label into its state and its age. The age is infinite if the label has none."""
    matches = max(
        ([spelling.fullmatch(label) for label in labels] for spelling in _SPELLINGS),
        key=lambda found: sum(map(bool, found)),
    )
    spans = Counter(state for state, _ in {(m["state"], m["age"]) for m in matches if m})
    if not spans:
        raise TableError(
            f"The labels of a matrix name a state and an age, as 'healthy_50' does; found "
            f"{listing(labels, 4)}. Relabel them, or give the matrix a column of ages."
        )
    # "cause_2" is a state of its own if 2 is none of the ages of the state that has most.
    fullest = spans.most_common(1)[0][0]
    ages = [float(m["age"]) for m in matches if m and m["state"] == fullest]
    own = {m["state"] for m in matches if m and float(m["age"]) in ages}
    matches = [m if m and m["state"] in own else None for m in matches]
    states = [m["state"] if m else label for m, label in zip(matches, labels, strict=True)]
    return np.array(states, dtype=object), np.array(
        [float(m["age"]) if m else np.inf for m in matches]
    )
