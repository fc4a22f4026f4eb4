"""Catching a function that computes from something other than the probabilities it is given."""

from __future__ import annotations

import types
from typing import Any

import xarray as xr

from msxr.errors import ArgumentError, quiet, warn
from msxr.table.labels import listing
from msxr.table.sources import SOURCE
from msxr.uncertainty.differentiation import Estimand as Response
from msxr.uncertainty.perturbation import BATCH, UncertainTable

# The "measure" of a table's own variables, and of rewards that do not depend on probabilities.
_INPUTS = (None, "occupancy", "transitions", "value")
_REMEDY = "Compute from the argument, as in infer(lambda table: table.mslt.expectancy())"


def check_uses_argument(response: Response) -> None:
    """Refuse a function that ignores its table; warn of one that goes round it in part."""
    func, table = response.func, response.argument.original
    if (
        not response.takes_batches
        and not (response.spread > 0).any()
        and _works(func, xr.Dataset())
    ):
        raise ArgumentError(f"func does not use the table that it is given. {_REMEDY}.")
    if not isinstance(table, xr.Dataset):
        return
    measures = {name: table.variables[name].attrs.get("measure") for name in table.data_vars}
    stored = [name for name, measure in measures.items() if measure not in _INPUTS]
    if stored and not _works(func, table.drop_vars(stored)):
        warn(
            f"func reads a result that is stored in the table ({listing(stored)}), and takes it as "
            "known exactly. Compute it inside func to include its uncertainty."
        )
    if not isinstance(func, types.FunctionType):
        return
    for name, value in _outer(func).items():
        if isinstance(value, xr.Dataset) and SOURCE in value and _matters(response, func, name):
            warn(
                f"func also computes from the table {name!r} outside it, and that part is taken as "
                f"known exactly. {_REMEDY}, after joining the tables with msxr.combine if there "
                "are several. If a fixed value is meant, compute it beforehand."
            )


def _works(func: Any, table: xr.Dataset) -> bool:
    try:
        with quiet():
            func(table)
    except Exception:
        return False
    return True


def _matters(response: Response, func: types.FunctionType, name: str) -> bool:
    """Whether the result changes with an outer table's probabilities; it may just lend labels."""
    with quiet():
        try:
            outer = UncertainTable(_outer(func)[name])
            z = 1e-2 * response._rng.standard_normal((1, *outer.active.shape))
            moved = outer.labelled(outer.drawn(z, tamed=True)).isel({BATCH: 0})
            values = response._flattened(_rebound(func, name, moved)(response.argument.original))
        except Exception:  # it needs more of that table than its values; nothing to compare
            return False
    return bool((abs(values - response.values) > 1e-10 * max(float(response.largest), 1e-3)).any())


def _names(code: types.CodeType) -> list[str]:
    inner = [part for part in code.co_consts if isinstance(part, types.CodeType)]
    return [*code.co_names, *(name for part in inner for name in _names(part))]


def _outer(func: types.FunctionType) -> dict[str, Any]:
    """The global and enclosing variables that `func` names."""
    seen = {name: func.__globals__.get(name) for name in _names(func.__code__)}
    for name, cell in zip(func.__code__.co_freevars, func.__closure__ or (), strict=True):
        try:
            seen[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return seen


def _rebound(func: types.FunctionType, name: str, value: object) -> Any:
    """A copy of `func` that sees `value` under this name; the original is left alone."""
    cells = zip(func.__code__.co_freevars, func.__closure__ or (), strict=True)
    copy = types.FunctionType(
        func.__code__,
        {**func.__globals__, name: value},
        argdefs=func.__defaults__,
        closure=tuple(types.CellType(value) if own == name else cell for own, cell in cells),
    )
    copy.__kwdefaults__ = func.__kwdefaults__
    return copy
