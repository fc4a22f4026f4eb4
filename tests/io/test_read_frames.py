"""DataFrames, and the files of other programs that are read through one."""

import shutil
import subprocess
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import msxr
from tests.files import LONG, STATES, assert_is_the_table, read, saved, wide
from tests.io.test_read_forms import CELLS, workbook
from tests.io.test_read_layouts import BY_DESTINATION, aged, matrix

CODED = LONG.assign(**{s: LONG[s].map(STATES.index) + 1 for s in ("origin", "destination")})
NAMES = {side: dict(enumerate(STATES, 1)) for side in ("origin", "destination")}
FRAMES = {
    "long": LONG,
    "shuffled": LONG.sample(frac=1, random_state=0),
    "indexed": LONG.set_index(["age", "origin", "destination"]),
    "series": LONG.set_index(["age", "origin", "destination"]).probability,
    "nullable": LONG.convert_dtypes(),
    "arrow": LONG.convert_dtypes(dtype_backend="pyarrow"),
    "categories": LONG.astype("category"),
    "objects": LONG.astype(object),
    "text": LONG.astype(str),
    "single precision": LONG.astype({"probability": "float32"}),
    "intervals": LONG.assign(age=pd.cut(LONG.age, [50, 51, 52, 53], right=False)),
    "odd columns": LONG.assign(when=pd.Timestamp("2020-01-01"), lists=[[1]] * 18, none=None),
    "wide": wide("p_{}_{}").set_index("age"),
    "by destination": BY_DESTINATION,
    "dtms": aged(),
    "matrix": matrix(),
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_in_any_layout(name):
    before = FRAMES[name].copy()
    assert_is_the_table(msxr.read_table(FRAMES[name]))
    assert FRAMES[name].equals(before)


def test_several_frames_and_their_faults():
    assert_is_the_table(msxr.read_table({"a": LONG, "b": wide("{}_{}")}, dim="k").sel(k="b"))
    assert msxr.read_table([LONG, LONG]).file.values.tolist() == [0, 1]
    with pytest.raises(msxr.TableError, match="^The column 'probability' has 'x' in row 7,"):
        msxr.read_table(
            LONG.assign(probability=LONG.probability.astype(object).mask(LONG.index == 7, "x"))[5:]
        )
    with pytest.raises(msxr.ArgumentError, match="sheet= is for files"):
        msxr.read_table(LONG, sheet=0)
    with pytest.raises(msxr.MsxrError, match="no rows"):
        msxr.read_table(LONG[:0])


def test_groups_across_a_frame():
    rates = pd.DataFrame({2000: [0.5, 0.5], 2001: [0.25, 0.25]}, index=[80, 85])
    options = {"across": "year", "closure": "open"}
    for ds in (
        msxr.read_table(rates, values="mx", **options),
        msxr.read_table(pd.concat({"mx": rates}, axis=1).rename_axis("age"), **options),
    ):
        np.testing.assert_allclose(
            ds.mslt.expectancy(age=80).sel(year=[2000, 2001]).squeeze(), [2, 4]
        )


def ods(path):
    def cell(value):
        kind = 'string"' if isinstance(value, str) else f'float" office:value="{value}"'
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="{kind}>{text}</table:table-cell>'

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in CELLS)
    sheet = (
        f'<office:spreadsheet><table:table table:name="a">{rows}</table:table></office:spreadsheet>'
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content><office:body>{sheet}</office:body></office:document-content>",
        )


FOR_R = LONG.astype({"origin": object, "destination": object})
WRITERS = {
    "parquet": LONG.to_parquet,
    "feather": LONG.to_feather,
    "rds": lambda path: rdata.write_rds(path, FOR_R),
    "rda": lambda path: rdata.write_rda(path, {"table": FOR_R, "note": "text"}),
    "sav": lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels=NAMES),
    "xpt": lambda path: pyreadstat.write_xport(LONG, path),
    "ods": ods,
}


