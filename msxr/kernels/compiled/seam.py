"""Choosing between a NumPy primitive and its compiled twin.

The choice depends on the size of the work and never on what ran before, so a call that is
repeated gives the same bits. ``MSXR_COMPILED=0`` chooses NumPy. ``MSXR_COMPILED=always``, which is
for tests, chooses the twins for work of any size, and raises if they cannot be loaded.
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

LARGE = 2_000_000  # floats; NumPy gets through fewer long before Numba has been imported

_whole_work = ContextVar("whole_work", default=0)
_loading = threading.Lock()


def twins(module: str, cells: int = 0) -> ModuleType | None:
    """The module of this package with that name, or None if NumPy is to do the work.

    The work is `cells` floats, or the whole of which it is a part, if that is more.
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
def part_of(cells: int) -> Iterator[None]:
    """Say that what this thread does next is one block of work on so many floats."""
    token = _whole_work.set(max(cells, _whole_work.get()))
    try:
        yield
    finally:
        _whole_work.reset(token)


@functools.cache
def _load(module: str) -> ModuleType | str:
    """The module, compiled or read from Numba's cache as it is imported; else why it is not."""
    try:
        return importlib.import_module(f"{__package__}.{module}")
    except Exception as error:  # Numba may be absent, unfit for this NumPy, or unable to cache
        return f"{type(error).__name__}: {error}"
