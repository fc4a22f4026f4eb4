"""From a set of moves to the labelled distribution of when the first or the last one happens."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.distributions.comparisons import LIFETIME, TIMES, YEARS, visits
from msxr.distributions.follow_up import FollowUp, follow_up
from msxr.distributions.lattice import Lattice, lattice_of
from msxr.distributions.sets import StateSet
from msxr.errors import ArgumentError, warn
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.distributions.classes import Classes
from msxr.kernels.distributions.survivors import outliving
from msxr.kernels.distributions.ticks import for_columns
from msxr.kernels.distributions.waiting import arrivals, no_later_event, without_event
from msxr.kernels.distributions.window import lasting, watched
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import AGE_TOLERANCE, check_flag, show

_NEVER = np.iinfo(np.intp).max
_NOTABLE_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Event:
    """What is waited for.

    Attributes
    ----------
    states, last
        The first time in this set or, if `last`, the last move out of it.
    to
        Where that move must lead, if not anywhere.
    """

    name: str
    noun: str
    states: StateSet
    to: StateSet | None
    last: bool
    settings: dict[str, str | None]


def event_times(
    chain: Chain,
    event: Event,
    age: Ages,
    between: Between,
    initial: Initial,
    conditional: bool,
    as_age: bool,
    seen_from: float | None,
    timing: TimingLike,
    horizon: float | None,
    max_bytes: float | None,
) -> xr.DataArray:
    """The distribution of the waiting time; the arguments are those of `first_entry`."""
    check_flag("as_age", as_age)
    chain, later = _later_time(chain, age, seen_from, as_age)
    options = (age, between, initial, conditional, horizon, max_bytes)
    sets = {"states": event.states} | ({} if event.to is None else {"to": event.to})
    lives = follow_up(chain, sets, *options, until=later or 0)
    rows, starts, counted = lives.rows, lives.starts, lives.counted
    unseen, (low, high) = visits(chain, lives.window, event.states, TIMES), lives.chain.bounds
    lattice = lattice_of(lives, timing, [*unseen, YEARS if unseen else LIFETIME])
    if later is not None:
        low = max(low, chain.edges[later]) if event.last else low
        later -= rows.start
        if event.last:
            counted = counted & (np.arange(len(counted)) >= later)

    # Once with the least length of the axis, since finding the axis takes memory too.
    moments = len(lattice.moments)
    lives.reserve({"duration": int(counted.sum()) * moments}, lattice.timing, forward=True)
    ticks, places = _axis(lives, lattice, counted, event, as_age, later)
    sizes, copies = {"duration": len(ticks)}, 1 + lattice.splits
    plan = lives.reserve(sizes, lattice.timing, moments, forward=True, copies=copies)

    last, conditional = event.last, lives.conditional
    begins = lattice.edges[:-1, None, None]
    opening = np.isin(np.arange(len(counted)), np.maximum(starts, counted.argmax())) & counted
    survivors, unfinished = lives.tail is None, last and _runs_out(lives)
    never = 0 if last and not as_age else -1

    def waits(block: Block, states: Classes, to: Classes | None = None) -> Floats:
        if unfinished:
            _warn_if_unfinished(block, states.destination[:, -1, 0], starts)
        block = replace(block, bounds=(low, high))
        moves = watched(block, counted) & (states.exits if last else states.entries)
        moves = moves if to is None else moves & to.destination
        # Whoever is in the set when the window opens enters then, also from a last class.
        there = states.origin & opening[:, None, None] & (not last)
        still_there = states.origin & lasting(block, counted) & (not last)

        def years(late: Block) -> Floats:
            entering = still_there[:, -len(late.age) :]
            until = late.fraction * late.width[:, None, None]
            return np.where(entering, (low - late.age)[:, None, None], until)

        events = moves | there | still_there
        step, none = without_event(block.probability, events, survivors)
        probability, before = lattice.moves(block, moves | still_there, years)
        time = (before * ~there + begins + 1) * for_columns(events, probability) - 1  # none is -1
        final = None
        if last:
            step, after = block.step, no_later_event(none, block.probability.shape[3], survivors)
            final = for_columns(after, probability)
        result = arrivals(step, probability, final, time, starts, places, len(ticks))
        if not conditional:
            result[..., never] += none[:, starts]
        return result

    durations = np.where(ticks == _NEVER, np.inf, lattice.years(ticks))
    subject = f"{'age at' if as_age else 'time to'} {event.noun}"
    axis = xr.Variable(
        "duration",
        durations + chain.age[rows.start] * as_age,
        {"long_name": subject, "units": "years"},
    )
    return lives.labelled(
        lives.run(waits, {"duration": axis}, plan),
        event.name,
        subject,
        **event.settings,
        timing=lattice.timing.description,
        as_age=bool(as_age),
        seen_from=seen_from,
    )


def _later_time(
    chain: Chain, age: Ages, seen_from: float | None, as_age: bool
) -> tuple[Chain, int | None]:
    """The chain that reaches `seen_from`, and that age's position among its edges."""
    if seen_from is None:
        return chain, None
    if as_age:
        raise ArgumentError(
            "seen_from sets the age from which durations are measured, so it does not go with "
            "as_age=True. For the ages of events after some age, use between=(age, None)."
        )
    if isinstance(seen_from, Real):
        chain = chain.through(float(seen_from))
    later = chain.edge(seen_from, "seen_from")
    oldest = 0 if age is None else int(chain.starts(age).max())
    if later < oldest:
        raise ArgumentError(
            f"seen_from={show(seen_from)} is before the starting age {show(chain.age[oldest])}. "
            "It is a later exact age of the same lives."
        )
    return chain, later


