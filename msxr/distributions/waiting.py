"""Distributions of waiting times: until the first entry into a set, the final exit, or death.

The three public functions each describe their `Event`, and `_waiting_time` computes them all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import xarray as xr

from msxr.bridge.masks import is_mask
from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.bridge.timing_rule import Comparison
from msxr.distributions.follow_up import FollowUp, Options, plan_follow_up
from msxr.distributions.sets import StateSet, state_set
from msxr.distributions.time_grid import TimeGrid, choose_time_grid
from msxr.distributions.timing_checks import check_of_count, check_of_years, checks_of_risk
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.distributions.selection import (
    Membership,
    alive_when_window_opens,
    moves_in_window,
)
from msxr.kernels.distributions.survivors import outliving
from msxr.kernels.distributions.time_units import with_split_columns
from msxr.kernels.distributions.waiting import (
    event_time_probabilities,
    no_later_event,
    without_event,
)
from msxr.table import schema
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import AGE_TOLERANCE, States, check_flag, listing, show

_NEVER = np.iinfo(np.intp).max  # Stands for an infinite duration among whole time units.
# Warn if more than this share is still in the set when a truncated table ends. Their final exit is
# not known, and a smaller share changes the distribution very little.
_MAX_UNFINISHED = 0.01


@dataclass(frozen=True, eq=False)
class Event:
    """The event that ends a waiting time.

    Attributes
    ----------
    name, description
        The name of the result, and the event in words.
    states
        The set that is entered or left.
    arguments
        The arguments that define the event, for the result's attributes.
    is_exit
        Whether the event is the final exit from the set. Otherwise it is the first entry.
    to
        The set into which an exit must lead; None if every exit counts.
    """

    name: str
    description: str
    states: StateSet
    arguments: dict[str, str | None]
    is_exit: bool = False
    to: StateSet | None = None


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

    The probability of each time is that of staying outside the set until then, and then entering it
    (Dudel 2017, eq. 8-12). A start in the set has ``duration=0``. Those who die without entering
    the set, or who outlive a truncated table, have ``duration=inf``.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str, list of str or xarray.DataArray
        Transient or absorbing states, taken together.
        A set may also be a mask: a boolean DataArray over ``age``, ``state`` and perhaps groups.
        A move then ends in the set if its destination is in the mask at the next age. That also
        holds for those who stay in their state.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default the youngest. A list adds the dimension
        ``age``.
    between : (float, float), optional
        Look for an entry only between these exact ages (a, b). Either may be None. Earlier visits
        are ignored, and a person who is in a transient state of the set at age a enters at age a.
        Durations are still measured from the starting age.
    initial : True, str, mapping or xarray.DataArray, optional
        A starting distribution over which to average, which drops the dimension ``origin``. Give
        True for the table's own, one state, a mapping from state to share, or a DataArray.
    conditional : bool
        Give the distribution among those who are ever in the set, which drops ``duration=inf``.
        The starting states are averaged before conditioning. Where nobody meets the condition, the
        result is NaN.
    as_age : bool
        Label ``duration`` with the age at entry, in place of the time since the start.
    seen_from : float, optional
        A later exact age from which durations are measured (time t in Dudel 2017). Unlike `age`, it
        does not condition on being alive or in any state at that age, so an earlier entry has
        duration 0.
    timing : str, float, mapping or xarray.DataArray, optional
        When in the interval transitions happen; by default the table's ``ax``, else ``"mid"``. Give
        ``"start"``, ``"mid"``, ``"end"``, or the fraction of the interval spent in the origin: a
        number, a mapping ``{(origin, destination): fraction}`` or a DataArray. The fractions need a
        common denominator of at most 1000. An open age group such as 85+ keeps its ``ax`` under
        every timing. If a time from ``ax`` lies between two durations, they share its probability
        so that the mean is kept. On a table with rates, the default warns if it is about 5% or more
        from what the rates imply; a stated timing gives no such warning.
    horizon : float, optional
        The age up to which a repeating last row is followed. It is an error if a probability above
        1e-12 is left at that age. By default the age is found from the table, which is not possible
        if the table is lazy. To stop counting at an age, use `between` instead.
    max_bytes : float, optional
        Refuse work that needs more memory than this, for each chunk if the table is lazy. The
        default is half of the machine's memory.

    Returns
    -------
    xarray.DataArray
        Probabilities by the groups, ``age`` (if a list), ``origin`` and ``duration`` in years.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("disability").sel(country="USA", sex="female")
    >>> onset = ds.mslt.first_entry(
    ...     "disabled", initial="healthy", conditional=True, as_age=True, timing="mid"
    ... )
    >>> round(onset.mslt.describe()["mean"].item(), 1)
    78.5
    """
    chain = schema.read(ds)
    members = state_set(chain, states, "all")
    named = members.description
    event = Event("first_entry", f"first entry into {named}", members, {"states": named})
    options = Options(age, between, initial, conditional, horizon, max_bytes)
    return _waiting_time(chain, event, options, as_age, seen_from, timing)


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

    The probability of each time is that of an exit at that time, and of no later exit (Dudel 2017,
    eq. 16-21). Those who have no exit have ``duration=0``. A truncated table gives the last exit
    before the table ends, with a warning if more than 1% are still in the set at that age.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str, list of str or xarray.DataArray
        Transient states, taken together.
        A set may also be a mask: a boolean DataArray over ``age``, ``state`` and perhaps groups.
        A move then ends in the set if its destination is in the mask at the next age. That also
        holds for those who stay in their state.
    to : str, list of str or xarray.DataArray, optional
        Count only the exits that lead straight into these states, whatever happens afterwards. By
        default every exit counts, including death.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default the youngest. A list adds the dimension
        ``age``.
    between : (float, float), optional
        Take the last of the exits between these exact ages. Either may be None. Durations are
        still measured from the starting age.
    initial : True, str, mapping or xarray.DataArray, optional
        A starting distribution over which to average, which drops the dimension ``origin``. Give
        True for the table's own, one state, a mapping from state to share, or a DataArray.
    conditional : bool
        Give the distribution among those who have an exit.
        The starting states are averaged before conditioning. Where nobody meets the condition, the
        result is NaN.
    as_age : bool
        Label ``duration`` with the age at the exit. Those who have no exit are then at inf.
    seen_from : float, optional
        A later exact age from which durations are measured (time t in Dudel 2017). Unlike `age`, it
        does not condition on being alive or in any state at that age, so an earlier final exit
        counts as no exit.
    timing : str, float, mapping or xarray.DataArray, optional
        When in the interval transitions happen; by default the table's ``ax``, else ``"mid"``. Give
        ``"start"``, ``"mid"``, ``"end"``, or the fraction of the interval spent in the origin: a
        number, a mapping ``{(origin, destination): fraction}`` or a DataArray. The fractions need a
        common denominator of at most 1000. An open age group such as 85+ keeps its ``ax`` under
        every timing. If a time from ``ax`` lies between two durations, they share its probability
        so that the mean is kept. On a table with rates, the default warns if it is about 5% or more
        from what the rates imply; a stated timing gives no such warning.
    horizon : float, optional
        The age up to which a repeating last row is followed. It is an error if a probability above
        1e-12 is left at that age. By default the age is found from the table, which is not possible
        if the table is lazy. To stop counting at an age, use `between` instead.
    max_bytes : float, optional
        Refuse work that needs more memory than this, for each chunk if the table is lazy. The
        default is half of the machine's memory.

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
                "Name each state in only one of the two arguments."
            )
    named, towards = members.description, None if targets is None else targets.description
    description = f"final exit from {named}" + (f" to {towards}" if towards else "")
    arguments = {"states": named, "to": towards}
    event = Event("final_exit", description, members, arguments, is_exit=True, to=targets)
    options = Options(age, between, initial, conditional, horizon, max_bytes)
    return _waiting_time(chain, event, options, as_age, seen_from, timing)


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

    This is the time until the first entry into the absorbing states. Those who die of another
    cause, die outside `between`, or outlive a truncated table have ``duration=inf``, and the mean
    is then infinite. For the years lived up to the end of a truncated table, use `occupation_time`
    of all the transient states.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    cause : str or list of str, optional
        Absorbing states, taken together; by default all.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default the youngest. A list adds the dimension
        ``age``.
    between : (float, float), optional
        Count only the deaths between these exact ages. Either may be None. Durations are still
        measured from the starting age.
    initial : True, str, mapping or xarray.DataArray, optional
        A starting distribution over which to average, which drops the dimension ``origin``. Give
        True for the table's own, one state, a mapping from state to share, or a DataArray.
    conditional : bool
        Give the distribution among those whose death is counted, which drops ``duration=inf``.
        The starting states are averaged before conditioning. Where nobody meets the condition, the
        result is NaN.
    as_age : bool
        Label ``duration`` with the age at death, in place of the time since the start.
    seen_from : float, optional
        A later exact age from which durations are measured (time t in Dudel 2017). Unlike `age`, it
        does not condition on being alive or in any state at that age, so an earlier death has
        duration 0.
    timing : str, float, mapping or xarray.DataArray, optional
        When in the interval transitions happen; by default the table's ``ax``, else ``"mid"``. Give
        ``"start"``, ``"mid"``, ``"end"``, or the fraction of the interval spent in the origin: a
        number, a mapping ``{(origin, destination): fraction}`` or a DataArray. The fractions need a
        common denominator of at most 1000. An open age group such as 85+ keeps its ``ax`` under
        every timing. If a time from ``ax`` lies between two durations, they share its probability
        so that the mean is kept. On a table with rates, the default warns if it is about 5% or more
        from what the rates imply; a stated timing gives no such warning.
    horizon : float, optional
        The age up to which a repeating last row is followed. It is an error if a probability above
        1e-12 is left at that age. By default the age is found from the table, which is not possible
        if the table is lazy. To stop counting at an age, use `between` instead.
    max_bytes : float, optional
        Refuse work that needs more memory than this, for each chunk if the table is lazy. The
        default is half of the machine's memory.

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
    description = f"absorption in {named}" if named else "absorption"
    event = Event("time_to_absorption", description, members, {"cause": named})
    options = Options(age, between, initial, conditional, horizon, max_bytes)
    return _waiting_time(chain, event, options, as_age, seen_from, timing)


