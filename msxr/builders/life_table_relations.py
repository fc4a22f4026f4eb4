"""The relations between the columns of a life table, allowing for the rounding of printed numbers.

In an interval of n years, with p = 1 - q::

    l(x + n) = l(x) p        d = l q              L = l (n p + a q)
    m = d / L                T = L + T(x + n)     e = L / l + p e(x + n)

A printed 0.12 stands for any number from 0.115 to 0.125. Each column is therefore held as `Bounds`:
its lowest possible, its printed and its highest possible values. Arithmetic on bounds carries the
rounding along, and two columns disagree only where their bounds do not overlap.

Arrays have the shape (G, A), for groups and ages, and are NaN where nothing is known.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msxr.kernels.arrays import Bools, Floats, divide

Bounds = Floats  # (3, G, A), never negative
LOW, PRINTED, HIGH = 0, 1, 2

_SIDES = np.array([-1.0, 0.0, 1.0])[:, None, None]
_MOST_DECIMALS = 8
_MOST_FIGURES = 7  # With so many significant figures, rounding is within _SINGLE_PRECISION.
_SINGLE_PRECISION = 1e-6  # Every number is allowed this relative error.
_SAMPLED_AGES = 10  # A column's digits are counted at about so many ages, for speed.
_DISCOUNT_FACTORS = (0.75, 0.9995)  # Actuarial columns have interest rates from 0.05% to 33%.


def with_rounding(values: Floats, meaning: str) -> Bounds:
    """A column's bounds, from the decimals or the significant figures that each group shows.

    A short number such as 0.2 is more often exact than rounded. So years are presumed to have at
    least one decimal, and probabilities and rates at least three.
    """
    sample = values[:, :: -(-values.shape[1] // _SAMPLED_AGES)].copy()
    if meaning in ("ax", "ex", "fraction", "curtate", "annuity"):
        presumed: int | Floats = 1
    else:
        counts_people = meaning not in ("qx", "px", "mx", "insurance")
        presumed = np.where(counts_people & (sample >= 10).any(axis=1, keepdims=True), 0, 3)
    last_decimal = 10.0 ** -np.maximum(_decimals(sample), presumed)
    bounds = np.empty((3, *values.shape))
    error = np.multiply(values, _SINGLE_PRECISION, out=bounds[HIGH])
    error += last_decimal / 2

    magnitude = _next_power_of_ten(sample)
    figures = np.maximum(_decimals(sample / magnitude), 4 if meaning == "lx" else 3)
    coarser = (magnitude * 10.0**-figures > 1.01 * last_decimal) & (figures < _MOST_FIGURES)
    if (groups := coarser.any(axis=1)).any():  # These groups are rounded to significant figures.
        some = values[groups]
        last_figure = _next_power_of_ten(some) * 10.0 ** -figures[groups] * (some != 1)
        error[groups] = np.maximum(error[groups], last_figure / 2 + _SINGLE_PRECISION * some)
    np.maximum(np.subtract(values, error, out=bounds[LOW]), 0.0, out=bounds[LOW])
    bounds[PRINTED] = values
    bounds[HIGH] += values
    return bounds


def _next_power_of_ten(values: Floats) -> Floats:
    """The smallest power of ten that is not below each value, for counting significant figures."""
    return 10.0 ** np.ceil(np.log10(np.where(values > 0, values, 1e-30)) - 1e-9)


def _decimals(values: Floats) -> Floats:
    """The number of decimals (G, 1) to which each group's numbers seem to be rounded.

    That is the largest number of decimals that the group shows. It is found by bisection.
    """
    values = np.ascontiguousarray(values.T)  # With few ages, NumPy is quicker along the groups.
    allowed, decimals = 1e-7 * values, np.zeros(values.shape[1])

    def shows_more_than(count: Floats) -> Bools:
        """For each group, whether some value has more than `count` decimals."""
        power = 10.0**count
        return np.asarray((abs(values - np.rint(values * power) / power) > allowed).any(axis=0))

    for step in (4, 2, 1):
        decimals += step * shows_more_than(decimals + step - 1)
    decimals += (decimals == _MOST_DECIMALS - 1) & shows_more_than(decimals)
    return decimals[:, None]


def minus(a: Bounds | float, b: Bounds) -> Bounds:
    """The bounds of a - b, where the difference is known not to be negative."""
    difference = a - b[::-1]
    return np.maximum(difference, 0.0, out=difference)


def over(a: Bounds, b: Bounds) -> Bounds:
    """The bounds of a / b. The upper bound is infinite where b may be 0."""
    with np.errstate(all="ignore"):
        return a / b[::-1]


def disagree(a: Bounds, b: Bounds) -> Bools:
    """(G, A): the cells in which two values differ by more than their rounding."""
    return (a[LOW] > b[HIGH]) | (a[HIGH] < b[LOW])


def at_next_age(values: Floats) -> Floats:
    """For each age, the value at the next age; NaN at the last."""
    return np.concatenate([values[..., 1:], np.full_like(values[..., :1], np.nan)], axis=-1)


def is_last(values: Floats) -> Bools:
    """(G, A): true at each group's oldest age that has a value."""
    given = ~np.isnan(values)
    oldest = values.shape[1] - 1 - given[:, ::-1].argmax(axis=1)
    return given & (np.arange(values.shape[1]) == oldest[:, None])


