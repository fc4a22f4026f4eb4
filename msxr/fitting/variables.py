"""The caller's variables that a formula uses, kept as they were when the model was fitted."""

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

_DATA = (list, tuple, dict, set, np.ndarray, pd.Series, pd.DataFrame)


@dataclass(frozen=True)
class _Module:
    """A module by its name, which can be pickled."""

    name: str
    module: types.ModuleType = field(compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _imported, (self.name,)


def _imported(name: str) -> _Module:
    return _Module(name, importlib.import_module(name))


@dataclass(eq=False)
class _Function:
    """A function of the caller's, with the values of its global and enclosed variables."""

    function: types.FunctionType
    outer: dict[str, Any] = field(default_factory=dict)
    enclosed: list[Any] = field(default_factory=list)


class Variables:
    """Copies of some variables, which can be pickled if their functions can.

    Data are copied, and so is whatever the functions written in `home`, the caller's globals,
    refer to. Other objects are held as they are; `Design` notices if they change its terms.
    """

    def __init__(self, values: Mapping[str, Any], home: Mapping[str, Any]) -> None:
        seen: dict[int, Any] = {}
        self._kept = {name: _keep(value, home, seen) for name, value in values.items()}

    def __len__(self) -> int:
        return len(self._kept)

    def values(self) -> dict[str, Any]:
        """The variables, ready to be used."""
        seen: dict[int, Any] = {}
        return {name: _restore(value, seen) for name, value in self._kept.items()}


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _keep(value: Any, home: Mapping[str, Any], seen: dict[int, Any]) -> Any:
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, types.ModuleType):
        return _Module(value.__name__, value)
    if isinstance(value, _DATA):
        with suppress(TypeError):  # it holds something that cannot be copied
            return copy.deepcopy(value)
    if isinstance(value, types.FunctionType) and value.__globals__ is home and not vars(value):
        seen[id(value)] = kept = _Function(value)
        kept.outer = {n: _keep(home[n], home, seen) for n in _names(value.__code__) if n in home}
        kept.enclosed = [_keep(cell.cell_contents, home, seen) for cell in value.__closure__ or ()]
        return kept
    return value


def _restore(value: Any, seen: dict[int, Any]) -> Any:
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
