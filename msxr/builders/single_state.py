"""Building a table with the single state "alive" from the columns of an ordinary life table.

`build_life_table` takes four steps:

1. `life_table_columns` chooses the column to build on, and checks the others against it.
2. That column gives ``q``, the probability of dying in each interval. Other columns give ``ax``,
   the years lived in the interval by those who die. An ``ax`` of NaN means mid-interval.
3. The last age is closed as the data say, or as the user's `closure` says.
4. `life_table_expectancy` chooses any missing ``ax`` so as to meet the published expectancies.

Arrays have the shape (G, A), for groups and ages, unless a docstring says otherwise.

The *base* is the column that the table is built on, and a `Reading` records how all the columns
were understood. `given` holds the usable columns by name, with NaN where the data lack a value.
`width`, or n, is the length of each age interval in years.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.builders.closure import Closure, finish
from msxr.builders.life_table_columns import (
    MEANINGS,
    Columns,
    Meanings,
    Reading,
    first_cell_text,
    read_columns,
)
from msxr.builders.life_table_expectancy import match_expectancies, survivors, years_lived
from msxr.builders.life_table_relations import HIGH, PRINTED, is_last, over
from msxr.builders.raw_table import Draft, Width, from_frame, read_outline
from msxr.builders.transitions import METHODS, Method, probabilities_from_rates
from msxr.errors import ArgumentError, TableError, warn
from msxr.kernels.arrays import Bools, Floats, divide
from msxr.kernels.faults import forbid
from msxr.table import schema
from msxr.table.labels import Places, check_choice, listing

Given = dict[str, Floats]  # each of the COLUMNS, NaN where the data lack it

COLUMNS = ("qx", "mx", "lx", "ax", "Lx", "ex", "dx", "Tx")
_AGE = ("age",)


def from_life_table(
    data: pd.DataFrame | xr.Dataset | xr.DataArray | Mapping[str, Any],
    *,
    by: long_format.By = None,
    columns: long_format.Columns = None,
    closure: Closure = None,
    method: Method = "exponential",
    width: Width = None,
) -> xr.Dataset:
    """Build a table with the states "alive" and "dead" from the columns of an ordinary life table.

    The probability of dying comes from the first of these columns that the data have:

    - ``qx``, as it is;
    - ``mx``: with ``ax``, q = n m / (1 + (n - a) m); without ``ax``, by `method`;
    - ``lx``: q = 1 - l(x + n) / l(x).

    Every other column is compared with the table, and a warning names those that differ by more
    than their rounding. If all of them contradict the first column and agree with a later one, the
    table is built on the later column, also with a warning.

    Parameters
    ----------
    data : pandas.DataFrame, xarray.Dataset, xarray.DataArray or mapping of columns
        Values by ``age``: one of the columns above, and any of ``ax``, ``dx``, ``Lx``, ``Tx`` and
        ``ex``. The name of a DataArray says which column it is.
    by : str or list of str, optional
        The columns that tell several tables apart, such as ``"sex"``. Each becomes a dimension.
    columns : mapping, optional
        From the names above to the names in your data, as in ``{"qx": "risk"}``. The table is built
        on a column that you name. None leaves a column out, as in ``{"ex": None}``.
    closure : {"absorb", "open", "truncate"}, optional
        What becomes of those who survive the last age. They die in one more interval; or the last
        row is an open age group such as 85+, whose rate holds for life; or they are not followed.
        No closure is needed if all die at the last age, or if ``ex`` or ``Tx`` says how long they
        live. A closure that overrides this gets a warning. Groups may end at different ages.
    method : {"exponential", "linear"}
        How ``mx`` without ``ax`` becomes a probability: by a constant rate in each interval, or by
        deaths at mid-interval. With either method, an open age group lasts 1 / ``mx`` years.
    width : float or sequence of float, optional
        The length of the last interval in years, or the lengths of all intervals. By default the
        last interval is as long as the one before.

    Returns
    -------
    xarray.Dataset
        ``probability`` over the groups, ``age``, ``origin`` and ``destination``; ``ax`` where it
        is known; and ``rate`` if the table was built by `method`. ``ending`` records whether the
        last row is an open age group. The attribute ``compared`` gives each column's largest
        difference from the table.

    Notes
    -----
    Without a column ``ax``, the years lived by those who die follow from `method` in a table that
    is built on ``mx``, and from ``lx`` and ``Lx`` in any other. Failing these, they are half the
    interval. If the table then misses the expectancies that ``ex``, ``Tx`` or ``Lx`` give, by more
    than 0.01 years beyond rounding, the years are chosen so as to meet them. The same is done for
    ``lx`` or ``dx`` beside ``mx``.

    A last age in which all die lasts ``ax``, ``ex``, ``Tx`` / ``lx``, 1 / ``mx`` or ``Lx`` / ``lx``
    years, whichever is given first. It is an open age group, unless its deaths fall at
    mid-interval and no ``ex``, ``Tx`` or ``mx`` gives its length. With ``mx`` and ``ax`` alone, the
    last age is open if its ``ax`` is at least 1 / ``mx`` or exceeds the width.

    Where the other columns show it, ``qx`` and ``mx`` may be per 100, 1,000 or 100,000, ``ax`` may
    be a share of the interval or the value of an annuity, and ``ex`` may be curtate.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.1, 1.0], "ax": [0.2, 50.0]})
    >>> round(ds.mslt.expectancy(age=0).item(), 6)  # 0.1 x 0.2 + 0.9 x (1 + 50)
    45.92
    """
    table = _as_dataset(data, by, columns)
    meanings = {str(name): MEANINGS[str(name)] for name in table}
    named = [name for name in columns or {} if name in meanings]
    return build_life_table(table, meanings, named, closure=closure, method=method, width=width)


def _as_dataset(data: object, by: long_format.By, columns: long_format.Columns) -> xr.Dataset:
    """The life-table columns of the user's data, as variables over the groups and ``age``."""
    wanted = [name for name in COLUMNS if (columns or {}).get(name, name) is not None]
    columns = {ours: theirs for ours, theirs in (columns or {}).items() if theirs is not None}
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "unnamed")
    if isinstance(data, xr.Dataset):
        table = long_format.variables_with_our_names(data, columns, ("age", *COLUMNS))
        found = list(table.data_vars)
    elif isinstance(data, pd.DataFrame | Mapping):
        frame = long_format.as_frame(data)
        frame = long_format.with_our_names(frame, columns, ("age", *COLUMNS, "width"))
        found, keys = list(frame.columns), [*long_format.group_names(by), "age"]
        # As columns of text, "dx" and "Tx" are short for a diagnosis and a treatment.
        text = {"dx", "Tx"}.difference(frame.select_dtypes("number"))
        names = [name for name in wanted if name in frame and name not in (*keys, *text)]
        table = from_frame(frame, keys, names)
    else:
        raise ArgumentError(
            f"The data must be a DataFrame, Dataset or DataArray, not a {type(data).__name__}. "
            "For a file use msxr.read_table or msxr.read_hmd."
        )
    names = [name for name in wanted if name in table.data_vars]
    if not {"qx", "mx", "lx"}.intersection(names):
        raise TableError(
            f"A life table needs 'qx', 'mx' or 'lx'; found {listing(found, 20)}. Say which is "
            "which, as in columns={'qx': ...}."
        )
    for name in names:
        schema.check_dims(table, name, _AGE)
    return xr.broadcast(table[names])[0]


