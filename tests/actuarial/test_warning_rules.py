"""The rules on open age groups and on the default timing, as they apply to money.

Any warning that a test does not expect is an error, so a plain call asserts that there is none.
"""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr import Annuity, Endowment, Insurance, cash_flows
from tests.tables import random_rates

DEATH = (None, "dead")
OPEN_GROUP = "reach the open age group"


def with_warnings(call, *args, **options):
    """The result of a call, and the messages of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **options)
    return result, [str(warning.message) for warning in caught]


def ending_at_85(given_by, mortality=0.03):
    """Single ages from 65, and an 85+ group with 6.9 years to live, given by ax or by a rate."""
    age = np.arange(65, 86)
    if given_by == "ax":
        columns = {"qx": [mortality] * 20 + [1], "ax": [0.5] * 20 + [6.9]}
        return msxr.from_life_table({"age": age, **columns})
    return msxr.from_life_table({"age": age, "mx": [mortality] * 20 + [1 / 6.9]}, closure="open")


def illness(onset, recovery, death, ill_death, ages=range(50, 110), closure="open"):
    """A table of constant rates among "well", "ill" and "dead"."""
    rates = np.tile([[0, onset, death], [recovery, 0, ill_death]], (len(ages), 1, 1))
    labels = {"age": list(ages), "origin": ["well", "ill"], "destination": ["well", "ill", "dead"]}
    return msxr.from_rates(xr.DataArray(rates, labels), closure=closure)


@pytest.mark.parametrize("given_by", ["ax", "rate"])
@pytest.mark.parametrize("years", [3.9, 4.1])
def test_yearly_annuities_in_an_open_age_group_warn_until_it_is_extended(given_by, years):
    columns = {"qx": [0.15, 1], "ax": [0.5, years]}
    if given_by == "rate":
        columns = {"mx": [0.16, 1 / years]}
    closure = "open" if given_by == "rate" else None
    ds = msxr.from_life_table({"age": [89, 90], **columns}, closure=closure)
    extended = ds.mslt.extend(to=110, law="constant")
    staying = extended.probability.sel(destination="alive", age=slice(90, None)).values.ravel()
    survivors = np.append(1, np.pad(staying, (0, 200), "edge").cumprod())
    due = survivors @ 1.02 ** -np.arange(len(survivors))
    assert due == pytest.approx(1 / (1 - np.exp(-1 / years) / 1.02), rel=0.005)  # If exponential.
    for payment, expected in (("due", due), ("immediate", due - 1)):
        options = dict(payment=payment, interest=0.02, age=90)
        with pytest.warns(msxr.MsxrWarning, match=f"{OPEN_GROUP} 90\\+.*extend") as caught:
            ds.mslt.annuity(**options)
        assert len(caught) == 1
        assert_allclose(extended.mslt.annuity(**options), expected)


RISING = xr.DataArray(np.arange(65.0, 121), {"age": range(65, 121)})
DEPENDS_ON_THE_GROUP = {
    "interest": lambda ds: ds.mslt.annuity(interest=0.03, age=65),
    "a yield curve": lambda ds: ds.mslt.insurance(DEATH, spot={1: 0.0, 5: 0.03}, age=65),
    "payment dates": lambda ds: ds.mslt.annuity(interest=0, payment="due", age=65),
    "growth": lambda ds: ds.mslt.annuity(interest=0, growth=0.01, age=65),
    "an endowment": lambda ds: ds.mslt.endowment(interest=0, term=21, age=65),
    "a term": lambda ds: ds.mslt.annuity(interest=0, term=25, age=65),
    "a deferment": lambda ds: ds.mslt.annuity(interest=0, deferred=21, age=65),
    "a benefit period": lambda ds: ds.mslt.annuity(interest=0, limit=25, age=65),
    "amounts by age": lambda ds: ds.mslt.annuity(interest=0, amount=RISING, age=65),
    "a variance": lambda ds: ds.mslt.annuity(interest=0, order=2, age=65),
    "a premium": lambda ds: ds.mslt.premium(Insurance(DEATH), paid=Annuity(), interest=0.03),
    "a reserve": lambda ds: ds.mslt.reserve(Annuity(term=25), interest=0.03),
    "commutation": lambda ds: ds.mslt.commutation(interest=0.03),
    "cash flows": lambda ds: cash_flows(ds, Annuity()),
}


@pytest.mark.parametrize("given_by", ["ax", "rate"])
@pytest.mark.parametrize("name", DEPENDS_ON_THE_GROUP)
def test_what_depends_on_an_open_age_group_warns_once(given_by, name):
    ds, call = ending_at_85(given_by), DEPENDS_ON_THE_GROUP[name]
    (message,) = with_warnings(call, ds)[1]
    assert f"{OPEN_GROUP} 85+" in message
    call(ds.mslt.extend(to=110, law="constant"))
    call(ending_at_85(given_by, mortality=0.12))  # Less than a tenth of lives reach 85.


@pytest.mark.parametrize("given_by", ["ax", "rate"])
def test_what_does_not_depend_on_an_open_age_group_does_not_warn(given_by):
    """The second route is a table whose group lives twice as long, which changes no value."""
    ds = ending_at_85(given_by)
    other = ds.mslt.extend(to=110, law="constant")
    other = other.mslt.scale(DEATH, xr.where(other.age >= 85, 0.5, 1))
    until_80 = 1.0 * (RISING.age < 80)
    for flow in (
        Annuity(term=20, payment="due"),
        Annuity(amount=until_80, payment="due"),
        Annuity(deferred=10, term=30, certain=30),
        Endowment(term=20),
        Insurance(DEATH, term=20, growth=0.02),
    ):
        options = dict(interest=0.03, age=65, order=2)
        assert_allclose(*(table.mslt.present_value(flow, **options) for table in (ds, other)))
    assert_allclose(ds.mslt.annuity(interest=0), ds.mslt.expectancy())
    assert_allclose(ds.mslt.insurance(DEATH, interest=0, payment="end"), 1)


def test_a_group_given_by_ax_says_nothing_of_the_states_inside_it():
    ds = illness(0.02, 0.1, 0.02, 0.04, range(65, 86), closure="absorb").drop_vars("rate")
    ds["ax"] = xr.full_like(ds.probability, 6.9).where(ds.age == ds.age[-1])
    options = dict(interest=0, age=65)
    assert_allclose(ds.mslt.annuity(total=True, **options), ds.mslt.expectancy(total=True, age=65))
    for flow in (Annuity("ill"), Annuity(amount={"well": 1, "ill": 2}), Insurance(("well", "ill"))):
        with pytest.warns(msxr.MsxrWarning, match="stay in their state until they die"):
            ds.mslt.present_value(flow, **options)


@pytest.mark.parametrize("rate", [0.01, 0.03, 0.15, 0.4])
def test_an_insurance_warns_if_the_default_timing_misses_a_twentieth_of_its_claims(rate):
    """With constant rates, the value is the rate of onset times ``(force I - Q)^-1``."""
    ds, options = illness(0.05, rate, 0.02, 0.03), dict(force=0.03, age=50, initial="well")
    true = 0.05 * np.linalg.inv([[0.03 + 0.07, -0.05], [-rate, 0.03 + 0.03 + rate]])[0, 0]
    assert_allclose(ds.mslt.insurance(("well", "ill"), timing="exact", **options), true)
    found, messages = with_warnings(ds.mslt.insurance, ("well", "ill"), **options)
    assert len(messages) == (abs(found / true - 1) > 0.05) == (rate > 0.1)
    assert all("one transition in an interval" in m and "timing='exact'" in m for m in messages)
    assert_allclose(found, ds.mslt.insurance(("well", "ill"), timing="mid", **options))
    assert_allclose(found, ds.drop_vars("rate").mslt.insurance(("well", "ill"), **options))


def test_a_table_gets_the_same_verdict_alone_in_a_batch_and_in_chunks():
    def insured(ds):
        value = ds.mslt.insurance(("well", "ill"), force=0.03, age=50, initial="well")
        return value.compute(scheduler="synchronous")

    quiet, loud = illness(0.05, 0.01, 0.02, 0.03), illness(0.05, 0.4, 0.02, 0.03)
    alone = with_warnings(insured, loud)[1]
    batch = msxr.combine({i: loud if i == 17 else quiet for i in range(20)})
    assert len(alone) == 1
    assert with_warnings(insured, batch)[1] == alone
    assert with_warnings(insured, batch.chunk(group=6))[1] == alone
    insured(batch.drop_sel(group=17))


def test_commutation_columns_count_claims_too():
    with pytest.warns(msxr.MsxrWarning, match="timing='exact'"):
        illness(0.05, 0.4, 0.02, 0.03).mslt.commutation(interest=0.03)


def test_a_transition_that_happens_once_is_counted_in_full_without_a_warning():
    one = msxr.from_rates(random_rates(states=1), closure="open")
    couple = msxr.joint_lives(one, one, ages=(50, 51))
    for ds, transition in ((illness(1, 2, 0.02, 1), DEATH), (couple, ("s0|s0", None))):
        assert_allclose(ds.mslt.insurance(transition, interest=0, age=50)[0], 1)


@pytest.mark.parametrize(("width", "force", "warns"), [(1, 0.03, False), (10, 0.05, True)])
def test_a_death_benefit_warns_only_if_the_dates_of_its_claims_can_matter(width, force, warns):
    """High mortality spoils the years lived on both grids, but the benefit only on the wide one."""
    ds = illness(0, 0, 1, 1, range(50, 110, width))
    found, messages = with_warnings(ds.mslt.insurance, DEATH, force=force, age=50, initial="well")
    assert len(messages) == (abs(found * (1 + force) - 1) > 0.05) == warns


def test_an_annuity_for_life_is_judged_by_the_years_in_all_states():
    ds, options = illness(1, 2, 0.02, 0.02), dict(force=0.03, age=50, term=2)
    assert_allclose(ds.mslt.annuity(total=True, **options), -np.expm1(-0.1) / 0.05, rtol=1e-3)
    with pytest.warns(msxr.MsxrWarning, match="intervals are wide"):
        ds.mslt.annuity("ill", **options)


@pytest.mark.parametrize(("term", "warns"), [(2, False), (20, True)])
def test_a_no_claims_bonus_warns_if_the_grid_misses_too_many_illnesses(term, warns):
    ds, options = illness(0.05, 0.5, 0.02, 0.03), dict(force=0.03, age=50, initial="well")
    bonus, true = Endowment("well", term=term, avoiding="ill"), np.exp(-0.1 * term)
    assert_allclose(ds.mslt.present_value(bonus, timing="exact", **options), true)
    found, messages = with_warnings(ds.mslt.present_value, bonus, **options)
    assert len(messages) == (found / true > 1.05) == warns
