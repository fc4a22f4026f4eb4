import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import msxr
from msxr import ArgumentError, MsxrWarning, TableError
from tests.benchmarks.harness import peak_bytes
from tests.panels import AGES, FORMULA, counted, fitted, simulated_panel, true_table
from tests.tables import arrays

ONE, OTHER = fitted(), fitted(seed=1)


def life(table):
    return table.mslt.expectancy(age=table.age.values.min(), initial=True, total=True)


def matrix(result):
    return msxr.covariance(result).values.reshape(result.estimate.size, -1)


def paper_rewards(p, reward):
    """E (origin, state) and its Jacobian by the cells of U: the paper's eq. 7-10 and 17-19.

    `reward` is (state, age, origin, destination), with death as the last destination.
    """
    ages, n, _ = p.shape
    u = p[..., :n].swapaxes(1, 2)  # column to row, as in the paper
    expected = (p * reward).sum(axis=-1)  # eq. 7

    def product(first, stop):
        return np.linalg.multi_dot([np.eye(n), *u[first:stop][::-1], np.eye(n)])

    f = np.array([expected[:, a] @ product(0, a) for a in range(ages)])  # eq. 8
    g = np.zeros((ages, n, n, ages, n * n))  # eq. 18: by age, origin, state; age, vec(U)
    for s in range(n):
        for a in range(ages):
            net = reward[s, a, :, :n] - reward[s, a, :, n:]  # eq. 17: death is the remainder
            own = np.kron(np.eye(n), np.ones(n)) * net.ravel()
            g[a, :, s, a] = product(0, a).T @ own
            for b in range(a):
                g[a, :, s, b] = np.kron(product(0, b).T, expected[s, a] @ product(b + 1, a))
    return f.sum(axis=0).T.ravel(), g.sum(axis=0).reshape(n * n, -1)  # eq. 10 and 21


def standard_rewards(ds, between):
    n, age = ds.sizes["origin"], ds.age.values[:, None, None]
    s, _, i, j = np.indices((n, 1, n, n + 1))
    inside = (age >= between[0]) & (age < between[1])
    entry, leave = inside & (j == s) & (i != s), inside & (i == s) & (j != s)
    return {
        "ncnt": 1.0 * entry,
        "xcnt": -1.0 * leave,
        "natr": entry * (age + 0.5),
        "stab": 1.0 * leave * (j == n),
        "ttbt": inside * (0.5 * (i == s) + 0.5 * (j == s)),
    }


def logit_covariance(model, ds):
    """V of U for both sexes, from the coefficients: J V J' with the logit's own Jacobian."""
    rows = []
    for male, sex in enumerate("fm"):
        for a, by_origin in zip(ds.age.values, arrays(ds.sel(sex=sex)), strict=True):
            for ill, p in enumerate(by_origin):
                rows.append(np.kron((np.diag(p) - np.outer(p, p))[:2, 1:], [1, ill, male, a]))
    jacobian = np.vstack(rows)
    return jacobian @ model.covariance.to_numpy() @ jacobian.T


def assert_close(found, expected):
    scale = np.sqrt(np.outer(*[expected.diagonal()] * 2))
    assert (abs(found - expected) <= 1e-6 * scale + 1e-20).all()


