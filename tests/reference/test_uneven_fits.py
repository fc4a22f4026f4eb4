"""Fits to uneven panels against R msm 1.7 and elect 1.2, and designs against R survey 4.1.1."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import msxr
from tests.reference.agreement import agree

NO_JUMPS = [(1, 3), (3, 1)]
UNKNOWN = {"state": "state_unknown", "unknown": {99: None}}
CAV = {
    "constant": {},
    "panel_death": {"dated": False},
    "sex": {"formula": "sex"},
    "sex_some": {"by_move": {(1, 2): "sex", (1, 4): "sex"}},
    "age": {"formula": "age50"},
    "unknown": UNKNOWN,
    "partial": {
        "state": "state_partial",
        "unknown": {99: None, 98: [2, 3]},
        "impossible": [*NO_JUMPS, (2, 4)],
    },
    "age_unknown": {"formula": "age50", **UNKNOWN},
}
WARNINGS = {
    "sex": r"\('2', '4'\) runs to zero at sex=1.*by_move=",
    "unknown": r"hardly identify the rate of \('2', '4'\).*about 9.36",
}


def traced_deaths(dated=True):
    """The heart transplant data follow deaths for years after a patient's last examination."""
    message = r"after the previous row, the data have (33|28) absorptions"
    return pytest.warns(msxr.MsxrWarning, match=message) if dated else nullcontext()


def rows(folder, file, name, key="model"):
    frame = pd.read_csv(folder / f"{file}.csv")
    return frame[frame[key] == name]


def compare(source, model, folder, name, terms=None):
    agree(
        f"{source} -2 log L",
        -2 * model.log_likelihood,
        rows(folder, "fits", name).minus2loglik,
        1e-6,
    )
    theirs = rows(folder, "coefficients", name).dropna().replace(terms or {"log_rate": "Intercept"})
    ours = model.coefficients.dropna(subset="se")
    assert len(ours) == len(theirs)
    ours = ours.loc[[(str(r.origin), str(r.destination), r.term) for r in theirs.itertuples()]]
    errors = (ours.estimate.to_numpy() - theirs.estimate) / theirs.se
    agree(f"{source} coefficients, in standard errors", errors, 0 * errors, 1e-3)
    agree(f"{source} standard errors", ours.se, theirs.se, 1e-4, relative=True)


@pytest.mark.parametrize("name", CAV)
def test_msm_on_heart_transplants(reference, name):
    folder = reference / "msm_cav"
    cav = pd.read_csv(folder / "cav.csv").eval("age50 = age - 50")
    options = {"formula": "1", "impossible": NO_JUMPS, **CAV[name]}
    with (
        traced_deaths(options.get("dated", True)),
        pytest.warns(msxr.MsxrWarning, match=WARNINGS[name]) if name in WARNINGS else nullcontext(),
    ):
        model = msxr.fit_rates(cav, absorbing=4, age="years", resolution=None, **options)
    compare("msm", model, folder, name)
    stays = rows(folder, "length_of_stay", name)
    for (sex, horizon), theirs in stays.fillna(-1).groupby(["sex", "horizon"]):
        closure = "truncate" if horizon == 10 else "open"
        table = model.table(ages=range(10), closure=closure, **({"sex": sex} if sex >= 0 else {}))
        ours = table.mslt.expectancy(age=0, timing="exact").transpose("origin", "state")
        agree("msm lengths of stay, from our fit", ours.values.ravel(), theirs.years, 1e-6)


def test_raw_ages_give_the_fit_for_which_msm_needs_them_centred(reference):
    cav = pd.read_csv(reference / "msm_cav" / "cav.csv")
    with traced_deaths():
        model = msxr.fit_rates(cav, "age", absorbing=4, impossible=NO_JUMPS, resolution=None)
    agree("msm -2 log L", -2 * model.log_likelihood, 3933.088347, 1e-6)


def test_elect_with_yearly_pieces(reference):
    """The reference takes a death's rate at the middle of its piece, so we make the pieces."""
    folder = reference / "elect"
    data = pd.read_csv(folder / "electData.csv")
    spans = data.groupby("id").agg(low=("age", "min"), high=("age", "max"), x=("x", "first"))
    whole = spans.reset_index().merge(pd.DataFrame({"age": np.arange(-70.0, 60)}), how="cross")
    cut = pd.concat([data, whole.query("low < age < high").assign(state=99)])
    cut = cut.drop_duplicates(["id", "age"]).sort_values(["id", "age"], ignore_index=True)
    cut = cut.assign(time=cut.age, age=(cut.age + cut.groupby("id").age.shift(-1)) / 2)
    options = {"absorbing": 3, "impossible": (2, 1), "unknown": {99: None}, "resolution": None}
    model = msxr.fit_rates(
        cut.rename(columns={"age": "middle"}), "middle + x", age="time", **options
    )
    compare("elect", model, folder, "yearly", {"log_rate": "Intercept", "age": "middle"})