def build_life_table(
    table: xr.Dataset,
    meanings: Meanings,
    named: Collection[str],
    *,
    base: str | None = None,
    closure: Closure,
    method: Method,
    width: Width,
) -> xr.Dataset:
    """Build the table from variables of any names. `from_life_table` and the readers call this.

    `meanings` says what each variable can be. `named` are the variables that the user has named,
    and `base` is the meaning that the user wants to build on. A further variable "open_ended" is 1
    at the ages whose label, such as "85+", marks an open age group.
    """
    check_choice("method", method, METHODS)
    check_choice("closure", closure, ("absorb", "open", "truncate", None))
    # The draft supplies the ages, widths and groups, and needs no values.
    cells = table[next(iter(meanings))].expand_dims(origin=["alive"], destination=["dead"])
    _, outline = read_outline(cells, "rate", by=None, columns=None, absorbing="dead", width=width)
    draft = Draft(**vars(replace(outline, order=[])), values=np.empty(0), ax=None, has_stays=False)
    if not table.indexes["age"].is_monotonic_increasing:
        table = table.sortby("age")
    arrays = {
        str(name): np.asarray(values, float).reshape(-1, len(draft.age))
        for name, values in table.transpose(*draft.groups, "age").items()
    }
    labelled_open = arrays.pop("open_ended", np.zeros(1)) == 1
    n, places = draft.width, draft.places
    with places.named():
        for name, values in arrays.items():
            message = f"{name} is {{value}} at {{where}}; it must be finite and not negative."
            forbid((values < 0) | np.isinf(values), _AGE, f"{message} Correct it.", values)
        reading = read_columns(Columns(arrays, meanings, n), places, named, base)
        meaning, given = reading.base.meaning, _given_columns(reading, labelled_open)
        last = _last_age(reading, given, labelled_open)

        from_rates_alone = meaning == "mx" and "ax" not in reading.bounds
        if closure is None and meaning == "mx" and (from_rates_alone or labelled_open.any()):
            at_last_rate = _same_length(last.length[last.at], _inverse(given["mx"][last.at]))
            closure = "open" if last.at.any() and at_last_rate.all() else None
        rate = None
        if from_rates_alone:
            rate = _with_last_rate_repeated(given["mx"]) if closure == "open" else given["mx"]
            q, ax = _from_rates(rate, n, method, closure)
        elif meaning == "mx":
            q, ax = _from_rates_and_ax(given["mx"], given["ax"], n)
        elif meaning == "lx":
            q, ax = _from_survivors(given, n, closure)
        else:
            q, ax = _from_probabilities(given, n, closure)

        q_of_rates = q
        q, ax, closure = _closed(last, q, ax, n, closure, places, on_rates=meaning == "mx")
        q_closed = q
        if len(reading.bounds) > 1:
            adjust = base is None and (method == "exponential" or rate is None)
            q, ax = match_expectancies(reading, q, ax, places, adjust)

    is_open = _open_age_groups(reading, last, q, closure)
    no_length = is_open & (q == 1) & np.isnan(ax)
    if (unknown := no_length & last.labelled_open).any():
        text = (
            "All die in the open age group at {where}, and no column says how long they live in "
            "it, so they are given half an interval. Add its 'ax', 'ex' or 'mx'."
        )
        warn(first_cell_text(text, unknown, ax, places))
    ax = np.where(no_length, n / 2, ax)
    variables = {"probability": _as_transitions(1 - q, q)}
    if rate is not None and np.array_equal(q, q_closed, equal_nan=True):
        rate = np.where(q == q_of_rates, rate, np.nan)  # An age at which all die has no rate.
        variables["rate"] = _as_transitions(rate * 0, rate)
    if not np.isnan(ax).all():
        variables["ax"] = _as_transitions(np.nan, ax)
    if meaning == "lx":  # The last ages of lx may only mark the end of the interval before them.
        if not (used := np.flatnonzero(~np.isnan(q).all(axis=0))).size:
            raise TableError("lx must be positive and given at two ages or more. Add the next age.")
        keep = slice(used[-1] + 1)
        draft = replace(draft, age=draft.age[keep], width=n[keep])
        variables = {name: values[:, keep] for name, values in variables.items()}
    open_from = np.where(is_open.any(axis=1), is_open.argmax(axis=1), -1)
    ds = finish(
        draft,
        variables,
        closure=closure,
        initial=None,
        open_from=open_from,
        linear=method == "linear",
    )
    return ds.assign_attrs(_how_it_was_read(reading))


