"""The figures of a comparative paper: panels, rankings, and text along the x axis."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr import ArgumentError
from tests.plot.test_plot import legend, named, rectangles

LABELS = {
    "country": [f"Kingdom no. {i}" for i in range(30)],
    "education": ["low", "mid", "high"],
    "period": ["2014-19", "2004-08", "2009-13"],
}


@pytest.fixture(autouse=True)
def _no_screen():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def years():
    factor = xr.DataArray(np.random.default_rng(0).lognormal(0, 0.3, (30, 3, 3)), LABELS)
    ds = msxr.datasets.load("disability").sel(country="USA", drop=True)
    ds = ds.mslt.scale(("healthy", "disabled"), factor)
    return ds.mslt.expectancy(age=65, initial="healthy", timing="mid")


def with_intervals(values):
    return xr.Dataset({"estimate": values, "lower": 0.9 * values, "upper": 1.1 * values})


def row_names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize(
    ("row", "col", "intervals"), [("sex", "education", False), ("education", "sex", True)]
)
def test_thirty_countries_in_six_ranked_panels_fit_a_page(years, row, col, intervals):
    last = years.sel(period="2014-19")
    axes = (with_intervals(last) if intervals else last).mslt.plot(
        row=row, col=col, sort="disabled"
    )
    figure = axes[0, 0].figure
    figure.draw_without_rendering()
    assert axes.shape == (last.sizes[row], last.sizes[col])
    assert (figure.get_size_inches() <= [183 / 25.4, 247 / 25.4]).all()
    assert (legend(axes[0, 0]), len(figure.legends)) == (["healthy", "disabled"], 1)
    for (i, j), ax in np.ndenumerate(axes):
        shown = last.isel({row: i, col: j}).sel(country=row_names(ax), state="disabled")
        assert ax.get_title() == f"{shown[row].item()}, {shown[col].item()}"
        assert (shown.diff("country") < 0).all()
        if intervals:
            value, y = named(ax.lines)["disabled"].get_xydata().T
        else:
            value, y = np.transpose([(b.get_width(), b.get_y()) for b in ax.containers[1]])
        assert_allclose(value[np.argsort(y)], shown)
        boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
        assert min(text.get_size() for text in (*ax.get_yticklabels(), *ax.texts)) >= 6
        assert ax.get_xlim() == axes[0, 0].get_xlim()


@pytest.mark.parametrize("options", [{}, {"col": "sex"}])
def test_too_many_rows_become_panels(years, options):
    axes = years.sel(period="2014-19").mslt.plot(kind="points", **options)
    assert axes.size == 6
    assert row_names(axes[0, 0]) == LABELS["country"]


def test_ranking_by_the_total_puts_missing_groups_last(years):
    some = years.isel(sex=0, education=0, period=0, country=range(5))
    some = some.where(some.country != "Kingdom no. 1")
    expected = some.sum("state").sortby(-some.sum("state")).country.values.tolist()
    ax = some.mslt.plot(sort="total")
    assert row_names(ax) == expected
    assert [text.get_position()[1] for text in ax.texts if text.get_text() == "no data"] == [4]


def test_periods_are_an_axis_in_the_order_given(years):
    one = years.isel(country=0, sex=0)
    axes = with_intervals(one).mslt.plot(x="period", col="state", overlay="education")
    assert [label.get_text() for label in axes[1].get_xticklabels()] == LABELS["period"]
    assert_allclose(named(axes[1].lines)["mid"].get_ydata(), one.loc[{"education": "mid"}][:, 1])
    assert len({line.get_color() for line in axes[1].lines}) == 3
    ax = with_intervals(one.isel(education=0)).mslt.plot(x="period", kind="points")
    assert_allclose(np.array(ax.collections[0].get_segments())[:, 1, 1], 1.1 * one[0, :, 0])


def test_a_few_years_can_carry_upright_points(years):
    one = years.isel(country=0, sex=0, education=0).rename(period="year")
    ax = one.assign_coords(year=[2000, 2005, 2015]).mslt.plot(x="year", kind="points")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2000", "2005", "2015"]
    assert_allclose(named(ax.lines)["healthy"].get_ydata(), one.sel(state="healthy"))


def test_upright_bars_can_be_ranked(years):
    one = years.isel(sex=0, education=0, period=0)
    ax = one.mslt.plot(x="country", kind="bars", sort="healthy")
    shown = one.sel(country=[label.get_text() for label in ax.get_xticklabels()], state="healthy")
    assert (shown.diff("country") < 0).all()
    assert_allclose(rectangles(named(ax.collections)["healthy"])[3], shown)


def test_two_overlaid_groups_of_one_state_differ_in_color(years):
    ax = years.isel(education=0, period=0, state=0).mslt.plot(overlay="sex", sort="total")
    assert len({line.get_color() for line in named(ax.lines).values()}) == 2
    assert legend(ax) == ["female", "male"]


def test_tables_and_lines_take_rows_and_columns():
    ds = msxr.datasets.load("disability")
    axes = ds.mslt.plot(row="origin", col="sex", overlay="country")
    assert axes[1, 0].get_title() == "from disabled, female"
    axes = ds.mslt.plot_survivorship(initial="healthy", row="sex")
    assert axes[1, 0].get_title() == "male, China"
    assert ds.isel(sex=[0], country=0).mslt.plot_survivorship(
        initial="healthy", col="sex"
    ).shape == (1,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"row": "gender"}, "row='gender' must be one of the dimensions"),
        ({"row": "sex", "col": "sex"}, "'sex' is named twice"),
        ({"sort": "ill"}, "Choose among 'total', 'healthy', 'disabled'"),
        ({"sort": "healthy", "col": "state"}, "a state that every panel shows"),
        ({"sort": "total", "x": "period", "kind": "lines"}, "sort= ranks groups"),
        ({"x": "state"}, "give the colours"),
    ],
)
def test_bad_panels_and_rankings_are_refused(years, options, message):
    with pytest.raises(ArgumentError, match=message):
        years.isel(country=0).mslt.plot(**options)
    assert not plt.get_fignums()
