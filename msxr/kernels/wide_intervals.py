"""How far the default timing is from what a table's rates imply.

The measure itself is computed both ways, but only for the few tables of a block whose rates are
highest at the ages that matter. Most tables are cleared by those rates alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats, diagonal, row_maxima, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.faults import Fault
from msxr.kernels.last_class import arrivals
from msxr.kernels.rate_agreement import known_rates, linear_miss
from msxr.kernels.rates import constant_rates
from msxr.kernels.split_states import advanced, not_advanced
from msxr.kernels.years import accumulate_years

WELL_OFF = 0.05  # the share by which a result may be off before that is said
SMALL_PART = 0.1  # a state with less of a life is held to the allowance of one with this much
_RARE = 0.02  # likewise, in events for each person
_GROSS_SHARE, _GROSS_COUNT = 0.4, 0.25  # of the events unseen; or so many for each person
_MANY = 0.25  # where all starting ages are asked for, those count that so many reach
_SOME = 0.005  # and an open class that so many reach
_WELL_WITHIN, _MOST_CLEARED = 0.8, 1.6  # of the allowance; a score
_YEARLY = 1.01
_TABLES = 8  # of each block, or a sixteenth if that is more
# Years are 5% off from about this width x rate, or from so much for each interval that is left.
_HIGH, _HIGH_PER_INTERVAL = 0.6, 0.15


def years_by_state(block: Block) -> Floats:
    """(B, A, S, S): the expectancies within the block's bounds."""
    return accumulate_years(block, weight=_inside(block)[None] * 1.0)


@dataclass(frozen=True)
class Comparison:
    """What to hold against a table's rates when the user has left the timing to the default.

    Attributes
    ----------
    measure
        Values (B, A, S, K) from every age and state, under the block's scheme: "fraction" or
        "exact". It may be given any of a block's tables, so it captures nothing by group.
    counts
        Whether they are numbers or chances of events, and not years. On a grid of a year or
        less the default is then the papers' own count, of changes between one age and the next,
        and only a gross miss is reported.
    chance
        Whether such events are counted once at most. On a grid of a year or less, low rates then
        rule out a gross miss.
    remedy
        The end of the warning.
    """

    measure: Callable[[Block], Floats] = years_by_state
    counts: bool = False
    chance: bool = False
    remedy: str = "Pass timing='exact' for the latter, or timing='mid' to keep this result."


