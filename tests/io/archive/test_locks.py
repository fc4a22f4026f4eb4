"""The two undocumented names of xarray and dask that the archive uses, and life without them."""

import pickle

import dask.array
import pytest

import msxr
from msxr.io.archive import locks
from tests.archives import assert_same
from tests.tables import random_table


def test_xarray_s_netcdf_lock_is_where_we_look_for_it():
    assert locks.library_lock() is not locks.OWN_LOCK, "It has moved: update archive/locks.py."


def test_dask_s_choice_of_a_lock_is_where_we_look_for_it():
    options = locks.store_options(dask.array.zeros(1))
    assert list(options) == ["lock"], "It has moved: update archive/locks.py."


@pytest.mark.parametrize("lazy", [False, True])
def test_saving_and_loading_work_without_them(tmp_path, monkeypatch, lazy):
    monkeypatch.delattr("xarray.backends.netCDF4_.NETCDF4_PYTHON_LOCK")
    monkeypatch.delattr("dask.utils.get_scheduler_lock")
    assert pickle.loads(pickle.dumps(locks.library_lock())) is locks.OWN_LOCK
    ds = random_table(sex=["f", "m"])
    msxr.save(ds.chunk(sex=1) if lazy else ds, tmp_path / "t.nc")
    assert_same(msxr.load(tmp_path / "t.nc", chunks=1 if lazy else None).compute(), ds)
