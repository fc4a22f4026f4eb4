"""States that remember how long ago they were entered: semi-Markov models and tunnel states.

A state is split into parts, such as "ill:0", "ill:1" and "ill:2+", by the number of intervals since
entry. The multipliers of a transition are its hazard ratios, one for each part.
"""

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
from msxr.kernels.faults import CELL, ROW
from msxr.kernels.transform.duration import split_states
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, Move, States, listing
from msxr.table.limits import check_count
from msxr.table.seeds import is_whole
from msxr.transform.rebuilding import WarningRule, rebuild, variables_of, with_history
from msxr.transform.scaling import check_factor, scaled_transitions
from msxr.uncertainty.propagation import carried

Multipliers: TypeAlias = Sequence[float] | np.ndarray | pd.Series | xr.DataArray

_RULES = {
    "late": WarningRule(
        2,
        ("origin",),
        "The parts count whole steps from the end of the interval of entry, so each factor acts "
        "half a step too long. That puts the years at {where} off by about {value}%. Make the "
        "steps shorter first, and repeat each multiplier. From years to months, call "
        "ds.mslt.regrid(width=1/12), multiply up_to by 12, and write the multipliers [a, b, c] as "
        "[a] * 12 + [b] * 12 + [c]. If you mean the tunnel states of a model in cycles, split "
        "ds.drop_vars('rate') instead.",
    ),
    "compulsory": WarningRule(
        0,
        ROW,
        "Everybody leaves the state at {where}, so its hazard is infinite. A factor there only "
        "shifts people among the destinations. Give the factor 1 at that age, with a DataArray "
        "over 'age' and 'duration'.",
    ),
}


def by_duration(
    ds: xr.Dataset, states: States, up_to: int, *, factor: Mapping[Move, Multipliers] | None = None
) -> xr.Dataset:
    """Let transitions depend on the time spent in a state, by splitting it into tunnel states.

    With ``up_to=2`` the state "ill" becomes "ill:0", "ill:1" and "ill:2+". The number is that of
    the whole steps of the grid since the end of the interval of entry. In every measure the old
    name still selects all the parts, and passing from one part to the next counts as staying.

    On a table of probabilities the parts are the tunnel states of health economics: an entrant has
    the first factor for one whole cycle, the second factor for the next cycle, and so on.

    On a table with rates, people enter throughout an interval and have the first factor at once.
    Each factor therefore acts for half a step too long, on average. Use `regrid` first to make the
    steps short.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str or list of str
        The living states to split.
    up_to : int
        The number of steps from which on all durations are pooled; 1 or more.
    factor : mapping, optional
        From transitions out of these states to their ``up_to + 1`` hazard ratios, one for each
        part. A DataArray has them along ``duration``, and may also vary by age and group.

    Returns
    -------
    xarray.Dataset
        The new table, with the uncertainty of `ds`. A lazy table stays lazy. The coordinate
        ``split_from`` names the state that each origin is a part of.

    Warns
    -----
    MsxrWarning
        On a table with rates, if the extra half step changes the years in a state by over 2%.

    Notes
    -----
    Those who start in a split state start in its first part, as if they had just entered it.

    If `ds` has rates, those who leave a state and come back within a step begin a new episode.
    Passing to the next part happens at no rate, so the new table has ``rate_within`` in place of
    ``rate``, with the rates of all other transitions. Under ``timing="exact"`` the years in the
    whole state are exact, and are divided among its parts as at mid-interval.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("disability")
    >>> recovery = {("disabled", "healthy"): [2, 1, 0.5]}
    >>> split = ds.drop_vars("rate").mslt.by_duration("disabled", 2, factor=recovery)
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
    variables = variables_of(chain)

    def transform(table: xr.Dataset) -> xr.Dataset:
        """Split the chosen states of the table by duration.

        `carried` also calls this on slightly changed tables, to find the new uncertainty.
        """
        own = replace(chain, table=table)
        return rebuild(own, kernel, target, variables, inputs=inputs, rules=_RULES)

    result = carried(transform, chain.table, by_age=True)
    return with_history(result, "by_duration", states=states, up_to=up_to, factor=factor)


def _factors(chain: Chain, factor: Mapping[Move, Multipliers], split: Bools, parts: int) -> Input:
    """Check the argument `factor`, and make it one array over the transitions and ``duration``."""
    if not isinstance(factor, Mapping) or not factor:
        raise ArgumentError(
            "factor must be a mapping from transitions to their multipliers by step, as in "
            "{('ill', 'healthy'): [2, 1, 0.5]}."
        )
    if np.ptp(chain.width[:-1] if len(chain.width) > 1 else chain.width) > AGE_TOLERANCE:
        warn(
            "The intervals differ in width, so the steps that factor counts are not of one "
            "length. Put the table on an even grid first, with ds.mslt.regrid(width=...)."
        )
    coords = {dim: chain.labels[dim] for dim in CELL[1:]}
    whole, taken = xr.DataArray(1.0), np.zeros_like(chain.staying)
    for transition, given in factor.items():
        chosen = scaled_transitions(chain, transition, "factor")
        if (chosen & (taken | ~split[:, None])).any():
            raise ArgumentError(
                f"{transition!r} in factor names a transition twice, or one out of a state that is "
                "not split. Name each transition once, with its origin among states."
            )
        taken |= chosen
        values = _multipliers(given, transition, parts)
        try:
            whole = xr.where(xr.DataArray(chosen, coords, CELL[1:]), values, whole)
        except ValueError:
            raise ArgumentError(
                f"The multipliers of {transition!r} have other labels than those before them in "
                "factor. Give all the same ages and groups."
            ) from None
    return Input(whole, (*CELL, "duration"), "factor", {"age": np.nan})


def _multipliers(given: Multipliers, transition: Move, parts: int) -> xr.DataArray:
    """The multipliers of one transition, as an array with one value for each of the `parts`."""
    if isinstance(given, xr.DataArray):
        values = given.sortby("duration") if "duration" in given.indexes else given
    else:
        try:
            values = xr.DataArray(np.asarray(given, dtype=float), dims="duration")
        except (TypeError, ValueError):
            values = xr.DataArray(0.0)
    if values.sizes.get("duration") != parts:
        raise ArgumentError(
            f"factor needs {parts} multipliers for {transition!r}, one for each step from 0 to "
            "up_to, as a list or along the dimension 'duration'; found "
            f"{values.sizes.get('duration', 0)}."
        )
    check_factor(values)
    return values.drop_vars("duration", errors="ignore")
