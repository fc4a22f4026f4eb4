"""Run the ```python blocks of the README and the manual, a page at a time in one namespace."""

import doctest
import re
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```python[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS


def run_page(page):
    """Blocks with ``>>>`` are checked as doctests; the others only have to run."""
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


@pytest.fixture(autouse=True)
def _empty_folder_and_no_screen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pytest.importorskip("matplotlib").use("Agg")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if b"```python" in p.read_bytes()], ids=lambda p: p.name
)
def test_page(page):
    run_page(page)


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
