"""Small tables with drawn arguments, whose lives can be listed."""

import math
from collections import defaultdict
from itertools import pairwise, product

import numpy as np
import pytest
import xarray as xr
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.tables import paths, tables

SHARE = 0.4321


def mass(result):
    """A distribution without other dimensions as {value: probability}, zeros left out."""
    assert (result >= 0).all()
    assert_allclose(result.sum(), 1, rtol=0, atol=1e-13)
    return {rounded(value): p for value, p in result.to_series().items() if p}


def rounded(value):
    return tuple(np.round(np.atleast_1d(value).astype(float), 8).tolist())


class Case:
    """A table, perhaps with an open age group of whole intervals, and the options of a call.

    `edges` goes on past the table's end, over such a group.
    """

    def __init__(self, data):
        self.draw = draw = data.draw
        self.ds = ds = draw(tables(most_ages=4, closures=("absorb", "truncate")))
        self.states, self.labels = ds.sizes["origin"], ds.destination.values
        self.ages = ages = ds.sizes["age"]
        closed = not ds.probability.values[-1, :, : self.states].any()
        beyond = 3 * (closed and draw(st.booleans()))
        self.edges = np.append(
            ds.age, ds.age.values[-1] + ds.width.values[-1] * np.r_[1 : 2 + beyond]
        )
        self.start = draw(st.integers(0, ages - 1))
        self.low = draw(st.integers(0, ages + beyond - 1) | st.just(0))
        self.high = draw(st.integers(self.low + 1, ages + beyond) | st.just(ages + beyond))
        self.rng = np.random.default_rng(draw(st.integers(0, 99)))
        self.shares = np.eye(self.states)[draw(st.integers(0, self.states - 1))]
        if draw(st.booleans()):
            self.shares = self.rng.dirichlet(np.ones(self.states))
        self.fraction = np.full((ages, self.states, len(self.labels)), 0.5)
        few_units = ages <= 3 and (np.ptp(ds.width.values) == 0 or ds.width.sum() <= 10)
        timings = [None, "start", "end", 0.3, "move", "cell", *["ax"] * bool(few_units)]
        self.timing = draw(st.sampled_from(timings))
        ax = np.full(self.fraction.shape, np.nan)
        if self.timing == "ax":  # between two tenths
            ax = self.fraction = (self.rng.integers(1, 9, ax.shape) + SHARE) / 10
        elif self.timing == "move":
            self.timing, self.fraction[:, 0, -1] = {("s0", self.labels[-1]): 0.25}, 0.25
        elif self.timing == "cell":
            self.fraction = self.rng.integers(0, 4, self.fraction.shape) / 3
            self.timing = ds.probability.copy(data=self.fraction.copy())
        elif self.timing is not None:
            self.fraction[:] = {"start": 0, "end": 1}.get(self.timing, self.timing)
        if beyond:
            ax[-1] = self.fraction[-1] = self.rng.integers(2, 2 + beyond, ax.shape[1:])
        if np.isfinite(ax).any():
            self.ds = ds.assign(ax=ds.probability.copy(data=ax) * ds.width)
        self.options = {
            "age": self.edges[self.start],
            "between": (self.edges[self.low], self.edges[self.high]),
            "initial": dict(zip(ds.origin.values, self.shares, strict=True)),
        }

    def subset(self, among, masks=True):
        """An argument that names a set, and its members as pairs (age's position, state's)."""
        if not (masks and self.draw(st.booleans())):
            members = sorted(self.draw(st.sets(st.sampled_from(list(among)), min_size=1)))
            return list(self.labels[members]), {
                (x, i) for x in range(self.ages + 1) for i in members
            }
        # A mask may go on to the age after the table's last; if not, its last age repeats.
        mask = self.rng.random((self.ages + 1, self.states)) < 0.5
        if (rows := self.ages + self.draw(st.booleans())) == self.ages:
            mask[-1] = mask[-2]
        given = xr.DataArray(
            mask[:rows], {"age": self.edges[:rows], "state": self.ds.origin.values}
        )
        return given, {tuple(cell) for cell in np.argwhere(mask).tolist()}

    def lives(self):
        """Each life's probability, and its moves in the window: (from, to, since, at, until).

        `from` and `to` are held from age `since` to `at` and from there to `until`.
        An open age group comes as stays in it, interval by interval, and then the move out.
        """
        for origin in np.flatnonzero(self.shares):
            for chance, path in self._timed_paths(origin):
                moves = []
                for x, i, j, fraction in path:
                    for more in range(stays := max(int(fraction) - 1, 0)):
                        moves.append((x + more, (x, i), (x, i), 1.0))
                    moves.append((x + stays, (x, i), (x + 1, j), min(fraction, 1)))
                yield (
                    chance * self.shares[origin],
                    [
                        (a, b, since, since + part * (until - since), until)
                        for x, a, b, part in moves
                        for since, until in [self.edges[x : x + 2]]
                        if self.low <= x < self.high
                    ],
                )

    def _timed_paths(self, origin):
        """Paths as moves (interval, from, to, fraction). An ax comes at either tenth beside it."""
        for chance, path in paths(self.ds, origin, self.start):
            choices = []
            for x, (i, j) in enumerate(pairwise(path), self.start):
                times = {(fraction := self.fraction[x, i, j]): 1}
                if isinstance(self.timing, str) and self.timing == "ax" and fraction < 1:
                    times = {fraction - SHARE / 10: 1 - SHARE, fraction + (1 - SHARE) / 10: SHARE}
                choices.append([(p, (x, i, j, time)) for time, p in times.items()])
            for chosen in product(*choices):
                yield chance * math.prod(p for p, _ in chosen), [move for _, move in chosen]

    def check(self, result, outcome):
        """`outcome` is None for a life that the condition leaves out."""
        expected = defaultdict(float)
        for chance, moves in self.lives():
            if (value := outcome(moves)) is not None:
                expected[rounded(value)] += chance
        if not expected:
            assert result.isnull().all()
            return
        total = sum(expected.values())
        assert mass(result) == pytest.approx({k: p / total for k, p in expected.items()}, abs=1e-13)

    def waiting(self):
        """Further options of a waiting time, and the age from which it runs."""
        kind = self.draw(st.sampled_from(["duration", "age", "later"]))
        options = self.options | {"timing": self.timing, "conditional": self.draw(st.booleans())}
        if kind == "later":
            later = self.edges[self.draw(st.integers(self.start, self.ages))]
            return options | {"seen_from": later}, later
        return options | {"as_age": kind == "age"}, 0 if kind == "age" else self.edges[self.start]


def time_in(members, moves):
    return sum(
        (at - since) * (a in members) + (until - at) * (b in members)
        for a, b, since, at, until in moves
    )