@dataclass
class Watch:
    """One call's `comparison`, block after block.

    Attributes
    ----------
    first
        The positions of the starting ages that were asked for, or None for all.
    unused
        The positions of the states from which no result was asked for.
    cleared
        The score up to which tables need no closer look. It rises a little above that of a
        block whose worst tables were well within the allowance.
    """

    comparison: Comparison
    first: Sequence[int] | None
    origins: Sequence[str]
    unused: Sequence[int]
    cleared: float = 0.0

    def check(self, block: Block, rate: Floats) -> None:
        """Warn if the default is about 5% off in some table of the block."""
        counts = self.comparison.counts
        once = self.comparison.chance and block.width.max() <= _YEARLY
        harmless = max(self.cleared, 0 if counts and not once else 1)
        if "wide" in block.said:
            return
        # No table is worse than one with the block's highest rates and its fewest deaths.
        deaths = block.probability[..., block.states :]
        highest, fewest = np.fmax.reduce(rate, keepdims=True), deaths.min(axis=0, keepdims=True)
        bound = _scores(block, highest, fewest, self.first, slice(None))[0]
        if not (ages := np.flatnonzero(bound > harmless)).size:
            return
        score = _scores(block, rate, deaths, self.first, slice(ages[0], ages[-1] + 1)).max(axis=1)
        suspects = np.argsort(-score, kind="stable")[: max(_TABLES, len(score) // 16)]
        suspects = suspects[score[suspects] > harmless]
        if not suspects.size:
            return
        try:
            default, exact = _both_ways(replace(block, rate=rate).take(suspects), counts)
            if not len(default.probability):
                return
            found, implied = (abs(self.comparison.measure(one)) for one in (default, exact))
        except Fault:  # rates that this measure does not read are no reason to refuse it
            return
        found[:, :, list(self.unused)] = implied[:, :, list(self.unused)]
        excess, at = largest_miss(default, found, implied, self.first, counts)
        if excess > 1:
            what = "the default, which sees one move in an interval at most,"
            block.warn_once(
                "wide",
                f"The intervals are wide for this table's rates: from {self.origins[at[2]]!r} at "
                f"age {block.age[at[1]]:g}, {what if counts else 'the default mid-interval timing'}"
                f" gives {found[at]:.3g}{'' if counts else ' years in a state'} where the rates "
                f"imply {implied[at]:.3g}. {self.comparison.remedy}",
            )
        elif excess < _WELL_WITHIN and len(default.probability) == len(suspects):
            self.cleared = max(self.cleared, min(1.1 * score.max(), _MOST_CLEARED))


def largest_miss(
    block: Block, found: Floats, implied: Floats, first: Sequence[int] | None, counts: bool = False
) -> tuple[float, tuple[int, ...]]:
    """How far values (B, A, S, K) are from those `implied`, in allowances; and where."""
    miss = abs(found - implied) * _starts(block, first)[..., None]
    excess = np.nan_to_num(miss / _allowance(block, found, implied, counts))
    return float(excess.max()), tuple(map(int, np.unravel_index(excess.argmax(), excess.shape)))


def _inside(block: Block) -> Bools:
    middle = block.age + block.width / 2
    return (middle > block.bounds[0]) & (middle < block.bounds[1])


def _scores(
    block: Block, rate: Floats, deaths: Floats, first: Sequence[int] | None, ages: slice
) -> Floats:
    """(B, N): width x rate at these ages, as a multiple of where years go wrong.

    It counts for less where few arrive, by the chances (B, A, S, causes) of `deaths`.
    """
    inside = _inside(block)
    inside[: min(first or [0])] = False
    oldest = max(*(first or [0]), int(inside.argmax()))
    left = inside[::-1].cumsum()[::-1].clip(1) + (np.inf if block.open_ended and inside[-1] else 0)
    limit = np.minimum(_HIGH, _HIGH_PER_INTERVAL * left)

    stop = max(ages.indices(len(inside))[1], oldest + 1)
    reach = np.ones((len(rate), stop))
    np.cumprod(
        row_maxima(1 - row_sums(deaths[:, oldest : stop - 1])), 1, out=reach[:, oldest + 1 :]
    )
    if first is None and block.open_ended and stop == len(inside):
        reach[:, -1] += reach[:, -1] > _SOME
    reach, rate = reach[:, ages], rate[:, ages]
    leaving = np.fmax(row_maxima(row_sums(rate) - diagonal(rate)), 0.0)
    leaving *= (inside * block.width)[ages] * np.minimum(reach / _MANY, 1)
    own = np.minimum(limit, limit[oldest]) if first is None else np.full_like(limit, limit[oldest])
    return leaving / np.where(reach < _MANY, limit[oldest], own[ages])


def _both_ways(block: Block, counts: bool) -> tuple[Block, Block]:
    """The tables whose probabilities follow from their rates, as they are and under "exact".

    Under the linear method the default gives the years that the rates imply, but not the counts.
    """
    assert block.rate is not None
    rate, absent = known_rates(block.rate)
    unused = absent | (row_sums(block.probability) == 0)
    constant = constant_rates(rate, block.width)[0]
    constant = advanced(constant, np.exp(-row_sums(rate) * block.width[:, None]), block.later)
    constant = np.where(unused[..., None], block.probability, constant)
    follows = ~some(abs(constant - block.probability) > SUM_TOLERANCE, (1, 2, 3))
    if counts:
        miss = linear_miss(not_advanced(block.probability, block.later), rate, block.width)
        follows |= ~some((miss > SUM_TOLERANCE) & ~unused, (1, 2))
    kept = np.flatnonzero(follows & ~some(absent & (diagonal(block.probability) > 0), (1, 2)))
    exact = replace(block, probability=constant, scheme="exact")
    return replace(block, rate=None).take(kept), exact.take(kept)


def _starts(block: Block, first: Sequence[int] | None) -> Bools:
    """(B, A, S): the starts by which a result is judged."""
    chosen = np.zeros(block.probability.shape[:3], dtype=bool)
    if first is None:
        reach = row_sums(arrivals(block, 0)).max(axis=-1, keepdims=True)
        chosen[...] = reach > _MANY
        chosen[:, block.given - 1] |= block.open_ended & (reach[:, block.given - 1] > _SOME)
        chosen[:, block.given :] = False
    else:
        chosen[:, list(first)] = True
    return chosen if block.missing is None else chosen & ~block.missing


def _allowance(block: Block, found: Floats, implied: Floats, counts: bool) -> Floats:
    if not counts:
        least = SMALL_PART * row_sums(implied)[..., None]
        return WELL_OFF * np.where(least > 0, np.maximum(implied, least), np.inf)
    size = np.maximum(implied, _RARE)
    if block.width[_inside(block)].max(initial=0) > _YEARLY:
        return WELL_OFF * size
    gross = np.maximum(WELL_OFF * size, _GROSS_COUNT)
    return np.where(found < implied, np.minimum(_GROSS_SHARE * size, gross), gross)
