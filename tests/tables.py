"""Simulated tables for the tests, and the slow, plain routes to their answers."""

from contextlib import contextmanager

import numpy as np
import xarray as xr
from hypothesis import strategies as st

import msxr

CORE = ("age", "origin", "destination")


def _cube(values, ages, states, groups):
    origins = [f"s{i}" for i in range(states)]
    dead = [f"dead{i}" for i in range(values.shape[-1] - states)]
    coords = {**groups, "age": list(ages), "origin": origins, "destination": origins + dead}
    return xr.DataArray(values, coords, (*groups, *CORE))


def random_table(seed=0, ages=range(50, 56), states=3, causes=1, closure="absorb", **groups):
    """States s0, s1 ... and dead0 ...; each keyword is a group dimension with its labels."""
    rng = np.random.default_rng(seed)
    shape = (*map(len, groups.values()), len(ages), states, states + causes)
    values = rng.gamma(1.0, size=shape) + 0.05 + 3 * np.eye(states, states + causes)
    values /= values.sum(axis=-1, keepdims=True)
    cube = _cube(values, ages, states, groups)
    initial = dict(zip(cube.origin.values, rng.dirichlet(np.ones(states)), strict=True))
    return msxr.from_probabilities(cube, closure=closure, initial=initial, width=_widths(ages))


def random_rates(seed=0, ages=range(50, 56), states=3, causes=1, **groups):
    """A DataArray of rates, labelled as in `random_table`."""
    rng = np.random.default_rng(seed)
    shape = (*map(len, groups.values()), len(ages), states, states + causes)
    values = rng.uniform(0.01, 0.1, shape) * (1 - np.eye(states, states + causes))
    return _cube(values, ages, states, groups)


def _widths(ages):
    steps = np.diff(list(ages))
    return np.append(steps, steps[-1] if len(steps) else 1)


@st.composite
def tables(draw, most_ages=5, most_states=3, closures=("absorb", "open", "truncate")):
    """Small tables without groups, on regular and irregular grids."""
    steps = draw(st.lists(st.sampled_from([0.5, 1, 1, 4, 5]), max_size=most_ages - 1))
    return random_table(
        seed=draw(st.integers(0, 2**16)),
        ages=np.cumsum([draw(st.sampled_from([0, 20, 108])), *steps]),
        states=draw(st.integers(1, most_states)),
        causes=draw(st.integers(1, 2)),
        closure=draw(st.sampled_from(closures)),
    )


def arrays(ds):
    """The probabilities (A, S, D) of one table, with the transient destinations leading."""
    origins = list(ds.origin.values)
    order = origins + [d for d in ds.destination.values if d not in origins]
    return ds.probability.sel(destination=order).transpose(*CORE).values


def dense_step(ds):
    """The papers' (age x state)^2 matrix among transient states, from row to column."""
    p = arrays(ds)
    ages, states, _ = p.shape
    ageing = np.eye(ages, k=1)
    ageing[-1, -1] = ds.open_ended[-1]
    return np.einsum("xy,xij->xiyj", ageing, p[..., :states]).reshape(ages * states, -1)


def paths(ds, origin=0, start=0):
    """Every life of a table without an open class: (probability, its states' positions by age)."""
    p = arrays(ds)

    def extend(chance, path):
        x = start + len(path) - 1
        if x == len(p) or path[-1] >= p.shape[1]:
            yield chance, path
            return
        for j in np.flatnonzero(p[x, path[-1]]):
            yield from extend(chance * p[x, path[-1], j], (*path, int(j)))

    return extend(1.0, (origin,))


def written_out(ds, repeats):
    """An open table with its last row repeated, and then truncated."""
    n = ds.sizes["age"]
    longer = ds.isel(age=np.minimum(np.arange(n + repeats), n - 1))
    age = ds.age.values[0] + np.append(0, np.cumsum(longer.width.values[:-1]))
    return longer.assign_coords(age=age, open_ended=("age", np.zeros(n + repeats, dtype="int8")))


@contextmanager
def no_computing():
    """Fail if dask is asked to compute anything."""
    import dask

    def refuse(*args, **kwargs):
        raise AssertionError("a lazy array was computed")

    with dask.config.set(scheduler=refuse):
        yield
