"""Ready-made rewards for `msxr.moments`: years in states, counts, values and years of life lost.

A reward says what a person earns in one interval of age, given the states at its start and its
end. It is a DataArray over ``age``, ``origin`` and ``destination``.

A fixed reward can be added to another and scaled like any array. A random reward has a ``moment``
dimension, and ordinary arithmetic on moments gives wrong results. Add random rewards through a
list, ``moments([a, b])``, and scale one with ``a * c ** a.moment``. A random reward also has a
moment 0, by which `msxr.moments` notices and refuses any other arithmetic.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from msxr.bridge.align import Input, conform
from msxr.bridge.amounts import (
    Amount,
    ByState,
    amount_array,
    mapping_arrays,
    stack_states,
    state_array,
    without_zero_for_dead,
)
from msxr.bridge.apply import apply
from msxr.bridge.masks import is_mask, membership_inputs
from msxr.bridge.timing import MID, Timing, TimingLike, resolve_timing
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL
from msxr.kernels.open_group import moves_inside
from msxr.kernels.rewards.accrual import accrued_reward, reward_within_set, undivided_stays
from msxr.kernels.rewards.checks import (
    AGE_AND_STATE,
    checked_masks,
    checked_moments,
    checked_values_per_year,
    nan_for_missing_groups,
    with_moment_zero,
)
from msxr.measures.moments import (
    COUNTED_TRANSITIONS,
    DEFAULT_TIMING,
    YEARS_OF_REWARD,
    moments_of_chain,
)
from msxr.measures.reward_input import (
    IS_CHECK,
    REPEATS_FROM,
    check_order,
    highest_moment,
    moment_input,
)
from msxr.table import schema
from msxr.table.chain import Between, Chain
from msxr.table.facts import FACTS
from msxr.table.labels import States, Transitions, as_labels, check_choice
from msxr.table.provenance import labelled

__all__ = ["occupancy", "transitions", "value", "years_lost"]

_DEFAULT_ORDER = 3  # Enough for the mean, the variance and the skewness.


def occupancy(
    ds: xr.Dataset,
    states: States | xr.DataArray | None = None,
    *,
    between: Between = None,
    timing: TimingLike = None,
) -> xr.DataArray:
    """A reward of the years spent in a set of states.

    A transition after a fraction f of the interval earns f x width if its origin is in the set,
    and the rest of the interval if its destination is (Caswell and van Daalen 2021, eq. 29-31).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str, list of str or xarray.DataArray, optional
        By default all transient states. A boolean DataArray over ``age``, ``state`` and perhaps
        groups gives a set of ages and states. As in the paper, a person then passes to the next
        age at the moment of the transition. So a stay earns only f x width if the state is in the
        set at this age but not at the next.
    between : (float, float), optional
        Count only the years between these exact ages. Either may be None.
    timing : str, float, mapping or xarray.DataArray, optional
        When in the interval transitions happen: ``"start"``, ``"mid"``, ``"end"``, or the fraction
        spent in the origin. Fractions may differ by transition, as a DataArray or a mapping
        ``{(origin, destination): fraction}``. The default is the table's ``ax``, else ``"mid"``.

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
    return _occupancy_of_chain(schema.read(ds), states, between, timing)


def _occupancy_of_chain(
    chain: Chain, states: States | xr.DataArray | None, between: Between, timing: TimingLike
) -> xr.DataArray:
    """Make the reward of `occupancy` for a table that has already been read."""
    chain, inside = chain.window(between)
    when = resolve_timing(chain, timing, comparisons=[YEARS_OF_REWARD])
    states = chain.origins if states is None else states
    chain = chain.reading(states)

    def years(block: Block, member: Floats, joins: Floats) -> Floats:
        """The reward for a value of 1 a year inside the set."""
        at_start, at_end = checked_masks(member, joins, "states")
        values = at_start[:, None], at_end[:, None]
        return reward_within_set(block, *values, at_start, at_end, "fraction", None)

    result = _build_reward(
        chain, years, membership_inputs(chain, states, "states"), None, inside, when
    )
    where = "the chosen classes" if is_mask(states) else ", ".join(as_labels(states))
    settings = {"timing": when.description, "between": between, **_mark_of_default_timing(when)}
    return labelled(result, chain, "occupancy", f"time in {where}", "years", **settings)


