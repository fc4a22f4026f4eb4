"""The distributions against enumeration of paths, the paper's matrices and the moments."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from tests import dudel
from tests.tables import arrays, paths, random_table, tables, written_out

INF = np.inf


def mass(result):
    """A distribution without other dimensions as {value: probability}, zeros left out."""
    assert (result >= 0).all()
    assert_allclose(result.sum(), 1, rtol=0, atol=1e-13)
    return {rounded(value): p for value, p in result.to_series().items() if p}


def rounded(value):
    return tuple(np.round(np.atleast_1d(value).astype(float), 8).tolist())


class Case:
    """A small table with drawn arguments, whose lives can be listed."""

    def __init__(self, data):
        self.draw = draw = data.draw
        self.ds = ds = draw(tables(most_ages=4, closures=("absorb", "truncate")))
        self.edges = np.append(ds.age, ds.age[-1] + ds.width[-1])
        self.states, self.labels = ds.sizes["origin"], ds.destination.values
        ages = ds.sizes["age"]
        self.start = draw(st.integers(0, ages - 1))
        self.low = draw(st.integers(0, ages - 1) | st.just(0))
        self.high = draw(st.integers(self.low + 1, ages) | st.just(ages))
        self.shares = np.eye(self.states)[draw(st.integers(0, self.states - 1))]
        if draw(st.booleans()):
            self.shares = np.random.default_rng(ages).dirichlet(np.ones(self.states))
        self.fraction = np.full((ages, self.states, len(self.labels)), 0.5)
        self.timing = draw(st.sampled_from([None, "start", "end", 0.3, "move", "cell"]))
        if self.timing == "move":
            self.timing, self.fraction[:, 0, -1] = {("s0", self.labels[-1]): 0.25}, 0.25
        elif self.timing == "cell":
            self.fraction = np.random.default_rng(ages).integers(0, 4, self.fraction.shape) / 3
            self.timing = ds.probability.copy(data=self.fraction)
        elif self.timing is not None:
            self.fraction[:] = {"start": 0, "end": 1}.get(self.timing, self.timing)
        self.options = {
            "age": self.edges[self.start],
            "between": (self.edges[self.low], self.edges[self.high]),
            "initial": dict(zip(ds.origin.values, self.shares, strict=True)),
        }

    def subset(self, among):
        return sorted(self.draw(st.sets(st.sampled_from(list(among)), min_size=1)))

    def lives(self):
        """Each life's probability and its counted moves: (interval, from, to, age at the move)."""
        for origin in np.flatnonzero(self.shares):
            for chance, path in paths(self.ds, origin, self.start):
                moves = [
                    (x, i, j, self.edges[x] + self.fraction[x, i, j] * self.ds.width.values[x])
                    for x, (i, j) in enumerate(pairwise(path), self.start)
                    if self.low <= x < self.high
                ]
                yield chance * self.shares[origin], moves

    def time_in(self, members, moves):
        return sum(
            (at - self.edges[x]) * (i in members) + (self.edges[x + 1] - at) * (j in members)
            for x, i, j, at in moves
        )

    def check(self, result, outcome):
        """`outcome` is None for a life that the condition leaves out."""
        expected = defaultdict(float)
        for chance, moves in self.lives():
            if (value := outcome(moves)) is not None:
                expected[rounded(value)] += chance
        if not expected:
            assert result.isnull().all()
            return
        total = sum(expected.values())
        assert mass(result) == pytest.approx({k: p / total for k, p in expected.items()}, abs=1e-13)

    def waiting(self):
        """Further options of a waiting time, the age from which it runs, and its position."""
        kind = self.draw(st.sampled_from(["duration", "age", "later"]))
        options = self.options | {"timing": self.timing, "conditional": self.draw(st.booleans())}
        if kind == "later":
            later = self.draw(st.integers(self.start, len(self.edges) - 1))
            return options | {"seen_from": self.edges[later]}, self.edges[later], later
        zero = 0 if kind == "age" else self.edges[self.start]
        return options | {"as_age": kind == "age"}, zero, self.start


enumerated = settings(max_examples=60)


@enumerated
@given(st.data(), st.booleans())
def test_occupation_time_by_enumeration(data, conditional):
    case = Case(data)
    members = case.subset(range(case.states))
    result = case.ds.mslt.occupation_time(
        case.labels[members], timing=case.timing, conditional=conditional, **case.options
    )
    case.check(result, lambda m: round(case.time_in(members, m), 9) or (None if conditional else 0))


@given(st.data())
def test_joint_occupation_time_by_enumeration(data):
    case = Case(data)
    a, b = case.subset(range(case.states)), case.subset(range(case.states))
    result = case.ds.mslt.joint_occupation_time(
        case.labels[a], case.labels[b], timing=case.timing, **case.options
    )
    case.check(result, lambda moves: (case.time_in(a, moves), case.time_in(b, moves)))


@settings(max_examples=80)
@given(st.data(), st.booleans())
def test_first_entry_absorption_and_risk_by_enumeration(data, absorption):
    case = Case(data)
    members = case.subset(range(case.states * absorption, len(case.labels)))
    options, zero, _ = case.waiting()
    options["cause" if absorption else "states"] = case.labels[members]
    measure = msxr.time_to_absorption if absorption else msxr.first_entry

    def entry(moves):
        for x, i, j, at in moves:
            if i in members or j in members:
                return max((case.edges[x] if i in members else at) - zero, 0)
        return None if options["conditional"] else INF

    risk = sum(chance for chance, moves in case.lives() if entry(moves) not in (None, INF))
    found = case.ds.mslt.lifetime_risk(case.labels[members], **case.options)
    assert_allclose(found, risk, rtol=0, atol=1e-13)
    if options["conditional"] and case.start >= case.high:
        with pytest.raises(msxr.ArgumentError, match="no .* to condition on"):
            measure(case.ds, **options)
    else:
        case.check(measure(case.ds, **options), entry)


@settings(max_examples=80)
@given(st.data(), st.booleans())
def test_final_exit_by_enumeration(data, directed):
    case = Case(data)
    members = case.subset(range(case.states))
    targets = [j for j in range(len(case.labels)) if j not in members]
    options, zero, later = case.waiting()
    if directed:
        targets = case.subset(targets)
        options["to"] = case.labels[targets]

    def last(moves):
        exits = [at for x, i, j, at in moves if i in members and j in targets and x >= later]
        if exits:
            return exits[-1] - zero
        return None if options["conditional"] else INF if options.get("as_age") else 0

    if options["conditional"] and later >= case.high:
        with pytest.raises(msxr.ArgumentError, match="no final exit .* to condition on"):
            case.ds.mslt.final_exit(case.labels[members], **options)
    else:
        case.check(case.ds.mslt.final_exit(case.labels[members], **options), last)


@enumerated
@given(st.data(), st.booleans())
def test_counts_by_enumeration(data, conditional):
    case = Case(data)
    members = case.subset(range(case.states))
    none, options = None if conditional else 0, case.options | {"conditional": conditional}

    def episodes(moves):
        begun = sum(x == case.start and i in members for x, i, _, _ in moves)
        return begun + sum(i not in members and j in members for _, i, j, _ in moves) or none

    case.check(case.ds.mslt.episode_count(case.labels[members], **options), episodes)
    case.check(
        case.ds.mslt.transition_count((list(case.labels[members]), None), **options),
        lambda moves: sum(i in members and j not in members for _, i, j, _ in moves) or none,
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
    ds = msxr.datasets.load("colorectal")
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
def test_open_class_equals_its_rows_written_out(name, between):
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
