"""The moments of a reward summed over the rest of life, and arithmetic on raw moments.

Let T(x, i) be the total that is still to be earned by a person in state i at age x, and R the
reward for the transition from i to j in the interval that starts at x. The total is R plus the
total from the next age, and the two are independent once j is known. By the binomial theorem,

    E[T(x, i)^k] = sum over j and n of p(i, j) C(k, n) E[R^n] E[T(x + width, j)^(k - n)],

where T is 0 in an absorbing state (Caswell and van Daalen 2021, eq. 13-15).
"""

from __future__ import annotations

from math import comb

import numpy as np

from msxr.kernels.arrays import Floats, zeros
from msxr.kernels.batches import FEW_STATES, MANY_TABLES
from msxr.kernels.block import Block
from msxr.kernels.recursion import backward

# Beyond this order `_all_orders` is not used: its coefficients take the memory of order^2 tables.
_MAX_ORDER_IN_ONE_PASS = 10
# NumPy copies broadcast rows that are shorter than its buffer, which takes twice as long as the
# multiplication itself. A buffer of this many elements is too small for that to happen.
_SMALL_BUFFER = 16


def uses_one_pass(states: int, order: int, is_shared: bool) -> bool:
    """Whether `raw_moments` computes all orders in one pass over the ages, given many tables.

    That pass needs a reward that all tables share. It works on one age at a time, so the caller
    can then hand over large blocks of tables.
    """
    return is_shared and states <= FEW_STATES and order <= _MAX_ORDER_IN_ONE_PASS


def raw_moments(block: Block, reward: Floats) -> Floats:
    """(B, A, S, M): the moments 1 to M of the total reward, from each starting age and state.

    `reward` (B|1, M, A|1, S|1, D|1) holds the raw moments 1 to M of what each transition earns.
    """
    probability, order = block.probability, reward.shape[1]
    reward = np.broadcast_to(reward, (*reward.shape[:2], *probability.shape[1:]))
    if uses_one_pass(block.states, order, len(reward) == 1) and len(probability) >= MANY_TABLES:
        return _all_orders(probability, reward, block.open_ended)
    return _order_by_order(probability, reward, block.open_ended)


def _order_by_order(probability: Floats, reward: Floats, open_ended: bool) -> Floats:
    """Compute `raw_moments` by one backward recursion over the ages for each moment.

    In the module's formula, the terms with n > 0 hold only moments below k, which are already
    known. Their sum is treated as an ordinary reward, whose expected total is moment k.
    """
    order, ages, states = reward.shape[1:4]
    step = probability[..., :states]
    result = zeros(probability, order, ages, states)
    at_next_age: list[Floats] = []  # The lower moments, each at the end of every interval.
    for k in range(1, order + 1):
        moment = result[:, k - 1]
        moment += np.einsum("...ij,...ij->...i", probability, reward[:, k - 1])
        for n, later in enumerate(at_next_age, 1):
            now = reward[:, k - n - 1, ..., :states]
            moment += comb(k, n) * np.einsum("...ij,...ij,...j->...i", step, now, later)
        backward(step, moment[..., None], open_ended)
        if k < order:
            later = zeros(moment, ages, states)
            later[:, :-1] = moment[:, 1:]
            if open_ended:
                later[:, -1] = moment[:, -1]
            at_next_age.append(later)
    return np.moveaxis(result, 1, -1)


def _all_orders(probability: Floats, reward: Floats, open_ended: bool) -> Floats:
    """Compute `raw_moments` in a single pass over the ages, for a reward that all tables share.

    This is the quicker route for many tables. The module's formula is linear in two kinds of
    terms: an origin's probabilities, and their products with the moments at the next age. Its
    coefficients come from the reward alone, so one matrix product at each age serves all tables.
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
    # These three are views of `terms`, which the loop fills by writing to them.
    probability_terms, step = terms[:, :destinations], terms[:, :states, None]
    product_terms = terms[:, destinations:].reshape(states, states, order, tables)

    by_age, result = np.moveaxis(probability, 0, -1), np.empty((ages + 1, states, order, tables))
    result[-1] = 0.0
    if open_ended:
        last = _order_by_order(probability[:, -1:], reward[:, :, -1:], True)
        result[-1] = np.moveaxis(last[:, 0], 0, -1)
    with np.errstate():  # Leaving this context restores the size of NumPy's buffer.
        np.setbufsize(_SMALL_BUFFER)
        for x in range(ages - 1, -1, -1):
            probability_terms[...] = by_age[x]
            np.multiply(step, result[x + 1], out=product_terms)
            np.matmul(coefficients[x], terms, out=result[x])
    return np.moveaxis(result[:-1], -1, 0)


def as_moments(values: Floats, order: int) -> Floats:
    """The raw moments 1 to `order` of an amount, along axis 1, whether it is fixed or random.

    A fixed amount has length 1 on that axis, and its moments are its powers. A random amount has
    its moments there already, and any above `order` are dropped.
    """
    if values.shape[1] > 1 or order == 1:
        return values[:, :order]
    result = zeros(values, order, *values.shape[2:])
    result[:, 0] = values[:, 0]
    for k in range(1, order):
        np.multiply(result[:, k - 1], values[:, 0], out=result[:, k])
    return result


def add_independent(a: Floats, b: Floats) -> Floats:
    """The raw moments of the sum of two independent amounts, from those of each along axis 1.

    ``E[(A + B)^k]`` is the sum over n from 0 to k of ``C(k, n) E[A^n] E[B^(k - n)]``.
    """
    total = a + b
    for k in range(2, a.shape[1] + 1):
        for n in range(1, k):
            total[:, k - 1] += comb(k, n) * a[:, n - 1] * b[:, k - n - 1]
    return total


def poisson_moments(mean: Floats, order: int) -> Floats:
    """The raw moments 1 to `order` of Poisson counts, along axis 1, where `mean` has length 1.

    ``E[N^(k + 1)]`` is the mean times the sum over n from 0 to k of ``C(k, n) E[N^n]``.
    """
    moments = [np.ones_like(mean)]
    for k in range(order):
        moments.append(mean * sum(comb(k, n) * moments[n] for n in range(k + 1)))
    return np.concatenate(moments[1:], axis=1)
