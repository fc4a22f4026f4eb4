"""The ``seed`` argument of simulations and bootstraps."""

from __future__ import annotations

from numbers import Integral, Real

import numpy as np

from msxr.errors import ArgumentError


def is_whole(value: object) -> bool:
    """Whether this is a whole number, perhaps written as 1e4."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return isinstance(value, Integral) or float(value).is_integer()


def resolve_seed(seed: int | None) -> int:
    """The user's seed, or a new one."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    if not is_whole(seed) or seed < 0:
        raise ArgumentError(f"seed={seed!r} must be a whole number, 0 or more, or None.")
    return int(seed)


def recorded(seed: int) -> int | str:
    """The seed as a result's attribute, so that the run can be repeated.

    A seed that is too large for a netCDF integer is given as text.
    """
    return seed if seed < 2**63 else str(seed)
