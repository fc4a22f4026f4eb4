"""Continuing a table to a higher age, by a law."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from msxr.builders.combine import is_truncated
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.kernels.transform import extension
from msxr.table import schema
from msxr.table.chain import Between, Chain, one_age
from msxr.table.labels import AGE_TOLERANCE, check_choice, show, snapped
from msxr.table.limits import check_count
from msxr.transform.rebuilding import rebuild, recorded, variables_of
from msxr.uncertainty.propagation import carried


def extend(
    ds: xr.Dataset,
    to: float,
    *,
    law: Literal["gompertz", "kannisto", "constant"] = "gompertz",
    using: Between = None,
    closure: Literal["open", "absorb", "truncate"] = "open",
) -> xr.Dataset:
    """Continue a table to a higher age, with each move's rate following a law.

    Each group is continued from where it ends. A row that merely closes the table is replaced.
    A last class such as 85+ is opened into ages, with the level of the death rates set so that
    life expectancy at its start is kept, from every state.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table. Without ``rate``, its rows are read as in `scale`.
    to : float
        The age at which the last new interval starts. They are as wide as the table's last.
    law : {"gompertz", "kannisto", "constant"}
        A line in age through the logarithm of the rate, or through its logit, which levels off
        at 1 a year; or the mean rate.
    using : (float, float), optional
        The exact ages between which the law is fitted. By default these are each group's last 20
        years, or its last interval for ``"constant"``.
    closure : {"open", "absorb", "truncate"}
        What becomes of those who survive the new last interval, as in `from_probabilities`.

    Returns
    -------
    xarray.Dataset
        The new table, with the uncertainty of `ds`, which leaves out any doubt about the law
        itself. A lazy one stays lazy.

    Notes
    -----
    An open last row counts as a class, unless it has the law's rates for its own age, as in a
    table from a model; then it is kept, and the law follows it.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [80, 81], "mx": [0.1, 0.11]}, closure="truncate")
    >>> ds.mslt.extend(83).rate.sel(destination="dead").values.ravel()
    array([0.1   , 0.11  , 0.121 , 0.1331])
    """
    chain = schema.read(ds)
    check_choice("law", law, ("gompertz", "kannisto", "constant"))
    check_choice("closure", closure, ("open", "absorb", "truncate"))
    if closure != "truncate" and not chain.absorbing:
        raise ArgumentError(
            f"closure={closure!r} needs an absorbing state, and the table has none. Use "
            "closure='truncate'."
        )
    age, width = _longer_grid(chain, one_age(to, "to"))
    kernel = partial(
        extension.extend, age=age, width=width, law=law, using=_bounds(using), closure=closure
    )
    if closure == "absorb":
        age, width = np.append(age, snapped(age[-1:] + width[-1])), np.append(width, width[-1])
    target = replace(chain, age=age, width=width, open_ended=closure == "open", closure_stated=True)
    names = variables_of(chain)

    def step(table: xr.Dataset) -> xr.Dataset:
        return rebuild(replace(chain, table=table), kernel, target, reads=names, writes=names)

    result = carried(step, chain.table, by_age=False)
    return recorded(result, "extend", to=to, law=law, using=using, closure=closure)


def _longer_grid(chain: Chain, to: float) -> tuple[Floats, Floats]:
    last, width = chain.age[-1], chain.width.copy()
    if len(width) > 1 and abs(width[-1] - width[-2]) > AGE_TOLERANCE and not is_truncated(chain):
        width[-1] = width[-2]  # the width of a row that nobody survives is nominal
    if not last - AGE_TOLERANCE <= to < math.inf:
        raise ArgumentError(
            f"to={show(to)} must be an age from the table's last, {show(last)}, on. To shorten a "
            "table, use ds.sel(age=slice(None, to))."
        )
    count = round((to - last) / width[-1])
    check_count("ages", count, f"to={show(to)}", "Give an age in years.")
    if abs(last + count * width[-1] - to) > AGE_TOLERANCE:
        raise ArgumentError(
            f"to={show(to)} is not on the grid, which goes on from {show(last)} in steps of "
            f"{show(width[-1])}. Use an age such as {show(last + count * width[-1])}, or change "
            "the steps first with ds.mslt.regrid(width=...)."
        )
    more = snapped(last + width[-1] * np.arange(1, count + 1))
    return np.append(chain.age, more), np.append(width, np.full(count, width[-1]))


def _bounds(using: Between) -> Floats | None:
    if using is None:
        return None
    try:
        low, high = using
        bounds = np.array(
            [-math.inf if low is None else low, math.inf if high is None else high], float
        )
    except (TypeError, ValueError):
        bounds = np.zeros(2)
    if bounds.shape != (2,) or not bounds[0] < bounds[1]:
        raise ArgumentError(
            f"using={using!r} must be two exact ages (a, b) with a < b; either may be None."
        )
    return bounds
