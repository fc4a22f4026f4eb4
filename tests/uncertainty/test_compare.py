"""Questions that a result answers from its own covariance, and the check of its intervals."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from msxr import ArgumentError, MsxrWarning
from msxr.measures.intervals import CHECKS
from tests.panels import counted, fitted

COUNTRIES = ["a", "b", "c"]


def years(table):
    return table.mslt.expectancy(age=table.age.values[0], initial=True)


def matrix(result):
    return msxr.covariance(result).values.reshape(result.estimate.size, -1)


@pytest.fixture(scope="module")
def fits():
    """The sexes share a fitted model, and each country has a model of its own."""
    return msxr.combine({name: fitted(seed) for seed, name in enumerate(COUNTRIES)}, dim="country")


@pytest.fixture(scope="module")
def found(fits):
    return fits.mslt.infer(years)


@pytest.mark.parametrize("how", ["difference", "ratio"])
@pytest.mark.parametrize(("dim", "baseline"), [("sex", "m"), ("country", "b")])
def test_compare_equals_the_arithmetic_inside_infer(fits, found, dim, baseline, how):
    def gap(table):
        e = years(table)
        others, base = e.drop_sel({dim: baseline}), e.sel({dim: baseline}, drop=True)
        return others - base if how == "difference" else others / base

    expected, gaps = fits.mslt.infer(gap), found.mslt.compare(dim, baseline, how)
    for name in ("estimate", "se", "lower", "upper"):
        xr.testing.assert_allclose(gaps[name], expected[name], rtol=1e-6)
    assert_allclose(matrix(gaps), matrix(expected), rtol=1e-5, atol=1e-12)
    assert gaps.estimate.attrs["units"] == ("years" if how == "difference" else "1")


FUNCTIONS = {
    "share": lambda e: e.isel(state=0) / e.sum("state"),
    "from the mean": lambda e: e - e.mean("country"),
    "spread": lambda e: e.std("country"),
    "everything": lambda e: e.sum().item(),
    "by position": lambda e: np.log(e[2] / e[0]),
}


@pytest.mark.parametrize("func", FUNCTIONS.values(), ids=FUNCTIONS)
def test_infer_on_a_result_equals_infer_on_its_table(func):
    ds = counted(country=COUNTRIES, states=2, ages=[50, 51])
    expected = ds.mslt.infer(lambda table: func(years(table)), level=0.9)
    result = ds.mslt.infer(years).mslt.infer(func, level=0.9)
    assert_allclose(matrix(result), matrix(expected), rtol=1e-5, atol=1e-12)
    assert_allclose(result.upper, expected.upper, rtol=1e-6)


@settings(max_examples=8, deadline=None)
@given(seed=st.integers(0, 999))
def test_a_linear_function_has_the_covariance_of_matrix_algebra(found, seed):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(3, 12)) * (rng.random((3, 12)) < 0.4)
    labelled = xr.DataArray(weights.reshape(3, 3, 2, 2), dims=("k", *found.estimate.dims))
    result = found.mslt.infer(lambda e: (e * labelled).sum(found.estimate.dims))
    assert_allclose(matrix(result), weights @ matrix(found) @ weights.T, rtol=1e-6, atol=1e-10)


def test_a_gap_of_gaps_after_selection_units_rounding_joins_and_an_archive(fits, found, tmp_path):
    def twice(result):
        gaps = result.mslt.compare("sex", "m").mslt.compare("country", "a")
        return gaps.se.sel(country="c", sex="f", state="ill").item()

    both = fits.mslt.infer(lambda t: years(t).sel(country=["a", "c"]).diff("sex").diff("country"))
    expected = both.se.sel(state="ill").item()
    msxr.save(found, tmp_path / "years.nc")
    separate = [fits.sel(country=name, drop=True).mslt.infer(years) for name in "ca"]
    for same in (
        msxr.load(tmp_path / "years.nc", chunks={"country": 1}),
        found.sel(country=["c", "a"], state=["ill"]).transpose(),
        found.round(1),
        xr.concat(separate, pd.Index(["c", "a"], name="country")),
        found.reindex(country=["a", "none", "c"]),
    ):
        assert twice(same) == pytest.approx(expected, rel=1e-6)
    assert twice(12 * found) == pytest.approx(12 * expected, rel=1e-6)
    assert twice(found / 365.25) == pytest.approx(expected / 365.25, rel=1e-6)
    one = found.sel(country="a", state="ill")
    assert_allclose(one.squeeze().mslt.compare("sex", "m").se, one.mslt.compare("sex", "m").se)


def test_compare_keeps_the_confidence_level(found):
    gaps = found.mslt.infer(lambda e: e, level=0.9).mslt.compare("sex", "m")
    assert_allclose(gaps.upper - gaps.estimate, 1.644854 * gaps.se, rtol=1e-6)


def test_a_result_saved_by_an_earlier_release_can_be_compared(fits, found):
    names = fits.uncertainty_source.isel(age=0, drop=True).broadcast_like(found.factor_source)
    old = xr.Dataset(found.drop_vars(CHECKS).assign(factor_source=names).data_vars, found.coords)
    for dim, baseline in (("sex", "m"), ("country", "a")):
        assert_allclose(old.mslt.compare(dim, baseline).se, found.mslt.compare(dim, baseline).se)
    with pytest.raises(ArgumentError, match="untrue.*compare"):
        old.sum("state").mslt.format()


def test_constants_steps_and_unknown_errors(fits, found):
    shares = found.mslt.infer(lambda e: e / e.sum("state"))
    assert not shares.mslt.infer(lambda share: share.sum("state")).se.any()
    with pytest.warns(MsxrWarning, match="does not apply"):
        steps = found.mslt.infer(lambda e: e.where(e.country != "b", np.floor(e)))
    assert steps.mslt.compare("country", "a").se.notnull().all(
        ["sex", "state"]
    ).values.tolist() == [*(False, True)]
    with pytest.raises(ArgumentError, match="does not use"):
        found.mslt.infer(lambda e: found.estimate * 2)


def test_draws_are_compared_one_by_one(fits, found):
    draws = years(fits.mslt.bootstrap(2000, seed=0, progress=False))
    gaps = draws.mslt.compare("sex", "m")
    assert_allclose(gaps.sel(sex="f"), draws.sel(sex="f") - draws.sel(sex="m"))
    assert_allclose(gaps.mslt.percentile_interval().se, found.mslt.compare("sex", "m").se, rtol=0.1)
    with pytest.raises(ArgumentError, match=r"no covariance.*draws.mslt.compare"):
        draws.mslt.percentile_interval().mslt.compare("sex", "m")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gender", "m"), "dim='gender' is not among the dimensions"),
        (("state", "helthy"), "must occur once.*Did you mean 'healthy'"),
        (("sex", "m", "gap"), "how='gap' is not known"),
    ],
)
def test_bad_comparisons_are_refused(found, arguments, message):
    for result in (found, found.estimate):
        with pytest.raises(ArgumentError, match=message):
            result.mslt.compare(*arguments)
    with pytest.raises(ArgumentError, match="nothing to compare"):
        found.sel(sex=["m"]).mslt.compare("sex", "m")


@pytest.fixture(scope="module", params=["delta", "sullivan", "percentile"])
def result(request, fits, found):
    if request.param == "delta":
        return found
    if request.param == "percentile":
        return years(fits.mslt.bootstrap(50, seed=0, progress=False)).mslt.percentile_interval()
    # Every group has the same numbers, from a sample of its own.
    ill = xr.DataArray(0.3).expand_dims(country=COUNTRIES, sex=["f", "m"])
    table = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    return table.mslt.sullivan({"healthy": None, "ill": ill}, sample_size=100, age=0)


UNTRUE = {
    "diff": lambda r: r.diff("sex"),
    "difference": lambda r: r.sel(sex="f", drop=True) - r.sel(sex="m", drop=True),
    "single sum": lambda r: r.isel(sex=0, state=0, country=0) + r.isel(sex=0, state=0, country=1),
    "ratio": lambda r: r / r.sel(country="a", drop=True),
    "sum": lambda r: r.sum("state"),
    "mean": lambda r: r.mean("country", keep_attrs=True),
    "weighted": lambda r: r.weighted(xr.DataArray([1, 2, 3], dims="country")).mean("country"),
    "max": lambda r: r.max("sex"),
    "median": lambda r: r.median("country"),
    "cumsum": lambda r: r.cumsum("country"),
    "negative": lambda r: -r,
    "shifted first": lambda r: (r + 0.5).diff("sex"),
    "square": lambda r: r**2,
    "rounded first": lambda r: r.round(1).diff("country"),
}


@pytest.mark.parametrize("arithmetic", UNTRUE.values(), ids=UNTRUE)
def test_untrue_intervals_are_refused_everywhere(result, arithmetic, tmp_path):
    changed = arithmetic(result)
    for use in (
        changed.mslt.format,
        changed.mslt.plot,
        changed.mslt.to_frame,
        lambda: changed.mslt.infer(np.log),
        lambda: msxr.wald_test(changed),
        lambda: msxr.write_table(changed, tmp_path / "table.csv"),
    ):
        with pytest.raises(ArgumentError, match=r"intervals untrue.*result\.mslt\.compare"):
            use()
    assert not plt.get_fignums()


COMBINING = ("diff", "difference", "single sum", "ratio", "sum", "mean", "weighted", "median")


def limits_of(result):
    """The estimates and their intervals alone, without the check variables."""
    names = [name for name in ("estimate", "mean", "lower", "upper") if name in result]
    return result[names if "lower" in result else ["estimate", "se"]]


@pytest.mark.parametrize("name", COMBINING)
def test_combined_estimates_are_refused_without_check_variables_too(result, name, tmp_path):
    # Sullivan's and percentile results of msxr 0.2.0 have no more variables than these.
    msxr.save(xr.Dataset(limits_of(result).data_vars, attrs=result.attrs), tmp_path / "old.nc")
    joined = xr.concat([limits_of(result), result], pd.Index(["old", "new"], name="release"))
    for unchecked in (12 * limits_of(result), msxr.load(tmp_path / "old.nc"), joined):
        assert unchecked.round(1).mslt.format().size
        with pytest.raises(ArgumentError, match="intervals untrue"):
            UNTRUE[name](unchecked).mslt.format()


def test_selected_limits_can_be_transformed(found):
    limits = limits_of(found)
    for transform in (np.exp, lambda x: x + 65, lambda x: 100 * (x - 1)):
        assert list(transform(limits)) == ["estimate", "lower", "upper"]
        assert_allclose(
            transform(limits).mslt.to_frame().upper, transform(found.upper.values.flat[:])
        )


def test_a_whole_result_can_be_shifted_or_put_through_an_increasing_function(found):
    before = found.mslt.to_frame()
    for shifted in (found + 65, 65 + found, found - -65):
        assert_allclose(shifted.mslt.to_frame().upper, before.upper + 65)
        assert_allclose(shifted.mslt.infer(lambda e: e).se, found.se, rtol=1e-6)
    grown = np.exp(found)
    assert_allclose(grown.mslt.to_frame().upper, np.exp(before.upper))
    assert grown.se.isnull().all()
    with pytest.raises(ArgumentError, match="intervals untrue"):
        np.exp(found.diff("sex"))


def test_dividing_by_estimates_warns_unless_they_are_exact(result):
    estimate = result["estimate" if "estimate" in result else "mean"]
    with pytest.warns(MsxrWarning, match="divided by estimates.*compare"):
        result / estimate.sel(sex="m")
    if result.attrs.get("measure") == "sullivan":
        shares = result.mslt.infer(lambda e: e / e.sum("state"))
        assert_allclose((result / estimate.sum("state")).se, shares.se, rtol=1e-6)
    else:
        with pytest.warns(MsxrWarning, match="divided by estimates"):
            result / estimate.sum("state")


def test_an_archive_keeps_the_verdict(result, tmp_path):
    msxr.save({"true": result, "untrue": result.diff("sex")}, tmp_path / "both.nc")
    both = msxr.load(tmp_path / "both.nc")
    xr.testing.assert_identical(both["true"], result)
    assert both["true"].mslt.format().equals(result.mslt.format())
    with pytest.raises(ArgumentError, match="intervals untrue"):
        both["untrue"].mslt.format()


@settings(max_examples=15, deadline=None)
@given(multiplier=st.floats(1e-9, 1e9), digits=st.integers(-2, 6))
def test_rounding_and_changes_of_units_are_never_refused(result, multiplier, digits):
    columns = ["se", "lower", "upper"]
    frame = result.mslt.to_frame()
    assert_allclose((multiplier * result).mslt.to_frame()[columns], multiplier * frame[columns])
    rounded = np.round(result * multiplier, digits) / 7
    assert_allclose(rounded.mslt.to_frame().se, (multiplier * frame.se).round(digits) / 7)


def test_frames_have_one_row_for_each_estimate(result):
    masked, stacked = result.where(result.sex == "f"), result.stack(group=["country", "sex"])
    for same in (result, result.round(2), result * 12, masked, stacked):
        frame = same.mslt.to_frame()
        assert len(frame) == len(same.to_dataframe()) == 12
        assert {"country", "sex", "state", "se", "lower", "upper"} <= set(frame)
        assert not {"factor", "layer", *CHECKS} & {*frame, *same.to_dataframe()}
    row = result.mslt.to_frame().set_index(["country", "sex", "state"]).loc["b", "m", "ill"]
    assert row.se == result.se.sel(country="b", sex="m", state="ill")
    assert len(result.sel(country="a", sex="f").to_pandas()) == 2
    assert "factor" not in result.to_dataarray()["variable"]
