"""A strict comparison of what was saved with what was loaded."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import msxr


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
