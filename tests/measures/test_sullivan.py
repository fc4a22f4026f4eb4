"""The covariance of Sullivan's expectancies, and the decomposition of their gaps."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from msxr import ArgumentError
from tests.tables import random_table

US = msxr.datasets.load("us_life_tables").sel(sex="female", year=[1980, 2010], age=slice(65, None))
AGES = {"age": [65, 75, 85]}
ILL = xr.DataArray([[0.15, 0.3, 0.55], [0.1, 0.3, 0.5]], {"year": [1980, 2010], **AGES})
SIZE = xr.DataArray([900, 600, 200], AGES)
OPTIONS = {"grouped": True, "age": 65}


def person_years(ds):
    """By the three age groups, from the life table's own column."""
    lived = ds.mslt.life_table(total=True, initial="alive").Lx
    groups = [lived.sel(age=slice(a, b)).sum("age") for a, b in ((65, 74), (75, 84), (85, None))]
    return xr.concat(groups, SIZE.age)


def test_separate_surveys_add_in_squares_and_one_survey_does_not():
    lived = person_years(US)
    separate = US.mslt.sullivan(ILL, sample_size=SIZE, **OPTIONS)
    assert_allclose(separate.mslt.compare("year", 1980).se[0], np.hypot(*separate.se))
    ill = ILL.sel(year=1980, drop=True)
    shared = US.mslt.sullivan(ill, sample_size=SIZE, **OPTIONS).mslt.compare("year", 1980)
    variance = (lived.diff("year") ** 2 * ill * (1 - ill) / SIZE).sum()
    assert_allclose(shared.se, np.sqrt(variance.item()), rtol=1e-6)
    sized = US.mslt.sullivan(ill, sample_size=SIZE * xr.ones_like(ILL), **OPTIONS)
    assert_allclose(sized.mslt.compare("year", 1980).se[0], np.hypot(*sized.se))


def test_results_of_separate_calls_know_their_samples():
    def gap_se(shares):
        each = [
            US.sel(year=year).mslt.sullivan(shares, sample_size=SIZE, **OPTIONS)
            for year in (1980, 2010)
        ]
        joined = xr.concat(each, "year", data_vars="all", coords="different", compat="equals")
        return joined.mslt.compare("year", 1980).se

    for shares in (ILL, ILL.isel(year=0, drop=True)):
        whole = US.mslt.sullivan(shares, sample_size=SIZE, **OPTIONS)
        assert_allclose(gap_se(shares), whole.mslt.compare("year", 1980).se, rtol=1e-6)


def test_states_and_starting_ages_have_the_multinomial_covariance():
    ds, rng = US.sel(year=2010), np.random.default_rng(0)
    shares = xr.DataArray(rng.dirichlet([5, 2, 2], 3), {**AGES, "state": ["well", "mild", "bad"]})
    options = {"grouped": True, "age": [65, 80]}
    result = ds.mslt.sullivan(shares, sample_size=SIZE, **options)
    expected = np.zeros((6, 6))
    for age, p in zip(shares.age, shares.values, strict=True):
        lived = ds.mslt.sullivan(1.0 * (shares.age == age), **options).sel(state="with").values
        within = (np.diag(p) - np.outer(p, p)) / SIZE.sel(age=age).item()
        expected += np.kron(np.outer(lived, lived), within)
    assert_allclose(msxr.covariance(result).values.reshape(6, 6), expected)
    assert not result.mslt.infer(lambda e: e.sum("state")).se.any()


def test_states_that_may_overlap_are_compared_across_groups_but_not_combined():
    result = US.mslt.sullivan({"ill": ILL, "poor": 0.2}, sample_size=SIZE, **OPTIONS)
    assert_allclose(result.mslt.compare("year", 1980).se[0], np.hypot(*result.se))
    for combine in (lambda: result.mslt.compare("state", "ill"), lambda: msxr.covariance(result)):
        with pytest.raises(ArgumentError, match="covariance is not known.*may overlap"):
            combine()


@pytest.mark.parametrize("shared", [False, True], ids=["two surveys", "one survey"])
def test_gaps_cover_the_truth(shared):
    truth = ILL.isel(year=0, drop=True) if shared else ILL
    surveys = truth.expand_dims(survey=4000)
    surveys = surveys.copy(data=np.random.default_rng(1).binomial(SIZE, surveys) / SIZE.values)
    found = US.mslt.sullivan(surveys, sample_size=SIZE, **OPTIONS).sel(state="without")
    gaps = found.mslt.compare("year", 1980)
    gap = US.mslt.sullivan(truth, **OPTIONS).sel(state="without").diff("year").item()
    coverage = ((gaps.lower <= gap) & (gap <= gaps.upper)).mean().item()
    print("coverage", coverage)
    assert 0.93 <= coverage <= 0.97


