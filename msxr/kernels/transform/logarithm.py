"""From the probabilities of a step to constant rates that give them, or the nearest valid ones."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, diagonal, row_sums

_NEAR = 0.25  # the distance from the identity within which the series is used
_TERMS = 10  # its remainder is then below 1e-17
_MOST_STEPS = 60
_SMALLEST = 1e-10  # an eigenvalue below this has no logarithm worth the name
_ROUNDING = 1e-14


def nearest_rates(probability: Floats) -> Floats:
    """Rates per step (N, S, D), 0 on the diagonal, for rows (N, S, D); a row of zeros stays.

    They are the principal logarithm, with each row moved to the nearest one without a negative
    rate (Kreinin and Sidelnikova 2001).
    """
    count, states, width = probability.shape
    square = np.zeros((count, width, width))
    square[:, :states] = probability
    diagonal(square)[...] += row_sums(square) == 0
    rate = _logarithm(_with_logarithm(square))[:, :states]
    moves = ~np.eye(states, width, dtype=bool)
    # The nearest row takes one amount from every entry, and holds those that turn negative at 0.
    free = np.ones(rate.shape, dtype=bool)
    for _ in range(width):
        lowered = rate - (row_sums(rate * free) / free.sum(axis=-1))[..., None]
        if not (negative := free & moves & (lowered < _ROUNDING)).any():
            break
        free &= ~negative
    return np.where(free & moves, lowered, 0.0)


def _with_logarithm(matrix: Floats) -> Floats:
    """Mix in as much of the identity as lifts any eigenvalue off zero and the negative axis."""
    doubtful = np.flatnonzero(diagonal(matrix).min(axis=-1) < 0.51)  # by Gershgorin's circles
    values = np.linalg.eigvals(matrix[doubtful])
    least = np.where(abs(values.imag) < 1e-6, values.real, 1.0).min(axis=-1).clip(max=0.5)
    lifted = _SMALLEST + 0.01 * (-least).clip(0)
    share = ((lifted - least) / (1 - least)).clip(0)[:, None, None]
    matrix[doubtful] += share * (np.eye(matrix.shape[-1]) - matrix[doubtful])
    return matrix


def _logarithm(matrix: Floats) -> Floats:
    """Square roots until each matrix is near the identity, then the series of 2 artanh.

    SciPy's `logm` takes a stack one matrix at a time.
    """
    identity, roots = np.eye(matrix.shape[-1]), np.zeros(len(matrix))
    for _ in range(_MOST_STEPS):
        far = np.flatnonzero(row_sums(abs(matrix - identity)).max(axis=-1) > _NEAR)
        if not far.size:
            break
        matrix[far] = _square_root(matrix[far])
        roots[far] += 1
    z = np.linalg.solve(matrix + identity, matrix - identity)
    square, series = z @ z, np.broadcast_to(identity / (2 * _TERMS + 1), z.shape)
    for k in range(_TERMS - 1, -1, -1):
        series = square @ series + identity / (2 * k + 1)
    return z @ series * 2 ** (roots[:, None, None] + 1)


def _square_root(matrix: Floats) -> Floats:
    """Denman and Beavers' iteration, which also serves matrices with equal eigenvalues."""
    inverse = np.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape)
    for _ in range(_MOST_STEPS):
        change = (np.linalg.inv(inverse) - matrix) / 2
        matrix, inverse = matrix + change, (inverse + np.linalg.inv(matrix)) / 2
        if abs(change).max() < 1e-9:  # the error is then about its square
            break
    return matrix
