"""`regrid`, `extend` and `by_cohort`, against tables built directly."""

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from hypothesis import given, settings
from numpy.testing import assert_allclose

import msxr
from msxr.kernels.logarithm import logarithm, without_negative_rates
from tests.tables import random_table, tables
from tests.transform.kinds import KINDS, ON_NOISE, SHARES, gompertz, life, rates


def chances(ds, start, stop):
    return ds.mslt.transition_probability(start, stop)


@pytest.mark.parametrize("kind", KINDS)
def test_finer_and_back_keeps_the_chances(kind):
    ds = KINDS[kind].sel(year=[2003, 2004])
    fine = ds.mslt.regrid(width=0.25)
    assert (fine.width == 0.25).all()
    assert abs(chances(fine, 51, 55) - chances(ds, 51, 55)).max() < 1e-12
    back = fine.mslt.regrid(width=1)
    assert back.age.size == ds.age.size
    assert abs(back.probability - ds.probability).max() < 1e-12
    assert_allclose(life(back), life(fine), rtol=1e-12)


def test_a_finer_grid_equals_a_table_built_on_it():
    values = rates(ages=range(50, 60, 2))
    fine = values.reindex(age=range(50, 60), method="ffill")
    expected = msxr.from_rates(fine, closure="truncate")
    ds = msxr.from_rates(values, closure="truncate")
    xr.testing.assert_allclose(ds.mslt.regrid(width=1), expected, rtol=1e-12)
    found = ds.drop_vars("rate").mslt.regrid(ages=range(50, 60))
    assert_allclose(found.probability, expected.probability, atol=1e-14)


def test_the_logarithm_with_equal_eigenvalues_and_high_rates():
    moves = np.array([[-3, 2, 0, 1], [0, -3, 2, 1], [0, 0, -3, 3], [0, 0, 0, 0.0]])
    for size in (1e-6, 0.04, 0.1, 0.3, 3):
        found = without_negative_rates(logarithm(scipy.linalg.expm(size * moves)[None, :3])[0])[0]
        assert_allclose(found, size * moves[:3].clip(0), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "rows",
    [
        [[0.7, 0.3, 0], [0, 0.6, 0.4]],  # dying takes two steps
        [[0.2, 0.7, 0.1], [0.6, 0.2, 0.2]],  # a negative eigenvalue
        [[0, 0.9, 0.1], [0, 0.8, 0.2]],  # singular
    ],
)
def test_without_a_valid_logarithm_the_warning_gives_the_miss(rows):
    ds = random_table(states=2, ages=[50], closure="truncate")
    ds = ds.assign(probability=ds.probability.copy(data=[rows]))
    with pytest.warns(msxr.MsxrWarning, match="No constant rates give .*age=50") as caught:
        fine = ds.mslt.regrid(width=0.5).mslt.validate()
    miss = abs(chances(fine, 50, 51) - chances(ds, 50, 51)).max().item()
    assert f"by up to {float(f'{miss:.2g}'):.8g}." in str(caught[0].message)
    assert miss < 0.3


@ON_NOISE
@settings(max_examples=12, deadline=None, derandomize=True)
@given(tables(most_states=1))
def test_coarser_keeps_life_expectancy_and_the_causes(ds):
    coarse = ds.mslt.regrid(ages=ds.age.values[::2])
    assert_allclose(
        life(coarse, age=coarse.age.values), life(ds, age=coarse.age.values), rtol=1e-12
    )
    end = (ds.age + ds.width).values[-1]
    if not ds.open_ended[-1]:
        assert_allclose(*(chances(t, ds.age.values[0], end) for t in (coarse, ds)), atol=1e-14)


def test_coarser_keeps_the_years_in_each_state_or_says_so():
    ds = msxr.datasets.load("disability")
    coarse = ds.mslt.regrid(width=2)
    assert "rate" not in coarse
    assert_allclose(coarse.mslt.expectancy(age=65), ds.mslt.expectancy(age=65), rtol=1e-3)
    with pytest.warns(msxr.MsxrWarning, match="too wide to show the visits to .*'disabled'"):
        wide = ds.mslt.regrid(ages=[65, 70, 75])
    assert_allclose(life(wide, initial="healthy"), life(ds, initial="healthy"), rtol=1e-12)