@pytest.mark.parametrize("between", [(60, 76), (64, 70)])
def test_equals_the_papers_covariances_across_groups_rewards_and_composites(between):
    model = msxr.fit(simulated_panel(), FORMULA, absorbing="dead")
    ds = model.table(closure="absorb", sex=["f", "m"])
    rewards = standard_rewards(ds, between)
    values, jacobians = {}, {}
    for name, reward in rewards.items():
        e, g = zip(*(paper_rewards(arrays(ds.sel(sex=s)), reward) for s in "fm"), strict=True)
        values[name], jacobians[name] = np.concatenate(e), block_diag(*g)  # eq. 23
    a, b = values["natr"], values["ncnt"]
    values["maan"] = a / b  # eq. 25 and 26
    ratio = np.hstack([np.diag(1 / b), -np.diag(a / b**2)])
    jacobians["maan"] = ratio @ np.vstack([jacobians["natr"], jacobians["ncnt"]])
    g = np.vstack(list(jacobians.values()))

    def outcomes(t):
        return xr.concat([t.mslt.outcome(n, age=60, between=between) for n in values], "name")

    result = ds.mslt.infer(outcomes)
    assert_allclose(result.estimate.values.ravel(), np.concatenate(list(values.values())))
    assert_close(matrix(result), g @ logit_covariance(model, ds) @ g.T)  # eq. 22, 24 and 27


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(1, 3), st.sampled_from([3, 200, 10**9]))
def test_counts_equal_the_papers_covariances(seed, states, people):
    ds = counted(seed, "truncate", people, states=states, ages=range(50, 54))
    p, n = arrays(ds)[..., :states].reshape(-1, states), ds["count"].sum("destination").values
    v = block_diag(*((np.diag(r) - np.outer(r, r)) / m for r, m in zip(p, n.flat, strict=True)))
    _, g = paper_rewards(arrays(ds), standard_rewards(ds, (0, 99))["ttbt"])
    assert_close(matrix(ds.mslt.infer(lambda t: t.mslt.expectancy(age=50))), g @ v @ g.T)


def test_an_open_class_has_the_geometric_standard_error():
    cell = {"age": [90], "origin": ["alive"], "destination": ["alive", "dead"]}
    ds = msxr.from_counts(xr.DataArray([[[999, 1]]], cell, list(cell)), closure="open")
    result = ds.mslt.infer(lambda t: t.mslt.expectancy(), level=0.9)
    se = np.sqrt(0.001 * 0.999 / 1000) / 0.001**2
    assert result.se.item() == pytest.approx(se, rel=1e-6)
    assert result.upper.item() == pytest.approx(999.5 + stats.norm.ppf(0.95) * se, rel=1e-6)
    assert result.se.attrs["units"] == "years"


@pytest.mark.parametrize("ds", [ONE, counted(causes=2)], ids=["fit", "counts"])
def test_constants_have_no_standard_error(ds):
    for func in (
        lambda t: life(t) - life(t),
        lambda t: (life(t) - life(t)).sum().item(),
        lambda t: t.mslt.outcome("stab", total=True),
        lambda t: t.mslt.outcome("stab").sum("state") - 1,
    ):
        result = ds.mslt.infer(func)
        assert not result.se.any()
    assert msxr.wald_test(result).df == 0


def gap_se(ds, dim):
    return ds.mslt.infer(lambda t: life(t).diff(dim)).se.item()


JOINS = {
    "combine": lambda a, b: msxr.combine({"a": a, "b": b}, dim="g"),
    "concat": lambda a, b: xr.concat([a, b], "g", join="outer", coords="all"),
}


@pytest.mark.parametrize("join", JOINS.values(), ids=JOINS)
def test_joins_keep_independence_and_correlation(join):
    f, m, other = (t.sel(sex=s, drop=True) for t, s in ((ONE, "f"), (ONE, "m"), (OTHER, "m")))
    model = msxr.fit(simulated_panel(seed=2), "origin", absorbing="dead")
    fewer = model.table(closure="absorb")
    cube = np.ceil(100 * other.probability.sel(age=list(AGES)))
    counts = msxr.from_counts(cube, closure="absorb", initial="ill")
    se = f.mslt.infer(life).se.item()
    for b in (other, fewer, counts):
        expected = np.hypot(se, b.mslt.infer(life).se.item())
        assert gap_se(join(f, b), "g") == pytest.approx(expected, rel=1e-8)
    assert gap_se(join(f, m), "g") == pytest.approx(gap_se(ONE, "sex"), rel=1e-8)
    assert gap_se(ONE, "sex") != pytest.approx(np.hypot(*ONE.mslt.infer(life).se.values), rel=1e-3)
    assert gap_se(join(f, f), "g") == 0
    with pytest.warns(MsxrWarning, match="counts at g=.*taken as the same sample"):
        assert gap_se(join(counts, counts), "g") == 0
    with pytest.warns(MsxrWarning, match="at g=.*taken as known exactly"):
        assert gap_se(join(f, m[["probability", "initial"]]), "g") == pytest.approx(se)


