import re
import subprocess
import sys
import time
from pathlib import Path

import dask.array
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr.cli import main
from msxr.cli.progress import progress
from tests.files import CSV, LONG, YEARS, assert_is_the_table, saved, wide


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, CSV)
    saved(tmp_path, LONG[LONG.age < 52], "short.csv")
    saved(tmp_path, "state,share\nill,1", "shares.csv")
    return lambda command: (main(command.split()), *capsys.readouterr())


def test_expectancy_prints_the_table(run):
    status, out, err = run("expectancy table.csv --initial healthy=0.5,ill=0.5 --digits 3")
    assert (status, err) == (0, "")
    assert "at age 50" in out
    assert out.splitlines()[-1].split() == ["total", "2.080", "1.750", "1.915"]
    assert "healthy " not in run("expectancy table.csv --total")[1].split("state\n")[1]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--age 50,51 --timing end --total", {"age": [50, 51], "timing": "end", "total": True}),
        ("--between 51, --timing 0.25", {"between": (51, None), "timing": 0.25}),
        (
            "--timing healthy:ill=0.1,:dead=end",
            {"timing": {("healthy", "ill"): 0.1, (None, "dead"): 1}},
        ),
        ("--initial shares.csv", {"initial": "ill"}),
        ("--initial ill", {"initial": "ill"}),
    ],
)
def test_options_are_those_of_the_function(run, flags, options):
    assert run(f"expectancy table.csv {flags} -o out.nc")[0] == 0
    expected = msxr.read_table("table.csv").mslt.expectancy(**options)
    xr.testing.assert_equal(msxr.load("out.nc"), expected)


def test_convert_and_back(run, tmp_path):
    saved(tmp_path, wide("p{}{}", "123"), "coded.csv")
    assert run("convert coded.csv a.nc --labels 1=healthy,2=ill,3=dead --initial ill")[0] == 0
    assert run("convert a.nc b.xlsx --to mcwr")[0] == 0
    assert_is_the_table(msxr.read_table("b.xlsx"))
    assert run("expectancy a.nc --age 50 --initial table -o e.csv")[0] == 0
    assert_allclose(pd.read_csv("e.csv").expectancy, YEARS[1])


def test_check_says_how_files_were_read(run, tmp_path):
    saved(tmp_path, LONG.assign(note="x"), "more.csv")
    assert "unused columns:      note" in run("check more.csv")[1]
    assert "'table', 'more' (2)" in run("check table.csv more.csv --dim model")[1]
    assert "truncated" in run("check short.csv --closure truncate")[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("expectancy short.csv -o out.csv", "Pass --closure absorb"),
        ("expectancy table.csv --age 49 -o out.csv", "not on the table's grid"),
        ("expectancy table.csv --timing soon", "--timing soon is not known"),
        ("expectancy table.csv --between 50", "must be two ages"),
        ("expectancy table.csv -o out.pdf", "must end in"),
        ("expectancy table.csv -o table.csv", "also the input"),
        ("expectancy table.csv --initial shares.csv -o shares.csv", "also the input"),
        ("expectancy table.csv --initial table", "shares (--initial table)"),
        ("convert table.csv nowhere/out.nc", "no folder"),
        ("convert short.csv out.csv --closure open --to mcwr", "mcwr allows"),
        ("convert table.csv out.nc --to dtms", "for .csv"),
        ("check shares.csv", "--columns age=..."),
        ("check absent.csv", "no such file"),
        ("check absent.nc", "absent.nc"),
        ("check a.nc --closure open", "finished table"),
    ],
)
def test_bad_input_gives_a_message_and_no_file(run, tmp_path, command, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = run(command)
    assert status > 0
    assert not out
    assert message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_large_archive_is_streamed(run, monkeypatch):
    monkeypatch.setattr("msxr.cli.commands._STREAMED_BYTES", 0)
    run("convert table.csv table.csv.nc")
    assert run("check table.csv.nc")[0] == run("expectancy table.csv.nc --progress -o e.nc")[0] == 0
    assert_allclose(msxr.load("e.nc").sel(age=50), YEARS)


def test_a_result_is_no_table(run):
    run("expectancy table.csv -o e.nc")
    assert "holds 0 life tables" in run("check e.nc")[2]


def test_warnings_and_progress_go_to_standard_error(run, tmp_path):
    saved(tmp_path, wide("p_{}_{}").assign(p_total=1), "odd.csv")
    status, out, err = run("expectancy odd.csv --progress")
    assert (status, out) == run("expectancy table.csv")[:2]
    assert "msxr: warning: The column 'p_total'" in err
    assert "computing" in err
    assert "step 2 of 3" in err


def test_dask_still_reports_its_tasks_under_the_names_that_the_progress_line_reads(capsys):
    with progress(2, True) as announce:
        announce("computing")
        dask.array.ones(4, chunks=1).sum().compute()
        shown, deadline = "", time.monotonic() + 30
        while "100%" not in shown and time.monotonic() < deadline:
            time.sleep(0.1)  # Another thread redraws the line.
            shown += capsys.readouterr().err
    assert "100%" in shown


def test_the_module_runs(tmp_path):
    command = [sys.executable, "-m", "msxr", "check", saved(tmp_path, "nothing")]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("msxr: error: ")
    assert done.stderr.endswith("1 | nothing\n")


def test_the_manual_s_example(run, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    saved(tmp_path, re.search(r"(?s)```text\n(.*?)```", page)[1], "health.csv")
    command, printed = re.search(r"(?s)```console\n\$ msxr (.*?)\n(.*?)```", page).groups()
    assert run(command) == (0, printed, "")


def test_cells_and_columns_by_letter(run, tmp_path):
    saved(
        tmp_path,
        "Tafel\n;M;F\n;Wert;Wert\n90 Jahre;200;100 p\n91 Jahre;1000;1000\nQuelle",
        "de.csv",
    )
    status, _, err = run("expectancy de.csv")
    assert status == 1
    assert "--cells A8:I108 and --columns age=A,qx=C" in err
    assert "    4 | 90 Jahre  200   100 p" in err
    columns = "age=A,qx(per1,000):men=B,qx(per1,000):women=C"
    assert run(f"expectancy de.csv --cells A4:C5 --columns {columns} --across sex -o e.nc")[0] == 0
    assert_allclose(msxr.load("e.nc").sel(age=90, sex=["men", "women"]).squeeze(), [1.3, 1.4])
    err = run("check de.csv --cells A4:C5 --columns age=A,qx=B --across sex")[2]
    assert "--columns age=A,qx:male=C,qx:female=G" in err


def test_groups_across_and_what_was_compared(tmp_path, capsys):
    path = tmp_path / "sexes.csv"
    path.write_text("x,qx_m,lx_m,qx_f,lx_f\n90,.2,1000,.1,1000\n91,.5,800,.4,899.5\n92,1,400,1,540")
    assert main(["check", str(path), "--across", "sex"]) == 0
    assert "largest differences: lx 0.5" in capsys.readouterr().out
    path.write_text("x,qx,lx,ex\n90,.2,1000,1.7\n91,.5,700,1\n92,1,400,.5")
    assert main(["check", str(path)]) == 0
    assert "with --columns lx=." in capsys.readouterr().err
    assert main(["expectancy", str(path), "--columns", "lx=", "--values", "qx"]) == 0
    printed = capsys.readouterr()
    assert ("1.7000" in printed.out, printed.err) == (True, "")
