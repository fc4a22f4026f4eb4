"""Horiuchi's decomposition of any function of a table, as a line integral between two groups."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from numbers import Real

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError, MsxrError, TableError, quiet
from msxr.kernels.arrays import Floats
from msxr.kernels.faults import CELL
from msxr.kernels.rewards.rate_parts import NODES, quadrature, spread_miss, warn_if_rates_differ
from msxr.measures.intermediate_tables import BATCH, Line
from msxr.table.chain import Chain
from msxr.table.labels import check_names, listing, show

Func = Callable[[xr.Dataset], xr.DataArray | float]

_BATCH_CELLS = 2_000_000
# The nodes of the quadrature, each with the part of all contributions by which it may miss the gap.
_ATTEMPTS = ((NODES, 1e-5), (4 * NODES, 1e-3))


def line_integral(
    chain: Chain,
    dim: str,
    positions: list[int],
    func: Func,
    rates: bool,
    residual: int | None,
    compare: bool = False,
) -> tuple[xr.Dataset, xr.DataArray]:
    """The gap in `func` with its parts, and the function's value for the first group.

    Either the `rates` contribute or the probabilities, which it may `compare` with the rates.
    """
    line = Line(chain, dim, positions, rates, residual)
    first, second = (_value(func(end), dim) for end in line.ends)
    if second.sizes != first.sizes:
        raise ArgumentError(
            f"func returns the sizes {dict(first.sizes)} for one group and {dict(second.sizes)} "
            "for the other. Return the same quantities for every table."
        )
    gap = (second.variable - first.variable).values.ravel()
    with quiet():  # the two groups' own tables have given any warning
        if not rates and chain.rate_name in chain.table:
            _check_rates_unread(func, line, [first, second], dim)
        function = _Function(func, line, first, dim)
        parts = _parts_of(gap, line, function)
        rough = _rough_parts_of_rates(chain, dim, positions, function) if compare else None
    if rough is not None:
        warn_if_rates_differ(*(p[:, :-2].reshape(-1, *line.moved.shape) for p in (parts, rough)))
    parts = parts.reshape(*first.shape, -1)
    moves = parts[..., :-2].reshape(*first.shape, *line.moved.shape)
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


def _check_rates_unread(func: Func, line: Line, values: list[xr.DataArray], dim: str) -> None:
    """Refuse a function whose `values` at the line's ends are not those without the rates."""
    with suppress(MsxrError):
        without = [_value(func(end.drop_vars(line.rate_name)), dim) for end in line.ends]
        if np.allclose(without, values, rtol=1e-9, atol=0, equal_nan=True):
            return
    raise ArgumentError(
        "func reads the table's rates, so it is they that contribute. Pass parts='rate', or "
        f"decompose what the probabilities alone give, with ds.drop_vars({line.rate_name!r})."
    )


def _parts_of(gap: Floats, line: Line, function: _Function) -> Floats:
    """As `_integrate`, adding up to the `gap` (N,). No value's parts depend on the others."""
    noise = 1e-10 * abs(function.like.values.ravel())
    parts, bad = np.zeros(1), np.ones(len(gap), dtype=bool)
    for nodes, allowed in _ATTEMPTS:
        parts = np.where(bad[:, None], _integrate(line, function, nodes), parts)
        bad &= abs(gap - parts.sum(axis=1)) > allowed * abs(parts).sum(axis=1) + noise
        if not bad.any():
            return spread_miss(parts, gap, (1,))
    at = int(np.argmax(bad))
    raise ArgumentError(
        f"The slopes of func add up to {show(parts[at].sum())} where its gap is "
        f"{show(gap[at])}. It must change smoothly from one group's table to the other's, "
        "which a quantile or a rounded value does not; decompose a mean or a variance."
    )


def _rough_parts_of_rates(
    chain: Chain, dim: str, positions: list[int], function: _Function
) -> Floats | None:
    """The rates' parts by the slopes halfway; None if the probabilities do not follow from them."""
    try:
        return _integrate(Line(chain, dim, positions, True, None), function, 1)
    except TableError:
        return None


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
