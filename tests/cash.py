"""The slow, plain route to present values: list every life, and every payment that it gets."""

import itertools
import math

import numpy as np
import xarray as xr

import msxr
from tests.tables import CORE, paths

NUDGE = 1e-9


def ages_of(values):
    return values.coords.variables["age"].values


def at_age(values, age):
    """A number, or the value of a DataArray for the interval that holds this age."""
    if not isinstance(values, xr.DataArray):
        return values
    return values.values[np.searchsorted(ages_of(values), age + NUDGE / 10) - 1]


def discount(force, start, stop):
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


def worth(flow, life, origins, horizon, force):
    """The present value of a flow for one life, in a table that ends at age `horizon`."""
    issue = life[0][0]
    begin = issue + flow.deferred
    horizon = horizon if life[-1][1] in origins else max(life[-1][0] + 0.01, horizon)
    end = horizon if flow.term is None else begin + flow.term

    def state(age):
        return [label for since, label in life if since <= age + NUDGE / 10][-1]

    if isinstance(flow, msxr.Insurance):
        total, (origin, destination) = 0.0, flow.transitions
        for (_, left), (age, entered) in itertools.pairwise(life):
            if origin in (None, left) and destination in (None, entered) and begin < age < end:
                date = age
                if flow.payment == "end":
                    date = begin + math.ceil((age - begin) * flow.frequency) / flow.frequency
                total += at_age(flow.amount, age) * discount(force, issue, date)
        return total
    states = origins if flow.states is None else flow.states
    if isinstance(flow, msxr.Endowment):
        clean = not any(label in (flow.avoiding or ()) for since, label in life if since < end)
        paid = clean and state(end) in states
        return paid * at_age(flow.amount, end) * discount(force, issue, end)

    certain = begin + flow.certain if state(begin) in origins else begin
    end = max(end, certain)
    total = 0.0
    if flow.payment == "continuous":
        cuts = [begin, certain, end, *(since for since, _ in life)]
        for values in (force, flow.amount):
            cuts += list(ages_of(values)) if isinstance(values, xr.DataArray) else []
        for low, high in itertools.pairwise(np.unique(np.clip(cuts, begin, end))):
            if (low + high) / 2 < certain or state((low + high) / 2) in states:
                rate = at_age(force, low)
                years = -math.expm1(-rate * (high - low)) / rate if rate else high - low
                total += at_age(flow.amount, low) * years * discount(force, issue, low)
        return total
    late = flow.payment == "immediate"
    for k in range(math.ceil((end - begin) * flow.frequency) + 1):
        opens, date = begin + k / flow.frequency, begin + (k + late) / flow.frequency
        if (date > end + 1e-7) if late else (date > end - 1e-7):
            break
        if opens < certain - 1e-7 or state(date) in states:
            amount = at_age(flow.amount, date - 1e-7 * late) / flow.frequency
            total += amount * discount(force, issue, date)
    return total


def enumerated(ds, flows, force, start, *, fraction=0.5, order=1):
    """The moments (origin, order) of the flows' present value, from the age at position `start`."""
    ties = any(getattr(flow, "payment", "continuous") != "continuous" for flow in flows)
    origins, horizon = set(ds.origin.values), ds.age.values[-1] + ds.width.values[-1]
    result = np.zeros((ds.sizes["origin"], order))
    for origin in range(len(result)):
        for chance, life in histories(ds, origin, start, fraction, ties):
            value = sum(worth(flow, life, origins, horizon, force) for flow in flows)
            result[origin] += chance * value ** np.arange(1, order + 1)
    return result
