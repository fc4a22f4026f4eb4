"""The compiled version of the matrix exponential in `msxr.kernels.exponential`.

It turns rates into probabilities and years lived, for many small matrices. The matrices are taken
in *tiles* (S, S, n), and the innermost loops run along the n matrices of a tile, so that the
processor can use vector instructions.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats
from msxr.kernels.compiled.jit import FLOAT, jit, reads, writes

_TILE = 64  # The number of matrices in a tile: few enough for the work to stay in the cache.
_MAX_HALVINGS = 1100  # Enough for the largest float. It ends the loop for an infinite norm.


@jit(reads(3), reads(3), writes(3))
def _product(a: Floats, b: Floats, out: Floats) -> None:
    """Write the matrix products ``a @ b`` into `out`, for tiles (S, S, n) of matrices."""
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
def _halve(x: Floats, max_norm: float, halvings: Floats) -> int:
    """Halve each matrix of the tile `x` in place until its norm is below `max_norm`.

    The series converges quickly only for small matrices. The number of halvings of each matrix is
    written into `halvings`, and the largest number is returned.
    """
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
        while norm[n] * scale[n] >= max_norm and count < _MAX_HALVINGS:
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
def flow_and_mean(
    matrix: Floats, flow: Floats, mean: Floats, series: Floats, max_norm: float
) -> None:
    """Write exp(X) into `flow`, and the mean of exp(Xt) for t from 0 to 1 into `mean`.

    `matrix` (S, S, N) holds N matrices X. Each is first halved until its norm is below `max_norm`.
    Its mean is then ``M = sum_k series[k] X^k``, and its exponential is ``E = I + X M``. Each
    halving is undone by ``M = (M + E M) / 2`` and ``E = E E``.
    """
    states, _, size = matrix.shape
    tile = max(min(_TILE, size), 1)
    work = np.zeros((6, states, states, tile))
    x, square, cube, m, e, spare = work[0], work[1], work[2], work[3], work[4], work[5]
    halvings = np.empty(tile)
    for first in range(0, size, tile):
        start = min(first, size - tile)  # The last tile may overlap the one before it.
        for i in range(states):
            for j in range(states):
                given = matrix[i, j, start : start + tile]
                for n in range(tile):
                    x[i, j, n] = given[n]
        most = _halve(x, max_norm, halvings)
        _product(x, x, square)
        _product(square, x, cube)
        for k in range(len(series) - 4, -1, -3):  # Horner's rule in X^3, three terms at a time.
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
