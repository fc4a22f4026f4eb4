"""A life table straight from register data: events divided by person-years, with no model.

A *stay* is a person's time in one state. A *series* is one origin in one group of ``by=``, and
`series` gives the series of each stay. `edges` are the ages that bound the age groups, and `shape`
has the numbers of series and of age groups.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from msxr.bridge.starts import Initial
from msxr.builders import long_format
from msxr.builders.closure import Closure
from msxr.builders.events import from_events
from msxr.builders.transitions import Method
from msxr.errors import ArgumentError, FitError, TableError, warn
from msxr.fitting.data import bias
from msxr.fitting.data.intervals import Intervals
from msxr.fitting.data.rows import REASONS, Rows, checked_frame, column, read_weights
from msxr.fitting.data.stays import read_stays
from msxr.kernels.arrays import Floats, Ints
from msxr.table import schema
from msxr.table.labels import AGE_TOLERANCE, States, listing, show
from msxr.table.limits import check_count, check_dense

_NAMES_OF_THE_TABLE = ("age", "origin", "destination", "events", "exposure", "width")
MAX_THIN_END = 0.01  # If more of the person-years lie beyond it, an empty age is a gap in the data.


def from_spells(
    data: pd.DataFrame,
    *,
    ages: ArrayLike | None = None,
    start: str = "start",
    stop: str = "stop",
    origin: str = "origin",
    destination: str = "destination",
    id: str | None = None,
    by: long_format.By = None,
    weights: str | None = None,
    count: str | None = None,
    absorbing: States | None = None,
    closure: Closure = None,
    initial: Initial | pd.DataFrame = None,
    method: Method = "exponential",
    width: float | None = None,
) -> xr.Dataset:
    """Build a life table of occurrence-exposure rates from a row for each stay in a state.

    This is for register data, in which every transition has its exact age. The stays are split
    into age groups. Each rate is the number of transitions in an age group, divided by the
    person-years lived in the origin at those ages. `from_events` then builds the table, with the
    Poisson error of the rates. To smooth the rates or to use covariates, use `fit_rates`.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each stay (also called a spell or an episode), in any order. A stay may start at
        any age, which is delayed entry. Its destination is empty if it is censored.
    ages : list of float, optional
        The first age of each age group; time and transitions before the first age are not used.
        By default the ages are the whole years in the data, up to the highest age at which every
        state still has people.
    start, stop : str
        The columns with the ages, in years, at which each stay starts and stops.
    origin, destination : str
        The columns with the state of the stay, and the state that follows it.
    id : str, optional
        The column that tells people apart; by default ``"id"``, if the data have it. It is used
        to check that a person's stays do not overlap.
    by : str or list of str, optional
        Columns whose values become dimensions of the table.
    weights : str, optional
        A column of sampling weights, on any scale. The standard errors allow for unequal weights.
        For clusters or strata use `fit_rates`, with a formula such as ``"C(age // 5)"``.
    count : str, optional
        A column with the number of people that each row stands for.
    absorbing : str or list of str, optional
        The states that are never left; by default the destinations in which no stay starts.
    closure : {"open", "absorb", "truncate"}
        How the table ends. With ``"open"``, the last age starts an open age group, such as 95+,
        which pools all later years and transitions. Otherwise the last age group has an end, and
        later data are not used. Its survivors then die in one more interval (``"absorb"``), or
        are not followed further (``"truncate"``).
    initial : str, mapping, DataArray or DataFrame, optional
        The starting distribution at the first age: a state, or a share for each state.
    method : {"exponential", "linear"}
        How rates become probabilities: by constant rates within an age group, or by the linear
        formula of multistate demography.
    width : float, optional
        The years in the last age group; by default as many as in the group before it.

    Returns
    -------
    xarray.Dataset
        A table over the columns of `by`, for any measure, `infer` and `bootstrap`.

    Notes
    -----
    A transition at exactly the boundary of two age groups belongs to the younger group, in which
    the person was at risk. Stays that lack an age, an origin or a group are left out, with a
    warning. If follow-up stops at an age that many people reach, the data say nothing about the
    rest of life: use ``closure="truncate"``, and then `extend`.

    Examples
    --------
    Two deaths in ten person-years make a rate of 0.2:

    >>> import msxr, pandas as pd
    >>> stays = pd.DataFrame({"start": [80, 80, 81], "stop": [82.5, 81.5, 87],
    ...     "origin": "alive", "destination": ["dead", "dead", None]})
    >>> ds = msxr.from_spells(stays, ages=[80], closure="open")
    >>> ds.rate.sel(age=80, origin="alive", destination="dead").item()
    0.2
    """
    data = checked_frame(data)
    groups = long_format.group_names(by)
    if taken := {*_NAMES_OF_THE_TABLE, start, stop, origin, destination}.intersection(groups):
        raise ArgumentError(
            f"by= names {listing(sorted(taken))}, which the table needs for itself. Rename that "
            "column, or leave it out of by=."
        )
    id = id or ("id" if "id" in data else None)
    rows, stays = read_stays(data, id, start, stop, origin, destination, absorbing)
    stays, weight, people = _complete_stays(rows, stays, groups, weights, count)
    first_ages, widths = _age_groups(ages, width, stays)

    group, labels = np.zeros(len(stays.row), dtype=np.intp), {}
    for name in groups:
        codes, found = pd.factorize(data[name].iloc[stays.row], sort=True)
        group, labels[name] = (
            group * len(found) + codes,
            long_format.storable_labels(pd.Index(found)),
        )
    series = group * rows.living + stays.origin  # one origin in one group
    series_count = math.prod(len(found) for found in labels.values()) * rows.living
    sizes = {name: len(found) for name, found in labels.items()}
    check_dense(
        {**sizes, "age": len(first_ages), "transition": rows.living * len(rows.states)}, len(series)
    )
    if ages is None and rows.living > 1:  # with one living state, from_events pools the thin end
        kept = _ages_before_thin_end(stays, series, series_count, first_ages)
        first_ages, widths = first_ages[:kept], np.append(widths[: kept - 1], widths[-1])
    edges = np.append(first_ages, np.inf if closure == "open" else first_ages[-1] + widths[-1])
    shape = series_count, len(first_ages)
    labels |= {
        "origin": np.array(rows.states[: rows.living]),
        "age": long_format.tidy_ages(first_ages),
        "destination": np.array(rows.states),
    }

    exposure = _person_years(stays, series, edges, weight * people, shape)
    events = _event_counts(stays, series, edges, weight * people, shape)
    if not exposure.any():
        raise ArgumentError(
            f"No stay falls within ages={listing(first_ages)}; the stays run from age "
            f"{show(stays.start.min())} to {show(stays.end.max())}. Give ages in that range."
        )
    if not exposure[:, 0].any():
        warn(
            f"No stay falls within the first age group, so results at age {show(first_ages[0])} "
            f"are NaN. The stays run from age {show(stays.start.min())} to "
            f"{show(stays.end.max())}. Give ages= in that range. If start= and stop= are in days "
            "or months, convert them to years."
        )
    if not bias.warn_of_filter_on_end(stays, people, group):
        for_whole_life = closure == "open" or (closure == "absorb" and ages is None)
        last_age = np.inf if for_whole_life else first_ages[-1]
        _warn_of_end_of_follow_up(stays, people, group, {n: labels[n] for n in groups}, last_age)
    if weights is not None:
        # A weighted count has the variance sum(w^2). Scaling events and exposure alike by
        # sum(w) / sum(w^2) keeps the rate, and gives a Poisson count with that relative error.
        squares = _event_counts(stays, series, edges, weight**2 * people, shape).sum(axis=-1)
        scale = np.divide(events.sum(axis=-1), squares, out=np.ones(shape), where=squares > 0)
        events, exposure = events * scale[..., None], exposure * scale
    dims, full_shape = tuple(labels), tuple(map(len, labels.values()))
    totals = xr.Dataset(
        {
            "events": (dims, events.reshape(full_shape)),
            "exposure": (dims[:-1], exposure.reshape(full_shape[:-1])),
        },
        labels,
    ).transpose(*groups, "age", "origin", "destination")
    try:
        return from_events(
            totals,
            method=method,
            closure=closure,
            initial=initial,
            absorbing=rows.states[rows.living :],
            width=widths,
        )
    except TableError as error:
        if "no exposure" in str(error):
            remedy = (
                "Choose ages= so that every state has person-years in every age group: start "
                "later, end earlier or use wider groups, as in ages=range(65, 100, 5). Or smooth "
                "the rates with msxr.fit_rates."
            )
        elif "Nobody ever leaves" in str(error):
            remedy = _remedy_for_endless_life(rows, stays)
        else:
            raise
        raise TableError(f"{str(error).partition('. ')[0]}. {remedy}") from error


def _remedy_for_endless_life(rows: Rows, stays: Intervals) -> str:
    """What to do if the open age group has a state from which nobody can die."""
    exits = np.bincount(stays.origin[stays.ends_in_event], minlength=rows.living)
    if never_left := [rows.states[i] for i in np.flatnonzero(exits == 0)]:
        return (
            f"The data have stays in {listing(never_left)}, but no transition out. Name the states "
            f"that are never left, as in absorbing={[*never_left, *rows.states[rows.living :]]}."
        )
    return "End ages= at a lower age, so that the open age group starts earlier and has deaths."


def _warn_of_end_of_follow_up(
    stays: Intervals, people: Floats, group: Ints, labels: dict[str, np.ndarray], last_age: float
) -> None:
    """Warn if many people are alive at the age where follow-up stops, and the table must go on.

    `last_age` is the age above which the table needs data; it is infinite for a table of the whole
    of life. `group` numbers each stay's combination of the `labels` of ``by=``.
    """
    highest = bias.highest_ages(stays, group)
    in_last_year = stays.end > highest[group] - 1
    survivors = np.bincount(group, people * (in_last_year & ~stays.ends_in_event))
    deaths = np.bincount(group, people * stays.ends_absorbed)
    many = survivors >= np.maximum(bias.MIN_CASES, bias.MIN_SHARE_THAT_MATTERS * deaths)
    if (stopped := np.flatnonzero(many & (highest <= last_age + AGE_TOLERANCE))).size:
        first = stopped[0]
        position = np.unravel_index(first, [len(found) for found in labels.values()] or [1])
        where = ", ".join(
            f"{name}={show(labels[name][i])}" for name, i in zip(labels, position, strict=False)
        )
        warn(
            f"Follow-up{f' for {where}' if where else ''} stops at age {highest[first]:.4g}, when "
            f"{survivors[first]:,.0f} people are still alive. The table has no data on their later "
            "years, so its life expectancies are biased. End ages= below that age and pass "
            "closure='truncate'. For the rest of life, then call extend, or use msxr.fit_rates."
        )


def _complete_stays(
    rows: Rows, stays: Intervals, groups: list[str], weights: str | None, count: str | None
) -> tuple[Intervals, Floats, Floats]:
    """The stays that have all they need, with the weight (mean 1) and the count of each.

    A table has no place to report the rows that are left out, so a warning does.
    """
    for name in groups:
        rows.leave_out(column(rows.data, name, "by=").isna().to_numpy(), "missing covariate")
    incomplete = rows.left_out_for("missing id or age", "missing state", "missing covariate")
    ones = np.ones(len(rows.age))
    people = ones if count is None else read_weights(rows, count, "count=")
    weight = ones if weights is None else read_weights(rows, weights, "weights=")
    rows.leave_out((weight == 0) | (people == 0), "zero weight")
    if not rows.in_use.any():
        raise FitError(
            "No stay has a living origin, both ages, its group and a weight above 0. Check the "
            "columns named."
        )
    if incomplete.any():
        first = int(incomplete.argmax())
        warn(
            f"{incomplete.sum():,} of {len(incomplete):,} stays are incomplete and are left out. "
            f"The first is {long_format.row_name(rows.data, first)}, with a "
            f"{REASONS[rows.reason[first]]}. Fill in the values, or remove these rows."
        )
    if not (kept := rows.in_use[stays.row]).all():
        bias.warn_of_lost_deaths(rows, stays.spell_years(len(rows.age)), people)
        stays = stays.take(kept)
    return stays, weight[stays.row] / weight[stays.row].mean(), people[stays.row]


def _age_groups(
    ages: ArrayLike | None, width: float | None, stays: Intervals
) -> tuple[Floats, Floats]:
    """The first age and the width of each age group, from the arguments `ages` and `width`."""
    if ages is None:
        youngest = math.floor(stays.start.min() + AGE_TOLERANCE)
        ages = range(youngest, max(math.ceil(stays.end.max() - AGE_TOLERANCE), youngest + 1))
    if isinstance(ages, range):  # before it becomes an array
        check_count("ages", (ages.stop - ages.start) // ages.step, "ages=", "Use wider groups.")
    values = np.asarray(ages)
    if values.dtype.kind not in "fiu" or values.ndim != 1 or not values.size:
        raise ArgumentError(f"ages={ages!r} must be a list of numbers, such as range(65, 100, 5).")
    values = np.sort(values).astype(float)
    if not (np.isfinite(values).all() and (np.diff(values) > AGE_TOLERANCE).all()):
        raise ArgumentError(f"ages must be finite and distinct; found {listing(values)}.")
    widths = schema.default_width(values)
    if width is not None:
        if not (isinstance(width, int | float | np.number) and 0 < width < np.inf):
            raise ArgumentError(f"width={width!r} must be a positive number of years.")
        widths[-1] = width
    return values, widths


def _ages_before_thin_end(stays: Intervals, series: Ints, series_count: int, ages: Floats) -> int:
    """How many of the whole years in `ages` a table can have before the data run out.

    At the highest ages, some state has nobody in it, or nobody who leaves it. The table then ends
    at the last age that has exposure in every state, and a death from each at that age or above.
    """
    edges, ones, shape = np.append(ages, np.inf), np.ones(len(series)), (series_count, len(ages))
    years = _person_years(stays, series, edges, ones, shape)
    events = _event_counts(stays, series, edges, ones, shape)
    deaths = events[..., stays.living :].sum(axis=-1)
    exits = np.where(deaths.any(axis=1, keepdims=True), deaths, events.sum(axis=-1))
    later_exits = np.cumsum(exits[:, ::-1], axis=1)[:, ::-1]
    usable = ((years > 0) & (later_exits > 0))[years.any(axis=1)].all(axis=0)
    later_years = np.cumsum(years.sum(axis=0)[::-1])[::-1]
    ends = ~usable & (later_years <= MAX_THIN_END * later_years[0])
    return max(int(ends.argmax()), 1) if ends.any() else len(ages)


def _person_years(
    stays: Intervals, series: Ints, edges: Floats, weight: Floats, shape: tuple[int, int]
) -> Floats:
    """The weighted years (series, age groups) that the stays spend between the ages in `edges`.

    A series is one origin in one group. Each stay adds its part of its first and last age groups.
    The whole age groups in between are counted by a running sum, so that no stay is split.
    """
    start, end = stays.start.clip(edges[0], edges[-1]), stays.end.clip(edges[0], edges[-1])
    first = (np.searchsorted(edges, start + AGE_TOLERANCE, "right") - 1).clip(max=shape[1] - 1)
    last = np.maximum(np.searchsorted(edges, end - AGE_TOLERANCE, "left") - 1, first)
    several = last > first

    def total(age_group: Ints, values: Floats | None) -> Floats:
        """Sum the stays' `values` by series and `age_group`. With None, count the stays."""
        sums = np.bincount(series * shape[1] + age_group, values, math.prod(shape))
        return sums.astype(float).reshape(shape)

    years = total(first, weight * (np.where(several, edges[first + 1], end) - start))
    years += total(last, weight * several * (end - edges[last]))
    second = np.minimum(first + 1, last)
    passing = np.cumsum(total(second, weight) - total(last, weight), axis=1)
    anybody = np.cumsum(total(second, None) - total(last, None), axis=1) > 0  # free of rounding
    years[:, :-1] += (passing * anybody)[:, :-1] * np.diff(edges[:-1])
    return years


def _event_counts(
    stays: Intervals, series: Ints, edges: Floats, weight: Floats, shape: tuple[int, int]
) -> Floats:
    """The weighted transitions (series, age groups, destinations) between the ages in `edges`."""
    at = np.flatnonzero(stays.ends_in_event)
    age_group = np.maximum(
        np.searchsorted(edges, stays.end[at] - AGE_TOLERANCE, "left"),
        np.searchsorted(edges, stays.start[at] + AGE_TOLERANCE, "right"),  # a stay of length 0
    )
    inside = (age_group >= 1) & (age_group <= shape[1])
    at, age_group, states = at[inside], age_group[inside] - 1, stays.possible.shape[1]
    cell = (series[at] * shape[1] + age_group) * states + stays.possible[at].argmax(axis=1)
    counts = np.bincount(cell, weight[at], math.prod(shape) * states)
    return counts.astype(float).reshape(*shape, states)
