"""Years lived in each state, discounted or not, under every timing."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, diagonal, every, product, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.exponential import flow_and_integral
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.last_class import years_inside
from msxr.kernels.rate_agreement import check_agreement, known_rates
from msxr.kernels.rates import constant_rates, generator
from msxr.kernels.recursion import backward, backward_years, credited_years, repeat_for_ever
from msxr.kernels.split_states import advanced, not_advanced, shared_years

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
        1 for the intervals within the block's bounds and 0 for the others.
    """

    def earned(years: Floats) -> Floats:
        return years if amount is None else product(years, amount)

    # A last class keeps its own fraction under "linear", and a window may end inside it.
    plain = block.last_class is None
    if (block.scheme == "fraction" and (plain or weight is None)) or (
        block.scheme == "linear" and plain
    ):
        width = block.width[None, :, None, None]
        before = width * (block.fraction if block.scheme == "fraction" else 0.5)
        return backward_years(
            block.probability, before, width - before, block.open_ended, amount, weight
        )
    step = block.step
    if block.scheme != "cubic":
        years = within(block, interval_years(block), weight)
        return backward(step, earned(years), block.open_ended)
    own, previous, opening = cubic_years(block, step)
    if weight is not None:
        previous, opening = (part * weight[..., None, None] for part in (previous, opening))
    reward = earned(within(block, own, weight))
    reward[:, :-1] += earned(previous)[:, 1:]
    return backward(step, reward, block.open_ended) + earned(opening)


def within(block: Block, years: Floats, weight: Floats | None) -> Floats:
    """The part of each interval's `years` (B, A, S, S) that lies within the block's bounds."""
    if weight is None:
        return years
    years = years * weight[..., None, None]
    if block.last_class is not None:
        closing = block.last_class & (row_sums(block.step) == 0)
        inside = row_sums(block.probability * years_inside(block))
        diagonal(years)[...] = np.where(closing, inside, diagonal(years))
    return years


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
    return _by_fraction(block, linear_years(block, discounted_step(block, force)), force)


def _by_fraction(
    block: Block, years: Floats, force: Floats | None, rows: Bools | None = None
) -> Floats:
    """Overwrite `years` where moves keep their fraction: in `rows`, or else in a last class."""
    rows = block.last_class if rows is None else rows
    if rows is None or not (ages := np.flatnonzero(some(rows, (0, 2)))).size:
        return years

    def at(values: Floats) -> Floats:
        return values if values.shape[1] == 1 else values[:, ages]

    theirs = _fraction_years(block.at_ages(ages), None if force is None else at(force))
    years[:, ages] = np.where(rows[:, ages, :, None], theirs, years[:, ages])
    return years


def _fraction_years(block: Block, force: Floats | None) -> Floats:
    width = block.width[None, :, None, None]
    force = None if force is None else force[..., None, None]
    before = annuity_certain(block.fraction * width, force)
    return credited_years(block.probability, before, annuity_certain(width, force) - before)


def linear_years(block: Block, step: Floats) -> Floats:
    """(B, A, S, S): the trapezoid rule on survivorship, discounted if `step` is."""
    return (step + np.eye(block.states)) * (block.width[:, None, None] / 2)


def checked_rate(block: Block, rate: Floats) -> Floats:
    """The rates (B, A, S, D) with zeros on the diagonal and in rows that have none.

    Apart from the rows that the table lacks, those are the rows that everybody leaves: the one
    that closes a table, and those of a pair of lives one of which is in such a row.
    """
    return _checked_rate(block, rate)[0]


def _checked_rate(block: Block, rate: Floats) -> tuple[Floats, Bools]:
    rate, absent = known_rates(rate)
    needed = diagonal(block.probability) > 0
    forbid(
        absent & (needed if block.last_class is None else needed & ~block.last_class),
        ROW,
        "The table has no rates at {where}, and this timing needs them. Build every group with "
        "msxr.from_rates, or use timing='mid'.",
    )
    return rate, absent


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
    step, years, _ = _exact_part(block, force, parts, barred)
    if block.later is not None and parts is None:
        assert block.rate is not None
        leaving = row_sums(checked_rate(block, block.rate))
        leaving = leaving if force is None else leaving + force[..., None]
        step = advanced(step, np.exp(-leaving * block.width[:, None]), block.later)
        step = step if barred is None else step * ~barred
    return step, years


