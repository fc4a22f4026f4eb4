"""Choosing the column that a life table is built on, and checking the other columns against it.

A published life table says the same thing several times. msxr builds on one column, the *base*:
the first of ``qx``, ``px``, ``mx`` and ``lx`` that the data have. A later one is used only if all
the other columns contradict the first, and then there is always a warning.

The other columns also settle what the base's name leaves open: whether it is per 1,000, and
whether ``ax`` is a share of the interval. Arrays have the shape (G, A), for groups and ages.

A column's *meaning* is the quantity that it holds, such as "qx" or "annuity". Its *bounds* are its
lowest possible, printed and highest possible values, given its rounding. A `sample` has the columns
of a few groups only, on which meanings and units are settled quickly.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msxr.builders.life_table_relations import (
    PRINTED,
    Bounds,
    ImpliedTable,
    disagree,
    dying,
    is_last,
    with_rounding,
)
from msxr.errors import TableError, warn
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.faults import Fault
from msxr.table.labels import Places, listing, show

Meanings = Mapping[str, tuple[str, ...]]  # by column, what its name can mean, the likeliest first

BASES = ("qx", "px", "mx", "lx")  # the columns that a table can be built on, in order of preference
_COMPARED = (*BASES, "dx", "Lx", "Tx", "ex")
MEANINGS = {name: (name,) for name in _COMPARED} | {
    "ax": ("ax", "annuity"),
    "ex": ("ex", "curtate"),
}

_SCALES = (1.0, 100.0, 1000.0, 100_000.0)  # Probabilities and rates may be given per so many.
_HIGHEST_RATE = 10  # a year; the raw rates of the Human Mortality Database reach 6
_SAMPLED_GROUPS = 8  # Units and meanings are settled on so many groups, for speed.
# Offices derive q from m by slightly different formulas, so q is allowed an error of 0.2%.
_FORMULA_ERROR = np.array([0.998, 1.0, 1.002])[:, None, None]


class Column(NamedTuple):
    """A column as it is understood: its numbers, divided by `scale`, have this `meaning`."""

    name: str
    meaning: str
    scale: float = 1.0


@dataclass(eq=False)
class Columns:
    """The columns of a life table as the user gave them, for all groups or for a sample."""

    values: Mapping[str, Floats]
    meanings: Meanings
    width: Floats
    _bounds: dict[Column, Bounds] = field(default_factory=dict)

    def bounds(self, column: Column) -> Bounds:
        """A column's numbers with their rounding. An ``ax`` given as a share becomes years."""
        if column not in self._bounds:
            values = self.values[column.name]
            values = values if column.scale == 1 else values / column.scale
            bounds = with_rounding(values, column.meaning)
            if column.meaning == "fraction":  # An open age group has no width to take a share of.
                bounds = np.where(is_last(values), np.nan, bounds * self.width)
            self._bounds[column] = bounds
        return self._bounds[column]

    def implied(self, base: Column, ax: Column | None) -> ImpliedTable:
        """The life table that follows from a base column and any column of ``ax``.

        The other columns are checked against this table.
        """
        years = np.array([0.0, 0.5, 1.0])[:, None, None] * self.width
        if ax is not None:
            years = np.where(np.isnan(self.bounds(ax)), years, self.bounds(ax))
        given = self.bounds(base)
        q = np.minimum(dying(base.meaning, given, years, self.width) * _FORMULA_ERROR, 1.0)
        q[:, is_last(given[PRINTED]) | ((q[PRINTED] == 1) & (base.meaning != "mx"))] = np.nan
        lx, mx = (given if base.meaning == meaning else None for meaning in ("lx", "mx"))
        return ImpliedTable(q, years, self.width, lx, mx)

    def is_possible(self, base: Column) -> bool:
        """Whether a base column's numbers are of a possible size, once divided by its scale.

        This helps to decide whether the column is given per person, or per 100, 1,000 or 100,000.
        """
        values = self.values[base.name] / base.scale
        if base.meaning == "mx":
            hardly_survived = (values * self.width > 5).sum()  # intervals that under 1% survive
            too_high = (values * np.minimum(self.width, 1) > _HIGHEST_RATE).any()
            return not (too_high or hardly_survived > max((~np.isnan(values)).sum() / 2, 1))
        if base.meaning == "px" and base.scale > 1 and not (values > 0.1).any():
            return False
        return base.meaning == "lx" or not (values > 1).any()

    def may_be_fraction(self, name: str) -> bool:
        """Whether a column of ``ax`` may be a share of the interval, and not a number of years.

        The sign of a share is that ``ax`` is at most 1 in all intervals of four years or more.
        """
        values = self.values[name]
        wide = values[(self.width >= 4) & ~is_last(values) & ~np.isnan(values)]
        return bool(wide.size and (wide <= 1).all())


