import csv
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import msxr
from tests.programs import run_r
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
    ds["ax"] = (fraction * ds.width).where(ds.ending == 0)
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
    load = pd.read_csv if suffix == "csv" else partial(pd.read_excel, engine="openpyxl")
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
    assert (tmp_path / "t.csv").read_text().splitlines()[1].startswith("'=1+1,")
    assert_same(msxr.read_table(tmp_path / "t.csv"), ds)
    (tmp_path / "t.csv").write_text((tmp_path / "t.csv").read_text().replace("'=", " ="))
    assert_same(msxr.read_table(tmp_path / "t.csv"), ds)  # as 0.1.0 wrote it


RISKY = ["-10% onset+1", "-1 SUM(A1)", "+1 a|b!c", "-10%", "- onset", "-1 a\nb"]
RISKY += ["+1+1", "@SUM(1)", "-1+1", "=1+1", "\tx", "\ry", "-", "'=z", "''+z"]
SIGNED = ["-10% onset", "+10% onset", "+2.5 years of life", "-1 % mortalité"]
HARMLESS = [*SIGNED, "-1", "+2.5e3", "a-b", "'t Gooi", "a\nb", "c\rd", "e\r\nf", "g\th"]


@pytest.mark.parametrize("kind", [object, "category", "string"])
def test_what_a_spreadsheet_would_evaluate_is_guarded_and_line_breaks_are_quoted(tmp_path, kind):
    frame = pd.DataFrame({"@label": pd.Series(RISKY + HARMLESS, dtype=kind), "-1": -0.5})
    before = frame.copy()
    msxr.write_table(frame, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    expected = [f"'{label}" for label in RISKY] + HARMLESS
    assert rows == [["'@label", "-1"], *([label, "-0.5"] for label in expected)]
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("name", "layout"), [("t.csv", "long"), ("t.tsv", "long"), ("t.csv", "dtms"), ("t.csv", "mcwr")]
)
def test_guarded_labels_and_line_breaks_read_back_unchanged(name, layout):
    ds = random_table(states=1, ages=[0, 1], kind=RISKY + HARMLESS)
    ds = ds.assign_coords(origin=["+ve"], destination=["+ve", "-ve"])
    assert_same(there_and_back(ds, name, layout), ds)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
def test_libreoffice_keeps_a_signed_number_with_words_as_text(tmp_path):
    msxr.write_table(pd.DataFrame({"label": SIGNED}), tmp_path / "t.csv")
    with (tmp_path / "t.csv").open("a") as file:
        file.write("=1+1\n")  # shows that this import does evaluate formulas
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    as_utf8 = "--infilter=CSV:44,34,76,1,,0,false,true,false,false,false,0,true"
    command = ["soffice", profile, "--headless", as_utf8, "--convert-to", "xlsx", "t.csv"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=300)
    *labels, formula = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in labels] == [(text, "s") for text in SIGNED]
    assert formula.data_type == "f"


def test_a_result_of_infer_has_a_row_for_each_estimate(tmp_path):
    counts = (1000 * random_table(sex=["f", "m"]).probability).round()
    result = msxr.from_counts(counts).mslt.infer(lambda t: t.mslt.expectancy(age=50, initial="s0"))
    msxr.write_table(result, tmp_path / "r.csv")
    frame = pd.read_csv(tmp_path / "r.csv")
    assert list(frame) == ["sex", "age", "state", "estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(frame.se, result.se.values.ravel())
    for changed in (result.rename(estimate="years"), result.stack(cell=["sex", "state"])):
        msxr.write_table(changed, tmp_path / "r.csv")
        again = pd.read_csv(tmp_path / "r.csv").rename(columns={"years": "estimate"})
        pd.testing.assert_frame_equal(again, frame, check_like=True)
    for rest, size in (
        (msxr.covariance(result), result.se.size**2),
        (result[["factor", "factor_source"]], result.factor.size),
    ):
        msxr.write_table(rest, tmp_path / "r.csv")
        assert len(pd.read_csv(tmp_path / "r.csv")) == size


def test_an_mcwr_file_is_a_numeric_matrix_to_r_and_gives_the_same_years(tmp_path):
    """What mcwr 1.0.0 asks of a frame, and a backward recursion over its columns, in base R."""
    states = ["well", "ill (mild), at home", "dead"]
    ds = random_table(states=2).assign_coords(origin=states[:2], destination=states)
    ds["ax"] = 0.25 * ds.width
    msxr.write_table(ds, tmp_path / "t.csv", layout="mcwr")
    code = """
    m <- as.matrix(read.csv("t.csv")); n <- nrow(m)
    p <- m[, grep("^p..$", colnames(m))]; dying <- grepl("3$", colnames(p))
    stopifnot(is.numeric(m), !anyDuplicated(m[, "age"]), is.na(p[1, ]), p[2:(n - 1), ] <= 1,
              p[n, dying] == 1, is.na(p[n, !dying]))
    m[is.na(m)] <- 0; e <- c(0, 0, 0)
    for (x in n:2) e <- c(sapply(1:2, function(i) sum(sapply(1:3, function(j) {
      years <- sum(m[x, grep(sprintf("^r._%d%d$", i, j), colnames(m))])
      m[x, sprintf("p%d%d", i, j)] * (years + e[j])
    }))), 0)
    cat(format(e[1:2], digits = 15))
    """
    found = [float(years) for years in run_r("base", code, tmp_path).split()]
    np.testing.assert_allclose(found, ds.mslt.expectancy(age=50, total=True), rtol=1e-12)
    assert msxr.read_table(tmp_path / "t.csv").destination.values.tolist() == states


def test_the_remedy_for_an_open_class_in_mcwr_keeps_the_expectancy(tmp_path):
    ds = msxr.from_life_table({"age": [80, 85], "mx": [0.08, 0.15]}, closure="open")
    with pytest.raises(msxr.ArgumentError, match="extend.to, law='constant', closure='absorb'"):
        msxr.write_table(ds, tmp_path / "t.csv", layout="mcwr")
    closed = ds.mslt.extend(200, law="constant", closure="absorb").drop_vars("rate")
    years = (t.mslt.expectancy(age=80) for t in (ds, there_and_back(closed, layout="mcwr")))
    np.testing.assert_allclose(*years, rtol=1e-7)


def test_an_mcwr_file_with_the_text_columns_of_0_1_0_reads(tmp_path):
    (tmp_path / "t.csv").write_text(
        "age,p11,p12,width,label_1,label_2\n0,NA,NA,NA,alive,dead\n"
        "1,0.5,0.5,1.0,alive,dead\n2,NA,1.0,1.0,alive,dead\n"
    )
    assert msxr.read_table(tmp_path / "t.csv").mslt.expectancy(age=0).sel(state="alive") == 1


def test_rows_that_mcwr_would_miss_are_named(tmp_path):
    ds = random_table()
    ds["probability"] = ds.probability.where((ds.age > 50) | (ds.origin != "s1"))
    with pytest.warns(msxr.MsxrWarning, match="no row for 's1' at age 50"):
        msxr.write_table(ds.drop_vars("initial"), tmp_path / "t.csv", layout="mcwr")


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
