"""One maximum-likelihood fit, and the kind that is made from single transitions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msxr.errors import FitError
from msxr.fitting.design import describe
from msxr.fitting.keys import row_keys
from msxr.fitting.panel import distinct_rows
from msxr.fitting.terms import LogitTerms, RateTerms, Specification
from msxr.kernels.arrays import Floats, Ints, row_sums
from msxr.kernels.likelihood.logit import Solution
from msxr.table.sources import identity


@dataclass(frozen=True, eq=False)
class Sample:
    """The N transitions or spells of one fit.

    Attributes
    ----------
    at
        The positions in the data of the rows at which they start.
    origin, destination
        Positions among the states. A spell that does not end in a known state has -1.
    weight
        The survey weight of one person, with mean 1.
    count
        How many people made this transition.
    replicates : (N, R)
        Each replicate's weights, as multiples of `weight`.
    unit
        The cluster or person, numbered over the whole model; None if people are not told apart.
    key, design_key
        Hashes of who made which move when, and of the weight and cluster that they were given.
    where
        The group, as messages name it.
    """

    at: Ints
    origin: Ints
    destination: Ints
    age: Floats
    weight: Floats
    count: Floats
    replicates: Floats
    unit: Ints | None
    key: np.ndarray
    design_key: np.ndarray
    where: str


class Estimate(ABC):
    """A fit. Coefficients are in the basis of its `terms`.

    Attributes
    ----------
    rows, row
        The distinct ages and covariates in the data; and which of them each of the sample has.
    factor
        L, with L L' the inverse of the information.
    infinite
        The directions in which the maximum lies at infinity. They have no part in `factor`.
    transitions
        The number of intervals between observations.
    exact_ages
        Whether ages lie anywhere, and not on a grid of steps.
    """

    spec: Specification
    sample: Sample
    terms: LogitTerms | RateTerms
    rows: pd.DataFrame
    row: Ints
    coefficients: Floats
    log_likelihood: float
    factor: Floats
    infinite: Floats
    transitions: float
    exact_ages = False

    @abstractmethod
    def refit(self, count: Floats) -> Floats | None:
        """The coefficients for other numbers of each of the sample; None if there are none."""

    @abstractmethod
    def scores(self, clusters: Ints | None) -> Floats:
        """The score (G, K) of each of these ascending units, in the coordinates of `factor`.

        Without clusters every person's transition is one; those that are alike are pooled.
        """

    @abstractmethod
    def numbers(self) -> tuple[Floats, Floats, Floats]:
        """Ages (T,), and the weighted numbers (T, D) observed and expected in each state."""

    @abstractmethod
    def _inputs(self) -> list[ArrayLike]:
        """What the likelihood was made from, for `identity`."""

    def identity(self) -> str:
        """What `factor` depends on besides the sample, as it was given and not as computed."""
        formulas, designs = self.spec.formulas, self.terms.designs
        outlines = [d.outline for f, d in zip(formulas, designs, strict=True) if f.variables]
        return identity(
            "".join("|".join(formula.text for formula in formulas).split()),
            self.spec.outcomes,
            self.spec.allows,
            *self._inputs(),
            str(row_keys(self.sample.key, self.sample.design_key, self.row).sum()),
            # The caller's variables may be functions, which are known by their values alone.
            np.concatenate(outlines) if outlines else "",
        )

    def not_converged(self) -> FitError:
        """The error for a fit that reached its limit."""
        return FitError(
            f"The fit{self.sample.where} did not converge in {self.spec.iterations} iterations. "
            "Raise max_iterations=, simplify the formula, or merge rare states."
        )


class TransitionEstimate(Estimate):
    """A logit on transitions of one step each, whose covariates are the rows of `frame`."""

    terms: LogitTerms

    def __init__(self, spec: Specification, frame: pd.DataFrame, sample: Sample) -> None:
        self.spec, self.sample = spec, sample
        self.rows, self.row = distinct_rows(frame)
        self.terms = LogitTerms(spec, self.rows, self.row, sample.where, self.exact_ages)
        self._logit, free = self.terms.kernel, self.terms.free
        self._outcome = self._outcomes()
        self._counts = self._tally(sample.count)
        solution = self._logit.maximize(self._counts, free, np.zeros(len(free)), spec.iterations)
        if not solution.converged:
            raise self._failure(solution)
        self.coefficients, self.log_likelihood = solution.coefficients, solution.log_likelihood
        self.infinite, self.transitions = free[:, :0], sample.count.sum()
        self._probability = np.exp(self._logit.log_values(self.coefficients))
        information = self._logit.information(self._probability, row_sums(self._counts))
        values, vectors = np.linalg.eigh(free.T @ information @ free)
        self.factor = free @ vectors / np.sqrt(values)

    @cached_property
    def _positions(self) -> Ints:
        return np.array([self.spec.outcomes.index(state) for state in self.spec.states])

    def _outcomes(self) -> Ints:
        return self._positions[self.sample.destination]

    def _inputs(self) -> list[ArrayLike]:
        return [values.to_numpy() for _, values in self.rows.items()]

    def _tally(self, count: Floats) -> Floats:
        shape = self._logit.allows.shape
        cell = self.row * shape[1] + self._outcome
        sums = np.bincount(cell, self.sample.weight * count, shape[0] * shape[1])
        return np.asarray(sums, dtype=float).reshape(shape)

    def refit(self, count: Floats) -> Floats | None:
        counts, logit, free = self._tally(count), self._logit, self.terms.free
        present = logit.information(logit.even, (row_sums(counts) > 0).astype(float))
        if np.linalg.eigvalsh(free.T @ present @ free)[0] < 1e-13:
            return None
        solution = logit.maximize(counts, free, self.coefficients, self.spec.iterations)
        return solution.coefficients if solution.converged else None

    def _failure(self, solution: Solution) -> FitError:
        if solution.vanishing is None or not solution.vanishing.any():
            return self.not_converged()
        row, outcome = np.argwhere(solution.vanishing)[0]
        origin = self.rows["origin"].iloc[row]
        alike = (self.rows["origin"] == origin).to_numpy()
        rows = self.rows[alike & solution.vanishing[:, outcome]].drop(columns="origin")
        somewhere = self._counts[alike, outcome].any()
        return self._separated(origin, self.spec.outcomes[outcome], rows if somewhere else None)

    def _separated(self, origin: Any, destination: str, rows: pd.DataFrame | None) -> FitError:
        found = f"nobody moves from {origin!r} to {destination!r}"
        if rows is not None:
            found += f" at {describe(rows)}"
            remedy = "Merge rare levels or states, or simplify the formula."
        else:
            remedy = f"If that cannot happen, say so with impossible=[{(origin, destination)!r}]."
        return FitError(
            f"The data{self.sample.where} are separated: {found}, and the formula can drive that "
            f"probability to 0, so some coefficients are infinite. {remedy}"
        )

    def scores(self, clusters: Ints | None) -> Floats:
        from scipy import sparse

        sample, outcomes = self.sample, self._probability.shape[1]
        if clusters is None or sample.unit is None:
            clusters, cell = np.unique(self.row * outcomes + self._outcome, return_inverse=True)
            size = np.sqrt(np.bincount(cell, sample.weight**2 * sample.count))
            row, outcome = np.divmod(clusters, outcomes)
            cluster = np.arange(len(clusters))
        else:
            row, outcome, size = self.row, self._outcome, sample.weight * sample.count
            cluster = np.searchsorted(clusters, sample.unit)
        parts = []
        for j in range(1, outcomes):
            residual = size * ((outcome == j) - self._probability[row, j])
            shape = (len(clusters), len(self.rows))
            parts.append(sparse.coo_array((residual, (cluster, row)), shape) @ self._logit.x)
        return np.hstack(parts) @ self.factor

    def numbers(self) -> tuple[Floats, Floats, Floats]:
        expected = self._probability * row_sums(self._counts)[:, None]
        age = self.rows["age"].to_numpy(dtype=float)
        return age, self._counts[:, self._positions], expected[:, self._positions]
