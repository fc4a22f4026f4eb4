"""Following a cohort forward: the life table's columns, and transitions over long spans."""

from __future__ import annotations

import math
from numbers import Real

import numpy as np
import xarray as xr

from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial, by_start, for_cohort, shares_at, shares_input
from msxr.bridge.timing import TimingLike, resolve_timing
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, divide, product, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.recursion import forward
from msxr.kernels.years import cohort_years
from msxr.table import schema
from msxr.table.chain import one_age
from msxr.table.labels import check_flag, check_names, show
from msxr.table.provenance import labelled

_COLUMNS = {
    "lx": ("survivors in state", "1"),
    "Lx": ("person-years in state during the interval", "years"),
    "Tx": ("person-years in state from this age on", "years"),
    "ex": ("expected time in state per survivor", "years"),
    "prevalence": ("share of survivors in state", "1"),
}


def life_table(
    ds: xr.Dataset,
    *,
    age: float | None = None,
    initial: Initial = None,
    total: bool = False,
    timing: TimingLike = None,
    radix: float = 1,
) -> xr.Dataset:
    """The classic columns of the life table, for a cohort that starts at one age.

    ``lx`` is the number in each state at exact age x, ``l(x + width) = l(x) U(x)``; ``Lx`` the
    years they live in each state during the interval (all of a last class such as 85+); ``Tx``
    the sum of ``Lx`` from x on; ``ex`` is ``Tx`` per survivor in any state; and ``prevalence``
    is ``lx`` per survivor in any state. The last two are NaN once nobody survives.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    age : float, optional
        The age at which the cohort starts; by default the youngest.
    initial, total, timing
        As for `expectancy`. Without `initial` there is a cohort for each starting state.
    radix : float
        The cohort's size at the start.

    Returns
    -------
    xarray.Dataset
        The five columns by the groups, attained ``age``, ``origin`` and ``state``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> ds.mslt.life_table(radix=1000).Lx.values.ravel()
    array([750., 250.])
    """
    check_flag("total", total)
    if not (isinstance(radix, Real) and 0 < radix < math.inf):
        raise ArgumentError(f"radix={radix!r} must be a positive number, such as 1 or 100_000.")
    chain = schema.read(ds)
    first = chain.start(age)
    chain = chain.asked(first).unroll(*chain.age)
    when = resolve_timing(chain, timing, integrations=True)
    shares = shares_input(chain, initial)
    by_age = shares is not None and "age" in shares.data.dims

    def columns(block: Block, initial: Floats | None = None) -> Floats:
        start = np.eye(block.states)[None]
        if initial is not None:
            start = shares_at(block, initial, by_age, slice(first, first + 1))
        result = _cohort_columns(block, first, start * radix, total)
        return result[:, :, :, 0] if initial is not None else result

    output = {"_column": list(_COLUMNS), "age": chain.age_labels[first:]}
    output |= dict.fromkeys(["origin"] * (shares is None) + ["state"] * (not total))
    inputs = {} if shares is None else {"initial": shares}
    stacked = apply(for_cohort(chain, shares), columns, output, inputs=inputs, timing=when)
    check_names(_COLUMNS, stacked)
    result = stacked.to_dataset("_column")
    for name, (long_name, units) in _COLUMNS.items():
        result.variables[name].attrs = {"long_name": long_name, "units": units}
    return labelled(
        result,
        chain,
        "life_table",
        "life table",
        None,
        timing=when.description,
        starting_age=chain.age[first],
        initial=initial,
        radix=radix,
    )


def _cohort_columns(block: Block, first: int, start: Floats, total: bool) -> Floats:
    """(B, 5, N, K[, S]) for K cohorts `start` (B|1, K, S) at the age in position `first`."""
    lx = forward(block.step[:, first:-1], start)
    if block.missing is not None:
        lost = some((start > 0) & block.missing[:, first, None])
        lx = np.where(lost[:, None, :, None], np.nan, lx)
    lived = cohort_years(block, lx, first)
    remaining = lived[:, ::-1].cumsum(axis=1)[:, ::-1]
    alive = lx.sum(axis=-1, keepdims=True)
    result = np.stack([lx, lived, remaining, divide(remaining, alive), divide(lx, alive)], axis=1)
    return result.sum(axis=-1) if total else result


def transition_probability(
    ds: xr.Dataset, start: float, end: float, *, initial: Initial = None
) -> xr.DataArray:
    """The probability of being in each state at age `end`, by the state at age `start`.

    It is the product of the intervals' matrices, with absorbing states kept once entered
    (Keyfitz and Rogers 1982, eq. 4 and 7).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    start, end : float
        Exact ages on the grid. `end` may be the end of the last interval, or any whole number
        of intervals into an open class or a last class such as 85+.
    initial
        As for `expectancy`.

    Returns
    -------
    xarray.DataArray
        By the groups, ``origin`` and ``destination``; it sums to 1 over ``destination``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1, 2], "qx": [0.5, 0.5, 1.0]})
    >>> ds.mslt.transition_probability(0, 2).sel(destination="alive").item()
    0.25
    """
    chain = schema.read(ds)
    first = chain.start(start, "start")
    end = one_age(end, "end")
    chain = chain.unroll(end)
    stop = chain.edge(end, "end")
    if stop < first:
        raise ArgumentError(
            f"end={show(end)} is before start={show(start)}. Both are exact ages; exchange them, "
            "or add the duration to start."
        )

    def span(block: Block) -> Floats:
        if stop > block.given and not block.open_ended:
            cut = np.zeros(block.probability.shape[:3], dtype=bool)
            cut[:, : stop - 1] = some(block.step > 0, 2)[:, : stop - 1]
            cut[:, :-1] &= row_sums(block.probability[:, 1:]) == 0
            forbid(
                cut,
                ROW,
                f"The table is truncated after the interval at {{where}}, before end={show(end)}. "
                "Give an earlier end, or continue the table with ds.mslt.extend.",
                error=ArgumentError,
            )
        rows = block.probability[:, first:stop]
        lx = forward(rows[..., : block.states], np.eye(block.states)[None])
        absorbed = product(lx[:, :-1], rows[..., block.states :]).sum(axis=1)
        return np.concatenate([lx[:, -1], absorbed], axis=-1)[:, None]

    result = by_start(
        chain, span, {"destination": None}, age=chain.age[first], initial=initial, all_ages=False
    )
    return labelled(
        result,
        chain,
        "transition_probability",
        "transition probability",
        "1",
        start=start,
        end=end,
        initial=initial,
    )
