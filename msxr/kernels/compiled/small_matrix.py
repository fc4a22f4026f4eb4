"""A quick product and sum of small square matrices, for use inside compiled loops.

Numba does not vectorise loops that are as short as a row of states. So this module writes the LLVM
instructions itself, and holds each row in one vector. A row of a product is the sum of the right
matrix's rows, each multiplied by a cell of the left matrix's row.

Compiled code calls ``assign(states, out, alpha, x, beta, a, b)``, which `_define_assign` describes.
"""

from __future__ import annotations

import functools
import zlib
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from msxr.kernels.compiled.jit import FLOAT

# Numba's cache does not notice changes to this file. So each function that calls `assign` puts this
# checksum into its own name, and is compiled again when the checksum changes.
VERSION = zlib.crc32(Path(__file__).read_bytes())


def _define_assign(
    _: Any, states: Any, out: Any, alpha: Any, x: Any, beta: Any, a: Any, b: Any
) -> Any:
    """Give Numba the signature and the instructions of `assign`.

    `assign` sets ``out = alpha * x + beta * (a @ b)``. If `a` is None, the product is just `b`. If
    `x` is None, the first term is left out. `states`, the size of the matrices, must be a constant.

    Each matrix is passed as a pair: the address of its first cell, and the bytes from one row to
    the next. Arrays would cost more time in reference counting than the arithmetic takes.
    """
    each, double = range(states.literal_value), ir.DoubleType()
    vector, int32 = ir.VectorType(double, len(each)), ir.IntType(32)

    def instructions(context: Any, builder: Any, signature: Any, values: Any) -> None:
        """Emit the LLVM instructions for one call of `assign`, whose arguments are `values`."""
        _, target, first, added, second, left, right = values

        def pointer(kind: Any, matrix: Any, i: int, j: int = 0) -> Any:
            """A pointer of the type `kind` to the cell (i, j) of a matrix."""
            start, stride = (builder.extract_value(matrix, k) for k in range(2))
            offset = builder.add(builder.mul(stride, stride.type(i)), stride.type(8 * j))
            return builder.inttoptr(builder.add(start, offset), kind.as_pointer())

        def scaled(number: Any, row: Any) -> Any:
            """The vector `row` with each of its cells multiplied by `number`."""
            one = builder.insert_element(vector(ir.Undefined), number, int32(0))
            firsts = ir.VectorType(int32, len(each))(None)
            return builder.fmul(builder.shuffle_vector(one, one, firsts), row)

        rows = [builder.load(pointer(vector, right, j), align=8) for j in each]
        for i in each:
            row = rows[i]
            if a != numba.none:
                terms = (scaled(builder.load(pointer(double, left, i, j)), rows[j]) for j in each)
                row = functools.reduce(builder.fadd, terms)
            row = scaled(second, row)
            if x != numba.none:
                own = builder.load(pointer(vector, added, i), align=8)
                row = builder.fadd(scaled(first, own), row)
            builder.store(row, pointer(vector, target, i), align=8)

    return numba.void(states, out, FLOAT, x, FLOAT, a, b), instructions


assign: Any = intrinsic(prefer_literal=True)(_define_assign)
