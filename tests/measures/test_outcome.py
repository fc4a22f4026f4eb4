"""Standard and composite rewards, against plain counting over lives."""

import itertools
from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import msxr
from tests.tables import paths, random_table, tables, written_out

TABLE_1 = [
    *((name, None) for name in ("xcnt", "epis", "stab", "mdur", "maan", "maax", "maab", "mais")),
    *((name, "s1") for name in ("ncnt", "xcnt", "maan", "maax")),
]


def spells(ds, path, fraction):
    """A life as rows of state, previous state, next state, and ages at entry and exit."""
    ages, widths, states = ds.age.values, ds.width.values, ds.sizes["origin"]
    rows, previous, entered = [], -1, ages[0]
    for x, (i, j) in enumerate(itertools.pairwise(path)):
        if i != j:
            left = ages[x] + fraction[x, i, j] * widths[x]
            rows.append((i, previous, j, entered, left))
            previous, entered = i, left
    if path[-1] < states:
        rows.append((path[-1], previous, -1, entered, ages[-1] + widths[-1]))
    return rows


def counted(name, detail, rows, weight, states):
    """A measure of Table 1 by state and then in total, from weighted spells."""
    state, previous, following, entered, left = rows.T
    came, went, died = previous >= 0, following >= 0, following >= states

    def by_state(amount, chosen=True, to=state):
        keep = (to >= 0) & (to < states) & chosen
        return np.bincount(to[keep].astype(int), (weight * amount)[keep], states)

    def events(amount, entry, sign=1):
        happens, other = (came, previous) if entry else (went, following)
        if detail is None:
            return np.append(found := by_state(amount, happens), found.sum())
        own = by_state(amount, happens & (state == detail))
        return np.append(own + sign * by_state(amount, state == detail, other), own.sum())

    def every(amount, chosen=True):
        return np.append(found := by_state(amount, chosen), found.sum())

    with np.errstate(invalid="ignore"):
        return {
            "ncnt": lambda: events(1, True, -1),
            "xcnt": lambda: -events(1, False, -1),
            "epis": lambda: every(1),
            "stab": lambda: every(1, died),
            "mdur": lambda: every(left - entered) / every(1),
            "maan": lambda: events(entered, True) / events(1, True),
            "maax": lambda: events(left, False) / events(1, False),
            "maab": lambda: every(left, died) / every(1, died),
            "mais": lambda: every((left**2 - entered**2) / 2) / every(left - entered),
        }[name]()


def bordered(ds, name, detail, **options):
    options = {"detail": detail, "age": ds.age.values[0], "initial": True, **options}
    return np.append(ds.mslt.outcome(name, **options), ds.mslt.outcome(name, total=True, **options))


@pytest.mark.parametrize("closure", ["absorb", "truncate"])
@pytest.mark.parametrize("timing", ["start", "mid", "end", 0.3, "ax"])
def test_table_1_equals_counting_over_all_paths(closure, timing):
    ds = random_table(ages=[20, 21, 25, 25.5], causes=2, closure=closure)
    fraction = np.random.default_rng(0).random(ds.probability.shape)
    if closure == "absorb":
        fraction[-1] *= 5
    ds["ax"] = ds.probability.copy(data=fraction) * ds.width
    if timing != "ax":
        chosen = {"start": 0, "mid": 0.5, "end": 1}.get(timing, timing)
        in_open_group = (fraction[..., 3:] > 1).any(axis=(1, 2), keepdims=True)
        fraction = np.where(in_open_group, fraction, chosen)
    weighted = [
        (share * chance, *row)
        for origin, share in enumerate(ds.initial.values[0])
        for chance, path in paths(ds, origin)
        for row in spells(ds, path, fraction)
    ]
    weight, rows = np.array(weighted)[:, 0], np.array(weighted)[:, 1:]
    for name, detail in TABLE_1:
        expected = counted(name, detail and 1, rows, weight, 3)
        is_open = closure == "absorb"  # Results by state depend on the inside of that group.
        with pytest.warns(msxr.MsxrWarning, match="extend") if is_open else nullcontext():
            found = bordered(ds, name, detail, timing=timing)
        np.testing.assert_allclose(found, expected, rtol=1e-11, err_msg=f"{name} {detail}")


