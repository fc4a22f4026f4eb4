"""The moves of two independent lives."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, diagonal, divide, row_sums
from msxr.kernels.block import Block
from msxr.kernels.last_class import unroll
from msxr.kernels.recursion import forward


def life_matrices(block: Block, age: Floats, width: Floats) -> Floats:
    """(B, 2|3, A, D, D): the probabilities, fractions and any rates, on this longer grid.

    Absorbing states get rows, in which everybody stays. Missing rows are NaN, and so is all of a
    table that has none.
    """
    block = unroll(block, age, width)
    assert block.missing is not None
    tables, ages, states, destinations = block.probability.shape
    layers = [block.probability, block.fraction]
    if block.rate is not None:
        waits = (diagonal(block.probability) == 1)[..., None]  # as in an unrolled last class
        layers.append(np.where(waits, 0.0, block.rate) * (1 - np.eye(states, destinations)))
    result = np.zeros((tables, len(layers), ages, destinations, destinations))
    result[:, 0] = np.eye(destinations)
    for i, layer in enumerate(layers):
        result[:, i, :, :states] = np.where(block.missing[..., None], np.nan, layer)
    result[block.missing.all(axis=(1, 2))] = np.nan
    return result


def pair_matrices(a: Floats, b: Floats, rows: Ints, columns: Ints) -> Floats:
    """Combine two `life_matrices`, whose groups broadcast, for these pairs of states.

    Pairs are numbered as in a Kronecker product. Where both lives move in one interval, the
    pair's move has the mean of their fractions: the years that the two live then add up.
    """
    (i, j), (k, m) = (np.divmod(pairs, b.shape[-1]) for pairs in (rows[:, None], columns))
    ours, theirs = np.moveaxis(a[..., i, k], -4, 0), np.moveaxis(b[..., j, m], -4, 0)
    we_move, they_move = 1.0 * (i != k), 1.0 * (j != m)
    probability = ours[0] * theirs[0]
    movers = np.where((probability > 0) & (we_move + they_move > 0), we_move + they_move, np.nan)
    layers = [probability, (ours[1] * we_move + theirs[1] * they_move) / movers]
    if len(ours) > 2:
        layers.append(ours[2] * (1 - they_move) + theirs[2] * (1 - we_move))
    return np.stack(layers, axis=-4)


def years_alone_unseen(probability: Floats, both: Bools, width: Floats) -> Floats:
    """(B,): the share of a survivor's years that lie between two deaths in one interval.

    The pairs (B, A, S, D) start in the first state, and `both` (S,) marks those with two lives.
    Two deaths that are spread evenly over an interval lie a third of it apart.
    """
    states = len(both)
    cohort = forward(probability[:, :-1, :, :states], np.eye(states)[None, :1])[:, :, 0]
    together = row_sums(cohort * both * row_sums(probability[..., states:])) @ width / 3
    return divide(together, together + row_sums(cohort * ~both) @ width)
