"""Algebra on stacks of small matrices, in whichever memory layout the stack has.

Shapes always put the batch axis, which runs over the tables, first. Where states are few, the
bridge stores a block with that axis *fastest* in memory. Every NumPy call then runs along thousands
of tables and not along three states. Elementwise operations keep that layout by themselves, and
these functions keep it for the rest.

That layout is called *batch-fast*. The *core* axes are those after the batch axis, such as age and
state. A *block* is a set of tables that are computed together.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Bools = NDArray[np.bool_]
Ints = NDArray[np.intp]

_MANY_CELLS, _SHORT = 10_000, 5  # many rows so short are summed quickest column by column


def is_batch_fast(array: NDArray[Any]) -> bool:
    """Whether neighbours along the batch axis are neighbours in memory."""
    return array.shape[0] > 1 and array.strides[0] == array.itemsize


def empty(shape: tuple[int, ...], *, batch_fast: bool) -> Floats:
    """An uninitialised array in the layout asked for."""
    if not batch_fast:
        return np.empty(shape)
    rest = range(len(shape) - 1)
    return np.empty((*shape[1:], shape[0])).transpose(len(shape) - 1, *rest)


def zeros(like: NDArray[Any], *core: int) -> Floats:
    """Zeros with the batch axis and layout of `like`, and these core axes."""
    result = empty((len(like), *core), batch_fast=is_batch_fast(like))
    result[...] = 0.0
    return result


def take(values: Floats, positions: Ints) -> Floats:
    """``values[:, positions]``; a view, which keeps the layout, if they are consecutive."""
    if (np.diff(positions) == 1).all():
        return values[:, positions[0] : positions[-1] + 1]
    result = zeros(values, len(positions), *values.shape[2:])
    result[...] = values[:, positions]
    return result


def product(a: Floats, b: Floats, out: Floats | None = None) -> Floats:
    """Matrix products over the last two axes."""
    if is_batch_fast(a) or is_batch_fast(b):
        return np.einsum("...ij,...jk->...ik", a, b, out=out)
    return np.matmul(a, b, out=out)


def row_sums(a: Floats) -> Floats:
    """Sums over the last axis; quicker than `sum` when that axis is short."""
    if a.size < _MANY_CELLS or not 1 < a.shape[-1] <= _SHORT or a.strides[-1] != a.itemsize:
        return np.einsum("...j->...", a)
    total = a[..., 0] + a[..., 1]
    for j in range(2, a.shape[-1]):
        total += a[..., j]
    return total


def row_maxima(a: Floats) -> Floats:
    """Maxima over a short last axis, ignoring NaN. This is quicker than `max` in either layout."""
    return functools.reduce(np.fmax, np.moveaxis(a, -1, 0))


def some(mask: Bools, axis: int | tuple[int, ...] = -1) -> Bools:
    """`any` along an axis, as an array."""
    return np.asarray(mask.any(axis=axis))


def every(mask: Bools, axis: int | tuple[int, ...] = -1) -> Bools:
    """`all` along an axis, as an array."""
    return np.asarray(mask.all(axis=axis))


def diagonal(a: Floats) -> Floats:
    """A writeable view of the cells [..., i, i]; there may be more columns than rows."""
    return np.einsum("...ii->...i", a[..., : a.shape[-2]])


def divide(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient; NaN, without a warning, where the denominator is zero."""
    return numerator / np.where(denominator == 0, np.nan, denominator)
