"""Factors F of a covariance, V = F F'."""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, diagonal

# Derivatives are central differences over this many standard errors. The error from curvature is
# about STEP^2 (se / value)^2, and that from rounding about 1e-16 (value / se) / STEP.
STEP = 1e-4

_ASYMMETRY = 1e-5
_MOST_NEGATIVE = 1e-6  # admits a singular matrix that was stored in single precision
_NEGLIGIBLE = 1e-14


def root(covariance: Floats) -> Floats:
    """Factors (..., N, K) of checked covariances (..., N, N), K being the highest rank.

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
    if (miss := abs(correlation - correlation.swapaxes(-1, -2)).max()) > _ASYMMETRY:
        raise ArgumentError(
            f"The covariance is not symmetric: its correlations differ by up to {miss:.3g} across "
            "the diagonal. If just one triangle is filled in, mirror it."
        )
    values, vectors = np.linalg.eigh((correlation + correlation.swapaxes(-1, -2)) / 2)
    largest = values[..., -1:]
    if (values < -_MOST_NEGATIVE * largest).any():
        raise ArgumentError(
            "The covariance is not positive semidefinite: its correlations have the eigenvalue "
            f"{values.min():.3g}. If it was rounded, export it again with all its digits."
        )
    values = np.where(values > _NEGLIGIBLE * largest, values, 0.0)
    rank = max(int((values > 0).sum(axis=-1).max()), 1)
    return sd[..., None] * canonical((vectors * np.sqrt(values)[..., None, :])[..., -rank:])


def canonical(factor: Floats) -> Floats:
    """Of all the factors (..., N, K) of the same covariance, one that follows from it alone.

    Eigenvectors have arbitrary signs, and arbitrary directions where eigenvalues are equal. This
    turns F so that W F is lower triangular with a positive diagonal, for a fixed W in general
    position: Cholesky's choice, but without pivots, and continuous in a singular covariance too.
    A further column of rounding error changes the others by no more than that.
    """
    # Unlike the newer generators, RandomState promises the same numbers in every version.
    fixed = np.random.RandomState(0).random_sample(factor.shape[:-3:-1]) - 0.5
    q, r = np.linalg.qr((fixed @ factor).swapaxes(-1, -2))
    return factor @ (q * np.copysign(1.0, diagonal(r))[..., None, :])


def central_difference(up: Floats, down: Floats, value: Floats) -> Floats:
    """The derivative of `value`, from what it is `STEP` to either side."""
    change = up - down
    # In a tiny remainder of a row, rounding would pass for a huge relative error.
    return np.where((abs(change) < 3e-14) & (abs(change) > 1e-2 * value), 0.0, change) / (2 * STEP)


def closing_change(before: Floats, change: Floats, states: int) -> Floats:
    """How the row of ``closure="absorb"`` follows a `change` (..., D) of the row `before` it."""
    total = before[..., states:].sum(axis=-1, keepdims=True)
    total = np.where(total > 0, total, np.inf)
    absorbed = change[..., states:]
    result = np.zeros(change.shape)
    result[..., states:] = (
        absorbed - before[..., states:] / total * absorbed.sum(axis=-1, keepdims=True)
    ) / total
    return result
