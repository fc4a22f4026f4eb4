"""The exponential of a matrix of rates, and its integral over an interval.

With X the matrix times the width, halved until its norm is at most `REACH`, the mean of exp(Xt)
over t from 0 to 1 is ``M = I + X/2! + X^2/3! + ...`` and ``exp(X) = I + XM``. Each halving is then
undone by ``M = (M + exp(X) M) / 2`` and a squaring.

Only the diagonal of X is negative, so each path between two states adds an alternating series of
falling terms, which is positive. Hence no entry comes out below zero, and an impossible move is
exactly zero. SciPy's `expm` promises neither, and takes a stack one matrix at a time.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from msxr.kernels.arrays import Floats, diagonal, empty, is_batch_fast, product, row_sums, some
from msxr.kernels.compiled.dispatch import compiled_module
from msxr.kernels.faults import forbid

REACH = 0.5  # the remainder of the series is then below 1e-15
SERIES = np.array([1 / math.factorial(k + 1) for k in range(13)])

_STIFFEST = 1e10  # times the rounding of a float, this is 1e-6
_TILE_CELLS = 36_000  # the few arrays of this size that a series holds fit a cache
_FEW_STATES = 5  # up to here NumPy multiplies quicker along the stack than by matmul
_FEW_STATES_COMPILED = 12


def flow_and_integral(moves: Floats, width: ArrayLike) -> tuple[Floats, Floats]:
    """``exp(Q w)`` and the integral of ``exp(Q t)`` from 0 to w, for each Q of (..., S, S).

    Q must be finite, and not negative off its diagonal. `width` broadcasts to the leading axes.
    The batch axis of the results is the fastest in memory if that of `moves` is.

    For a matrix Q of constant rates among S states, these are the transition probabilities over an
    interval of width w, and the years lived in each state within it.
    """
    states = moves.shape[-1]
    if states > 1:
        _check_stiffness(diagonal(moves), np.asarray(width, dtype=float))
    width = np.broadcast_to(width, moves.shape[:-2])[..., None, None]
    turned = moves.ndim > 3 and is_batch_fast(moves)
    if turned:
        moves, width = np.moveaxis(moves, 0, -3), np.moveaxis(width, 0, -3)
    compiled = (
        compiled_module("exponential", moves.size) if states <= _FEW_STATES_COMPILED else None
    )
    along = compiled is not None or states <= _FEW_STATES
    shape = (math.prod(moves.shape[:-2]), states, states)
    scaled, flow, mean = (empty(shape, batch_fast=along) for _ in range(3))
    np.multiply(moves, width, out=scaled.reshape(moves.shape))
    if compiled is None:
        size = max(_TILE_CELLS // states**2, 1)
        for start in range(0, len(scaled), size):
            part = slice(start, start + size)
            flow[part], mean[part] = _flow_and_mean(scaled[part])
    else:
        arrays = (array.transpose(1, 2, 0) for array in (scaled, flow, mean))
        compiled.flow_and_mean(*arrays, SERIES, REACH)

    def laid_out(stack: Floats) -> Floats:
        """A stack of results in the memory layout that `moves` had."""
        if not turned:
            return np.ascontiguousarray(stack)
        stack = np.moveaxis(stack, -3, 0)
        if not along:
            stack, given = empty(stack.shape, batch_fast=True), stack
            stack[...] = given
        return stack

    integral = mean.reshape(moves.shape)
    integral *= width
    return laid_out(flow.reshape(moves.shape)), laid_out(integral)


def expm(matrix: Floats) -> Floats:
    """The exponential of each matrix of a stack (..., N, N) whose off-diagonal is not negative."""
    return flow_and_integral(matrix, 1.0)[0]


def _check_stiffness(stay: Floats, width: Floats) -> None:
    """Refuse a rate so high that the other rates would be lost in its rounding.

    `stay` is the diagonal of Q. `rates.constant_rates` has no such limit, as it restores each row's
    sum.
    """
    if -float(stay.min(initial=0.0)) * float(width.max(initial=0.0)) > _STIFFEST:
        stiff = np.atleast_2d(-stay * width[..., None] > _STIFFEST)
        forbid(
            some(stiff.reshape(len(stiff), -1)),
            (),
            f"In {{where}}, a rate times its interval's width is above {_STIFFEST:g}, and the "
            "other rates would be lost in its rounding. Lower it; a rate of 1e6 a year is a move "
            "within a minute.",
        )


def _flow_and_mean(matrix: Floats) -> tuple[Floats, Floats]:
    """exp(X) and the mean of exp(Xt) over t from 0 to 1, for a stack (n, S, S), by the series
    above.
    """
    norm = row_sums(abs(matrix)).max(axis=-1)
    halvings = np.maximum(np.frexp(norm / REACH)[1], 0)
    x = matrix * np.ldexp(1.0, -halvings)[:, None, None]
    # Paterson and Stockmeyer's scheme: Horner's rule in the cube, three terms at a time.
    square = product(x, x)
    cube = product(square, x)
    mean, spare = cube * SERIES[-1], np.empty_like(x)
    for k in range(len(SERIES) - 4, -1, -3):
        mean += np.multiply(square, SERIES[k + 2], out=spare)
        mean += np.multiply(x, SERIES[k + 1], out=spare)
        diagonal(mean)[...] += SERIES[k]
        if k:
            mean, spare = product(cube, mean, out=spare), mean
    flow = product(x, mean, out=spare)
    flow += np.eye(x.shape[-1])
    _double(flow, mean, halvings)
    return flow, mean


def _double(flow: Floats, mean: Floats, times: np.ndarray) -> None:
    """Undo the halvings: double the interval of each matrix so many `times`, in place."""
    while (more := times > 0).all():
        mean += product(flow, mean)
        mean *= 0.5
        flow[...] = product(flow, flow)
        times = times - 1
    if more.any():
        some_flow, some_mean = _chosen(flow, more), _chosen(mean, more)
        _double(some_flow, some_mean, times[more])
        flow[more], mean[more] = some_flow, some_mean


def _chosen(stack: Floats, mask: np.ndarray) -> Floats:
    """``stack[mask]`` in the memory layout of `stack`, so that its products stay quick."""
    if is_batch_fast(stack):
        return stack.transpose(1, 2, 0).compress(mask, axis=-1).transpose(2, 0, 1)
    return stack[mask]
