"""Sullivan's method: health expectancies from an ordinary life table and prevalences.

The years expected in a state are the life table's person-years, weighted by the share of the living
who are in that state. This module also gives their covariance, and splits the gap between two
groups into the effects of mortality and of prevalence.

In the shapes of arrays, B counts tables, A the table's ages, G the age groups of the prevalence,
and K its states.

`weight` (A,) is 1 for the intervals that count and 0 for the others. `age_group` (A,) is the age
group of the prevalence that each interval belongs to. The covariance is stored as a factor, with a
layer for each independent sample; see `intervals.CovarianceFactor`.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import partial
from typing import Any, overload

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.amounts import ByState, state_array
from msxr.bridge.apply import apply
from msxr.bridge.starts import by_start
from msxr.bridge.table_block import Kernel
from msxr.bridge.timing import Timing, TimingLike, resolve_timing
from msxr.builders.prevalence import (
    PREVALENCE_STATE,
    check_prevalence,
    check_range,
    positions_of_ages,
    prevalence_array,
    prevalence_input,
    read_single_state_table,
)
from msxr.errors import ArgumentError, quiet
from msxr.kernels.arrays import Bools, Floats, Ints, divide
from msxr.kernels.block import Block
from msxr.kernels.recursion import backward
from msxr.kernels.rewards.checks import nan_for_missing_groups
from msxr.kernels.years import accumulate_years, interval_years, within
from msxr.measures import intervals
from msxr.measures.intervals import FACTOR, FACTOR_SOURCE, LAYER, mix_hash
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import as_labels, check_flag, check_names, show
from msxr.table.provenance import labelled
from msxr.table.sources import COMPONENT

_LONG_NAME = "expected time in state (Sullivan)"

# Prevalences that sum to 1 within this at every age are taken as states that do not overlap. It
# allows for up to four states that were published as whole percentages.
_SUM_TOLERANCE = 0.0201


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
    """Health expectancies by Sullivan's method, from an ordinary life table and prevalences.

    With L the person-years and p the prevalence in each interval from age x on, the expectancy is
    ``sum(L p) / l(x)`` and its variance is ``sum(L^2 p (1 - p) / N) / l(x)^2``. That treats the N
    people of each age group as a simple random sample, and mortality as known exactly.

    Groups are independent samples along the dimensions that `prevalence` or `sample_size` has.
    Along any other dimension they share one sample. If the prevalences sum to 1, each person is in
    one state, which gives the covariance between states. Otherwise that covariance is not known,
    and a function that combines states is refused.

    Parameters
    ----------
    ds : xarray.Dataset
        A table with one transient state.
    prevalence : mapping, xarray.DataArray, pandas.Series or str
        The share of the living who are in each state during each interval. It is an array over
        ``age``, ``state`` and groups, the name of a variable, or a mapping from states to arrays.
        In a mapping, one state may have None, which stands for the rest. An array without ``state``
        is the share "with" a condition, and the rest are "without". States may overlap. Ages before
        `age` or outside `between` need no value.
    sample_size : float, xarray.DataArray, pandas.Series or str, optional
        The number of people surveyed in each age group of the prevalence.
    grouped : bool
        Whether each prevalence holds until the next age given, and the last one to the end of life.
        Use it for five-year prevalences with a single-year table. The standard error then counts
        each sample once.
    age : float or list of float, optional
        The starting ages; by default every age of the table.
    between : (float, float), optional
        Count only the years lived between these two exact ages. Either may be None.
    timing : str or float, optional
        When deaths happen within an interval, such as "mid" or "exact". The default is the table's
        ``ax``, or else mid-interval. See `expectancy` for all the choices.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Years by the groups, ``age`` and ``state``. With `sample_size`, a Dataset that has these
        years as ``estimate`` and their standard errors as ``se``. Like a result of `infer`, it also
        holds their covariance, for `compare`, `infer` and `wald_test`.

    Examples
    --------
    >>> import msxr, xarray as xr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})  # L is 0.75 and 0.25
    >>> ill = xr.DataArray([0.0, 0.5], {"age": [0, 1]})
    >>> ds.mslt.sullivan({"well": None, "ill": ill}, age=0).values
    array([0.875, 0.125])
    """
    setup = _Setup.of(
        read_single_state_table(ds, "sullivan"), prevalence, grouped, age, between, timing
    )
    weight = setup.weight

    def years(block: Block, prevalence: Floats) -> Floats:
        """The expected years in each state from every age: person-years times prevalence."""
        check_prevalence(block, prevalence)
        amount = np.nan_to_num(prevalence)[:, :, None]
        return nan_for_missing_groups(
            accumulate_years(block, amount, weight=weight[None]), prevalence
        )

    settings = {"timing": setup.timing.description, "between": between, "grouped": grouped}
    estimate = setup.by_start(years, {"prevalence": setup.on_grid(setup.shares, "prevalence")})
    states = {"table_states": json.dumps(setup.states)}  # Figures choose their colours by these.
    if sample_size is None:
        labelled(estimate, setup.chain, "sullivan", _LONG_NAME, "years", **settings)
        return estimate.assign_attrs(states)
    check_names(("estimate", "se", FACTOR, FACTOR_SOURCE, LAYER, COMPONENT), estimate)
    about = {"long_name": _LONG_NAME, "units": "years", "measure": "sullivan", **states}
    variables = {"estimate": estimate.assign_attrs(about).variable}
    with quiet():  # The estimate has given any warning.
        variables |= _sampling_error(setup, sample_size)
    result = intervals.new_result(variables, estimate.coords, {})
    return labelled(result, setup.chain, "sullivan", _LONG_NAME, None, **settings)


@dataclass(frozen=True, eq=False)
class _Setup:
    """The checked arguments of Sullivan's method.

    Attributes
    ----------
    shares
        The prevalences as the user gave them, with a dimension "state".
    weight : (A,)
        1 for the intervals within ``between``, and 0 for the others.
    used : (A,)
        The interval whose prevalence each interval takes. That is the interval itself, unless it
        counts for nothing and so needs no prevalence.
    """

    chain: Chain
    timing: Timing
    age: Ages
    shares: xr.DataArray
    grouped: bool
    weight: Floats
    used: Ints

    @classmethod
    def of(
        cls,
        chain: Chain,
        prevalence: ByState,
        grouped: bool,
        age: Ages,
        between: Between,
        timing: TimingLike,
    ) -> _Setup:
        """Check the arguments, and find the intervals that need a prevalence."""
        check_flag("grouped", grouped)
        chain, inside = chain.window(between)
        when = resolve_timing(chain, timing, integrations=True)
        weight = np.ones(len(chain.age)) if inside is None else inside
        counts = weight > 0
        counts[: chain.given] |= np.isfinite(chain.open_group_ends) & (
            chain.open_group_ends > chain.bounds[0]
        )
        counts &= chain.age < chain.bounds[1]
        first, last = np.flatnonzero(counts)[[0, -1]] if counts.any() else [len(weight) - 1] * 2
        used = np.arange(len(weight)).clip(max(first, chain.starts(age).min()), last)
        shares = prevalence_array(chain, prevalence)
        return cls(chain.reading(shares), when, age, shares, grouped, weight, used)

    @property
    def states(self) -> list[str]:
        """The states of the prevalence."""
        return as_labels(self.shares["state"].values)

    def on_grid(self, data: xr.DataArray, name: str) -> Input:
        """An argument that is given by the prevalence's ages, with a value for each interval."""
        return prevalence_input(self.chain, data, self.states, name, self.grouped, self.used)

    def age_groups(self, data: xr.DataArray, name: str) -> Ints:
        """(A,): the age group of an argument that holds in each interval, counted from 0."""
        rows = positions_of_ages(self.chain, data, name, self.grouped, self.used)
        return np.append(0, np.cumsum(np.diff(rows) != 0))

    def by_start(
        self, kernel: Kernel, inputs: dict[str, Input], more: Any = (), **options: Any
    ) -> xr.DataArray:
        """Run a kernel whose result is by starting age, state and any `more` dimensions."""
        output = {PREVALENCE_STATE: self.states, **dict(more)}
        options |= {"age": self.age, "initial": self.chain.origins[0], "timing": self.timing}
        found = by_start(self.chain, kernel, output, inputs=inputs, **options)
        return found.rename({PREVALENCE_STATE: "state"})


