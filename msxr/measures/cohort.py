"""Following a cohort: the life table's columns, life disparity, and probabilities over long spans.

In the shapes of arrays, B counts tables, A the ages, N the ages from the cohort's start on, S the
living states, and K the cohorts.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial, by_start, for_cohort, shares_at, shares_input
from msxr.bridge.timing import TimingLike, resolve_timing
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, divide, product, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.recursion import backward, forward
from msxr.kernels.years import accumulate_years, cohort_years, interval_years
from msxr.table import schema
from msxr.table.chain import Ages, one_age
from msxr.table.labels import check_flag, check_names, check_radix, show
from msxr.table.provenance import labelled

_COLUMNS = {
    "lx": ("survivors in state", "1"),
    "Lx": ("person-years in state during the interval", "years"),
    "Tx": ("person-years in state from this age on", "years"),
    "ex": ("expected time in state per survivor", "years"),
    "prevalence": ("share of survivors in state", "1"),
    "qx": ("probability of dying during the interval", "1"),
    "dx": ("deaths during the interval", "1"),
    "mx": ("death rate during the interval", "1/year"),
}

_OF_DEATH = ("qx", "dx", "mx")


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

    - ``lx``: the number of people in each state at exact age x.
    - ``Lx``: the years lived in each state during the interval, or in the whole open age group.
    - ``Tx``: the sum of ``Lx`` from age x on.
    - ``ex`` and ``prevalence``: ``Tx`` and ``lx`` per survivor in any state.
    - ``qx`` and ``dx``: the probability of dying during the interval and the number of deaths, by
      the state at its start. All absorbing states count as death. In an open age group ``qx`` is 1.
    - ``mx``: the death rate ``dx / Lx``. It is given for a table with one living state, and with
      ``total=True``. It is not defined by state, since people can change state before they die.

    A value per survivor is NaN once nobody survives.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    age : float, optional
        The age at which the cohort starts; by default the youngest.
    initial : str, mapping, xarray.DataArray or True, optional
        The starting distribution: a state, shares by state, or True for the table's own. Without
        it, the result has a dimension ``origin`` over the starting states.
    total : bool
        Whether to give the columns for all living states together.
    timing : str or float, optional
        When transitions happen within an interval, such as "mid" or "exact". The default is the
        table's ``ax``, or else mid-interval. See `expectancy` for all the choices.
    radix : float
        The cohort's size at the start.

    Returns
    -------
    xarray.Dataset
        The columns by the groups, attained ``age``, ``origin`` and ``state``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> ds.mslt.life_table(radix=1000).Lx.values.ravel()
    array([750., 250.])
    """
    check_flag("total", total)
    check_radix(radix)
    chain = schema.read(ds)
    first = chain.start(age)
    chain = chain.asked(first).unroll(*chain.age).by_state(not total)
    when = resolve_timing(chain, timing, integrations=True)
    shares = shares_input(chain, initial)
    by_age = shares is not None and "age" in shares.data.dims
    undefined = ["mx"] if len(chain.origins) > 1 and not total else []
    names = [name for name in _COLUMNS if name not in (undefined if chain.absorbing else _OF_DEATH)]

    def columns(block: Block, initial: Floats | None = None) -> Floats:
        """The life table's columns for the cohort `initial`, or for each starting state."""
        start: Floats = np.eye(block.states)[None]
        if initial is not None:
            start = shares_at(block, initial, by_age, slice(first, first + 1))
        result = _cohort_columns(block, first, start * radix, total, names)
        return result[:, :, :, 0] if initial is not None else result

    output = {"_column": names, "age": chain.age_labels[first:]}
    output |= dict.fromkeys(["origin"] * (shares is None) + ["state"] * (not total))
    inputs = {} if shares is None else {"initial": shares}
    stacked = apply(for_cohort(chain, shares), columns, output, inputs=inputs, timing=when)
    check_names(names, stacked)
    result = stacked.to_dataset("_column")
    for name in names:
        long_name, units = _COLUMNS[name]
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


def _cohort_columns(
    block: Block, first: int, start: Floats, total: bool, names: list[str]
) -> Floats:
    """The named columns (B, columns, N, K, S) of K cohorts; with `total`, without the last axis.

    The cohorts have the numbers `start` (B|1, K, S) at the age in position `first`.
    """
    lx = forward(block.step[:, first:-1], start)
    if block.missing is not None:
        lost = some((start > 0) & block.missing[:, first, None])
        lx = np.where(lost[:, None, :, None], np.nan, lx)
    lived = cohort_years(block, lx, first)
    qx = row_sums(block.probability[:, first:, :, block.states :])
    if block.open_ended:  # The last row stands for all its repeats, and nobody outlives those.
        qx[:, -1] = 1.0
    dx = lx * qx[:, :, None]
    if total:
        lx, lived, dx = (column.sum(axis=-1, keepdims=True) for column in (lx, lived, dx))
        qx = divide(dx, lx)
    else:
        qx = np.where(block.absent[:, first:], np.nan, qx)[:, :, None] + 0 * lx
    remaining = lived[:, ::-1].cumsum(axis=1)[:, ::-1]
    alive = lx.sum(axis=-1, keepdims=True)
    found = {"lx": lx, "Lx": lived, "Tx": remaining, "qx": qx, "dx": dx}
    found |= {
        "ex": divide(remaining, alive),
        "prevalence": divide(lx, alive),
        "mx": divide(dx, lived),
    }
    result = np.stack([found[name] for name in names], axis=1)
    return result[..., 0] if total else result


