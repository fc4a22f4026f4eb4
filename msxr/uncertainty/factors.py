"""Factors of covariance matrices, and the derivatives from which such factors are made.

A factor of the covariance V is any matrix F with V = F F'. A variable with that covariance is its
mean plus F z, where z is a vector of independent standard normal numbers.
"""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, diagonal

# Derivatives are central differences over this many standard errors. The error from curvature is
# about STEP^2 (se / value)^2, and that from rounding about 1e-16 (value / se) / STEP.
STEP = 1e-4

# A covariance may have been stored in single precision. These two bounds allow for that: how far
# its correlations may be from symmetric, and how negative an eigenvalue may be beside the largest.
_MAX_ASYMMETRY = 1e-5
_MAX_NEGATIVE_EIGENVALUE = 1e-6
_MIN_EIGENVALUE = 1e-14  # Beside the largest. A smaller one is rounding error, and counts as 0.


def root(covariance: Floats) -> Floats:
    """Check covariances (..., N, N), and give their factors (..., N, K); K is the highest rank.

    The decomposition is of the correlations, so the units of the variables do not matter, and a
    variable without variance gets exact zeros.
    """
    if not np.isfinite(covariance).all():
        raise ArgumentError(
            "The covariance holds missing or infinite values. Give every entry, with 0 in the row "
            "and column of anything that is known exactly."
        )
    sd = np.sqrt(abs(np.einsum("...ii->...i", covariance)))
    unit = np.where(sd > 0, sd, 1.0)
    correlation = covariance / unit[..., None] / unit[..., None, :]
    if (miss := abs(correlation - correlation.swapaxes(-1, -2)).max()) > _MAX_ASYMMETRY:
        raise ArgumentError(
            f"The covariance is not symmetric: its correlations differ by up to {miss:.3g} across "
            "the diagonal. If just one triangle is filled in, mirror it."
        )
    values, vectors = np.linalg.eigh((correlation + correlation.swapaxes(-1, -2)) / 2)
    largest = values[..., -1:]
    if (values < -_MAX_NEGATIVE_EIGENVALUE * largest).any():
        raise ArgumentError(
            "The covariance is not positive semidefinite: its correlations have the eigenvalue "
            f"{values.min():.3g}. If it was rounded, export it again with all its digits."
        )
    values = np.where(values > _MIN_EIGENVALUE * largest, values, 0.0)
    rank = max(int((values > 0).sum(axis=-1).max()), 1)
    return sd[..., None] * canonical((vectors * np.sqrt(values)[..., None, :])[..., -rank:])


def canonical(factor: Floats) -> Floats:
    """Rotate a factor (..., N, K) into a standard form that depends only on its covariance.

    The purpose is that a seed gives the same bootstrap draws on every machine. Eigenvectors would
    not do, as their signs are arbitrary, and so are their directions where eigenvalues are equal.

    The factor F is rotated so that W F is lower triangular with a positive diagonal, for a fixed
    random matrix W. Unlike a Cholesky factor, the result also changes continuously with a singular
    covariance, so a further column of rounding error hardly changes the other columns.
    """
    # Unlike the newer generators, RandomState promises the same numbers in every version.
    fixed = np.random.RandomState(0).random_sample(factor.shape[:-3:-1]) - 0.5
    q, r = np.linalg.qr((fixed @ factor).swapaxes(-1, -2))
    return factor @ (q * np.copysign(1.0, diagonal(r))[..., None, :])


def central_difference(up: Floats, down: Floats, value: Floats) -> Floats:
    """The derivative of `value`, from its values at `STEP` above (`up`) and below (`down`)."""
    change = up - down
    # A tiny probability that is 1 minus the others changes by rounding error alone. That change
    # would pass for a huge relative standard error, so it counts as 0.
    return np.where((abs(change) < 3e-14) & (abs(change) > 1e-2 * value), 0.0, change) / (2 * STEP)


def closing_change(before: Floats, change: Floats, states: int) -> Floats:
    """The first-order change in a closing row, when the row `before` it changes by `change`.

    In the row that ``closure="absorb"`` adds, all die, and the causes have the same shares as in
    the row before. The last axis is the destinations, of which the first `states` are living.

    A closing row has no data of its own, so this is how it gets its uncertainty.
    """
    total = before[..., states:].sum(axis=-1, keepdims=True)
    total = np.where(total > 0, total, np.inf)
    absorbed = change[..., states:]
    result = np.zeros(change.shape)
    result[..., states:] = (
        absorbed - before[..., states:] / total * absorbed.sum(axis=-1, keepdims=True)
    ) / total
    return result
