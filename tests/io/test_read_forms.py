import bz2
import gzip
import io
import lzma
import random
import subprocess
import sys
import warnings
import zipfile

import openpyxl
import pandas as pd
import pytest

import msxr
from tests.files import CSV, LONG, STATES, assert_is_the_table, read, saved, wide

HEADER, *LINES = CSV.splitlines()
CONTINENTAL = CSV.replace(",", ";").replace(".", ",")
TITLE = "Table 2: Transitions by age, sex, and state\nExported:,2024-01-31\n\n"
NOTES = "\n* Provisional\nSource: Survey, 2021\n1) See the text for the age classes\n"


def lines(*parts):
    return "\n".join(parts)


@pytest.mark.parametrize("threads", [2, 3, 7, 1000])
@pytest.mark.parametrize(
    "text",
    [
        CSV,
        TITLE + CONTINENTAL + NOTES,
        lines(HEADER, *(line + "\n" for line in LINES)),
        lines(HEADER + ",note", *(line + ',"two\nlines, here"' for line in LINES)),
    ],
    ids=["plain", "decorated", "blank rows", "quoted breaks"],
)
def test_a_file_parsed_in_parts(tmp_path, monkeypatch, text, threads):
    monkeypatch.setattr("msxr.io.forms.delimited._LEAST_BYTES_PER_THREAD", 20)
    monkeypatch.setenv("MSXR_THREADS", str(threads))
    assert_is_the_table(read(tmp_path, text))
    with pytest.raises(msxr.MsxrError, match=f"line {len(LINES) + 2}"):
        read(tmp_path, lines(HEADER, *LINES, LINES[0]))


def test_spaces_that_begin_far_down_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr("msxr.io.forms.lines.SEARCHED_LINES", 8)
    cells = LINES[-1].split(",")
    for last in (", ".join(cells), ", ".join(f'"{cell}"' for cell in cells)):
        assert_is_the_table(read(tmp_path, lines(HEADER, *LINES[:-1], last)))


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return packed.getvalue()


def workbook(**sheets):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(packed)
    return packed.getvalue()


def stata():
    packed = io.BytesIO()
    rows = LONG.assign(**{s: LONG[s].map(STATES.index) + 1 for s in ("origin", "destination")})
    labels = {side: dict(enumerate(STATES, 1)) for side in ("origin", "destination")}
    rows = rows.astype({"probability": "float32"})
    rows.to_stata(packed, write_index=False, value_labels=labels, version=118)
    return packed.getvalue()


