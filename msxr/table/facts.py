"""The two variables in which a table states what its builder knew.

``ending`` says how each group ends, by the codes of `msxr.kernels.ending`. ``linear_method`` says
by which method the probabilities came from the rates. Both are data variables over the groups and
``age``, so that selecting, concatenating and relabelling carry them along with their rows.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from msxr.kernels import ending as codes
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.faults import CELL
from msxr.table.labels import as_labels

ENDING, LINEAR = "ending", "linear_method"
FACTS = (ENDING, LINEAR)

# The attribute of ``initial`` in a table from `from_prevalence`. It changes no number.
PREVALENCE_MARK = {"source": "prevalence"}

AX_ATTRIBUTES = {"long_name": "time in the origin before the move", "units": "years"}
FACT_ATTRIBUTES = {
    ENDING: {
        "long_name": "how the table ends",
        "comment": "0: ordinary interval; 1: closing row; 2: open age group; 3: holds for ever; "
        "4: closing row with any timing; -1: not stated",
    },
    LINEAR: {"long_name": "1 where probabilities follow from rates by the linear method"},
}


def stated_fact(ds: xr.Dataset, name: str) -> xr.Variable | None:
    """One of the two variables, over the groups and ``age``; None if the table does not state it.

    A call such as ``ds.where(...)`` may have spread the variable over the states. That is undone.
    """
    variable = ds.variables.get(name)
    if variable is None or "age" not in variable.dims or variable.dtype.kind not in "fiub":
        return None
    states = [dim for dim in CELL[1:] if dim in variable.dims]
    variable = variable.fillna(codes.UNSTATED).max(states) if states else variable
    return variable if set(variable.dims) <= set(ds.variables["probability"].dims) else None


def may_be_nonzero(ds: xr.Dataset, name: str) -> bool:
    """Whether the table states a fact that is not 0 throughout, or is lazy and so not yet known."""
    fact = stated_fact(ds, name)
    return fact is not None and (fact.chunks is not None or bool(fact.values.any()))


def ends_plainly(ds: xr.Dataset, origins: tuple[str, ...]) -> bool:
    """Whether ``ending`` states nothing that a measure would have to check or to warn of.

    That is so if the table is truncated, or if its only stated rows are closing rows at the last
    age that nobody survives. A lazy table is not computed to find out.
    """
    ending, probability = stated_fact(ds, ENDING), ds.variables["probability"]
    if ending is None:
        return True
    if ending.chunks is not None or probability.chunks is not None:
        return False
    last = int(ds.variables["age"].values.argmax())
    at_last_age = ending.values.take(last, ending.get_axis_num("age"))
    stated = np.count_nonzero(at_last_age)
    if np.count_nonzero(ending.values) > stated or (at_last_age == codes.OPEN).any():
        return False
    if not stated:
        return True
    row = probability.values.take([last], probability.get_axis_num("age"))
    alive = [label in origins for label in as_labels(ds.variables["destination"].values)]
    return not (row.compress(alive, probability.get_axis_num("destination")) > 0).any()


def with_open_group(ds: xr.Dataset, where: bool | xr.DataArray = True) -> xr.Dataset:
    """The table with its last rows marked as an open age group, in the groups `where`.

    This is for a builder that knows so from its input, as from the label "85+". A last row in
    which all die then lasts ``ax`` years, or half its interval if the table gives no ``ax``.
    """
    ending = ds[ENDING]
    opened = (ending != codes.ORDINARY) & where
    closing = opened & ending.isin([codes.CLOSING, codes.TIMED_CLOSING])
    if closing.chunks is None and closing.any():
        ax = ds["ax"] if "ax" in ds.variables else xr.full_like(ds["probability"], np.nan)
        dies = ~ds["destination"].isin(ds["origin"].values)
        filled = ax.where(ax.notnull() | ~(closing & dies), ds["width"] / 2)
        filled = filled.transpose(*ds["probability"].dims, missing_dims="ignore")
        ds = ds.assign(ax=filled.assign_attrs(AX_ATTRIBUTES))
    return ds.assign({ENDING: ending.where(~opened, np.int8(codes.OPEN))})


def open_group_lengths(ds: xr.Dataset, origins: tuple[str, ...], width: np.ndarray) -> np.ndarray:
    """For each age in ascending order, the longest ``ax`` if an open age group may begin there.

    The other ages get -inf. This looks at all groups together, so that a measure can lay out its
    result before any kernel runs. It may name an age at which `read_ending` then finds no open
    age group, but it never misses one. ``ax`` must be in memory.
    """
    order = np.argsort(ds.variables["age"].values)

    def by_age(reduce: np.ufunc, variable: xr.Variable, initial: object) -> np.ndarray:
        """The variable reduced over all its dimensions but ``age``, in ascending order of age."""
        others = tuple(axis for axis, dim in enumerate(variable.dims) if dim != "age")
        found = reduce.reduce(variable.values, others, initial=initial)
        return found[order] if "age" in variable.dims else np.full(len(order), found)

    ax = ds.variables["ax"].astype(float, copy=False)
    longest = by_age(np.fmax, ax, -np.inf)
    stored = stated_fact(ds, ENDING)
    unsettled, stated = np.ones(len(order), bool), np.zeros(len(order), bool)
    if stored is not None and stored.chunks is None:
        stated = by_age(np.logical_or, stored == codes.OPEN, False)
        unsettled = by_age(np.logical_or, stored != codes.ORDINARY, False)
        unsettled[-1] = True
        unsettled &= by_age(np.logical_or, stored != codes.TIMED_CLOSING, False)
    elif stored is not None:
        stated = ~stated
    if "age" in ax.dims or len(order) == 1:
        latest = np.maximum(longest / width - 0.5, 0.5 - by_age(np.fmin, ax, np.inf) / width)
        stated = stated | (unsettled & (latest > SUM_TOLERANCE))
    stated[stated] = _all_die_somewhere(ds, origins, order[stated])
    return np.where(stated | (longest > width * (1 + SUM_TOLERANCE)), longest, -np.inf)


def _all_die_somewhere(ds: xr.Dataset, origins: tuple[str, ...], ages: np.ndarray) -> np.ndarray:
    """For each position along ``age``, whether some group has rows that nobody survives."""
    probability = ds.variables["probability"]
    if probability.chunks is not None or not len(ages):
        return np.ones(len(ages), bool)
    moves = probability.isel(age=ages).transpose(..., *CELL).values > 0
    alive = np.isin(ds.variables["destination"].values.astype(str), origins)
    all_die = moves.any(axis=(-2, -1)) & ~moves[..., alive].any(axis=(-2, -1))
    return np.asarray(all_die.reshape(-1, len(ages)).any(axis=0))
