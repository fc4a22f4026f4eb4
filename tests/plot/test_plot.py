"""What the figures draw, read back from their artists."""

import itertools
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal

import msxr
from msxr import ArgumentError
from msxr.plot import colors
from tests.tables import random_table

HEALTHY = {"initial": "healthy"}
BLUE, VERMILION = "#0072b2", "#d55e00"


@pytest.fixture(autouse=True)
def _no_screen():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def ds():
    return msxr.datasets.load("disability")


@pytest.fixture(scope="module")
def women(ds):
    return ds.sel(country="USA", sex="female")


@pytest.fixture(scope="module")
def counted():
    table = random_table(states=2, sex=["f", "m"])
    return msxr.from_counts((500 * table.probability).round())


def named(artists):
    return {a.get_label(): a for a in artists if not a.get_label().startswith("_")}


def texts(ax):
    return [text.get_text() for text in ax.texts]


def legend(ax):
    return [text.get_text() for text in ax.figure.legends[0].get_texts()]


def rectangles(collection):
    """Columns of left, right, start and end."""
    corners = np.array([path.vertices[:4] for path in collection.get_paths()])
    return corners[:, 0, 0], corners[:, 2, 0], corners[:, 0, 1], corners[:, 1, 1]


def outline(collection, at):
    """The lowest and highest points of a filled area at each x."""
    x, y = collection.get_paths()[0].vertices.T
    return np.array([(y[x == a].min(), y[x == a].max()) for a in np.asarray(at)]).T


def bar_colors(ax):
    return {bars.get_label(): to_hex(bars[0].get_facecolor()) for bars in ax.containers}


def test_probabilities_have_a_panel_for_each_group_and_origin(ds):
    axes = ds.transpose("destination", "age", "country", "origin", "sex").mslt.plot()
    places = itertools.product(ds.country.values, ds.sex.values, ds.origin.values)
    for ax, (country, sex, origin) in zip(axes, places, strict=True):
        assert ax.get_title() == f"{country}, {sex}, from {origin}"
        lines = named(ax.lines)
        assert set(lines) == set(ds.destination.values) - {origin}
        for state, line in lines.items():
            wanted = ds.probability.sel(country=country, sex=sex, origin=origin, destination=state)
            assert_allclose(line.get_xydata().T, [ds.age, wanted])
    assert axes[0].figure.get_supylabel() == "probability within a year"
    assert axes[-1].get_xlabel() == "age (years)"
    assert legend(axes[0]) == ["to healthy", "to disabled", "to dead"]


def test_a_named_stay_on_a_monthly_grid():
    table = msxr.datasets.load("sickness_death")
    ax = table.mslt.plot_probabilities(("sick", "sick"))
    assert_allclose(ax.lines[0].get_ydata(), table.probability.loc[:, "sick", "sick"][:-1])
    assert ax.get_ylabel() == "probability within a month"
    assert ax.figure.get_suptitle() == "from sick, to sick"


def test_a_table_of_one_age_is_points(women):
    ax = women.sel(age=[70]).mslt.plot_probabilities((None, "dead"))
    assert_allclose(ax.lines[0].get_xdata(), women.probability.sel(age=70, destination="dead"))


@pytest.mark.parametrize("closure", ["absorb", "truncate"])
def test_each_layer_of_survivorship_has_the_area_of_its_expectancy(closure):
    table = random_table(ages=[0, 1, 5, 10], closure=closure)
    ax = table.mslt.plot_survivorship(age=1, initial=True)
    for state, layer in named(ax.collections).items():
        x, y = layer.get_paths()[0].vertices.T
        area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
        assert_allclose(area, table.mslt.expectancy(age=1, initial=True).sel(state=state))
    assert_allclose(outline(ax.collections[-1], [1])[1], 1)


def test_survivorship_does_not_end_a_last_class_before_its_people_die():
    table = msxr.from_life_table({"age": [80, 85], "qx": [0.25, 1], "ax": [2.5, 7]})
    x, y = table.mslt.plot_survivorship().collections[0].get_paths()[0].vertices.T
    assert (x.max(), y[x == 85].max()) == (85, 0.75)


def test_life_table_is_stacked_survivors(women):
    table = women.mslt.life_table(radix=1000, **HEALTHY)
    layers = named(table.mslt.plot().collections)
    wanted = [table.lx.sel(state="healthy"), table.lx.sum("state")]
    assert_allclose(outline(layers["disabled"], table.age), wanted)