def summed_back(years: Floats, survive: Floats, otherwise: Floats | float) -> Floats:
    """Add up the `years` of each interval into life expectancies, from the oldest age down.

    The recursion is e(x) = years(x) + survive(x) e(x + n), where `survive` is the probability of
    surviving the interval. It also adds up errors of rounding, and deaths into survivors. Wherever
    the result is unknown, as at a last age that people survive, it is `otherwise`.
    """
    years, survive, otherwise = (
        np.moveaxis(a, -1, 0) for a in np.broadcast_arrays(years, survive, otherwise)
    )
    result, later = np.empty(years.shape), np.full(years.shape[1:], np.nan)
    for x in range(len(years) - 1, -1, -1):
        later = years[x] + np.where(survive[x] == 0, 0.0, survive[x] * later)
        result[x] = later = np.where(np.isnan(later), otherwise[x], later)
    return np.moveaxis(result, 0, -1)


def dying(meaning: str, column: Bounds, ax: Bounds, width: Floats) -> Bounds:
    """The probabilities of dying that follow from a column of "qx", "px", "mx" or "lx"."""
    if meaning == "mx":
        return np.minimum(width * column / (1 + np.maximum(width - ax, 0.0) * column), 1.0)
    if meaning == "qx":
        return np.minimum(column, 1.0)
    return minus(1.0, column if meaning == "px" else over(at_next_age(column), column))


