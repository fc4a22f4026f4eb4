"""What `fit` and `fit_rates` both do after reading the rows: check, estimate, build a model.

A *sample* is the data of one group of ``by=``, which is fitted on its own. An *interval* runs from
one row of a person to the next. A *spell* runs from a person's known state to the next known state,
or to the person's last row. A *timeline* has the intervals cut into short steps, in which age
advances. `shares` is the formula for the starting distribution.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress
from numbers import Integral

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FitError
from msxr.fitting.data import bias
from msxr.fitting.data.intervals import Intervals
from msxr.fitting.data.rows import REASONS, Rows
from msxr.fitting.data.sample import Sample, Selection, first_observations
from msxr.fitting.estimation.estimate import Estimate
from msxr.fitting.estimation.sampling import Sampling
from msxr.fitting.estimation.single_steps import FirstStateEstimate, SingleStepEstimate
from msxr.fitting.estimation.spells import SpellEstimate
from msxr.fitting.estimation.steps import Cutting, Timeline
from msxr.fitting.formulas.formula import Formula
from msxr.fitting.formulas.predictors import Specification
from msxr.fitting.model import Model
from msxr.table.labels import check_flag, listing

PROGRESS_DELAY = 2.0  # A fit shows its progress once it has taken this many seconds.


def check_options(max_iterations: int, progress: bool) -> None:
    """Check the options that control the search, which both fits take."""
    if not (isinstance(max_iterations, Integral) and max_iterations > 0):
        raise ArgumentError(f"max_iterations={max_iterations!r} must be a whole number, 1 or more.")
    check_flag("progress", progress)


def fit_model(
    selection: Selection,
    spec: Specification,
    spells: tuple[Intervals, Cutting] | None,
    *,
    formula: str,
    shares: Formula | None,
    index: pd.Index,
    progress: bool,
) -> Model:
    """Estimate each group, compute the covariance, and return the model.

    For observations at any ages, `spells` has their intervals and the way to cut them. It is None
    for transitions of one step each. `index` is the user's own index of the data.
    """
    rows, survey = selection.rows, selection.survey
    first_seen, people, used = None, 0, rows.in_use
    if shares is not None:
        first_seen, people = _select_first_observations(selection, spec, shares)
        used |= first_seen.rows.in_use
    units = survey.units(rows.data, used)
    labels, samples = selection.samples(units.unit)
    first_samples = {s.where: s for s in first_seen.samples(units.unit)[1]} if first_seen else {}
    groups = [_Group(spec, sample, first_samples.get(sample.where)) for sample in samples]

    reason = rows.reason.copy()
    if spells is None:
        description = f"step {spec.step:g}"
    else:
        intervals, cutting = spells
        reason[intervals.row] = reason[intervals.spell_row]  # a row within a spell shares its fate
        description = f"{cutting.description}, {_describe_dating(intervals, rows)}"
        for group, own in zip(
            groups, _intervals_of_samples(intervals, samples, len(reason)), strict=True
        ):
            group.intervals = own
    if len(groups) > 1:
        for group in groups:
            group.drop_absent_states()
    if spells is not None:
        timelines = [group.cut(rows, cutting) for group in groups]
        _warn_of_biased_timing(selection, intervals, timelines, samples, spec.step or 0.0)
        _warn_of_columns_computed_from_age(rows, spec, timelines)

    with _progress_bar(progress and (spells is not None or bool(survey.replicates))) as on_pass:
        estimates = [group.estimate(rows, shares, on_pass) for group in groups]
        sampling = Sampling(estimates, survey, units.strata, on_pass)
    reasons = pd.Series(pd.Categorical.from_codes(reason, REASONS), index, name="reason")
    return Model(formula, spec, labels, estimates, sampling, reasons, description, people)


def _select_first_observations(
    selection: Selection, spec: Specification, shares: Formula
) -> tuple[Selection, int]:
    """Choose the rows to which the starting distribution is fitted: each person's first row.

    Returns the first observations that have what the formula `shares` needs, and the number of all
    first observations, which the printed model reports.
    """
    if shares.uses("origin"):
        raise ArgumentError(
            f"shares={shares.text!r} uses the state, which is what it predicts. Write it with age "
            "and covariates, as in 'age + sex'."
        )
    if len(spec.origins) < 2:
        raise ArgumentError(
            f"Everybody starts in {spec.origins[0]!r}, so there are no shares to estimate. Leave "
            "shares= out."
        )
    first = first_observations(selection.rows)
    people = int(first.in_use.sum())
    chosen = Selection.choose(first, shares.covariates, selection.groups, selection.survey)
    if not first.in_use.any():
        raise FitError(f"No first observation has what shares={shares.text!r} needs.")
    return chosen, people


def _intervals_of_samples(
    intervals: Intervals, samples: list[Sample], rows: int
) -> list[Intervals]:
    """For each sample, the intervals of its spells, in the order of those spells.

    A sample is the part of the data that is fitted on its own, such as one group of ``by=``.
    `rows` is the number of rows in the data.
    """
    spell_rows = np.concatenate([sample.row for sample in samples])
    spell_at_row = np.full(rows, -1)
    spell_at_row[spell_rows] = np.arange(len(spell_rows))
    spell = spell_at_row[intervals.spell_row]
    order = np.flatnonzero(spell >= 0)[np.argsort(spell[spell >= 0], kind="stable")]
    ends = np.searchsorted(spell[order], np.cumsum([len(sample.row) for sample in samples]))
    return [intervals.take(own) for own in np.split(order, ends[:-1])]


@dataclass(eq=False)
class _Group:
    """One group of `by` on its way to being fitted.

    `sample` has its transitions or spells, and `first_seen` has its people's first observations if
    the starting distribution is fitted. `intervals` and `timeline` exist only for spells.
    """

    spec: Specification
    sample: Sample
    first_seen: Sample | None
    intervals: Intervals | None = None
    timeline: Timeline | None = None

    def drop_absent_states(self) -> None:
        """Keep only the states that occur in the group, so that it is fitted as if alone."""
        sample, states = self.sample, self.spec.states
        seen = [sample.origin, sample.destination[sample.destination >= 0]]
        seen += [] if self.first_seen is None else [self.first_seen.origin]
        occurs = np.bincount(np.concatenate(seen), minlength=len(states)) > 0
        if self.intervals is not None:  # a code must keep the states that it can stand for
            possible = self.intervals.possible
            occurs |= possible[~possible[:, occurs].any(axis=1)].any(axis=0)
        absorbing = slice(len(self.spec.origins), None)
        if not occurs[absorbing].any():  # a group without any death must not pass silently
            occurs[absorbing] = True
        self.spec = self.spec.among_states(list(compress(states, occurs)))
        self.sample = sample.among_states(occurs)
        self.first_seen = self.first_seen and self.first_seen.among_states(occurs)
        self.intervals = self.intervals and self.intervals.among_states(occurs)

    def cut(self, rows: Rows, cutting: Cutting) -> Timeline:
        """Cut the group's intervals into steps, and keep the result as its `timeline`."""
        assert self.intervals is not None
        self.timeline = Timeline.of(self.intervals, rows.data[self.spec.covariates], cutting)
        return self.timeline

    def estimate(
        self, rows: Rows, shares: Formula | None, on_pass: Callable[[], object]
    ) -> list[Estimate]:
        """Estimate the transitions, and then the starting distribution if it has a formula."""
        found: list[Estimate]
        if self.timeline is None:
            found = [SingleStepEstimate(self.spec, rows.data, self.sample)]
        else:
            found = [SpellEstimate(self.spec, self.timeline, self.sample, rows, on_pass)]
        if shares is not None and len(self.spec.origins) > 1:
            if self.first_seen is None:
                raise FitError(f"No first observation{self.sample.where} has what shares= needs.")
            found.append(FirstStateEstimate(shares, self.spec, rows.data, self.first_seen))
        return found


