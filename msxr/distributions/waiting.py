"""When a set of states is entered, left for good, or life ends."""

from __future__ import annotations

import xarray as xr

from msxr.bridge.classes import is_mask
from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.distributions.event_times import Event, event_times
from msxr.distributions.sets import state_set
from msxr.errors import ArgumentError
from msxr.table import schema
from msxr.table.chain import Ages, Between
from msxr.table.labels import States, listing


def first_entry(
    ds: xr.Dataset,
    states: States | xr.DataArray,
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
    states : str, list of str or xarray.DataArray
        Transient or absorbing states, taken together, or a mask as for `occupation_time`.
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
    members = state_set(chain, states, "all")
    named = members.description
    event = Event(
        "first_entry", f"first entry into {named}", members, None, False, {"states": named}
    )
    options = (as_age, seen_from, timing, horizon, max_bytes)
    return event_times(chain, event, age, between, initial, conditional, *options)


def final_exit(
    ds: xr.Dataset,
    states: States | xr.DataArray,
    *,
    to: States | xr.DataArray | None = None,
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
    states : str, list of str or xarray.DataArray
        Transient states, taken together, or a mask as for `occupation_time`.
    to : str, list of str or xarray.DataArray, optional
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
    members = state_set(chain, states)
    targets = None if to is None else state_set(chain, to, "all", "to")
    if targets is not None and targets.named is not None and members.named is not None:
        both = chain.labels["destination"][members.named & targets.named]
        if len(both):
            raise ArgumentError(
                f"Both states and to hold {', '.join(both)!r}, but an exit leads out of the set. "
                "Name each state in one of them."
            )
    named, towards = members.description, None if targets is None else targets.description
    noun = f"final exit from {named}" + (f" to {towards}" if towards else "")
    settings = {"states": named, "to": towards}
    event = Event("final_exit", noun, members, targets, True, settings)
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
    if is_mask(cause):
        raise ArgumentError(
            "cause is a mask, which holds transient states. Name absorbing states, such as "
            f"{chain.absorbing[0]!r}, and choose their ages with between=."
        )
    members = state_set(chain, chain.absorbing if cause is None else cause, "absorbing", "cause")
    named = None if cause is None else members.description
    noun = f"absorption in {named}" if named else "absorption"
    event = Event("time_to_absorption", noun, members, None, False, {"cause": named})
    options = (as_age, seen_from, timing, horizon, max_bytes)
    return event_times(chain, event, age, between, initial, conditional, *options)
