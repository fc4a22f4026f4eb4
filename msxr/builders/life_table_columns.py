"""Which column of a life table to build on, and what the others mean and say about it.

Each column comes with the meanings that its name allows. Each way to take the probabilities of
dying from one column is tried on a few groups, and the one that most columns confirm is kept.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from msxr.builders import life_table_relations as relations
from msxr.builders.life_table_relations import CONFIRMS, EXPECTED, Basis, Span, is_last, spanned
from msxr.errors import TableError, warn
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.faults import Fault
from msxr.table.labels import Places, listing, show

Meanings = Mapping[str, tuple[str, ...]]

SOURCES = ("qx", "px", "mx", "lx")
MEANINGS = {  # of each name as demographers spell it, the likeliest first
    **{role: (role,) for role in (*SOURCES, "dx", "Lx", "Tx")},
    "ax": ("ax", "annuity"),
    "ex": ("ex", "curtate"),
}
_SCALES = (1.0, 100.0, 1000.0, 100_000.0)
_SAMPLED_GROUPS = 8
_DEADLIEST = 10  # a yearly rate; the Human Mortality Database's raw ones reach 6
_SLACK = np.array([0.998, 1.0, 1.002])[:, None, None]  # on probabilities of dying


class Column(NamedTuple):
    """One way to read a column: its numbers, divided by `scale`, are the `meaning`."""

    name: str
    meaning: str
    scale: float = 1.0


@dataclass(eq=False)
class Reading:
    """The columns as they were understood.

    Attributes
    ----------
    source
        The column that gives the probabilities of dying.
    spans, names
        By meaning, the columns that agree with it, and what the data call them.
    compared
        By name, each column's largest difference from the table.
    aside
        By name, the meanings of the columns that are no part of a life table.
    """

    source: Column
    basis: Basis
    spans: dict[str, Span] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    compared: dict[str, float] = field(default_factory=dict)
    aside: dict[str, str] = field(default_factory=dict)


def read_columns(
    columns: Mapping[str, Floats],
    meanings: Meanings,
    width: Floats,
    places: Places,
    named: Collection[str],
    role: str | None,
) -> Reading:
    """Understand `columns` (G, A), and warn of those that disagree.

    `named` are the columns that the user vouches for, and `role` the one to build on.
    """
    filled = np.flatnonzero(~np.isnan(next(iter(columns.values()))).all(axis=1))
    rows = filled[:: -(-len(filled) // _SAMPLED_GROUPS)] if filled.size else slice(1)
    sample = _Sample({name: values[rows] for name, values in columns.items()}, meanings, width)
    source, timing, others = sample.best(named, role)
    whole = _Sample(columns, meanings, width)
    reading = Reading(source, whole.basis(source, timing))
    for column in filter(None, (source, timing)):
        _keep(reading, column, whole.span(column))
    faults = {}
    for column in others:
        if column.meaning not in EXPECTED:
            reading.aside[column.name] = column.meaning
            if column.meaning == "curtate" and "ex" not in reading.spans:
                last = is_last(columns[column.name])
                _keep(reading, column, np.where(last, whole.span(column) + 0.5, np.nan))
            continue
        stated = whole.span(column)
        expected = EXPECTED[column.meaning](stated, reading.basis)
        miss = abs(stated[1] - expected[1])
        if (told := np.isfinite(miss)).any():
            reading.compared[column.name] = float(miss.max(where=told, initial=0)) * column.scale
        if (bad := relations.differs(stated, expected)).any():
            faults[column] = difference(bad, stated[1], expected[1], places, column.scale)
            # What a column says of the last class is all that is known of it.
            ending = is_last(stated[1]) & (meanings[column.name] in (("mx",), MEANINGS["ex"]))
            stated = np.where(bad.any(axis=1, keepdims=True) & ~ending, np.nan, stated)
        _keep(reading, column, stated)
    if faults:
        warn_of(reading, faults)
    _check_unconfirmed(reading, sample, timing, named, len(reading.compared) > len(faults))
    return reading


def _keep(reading: Reading, column: Column, span: Span) -> None:
    role = {"fraction": "ax", "curtate": "ex"}.get(column.meaning, column.meaning)
    if role not in reading.spans or reading.names[role] in reading.aside:
        reading.spans[role], reading.names[role] = span, column.name
        if role == "lx":
            reading.basis.lx = span


def difference(
    bad: Bools, stated: Floats, expected: Floats, places: Places, scale: float = 1.0
) -> str:
    """Words for the first cell in which a column is not as expected."""
    group, age = (int(i) for i in np.argwhere(bad)[0])
    text = f"is {{value}} at {{where}}, where {expected[group, age] * scale:.6g} is expected"
    value = float(stated[group, age] * scale)
    return str(places.error(Fault(text, TableError, group, {"age": age}, value, int(bad.sum()))))


def warn_of(reading: Reading, faults: Mapping[Column, str]) -> None:
    """Name the columns that disagree with the table."""
    wrong = [column.name for column in faults]
    agree = [name for name in reading.compared if name not in wrong]
    basis = [reading.source.name, *(name for role, name in reading.names.items() if role == "ax")]
    suspects = [c.meaning for c in faults] + [reading.source.meaning] * (not agree)
    warn(
        f"The columns disagree by more than their rounding. The table is built from "
        f"{listing(basis)}"
        + (f", in agreement with {listing(agree)}" if agree else "")
        + ", but "
        + "; ".join(f"{column.name!r} {text}" for column, text in faults.items())
        + ". Correct the data, or leave out what is wrong with "
        + " or ".join(f"columns={{{role!r}: None}}" for role in dict.fromkeys(suspects))
        + "."
    )


def _check_unconfirmed(
    reading: Reading, sample: _Sample, timing: Column | None, named: Collection[str], agreed: bool
) -> None:
    """Doubt a column that nothing confirms, if it looks like something else."""
    name, role, _ = reading.source
    values = sample.columns[name]
    if role == "mx" and (not agreed or sample.impossible(reading.source)):
        steps = _steps(values)
        falls = (steps < 0).sum() > 1 and (steps <= 0).all()
        if "commutation M" in sample.meanings[name] and falls:
            raise TableError(
                f"The column {name!r} falls at every age, as the commutation column of that name "
                "does, and no other confirms it as a death rate. Add 'qx' or 'lx'; or, if it is "
                f"the death rate, say so with columns={{'mx': {name!r}}}."
            )
        if (values * np.minimum(sample.width, 1) > _DEADLIEST * reading.source.scale).any():
            warn(
                f"The death rates in {name!r} reach {show(np.nanmax(values))} a year. If they are "
                "per 1,000 or the like, divide them, or name the column 'mx (per 1,000)'."
            )
    timed = {"mx", "Lx", "Tx", "ex"}.intersection(reading.spans) - {role}
    if timing and timing.meaning == "ax" and not timed and sample.may_be_fraction(timing.name):
        warn(
            f"The column {timing.name!r} is at most 1 in intervals of several years, and is read "
            "as years. If it is the share of the interval, multiply it by the width."
        )
    for name in [name for name, meaning in reading.aside.items() if meaning == "doubtful"]:
        warn(
            f"The column {name!r} looks like the value of an insurance, and is "
            "not used. Leave it out with columns={'ax': None}; or, if it holds the years lived by "
            f"those who die, say so with columns={{'ax': {name!r}}}."
        )


def _steps(values: Floats) -> Floats:
    """The changes from each age to the next, where both have a value."""
    steps = np.diff(values)
    return steps[~np.isnan(steps)]


class _Sample:
    """Some groups of a table, on which readings are tried."""

    def __init__(self, columns: Mapping[str, Floats], meanings: Meanings, width: Floats) -> None:
        self.columns, self.meanings, self.width = columns, meanings, width
        self._spans: dict[Column, Span] = {}

    def span(self, column: Column) -> Span:
        """A column's numbers in its meaning, with their rounding."""
        if column not in self._spans:
            values = self.columns[column.name]
            values = values if column.scale == 1 else values / column.scale
            span = spanned(values, column.meaning)
            if column.meaning == "fraction":  # an open class has no width to take a share of
                span = np.where(is_last(values), np.nan, span * self.width)
            self._spans[column] = span
        return self._spans[column]

    def basis(self, source: Column, timing: Column | None) -> Basis:
        """The table that a column and the years lived by those who die make."""
        ax = np.array([0.0, 0.5, 1.0])[:, None, None] * self.width
        if timing is not None:
            ax = np.where(np.isnan(self.span(timing)), ax, self.span(timing))
        stated = self.span(source)
        q = relations.dying(source.meaning, stated, ax, self.width)
        q = np.minimum(q * _SLACK, 1.0)
        q[:, is_last(stated[1]) | ((q[1] == 1) & (source.meaning != "mx"))] = np.nan
        lx, mx = (stated if source.meaning == role else None for role in ("lx", "mx"))
        return Basis(q, ax, self.width, lx, mx)

    def best(
        self, named: Collection[str], role: str | None
    ) -> tuple[Column, Column | None, list[Column]]:
        """The source, the column of `ax`, and the others in the meanings that fit best."""
        best, most = None, -1.0
        vouched = [name for name in named if self.meanings[name][0] in SOURCES]
        for source in self._sources(role):
            for timing, aside in self._timings(source):
                others, score, whole = self._tried(source, timing, aside)
                if source.scale != 1 and score <= 0:
                    continue
                score += 100 * (source.name in vouched) - 20 * self.impossible(source)
                whole = whole and not self.impossible(source)
                if score > most or best is None or (whole and most < 50):
                    best, most = (source, timing, others), score
                if whole and not self._in_doubt(timing):
                    return best
        assert best is not None
        return best

    def _sources(self, only: str | None) -> Iterator[Column]:
        for role in [only] if only else SOURCES:
            for name, meanings in self.meanings.items():
                scales = _SCALES[: 1 if role == "lx" or len(self.columns) == 1 else None]
                yield from (Column(name, role, scale) for scale in scales if meanings[0] == role)

    def impossible(self, source: Column) -> bool:
        """Whether a probability exceeds 1, or next to nobody survives most intervals."""
        values = self.columns[source.name] / source.scale
        if source.meaning == "mx":
            deadly = (values * self.width > 5).sum() > max((~np.isnan(values)).sum() / 2, 1)
            return bool(deadly or (values * np.minimum(self.width, 1) > _DEADLIEST).any())
        unscaled = source.meaning == "px" and source.scale > 1 and not (values > 0.1).any()
        return source.meaning != "lx" and (unscaled or bool((values > 1).any()))

    def _in_doubt(self, timing: Column | None) -> bool:
        return timing is not None and timing.meaning == "ax" and self.may_be_fraction(timing.name)

    def may_be_fraction(self, name: str) -> bool:
        """Whether `ax` is too small for years in the intervals that are wide."""
        values = self.columns[name]
        wide = values[(self.width >= 4) & ~is_last(values) & ~np.isnan(values)]
        return bool(wide.size and (wide <= 1).all())

    def _timings(self, source: Column) -> Iterator[tuple[Column | None, list[Column]]]:
        """Each reading of the years lived by those who die, with the columns that are not that."""
        timing, aside = None, []
        for name, meanings in self.meanings.items():
            if meanings[0] != "ax":
                continue
            basis = self.basis(source, None)
            tried = (Column(name, meaning) for meaning in meanings[1:])
            if other := next((c for c in tried if CONFIRMS[c.meaning](self.span(c), basis)), None):
                aside.append(other)
            elif timing is not None or aside:  # the second of "ax" and "Ax"
                aside.append(Column(name, "insurance"))
            elif "insurance" in meanings and self._like_insurance(name, basis):
                aside.append(Column(name, "doubtful"))
            else:
                timing = Column(name, "ax")
        yield timing, aside
        if timing is not None and self.may_be_fraction(timing.name):
            yield Column(timing.name, "fraction"), aside

    def _like_insurance(self, name: str, basis: Basis) -> bool:
        values = self.columns[name]
        scaled = (values > self.width)[basis.q[1] < 1].any()
        steps = _steps(values)
        rises = steps.size > 1 and (steps > 0).mean() > 0.8
        return bool(
            (rises or np.nanmin(values, initial=1) > 0.6) and (scaled or not (values > 1).any())
        )

    def _tried(
        self, source: Column, timing: Column | None, aside: list[Column]
    ) -> tuple[list[Column], float, bool]:
        """The other columns at their best, how many confirm the source, and whether all do."""
        done = {column.name for column in (source, timing, *aside) if column}
        names = [name for name in self.meanings if name not in done]
        if not names:
            return aside, 0, timing is None or timing.meaning == "ax"
        basis = self.basis(source, timing)
        found, score, whole = [], 0.0, True
        for name in sorted(names, key=lambda name: "lx" not in self.meanings[name]):
            column, missed, told = self._meaning(name, basis)
            found.append(column)
            whole &= not missed
            # Two columns in one unknown unit do not show what that unit is.
            score += told and not missed and 1 in (column.scale, source.scale)
            if column.meaning == "lx" and not missed and basis.lx is None:
                basis.lx = self.span(column)
        return found + aside, score, whole

    def _meaning(self, name: str, basis: Basis) -> tuple[Column, int, bool]:
        """The first meaning that fits, or else the nearest; its misses; whether it tells aught."""
        meanings = self.meanings[name]
        nearest, fewest = Column(name, meanings[0]), np.inf
        for meaning in sorted(meanings, key=lambda meaning: meaning != "curtate"):
            if meaning in CONFIRMS:
                column = Column(name, meaning)
                if CONFIRMS[meaning](self.span(column), basis):
                    return column, 0, meaning != "observed"
                continue
            for scale in _SCALES[: None if meaning in ("qx", "px", "mx") else 1]:
                column = Column(name, meaning, scale)
                stated = self.span(column)
                expected = EXPECTED[meaning](stated, basis)
                missed = int(relations.differs(stated, expected).sum())
                told = int(np.isfinite(stated[1] + expected[1]).sum())
                if not missed:
                    return column, 0, told > 0
                if missed < fewest and (2 * missed < told or fewest == np.inf):
                    nearest, fewest = column, missed
        return nearest, int(fewest), True