def test_elect(reference):
    folder, name = reference / "elect", "start"
    data = pd.read_csv(folder / "electData.csv")
    options = {"absorbing": 3, "impossible": (2, 1), "shares": "age"}
    msxr.fit_rates(data, "age + x", **options)  # the default gives no warning
    model = msxr.fit_rates(data, "age + x", resolution=None, **options)
    compare("elect", model, folder, name)
    exact = rows(folder, "expectancies_ode", name).set_index(["age", "x"])
    stepped = rows(folder, "expectancies", name).query("h == 0.01").set_index(["age", "x"])
    for age, x in exact.index:
        with pytest.warns(msxr.MsxrWarning, match="extrapolated"):
            table = model.table(ages=np.arange(age * 12, 600) / 12, closure="truncate", x=x)
        ours = table.mslt.expectancy(age=age, timing="exact").transpose("origin", "state")
        cells = ["e11", "e12", "e21", "e22"]
        agree(
            "elect expectancies by an ODE solver",
            ours.values.ravel(),
            exact.loc[(age, x), cells],
            1e-4,
        )
        if (age, x) in stepped.index:
            theirs = stepped.loc[age, x]
            agree("elect expectancies at h = 0.01", ours.values.ravel(), theirs[cells], 5e-3)
            agree(
                "elect starting share", table.initial.sel(age=age, origin="2"), theirs.share2, 1e-5
            )


@pytest.mark.parametrize("months", [1, 12])
@pytest.mark.parametrize("dated", [True, False])
def test_a_chain_across_gaps(reference, months, dated):
    folder, name = reference / "chain_gaps", f"step{months}_{'last' if dated else 'any'}_step"
    panel = pd.read_csv(folder / "panel.csv").eval(f"age = 50 + step{months} * {months} / 12")
    with traced_deaths(dated):
        model = msxr.fit(panel, "origin", absorbing=3, gaps="bridge", step=months / 12, dated=dated)
    agree(
        "chain -2 log L", -2 * model.log_likelihood, rows(folder, "fits", name).minus2loglik, 1e-6
    )
    theirs = rows(folder, "coefficients", name)

    def logits(table):
        logs = np.log(table.probability.isel(age=0))
        return logs - logs.sel(destination=logs.origin).drop_vars("destination")

    ours = model.table(ages=[50], closure="truncate").mslt.infer(logits)
    ours = ours[["estimate", "se"]].to_dataframe(["origin", "destination"])
    ours = ours.loc[[(str(r.origin), str(r.destination)) for r in theirs.itertuples()]]
    agree("chain logits", ours.estimate, theirs.logit, 1e-4)
    agree("chain standard errors", ours.se, theirs.se, 1e-4, relative=True)


PSU = {"cluster": "psu"}
DESIGNS = {
    "weights_only": {},
    "psu_only": PSU,
    "strata_psu": {"strata": "stratum", **PSU},
    "region_psu": {"strata": "region", **PSU},
    "domain": {"strata": "stratum", "subset": "domain", **PSU},
    **{name: {} for name in ("jkn", "jkn_region", "brr", "fay")},
}


def fit_survey(data, **options):
    return msxr.fit(data, "origin + sex + age", weights="weight", absorbing=[], **options)


@pytest.mark.parametrize("name", DESIGNS)
def test_survey_designs(reference, name):
    folder, options = reference / "survey", DESIGNS[name]
    data = pd.read_csv(folder / "transitions.csv").eval("domain = age >= 70 and psu not in [3, 10]")
    if len(replicates := rows(folder, "replicates", name, "design")):
        data = data.merge(pd.read_csv(folder / f"weights_{name}.csv"))
        options = {"replicates": [*replicates.replicate], "multiplier": replicates.multiplier}
    ours, theirs = (
        fit_survey(data, **options).coefficients,
        rows(folder, "coefficients", name, "design"),
    )
    agree("survey coefficients", ours.estimate, theirs.estimate, 1e-8)
    agree("survey standard errors", ours.se, theirs.se, 1e-6, relative=True)


def test_a_stratum_of_one_unit_is_named(reference):
    data = pd.read_csv(reference / "survey" / "transitions.csv")
    with pytest.raises(msxr.FitError, match="lonely=14, 15 has a single psu"):
        fit_survey(data, strata="lonely", cluster="psu")
