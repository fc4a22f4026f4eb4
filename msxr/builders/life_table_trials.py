"""Trying each way to read the columns of a life table, and keeping the one that most confirm.

Each column comes with the meanings that its name allows.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from msxr.builders import life_table_relations as relations
from msxr.builders.life_table_relations import CONFIRMS, EXPECTED, Basis, Span, is_last, spanned
from msxr.kernels.arrays import Floats

Meanings = Mapping[str, tuple[str, ...]]

SOURCES = ("qx", "px", "mx", "lx")
MEANINGS = {  # of each name as demographers spell it, the likeliest first
    **{role: (role,) for role in (*SOURCES, "dx", "Lx", "Tx")},
    "ax": ("ax", "annuity"),
    "ex": ("ex", "curtate"),
}
_SCALES = (1.0, 100.0, 1000.0, 100_000.0)
DEADLIEST = 10  # a yearly rate; the Human Mortality Database's raw ones reach 6
_SLACK = np.array([0.998, 1.0, 1.002])[:, None, None]  # on probabilities of dying


class Column(NamedTuple):
    """One way to read a column: its numbers, divided by `scale`, are the `meaning`."""

    name: str
    meaning: str
    scale: float = 1.0


def changes(values: Floats) -> Floats:
    """The changes from each age to the next, where both have a value."""
    steps = np.diff(values)
    return steps[~np.isnan(steps)]


class Trials:
    """Some groups of a table, on which readings are tried."""

    def __init__(self, columns: Mapping[str, Floats], meanings: Meanings, width: Floats) -> None:
        self.columns, self.meanings, self.width = columns, meanings, width
        self._spans: dict[Column, Span] = {}

    def span(self, column: Column) -> Span:
        """A column's numbers in its meaning, with their rounding."""
        if column not in self._spans:
            values = self.columns[column.name]
            values = values if column.scale == 1 else values / column.scale
            span = spanned(values, column.meaning)
            if column.meaning == "fraction":  # an open class has no width to take a share of
                span = np.where(is_last(values), np.nan, span * self.width)
            self._spans[column] = span
        return self._spans[column]

    def basis(self, source: Column, timing: Column | None) -> Basis:
        """The table that a column and the years lived by those who die make."""
        ax = np.array([0.0, 0.5, 1.0])[:, None, None] * self.width
        if timing is not None:
            ax = np.where(np.isnan(self.span(timing)), ax, self.span(timing))
        stated = self.span(source)
        q = relations.dying(source.meaning, stated, ax, self.width)
        q = np.minimum(q * _SLACK, 1.0)
        q[:, is_last(stated[1]) | ((q[1] == 1) & (source.meaning != "mx"))] = np.nan
        lx, mx = (stated if source.meaning == role else None for role in ("lx", "mx"))
        return Basis(q, ax, self.width, lx, mx)

    def best(
        self, named: Collection[str], role: str | None
    ) -> tuple[Column, Column | None, list[Column]]:
        """The source, the column of `ax`, and the others in the meanings that fit best."""
        best, most = None, -1.0
        vouched = [name for name in named if self.meanings[name][0] in SOURCES]
        for source in self._sources(role):
            for timing, aside in self._timings(source):
                others, score, whole = self._tried(source, timing, aside)
                if source.scale != 1 and score <= 0:
                    continue
                score += 100 * (source.name in vouched) - 20 * self.impossible(source)
                whole = whole and not self.impossible(source)
                if score > most or best is None or (whole and most < 50):
                    best, most = (source, timing, others), score
                if whole and not self._in_doubt(timing):
                    return best
        assert best is not None
        return best

    def _sources(self, only: str | None) -> Iterator[Column]:
        for role in [only] if only else SOURCES:
            for name, meanings in self.meanings.items():
                scales = _SCALES[: 1 if role == "lx" or len(self.columns) == 1 else None]
                yield from (Column(name, role, scale) for scale in scales if meanings[0] == role)

    def impossible(self, source: Column) -> bool:
        """Whether a probability exceeds 1, or next to nobody survives most intervals."""
        values = self.columns[source.name] / source.scale
        if source.meaning == "mx":
            deadly = (values * self.width > 5).sum() > max((~np.isnan(values)).sum() / 2, 1)
            return bool(deadly or (values * np.minimum(self.width, 1) > DEADLIEST).any())
        unscaled = source.meaning == "px" and source.scale > 1 and not (values > 0.1).any()
        return source.meaning != "lx" and (unscaled or bool((values > 1).any()))

    def _in_doubt(self, timing: Column | None) -> bool:
        return timing is not None and timing.meaning == "ax" and self.may_be_fraction(timing.name)

    def may_be_fraction(self, name: str) -> bool:
        """Whether `ax` is too small for years in the intervals that are wide."""
        values = self.columns[name]
        wide = values[(self.width >= 4) & ~is_last(values) & ~np.isnan(values)]
        return bool(wide.size and (wide <= 1).all())

    def _timings(self, source: Column) -> Iterator[tuple[Column | None, list[Column]]]:
        """Each reading of the years lived by those who die, with the columns that are not that."""
        timing, aside = None, []
        for name, meanings in self.meanings.items():
            if meanings[0] != "ax":
                continue
            basis = self.basis(source, None)
            tried = (Column(name, meaning) for meaning in meanings[1:])
            if other := next((c for c in tried if CONFIRMS[c.meaning](self.span(c), basis)), None):
                aside.append(other)
            elif timing is not None or aside:  # the second of "ax" and "Ax"
                aside.append(Column(name, "insurance"))
            elif "insurance" in meanings and self._like_insurance(name, basis):
                aside.append(Column(name, "doubtful"))
            else:
                timing = Column(name, "ax")
        yield timing, aside
        if timing is not None and self.may_be_fraction(timing.name):
            yield Column(timing.name, "fraction"), aside

    def _like_insurance(self, name: str, basis: Basis) -> bool:
        values = self.columns[name]
        scaled = (values > self.width)[basis.q[1] < 1].any()
        steps = changes(values)
        rises = steps.size > 1 and (steps > 0).mean() > 0.8
        return bool(
            (rises or np.nanmin(values, initial=1) > 0.6) and (scaled or not (values > 1).any())
        )

    def _tried(
        self, source: Column, timing: Column | None, aside: list[Column]
    ) -> tuple[list[Column], float, bool]:
        """The other columns at their best, how many confirm the source, and whether all do."""
        done = {column.name for column in (source, timing, *aside) if column}
        names = [name for name in self.meanings if name not in done]
        if not names:
            return aside, 0, timing is None or timing.meaning == "ax"
        basis = self.basis(source, timing)
        found, score, whole = [], 0.0, True
        for name in sorted(names, key=lambda name: "lx" not in self.meanings[name]):
            column, missed, told = self._meaning(name, basis)
            found.append(column)
            whole &= not missed
            # Two columns in one unknown unit do not show what that unit is.
            score += told and not missed and 1 in (column.scale, source.scale)
            if column.meaning == "lx" and not missed and basis.lx is None:
                basis.lx = self.span(column)
        return found + aside, score, whole

    def _meaning(self, name: str, basis: Basis) -> tuple[Column, int, bool]:
        """The first meaning that fits, or else the nearest; its misses; whether it tells aught."""
        meanings = self.meanings[name]
        nearest, fewest = Column(name, meanings[0]), np.inf
        for meaning in sorted(meanings, key=lambda meaning: meaning != "curtate"):
            if meaning in CONFIRMS:
                column = Column(name, meaning)
                if CONFIRMS[meaning](self.span(column), basis):
                    return column, 0, meaning != "observed"
                continue
            for scale in _SCALES[: None if meaning in ("qx", "px", "mx") else 1]:
                column = Column(name, meaning, scale)
                stated = self.span(column)
                expected = EXPECTED[meaning](stated, basis)
                missed = int(relations.differs(stated, expected).sum())
                told = int(np.isfinite(stated[1] + expected[1]).sum())
                if not missed:
                    return column, 0, told > 0
                if missed < fewest and (2 * missed < told or fewest == np.inf):
                    nearest, fewest = column, missed
        return nearest, int(fewest), True
