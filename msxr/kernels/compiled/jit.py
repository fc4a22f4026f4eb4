"""The Numba settings that all compiled functions share, and the types of their arguments.

Functions are compiled when their module is imported. So any failure of Numba shows before work has
begun, and NumPy can take over. They are cached on disk, release the GIL so that threads can run
them, and do not use fast-math, which would change results.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

FLOAT, INT, BOOL = numba.float64, numba.intp, numba.boolean

if getattr(numba.config, "DISABLE_JIT", False):
    raise ImportError("NUMBA_DISABLE_JIT is set, and these loops are slow in Python")


def reads(ndim: int, dtype: Any = FLOAT, layout: Literal["C", "A"] = "C") -> Any:
    """The Numba type of an array that is only read.

    The `layout` is "C" for an array in C order, or "A" for an array with any strides.
    """
    return numba.types.Array(dtype, ndim, layout, readonly=True)


def writes(ndim: int, dtype: Any = FLOAT, layout: Literal["C", "A"] = "C") -> Any:
    """The Numba type of an array that is written to.

    The `layout` is "C" for an array in C order, or "A" for an array with any strides.
    """
    return numba.types.Array(dtype, ndim, layout)


def jit(*arguments: Any, inline: bool = False) -> Callable[[Function], Function]:
    """A decorator that compiles a function for `arguments` of these types.

    Keep a function's helpers in the same file, since Numba renews its cache only when the file of
    the cached function changes. An `inline` helper is compiled again at each place that calls it,
    so that the compiler can make use of constant arguments.
    """
    compiler: Any = numba.njit(
        [arguments],
        cache=True,
        nogil=True,
        fastmath=False,
        error_model="numpy",
        inline="always" if inline else "never",
    )
    return compiler