def _sampling_error(setup: _Setup, sample_size: ByState) -> dict[str, xr.Variable]:
    """The variable ``se`` of a result, and those of its covariance if that is not too large."""
    if setup.timing.scheme == "cubic":
        raise ArgumentError(
            "timing='cubic' gives an interval no person-years of its own, which the standard "
            "error needs. Use timing='linear', or leave out sample_size."
        )
    shares, sizes = setup.shares, state_array(setup.chain, sample_size, "sample_size")
    inputs = {
        "prevalence": setup.on_grid(shares, "prevalence"),
        "size": setup.on_grid(sizes, "sample_size"),
    }
    age_group = setup.age_groups(shares, "prevalence")
    if "age" in sizes.dims and (age_group != setup.age_groups(sizes, "sample_size")).any():
        raise ArgumentError(
            "sample_size and prevalence have different ages. Give one sample size for each age "
            "group of the prevalence, by adding up those of its ages."
        )
    se = setup.by_start(partial(_standard_error, setup.weight, age_group), inputs)
    variables = {"se": se.assign_attrs(long_name="standard error", units="years").variable}

    layers, states = int(age_group[-1]) + 1, len(setup.states)
    if se.size * layers * (states + 1) > intervals.MAX_FACTOR_SIZE:
        return variables
    first_interval = np.searchsorted(age_group, np.arange(layers))
    rows = positions_of_ages(setup.chain, shares, "prevalence", setup.grouped, setup.used)[
        first_interval
    ]
    first_ages = shares["age"].values[rows].astype(float) if "age" in shares.dims else np.zeros(1)
    starts = np.atleast_1d(setup.chain.starts(setup.age))
    state_order = np.argsort(setup.states)
    kernel = partial(_covariance, setup.weight, age_group, first_ages, starts, state_order)
    inputs |= {"prevalence_labels": _label_hash(shares), "size_labels": _label_hash(sizes)}
    more = {LAYER: np.arange(layers), COMPONENT: np.arange(states + 1)}
    workspace = len(age_group) * layers
    both = setup.by_start(kernel, inputs, more, all_ages=False, workspace=workspace).variable
    factor, source = both.isel({COMPONENT: slice(states)}), both.isel({COMPONENT: states})
    return variables | intervals.covariance_variables(factor, source, "years")


