"""Building a table with the single state "alive" from the columns of an ordinary life table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.builders.closure import Closure, finish
from msxr.builders.raw_table import Draft, Width, from_frame, prepare
from msxr.builders.transitions import METHODS, Method, probabilities_from_rates
from msxr.errors import ArgumentError, TableError
from msxr.kernels.arrays import Bools, Floats, divide
from msxr.kernels.faults import forbid
from msxr.table import schema
from msxr.table.labels import check_choice, listing

Given = dict[str, Floats]  # every one of COLUMNS (G, A), NaN where the data lack it

COLUMNS = ("qx", "mx", "lx", "ax", "Lx", "ex")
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

    The probability of dying comes from the leftmost of these that the data have:

    - ``qx``, as it is; under ``closure="open"`` a blank last one is 1;
    - ``mx``: with ``ax``, q = n m / (1 + (n - a) m); otherwise by `method`;
    - ``lx``: q = 1 - l(x + n) / l(x).

    The years lived by those who die are ``ax``. Where that is lacking they follow from `method`
    in a table made from ``mx`` alone, from ``lx`` and ``Lx`` in one made from ``qx`` or ``lx``,
    and are otherwise half the interval. A class in which all die lasts ``ax``, else ``ex``,
    1 / ``mx`` or ``Lx`` / ``lx`` years, which may exceed the width. Groups may end at different
    ages.

    In a table made from ``mx`` and ``ax``, the last class is open, and lasts 1 / ``mx`` years, if
    its ``ax`` is that much or exceeds the width. In one made from ``lx``, the last survivors live
    ``ex`` years if that is given.

    Parameters
    ----------
    data : pandas.DataFrame, xarray.Dataset, xarray.DataArray or mapping of columns
        By ``age``, with the columns or variables above. A DataArray's name says which it is.
    by, columns, closure, width
        As for `from_probabilities`. No closure is needed if the last ``qx`` is 1, the last ``lx``
        is 0, or the last class is open by the rules above. With "absorb" or "open", the last
        survivors of ``lx`` live as long as their ``ax`` or ``Lx`` says.
    method : {"exponential", "linear"}
        For ``mx`` without ``ax``: a constant rate in each interval, or deaths at mid-interval.
        Either way an open last class lasts 1 / ``mx`` years.

    Returns
    -------
    xarray.Dataset
        ``probability`` over the groups, ``age``, ``origin`` and ``destination``; ``ax`` where it
        is known; and ``rate`` if it was built by `method`.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.1, 1.0], "ax": [0.2, 50.0]})
    >>> round(ds.mslt.expectancy(age=0).item(), 6)  # 0.1 x 0.2 + 0.9 x (1 + 50)
    45.92
    """
    check_choice("method", method, METHODS)
    table = _columns(data, by, columns)
    source = next(name for name in COLUMNS if name in table)
    # The draft supplies the grid and the groups; its values are not used.
    frame = table[source].expand_dims(origin=["alive"], destination=["dead"])
    draft = prepare(frame, "rate", by=None, columns=None, absorbing="dead", width=width)
    draft = replace(draft, order=[])
    table = table.sortby("age").transpose(*draft.groups, "age")
    given = {str(k): v.values.reshape(-1, len(draft.age)).astype(float) for k, v in table.items()}

    variables = {}
    with draft.places.named():
        for name, values in given.items():
            forbid(
                (values < 0) | np.isinf(values) | ((values > 1) & (name == "qx")),
                _AGE,
                f"{name} is {{value}} at {{where}}; it must be "
                + ("from 0 to 1. Divide values per 100 or 1,000." if name == "qx" else "")
                + ("" if name == "qx" else "finite and not negative. Correct it."),
                values,
            )
        given = dict.fromkeys(COLUMNS, np.broadcast_to(np.nan, given[source].shape)) | given
        if source == "qx":
            q, ax = _from_probabilities(given, draft.width, closure)
        elif source == "lx":
            q, ax = _from_survivors(given, draft.width, closure)
        elif "ax" in table:
            q, ax = _from_rates_and_ax(given["mx"], given["ax"], draft.width)
        else:
            q, ax = _from_rates(given["mx"], draft.width, method, closure)
            variables["rate"] = _as_rows(given["mx"] * 0, given["mx"])
    variables = {"probability": _as_rows(1 - q, q), **variables}
    if not np.isnan(ax).all():
        variables["ax"] = _as_rows(np.nan, ax)
    if source == "lx":
        draft, variables = _without_empty_ages(draft, variables)
    return finish(draft, variables, closure=closure, initial=None)


