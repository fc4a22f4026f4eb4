"""What the kernel of a transformation receives and returns: every variable of some tables."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, every, row_sums, some
from msxr.kernels.checks import SUM_TOLERANCE, ax_fraction, check_probability
from msxr.kernels.faults import Fault, forbid
from msxr.kernels.last_class import class_rows
from msxr.kernels.rate_agreement import (
    check_agreement,
    exponential_miss,
    known_rates,
    linear_miss,
    without_closing_rates,
)
from msxr.kernels.shares import check_shares
from msxr.kernels.transform.parts import not_advanced

_EXACT = 1e-12


@dataclass(frozen=True, eq=False)
class Rows:
    """B checked tables of A ages, laid out as in `Block`. Kernels never write to these arrays.

    Attributes
    ----------
    probability : (B, A, S, D)
        Zero in the `missing` (B, A, S) rows.
    staying : (S, D)
        The moves that are stays.
    later : (S,) or None
        Each state's next part, as in `parts`.
    rate, ax : (B, A, S, D) or None
        As they are stored, NaN included.
    rated : (B, A, S) or None
        The rows whose probabilities follow from `rate`: by the linear method in the `linear`
        (B, A) intervals, and else by the exponential.
    initial : (B, A, S) or None
        Starting shares, in a result that has new ones.
    doubts
        What the user is to be warned of. Copies share this list.
    """

    probability: Floats
    missing: Bools
    age: Floats
    width: Floats
    open_ended: bool
    staying: Bools
    later: Ints | None
    rate: Floats | None = None
    ax: Floats | None = None
    rated: Bools | None = None
    linear: Bools | None = None
    initial: Floats | None = None
    doubts: list[Fault] = field(default_factory=list)

    @property
    def states(self) -> int:
        """S, the number of transient states."""
        return self.probability.shape[2]

    @property
    def step(self) -> Floats:
        """(B, A, S, S): the moves among transient states."""
        return self.probability[..., : self.states]

    @property
    def before(self) -> Floats:
        """(B|1, A, S|1, D|1): the years before each move, under the table's default timing."""
        half = self.width[None, :, None, None] / 2
        return half if self.ax is None else np.where(np.isnan(self.ax), half, self.ax)

    @cached_property
    def present(self) -> Bools:
        """(B, A): the ages that have some row."""
        return ~every(self.missing)

    @cached_property
    def final(self) -> Bools:
        """(B, A): the ages that nobody survives."""
        return self.present & (np.einsum("...ij->...", self.step) == 0)

    @cached_property
    def idle(self) -> Bools:
        """(B, A): the ages at which everybody stays."""
        return self.present & (np.einsum("...ij,ij->...", self.probability, ~self.staying) == 0)

    @cached_property
    def last_class(self) -> Bools:
        """(B, A): the `final` ages whose ``ax`` says how long people go on living.

        The others merely close the table. Their ``ax`` is the default or that of the age before,
        or they end a stretch of `idle` ages, as a closing row on a finer grid does.

        Unlike `last_class.class_rows`, this also takes a class that ends well within its interval,
        as a high death rate makes it: a factor on that rate must still change its length.
        """
        found = np.zeros_like(self.final)
        if self.ax is None:
            return found
        table, x = np.nonzero(self.final)
        ax, width = self.ax[table, x], self.width[x, None, None]
        own = (self.probability[table, x] > 0) & (abs(ax - width / 2) > 1e-9)
        follows = (abs(ax - self.ax[table, x - 1]) < 1e-9) | self.idle[table, x - 1, None, None]
        found[table, x] = some(own & ~(follows & (ax <= width) & (x > 0)[:, None, None]), (1, 2))
        return found

    @cached_property
    def class_states(self) -> Bools:
        """(B, A, S): the rows of a `last_class`, and any that is a class for its state alone."""
        own = (
            None if self.ax is None else class_rows(self.probability, self.ax, self.age, self.width)
        )
        whole = self.last_class[..., None] & ~self.missing
        return whole if own is None else whole | own

    def take(self, ages: Ints | slice) -> Rows:
        """The rows at some of the ages."""
        names = ("probability", "missing", "rate", "ax", "rated", "linear", "initial")
        values = {name: getattr(self, name) for name in names}
        taken = {name: value[:, ages] for name, value in values.items() if value is not None}
        return replace(self, age=self.age[ages], width=self.width[ages], **taken)

    def doubt(self, size: Floats, limit: float, dims: tuple[str, ...], message: str) -> None:
        """Note a warning about the largest of `size` (B, *dims), if that exceeds the `limit`."""
        largest = np.fmax.reduce(size, axis=None, initial=limit)
        try:
            forbid((size == largest) & (largest > limit), dims, message, float(f"{largest:.2g}"))
        except Fault as fault:
            fault.count = 1
            self.doubts.append(fault.with_traceback(None))


def checked_rows(
    grid: Rows, probability: Floats, rate: Floats | None = None, ax: Floats | None = None
) -> Rows:
    """A table's stored variables (B, A, S, D), checked, on the ages and states of `grid`."""
    probability, missing = check_probability(probability, grid.open_ended)
    if missing is None:
        missing = np.zeros_like(probability[..., 0], dtype=bool)
    if ax is not None:
        ax = np.broadcast_to(ax, probability.shape)
        ax_fraction(ax, grid.width, probability)
    rows = replace(grid, probability=probability, missing=missing, ax=ax, doubts=[])
    if rate is None:
        return rows
    rate = np.broadcast_to(rate, probability.shape) * (1 - np.eye(*probability.shape[2:]))
    probability = not_advanced(probability, grid.later)
    usable = rate if ax is None else without_closing_rates(rate, probability, ax, grid.width)
    known, absent = known_rates(usable)
    rated = ~absent & ~missing
    miss = (exponential_miss(probability, known, grid.width) * rated).max(axis=-1)
    linear = miss > _EXACT
    if linear.any():
        other = (linear_miss(probability, known, grid.width) * rated).max(axis=-1)
        linear &= other < miss
        if np.minimum(miss, other).max() > SUM_TOLERANCE:
            check_agreement(probability, usable, grid.width)
    return replace(rows, rate=rate, rated=rated, linear=linear)


def first_true(mask: Bools) -> Ints:
    """(B,): the position of the earliest true age of (B, A), or A."""
    return np.where(some(mask), mask.argmax(axis=1), mask.shape[1])


def cohort_start(rows: Rows, shares: Floats, by_age: bool) -> tuple[Ints, Floats]:
    """The position (B,) at which each table's cohort starts, and its shares (B, S) there.

    Shares that are not `by_age` hold at a table's youngest age. The position is A, and the
    shares are 0, if the table lacks a row for the start.
    """
    tables, ages, states = rows.missing.shape
    shares = np.broadcast_to(check_shares(shares), rows.missing.shape)
    first = first_true(~np.isnan(shares[..., 0]) if by_age else rows.present)
    forbid(
        (first == ages) & some(rows.present),
        (),
        "There are no initial shares at any age for {where}. Give them with initial=.",
        error=ArgumentError,
    )
    at = np.arange(tables), first.clip(max=ages - 1)
    lost = (first == ages) | (row_sums(shares[at] * rows.missing[at]) > 0)
    return np.where(lost, ages, first), np.where(lost[:, None], np.zeros(states), shares[at])


def shares_from(first: Ints, start: Floats, ages: int) -> Floats:
    """(B, A, S): a `cohort_start` as a table stores it."""
    return np.where((np.arange(ages) == first[:, None])[..., None], start[:, None], np.nan)
