"""The twin of `msxr.kernels.recursion.backward_years`, which reads each table once.

Loops over a few states are several times quicker if the compiler knows their length, so a version
is compiled, and cached, for each small shape when it is first needed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from msxr.kernels.arrays import Floats
from msxr.kernels.compiled.jit import FLOAT, INT, jit, reads, writes
from msxr.kernels.compiled.small_matrix import VERSION, assign

_Fill = Callable[[Floats, Floats, Floats, Floats, Floats, int], None]


def fill_in(
    probability: Floats,
    before: Floats,
    after: Floats,
    amount: Floats | None,
    weight: Floats | None,
    value: Floats,
    oldest: int,
) -> None:
    """Fill in `value` (B, A, S, K) up to the age `oldest`. It and `probability` are in C order."""
    _, ages, states, columns = value.shape

    def rows(array: Floats, *core: int) -> Floats:
        """(B|1, A x core)"""
        whole = np.empty((len(array), ages, *core))
        whole[...] = array
        return whole.reshape(len(array), -1)

    if weight is not None:
        before, after = (years * weight[..., None, None] for years in (before, after))
    own = rows(before, states, before.shape[-1])
    if before.shape[-1] > 1:
        own = _expected(probability, own)
    fill = _ANY_SHAPE
    if amount is None or columns == 1:
        fill = _for_shape(states, amount is None)
    fill(
        probability,
        own,
        rows(after[..., :states], states, states),
        rows(np.eye(states)[None] if amount is None else amount, states, columns),
        value,
        oldest,
    )


@jit(reads(4), reads(2))
def _expected(probability: Floats, by_move: Floats) -> Floats:
    """(B, A x S): each row's mean of values (B|1, A x S x D)."""
    tables, ages, states, ends = probability.shape
    chances, mean = probability.reshape(tables, -1), np.empty((tables, ages * states))
    for n in range(tables):
        p, values = chances[n], by_move[min(n, len(by_move) - 1)]
        for row in range(ages * states):
            total = 0.0
            for j in range(ends):
                total += p[np.uintp(row * ends + j)] * values[np.uintp(row * ends + j)]
            mean[n, row] = total
    return mean


def _typed_registers(_: Any, count: Any) -> Any:
    """Room for a constant number of floats, which is indexed like an array.

    No array can overlap it, so the compiler may keep its cells in registers.
    """

    def instructions(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            return builder.alloca(ir.DoubleType(), size=max(count.literal_value, 1))

    return numba.types.CPointer(FLOAT)(count), instructions


_registers: Any = intrinsic(prefer_literal=True)(_typed_registers)


def _compile(known: int, each_state: bool) -> _Fill:
    """The recursion for `known` states and one amount, or 1 in each state; for any if 0."""
    by_rows = each_state and known > 3  # whole rows of so many states are quicker than their cells
    line = 8 * known  # bytes
    held = 0 if by_rows else known * (known if each_state else 1)  # values kept in registers

    def fill(
        probability: Floats,
        before: Floats,
        after: Floats,
        amount: Floats,
        value: Floats,
        oldest: int,
    ) -> None:
        index = np.uintp  # unsigned, so that no index is tested for counting from the end
        tables, ages, _, ends = probability.shape
        states = known if known else value.shape[2]
        columns = states if each_state else 1 if known else value.shape[3]
        chances, values = probability.reshape(tables, -1), value.reshape(tables, -1)
        cells = states * columns
        later, now = _registers(held), _registers(held)
        for n in range(tables):
            p, v = chances[n], values[n]
            early, late = before[min(n, len(before) - 1)], after[min(n, len(after) - 1)]
            paid = amount[min(n, len(amount) - 1)]
            for cell in range(held):
                later[cell] = v[index((oldest + 1) * cells + cell)] if oldest < ages - 1 else 0.0
            for x in range(oldest, -1, -1):
                for i in range(states):
                    row = x * states + i
                    own = early[index(row)]
                    for k in range(columns):
                        total = own if i == k else -0.0  # the compiler drops an added -0
                        if not each_state:
                            total = own * paid[index(row * columns + k)]
                        if by_rows:
                            total += p[index(row * ends + k)] * late[index(row * states + k)]
                        for j in range(0 if by_rows else states):
                            cell, years = j * columns + k, late[index(row * states + j)]
                            then = later[cell] if held else 0.0
                            if not held and x < ages - 1:
                                then = v[index((x + 1) * cells + cell)]
                            if not each_state:
                                then += years * paid[index(x * cells + cell)]
                            elif j == k:
                                then += years
                            total += p[index(row * ends + j)] * then
                        if held:
                            now[i * columns + k] = total
                        else:
                            v[index(row * columns + k)] = total
                for cell in range(held):
                    later[cell] = v[index(x * cells + cell)] = now[cell]
            if by_rows:
                steps, sums = np.intp(p.ctypes.data), np.intp(v.ctypes.data)
                for x in range(ages - 2, -1, -1):
                    own_age = (sums + x * known * line, line)
                    next_age = (sums + (x + 1) * known * line, line)
                    step = (steps + x * known * 8 * ends, 8 * ends)
                    assign(known, own_age, 1.0, own_age, 1.0, step, next_age)

    fill.__qualname__ = f"fill_{known}_{each_state}_{VERSION}"  # names its own file in the cache
    return jit(reads(4), reads(2), reads(2), reads(2), writes(4), INT)(fill)


_ANY_SHAPE = _compile(0, False)


@functools.cache
def _for_shape(states: int, each_state: bool) -> _Fill:
    try:
        return _compile(states, each_state)
    except Exception:  # the cache has become unusable since the import
        return _ANY_SHAPE