def test_groups_with_equal_counts_are_independent():
    one = counted()
    ds = msxr.from_counts(one["count"][:-1].expand_dims(g=2), closure="absorb", initial=one.initial)
    assert gap_se(ds, "g") == pytest.approx(np.sqrt(2) * one.mslt.infer(life).se.item())


def test_fits_spliced_along_age_stay_independent():
    ds = xr.concat([ONE.sel(age=slice(66)), OTHER.sel(age=slice(67, None))], "age")
    found = ds.mslt.infer(lambda t: t.probability.sel(age=[66, 67], destination="ill"))
    assert not msxr.covariance(found).sel(age=66, age_2=67).any()
    expected = OTHER.mslt.infer(lambda t: t.probability.sel(age=67, destination="ill"))
    assert_allclose(found.se.sel(age=67), expected.se)


def test_tables_with_other_ages_combine():
    short, long = counted(ages=range(52, 55), causes=2), counted(1, causes=2)

    def func(t):
        return t.mslt.transition_probability(52, 56)

    both = msxr.combine({"short": short, "long": long}).mslt.infer(func)
    for name, ds in {"short": short, "long": long}.items():
        assert_allclose(both.se.sel(group=name), ds.mslt.infer(func).se, rtol=1e-8)


@pytest.mark.parametrize("ds", [ONE, counted(sex=["f", "m"], causes=2)], ids=["fit", "counts"])
def test_uncertainty_survives_selection_order_files_and_chunks(ds, tmp_path):
    def func(t):
        return t.mslt.expectancy().sortby(["age", "origin", "state"])

    expected = ds.mslt.infer(func)
    msxr.save(ds, tmp_path / "table.nc")
    back = slice(None, None, -1)
    for same in (
        msxr.load(tmp_path / "table.nc"),
        ds.transpose(),
        ds.isel(age=back, origin=back, destination=np.roll(range(ds.sizes["destination"]), 1)),
        ds.chunk(sex=1),
    ):
        assert_allclose(same.mslt.infer(func).se, expected.se, rtol=1e-8)
    older = {"sex": "m", "age": ds.age.values[3:]}
    assert_allclose(ds.sel(older).mslt.infer(func).se, expected.se.sel(older), rtol=1e-8)
    msxr.save(expected.isel(age=0), tmp_path / "result.nc")
    assert_allclose(matrix(msxr.load(tmp_path / "result.nc")), matrix(expected.isel(age=0)))
    assert expected.estimate.attrs == func(ds).attrs


def test_a_nan_group_disturbs_no_other():
    ds = ONE.reindex(sex=["f", "x", "m"])
    result = ds.mslt.infer(life)
    assert_allclose(result.se, ONE.mslt.infer(life).se.reindex(sex=ds.sex))
    assert msxr.covariance(result).isnull().sum() == 5
    with pytest.raises(ArgumentError, match="1 of the 3 values have no estimate"):
        msxr.wald_test(result)


ACROSS = {
    "each": lambda e: e,
    "from the first": lambda e: e - e.isel(g=0, drop=True),
    "neighbours": lambda e: e.diff("g"),
    "from the mean": lambda e: e - e.mean("g"),
    "total": lambda e: e.sum("g"),
    "some": lambda e: e.isel(g=[5, 2]),
    "sum of all": lambda e: e.sum(),
    "share of all": lambda e: e / e.sum(),
    "positions": lambda e: e[1] - e[3],
    "by value": lambda e: xr.DataArray(e.values[::-1] * 2),
}


