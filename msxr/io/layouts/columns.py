"""What all layouts share: the columns that they read from, and the rows that they give.

`SheetColumns` finds each column by its *role*, such as "age" or "origin", and remembers which
columns are still unused. The layouts call it `source`. Every layout returns `LongRows`.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, TableError
from msxr.io.forms import names
from msxr.io.forms.sheet import Sheet
from msxr.io.layouts import groups, transition_names
from msxr.io.layouts.ages import Ages, distinct, read_ages
from msxr.kernels.arrays import Bools, Floats
from msxr.table import schema
from msxr.table.facts import FACTS
from msxr.table.labels import AGE_TOLERANCE, as_label, find_ages, folded, listing, show, suggestion

_ROW_NAMES = re.compile(r"X|Unnamed: 0|\.\.\.1|column 1|V1|index")
_RESERVED_NAMES = {*schema.RESERVED, *names.KINDS, "ax", "width", "open_ended", "initial", "line"}


@dataclass
class LongRows:
    """A sheet in long format, as the builders take it: a row for each group, age and transition.

    Attributes
    ----------
    frame
        The groups, "origin", "destination", the values under the name of their `kind`, and any
        further variables. A life table has its own columns, and no states.
    ages
        The age of each row of `frame`.
    kind
        What the values are: "probability", "rate", "count", "events", "deaths" or "life_table".
    by
        The names of the group columns.
    width, closure, absorbing
        What the file itself says about these options of `read_table`.
    last_width
        The last interval's width, where the file gives it without confirming the other widths.
    layout
        The layout, if reading has shown it to be a special case of the one that was chosen.
    labels
        The names that the file gives to coded states.
    coords
        Further coordinates. Each has the dimension that it goes with, if any, and its values.
    period
        The years to which the probabilities refer, where their name says so.
    at_exact_ages
        Whether each row gives the probabilities at its exact age, and not for its whole interval.
    meanings, named, base
        For the columns of a life table, the arguments of `build_life_table`.
    """

    frame: pd.DataFrame
    ages: Ages
    kind: str
    by: list[str]
    width: Any = None
    closure: str | None = None
    absorbing: str | None = None
    last_width: float | None = None
    layout: str | None = None
    labels: dict[str, str] = field(default_factory=dict)
    coords: dict[str, tuple[str | None, pd.Series]] = field(default_factory=dict)
    period: float | None = None
    at_exact_ages: bool = False
    meanings: dict[str, tuple[str, ...]] = field(default_factory=dict)
    named: list[str] = field(default_factory=list)
    base: str | None = None


class SheetColumns:
    """A sheet's columns, each of which is handed out once for the role that it plays.

    `columns`, `by` and `values` are the user's options. `grouped` are columns that are groups
    whatever `by` says, because ``across=`` has made them. If `tentative` is true, a name that the
    sheet lacks is no error, since the sheet may have it once it is reshaped.

    Attributes
    ----------
    roles
        For each role that is settled, its column; None if the user has ruled the role out.
    named
        The roles for which the user has named a column.
    transitions
        For each column that the user has named as a transition, its origin and destination.
    renamed
        For each group that the user has named, its column.
    unused
        The columns that have no role yet.
    """

    def __init__(
        self,
        sheet: Sheet,
        columns: Mapping[Any, Hashable | None],
        by: list[str] | None,
        values: str | None,
        grouped: Sequence[str] = (),
        tentative: bool = False,
    ) -> None:
        self.sheet, self.grouped = sheet, list(grouped)
        self.by = None if by is None else [name for name in by if name not in grouped]
        self.roles: dict[str, str | None] = {}
        self.transitions: dict[str, transition_names.Transition] = {}
        self.renamed: dict[str, str] = {}
        lacking = (ArgumentError,) if tentative else ()
        for ours, theirs in columns.items():
            with suppress(*lacking):
                self._assign(ours, theirs)
        for name in self.by or ():
            with suppress(*lacking):
                self.renamed[name] = self.renamed.get(name) or self._column(name, "by")
        self.named = {role for role, name in self.roles.items() if name}
        taken = {*self.roles.values(), *self.transitions, *self.renamed.values(), *grouped}
        self.unused = [name for name in sheet.frame if name not in taken | set(sheet.repeats)]
        stated = [kind for kind in names.KINDS if self.roles.get(kind)]
        self.values = values or (stated[0] if stated else None)
        self.row_names = self._row_names()
        self.unused = [name for name in self.unused if name != self.row_names]

    def _assign(self, ours: Any, theirs: Hashable | None) -> None:
        """Apply one item of ``columns=``, whose key `ours` is a role, group or transition."""
        transition = ours if isinstance(ours, tuple) else transition_names.split_at_arrow(str(ours))
        group = ours in (self.by or ()) and ours in (*names.COUNTED, *names.SELECT_ROLES)
        if ours in names.ROLES and not group:
            self.roles[ours] = None if theirs is None else self._column(theirs, "columns")
        elif ours in (self.by or ()):
            self.renamed[ours] = self._column(theirs, "columns")
        elif transition is not None and len(transition) == 2:
            self.transitions[self._column(theirs, "columns")] = (
                as_label(transition[0]),
                as_label(transition[1]),
            )
        else:
            raise ArgumentError(
                f"columns= maps our names ({listing(names.ROLES, 20)}), transitions such as 'a->b' "
                f"and the names in by= to the file's columns; {ours!r} is none of these."
            )

    def _column(self, name: Hashable, option: str) -> str:
        """The column that the user names in `option`. Case and units need not match."""
        present = list(self.sheet.frame)
        wanted = folded(str(name))
        alike = [c for c in present if wanted in (folded(c), folded(names.split_unit(c)[0]))]
        if as_label(name) in present or len(alike) == 1:
            return as_label(name) if as_label(name) in present else alike[0]
        raise ArgumentError(
            f"{option}= names the column {name!r}, but the file has {listing(present, 20)}."
            + suggestion(str(name), present)
        )

    def _row_names(self) -> str | None:
        """The first column, if it only numbers the rows as R and pandas do; otherwise None."""
        name = str(self.sheet.frame.columns[0])
        if name not in self.unused or not _ROW_NAMES.fullmatch(name):
            return None
        others = self.unused[1:]
        aged = self.roles.get("age") or any(names.find("age", [other]) for other in others)
        return name if aged and self.sheet.frame[name].is_unique else None

    def find(self, role: str) -> str | None:
        """The column that would play a role, or None. The column stays unused."""
        return self.roles[role] if role in self.roles else names.find(role, self.unused)

    def take(self, role: str) -> str | None:
        """The column that plays a role, or None. The column is marked as used."""
        self.roles[role] = name = self.find(role)
        self.use([name])
        return name

    def need(self, role: str) -> str:
        """Take the column that plays a role. It is an error if there is no such column."""
        if (name := self.take(role)) is None:
            raise TableError(
                f"No column holds the {role}; the columns are {listing(self.sheet.frame, 20)}. "
                f"Name it with columns={{{role!r}: ...}}."
            )
        return name

    def use(self, used: Sequence[str | None]) -> None:
        """Mark columns as used. A column is refused if another has its name and other values."""
        gone, frame = set(used), self.sheet.frame
        for copy, name in self.sheet.repeats.items():
            if name in gone and not frame[copy].astype(object).equals(frame[name].astype(object)):
                count = 1 + list(self.sheet.repeats.values()).count(name)
                raise TableError(
                    f"There are {count} columns called {name!r}. Give each its own name; or, if "
                    "groups stand side by side, name what they are, as in across='sex'."
                )
        self.unused = [name for name in self.unused if name not in gone]

    def ages(self) -> Ages:
        """Take the column of ages and read it. Rows of totals are dropped from the sheet."""
        name = self.need("age")
        if (column := self.sheet.frame[name]).dtype.kind != "f":
            labels = column.cat.categories
            sums = [cell for cell in labels if names.is_total(cell) or folded(cell) == "allages"]
            if 0 < len(sums) < len(labels):
                self.sheet = self.sheet.rows(~column.isin(sums).to_numpy())
        frame = self.sheet.frame
        last = frame.iloc[-1]
        total = any(
            names.is_total(str(cell)) and (frame[c] == cell).sum() == 1 for c, cell in last.items()
        )
        own_age = (frame[name] == last[name]).sum() <= 1 if total else False
        numbered = re.search(r"\d", str(last[name]))
        if (
            own_age
            and len(frame) > 1
            and (last.isna().any() or not numbered or self._ends_with_its_sum(name))
        ):
            self.sheet = self.sheet.rows(np.arange(len(frame), 0, -1) > 1)
        return read_ages(self.sheet, name)

    def _ends_with_its_sum(self, name: str) -> bool:
        """Whether a column's last number is the sum of the others, as in a row of totals."""
        text = self.sheet.text(name)
        values = np.array([*map(self.sheet.number, text.categories), None], float)[text.codes]
        return bool(np.isclose(values[:-1].sum(), values[-1]))

    def groups(self, *keys: Any) -> dict[str, Any]:
        """Take the group columns, and return their labels by the names of their dimensions.

        `keys` are the columns that identify a row within a group, such as its age and origin.
        Without the user's `by`, the groups are the columns that are needed to tell rows with equal
        keys apart.
        """
        keys += tuple(self.sheet.frame[name] for name in self.grouped if keys)
        if self.by is not None:
            chosen = {name: self.renamed[name] for name in self.by}
            self.use(list(chosen.values()))
            named = [self.sheet.frame[column] for column in chosen.values()]
            if keys and (more := groups.infer_groups(self.sheet, [*keys, *named], self.unused)):
                raise TableError(
                    f"The same cells occur more than once, and differ in {listing(more)}. Name "
                    "all the group columns with by=."
                )
        else:
            chosen = {name: name for name in groups.infer_groups(self.sheet, keys, self.unused)}
        chosen |= {name: name for name in self.grouped}
        self.use(list(chosen.values()))
        for name in _RESERVED_NAMES.intersection(chosen):
            raise TableError(
                f"A group cannot be called {name!r}, a name that tables use for themselves. Give "
                f"it another, as with by='region' and columns={{'region': {chosen[name]!r}}}."
            )
        return {name: groups.group_labels(self.sheet, column) for name, column in chosen.items()}

    def grid(self, ages: Ages, rows: Bools | None = None) -> tuple[Floats | None, str | None]:
        """Take the columns "width" and "open_ended", which describe the table's age intervals.

        Returns the years in each interval, and the closure: "open" if the last row repeats, and
        otherwise "truncate". Each result is None if its column is absent. Only the marked `rows`
        are read, if they are given.
        """
        sheet = self.sheet if rows is None else self.sheet.rows(rows)
        start = ages.start if rows is None else ages.start[rows]
        found = {}
        for role in ("width", "open_ended"):
            if (name := self.take(role)) is None:
                continue
            values, grid = sheet.numbers(name), distinct(start)
            position = find_ages(start, grid)
            found[role] = by_age = np.empty(len(grid))
            by_age[position[::-1]] = values[::-1]
            differs = ~(abs(by_age[position] - values) <= AGE_TOLERANCE)
            if role == "open_ended":
                differs |= (values != 0) & ((values != 1) | (position < len(grid) - 1))
            if differs.any():
                raise TableError(
                    f"The column {name!r} has {show(values[differs][0])} in {sheet.line(differs)}. "
                    "Rows of the same age share their width, and open_ended is 0, or 1 at the last "
                    "age. Correct it."
                )
        if "open_ended" not in found:
            return found.get("width"), None
        return found.get("width"), "open" if found["open_ended"][-1] else "truncate"

    def facts(self) -> dict[str, Floats]:
        """Take the columns "ending" and "linear_method" that `write_table` adds, with their values.

        They record how a table ends and how it was built, so that the same table is read back.
        """
        found = [name for name in FACTS if name in self.unused and self.sheet.is_numeric(name)]
        self.use(found)
        return {name: self.sheet.numbers(name) for name in found}

    def use_leading_columns_as_groups(self) -> None:
        """Take the columns to the left of the age as the groups, as `write_table` arranges them."""
        order = list(self.sheet.frame)
        leading = order[: order.index(self.roles.get("age") or order[0])]
        if self.by is None and (leading := [name for name in leading if name in self.unused]):
            self.by, self.renamed = leading, {name: name for name in leading}
            self.use(leading)

    def frame(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        """Some columns as a DataFrame whose index holds the file's line numbers."""
        return pd.DataFrame(dict(columns), self.sheet.frame.index, copy=False)

    def kind(self, named: str | None, stays: bool, example: str) -> str:
        """Whether the values are probabilities, rates or counts.

        The user's `values` decides, or else the kind that the column is `named` as. Failing both,
        values that include `stays` are probabilities. `example` is a column name for the error
        message.
        """
        if self.values not in (*names.KINDS, None):
            raise ArgumentError(
                f"values={self.values!r} is for a life table with one state. Leave it out, or "
                "pass values='probability', 'rate' or 'count'."
            )
        if kind := self.values or named or ("probability" if stays else None):
            return kind
        raise TableError(
            f"The name {example!r} does not say whether the values are probabilities or rates, and "
            "that is never guessed from their size. Pass values='probability', 'rate' or 'count'."
        )
