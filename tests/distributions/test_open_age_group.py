"""An open age group such as 85+. `test_distributions` also enumerates such tables."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from msxr import LimitError, MsxrWarning
from tests.distributions.enumeration import mass
from tests.tables import random_table, tables

REACHED = "Up to .* of lives reach the open age group"
unwarned = pytest.mark.filterwarnings(f"ignore:{REACHED}")


def official(last=6.9):
    rows = {"age": [83, 84, 85], "qx": [0.0, 0.5, 1.0], "ex": [np.nan, np.nan, last]}
    return msxr.from_life_table(rows)


def mean(result):
    return result.mslt.describe()["mean"]


@unwarned
@pytest.mark.parametrize(
    ("timing", "expected"),
    [
        (None, {1.5: 0.5, 8.5: 0.1, 9: 0.4}),
        ("mid", {1.5: 0.5, 8.5: 0.1, 9: 0.4}),
        ("end", {2: 0.5, 8: 0.05, 9: 0.45}),
        (0.1, {1.1: 0.5, 8.9: 0.5}),
    ],
)
def test_the_length_is_split_between_the_two_nearest_points(timing, expected):
    measures, options = official().mslt, {"timing": timing, "initial": "alive"}
    for result in (
        measures.occupation_time("alive", **options),
        measures.time_to_absorption(**options),
        measures.first_entry("dead", **options),
        measures.final_exit("alive", **options),
        measures.joint_occupation_time("alive", "alive", **options).sum("other_duration"),
    ):
        assert mass(result) == pytest.approx({(d,): p for d, p in expected.items()})


@unwarned
@given(st.data(), st.sampled_from([None, "mid", "start", "end", 0.3]))
def test_the_mean_is_the_expectancy(data, timing):
    """Each sex and state has its own length of life in the group, perhaps less than the width."""
    ds = data.draw(tables(closures=["absorb"])).expand_dims(sex=["f", "m"])
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    lengths = ds.probability.copy(data=rng.uniform(0.2, 4, ds.probability.shape)) * ds.width
    ds["ax"] = lengths.where(ds.age == ds.age[-1])
    options = {"age": ds.age.values, "timing": timing}
    years = ds.mslt.expectancy(**options)
    living = list(ds.origin.values)
    assert_allclose(mean(ds.mslt.occupation_time("s0", **options)), years[..., 0], atol=1e-9)
    for result in (ds.mslt.time_to_absorption(**options), ds.mslt.final_exit(living, **options)):
        assert_allclose(mean(result), years.sum("state"), atol=1e-9)
    end = ds.age.values[-1] + ds.width.values[-1]
    if (ds.ax > ds.width).any():
        cut = end + rng.uniform(0, 2)
        parts = [
            ds.mslt.occupation_time("s0", between=b, **options) for b in [(0, cut), (cut, None)]
        ]
        assert_allclose(mean(parts[0]) + mean(parts[1]), years[..., 0], atol=1e-9)


@unwarned
@pytest.mark.parametrize("closure", ["absorb", "open"])
def test_groups_with_different_open_ages(closure):
    rows = {"age": [75, 80, 85], "qx": [0.2, 0.4, 0.6]}
    if closure == "absorb":
        rows |= {"qx": [0.2, 0.4, 1], "ex": [np.nan, np.nan, 5.3]}
    longer = msxr.from_life_table(rows, closure="open" if closure == "open" else None)
    shorter = msxr.from_life_table({"age": [75, 80], "qx": [0.3, 1], "ex": [np.nan, 8.77]})
    ds = msxr.combine({"f": longer, "m": shorter}, dim="sex")
    years = ds.mslt.expectancy(age=75, total=True)
    for table in (ds, ds.chunk(sex=1)):
        for result in (
            table.mslt.time_to_absorption(horizon=400),
            table.mslt.occupation_time("alive", horizon=400),
        ):
            assert_allclose(mean(result), years, rtol=1e-10)
            expected = {(2.5,): 0.3, (12.5,): 0.7 * 0.492, (15,): 0.7 * 0.508}
            assert mass(result.sel(sex="m", origin="alive")) == pytest.approx(expected)


@unwarned
def test_a_mask_takes_the_whole_group():
    ds = official()
    mask = ds.age >= 85
    expected = ds.mslt.moments(ds.mslt.rewards.occupancy(mask), order=1, age=83).item()
    assert_allclose([mean(ds.mslt.occupation_time(mask)).item(), expected], 0.5 * (0.5 + 6.9))


@unwarned
def test_windows_inside_the_group():
    measures, alive = official().mslt, {"age": 85, "initial": "alive"}
    assert mass(measures.occupation_time("alive", between=(85, 86), **alive)) == {(1,): 1}
    for between, dead, living in [((85, 86), 0, 1), ((90, 92), 1, 1), ((92, None), 0, 0)]:
        options = alive | {"between": between}
        assert measures.lifetime_risk("dead", **options) == dead
        assert measures.lifetime_risk("alive", **options) == living
        assert mean(measures.transition_count(("alive", "dead"), **options)) == dead
    assert_allclose(mean(measures.first_entry("alive", between=(88.2, None), **alive)), 3.2)


def three_states():
    ds = random_table(ages=[83, 84])
    return ds.assign(ax=xr.where(ds.age == 85, 6.9, np.nan))


def given_by_a_rate():
    return msxr.from_life_table({"age": [83, 84, 85], "mx": [0.1, 0.12, 0.15]}, closure="open")


@pytest.mark.parametrize(
    "measure",
    [
        lambda m: m.time_to_absorption(),
        lambda m: m.occupation_time("s0"),
        lambda m: m.final_exit("s0"),
        lambda m: m.first_entry("s1"),
        lambda m: m.episode_count("s0"),
        lambda m: m.transition_count(("s0", "s1")),
        lambda m: m.lifetime_risk("s1"),
        lambda m: m.lifetime_risk("dead0", between=(None, 88)),
        lambda m: m.simulate(3, seed=1),
    ],
)
def test_a_result_that_depends_on_the_inside_of_the_group_warns_once(measure):
    with pytest.warns(MsxrWarning, match=f"{REACHED} 85.*extend") as caught:
        measure(three_states().mslt)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "measure",
    [
        lambda t: t.mslt.occupation_time("s0", between=(None, 85)),
        lambda t: t.mslt.occupation_time(t.age < 85).sel(duration=slice(3)),
        lambda t: t.mslt.first_entry("s1", between=(None, 85)),
        lambda t: t.mslt.episode_count((t.age < 85) & (t.origin == "s1")),
        lambda t: t.mslt.episode_count(["s0", "s1", "s2"]),
        lambda t: t.mslt.lifetime_risk("s1", between=(None, 85), age=83),
        lambda t: t.mslt.lifetime_risk(t.age >= 85),
        lambda t: t.mslt.lifetime_risk("dead0"),
    ],
)
def test_a_result_that_does_not_depend_on_the_inside_of_the_group_is_quiet(measure):
    ds = three_states()
    xr.testing.assert_allclose(measure(ds), measure(ds.drop_vars(["ax", "ending"])))


@pytest.mark.parametrize("table", [official, given_by_a_rate])
@pytest.mark.parametrize(
    "measure",
    [
        lambda m: m.time_to_absorption(timing="mid"),
        lambda m: m.transition_count(("alive", "alive")),
        lambda m: m.simulate(3, seed=1),
    ],
)
def test_extend_ends_the_warning_for_a_group_given_by_ax_or_by_a_rate(table, measure):
    ds = table()
    ds.mslt.transition_count(("alive", "dead"))
    with pytest.warns(MsxrWarning, match=f"{REACHED} 85.*extend"):
        measure(ds.mslt)
    measure(ds.mslt.extend(to=110, law="constant").mslt)


def test_an_ax_in_hundredths_is_kept_and_few_in_a_group_give_no_warning():
    rows = {"age": [0, 1, 2], "qx": [0.1, 0.95, 1.0], "ax": [0.06, 0.5, 1.337]}
    result = msxr.from_life_table(rows).mslt.time_to_absorption(initial="alive")
    expected = {(0.06,): 0.1, (1.5,): 0.855, (3.32,): 0.045 * 0.15, (3.34,): 0.045 * 0.85}
    assert mass(result) == pytest.approx(expected)


@unwarned
def test_a_window_with_less_than_a_step_of_the_group_is_time_in_the_set():
    options = {"between": (91.7, None), "initial": "alive", "conditional": True}
    found = official().mslt.occupation_time("alive", **options)
    assert mass(found) == pytest.approx({(0,): 0.6, (0.5,): 0.4})


@unwarned
@pytest.mark.parametrize("timing", [None, "end"])
def test_nobody_dies_at_the_start_of_a_group_that_is_shorter_than_a_step(timing):
    ds = random_table(ages=[75, 80], states=2)
    ds["ax"] = xr.DataArray([4.6, 1.2], {"origin": ds.origin}).where(ds.age == 85)
    deaths = ds.mslt.time_to_absorption(timing=timing, as_age=True)
    assert_allclose(deaths.mslt.cdf(85), ds.mslt.transition_probability(75, 85)[:, -1])
    assert_allclose(mean(deaths) - 75, ds.mslt.expectancy(age=75, total=True, timing=timing))
    assert ds.mslt.occupation_time("s1", age=85, timing=timing).sel(origin="s1")[0] == 0


def test_an_absurd_length_is_refused():
    with pytest.raises(LimitError, match="ax is .* at age 85.*Correct it"):
        official(1e9).mslt.time_to_absorption()
