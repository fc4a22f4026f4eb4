"""What every measure inherits: labels, groups, gaps, laziness and located errors."""

import inspect
import pydoc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from msxr.bridge.apply import apply
from msxr.table import schema
from tests.tables import no_computing, random_table


@given(st.permutations(range(5)), st.permutations(range(3)), st.permutations(range(5)))
def test_order_of_dimensions_states_and_ages_is_irrelevant(axes, origins, destinations):
    ds = random_table(causes=2, closure="open", sex=["f", "m"], year=range(20))
    dims = [ds.probability.dims[i] for i in axes]
    shuffled = ds.isel(origin=origins, destination=destinations, age=slice(None, None, -1))
    expected = ds.mslt.expectancy(initial=True)
    result = shuffled.transpose(*dims).mslt.expectancy(initial=True)
    assert result.state.values.tolist() == shuffled.origin.values.tolist()
    xr.testing.assert_allclose(result.sel(state=expected.state).transpose(*expected.dims), expected)


def by_hand(rows, origin, destination):
    coords = {"age": range(len(rows)), "origin": origin, "destination": destination}
    return xr.Dataset({"probability": (("age", "origin", "destination"), rows)}, coords)


def test_a_dataset_made_by_hand_with_numeric_codes():
    ds = by_hand([[[0.5, 0.5]], [[1, 0]]], [1], [9, 1])
    assert ds.mslt.expectancy(age=0, initial={1: 1}, timing={(1, 9): 1}).sel(state="1") == 1.5
    assert ds.mslt.expectancy(age=0, initial=1).dims == ("state",)


@pytest.mark.parametrize("dead", [[0, 0], [0, 1], [0, 1 - 1e-15]])
def test_a_row_for_death_leaves_it_absorbing(dead):
    ds = by_hand([[[0.5, 0.5], dead], [[0, 1], dead]], ["alive", "dead"], ["alive", "dead"])
    for table in (ds, ds.chunk(), msxr.from_probabilities(ds.probability)):
        assert table.mslt.expectancy(age=0, total=True).values.tolist() == [1.0]


def test_survivors_of_a_table_made_by_hand_are_pointed_out():
    with pytest.warns(msxr.MsxrWarning, match="closure="):
        assert by_hand([[[0.5, 0.5]]], ["a"], ["a", "d"]).mslt.expectancy().item() == 0.75


def test_groups_keep_their_coordinates():
    ds = random_table(country=["ES", "IT"]).assign_coords(iso=("country", [724, 380]), year=2000)
    result = ds.mslt.expectancy()
    assert (result.iso.values.tolist(), result.year.item()) == ([724, 380], 2000)
    stacked = random_table(a=[1, 2], b=["x", "y"]).stack(group=["a", "b"])
    assert stacked.mslt.expectancy().unstack().sizes["b"] == 2


def test_an_argument_over_a_secondary_coordinate_is_not_taken_for_a_new_group():
    ds = random_table(country=["ES", "NO"]).assign_coords(region=("country", ["south", "north"]))
    timing = xr.DataArray([0, 1], {"region": ["north", "south"]})
    with pytest.raises(msxr.ArgumentError, match=r"sel\(region=ds\['region'\]\)"):
        ds.mslt.expectancy(timing=timing)
    result = ds.mslt.expectancy(timing=timing.sel(region=ds["region"]))
    assert_allclose(result.sel(country="ES"), ds.sel(country="ES").mslt.expectancy(timing="end"))


def test_a_group_of_nan_disturbs_no_other():
    ds = random_table(closure="open", year=range(40))
    holed = ds.assign(probability=ds.probability.where(ds.year != 3))
    for options in ({}, {"initial": True}, {"timing": "cubic"}):
        expected = ds.mslt.expectancy(**options).where(ds.year != 3)
        xr.testing.assert_allclose(holed.mslt.expectancy(**options), expected)