def test_diagram_has_each_probability_nearest_its_arrow(ds):
    axes = ds.sel(country="USA").mslt.plot_diagram(age=80)
    axes[0].figure.draw_without_rendering()
    numbers = [text for text in axes[1].texts if text.get_text()[0].isdigit()]
    arrows = named(axes[1].patches)
    assert len(numbers) == len(arrows) == 4
    row = ds.probability.sel(country="USA", sex="male", age=80)
    for name, arrow in arrows.items():
        start, control, end = arrow.get_path().vertices[:3]
        middle = (start + 2 * control + end) / 4
        nearest = min(numbers, key=lambda text: np.hypot(*(text.get_position() - middle)))
        assert nearest.get_text() == f"{row.loc[tuple(name.split(' to '))].item():.3g}"


def test_diagram_leaves_out_two_moves_in_one_interval():
    table = msxr.datasets.load("colorectal")
    arrows = named(table.mslt.plot_diagram().patches)
    assert len(arrows) == (table.rate > 0).any("age").sum()
    assert "normal to large adenoma" not in arrows
    assert "normal to large adenoma" in named(table.drop_vars("rate").mslt.plot_diagram().patches)


def test_expectancies_are_stacked_bars_with_their_totals(ds):
    years = ds.mslt.expectancy(age=65)
    ax = years.transpose("state", "origin", ...).mslt.plot()[1]
    healthy, disabled = years.sel(origin="disabled").values.reshape(4, 2).T
    assert ax.get_title() == "from disabled"
    assert_allclose([bar.get_width() for bar in ax.containers[1]], disabled)
    assert_allclose([bar.get_x() for bar in ax.containers[1]], healthy)
    assert {f"{total:.1f}" for total in healthy + disabled} <= set(texts(ax))
    assert ax.get_xlabel() == "expected time in state (years)"


def test_negative_values_stack_away_from_positive_ones():
    values = xr.DataArray([2.0, -1, 3, -4], {"state": list("abcd")})
    ax = values.mslt.plot(kind="bars")
    assert [(b[0].get_x(), b[0].get_width()) for b in ax.containers] == [
        *((0, 2), (0, -1), (2, 3), (-1, -4))
    ]


def test_what_does_not_add_up_is_not_stacked(ds):
    durations = ds.mslt.outcome("mdur", timing="mid", age=65, **HEALTHY)
    for result in (durations, durations.drop_attrs().rename(None)):
        ax = result.mslt.plot()
        assert not ax.containers
        drawn = named(ax.lines)["disabled"].get_xdata()
        assert_allclose(drawn, durations.sel(state="disabled").values.ravel())


def test_reserves_by_age_with_the_sexes_overlaid(ds):
    held = ds.mslt.reserve(
        msxr.Annuity("disabled"), paid=msxr.Annuity("healthy"), interest=0.03, origin="healthy"
    )
    ax = held.isel(age=slice(None, None, -1)).mslt.plot(overlay="sex")[1]
    lines = named(ax.lines)
    wanted = held.sel(country="USA", sex="male", state="disabled")
    assert_allclose(lines["disabled, male"].get_xydata().T, [held.age, wanted])
    assert [line.get_linestyle() for line in lines.values()] == ["-", "--"] * 2
    assert legend(ax) == ["healthy", "disabled", "female", "male"]


def test_years_are_an_axis_or_shades():
    table = msxr.datasets.load("us_life_tables")
    at_birth = table.mslt.expectancy(age=0, total=True)
    line = named(at_birth.mslt.plot(overlay="sex", colors={"male": "red"}).lines)["male"]
    assert_allclose(line.get_xydata().T, [table.year, at_birth.sel(sex="male").squeeze()])
    assert line.get_color() == "red"
    ax = table.sel(sex="male").mslt.plot(overlay="year")
    assert len({line.get_color() for line in ax.lines}) == 75
    assert (legend(ax)[0], legend(ax)[-1], len(legend(ax))) == ("year 1940", "year 2014", 6)


