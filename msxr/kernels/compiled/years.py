"""The compiled version of `msxr.kernels.recursion.backward_years`, which gives expectancies.

It computes the years lived in each interval and their sum over the later ages in a single pass over
each table. Loops over a few states are several times quicker if the compiler knows their length. So
a version is compiled and cached for each number of states, when it is first needed.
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
    """Write into `value` (B, A, S, K) the expected sums of amounts that accrue with time in states.

    ``value[x, i] = sum_j probability[x, i, j] (weight[x] earned[x, i, j] + value[x + 1, j])``, with
    ``earned[x, i, j] = before[x, i, j] amount[x, i] + after[x, i, j] amount[x, j]``.

    Parameters
    ----------
    probability : (B, A, S, D)
        In C order, as `value` must be too.
    before, after : (B|1, A, S|1, D|1)
        The years of the interval before and after each move.
    amount : (B|1, A|1, S, K) or None
        The amounts per year. By default 1 in each state in turn, which gives the expectancies.
    weight : (B|1, A) or None
        A factor for each interval; by default 1.
    oldest
        The position of the oldest age to compute. Any later age must be in `value` already.
    """
    _, ages, states, columns = value.shape

    def flat_by_table(array: Floats, *core: int) -> Floats:
        """The array broadcast to (B|1, A, *core), and flattened to one row for each table."""
        whole = np.empty((len(array), ages, *core))
        whole[...] = array
        return whole.reshape(len(array), -1)

    if weight is not None:
        before, after = (years * weight[..., None, None] for years in (before, after))
    own = flat_by_table(before, states, before.shape[-1])
    if before.shape[-1] > 1:
        own = _mean_by_origin(probability, own)
    fill = _ANY_SHAPE
    if amount is None or columns == 1:
        fill = _compile_for_shape(states, amount is None)
    fill(
        probability,
        own,
        flat_by_table(after[..., :states], states, states),
        flat_by_table(np.eye(states)[None] if amount is None else amount, states, columns),
        value,
        oldest,
    )


@jit(reads(4), reads(2))
def _mean_by_origin(probability: Floats, by_move: Floats) -> Floats:
    """(B, A x S): the mean over the destinations of the values `by_move` (B|1, A x S x D)."""
    tables, ages, states, destinations = probability.shape
    chances, mean = probability.reshape(tables, -1), np.empty((tables, ages * states))
    for n in range(tables):
        p, values = chances[n], by_move[min(n, len(by_move) - 1)]
        for row in range(ages * states):
            total = 0.0
            for j in range(destinations):
                total += (
                    p[np.uintp(row * destinations + j)] * values[np.uintp(row * destinations + j)]
                )
            mean[n, row] = total
    return mean


def _define_registers(_: Any, count: Any) -> Any:
    """Give Numba the signature and the instructions of `_registers`.

    ``_registers(count)`` reserves a constant number of floats on the stack, which are indexed like
    an array. No array can overlap them, so the compiler may keep them in the processor's registers.
    """

    def instructions(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the LLVM instruction that reserves the floats, once, at the function's start."""
        with builder.goto_entry_block():
            return builder.alloca(ir.DoubleType(), size=max(count.literal_value, 1))

    return numba.types.CPointer(FLOAT)(count), instructions


_registers: Any = intrinsic(prefer_literal=True)(_define_registers)


def _compile(known: int, each_state: bool) -> _Fill:
    """Compile the recursion of `fill_in` for a `known` number of states, or for any number if 0.

    With `each_state`, the result has a column for the years in each state. Otherwise it has a
    column for each amount; a version for a known number of states handles just one amount.
    """
    by_rows = each_state and known > 3  # From four states on, `assign` is quicker than plain loops.
    line = 8 * known  # The bytes in a row.
    held = 0 if by_rows else known * (known if each_state else 1)  # The values kept in registers.

    def fill(
        probability: Floats,
        before: Floats,
        after: Floats,
        amount: Floats,
        value: Floats,
        oldest: int,
    ) -> None:
        """Run the backward recursion for each table, from the age `oldest` down, into `value`.

        `before`, `after` and `amount` have one flat row for each table, or one row for all tables.
        `before` is already averaged over the destinations.
        """
        index = np.uintp  # Unsigned, so that Numba does not test for negative indices.
        tables, ages, _, destinations = probability.shape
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
                        total = own if i == k else -0.0  # The compiler can omit adding -0.
                        if not each_state:
                            total = own * paid[index(row * columns + k)]
                        if by_rows:
                            total += (
                                p[index(row * destinations + k)] * late[index(row * states + k)]
                            )
                        for j in range(0 if by_rows else states):
                            cell, years = j * columns + k, late[index(row * states + j)]
                            then = later[cell] if held else 0.0
                            if not held and x < ages - 1:
                                then = v[index((x + 1) * cells + cell)]
                            if not each_state:
                                then += years * paid[index(x * cells + cell)]
                            elif j == k:
                                then += years
                            total += p[index(row * destinations + j)] * then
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
                    step = (steps + x * known * 8 * destinations, 8 * destinations)
                    assign(known, own_age, 1.0, own_age, 1.0, step, next_age)

    # Each version gets its own cache file.
    fill.__qualname__ = f"fill_{known}_{each_state}_{VERSION}"
    return jit(reads(4), reads(2), reads(2), reads(2), writes(4), INT)(fill)


_ANY_SHAPE = _compile(0, False)


@functools.cache
def _compile_for_shape(states: int, each_state: bool) -> _Fill:
    """The recursion compiled for this number of states, or the general version if that fails."""
    try:
        return _compile(states, each_state)
    except Exception:  # Numba's cache has become unusable since this module was imported.
        return _ANY_SHAPE
