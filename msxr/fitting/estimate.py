"""One maximum-likelihood fit: its sample, its solution and the covariance of that."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import FitError
from msxr.fitting.design import Design, describe
from msxr.fitting.panel import distinct_rows
from msxr.kernels.arrays import Bools, Floats, Ints, row_sums
from msxr.kernels.likelihood.logit import Logit, Solution


@dataclass(frozen=True, eq=False)
class Specification:
    """What all the fits of a model share.

    Attributes
    ----------
    codes
        The `origins` as the data have them, and as the formula sees them.
    outcomes
        The states as the logit numbers them: the reference, then the others.
    allows : (S, J)
        The moves that can happen, from `origins` to `outcomes`.
    aliases
        Other names under which the formula knows "age" and "origin".
    """

    formula: str
    context: Mapping[str, Any]
    aliases: Mapping[str, str]
    origins: list[str]
    codes: list[str | float]
    absorbing: list[str]
    outcomes: list[str]
    allows: Bools
    step: float
    iterations: int

    def aliased(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The covariates under all their names."""
        if self.codes != self.origins:
            frame = frame.assign(origin=frame["origin"].cat.rename_categories(self.codes))
        return frame.assign(**{alias: frame[name] for alias, name in self.aliases.items()})

    def logit(self, x: Floats, frame: pd.DataFrame) -> Logit:
        """The model for the rows of `frame`, whose design is `x`."""
        return Logit(x, self.allows[frame["origin"].cat.codes.to_numpy()])


@dataclass(frozen=True, eq=False)
class Sample:
    """The transitions of one fit, each (N,).

    Attributes
    ----------
    weight
        The survey weight of one person, with mean 1.
    count
        How many people made this transition.
    unit
        The cluster or person, numbered over the whole model; None if people are not told apart.
    key, design_key
        Hashes of who made which move when, and of the weight and cluster that they were given.
    """

    outcome: Ints
    age: Floats
    weight: Floats
    count: Floats
    unit: Ints | None
    key: np.ndarray
    design_key: np.ndarray


class Estimate:
    """A fit. Coefficients are in the design's orthonormal basis unless they are called raw.

    Attributes
    ----------
    row : (N,)
        Each transition's position among the design's distinct rows.
    free, idle
        The directions in which coefficients matter; and those in which, because of impossible
        moves, they do not.
    """

    def __init__(
        self, spec: Specification, frame: pd.DataFrame, sample: Sample, where: str
    ) -> None:
        self.spec, self.sample, self.where = spec, sample, where
        self.rows, self.row = distinct_rows(frame)
        self.design, x = Design.learn(
            spec.formula, spec.context, spec.aliased(self.rows), self.row, where
        )
        self.logit = spec.logit(x, self.rows)
        self.free, self.idle = self.logit.directions()
        self.counts = self._tally(sample.count)
        start = np.zeros(len(self.free))
        self.solution = self.logit.maximize(self.counts, self.free, start, spec.iterations)
        if not self.solution.converged:
            raise self._failure(self.solution)
        self.probability = np.exp(self.logit.log_probability(self.solution.coefficients))

    def _tally(self, count: Floats) -> Floats:
        shape = self.logit.allows.shape
        cell = self.row * shape[1] + self.sample.outcome
        sums = np.bincount(cell, self.sample.weight * count, shape[0] * shape[1])
        return np.asarray(sums, dtype=float).reshape(shape)

    def refit(self, count: Floats) -> Floats | None:
        """The coefficients for other numbers of each transition; None if there are none."""
        counts = self._tally(count)
        even = self.logit.allows / self.logit.allows.sum(axis=1, keepdims=True)
        present = self.logit.information(even, (row_sums(counts) > 0).astype(float))
        if np.linalg.eigvalsh(self.free.T @ present @ self.free)[0] < 1e-13:
            return None
        start = self.solution.coefficients
        solution = self.logit.maximize(counts, self.free, start, self.spec.iterations)
        return solution.coefficients if solution.converged else None

    def _failure(self, solution: Solution) -> FitError:
        if solution.vanishing is None or not solution.vanishing.any():
            return FitError(
                f"The fit{self.where} did not converge in {solution.iterations} iterations. Raise "
                "max_iterations=, simplify the formula, or merge rare states."
            )
        row, outcome = np.argwhere(solution.vanishing)[0]
        origin, destination = self.rows["origin"].iloc[row], self.spec.outcomes[outcome]
        alike = (self.rows["origin"] == origin).to_numpy()
        found = f"nobody moves from {origin!r} to {destination!r}"
        if self.counts[alike, outcome].any():
            rows = self.rows[alike & solution.vanishing[:, outcome]].drop(columns="origin")
            found += f" at {describe(rows)}"
            remedy = "Merge rare levels or states, or simplify the formula."
        else:
            remedy = f"If that cannot happen, say so with impossible=[{(origin, destination)!r}]."
        return FitError(
            f"The data{self.where} are separated: {found}, and the formula can drive that "
            f"probability to 0, so some coefficients are infinite. {remedy}"
        )

    @cached_property
    def factor(self) -> Floats:
        """L, with L L' the inverse of the information."""
        information = self.logit.information(self.probability, row_sums(self.counts))
        values, vectors = np.linalg.eigh(self.free.T @ information @ self.free)
        return self.free @ vectors / np.sqrt(values)

    def scores(self, clusters: Ints | None) -> Floats:
        """The score (G, K) of each of these ascending units, in the coordinates of `factor`.

        Without clusters every person's transition is one; those that are alike are pooled.
        """
        from scipy import sparse

        sample, outcomes = self.sample, self.probability.shape[1]
        if clusters is None or sample.unit is None:
            clusters, cell = np.unique(self.row * outcomes + sample.outcome, return_inverse=True)
            size = np.sqrt(np.bincount(cell, sample.weight**2 * sample.count))
            row, outcome = np.divmod(clusters, outcomes)
            cluster = np.arange(len(clusters))
        else:
            row, outcome, size = self.row, sample.outcome, sample.weight * sample.count
            cluster = np.searchsorted(clusters, sample.unit)
        parts = []
        for j in range(1, outcomes):
            residual = size * ((outcome == j) - self.probability[row, j])
            shape = (len(clusters), len(self.rows))
            parts.append(sparse.coo_array((residual, (cluster, row)), shape) @ self.logit.x)
        return np.hstack(parts) @ self.factor

    @cached_property
    def reported(self) -> tuple[list[tuple[str, str]], Floats]:
        """The (destination, term) of each raw coefficient, and the matrix that gives them.

        Coefficients that impossible moves make redundant are set to zero and not listed; of several
        that could be, the later ones are.
        """
        names = [(to, term) for to in self.spec.outcomes[1:] for term in self.design.names]
        to_raw = np.kron(np.eye(len(self.spec.outcomes) - 1), self.design.to_raw)
        idle = to_raw @ self.idle
        rest = idle / np.linalg.norm(to_raw, axis=1)[:, None]
        dropped = []
        for i in reversed(range(len(names))):
            if (size := np.linalg.norm(rest[i])) > 1e-7:
                dropped.append(i)
                rest = rest - np.outer(rest @ rest[i], rest[i]) / size**2
        to_raw = to_raw - idle @ np.linalg.lstsq(idle[dropped], to_raw[dropped], rcond=0)[0]
        kept = [i for i in range(len(names)) if i not in dropped]
        return [names[i] for i in kept], to_raw[kept]
