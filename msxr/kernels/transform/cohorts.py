"""Following cohorts through period tables, each of which may lack years or end at its own age.

These are the calculations of `by_cohort`. In the shapes of arrays, Y counts the periods, C the
birth cohorts and A the ages.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Ints, some


def periods_of_cohorts(present: Bools, final: Bools, *, period: Ints, hold: bool) -> Ints:
    """(..., C, A): the position of the period from which each cohort takes its row at each age.

    Where a cohort has no row, the result is negative: -1 minus the position of the nearest period.

    Parameters
    ----------
    present, final : (..., Y, A)
        The ages at which each period has rows, and those of them that nobody survives.
    period : (C, A)
        The period in which each cohort passes each age. It may lie outside the Y periods.
    hold
        Whether the last period also serves for all later ones.
    """
    periods, ages = present.shape[-2:]
    has_table = some(present)
    first = has_table.argmax(axis=-1)[..., None, None]
    last = periods - 1 - has_table[..., ::-1].argmax(axis=-1)[..., None, None]
    nearest = period.clip(first, last)
    covered = (period >= first) & (hold | (period <= last))
    found = covered & np.take_along_axis(present, nearest, axis=-2)
    dies_out = found & np.take_along_axis(final, nearest, axis=-2)
    extinct = dies_out.cumsum(axis=-1) - dies_out > 0
    # A cohort that meets a gap while it is alive keeps only the rows after the gap.
    oldest = ages - 1 - some(present, -2)[..., ::-1].argmax(axis=-1)[..., None, None]
    gap = ~found & ~extinct & (np.arange(ages) <= oldest)
    before_gap = gap[..., ::-1].cumsum(axis=-1)[..., ::-1] > 0
    return np.where(found & ~extinct & ~before_gap, nearest, -1 - nearest)


def along_diagonals(values: np.ndarray, period: Ints, *, blank: bool) -> np.ndarray:
    """Take `values` (..., Y, A) at the result (..., C, A) of `periods_of_cohorts`.

    Where a cohort has no row, it gets NaN if `blank`, and otherwise the nearest period's value.
    """
    position = np.where(period < 0, -1 - period, period).clip(max=values.shape[-2] - 1)
    extra = values.ndim - position.ndim
    taken = np.take_along_axis(values[(None,) * -extra], position[(None,) * extra], axis=-2)
    return np.where(period < 0, np.nan, taken) if blank else taken