CELLS = [list(LONG), *LONG.values.tolist()]
PERCENT = LONG.assign(probability=100 * LONG.probability)
FORMS = {
    "tsv": CSV.replace(",", "\t"),
    "aligned": LONG.to_string(index=False),
    "aligned with titles and notes": TITLE
    + LONG.to_string(index=False)
    + "\n"
    + NOTES
    + "Data of 2021",
    "printed by R": LONG.to_string(),
    "write.table": LONG.to_csv(sep=" ", index_label=False, quoting=2),
    "write.csv": LONG.to_csv(quoting=2),
    "write.csv twice": LONG.to_csv(index_label="X").replace("age", "time"),
    "savetxt": "# " + CSV.replace(",", " "),
    "markdown": lines(*(f"| {x.replace(',', ' | ')} |" for x in (HEADER, "--,--,--,--", *LINES))),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped(CSV),
    "xlsx": workbook(about=[["Read me"]], data=CELLS),
    "xlsx with titles": workbook(a=[["Table"], [], *([None, *r] for r in CELLS), [], ["Note: x"]]),
    "dta": stata(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "old Mac": CSV.replace("\n", "\r"),
    "decimal commas": CONTINENTAL,
    "long decimal commas": LONG.to_csv(sep=";", decimal=",", float_format="%.6f", index=False),
    "quoted decimal commas": LONG.to_csv(decimal=",", float_format="%.3f", index=False).replace(
        '"1,000"', "1"
    ),
    "sep=": "sep=;\n" + CONTINENTAL,
    "percent signs": PERCENT.to_csv(float_format="%g %%", index=False),
    "percent in the name": PERCENT.rename(columns={"probability": "P (%)"}),
    "row of units": PERCENT.to_csv(index=False).replace("\n", "\nyears,,,%\n", 1),
    "titles and notes": TITLE + CSV + NOTES,
    "blank rows": lines(HEADER, "", *LINES[:4], ",,,", "  ", *LINES[4:], ",,,", ""),
    "comments": lines("# made by hand, 2020", HEADER, *LINES[:4], "# checked, twice", *LINES[4:]),
    "repeated header": lines(HEADER, *LINES[:6], HEADER, *LINES[6:]),
    "total": CSV + "Total,,,6\n",
    "total of the ages too": LONG.iloc[:, [1, 2, 0, 3]].to_csv(index=False) + "Total,,918,6",
    "stray spaces": CSV.replace(",", " ,\u00a0 ", 20),
    "trailing separators": lines(HEADER, *(line + "," for line in LINES)),
    "any order": LONG.sample(frac=1, random_state=0).iloc[:, ::-1],
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    assert_is_the_table(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_accents(tmp_path, encoding):
    content = CSV.replace("ill", "incapacité").encode(encoding)
    assert_is_the_table(read(tmp_path, content), ("healthy", "incapacité", "dead"))


def test_another_code_page_must_be_named(tmp_path):
    content = CSV.replace("ill", "больной").encode("cp1251")
    with pytest.raises(msxr.FileError, match="line 3 is neither.*encoding="):
        read(tmp_path, content)
    assert_is_the_table(read(tmp_path, content, encoding="cp1251"), ("healthy", "больной", "dead"))


@pytest.mark.parametrize("states", [("None", "NA", "null"), ("no limits", "ill at home", "dead")])
@pytest.mark.parametrize("justify", [str.ljust, str.rjust])
def test_awkward_labels(tmp_path, states, justify):
    rows = LONG.replace(dict(zip(STATES, states, strict=True)))
    assert_is_the_table(read(tmp_path, rows), states)
    text = lines(*("".join(justify(str(c), 14) for c in r) for r in [list(rows), *rows.values]))
    assert_is_the_table(read(tmp_path, text), states)


@pytest.mark.parametrize(
    ("classes", "ages", "widths"),
    [
        (["50-54", "55-59", "60-69"], [50, 55, 60], [5, 5, 10]),
        (["50\u201354", "55 \u2013 59", "60+"], [50, 55, 60], [5, 5, 5]),
        (["50-55", "55-60", "60-62"], [50, 55, 60], [5, 5, 2]),
        (["[50,55)", "[55,60)", "[60,65)"], [50, 55, 60], [5, 5, 5]),
        (["<1", "1-4", "5-9"], [0, 1, 5], [1, 4, 5]),
        (["0,5", "1", "1,5"], [0.5, 1, 1.5], [0.5, 0.5, 0.5]),
    ],
)
def test_age_classes(tmp_path, classes, ages, widths):
    ds = read(tmp_path, LONG.assign(age=[classes[age - 50] for age in LONG.age]))
    assert (ds.age.values.tolist(), ds.width.values.tolist()) == (ages, widths)


def life_table(ages):
    return pd.DataFrame({"age": ages, "qx": [0.5] * (len(ages) - 1) + [1]})


@pytest.mark.parametrize(
    ("ages", "line"),
    [([50, 52, 53], 3), ([50, 51, 53], 4), ([0, 1, 5, 15, 20], 5), ([0, 1, 3, 5, 6], 4)],
)
def test_a_skipped_age(tmp_path, ages, line):
    with pytest.raises(msxr.TableError, match=f"seems to be skipped.* in line {line}.*width="):
        read(tmp_path, life_table(ages))
    assert read(tmp_path, life_table(ages), width=1).age.values.tolist() == ages


@pytest.mark.parametrize("ages", [[0, 1, 5], [0, 1, 5, 10, 20, 30], [0, 2, 5], [0, 5, 10, 11]])
def test_grids_that_skip_nothing(tmp_path, ages):
    assert read(tmp_path, life_table(ages)).age.values.tolist() == ages


FAULTS = {
    "given twice, in line 5 and line 23": TITLE + CSV + LINES[0],
    "given twice, in line 4 and line 22": '"age",origin,destination,probability,note\n'
    + lines(LINES[0] + ',"a\nb"', *LINES[1:], "", LINES[1]),
    "'ill' in line 5 and 'Ill' in line 3 differ": CSV.replace("ill", "Ill", 1),
    "'ill' in line 5 and 'i ll' in line 3 differ": CSV.replace("ill", "i ll", 1),
    "starts at 50 in line 2 does not end.*60 in line 3": life_table(["50-54", "60-64"]),
    "starts at 80 in line 2 does not end": life_table(["80+", "85+"]),
    "'04-Jan' in line 3.*into a date": life_table(["0", "04-Jan"]),
    "'#DIV/0!' in line 2, which is not a number": CSV.replace("0.7", "#DIV/0!"),
    "more cells in line 2": CSV.replace("0.7", "0,7"),
    "more cells in line 302": "age,qx\n" + lines(*(f"{x},0.5" for x in range(300)), "300,1,0"),
    "age is missing in line 3": CSV.replace("50,healthy,ill", ",healthy,ill"),
    "destination is missing in line 19": CSV[:-10],
    "quotation mark": CSV.replace("ill", '"ill', 1),
    "quotation mark in line 3": CSV.replace(
        "ill,0.2\n50,healthy,dead", '"ill,0.2\n50,healthy,dead"'
    ),
    "2 columns called 'age'": CSV.replace("origin", "age"),
    "'1.000' in line 2.*decimal=": "age;lx\n0;1.000\n1;500\n2;0",
    "unit of the column 'age \\(months\\)'": CSV.replace("age", "age (months)"),
    "is empty": "\n",
    "All the values are missing": "age,qx\n0,NA\n1,NA",
    "No table was found": HEADER,
    "damaged or cut short": gzip.compress(CSV.encode())[:-20],
    "not text": bytes(range(256)),
    "msxr.load": b"\x89HDF\r\n",
    "Stata file cannot be read": stata()[:300],
    "sheets 'a', 'b' all hold tables": workbook(a=CELLS, b=CELLS),
    "'high' in line 4": workbook(a=[[], *CELLS[:2], [50, "healthy", "ill", "high"], *CELLS[3:]]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(tmp_path, message):
    with pytest.raises(msxr.MsxrError, match=f"table.csv: .*{message}"):
        read(tmp_path, FAULTS[message])


@pytest.mark.parametrize("label", ["United Kingdom of Great Britain", "Note: B", "# 2", "Total"])
def test_rows_that_look_like_notes_are_read(tmp_path, label):
    rows = [f"{country},{row}" for country in ("A", label) for row in ("0-4,0.5", "5+,1")]
    with pytest.warns(msxr.MsxrWarning, match="open age group"):
        ds = read(tmp_path, lines("country,age,qx", *rows))
    assert ds.mslt.expectancy(age=0).sel(country=label) == 5


def test_options_settle_the_form(tmp_path):
    assert_is_the_table(read(tmp_path, workbook(a=CELLS[:3], b=CELLS), sheet="b"))
    assert_is_the_table(read(tmp_path, CSV.replace(",", ":"), separator=":"))
    ds = read(tmp_path, "age;lx\n0;1.000\n1;500\n2;0", decimal=",")
    assert ds.mslt.expectancy(age=0) == 1
    with pytest.raises(msxr.FileError, match="no such file. Did you mean 'table.csv'"):
        msxr.read_table(tmp_path / "tabel.csv")


def test_limits_can_be_changed(tmp_path):
    sparse = pd.concat(LONG.assign(a=i, b=i) for i in range(30))
    for content, by, message in [
        (sparse, ["a", "b"], "30 a x 30 b"),
        (FORMS["gzip"], None, "Unpack"),
    ]:
        assert read(tmp_path, content, by=by).sizes["age"] == 3
        with pytest.raises(msxr.LimitError, match=f"{message}.*max_bytes="):
            read(tmp_path, content, by=by, max_bytes=2e5 if by else 100)
    with pytest.raises(msxr.LimitError, match="age in line 3 is 1e.09.*width="):
        read(tmp_path, life_table([0, 1e9]))
    assert read(tmp_path, life_table([0, 1e9]), width=1).sizes["age"] == 2


def test_a_mistyped_state_is_not_taken_for_another(tmp_path):
    with pytest.warns(msxr.MsxrWarning, match="'sick' in line 3 has no rows.*absorbing="):
        read(tmp_path, CSV.replace("ill", "sick", 1))
    content = CSV.replace("ill,healthy", "ill,helthy", 1)
    with pytest.raises(
        msxr.TableError, match="'helthy' in line 5 looks like a typing error for 'healthy'"
    ):
        read(tmp_path, content)
    assert read(tmp_path, content, absorbing=["dead", "helthy"]).sizes["destination"] == 4
    with pytest.raises(
        msxr.TableError, match="'i.ll' in line 3 looks like a typing error for 'i-ll'"
    ):
        read(tmp_path, LONG.replace({"origin": {"ill": "i-ll"}, "destination": {"ill": "i.ll"}}))


CAPPED = """
import pathlib, resource, sys, msxr
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        msxr.read_table(path, by="id" if path.name == "group" else None)
    except msxr.LimitError:
        print(path.name)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_enormous_expansions_are_refused_under_a_memory_cap(tmp_path):
    many = range(20_000)
    corner = openpyxl.Workbook()
    for row in range(1, 5000):
        corner.active.cell(row, 16_384, 1)
    corner.save(tmp_path / "sheet")
    contents = {
        "group": "id,age,from,to,p\n" + lines(*(f"{i},{i / 100},a,b,1" for i in many)),
        "state": "age,from,to,p\n" + lines(*(f"0,s{i},dead,1" for i in many)),
        "age": CSV.replace("52", "1e9"),
        "gzip": gzip.compress(b"0,a,b,1\n" * 1_000_000, 1) * 400,
        "zip": zipped(b"0" * 30_000_000),
        "ragged": HEADER + "," * 20_000 + "\n" + lines(*["0,a,b,1"] * 20_000),
    }
    for name, content in contents.items():
        saved(tmp_path, content, name)
    run = subprocess.run([sys.executable, "-c", CAPPED, tmp_path], capture_output=True, text=True)
    assert sorted(run.stdout.split()) == sorted([*contents, "sheet"]), run.stderr


def mutated(content, rng):
    pieces = [
        b"",
        b",",
        b";",
        b"\n",
        b'"',
        b" ",
        b"-",
        b"+",
        b"NA",
        b"1e999",
        b"0",
        b"\xff",
        b"_",
        b"%",
        b"#",
    ]
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, other = (rng.randrange(len(content) + 1) for _ in range(2))
        at = rng.choice([at, at, at % 40])
        piece = rng.choice([*pieces, content[other : other + rng.choice([3, 30])]])
        content = content[:at] + piece + content[at + rng.choice([0, 1, 1, 4, 30, 999]) :]
    return content


def fuzz_seeds():
    from tests.io.test_read_hmd import hmd
    from tests.io.test_read_layouts import BY_DESTINATION, MCWR, aged, grouped, matrix

    seeds = [*FORMS.values(), *[MCWR, BY_DESTINATION, aged(), matrix().to_csv(), hmd()] * 4]
    seeds += [wide("p_{}_{}"), grouped(sex=["f", "m"]), life_table(["<1", "1-4", "5+"])] * 4
    seeds = [s.to_csv(index=False) if isinstance(s, pd.DataFrame) else s for s in seeds]
    return [seed.encode() if isinstance(seed, str) else seed for seed in seeds]


def test_damaged_files_give_a_valid_table_or_a_clear_error(tmp_path):
    rng, seeds, valid = random.Random(0), fuzz_seeds(), 0
    for _ in range(400):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", msxr.MsxrWarning)
                ds = read(tmp_path, mutated(rng.choice(seeds), rng))
        except msxr.MsxrError:
            continue
        assert ds.mslt.validate().mslt.expectancy().min() >= 0
        valid += 1
    assert 20 < valid < 380