def test_a_row_may_be_missing_where_nobody_arrives():
    ds = random_table()
    holed = ds.copy(deep=True)
    holed.probability.loc[{"age": 50, "origin": "s2"}] = np.nan
    result = holed.mslt.expectancy()
    assert result.isnull().sum() == 3
    assert result.sel(age=50, origin="s2").isnull().all()
    assert_allclose(holed.mslt.expectancy(initial="s0"), ds.mslt.expectancy(initial="s0"))
    assert holed.mslt.expectancy(initial=True).isnull().all()
    assert holed.mslt.life_table().lx.sel(origin="s2").isnull().all()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0.5, 0, 0, 0], "sum to 0.5 over the destinations at {};"),
        ([0.6, np.nan, 0.4, 0], "missing at {}, destination='s1'"),
        ([1.2, -0.2, 0, 0], "at {}, destination='s1' is -0.2"),
        ([np.inf, 0, 0, 0], "at {}, destination='s0' is inf"),
        ([np.nan] * 4, "no row at {}, though people can arrive"),
    ],
)
def test_a_bad_row_is_named_by_its_labels(row, message, lazy):
    ds = random_table(sex=["f", "m"], draw=range(3000))
    ds.probability.loc[{"sex": "m", "draw": 2500, "age": 53, "origin": "s1"}] = row
    ds = ds.chunk(draw=1000) if lazy else ds
    where = "sex='m', draw=2500, age=53, origin='s1'"
    for call in (lambda: ds.mslt.expectancy().compute(), ds.mslt.validate):
        with pytest.raises(msxr.TableError, match=message.format(where)):
            call()


def test_a_kernel_can_ask_for_larger_blocks():
    chain = schema.read(random_table(ages=range(50), states=7).expand_dims(draw=range(400)))

    def size(block):
        return np.full(len(block.probability), len(block.probability))

    usual, large = (apply(chain, size, {}, large_blocks=on)[0] for on in (False, True))
    assert large > 2 * usual


def test_lazy_tables_stay_lazy():
    ds = random_table(sex=["f", "m"], draw=range(10))
    lazy = ds.chunk(draw=3, age=2, origin=1)
    calls = [
        lambda t: t.mslt.expectancy(initial=True, between=(51, 54), timing={("s0", None): 0.1}),
        lambda t: t.mslt.life_table(initial=True),
        lambda t: t.mslt.transition_probability(50, 53),
    ]
    for call in calls:
        with no_computing():
            result = call(lazy)
        assert result.chunksizes["draw"] == (3, 3, 3, 1)
        xr.testing.assert_allclose(result.compute(), call(ds))


def test_the_graph_does_not_grow_with_the_groups_in_a_chunk():
    import cloudpickle

    def graph_bytes(draws):
        ds = random_table().drop_vars("initial").chunk().expand_dims(draw=np.arange(1, draws))
        return len(cloudpickle.dumps(dict(ds.mslt.expectancy().data.dask)))

    assert graph_bytes(200_000) < 2 * graph_bytes(20)


@pytest.mark.parametrize("years", [[2010, 2005, 2000], [1990, 2005, 2006]])
def test_a_lazy_fault_is_placed_among_several_chunked_groups(years):
    ds = random_table(year=years, draw=range(1, 8))
    ds.probability.loc[2005, 6, 51, "s0", "s1"] = -1
    with pytest.raises(msxr.TableError, match="year=2005, draw=6, age=51"):
        ds.chunk(year=1, draw=3).mslt.expectancy().compute()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.sel(age=50), "single value 50.*pass age="),
        (lambda ds: ds.sel(origin="s0"), "single value 's0'"),
        (lambda ds: ds.sel(age=[50, 52]), "age 50 has width 1, but the next age is 52"),
        (lambda ds: ds.sel(age=slice(90, 99)), "is empty"),
        (lambda ds: ds.isel(age=[0, 0, 1]), "Age 50 occurs twice"),
        (lambda ds: ds.drop_vars("origin"), "has no labels"),
        (lambda ds: ds.drop_vars("probability"), "variable 'probability'"),
        (lambda ds: ds.drop_sel(destination="dead0"), "absorbing='dead'"),
        (lambda ds: ds.expand_dims(state=["Ohio"]), "group dimension called 'state'"),
        (lambda ds: ds.assign_coords(origin=["S0", "s1", "s2"]), "differ only in case"),
        (lambda ds: ds.rename(origin="destination", destination="origin"), "swapped"),
        (lambda ds: ds.assign_coords(open_ended=ds.age == 51), "open_ended is set at age 51"),
        (lambda ds: ds.assign(ax=1.5), "ax is 1.5 at age=50"),
        (lambda ds: ds.assign(ax="half"), "'ax' holds .*not numbers"),
        (lambda ds: ds.assign_coords(width="one"), "'width' holds .*not numbers"),
    ],
)
def test_a_spoilt_table_fails_loudly(change, message):
    with pytest.raises(msxr.TableError, match=message):
        change(random_table()).mslt.expectancy()