def _standard_error(
    weight: Floats, age_group: Ints, block: Block, prevalence: Floats, size: Floats
) -> Floats:
    """(B, A, 1, K): the standard errors of the expectancies from every age.

    The first age group contributes the variance of its prevalence, times the square of the years
    still to be lived in it. Each later group contributes the same as from its own first age, times
    the square of the chance of reaching that age.
    """
    rule = "it must be the positive number of people surveyed. Pool ages that have none."
    check_range(block, size, "sample_size", size > 0, rule)
    variance = prevalence * (1 - prevalence) / np.where(size > 0, size, np.nan)
    continues = np.append(np.diff(age_group) == 0, True)[:, None, None]
    years = within(block, interval_years(block), weight[None])
    years_in_group = backward(block.step * continues, years, block.open_ended)
    own = years_in_group**2 * np.nan_to_num(variance)[:, :, None]
    later = np.zeros_like(own)
    later[:, :-1] = (block.step**2 * ~continues)[:, :-1] * own[:, 1:]
    return nan_for_missing_groups(np.sqrt(own + backward(block.step**2, later, False)), variance)


def _years_by_age_group(block: Block, weight: Floats, age_group: Ints) -> Floats:
    """(B, A, G): the person-years in each age group, per person alive at each age."""
    in_group = 1.0 * (age_group[:, None] == np.arange(age_group[-1] + 1))
    return accumulate_years(block, in_group[None, :, None], weight=weight[None])[:, :, 0]


def _label_hash(data: xr.DataArray) -> Input:
    """A number for each group of an argument, so that equal data of two groups are two samples."""
    total = xr.DataArray(0.0)
    for dim in data.dims:
        if dim not in ("age", "state"):
            labels = np.array([f"{dim}={label}" for label in as_labels(list(data.get_index(dim)))])
            hashed = mix_hash(np.zeros((), np.uint64), labels) % np.uint64(2**44)
            total = total + data[dim].reset_coords(drop=True).copy(data=hashed.astype(float))
    return Input(total, (), "prevalence")


