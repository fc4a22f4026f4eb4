"""From the probabilities of a step to constant rates that give them, or the nearest valid ones."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, diagonal, product, row_sums
from msxr.kernels.batches import FEW_STATES, laid_out
from msxr.kernels.recursion import repeat_for_ever

_REACH = 0.35  # the norm of Z up to which the series is used; its remainder is then below 1e-16
_SERIES = 2 / (2 * np.arange(16) + 1)
_MOST_STEPS = 60
_SMALLEST = 1e-10  # an eigenvalue below this has no logarithm worth the name
_ROUNDING = 1e-14


def nearest_rates(probability: Floats) -> Floats:
    """Rates per step (N, S, D), 0 on the diagonal, for rows (N, S, D); a row of zeros stays.

    They are the principal logarithm, with each row moved to the nearest one without a negative
    rate (Kreinin and Sidelnikova 2001).
    """
    states, width = probability.shape[1:]
    identity = np.eye(states, width)
    along = states <= FEW_STATES
    change = laid_out(probability, batch_fast=along) - identity
    diagonal(change)[...] += row_sums(probability) == 0
    _lift_eigenvalues(change)
    step = change[..., :states] + identity[:, :states]
    inverse = laid_out(repeat_for_ever(-step, identity[:, :states] + 0 * step), batch_fast=along)
    rate = product(_log_ratio(step, inverse), change)
    moves = identity == 0
    if (invalid := np.flatnonzero((rate * moves).min(axis=(1, 2)) < -_ROUNDING)).size:
        rate[invalid] = _projected(rate[invalid], moves)
    return rate * (moves & (rate > _ROUNDING))


def _projected(rate: Floats, moves: np.ndarray) -> Floats:
    """The nearest rows take one amount from every entry, and hold at 0 those that turn negative."""
    free = np.ones(rate.shape, dtype=bool)
    while True:
        lowered = rate - (row_sums(rate * free) / free.sum(axis=-1))[..., None]
        if not (negative := free & moves & (lowered < 0)).any():
            return lowered * free
        free &= ~negative


def _lift_eigenvalues(change: Floats) -> None:
    """Shrink P - I, in place, until no eigenvalue of P is zero or on the negative axis."""
    step = change[..., : change.shape[1]]
    doubtful = np.flatnonzero((row_sums(step) - 2 * diagonal(step)).max(axis=-1) > 0.99)
    values = 1 + np.linalg.eigvals(step[doubtful])  # Gershgorin's circles clear the others
    least = np.where(abs(values.imag) < 1e-6, values.real, 1.0).min(axis=-1).clip(max=0.5)
    lifted = _SMALLEST + 0.01 * (-least).clip(0)
    change[doubtful] *= 1 - ((lifted - least) / (1 - least)).clip(0)[:, None, None]


def _log_ratio(matrix: Floats, inverse: Floats) -> Floats:
    """``log(P) / (P - I)`` for matrices P (N, S, S), given the `inverse` of I + P.

    With Z = (P - I) / (P + I), log(P) is 2 artanh(Z). Where that series is slow, the ratio follows
    from that of the square root. SciPy's `logm` takes a stack one matrix at a time.
    """
    identity = np.eye(matrix.shape[-1])
    z = identity - 2 * inverse
    square = product(z, z)
    powers = [identity, square, product(square, square)]
    cube, series = product(powers[2], square), _SERIES[-1] * identity
    for k in range(len(_SERIES) - 4, -1, -3):
        series = product(cube, series) + sum(_SERIES[k + i] * powers[i] for i in range(3))
    ratio = product(series, inverse)
    if (far := np.flatnonzero(row_sums(abs(z)).max(axis=-1) > _REACH)).size:
        root = _square_root(matrix[far])
        inverse = np.linalg.inv(identity + root)
        ratio[far] = 2 * _log_ratio(root, inverse) @ inverse
    return ratio


def _square_root(matrix: Floats) -> Floats:
    """Denman and Beavers' iteration, which also serves matrices with equal eigenvalues."""
    size = abs(diagonal(matrix)).mean(axis=-1).clip(_SMALLEST)[:, None, None]
    root, inverse = matrix / size, np.eye(matrix.shape[-1]) + np.zeros(matrix.shape)
    live = np.arange(len(matrix))
    for _ in range(_MOST_STEPS):
        change = (np.linalg.inv(inverse[live]) - root[live]) / 2
        inverse[live] = (inverse[live] + np.linalg.inv(root[live])) / 2
        root[live] += change
        live = live[abs(change).max(axis=(1, 2)) > 1e-9]  # the error is about the square of that
        if not live.size:
            break
    return root * np.sqrt(size)
