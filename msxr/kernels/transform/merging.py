"""Joining states, with each one's row weighted by its share of a cohort."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msxr.kernels.arrays import Floats, Ints, divide, product, some
from msxr.kernels.recursion import repeat_for_ever
from msxr.kernels.shares import check_shares
from msxr.kernels.transform.rows import Rows, cohort_start, shares_from


def merge(rows: Rows, initial: Floats | None = None, *, into: Ints, by_age: bool) -> Rows:
    """The tables in which destination j is part of the new one at ``into[j]``.

    Without `initial` no two transient states may be joined, and the rates are kept.
    """
    columns = np.eye(into.max() + 1)[into]
    members = columns[: rows.states, : into[: rows.states].max() + 1]
    weight: Floats
    if initial is None:
        weight, missing, shares = members.T, rows.missing, None
    else:
        first, start = cohort_start(rows, initial, by_age)
        weight = _weights(rows, first, start, members)
        missing = ~some(weight > 0)
        given = check_shares(initial) if by_age else shares_from(first, start, len(rows.age))
        shares = given @ members
    probability, ax = weight @ rows.probability @ columns, None
    if rows.ax is not None:
        stated = weight @ (rows.probability * ~np.isnan(rows.ax)) @ columns
        ax = divide(weight @ (rows.probability * rows.before) @ columns, probability)
        ax[stated == 0] = np.nan
    rate = None if rows.rate is None else rows.rate @ columns
    return replace(rows, probability=probability, missing=missing, rate=rate, ax=ax, initial=shares)


def _weights(rows: Rows, first: Ints, start: Floats, members: Floats) -> Floats:
    """(B, A, new S, S): the shares of each new state's members; zeros before the cohort starts.

    In an open class they are those of all its intervals together, which keeps its expectancies.
    A new state that is empty takes the mix of the next age at which it is not; else equal shares.
    """
    ages = len(rows.age)
    cohort = np.zeros(rows.missing.shape)
    for x in range(ages):
        alive = product(cohort[:, x - 1, None], rows.step[:, x - 1])[:, 0] if x else 0.0
        cohort[:, x] = np.where((first == x)[:, None], start, alive)
    if rows.open_ended:
        visits = repeat_for_ever(rows.step[:, -1], np.eye(rows.states) + 0 * rows.step[:, -1])
        cohort[:, -1] = product(cohort[:, -1, None], visits)[:, 0]
    allowed = (~rows.missing & (np.arange(ages) >= first[:, None])[..., None])[
        :, :, None
    ] * members.T
    weight = cohort[:, :, None] * allowed
    later = np.zeros(weight[:, 0].shape)
    for x in range(ages - 1, -1, -1):
        for fallback in (later * allowed[:, x], allowed[:, x]):
            weight[:, x] = np.where(some(weight[:, x] > 0)[..., None], weight[:, x], fallback)
        later = weight[:, x]
    return np.nan_to_num(divide(weight, weight.sum(axis=-1, keepdims=True)))
