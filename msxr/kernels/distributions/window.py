"""What a window of ages holds: whole intervals, and any part of a last class such as 85+."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msxr.kernels.arrays import Bools
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.last_class import class_cells, moves_inside, years_inside


def followed(block: Block, rows: slice) -> Block:
    """The block cut to these intervals, without its rates."""
    return replace(block.at_ages(rows), rate=None, starts=None)


def watched(block: Block, counted: Bools) -> Bools:
    """(B|1, A, S|1, D|1): the moves inside the window, which has the intervals `counted` (A,)."""
    if block.last_class is None or np.isinf(block.bounds).all():
        return counted[None, :, None, None]
    return moves_inside(block, counted * 1.0, accrues=False)[1]


def lasting(block: Block, counted: Bools) -> Bools:
    """(B|1, A|1, S|1, D|1): the lives in an earlier last class that last into the window."""
    if block.last_class is None or counted[0]:
        return np.zeros((1, 1, 1, 1), dtype=bool)
    return class_cells(block) & ~counted[:, None, None] & (years_inside(block) > SUM_TOLERANCE)
