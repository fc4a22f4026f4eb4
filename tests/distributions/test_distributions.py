"""The distributions against enumeration of paths, the paper's matrices and the moments."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from tests import dudel
from tests.distributions.enumeration import Case, mass, time_in
from tests.tables import arrays, random_table, tables, written_out

INF = np.inf


def enumerated(examples):
    """Many lives reach the open age group of these short tables, and they are told so."""
    quiet = pytest.mark.filterwarnings("ignore:Up to .* of lives reach the open age group")
    return lambda test: pytest.mark.slow(quiet(settings(max_examples=examples)(test)))


def check_wait(case, measure, options, outcome):
    """A condition that no life can meet gives NaN, or an error if the arguments alone say so."""
    try:
        result = measure(case.ds, **options)
    except msxr.ArgumentError as error:
        if "to condition on" not in str(error):
            raise
        assert all(outcome(moves) is None for _, moves in case.lives())
    else:
        case.check(result, outcome)


@enumerated(100)
@given(st.data(), st.booleans())
def test_occupation_time_by_enumeration(data, conditional):
    case = Case(data)
    states, members = case.subset(range(case.states))
    options = case.options | {"timing": case.timing, "conditional": conditional}
    result = case.ds.mslt.occupation_time(states, **options)
    case.check(result, lambda m: round(time_in(members, m), 9) or (None if conditional else 0))


@enumerated(40)
@given(st.data())
def test_joint_occupation_time_by_enumeration(data):
    case = Case(data)
    (states, a), (other, b) = case.subset(range(case.states)), case.subset(range(case.states))
    result = case.ds.mslt.joint_occupation_time(states, other, timing=case.timing, **case.options)
    case.check(result, lambda moves: (time_in(a, moves), time_in(b, moves)))


@enumerated(120)
@given(st.data(), st.booleans())
def test_first_entry_absorption_and_risk_by_enumeration(data, absorption):
    case = Case(data)
    among = range(case.states * absorption, len(case.labels))
    states, members = case.subset(among, masks=not absorption)
    options, zero = case.waiting()
    options["cause" if absorption else "states"] = states

    def entry(moves):
        for a, b, since, at, _ in moves:
            if a in members or b in members:
                return max((since if a in members else at) - zero, 0)
        return None if options["conditional"] else INF

    risk = sum(chance for chance, moves in case.lives() if entry(moves) not in (None, INF))
    assert_allclose(case.ds.mslt.lifetime_risk(states, **case.options), risk, rtol=0, atol=1e-13)
    check_wait(case, msxr.time_to_absorption if absorption else msxr.first_entry, options, entry)


@enumerated(120)
@given(st.data(), st.booleans())
def test_final_exit_by_enumeration(data, directed):
    case = Case(data)
    options, zero = case.waiting()
    options["states"], members = case.subset(range(case.states))
    if directed:
        outside = [j for j in range(len(case.labels)) if (0, j) not in members]
        options["to"], targets = case.subset(outside)

    def last(moves):
        exits = [
            at
            for a, b, since, at, _ in moves
            if a in members and b not in members and since >= zero
            if not directed or b in targets
        ]
        if exits:
            return exits[-1] - zero
        return None if options["conditional"] else INF if options.get("as_age") else 0

    check_wait(case, msxr.final_exit, options, last)


@enumerated(80)
@given(st.data(), st.booleans())
def test_counts_by_enumeration(data, conditional):
    case = Case(data)
    states, members = case.subset(range(case.states))
    none, options = None if conditional else 0, case.options | {"conditional": conditional}

    def entries(moves):
        return sum(a not in members and b in members for a, b, *_ in moves)

    def episodes(moves):
        begun = sum(since == options["age"] and a in members for a, _, since, *_ in moves)
        return begun + entries(moves) or none

    case.check(case.ds.mslt.episode_count(states, **options), episodes)
    case.check(
        case.ds.mslt.transition_count((states, None), **options),
        lambda moves: sum(a in members and b not in members for a, b, *_ in moves) or none,
    )
    case.check(
        case.ds.mslt.transition_count([(None, states)], **options), lambda m: entries(m) or none
    )


@pytest.mark.parametrize("members", [[True, False, False], [False, True, True]])
@pytest.mark.parametrize("t", [0, 2])
def test_equations_6_11_and_17(members, t):
    ds = random_table(seed=t, causes=2)
    ages, states = ds.sizes["age"], ds.origin.values[members]
    matrix, a = dudel.transition_matrix(arrays(ds)), dudel.subset(members, ages)

    def same(result, dense):
        assert_allclose(result, dense[:3], rtol=0, atol=1e-14)

    same(ds.mslt.occupation_time(states), dudel.occupation(matrix, a, ages))
    entry = ds.mslt.first_entry(states, seen_from=50 + t)
    same(entry[:, :-1], dudel.first_entry(matrix, a, t, ages - t))
    same(ds.mslt.final_exit(states, seen_from=50 + t), dudel.final_exit(matrix, a, ~a, t, ages))
    target = np.arange(3) == members.index(False)
    same(
        ds.mslt.final_exit(states, to=ds.origin.values[target], seen_from=50 + t),
        dudel.final_exit(matrix, a, dudel.subset(target, ages), t, ages),
    )


@given(tables(), st.sampled_from(["mid", "start", "end", 0.25]))
def test_moments_of_occupation_time(ds, timing):
    result = ds.mslt.occupation_time("s0", age=ds.age.values, timing=timing)
    expected = ds.mslt.moments(ds.mslt.rewards.occupancy("s0", timing=timing))
    found = (result * result.duration**expected.moment).sum("duration")
    assert_allclose(found, expected, rtol=1e-7, atol=1e-12)
    assert_allclose(result.sum("duration"), 1, rtol=0, atol=1e-13)
    assert (result >= 0).all()


def test_a_long_table_with_every_measure():
    ds = msxr.datasets.load("colorectal").drop_vars("rate")
    years = ds.mslt.expectancy(age=50, total=True)
    assert_allclose(ds.mslt.time_to_absorption().mslt.describe()["mean"], years, rtol=1e-12)
    entries = ("preclinical early", "clinical early")
    expected = ds.mslt.moments(ds.mslt.rewards.transitions(entries), age=50).mslt.describe()
    found = ds.mslt.transition_count(entries).mslt.describe()
    assert_allclose(found["mean"], expected["mean"], rtol=1e-12)
    assert_allclose(found["variance"], expected["variance"], rtol=1e-10)


@pytest.mark.parametrize("between", [None, (50, 53), (52, None)])
def test_mean_number_of_episodes_is_the_outcome_epis(between):
    ds = random_table(closure="open")
    found = ds.mslt.episode_count("s1", between=between).mslt.describe()["mean"]
    expected = ds.mslt.outcome("epis", age=50, between=between).sel(state="s1")
    assert_allclose(found, expected, rtol=1e-9)


def test_margins_of_the_joint_distribution():
    ds = random_table(ages=[0, 1, 5, 10], sex=["f", "m"])
    joint = ds.mslt.joint_occupation_time("s0", ["s1", "s2"])
    assert joint.dims == ("sex", "origin", "duration", "other_duration")
    assert_allclose(joint.sum("other_duration"), ds.mslt.occupation_time("s0"), atol=1e-15)
    xr.testing.assert_allclose(
        joint.sum("duration").mslt.describe(), ds.mslt.occupation_time(["s1", "s2"]).mslt.describe()
    )


MEASURES = {
    "occupation_time": ("s1",),
    "first_entry": ("s1",),
    "final_exit": ("s1",),
    "time_to_absorption": (),
    "transition_count": (("s0", "s1"),),
    "episode_count": ("s1",),
}


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("between", [None, (52, None), (58, None), (51, 60)])
def test_a_repeating_last_row_equals_its_rows_written_out(name, between):
    ds = random_table(ages=[50, 51, 52], closure="open", sex=["f", "m"])
    found = getattr(msxr, name)(ds, *MEASURES[name], between=between)
    expected = getattr(msxr, name)(written_out(ds, 500), *MEASURES[name], between=between)
    found, expected = xr.align(found, expected, join="outer", fill_value=0)
    assert_allclose(found, expected, rtol=0, atol=2e-12)


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("conditional", [False, True])
def test_several_starting_ages_share_an_axis(name, conditional):
    ds = random_table(ages=[0, 1, 5, 10, 15])
    options = {"between": (1, 15), "conditional": conditional, "initial": True}
    together = getattr(msxr, name)(ds, *MEASURES[name], age=[10, 0, 1], **options)
    assert together.age.values.tolist() == [10, 0, 1]
    for age in together.age.values:
        alone = getattr(msxr, name)(ds, *MEASURES[name], age=age, **options)
        assert mass(together.sel(age=age)) == pytest.approx(mass(alone), abs=1e-15)
