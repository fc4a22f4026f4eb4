"""Fitting a multinomial logit to transitions of one step each, or to people's first states.

Transitions with the same origin, age and covariates are counted together in one cell, so the work
depends on the number of cells and not on the number of people.

The logit's *outcomes* are the destinations, with the reference destination first. The data are
*separated* if some coefficient would have to be infinite to fit them.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msxr.builders import long_format
from msxr.errors import FitError
from msxr.fitting.data.rows import describe_values, distinct_rows
from msxr.fitting.data.sample import Sample
from msxr.fitting.estimation.estimate import Estimate
from msxr.fitting.formulas.formula import Formula
from msxr.fitting.formulas.predictors import LogitPredictor, Specification
from msxr.kernels.arrays import Floats, Ints, row_sums
from msxr.kernels.likelihood.logit import Solution


class SingleStepEstimate(Estimate):
    """A logit for the state one step later. The covariates are read from the sample's `data`."""

    predictor: LogitPredictor

    def __init__(self, spec: Specification, data: pd.DataFrame, sample: Sample) -> None:
        assert spec.step is not None
        self.spec, self.sample = spec, sample
        self.age_window, self.end_age = spec.step, sample.age + spec.step
        frame = data[spec.covariates].iloc[sample.row].reset_index(drop=True)
        frame.insert(0, "age", long_format.tidy_ages(sample.age))
        frame.insert(0, "origin", pd.Categorical.from_codes(self._origins(), spec.origins))
        self.cells, self.cell = distinct_rows(frame)
        self.predictor = LogitPredictor(spec, self.cells, self.cell, sample.where, self.exact_ages)
        logit, free = self.predictor.kernel, self.predictor.free
        self._outcome = self._outcomes()
        self._counts = self._weighted_counts(sample.count)
        solution = logit.maximize(self._counts, free, np.zeros(len(free)), spec.iterations)
        if not solution.converged:
            raise self._explain_failure(solution)
        self.coefficients, self.log_likelihood = solution.coefficients, solution.log_likelihood
        self.infinite, self.transitions = free[:, :0], sample.count.sum()
        self._probability = np.exp(logit.log_values(self.coefficients))
        information = logit.information(self._probability, row_sums(self._counts))
        values, vectors = np.linalg.eigh(free.T @ information @ free)
        self.factor = free @ vectors / np.sqrt(values)

    @cached_property
    def _outcome_of_state(self) -> Ints:
        """For each state, its position among the logit's outcomes."""
        return np.array([self.spec.outcomes.index(state) for state in self.spec.states])

    def _origins(self) -> Ints:
        """The logit's origin for each transition."""
        return self.sample.origin

    def _outcomes(self) -> Ints:
        """The logit's outcome for each transition."""
        return self._outcome_of_state[self.sample.destination]

    def _likelihood_inputs(self) -> list[ArrayLike]:
        """The origins, ages and covariates, which the hash in `Estimate.identity` must include."""
        return [values.to_numpy() for _, values in self.cells.items()]

    def _weighted_counts(self, count: Floats) -> Floats:
        """The weighted numbers (cells, outcomes), if each transition occurred `count` times."""
        cells, outcomes = self.predictor.kernel.allows.shape
        entry = self.cell * outcomes + self._outcome
        sums = np.bincount(entry, self.sample.weight * count, cells * outcomes)
        return np.asarray(sums, dtype=float).reshape(cells, outcomes)

    def refit(self, count: Floats) -> Floats | None:
        """Fit the model again to a bootstrap resample, or with a survey's replicate weights.

        `count` says how often each transition counts. Returns the coefficients, or None if the fit
        does not converge or a level of a covariate was not drawn.
        """
        counts, logit, free = (
            self._weighted_counts(count),
            self.predictor.kernel,
            self.predictor.free,
        )
        present = logit.information(logit.equal_chances, (row_sums(counts) > 0).astype(float))
        if np.linalg.eigvalsh(free.T @ present @ free)[0] < 1e-13:  # a level was not drawn
            return None
        solution = logit.maximize(counts, free, self.coefficients, self.spec.iterations)
        return solution.coefficients if solution.converged else None

    def _explain_failure(self, solution: Solution) -> FitError:
        """The error for a fit that did not converge, naming the transition if it was separated."""
        if solution.vanishing is None or not solution.vanishing.any():
            return self.not_converged()
        cell, outcome = np.argwhere(solution.vanishing)[0]
        origin = self.cells["origin"].iloc[cell]
        same_origin = (self.cells["origin"] == origin).to_numpy()
        place = ""
        if self._counts[same_origin, outcome].any():
            cells = self.cells[same_origin & solution.vanishing[:, outcome]]
            place = f" at {describe_values(cells.drop(columns='origin'))}"
        return self._separation_error(origin, self.spec.outcomes[outcome], place)

    def _separation_error(self, origin: str, destination: str, place: str) -> FitError:
        """The error for a transition that nobody makes. An empty `place` means anywhere."""
        remedy = "Merge rare levels or states, or simplify the formula."
        if not place:
            remedy = f"If that cannot happen, say so with impossible=[{(origin, destination)!r}]."
        return FitError(
            f"The data{self.sample.where} are separated: nobody moves from {origin!r} to "
            f"{destination!r}{place}, and the formula can drive that probability to 0, so some "
            f"coefficients are infinite. {remedy}"
        )

    def scores(self, units: Ints | None) -> Floats:
        """The weighted score of each sampling unit, times `factor`, for the sandwich covariance.

        `units` are the numbers of the clusters or people, in ascending order. Without units, each
        transition is a unit, and identical transitions are pooled into one row with the same sum of
        squares.
        """
        from scipy import sparse

        sample, outcomes = self.sample, self._probability.shape[1]
        if units is None or sample.unit is None:
            units, which = np.unique(self.cell * outcomes + self._outcome, return_inverse=True)
            size = np.sqrt(np.bincount(which, sample.weight**2 * sample.count))
            cell, outcome = np.divmod(units, outcomes)
            unit = np.arange(len(units))
        else:
            cell, outcome, size = self.cell, self._outcome, sample.weight * sample.count
            unit = np.searchsorted(units, sample.unit)
        parts = []
        for j in range(1, outcomes):
            residual = size * ((outcome == j) - self._probability[cell, j])
            by_cell = sparse.coo_array((residual, (unit, cell)), (len(units), len(self.cells)))
            parts.append(by_cell @ self.predictor.kernel.x)
        return np.hstack(parts) @ self.factor

    def observed_and_expected(self) -> tuple[Floats, Floats, Floats]:
        """Each cell's age, and its observed and expected numbers by destination, for
        `Model.check`.
        """
        expected = self._probability * row_sums(self._counts)[:, None]
        age, by_state = self.cells["age"].to_numpy(dtype=float), self._outcome_of_state
        return age, self._counts[:, by_state], expected[:, by_state]


class FirstStateEstimate(SingleStepEstimate):
    """A logit for the state in which people are first seen, which gives the starting distribution.

    It is fitted as a step from one artificial origin to the living states of `transitions`.
    """

    exact_ages = True

    def __init__(
        self, formula: Formula, transitions: Specification, data: pd.DataFrame, sample: Sample
    ) -> None:
        states, iterations = transitions.origins, transitions.iterations
        allows = np.ones((1, len(states)), dtype=bool)
        spec = Specification([formula], ["start"], ["start"], [], states, allows, 1.0, iterations)
        super().__init__(spec, data, sample)

    def _origins(self) -> Ints:
        """The logit's origin for each person, which is the one artificial origin for everybody."""
        return np.zeros_like(self.sample.origin)

    def _outcomes(self) -> Ints:
        """The logit's outcome for each person, which is the state in which the person is first
        seen.
        """
        return self.sample.origin

    def _separation_error(self, origin: str, destination: str, place: str) -> FitError:
        """The error for a state in which nobody is first seen. An empty `place` means anywhere."""
        return FitError(
            f"shares= cannot be estimated{self.sample.where}: nobody is first seen in "
            f"{destination!r}{place}. Simplify it, or leave it out and give Model.table initial=."
        )
