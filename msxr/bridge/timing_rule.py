"""The warning about the default timing.

The rule: on a table with rates, warn if the result under the unstated default timing is about 5%
from what the rates imply. Each table is judged by its own numbers, so it gets the same verdict
alone, in any batch and under any chunking.

The result is judged from the starting ages and states that were asked for. If all ages were, it is
judged from those that a quarter of lives reach, and from a repeating last row that 1 in 200 do.

In array shapes, B is the number of tables computed together, A the number of ages and S the number
of living states. An axis marked ``|1`` may have length 1, to be broadcast. K is the number of
results from each start, and N is a number of selected ages. The *timing* is the assumption about
when transitions happen within an interval. A *block* is a set of life tables that are computed
together, as plain arrays. The block's *bounds* are the exact ages between which a measure counts,
from ``between=``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, diagonal, product, row_maxima, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.intervals import interval
from msxr.kernels.rate_agreement import best_method
from msxr.kernels.recursion import backward
from msxr.kernels.shares import cohorts_from_youngest_age
from msxr.kernels.split_states import not_advanced
from msxr.kernels.years import accumulate_years
from msxr.table.labels import show

TOLERANCE = 0.05  # Warn if a result is off by more than this share.
SMALLEST_SHARE = 0.1  # Years in a state are allowed at least the error of this share of a life.
SMALLEST_COUNT = 0.002  # A count or a risk is allowed at least the error of so many per person.
MIN_SURVIVORS = 0.25  # Ignore starting ages that less than this share of the cohort reaches.
MIN_SURVIVORS_AT_END = 0.005  # The same for a repeating last row, whose value is widely quoted.

_MARGIN = 0.85  # A quick estimate clears a table only if it is within this share of the tolerance.
_FIRST_BATCH = 8  # Tables are compared in growing batches, since one warning ends the search.
_MAX_RATE = 1e6  # Per year. A higher rate changes no result, and may overflow.
_TOPIC = "timing"


def years_by_state(block: Block) -> Floats:
    """(B, A, S, S): the years expected in each state within the block's bounds."""
    weight = counted_ages(block)
    return accumulate_years(block, weight=None if weight.all() else weight[None] * 1.0)


def years_of_life(block: Block) -> Floats:
    """(B, A, S, 1): the years expected in all states together within the block's bounds."""
    return row_sums(years_by_state(block))[..., None]


def counted_ages(block: Block) -> Bools:
    """(A,): the intervals that lie within the block's bounds."""
    middle = block.age + block.width / 2
    return (middle > block.bounds[0]) & (middle < block.bounds[1])


@dataclass(frozen=True)
class Comparison:
    """What a measure asks to be computed both ways: by the default timing, and from the rates.

    Attributes
    ----------
    measure
        Gives values (B, A, S, K) from every age and state, under the timing of its block. It may
        get any of a block's tables, so it captures nothing that differs by group.
    counts
        Whether the values depend on the number of transitions, and not just on years lived.
    remedy
        The end of the warning.
    estimate
        For counts, gives the values of `measure` and a quick estimate of those that the rates
        imply. Without it, every table is compared in full.
    """

    measure: Callable[[Block], Floats] = years_by_state
    counts: bool = False
    remedy: str = "Pass timing='exact' for the latter, or timing='mid' to keep this result."
    estimate: Callable[[Block], tuple[Floats, Floats]] | None = None


def warn_if_default_is_off(
    block: Block,
    rate: Floats,
    linear: Floats | None,
    comparison: Comparison,
    origins: Sequence[str],
) -> None:
    """Warn if the default timing gives a result that is far from what the table's rates imply.

    `rate` and `linear` (the intervals made by the linear method) are as the table stores them,
    unchecked. A quick estimate picks the tables that need the full `comparison`.
    """
    if _TOPIC in block.warned_topics:
        return
    stated = np.zeros((1, len(block.age)), dtype=bool) if linear is None else linear == 1
    block = replace(block, rate=rate, linear=stated)
    if comparison.counts:
        suspects = _counts_may_be_off(block, comparison)
    else:
        suspects = _years_may_be_off(block)
    done = 0
    while done < len(suspects) and _TOPIC not in block.warned_topics:
        batch = suspects[done : 4 * done + _FIRST_BATCH]
        _compare_and_warn(_with_usable_rates(block.take(batch)), comparison, origins)
        done += len(batch)


