"""The numerical rules of a reward.

A fixed amount arrives with a moment axis (axis 1) of length 1. A random one arrives with the
moments 0, 1, 2 ... there. Moment 0 is 1 wherever something is earned and 0 elsewhere, so adding
to the moments or multiplying them, as if they were the amount itself, leaves a trace in it.
"""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, every, some
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL, forbid

_SLACK = 1e-6  # admits moments stored in single precision
_RAW = "Give raw moments, E[X], E[X^2] ...; the second is the variance plus the squared mean."


def checked_reward(block: Block, reward: Floats) -> tuple[Floats, Bools]:
    """Check what `reward_input` delivers, (B|1, M, A|1, S|1, D|1), against the tables.

    Returns the finite reward without moment 0, so that ``[:, 0]`` is its mean, and the mask
    (B|1,) of the groups whose reward is wholly NaN; their results are the caller's to blank.
    """
    blank = np.zeros(1, dtype=bool)
    if not np.isfinite(reward).all():
        blank = every(np.isnan(reward[:, -1]), (1, 2, 3))
        unusable = some(~np.isfinite(reward), 1)
        forbid(
            unusable & (block.probability > 0) & ~blank[:, None, None, None],
            CELL,
            "The reward is {value} at {where}, a move that can happen; it must be finite. Give "
            "its value, or 0 if it earns nothing (`.fillna(0)`).",
            np.where(np.isinf(reward).any(axis=1), np.inf, np.nan),
            ArgumentError,
        )
        reward = np.where(unusable[:, None], 0.0, reward)
    return checked_moments(reward, CELL, "the reward"), blank


def checked_moments(values: Floats, dims: tuple[str, ...], name: str) -> Floats:
    """Check that amounts (B|1, M, *dims) can exist, and drop moment 0. NaN passes."""
    if values.shape[1] == 1:
        return values
    zeroth, moments = values[:, 0], values[:, 1:]
    forbid(
        (abs(zeroth - 1) > _SLACK) & ((zeroth != 0) | some(abs(moments) > 0, 1)),
        dims,
        f"Moment 0 of {name} is {{value}} at {{where}}, not 1: its moments were added to or "
        "multiplied, which does not give the moments of a sum or a multiple. Add independent "
        "rewards with a list, moments([a, b]); scale a random one with a * c ** a.moment.",
        zeroth,
        ArgumentError,
    )
    if moments.shape[1] == 1:
        return moments
    mean, second = moments[:, 0], moments[:, 1]
    variance = second - mean**2
    forbid(
        variance < -_SLACK * mean**2,
        dims,
        f"The moments of {name} imply a negative variance, {{value}}, at {{where}}. {_RAW}",
        variance,
        ArgumentError,
    )
    if moments.shape[1] > 2:
        forbid(
            _higher_impossible(moments, abs(variance) <= 1e-14 * second),
            dims,
            f"No distribution has the moments that {name} has at {{where}}: those above the "
            f"second contradict the lower ones. {_RAW}",
            error=ArgumentError,
        )
    return moments


def _higher_impossible(moments: Floats, certain: Bools) -> Bools:
    """A certain amount has powers for moments; any has a positive semidefinite Hankel matrix."""
    cube = moments[:, 0] ** 2 * moments[:, 0]
    bad = certain & (abs(moments[:, 2] - cube) > 1e-4 * abs(cube) + 1e-300)
    if moments.shape[1] < 4:
        return bad
    series = np.moveaxis(np.concatenate([np.ones_like(moments[:, :1]), moments], axis=1), 1, -1)
    series = np.where(every(np.isfinite(series))[..., None], series, 1.0)
    half = np.arange(moments.shape[1] // 2 + 1)
    scale = np.sqrt(abs(series[..., 2 * half]))
    scale[scale == 0] = 1.0
    hankel = series[..., half[:, None] + half] / scale[..., None] / scale[..., None, :]
    return bad | (np.linalg.eigvalsh(hankel)[..., 0] < -_SLACK * len(half))


def with_zeroth(moments: Floats) -> Floats:
    """Put moment 0 before the moments 1, 2 ... along axis 1."""
    earns = some(moments != 0, 1)[:, None]
    return np.concatenate([np.where(np.isnan(moments[:, :1]), np.nan, earns), moments], axis=1)
