"""The states and ages in the rows of individual data, and the reason why a row is not used.

Every layout of data is read into one `Rows` object. A row is *in use* if a transition starts
there. Later steps leave out more rows and record why, so that no row is dropped silently.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msxr.builders import long_format
from msxr.errors import ArgumentError, FitError, LimitError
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

# Why a row starts no transition. If several reasons apply, the first one found is reported.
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
IN_USE = -1  # the "reason" of a row that is not left out

MAX_STATES = 200  # A column with more distinct values is an identifier or a measurement.
MAX_HUMAN_AGE = 125.0  # Nobody is known to have lived this long.
MIN_GAP_TO_CODED_AGE = 5.0  # An impossible age nearer to the others may be another time scale.
_WIDEST_TYPE = {"i": "int64", "u": "int64", "f": "float64"}


@dataclass(eq=False)
class Rows:
    """For each row of the data: its age, its state, the next state, and whether it is in use.

    Attributes
    ----------
    data, id
        The user's data, and the column that tells people apart, if there is one.
    states
        The labels of the living (transient) states, followed by those of the absorbing states.
    codes
        The same states as the data have them, so that a formula can say ``origin == 2``.
    living
        The number of living states.
    origin, destination
        Positions in `states`, or -1 where the state is not known.
    reason
        A position in `REASONS`, or `IN_USE`.
    has_destinations
        True if each row holds its own destination. In a panel, the next row holds it.
    """

    data: pd.DataFrame
    id: str | None
    states: list[str]
    codes: list[str | float]
    living: int
    age: Floats
    origin: Ints
    destination: Ints
    reason: Ints
    has_destinations: bool = False

    @property
    def in_use(self) -> Bools:
        """Which rows start a transition."""
        return self.reason == IN_USE

    @property
    def space(self) -> StateSpace:
        """The state space, which interprets arguments that name states or transitions."""
        return StateSpace(tuple(self.states[: self.living]), tuple(self.states[self.living :]))

    def leave_out(self, chosen: Bools | Ints, reason: str) -> None:
        """Leave out the chosen rows. Those that are already left out keep their first reason."""
        earlier = self.reason[chosen]
        self.reason[chosen] = np.where(earlier == IN_USE, REASONS.index(reason), earlier)

    def left_out_for(self, *reasons: str) -> Bools:
        """Which rows are left out for one of these reasons."""
        return np.isin(self.reason, [REASONS.index(reason) for reason in reasons])

    def describe(self, row: int, age: float | None = None) -> str:
        """Point at a row in a message, as in "id=7 at age 71.5 (row 20)"."""
        person = (
            "the person" if self.id is None else f"{self.id}={show(self.data[self.id].iloc[row])}"
        )
        shown = show(self.age[row] if age is None else age)
        return f"{person} at age {shown} ({long_format.row_name(self.data, row)})"

    def allowed_transitions(self, impossible: Transitions | None) -> Bools:
        """Which transitions the model allows, as a mask (origins, destinations).

        All are allowed, staying in a state included, except those that the user names in
        `impossible`.
        """
        if impossible is None or impossible == []:
            return np.ones((self.living, len(self.states)), dtype=bool)
        return ~self.space.moves(impossible, "impossible")


def checked_frame(data: pd.DataFrame) -> pd.DataFrame:
    """The user's data, which must have rows, with any named index levels turned into columns."""
    if not isinstance(data, pd.DataFrame) or data.empty:
        found = "no rows" if isinstance(data, pd.DataFrame) else f"a {type(data).__name__}"
        raise ArgumentError(f"data must be a pandas DataFrame with rows; found {found}.")
    return long_format.with_our_names(data, None, ())


def column(data: pd.DataFrame, name: Hashable, argument: str) -> pd.Series:
    """The column that an argument such as "id=" names. There must be exactly one."""
    found = list(data.columns).count(name) if isinstance(name, Hashable) else 0
    if found != 1:
        raise ArgumentError(
            f"{argument} must name one column of the data ({listing(data.columns, 20)}); {name!r} "
            f"names {found or 'none'}.{suggestion(str(name), map(str, data.columns))}"
        )
    return data[name]