@pytest.mark.parametrize("combination", ACROSS.values(), ids=ACROSS)
def test_any_combination_of_independent_groups(combination):
    ds = counted(g=range(7), states=1, ages=[50, 51])
    alone = np.array([ds.sel(g=g).mslt.infer(life).se.item() for g in range(7)])
    e = life(ds)
    g = np.array(
        [np.ravel(combination(e + d) - combination(e - d)) / 2e-5 for d in 1e-5 * np.eye(7)]
    ).T
    result = ds.mslt.infer(lambda t: combination(life(t)))
    assert_allclose(matrix(result), g * alone**2 @ g.T, rtol=1e-6, atol=1e-12)


def test_memory_and_calls_do_not_grow_with_the_square_of_the_groups():
    def cost(groups):
        ds, tables = counted(g=range(groups), states=1, ages=[50, 51]), []

        def func(t):
            tables.append(t.probability.size // ds.probability.size)
            return life(t) - life(t).isel(g=0, drop=True)

        result, peak = peak_bytes(lambda: ds.mslt.infer(func))
        assert result.sizes["layer"] == 2
        return np.array([peak, result.nbytes, sum(tables)])

    peak, stored, tables = cost(500) / cost(50)
    assert peak < 11
    assert stored < 11
    assert tables < 2


def test_a_covariance_too_large_to_keep_leaves_the_standard_errors(monkeypatch):
    ds = counted(g=range(6), states=1, ages=[50, 51])

    def func(t):
        return life(t) - life(t).mean("g")

    expected, each = ds.mslt.infer(func).se, ds.mslt.infer(life)
    monkeypatch.setattr(msxr.uncertainty.differentiation, "MAX_LAYER_TABLE_SIZE", 12)
    assert_allclose(each.mslt.infer(lambda e: e - e.mean("g")).se, expected, rtol=1e-6)
    result = ds.mslt.infer(func)
    assert_allclose(result.se, expected)
    with pytest.raises(ArgumentError, match="select the values that are needed inside func"):
        msxr.covariance(result)


def test_a_function_must_use_its_argument():
    ds = ONE
    with pytest.raises(ArgumentError, match="does not use the table"):
        ds.mslt.infer(lambda t: life(ds))
    with pytest.warns(MsxrWarning, match="also computes from the table 'ds'"):
        ds.mslt.infer(lambda t: life(t).sel(sex="f") - life(ds).sel(sex="m"))
    with pytest.warns(MsxrWarning, match="also computes from the table 'OTHER'"):
        ds.mslt.infer(lambda t: sum(life(t) - life(OTHER) for _ in range(1)))
    tables = {"other": OTHER}
    with pytest.warns(MsxrWarning, match="also computes from a table outside it"):
        ds.mslt.infer(lambda t: life(t) - life(tables["other"].sel(sex="m")))
    assert ds.mslt.infer(lambda t: t.mslt.moments(ds.mslt.rewards.occupancy("ill"))).se.any()
    stored = ds.assign(e=life(ds), ill=ds.mslt.rewards.occupancy("ill"))
    with pytest.warns(MsxrWarning, match=r"stored in the table \('e'\)"):
        stored.mslt.infer(lambda t: t.e)
    assert stored.mslt.infer(lambda t: t.mslt.moments("ill", age=60)).se.all()
    labels_only = ds.mslt.infer(lambda t: life(t).sel(sex=ds.sex))
    assert_allclose(labels_only.se, ds.mslt.infer(life).se)


def test_a_table_that_is_built_from_the_argument_gives_no_warning():
    def rebuilt(t):
        return life(msxr.from_counts(t["count"], closure="truncate", initial=t.initial))

    ds = counted(closure="truncate", states=2, ages=[50, 51])
    assert ds.mslt.infer(rebuilt).se.item() == pytest.approx(ds.mslt.infer(life).se.item())


def test_steps_and_corners_get_no_standard_error():
    def func(t):
        return t.mslt.time_to_absorption(initial=True).mslt.describe().to_dataarray()

    with pytest.warns(MsxrWarning, match="does not apply.*bootstrap"):
        result = ONE.mslt.infer(func)
    assert result.se.sel(variable="median").isnull().all()
    assert_allclose(result.se.sel(variable="mean"), ONE.mslt.infer(life).se, rtol=1e-6)
    estimate = life(ONE)
    for rough in (lambda d: abs(d), lambda d: d > 0, lambda d: d**2):
        with pytest.warns(MsxrWarning, match="does not apply to 2 of the 2 values"):
            assert ONE.mslt.infer(lambda t, f=rough: f(life(t) - estimate)).se.isnull().all()


def test_a_distribution_whose_length_depends_on_the_data():
    ds = counted(closure="open", states=2, ages=[50, 51])
    result = ds.mslt.infer(lambda t: t.mslt.occupation_time("s0", initial=True))
    mean = (result.factor * result.duration.where(np.isfinite(result.duration), 0)).sum("duration")
    expected = ds.mslt.infer(lambda t: t.mslt.expectancy(age=50, initial=True).sel(state="s0"))
    assert np.sqrt((mean**2).sum()).item() == pytest.approx(expected.se.item(), rel=1e-6)


def test_moments_and_risks_agree_with_other_routes():
    def both(t):
        moments = t.mslt.moments(t.mslt.rewards.occupancy("ill"), age=60).mslt.describe()
        return moments["sd"] - t.mslt.occupation_time("ill").mslt.describe()["sd"]

    assert not ONE.mslt.infer(both).se.any()
    risk = ONE.mslt.infer(lambda t: t.mslt.lifetime_risk("ill", age=60))
    never = ONE.mslt.infer(lambda t: t.mslt.first_entry("ill").sel(duration=np.inf))
    assert_allclose(risk.se, never.se, rtol=1e-6)


def test_premiums_and_reserves():
    policy = {"paid": msxr.Annuity("healthy"), "interest": 0.03}
    benefit = msxr.Annuity("ill", amount=1e7)

    def ratio(t):
        value = t.mslt.annuity(interest=0.03, age=60).sel(origin="healthy")
        return 1e7 * value.sel(state="ill") / value.sel(state="healthy")

    premium = ONE.mslt.infer(lambda t: t.mslt.premium(benefit, **policy).sel(origin="healthy"))
    assert_allclose(premium.se, ONE.mslt.infer(ratio).se, rtol=1e-6)
    reserve = ONE.mslt.infer(lambda t: t.mslt.reserve(benefit, origin="healthy", **policy))
    assert not reserve.se.sel(age=60, state="healthy").any()
    assert (reserve.se.sel(age=65) > 0).all()


@pytest.mark.parametrize("ds", [ONE, counted(sex=["f", "m"], causes=2)], ids=["fit", "counts"])
def test_stale_or_broken_uncertainty_is_refused(ds):
    swapped = ds.assign(probability=ds.probability.copy(data=ds.probability.values[::-1]))
    with pytest.raises(TableError, match="sex='f', age=.*changed afterwards"):
        swapped.mslt.infer(life)
    with pytest.raises(TableError, match="changed afterwards"):
        swapped.mslt.bootstrap(2)
    with pytest.raises(TableError, match="incomplete|carries no uncertainty"):
        ds.mean("sex").mslt.infer(life)
    with pytest.raises(TableError, match="incomplete"):
        ds.drop_vars(["count", "probability_factor"], errors="ignore").mslt.infer(life)
    with pytest.raises(TableError, match="carries no uncertainty.*from_counts"):
        ds[["probability"]].mslt.infer(life)


def test_bad_arguments_are_refused():
    with pytest.raises(ArgumentError, match="level=95"):
        ONE.mslt.infer(life, level=95)
    with pytest.raises(ArgumentError, match="must be a function"):
        ONE.mslt.infer(life(ONE))
    with pytest.raises(ArgumentError, match="to_dataarray"):
        ONE.mslt.infer(lambda t: t.mslt.life_table())
    with pytest.raises(ArgumentError, match="'layer', a name that the result uses"):
        ONE.mslt.infer(lambda t: life(t).rename(sex="layer"))
    result = ONE.mslt.infer(life)
    with pytest.raises(msxr.LimitError, match="covariance of 2 values would need"):
        msxr.covariance(result, max_bytes=10)
    with pytest.raises(ArgumentError, match="whole Dataset"):
        msxr.covariance(result.se)
    with pytest.raises(ArgumentError, match="changed after infer"):
        msxr.covariance(result.assign(se=2 * result.se))


def test_results_of_separate_calls_can_be_joined():
    parts = [t.sel(sex=s).mslt.infer(life) for t, s in ((ONE, "f"), (ONE, "m"), (OTHER, "m"))]
    expected = block_diag(matrix(ONE.mslt.infer(life)), parts[2].se.item() ** 2)
    assert_allclose(matrix(xr.concat(parts, "k", coords="all")), expected)


def test_the_wald_test_ignores_redundant_values_and_units():
    def gaps(t):
        return t.mslt.expectancy(age=60, initial="healthy").diff("sex").squeeze("sex", drop=True)

    def padded(t):
        gap = gaps(t).drop_vars("state")
        return xr.concat([gap, 1e9 * gap.sum("state"), 1e-9 * gap, 0 * gap], "state")

    result = ONE.mslt.infer(gaps)
    statistic = result.estimate.values @ np.linalg.solve(matrix(result), result.estimate.values)
    for test in (msxr.wald_test(result), msxr.wald_test(ONE.mslt.infer(padded))):
        assert test.df == 2
        assert test.statistic.item() == pytest.approx(statistic, rel=1e-6)
        assert test.p_value.item() == pytest.approx(stats.chi2.sf(statistic, 2), rel=1e-4)
    assert msxr.wald_test(result, null=result.estimate[::-1]).statistic == 0
    everything = ONE.mslt.infer(lambda t: t.mslt.expectancy())
    assert msxr.wald_test(everything, null=everything.estimate).df == 8  # the coefficients
    with pytest.warns(MsxrWarning, match="break a relation"):
        msxr.wald_test(ONE.mslt.infer(lambda t: t.mslt.outcome("stab", age=60)))
    with pytest.raises(ArgumentError, match="do not fit"):
        msxr.wald_test(result, null=xr.DataArray([1, 2], dims="other"))
    with pytest.raises(ArgumentError, match="no labels for 'state'"):
        msxr.wald_test(result, null=xr.DataArray([1, 2], dims="state"))


def coverage(samples):
    """How often the 95% intervals of three results cover the truth, in panels of 600 people."""

    def results(t):
        years = t.mslt.expectancy(age=60, initial="healthy")
        episode = t.mslt.outcome("mean_duration", age=60, initial="healthy")
        found = [
            years.sel(sex="f", state="healthy", drop=True),
            years.sum("state").diff("sex").squeeze("sex", drop=True),
            episode.sel(sex="m", state="ill", drop=True),
        ]
        return xr.concat(found, "result", coords="minimal", compat="override")

    panels = [simulated_panel(seed=seed).assign(sample=seed) for seed in samples]
    data = pd.concat(panels)[["sample", "id", "sex", "age", "state"]].eval("id = id + 600 * sample")
    model = msxr.fit(data, FORMULA, absorbing="dead", by="sample")
    result = model.table(closure="absorb", sex=["f", "m"], initial=False).mslt.infer(results)
    truth = results(true_table())
    return ((result.lower <= truth) & (truth <= result.upper)).mean("sample").values


@pytest.mark.slow
def test_intervals_cover_the_truth():
    found = np.mean([coverage(range(first, first + 200)) for first in range(0, 1000, 200)], axis=0)
    print("coverage", found)
    assert ((found >= 0.93) & (found <= 0.97)).all()
