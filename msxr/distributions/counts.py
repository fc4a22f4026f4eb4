"""Distributions of the number of transitions that a person makes, and of the number of episodes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from msxr.bridge.masks import is_mask
from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike, resolve_timing
from msxr.bridge.timing_rule import Comparison
from msxr.distributions.follow_up import FollowUp, Options, plan_follow_up
from msxr.distributions.sets import MASK_DESCRIPTION, StateSet, state_set
from msxr.distributions.timing_checks import check_of_all_entries, check_of_count
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.distributions.recursion import distribute
from msxr.kernels.distributions.selection import Membership, moves_in_window
from msxr.table import schema
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import States, Transitions

# A function that takes a block's sets by name, and marks the moves (B|1, A, S, D) to be counted.
MoveSelector = Callable[[Mapping[str, Membership]], Bools]

_EPISODE_SET = "episode"  # The name of the set whose episodes are counted.


def transition_count(
    ds: xr.Dataset,
    transitions: Transitions,
    *,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    conditional: bool = False,
    timing: TimingLike = None,
    horizon: float | None = None,
    max_bytes: float | None = None,
) -> xr.DataArray:
    """The distribution of the number of chosen transitions in a life.

    A table shows at most one transition in an interval, so a transition that is undone within the
    same interval is not counted. The recursion is that of `occupation_time`, in which each chosen
    transition adds 1.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    transitions : tuple or list of tuples
        ``(origin, destination)``. Each side is a label, a list of labels, or None for any other
        state. A side may also be a mask: a boolean DataArray over ``age``, ``state`` and perhaps
        groups. Staying in a state then counts too, if growing older takes the person out of the
        origin's set or into the destination's set.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default the youngest. A list adds the dimension
        ``age``.
    between : (float, float), optional
        Count only the transitions between these exact ages. Either may be None.
    initial : True, str, mapping or xarray.DataArray, optional
        A starting distribution over which to average, which drops the dimension ``origin``. Give
        True for the table's own, one state, a mapping from state to share, or a DataArray.
    conditional : bool
        Give the distribution among those who make at least one of the transitions.
        The starting states are averaged before conditioning. Where nobody meets the condition, the
        result is NaN.
    timing : str, float, mapping or xarray.DataArray, optional
        Pass ``"mid"`` to state that people make at most one transition in an interval. By default
        the same is assumed, but a table with rates gives a warning if the mean count is about 5% or
        more from what the rates imply. ``"start"``, ``"end"`` and fractions give the same counts.
        To come closer to the rates, use a finer grid from `regrid`.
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
    sets, select, described = _read_transitions(chain, transitions)
    moves = None if sets else chain.moves(transitions)
    counts_stays = moves is not None and bool((moves & chain.staying).any())
    # With one living state, each person dies once, whenever that happens in an open age group.
    looks_to = math.inf if len(chain.origins) > 1 or counts_stays else -math.inf
    options = Options(age, between, initial, conditional, horizon, max_bytes)
    follow_up = plan_follow_up(chain, sets, options, looks_to=looks_to)
    if moves is None:
        checks = [check_of_all_entries(chain, follow_up.window)]
    elif counts_stays:  # A stay belongs to the table's grid, and has no rate to compare with.
        checks = []
    else:
        checks = [check_of_count(chain, follow_up.window, moves[..., None])]
    most = max(int(follow_up.counted.sum()), int(chain.has_open_rows))
    name, subject = "transition_count", "number of transitions"
    return _count(follow_up, select, most, timing, checks, name, subject, transitions=described)


