"""A million simulated tables, generated lazily, on two workers held to 1 GB each."""

import resource
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import msxr
from tests.benchmarks.harness import Figure, as_table, dense_seconds, simulated_probabilities

TABLES, CHUNK, LIMIT = 1_000_000, 10_000, 1e9
SHAPE = (CHUNK, 61, 3, 4)


def _chunk(block_id=None):
    return simulated_probabilities(SHAPE, seed=block_id[0])


def _peak_bytes():
    """The worker's own high-water mark; `getrusage` would include its parent's before the fork."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])


def figures():
    dense = dense_seconds(61, 3)
    chunks = ((CHUNK,) * (TABLES // CHUNK), *((n,) for n in SHAPE[1:]))
    ds = as_table(da.map_blocks(_chunk, chunks=chunks, meta=np.empty((0, 0, 0, 0))))
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": LIMIT}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        workers, path = set(client.nthreads()), Path(folder) / "expectancy.nc"
        start = time.perf_counter()
        msxr.save(ds.mslt.expectancy(age=50), path)
        elapsed = time.perf_counter() - start
        assert set(client.nthreads()) == workers, "a worker was restarted"
        peak = max(client.run(_peak_bytes).values())
        found = msxr.load(path)
    last = as_table(_chunk((TABLES // CHUNK - 1,))).mslt.expectancy(age=50)
    np.testing.assert_allclose(found[-CHUNK:], last, rtol=1e-12)
    yield Figure(
        "a million tables on a cluster: peak memory of a worker / its 1 GB",
        peak / LIMIT,
        most=1,
        note=f"{ds.probability.nbytes / 1e9:.1f} GB of input",
    )
    yield Figure(
        "the same: dense / msxr per table, generating and saving included",
        dense * TABLES / elapsed,
        note=f"{elapsed:.0f} s",
    )
