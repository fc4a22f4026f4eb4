"""The moments of a present value, as the means of a larger recursion."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from msxr.kernels.arrays import Floats, Ints, row_sums, zeros
from msxr.kernels.money import schedule
from msxr.kernels.money.claim_clock import clocked_moments
from msxr.kernels.money.horizon import written_out
from msxr.kernels.money.spans import carry, fold_tail
from msxr.kernels.money.valuation import Valuation, by_parts
from msxr.kernels.rewards.moments import add_independent, as_moments


def raw_moments(valuation: Valuation, flows: Sequence[int], issue: Ints, order: int) -> Floats:
    """(B, N, S, order): the raw moments of the present value of these legs together."""
    legs = [valuation.legs[i] for i in flows]
    amounts, growths = [valuation.amounts[i] for i in flows], [valuation.growths[i] for i in flows]
    these = replace(valuation, legs=legs, amounts=amounts, growths=growths)
    clocked, grows = any(leg.episode is not None for leg in legs), any(leg.grows for leg in legs)
    if clocked or grows:
        these = written_out(these, order)
    parts: Iterator[Ints] = schedule.phases(legs, these.edges[issue])
    for_life = all(leg.guaranteed == 0 and leg.end == math.inf for leg in legs)
    if grows or these.curve is not None or (clocked and not for_life):
        parts = iter(np.arange(len(issue))[:, None])
    work = clocked_moments if clocked else _by_stretches
    return by_parts(parts, lambda part: work(these.issued(issue[part[0]]), issue[part], order))


def _by_stretches(valuation: Valuation, issue: Ints, order: int) -> Floats:
    """Go back through the stretches between the times at which any leg changes."""
    block, legs = valuation.block, valuation.legs
    marks = {0.0, *itertools.chain(*(leg.marks | {leg.end} for leg in legs))}
    value = zeros(block.probability, len(issue), order, block.states)
    for start, stop in reversed(list(itertools.pairwise([*sorted(marks), None]))):
        assert start is not None
        if stop is not None:
            active = [i for i, leg in enumerate(legs) if leg.guaranteed <= start < leg.end]
            step, reward = _system(valuation, active, issue[0], order)
            if stop == math.inf and block.open_ended:
                fold_tail(step, reward, valuation.cycle)
            low, high = valuation.position(issue, start), valuation.position(issue, stop)
            final = value.reshape(*value.shape[:2], -1, 1) if value.any() else None
            value = carry(step, reward, low, high, final).reshape(value.shape)
        for i, leg in enumerate(legs):
            if leg.begin == start and (lump := valuation.at_once(i, issue)) is not None:
                powers = as_moments(lump[:, None], order)
                value = add_independent(value.swapaxes(1, 2), powers).swapaxes(1, 2)
    return value.swapaxes(2, 3)


def _system(
    valuation: Valuation, active: list[int], issue: int, order: int
) -> tuple[Floats, Floats]:
    """The step and reward of one recursion over pairs (moment, state).

    With c the cash of a move, moment k of ``c + v T`` is linear in the moments of T (Caswell
    and van Daalen 2021, eq. 13-15), so that spans of ages compose as they do for a mean.
    """
    block, ages, states = valuation.block, valuation.ages, valuation.block.states
    flows = [pay for i in active for pay in valuation.payments(i, issue)]
    sides = (False, True)[: 1 + any(flow.calendar.has_inner_dates for flow in flows)]
    powers = [zeros(block.probability, *block.probability.shape[1:]) for _ in range(order + 1)]
    for late in sides:
        cash = sum(flow.cash(late) for flow in flows)
        term = block.probability / len(sides)
        for power in powers:
            power += term
            term = term * cash
    discount = np.exp(-valuation.force[:, :ages] * block.width)[..., None, None]
    step = zeros(block.probability, ages, order * states, order * states)
    reward = zeros(block.probability, ages, order * states, 1)
    for k in range(1, order + 1):
        rows = slice((k - 1) * states, k * states)
        reward[:, :, rows, 0] = row_sums(powers[k])
        for n in range(1, k + 1):
            columns = slice((n - 1) * states, n * states)
            weight = math.comb(k, n) * discount**n
            step[:, :, rows, columns] = powers[k - n][..., :states] * weight
    return step, reward