def episode_count(
    ds: xr.Dataset,
    states: States | xr.DataArray,
    *,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    conditional: bool = False,
    timing: TimingLike = None,
    horizon: float | None = None,
    max_bytes: float | None = None,
) -> xr.DataArray:
    """The distribution of the number of episodes in a set of states.

    An episode is an unbroken stay in the set. The count is the number of entries from outside the
    set, plus 1 for a start in the set. A transition within the set does not begin a new episode.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str, list of str or xarray.DataArray
        Transient states, taken together.
        A set may also be a mask: a boolean DataArray over ``age``, ``state`` and perhaps groups.
        A move then ends in the set if its destination is in the mask at the next age. That also
        holds for those who stay in their state.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default the youngest. A list adds the dimension
        ``age``.
    between : (float, float), optional
        Count only the episodes that begin between these exact ages. Either may be None. An episode
        that is under way at the starting age is taken to begin at that age. So the means of
        adjoining ranges add up.
    initial : True, str, mapping or xarray.DataArray, optional
        A starting distribution over which to average, which drops the dimension ``origin``. Give
        True for the table's own, one state, a mapping from state to share, or a DataArray.
    conditional : bool
        Give the distribution among those who have at least one episode.
        The starting states are averaged before conditioning. Where nobody meets the condition, the
        result is NaN.
    timing : str, float, mapping or xarray.DataArray, optional
        Pass ``"mid"`` to state that people make at most one transition in an interval. By default
        the same is assumed, but a table with rates gives a warning if the mean count is about 5% or
        more from what the rates imply. ``"start"``, ``"end"`` and fractions give the same counts.
        To come closer to the rates, use a finer grid from `regrid`.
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
    # Unless people can enter the set from another living state, the count depends neither on the
    # timing nor on what happens inside an open age group.
    by_state = members.tells_states_apart(chain)
    options = Options(age, between, initial, conditional, horizon, max_bytes)
    looks_to = members.end_age if by_state else -math.inf
    follow_up = plan_follow_up(chain, {_EPISODE_SET: members}, options, looks_to=looks_to)
    if not by_state:
        checks = []
    elif members.named is None:
        checks = [check_of_all_entries(chain, follow_up.window)]
    else:
        living = members.named[: len(chain.origins)]
        entries = np.outer(~living, members.named)[..., None]
        checks = [check_of_count(chain, follow_up.window, entries, starts_in=living)]
    return _count(
        follow_up,
        lambda sets: sets[_EPISODE_SET].entries,
        int(follow_up.counted.sum()) // 2 + 1,
        timing,
        checks,
        "episode_count",
        f"number of episodes in {members.description}",
        states=members.description,
    )


def _read_transitions(
    chain: Chain, transitions: Any
) -> tuple[dict[str, StateSet], MoveSelector, object]:
    """Read the argument ``transitions``, in which either side of a pair may be a mask.

    Returns the sets on both sides of the pairs that have a mask, a function that marks the moves
    to be counted, and a description of the argument for the result's attributes.
    """
    pairs = transitions if isinstance(transitions, list) else [transitions]
    masked = [isinstance(p, tuple) and len(p) == 2 and any(map(is_mask, p)) for p in pairs]
    if not any(masked):
        moves = chain.moves(transitions)[None, None]
        return {}, lambda _: moves, transitions
    plain = [pair for pair, has_mask in zip(pairs, masked, strict=True) if not has_mask]
    moves = (chain.moves(plain) if plain else np.zeros((1, 1), dtype=bool))[None, None]
    masked_pairs, sets = np.flatnonzero(masked).tolist(), {}
    for n in masked_pairs:
        if pairs[n][0] is not None:
            sets[f"from{n}"] = state_set(chain, pairs[n][0], "transient", "transitions")
        if pairs[n][1] is not None:
            sets[f"to{n}"] = state_set(chain, pairs[n][1], "all", "transitions")
    changes_state = ~chain.staying

    def select(given: Mapping[str, Membership]) -> Bools:
        """Mark the moves of any pair. A side that was None is the complement of the other side."""
        result = moves
        for n in masked_pairs:
            source = given.get(f"from{n}") or ~given[f"to{n}"]
            target = given.get(f"to{n}") or ~source
            is_change = changes_state | source.exits | target.entries
            result = result | (source.origin & target.destination & is_change)
        return result

    described = [tuple(MASK_DESCRIPTION if is_mask(side) else side for side in p) for p in pairs]
    return sets, select, described if isinstance(transitions, list) else described[0]


def _count(
    follow_up: FollowUp,
    select: MoveSelector,
    most: int,
    timing: TimingLike,
    checks: list[Comparison],
    name: str,
    subject: str,
    **arguments: object,
) -> xr.DataArray:
    """The labelled distribution of the number of moves that `select` marks, from 0 to `most`.

    When episodes are counted, a start in their set adds 1. `checks` compare the mean count with
    the table's rates if no `timing` is stated. `name`, `subject` and `arguments` label the result.
    """
    if isinstance(timing, str) and timing == "exact":
        raise ArgumentError(
            "timing='exact' is not available for the distribution of a count, which allows at most "
            "one transition in an interval. Pass timing='mid' to accept that, or come closer to "
            "the rates on a finer grid, from ds.mslt.regrid(width=...)."
        )
    resolved = resolve_timing(follow_up.chain, timing, comparisons=checks)
    # The time of a move within its interval does not change a count, so ax need not be read.
    settings = follow_up.check_size({"count": most + 1}, replace(resolved, uses_ax=False))
    starts, counted = follow_up.starts, follow_up.counted
    conditional = follow_up.options.conditional

    def distribution(block: Block, **sets: Membership) -> Floats:
        """(B, N, S, most + 1): the probability of each count, for one block of tables."""
        probability, moves = block.probability, select(sets) & moves_in_window(block, counted)
        gain = np.zeros((2, len(moves), *probability.shape[1:]), dtype=np.intp)
        gain[1] = moves
        result = distribute(probability, gain, starts, (1, most + 1))[..., 0, :]
        if _EPISODE_SET in sets:
            starts_inside = (sets[_EPISODE_SET].origin & counted[:, None, None])[:, starts]
            result = np.where(starts_inside, np.roll(result, 1, axis=-1), result)
        if conditional:
            result[..., 0] = 0.0
        return result

    axis = xr.Variable("count", np.arange(most + 1), {"long_name": subject, "units": "1"})
    result = follow_up.run(distribution, {"count": axis}, settings)
    stated = None if timing is None else resolved.description
    return follow_up.label(result, name, subject, **arguments, timing=stated)