def life_disparity(
    ds: xr.Dataset, *, age: Ages = None, initial: Initial = None, timing: TimingLike = None
) -> xr.DataArray:
    """Life disparity (e-dagger): the mean life expectancy that remains at the moment of death.

    It is a measure of lifespan inequality. With d(x) the share of the cohort that dies in the
    interval from x to x + n, on average a(x) years into it, and e(x) the life expectancy::

        e-dagger = sum of d(x) [e(x) + a(x) / n (e(x + n) - e(x))]

    Those who die in an open age group lose that group's life expectancy. In a truncated table, both
    the deaths and the life expectancies stop at the table's end.

    In a multistate table, people lose the life expectancy of the state in which they die. That is
    their state at the start of the interval, unless the table has rates to say otherwise. All
    absorbing states count as death.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    age : float or list of float, optional
        The starting ages; by default every age of the table.
    initial : str, mapping, xarray.DataArray or True, optional
        The starting distribution: a state, shares by state, or True for the table's own. Without
        it, the result has a dimension ``origin`` over the starting states.
    timing : str or float, optional
        When transitions happen within an interval, such as "mid" or "exact". The default is the
        table's ``ax``, or else mid-interval. See `expectancy` for all the choices.

    Returns
    -------
    xarray.DataArray
        Years, by the groups, ``age`` and ``origin``.

    Warns
    -----
    MsxrWarning
        If over a tenth of lives reach an open age group, inside which the ages at death are not
        known. `extend` is the remedy.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("us_life_tables").sel(year=2010)
    >>> ds.mslt.life_disparity(age=0, initial="alive").values.round(1)
    array([10.8, 12.1])
    """
    chain = schema.read(ds).looking_to(math.inf)
    when = resolve_timing(chain, timing, integrations=True)
    if len(chain.origins) > 1 and chain.rate_name in chain.table.variables:
        when = replace(when, reads_rate=True)
    result = by_start(chain, _life_disparity, {}, age=age, initial=initial, timing=when)
    settings = {"timing": when.description, "initial": initial}
    return labelled(result, chain, "life_disparity", "life disparity", "years", **settings)


def _life_disparity(block: Block) -> Floats:
    """(B, A, S): the life expectancy lost at death, from each age and state on.

    Within an interval, life expectancy is interpolated linearly to the mean moment of death.
    """
    at_start = accumulate_years(block, np.ones((1, 1, block.states, 1)))[..., 0]
    at_end = np.zeros_like(at_start)
    at_end[:, :-1] = np.where(block.absent[:, 1:], at_start[:, :-1], at_start[:, 1:])
    at_end[:, :-1] *= block.present[:, 1:, None]
    if block.open_ended:
        at_end[:, -1] = at_start[:, -1]
    if block.open_rows is not None:
        at_end = np.where(block.open_rows, at_start, at_end)

    years = interval_years(block)
    if block.rate is not None and block.states > 1:
        # Share the deaths among the states by the years spent in each, times its death rate.
        death_rate = row_sums(np.nan_to_num(block.rate[..., block.states :]))
        deaths = years * death_rate[:, :, None, :]
        known = (block.rated & (row_sums(deaths) > 0))[..., None]
        dies_in = np.where(known, divide(deaths, row_sums(deaths)[..., None]), np.eye(block.states))
        at_start, at_end = (product(dies_in, e[..., None])[..., 0] for e in (at_start, at_end))
    dying = row_sums(block.probability[..., block.states :])
    # The years that the dying live in the interval, as a share of its width, are d(x) a(x) / n.
    dying_lived = row_sums(years) / block.width[:, None] - row_sums(block.step)
    lost = dying * at_start + dying_lived * (at_end - at_start)
    return backward(block.step, lost[..., None], block.open_ended)[..., 0]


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
        of intervals into an open age group such as 85+, or into a last row that holds for ever.
    initial : str, mapping, xarray.DataArray or True, optional
        The starting distribution: a state, shares by state, or True for the table's own. Without
        it, the result has a dimension ``origin`` over the starting states.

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
        """(B, 1, S, D): the product of the matrices from `first` to `stop`."""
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