def _axis(
    lives: FollowUp, lattice: Lattice, counted: Bools, event: Event, as_age: bool, later: int | None
) -> tuple[Ints, dict[int, Ints]]:
    """The ticks that label the result; and for each tick of an event, its label (N,) by start."""
    edges, intervals, named = lattice.edges, np.arange(len(counted)), event.states.named
    transient = len(lives.chain.origins)
    present = not event.last and (named is None or named[:transient].any())
    # In a last class a life ends at any tick, and one that is in the set enters at the first.
    at_the_end = event.last or (named is not None and named[transient:].any())
    in_class = {
        x: edges[x] + np.arange(first, (last if at_the_end else min(first + 1, last)) + 1)
        for x, (first, last) in enumerate(lattice.spans.tolist())
        if first <= last and (at_the_end or not counted[x])
    }
    zero = edges[lives.starts if later is None else [later] * len(lives.starts)] * (not as_age)
    possible = []
    for start in lives.starts:
        ahead = counted & (intervals >= start)
        own = [lattice.times(ahead), edges[:-1][ahead][: int(present)]]
        possible.append(np.concatenate(own + [t for x, t in in_class.items() if x >= start]))
    labels = [np.maximum(own - since, 0) for own, since in zip(possible, zero, strict=True)]
    if not lives.conditional:
        # Having no exit takes no time (Dudel 2017, section 2.2), but it happens at no age.
        labels.append(np.array([0 if event.last and not as_age else _NEVER]))
    ticks, times = np.unique(np.concatenate(labels)), np.unique(np.concatenate(possible))
    if not len(ticks):
        raise ArgumentError(
            f"There can be no {event.noun} to condition on: no interval after the starting age "
            "is counted. Check age, between and seen_from."
        )
    places = np.searchsorted(ticks, times[:, None] - zero).clip(max=len(ticks) - 1)
    return ticks, dict(zip(times.tolist(), places, strict=True))


def _runs_out(lives: FollowUp) -> bool:
    """Whether the count ends because the table does, and not at an age that the user chose."""
    high = None if lives.between is None else lives.between[1]
    chosen = high is not None and float(high) <= lives.chain.edges[-1] + AGE_TOLERANCE
    return not (chosen or lives.chain.open_ended)


def _warn_if_unfinished(block: Block, states: Bools, starts: Ints) -> None:
    inside = states[:, : block.states]
    if block.step[:, -1].any() and outliving(block.step, inside)[:, starts].max() > _NOTABLE_SHARE:
        end = show(block.age[-1] + block.width[-1])
        warn(
            f"More than {_NOTABLE_SHARE:.0%} of some start are still in the states when the table "
            f"ends at age {end}. Their final exit is yet to come, but they count with an earlier "
            "exit, or with none. If the last exit before that age is what you want, pass "
            f"between=(None, {end})."
        )
