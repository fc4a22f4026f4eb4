"""Distributions of the number of moves and of episodes."""

from __future__ import annotations

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.distributions.follow_up import FollowUp, follow_up
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.distributions.recursion import total_gain
from msxr.table import schema
from msxr.table.chain import Ages, Between
from msxr.table.labels import States, Transitions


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
    at most one move in an interval, so a move that is undone within it is not counted.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    transitions : tuple or list of tuples
        ``(origin, destination)``; either side a label, a list, or None for any other state.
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
    moves = chain.moves(transitions)
    lives = follow_up(chain, age, between, initial, conditional, horizon, max_bytes)
    subject = "number of transitions"
    nobody = np.zeros(len(chain.origins), dtype=bool)
    result = _count(lives, moves, nobody, int(lives.counted.sum()), subject)
    return lives.labelled(result, "transition_count", subject, transitions=transitions)


def episode_count(
    ds: xr.Dataset,
    states: States,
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
    states : str or list of str
        Transient states, taken together.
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
    members = chain.select(states)
    entries = np.outer(~members, np.pad(members, (0, len(chain.absorbing))))
    lives = follow_up(chain, age, between, initial, conditional, horizon, max_bytes)
    named = ", ".join(chain.labels["state"][members])
    subject = f"number of episodes in {named}"
    result = _count(lives, entries, members, int(lives.counted.sum()) // 2 + 1, subject)
    return lives.labelled(result, "episode_count", subject, states=named)


def _count(lives: FollowUp, moves: Bools, begun: Bools, most: int, subject: str) -> xr.DataArray:
    """The number of `moves` (S, D), plus 1 for a start in the states `begun`."""
    workspace = lives.reserve({"count": most + 1})
    rows, starts, conditional = lives.rows, lives.starts, lives.conditional
    gain = (lives.counted[:, None, None] & moves)[None].astype(np.intp)
    one_more = np.outer(lives.counted[starts], begun)

    def numbers(block: Block) -> Floats:
        result = total_gain(block.probability[:, rows], gain, starts, most + 1)
        result[:, one_more] = np.roll(result[:, one_more], 1, axis=-1)
        if conditional:
            result[..., 0] = 0.0
        return result

    axis = xr.Variable("count", np.arange(most + 1), {"long_name": subject, "units": "1"})
    return lives.run(numbers, {"count": axis}, workspace)
