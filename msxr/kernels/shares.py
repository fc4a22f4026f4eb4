"""The starting distribution: checking it, projecting it to later ages, and averaging by it.

In array shapes, B is the number of tables computed together, A the number of ages and S the number
of living states. An axis marked ``|1`` may have length 1, to be broadcast. N is the number of
starting ages. `shares` holds the starting distribution. A *block* is a set of life tables that are
computed together, as plain arrays.
"""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, divide, every, product, some, zeros
from msxr.kernels.block import Block
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.recursion import forward
from msxr.kernels.rounding import STRICTEST, rounding_allowance


def check_shares(shares: Floats) -> Floats:
    """Check a starting distribution (B|1, A|1, S), and rescale it if rounding keeps its sum from 1.

    It is NaN at the ages for which it is not given.
    """
    absent = np.isnan(shares)
    given = ~every(absent)
    forbid(
        (absent & given[..., None]) | (shares < 0) | np.isinf(shares),
        ROW,
        "The initial share at {where} is {value}; shares are numbers from 0 to 1. Use 0 for a "
        "state in which nobody starts.",
        shares,
        ArgumentError,
    )
    total = shares.sum(axis=-1)
    if (abs(total - 1) > STRICTEST).any():
        forbid(
            abs(total - 1) > rounding_allowance(np.nan_to_num(shares)),
            ("age",),
            "The initial shares sum to {value} at {where}; expected 1. Divide counts or "
            "percentages by their total.",
            total,
            ArgumentError,
        )
    return shares / total[..., None]


def project_shares(block: Block, shares: Floats, oldest: int) -> Floats:
    """Project a checked starting distribution (B|1, A, S) to the later ages that have none.

    There it is the distribution of the survivors. The result (B, oldest + 1, S) is NaN before the
    earliest given age, and once nobody survives.
    """
    given = ~np.isnan(shares[..., 0])
    exists = True if block.missing is None else ~block.missing.all(axis=(1, 2))
    forbid(
        ~some(given) & exists,
        (),
        "There are no initial shares at any age for {where}. Give them with initial=, as a "
        "mapping from state to share or as a DataArray.",
        error=ArgumentError,
    )
    return carried_by_survivors(block, shares[:, : oldest + 1])


def carried_by_survivors(block: Block, shares: Floats) -> Floats:
    """Fill each age that has no starting distribution with the distribution of the survivors.

    `shares` (B|1, N, S) covers the first N ages, and is NaN where it is not given. Unlike
    `project_shares`, this accepts a table with no distribution at any age, whose result stays NaN.
    """
    given = ~np.isnan(shares[..., 0])
    result = zeros(block.probability, *shares.shape[1:])
    result[...] = shares
    for x in range(1, shares.shape[1]):
        if given[:, x].all():
            continue
        before = result[:, x - 1]
        alive = product(before[:, None], block.step[:, x - 1])[:, 0]
        if block.missing is not None:
            alive[((before > 0) & block.missing[:, x - 1]).any(axis=-1)] = np.nan
        moved = divide(alive, alive.sum(axis=-1, keepdims=True))
        result[:, x] = np.where(given[:, x, None], result[:, x], moved)
    return result


def cohorts_from_youngest_age(block: Block) -> Floats:
    """(B, A, S, S): the chance of being in each state at each age, from each state at the start.

    In a table that begins later than the others, people start at its own youngest age.
    """
    identity = np.eye(block.states)
    return forward((block.step + block.absent[..., None] * identity)[:, :-1], identity[None])


def mix(values: Floats, shares: Floats) -> Floats:
    """Average `values` (B, N, S, ...) over the starting states, by their `shares` (B|1, N|1, S).

    A state in which nobody starts is ignored, even if its value is NaN.
    """
    shares = shares.reshape(shares.shape + (1,) * (values.ndim - 3))
    return (np.where(shares == 0, 0.0, values) * shares).sum(axis=2)
