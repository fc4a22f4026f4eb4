"""A sheet being interpreted: the user's options, and which columns are spoken for."""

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
from msxr.io.layouts import groups, moves
from msxr.io.layouts.ages import Ages, distinct, read_ages
from msxr.kernels.arrays import Bools, Floats
from msxr.table import schema
from msxr.table.facts import FACTS
from msxr.table.labels import AGE_TOLERANCE, as_label, find_ages, folded, listing, show, suggestion

_ROW_NAMES = re.compile(r"X|Unnamed: 0|\.\.\.1|column 1|V1|index")
_TAKEN = {*schema.RESERVED, *names.KINDS, "ax", "width", "open_ended", "initial", "line"}


@dataclass
class Long:
    """What every layout is turned into: a row for each cell, as the builders take them.

    Attributes
    ----------
    frame
        The groups, "origin", "destination", the values under the name of their `kind`, and any
        further variables.
    ages
        For each row of `frame`.
    width, closure, absorbing
        What the file itself says about these.
    last_width
        The last width, where the file gives it without vouching for the rest of the grid.
    layout
        The layout, if reading has shown it to be a special case of the one asked for.
    labels
        Names that the file gives to coded states.
    coords
        Further coordinates: the group each goes with, if any, and its values by that group.
    period
        The years to which probabilities refer, where their name says so.
    at_exact_ages
        Whether each row gives the probabilities at its exact age, and not for its whole interval.
    meanings, named, base
        For the columns of a life table, as `build_life_table` takes them.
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


class Source:
    """Hands out each column of a sheet once, by the role that it plays.

    `grouped` are columns that are groups whatever `by` says. A `tentative` source passes over
    names that the sheet lacks, as it may have them once it is reshaped.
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
        self.moves: dict[str, moves.Move] = {}
        self.renamed: dict[str, str] = {}
        lacking = (ArgumentError,) if tentative else ()
        for ours, theirs in columns.items():
            with suppress(*lacking):
                self._assign(ours, theirs)
        for name in self.by or ():
            with suppress(*lacking):
                self.renamed[name] = self.renamed.get(name) or self._column(name, "by")
        self.named = {role for role, name in self.roles.items() if name}
        taken = {*self.roles.values(), *self.moves, *self.renamed.values(), *grouped}
        self.spare = [name for name in sheet.frame if name not in taken | set(sheet.repeats)]
        stated = [kind for kind in names.KINDS if self.roles.get(kind)]
        self.values = values or (stated[0] if stated else None)
        self.row_names = self._row_names()
        self.spare = [name for name in self.spare if name != self.row_names]

    def _assign(self, ours: Any, theirs: Hashable | None) -> None:
        move = ours if isinstance(ours, tuple) else moves.split_move(str(ours))
        group = ours in (self.by or ()) and ours in (*names.COUNTED, *names.SELECT_ROLES)
        if ours in names.ROLES and not group:
            self.roles[ours] = None if theirs is None else self._column(theirs, "columns")
        elif ours in (self.by or ()):
            self.renamed[ours] = self._column(theirs, "columns")
        elif move is not None and len(move) == 2:
            self.moves[self._column(theirs, "columns")] = (as_label(move[0]), as_label(move[1]))
        else:
            raise ArgumentError(
                f"columns= maps our names ({listing(names.ROLES, 20)}), moves such as 'a->b' and "
                f"the names in by= to the file's columns; {ours!r} is none of these."
            )

    def _column(self, name: Hashable, option: str) -> str:
        """The file's spelling of a name that the user gives."""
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
        """A leading column that merely numbers the rows, as R and pandas write it."""
        name = str(self.sheet.frame.columns[0])
        if name not in self.spare or not _ROW_NAMES.fullmatch(name):
            return None
        others = self.spare[1:]
        aged = self.roles.get("age") or any(names.find("age", [other]) for other in others)
        return name if aged and self.sheet.frame[name].is_unique else None

    def find(self, role: str) -> str | None:
        """The column that would play a role."""
        return self.roles[role] if role in self.roles else names.find(role, self.spare)

    def take(self, role: str) -> str | None:
        """The column that plays a role, which is then no longer spare."""
        self.roles[role] = name = self.find(role)
        self.use([name])
        return name

    def need(self, role: str) -> str:
        """`take`, for a role without which the layout makes no sense."""
        if (name := self.take(role)) is None:
            raise TableError(
                f"No column holds the {role}; the columns are {listing(self.sheet.frame, 20)}. "
                f"Name it with columns={{{role!r}: ...}}."
            )
        return name

    def use(self, used: Sequence[str | None]) -> None:
        """Mark columns as spoken for."""
        gone, frame = set(used), self.sheet.frame
        for twin, name in self.sheet.repeats.items():
            if name in gone and not frame[twin].astype(object).equals(frame[name].astype(object)):
                count = 1 + list(self.sheet.repeats.values()).count(name)
                raise TableError(
                    f"There are {count} columns called {name!r}. Give each its own name; or, if "
                    "groups stand side by side, name what they are, as in across='sex'."
                )
        self.spare = [name for name in self.spare if name not in gone]

    def ages(self) -> Ages:
        """The rows' ages. Rows for all ages, and a last row of totals, are dropped."""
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
        if own_age and len(frame) > 1 and (last.isna().any() or not numbered or self._sums(name)):
            self.sheet = self.sheet.rows(np.arange(len(frame), 0, -1) > 1)
        return read_ages(self.sheet, name)

    def _sums(self, name: str) -> bool:
        """Whether a column's last number is the sum of the others."""
        text = self.sheet.text(name)
        values = np.array([*map(self.sheet.number, text.categories), None], float)[text.codes]
        return bool(np.isclose(values[:-1].sum(), values[-1]))

    def groups(self, *keys: Any) -> dict[str, Any]:
        """The group columns by the names of their dimensions; `keys` identify a row in a group."""
        keys += tuple(self.sheet.frame[name] for name in self.grouped if keys)
        if self.by is not None:
            chosen = {name: self.renamed[name] for name in self.by}
            self.use(list(chosen.values()))
            named = [self.sheet.frame[column] for column in chosen.values()]
            if keys and (more := groups.infer_groups(self.sheet, [*keys, *named], self.spare)):
                raise TableError(
                    f"The same cells occur more than once, and differ in {listing(more)}. Name "
                    "all the group columns with by=."
                )
        else:
            chosen = {name: name for name in groups.infer_groups(self.sheet, keys, self.spare)}
        chosen |= {name: name for name in self.grouped}
        self.use(list(chosen.values()))
        for name in _TAKEN.intersection(chosen):
            raise TableError(
                f"A group cannot be called {name!r}, a name that tables use for themselves. Give "
                f"it another, as with by='region' and columns={{'region': {chosen[name]!r}}}."
            )
        return {name: groups.group_labels(self.sheet, column) for name, column in chosen.items()}

    def grid(self, ages: Ages, rows: Bools | None = None) -> tuple[Floats | None, str | None]:
        """The widths and the closure, from the columns "width" and "open_ended" in some rows."""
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
        """The columns in which `write_table` records how a table ends and how it was built."""
        found = [name for name in FACTS if name in self.spare and self.sheet.is_numeric(name)]
        self.use(found)
        return {name: self.sheet.numbers(name) for name in found}

    def lead_with_groups(self) -> None:
        """Take the columns before the age for the groups, which is how `write_table` puts them."""
        order = list(self.sheet.frame)
        leading = order[: order.index(self.roles.get("age") or order[0])]
        if self.by is None and (leading := [name for name in leading if name in self.spare]):
            self.by, self.renamed = leading, {name: name for name in leading}
            self.use(leading)

    def frame(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        """Columns as a frame that knows the file's lines."""
        return pd.DataFrame(dict(columns), self.sheet.frame.index, copy=False)

    def kind(self, named: str | None, stays: bool, example: str) -> str:
        """What the values are: as stated, or as named; only probabilities and counts have stays."""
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
