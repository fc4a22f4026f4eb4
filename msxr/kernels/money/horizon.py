"""Following lives past a table's last row, by adding intervals to a valuation.

An open age group that is given by ``ax`` holds many years in one row, and a repeating last row
holds infinitely many. Payment dates, terms and growth need those years one interval at a time.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Ints, product, row_sums
from msxr.kernels.block import Block
from msxr.kernels.faults import forbid
from msxr.kernels.money import schedule
from msxr.kernels.money.discounting import MAX_EXPONENT
from msxr.kernels.money.valuation import Valuation
from msxr.kernels.open_group import extend_grid, lengthen, overhang, rows_to, unroll

_NEGLIGIBLE_REST = 1e-15  # A smaller share of a value is lost in rounding anyway.
_MAX_DOUBLINGS = 16  # A last row is repeated at most 2 ** 16 times, to bound the memory.
_MAX_BEFORE_SQUARING = 1e100  # A sum this large has diverged, and would soon overflow.


def with_open_group_spread(valuation: Valuation, issue: Ints, always: bool = False) -> Valuation:
    """The valuation in which an open age group is spread over intervals like the table's last.

    Those who reach the group stay in their state for the ``ax`` years that it gives them. This is
    skipped, unless `always`, if the single row gives the same value because nothing changes in it.
    """
    block, last_death = valuation.block, float(overhang(valuation.block).max())
    if last_death == -math.inf or (not always and _is_level(valuation)):
        return valuation
    rows, last_age = rows_to(block, last_death), max(last_death, valuation.edges[valuation.ages])
    if block.open_ended:
        longest_lag = max(valuation.claim_lags(i, issue[0])[-1] for i in range(len(valuation.legs)))
        rows, last_age = rows + valuation.cycle + longest_lag, math.inf
    longer = _on_longer_block(valuation, unroll(block, *extend_grid(block.age, block.width, rows)))
    for leg in valuation.legs:
        schedule.check_fits_grid(leg, longer.edges, longer.edges[issue], last_age)
    return longer


def with_last_row_written_out(valuation: Valuation, order: int) -> Valuation:
    """The valuation on a finite table, for results that have no formula for a repeating last row.

    That row is copied until the moment `order` of the remaining payments is negligible.
    """
    block = valuation.block
    if not block.open_ended:
        return valuation
    grid = extend_grid(block.age, block.width, valuation.ages + _repeats_needed(valuation, order))
    return _on_longer_block(valuation, replace(lengthen(block, *grid), open_ended=False))


def _repeats_needed(valuation: Valuation, order: int) -> int:
    """How often to repeat the last row, so that the moment `order` of the rest is negligible.

    Let P be the row's probabilities among the living, times the growth net of interest. The rest
    after n repeats is taken as ``n ** order`` times the largest row sum of ``P ** n``, and n is
    doubled until that is negligible. It is an error if that never happens.
    """
    lifelong = [i for i, leg in enumerate(valuation.legs) if leg.end == math.inf]
    if not lifelong:
        return 0
    block, width = valuation.block, valuation.block.width[-1]
    force_of_growth = np.zeros((len(block.probability), len(lifelong)))
    for k, i in enumerate(lifelong):
        if (growth := valuation.growths[i]) is not None:
            force_of_growth[:, k] = np.log1p(growth)
    force = (valuation.force if valuation.curve is None else valuation.curve.force)[:, -1]
    net_growth = (force_of_growth.max(axis=1) - force) * width
    step = block.step[:, -1] * np.exp(np.maximum(net_growth, order * net_growth))[:, None, None]
    exponent = order * max(force_of_growth.max(), -force.min()) * width
    for doublings in range(_MAX_DOUBLINGS + 1):
        rest = row_sums(step).max(axis=1)
        too_large = rest * 2.0 ** (doublings * order) > _NEGLIGIBLE_REST
        overflows = rest.max() > _MAX_BEFORE_SQUARING or exponent * 2**doublings > MAX_EXPONENT
        if overflows or not too_large.any():
            break
        step = product(step, step)
    forbid(
        too_large,
        (),
        "The sum over the repeating last row diverges, or fades too slowly, at {where}: values "
        "grow about as fast as people leave, or faster. Give the flows a term, or use "
        "closure='absorb'.",
        error=ArgumentError,
    )
    return 1 << doublings


def _is_level(valuation: Valuation) -> bool:
    """Whether all the flows are continuous and lifelong, with constant amounts and interest."""
    return (
        valuation.curve is None
        and all(leg.key_times == {0.0} and not leg.period for leg in valuation.legs)
        and all(leg.claim_states is None and not leg.grows for leg in valuation.legs)
        and all((values == values[:, :1]).all() for values in (valuation.force, *valuation.amounts))
    )


def _on_longer_block(valuation: Valuation, block: Block) -> Valuation:
    """The valuation on a block with more ages. The last interest and amounts hold in those."""
    rows = max(len(block.age) + 1, len(valuation.edges) - 1)
    age, width = extend_grid(block.age, block.width, rows)
    source = np.minimum(np.arange(len(age)), len(valuation.edges) - 2)
    return replace(
        valuation,
        block=block,
        edges=np.append(age, age[-1] + width[-1]),
        force=valuation.force[:, source],
        amounts=[amount[:, source] for amount in valuation.amounts],
    )
