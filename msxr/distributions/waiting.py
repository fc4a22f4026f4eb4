"""Whether and when a set of states is entered, left for good, or life ends."""

from __future__ import annotations

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial, by_start
from msxr.bridge.timing import TimingLike
from msxr.distributions.event_times import Event, event_times
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, row_sums
from msxr.kernels.block import Block
from msxr.kernels.recursion import backward
from msxr.table import schema
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import States, listing
from msxr.table.provenance import labelled


def first_entry(
    ds: xr.Dataset,
    states: States,
    *,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    conditional: bool = False,
    as_age: bool = False,
    seen_from: float | None = None,
    timing: TimingLike = None,
    horizon: float | None = None,
    max_bytes: float | None = None,
) -> xr.DataArray:
    """The distribution of the time until a set of states is first entered.

    The probability of each time is that of staying outside the set until then, and moving into it
    (Dudel 2017, eq. 8-12). A start in the set is ``duration=0``. Those who die without entering,
    or outlive a truncated table, are at ``duration=inf``.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str or list of str
        Transient or absorbing states, taken together.
    between : (float, float), optional
        Watch just between these exact ages (a, b). Earlier visits are ignored, and whoever is in
        a transient state of the set at a enters at a. Durations still run from the start.
    conditional : bool
        Among those who are ever in the set, which drops ``duration=inf``. Starting states are
        mixed before conditioning. Where nobody enters, the result is NaN.
    as_age : bool
        Label ``duration`` with the age at entry in place of the time since the start.
    seen_from : float, optional
        A later exact age of the same lives, the paper's time t. Durations run from there, and an
        earlier entry is 0. Unlike `age`, it conditions on no state, nor on being alive.
    age, initial, timing, horizon, max_bytes
        As for `occupation_time`.

    Returns
    -------
    xarray.DataArray
        Probabilities by the groups, ``age`` (if a list), ``origin`` and ``duration`` in years.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("disability").sel(country="USA", sex="female")
    >>> onset = ds.mslt.first_entry("disabled", initial="healthy", conditional=True, as_age=True)
    >>> round(onset.mslt.describe()["mean"].item(), 1)
    78.5
    """
    chain = schema.read(ds)
    members = chain.select(states, "all")
    named = _named(chain, members)
    event = _entry(chain, members, "first_entry", f"first entry into {named}", states=named)
    options = (as_age, seen_from, timing, horizon, max_bytes)
    return event_times(chain, event, age, between, initial, conditional, *options)


def final_exit(
    ds: xr.Dataset,
    states: States,
    *,
    to: States | None = None,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    conditional: bool = False,
    as_age: bool = False,
    seen_from: float | None = None,
    timing: TimingLike = None,
    horizon: float | None = None,
    max_bytes: float | None = None,
) -> xr.DataArray:
    """The distribution of the time until a set of states is left for the last time.

    The probability of each time is that of an exit then, and of none later (Dudel 2017, eq.
    16-21). Having no exit is ``duration=0``. A truncated table gives the last exit before its
    end, with a warning if more than 1% are then still in the set.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str or list of str
        Transient states, taken together.
    to : str or list of str, optional
        Count just the exits straight into these states, whatever happens afterwards. By default
        every exit counts, death included.
    between : (float, float), optional
        The last of the exits between these exact ages. Durations still run from the start.
    conditional : bool
        Among those who have an exit. Starting states are mixed before conditioning.
    as_age : bool
        Label ``duration`` with the age at the exit. Having none is then ``duration=inf``.
    seen_from : float, optional
        As for `first_entry`. An earlier final exit counts as none.
    age, initial, timing, horizon, max_bytes
        As for `occupation_time`.

    Returns
    -------
    xarray.DataArray
        Probabilities by the groups, ``age`` (if a list), ``origin`` and ``duration`` in years.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.25, 1.0]})
    >>> ds.mslt.final_exit("alive", initial="alive").to_series().to_dict()
    {0.0: 0.0, 0.5: 0.25, 1.5: 0.75}
    """
    chain = schema.read(ds)
    members = chain.select(states)
    inside = np.pad(members, (0, len(chain.absorbing)))
    targets = ~inside if to is None else chain.select(to, "all", "to")
    if (inside & targets).any():
        raise ArgumentError(
            f"Both states and to hold {_named(chain, inside & targets)!r}, but an exit leads out "
            "of the set. Name each state in one of them."
        )
    named, towards = _named(chain, inside), None if to is None else _named(chain, targets)
    noun = f"final exit from {named}" + (f" to {towards}" if towards else "")
    settings = {"states": named, "to": towards}
    event = Event("final_exit", noun, np.outer(members, targets), members, True, settings)
    options = (as_age, seen_from, timing, horizon, max_bytes)
    return event_times(chain, event, age, between, initial, conditional, *options)