def test_an_open_class_is_written_out_as_far_as_the_new_grid_needs():
    ds = KINDS["rates, open"]
    coarse = ds.mslt.regrid(width=2)
    assert coarse.age.values.tolist() == [50, 52, 54, 56]
    assert_allclose(life(coarse), life(ds), rtol=1e-12)
    assert_allclose(chances(coarse, 50, 60), chances(ds, 50, 60), atol=1e-14)


def test_shares_at_an_age_that_goes_pass_to_the_next():
    ds = KINDS["select"].sel(year=2006)  # issued at 51
    for found in (ds.mslt.regrid(width=2), ds.mslt.regrid(ages=range(52, 57))):
        assert_allclose(life(found, age=52), life(ds, age=52), rtol=1e-12)


@pytest.mark.parametrize("ax", [None, [2.6, 2.4, 6.9], [2.6, 2.4, 1.7]])
def test_finer_keeps_the_years_of_ax_and_of_the_last_row(ax):
    columns = {"age": [75, 80, 85], "qx": [0.2, 0.3, 1]} | ({"ax": ax} if ax else {})
    ds = msxr.from_life_table(columns)
    ages = [75, 80, 85] if ax else [85]
    for width in (1, 2.5):
        assert_allclose(life(ds.mslt.regrid(width), age=ages), life(ds, age=ages), rtol=1e-12)


