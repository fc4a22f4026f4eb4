"""Following the advice in a message gives the right number, and nothing more to complain of."""

import ast
import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import msxr
from tests.files import read
from tests.io.test_read_forms import workbook

Q = "90,0.2\n91,0.5\n92,1"  # 1.7 years
P = "90,a,dead,0.2\n91,a,dead,0.5\n92,a,dead,1"
CELLS = [["age", "qx"], [90, 0.2], [91, 0.5], [92, 1]]
OPEN = {"closure": "open"}

# The file, the first call's options, the advice as the message words it, what that changes
# (by default just what it says), and the expectancy.
ADVICE = [
    ("x,t,qx\n90,1,0.2\n91,1,0.5\n92,1,1", {}, "columns={'age': 'x'}", None, 1.7),
    (f"alder,qx\n{Q}", {}, "columns={'age': ...}", {"columns": {"age": "alder"}}, 1.7),
    (
        f"age,a,b,p\n{P}",
        {},
        "columns={'origin': ...}",
        {"columns": {"origin": "a", "destination": "b"}},
        1.7,
    ),
    (f"age,from,to,value\n{P}", {}, "values='probability'", None, 1.7),
    (f"age,from,to,p\n{P}", {"values": "qx"}, "values='probability'", None, 1.7),
    (
        "age,from,to,p\n85,a,dead,0.01",
        {"values": "rate", **OPEN, "method": "linear"},
        "columns={'rate': 'p'}",
        None,
        100,
    ),
    ("age,2000,2001\n90,.2,.2\n91,.5,.5\n92,1,1", {}, "across='year' and values='qx'", None, 1.7),
    ("age,2000,2001\n90,.2,.2\n91,.5,.5\n92,1,1", {"across": "year"}, "values='qx'", None, 1.7),
    ("age,a,b\n90,.2,.2\n91,.5,.5\n92,1,1", {"values": "qx"}, "columns={'qx': 'b'}", None, 1.7),
    ("age,a,b\n90,.2,.2\n91,.5,.5\n92,1,1", {"values": "qx"}, "across='year'", None, 1.7),
    (",m,f\nx,qx,qx\n90,.2,.20001\n91,.5,.5\n92,1,1", {}, "across='sex'", None, 1.7),
    ("indic,age,a,b\nqx,90,.8,.8\nqx,91,1,1", {}, "across='year'", None, 0.7),
    (
        "indic,age,a,b\nqx,90,.8,.8\nqx,91,1,1",
        {},
        "columns={'value': ...}",
        {"columns": {"value": "a"}},
        0.7,
    ),
    (
        "age,qx,lx,Lx\n90,.2,1000,900\n91,.5,900,600\n92,1,400,200",
        {},
        "columns={'lx': None}",
        None,
        1.7,
    ),
    ("age,qx,lx\n90,.3,1000\n91,.5,800\n92,1,400\n93,,0", {}, "columns={'qx': None}", None, 1.7),
    ("age,qx,Ax\n90,.2,0.7\n91,.5,0.9\n92,1,0.91", {}, "columns={'ax': None}", None, 1.7),
    ("age,qx,Ax\n90,0,0.1\n91,0,0.9\n92,1,0.95", {}, "columns={'ax': 'Ax'}", None, 2.95),
    ("age,Mx\n0,0.50002\n1,0.50001\n2,0.5", OPEN, "columns={'mx': 'Mx'}", None, 2),
    ("age,mx\n85+,0.25", {"closure": "absorb"}, "Leave out closure=", {"closure": None}, 4),
    ("age,qx,ex\n90,0.2,3", {"closure": "truncate"}, "Leave out closure=", {"closure": None}, 3),
    ("age,p12\n90+,0.25", {"closure": "absorb"}, "Leave out closure=", {"closure": None}, 3.5),
    ("age,qx\n90,0.2\n91,0.5", {}, "closure='absorb'", None, 1.7),
    ("age,qx\n0,0\n1,0\n3,0\n4,1", {}, "width=", {"width": 1}, 4.5),
    ("age;lx\n90;1.000\n91;800\n92;400\n93;0", {}, "decimal=','", None, 1.7),
    (f"age,qx\n{Q}".replace(",", ":"), {}, "separator=", {"separator": ":"}, 1.7),
    (
        f"Таблица смертности\nage,qx\n{Q}".encode("cp1251"),
        {},
        "encoding=",
        {"encoding": "cp1251"},
        1.7,
    ),
    (workbook(a=CELLS, b=CELLS), {}, "sheet='a'", None, 1.7),
    (workbook(a=CELLS, b=CELLS), {}, "sheet='*'", None, 1.7),
    ("a,b,age,qx\nx,u,90,1\ny,v,90,1", {}, "by=", {"by": "a"}, 0.5),
    (
        "state,age,qx\nx,90,1\ny,90,1",
        {"by": "state"},
        "by='region' and columns={'region': 'state'}",
        None,
        0.5,
    ),
    ("age,p11,p12\n91,.8,.2\n92,.5,.5\n93,,1", {}, "age_marks='end'", None, 1.7),
    (
        "age,x_a_dead,y_a_dead,x_a_a,y_a_a\n90,1,1,0,0",
        {"values": "probability"},
        "columns={'a->dead': 'x_a_dead'}",
        None,
        0.5,
    ),
    (
        "age,from,gone,size\n85,a,0.01,7\n86,a,0.01,8",
        {"values": "rate", **OPEN, "method": "linear"},
        "absorbing=",
        {"absorbing": "gone"},
        100,
    ),
    (
        "age,from,to,p\n90,a,a,0.83\n90,a,dead,0.2075\n91,a,dead,1",
        {},
        "tolerance=",
        {"tolerance": 0.04},
        1.3,
    ),
    (
        "age,from,to,p\n90,well,1,.8\n90,well,2,.2\n90,ill,2,1",
        {"closure": "truncate"},
        "labels=",
        {"labels": {1: "well", 2: "dead"}},
        0.9,
    ),
    (
        "a,b\n,\nc,d\n90 yil,.2\n91 yil,.5\n92 yil,1",
        {},
        "cells='A8:I108' and columns={'age': 'A', 'qx': 'C'}",
        {"cells": "A4:B6", "columns": {"age": "A", "qx": "B"}},
        1.7,
    ),
    ("U, Life tables (period), Males\n\nAge qx ax\n0 1 .5", {}, "layout='life_table'", None, 0.5),
]


