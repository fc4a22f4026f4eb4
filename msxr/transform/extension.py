"""Continuing a table to a higher age, by a law."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.starts import Initial, shares_input
from msxr.builders.combine import is_truncated
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.kernels.faults import ROW
from msxr.kernels.transform import extension
from msxr.table import schema
from msxr.table.chain import Between, Chain, one_age
from msxr.table.labels import AGE_TOLERANCE, check_choice, show, snapped
from msxr.table.limits import check_argument_size, check_count
from msxr.transform.rebuilding import WarningRule, rebuild, variables_of, with_history
from msxr.uncertainty.propagation import carried

_RULES = {
    # A law fitted to constant rates is flat only up to rounding, so a fall of under 1% is ignored.
    "falling": WarningRule(
        0.01,
        ("origin",),
        "The death rate that was fitted at {where} falls with age, by a share of {value} over the "
        "new ages. Old-age mortality should rise, so the last ages may be noisy. Fit the law to "
        "more ages or to other ages with using=, or hold the rates level with law='constant'.",
    ),
    "years not kept": WarningRule(
        1e-6,
        ROW,
        "No level of the law's rates keeps the years lived in the open age group at {where}: they "
        "are off by a share of {value}. Extend to a higher age, with closure='open' or another "
        "law.",
    ),
    "far below the law": WarningRule(
        0.5,
        (),
        "The last row of {where} holds for ever, and its years were kept as for an open age group. "
        "To keep them, the law's death rates had to be cut by a share of {value}, so the row may "
        "be that of a single age. If it is, build the table with closure='truncate' before "
        "extending it.",
    ),
    "starts late": WarningRule(
        0,
        (),
        "The rows of {where} start at too high an age to fit a law on, so that group, and any "
        "like it, is NaN. For cohorts, extend the period tables before by_cohort.",
    ),
}


def extend(
    ds: xr.Dataset,
    to: float,
    *,
    law: Literal["gompertz", "kannisto", "constant"] = "gompertz",
    using: Between = None,
    closure: Literal["open", "absorb", "truncate"] = "open",
    initial: Initial = None,
) -> xr.Dataset:
    """Continue a table to a higher age, or open an age group such as 85+ into ages.

    A law of age is fitted to the rate of each transition, and gives the rates at the new ages. Each
    group is continued from where its own data end. A closing row is replaced by the law.

    An open age group is replaced by ages whose rates follow the law, at a level that keeps what the
    group says. If the group is given by ``ax``, life expectancy at its first age is kept from every
    state. If it is given by rates, the cohort's years in each state are kept.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table. If it has no ``rate``, the law is fitted to the rates that `scale` would use.
    to : float
        The age at which the last new interval starts. They are all as wide as the table's last.
    law : {"gompertz", "kannisto", "constant"}
        Gompertz's law is a straight line in the logarithm of the rate. Kannisto's law is a straight
        line in its logit, so the rate levels off at 1 a year. ``"constant"`` says that the last
        rates really do hold for life.
    using : (float, float), optional
        The exact ages between which the law is fitted. By default these are each group's last 20
        years, or its last interval for ``"constant"``.
    closure : {"open", "absorb", "truncate"}
        What becomes of those who survive the new last interval. Its rates hold for ever; or they
        all die in one more interval; or they are not followed further.
    initial : str, mapping or DataArray, optional
        The starting distribution of the cohort whose years are kept in an open age group of several
        states. The default is the table's own. If the table has none, all start at its youngest
        age, in the state with the longest life expectancy.

    Returns
    -------
    xarray.Dataset
        The new table, with the uncertainty of `ds`. That uncertainty takes the law as true. A lazy
        table stays lazy.

    Warns
    -----
    MsxrWarning
        If the fitted death rate of some state falls with age. Also if keeping the years of a last
        row that holds for ever takes less than half the death rates of the law.

    Notes
    -----
    A last row that holds for ever, from ``closure="open"``, is opened like an open age group. The
    exception is a row whose death rates are within a tenth of the law's for its own age, as in a
    table from a model. That row is kept, and the law starts after it.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [80, 81], "mx": [0.1, 0.11]}, closure="truncate")
    >>> ds.mslt.extend(83).rate.sel(destination="dead").values.ravel()
    array([0.1   , 0.11  , 0.121 , 0.1331])
    """
    check_argument_size("to=", to)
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
        extension.extend,
        age=age,
        width=width,
        law=law,
        using=_checked_using(using),
        closure=closure,
    )
    if closure == "absorb":
        age, width = np.append(age, snapped(age[-1:] + width[-1])), np.append(width, width[-1])
    target = replace(chain, age=age, width=width, open_ended=closure == "open", closure_stated=True)
    variables = variables_of(chain)

    def transform(table: xr.Dataset) -> xr.Dataset:
        """Continue the table to the new ages.

        `carried` also calls this on slightly changed tables, to find the new uncertainty.
        """
        own = replace(chain, table=table)
        shares = _cohort(own, initial)
        inputs = {} if shares is None else {"initial": shares}
        by_age = shares is not None and "age" in shares.data.dims
        run = partial(kernel, by_age=by_age)
        return rebuild(own, run, target, variables, inputs=inputs, rules=_RULES)

    result = carried(transform, chain.table, by_age=False)
    settings = {"using": using, "closure": closure, "initial": initial}
    return with_history(result, "extend", to=to, law=law, **settings)


def _cohort(chain: Chain, initial: Initial) -> Input | None:
    """The starting distribution that is given; else the table's, if it has one that can matter.

    `extend` keeps this cohort's years in each state when it opens an open age group. With None, the
    kernel chooses a starting state itself.
    """
    table = chain.table
    if initial is None and chain.open_ended and len(chain.origins) > 1 and "initial" in table:
        # Starting distributions along a dimension of their own would multiply the table.
        initial = set(table["initial"].dims) <= set(table["probability"].dims)
    return shares_input(chain, initial)


def _longer_grid(chain: Chain, to: float) -> tuple[Floats, Floats]:
    """The ages and the widths of the table, continued until an interval starts at the age `to`."""
    last, width = chain.age[-1], chain.width.copy()
    if len(width) > 1 and abs(width[-1] - width[-2]) > AGE_TOLERANCE and not is_truncated(chain):
        width[-1] = width[-2]  # The width of a row that nobody survives means nothing.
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


def _checked_using(using: Between) -> Floats | None:
    """The argument `using` as two numbers, with infinity for a bound that is None.

    The two numbers are the exact ages between which the law is fitted.
    """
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
