"""Fitting rates, or a logit on a short step, to observations at any ages.

The data are spells, each from one known state to the next, which `steps` has cut into steps.

An *interval* runs from one row of a person to the next, and a *step* is a short part of an
interval. A *cell* is one distinct combination of age and covariates. A state is *dated* if every
entry into it is recorded at its exact age. A *predictor* turns the coefficients into rates or
probabilities. A *score* is the gradient of a spell's log-likelihood, and a *direction* is a linear
combination of the coefficients.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from msxr.errors import FitError
from msxr.fitting.data.rows import Rows, describe_values
from msxr.fitting.data.sample import Sample, hash_labels, hash_rows
from msxr.fitting.estimation.estimate import Estimate
from msxr.fitting.estimation.identification import check_identified, warn_of_weak_transitions
from msxr.fitting.estimation.steps import Timeline
from msxr.fitting.formulas.predictors import LogitPredictor, RatePredictor, Specification
from msxr.kernels.arrays import Bools, Floats, Ints, divide, row_sums
from msxr.kernels.likelihood import optimize
from msxr.kernels.likelihood.forward import Likelihood
from msxr.kernels.likelihood.poisson import PoissonLikelihood
from msxr.kernels.likelihood.step_matrices import LogitSteps, RateSteps
from msxr.table.labels import AGE_TOLERANCE, show

MAX_RATE = 1e4  # A rate that has passed this many transitions a year is running to infinity.


class SpellEstimate(Estimate):
    """The maximum-likelihood estimate from the spells of one sample.

    `rows` serve only to name people in errors. `on_pass` is called at each pass over the data, to
    show the progress.
    """

    def __init__(
        self,
        spec: Specification,
        timeline: Timeline,
        sample: Sample,
        rows: Rows,
        on_pass: Callable[[], object],
    ) -> None:
        self.spec, self.sample, self.timeline = spec, sample, timeline
        self.cells, self.cell = timeline.cells, timeline.spells.cell[timeline.spells.first]
        self.transitions = sample.count[timeline.spell].sum()
        self.end_age = timeline.intervals.end[np.diff(timeline.spell, append=-1) != 0]
        self.age_window = max(spec.step or 1.0, 1.0)
        self._likelihood = self._logit_likelihood() if spec.is_logit else self._rate_likelihood()

        # In these coordinates, a unit step changes the log rates or log odds by about 1.
        design_rows = len(self.cells) * (len(spec.origins) if spec.is_logit else 1)
        self._basis = self.predictor.free * np.sqrt(design_rows)
        start = self.predictor.starting_values(self._crude_rates())
        self._refuse_impossible_paths(start, rows)
        self._maximum = found = optimize.maximize(
            self._objective(self._weight, on_pass),
            start @ self._basis / design_rows,
            self._rough_information(start),
            spec.iterations,
            lambda position: self._runaway_rates(self._basis @ position) is not None,
        )
        self.coefficients = self._basis @ found.position
        if not found.converged:
            raise self._explain_failure(rows)
        self.log_likelihood = found.log_likelihood
        values, vectors = np.linalg.eigh(found.information)
        flat = values < optimize.MIN_INFORMATION
        self.infinite = self._basis @ vectors[:, flat]
        self.factor = self._basis @ vectors[:, ~flat] / np.sqrt(values[~flat])
        check_identified(self)
        warn_of_weak_transitions(self)

    def _rate_likelihood(self) -> Likelihood | PoissonLikelihood:
        """Learn the predictor of rates, and make its likelihood, in closed form if there is one."""
        spells, intervals, self.exact_ages = self.timeline.spells, self.timeline.intervals, True
        self.predictor = RatePredictor(self.spec, self.cells, spells.cell, self.sample.where, True)
        is_known = np.where(
            intervals.ends_in_event, intervals.possible.sum(axis=1) == 1, intervals.ends_alive
        )
        if intervals.dated_states.all() and is_known.all():
            return PoissonLikelihood(spells, self.predictor.kernel)
        with_absorbed = not (intervals.ends_alive | intervals.ends_in_event).all()
        steps = partial(RateSteps, self.predictor.kernel, intervals.dated_states, with_absorbed)
        return Likelihood(spells, steps)

    def _logit_likelihood(self) -> Likelihood:
        """Learn a logit's predictor, at each cell from each origin, and make its likelihood."""
        spec, spells, living = self.spec, self.timeline.spells, len(self.spec.origins)
        assert spec.step is not None
        steps = (self.timeline.first_age - self.sample.age.min()) / spec.step
        self.exact_ages = bool((abs(steps - steps.round()) * spec.step > AGE_TOLERANCE).any())
        cell = spells.cell.astype(np.intp) * living + spells.origin.repeat(spells.steps)
        self.predictor = predictor = LogitPredictor(
            spec, spec.from_each_origin(self.cells), cell, self.sample.where, self.exact_ages
        )
        logit, outcomes = predictor.kernel, predictor.state_of_outcome
        return Likelihood(
            spells, lambda cell, length, _: LogitSteps.of(logit, living, outcomes, cell, length)
        )

    @property
    def _weight(self) -> Floats:
        """The weight of each spell in the likelihood."""
        return self.sample.weight * self.sample.count

    def _crude_rates(self) -> Floats:
        """Starting values: changes of state over years lived, as if each change ended its spell.

        Half an event and one interval are added, so that no rate is 0 or infinite.
        """
        sample, (living, states) = self.sample, self.spec.allows.shape
        years = self.end_age - sample.age
        moved = (sample.destination >= 0) & (sample.destination != sample.origin)
        transition = sample.origin[moved] * states + sample.destination[moved]
        events = np.bincount(transition, self._weight[moved], living * states) + 0.5
        lived = np.bincount(sample.origin, self._weight * years, living) + years.mean()
        return events.reshape(living, states) / lived[:, None] * (1 - np.eye(living, states))

    def _rough_information(self, coefficients: Floats) -> Floats:
        """A first guess at the information: the weighted sum of the scores' outer products."""
        scores = self._likelihood.scores(coefficients)
        scores *= np.sqrt(self._weight)[:, None]
        return self._basis.T @ (scores.T @ scores) @ self._basis + np.eye(self._basis.shape[1])

    def _objective(self, weight: Floats, on_pass: Callable[[], object]) -> optimize.Objective:
        """The weighted log-likelihood and its gradient, in the coordinates of the search."""
        objective = self._likelihood.objective(weight)

        def evaluate(position: Floats) -> tuple[float, Floats]:
            """The log-likelihood and its gradient at one position. Each call counts as a pass."""
            on_pass()
            value, gradient = objective(self._basis @ position)
            return value, gradient @ self._basis

        return evaluate

    def _refuse_impossible_paths(self, coefficients: Floats, rows: Rows) -> None:
        """Refuse data in which a person gets from one state to another by no allowed route."""
        if (bad := np.flatnonzero(self._likelihood.impossible(coefficients))).size:
            sooner = ", or shorten step= so that more transitions fit" if self.spec.is_logit else ""
            raise FitError(
                f"{self._describe_spell(bad[0], rows)}, a path that no allowed transitions can "
                f"make; there are {len(bad):,} such paths{self.sample.where}. Correct the states, "
                f"or allow a transition that is in impossible={sooner}."
            )

    def _describe_spell(self, spell: int, rows: Rows) -> str:
        """A spell in words: "id=7 at age 70 (row 3) is 'ill', then 'well' at 72"."""
        states, intervals = np.array([*map(repr, self.spec.states)]), self.timeline.intervals
        later = [
            f"{' or '.join(states[intervals.possible[k]])} at {show(intervals.end[k])}"
            for k in np.flatnonzero(self.timeline.spell == spell)
        ]
        person = rows.describe(self.sample.row[spell])
        return f"{person} is {states[self.sample.origin[spell]]}, then {', then '.join(later)}"

    def _runaway_rates(self, coefficients: Floats) -> Floats | None:
        """Detect a rate that runs to infinity, so that the search can stop and the error name it.

        Returns all the rates (transitions, cells) if one of them exceeds `MAX_RATE` a year.
        Otherwise, and for a logit, returns None.
        """
        if not isinstance(self.predictor, RatePredictor):
            return None
        rates = self.predictor.kernel.by_transition(coefficients)
        return rates if rates.max() > MAX_RATE else None

    def _explain_failure(self, rows: Rows) -> FitError:
        """The error for a fit that did not converge. It names a person whose rate runs away."""
        if (rates := self._runaway_rates(self.coefficients)) is None:
            return self.not_converged()
        transition, cell = divmod(int(rates.argmax()), rates.shape[1])
        origin, destination = np.argwhere(self.spec.allows)[transition]
        labels, spells = (
            (self.spec.states[origin], self.spec.states[destination]),
            self.timeline.spells,
        )
        problem = (
            f"The fit{self.sample.where} did not converge: the rate of {labels!r} runs to infinity"
        )
        if np.median(rates[transition]) > np.sqrt(MAX_RATE):  # and not just for a few people
            return FitError(
                f"{problem}. The transitions may be too quick for the interviews: merge those "
                "states. If the rows are events at their exact ages, say so with dated=."
            )
        step = np.argmax((spells.cell == cell) | (spells.event_cell == cell))
        spell = int(np.searchsorted(spells.first, step, side="right")) - 1
        return FitError(
            f"{problem} at {describe_values(self.cells.iloc[[cell]])}. There, "
            f"{self._describe_spell(spell, rows)}. Check this person's values. If they are right, "
            "too few people are like this person for the formula: simplify it, or bound it, as in "
            "I(np.minimum(age, 100)**2)."
        )

    @cached_property
    def _scores(self) -> Floats:
        """Each spell's score at the maximum, times `factor`.

        The scores give the sandwich covariance, and show whether a resample can be fitted.
        """
        return self._likelihood.scores(self.coefficients) @ self.factor

    @cached_property
    def _rank(self) -> int:
        """The number of directions that the whole sample informs, which a resample must match."""
        return self._informed_directions(self.sample.count)

    def _informed_directions(self, count: Floats) -> int:
        """How many directions of the coefficients the spells with a `count` above 0 determine.

        A resample that determines fewer than the whole sample has lost something, such as a rare
        level of a covariate, and cannot be fitted.
        """
        present = self._scores[count > 0]
        return int((np.linalg.eigvalsh(present.T @ present) > 1e-10).sum())

    def refit(self, count: Floats) -> Floats | None:
        """Fit the model again to a bootstrap resample, or with a survey's replicate weights.

        `count` says how often each spell counts. Returns the coefficients, or None if the fit does
        not converge or a level of a covariate was not drawn.
        """
        if self._informed_directions(count) < self._rank:  # a level was not drawn
            return None
        objective = self._objective(self.sample.weight * count, lambda: None)
        position = optimize.refit(objective, self._maximum, self.spec.iterations)
        return None if position is None else self._basis @ position

    def scores(self, units: Ints | None) -> Floats:
        """The weighted score of each sampling unit, times `factor`, for the sandwich covariance.

        `units` are the numbers of the clusters or people, in ascending order. Without units, each
        spell is a unit.
        """
        sample = self.sample
        if units is None or sample.unit is None:
            return self._scores * (sample.weight * np.sqrt(sample.count))[:, None]
        unit = np.searchsorted(units, sample.unit)
        sums = [np.bincount(unit, self._weight * score, len(units)) for score in self._scores.T]
        return np.array(sums, dtype=float).reshape(-1, len(units)).T

    def seen_at(self, age: float) -> Bools:
        """Which spells are counted, by their origin, for the starting distribution at this age.

        A spell that starts with an event does not count, as it would overstate the states that are
        entered often. If all transitions are dated, a spell shows the state at every age within it.
        """
        intervals, opens_spell = (
            self.timeline.intervals,
            np.diff(self.timeline.spell, prepend=-1) > 0,
        )
        seen = super().seen_at(age) & intervals.starts_at_interview[opens_spell]
        if intervals.dated_states.all():
            seen |= (self.sample.age <= age + AGE_TOLERANCE) & (self.end_age > age + AGE_TOLERANCE)
        return seen

    def _likelihood_inputs(self) -> list[ArrayLike]:
        """The intervals' ends, covariates and model options, which the hash in
        `Estimate.identity` must include.
        """
        line, intervals, last = self.timeline, self.timeline.intervals, self.timeline.last_step
        columns = [hash_labels(values) for _, values in line.covariates.items()]
        profiles = hash_rows(np.zeros(len(line.covariates)), *columns)[line.profile]
        states = intervals.possible @ np.sqrt(np.arange(2.0, len(self.spec.states) + 2))
        ends = intervals.end, line.spells.cell[last], line.spells.length[last], states.round(9)
        keys = hash_rows(self.sample.key[line.spell], profiles, *ends)
        shared = [f"{own.term}{own.transitions}" for own in self.spec.shared]
        return [self.predictor.quantity, str(keys.sum()), intervals.dated_states, *shared]

    def observed_and_expected(self) -> tuple[Floats, Floats, Floats]:
        """Each step's first age, with the weighted numbers (steps, states) observed and expected.

        `Model.check` sums these numbers by age to show how well the model fits. For a dated state,
        the numbers are entries, expected throughout the time at risk. For other states, they are
        the people found in the state at the end of an interval.
        """
        line, intervals, living = self.timeline, self.timeline.intervals, len(self.spec.origins)
        last, first = line.last_step, line.last_step + 1 - line.step_count
        dated, is_living = intervals.dated_states, np.arange(len(self.spec.states)) < living
        at_start, at_end = self._likelihood.predictions(self.coefficients)
        observed, expected = np.zeros((2, *at_end.shape))

        def sum_before(values: Floats) -> Floats:
            """For each step, the sum over the earlier steps of its interval."""
            sums = values.cumsum(axis=0) - values
            return sums - sums[first].repeat(line.step_count, axis=0)

        # Living states that only interviews show, among the people who are seen in one of them.
        interviewed = is_living & ~dated
        known = (intervals.possible.sum(axis=1) == 1) & intervals.possible[:, interviewed].any(
            axis=1
        )
        observed[last[known]] = intervals.possible[known]
        expected[last[known]] = _as_shares(at_end[last[known]] * interviewed)

        # Absorbing states without a date. All chances are counted from the start of the interval.
        stays, found_later = row_sums(at_end[:, :living]).clip(1e-300), ~is_living & ~dated
        flow, no_event = at_end * dated, stays  # the chance of no dated event during each step
        if found_later.any():
            reached = np.exp(sum_before(np.log(stays)))
            absorbed = reached[:, None] * at_end * found_later
            earlier = sum_before(row_sums(absorbed))
            eventless = earlier + row_sums(absorbed) + reached * stays
            no_event = eventless / (earlier + reached).clip(1e-300)
            chance = np.add.reduceat(absorbed, first) / eventless[last, None].clip(1e-300)
            is_clear = (intervals.ends_alive | intervals.ends_absorbed) & ~intervals.ends_in_event
            expected[last] += chance * is_clear[:, None]
            dead = intervals.ends_absorbed & ~intervals.ends_in_event
            observed[last[dead]] = _as_shares(chance[dead] * intervals.possible[dead])

        # Dated states. For rates, the cumulative hazard is divided among them by their rates.
        if not self.spec.is_logit and dated.any():
            rates = np.exp(self.predictor.kernel.log_values(self.coefficients)) * dated
            occupied = at_start + at_end[:, :living]
            flow = np.zeros(at_end.shape)
            for i in range(living):
                flow += occupied[:, [i]] * rates[i::living][line.spells.cell]
            expected += -np.log(no_event)[:, None] * _as_shares(flow)
        else:
            expected += flow
        event = intervals.ends_in_event
        observed[last[event]] = _as_shares(flow[last[event]] * intervals.possible[event])
        weight = self._weight.repeat(line.spells.steps)[:, None]
        return line.first_age, observed * weight, expected * weight


def _as_shares(values: Floats) -> Floats:
    """Each row divided by its sum. A row of zeros stays as it is."""
    return np.nan_to_num(divide(values, values.sum(axis=1, keepdims=True)))