def test_plain_concat_is_right_or_loud():
    a, b = random_table(1), random_table(2).isel(origin=[2, 0, 1], destination=[3, 2, 1, 0])
    options = {"data_vars": "all", "coords": "different", "compat": "equals", "join": "outer"}
    both = xr.concat([a, b], "country", **options)
    assert both.destination.values[0] == "dead0"
    assert_allclose(both.mslt.expectancy()[0], a.mslt.expectancy())
    closures = [random_table(closure=closure) for closure in ("open", "truncate")]
    with pytest.raises(msxr.TableError, match="open_ended differs between groups"):
        xr.concat(closures, "country", **options).mslt.expectancy()


def test_ages_match_within_a_tolerance():
    ds = random_table(ages=50 + np.arange(120) / 12)
    other_way = 50 + np.cumsum(np.full(121, 1 / 12)) - 1 / 12
    timing = xr.DataArray(np.full(121, 0.25), {"age": other_way})
    assert_allclose(
        ds.mslt.expectancy(age=other_way, timing=timing), ds.mslt.expectancy(timing=0.25)
    )


def test_the_accessor_holds_no_state_and_changes_nothing():
    ds = random_table(1)
    before = ds.copy(deep=True)
    ds.mslt.expectancy(initial=True)
    xr.testing.assert_identical(ds, before)
    ds["probability"] = random_table(2).probability
    assert_allclose(ds.mslt.expectancy(), random_table(2).mslt.expectancy())


def test_help_shows_the_real_signature():
    method = random_table().mslt.expectancy
    assert list(inspect.signature(method).parameters)[:2] == ["age", "between"]
    shown = pydoc.render_doc(method, renderer=pydoc.plaintext)
    assert "expectancy(*,age" in "".join(shown.split())


def test_results_share_no_labels_with_each_other_or_with_the_table():
    ds = random_table(sex=["f", "m"]).assign_coords(weight=("sex", [1.0, 2.0]))
    before = ds.mslt.expectancy().copy(deep=True)
    for result in (ds.mslt.expectancy(), ds.mslt.time_to_absorption().mslt.quantile([0.5])):
        for index in result.indexes.values():
            index.name = "renamed"
        result.weight.values[:] = 0
        result.sex.attrs["note"] = "changed"
    after = ds.mslt.expectancy()
    xr.testing.assert_identical(after, before)
    assert [index.name for index in after.indexes.values()] == list(after.indexes)
    assert ds.indexes["sex"].name == "sex"


def test_a_bad_ax_in_a_last_class_is_placed_under_any_timing():
    ds = random_table(states=1, causes=2)
    ds["ax"] = xr.full_like(ds.probability, np.nan)
    ds.ax[-1, 0] = [np.nan, 7, -1]
    with pytest.raises(msxr.TableError, match="ax is -1 at age=56, .*destination='dead1'"):
        ds.mslt.expectancy(timing="linear")


def test_a_result_shares_no_labels_with_its_table():
    ds = random_table()
    result = ds.mslt.expectancy()
    assert list(result.coords) == ["age", "origin", "state"]
    for dim in result.dims:
        result.indexes[dim].name = "mine"
    assert [ds.indexes[dim].name for dim in ("age", "origin")] == ["age", "origin"]
    assert not np.shares_memory(result.age.values, ds.age.values)


def test_the_name_of_a_split_state_stands_for_its_other_parts():
    ds = random_table(states=2).mslt.by_duration("s1", up_to=2)
    short = xr.DataArray([0.1, 0.2, 0.3], {"origin": ["s0", "s1", "s1:1"]})
    whole = xr.DataArray([0.1, 0.2, 0.3, 0.2], {"origin": ["s0", "s1:0", "s1:1", "s1:2+"]})
    xr.testing.assert_equal(ds.mslt.expectancy(timing=short), ds.mslt.expectancy(timing=whole))
