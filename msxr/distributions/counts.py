"""Distributions of the number of moves and of episodes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from msxr.bridge.classes import is_mask
from msxr.bridge.starts import Initial
from msxr.bridge.timing import resolve_timing
from msxr.bridge.timing_rule import Comparison
from msxr.distributions.comparisons import COUNTS, count, each_state
from msxr.distributions.follow_up import FollowUp, follow_up
from msxr.distributions.sets import MASK, StateSet, state_set
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.distributions.classes import Classes
from msxr.kernels.distributions.recursion import distribute
from msxr.kernels.distributions.window import watched
from msxr.table import schema
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import States, Transitions

# From the sets to the moves (B|1, A, S, D) that count.
Chosen = Callable[[Mapping[str, Classes]], Bools]


def transition_count(
    ds: xr.Dataset,
    transitions: Transitions,
    *,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    conditional: bool = False,
    horizon: float | None = None,
    max_bytes: float | None = None,
) -> xr.DataArray:
    """The distribution of the number of chosen moves in a life.

    It follows from the recursion of `occupation_time` with 1 for each chosen move. A table shows
    at most one move in an interval, so a move that is undone within it is not counted. On a table
    with rates, a warning says if the mean is well off theirs.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    transitions : tuple or list of tuples
        ``(origin, destination)``; either side a label, a list, or None for any other state.
        A side may also be a mask, as for `occupation_time`; a stay then counts if ageing takes it
        out of the origin's set or into the destination's.
    conditional : bool
        Among those who make at least one of the moves.
    age, between, initial, horizon, max_bytes
        As for `occupation_time`.

    Returns
    -------
    xarray.DataArray
        Probabilities by the groups, ``age`` (if a list), ``origin`` and ``count``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.25, 1.0]})
    >>> deaths = ds.mslt.transition_count(("alive", "dead"), between=(0, 1), initial="alive")
    >>> deaths.to_series().to_dict()
    {0: 0.75, 1: 0.25}
    """
    chain = schema.read(ds)
    sets, chosen, described = _moves(chain, transitions)
    lives = follow_up(
        chain, sets, age, between, initial, conditional, horizon, max_bytes, of_time=False
    )
    subject = "number of transitions"
    comparisons = []
    if sets:
        comparisons.append(each_state(chain, lives.window, COUNTS))
    elif not ((moves := chain.moves(transitions)) & chain.staying).any():  # stays have no rates
        comparisons.append(count(moves[..., None], lives.window, COUNTS))
    most = max(int(lives.counted.sum()), int(chain.has_last_class))
    result = _count(lives, chosen, most, subject, comparisons)
    return lives.labelled(result, "transition_count", subject, transitions=described)


def episode_count(
    ds: xr.Dataset,
    states: States | xr.DataArray,
    *,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    conditional: bool = False,
    horizon: float | None = None,
    max_bytes: float | None = None,
) -> xr.DataArray:
    """The distribution of the number of episodes in a set of states.

    It is the number of moves into the set from outside, plus 1 for a start in the set. Moves
    within the set begin no episode.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str, list of str or xarray.DataArray
        Transient states, taken together, or a mask as for `occupation_time`.
    between : (float, float), optional
        Count the episodes that begin between these exact ages. The one under way at the start
        begins at the starting age, so the means of adjoining ranges add up.
    conditional : bool
        Among those who have at least one episode.
    age, initial, horizon, max_bytes
        As for `occupation_time`.

    Returns
    -------
    xarray.DataArray
        Probabilities by the groups, ``age`` (if a list), ``origin`` and ``count``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.25, 1.0]})
    >>> ds.mslt.episode_count("alive", initial="alive").to_series().to_dict()
    {0: 0.0, 1: 1.0, 2: 0.0}
    """
    chain = schema.read(ds)
    members = state_set(chain, states)
    options = (age, between, initial, conditional, horizon, max_bytes)
    lives = follow_up(chain, {"begun": members}, *options, of_time=False)
    subject = f"number of episodes in {members.description}"
    most = int(lives.counted.sum()) // 2 + 1
    comparison = each_state(chain, lives.window, COUNTS)
    if members.named is not None:
        begun = members.named[: len(chain.origins)]
        comparison = count(np.outer(~begun, members.named)[..., None], lives.window, COUNTS, begun)
    result = _count(lives, lambda sets: sets["begun"].entries, most, subject, [comparison])
    return lives.labelled(result, "episode_count", subject, states=members.description)


def _moves(chain: Chain, transitions: Any) -> tuple[dict[str, StateSet], Chosen, object]:
    """The sides of the transitions that hold a mask, the moves that count, and their record."""
    pairs = transitions if isinstance(transitions, list) else [transitions]
    masked = [isinstance(p, tuple) and len(p) == 2 and any(map(is_mask, p)) for p in pairs]
    if not any(masked):
        moves = chain.moves(transitions)[None, None]
        return {}, lambda _: moves, transitions
    plain = [pair for pair, has_mask in zip(pairs, masked, strict=True) if not has_mask]
    moves = (chain.moves(plain) if plain else np.zeros((1, 1), dtype=bool))[None, None]
    numbers, sets = np.flatnonzero(masked).tolist(), {}
    for n in numbers:
        if pairs[n][0] is not None:
            sets[f"from{n}"] = state_set(chain, pairs[n][0], "transient", "transitions")
        if pairs[n][1] is not None:
            sets[f"to{n}"] = state_set(chain, pairs[n][1], "all", "transitions")
    changes = ~chain.staying

    def chosen(given: Mapping[str, Classes]) -> Bools:
        result = moves
        for n in numbers:
            source = given.get(f"from{n}") or ~given[f"to{n}"]
            target = given.get(f"to{n}") or ~source
            crosses = changes | source.exits | target.entries
            result = result | (source.origin & target.destination & crosses)
        return result

    described = [tuple(MASK if is_mask(side) else side for side in pair) for pair in pairs]
    return sets, chosen, described if isinstance(transitions, list) else described[0]


def _count(
    lives: FollowUp, chosen: Chosen, most: int, subject: str, comparisons: list[Comparison]
) -> xr.DataArray:
    """The number of `chosen` moves, plus 1 for a start in the set "begun" if there is one."""
    when = resolve_timing(lives.chain, None, comparisons=comparisons)
    when = replace(when, uses_ax=False)
    plan = lives.reserve({"count": most + 1}, when)
    starts, conditional, counted = lives.starts, lives.conditional, lives.counted

    def numbers(block: Block, **sets: Classes) -> Floats:
        probability, moves = block.probability, chosen(sets) & watched(block, counted)
        gain = np.zeros((2, len(moves), *probability.shape[1:]), dtype=np.intp)
        gain[1] = moves
        result = distribute(probability, gain, starts, (1, most + 1))[..., 0, :]
        if "begun" in sets:
            one_more = (sets["begun"].origin & counted[:, None, None])[:, starts]
            result = np.where(one_more, np.roll(result, 1, axis=-1), result)
        if conditional:
            result[..., 0] = 0.0
        return result

    axis = xr.Variable("count", np.arange(most + 1), {"long_name": subject, "units": "1"})
    return lives.run(numbers, {"count": axis}, plan)
