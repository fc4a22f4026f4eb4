"""Files as offices, insurers and other programs lay them out, with made-up numbers."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from tests.files import LONG, STATES, assert_is_the_table, read, saved, wide
from tests.io.published import expectancies, life_table, printed
from tests.io.test_read_forms import workbook

MEN, WOMEN = [0.2, 0.5, 1], [0.1, 0.4, 1]
BOTH = [1.7, 1.94]  # 0.5 + 0.8 + 0.4, and 0.5 + 0.9 + 0.54
CLOSED = life_table("short", ending="closed")
OPEN = life_table("abridged", timing="graduated")


def first(ds):
    return expectancies(ds).isel(age=0)


@pytest.mark.parametrize(
    "columns",
    ["lx dx Dx Nx Cx Mx", "qx lx Ax", "qx Ax", "qx Mx Ax annuity", "lx Mx ex", "mx Mx ax Ax"],
)
def test_actuarial_columns_are_not_demographic_ones(tmp_path, columns):
    rows = printed(CLOSED)[["age", *columns.split()]].rename(columns={"annuity": "ax"})
    assert_allclose(first(read(tmp_path, rows, closure="absorb")), CLOSED.ex[0], atol=1e-3)


def test_demographic_columns_in_capitals(tmp_path):
    rows = printed(OPEN)[["age", "mx", "ax", "lx", "dx", "ex"]].rename(columns=str.capitalize)
    for columns in (["Mx", "Ax"], ["Lx", "Dx", "Ex"], list(rows)[1:]):
        assert_allclose(first(read(tmp_path, rows[["Age", *columns]])), OPEN.ex[0], atol=0.02)


ENDINGS = {
    "age,lx,Tx\n75-79,800,9250\n80-84,600,5750\n85+,400,3250": 9250 / 800,
    "age,lx,Lx\n80-84,600,2500\n85+,400,1600": 4100 / 600,
    "age,qx,mx\n80-84,0.4,0.1\n85+,,0.2": 4 + 0.6 * 5,
    "age,qx,ex\n99,0.35,2.064\n100,0.4,1.907": 0.825 + 0.65 * 1.907,
    "age,mx,ax\n80-84,0.1,2.5\n85+,0.2,2.5": 4 + 0.6 * 5,
    "age,from,to,p\n84,a,dead,0.1\n85+,a,dead,0.25": 0.95 + 0.9 * 3.5,
    "age,deaths,exposure\n85+,50,200": 4,
}


@pytest.mark.parametrize("text", ENDINGS)
def test_a_file_that_states_its_ending_needs_no_closure(tmp_path, text):
    assert_allclose(first(read(tmp_path, text)), ENDINGS[text])


@pytest.mark.parametrize("text", [*list(ENDINGS)[3:], "age,mx\n85+,0.1", "age,lx\n80,10\n85+,5"])
def test_a_closure_that_cuts_it_short_is_pointed_out(tmp_path, text):
    with pytest.warns(msxr.MsxrWarning, match="closure='absorb' cuts it short"):
        read(tmp_path, text, closure="absorb")


def test_an_open_label_on_a_class_that_nobody_survives_changes_nothing(tmp_path):
    assert not read(tmp_path, LONG.replace({"age": {52: "52+"}})).open_ended.any()


def test_groups_with_open_classes_of_their_own(tmp_path):
    ds = read(tmp_path, "sex,age,mx\nf,80-84,0.1\nf,85+,0.25\nm,80+,0.2")
    assert_allclose(expectancies(ds), [[10 - 6 * np.exp(-0.5), 4], [5, 5]])


@pytest.mark.parametrize(
    "text",
    [
        "age,from,to,probability (per year)\n40-49,a,dead,0.01\n50-59,a,dead,0.03\n60+,a,dead,0.06",
        "age,p12 (annual)\n40,0.01\n50,0.03\n60,0.06",
        "age,1qx\n40-49,0.01\n50-59,0.03\n60+,0.06",
    ],
)
def test_yearly_probabilities_in_bands(tmp_path, text):
    q = np.repeat([0.01, 0.03, 0.06], [10, 10, 800])
    assert_allclose(first(read(tmp_path, text, closure="open")), 0.5 + np.cumprod(1 - q).sum())


def test_a_period_that_does_not_fit_or_that_only_a_title_gives(tmp_path):
    with pytest.raises(msxr.TableError, match="for 1 years.*line 2 is 0.5 wide"):
        read(tmp_path, "age,p12 (per year)\n50,0.1\n50.5,1")
    with pytest.warns(msxr.MsxrWarning, match="says 'Annual transition probabilities'"):
        read(tmp_path, "Annual transition probabilities\nage,p12\n50,0.1\n55,1")


def test_other_periods(tmp_path):
    assert_allclose(first(read(tmp_path, "age,mx (per month)\n85+,0.01")), 100 / 12)
    ds = read(tmp_path, "age,from,to,rate (per month)\n85+,a,dead,0.01", method="linear")
    assert_allclose(first(ds), 100 / 12)
    with pytest.warns(msxr.MsxrWarning, match="says 'probability per year'"):
        read(tmp_path, "age,p12,unit\n50,0.1,per year\n55,1,per year")
    with pytest.raises(msxr.TableError, match="for 5 years"):
        read(tmp_path, "age,5-year prob\n50,0.1\n51,1", columns={"qx": "5-year prob"})


def test_what_the_sums_of_rows_show(tmp_path):
    no_stay = LONG[(LONG.origin != "ill") | (LONG.destination != "ill")]
    assert_is_the_table(read(tmp_path, no_stay))
    assert_is_the_table(read(tmp_path, wide("p{}{}", "AID", no_stay)), "AID")
    assert_is_the_table(read(tmp_path, wide("m{}{}", "124")), "124")
    with pytest.raises(msxr.TableError, match="rate of staying"):
        read(tmp_path, wide("m{}{}", "124"), values="rate")
    with pytest.raises(msxr.TableError, match="sum to"):  # the rest may stay or die
        read(tmp_path, LONG[(LONG.origin != "ill") | (LONG.destination == "healthy")])


def test_a_row_for_death_under_a_code_of_its_own(tmp_path):
    rows = LONG.assign(health=1 + (LONG.origin == "ill"))
    rows = rows.pivot(index=["age", "health"], columns="destination")["probability"].reset_index()
    rows = pd.concat([rows, rows[::2].assign(health=0, dead=1, healthy=0, ill=0)])
    rows = rows.rename(columns={"healthy": "Health1", "ill": "Health2", "dead": "Death"})
    for columns in (None, {"origin": "health"}):
        assert_is_the_table(read(tmp_path, rows, columns=columns), ("1", "2", "Death"))


def test_a_row_of_totals_that_sums_the_ages_too(tmp_path):
    ds = read(tmp_path, "sex,age,p12\nf,1,0.5\nf,2,1\nm,1,0.2\nm,2,1\nTotal,6,2.7")
    assert_allclose(first(ds), [1, 1.3])


def test_exponents_show_the_decimal_mark(tmp_path):
    text = wide("p_{}_{}").to_csv(sep="\t", index=False, float_format="%.3e")
    assert_is_the_table(read(tmp_path, text))


def test_pivot_tables_of_pandas(tmp_path):
    coded = LONG.replace(dict(zip(STATES, "123", strict=True)))
    for rows, states in ((LONG, STATES), (coded, "123")):
        pivot = rows.pivot(index=["age", "origin"], columns="destination")
        pivot.to_excel(tmp_path / "pivot.xlsx")
        assert_is_the_table(msxr.read_table(tmp_path / "pivot.xlsx"), states)
        assert_is_the_table(read(tmp_path, pivot.to_csv()), states)
        assert_is_the_table(msxr.read_table(pivot), states)


def test_named_columns_decide_and_others_never_stop_a_read(tmp_path):
    rows = wide("p{}{}", "123").assign(risk=MEN)
    assert_allclose(first(read(tmp_path, rows, columns={"qx": "risk"})), 1.7)
    text = "age,note,qx,note,qx\n90,a,0.2,b,0.2\n91,a,0.5,c,0.5\n92,a,1,d,1"
    ds = read(tmp_path, text)
    assert_allclose(first(ds), 1.7)
    assert ds.attrs["unused_columns"] == "note, note #2, qx #2"


def side_by_side(*headings, lx=False):
    columns = [[90, 91, 92], MEN, *[[1000, 800, 400]] * lx, WOMEN, *[[1000, 900, 540]] * lx]
    return "\n".join([*headings, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


ACROSS = {
    "suffix": (side_by_side("x,qxm,qxf"), None),
    "prefix": (side_by_side("age,m_qx,m_lx,f_qx,f_lx", lx=True), None),
    "brackets": (side_by_side("age,qx (m),qx (f)"), None),
    "labels": (side_by_side("age,m,f"), "qx"),
    "probabilities": (side_by_side("age,m,f"), "probability"),
    "above": (side_by_side("Table 1", "", "Age,m,,f,", "x,qx,lx,qx,lx", lx=True), None),
    "age above": (side_by_side("Title", "Age,m,m,f,f", ",qx,lx,qx,lx", lx=True), None),
    "below": (side_by_side("Age,qx,lx,qx,lx", ",m,m,f,f", lx=True), None),
    "stem above": (side_by_side(",qx,", "age,m,f"), None),
    "one each": (side_by_side("Age,m,f", "x,qx,qx"), None),
    "blocks": ("m,,,f,\nage,qx,,age,qx\n90,.2,,90,.1\n91,.5,,91,.4\n92,1,,92,1", None),
    "survivors": ("age,m,f\n90,100,100\n91,80,90\n92,40,54\n93,0,0", "lx"),
    "per cent": ("age,m (%),f (%)\n90,20,10\n91,50,40\n92,100,100", "qx"),
}


@pytest.mark.parametrize("name", ACROSS)
def test_groups_across_the_columns(tmp_path, name):
    text, values = ACROSS[name]
    ds = read(tmp_path, text, across="sex", values=values)
    assert_allclose(first(ds).sel(sex=["m", "f"]), BOTH)


@pytest.mark.parametrize(
    "header", ['"","2000","2001"', ",2000,2001", "age,2000,2001", "X,X2000,X2001"]
)
def test_years_across_the_columns(tmp_path, header):
    ds = read(tmp_path, side_by_side(header), across="year", values="qx")
    assert_allclose(first(ds).sel(year=[2000, 2001]), BOTH)


def test_years_across_with_decimal_commas(tmp_path):
    ds = read(tmp_path, ";2000;2001\n90;0,2;0,1\n91;0,5;0,4\n92;1;1", across="year", values="qx")
    assert_allclose(first(ds), BOTH)


def test_periods_across_and_countries_down(tmp_path):
    rows = "\n".join(f"{code}\t{age}\t0.5\t0.25\t2018" for code in (4, 8) for age in (80, 85))
    text = "code\tage\t2000-2005\t2005-2010\tlast.observed\n" + rows
    ds = read(tmp_path, text, across="period", values="mx", closure="open")
    assert_allclose(first(ds).sel(period=["2000-2005", "2005-2010"], code=8), [2, 4])
    ds = read(tmp_path, text, columns={"mx": "2005-2010"}, closure="open")
    assert_allclose(first(ds), [4, 4])


def test_ages_across_the_columns(tmp_path):
    text = "sex,90,91,92\nm,0.2,0.5,1\nf,0.1,0.4,1"
    assert_allclose(first(read(tmp_path, text, across="age", values="qx")), BOTH)


def test_two_rows_of_groups(tmp_path):
    text = ",2000,,2001,\nage,m,f,m,f\n90,.2,.1,.1,.2\n91,.5,.4,.4,.5\n92,1,1,1,1"
    ds = read(tmp_path, text, across=["year", "sex"], values="qx")
    assert_allclose(first(ds).sel(year=[2000, 2001], sex=["m", "f"]), [BOTH, BOTH[::-1]])
    with pytest.raises(msxr.TableError, match="pass a list"):
        read(tmp_path, text, across="sex", values="qx")


def test_moves_of_groups_side_by_side(tmp_path):
    one = wide("p{}{}", "123").set_index("age")
    for rows in (
        pd.concat({"men": one, "women": one}, axis=1).to_csv(),
        one.add_suffix("_men").join(one.add_suffix("_women")).to_csv(),
        one.add_prefix("men.").join(one.add_prefix("women.")).to_csv(),
    ):
        assert_is_the_table(read(tmp_path, rows, across="sex").sel(sex="women"), "123")
    rows = LONG.rename(columns={"probability": "men"}).assign(women=LONG.probability)
    assert_is_the_table(read(tmp_path, rows, across="sex").sel(sex="women"))


def test_a_label_that_is_not_above_its_first_column_is_refused(tmp_path):
    with pytest.raises(msxr.TableError, match="above its first column"):
        read(tmp_path, side_by_side(",,m,,f", "x,qx,lx,qx,lx", lx=True), across="sex")


def test_sheets_become_a_dimension_and_notes_are_passed_over(tmp_path):
    pages = {
        year: [["age", "qx"], *zip([90, 91, 92], q, strict=True)]
        for year, q in (("2000", MEN), ("2001", WOMEN))
    }
    contents = [["Table", "Source"], [1, "Census"], [2, "Register"]]
    book = workbook(Contents=contents, Notes=[["qx is the chance of dying"]], **pages)
    for sheet in ("*", "20*", "2000,2001", ["Notes", "2000", 4]):
        assert_allclose(first(read(tmp_path, book, sheet=sheet)).sel(sheet=["2000", "2001"]), BOTH)
    assert read(tmp_path, book, sheet=["2001"], dim="year").year.values.tolist() == ["2001"]
    pages["2001"][2] = [91, "x"]
    with pytest.raises(msxr.TableError, match="sheet '2001': The column 'qx' has 'x' in line 3"):
        read(tmp_path, workbook(**pages), sheet="*")


def test_indicators_as_rows(tmp_path):
    words = {
        "mx": "nMx - death rate",
        "qx": "nqx - chance",
        "Lx": "nLx - years",
        "lx": "lx - alive",
    }
    rows = printed(OPEN)[["age", *words]].rename(columns=words).melt("age", var_name="Indicator")
    assert_allclose(first(read(tmp_path, rows)), OPEN.ex[0], atol=0.01)
    both = pd.concat([rows.assign(sex="f", flag="p"), rows.assign(sex="m", flag="p")])
    assert_allclose(first(read(tmp_path, both)), [OPEN.ex[0]] * 2, atol=0.01)
    text = ",,2019,2019\n" + rows.rename(columns={"value": "Male"}).assign(
        Female=rows.value
    ).to_csv(index=False)
    ds = read(tmp_path, text, across="sex")
    assert_allclose(first(ds).sel(sex="Female"), OPEN.ex[0], atol=0.01)
    with pytest.raises(msxr.TableError, match="indicator in line 78"):
        read(tmp_path, pd.concat([rows, rows[:1]]))


def soa(*tables, content="Insured Lives Mortality"):
    lines = ["Table Name:,Made up", f"Content Type:,{content}", 'Comments:,"Ages 90, 91\nand 92"']
    for number, (axes, rows) in enumerate(tables, 1):
        ages = [row.split(",")[0] for row in rows.split()[1:]]
        lines += ["", f"Table # ,{number}", "Scaling Factor:,0"]
        for key, value in (
            ("AxisName", axes),
            ("MinScaleValue", ages[0]),
            ("MaxScaleValue", ages[-1]),
        ):
            lines.append(f'"Row, Column (if applicable)->{key}:",{value}')
        lines += ["", *f"Row\\Column,{rows}".split()]
    return "\n".join(lines)


AGGREGATE = ("Age", "1 90,0.2 91,0.5 92,1")
SELECT = {
    "symbols": "x,q[x],q[x]+1,qx+2\n90,0.1,0.25,0.4\n91,0.15,0.35,0.5\n92,0.2,0.45,1",
    "per mille": "x,1000q_[x],1000q_{[x]+1},1000q_{x+2},x+2\n90,100,250,400,92\n"
    "91,150,350,500,93\n92,200,450,1000,94",
    "attained": "x,q[x],q[x-1]+1,qx\n90,.1,.2,.3\n91,.15,.25,.35\n92,.2,.35,.4\n93,,.45,.5\n94,,,1",
    "durations": "Issue age,1,2,Ultimate\n90,0.1,0.25,0.4\n91,0.15,0.35,0.5\n92,0.2,0.45,1",
    "rows": "issue_age,duration,qx\n90,1,.1\n90,2,.25\n90,3,.4\n90,4,.5\n90,5,1\n91,1,.15\n"
    "91,2,.35\n91,3,.5\n91,4,1\n92,1,.2\n92,2,.45\n92,3,1",
    "survivors": f"x,l[x],l[x]+1,lx+2\n90,{600 / 0.675},800,600\n"
    f"91,{360 / 0.5525},{360 / 0.65},360\n"
    f"92,{180 / 0.44},{180 / 0.55},180\n93,,,0",
    "export": soa(
        ("Age,Duration", "1,2 90,0.1,0.25 91,0.15,0.35 92,0.2,0.45"),
        ("Age", "1 91,0.3 92,0.4 93,0.5 94,1"),
    ),
}


@pytest.mark.parametrize("name", SELECT)
def test_select_tables(tmp_path, name):
    ds = read(tmp_path, SELECT[name])
    years = expectancies(ds)
    # 0.5 + 0.9 + 0.9 x 0.75 + 0.9 x 0.75 x 0.6 + 0.9 x 0.75 x 0.6 x 0.5, and so on
    assert_allclose(years.sel(age=ds.issue_age), [2.6825, 2.17875, 1.74])
    assert ds.issue_age.values.tolist() == [90, 91, 92]
    assert (years.isnull() == (ds.age < ds.issue_age)).all()


def test_select_tables_of_several_groups_or_with_a_gap(tmp_path):
    one = pd.read_csv(io.StringIO(SELECT["symbols"]))
    ds = msxr.read_table(pd.concat([one.assign(sex="f"), one.assign(sex="m")]))
    assert_allclose(expectancies(ds).sel(issue_age=91, age=91), [2.17875] * 2)
    assert read(tmp_path, SELECT["symbols"].upper()).sizes["issue_age"] == 3
    with pytest.raises(msxr.TableError, match="A select table has columns such as"):
        read(tmp_path, "x,q[x],q[x+1]\n90,0.1,0.2\n91,0.2,0.3", closure="absorb")
    with pytest.raises(msxr.TableError, match="selected at 90 have no value at age 93"):
        read(tmp_path, SELECT["symbols"].replace("0.5", ""))


def test_exports_of_the_society_of_actuaries(tmp_path):
    assert_allclose(first(read(tmp_path, soa(AGGREGATE))), 1.7)
    two = soa(AGGREGATE, ("Age", "1 90,0.1 91,0.4 92,1"))
    assert_allclose(first(read(tmp_path, two, sheet="*")), BOTH)
    years = soa(("Age,Year", "2000,2001 90,0.2,0.1 91,0.5,0.4 92,1,1"))
    assert_allclose(first(read(tmp_path, years, across="year")), BOTH)
    with pytest.warns(msxr.MsxrWarning, match="'Projection Scale'"):
        read(tmp_path, soa(AGGREGATE, content="Projection Scale"))
    with pytest.raises(msxr.FileError, match="MaxScaleValue is 92"):
        read(tmp_path, soa(AGGREGATE)[:-5], closure="absorb")
    with pytest.raises(msxr.FileError, match="scaling factor is 3"):
        read(tmp_path, soa(AGGREGATE).replace("Factor:,0", "Factor:,3"))


def test_an_export_whose_lines_are_padded_to_the_widest(tmp_path):
    rows = list(csv.reader(io.StringIO(SELECT["export"])))
    padded = io.StringIO()
    csv.writer(padded).writerows(row + [""] * (26 - len(row)) for row in rows)
    xr.testing.assert_identical(read(tmp_path, padded.getvalue()), read(tmp_path, SELECT["export"]))
    with pytest.raises(msxr.FileError, match="age 90 has 3 values, but its table has 2 columns"):
        read(tmp_path, SELECT["export"].replace("90,0.1,0.25", "90,0.1,0.25,0.3"))


def test_the_xml_of_the_society_of_actuaries_is_referred_to_their_csv(tmp_path):
    text = '\ufeff<?xml version="1.0"?>\n<XTbML>\n<Table><Y t="90">0.2</Y></Table></XTbML>'
    with pytest.raises(msxr.FileError, match="XML format.*does not read.*does read their CSV"):
        read(tmp_path, text)


@pytest.mark.parametrize("values", [["qx", "ex"], ["mx", "ex"], ["deaths", "exposure"]])
def test_identifiers_are_no_transitions(tmp_path, values):
    codes = {"LocID": 4, "VarID": 2, "SexID": 1, "SDMX_code": 4, "code_type": 1, "ISO2": 7}
    rows = OPEN[["age", *values]].assign(**codes).astype({"age": str}).replace("85", "85+")
    ds = read(tmp_path, rows)
    xr.testing.assert_equal(ds, read(tmp_path, rows[["age", *values]]))
    assert ds.attrs["unused_columns"] == ", ".join(codes)


@pytest.mark.parametrize(("pattern", "states"), [("p{}{}", "123"), ("{}{}", "HUD")])
def test_transitions_beside_a_column_of_overall_mortality(tmp_path, pattern, states):
    assert_is_the_table(read(tmp_path, wide(pattern, states).assign(qx=MEN)), states)


@pytest.mark.parametrize("months", [1, 3, 6])
def test_imach_s_steps_within_a_year_follow_its_logit_model(tmp_path, months):
    def matrix(age, group):
        log_odds = np.array(
            [[0, -9 + 0.07 * age, -12 + 0.09 * age], [-0.03 * age, 0, -7 + 0.06 * age]]
        )
        odds = np.exp(log_odds * (1 + group / 10))
        return odds / odds.sum(axis=1, keepdims=True)

    lines = [f"# stepm={months}", "# Age" + "".join(f" p{i}-{j} (SE)" for i in "12" for j in "123")]
    for group in (0, 1):
        lines.append(f"#**** Variable V1={group} ****")
        lines += [
            f"{age}" + "".join(f" {p:.9e} (0.01)" for p in matrix(age, group).ravel())
            for age in range(70, 80)
        ]
    ds = read(tmp_path, "\n".join(lines), closure="truncate")
    expected = [[matrix(age, group) for age in np.arange(70, 80, months / 12)] for group in (0, 1)]
    assert_allclose(ds.probability, expected, rtol=1e-7)


def imach(*blocks, title="# run"):
    table = wide("p{}-{}", "123").set_index("age")
    rows = [
        f"{age} " + "".join(f"{p:11.3e} ({0.01:11.3e}) " for p in row)
        for age, row in table.iterrows()
    ]
    lines = [title, "# Age" + "".join(f" {name} (SE)" for name in table)]
    return "\n".join(lines + [line for block in blocks or [""] for line in (block, *rows)])


def test_imach(tmp_path):
    assert_is_the_table(read(tmp_path, imach()), "123")
    ds = read(tmp_path, imach(*(f"#********** Variable V1={v} **********\n#" for v in (0, 1))))
    assert_is_the_table(ds.sel(V1=1), "123")
    assert read(tmp_path, imach(title="# stepm=6")).age.values.tolist()[:3] == [50, 50.5, 51]
    text = "#One-step probabilities\n# Age p1-1 (SE) p1-2 (SE)\n"
    text += "89 0.99 (0) 0.01 (0)\n90 0.99 (0) 0.01 (0)"
    with pytest.warns(msxr.MsxrWarning, match="stepm=1"):
        read(tmp_path, text, closure="open")
    assert_allclose(first(read(tmp_path, "# stepm=1\n" + text, closure="open")), 99.5 / 12)


@pytest.mark.parametrize("header", ["deaths,exposure", "Dx,Ex", "Deaths,Population", "D,N"])
def test_deaths_and_exposure(tmp_path, header):
    ds = read(tmp_path, f"age,{header}\n80-84,100,1000\n85+,400,1600")
    assert_allclose(expectancies(ds), [10 - 6 * np.exp(-0.5), 4])
    error = ds.mslt.infer(lambda table: table.mslt.expectancy(age=85)).se
    assert_allclose(error, 4 / np.sqrt(400), rtol=1e-4)


def test_moves_and_exposure(tmp_path):
    moves = LONG[LONG.origin != LONG.destination].drop(columns="probability")
    moves = moves.assign(
        events=np.arange(12) + 5, exposure=moves.age + 300 * (moves.origin == "ill")
    )
    expected = msxr.from_events(moves, closure="open")
    by_destination = moves.pivot(index=["age", "origin", "exposure"], columns="destination")[
        "events"
    ]
    names = {"dead": "deaths", "ill": "to_ill", "healthy": "to_healthy"}
    for rows in (
        moves,
        moves.set_axis(["age", "from", "to", "n", "person-years"], axis=1),
        by_destination.rename(columns=names).reset_index().rename(columns={"origin": "health"}),
    ):
        found = read(tmp_path, rows, closure="open")
        assert_allclose(found.rate.reindex_like(expected.rate), expected.rate)
    causes = "age,cause,deaths,exposure\n85+,cancer,10,200\n85+,other,40,200"
    ds = read(tmp_path, causes, columns={"destination": "cause"})
    assert_allclose(ds.rate.sel(destination=["cancer", "other"]).squeeze(), [0.05, 0.2])


def test_a_pattern_that_descends_into_folders(tmp_path):
    (tmp_path / "a" / "b").mkdir(parents=True)
    saved(tmp_path / "a" / "b", LONG)
    assert_is_the_table(msxr.read_table(tmp_path / "**" / "*.csv").sel(file="table"))
