"""Building a table with the single state "alive" from the columns of an ordinary life table."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders import life_table_fit, long_format
from msxr.builders.closure import Closure, finish
from msxr.builders.life_table_columns import Reading, read_columns
from msxr.builders.life_table_ending import Ending, ended, with_last_years
from msxr.builders.life_table_relations import is_last
from msxr.builders.life_table_trials import MEANINGS, Meanings
from msxr.builders.raw_table import Draft, Width, from_frame, outlined
from msxr.builders.transitions import METHODS, Method, probabilities_from_rates
from msxr.errors import ArgumentError, TableError
from msxr.kernels.arrays import Bools, Floats, divide
from msxr.kernels.faults import forbid
from msxr.table import schema
from msxr.table.labels import check_choice, listing

Given = dict[str, Floats]  # every one of COLUMNS (G, A), NaN where the data lack it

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
    """Build a table with the state "alive" and the absorbing state "dead".

    The probability of dying comes from the first of these that the other columns confirm:

    - ``qx``, as it is;
    - ``mx``: with ``ax``, q = n m / (1 + (n - a) m); otherwise by `method`;
    - ``lx``: q = 1 - l(x + n) / l(x).

    The table is compared with every other column, within its rounding, and a warning names
    those that disagree.

    Parameters
    ----------
    data : pandas.DataFrame, xarray.Dataset, xarray.DataArray or mapping of columns
        By ``age``, with one of the columns above and any of ``ax``, ``dx``, ``Lx``, ``Tx`` and
        ``ex``. A DataArray's name says which it is.
    by, columns, width
        As for `from_probabilities`. None leaves a column out: ``columns={"ex": None}``.
    closure : {"absorb", "open", "truncate"}, optional
        As for `from_probabilities`. None is needed if all die in the last class, or if ``ex`` or
        ``Tx`` says how long it lasts; a closure that overrides this gets a warning. Groups may
        end at different ages: under "open" each group's last rate holds for ever.
    method : {"exponential", "linear"}
        For ``mx`` without ``ax``: a constant rate in each interval, or deaths at mid-interval.
        Either way an open last class lasts 1 / ``mx`` years.

    Returns
    -------
    xarray.Dataset
        ``probability`` over the groups, ``age``, ``origin`` and ``destination``; ``ax`` where it
        is known; and ``rate`` if it was built by `method`. The attribute ``compared`` gives each
        column's largest difference from the table.

    Notes
    -----
    The years lived by those who die are ``ax``. Where that is lacking they follow from `method`
    in a table made from ``mx`` alone, from ``lx`` and ``Lx`` in one made from ``qx`` or ``lx``,
    and are otherwise half the interval. If the table then misses the expectancies that ``ex``,
    ``Tx`` or ``Lx`` give by 0.01 years beyond rounding, they are chosen to meet them; so too
    for ``lx`` or ``dx`` beside ``mx``.

    A class in which all die lasts ``ax``, else ``ex``, ``Tx`` / ``lx``, 1 / ``mx`` or ``Lx`` /
    ``lx`` years, which may exceed the width. In a table made from ``mx`` and ``ax``, the last class
    is open, and lasts 1 / ``mx`` years, if its ``ax`` is that much or exceeds the width.

    Where the other columns show it, ``qx`` and ``mx`` may be per 100, 1,000 or 100,000, ``ax`` a
    share of the interval or an annuity, and ``ex`` curtate.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.1, 1.0], "ax": [0.2, 50.0]})
    >>> round(ds.mslt.expectancy(age=0).item(), 6)  # 0.1 x 0.2 + 0.9 x (1 + 50)
    45.92
    """
    table = _columns(data, by, columns)
    meanings = {str(name): MEANINGS[str(name)] for name in table}
    named = [name for name in columns or {} if name in meanings]
    return build_life_table(table, meanings, named, closure=closure, method=method, width=width)


def build_life_table(
    table: xr.Dataset,
    meanings: Meanings,
    named: Collection[str],
    *,
    source: str | None = None,
    closure: Closure,
    method: Method,
    width: Width,
) -> xr.Dataset:
    """`from_life_table` for variables of any names, as `read_columns` takes them.

    A further variable "open_ended" is 1 in the classes that are labelled as open.
    """
    check_choice("method", method, METHODS)
    check_choice("closure", closure, ("absorb", "open", "truncate", None))
    # The draft supplies the grid and the groups, and needs no values.
    frame = table[next(iter(meanings))].expand_dims(origin=["alive"], destination=["dead"])
    _, outline = outlined(frame, "rate", by=None, columns=None, absorbing="dead", width=width)
    draft = Draft(**vars(replace(outline, order=[])), values=np.empty(0), ax=None, has_stays=False)
    if not table.indexes["age"].is_monotonic_increasing:
        table = table.sortby("age")
    arrays = {
        str(name): np.asarray(values, float).reshape(-1, len(draft.age))
        for name, values in table.transpose(*draft.groups, "age").items()
    }
    labelled = arrays.pop("open_ended", np.zeros(1)) == 1
    with draft.places.named():
        for name, values in arrays.items():
            message = f"{name} is {{value}} at {{where}}; it must be finite and not negative."
            forbid((values < 0) | np.isinf(values), _AGE, f"{message} Correct it.", values)
        reading = read_columns(arrays, meanings, draft.width, draft.places, named, source)
        given = _given(reading, arrays, labelled)
        ending = Ending.of(reading, given, labelled)
        if labelled.any() and reading.source.meaning == "mx":
            closure = closure or ("open" if ending.at_constant_rate(given["mx"]) else None)
        variables, closure = _rows(reading, given, ending, draft, closure, method, source is None)
    if reading.source.meaning == "lx":
        draft, variables = _without_empty_ages(draft, variables)
    ds = finish(draft, variables, closure=closure, initial=None)
    compared = ", ".join(
        f"{name} {float(f'{miss:.2g}') * (miss > 1e-12):g}"
        for name, miss in reading.compared.items()
    )
    aside = ", ".join(f"{name} ({meaning})" for name, meaning in reading.aside.items())
    about = {"built_from": reading.source.name * bool(compared), "compared": compared}
    ds.attrs |= {key: text for key, text in (about | {"other_columns": aside}).items() if text}
    return ds


def _columns(data: object, by: long_format.By, columns: long_format.Columns) -> xr.Dataset:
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
        # "dx" and "Tx" are also short for a diagnosis and a treatment.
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


def _given(reading: Reading, arrays: Mapping[str, Floats], labelled: Bools) -> Given:
    """The columns by their meanings, with what "Tx" and "Lx" add about the last age."""
    name, role, scale = reading.source
    given = dict.fromkeys(COLUMNS, np.broadcast_to(np.nan, arrays[name].shape))
    given |= {role: span[1] for role, span in reading.spans.items()}
    if role in ("qx", "px"):
        forbid(
            arrays[name] > scale,
            _AGE,
            f"{name} is {{value}} at {{where}}; it must be from 0 to 1. Divide values per 100 or "
            "1,000.",
            arrays[name],
        )
    if role == "px":
        given["qx"] = (1 - given["px"]).round(15)
    return with_last_years(reading, given, labelled)


def _rows(
    reading: Reading,
    given: Given,
    ending: Ending,
    draft: Draft,
    closure: Closure,
    method: Method,
    adjust: bool,
) -> tuple[dict[str, Floats], Closure]:
    """The table's variables (G, A, 1, 2), and the closure that they still need."""
    role, width, rate = reading.source.meaning, draft.width, None
    if role == "lx":
        q, ax = _from_survivors(given, width, closure)
    elif role != "mx":
        q, ax = _from_probabilities(given, width, closure)
    elif "ax" in reading.spans:
        q, ax = _from_rates_and_ax(given["mx"], given["ax"], width)
    else:
        closure = closure or ("open" if ending.at_constant_rate(given["mx"]) else None)
        rate = _carried_on(given["mx"]) if closure == "open" else given["mx"]
        q, ax = _from_rates(rate, width, method, closure)
    before = q
    q, ax, closure = ended(ending, q, ax, draft, closure, of_rates=role == "mx")
    last = q
    if len(reading.spans) > 1:
        adjust &= method == "exponential" or rate is None
        q, ax = life_table_fit.fitted(reading, q, ax, draft.places, adjust)
    variables = {"probability": _as_rows(1 - q, q)}
    if rate is not None and np.array_equal(q, last, equal_nan=True):
        rate = np.where(q == before, rate, np.nan)  # a class in which all die has no rate
        variables["rate"] = _as_rows(rate * 0, rate)
    if not np.isnan(ax).all():
        variables["ax"] = _as_rows(np.nan, ax)
    return variables, closure