def _covariance(
    weight: Floats,
    age_group: Ints,
    first_ages: Floats,
    starts: Ints,
    state_order: Ints,
    block: Block,
    prevalence: Floats,
    size: Floats,
    prevalence_labels: Floats,
    size_labels: Floats,
) -> Floats:
    """(B, N, 1, K, G, K + 1): the covariance factor from N starting ages, then its sources.

    Each age group's sample is a source, with a layer of its own. If every person is in one state,
    the prevalence p(k) has the multinomial factor ``(1[k = j] - p(k)) sqrt(p(j) / N)`` for the
    component j. The expectancy's factor is that times the person-years of the age group.
    """
    first_interval = np.searchsorted(age_group, np.arange(len(first_ages)))
    p, n = (
        np.broadcast_to(a, (len(block.step), len(age_group), len(state_order)))[:, first_interval]
        for a in (prevalence, size)
    )
    exclusive: Bools = (abs(p.sum(axis=2) - 1) <= _SUM_TOLERANCE).all(axis=1)
    exclusive &= (n == n[..., :1]).all(axis=(1, 2))
    factor = np.eye(p.shape[2]) - p[..., None] * exclusive[:, None, None, None]
    factor = (factor * np.sqrt(p)[:, :, None, :])[..., state_order]
    # Rescale each row to its binomial standard error, as rounded shares do not sum to exactly 1.
    se = np.sqrt(p * (1 - p) / np.where(n > 0, n, np.nan))
    factor *= np.nan_to_num(divide(se, np.sqrt((factor**2).sum(axis=3))))[..., None]
    years = _years_by_age_group(block, weight, age_group)[:, starts]

    sample = np.zeros(p.shape[:2], np.uint64)
    for values in (first_ages, prevalence_labels[:, None], size_labels[:, None]):
        sample = mix_hash(sample, values)
    for state in state_order:
        sample = mix_hash(mix_hash(sample, p[..., state].round(12)), n[..., state])
    # States that may overlap get different orderings, which marks their covariance as not known.
    ordering = np.where(exclusive[:, None, None], 0, 1 + np.argsort(state_order)).astype(np.uint64)
    source = intervals.source_numbers(sample[..., None], ordering)

    result = np.empty((*years.shape, p.shape[2], p.shape[2] + 1))
    result[..., :-1] = years[..., None, None] * factor[:, None]
    result[..., -1] = source[:, None]
    result[np.isnan(se).all(axis=(1, 2))] = np.nan
    return result.swapaxes(2, 3)[:, :, None]


