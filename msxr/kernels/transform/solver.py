"""Finding the multipliers of rates under which each table meets its targets.

Every table has its own small system of equations. SciPy solves one system at a time, so Broyden's
method is written here for a whole block at once. With one unknown it is the secant method.

`extend` and `calibrate` use this solver. In the shapes of arrays, B counts the tables and U the
unknown multipliers of one table. A residual says how far a target is missed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from msxr.kernels.arrays import Floats, product, row_sums

_TOLERANCE = 1e-12  # Standard errors come from finite differences, so they need nearly all digits.
_MAX_STEP = 2.0  # in the logarithm of a multiplier
_MAX_LOG_MULTIPLIER = 25.0
_ROUNDS, _STEPS_PER_ROUND = 5, 20
_DIFFERENCE = 1e-6  # the step of the finite differences with which a later round starts


def solve(residual: Callable[[Floats], Floats], tables: int, unknowns: int) -> Floats:
    """The logarithms (B, U) of the multipliers at which `residual` (B, U) is zero.

    Each residual should rise about as fast as its own unknown, since the first round starts from
    that assumption. The last call of `residual` is at the values that are returned. Where there
    is no solution they are the last that were tried, so the caller must check the result.
    """
    log = np.zeros((tables, unknowns))
    miss = residual(log)
    for round_number in range(_ROUNDS):
        inverse = _inverse_jacobian(residual, log, miss) if round_number else None
        updates: list[tuple[Floats, Floats]] = []
        direction = _times_inverse(miss, inverse, updates)
        for _ in range(_STEPS_PER_ROUND):
            step = -direction * (abs(miss).max(axis=1, keepdims=True) > _TOLERANCE)
            step /= (abs(step).max(axis=1, keepdims=True) / _MAX_STEP).clip(1)
            step = (log + step).clip(-_MAX_LOG_MULTIPLIER, _MAX_LOG_MULTIPLIER) - log
            if abs(step).max() < _TOLERANCE / 10:
                if round_number:
                    residual(log)
                return log
            log = log + step
            miss = residual(log)
            following = _times_inverse(miss, inverse, updates)
            foreseen = following - direction
            size = row_sums(step * foreseen)[:, None]
            updates.append(((step - foreseen) / np.where(abs(size) > 1e-30, size, np.inf), step))
            direction = _times_inverse(following, None, updates[-1:])
    return log


def _times_inverse(
    vector: Floats, inverse: Floats | None, updates: list[tuple[Floats, Floats]]
) -> Floats:
    """Multiply by Broyden's inverse Jacobian: a first `inverse` and its `updates` of rank one."""
    if inverse is not None:
        vector = product(inverse, vector[..., None])[..., 0]
    for column, row in updates:
        vector = vector + column * row_sums(row * vector)[:, None]
    return vector


def _inverse_jacobian(residual: Callable[[Floats], Floats], log: Floats, miss: Floats) -> Floats:
    """(B, U, U): the pseudo-inverse of the derivatives of `residual`, by finite differences."""
    columns = [residual(log + _DIFFERENCE * unit) - miss for unit in np.eye(log.shape[1])]
    return np.linalg.pinv(np.stack(columns, axis=-1) / _DIFFERENCE, 1e-7)
