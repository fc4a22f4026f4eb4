"""Tables of every kind, and each transformation with arguments that suit them."""

import numpy as np
import pytest
import xarray as xr

import msxr
from tests.tables import random_rates

# These tables are short and their rates are noise, so they rightly get these warnings.
ON_NOISE = pytest.mark.filterwarnings(
    "ignore:The death rate that was fitted",
    "ignore:The parts count whole steps",
    "ignore:Up to .* of lives reach the open age group",
)
YEARS = list(range(2000, 2008))
SHARES = {"s0": 0.7, "s1": 0.2, "s2": 0.1}


def rates(seed=0, ages=range(50, 56), causes=2, **groups):
    """Rates among s0, s1 and s2 that are low enough for any timing, and rise with age."""
    values = random_rates(seed, ages, causes=causes, **groups)
    return (values + 0.03 * (values > 0)) * np.exp(0.03 * (values.age - 50)) / 2


def gompertz(ages, level=-10.0, slope=0.095):
    age = xr.DataArray(np.asarray(ages), {"age": np.asarray(ages)})
    return np.exp(level + slope * age).expand_dims(origin=["alive"], destination=["dead"])


def official(ages=range(45, 70), closure="open"):
    return msxr.from_rates(gompertz(ages, -5.0, 0.04), closure=closure)


def with_last_class(ds, years=7.3):
    """The closing row as a class in which each state has its own length."""
    length = xr.DataArray(years - np.arange(ds.sizes["origin"]), {"origin": ds.origin.values})
    last = (ds.age == ds.age[-1]) & ~ds.destination.isin(ds.origin.values)
    return ds.assign(ax=length.where(last).transpose("age", "origin", "destination"))


def _kinds():
    values = rates(year=YEARS)
    closed = msxr.from_rates(values, closure="absorb", initial=SHARES)
    gap = values.where(values.year != 2000)
    late = values.where(values.age >= values.year - 1955)
    at_entry = xr.DataArray(list(SHARES.values()), {"origin": list(SHARES)})
    at_entry = at_entry.where(values.age == np.maximum(values.year - 1955, 50))
    return {
        "rates, absorb": closed,
        "rates, open": msxr.from_rates(values, closure="open", initial=SHARES),
        "linear": msxr.from_rates(values, method="linear", closure="truncate", initial=SHARES),
        "probabilities": closed.drop_vars("rate"),
        "ax": closed.drop_vars("rate").assign(ax=xr.full_like(closed.probability, 0.45)),
        "last class": with_last_class(closed),
        "NaN group": msxr.from_rates(gap, closure="absorb", initial=SHARES),
        "select": msxr.from_rates(late, closure="absorb", initial=at_entry),
        "reordered": closed.isel(
            age=slice(None, None, -1), origin=[2, 0, 1], destination=[4, 1, 0, 3, 2]
        ).transpose("destination", "age", "year", "origin"),
    }


KINDS = _kinds()
STEPS = {
    "scale": lambda ds: ds.mslt.scale([("s0", "s1"), (None, "dead0")], 0.8),
    "finer": lambda ds: ds.mslt.regrid(0.5),
    "coarser": lambda ds: ds.mslt.regrid(2),
    "extend": lambda ds: ds.mslt.extend(62),
    "merge": lambda ds: ds.mslt.merge_states({"ill": ["s1", "s2"]}),
    "causes": lambda ds: ds.mslt.merge_states({"dead": ["dead0", "dead1"], "ill": "s1"}),
    "cohort": lambda ds: ds.mslt.by_cohort(unfinished="hold"),
    "calibrate": lambda ds: ds.mslt.calibrate(official()),
    "duration": lambda ds: ds.mslt.by_duration("s1", 2, factor={("s1", "s0"): [2, 1, 0.5]}),
}


def life(ds, **options):
    options = {"age": ds.age.values.min(), "initial": True, "total": True} | options
    return ds.mslt.expectancy(timing="ax" if "ax" in ds else "mid", **options)
