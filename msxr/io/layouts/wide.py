"""The layouts that have several transitions in each row.

"wide" and "mcwr" have a row for each age and a column for each transition, such as "p12".
"by_destination" has a row for each age and origin, and a column for each destination.

`source` holds the sheet's columns and the user's options. To *take* a column is to mark it as used
for a *role*, such as "age" or "origin". `LongRows` are the values in long format, from which the
table is built.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import TableError, warn
from msxr.io.forms import cells, names
from msxr.io.layouts import mcwr, transition_names
from msxr.io.layouts.ages import Ages
from msxr.io.layouts.columns import LongRows, SheetColumns
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.rounding import LOOSEST
from msxr.table.labels import folded, listing
from msxr.table.schema import default_width


def transition_columns(source: SheetColumns) -> transition_names.TransitionColumns | None:
    """The columns of transitions: those that the user names, or else those that are named so."""
    if source.transitions:
        return transition_names.TransitionColumns("", "arrow", source.transitions)
    candidates = [
        name
        for name in source.unused
        if not (names.is_known(name) or names.is_uncertainty(name) or mcwr.is_extra_column(name))
        and name.casefold() != "id"
        and source.sheet.is_numeric(name)
    ]
    return transition_names.find_transition_columns(candidates, source.values)


def has_certain_transitions(source: SheetColumns) -> bool:
    """Whether some columns are transitions beyond doubt, although the file also has "qx" or "mx".

    The transitions must form a chain. Their names must also have an arrow, a prefix such as the
    "p" of "p12", a state for death or a stay; or the user must have said what the values are.
    """
    try:
        family = transition_columns(source)
    except TableError:
        return False
    if family is None or not family.chained:
        return False
    marked = any(a == b or names.is_death(b) for a, b in family.transitions.values())
    return bool(family.kind or family.style == "arrow" or source.values or marked)


def read_wide(source: SheetColumns, age_marks: str | None) -> LongRows:
    """Read a sheet with a row for each age and a column for each transition, such as mcwr's."""
    ages = source.ages()
    family = transition_columns(source)
    if family is None:
        raise TableError(
            f"No columns are named like transitions ('p12', 'healthy_to_dead'); found "
            f"{listing(source.unused, 20)}. Name them, as in columns={{'healthy->dead': ...}}."
        )
    sheet, pairs = source.sheet, list(family.transitions.values())
    source.use(list(family.transitions))
    values = np.column_stack([sheet.numbers(name) for name in family.transitions])
    stays = np.array([origin == destination for origin, destination in pairs])
    kind = source.kind(
        family.kind, bool((values[:, stays] > 0).any()), next(iter(family.transitions))
    )
    blank = np.isnan(values).all(axis=0)
    if (lost := blank & ~stays).any() and not blank.all():
        _warn_about_column(
            f"{listing(np.array(list(family.transitions))[lost])} is empty throughout, and is "
            "read as a transition that cannot happen"
        )
    width = None
    at_end = mcwr.ages_mark_interval_ends(source, family, ages, values, age_marks)
    baseline = np.asarray(np.isnan(values).all(axis=1) & (ages.start == ages.start.min()))
    if at_end:
        ages, widths = mcwr.starts(source, ages)
    else:
        widths = default_width(ages.grid)[ages.positions]
    if at_end or mcwr.has_mcwr_names(family):
        values = mcwr.with_exit_zeros(pairs, values)
    variables = {kind: values, **mcwr.timing_and_shares(source, pairs, values, widths)}
    labels = mcwr.state_names(source)
    stated, closure = source.grid(ages, ~baseline if at_end and not baseline.all() else None)
    if at_end and stated is not None:
        facts = source.facts().items()
        variables |= {name: np.broadcast_to(fact[:, None], values.shape) for name, fact in facts}
        source.use_leading_columns_as_groups()
    groups = source.groups(ages.start)
    _check_left_over(source, family)
    keep = np.outer(~baseline if at_end else np.ones_like(baseline), ~blank)
    if at_end and keep.any():
        width = float(widths[~baseline][np.argmax(ages.start[~baseline])])
    origin, destination = (
        cells.categories(np.tile(np.arange(len(pairs)), len(values)), side)
        for side in zip(*pairs, strict=True)
    )
    table = stacked(source, ages, groups, origin, destination, variables, keep)
    table.labels, table.last_width, table.width, table.closure = labels, width, stated, closure
    table.period = names.period(next(iter(family.transitions)))
    table.layout = "mcwr" if at_end and mcwr.has_mcwr_names(family) else None
    return table


