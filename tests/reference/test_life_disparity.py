"""Life disparity and the columns of a printed table, against the Human Mortality Database."""

import numpy as np
import pandas as pd
import pytest

import msxr


@pytest.mark.parametrize(("grid", "expected"), [("5x1", 10.91), ("1x1", 10.80)])
def test_us_women_in_2010(reference, grid, expected):
    path = reference / "hmd" / f"USA.fltper_{grid}.txt"
    ds = msxr.read_hmd(path).sel(year=2010)
    assert ds.mslt.life_disparity(age=0).item() == pytest.approx(expected, abs=0.01)
    printed = pd.read_csv(path, skiprows=2, sep=r"\s+").query("Year == 2010")
    table = ds.mslt.life_table(radix=100_000).squeeze()
    np.testing.assert_allclose(table.qx, printed.qx, atol=1e-5)
    np.testing.assert_allclose(table.dx, printed.dx, atol=2)
    np.testing.assert_allclose(table.mx, printed.mx, rtol=0.005, atol=1e-5)
