"""What each column of a life table must be, given its probabilities of dying, up to rounding.

A `Span` stacks the least, the given and the greatest value of each cell, so that arithmetic on
printed numbers carries their rounding along. NaN stands where nothing can be said.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msxr.kernels.arrays import Bools, Floats, divide

Span = Floats  # (3, G, A), never negative

_SIDES = np.array([-1.0, 0.0, 1.0])[:, None, None]
_MOST_DIGITS = 8
_MOST_FIGURES = 7  # with these, rounding is within the slack
_SAMPLED_AGES = 10
_SLACK = 1e-6  # relative; admits single precision
_DISCOUNT = (0.75, 0.9995)  # the yearly discount factors of actuarial columns


def spanned(values: Floats, meaning: str) -> Span:
    """A column (G, A) with its rounding, in decimals or in figures, whichever is coarser.

    Short numbers such as 0.2 are more often exact than rounded, so some digits are presumed.
    """
    sample = values[:, :: -(-values.shape[1] // _SAMPLED_AGES)].copy()
    if meaning in ("ax", "ex", "fraction", "curtate", "annuity"):
        presumed: int | Floats = 1
    else:
        counts = meaning not in ("qx", "px", "mx", "insurance")
        presumed = np.where(counts & (sample >= 10).any(axis=1, keepdims=True), 0, 3)
    magnitude = _magnitude(sample)
    unit = 10.0 ** -np.maximum(_decimals(sample), presumed)
    figures = np.maximum(_decimals(sample / magnitude), 3 + (meaning == "lx"))
    span = np.empty((3, *values.shape))
    half = np.multiply(values, _SLACK, out=span[2])
    half += unit / 2
    coarser = ((magnitude * 10.0**-figures > 1.01 * unit) & (figures < _MOST_FIGURES)).any(axis=1)
    if coarser.any():
        some = values[coarser]
        figure = _magnitude(some) * 10.0 ** -figures[coarser] * (some != 1)
        half[coarser] = np.maximum(half[coarser], figure / 2 + _SLACK * some)
    np.maximum(np.subtract(values, half, out=span[0]), 0.0, out=span[0])
    span[1] = values
    half += values
    return span


def _magnitude(values: Floats) -> Floats:
    return 10.0 ** np.ceil(np.log10(np.where(values > 0, values, 1e-30)) - 1e-9)


def _decimals(values: Floats) -> Floats:
    """(G, 1): the most decimals that a group shows."""
    values = np.ascontiguousarray(values.T)  # sums over ten ages are quicker along the groups
    allowed, digits = 1e-7 * values, np.zeros(values.shape[1])
    for step in (4, 2, 1):  # by bisection, up to _MOST_DIGITS
        digits += step * _shows_more(values, allowed, digits + step - 1)
    digits += (digits == _MOST_DIGITS - 1) & _shows_more(values, allowed, digits)
    return digits[:, None]


def _shows_more(values: Floats, allowed: Floats, digits: Floats) -> Bools:
    power = 10.0**digits
    return np.asarray((abs(values - np.rint(values * power) / power) > allowed).any(axis=0))


def minus(a: Span | float, b: Span) -> Span:
    """The difference, which is taken not to be negative."""
    difference = a - b[::-1]
    return np.maximum(difference, 0.0, out=difference)


def over(a: Span, b: Span) -> Span:
    """The quotient; without an upper bound where `b` may be 0."""
    with np.errstate(all="ignore"):
        return a / b[::-1]


def following(values: Floats) -> Floats:
    """The values at the next age."""
    return np.concatenate([values[..., 1:], np.full_like(values[..., :1], np.nan)], axis=-1)


def is_last(values: Floats) -> Bools:
    """(G, A): each group's oldest age that has a value. Groups may end at different ages."""
    given = ~np.isnan(values)
    oldest = values.shape[1] - 1 - given[:, ::-1].argmax(axis=1)
    return given & (np.arange(values.shape[1]) == oldest[:, None])


def summed_back(years: Floats, survive: Floats, otherwise: Floats | float) -> Floats:
    """e(x) = years + survive e(x + n), and `otherwise` wherever that is unknown."""
    years, survive, otherwise = (
        np.moveaxis(a, -1, 0) for a in np.broadcast_arrays(years, survive, otherwise)
    )
    result, later = np.empty(years.shape), np.full(years.shape[1:], np.nan)
    for x in range(len(years) - 1, -1, -1):
        later = years[x] + np.where(survive[x] == 0, 0.0, survive[x] * later)
        result[x] = later = np.where(np.isnan(later), otherwise[x], later)
    return np.moveaxis(result, 0, -1)


def dying(role: str, stated: Span, ax: Span, width: Floats) -> Span:
    """The probabilities of dying that a column "qx", "px", "mx" or "lx" gives."""
    if role == "mx":
        return np.minimum(width * stated / (1 + np.maximum(width - ax, 0.0) * stated), 1.0)
    if role == "qx":
        return np.minimum(stated, 1.0)
    return minus(1.0, stated if role == "px" else over(following(stated), stated))