def _columns(data: object, by: long_format.By, columns: long_format.Columns) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "unnamed")
    if isinstance(data, xr.Dataset):
        for ours, theirs in (columns or {}).items():
            if ours not in ("age", *COLUMNS) or theirs not in data.variables:
                raise ArgumentError(
                    f"columns= maps our names ({listing(('age', *COLUMNS))}) to the data's "
                    f"({listing(data.variables)}); {ours!r}: {theirs!r} does not."
                )
        table = data.rename({theirs: ours for ours, theirs in (columns or {}).items()})
        found = list(table.data_vars)
    elif isinstance(data, pd.DataFrame | Mapping):
        try:
            frame = pd.DataFrame(data)
        except ValueError as error:
            raise ArgumentError(
                f"The columns of a mapping must be lists of one length, one value for each age "
                f"({error}). Correct them, or pass a DataFrame."
            ) from None
        frame = long_format.with_our_names(frame, columns, ("age", *COLUMNS, "width"))
        found = list(frame.columns)
        names = [name for name in COLUMNS if name in frame]
        table = from_frame(frame, [*long_format.group_names(by), "age"], names)
    else:
        raise ArgumentError(
            f"The data must be a DataFrame, Dataset or DataArray, not a {type(data).__name__}. "
            "For a file use msxr.read_table or msxr.read_hmd."
        )
    names = [name for name in COLUMNS if name in table]
    if not {"qx", "mx", "lx"}.intersection(names):
        raise TableError(
            f"A life table needs 'qx', 'mx' or 'lx'; found {listing(found, 20)}. Say which is "
            "which, as in columns={'qx': ...}."
        )
    for name in names:
        schema.check_dims(table, name, _AGE)
    return xr.broadcast(table[names])[0]


def _is_last(values: Floats) -> Bools:
    """(G, A): each group's oldest age that has a value. Groups may end at different ages."""
    given = ~np.isnan(values)
    return given & (given[:, ::-1].cumsum(axis=1)[:, ::-1] == 1)


def _from_probabilities(given: Given, width: Floats, closure: Closure) -> tuple[Floats, Floats]:
    q = given["qx"]
    if closure == "open":  # printed tables often leave an open class's qx blank
        known = np.fmax.reduce([given[name] for name in ("ax", "ex", "mx")])
        follows = np.roll(q < 1, 1, axis=1) | (q.shape[1] == 1)  # people are known to reach it
        q = np.where(np.isnan(q) & _is_last(known) & follows, 1.0, q)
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
    last = _is_last(lx) & (lx > 0) & (closure != "truncate")
    stated = ~np.isnan(given["ax"]) | ~np.isnan(given["Lx"])
    has_ex = last & ~np.isnan(given["ex"])
    q[has_ex | (last & ((given["ax"] > width) | (stated & (closure is not None))))] = 1.0
    return q, _filled_ax({**given, "ax": np.where(has_ex, given["ex"], given["ax"])}, q, width)


def _from_rates_and_ax(m: Floats, ax: Floats, width: Floats) -> tuple[Floats, Floats]:
    a = np.where(np.isnan(ax), width / 2, ax)
    # A last class is open if a is 1 / m or more, up to rounding, or exceeds the width.
    is_open = _is_last(m) & ((a * m >= 0.99) | ((a > width) & (m > 0)))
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
    # No linear step is as deadly as this, but an open class has no real width.
    at_once = _is_last(m) & (z > 2) & (method == "linear" and closure == "open")
    rate = _as_rows(0.0, np.where(at_once | np.isnan(m), 0.0, m))
    q = probabilities_from_rates(rate, width, method)[..., 0, 1] + m * 0
    if method == "linear":
        return np.where(at_once, 1.0, q), np.where(at_once, divide(np.ones(1), m), np.nan)
    safe = np.clip(z, 1e-4, None)
    fraction = np.where(z < 1e-4, 0.5 - z / 12, 1 / safe + np.exp(-safe) / np.expm1(-safe))
    return q, fraction * width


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
