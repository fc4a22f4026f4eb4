"""Sullivan's method and the tables that prevalences imply."""

import numpy as np
import pytest
import xarray as xr

import msxr
from tests.tables import random_table

# The prevalences of `rising` change fast for so wide a grid.
on_a_wide_grid = pytest.mark.filterwarnings(
    "ignore:The default timing gives .* where sullivan gives"
)


def life_table(closure="absorb", causes=1, **groups):
    return random_table(ages=[0, 1, 5, 10, 15], states=1, causes=causes, closure=closure, **groups)


def rising(ds):
    return xr.DataArray(np.linspace(0.1, 0.6, ds.sizes["age"]), {"age": ds.age.values})


def person_years(ds, **options):
    return ds.mslt.life_table(**options).Lx.values.ravel()


@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
@pytest.mark.parametrize("start", [0, 2])
def test_sullivan_equals_the_life_table_columns(closure, start):
    ds = life_table(closure)
    ill, size = rising(ds), 100 + 500 * rising(ds)
    age = ds.age.values[start]
    found = ds.mslt.sullivan(ill, sample_size=size, age=age, timing=0.3)
    years, p, n = person_years(ds, age=age, timing=0.3), ill.values[start:], size.values[start:]
    assert found.state.values.tolist() == ["without", "with"]
    np.testing.assert_allclose(found.estimate, [years @ (1 - p), years @ p])
    np.testing.assert_allclose(found.se, np.sqrt(years**2 @ (p * (1 - p) / n)))


@pytest.mark.parametrize("between", [None, (1, 30), (25, None)])
def test_the_error_counts_each_sample_once(between):
    ds = life_table("open")
    ill = xr.DataArray([0.5, 0.1], {"age": [10, 0]})
    found = ds.mslt.sullivan(ill, sample_size=200, grouped=True, between=between).sel(state="with")
    years = [
        ds.mslt.sullivan(ill == p, grouped=True, between=between).sel(state="with")
        for p in (0.5, 0.1)
    ]
    np.testing.assert_allclose(sum(years), ds.mslt.expectancy(between=between).squeeze())
    np.testing.assert_allclose(found.estimate, 0.5 * years[0] + 0.1 * years[1])
    np.testing.assert_allclose(found.se**2, (0.25 * years[0] ** 2 + 0.09 * years[1] ** 2) / 200)


@pytest.mark.parametrize("closure", ["absorb", "open"])
@pytest.mark.parametrize(
    ("options", "ages"),
    [
        ({"age": [10, 5]}, slice(5, None)),
        ({"between": (1, 10)}, slice(1, 5)),
        ({"age": 5, "between": (1, 15)}, slice(5, 10)),
        ({"age": 15, "between": (0, 5)}, slice(1, 1)),
    ],
)
def test_ages_that_do_not_count_need_no_prevalence(closure, options, ages):
    ds = life_table(closure)
    ill = rising(ds)
    years = ds.mslt.sullivan(ill, sample_size=100, **options)
    for part in (ill.sel(age=ages), ill.sel(age=ages).reindex(age=ill.age)):
        xr.testing.assert_allclose(ds.mslt.sullivan(part, sample_size=100, **options), years)
    start = np.min(options.get("age", 0))
    low, high = options.get("between", (0, 99))
    counts = ill.sel(age=slice(start, None))
    weight = person_years(ds, age=start) * ((counts.age >= low) & (counts.age < high)).values
    found = years.sel(state="with") if years.age.ndim == 0 else years.sel(state="with", age=start)
    assert found.estimate.item() == pytest.approx(weight @ counts.values)
    assert found.se.item() ** 2 == pytest.approx(weight**2 @ (counts * (1 - counts)).values / 100)


def test_the_rest_of_shares_in_single_precision_is_not_negative():
    shares = {state: xr.DataArray(np.float32(p)) for state, p in (("a", 0.6), ("b", 0.4000001))}
    assert (life_table().mslt.sullivan({**shares, "c": None}).sel(state="c") == 0).all()


def test_the_error_is_the_spread_over_repeated_surveys():
    ds = life_table()
    ill = rising(ds)
    surveys = np.random.default_rng(0).binomial(300, ill, (5_000, len(ill))) / 300
    spread = ds.mslt.sullivan(xr.DataArray(surveys, ill.coords, ("survey", "age"))).std("survey")
    np.testing.assert_allclose(ds.mslt.sullivan(ill, sample_size=300).se, spread, rtol=0.04)


