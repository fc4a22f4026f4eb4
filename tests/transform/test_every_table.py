"""What all the transformations promise, on tables of every kind."""

import numpy as np
import pytest
import xarray as xr

import msxr
from tests.tables import no_computing
from tests.transform.kinds import KINDS, ON_NOISE, SHARES, STEPS, life, rates

pytestmark = ON_NOISE

each_step = pytest.mark.parametrize("name", STEPS)


@each_step
@pytest.mark.parametrize("kind", KINDS)
def test_the_result_is_an_ordinary_table_and_groups_keep_apart(kind, name):
    ds = KINDS[kind]
    before = ds.copy(deep=True)
    result = STEPS[name](ds)
    xr.testing.assert_identical(ds, before)
    result.mslt.validate()
    assert np.isfinite(life(result)).any()
    if name != "cohort":
        alone = STEPS[name](ds.sel(year=[2006]))
        xr.testing.assert_allclose(alone.probability, result.probability.sel(year=[2006]))
    if kind == "NaN group" and name != "cohort":
        assert result.probability.sel(year=2000).isnull().all()


@each_step
def test_the_order_of_labels_and_dimensions_does_not_matter(name):
    a, b = (STEPS[name](KINDS[kind]) for kind in ("rates, absorb", "reordered"))
    for variable in a.data_vars:
        found = b[variable].reindex_like(a[variable]).transpose(*a[variable].dims)
        xr.testing.assert_allclose(found, a[variable])


@each_step
@pytest.mark.parametrize("kind", ["rates, open", "last class"])
def test_a_lazy_table_stays_lazy(kind, name):
    with no_computing():
        lazy = STEPS[name](KINDS[kind].chunk(year=4, age=3))
    assert lazy.probability.chunks
    xr.testing.assert_allclose(lazy.compute(), STEPS[name](KINDS[kind]))


def test_the_history_lists_the_steps_and_survives_an_archive(tmp_path):
    ds = KINDS["rates, open"].assign_attrs(title="ours")
    result = STEPS["duration"](STEPS["extend"](STEPS["scale"](ds)))
    lines = result.attrs["history"].splitlines()
    assert [line.partition("(")[0] for line in lines] == [
        "msxr.by_duration",
        "msxr.extend",
        "msxr.scale",
    ]
    assert "to=62, law='gompertz'" in lines[1]
    assert result.attrs["title"] == "ours"
    assert "history" not in ds.attrs
    msxr.save(result, tmp_path / "table.nc")
    xr.testing.assert_identical(msxr.load(tmp_path / "table.nc"), result)
    both = msxr.combine({"a": ds, "b": STEPS["scale"](ds)})
    assert both.attrs["history"].startswith("'b': msxr.scale(")


def test_other_variables_are_kept_while_they_hold():
    ds = KINDS["rates, open"]
    ds = ds.assign(cost=ds.age * 2.0, size=ds.year * 1.0, e=life(ds).drop_vars("age"))
    ds = ds.assign_coords(era=("year", ["a"] * 8), sex="f")
    assert {"cost", "size"} == set(STEPS["scale"](ds)) - set(KINDS["rates, open"])
    coarse = STEPS["coarser"](ds)
    assert "cost" not in coarse
    assert {"size", "era", "sex"} <= set(coarse.variables)


@pytest.mark.parametrize("name", ["scale", "finer", "extend", "calibrate", "duration"])
def test_rates_that_disagree_with_the_probabilities_are_refused(name):
    ds = KINDS["rates, open"]
    with pytest.raises(msxr.TableError, match="rate and probability disagree at year=2000"):
        STEPS[name](ds.assign(rate=ds.rate * 2))


def test_dropping_rates_that_would_have_corrected_the_timing_is_reported():
    ds = msxr.from_rates(5 * rates(ages=range(50, 70, 5)), closure="open", initial=SHARES)
    for step in (STEPS["merge"], lambda table: table.mslt.regrid(10)):
        with pytest.warns(msxr.MsxrWarning, match="has no rates.*off by up to|too wide") as caught:
            step(ds)
        assert "regrid(width=...)" in str(caught[-1].message)
    STEPS["merge"](ds.mslt.regrid(width=0.5))
