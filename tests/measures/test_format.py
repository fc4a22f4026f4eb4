"""Results as text for a paper."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import msxr
from tests.tables import random_table


def interval(estimate, lower, upper):
    return xr.Dataset({"estimate": estimate, "lower": lower, "upper": upper})


@pytest.fixture(scope="module")
def found():
    table = random_table(states=2, sex=["m", "f"], year=[2020, 2000])
    counted = msxr.from_counts((500 * table.probability).round())
    return counted.mslt.infer(lambda t: t.mslt.expectancy(age=50, initial="s0"))


def test_each_cell_is_its_estimate_and_limits_in_the_results_order(found):
    frame = found.transpose("state", ...).mslt.format(digits=2)
    assert frame.index.tolist() == [("m", 2020), ("m", 2000), ("f", 2020), ("f", 2000)]
    assert (frame.index.names, frame.columns.tolist()) == (["sex", "year"], ["s0", "s1"])
    one = found.sel(sex="f", year=2020, state="s1")
    wanted = "{:.2f} ({:.2f}-{:.2f})".format(
        *(one[k].item() for k in ("estimate", "lower", "upper"))
    )
    assert frame.loc[("f", 2020), "s1"] == wanted == one.mslt.format(digits=2).iloc[0, 0]
    pd.testing.assert_frame_equal(found.stack(g=["sex", "year"]).mslt.format(digits=2), frame)


def test_the_frame_goes_on_to_latex_and_excel(found, tmp_path):
    frame = found.mslt.format()
    assert frame.iloc[0, 0] in frame.to_latex()
    frame.to_excel(tmp_path / "table.xlsx")
    assert pd.read_excel(tmp_path / "table.xlsx", engine="openpyxl").iloc[0, 2] == frame.iloc[0, 0]


@pytest.mark.parametrize(
    ("result", "digits", "text"),
    [
        (interval(12.34, 11.91, 12.66), 1, "12.3 (11.9-12.7)"),
        (interval(-0.02, -0.5, 0.46), 1, "0.0 (-0.5 to 0.5)"),
        (interval(6622.4, 6180.0, 7051.0), -2, "6600 (6200-7100)"),
        (interval(3.0, np.nan, np.nan), 0, "3 (n/a)"),
        (interval(np.nan, np.nan, np.nan), 1, ""),
        (xr.Dataset({"estimate": 10.0, "se": 1.0}), 2, "10.00 (8.04-11.96)"),
        (
            xr.DataArray(np.arange(101), dims="draw").mslt.percentile_interval(),
            1,
            "50.0 (2.5-97.5)",
        ),
        (xr.DataArray(2.26), 1, "2.3"),
    ],
)
def test_cells(result, digits, text):
    assert result.mslt.format(digits=digits).values.tolist() == [[text]]


@given(st.floats(-1e6, 1e6), st.integers(0, 6))
def test_text_reads_back_to_within_half_a_digit(value, digits):
    text = xr.DataArray(value).mslt.format(digits=digits).iloc[0, 0]
    assert abs(float(text) - value) <= 0.5 * 10**-digits + 1e-9


def test_what_is_no_interval_is_refused(found):
    with pytest.raises(msxr.ArgumentError, match="intervals untrue"):
        found.sum("state").mslt.format()
    with pytest.raises(msxr.ArgumentError, match=r"result\['probability'\].mslt.format"):
        random_table().mslt.format()
    with pytest.raises(msxr.ArgumentError, match="digits=0.5 must be a whole number"):
        found.mslt.format(digits=0.5)


@pytest.fixture(scope="module")
def surveyed():
    table = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    ill = xr.DataArray([[0.2, 0.5], [0.1, 0.3]], {"sex": ["f", "m"], "age": [0, 1]})
    return table.mslt.sullivan({"well": None, "ill": ill}, sample_size=100, age=0)


def test_sullivans_errors_may_be_selected_scaled_and_saved(surveyed, tmp_path):
    frame = surveyed.mslt.format(digits=3)
    assert frame.loc["f", "ill"] == "0.275 (0.211-0.339)"  # se² = 0.75² 0.0016 + 0.25² 0.0025
    one = surveyed.sel(sex="f", state="ill", drop=True)
    assert one.mslt.format(digits=3).iloc[0, 0] == frame.loc["f", "ill"]
    assert (1000 * surveyed).mslt.format(digits=0).loc["f", "ill"] == "275 (211-339)"
    msxr.save(surveyed, tmp_path / "years.nc")
    assert msxr.load(tmp_path / "years.nc").mslt.format(digits=3).equals(frame)


def test_an_interval_from_draws_keeps_its_name_and_is_not_added_up():
    drawn = xr.DataArray(np.arange(6.0).reshape(3, 2), dims=("draw", "state"))
    found = drawn.assign_attrs(long_name="QALYs").mslt.percentile_interval()
    assert found.isel(state=0).mslt.format().to_dict() == {"value": {"QALYs": "2.0 (0.1-3.9)"}}
    with pytest.raises(msxr.ArgumentError, match="intervals untrue"):
        found.sum("state", keep_attrs=True).mslt.format()


def test_columns_choose_what_goes_across(found):
    default = found.mslt.format(digits=3)
    frame = found.mslt.format(digits=3, columns=["state", "sex"])
    assert frame.index.tolist() == [2020, 2000]
    assert frame.columns.tolist() == [("s0", "m"), ("s0", "f"), ("s1", "m"), ("s1", "f")]
    assert frame.loc[2000, ("s1", "m")] == default.loc[("m", 2000), "s1"]
    assert found.mslt.format(columns="year").index.names == ["sex", "state"]
    assert found.mslt.format(columns=[]).shape == (8, 1)
    for columns in ("gender", ["sex", "sex"]):
        with pytest.raises(msxr.ArgumentError, match="must name dimensions.*'sex', 'year'"):
            found.mslt.format(columns=columns)


@pytest.mark.parametrize("columns", ["state", "income_group", ["income_group", "state"]])
def test_labels_stay_text_in_latex_and_excel(columns, tmp_path):
    labels = ["poorest 20%", "Trinidad & Tobago", "=2 visits"]
    coords = {"survey_wave": ["#1", "#2"], "income_group": labels, "state": ["well", "ill"]}
    frame = xr.DataArray(1.0).expand_dims(coords).mslt.format(columns=columns)
    latex = frame.to_latex(escape=True)
    assert all(text in latex for text in (r"poorest 20\%", r"Trinidad \& Tobago", r"\#1"))
    assert all(name in latex for name in (r"survey\_wave", r"income\_group"))
    msxr.write_table(frame, tmp_path / "table.xlsx")
    cells = [c for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for c in row]
    assert {cell.data_type for cell in cells} == {"s"}
    assert any(cell.value.startswith("=2 visits") for cell in cells)
