"""The conventions of the R package mcwr (Schneider, Myrskylä and van Raalte) in a wide layout.

A row's age is the end of its interval. The first row is empty, and the last row has only deaths. A
reward column such as ``r1_14`` gives the years that are credited to state 1 for the transition from
1 to 4. `write_table` adds columns such as ``initial_1`` and ``label_1_healthy``.

`source` holds the sheet's columns, and `family` is its set of columns that are named as
transitions. The *timing* is ``ax``: the years of an interval that are spent in the origin before a
transition. *Shares* are the starting distribution.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from msxr.errors import TableError, warn
from msxr.io.layouts.ages import Ages
from msxr.io.layouts.columns import SheetColumns
from msxr.io.layouts.transition_names import Transition, TransitionColumns
from msxr.kernels.arrays import Floats
from msxr.table.schema import default_width

_REWARD = re.compile(r"(?i)r(\d)[_ ](\d)(\d)")
_OURS = re.compile(
    r"(?s)(label|initial)_(\d)(?:(?<=label_\d)_(.+))?"
)  # what write_table adds, and mcwr ignores


def is_extra_column(name: str) -> bool:
    """Whether a column holds rewards, a starting distribution or a label, and not a transition."""
    return bool(_REWARD.fullmatch(name) or _OURS.fullmatch(name))


def has_mcwr_names(family: TransitionColumns) -> bool:
    """Whether the transitions are named as mcwr names them: "p11", "p12" and so on."""
    return (family.prefix, family.style) == ("p", "digits")


def ages_mark_interval_ends(
    source: SheetColumns,
    family: TransitionColumns,
    ages: Ages,
    values: Floats,
    age_marks: str | None,
) -> bool:
    """Whether each row's age is the end of its interval.

    The user's `age_marks` decides this, or else mcwr's empty first row does. A sheet that lacks
    that row but has other signs of mcwr is refused, since a wrong guess would shift all ages.
    """
    if age_marks is not None or not has_mcwr_names(family):
        return age_marks == "end"
    if np.isnan(values[ages.start == ages.start.min()]).all():
        return True
    last = values[ages.start == ages.start.max()]
    exit_row = (np.isnan(last) | (last == 1)).all() and np.isnan(last).any() and (last == 1).any()
    if exit_row or any(map(_REWARD.fullmatch, source.unused)):
        raise TableError(
            "This looks like an mcwr frame, in which a row's age is the end of its interval, but "
            "it lacks mcwr's empty first row. Pass age_marks='end' or age_marks='start'."
        )
    return False


def starts(source: SheetColumns, ends: Ages) -> tuple[Ages, Floats]:
    """From ages that mark the ends of intervals, each row's starting age and its width."""
    if (classes := ~np.isnan(ends.end)).any():
        raise TableError(
            f"The age in {source.sheet.line(classes)} is an age group, not the end of an interval. "
            "Give exact ages, or pass age_marks='start'."
        )
    grid = ends.grid
    before = np.append(grid[0] - default_width(grid)[0], grid[:-1])
    start = before[ends.positions]
    return Ages(start, ends.end), ends.start - start


def with_exit_zeros(transitions: Sequence[Transition], values: Floats) -> Floats:
    """Fill with 0 the empty cells of an origin from which everybody dies.

    In its last row, mcwr gives only the deaths and leaves the other transitions empty. `values` and
    the result are probabilities (rows, transitions).
    """
    values = values.copy()
    origins = np.array([origin for origin, _ in transitions])
    dying = np.array([destination not in origins for _, destination in transitions])
    for origin in set(origins):
        own = origins == origin
        exits = (values[:, own & dying] == 1).any(axis=1)
        values[np.outer(exits, own) & np.isnan(values)] = 0.0
    return values