def _carried_on(m: Floats) -> Floats:
    """The rates, with each group's last one at the ages that only other groups have."""
    if not np.isnan(m[:, -1]).any():
        return m
    last = is_last(m)
    later: Bools = np.logical_or.accumulate(last, axis=1)
    return np.where(later, m.sum(axis=1, where=last, keepdims=True), m)


def _from_probabilities(given: Given, width: Floats, closure: Closure) -> tuple[Floats, Floats]:
    q = given["qx"]
    if closure == "open":  # printed tables often leave an open class's qx blank
        known = np.fmax.reduce([given[name] for name in ("ax", "ex", "mx")])
        follows = np.roll(q < 1, 1, axis=1) | (q.shape[1] == 1)  # people are known to reach it
        q = np.where(np.isnan(q) & is_last(known) & follows, 1.0, q)
    return q, _filled_ax(given, q, width)


def _from_survivors(given: Given, width: Floats, closure: Closure) -> tuple[Floats, Floats]:
    lx = given["lx"]
    rises = np.diff(lx, prepend=np.nan) > 0
    forbid(
        rises, _AGE, "lx rises to {value} at {where}; survivors cannot increase. Correct it.", lx
    )
    q = divide(0.0 - np.diff(lx, append=np.nan), lx)
    # The last age starts an interval only if something says how long its survivors live. An ax
    # within the width or an Lx does not by itself: the table may have been cut there.
    last = is_last(lx) & (lx > 0) & (closure != "truncate")
    stated = ~np.isnan(given["ax"]) | ~np.isnan(given["Lx"])
    has_ex = last & ~np.isnan(given["ex"])
    q = np.where(last, np.minimum(divide(given["dx"], lx), 1.0), q)
    unknown = np.isnan(q) & stated & (closure is not None)
    q[has_ex | (last & ((given["ax"] > width) | unknown))] = 1.0
    return q, _filled_ax({**given, "ax": np.where(has_ex, given["ex"], given["ax"])}, q, width)


