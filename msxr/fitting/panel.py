"""From a panel, or a list of transitions, to the transitions that a model is fitted to."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msxr.builders import long_format
from msxr.errors import ArgumentError, FitError, LimitError, warn
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.table.labels import (
    AGE_TOLERANCE,
    States,
    Transitions,
    as_label,
    as_labels,
    check_distinct,
    listing,
    show,
    suggestion,
)
from msxr.table.states import StateSpace

# Why a row starts no transition. The earliest reason that applies is the one reported.
REASONS = (
    "missing id or age",
    "after absorption",
    "alive after absorption",
    "missing state",
    "absorbed",
    "last observation",
    "next state missing",
    "gap",
    "missing covariate",
    "zero weight",
    "state not yet known",
    "outside subset",
    "no known state before",
)

_MOST_STATES = 200
_WIDEST = {"i": "int64", "u": "int64", "f": "float64"}


@dataclass(eq=False)
class Moves:
    """For each row of the data, its state and the next, as positions among `states`.

    `states` lists the `transient` ones and then the absorbing. `codes` are the same as the data
    have them, so that a formula can say ``origin == 2``. `reason` is a position in `REASONS`, or -1
    for a row that is used. `ready` says that a row holds a transition, not an observation.
    """

    states: list[str]
    codes: list[str | float]
    transient: int
    age: Floats
    origin: Ints
    destination: Ints
    reason: Ints
    ready: bool = False

    def leave_out(self, rows: Bools | Ints, reason: str) -> None:
        """Give the reason to those of the rows that are still in use."""
        self.reason[rows] = np.where(
            self.reason[rows] < 0, REASONS.index(reason), self.reason[rows]
        )

    def place(self, data: pd.DataFrame, id: str | None, row: int) -> str:
        """How a message points at an observation."""
        person = "the person" if id is None else f"{id}={show(data[id].iloc[row])}"
        return f"{person} at age {show(self.age[row])} ({long_format.row_name(data, row)})"

    def allows(self, impossible: Transitions | None) -> Bools:
        """The moves and stays (S, D) that can happen."""
        if impossible is None or impossible == []:
            return np.ones((self.transient, len(self.states)), dtype=bool)
        return ~self.space.moves(impossible, "impossible")

    @property
    def space(self) -> StateSpace:
        """The states, for arguments that name them."""
        return StateSpace(
            tuple(self.states[: self.transient]), tuple(self.states[self.transient :])
        )


def column(data: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """The one column that an argument names."""
    found = list(data.columns).count(name) if isinstance(name, Hashable) else 0
    if found != 1:
        raise ArgumentError(
            f"{role} must name one column of the data ({listing(data.columns, 20)}); {name!r} "
            f"names {found or 'none'}.{suggestion(str(name), map(str, data.columns))}"
        )
    return data[name]


def read_states(
    columns: list[pd.Series], absorbing: States, others: Sequence[str] = ()
) -> tuple[list[str], list[str | float], int, list[Ints]]:
    """`Moves.states`, sorted or as categories go; `codes`; `transient`; each column's positions.

    `others` are labels that are not states. Their positions follow those of the states.
    """
    # Text that Python holds is factorized quicker as plain objects; Arrow's is quick as it is.
    plain = [np.asarray(v) if getattr(v.dtype, "storage", "") == "python" else v for v in columns]
    factors = [pd.factorize(values, sort=True) for values in plain]
    labels = [as_labels(found.tolist()) for _, found in factors]
    seen = list(dict.fromkeys(label for found in labels for label in found))
    if len(seen) > _MOST_STATES:
        raise LimitError(
            f"The column {columns[0].name!r} has {len(seen):,} states ({listing(seen)}), and a "
            f"fit takes {_MOST_STATES}. Check that it holds states, and not an identifier or a "
            "measurement."
        )
    check_distinct(seen)
    final = list(dict.fromkeys(as_labels(absorbing)))
    for label in final:
        if label not in seen:
            raise ArgumentError(
                f"absorbing names {label!r}, which is not among the states in the data "
                f"({listing(seen, 20)}).{suggestion(label, seen)}"
            )
    states = [label for label in seen if label not in (*final, *others)] + final
    positions = [
        np.array([*map([*states, *others].index, found), -1])[code]
        for (code, _), found in zip(factors, labels, strict=True)
    ]
    numbers = {as_label(v): v for v in factors[0][1].tolist() if isinstance(v, int | float)}
    codes = [int(s) if s in numbers and s.isdigit() else numbers.get(s, s) for s in states]
    return states, codes, len(states) - len(final), positions


def read_ages(data: pd.DataFrame, name: str) -> Floats:
    """The column of ages, with NaN for any that is not finite."""
    if (dtype := column(data, name, "age=").dtype).kind in "mM":
        raise ArgumentError(
            f"age={name!r} must hold years as numbers, but has the type {dtype}. Compute them, as "
            "in (date - birth).dt.days / 365.25."
        )
    age = long_format.numbers(data, name)
    return np.where(np.isfinite(age), age, np.nan)


def _check_once(data: pd.DataFrame, id: str, age: Floats, order: Ints, twice: Bools) -> None:
    if twice.any():
        first, second = order[int(twice.argmax()) :][:2]
        more = f" (and {twice.sum() - 1:,} more)" if twice.sum() > 1 else ""
        raise FitError(
            f"{id}={show(data[id].iloc[first])} is observed twice at age {show(age[first])}, in "
            f"{long_format.row_name(data, first)} and {long_format.row_name(data, second)}{more}. "
            "Keep one row for each person and age; if ids repeat between countries or samples, "
            "make them unique. Whole ages may hide the time between an interview and a death: "
            "give them with decimals."
        )


def by_person(data: pd.DataFrame, id: str, age: Floats) -> tuple[Ints, Bools, Floats]:
    """The rows that have both in order of person and age; who goes on; and after how long."""
    person = pd.factorize(column(data, id, "id="))[0]
    order = np.flatnonzero((person >= 0) & ~np.isnan(age))
    change, later = np.diff(person[order]), np.diff(age[order])
    if not ((change > 0) | ((change == 0) & (later >= 0))).all():
        order = order[np.lexsort((age[order], person[order]))]
        change, later = np.diff(person[order]), np.diff(age[order])
    _check_once(data, id, age, order, (change == 0) & (later <= AGE_TOLERANCE))
    return order, np.append(change == 0, False)[: len(order)], np.append(later, 0)[: len(order)]


def after_absorption(absorbed: Bools, goes_on: Bools) -> Bools:
    """Of rows in order of person and age, those that follow an `absorbed` one of the person's."""
    before: Ints = np.cumsum(absorbed) - absorbed
    return before > np.maximum.accumulate(np.where(np.roll(goes_on, 1), 0, before))


