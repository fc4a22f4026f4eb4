"""Ordinary files that could pass for something else: each is read rightly, or is questioned."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msxr
from tests.files import CSV, LONG, STATES, assert_is_the_table, read, wide


def test_quoted_decimal_commas_are_no_thousands(tmp_path):
    ds = read(tmp_path, 'age,m12\n50,"0,125"\n51,"1,125"', closure="open")
    assert_allclose(ds.rate.sel(origin="1", destination="2"), [0.125, 1.125])
    ds = read(tmp_path, 'age,lx\n0,"1,000"\n1,500\n2,0')
    assert_allclose(ds.probability.sel(origin="alive", destination="dead"), [0.5, 1])
    with pytest.raises(msxr.TableError, match="decimal="):
        read(tmp_path, 'age,m12\n50,"0,5"\n51,"1,125"\n52,0.12345', closure="open")


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_number_in_a_workbook_keeps_its_value_beside_decimal_commas(tmp_path, decimal):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for row in (["age", "m12"], [50, "0,5"], [51, 1.125]):
        book.active.append(row)
    book.save(packed)
    ds = read(tmp_path, packed.getvalue(), closure="open", decimal=decimal)
    assert_allclose(ds.rate.sel(origin="1", destination="2"), [0.5, 1.125])


def test_cells_merged_down_a_workbook(tmp_path):
    rows = pd.concat({"f": LONG, "m": LONG}, names=["sex"]).droplevel(1)
    rows.set_index(list(LONG)[:3], append=True).to_excel(tmp_path / "merged.xlsx")
    assert openpyxl.load_workbook(tmp_path / "merged.xlsx").active.merged_cells.ranges
    assert_is_the_table(msxr.read_table(tmp_path / "merged.xlsx").sel(sex="m"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("age,p11,p12\n50,.9,.1\nage,p12,p11\n51,.3,.7", {}, "line 3 in another order"),
        ("sex,age,p12\nf,50,.1\n,51,.2\n,52,1\nm,50,.2\n,51,.3\n,52,1", {}, "empty in line 3"),
        (CSV.replace("destination", "ziel"), {}, "No column holds the destination"),
        ("age,from,a,dead\n50,,.5,.5\n50,,.2,.8", {}, "origin is missing in line 2"),
        ("U, Life tables (period), Males\n\nAge qx ax\n0 1 .5", {}, "has a column 'Year'"),
        ("a,b,age,p12\nx,u,50,1\nx,v,50,1", {"by": "a"}, "differ in 'b'"),
    ],
)
def test_the_cause_is_named(tmp_path, text, options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        read(tmp_path, text, closure="absorb", **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("In percent\nage,p12\n50,0.5\n51,0.6", "says 'percent'"),
        ("age,m12\n50,5\n51,6\nNote: rates per 1,000 person-years", "says 'per 1,000'"),
        ("age,p12\n50,0.5%\n51,0.6\n52,0.7%", "line 3 lacks the sign"),
        ("age,qx\n80,0.5\n85+,1", "open age group at age=85"),
        ("age,qx\n80,0.5\n85 years of age and over,1", "open age group at age=85"),
        (wide("p_{}_{}").rename(columns={"p_healthy_ill": "p_healthy_il"}), "means 'ill'"),
        ("age,from,healty,ill,dead\n50,healthy,.7,.2,.1\n50,ill,.2,.5,.3", "means 'healthy'"),
    ],
)
def test_what_no_sum_would_show_gets_a_warning(tmp_path, text, message):
    with pytest.warns(msxr.MsxrWarning, match=message):
        read(tmp_path, text, closure="absorb")


def test_a_warning_points_at_the_caller(tmp_path):
    with pytest.warns(msxr.MsxrWarning) as caught:
        read(tmp_path, "age,qx\n80,0.5\n85+,1")
    assert caught[0].filename == read.__code__.co_filename


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "In percent\nage,p12\n50,50%\n51,100%",
        "age,p12\n50,0.5\n51,1\nNote: 95% intervals are on request",
        "age,stage A -> stage B\n50,0.5\n51,1",
        "age,1000qx\n50,500\n51,1000",
        "age,qx,ex\nY_LT1,0.5,1\nY_GE1,1,0.5",
    ],
)
def test_what_is_clear_gets_none(tmp_path, text):
    assert_allclose(
        read(tmp_path, text, values="probability").mslt.expectancy().squeeze(), [1, 0.5]
    )


def test_states_that_are_named_on_one_side_and_coded_on_the_other(tmp_path):
    rows = LONG.assign(destination=LONG.destination.map(STATES.index) + 1)
    with pytest.warns(msxr.MsxrWarning, match="None of the destinations"):
        read(tmp_path, rows)
    assert_is_the_table(read(tmp_path, rows, labels=dict(enumerate(STATES, 1))))


def test_moves_as_msm_prints_them(tmp_path):
    states = ("State 1", "State 2", "State 3")
    assert_is_the_table(read(tmp_path, wide("{} - {}", states)), states)


def test_names_that_a_spreadsheet_has_wrapped(tmp_path):
    text = CSV.replace("probability", '"Transition\nprobability"').replace("age", '"Age\n(years)"')
    assert_is_the_table(read(tmp_path, text))
    with pytest.raises(msxr.TableError, match="line 4"):
        read(tmp_path, text.replace("0.7", "x"))


def test_a_group_called_total_is_no_row_of_totals(tmp_path):
    ds = read(tmp_path, "sex,age,p12,se\nf,50,1,.01\nm,50,1,.01\nTotal,50,1,")
    assert ds.sex.values.tolist() == ["f", "m", "Total"]


@pytest.mark.parametrize(
    ("label", "encoding"), [("健康", "gbk"), ("男", "gbk"), ("健康", "cp932"), ("건강", "cp949")]
)
def test_east_asian_code_pages_are_not_taken_for_western(tmp_path, label, encoding):
    content = CSV.replace("healthy", label).encode(encoding)
    with pytest.raises(msxr.FileError, match=r"line 2 .* encoding="):
        read(tmp_path, content)
    assert_is_the_table(read(tmp_path, content, encoding=encoding), (label, *STATES[1:]))


def test_options_are_not_lost_on_an_hmd_file(tmp_path):
    text = "Utopia, Life tables (period 1x1), Males\n\nYear Age qx ax\n2000 0 .5 .5\n2000 1 .5 .5"
    ds = read(tmp_path, text, closure="truncate")
    assert_allclose(ds.mslt.expectancy(age=0).item(), 0.75 + 0.375)
    with pytest.raises(msxr.ArgumentError, match="age_marks= does not apply"):
        read(tmp_path, text, closure="truncate", age_marks="end")


def test_an_mcwr_frame_is_reported_as_one(tmp_path):
    assert read(tmp_path, "age,p11,p12\n50,,\n51,,1").attrs["source_layout"] == "mcwr"


@pytest.mark.parametrize("ages", [127, 128, 129, 300])
def test_more_labels_than_a_byte_holds_in_any_order(tmp_path, ages):
    q = np.random.default_rng(ages).uniform(0.1, 0.2, (130, ages))
    index = pd.MultiIndex.from_product([range(130), range(ages)], names=["draw", "age"])
    rows = pd.DataFrame({"from": "a", "to": "dead", "p": q.ravel()}, index).reset_index()
    ds = read(tmp_path, rows.sample(frac=1, random_state=0), closure="truncate")
    assert_allclose(ds.probability.sel(origin="a", destination="dead"), q, rtol=1e-12)


@pytest.mark.parametrize("options", [{}, {"index_label": False, "sep": " "}, {"quoting": 2}])
def test_many_row_names(tmp_path, options):
    rows = pd.concat(dict.fromkeys(range(20), LONG), names=["draw"]).reset_index("draw")
    ds = read(tmp_path, rows.set_axis(range(1, len(rows) + 1)).to_csv(**options))
    assert "unused_columns" not in ds.attrs
    assert_is_the_table(ds.sel(draw=19))


def test_ages_that_count_like_row_names(tmp_path):
    text = "age,qx,ax\n" + "".join(f"{age},0.0100,0.5\n" for age in range(250))
    assert read(tmp_path, text, closure="truncate").age.values.tolist() == list(range(250))
    assert read(tmp_path, text + "250+,1,2").age.values.tolist() == list(range(251))


def test_a_matrix_with_its_row_labels_last(tmp_path):
    ds = read(tmp_path, "H_50,H_51,dead,row\n0,0.5,0.5,H_50\n0,0,1,H_51\n0,0,1,dead")
    assert_allclose(ds.mslt.expectancy().squeeze(), [1, 0.5])


def test_a_living_cohort_is_missing_under_any_closure(tmp_path):
    rows = "1999 0 .5 .5\n1999 1+ 1 2\n2000 0 .1 .1\n2000 1+ . ."
    text = "Utopia, Life tables (cohort 1x1), Males\n\nYear Age qx ax\n" + rows
    with pytest.warns(msxr.MsxrWarning, match="'2000' lack ages"):
        ds = read(tmp_path, text, closure="open")
    assert_allclose(ds.mslt.expectancy(age=0).squeeze(), [1.75, np.nan])
