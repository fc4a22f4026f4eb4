"""The matrix logarithm: from the probabilities of an interval to constant rates that give them.

If P holds the probabilities among the living states, the rates per interval are
``log(P) / (P - I)`` times the rows of the table minus the identity. That gives the rates into the
absorbing states as well. SciPy's `logm` takes one matrix at a time, which is far too slow for a
stack of tables, so the logarithm is summed here as a series.

In array shapes, S is the number of living states and D the number of destinations (the living
states, then the absorbing states). N is the number of matrices, one for each table and interval.
"""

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

# Up to each norm of Z, this many terms of the series leave a remainder below 1e-16.
_TERMS_BY_NORM = {0.16: 10, 0.45: 22, 0.85: 103}
_COEFFICIENTS = 2 / (2 * np.arange(max(_TERMS_BY_NORM.values())) + 1)
_MAX_ITERATIONS = 60
_MIN_EIGENVALUE = 1e-10  # The logarithm of a smaller eigenvalue is mostly rounding error.
_ROUNDING = 1e-14  # A rate per interval that is nearer to zero than this is set to zero.


def logarithm(probability: Floats) -> tuple[Floats, Bools]:
    """The rates per interval (N, S, D) behind N sets of rows, and whether each set has any (N,).

    The rates are the principal logarithm, with 0 on the diagonal. Some may be negative. A row of
    zeros is read as a state that nobody leaves. A matrix with a zero or negative eigenvalue has no
    real logarithm; the rates returned for it are those of a mixture of it with the identity.
    """
    states, destinations = probability.shape[1:]
    identity = np.eye(states, destinations)
    batch_fast = states <= FEW_STATES
    change = laid_out(probability, batch_fast=batch_fast) - identity
    diagonal(change)[...] += row_sums(probability) == 0
    exists = _mix_with_identity(change)
    step = change[..., :states] + identity[:, :states]
    inverse = repeat_for_ever(-step, identity[:, :states] + 0 * step)
    rate = product(_log_ratio(step, laid_out(inverse, batch_fast=batch_fast)), change)
    return rate * ((identity == 0) & (abs(rate) > _ROUNDING)), exists


def without_negative_rates(rate: Floats) -> Floats:
    """The nearest rates (N, S, D) that are not negative (Kreinin and Sidelnikova 2001).

    The distance is Euclidean, between rows of the generator. The nearest row takes the same amount
    from every entry, and holds at zero the entries that would turn negative.

    A change of the age grid uses this to repair a logarithm that has negative rates.
    """
    off_diagonal = np.eye(*rate.shape[1:]) == 0
    generator = rate - row_sums(rate)[..., None] * ~off_diagonal
    free = np.ones(rate.shape, dtype=bool)
    while True:
        lowered = generator - (row_sums(generator * free) / free.sum(axis=-1))[..., None]
        if not (negative := free & off_diagonal & (lowered < 0)).any():
            return lowered * (free & off_diagonal & (lowered > _ROUNDING))
        free &= ~negative


def _mix_with_identity(change: Floats) -> Bools:
    """Make sure that each matrix P has a real logarithm, by shrinking `change`, P - I, in place.

    It is shrunk until no eigenvalue of P is zero or on the negative axis. Returns which matrices
    (N,) needed no shrinking.
    """
    step = change[..., : change.shape[1]]
    # By Gershgorin's theorem, the eigenvalues of the other matrices have positive real parts.
    examined = row_maxima(row_sums(step) - 2 * diagonal(step)) > 1 - 10 * _MIN_EIGENVALUE
    values = 1 + _eigenvalues(step[examined])
    lowest = np.where(abs(values.imag) < 1e-6, values.real, 1.0).min(axis=-1).clip(max=0.5)
    wanted = _MIN_EIGENVALUE + 0.01 * (-lowest).clip(0)
    share = np.zeros(len(change))
    share[examined] = ((wanted - lowest) / (1 - lowest)).clip(0)
    mixed = share > 0
    change[mixed] *= 1 - share[mixed, None, None]
    return ~mixed


def _eigenvalues(matrix: Floats) -> np.ndarray:
    """The eigenvalues (N, S) of each matrix; for two states by the much quicker closed form."""
    if matrix.shape[-1] != 2:
        return np.linalg.eigvals(matrix)
    first, second = matrix[:, 0, 0], matrix[:, 1, 1]
    spread = np.sqrt((first - second) ** 2 + 4 * (matrix[:, 0, 1] * matrix[:, 1, 0]).clip(0))
    return np.stack([first + second - spread, first + second + spread], axis=-1) / 2


def _log_ratio(matrix: Floats, inverse: Floats) -> Floats:
    """``log(P) / (P - I)`` for matrices P (N, S, S), given the `inverse` of I + P.

    With Z = (P - I) / (P + I), log(P) is 2 artanh(Z). Where the series of that converges slowly,
    the ratio is found from the ratio of the square root of P.
    """
    z = np.eye(matrix.shape[-1]) - 2 * inverse
    square = product(z, z)
    tier = np.searchsorted(np.square(list(_TERMS_BY_NORM)), row_maxima(row_sums(abs(square))))
    series = np.zeros_like(square)
    for k, terms in enumerate(_TERMS_BY_NORM.values()):
        if (own := np.flatnonzero(tier == k)).size:
            series[own] = _series(laid_out(square[own], batch_fast=is_batch_fast(square)), terms)
    ratio = product(series, inverse)
    if (far := np.flatnonzero(tier == len(_TERMS_BY_NORM))).size:
        root = _square_root(matrix[far])
        inverse = np.linalg.inv(np.eye(matrix.shape[-1]) + root)
        ratio[far] = 2 * _log_ratio(root, inverse) @ inverse
    return ratio


def _series(square: Floats, terms: int) -> Floats:
    """``2 artanh(Z) / Z`` from the `square` of Z, by Horner's rule on three terms at a time."""
    fourth = product(square, square)
    sixth = product(fourth, square)
    total = sixth * _COEFFICIENTS[terms - 1]
    for k in range(terms - 4, -1, -3):
        total += fourth * _COEFFICIENTS[k + 2]
        total += square * _COEFFICIENTS[k + 1]
        diagonal(total)[...] += _COEFFICIENTS[k]
        total = product(sixth, total) if k else total
    return total


def _square_root(matrix: Floats) -> Floats:
    """The square root of each matrix, by the product form of Denman and Beavers' iteration.

    Unlike a method that uses eigenvectors, it also serves matrices with equal eigenvalues. `rest`
    is the square of `root` divided by the matrix, and tends to the identity.
    """
    size = abs(diagonal(matrix)).mean(axis=-1).clip(_MIN_EIGENVALUE)[:, None, None]
    root, identity = matrix / size, np.eye(matrix.shape[-1])
    rest, unfinished = root.copy(), np.arange(len(matrix))
    for _ in range(_MAX_ITERATIONS):
        inverse = np.linalg.inv(rest)
        root[unfinished] = root[unfinished] @ (identity + inverse) / 2
        # The error that remains after this step is about the square of the present distance.
        far = abs(rest - identity).max(axis=(1, 2)) > 1e-8
        rest, unfinished = identity / 2 + (rest[far] + inverse[far]) / 4, unfinished[far]
        if not unfinished.size:
            break
    return root * np.sqrt(size)