def _warn_about_column(problem: str) -> None:
    """Warn that a column may have been misread, and tell the user how to name the transitions."""
    warn(
        f"The column {problem}. To settle which columns are transitions, name them, as in "
        "columns={'healthy->dead': ...}."
    )


def _check_left_over(source: SheetColumns, family: transition_names.TransitionColumns) -> None:
    """Warn of an unused column that may be a transition, but is spelled unlike the others."""
    states = {folded(state) for transition in family.transitions.values() for state in transition}
    for name in () if source.transitions else source.unused:
        words = [folded(word) for word in re.split(r"[\W_]+", name)]
        prefixed = family.prefix and re.match(rf"(?i){re.escape(family.prefix)}[\W_\d]", name)
        alike = (
            prefixed
            or transition_names.split_at_arrow(name)
            or sum(word in states for word in words) > 1
        )
        other_kind = transition_names.kind_of(re.split(r"\d", name)[0]) not in (None, family.kind)
        if alike and not other_kind and not names.is_uncertainty(name):
            _warn_about_column(
                f"{name!r} is not read, as it is not named like the transitions "
                f"({listing(family.transitions, 4)}) or holds no numbers"
            )


def read_by_destination(source: SheetColumns, absorbing: Sequence[str]) -> LongRows:
    """Read a sheet with a row for each age and origin, and a column for each destination.

    `absorbing` are the absorbing states that the user has named.
    """
    ages = source.ages()
    sheet = source.sheet
    origin = sheet.text(source.need("origin"))
    if origin.isna().any():
        raise TableError(
            f"The origin is missing in {sheet.line(origin.isna())}. Fill it in or remove the row."
        )
    prefix, found = find_destinations(source, list(origin.categories), absorbing)
    source.use(list(found))
    ax = source.take("ax")
    width, closure = source.grid(ages)
    groups = source.groups(ages.start, origin)
    unknown = [
        name
        for name in source.unused
        if sheet.is_numeric(name)
        and not (
            absorbing or names.is_uncertainty(name) or names.is_total(name) or name in ("n", "N")
        )
        and (sheet.frame[name].nunique() > 1 or _within_one(source, name))
    ]
    stays = any(
        (sheet.numbers(name)[np.asarray(origin == state)] > 0).any()
        for name, state in found.items()
        if state in origin.categories
    )
    kind = source.kind(transition_names.kind_of(prefix), stays, next(iter(found), "destination"))
    # Where rows must sum to 1, those sums will show if a doubtful column is no destination.
    if kind == "probability" and stays:
        found |= {name: name for name in unknown if _within_one(source, name)}
    elif unknown or not found:
        raise TableError(
            f"It is unclear whether the columns {listing(unknown or source.unused)} are "
            "destinations. List the absorbing states in absorbing=; columns that are no state "
            "are then ignored."
        )
    source.use(list(found))
    found = {name: found[name] for name in sheet.frame if name in found}
    values = np.column_stack([sheet.numbers(name) for name in found])
    variables = {kind: values}
    if ax is not None:
        dying = [state not in origin.categories for state in found.values()]
        variables["ax"] = np.where(dying, sheet.numbers(ax)[:, None], np.nan)
    # A cell that is blank at all ages is a transition that cannot happen.
    given = pd.DataFrame(~np.isnan(values)).groupby(origin.codes).transform("any").to_numpy()
    given = given & ~_rows_of_the_dead(origin, list(found.values()), values)[:, None]
    destination = cells.categories(np.tile(np.arange(len(found)), len(values)), found.values())
    table = stacked(source, ages, groups, origin.repeat(len(found)), destination, variables, given)
    return replace(table, width=width, closure=closure, period=names.period(next(iter(found))))


def _rows_of_the_dead(origin: pd.Categorical, destinations: list[str], values: Floats) -> Bools:
    """True in the rows whose origin is death under another code, such as 0 beside a column "Death".

    Such an origin has no column of its own, and always leads to the same absorbing state.
    """
    rows = np.zeros(len(values), dtype=bool)
    absorbing = ~np.isin(destinations, origin.categories)
    for state in set(origin.categories).difference(destinations) if not absorbing.all() else ():
        own = np.asarray(origin == state)
        rows |= own & ((values[own] == 1).all(axis=0) & absorbing).any()
    return rows


