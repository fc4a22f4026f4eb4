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
