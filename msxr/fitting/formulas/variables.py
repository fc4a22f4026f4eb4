"""Keeping the user's variables that a formula names, as they were when the model was fitted.

A formula may say ``hinge(age)``, where the user's function ``hinge`` reads a global ``KNOT``. If
``KNOT`` changes after the fit, as it does in a loop over knots, the model's tables must not change.
So a model takes a snapshot of such variables, and evaluates its formula with the snapshot.
"""

from __future__ import annotations

import copy
import importlib
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

_COPIED_TYPES = (list, tuple, dict, set, np.ndarray, pd.Series, pd.DataFrame)


@dataclass(frozen=True)
class _Module:
    """A module in a snapshot. Unlike a module itself, this can be pickled, by its name."""

    name: str
    module: types.ModuleType = field(compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _imported, (self.name,)


def _imported(name: str) -> _Module:
    """Import a module again, when a snapshot is unpickled."""
    return _Module(name, importlib.import_module(name))


@dataclass(eq=False)
class _Function:
    """A user's function in a snapshot, with the values of its global and enclosed variables."""

    function: types.FunctionType
    outer: dict[str, Any] = field(default_factory=dict)
    enclosed: list[Any] = field(default_factory=list)


class Variables:
    """A snapshot of some variables. It can be pickled if its functions can.

    Lists, arrays and frames are copied. `home` is the globals of the user's script or notebook: for
    a function written there, the variables that it reads are in the snapshot too. Other objects
    are held as they are, and `Design` raises an error if they change the formula's columns.
    """

    def __init__(self, values: Mapping[str, Any], home: Mapping[str, Any]) -> None:
        seen: dict[int, Any] = {}
        self._snapshots = {name: _snapshot(value, home, seen) for name, value in values.items()}

    def __len__(self) -> int:
        return len(self._snapshots)

    def values(self) -> dict[str, Any]:
        """The variables, ready to be used."""
        seen: dict[int, Any] = {}
        return {name: _restore(value, seen) for name, value in self._snapshots.items()}


def _global_names(code: types.CodeType) -> Iterator[str]:
    """The global names that a function may read, whose values its snapshot must keep.

    The names that the functions inside it read are included.
    """
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _snapshot(value: Any, home: Mapping[str, Any], seen: dict[int, Any]) -> Any:
    """The snapshot of one value. `seen` has the functions done so far, as they may be recursive."""
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, types.ModuleType):
        return _Module(value.__name__, value)
    if isinstance(value, _COPIED_TYPES):
        with suppress(TypeError):  # it holds something that cannot be copied
            return copy.deepcopy(value)
    if isinstance(value, types.FunctionType) and value.__globals__ is home and not vars(value):
        seen[id(value)] = kept = _Function(value)
        kept.outer = {
            n: _snapshot(home[n], home, seen) for n in _global_names(value.__code__) if n in home
        }
        kept.enclosed = [
            _snapshot(cell.cell_contents, home, seen) for cell in value.__closure__ or ()
        ]
        return kept
    return value


def _restore(value: Any, seen: dict[int, Any]) -> Any:
    """The usable form of a snapshot. A function becomes a copy that reads the snapshot's values."""
    if isinstance(value, _Module):
        return value.module
    if not isinstance(value, _Function):
        return value
    if id(value) not in seen:
        old, cells = value.function, tuple(types.CellType() for _ in value.enclosed)
        new = types.FunctionType(old.__code__, {}, old.__name__, old.__defaults__, cells)
        new.__kwdefaults__, seen[id(value)] = old.__kwdefaults__, new
        new.__globals__.update({name: _restore(v, seen) for name, v in value.outer.items()})
        for cell, content in zip(cells, value.enclosed, strict=True):
            cell.cell_contents = _restore(content, seen)
    return seen[id(value)]
