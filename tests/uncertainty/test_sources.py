"""Which tables move together, and that a seed gives the same draws on any machine."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr import MsxrWarning
from msxr.uncertainty.factors import root
from tests.panels import FORMULA, counted, simulated_panel, transitions

PANEL = simulated_panel(300)
GRID = {"closure": "absorb", "sex": ["f", "m"]}
SEEDED = {"seed": 1, "progress": False}


def fit(data=PANEL, formula=FORMULA, **options):
    return msxr.fit(data, formula, absorbing="dead", **options)


def life(table):
    return table.mslt.expectancy(age=table.age.values[0], total=True).isel(origin=0, drop=True)


def other_machine(monkeypatch):
    """Linear algebra and exponentials with other last bits, and other signs where they are free."""
    rng = np.random.default_rng(0)
    eigh, qr, exp = np.linalg.eigh, np.linalg.qr, np.exp

    def noisy(a):
        return a * (1 + 4e-16 * rng.uniform(-1, 1, np.shape(a)))

    def other_eigh(a):
        values, vectors = eigh(noisy(a) + 1e-16 * abs(a).max() * rng.uniform(-1, 1, a.shape))
        return values, vectors * rng.choice([-1, 1], a.shape[-1])

    def other_qr(a, mode="reduced"):
        q, r = qr(noisy(a))
        sign = rng.choice([-1, 1], q.shape[-1])
        return r * sign[:, None] if mode == "r" else (q * sign, r * sign[:, None])

    monkeypatch.setattr(np.linalg, "eigh", other_eigh)
    monkeypatch.setattr(np.linalg, "qr", other_qr)
    monkeypatch.setattr(np, "exp", lambda a: noisy(exp(a)))


def hazard(age):
    return np.exp((age - 60) / 10)


def one_way():
    moves = transitions(PANEL).query("origin != 'ill' or destination != 'healthy'")
    return fit(moves, "origin * (sex + age)", impossible=("ill", "healthy"))


MODELS = {
    "plain": fit,
    "weighted": lambda: fit(weights="weight"),
    "clustered": lambda: fit(formula="origin + sex + bs(age, df=4)", cluster="id"),
    "shared clusters": lambda: fit(formula="origin + age", by="sex", cluster="household"),
    "impossible": one_way,
    "function": lambda: fit(formula="origin + sex + hazard(age)"),
    "tallies": lambda: fit(
        transitions(PANEL).value_counts(["sex", "age", "origin", "destination"]).reset_index(),
        count="count",
    ),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_a_fit_has_the_same_source_and_draws_on_another_machine(make, monkeypatch):
    def results():
        model = make()
        ds = model.table(**GRID)
        return ds, ds.mslt.bootstrap(3, **SEEDED), model.bootstrap(3, **SEEDED, **GRID)

    here = results()
    other_machine(monkeypatch)
    there = results()
    assert not here[0].equals(there[0])
    for a, b in zip(here, there, strict=True):
        xr.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-10)


def two_ages(q):
    cube = xr.concat([1 - q, q], pd.Index(["alive", "dead"], name="destination"))
    return msxr.from_probabilities(cube.expand_dims(origin=["alive"]), closure="absorb")


def from_parameters(matrix):
    estimate = pd.Series([-1.0, -2.0, -3.0], [60, 61, 62])
    covariance = pd.DataFrame(matrix, estimate.index, estimate.index)
    return msxr.from_parameters(
        lambda theta: two_ages(np.exp(theta).rename(parameter="age")), estimate, covariance
    )


def with_covariance(matrix, order=(0, 1, 2), q=-1.0):
    ds = two_ages(np.exp(xr.DataArray([q, -2.0, -3.0], {"age": [60, 61, 62]})))
    names = ["age", "origin", "destination"]
    cells = pd.MultiIndex.from_product([[60, 61, 62], ["alive"], ["dead"]], names=names)
    return msxr.with_covariance(ds, pd.DataFrame(matrix, cells, cells).iloc[list(order)])


COVARIANCES = {
    "equal eigenvalues": 1e-4 * (np.eye(3) + 0.5),
    "independent": 1e-4 * np.eye(3),
    "singular": 1e-4 * np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]]),
}


@pytest.mark.parametrize("make", [from_parameters, with_covariance])
@pytest.mark.parametrize("matrix", COVARIANCES.values(), ids=COVARIANCES)
def test_given_covariances_have_the_same_draws_on_another_machine(make, matrix, monkeypatch):
    def results():
        ds = make(matrix)
        return ds, ds.mslt.bootstrap(3, **SEEDED)

    here = results()
    other_machine(monkeypatch)
    for a, b in zip(here, results(), strict=True):
        xr.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)


def test_a_factor_is_continuous_where_the_rank_changes():
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    low, high = (vectors * [3, 1, 1, least, 0, 0] @ vectors.T for least in (0, 1e-12))
    a, b = root(low), root(high)
    assert (a.shape[1], b.shape[1]) == (3, 4)
    assert_allclose(a @ a.T, low, atol=1e-12)
    assert_allclose(np.pad(a, [(0, 0), (0, 1)]), b, atol=1e-4)


def source(ds):
    return set(ds.uncertainty_source.values.ravel())


def test_the_order_and_types_of_the_input_do_not_matter():
    shuffled = PANEL.sample(frac=1, random_state=0).convert_dtypes().assign(unused=1)
    options = {"weights": "weight", "cluster": "household"}
    a, b = fit(**options), fit(shuffled, FORMULA.replace(" ", ""), **options)
    xr.testing.assert_allclose(*(m.table(**GRID).drop_attrs() for m in (a, b)))
    xr.testing.assert_allclose(*(m.bootstrap(2, **SEEDED, **GRID) for m in (a, b)))
    women = fit(PANEL[PANEL.sex == "f"], "origin").table(closure="absorb")
    assert source(women) == source(fit(formula="origin", by="sex").table(closure="absorb", sex="f"))
    matrix = COVARIANCES["singular"]
    xr.testing.assert_equal(with_covariance(matrix), with_covariance(matrix, (2, 0, 1)))


def test_whatever_changes_the_basis_changes_the_source():
    def bent(knot):
        def bend(age):
            return np.maximum(age, knot)

        return msxr.fit(PANEL, "origin + sex + bend(age)", absorbing="dead")

    models = [
        *(make() for make in MODELS.values()),
        bent(65),
        bent(66),
        fit(reference="dead"),
        fit(cluster="id"),
        fit(cluster="household"),
        fit(PANEL.assign(weight=PANEL.weight**2), weights="weight"),
        fit(PANEL.assign(sex=pd.Categorical(PANEL.sex, ["m", "f"]))),
        fit(PANEL.assign(sex=np.where(PANEL.id % 2, "f", "m"))),
    ]
    tables = [model.table(**GRID) for model in models]
    for matrix in COVARIANCES.values():
        tables += [from_parameters(matrix), with_covariance(matrix), with_covariance(matrix, q=-2)]
    assert len(set().union(*map(source, tables))) == len(tables)


def test_a_variable_that_the_formula_does_not_use_changes_nothing():
    formula = "bs(age, df=4)"
    expected = source(fit(formula=formula).table(closure="absorb"))
    df = PANEL
    assert source(msxr.fit(df, formula, absorbing="dead").table(closure="absorb")) == expected


def test_two_models_of_the_same_people_are_resampled_alike():
    a, b = (
        life(fit(formula=formula).bootstrap(5, **SEEDED, **GRID))
        for formula in (FORMULA, "age + sex + origin")
    )
    assert_allclose(a, b, rtol=1e-7)


def test_two_models_of_the_same_people_are_not_silently_independent():
    other = fit(formula="origin * sex + age")
    both = msxr.combine({"a": fit().table(**GRID), "b": other.table(**GRID)})
    with pytest.warns(MsxrWarning, match="the same transitions.*by another model"):
        both.mslt.infer(life)
    with pytest.warns(MsxrWarning, match="the same transitions.*by another model"):
        both.mslt.bootstrap(2, **SEEDED)
    models = {"f": fit(formula="origin", by="sex"), "m": fit(formula="origin + age", by="sex")}
    each = {sex: model.table(closure="absorb", sex=sex) for sex, model in models.items()}
    assert msxr.combine(each, dim="sex").mslt.infer(life).se.all()


def assert_independent(a, b):
    se = msxr.combine({1: a, 2: b}).mslt.infer(lambda t: life(t).diff("group")).se
    assert_allclose(se.squeeze("group"), np.sqrt(2) * a.mslt.infer(life).se, rtol=1e-6)


def test_equal_data_of_other_people_or_groups_are_independent():
    assert_independent(*(fit(PANEL.assign(id=PANEL.id + k)).table(**GRID) for k in (0, 1000)))
    tally = transitions(PANEL).value_counts(["age", "origin", "destination"]).reset_index()
    count = counted()["count"][:-1]
    builders = [
        lambda k: fit(tally.assign(k=k), "origin", count="count", by="k").table(closure="absorb"),
        lambda k: msxr.from_counts(tally.assign(k=k), by="k", closure="absorb"),
        lambda k: msxr.from_counts(count.assign_coords(k=k), closure="absorb").expand_dims("k"),
    ]
    for build in builders:
        assert_independent(*(build(k).squeeze("k") for k in ("ES", "IT")))


def test_counts_that_are_sums_of_weights_are_not_silently_people():
    ds = msxr.from_counts(counted()["count"][:-1] * 1234.5678, closure="absorb")
    with pytest.warns(MsxrWarning, match="count at age=50.*not a whole number.*weights="):
        ds.mslt.infer(life)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("ds", [fit().table(closure="absorb", sex="f"), counted()])
def test_concat_with_a_table_without_uncertainty(ds, order, tmp_path):
    known = ds[["probability", "initial"]]
    parts = [ds.expand_dims(g=["sample"]), known.expand_dims(g=["known"])][::order]
    joined = xr.concat(parts, "g")
    msxr.save(joined, tmp_path / "joined.nc")
    expected = ds.mslt.infer(life).se.item()
    for table in (joined, msxr.load(tmp_path / "joined.nc")):
        with pytest.warns(MsxrWarning, match="g='known'.*taken as known exactly"):
            se = table.mslt.infer(life).se
        assert_allclose(se.sel(g=["sample", "known"]), [expected, 0])
    with pytest.warns(MsxrWarning, match="taken as known exactly"):
        draws = life(joined.mslt.bootstrap(3, **SEEDED))
    assert_allclose(draws.sel(g="known"), life(known))
    assert_allclose(draws.sel(g="sample"), life(ds.mslt.bootstrap(3, **SEEDED)))
