"""The process is left as it was found."""

import re
import threading
import warnings
from pathlib import Path

import pytest

import msxr
from msxr.errors import quiet, warn
from tests.archives import printed

GLOBAL_CHANGES = re.compile(
    r"catch_warnings|simplefilter|filterwarnings|showwarning|np\.seterr|np\.random\.seed"
    r"|set_options?\(|option_context|rc_context|rcParams\.update|dask\.config\.set|setlocale"
    r"|os\.chdir|os\.umask|os\.environ\[|field_size_limit|setrecursionlimit"
)


def test_only_the_command_line_changes_global_settings():
    package = Path(msxr.__file__).parent
    sources = {p.relative_to(package): p.read_text("utf-8") for p in package.rglob("*.py")}
    found = [str(p) for p, text in sources.items() if GLOBAL_CHANGES.search(text)]
    assert [name for name in found if not name.startswith("cli")] == []


def test_quiet_holds_for_its_own_thread_and_block():
    inside, heard = threading.Event(), threading.Event()

    def repeated_work():
        with quiet():
            warn("withheld")
            inside.set()
            heard.wait(30)
        warn("after")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (thread := threading.Thread(target=repeated_work)).start()
        inside.wait(30)
        warn("beside")
        heard.set()
        thread.join()
    assert [str(warning.message) for warning in caught] == ["beside", "after"]


@pytest.mark.slow
def test_threads_leave_the_warnings_on(tmp_path):
    code = """
import warnings
from concurrent.futures import ThreadPoolExecutor
from tests.tables import random_table
ds = msxr.from_counts((1000 * random_table(ages=[0, 1]).probability).round())
msxr.write_table(random_table(), path)
jobs = [lambda _: msxr.read_table(path), lambda _: ds.mslt.infer(lambda t: t.mslt.expectancy())]
for job in jobs:
    seen = []
    warnings.showwarning = lambda *arguments: seen.append(arguments)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(job, range(8)))
    warnings.warn(f"still heard after {job}")
    print([f for f in warnings.filters if f[:3] == ("ignore", None, Warning)], len(seen))
"""
    assert printed(code, tmp_path / "t.xlsx") == ["[] 1"] * 2
