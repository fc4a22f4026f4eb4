"""The numerical rules of a reward.

A fixed amount arrives with a moment axis (axis 1) of length 1. A random one arrives with the
moments 0, 1, 2 ... there. Moment 0 is 1 wherever something is earned and 0 elsewhere, so adding
to the moments or multiplying them, as if they were the amount itself, leaves a trace in it.
Some arithmetic keeps a 1, such as a + b - c, (a + b) / 2 and a ** 2. So in a reward that msxr
makes, moment 0 exceeds 1 by a seal of about 1e-8, which depends on the shape of the distribution
and not on its scale. An exact 1, as users give and single precision stores, has no seal to break.
"""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, divide, every, some
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL, forbid

STATE_ROW = ("age", "state")
ARITHMETIC = (
    "Add independent rewards with a list, moments([a, b]); scale a random one with "
    "a * c ** a.moment."
)

_SLACK = 1e-6  # admits moments stored in single precision
_SEAL = 2.0**-26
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
    check_zeroth(values, dims, name)
    moments = values[:, 1:]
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
    zeroth = np.where(some(moments != 0, 1), 1 + _seal(moments), 0.0)[:, None]
    return np.concatenate([np.where(np.isnan(moments[:, :1]), np.nan, zeroth), moments], axis=1)


def check_zeroth(values: Floats, dims: tuple[str, ...], name: str) -> None:
    """Refuse moments 0, 1 ... (B|1, M, *dims) that were treated as if they were the amount."""
    excess, moments = values[:, 0] - 1, values[:, 1:]
    slack = 1e-14 if moments.shape[1] > 1 else _SLACK  # a mean alone cannot be held to its seal
    forbid(
        some(abs(moments) > 0, 1) & (abs(excess) > slack) & (abs(excess - _seal(moments)) > slack),
        dims,
        f"Moment 0 of {name} shows at {{where}} that arithmetic was done on its moments, which "
        f"does not give the moments of a sum or a multiple. {ARITHMETIC} If these are the "
        "moments that you mean, reset the check with a.where(a.moment > 0, 1).",
        error=ArgumentError,
    )


def _seal(moments: Floats) -> Floats:
    if moments.shape[1] == 1:
        return np.zeros_like(moments[:, 0])
    with np.errstate(invalid="ignore"):  # infinite moments are refused once they are used
        return _SEAL * (1 + np.nan_to_num(divide(moments[:, 0] ** 2, moments[:, 1])))


def checked_values(values: Floats, *, poisson: bool) -> Floats:
    """`checked_moments` for values per year (B|1, M, A|1, S|1), perhaps the rates of a stream."""
    values = checked_moments(values, STATE_ROW, "values")
    forbid(
        np.isinf(values[:, 0]) | ((values[:, 0] < 0) & poisson),
        STATE_ROW,
        "values is {value} at {where}; it must be finite, and the rate of a Poisson stream "
        "cannot be negative. Correct it.",
        values[:, 0],
        ArgumentError,
    )
    return values


def checked_classes(member: Floats, joins: Floats, name: str) -> tuple[Floats, Floats]:
    """Check that the masks (B|1, A|1, S|1) of a set of classes hold nothing but 0 and 1."""
    for mask in (member, joins):
        forbid(
            (mask != 0) & (mask != 1),
            STATE_ROW,
            f"{name} is {{value}} at {{where}}; a set of classes holds True or False. For weights "
            "use rewards.value.",
            mask,
            ArgumentError,
        )
    return member, joins


def blanked(result: Floats, given: Floats) -> Floats:
    """The result (B|1, ...), NaN in the groups for which `given` (B|1, ...) is wholly NaN."""
    blank = every(np.isnan(given), tuple(range(1, given.ndim)))
    if not blank.any():
        return result
    return np.where(blank.reshape(-1, *(1,) * (result.ndim - 1)), np.nan, result)
