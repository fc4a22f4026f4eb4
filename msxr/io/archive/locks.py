"""The locks that keep two threads or processes from using a netCDF file at the same time.

This is the only module that uses names which xarray and dask do not document. If either name moves,
`save` and `load` go on working with a simpler lock, and tests/io/archive/test_locks.py fails.
"""

from __future__ import annotations

import threading
from typing import Any


class _OwnLock:
    """A lock for the threads of one process. A worker that unpickles it gets its own such lock."""

    def __init__(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()

    def __reduce__(self) -> str:
        """Pickle the lock as its name in this module."""
        return "OWN_LOCK"


OWN_LOCK = _OwnLock()


def library_lock() -> Any:
    """The lock to hold during any call of the netCDF library, which is not thread-safe.

    xarray's lock is shared if it can be found, so that threads which read other files through
    xarray wait too. msxr's own lock protects only its own calls.
    """
    try:
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
    except ImportError:
        return OWN_LOCK
    return NETCDF4_PYTHON_LOCK


def store_options(array: Any) -> dict[str, Any]:
    """The options for ``dask.array.store`` under which just one chunk is written at a time.

    The right kind of lock depends on whether the workers are threads, processes or a cluster. If
    dask cannot tell, the chunks are computed by the threads of this process.
    """
    try:
        from dask.utils import get_scheduler_lock
    except ImportError:
        return {"lock": True, "scheduler": "threads"}
    return {"lock": get_scheduler_lock(array)}
