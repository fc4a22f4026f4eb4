"""Saving and loading against plain xarray with the same compression."""

import tempfile
from pathlib import Path

import xarray as xr

import msxr
from tests.benchmarks.harness import Figure, peak_bytes, seconds, simulated_tables


def figures():
    ds = simulated_tables(2000, 61, 3)
    encoding = {"probability": {"zlib": True, "complevel": 1}}
    with tempfile.TemporaryDirectory() as folder:
        ours, plain = Path(folder, "ours.nc"), Path(folder, "plain.nc")
        save = seconds(lambda: msxr.save(ds, ours), repeat=3)
        to_netcdf = seconds(lambda: ds.to_netcdf(plain, encoding=encoding), repeat=3)
        yield Figure("save 2,000 x 61 x 3: time / to_netcdf", save / to_netcdf)
        load = seconds(lambda: msxr.load(ours))
        yield Figure(
            "load: time / xarray.load_dataset", load / seconds(lambda: xr.load_dataset(plain))
        )
        yield Figure(
            "load: peak memory / table", peak_bytes(lambda: msxr.load(ours))[1] / ds.nbytes
        )