def _compare_and_warn(block: Block, comparison: Comparison, origins: Sequence[str]) -> None:
    """Compute the measure both ways in full, and warn of the largest error if it is too large."""
    off = np.flatnonzero(some(_compared(block, comparison)[0] > 1, (1, 2, 3)))
    if not off.size:
        return

    # Rates that do not give the table's probabilities imply nothing, and the method may be wrongly
    # stated. Checking that costs as much again, so it is left until a table is about to warn.
    block = block.take(off)
    assert block.rate is not None
    probability = not_advanced(block.probability, block.later)
    whole_rows = np.where(np.isnan(row_sums(block.rate))[..., None], np.nan, block.rate)
    method, miss = best_method(probability, whole_rows, block.width, block.linear)
    block = replace(block, linear=method)
    excess, default, implied = _compared(block, comparison)
    excess[some(miss > SUM_TOLERANCE, (1, 2))] = 0.0
    at = tuple(map(int, np.unravel_index(excess.argmax(), excess.shape)))
    if excess[at] > 1:
        if comparison.counts:
            aside, unit = ", which sees at most one transition in an interval,", ""
        else:
            aside, unit = "", " years"
        remedy = comparison.remedy
        if method[at[0]].any() and "'exact'" in remedy:
            remedy += " timing='exact' needs a table built with method='exponential'."
        block.warn_once(
            _TOPIC,
            f"The intervals are wide for this table's rates: from {origins[at[2]]!r} at age "
            f"{show(block.age[at[1]])}, the default timing{aside} gives {default[at]:.3g}{unit} "
            f"where the rates imply {implied[at]:.3g}. {remedy}",
        )


def warn_if_far_from_sullivan(block: Block, prevalence: Floats, origins: Sequence[str]) -> None:
    """Warn if a table made from a `prevalence` (B|1, A, S) gives years far from Sullivan's method.

    Such a table has no rates to compare with. What it should give is Sullivan's expectancy: person-
    years times prevalences.
    """
    if _TOPIC in block.warned_topics:
        return
    shares, counted = np.nan_to_num(prevalence)[:, :, None], counted_ages(block)[:, None, None]
    years = interval(block).years() * counted
    found, implied = (
        np.broadcast_to(product(shares, backward(block.step, own, block.open_ended)), own.shape)
        for own in (years.copy(), row_sums(years)[..., None] * shares)
    )
    excess = _excess_error(block, found, implied)
    # A table whose survivors no longer follow the prevalences has been changed since it was built.
    expected = row_sums(block.step)[:, :-1, :, None] * shares[:, 1:]
    excess[some(abs(block.step[:, :-1] - expected) > SUM_TOLERANCE, (1, 2, 3))] = 0.0
    at = tuple(map(int, np.unravel_index(excess.argmax(), excess.shape)))
    if excess[at] > 1:
        block.warn_once(
            _TOPIC,
            f"The default timing gives {found[at]:.3g} years in {origins[at[3]]!r} from age "
            f"{show(block.age[at[1]])}, where sullivan gives {implied[at]:.3g}. The table takes "
            "each prevalence to hold at an exact age, and its intervals are wide for how fast they "
            "change. For prevalences of age groups, use sullivan; or make the life table finer "
            "with regrid(width=1) and pass grouped=True. timing='mid' keeps this result.",
        )


def _with_usable_rates(block: Block) -> Block:
    """The block in which every rate is in range, or NaN in a row that follows from no rates."""
    assert block.rate is not None
    rate = block.rate
    if np.fmin.reduce(rate, None) < 0 or np.fmax.reduce(rate, None) > _MAX_RATE:
        rate = rate.clip(0, _MAX_RATE)
    if block.open_rows is not None:
        rate = np.where(block.open_rows[..., None], np.nan, rate)
    return replace(block, rate=rate)


def _compared(block: Block, comparison: Comparison) -> tuple[Floats, Floats, Floats]:
    """Compute the measure under the default timing and from the rates, and compare the two.

    Returns the error as a multiple of the error allowed, the default's values, and the rates'
    values; each is (B, A, S, K).
    """
    default = abs(comparison.measure(block))
    implied = abs(comparison.measure(replace(block, scheme="implied")))
    return _excess_error(block, default, implied, comparison.counts), default, implied