def decompose_sullivan(
    ds: xr.Dataset,
    dim: str,
    a: object,
    b: object,
    prevalence: ByState,
    *,
    sample_size: ByState | None = None,
    grouped: bool = False,
    age: float | None = None,
    between: Between = None,
    timing: TimingLike = None,
) -> xr.Dataset:
    """Split a gap in Sullivan's health expectancies into effects of mortality and of prevalence.

    With L the person-years per person at the starting age and p the prevalence, the gap `b` minus
    `a` in each interval is the sum of two effects (Nusselder and Looman 2004)::

        mortality  = (L_b - L_a) (p_a + p_b) / 2
        prevalence = (p_b - p_a) (L_a + L_b) / 2

    The effects add up to the gap exactly. Their age is the age at which the years are lived, so a
    difference in mortality at one age shows at that age and at all later ages.

    Parameters
    ----------
    ds : xarray.Dataset
        A table with one transient state.
    dim : str
        The group dimension to compare along. The table, the prevalence or both may have it.
    a, b
        The labels of the two groups.
    prevalence : mapping, xarray.DataArray, pandas.Series or str
        The share of the living who are in each state during each interval, in any of the forms
        that `sullivan` takes.
    sample_size : float, xarray.DataArray, pandas.Series or str, optional
        The number of people surveyed in each age group of the prevalence. It adds the standard
        error of the gap, as ``gap_se``.
    grouped : bool
        Whether each prevalence holds until the next age given, and the last one to the end of life.
    age : float, optional
        The starting age; by default the youngest.
    between : (float, float), optional
        Count only the years lived between these two exact ages. Either may be None.
    timing : str or float, optional
        When deaths happen within an interval, such as "mid" or "exact". The default is the table's
        ``ax``, or else mid-interval.

    Returns
    -------
    xarray.Dataset
        By the other groups: ``gap`` by ``state``, and the effects ``mortality`` and ``prevalence``
        by ``age`` and ``state``, all in years.

    Examples
    --------
    >>> import msxr, xarray as xr
    >>> ds = msxr.datasets.load("us_life_tables").sel(year=2010)
    >>> disabled = xr.DataArray([0.3, 0.25], {"sex": ["female", "male"]})
    >>> parts = ds.mslt.decompose_sullivan("sex", "male", "female", disabled, age=65)
    >>> parts.sum("age").mslt.to_frame().round(2)
       year    state   gap  mortality  prevalence
    0  2010  without  0.95       1.90       -0.95
    1  2010     with  1.67       0.72        0.95
    """
    chain = read_single_state_table(ds, "decompose_sullivan")
    first = chain.start(age)
    setup = _Setup.of(chain, prevalence, grouped, chain.age[first], between, timing)
    weight, given = setup.weight, chain.given
    each_age = np.arange(len(weight))

    def years_and_prevalence(block: Block, prevalence: Floats) -> Floats:
        """The person-years per person at the starting age, and the prevalence, by interval."""
        check_prevalence(block, prevalence)
        years = _years_by_age_group(block, weight, each_age)[:, first, :, None]
        both = np.stack(np.broadcast_arrays(years, prevalence), axis=-1)
        if block.missing is not None:  # A group's table may end early, or lack the starting age.
            both[..., 1] = np.where(block.missing & np.isnan(prevalence), 0.0, both[..., 1])
            both[block.missing[:, first, 0]] = np.nan
        return both

    both = apply(
        setup.chain.asked(first),
        years_and_prevalence,
        {"age": None, PREVALENCE_STATE: setup.states, "_part": ["years", "prevalence"]},
        inputs={"prevalence": setup.on_grid(setup.shares, "prevalence")},
        timing=setup.timing,
        workspace=len(weight) ** 2,
    ).rename({PREVALENCE_STATE: "state"})
    groups = both.isel({"age": 0, "state": 0, "_part": 0})
    at = [
        intervals.label_position(groups, dim, label, name) for name, label in (("a", a), ("b", b))
    ]
    (years_a, share_a), (years_b, share_b) = (
        [both.isel({dim: i, "_part": part}, drop=True) for part in (0, 1)] for i in at
    )
    effects = {
        "mortality": (years_b - years_a) * (share_a + share_b) / 2,
        "prevalence": (share_b - share_a) * (years_a + years_b) / 2,
    }
    for name, effect in effects.items():  # The repeats of an open last row are added to that row.
        by_age = effect.isel(age=slice(first, given))
        repeats = effect.isel(age=slice(given, None)).sum("age", skipna=False)
        effects[name] = by_age + repeats * (by_age["age"] == by_age["age"].values[-1])
    variables = {"gap": (effects["mortality"] + effects["prevalence"]).sum("age", skipna=False)}
    variables |= effects
    if sample_size is not None:
        with quiet():
            variables["gap_se"] = _gap_se(setup, sample_size, dim, at, variables["gap"])
    check_names(variables, both)
    difference = f"{dim}: {show(b)} minus {show(a)}"
    for name, variable in variables.items():
        long_name = f"{_DECOMPOSITION_NAMES[name]} {_LONG_NAME}"
        variable.attrs = {"long_name": long_name, "units": "years", "difference": difference}
    return labelled(
        xr.Dataset(variables),
        chain,
        "decompose_sullivan",
        f"decomposition of the gap in {_LONG_NAME}",
        None,
        difference=difference,
        timing=setup.timing.description,
        starting_age=chain.age[first],
        between=between,
        grouped=grouped,
    )


_DECOMPOSITION_NAMES = {
    "gap": "gap in",
    "mortality": "effect of mortality on the gap in",
    "prevalence": "effect of prevalence on the gap in",
    "gap_se": "standard error of the gap in",
}


def _gap_se(
    setup: _Setup, sample_size: ByState, dim: str, positions: list[int], like: xr.DataArray
) -> xr.DataArray:
    """The standard error of the gap between the groups at these two positions along `dim`."""
    error = _sampling_error(setup, sample_size)
    if FACTOR not in error:
        raise ArgumentError(
            "The covariance of so many groups would take more than 160 MB. Select the two groups "
            "to compare with sel, or leave out sample_size."
        )
    factor, source = (
        [error[name].isel({dim: i}) for i in positions] for name in (FACTOR, FACTOR_SOURCE)
    )
    shared = factor[0] * factor[1] * (source[0] == source[1])
    variance = (factor[0] ** 2 + factor[1] ** 2 - 2 * shared).sum([LAYER, COMPONENT], skipna=False)
    se = variance.clip(0) ** 0.5
    if extra := [name for name in se.dims if name not in like.dims]:
        raise ArgumentError(
            f"sample_size varies over {extra[0]!r}, which neither the table nor the prevalence "
            "has. Select one of its labels."
        )
    return like.copy(data=se.transpose(*like.dims).data)