@dataclass(eq=False)
class Reading:
    """The columns of a life table as they were understood, and how they compare with the base.

    Attributes
    ----------
    base, ax
        The column that the table is built on, and that of the years lived by those who die.
    bounds, names
        By meaning, the numbers that can be relied on, and the name of their column. A group's
        numbers are NaN where they contradict the base.
    contradictions
        For each column that contradicts the base: the cells where it does, and what is expected.
    differences
        By name, each column's largest difference from the table.
    set_aside
        By name, the meanings of the columns that are no part of a life table, such as "annuity".
    """

    columns: Columns
    base: Column
    ax: Column | None
    bounds: dict[str, Bounds] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    contradictions: dict[Column, tuple[Bools, Floats]] = field(default_factory=dict)
    differences: dict[str, float] = field(default_factory=dict)
    set_aside: dict[str, str] = field(default_factory=dict)

    @property
    def width(self) -> Floats:
        """The widths of the intervals."""
        return self.columns.width

    @cached_property
    def implied(self) -> ImpliedTable:
        """The table that follows from the base. It is not computed for a lone column."""
        return self.columns.implied(self.base, self.ax)

    def printed(self, meaning: str) -> Floats:
        """(G, A): the reliable numbers of this meaning; NaN if the data have no such column."""
        if meaning in self.bounds:
            return self.bounds[meaning][PRINTED]
        return np.broadcast_to(np.nan, self.columns.values[self.base.name].shape)

    def note_difference(self, name: str, difference: Floats, scale: float = 1.0) -> None:
        """Record a column's largest difference from the table. `difference` is overwritten."""
        np.abs(difference, out=difference)
        if (known := np.isfinite(difference)).any():
            self.differences[name] = float(difference.max(where=known, initial=0)) * scale

    def warn_of(self, problems: Mapping[Column, str]) -> None:
        """Warn of the columns that contradict the table. `problems` say where each one does."""
        wrong = [column.name for column in problems]
        agreeing = [name for name in self.differences if name not in wrong]
        suspects = [column.meaning for column in problems]
        suspects += [self.base.meaning] * (len(problems) > 1 or not agreeing)
        warn(
            "The columns disagree by more than their rounding. The table is built from "
            + listing(column.name for column in (self.base, self.ax) if column)
            + (f", in agreement with {listing(agreeing)}" if agreeing else "")
            + ", but "
            + "; ".join(f"{column.name!r} {text}" for column, text in problems.items())
            + ". Correct the data, or leave out what is wrong with "
            + " or ".join(f"columns={{{meaning!r}: None}}" for meaning in dict.fromkeys(suspects))
            + "."
        )