def _how_it_was_read(reading: Reading) -> dict[str, str]:
    """The attributes that tell the user how the columns of their life table were used.

    They name the base column, each other column's largest difference from the table, and the
    columns that were set aside as something else, such as the value of an annuity.
    """
    compared = ", ".join(
        f"{name} {float(f'{difference:.2g}') * (difference > 1e-12):g}"
        for name, difference in reading.differences.items()
    )
    attrs = {
        "built_from": reading.base.name if compared else "",
        "compared": compared,
        "other_columns": ", ".join(f"{name} ({what})" for name, what in reading.set_aside.items()),
    }
    return {key: text for key, text in attrs.items() if text}


def _inverse(values: Floats) -> Floats:
    """1 / values, or NaN for 0. It turns an open age group's death rate into its expectancy."""
    return divide(np.ones(1), values)


def _first_given(*candidates: Floats) -> Floats:
    """Fill each cell from the first of the `candidates` that is not NaN there.

    This chooses among columns that say the same thing, in their order of preference.
    """
    found = candidates[0]
    for other in candidates[1:]:
        found = np.where(np.isnan(found), other, found)
    return found


def _as_transitions(stay: Floats | float, die: Floats) -> Floats:
    """Arrange the values for surviving and for dying as a multistate table holds them.

    The result is (G, A, 1, 2), for the origin "alive" and the destinations "alive" and "dead". The
    values may be probabilities, rates or ``ax``.
    """
    return np.stack(np.broadcast_arrays(stay, die), axis=-1)[:, :, None]


