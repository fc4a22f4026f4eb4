"""Finishing a table: closing its last age, and adding its labels, ``ax`` and ``initial``.

The *closure* says what becomes of those who survive the last age: "absorb" adds a row in which all
die, "open" repeats the last row, and "truncate" stops counting. An *outline* holds the labels of
the table that is being built (groups, ages and states), and a *draft* is an outline with the
unchecked numbers. A *group* is one table among many, such as that of one country and sex.

In array shapes, G is the number of groups, A the number of ages, S the number of living states and
D the number of destinations (the living states, then the absorbing states).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.align import Input, conform
from msxr.bridge.starts import Initial, shares_input
from msxr.bridge.validate import check_table
from msxr.builders import long_format
from msxr.builders.endings import with_facts
from msxr.builders.raw_table import Draft, Outline
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, every, some
from msxr.kernels.checks import survivors
from msxr.kernels.ending import CLOSING, FOR_EVER, OPEN, TIMED_CLOSING, Codes, closing_row
from msxr.kernels.faults import CELL, ROW, forbid
from msxr.kernels.shares import check_shares
from msxr.table import schema
from msxr.table.facts import AX_ATTRIBUTES, ENDING, FACT_ATTRIBUTES, LINEAR
from msxr.table.labels import AGE_TOLERANCE, Places, check_choice, listing, snapped

Closure = Literal["absorb", "open", "truncate"] | None

ATTRIBUTES = {
    "probability": {"long_name": "transition probability", "units": "1"},
    "rate": {"long_name": "transition rate", "units": "1/year"},
    "count": {"long_name": "observed transitions", "units": "1"},
    "ax": AX_ATTRIBUTES,
    "initial": {"long_name": "starting share", "units": "1"},
    "age": {"long_name": "age", "units": "years"},
    "width": {"long_name": "interval length", "units": "years"},
    "open_ended": {"long_name": "1 on a last row that repeats until all are absorbed"},
    schema.TRANSIENT: {"long_name": "1 on a living state, even if nobody leaves it"},
    **FACT_ATTRIBUTES,
}


def check_closure(closure: Closure) -> None:
    """Raise unless the argument is one of the closures."""
    check_choice("closure", closure, ("absorb", "open", "truncate", None))


def finish(
    draft: Draft,
    variables: dict[str, Floats],
    *,
    closure: Closure,
    initial: Initial | pd.DataFrame,
    ax: xr.DataArray | None = None,
    open_from: Ints | None = None,
    linear: bool = False,
) -> xr.Dataset:
    """Close, label and validate `variables` (G, A, S, D), "probability" among them.

    `open_from` (G,) is the position at which each group's open age group begins, or -1 if it has
    none. `linear` says that the probabilities came from the rates by the linear method.
    """
    check_closure(closure)
    if draft.ax is not None:
        variables = {**variables, "ax": draft.ax}
    own_ends = allows_own_ends(ax) and "count" not in variables  # copies are no new samples
    last = last_ages(variables["probability"])
    with draft.places.named():
        outline, variables = close(draft, variables, closure, own_ends=own_ends)
    ending = ending_codes(variables["probability"], last, closure)
    if open_from is not None:
        ages, first = np.arange(len(outline.age)), open_from[:, None]
        own_rows = (ages <= last[:, None]) | (ending == FOR_EVER)
        ending[(first >= 0) & (ages >= first) & own_rows] = OPEN
    return checked(labelled(outline, variables, ending, closure, initial, ax, linear=linear))


def ending_codes(probability: Floats, last: Ints, closure: Closure) -> Codes:
    """(..., A): the code that says of each row whether it is ordinary, closes the table or repeats.

    `probability` (..., A, S, D) has been closed already, and `last` is the position of each table's
    last age in the user's data. If all die in that row, it is marked as a closing row. `labelled`
    then lets its ``ax`` say whether it is an open age group.
    """
    ages, last = np.arange(probability.shape[-3]), np.asarray(last)[..., None]
    row = np.take_along_axis(probability, last[..., None, None], axis=-3)[..., 0, :, :]
    goes_on, exists = some(survivors(row))[..., None], some(row > 0, (-2, -1))[..., None]
    ending = np.zeros(probability.shape[:-2], np.int8)
    ending[exists & ~goes_on & (ages == last)] = CLOSING
    if closure == "open":
        ending[goes_on & (ages >= last)] = FOR_EVER
    elif closure == "absorb":
        ending[goes_on & (ages == last + 1)] = TIMED_CLOSING
    return ending


def checked(ds: xr.Dataset) -> xr.Dataset:
    """Validate a new table. Its rates are left out, since its probabilities were made from them."""
    check_table(ds.drop_vars("rate", errors="ignore"))
    return ds


def labelled(
    outline: Outline,
    variables: dict[str, Floats],
    ending: Codes,
    closure: Closure,
    initial: Initial | pd.DataFrame,
    ax: xr.DataArray | None,
    *,
    linear: bool,
) -> xr.Dataset:
    """Assemble the Dataset that a builder returns, from arrays that have been closed.

    This adds the labels, ``ax``, the starting distribution, the codes of the `ending` and the
    attributes. `linear` says that the probabilities came from rates by the linear method. The
    arrays may be dask arrays, and their probabilities are not checked here.
    """
    if ax is not None and "ax" in variables:
        raise ArgumentError("ax is given both as a column and as an argument. Give one.")
    dims = (*outline.groups, *CELL)
    shape = (*outline.groups.values(), *variables["probability"].shape[-3:])
    open_ended = np.zeros(len(outline.age), dtype=np.int8)
    open_ended[-1] = closure == "open"
    ds = xr.Dataset(
        {name: (dims, values.reshape(shape)) for name, values in variables.items()},
        {
            **outline.coords.coords,
            "age": outline.age,
            "origin": np.array(outline.origins),
            "destination": np.array(outline.destinations),
            "width": ("age", outline.width),
            "open_ended": ("age", open_ended),
        },
    )
    if ax is not None:
        ds["ax"] = conform(schema.read(ds), Input(ax, CELL, "ax", dict.fromkeys(CELL, np.nan)))
    if initial is not None:
        ds["initial"] = _initial(ds, initial)
    if outline.origins == outline.destinations:
        ds.coords[schema.TRANSIENT] = ("origin", np.ones(len(outline.origins), dtype=np.int8))
    ds[ENDING] = (dims[:-2], ending.reshape(shape[:-2]))
    if "ax" in ds.variables:
        ds = with_facts(ds, rates=False)
    if closure == "absorb":  # The user asked for a closing row, so no later timing changes it.
        ds[ENDING] = ds[ENDING].where(ds[ENDING] != CLOSING, np.int8(TIMED_CLOSING))
    if "rate" in variables:
        ds[LINEAR] = xr.full_like(ds.variables[ENDING], linear)
    if outline.order and outline.order != outline.destinations:
        ds = ds.sel(destination=outline.order)
    for name, attrs in ATTRIBUTES.items():
        if name in ds.variables:
            ds.variables[name].attrs = dict(attrs)
    return ds


def allows_own_ends(ax: xr.DataArray | None) -> bool:
    """Whether groups may end at different ages.

    They may not if `ax` is given by age, since it would not be repeated along with their last rows.
    """
    return "age" not in getattr(ax, "dims", ())


def close(
    outline: Outline,
    variables: dict[str, Floats],
    closure: Closure,
    *,
    own_ends: bool,
    lengthen: bool = False,
) -> tuple[Outline, dict[str, Floats]]:
    """Apply the closure to `variables` (G, A, S, D), which it may write to.

    With `own_ends`, a group that ends before the others is closed at its own last age. Under
    "absorb" the arrays may have a spare row, and the table gains an age if anybody survives the
    last, or if asked to `lengthen`.
    """
    ages = len(outline.age)
    probability = variables["probability"][:, :ages]
    last = last_ages(probability)
    alive = survivors(probability[np.arange(len(last)), last])
    early = some(alive) & (last < ages - 1)
    alive &= ~early[:, None]
    if closure is None and alive.any():
        forbid(
            _at_age(alive, last, ages),
            ROW,
            "People survive the last interval (a share of {value} at {where}), and what becomes "
            "of them is never guessed. Pass closure='absorb' (all are absorbed in one more "
            "interval), 'open' (the last row repeats) or 'truncate' (count to the interval's end).",
            probability[..., : len(outline.origins)].sum(axis=-1),
        )
    if closure == "open" and own_ends and early.any():
        # A row of probabilities holds only for intervals as wide as its own.
        even = abs(outline.width - outline.width[-1]) <= AGE_TOLERANCE
        last[~early | ~np.logical_and.accumulate(even[::-1])[::-1][last]] = ages - 1
        return outline, {name: carried_on(values, last) for name, values in variables.items()}
    if closure != "absorb":
        return outline, variables

    ending = some(alive)
    if ending.any() or lengthen:
        outline = one_age_longer(outline)
    variables = {name: _resized(values, len(outline.age)) for name, values in variables.items()}
    if len(outline.age) > ages:
        for values in variables.values():
            values[:, -1] = np.nan
        ending = last == ages - 1
    # The closing row has no rates, so those of a table that was closed before end in a blank.
    if "rate" in variables and np.isnan(probability[:, -1]).all():
        ending = early
    _absorb(outline, variables["probability"], ending, last)
    return outline, variables


def last_ages(values: Floats) -> Ints:
    """(G,): the position of each group's last age that has a row; the last of all if none has."""
    last = np.full(len(values), values.shape[1] - 1)
    if (short := np.isnan(values[:, -1]).all(axis=(1, 2))).any():
        last[short] -= every(np.isnan(values[..., 0]))[short, ::-1].argmin(axis=1)
    return last


