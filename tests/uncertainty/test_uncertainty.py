"""Uncertainty from parameters and from a covariance, and both bootstraps.

There are so many draws that each tolerance is over four standard errors of the simulation.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr import ArgumentError, MsxrWarning, TableError
from tests.panels import FORMULA, counted, fitted, simulated_panel, transitions
from tests.tables import random_rates

ESTIMATE = pd.Series({"level": 0.2, "slope": 1e-3, "start": 0.3, "wait": 0.4})
SD = np.array([0.1, 1e-4, 0.03, 0.02])
COVARIANCE = pd.DataFrame((0.3 + 0.7 * np.eye(4)) * np.outer(SD, SD), *[ESTIMATE.index] * 2)
RATES = random_rates(states=2, causes=2)
QUIET = {"progress": False}


def build(theta, method="exponential", closure="absorb"):
    level, slope, start, wait = (theta.sel(parameter=name, drop=True) for name in ESTIMATE.index)
    rate = RATES * np.exp(level * (RATES.destination != "dead1") + slope * RATES.age)
    initial = xr.concat([start, 1 - start], RATES.origin)
    return msxr.from_rates(rate, method=method, closure=closure, initial=initial, ax=wait)


def years(table, **options):
    return table.mslt.expectancy(age=table.age.values[0], initial=True, **options)


def matrix(result):
    return msxr.covariance(result).values.reshape(result.estimate.size, -1)


@pytest.mark.parametrize(
    ("timing", "method", "closure"),
    [("exact", "exponential", "open"), (None, "exponential", "absorb"), ("mid", "linear", "open")],
)
def test_rates_ax_and_shares_move_with_the_parameters(timing, method, closure):
    def table(theta):
        return build(theta, method, closure)

    def func(t):
        return years(t, timing=timing)

    theta = xr.DataArray(ESTIMATE.rename_axis("parameter"))
    g = np.array(
        [
            (func(table(theta + d)) - func(table(theta - d))) / (2 * d.sum())
            for d in np.diag(SD / 1e3)
        ]
    )
    ds = msxr.from_parameters(table, ESTIMATE, COVARIANCE.iloc[::-1])
    result = ds.mslt.infer(func)
    assert_allclose(matrix(result), g.T @ COVARIANCE.to_numpy() @ g, rtol=1e-6)
    draws = func(ds.mslt.bootstrap(4000, seed=1, **QUIET))
    assert_allclose(draws.std("draw"), result.se, rtol=0.06)


def test_a_build_for_one_set_of_parameters_at_a_time():
    def plain(theta):
        return build(xr.DataArray([float(value) for value in theta], theta.coords))

    a, b = (msxr.from_parameters(f, ESTIMATE, COVARIANCE) for f in (build, plain))
    assert_allclose(a.mslt.infer(years).se, b.mslt.infer(years).se, rtol=1e-8)


def test_scenarios_from_the_same_parameters_are_correlated():
    a = msxr.from_parameters(build, ESTIMATE, COVARIANCE)
    b = msxr.from_parameters(build, ESTIMATE[::-1], COVARIANCE)
    assert not msxr.combine({1: a, 2: b}).mslt.infer(lambda t: years(t).diff("group")).se.any()
    with pytest.raises(TableError, match="The initial at .*changed afterwards"):
        a.assign(initial=a.initial * 0 + 0.5).mslt.infer(years)


def test_uncertainty_that_build_brings_along_is_not_dropped_silently():
    base = fitted()

    def scaled(theta):
        level = theta.sel(parameter="level", drop=True)
        p = base.probability * np.exp(level * (base.destination == "dead"))
        return base.assign(probability=p / p.sum("destination"), cost=base.age * 1.5)

    with pytest.warns(MsxrWarning, match="an uncertainty of its own, which is replaced"):
        ds = msxr.from_parameters(scaled, ESTIMATE, COVARIANCE)
    assert ds.sizes["component"] == len(ESTIMATE)


def test_drawn_ax_passes_the_width_only_where_all_are_absorbed():
    def table(theta):
        ax = theta.sel(parameter="ax", drop=True).expand_dims(age=[80, 85])
        return msxr.from_life_table(xr.Dataset({"qx": ("age", [0.3, 1.0]), "ax": ax}))

    estimate = pd.Series({"ax": 4.95})
    ds = msxr.from_parameters(table, estimate, pd.DataFrame(0.01, *[estimate.index] * 2))
    tables = ds.mslt.bootstrap(2000, seed=0, **QUIET)
    assert tables.ax.sel(age=80).max() == 5
    assert tables.mslt.expectancy(age=85).std().item() == pytest.approx(0.1, rel=0.07)


def test_a_singular_covariance_and_a_fixed_parameter():
    sd = SD * [1, 1, 0, 1]
    ds = msxr.from_parameters(build, ESTIMATE, COVARIANCE * 0 + np.outer(sd, sd))
    assert ds.sizes["component"] == 1
    assert "initial_factor" not in ds


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimate": ESTIMATE.to_numpy()}, "must be a pandas Series"),
        ({"estimate": ESTIMATE.rename({"wait": "w"})}, "lacks 'w' and adds 'wait'"),
        ({"estimate": ESTIMATE.mask(ESTIMATE > 0.35)}, "'wait' is not a finite number"),
        ({"estimate": ESTIMATE.mask(ESTIMATE > 0.35, 1.0)}, "lies on a boundary"),
        ({"covariance": COVARIANCE * np.tri(4)}, "not symmetric"),
        ({"covariance": COVARIANCE * (5 - 4 * np.eye(4))}, "not positive semidefinite"),
        ({"covariance": COVARIANCE * np.nan}, "missing or infinite"),
        ({"build": lambda theta: msxr.from_rates(RATES, closure="open")}, "does not depend"),
        ({"build": lambda theta: build(theta).assign(cost=theta[0])}, "'cost'.*depends on the"),
        ({"build": lambda theta: theta}, "A life table is an xarray.Dataset"),
    ],
)
def test_bad_parameters_are_refused(change, message):
    arguments = {"build": build, "estimate": ESTIMATE, "covariance": COVARIANCE, **change}
    with pytest.raises(msxr.MsxrError, match=message):
        msxr.from_parameters(**arguments)


def as_frame(covariance):
    dims = covariance.dims[: covariance.ndim // 2]
    cells = pd.MultiIndex.from_product([covariance[dim].values for dim in dims], names=dims)
    return pd.DataFrame(covariance.values.reshape(len(cells), -1), cells, cells)


@pytest.mark.parametrize("ds", [fitted(), counted(causes=2, states=2)], ids=["fit", "counts"])
def test_a_covariance_of_the_probabilities_in_every_form(ds):
    def func(t):
        return t.mslt.transition_probability(t.age.values[0], t.age.values[-1] + 1) + years(t)

    expected = matrix(ds.mslt.infer(func))
    full = msxr.covariance(ds.mslt.infer(lambda t: t.probability))
    frame = as_frame(full)
    cells = frame.index.to_frame()
    moves = (cells.origin != cells.destination) & (cells.age < cells.age.max())
    for covariance in (
        full,
        full.transpose().isel(age=slice(None, None, -1)),
        full.isel(destination=slice(1, None), destination_2=slice(1, None)),
        frame.loc[moves, moves].iloc[::-1],
    ):
        given = msxr.with_covariance(ds, covariance)
        assert_allclose(matrix(given.mslt.infer(func)), expected, rtol=1e-6, atol=1e-12)
    with pytest.raises(ArgumentError, match="their sum at .* has the standard error"):
        msxr.with_covariance(ds, frame * np.eye(len(frame)))
    with pytest.raises(ArgumentError, match=r"leaves out \d probabilities of the row at"):
        msxr.with_covariance(ds, full.isel(age=slice(1, None), age_2=slice(1, None)))
    with pytest.raises(ArgumentError, match="covariance has the age 10.*which the table"):
        msxr.with_covariance(ds, full.assign_coords(age=full.age + 1e3, age_2=full.age_2 + 1e3))
    with pytest.raises(ArgumentError, match="nothing is matched by position"):
        msxr.with_covariance(ds, frame.to_numpy())


def test_groups_without_a_twin_are_independent():
    ds = fitted()
    own = [msxr.covariance(ds.sel(sex=s).mslt.infer(lambda t: t.probability)) for s in "mf"]
    result = msxr.with_covariance(ds, xr.concat(own, "sex")).mslt.infer(years)
    assert_allclose(result.se, ds.mslt.infer(years).se, rtol=1e-6)
    assert not msxr.covariance(result).sel(sex="f", sex_2="m").any()
    with pytest.raises(ArgumentError, match="The table has rates"):
        msxr.with_covariance(msxr.from_rates(RATES, closure="open"), own[0])


@pytest.mark.parametrize("q", [0.0, 1e-14, 1e-6])
def test_a_probability_that_is_tiny_beside_its_error(q):
    ds = msxr.from_life_table({"age": [0, 1], "qx": [q, 1.0]})
    cell = pd.MultiIndex.from_tuples([(0, "alive", "dead")], names=ds.probability.dims)
    ds = msxr.with_covariance(ds, pd.DataFrame(1e-6, cell, cell))
    assert ds.mslt.infer(years).se.item() == pytest.approx(1e-3, rel=1e-6)
    if q:
        with pytest.warns(MsxrWarning, match="some draws put them near 1"):
            ds.mslt.bootstrap(5, seed=0, **QUIET).mslt.validate()


def test_parametric_draws_of_a_fit_are_logits_with_normal_coefficients():
    model = msxr.fit(simulated_panel(), FORMULA, absorbing="dead")
    p = model.table(closure="truncate", sex="f").mslt.bootstrap(8000, seed=0, **QUIET).probability
    odds = np.log(p.sel(destination="dead") / p.sel(destination="healthy"))
    slope = odds.diff("age")
    assert slope.std(["age", "origin"]).max() < 1e-10
    expected = model.coefficients.loc["dead", "age"]
    assert slope.std().item() == pytest.approx(expected.se, rel=0.04)
    assert slope.mean().item() == pytest.approx(expected.estimate, abs=0.06 * expected.se)


def test_draws_of_counts_have_the_multinomial_error_and_follow_in_the_closing_row():
    ds = counted(people=10, causes=2, g=["a", "b"]).isel(destination=[4, 0, 3, 1, 2])
    tables = ds.mslt.bootstrap(20_000, seed=0, **QUIET).mslt.validate()
    se = ds.mslt.infer(lambda t: t.probability).se
    assert_allclose(tables.probability.std("draw")[:, :-1], se[:, :-1], rtol=0.08)
    deaths = tables.probability.sel(destination=["dead0", "dead1"])
    assert_allclose(deaths.sel(age=56), deaths.sel(age=55) / deaths.sel(age=55).sum("destination"))


@pytest.mark.parametrize("make", [fitted, lambda seed: counted(seed, sex=["f", "m"])])
def test_one_seed_repeats_a_source_and_keeps_others_independent(make):
    def draws(ds, seed=1):
        return years(ds.mslt.bootstrap(2500, seed=seed, **QUIET), total=True)

    a, b = make(0).sel(sex="f"), make(1).sel(sex="f")
    xr.testing.assert_equal(draws(a), draws(a))
    assert abs(xr.corr(draws(a), draws(b))) < 0.1
    assert abs(xr.corr(draws(a), draws(a, None))) < 0.2
    assert_allclose(draws(msxr.combine({1: b, 2: a})).sel(group=2), draws(a))


@pytest.mark.parametrize("options", [{}, {"weights": "weight", "cluster": "household"}])
def test_resampling_is_close_to_the_delta_method(options):
    model = msxr.fit(simulated_panel(), FORMULA, absorbing="dead", **options)
    grid = {"closure": "absorb", "sex": ["f", "m"]}
    delta = model.table(**grid).mslt.infer(years)
    tables = model.bootstrap(1500, seed=1, **QUIET, **grid)
    interval = years(tables).mslt.percentile_interval()
    assert tables.attrs["failed_draws"] == 0
    assert_allclose(interval.se, delta.se, rtol=0.12)
    assert (abs(interval.lower - delta.lower) < 0.5 * delta.se).all()
    xr.testing.assert_equal(model.bootstrap(3, seed=1, **QUIET, **grid), tables.isel(draw=range(3)))


def test_whole_clusters_are_resampled():
    panel = simulated_panel(300)
    copies = pd.concat([panel.assign(id=panel.id + 1000 * k, first=panel.id) for k in range(4)])

    def se(data, **options):
        model = msxr.fit(data, "origin", absorbing="dead", **options)
        return years(model.bootstrap(500, seed=0, closure="absorb", **QUIET)).std("draw")

    alone = se(panel)
    assert_allclose(se(copies, cluster="first"), alone, rtol=0.2)
    assert_allclose(se(copies), alone / 2, rtol=0.2)
    tallied = transitions(panel).value_counts(["age", "origin", "destination"]).reset_index()
    # Tallies do not tell people apart, so they are resampled as independent transitions.
    independent = msxr.fit(panel, "origin", absorbing="dead").table(closure="absorb")
    assert_allclose(se(tallied, count="count"), independent.mslt.infer(years).se, rtol=0.2)
    assert_allclose(
        se(panel.assign(n=4), count="n"), independent.mslt.infer(years).se / 2, rtol=0.2
    )


def test_resampling_few_clusters_has_the_variance_of_the_sandwich():
    deaths = np.array([20, 30, 40])
    moves = pd.DataFrame(
        {
            "age": 80,
            "origin": "a",
            "destination": np.repeat(["a", "dead"], 3),
            "unit": [0, 1, 2] * 2,
        }
    ).assign(n=[*(100 - deaths), *deaths])
    model = msxr.fit(moves, "1", absorbing="dead", count="n", cluster="unit")
    se = model.table(closure="truncate").mslt.infer(lambda t: t.probability).se
    assert_allclose(se, np.std(deaths / 100, ddof=1) / np.sqrt(3), rtol=1e-6)
    draws = model.bootstrap(1000, seed=0, closure="truncate", **QUIET).probability
    assert_allclose(draws.std("draw"), se, rtol=0.09)  # drawing all three would give 18% less


def test_starting_shares_vary_on_request():
    panel = simulated_panel()
    model = msxr.fit(panel, "origin", absorbing="dead", by="sex")
    options = {"seed": 0, "closure": "absorb", **QUIET}
    assert "draw" not in model.bootstrap(2, **options).initial.dims
    share = model.bootstrap(500, vary_initial=True, **options).initial.sel(age=60, origin="ill")
    ill = (panel.state == "ill")[panel.age == 60].groupby(panel.sex)
    assert_allclose(share.std("draw"), ill.sem(), rtol=0.15)
    with pytest.raises(ArgumentError, match="needs starting shares from the data"):
        model.bootstrap(2, vary_initial=True, initial="ill", **options)


def test_failed_replicates_are_counted(capsys):
    moves = pd.DataFrame({"age": 80, "origin": "a", "destination": ["a", "dead"], "n": [50, 1]})
    model = msxr.fit(moves, "1", absorbing="dead", count="n")
    with pytest.warns(MsxrWarning, match=r"\d+ of 300 replicates failed"):
        tables = model.bootstrap(300, seed=0, closure="absorb")
    assert "300/300" in capsys.readouterr().err
    assert 75 < tables.attrs["failed_draws"] < 150  # (50 / 51) ** 51 lack the one death
    assert years(tables).mslt.percentile_interval().draws == 300 - tables.attrs["failed_draws"]


def test_percentile_intervals():
    values = np.random.default_rng(0).normal(size=(41, 4))
    values[:7, 1], values[:, 2], values[:20, 3] = np.nan, np.nan, np.inf
    result = xr.DataArray(values, {"k": list("abcd")}, ("draw", "k")).mslt.percentile_interval(
        level=0.83
    )
    limits = np.nanquantile(values[:, :2], [0.085, 0.915], axis=0)
    assert_allclose([result.lower[:2], result.upper[:2]], limits)
    assert_allclose(result.se[:2], np.nanstd(values[:, :2], axis=0, ddof=1))
    assert result.draws.values.tolist() == [41, 34, 0, 41]
    assert np.isnan(result.lower[2])
    assert result.upper[3] == np.inf
    with pytest.raises(ArgumentError, match="dimension 'draw'"):
        msxr.percentile_interval(result.se)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "whole number"),
        ({"seed": -1}, "seed=-1"),
        ({"draws": 10**12}, "the limit is"),
        ({"max_bytes": 1e4}, "1,000 draws would need"),
    ],
)
def test_bad_bootstraps_are_refused(options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        counted().mslt.bootstrap(**options)
