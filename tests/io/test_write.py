import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import msxr
from tests.tables import random_rates, random_table, tables


def there_and_back(ds, name="t.csv", layout="long"):
    with tempfile.TemporaryDirectory() as folder:
        msxr.write_table(ds, Path(folder, name), layout=layout)
        return msxr.read_table(Path(folder, name))


def assert_same(back, ds):
    """Equal once broadcast: a file repeats what groups share."""
    both = (xr.broadcast(x)[0].transpose(*ds.dims) for x in (back, ds))
    xr.testing.assert_allclose(*both, rtol=1e-13, atol=0)


@settings(max_examples=20)
@given(
    tables(), st.sampled_from(["t.csv", "t.tsv.gz", "t.xlsx"]), st.sampled_from(["long", "dtms"])
)
def test_a_table_reads_back_the_same(ds, name, layout):
    assert_same(there_and_back(ds, name, layout), ds)


@settings(max_examples=15)
@given(
    tables(closures=["absorb"]).filter(lambda ds: "dead1" not in ds.destination), st.floats(0, 1)
)
def test_mcwr_reads_back_the_same(ds, fraction):
    assert_same(there_and_back(ds, layout="mcwr"), ds)
    ds["ax"] = fraction * ds.width
    assert_same(there_and_back(ds, layout="mcwr").mslt.expectancy(), ds.mslt.expectancy())


LABELS = st.text("abé,;\"'=#%+-_ 0.|", min_size=1, max_size=5).map(str.strip).filter(bool)


@settings(max_examples=20)
@given(
    st.lists(
        LABELS.filter(lambda s: "a" in s or "0" not in s),
        min_size=4,
        max_size=4,
        unique_by=lambda s: s.replace(" ", ""),
    ),
    st.sampled_from(["t.csv", "t.xlsx"]),
)
def test_any_labels_read_back(labels, name):
    ds = random_table(states=1, ages=[0, 1], kind=labels[2:])
    ds = ds.assign_coords(origin=labels[:1], destination=labels[:2])
    assert_same(there_and_back(ds, name), ds)


@pytest.mark.parametrize("layout", ["long", "mcwr", "dtms"])
def test_groups_read_back(layout):
    a, b = random_table(1, year=[2000, 2001]), random_table(2, ages=range(52, 56), year=[2001])
    ds = msxr.combine({"NA": a, "None": b}, dim="country")
    assert_same(
        there_and_back(ds.transpose("destination", ...), layout=layout).transpose("country", ...),
        ds,
    )


@pytest.mark.parametrize("layout", ["long", "dtms"])
def test_rates_further_variables_and_awkward_groups_read_back(layout):
    rates = random_rates(ages=np.arange(6) / 12, time=[1], p=[0.5, 1.5])
    ds = msxr.from_rates(rates, closure="absorb")
    ds["se"] = ds.probability / 10
    ds = ds.assign_coords(year=2000, region=("p", ["north", "south"]))
    if layout == "dtms":
        with pytest.raises(msxr.ArgumentError, match="'time'.*Rename"):
            there_and_back(ds, layout=layout)
        ds = ds.rename(time="wave", p="level")
    assert_same(there_and_back(ds, layout=layout), ds)


def test_what_a_layout_cannot_hold(tmp_path):
    with pytest.warns(msxr.MsxrWarning, match="no place for 'e'"):
        there_and_back(random_table().assign(e=lambda ds: ds.mslt.expectancy()))
    for options in ({"causes": 2}, {"states": 9}, {"closure": "open"}):
        with pytest.raises(msxr.ArgumentError, match="mcwr allows"):
            msxr.write_table(random_table(**options), tmp_path / "t.csv", layout="mcwr")
    with pytest.raises(msxr.ArgumentError, match="must end in .csv"):
        msxr.write_table(random_table(), tmp_path / "t.nc")
    with pytest.raises(msxr.FileError, match="control character"):
        msxr.write_table(random_table(sex=["\a"]), tmp_path / "t.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_results_are_tidy(tmp_path, suffix):
    ds, path = random_table(sex=["f", "m"]), tmp_path / f"r.{suffix}"
    load = pd.read_csv if suffix == "csv" else pd.read_excel
    result = ds.mslt.expectancy(age=50)
    msxr.write_table(result, path)
    assert list(load(path)) == ["sex", "age", "origin", "state", "expectancy"]
    back = load(path).set_index(list(result.dims)).expectancy.to_xarray()
    xr.testing.assert_allclose(back, result.drop_vars("age"), rtol=1e-15)
    msxr.write_table(result[0, 0, 0], path)
    assert load(path).shape == (1, 5)
    msxr.write_table(ds.mslt.life_table(), path)
    assert {"lx", "ex"} < set(load(path))
    msxr.write_table(ds.mslt.summary(), path)
    assert list(load(path)) == ["sex", "state", "s0", "s1", "s2", "weighted"]


def test_a_label_that_starts_with_an_equals_sign_stays_text(tmp_path):
    ds = random_table(kind=["=1+1"])
    msxr.write_table(ds, tmp_path / "t.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    msxr.write_table(ds, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines()[1].startswith(" =1+1,")
    assert_same(msxr.read_table(tmp_path / "t.csv"), ds)


@pytest.mark.parametrize("layout", ["long", "dtms", "mcwr"])
@pytest.mark.parametrize("kept", ["f", "m"])
def test_a_group_without_data_reads_back_beside_starting_shares(tmp_path, layout, kept):
    ds = random_table(sex=["f", "m"])
    ds = ds.where(ds.sex == kept)
    msxr.write_table(ds, tmp_path / "t.csv", layout=layout)
    found, expected = (
        t.mslt.expectancy(initial=True) for t in (msxr.read_table(tmp_path / "t.csv"), ds)
    )
    xr.testing.assert_allclose(found, expected)


def test_labels_that_resemble_a_column_or_a_move_read_back(tmp_path):
    ds = random_table(n=["small", "large"])
    msxr.write_table(ds, tmp_path / "t.csv")
    xr.testing.assert_allclose(msxr.read_table(tmp_path / "t.csv").probability, ds.probability)
    states = ["able to work", "ill", "retired", "dead"]
    ds = random_table().assign_coords(origin=states[:3], destination=states)
    msxr.write_table(ds, tmp_path / "t.csv", layout="mcwr")
    xr.testing.assert_allclose(msxr.read_table(tmp_path / "t.csv").probability, ds.probability)
