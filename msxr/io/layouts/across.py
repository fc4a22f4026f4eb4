"""The option ``across=``: groups that stand side by side are put one below the other.

Each column of values has a *stem*, such as "qx", which says what the column holds. It also has a
*label* for each dimension across, such as "male". They are found in one of three ways: from rows of
headings ("Males" above "qx"), from within the name ("qxMale"), or with the whole name as the label
("2020") while the option ``values=`` gives the stem.

`source` holds the sheet's columns and the user's options. `dims` are the names that the user gives
in ``across=``, and `own` are other names that count as stems, such as those in ``columns=``.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, TableError
from msxr.io.forms import cells, names
from msxr.io.forms.sheet import Sheet
from msxr.io.layouts import ages, transition_names
from msxr.io.layouts.columns import SheetColumns
from msxr.table.labels import as_label, folded, listing

Parts = dict[str, tuple[str, tuple[str, ...]]]  # by column, its stem and its labels

KEYS = ("age", "origin", "destination", "move")
_IDENTIFIER = re.compile(r"years?|period|cohort|sex|gender|draw|id|\w*code|\w+id")
_SYMBOL = re.compile(r"(n?[qmlLdTeapMDEQ]x|[QML]X)(.+)|(.+[a-z\d])([QMLDTEAP]x)")
_GAP = re.compile(r"[\s_.:,/-]+|(?<=[a-z])(?=[A-Z])|(?<=\D)(?=\d{4})")


def stacked(source: SheetColumns, dims: Sequence[str], own: Collection[str]) -> Sheet:
    """The sheet with its groups one below the other: a column for each stem and each of `dims`.

    `own` are the column names that the user has mentioned, which count as stems.
    """
    sheet, age = _with_ages(source, dims)
    if clash := [dim for dim in dims if dim in sheet.frame or not isinstance(dim, str)]:
        raise ArgumentError(
            f"across= gives a new name to what runs across the columns, but {listing(clash)} is a "
            "column already. Choose another name, or leave it out."
        )
    columns = _value_columns(source, sheet, age, dims)
    states = source.sheet.text(origin).categories if (origin := source.find("origin")) else ()
    parts = _from_headings(sheet, columns, len(dims), [*own, *states])
    if not parts and len(dims) == 1:
        parts = _from_names(sheet, columns, own) or _as_labels(source, sheet, columns, dims[0])
    if not parts or len({(names.unscaled(s), at) for s, at in parts.values()}) < len(parts):
        raise TableError(
            f"across= names {listing(dims)}, but the headings do not tell the columns "
            f"{listing(columns)} apart in that way. Put each group's label above its first "
            "column, or in the names, as in 'qx_male'; for several rows of labels pass a list."
        )
    stems = {stem: names.unscaled(stem) for stem, _ in parts.values()}
    groups = list(dict.fromkeys(labels for _, labels in parts.values()))
    shared = [name for name in sheet.frame if name not in parts]
    source.use([name for name in shared if name in sheet.repeats.values()])
    shared = [name for name in shared if name not in sheet.repeats]
    size = len(sheet.frame)
    frame = sheet.frame[shared].iloc[np.tile(np.arange(size), len(groups))]
    frame = frame.rename(columns={stem: f"unlabelled {stem}" for stem in (*stems, *stems.values())})
    added = {}
    for dim, labels in zip(dims, zip(*groups, strict=True), strict=True):
        added[dim] = cells.categories(np.arange(len(groups)), labels).repeat(size)
    values = {plain: np.full((len(groups), size), np.nan) for plain in stems.values()}
    place = {labels: i for i, labels in enumerate(groups)}
    for name, (stem, labels) in parts.items():
        values[stems[stem]][place[labels]] = sheet.numbers(name, stem)
    frame = frame.assign(**added, **{plain: block.ravel() for plain, block in values.items()})
    title = "" if any(stem != plain for stem, plain in stems.items()) else sheet.title
    return replace(sheet, frame=frame, title=title, headings={}, repeats={})


def _with_ages(source: SheetColumns, dims: Sequence[str]) -> tuple[Sheet, str | None]:
    """The sheet and the name of its column of ages; None if the rows are not by age.

    A first column without a name is taken for the ages. A first row without an age is taken for one
    more row of headings.
    """
    sheet, age = source.sheet, source.find("age")
    if "age" in dims or (age is None and source.find("origin")):
        return sheet, None
    first = str(sheet.frame.columns[0])
    if age is None and re.fullmatch(r"column 1|X|\.\.\.1", first):
        headings = sheet.headings | {"age": ("age",)}
        sheet = replace(sheet, frame=sheet.frame.rename(columns={first: "age"}), headings=headings)
        age = "age"
    age = age or source.need("age")
    if len(sheet.frame) > 1 and pd.isna(sheet.frame[age].iloc[0]):
        headings = {
            name: (*sheet.headings.get(name, (name,)), "" if pd.isna(cell) else as_label(cell))
            for name, cell in zip(sheet.frame, sheet.frame.iloc[0], strict=True)
        }
        sheet = replace(sheet, frame=sheet.frame[1:], headings=headings)
    return sheet, age


def _value_columns(
    source: SheetColumns, sheet: Sheet, age: str | None, dims: Sequence[str]
) -> list[str]:
    """The columns that hold values: numbers, but not ages, states or the codes of groups."""
    order = [str(name) for name in sheet.frame]
    keys = {age, *(source.find(key) for key in KEYS if key not in dims), *source.renamed.values()}
    keys |= {source.find("width"), source.find("open_ended")}
    found = [
        name
        for name in order
        if sheet.repeats.get(name, name) not in keys
        and not _IDENTIFIER.fullmatch(folded(sheet.repeats.get(name, name)))
        and sheet.is_numeric(name)
    ]
    after = [name for name in found if age is None or order.index(name) > order.index(age)]
    # A column to the left of the ages holds the codes of groups if its numbers repeat.
    return [
        name
        for name in found
        if name in after or 2 * sheet.frame[name].nunique() > len(sheet.frame) + 1
        if name != source.row_names
    ]


def _is_stem(text: str, own: Collection[str]) -> bool:
    """Whether a text says what a column holds, as "qx" does, or is among the user's `own` names."""
    counted = any(names.matches(role, [text]) for role in names.COUNTED)
    return text in own or counted or (names.is_known(text) and len(text) > 1)