def transitions(
    ds: xr.Dataset, transitions: Transitions, *, value: Amount = 1, between: Between = None
) -> xr.DataArray:
    """A reward that counts chosen transitions, or gives a value for each of them.

    A transition is a change of state between the two ends of an interval (Caswell and van Daalen
    2021, eq. 38-50). People who enter and leave a state within one interval are therefore not
    counted. On a table with rates, `msxr.moments` warns if that makes a difference of about 5%.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    transitions : tuple or list of tuples
        ``(origin, destination)``; either side is a label, a list, or None for any other state.
    value : float, xarray.DataArray or str
        What one such transition earns: a number, an array over any of ``age``, ``origin``,
        ``destination`` and groups, or a variable's name. With a ``moment`` dimension the array
        holds the raw moments of a random value. ``ds.age.isin([60, 65])`` counts at those ages.
    between : (float, float), optional
        Count only the transitions between these exact ages. Either may be None.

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
    is_count = isinstance(value, int | float) and value == 1
    return labelled(
        _reward_at_transitions(chain.reading(data), chosen, data, inside),
        chain,
        "transitions",
        "number of moves" if is_count else "value of moves",
        str(data.attrs.get("units", "1")) if data.dtype.kind != "b" else "1",
        transitions=transitions,
        value=None if is_count else value if isinstance(value, str) else data,
        between=between,
        **_mark_of_counted_transitions(chain, chosen),
    )


def _reward_at_transitions(
    chain: Chain, chosen: Bools, value: xr.DataArray, inside: Floats | None
) -> xr.DataArray:
    """The reward in which each `chosen` transition (S, D) earns `value`, and the others earn 0."""
    order = highest_moment(value, "value")
    given = moment_input(value, CELL, "value", order or 1)
    given = replace(given, fill={"origin": np.nan, "destination": np.nan})

    def earned(block: Block, value: Floats) -> Floats:
        """The checked value in the chosen cells; NaN for a group that has no values."""
        reward = checked_moments(np.where(chosen, value, 0.0), CELL, "value")
        return nan_for_missing_groups(reward, value[:, -1])

    return _build_reward(chain, earned, {"value": given}, order, inside)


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
    """A reward for each year spent in a state, such as quality of life, a cost or births.

    On average a transition earns each state's value for the time spent in that state. Random values
    are drawn anew in each interval and state (Caswell and van Daalen 2021, section 5.3 and
    appendix C).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    values : mapping, xarray.DataArray, float or str
        The value per year: an array over any of ``age``, ``state`` and groups, a number, or a
        variable's name; or a mapping from states to such values, in which the states left out earn
        0. An absorbing state may be listed with the value 0. With a ``moment`` dimension an array
        holds the raw moments of a random value.
    model : {"fraction", "packet", "poisson"}
        What a person earns who spends only part of an interval in a state. All three models give
        the same mean.

        - ``"fraction"``: that part of the interval's value, for certain (eq. C-4);
        - ``"packet"``: the interval's whole value or nothing, since the value arrives at one
          random moment (eq. C-10);
        - ``"poisson"``: a count from a Poisson process, whose rate is `values` (eq. C-12 to C-14).
    order : int, optional
        How many moments a random reward gets; by default as many as `values` has, or else 3.
    classes : str, list of str or xarray.DataArray, optional
        Earn only within this set, by the paper's eq. 46-48. Give states, or a boolean DataArray
        over ``age`` and ``state``. A transition within the set earns the origin's value for the
        whole interval, and a transition into the set earns the destination's value at the next age.
    between : (float, float), optional
        Count only the years between these exact ages. Either may be None.
    timing : str, float, mapping or xarray.DataArray, optional
        When in the interval transitions happen: ``"start"``, ``"mid"``, ``"end"``, or the fraction
        spent in the origin. Fractions may differ by transition, as a DataArray or a mapping
        ``{(origin, destination): fraction}``. The default is the table's ``ax``, else ``"mid"``.

    Returns
    -------
    xarray.DataArray
        A reward by ``age``, ``origin`` and ``destination``, after any groups it depends on. It
        has a ``moment`` dimension unless `values` are fixed and `model` is "fraction".

    Warns
    -----
    MsxrWarning
        If `values` change at an age inside an open age group such as 85+, and over a tenth of lives
        reach that group. The whole group earns the value of its first age.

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
    chain, data = _read_values_by_state(chain.reading(classes), values)
    given_order = highest_moment(data, "values")
    if given_order and model == "poisson":
        raise ArgumentError(
            "model='poisson' takes the fixed rates of a Poisson process, and these values have "
            "moments. Pass their mean, values.sel(moment=1, drop=True), or use another model."
        )
    if order is not None:
        check_order(order)
    is_random = bool(given_order) or model != "fraction"
    order = (order or given_order or _DEFAULT_ORDER) if is_random else None
    inputs = {"values": moment_input(data, AGE_AND_STATE, "values", order or 1)}
    if classes is not None:
        inputs |= membership_inputs(chain, classes, "classes")

    def earned(block: Block, values: Floats, **masks: Floats) -> Floats:
        """The reward of each transition. `masks` describe the set `classes`, if one is given."""
        values = checked_values_per_year(values, poisson=model == "poisson")
        if masks:
            at_start, at_end = checked_masks(masks["member"], masks["joins"], "classes")
            next_values = np.concatenate([values[:, :, 1:], values[:, :, -1:]], axis=2)
            reward = reward_within_set(block, values, next_values, at_start, at_end, model, order)
        else:
            stays = undivided_stays(values, block.staying)
            reward = accrued_reward(block, values, values, model, order, stays)
        return nan_for_missing_groups(reward, values)

    return labelled(
        _build_reward(chain, earned, inputs, order, inside, when),
        chain,
        "value",
        "value of time in states",
        "1",
        values=values if isinstance(values, str | Mapping) else data,
        model=model,
        classes=classes,
        timing=when.description,
        between=between,
        **_mark_of_default_timing(when),
    )


