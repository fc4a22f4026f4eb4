"""Other people's programs, for tests that are skipped where those are not installed."""

import os
import shutil
import subprocess

import pytest


def _absent(what):
    if os.environ.get("MSXR_REQUIRE_PROGRAMS"):
        pytest.fail(f"{what} is not installed")
    pytest.skip(f"{what} is not installed")


def run(program, *arguments, cwd=None):
    """What a program prints."""
    if shutil.which(program) is None:
        _absent(program)
    done = subprocess.run([program, *arguments], capture_output=True, text=True, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_r(package, code, cwd=None):
    """What R prints for `code`, which needs `package`."""
    if run("Rscript", "-e", f'cat(nzchar(system.file(package = "{package}")))') != "TRUE":
        _absent(f"the R package {package}")
    return run("Rscript", "-e", code, cwd=cwd)
