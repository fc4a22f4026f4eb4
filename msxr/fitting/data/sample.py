"""Choosing the rows that a fit uses, and dividing them into one sample for each group of `by`.

A *spell* runs from a person's known state to the next known state, or to the person's last row. A
*sampling unit* is what the survey drew independently: a cluster, or else a person.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msxr.builders import long_format
from msxr.errors import ArgumentError, FitError, warn
from msxr.fitting.data.rows import IN_USE, REASONS, Rows, column, distinct_rows
from msxr.fitting.data.survey import Survey
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.table.labels import listing, show


@dataclass(frozen=True, eq=False)
class Sample:
    """The N transitions or spells of one group.

    Attributes
    ----------
    row, age
        The positions in the data of the rows at which they start, and the ages there.
    origin, destination
        Positions among the states. A spell that does not end in a known state has -1.
    weight
        The survey weight of one person, scaled to a mean of 1.
    count
        How many people made this transition.
    replicates : (N, R)
        Each replicate's weights, as multiples of `weight`.
    unit
        The cluster or person, numbered over all groups; None if people are not told apart.
    key, design_key
        A hash of who made which transition when, and a hash of their weight and cluster. These let
        msxr recognize that two models come from the same people, whatever the order of the rows.
    where
        The group as messages name it, such as " for sex='f'"; empty if there are no groups.
    """

    row: Ints
    age: Floats
    origin: Ints
    destination: Ints
    weight: Floats
    count: Floats
    replicates: Floats
    unit: Ints | None
    key: np.ndarray
    design_key: np.ndarray
    where: str

    def among_states(self, kept: Bools) -> Sample:
        """The same sample with its states renumbered, for a group that has only the `kept`
        states.
        """
        position = np.append(np.cumsum(kept) - 1, -1)
        return replace(self, origin=position[self.origin], destination=position[self.destination])


@dataclass(frozen=True, eq=False)
class Selection:
    """The `rows` of a fit, the columns that make its `groups`, and each row's weight and count."""

    rows: Rows
    groups: list[str]
    survey: Survey
    weight: Floats
    count: Floats

    @classmethod
    def choose(
        cls, rows: Rows, covariates: list[str], groups: list[str], survey: Survey
    ) -> Selection:
        """Leave out the rows that are outside the subset, lack a covariate or have no weight."""
        if survey.in_subset is not None:
            rows.leave_out(~survey.in_subset, "outside subset")
        for argument, names in (("The formula", covariates), ("by=", groups)):
            for name in names:
                missing = column(rows.data, name, argument).isna().to_numpy()
                rows.leave_out(missing, "missing covariate")
        return cls(rows, groups, survey, *survey.weights_and_counts(rows))

    def check(self) -> None:
        """Refuse data with no transition out of some living state, and warn of rows after death."""
        rows = self.rows
        tally = np.bincount(rows.reason[rows.reason != IN_USE], minlength=len(REASONS))
        left_out = dict(zip(REASONS, tally, strict=True))
        if not rows.in_use.any():
            found = ", ".join(f"{reason}: {n:,}" for reason, n in left_out.items() if n)
            raise FitError(
                f"No row starts a transition ({found}). Check the columns named, and step=."
            )
        if revived := left_out["alive after absorption"]:
            warn(
                f"{revived:,} rows show a living state after an absorbing one, and are left out. "
                "Model.reasons says which; check absorbing= and the data."
            )
        starts = np.bincount(rows.origin[rows.in_use], minlength=rows.living)
        if not starts.all():
            state = int(starts.argmin())
            seen = (rows.origin == state) | ((rows.destination == state) & rows.has_destinations)
            raise FitError(
                f"No transition starts in {rows.states[state]!r}, which is seen at "
                f"{rows.describe(int(seen.argmax()))}. If it is never left, name it in "
                "absorbing=; if it stands for an unknown state, name it in unknown=."
            )

    def samples(self, unit: Ints | None) -> tuple[pd.DataFrame, list[Sample]]:
        """A frame with the labels of each group, and each group's sample.

        `unit` is the sampling unit of each row of the data, if there are units.
        """
        rows, data, survey = self.rows, self.rows.data, self.survey
        used = np.flatnonzero(rows.in_use)
        by = data[self.groups].iloc[used]
        people = [by[name] for name in by] if survey.id is None else [data[survey.id].iloc[used]]
        clusters = [data[survey.cluster].iloc[used]] if survey.cluster else []
        states = hash_labels(pd.Series(rows.states))
        ends = states[rows.origin[used]], states[rows.destination[used]]
        key = hash_rows(rows.age[used], *ends, self.count[used], *map(hash_labels, people))
        design_key = hash_rows(self.weight[used], *map(hash_labels, clusters))
        replicates = survey.replicate_weights(rows) / self.weight[used, None]
        labels, group = distinct_rows(by)
        members = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
        samples = []
        for i, own in enumerate(members):
            row = used[own]
            where = ", ".join(f"{name}={show(labels[name].iloc[i])}" for name in labels)
            sample = Sample(
                row=row,
                age=rows.age[row],
                origin=rows.origin[row],
                destination=rows.destination[row],
                weight=self.weight[row] / np.average(self.weight[row], weights=self.count[row]),
                count=self.count[row],
                replicates=replicates[own],
                unit=None if unit is None else unit[row],
                key=key[own],
                design_key=design_key[own],
                where=f" for {where}" if where else "",
            )
            samples.append(sample)
        return labels, samples


def read_groups(by: long_format.By, *age_and_state: str) -> list[str]:
    """The columns that `by` names. None of them may hold the age or the state."""
    groups = long_format.group_names(by)
    if misplaced := {"age", "origin", *age_and_state}.intersection(groups):
        raise ArgumentError(
            f"by= names {listing(misplaced)}, which a table has as a dimension of its own. For "
            "separate coefficients by origin in a logit, write 'origin * (...)' in the formula."
        )
    return groups


def first_observations(rows: Rows) -> Rows:
    """A copy of the rows in which only each person's first row in a known living state is in use.

    The starting distribution is estimated from these rows, so their state is also their outcome.
    """
    if rows.id is None:
        raise ArgumentError(
            "shares= is fitted to each person's first observation, so it needs id= to name a "
            "column that tells people apart."
        )
    alive = (rows.origin >= 0) & (rows.origin < rows.living)
    alive &= ~rows.left_out_for("missing id or age", "alive after absorption")
    by_age = np.flatnonzero(alive)[np.argsort(rows.age[alive], kind="stable")]
    reason = np.full(len(rows.age), REASONS.index("last observation"))
    reason[by_age[~rows.data[rows.id].iloc[by_age].duplicated().to_numpy()]] = IN_USE
    return replace(rows, destination=rows.origin, reason=reason)


def hash_rows(*columns: np.ndarray) -> np.ndarray:
    """A hash of each row of some numeric columns, for recognizing fits to the same data.

    Such fits have correlated errors. The sum of the hashes does not depend on the order of the
    rows.
    """
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for values in columns:
        if values.dtype != np.uint64:
            values = (values.astype(float) + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
        keys = pd.util.hash_array(keys + pd.util.hash_array(values))
    return keys


def hash_labels(labels: pd.Series) -> np.ndarray:
    """A hash of each label, such as an id or a state, for recognizing fits to the same data.

    The hash does not depend on the type in which the labels are stored.
    """
    codes, found = pd.factorize(labels)
    values = long_format.storable_labels(pd.Index(found))
    if values.dtype.kind in "fiub":
        return hash_rows(values)[codes]
    return pd.util.hash_array(values.astype(str).astype(object), categorize=False)[codes]
