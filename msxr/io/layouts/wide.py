"""Layouts with several cells in a row: a column for each move, or for each destination."""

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
from msxr.io.layouts import mcwr, moves
from msxr.io.layouts.ages import Ages
from msxr.io.layouts.source import Long, Source
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.rounding import LOOSEST
from msxr.table.labels import folded, listing


def move_family(source: Source) -> moves.Family | None:
    """The columns that hold moves: those that the user names, or else those named like moves."""
    if source.moves:
        return moves.Family("", "arrow", source.moves)
    candidates = [
        name
        for name in source.spare
        if not (names.is_known(name) or names.is_uncertainty(name) or mcwr.is_extra(name))
        and name.casefold() != "id"
        and source.sheet.is_numeric(name)
    ]
    return moves.find_family(candidates, source.values)


def has_certain_moves(source: Source) -> bool:
    """Whether some columns are transitions beyond doubt, although the file also has "qx" or "mx".

    The transitions must form a chain. Their names must also have an arrow, a prefix such as the
    "p" of "p12", a state for death or a stay; or the user must have said what the values are.
    """
    try:
        family = move_family(source)
    except TableError:
        return False
    if family is None or not family.chained:
        return False
    marked = any(a == b or names.is_death(b) for a, b in family.moves.values())
    return bool(family.kind or family.style == "arrow" or source.values or marked)


def read_wide(source: Source, age_marks: str | None) -> Long:
    """A row for each age, with a column for each move; mcwr's frames among them."""
    ages = source.ages()
    family = move_family(source)
    if family is None:
        raise TableError(
            f"No columns are named like moves ('p12', 'healthy_to_dead'); found "
            f"{listing(source.spare, 20)}. Name them, as in columns={{'healthy->dead': ...}}."
        )
    sheet, pairs = source.sheet, list(family.moves.values())
    source.use(list(family.moves))
    values = np.column_stack([sheet.numbers(name) for name in family.moves])
    stays = np.array([origin == destination for origin, destination in pairs])
    kind = source.kind(family.kind, bool((values[:, stays] > 0).any()), next(iter(family.moves)))
    blank = np.isnan(values).all(axis=0)
    if (lost := blank & ~stays).any() and not blank.all():
        _warn(
            f"{listing(np.array(list(family.moves))[lost])} is empty throughout, and is read as "
            "a move that cannot happen"
        )
    width = None
    at_end = mcwr.marks_end(source, family, ages, values, age_marks)
    baseline = np.asarray(np.isnan(values).all(axis=1) & (ages.start == ages.start.min()))
    if at_end:
        ages, widths = mcwr.starts(source, ages)
    else:
        widths = mcwr.widths(ages)
    if at_end or mcwr.is_coded(family):
        values = mcwr.with_exit_zeros(pairs, values)
    variables = {kind: values, **mcwr.timing_and_shares(source, pairs, values, widths)}
    labels = mcwr.state_names(source)
    stated, closure = source.grid(ages, ~baseline if at_end and not baseline.all() else None)
    if at_end and stated is not None:
        facts = source.facts().items()
        variables |= {name: np.broadcast_to(fact[:, None], values.shape) for name, fact in facts}
        source.lead_with_groups()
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
    table.period = names.period(next(iter(family.moves)))
    table.layout = "mcwr" if at_end and mcwr.is_coded(family) else None
    return table


def _warn(problem: str) -> None:
    warn(
        f"The column {problem}. To settle which columns are moves, name them, as in "
        "columns={'healthy->dead': ...}."
    )


def _check_left_over(source: Source, family: moves.Family) -> None:
    """Point out a column that may be a move, but is spelled unlike the others."""
    states = {folded(state) for move in family.moves.values() for state in move}
    for name in () if source.moves else source.spare:
        words = [folded(word) for word in re.split(r"[\W_]+", name)]
        prefixed = family.prefix and re.match(rf"(?i){re.escape(family.prefix)}[\W_\d]", name)
        alike = prefixed or moves.split_move(name) or sum(word in states for word in words) > 1
        other_kind = moves.kind_of(re.split(r"\d", name)[0]) not in (None, family.kind)
        if alike and not other_kind and not names.is_uncertainty(name):
            _warn(
                f"{name!r} is not read, as it is not named like the moves "
                f"({listing(family.moves, 4)}) or holds no numbers"
            )