def test_a_line_does_not_bridge_a_long_gap_in_the_years():
    years = msxr.datasets.load("us_life_tables").sel(sex="male").mslt.expectancy(age=0)
    (line,) = years.sel(year=[1940, *range(2000, 2010)]).mslt.plot().lines
    assert np.flatnonzero(np.isnan(line.get_ydata())).tolist() == [1]
    assert 0 in line.get_markevery()
    (line,) = years.sel(year=range(1940, 2011, 10)).mslt.plot().lines
    assert not np.isnan(line.get_ydata()).any()


def test_groups_of_one_state_differ_in_color_and_the_state_is_named():
    years = random_table(country=list("abc")).mslt.expectancy(initial="s0").sel(state="s1")
    ax = years.mslt.plot(overlay="country")
    assert len({line.get_color() for line in ax.lines}) == 3
    assert (legend(ax), ax.figure.get_suptitle()) == (list("abc"), "from s0; state: s1")


@pytest.mark.parametrize(
    ("call", "heading"),
    [
        (lambda m: m.expectancy(between=(None, 80), **HEALTHY), "from healthy, counted to age 80"),
        (lambda m: m.expectancy(between=(70, 80)), "counted from age 70 to age 80"),
        (lambda m: m.transition_probability(70, 80), "age 70, followed to age 80"),
        (lambda m: m.life_table(age=70).sel(age=80), "age 80, followed from age 70"),
        (lambda m: m.life_table(age=70, **HEALTHY), "from healthy"),
        (
            lambda m: m.first_entry("disabled", timing="mid", seen_from=70),
            "age 65, seen from age 70",
        ),
        (lambda m: m.life_table().isel(age=0).assign_coords(age="x"), "x, followed from age 65"),
        (lambda m: m.sensitivity(**HEALTHY), "healthy at the start"),
    ],
)
def test_the_heading_says_who_is_followed_and_when(women, call, heading):
    ax = np.ravel(call(women.reset_coords(["country", "sex"], drop=True).mslt).mslt.plot())[0]
    assert ax.figure.get_suptitle() == heading


def test_a_distribution_is_called_conditional_or_by_its_new_name(women):
    onset = women.mslt.first_entry("disabled", timing="mid", conditional=True, **HEALTHY)
    assert onset.mslt.plot().get_ylabel() == "conditional probability"
    assert onset.mslt.plot(kind="boxes").get_xlabel().count("among those") == 1
    percent = (100 * onset).assign_attrs(long_name="new cases", units="%")
    assert percent.mslt.plot().get_ylabel() == "new cases (%)"


@pytest.mark.parametrize("attrs", [True, False])
def test_a_distribution_shows_its_mass_quartiles_and_never(women, attrs):
    entry = women.mslt.first_entry("disabled", timing="mid", as_age=True, **HEALTHY)
    ax = (entry if attrs else entry.drop_attrs()).mslt.plot()
    left, right, _, height = rectangles(ax.collections[0])
    finite = entry[:-1][entry[:-1] > 0]
    assert_allclose([(left + right) / 2, height], [finite.duration, finite])
    assert [line.get_xdata()[0] for line in ax.lines] == [76.5, 88.5]
    assert texts(ax) == ["quartiles: 76.5, 88.5, never\nnever: 43.2%"]
    assert ax.get_xlabel() == ("age at first entry into disabled" if attrs else "duration") + (
        " (years)"
    )


def test_a_cut_bar_and_a_part_of_a_distribution_say_so(women):
    years = women.mslt.occupation_time("disabled", **HEALTHY)
    assert "at 0: 43.2% (cut off)" in texts(years.mslt.plot())[0]
    ax = years.sel(duration=slice(5, None)).mslt.plot()
    assert not ax.lines
    assert "no quartiles" in texts(ax)[0]


def test_counts_are_never_cut(women):
    counts = women.mslt.episode_count("disabled", timing="mid", between=(65, 67), **HEALTHY)
    ax = counts.mslt.plot()
    assert_allclose(rectangles(ax.collections[0])[3], counts[counts > 0])
    assert ax.get_ylim()[1] > counts.max()


@pytest.mark.parametrize("attrs", [True, False])
def test_a_cdf_is_steps(women, attrs):
    below = women.mslt.first_entry("disabled", timing="mid", **HEALTHY).mslt.cdf()
    (line,) = (below if attrs else below.drop_attrs()).mslt.plot().lines
    assert line.get_drawstyle() == "steps-post"
    assert_allclose(line.get_ydata(), below[:-1])