@pytest.mark.slow
def test_table_1_agrees_with_simulation_of_a_large_chain():
    ds = random_table(ages=range(50, 111), states=5, causes=2, closure="open")
    slowed = ds.probability * xr.where(ds.destination.str.startswith("dead"), 0.1, 1.0)
    ds["probability"] = slowed / slowed.sum("destination")
    batches, size = 20, 1_000
    panel = ds.mslt.simulate(batches * size, seed=1).mslt.to_panel()
    panel["code"] = panel.state.cat.codes
    panel = panel[(panel.code.diff() != 0) | (panel.id.diff() != 0)]
    person = panel.assign(entered=np.maximum(panel.age - 0.5, 50)).groupby("id")
    columns = [panel.code, person.code.shift(1, fill_value=-1), person.code.shift(-1)]
    rows = np.column_stack([*columns, person.entered.shift(0), person.entered.shift(-1)])
    batch = np.where(panel.code < 5, panel.id // size, -1)
    samples = [(rows[batch == b], np.full((batch == b).sum(), 1 / size)) for b in range(batches)]
    for name, detail in TABLE_1:
        found = np.array([counted(name, detail and 1, *sample, 5) for sample in samples])
        error = found.std(axis=0, ddof=1) / batches**0.5
        miss = abs(found.mean(axis=0) - bordered(ds, name, detail))
        assert (miss < 4.5 * error + 1e-12).all(), (name, detail)


def papers_reward(selection, value, s, i, j, age, width, f):
    """The cell of section 8.2.1 for the state s and the move from i to j."""
    kind = "u" if i == j == s else "x" if i == s else "n" if j == s else "other"
    if selection != "f" and kind not in (list("nxu") if selection == "t" else [selection]):
        return 0
    move = age + f * width
    low, high = {"u": (age, age + width), "x": (age, move), "n": (move, age + width)}.get(
        kind, (0, 0)
    )
    middle, time = (low + high) / 2, high - low
    count = -1 if selection == "x" else 1
    return {"cnt": count, "tbt": time, "atr": move, "amp": middle, "att": middle * time}[value]


@pytest.mark.parametrize("selection", "nxutf")
@pytest.mark.parametrize("value", ["cnt", "tbt", "atr", "amp", "att"])
def test_the_whole_grammar(selection, value):
    ds = random_table(ages=[50, 60, 64], closure="truncate")
    ages, widths = ds.age.values, ds.width.values
    expected = np.zeros(3)
    for (chance, path), s in itertools.product(paths(ds, 1), range(3)):
        for x, (i, j) in enumerate(itertools.pairwise(path)):
            expected[s] += chance * papers_reward(
                selection, value, s, i, j, ages[x], widths[x], 0.3
            )
    signs = {"": expected, "i": -expected, "p": abs(expected), "n": -abs(expected)}
    for sign, signed in signs.items():
        found = bordered(ds, selection + value + sign, None, initial="s1", timing=0.3)
        np.testing.assert_allclose(found, np.append(signed, signed.sum()))


@pytest.mark.parametrize("name", ["natr", "xamp", "uatr", "tatt", "fatr", "maab", "mais", "mdur"])
@pytest.mark.parametrize("between", [None, (55, 80), (75, None)])
def test_ages_keep_growing_in_an_open_class(name, between):
    ds = random_table(ages=[50, 55, 60], closure="open", causes=2)
    expected = written_out(ds, 300).mslt.outcome(name, between=between)[:3]
    xr.testing.assert_allclose(ds.mslt.outcome(name, between=between), expected, rtol=1e-10)


@given(tables(), st.sampled_from(["start", "mid", "end", 0.2]))
def test_identities(ds, timing):
    years = ds.mslt.expectancy(timing=timing)
    xr.testing.assert_allclose(ds.mslt.outcome("ttbt", timing=timing), years)
    if ds.open_ended[-1] or not ds.probability[-1].sel(destination="s0").any():
        xr.testing.assert_allclose(ds.mslt.outcome("epis"), -ds.mslt.outcome("xcnt"))
        np.testing.assert_allclose(ds.mslt.outcome("stab").sum("state"), 1)
        at_death = ds.mslt.outcome("maab", total=True, timing=timing)
        np.testing.assert_allclose(at_death, years.sum("state") + years.age)


@pytest.mark.parametrize("name", ["epis", "xcnt", "stab", "tatt", "natr"])
def test_partial_ranges_add_up_at_every_starting_age(name):
    ds = random_table(closure="open")
    parts = [ds.mslt.outcome(name, between=b) for b in ((None, 52), (52, 58), (58, None))]
    xr.testing.assert_allclose(sum(parts), ds.mslt.outcome(name))


def test_causes_of_death():
    ds = random_table(causes=2)
    chance = ds.mslt.transition_probability(50, 57).sel(destination="dead1")
    np.testing.assert_allclose(ds.mslt.outcome("stab", detail="dead1", total=True)[0], chance)
    options = [{"detail": cause} for cause in ("dead0", "dead1")]
    ages = sum(ds.mslt.outcome("maab", **o) * ds.mslt.outcome("stab", **o) for o in options)
    xr.testing.assert_allclose(ages / ds.mslt.outcome("stab"), ds.mslt.outcome("maab"))
    xr.testing.assert_allclose(ds.mslt.outcome("ncntA"), -ds.mslt.outcome("stab"))
    for name, total in (("ncntA", 1), ("ncntAi", -1), ("ncntAn", -1)):
        np.testing.assert_allclose(ds.mslt.outcome(name, total=True), total)


def test_other_spellings():
    ds = random_table()
    ds = ds.assign_coords(origin=["4", "2", "1"], destination=["4", "2", "1", "9"])
    same = [
        ("episodes", "epis"),
        ("exits", "xcnt"),
        ("entries", "ncnt"),
        ("state_at_absorption", "ncnt9p"),
        ("mean_duration", "expectancy / episodes"),
        ("mean_age_at_entry", "natr/ncnt"),
        ("mean_age_at_exit", "xatr/xcnti"),
        ("mean_age_at_absorption", "natrA/stab"),
        ("mean_age_in_state", "tatt/ttbt"),
        ("maan1", "natr1/ncnt1p"),
    ]
    for a, b in same:
        xr.testing.assert_equal(ds.mslt.outcome(a), ds.mslt.outcome(b))
    xr.testing.assert_equal(ds.mslt.outcome("maax4"), ds.mslt.outcome("maax", detail=4))
    units = [ds.mslt.outcome(name).units for name in ("epis", "mais", "tatt", "ucnt/ttbt")]
    assert units == ["1", "years", "years^2", "years^-1"]


def test_a_state_called_a_is_not_taken_for_absorption():
    ds = random_table()
    named = ds.assign_coords(origin=list("ABC"), destination=list("ABCD"))
    with pytest.raises(msxr.ArgumentError, match="a transient state is called so too"):
        named.mslt.outcome("ncntA")
    np.testing.assert_allclose(named.mslt.outcome("maab"), ds.mslt.outcome("maab"))


def test_a_mean_over_impossible_events_is_nan():
    rows = [[[0.95, 0, 0, 0.05], [0.3, 0.6, 0.05, 0.05], [0.7, 0.1, 0.1, 0.1]]]
    ds = random_table(ages=[50], closure="open")
    ds["probability"] = ds.probability.copy(data=rows)
    assert ds.mslt.outcome("maan").sel(origin="s0").isnull().all()
    assert ds.mslt.outcome("mdur").sel(origin="s0").isnull().values.tolist() == [
        [False, True, True]
    ]


def test_the_borders_of_a_summary():
    ds = random_table(sex=["f", "m"])
    years, episodes = ds.mslt.summary(), ds.mslt.summary("episodes")
    np.testing.assert_allclose(ds.mslt.summary("mdur"), years / episodes)
    entries = ds.mslt.summary("ncnt", detail="s1").loc["f"]
    np.testing.assert_allclose(entries.loc["total"], entries.loc["s1"])
    np.testing.assert_allclose(entries.loc[["s0", "s1", "s2"]].sum(), 0, atol=1e-14)


@pytest.mark.parametrize(
    ("name", "detail", "message"),
    [
        ("episode", None, "Did you mean 'episodes'"),
        ("ncnt/zcnt", None, "'zcnt' is not known"),
        (None, None, "None is not known"),
        ("mdur/epis", None, "more than two"),
        ("mdur", "s0", "takes no detail"),
        ("epis", "s0", "takes no detail"),
        ("ucnt1", None, "takes no detail"),
        ("ncnt1", None, "'1' in detail is unknown"),
        ("ncnt1", "s0", "names a state already"),
        ("xcnt", "dead0", "is absorbing"),
        ("stab", "s0", "is transient"),
        ("ncnt", ["s0", "s1"], "one transient state"),
    ],
)
def test_bad_names(name, detail, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        random_table().mslt.outcome(name, detail=detail)


@pytest.mark.parametrize("name", [name for name, detail in TABLE_1 if detail is None] + ["ncnt"])
def test_a_set_of_states_is_counted_as_one_over_all_paths(name):
    ds = random_table(ages=[20, 21, 25], closure="absorb")
    merged, fraction = [0, 1, 1, 3], np.full(ds.probability.shape, 0.3)
    weighted = [
        (share * chance, *row)
        for origin, share in enumerate(ds.initial.values[0])
        for chance, path in paths(ds, origin)
        for row in spells(ds, [merged[state] for state in path], fraction)
    ]
    expected = counted(name, None, np.array(weighted)[:, 1:], np.array(weighted)[:, 0], 3)[1]
    found = ds.mslt.outcome(name, states=["s1", "s2"], age=20, initial=True, timing=0.3)
    assert found.dims == ()
    assert found == pytest.approx(expected, rel=1e-11)


def test_entries_into_a_set_are_caswell_and_van_daalens_count():
    crc = msxr.datasets.load("colorectal").drop_vars("rate")  # The paper counts by whole years.
    clinical = ["clinical early", "clinical late"]
    count = crc.mslt.moments(crc.mslt.rewards.transitions((None, clinical)), order=1)
    np.testing.assert_allclose(crc.mslt.outcome("entries", states=clinical), count[..., 0])
    with pytest.raises(msxr.ArgumentError, match="the whole set of states="):
        crc.mslt.outcome("entries", states=clinical, detail="clinical late")