def _read_values_by_state(chain: Chain, values: ByState) -> tuple[Chain, xr.DataArray]:
    """Turn the argument `values` of `value`, in any of its forms, into one array.

    If a mapping mixes fixed and random values, the fixed ones are given moments too. The chain that
    is returned knows up to which age the values change, for the warning about open age groups.
    """
    if not isinstance(values, Mapping):
        data = without_zero_for_dead(chain, state_array(chain, values, "values"))
        return chain.reading(data), data
    values = without_zero_for_dead(chain, values)
    chain.select(list(values), name="values")
    given = mapping_arrays(chain, values, "values")
    orders = (highest_moment(data, "values") for data in given.values())
    order = min(filter(None, orders), default=0)
    by_state = {}
    for state, unsplit_state in zip(chain.origins, chain.wholes, strict=False):
        data = given.get(state, given.get(unsplit_state, xr.DataArray(0.0)))
        by_state[state] = conform(chain, moment_input(data, ("age",), f"values[{state!r}]", order))
        if order and "moment" not in data.dims:
            powers = np.arange(order + 1)
            by_state[state] = by_state[state] ** xr.DataArray(powers, {"moment": powers})
    for data in given.values():
        chain = chain.reading(data)
    return chain, stack_states(by_state, "values")


def years_lost(
    ds: xr.Dataset,
    cause: States | None = None,
    *,
    order: int = _DEFAULT_ORDER,
    between: Between = None,
    timing: TimingLike = None,
) -> xr.DataArray:
    """A random reward of the years of life that are lost by a death.

    A death from `cause` loses the remaining lifetime of someone who begins that interval in the
    same state, under the table's own mortality from all causes. So the k-th moment of the reward
    for a transition from i to that cause at age x is ``E[T(x, i)^k]``, with T that lifetime. Other
    transitions earn 0 (Caswell and van Daalen 2021, eq. 51-56).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    cause : str or list of str, optional
        Absorbing states; by default all.
    order : int
        How many moments the reward gets.
    between : (float, float), optional
        Count only the deaths between these exact ages. Each loses all its remaining years.
    timing : str, float, mapping or xarray.DataArray, optional
        When in the interval transitions happen, for the remaining lifetime: ``"start"``, ``"mid"``,
        ``"end"``, or the fraction spent in the origin, perhaps by transition. The default is the
        table's ``ax``, else ``"mid"``. ``"end"`` counts whole intervals, as the paper does.

    Returns
    -------
    xarray.DataArray
        A reward by the groups, ``age``, ``origin``, ``destination`` and ``moment``.

    Warns
    -----
    MsxrWarning
        If over a tenth of lives reach an open age group such as 85+. The years lost by deaths in
        that group depend on the ages at which they happen, which the table does not give.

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
    windowed, inside = chain.window(between)
    # Of the three passes over the table only the second warns, so that no warning comes twice. It
    # needs the remaining lifetime at every age at which a death counts.
    years = _occupancy_of_chain(chain.unwarned(), None, None, timing)
    remaining = moments_of_chain(chain.looking_to(windowed.bounds[1]), years, order)
    deaths = chain.moves((None, causes))
    result = _reward_at_transitions(windowed.unwarned(), deaths, remaining, inside)
    settings = {"timing": years.attrs["timing"], "between": between}
    long_name = f"years lost to {', '.join(causes)}"
    return labelled(result, chain, "years_lost", long_name, "years", **settings)


def _mark_of_default_timing(when: Timing) -> dict[str, str]:
    """The attribute that asks `moments` to check the default timing, if the table allows that."""
    return {DEFAULT_TIMING: "yes"} if when.comparisons or when.against_sullivan else {}


def _mark_of_counted_transitions(chain: Chain, chosen: Bools) -> dict[str, str]:
    """The attribute that asks `moments` to compare the `chosen` transitions (S, D) with the rates.

    There is none if the table has no rates, or if a stay is chosen, since staying has no rate.
    """
    if chain.rate_name not in chain.table.variables or (chosen & chain.staying).any():
        return {}
    pairs = [[chain.origins[i], chain.destinations[j]] for i, j in np.argwhere(chosen)]
    return {COUNTED_TRANSITIONS: json.dumps({"transitions": pairs, "window": chain.bounds})}


def _build_reward(
    chain: Chain,
    kernel: Callable[..., Floats],
    inputs: Mapping[str, Input],
    order: int | None,
    inside: Floats | None,
    timing: Timing | None = None,
) -> xr.DataArray:
    """Run the `kernel` of a reward, keep the part within the window, and label the result.

    Parameters
    ----------
    kernel
        Takes a block and the `inputs`, and returns the reward (B|1, M, A|1, S, D).
    order
        The number of moments of a random reward, or None for a fixed reward.
    inside : (A,) or None
        1 for the intervals within the window and 0 for the others; None if there is no window.
    timing
        For a reward that accrues with time. None means that it is earned at the transition itself.
    """
    accrues = timing is not None

    def within_window(block: Block, **arrays: Floats) -> Floats:
        """The reward (B|1, A|1, S, D), with a last axis of the moments 0 to `order` if random."""
        if inside is None:
            reward = kernel(block, **arrays)
        else:
            block, counted = moves_inside(block, inside, accrues=accrues)
            reward = kernel(block, **arrays)
            reward = nan_for_missing_groups(np.where(counted[:, None], reward, 0.0), reward)
        return reward[:, 0] if order is None else np.moveaxis(with_moment_zero(reward), 1, -1)

    output: dict[str, Any] = dict.fromkeys(CELL)
    coords: dict[str, Any] = {"width": ("age", chain.width)}
    if order is not None:
        # As integers, the labels would let 5_000_000 ** a.moment overflow without a warning.
        output["moment"] = np.arange(order + 1.0)
        coords[IS_CHECK] = ("moment", (output["moment"] == 0).astype(np.int8))
    if len(chain.age) > chain.given:
        coords[REPEATS_FROM] = chain.age_labels[-1]

    when = (timing or MID).unchecked()
    needs_ax = when.uses_ax or (chain.has_open_rows and (accrues or inside is not None))
    if not needs_ax:
        if chain.has_open_rows and chain.warns and chain.looks_to > chain.age[0]:
            # This pass over the real table serves only to warn of values inside an open age group.
            # It leaves a lazy table uncomputed.
            apply(chain, lambda block: np.zeros(len(block.probability)), {})
        chain = _without_groups(chain)
    result = apply(chain, within_window, output, inputs=inputs, timing=when, batch_fast=False)
    if REPEATS_FROM in result.coords:  # It comes from another reward that is stored in the table.
        del result.coords[REPEATS_FROM]
    result.coords.update(coords)
    return result


def _without_groups(chain: Chain) -> Chain:
    """A stand-in for the table, with the same ages and states but arbitrary probabilities.

    A reward that does not depend on the table's numbers is built on this stand-in. The reward then
    has none of the table's group dimensions, and one small array serves all groups.
    """
    sizes = [chain.table.sizes[dim] for dim in CELL]
    table = chain.table.assign(probability=(CELL, np.full(sizes, 1 / sizes[-1])))
    table = table.drop_vars(["ax", *FACTS], errors="ignore")
    return replace(chain, table=table).unwarned()
