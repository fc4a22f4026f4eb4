"""Each public measure, put through what users do to tables."""

import inspect

import numpy as np
import pytest
import xarray as xr

import msxr
from tests.tables import no_computing, random_table

CARE, PAID = msxr.Annuity("s1", amount=100, term=9), msxr.Annuity("s0", payment="due")
DEATH = msxr.Insurance((None, ["dead0", "dead1"]), amount=50)
HORIZON = {"between": (None, 62)}

MEASURES = {
    "expectancy": lambda t: t.mslt.expectancy(between=(51, 60)),
    "life_table": lambda t: t.mslt.life_table(initial=True),
    "life_disparity": lambda t: t.mslt.life_disparity(),
    "transition_probability": lambda t: t.mslt.transition_probability(51, 54),
    "moments": lambda t: t.mslt.moments(t.mslt.rewards.years_lost("dead1")),
    "variance_components": lambda t: t.mslt.variance_components(
        t.mslt.rewards.value({"s0": 1, "s2": 0.5}, model="poisson")
    ),
    "outcome": lambda t: t.mslt.outcome("maan", detail="s1"),
    "sullivan": lambda t: t.mslt.sullivan(t.disabled, sample_size=t.disabled * 0 + 200),
    "decompose_sullivan": lambda t: t.mslt.decompose_sullivan("sex", "m", "f", t.disabled),
    "occupation_time": lambda t: t.mslt.occupation_time(["s0", "s2"], **HORIZON),
    "joint_occupation_time": lambda t: t.mslt.joint_occupation_time("s0", "s1", **HORIZON),
    "first_entry": lambda t: t.mslt.first_entry("s1", as_age=True, **HORIZON),
    "final_exit": lambda t: t.mslt.final_exit("s0", to="s1", initial=True, **HORIZON),
    "time_to_absorption": lambda t: t.mslt.time_to_absorption(cause="dead1", **HORIZON),
    "transition_count": lambda t: t.mslt.transition_count(("s0", "s1"), **HORIZON),
    "episode_count": lambda t: t.mslt.episode_count("s2", **HORIZON),
    "lifetime_risk": lambda t: t.mslt.lifetime_risk("s2"),
    "describe": lambda t: t.mslt.occupation_time("s1", **HORIZON).mslt.describe(),
    "quantile": lambda t: t.mslt.occupation_time("s1", **HORIZON).mslt.quantile([0.3, 0.9]),
    "cdf": lambda t: t.mslt.first_entry("s1", **HORIZON).mslt.cdf(),
    "annuity": lambda t: t.mslt.annuity(interest=0.03, term=3),
    "insurance": lambda t: t.mslt.insurance(("s0", "s1"), force=0.02, order=2),
    "endowment": lambda t: t.mslt.endowment("s0", term=2, interest=0.03),
    "present_value": lambda t: t.mslt.present_value([CARE, DEATH], interest=0.03),
    "premium": lambda t: t.mslt.premium([CARE, DEATH], paid=PAID, interest=0.03),
    "reserve": lambda t: t.mslt.reserve(CARE, paid=PAID, origin="s0", interest=0.03),
    "cash_flows": lambda t: t.mslt.cash_flows(CARE, age=51),
    "commutation": lambda t: t.mslt.commutation(interest=0.03),
    "sensitivity": lambda t: t.mslt.sensitivity(states="s1"),
    "decompose": lambda t: t.mslt.decompose("sex", "m", "f", states="s1"),
}
# Random, not labelled arrays, or functions of a table's uncertainty: they have their own tests.
ELSEWHERE = {"simulate", "to_panel", "summary", "validate", "infer", "bootstrap", "rewards"}
ELSEWHERE |= {"percentile_interval", "format", "compare", "to_frame"}
# These give tables, and tests/transform/test_every_table.py does the like for them.
ELSEWHERE |= {"scale", "regrid", "extend", "merge_states", "by_cohort", "calibrate", "by_duration"}


@pytest.fixture(params=MEASURES)
def measure(request):
    return request.param


@pytest.fixture(params=["absorb", "open"])
def table(request, measure):
    states = 1 if "sullivan" in measure else 3
    ds = random_table(
        states=states, causes=2, closure=request.param, sex=["f", "m"], year=range(13)
    )
    return ds.assign(disabled=(ds.age - 45) / 20)


def assert_same(found, expected):
    """Equal label by label, in whatever order."""
    found = found.sel({dim: expected[dim].values for dim in expected.dims})
    dims = list(expected.dims)
    xr.testing.assert_allclose(
        found.transpose(*dims), expected.transpose(*dims), rtol=1e-9, atol=1e-11
    )


def variables(result):
    return [result] if isinstance(result, xr.DataArray) else list(result.data_vars.values())


def test_the_list_is_complete():
    accessors = [type(random_table().mslt), type(xr.DataArray(0).mslt)]
    public = {name for cls in accessors for name in dir(cls) if not name.startswith(("_", "plot"))}
    assert public == set(MEASURES) | ELSEWHERE
    for name in public - {"rewards", "format"}:
        cls = next(cls for cls in accessors if hasattr(cls, name))
        assert inspect.unwrap(getattr(cls, name)) is getattr(msxr, name)


def test_labelled_archived_and_harmless(measure, table, tmp_path):
    before = table.copy(deep=True)
    result = MEASURES[measure](table)
    xr.testing.assert_identical(table, before)
    assert result.attrs["table_fingerprint"] == msxr.fingerprint(table)
    for variable in variables(result):
        assert variable.name
        assert {"long_name", "units"} <= set(variable.attrs)
        assert "year" in variable.dims[:2]
    msxr.save(result, tmp_path / "result.nc")
    xr.testing.assert_identical(msxr.load(tmp_path / "result.nc"), result)


def test_transposed_and_reordered(measure, table):
    backwards = slice(None, None, -1)
    shuffled = (
        table.transpose()
        .isel(origin=backwards, age=backwards)
        .roll(destination=2, roll_coords=True)
    )
    assert_same(MEASURES[measure](shuffled), MEASURES[measure](table))


def test_groups_are_independent(measure, table):
    alone = MEASURES[measure](table.sel(year=5))
    more = table.assign(
        probability=table.probability.where(table.year != 3).expand_dims(draw=[7, 8])
    )
    result = MEASURES[measure](more)
    assert_same(result.sel(year=5, draw=8, drop=True), alone.drop_vars("year"))
    for variable in variables(result):
        assert variable.sel(year=3).isnull().all()


def test_lazy(measure, table):
    with no_computing():
        result = MEASURES[measure](table.chunk(year=7, age=4, destination=2))
    assert all(variable.chunks for variable in variables(result))
    assert_same(result.compute(), MEASURES[measure](table))


def test_a_bad_cell_is_named(measure, table):
    table.probability.loc["m", 11, 52, "s0", "dead0"] += 0.5
    for ds in (table, table.chunk(year=7)):
        with pytest.raises(msxr.TableError, match="1.5 .* sex='m', year=11, age=52, origin='s0'"):
            np.asarray(variables(MEASURES[measure](ds))[0])