def _waiting_time(
    chain: Chain,
    event: Event,
    options: Options,
    as_age: bool,
    seen_from: float | None,
    timing: TimingLike,
) -> xr.DataArray:
    """The labelled distribution of the time until an `event`.

    Time is measured from the starting age, or from the age `seen_from`. With `as_age`, the result
    is labelled by the age at the event.
    """
    check_flag("as_age", as_age)
    chain, seen_row = _locate_seen_from(chain, options.age, seen_from, as_age)
    sets = {"states": event.states} | ({} if event.to is None else {"to": event.to})
    follow_up = plan_follow_up(
        chain, sets, options, looks_to=event.states.end_age, min_rows=seen_row or 0
    )
    rows, starts, counted = follow_up.rows, follow_up.starts, follow_up.counted
    is_exit, conditional = event.is_exit, follow_up.options.conditional
    grid = choose_time_grid(follow_up, timing, _timing_checks(follow_up, event))
    low, high = follow_up.chain.bounds
    if seen_row is not None:
        if is_exit:  # An exit before `seen_from` counts as no exit, so the window opens there.
            low = max(low, chain.edges[seen_row])
            counted = counted & (np.arange(len(counted)) >= seen_row - rows.start)
        seen_row -= rows.start

    # Finding the axis takes memory too, so the size is first checked with its least length.
    offsets = len(grid.offsets)
    follow_up.check_size({"duration": int(counted.sum()) * offsets}, grid.timing, forward=True)
    units, places = _duration_axis(follow_up, grid, counted, event, as_age, seen_row)
    settings = follow_up.check_size(
        {"duration": len(units)}, grid.timing, offsets, forward=True, copies=1 + grid.splits
    )

    interval_start = grid.edges[:-1, None, None]
    # For each starting age, the first interval that is counted.
    window_opens = np.isin(np.arange(len(counted)), np.maximum(starts, counted.argmax())) & counted
    # Those who outlive the last interval have no event, unless that interval is just the horizon.
    keep_survivors = follow_up.repeats_from is None
    may_be_unfinished = is_exit and _ends_by_truncation(follow_up)
    place_of_no_event = 0 if is_exit and not as_age else -1

    def distribution(block: Block, states: Membership, to: Membership | None = None) -> Floats:
        """(B, N, S, durations): the probability of each waiting time, for one block of tables."""
        if may_be_unfinished:
            _warn_if_unfinished(block, states.destination[:, -1, 0], starts)
        block = replace(block, bounds=(low, high))
        moves = moves_in_window(block, counted) & (states.exits if is_exit else states.entries)
        moves = moves if to is None else moves & to.destination
        # Whoever is in the set when the window opens enters the set at that age. The window may
        # open at the start of an interval, or inside an open age group.
        already_in = states.origin & window_opens[:, None, None] & (not is_exit)
        already_in_group = states.origin & alive_when_window_opens(block, counted) & (not is_exit)

        def years_until_event(oldest: Block) -> Floats:
            """The years in an open age group until the window opens, or else until death."""
            enters = already_in_group[:, -len(oldest.age) :]
            until_death = oldest.fraction * oldest.width[:, None, None]
            return np.where(enters, (low - oldest.age)[:, None, None], until_death)

        events = moves | already_in | already_in_group
        step, never = without_event(block.probability, events, keep_survivors)
        probability, before = grid.place_moves(block, moves | already_in_group, years_until_event)
        # The time of each event, and -1 for the moves that are no event.
        time = (before * ~already_in + interval_start + 1) * with_split_columns(events, probability)
        time -= 1
        final = None
        if is_exit:  # The wait goes on after an exit, unless no other exit follows.
            step = block.step
            final = no_later_event(never, block.probability.shape[3], keep_survivors)
            final = with_split_columns(final, probability)
        result = event_time_probabilities(
            step, probability, final, time, starts, places, len(units)
        )
        if not conditional:
            result[..., place_of_no_event] += never[:, starts]
        return result

    durations = np.where(units == _NEVER, np.inf, grid.years(units))
    subject = f"{'age at' if as_age else 'time to'} {event.description}"
    axis = xr.Variable(
        "duration",
        durations + chain.age[rows.start] * as_age,
        {"long_name": subject, "units": "years"},
    )
    return follow_up.label(
        follow_up.run(distribution, {"duration": axis}, settings),
        event.name,
        subject,
        **event.arguments,
        timing=grid.timing.description,
        as_age=bool(as_age),
        seen_from=seen_from,
    )


