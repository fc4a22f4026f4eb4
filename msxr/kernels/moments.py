"""The moments of accumulated rewards, and the arithmetic of raw moments."""

from __future__ import annotations

from math import comb

import numpy as np

from msxr.kernels.arrays import Floats, zeros
from msxr.kernels.block import Block
from msxr.kernels.recursion import backward
from msxr.kernels.years import discounted_step


def raw_moments(block: Block, reward: Floats, order: int, force: Floats | None = None) -> Floats:
    """The moments 1..order (B, A, S, order) of ``T(x) = reward + v T(x + width)``.

    By the binomial theorem moment k is the expected sum of one more reward, which is made of the
    lower moments (Caswell and van Daalen 2021, eq. 13-15).

    Parameters
    ----------
    reward : (B|1, M, A|1, S|1, D|1)
        What each move earns, valued at the start of its interval. It is fixed if M is 1; else
        these are its raw moments from the first on, and it is independent of later rewards.
    force : (B|1, A|1), optional
        The force of interest in each interval: ``v = exp(-force * width)``.
    """
    ages, states, _ = block.probability.shape[1:]
    earned = as_moments(reward, order)
    earned = np.broadcast_to(earned, (*earned.shape[:2], *block.probability.shape[1:]))
    result = zeros(block.probability, order, ages, states)
    later: list[Floats] = []  # the discounted moments at the end of each interval
    for k in range(1, order + 1):
        moment = result[:, k - 1]
        moment += np.einsum("...ij,...ij->...i", block.probability, earned[:, k - 1])
        for n, rest in enumerate(later, 1):
            now = earned[:, k - n - 1, ..., :states]
            moment += comb(k, n) * np.einsum("...ij,...ij,...j->...i", block.step, now, rest)
        step = discounted_step(block, None if force is None else k * force)
        backward(step, moment[..., None], block.open_ended)
        if k < order:
            rest = zeros(moment, ages, states)
            rest[:, :-1] = moment[:, 1:]
            if block.open_ended:
                rest[:, -1] = moment[:, -1]
            if force is not None:
                rest *= np.exp(-k * force * block.width)[..., None]
            later.append(rest)
    return np.moveaxis(result, 1, -1)


def as_moments(values: Floats, order: int) -> Floats:
    """The moments 1..order along axis 1, of fixed values (length 1 there) or of random ones."""
    if values.shape[1] > 1 or order == 1:
        return values[:, :order]
    result = zeros(values, order, *values.shape[2:])
    result[:, 0] = values[:, 0]
    for k in range(1, order):
        np.multiply(result[:, k - 1], values[:, 0], out=result[:, k])
    return result


def add_independent(a: Floats, b: Floats) -> Floats:
    """The moments along axis 1 of the sum of two independent amounts, from as many of each."""
    total = a + b
    for k in range(2, a.shape[1] + 1):
        for n in range(1, k):
            total[:, k - 1] += comb(k, n) * a[:, n - 1] * b[:, k - n - 1]
    return total


def poisson_moments(mean: Floats, order: int) -> Floats:
    """The moments 1..order along axis 1, where `mean` has length 1, of Poisson counts."""
    moments = [np.ones_like(mean)]
    for k in range(order):
        moments.append(mean * sum(comb(k, n) * moments[n] for n in range(k + 1)))
    return np.concatenate(moments[1:], axis=1)
