"""A strict comparison of what was saved with what was loaded, and a process to risk it in."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import msxr

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and limits")
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and /proc")


def python(code, path="", timeout=300):
    """Run code in a process of its own, with `msxr` imported and `path` defined."""
    command = [sys.executable, "-c", f"import sys, msxr; path = sys.argv[1]\n{code}", path]
    root = Path(__file__).parents[1]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, cwd=root)


def printed(code, path="", timeout=300):
    """The lines that such a process prints; it must end well."""
    done = python(code, path, timeout)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout.splitlines()


def assert_same(found, expected):
    """Identical, and alike in what `identical` overlooks: dtypes, order and indexes."""
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        for name in expected:
            assert_same(found[name], expected[name])
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
        assert found.attrs == expected.attrs
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
        assert found.attrs == expected.attrs
    else:
        xr.testing.assert_identical(found, expected)
        assert set(found.xindexes) == set(expected.xindexes)
        assert _traits(found) == _traits(expected)


def _traits(obj):
    def traits(part):
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in part.attrs.items()}
        return getattr(part, "dtype", None), {k: type(v) for k, v in plain.items()}

    variables = list(obj.data_vars.items()) if isinstance(obj, xr.Dataset) else []
    coords = {name: traits(coord.variable) for name, coord in obj.coords.items()}
    return (
        traits(obj.variable if isinstance(obj, xr.DataArray) else obj.drop_vars(obj.variables)),
        coords,
        [(k, traits(v)) for k, v in variables],
    )


def round_trip(obj):
    """Save and load an object, or a list of them, and check that it comes back the same."""
    obj = dict(enumerate(obj)) if isinstance(obj, list) else obj
    with tempfile.TemporaryDirectory() as folder:
        msxr.save(obj, Path(folder, "archive.nc"))
        loaded = msxr.load(Path(folder, "archive.nc"))
    assert_same(loaded, obj)
    return loaded
