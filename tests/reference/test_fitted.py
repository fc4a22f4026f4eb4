"""The fit of 5,000 simulated working lives against R dtms 0.5.2."""

import pandas as pd

import msxr
from tests.reference.agreement import agree


def test_dtms_probabilities_standard_errors_and_working_life(reference):
    folder = reference / "working_life_us"
    panel = pd.read_csv(folder / "panel.csv.gz")
    model = msxr.fit(
        panel.assign(sex=panel.Gender.map({0: "men", 1: "women"})),
        "origin + sex + age + I(age**2)",
        id="ID",
        age="Age",
        state="State",
        absorbing="Dead",
    )
    assert model.transitions == 99_778
    agree("statsmodels log-likelihood", model.log_likelihood, -42038.754, 5e-4)
    ds = model.table(ages=range(50, 99), closure="absorb", sex=["men", "women"])

    theirs = pd.read_csv(folder / "probabilities.csv", index_col=[0, 1, 2, 3]).to_xarray()
    ours = ds.mslt.infer(lambda t: t.probability)
    assert (ours.se - theirs.se).count() == 2 * 49 * 3 * 4
    ours = ours[["estimate", "se"]].reindex_like(theirs).transpose(*theirs.dims)
    agree("dtms fitted probabilities", ours.estimate, theirs.probability, 1e-5)
    agree("dtms standard errors", ours.se, theirs.se, 0.01, relative=True)

    shares = pd.read_csv(folder / "initial.csv", index_col=[0, 1]).share.to_xarray()
    assert abs(ds.initial.sel(age=50) - shares).max() < 1e-12
    working = ds.mslt.expectancy(age=50, initial=True).sel(state="Working")
    agree("dtms working life", working, [12.446, 10.451], 5e-4)
