"""Building a multistate table from an ordinary life table and prevalences.

The functions that read and check a `prevalence` argument are here too, and `msxr.sullivan` shares
them. In array shapes, B is the number of life tables, A of ages, and K of the prevalence's states.
"""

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

# The dimension of a prevalence's states. It cannot be "state", which would be matched with the life
# table's own single state.
PREVALENCE_STATE = "prevalence state"
BY_PREVALENCE_STATE = ("age", PREVALENCE_STATE)

# Newton's method for the baseline hazard stops at this error in log survival, which is about the
# precision of a double. It needs only a few steps; the limit merely rules out an endless loop.
_LOG_SURVIVAL_TOLERANCE = 1e-15
_MAX_NEWTON_STEPS = 100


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
    eq. D-1 and D-2). On a fine grid expectancies are thus close to Sullivan's. But variances,
    counts of transitions and durations are those of people whose next state does not depend on
    their present state, which is seldom true of health.

    Parameters
    ----------
    life_table : xarray.Dataset
        A table with one transient state. A lazy one is computed.
    prevalence : mapping, xarray.DataArray or str
        The share of the living in each state, at exact ages. Give a mapping from states to shares,
        in which one state may have None for the rest; or an array over ``state`` and perhaps
        ``age`` and groups, or the name of such a variable. The shares must sum to 1. An array
        without ``state`` gives the states "without" and "with". The last age's prevalence holds at
        the end of the last interval too.
    survival : mapping or xarray.DataArray, optional
        Each state's chance of surviving each interval, in place of the life table's.
    hazard_ratio : mapping or xarray.DataArray, optional
        Each state's mortality relative to the others', by ``state`` and perhaps ``age`` and
        groups. The level is set at each age so that all together survive as in the life table.
        Neither this nor `survival` changes a last interval in which everybody dies.
    grouped : bool
        Let each value hold until the next age that is given, as for prevalences by five-year age
        group on a yearly life table. By default every age of the table needs its own value.

    Returns
    -------
    xarray.Dataset
        A table with the life table's grid, closure, absorbing states and ``ax``, and the
        prevalences as ``initial``. It ends as the life table does, for example in an open age
        group.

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
    chain = read_single_state_table(life_table, "from_prevalence")
    prevalence = prevalence_array(chain, prevalence)
    states = as_labels(prevalence["state"].values)
    if clash := set(states).intersection(chain.absorbing):
        raise ArgumentError(
            f"prevalence has the state {clash.pop()!r}, which is absorbing in the life table. "
            "Give shares among the living."
        )
    if survival is not None and hazard_ratio is not None:
        raise ArgumentError("survival and hazard_ratio say the same thing in two ways. Give one.")
    check_flag("grouped", grouped)
    arguments = {"prevalence": prevalence, "survival": survival, "hazard_ratio": hazard_ratio}
    inputs = {}
    for name, given in arguments.items():
        if given is not None:
            data = prevalence if name == "prevalence" else state_array(chain, given, name)
            inputs[name] = prevalence_input(chain, data, states, name, grouped)
            chain = chain.reading(data)

    columns = [*states, *chain.absorbing, "initial share"]
    output = {"age": None, PREVALENCE_STATE: states, "_column": columns}
    rows = apply(chain, _probabilities_and_prevalence, output, inputs=inputs)
    rows = rows.compute().rename({PREVALENCE_STATE: "origin"})
    table = from_probabilities(
        rows.isel(_column=slice(-1)).rename(_column="destination"),
        closure="open" if chain.open_ended else "truncate",
        initial=rows.isel(_column=-1, drop=True),
        absorbing=chain.absorbing,
        ax=_ax_of_deaths(chain),
        width=chain.width,
    )
    # The builder cannot know how the life table ends, so that fact is copied from the life table.
    stated = with_facts(chain.table, rates=False)[ENDING].compute()
    ending = conform(schema.read(table), Input(stated, ("age",), ENDING)).astype(np.int8)
    codes = ending.variable.set_dims(table[ENDING].sizes).values
    table[ENDING] = table.variables[ENDING].copy(data=codes.copy())
    table.variables["initial"].attrs |= PREVALENCE_MARK
    return table


def _ax_of_deaths(chain: Chain) -> xr.DataArray | None:
    """The life table's ``ax`` for its absorbing states, to be shared by all the new states."""
    if "ax" not in chain.table.variables:
        return None
    ax = conform(chain, Input(chain.table["ax"], CELL, "ax"))
    ax = ax.isel(origin=0, drop=True, missing_dims="ignore")
    if "destination" not in ax.dims:
        ax = ax.expand_dims(destination=list(chain.destinations))
    return ax.isel(destination=slice(1, None)).compute()


