"""Fitting a law of age to the rates of every transition at once.

Gompertz's law is a straight line in the logarithm of the rate. Kannisto's law is a straight line
in its logit, so the rate levels off at 1 a year. The law "constant" is the mean rate.

`extend` uses the law to continue a table to higher ages. In the shapes of arrays, B counts the
tables, A the ages, S the living states and D the destinations, which are the living states and then
the absorbing ones. N counts the new ages.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints

_MIN_POSITIVE_RATES = 3  # Among zeros, fewer positive rates than this say nothing about a slope.
_MAX_RATE = 100.0  # Nobody survives this yearly rate, and it keeps the extrapolation finite.
_MAX_EXPONENT = 300.0  # The exponential of this is still a finite number.


def fitted_rates(rate: Floats, age: Floats, new_age: Floats, law: str) -> Floats:
    """The rates (B, N, S, D) at `new_age`, by a law fitted to `rate` (B, A, S, D) at `age`.

    Rates that are NaN are left out. The line is fitted by least squares, or by Poisson regression
    if some of the rates are zero.
    """
    used = ~np.isnan(rate)
    value = np.where(used, rate, 0.0)
    count = used.sum(axis=1, keepdims=True).clip(1)
    if law == "constant":
        return value.sum(axis=1, keepdims=True) / count * np.ones((len(new_age), 1, 1))
    value = value.clip(0)
    if law == "kannisto":
        value = value / (1 - value)
    x, new_x = (ages[:, None, None] - age[-1] for ages in (age, new_age))
    centre = (x * used).sum(axis=1, keepdims=True) / count
    deviation, positive = (x - centre) * used, value > 0
    log = np.log(np.where(positive, value, 1.0))
    slope = (deviation * log).sum(axis=1, keepdims=True)
    slope /= (deviation**2).sum(axis=1, keepdims=True).clip(1e-100)
    positives = positive.sum(axis=1, keepdims=True)
    level = np.exp(log.sum(axis=1, keepdims=True) / count - slope * centre) * (positives > 0)
    if (has_zeros := ((positives > 0) & (positives < count))[:, 0]).any():
        values, given = (np.moveaxis(array, 1, -1)[has_zeros] for array in (value, used))
        level[:, 0][has_zeros], slope[:, 0][has_zeros] = _poisson_line(values, given, x.ravel())
    fitted = level * np.exp((slope * new_x).clip(max=_MAX_EXPONENT))
    return fitted / (1 + fitted) if law == "kannisto" else fitted.clip(max=_MAX_RATE)


def _poisson_line(value: Floats, used: Bools, x: Floats) -> tuple[Floats, Floats]:
    """The level and the slope (N,) of a Poisson regression of `value` (N, A) on the ages `x`.

    All ages have the same exposure. The fitted curve has the same sum and the same mean age as
    the values that are `used`.

    This fit is for rates that include zeros, which have no logarithm. Here N counts the series of
    rates, one for each such transition of each table.
    """
    from scipy.optimize.elementwise import find_root  # Importing it would slow down `import msxr`.

    mean_age, slope = value @ x / value.sum(axis=1), np.zeros(len(value))

    def excess_age(slope: Floats, rows: Ints) -> Floats:
        """The mean age of the curve with this slope, minus the mean age of the observed values."""
        weight = np.exp(slope[:, None] * x) * used[rows]
        return weight @ x / weight.sum(axis=1) - mean_age[rows]

    if (rows := np.flatnonzero((value > 0).sum(axis=1) >= _MIN_POSITIVE_RATES)).size:
        steepest = _MAX_EXPONENT / np.ptp(x)
        slope[rows] = find_root(excess_age, (-steepest, steepest), args=(rows,)).x
    return value.sum(axis=1) / (np.exp(slope[:, None] * x) * used).sum(axis=1), slope
