"""The tables of Dickson, Hardy and Waters (3rd edition), at 5%."""

import functools
import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import msxr
from msxr import Annuity, Insurance
from tests.reference.agreement import agree

DEATH = (None, "dead")

# The cells, by age, that are not the nearest rounding of the book's own formula. Its endowment
# insurances are the sum of two rounded parts; these annuities are a five-decimal tie rounded again.
MISPRINTS = {
    "Ax10": [21, 29, 32, 36, 38, 40, 55, 57, 58, 68, 69, 70, 74, 75, 76, 79, 81, 86, 87, 88, 93,
             98],
    "Ax20": [20, 26, 27, 29, 32, 33, 42, 44, 46, 52, 58, 59, 66, 82, 84, 86, 92, 93, 94],
    "ax": [71, 91],
    "axx10": [50, 53, 58, 70, 73, 80],
    "axxp1010": [37, 47, 52],
}  # fmt: skip


@pytest.fixture(scope="module")
def sickness():
    """The Standard Sickness-Death model, with each month's rates taken at its middle."""
    age = 50 + np.arange(12 * 80) / 12
    x = age + 1 / 24
    rate = np.zeros((len(age), 2, 3))
    rate[:, 0, 1] = 4e-4 + 3.47e-6 * np.exp(0.138 * x)
    rate[:, 1, 0] = 3.47e-6 * np.exp(0.138 * (110 - x))
    rate[:, :, 2] = np.outer(5e-4 + 7.58e-5 * np.exp(0.087 * x), [1, 1.4])
    coords = {"age": age, "origin": ["0", "1"], "destination": ["0", "1", "2"]}
    return msxr.from_rates(xr.DataArray(rate, coords), closure="absorb")


@pytest.fixture(scope="module")
def ultimate():
    age = np.arange(20, 131)
    hazard = 0.00022 + 2.7e-6 * 1.124**age * 0.124 / np.log(1.124)
    return msxr.from_life_table({"age": age, "qx": -np.expm1(-hazard)}, closure="absorb")


def unit_of(column):
    """A unit of the last digit printed."""
    return {"a": 1e-4, "l": 0.1, "q": 1e-6}.get(column[0], 1e-5)


@functools.cache
def makeham(age):
    """Standard Ultimate survivorship to 28 digits, with no last age."""
    a, b, c = Decimal("0.00022"), Decimal("2.7e-6"), Decimal("1.124")
    return (-a * age - b * c**age / c.ln()).exp()


def formula(ages, term):
    """The annuity-due, term insurance and pure endowment of these joint lives, to 28 digits."""
    v = 1 / Decimal("1.05")
    alive = [math.prod(makeham(x + t) / makeham(x) for x in ages) for t in range(term + 1)]
    annuity = sum(v**t * alive[t] for t in range(term))
    insurance = sum(v ** (t + 1) * (alive[t] - alive[t + 1]) for t in range(term))
    return annuity, insurance, v**term * alive[term]


def misprinted(column, age, printed):
    """The true value of a cell in `MISPRINTS`, after showing how the source came by its own."""
    printed = Decimal(str(printed))
    if column in ("Ax10", "Ax20"):
        parts = formula([age], int(column[2:]))[1:]
        assert sum(round(part, 5) for part in parts) == printed
        return float(sum(parts))
    ages = {"ax": [age], "axx10": [age, age], "axxp1010": [age, age + 10]}[column]
    annuity = formula(ages, 80 if column == "ax" else 10)[0]
    assert abs(round(annuity, 5) - printed) == Decimal("0.00005")
    return float(annuity)


def agree_as_printed(found, book):
    """Half a unit of the last digit in every cell; a misprinted one must match the formula."""
    found, half = pd.Series(np.ravel(found), book.index), unit_of(book.name) / 2
    excepted = MISPRINTS.get(book.name, [])
    agree("Standard Ultimate", found.drop(excepted), book.drop(excepted), half)
    for age in excepted:
        true = misprinted(book.name, age, book[age])
        assert abs(true - book[age]) > half
        assert found[age] == pytest.approx(true, abs=1e-12)