def read_single_state_table(ds: xr.Dataset, caller: str) -> Chain:
    """Read a table, and refuse it unless it has one living state and death, as `caller` needs."""
    chain = schema.read(ds)
    if len(chain.origins) > 1 or not chain.absorbing:
        raise ArgumentError(
            f"{caller} needs an ordinary life table, with one transient state and death; this "
            f"one has {listing(chain.destinations)}. Build it with msxr.from_life_table."
        )
    return chain


def prevalence_array(chain: Chain, prevalence: ByState) -> xr.DataArray:
    """Turn the `prevalence` argument, in any of its forms, into an array over "state".

    In a mapping, the state whose value is None gets 1 minus the others. An array without states is
    the prevalence of the state "with", and the rest are "without".
    """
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
    # A rest just below 0 is rounding. NaN and clearly negative values are left for the checks.
    rest = rest.where((rest > 0) | ~(rest > -SUM_TOLERANCE), 0.0)
    labels = as_labels(list(prevalence))
    return data.reindex(state=labels).where(
        xr.DataArray([share is not None for share in prevalence.values()], dims="state"), rest
    )


def positions_of_ages(
    chain: Chain, data: xr.DataArray, name: str, grouped: bool, used: Ints | None = None
) -> Ints:
    """For each of the table's intervals, the position along the ages of `data` of its value.

    The value at the table's last age also holds while the last row repeats.

    Parameters
    ----------
    name
        The argument in which the user gave `data`, for errors.
    grouped
        Whether a value holds until the next age given. If not, each interval needs its own value.
    used : (A,), optional
        For each interval, the interval whose value it takes. An interval that does not count in the
        result can point to one that does, and then needs no value of its own.
    """
    if "age" not in data.dims:
        return np.zeros(len(chain.age), dtype=np.intp)
    ages = data["age"].values
    if "age" not in data.coords or ages.dtype.kind not in "fiu" or len(set(ages)) < len(ages):
        raise ArgumentError(
            f"The ages of {name} must be distinct numbers, each the start of an interval; found "
            f"{listing(ages) if 'age' in data.coords else 'none'}. Use assign_coords(age=...)."
        )
    table_ages, order = chain.age[: chain.given], np.argsort(ages)
    end = np.inf if chain.open_ended else chain.edges[-1] - AGE_TOLERANCE
    if (
        off_grid := (find_ages(ages, table_ages) < 0) & (ages > table_ages[0]) & (ages < end)
    ).any():
        raise ArgumentError(
            f"{name} has a value at age {listing(ages[off_grid])}, where no interval of the table "
            f"starts ({listing(table_ages)}). Pool its ages, or use a finer life table."
        )
    intervals = np.arange(len(chain.age)) if used is None else used
    wanted = table_ages[np.minimum(intervals, len(table_ages) - 1)]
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


def prevalence_input(
    chain: Chain,
    data: xr.DataArray,
    states: list[str],
    name: str,
    grouped: bool,
    used: Ints | None = None,
) -> Input:
    """Prepare a prevalence, or another argument by the same `states`, as a kernel's input.

    The input has the table's ages, and the states in the order of `states`. `positions_of_ages`
    explains `grouped` and `used`.
    """
    if "age" in data.dims:
        rows = positions_of_ages(chain, data, name, grouped, used)
        data = data.isel(age=rows).assign_coords(age=chain.age)
    if "state" in data.dims:
        labels = as_labels(data["state"].values)
        if sorted(labels) != sorted(set(states)):
            raise ArgumentError(
                f"{name} has the states {listing(labels)}; it needs one value for each of "
                f"{listing(dict.fromkeys(states))}."
            )
        data = data.isel(state=[labels.index(state) for state in states])
        data = data.drop_vars("state").rename(state=PREVALENCE_STATE)
    return Input(data, BY_PREVALENCE_STATE, name)


def check_range(block: Block, values: Floats, name: str, valid: Bools, rule: str) -> None:
    """Refuse the `values` (B|1, A|1, K|1) that are not `valid`, with `rule` as the explanation.

    A group whose values are all NaN is accepted, and so is any value at an age that a table lacks.
    """
    bad = ~valid & ~every(np.isnan(values), (1, 2))[:, None, None]
    if block.missing is not None:
        bad = bad & ~block.missing
    forbid(
        bad, BY_PREVALENCE_STATE, f"{name} is {{value}} at {{where}}; {rule}", values, ArgumentError
    )


