"""One operation on small square matrices, for compiled loops, with each row held in a vector.

Numba does not vectorise loops as short as a row of states, so this spells out the instructions:
each row of a product is a sum of the right matrix's rows, times the cells of the left one's row.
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

# Numba's cache overlooks changes to this file, so those who use it put this in their name.
VERSION = zlib.crc32(Path(__file__).read_bytes())


def _typed(_: Any, states: Any, out: Any, alpha: Any, x: Any, beta: Any, a: Any, b: Any) -> Any:
    """``out = alpha * x + beta * (a @ b)``, or ``alpha * x + beta * b`` if `a` is None.

    A matrix is the address of its first cell and the bytes from row to row; to pass arrays would
    cost more, in counting references, than the arithmetic. `states` must be a constant.
    """
    each, double = range(states.literal_value), ir.DoubleType()
    vector, int32 = ir.VectorType(double, len(each)), ir.IntType(32)

    def instructions(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _, target, first, added, second, left, right = values

        def pointer(kind: Any, matrix: Any, i: int, j: int = 0) -> Any:
            start, stride = (builder.extract_value(matrix, k) for k in range(2))
            offset = builder.add(builder.mul(stride, stride.type(i)), stride.type(8 * j))
            return builder.inttoptr(builder.add(start, offset), kind.as_pointer())

        def times(number: Any, row: Any) -> Any:
            one = builder.insert_element(vector(ir.Undefined), number, int32(0))
            firsts = ir.VectorType(int32, len(each))(None)
            return builder.fmul(builder.shuffle_vector(one, one, firsts), row)

        rows = [builder.load(pointer(vector, right, j), align=8) for j in each]
        for i in each:
            row = rows[i]
            if a != numba.none:
                terms = (times(builder.load(pointer(double, left, i, j)), rows[j]) for j in each)
                row = functools.reduce(builder.fadd, terms)
            row = times(second, row)
            if x != numba.none:
                own = builder.load(pointer(vector, added, i), align=8)
                row = builder.fadd(times(first, own), row)
            builder.store(row, pointer(vector, target, i), align=8)

    return numba.void(states, out, FLOAT, x, FLOAT, a, b), instructions


assign: Any = intrinsic(prefer_literal=True)(_typed)
