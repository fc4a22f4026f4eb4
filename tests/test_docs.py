"""Run the ```python blocks of the README and the manual, a page at a time; follow their links."""

import contextlib
import doctest
import json
import re
import runpy
import shutil
import sys
import tempfile
import textwrap
from pathlib import Path
from types import SimpleNamespace

import pytest

import msxr

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^ *```python[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
SHARED_FIGURES = {"docs/expectancy.png"}  # drawn by figures.md
FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS


def run_page(page):
    """Run a page and return its variables. Blocks with ``>>>`` are checked as doctests."""
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for match in BLOCK.finditer(text):
        code, line = textwrap.dedent(match[1]), text.count("\n", 0, match.start(1))
        if not re.search(r"^\s*>>>", code, re.MULTILINE):
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
            continue
        if not code.lstrip().startswith((">>>", "#")):
            pytest.fail(f"{page.name}, line {line + 1}: code before the first >>> would not be run")
        test = doctest.DocTestParser().get_doctest(code, namespace, page.name, str(page), line)
        report = []
        runner = doctest.DocTestRunner(verbose=False, optionflags=FLAGS)
        if runner.run(test, out=report.append, clear_globs=False).failed:
            pytest.fail("".join(report), pytrace=False)
        namespace = test.globs
    return namespace


def prose(page):
    """The Markdown of a page or a notebook, without its blocks of code."""
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    return re.sub(r"^ *```.*?^ *```", "", text, flags=re.MULTILINE | re.DOTALL)


def links(page):
    return re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))


def dead_links(page):
    """Those to a file or a heading that is not there. Headings get their anchors as on GitHub."""
    dead = []
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        headings = re.findall(r"(?m)^#+ (.*)", prose(target)) if anchor and target.exists() else []
        anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]
        if not target.exists() or (anchor and anchor not in anchors):
            dead.append(link)
    return dead


@pytest.fixture(autouse=True)
def _empty_folder_and_no_screen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pytest.importorskip("matplotlib").use("Agg")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if b"```python" in p.read_bytes()],
    ids=lambda p: p.relative_to(ROOT).as_posix().removeprefix("docs/"),
)
def test_page(page):
    run_page(page)
    drawn = {path.name for path in Path().glob("*.png")}
    assert {name for name in links(page) if name.endswith(".png")} - SHARED_FIGURES <= drawn


@pytest.mark.parametrize(
    ("last", "error", "message"),
    [
        (">>> b + 1\n4", pytest.fail.Exception, "Expected:\n    4\nGot:\n    3"),
        ("b / 0", ZeroDivisionError, "division"),
        ("c = 1\n>>> b\n2", pytest.fail.Exception, "line 8: code before"),
    ],
)
def test_a_wrong_page_fails(tmp_path, last, error, message):
    page = tmp_path / "page.md"
    blocks = ["a = 1", ">>> b = a + 1", last]
    page.write_text("".join(f"```python\n{block}\n```\n" for block in blocks))
    with pytest.raises(error, match=message):
        run_page(page)


def test_no_line_of_code_is_wider_than_the_site_shows():
    too_long = [
        (page.name, line)
        for page in PAGES[1:]
        for block in re.findall(r"(?ms)^ *```.*?^ *```", page.read_text(encoding="utf-8"))
        for line in block.splitlines()
        if len(line) > 100
    ]
    assert too_long == []


def test_every_link_leads_somewhere():
    pages = [*PAGES, ROOT / "docs" / "tour.ipynb", ROOT / "datasets" / "README.md"]
    assert [(page.name, link) for page in pages for link in dead_links(page)] == []


def test_the_readme_leads_to_every_page_of_the_guide():
    guide = (ROOT / "docs" / "guide.md").read_text(encoding="utf-8")
    pages = {f"docs/{name}.md" for name in re.findall(r"(?m)^[\w-]+$", guide)}
    assert len(pages) > 10
    assert pages <= set(links(ROOT / "README.md"))


@pytest.fixture(scope="module")
def reference():
    return SimpleNamespace(**runpy.run_path(ROOT / "docs" / "reference" / "reference_pages.py"))


def test_every_public_name_has_a_page_in_the_reference(reference):
    pages = {entry.title for entry in reference.entries()}
    assert set(msxr.__all__) - {"__version__", "datasets", "rewards"} <= pages
    assert {"rewards.value", "datasets.load", "Dataset.mslt.format", "DataArray.mslt.plot"} <= pages


def test_every_public_name_belongs_to_one_task(reference):
    listed = [name for _, _, names in reference.TASKS for name in names.split()]
    assert sorted(listed) == sorted({entry.name for entry in reference.entries()})


@pytest.mark.parametrize(
    ("code", "target"),
    [
        ("expectancy", "msxr.expectancy"),
        ("ds.mslt.scale(transitions, 0.8)", "msxr.scale"),
        (".mslt.describe()", "msxr.describe"),
        ("msxr.datasets.load", "msxr.datasets.load"),
        ("ds.mslt.rewards.value", "msxr.rewards.value"),
        ("model.table(ages=)", "msxr.Model.table"),
        ("premium=", None),
        ("np.load", None),
    ],
)
def test_inline_code_links_to_the_function_that_it_names(reference, code, target):
    assert reference.link_targets().get(reference.named_in(code)) == target


def test_dead_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("## Age, `ax`\n```\n# code\n```\n[a](page.md#age-ax) [b](#code) [c](no.md)")
    assert dead_links(page) == ["#code", "no.md"]


if __name__ == "__main__":  # Redraws the figures of the pages named, or of all: make figures
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES[1:]:
        shown = [name for name in links(page) if name.endswith(".png")]
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if shown:
                run_page(page)
            for name in filter(lambda name: Path(name).exists(), shown):
                shutil.copy(name, page.parent)
        plt.close("all")