def test_a_covariance_too_large_to_keep_leaves_the_standard_errors(monkeypatch):
    expected = US.mslt.sullivan(ILL, sample_size=SIZE, **OPTIONS)
    monkeypatch.setattr(msxr.measures.intervals, "MAX_FACTOR_SIZE", 10)
    result = US.mslt.sullivan(ILL, sample_size=SIZE, **OPTIONS)
    assert result.mslt.format().equals(expected.mslt.format())
    with pytest.raises(ArgumentError, match="give one starting age"):
        result.mslt.compare("year", 1980)


def test_the_effects_are_those_of_nusselder_and_looman():
    parts = US.mslt.decompose_sullivan("year", 1980, 2010, ILL, grouped=True, sample_size=SIZE)
    lived = US.mslt.life_table(total=True, initial="alive").Lx
    ill = ILL.reindex(age=US.age, method="ffill")
    with_illness = parts.sel(state="with")
    assert_allclose(with_illness.mortality, (lived[1] - lived[0]) * ill.mean("year"), atol=1e-14)
    assert_allclose(with_illness.prevalence, (ill[1] - ill[0]) * lived.mean("year"), atol=1e-14)
    gaps = US.mslt.sullivan(ILL, sample_size=SIZE, **OPTIONS).mslt.compare("year", 1980)
    assert_allclose([parts.gap, parts.gap_se], [gaps.estimate[0], gaps.se[0]], rtol=1e-6)


@settings(max_examples=20, deadline=None)
@given(
    seed=st.integers(0, 999),
    closure=st.sampled_from(["absorb", "open", "truncate"]),
    timing=st.sampled_from([None, 0.3, "linear", "cubic"]),
    between=st.sampled_from([None, (52, 54), (53, 60)]),
)
def test_the_effects_add_up_to_the_gap(seed, closure, timing, between):
    ds = random_table(seed, states=1, closure=closure, sex=["f", "m"], year=[1, 2, 3])
    ill = xr.DataArray(np.random.default_rng(seed).random((2, ds.age.size)), [ds.sex[::-1], ds.age])
    options = {"age": 51, "timing": timing, "between": between}
    parts = ds.mslt.decompose_sullivan("sex", "m", "f", ill, **options)
    years = ds.mslt.sullivan(ill, **options)
    gap = years.sel(sex="f") - years.sel(sex="m")
    assert_allclose([parts.gap, (parts.mortality + parts.prevalence).sum("age")], [gap, gap])
    backwards = ds.mslt.decompose_sullivan("sex", "f", "m", ill, **options)
    xr.testing.assert_allclose(backwards, -parts)


def test_only_the_prevalence_or_only_the_table_may_differ():
    scenarios = xr.concat([ILL, 0.8 * ILL], pd.Index(["now", "less"], name="scenario"))
    parts = US.mslt.decompose_sullivan("scenario", "now", "less", scenarios, grouped=True)
    assert not parts.mortality.any()
    assert parts.gap.dims == ("year", "state")
    assert not US.mslt.decompose_sullivan("year", 1980, 2010, 0.2).prevalence.any()
    with pytest.raises(ArgumentError, match="b=2020 must occur once among the labels of 'year'"):
        US.mslt.decompose_sullivan("year", 1980, 2020, 0.2)
    with pytest.raises(ArgumentError, match="dim='age' is not among"):
        US.mslt.decompose_sullivan("age", 65, 70, 0.2)


def test_the_figure_has_both_effects_in_a_panel_for_each_state():
    parts = US.mslt.decompose_sullivan("year", 1980, 2010, ILL, grouped=True)
    axes = parts.mslt.plot()
    for ax, state in zip(axes, parts.state.values, strict=True):
        assert state in ax.get_title()
        for columns in ax.collections:
            heights = [path.vertices[1, 1] - path.vertices[0, 1] for path in columns.get_paths()]
            assert_allclose(sum(heights), parts[columns.get_label()].sel(state=state).sum())
    assert [text.get_text() for text in axes[0].figure.legends[0].texts] == [
        *("mortality", "prevalence")
    ]
    plt.close("all")
