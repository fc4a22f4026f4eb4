"""Plain Python values as JSON and back. Reading builds only the types listed here."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError

# A value that JSON lacks is written as {tag: [arguments]}.
_MAKERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "bytes": bytes.fromhex,
    "missing": lambda: pd.NA,
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "array": lambda kind, items: np.array(items, dtype=np.dtype(kind).type),
    "interval": pd.Interval,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
}


def to_literal(value: Any, what: str) -> Any:
    """`value` in the types of strict JSON; `what` names it in an error."""

    def each(*items: Any) -> list[Any]:
        return [to_literal(item, what) for item in items]

    if isinstance(value, np.bool_ | np.str_ | np.floating | np.integer):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": [str(value)]}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, bytes):
        return {"bytes": [value.hex()]}
    if value is pd.NA:
        return {"missing": []}
    if isinstance(value, list):
        return each(*value)
    if isinstance(value, tuple):
        return {"tuple": each(*value)}
    if isinstance(value, dict):
        return {"dict": [each(*pair) for pair in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        return {"array": each(value.dtype.str, value.tolist())}
    if isinstance(value, pd.Interval):
        return {"interval": each(value.left, value.right, value.closed)}
    if isinstance(value, pd.Timestamp) and value.tz is None:
        return {"timestamp": [value.isoformat()]}
    if type(value) is datetime.date:
        return {"date": [value.isoformat()]}
    raise ArgumentError(
        f"{what} holds a {type(value).__name__}, which an archive cannot store. Convert it to "
        "text or numbers, or drop it."
    )


def from_literal(literal: Any) -> Any:
    """The value that `to_literal` was given."""
    if isinstance(literal, list):
        return [from_literal(item) for item in literal]
    if isinstance(literal, dict):
        ((tag, arguments),) = literal.items()
        return _MAKERS[tag](*from_literal(arguments))
    return literal