@pytest.mark.parametrize("form", WRITERS)
def test_other_programs_files(tmp_path, form):
    WRITERS[form](path := tmp_path / "data")
    assert_is_the_table(msxr.read_table(path))
    with pytest.raises(msxr.FileError):
        read(tmp_path, path.read_bytes()[:120])


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    WRITERS["rds"](tmp_path / "data")
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(msxr.FileError, match=r"need rdata: pip install 'msxr\[formats\]'"):
        msxr.read_table(tmp_path / "data")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_files_that_r_writes(tmp_path):
    saved(tmp_path, LONG)
    script = """a <- read.csv('table.csv', stringsAsFactors=TRUE)
    b <- a; b$day <- as.Date('2020-01-31')
    class(b) <- c('tbl_df', 'tbl', 'data.frame'); saveRDS(b, 'b.rds'); save(a, b, file='both.rda')
    saveRDS(matrix(c(.2, .5, 1, .1, .4, 1), 3, dimnames=list(90:92, 2000:2001)), 'm.rds')"""
    subprocess.run(["Rscript", "-e", script.replace("\n", ";")], cwd=tmp_path, check=True)
    assert_is_the_table(msxr.read_table(tmp_path / "b.rds", by="day").sel(day="2020-01-31"))
    assert_is_the_table(msxr.read_table(tmp_path / "both.rda", sheet="a"))
    ds = msxr.read_table(tmp_path / "m.rds", across="year", values="qx")
    assert ds.mslt.expectancy(age=90).sel(year=2001).item() == pytest.approx(1.94)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_a_workspace_with_other_objects_and_columns_with_labels(tmp_path):
    script = """d <- data.frame(sex=c(1, 1, 2, 2), age=c(0, 1, 0, 1), qx=c(.2, 1, .1, 1))
    helper <- function(x) x
    fit <- lm(qx ~ age, d); e <- new.env(); when <- Sys.time()
    save(helper, d, fit, e, when, file='workspace.RData'); saveRDS(list(f=helper, d=d), 'list.rds')
    as_haven <- c('haven_labelled', 'vctrs_vctr', 'double')
    d$sex <- structure(d$sex, labels=c(male=1, female=2), class=as_haven)
    d$qx <- structure(d$qx, label='Chance of dying', class=c('labelled', 'numeric'))
    d$when <- when; class(d) <- c('survey_frame', 'data.frame'); saveRDS(d, 'labelled.rds')
    save(helper, file='none.RData')"""
    subprocess.run(["Rscript", "-e", script.replace("\n", ";")], cwd=tmp_path, check=True)
    for name, sexes in (
        ("workspace.RData", [1, 2]),
        ("list.rds", [1, 2]),
        ("labelled.rds", ["male", "female"]),
    ):
        years = msxr.read_table(tmp_path / name).mslt.expectancy(age=0)
        assert years.sel(sex=sexes).values.ravel().tolist() == pytest.approx([1.3, 1.4])
    options = {"cells": "A2:C5", "columns": {"sex": "A", "age": "B", "qx": "C"}, "by": "sex"}
    assert msxr.read_table(tmp_path / name, **options).sex.values.tolist() == sexes
    with pytest.raises(msxr.FileError, match="holds no data frame"):
        msxr.read_table(tmp_path / "none.RData")


def test_stata_s_labels_and_dates(tmp_path):
    days = pd.concat(CODED.assign(day=pd.Timestamp(day)) for day in ("2020-01-01", "2021-01-01"))
    labels = {"note": {1: "n/a", 2: "n/a"}, "age": {52: "top coded"}}
    days = days.assign(note=[1, 2] * 18)
    days.to_stata(
        tmp_path / "t.dta",
        write_index=False,
        value_labels=NAMES | labels,
        convert_dates={"day": "td"},
    )
    ds = msxr.read_table(tmp_path / "t.dta")
    assert ds.day.values.tolist() == ["2020-01-01", "2021-01-01"]
    assert_is_the_table(ds.isel(day=1))


def test_workbooks_are_read_quietly_and_leave_the_filters_alone(tmp_path):
    plain, path = saved(tmp_path, workbook(a=CELLS), "plain.xlsx"), tmp_path / "rich.xlsx"
    extension = b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"</worksheet>", extension)
            if name.endswith("styles.xml"):
                part = part[: part.index(b"<cellStyles")] + b"</styleSheet>"
            target.writestr(name, part)
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        for ds in pool.map(msxr.read_table, [path] * 8):
            assert_is_the_table(ds)
    assert warnings.filters == filters


def test_labels_as_release_0_1_0_wrote_them(tmp_path):
    text = "g,age,p11,p12,width,label_1,label_2\n =a,0,NA,NA,NA,well,gone\n =a,1,NA,1,1,well,gone"
    ds = read(tmp_path, text)
    assert (ds.g.item(), ds.destination.values.tolist()) == ("=a", ["well", "gone"])