def ready_moves(
    data: pd.DataFrame,
    id: str | None,
    age: str,
    origin: str,
    destination: str,
    absorbing: States,
    step: float,
    tolerance: float,
) -> Moves:
    """The moves of a frame that has one transition in each row."""
    ends = [column(data, origin, "origin="), column(data, destination, "destination=")]
    states, codes, transient, (start, end) = read_states(ends, absorbing)
    reason = np.full(len(data), -1)
    moves = Moves(states, codes, transient, read_ages(data, age), start, end, reason, ready=True)
    moves.leave_out(np.isnan(moves.age), "missing id or age")
    after = start >= transient
    if id is None:
        apart = np.diff(np.unique(moves.age[moves.reason < 0]))
        apart = apart[apart > AGE_TOLERANCE]
        typical = max(float(apart.min()), step) if apart.size else step
    else:
        order, goes_on, later = by_person(data, id, moves.age)
        moves.leave_out(data[id].isna().to_numpy(), "missing id or age")
        after[order] |= after_absorption(np.maximum(start, end)[order] >= transient, goes_on)
        typical = float(np.median(later[goes_on])) if goes_on.any() else step
    if abs(typical - step) > tolerance + AGE_TOLERANCE:
        warn(
            f"The transitions start {show(typical)} years apart, but each is taken to last "
            f"step={show(step)}. If that is not their length, set step=."
        )
    alive = ((start >= 0) & (start < transient)) | ((end >= 0) & (end < transient))
    moves.leave_out(after & alive, "alive after absorption")
    moves.leave_out(after, "after absorption")
    moves.leave_out(start < 0, "missing state")
    moves.leave_out(end < 0, "next state missing")
    return moves


