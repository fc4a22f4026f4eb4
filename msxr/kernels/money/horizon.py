"""Following a table past its last row: through a class such as 85+, or far into an open one."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Ints, product, row_sums
from msxr.kernels.block import Block
from msxr.kernels.faults import forbid
from msxr.kernels.last_class import extend_grid, lengthen, overhang, rows_to, unroll
from msxr.kernels.money import schedule
from msxr.kernels.money.discounting import LARGEST_EXPONENT
from msxr.kernels.money.valuation import Valuation

_NEGLIGIBLE = 1e-15
_DOUBLINGS = 16  # an open class is written out for at most 2 ** 16 intervals


def unrolled(valuation: Valuation, issue: Ints, always: bool = False) -> Valuation:
    """The valuation with more intervals if lives outlast theirs and the flows can tell."""
    block, last = valuation.block, float(overhang(valuation.block).max())
    if last == -math.inf or (not always and _is_level(valuation)):
        return valuation
    rows = rows_to(block, last)
    if block.open_ended:
        rows += valuation.cycle + max(
            valuation.lags(i, issue[0])[-1] for i in range(len(valuation.legs))
        )
    longer = _on(valuation, unroll(block, *extend_grid(block.age, block.width, rows)))
    for leg in valuation.legs:
        ends = math.inf if block.open_ended else max(last, valuation.edges[valuation.ages])
        schedule.check_fit(leg, longer.edges, longer.edges[issue], ends)
    return longer


def written_out(valuation: Valuation, order: int) -> Valuation:
    """The valuation with an open class repeated until this moment of what is left is negligible."""
    block = valuation.block
    if not block.open_ended:
        return valuation
    grid = extend_grid(block.age, block.width, valuation.ages + _fading(valuation, order))
    return _on(valuation, replace(lengthen(block, *grid), open_ended=False))


def _fading(valuation: Valuation, order: int) -> int:
    """After how many repeats of the open class this moment of what is left is negligible."""
    endless = [i for i, leg in enumerate(valuation.legs) if leg.end == math.inf]
    if not endless:
        return 0
    rise = np.zeros((len(valuation.block.probability), len(endless)))
    for k, i in enumerate(endless):
        if (growth := valuation.growths[i]) is not None:
            rise[:, k] = np.log1p(growth)
    force = (valuation.force if valuation.curve is None else valuation.curve.force)[:, -1]
    gain = (rise.max(axis=1) - force) * valuation.block.width[-1]
    step = valuation.block.step[:, -1] * np.exp(np.maximum(gain, order * gain))[:, None, None]
    fastest = order * max(rise.max(), -force.min()) * valuation.block.width[-1]
    for doublings in range(_DOUBLINGS + 1):
        left = row_sums(step).max(axis=1)
        slow = left * 2.0 ** (doublings * order) > _NEGLIGIBLE
        if not slow.any() or left.max() > 1e100 or fastest * 2**doublings > LARGEST_EXPONENT:
            break
        step = product(step, step)
    forbid(
        slow,
        (),
        "The sum over the open last class diverges, or fades too slowly, at {where}: values "
        "grow about as fast as people leave, or faster. Give the flows a term, or use "
        "closure='absorb'.",
        error=ArgumentError,
    )
    return 1 << doublings


def _is_level(valuation: Valuation) -> bool:
    """Whether every moment of a life is paid and discounted alike."""
    return (
        valuation.curve is None
        and all(leg.marks == {0.0} and not leg.period for leg in valuation.legs)
        and all(leg.episode is None and not leg.grows for leg in valuation.legs)
        and all((values == values[:, :1]).all() for values in (valuation.force, *valuation.amounts))
    )


def _on(valuation: Valuation, block: Block) -> Valuation:
    """The valuation on a longer block, in which the last interest and amounts hold."""
    age, width = extend_grid(
        block.age, block.width, max(len(block.age) + 1, len(valuation.edges) - 1)
    )
    held = np.minimum(np.arange(len(age)), len(valuation.edges) - 2)
    return replace(
        valuation,
        block=block,
        edges=np.append(age, age[-1] + width[-1]),
        force=valuation.force[:, held],
        amounts=[amount[:, held] for amount in valuation.amounts],
    )
