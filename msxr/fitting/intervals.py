"""Cutting the intervals between observations into steps of a logit, or pieces at constant rates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msxr.builders import long_format
from msxr.fitting.estimate import Sample
from msxr.fitting.histories import Histories
from msxr.fitting.losses import warn_of_stretching
from msxr.fitting.panel import distinct_rows
from msxr.fitting.terms import Specification
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.likelihood.forward import Spells
from msxr.table.labels import AGE_TOLERANCE, show
from msxr.table.limits import check_fits

_BYTES_PER_STEP = 250
_SAME_AGE = 1e-9


@dataclass(frozen=True)
class Pieces:
    """Constant rates between multiples of `resolution` years of age; None cuts nothing."""

    resolution: float | None
    dated: bool

    @property
    def words(self) -> str:
        """How a report describes it."""
        cut = "None" if self.resolution is None else f"{self.resolution:g}"
        return f"resolution {cut}, {'dated' if self.dated else 'undated'} absorption"

    def divide(
        self, start: Floats, end: Floats, absorbed: Bools
    ) -> tuple[Ints, Floats, Floats, Floats]:
        """Each interval's number of pieces; each piece's first age, formula's age and length."""
        if (width := self.resolution) is None:
            return np.ones(len(start), dtype=np.intp), start, start, end - start
        below = np.floor((start + AGE_TOLERANCE) / width)
        count, turn = _turns(np.ceil((end - AGE_TOLERANCE) / width) - below, "resolution=")
        edge = below.repeat(count) + turn
        low, high = edge * width, (edge + 1) * width
        low[turn == 0], high[count.cumsum() - 1] = start, end
        return count, low, (low + high) / 2, high - low


@dataclass(frozen=True)
class WholeSteps:
    """Steps from the start of each interval, of which the last may be a part."""

    step: float
    tolerance: float
    dated: bool

    @property
    def words(self) -> str:
        """How a report describes it."""
        return (
            f"step {self.step:g}, gaps bridged, {'dated' if self.dated else 'undated'} absorption"
        )

    def divide(
        self, start: Floats, end: Floats, absorbed: Bools
    ) -> tuple[Ints, Floats, Floats, Floats]:
        """As for `Pieces`, with lengths in steps. A dated absorption takes the step it falls in."""
        steps, slack = (end - start) / self.step, (self.tolerance + AGE_TOLERANCE) / self.step
        count, turn = _turns(np.ceil(steps - slack), "step=")
        part = steps - (count - 1)
        part[(part >= 1 - slack) | (absorbed & self.dated)] = 1.0
        length = np.ones(len(turn))
        length[count.cumsum() - 1] = part
        if self.tolerance:
            warn_of_stretching((end - start)[~absorbed], (count - 1 + part)[~absorbed] * self.step)
        age = start.repeat(count) + turn * self.step
        return count, age, age, length


Cutting = Pieces | WholeSteps


def _turns(steps: Floats, option: str) -> tuple[Ints, Ints]:
    """The number of steps in each interval, at least one, and each step's place in its own."""
    total = float(steps.clip(1).sum())
    remedy = f"Raise {option}, and check that ages are in years."
    check_fits(_BYTES_PER_STEP * total, f"Cutting the intervals into {total:,.0f} steps", remedy)
    count = steps.clip(1).astype(np.intp)
    return count, np.arange(count.sum()) - (count.cumsum() - count).repeat(count)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The spells of one fit, cut into T steps.

    Attributes
    ----------
    cells
        The distinct ages and covariates, to which `Spells.cell` points.
    age : (T,)
        The age at which each step begins.
    count, spell, years
        For each interval, its number of steps, its spell and its length.
    """

    spells: Spells
    cells: pd.DataFrame
    age: Floats
    count: Ints
    spell: Ints
    years: Floats
    dated: bool


def cut(
    data: pd.DataFrame, spec: Specification, sample: Sample, histories: Histories, cutting: Cutting
) -> tuple[Timeline, Callable[[int], str]]:
    """The timeline of a sample, and a function that tells the story of one of its spells."""
    moves, states = histories.moves, len(spec.origins)
    spell_at = np.full(len(data) + 1, -1)
    spell_at[sample.at] = np.arange(len(sample.at))
    spell = spell_at[histories.start]
    opens = np.flatnonzero(spell >= 0)[np.argsort(spell[spell >= 0], kind="stable")]
    spell, allowed = spell[opens], histories.possible[opens + 1]
    start, end = moves.age[histories.row[opens]], moves.age[histories.row[opens + 1]]
    absorbed = allowed[:, :states].sum(axis=1) == 0
    count, begins, age, length = cutting.divide(start, end, absorbed)

    last = count.cumsum() - 1
    possible = np.ones((len(age), len(spec.states)), dtype=bool)
    dated = np.zeros(len(age), dtype=bool)
    possible[last], dated[last] = allowed, absorbed & cutting.dated
    steps = np.bincount(spell, count).astype(np.intp)
    before = np.setdiff1d(np.flatnonzero(dated), steps.cumsum() - steps) - 1
    possible[before, states:] = False  # alive until the step of a dated absorption

    covariates, own = distinct_rows(data[spec.covariates].iloc[histories.row[opens]].ffill())
    ages, at = np.unique(age, return_inverse=True)
    apart = np.append(True, np.diff(ages) > _SAME_AGE)
    pairs = (apart.cumsum() - 1)[at] * len(covariates) + own.repeat(count)
    pairs, cell = np.unique(pairs, return_inverse=True)
    cells = covariates.iloc[pairs % len(covariates)].reset_index(drop=True)
    cells.insert(0, "age", long_format.tidy_ages(ages[apart])[pairs // len(covariates)])

    def story(i: int) -> str:
        states = np.array([*map(repr, spec.states)])
        own = np.flatnonzero(spell == i)
        later = [f"{' or '.join(states[allowed[k]])} at {show(end[k])}" for k in own]
        first = moves.place(data, histories.id, sample.at[i])
        return f"{first} is {states[sample.origin[i]]}, then {', then '.join(later)}"

    spells = Spells(sample.origin, steps, cell, length, dated, possible)
    return Timeline(spells, cells, begins, count, spell, end - start, cutting.dated), story