def test_boxes_span_the_quartiles(ds):
    onset = ds.mslt.first_entry("disabled", timing="mid", conditional=True, **HEALTHY)
    drawn = [(b.get_x(), b.get_x() + b.get_width()) for b in onset.mslt.plot(kind="boxes").patches]
    assert_allclose(drawn, onset.mslt.quantile([0.25, 0.75]).values.reshape(4, 2))


def test_a_joint_distribution_keeps_its_mass_and_orientation(women):
    joint = women.mslt.joint_occupation_time("healthy", "disabled", **HEALTHY)
    ax = joint.T.mslt.plot()
    cells = ax.collections[0].get_array().filled(0)
    assert_allclose(cells.sum(), 1)
    assert_allclose(cells[0].sum(), joint.where(joint.other_duration < 1).sum())
    assert ax.get_xlabel() == "time in the healthy state (years)"


def test_intervals_are_points_on_lines_or_bands(counted):
    found = counted.mslt.infer(lambda table: table.mslt.expectancy(initial="s0"), level=0.9)
    one = found.sel(age=50)
    ax = one.mslt.plot()
    ends = np.array(ax.collections[1].get_segments())
    one = one.sel(state="s1")
    assert_allclose(ends[..., 0].T, [one.lower, one.upper])
    assert_allclose(named(ax.lines)["s1"].get_xydata().T, [one.estimate, ends[:, 0, 1]])
    assert ax.get_xlabel() == "expected time in state (years), with 90% intervals"
    one = found.sel(sex="m", state="s1")
    band = found.mslt.plot()[1].collections[1]
    assert_allclose(outline(band, found.age), [one.lower, one.upper])


def test_sums_and_differences_of_limits_are_not_drawn_as_intervals(counted):
    found = counted.mslt.infer(lambda table: table.mslt.expectancy(age=50, initial="s0"))
    with pytest.raises(ArgumentError, match="intervals untrue"):
        found.sum("state").mslt.plot()
    limits = found[["estimate", "lower", "upper"]]
    with pytest.raises(ArgumentError, match="intervals untrue"):
        (limits - limits.roll(sex=1)).mslt.plot()
    assert not plt.get_fignums()
    assert_allclose(np.log(limits).mslt.plot().lines[0].get_xdata(), np.log(found.estimate[:, 0]))


def test_percentile_intervals_and_standard_errors():
    ax = xr.DataArray(np.arange(101), dims="draw").mslt.percentile_interval(level=0.9).mslt.plot()
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], [5, 95])
    assert_allclose(ax.lines[0].get_xdata(), 50)
    ax = xr.Dataset({"estimate": 10.0, "se": 1.0}).mslt.plot()
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], [8.04, 11.96])


def test_the_bars_of_a_decomposition_and_the_shares_add_up_to_the_gap():
    table = random_table(ages=[0, 1, 5, 10], states=2, sex=["f", "m"])
    shares = xr.DataArray([[0.9, 0.1], [0.5, 0.5]], {"sex": ["f", "m"], "origin": ["s0", "s1"]})
    parts = table.mslt.decompose("sex", "f", "m", states="s0", initial=shares)
    axes = parts.mslt.plot()
    layers = [rectangles(c) for ax in axes for c in ax.collections if c.get_paths()]
    assert_allclose(
        sum((end - start).sum() for *_, start, end in layers), parts.gap - parts.initial
    )
    left, right, start, end = rectangles(named(axes[0].collections)["s1"])
    assert_allclose(end - start, parts.contribution.sel(origin="s0", destination="s1")[:4])
    assert_allclose([left, right - left], [[0, 1, 5, 10], 0.9 * np.array([1, 4, 5, 5])])
    assert "starting shares: " in axes[0].get_title()
    assert axes[0].figure.get_suptitle() == "sex: m minus f"
    summed = parts.sum("age", keep_attrs=True)
    drawn = [[bar.get_width() for bar in bars] for bars in summed.mslt.plot().containers]
    assert_allclose(drawn, summed.contribution.T, atol=1e-12)


def test_a_decomposition_lists_and_numbers_just_what_it_draws():
    table = msxr.datasets.load("us_life_tables").sel(year=2010)
    parts = table.mslt.decompose("sex", "male", "female")
    assert legend(parts.mslt.plot()) == ["to dead"]
    assert texts(parts.sum("age").mslt.plot()) == [f"{parts.gap.item():.2f}"]