def _from_headings(sheet: Sheet, columns: list[str], count: int, own: Collection[str]) -> Parts:
    """Each column's stem and `count` labels from the rows of headings; empty if they lack them.

    A heading holds for the columns to its right, up to the next heading. The row with the most
    familiar names gives the stems, and other rows give the labels.
    """
    rows = []
    for row in zip(*(sheet.headings.get(name, (name,)) for name in sheet.frame), strict=False):
        filled, running = {}, ""
        for name, cell in zip(sheet.frame, row, strict=True):
            if cell and (name in columns or not _is_stem(cell, ())):
                running = cell
            filled[name] = running
        rows.append([filled[name] for name in columns])
    if len(rows) < 2:
        return {}

    def stems_in(row: list[str]) -> float:
        """The share of a row's headings that are stems or transitions."""
        known = sum(_is_stem(cell, own) for cell in row) / len(row)
        family = (
            transition_names.find_transition_columns(list(dict.fromkeys(row)), None)
            if known < 0.5
            else None
        )
        return sum(cell in family.transitions for cell in row) / len(row) if family else known

    stems = max(rows[::-1], key=stems_in)
    others = [row for row in rows if row is not stems]
    varied = [row for row in others if len(set(row)) > 1]
    labels = (varied if len(varied) >= count else others)[-count:]
    if not stems_in(stems):
        if not len(rows) >= count > 1:
            return {}
        stems, labels = ["value"] * len(columns), rows[-count:]
    parts = dict(zip(columns, zip(stems, zip(*labels, strict=True), strict=True), strict=True))
    labelled = {name: part for name, part in parts.items() if all(part[1])}
    unlabelled = {stem for name, (stem, _) in parts.items() if name not in labelled}
    complete = len(labels) == count and unlabelled.isdisjoint(s for s, _ in labelled.values())
    several = varied or len(set(stems)) == len(stems) == sum(_is_stem(s, own) for s in stems)
    return labelled if complete and several else {}


