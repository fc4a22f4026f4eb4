"""Tables of several lives."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from tests.tables import random_rates, random_table


def life(qx, first=60, width=1, closure=None, **columns):
    data = {"age": first + width * np.arange(len(qx)), "qx": qx, **columns}
    return msxr.from_life_table(data, closure=closure, width=width)


LIVES = {
    "short": life([0.2, 0.6, 1]),
    "long": life([0.1, 0.2, 0.3, 0.4, 0.5], closure="absorb"),
    "open": life([0.1, 0.3], closure="open"),
    "longer open": life([0.1, 0.2, 0.3, 0.4, 0.5], closure="open"),
    "ax": life([0.2, 0.6, 1], ax=[0.1, 0.8, 3.4]),
    "ax, open": life([0.3, 1], ax=[0.7, 2.2], closure="open"),
}


def last_survivor_miss(a, b, ages, **options):
    """The last-survivor annuity less a(x) + a(y) - a(xy)."""
    couple = msxr.joint_lives(a, b, ages=ages)
    start = dict(age=ages[0], initial=couple.origin.values[0], **options)
    both = [f"{i}|{j}" for i in a.origin.values for j in b.origin.values]
    alone = [
        ds.mslt.annuity(total=True, age=age, initial=ds.origin.values[0], **options)
        for ds, age in zip((a, b), ages, strict=True)
    ]
    joint = couple.mslt.annuity(both, **start)
    return (couple.mslt.annuity(total=True, **start) + joint - alone[0] - alone[1]).values


@pytest.mark.filterwarnings(
    "ignore:.*reach (an|the) open age group", "ignore:The intervals are wide"
)
@pytest.mark.parametrize("a", LIVES)
@pytest.mark.parametrize("b", LIVES)
def test_the_last_survivor_identity_under_every_closure(a, b):
    lives = LIVES[a], LIVES[b], (61, 60)
    assert_allclose(last_survivor_miss(*lives, interest=0.05, payment="due"), 0, atol=1e-12)
    assert_allclose(last_survivor_miss(*lives, interest=0), 0, atol=1e-12)
    # Two deaths in one interval at different ax share one time, which discounting notices.
    allowed = 0.05 / 4 if "ax" in a + b else 1e-12
    assert_allclose(last_survivor_miss(*lives, force=0.05), 0, atol=allowed)


@pytest.mark.parametrize("timing", ["start", "mid", "end", "linear", "exact"])
def test_multistate_lives_with_rates_and_groups(timing):
    a = msxr.from_rates(random_rates(1, states=2, causes=2, sex=["f", "m"]), closure="open")
    b = msxr.from_rates(
        random_rates(2, ages=range(20, 29), sex=["m", "f"], year=[1, 2]), closure="open"
    )
    assert_allclose(last_survivor_miss(a, b, (52, 21), force=0.04, timing=timing), 0, atol=1e-10)


def test_exact_timing_where_one_life_is_closed_before_the_other():
    ds = msxr.from_rates(random_rates(states=1), closure="absorb")
    couple = msxr.joint_lives(ds, ds, ages=(53, 50))
    options = dict(force=0.05, timing="exact", age=53, initial=True)
    cover = couple.mslt.insurance((None, "dead0|dead0"), **options)
    assert_allclose(cover + 0.05 * couple.mslt.annuity(total=True, **options), 1)
    assert_allclose(last_survivor_miss(ds, ds, (53, 50), force=0.05, timing="exact"), 0, atol=1e-3)


def test_the_pair_moves_as_the_product_of_its_lives():
    a, b = random_table(1, states=2), random_table(2, ages=range(20, 30), causes=2)
    couple = msxr.joint_lives(a, b, ages=(51, 22))
    assert couple.age.values.tolist() == list(range(51, 60))
    found = couple.mslt.transition_probability(51, 54, initial=True)
    one = a.mslt.transition_probability(51, 54, initial=True)
    two = b.mslt.transition_probability(22, 25, initial=True)
    labels = [f"{i}|{j}" for i in one.destination.values for j in two.destination.values]
    assert_allclose(found.sel(destination=labels), np.outer(one, two).ravel())


def test_a_widows_pension_and_three_lives():
    a, b = LIVES["short"], LIVES["long"]
    couple = msxr.joint_lives(a, b, ages=(60, 60))
    options = dict(interest=0.05, age=60, initial=True, payment="due", frequency=12)
    widow = b.mslt.annuity("alive", **options) - couple.mslt.annuity("alive|alive", **options)
    assert_allclose(couple.mslt.annuity("dead|alive", **options), widow)
    three = msxr.joint_lives(couple, a, ages=(60, 61))
    found = three.mslt.endowment("alive|alive|alive", term=1, interest=0, age=60, initial=True)
    assert_allclose(found, 0.8 * 0.9 * 0.4)


def test_a_warning_if_many_end_at_the_age_that_ax_gives():
    lumped = life([0.6, 1], first=80, width=5, ax=[2.5, 6.25])
    spread = msxr.from_life_table({"age": [80, 85], "mx": [0.18, 1 / 6.25]}, closure="open")
    spread = spread.mslt.extend(85, law="constant")
    with pytest.warns(msxr.MsxrWarning, match="table b, up to 40% of lives"):
        msxr.joint_lives(spread, lumped, ages=(80, 80))
    couple = msxr.joint_lives(spread, spread, ages=(80, 80))
    assert_allclose(couple.mslt.annuity(force=0, timing="exact", age=85)[0], 6.25 / 2)
    few = life([0.95, 1], ax=[0.5, 1.3])
    assert msxr.joint_lives(few, few, ages=(60, 60)).sizes["age"] == 3


@pytest.mark.filterwarnings("ignore:.*reach an open age group", "ignore:The intervals are wide")
def test_a_truncated_life_ends_the_joint_table():
    cut = life([0.1, 0.2, 0.3], closure="truncate")
    for other in ("long", "open"):
        with pytest.warns(msxr.MsxrWarning, match="table b is truncated at age 63"):
            couple = msxr.joint_lives(LIVES[other], cut, ages=(60, 61))
        assert (couple.age.values.tolist(), couple.open_ended.sum()) == ([60, 61], 0)
    assert_allclose(last_survivor_miss(cut, cut, (61, 61), force=0.03), 0, atol=1e-12)
    assert_allclose(last_survivor_miss(LIVES["short"], cut, (61, 60), force=0.03), 0, atol=1e-12)


def test_selections_missing_groups_and_lazy_tables(tmp_path):
    ds = random_table(states=1, ages=50 + np.arange(8) / 12, sex=["f", "m"], year=[1, 2])
    ds["probability"] = ds.probability.where((ds.year == 1) | (ds.sex == "f"))
    couple = msxr.joint_lives(ds.sel(sex="m").chunk(year=1), ds, ages=(50.25, 50))
    assert couple.probability.dims[:2] == ("year", "sex")
    assert couple.probability.sel(year=2).isnull().all()
    one = msxr.joint_lives(ds.sel(sex="m", year=1), ds.sel(sex="f", year=1), ages=(50.25, 50))
    assert (one.year, "sex" in one.coords) == (1, False)
    xr.testing.assert_allclose(couple.sel(year=1).sel(sex="f", drop=True), one)
    couple.to_netcdf(tmp_path / "couple.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "couple.nc"), couple)


def test_ages_past_the_first_table_can_be_selected():
    ds = random_table(states=1, ages=(50 + np.arange(48) / 12).round(9))
    couple = msxr.joint_lives(ds, ds, ages=(53, 50))
    assert {53, 55, 55.25, 57} <= set(couple.age.values)


@pytest.mark.filterwarnings("ignore:.*reach an open age group")
def test_lives_that_do_not_fit():
    a, abridged = LIVES["long"], random_table(ages=[0, 1, 5, 10])
    for other, ages, message in (
        (a, 60, "must be two ages"),
        (a, (60, 60.5), "age=60.5 is not on the table's grid"),
        (abridged, (60, 0), "1 years on, at age 1 of b, one is 4 wide and the other 1"),
        (life([0.5], 0, 5, "open"), (60, 0), "need the same intervals"),
    ):
        with pytest.raises(msxr.ArgumentError, match=message):
            msxr.joint_lives(a, other, ages=ages)
    with pytest.raises(msxr.ArgumentError, match="labels of 'sex' do not match"):
        msxr.joint_lives(random_table(sex=["f"]), random_table(sex=["m"]), ages=(50, 50))
