"""What if some moves were rarer, or commoner."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.amounts import Amount, amount_array
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools
from msxr.kernels.faults import CELL
from msxr.kernels.transform.hazards import scale_moves
from msxr.table import schema
from msxr.table.chain import Between, Chain
from msxr.table.labels import Transitions, first_place, show
from msxr.transform.rebuilding import rebuild, recorded, variables_of
from msxr.uncertainty.propagation import carried


def scale(
    ds: xr.Dataset, transitions: Transitions, factor: Amount, *, between: Between = None
) -> xr.Dataset:
    """Multiply the rates of some moves: a counterfactual table.

    A table with ``rate`` gets its probabilities from the new rates, by the method that it was
    built with. Any other row is read as competing constant hazards, in which move j has
    ``-log(stay) p_j / (1 - stay)``; removing a cause then gives Chiang's formula.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    transitions : tuple or list of tuples
        The moves, as ``(origin, destination)``; a side is a label, a list, or None for any other
        state.
    factor : float, Series or DataArray
        Not negative; 0 removes the moves. It may vary by age, state and group, and any other
        dimension becomes a group of scenarios.
    between : (float, float), optional
        Change just the intervals between these exact ages.

    Returns
    -------
    xarray.Dataset
        The new table, with the uncertainty of `ds`. A lazy one stays lazy.

    Notes
    -----
    A last class such as 85+ is read as a constant hazard, so its length is divided by the factor.
    The row that ``closure="absorb"`` added still absorbs everybody. Starting shares stay as they
    are, and so does ``ax`` unless it was that of a constant hazard.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> ds.mslt.scale(("alive", "dead"), 2).probability.sel(age=0).values
    array([[0.25, 0.75]])
    """
    chain = schema.read(ds)
    moves = changed_moves(chain, transitions, "transitions")
    multiplier = amount_array(chain, factor, "factor")
    check_factor(multiplier)
    longer, inside = chain.window(between)
    chosen = moves if inside is None else moves & (inside > 0)[:, None, None]
    kernel = partial(scale_moves, chosen=chosen, bounds=longer.bounds)
    inputs = {"factor": Input(multiplier, CELL, "factor", dict.fromkeys(CELL, np.nan))}
    names = variables_of(chain)

    def step(table: xr.Dataset) -> xr.Dataset:
        own = replace(longer, table=table)
        return rebuild(own, kernel, longer, reads=names, writes=names, inputs=inputs)

    result = carried(step, chain.table, by_age=True)
    return recorded(result, "scale", transitions=transitions, factor=multiplier, between=between)


def changed_moves(chain: Chain, transitions: Transitions, name: str) -> Bools:
    """The mask (S, D) of moves whose rates are to be multiplied."""
    moves = chain.moves(transitions, name)
    if (moves & chain.staying).any() or not moves.any():
        raise ArgumentError(
            f"{transitions!r} in {name} names a stay, which has no rate: it is what the moves "
            "leave over. Name the moves out of the state, as (state, None) does."
        )
    return moves


def check_factor(factor: xr.DataArray) -> None:
    """Refuse a negative factor at once, also for a lazy table."""
    if not schema.is_lazy(factor) and factor.dtype.kind in "fi" and (factor.values < 0).any():
        negative = factor.values < 0
        place = first_place(factor, negative)
        raise ArgumentError(
            f"factor is {show(factor.values[negative][0])}{' at ' * bool(place)}{place}; it "
            "multiplies a rate, and cannot be negative. A fall by a fifth is factor=0.8."
        )