def _timing_checks(follow_up: FollowUp, event: Event) -> list[Comparison]:
    """What to compare with the table's rates: how often the event happens, and the years lived.

    How often is judged by the risk of ever being in the set. If only the exits into some named
    states count, it is judged by the mean number of those exits.
    """
    chain, window, members = follow_up.chain, follow_up.window, event.states.named
    if event.to is not None and event.to.named is not None and members is not None:
        exits = np.outer(members[: len(chain.origins)], event.to.named) & ~chain.staying
        checks = [check_of_count(chain, window, exits[..., None])]
    else:
        checks = checks_of_risk(chain, window, event.states)
    return [*checks, check_of_years(chain, by_state=event.states.tells_states_apart(chain))]


def _locate_seen_from(
    chain: Chain, age: Ages, seen_from: float | None, as_age: bool
) -> tuple[Chain, int | None]:
    """Check `seen_from`, and return a chain that reaches that age, and the age's position in it."""
    if seen_from is None:
        return chain, None
    if as_age:
        raise ArgumentError(
            "seen_from sets the age from which durations are measured, so it does not go with "
            "as_age=True. For the ages of events after some age, use between=(age, None)."
        )
    if isinstance(seen_from, Real):
        chain = chain.through(float(seen_from))
    position = chain.edge(seen_from, "seen_from")
    oldest_start = 0 if age is None else int(chain.starts(age).max())
    if position < oldest_start:
        raise ArgumentError(
            f"seen_from={show(seen_from)} is before the starting age "
            f"{show(chain.age[oldest_start])}. Give an exact age at or after every starting age."
        )
    return chain, position


