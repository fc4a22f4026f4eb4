"""From a draft's probabilities to a finished table: the last age, `ax`, `initial` and labels."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.align import Input, conform
from msxr.bridge.starts import Initial, shares_input
from msxr.bridge.validate import validate
from msxr.builders import long_format
from msxr.builders.raw_table import Draft
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, divide
from msxr.kernels.checks import survivors
from msxr.kernels.faults import CELL, ROW, forbid
from msxr.kernels.shares import check_shares
from msxr.table import schema
from msxr.table.labels import Places, check_choice, listing, snapped

Closure = Literal["absorb", "open", "truncate"] | None

ATTRIBUTES = {
    "probability": {"long_name": "transition probability", "units": "1"},
    "rate": {"long_name": "transition rate", "units": "1/year"},
    "count": {"long_name": "observed transitions", "units": "1"},
    "ax": {"long_name": "time in the origin before the move", "units": "years"},
    "initial": {"long_name": "starting share", "units": "1"},
    "age": {"long_name": "age", "units": "years"},
    "width": {"long_name": "interval length", "units": "years"},
    "open_ended": {"long_name": "1 on a last class that repeats until all are absorbed"},
}


def finish(
    draft: Draft,
    variables: dict[str, Floats],
    *,
    closure: Closure,
    initial: Initial | pd.DataFrame,
    ax: xr.DataArray | None = None,
) -> xr.Dataset:
    """Close, label and validate `variables` (G, A, S, D), "probability" among them."""
    check_choice("closure", closure, ("absorb", "open", "truncate", None))
    if draft.ax is not None:
        if ax is not None:
            raise ArgumentError("ax is given both as a column and as an argument. Give one.")
        variables = {**variables, "ax": draft.ax}
    with draft.places.named():
        draft, variables = _close(draft, variables, closure)
    dims = (*draft.groups, *CELL)
    shape = (*draft.groups.values(), *variables["probability"].shape[1:])
    open_ended = np.zeros(len(draft.age), dtype=np.int8)
    open_ended[-1] = closure == "open"
    ds = xr.Dataset(
        {name: (dims, values.reshape(shape)) for name, values in variables.items()},
        {
            **draft.coords.coords,
            "age": draft.age,
            "origin": np.array(draft.origins),
            "destination": np.array(draft.destinations),
            "width": ("age", draft.width),
            "open_ended": ("age", open_ended),
        },
    )
    if ax is not None:
        ds["ax"] = conform(schema.read(ds), Input(ax, CELL, "ax", dict.fromkeys(CELL, np.nan)))
    if initial is not None:
        ds["initial"] = _initial(ds, initial)
    if draft.order and draft.order != draft.destinations:
        ds = ds.sel(destination=draft.order)
    for name, attrs in ATTRIBUTES.items():
        if name in ds.variables:
            ds.variables[name].attrs = dict(attrs)
    return validate(ds)


def _close(
    draft: Draft, variables: dict[str, Floats], closure: Closure
) -> tuple[Draft, dict[str, Floats]]:
    probability = variables["probability"]
    states = len(draft.origins)
    remain = np.zeros(probability.shape[:3], dtype=bool)
    remain[:, -1] = survivors(probability[:, -1])
    if closure is None:
        forbid(
            remain,
            ROW,
            "People survive the last interval (a share of {value} at {where}), and what becomes "
            "of them is never guessed. Pass closure='absorb' (all are absorbed in one more "
            "interval), 'open' (the last row repeats) or 'truncate' (count to the interval's end).",
            probability[..., :states].sum(axis=-1) if remain.any() else np.nan,
        )
    if closure != "absorb" or not remain.any():
        return draft, variables

    absorbing = draft.destinations[states:]
    if not absorbing:
        raise ArgumentError(
            f"closure='absorb' needs an absorbing state, but all of {listing(draft.origins)} are "
            "transient. Add one, or use closure='truncate'."
        )
    last = probability[:, -1]
    reached = (last[..., :states] > 0).any(axis=1)
    row = np.zeros_like(last)
    if len(absorbing) == 1:
        row[..., states] = 1.0
    else:
        row[..., states:] = divide(last[..., states:], last[..., states:].sum(-1, keepdims=True))
    unknown = np.isnan(row).any(axis=-1)
    remain[:, -1] = unknown & reached
    forbid(
        remain,
        ROW,
        "closure='absorb' splits the survivors among the absorbing states as the last row does, "
        "but at {where} nobody is absorbed. Add a last age that says where they go.",
    )
    row[unknown | (np.isnan(last[..., 0]) & ~reached)] = np.nan
    rows = {name: row if name == "probability" else np.full_like(row, np.nan) for name in variables}
    longer = replace(
        draft,
        age=long_format.tidy_ages(np.append(draft.age, snapped(draft.age[-1:] + draft.width[-1]))),
        width=np.append(draft.width, draft.width[-1]),
    )
    return longer, {k: np.concatenate([v, rows[k][:, None]], axis=1) for k, v in variables.items()}


def _initial(ds: xr.Dataset, initial: Initial | pd.DataFrame) -> xr.DataArray:
    """Shares over every age, so that cutting the table cannot move them to another."""
    chain = schema.read(ds)
    if isinstance(initial, pd.DataFrame):
        initial = _shares_from_frame(initial, chain.origins)
    given = None if initial is True else shares_input(chain, initial)
    if given is None:
        raise ArgumentError(
            f"initial={initial!r} gives no shares. Pass a state, a mapping from state to share, a "
            "DataArray over 'origin', or a DataFrame with the columns 'origin' and 'share'."
        )
    if "age" not in given.data.dims:
        age = given.data.coords["age"].values if "age" in given.data.coords else chain.age[0]
        data = given.data.drop_vars("age", errors="ignore").expand_dims(age=[age])
        given = replace(given, data=data, fill={"age": np.nan})
    shares = conform(chain, given)
    if shares.isnull().all():
        raise ArgumentError(
            f"initial has no shares at any of the table's ages ({listing(chain.age)}). Give them "
            "at one of these, or without an age for the youngest."
        )
    groups = {str(dim): shares[dim].values for dim in shares.dims[:-2]}
    with Places(groups, chain.labels).named():
        checked = check_shares(shares.values.reshape(-1, *shares.shape[-2:]))
    return shares.copy(data=checked.reshape(shares.shape))


def _shares_from_frame(frame: pd.DataFrame, origins: tuple[str, ...]) -> xr.DataArray:
    frame = frame.rename(columns={"initial": "share"})
    keys = [str(name) for name in frame.columns if name not in ("origin", "share")]
    dense = long_format.to_dense(frame, [*keys, "origin"], ["share"])
    labels = list(dict.fromkeys([*origins, *dense["origin"].values]))
    given = dense["_given"].reindex(origin=labels, fill_value=False)
    return dense["share"].reindex(origin=labels).where(given | ~given.any("origin"), 0.0)
