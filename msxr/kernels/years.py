"""Years lived in each state, discounted or not, under every timing."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, diagonal, every, product, row_sums
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE, check_cells
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.rates import expm, flow_and_integral, generator
from msxr.kernels.recursion import backward, repeat_for_ever

# Beyond this size, looking one interval back outweighs the interval itself in the cubic.
_LARGEST_INVERSE = 12.0


def accumulate_years(
    block: Block,
    amount: Floats | None = None,
    *,
    weight: Floats | None = None,
) -> Floats:
    """The value (B, A, S, K), from each age and state on, of amounts that accrue with time.

    Parameters
    ----------
    amount : (B|1, A|1, S, K), optional
        K amounts per year spent in each state. By default 1 in each state in turn (K = S).
    weight : (B|1, A), optional
        A factor for each interval: 0 outside a window of ages, say.
    """

    def earned(years: Floats) -> Floats:
        reward = years if amount is None else product(years, amount)
        return reward if weight is None else reward * weight[..., None, None]

    step = block.step
    if block.scheme != "cubic":
        return backward(step, earned(interval_years(block)), block.open_ended)
    own, previous, opening = cubic_years(block, step)
    reward = earned(own)
    reward[:, :-1] += earned(previous)[:, 1:]
    return backward(step, reward, block.open_ended) + earned(opening)


def cohort_years(block: Block, lx: Floats, first: int) -> Floats:
    """The years (B, N, K, S) that cohorts `lx`, of that shape, live in each interval.

    They start at the age in position `first`. An open last class counts in full.
    """
    if block.scheme == "cubic":
        years, previous, opening = cubic_years(block, block.step)
    else:
        years = interval_years(block)
    if block.open_ended:
        years[:, -1] = repeat_for_ever(block.step[:, -1], years[:, -1])
    lived = product(lx, years[:, first:])
    if block.scheme == "cubic":
        lived[:, 0] += product(lx[:, 0], opening[:, first])
        lived[:, 1:] += product(lx[:, :-1], previous[:, first + 1 :])
    return lived


def discounted_step(block: Block, force: Floats | None) -> Floats:
    """(B, A, S, S): the moves among transient states times the interval's discount factor."""
    if force is None:
        return block.step
    return block.step * np.exp(-force * block.width)[..., None, None]


def annuity_certain(years: Floats, force: Floats | None) -> Floats:
    """The value of 1 a year, paid continuously for `years`."""
    if force is None:
        return years
    free = force == 0
    return np.where(free, years, -np.expm1(-force * years) / np.where(free, 1.0, force))


def interval_years(block: Block, force: Floats | None = None) -> Floats:
    """(B, A, S, S): the years in each state within an interval, by the state at its start.

    A `force` of interest (B|1, A|1) discounts them to the start of the interval. The cubic has no
    such matrix, as it looks at the neighbouring intervals; it gets the linear one here.
    """
    if block.scheme == "fraction":
        return _fraction_years(block, force)
    if block.scheme == "exact":
        return _exact_years(block, force)
    return linear_years(block, discounted_step(block, force))


def _fraction_years(block: Block, force: Floats | None) -> Floats:
    width = block.width[None, :, None, None]
    force = None if force is None else force[..., None, None]
    before = annuity_certain(block.fraction * width, force)
    return split_years(block, before, annuity_certain(width, force) - before)


def split_years(block: Block, before: Floats, after: Floats) -> Floats:
    """(B, A, S, S): what each state is credited within an interval, by the state at its start.

    A move credits `before` to its origin and `after` to its destination; both have the shape
    (B|1, A, S|1, D|1).
    """
    years = block.step * after[..., : block.states]
    if before.shape[-1] == 1:
        diagonal(years)[...] += before[..., 0]
    else:
        diagonal(years)[...] += np.einsum("...j,...j->...", block.probability, before)
    return years


