import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

import msxr
from tests.tables import random_rates, random_table, tables


def frame(*rows, value="probability"):
    return pd.DataFrame(rows, columns=["age", "origin", "destination", value])


def long(array, name="probability"):
    return array.to_series().rename(name).reset_index()


@given(tables(), st.integers(0, 99))
def test_rows_in_any_order_give_the_same_table(ds, seed):
    rows = long(ds.probability).sample(frac=1, random_state=seed)
    before = rows.copy()
    built = msxr.from_probabilities(rows, closure="truncate", width=ds.width)
    assert_allclose(built.probability.reindex_like(ds), ds.probability)
    pd.testing.assert_frame_equal(rows, before)


def test_groups_columns_and_awkward_types():
    ds = random_table(sex=["m", "f"], year=[2001, 2000])
    rows = long(ds.probability, "P").rename(columns={"origin": "from"})
    rows = rows.astype({"sex": pd.CategoricalDtype(["f", "x", "m"]), "year": "Int64"})
    rows = rows[(rows.sex != "m") | (rows.year != 2000)]
    names = {"origin": "from", "probability": "P"}
    built = msxr.from_probabilities(rows, by=["sex", "year"], columns=names)
    assert (built.sex.values.tolist(), built.year.dtype) == (["f", "m"], np.int64)
    assert built.probability.sel(sex="m", year=2000).isnull().all()
    assert_allclose(built.probability.sel(sex="f"), ds.probability.sel(sex="f").sortby("year"))
    with pytest.raises(msxr.TableError, match="given twice, in row 0 and row.*'sex'.*by="):
        msxr.from_probabilities(rows, columns=names)


def test_the_last_age_is_never_guessed():
    rows = frame((0, "a", "a", 0.5), (0, "a", "x", 0.125), (0, "a", "y", 0.375))
    with pytest.raises(msxr.TableError, match="0.5 at age=0, origin='a'.*closure="):
        msxr.from_probabilities(rows)
    built = {c: msxr.from_probabilities(rows, closure=c) for c in ("absorb", "open", "truncate")}
    assert [ds.mslt.expectancy(age=0).item() for ds in built.values()] == [1, 1.5, 0.75]
    assert built["absorb"].probability.sel(age=1).values.tolist() == [[0, 0.25, 0.75]]
    with pytest.raises(msxr.ArgumentError, match="closure='close' is not known"):
        msxr.from_probabilities(rows, closure="close")


def test_an_open_class_that_nobody_leaves():
    rows = frame((0, "a", "b", 0.5), (0, "a", "x", 0.5), (0, "b", "c", 1), (0, "c", "b", 1))
    with pytest.raises(msxr.TableError, match="Nobody ever leaves.*origin='b'"):
        msxr.from_probabilities(rows, closure="open")
    with pytest.raises(msxr.TableError, match="Nobody ever leaves"):
        msxr.from_rates(frame((85, "alive", "dead", 0), value="rate"), closure="open")


def test_a_group_without_any_qx_stays_missing_under_an_open_closure():
    rows = {"g": [1, 1, 2, 2], "age": [0, 1, 0, 1], "qx": [0.5, np.nan, np.nan, np.nan]}
    ds = msxr.from_life_table(rows | {"ax": [0.5, 2, 0.1, np.nan]}, by="g", closure="open")
    assert_allclose(ds.mslt.expectancy(age=0).squeeze(), [0.5 * 0.5 + 0.5 * 3, np.nan])


def test_an_open_class_with_death_rate_one_half_lasts_two_years():
    rows = frame((85, "alive", "dead", 0.5), value="rate")
    found = [
        msxr.from_rates(rows, closure="open", method="linear").mslt.expectancy(),
        msxr.from_rates(rows, closure="open", width=5).mslt.expectancy(timing="exact"),
        msxr.from_life_table({"age": [85], "mx": [0.5]}, closure="open").mslt.expectancy(),
        msxr.from_life_table({"age": [85], "mx": [0.5], "qx": [1]}).mslt.expectancy(),
        msxr.from_life_table({"age": [85], "mx": [0.5], "ax": [2]}).mslt.expectancy(),
    ]
    assert_allclose(found, 2)
    for width in (1, 5):  # a geometric number of intervals, less half of the last
        ds = msxr.from_rates(rows, closure="open", width=width)
        found = ds.mslt.expectancy(timing="mid")
        assert_allclose(found, width / (1 - np.exp(-width / 2)) - width / 2)


