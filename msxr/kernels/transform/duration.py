"""Splitting states into parts, by the number of intervals since they were entered.

These are the calculations of `by_duration`. The parts of a state are its tunnel states, such as
"ill:0", "ill:1" and "ill:2+". A factor is a hazard ratio for each part.

A `Block` holds several life tables as plain arrays. In the shapes of arrays, B counts the tables, A
the ages, S the living states and D the destinations, which are the living states and then the
absorbing ones. An axis marked ``|1`` may have length 1.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, divide, product, some
from msxr.kernels.block import Block
from msxr.kernels.implied_rates import implied_rates, probability_from_rates
from msxr.kernels.recursion import backward_years
from msxr.kernels.transform.result import Transformed, with_rows
from msxr.kernels.transform.scaling import (
    checked_factor,
    compulsory_and_scaled,
    scaled,
    with_closing_causes,
)


def split_states(
    block: Block, factor: Floats | None = None, *, split: Bools, up_to: int
) -> Transformed:
    """The tables with each `split` (S,) state in ``up_to + 1`` parts.

    `factor` (B|1, A|1, S, D, parts) multiplies the rates out of each part. Rows without rates of
    their own are read as competing hazards, so the parts are tunnel states.

    The error "late" (B, S) is that of `_error_of_late_factors`, in percent. The error "compulsory"
    (B, A, S) is 1 where a factor acts on a transition that people cannot avoid.
    """
    states, destinations = block.states, block.probability.shape[3]
    sizes = np.ones(destinations, dtype=np.intp)
    sizes[:states][split] = up_to + 1
    entry = np.cumsum(sizes) - sizes  # The position of each old state's first part.
    whole = np.repeat(np.arange(destinations), sizes)  # The old state of each new one.
    origin, entered = whole[whole < states], np.isin(np.arange(len(whole)), entry)

    by_part, compulsory, changed = [block] * (up_to + 1), np.zeros_like(block.absent), None
    if factor is not None:
        implied, changed = implied_rates(block, False), np.zeros_like(block.present)
        for k in range(up_to + 1):
            own = checked_factor(block, factor[..., k], split[:, None] & ~block.staying)
            by_part[k] = with_closing_causes(block, scaled(block, implied, own))
            compulsory |= compulsory_and_scaled(block, own)
            changed |= some(own != 1, (2, 3))

    probability = np.zeros((*block.present.shape, len(origin), len(whole)))
    ax = None if block.ax is None else np.full(probability.shape, np.nan)
    rate = None if block.rate is None else np.zeros(probability.shape)
    for k, part in enumerate(by_part):
        for i in np.flatnonzero(split | (k == 0)).tolist():
            row = probability[:, :, entry[i] + k]
            if split[i]:
                row[..., entry], lasting = _end_of_interval(by_part[0], part, i)
                row[..., entry[i] + min(k + 1, up_to)] += lasting
            else:
                row[..., entry] = part.probability[:, :, i]
            if ax is not None and part.ax is not None:
                ax[:, :, entry[i] + k] = part.ax[:, :, i][..., whole]
            if rate is not None and part.rate is not None:
                rate[:, :, entry[i] + k] = part.rate[:, :, i][..., whole] * entered
    tables = with_rows(
        block, probability=probability, missing=block.absent[..., origin], rate=rate, ax=ax
    )
    errors = {"compulsory": 1.0 * compulsory}
    if factor is not None and block.rated.any():
        errors["late"] = 100 * _error_of_late_factors(tables, origin, entry[:states][split])
    return Transformed(tables, errors=errors, looks_inside=changed)


def _end_of_interval(entrants: Block, part: Block, state: int) -> tuple[Floats, Floats]:
    """What becomes of those who begin an interval in one `part` of a state.

    Returns the chances (B, A, D) of ending in each state after the episode has ended, and the
    chance (B, A) that the episode lasts. With rates, people can leave the state and come back
    within the interval, and they then have the rates of `entrants`. The episode is therefore
    treated as one more state, which nobody enters.
    """
    ended = np.array(part.probability[:, :, state])
    lasting = ended[..., state].copy()
    ended[..., state] = 0.0
    if part.rate is None or entrants.rate is None or part.linear is None:
        return ended, lasting
    tables, ages, states, destinations = part.rate.shape
    rate = np.zeros((tables, ages, states + 1, destinations + 1))
    rate[:, :, 1:, 1:] = np.where(entrants.rated[..., None], entrants.rate, 0.0)
    rated = part.rated[:, :, state]
    rate[:, :, 0, 1:] = np.where(rated[..., None], part.rate[:, :, state], 0.0)
    row = probability_from_rates(rate, part.width, part.linear, None)[:, :, 0]
    return np.where(rated[..., None], row[..., 1:], ended), np.where(rated, row[..., 0], lasting)


def _error_of_late_factors(tables: Block, whole: Ints, entries: Ints) -> Floats:
    """(B, old S): the relative error of the years in each state, the largest from any start.

    People enter a state at mid-interval on average, but the parts count from the interval's end.
    Each factor therefore acts for half an interval too long. The error is measured against tables
    in which half of the entrants go straight to the second part, which removes that delay.
    `whole` is the old state of each part, and `entries` are the positions of the first parts.
    """
    early = np.array(tables.probability)
    half = early[..., entries] * tables.rated[..., None] / 2
    early[..., entries] -= half
    early[..., entries + 1] += half
    members, after = np.eye(whole[-1] + 1)[whole], tables.width[:, None, None] - tables.before
    youngest = np.arange(len(early)), tables.present.argmax(axis=1)
    found, right = (
        product(backward_years(rows, tables.before, after, tables.open_ended)[youngest], members)
        for rows in (tables.probability, early)
    )
    return np.fmax.reduce(divide(abs(found - right), right), axis=1, initial=0.0)
