"""The part of a contract that runs on each block of tables, as plain arrays.

The bridge calls a `ContractKernel` with one block after another, perhaps in other threads or, under
dask, in other processes. So the objects here hold small arrays and never the table. Arrays of
interest and amounts may be lazy too, which is why their values are checked only here.

Shapes count B tables, N ages at issue, and the E intervals that have interest and amounts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from msxr.actuarial import rules
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, some
from msxr.kernels.block import Block
from msxr.kernels.faults import Fault, forbid
from msxr.kernels.money import schedule
from msxr.kernels.money.discounting import Curve
from msxr.kernels.money.horizon import with_open_group_spread
from msxr.kernels.money.schedule import Leg
from msxr.kernels.money.valuation import Valuation
from msxr.table.labels import show

_MAX_LIKELY_RATE = 1  # A yearly rate above 100% was probably meant in percent.


@dataclass(frozen=True, eq=False)
class Plan:
    """One variant of a contract: its cash flows with definite terms, and its ages at issue.

    Attributes
    ----------
    edges : (E + 1,)
        The ages that bound the intervals of interest and amounts.
    cycle
        In a table with a repeating last row, the number of final intervals that recur for ever.
    constants
        The interest, amounts and growth that are plain numbers. Arrays arrive with each block.
    maturity : (M,) or None
        The ascending maturities of the spot rates, if interest is a yield curve.
    issue : (N,)
        The ascending positions of the ages at issue.
    ages_were_named
        Whether the user chose those ages. A term that runs past a truncated table is then an
        error. Among the default of all ages, it gives NaN.
    needs_lifespans
        Whether the result depends on when each life ends, as a variance does, and not only on the
        mean of the years lived.
    has_unused_rates
        Whether the table has rates and the timing was left unstated.
    is_for_couples
        Whether the table is that of `joint_lives`, whose states have labels such as "alive|dead".
    warns
        False for a pass that only prepares another pass, which then gives the warnings.
    """

    legs: Sequence[Leg]
    edges: Floats
    cycle: int
    constants: dict[str, float]
    maturity: Floats | None
    issue: Ints
    ages_were_named: bool
    needs_lifespans: bool
    has_unused_rates: bool
    is_for_couples: bool
    warns: bool = True

    def valuation(self, block: Block, inputs: dict[str, Floats]) -> tuple[Valuation, Bools]:
        """Check the interest and amounts for a block, give any warnings, and set up its valuation.

        Also returns the policies (B, N) that have no value, since they outlast a truncated table.
        """
        values = {key: np.full((1, 1), number) for key, number in self.constants.items()} | inputs
        whole_policy, curve = (0.0, max(leg.end for leg in self.legs)), None
        if self.maturity is not None:
            spot = self._checked_rates(block, values["spot"], "spot")
            curve = Curve.of_spot_rates(self.maturity, spot)
            force: Floats = np.zeros((1, len(self.edges) - 1))
        elif "interest" in values:
            rate = self._checked_by_age(block, values["interest"], "interest", whole_policy, -1)
            force = np.log1p(rate)
        else:
            force = self._checked_by_age(block, values["force"], "force", whole_policy)
        amounts, growths = [], []
        for i, leg in enumerate(self.legs):
            by_state = [
                self._checked_by_age(block, column, "amount", leg.amount_period)
                for column in np.moveaxis(np.atleast_3d(values[f"amount{i}"]), -1, 0)
            ]
            amounts.append(np.stack(by_state, -1) if len(by_state) > 1 else by_state[0][..., None])
            growth = values[f"growth{i}"].reshape(-1, 1)
            growths.append(
                self._checked_rates(block, growth, "growth")[:, 0] if leg.grows else None
            )
        valuation = Valuation(
            block, self.edges, force, self.legs, amounts, growths, self.cycle, curve
        )
        beyond = valuation.beyond_table(self.issue)
        if beyond.any():
            forbid(
                some(beyond) if self.ages_were_named else beyond[:, 0],
                (),
                f"A policy issued at age {show(self.edges[self.issue[some(beyond, 0)][0]])} runs "
                f"past age {show(self.edges[len(block.age)])}, where the table is truncated while "
                "people are alive ({where}). Shorten the term or deferment, leave the term out to "
                "count to the table's end, or build the table with closure='absorb' or 'open'.",
                error=ArgumentError,
            )
        if self.warns:
            if self.has_unused_rates:
                rules.warn_of_unseen_returns(block, self.legs, self.issue[0])
                if self.is_for_couples:
                    rules.warn_of_unseen_order(block, self.legs)
            rules.warn_if_open_group_matters(valuation, self.issue[-1], self.needs_lifespans)
        return with_open_group_spread(valuation, self.issue), beyond

    def _checked_by_age(
        self,
        block: Block,
        values: Floats,
        name: str,
        period: tuple[float, float],
        above: float = -np.inf,
    ) -> Floats:
        """(B|1, E): interest or amounts by age, checked at the ages where they are used.

        They must be finite and `above` a bound during the `period`, in years from each issue. At
        other ages, and before a table's first row, the user need not give any. The nearest valid
        value is filled in there, so that no NaN enters the recursion.
        """
        shape, ages = (len(values), len(self.edges) - 1), len(block.age)
        valid = np.isfinite(values) & (values > above)
        if valid.all():
            return np.broadcast_to(values, shape)
        x = np.arange(shape[1])
        starts, stops = (schedule.locate(self.edges, self.edges[self.issue] + t) for t in period)
        last_started = np.searchsorted(np.minimum(starts, x[-1]), x, "right") - 1
        used = ((last_started >= 0) & (x < stops[last_started]))[None]
        if block.missing is not None:
            table_has_begun = np.maximum.accumulate(some(~block.missing), axis=1)
            used = used & table_has_begun[:, np.minimum(x, ages - 1)]
        bad = ~valid & (used if values.shape[1] > 1 else some(used)[:, None])
        bound = " above -1, as in 0.03 for 3% a year" if above == -1 else ""
        rule = (
            f"it must be a finite number{bound}, at every age that the flows reach. Correct it, "
            "or let each value hold until the next with reindex(age=ds.age, method='ffill')."
        )
        message = f"{name} has no value at {{where}}; {rule}"
        forbid((bad & np.isnan(values))[:, :ages], ("age",), message, 0, ArgumentError)
        message = f"{name} is {{value}} at {{where}}; {rule}"
        forbid(bad[:, :ages], ("age",), message, values[:, :ages], ArgumentError)
        message = f"{name} is invalid after the table's last age, for {{where}}; {rule}"
        forbid(some(bad[:, ages:]), (), message, error=ArgumentError)
        nearest = np.maximum.accumulate(np.where(valid, x[: valid.shape[1]], 0), axis=1)
        nearest = np.maximum(nearest, valid.argmax(axis=1)[:, None])
        return np.broadcast_to(np.take_along_axis(np.where(valid, values, 0.0), nearest, 1), shape)

    def _checked_rates(self, block: Block, rates: Floats, name: str) -> Floats:
        """(B|1, M): checked spot rates or growth rates. A group with no table may lack them."""
        bad = ~(np.isfinite(rates) & (rates > -1))
        has_table = True if block.missing is None else ~block.missing.all(axis=(1, 2))
        forbid(
            some(bad) & has_table,
            (),
            f"{name} is {{value}} for {{where}}; it must be a finite number above -1, as in 0.03 "
            "for 3% a year. Correct it.",
            rates[np.arange(len(rates)), bad.argmax(axis=1)],
            ArgumentError,
        )
        rates = np.where(bad, 0.0, rates)
        if self.warns and (largest := rates.max()) > _MAX_LIKELY_RATE:
            block.warn_once(
                name,
                f"{name} reaches {show(largest)}, which is taken as {largest:.0%} a year. If it is "
                "in percent, divide it by 100.",
            )
        return rates


@dataclass(frozen=True, eq=False)
class ContractKernel:
    """The kernel that the bridge runs for a contract: it values each variant on a block.

    Attributes
    ----------
    plans
        One for each variant.
    work
        ``work(valuation, at, **inputs)`` gives the values (B, N, ...) at the N positions `at`.
    positions
        For each plan, the ascending positions of the ages at which it has a value.
    rows
        The positions of the result's ages. A plan gets NaN at those that are not its own.
    inputs_for_work
        The names of the inputs that are passed on to `work`.
    stacked
        Whether the variants make a last axis of the result.
    """

    plans: Sequence[Plan]
    work: Callable[..., Floats]
    positions: Sequence[Ints]
    rows: Ints
    inputs_for_work: Sequence[str]
    stacked: bool

    def __call__(self, block: Block, variant: Floats | None = None, **inputs: Floats) -> Floats:
        """Value every table under every plan, or under the one plan that `variant` (B|1,) names."""
        tasks: list[tuple[int, Ints | None]] = [(code, None) for code in range(len(self.plans))]
        if variant is not None:
            variant = np.broadcast_to(variant, len(block.probability))
            tasks = [(int(code), np.flatnonzero(variant == code)) for code in np.unique(variant)]
        results = []
        for code, tables in tasks:
            part, own, at = block, inputs, self.positions[code]
            if tables is not None:
                part = block.take(tables)
                own = {key: x if len(x) == 1 else x[tables] for key, x in inputs.items()}
            try:
                valuation, beyond = self.plans[code].valuation(part, own)
                values = self.work(valuation, at, **{key: own[key] for key in self.inputs_for_work})
            except Fault as fault:
                if tables is not None:  # The error must name the table by its place in the block.
                    fault.group = int(tables[fault.group or 0])
                raise
            if beyond.any():
                values[beyond] = np.nan
            if not np.array_equal(at, self.rows):
                values = values[:, np.searchsorted(at, self.rows).clip(max=len(at) - 1)]
                values[:, ~np.isin(self.rows, at)] = np.nan
            results.append(values)
        if variant is None:
            return np.stack(results, axis=-1) if self.stacked else results[0]
        result = np.empty((len(variant), *results[0].shape[1:]))
        for (_, tables), values in zip(tasks, results, strict=True):
            result[tables] = values
        return result