def check_prevalence(block: Block, prevalence: Floats) -> None:
    """Refuse prevalences (B|1, A|1, K) that are not between 0 and 1.

    Values above 1 are reported first. They are usually percentages, which also make the rest
    negative.
    """
    rule = "it must be a share from 0 to 1. Divide percentages by 100, and fill any gaps."
    check_range(block, prevalence, "prevalence", ~(prevalence > 1), rule)
    check_range(block, prevalence, "prevalence", prevalence >= 0, rule)


def _probabilities_and_prevalence(
    block: Block,
    prevalence: Floats,
    survival: Floats | None = None,
    hazard_ratio: Floats | None = None,
) -> Floats:
    """(B, A, K, K + causes + 1): the new table's rows, with the prevalence as a last column.

    The chance of going from state i to state j is the survival of i times the prevalence of j at
    the next age. The chance of dying is divided among the causes as in the life table. The three
    arguments have the shape (B|1, A|1, K|1).
    """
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
    px, deaths = block.probability[..., 0], block.probability[..., 1:]
    prevalence = np.broadcast_to(
        prevalence / total[..., None], (*px.shape[:2], prevalence.shape[2])
    )
    px_by_state = np.broadcast_to(px, prevalence.shape)
    if survival is not None:
        is_missing = every(np.isnan(survival), (1, 2))[:, None, None]
        valid = ((survival >= 0) & (survival <= 1)) | (px == 0)
        check_range(block, survival, "survival", valid, "it must be a probability. Correct it.")
        px_by_state = np.where((px > 0) | is_missing, survival, np.zeros(prevalence.shape))
    if hazard_ratio is not None:
        valid = (hazard_ratio > 0) & np.isfinite(hazard_ratio)
        check_range(block, hazard_ratio, "hazard_ratio", valid, "it must be positive. Correct it.")
        px_by_state = _survival_under_proportional_hazards(px, prevalence, hazard_ratio)
    has_causes = deaths.shape[-1] > 1
    forbid(
        (px[..., 0] == 1) & some(px_by_state < 1) & has_causes,
        ("age",),
        "survival is below 1 at {where}, where the life table has no deaths to say by which "
        "cause. Give 1 there, or use hazard_ratio.",
        error=ArgumentError,
    )
    by_cause = divide(deaths, deaths.sum(-1, keepdims=True)) if has_causes else np.ones(1)
    at_next_age = np.concatenate([prevalence[:, 1:], prevalence[:, -1:]], axis=1)
    survives = px_by_state[..., None]
    alive = np.where(survives > 0, survives * at_next_age[:, :, None], 0.0)
    dead = (1 - survives) * np.nan_to_num(by_cause)
    rows = np.concatenate([alive, dead, prevalence[..., None]], axis=-1)
    rows[some(np.isnan(rows), (2, 3))] = np.nan
    if block.missing is not None:
        rows[block.missing[..., 0]] = np.nan
    return rows


def _survival_under_proportional_hazards(px: Floats, prevalence: Floats, ratio: Floats) -> Floats:
    """(B, A, K): survival by state, when each state's hazard is `ratio` times a baseline hazard.

    This finds the baseline h at which survival, weighted by `prevalence` (B, A, K), equals the life
    table's `px` (B, A, 1): ``sum(prevalence * exp(-ratio * h)) = px``.

    The logarithm of that sum is convex in h, so Newton's steps from 0 never overshoot. They need no
    bracket, and are several times quicker here than SciPy's elementwise root finder.
    """
    log_px = np.log(np.where(px > 0, px, 1.0))
    ratio = ratio + 0 * prevalence  # This broadcasts the ratio, and passes on any NaN.
    hazard = np.zeros_like(log_px)
    for _ in range(_MAX_NEWTON_STEPS):
        survivors = prevalence * np.exp(-ratio * hazard)
        total = survivors.sum(axis=-1, keepdims=True)
        miss = np.log(total) - log_px
        if not (abs(miss) > _LOG_SURVIVAL_TOLERANCE * (1 - log_px)).any():
            break
        hazard = hazard + miss * total / (survivors * ratio).sum(axis=-1, keepdims=True)
    return np.exp(-ratio * hazard.clip(0)) * (px > 0)