def panel_moves(
    data: pd.DataFrame,
    id: str,
    age: str,
    state: str,
    absorbing: States,
    step: float,
    tolerance: float,
) -> tuple[Moves, Floats]:
    """Pair each observation of a person with the next one. Also gives the survivors' intervals."""
    states, codes, transient, (origin,) = read_states([column(data, state, "state=")], absorbing)
    ages = read_ages(data, age)
    order, goes_on, later = by_person(data, id, ages)
    now = origin[order]
    then = np.roll(now, -1)
    absorbed = now >= transient
    after = after_absorption(absorbed, goes_on)
    conditions = {
        "alive after absorption": after & (now >= 0) & ~absorbed,
        "after absorption": after,
        "missing state": now < 0,
        "absorbed": absorbed,
        "last observation": ~goes_on,
        "next state missing": then < 0,
        "gap": abs(later - step) > tolerance + AGE_TOLERANCE,
    }
    why = np.select(list(conditions.values()), [REASONS.index(r) for r in conditions], -1)
    gap = why == REASONS.index("gap")
    if (soon := gap & (later < step)).any():
        at = order[soon.argmax()]
        raise FitError(
            f"{id}={show(data[id].iloc[at])} is observed at age {show(ages[at])} and again "
            f"{show(later[soon.argmax()])} years later, sooner than step={show(step)}; so are "
            f"{soon.sum():,} rows in all. Leaving these out would bias the fit if they are deaths "
            "between waves. Set step=; or use gaps='bridge' or msxr.fit_rates, which take "
            "intervals of any length."
        )
    reason, destination = np.zeros(len(data), dtype=np.intp), np.full(len(data), -1)
    reason[order], destination[order] = why, then
    survived = (why < 0) & (then < transient)
    return Moves(states, codes, transient, ages, origin, destination, reason), later[survived]


def amounts(data: pd.DataFrame, name: str, role: str, moves: Moves) -> Floats:
    """A column of weights or counts, checked in the rows that are used."""
    column(data, name, role)
    values = long_format.numbers(data, name)
    bad = ~(values >= 0) | np.isinf(values)
    if role == "count=":
        bad |= np.nan_to_num(values, posinf=0, neginf=0) % 1 != 0
    if (bad := bad & (moves.reason < 0)).any():
        kind = "whole numbers" if role == "count=" else "finite numbers"
        raise FitError(
            f"{role}{name!r} must hold {kind}, 0 or more, but is {show(values[bad.argmax()])} in "
            f"{long_format.row_name(data, int(bad.argmax()))}. Correct it; 0 leaves a row out."
        )
    return values


def distinct_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """The distinct rows, ascending and with text as categories; and which each row is."""
    row = np.zeros(len(frame), dtype=np.intp)
    for _, values in frame.items():
        codes, found = pd.factorize(values, sort=True)
        row = pd.factorize(row * len(found) + codes, sort=True)[0]
    example = np.empty(row.max() + 1, dtype=np.intp)
    example[row] = np.arange(len(row))
    rows = frame.iloc[example].reset_index(drop=True)
    for name, values in rows.items():
        if values.dtype == "category":
            used = values if name == "origin" else values.cat.remove_unused_categories()
            rows[name] = used.cat.rename_categories(long_format.plain(used.cat.categories))
            continue
        plain = long_format.plain(pd.Index(values))
        if plain.dtype.kind == "U":
            rows[name] = pd.Categorical(plain)
            check_distinct(rows[name].cat.categories, str(name))
        else:
            rows[name] = plain.astype(_WIDEST.get(plain.dtype.kind, plain.dtype))
    return rows, row
