"""Which columns tell the tables in a file apart."""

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


def infer_groups(sheet: Sheet, keys: Sequence[Any], spare: Sequence[str]) -> list[str]:
    """The `spare` columns without which the same `keys` would occur twice.

    A column is a candidate if its values recur as a group's would, which rules out identifiers
    and measurements. The answer stands only if no other choice among the candidates would do.
    """
    key = joined([codes_of(column) for column in keys])
    cells_per_group = _count(key)
    if cells_per_group == len(key):
        return []
    codes, sizes, doubtful, sparse = {}, {}, [], []
    for name in spare:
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
        return _count(joined([key, *(codes[name] for name in columns)]))

    def falls_short(columns: Sequence[str]) -> bool:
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
        # A label that is written once, above its rows, is a group; `group_labels` asks for more.
        codes[name] = codes_of(sheet.frame[name].ffill())
        if codes[name].min() >= 0 and distinguished([*needed, name]) >= 1.5 * most:
            return [*needed, name]
    if not needed and doubtful and len(key) > 2 * cells_per_group:
        raise TableError(
            f"The same cells occur many times, and differ in {listing(doubtful, 20)}. If these are "
            "groups, name them with by=; if the rows are people, count or fit their moves first."
        )
    return needed


def codes_of(column: Any) -> Ints:
    """A small number for each distinct value; -1 where it is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column, copy=False).codes
    return pd.factorize(column)[0]


def joined(codes: Sequence[Ints]) -> Ints:
    """One code for each combination, kept small enough to be counted."""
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


def _count(codes: Ints) -> int:
    seen = np.zeros(codes.max() + 1, dtype=bool)
    seen[codes] = True
    return int(np.count_nonzero(seen))


def group_labels(sheet: Sheet, name: str) -> pd.Categorical:
    """A group column: numbers if all are numbers, though not codes such as "01"; else text."""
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
