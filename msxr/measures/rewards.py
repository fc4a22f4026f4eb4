"""Rewards: what each move earns, as a DataArray over ``age``, ``origin`` and ``destination``.

Pass one to `msxr.moments`. A fixed reward can be added to another and scaled like any array. A
random one has a ``moment`` dimension, so it cannot: sum it with others through a list,
``moments([a, b])``, and scale it with ``a * c ** a.moment``. Its moment 0 is a check, by which
`msxr.moments` refuses a reward whose moments were added, multiplied or averaged.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from msxr.bridge.amounts import Amount, ByState, amount_array, mapping_arrays
from msxr.bridge.classes import class_inputs, is_mask
from msxr.bridge.timing import Timing, TimingLike, resolve_timing
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL
from msxr.kernels.rewards.checks import (
    STATE_ROW,
    blanked,
    checked_classes,
    checked_moments,
    checked_values,
)
from msxr.kernels.rewards.move_values import accrued, class_reward, undivided
from msxr.measures.moments import DEFAULT_TIMING, YEARS_OF_REWARD, moments
from msxr.measures.reward_input import check_order, moment_input
from msxr.measures.reward_output import build_reward
from msxr.measures.state_values import order_of, values_array
from msxr.table import schema
from msxr.table.chain import Between
from msxr.table.labels import States, Transitions, as_labels, check_choice
from msxr.table.provenance import labelled

__all__ = ["occupancy", "transitions", "value", "years_lost"]


def occupancy(
    ds: xr.Dataset,
    states: States | xr.DataArray | None = None,
    *,
    between: Between = None,
    timing: TimingLike = None,
) -> xr.DataArray:
    """The years that each move spends in a set of states.

    A move after a fraction f of the interval earns f x width if its origin is in the set, and the
    rest of the interval if its destination is (Caswell and van Daalen 2021, eq. 29-31).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str, list of str or xarray.DataArray, optional
        By default all transient states. A boolean DataArray over ``age``, ``state`` and perhaps
        groups is a set of age *classes*, as in the paper: one enters the next class when the move
        happens, so a stay from a class inside the set to one outside earns f x width.
    between : (float, float), optional
        Count just the years between these exact ages. Either may be None.
    timing
        As for `expectancy`, without the integrations.

    Returns
    -------
    xarray.DataArray
        A fixed reward by ``age``, ``origin`` and ``destination``, after any groups it depends on.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> ds.mslt.rewards.occupancy("alive").sel(age=0).values  # staying, dying
    array([[1. , 0.5]])
    """
    chain, inside = schema.read(ds).window(between)
    when = resolve_timing(chain, timing, comparisons=[YEARS_OF_REWARD])
    states = chain.origins if states is None else states
    chain = chain.reading(states)

    def years(block: Block, member: Floats, joins: Floats) -> Floats:
        now, then = checked_classes(member, joins, "states")
        return class_reward(block, now[:, None], then[:, None], now, then, "fraction", None)

    result = build_reward(chain, years, class_inputs(chain, states, "states"), None, inside, when)
    where = "the chosen classes" if is_mask(states) else ", ".join(as_labels(states))
    settings = {"timing": when.description, "between": between, **_unchecked(when)}
    return labelled(result, chain, "occupancy", f"time in {where}", "years", **settings)


def transitions(
    ds: xr.Dataset, transitions: Transitions, *, value: Amount = 1, between: Between = None
) -> xr.DataArray:
    """A count of chosen moves, or a value for each (Caswell and van Daalen 2021, eq. 38-50).

    A move is a change between the two ends of an interval, so those who pass through a state
    within one interval are not seen in it.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    transitions : tuple or list of tuples
        ``(origin, destination)``; either side is a label, a list, or None for any other state.
    value : float, xarray.DataArray or str
        What one such move earns: a number, an array over any of ``age``, ``origin``,
        ``destination`` and groups, or a variable's name. With a ``moment`` dimension it holds
        the raw moments of a random value. ``ds.age.isin([60, 65])`` counts at those ages.
    between : (float, float), optional
        Count just the moves between these exact ages. Either may be None.

    Returns
    -------
    xarray.DataArray
        A reward by ``age``, ``origin``, ``destination`` and, if `value` is random, ``moment``;
        after any groups that `value` has.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> early = ds.mslt.rewards.transitions(("alive", "dead"), value=100, between=(0, 1))
    >>> ds.mslt.moments(early, order=2, age=0).values
    array([[  50., 5000.]])
    """
    chain, inside = schema.read(ds).window(between)
    chosen = chain.moves(transitions)
    data = amount_array(chain, value, "value")
    chain, order = chain.reading(data), order_of(data, "value")
    given = moment_input(data, CELL, "value", order or 1)
    given = replace(given, fill={"origin": np.nan, "destination": np.nan})

    def earned(block: Block, value: Floats) -> Floats:
        reward = checked_moments(np.where(chosen, value, 0.0), CELL, "value")
        return blanked(reward, value[:, -1])

    result = build_reward(chain, earned, {"value": given}, order, inside)
    counts = isinstance(value, int | float) and value == 1
    return labelled(
        result,
        chain,
        "transitions",
        "number of moves" if counts else "value of moves",
        str(data.attrs.get("units", "1")) if data.dtype.kind != "b" else "1",
        transitions=transitions,
        value=None if counts else value if isinstance(value, str) else data,
        between=between,
    )


def value(
    ds: xr.Dataset,
    values: ByState,
    *,
    model: Literal["fraction", "packet", "poisson"] = "fraction",
    order: int | None = None,
    classes: States | xr.DataArray | None = None,
    between: Between = None,
    timing: TimingLike = None,
) -> xr.DataArray:
    """A value for each year spent in a state: quality of life, a cost, births.

    On average a move earns each state's value for the time spent in it. Random values are drawn
    anew in each interval and state (Caswell and van Daalen 2021, section 5.3 and appendix C).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    values : mapping, xarray.DataArray, float or str
        The value per year: an array over any of ``age``, ``state`` and groups, a number, or a
        variable's name; or a mapping from states to such, in which the states left out earn 0.
        With a ``moment`` dimension an array holds the raw moments of a random value.
    model : {"fraction", "packet", "poisson"}
        What part of an interval earns. All three give the same mean.

        - ``"fraction"``: that part of the interval's value, for certain (eq. C-4);
        - ``"packet"``: the interval's whole value, which arrives at a random time, or
          nothing (eq. C-10);
        - ``"poisson"``: a count from a Poisson stream, whose rate is `values` (eq. C-12 to C-14).
    order : int, optional
        How many moments a random reward gets; by default those of `values`, or else 3.
    classes : str, list of str or xarray.DataArray, optional
        Follow eq. 46-48 for this set, given as for `occupancy`: nothing outside it earns, a move
        inside it earns the origin's value for the whole interval, and a move into it earns the
        value of the age class that it arrives in.
    between, timing
        As for `occupancy`.

    Returns
    -------
    xarray.DataArray
        A reward by ``age``, ``origin`` and ``destination``, after any groups it depends on. It
        has a ``moment`` dimension unless `values` are fixed and `model` is "fraction".

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> visits = ds.mslt.rewards.value({"alive": 2}, model="poisson")
    >>> ds.mslt.moments(visits, order=2, age=0).values
    array([[2., 7.]])
    """
    check_choice("model", model, ("fraction", "packet", "poisson"))
    chain, inside = schema.read(ds).window(between)
    when = resolve_timing(chain, timing, comparisons=[YEARS_OF_REWARD])
    data = values_array(chain, values)
    given = mapping_arrays(chain, values, "values").values() if isinstance(values, Mapping) else []
    for array in (data, classes, *given):
        chain = chain.reading(array)
    random = order_of(data, "values")
    if random and model == "poisson":
        raise ArgumentError(
            "model='poisson' takes the fixed rates of a stream, and these values have moments. "
            "Pass their mean, values.sel(moment=1, drop=True), or use another model."
        )
    if order is not None:
        check_order(order)
    count = (order or random or 3) if random or model != "fraction" else None
    inputs = {"values": moment_input(data, STATE_ROW, "values", count or 1)}
    if classes is not None:
        inputs |= class_inputs(chain, classes, "classes")

    staying = chain.staying

    def earned(block: Block, values: Floats, **sets: Floats) -> Floats:
        own = checked_values(values, poisson=model == "poisson")
        if not sets:
            return blanked(accrued(block, own, own, model, count, undivided(own, staying)), own)
        now, then = checked_classes(sets["member"], sets["joins"], "classes")
        later = np.concatenate([own[:, :, 1:], own[:, :, -1:]], axis=2)
        return blanked(class_reward(block, own, later, now, then, model, count), own)

    return labelled(
        build_reward(chain, earned, inputs, count, inside, when),
        chain,
        "value",
        "value of time in states",
        "1",
        values=values if isinstance(values, str | Mapping) else data,
        model=model,
        classes=classes,
        timing=when.description,
        between=between,
        **_unchecked(when),
    )


def _unchecked(when: Timing) -> dict[str, str]:
    """The attribute by which `moments` knows to hold a default timing against the rates."""
    return {DEFAULT_TIMING: "yes"} if when.comparisons or when.against_sullivan else {}


def years_lost(
    ds: xr.Dataset,
    cause: States | None = None,
    *,
    order: int = 3,
    between: Between = None,
    timing: TimingLike = None,
) -> xr.DataArray:
    """The years of life lost by a death, a random reward (Caswell and van Daalen 2021, eq. 51-56).

    A death from `cause` loses the remaining lifetime of someone who begins that interval in the
    same state, under the table's own mortality from all causes. So the k-th moment of the reward
    for a move from i to that cause at age x is ``E[T(x, i)^k]``, with T that lifetime; other
    moves earn 0.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    cause : str or list of str, optional
        Absorbing states; by default all.
    order : int
        How many moments the reward gets.
    between : (float, float), optional
        Count just the deaths between these exact ages; each loses all its remaining years.
    timing
        That of the remaining lifetime, as for `occupancy`. ``"end"`` counts whole intervals, as
        the paper does.

    Returns
    -------
    xarray.DataArray
        A reward by the groups, ``age``, ``origin``, ``destination`` and ``moment``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> lost = ds.mslt.rewards.years_lost("dead")
    >>> ds.mslt.moments(lost, order=1, age=0).item()  # half lose 1 year, half lose 0.5
    0.75
    """
    chain = schema.read(ds)
    causes = list(chain.absorbing) if cause is None else as_labels(cause)
    chain.select(causes, "absorbing", "cause")
    years = occupancy(ds, timing=timing)
    remaining = moments(ds, years, order=order)
    result = transitions(ds, (None, causes), value=remaining, between=between)
    settings = {"timing": years.attrs["timing"], "between": between}
    long_name = f"years lost to {', '.join(causes)}"
    return labelled(result, chain, "years_lost", long_name, "years", **settings)
