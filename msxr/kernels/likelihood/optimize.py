"""Finding the maximum of a log-likelihood whose gradient is exact, and the information there.

SciPy does the search, by a trust-region method with BFGS updates. This module decides when to stop,
and measures the observed information (minus the Hessian), which confirms the maximum and gives the
covariance.

The caller's coordinates should be such that a unit step changes the log rates or log odds by about
1. The information in any direction is then about the number of transitions that inform it.

A *position* is a vector of coefficients in those coordinates, and a *value* is a log-likelihood.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msxr.kernels.arrays import Floats

Objective = Callable[[Floats], tuple[float, Floats]]  # gives the log-likelihood and its gradient

MIN_INFORMATION = 1e-3  # Less is as good as none: a log rate then has a standard error above 30.
MAX_DISTANCE = 1e-5  # The search stops this many standard errors from the maximum.
MAX_FLAT_GAIN = 1e-8  # If the maximum is at infinity, it stops with this little left to gain.
ROUNDING = 1e-14  # A smaller share of the log-likelihood cannot be told from rounding.
MAX_STEP = 2.0  # No step changes the log rates by more, in root mean square.
ITERATIONS_PER_ROUND = 30  # After so many, BFGS starts again from a measured information.
PLATEAU_RESTART = 3.0  # A second search starts this far from the start, in log rates.


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the search stopped, with the log-likelihood and the information there."""

    position: Floats
    log_likelihood: float
    information: Floats
    converged: bool


def maximize(
    objective: Objective,
    start: Floats,
    information: Floats,
    iterations: int,
    is_diverging: Callable[[Floats], bool],
) -> Maximum:
    """Find the maximum-likelihood estimate, from `start` and a guess at the `information`.

    A likelihood is level wherever a rate is next to zero, whether or not zero is the best value. If
    the search ends on such a plateau, it is repeated with those rates moved back near the start.
    """
    found = search(objective, start, information, iterations, is_diverging)
    values, vectors = np.linalg.eigh(found.information)
    flat = vectors[:, values < MIN_INFORMATION]
    if not (found.converged and flat.size):
        return found
    drift = flat @ ((found.position - start) @ flat)
    kept = PLATEAU_RESTART / np.linalg.norm(drift).clip(4 * PLATEAU_RESTART)
    restart = found.position - drift * (1 - kept)
    again = search(objective, restart, information, iterations, is_diverging)
    is_better = again.converged and again.log_likelihood > found.log_likelihood + 1e-6
    return again if is_better else found


def search(
    objective: Objective,
    start: Floats,
    information: Floats,
    iterations: int,
    is_diverging: Callable[[Floats], bool],
) -> Maximum:
    """Climb from `start` to the nearest maximum of the log-likelihood.

    Each round of BFGS is followed by a measurement of the information, and the search has converged
    when that measurement shows that nothing remains to be gained. The search gives up when the
    `iterations` are spent, or when a whole round gains nothing. It also gives up after a second
    round that ends at a position for which `is_diverging` is true.
    """
    position, value = start, -np.inf
    while iterations > 0:
        before, most = value, min(iterations, ITERATIONS_PER_ROUND)
        position, value, gradient, _, used = _bfgs(objective, position, information, most)
        if not np.isfinite(value):
            break
        information = observed_information(objective, position, gradient)
        step, remaining = _newton_step(value, gradient, information)
        if remaining < 100:  # more lenient than within a round, where the information is a guess
            return Maximum(position + step, value, information, True)
        if value <= before or (np.isfinite(before) and is_diverging(position)):
            break
        iterations -= used
    return Maximum(position, value, information, False)


def refit(objective: Objective, near: Maximum, iterations: int) -> Floats | None:
    """The maximum for slightly different data, such as a resample; None if it is not found.

    This is quicker than `search`, because the information is not measured again.
    """
    position, value, gradient, guess, _ = _bfgs(
        objective, near.position, near.information, iterations
    )
    step, remaining = _newton_step(value, gradient, guess)
    return position + step if np.isfinite(value) and remaining < 100 else None