def _from_rates_and_ax(m: Floats, ax: Floats, width: Floats) -> tuple[Floats, Floats]:
    a = np.where(np.isnan(ax), width / 2, ax)
    # A last class is open if a is 1 / m or more, up to rounding, or exceeds the width.
    is_open = is_last(m) & ((a * m >= 0.99) | ((a > width) & (m > 0)))
    forbid(
        (a * m > 1) & ~is_open,
        _AGE,
        "ax times mx is {value} at {where}; above 1, more would die than are alive. Correct ax, "
        "or leave it out.",
        a * m,
    )
    q = divide(width * m, 1 + (width - a) * m)
    return np.where(is_open, 1.0, q), np.where(is_open, divide(np.ones(1), m), ax)


def _from_rates(
    m: Floats, width: Floats, method: Method, closure: Closure
) -> tuple[Floats, Floats]:
    z = m * width
    if method == "exponential":
        q, safe = -np.expm1(-z), np.clip(z, 1e-4, None)
        later = divide(1 - q, q)
        return q, np.where(z < 1e-4, 0.5 - z / 12, 1 / safe - later) * width
    # No linear step is as deadly as this, but an open class has no real width.
    holds = np.logical_and.accumulate((m == m[:, -1:])[:, ::-1], axis=1)[:, ::-1]
    at_once = holds & (z > 2) & (closure == "open")
    rate = _as_rows(0.0, np.where(at_once | np.isnan(m), 0.0, m))
    q = probabilities_from_rates(rate, width, method)[..., 0, 1] + m * 0
    return np.where(at_once, 1.0, q), np.where(at_once, divide(np.ones(1), m), np.nan)


def _filled_ax(given: Given, q: Floats, width: Floats) -> Floats:
    """The years lived by those who die: `ax`, else what other columns imply, else NaN."""
    ax = given["ax"]
    if not np.isnan(ax).any():
        return ax
    lived = divide(given["Lx"], given["lx"])
    for years in (given["ex"], divide(np.ones(1), given["mx"]), lived):
        ax = np.where(np.isnan(ax) & (q == 1), years, ax)
    implied = divide(lived - width * (1 - q), q).clip(0, width)  # rounded columns overshoot
    return np.where(np.isnan(ax), implied, ax)


def _as_rows(stay: Floats | float, die: Floats) -> Floats:
    """(G, A, 1, 2) from the two columns (G, A)."""
    return np.stack(np.broadcast_arrays(stay, die), axis=-1)[:, :, None]


def _without_empty_ages(
    draft: Draft, variables: dict[str, Floats]
) -> tuple[Draft, dict[str, Floats]]:
    """Drop the last ages of `lx` where they merely end the interval before."""
    used = np.flatnonzero(~np.isnan(variables["probability"]).all(axis=(0, 2, 3)))
    if not used.size:
        raise TableError("lx must be positive and given at two ages or more. Add the next age.")
    keep = slice(used[-1] + 1)
    shorter = replace(draft, age=draft.age[keep], width=draft.width[keep])
    return shorter, {name: values[:, keep] for name, values in variables.items()}