def _splits(name: str) -> list[tuple[str, str]]:
    """Every way to cut a name such as "qx_male" into a stem and a label, the longest stem first."""
    text, unit = names.split_unit(name)
    if parts := names.symbol_and_description(name):  # as in "Male (qx)"
        return [(f"{text} ({unit})" if unit else text, parts[1])]
    if unit and not names.is_unit(unit):  # as in "qx (male)"
        return [(text, name[len(text) :].strip(" ()[]"))]
    cuts = [(text[: gap.start()], text[gap.end() :]) for gap in list(_GAP.finditer(text))[:12]]
    cuts += [cut[::-1] for cut in cuts]
    if match := _SYMBOL.fullmatch(text):
        cuts.append((match[1], match[2].strip(" _.")) if match[1] else (match[4], match[3]))
    suffix = f" ({unit})" if unit else ""
    ordered = sorted(cuts, key=lambda cut: -len(cut[0]))
    return [(stem + suffix, label) for stem, label in ordered if stem and label]


def _from_names(sheet: Sheet, columns: list[str], own: Collection[str]) -> Parts:
    """Each column's stem and label from names such as "qxMale"; empty if they have none."""
    splits = {name: _splits(name) for name in columns if name not in sheet.repeats}
    known = {
        name: next(((stem, (label,)) for stem, label in cuts if _is_stem(stem, own)), None)
        for name, cuts in splits.items()
    }
    parts: Parts = {name: part for name, part in known.items() if part}
    if 2 * len(parts) > len(columns):
        labels = {label for _, (label,) in parts.values()}
        others = {name: [c for c in splits[name] if c[1] in labels] for name in splits}
        return {**{name: (c[0][0], (c[0][1],)) for name, c in others.items() if c}, **parts}
    # The stems may be transitions, as in "p12_men". Every label must then have the same stems.
    having: Counter[str] = Counter(label for cuts in splits.values() for _, label in cuts)
    for side in (str.endswith, str.startswith):
        cuts = {
            name: next((cut for cut in found if side(name, cut[1]) and having[cut[1]] > 1), None)
            for name, found in splits.items()
        }
        parts = {name: (cut[0], (cut[1],)) for name, cut in cuts.items() if cut}
        stems, groups = ({part[i] for part in parts.values()} for i in (0, 1))
        family = transition_names.find_transition_columns(sorted(map(str, stems)), None)
        grid = len(groups) > 1 and len(parts) == len(stems) * len(groups)
        if grid and family and family.chained and len(family.transitions) == len(stems):
            return parts
    return {}


def _as_labels(source: SheetColumns, sheet: Sheet, columns: list[str], dim: str) -> Parts:
    """Each column's label where the name is the label, such as "2020". The stem is then "value".

    The result is empty if the names repeat or look like stems.
    """
    labels = {name: re.sub(r"^X(?=\d)", "", sheet.repeats.get(name, name)) for name in columns}
    stems = sum(_is_stem(name, ()) for name in labels)
    if len(set(labels.values())) < len(labels) or stems >= min(len(labels), 2):
        return {}
    if dim == "age":
        labels = {name: text for name, text in labels.items() if ages.is_age(text, sheet)}
    numbered = {name: label for name, label in labels.items() if label[0].isdigit()}
    labels = numbered if len(numbered) > max(len(labels) / 2, 1) else labels
    texts = [name for name in source.unused if not source.sheet.is_numeric(name)]
    if not (source.values or texts or source.find("origin")):
        raise TableError(
            f"The names {listing(labels)} do not say what the columns hold, and that is never "
            "guessed from their size. Pass values='qx', 'mx' or 'lx'."
        )
    units = {name: names.split_unit(label) for name, label in labels.items()}
    return {
        name: (f"value ({unit})", (text,)) if unit and names.is_unit(unit) else ("value", (label,))
        for (name, label), (text, unit) in zip(labels.items(), units.values(), strict=True)
    }
