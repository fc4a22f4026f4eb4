"""Probabilities that refer to a shorter period than their age groups.

An example is yearly probabilities for the age groups 40-49 and 50-59. Such a table is expanded to a
row for each period. The period comes from the column's name, as in "p (per year)", or from the line
"# stepm=6" in IMaCh's files.

`table` holds a file's values in long format, before a life table is built from them. Periods and
widths are in years.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from msxr.builders.closure import Closure
from msxr.builders.long_format import row_name
from msxr.builders.raw_table import Width, grid_widths
from msxr.errors import TableError, warn
from msxr.io.forms import names
from msxr.io.layouts.ages import Ages
from msxr.io.layouts.columns import LongRows
from msxr.io.layouts.groups import codes_of, combined_codes
from msxr.io.layouts.life_table import LIFE_TABLE
from msxr.kernels.arrays import Floats, Ints
from msxr.table.labels import AGE_TOLERANCE, show, snapped
from msxr.table.limits import check_file

_PERIOD_IN_WORDS = re.compile(
    r"(?i)(?:[\w-]+ ){0,3}probabilit\w+(?: \(?(?:per \w+|annual|yearly|monthly))?"
    r"|(?:annual|yearly|one.year|monthly) (?:mortality|death rates?|qx)"
)
# From this age on, more than this share die in a year. If fewer die, the step is a shorter one.
_OLD_AGE, _LEAST_YEARLY_DYING = 85, 0.03


def apply_period_in_title(title: str, table: LongRows) -> None:
    """Set the period of `table` from IMaCh's "stepm=" in the title.

    Other words in a title, such as "annual probabilities", are too uncertain to act on. They get a
    warning if they do not fit the ages.
    """
    steps = np.diff(table.ages.grid)
    dying = table.kind == LIFE_TABLE and [m[0] for m in table.meanings.values()] == ["qx"]
    if table.period or not (dying or table.kind == "probability") or not steps.size:
        return
    if "stepm" in title:
        table.period, table.at_exact_ages = names.period(title), table.kind == "probability"
    elif phrase := next(filter(names.period, _PERIOD_IN_WORDS.findall(title)), None):
        period = names.period(phrase) or 1
        if abs(np.median(steps) - period) > 0.01 * period:
            warn(
                f"The title or a note says {phrase!r}, but each probability is taken to cover its "
                f"interval of {show(np.median(steps))} years. If the title is right, say so in the "
                "columns' names, as in 'probability (per year)' or 'p12 (per month)'."
            )
    elif "One-step probabilities" in title and table.ages.grid[-1] >= _OLD_AGE:
        frame = table.frame[table.ages.start == table.ages.grid[-1]]
        dies = frame["probability"][~frame["destination"].isin(frame["origin"].unique())]
        if dies.min() < _LEAST_YEARLY_DYING:
            warn(
                "So few die at the oldest age that IMaCh's step seems shorter than the intervals. "
                "Give its months in a line above the names, as in '# stepm=1'."
            )


def in_steps(table: LongRows, width: Width, closure: Closure) -> tuple[LongRows, Width]:
    """Expand the rows to one for each period, and return them with the last interval's width.

    An open age group keeps its one row. Rates are only converted to rates per year.
    """
    period, ages = table.period, table.ages
    if period and table.kind == "rate":
        return replace(table, frame=table.frame.assign(rate=table.frame["rate"] / period)), width
    if period is None or table.kind not in ("probability", LIFE_TABLE):
        return table, width
    steps = grid_widths(ages.grid, width) / period
    if np.isinf(ages.end).any() or (closure or table.closure) == "open":
        steps[-1] = 1
    if (abs(steps - 1) * period <= AGE_TOLERANCE).all():
        return table, period
    count = np.where(np.isinf(ages.end), 1, steps[ages.positions])
    if (odd := (abs(count - count.round()) > 1e-3) | (count < 0.5)).any():
        at = int(np.argmax(odd))
        raise TableError(
            f"The probabilities are for {show(period)} years, but the interval in "
            f"{row_name(table.frame, at)} is {show(count[at] * period)} wide, which is no multiple "
            "of that. Give rates instead, or probabilities for the intervals themselves."
        )
    count = count.round().astype(np.intp)
    check_file({"rows": int(count.sum())}, len(count), None)
    rows = np.repeat(np.arange(len(count)), count)
    step = np.arange(len(rows)) - (count.cumsum() - count)[rows]
    # The other columns of a life table, and ax, describe the age groups and not the periods.
    meanings = dict(
        list({k: m for k, m in table.meanings.items() if m[0] in ("qx", "px")}.items())[:1]
    )
    if lost := [
        name
        for name in ("ax", *table.meanings)
        if name in table.frame.columns.difference([*meanings])
    ]:
        warn(
            f"The probabilities are for {show(period)} years in wider age groups, so the columns "
            f"{', '.join(map(repr, dict.fromkeys(lost)))} are neither used nor compared. If they "
            "are for the whole age groups, take the period out of their name."
        )
    frame = table.frame.iloc[rows].drop(columns=lost)
    if table.at_exact_ages:
        frame = frame.assign(probability=_between_ages(table, rows, step * period))
    if "initial" in frame:
        frame = frame.assign(initial=frame["initial"].where(step == 0))
    start = snapped(ages.start[rows] + step * period)
    finer = Ages(start, np.where(np.isinf(ages.end[rows]), np.inf, np.nan))
    named = [name for name in table.named if name in meanings]
    return replace(table, frame=frame, ages=finer, meanings=meanings, named=named), period


def _between_ages(table: LongRows, rows: Ints, years: Floats) -> Floats:
    """IMaCh's probabilities some `years` after the ages at which the given `rows` list them.

    In IMaCh's model the log-odds of each transition against staying are linear in age, so they are
    interpolated between the listed ages. The last age goes on with the slope of the one before.
    """
    frame, age = table.frame, table.ages.start
    p = frame["probability"].to_numpy()
    origin = combined_codes([codes_of(frame[name]) for name in (*table.by, "origin")])
    same_row = combined_codes([origin, table.ages.positions])
    transition = combined_codes([origin, codes_of(frame["destination"])])
    total = pd.Series(p).groupby(same_row).transform("sum").to_numpy()
    unlisted = np.where(total < 0.99, 1 - total, 0.0)  # staying, if no column gives it

    def slope_of(values: Floats) -> pd.Series:
        """The yearly change in the logarithm up to the next age. A 0 that stays 0 has none."""
        cells = pd.DataFrame({"value": values, "age": age}).sort_values("age")
        later = cells.groupby(transition[cells.index]).shift(-1).sort_index()
        with np.errstate(all="ignore"):
            slope = np.log(later["value"] / values) / (later["age"] - age)
        return slope.mask((values == 0) & (later["value"] == 0), 0.0)

    slopes = pd.DataFrame({"listed": slope_of(p), "unlisted": slope_of(unlisted)})
    usable = np.isfinite(slopes).all(axis=1).groupby(same_row).transform("all")
    slopes = slopes.where(usable, axis=0).iloc[np.argsort(age, kind="stable")]
    slopes = slopes.groupby(transition[slopes.index]).ffill(limit=1).sort_index().fillna(0.0)
    moved = p[rows] * np.exp(years * slopes["listed"].to_numpy()[rows])
    rest = unlisted[rows] * np.exp(years * slopes["unlisted"].to_numpy()[rows])
    new_total = pd.Series(moved).groupby([same_row[rows], years]).transform("sum").to_numpy() + rest
    changed = (years > 0) & (new_total > 0)
    return np.divide(moved * (total + unlisted)[rows], new_total, out=p[rows], where=changed)
