"""The multinomial logit on arrays, in which some outcomes may be impossible.

In a row with the covariates x, outcome j has a probability proportional to exp(x b_j), among the
outcomes that the row allows. Outcome 0 is the reference, with b_0 = 0.

Shapes use U for the distinct rows, J for outcomes and P for columns of the design matrix. The
coefficients are (J - 1, P), flattened. The design matrix should have orthonormal columns, which
keeps Newton's method accurate however the covariates are scaled.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Bools, Floats, row_sums

CONVERGED_STEP = 1e-8  # Newton's method stops when no log probability changes by more.
# The data are separated if a step gains next to nothing, yet still changes a log probability much.
MAX_GAIN_IF_SEPARATED, MIN_STEP_IF_SEPARATED = 1e-8, 0.5
MAX_STEP = 10.0  # No step may change the log probability of an observed outcome by more.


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
    """Distinct rows of covariates `x` (U, P), and the outcomes (U, J) that each row `allows`."""

    x: Floats
    allows: Bools

    def log_odds(self, coefficients: Floats) -> Floats:
        """The log odds (..., U, J) against the reference, for coefficients (..., (J - 1) P)."""
        shape = (self.allows.shape[1] - 1, self.x.shape[1])
        matrix = coefficients.reshape(*coefficients.shape[:-1], *shape)
        odds = np.zeros((*matrix.shape[:-2], *self.allows.shape))
        odds[..., 1:] = self.x @ matrix.swapaxes(-1, -2)
        return odds

    def log_values(self, coefficients: Floats) -> Floats:
        """The log probabilities (..., U, J), with minus infinity for an impossible outcome."""
        odds = np.where(self.allows, self.log_odds(coefficients), -np.inf)
        odds -= odds.max(axis=-1, keepdims=True)
        return odds - np.log(row_sums(np.exp(odds)))[..., None]

    def log_change(self, probability: Floats, directions: Floats) -> Floats:
        """How the log probabilities (..., U, J) change along `directions` of the coefficients.

        These derivatives, taken at `probability`, turn the errors of the coefficients into errors
        of the probabilities. They also show which probabilities a Newton step changes, and which
        the data do not determine.
        """
        odds = self.log_odds(directions)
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
    def equal_chances(self) -> Floats:
        """Probabilities (U, J) that are equal for all the outcomes that a row allows.

        They stand in for fitted probabilities where only the design matters: in finding redundant
        coefficients, starting values, and the levels that a resample lacks.
        """
        return self.allows / self.allows.sum(axis=1, keepdims=True)

    def least_squares(self, log_probability: Floats, free: Floats) -> Floats:
        """Starting values for a fit: the coefficients that best match `log_probability` (U, J).

        The match is by least squares. The columns of `free` are the directions in which the
        coefficients may vary, as `directions` returns them.
        """
        equal = self.equal_chances
        centred = equal * (log_probability - row_sums(equal * log_probability)[:, None])
        normal = free.T @ self.information(equal, np.ones(len(equal))) @ free
        return free @ np.linalg.solve(normal, free.T @ (centred[:, 1:].T @ self.x).ravel())

    def directions(self) -> tuple[Floats, Floats]:
        """Orthonormal bases of the coefficients that change some probability, and of the rest.

        The rest are redundant: they belong to outcomes that are impossible where they would apply.
        """
        values, vectors = np.linalg.eigh(self.information(self.equal_chances, np.ones(len(self.x))))
        free = values > 1e-12 * values[-1]
        return vectors[:, free], vectors[:, ~free]

    def maximize(self, counts: Floats, free: Floats, start: Floats, iterations: int) -> Solution:
        """Fit the `counts` (U, J) by Newton's method, from `start` along the columns of `free`.

        SciPy's optimizers are not used here, because Newton's steps also reveal separation: they
        stay long while the likelihood no longer rises, and show which probabilities fall to 0.
        """
        total = row_sums(counts)
        seen = counts > 0

        def evaluate(coefficients: Floats) -> tuple[Floats, float]:
            """The probabilities (U, J) and the log-likelihood at these coefficients."""
            logs = self.log_values(coefficients)
            return np.exp(logs), float(counts[seen] @ logs[seen])

        rounding = max(total.sum() / 1e6, 1.0)  # rounding errors grow with the sample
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
            if gain < MAX_GAIN_IF_SEPARATED * rounding and longest > MIN_STEP_IF_SEPARATED:
                vanishing = ~seen & (change < -MIN_STEP_IF_SEPARATED / 2)
                return Solution(now, likelihood, False, vanishing)
            length = min(1.0, MAX_STEP / float(abs(change[seen]).max(initial=1e-300)))
            while True:  # halve the step until the likelihood does not fall
                probability, reached = evaluate(now + length * step)
                if reached >= likelihood - 1e-12 * abs(likelihood) or length < 1e-10:
                    break
                length /= 2
            now, likelihood = now + length * step, reached
            if longest < CONVERGED_STEP or gain < 1e-20 * rounding:
                return Solution(now, likelihood, True)
        return Solution(now, likelihood, False)
