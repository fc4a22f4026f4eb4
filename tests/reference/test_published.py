"""Tables as ONS, the SSA, the UN, HMD and two studies publish them, against their own figures."""

import pandas as pd
import pytest

import msxr
from tests.io.published import expectancies
from tests.reference.agreement import agree


@pytest.mark.slow
def test_ons(reference):
    path = reference / "published" / "ons_uk.xlsx"
    ours = expectancies(msxr.read_table(path, across="sex", sheet="*", dim="period"))
    sheets = pd.read_excel(path, None, header=6, engine="openpyxl")
    assert ours.period.values.tolist() == list(sheets)[4:]
    for sex, column in (("Males", "ex"), ("Females", "ex.1")):
        theirs = [sheets[period][column][:101] for period in ours.period.values]
        agree("ONS e(x)", ours.sel(sex=sex), theirs, 0.02)


def test_ssa(reference):
    path = reference / "published" / "ssa_female.csv"
    theirs = pd.read_csv(path, skiprows=4)["e(x)"]
    agree("SSA e(x)", expectancies(msxr.read_table(path)).values.ravel(), theirs, 0.01)


def test_world_population_prospects(reference):
    folder = reference / "published"
    options = {"values": "mx", "across": "period", "by": "name", "closure": "open"}
    ours = expectancies(msxr.read_table(folder / "wpp_mxF.txt", **options)).sel(age=0).to_pandas()
    theirs = pd.read_csv(folder / "wpp_e0F.txt", sep="\t", index_col="name").filter(like="-")
    agree("UN e(0)", ours.loc[theirs.index, theirs.columns], theirs, 0.3)


def test_hmd_rates_and_events(reference):
    folder = reference / "published"
    rates = msxr.read_hmd(folder / "ESP.Mx_1x1.txt")
    events = msxr.read_hmd(folder / "ESP.*")
    # The two differ in how the last ages without deaths join the open class.
    whole = rates.rate.sel(age=slice(100))
    agree("HMD rates, from events", events.rate.sel(age=slice(100)), whole, 1e-12)
    agree("HMD e(0), from events", *(expectancies(ds).sel(age=0) for ds in (events, rates)), 0.001)


def test_destatis(reference):
    path = reference / "published" / "destatis.csv"
    columns = {"age": "A", "qx": {"male": "B", "female": "P"}, "ex": {"male": "N", "female": "AB"}}
    ds = msxr.read_table(path, cells="A11:AC111", columns=columns, across="sex")
    agree("Destatis e(0)", expectancies(ds).sel(age=0), [78.47, 83.19], 0.01)
    with pytest.raises(msxr.MsxrError, match=r"(?s)cells=.* 11 \| 0 Jahre .* 111 \| 100 Jahre"):
        msxr.read_table(path)


@pytest.mark.parametrize("names", [["qx", "ex"], ["lx", "qx", "Lx", "ex"]])
def test_australian_bureau_of_statistics(reference, names):
    path = reference / "published" / "abs.xls"
    letters = dict(zip(["lx", "qx", "Lx", "ex"], ["BF", "CG", "DH", "EI"], strict=True))
    columns = {name: dict(zip(["male", "female"], letters[name], strict=True)) for name in names}
    options = {"across": "sex", "sheet": "*", "dim": "table"}
    ds = msxr.read_table(path, cells="A8:I108", columns={"age": "A", **columns}, **options)
    sheets = pd.read_excel(path, list(ds.table.values), header=None, engine="calamine")
    assert list(sheets) == [f"Table_1.{i}" for i in range(1, 10)]
    theirs = [sheet.iloc[7, [4, 8]].astype(float) for sheet in sheets.values()]
    assert theirs[0].tolist() == [80.0, 84.3]
    agree("ABS e(0)", expectancies(ds).sel(age=0), theirs, 0.06)


def test_society_of_actuaries(reference):
    ds = msxr.read_table(reference / "published" / "soa_t1152.csv", closure="absorb")
    agree("SOA select table", expectancies(ds).sel(issue_age=40, age=40), 44.082846, 1e-6)


def test_new_zealand_cohorts(reference):
    path = reference / "published" / "nz_men.csv.gz"
    with pytest.warns(msxr.MsxrWarning, match="built from 'qx'.*'lx' is"):
        ours = expectancies(msxr.read_table(path)).sel(age=0)
    theirs = pd.read_csv(path).query("age == 0").ex
    assert len(theirs) == 66
    # The file prints e(0) to one decimal, and some cohorts have flawed columns.
    assert (abs(ours.values - theirs) <= 0.06).sum() >= 64
    agree("New Zealand cohorts e(0)", ours, theirs, 0.1)


def test_hmd_cohorts(reference):
    path = reference / "published" / "DNK.mltcoh_1x1.txt"
    theirs = pd.read_csv(path, sep=r"\s+", skiprows=2).query("Age == '0'").ex.astype(float)
    agree("HMD cohorts e(0)", expectancies(msxr.read_hmd(path)).sel(age=0).squeeze(), theirs, 0.01)


def test_health_states(reference):
    ds = msxr.read_table(reference / "published" / "health_5_states.csv", closure="truncate")
    expected = [29.70251, 29.52811, 28.91317, 27.50231, 25.33520]
    agree("five health states", ds.mslt.expectancy(age=50, total=True), expected, 1e-5)


def test_long_term_care(reference):
    ds = msxr.read_table(reference / "published" / "long_term_care_italy.txt")
    found = ds.mslt.expectancy(age=20).sel(origin="A", state=["A", "I"])
    agree("Italian long-term care", found, [60.506050, 1.484473], 1e-6)


def test_migration_from_its_file(reference):
    path = reference / "migration_yugoslavia" / "YU61female.csv"
    regions = dict(zip(["SL", "RYU"], pd.read_csv(path).region.unique(), strict=True))
    options = {"columns": {"origin": "region"}, "labels": regions, "closure": "open"}
    found = msxr.read_table(path, method="linear", **options).mslt.expectancy(age=0)
    agree("Yugoslavia, from the file", found, [[64.8989, 7.5792], [0.8107, 65.4348]], 5e-5)