@dataclass(eq=False)
class ImpliedTable:
    """The life table that follows from one column, against which the other columns are checked.

    Attributes
    ----------
    q
        The probabilities of dying. They are NaN at the last age, where other relations hold.
    ax
        The years lived by those who die. Where unknown, their bounds are 0 and the width.
    lx, mx
        The printed survivors and death rates, if they are to be relied on.
    """

    q: Bounds
    ax: Bounds
    width: Floats
    lx: Bounds | None = None
    mx: Bounds | None = None

    @cached_property
    def p(self) -> Bounds:
        """The probabilities of surviving each interval."""
        return minus(1.0, self.q)

    @cached_property
    def years(self) -> Bounds:
        """The years lived in each interval by a person who enters it, Lx / lx."""
        years = minus(self.width, self.q * minus(self.width, self.ax))
        if self.mx is not None:  # Where most people die, q / m gives narrower bounds.
            low, _, high = over(self.q, self.mx)
            years[LOW], years[HIGH] = np.fmax(years[LOW], low), np.fmin(years[HIGH], high)
        return years

    @property
    def has_lx(self) -> bool:
        """Whether every group that has probabilities also has printed survivors."""
        lacking = None if self.lx is None else np.isnan(self.lx[PRINTED]).all(axis=1)
        return lacking is not None and bool(np.isnan(self.q[PRINTED, lacking]).all())

    def survivors(self, column: Bounds | None = None, per_person: Bounds | float = 1.0) -> Bounds:
        """The survivors lx: as printed, or else as the product of the probabilities of surviving.

        That product needs a radix. It is 1, or the number that makes the survivors times
        `per_person` equal to `column`, as lx times qx equals dx. A power of ten is preferred.
        """
        if self.lx is not None and self.has_lx:
            return self.lx
        steps = np.nan_to_num(self.p[..., :-1], nan=1.0)
        alive = np.concatenate([np.ones_like(self.p[..., :1]), steps.cumprod(axis=-1)], axis=-1)
        if column is not None:
            ours = alive * per_person
            ratio, both = over(column, ours), ~np.isnan(column[PRINTED] + ours[PRINTED])
            low, high = np.fmax.reduce(ratio[LOW], axis=1), np.fmin.reduce(ratio[HIGH], axis=1)
            radix = divide(*(part[PRINTED].sum(axis=1, where=both) for part in (column, ours)))
            radix = np.where(low <= high, radix.clip(low, high), radix)
            power = 10.0 ** np.log10(np.where(radix > 0, radix, np.nan)).round()
            radix = np.where((low <= power) & (power <= high), power, radix)
            alive = alive * (radix[:, None] * (1 + _SINGLE_PRECISION * _SIDES))
        return alive if self.lx is None else np.where(np.isnan(self.lx), alive, self.lx)

    def expected(self, meaning: str, column: Bounds) -> Bounds:
        """What a column of a life table should hold, by the relations at the top of this module.

        lx, Tx and ex are expected from their own neighbouring rows, so that the rounding of the
        other columns does not add up over the ages.
        """
        if meaning in ("qx", "px"):
            return self.q if meaning == "qx" else self.p
        if meaning == "mx":
            return over(self.q, self.years)
        if meaning in ("dx", "Lx"):
            per_person = self.q if meaning == "dx" else self.years
            return self.survivors(column, per_person) * per_person
        if meaning == "lx":
            expected = np.full_like(column, np.nan)
            np.multiply(column[..., :-1], self.p[..., :-1], out=expected[..., 1:])
            return expected
        expected = at_next_age(column)
        if meaning == "Tx":
            lived = None if self.has_lx else minus(column, expected)
            expected += self.survivors(lived, self.years) * self.years
        else:
            expected *= self.p
            expected += self.years
            expected += 0.005 * _SIDES  # Even unrounded, ex is trusted only to two decimals.
        return expected

    def fits_other_meaning(self, meaning: str, column: Bounds) -> bool:
        """Whether a column fits a meaning that actuaries or registers give to the same symbol.

        Dx and Mx may be commutation functions, Ax the value of an insurance, ax the value of an
        annuity, and ex the curtate expectancy. Dx and Ex may also be observed deaths and exposure.
        """
        later, is_yearly = at_next_age(column), bool((self.width == 1).all())
        if meaning in ("commutation D", "commutation M"):  # v^x lx, and the sum of v^(x+1) dx
            if meaning == "commutation D":
                discount, years = over(column, self.survivors()), self.width
            else:
                discount = over(minus(column, later), self.survivors() * self.q)
                years = at_next_age(self.width)
            return _has_one_interest_rate(over(at_next_age(discount), discount), years, 1)
        if meaning == "insurance":  # A(x) = v (q + p A(x + n)), which rises with age towards 1
            steps = np.diff(column[PRINTED])
            rises = (steps > 0).sum() > (steps <= 0).sum() and not (column[PRINTED] > 1).any()
            discount = over(column, self.q + self.p * later)
            return bool(rises) and _has_one_interest_rate(discount, self.width, 2)
        if meaning == "annuity":  # a(x) = the first year's payment, from 0 to 1, + v p a(x + 1)
            discount = over(minus(column, 0.5 + 0.5 * _SIDES), self.p * later)
            exceeds_a_year = bool(((column[LOW] > 1) & (self.q[PRINTED] < 1)).any())
            return is_yearly and exceeds_a_year and _has_one_interest_rate(discount, 1, 1, 0.02)
        if meaning == "curtate":  # e(x) = p (1 + e(x + 1)), which counts whole years only
            if not is_yearly or disagree(column, self.p * (1 + later)).any():
                return False
            p, ex = self.p[PRINTED], column[PRINTED]
            curtate_miss, complete_miss = (
                np.nansum(abs(summed_back(years, p, ex) - ex)) for years in (p, (1 + p) / 2)
            )
            return bool(2 * curtate_miss < complete_miss or (ex[is_last(ex)] == 0).all())
        return meaning == "observed"  # Observed counts need not fit a graduated table.


def _has_one_interest_rate(
    discount: Bounds, years: Floats | float, fewest_ages: int, slack: float = 0.0
) -> bool:
    """Whether discount factors fit one interest rate in each group, as an actuarial column's do.

    This recognizes commutation functions and the values of annuities and insurances. `discount` has
    the factors over intervals of so many `years`. At least `fewest_ages` must have a factor.
    `slack` is the difference that is allowed between the yearly factors.
    """
    low, _, high = discount ** (1 / years)
    known = np.isfinite(low + high + years)
    low = np.max(low, axis=1, where=known, initial=_DISCOUNT_FACTORS[0])
    high = np.min(high, axis=1, where=known, initial=_DISCOUNT_FACTORS[1])
    return bool(known.sum(axis=1).max() >= fewest_ages and (low <= high + slack).all())
