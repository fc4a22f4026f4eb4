"""A fit to observations at any ages, of rates or of a logit on a short step."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from msxr.errors import ArgumentError, FitError
from msxr.fitting.estimate import Estimate, Sample
from msxr.fitting.identification import check_identified, warn_of_weak_moves
from msxr.fitting.intervals import Timeline
from msxr.fitting.keys import label_keys, row_keys
from msxr.fitting.terms import LogitTerms, RateTerms, Specification
from msxr.kernels.arrays import Floats, Ints, divide, row_sums
from msxr.kernels.likelihood import ascent
from msxr.kernels.likelihood.forward import Likelihood
from msxr.table.labels import AGE_TOLERANCE


class SpellEstimate(Estimate):
    """The maximum of the likelihood of some spells. `tick` is called at each pass over them."""

    def __init__(
        self,
        spec: Specification,
        cut: tuple[Timeline, Callable[[int], str]],
        sample: Sample,
        tick: Callable[[], object],
    ) -> None:
        self.spec, self.sample, (self.timeline, story) = spec, sample, cut
        spells, self.rows = self.timeline.spells, self.timeline.cells
        self.row = spells.cell[spells.first]
        self.transitions = sample.count[self.timeline.spell].sum()
        if spec.step is None:
            rows, self.exact_ages = self.rows, True
            self.terms = RateTerms(spec, rows, spells.cell, sample.where, self.exact_ages)
        else:
            steps = (self.timeline.age - sample.age.min()) / spec.step
            self.exact_ages = bool((abs(steps - steps.round()) * spec.step > AGE_TOLERANCE).any())
            rows = spec.from_each_origin(self.rows)
            row = spells.cell * len(spec.origins) + spells.origin.repeat(spells.steps)
            self.terms = LogitTerms(spec, rows, row, sample.where, self.exact_ages)
        self._likelihood = Likelihood(spells, self.terms.steps)
        self._basis = self.terms.free * np.sqrt(len(rows))  # a unit changes the logs by about 1

        start = self.terms.constant(self._crude_rates())
        self._check_paths(start, story)
        scores = self._likelihood.scores(start) @ self._basis
        curvature = scores.T @ (scores * self._weight[:, None]) + np.eye(scores.shape[1])
        evaluate = self._evaluator(self._weight, tick)
        position = start @ self._basis / len(rows)
        self._summit = summit = ascent.maximize(evaluate, position, curvature, spec.iterations)
        if not summit.converged:
            raise self.not_converged()
        self.coefficients = self._basis @ summit.position
        self.log_likelihood = summit.log_likelihood
        values, vectors = np.linalg.eigh(summit.information)
        level = values < ascent.FLAT
        self.infinite = self._basis @ vectors[:, level]
        self.factor = self._basis @ vectors[:, ~level] / np.sqrt(values[~level])
        check_identified(self)
        warn_of_weak_moves(self)

    @property
    def _weight(self) -> Floats:
        return self.sample.weight * self.sample.count

    def _crude_rates(self) -> Floats:
        """Changes of state over years lived, as if a spell had one move, at its end."""
        sample, shape = self.sample, self.spec.allows.shape
        years = np.bincount(self.timeline.spell, self.timeline.years)
        moved = (sample.destination >= 0) & (sample.destination != sample.origin)
        events = np.full(shape, 0.5)
        np.add.at(events, (sample.origin[moved], sample.destination[moved]), self._weight[moved])
        lived = np.bincount(sample.origin, self._weight * years, shape[0]) + years.mean()
        return events / lived[:, None] * (1 - np.eye(*shape))

    def _check_paths(self, coefficients: Floats, story: Callable[[int], str]) -> None:
        if (bad := np.flatnonzero(self._likelihood.each(coefficients) <= 0)).size:
            sooner = "" if self.spec.step is None else ", or shorten step= so that more moves fit"
            raise FitError(
                f"{story(bad[0])}, a path that no allowed moves can make; there are {len(bad):,} "
                f"such paths{self.sample.where}. Correct the states, allow a move that is in "
                f"impossible={sooner}."
            )

    def _evaluator(self, weight: Floats, tick: Callable[[], object]) -> ascent.Evaluate:
        def evaluate(position: Floats) -> tuple[float, Floats]:
            tick()
            value, gradient = self._likelihood.gradient(self._basis @ position, weight)
            return value, gradient @ self._basis

        return evaluate

    @cached_property
    def _scores(self) -> Floats:
        return self._likelihood.scores(self.coefficients) @ self.factor

    @cached_property
    def _rank(self) -> int:
        return self._informed(self.sample.count)

    def _informed(self, count: Floats) -> int:
        """The number of directions about which the spells that are counted say anything."""
        present = self._scores[count > 0]
        return int((np.linalg.eigvalsh(present.T @ present) > 1e-10).sum())

    def refit(self, count: Floats) -> Floats | None:
        if self._informed(count) < self._rank:
            return None
        evaluate = self._evaluator(self.sample.weight * count, lambda: None)
        start, curvature = self._summit.position, self._summit.information
        summit = ascent.ascend(evaluate, start, curvature, self.spec.iterations, measure=False)
        return self._basis @ summit.position if summit.converged else None

    def scores(self, clusters: Ints | None) -> Floats:
        sample = self.sample
        if clusters is None or sample.unit is None:
            return self._scores * (sample.weight * np.sqrt(sample.count))[:, None]
        sums = np.zeros((len(clusters), self.factor.shape[1]))
        np.add.at(
            sums, np.searchsorted(clusters, sample.unit), self._scores * self._weight[:, None]
        )
        return sums

    def dating_shift(self) -> float:
        """How far the slope of absorption by age would move, in standard errors.

        That is in one Newton step, if each dated absorption took the rate at its own age.
        """
        assert isinstance(self.terms, RateTerms)
        spells, states = self.timeline.spells, len(self.spec.origins)
        last = np.flatnonzero(spells.dated)
        if not (last.size and any(formula.uses("age") for formula in self.spec.formulas)):
            return 0.0
        age = self.timeline.age[last] + spells.length[last] - AGE_TOLERANCE
        age = age.clip(self.rows["age"].min(), self.rows["age"].max())
        try:
            own = self.terms.at(self.rows.iloc[spells.cell[last]].assign(age=age))
        except ArgumentError:  # age is a category, so the rates are constant in each piece
            return 0.0
        middle = self.terms.kernel.take(spells.cell[last])
        alive = self._likelihood.predictions(self.coefficients)[last, :states, None]
        rates = np.exp(middle.log_values(self.coefficients)).reshape(len(last), states, -1)
        ways = (alive * rates * spells.possible[last, None])[:, self.spec.allows]
        ways = _shares(ways) * self._weight.repeat(spells.steps)[last, None]
        older = age - np.average(age, weights=ways.sum(axis=1))
        moves = list(zip(ways.T, own.x, middle.x, strict=True))
        score = np.concatenate([way @ (x - y) for way, x, y in moves]) @ self.factor
        slope = np.concatenate([(way * older) @ x for way, x, _ in moves]) @ self.factor
        return float(abs(score @ slope) / np.linalg.norm(slope).clip(1e-300))

    def _inputs(self) -> list[ArrayLike]:
        spells = self.timeline.spells
        cells = row_keys(*(label_keys(values) for _, values in self.rows.items()))
        owner = self.sample.key.repeat(spells.steps)
        steps = row_keys(owner, cells[spells.cell], spells.length, spells.dated, *spells.possible.T)
        return [self.terms.noun, str(steps.sum())]

    def numbers(self) -> tuple[Floats, Floats, Floats]:
        line, states = self.timeline, len(self.spec.origins)
        predicted = self._likelihood.predictions(self.coefficients)
        living, leaving = predicted[:, :states], predicted[:, states:]
        last = line.count.cumsum() - 1
        seen = line.spells.possible[last]
        alive, absorbed = ~seen[:, states:].any(axis=1), ~seen[:, :states].any(axis=1)
        observed, expected = np.zeros((2, *predicted.shape))

        known = alive & (seen.sum(axis=1) == 1)
        observed[last[known]] = seen[known]
        expected[last[known], :states] = _shares(living[last[known]])

        hazard = -np.log(row_sums(living).clip(1e-300))
        if not line.dated:  # the chance of being found absorbed when the interval ends
            earlier = hazard.cumsum() - hazard
            earlier -= earlier[last + 1 - line.count].repeat(line.count)
            leaving = np.add.reduceat(np.exp(-earlier)[:, None] * leaving, last + 1 - line.count)
            expected[last, states:] = leaving * (alive | absorbed)[:, None]
            causes = leaving[absorbed]
        else:
            by_rates = self.spec.step is None
            expected[:, states:] = hazard[:, None] * _shares(leaving) if by_rates else leaving
            causes = leaving[last[absorbed]]
        observed[last[absorbed], states:] = _shares(causes * seen[absorbed, states:])
        weight = self._weight.repeat(line.spells.steps)[:, None]
        return line.age, observed * weight, expected * weight


def _shares(values: Floats) -> Floats:
    return np.nan_to_num(divide(values, values.sum(axis=1, keepdims=True)))
