"""The arguments ``age`` and ``initial``: results by starting age and starting state.

In array shapes, B is the number of tables computed together, A the number of ages and S the number
of living states. An axis marked ``|1`` may have length 1, to be broadcast. N is the number of
starting ages. `shares` holds the starting distribution. A *chain* (`Chain`) describes a table's
ages and states. A *kernel* is a numerical routine on plain arrays, and a *block* is the set of
tables that it gets in one call. A state that is split by duration has one *part* for each interval
since entry.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.align import Input, conform
from msxr.bridge.amounts import without_zero_for_dead
from msxr.bridge.apply import apply
from msxr.bridge.table_block import Kernel
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.faults import ROW
from msxr.kernels.shares import check_shares, mix, project_shares
from msxr.table.chain import Ages, Chain
from msxr.table.labels import Label, as_labels

Initial = bool | Label | Mapping[Any, float] | xr.DataArray | None


def shares_input(chain: Chain, initial: Initial) -> Input | None:
    """Interpret ``initial`` as a starting distribution over the origins; None if there is none.

    A distribution without an "age" dimension holds at every starting age.
    """
    if getattr(initial, "ndim", None) == 0 and np.asarray(initial).dtype.kind in "bUO":
        initial = np.asarray(initial).item()  # such as ds.origin[0]
    if initial is None or initial is False:
        return None
    if initial is True:
        if "initial" not in chain.table.variables:
            if len(chain.origins) > 1:
                raise ArgumentError(
                    "This needs the table's starting shares (initial=True), and it has none. Pass "
                    f"them, as in initial={{{chain.origins[0]!r}: 1.0}}, here or to the builder."
                )
            return shares_input(chain, chain.origins[0])
        initial = chain.table["initial"]
        if "age" not in initial.dims:
            initial = initial.expand_dims(age=chain.age[:1])
    initial = without_zero_for_dead(chain, initial)
    if isinstance(initial, str | int | np.integer):
        initial = {initial: 1.0}
    if isinstance(initial, Mapping | pd.Series):
        try:
            values = np.array([share for _, share in initial.items()], dtype=float)
        except (TypeError, ValueError):
            values = np.empty((0, 0))
        if values.ndim != 1 or np.isnan(values).any():
            raise ArgumentError(
                "The shares in a mapping given as initial must be plain numbers. For shares that "
                "differ by group or age, pass a DataArray with an 'origin' dimension."
            )
        labels = _entries(chain, [label for label, _ in initial.items()])
        chain.select(labels, name="initial")
        shares = xr.DataArray(values, {"origin": labels}, "origin")
        return Input(conform(chain, Input(shares, ROW, "initial", {"origin": 0.0})), ROW, "initial")
    if isinstance(initial, xr.DataArray) and {"origin", "state"} & set(initial.dims) == {"state"}:
        initial = initial.drop_vars("origin", errors="ignore").rename(state="origin")
    if not isinstance(initial, xr.DataArray) or "origin" not in initial.dims:
        found = f"dimensions {initial.dims}" if isinstance(initial, xr.DataArray) else repr(initial)
        raise ArgumentError(
            "initial must be True, a state, a mapping from state to share, or a DataArray with "
            f"an 'origin' dimension; found {found}."
        )
    if "origin" in initial.coords and chain.parts.keys() & as_labels(initial["origin"].values):
        # A state that is split by duration gives its whole share to its first part.
        labels = _entries(chain, initial["origin"].values)
        later = [part for parts in chain.parts.values() for part in parts[1:] if part not in labels]
        initial = initial.drop_vars("split_from", errors="ignore").assign_coords(origin=labels)
        initial = initial.reindex(origin=labels + later, fill_value=0)
        initial = initial.where(initial.isel(origin=slice(len(labels))).notnull().any("origin"))
    return Input(initial, ROW, "initial", {"age": np.nan})


def _entries(chain: Chain, states: Any) -> list[str]:
    """The labels of these states, with a split state replaced by its first part.

    Somebody who starts in such a state has just entered it.
    """
    return [chain.parts.get(label, [label])[0] for label in as_labels(states)]


def for_cohort(chain: Chain, shares: Input | None) -> Chain:
    """The chain whose warnings ignore the states in which nobody starts."""
    if shares is None or shares.data.dims != ("origin",) or shares.data.chunks is not None:
        return chain
    empty = as_labels(shares.data["origin"].values[shares.data.values == 0])
    return replace(chain, unused=tuple(np.flatnonzero(np.isin(chain.origins, empty)).tolist()))


def shares_at(block: Block, shares: Floats, by_age: bool, starts: Ints | slice) -> Floats:
    """The checked starting distribution (B|1, N|1, S) at the positions `starts`.

    A distribution `by_age` is projected among survivors to the ages at which it is not given.
    """
    shares = check_shares(shares)
    if not by_age:
        return shares
    oldest = int(np.arange(shares.shape[1])[starts].max())
    return project_shares(block, shares, oldest)[:, starts]


def by_start(
    chain: Chain,
    kernel: Kernel,
    output: Mapping[str, Any],
    *,
    age: Ages,
    initial: Initial,
    all_ages: bool = True,
    inputs: Mapping[str, Input] | None = None,
    workspace: int = 0,
    **options: Any,
) -> xr.DataArray:
    """Compute a measure for the starting ages `age`, by starting state or averaged over `initial`.

    This runs the `kernel` through `msxr.bridge.apply.apply`, and labels the result by ``age``,
    ``origin`` and the dimensions in `output`. Starting ages and states that the table lacks get
    NaN.

    The kernel returns (B, A, S, *output) in an array of its own; or, if not `all_ages`, (B, N, S,
    *output) for the N ages of ``chain.starts(age)``.
    """
    starts = chain.starts(age)
    pick = slice(0, chain.given) if age is None else np.atleast_1d(starts)
    shares = shares_input(chain, initial)
    by_age = shares is not None and "age" in shares.data.dims

    def from_starts(block: Block, initial: Floats | None = None, **arrays: Floats) -> Floats:
        """The kernel's values at the starting ages, averaged over the origins if `initial` is
        given.
        """
        values = kernel(block, **arrays)
        if all_ages:
            values = values[:, pick]
        if block.missing is not None:
            values[block.missing[:, pick]] = np.nan
        return values if initial is None else mix(values, shares_at(block, initial, by_age, pick))

    inputs = dict(inputs or {})
    dims: dict[str, Any] = {"age": chain.age_labels[starts]}
    if shares is None:
        dims["origin"] = None
    else:
        inputs["initial"] = shares
    states = len(chain.origins)
    columns = np.prod([states if labels is None else np.size(labels) for labels in output.values()])
    computed = (len(chain.age) if all_ages else starts.size) * states * int(columns)
    return apply(
        for_cohort(chain if age is None else chain.asked(starts), shares),
        from_starts,
        {**dims, **output},
        inputs=inputs,
        workspace=max(workspace, computed),
        **options,
    )
