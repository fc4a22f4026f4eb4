"""Reading data in which every transition takes one step: evenly spaced waves, or ready pairs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from msxr.errors import FitError, warn
from msxr.fitting.data import bias
from msxr.fitting.data.rows import (
    IN_USE,
    REASONS,
    Rows,
    coded_age_message,
    column,
    comes_after,
    read_ages,
    read_states,
    sort_by_person,
)
from msxr.table.labels import AGE_TOLERANCE, States, show


def read_ready_transitions(
    data: pd.DataFrame,
    id: str | None,
    age: str,
    origin: str,
    destination: str,
    absorbing: States,
    step: float,
    tolerance: float,
) -> Rows:
    """Read data that have one transition in each row, with its origin and its destination."""
    columns = [column(data, origin, "origin="), column(data, destination, "destination=")]
    states, codes, living, (start, end) = read_states(columns, absorbing)
    ages, reason = read_ages(data, age), np.full(len(data), IN_USE)
    rows = Rows(data, id, states, codes, living, ages, start, end, reason, has_destinations=True)
    rows.leave_out(np.isnan(ages), "missing id or age")
    after_absorption = start >= living
    if id is None:
        apart = np.diff(np.unique(ages[rows.in_use]))
        apart = apart[apart > AGE_TOLERANCE]
        spacing = max(float(apart.min()), step) if apart.size else step
    else:
        order, has_next, years = sort_by_person(data, id, ages)
        rows.leave_out(data[id].isna().to_numpy(), "missing id or age")
        after_absorption[order] |= comes_after(np.maximum(start, end)[order] >= living, has_next)
        spacing = float(np.median(years[has_next])) if has_next.any() else step
    if message := coded_age_message(rows, ages):
        raise FitError(message)
    if abs(spacing - step) > tolerance + AGE_TOLERANCE:
        warn(
            f"The transitions start {show(spacing)} years apart, but each is taken to last "
            f"step={show(step)}. If that is not their length, set step=."
        )
    alive = ((start >= 0) & (start < living)) | ((end >= 0) & (end < living))
    rows.leave_out(after_absorption & alive, "alive after absorption")
    rows.leave_out(after_absorption, "after absorption")
    rows.leave_out(start < 0, "missing state")
    rows.leave_out(end < 0, "next state missing")
    bias.warn_of_deaths_without_age(rows, end >= living)
    return rows


def read_even_waves(
    data: pd.DataFrame,
    id: str,
    age: str,
    state: str,
    absorbing: States,
    step: float,
    tolerance: float,
) -> Rows:
    """Read a panel, pairing each observation with the same person's observation one step later."""
    states, codes, living, (origin,) = read_states([column(data, state, "state=")], absorbing)
    ages = read_ages(data, age)
    order, has_next, years = sort_by_person(data, id, ages)
    now = origin[order]
    then = np.roll(now, -1)
    absorbed = now >= living
    after_absorption = comes_after(absorbed, has_next)
    conditions = {
        "alive after absorption": after_absorption & (now >= 0) & ~absorbed,
        "after absorption": after_absorption,
        "missing state": now < 0,
        "absorbed": absorbed,
        "last observation": ~has_next,
        "next state missing": then < 0,
        "gap": abs(years - step) > tolerance + AGE_TOLERANCE,
    }
    why = np.select(list(conditions.values()), [REASONS.index(r) for r in conditions], IN_USE)
    if (too_soon := (why == REASONS.index("gap")) & (years < step)).any():
        at = order[too_soon.argmax()]
        raise FitError(
            f"{id}={show(data[id].iloc[at])} is observed at age {show(ages[at])} and again "
            f"{show(years[too_soon.argmax()])} years later, sooner than step={show(step)}; so are "
            f"{too_soon.sum():,} rows in all. Leaving these out would bias the fit if they are "
            "deaths between waves. Set step=; or use gaps='bridge' or msxr.fit_rates, which take "
            "intervals of any length."
        )
    reason = np.full(len(data), REASONS.index("missing id or age"))
    destination = np.full(len(data), -1)
    reason[order], destination[order] = why, then
    rows = Rows(data, id, states, codes, living, ages, origin, destination, reason)
    if message := coded_age_message(rows, ages):
        warn(message)  # not an error, because the interval up to such an age is left out as a gap
    survived = years[(why == IN_USE) & (then < living)]
    bias.warn_of_stretched_time(survived, np.full_like(survived, step))
    bias.warn_of_deaths_without_age(rows, origin >= living)
    return rows
