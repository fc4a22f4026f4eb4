"""Whether a value turns on how lives end inside a last class such as 85+."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, Ints, divide, product, row_sums, some
from msxr.kernels.last_class import class_cells, warn_of_shape
from msxr.kernels.money.valuation import Valuation
from msxr.kernels.recursion import forward
from msxr.kernels.years import annuity_certain

_OFF = 0.05


def warn_if_shape_matters(valuation: Valuation, issue: Ints, spread: bool) -> None:
    """Warn if a flow changes inside such a class, or if discounting over it is uncertain.

    A result with `spread`, such as a variance, depends on the shape wherever the flows run.
    """
    block, edges = valuation.block, valuation.edges
    if block.last_class is None:
        return
    cuts = []
    for i, leg in enumerate(valuation.legs):
        cuts += [edges[issue] + mark for mark in leg.marks]
        amount = valuation.amounts[i]
        changes = np.append(some(amount[:, 1:] != amount[:, :-1], (0, 2)), False)
        throughout = spread or leg.episode is not None or _discount_miss(valuation, i) > _OFF
        if leg.kind != "endowment":
            runs = edges[1:] <= edges[issue[-1]] + leg.end
            cuts.append(edges[1:][runs & (changes | throughout)])
    ages = np.concatenate(cuts)
    warn_of_shape(block, block.first, ages.tolist())


def _discount_miss(valuation: Valuation, i: int) -> float:
    """The relative change in a life annuity from the leg's start, were the class exponential.

    It is paid in the leg's own states and amounts; for a leg that is no annuity, to all alike.
    """
    block, leg, growth = valuation.block, valuation.legs[i], valuation.growths[i]
    first = min(valuation.position(np.array([block.first]), leg.begin)[0], valuation.ages - 1)
    force = valuation.issued(block.first).force[:, first : valuation.ages]
    if growth is not None:
        force = force - np.log1p(growth)[:, None]
    if not force.any():
        return 0.0
    width, rate = block.width[first:], force[..., None, None]
    years = np.where(class_cells(block), block.fraction, 1.0)[:, first:] * width[:, None, None]
    fixed = annuity_certain(years, rate)
    spread = years / np.maximum(1 + rate * years, _OFF)
    miss = abs(fixed - spread) * class_cells(block)[:, first:]
    step = block.step[:, first:] * np.exp(-force * width)[..., None, None]
    cohort = forward(step[:, :-1], np.eye(block.states)[None])
    weight: Floats = np.ones((1, 1, 1, 1))
    if leg.kind == "annuity":
        mask = np.eye(block.states) if leg.mask is None else leg.mask
        weight = abs(valuation.amounts[i][:, first : valuation.ages, :, None]) * mask

    def value(paid: Floats) -> Floats:
        by_origin = row_sums(block.probability[:, first:] * paid)[..., None]
        return product(cohort, by_origin * weight).sum(axis=1)

    return float(np.nan_to_num(divide(value(miss), value(fixed))).max())