def _exact_part(
    block: Block, force: Floats | None, parts: Ints | None = None, barred: Bools | None = None
) -> tuple[Floats, Floats, Bools]:
    assert block.rate is not None
    rate, absent = _checked_rate(block, block.rate)
    probability = not_advanced(block.probability, block.later)
    whole = parts is None and barred is None
    if whole and force is None:
        implied, years = constant_rates(rate, block.width)
        step, miss = implied[..., : block.states], implied - probability
    else:
        moves = generator(rate)[..., : block.states]
        if force is not None:
            diagonal(moves)[...] -= force[..., None]
        step, years = flow_and_integral(
            moves if barred is None else moves * ~barred,
            block.width if parts is None else block.width / parts,
        )
        if whole and force is not None and rate.shape[3] <= block.states + 1:
            # Rows sum to 1, so a single absorbing state agrees if the others do.
            miss = (
                step * np.exp(force * block.width)[..., None, None]
                - probability[..., : block.states]
            )
        else:
            miss = constant_rates(rate, block.width)[0] - probability
    np.abs(miss, out=miss)[absent] = 0.0
    if miss.max() > SUM_TOLERANCE:
        check_agreement(probability, block.rate, block.width)
        forbid(
            some(miss > SUM_TOLERANCE) & (row_sums(block.probability) > 0),
            ROW,
            "timing='exact' needs probabilities that follow from constant rates, but at {where} "
            "they differ from those by {value}. Build the table with "
            "from_rates(method='exponential'), or for years use timing='linear'.",
            miss.max(axis=-1),
        )
    return step, years, absent


def _exact_years(block: Block, force: Floats | None) -> Floats:
    _, years, absent = _exact_part(block, force)
    if block.later is not None:
        years = shared_years(years, _fraction_years(block, force), block.later)
    return _by_fraction(block, years, force, absent)


def cubic_years(
    block: Block, step: Floats, force: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """The three parts (B, A, S, S) of Keyfitz and Rogers' eq. 8 for each interval.

    They are the terms in l(x), l(x + h) and l(x + 2h), by the state at x; the term in l(x - h),
    by the state at x - h; and what replaces the latter for a cohort that starts at x. Intervals
    without an equally wide neighbour on both sides are linear, as is the one before a last class.
    `force` is the one by which `step` is discounted.
    """
    width, identity = block.width[: block.given], np.eye(block.states)
    even = np.zeros(len(block.width), dtype=bool)
    even[1 : block.given - 1] = np.isclose(width[:-2], width[1:-1], rtol=1e-3) & np.isclose(
        width[2:], width[1:-1], rtol=1e-3
    )
    curved = even & step.any(axis=(2, 3))
    if block.last_class is not None:
        ends = some(block.last_class)
        curved &= ~ends & ~np.roll(ends, -1, axis=1)
    part = (curved * block.width / 24)[..., None, None]
    own = _by_fraction(block, linear_years(block, step), force)
    bend = part * (identity + step - product(step, np.roll(step, -1, axis=1)))

    # N(x) D(x)^-1 sees l(x - h) through the inverse of the step before x. Where that is singular
    # or nearly so, the cohort's opening interval is linear.
    before = np.roll(step, 1, axis=1)
    regular = (abs(np.linalg.det(before)) > 1e-200)[..., None, None]
    inverse = np.linalg.inv(np.where(regular, before, identity))
    regular &= abs(inverse).max(axis=(2, 3), keepdims=True) < _LARGEST_INVERSE
    return own + bend, -part * identity, np.where(regular, -part * inverse, -bend)
