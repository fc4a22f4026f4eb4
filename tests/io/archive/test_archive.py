"""What is saved comes back the same."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import msxr
from tests.archives import assert_same, round_trip
from tests.programs import run, run_r
from tests.tables import random_table, tables

VERSION_1 = Path(__file__).parents[2] / "data" / "version_1.nc"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "archive.nc"


@pytest.fixture
def ds():
    return random_table(country=["Côte d'Ivoire", "NA", "None"], year=[2010, 2000])


@pytest.mark.parametrize("name", msxr.datasets.names())
def test_the_examples(name):
    round_trip(msxr.datasets.load(name))


@given(tables())
def test_tables_and_their_results_in_one_file(ds):
    round_trip(
        {
            "table": ds,
            "years": ds.mslt.expectancy(),
            "one number": ds.mslt.expectancy(age=ds.age[0].item(), initial=True, total=True),
            "a/b": {"cohort": ds.mslt.life_table(), 2000: ds.mslt.summary(), "none": {}},
        }
    )


LABELS = {
    "infinite": np.array([1.5, 0, np.inf]),
    "single precision": np.array([0.1, np.nan, -np.inf], "f4"),
    "the default fill of bytes": np.array([-127, 0, 1], "i1"),
    "large": np.array([2**64 - 1, 2**53 + 1, 0], "u8"),
    "flags": np.array([True, False, True]),
    "wide text": np.array(["", " é\n", "日本"], "U12"),
    "text with a zero": np.array(["a\0b", "a", "b"]),
    "bytes": np.array([b"a", b"\xff", b""]),
    "objects": np.array(["b", "a", "NA"], object),
    "mixed": np.array([1, "1", None], object),
    "days": np.array(["2020-02-29", "NaT", "1066-10-14"], "M8[s]"),
    "instants": np.array([1, 2**60 + 1, 3], "M8[ns]"),
    "durations": np.array([1, "NaT", 3], "m8[ms]"),
    "dates": np.array([datetime.date(2000, 1, d) for d in (3, 1, 2)]),
    "categories": pd.Categorical(["low", "high", None], ["low", "unused", "high"], ordered=True),
    "numbered categories": pd.Categorical([3, 1, 2]),
    "bins": pd.cut([1, 5, 9], [0, 4, 8, 12]),
    "nullable": pd.array([2000, 1990, 2010], "Int64"),
    "nullable with a gap": pd.array([2**53 + 1, None, 1], "Int64"),
    # xarray can select from Arrow's text in an index alone.
    "pandas text": (pd.Index if pd.StringDtype().storage == "pyarrow" else pd.array)(
        ["b", "c", "a"], dtype="string"
    ),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_dtypes(labels):
    array = xr.DataArray([1.0, 2, 3], {"x": labels, "beside": ("x", labels)}, "x")
    frame = pd.DataFrame({"a": labels, "b": 1.0}, pd.Index(labels, name="x"))
    round_trip(
        [array, array[0], array[:0], xr.Dataset({"v": ("x", labels)}), frame, frame.iloc[:0]]
    )


@given(
    arrays.arrays(
        st.sampled_from(["?", "i1", "u2", "i4", "i8", "f4", "f8", "U3"]),
        arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3),
    )
)
def test_unnamed_arrays_without_labels(values):
    round_trip(xr.DataArray(values))


ATTRIBUTES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)


@given(
    st.lists(st.text(max_size=4), min_size=4, max_size=4, unique=True),
    st.dictionaries(st.text("ab_ /", max_size=3), ATTRIBUTES, max_size=4),
)
def test_any_names_and_attributes(names, attrs):
    group, dim, scalar, name = names
    array = xr.DataArray([1, 2], {dim: ["b", "a"], scalar: 1}, [dim], name, attrs)
    round_trip({group: array, "dataset": array.to_dataset().assign_attrs(attrs)})


@pytest.mark.parametrize(
    "attrs",
    [
        {"a": None, "b": True, "c": {"k": (1, 2.5)}, "absorbing": ["dead"], "empty": ""},
        {"units": "years since diagnosis"},
        {"units": "days"},
        {"scale_factor": 2.0, "add_offset": 1, "_FillValue": 1, "missing_value": 1.0},
        {"coordinates": "age", "dtype": "bool", "history": "mine", "msxr_format": 7, "NAME": "n"},
        {"levels": np.array([0.9]), "huge": 2**70, "gap": float("nan"), 1: 2},
    ],
)
def test_attributes_that_netcdf_would_refuse_change_or_obey(ds, path, attrs):
    ds = ds.assign(probability=ds.probability.assign_attrs(attrs)).assign_attrs(attrs)
    msxr.save(ds, path)
    assert_same(msxr.load(path), ds)
    xr.testing.assert_equal(xr.load_dataset(path, decode_timedelta=False), ds)


def test_shapes_of_results(ds):
    years = ds.mslt.expectancy()
    stacked = years.stack(case=["year", "country"])
    round_trip(
        [
            years.sel(age=50, origin="s1"),
            years.rename(country="race/ethnicity", year="birth cohort").isel({"birth cohort": 0}),
            years.transpose(),
            years.age,
            years.drop_indexes("year"),
            years.assign_coords(code=("country", ["c", "a", "b"])).set_xindex("code"),
            stacked,
            stacked.isel(case=1),
            ds.sel(age=50),
            ds.coords.to_dataset(),
            xr.Dataset(),
        ]
    )


def test_an_array_of_several_chunks_on_disk():
    array = xr.DataArray(np.arange(7 * 90_001).reshape(-1, 7), dims=("draw", "age"))
    round_trip([array, array.T])


def test_frames(ds):
    summary = ds.mslt.summary(age=[52, 50])
    repeated = pd.DataFrame([[1, "a", 2.0]], columns=["row", "row", 3])
    round_trip(pd.DataFrame({"text": pd.array(["a", None], "string")}, pd.interval_range(0, 2)))
    round_trip([summary["s1"], summary.iloc[0], summary.sum(), msxr.datasets.load("panel").age])
    round_trip([summary, summary.T, summary.reset_index(), summary[[]], repeated, pd.DataFrame()])


def test_stale_encoding_cuts_nothing(tmp_path, path):
    short = xr.Dataset({"v": (("country", "age"), [[1.0]])}, {"country": ["Italy"], "age": [51]})
    short.to_netcdf(tmp_path / "plain.nc", encoding={"country": {"dtype": "S1"}})
    msxr.save(short, path)
    loaded = msxr.load(path)
    assert not any(part.encoding for part in (loaded, *loaded.variables.values()))
    for first in (loaded, xr.load_dataset(tmp_path / "plain.nc")):
        other = short.assign_coords(country=["Slovenia"], age=[51.5])
        both = xr.concat([first, other], "country", join="outer")
        both.age.encoding["dtype"] = "int64"
        back = round_trip(both)
        assert back.country.values.tolist() == ["Italy", "Slovenia"]
        assert back.age.values.tolist() == [51, 51.5]


def test_saving_changes_no_argument(ds, path):
    before = ds.copy(deep=True)
    msxr.save(ds, path)
    assert_same(ds, before)


def test_a_loaded_result_is_traced_to_its_table(ds, path):
    msxr.save({"table": ds, "years": ds.mslt.expectancy(timing="end")}, path)
    table, years = msxr.load(path).values()
    assert years.attrs["timing"] == "end"
    assert years.attrs["table_fingerprint"] == msxr.fingerprint(table)
    in_file = xr.load_dataset(path, group="table").attrs["msxr_table_fingerprint"]
    assert in_file == years.attrs["table_fingerprint"]


def test_plain_xarray_reads_tables_and_results(ds, path):
    ds = ds.assign(flag=ds.age > 52).assign_coords(day=np.datetime64("2020-02-29", "ns"))
    msxr.save(ds.assign_attrs(history="built by me"), path)
    plain = xr.load_dataset(path)
    xr.testing.assert_identical(plain.drop_attrs(deep=False), ds)
    assert plain.flag.dtype == bool
    assert plain.attrs["msxr_format"] == 1
    assert plain.attrs["history"].endswith(f"Z: msxr.save, msxr {msxr.__version__}\nbuilt by me")
    round_trip(plain)
    msxr.save(ds.mslt.expectancy(), path)
    xr.testing.assert_identical(xr.load_dataarray(path), plain.mslt.expectancy())


def test_ncdump_shows_a_compressed_file_with_units(path):
    msxr.save(msxr.datasets.load("us_life_tables"), path)
    header = run("ncdump", "-hs", path)
    for line in ("probability:_DeflateLevel = 1", 'age:units = "years"', ":msxr_format = 1"):
        assert line in header


def test_r_reads_an_archive_as_the_manual_says(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "archive.md").read_text(encoding="utf-8")
    code = page.split("```r\n")[1].split("```")[0]
    ds = msxr.datasets.load("disability")
    years = ds.mslt.expectancy(age=65)
    msxr.save({"table": ds, "years": years, "summary": ds.mslt.summary()}, tmp_path / "study.nc")
    code += 'write.csv(as.data.frame.table(years), "years.csv", row.names = FALSE)\n'
    code += 'write.csv(summary, "summary.csv", row.names = FALSE); cat("traced", traced)'
    (tmp_path / "read.R").write_text(code)
    assert run_r("ncdf4", 'source("read.R")', cwd=tmp_path).endswith("traced TRUE")
    theirs = pd.read_csv(tmp_path / "years.csv").set_index(list(years.dims)).Freq
    np.testing.assert_allclose(theirs[years.to_series().index], years.values.ravel(), rtol=1e-13)
    summary = pd.read_csv(tmp_path / "summary.csv")
    pd.testing.assert_frame_equal(summary, ds.mslt.summary().reset_index(), check_names=False)


def version_1_contents():
    """What tests/data/version_1.nc holds. That file is never written again."""
    coords = {
        "sex": np.array(["male", "female"]),
        "age": ("age", [0, 1], {"units": "years"}),
        "origin": np.array(["alive"]),
        "destination": np.array(["dead", "alive"]),
        "width": ("age", [1.0, 1.0]),
        "open_ended": ("age", np.zeros(2, "i1")),
    }
    p = [[[[0.5, 0.5]], [[1, 0]]], [[[0.25, 0.75]], [[1, 0]]]]
    table = xr.Dataset({"probability": (("sex", "age", "origin", "destination"), p)}, coords)
    labels = {name: (name, labels) for name, labels in LABELS.items()}
    index = pd.MultiIndex.from_product([[2000], pd.Index(["b", "a"], object)], names=["year", None])
    return {
        "table": table.assign_attrs(title="version 1", notes=["a", None, (True, np.inf)]),
        "results/other": {
            "long": xr.DataArray(np.arange(1000.0), {"age": 65}, "duration"),
            "frame": pd.DataFrame([[1.5], [np.nan]], index, pd.Index(["alive"], object)),
            "labels": xr.Dataset(
                coords={
                    k: labels[k]
                    for k in ("infinite", "flags", "days", "mixed", "categories", "nullable")
                }
            ),
        },
    }


def test_a_version_1_file_loads_for_good():
    loaded = msxr.load(VERSION_1)
    assert_same(loaded, version_1_contents())
    assert loaded["table"].mslt.expectancy(age=0).values.ravel().tolist() == [1.0, 1.25]


@pytest.mark.filterwarnings("ignore:The .future.infer_string")
def test_missing_text_of_pandas_3_stays_missing_under_pandas_2(path):
    with pd.option_context("future.infer_string", True):
        frame = pd.DataFrame({"a": ["x", None], None: ["nan", "y"]}, ["r", None])
        if str(frame["a"].dtype) != "str":
            pytest.skip("this pandas has no dtype 'str' to write")
        msxr.save(frame, path)
    with pd.option_context("future.infer_string", False):  # the behaviour of pandas 2
        loaded = msxr.load(path)
    assert loaded.isna().values.tolist() == [[False, False], [True, False]]
    assert loaded.index.isna().tolist() == loaded.columns.isna().tolist() == [False, True]
