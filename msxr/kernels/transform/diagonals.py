"""Following cohorts through period tables, which may each lack years or end at their own age."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Ints, some


def follow(present: Bools, final: Bools, *, period: Ints, hold: bool) -> Ints:
    """(..., C, A): the period of each cohort's row; if it has none, -1 minus the nearest.

    `present` and `final` (..., Y, A) say which rows the periods have, and which of those nobody
    survives. `period` (C, A) is the one that holds each cohort at each age; it may lie outside.
    """
    periods, ages = present.shape[-2:]
    has = some(present)
    first = has.argmax(axis=-1)[..., None, None]
    last = periods - 1 - has[..., ::-1].argmax(axis=-1)[..., None, None]
    nearest = period.clip(first, last)
    covered = (period >= first) & (hold | (period <= last))
    found = covered & np.take_along_axis(present, nearest, axis=-2)
    ends = found & np.take_along_axis(final, nearest, axis=-2)
    over = ends.cumsum(axis=-1) - ends > 0
    # A cohort that meets a gap while alive keeps just the rows after it, as a later start.
    oldest = ages - 1 - some(present, -2)[..., ::-1].argmax(axis=-1)[..., None, None]
    gap = ~found & ~over & (np.arange(ages) <= oldest)
    before_gap = gap[..., ::-1].cumsum(axis=-1)[..., ::-1] > 0
    return np.where(found & ~over & ~before_gap, nearest, -1 - nearest)
