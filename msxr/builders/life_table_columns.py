"""The columns of a life table as they are understood, and warnings of those that disagree."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from msxr.builders import life_table_relations as relations
from msxr.builders.life_table_relations import EXPECTED, Basis, Span, is_last
from msxr.builders.life_table_trials import DEADLIEST, MEANINGS, Column, Meanings, Trials, changes
from msxr.errors import TableError, warn
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.faults import Fault
from msxr.table.labels import Places, listing, show

_SAMPLED_GROUPS = 8  # on which the readings are tried


@dataclass(eq=False)
class Reading:
    """The columns as they were understood.

    Attributes
    ----------
    source, timing
        The columns that give the probabilities of dying, and the years lived by those who die.
    spans, names
        By meaning, the columns that agree with it, and what the data call them.
    compared
        By name, each column's largest difference from the table.
    aside
        By name, the meanings of the columns that are no part of a life table.
    """

    trials: Trials
    source: Column
    timing: Column | None
    spans: dict[str, Span] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    compared: dict[str, float] = field(default_factory=dict)
    aside: dict[str, str] = field(default_factory=dict)

    @property
    def width(self) -> Floats:
        """The intervals' widths."""
        return self.trials.width

    @cached_property
    def basis(self) -> Basis:
        """What other columns are compared with; a lone column never needs it."""
        return self.trials.basis(self.source, self.timing)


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
    sample = Trials({name: values[rows] for name, values in columns.items()}, meanings, width)
    source, timing, others = sample.best(named, role)
    whole = Trials(columns, meanings, width)
    reading = Reading(whole, source, timing)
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
        record(reading, column.name, stated[1] - expected[1], column.scale)
        if (bad := relations.differs(stated, expected)).any():
            faults[column] = difference(bad, stated[1], expected[1], places, column.scale)
            # What a column says of the last class is all that is known of it.
            ending = is_last(stated[1]) & (meanings[column.name] in (("mx",), MEANINGS["ex"]))
            stated = np.where(bad.any(axis=1, keepdims=True) & ~ending, np.nan, stated)
        _keep(reading, column, stated)
    _check_unconfirmed(reading, sample, timing, len(reading.compared) > len(faults))
    if faults:
        warn_of(reading, faults)
    _check_start(reading, places)
    return reading


def record(reading: Reading, name: str, miss: Floats, scale: float = 1.0) -> None:
    """Note a column's largest difference from the table, if any cell could be compared."""
    miss = np.abs(miss, out=miss)
    if (told := np.isfinite(miss)).any():
        reading.compared[name] = float(miss.max(where=told, initial=0)) * scale


def _keep(reading: Reading, column: Column, span: Span) -> None:
    role = {"fraction": "ax", "curtate": "ex"}.get(column.meaning, column.meaning)
    if role not in reading.spans or reading.names[role] in reading.aside:
        reading.spans[role], reading.names[role] = span, column.name
        if role == "lx" and column != reading.source:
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


def _check_start(reading: Reading, places: Places) -> None:
    """Point out a blank first cell, which would make a group start late in spite of its `lx`."""
    blank = np.isnan(reading.spans[reading.source.meaning][1])
    if not blank[:, 0].any():
        return
    early = np.logical_and.accumulate(blank, axis=1) & ~blank.all(axis=1, keepdims=True)
    for role, span in reading.spans.items():
        if role != "ax" and (lost := early & (span[1] > 0)).any():
            group, age = (int(i) for i in np.argwhere(lost)[0])
            text = f"is missing at {{where}}, though {reading.names[role]!r} is given there"
            where = places.error(Fault(text, TableError, group, {"age": age}, np.nan, 1))
            warn(f"{reading.source.name!r} {where}, so the table starts later. Fill it in.")
            return


def _check_unconfirmed(
    reading: Reading, sample: Trials, timing: Column | None, agreed: bool
) -> None:
    """Doubt a column that nothing confirms, if it looks like something else."""
    name, role, _ = reading.source
    values = sample.columns[name]
    if role == "mx" and (not agreed or sample.impossible(reading.source)):
        steps = changes(values)
        falls = (steps < 0).sum() > 1 and (steps <= 0).all()
        if "commutation M" in sample.meanings[name] and falls:
            raise TableError(
                f"The column {name!r} falls at every age, as the commutation column of that name "
                "does, and no other confirms it as a death rate. Add 'qx' or 'lx'; or, if it is "
                f"the death rate, say so with columns={{'mx': {name!r}}}."
            )
        if (values * np.minimum(sample.width, 1) > DEADLIEST * reading.source.scale).any():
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
