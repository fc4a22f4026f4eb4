"""From rates to probabilities: Keyfitz and Rogers (1982), eq. 5 and 6."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, diagonal, row_sums
from msxr.kernels.checks import NOISE
from msxr.kernels.faults import ROW, forbid

_TERMS = 14  # the series' remainder is below 1e-16 for a norm of at most 1/2


def generator(rate: Floats) -> Floats:
    """Rates (..., S, D) with minus the total rate of leaving on the diagonal."""
    result = np.array(rate, order="C")
    diagonal(result)[...] = 0.0
    diagonal(result)[...] = -row_sums(result)
    return result


def expm(matrix: Floats) -> Floats:
    """The exponential of each matrix (..., N, N) of a stack whose off-diagonal is not negative.

    Shifting the diagonal makes every term of the series non-negative, so no probability comes
    out below zero and an impossible move is exactly zero. SciPy's `expm` promises neither, and
    takes a stack one matrix at a time.
    """
    identity = np.eye(matrix.shape[-1])
    shift = np.maximum(-diagonal(matrix).min(axis=-1), 0.0)[..., None, None]
    shifted = matrix + shift * identity
    norm = row_sums(shifted).max(axis=-1)
    squarings = np.ceil(np.log2(np.maximum(2 * norm, 1.0))).astype(int)
    scale = 0.5 ** squarings[..., None, None]
    shifted *= scale
    result = identity + shifted / _TERMS
    for k in range(_TERMS - 1, 0, -1):
        result = shifted @ result
        result /= k
        result += identity
    result *= np.exp(-shift * scale)
    for done in range(squarings.max(initial=0)):
        more = squarings > done
        unfinished = result[more]
        result[more] = unfinished @ unfinished
    return result


def _square(rows: Floats) -> Floats:
    """Add rows of zeros until the matrices are square."""
    result = np.zeros((*rows.shape[:-2], rows.shape[-1], rows.shape[-1]))
    result[..., : rows.shape[-2], :] = rows
    return result


def exponential_probability(rate: Floats, width: Floats) -> Floats:
    """Probabilities (B, A, S, D) when each rate is constant over its interval."""
    moves = _square(generator(rate) * width[:, None, None])
    probability = expm(moves)[..., : rate.shape[-2], :]
    return probability / row_sums(probability)[..., None]


def linear_probability(rate: Floats, width: Floats) -> Floats:
    """Probabilities (B, A, S, D) when survivorship is linear over each interval."""
    half = _square(generator(rate) * width[:, None, None] / 2)
    identity = np.eye(half.shape[-1])
    probability = np.linalg.solve(identity - half, identity + half)[..., : rate.shape[-2], :]
    forbid(
        diagonal(probability) < -NOISE,
        ROW,
        "method='linear' gives a negative probability at {where}: the interval's width times the "
        "rate of leaving is {value}, above 2. Use method='exponential' or narrower intervals. In "
        "an open last class any smaller width= gives the same expectancies.",
        -2 * diagonal(half)[..., : rate.shape[-2]],
    )
    return np.where(probability > NOISE * 1e-3, probability, 0.0)


def flow_and_integral(moves: Floats, width: Floats) -> tuple[Floats, Floats]:
    """``exp(Q w)`` and the integral of ``exp(Q t)`` from 0 to w, for Q of shape (B, A, S, S)."""
    states = moves.shape[-1]
    identity = np.broadcast_to(np.eye(states), moves.shape)
    both = expm(_square(np.concatenate([moves * width[:, None, None], identity], axis=-1)))
    return both[..., :states, :states], both[..., :states, states:] * width[:, None, None]