def test_the_fixed_colors_hold_in_any_case():
    found = colors.state_styles(["ill", "Healthy", "DEAD"], {})
    assert [found[state].color.lower() for state in ("Healthy", "DEAD")] == [BLUE, "#333333"]


def test_a_state_keeps_its_color_through_selection_reordering_and_other_results():
    table = random_table()
    years = table.mslt.expectancy(age=50, initial=True)
    first = bar_colors(years.mslt.plot())
    assert len(set(first.values())) == 3
    assert bar_colors(years.isel(state=[2, 0, 1]).mslt.plot()) == first
    assert bar_colors(years.sel(state="s2").mslt.plot()) == {"s2": first["s2"]}
    backwards = table.isel(origin=[2, 1, 0], destination=[3, 2, 1, 0])
    line = named(backwards.mslt.plot_probabilities(("s0", None)).lines)["s2"]
    layer = named(backwards.mslt.plot_survivorship(initial=True).collections)["s2"]
    box = next(t for t in backwards.mslt.plot_diagram().texts if t.get_text() == "s2")
    found = (line.get_color(), layer.get_facecolor()[0], box.get_bbox_patch().get_facecolor())
    assert set(map(to_hex, found)) == {first["s2"]}


def test_chosen_colors_hold_for_one_figure(women):
    years = women.mslt.expectancy(age=65, **HEALTHY)
    chosen = bar_colors(years.mslt.plot(colors={"disabled": "black", "frail": "red"}))
    assert chosen == {"healthy": BLUE, "disabled": "#000000"}
    assert bar_colors(years.mslt.plot()) == {"healthy": BLUE, "disabled": VERMILION}


@given(st.lists(st.sampled_from("abcdefghijklmnopqrst"), unique=True), st.data())
def test_no_two_states_look_alike_and_a_selection_keeps_its_colors(states, data):
    styles = colors.state_styles(states, {})
    assert len(set(styles.values())) == len(states)
    assert len({style.color for style in styles.values()}) == min(len(states), 9)
    some = data.draw(st.permutations(states))[:3]
    for state, style in colors.state_styles(some, {}, states).items():
        assert style.color == styles[state].color


def test_colors_do_not_depend_on_what_was_drawn_before():
    def draw(*states):
        return bar_colors(xr.DataArray(1.0).expand_dims(state=list(states)).mslt.plot(kind="bars"))

    code = "from msxr.plot.colors import *; print(state_styles(['frail'], {})['frail'].color)"
    fresh = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    draw("working", "retired", "unemployed")
    assert draw("frail")["frail"] == fresh.stdout.strip().lower()


def test_missing_and_infinite_values_are_named(ds):
    gappy = ds.sel(sex="male").reindex(country=["China", "Chad"])
    for axes in (
        gappy.mslt.plot_probabilities(("healthy", None)),
        gappy.mslt.plot_survivorship(**HEALTHY),
        gappy.mslt.plot_diagram(age=70),
        gappy.mslt.occupation_time("disabled", **HEALTHY).mslt.plot(),
    ):
        assert (axes[1].get_title(), texts(axes[1])) == ("Chad", ["no data"])
        assert "no data" not in texts(axes[0])
    values = [[1, 2], [np.nan, np.nan], [1, np.nan], [np.inf, 1]]
    ax = xr.DataArray(values, dims=["group", "state"]).mslt.plot(kind="bars")
    rows = {text.get_text(): text.get_position()[1] for text in ax.texts}
    assert [rows[word] for word in ("no data", "incomplete", "infinite")] == [1, 2, 3]


@pytest.mark.parametrize("kind", ["bars", pytest.param("lines", marks=pytest.mark.slow)])
def test_thirty_long_names_neither_overlap_nor_leave_the_figure(kind):
    names = [f"The $ Federated Provinces of Region $ number {i}" for i in range(30)]
    years = random_table(country=names).mslt.expectancy(initial=True)
    axes = np.ravel((years.sel(age=50) if kind == "bars" else years).mslt.plot())
    figure = axes[0].figure
    figure.draw_without_rendering()
    labels = axes[0].get_yticklabels() if kind == "bars" else [ax.title for ax in axes]
    assert [" ".join(t.get_text().replace("\\", "").split()) for t in labels] == names
    boxes = [artist.get_window_extent() for artist in (*labels, figure.legends[0])]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_given_axes_are_used_and_returned(ds):
    figure, axes = plt.subplots(2, 2)
    assert ds.mslt.plot_survivorship(ax=axes, **HEALTHY) is axes
    assert axes[1, 0].get_title() == "USA, female, from healthy"
    assert [text.get_text() for text in axes[0, 0].get_legend().texts] == ["healthy", "disabled"]
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(ArgumentError, match="4 panels, by 'country', 'sex', and ax holds 1"):
        ds.mslt.plot_survivorship(ax=axes[0, 0], **HEALTHY)


