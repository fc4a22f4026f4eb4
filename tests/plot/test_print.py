"""Figures that need no editing before print."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr.plot.captions import axis_label
from tests.plot.test_plot import named, rectangles, texts

MIXED = {"initial": {"healthy": 0.7, "disabled": 0.3}}


@pytest.fixture(autouse=True)
def _no_screen():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def usa():
    return msxr.datasets.load("disability").sel(country="USA")


@pytest.mark.parametrize("timing", ["mid", 0.25])
def test_mixed_starting_states_are_summed_into_whole_intervals(usa, timing):
    years = usa.sel(sex="male").mslt.occupation_time("disabled", timing=timing, **MIXED)
    ax = years.mslt.plot()
    heights = rectangles(ax.collections[0])[3]
    below = years.mslt.cdf(np.arange(len(heights))).values
    assert_allclose(heights, np.diff(below, prepend=0), atol=1e-12)
    assert ax.get_ylabel() == "probability per year"


def test_overlaid_distributions_have_no_sawtooth(usa):
    years = usa.mslt.occupation_time("healthy", **MIXED)
    ax = years.mslt.plot(overlay="sex")
    x, y = named(ax.lines)["male"].get_xydata().T
    assert_allclose(y, years.sel(sex="male").mslt.cdf([0, *x + 0.5]).diff("duration"), atol=1e-12)
    assert np.count_nonzero(np.diff(np.sign(np.diff(y[:40])))) == 1
    assert "male at 0: 0.101" in texts(ax)[0]


def test_a_decomposition_has_no_empty_panel_and_a_short_label():
    table = msxr.datasets.load("colorectal").drop_vars("rate")
    other = table.copy(deep=True)
    other["probability"].loc[60, "normal", ["normal", "small adenoma"]] += np.array([0.005, -0.005])
    parts = msxr.combine({"a": table, "b": other}).mslt.decompose(
        "group", "a", "b", initial="normal"
    )
    ax = parts.mslt.plot()
    assert len(ax.figure.axes) == 1
    assert " ".join(ax.get_ylabel().split()) == "contribution to the gap in life expectancy (years)"


def test_the_closing_jump_is_left_out_in_each_group():
    short, long = (
        msxr.from_life_table({"age": range(n + 1), "qx": [0.1] * n + [1]}) for n in (3, 5)
    )
    axes = msxr.combine({"short": short, "long": long}).mslt.plot_probabilities()
    assert_allclose(axes[0].lines[0].get_ydata(), [0.1] * 3 + [np.nan] * 2)
    assert_allclose(axes[1].lines[0].get_ydata(), [0.1] * 5)


def test_no_number_in_a_diagram_lies_on_another_arrow_or_number():
    ax = msxr.datasets.load("colorectal").mslt.plot_diagram(age=70)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()[0].isdigit()]
    t = np.linspace(0, 1, 400)[:, None]
    for n, arrow in enumerate(ax.patches):
        start, control, end = ax.transData.transform(arrow.get_path().vertices[:3])
        path = (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end
        assert [i for i, box in enumerate(boxes) if box.count_contains(path)] == [n]
        assert sum(boxes[n].overlaps(box) for box in boxes) == 1


@pytest.mark.parametrize(
    ("name", "units", "label"),
    [
        ("time in healthy", "years", "time in the healthy state (years)"),
        (
            "gap in time in mild, severe",
            "years",
            "gap in time in the mild and severe states (years)",
        ),
        ("time in a, b, c, d", "years", "time in 4 states (years)"),
        ("expected time in state", "years", "expected time in state (years)"),
        ("reserve", "currency", "reserve"),
    ],
)
def test_axis_labels_read_as_english(name, units, label):
    assert axis_label(xr.DataArray(0, attrs={"long_name": name, "units": units})) == label


def test_a_models_check_has_points_for_the_observed_and_lines_for_the_expected():
    coords = {"age": [60, 65, 70], "state": ["well", "dead"], "width": ("age", [5, 5, 5])}
    expected = xr.DataArray(np.arange(6.0).reshape(3, 2), coords, ("age", "state"))
    ax = xr.Dataset({"observed": expected + 1, "expected": expected}).mslt.plot()
    points, line = ax.lines[2:]
    assert_allclose(points.get_xydata().T, [[62.5, 67.5, 72.5], [2, 4, 6]])
    assert_allclose(line.get_ydata(), [1, 3, 5])
    assert (points.get_linestyle(), line.get_label()) == ("None", "dead")


def test_cash_flows_are_columns_over_their_policy_years(usa):
    flows = [msxr.Annuity("disabled", amount=10), msxr.Annuity("healthy", amount=-2, term=10)]
    paid = usa.sel(sex="male").mslt.cash_flows(flows, age=80, initial="healthy")
    left, _, start, end = rectangles(paid.mslt.plot().collections[0])
    assert_allclose([left, end - start], [paid.policy_year[paid != 0], paid[paid != 0]])


def test_a_reserve_by_time_on_claim_is_no_distribution(usa):
    cover = msxr.Annuity("disabled", waiting=1, limit=3)
    options = {"paid": msxr.Annuity("healthy"), "interest": 0.03, "origin": "healthy"}
    held = usa.sel(sex="male").mslt.reserve(cover, **options).sel(age=80)
    line = named(held.mslt.plot().lines)["disabled"]
    assert_allclose(line.get_xydata().T, [held.duration, held.sel(state="disabled")])


def test_ages_at_issue_are_an_axis_or_a_legend_in_words():
    values = xr.DataArray(np.ones((90, 5)), {"issue_age": range(20, 110), "age": range(110, 115)})
    ax = values.isel(age=0).mslt.plot()
    assert ax.get_xlabel() == "issue age (years)"
    assert_allclose(ax.lines[0].get_xdata(), values.issue_age)
    ax = values.isel(issue_age=[0, 1, 2]).mslt.plot(overlay="issue_age")
    assert [line.get_label() for line in ax.lines] == [f"issue age {x}" for x in (20, 21, 22)]
    lightness = [np.dot(line.get_color()[:3], [0.21, 0.72, 0.07]) for line in ax.lines]
    assert max(lightness) < 0.7


def test_a_model_check_explains_its_marks_in_the_legend():
    people = xr.DataArray([9.0, 7, 4, 1], {"age": [60, 70, 80, 90]})
    ax = xr.Dataset({"observed": people, "expected": people + 1}).mslt.plot()
    assert ax.get_ylabel() == "people"
    assert [text.get_text() for text in ax.figure.legends[0].texts] == ["observed", "expected"]


def test_an_abridged_tables_deaths_are_summed_into_its_age_groups():
    age = np.array([0, 1, *range(5, 105, 5)])
    qx = 1 - np.exp(-2e-4 * np.diff(np.exp(0.09 * age)) - 0.002)
    ax = [0.13, 1.6, *np.linspace(2.7, 2.1, len(age) - 3), 2.0]
    table = msxr.from_life_table({"age": age, "qx": [*qx, 1], "ax": ax})
    with pytest.warns(msxr.MsxrWarning, match="open age group 100"):
        drawn = table.mslt.time_to_absorption(age=0).mslt.plot()
    assert drawn.get_ylabel() == "probability per 5 years"
    assert_allclose(rectangles(drawn.collections[0])[3][1], qx[2] * (1 - qx[0]) * (1 - qx[1]))