def read_by_destination(source: Source, absorbing: Sequence[str]) -> Long:
    """A row for each age and origin, with a column for each destination."""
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
        for name in source.spare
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
    kind = source.kind(moves.kind_of(prefix), stays, next(iter(found), "destination"))
    # Among whole rows of probabilities, the sums will show whether a column belongs.
    if kind == "probability" and stays:
        found |= {name: name for name in unknown if _within_one(source, name)}
    elif unknown or not found:
        raise TableError(
            f"It is unclear whether the columns {listing(unknown or source.spare)} are "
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
    # A cell that is blank at all ages is a move that cannot happen.
    given = pd.DataFrame(~np.isnan(values)).groupby(origin.codes).transform("any").to_numpy()
    given = given & ~_rows_of_the_dead(origin, list(found.values()), values)[:, None]
    destination = cells.categories(np.tile(np.arange(len(found)), len(values)), found.values())
    table = stacked(source, ages, groups, origin.repeat(len(found)), destination, variables, given)
    return replace(table, width=width, closure=closure, period=names.period(next(iter(found))))


def _rows_of_the_dead(origin: pd.Categorical, destinations: list[str], values: Floats) -> Bools:
    """The rows of death under another code, which has no column and always leads to death."""
    rows = np.zeros(len(values), dtype=bool)
    absorbing = ~np.isin(destinations, origin.categories)
    for state in set(origin.categories).difference(destinations) if not absorbing.all() else ():
        own = np.asarray(origin == state)
        rows |= own & ((values[own] == 1).all(axis=0) & absorbing).any()
    return rows


def _within_one(source: Source, name: str) -> bool:
    sample = (source.sheet.number(str(cell)) for cell in source.sheet.frame[name].dropna()[:200])
    most = names.divisor(name) if re.search("%|‰|per", name) else 1
    return all(value is None or not (value < 0 or value > most) for value in sample)


def find_destinations(
    source: Source, origins: list[str], absorbing: Sequence[str]
) -> tuple[str, dict[str, str]]:
    """The common prefix of the columns that are plainly destinations, and their states."""
    listed = (*absorbing, *origins)
    known = {folded(state): state for state in listed}
    bare = {name: names.split_unit(name)[0] for name in source.spare}
    bare = {name: name if folded(name) in known else text for name, text in bare.items()}

    @cache
    def states(prefix: str) -> dict[str, str]:
        rests = {n: text[len(prefix) :] for n, text in bare.items() if text.startswith(prefix)}
        fitting = {n: r for n, r in rests.items() if folded(r) in known}
        return {n: r if r in listed else known[folded(r)] for n, r in fitting.items()}

    prefixes = {text[:end] for text in bare.values() for end in range(min(len(text), 30))}
    prefix = max(
        sorted(p for p in prefixes if not names.is_uncertainty(p)),
        key=lambda p: (len(states(p)), not p, bool(moves.kind_of(p)), len(p) * bool(states(p))),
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
    source: Source,
    ages: Ages,
    groups: Mapping[str, Any],
    origin: pd.Categorical,
    destination: pd.Categorical,
    variables: Mapping[str, Floats],
    keep: np.ndarray,
) -> Long:
    """A row for each cell to `keep` of `variables` (rows, columns), the values leading."""
    rows = np.nonzero(keep)[0]
    if not rows.size:
        raise TableError("The columns of the moves are all empty. Check the export.")
    columns = {name: labels[rows] for name, labels in groups.items()}
    columns |= {"origin": origin[keep.ravel()], "destination": destination[keep.ravel()]}
    columns |= {name: values[keep] for name, values in variables.items()}
    frame = pd.DataFrame(columns, source.sheet.frame.index[rows])
    kind = next(iter(variables))
    start, end = (
        np.broadcast_to(bound.reshape(len(keep), -1), keep.shape)[keep]
        for bound in (ages.start, ages.end)
    )
    table = Long(frame, Ages(start, end), kind, list(groups))
    if kind == "probability" and _leaves_out_death(table):
        table.absorbing = "dead"
    return table


def _leaves_out_death(table: Long) -> bool:
    """Whether stays are given, no state is absorbing, and most rows fall short of 1."""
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
