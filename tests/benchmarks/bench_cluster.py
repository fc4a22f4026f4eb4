"""Simulated rates, more than a worker holds, from netCDF to netCDF on two workers of 1 GB."""

import math
import resource
import shutil
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import msxr
from tests.benchmarks.harness import Figure, simulated_rates

TABLES, CHUNK, LIMIT = 200_000, 10_000, 1e9


def _write(path, rates, tables):
    """Copies of `rates`, each a little higher than the last; returns the last."""
    rates.coords.to_dataset().drop_vars("draw").to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("draw", tables)
        file.createVariable("draw", "i8", "draw")[:] = np.arange(tables)
        stored = file.createVariable("rate", "f8", rates.dims, fill_value=False)
        for start in range(0, tables, CHUNK):
            stored[start : start + CHUNK] = last = rates.values * (1 + start / tables / 10)
    return rates.copy(data=last)


def _job(rates):
    return msxr.from_rates(rates, closure="absorb").mslt.expectancy(age=50, timing="exact")


def _peak_bytes():
    """The worker's own high-water mark; `getrusage` would include its parent's before the fork."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])


def figures(tables=TABLES):
    title = f"{tables:,} tables of rates on a cluster: a worker's peak memory / 1 GB"
    rates = simulated_rates(CHUNK, 61, 3)
    size = rates.nbytes * tables / CHUNK
    if shutil.disk_usage(tempfile.gettempdir()).free < 1.2 * size:
        yield Figure(title, math.nan, most=1, note=f"needs {size / 1e9:.1f} GB of disk")
        return
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": LIMIT}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "rates.nc"), Path(folder, "years.nc")
        last = _job(_write(source, rates, tables))
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
            xr.open_dataset(source, chunks={"draw": CHUNK}) as lazy,
        ):
            workers, start = set(client.nthreads()), time.perf_counter()
            msxr.save(_job(lazy["rate"]), target)
            elapsed = time.perf_counter() - start
            assert set(client.nthreads()) == workers, "a worker was restarted"
            peak = max(client.run(_peak_bytes).values())
        np.testing.assert_allclose(msxr.load(target)[-CHUNK:], last, rtol=1e-12)
    yield Figure(title, peak / LIMIT, most=1, note=f"{size / 1e9:.1f} GB in {elapsed:.0f} s")
