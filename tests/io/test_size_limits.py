"""Files and arguments that are far too large get a quick, short error, under a cap on memory."""

import subprocess
import sys
import zipfile

import pytest

import msxr


def ods(path, *sheets):
    """A workbook whose sheets each have a table, and a stray cell after some empty ones."""

    def row(*cells, skip=0):
        gap = f'<table:table-cell table:number-columns-repeated="{skip}"/>' if skip else ""
        text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
        return f"<table:table-row>{gap}{''.join(map(text.format, cells))}</table:table-row>"

    blank = '<table:table-row table:number-rows-repeated="{}"><table:table-cell/></table:table-row>'
    tables = "".join(
        f'<table:table table:name="s{i}">{row("age", "qx")}{row(0, 0.5)}{row(1, 1)}'
        f"{blank.format(rows)}{row(*stray, skip=skip)}</table:table>"
        for i, (rows, skip, *stray) in enumerate(sheets)
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        body = f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
        book.writestr("content.xml", body)
    return path


def test_empty_rows_and_columns_at_the_end_of_an_ods_sheet_count_for_nothing(tmp_path):
    ds = msxr.read_table(ods(tmp_path / "t.ods", (1_048_572, 16_384)))
    assert ds.mslt.expectancy(age=0) == 1


def test_max_bytes_may_be_any_large_number(tmp_path):
    assert msxr.read_table(ods(tmp_path / "t.ods", (1, 1)), max_bytes=10**400).sizes["age"] == 2


CAPPED = """
import resource, sys, msxr
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
ds, survey = msxr.datasets.load("disability"), msxr.datasets.load("survey")
for call in sys.argv[1:]:
    try:
        eval(call)
    except Exception as error:
        print(isinstance(error, msxr.MsxrError), sum(map(str.isdigit, str(error))) < 60, call)
"""


def refused_under_a_cap(calls):
    run = subprocess.run(
        [sys.executable, "-c", CAPPED, *calls], capture_output=True, text=True, timeout=300
    )
    assert run.stdout.splitlines() == [f"True True {call}" for call in calls], run.stderr


capped = pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")


@pytest.mark.slow
@capped
def test_a_stray_cell_in_an_ods_file_is_refused_before_the_sheet_is_built(tmp_path):
    books = [[(1_048_572, 90, "note")], [(1, 1), (1_048_572, 16_000, "x")], [(10**6, 9, "x")] * 20]
    paths = [ods(tmp_path / f"{i}.ods", *sheets) for i, sheets in enumerate(books)]
    refused_under_a_cap([f"msxr.read_table({str(path)!r}, sheet=0)" for path in paths])


@pytest.mark.slow
@capped
def test_enormous_arguments():
    annuity = "ds.mslt.annuity('disabled', age=65, interest={})"
    refused_under_a_cap(
        [
            "ds.mslt.regrid(ages=range(65, 10**10))",
            "ds.mslt.regrid(ages=[65, 10**400])",
            "ds.mslt.regrid(width=10**400)",
            "ds.mslt.extend(10**400)",
            "ds.mslt.expectancy(age=range(65, 10**30))",
            "ds.mslt.expectancy(between=(65, 10**400))",
            "ds.mslt.expectancy(timing=10**400)",
            "msxr.from_life_table({'age': [0], 'qx': [1]}, width=10**400)",
            *map(annuity.format, ["10**400", "0.03, waiting=1e19", "0.03, frequency=10**400"]),
            "msxr.fit_rates(survey, 'age', absorbing='dead', unknown={'alive': None}, "
            "resolution=1e-300)",
        ]
    )


@pytest.mark.parametrize("limit", [1e19, 10**19], ids=["float", "integer"])
def test_an_enormous_benefit_period_is_one_without_end(limit):
    annuity = msxr.datasets.load("disability").mslt.annuity
    found, endless = (annuity("disabled", interest=0.03, age=65, limit=x) for x in (limit, None))
    assert found.equals(endless)
