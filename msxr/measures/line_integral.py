"""Horiuchi's decomposition of any function of a table, as a line integral between two groups."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError, MsxrError, TableError
from msxr.kernels.arrays import Floats
from msxr.kernels.faults import CELL
from msxr.kernels.rewards.rate_parts import NODES, quadrature, spread_miss
from msxr.measures.intermediate_tables import BATCH, Line
from msxr.table.chain import Chain
from msxr.table.labels import check_names, listing, show

Func = Callable[[xr.Dataset], xr.DataArray | float]

_BATCH_CELLS = 2_000_000
# The nodes of the quadrature, each with the part of all contributions by which it may miss the gap.
_ATTEMPTS = ((NODES, 1e-5), (4 * NODES, 1e-3))


def line_integral(
    chain: Chain, dim: str, positions: list[int], func: Func, rates: bool, residual: int | None
) -> tuple[xr.Dataset, xr.DataArray]:
    """The gap in `func` with its parts, and the function's value for the first group."""
    line = Line(chain, dim, positions, rates, residual)
    first, second = (_value(func(end), dim) for end in line.ends)
    if second.sizes != first.sizes:
        raise ArgumentError(
            f"func returns the sizes {dict(first.sizes)} for one group and {dict(second.sizes)} "
            "for the other. Return the same quantities for every table."
        )
    gap = (second.variable - first.variable).values.ravel()
    function = _Function(func, line, first, dim)
    noise = 1e-10 * abs(first.values.ravel())
    for nodes, allowed in _ATTEMPTS:
        parts = _integrate(line, function, nodes)
        miss = abs(gap - parts.sum(axis=1))
        if not (bad := miss > allowed * abs(parts).sum(axis=1) + noise).any():
            break
    else:
        at = int(np.argmax(bad))
        raise ArgumentError(
            f"The slopes of func add up to {show(parts[at].sum())} where its gap is "
            f"{show(gap[at])}. It must change smoothly from one group's table to the other's, "
            "which a quantile or a rounded value does not; decompose a mean or a variance."
        )
    parts = spread_miss(parts, gap, (1,)).reshape(*first.shape, -1)
    moves = parts[..., : line.moved.size].reshape(*first.shape, *line.moved.shape)
    variables = {
        "gap": (first.dims, gap.reshape(first.shape)),
        "contribution": ((*first.dims, *CELL), moves),
        "initial": (first.dims, parts[..., -2]),
    }
    if line.extras["other"]:
        variables["other"] = (first.dims, parts[..., -1])
    first = first.drop_vars(CELL, errors="ignore")
    check_names(variables, first)
    result = xr.Dataset(variables, first.coords).assign_coords(line.labels)
    result.variables["age"].attrs = {"units": "years"}
    return result.isel(destination=np.argsort(line.order)), first


def _integrate(line: Line, function: _Function, nodes: int) -> Floats:
    """(N, cells + 2): for each of the function's values, the parts of the cells and the extras."""
    moves = np.zeros((*line.moved.shape, function.like.size))
    extras = np.zeros((len(line.extras), function.like.size))
    size = max(_BATCH_CELLS // (2 * line.cells), 1)
    for point, weight, half in quadrature(nodes):
        values = line.at(point)
        for origin, destination in np.argwhere(line.moved.any(axis=0)).tolist():
            move = origin, destination
            step = line.half_steps(values, move, half)
            stepped = [line.stepped(values, move, sign * step) for sign in (1, -1)]
            ages = np.flatnonzero(line.moved[:, origin, destination])
            for some in np.array_split(ages, -(-len(ages) // size)):
                tables = line.tables(line.spliced(values, stepped, some), point)
                up, down = np.split(function(tables), 2)
                moves[some, origin, destination] += weight * (up - down) / (2 * step[some, None])
        for i, (part, names) in enumerate(line.extras.items()):
            if names:
                twice = {name: np.array([array, array]) for name, array in values.items()}
                up, down = function(line.tables(twice, point, **{part: [half, -half]}))
                extras[i] += weight * (up - down) / (2 * half)
    return np.concatenate([moves.reshape(-1, function.like.size), extras]).T


class _Function:
    """The user's function on batches of tables, at once if it treats the batch as a group."""

    def __init__(self, func: Func, line: Line, like: xr.DataArray, dim: str) -> None:
        self.func, self.like, self.dim, self.batched = func, like, dim, False
        ends = [line.at(point) for point in (0.25, 0.75)]
        trial = line.tables({name: np.array([end[name] for end in ends]) for name in ends[0]}, 0.5)
        alone = self(trial)
        try:
            together = self._flat(func(trial), BATCH)
            self.batched = np.allclose(together, alone, rtol=1e-9, atol=0, equal_nan=True)
        except Exception:  # a real fault has shown already, with one table at a time
            self.batched = False

    def __call__(self, tables: xr.Dataset) -> Floats:
        try:
            if self.batched:
                return self._flat(self.func(tables), BATCH)
            singles = (tables.isel({BATCH: i}) for i in range(tables.sizes[BATCH]))
            return np.concatenate([self._flat(self.func(table)) for table in singles])
        except MsxrError as error:
            raise TableError(
                f"func fails on a table between the two groups: {error} If the groups end in "
                "classes such as 80+ and 85+, open them to the same age with extend."
            ) from error

    def _flat(self, result: object, *batch: str) -> Floats:
        variable = _value(result, self.dim).variable.transpose(*batch, *self.like.dims)
        return variable.values.reshape(-1, self.like.size)


def _value(result: object, dim: str) -> xr.DataArray:
    if isinstance(result, Real) or (isinstance(result, np.ndarray) and not result.ndim):
        result = xr.DataArray(result)
    if not isinstance(result, xr.DataArray) or result.dtype.kind not in "fiu":
        raise ArgumentError(
            f"func must return a DataArray of numbers, or a number; found {type(result).__name__}. "
            "From a Dataset, pick a variable."
        )
    if dim in result.dims:
        raise ArgumentError(
            f"func returns values by {dim!r}, though its table has no such dimension. Assign what "
            f"differs by {dim!r} to the table, as in ds.assign(cost=cost), and take it from there."
        )
    if clash := [name for name in CELL if name in result.dims]:
        raise ArgumentError(
            f"func returns values by {listing(clash)}, by which the contributions go too. Ask for "
            "one cohort, with age= and initial=, or rename those dimensions in its result."
        )
    return result.compute().astype(float)
