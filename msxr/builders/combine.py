"""`combine`: joining tables along a new group dimension, even if they cover different ages.

A *chain* (`Chain`) holds a table together with its ages and states. The *grid* is the ages and the
widths of their intervals.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.validate import check_table
from msxr.builders import long_format
from msxr.builders.closure import ATTRIBUTES
from msxr.builders.endings import with_facts
from msxr.errors import ArgumentError, TableError
from msxr.kernels.ending import CLOSING, TIMED_CLOSING
from msxr.kernels.faults import CELL
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.count_factors import with_count_factors
from msxr.table.facts import ENDING, FACTS
from msxr.table.labels import AGE_TOLERANCE, find_ages, listing, show
from msxr.table.sources import SOURCE, source_names

_AX = ("ax", "ax_fitted")


def combine(tables: Mapping[Any, xr.Dataset], *, dim: str = "group") -> xr.Dataset:
    """Join tables along a new group dimension.

    The tables must have the same states, in any order, and the same group dimensions. Labels
    that some lack, such as years, become groups of NaN. A table may start at a later age than
    the others, and end at an earlier one if nobody survives it; where ages overlap, the
    intervals must agree. A repeating last row is copied up to the oldest age, so 80+ and 85+
    can be joined, and each group still knows where its own open age group began.

    A table without ``ax`` keeps its mid-interval timing. Uncertainty is kept: tables
    from one fit stay correlated, and those from separate fits independent. For tables that
    differ, the error names the transformation that makes them alike.

    Parameters
    ----------
    tables : mapping
        From the labels of the new dimension to tables.
    dim : str
        The new dimension's name.

    Returns
    -------
    xarray.Dataset
        One table, with the states in the order of the leading one. Lazy tables stay lazy.

    Examples
    --------
    >>> import msxr
    >>> a = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> b = msxr.from_life_table({"age": [0, 1], "qx": [0.25, 1.0]})
    >>> msxr.combine({"ES": a, "IT": b}, dim="country").mslt.expectancy(age=0).values.ravel()
    array([1.  , 1.25])
    """
    if not isinstance(tables, Mapping) or isinstance(tables, xr.Dataset) or not tables:
        found = "none" if isinstance(tables, dict) else type(tables).__name__
        raise ArgumentError(
            "tables must be a mapping from labels to tables, with at least one, as in "
            f"{{'ES': a, 'IT': b}}; found {found}."
        )
    given = {key: schema.read(table) for key, table in tables.items()}
    _check_alike(given, dim)
    given = {key: _with_ending(chain) for key, chain in given.items()}
    chains = _with_nominal_widths(_written_out(given))
    age, width = _common_grid(chains, given)
    first = next(iter(chains.values()))
    states = {name: schema.state_labels(first.table, name) for name in CELL[1:]}
    parts = [_on_grid(chain, age, states) for chain in chains.values()]
    labels = _all_labels(parts)
    parts = [part.reindex({d: v for d, v in labels.items() if d in part.dims}) for part in parts]
    keys = xr.DataArray(
        long_format.storable_labels(pd.Index(list(tables), tupleize_cols=False)), dims=dim, name=dim
    )
    scalars = {name for part in parts for name, coord in part.coords.items() if not coord.ndim}
    partial = [name for name in scalars if not all(name in part.coords for part in parts)]
    ds = xr.concat(
        [part.drop_vars([*partial, dim], errors="ignore").drop_encoding() for part in parts],
        keys,
        data_vars="all",
        coords="different",
        compat="no_conflicts",
        join="exact",
        combine_attrs="drop_conflicts",
    )
    for name in FACTS:  # The rows and groups that a table lacks have nothing to state.
        if name in ds.variables:
            ds[name] = ds[name].fillna(0).astype(np.int8).assign_attrs(ATTRIBUTES[name])
    if SOURCE in ds.variables and ds[SOURCE].chunks is None:
        ds[SOURCE] = ds[SOURCE].copy(data=source_names(ds[SOURCE].values))
    open_ended = np.zeros(len(age), dtype=np.int8)
    open_ended[-1] = any(chain.open_ended for chain in chains.values())
    grid = {"width": width, "open_ended": open_ended}
    if not all(chain.closure_stated for chain in chains.values()) and not open_ended[-1]:
        del grid["open_ended"]
    ds = ds.assign_coords({name: ("age", v, ATTRIBUTES[name]) for name, v in grid.items()})
    ds = ds.assign_attrs(_history(given))
    try:
        return ds if ds["probability"].chunks else check_table(ds)
    except TableError as error:
        raise TableError(f"{error} {_calls_for_grid(given, regrid=False)}".strip()) from None


def _with_ending(chain: Chain) -> Chain:
    """The chain whose table has the variable ``ending``, which marks closing rows and open age
    groups.

    If the variable is absent it is worked out now, before `combine` repeats or widens the last row.
    """
    if ENDING in chain.table.variables:
        return chain
    return replace(chain, table=with_facts(chain.table, rates=False))


def _check_alike(chains: dict[Any, Chain], dim: str) -> None:
    """Refuse tables whose states or group dimensions differ, or that use the name `dim` already."""

    def traits(chain: Chain) -> dict[str, list[Any]]:
        """What the tables must have in common, by its name in a message."""
        groups = [str(d) for d in chain.table["probability"].dims if d not in CELL]
        return {
            "transient states": sorted(chain.origins),
            "absorbing states": sorted(chain.absorbing),
            "group dimensions": sorted(groups),
        }

    first, expected = next((key, traits(chain)) for key, chain in chains.items())
    for key, chain in chains.items():
        if dim in chain.table.dims or dim in (*schema.RESERVED, *ATTRIBUTES):
            raise ArgumentError(f"dim={dim!r} is a name that {show(key)} uses. Choose another.")
        for trait, found in traits(chain).items():
            if found != expected[trait]:
                remedy = "Select from one, or add a dimension to the other with expand_dims."
                if "states" in trait:
                    pair = {first: expected[trait], key: found}
                    remedy = _call_for_states(pair, [chains[first], chain])
                raise TableError(
                    f"The tables must have the same {trait}, but {show(first)} has "
                    f"{listing(expected[trait])} and {show(key)} has {listing(found)}. {remedy}"
                )


def _call_for_states(pair: dict[Any, list[str]], chains: list[Chain]) -> str:
    """Advice on how to give two tables the same states."""
    if any(chain.parts for chain in chains):
        return "Split both alike with by_duration, or join the parts again with merge_states."
    (_, fewer), (key, more) = sorted(pair.items(), key=lambda item: len(item[1]))
    new, old = [s for s in fewer if s not in more], [s for s in more if s not in fewer]
    mapping = repr({new[0]: old}) if len(new) == 1 else "{new: [old, ...]}"
    return f"Join or rename those of {show(key)} with .mslt.merge_states({mapping})."


def common_width(edges: np.ndarray) -> float:
    """The widest interval width of an even grid that holds all these ages.

    Error messages propose it as the ``width`` for `regrid`.
    """
    width = 0.0
    for step in np.diff(np.sort(edges)):
        while step > 100 * AGE_TOLERANCE:
            width, step = step, abs(width - step * round(width / step))
    return schema.unrounded(float(width))


def _calls_for_grid(chains: dict[Any, Chain], *, regrid: bool) -> str:
    """Advice on how to put the tables on one grid, and to let them end at the same age."""
    width = common_width(np.concatenate([chain.edges for chain in chains.values()]))
    last = max(chain.age[-1] for chain in chains.values())
    wide = [key for key, c in chains.items() if abs(c.width - width).max() > AGE_TOLERANCE]
    short = [key for key, c in chains.items() if c.age[-1] < last - AGE_TOLERANCE]
    calls = [f".mslt.regrid(width={show(width)}) on {listing(wide)}"] * (regrid and bool(wide))
    calls += [f".mslt.extend(to={show(last)}) on {listing(short)}"] * bool(short)
    return f"To make them alike, call {', and then '.join(calls)}." if calls else ""


def _written_out(chains: dict[Any, Chain]) -> dict[Any, Chain]:
    """The tables, with each repeating last row copied up to the oldest age of any table."""
    if not any(chain.open_ended for chain in chains.values()):
        return chains
    last, result = max(chain.age[-1] for chain in chains.values()), {}
    for key, chain in chains.items():
        longer = chain.through(last)
        if len(longer.age) > chain.given:
            ds = with_count_factors(chain.table).sortby("age")
            if "initial" in ds.variables and "age" not in ds["initial"].dims:
                ds["initial"] = ds["initial"].expand_dims(age=ds["age"].values[:1], axis=-2)
            rows = np.arange(len(longer.age))
            ds = ds.isel(age=rows.clip(max=chain.given - 1)).assign_coords(age=longer.age)
            own = xr.DataArray(rows < chain.given, dims="age")
            shares = {n: v.where(own) for n, v in ds.items() if str(n).startswith("initial")}
            longer = replace(longer, table=ds.assign(shares))
        elif not chain.open_ended and chain.age[-1] > last - AGE_TOLERANCE and is_truncated(chain):
            raise TableError(
                f"Some of the tables end in a repeating row, but {show(key)} is truncated, and "
                f"groups share one closure. Call .mslt.extend(to={show(last)}) on it, which ends "
                "it in a repeating row too."
            )
        result[key] = longer
    return result


def _with_nominal_widths(chains: dict[Any, Chain]) -> dict[Any, Chain]:
    """The tables, with any last row that nobody survives made as wide as the others have that age.

    The width of such a row is nominal, as for 110+ on a yearly and on an abridged grid. Its ``ax``
    keeps the time of death as it was.
    """
    result = dict(chains)
    for key, chain in chains.items():
        last, own = chain.age[-1], chain.width[-1]
        others = [(c, int(find_ages(last, c.age))) for c in result.values()]
        widths = [c.width[x] for c, x in others if x >= 0 and abs(c.width[x] - own) > AGE_TOLERANCE]
        if not widths or is_truncated(chain):
            continue
        ds = chain.table
        if "ax" not in ds.variables:
            ds = ds.assign(ax=xr.full_like(ds["probability"], np.nan, float))
        earlier = ds["age"] < last - AGE_TOLERANCE
        stated = {n: ds[n].where(earlier | ds[n].notnull(), own / 2) for n in _AX if n in ds}
        stated[ENDING] = ds[ENDING].where(earlier | (ds[ENDING] != CLOSING), TIMED_CLOSING)
        width = np.append(chain.width[:-1], widths[0])
        result[key] = replace(chain, table=ds.assign(stated), width=width)
    return result


def is_truncated(chain: Chain) -> bool:
    """Whether anybody survives the last row of a table. A lazy row is computed."""
    row = chain.table["probability"].isel(age=int(chain.table["age"].values.argmax()))
    transient = np.isin(schema.state_labels(chain.table, "destination"), chain.origins)
    return bool((row.isel(destination=transient) > 0).any())


def _common_grid(
    chains: dict[Any, Chain], given: dict[Any, Chain]
) -> tuple[np.ndarray, np.ndarray]:
    """The ages and widths that hold all the tables; intervals that disagree are refused."""
    ages = np.concatenate([chain.age for chain in chains.values()])
    widths = np.concatenate([chain.width for chain in chains.values()])
    order = np.argsort(ages, kind="stable")
    order = order[np.append(True, np.diff(ages[order]) > AGE_TOLERANCE)]
    age, width = ages[order], np.append(np.diff(ages[order]), widths[order[-1]])
    for key, chain in chains.items():
        shared = width[find_ages(chain.age, age)]
        if (differs := abs(shared - chain.width) > AGE_TOLERANCE).any():
            x = int(np.argmax(differs))
            raise TableError(
                f"The tables must share their intervals, but at age {show(chain.age[x])} that of "
                f"{show(key)} is {show(chain.width[x])} wide and the others need "
                f"{show(shared[x])}. {_calls_for_grid(given, regrid=True)}"
            )
    return long_format.tidy_ages(age), width


def _history(chains: dict[Any, Chain]) -> dict[str, str]:
    """The attribute ``history``, with each table's lines under its label if they differ."""
    if len({str(chain.table.attrs.get("history")) for chain in chains.values()}) == 1:
        return {}
    lines = [
        f"{show(key)}: {line}"
        for key, chain in chains.items()
        for line in str(chain.table.attrs.get("history", "")).splitlines()
    ]
    return {"history": "\n".join(lines)}


