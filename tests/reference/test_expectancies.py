"""Expectancies against other people's answers, from tables built without the file readers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import msxr
from tests.reference.agreement import agree


def test_working_life_us(reference):
    folder = reference / "working_life_us"
    ds = msxr.from_probabilities(
        pd.read_csv(folder / "probabilities.csv"), by="sex", closure="absorb"
    )
    expected = pd.read_csv(folder / "expected_expectancy.csv")
    expected = expected.set_index(["sex", "age", "origin", "state"]).years
    agree("dtms expectancies", ds.mslt.expectancy().to_series()[expected.index], expected, 1e-9)


def test_disability_china_us(reference):
    keys = ["model", "country", "sex", "age"]
    rates = pd.read_csv(reference / "disability_china_us" / "rates.csv")
    rates = rates.melt(keys, var_name="move", value_name="rate")
    rates[["origin", "destination"]] = rates.move.str.split("_to_", expand=True)
    ds = msxr.from_rates(rates, by=keys[:3], closure="truncate")
    result = ds.mslt.expectancy(age=65).sel(
        model="static", origin="healthy", sex=["female", "male"]
    )
    expected = [[[15.4825, 1.1263], [14.1303, 0.7531]], [[17.2574, 3.1999], [16.0443, 1.8069]]]
    agree("disability expectancies", result, expected, 5e-5)


@pytest.fixture
def yugoslavia(reference):
    counts = pd.read_csv(reference / "migration_yugoslavia" / "YU61female.csv")
    names = {"to_SL": "Slovenia", "to_RYU": "Yugoslavia", "deaths": "death"}
    moves = counts.rename(columns=names).melt(["x", "region", "population"], list(names.values()))
    return msxr.from_rates(
        moves.assign(rate=moves.value / moves.population),
        columns={"age": "x", "origin": "region", "destination": "variable"},
        method="linear",
        closure="open",
    )


def test_migration_yugoslavia(yugoslavia):
    expected = [[64.8989, 7.5792], [0.8107, 65.4348]]
    agree("Yugoslavia expectancies", yugoslavia.mslt.expectancy(age=0), expected, 5e-5)


def test_migration_yugoslavia_columns_of_mstls(reference, yugoslavia):
    printed = pd.read_csv(reference / "migration_yugoslavia" / "replicated_tables.csv")
    printed = printed.set_index(["quantity", "age", "origin"]).to_xarray().to_dataarray("state")
    table = yugoslavia.mslt.life_table()
    ours = {
        "P": yugoslavia.probability.rename(destination="state").sel(age=slice(80)),
        "l": 100_000 * table.lx,
        "L": table.Lx,
    }
    for quantity, found in ours.items():
        found, expected = xr.align(found, printed.sel(quantity=quantity), join="left")
        assert not np.isnan(expected).any()
        # mstls prints survivors as whole people, and the rest to four significant figures.
        tolerance, relative = (0.5, False) if quantity == "l" else (5e-4, True)
        expected = expected.transpose(*found.dims)
        agree(f"mstls {quantity}", found, expected, tolerance, relative=relative)


def test_colorectal_probabilities_follow_from_its_rates(reference):
    folder = reference / "colorectal"
    ours = msxr.from_rates(pd.read_csv(folder / "rates.csv"), closure="truncate")
    theirs = msxr.from_probabilities(pd.read_csv(folder / "probabilities.csv"))
    expected = theirs.probability.reindex_like(ours)
    agree("colorectal probabilities", ours.probability[:-1], expected[:-1], 1e-14)