def _given_columns(reading: Reading, labelled_open: Bools) -> Given:
    """The columns that agree with the base column, under standard names such as "qx" and "ex".

    "px" is converted to "qx", and the last "Tx" to "ex". Few are alive at the last age, so the
    printed Tx / lx and Lx / lx give its life expectancy only roughly. If ``ax``, ``mx`` or the
    middle of the interval gives a value within that rounding, that value is preferred.
    """
    name, meaning, scale = reading.base
    bounds, given = reading.bounds, {column: reading.printed(column) for column in COLUMNS}
    if meaning in ("qx", "px"):
        message = "it must be from 0 to 1. Divide values per 100 or 1,000."
        values = reading.columns.values[name]
        forbid(values > scale, _AGE, f"{name} is {{value}} at {{where}}; {message}", values)
    if meaning == "px":
        given["qx"] = (1 - reading.printed("px")).round(15)
    if "Tx" not in bounds and "Lx" not in bounds:
        return given
    alive, changed = survivors(reading), {}
    half_width = np.where(labelled_open, np.nan, reading.width / 2)
    for column in {"Tx", "Lx"}.intersection(bounds):
        at = is_last(given[column])
        q, ax, m, lx, years, ex = (given[c][at] for c in ("qx", "ax", "mx", "lx", "Lx", "ex"))
        closing = np.where(q == 1, np.broadcast_to(half_width, at.shape)[at], np.nan)
        without = _first_given(ax, _inverse(m), divide(years, lx), closing)
        low, length, high = over(bounds[column][:, at], alive[:, at])
        rounding = np.nan_to_num(bounds["ax"][HIGH][at] - ax) if "ax" in bounds else 0
        gives_way = (low - rounding <= without) & (without <= high + rounding) & (meaning != "mx")
        if column == "Tx":
            without[(q == 1) & (meaning != "lx")] = np.nan  # `_filled_ax` finds it by itself.
            length = np.where(gives_way, without, np.where(np.isfinite(length), length, np.nan))
            changed["ex"] = given["ex"].copy()
            changed["ex"][at] = _first_given(ex, length)
        elif meaning != "lx":  # Lx needs a last lx, also in data that have no such column.
            changed["lx"] = given["lx"].copy()
            changed["lx"][at] = np.where(gives_way & (q == 1), lx, alive[PRINTED][at])
    return given | changed


def _from_probabilities(given: Given, width: Floats, closure: Closure) -> tuple[Floats, Floats]:
    """``q`` and ``ax`` from a column of qx."""
    q = given["qx"]
    if closure == "open":  # Printed tables often leave the qx of the open age group empty.
        has_length = np.fmax.reduce([given[name] for name in ("ax", "ex", "mx")])
        is_reached = np.roll(q < 1, 1, axis=1) | (q.shape[1] == 1)
        q = np.where(np.isnan(q) & is_last(has_length) & is_reached, 1.0, q)
    return q, _filled_ax(given, q, width)


def _from_survivors(given: Given, width: Floats, closure: Closure) -> tuple[Floats, Floats]:
    """``q`` and ``ax`` from a column of lx. ``q`` is NaN at a last age that starts no interval.

    The last age starts an interval only if a column says what becomes of its survivors. An ``Lx``,
    or an ``ax`` within the width, is not enough without a closure: the table may be cut off there.
    """
    lx = given["lx"]
    message = "lx rises to {value} at {where}; survivors cannot increase. Correct it."
    forbid(np.diff(lx, prepend=np.nan) > 0, _AGE, message, lx)
    q = divide(0.0 - np.diff(lx, append=np.nan), lx)
    last = is_last(lx) & (lx > 0) & (closure != "truncate")
    q = np.where(last, np.minimum(divide(given["dx"], lx), 1.0), q)
    has_ex = last & ~np.isnan(given["ex"])
    has_years = ~np.isnan(given["ax"]) | ~np.isnan(given["Lx"])
    closed_by_user = np.isnan(q) & has_years & (closure is not None)
    q[has_ex | (last & ((given["ax"] > width) | closed_by_user))] = 1.0
    return q, _filled_ax(given | {"ax": np.where(has_ex, given["ex"], given["ax"])}, q, width)


