"""Simulating individual life histories from a life table (microsimulation).

`simulate` gives an array of states by person and age. `to_panel` turns that array into the long
table that `msxr.fit` takes.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial, for_cohort, shares_at, shares_input
from msxr.errors import ArgumentError, LimitError
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.distributions.life_histories import lives
from msxr.kernels.faults import CELL
from msxr.kernels.open_group import overhang
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, blank_objects, listing, show
from msxr.table.limits import check_memory
from msxr.table.provenance import labelled
from msxr.table.seeds import is_whole, recorded, resolve_seed

_MAX_INTERVALS = 20_000  # Give up on lives that are longer, since the last row may never empty.
_PEOPLE_AT_ONCE = 1000  # Codes become labels in parts of this size, which avoids a second copy.
_UNKNOWN = ""  # The label of a state that the table does not give.


def simulate(
    ds: xr.Dataset,
    n: int,
    *,
    seed: int | None = None,
    age: float | None = None,
    until: float | None = None,
    initial: Initial = True,
    max_bytes: float | None = None,
) -> xr.DataArray:
    """Draw life histories: the state of each of `n` people in every group, at each exact age.

    Each person's next state is drawn from the row of ``probability`` for their age and state.
    People and groups are independent, and a seed gives the same lives however the table is
    chunked. The result takes 8 bytes for each person and age.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    n : int
        The number of people in each group.
    seed : int, optional
        The seed of the random numbers; by default a new one. It is recorded in the attribute
        ``seed``.
    age : float, optional
        The starting age; by default the youngest.
    until : float, optional
        The last exact age. By default it is the end of the last interval. If the table has an
        open age group such as 85+, or a repeating last row, the default is the age by which
        everybody has been absorbed. A lazy table of those kinds is computed to find that age.
    initial : True, str, mapping, xarray.DataArray or None
        The starting distribution from which each person's first state is drawn: True for the
        table's own, one state, a mapping from state to share, or a DataArray over ``origin``.
        With None, or if the table has several states and no starting distribution, `n` people
        start in each state, which adds the dimension ``origin``.
    max_bytes : float, optional
        Refuse work that needs more bytes, for each chunk if the table is lazy. By default half
        the machine's memory.

    Returns
    -------
    xarray.DataArray
        State labels by the groups, ``person`` and attained ``age``. An absorbing state repeats
        once it is entered. The label is "" where the table has no row for the starting age and
        state.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> histories = ds.mslt.simulate(10_000, seed=1)
    >>> (histories == "alive").mean("person").values.round(1)
    array([1. , 0.5, 0. ])
    """
    if not is_whole(n) or n < 1:
        raise ArgumentError(f"n={n!r} must be a whole number of people, 1 or more.")
    people, key = int(n), resolve_seed(seed)
    chain = schema.read(ds)
    if initial is True and "initial" not in ds.variables and len(chain.origins) > 1:
        initial = None
    first, shares = chain.start(age), shares_input(chain, initial)
    if "person" in ds.variables["probability"].dims + (() if shares is None else shares.data.dims):
        raise ArgumentError("The groups have a dimension 'person', as the result does. Rename it.")
    by_age = shares is not None and "age" in shares.data.dims
    inputs = {} if shares is None else {"initial": shares}
    cohorts = len(chain.origins) if shares is None else 1
    options: dict[str, Any] = {"inputs": inputs, "batch_fast": False}

    def follow(block: Block, initial: Floats | None) -> Iterator[Ints]:
        """Yield the simulated states (B, cohorts, people) of a block, one age after another."""
        start: Floats = np.eye(block.states)[None]
        if initial is not None:
            start = shares_at(block, initial, by_age, slice(first, first + 1))
        return lives(block, first, start, people, key)

    def longest_life(block: Block, initial: Floats | None = None) -> Floats:
        """(B,): the number of intervals after which all the people of a block are absorbed."""
        for steps, state in enumerate(islice(follow(block, initial), _MAX_INTERVALS)):
            if state.min() >= block.states:
                return np.full(len(state), float(steps))
        raise LimitError(
            f"Some people are still alive in the repeating last row after {_MAX_INTERVALS:,} "
            "intervals. Give an age to stop at with until=."
        )

    def check_size(intervals: int) -> None:
        """Refuse a simulation over so many intervals if it would need too much memory."""
        # Each person and age takes 8 bytes for the label and 1 for the code. The other bytes are
        # for each person's label on the axis, and for the draws at one age.
        needed = _groups_at_once(ds, shares) * cohorts * people * (9 * (intervals + 1) + 8)
        remedy = "Lower n, stop earlier with until=, or chunk the table along its groups."
        check_memory(needed + 50 * cohorts * people, max_bytes, "The simulated lives", remedy)

    # Find the last age. With a repeating last row, that takes a first run of the same simulation.
    stop, until_all_died = len(chain.age), until is None
    if until is None and chain.open_ended:
        check_size(1)
        steps = int(
            apply(chain.unwarned(), longest_life, {}, workspace=cohorts * people, **options).max()
        )
        until = chain.edges[-1] + max(first + steps - stop, 0) * chain.width[-1]
    if until_all_died:
        oldest = _oldest_age_in_open_group(chain)
        if oldest > (until or chain.edges[-1]) + AGE_TOLERANCE:
            until = chain.unroll(oldest).age[-1]
    if until is not None:
        chain = chain.unroll(float(until)) if isinstance(until, Real) else chain
        stop = chain.edge(until, "until")
        if stop <= first:
            raise ArgumentError(
                f"until={show(until)} must be an exact age after the starting age, "
                f"{show(chain.age[first])}. Add the duration to that age."
            )
    check_size(stop - first)
    chain = for_cohort(chain.asked(first), shares)
    chain = chain.looking_to(math.inf if until_all_died else chain.edges[stop])
    chain = chain.unroll(*chain.edges[first : min(stop, len(chain.age) - 1) + 1])
    ages = np.append(chain.age_labels, chain.edges[-1])[first : stop + 1]
    if chain.age_labels.dtype.kind == "i" and not (ages % 1).any():
        ages = ages.astype(np.int64)
    code = np.min_scalar_type(len(chain.destinations))

    def histories(block: Block, initial: Floats | None = None) -> np.ndarray:
        """The codes of the simulated states of a block, by table, any origin, person and age."""
        result = np.empty((len(ages), len(block.position), cohorts, people), code)
        for row, state in zip(result, follow(block, initial), strict=False):
            row[...] = state
        return np.moveaxis(result if initial is None else result[:, :, 0], 0, -1)

    output = dict.fromkeys(["origin"] * (shares is None)) | {
        "person": np.arange(people),
        "age": ages,
    }
    codes = apply(chain, histories, output, dtype=code, **options)
    return labelled(
        _codes_to_labels(codes, np.array([*chain.destinations, _UNKNOWN], dtype=object)),
        chain,
        "state",
        "simulated state",
        None,
        initial=initial,
        transient=json.dumps(chain.origins),
        absorbing=json.dumps(chain.absorbing),
    ).assign_attrs(measure="simulate", seed=recorded(key))


def _oldest_age_in_open_group(chain: Chain) -> float:
    """The highest age at death in any open age group that is given by ``ax``; -inf if none is.

    A lazy table with ``ax`` is computed, since the ages of the result depend on this age.
    """
    if not chain.has_open_rows:
        return -math.inf
    own = slice(chain.given)
    plain = replace(chain, age=chain.age[own], width=chain.width[own], unrolled=False)
    return float(apply(plain.unwarned(), overhang, {}).max())


def _groups_at_once(ds: xr.Dataset, shares: Input | None) -> int:
    """How many groups are in memory at once: all, or those of a lazy table's largest chunk."""
    table = ds.variables["probability"]
    sizes = {**({} if shares is None else shares.data.sizes), **table.sizes}
    sizes |= {dim: max(chunks) for dim, chunks in table.chunksizes.items()}
    return math.prod(size for dim, size in sizes.items() if dim not in CELL)


