import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from tests.tables import no_computing, random_table, tables


def nudged(ds, step, residual):
    """A table for each cell, with `step` moved to that cell from its row's residual."""
    p = ds.probability
    change = np.eye(p.size).reshape(p.size, *p.shape)
    cell, age, origin, _ = np.nonzero(change)
    change[cell, age, origin, origin if residual == "stay" else -1] -= 1
    return ds.assign(probability=(("cell", *p.dims), p.values + step * change))


@given(tables(closures=("open", "truncate")), st.booleans(), st.booleans())
def test_sensitivity_equals_finite_differences(ds, stay, windowed):
    residual = "stay" if stay else ds.destination.values[-1]
    options = {"age": ds.age.values[ds.sizes["age"] // 2], "initial": "s0", "timing": 0.3}
    if windowed:
        options["between"] = (None, (ds.age + 3 * ds.width).values[-1])
    up, down = (
        nudged(ds, step, residual).mslt.expectancy(**options).sel(state="s0")
        for step in (1e-6, -1e-6)
    )
    expected = ds.probability.copy(data=((up - down) / 2e-6).values.reshape(ds.probability.shape))
    result = ds.mslt.sensitivity(states="s0", residual=residual, **options)
    assert_allclose(result, expected.sel(age=result.age), rtol=1e-5, atol=1e-6)


def two_groups(seed, closure):
    """Groups that differ in probabilities, ax and starting shares."""
    groups = {}
    for i, sex in enumerate(("male", "female")):
        ds = random_table(seed + i, [0, 1, 5, 10], causes=2, closure=closure, year=[1, 2])
        fraction = np.random.default_rng(seed + i).random(ds.probability.shape)
        groups[sex] = ds.assign(ax=ds.probability.copy(data=fraction) * ds.width)
        if closure == "absorb":  # A closing row with an ax of its own would be an open age group.
            groups[sex]["ax"] = groups[sex].ax.where(ds.age < ds.age[-1])
    return msxr.combine(groups, dim="sex")


def added_up(parts):
    return parts["contribution"].sum(["age", "origin", "destination"]) + parts["initial"]


@given(
    st.integers(0, 99),
    st.sampled_from(["absorb", "open", "truncate"]),
    st.sampled_from([{}, {"age": 1}, {"between": (1, 30)}, {"initial": "s1", "timing": "end"}]),
)
def test_the_parts_add_up_to_the_gap(seed, closure, options):
    ds, options = two_groups(seed, closure), {"age": 0, "initial": True, **options}
    e = ds.mslt.expectancy(**options).sel(state=["s0", "s2"]).sum("state")
    parts = ds.mslt.decompose("sex", "male", "female", states=["s0", "s2"], **options)
    assert parts["contribution"].dims == ("year", "age", "origin", "destination")
    assert_allclose(parts["gap"], e.sel(sex="female") - e.sel(sex="male"), rtol=0, atol=1e-11)
    assert_allclose(added_up(parts), parts["gap"], rtol=0, atol=1e-11)
    back = ds.mslt.decompose("sex", "female", "male", states=["s0", "s2"], **options)
    xr.testing.assert_allclose(-back, parts)


def test_parts_by_age_are_stepwise_replacement_in_both_directions():
    ds = random_table(sex=["m", "f"])

    def replaced(young, old):
        count = xr.DataArray(np.arange(8), dims="count")
        p = ds.probability.sel(sex=young).where(ds.age - 50 < count, ds.probability.sel(sex=old))
        table = ds.sel(sex="m", drop=True).assign(probability=p)
        return np.diff(table.mslt.expectancy(age=50, initial=True, total=True))

    parts = ds.mslt.decompose("sex", "m", "f")
    by_age = parts["contribution"].sum(["origin", "destination"])
    assert_allclose(by_age, (replaced("f", "m") - replaced("m", "f")) / 2, atol=1e-13)
    assert parts["initial"] == 0


def test_one_differing_move_gets_the_whole_gap_whose_name_depends_on_the_residual():
    a = random_table()
    b = a.copy(deep=True)
    b.probability.loc[52, "s0", ["s0", "s1"]] += np.array([-0.1, 0.1])
    ds = msxr.combine({2000: a, 2010: b}, dim="year")
    reward = ds.mslt.rewards.transitions((None, "s1"))
    parts = ds.mslt.decompose("year", 2000, 2010, reward)
    assert_allclose(parts["contribution"].loc[52, "s0", "s1"], parts["gap"])
    assert np.count_nonzero(parts["contribution"]) == 1
    assert (parts.residual, parts.difference) == ("staying", "year: 2010 minus 2000")
    other = ds.mslt.decompose("year", 2000, 2010, reward, residual="s1")
    assert_allclose(other["contribution"].loc[52, "s0", "s0"], parts["gap"])


def test_groups_that_end_at_different_ages_or_are_absent():
    short, long = random_table(1, range(50, 53), year=[1, 2]), random_table(2, year=[2, 3])
    ds = msxr.combine({"a": short, "b": long}).chunk(year=1)
    with no_computing():
        parts, slope = ds.mslt.decompose("group", "a", "b"), ds.mslt.sensitivity()
    e = ds.mslt.expectancy(age=50, initial=True, total=True)
    assert_allclose(parts["gap"], e.sel(group="b") - e.sel(group="a"))
    assert_allclose(added_up(parts), parts["gap"])
    assert parts["contribution"].sel(year=[1, 3]).isnull().all()
    assert (parts["contribution"].sel(year=2, age=slice(54, None)) == 0).all()
    assert_allclose(slope.sel(group="a", year=2)[:3], short.mslt.sensitivity().sel(year=2)[:3])
    assert slope.sel(group="a", year=3).isnull().all()


def test_single_precision_tables_add_up_too():
    ds = two_groups(0, "open").astype("float32")
    parts = ds.mslt.decompose("sex", "male", "female", timing="mid")
    assert_allclose(added_up(parts), parts["gap"], rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("age", 50, 51), {}, "not a group dimension"),
        (("sex", "m", "women"), {}, "'women' must occur once"),
        (("sex", "m", "f"), {"residual": "gone"}, "'gone' in residual is unknown"),
        (("sex", "m", "f"), {"initial": None}, "gives no cohort"),
        (("sex", "m", "f"), {"age": [50, 51]}, "single age"),
        (("sex", "m", "f", "probability"), {"states": "s0"}, "a reward is given too"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        random_table(sex=["m", "f"]).mslt.decompose(*arguments, **options)


def test_a_reward_is_matched_to_the_two_groups_by_label():
    ds = random_table(sex=["m", "f"])
    wage = xr.DataArray([1, 2], {"sex": ["m", "f"]})
    reward = (ds.mslt.rewards.occupancy("s0") * wage).sel(sex=["f", "m"])
    earned = ds.mslt.expectancy(age=50, initial=True).sel(state="s0") * wage
    parts = ds.mslt.decompose("sex", "m", "f", reward)
    assert_allclose(parts["gap"], earned.sel(sex="f") - earned.sel(sex="m"))


def test_groups_may_be_dates_or_taken_from_the_coordinate():
    ds = random_table(year=[1, 2])
    expected = ds.mslt.decompose("year", 1, 2)["gap"]
    assert_allclose(ds.mslt.decompose("year", *ds.year)["gap"], expected)
    dated = ds.assign_coords(year=np.array(["2000", "2010"], "datetime64[ns]"))
    for labels in (["2000-01-01", "2010-01-01"], dated.year.values, dated.year):
        assert_allclose(dated.mslt.decompose("year", *labels)["gap"], expected)


def test_a_slope_does_not_depend_on_the_ax_of_other_groups():
    plain = msxr.from_life_table({"age": [0, 1, 2], "qx": [0, 0.5, 1], "ax": [0.1, 0.5, 0.5]})
    longer = plain.assign(ax=plain.ax.where(plain.age < 2, 9))
    slope = msxr.combine({"a": plain, "b": longer}).mslt.sensitivity().sel(group="a")
    assert_allclose(slope.sel(age=0, destination="dead"), 0.1 - 2)
