"""The multinomial logit on arrays, with moves that cannot happen.

Coefficients are (J - 1, P), flattened; outcome 0 is the reference. The design should have
orthonormal columns, which keeps Newton's method accurate however the covariates are scaled.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Bools, Floats, row_sums

_CONVERGED = 1e-8  # the largest change of any log odds
_FLAT = 1e-8  # Newton's estimate of twice what the log-likelihood can still gain
_DRIFTING = 0.5
_LONGEST_STEP = 10.0


@dataclass(frozen=True, eq=False)
class Solution:
    """Where Newton's method stopped.

    `vanishing` (U, J) marks the probabilities that were falling towards 0 without end, if any.
    """

    coefficients: Floats
    log_likelihood: float
    converged: bool
    vanishing: Bools | None = None


@dataclass(frozen=True, eq=False)
class Logit:
    """Distinct rows of covariates `x` (U, P), and the outcomes (U, J) that each `allows`."""

    x: Floats
    allows: Bools

    def odds(self, coefficients: Floats) -> Floats:
        """The log odds (..., U, J) against the reference, for coefficients (..., (J - 1) P)."""
        shape = (self.allows.shape[1] - 1, self.x.shape[1])
        matrix = coefficients.reshape(*coefficients.shape[:-1], *shape)
        odds = np.zeros((*matrix.shape[:-2], *self.allows.shape))
        odds[..., 1:] = self.x @ matrix.swapaxes(-1, -2)
        return odds

    def log_values(self, coefficients: Floats) -> Floats:
        """(..., U, J); minus infinity where an outcome is not allowed."""
        odds = np.where(self.allows, self.odds(coefficients), -np.inf)
        odds -= odds.max(axis=-1, keepdims=True)
        return odds - np.log(row_sums(np.exp(odds)))[..., None]

    def log_change(self, probability: Floats, directions: Floats) -> Floats:
        """The derivatives (..., U, J) of the log probabilities along directions of coefficients."""
        odds = self.odds(directions)
        return (odds - row_sums(probability * odds)[..., None]) * self.allows

    def information(self, probability: Floats, total: Floats) -> Floats:
        """Minus the Hessian of the log-likelihood, with `total` (U,) observations in each row."""
        outcomes, columns = probability.shape[1] - 1, self.x.shape[1]
        result = np.empty((outcomes, columns, outcomes, columns))
        p = probability[:, 1:]
        for j in range(outcomes):
            for k in range(j + 1):
                weight = total * p[:, j] * ((j == k) - p[:, k])
                result[j, :, k] = result[k, :, j] = self.x.T @ (self.x * weight[:, None])
        return result.reshape(outcomes * columns, -1)

    @property
    def even(self) -> Floats:
        """Equal probabilities (U, J) of the outcomes that are allowed."""
        return self.allows / self.allows.sum(axis=1, keepdims=True)

    def nearest(self, logs: Floats, free: Floats) -> Floats:
        """The coefficients along `free` whose log odds are nearest to `logs` (U, J), row by row."""
        even = self.even
        centred = even * (logs - row_sums(even * logs)[:, None])
        normal = free.T @ self.information(even, np.ones(len(even))) @ free
        return free @ np.linalg.solve(normal, free.T @ (centred[:, 1:].T @ self.x).ravel())

    def directions(self) -> tuple[Floats, Floats]:
        """Orthonormal bases of the coefficients that change some probability, and of the rest."""
        values, vectors = np.linalg.eigh(self.information(self.even, np.ones(len(self.x))))
        free = values > 1e-12 * values[-1]
        return vectors[:, free], vectors[:, ~free]

    def maximize(self, counts: Floats, free: Floats, start: Floats, iterations: int) -> Solution:
        """Newton's method with step halving, from `start` along the columns of `free`."""
        total = row_sums(counts)
        seen = counts > 0

        def evaluate(coefficients: Floats) -> tuple[Floats, float]:
            logs = self.log_values(coefficients)
            return np.exp(logs), float(counts[seen] @ logs[seen])

        scale = total.sum() / 1e6 if total.sum() > 1e6 else 1.0  # rounding grows with the sample
        now = start
        probability, likelihood = evaluate(now)
        for _ in range(iterations):
            residual = counts - total[:, None] * probability
            score = free.T @ (residual[:, 1:].T @ self.x).ravel()
            try:
                step = np.linalg.solve(free.T @ self.information(probability, total) @ free, score)
            except np.linalg.LinAlgError:
                vanishing = self.allows & ~seen & (probability < 1e-10)
                return Solution(now, likelihood, False, vanishing)
            gain, step = abs(score @ step), free @ step
            change = self.log_change(probability, step)
            longest = abs(change).max()
            if gain < _FLAT * scale and longest > _DRIFTING:
                vanishing = ~seen & (change < -_DRIFTING / 2)
                return Solution(now, likelihood, False, vanishing)
            length = min(1.0, _LONGEST_STEP / float(abs(change[seen]).max(initial=1e-300)))
            while True:
                probability, reached = evaluate(now + length * step)
                if reached >= likelihood - 1e-12 * abs(likelihood) or length < 1e-10:
                    break
                length /= 2
            now, likelihood = now + length * step, reached
            if longest < _CONVERGED or gain < 1e-20 * scale:
                return Solution(now, likelihood, True)
        return Solution(now, likelihood, False)
