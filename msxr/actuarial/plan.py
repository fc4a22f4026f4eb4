"""The kernels' side of a contract: from a block and its inputs to a checked `Valuation`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from msxr.bridge import open_group_rule
from msxr.bridge.timing_rule import TOLERANCE
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, some
from msxr.kernels.block import Block
from msxr.kernels.faults import Fault, forbid
from msxr.kernels.money import schedule
from msxr.kernels.money.discounting import Curve
from msxr.kernels.money.episodes import error_from_unseen_returns, lags
from msxr.kernels.money.horizon import unrolled
from msxr.kernels.money.schedule import Leg
from msxr.kernels.money.valuation import Valuation
from msxr.table.labels import show

_AGE = ("age",)


@dataclass(frozen=True, eq=False)
class Plan:
    """One variant of a `Contract`, as kernels capture it: small arrays, and no table.

    Attributes
    ----------
    constants
        The interest, amounts and growth that are plain numbers; the others arrive as inputs.
    maturity : (M,) or None
        Those of the spot rates, ascending.
    issue : (N,)
        The positions of the ages at issue, ascending.
    strict
        Whether a term past a truncated table is an error, and not NaN.
    spread
        Whether the result depends on when each life ends, as a variance does.
    unused_rates
        Whether the table has rates, and no timing says whether to count moves by them.
    """

    legs: Sequence[Leg]
    edges: Floats
    cycle: int
    constants: dict[str, float]
    maturity: Floats | None
    issue: Ints
    strict: bool
    spread: bool
    unused_rates: bool

    def open(self, block: Block, inputs: dict[str, Floats]) -> tuple[Valuation, Bools]:
        """The valuation of a block, and (B, N) the ages at issue that it cannot serve."""
        values = {key: np.full((1, 1), number) for key, number in self.constants.items()} | inputs
        span, curve = (0.0, max(leg.end for leg in self.legs)), None
        if self.maturity is not None:
            curve = Curve.of_spot_rates(self.maturity, _shares(block, values["spot"], "spot"))
            force: Floats = np.zeros((1, len(self.edges) - 1))
        elif "interest" in values:
            force = np.log1p(self._checked(block, values["interest"], "interest", span, -1))
        else:
            force = self._checked(block, values["force"], "force", span)
        amounts, growths = [], []
        for i, leg in enumerate(self.legs):
            columns = np.moveaxis(np.atleast_3d(values[f"amount{i}"]), -1, 0)
            by_state = [self._checked(block, column, "amount", leg.span) for column in columns]
            amounts.append(np.stack(by_state, -1) if len(columns) > 1 else by_state[0][..., None])
            growth = values[f"growth{i}"].reshape(-1, 1)
            growths.append(_shares(block, growth, "growth")[:, 0] if leg.grows else None)
        if self.unused_rates:
            self._warn_of_unseen_returns(block)
        valuation = Valuation(
            block, self.edges, force, self.legs, amounts, growths, self.cycle, curve
        )
        beyond = valuation.beyond_table(self.issue)
        if beyond.any():
            forbid(
                some(beyond) if self.strict else beyond[:, 0],
                (),
                f"A policy issued at age {show(self.edges[self.issue[some(beyond, 0)][0]])} runs "
                f"past age {show(self.edges[len(block.age)])}, where the table is truncated while "
                "people are alive ({where}). Shorten the term or deferment, leave the term out to "
                "count to the table's end, or build the table with closure='absorb' or 'open'.",
                error=ArgumentError,
            )
        self._warn_if_open_group_matters(valuation)
        return unrolled(valuation, self.issue), beyond

    def _warn_if_open_group_matters(self, valuation: Valuation) -> None:
        """Apply the rule on open age groups. Only a level, undiscounted flow is free of it."""
        block, ages = valuation.block, valuation.ages
        if block.last_class is None and not block.in_open_group.any():
            return
        start, issue = self.edges[:-1] + schedule.TOLERANCE, self.edges[self.issue[-1]]
        force = valuation.force if valuation.curve is None else some(valuation.curve.force != 0)
        discounted = (force != 0).reshape(len(force), -1)
        for leg, amount in zip(self.legs, valuation.amounts, strict=True):
            runs = start < issue + leg.end
            dated = leg.kind == "annuity" and leg.period > 0
            matters = discounted | (self.spread or dated or leg.grows or leg.episode is not None)
            changes = np.zeros(amount.shape[:2], dtype=bool)
            changes[:, :-1] = some(amount[:, 1:] != amount[:, :-1]) & runs[1:]
            matters = (matters & runs) | changes
            if (latest := max(leg.marks)) > 0:
                matters = matters | (start < issue + latest)
            matters = np.logical_or.accumulate(matters[:, ::-1], axis=1)[:, ::-1]
            open_group_rule.warn_if_reached(block, matters[:, :ages])
            by_state = some(amount != amount[..., :1]) | leg.tells_states_apart
            open_group_rule.warn_if_states_matter(block, (by_state & runs)[:, :ages])

    def _warn_of_unseen_returns(self, block: Block) -> None:
        """Apply the rule on timing to waiting periods and benefit periods."""
        for leg in self.legs:
            if leg.episode is not None and leg.limit > 0:
                waits = lags(leg, block.width[self.issue[0]])
                share = error_from_unseen_returns(block, leg.episode, waits, block.first)
                if share > TOLERANCE:
                    block.warn_once(
                        "timing",
                        "The intervals are wide for waiting= or limit=: the default timing does "
                        "not see those who leave the states and return within one, which puts "
                        f"the benefit off by roughly {share:.0%}. The table has rates: pass "
                        "timing='exact', use a finer grid from ds.mslt.regrid(width=...), or pass "
                        "timing='mid' to keep this result.",
                    )

    def _checked(
        self, block: Block, values: Floats, name: str, span: Sequence[float], above: float = -np.inf
    ) -> Floats:
        """Values (B|1, E), which must be valid over a `span` of years since each issue.

        Elsewhere, and before a table's earliest row, the nearest valid one takes their place.
        """
        shape, ages = (len(values), len(self.edges) - 1), len(block.age)
        valid = np.isfinite(values) & (values > above)
        if valid.all():
            return np.broadcast_to(values, shape)
        x = np.arange(shape[1])
        starts, stops = (schedule.locate(self.edges, self.edges[self.issue] + t) for t in span)
        latest = np.searchsorted(np.minimum(starts, x[-1]), x, "right") - 1
        used = ((latest >= 0) & (x < stops[latest]))[None]
        if block.missing is not None:
            begun = np.maximum.accumulate(some(~block.missing), axis=1)
            used = used & begun[:, np.minimum(x, ages - 1)]
        bad = ~valid & (used if values.shape[1] > 1 else some(used)[:, None])
        rule = "a finite number" + " above -1, as in 0.03 for 3% a year" * (above == -1)
        remedy = (
            f"; it must be {rule}, at every age that the flows reach. Correct it, or let each "
            "value hold until the next with reindex(age=ds.age, method='ffill')."
        )
        absent = bad & np.isnan(values)
        forbid(
            absent[:, :ages], _AGE, f"{name} has no value at {{where}}{remedy}", 0, ArgumentError
        )
        message = f"{name} is {{value}} at {{where}}{remedy}"
        forbid(bad[:, :ages], _AGE, message, values[:, :ages], ArgumentError)
        message = f"{name} is invalid after the table's last age, for {{where}}{remedy}"
        forbid(some(bad[:, ages:]), (), message, error=ArgumentError)
        nearest = np.maximum.accumulate(np.where(valid, x[: valid.shape[1]], 0), axis=1)
        nearest = np.maximum(nearest, valid.argmax(axis=1)[:, None])
        return np.broadcast_to(np.take_along_axis(np.where(valid, values, 0.0), nearest, 1), shape)


def _shares(block: Block, values: Floats, name: str) -> Floats:
    """Checked yearly rates (B|1, M); 0 where they are missing for a group without a table."""
    bad = ~(np.isfinite(values) & (values > -1))
    exists = True if block.missing is None else ~block.missing.all(axis=(1, 2))
    forbid(
        some(bad) & exists,
        (),
        f"{name} is {{value}} for {{where}}; it must be a finite number above -1, as in 0.03 for "
        "3% a year. Correct it.",
        values[np.arange(len(values)), bad.argmax(axis=1)],
        ArgumentError,
    )
    values = np.where(bad, 0.0, values)
    if (largest := values.max()) > 1:
        block.warn_once(
            name,
            f"{name} reaches {show(largest)}, which is taken as {largest:.0%} a year. If it is in "
            "percent, divide it by 100.",
        )
    return values


@dataclass(frozen=True, eq=False)
class EachPlan:
    """A kernel that does `work` for every variant of a contract.

    If the groups say which `variant` each table has, each gets its own; otherwise the variants
    make a last axis, provided that they are `stacked`.
    """

    plans: Sequence[Plan]
    work: Callable[[Plan, Block, dict[str, Floats]], Floats]
    stacked: bool

    def __call__(self, block: Block, variant: Floats | None = None, **inputs: Floats) -> Floats:
        if variant is None:
            results = [self.work(plan, block, inputs) for plan in self.plans]
            return np.stack(results, axis=-1) if self.stacked else results[0]
        variant, result = np.broadcast_to(variant, len(block.probability)), None
        for code in np.unique(variant):
            rows = np.flatnonzero(variant == code)
            try:
                own = {key: x if len(x) == 1 else x[rows] for key, x in inputs.items()}
                value = self.work(self.plans[int(code)], block.take(rows), own)
            except Fault as fault:
                fault.group = int(rows[fault.group or 0])
                raise
            if result is None:
                result = np.empty((len(variant), *value.shape[1:]))
            result[rows] = value
        assert result is not None
        return result
