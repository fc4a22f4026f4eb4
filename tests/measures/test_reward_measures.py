"""What every measure promises, for those that are built on rewards."""

import numpy as np
import pytest
import xarray as xr

import msxr
from msxr import rewards
from tests.tables import no_computing, random_table

COST = xr.DataArray([1.0, 4.0], {"plan": ["low", "high"]})


def described(ds):
    return ds.mslt.moments(rewards.occupancy(ds, "s0", between=(51, 60))).mslt.describe()


def sullivan(ds):
    """The result as a plain Dataset, since xarray's assertions compare types."""
    result = ds.mslt.sullivan(COST / 10, sample_size=50)
    return xr.Dataset(result.data_vars, attrs=result.attrs)


MEASURES = {
    "occupancy": described,
    "classes": lambda ds: ds.mslt.moments(
        rewards.occupancy(ds, (ds.age > 51) & (ds.origin == "s0"))
    ),
    "value": lambda ds: ds.mslt.moments(rewards.value(ds, {"s0": COST}, model="packet")),
    "years_lost": lambda ds: ds.mslt.moments(rewards.years_lost(ds, "dead1", order=4), order=4),
    "components": lambda ds: ds.mslt.variance_components(rewards.transitions(ds, ("s0", None))),
    "episodes": lambda ds: ds.mslt.outcome("episodes", total=True),
    "mean_age": lambda ds: ds.mslt.outcome("maax", detail="s0", initial=True),
    "sullivan": sullivan,
}


@pytest.fixture(params=MEASURES)
def case(request):
    states = 1 if request.param == "sullivan" else 3
    ds = random_table(states=states, causes=2, closure="open", sex=["f", "m"], draw=range(15))
    ds["ax"] = 0.1 + 0.8 * ds.probability
    return MEASURES[request.param], ds


def test_a_batch_equals_its_tables_in_any_order(case):
    measure, ds = case
    found = measure(ds)
    one = {"sex": "m", "draw": 7}
    xr.testing.assert_allclose(found.sel(one), measure(ds.sel(one)))
    backwards = slice(None, None, -1)
    turned = ds.isel(age=backwards, origin=backwards, destination=backwards)
    other = measure(turned.transpose("destination", "age", ..., "origin")).reindex_like(found)
    xr.testing.assert_allclose(found, other, check_dim_order=False)
    xr.testing.assert_allclose(found.drop_vars("draw"), measure(ds.drop_vars("draw")))


def test_a_lazy_table_stays_lazy(case):
    measure, ds = case
    with no_computing():
        lazy = measure(ds.chunk(draw=8))
    assert lazy.chunks
    xr.testing.assert_allclose(lazy.compute(), measure(ds))


def test_a_nan_group_disturbs_no_other(case):
    measure, ds = case
    found = measure(ds.assign(probability=ds.probability.where(ds.sex == "m")))
    xr.testing.assert_allclose(found, measure(ds).where(ds.sex == "m"))


def test_results_are_labelled_and_can_be_saved(case, tmp_path):
    measure, ds = case
    before = ds.copy(deep=True)
    found = measure(ds)
    xr.testing.assert_identical(ds, before)
    found = found if isinstance(found, xr.Dataset) else found.to_dataset()
    for variable in found.values():
        assert variable.dims[:2] == ("sex", "draw")
        assert {"long_name", "units"} <= set(variable.attrs)
    found.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), found)


@pytest.mark.parametrize("name", ["occupancy", "classes", "value", "years_lost", "episodes"])
def test_a_missing_row_is_nan_for_that_start_alone(name):
    ds = random_table(causes=2)
    gap = (ds.age == 50) & (ds.origin == "s2")
    found = MEASURES[name](ds.assign(probability=ds.probability.where(~gap)))
    xr.testing.assert_allclose(found, MEASURES[name](ds).where(~gap.reset_coords(drop=True)))


def test_a_saved_reward_gives_the_same_moments(tmp_path):
    ds = random_table(closure="open")
    reward = rewards.value(ds, {"s1": COST}, model="poisson", between=(52, 60))
    msxr.save(reward, tmp_path / "reward.nc")
    for loaded in (msxr.load(tmp_path / "reward.nc"), reward.astype(np.float32), reward.chunk()):
        xr.testing.assert_allclose(ds.mslt.moments(loaded), ds.mslt.moments(reward))
