"""The years lived in each state over the rest of life, under any timing.

In array shapes, B is the number of tables computed together, A the number of ages and S the number
of living states. An axis marked ``|1`` may have length 1, to be broadcast. The *timing* is the
assumption about when transitions happen within an interval. A *block* is a set of life tables that
are computed together, as plain arrays. The block's *bounds* are the exact ages between which a
measure counts, from ``between=``.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, diagonal, product, row_sums
from msxr.kernels.block import Block
from msxr.kernels.intervals import interval
from msxr.kernels.open_group import years_inside
from msxr.kernels.recursion import backward, backward_years, repeat_for_ever


def accumulate_years(
    block: Block,
    amount: Floats | None = None,
    *,
    weight: Floats | None = None,
) -> Floats:
    """The value (B, A, S, K), from each age and state on, of amounts that accrue with time.

    With L the years lived within an interval, ``e[x] = L[x] @ amount[x] + step[x] @ e[x + 1]``.

    Parameters
    ----------
    amount : (B|1, A|1, S, K), optional
        K amounts per year spent in each state. By default 1 in each state in turn (K = S).
    weight : (B|1, A), optional
        1 for the intervals within the block's bounds and 0 for the others.
    """

    def earned(years: Floats) -> Floats:
        """Convert years in each state into the amounts that they earn; by default, the years."""
        return years if amount is None else product(years, amount)

    inside = interval(block)
    fraction = inside.equivalent_fraction
    # The quick recursion cannot serve a window that ends inside an open age group.
    if fraction is not None and (block.open_rows is None or weight is None):
        width = block.width[None, :, None, None]
        before = width * fraction
        return backward_years(
            block.probability, before, width - before, block.open_ended, amount, weight
        )
    years, curvature = inside.years(), inside.curvature()
    if curvature is None:
        return backward(block.step, earned(within(block, years, weight)), block.open_ended)
    # The cubic timing adds terms from the neighbouring intervals. A cohort has no interval before
    # its starting age, so there the term `opening` takes the place of `previous`.
    _, previous, opening = curvature
    if weight is not None:
        previous, opening = (term * weight[..., None, None] for term in (previous, opening))
    reward = earned(within(block, years + curvature.own, weight))
    reward[:, :-1] += earned(previous)[:, 1:]
    return backward(block.step, reward, block.open_ended) + earned(opening)


def within(block: Block, years: Floats, weight: Floats | None) -> Floats:
    """The part of each interval's `years` (B, A, S, S) that lies within the block's bounds.

    `weight` (B|1, A) is 1 for the intervals within the bounds and 0 for the others; None keeps all
    years. An open age group can lie partly within the bounds, and is then counted in part.
    """
    if weight is None:
        return years
    years = years * weight[..., None, None]
    if block.open_rows is not None:
        all_die = block.open_rows & (row_sums(block.step) == 0)
        inside = row_sums(block.probability * years_inside(block))
        diagonal(years)[...] = np.where(all_die, inside, diagonal(years))
    return years


def cohort_years(block: Block, lx: Floats, first: int) -> Floats:
    """The years (B, N, K, S) that K cohorts live in each interval: the life table's Lx.

    `lx` has the same shape, and starts at the age in position `first`. A last row that repeats
    counts with all its repeats.

    N is the number of ages from that position on.
    """
    inside = interval(block)
    years, curvature = inside.years(), inside.curvature()
    if curvature is not None:
        years += curvature.own
    if block.open_ended:
        years[:, -1] = repeat_for_ever(block.step[:, -1], years[:, -1])
    lived = product(lx, years[:, first:])
    if curvature is not None:
        lived[:, 0] += product(lx[:, 0], curvature.opening[:, first])
        lived[:, 1:] += product(lx[:, :-1], curvature.previous[:, first + 1 :])
    return lived


def interval_years(block: Block) -> Floats:
    """(B, A, S, S): the years lived in each state within each interval, by the state at its start.

    Cohort measures and Sullivan's method use these person-years. Under the cubic timing they are
    the linear years, without the terms from the neighbouring intervals.
    """
    return interval(block).years()