@pytest.mark.parametrize(
    ("row", "tolerance", "accepted"),
    [
        ((0.33, 0.33, 0.33), None, True),
        ((0.33, 0.33, 0.32), None, False),
        ((0.333, 0.333, 0.333), None, True),
        ((0.333, 0.333, 0.324), None, False),
        ((0.956, 0.0131, 0.0305), None, True),
        ((0.33331, 0.33331, 0.33321), None, True),
        ((0.33331, 0.33331, 0.33301), None, False),
        ((0.3, 0.3, 0.3), None, False),
        ((0.3, 0.3, 0.3), 0.1, True),
        ((0.33, 0.33, 0.33), 0.001, False),
        (np.float32([0.33, 0.33, 0.33]), None, True),
    ],
)
def test_rounded_rows(row, tolerance, accepted):
    rows = frame(*[(0, "a", to, p) for to, p in zip("axy", row, strict=True)])
    if accepted:
        ds = msxr.from_probabilities(rows, closure="open", tolerance=tolerance)
        assert_allclose(ds.probability[0, 0], np.divide(row, sum(row)), rtol=1e-6)
    else:
        with pytest.raises(msxr.TableError, match="tolerance="):
            msxr.from_probabilities(rows, closure="open", tolerance=tolerance)


def test_bad_sums_name_the_place_and_count_the_rest():
    p = random_table(sex=["f", "m"]).probability.copy()
    p.loc["m", 52, "s1"] *= 0.5
    p.loc["m", 54, "s0"] *= 1.67
    message = r"sum to 0.5 .* sex='m', age=52, origin='s1' \(and 1 more\)"
    with pytest.raises(msxr.TableError, match=message):
        msxr.from_probabilities(p)
    with pytest.raises(msxr.TableError, match="percentages"):
        msxr.from_probabilities(100 * random_table().probability)


@pytest.mark.parametrize("square", [False, True])
def test_a_transposed_matrix(square):
    p = random_table().probability
    p = p.reindex(origin=p.destination.values, fill_value=0) if square else p
    with pytest.raises(msxr.TableError, match="swapped"):
        msxr.from_probabilities(p.rename(origin="destination", destination="origin"))


def test_stays_or_deaths_may_be_left_out():
    ds = random_table(closure="truncate")
    rows = long(ds.probability)
    for part in (rows[rows.origin != rows.destination], rows[rows.destination != "dead0"]):
        built = msxr.from_probabilities(part, absorbing="dead0", closure="truncate")
        assert_allclose(built.probability, ds.probability)
    neither = rows[(rows.origin != rows.destination) & (rows.destination != "dead0")]
    with pytest.raises(msxr.TableError, match="'dead0' and for staying"):
        msxr.from_probabilities(neither, absorbing="dead0", closure="truncate")


