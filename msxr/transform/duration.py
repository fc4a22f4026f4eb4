"""States that remember how long ago they were entered."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.align import Input
from msxr.errors import ArgumentError, warn
from msxr.kernels.arrays import Bools
from msxr.kernels.faults import CELL
from msxr.kernels.transform.duration import split_states
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, Move, States, listing
from msxr.table.limits import check_count
from msxr.table.seeds import is_whole
from msxr.transform.rebuilding import rebuild, recorded, variables_of
from msxr.transform.scaling import changed_moves, check_factor
from msxr.uncertainty.propagation import carried

Multipliers: TypeAlias = Sequence[float] | np.ndarray | pd.Series | xr.DataArray


def by_duration(
    ds: xr.Dataset, states: States, up_to: int, *, factor: Mapping[Move, Multipliers] | None = None
) -> xr.Dataset:
    """Split states by the time since they were entered, and let moves depend on that time.

    With ``up_to=2`` the state "ill" becomes "ill:0", "ill:1" and "ill:2+", by the whole steps of
    the grid that have passed since entry. In every measure the old name still selects all its
    parts as one set, and a move from one part to the next is a stay.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str or list of str
        The transient states to split.
    up_to : int
        The steps from which on durations are pooled; 1 or more.
    factor : mapping, optional
        From moves out of these states to their ``up_to + 1`` multipliers, one for each part,
        which act as in `scale`. A DataArray has them along ``duration``, and may vary by age and
        group too.

    Returns
    -------
    xarray.Dataset
        The new table, with the uncertainty of `ds`. A lazy one stays lazy. The coordinate
        ``split_from`` names the state that each origin is a part of.

    Notes
    -----
    Starting shares go to the first part, since a start counts as an entry. Call `regrid` first, if
    at all, since the parts count steps of the grid.

    If `ds` has rates, those who leave a state and come back within a step begin anew. Passing to
    the next part happens at no rate, so the result has ``rate_within`` in place of ``rate``: the
    rates of all other moves. With ``timing="exact"`` the years in a state are exact, and are
    divided among its parts as at mid-interval.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("disability")
    >>> split = ds.mslt.by_duration("disabled", 2, factor={("disabled", "healthy"): [2, 1, 0.5]})
    >>> split.origin.values.tolist()
    ['healthy', 'disabled:0', 'disabled:1', 'disabled:2+']
    """
    chain = schema.read(ds)
    split = chain.select(states)
    if not is_whole(up_to) or up_to < 1:
        raise ArgumentError(f"up_to={up_to!r} must be a whole number of steps, 1 or more.")
    check_count("states", int(up_to), "up_to=", "Pool the longer durations, or use wider steps.")
    if chain.parts:
        raise ArgumentError(
            f"The table is already split by duration in {listing(chain.parts)}. Name all the "
            "states in one call on the original table."
        )
    durations = [*map(str, range(up_to)), f"{up_to}+"]
    parts = {
        state: tuple(f"{state}:{duration}" for duration in durations)
        for state, chosen in zip(chain.origins, split, strict=True)
        if chosen
    }
    if taken := [p for own in parts.values() for p in own if p in chain.destinations]:
        raise ArgumentError(f"The table already has a state {listing(taken)}. Rename it.")
    origins = tuple(part for state in chain.origins for part in parts.get(state, [state]))
    target = replace(chain, origins=origins, parts=parts)
    inputs = {} if factor is None else {"factor": _factors(chain, factor, split, len(durations))}
    kernel = partial(split_states, split=split, up_to=int(up_to))
    names = variables_of(chain)

    def step(table: xr.Dataset) -> xr.Dataset:
        own = replace(chain, table=table)
        return rebuild(own, kernel, target, reads=names, writes=names, inputs=inputs)

    result = carried(step, chain.table, by_age=True)
    return recorded(result, "by_duration", states=states, up_to=up_to, factor=factor)


def _factors(chain: Chain, factor: Mapping[Move, Multipliers], split: Bools, parts: int) -> Input:
    """One array of multipliers over the moves and ``duration``."""
    if not isinstance(factor, Mapping) or not factor:
        raise ArgumentError(
            "factor must be a mapping from moves to their multipliers by step, as in "
            "{('ill', 'healthy'): [2, 1, 0.5]}."
        )
    if np.ptp(chain.width[:-1] if len(chain.width) > 1 else chain.width) > AGE_TOLERANCE:
        warn(
            "The intervals differ in width, so the steps that factor counts are not of one "
            "length. Put the table on an even grid first, with ds.mslt.regrid(width=...)."
        )
    coords = {dim: chain.labels[dim] for dim in CELL[1:]}
    whole, taken = xr.DataArray(1.0), np.zeros_like(chain.staying)
    for move, given in factor.items():
        moves = changed_moves(chain, move, "factor")
        if (moves & (taken | ~split[:, None])).any():
            raise ArgumentError(
                f"{move!r} in factor names a move twice, or one out of a state that is not split. "
                "Name each move once, with its origin among states."
            )
        taken |= moves
        values = _multipliers(given, move, parts)
        try:
            whole = xr.where(xr.DataArray(moves, coords, CELL[1:]), values, whole)
        except ValueError:
            raise ArgumentError(
                f"The multipliers of {move!r} have other labels than those before them in factor. "
                "Give all the same ages and groups."
            ) from None
    return Input(whole, (*CELL, "duration"), "factor", {"age": np.nan})


def _multipliers(given: Multipliers, move: Move, parts: int) -> xr.DataArray:
    if isinstance(given, xr.DataArray):
        values = given.sortby("duration") if "duration" in given.indexes else given
    else:
        try:
            values = xr.DataArray(np.asarray(given, dtype=float), dims="duration")
        except (TypeError, ValueError):
            values = xr.DataArray(0.0)
    if values.sizes.get("duration") != parts:
        raise ArgumentError(
            f"factor needs {parts} multipliers for {move!r}, one for each step from 0 to up_to, as "
            f"a list or along the dimension 'duration'; found {values.sizes.get('duration', 0)}."
        )
    check_factor(values)
    return values.drop_vars("duration", errors="ignore")
