"""Fitting a law of age to the rates of every move at once."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats

_FEWEST_POSITIVE = 3  # among zeros, fewer rates than this say nothing about a slope
_HIGHEST = 100.0  # a year; nobody survives it, and the rate stays finite
_MOST_STEPS = 50


def continued(rate: Floats, age: Floats, later: Floats, law: str) -> Floats:
    """The law's rates (B, N, S, D) at the ages `later`, from those (B, A, S, D) that are not NaN.

    Gompertz's law is a line in the logarithm of the rate, and Kannisto's in its logit.
    """
    used = ~np.isnan(rate)
    value = np.where(used, rate, 0.0)
    if law == "kannisto":
        value = value / (1 - value)
    count = used.sum(axis=1, keepdims=True).clip(1)
    mean = value.sum(axis=1, keepdims=True) / count
    if law == "constant":
        return mean * np.ones((len(later), 1, 1))
    x, at = (ages[:, None, None] - age[-1] for ages in (age, later))
    centre = (x * used).sum(axis=1, keepdims=True) / count
    apart, positive = (x - centre) * used, value > 0
    log = np.log(np.where(positive, value, 1.0))
    slope = (apart * log).sum(axis=1, keepdims=True)
    slope /= (apart**2).sum(axis=1, keepdims=True).clip(1e-100)
    level = np.exp(log.sum(axis=1, keepdims=True) / count - slope * centre) * (mean > 0)
    sparse = ((positive.sum(axis=1, keepdims=True) < count) & (mean > 0))[:, 0]
    if sparse.any():
        values, given = np.moveaxis(value, 1, -1)[sparse], np.moveaxis(used, 1, -1)[sparse]
        level[:, 0][sparse], slope[:, 0][sparse] = _poisson(values, given, x.ravel())
    fitted = level * np.exp((slope * at).clip(max=300))
    return fitted / (1 + fitted) if law == "kannisto" else fitted.clip(max=_HIGHEST)


def _poisson(value: Floats, used: np.ndarray, x: Floats) -> tuple[Floats, Floats]:
    """The level and slope (N,) of an exponential with the sum and mean age of values (N, A).

    That is Poisson regression with equal exposures, which unlike a logarithm can use zeros.
    """
    target, slope = value @ x / value.sum(axis=1), np.zeros(len(value))
    sloping = (value > 0).sum(axis=1) >= _FEWEST_POSITIVE
    for _ in range(_MOST_STEPS):
        weight = np.exp(slope[:, None] * x) * used
        weight /= weight.sum(axis=1, keepdims=True)
        mean = weight @ x
        step = sloping * (target - mean) / (weight @ x**2 - mean**2).clip(1e-100)
        slope += step
        if abs(step).max() < 1e-13:
            break
    return value.sum(axis=1) / (np.exp(slope[:, None] * x) * used).sum(axis=1), slope