def _warn_of_biased_timing(
    selection: Selection,
    intervals: Intervals,
    timelines: list[Timeline],
    samples: list[Sample],
    step: float,
) -> None:
    """Warn if the times at which people are observed would bias the fit.

    The checks look for exact ages that are read as interviews, for deaths that are wrongly read as
    dated, for deaths that are traced for longer than survivors, and for a filter on age. Only the
    first warning is given, because one fault often trips the later checks too. `step` is the
    logit's step in years, or 0 for rates.
    """
    count, rows = selection.count, selection.rows
    used = intervals.take(rows.in_use[intervals.spell_row])
    if bias.warn_of_interviews_that_look_dated(used, count[used.spell_row], rows.states):
        return
    if bias.warn_of_deaths_that_look_undated(used, step):
        return
    for timeline, sample in zip(timelines, samples, strict=True):
        own = timeline.intervals
        if bias.warn_of_unequal_follow_up(own, count[own.spell_row], sample.where):
            return
        if bias.warn_of_filter_on_end(own, count[own.spell_row], np.zeros_like(own.row)):
            return


def _warn_of_columns_computed_from_age(
    rows: Rows, spec: Specification, timelines: list[Timeline]
) -> None:
    """Warn once of a covariate, such as a column ``age2``, that is a function of age.

    Such a column keeps its value between a person's rows while age advances, which biases the fit.
    """
    for line in timelines if spec.covariates else ():
        covariates = line.covariates.iloc[line.profile]
        if spec.uses_age and rows.has_destinations:  # I(age - start) is the duration of a stay
            covariates = covariates.loc[:, ~covariates.eq(line.intervals.start, axis=0).all()]
        last_step_age = line.first_age[line.last_step]
        if bias.warn_of_columns_computed_from_age(rows, covariates, line.intervals, last_step_age):
            return


def _describe_dating(intervals: Intervals, rows: Rows) -> str:
    """Which transitions are dated, as the printed model says it."""
    dated = intervals.dated_states
    if not dated.any():
        return "undated absorption"
    if (dated == (np.arange(len(dated)) >= rows.living)).all():
        return "dated absorption"
    return (
        "all dated" if dated.all() else f"dated entry into {listing(compress(rows.states, dated))}"
    )


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Callable[[], object]]:
    """Yield a function that counts one pass over the data, on a progress bar if that is `shown`."""
    if not shown:
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc="fitting", unit=" passes", delay=PROGRESS_DELAY, leave=False) as bar:
        yield bar.update