def state_names(source: SheetColumns) -> dict[str, str]:
    """For each code of a state, the label that `write_table` has recorded for it.

    The label is in a column's name, as in "label_1_healthy", or in the cells of a column "label_1".
    """
    found = {name: m for name in source.unused if (m := _OURS.fullmatch(name)) and m[1] == "label"}
    source.use(list(found))
    return {
        match[2]: label
        for name, match in found.items()
        for label in ([match[3]] if match[3] else source.sheet.text(name).categories[:1])
    }


def timing_and_shares(
    source: SheetColumns, transitions: Sequence[Transition], values: Floats, width: Floats
) -> dict[str, Floats]:
    """Read ``ax``, mcwr's rewards and the starting distribution from a wide layout.

    Returns "ax" and "initial" where the sheet gives them, and any rewards that cannot be expressed
    as ``ax``. Each has the shape of `values`, which is (rows, transitions). `width` is the years in
    each row's interval.
    """
    origins, destinations = (np.array(side) for side in zip(*transitions, strict=True))
    variables = {}
    if name := source.take("ax"):
        dying = ~np.isin(destinations, origins)
        if not dying.any():
            raise TableError(
                f"The column {name!r} gives the years lived by those who die, but no column gives "
                "the deaths. Add one, or ignore it with columns={'ax': None}."
            )
        variables["ax"] = np.where(dying, source.sheet.numbers(name)[:, None], np.nan)
    rewards: dict[str, Floats] = {}
    for name in filter(is_extra_column, source.unused):
        if reward := _REWARD.fullmatch(name):
            column = (origins == reward[2]) & (destinations == reward[3])
            credit = rewards.setdefault(reward[1], np.full_like(values, np.nan))
        elif name.startswith("initial"):
            column = origins == name[-1]
            credit = variables.setdefault("initial", np.full_like(values, np.nan))
        else:
            continue
        credit[:, column] = source.sheet.numbers(name)[:, None]
        source.use([name])
    if rewards:
        ax = variables.get("ax", np.full_like(values, np.nan))
        variables |= _from_rewards(
            source, rewards, origins, destinations, values, ax, width[:, None]
        )
    return variables


def _from_rewards(
    source: SheetColumns,
    rewards: dict[str, Floats],
    origins: np.ndarray,
    destinations: np.ndarray,
    values: Floats,
    ax: Floats,
    width: Floats,
) -> dict[str, Floats]:
    """Turn mcwr's rewards into "ax", if they divide each interval between origin and destination.

    Other rewards are returned as "reward_1" and so on, with a warning. `rewards` has an array
    (rows, transitions) for each state that is credited.
    """
    stay = origins == destinations
    for state, credit in rewards.items():
        ax = np.where(np.isnan(ax) & (destinations == state) & ~stay, width - credit, ax)
    for state, credit in rewards.items():
        ax = np.where(~np.isnan(credit) & (origins == state) & ~stay, credit, ax)

    def years(state: str, ax: Floats) -> Floats:
        """The years that each transition spends in a state, under this timing."""
        spent = np.where(np.isnan(ax), width / 2, ax)
        return (origins == state) * spent + (destinations == state) * (width - spent)

    survive = ((values > 0) & np.isin(destinations, origins)).any(axis=1, keepdims=True)
    other = (ax < 0) | (survive & (ax > width * (1 + 1e-6)))
    for state, credit in rewards.items():
        other |= abs(credit - years(state, ax)) > 1e-5 * width
    if not (other := other & (values > 0)).any():
        return {"ax": ax}
    line = source.sheet.line(np.asarray(other.any(axis=1)))
    warn(
        f"The rewards in {line} do not divide the interval between "
        "origin and destination, so expectancy(), which counts years, does not use them. They are "
        f"kept as 'reward_{min(rewards)}' and so on; pass these names to moments()."
    )
    mid = np.full_like(ax, np.nan)
    return {
        f"reward_{state}": np.where(np.isnan(credit), years(state, mid), credit)
        for state, credit in rewards.items()
    }
