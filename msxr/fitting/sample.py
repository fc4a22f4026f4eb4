"""What both fits do between reading the rows and the model: choose, weigh, group and estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from msxr.builders import long_format
from msxr.errors import ArgumentError, FitError, warn
from msxr.fitting.dating import check_dating
from msxr.fitting.estimate import Estimate, Sample, TransitionEstimate
from msxr.fitting.formula import Formula
from msxr.fitting.histories import Histories
from msxr.fitting.intervals import Cutting, cut
from msxr.fitting.keys import label_keys, row_keys
from msxr.fitting.model import Model
from msxr.fitting.panel import REASONS, Moves, column, distinct_rows
from msxr.fitting.sampling import Sampling
from msxr.fitting.shares import ShareEstimate, first_observations, share_specification
from msxr.fitting.spell_estimate import SpellEstimate
from msxr.fitting.survey import Survey
from msxr.fitting.terms import Specification
from msxr.kernels.arrays import Floats, Ints
from msxr.table.labels import check_flag, listing, show

_PATIENCE = 2.0  # seconds before progress is shown


def checked_data(data: pd.DataFrame, iterations: int, **flags: bool) -> pd.DataFrame:
    """The data with named index levels as columns, once what both fits take has been checked."""
    if not isinstance(data, pd.DataFrame) or data.empty:
        found = "no rows" if isinstance(data, pd.DataFrame) else f"a {type(data).__name__}"
        raise ArgumentError(f"data must be a pandas DataFrame with rows; found {found}.")
    if not (isinstance(iterations, Integral) and iterations > 0):
        raise ArgumentError(f"max_iterations={iterations!r} must be a whole number, 1 or more.")
    for name, value in flags.items():
        check_flag(name, value)
    return long_format.with_our_names(data, None, ())


def checked_groups(by: long_format.By, *taken: str) -> list[str]:
    """The columns of ``by=``, none of which may be the age or the state."""
    groups = long_format.group_names(by)
    if misplaced := {"age", "origin", *taken}.intersection(groups):
        raise ArgumentError(
            f"by= names {listing(misplaced)}, which a table has as a dimension of its own. For "
            "separate coefficients by origin in a logit, write 'origin * (...)' in the formula."
        )
    return groups


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of the data that a fit uses: those for which `moves` has no reason."""

    data: pd.DataFrame
    moves: Moves
    groups: list[str]
    survey: Survey
    weight: Floats
    number: Floats

    @classmethod
    def choose(
        cls,
        data: pd.DataFrame,
        moves: Moves,
        covariates: list[str],
        groups: list[str],
        survey: Survey,
    ) -> Rows:
        """Leave out of `moves` the rows outside the subset, and those that lack something."""
        if survey.inside is not None:
            moves.leave_out(~survey.inside, "outside subset")
        for role, names in (("The formula", covariates), ("by=", groups)):
            for name in names:
                moves.leave_out(column(data, name, role).isna().to_numpy(), "missing covariate")
        return cls(data, moves, groups, survey, *survey.weigh(data, moves))

    def check(self) -> None:
        """Refuse data in which some state, or every one, is never left."""
        moves = self.moves
        tally = np.bincount(moves.reason[moves.reason >= 0], minlength=len(REASONS))
        counts = dict(zip(REASONS, tally, strict=True))
        if (moves.reason >= 0).all():
            found = ", ".join(f"{reason}: {n:,}" for reason, n in counts.items() if n)
            raise FitError(
                f"No row starts a transition ({found}). Check the columns named, and step=."
            )
        if risen := counts["alive after absorption"]:
            warn(
                f"{risen:,} rows show a living state after an absorbing one, and are left out. "
                "Model.reasons says which; check absorbing= and the data."
            )
        left = np.bincount(moves.origin[moves.reason < 0], minlength=moves.transient)
        if not left.all():
            state = int(left.argmin())
            seen = int(
                np.argmax((moves.origin == state) | ((moves.destination == state) & moves.ready))
            )
            raise FitError(
                f"No transition starts in {moves.states[state]!r}, which is seen at "
                f"{moves.place(self.data, self.survey.id, seen)}. If it is never left, name it in "
                "absorbing=; if it stands for an unknown state, name it in unknown=."
            )

    def samples(self, unit: Ints | None) -> tuple[pd.DataFrame, list[Sample]]:
        """The labels of the groups, and the sample of each with its weights scaled to mean 1."""
        data, moves, survey = self.data, self.moves, self.survey
        used = np.flatnonzero(moves.reason < 0)
        by = data[self.groups].iloc[used]
        people = [by[n] for n in by] if survey.id is None else [data[survey.id].iloc[used]]
        clusters = [data[survey.cluster].iloc[used]] if survey.cluster else []
        states = label_keys(pd.Series(moves.states))
        ends = states[moves.origin[used]], states[moves.destination[used]]
        key = row_keys(moves.age[used], *ends, self.number[used], *map(label_keys, people))
        design_key = row_keys(self.weight[used], *map(label_keys, clusters))
        replicates = survey.replicate_weights(data, moves) / self.weight[used, None]
        labels, group = distinct_rows(by)
        members = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
        samples = []
        for i, own in enumerate(members):
            at = used[own]
            where = ", ".join(f"{name}={show(labels[name].iloc[i])}" for name in labels)
            sample = Sample(
                at=at,
                origin=moves.origin[at],
                destination=moves.destination[at],
                age=moves.age[at],
                weight=self.weight[at] / np.average(self.weight[at], weights=self.number[at]),
                count=self.number[at],
                replicates=replicates[own],
                unit=None if unit is None else unit[at],
                key=key[own],
                design_key=design_key[own],
                where=f" for {where}" if where else "",
            )
            samples.append(sample)
        return labels, samples


