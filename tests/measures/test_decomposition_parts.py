"""Contributions of rates, and to any function of a table."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

import msxr
from tests.measures.test_decomposition import added_up, two_groups
from tests.tables import no_computing, random_rates, random_table

DISABLED = {"states": "disabled", "initial": "healthy"}


def higher_mortality_of_the_disabled(method="exponential", width=5):
    rate = msxr.datasets.load("disability").sel(country="USA", sex="female", drop=True).rate
    rate = rate.drop_vars(["width", "open_ended"]).sel(age=slice(65, 90, width))
    higher = rate.copy()
    higher.loc[{"origin": "disabled", "destination": "dead"}] *= 1.5
    both = xr.concat([rate, higher], "g").assign_coords(g=["a", "b"])
    return msxr.from_rates(both, closure="truncate", method=method)


def years(table, **options):
    return table.mslt.expectancy(age=table.age[0].item(), initial=True, **options).sel(state="s0")


@pytest.mark.parametrize("method", ["exponential", "linear"])
def test_the_one_rate_that_differs_gets_the_whole_gap(method):
    ds = higher_mortality_of_the_disabled(method)

    def disabled(table):
        return table.mslt.expectancy(age=65, initial="healthy", timing="mid").sel(state="disabled")

    for options in (DISABLED | {"timing": "mid"}, {"func": disabled}):
        parts = ds.mslt.decompose("g", "a", "b", parts="rate", **options)
        by_move = parts["contribution"].sum("age")
        assert_allclose(by_move.loc["disabled", "dead"], disabled(ds).diff("g"), rtol=1e-12)
        assert np.count_nonzero(by_move) == 1


def test_the_default_points_to_the_rates_where_the_choice_matters():
    ds = higher_mortality_of_the_disabled()
    with pytest.warns(msxr.MsxrWarning, match="Pass parts='rate'"):
        default = ds.mslt.decompose("g", "a", "b", timing="mid", **DISABLED)
    chosen = ds.mslt.decompose("g", "a", "b", timing="mid", parts="probability", **DISABLED)
    xr.testing.assert_identical(default, chosen)


@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from(["absorb", "open", "truncate"]), st.booleans())
def test_rates_share_each_age_part_among_them(seed, closure, window):
    rates = random_rates(seed, ages=[0, 1, 5, 10], sex=["m", "f"], year=[1, 2])
    ds = msxr.from_rates(rates, closure=closure).chunk(year=1)
    options = {"initial": "s0", "timing": "mid", "age": 1, "between": (5, 30) if window else None}
    with no_computing():
        found = [
            ds.mslt.decompose("sex", "m", "f", states="s1", parts=parts, **options)
            for parts in ("rate", "probability")
        ]
    by_age = [parts["contribution"].sum(["origin", "destination"]) for parts in found]
    assert_allclose(*by_age, atol=1e-12)
    assert_allclose(added_up(found[0]), found[0]["gap"], atol=1e-12)


def test_competing_rates_against_their_line_integral_in_closed_form():
    ends = np.array([[0.1, 0.4], [0.5, 0.2]])
    values = np.concatenate([np.zeros((2, 1)), ends], axis=1)[:, None, None]
    labels = {"g": [0, 1], "age": [60], "origin": ["alive"], "destination": ["alive", "x", "y"]}
    rates = xr.DataArray(values, labels, tuple(labels))
    ds = msxr.from_rates(rates, closure="truncate", width=5)

    def slope(t):  # of the years lived, (1 - exp(-5 m)) / m, in the total rate m
        m = 0.5 + 0.2 * t
        return (5 * m * np.exp(-5 * m) + np.expm1(-5 * m)) / m**2

    parts = ds.mslt.decompose("g", 0, 1, timing="exact")
    expected = quad(slope, 0, 1)[0] * (ends[1] - ends[0])
    assert_allclose(parts["contribution"].values.ravel()[1:], expected, rtol=1e-4)
    assert parts.timing == "exact"


@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
def test_a_function_agrees_with_the_built_in_decomposition(closure):
    far = two_groups(3, closure)
    mean = far.mean("sex")
    misses = []
    for way in (1, 0.02):
        ds = far.assign({k: mean[k] + way * (far[k] - mean[k]) for k in far.data_vars})
        found = ds.mslt.decompose("sex", "male", "female", func=years)
        expected = ds.mslt.decompose("sex", "male", "female", states="s0")
        assert_allclose(found["gap"], expected["gap"], atol=1e-12)
        assert_allclose(added_up(found), found["gap"], atol=1e-12)
        rows = [parts["contribution"].sum("destination") for parts in (found, expected)]
        misses.append((abs(rows[0] - rows[1]).max() / abs(rows[1]).max()).item())
    # The two methods part with the square of the difference between the groups.
    assert misses[1] < min(1e-4, 2 * 0.02**2 * misses[0])


def test_a_variance_against_horiuchis_own_steps():
    ds = random_table(ages=[0, 1, 2], states=2, g=[0, 1]).drop_vars("initial")

    def variance(table):
        raw = table.mslt.moments(table.mslt.rewards.occupancy("s0"), order=2, age=0, initial="s0")
        return raw.sel(moment=2, drop=True) - raw.sel(moment=1, drop=True) ** 2

    start, change = ds.probability.values[0], np.diff(ds.probability.values, axis=0)[0]
    points, step = (np.arange(200) + 0.5) / 200, np.zeros(start.shape)
    step[1, 0, 1], step[1, 0, 0] = change[1, 0, 1] / 400, -change[1, 0, 1] / 400
    line = start + points[:, None, None, None] * change
    one = ds.isel(g=0, drop=True)
    up, down = (
        variance(one.assign(probability=(("t", *one.probability.dims), line + sign * step)))
        for sign in (1, -1)
    )
    parts = ds.mslt.decompose("g", 0, 1, func=variance)
    assert_allclose(parts["contribution"][1, 0, 1], (up - down).sum(), rtol=1e-4)


def test_a_function_that_takes_one_table_at_a_time_and_further_variables():
    ds = random_table(ages=[0, 1], states=2, g=[0, 1]).assign(cost=("g", [1.0, 3.0]))

    def cost(table):
        return years(table) * table["cost"]

    parts = ds.mslt.decompose("g", 0, 1, func=cost)
    alone = ds.mslt.decompose("g", 0, 1, func=lambda table: cost(table).item())
    xr.testing.assert_allclose(alone, parts.drop_vars("state"))
    assert_allclose(added_up(parts) + parts["other"], cost(ds).diff("g").item())
    same = ds.isel(g=[0, 0]).assign_coords(g=[0, 1]).assign(cost=ds["cost"])
    assert_allclose(same.mslt.decompose("g", 0, 1, func=cost)["other"], 2 * years(ds)[0])


def test_a_function_of_ragged_absent_and_reordered_groups():
    short, long = random_table(1, range(50, 53), year=[1, 2]), random_table(2, year=[2, 3])
    ds = msxr.combine({"a": short, "b": long})
    before = ds.copy(deep=True)
    parts = ds.mslt.decompose("group", "a", "b", func=years)
    xr.testing.assert_identical(ds, before)
    assert_allclose(parts["gap"], years(ds).diff("group")[0])
    assert parts["contribution"].sel(year=[1, 3]).isnull().all()
    assert_allclose(added_up(parts).sel(year=2), parts["gap"].sel(year=2))
    mixed = ds.isel(destination=[3, 1, 0, 2]).transpose()
    found = mixed.mslt.decompose("group", "a", "b", func=years)
    xr.testing.assert_allclose(found, parts.sel(destination=mixed.destination))


@pytest.mark.parametrize("between", [None, (80, 86), (87, None)])
def test_a_window_within_last_classes_that_begin_at_different_ages(between):
    short = {"age": [79, 80], "qx": [0.95, 1], "ax": [0.5, 8.2]}
    long = {"age": range(79, 86), "qx": [0.4] * 6 + [1], "ax": [0.5] * 6 + [5.5]}
    ds = msxr.combine({"a": msxr.from_life_table(short), "b": msxr.from_life_table(long)})
    parts = ds.mslt.decompose("group", "a", "b", between=between)
    gap = ds.mslt.expectancy(age=79, between=between).diff("group").item()
    assert_allclose([parts["gap"], added_up(parts)], gap)


def disabled_years(table, timing="mid"):
    return table.mslt.expectancy(age=65, initial="healthy", timing=timing).sel(state="disabled")


def test_a_function_points_to_the_rates_too():
    ds = higher_mortality_of_the_disabled()
    with pytest.warns(msxr.MsxrWarning, match="Pass parts='rate'"):
        found = ds.mslt.decompose("g", "a", "b", func=disabled_years)
    kept = ds.mslt.decompose("g", "a", "b", func=disabled_years, parts="probability")
    assert_allclose(found["contribution"], kept["contribution"])
    bundled = msxr.datasets.load("disability").sel(country="USA", age=slice(65, 75))
    bundled.mslt.decompose("sex", "male", "female", func=disabled_years)


def onset_cover(table):
    options = {"interest": 0.03, "age": 65, "initial": "healthy", "timing": "linear"}
    return table.mslt.insurance(("healthy", "disabled"), **options)


@pytest.mark.parametrize("func", [onset_cover, lambda table: disabled_years(table, "exact")])
def test_a_function_that_reads_the_rates_is_not_taken_without_them(func):
    ds = higher_mortality_of_the_disabled()
    with pytest.raises(msxr.ArgumentError, match="func reads the table's rates.*parts='rate'"):
        ds.mslt.decompose("g", "a", "b", func=func)
    parts = ds.mslt.decompose("g", "a", "b", func=func, parts="rate")
    assert_allclose(parts["contribution"].sum("age").loc["disabled", "dead"], func(ds).diff("g"))


def test_a_table_that_is_split_by_duration():
    ds = higher_mortality_of_the_disabled(width=1).sel(age=[65, 66])
    split = ds.mslt.by_duration("disabled", up_to=1)

    def healthy(table):
        return table.mslt.expectancy(age=65, initial="healthy", timing="mid").sel(state="healthy")

    parts = split.mslt.decompose("g", "a", "b", func=healthy)
    assert set(parts) == {"gap", "contribution", "initial"}
    assert_allclose(parts["gap"], healthy(ds).diff("g"))
    with pytest.raises(msxr.ArgumentError, match="before by_duration, with that step inside func"):
        split.mslt.decompose("g", "a", "b", func=healthy, parts="rate")
    inside = ds.mslt.decompose(
        "g", "a", "b", func=lambda t: healthy(t.mslt.by_duration("disabled", up_to=1)), parts="rate"
    )
    assert_allclose(inside["contribution"].sum("age").loc["disabled", "dead"], parts["gap"])


def test_the_tables_in_between_repeat_no_warning():
    columns = {"a": {"qx": [0.1, 1], "ax": [0.5, 6.9]}, "b": {"qx": [0.2, 1], "ax": [0.5, 5.5]}}
    ds = msxr.combine({k: msxr.from_life_table({"age": [84, 85]} | v) for k, v in columns.items()})

    def func(table):
        return table.mslt.outcome("mean_age_in_state", age=84, initial="alive")

    for options, expected in (({"func": func}, 2), ({"between": (84, 88)}, 1)):
        with pytest.warns(msxr.MsxrWarning, match="reach the open age group") as caught:
            ds.mslt.decompose("group", "a", "b", **options)
        assert len(caught) == expected


def test_wide_intervals_warn_as_for_an_expectancy():
    rate = xr.DataArray([0.4, 0.5], {"g": ["a", "b"]})
    rate = rate.expand_dims(age=[85], origin=["alive"], destination=["dead"])
    ds = msxr.from_rates(rate, closure="open", width=5)
    with pytest.warns(msxr.MsxrWarning, match="2.95 years where the rates imply 2"):
        ds.mslt.decompose("g", "a", "b")
    with pytest.warns(msxr.MsxrWarning, match="intervals are wide"):
        ds.mslt.sensitivity()
    assert ds.mslt.decompose("g", "a", "b", timing="exact")["gap"] == pytest.approx(2 - 2.5)
    ds.mslt.decompose("g", "a", "b", timing="mid")


def test_a_group_that_needs_more_points_changes_no_other():
    """Or else `infer` could not take its tables in batches."""
    rate = xr.DataArray([[0.1, 0.1], [0.12, 0.01]], {"g": ["a", "b"], "k": ["near", "far"]})
    rate = rate * xr.DataArray([1.0, 2.0], {"age": [0, 1]})
    rate = rate.expand_dims(origin=["alive"], destination=["dead"])
    ds = msxr.from_rates(rate, closure="open")
    both, alone = (
        table.mslt.decompose("g", "a", "b", timing="exact")["contribution"].sel(k="near")
        for table in (ds, ds.sel(k=["near"]))
    )
    assert_allclose(both, alone, rtol=1e-11)


def test_contributions_get_intervals():
    table = random_table(ages=[0, 1, 2], states=2, closure="truncate", g=[0, 1])
    counts = (table.probability * 1000).round() + 50
    ds = msxr.from_counts(counts, closure="truncate", initial="s0")
    found, expected = (
        ds.mslt.infer(lambda t, o=options: t.mslt.decompose("g", 0, 1, **o)["contribution"])
        for options in ({"func": years}, {"states": "s0"})
    )
    assert_allclose(found["se"], expected["se"], atol=0.05 * expected["se"].max().item())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parts": "rates"}, "parts='rates' is not known"),
        ({"timing": "exact"}, "needs the variable 'rate'"),
        ({"timing": "exact", "parts": "probability"}, "it is they that contribute"),
        ({"func": "mdur"}, "must be a function"),
        ({"func": years, "age": 50}, "age= describes a mean reward"),
        ({"func": msxr.expectancy}, "values by 'age', 'origin'"),
        ({"func": lambda t: years(t).to_dataset()}, "found Dataset"),
        ({"func": lambda t: years(t) * xr.DataArray([1, 2], dims="sex")}, "values by 'sex'"),
        ({"func": lambda t: years(t).round(2) + (t.probability[0, 0, 0] > 0)}, "smoothly"),
    ],
)
def test_bad_arguments(options, message):
    ds = random_table(ages=[50, 51], states=2, sex=["m", "f"])
    with pytest.raises(msxr.ArgumentError, match=message):
        ds.mslt.decompose("sex", "m", "f", **options)


def test_rates_that_do_not_give_the_probabilities_are_refused():
    ds = higher_mortality_of_the_disabled()
    ds["rate"] = ds["rate"].where(ds.age != 75, ds["rate"] * 2)
    for options in (
        DISABLED | {"age": 70, "timing": "mid"},
        {"func": lambda t: t.probability.sum()},
    ):
        with pytest.raises(msxr.TableError, match="disagree at .*age=75"):
            ds.mslt.decompose("g", "a", "b", parts="rate", **options)
