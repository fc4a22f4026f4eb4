"""The moments of accumulated rewards, and the arithmetic of raw moments."""

from __future__ import annotations

from math import comb

import numpy as np

from msxr.kernels.arrays import Floats, zeros
from msxr.kernels.batches import FEW_STATES, MANY_TABLES
from msxr.kernels.block import Block
from msxr.kernels.recursion import backward

_FEW_MOMENTS = 10  # the coefficients of `_all_orders` are as large as order^2 tables
_NO_BUFFER = 16  # NumPy copies broadcast rows shorter than its buffer, at twice the product's cost


def in_one_pass(states: int, order: int, shared: bool) -> bool:
    """Whether `raw_moments` of many tables holds one age at a time, and so suits large blocks."""
    return shared and states <= FEW_STATES and order <= _FEW_MOMENTS


def raw_moments(block: Block, reward: Floats) -> Floats:
    """The moments 1..M (B, A, S, M) of ``T(x) = reward + T(x + width)``.

    `reward` (B|1, M, A|1, S|1, D|1) holds the raw moments of what each move earns, independently
    of later rewards (Caswell and van Daalen 2021, eq. 13-15).
    """
    probability, order = block.probability, reward.shape[1]
    reward = np.broadcast_to(reward, (*reward.shape[:2], *probability.shape[1:]))
    if in_one_pass(block.states, order, len(reward) == 1) and len(probability) >= MANY_TABLES:
        return _all_orders(probability, reward, block.open_ended)
    return _order_by_order(probability, reward, block.open_ended)


def _order_by_order(probability: Floats, reward: Floats, open_ended: bool) -> Floats:
    """By the binomial theorem, moment k is the mean of one more reward, made of lower moments."""
    order, ages, states = reward.shape[1:4]
    step = probability[..., :states]
    result = zeros(probability, order, ages, states)
    later: list[Floats] = []  # the moments at the end of each interval
    for k in range(1, order + 1):
        moment = result[:, k - 1]
        moment += np.einsum("...ij,...ij->...i", probability, reward[:, k - 1])
        for n, rest in enumerate(later, 1):
            now = reward[:, k - n - 1, ..., :states]
            moment += comb(k, n) * np.einsum("...ij,...ij,...j->...i", step, now, rest)
        backward(step, moment[..., None], open_ended)
        if k < order:
            rest = zeros(moment, ages, states)
            rest[:, :-1] = moment[:, 1:]
            if open_ended:
                rest[:, -1] = moment[:, -1]
            later.append(rest)
    return np.moveaxis(result, 1, -1)


def _all_orders(probability: Floats, reward: Floats, open_ended: bool) -> Floats:
    """The same in one pass, for a reward that all the tables share.

    An origin's moments are linear in its probabilities and in their products with the moments at
    the next age. The coefficients are the reward's, so one matrix product serves all the tables.
    """
    tables, (order, ages, states, destinations) = len(probability), reward.shape[1:]
    coefficients = np.zeros((ages, states, order, destinations + states * order))
    coefficients[..., :destinations] = np.moveaxis(reward[0], 0, 2)
    for k in range(order):
        coefficients[:, :, k, destinations + k :: order] = 1.0
        for n in range(k):
            weight = comb(k + 1, n + 1) * reward[0, k - n - 1, ..., :states]
            coefficients[:, :, k, destinations + n :: order] = weight
    terms = np.empty((states, coefficients.shape[-1], tables))
    moves, step = terms[:, :destinations], terms[:, :states, None]
    products = terms[:, destinations:].reshape(states, states, order, tables)  # a view
    rows, result = np.moveaxis(probability, 0, -1), np.empty((ages + 1, states, order, tables))
    result[-1] = 0.0
    if open_ended:
        last = _order_by_order(probability[:, -1:], reward[:, :, -1:], True)
        result[-1] = np.moveaxis(last[:, 0], 0, -1)
    with np.errstate():  # which restores the size of the buffer
        np.setbufsize(_NO_BUFFER)
        for x in range(ages - 1, -1, -1):
            moves[...] = rows[x]
            np.multiply(step, result[x + 1], out=products)
            np.matmul(coefficients[x], terms, out=result[x])
    return np.moveaxis(result[:-1], -1, 0)


def as_moments(values: Floats, order: int) -> Floats:
    """The moments 1..order along axis 1, of fixed values (length 1 there) or of random ones."""
    if values.shape[1] > 1 or order == 1:
        return values[:, :order]
    result = zeros(values, order, *values.shape[2:])
    result[:, 0] = values[:, 0]
    for k in range(1, order):
        np.multiply(result[:, k - 1], values[:, 0], out=result[:, k])
    return result


def add_independent(a: Floats, b: Floats) -> Floats:
    """The moments along axis 1 of the sum of two independent amounts, from as many of each."""
    total = a + b
    for k in range(2, a.shape[1] + 1):
        for n in range(1, k):
            total[:, k - 1] += comb(k, n) * a[:, n - 1] * b[:, k - n - 1]
    return total


def poisson_moments(mean: Floats, order: int) -> Floats:
    """The moments 1..order along axis 1, where `mean` has length 1, of Poisson counts."""
    moments = [np.ones_like(mean)]
    for k in range(order):
        moments.append(mean * sum(comb(k, n) * moments[n] for n in range(k + 1)))
    return np.concatenate(moments[1:], axis=1)