def carried_on(values: Floats, last: Ints) -> Floats:
    """The values (G, A, S, D) with each group's row at `last` repeated at the later ages.

    Under ``closure="open"``, this continues the groups whose data end at an earlier age than the
    others.
    """
    if (last == values.shape[1] - 1).all():
        return values
    source = np.minimum(np.arange(values.shape[1]), last[:, None])
    return values[np.arange(len(values))[:, None], source]


def one_age_longer(outline: Outline) -> Outline:
    """A table's labels with one more interval: the closing row, in which all survivors die."""
    age, width = outline.age, outline.width
    longer = long_format.tidy_ages(np.append(age, snapped(age[-1:] + width[-1])))
    return replace(outline, age=longer, width=np.append(width, width[-1]))


def _resized(values: Floats, ages: int) -> Floats:
    """The values (G, A, S, D) cut to so many ages, or with one more row to be filled in."""
    if values.shape[1] < ages:
        return np.concatenate([values, values[:, -1:]], axis=1)
    return np.ascontiguousarray(values[:, :ages])


def _at_age(rows: Bools, position: Ints, ages: int) -> Bools:
    """(G, A, S): a mask of the `rows` (G, S), placed for each group at its own `position`.

    It lets an error message name the age of the rows that are at fault.
    """
    return rows[:, None] & (np.arange(ages) == position[:, None])[..., None]