@pytest.mark.parametrize(
    ("content", "options", "advice", "change", "years"), ADVICE, ids=[row[2] for row in ADVICE]
)
def test_advice(tmp_path, content, options, advice, change, years):
    with pytest.raises((msxr.MsxrError, msxr.MsxrWarning), match=re.escape(advice)):
        read(tmp_path, content, **options)
    if change is None:
        call = ast.parse(f"f({advice.replace(' and ', ', ')})").body[0].value
        change = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    ds = read(tmp_path, content, **(options | change))
    assert_allclose(ds.mslt.expectancy(total=True).isel(age=0, origin=0), years, rtol=1e-4)


def test_a_row_that_lacks_its_stay_is_not_rescaled(tmp_path):
    text = "age,from,to,p\n90,a,a,.5\n90,a,b,.5\n90,b,a,.1\n91,a,dead,1\n91,b,a,.1"
    with pytest.raises(msxr.TableError, match="sum to 0.1") as caught:
        read(tmp_path, text, closure="truncate")
    assert "tolerance=" not in str(caught.value)


def test_every_option_that_a_message_names_has_been_tried():
    folder = Path(msxr.__file__).parent / "io"
    named = {
        option
        for path in (*folder.glob("forms/*.py"), *folder.glob("layouts/*.py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        for option in re.findall(r" (\w+)=", node.value)
    }
    tried = {option for row in ADVICE for option in re.findall(r"(\w+)=", row[2])}
    assert named - tried <= {"stepm"}  # which is IMaCh's, and is tried with its files
