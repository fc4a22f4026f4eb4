"""Checks on the numbers in a reward, before its moments are computed.

Axis 1 of every reward holds its moments. A fixed reward has length 1 there. A random reward has
the raw moments 0, 1, 2 and so on.

Moment 0 guards against a common mistake. Users add or multiply random rewards as they would fixed
ones, but that arithmetic does not give the moments of a sum or a multiple. Moment 0 is 1 wherever
something is earned and 0 elsewhere, so most such arithmetic changes it. Some arithmetic keeps a 1,
such as a + b - c, (a + b) / 2 and a ** 2. In a reward that msxr makes, moment 0 is therefore 1 plus
a checksum of about 1e-8, which is computed from moments 1 and 2. A moment 0 of exactly 1 is always
accepted, because that is what users give themselves and what single precision stores.
"""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, divide, every, some
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL, forbid

AGE_AND_STATE = ("age", "state")  # The dimensions of a value that is given by state.

HOW_TO_COMBINE = (
    "Add independent rewards with a list, moments([a, b]); scale a random one with "
    "a * c ** a.moment."
)
_GIVE_RAW_MOMENTS = (
    "Give raw moments, E[X], E[X^2] ...; the second is the variance plus the squared mean."
)

# The relative errors that are put down to rounding, in moments that were stored in single precision
# and in those that were computed in double precision.
_SINGLE_ROUNDING = 1e-6
_DOUBLE_ROUNDING = 1e-14
# How far the third moment of an amount without variance may be from its cubed mean, relatively.
# This is generous, so that only a real contradiction is refused.
_THIRD_MOMENT_TOLERANCE = 1e-4
# Small enough for single precision to round 1 + checksum to 1, and large enough for double
# precision to keep half of the checksum's digits.
_CHECKSUM_SCALE = 2.0**-26


def checked_reward(block: Block, reward: Floats) -> tuple[Floats, Bools]:
    """Check that a reward is finite for every transition that can happen, and has valid moments.

    Parameters
    ----------
    reward : (B|1, M, A|1, S|1, D|1)
        As `msxr.measures.reward_input.reward_input` delivers it.

    Returns
    -------
    reward
        Without moment 0, so that ``reward[:, 0]`` is the mean. Values that are not finite are 0.
    is_missing : (B|1,)
        The groups whose reward is NaN throughout. The caller must set their results to NaN.
    """
    is_missing = np.zeros(1, dtype=bool)
    if not np.isfinite(reward).all():
        is_missing = every(np.isnan(reward[:, -1]), (1, 2, 3))
        not_finite = some(~np.isfinite(reward), 1)
        forbid(
            not_finite & (block.probability > 0) & ~is_missing[:, None, None, None],
            CELL,
            "The reward is {value} at {where}, a transition that can happen; it must be finite. "
            "Give its value, or 0 if it earns nothing (`.fillna(0)`).",
            np.where(np.isinf(reward).any(axis=1), np.inf, np.nan),
            ArgumentError,
        )
        reward = np.where(not_finite[:, None], 0.0, reward)
    return checked_moments(reward, CELL, "the reward"), is_missing


def checked_moments(values: Floats, dims: tuple[str, ...], name: str) -> Floats:
    """Check that some distribution has the moments `values` (B|1, M, *dims), and drop moment 0.

    A fixed amount is returned as it is, and NaN is accepted. Errors call the amount `name`.
    """
    if values.shape[1] == 1:
        return values
    check_moment_zero(values, dims, name)
    moments = values[:, 1:]
    if moments.shape[1] == 1:
        return moments
    mean, second = moments[:, 0], moments[:, 1]
    variance = second - mean**2
    forbid(
        variance < -_SINGLE_ROUNDING * mean**2,
        dims,
        f"The moments of {name} imply a negative variance, {{value}}, at {{where}}. "
        f"{_GIVE_RAW_MOMENTS}",
        variance,
        ArgumentError,
    )
    if moments.shape[1] > 2:
        forbid(
            _higher_moments_are_impossible(moments, abs(variance) <= _DOUBLE_ROUNDING * second),
            dims,
            f"No distribution has the moments that {name} has at {{where}}: those above the "
            f"second contradict the lower ones. {_GIVE_RAW_MOMENTS}",
            error=ArgumentError,
        )
    return moments


