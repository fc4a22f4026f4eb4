"""Cutting the intervals between observations into steps, so that age can advance within them.

For rates, a step is a piece of the interval in which the rates are constant. For a logit, it is
one of the logit's own steps. Each step is in one *cell*: a distinct age and set of covariates, and
so one row of the design matrix.

A *spell* runs from a person's known state to the next known state, or to the person's last row. An
event is *dated* if its exact age is known. A *profile* is one distinct set of covariates, without
age.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msxr.builders import long_format
from msxr.fitting.data.bias import warn_of_stretched_time
from msxr.fitting.data.intervals import Intervals
from msxr.fitting.data.rows import distinct_rows
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.likelihood.forward import Spells
from msxr.kernels.likelihood.step_matrices import NO_EVENT
from msxr.table.labels import AGE_TOLERANCE
from msxr.table.limits import check_fits, count_text

BYTES_PER_STEP = 250  # about the most that a fit holds for each step
SAME_AGE = 1e-9  # Ages that differ by less than this many years differ by rounding alone.


@dataclass(frozen=True, eq=False)
class Steps:
    """The T steps of n intervals.

    Attributes
    ----------
    count : (n,)
        The number of steps in each interval.
    first_age, formula_age, length : (T,)
        The age at which each step begins, the age at which its formula is evaluated, and its
        length. The length is in years for rates, and in steps for a logit.
    event_age
        For each interval that ends in a dated event, the age at which the event's rate is taken.
        It is None if events take the age of their step.
    """

    count: Ints
    first_age: Floats
    formula_age: Floats
    length: Floats
    event_age: Floats | None


@dataclass(frozen=True)
class ConstantRatePieces:
    """Rates that are constant between multiples of `resolution` years of age.

    A piece has the rates at its middle, and a dated event has the rate at its own age. If each
    distinct age is a level of its own (`age_is_category`), an event must share its piece's level.
    With `resolution` None, the age at an interval's start holds throughout.
    """

    resolution: float | None
    age_is_category: bool

    @property
    def description(self) -> str:
        """How the printed model describes this way of cutting."""
        return f"resolution {'None' if self.resolution is None else f'{self.resolution:g}'}"

    def cut(self, intervals: Intervals) -> Steps:
        """Cut the intervals at multiples of `resolution` years of age, into pieces of constant
        rates.
        """
        start, end = intervals.start, intervals.end
        if (width := self.resolution) is None:
            return Steps(np.ones(len(start), dtype=np.intp), start, start, end - start, None)
        first, after = (
            np.floor((start + AGE_TOLERANCE) / width),
            np.ceil((end - AGE_TOLERANCE) / width),
        )
        count, position = _number_steps(after - first, "resolution=")
        edge = first.repeat(count) + position
        low, high = edge * width, (edge + 1) * width
        low[position == 0], high[count.cumsum() - 1] = start, end
        # An event at exactly age 80 follows time at risk below 80. It is put just below 80, so that
        # a term such as I(age >= 80) counts it with that time.
        event_age = np.maximum(np.minimum(end, after * width - 2 * SAME_AGE), start)
        own_ages = None if self.age_is_category else event_age[intervals.ends_in_event]
        return Steps(count, low, (low + high) / 2, high - low, own_ages)


@dataclass(frozen=True)
class LogitStepsFromStart:
    """Steps of a logit, counted from the start of each interval. The last may be a part of a step.

    A dated death takes the whole step in which it falls. An interval within `tolerance` years of a
    whole number of steps counts as that number.
    """

    step: float
    tolerance: float

    @property
    def description(self) -> str:
        """How the printed model describes this way of cutting."""
        return f"step {self.step:g}, gaps bridged"

    def cut(self, intervals: Intervals) -> Steps:
        """Cut the intervals into steps."""
        steps, slack = intervals.years / self.step, (self.tolerance + AGE_TOLERANCE) / self.step
        count, position = _number_steps(np.ceil(steps - slack), "step=")
        last_part = steps - (count - 1)
        last_part[(last_part >= 1 - slack) | intervals.ends_in_event] = 1.0
        length = np.ones(len(position))
        length[count.cumsum() - 1] = last_part
        if self.tolerance:
            survived, counted = ~intervals.ends_absorbed, (count - 1 + last_part) * self.step
            warn_of_stretched_time(intervals.years[survived], counted[survived])
        age = intervals.start.repeat(count) + position * self.step
        return Steps(count, age, age, length, None)


Cutting = ConstantRatePieces | LogitStepsFromStart


def _number_steps(steps: Floats, argument: str) -> tuple[Ints, Ints]:
    """The number of steps in each interval, at least 1, and each step's position in its interval.

    Too many steps are refused, with the advice to raise `argument`.
    """
    total = float(steps.clip(1).sum())
    what = f"Cutting the intervals into {count_text(total)} steps"
    check_fits(BYTES_PER_STEP * total, what, f"Raise {argument}, and check that ages are in years.")
    count = steps.clip(1).astype(np.intp)
    return count, np.arange(count.sum()) - (count.cumsum() - count).repeat(count)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The intervals of one sample, cut into T steps.

    Attributes
    ----------
    intervals, spell, step_count : (n,)
        The intervals in the order of their spells, with the spell and the number of steps of each.
    covariates, profile
        The distinct sets of covariates, and the one (n,) that each interval has.
    spells
        The steps, as the likelihood takes them.
    cells
        The distinct ages and covariates, by ascending age. `Spells.cell` points into them.
    first_age : (T,)
        The age at which each step begins.
    """

    intervals: Intervals
    spell: Ints
    step_count: Ints
    covariates: pd.DataFrame
    profile: Ints
    spells: Spells
    cells: pd.DataFrame
    first_age: Floats

    @classmethod
    def of(cls, intervals: Intervals, covariates: pd.DataFrame, cutting: Cutting) -> Timeline:
        """Cut intervals that are sorted by spell. `covariates` has a row for each row of the data.

        A row with a code for its state needs no covariates, and keeps those of the row before it.
        """
        opens_spell = np.diff(intervals.spell_row, prepend=-1) != 0
        spell, steps = np.cumsum(opens_spell) - 1, cutting.cut(intervals)
        spell_steps = np.bincount(spell, steps.count).astype(np.intp)
        last = steps.count.cumsum() - 1
        events = last[intervals.ends_in_event]

        possible = np.ones((len(steps.length), intervals.possible.shape[1]), dtype=bool)
        possible[last] = intervals.possible
        opens: Bools = np.zeros(len(possible), dtype=bool)
        opens[spell_steps.cumsum() - spell_steps] = True
        possible[events[~opens[events]] - 1, intervals.living :] = False  # alive until the event

        distinct, profile = distinct_rows(covariates.iloc[intervals.row].ffill())
        profile = profile.astype(np.min_scalar_type(-len(distinct)))
        ages, profiles = steps.formula_age, profile.repeat(steps.count)
        if steps.event_age is not None:
            ages = np.append(ages, steps.event_age)
            profiles = np.append(profiles, profile[intervals.ends_in_event])
        cells, cell = _distinct_cells(ages, profiles, distinct)
        event_cell = np.full(len(possible), NO_EVENT, dtype=cell.dtype)
        event_cell[events] = cell[events] if steps.event_age is None else cell[len(possible) :]

        origin, cell = intervals.origin[opens_spell], cell[: len(possible)]
        spells = Spells(origin, spell_steps, cell, steps.length, event_cell, possible)
        return cls(intervals, spell, steps.count, distinct, profile, spells, cells, steps.first_age)

    @property
    def last_step(self) -> Ints:
        """The position of each interval's last step."""
        return self.step_count.cumsum() - 1