def test_given_axes_get_one_scale_unless_their_limits_are_set(ds):
    years = ds.sel(sex="male").mslt.expectancy(**HEALTHY).sel(state="disabled")
    _, axes = plt.subplots(1, 3)
    axes[2].set_ylim(0, 9)
    years.reindex(country=["China", "USA", "Chad"]).mslt.plot(ax=axes)
    assert axes[0].get_ylim() == axes[1].get_ylim()
    assert years.max() < axes[0].get_ylim()[1] < 1.1 * years.max()
    assert axes[2].get_ylim() == (0, 9)


def test_lazy_input_is_drawn_and_no_input_is_changed(ds):
    table = ds.sel(country="USA").chunk(sex=1)
    years = table.mslt.expectancy(age=65, **HEALTHY)
    before = table.copy(deep=True), years.copy(deep=True)
    widths = [bar.get_width() for bar in years.mslt.plot().containers[0]]
    assert_allclose(widths, years.sel(state="healthy"))
    drawn = named(table.mslt.plot()[0].lines)["dead"].get_ydata()
    assert_array_equal(drawn, table.probability[0, :, 0, 2])
    assert years.chunks
    assert table.identical(before[0])
    assert years.identical(before[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.expectancy().expand_dims(k=9).mslt.plot(), r"72 panels \(9 k x 2 country"),
        (lambda m: m.expectancy(age=65).expand_dims(k=30).mslt.plot(), "120 rows.*sel"),
        (lambda m: m.expectancy().mslt.plot(overlay="gender"), "one of the dimensions 'country'"),
        (lambda m: m.expectancy().mslt.plot(x="year"), "two or more labels.*has 'country'"),
        (lambda m: m.expectancy().mslt.plot(kind="pie"), "kind='pie' is not known"),
        (lambda m: m.expectancy().mslt.plot(kind="boxes"), "needs a distribution"),
        (lambda m: m.expectancy().mslt.plot(kind="bars", overlay="sex"), "overlay= works for"),
        (lambda m: m.expectancy().mslt.plot(kind="points", x="age"), "Leave out x='age'"),
        (lambda m: m.expectancy().mslt.plot(colors={"a": "bleu"}), "'bleu', which is no colour"),
        (lambda m: m.expectancy().mslt.plot(colors=["red"]), "must map labels"),
        (lambda m: m.expectancy().mslt.plot(ax="left"), "must be matplotlib Axes"),
        (lambda m: m.expectancy().sel(age=slice(0, 9)).mslt.plot(), "'age' is empty"),
        (lambda m: m.expectancy().expand_dims(draw=3).mslt.plot(), "percentile_interval"),
        (lambda m: m.moments(m.rewards.occupancy("healthy")).mslt.plot(), "different units"),
        (lambda m: m.simulate(3, seed=0, **HEALTHY).mslt.plot(), "Life histories"),
        (
            lambda m: m.first_entry("disabled", timing="mid").mslt.describe().mslt.plot(),
            r"result\['mean'\]",
        ),
        (lambda m: m.plot(kind="bars"), "neither kind= nor x="),
        (lambda m: m.plot_probabilities(("helthy", None)), "Did you mean 'healthy'"),
        (lambda m: m.plot_diagram(age=64), "not on the table's grid"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_a_figure_opens(ds, call, message):
    with pytest.raises(ArgumentError, match=message):
        call(ds.mslt)
    assert not plt.get_fignums()


def test_without_matplotlib_the_error_says_what_to_install():
    code = """
import sys
sys.modules["matplotlib"] = None
import msxr
m = msxr.datasets.load("cognition").mslt
for draw in (m.plot, m.plot_diagram, m.plot_survivorship, m.expectancy().mslt.plot):
    try:
        draw()
    except ImportError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["Figures need matplotlib: pip install 'msxr[plot]'."] * 4
