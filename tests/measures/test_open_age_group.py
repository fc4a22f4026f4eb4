"""Open age groups such as 85+: the results inside them, and the rule on when they warn."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from tests.tables import no_computing, random_table

looks_inside = pytest.mark.filterwarnings("ignore:Up to .* of lives reach the open age group")


def official(q, e, first=83, step=1):
    ages = first + step * np.arange(len(q) + 1)
    return msxr.from_life_table({"age": ages, "qx": [*q, 1], "ex": [np.nan] * len(q) + [e]})


@pytest.fixture(scope="module")
def ragged():
    """Men end at 80+ and women at 85+. All live to 75, and 0.8 survive each five years."""
    parts = {"m": official([0.2], 9.75, 75, 5), "f": official([0.2, 0.2], 6.5, 75, 5)}
    return msxr.combine(parts, dim="sex")


@pytest.mark.parametrize("timing", [None, "linear", "mid", 0.5, {("alive", "dead"): 0.5}, "cubic"])
def test_no_timing_shortens_the_class_of_an_official_table(timing):
    us = msxr.datasets.load("us_life_tables").sel(year=2010, sex="female", age=slice(65, 84))
    ds = official(us.probability.sel(destination="dead").values.ravel(), 6.9, 65)
    found = ds.mslt.expectancy(timing=timing).values.ravel()
    assert found[0] == pytest.approx(20.31, abs=0.003 if timing == "cubic" else 0.0005)
    assert found[-1] == pytest.approx(6.9)


@pytest.mark.parametrize("timing", ["start", "end", 0.1])
def test_rewards_and_outcomes_keep_the_class_too(timing):
    ds = official([0.5], 6.9, 84)
    years = ds.mslt.rewards.occupancy(timing=timing)
    assert ds.mslt.moments(years, order=1, age=85).item() == pytest.approx(6.9)
    assert ds.mslt.outcome("maab", age=85, timing=timing).item() == pytest.approx(91.9)


@looks_inside
def test_all_measures_agree_on_who_is_alive_at_86():
    ds = official([0.0], 6.9, 84)
    assert ds.mslt.expectancy(age=85, between=(85, 86)).item() == pytest.approx(1)
    alive = [ds.mslt.transition_probability(85, end)[0, 0] for end in (86, 91, 92, 120)]
    assert_allclose(alive, [1, 1, 0, 0])
    windows = [(84, 86), (86, 90.5), (90.5, 95), (95, None)]
    for measure, expected in [
        (lambda w: ds.mslt.expectancy(age=84, between=w), [2, 4.5, 1.4, 0]),
        (lambda w: ds.mslt.outcome("exits", age=84, between=w), [0, 0, -1, 0]),
        (lambda w: ds.mslt.sullivan({"all": 1.0}, age=84, between=w), [2, 4.5, 1.4, 0]),
    ]:
        assert_allclose([measure(window).item() for window in windows], expected, atol=1e-12)
    assert ds.mslt.outcome("mais", age=84, between=(86, 90)).item() == pytest.approx(88)
    lives = ds.mslt.simulate(3, seed=0)
    assert lives.age.values.tolist() == list(range(84, 93))
    assert (lives == "alive").sum("age").values.tolist() == [8] * 3


@looks_inside
def test_a_window_takes_years_in_proportion_and_a_death_when_it_comes():
    ds = official([0.0], 6.9, 84)
    both = ds.mslt.rewards.occupancy() + ds.mslt.rewards.transitions(("alive", "dead"), value=100)
    for window, expected in [((85, 88), 3), ((88, None), 103.9)]:
        found = ds.mslt.moments(both, order=2, age=85, between=window)
        assert_allclose(found[0], [expected, expected**2])
        made = [
            ds.mslt.rewards.occupancy(between=window),
            ds.mslt.rewards.transitions(("alive", "dead"), value=100, between=window),
        ]
        assert_allclose(ds.mslt.moments(made, order=2, age=85), found)


@looks_inside
def test_groups_with_different_open_ages_share_a_grid(ragged):
    assert_allclose(ragged.mslt.expectancy(age=80).values.ravel(), [9.75, 4.5 + 0.8 * 6.5])
    assert ragged.mslt.expectancy(age=85).values.ravel() == pytest.approx(
        [np.nan, 6.5], nan_ok=True
    )
    for timing in (None, "linear", "cubic"):
        columns = ragged.mslt.life_table(timing=timing).sel(sex="m").squeeze()
        assert_allclose(columns.lx, [1, 0.8, 0.8])
        assert_allclose(columns.Lx, [4.5, 4, 3.8])
    assert_allclose(ragged.mslt.transition_probability(75, 90)[:, 0, 0], [0, 0.64])
    lives = ragged.mslt.simulate(2000, seed=1)
    assert_allclose((lives == "alive").mean("person")[0], [1, 0.8, 0.8, 0, 0], atol=0.03)
    # A prevalence for 80+ holds in all of that class, whatever the other group has at 85.
    ill = xr.DataArray([0.1, 0.2, 0.9], {"age": [75, 80, 85]})
    found = ragged.mslt.sullivan({"ill": ill}, age=75, between=(85, None)).sel(sex="m")
    assert found.item() == pytest.approx(0.2 * 3.8)


@looks_inside
def test_a_lazy_table_stays_lazy_and_agrees(ragged):
    calls = [
        lambda t: t.mslt.expectancy(between=(85, 95), timing="mid"),
        lambda t: t.mslt.transition_probability(75, 90),
        lambda t: t.mslt.life_table().Lx,
        lambda t: t.mslt.simulate(5, seed=1, until=95),
    ]
    with no_computing():
        results = [call(ragged.chunk(sex=1)) for call in calls]
    for call, result in zip(calls, results, strict=True):
        xr.testing.assert_equal(result.compute(), call(ragged))


@pytest.mark.parametrize(
    "call",
    [
        lambda t: t.mslt.expectancy(between=(None, 88)),
        lambda t: t.mslt.transition_probability(83, 88),
        lambda t: t.mslt.moments(t.mslt.rewards.occupancy(), order=2),
        lambda t: t.mslt.variance_components(t.mslt.rewards.occupancy()),
        lambda t: t.mslt.outcome("mean_age_in_state"),
        lambda t: t.mslt.rewards.years_lost(order=1),
        lambda t: t.mslt.rewards.years_lost(between=(83, 88)),
        lambda t: t.mslt.simulate(2, seed=1),
        lambda t: t.mslt.summary("mean_age_in_state", initial=True),
        lambda t: t.mslt.sullivan(0.2, sample_size=100, between=(83, 88)),
    ],
)
def test_an_answer_that_turns_on_the_shape_warns_once_if_many_reach_the_class(call):
    with pytest.warns(msxr.MsxrWarning, match="40% of lives .* group 85\\+.*extend") as caught:
        call(official([0.2, 0.5], 6.9))
    assert len(caught) == 1
    call(official([0.9, 0.5], 6.9))


def test_answers_that_need_only_the_mean_give_no_warning():
    ds = official([0.2, 0.5], 6.9)
    whole = ds.mslt.expectancy(age=83).item()
    before, after = (ds.mslt.expectancy(age=83, between=w) for w in ((83, 85), (85, None)))
    assert (before + after).item() == pytest.approx(whole)
    assert ds.mslt.life_table().ex[0].item() == pytest.approx(whole)
    assert ds.mslt.transition_probability(83, 85)[0, 0] == pytest.approx(0.4)
    assert_allclose(ds.mslt.moments(ds.mslt.rewards.transitions(("alive", "dead"))), 1)
    assert ds.mslt.outcome("maab", age=83).item() == pytest.approx(83 + whole)
    ds.mslt.rewards.years_lost(order=1, between=(83, 85))
    assert ds.mslt.simulate(2, seed=1, until=85).sizes["age"] == 3


@pytest.mark.parametrize("timing", ["start", "mid", "end", "linear", "cubic"])
@pytest.mark.parametrize(("e", "step"), [(4.6, 5), (5.0, 5), (3.1, 5), (8.0, 10)])
def test_a_class_within_its_nominal_width_is_one_like_any_other(timing, e, step):
    ds = official([0.2, 0.3], e, 85 - 2 * step, step)
    narrow = ds.assign_coords(width=("age", [step, step, 1.0]))
    for table in (ds, ds.chunk(), ds.assign(probability=ds.probability.chunk())):
        found = table.mslt.expectancy(timing=timing)
        assert_allclose(found, narrow.mslt.expectancy(timing=timing))
        assert found[-1].values == pytest.approx(e)
    with pytest.warns(msxr.MsxrWarning, match="56% of lives .* group 85\\+"):
        ds.mslt.moments(ds.mslt.rewards.occupancy(timing="mid"), order=2)
    with pytest.warns(msxr.MsxrWarning, match="56% of lives .* group 85\\+"):
        assert ds.mslt.transition_probability(ds.age[0], 85 + step)[0, 0] == 0
    with pytest.warns(msxr.MsxrWarning, match="56% of lives .* group 85\\+"):
        ds.mslt.simulate(2, seed=1)


@pytest.mark.parametrize("lengths", [[7.3, 2.0], [4.6, 1.2]])
def test_all_states_share_an_open_age_group(lengths):
    ds = random_table(ages=[75, 80], states=2)
    ax = xr.DataArray([[2.6, 2.4], [2.6, 2.4], lengths], [ds.age, ds.origin])
    ds = msxr.from_probabilities(ds.probability, ax=ax)
    for timing in ("start", "mid", "linear"):
        found = ds.mslt.expectancy(age=85, total=True, timing=timing)
        assert_allclose(found, lengths)


@pytest.mark.parametrize("first", [0, 70])
@pytest.mark.parametrize("ax", [[4.0, 4.0, 4.0], [3.2, 2.6, 2.9], [2.6, 2.6, 3.2]])
def test_a_last_ax_is_a_length_of_life_whatever_the_ages_and_the_other_rows(first, ax):
    ages = first + np.array([0, 5, 10])
    ds = msxr.from_life_table({"age": ages, "qx": [0.1, 0.1, 1], "ax": ax})
    assert ds.mslt.expectancy(age=ages[-1], timing="start").item() == pytest.approx(ax[-1])
    with pytest.warns(msxr.MsxrWarning, match="81% of lives reach the open age group"):
        ds.mslt.moments(ds.mslt.rewards.occupancy(), order=2)


def test_a_row_in_which_all_die_at_mid_interval_only_closes_the_table():
    ds = msxr.from_life_table({"age": [10, 15], "qx": [0.1, 1], "ax": [2.6, 2.5]})
    assert ds.mslt.expectancy(age=15, timing="start").item() == 0
    ds.mslt.moments(ds.mslt.rewards.occupancy(), order=2)
    with pytest.raises(msxr.ArgumentError, match="outside the table"):
        ds.mslt.expectancy(between=(20, 30))


@looks_inside
def test_a_truncated_group_is_not_followed_into_anothers_class():
    cut = msxr.from_life_table({"age": [84, 85], "qx": [0.1, 0.1]}, closure="truncate")
    ds = msxr.combine({"cut": cut, "whole": official([0.1], 2.5, 84)}, dim="kind")
    assert_allclose(ds.mslt.transition_probability(84, 86)[:, 0, 0], [0.81, 0.9])
    with pytest.raises(msxr.ArgumentError, match="truncated after .*kind='cut', age=85"):
        ds.mslt.transition_probability(84, 87)
    last = ds.mslt.simulate(50, seed=1).isel(age=-1)
    assert set(last[0].values) == {"", "dead"}


@looks_inside
def test_a_class_with_other_rows_in_its_way_is_summed_but_not_unrolled():
    ds = msxr.from_life_table({"age": [85, 86, 87], "qx": [1.0] * 3, "ax": [2.5, 0.5, 0.5]})
    assert ds.mslt.expectancy(age=85, between=(86, 87)).item() == pytest.approx(1)
    with pytest.warns(msxr.MsxrWarning, match="at age 85, and the table has other rows"):
        ds.mslt.transition_probability(85, 86)


def test_a_group_that_begins_later_is_judged_from_its_own_youngest_age():
    parts = {"few": official([0.9, 0.5], 6.9), "late": official([0.5], 6.9, 84)}
    ds = msxr.combine(parts, dim="kind")
    with pytest.warns(msxr.MsxrWarning, match="50% of lives"):
        ds.mslt.expectancy(between=(None, 88))


def reached(share="[0-9]+"):
    return pytest.warns(msxr.MsxrWarning, match=f"{share}% of lives reach the open age group 85")


AFTER_90 = xr.DataArray(np.arange(84, 100) >= 90, {"age": np.arange(84, 100)})


@pytest.mark.parametrize(
    "call",
    [
        lambda t, v: t.mslt.rewards.value(v),
        lambda t, v: t.mslt.rewards.value({"alive": v}),
        lambda t, v: t.mslt.rewards.value(v.to_series(), model="poisson"),
        lambda t, v: t.mslt.rewards.value(1, classes=v > 1),
        lambda t, v: t.mslt.rewards.occupancy(v > 1),
        lambda t, v: t.mslt.rewards.transitions(("alive", "dead"), value=v),
        lambda t, v: t.mslt.moments(v, order=1),
        lambda t, v: t.mslt.annuity(amount=v, interest=0, age=85),
        lambda t, v: t.mslt.lifetime_risk((v > 1) & (t.origin == "alive"), age=85),
        lambda t, v: t.mslt.sullivan(v / 4, age=85),
        lambda t, v: msxr.from_prevalence(t, v / 4),
        lambda t, v: msxr.from_prevalence(t, 0.2, hazard_ratio={"without": 1, "with": v}),
    ],
)
def test_values_that_change_inside_the_group_warn_once(call):
    with reached() as caught:
        call(official([0.1], 7, 84), xr.where(AFTER_90, 3.0, 1.0))
    assert len(caught) == 1


def test_values_that_do_not_change_inside_the_group_give_no_warning():
    ds, cost = official([0.1], 7, 84), xr.where(AFTER_90.age >= 85, 3.0, 1.0)
    assert ds.mslt.moments(ds.mslt.rewards.value(cost), order=1, age=85).item() == pytest.approx(21)


def test_after_extend_the_values_inside_the_group_count():
    ds = official([0.1], 7, 84).mslt.extend(to=99, law="constant")
    cost = ds.mslt.rewards.value(xr.where(AFTER_90, 3.0, 1.0), timing="mid")
    found = ds.mslt.moments(cost, order=1, age=85).item()
    assert found == pytest.approx(7 + 2 * 7 * np.exp(-5 / 7), rel=0.005)


@pytest.fixture(scope="module")
def by_ax():
    """Two states whose 85+ row gives each state's life expectancy, and no transitions."""
    states = {"origin": ["well", "ill"], "destination": ["well", "ill", "dead"]}
    rows = [[[0.7, 0.2, 0.1], [0.1, 0.6, 0.3]], [[0, 0, 1], [0, 0, 1]]]
    probability = xr.DataArray(rows, {"age": [84, 85], **states})
    ax = xr.full_like(probability, np.nan)
    ax.loc[85, :, "dead"] = [7, 4]
    return msxr.from_probabilities(probability, ax=ax, initial="well")


