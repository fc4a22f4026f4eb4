"""From the probabilities of a step to constant rates that give them, or the nearest valid ones."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import (
    Bools,
    Floats,
    diagonal,
    is_batch_fast,
    product,
    row_maxima,
    row_sums,
)
from msxr.kernels.batches import FEW_STATES, laid_out
from msxr.kernels.recursion import repeat_for_ever

# The norms of Z up to which so many terms of the series leave a remainder below 1e-16.
_TERMS = {0.16: 10, 0.45: 22, 0.85: 103}
_SERIES = 2 / (2 * np.arange(max(_TERMS.values())) + 1)
_MOST_STEPS = 60
_SMALLEST = 1e-10  # an eigenvalue below this has no logarithm worth the name
_ROUNDING = 1e-14


def nearest_rates(probability: Floats) -> tuple[Floats, Bools]:
    """Rates per step (N, S, D), 0 on the diagonal, for rows (N, S, D); a row of zeros stays.

    They are the principal logarithm, with each row moved to the nearest one without a negative
    rate (Kreinin and Sidelnikova 2001). Also returns the steps (N,) that they may fail to give.
    """
    states, width = probability.shape[1:]
    identity = np.eye(states, width)
    along = states <= FEW_STATES
    change = laid_out(probability, batch_fast=along) - identity
    diagonal(change)[...] += row_sums(probability) == 0
    doubtful = _lift_eigenvalues(change)
    step = change[..., :states] + identity[:, :states]
    inverse = laid_out(repeat_for_ever(-step, identity[:, :states] + 0 * step), batch_fast=along)
    rate = product(_log_ratio(step, inverse), change)
    moves = identity == 0
    if (invalid := (rate * moves).min(axis=(1, 2)) < -_ROUNDING).any():
        rate[invalid] = _projected(rate[invalid], moves)
    return rate * (moves & (rate > _ROUNDING)), doubtful | invalid


def _projected(rate: Floats, moves: np.ndarray) -> Floats:
    """The nearest rows take one amount from every entry, and hold at 0 those that turn negative."""
    free = np.ones(rate.shape, dtype=bool)
    while True:
        lowered = rate - (row_sums(rate * free) / free.sum(axis=-1))[..., None]
        if not (negative := free & moves & (lowered < 0)).any():
            return lowered * free
        free &= ~negative


def _lift_eigenvalues(change: Floats) -> Bools:
    """Shrink P - I, in place, until no eigenvalue of P is zero or on the negative axis.

    Returns the steps that had to be examined.
    """
    step = change[..., : change.shape[1]]
    doubtful = row_maxima(row_sums(step) - 2 * diagonal(step)) > 0.99
    values = 1 + np.linalg.eigvals(step[doubtful])  # Gershgorin's circles clear the others
    least = np.where(abs(values.imag) < 1e-6, values.real, 1.0).min(axis=-1).clip(max=0.5)
    lifted = _SMALLEST + 0.01 * (-least).clip(0)
    change[doubtful] *= 1 - ((lifted - least) / (1 - least)).clip(0)[:, None, None]
    return doubtful


def _log_ratio(matrix: Floats, inverse: Floats) -> Floats:
    """``log(P) / (P - I)`` for matrices P (N, S, S), given the `inverse` of I + P.

    With Z = (P - I) / (P + I), log(P) is 2 artanh(Z). Where that series is slow, the ratio follows
    from that of the square root. SciPy's `logm` takes a stack one matrix at a time.
    """
    z = np.eye(matrix.shape[-1]) - 2 * inverse
    square = product(z, z)
    tier = np.searchsorted(np.square(list(_TERMS)), row_maxima(row_sums(abs(square))))
    series = np.zeros_like(square)
    for k, terms in enumerate(_TERMS.values()):
        if (own := np.flatnonzero(tier == k)).size:
            series[own] = _series(laid_out(square[own], batch_fast=is_batch_fast(square)), terms)
    ratio = product(series, inverse)
    if (far := np.flatnonzero(tier == len(_TERMS))).size:
        root = _square_root(matrix[far])
        inverse = np.linalg.inv(np.eye(matrix.shape[-1]) + root)
        ratio[far] = 2 * _log_ratio(root, inverse) @ inverse
    return ratio


def _series(square: Floats, terms: int) -> Floats:
    """``2 artanh(Z) / Z`` from the `square` of Z, by Horner's rule on three terms at a time."""
    fourth = product(square, square)
    sixth = product(fourth, square)
    total = sixth * _SERIES[terms - 1]
    for k in range(terms - 4, -1, -3):
        total += fourth * _SERIES[k + 2]
        total += square * _SERIES[k + 1]
        diagonal(total)[...] += _SERIES[k]
        total = product(sixth, total) if k else total
    return total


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
