"""`from_life_table` against the other columns of its data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msxr
from tests.io.published import DEMOGRAPHIC, expectancies, life_table, printed

TRUE = life_table("abridged", timing="graduated")
COLUMNS = [name for name in DEMOGRAPHIC if name != "px"]


def built(names, table=TRUE, **options):
    return msxr.from_life_table(table[["age", *names]], **options)


def test_every_column_is_compared():
    ds = built(COLUMNS, printed(TRUE))
    found = dict(item.split() for item in ds.attrs["compared"].split(", "))
    assert set(found) == {"mx", "lx", "dx", "Lx", "Tx", "ex"}
    assert 0 < float(found["ex"]) < 0.01
    assert ds.attrs["built_from"] == "qx"


@pytest.mark.parametrize("name", ["qx", "mx", "lx", "dx", "Lx", "Tx", "ex"])
def test_one_wrong_cell_is_named_and_outvoted(name):
    table = TRUE.copy()
    table.loc[14, name] *= 0.95
    with pytest.warns(msxr.MsxrWarning, match=f"but '{name}' is .* at age=6[05]") as caught:
        ds = built(COLUMNS, table)
    assert_allclose(expectancies(ds), TRUE.ex)
    assert f"with columns={{'{name}': None}}." in str(caught[0].message)
    assert_allclose(expectancies(built(COLUMNS, table, columns={name: None})), TRUE.ex)


def flawed_cohort():
    """A table to the usual digits, with infant deaths at 0.35 years and one wrong late lx."""
    age = np.arange(101)
    q = np.r_[0.14, (0.004 + 6e-5 * np.exp(0.09 * age[1:-1])).round(4), 1]
    lx = 1e5 * np.append(1, np.cumprod(1 - q)[:-1])
    years = lx * (1 - q + np.r_[0.35, [0.5] * 99, 1.8] * q)
    ex = years[::-1].cumsum()[::-1] / lx
    columns = {"lx": lx.round() + 9 * (age == 90), "qx": q, "mx": (lx * q / years).round(4)}
    return pd.DataFrame({"age": age, **columns, "ex": ex.round(1)}), ex[0]


@pytest.mark.parametrize("build", [msxr.from_life_table, msxr.read_table])
def test_one_flawed_column_does_not_unseat_qx(build):
    rows, e0 = flawed_cohort()
    with pytest.warns(msxr.MsxrWarning, match="built from 'qx'.*but 'lx' is .* at age=90"):
        ds = build(rows)
    assert_allclose(expectancies(ds)[0], e0, atol=0.03)


@pytest.mark.parametrize(
    ("others", "base"), [("lx", "qx"), ("mx", "qx"), ("lx dx", "lx"), ("mx lx dx", "mx")]
)
def test_qx_gives_way_only_to_all_of_several_columns_and_always_with_a_warning(others, base):
    table = TRUE.assign(qx=TRUE.qx * np.where(TRUE.age == 60, 0.5, 1))
    with pytest.warns(msxr.MsxrWarning, match=f"built from '{base}'"):
        ds = built(["qx", "ax", *others.split()], table)
    dying = ds.probability.sel(destination="dead").squeeze()
    assert_allclose(dying, table.qx if base == "qx" else TRUE.qx)


def test_flaws_of_different_columns_in_different_groups_do_not_add_up():
    rows = pd.concat(TRUE.assign(draw=i) for i in range(2)).reset_index(drop=True)
    rows.loc[5, "lx"] -= 500
    rows.loc[25, "mx"] *= 2
    with pytest.warns(msxr.MsxrWarning, match="built from 'qx'.*'lx' is.*'mx' is"):
        built(["draw", "qx", "ax", "lx", "mx"], rows, by="draw")


def test_a_wrong_cell_in_one_group_of_many():
    rows = pd.concat(TRUE.assign(draw=i) for i in range(40)).reset_index(drop=True)
    rows.loc[19 * 33 + 4, "lx"] -= 500
    with pytest.warns(msxr.MsxrWarning, match="'lx' is .* at draw=33, age=15"):
        ds = built(["draw", "qx", "lx", "Lx"], rows, by="draw")
    assert_allclose(expectancies(ds).sel(age=0), TRUE.ex[0], atol=0.02)


def test_the_column_that_the_user_names_is_built_on():
    table = TRUE.assign(mine=np.where(TRUE.qx < 1, TRUE.qx / 2, 1))
    with pytest.warns(msxr.MsxrWarning, match="built from 'qx'.*but 'lx'"):
        ds = built(["mine", "lx", "ex"], table, columns={"qx": "mine"})
    assert_allclose(ds.probability.sel(destination="dead").squeeze(), table.mine)


@pytest.mark.parametrize("columns", ["qx ex", "lx Tx", "qx Tx", "qx Lx", "mx ex", "mx lx Lx"])
def test_years_lived_follow_from_any_column_that_gives_them(columns):
    assert_allclose(expectancies(built(columns.split())), TRUE.ex, atol=0.03)


def test_rates_keep_their_survivors():
    ds = built(["mx", "lx"], closure="open")
    assert_allclose(expectancies(ds), TRUE.ex, atol=0.02)


@pytest.mark.parametrize(
    ("name", "values", "others"),
    [
        ("qx", 1000 * TRUE.qx, "lx ax"),
        ("qx", 100 * TRUE.qx, "ex"),
        ("mx", 1e5 * TRUE.mx, "ex ax"),
        ("ax", TRUE.fraction.clip(upper=1), "qx ex"),
    ],
)
def test_units_that_other_columns_show(name, values, others):
    ds = built([name, *others.split()], TRUE.assign(**{name: values}))
    assert_allclose(expectancies(ds), TRUE.ex)


def test_units_that_nothing_shows_are_doubted():
    with pytest.warns(msxr.MsxrWarning, match="rates in 'mx' reach .* per 1,000"):
        built(["mx"], TRUE.assign(mx=1000 * TRUE.mx), closure="open")
    with pytest.warns(msxr.MsxrWarning, match="'ax' is at most 1 in intervals of several years"):
        built(["qx", "ax"], TRUE.assign(ax=0.5))


def test_an_actuary_s_ax_and_ex():
    true = life_table("old", ending="closed")
    ds = built(["qx", "ax", "ex"], printed(true.assign(ax=true.annuity, ex=true.curtate)))
    assert_allclose(expectancies(ds), true.ex, atol=1e-4)
    assert ds.attrs["other_columns"] == "ex (curtate), ax (annuity)"


@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
@pytest.mark.parametrize("columns", ["qx ex", "mx ex", "qx lx Tx"])
def test_a_closure_that_overrides_the_ending(columns, closure):
    true = life_table("short", ending="cut")
    assert_allclose(expectancies(built(columns.split(), true)), true.ex, atol=0.02)
    with pytest.warns(msxr.MsxrWarning, match=f"age=95, lasts .*closure='{closure}'"):
        built(columns.split(), true, closure=closure)


def test_a_last_ax_that_only_fills_its_cell():
    table = TRUE.assign(ax=np.where(TRUE.qx < 1, TRUE.ax, 2.5))
    for other in ("ex", "mx"):
        with pytest.warns(msxr.MsxrWarning, match=f"'ax'.*but '{other}'"):
            built(["qx", "ax", other], table)


@pytest.mark.parametrize("method", ["exponential", "linear"])
@pytest.mark.parametrize("ax", [{}, {"ax": 2.4}])
def test_groups_whose_open_classes_differ(method, ax):
    rows = {"sex": list("fffmm"), "age": [75, 80, 85, 75, 80], "mx": [0.05, 0.1, 0.45, 0.06, 0.15]}
    ds = msxr.from_life_table(rows | ax, by="sex", closure="open", method=method)
    assert_allclose(expectancies(ds).sel(sex="m", age=80), 1 / 0.15)
    assert_allclose(expectancies(ds).sel(sex="f", age=85), 1 / 0.45)


def test_a_blank_first_cell():
    with pytest.warns(msxr.MsxrWarning, match="'qx' is missing at age=0, though 'lx' is given"):
        built(["qx", "lx", "Lx"], TRUE.assign(qx=TRUE.qx[1:]))


def test_a_diagnosis_called_dx_is_no_witness():
    ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1], "dx": "flu"})
    assert expectancies(ds)[0] == 1