@dataclass(eq=False)
class Basis:
    """A table as one column gives it. `q` is NaN in a last class, which obeys other relations.

    `ax` spans the whole interval where it is not known; `lx` is NaN in groups that lack it.
    """

    q: Span
    ax: Span
    width: Floats
    lx: Span | None = None
    mx: Span | None = None

    @cached_property
    def p(self) -> Span:
        """The probabilities of surviving."""
        return minus(1.0, self.q)

    @cached_property
    def years(self) -> Span:
        """The years lived in an interval by each who enters it."""
        years = minus(self.width, self.q * minus(self.width, self.ax))
        if self.mx is not None:  # where most die, the rate bounds them better than the width
            least, _, most = over(self.q, self.mx)
            years[0], years[2] = np.fmax(years[0], least), np.fmin(years[2], most)
        return years

    @property
    def has_lx(self) -> bool:
        """Whether every group that has probabilities has `lx` too."""
        lacking = None if self.lx is None else np.isnan(self.lx[1]).all(axis=1)
        return lacking is not None and bool(np.isnan(self.q[1, lacking]).all())

    def survivors(self, total: Span | None = None, each: Span | float = 1.0) -> Span:
        """`lx`; without it, on the radix that makes a column's `total` come to `each` a head."""
        if self.lx is not None and self.has_lx:
            return self.lx
        steps = np.nan_to_num(self.p[..., :-1], nan=1.0)
        share = np.concatenate([np.ones_like(self.p[..., :1]), steps.cumprod(axis=-1)], axis=-1)
        found = share if total is None else share * _radix(total, share * each)
        return found if self.lx is None else np.where(np.isnan(self.lx), found, self.lx)


def _radix(total: Span, each: Span) -> Span:
    """(3, G, 1): the factor from `each` to `total`; a power of ten if one fits."""
    ratio = over(total, each)
    low, high = np.fmax.reduce(ratio[0], axis=1), np.fmin.reduce(ratio[2], axis=1)
    both = ~np.isnan(total[1] + each[1])
    mean = divide(total[1].sum(axis=1, where=both), each[1].sum(axis=1, where=both))
    mean = np.where(low <= high, mean.clip(low, high), mean)
    power = 10.0 ** np.log10(np.where(mean > 0, mean, np.nan)).round()
    radix = np.where((low <= power) & (power <= high), power, mean)
    return radix[:, None] * (1 + _SLACK * _SIDES)


def _lx(stated: Span, basis: Basis) -> Span:
    expected = np.full_like(stated, np.nan)
    np.multiply(stated[..., :-1], basis.p[..., :-1], out=expected[..., 1:])
    return expected


def _tx(stated: Span, basis: Basis) -> Span:
    later = following(stated)
    lived = None if basis.has_lx else minus(stated, later)
    later += basis.survivors(lived, basis.years) * basis.years
    return later


def _ex(stated: Span, basis: Basis) -> Span:
    expected = following(stated)
    expected *= basis.p
    expected += basis.years
    expected += 0.005 * _SIDES
    return expected


EXPECTED: dict[str, Callable[[Span, Basis], Span]] = {
    "qx": lambda _, basis: basis.q,
    "px": lambda _, basis: basis.p,
    "mx": lambda _, basis: over(basis.q, basis.years),
    "lx": _lx,
    "dx": lambda stated, basis: basis.survivors(stated, basis.q) * basis.q,
    "Lx": lambda stated, basis: basis.survivors(stated, basis.years) * basis.years,
    "Tx": _tx,
    "ex": _ex,
}


def differs(stated: Span, expected: Span) -> Bools:
    """(G, A): the cells that no rounding explains."""
    return (stated[0] > expected[2]) | (stated[2] < expected[0])


def _discounted(factor: Span, width: Floats | float, steps: int = 2, slack: float = 0.0) -> bool:
    """Whether the discount factors of a group's intervals can all stem from one interest rate."""
    low, _, high = factor ** (1 / width)
    told = np.isfinite(low + high + width)
    low = np.max(low, axis=1, where=told, initial=_DISCOUNT[0])
    high = np.min(high, axis=1, where=told, initial=_DISCOUNT[1])
    return bool(told.sum(axis=1).max() >= steps and (low <= high + slack).all())


def _commutation(stated: Span, base: Span, years: Floats) -> bool:
    """Whether a column is `base`, discounted over `years` more at each age."""
    ratio = over(stated, base)
    return _discounted(over(following(ratio), ratio), years, steps=1)


def _insurance(stated: Span, basis: Basis) -> bool:
    value = over(stated, basis.q + basis.p * following(stated))
    steps = np.diff(stated[1])
    rises = (steps > 0).sum() > (steps <= 0).sum() and not (stated[1] > 1).any()
    return bool(rises) and _discounted(value, basis.width)


def _annuity(stated: Span, basis: Basis) -> bool:
    """Paid in advance, in arrears or in between, it is too long to be years within an interval."""
    within = over(minus(stated, 0.5 + 0.5 * _SIDES), basis.p * following(stated))
    outlasts = (stated[0] > 1) & (basis.q[1] < 1)
    return bool((basis.width == 1).all() and outlasts.any()) and _discounted(within, 1, 1, 0.02)


def _curtate(stated: Span, basis: Basis) -> bool:
    """Whole years alone, as actuaries count them: nothing for the year of death."""
    if (basis.width != 1).any() or differs(stated, basis.p * (1 + following(stated))).any():
        return False
    p, ex = basis.p[1], stated[1]
    whole, complete = (np.nansum(abs(summed_back(years, p, ex) - ex)) for years in (p, (1 + p) / 2))
    return bool(2 * whole < complete or (ex[is_last(ex)] == 0).all())


CONFIRMS: dict[str, Callable[[Span, Basis], bool]] = {
    "commutation D": lambda stated, basis: _commutation(stated, basis.survivors(), basis.width),
    "commutation M": lambda stated, basis: _commutation(
        minus(stated, following(stated)), basis.survivors() * basis.q, following(basis.width)
    ),
    "insurance": _insurance,
    "annuity": _annuity,
    "curtate": _curtate,
    "observed": lambda *_: True,  # deaths and exposure need not fit a graduated table
}
