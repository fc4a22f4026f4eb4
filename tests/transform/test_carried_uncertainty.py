"""The uncertainty of a transformed table, against the same transformation inside `infer`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from tests.panels import FORMULA, simulated_panel
from tests.tables import no_computing
from tests.transform.kinds import ON_NOISE, SHARES, STEPS, gompertz, life, official, rates

pytestmark = ON_NOISE

RATES = rates(ages=range(50, 54), year=[2000, 2001])
SEEDED = {"seed": 1, "progress": False}


def from_counts(closure="absorb", values=RATES):
    count = np.ceil(2000 * msxr.from_rates(values, closure="truncate").probability)
    return msxr.from_counts(count, closure=closure, initial=SHARES)


def from_parameters():
    def build(theta):
        a, b, c = (theta.sel(parameter=name, drop=True) for name in "abc")
        values = RATES * np.exp(a * (RATES.origin == "s1") + b * (RATES.age - 49))
        shares = xr.concat([0.7 - c, 0.2 + c, 0.1 + 0 * c], pd.Index(list(SHARES), name="origin"))
        return msxr.from_rates(values, closure="absorb", initial=shares)

    names = list("abc")
    covariance = pd.DataFrame(np.diag([1e-2, 1e-4, 1e-4]) + 5e-5, names, names)
    return msxr.from_parameters(build, pd.Series(0.0, names), covariance)


def from_events():
    cube = xr.Dataset({"events": np.ceil(3000 * RATES), "exposure": 3000 + 0 * RATES})
    return msxr.from_events(cube, closure="absorb", initial=SHARES)


def with_covariance():
    ds = from_parameters().drop_vars("rate")
    covariance = msxr.covariance(ds.mslt.infer(lambda table: table.probability))
    return msxr.with_covariance(ds, covariance)


SOURCES = {f.__name__: f() for f in (from_counts, from_parameters, from_events, with_covariance)}


def years(table):
    return life(table, total=False)


def assert_carried(ds, step, func=years):
    inside = ds.mslt.infer(lambda table: func(step(table)))
    assert np.nanmax(inside.se) > 1e-3
    assert_allclose(step(ds).mslt.infer(func).se, inside.se, rtol=2e-6, atol=1e-9)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("source", SOURCES)
def test_standard_errors_equal_those_of_the_transformation_inside_infer(source, name):
    assert_carried(SOURCES[source], STEPS[name])


@pytest.mark.parametrize("source", ["from_counts", "from_events"])
def test_rows_that_draw_on_several_sources(source):
    def step(table):
        return STEPS["merge"](
            STEPS["extend"](STEPS["scale"](STEPS["cohort"](table).sel(cohort=[1950, 1951])))
        )

    assert_carried(SOURCES[source], step, lambda t: life(t.sel(cohort=[1950, 1951])).diff("cohort"))


@pytest.mark.parametrize("source", SOURCES)
def test_a_counterfactual_stays_correlated_with_its_table(source):
    def effect(both):
        return life(both).diff("group").squeeze("group", drop=True)

    ds = SOURCES[source].sel(year=[2000])
    turned = ds.isel(origin=[2, 0, 1], destination=[4, 1, 0, 3, 2])
    both = msxr.combine({"now": turned, "if": STEPS["scale"](ds)})
    expected = ds.mslt.infer(lambda t: life(STEPS["scale"](t)) - life(t)).se
    assert_allclose(both.mslt.infer(effect).se, expected, rtol=1e-6)
    assert_allclose(effect(both.mslt.bootstrap(1500, **SEEDED)).std("draw"), expected, rtol=0.1)


@pytest.mark.parametrize("name", STEPS)
def test_the_bootstrap_of_a_result_agrees_with_the_delta_method(name):
    result = STEPS[name](SOURCES["from_parameters"])
    draws = result.mslt.bootstrap(600, **SEEDED).mslt.validate()
    assert_allclose(years(draws).std("draw", skipna=False), result.mslt.infer(years).se, rtol=0.25)


@pytest.mark.slow
def test_two_fitted_countries_on_different_grids():
    def total(table):
        return table.mslt.expectancy(age=60, initial="healthy", total=True)

    def fitted(panel, step):
        model = msxr.fit(panel[panel.age % step == 0], FORMULA, absorbing="dead", step=step)
        return model.table(ages=range(60, 74, step), closure="absorb", sex="f")

    a = fitted(simulated_panel(600), 1)
    b = fitted(simulated_panel(700).assign(id=lambda panel: panel.id + 1000), 2)
    with pytest.raises(msxr.TableError, match=r"regrid\(width=1\) on 'b'"):
        msxr.combine({"a": a, "b": b})
    steps = {"a": lambda t: msxr.extend(t, 100), "b": lambda t: msxr.extend(msxr.regrid(t, 1), 100)}
    both = msxr.combine({"a": steps["a"](a), "b": steps["b"](b)})
    each = [t.mslt.infer(lambda t, k=k: total(steps[k](t))).se for k, t in (("a", a), ("b", b))]
    gap = both.mslt.infer(lambda table: total(table).diff("group"))
    assert gap.se.item() == pytest.approx(np.hypot(*(se.item() for se in each)), rel=1e-6)


def test_calibration_leaves_the_error_of_the_official_table_alone():
    ds = SOURCES["from_counts"].sel(year=2000)
    assert STEPS["calibrate"](ds).mslt.infer(life).se == 0
    deaths = np.ceil(1e4 * gompertz(range(48, 56), -5, 0.04)).squeeze(drop=True)
    theirs = msxr.from_events(
        xr.Dataset({"deaths": deaths, "exposure": 0 * deaths + 1e4}), closure="open"
    )
    known = [
        table[[n for n in ("probability", "ax", "initial") if n in table]] for table in (ds, theirs)
    ]
    parts = (
        ds.mslt.infer(lambda t: years(msxr.calibrate(t, known[1]))).se,
        theirs.mslt.infer(lambda t: years(msxr.calibrate(known[0], t))).se,
    )
    assert_allclose(
        msxr.calibrate(ds, theirs).mslt.infer(years).se, np.hypot(parts[0], parts[1]), rtol=1e-6
    )
    assert_allclose(msxr.calibrate(known[0], theirs).mslt.infer(years).se, parts[1], rtol=1e-6)


def test_scenarios_share_their_source():
    factor = xr.DataArray([0.5, 0.9], {"cut": [50, 10]})
    assert_carried(
        SOURCES["from_counts"],
        lambda table: msxr.scale(table, ("s0", "s1"), factor),
        lambda table: years(table).diff("cut"),
    )


@pytest.mark.parametrize("name", ["scale", "extend", "cohort"])
@pytest.mark.parametrize("source", ["from_counts", "from_events"])
def test_uncertainty_stays_lazy_and_survives_an_archive(source, name, tmp_path):
    with no_computing():
        lazy = STEPS[name](SOURCES[source].chunk(year=1))
    assert lazy.probability_factor.chunks
    msxr.save(lazy, tmp_path / "table.nc")
    expected = STEPS[name](SOURCES[source]).mslt.infer(years).se
    assert_allclose(msxr.load(tmp_path / "table.nc").mslt.infer(years).se, expected, rtol=1e-9)


@pytest.mark.parametrize("name", ["scale", "merge", "cohort"])
@pytest.mark.parametrize("source", ["from_counts", "with_covariance"])
def test_a_transformation_does_not_hide_an_edit(source, name):
    ds = SOURCES[source]
    edited = ds.probability**0.9 / (ds.probability**0.9).sum("destination")
    with pytest.raises(msxr.TableError, match="changed afterwards"):
        STEPS[name](ds.assign(probability=edited)).mslt.infer(years)


def test_groups_without_uncertainty_and_fractional_counts_are_still_noticed():
    ds = SOURCES["from_counts"]
    both = msxr.combine({"sample": ds, "known": ds[["probability", "initial"]]})
    for name in ("scale", "merge"):
        with pytest.warns(msxr.MsxrWarning, match="group='known'.*taken as known"):
            STEPS[name](both).mslt.infer(life)
    weighted = msxr.from_counts(ds["count"].isel(age=slice(-1)) * 1.2345, closure="absorb")
    with pytest.warns(msxr.MsxrWarning, match="not whole numbers"):
        STEPS["scale"](weighted)


def test_an_open_row_that_combine_repeats_is_one_sample():
    short = from_counts("open", RATES.isel(age=slice(2)))
    both = msxr.combine({"short": short, "long": from_counts("open")})
    found = both.mslt.infer(life).sel(group="short")
    expected = short.mslt.infer(life)
    assert_allclose([found.estimate, found.se], [expected.estimate, expected.se], rtol=1e-6)


def test_an_official_table_for_other_groups_is_matched_by_label():
    ds = SOURCES["from_parameters"]
    theirs = msxr.combine({2001: official(), 2000: official(range(45, 60))}, dim="year")
    assert_carried(ds, lambda table: msxr.calibrate(table, theirs))


def test_rare_survival_in_a_row_of_rates_gives_no_warning():
    data = {"age": [0, 1, 2], "deaths": [100, 1, 5], "exposure": [1000, 0.3, 10]}
    draws = msxr.from_events(data, closure="open").mslt.bootstrap(50, **SEEDED)
    assert np.isfinite(life(STEPS["finer"](draws.drop_vars("ax")))).all()


@pytest.mark.parametrize("width", [1, 5])
def test_the_bootstrap_of_few_deaths_is_centred_on_the_estimate_and_silent(width):
    """Simulated, as in the HMD: some ages have no deaths, and the oldest have fractions of one."""
    age = np.arange(111)
    rate = 1 / (1 + np.exp(11 - 0.105 * age)) + 1e-4
    exposure = 3000 * np.exp(rate / 2 - rate.cumsum())
    deaths = np.random.default_rng(0).poisson(exposure * rate)
    deaths = np.where(age < 108, deaths, np.minimum(exposure * rate, 0.15))
    ds = msxr.from_events({"age": age, "deaths": deaths, "exposure": exposure}, closure="open")
    ds = ds if width == 1 else ds.mslt.regrid(width)
    result, drawn = ds.mslt.infer(life), life(ds.mslt.bootstrap(1000, **SEEDED))
    assert abs(drawn.mean() - result.estimate) < 0.15 * result.se
    assert_allclose(drawn.std(), result.se, rtol=0.1)