def test_a_state_that_is_never_left_beside_an_absorbing_one():
    rows = frame((0, "a", "b", 0.5), (0, "a", "x", 0.5), (0, "b", "b", 1))
    with pytest.warns(msxr.MsxrWarning, match="absorbing="):
        assert msxr.from_probabilities(rows, closure="truncate").sizes["origin"] == 2
    assert msxr.from_probabilities(rows, absorbing=["b", "x"]).sizes["origin"] == 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[d.age != 53], {}, "Age 53 seems to be skipped"),
        (lambda d: d[(d.age != 53) | (d.origin != "s1")], {}, "no row at age=53, origin='s1'"),
        (lambda d: d.replace({"destination": {"s1": "S1"}}), {}, "differ only in case"),
        (lambda d: d.assign(origin=d.origin.where(d.index != 5)), {}, "origin is missing in row 5"),
        (lambda d: d.assign(probability="high"), {}, "'high' in row 0"),
        (lambda d: d.assign(probability=d.probability.where(d.index != 1)), {}, "is missing at"),
        (lambda d: d.drop(columns="age"), {}, "no column 'age'"),
        (lambda d: d[:0], {}, "no rows"),
        (lambda d: d.values, {}, "DataFrame or a DataArray"),
        (lambda d: d, {"columns": {"from": "origin"}}, "maps our names"),
        (lambda d: d, {"absorbing": "dead"}, "'dead0' has no rows.*Did you mean 'dead'"),
        (lambda d: d, {"absorbing": ["s0", "dead0"]}, "transitions out of it"),
        (lambda d: d, {"width": -1}, "must be positive"),
        (lambda d: d, {"initial": {"s0": 80, "s1": 20}}, "sum to 100 at age=50"),
    ],
)
def test_bad_frames(change, options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        msxr.from_probabilities(change(long(random_table().probability)), **options)


def test_a_misspelt_absorbing_state_does_not_bring_the_dead_to_life():
    rows = frame((0, "a", "a", 0.5), (0, "a", "dead", 0.5), (0, "dead", "dead", 1))
    with pytest.raises(msxr.TableError, match="names 'death'.*and not 'dead'"):
        msxr.from_probabilities(rows, absorbing="death", closure="absorb")


def test_a_misspelt_destination_is_pointed_out():
    moves = [(0, "well", "disabeld", 0.3), (0, "well", "dead", 0.2), (0, "disabled", "dead", 0.5)]
    rows = frame(*moves, value="rate")
    with pytest.warns(msxr.MsxrWarning, match="'disabeld'.*If it means 'disabled'") as caught:
        msxr.from_rates(rows, closure="open")
    assert caught[0].filename == __file__
    numbered = frame((0, "state 1", "state 2", 0.3), value="rate")
    assert msxr.from_rates(numbered, closure="open").sizes["origin"] == 1


def test_transposed_rates_are_pointed_out():
    rows = long(random_rates(), "rate").query("rate > 0")
    swapped = {"origin": "destination", "destination": "origin"}
    with pytest.warns(msxr.MsxrWarning, match="nobody arrives in 'dead0'.*swapped"):
        msxr.from_rates(rows, columns=swapped, closure="truncate")
    meant = msxr.from_rates(rows, columns=swapped, closure="truncate", absorbing=[])
    assert meant.sizes["origin"] == 4


@pytest.mark.parametrize("width", [None, 0.083333])
def test_rounded_months_do_not_drift_in_an_open_class(width):
    exact = random_rates(ages=110 + np.arange(9) / 12)
    rounded = exact.assign_coords(age=exact.age.round(6))
    found = msxr.from_rates(rounded, closure="open", width=width)
    expected = msxr.from_rates(exact, closure="open")
    assert_allclose(
        *(ds.mslt.transition_probability(110, 130) for ds in (found, expected)), rtol=1e-5
    )


def test_a_blank_last_qx_marks_the_open_class():
    rows = LIFE.assign(qx=[0.1, 0.2, np.nan], ax=[0.2, 1.5, np.nan])[["age", "qx", "ax", "mx"]]
    assert_allclose(msxr.from_life_table(rows, closure="open").mslt.expectancy().squeeze(), LIFE.ex)


def test_nothing_is_matched_by_position():
    ds = random_table(ages=[0, 1], closure="truncate", sex=["f", "m"])
    with pytest.raises(msxr.ArgumentError, match="width must be"):
        msxr.from_probabilities(ds.probability, width=xr.DataArray([1, 2], {"sex": ["f", "m"]}))
    bare = ds.drop_vars("sex")
    for other in (ds, bare.isel(sex=[0])):
        with pytest.raises(msxr.TableError, match="'sex' has no labels in some"):
            msxr.combine({"a": bare, "b": other})


def test_a_column_of_widths_is_kept():
    p = random_table(closure="truncate", sex=["f", "m"]).probability
    ds = msxr.from_probabilities(p, closure="truncate", width=5)
    again = msxr.from_probabilities(ds.probability.to_dataframe(), by="sex", closure="truncate")
    xr.testing.assert_allclose(again, ds)
    life = msxr.from_life_table({"age": [0, 1], "qx": [0, 1], "n": [1, 9]}, columns={"width": "n"})
    assert life.mslt.expectancy(age=0) == 5.5


def test_groups_that_cannot_be():
    p = random_table(sex=["f", "m"]).probability
    with pytest.raises(msxr.TableError, match="'sex' is empty"):
        msxr.from_probabilities(p[:0])
    with pytest.raises(msxr.TableError, match="'rate' cannot name a group"):
        msxr.from_probabilities(p.rename(sex="rate"))
    with pytest.raises(msxr.TableError, match="'age' cannot name a group"):
        msxr.from_probabilities(long(p), by=["sex", "age"])


def test_initial_from_a_frame_and_ax_for_some_moves():
    p = random_table(states=2, sex=["f", "m"]).probability
    shares = pd.DataFrame(
        {"sex": list("mff"), "origin": ["s1", "s0", "s1"], "share": [1, 0.6, 0.4]}
    )
    ax = xr.DataArray([0.1], {"destination": ["dead0"]})
    ds = msxr.from_probabilities(p, initial=shares, ax=ax)
    assert ds.initial.sel(age=50).values.tolist() == [[0.6, 0.4], [0, 1]]
    assert ds.initial.sel(age=51).isnull().all()
    expected = ds.drop_vars("ax").mslt.expectancy(timing={(None, "dead0"): 0.1})
    assert_allclose(ds.mslt.expectancy(), expected)


@given(st.integers(0, 99), st.sampled_from([1e-6, 1, 50, 1e4]))
def test_exponential_rates_agree_with_scipy(seed, scale):
    rates = random_rates(seed, ages=[0, 1, 5], causes=2) * scale
    ds = msxr.from_rates(rates, closure="truncate")
    for rate, width, p in zip(rates.values, [1, 4, 4], ds.probability.values, strict=True):
        q = np.vstack([rate, np.zeros((2, 5))])
        assert_allclose(p, expm((q - np.diag(q.sum(axis=1))) * width)[:3], rtol=1e-9, atol=1e-14)


def test_linear_rates_are_equation_6_with_the_classic_open_class():
    rates = random_rates(ages=[0, 5])
    ds = msxr.from_rates(long(rates, "rate").query("rate > 0"), method="linear", closure="open")
    m = [np.diag(rate.sum(axis=1)) - rate[:, :3] for rate in rates.values]
    step = np.linalg.inv(np.eye(3) + 2.5 * m[0]) @ (np.eye(3) - 2.5 * m[0])
    assert_allclose(ds.probability[0, :, :3], step)
    assert_allclose(ds.mslt.expectancy(age=5), np.linalg.inv(m[1]))
    with pytest.raises(msxr.TableError, match="above 2.*method='exponential'"):
        msxr.from_rates(rates * 20, method="linear", closure="open")


def test_the_diagonal_of_rates():
    rates = random_rates()
    stay = rates.origin == rates.destination
    expected = msxr.from_rates(rates, closure="open")
    for diagonal in (np.nan, -rates.sum("destination")):
        built = msxr.from_rates(rates.where(~stay, diagonal), closure="open")
        xr.testing.assert_identical(built, expected)
    with pytest.raises(msxr.TableError, match="If these are probabilities"):
        msxr.from_rates(random_table().probability)
    with pytest.raises(msxr.TableError, match="no rates at age=50, origin='s1'"):
        msxr.from_rates(rates.where((rates.age > 50) | (rates.origin != "s1")), closure="open")


def test_counts():
    rows = frame((0, 1, 1, 30), (0, 1, 2, 10), (1, 1, 2, 7), value="count")
    ds = msxr.from_counts(rows)
    assert ds.probability.sel(origin="1").values.tolist() == [[0.75, 0.25], [0, 1]]
    with pytest.raises(msxr.TableError, match="no row at age=1"):
        msxr.from_counts(rows.assign(count=[30, 10, 0]))
    with pytest.raises(msxr.TableError, match="nobody who stays"):
        msxr.from_counts(rows[1:])


LIFE = pd.DataFrame({"age": [0, 1, 5], "qx": [0.1, 0.2, 1], "ax": [0.2, 1.5, 30]}).assign(
    lx=[1000, 900, 720], Lx=[920, 3150, 21600], ex=[25.67, 27.5, 30]
)
LIFE["mx"] = LIFE.lx * LIFE.qx / LIFE.Lx


@pytest.mark.parametrize(
    ("names", "closure"),
    [("qx ax", None), ("mx ax", None), ("lx ax", None), ("lx Lx ex", None), ("lx Lx", "open")],
)
def test_a_life_table_from_any_sufficient_columns(names, closure):
    rows = LIFE[["age", *names.split()]]
    for data in (rows, rows.set_index("age").to_xarray().expand_dims(sex=["f"])):
        ds = msxr.from_life_table(data, closure=closure)
        assert_allclose(ds.mslt.expectancy().squeeze(), LIFE.ex)


@pytest.mark.parametrize("ax", [np.nan, 2.5, 6])
@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_an_open_class_lasts_as_its_rate_says_whatever_stands_for_its_ax(ax, rate):
    columns = {"age": [80, 85], "mx": [0.1, rate], "ax": [2.5, ax]}
    ds = msxr.from_life_table(columns, closure="open")
    assert_allclose(ds.mslt.expectancy().squeeze(), [4 + 0.6 / rate, 1 / rate])


def test_a_deadly_open_class_on_a_wide_grid_under_the_linear_method():
    options = {"closure": "open", "method": "linear"}
    life = msxr.from_life_table({"age": [80, 85], "mx": [0.1, 0.5]}, **options)
    rows = frame((80, "alive", "dead", 0.1), (85, "alive", "dead", 0.5), value="rate")
    with pytest.raises(msxr.TableError, match="age=85.*smaller width="):
        msxr.from_rates(rows, **options)
    for ds in (life, msxr.from_rates(rows, width=1, **options)):
        assert_allclose(ds.mslt.expectancy().squeeze(), [4 + 0.6 * 2, 2])


@pytest.mark.parametrize("names", ["qx ax mx", "qx ax ex", "qx ax lx Lx", "lx ax ex"])
def test_a_blank_last_ax_is_taken_from_other_columns(names):
    rows = LIFE.assign(ax=[0.2, 1.5, np.nan])[["age", *names.split()]]
    assert_allclose(msxr.from_life_table(rows).mslt.expectancy().squeeze(), LIFE.ex)


@pytest.mark.parametrize("names", ["qx mx", "qx ex", "mx ax", "lx ax", "lx ex"])
def test_groups_close_at_their_own_last_ages(names):
    short = pd.DataFrame({"age": [0, 1], "qx": [0.1, 1], "ax": [0.2, 27.5], "lx": [1000, 900]})
    short = short.assign(ex=[25.67, 27.5], mx=[100 / 920, 1 / 27.5])
    rows = pd.concat([short.assign(country="a"), LIFE.assign(country="b")])
    ds = msxr.from_life_table(rows[["country", "age", *names.split()]], by="country")
    assert_allclose(ds.mslt.expectancy().sel(country="a", age=1), 27.5)


def test_survivors_cut_at_an_age_do_not_all_die_there():
    cut = LIFE[:2]
    with pytest.raises(msxr.TableError, match="closure="):
        msxr.from_life_table(cut[["age", "lx", "ax"]], width=4)
    ds = msxr.from_life_table(cut[["age", "lx", "ax", "ex"]], width=4)
    assert_allclose(ds.mslt.expectancy().squeeze(), cut.ex)


def test_a_life_table_from_one_column():
    with pytest.raises(msxr.TableError, match="closure="):
        msxr.from_life_table(LIFE[["age", "lx"]])
    ds = msxr.from_life_table({"age": [0, 1, 2, 3], "lx": [10, 5, 0, 0]})
    assert ds.mslt.expectancy().values.ravel().tolist() == [1, 0.5]
    ds = msxr.from_life_table({"age": [0, 5, 10], "mx": [0, 1e-7, 0.3]}, closure="open")
    assert_allclose(ds.mslt.expectancy(), ds.mslt.expectancy(timing="exact"), rtol=1e-12)
    for columns, message in [
        ({"qx": [5, 1000]}, "qx is 5 at age=0"),
        ({"lx": [5, 6]}, "rises to 6 at age=1"),
        ({"px": [1, 0]}, "needs 'qx', 'mx' or 'lx'"),
        ({"qx": [1]}, "lists of one length"),
    ]:
        with pytest.raises(msxr.MsxrError, match=message):
            msxr.from_life_table({"age": [0, 1], **columns})


def test_combine_matches_states_years_and_ages_by_label():
    a = random_table(1, year=[2001, 2002]).assign(ax=0.25)
    b = random_table(2, ages=range(48, 53), year=[2000, 2001]).isel(origin=[2, 0, 1])
    both = msxr.combine({"IT": a, "ES": b.isel(destination=[3, 2, 1, 0])}, dim="country")
    assert both.country.values.tolist() == ["IT", "ES"]
    assert both.year.values.tolist() == [2000, 2001, 2002]
    for options in ({}, {"initial": True}, {"timing": "cubic"}):
        result = both.mslt.expectancy(**options)
        for country, table in (("IT", a), ("ES", b)):
            expected = table.mslt.expectancy(**options).reindex_like(result)
            assert_allclose(result.sel(country=country), expected)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"states": 2}, "same transient states"),
        ({"causes": 2}, "same absorbing states"),
        ({"sex": ["f"]}, "same group dimensions"),
        ({"ages": range(50, 60, 2)}, "share their intervals"),
        ({"ages": range(50, 53), "closure": "truncate"}, "no row at group='b', age=53"),
    ],
)
def test_combine_refuses_unlike_tables(other, message):
    with pytest.raises(msxr.TableError, match=message):
        msxr.combine({"a": random_table(), "b": random_table(**other)})


def test_an_identifier_taken_for_a_group_is_refused():
    many = np.arange(100_000)
    rows = pd.DataFrame({"id": many, "other": many, "age": many, "origin": "a", "destination": "b"})
    with pytest.raises(msxr.LimitError, match="100,000 id x .*identifier"):
        msxr.from_rates(rows.assign(rate=1), by=["id", "other"])
