"""Dated transitions and shared coefficients, against R's glm and msm and a separate likelihood."""

import pandas as pd
import pytest

import msxr
from tests.reference.agreement import agree

STAYS = {"start": "start", "stop": "stop", "absorbing": "dead"}


def in_their_order(model, theirs, terms):
    labels = [
        (str(r.origin), str(r.destination), terms.get(r.term, r.term)) for r in theirs.itertuples()
    ]
    assert len(labels) == len(model.coefficients)
    return model.coefficients.loc[labels]


def compare(source, model, theirs, terms, in_errors, of_errors):
    ours = in_their_order(model, theirs, {"log_rate": "Intercept", **terms})
    misses = (ours.estimate.to_numpy() - theirs.estimate) / theirs.se
    agree(f"{source} coefficients, in standard errors", misses, 0 * misses, in_errors)
    agree(f"{source} standard errors", ours.se, theirs.se, of_errors, relative=True)


def exact_times(reference, data, model):
    folder, chosen = reference / "exact_times", f"data == {data!r} and model == {model!r}"
    stays = pd.read_csv(folder / f"{data}_spells.csv")
    if data == "mgus2":
        stays = stays.assign(male=(stays.sex == "M") * 1)
        stays = stays.eval("start = start + entry_age").eval("stop = stop + entry_age")
    else:
        stays = stays.assign(prednisone=(stays.treat != "Placebo") * 1)
    fits, coefficients = (
        pd.read_csv(folder / f"{f}.csv").query(chosen) for f in ("fits", "coefficients")
    )
    return stays, fits.minus_2_log_l, coefficients


@pytest.mark.parametrize(
    ("data", "name", "formula"),
    [
        ("mgus2", "constant", "1"),
        ("mgus2", "covariate", "male"),
        ("prothr", "constant", "1"),
        ("prothr", "covariate", "prednisone"),
    ],
)
def test_poisson_regression_on_stays(reference, data, name, formula):
    stays, deviance, theirs = exact_times(reference, data, name)
    impossible = ("pcm", "mgus") if data == "mgus2" else None
    model = msxr.fit_rates(stays, formula, impossible=impossible, **STAYS)
    agree("dated -2 log L", -2 * model.log_likelihood, deviance, 1e-6)
    compare("dated", model, theirs, {}, 1e-3, 1e-4)


def test_the_default_resolution_gives_the_continuous_gompertz_fit(reference):
    stays, _, theirs = exact_times(reference, "mgus2", "gompertz")
    model = msxr.fit_rates(stays, "male + I(age - 70)", impossible=("pcm", "mgus"), **STAYS)
    compare("Gompertz", model, theirs, {"age70": "I(age - 70)"}, 0.05, 1e-3)


EFFECTS = {"hieffusn": None, "ollwsdrt": None}
SHARED = {
    "free": None,
    "shared": {"hieffusn": None, "ollwsdrt": [(1, 2), (2, 3)]},
    "all_shared": EFFECTS,
    "equal_rates": {**EFFECTS, "Intercept": [(2, 3), (3, 4)]},
}


@pytest.mark.parametrize("name", SHARED)
def test_msm_with_shared_coefficients(reference, name):
    folder = reference / "shared_effects"
    fits, theirs = (
        pd.read_csv(folder / f"{f}.csv").query(f"model == {name!r}")
        for f in ("fits", "coefficients")
    )
    model = msxr.fit_rates(
        pd.read_csv(folder / "psor.csv"),
        "hieffusn + ollwsdrt",
        absorbing=4,
        age="years",
        dated=False,
        impossible=[(1, [3, 4]), (2, [1, 4]), (3, [1, 2])],
        shared=SHARED[name],
    )
    agree("shared -2 log L", -2 * model.log_likelihood, fits.minus_2_log_l, 1e-6)
    compare("shared", model, theirs, {}, 1e-3, 1e-3)
    assert model.aic + 2 * model.log_likelihood == pytest.approx(2 * fits.parameters.item())


def test_a_survey_linked_to_a_register(reference):
    folder, term = reference / "register_and_survey", "I((age - 75) / 10)"
    panel = pd.read_csv(folder / "panel.csv")
    options = {"absorbing": 4, "impossible": (3, [1, 2]), "resolution": None}
    model = msxr.fit_rates(panel, f"{term} + male", dated=[3, 4], **options)
    agree("linked -2 log L", -2 * model.log_likelihood, 9437.722362, 1e-4)
    compare("linked", model, pd.read_csv(folder / "coefficients.csv"), {"a": term}, 0.01, 0.01)
    with pytest.warns(msxr.MsxrWarning, match=r"entries into '3'.*dated=\['3', '4'\]"):
        msxr.fit_rates(panel, "1", **options)
