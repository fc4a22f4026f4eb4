"""Arguments that give a number by age, state or group, in any of the forms that users have.

Such a number, for example a cost or a benefit, is called an *amount*. In these functions, `given`
is the argument as the user passed it, and `name` is its name in error messages. A *chain* (`Chain`)
describes a table's ages and states.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError
from msxr.table.chain import Chain
from msxr.table.labels import as_label, as_labels, listing, suggestion

Amount: TypeAlias = float | xr.DataArray | pd.Series | str
ByState: TypeAlias = Amount | Mapping[Any, Amount | None]
Given = TypeVar("Given")


def named_variable(chain: Chain, given: object, name: str) -> object:
    """The table's variable if `given` is a string; anything else as it is."""
    if not isinstance(given, str):
        return given
    known = [str(variable) for variable in chain.table.data_vars]
    if given not in known:
        raise ArgumentError(
            f"{name}={given!r} is not a variable of the table, which has {listing(known, 20)}."
            f"{suggestion(given, known)} Pass a DataArray, or assign it to the table first."
        )
    return chain.table[given]


def amount_array(chain: Chain, amount: object, name: str) -> xr.DataArray:
    """A number, an array, a labelled Series or a variable's name, as an array."""
    amount = named_variable(chain, amount, name)
    if isinstance(amount, pd.Series):
        amount = _series_array(amount, name)
    if isinstance(amount, xr.DataArray):
        for dim in map(str, amount.dims):
            if dim != (ours := dim.strip().lower()) and ours in ("age", "state"):
                raise ArgumentError(
                    f"{name} varies over {dim!r}, which would count as a group. Call it {ours!r}."
                )
        return amount
    if isinstance(amount, pd.DataFrame):
        raise ArgumentError(
            f"{name} is a DataFrame. Pass one of its columns, indexed by the ages and any states "
            "and groups, as in frame.set_index('age')['column']."
        )
    if isinstance(amount, Real) and np.isfinite(float(amount)):
        return xr.DataArray(float(amount))
    found = repr(amount) if isinstance(amount, Real) else type(amount).__name__
    raise ArgumentError(
        f"{name} must be a finite number, a labelled DataArray, a Series indexed by 'age' or a "
        f"variable's name; found {found}. Nothing is matched by position: write "
        "xr.DataArray(values, {'age': ages})."
    )


def _series_array(series: pd.Series, name: str) -> xr.DataArray:
    """A pandas Series as an array over the levels of its index.

    An index of strings without a name is taken to hold states.
    """
    index = series.index
    if index.names == [None] and index.inferred_type == "string":
        index = index.rename("state")
    if not all(index.names):
        raise ArgumentError(
            f"The index of {name} has no name, and nothing is matched by position. Say what it "
            "holds, as with rename_axis('age')."
        )
    if not index.is_unique:
        raise ArgumentError(
            f"{name} has several values at {listing(index[index.duplicated()].unique())}. Give "
            "one for each label, or add what tells them apart to the index."
        )
    if not pd.api.types.is_numeric_dtype(series):
        raise ArgumentError(f"{name} holds {series.dtype}; convert it with pd.to_numeric.")
    levels = [pd.Index(index.get_level_values(n).to_numpy(), name=n) for n in index.names]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    return pd.Series(series.to_numpy(float, na_value=np.nan), index).to_xarray()


def state_array(chain: Chain, given: ByState, name: str) -> xr.DataArray:
    """An amount, or a mapping from states to amounts, as one array."""
    if isinstance(given, Mapping):
        return stack_states(mapping_arrays(chain, given, name), name)
    return by_state(amount_array(chain, given, name))


def without_zero_for_dead(chain: Chain, given: Given) -> Given:
    """Values by state, less any 0 for an absorbing state, as in a cohort model's list of costs.

    Any other value for an absorbing state is left in place, to be refused.
    """
    if isinstance(given, Mapping | pd.Series):
        dead = [
            key
            for key, value in given.items()
            if isinstance(value, Real) and value == 0 and as_label(key) in chain.absorbing
        ]
        if dead and isinstance(given, pd.Series):
            return given.drop(dead)
        return cast(Given, {k: v for k, v in given.items() if k not in dead}) if dead else given
    if isinstance(given, xr.DataArray):
        for dim in {"state", "origin"}.intersection(given.indexes):
            absorbing = np.isin(as_labels(given[dim].values), chain.absorbing)
            if absorbing.any() and not given.isel({dim: absorbing}).fillna(0).any():
                return cast(Given, given.isel({dim: ~absorbing}))
    return given


def by_state(data: xr.DataArray) -> xr.DataArray:
    """The array with its dimension "origin" renamed to "state", if it has no such dimension."""
    if "origin" in data.dims and "state" not in data.dims:
        return data.drop_vars("state", errors="ignore").rename(origin="state")
    return data


def mapping_arrays(chain: Chain, mapping: Mapping[Any, Any], name: str) -> dict[str, xr.DataArray]:
    """The values of a mapping from states to amounts, each as an array, by the state's label."""
    if not mapping:
        raise ArgumentError(f"{name} is empty. Give a value for each state.")
    arrays = {}
    for key, amount in mapping.items():
        label = as_label(key)
        data = amount_array(chain, amount, f"{name}[{label!r}]")
        if label in arrays or {"state", "origin"}.intersection(data.dims):
            raise ArgumentError(
                f"{name} has several values for the state {label!r}. Name each state once, with "
                "a number or an array over ages and groups."
            )
        arrays[label] = data.drop_vars(["state", "origin"], errors="ignore")
    return arrays


def stack_states(arrays: Mapping[str, xr.DataArray], name: str) -> xr.DataArray:
    """Join arrays along a new dimension "state"; they must have the same labels, in any order."""
    for dim in {dim for array in arrays.values() for dim in array.dims}:
        found = {state: a.get_index(dim) for state, a in arrays.items() if dim in a.dims}
        first, ours = next(iter(found.items()))
        for state, theirs in found.items():
            if len(theirs) != len(ours) or len(ours.symmetric_difference(theirs)):
                raise ArgumentError(
                    f"The labels of {dim!r} differ within {name}: {first!r} has {listing(ours)} "
                    f"and {state!r} has {listing(theirs)}. Give both the same."
                )
    parts = xr.broadcast(*xr.align(*arrays.values(), join="inner"))
    stacked = xr.concat(
        [part.reset_coords(drop=True) for part in parts], "state", combine_attrs="drop"
    )
    return stacked.assign_coords(state=list(arrays))
