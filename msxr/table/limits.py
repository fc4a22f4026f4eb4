"""Refusing an array that its data would leave mostly empty. A filled one has no limit."""

from __future__ import annotations

import math
from collections.abc import Mapping

from msxr.errors import LimitError
from msxr.table.memory import check_memory, default_limit

_BYTES_PER_CELL = 50  # a double, in the several copies that building a table takes
_CELLS_PER_VALUE = 20
_FROM_A_FILE = 1e9
_REMEDY = "Check that no identifier or measurement is taken for a group or state."


def _described(sizes: Mapping[str, int], values: int) -> str:
    shape = " x ".join(f"{n:,} {name}" for name, n in sizes.items())
    return f"Spreading {values:,} values over {shape}"


def check_dense(sizes: Mapping[str, int], values: int) -> None:
    """For the builders: refuse what this machine cannot hold."""
    cells = math.prod(sizes.values())
    if cells > max(default_limit() / _BYTES_PER_CELL, _CELLS_PER_VALUE * values):
        raise LimitError(
            f"{_described(sizes, values)} would make a mostly empty array of "
            f"{cells * 8 / 1e9:,.1f} GB. {_REMEDY} If the size is meant, build the groups in parts."
        )


def check_file(sizes: Mapping[str, int], values: int, max_bytes: float | None) -> None:
    """For the readers, whose limit is lower and can be changed."""
    default = max(_FROM_A_FILE, _BYTES_PER_CELL * _CELLS_PER_VALUE * values)
    needed = _BYTES_PER_CELL * math.prod(sizes.values())
    check_memory(
        needed, default if max_bytes is None else max_bytes, _described(sizes, values), _REMEDY
    )
