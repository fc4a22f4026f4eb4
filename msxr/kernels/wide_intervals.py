"""How far the default timing is from what a table's rates imply.

The measure itself is computed both ways, but only for the few tables of a block whose rates are
highest at the ages that matter. Most tables are cleared by those rates alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats, diagonal, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.faults import Fault
from msxr.kernels.rate_agreement import known_rates, linear_miss
from msxr.kernels.rates import constant_rates
from msxr.kernels.recursion import forward
from msxr.kernels.years import accumulate_years

_OFF = 0.05
_SMALL_PART = 0.1  # a state with less of a life is held to the allowance of one with this much
_RARE = 0.02  # likewise, in events for each person
_GROSS_SHARE, _GROSS_COUNT = 0.4, 0.25  # of the events unseen; or so many for each person
_MANY = 0.25  # where all starting ages are asked for, those count that so many reach
_FEW = 0.05  # rates at ages that fewer reach are passed over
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
    remedy
        The end of the warning.
    """

    measure: Callable[[Block], Floats] = years_by_state
    counts: bool = False
    remedy: str = "Pass timing='exact' for the latter, or timing='mid' to keep this result."


def warn_if_wide(
    block: Block,
    rate: Floats,
    comparison: Comparison,
    first: Sequence[int] | None,
    origins: Sequence[str],
) -> None:
    """Warn if the default is about 5% off from the positions `first`, or None for all ages."""
    if "wide" in block.said:
        return
    score = _score(block, rate, first)
    suspects = np.argsort(-score, kind="stable")[: max(_TABLES, len(score) // 16)]
    suspects = suspects[score[suspects] > (0 if comparison.counts else 1)]
    if not suspects.size:
        return
    try:
        default, exact = _both_ways(replace(block, rate=rate).take(suspects), comparison.counts)
        if not len(default.probability):
            return
        found, implied = comparison.measure(default), comparison.measure(exact)
    except Fault:  # rates that this measure does not read are no reason to refuse it
        return
    found, implied = abs(found), abs(implied)  # exits count as negative
    if at := largest_miss(default, found, implied, first, comparison.counts):
        what = "the default, which sees one move in an interval at most,"
        block.warn_once(
            "wide",
            f"The intervals are wide for this table's rates: from {origins[at[2]]!r} at age "
            f"{block.age[at[1]]:g}, "
            f"{what if comparison.counts else 'the default mid-interval timing'} gives "
            f"{found[at]:.3g}{'' if comparison.counts else ' years in a state'} where the "
            f"rates imply {implied[at]:.3g}. {comparison.remedy}",
        )


def largest_miss(
    block: Block, found: Floats, implied: Floats, first: Sequence[int] | None, counts: bool = False
) -> tuple[int, ...] | None:
    """Where values (B, A, S, K) are furthest from those `implied`, if that is too far."""
    miss = abs(found - implied) * _starts(block, first)[..., None]
    excess = np.nan_to_num(miss / _allowance(block, found, implied, counts))
    if excess.max() <= 1:
        return None
    return tuple(map(int, np.unravel_index(excess.argmax(), excess.shape)))


def _inside(block: Block) -> Bools:
    middle = block.age + block.width / 2
    return (middle > block.bounds[0]) & (middle < block.bounds[1])


def _score(block: Block, rate: Floats, first: Sequence[int] | None) -> Floats:
    """(B,): the highest width x rate that matters, as a multiple of where years go wrong."""
    inside = _inside(block)
    inside[: min(first or [0])] = False
    oldest = max(*(first or [0]), int(inside.argmax()))
    left = inside[::-1].cumsum()[::-1].clip(1) + (np.inf if block.open_ended and inside[-1] else 0)
    limit = np.minimum(_HIGH, _HIGH_PER_INTERVAL * left)
    leaving = np.fmax(np.fmax.reduce(row_sums(rate) - diagonal(rate), axis=-1), 0.0)
    leaving *= inside * block.width
    score = leaving / (limit if first is None else limit[oldest])
    if score.max() > 1:
        surviving = row_sums(block.step[:, oldest:-1]).max(axis=-1).cumprod(axis=1)
        surviving[:, -1:] += first is None and block.open_ended
        later = score[:, oldest + 1 :]
        np.copyto(later, leaving[:, oldest + 1 :] / limit[oldest], where=surviving < _MANY)
        later *= surviving > _FEW
    return score.max(axis=1)


def _both_ways(block: Block, counts: bool) -> tuple[Block, Block]:
    """The tables whose probabilities follow from their rates, as they are and under "exact".

    Under the linear method the default gives the years that the rates imply, but not the counts.
    """
    assert block.rate is not None
    rate, absent = known_rates(block.rate)
    unused = absent | (row_sums(block.probability) == 0)
    constant = np.where(unused[..., None], block.probability, constant_rates(rate, block.width)[0])
    follows = ~some(abs(constant - block.probability) > SUM_TOLERANCE, (1, 2, 3))
    if counts:
        miss = linear_miss(block.probability, rate, block.width)
        follows |= ~some((miss > SUM_TOLERANCE) & ~unused, (1, 2))
    kept = np.flatnonzero(follows & ~some(absent & (diagonal(block.probability) > 0), (1, 2)))
    exact = replace(block, probability=constant, scheme="exact")
    return replace(block, rate=None).take(kept), exact.take(kept)


def _starts(block: Block, first: Sequence[int] | None) -> Bools:
    """(B, A, S): the starts by which a result is judged."""
    chosen = np.zeros(block.probability.shape[:3], dtype=bool)
    if first is None:
        cohort = forward(block.step[:, :-1], np.eye(block.states)[None])
        chosen[...] = (row_sums(cohort).max(axis=-1) > _MANY)[..., None]
        chosen[:, block.given - 1] |= block.open_ended
        chosen[:, block.given :] = False
    else:
        chosen[:, list(first)] = True
    return chosen if block.missing is None else chosen & ~block.missing


def _allowance(block: Block, found: Floats, implied: Floats, counts: bool) -> Floats:
    if not counts:
        least = _SMALL_PART * row_sums(implied)[..., None]
        return _OFF * np.where(least > 0, np.maximum(implied, least), np.inf)
    size = np.maximum(implied, _RARE)
    if block.width[_inside(block)].max(initial=0) > 1.01:
        return _OFF * size
    gross = np.maximum(_OFF * size, _GROSS_COUNT)
    return np.where(found < implied, np.minimum(_GROSS_SHARE * size, gross), gross)