def time_to_absorption(
    ds: xr.Dataset,
    *,
    cause: States | None = None,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    conditional: bool = False,
    as_age: bool = False,
    seen_from: float | None = None,
    timing: TimingLike = None,
    horizon: float | None = None,
    max_bytes: float | None = None,
) -> xr.DataArray:
    """The distribution of the remaining length of life.

    It is `first_entry` into the absorbing states. At ``duration=inf`` are those who die of another
    cause, die outside `between`, or outlive a truncated table: their time is not known, and the
    mean is then infinite. For the years lived up to the end of such a table, use
    `occupation_time` of all transient states.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    cause : str or list of str, optional
        Absorbing states; by default all.
    conditional : bool
        Among those who are absorbed there, which drops ``duration=inf``.
    age, between, initial, as_age, seen_from, timing, horizon, max_bytes
        As for `first_entry`.

    Returns
    -------
    xarray.DataArray
        Probabilities by the groups, ``age`` (if a list), ``origin`` and ``duration`` in years.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [80, 81], "qx": [0.25, 1.0]})
    >>> ds.mslt.time_to_absorption(initial="alive", as_age=True).to_series().to_dict()
    {80.5: 0.25, 81.5: 0.75, inf: 0.0}
    """
    chain = schema.read(ds)
    if not chain.absorbing:
        raise ArgumentError(
            f"The table has no absorbing state: each of {listing(chain.origins, 20)} is an origin. "
            "For the time until one of them is reached, use first_entry."
        )
    members = chain.select(chain.absorbing if cause is None else cause, "absorbing", "cause")
    named = None if cause is None else _named(chain, members)
    noun = f"absorption in {named}" if named else "absorption"
    event = _entry(chain, members, "time_to_absorption", noun, cause=named)
    options = (as_age, seen_from, timing, horizon, max_bytes)
    return event_times(chain, event, age, between, initial, conditional, *options)


def lifetime_risk(
    ds: xr.Dataset,
    states: States,
    *,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
) -> xr.DataArray:
    """The probability of ever being in a set of states.

    It is 1 in the set, and outside it ``r(x, i) = sum_j p(x, i, j) r(x + width, j)``: one minus
    the probability that `first_entry` gives to ``duration=inf``. A visit that begins and ends
    within one interval is not in the table, and is not counted.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str or list of str
        Transient or absorbing states, taken together.
    between : (float, float), optional
        The probability of being in a transient state of the set, or of moving into an absorbing
        one, at some time between these exact ages.
    age, initial
        As for `expectancy`; by default every starting age.

    Returns
    -------
    xarray.DataArray
        Probabilities by the groups, ``age`` and ``origin``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1, 2], "qx": [0.5, 0.5, 1.0]})
    >>> ds.mslt.lifetime_risk("dead", age=0, between=(0, 2)).item()
    0.75
    """
    chain, inside = schema.read(ds).window(between)
    members = chain.select(states, "all")
    counted = np.ones(len(chain.age), dtype=bool) if inside is None else inside > 0
    there = np.outer(counted, members[: len(chain.origins)])
    entry = there[..., None] | (counted[:, None, None] & members)

    def risk(block: Block) -> Floats:
        reward = row_sums(block.probability * entry)
        reward[:, there] = 1.0
        outside = block.step * ~entry[..., : block.states]
        return np.clip(backward(outside, reward[..., None], block.open_ended)[..., 0], 0.0, 1.0)

    named = _named(chain, members)
    return labelled(
        by_start(chain, risk, {}, age=age, initial=initial),
        chain,
        "lifetime_risk",
        f"probability of ever being in {named}",
        "1",
        states=named,
        between=between,
        initial=initial,
    )


def _entry(chain: Chain, members: Bools, name: str, noun: str, **settings: str | None) -> Event:
    transient = members[: len(chain.origins)]
    return Event(name, noun, np.outer(~transient, members), transient, False, settings)


def _named(chain: Chain, members: Bools) -> str:
    return ", ".join(chain.labels["destination"][members])
