"""Building a table with the single state "alive" from the columns of an ordinary life table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError, TableError
from msxr.kernels.arrays import Floats, divide
from msxr.kernels.faults import forbid
from msxr.table import long, schema
from msxr.table.builders import METHODS, Method, probabilities_from_rates
from msxr.table.draft import Draft, Width, prepare
from msxr.table.finish import Closure, finish
from msxr.table.labels import check_choice, listing

COLUMNS = ("qx", "mx", "lx", "ax", "Lx", "ex")
_AGE = ("age",)


def from_life_table(
    data: pd.DataFrame | xr.Dataset | xr.DataArray | Mapping[str, Any],
    *,
    by: long.By = None,
    columns: long.Columns = None,
    closure: Closure = None,
    method: Method = "exponential",
    width: Width = None,
) -> xr.Dataset:
    """Build a table with the state "alive" and the absorbing state "dead".

    The probability of dying comes from the leftmost of these that the data have:

    - ``qx``, as it is;
    - ``mx``: with ``ax``, q = n m / (1 + (n - a) m); otherwise by `method`;
    - ``lx``: q = 1 - l(x + n) / l(x).

    The years lived by those who die are ``ax``; failing that they follow from ``lx`` and ``Lx``,
    or from a constant ``mx``; failing that they are half the interval. In a last class in which
    all die they may also come from ``ex`` or 1 / ``mx``, and may exceed the width.

    Parameters
    ----------
    data : pandas.DataFrame, xarray.Dataset, xarray.DataArray or mapping of columns
        By ``age``, with the columns or variables above. A DataArray's name says which it is.
    by, columns, closure, width
        As for `from_probabilities`. No closure is needed if the last ``qx`` is 1, the last ``lx``
        is 0, or ``ax`` or ``ex`` tell how long the last survivors of ``lx`` live.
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
        ax = given.get("ax")
        if source == "qx":
            q = given["qx"]
        elif source == "lx":
            q = _from_survivors(given, closure)
        elif ax is not None:
            q = _from_rates_and_ax(given["mx"], ax, draft.width)
        else:
            q, ax, variables["rate"] = _from_rates(given["mx"], draft.width, method)
    if ax is None:
        ax = _implied_ax(given, q, draft.width)
    variables = {"probability": np.stack([1 - q, q], axis=-1)[:, :, None], **variables}
    if not np.isnan(ax).all():
        variables["ax"] = np.stack([np.full_like(ax, np.nan), ax], axis=-1)[:, :, None]
    if source == "lx":
        draft, variables = _without_empty_ages(draft, variables)
    return finish(draft, variables, closure=closure, initial=None)


def _columns(data: object, by: long.By, columns: long.Columns) -> xr.Dataset:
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
        frame = long.with_our_names(pd.DataFrame(data), columns, ("age", *COLUMNS))
        found = list(frame.columns)
        names = [name for name in COLUMNS if name in frame]
        table = long.to_dense(frame, [*long.group_names(by), "age"], names)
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


def _from_survivors(given: dict[str, Floats], closure: Closure) -> Floats:
    lx = given["lx"]
    q = np.full_like(lx, np.nan)
    q[:, :-1] = divide(lx[:, :-1] - lx[:, 1:], lx[:, :-1])
    rises = np.roll(np.append(np.diff(lx) > 0, np.zeros((len(lx), 1), dtype=bool), axis=1), 1, 1)
    forbid(
        rises, _AGE, "lx rises to {value} at {where}; survivors cannot increase. Correct it.", lx
    )
    # The last age starts an interval only if something says how long its survivors live.
    ends = ["ax", "ex"] * (closure != "truncate") + ["Lx"] * (closure in ("absorb", "open"))
    for name in filter(given.__contains__, ends):
        q[(lx[:, -1] > 0) & ~np.isnan(given[name][:, -1]), -1] = 1.0
    return q


def _from_rates_and_ax(m: Floats, ax: Floats, width: Floats) -> Floats:
    a = np.where(np.isnan(ax), width / 2, ax)
    q = divide(width * m, 1 + (width - a) * m)
    q[(a * m >= 0.99)[:, -1], -1] = 1.0  # a = 1 / m, up to rounding, marks the open class
    forbid(
        (a * m > 1) & (q != 1),
        _AGE,
        "ax times mx is {value} at {where}; above 1, more would die than are alive. Correct ax, "
        "or leave it out.",
        a * m,
    )
    return q


def _from_rates(m: Floats, width: Floats, method: Method) -> tuple[Floats, Floats, Floats]:
    rate = np.stack([m * 0, m], axis=-1)[:, :, None]
    q = probabilities_from_rates(np.nan_to_num(rate), width, method)[..., 0, 1] + m * 0
    if method == "linear":
        return q, np.full_like(q, np.nan), rate
    z = m * width
    safe = np.clip(z, 1e-4, None)
    fraction = np.where(z < 1e-4, 0.5 - z / 12, 1 / safe + np.exp(-safe) / np.expm1(-safe))
    return q, fraction * width, rate


def _implied_ax(given: dict[str, Floats], q: Floats, width: Floats) -> Floats:
    """What the other columns say about the years lived by those who die; NaN if nothing."""
    ax = np.full_like(q, np.nan)
    if "lx" in given and "Lx" in given:
        ax = divide(divide(given["Lx"], given["lx"]) - width * (1 - q), q)
        ax = np.where(q == 1, ax, ax.clip(0, width))  # rounded columns overshoot if few die
    for last in (given.get("ex"), divide(np.ones(1), given["mx"]) if "mx" in given else None):
        if last is not None:
            usable = (q[:, -1] == 1) & ~np.isnan(last[:, -1])
            ax[usable, -1] = last[usable, -1]
            break
    return ax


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
