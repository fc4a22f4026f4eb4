"""Choosing between a NumPy function and its compiled version.

Importing Numba takes time, so compiled code is used only for large work. The choice never depends
on what ran before, so a repeated call gives exactly the same numbers.

The environment variable ``MSXR_COMPILED=0`` always chooses NumPy. ``MSXR_COMPILED=always`` is for
tests: it chooses compiled code for work of any size, and raises an error if that cannot be loaded.
"""

from __future__ import annotations

import functools
import importlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

# The least work, in floats, for which compiled code is used. NumPy finishes smaller work long
# before Numba has been imported.
LARGE = 2_000_000

_whole_work = ContextVar("whole_work", default=0)
_loading = threading.Lock()


def compiled_module(module: str, cells: int = 0) -> ModuleType | None:
    """The compiled `module` of this package, or None if NumPy should do the work.

    `cells` is the size of the work in floats. Inside `as_part_of_work`, the size of the whole
    computation is used if that is larger. The result is also None if Numba cannot be loaded.
    """
    setting = os.environ.get("MSXR_COMPILED", "")
    if setting == "0" or (setting != "always" and max(cells, _whole_work.get()) < LARGE):
        return None
    with _loading:
        loaded = _load(module)
    if isinstance(loaded, ModuleType):
        return loaded
    if setting == "always":
        raise ImportError(f"MSXR_COMPILED=always, but the kernels do not load: {loaded}")
    return None


@contextmanager
def as_part_of_work(cells: int) -> Iterator[None]:
    """Declare that the work inside this context is one block of a computation on `cells` floats.

    The choice of compiled code then follows the size of the whole computation, so that all its
    blocks make the same choice.
    """
    token = _whole_work.set(max(cells, _whole_work.get()))
    try:
        yield
    finally:
        _whole_work.reset(token)


@functools.cache
def _load(module: str) -> ModuleType | str:
    """Import a compiled module once, and return it; or return the reason why that failed.

    The import compiles the module's functions, or reads them from Numba's cache.
    """
    try:
        return importlib.import_module(f"{__package__}.{module}")
    except Exception as error:  # Numba may be missing, too old for NumPy, or unable to cache.
        return f"{type(error).__name__}: {error}"