def read_states(
    columns: list[pd.Series], absorbing: States | None, other_labels: Sequence[str] = ()
) -> tuple[list[str], list[str | float], int, list[Ints]]:
    """Find the states in one or two columns, and number them.

    States are sorted, or in the order of their categories, with the absorbing ones last. If
    `absorbing` is None, those are the states that the first column lacks. `other_labels` are not
    states, and are numbered after them.

    Returns the `states`, `codes` and `living` of `Rows`, and each column as numbers, with -1 for a
    missing value.
    """
    # Text that Python holds is factorized quicker as plain objects; Arrow's is quick as it is.
    plain = [np.asarray(v) if getattr(v.dtype, "storage", "") == "python" else v for v in columns]
    factorized = [pd.factorize(values, sort=True) for values in plain]
    labels = [as_labels(found.tolist()) for _, found in factorized]
    seen = list(dict.fromkeys(label for found in labels for label in found))
    if len(seen) > MAX_STATES:
        raise LimitError(
            f"The column {columns[0].name!r} has {len(seen):,} states ({listing(seen)}), and a "
            f"fit takes {MAX_STATES}. Check that it holds states, and not an identifier or a "
            "measurement."
        )
    check_distinct(label for label in seen if label.strip())
    if absorbing is None:
        absorbing = [label for label in seen if label not in (*labels[0], *other_labels)]
    final = list(dict.fromkeys(as_labels(absorbing)))
    for label in final:
        if label not in seen:
            raise ArgumentError(
                f"absorbing names {label!r}, which is not among the states in the data "
                f"({listing(seen, 20)}).{suggestion(label, seen)}"
            )
    states = [label for label in seen if label not in (*final, *other_labels)] + final
    numbered = [
        np.array([*map([*states, *other_labels].index, found), -1])[code]
        for (code, _), found in zip(factorized, labels, strict=True)
    ]
    numbers = {as_label(v): v for v in factorized[0][1].tolist() if isinstance(v, int | float)}
    codes = [int(s) if s in numbers and s.isdigit() else numbers.get(s, s) for s in states]
    return states, codes, len(states) - len(final), numbered


def read_ages(data: pd.DataFrame, name: str, argument: str = "age=") -> Floats:
    """A column of ages as floats, with NaN for any age that is missing or infinite."""
    if (dtype := column(data, name, argument).dtype).kind in "mM":
        raise ArgumentError(
            f"{argument}{name!r} must hold years as numbers, but has the type {dtype}. Compute "
            "them, as in (date - birth).dt.days / 365.25."
        )
    age = long_format.numbers(data, name)
    return np.where(np.isfinite(age), age, np.nan)


def coded_age_message(rows: Rows, *columns: Floats) -> str | None:
    """A message that names a person whose age is a code such as 999 or -9; None if nobody's is.

    An age counts as a code if no human can have it and it lies far from the other ages. The second
    condition lets through other time scales, such as calendar years or years from an event.
    """
    age = np.concatenate(columns)
    too_high, negative = age > MAX_HUMAN_AGE, age < 0
    if not (too_high.any() or negative.any()):
        return None
    human = age[(age >= 0) & ~too_high]
    if len(human) <= too_high.sum() + negative.sum():
        return None
    coded = np.zeros(len(age), dtype=bool)
    gap_above = age[too_high].min(initial=np.inf) - human.max()
    if gap_above > max(MIN_GAP_TO_CODED_AGE, np.ptp(human) / 4):
        coded |= too_high
    if human.min() - age[negative].max(initial=-np.inf) > MIN_GAP_TO_CODED_AGE:
        coded |= negative
    if not coded.any():
        return None
    first = int(coded.argmax())
    others = f", and so do {coded.sum() - 1:,} more ages" if coded.sum() > 1 else ""
    return (
        f"No person can have the age of {rows.describe(first % len(rows.age), age[first])}. It "
        f"looks like a code for a missing value{others}; the other ages run from "
        f"{show(human.min())} to {show(human.max())}. Give the true age in years, or NaN if the "
        "age is not known."
    )