def _frame(data: pd.DataFrame, spec: Specification, sample: Sample, origin: Ints) -> pd.DataFrame:
    """The origin, age and covariates at the start of each transition."""
    frame = data[spec.covariates].iloc[sample.at].reset_index(drop=True)
    frame.insert(0, "age", long_format.tidy_ages(sample.age))
    frame.insert(0, "origin", pd.Categorical.from_codes(origin, spec.origins))
    return frame


@contextmanager
def _progress(shown: bool) -> Iterator[Callable[[], object]]:
    """Yield a function that counts a pass over the data."""
    if not shown:
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc="fitting", unit=" passes", delay=_PATIENCE, leave=False) as bar:
        yield bar.update


def fitted(
    rows: Rows,
    spec: Specification,
    spells: tuple[Histories, Cutting] | None,
    *,
    formula: str,
    shares: Formula | None,
    index: pd.Index,
    progress: bool,
) -> Model:
    """The model of single transitions, or else of `spells`."""
    data, survey, used = rows.data, rows.survey, rows.moves.reason < 0
    if shares is not None:
        of_shares = share_specification(spec, shares)
        first = first_observations(data, survey.id, rows.moves)
        people = int((first.reason < 0).sum())
        entrants = Rows.choose(data, first, shares.covariates, rows.groups, survey)
        if (first.reason >= 0).all():
            raise FitError(f"No first observation has what shares={shares.text!r} needs.")
        used = used | (first.reason < 0)
    units = survey.units(data, used)
    labels, samples = rows.samples(units.unit)
    with _progress(progress and (spells is not None or bool(survey.replicates))) as tick:
        groups: list[list[Estimate]]
        if spells:
            fits = [SpellEstimate(spec, cut(data, spec, s, *spells), s, tick) for s in samples]
            check_dating(fits, spells[1])
            groups = [[fit] for fit in fits]
        else:
            groups = [
                [TransitionEstimate(spec, _frame(data, spec, s, s.origin), s)] for s in samples
            ]
        if shares is not None:
            by_group = {sample.where: sample for sample in entrants.samples(units.unit)[1]}
            for group, sample in zip(groups, samples, strict=True):
                if (own := by_group.get(sample.where)) is None:
                    raise FitError(f"No first observation{sample.where} has what shares= needs.")
                frame = _frame(data, of_shares, own, np.zeros_like(own.origin))
                group.append(ShareEstimate(of_shares, frame, own))
        sampling = Sampling(groups, survey, units.strata, tick)
    reason = spells[0].reasons() if spells else rows.moves.reason
    reasons = pd.Series(pd.Categorical.from_codes(reason, REASONS), index, name="reason")
    manner = spells[1].words if spells else f"step {spec.step:g}"
    return Model(formula, labels, groups, sampling, reasons, manner, people if shares else 0)
