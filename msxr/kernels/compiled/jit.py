"""How every twin is compiled: on import, cached, without the GIL and without fast-math.

Compiling on import lets the seam catch whatever goes wrong with Numba before any work is begun.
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
    """The type of an array that is only read. Its layout is "C", or "A" for any strides."""
    return numba.types.Array(dtype, ndim, layout, readonly=True)


def writes(ndim: int, dtype: Any = FLOAT, layout: Literal["C", "A"] = "C") -> Any:
    """The type of an array that is written to."""
    return numba.types.Array(dtype, ndim, layout)


def jit(*arguments: Any, inline: bool = False) -> Callable[[Function], Function]:
    """Compile a function for arguments of these types; its helpers must be in the same file.

    Numba notices a change only to the file of the function that it has cached. A helper that is
    `inline` is compiled anew in each call, for the constants that it is given there.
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