def _excess_error(block: Block, found: Floats, implied: Floats, counts: bool = False) -> Floats:
    """How far values (B, A, S, K) are from those `implied`, as a multiple of what is allowed.

    It is 0 from the starting ages and states that are not judged.
    """
    ages = slice(None) if block.starts is None else list(block.starts)
    excess, found, implied = np.zeros(found.shape), found[:, ages], implied[:, ages]
    smallest = SMALLEST_COUNT if counts else SMALLEST_SHARE * row_sums(implied)[..., None]
    allowed = TOLERANCE * np.maximum(implied, smallest)
    error = np.fmax(abs(found - implied) / np.where(allowed > 0, allowed, np.inf), 0.0)
    excess[:, ages] = error * _judged_starts(block)[:, ages, :, None]
    return excess


def _judged_starts(block: Block) -> Bools:
    """(B, A, S): the ages and states from which a result is judged."""
    judged = np.zeros_like(block.absent)
    if block.starts is None:
        survivors = row_maxima(row_sums(cohorts_from_youngest_age(block)))
        judged[...] = (survivors > _min_survivors(block))[..., None]
    else:
        judged[:, list(block.starts)] = True
    judged[:, :, list(block.unused)] = False
    return judged & ~block.absent


def _min_survivors(block: Block) -> Floats:
    """(A,): the share of lives that must reach each age for it to be judged as a start."""
    least = np.where(np.arange(len(block.age)) < block.given, MIN_SURVIVORS, np.inf)
    if block.open_ended:
        least[block.given - 1] = MIN_SURVIVORS_AT_END
    return least


def _counts_may_be_off(block: Block, comparison: Comparison) -> Ints:
    """The positions of the tables whose counts need the full comparison, by a quick estimate."""
    if comparison.estimate is None:
        return np.arange(len(block.probability))
    block = _with_usable_rates(block)
    default, estimate = comparison.estimate(block)
    excess = _excess_error(block, default, estimate, counts=True).max(axis=(1, 2, 3))
    worst_first = np.argsort(-excess)
    return worst_first[excess[worst_first] > _MARGIN]


def _years_may_be_off(block: Block) -> Ints:
    """The positions of the tables whose years need the full comparison.

    The others have a timing of their own in ``ax``, or rates that are too low to matter.
    """
    assert block.rate is not None
    deaths = block.probability[..., block.states :]
    # No table is worse than one with the block's highest rates and its fewest deaths.
    highest, fewest = np.fmax.reduce(block.rate, keepdims=True), deaths.min(axis=0, keepdims=True)
    worst = _error_estimate(block, highest, fewest, slice(None))[0]
    if not (ages := np.flatnonzero(worst > TOLERANCE)).size:
        return ages
    error = _error_estimate(block, block.rate, deaths, slice(ages[0], ages[-1] + 1))
    tables = np.flatnonzero(some(error > TOLERANCE))
    if block.ax is None:
        return tables
    ax = np.broadcast_to(block.ax, block.rate.shape)[tables]
    return tables[~some(~np.isnan(ax) & (block.rate[tables] > 0), (1, 2, 3))]


def _error_estimate(block: Block, rate: Floats, deaths: Floats, ages: slice) -> Floats:
    """(B, N): a generous estimate of the relative error in years that each of these ages causes.

    With z the width times the highest rate of leaving a state, the mid-interval timing is off by
    about z^2 / 12 over a long life, and by z / 3n if only n intervals are counted. The estimate
    is half as much again. Where few survive the `deaths` (B, A, S, causes), z counts for less.
    """
    counted, starts = counted_ages(block), block.starts
    counted[: min(starts or [0])] = False
    oldest = max(*(starts or [0]), int(counted.argmax()))
    left = counted[::-1].cumsum()[::-1].clip(1) + (
        np.inf if block.open_ended and counted[-1] else 0
    )

    stop = max(ages.indices(len(counted))[1], oldest + 1)
    survivors = np.ones((len(rate), stop))
    best_survival = row_maxima(1 - row_sums(deaths[:, oldest : stop - 1]))
    np.cumprod(best_survival, axis=1, out=survivors[:, oldest + 1 :])
    least = (
        np.minimum(_min_survivors(block), MIN_SURVIVORS)[ages] if starts is None else MIN_SURVIVORS
    )
    reached, rate = np.minimum(survivors[:, ages] / least, 1), rate[:, ages]

    leaving = np.fmax(row_maxima(row_sums(rate) - diagonal(rate)), 0.0).clip(max=_MAX_RATE)
    z = leaving * (counted * block.width)[ages] * reached
    n = np.where((reached == 1) & (starts is None), left[ages], left[oldest])
    return 1.5 * np.maximum(z**2 / 12, z / (3 * n))