def _codes_to_labels(codes: xr.DataArray, labels: np.ndarray) -> xr.DataArray:
    """Replace each state's integer code by its label. A lazy array stays lazy."""
    if codes.chunks is not None:
        return xr.apply_ufunc(labels.take, codes, dask="parallelized", output_dtypes=[object])
    variable = blank_objects(codes.dims, codes.shape)
    values, found = variable.values, codes.values
    for start in range(0, codes.sizes["person"], _PEOPLE_AT_ONCE):
        people = (..., slice(start, start + _PEOPLE_AT_ONCE), slice(None))
        labels.take(found[people], out=values[people], mode="wrap")
    return xr.Dataset({"state": variable}, codes.coords)["state"]


def to_panel(histories: xr.DataArray) -> pd.DataFrame:
    """Simulated life histories as a long panel, such as `msxr.fit` takes.

    A person's last row is the first age at which that person is in an absorbing state. Ages that
    were masked out, for example with ``where``, get no row.

    Parameters
    ----------
    histories : xarray.DataArray
        From `simulate`, perhaps after a selection. A lazy one is computed.

    Returns
    -------
    pandas.DataFrame
        The columns ``id`` (distinct across groups), one for each group dimension, ``age`` and
        ``state``, sorted by ``id`` and ``age``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1, 2], "qx": [0.0, 1.0, 1.0]})
    >>> ds.mslt.simulate(1, seed=1).mslt.to_panel()
       id  age  state
    0   0    0  alive
    1   0    1  alive
    2   0    2   dead
    """
    if not isinstance(histories, xr.DataArray) or not (
        {"transient", "absorbing"} <= set(histories.attrs)
        and {"person", "age"} <= set(histories.dims)
    ):
        raise ArgumentError(
            "to_panel needs the result of simulate, with its dimensions 'person' and 'age' and "
            "its attributes. Select with lists or slices, as in sel(person=[0])."
        )
    transient, absorbing = (json.loads(histories.attrs[k]) for k in ("transient", "absorbing"))
    groups = [dim for dim in histories.dims if dim not in ("origin", "person", "age")]
    if clash := {"id", "state"}.intersection(groups):
        raise ArgumentError(
            f"A group is called {clash.pop()!r}, which is also the name of a column of the panel. "
            "Rename it."
        )
    histories = histories.transpose(*groups, ..., "person", "age")
    by_age = np.argsort(histories["age"].values)
    values = histories.values.reshape(math.prod(histories.shape[:-1]), len(by_age))
    states = [*transient, *absorbing]
    codes = np.empty(values.shape, np.min_scalar_type(-len(states) - 1))
    ended = np.zeros(len(values), dtype=bool)
    for column, x in zip(codes.T, by_age, strict=True):
        position, found = pd.factorize(values[:, x])
        if unexpected := set(found) - {*states, _UNKNOWN}:
            raise ArgumentError(
                f"The histories hold {listing(unexpected)}, where the simulated states are "
                f"{listing(states)}. Make the panel first, and recode its column 'state'."
            )
        known = [states.index(label) if label in states else -1 for label in found]
        column[...] = np.where(ended, -1, np.array([*known, -1])[position])
        ended |= column >= len(transient)
    seen = codes >= 0
    rows = seen.sum(axis=1)
    person = np.arange(len(values))
    panel: dict[Any, Any] = {"id": person.repeat(rows)}
    for axis, dim in enumerate(groups):
        at = person // math.prod(histories.shape[axis + 1 : -1]) % histories.shape[axis]
        panel[dim] = histories.get_index(dim).take(at).repeat(rows)
    panel["age"] = np.broadcast_to(histories["age"].values[by_age], seen.shape)[seen]
    panel["state"] = pd.Categorical.from_codes(codes[seen], states)
    return pd.DataFrame(panel, copy=False)
