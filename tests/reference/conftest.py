import os
from pathlib import Path

import pytest

from tests.reference.agreement import LARGEST

DEFAULT = Path(__file__).resolve().parents[3] / "shared" / "reference"


@pytest.fixture(scope="session")
def reference():
    """The folder of other people's answers, read where it lies."""
    folder = Path(os.environ.get("MSXR_REFERENCE", DEFAULT))
    if not (folder / "README.md").is_file():
        reason = f"no reference data in {folder}; set MSXR_REFERENCE"
        if os.environ.get("MSXR_REQUIRE_REFERENCE"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


def pytest_terminal_summary(terminalreporter):
    if LARGEST:
        terminalreporter.section("outside answers: tolerance, largest difference")
    for (what, tolerance), largest in sorted(LARGEST.items()):
        terminalreporter.line(f"{what:<58} {tolerance:>16} {largest:>10.3g}")
