"""How a kernel (a numerical routine on plain arrays, without labels) reports invalid input.

The kernel raises a `Fault` with the positions of the bad cells. `msxr.table.labels.Places` turns
that into an error that names the group, age and states.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from msxr.errors import MsxrError, TableError
from msxr.kernels.arrays import Bools

CELL = ("age", "origin", "destination")
ROW = ("age", "origin")


@dataclass(eq=False)
class Fault(Exception):
    """Cells that break a rule, by position. The table layer turns positions into labels."""

    message: str
    error: type[MsxrError]
    group: int | None
    index: dict[str, int]
    value: float
    count: int


def forbid(
    bad: Bools,
    dims: tuple[str, ...],
    message: str,
    value: ArrayLike = np.nan,
    error: type[MsxrError] = TableError,
) -> None:
    """Raise a `Fault` at the earliest true cell of `bad`, if there is one.

    `bad` has a batch axis and then the core axes named in `dims`; an axis of length 1 that is
    merely broadcast is left out of the report. `message` may use ``{where}`` and ``{value}``.
    """
    if not bad.any():
        return
    at = tuple(int(i) for i in np.unravel_index(np.argmax(bad), bad.shape))
    sizes = dict(zip(dims, bad.shape[1:], strict=True))
    # A broadcast axis is marked -1; it is named only if the dimension has a single label.
    index = {dim: i if sizes[dim] > 1 else -1 for dim, i in zip(dims, at[1:], strict=True)}
    found = float(np.broadcast_to(value, bad.shape)[at])
    raise Fault(message, error, at[0] if len(bad) > 1 else None, index, found, int(bad.sum()))
