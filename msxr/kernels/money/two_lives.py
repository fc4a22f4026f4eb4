"""The transitions of two independent lives.

The probability of a pair's transition is the product of the probabilities of its two lives. The
pair's rates are those of one life while the other stays, since in continuous time no two
transitions coincide.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, diagonal, divide, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.faults import Fault
from msxr.kernels.implied_rates import implied_rates
from msxr.kernels.open_group import unroll
from msxr.kernels.rate_agreement import read_method
from msxr.kernels.recursion import forward


def life_matrices(block: Block, age: Floats, width: Floats) -> Floats:
    """(B, 3, A, D, D): one life's probabilities, fractions and constant rates, on a longer grid.

    The fraction is the part of an interval that passes before a transition. The absorbing states
    get rows in which everybody stays. Rates are NaN in rows that no constant rates give. Missing
    rows are NaN, and so is the whole of a table that has no rows.
    """
    block = unroll(block, age, width)
    assert block.missing is not None
    tables, ages, states, destinations = block.probability.shape
    implied = implied_rates(block, constant=True)
    rate = np.where(implied.valid[..., None], implied.rate, np.nan)
    rate[diagonal(block.probability) == 1] = 0.0  # People wait so in an open age group.
    layers = [block.probability, block.fraction, rate]
    result = np.zeros((tables, len(layers), ages, destinations, destinations))
    result[:, 0] = np.eye(destinations)
    for i, layer in enumerate(layers):
        result[:, i, :, :states] = np.where(block.missing[..., None], np.nan, layer)
    result[block.missing.all(axis=(1, 2))] = np.nan
    return result


def pair_matrices(a: Floats, b: Floats, rows: Ints, columns: Ints) -> Floats:
    """The three layers (..., 3, A, S, D) of the pair, from the `life_matrices` of each life.

    Pairs of states are numbered as in a Kronecker product; `rows` and `columns` choose among them.
    If both lives make a transition in one interval, the pair's transition has the mean of their
    fractions, so that the years of the two lives still add up.
    """
    (i, j), (k, m) = (np.divmod(pairs, b.shape[-1]) for pairs in (rows[:, None], columns))
    first, second = np.moveaxis(a[..., i, k], -4, 0), np.moveaxis(b[..., j, m], -4, 0)
    a_moves, b_moves = 1.0 * (i != k), 1.0 * (j != m)
    probability = first[0] * second[0]
    movers = np.where((probability > 0) & (a_moves + b_moves > 0), a_moves + b_moves, np.nan)
    fraction = (first[1] * a_moves + second[1] * b_moves) / movers
    rate = first[2] * (1 - b_moves) + second[2] * (1 - a_moves)
    return np.stack([probability, fraction, rate], axis=-4)


def rates_fit(probability: Floats, rate: Floats, width: Floats) -> bool:
    """Whether the rates (B, A, S, D) of two lives can be stored in their joint table.

    They must exist in every row in which people can stay, and must give the joint table's
    probabilities. Otherwise the table is built without rates.
    """
    if (np.isnan(rate[..., 0]) & (diagonal(probability) > 0)).any():
        return False
    try:
        read_method(probability, rate, width, np.zeros((1, 1)))
    except Fault:
        return False
    return True


def depends_on_order(block: Block, mask: Floats) -> bool:
    """Whether a couple's insurance on the transitions `mask` (S, D, K) depends on an order.

    That is so if the same two states are joined by two routes of two transitions each, which owe
    different claims. Two deaths are such a pair of events. When both fall in one interval, a
    table's probabilities show neither route.
    """
    states = block.states
    possible = some(block.probability > 0, (0, 1)) & ~block.staying
    route = (possible[:, :states, None] & possible)[..., None]
    claims = np.where(route, mask[:, :states, None] + mask, np.nan)
    differ = some(np.fmax.reduce(claims, axis=1) > np.fmin.reduce(claims, axis=1))
    return bool((differ & possible).any())


def years_alone_unseen(probability: Floats, both: Bools, width: Floats) -> Floats:
    """(B,): the share of a survivor's years that lie between two deaths in one interval.

    The pairs (B, A, S, D) start in the first state, and `both` (S,) marks those with two lives.
    Two deaths that are spread evenly over an interval lie a third of it apart.
    """
    states = len(both)
    cohort = forward(probability[:, :-1, :, :states], np.eye(states)[None, :1])[:, :, 0]
    together = row_sums(cohort * both * row_sums(probability[..., states:])) @ width / 3
    return divide(together, together + row_sums(cohort * ~both) @ width)