def mean_of(ds, *rewards):
    return ds.mslt.moments(list(rewards), order=1, age=84, initial="well").item()


@pytest.mark.parametrize(
    "call",
    [
        lambda t: t.mslt.expectancy(),
        lambda t: t.mslt.lifetime_risk("ill"),
        lambda t: t.mslt.annuity("ill", interest=0),
        lambda t: t.mslt.outcome("entries", total=True),
        lambda t: t.mslt.outcome("state_at_absorption"),
        lambda t: t.mslt.outcome("ntbt", total=True),
        lambda t: mean_of(t, t.mslt.rewards.occupancy("ill")),
        lambda t: mean_of(t, 1e-12 * t.mslt.rewards.occupancy("ill")),
        lambda t: mean_of(t, t.mslt.rewards.transitions(("well", "ill"))),
        lambda t: mean_of(t, t.mslt.rewards.transitions(("ill", "dead"))),
        lambda t: mean_of(
            t, t.mslt.rewards.occupancy(), t.mslt.rewards.transitions(("ill", "dead"))
        ),
    ],
)
def test_results_by_state_warn_once_if_ax_gives_only_the_total(by_ax, call):
    with reached(90) as caught:
        call(by_ax)
    assert len(caught) == 1


def test_totals_and_younger_ages_need_no_transitions_inside_the_group(by_ax):
    whole, start = 0.95 + 0.7 * 7 + 0.2 * 4, {"age": 84, "initial": "well"}
    assert by_ax.mslt.expectancy(total=True, **start).item() == pytest.approx(whole)
    assert by_ax.mslt.outcome("maab", total=True, **start).item() == pytest.approx(84 + whole)
    years, death = by_ax.mslt.rewards.occupancy(), by_ax.mslt.rewards.transitions((None, "dead"))
    assert mean_of(by_ax, years, death) == pytest.approx(whole + 1)
    assert_allclose(by_ax.mslt.expectancy(between=(None, 85), **start), [0.85, 0.1])
    by_ax.mslt.variance_components(by_ax.mslt.rewards.occupancy("ill"), between=(None, 85))


def test_after_extend_results_by_state_give_no_warning(by_ax):
    ds = by_ax.mslt.extend(to=110, law="constant")
    years = ds.mslt.expectancy(age=84, initial="well", timing="mid")
    assert mean_of(ds, ds.mslt.rewards.occupancy("ill", timing="mid")) == pytest.approx(years[1])


@pytest.mark.parametrize(
    ("name", "options"),
    [("maan", {}), ("maax", {"total": True}), ("maab", {}), ("maab", {"detail": "heart"})],
)
def test_mean_ages_depend_on_the_inside_of_a_group_that_is_given_by_rates(name, options):
    events = {
        "age": 85,
        "origin": ["well", "well", "ill"],
        "destination": ["ill", "other", "heart"],
        "events": [10, 10, 25],
        "exposure": 100,
    }
    ds = msxr.from_events(events, closure="open")
    with reached(100):
        ds.mslt.outcome(name, timing="exact", **options)
    ds.mslt.outcome("entries", timing="exact")
    at_death = ds.mslt.outcome("maab", total=True, timing="exact", initial="well")
    assert at_death.item() == pytest.approx(85 + 5 + 0.5 * 4)