def _on_grid(chain: Chain, age: np.ndarray, states: dict[str, list[str]]) -> xr.Dataset:
    """A table on the common ages and in the common order of states, NaN at the ages that it
    lacks.
    """
    ds = chain.table.drop_vars(["width", "open_ended"], errors="ignore")
    own = {name: schema.state_labels(ds, name) for name in states}
    snapped = age[find_ages(ds["age"].values, age.astype(float))]
    ds = ds.assign_coords({**own, "age": snapped})
    if "initial" in ds and "age" not in ds["initial"].dims:
        ds["initial"] = ds["initial"].expand_dims(age=[snapped.min()], axis=-2)
    ds = ds.sel(states).reindex(age=age)
    ds.variables["age"].attrs = dict(ATTRIBUTES["age"])
    return ds


def _all_labels(parts: list[xr.Dataset]) -> dict[Hashable, np.ndarray]:
    """The union of each group dimension's labels: numbers ascending, others as they come."""
    labels = {}
    for dim in {d: None for part in parts for d in part.dims}:
        having = [part for part in parts if dim in part.dims]
        indexes = [part.indexes[dim] for part in having if dim in part.indexes]
        if len(indexes) < len(having) and (indexes or len({p.sizes[dim] for p in having}) > 1):
            raise TableError(
                f"The dimension {dim!r} has no labels in some of the tables, so their groups "
                f"cannot be matched. Give them with assign_coords({dim}=...)."
            )
        if all(index.equals(indexes[0]) for index in indexes):
            continue
        numeric = {pd.api.types.is_numeric_dtype(index) for index in indexes}
        if len(numeric) > 1 or not all(index.is_unique for index in indexes):
            raise TableError(
                f"The labels of {dim!r} must be distinct, and numbers in all tables or in none; "
                f"found {' / '.join(listing(index, 4) for index in indexes[:4])}. Relabel them "
                "with assign_coords."
            )
        union = indexes[0].append(indexes[1:]).unique()
        labels[dim] = long_format.storable_labels(
            union.sort_values() if numeric == {True} else union
        )
    return labels