def _duration_axis(
    follow_up: FollowUp,
    grid: TimeGrid,
    counted: Bools,
    event: Event,
    as_age: bool,
    seen_row: int | None,
) -> tuple[Ints, dict[int, Ints]]:
    """List the durations at which the event can happen, and say where each event belongs.

    Returns the result's axis in time units, and a mapping. The mapping takes the time of an event,
    in units from the first age followed, to its position (N,) on the axis for each starting age.
    Durations are measured from the interval `seen_row` if that is given.
    """
    edges, intervals, named = grid.edges, np.arange(len(counted)), event.states.named
    living, starts = len(follow_up.chain.origins), follow_up.starts
    can_start_inside = not event.is_exit and (named is None or named[:living].any())
    can_be_death = event.is_exit or (named is not None and named[living:].any())
    # Inside an open age group, a death can come at any time. The only other event there is the
    # entry of those who are in the set when the window opens, which may be split over two times.
    in_open_group = {
        x: edges[x] + np.arange(first, (last if can_be_death else min(first + 1, last)) + 1)
        for x, (first, last) in enumerate(grid.open_group_range.tolist())
        if first <= last and (can_be_death or not counted[x])
    }
    time_zero = edges[starts if seen_row is None else [seen_row] * len(starts)] * (not as_age)
    possible = []
    for start in starts:
        ahead = counted & (intervals >= start)
        own = [grid.possible_times(ahead), edges[:-1][ahead][: int(can_start_inside)]]
        possible.append(np.concatenate(own + [t for x, t in in_open_group.items() if x >= start]))
    labels = [np.maximum(own - since, 0) for own, since in zip(possible, time_zero, strict=True)]
    if not follow_up.options.conditional:
        # Those with no exit have duration 0 (Dudel 2017, section 2.2), but no age at exit.
        labels.append(np.array([0 if event.is_exit and not as_age else _NEVER]))
    units, times = np.unique(np.concatenate(labels)), np.unique(np.concatenate(possible))
    if not len(units):
        raise ArgumentError(
            f"There can be no {event.description} to condition on: no interval after the starting "
            "age is counted. Check age, between and seen_from."
        )
    places = np.searchsorted(units, times[:, None] - time_zero).clip(max=len(units) - 1)
    return units, dict(zip(times.tolist(), places, strict=True))


def _ends_by_truncation(follow_up: FollowUp) -> bool:
    """Whether follow-up ends because the table does, and not at an age that the user chose."""
    between = follow_up.options.between
    high = None if between is None else between[1]
    chosen = high is not None and float(high) <= follow_up.chain.edges[-1] + AGE_TOLERANCE
    return not (chosen or follow_up.chain.open_ended)


def _warn_if_unfinished(block: Block, members: Bools, starts: Ints) -> None:
    """Warn if many are still in the states `members` (B|1, D) when a truncated table ends.

    Their final exit lies after the end of the table, so the distribution cannot show it.
    """
    if not block.step[:, -1].any():
        return
    if outliving(block.step, members[:, : block.states])[:, starts].max() > _MAX_UNFINISHED:
        end = show(block.age[-1] + block.width[-1])
        block.warn_once(
            "unfinished",
            f"From some starting age and state, more than {_MAX_UNFINISHED:.0%} are still in the "
            f"states when the table ends at age {end}. Their final exit is yet to come, but they "
            "are counted with an earlier exit, or with none. If you want the last exit before "
            f"that age, pass between=(None, {end}).",
        )