def linear_years(block: Block, step: Floats) -> Floats:
    """(B, A, S, S): the trapezoid rule on survivorship, discounted if `step` is."""
    return (step + np.eye(block.states)) * (block.width[:, None, None] / 2)


def checked_rate(block: Block, rate: Floats) -> Floats:
    """The rates (B, A, S, D) with zeros on the diagonal and in rows that have none.

    Apart from the rows that the table lacks, those are the rows that everybody leaves: the one
    that closes a table, and those of a pair of lives one of which is in such a row.
    """
    rate, absent = check_cells(rate * (1 - np.eye(*rate.shape[2:])), "rate")
    forbid(
        absent & (diagonal(block.probability) > 0),
        ROW,
        "The table has no rates at {where}, and this timing needs them. Build every group with "
        "msxr.from_rates, or use timing='mid'.",
    )
    return rate


def without_rate(block: Block) -> Bools:
    """(B, A, S, 1): the rows that have no rates, in which moves keep their fraction."""
    assert block.rate is not None
    return every(np.isnan(block.rate))[..., None]


def exact_part(
    block: Block, force: Floats | None, parts: Ints | None = None, barred: Bools | None = None
) -> tuple[Floats, Floats]:
    """The step and the years (B, A, S, S), both discounted, under the table's constant rates.

    They are those of a whole interval, or of one of its `parts` (A,) equal parts. They leave
    out anyone who enters the `barred` (S,) states.
    """
    assert block.rate is not None
    moves = generator(checked_rate(block, block.rate))[..., : block.states]
    if force is not None:
        diagonal(moves)[...] -= force[..., None]
    step, years = flow_and_integral(
        moves if barred is None else moves * ~barred,
        block.width if parts is None else block.width / parts,
    )
    flow = step if parts is None and barred is None else expm(moves * block.width[:, None, None])
    if force is not None:
        flow = flow * np.exp(force * block.width)[..., None, None]
    miss = abs(flow - block.step).max(axis=-1)
    forbid(
        (miss > SUM_TOLERANCE) & ~without_rate(block)[..., 0] & (row_sums(block.probability) > 0),
        ROW,
        "timing='exact' needs probabilities that follow from constant rates, but at {where} they "
        "differ from those by {value}. Build the table with from_rates(method='exponential'), or "
        "use timing='linear'.",
        miss,
    )
    return step, years


def _exact_years(block: Block, force: Floats | None) -> Floats:
    years = exact_part(block, force)[1]
    return np.where(without_rate(block), _fraction_years(block, force), years)


def cubic_years(block: Block, step: Floats) -> tuple[Floats, Floats, Floats]:
    """The three parts (B, A, S, S) of Keyfitz and Rogers' eq. 8 for each interval.

    They are the terms in l(x), l(x + h) and l(x + 2h), by the state at x; the term in l(x - h),
    by the state at x - h; and what replaces the latter for a cohort that starts at x. Intervals
    without an equally wide neighbour on both sides are linear.
    """
    width, identity = block.width[: block.given], np.eye(block.states)
    even = np.zeros(len(block.width), dtype=bool)
    even[1 : block.given - 1] = np.isclose(width[:-2], width[1:-1], rtol=1e-3) & np.isclose(
        width[2:], width[1:-1], rtol=1e-3
    )
    part = (even * block.width / 24 * step.any(axis=(2, 3)))[..., None, None]
    own = linear_years(block, step)
    bend = part * (identity + step - product(step, np.roll(step, -1, axis=1)))

    # N(x) D(x)^-1 sees l(x - h) through the inverse of the step before x. Where that is singular
    # or nearly so, the cohort's opening interval is linear.
    before = np.roll(step, 1, axis=1)
    regular = (abs(np.linalg.det(before)) > 1e-200)[..., None, None]
    inverse = np.linalg.inv(np.where(regular, before, identity))
    regular &= abs(inverse).max(axis=(2, 3), keepdims=True) < _LARGEST_INVERSE
    return own + bend, -part * identity, np.where(regular, -part * inverse, -bend)