def _distinct_cells(
    age: Floats, profile: Ints, covariates: pd.DataFrame
) -> tuple[pd.DataFrame, Ints]:
    """Find the cells of the steps, so that the formula is evaluated only once for each cell.

    Each step or event has an `age`, and a `profile` that is a row of `covariates`. Returns a frame
    of the distinct cells by ascending age, and the cell of each step or event.
    """
    which, ages = pd.factorize(age, size_hint=len(age) // 2)  # sorting many equal ages is slow
    order = np.argsort(ages)
    is_new = np.append(True, np.diff(ages[order]) > SAME_AGE)
    rank = np.empty(len(ages), dtype=np.intp)
    rank[order] = is_new.cumsum() - 1
    pair = (rank * len(covariates))[which] + profile
    if (combinations := is_new.sum() * len(covariates)) <= 8 * len(pair):  # quicker than sorting
        occurs = np.zeros(combinations, dtype=bool)
        occurs[pair] = True
        pairs, cell = np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[pair]
    else:
        pairs, cell = np.unique(pair, return_inverse=True)
    cells = covariates.iloc[pairs % len(covariates)].reset_index(drop=True)
    cells.insert(0, "age", long_format.tidy_ages(ages[order[is_new]])[pairs // len(covariates)])
    return cells, cell.astype(np.int32 if len(cell) < 2**31 else np.intp)  # to save memory
