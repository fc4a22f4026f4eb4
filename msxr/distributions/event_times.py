"""From a set of moves to the labelled distribution of when the first or the last one happens."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.distributions.follow_up import FollowUp, follow_up
from msxr.distributions.lattice import Lattice, lattice_of
from msxr.errors import ArgumentError, warn
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.distributions.recursion import event_slot, outliving
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import AGE_TOLERANCE, check_flag, show

# Slots: no event, there when counting begins, and then the moments of moves, the latest first.
_NO_EVENT, _PRESENT, _MOVES = 0, 1, 2
_NEVER = np.iinfo(np.intp).max
_NOTABLE_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Event:
    """What is waited for.

    Attributes
    ----------
    moves : (S, D)
        The moves that make the event.
    states : (S,)
        For a first event, the states in which it has happened already; for a last one, the
        states in which it is yet to come.
    """

    name: str
    noun: str
    moves: Bools
    states: Bools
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
    lives = follow_up(chain, *options, until=later or 0)
    rows, starts, counted = lives.rows, lives.starts, lives.counted
    lattice = lattice_of(lives.chain, timing, rows)
    if later is not None:
        later -= rows.start
        if event.last:
            counted = counted & (np.arange(len(counted)) >= later)

    moments = len(lattice.moments)
    size = _MOVES + len(counted) * moments
    # Once with the least length of the axis, since finding the axis takes memory too.
    lives.reserve({"duration": int(counted.sum()) * moments}, lattice.timing, slots=size)
    ticks, places = _axis(lives, lattice, counted, event, as_age, later)
    workspace = lives.reserve({"duration": len(ticks)}, lattice.timing, moments + 2, size)

    present = (event.states & (not event.last))[:, None]
    marked = counted[:, None, None] & (event.moves | present)
    latest = _MOVES + moments * np.arange(len(counted), 0, -1)[:, None, None] - 1
    survivors, unfinished = lives.tail is None, event.last and _runs_out(lives)

    def times(block: Block) -> Floats:
        probability = block.probability[:, rows]
        if unfinished:
            _warn_if_unfinished(block, event.states, starts + rows.start)
        moved = latest - np.searchsorted(lattice.moments, lattice.moment(block))
        slot = np.where(present, _PRESENT, moved)
        slots = event_slot(
            probability, marked, slot, starts, size, last=event.last, survivors=survivors
        )
        result = np.zeros((*slots.shape[:3], len(ticks)))
        for n, (order, runs, labels) in enumerate(places):
            result[:, n][..., labels] = np.add.reduceat(slots[:, n][..., order], runs, axis=-1)
        return result

    years = np.where(ticks == _NEVER, np.inf, lattice.years(ticks))
    subject = f"{'age at' if as_age else 'time to'} {event.noun}"
    axis = xr.Variable(
        "duration",
        years + chain.age[rows.start] * as_age,
        {"long_name": subject, "units": "years"},
    )
    return lives.labelled(
        lives.run(times, {"duration": axis}, workspace, lattice.timing),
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
) -> tuple[Ints, list[tuple[Ints, Ints, Ints]]]:
    """The ticks that label the result, and how each starting age's slots add up to them.

    That is: the slots in the order of time, where each run of equal times begins, and its label.
    """
    edges = np.append(0, np.cumsum(lattice.width))
    moved = edges[:-1, None] + lattice.before(lattice.moments)[:, 0]
    intervals = np.arange(len(counted))
    found = []
    for start in lives.starts:
        ahead = counted & (intervals >= start)
        zero = 0 if as_age else edges[start if later is None else later]
        time = np.concatenate([[0, edges[ahead.argmax()]], moved.ravel()[::-1]])
        time = np.maximum(time - zero, 0)
        # Having no exit takes no time (Dudel 2017, section 2.2), but it happens at no age.
        time[_NO_EVENT] = 0 if event.last and not as_age else _NEVER
        possible = np.append(
            [not lives.conditional, not event.last and event.states.any() and ahead.any()],
            np.repeat(ahead[::-1], len(lattice.moments)),
        )
        order = np.flatnonzero(possible)
        order = order[np.argsort(time[order], kind="stable")]
        found.append((order, *np.unique(time[order], return_index=True)))
    ticks = np.unique(np.concatenate([times for _, times, _ in found]))
    if not len(ticks):
        raise ArgumentError(
            f"There can be no {event.noun} to condition on: no interval after the starting age "
            "is counted. Check age, between and seen_from."
        )
    return ticks, [(order, runs, np.searchsorted(ticks, times)) for order, times, runs in found]


def _runs_out(lives: FollowUp) -> bool:
    """Whether the count ends because the table does, and not at an age that the user chose."""
    high = None if lives.between is None else lives.between[1]
    chosen = high is not None and float(high) <= lives.chain.edges[-1] + AGE_TOLERANCE
    return not (chosen or lives.chain.open_ended)


def _warn_if_unfinished(block: Block, states: Bools, starts: Ints) -> None:
    if block.step[:, -1].any() and outliving(block.step, states)[:, starts].max() > _NOTABLE_SHARE:
        end = show(block.age[-1] + block.width[-1])
        warn(
            f"More than {_NOTABLE_SHARE:.0%} of some start are still in the states when the table "
            f"ends at age {end}. Their final exit is yet to come, but they count with an earlier "
            "exit, or with none. If the last exit before that age is what you want, pass "
            f"between=(None, {end})."
        )
