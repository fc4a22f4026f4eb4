"""What one feature makes, given to another; and arguments that mean the same everywhere."""

import numpy as np
import pytest
import xarray as xr

import msxr
from tests.tables import no_computing, random_table

QUIET = {"progress": False}


def counted():
    ds = random_table(causes=2, closure="truncate", sex=["f", "m"])
    return msxr.from_counts((500 * ds.probability).round() + 1, closure="absorb", initial="s0")


def single():
    return msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("median", lambda t: t.mslt.occupation_time("s0").mslt.describe()),
        ("sd", lambda t: t.mslt.moments(t.mslt.rewards.occupancy()).mslt.describe()),
        ("ex", lambda t: t.mslt.life_table()),
        ("total", lambda t: t.mslt.variance_components(t.mslt.rewards.occupancy())),
        ("N", lambda t: t.mslt.commutation(interest=0.03)),
        ("contribution", lambda t: t.mslt.decompose("sex", "f", "m")),
        ("se", lambda t: t.mslt.infer(lambda table: table.mslt.expectancy())),
        ("mean", lambda t: t.expand_dims(draw=2).mslt.expectancy().mslt.percentile_interval()),
    ],
)
def test_a_coordinate_never_takes_the_place_of_a_result(name, call):
    ds = counted()
    for clashing in (ds.assign_coords({name: 1}), ds.expand_dims({name: [1]})):
        with pytest.raises(msxr.ArgumentError, match=f"called '{name}'.*Rename"):
            call(clashing)


def test_a_coordinate_named_like_sullivans_standard_error():
    with pytest.raises(msxr.ArgumentError, match="called 'se'"):
        single().assign_coords(se=1).mslt.sullivan(0.2, sample_size=100)


@pytest.mark.parametrize(
    "call",
    [
        lambda t: t.mslt.expectancy(total="alive"),
        lambda t: t.mslt.life_table(total="no"),
        lambda t: t.mslt.outcome("epis", total="no"),
        lambda t: t.mslt.annuity(interest=0, total="no"),
        lambda t: t.mslt.endowment(term=1, interest=0, total="no"),
        lambda t: t.mslt.sullivan(0.2, grouped="no"),
        lambda t: msxr.from_prevalence(t, 0.2, grouped="no"),
    ],
)
def test_a_switch_is_true_or_false(call):
    with pytest.raises(msxr.ArgumentError, match="must be True or False"):
        call(single())


@pytest.mark.parametrize(
    "draw",
    [
        lambda t, **seed: t.mslt.simulate(1e1, **seed),
        lambda t, **seed: t.mslt.bootstrap(1e1, **QUIET, **seed),
    ],
)
def test_the_recorded_seed_repeats_the_draws(draw, tmp_path):
    ds = counted()
    msxr.save(drawn := draw(ds), tmp_path / "drawn.nc")
    xr.testing.assert_identical(draw(ds, seed=msxr.load(tmp_path / "drawn.nc").seed), drawn)
    with pytest.raises(msxr.ArgumentError, match="seed=True"):
        draw(ds, seed=True)


def test_simulation_without_shares_starts_in_each_state():
    ds = random_table().drop_vars("initial")
    start = ds.mslt.simulate(5, seed=1).isel(age=0)
    assert start.dims == ("origin", "person")
    assert (start == ds.origin).all()


def test_a_label_from_the_table_is_a_starting_state():
    ds = random_table()
    xr.testing.assert_equal(
        ds.mslt.expectancy(initial=ds.origin[1]), ds.mslt.expectancy(initial="s1")
    )


def test_joint_lives_of_tables_cut_after_their_shares():
    ds = random_table(closure="absorb")
    cut = ds.sel(age=slice(52, None))
    found, whole = (msxr.joint_lives(t, t, ages=(52, 53)) for t in (cut, ds))
    xr.testing.assert_equal(found, whole.drop_vars("initial"))


def test_counts_cut_to_their_closing_row():
    with pytest.raises(msxr.TableError, match="added by closure='absorb'.*Keep that age"):
        counted().isel(age=[-1]).mslt.infer(lambda table: table.mslt.expectancy())


def test_percentile_interval_stays_lazy():
    tables = counted().mslt.bootstrap(40, seed=1, **QUIET)
    with no_computing():
        lazy = tables.chunk(draw=7, sex=1).mslt.expectancy().mslt.percentile_interval(level=0.8)
    assert all(variable.chunks for variable in lazy.data_vars.values())
    years = tables.mslt.expectancy()
    xr.testing.assert_allclose(lazy.compute(), years.mslt.percentile_interval(level=0.8))
    np.testing.assert_allclose(lazy.upper, years.quantile(0.9, "draw"))
    assert lazy.se.units == "years"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "call",
    [
        lambda t: t.mslt.commutation(interest=0.03),
        lambda t: t.mslt.decompose("sex", "f", "m"),
        lambda t: msxr.joint_lives(t, t, ages=(50, 50)),
    ],
)
def test_stacked_groups(call):
    ds = random_table(closure="absorb", sex=["f", "m"], year=[1, 2], place=["a", "b"])
    ds["ax"] = ds.width * ds.probability
    expected = call(ds).sel(year=2, place="a", drop=True)
    found = call(ds.stack(cell=["year", "place"])).sel(cell=(2, "a"), drop=True)
    for name, variable in expected.data_vars.items():
        np.testing.assert_allclose(found[name].transpose(*variable.dims), variable, atol=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda t: t.mslt.commutation(interest=0.03),
        lambda t: msxr.insurance(t, ("healthy", "disabled"), interest=0.03),
        lambda t: t.mslt.time_to_absorption().mslt.describe(),
    ],
)
def test_a_warning_points_at_the_caller(call):
    with pytest.warns(msxr.MsxrWarning) as caught:
        call(msxr.datasets.load("disability"))
    assert {warning.filename for warning in caught} == {__file__}