def _filled_ax(given: Given, q: Floats, width: Floats) -> Floats:
    """The years lived by those who die: ``ax``, or else what other columns imply, or else NaN."""
    if not np.isnan(given["ax"]).any():
        return given["ax"]
    lived = divide(given["Lx"], given["lx"])
    if_all_die = np.where(q == 1, _first_given(given["ex"], _inverse(given["mx"]), lived), np.nan)
    implied = divide(lived - width * (1 - q), q).clip(0, width)  # Rounding can overshoot.
    return _first_given(given["ax"], if_all_die, implied)


def _from_rates_and_ax(m: Floats, ax: Floats, width: Floats) -> tuple[Floats, Floats]:
    """``q`` and ``ax`` from death rates and ``ax``, by q = n m / (1 + (n - a) m).

    The last age is an open age group of 1 / m years if its ``ax`` is that long, up to rounding, or
    exceeds the width.
    """
    a = _first_given(ax, width / 2)
    is_open = is_last(m) & ((a * m >= 0.99) | ((a > width) & (m > 0)))
    forbid(
        (a * m > 1) & ~is_open,
        _AGE,
        "ax times mx is {value} at {where}; above 1, more would die than are alive. Correct ax, "
        "or leave it out.",
        a * m,
    )
    q = divide(width * m, 1 + (width - a) * m)
    return np.where(is_open, 1.0, q), np.where(is_open, _inverse(m), ax)


def _from_rates(
    m: Floats, width: Floats, method: Method, closure: Closure
) -> tuple[Floats, Floats]:
    """``q`` and ``ax`` from death rates alone, by a constant rate or by the linear method."""
    hazard = m * width
    if method == "exponential":
        q = -np.expm1(-hazard)
        share = 1 / np.clip(hazard, 1e-4, None) - divide(1 - q, q)
        return q, np.where(hazard < 1e-4, 0.5 - hazard / 12, share) * width  # a series, if small
    # The linear method fails where n m > 2. An open age group has no real width, so all die in it.
    at_last_rate = np.logical_and.accumulate((m == m[:, -1:])[:, ::-1], axis=1)[:, ::-1]
    all_die = at_last_rate & (hazard > 2) & (closure == "open")
    rate = _as_transitions(0.0, np.where(all_die | np.isnan(m), 0.0, m))
    q = probabilities_from_rates(rate, width, method)[..., 0, 1] + m * 0
    return np.where(all_die, 1.0, q), np.where(all_die, _inverse(m), np.nan)


def _with_last_rate_repeated(m: Floats) -> Floats:
    """Continue each group's last death rate up to the last age of the whole table.

    This lets groups that end at different ages all have an open age group, since only the table's
    last row can hold for life.
    """
    if not np.isnan(m[:, -1]).any():
        return m
    last = is_last(m)
    later: Bools = np.logical_or.accumulate(last, axis=1)
    return np.where(later, m.sum(axis=1, where=last, keepdims=True), m)


class LastAge(NamedTuple):
    """What the data say about each group's last age.

    Attributes
    ----------
    at
        True at that age.
    labelled_open
        True at that age if its label, such as "85+", has no upper end.
    length
        The life expectancy at that age; NaN if no column gives it, and at all other ages.
    """

    at: Bools
    labelled_open: Bools
    length: Floats