def observed_information(objective: Objective, at: Floats, gradient: Floats) -> Floats:
    """Minus the Hessian, from differences of the gradient.

    Forward differences are good to about 1e-6 of the largest eigenvalue. Directions with much less
    information than that one are measured again, by central differences along themselves.
    """
    rough = np.array([gradient - objective(at + 1e-6 * unit)[1] for unit in np.eye(len(at))]) / 1e-6
    values, vectors = np.linalg.eigh((rough + rough.T) / 2)
    rotated = np.diag(values)
    for i in np.flatnonzero(values < 1e-4 * values[-1] + MIN_INFORMATION):
        step = 1e-4 * vectors[:, i]
        change = objective(at - step)[1] - objective(at + step)[1]
        rotated[i] = rotated[:, i] = change @ vectors / 2e-4
    return vectors @ rotated @ vectors.T


def _newton_step(value: float, gradient: Floats, information: Floats) -> tuple[Floats, float]:
    """Measure how far the search is from the maximum, in order to decide whether it can stop.

    Returns Newton's step in the directions that the data inform, and what remains to be gained.
    The gain is a multiple of the tolerance, so the search is done when it is below 1. In a flat
    direction a rate runs to zero, and the slope there is about what remains to be gained.
    """
    values, vectors = np.linalg.eigh(information)
    slope, informed = gradient @ vectors, abs(values) >= MIN_INFORMATION
    step = slope[informed] / abs(values[informed])
    noise = ROUNDING * abs(value)
    remaining = slope[informed] @ step / max(MAX_DISTANCE**2, noise)
    remaining += abs(slope[~informed]).sum() / max(MAX_FLAT_GAIN, noise)
    return vectors[:, informed] @ step, float(remaining)


def _bfgs(
    objective: Objective, start: Floats, information: Floats, iterations: int
) -> tuple[Floats, float, Floats, Floats, int]:
    """Run SciPy's trust-region method, with a guess at the information that BFGS keeps improving.

    Returns the position, the log-likelihood, the gradient, the last guess at the information, and
    the number of iterations used.
    """
    from scipy.optimize import BFGS, OptimizeResult, minimize

    # BFGS starts from the identity matrix, so it works in units of standard errors.
    values, vectors = np.linalg.eigh(information)
    size = np.sqrt(abs(values).clip(1e-10))
    updates = BFGS("damp_update", init_scale=1.0)
    updates.initialize(len(start), "hess")
    best: list[Any] = [start, *objective(start)]  # the best position so far, its value and gradient

    def guess() -> Floats:
        """The information as BFGS now estimates it, in the caller's coordinates."""
        return (vectors * size) @ updates.get_matrix() @ (vectors * size).T

    def loss(position: Floats) -> tuple[float, Floats]:
        """Minus the log-likelihood and minus its gradient, for SciPy to minimize.

        Each call also updates the BFGS estimate and the best position so far.
        """
        value, gradient = best[1:]
        if (position != best[0]).any():
            value, gradient = objective(position)
            # A step that overshoots by far says little about the curvature near the best point.
            if value > best[1] - 1 and (gradient != best[2]).any():
                step, change = (position - best[0]) @ vectors, (best[2] - gradient) @ vectors
                updates.update(step * size, change / size)
            if value >= best[1]:
                best[:] = position, value, gradient
        return -value, -gradient

    def stop_if_done(intermediate_result: OptimizeResult) -> None:
        """Stop SciPy's search once a Newton step would gain less than the tolerance."""
        if _newton_step(best[1], best[2], guess())[1] < 1:
            raise StopIteration

    options = {"maxiter": iterations, "gtol": 1e-10, "max_trust_radius": MAX_STEP}
    found = minimize(
        loss,
        start,
        jac=True,
        hess=lambda _: guess(),
        method="trust-exact",
        callback=stop_if_done,
        options=options,
    )
    return best[0], best[1], best[2], guess(), max(found.nit, 1)
