"""The slow, plain route to present values: list every life, and every payment that it gets."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import msxr
from tests.tables import CORE, paths

NUDGE = 1e-9

# For tests of the arithmetic inside an open age group. test_warning_rules.py tests the warning.
inside_open_group = pytest.mark.filterwarnings(
    "ignore:.*reach (the|an) open age group:msxr.MsxrWarning"
)


def ages_of(values):
    return values.coords.variables["age"].values


def at_age(values, age):
    """A number, or the value of a DataArray for the interval that holds this age."""
    if not isinstance(values, xr.DataArray):
        return values
    return values.values[np.searchsorted(ages_of(values), age + NUDGE / 10) - 1]


def discount(force, start, stop):
    """`force` is a number, a DataArray by age, or a Series of spot rates from `start`."""
    if isinstance(force, pd.Series):
        years, logs = np.append(0, force.index), np.append(0, force.index * np.log1p(force.values))
        forward = (logs[-1] - logs[-2]) / (years[-1] - years[-2])
        after = max(stop - start - years[-1], 0)
        return math.exp(-np.interp(stop - start, years, logs) - forward * after)
    if not isinstance(force, xr.DataArray):
        return math.exp(-force * (stop - start))
    edges = np.append(ages_of(force), np.inf).clip(start, stop)
    return math.exp(-force.values @ np.diff(edges))


def histories(ds, origin, start, fraction, ties):
    """Every life as (chance, [(age of entry, state) ...]); with `ties`, moves are nudged both ways.

    `fraction` is a number, or None for the table's ax.
    """
    origins = list(ds.origin.values)
    labels = origins + [d for d in ds.destination.values if d not in origins]
    ages, widths = ds.age.values, ds.width.values
    if fraction is None:
        ax = ds.ax.broadcast_like(ds.probability).sel(destination=labels).transpose(*CORE).values
    for chance, path in paths(ds, origin, start):
        choices = []
        for x, (i, j) in enumerate(itertools.pairwise(path), start):
            if i != j:
                wait = ax[x, i, j] if fraction is None else fraction * widths[x]
                wait = widths[x] / 2 if np.isnan(wait) else wait
                sides = [1] if wait == 0 else [-1] if wait == widths[x] else [-1, 1][: 1 + ties]
                choices.append([(ages[x] + wait + side * NUDGE, labels[j]) for side in sides])
        for moves in itertools.product(*choices):
            share = math.prod(map(len, choices))
            yield chance / share, [(ages[start], labels[origin]), *moves]


def payments(flow, life, origins, horizon, cuts=()):
    """A flow's payments to one life, in a table that ends at age `horizon`: (from, to, sum).

    A continuous payment is split at the ages `cuts`, and wherever its amount changes.
    """
    issue = life[0][0]
    begin = issue + flow.deferred
    horizon = horizon if life[-1][1] in origins else max(life[-1][0] + 0.01, horizon)
    end = horizon if flow.term is None else begin + flow.term
    amounts = flow.amount if isinstance(flow.amount, dict) else None

    def state(age):
        return [label for since, label in life if since <= age + NUDGE / 10][-1]

    def amount(age, label=None):
        given = flow.amount if amounts is None else amounts[label]
        return at_age(given, age) * (1 + flow.growth) ** math.floor(age - issue + NUDGE / 10)

    if isinstance(flow, msxr.Insurance):
        origin, destination = flow.transitions
        for (_, left), (age, entered) in itertools.pairwise(life):
            if origin in (None, left) and destination in (None, entered) and begin < age < end:
                date = age
                if flow.payment == "end":
                    date = begin + math.ceil((age - begin) * flow.frequency) / flow.frequency
                yield date, date, amount(age)
        return
    states = flow.states or amounts or origins
    if isinstance(flow, msxr.Endowment):
        clean = not any(label in (flow.avoiding or ()) for since, label in life if since < end)
        if clean and state(end) in states:
            yield end, end, amount(end, state(end))
        return

    certain = begin + flow.certain if state(begin) in origins else begin
    end = max(end, certain)
    stops = flow.waiting + (math.inf if flow.limit is None else flow.limit)
    before = [None] + [label for _, label in life]
    entries = [
        age
        for (age, to), at in zip(life, before, strict=False)
        if to in states and at not in states
    ]

    def on_benefit(age, side=0):
        if state(age) not in states:
            return False
        since = age - max(entry for entry in entries if entry <= age + NUDGE / 10)
        return flow.waiting <= since + side * NUDGE / 10 < stops

    if flow.payment == "continuous":
        cuts = [*cuts, begin, certain, end, *(since for since, _ in life)]
        cuts += [entry + years for entry in entries for years in (flow.waiting, stops)]
        cuts += list(np.arange(issue, end)) if flow.growth else []
        for values in (amounts or {None: flow.amount}).values():
            cuts += list(ages_of(values)) if isinstance(values, xr.DataArray) else []
        for low, high in itertools.pairwise(np.unique(np.clip(cuts, begin, end))):
            age = (low + high) / 2
            if age < certain or on_benefit(age):
                yield low, high, amount(age, state(age)) * (high - low)
        return
    late = flow.payment == "immediate"
    for k in range(math.ceil((end - begin) * flow.frequency) + 1):
        opens, date = begin + k / flow.frequency, begin + (k + late) / flow.frequency
        if (date > end + 1e-7) if late else (date > end - 1e-7):
            break
        if opens < certain - 1e-7 or on_benefit(date, -1 if late else 1):
            yield date, date, amount(date - 1e-7 * late, state(date)) / flow.frequency


def worth(flow, life, origins, horizon, force):
    """The present value of a flow for one life."""
    issue, total, cuts = life[0][0], 0.0, ()
    if isinstance(force, xr.DataArray | pd.Series):
        cuts = ages_of(force) if isinstance(force, xr.DataArray) else issue + force.index
    for low, high, paid in payments(flow, life, origins, horizon, cuts):
        first, last = discount(force, issue, low), discount(force, issue, high)
        fall = math.log(first / last)
        total += paid * first * (-math.expm1(-fall) / fall if fall else 1)
    return total


def _lives(ds, flows, start, fraction):
    ties = any(getattr(flow, "payment", "continuous") != "continuous" for flow in flows)
    table = set(ds.origin.values), ds.age.values[-1] + ds.width.values[-1]
    for origin in range(ds.sizes["origin"]):
        for chance, life in histories(ds, origin, start, fraction, ties):
            yield origin, chance, (life, *table)


def enumerated(ds, flows, force, start, *, fraction=0.5, order=1):
    """The moments (origin, order) of the flows' present value, from the age at position `start`."""
    result = np.zeros((ds.sizes["origin"], order))
    for origin, chance, life in _lives(ds, flows, start, fraction):
        value = sum(worth(flow, *life, force) for flow in flows)
        result[origin] += chance * value ** np.arange(1, order + 1)
    return result


def enumerated_by_year(ds, flows, start, years, *, fraction=0.5):
    """The expected payments (origin, years) in each policy year."""
    result, issue = np.zeros((ds.sizes["origin"], years)), ds.age.values[start]
    for origin, chance, life in _lives(ds, flows, start, fraction):
        for flow in flows:
            for low, high, paid in payments(flow, *life, issue + np.arange(years)):
                year = math.floor((low + high) / 2 - issue + NUDGE / 10)
                result[origin, year] += chance * paid
    return result