def read_columns(
    columns: Columns, places: Places, named: Collection[str], wanted: str | None
) -> Reading:
    """Choose the base, compare the other columns with it, and warn of those that disagree.

    The user's choice is final: `wanted` is a meaning to build on, and `named` are the columns that
    the user has named in ``columns=``.
    """
    first, *later = sorted(
        (name for name, meanings in columns.meanings.items() if meanings[0] in BASES),
        key=lambda name: (
            wanted not in (None, columns.meanings[name][0]),
            np.isnan(columns.values[name]).all(),
            name not in named,
            BASES.index(columns.meanings[name][0]),
        ),
    )
    filled = np.flatnonzero(~np.isnan(columns.values[first]).all(axis=1))
    rows = filled[:: -(-len(filled) // _SAMPLED_GROUPS)] if filled.size else slice(1)
    sampled = {name: values[rows] for name, values in columns.values.items()}
    sample = Columns(sampled, columns.meanings, columns.width)

    reading = _compared(columns, *_understood(sample, first))
    is_final = wanted or first in named
    for name in later if reading.contradictions and not is_final else ():
        other = _compared(columns, *_understood(sample, name))
        if first in other.set_aside:  # It was no column of a life table, as an actuary's Mx is not.
            reading = other
            break
        if _all_contradict(reading) and {c.name for c in other.contradictions} <= {first}:
            if not other.contradictions:  # The bounds of the new base are too wide to show it.
                where = next(iter(reading.contradictions.values()))[0]
                other.contradictions[reading.base] = where, np.full(where.shape, np.nan)
            reading = other
            break
    _check_unconfirmed(reading, sample)
    if reading.contradictions:
        reading.warn_of(
            {
                column: where_wrong(bad, columns.values[column.name], expected, places)
                for column, (bad, expected) in reading.contradictions.items()
            }
        )
    _check_first_age(reading, places)
    return reading


def _all_contradict(reading: Reading) -> bool:
    """Whether the base itself seems to be wrong, so that another column may replace it.

    That is so if there are two or more other columns, and in some group all contradict the base.
    """
    by_group = [bad.any(axis=1) for bad, _ in reading.contradictions.values()]
    return len(by_group) == len(reading.differences) > 1 and bool(np.all(by_group, axis=0).any())


def _understood(sample: Columns, name: str) -> tuple[Column, Column | None, list[Column]]:
    """Work out the unit and meaning of every column, if the column `name` is the base.

    Returns the base, the column of ``ax`` if there is one, and all the other columns. The base is
    read at the first scale that no column contradicts, or else at the first that some column
    confirms. An ``ax`` that is too small for years is first tried as a share of the interval.
    Without another column to confirm them, numbers are read as they stand.
    """
    meaning, as_printed, partly_confirmed = sample.meanings[name][0], None, None
    for scale in _SCALES[: 1 if meaning == "lx" or len(sample.values) == 1 else None]:
        base = Column(name, meaning, scale)
        if as_printed and not sample.is_possible(base):
            continue
        ax, aside = _find_ax(sample, base)
        taken = {column.name for column in (base, ax, *aside) if column}
        rest = [other for other in sample.meanings if other not in taken]
        as_share = ax and rest and sample.may_be_fraction(ax.name)
        for timing in [ax._replace(meaning="fraction"), ax] if ax and as_share else [ax]:
            others, confirmed, contradicted = _others(sample, base, timing, rest)
            found = base, timing, [*others, *aside]
            as_printed = found if scale == 1 else as_printed
            if sample.is_possible(base) and (confirmed or scale == 1):
                if not contradicted:
                    return found
                partly_confirmed = partly_confirmed or (found if confirmed else None)
    assert as_printed is not None
    return partly_confirmed or as_printed


def _find_ax(sample: Columns, base: Column) -> tuple[Column | None, list[Column]]:
    """Tell the life table's ``ax`` from an actuary's annuity ``ax`` or insurance ``Ax``.

    Returns the column of years lived by those who die, or None, and the columns that only share its
    symbol and are to be set aside.
    """
    ax, aside = None, []
    for name, (meaning, *actuarial) in sample.meanings.items():
        if meaning != "ax":
            continue
        implied, values = sample.implied(base, None), sample.values[name]
        candidates = (Column(name, other) for other in actuarial)
        fitting = [c for c in candidates if implied.fits_other_meaning(c.meaning, sample.bounds(c))]
        # An insurance's value rises with age or is near 1. It exceeds 1 only if given per 1,000.
        steps = _changes(values)
        rises = (steps.size > 1 and (steps > 0).mean() > 0.8) or np.nanmin(values, initial=1) > 0.6
        per_1000 = (values > sample.width)[implied.q[PRINTED] < 1].any()
        if fitting:
            aside.append(fitting[0])
        elif ax is not None or aside:  # The data have both "ax" and "Ax".
            aside.append(Column(name, "insurance"))
        elif "insurance" in actuarial and rises and (per_1000 or not (values > 1).any()):
            aside.append(Column(name, "doubtful"))
        else:
            ax = Column(name, "ax")
    return ax, aside


def _changes(values: Floats) -> Floats:
    """The changes from each age to the next, where both ages have a value."""
    steps = np.diff(values)
    return steps[~np.isnan(steps)]


def _others(
    sample: Columns, base: Column, ax: Column | None, names: list[str]
) -> tuple[list[Column], bool, bool]:
    """The columns `names`, each in the first of its meanings and scales that fits the base.

    Also returns whether some column confirms the base, and whether some column contradicts it. A
    column that fits in no way keeps its usual meaning, unless another fits most of its cells.
    """
    found, confirmed, contradicted = [], False, False
    implied = sample.implied(base, ax) if names else None
    for name in sorted(names, key=lambda name: "lx" not in sample.meanings[name]):
        assert implied is not None
        candidates = [
            Column(name, meaning, scale)
            for meaning in sorted(sample.meanings[name], key=lambda meaning: meaning != "curtate")
            for scale in (_SCALES if meaning in ("qx", "px", "mx") else (1.0,))
        ]
        best, fewest, checked = candidates[0], np.inf, 0
        for column in candidates:
            bounds = sample.bounds(column)
            if column.meaning in _COMPARED:
                expected = implied.expected(column.meaning, bounds)
                wrong = int(disagree(bounds, expected).sum())
                checked = int(np.isfinite(bounds[PRINTED] + expected[PRINTED]).sum())
            elif implied.fits_other_meaning(column.meaning, bounds):
                wrong, checked = 0, int(column.meaning != "observed")
            else:
                continue
            if not wrong or fewest == np.inf or wrong < min(fewest, checked / 2):
                best, fewest = column, wrong
            if not wrong:
                break
        found.append(best)
        contradicted |= fewest > 0
        # Two columns that are both scaled do not show what their common scale is.
        confirmed |= fewest == 0 and checked > 0 and 1 in (best.scale, base.scale)
        if best.meaning == "lx" and fewest == 0 and implied.lx is None:
            implied.lx = sample.bounds(best)
    return found, confirmed, contradicted


def _compared(columns: Columns, base: Column, ax: Column | None, others: list[Column]) -> Reading:
    """Compare the `others` with the base in all groups, and keep the numbers that agree."""
    reading = Reading(columns, base, ax)

    def keep(column: Column, bounds: Bounds) -> None:
        """Record a column's numbers as reliable, for use in building and checking the table."""
        meaning = {"fraction": "ax", "curtate": "ex"}.get(column.meaning, column.meaning)
        if meaning not in reading.bounds or reading.names[meaning] in reading.set_aside:
            reading.bounds[meaning], reading.names[meaning] = bounds, column.name
            if meaning == "lx" and column != base:
                reading.implied.lx = bounds

    for column in filter(None, (base, ax)):
        keep(column, columns.bounds(column))
    for column in others:
        if column.meaning not in _COMPARED:
            reading.set_aside[column.name] = column.meaning
            if column.meaning == "curtate":  # It still says how long the last age lasts.
                last = is_last(columns.values[column.name])
                keep(column, np.where(last, columns.bounds(column) + 0.5, np.nan))
            continue
        bounds = columns.bounds(column)
        expected = reading.implied.expected(column.meaning, bounds)
        reading.note_difference(column.name, bounds[PRINTED] - expected[PRINTED], column.scale)
        if (bad := disagree(bounds, expected)).any():
            reading.contradictions[column] = bad, expected[PRINTED] * column.scale
            # A last mx or ex is kept, since nothing else may say how long the last age lasts.
            needed = is_last(bounds[PRINTED])
            needed &= columns.meanings[column.name] in (MEANINGS["mx"], MEANINGS["ex"])
            bounds = np.where(bad.any(axis=1, keepdims=True) & ~needed, np.nan, bounds)
        keep(column, bounds)
    return reading


def first_cell_text(text: str, bad: Bools, values: Floats, places: Places) -> str:
    """`text` with "{where}" and "{value}" filled in for the first cell in which `bad` is true."""
    group, age = (int(i) for i in np.argwhere(bad)[0])
    fault = Fault(text, TableError, group, {"age": age}, float(values[group, age]), int(bad.sum()))
    return str(places.error(fault))


def where_wrong(bad: Bools, values: Floats, expected: Floats, places: Places) -> str:
    """The part of a warning that gives a column's first wrong value, and the expected value."""
    text = f"is {{value}} at {{where}}, where {expected[bad][0]:.6g} is expected"
    if np.isnan(expected[bad][0]):
        text = "is contradicted by them near {where}"
    return first_cell_text(text, bad, values, places)


def _check_first_age(reading: Reading, places: Places) -> None:
    """Warn if the base is empty at the youngest ages although another column has values there."""
    empty = np.isnan(reading.printed(reading.base.meaning))
    if not empty[:, 0].any():
        return
    leading = np.logical_and.accumulate(empty, axis=1) & ~empty.all(axis=1, keepdims=True)
    for meaning, bounds in reading.bounds.items():
        if meaning != "ax" and (lost := leading & (bounds[PRINTED] > 0)).any():
            where = first_cell_text("{where}", lost, bounds[PRINTED], places)
            warn(
                f"{reading.base.name!r} is missing at {where}, though {reading.names[meaning]!r} "
                "is given there, so the table starts later. Fill it in."
            )
            return


def _check_unconfirmed(reading: Reading, sample: Columns) -> None:
    """Question a column that looks like something else, where no other column confirms it."""
    base, ax = reading.base, reading.ax
    values = sample.values[base.name]
    confirmed = len(reading.differences) > len(reading.contradictions)
    if base.meaning == "mx" and not (confirmed and sample.is_possible(base)):
        steps = _changes(values)
        falls = (steps < 0).sum() > 1 and (steps <= 0).all()
        if "commutation M" in sample.meanings[base.name] and falls:
            raise TableError(
                f"The column {base.name!r} falls at every age, as the commutation column of that "
                "name does, and no other column confirms it as a death rate. Add 'qx' or 'lx'; or, "
                f"if it is the death rate, say so with columns={{'mx': {base.name!r}}}."
            )
        if (values * np.minimum(sample.width, 1) > _HIGHEST_RATE * base.scale).any():
            warn(
                f"The death rates in {base.name!r} reach {show(np.nanmax(values))} a year. If they "
                "are per 1,000 or the like, divide them, or name the column 'mx (per 1,000)'."
            )
    checks_ax = {"mx", "Lx", "Tx", "ex"}.intersection(reading.bounds) - {base.meaning}
    if ax and ax.meaning == "ax" and not checks_ax and sample.may_be_fraction(ax.name):
        warn(
            f"The column {ax.name!r} is at most 1 in intervals of several years, and is read as "
            "years. If it is the share of the interval, multiply it by the width."
        )
    for name in [name for name, meaning in reading.set_aside.items() if meaning == "doubtful"]:
        warn(
            f"The column {name!r} looks like the value of an insurance, and is not used. Leave it "
            "out with columns={'ax': None}; or, if it holds the years lived by those who die, say "
            f"so with columns={{'ax': {name!r}}}."
        )
