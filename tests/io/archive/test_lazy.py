"""Loading lazily, and saving chunk by chunk."""

import threading
import time
import tracemalloc

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr

import msxr
from tests.archives import assert_same
from tests.tables import no_computing, random_table


@pytest.fixture
def ds():
    return random_table(draw=range(40), sex=["f", "m"])


@pytest.fixture
def path(tmp_path, ds):
    msxr.save(ds, tmp_path / "table.nc")
    return tmp_path / "table.nc"


@pytest.mark.parametrize(
    ("chunks", "expected"),
    [
        ({"draw": 16}, (16, 2, 7, 3, 4)),
        ({"draw": -1, "age": 2}, (40, 2, 2, 3, 4)),
        (1, (1, 1, 7, 3, 4)),
        ("auto", (40, 2, 7, 3, 4)),
        ({}, (40, 2, 7, 3, 4)),
    ],
)
def test_load_measure_save(ds, path, chunks, expected):
    with no_computing():
        lazy = msxr.load(path, chunks=chunks)
        years = lazy.mslt.expectancy()
    assert lazy.probability.data.chunksize == expected
    assert all(coord.chunks is None for coord in lazy.coords.values())
    assert_same(lazy.compute(), ds)
    msxr.save(years, path.with_name("years.nc"))
    xr.testing.assert_allclose(msxr.load(path.with_name("years.nc")), ds.mslt.expectancy())


def test_every_dtype_and_kind_of_item(ds, path):
    p = ds.probability
    days = ("draw", np.arange(40).astype("M8[s]"))
    mixed = xr.Dataset(
        {"flag": p > 0.5, "code": p.astype("i1"), "text": p.sex, "day": days, "sum": p.sum()}
    )
    frame = ds.mslt.summary()
    msxr.save({"mixed": mixed.chunk(draw=7), "array": p.chunk(draw=9), "frame": frame}, path)
    lazy = msxr.load(path, chunks={"draw": 11})
    assert lazy["mixed"].chunks["draw"] == lazy["array"].chunksizes["draw"] == (11, 11, 11, 7)
    assert_same(lazy["mixed"].compute(), mixed)
    assert_same(lazy["array"].compute(), p)
    assert_same(lazy["frame"], frame)


def test_items_that_share_an_input_compute_it_once(path):
    calls = []
    ones = dask.array.ones(6, chunks=2)
    shared = xr.DataArray(ones.map_blocks(lambda x: calls.append(1) or x, meta=np.empty(0)))
    msxr.save({"a": shared + 1, "b": shared * 3}, path)
    assert len(calls) == 3
    assert [item.sum() for item in msxr.load(path).values()] == [12, 18]


def test_saving_holds_a_few_chunks_at_a_time(path):
    lazy = xr.DataArray(dask.array.arange(8e6, chunks=200_000), dims="draw")
    with dask.config.set(scheduler="synchronous"):
        tracemalloc.start()
        try:
            msxr.save(lazy, path)
            msxr.save(msxr.load(path, chunks=200_000) + 1, path)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < lazy.nbytes / 4
    np.testing.assert_array_equal(msxr.load(path), np.arange(8e6) + 1)


def test_a_lazy_table_refuses_to_read_the_file_that_replaced_its_own(ds, path):
    lazy = msxr.load(path, chunks=10)
    msxr.save(lazy.isel(draw=slice(None, None, -1)), path)
    assert_same(msxr.load(path), ds.isel(draw=slice(None, None, -1)))
    with pytest.raises(msxr.FileError, match="replaced or removed since it was loaded lazily"):
        lazy.compute()


def test_a_bad_cell_stops_the_save_and_leaves_the_previous_file(ds, path):
    bad = ds.copy(deep=True)
    bad.probability[25, 1, 2] *= 2
    with pytest.raises(msxr.TableError, match="sum to 2 .* draw=25, sex='m', age=52"):
        msxr.save(bad.chunk(draw=2).mslt.expectancy(), path)
    assert_same(msxr.load(path), ds)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("chunks", "message"),
    [
        ({"drew": 5}, "names 'drew'.* 'draw', 'sex'"),
        (0, "length 0"),
        (True, "length True"),
        ({"draw": "big"}, "length 'big'"),
    ],
)
def test_bad_chunks(path, chunks, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        msxr.load(path, chunks=chunks)


def test_a_chunk_that_is_being_stored_leaves_no_file_after_a_failure(tmp_path, monkeypatch):
    import netCDF4
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    opening, opened, real = threading.Event(), threading.Event(), netCDF4.Dataset

    def slowly(path, mode):
        if mode == "r+":
            opening.set()
            time.sleep(0.3)  # the other chunk fails meanwhile
        try:
            return real(path, mode)
        finally:
            if mode == "r+":
                opened.set()

    def second_fails(values):
        if values[0]:
            opening.wait(30)
            raise ZeroDivisionError
        return values

    monkeypatch.setattr(netCDF4, "Dataset", slowly)
    values = dask.array.arange(2.0, chunks=1).map_blocks(second_fails, meta=np.empty(0))
    with dask.config.set(scheduler="threads", num_workers=2), pytest.raises(ZeroDivisionError):
        msxr.save(xr.DataArray(values, dims="draw", name="x"), tmp_path / "x.nc")
    assert opened.wait(30)
    with NETCDF4_PYTHON_LOCK:
        assert list(tmp_path.iterdir()) == []