def test_the_forms_of_a_prevalence():
    ds = life_table()
    ill = rising(ds)
    expected = ds.mslt.sullivan({"without": 1 - ill[::-1], "with": ill})
    stacked = xr.concat([1 - ill, ill], "state").assign_coords(state=["without", "with"])
    nullable = ill.to_dataframe("ill").reset_index().convert_dtypes().set_index("age")["ill"]
    series = (ill.to_series(), nullable)
    for given in (ill, *series, "ill", stacked, {"without": None, "with": "ill"}):
        xr.testing.assert_allclose(ds.assign(ill=ill).mslt.sullivan(given), expected)


@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
@on_a_wide_grid
def test_a_table_from_prevalences_keeps_them_and_the_life_table(closure):
    alive = life_table(closure, causes=2, sex=["f", "m"])
    ill = rising(alive)
    shares = {"mild": ill / 2, "well": None, "severe": ill / 4}
    ratio = {"well": 1, "mild": 2, "severe": 30}
    for options in ({}, {"hazard_ratio": ratio}):
        ds = msxr.from_prevalence(alive, shares, **options)
        assert ds.destination.values.tolist() == ["mild", "well", "severe", "dead0", "dead1"]
        cohort = ds.mslt.life_table(initial=True)
        np.testing.assert_allclose(cohort.prevalence.sel(state="mild"), [ill / 2] * 2)
        expected = alive.mslt.expectancy(total=True, initial=True)
        xr.testing.assert_allclose(ds.mslt.expectancy(total=True, initial=True), expected)
        ends = [
            t.mslt.outcome("stab", detail="dead1", total=True, initial=True) for t in (ds, alive)
        ]
        xr.testing.assert_allclose(*ends)
    hazard = -np.log(ds.probability[:, :4, :, :3].sum("destination"))
    np.testing.assert_allclose(hazard.sel(origin="mild") / hazard.sel(origin="well"), 2)


@pytest.mark.parametrize("closure", ["absorb", "open"])
def test_with_moves_at_the_end_it_is_sullivans_table_and_gives_no_warning(closure):
    alive = life_table(closure)
    found = msxr.from_prevalence(alive, rising(alive)).mslt.expectancy(initial=True, timing="end")
    xr.testing.assert_allclose(found, alive.mslt.sullivan(rising(alive), timing="end"))


def test_survival_by_state_and_ax():
    alive = msxr.from_life_table({"age": [0, 1], "qx": [0.1, 1.0], "ax": [0.2, 50.0]})
    ill = rising(alive)
    ds = msxr.from_prevalence(alive, ill)
    assert ds.mslt.expectancy(age=0, initial=True, total=True) == pytest.approx(45.92)
    ds = msxr.from_prevalence(alive, {"well": None, "ill": ill}, survival={"ill": 0.5, "well": 0.9})
    expected = [[[0.36, 0.54, 0.1], [0.2, 0.3, 0.5]], [[0, 0, 1], [0, 0, 1]]]
    np.testing.assert_allclose(ds.probability, expected)


@on_a_wide_grid
def test_groups_that_either_side_lacks_are_nan():
    alive = life_table(country=["a", "b", "c"])
    alive["probability"] = alive.probability.where(alive.country != "a")
    ill = rising(alive).where(alive.country != "b")
    by_state = xr.DataArray([0.9, 0.8], {"state": ["without", "with"]})
    results = [*alive.mslt.sullivan(ill, sample_size=10)[["estimate", "se"]].values()] + [
        msxr.from_prevalence(alive, ill, **options).mslt.expectancy(initial=True)
        for options in ({}, {"survival": by_state}, {"hazard_ratio": by_state})
    ]
    for found in results:
        assert found.isnull().mean(["age", "state"]).values.tolist() == [1, 1, 0]