def _within_one(source: SheetColumns, name: str) -> bool:
    """Whether a column's first values all lie from 0 to 1, so that they can be probabilities."""
    sample = (source.sheet.number(str(cell)) for cell in source.sheet.frame[name].dropna()[:200])
    most = names.divisor(name) if re.search("%|‰|per", name) else 1
    return all(value is None or not (value < 0 or value > most) for value in sample)


def find_destinations(
    source: SheetColumns, origins: list[str], absorbing: Sequence[str]
) -> tuple[str, dict[str, str]]:
    """The columns that are clearly destinations, each with its state, and their common prefix.

    A column is a destination if its name, after a prefix such as "to_", is one of the `origins` or
    `absorbing` states. Unless the user has named the absorbing states, a name for death and any
    other name with that prefix count too.
    """
    listed = (*absorbing, *origins)
    known = {folded(state): state for state in listed}
    bare = {name: names.split_unit(name)[0] for name in source.unused}
    bare = {name: name if folded(name) in known else text for name, text in bare.items()}

    @cache
    def states(prefix: str) -> dict[str, str]:
        """The columns whose name is this prefix and a known state, each with that state."""
        rests = {n: text[len(prefix) :] for n, text in bare.items() if text.startswith(prefix)}
        fitting = {n: r for n, r in rests.items() if folded(r) in known}
        return {n: r if r in listed else known[folded(r)] for n, r in fitting.items()}

    prefixes = {text[:end] for text in bare.values() for end in range(min(len(text), 30))}
    prefix = max(
        sorted(p for p in prefixes if not names.is_uncertainty(p)),
        key=lambda p: (
            len(states(p)),
            not p,
            bool(transition_names.kind_of(p)),
            len(p) * bool(states(p)),
        ),
    )
    found = states(prefix)
    for name, text in bare.items():
        if (
            name in found
            or absorbing
            or names.is_uncertainty(name)
            or not source.sheet.is_numeric(name)
        ):
            continue
        if prefix and re.match(
            rf"{re.escape(prefix)}{'' if prefix[-1] in '_. ' else '[0-9A-Z]'}", text
        ):
            found[name] = text[len(prefix) :] or text
        elif names.is_death(text) or text.isdigit():
            found[name] = text
    return prefix, found


def stacked(
    source: SheetColumns,
    ages: Ages,
    groups: Mapping[str, Any],
    origin: pd.Categorical,
    destination: pd.Categorical,
    variables: Mapping[str, Floats],
    keep: np.ndarray,
) -> LongRows:
    """Turn a sheet that has several transitions in each row into long format.

    The `variables` are arrays (rows, columns). The first holds the values, and its name says what
    they are, such as "probability" or "rate". The result has a row for each cell where `keep` is
    true. `origin` and `destination` have an item for each cell, and `groups` have one for each row.
    """
    rows = np.nonzero(keep)[0]
    if not rows.size:
        raise TableError("The columns of the transitions are all empty. Check the export.")
    columns = {name: labels[rows] for name, labels in groups.items()}
    columns |= {"origin": origin[keep.ravel()], "destination": destination[keep.ravel()]}
    columns |= {name: values[keep] for name, values in variables.items()}
    frame = pd.DataFrame(columns, source.sheet.frame.index[rows])
    kind = next(iter(variables))
    start, end = (
        np.broadcast_to(bound.reshape(len(keep), -1), keep.shape)[keep]
        for bound in (ages.start, ages.end)
    )
    table = LongRows(frame, Ages(start, end), kind, list(groups))
    if kind == "probability" and _leaves_out_death(table):
        table.absorbing = "dead"
    return table


def _leaves_out_death(table: LongRows) -> bool:
    """Whether a file lists only the living states, so that what each row lacks to 1 is deaths.

    That is so if stays are given, no state is absorbing, and most rows sum to less than 1.
    """
    frame = table.frame
    if not set(frame["destination"].unique()) <= set(frame["origin"].unique()):
        return False
    origin, destination = (np.asarray(frame[side]) for side in ("origin", "destination"))
    happens = frame["probability"].to_numpy() > 0
    keys = [origin, table.ages.start, *(np.asarray(frame[name]) for name in table.by)]
    sums = frame["probability"].groupby(keys).sum(min_count=1).dropna()
    whole = sums.isin((0, 1)).groupby(level=0).all()
    absorbing = set(whole.index[whole]) - set(origin[happens & (origin != destination)])
    short = sums.max() <= 1 + LOOSEST and (sums < 1 - 1e-6).mean() > 0.5
    return bool((happens & (origin == destination)).any() and not absorbing and short)
