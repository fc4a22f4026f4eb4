"""Failed writes, and files that are not sound archives."""

import json

import netCDF4
import numpy as np
import pytest
import xarray as xr

import msxr
from tests.archives import assert_same, linux, printed, python
from tests.tables import random_table


@pytest.fixture
def ds():
    return random_table(draw=range(40))


@pytest.fixture
def path(tmp_path, ds):
    msxr.save(ds, tmp_path / "archive.nc")
    return tmp_path / "archive.nc"


def test_saving_over_a_loaded_file(ds, path):
    loaded = msxr.load(path)
    msxr.save(loaded.mslt.expectancy(), path)
    assert_same(loaded, ds)
    assert_same(msxr.load(path), ds.mslt.expectancy())


def test_saving_over_a_file_that_xarray_has_open(ds, path):
    with xr.open_dataset(path) as opened:
        msxr.save(opened.isel(draw=[0]), path)
    xr.testing.assert_equal(msxr.load(path), ds.isel(draw=[0]))


@pytest.mark.parametrize(
    ("obj", "message"),
    [
        ("table.nc", "not a str. The call is msxr.save"),
        ({"a": [1.0]}, "not a list"),
        (xr.DataArray([1j], name="z"), "'z' has the dtype complex128"),
        (xr.DataArray([print], name="f"), "'f' holds a builtin_function_or_method"),
        (xr.Dataset(attrs={"s": {1}}), "attribute 's' of the Dataset holds a set"),
    ],
)
def test_what_cannot_be_saved_leaves_the_previous_file(ds, path, obj, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        msxr.save(obj, path)
    assert_same(msxr.load(path), ds)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.slow
def test_a_killed_write_leaves_the_previous_file(ds, path):
    code = """
import os, dask, dask.array, xarray
def block(values, block_id):
    return os._exit(9) if block_id == (2,) else values
dask.config.set(scheduler="synchronous")
msxr.save(xarray.DataArray(dask.array.ones(5000, chunks=1000).map_blocks(block, dtype=float)), path)
"""
    assert python(code, path).returncode == 9
    assert_same(msxr.load(path), ds)
    assert len(list(path.parent.glob(".archive.*.part.nc"))) == 1


@linux
@pytest.mark.slow
def test_a_write_without_room_leaves_the_previous_file_and_nothing_open(ds, path):
    code = """
import os, resource, dask.array, netCDF4, numpy, xarray
array = xarray.DataArray(numpy.random.rand(400_000), {"label": "a"}, "draw")
before = os.listdir("/proc/self/fd")
for room in (0, 300, 5000, 50_000, 2_500_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, -1))
    for obj in (array, array.chunk(draw=100_000)):
        try:
            msxr.save(obj, path)
        except msxr.FileError as error:
            with xarray.backends.netCDF4_.NETCDF4_PYTHON_LOCK:
                print(str(error)[:12], len(os.listdir("/proc/self/fd")) - len(before))
msxr.save(array[:10], path + "2")
os.remove(path + "2")
"""
    assert printed(code, path) == ["Cannot write 0"] * 10
    assert_same(msxr.load(path), ds)
    assert list(path.parent.iterdir()) == [path]


def test_places_that_cannot_be_written(ds, tmp_path):
    with pytest.raises(msxr.FileError, match="there is no folder .*absent"):
        msxr.save(ds, tmp_path / "absent" / "table.nc")
    with pytest.raises(msxr.FileError, match="it is a folder"):
        msxr.save(ds, tmp_path)
    with pytest.raises(msxr.ArgumentError, match="path must be the name of a file"):
        msxr.save(ds, None)


def test_missing_and_foreign_files(ds, path):
    with pytest.raises(msxr.FileError, match="Cannot read .*absent.nc.*No such file"):
        msxr.load(path.with_name("absent.nc"))
    path.write_text("age,origin,destination,probability\n")
    with pytest.raises(msxr.FileError, match="nor any netCDF file.*read_table"):
        msxr.load(path)
    for form in ("NETCDF4", "NETCDF3_CLASSIC"):
        ds.to_netcdf(path, format=form)
        with pytest.raises(msxr.FileError, match="netCDF file but not an msxr archive"):
            msxr.load(path)


@pytest.mark.parametrize("keep", [0, 5, 100, 5000, -1])
def test_a_truncated_file(path, keep):
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(msxr.FileError, match="truncated or damaged"):
        msxr.load(path)


@pytest.mark.parametrize("draws", [1, 1000])
def test_a_changed_bit_among_the_numbers_is_noticed(path, draws):
    values = np.random.default_rng(0).random((draws, 50))
    msxr.save(xr.DataArray(values), path)
    content = bytearray(path.read_bytes())
    content[content.index(values.tobytes()) if draws == 1 else len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(msxr.FileError, match="truncated or damaged"):
        msxr.load(path)


def test_a_newer_format(path):
    with netCDF4.Dataset(path, "r+") as file:
        file.setncatts({"msxr_format": 2, "msxr_version": "9.0"})
    with pytest.raises(msxr.FileError, match="format 2, from msxr 9.0.*up to 1. Upgrade"):
        msxr.load(path)


@pytest.mark.parametrize(
    "layout", ["print(1)", "[]", "{}", {"attrs": [["a", {"eval": ["1"]}]]}, {"kind": "pickle"}]
)
def test_a_layout_that_makes_no_sense(path, layout):
    with netCDF4.Dataset(path, "r+") as file:
        edited = isinstance(layout, dict) and json.dumps(json.loads(file.msxr_layout) | layout)
        file.msxr_layout = edited or layout
    with pytest.raises(msxr.FileError, match="damaged, or was changed by another program"):
        msxr.load(path)


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize(("name", "value"), [("origin", "Slovenia"), ("probability", np.nan)])
def test_changed_labels_and_numbers_are_noticed(ds, path, name, value, lazily):
    msxr.save(ds.chunk(draw=7) if lazily else ds, path)
    with netCDF4.Dataset(path, "r+") as file:
        file[name][0] = value
    with pytest.raises(msxr.FileError, match=f"values of '{name}' are not those that were saved"):
        msxr.load(path)
    msxr.save(edited := xr.load_dataset(path), path)
    xr.testing.assert_equal(msxr.load(path), edited)


def test_an_archive_rewritten_with_packed_numbers_is_not_misread(path):
    packed = {"probability": {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -1}}
    xr.load_dataset(path).to_netcdf(path, encoding=packed)
    with pytest.raises(msxr.FileError, match="changed by another program .*'probability'"):
        msxr.load(path)


def test_a_small_file_that_expands_enormously_is_refused(path):
    msxr.save(xr.DataArray([1.0], dims="draw", name="v"), path)
    with netCDF4.Dataset(path) as file:
        attrs, layout = dict(file.__dict__), json.loads(file.msxr_layout)
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attrs)
        file.createDimension("draw", 10**10)
        file.createVariable("v", "f8", "draw", compression="zlib", fill_value=np.nan)
    with pytest.raises(
        msxr.LimitError, match="80.0 GB of memory; the limit is 1.0 GB.*chunks=.*max_bytes="
    ):
        msxr.load(path)
    with pytest.raises(msxr.FileError, match="not those that were saved"):
        msxr.load(path, chunks="auto")
    del layout["variables"]["v"]["checksum"]  # as when 0.1.0 saved it lazily
    with netCDF4.Dataset(path, "r+") as file:
        file.msxr_layout = json.dumps(layout)
    assert msxr.load(path, chunks="auto").size == 10**10


def test_the_limit_is_adjustable(ds, path):
    with pytest.raises(msxr.LimitError, match="the limit is 1.0 kB"):
        msxr.load(path, max_bytes=1000)
    assert_same(msxr.load(path, max_bytes=np.inf), ds)
    with pytest.raises(msxr.ArgumentError, match="max_bytes='1GB' must be a positive number"):
        msxr.load(path, max_bytes="1GB")
