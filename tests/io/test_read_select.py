"""Select tables as actuaries lay them out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msxr
from tests.files import read
from tests.io.published import expectancies

YEARS = [2.6825, 2.17875, 1.74]  # 0.5 + 0.9 + 0.9 x 0.75 + 0.9 x 0.75 x 0.6 + ..., and so on
BY_ISSUE = "\n90,.1,.25,.4\n91,.15,.35,.5\n92,.2,.45,1"
BY_ATTAINED = "\n90,.1,,\n91,.15,.25,\n92,.2,.35,.4\n93,,.45,.5\n94,,,1"
PER_CENT = "\n90,10,25,40\n91,15,35,50\n92,20,45,100"
LIVES = {90: [0.1, 0.25, 0.4, 0.5, 1], 91: [0.15, 0.35, 0.5, 1], 92: [0.2, 0.45, 1]}
LONG = pd.DataFrame(
    [(x, k + 1, x + k, q) for x, row in LIVES.items() for k, q in enumerate(row)],
    columns=["issue_age", "duration", "age", "qx"],
)


def at_issue(ds):
    return expectancies(ds).sel(age=ds.issue_age)


@pytest.mark.parametrize(
    "text",
    [
        "x,q[x],q[x]+1,Ultimate" + BY_ISSUE,
        "issue_age,q1,q2,q_ult" + BY_ISSUE,
        "Issue Age,Year 1,Year 2,3 and over" + BY_ISSUE,
        "x,100q[x],100q[x]+1,100qx+2" + PER_CENT,
        "Issue Age,1 (%),2 (%),Ultimate (%)" + PER_CENT,
        "x,p[x],p[x]+1,px+2\n90,.9,.75,.6\n91,.85,.65,.5\n92,.8,.55,0",
        "Age x,Duration 0,Duration 1,Durations 2+" + BY_ATTAINED,
        "x,q[x],q[x-1]+1,Ultimate" + BY_ATTAINED,
        "[x],1,2,Ult.,Att. Age\n90,.1,.25,.3,91\n91,.15,.35,.4,92\n92,.2,.45,.5,93\n93,,,1,94",
        LONG,
    ],
)
def test_layouts(tmp_path, text):
    assert_allclose(at_issue(read(tmp_path, text)), YEARS)


def test_an_age_that_may_be_either_is_not_guessed(tmp_path):
    header = "Age,Duration 0,Duration 1,Durations 2+"
    full = BY_ATTAINED.replace(",,\n91,.15,.25,", ",.2,.3\n91,.15,.25,.35")
    for rows, role in ((BY_ISSUE, "issue_age"), (full, "attained_age")):
        with pytest.raises(msxr.TableError, match=f"columns={{'{role}': 'Age'}}"):
            read(tmp_path, header + rows)
        assert_allclose(at_issue(read(tmp_path, header + rows, columns={role: "Age"})), YEARS)


def test_the_advice_for_unnamed_values_works():
    rows = LONG.drop(columns="age").rename(columns={"qx": "mort"})
    with pytest.raises(msxr.TableError, match="columns={'qx'"):
        msxr.read_table(rows)
    assert_allclose(at_issue(msxr.read_table(rows, columns={"qx": "mort"})), YEARS)


def test_rates_are_not_read_as_probabilities(tmp_path):
    ds = read(tmp_path, "Issue Age,1,2,Ultimate" + BY_ISSUE, values="mx", closure="open")
    dying = ds.probability.sel(issue_age=90, destination="dead").squeeze()
    assert_allclose(dying, -np.expm1(-np.array(LIVES[90])))


def test_survivors_beside_the_probabilities_are_compared(tmp_path):
    text = "x,q[x],qx+1,l[x],lx+1\n90,{},.5,1000,900\n91,.25,1,600,450"
    assert read(tmp_path, text.format(0.1)).attrs["compared"] == "lx 0"
    with pytest.warns(msxr.MsxrWarning, match="columns={'lx': None}"):
        read(tmp_path, text.format(0.3))
    assert_allclose(at_issue(read(tmp_path, text.format(0.3), columns={"lx": None})), [1.55, 1.25])
    assert_allclose(
        at_issue(read(tmp_path, text.format(0.3), columns={"qx": None}, closure="absorb")),
        [1.85, 1.25],
    )


def test_a_blank_select_cell_is_pointed_out(tmp_path):
    with pytest.warns(msxr.MsxrWarning, match="selected at 91 have no select value at age 92"):
        read(tmp_path, "x,q[x],q[x]+1,qx+2" + BY_ISSUE.replace(".35", ""))


def test_monthly_values_are_not_read_as_yearly(tmp_path):
    with pytest.raises(msxr.TableError, match="values are yearly"):
        read(tmp_path, "x,q[x] (per month),qx+1 (per month)\n90,.1,1")


@pytest.mark.parametrize("moves", [("p11", "p12"), ("q00", "q01")])
def test_moves_by_issue_age_and_duration_are_no_select_table(moves):
    rows = LONG.assign(**{moves[0]: 1 - LONG.qx, moves[1]: LONG.qx}).drop(columns="qx")
    ds = msxr.read_table(rows[rows.issue_age == 90])
    assert_allclose(expectancies(ds)[0], YEARS[0])
