"""The twin of the series in `msxr.kernels.exponential`.

The innermost loops run along a tile of matrices, so the processor takes several at once.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats
from msxr.kernels.compiled.jit import FLOAT, jit, reads, writes

_TILE = 64
_MOST_HALVINGS = 1100  # enough for the largest float


@jit(reads(3), reads(3), writes(3))
def _product(a: Floats, b: Floats, out: Floats) -> None:
    states, _, tile = a.shape
    for i in range(states):
        for j in range(states):
            for n in range(tile):
                out[i, j, n] = a[i, 0, n] * b[0, j, n]
            for k in range(1, states - 1, 2):
                for n in range(tile):
                    out[i, j, n] += a[i, k, n] * b[k, j, n] + a[i, k + 1, n] * b[k + 1, j, n]
            if states % 2 == 0:
                for n in range(tile):
                    out[i, j, n] += a[i, states - 1, n] * b[states - 1, j, n]


@jit(writes(3), FLOAT, writes(1))
def _halve(x: Floats, reach: float, halvings: Floats) -> int:
    """Halve each matrix until its norm is below `reach`, and count; returns the largest count."""
    states, _, tile = x.shape
    norm, row, scale = np.zeros(tile), np.empty(tile), np.ones(tile)
    for i in range(states):
        row[:] = 0.0
        for j in range(states):
            for n in range(tile):
                row[n] += abs(x[i, j, n])
        for n in range(tile):
            norm[n] = max(norm[n], row[n])
    most = 0
    for n in range(tile):
        count = 0
        while norm[n] * scale[n] >= reach and count < _MOST_HALVINGS:
            scale[n] *= 0.5
            count += 1
        halvings[n] = count
        most = max(most, count)
    for i in range(states):
        for j in range(states):
            for n in range(tile):
                x[i, j, n] *= scale[n]
    return most


@jit(reads(3), writes(3), writes(3), reads(1), FLOAT)
def flow_and_mean(matrix: Floats, flow: Floats, mean: Floats, series: Floats, reach: float) -> None:
    """Fill in exp(X) and the mean of exp(Xt) for matrices (S, S, N)."""
    states, _, size = matrix.shape
    tile = max(min(_TILE, size), 1)
    work = np.zeros((6, states, states, tile))
    x, square, cube, m, e, spare = work[0], work[1], work[2], work[3], work[4], work[5]
    halvings = np.empty(tile)
    for first in range(0, size, tile):
        start = min(first, size - tile)  # the last tile overlaps the one before
        for i in range(states):
            for j in range(states):
                given = matrix[i, j, start : start + tile]
                for n in range(tile):
                    x[i, j, n] = given[n]
        most = _halve(x, reach, halvings)
        _product(x, x, square)
        _product(square, x, cube)
        for k in range(len(series) - 4, -1, -3):
            if k == len(series) - 4:
                higher, factor = cube, series[-1]
            else:
                _product(cube, m, spare)
                higher, factor = spare, 1.0
            once, twice = series[k + 1], series[k + 2]
            for i in range(states):
                for j in range(states):
                    unit = series[k] * (i == j)
                    for n in range(tile):
                        terms = higher[i, j, n] * factor + square[i, j, n] * twice
                        m[i, j, n] = terms + x[i, j, n] * once + unit
        _product(x, m, e)
        for i in range(states):
            for j in range(states):
                for n in range(tile):
                    e[i, j, n] += i == j
        for done in range(most):
            _product(e, m, spare)
            _product(e, e, square)
            for i in range(states):
                for j in range(states):
                    for n in range(tile):
                        more = halvings[n] > done
                        m[i, j, n] = (m[i, j, n] + spare[i, j, n]) * 0.5 if more else m[i, j, n]
                        e[i, j, n] = square[i, j, n] if more else e[i, j, n]
        for i in range(states):
            for j in range(states):
                flows, means = flow[i, j, start : start + tile], mean[i, j, start : start + tile]
                for n in range(tile):
                    flows[n], means[n] = e[i, j, n], m[i, j, n]
