"""`read_table(cells=...)`: the user points at the cells, and no heading is looked for."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from msxr.io.forms.grid import letter_of, position_of
from tests.files import CSV, assert_is_the_table, read, saved, wide
from tests.io.published import expectancies
from tests.io.test_read_forms import workbook

BODY = "0,0.2,2.50,0.1,2.75\n1+,1,2.00,1,2.00\n"
SEXES = {"age": "A", "qx": {"male": "B", "female": "D"}, "ex": {"male": "C", "female": "E"}}
ONE = {"age": "A", "qx": "B"}
OFFICES = {
    "units below the symbols": (
        ",Men,,Women,\n,qx,ex,qx,ex\nAge,rate,years,rate,years\n" + BODY,
        "A4:E5",
        SEXES,
    ),
    "labels four rows up": (
        ",Men,,Women,\n,Chance,Years,Chance,Years\n,of dying,left,of dying,left\n,,at x,,at x\n"
        "x,qx,ex,qx,ex\n" + BODY,
        "A6:E7",
        SEXES,
    ),
    "flags and a row for the period": (
        ";m;;;;f;;;\n;Chance [q(x)];;Years [e(x)];;Chance [q(x)];;Years [e(x)];\n2020;;;;;;;;\n"
        "0 Jahre;0,2;e;2,50;e;0,1;e;2,75;e\n1 Jahr;1;e;2,00;e;1;e;2,00;e\n",
        "A4:I5",
        {"age": "A", "qx": {"male": "B", "female": "F"}, "ex": {"male": "D", "female": "H"}},
    ),
}


def first(ds):
    return expectancies(ds).isel(age=0)


@pytest.mark.parametrize("name", OFFICES)
def test_headings_that_are_not_recognised(tmp_path, name):
    text, cells, columns = OFFICES[name]
    ds = read(tmp_path, text, cells=cells, columns=columns, across="sex")
    assert_allclose(first(ds).sel(sex=["male", "female"]), [2.5, 2.75])
    first_row = re.search(r"\d+", cells)[0]
    for options in ({}, {"across": "sex"}, {"columns": {"qx": "qx"}}):
        with pytest.raises(msxr.MsxrError, match=rf"(?s)cells=.*\| A +B +C.*\n +{first_row} \| 0"):
            read(tmp_path, text, **options)


ROWS = [["Title"], ["qx", "age"], [90, 0.2], [91, 0.5], [92, 1], [93, 0.7]]
FRAME = pd.DataFrame(ROWS[2:], columns=["qx", "age"])


def stored(write):
    packed = io.BytesIO()
    write(packed)
    return packed.getvalue()


def joined(separator, decimal="."):
    return "\n".join(separator.join(map(str, row)) for row in ROWS).replace(".", decimal)


@pytest.mark.parametrize(
    ("content", "cells"),
    [
        *((joined(separator), "A3:B5") for separator in (",", ", ", ";", "\t", "|", " ", "    ")),
        *((joined(separator, ","), "A3:B5") for separator in (";", "\t", "  ")),
        (joined("\t").encode("utf-16"), "a3:b5"),
        (joined(",").replace("Title", '"A title in\ntwo lines"'), "$A$3:$B$5"),
        ("sep=:\n" + joined(":"), "4:6"),
        (joined(",").replace("\n91", "\n,\n\n91"), "A3:B7"),
        (joined(",").removesuffix("93,0.7"), "A3:B"),
        (workbook(notes=[["About", 2020]], data=ROWS), "A3:B5"),
        (stored(lambda file: FRAME.to_stata(file, write_index=False)), "A2:B4"),
        (stored(FRAME.to_parquet), "A2:B4"),
    ],
    ids=lambda value: None if len(value) < 12 else "",
)
def test_exactly_those_cells_in_any_form_whatever_the_headings_say(tmp_path, content, cells):
    assert_allclose(expectancies(read(tmp_path, content, cells=cells, columns=ONE)), [1.7, 1, 0.5])


def test_a_data_frame_has_its_names_in_row_1():
    for frame in (FRAME, FRAME.astype("float32"), FRAME.astype(str)):
        assert_allclose(first(msxr.read_table(frame, cells="A2:B4", columns=ONE)), 1.7, rtol=1e-14)


def test_an_empty_cell_in_aligned_text_does_not_shift_the_others(tmp_path):
    text = "90       7   0.2 p\n91           0.5\n92       7   1\n"
    assert_allclose(first(read(tmp_path, text, cells="A1:C3", columns=ONE | {"qx": "C"})), 1.7)
    with pytest.raises(msxr.FileError, match="Row 2 has 2 cells where most rows have 3"):
        read(tmp_path, "90 700 0.2\n91 0.5\n92 7 1", cells="A1:C3", columns=ONE | {"qx": "C"})


@pytest.mark.parametrize("space", [" ", "\u00a0"])
def test_spaces_between_thousands_do_not_split_a_number_in_aligned_text(tmp_path, space):
    text = "90  100_000  9_388\n91   90_612  89_712\n92      900    900\n".replace("_", space)
    columns = {"age": "A", "lx": "B", "dx": "C"}
    ds = read(tmp_path, text, cells="A1:C3", columns=columns)
    assert_allclose(first(ds), 0.5 + 0.90612 + 0.009)


def test_numbers_one_space_apart_stay_apart_under_a_title_with_thousands(tmp_path):
    text = "2020 survivors of  1 thousand, not of 100 000\n90 900\n91 450\n92   0\n"
    assert_allclose(first(read(tmp_path, text, cells="A2:B4", columns={"age": "A", "lx": "B"})), 1)


@pytest.mark.parametrize(
    ("labels", "is_open"),
    [
        (["0 Jahre", "1 Jahr", "5 Jahre"], False),
        (["0 лет", "1 год", "5 лет"], False),
        (["0 rok", "1 rok", "5 roky"], False),
        (["0歳", "1歳", "5歳"], False),
        (["Ikä 0", "Ikä 1", "Ikä 5"], False),
        (["0*", "1", "5(a)"], False),
        (["0", "1", "5²"], False),
        (["0歳", "1\uff5e4歳", "5歳以上"], True),
        (["до 1 года", "1-4 года", "5 лет и старше"], True),
        (["0歳", "1~4歳", "5歳~"], True),
        (["0", "1-4", "5 ve üzeri"], True),
        (["<1 év", "1-4 év", "5+ év"], True),
        (["unter 1 Jahr", "1 bis unter 5 Jahre", "5 Jahre und älter"], True),
    ],
)
def test_ages_with_words_of_any_language(tmp_path, labels, is_open):
    text = "\n".join(f"{age};{q}" for age, q in zip(labels, ("0,2", "0,5", "0,5"), strict=True))
    if is_open:
        ds = read(tmp_path, text, cells="A1:B3", columns=ONE)
        assert_allclose(expectancies(ds).sel(age=5), 1.5 * ds.width[-1])
    else:
        with pytest.raises(msxr.TableError, match="closure="):
            read(tmp_path, text, cells="A1:B3", columns=ONE)
        ds = read(tmp_path, text, cells="A1:B3", columns=ONE, closure="truncate")
    assert ds.age.values.tolist() == [0, 1, 5]


@pytest.mark.parametrize(
    "label", ["6 months", "7 Tage", "3月", "04-Jan", "Total", "Source: 2021", "2022/24", "1 2 3"]
)
def test_what_is_no_age_in_years_is_refused(tmp_path, label):
    with pytest.raises(msxr.TableError, match="'A' has .* in row 2, which is not an age in years"):
        read(tmp_path, f"0;0.5\n{label};1", cells="A1:B2", columns=ONE)


@pytest.mark.parametrize(
    "cell",
    ["0.2 p", "0.2p", "0,2 bep", "0.2*", "0.2 (r)", "0.2[1]", "0.2¹", "0.2 E", "20% e", "2e-1"],
)
def test_numbers_with_flags(tmp_path, cell):
    ds = read(tmp_path, f"0;{cell};: c\n1;1;..", cells="A1:C2", columns=ONE | {"ax": "C"})
    assert_allclose(first(ds), 1.3)


@pytest.mark.parametrize(
    "cell", ["0.2 k", "0.2 pct", "0.2O", "1 Feb", "<0.2", "0.2 or 0.3", "0.2 percent"]
)
def test_an_ending_that_may_change_the_number_is_no_flag(tmp_path, cell):
    with pytest.raises(msxr.TableError, match="'B' has .* in row 1, which is not a number"):
        read(tmp_path, f"0;{cell}\n1;1", cells="A1:B2", columns=ONE)


def test_a_footnote_s_mark_never_becomes_a_digit(tmp_path):
    with pytest.raises(msxr.TableError, match="not a number"):
        read(tmp_path, "age,qx\n0,0.2¹\n1,1")


def test_a_key_can_give_a_unit_or_a_period(tmp_path):
    options = {"cells": "A1:B2", "columns": {"age": "A", "qx (per 1,000)": "B"}}
    assert_allclose(first(read(tmp_path, "0,200\n1,1000", **options)), 1.3)
    options["columns"] = {"age": "A", "qx (% per year)": "B"}
    assert_allclose(first(read(tmp_path, "0-1,20\n2+,50", **options)), 0.5 + 0.8 + 0.64 * 2)


def test_groups_down_and_across(tmp_path):
    text = "IT,90,.2,.1,.3,.4\nIT,91,1,1,1,1\nNA,90,.5,.6,.7,.8\nNA,91,1,1,1,1"
    nested = {2000: {"m": "C", "f": "D"}, 2001: {"m": "E", "f": "F"}}
    flat = {(year, sex): letter for year, row in nested.items() for sex, letter in row.items()}
    for qx in (nested, flat):
        columns = {"country": "A", "age": "B", "qx": qx}
        ds = read(
            tmp_path, text, cells="A1:F4", columns=columns, by="country", across=["year", "sex"]
        )
        found = first(ds).sel(country=["IT", "NA"], year=[2000, 2001], sex=["m", "f"])
        assert_allclose(found.values.ravel(), 1.5 - np.array([2, 1, 3, 4, 5, 6, 7, 8]) / 10)
    with pytest.raises(msxr.TableError, match="twice, in row 1 and row 3"):
        read(tmp_path, text, cells="A1:F4", columns={"age": "B", "qx": "C"})


def test_blocks_with_ages_of_their_own(tmp_path):
    columns = {"age": {"m": "A", "f": "C"}, "qx": {"m": "B", "f": "D"}}
    ds = read(
        tmp_path, "90,.2,90,.1\n91,1,91,.4\n,,92,1", cells="1:3", columns=columns, across="sex"
    )
    assert_allclose(first(ds), [1.3, 1.94])


def test_ages_across_the_columns(tmp_path):
    columns = {"sex": "A", "qx": {90: "B", 91: "C", 92: "D"}}
    options = {"cells": "A1:D2", "columns": columns, "by": "sex", "across": "age"}
    assert_allclose(first(read(tmp_path, "m,.2,.5,1\nf,.1,.4,1", **options)), [1.7, 1.94])


def test_tables_with_several_states(tmp_path):
    columns = dict(zip(["age", "origin", "destination", "probability"], "ABCD", strict=True))
    assert_is_the_table(read(tmp_path, CSV, cells="A2:D19", columns=columns))
    rows = wide("{}->{}")
    columns = dict(zip(rows, "ABCDEFG", strict=True))
    assert_is_the_table(read(tmp_path, rows, cells="A2:G4", columns=columns))
    rows = pd.read_csv(io.StringIO(CSV)).pivot(index=["age", "origin"], columns="destination")
    columns = {"age": "A", "origin": "B", "probability": {"dead": "C", "healthy": "D", "ill": "E"}}
    text = rows.to_csv(header=False)
    assert_is_the_table(read(tmp_path, text, cells="A1:E6", columns=columns, across="destination"))


def test_deaths_and_exposure_and_select_tables(tmp_path):
    columns = {"age": "A", "deaths": "B", "exposure": "C"}
    assert_allclose(first(read(tmp_path, "85+,50,200", cells="A1:C1", columns=columns)), 4)
    columns = {"age": "A", "q[x]": "B", "qx+1": "C"}
    ds = read(tmp_path, "90,.1,.5\n91,.2,1", cells="A1:C2", columns=columns)
    assert_allclose(expectancies(ds).sel(age=91), [1, 1.3])


def test_the_same_cells_of_several_sheets_and_files(tmp_path):
    book = workbook(about=[["Table", 1], ["Table", 2], ["Table", 3]], a=ROWS, b=ROWS)
    options = {"cells": "A3:B5", "columns": ONE}
    assert read(tmp_path, book, sheet="*", **options).sheet.values.tolist() == ["a", "b"]
    with pytest.raises(msxr.FileError, match="'a', 'b' all hold tables"):
        read(tmp_path, book, **options)
    with pytest.raises(msxr.FileError, match="sheet 'b': The column A.* is empty"):
        read(tmp_path, workbook(a=ROWS, b=ROWS[2:4]), sheet="*", **options)
    paths = [saved(tmp_path, joined(mark), f"{name}.csv") for name, mark in ("x,", "y;")]
    assert_allclose(first(msxr.read_table(paths, **options)), [1.7, 1.7])


def test_a_range_that_goes_past_the_end_of_the_file(tmp_path):
    with pytest.warns(msxr.MsxrWarning, match="row 9, but the file ends at row 2"):
        assert_allclose(first(read(tmp_path, "0,.2\n1,1\n", cells="A1:B9", columns=ONE)), 1.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cells": "A3"}, "first and the last cell"),
        ({"cells": "data!A3:B5"}, "chosen with sheet="),
        ({"cells": 3}, "first and the last cell"),
        ({"cells": "B5:A3"}, "ends before it starts"),
        ({"cells": "A30:B50"}, r"(?s)column A.* is empty.*3 \| 90 +0.2"),
        ({"cells": "A2:B5"}, "'A' has 'qx' in row 2"),
        ({"columns": None}, "Give the letters of the ages and of the values"),
        ({"columns": {"qx": "B"}}, "Give the letters of the ages and of the values"),
        ({"columns": ONE | {"qx": "C"}}, "letter C for 'qx', which lies outside"),
        ({"columns": ONE | {"qx": "column B"}}, "named by their letters"),
        ({"columns": ONE | {"qx": 2}}, "named by their letters"),
        ({"columns": ONE | {"lx": "B"}}, "letter B for 'qx', 'lx'"),
        ({"columns": ONE | {"exx": "B"}}, "'exx' is none of these. Did you mean 'ex'"),
        ({"columns": ONE | {"qx": {"m": "B"}}}, "as in across='sex'"),
        ({"columns": ONE | {"qx": {"m": "B", "f": "B"}}, "across": "sex"}, "to two labels"),
        ({"columns": {"age": {"M": "A"}, "qx": {"m": "B"}}, "across": "sex"}, "the same labels"),
        ({"across": "sex"}, "a letter for each label"),
        ({"layout": "matrix"}, "depends on headings"),
        ({"cells": None, "columns": SEXES, "across": "sex"}, "needs the range"),
    ],
)
def test_mistakes_are_named(tmp_path, options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        read(tmp_path, joined(","), **{"cells": "A3:B5", "columns": ONE} | options)


def test_the_grid_in_an_error_is_small_and_shows_where_the_numbers_start_and_end(tmp_path):
    rows = [f"{age} lat;" + ";".join(["0,12345678901234"] * 60) for age in range(100)]
    with pytest.raises(msxr.MsxrError) as caught:
        read(tmp_path, "\n".join(["A long title " * 30] * 40 + rows + ["Source: none"]))
    grid = str(caught.value).partition("The file has:\n")[2].split("\n")
    assert len(grid) < 32
    assert max(map(len, grid)) < 120
    assert grid[-1] == "The columns go on to BI."
    starts = [" ".join(line.split()[:3]) for line in grid]
    assert {"41 | 0", "140 | 99", "| J K"} <= set(starts)


def test_letters_count_as_in_a_spreadsheet():
    letters = [letter_of(position) for position in range(16_384)]
    assert [letters[i] for i in (0, 25, 26, 701, 702, -1)] == ["A", "Z", "AA", "ZZ", "AAA", "XFD"]
    assert list(map(position_of, letters)) == list(range(16_384))


@given(st.integers(0, 30), st.integers(0, 30), st.sampled_from(",;\t|"), st.integers(0, 99))
def test_a_table_anywhere_among_other_cells(tmp_path_factory, top, left, separator, seed):
    rng = np.random.default_rng(seed)
    sheet = rng.choice(["", "qx", "age", "0.5", "7", "a note"], (top + 8, left + 4)).astype(object)
    q = np.append(rng.uniform(size=4), 1)
    sheet[top : top + 5, left : left + 2] = np.column_stack([60 + np.arange(5), q])
    text = "\n".join(separator.join(map(str, row)) for row in sheet)
    age, qx = letter_of(left), letter_of(left + 1)
    options = {"cells": f"{age}{top + 1}:{qx}{top + 5}", "columns": {"age": age, "qx": qx}}
    ds = read(tmp_path_factory.mktemp("cells"), text, **options)
    xr.testing.assert_equal(ds, msxr.from_life_table({"age": 60 + np.arange(5), "qx": q}))
