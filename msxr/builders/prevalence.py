"""Prevalences on the grid of an ordinary life table, and the multistate table that they imply."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from msxr.bridge.align import Input, conform
from msxr.bridge.amounts import ByState, state_array
from msxr.bridge.apply import apply
from msxr.builders.endings import with_facts
from msxr.builders.transitions import from_probabilities
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, divide, every, some
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.faults import CELL, forbid
from msxr.kernels.rounding import rounding_allowance
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.facts import ENDING, PREVALENCE_MARK
from msxr.table.labels import AGE_TOLERANCE, as_labels, check_flag, find_ages, listing

# The states of a prevalence are not the life table's, so they travel under another name.
CONDITION = "prevalence state"
BY_CONDITION = ("age", CONDITION)


def from_prevalence(
    life_table: xr.Dataset,
    prevalence: ByState,
    *,
    survival: ByState | None = None,
    hazard_ratio: ByState | None = None,
    grouped: bool = False,
) -> xr.Dataset:
    """Build a multistate table from an ordinary life table and prevalences.

    Survivors are shared among the states by the prevalence at the next age, whatever state they
    were in: ``p(i, j) = survival(i, x) prevalence(j, x + width)`` (Caswell and van Daalen 2021,
    eq. D-1 and D-2). On a fine grid expectancies are thus close to Sullivan's; but variances,
    counts of moves and durations are those of people who have no memory of their last state.

    Parameters
    ----------
    life_table : xarray.Dataset
        A table with one transient state. A lazy one is computed.
    prevalence : mapping, xarray.DataArray or str
        As for `sullivan`, but at exact ages, and summing to 1 over the states. The last age's
        holds at the end of the last interval too.
    survival : mapping or xarray.DataArray, optional
        Each state's chance of surviving each interval, in place of the life table's.
    hazard_ratio : mapping or xarray.DataArray, optional
        Each state's mortality relative to the others', by ``state`` and perhaps ``age`` and
        groups. The level is set at each age so that all together survive as in the life table.
        Neither this nor `survival` changes a last interval in which everybody dies.
    grouped : bool
        Each value given holds until the next age given, as for `sullivan`.

    Returns
    -------
    xarray.Dataset
        A table with the life table's grid, closure, absorbing states and ``ax``, and the
        prevalences as ``initial``.

    Notes
    -----
    On a wide grid, mid-interval timing can put the table's expectancies well off those of
    `sullivan`. Measures of years warn if that is by about 5% and no ``timing`` is stated.

    Examples
    --------
    >>> import msxr
    >>> alive = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> ds = msxr.from_prevalence(alive, {"healthy": None, "disabled": 0.2})
    >>> ds.probability.sel(age=0, origin="healthy").values
    array([0.4, 0.1, 0.5])
    """
    chain = single_state(life_table, "from_prevalence")
    shares = prevalence_array(chain, prevalence)
    states = as_labels(shares["state"].values)
    if clash := set(states).intersection(chain.absorbing):
        raise ArgumentError(
            f"prevalence has the state {clash.pop()!r}, which is absorbing in the life table. "
            "Give shares among the living."
        )
    if survival is not None and hazard_ratio is not None:
        raise ArgumentError("survival and hazard_ratio say the same thing in two ways. Give one.")
    check_flag("grouped", grouped)
    inputs = {"prevalence": condition_input(chain, shares, states, "prevalence", grouped)}
    for name, given in (("survival", survival), ("hazard_ratio", hazard_ratio)):
        if given is not None:
            data = state_array(chain, given, name)
            inputs[name] = condition_input(chain, data, states, name, grouped)

    columns = [*states, *chain.absorbing, "initial share"]
    output = {"age": None, CONDITION: states, "_column": columns}
    chain = chain.reading(shares)
    rows = apply(chain, _rows, output, inputs=inputs).compute().rename({CONDITION: "origin"})
    ax = None
    if "ax" in chain.table.variables:
        ax = conform(chain, Input(chain.table["ax"], CELL, "ax"))
        ax = ax.isel(origin=0, drop=True, missing_dims="ignore")
        if "destination" not in ax.dims:
            ax = ax.expand_dims(destination=list(chain.destinations))
        ax = ax.isel(destination=slice(1, None)).compute()
    table = from_probabilities(
        rows.isel(_column=slice(-1)).rename(_column="destination"),
        closure="open" if chain.open_ended else "truncate",
        initial=rows.isel(_column=-1, drop=True),
        absorbing=chain.absorbing,
        ax=ax,
        width=chain.width,
    )
    own = with_facts(chain.table, rates=False)[ENDING].compute()
    ending = conform(schema.read(table), Input(own, ("age",), ENDING)).astype(np.int8)
    ending = ending.variable.set_dims(table[ENDING].sizes)
    table[ENDING] = table.variables[ENDING].copy(data=ending.values.copy())
    table.variables["initial"].attrs |= PREVALENCE_MARK
    return table


def single_state(ds: xr.Dataset, caller: str) -> Chain:
    """Read an ordinary life table."""
    chain = schema.read(ds)
    if len(chain.origins) > 1 or not chain.absorbing:
        raise ArgumentError(
            f"{caller} needs an ordinary life table, with one transient state and death; this "
            f"one has {listing(chain.destinations)}. Build it with msxr.from_life_table."
        )
    return chain


def prevalence_array(chain: Chain, prevalence: ByState) -> xr.DataArray:
    """The `prevalence` argument as an array with a labelled dimension "state"."""
    if not isinstance(prevalence, Mapping):
        data = state_array(chain, prevalence, "prevalence")
        if "state" not in data.dims:
            return prevalence_array(chain, {"without": None, "with": data})
        if "state" not in data.coords:
            raise ArgumentError(
                "The states of prevalence have no labels. Give them with assign_coords(state=...)."
            )
        return data
    given = {state: share for state, share in prevalence.items() if share is not None}
    if not given or len(prevalence) > len(given) + 1:
        raise ArgumentError(
            "prevalence must give each state a share; one of them may be None, for the rest, as "
            "in {'healthy': None, 'disabled': shares}."
        )
    data = state_array(chain, given, "prevalence")
    rest = 1 - data.sum("state", skipna=False)
    rest = rest.where((rest > 0) | ~(rest > -SUM_TOLERANCE), 0.0)
    labels = as_labels(list(prevalence))
    return data.reindex(state=labels).where(
        xr.DataArray([share is not None for share in prevalence.values()], dims="state"), rest
    )


def age_rows(
    chain: Chain, data: xr.DataArray, name: str, grouped: bool, used: Ints | None = None
) -> Ints:
    """Which of the ages of `data` holds in each interval; the last goes on in an open class.

    An interval that counts for nothing needs no value: `used` gives each the one to stand in.
    """
    if "age" not in data.dims:
        return np.zeros(len(chain.age), dtype=np.intp)
    ages = data["age"].values
    if "age" not in data.coords or ages.dtype.kind not in "fiu" or len(set(ages)) < len(ages):
        raise ArgumentError(
            f"The ages of {name} must be distinct numbers, each the start of an interval; found "
            f"{listing(ages) if 'age' in data.coords else 'none'}. Use assign_coords(age=...)."
        )
    own, order = chain.age[: chain.given], np.argsort(ages)
    end = np.inf if chain.open_ended else chain.edges[-1] - AGE_TOLERANCE
    if (stray := (find_ages(ages, own) < 0) & (ages > own[0]) & (ages < end)).any():
        raise ArgumentError(
            f"{name} has a value at age {listing(ages[stray])}, where no interval of the table "
            f"starts ({listing(own)}). Pool its ages, or use a finer life table."
        )
    wanted = own[np.minimum(np.arange(len(chain.age)) if used is None else used, len(own) - 1)]
    row = np.searchsorted(ages[order], wanted + AGE_TOLERANCE) - 1
    lacking = row < 0 if grouped else find_ages(wanted, ages[order]) < 0
    if lacking.any():
        remedy = (
            "Start at an age that has one, or cut the table with sel(age=slice(...))."
            if (row < 0).any()
            else "If each value holds until the next age given, pass grouped=True."
        )
        raise ArgumentError(
            f"{name} has no value at age {listing(np.unique(wanted[lacking]))}. {remedy}"
        )
    return order[row]


def condition_input(
    chain: Chain,
    data: xr.DataArray,
    states: list[str],
    name: str,
    grouped: bool,
    used: Ints | None = None,
) -> Input:
    """An argument over the table's ages and the `states` of a prevalence, in their order."""
    if "age" in data.dims:
        rows = age_rows(chain, data, name, grouped, used)
        data = data.isel(age=rows).assign_coords(age=chain.age)
    if "state" in data.dims:
        labels = as_labels(data["state"].values)
        if sorted(labels) != sorted(set(states)):
            raise ArgumentError(
                f"{name} has the states {listing(labels)}; it needs one value for each of "
                f"{listing(dict.fromkeys(states))}."
            )
        data = data.isel(state=[labels.index(state) for state in states])
        data = data.drop_vars("state").rename(state=CONDITION)
    return Input(data, BY_CONDITION, name)


