"""Reading the cells that the user points at, with columns named by their letters.

This is the route of ``read_table(cells="A8:I108", columns={"age": "A", "qx": "C"})``. No heading
is looked for, and columns that are not named are ignored. The named columns are put into a `Sheet`
under msxr's own names, so the layouts have nothing left to recognise.

A *key* is a key of ``columns=``, such as "age", "qx" or a transition. ``across=`` names the groups,
such as the sexes, whose columns stand side by side in the file.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FileError, warn
from msxr.io.forms import cells, names
from msxr.io.forms.grid import CellRange, Grid, position_of
from msxr.io.forms.sheet import Sheet
from msxr.io.layouts import ages, select, transition_names
from msxr.io.layouts.recognition import LayoutOptions
from msxr.table.labels import as_label, listing, suggestion

Labels = tuple[str, ...]  # one label for each name in `across`

_AGES = ("age", "issue_age", "attained_age")
_STATES = ("origin", "destination", "move")


@dataclass(frozen=True)
class Selection:
    """The cells and the columns that the user has pointed at.

    Attributes
    ----------
    area
        The rectangle of cells.
    letters
        For each key of `columns`, the letter of its column in each of the `groups`.
    groups
        The labels of the groups that stand side by side. Without `across`, there is one group,
        which has no labels.
    request
        The user's options, as the layouts need them for the sheet that `read_sheet` makes.
    across
        The names of the dimensions that run across the columns.
    """

    area: CellRange
    letters: dict[str, dict[Labels, str]]
    groups: list[Labels]
    request: LayoutOptions
    across: list[str]

    def read_sheet(self, grid: Grid, decimal: str | None) -> Sheet:
        """The named columns under their keys, with the groups one below the other."""
        given = self._lettered_sheet(grid, decimal)
        size, columns = len(given.frame), dict[str, Any]()
        for key, letters in self.letters.items():
            chosen = [letters[group] for group in self.groups]
            if key in _AGES:
                columns[key] = _stacked([ages.without_words(given, letter) for letter in chosen])
            elif self._holds_labels(key):
                columns[key] = _stacked([given.text(letter) for letter in chosen])
            else:
                values = [given.numbers(letter, key) for letter in chosen]
                columns[names.unscaled(key)] = np.concatenate(values)
        for dim, labels in zip(self.across, zip(*self.groups, strict=True), strict=True):
            columns[dim] = cells.categories(np.arange(len(labels)), labels).repeat(size)
        index = given.frame.index[np.tile(np.arange(size), len(self.groups))]
        frame = pd.DataFrame(columns, index)
        # A group that ends before the others has neither ages nor values in its last rows.
        own = [name for key in self.letters if (name := names.unscaled(key)) in frame]
        return Sheet(frame[frame[own].notna().any(axis=1)], decimal, usual_mark=".")

    def _holds_labels(self, key: str) -> bool:
        """Whether a key of `columns` stands for a column of states or of groups."""
        return key in _STATES or key in (self.request.by or ())

    def _lettered_sheet(self, grid: Grid, decimal: str | None) -> Sheet:
        """The named columns under their letters, without the flags of numbers or empty rows."""
        area, rows = self.area, grid.rows_in(self.area)
        columns = {}
        for key, letters in self.letters.items():
            for letter in letters.values():
                at = position_of(letter)
                column = np.array([row[at] if at < len(row) else "" for row in rows], dtype=object)
                codes, distinct = pd.factorize(column)
                texts = [cells.clean(text) for text in distinct]
                if not any(texts):
                    raise FileError(
                        f"The column {letter}, which columns= gives for {key!r}, is empty within "
                        f"cells={area.text!r}. Check the letter and the row numbers."
                    )
                if self._holds_labels(key):
                    texts = (
                        texts
                        if grid.typed
                        else [cells.without_formula_guard(text) for text in texts]
                    )
                elif key not in _AGES:
                    texts = [cells.without_flag(text) for text in texts]
                columns[letter] = cells.categories(codes, (text or None for text in texts))
        last = area.first_row + len(rows) - 1
        if area.last_row is not None and last < area.last_row:
            warn(
                f"cells={area.text!r} goes down to row {area.last_row}, but the file ends at row "
                f"{last}. If the file is complete, end the range there."
            )
        frame = pd.DataFrame(columns, pd.RangeIndex(area.first_row, last + 1, name="row"))
        usual_mark = "." if grid.separator == "," else ""
        return Sheet(frame[frame.notna().any(axis=1)], decimal, usual_mark=usual_mark)


def _stacked(parts: list[pd.Categorical]) -> pd.Categorical:
    """Columns of labels, one below the other."""
    texts = np.concatenate([np.asarray(part, dtype=object) for part in parts])
    return cells.categories(*pd.factorize(texts))


def selection_of(area: CellRange, request: LayoutOptions) -> Selection:
    """Check the options that go with `cells`, before any file is opened."""
    if request.layout in ("matrix", "hmd", "by_destination"):
        raise ArgumentError(
            f"layout={request.layout!r} depends on headings, which cells= does not read. Leave it "
            "out. For a column for each destination, pass across='destination' and a mapping, as "
            "in columns={'probability': {'healthy': 'C', 'dead': 'D'}}."
        )
    by, across = [name for name in request.by or () if name not in request.across], request.across
    given = {
        "->".join(map(as_label, key)) if isinstance(key, tuple) else str(key): letters
        for key, letters in request.columns.items()
        if letters is not None
    }
    given |= {name: name for name in by if name not in given}  # A letter can name its own group.
    roles = {key: key if key in by else _role_of(key) for key in given}
    if not {*roles.values(), *across}.intersection(_AGES) or set(given) <= {*by, *_AGES, *_STATES}:
        raise ArgumentError(
            "With cells=, no heading is read. Give the letters of the ages and of the values, as "
            "in columns={'age': 'A', 'qx': 'C'}."
        )
    letters = {key: _letters_of(key, value, area, len(across)) for key, value in given.items()}
    mapped = {key: list(found) for key, found in letters.items() if () not in found}
    if across and not mapped:
        raise ArgumentError(
            f"across= names {listing(across)}, so columns= must give a letter for each label, as "
            "in columns={'age': 'A', 'qx': {'male': 'C', 'female': 'G'}}."
        )
    groups: list[Labels] = next(iter(mapped.values())) if mapped else [()]
    for key, labels in mapped.items():
        if set(labels) != set(groups):
            raise ArgumentError(
                f"In columns=, {next(iter(mapped))!r} has the labels "
                f"{listing(map(' '.join, groups))}, but {key!r} has "
                f"{listing(map(' '.join, labels))}. Give every mapping the same labels."
            )
    for name in set(across).intersection(given):
        raise ArgumentError(f"{name!r} is both in across= and in columns=. Leave one of them out.")
    letters = {
        key: found if key in mapped else dict.fromkeys(groups, found[()])
        for key, found in letters.items()
    }
    for group in groups:
        used = [found[group] for found in letters.values()]
        for letter in (letter for letter in used if used.count(letter) > 1):
            keys = [key for key, found in letters.items() if found[group] == letter]
            raise ArgumentError(
                f"columns= gives the letter {letter} for {listing(keys)}. Give each its own column."
            )
    symbols = [key for key in given if select.is_symbol(key)]
    columns = {role: names.unscaled(key) for key, role in roles.items() if key not in by}
    columns |= {name: name for name in across if name in (*_AGES, *_STATES, "duration")}
    if symbols:  # A select table's layout reads such symbols, "qx" among them, as headings.
        columns = {role: name for role, name in columns.items() if role in _AGES}
    by = [*by, *(name for name in across if name not in columns)]
    layout = "select" if symbols else request.layout
    request = replace(request, layout=layout, by=by, across=[], columns=columns)
    return Selection(area, letters, groups, request, across)


def _role_of(key: str) -> str:
    """What a key of `columns` stands for, without the unit that it may have: "qx (%)" is "qx"."""
    role = key if key in names.ROLES or select.is_symbol(key) else names.split_unit(key)[0]
    if role in names.ROLES or transition_names.split_at_arrow(role) or select.is_symbol(role):
        names.divisor(key)  # refuses a unit that is not known
        return role
    raise ArgumentError(
        f"A key of columns= must be one of {listing(names.ROLES, 30)}; a transition such as "
        f"'a->b'; or a group that by= names. {key!r} is none of these."
        + suggestion(key, names.ROLES)
    )


def _letters_of(key: str, value: object, area: CellRange, depth: int) -> dict[Labels, str]:
    """The letters that `columns` gives for a key, by their `depth` labels.

    A single letter serves all groups, and is returned without labels. With several names in
    `across`, the mappings may be nested or have tuples as their keys.
    """
    found: dict[Labels, str] = {}

    def collect(labels: Labels, value: object) -> None:
        """Check the letter, or each letter in a mapping, and record it under its labels."""
        if isinstance(value, Mapping) and value:
            for label, inner in value.items():
                more = label if isinstance(label, tuple) else (label,)
                collect((*labels, *map(as_label, more)), inner)
            return
        if not (isinstance(value, str) and re.fullmatch(r"[A-Za-z]{1,3}", value.strip())):
            raise ArgumentError(
                f"With cells=, columns are named by their letters, but {key!r} is given as "
                f"{value!r}. Give a letter such as 'C', as in columns={{{key!r}: 'C'}}."
            )
        if not area.has_column(letter := value.strip().upper()):
            raise ArgumentError(
                f"columns= gives the letter {letter} for {key!r}, which lies outside "
                f"cells={area.text!r}. Give the column's letter in the file, or widen the range."
            )
        if len(labels) not in (0, depth):
            raise ArgumentError(
                f"columns= gives {key!r} a letter for {listing(labels)}. Name what each of these "
                "labels stands for, as in across='sex' or across=['year', 'sex']."
            )
        if letter in found.values():
            raise ArgumentError(
                f"columns= gives the letter {letter} to two labels of {key!r}. Give each label its "
                "own column, or give a single letter that serves all of them."
            )
        found[labels] = letter

    collect((), value)
    return found
