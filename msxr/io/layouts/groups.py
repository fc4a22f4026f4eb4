"""Finding the columns, such as sex or year, that tell the tables in one file apart.

Labels are handled as *codes*: small whole numbers, one for each distinct value.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msxr.builders.long_format import occurring, recoded
from msxr.errors import TableError
from msxr.io.forms import cells, names
from msxr.io.forms.sheet import Sheet
from msxr.kernels.arrays import Ints
from msxr.table.labels import listing


def infer_groups(sheet: Sheet, keys: Sequence[Any], unused: Sequence[str]) -> list[str]:
    """The `unused` columns without which the same `keys`, such as age and origin, would repeat.

    A column is a candidate if its values recur as the labels of groups do, which rules out
    identifiers and measurements. If more than one choice among the candidates would do, the user is
    asked to name the groups.
    """
    key = combined_codes([codes_of(column) for column in keys])
    cells_per_group = _count_distinct(key)
    if cells_per_group == len(key):
        return []
    codes, sizes, doubtful, sparse = {}, {}, [], []
    for name in unused:
        column = sheet.frame[name]
        if names.is_uncertainty(name):
            continue
        if column.isna().mean() > 0.5:
            sparse.append(name)
            continue
        code = codes_of(column)
        found = len(occurring(code, int(code.max()) + 1))
        if found > 1 and found * cells_per_group <= 4 * len(key):
            codes[name], sizes[name] = code, found + int(code.min() < 0)
        elif found > 1:
            doubtful.append(name)

    def distinguished(columns: Sequence[str]) -> int:
        """The number of rows that the keys and these columns tell apart."""
        return _count_distinct(combined_codes([key, *(codes[name] for name in columns)]))

    def falls_short(columns: Sequence[str]) -> bool:
        """Whether these columns tell fewer rows apart than all the candidates do."""
        conceivable = cells_per_group * math.prod(sizes[name] for name in columns)
        return conceivable < most or distinguished(columns) < most

    most = distinguished(list(codes))
    needed = [name for name in codes if falls_short([n for n in codes if n != name])]
    if len(needed) < len(codes) and falls_short(needed):
        raise TableError(
            "The file holds several tables, and it is unclear which columns tell them apart. The "
            f"candidates are {listing(codes, 20)}: name the group columns with by=."
        )
    for name in sparse if most < len(key) else ():
        # A label may be written only in its group's first row. `group_labels` reports the gaps.
        codes[name] = codes_of(sheet.frame[name].ffill())
        if codes[name].min() >= 0 and distinguished([*needed, name]) >= 1.5 * most:
            return [*needed, name]
    if not needed and doubtful and len(key) > 2 * cells_per_group:
        raise TableError(
            f"The same cells occur many times, and differ in {listing(doubtful, 20)}. If these are "
            "groups, name them with by=; if the rows are people, count or fit transitions first."
        )
    return needed


def codes_of(column: Any) -> Ints:
    """For each row of a column, the code of its value; -1 where the value is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column, copy=False).codes
    return pd.factorize(column)[0]


def combined_codes(codes: Sequence[Ints]) -> Ints:
    """For each row, one code for its combination of values in several columns of `codes`.

    The readers use the result to group rows, or to count the distinct combinations of labels. The
    codes are renumbered whenever they grow large, so they can be used as an index into an array.
    """
    joined, size = np.add(codes[0], 1, dtype=np.int64), int(codes[0].max()) + 2
    for code in codes[1:]:
        low, high = int(code.min()), int(code.max())
        joined *= high - low + 1
        joined += code
        if low:
            joined -= low
        if (size := size * (high - low + 1)) > 8 * len(joined):
            joined, found = pd.factorize(joined)
            size = len(found)
    return joined


def _count_distinct(codes: Ints) -> int:
    """The number of distinct codes."""
    seen = np.zeros(codes.max() + 1, dtype=bool)
    seen[codes] = True
    return int(np.count_nonzero(seen))


def group_labels(sheet: Sheet, name: str) -> pd.Categorical:
    """A column as the labels of a dimension: numbers if all its cells are numbers, or else text.

    Codes such as "01" stay text. An empty cell is refused.
    """
    text = sheet.text(name)
    labels = list(text.categories)
    if text.isna().any():
        raise TableError(
            f"The group column {name!r} is empty in {sheet.line(text.isna())}. Fill it in, as "
            "every row needs its group; or name the group columns with by=."
        )
    if all(cells.is_number(label) and not re.search(r"^0\d|%|^\d{16}", label) for label in labels):
        numbers = np.array([sheet.number(label) for label in labels], dtype=float)
        if np.isfinite(numbers).all():
            whole = not (numbers % 1).any() and (abs(numbers) < 2**53).all()
            rank, found = pd.factorize(numbers.astype(np.int64 if whole else float), sort=True)
            return pd.Categorical.from_codes(recoded(text.codes, rank), found, validate=False)
    return text
