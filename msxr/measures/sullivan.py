"""Health expectancies from prevalences."""

from __future__ import annotations

from typing import overload

import numpy as np
import xarray as xr

from msxr.bridge.amounts import ByState, state_array
from msxr.bridge.starts import by_start
from msxr.bridge.table_block import Kernel
from msxr.bridge.timing import TimingLike, resolve_timing
from msxr.builders.prevalence import (
    CONDITION,
    age_rows,
    check_prevalence,
    check_range,
    condition_input,
    prevalence_array,
    single_state,
)
from msxr.errors import ArgumentError, quiet
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.recursion import backward
from msxr.kernels.rewards.checks import blanked
from msxr.kernels.years import accumulate_years, interval_years, within
from msxr.measures.intervals import mark_cells
from msxr.table.chain import Ages, Between
from msxr.table.labels import as_labels, check_flag, check_names
from msxr.table.provenance import labelled

_LONG_NAME = "expected time in state (Sullivan)"


@overload
def sullivan(
    ds: xr.Dataset,
    prevalence: ByState,
    *,
    sample_size: None = ...,
    grouped: bool = ...,
    age: Ages = ...,
    between: Between = ...,
    timing: TimingLike = ...,
) -> xr.DataArray: ...
@overload
def sullivan(
    ds: xr.Dataset,
    prevalence: ByState,
    *,
    sample_size: ByState,
    grouped: bool = ...,
    age: Ages = ...,
    between: Between = ...,
    timing: TimingLike = ...,
) -> xr.Dataset: ...
def sullivan(
    ds: xr.Dataset,
    prevalence: ByState,
    *,
    sample_size: ByState | None = None,
    grouped: bool = False,
    age: Ages = None,
    between: Between = None,
    timing: TimingLike = None,
) -> xr.DataArray | xr.Dataset:
    """The years expected in each state, from an ordinary life table and prevalences.

    With L the person-years and p the prevalence in each interval from x on, the expectancy is
    ``sum(L p) / l(x)`` and its variance ``sum(L^2 p (1 - p) / N) / l(x)^2``. That treats the N
    people of each age group as a simple random sample, and mortality as known.

    Parameters
    ----------
    ds : xarray.Dataset
        A table with one transient state.
    prevalence : mapping, xarray.DataArray, pandas.Series or str
        The share of the living in each state during each interval: an array over ``age``,
        ``state`` and groups, a variable's name, or a mapping from states to arrays in which one
        may be None for the rest. An array without ``state`` is the share "with" a condition,
        the rest being "without". States may overlap. Ages before `age` or outside `between`
        need no value.
    sample_size : float, xarray.DataArray, pandas.Series or str, optional
        The number of people behind each of the prevalence's ages.
    grouped : bool
        Each prevalence holds until the next age given, and the last to the end: for five-year
        prevalences with a single-year table, say. The standard error counts each sample once.
    age, between, timing
        As for `expectancy`.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Years by the groups, ``age`` and ``state``; with `sample_size`, a Dataset of these as
        ``estimate``, and their standard errors as ``se``.

    Examples
    --------
    >>> import msxr, xarray as xr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})  # L is 0.75 and 0.25
    >>> ill = xr.DataArray([0.0, 0.5], {"age": [0, 1]})
    >>> ds.mslt.sullivan({"well": None, "ill": ill}, age=0).values
    array([0.875, 0.125])
    """
    check_flag("grouped", grouped)
    chain, inside = single_state(ds, "sullivan").window(between)
    when = resolve_timing(chain, timing, integrations=True)
    weight = np.ones(len(chain.age)) if inside is None else inside
    counted = weight > 0
    counted[: chain.given] |= np.isfinite(chain.class_ends) & (chain.class_ends > chain.bounds[0])
    counted &= chain.age < chain.bounds[1]
    first, last = np.flatnonzero(counted)[[0, -1]] if counted.any() else [len(weight) - 1] * 2
    used = np.arange(len(weight)).clip(max(first, chain.starts(age).min()), last)
    shares = prevalence_array(chain, prevalence)
    states = as_labels(shares["state"].values)
    inputs = {"prevalence": condition_input(chain, shares, states, "prevalence", grouped, used)}

    def run(kernel: Kernel) -> xr.DataArray:
        output, start = {CONDITION: states}, chain.origins[0]
        found = by_start(chain, kernel, output, age=age, initial=start, inputs=inputs, timing=when)
        return found.rename({CONDITION: "state"})

    def years(block: Block, prevalence: Floats) -> Floats:
        check_prevalence(block, prevalence)
        amount = np.nan_to_num(prevalence)[:, :, None]
        return blanked(accumulate_years(block, amount, weight=weight[None]), prevalence)

    settings = {"timing": when.description, "between": between, "grouped": grouped}
    estimate = labelled(run(years), chain, "sullivan", _LONG_NAME, "years", **settings)
    if sample_size is None:
        return estimate
    if when.scheme == "cubic":
        raise ArgumentError(
            "timing='cubic' gives an interval no person-years of its own, which the standard "
            "error needs. Use timing='linear', or leave out sample_size."
        )
    sizes = state_array(chain, sample_size, "sample_size")
    inputs["size"] = condition_input(chain, sizes, states, "sample_size", grouped, used)
    same = _pooled(age_rows(chain, shares, "prevalence", grouped, used))
    theirs = _pooled(age_rows(chain, sizes, "sample_size", grouped, used))
    if "age" in sizes.dims and (same != theirs).any():
        raise ArgumentError(
            "sample_size and prevalence have different ages. Give one sample size for each age "
            "group of the prevalence, by adding up those of its ages."
        )

    def error(block: Block, prevalence: Floats, size: Floats) -> Floats:
        rule = "it must be the positive number of people surveyed. Pool ages that have none."
        check_range(block, size, "sample_size", size > 0, rule)
        variance = prevalence * (1 - prevalence) / np.where(size > 0, size, np.nan)
        return blanked(np.sqrt(_variance(block, np.nan_to_num(variance), weight, same)), variance)

    check_names(("estimate", "se"), estimate)
    with quiet():  # the estimate has given any warning
        se = run(error).assign_attrs(long_name="standard error", units="years")
    estimate = estimate.drop_attrs(deep=False).assign_attrs(long_name=_LONG_NAME, units="years")
    result = xr.Dataset({"estimate": estimate, "se": se})
    return mark_cells(labelled(result, chain, "sullivan", _LONG_NAME, None, **settings))


def _pooled(rows: Ints) -> Bools:
    """(A,): the intervals that share their row of an argument with the next."""
    return np.append(np.diff(rows) == 0, True)


def _variance(block: Block, variance: Floats, weight: Floats, same: Bools) -> Floats:
    """(B, A, 1, K), from that of each prevalence; `same` marks ages pooled with the next one."""
    goes_on = same[:, None, None]
    years = within(block, interval_years(block), weight[None])
    own = backward(block.step * goes_on, years, block.open_ended) ** 2 * variance[:, :, None]
    later = np.zeros_like(own)
    later[:, :-1] = (block.step**2 * ~goes_on)[:, :-1] * own[:, 1:]
    return own + backward(block.step**2, later, False)