def sort_by_person(data: pd.DataFrame, id: str, age: Floats) -> tuple[Ints, Bools, Floats]:
    """Sort the rows that have an id and an age, and refuse a person seen twice at one age.

    Returns the positions of those rows, by person and then age. For each, it also returns whether
    the same person has a next row, and the years until that row.
    """
    person = pd.factorize(column(data, id, "id="))[0]
    order = np.flatnonzero((person >= 0) & ~np.isnan(age))
    new_person, years = np.diff(person[order]), np.diff(age[order])
    if not ((new_person > 0) | ((new_person == 0) & (years >= 0))).all():
        order = order[np.lexsort((age[order], person[order]))]
        new_person, years = np.diff(person[order]), np.diff(age[order])
    if (twice := (new_person == 0) & (years <= AGE_TOLERANCE)).any():
        first, second = order[int(twice.argmax()) :][:2]
        more = f" (and {twice.sum() - 1:,} more)" if twice.sum() > 1 else ""
        raise FitError(
            f"{id}={show(data[id].iloc[first])} is observed twice at age {show(age[first])}, in "
            f"{long_format.row_name(data, first)} and {long_format.row_name(data, second)}{more}. "
            "Keep one row for each person and age; if ids repeat between countries or samples, "
            "make them unique. Whole ages may hide the time between an interview and a death: "
            "give them with decimals."
        )
    return order, np.append(new_person == 0, False)[: len(order)], np.append(years, 0)[: len(order)]


def comes_after(marked: Bools, has_next: Bools) -> Bools:
    """Which rows come after a `marked` row of the same person, such as the rows after a death.

    The rows are sorted by person and age. `has_next` says whether the same person has a next row.
    """
    marked_before: Ints = np.cumsum(marked) - marked
    return marked_before > np.maximum.accumulate(np.where(np.roll(has_next, 1), 0, marked_before))


def read_weights(rows: Rows, name: str, argument: str) -> Floats:
    """A column of weights or counts. Only the rows in use need a valid value."""
    column(rows.data, name, argument)
    values = long_format.numbers(rows.data, name)
    bad = ~(values >= 0) | np.isinf(values)
    if argument == "count=":
        bad |= np.nan_to_num(values, posinf=0, neginf=0) % 1 != 0
    if (bad := bad & rows.in_use).any():
        kind = "whole numbers" if argument == "count=" else "finite numbers"
        raise FitError(
            f"{argument}{name!r} must hold {kind}, 0 or more, but is {show(values[bad.argmax()])} "
            f"in {long_format.row_name(rows.data, int(bad.argmax()))}. Correct it; 0 leaves a row "
            "out."
        )
    return values


def distinct_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """The distinct rows of a frame in ascending order, and which of them each original row is.

    This finds the groups of ``by=``, and the combinations of age and covariates, so that a formula
    is evaluated once for each. Text becomes categories, and numbers get 64 bits, so that the result
    does not depend on the types in which the data were stored.
    """
    which = np.zeros(len(frame), dtype=np.intp)
    for _, values in frame.items():
        codes, found = pd.factorize(values, sort=True)
        which = pd.factorize(which * len(found) + codes, sort=True)[0]
    example = np.empty(which.max() + 1, dtype=np.intp)
    example[which] = np.arange(len(which))
    distinct = frame.iloc[example].reset_index(drop=True)
    for name, values in distinct.items():
        if values.dtype == "category":
            used = values if name == "origin" else values.cat.remove_unused_categories()
            distinct[name] = used.cat.rename_categories(
                long_format.storable_labels(used.cat.categories)
            )
            continue
        plain = long_format.storable_labels(pd.Index(values))
        if plain.dtype.kind == "U":
            distinct[name] = pd.Categorical(plain)
            check_distinct(distinct[name].cat.categories, str(name))
        else:
            distinct[name] = plain.astype(_WIDEST_TYPE.get(plain.dtype.kind, plain.dtype))
    return distinct, which


def describe_values(frame: pd.DataFrame) -> str:
    """The values in each column, for a message: "age from 60 to 74; sex='f'"."""
    parts = []
    for name, series in frame.items():
        values = series.drop_duplicates().sort_values()
        if len(values) > 2 and pd.api.types.is_numeric_dtype(series):
            parts.append(f"{name} from {show(values.iloc[0])} to {show(values.iloc[-1])}")
        else:
            parts.append(f"{name}={listing(values.tolist(), 4)}")
    return "; ".join(parts)