@pytest.mark.parametrize("timing", ["exact", "linear", "cubic"])
def test_the_sickness_death_table(reference, sickness, timing):
    """Its A01 counts every move, also of those who fall sick and die within one month."""
    book = pd.read_csv(reference / "actuarial" / "SSD.csv", index_col="x")
    options = dict(interest=0.05, age=book.index, timing=timing)
    for column in book:
        origin, state = column[-2:]
        if column[0] == "a":
            found, tolerance = sickness.mslt.annuity(state, **options), 0.003
        elif column[0] == "A":
            found, tolerance = sickness.mslt.insurance((None, state), **options), 0.001
        else:
            found, tolerance = sickness.mslt.endowment(state, term=10, **options) * 1.05**10, 0.001
        kind = {"a": "annuities", "A": "insurances"}.get(column[0], "probabilities")
        agree(f"Sickness-Death {kind}", found.sel(origin=origin), book[column], tolerance)


def test_on_a_monthly_grid_the_default_timing_is_too_close_to_a01_to_warn(sickness):
    """At 79 it lacks only those who fall sick and die within a month, which is under 5%."""
    options = dict(interest=0.05, age=79, initial="0")
    changes = sickness.mslt.insurance((None, 1), **options)
    exact = sickness.mslt.insurance((None, 1), timing="exact", **options)
    assert 0.001 < exact - changes < 0.05 * exact


@pytest.mark.parametrize("timing", ["mid", "exact"])
def test_its_premium_and_reserves(sickness, timing):
    benefits = [Insurance((None, 2), amount=100_000), Annuity(1, amount=12_000)]
    options = dict(paid=Annuity(0), interest=0.05, age=55, timing=timing)
    premium = sickness.mslt.premium(benefits, **options).sel(origin="0")
    agree("Sickness-Death premium", premium, 6622, 2)
    held = sickness.mslt.reserve(benefits, origin=0, **options)
    agree("Sickness-Death reserves", held.sel(age=65), [44_250, 162_296], 15)


def test_the_standard_ultimate_table(reference, ultimate):
    book = pd.read_csv(reference / "actuarial" / "SULT.csv", index_col="x")
    options = dict(interest=0.05, age=book.index)
    moments = ultimate.mslt.insurance(DEATH, payment="end", order=2, **options)
    found = {
        "lx": ultimate.mslt.commutation(interest=0, radix=1e5).D.sel(age=book.index.values),
        "qx": ultimate.mslt.insurance(DEATH, term=1, interest=0, age=book.index),
        "ax": ultimate.mslt.annuity(payment="due", **options),
        "Ax": ultimate.mslt.insurance(DEATH, payment="end", **options),
        "A2x": moments.sel(moment=2),
    }
    for n in (5, 10, 20):
        found[f"ax{n}"] = ultimate.mslt.annuity(payment="due", term=n, **options)
        found[f"Ex{n}"] = ultimate.mslt.endowment(term=n, **options)
        policy = [Insurance(DEATH, payment="end", term=n), msxr.Endowment(term=n)]
        found[f"Ax{n}"] = ultimate.mslt.present_value(policy, **options)
    for column in book:
        agree_as_printed(found[column], book[column])


def test_its_annuities_from_the_survival_function(ultimate):
    x, t = np.arange(20, 101)[:, None], np.arange(110)
    alive = np.exp(-0.00022 * t - 2.7e-6 * 1.124**x * (1.124**t - 1) / np.log(1.124))
    found = ultimate.mslt.annuity(payment="due", interest=0.05, age=x.ravel())
    agree("Standard Ultimate formula", found, (alive / 1.05**t).sum(axis=1), 1e-12)


@pytest.mark.parametrize(("gap", "suffix"), [(0, "xx"), (10, "xxp10")])
def test_its_joint_lives(reference, ultimate, gap, suffix):
    book = pd.read_csv(reference / "actuarial" / "SULTjt.csv", index_col="x")
    couple = msxr.joint_lives(ultimate, ultimate, ages=(30, 30 + gap))
    options = dict(interest=0.05, age=book.index, initial="alive|alive")
    first_death = couple.mslt.insurance(("alive|alive", None), payment="end", order=2, **options)
    found = {
        f"a{suffix}": couple.mslt.annuity("alive|alive", payment="due", **options),
        f"a{suffix}10": couple.mslt.annuity("alive|alive", payment="due", term=10, **options),
        f"A{suffix}": first_death.sel(moment=1),
        f"TA{suffix}": first_death.sel(moment=2),
    }
    for column, values in found.items():
        agree_as_printed(values, book[column])
