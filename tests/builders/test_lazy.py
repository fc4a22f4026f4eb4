"""Lazy builders give the tables, and the errors, that the eager ones do."""

import numpy as np
import pytest
import xarray as xr

import msxr
from msxr.kernels import batches
from tests.tables import no_computing, random_rates, random_table

pytest.importorskip("dask")

GROUPS = {"sex": ["f", "m"], "draw": range(30)}
CHUNKS = {"sex": 1, "draw": 29, "age": 4, "destination": 3}
RATES = random_rates(causes=2, **GROUPS)
PROBABILITIES = random_table(closure="truncate", **GROUPS).probability
STAY = PROBABILITIES.origin == PROBABILITIES.destination


def square(data, stay):
    whole = data.reindex(origin=data.destination.values, fill_value=0.0)
    return whole.where(whole.origin.isin(data.origin) | (whole.origin != whole.destination), stay)


def one_group_short(data):
    return data.where((data.sex == "f") | (data.age < 53))


def one_group_absent(data):
    return data.where(data.sex == "m")


def shuffled(data):
    return data.isel(age=[2, 0, 1, 5, 4, 3], destination=slice(None, None, -1)).transpose()


CASES = {
    "rates": (RATES, {}),
    "linear": (RATES, {"method": "linear"}),
    "rates in another order": (shuffled(RATES), {}),
    "rates without a diagonal": (RATES.where(RATES.origin != RATES.destination), {}),
    "rates with rows for death": (square(RATES, 0), {}),
    "rates of an absent group": (one_group_absent(RATES), {}),
    "one table": (RATES[0, 0], {"width": 0.5}),
    "probabilities": (PROBABILITIES, {"initial": "s1"}),
    "rounded": (PROBABILITIES.round(3).astype("float32"), {}),
    "no stays": (PROBABILITIES.where(~STAY), {}),
    "no deaths": (PROBABILITIES.drop_sel(destination="dead0"), {"absorbing": "dead0"}),
    "a row for death": (shuffled(square(PROBABILITIES, 1)), {}),
    "a named row for death": (one_group_absent(square(PROBABILITIES, 1)), {"absorbing": "dead0"}),
    "ax": (PROBABILITIES, {"ax": xr.DataArray([0.1, 0.3], {"sex": ["m", "f"]})}),
    "shares by group": (PROBABILITIES, {"initial": STAY.isel(destination=0) * (RATES.draw >= 0)}),
}


def build(data, **options):
    return (msxr.from_probabilities if data.name else msxr.from_rates)(data, **options)


def chunked(data):
    return data.chunk({dim: size for dim, size in CHUNKS.items() if dim in data.dims})


@pytest.mark.parametrize("closure", ["absorb", "open"])
@pytest.mark.parametrize("case", CASES)
def test_a_lazy_table_is_the_eager_one(case, closure):
    data, options = CASES[case]
    with no_computing():
        lazy = build(chunked(data), closure=closure, **options)
        years = lazy.mslt.expectancy()
    assert lazy.probability.chunks
    eager = build(data, closure=closure, **options)
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-14)
    xr.testing.assert_allclose(years.compute(), eager.mslt.expectancy(), rtol=1e-13)
    assert lazy.probability.attrs == eager.probability.attrs


def test_nothing_is_read_before_it_is_needed():
    def refuse(block):
        raise AssertionError("a chunk was computed")

    lazy = chunked(RATES)
    lazy = lazy.copy(data=lazy.data.map_blocks(refuse, meta=lazy.data))
    assert msxr.from_rates(lazy, closure="absorb", initial="s0").rate.shape == (2, 30, 7, 3, 5)


@pytest.mark.parametrize("data", [RATES, PROBABILITIES])
def test_lazy_groups_end_at_their_own_open_ages(data):
    data = one_group_short(data)
    xr.testing.assert_allclose(build(chunked(data), closure="open"), build(data, closure="open"))


def test_a_lazy_table_is_rebuilt_from_its_own_rates():
    ds = msxr.from_rates(RATES, closure="absorb")
    again = msxr.from_rates(ds.chunk(draw=29).rate, closure="absorb").mslt.expectancy()
    xr.testing.assert_allclose(again.sel(age=ds.age.values), ds.mslt.expectancy())


@pytest.mark.parametrize("draw", [7, 29])
@pytest.mark.parametrize(
    ("data", "row", "closure"),
    [
        (RATES, [0, -1, 0, 0, 0], "open"),
        (RATES, [0, np.nan, 1, 0, 0], "open"),
        (RATES, [0, 0, 0, 0, 0], "open"),
        (RATES, [np.nan] * 5, "absorb"),
        (PROBABILITIES, [0.5, 0.1, 0, 0], "open"),
        (PROBABILITIES, [np.nan] * 4, "truncate"),
    ],
)
def test_a_lazy_error_is_the_eager_one(data, row, closure, draw):
    data = data.copy()
    data[1, draw, -1, 0] = row
    with pytest.raises(msxr.TableError, match=f"sex='m', draw={draw}, age=55") as eager:
        build(data, closure=closure)
    lazy = build(chunked(data), closure=closure)
    with pytest.raises(msxr.TableError) as late:
        lazy.compute()
    assert str(late.value) == str(eager.value)


def test_a_state_that_is_absorbing_in_the_first_chunk_alone_is_refused():
    data = square(PROBABILITIES, 1)
    data[1, 29, 0, -1] = [0.5, 0, 0, 0.5]
    with pytest.raises(msxr.TableError, match="'dead0' to be absorbing.*absorbing="):
        build(chunked(data), closure="truncate").compute()
    with pytest.raises(msxr.TableError, match="Nobody leaves 'dead0' in the first chunk"):
        chunked(data).to_dataset().mslt.expectancy().compute()


@pytest.mark.parametrize("stay", [0, 1])
def test_a_lazy_table_made_by_hand_may_have_a_row_for_death(stay):
    data = square(PROBABILITIES, stay).transpose().isel(origin=[3, 0, 1, 2])
    with no_computing():
        years = chunked(data).to_dataset().mslt.expectancy()
    xr.testing.assert_allclose(years, data.to_dataset().mslt.expectancy())


@pytest.mark.parametrize("case", CASES)
def test_blocks_change_nothing_and_the_data_are_left_alone(case, monkeypatch):
    data, options = CASES[case]
    before, whole = data.copy(), build(data, closure="absorb", **options)
    monkeypatch.setattr(batches, "block_size", lambda cells, ages: 7)
    ds = build(data, closure="absorb", **options)
    xr.testing.assert_allclose(ds, whole, rtol=1e-14)
    xr.testing.assert_identical(data, before)
    assert data.values.flags.writeable
    assert not any(np.shares_memory(ds[name].values, data.values) for name in ds)


@pytest.mark.parametrize("sex", ["f", "m"])
@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        (RATES, RATES.age < 53, "no rates at the last age"),
        (PROBABILITIES, ~STAY, "no probability of staying"),
    ],
)
def test_cells_that_whole_chunks_lack_are_not_guessed(data, given, message, sex):
    data = data.where((data.sex == sex) | given)
    with pytest.raises(msxr.TableError):
        build(data, closure="absorb")
    with pytest.raises(msxr.TableError, match=message):
        build(chunked(data), closure="absorb").compute()
