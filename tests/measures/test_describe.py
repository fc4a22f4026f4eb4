"""Statistics of distributions, against samples that have exactly those distributions."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import msxr
from msxr import ArgumentError, MsxrWarning
from tests.tables import no_computing, random_table

INF, NAN = np.inf, np.nan


def distribution(probabilities):
    return xr.DataArray(list(probabilities.values()), {"duration": list(probabilities)})


def described(probabilities):
    return {k: v.item() for k, v in distribution(probabilities).mslt.describe().items()}


@pytest.fixture
def result():
    return random_table(sex=["f", "m"]).mslt.occupation_time("s0")


@given(st.lists(st.sampled_from([0, 0.5, 1, 2.5, 7, 40]), min_size=2, max_size=20))
def test_against_a_sample(values):
    sample = np.array([*values, 3.0, 4.0])
    shares = {value: np.mean(sample == value) for value in [9, *set(sample), 99]}
    q25, median, q75 = np.quantile(sample, [0.25, 0.5, 0.75], method="inverted_cdf")
    expected = {
        "mean": sample.mean(),
        "variance": sample.var(),
        "sd": sample.std(),
        "cv": stats.variation(sample),
        "skewness": stats.skew(sample),
        "q25": q25,
        "median": median,
        "q75": q75,
        "iqr": q75 - q25,
        "gini": abs(sample - sample[:, None]).mean() / (2 * sample.mean()),
        "p_zero": np.mean(sample == 0),
        "p_never": 0,
    }
    assert described(shares) == pytest.approx(expected, abs=1e-12)
    # Every level k / n is exactly at a step or inside one.
    levels = np.arange(len(sample) + 1) / len(sample)
    assert_array_equal(distribution(shares).mslt.quantile(levels), [min(sample), *sorted(sample)])
    points = [-1, 0, 0.75, 7, 100]
    assert_allclose(distribution(shares).mslt.cdf(points), [np.mean(sample <= d) for d in points])


def test_a_step_that_the_sum_misses_by_rounding():
    tenths = distribution(dict.fromkeys(range(10), 0.1))
    assert tenths.mslt.quantile([0.8, 0.8 + 1e-9, 1]).values.tolist() == [7, 8, 9]
    assert distribution({0: 1e-20, 1: 1, 2: 1e-20}).mslt.quantile([0, 1]).values.tolist() == [0, 2]


def test_probability_at_infinity():
    found = described({0: 0.3, 2: 0.3, INF: 0.4})
    expected = dict.fromkeys(["variance", "sd", "cv", "skewness", "gini"], NAN)
    expected |= {"mean": INF, "q25": 0, "median": 2, "q75": INF, "iqr": INF}
    assert found == pytest.approx(expected | {"p_zero": 0.3, "p_never": 0.4}, nan_ok=True)
    assert described({0: 0.5, 2: 0.5, INF: 0}) == described({0: 0.5, 2: 0.5})
    never = described({INF: 1.0})
    assert (never["mean"], never["median"], never["p_never"]) == (INF, INF, 1)
    assert np.isnan([never["iqr"], never["sd"], never["gini"]]).all()


def test_a_few_survivors_that_make_the_mean_infinite_are_pointed_out():
    ds = msxr.datasets.load("disability")
    with pytest.warns(MsxrWarning, match="mean is infinite.*truncated table.*conditional=True"):
        found = ds.mslt.time_to_absorption().mslt.describe()
    assert np.isinf(found["mean"]).all()
    alive = ds.mslt.transition_probability(65, 111).drop_sel(destination="dead").sum("destination")
    assert_allclose(found["p_never"], alive, rtol=1e-10)


@pytest.mark.parametrize("name", ["cdf", "quantile"])
def test_points_are_matched_by_label(result, name):
    statistic = getattr(msxr, name)
    values = [[0.6, 0.1], [0.9, 1.0], [NAN, 0.3]]
    points = xr.DataArray(values, {"rule": ["a", "b", "c"], "sex": ["m", "f"]})
    found = statistic(result, points)
    assert found.dims == ("sex", "origin", "rule")
    for (rule, sex), point in points.to_series().items():
        expected = NAN if np.isnan(point) else statistic(result.sel(sex=sex), point)
        assert_array_equal(found.sel(sex=sex, rule=rule), expected)
    xr.testing.assert_identical(statistic(result.sel(sex="f"), points), found.sel(sex="f"))
    with no_computing():
        lazy = [statistic(result.chunk(origin=2), points), statistic(result, points.chunk(rule=1))]
    for one in lazy:
        xr.testing.assert_allclose(one.compute(), found, rtol=1e-14)
    with pytest.raises(ArgumentError, match="labels of 'sex' do not match"):
        statistic(result, points.assign_coords(sex=["m", "F"]))


def test_an_axis_as_points_and_stacked_groups(result):
    xr.testing.assert_identical(result.mslt.cdf(result.duration), result.mslt.cdf())
    stacked = result.stack(start=["sex", "origin"]).mslt.describe()
    xr.testing.assert_allclose(stacked.unstack("start"), result.mslt.describe())


def test_certain_outcomes():
    found = described({0.1: 0, 70.1: 1})
    assert (found["variance"], found["cv"], found["gini"], found["iqr"]) == (0, 0, 0, 0)
    zero = described({0: 1.0})
    assert np.isnan([found["skewness"], zero["cv"], zero["gini"]]).all()


def test_distribution_and_moments_agree():
    ds = random_table(sex=["f", "m"])
    moments = ds.mslt.moments(ds.mslt.rewards.occupancy("s0"), age=50)
    expected, found = moments.mslt.describe(), ds.mslt.occupation_time("s0").mslt.describe()
    xr.testing.assert_allclose(found[list(expected)], expected, rtol=1e-10)
    assert [v.units for v in expected.values()] == [found[name].units for name in expected]
    assert "fold_probability" in moments.mslt.describe(fold=2)


STATISTICS = pytest.mark.parametrize(
    "statistic",
    [msxr.describe, msxr.cdf, lambda r: r.mslt.cdf(2), lambda r: r.mslt.quantile([0.1, 0.9])],
)


@STATISTICS
def test_any_layout_lazy_and_saved(result, statistic, tmp_path):
    before, expected = result.copy(deep=True), statistic(result)
    xr.testing.assert_identical(result, before)
    turned = result.isel(duration=slice(None, None, -1)).transpose("duration", ...)
    xr.testing.assert_identical(statistic(turned), expected)
    gap = statistic(result.where(result.sex == "m"))
    xr.testing.assert_equal(gap, expected.where(expected.sex == "m"))
    with no_computing():
        lazy = statistic(result.chunk(sex=1, duration=4))
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-14)
    expected.to_netcdf(tmp_path / "result.nc")
    load = xr.load_dataset if isinstance(expected, xr.Dataset) else xr.load_dataarray
    xr.testing.assert_identical(load(tmp_path / "result.nc"), expected)


@STATISTICS
def test_a_part_of_a_distribution_is_refused(result, statistic):
    part = result.where((result.sex == "f") | (result.duration < 3))
    for given_part in (part, part.chunk(sex=1)):
        with pytest.raises(ArgumentError, match=r"sum to 0\.\d+ at sex='m', origin='s0'.*divide"):
            statistic(given_part).compute()
    with pytest.raises(ArgumentError, match="sum to"):
        statistic(result.sel(duration=slice(1, None)))


def test_distributions_joined_on_different_axes():
    ds = random_table()
    parts = [ds.mslt.first_entry("s1", timing=t, conditional=True) for t in ("mid", "end")]
    joined = xr.concat(parts, "timing", join="outer").mslt.describe()
    xr.testing.assert_allclose(joined.isel(timing=1), parts[1].mslt.describe())


def test_labels_and_units():
    counts = random_table().mslt.episode_count("s0")
    assert counts.mslt.describe()["variance"].units == "1"
    assert counts.mslt.cdf()["count"].dtype.kind == "i"
    median = random_table().mslt.first_entry("s1", as_age=True).mslt.quantile(0.5)
    assert median.dims == ("origin",)
    assert median["quantile"] == 0.5
    assert (median.long_name, median.units) == (
        "quantile of the age at first entry into s1",
        "years",
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.sel(duration=1).mslt.describe(), "not a single duration"),
        (lambda r: random_table().mslt.expectancy().mslt.describe(), "distribution or moments"),
        (lambda r: msxr.describe(r.to_dataset()), "as a DataArray; found Dataset"),
        (lambda r: (2 * r.sel(sex="f") - r.sel(sex="m")).mslt.describe(), "negative probability"),
        (lambda r: r.mslt.cdf().mslt.describe(), "sum to"),
        (lambda r: r.sum("origin").mslt.describe(), "sum to 3 .* initial="),
        (lambda r: r.drop_vars("duration").mslt.describe(), "must be distinct numbers"),
        (lambda r: r.assign_coords(duration=r.duration // 1).mslt.cdf(), "must be distinct"),
        (lambda r: r.mslt.describe(fold=2), "from moments"),
        (lambda r: r.mslt.quantile(50), "from 0 to 1"),
        (lambda r: r.mslt.quantile("median"), "must be a number"),
        (lambda r: r.mslt.cdf([]), "must be a number"),
        (lambda r: r.rename(sex="quantile").mslt.quantile(0.5), "'quantile' already"),
        (lambda r: random_table().mslt.joint_occupation_time("s0", "s1").mslt.cdf(), "margin"),
    ],
)
def test_bad_input(result, call, message):
    with pytest.raises(ArgumentError, match=message):
        call(result)
