"""Every public result comes back from an archive as it was."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import msxr
from tests.archives import round_trip
from tests.files import LONG
from tests.tables import random_table


@pytest.fixture(scope="module")
def ds():
    return random_table(causes=2, sex=["male", "female"], year=[2010, 2000])


@pytest.fixture(scope="module")
def model():
    panel = msxr.datasets.load("panel").query("id % 8 == 0")
    return msxr.fit(panel, "origin + sex + age", absorbing="dead", by="country")


def at_65(table):
    return table.mslt.expectancy(age=65)


def test_means_and_moments(ds):
    rewards = ds.mslt.rewards
    time = rewards.occupancy("s1")
    round_trip(
        [
            ds.mslt.life_table(),
            ds.mslt.transition_probability(50, 53),
            ds.mslt.summary("epis"),
            ds.mslt.outcome("mdur"),
            time,
            rewards.transitions(("s0", None)),
            rewards.value({"s0": 1, "s1": 0.5, "s2": 0}),
            rewards.years_lost("dead1"),
            ds.mslt.moments(time),
            ds.mslt.moments(time).mslt.describe(),
            ds.mslt.variance_components(time),
        ]
    )


def test_distributions(ds):
    entry = ds.mslt.first_entry("s1")
    round_trip(
        [
            entry,
            entry.mslt.cdf(),
            entry.mslt.quantile([0.5, 0.1]),
            ds.mslt.occupation_time("s1").mslt.describe(),
            ds.mslt.joint_occupation_time("s0", "s1"),
            ds.mslt.final_exit("s1", as_age=True),
            ds.mslt.time_to_absorption(),
            ds.mslt.transition_count(("s0", "s1")),
            ds.mslt.episode_count("s1"),
            ds.mslt.lifetime_risk("s1"),
        ]
    )


def test_life_histories(ds):
    histories = ds.mslt.simulate(20, seed=1)
    loaded, panel = round_trip([histories, histories.mslt.to_panel()]).values()
    assert loaded.mslt.to_panel().equals(panel)


def test_prevalences():
    alive = msxr.datasets.load("us_life_tables").sel(year=2000)
    ill = {"well": None, "ill": alive.age / 200}
    round_trip([alive.mslt.sullivan(ill, sample_size=100), msxr.from_prevalence(alive, ill)])


def test_contingencies(ds):
    cover, paid = msxr.Insurance((None, "dead0")), msxr.Annuity("s0")
    interest = xr.DataArray([0.05, 0.0], {"scenario": ["high", "none"]})
    alive = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    round_trip(
        [
            ds.mslt.annuity(interest=interest),
            ds.mslt.insurance((None, "dead0"), interest=0.03),
            ds.mslt.endowment("s0", term=2, interest=0.03),
            ds.mslt.present_value([cover, paid], interest=0.03, order=2),
            ds.mslt.premium(cover, paid=paid, interest=interest),
            ds.mslt.reserve(cover, paid=paid, interest=0.03, origin="s0"),
            ds.mslt.commutation(interest=0.03),
            msxr.joint_lives(alive, alive, ages=(0, 0)),
        ]
    )


def test_comparisons(ds):
    round_trip([ds.mslt.sensitivity(), ds.mslt.decompose("sex", "male", "female")])


def test_a_fitted_table_keeps_its_uncertainty(model):
    table = model.table(
        ages=range(65, 75), closure="truncate", initial=False, sex=["female", "male"]
    )
    result = table.mslt.infer(at_65)
    loaded = round_trip(
        {
            "table": table,
            "result": result,
            "covariance": msxr.covariance(result),
            "test": msxr.wald_test(result.sel(origin="healthy", state="healthy")),
            "coefficients": model.coefficients,
            "their covariance": model.covariance,
            "left out": model.left_out,
            "interval": at_65(
                table.mslt.bootstrap(5, seed=1, progress=False)
            ).mslt.percentile_interval(),
        }
    )
    xr.testing.assert_identical(loaded["table"].mslt.infer(at_65), result)
    xr.testing.assert_identical(msxr.covariance(loaded["result"]), loaded["covariance"])


def test_every_other_kind_of_uncertainty_is_kept():
    def alive(theta):
        return msxr.from_life_table({"age": [65, 66], "qx": [float(theta.sum()), 1.0]})

    q = pd.Series({"q": 0.5})
    cell = pd.MultiIndex.from_tuples([(65, "alive", "dead")], names=list(LONG)[:3])
    counts = msxr.from_counts(LONG.assign(age=LONG.age + 15, count=LONG.probability * 200))
    tables = [
        counts,
        msxr.combine({"b": counts, "a": counts}, dim="country").sel(country="a"),
        msxr.from_parameters(alive, q, pd.DataFrame(0.01, q.index, q.index)),
        msxr.with_covariance(alive(q), pd.DataFrame(0.01, cell, cell)),
    ]
    for loaded, table in zip(round_trip(tables).values(), tables, strict=True):
        result = table.mslt.infer(at_65)
        assert (result.se > 0).all()
        xr.testing.assert_identical(loaded.mslt.infer(at_65), result)


def test_tables_joined_in_plain_xarray(ds, tmp_path):
    joined = xr.concat([ds, ds], pd.Index(["b", "a"], name="country"))
    gaps = np.array(["x", np.nan], np.dtypes.StringDType(na_object=np.nan))
    round_trip([joined, joined.mslt.expectancy(), joined.sel(country="a"), joined.mslt.summary()])
    for text in (np.array(["x", "yz"], "T"), gaps):  # xarray cannot compare these in every version
        msxr.save(xr.DataArray(text), tmp_path / "text.nc")
        assert repr(msxr.load(tmp_path / "text.nc").values) == repr(text)