def _last_age(reading: Reading, given: Given, labelled_open: Bools) -> LastAge:
    """Find each group's last age, and how long people live from there on.

    ``ex`` always gives that length. The other columns give it only in an open age group, which
    shows in its label, in years that exceed the width, or in deaths that equal the survivors.
    """
    width, meaning = reading.width, reading.base.meaning
    base = given["qx" if meaning == "px" else meaning]
    at = is_last(base)
    if meaning in ("qx", "px"):  # Printed tables often leave the qx of the open age group empty.
        following = np.zeros_like(at)
        following[:, 1:] = (at & (base < 1))[:, :-1]
        following &= labelled_open | ~np.isnan(given["ex"]) | (given["ax"] > width)
        at = np.where(following.any(axis=1, keepdims=True), following, at)
    elif meaning == "lx":
        at &= base > 0
    ex, ax, m, lx, dx, years = (given[name][at] for name in ("ex", "ax", "mx", "lx", "dx", "Lx"))
    n, lived = np.broadcast_to(width, at.shape)[at], divide(years, lx)
    is_open = (at & labelled_open)[at] | (ax > n) | (lived > 1.02 * n)
    is_open |= ((dx == lx) | (lived * m > 0.99)) & (lx >= 10)  # With fewer, rounding can do that.
    if_open = _first_given(np.where(ax > n, ax, np.nan), _inverse(m), lived, ax)
    length = np.full(at.shape, np.nan)
    length[at] = _first_given(ex, np.where(is_open, if_open, np.nan))
    return LastAge(at, at & labelled_open, length)


def _same_length(printed: Floats, found: Floats) -> Bools:
    """Whether two numbers of years agree, within the rounding of an ``ex`` to one decimal."""
    return abs(printed - found) <= np.minimum(0.05 + 0.01 * printed, 0.06)


def _closed(
    last: LastAge,
    q: Floats,
    ax: Floats,
    width: Floats,
    closure: Closure,
    places: Places,
    *,
    on_rates: bool,
) -> tuple[Floats, Floats, Closure]:
    """End the table as the data say, or warn if the user's `closure` ends it otherwise.

    Returns ``q``, ``ax`` and the closure that is still to be applied. `on_rates` says that the
    table is built on death rates.
    """
    has_length = ~np.isnan(last.length)
    all_die = has_length & (q != 1) & ((closure is None) | (np.isnan(q) & (closure != "truncate")))
    q, ax = np.where(all_die, 1.0, q), np.where(all_die, last.length, ax)
    survived = last.at & (q != 1)
    if closure is None and (survived & last.labelled_open & (q < 1)).any():
        closure = "open"
    if closure is None:
        return q, ax, closure
    length = years_lived(q, ax, width)  # the life expectancy that the closure gives the last age
    if closure == "open":
        # Only the last row of the whole grid can repeat. A group that ends earlier gets one row in
        # which all die, with the same life expectancy.
        length = divide(length, q)
        earlier = survived & (q > 0) & (last.labelled_open | has_length | on_rates)
        earlier &= np.isnan(np.append(q[:, 1:], np.zeros((len(q), 1)), axis=1))
        q, ax = np.where(earlier, 1.0, q), np.where(earlier, length, ax)
    elif closure == "absorb":
        length = length + (1 - q) * width / 2
    cut_short = last.labelled_open & (closure != "open")
    overridden = survived & np.where(has_length, ~_same_length(last.length, length), cut_short)
    if overridden.any():
        known, has_q = has_length[overridden][0], not np.isnan(q[overridden][0])
        text = (
            "The data say that the last age group, at {where}, "
            + ("lasts {value} years" if known else "is open")
            + f"; closure={closure!r} {'changes that' if closure == 'open' else 'cuts it short'}. "
            + (
                "Leave out closure= to keep the data's own ending."
                if known or has_q
                else "Add its 'ex', 'Tx' or 'mx'."
            )
        )
        warn(first_cell_text(text, overridden, last.length, places))
    return q, ax, closure


def _open_age_groups(reading: Reading, last: LastAge, q: Floats, closure: Closure) -> Bools:
    """True at the age at which each group's open age group begins, where the data say so.

    That is a last row that repeats, or one in which all die and whose label or length is given.
    Any other last row is left to `finish`, for which a closing row has its deaths at mid-interval.
    """
    has_length = ~np.isnan(reading.printed("mx"))
    if "Tx" in reading.bounds:  # A last Tx that is rounded by over 1% is too rough to say.
        has_length |= reading.bounds["Tx"][HIGH] < 1.01 * reading.printed("Tx")
    if reading.names.get("ex") not in reading.set_aside:  # A curtate ex of 0 closes a table.
        has_length |= ~np.isnan(reading.printed("ex"))
    stated = last.at & np.where(q == 1, last.labelled_open | has_length, closure == "open")
    repeats = is_last(q) & (q < 1) & (closure == "open") & ~stated.any(axis=1, keepdims=True)
    return (stated & ~np.isnan(q)) | repeats
