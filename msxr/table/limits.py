"""The sizes beyond which input is taken for a mistake. Environment variables adjust them."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping

from msxr.errors import ArgumentError, LimitError

MOST_CELLS = 20_000_000
CELLS_PER_VALUE = 20


def limit(name: str, default: float) -> float:
    """The number in the environment variable `name`, or `default` if it is not set."""
    text = os.environ.get(name, "")
    try:
        value = float(text or default)
    except ValueError:
        value = math.nan
    if not value > 0:
        raise ArgumentError(
            f"The environment variable {name} is {text!r}; set it to a positive number, as in 1e9."
        )
    return value


def check_dense(sizes: Mapping[str, int], values: int) -> None:
    """Refuse a large array that `values` numbers leave mostly empty. A filled one has no limit."""
    cells = math.prod(sizes.values())
    if cells > max(limit("MSXR_MAX_CELLS", MOST_CELLS), CELLS_PER_VALUE * values):
        shape = " x ".join(f"{n:,} {name}" for name, n in sizes.items())
        raise LimitError(
            f"{values:,} values would become an array of {shape}, {cells * 8 / 1e9:,.1f} GB and "
            "mostly empty. Check that no identifier or measurement is taken for a group or state; "
            f"if the size is meant, set the environment variable MSXR_MAX_CELLS to {cells}."
        )
