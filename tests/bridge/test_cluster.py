"""The main job on a real dask.distributed cluster, started on loopback and stopped here."""

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import msxr
from tests.tables import no_computing, random_rates, random_table

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def table():
    return random_table(sex=["f", "m"], draw=range(400))


def test_load_measure_and_save_stream(client, table, tmp_path):
    msxr.save(table, tmp_path / "table.nc")
    with no_computing():
        lazy = msxr.load(tmp_path / "table.nc", chunks={"draw": 100, "age": 3})
        result = lazy.mslt.expectancy(initial=True)
    msxr.save(result, tmp_path / "result.nc")
    xr.testing.assert_allclose(
        msxr.load(tmp_path / "result.nc"), table.mslt.expectancy(initial=True)
    )
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 4


def test_rates_stream_through_a_builder(client, tmp_path):
    def job(rates):
        return msxr.from_rates(rates, closure="absorb").mslt.expectancy(timing="exact")

    rates = random_rates(draw=range(400))
    msxr.save(rates, tmp_path / "rates.nc")
    with no_computing():
        result = job(msxr.load(tmp_path / "rates.nc", chunks={"draw": 100}))
    msxr.save(result, tmp_path / "result.nc")
    xr.testing.assert_allclose(msxr.load(tmp_path / "result.nc"), job(rates))


def test_a_persisted_table(client, table):
    persisted = table.chunk(draw=100).persist()
    reward = persisted.mslt.rewards.occupancy("s1")
    xr.testing.assert_allclose(
        persisted.mslt.moments(reward).compute(), table.mslt.moments(reward.compute())
    )


def test_a_bad_cell_is_named_from_a_worker(client, table):
    spoilt = table.copy(deep=True)
    spoilt.probability.loc["m", 321, 52, "s1", "s0"] = np.nan
    messages = []
    for ds in (spoilt, spoilt.chunk(draw=100)):
        with pytest.raises(msxr.TableError, match="sex='m', draw=321, age=52") as caught:
            ds.mslt.expectancy().compute()
        messages.append(str(caught.value))
    assert messages[0] == messages[1]