def _absorb(outline: Outline, probability: Floats, ending: Bools, last: Ints) -> None:
    """Write the closing row, in which all survivors die, for ``closure="absorb"``.

    The row is written into `probability`, after the `last` age of each group that is marked in
    `ending` (G,). Deaths are split among the causes as at that last age.
    """
    states, group = len(outline.origins), np.arange(len(last))
    before = probability[group, last]
    reached = some(before[..., :states] > 0, 1) & ending[:, None]
    if reached.any() and len(outline.destinations) == states:
        raise ArgumentError(
            f"closure='absorb' needs an absorbing state, but all of {listing(outline.origins)} are "
            "transient. Add one, or use closure='truncate'."
        )
    row = closing_row(before)
    unknown = ~(row.sum(axis=-1) > 0)
    if (unknown & reached).any():
        forbid(
            _at_age(unknown & reached, last, probability.shape[1]),
            ROW,
            "closure='absorb' splits the survivors among the absorbing states as the last row "
            "does, but at {where} nobody is absorbed. Add a last age that says where they go.",
        )
    row[unknown | (np.isnan(before[..., 0]) & ~reached)] = np.nan
    probability[group[ending], last[ending] + 1] = row[ending]


def _initial(ds: xr.Dataset, initial: Initial | pd.DataFrame) -> xr.DataArray:
    """The argument ``initial`` as the table stores it: over all ages, NaN where it is not given.

    Cutting ages off the table then cannot move the starting distribution to another age.
    """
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
    cuts = ds["probability"].chunksizes
    if chunks := {dim: max(cuts[dim]) for dim in given.data.dims if dim in cuts.keys() - CELL}:
        # Spread over the ages, each group's shares may not fit in memory. Measures check them.
        return conform(chain, replace(given, data=given.data.chunk(chunks)))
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
    """A starting distribution from a frame with the columns ``origin`` and ``share``.

    A state that a group does not list gets 0.
    """
    frame = frame.rename(columns={"initial": "share"})
    keys = [str(name) for name in frame.columns if name not in ("origin", "share")]
    dense = long_format.to_dense(frame, [*keys, "origin"], ["share"])
    labels = list(dict.fromkeys([*origins, *dense["origin"].values]))
    given = dense["_given"].reindex(origin=labels, fill_value=False)
    return dense["share"].reindex(origin=labels).where(given | ~given.any("origin"), 0.0)