def check_range(block: Block, values: Floats, name: str, valid: Bools, rule: str) -> None:
    """Refuse values (B|1, A|1, K|1) that are not `valid`, unless a whole group is NaN."""
    bad = ~valid & ~every(np.isnan(values), (1, 2))[:, None, None]
    if block.missing is not None:
        bad = bad & ~block.missing
    forbid(bad, BY_CONDITION, f"{name} is {{value}} at {{where}}; {rule}", values, ArgumentError)


def check_prevalence(block: Block, prevalence: Floats) -> None:
    """Refuse prevalences (B|1, A|1, K) that are no shares; one above 1 is named before the rest."""
    rule = "it must be a share from 0 to 1. Divide percentages by 100, and fill any gaps."
    check_range(block, prevalence, "prevalence", ~(prevalence > 1), rule)
    check_range(block, prevalence, "prevalence", prevalence >= 0, rule)


def _rows(
    block: Block,
    prevalence: Floats,
    survival: Floats | None = None,
    hazard_ratio: Floats | None = None,
) -> Floats:
    """(B, A, K, K + causes + 1): the probabilities, and the starting shares as a last column."""
    check_prevalence(block, prevalence)
    total = prevalence.sum(axis=-1)
    forbid(
        abs(total - 1) > rounding_allowance(np.nan_to_num(prevalence)),
        ("age",),
        "The prevalences sum to {value} at {where}; expected 1. Give every state of the living; "
        "in a mapping, None stands for the rest.",
        total,
        ArgumentError,
    )
    lives, deaths = block.probability[..., 0], block.probability[..., 1:]
    now = np.broadcast_to(prevalence / total[..., None], (*lives.shape[:2], prevalence.shape[2]))
    survives = np.broadcast_to(lives, now.shape)
    if survival is not None:
        blank = every(np.isnan(survival), (1, 2))[:, None, None]
        valid = ((survival >= 0) & (survival <= 1)) | (lives == 0)
        check_range(block, survival, "survival", valid, "it must be a probability. Correct it.")
        survives = np.where((lives > 0) | blank, survival, np.zeros(now.shape))
    if hazard_ratio is not None:
        valid = (hazard_ratio > 0) & np.isfinite(hazard_ratio)
        check_range(block, hazard_ratio, "hazard_ratio", valid, "it must be positive. Correct it.")
        survives = _proportional_survival(lives, now, hazard_ratio)
    split = np.ones(1) if deaths.shape[-1] == 1 else divide(deaths, deaths.sum(-1, keepdims=True))
    forbid(
        (lives[..., 0] == 1) & some(survives < 1) & (deaths.shape[-1] > 1),
        ("age",),
        "survival is below 1 at {where}, where the life table has no deaths to say by which "
        "cause. Give 1 there, or use hazard_ratio.",
        error=ArgumentError,
    )
    later = np.concatenate([now[:, 1:], now[:, -1:]], axis=1)
    alive = np.where(survives[..., None] > 0, survives[..., None] * later[:, :, None], 0.0)
    dead = (1 - survives[..., None]) * np.nan_to_num(split)
    rows = np.concatenate([alive, dead, now[..., None]], axis=-1)
    rows[some(np.isnan(rows), (2, 3))] = np.nan
    if block.missing is not None:
        rows[block.missing[..., 0]] = np.nan
    return rows


def _proportional_survival(lives: Floats, shares: Floats, ratio: Floats) -> Floats:
    """``exp(-ratio h)``, with the h for which its mean by `shares` is `lives` (B, A, 1)."""
    target = np.log(np.where(lives > 0, lives, 1.0))
    ratio = ratio + 0 * shares
    hazard = np.zeros_like(target)
    for _ in range(100):  # the logarithm of the mean is convex, so Newton's steps never overshoot
        weights = shares * np.exp(-ratio * hazard)
        mean = weights.sum(axis=-1, keepdims=True)
        miss = np.log(mean) - target
        if not (abs(miss) > 1e-15 * (1 - target)).any():
            break
        hazard = hazard + miss * mean / (weights * ratio).sum(axis=-1, keepdims=True)
    return np.exp(-ratio * hazard.clip(0)) * (lives > 0)
