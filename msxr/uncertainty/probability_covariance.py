"""Giving a table a covariance of its probabilities that was estimated elsewhere.

The covariance is checked, matched to the table's cells by label, and stored as a factor. In the
shapes of arrays, G counts the groups, A the ages, S the living states, D the destinations and K
the columns of the factor.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, divide, row_sums
from msxr.kernels.checks import survivors
from msxr.kernels.faults import CELL, ROW, forbid
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import Places, as_labels, find_ages, listing
from msxr.table.sources import COMPONENT, coarse, identity, labels_identity, with_factors
from msxr.uncertainty.factors import closing_change, root
from msxr.uncertainty.joint_tests import SECOND_SUFFIX

# A row sums to 1, so its sum has no variance. A rounded covariance may give the sum a standard
# error of up to this share of the row's largest standard error.
_MAX_ROW_SUM_ERROR = 1e-2


def with_covariance(ds: xr.Dataset, covariance: xr.DataArray | pd.DataFrame) -> xr.Dataset:
    """Give a table the covariance of its probabilities, in place of any uncertainty it had.

    One cell of each row may be left out: it is the remainder, so death or staying need not be
    listed. Zeros that are left out stay zero. Every row must be covered, unless it is certain or
    is the one that ``closure="absorb"`` added, which follows the row before it.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table without ``rate``; for uncertain rates use `from_parameters`.
    covariance : xarray.DataArray or pandas.DataFrame
        An array over ``age``, ``origin``, ``destination`` and the table's groups, and over the same
        again with the suffix ``_2``, as `covariance` returns it. Groups are independent along a
        dimension that occurs only once. Or a square frame whose index has a level for each of the
        table's dimensions, and whose columns are labelled alike.

    Returns
    -------
    xarray.Dataset
        The table with its uncertainty, for `infer` and `bootstrap`, held in memory.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> cells = pd.MultiIndex.from_tuples(
    ...     [(0, "alive", "dead")], names=["age", "origin", "destination"])
    >>> ds = msxr.with_covariance(ds, pd.DataFrame(0.05**2, cells, cells))
    >>> round(ds.mslt.infer(lambda table: table.mslt.expectancy(age=0)).se.item(), 6)
    0.05
    """
    chain = schema.read(ds)
    if chain.rate_name in ds.variables:
        raise ArgumentError(
            "The table has rates, which a covariance of the probabilities would leave fixed. Use "
            f"msxr.from_parameters, or remove them with ds.drop_vars({chain.rate_name!r})."
        )
    chain = replace(chain, table=chain.table.compute())
    ds = chain.table
    groups = [str(dim) for dim in ds["probability"].dims if dim not in CELL]
    separate, cells, matrix = _matrices(chain, groups, covariance)
    dims = [*separate, *(dim for dim in groups if dim not in separate), *CELL]
    order = {
        "age": np.argsort(ds["age"].values),
        "destination": _positions(ds["destination"].values, chain, "destination").argsort(),
    }
    ordered = ds.variables["probability"].transpose(*dims).isel(order)
    probability = ordered.values.reshape(-1, *ordered.shape[-3:])

    flat = np.ravel_multi_index(
        [_positions(cells[dim], chain, dim) for dim in dims[len(separate) :]],
        ordered.shape[len(separate) :],
    )
    if len(np.unique(flat)) < len(flat):
        raise ArgumentError("covariance lists a cell twice. Give each one row and one column.")
    ascending = np.argsort(flat)  # the source must not depend on the order given
    flat, matrix = flat[ascending], matrix[:, ascending[:, None], ascending]
    absent = np.isnan(probability).reshape(len(matrix), -1)[:, flat]
    given = root(np.where(absent[..., None] | absent[:, None], 0.0, matrix))
    factor = np.zeros((given.shape[-1], len(matrix), probability.size // len(matrix)))
    factor[..., flat] = np.moveaxis(given, -1, 0)
    listed = np.zeros(factor.shape[1:], dtype=bool)
    listed[:, flat] = True
    factor = factor.reshape(-1, *probability.shape)
    with Places({dim: ds[dim].values for dim in dims[:-3]}, chain.labels).named():
        _complete(factor, probability, listed.reshape(probability.shape))

    variable = xr.Variable((COMPONENT, *dims), factor.reshape(-1, *ordered.shape))
    variable = variable.isel({dim: np.argsort(at) for dim, at in order.items()})
    numbers = np.arange(len(matrix)).astype(str).reshape(ordered.shape[: len(separate)])
    source = identity(coarse(probability), labels_identity(ds["probability"]), flat, matrix)
    names = np.strings.add(f"covariance-{source}-", numbers)
    return with_factors(ds, {"probability": variable}, xr.Variable(separate, names))


def _matrices(
    chain: Chain, groups: list[str], covariance: xr.DataArray | pd.DataFrame
) -> tuple[list[str], dict[str, np.ndarray], Floats]:
    """Read the argument `covariance` as one matrix (G, N, N) for each independent group.

    Returns the dimensions of those groups, the labels of the N cells, and the matrices.
    """
    dims = [*groups, *CELL]
    if isinstance(covariance, pd.DataFrame):
        index = covariance.index
        if set(index.names) != set(dims) or not index.is_unique:
            raise ArgumentError(
                f"The index of covariance must list distinct cells by {listing(dims)}; its levels "
                f"are {listing(index.names)}. Set it with set_index."
            )
        if len(covariance.columns) != len(index) or set(covariance.columns) != set(index):
            raise ArgumentError(
                "The columns of covariance must be the cells of its index. If they are in the same "
                "order, set covariance.columns = covariance.index."
            )
        cells = {dim: index.get_level_values(dim).to_numpy() for dim in dims}
        return [], cells, covariance[index].to_numpy(dtype=float)[None]
    if not isinstance(covariance, xr.DataArray):
        raise ArgumentError(
            "covariance must be a labelled DataArray or DataFrame, as nothing is matched by "
            f"position; found {type(covariance).__name__}."
        )
    separate = [dim for dim in groups if dim + SECOND_SUFFIX not in covariance.dims]
    joint = [dim for dim in dims if dim not in separate]
    wanted = [*separate, *joint, *(dim + SECOND_SUFFIX for dim in joint)]
    if set(covariance.dims) != set(wanted) or not set(wanted) <= set(covariance.indexes):
        raise ArgumentError(
            f"covariance needs the labelled dimensions {listing(wanted, 20)}; found "
            f"{listing(covariance.dims, 20)}."
        )
    labels = {dim: chain.table[dim].values for dim in separate}
    labels |= {dim + SECOND_SUFFIX: covariance[dim].values for dim in joint}
    for dim, values in labels.items():
        if sorted(covariance[dim].values) != sorted(values):
            raise ArgumentError(
                f"The {dim} of covariance must be {listing(values)}; found "
                f"{listing(covariance[dim].values)}."
            )
    grids = np.meshgrid(*(covariance[dim].values for dim in joint), indexing="ij")
    size = math.prod(grids[0].shape)
    matrix = covariance.sel(labels).transpose(*wanted).values.reshape(-1, size, size)
    return separate, {dim: grid.ravel() for dim, grid in zip(joint, grids, strict=True)}, matrix


def _positions(labels: np.ndarray, chain: Chain, dim: str) -> Ints:
    """The positions of the covariance's `labels` along the table's dimension `dim`."""
    known = chain.labels[dim] if dim in CELL else chain.table[dim].values
    if dim == "age":
        position = find_ages(pd.to_numeric(labels, errors="coerce"), chain.age)
    else:
        position = pd.Index(known).get_indexer(as_labels(labels) if dim in CELL else labels)
    if (position < 0).any():
        raise ArgumentError(
            f"covariance has the {dim} {listing(pd.unique(labels[position < 0]))}, which the table "
            f"({listing(known)}) has not. Label them alike."
        )
    return position


def _complete(factor: Floats, probability: Floats, listed: Bools) -> None:
    """Fill in, in place, the cells of `factor` (K, G, A, S, D) that the user has not `listed`.

    The one cell that a row may leave out is 1 minus the others. A closing row follows the row
    before it. Rows whose sum would still vary are refused.
    """
    states = probability.shape[2]
    covered = listed.any(axis=-1)
    left = ~listed & (probability > 0)
    split = np.roll(probability, 1, axis=1) * (np.arange(probability.shape[-1]) >= states)
    closing = ~covered & ~survivors(probability)
    closing &= np.isclose(divide(split, row_sums(split)[..., None]), probability).all(axis=-1)
    closing[:, 0] = False
    forbid(
        (left.sum(axis=-1) > 1) & ~closing,
        ROW,
        "covariance leaves out {value} probabilities of the row at {where}, and just one can be "
        "the remainder. List the others, with zeros if they are known exactly.",
        left.sum(axis=-1),
        ArgumentError,
    )
    factor -= left * row_sums(factor)[..., None]
    sd = np.sqrt((factor**2).sum(axis=0))
    miss = np.sqrt((row_sums(factor) ** 2).sum(axis=0))
    forbid(
        miss > _MAX_ROW_SUM_ERROR * sd.max(axis=-1) + 1e-10,
        ROW,
        "Probabilities sum to 1, but under this covariance their sum at {where} has the standard "
        "error {value}. Give the covariances within rows too, or leave one cell of each row out.",
        miss,
        ArgumentError,
    )
    factor -= np.nan_to_num(divide(sd, row_sums(sd)[..., None])) * row_sums(factor)[..., None]
    follows = closing_change(np.nan_to_num(probability), factor, states)
    factor += np.roll(follows, 1, axis=2) * closing[..., None]
