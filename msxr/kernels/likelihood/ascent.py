"""The maximum of a likelihood whose gradient is exact, by quasi-Newton and Newton steps.

Coordinates should be such that a unit step changes the log rates or log odds by about 1, in root
mean square. The information in any direction is then about the number of moves that inform it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Floats

Evaluate = Callable[[Floats], tuple[float, Floats]]  # the log-likelihood and its gradient

FLAT = 1e-3  # less information than this is none: a standard error above 30 in a log rate
_GAIN = 1e-12  # twice what is left to gain at the end: the square of the distance in errors
_FLAT_GAIN = 1e-8  # the same along flat directions, where the maximum may lie at infinity
_LONGEST_STEP = 1.5
_BETWEEN_HESSIANS = 25
_NEAR_START = 3.0


@dataclass(frozen=True, eq=False)
class Summit:
    """Where the ascent stopped, and minus the Hessian there."""

    position: Floats
    log_likelihood: float
    information: Floats
    converged: bool


def information(evaluate: Evaluate, at: Floats, gradient: Floats) -> Floats:
    """Minus the Hessian, from differences of the gradient.

    Forward differences are good to about 1e-6 of the largest eigenvalue. Directions with much less
    information than that one are measured again, by central differences along themselves.
    """
    rough = np.array([gradient - evaluate(at + 1e-6 * unit)[1] for unit in np.eye(len(at))]) / 1e-6
    values, vectors = np.linalg.eigh((rough + rough.T) / 2)
    rotated = np.diag(values)
    for i in np.flatnonzero(values < 1e-4 * values[-1] + FLAT):
        step = 1e-4 * vectors[:, i]
        change = evaluate(at - step)[1] - evaluate(at + step)[1]
        rotated[i] = rotated[:, i] = change @ vectors / 2e-4
    return vectors @ rotated @ vectors.T


def _newton(curvature: Floats, gradient: Floats) -> tuple[Floats, Floats, float]:
    """A positive definite curvature, a step uphill, and the gain as a multiple of the tolerance."""
    values, vectors = np.linalg.eigh(curvature)
    values = abs(values).clip(1e-10)
    slope = gradient @ vectors
    step = (slope / values).clip(-_LONGEST_STEP, _LONGEST_STEP)
    left = float(slope * step @ np.where(values < FLAT, 1 / _FLAT_GAIN, 1 / _GAIN))
    return vectors * values @ vectors.T, vectors @ step, left


def ascend(
    evaluate: Evaluate, start: Floats, curvature: Floats, iterations: int, *, measure: bool = True
) -> Summit:
    """BFGS from a guess at the `curvature`, which is measured when that is slow, and at the end.

    Without `measure`, the last measurement is saved, and the information is only approximate.
    """
    now, since = start, 1
    value, gradient = evaluate(now)
    for _ in range(iterations if np.isfinite(value) else 0):
        curvature, step, left = _newton(curvature, gradient)
        if left < 1 and not measure:
            return Summit(now + step, value, curvature, True)
        if left < 1 or since >= _BETWEEN_HESSIANS:
            measured, since = information(evaluate, now, gradient), 0
            curvature, step, left = _newton(measured, gradient)
            if left < 100:
                return Summit(now, value, measured, True)
        for _ in range(30):
            reached, slope = evaluate(now + step)
            if reached >= value - 1e-12 * abs(value):
                break
            step = step / 3
        else:
            since = _BETWEEN_HESSIANS
            continue
        change, expected = gradient - slope, curvature @ step
        if step @ change > 1e-3 * (step @ expected) > 0:
            curvature = curvature + np.outer(change, change) / (step @ change)
            curvature -= np.outer(expected, expected) / (step @ expected)
        elif step @ expected > 0:  # not concave this way: lengthen the next step
            curvature = curvature - 0.8 * np.outer(expected, expected) / (step @ expected)
        now, value, gradient, since = now + step, reached, slope, since + 1
    return Summit(now, value, curvature, False)


def maximize(evaluate: Evaluate, start: Floats, curvature: Floats, iterations: int) -> Summit:
    """`ascend`; and if it stops on a plateau, again from part of the way back.

    A likelihood is level wherever a rate is next to zero, whether or not zero is the best value.
    """
    summit = ascend(evaluate, start, curvature, iterations)
    values, vectors = np.linalg.eigh(summit.information)
    flat = vectors[:, values < FLAT]
    if not (summit.converged and flat.size):
        return summit
    away = flat @ ((summit.position - start) @ flat)
    back = summit.position - away * (1 - _NEAR_START / np.linalg.norm(away).clip(4 * _NEAR_START))
    again = ascend(evaluate, back, information(evaluate, back, evaluate(back)[1]), iterations)
    return again if again.log_likelihood > summit.log_likelihood + 1e-6 else summit