def test_an_ax_that_constant_rates_cannot_give_is_reported():
    ds = msxr.from_life_table({"age": [0, 1], "qx": [0.2, 1], "ax": [0.1, 3]})
    with pytest.warns(msxr.MsxrWarning, match="ax at age=0.*cannot be kept"):
        ds.mslt.regrid(width=1 / 12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width": 1.5}, r"must nest.*from 50 to 51.5.*regrid\(width=0.5\)"),
        ({"ages": [50, 60]}, "the table from 50 to 57.*extend"),
        ({"ages": [49, 50]}, "ages runs from 49"),
        ({"ages": [50, 50]}, "distinct ages"),
        ({"width": 0}, "positive number"),
        ({"width": 1e-9}, "the limit is"),
        ({}, "either width= or ages="),
    ],
)
def test_impossible_grids_are_refused(options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        KINDS["probabilities"].mslt.regrid(**options)


def lawful(ages):
    """Each move with a level and a slope of its own; one never happens."""
    level = rates(ages=[60], sex=["f", "m"]).squeeze("age", drop=True)
    slope = rates(1, ages=[60]).squeeze("age", drop=True) - 0.03
    level = level.where((level.origin != "s2") | (level.destination != "s0"), 0) / 3
    deadly = 0.09 * level.destination.isin(["dead0", "dead1"])
    return level * np.exp((slope + deadly) * (xr.DataArray(list(ages), {"age": list(ages)}) - 70))


@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
@pytest.mark.parametrize("cut", ["absorb", "open", "truncate"])
def test_a_gompertz_table_cut_at_90_and_extended(cut, closure):
    ds = msxr.from_rates(lawful(range(60, 91)), closure=cut, initial=SHARES)
    expected = msxr.from_rates(lawful(range(60, 111)), closure=closure, initial=SHARES)
    xr.testing.assert_allclose(ds.mslt.extend(110, closure=closure), expected, rtol=1e-10)


def test_each_law_from_probabilities_and_on_chosen_ages():
    odds = gompertz(range(60, 111, 5), -11, 0.11)
    for law, values in (("gompertz", odds), ("kannisto", odds / (1 + odds))):
        expected = msxr.from_rates(values, closure="open").probability
        spoilt = values.sel(age=slice(90)) * xr.where(values.age < 75, 3, 1)
        ds = msxr.from_rates(spoilt, closure="truncate").drop_vars("rate")
        found = ds.mslt.extend(110, law=law, using=(75, None)).probability
        assert_allclose(
            found.sel(age=slice(75, None)), expected.sel(age=slice(75, None)), rtol=1e-10
        )
    held = ds.mslt.extend(110, law="constant").probability
    assert_allclose(held.sel(age=110), ds.probability.sel(age=90), rtol=1e-13)


def test_groups_are_continued_from_their_own_ends():
    parts = {
        last: msxr.from_rates(gompertz(range(60, last)), closure="absorb") for last in (80, 95)
    }
    found = msxr.combine(parts).mslt.extend(105).rate.sel(destination="dead")
    assert_allclose(found / gompertz(range(60, 106)).squeeze(drop=True), 1, rtol=1e-10)


@pytest.mark.parametrize("width", [2, 5])
def test_a_closing_row_is_recognised_on_a_finer_grid(width):
    closed, cut = (
        msxr.from_rates(gompertz(range(50, 90, width)), closure=closure).mslt.regrid(1)
        for closure in ("absorb", "truncate")
    )
    assert_allclose(closed.mslt.extend(110).probability, cut.mslt.extend(110).probability)


@ON_NOISE
def test_a_group_that_starts_too_late_for_a_law_spares_the_others():
    cohorts = KINDS["linear"].mslt.by_cohort()
    with pytest.warns(msxr.MsxrWarning, match="cohort=194.* start at too high an age"):
        found = cohorts.mslt.extend(60).probability
    assert found.sel(cohort=1945).isnull().all()
    assert_allclose(found.sel(cohort=1950), cohorts.sel(cohort=1950).mslt.extend(60).probability)


def test_sparse_rates_keep_their_mean():
    seen = gompertz(range(70, 90), -4, 0) * xr.DataArray([2, 0, 0, 2] * 5, dims="age")
    rate = msxr.from_rates(seen, closure="truncate").mslt.extend(95).rate
    assert_allclose(rate.sel(age=95, destination="dead"), np.exp(-4))


@pytest.mark.filterwarnings("ignore:The death rate that was fitted")
@pytest.mark.parametrize("closure", ["open", "absorb"])
def test_a_group_given_by_ax_keeps_its_expectancy_from_every_state(closure):
    ds = KINDS["last class"]
    options = {"age": [50, 56], "initial": None}
    opened = ds.mslt.extend(110, closure=closure)
    assert_allclose(life(opened, **options), life(ds, **options), rtol=1e-11)


@pytest.mark.parametrize("closure", ["open", "absorb"])
@pytest.mark.parametrize("form", ["exponential", "linear", "probabilities", "split"])
def test_a_group_given_by_rates_keeps_the_cohorts_years_in_each_state(form, closure):
    values = lawful(range(60, 86))
    deadly = (values.age == 85) & values.destination.isin(["dead0", "dead1"])
    method = "linear" if form == "linear" else "exponential"
    ds = msxr.from_rates(values * xr.where(deadly, 2.2, 1), method=method, closure="open")
    ds = ds.drop_vars("rate") if form == "probabilities" else ds
    ds = ds.mslt.by_duration("s1", 2) if form == "split" else ds

    def years(table):
        found = table.mslt.expectancy(age=60, initial=SHARES, timing="mid")
        return [found.sel(state="s0"), found.sel(state="s2"), found.sum("state")]

    opened = ds.mslt.extend(110, closure=closure, initial=SHARES)
    assert_allclose(years(opened), years(ds), rtol=1e-10)


def test_an_opened_class_keeps_its_causes_of_death():
    ds = random_table(states=1, causes=2)
    last = ds.probability.where(ds.age < 56, xr.DataArray([0, 0.9, 0.1], dims="destination"))
    ds = ds.assign(probability=last, ax=xr.where(ds.age == 56, 4.0, np.nan))
    opened = ds.mslt.extend(90, law="constant")
    assert_allclose(chances(opened, 56, 400).squeeze(), [0, 0.9, 0.1], atol=1e-9)
    assert life(opened, age=56) == pytest.approx(4)


def test_a_last_row_that_is_off_the_law_keeps_its_expectancy():
    values = gompertz(range(60, 86))
    pooled, low = (values * xr.where(values.age == 85, k, 1) for k in (1.2, 0.7))
    ds = msxr.from_rates(pooled, closure="open")
    assert_allclose(life(ds.mslt.extend(110)), life(ds))
    ds = msxr.from_rates(low, closure="open")
    with pytest.warns(msxr.MsxrWarning, match="may be that of a single age.*closure='truncate'"):
        assert_allclose(life(ds.mslt.extend(110)), life(ds))


def test_an_open_age_group_keeps_its_expectancy_even_on_the_law():
    rate = gompertz(range(60, 86)).squeeze(drop=True)
    ds = msxr.from_life_table({"age": rate.age.values, "mx": rate.values}, closure="open")
    assert_allclose(life(ds.mslt.extend(110), age=85), 1 / rate[-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"to": 70, "using": (55, 60)}, "too few ages to fit law='gompertz' on at .*: 1,"),
        ({"to": 70, "using": (20, 30), "law": "constant"}, "too few ages"),
        ({"to": 70, "using": 50}, "two exact ages"),
        ({"to": 52}, "from the table's last, 56"),
        ({"to": 70.5}, "not on the grid"),
        ({"to": 1e9}, "the limit is"),
        ({"to": 70, "law": "weibull"}, "not known"),
        ({"to": 56, "closure": "absorb"}, "keeps the years lived in the open age group"),
    ],
)
def test_impossible_extensions_are_refused(options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        KINDS["last class"].mslt.extend(**options)


def test_kannistos_law_needs_rates_below_one():
    ds = msxr.from_rates(gompertz(range(100, 110)), closure="truncate")
    with pytest.raises(msxr.ArgumentError, match="below 1 a year, but that at age=106"):
        ds.mslt.extend(115, law="kannisto")


def trend(year, ages):
    return rates(ages=ages) * np.exp(-0.02 * (year - 2000))


@pytest.mark.parametrize(("width", "step"), [(1, 1), (5, 5), (2, 1), (1, 5), (0.5, 1)])
def test_cohorts_under_a_known_trend(width, step):
    ages = 50 + width * np.arange(6)
    year = xr.DataArray(2000 + step * np.arange(14), dims="year")
    ds = msxr.from_rates(trend(year.assign_coords(year=year), ages), closure="open", initial=SHARES)
    age = xr.DataArray(ages, {"age": ages})
    for unfinished in ("drop", "hold"):
        found = ds.isel(year=slice(None, None, -1)).mslt.by_cohort(unfinished=unfinished)
        when = (found.cohort + age) // step * step
        assert when.max() == year[-1] if unfinished == "drop" else when.max("cohort")[0] == year[-1]
        values = trend(when.clip(max=year[-1].item()), ages).where(when >= 2000)
        expected = msxr.from_rates(values, closure="open", initial=SHARES)
        xr.testing.assert_allclose(found, expected)


@ON_NOISE
def test_each_country_has_its_own_years_and_last_class():
    def country(years, last):
        age = np.arange(60, last + 1)
        q = xr.DataArray(np.where(age < last, 0.1, 1), {"age": age})
        q = q ** xr.DataArray(1 + np.arange(len(years)) / 10, {"year": list(years)})
        return msxr.from_life_table(xr.Dataset({"qx": q, "ax": xr.where(q < 1, 0.5, 3)}))

    parts = {"a": country(range(2000, 2010), 64), "b": country(range(2002, 2007), 62)}
    for unfinished in ("drop", "hold"):
        found = life(msxr.combine(parts).mslt.by_cohort(unfinished=unfinished))
        for key, ds in parts.items():
            alone = life(ds.mslt.by_cohort(unfinished=unfinished)).reindex(cohort=found.cohort)
            shared = found.cohort <= ds.year.max() - 60
            assert_allclose(found.sel(group=key)[shared], alone[shared])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.rename(year="period"), "groups are 'period'"),
        (lambda ds: ds.drop_sel(year=2003), "2002 is followed by 2004"),
        (lambda ds: ds.assign_coords(year=ds.year.astype(str)), "years as numbers"),
    ],
)
def test_unfit_years_are_refused(change, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        change(KINDS["linear"]).mslt.by_cohort()


def test_combine_names_the_calls_that_make_tables_alike():
    yearly = msxr.from_rates(lawful(range(60, 111)), closure="open")
    short = msxr.from_rates(lawful(range(60, 90, 2)), closure="absorb")
    calls = r"regrid\(width=1\) on 'short', and then .mslt.extend\(to=110\) on 'short'"
    with pytest.raises(msxr.TableError, match=calls):
        msxr.combine({"yearly": yearly, "short": short})
    both = msxr.combine({"yearly": yearly, "short": short.mslt.regrid(width=1).mslt.extend(to=110)})
    assert_allclose(*life(both, initial="s0"), rtol=0.03)
    with pytest.raises(msxr.TableError, match=r"no row at.*extend\(to=110\) on 'cut'"):
        msxr.combine({"yearly": yearly, "cut": yearly.sel(age=slice(90))})
    fewer = yearly.mslt.merge_states({"ill": ["s1", "s2"]}, initial="s0")
    with pytest.raises(
        msxr.TableError, match=r"'b' with .mslt.merge_states\(\{'ill': \['s1', 's2'"
    ):
        msxr.combine({"a": fewer, "b": yearly})


def test_combine_joins_tables_that_end_in_different_ways():
    parts = {
        "80+": msxr.from_rates(lawful(range(60, 81, 5)), closure="open", initial=SHARES),
        "85+": msxr.from_rates(lawful(range(60, 86, 5)), closure="open", initial=SHARES),
        "early": msxr.from_rates(lawful(range(60, 71, 5)), closure="absorb", initial=SHARES),
        "late": msxr.from_rates(lawful(range(60, 91, 5)), closure="absorb", initial=SHARES),
    }
    assert_allclose(life(msxr.combine(parts)), [life(ds) for ds in parts.values()], rtol=1e-13)
    cut = parts["late"].sel(age=slice(85))
    with pytest.raises(msxr.TableError, match="'cut' is truncated.*extend"):
        msxr.combine({"85+": parts["85+"], "cut": cut})


def test_combine_takes_the_width_of_a_row_that_nobody_survives_as_nominal():
    narrow = msxr.from_life_table({"age": [80, 85], "qx": [0.3, 1]}, width=1)
    wide = msxr.from_life_table({"age": [80, 85], "qx": [0.3, 1]})
    for parts in ([narrow, wide], [wide, narrow]):
        assert_allclose(life(msxr.combine(dict(enumerate(parts)))), [life(ds) for ds in parts])


@pytest.mark.parametrize("law", ["gompertz", "kannisto", "constant"])
@pytest.mark.parametrize("states", [1, 3])
def test_a_class_much_shorter_than_its_interval_is_opened(states, law):
    """As 110+ on a five-year grid, where life expectancy is nearly all in the first ax."""
    values = gompertz(range(80, 115, 5), -10.6) if states == 1 else rates(ages=range(80, 115, 5))
    ds = msxr.from_rates(values, closure="absorb")[["probability"]]
    dying = ~ds.destination.isin(ds.origin.values)
    ax = xr.where(ds.age < 115, 1.6, 1.4).where(dying).broadcast_like(ds.probability)
    ds = ds.assign(ax=ax)
    found, expected = (
        t.mslt.expectancy(age=115, total=True) for t in (ds.mslt.extend(140, law=law), ds)
    )
    assert_allclose(found, expected, rtol=1e-10)
