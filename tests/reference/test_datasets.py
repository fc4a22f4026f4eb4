"""The bundled examples against the files of their sources."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import msxr


def test_disability_has_the_authors_rates(reference):
    theirs = pd.read_csv(reference / "disability_china_us" / "rates.csv").query("model == 'static'")
    theirs = theirs.drop(columns="model").set_index(["country", "sex", "age"]).to_xarray()
    ours = msxr.datasets.load("disability").rate
    assert len(theirs) == 4
    for move, rate in theirs.items():
        origin, destination = move.split("_to_")
        assert_allclose(ours.sel(origin=origin, destination=destination), rate, rtol=1e-6)


def test_colorectal_has_the_authors_rates_but_for_other_deaths(reference):
    theirs = pd.read_csv(reference / "colorectal" / "rates.csv")
    theirs = theirs.set_index(["age", "origin", "destination"]).rate
    theirs = theirs.drop("other death", level="destination")
    ours = msxr.datasets.load("colorectal").rate.to_series()
    assert_allclose(ours[theirs.index], theirs, rtol=1e-10)


def test_sickness_death_gives_the_textbooks_annuities_and_insurances(reference):
    printed = pd.read_csv(reference / "actuarial" / "SSD.csv").set_index("x")
    ds = msxr.datasets.load("sickness_death")
    v = 1.05 ** (-1 / 12)
    annuity, insurance, found = np.zeros((2, 2)), np.zeros(2), {}
    for age, p in zip(ds.age.values[::-1], ds.probability.values[::-1], strict=True):
        annuity = (np.eye(2) + v * p[:, :2]) / 24 + v * p[:, :2] @ annuity
        insurance = v**0.5 * p[:, 2] + v * p[:, :2] @ insurance
        found[round(age, 6)] = [*annuity.ravel(), *insurance]
    found = np.array([found[age] for age in printed.index])
    assert_allclose(found[:, :4], printed[["a00", "a01", "a10", "a11"]], rtol=0, atol=0.003)
    assert_allclose(found[:, 4:], printed[["A02", "A12"]], rtol=0, atol=0.001)
