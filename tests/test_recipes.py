"""Each recipe of the manual runs on its own, and its numbers are reached by a second route."""

import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad

import msxr
from tests.test_docs import ROOT, run_page

SECTIONS = re.split(r"(?m)^## ", (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8"))[1:]
RECIPES = dict(section.split("\n", 1) for section in SECTIONS)


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    """Runs the recipe with a given title, and returns its variables."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")

    def run(title):
        page = Path("recipe.md")
        page.write_text(RECIPES[title], encoding="utf-8")
        return SimpleNamespace(**run_page(page))

    yield run
    plt.close("all")


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_needs_no_other(recipe, title):
    assert len(vars(recipe(title))) > 3


def test_the_register_gives_the_rates_counted_from_its_five_people(recipe):
    rate = recipe("Register data to a table").table.rate
    assert rate.sel(age=65, origin="well", destination="ill") == pytest.approx(1 / (5 + 3.8 + 2.5))
    assert rate.sel(age=65, origin="ill", destination="dead") == pytest.approx(1 / (2 + 2.5))
    assert rate.sel(age=70, origin="well", destination="dead") == pytest.approx(
        1 / (1.3 + 9.4 + 9.9)
    )


def test_the_rate_at_mid_interval_gives_the_integral_of_gompertz_survival(recipe):
    found = recipe("A rate formula to a table")
    truth = quad(lambda t: np.exp(-np.exp(-4.5) / 0.1 * np.expm1(0.1 * t)), 0, 70)[0]
    assert found.life_expectancy(found.ages + 0.5) == pytest.approx(truth, abs=0.01)


def test_the_cohort_model_equals_a_trace_with_the_half_cycle_correction(recipe):
    found = recipe("A cohort model in cycles")
    matrix = np.asarray(found.matrix)
    trace = np.array([np.linalg.matrix_power(matrix, cycle)[0] for cycle in range(21)])
    qalys = trace @ [0.9, 0.6, 0] / 1.035 ** np.arange(21)
    assert found.qalys.item() == pytest.approx(np.trapezoid(qalys), rel=1e-12)
    due = found.model.mslt.annuity(amount={"well": 0.9, "ill": 0.6}, payment="due", **found.basis)
    assert due.item() == pytest.approx(qalys[:20].sum(), rel=1e-12)


def test_the_projection_is_the_stationary_population_with_larger_young_cohorts(recipe):
    found = recipe("Project a population and its cost of care")
    growth = xr.where(found.ds.age < 75, 1.4, 1)  # ten larger cohorts have turned 65 by 2035
    xr.testing.assert_allclose(
        found.population.sel(year=2035, drop=True).transpose(*found.today.dims),
        found.today * growth,
    )
    years_disabled = 10_000 * found.stationary.Lx.sel(state="disabled") * growth
    assert found.cost.sel(year=2035).item() == pytest.approx(30_000 * years_disabled.sum().item())


def test_the_variances_within_and_between_groups_add_up_to_that_of_the_mixture(recipe):
    found = recipe("Variance between groups")
    years = found.ds.mslt.occupation_time("disabled", initial="healthy", timing="mid")
    mixed = msxr.describe((years * found.shares).sum("sex"))
    assert found.within + found.between == pytest.approx(mixed["variance"].item(), rel=1e-9)


def test_lifespan_inequality_agrees_with_the_deaths_of_the_life_table(recipe):
    found = recipe("Lifespan inequality")
    q = found.us.probability.sel(year=2010, origin="alive", destination="dead").values
    q = np.append(q, [q[-1]] * 60)
    deaths, ages = q * np.cumprod([1, *(1 - q[:-1])]), np.arange(len(q)) + 0.5
    gini = deaths @ abs(ages[:, None] - ages) @ deaths / (2 * deaths @ ages)
    assert found.lifespan.mslt.describe()["gini"].sel(year=2010).item() == pytest.approx(gini)