def _higher_moments_are_impossible(moments: Floats, has_no_variance: Bools) -> Bools:
    """Find the cells in which the moments above the second contradict the lower moments.

    `moments` has the moments 1, 2, 3 ... along axis 1. Two conditions are tested. An amount without
    variance has ``E[X^3] = E[X]^3``. And for any amount, the Hankel matrix ``H[i, j] = E[X^(i+j)]``
    has no negative eigenvalue. That matrix is scaled to a unit diagonal, so that one tolerance
    serves amounts of any size.
    """
    cube = moments[:, 0] ** 2 * moments[:, 0]
    allowed = _THIRD_MOMENT_TOLERANCE * abs(cube) + 1e-300  # The cube of a tiny mean underflows.
    impossible = has_no_variance & (abs(moments[:, 2] - cube) > allowed)
    if moments.shape[1] < 4:
        return impossible
    series = np.moveaxis(np.concatenate([np.ones_like(moments[:, :1]), moments], axis=1), 1, -1)
    series = np.where(every(np.isfinite(series))[..., None], series, 1.0)
    powers = np.arange(moments.shape[1] // 2 + 1)
    scale = np.sqrt(abs(series[..., 2 * powers]))
    scale[scale == 0] = 1.0
    hankel = series[..., powers[:, None] + powers] / scale[..., None] / scale[..., None, :]
    return impossible | (np.linalg.eigvalsh(hankel)[..., 0] < -_SINGLE_ROUNDING * len(powers))


def with_moment_zero(moments: Floats) -> Floats:
    """Put moment 0, with its checksum, before the moments 1, 2 ... that lie along axis 1."""
    zero = np.where(some(moments != 0, 1), 1 + _checksum(moments), 0.0)[:, None]
    return np.concatenate([np.where(np.isnan(moments[:, :1]), np.nan, zero), moments], axis=1)


def check_moment_zero(values: Floats, dims: tuple[str, ...], name: str) -> None:
    """Refuse a random reward whose moment 0 shows that its moments were added or multiplied.

    `values` (B|1, M, *dims) holds the moments 0, 1, 2 ... Wherever something is earned, moment 0
    must be 1, or 1 plus the checksum.
    """
    excess, moments = values[:, 0] - 1, values[:, 1:]
    # Without a second moment the checksum cannot be computed, so a checksum of any value passes.
    tolerance = _DOUBLE_ROUNDING if moments.shape[1] > 1 else _SINGLE_ROUNDING
    is_changed = (abs(excess) > tolerance) & (abs(excess - _checksum(moments)) > tolerance)
    forbid(
        some(abs(moments) > 0, 1) & is_changed,
        dims,
        f"Moment 0 of {name} shows at {{where}} that arithmetic was done on its moments, which "
        f"does not give the moments of a sum or a multiple. {HOW_TO_COMBINE} If these are the "
        "moments that you mean, reset the check with a.where(a.moment > 0, 1).",
        error=ArgumentError,
    )


def _checksum(moments: Floats) -> Floats:
    """The amount by which moment 0 exceeds 1, given the moments 1, 2 ... along axis 1.

    It is a tiny multiple of ``1 + E[X]^2 / E[X^2]``. That ratio stays the same when a reward is
    scaled correctly, and changes under most other arithmetic.
    """
    if moments.shape[1] == 1:
        return np.zeros_like(moments[:, 0])
    with np.errstate(invalid="ignore"):  # Infinite moments are refused later, when they are used.
        return _CHECKSUM_SCALE * (1 + np.nan_to_num(divide(moments[:, 0] ** 2, moments[:, 1])))


def checked_values_per_year(values: Floats, *, poisson: bool) -> Floats:
    """Check the values of a year in each state, (B|1, M, A|1, S|1), and drop any moment 0.

    With `poisson`, the values are the rates of a Poisson process, and so cannot be negative.
    """
    values = checked_moments(values, AGE_AND_STATE, "values")
    forbid(
        np.isinf(values[:, 0]) | ((values[:, 0] < 0) & poisson),
        AGE_AND_STATE,
        "values is {value} at {where}; it must be finite, and the rate of a Poisson process "
        "cannot be negative. Correct it.",
        values[:, 0],
        ArgumentError,
    )
    return values


def checked_masks(member: Floats, joins: Floats, name: str) -> tuple[Floats, Floats]:
    """Check that the masks of a set of ages and states hold only 0 and 1, and return both.

    `member` and `joins` (B|1, A|1, S|1) say whether a state is in the set at the start and at the
    end of each interval. `name` is the argument in which the user gave the set.
    """
    for mask in (member, joins):
        forbid(
            (mask != 0) & (mask != 1),
            AGE_AND_STATE,
            f"{name} is {{value}} at {{where}}; a set of ages and states holds True or False. For "
            "weights use rewards.value.",
            mask,
            ArgumentError,
        )
    return member, joins


def nan_for_missing_groups(result: Floats, given: Floats) -> Floats:
    """Set `result` (B|1, ...) to NaN in the groups whose input `given` (B|1, ...) is all NaN.

    A group without data then gets no result, where the arithmetic alone might give it 0.
    """
    is_missing = every(np.isnan(given), tuple(range(1, given.ndim)))
    if not is_missing.any():
        return result
    return np.where(is_missing.reshape(-1, *(1,) * (result.ndim - 1)), np.nan, result)