@pytest.mark.parametrize("use", [msxr.sullivan, msxr.from_prevalence])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: 100 * p, "10 at age=0, .*'with'.*Divide percentages"),
        (lambda p: p.where(p.age != 5), "nan at age=5"),
        (lambda p: p[:-1], "no value at age 20.*grouped=True"),
        (lambda p: p.assign_coords(age=[0, 1, 5, 10, 12, 20]), "a value at age 12"),
        (lambda p: p.drop_vars("age"), "ages of prevalence must be distinct numbers"),
        (lambda p: p.expand_dims(state=2), "states of prevalence have no labels"),
        (lambda p: p.to_series().rename_axis("Age"), "'Age', which would count as a group"),
        (lambda p: p.to_series().rename_axis(None), "index of prevalence has no name"),
        (lambda p: p[[0, 1, 1]].to_series(), "several values at 1"),
        (lambda p: p.to_series().astype(str), "pd.to_numeric"),
        (lambda p: p.to_dataframe("ill"), "one of its columns"),
        (lambda p: p.values, "matched by position"),
        (lambda p: {"a": None, "b": None, "c": p}, "one of them may be None"),
        (lambda p: {"a": p, "b": p[1:]}, "labels of 'age' differ"),
        (lambda p: {"a": None, "b": p, "c": p}, "-0.2 at age=20"),
    ],
)
def test_bad_prevalences(use, change, message):
    ds = life_table()
    with pytest.raises(msxr.ArgumentError, match=message):
        use(ds, change(rising(ds)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds, p: msxr.sullivan(random_table(), 0.1), "needs an ordinary life table"),
        (lambda ds, p: msxr.sullivan(ds, p, sample_size=p * 0), "sample_size is 0 at age=0"),
        (lambda ds, p: msxr.sullivan(ds, p, sample_size=9, timing="cubic"), "timing='linear'"),
        (lambda ds, p: msxr.sullivan(ds, p[::2], sample_size=p, grouped=True), "different ages"),
        (lambda ds, p: msxr.sullivan(ds, p[1:], grouped=True), "no value at age 0"),
        (lambda ds, p: msxr.from_prevalence(ds, {"a": p, "b": p}), "sum to 0.2 at age=0"),
        (lambda ds, p: msxr.from_prevalence(ds, {"a": None, "dead0": p}), "is absorbing"),
        (lambda ds, p: msxr.from_prevalence(ds, p, survival=1, hazard_ratio=1), "Give one"),
        (lambda ds, p: msxr.from_prevalence(ds, p, survival=1.2), "survival is 1.2"),
        (lambda ds, p: msxr.from_prevalence(ds, p, hazard_ratio=0), "hazard_ratio is 0"),
        (lambda ds, p: msxr.from_prevalence(ds, p, survival={"with": 1}), "each of 'without'"),
    ],
)
def test_bad_options(call, message):
    ds = life_table()
    with pytest.raises(msxr.ArgumentError, match=message):
        call(ds, rising(ds))


def test_a_table_that_is_far_from_sullivan_warns():
    age = [65, 70, 75, 80, 85]
    alive = msxr.from_life_table(
        {"age": age, "mx": [0.012, 0.02, 0.033, 0.056, 0.14]}, closure="open"
    )
    ill = xr.DataArray([0.1, 0.15, 0.22, 0.33, 0.55], {"age": age})
    shares = {"well": None, "ill": ill}
    found = alive.mslt.sullivan(shares, age=65).sel(state="ill")
    assert found == pytest.approx(5.207, abs=5e-4)
    wide = msxr.from_prevalence(alive, shares, grouped=True)
    with pytest.warns(msxr.MsxrWarning, match="years in 'ill' from age 65.*gives 5.21") as caught:
        wide.mslt.expectancy(age=65, initial=True)
    assert len(caught) == 1
    wide.mslt.expectancy(age=65, initial=True, timing="mid")
    # The remedy: the same prevalences on a yearly grid.
    yearly = np.repeat([0.012, 0.02, 0.033, 0.056, 0.14], 5)
    fine = msxr.from_life_table({"age": range(65, 90), "mx": yearly}, closure="open")
    ds = msxr.from_prevalence(fine, shares, grouped=True)
    assert ds.mslt.expectancy(age=65, initial=True)[1] == pytest.approx(5.207, rel=0.04)


@pytest.mark.parametrize(
    "columns", [{"mx": [0.05, 0.14]}, {"qx": [0.2, 1.0], "ax": [2.4, 6.5]}], ids=["rate", "ax"]
)
def test_the_table_keeps_the_open_age_group_of_the_life_table(columns):
    alive = msxr.from_life_table({"age": [80, 85], **columns}, closure="open")
    ds = msxr.from_prevalence(alive, 0.2)
    xr.testing.assert_equal(ds.ending, alive.ending)
    totals = [table.mslt.expectancy(total=True, initial=True) for table in (ds, alive)]
    np.testing.assert_allclose(*totals)
    with pytest.warns(msxr.MsxrWarning, match="reach the open age group 85"):
        ds.mslt.expectancy(total=True, between=(80, 90))
