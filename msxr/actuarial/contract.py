"""Fitting a portfolio's cash flows and interest to a table, ready to be valued.

Every public function on money makes a `Contract`, and then asks it for a result by the age at
issue or by the attained age. The contract hands the work to the bridge, which runs it on all the
groups of the table. ``chain`` describes the table's ages and states.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from msxr.actuarial.flows import Amount
from msxr.actuarial.interest import Interest
from msxr.actuarial.legs import amount_of, leg_of, with_mask
from msxr.actuarial.plan import ContractKernel, Plan
from msxr.actuarial.portfolio import VARIANT, Portfolio
from msxr.actuarial.rules import timing_comparisons
from msxr.bridge.align import Input, conform
from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial, by_start
from msxr.bridge.timing import Timing, TimingLike, resolve_timing
from msxr.builders.long_format import tidy_ages
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.money import schedule
from msxr.kernels.money.schedule import Leg
from msxr.kernels.money.valuation import Valuation
from msxr.table.chain import Chain
from msxr.table.labels import snapped

# The name of the ages of interest and amounts. The bridge would cut "age" to the table's own.
_MONEY_AGE = "_age"

# With so few states, NumPy's calls at each age cost more than their arithmetic. Large blocks of
# tables then pay, although they do not fit the processor's cache.
_MAX_STATES_FOR_LARGE_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class Contract:
    """The cash flows of a portfolio, checked against a table and laid over its ages.

    Attributes
    ----------
    chain
        The table's ages and states. A repeating last row is written out as far as the flows need.
    money_grid
        The ages of interest and amounts. They go on after `chain` if a guarantee outlasts it.
    plans
        One for each of the portfolio's variants.
    inputs
        The interest, amounts and growth that are arrays, for the bridge to match with the groups.
    settings
        The interest and the timing, as a result's attributes record them.
    """

    chain: Chain
    money_grid: Chain
    timing: Timing
    portfolio: Portfolio
    plans: list[Plan]
    inputs: dict[str, Input]
    settings: dict[str, Any]

    @classmethod
    def of(
        cls,
        portfolio: Portfolio,
        interest: Interest,
        timing: TimingLike,
        *,
        moments: bool = False,
        needs_lifespans: bool = False,
        reads_rate: bool = False,
        masks: Sequence[Floats | None] | None = None,
    ) -> Contract:
        """Check a portfolio's flows against its table, and prepare them for the kernels.

        Parameters
        ----------
        moments
            Whether moments are wanted. Their timing must give a time to each transition.
        needs_lifespans
            Whether the result depends on when each life ends, as a variance does.
        reads_rate
            Whether the work needs the table's rates, whatever the timing.
        masks
            A `Leg.mask` for each flow in place of its own, to value several states at once.
        """
        chain, flows = portfolio.chain, portfolio.variants[0]
        variants = [[leg_of(chain, flow) for flow in variant] for variant in portfolio.variants]
        if masks is not None:
            variants = [
                [with_mask(chain, leg, mask) for leg, mask in zip(legs, masks, strict=True)]
                for legs in variants
            ]
        legs = [leg for variant in variants for leg in variant]

        values: dict[str, Amount] = {interest.name: interest.rate}
        for i, flow in enumerate(flows):
            values |= {f"amount{i}": amount_of(chain, flow), f"growth{i}": flow.growth}
        arrays = {key: value for key, value in values.items() if isinstance(value, xr.DataArray)}
        constants = {key: float(value) for key, value in values.items() if key not in arrays}

        youngest = chain.age[min(issue[0] for issue in portfolio.issues)]
        oldest = chain.age[max(issue[-1] for issue in portfolio.issues)]
        cycle = schedule.cycle_length(legs, chain.width[-1]) if chain.open_ended else 1
        grid = _money_grid(chain, legs, oldest, list(arrays.values()), interest.maturity, cycle)
        chain = grid if chain.open_ended else chain
        inputs = {key: _as_input(grid, key.rstrip("0123456789"), x) for key, x in arrays.items()}

        force = constants.get("force", math.log1p(constants.get("interest", math.inf)))
        comparisons = timing_comparisons(
            legs,
            chain.width.max(),
            force=force,
            amounts_by_state=any("state" in given.dims for given in inputs.values()),
            needs_lifespans=needs_lifespans,
            moments=moments,
        )
        resolved = resolve_timing(chain, timing, integrations=not moments, comparisons=comparisons)
        has_rate = chain.rate_name in chain.table.variables
        if resolved.scheme in ("linear", "cubic") and any(leg.kind == "insurance" for leg in legs):
            reads_rate = True  # These timings count claims as rates times years.
        resolved = replace(resolved, reads_rate=reads_rate and has_rate)
        # The default timing is judged over the ages at which some policy pays.
        paying = youngest + min(leg.begin for leg in legs), oldest + max(leg.end for leg in legs)
        chain = replace(chain, bounds=paying)

        edges, last_age = grid.edges, math.inf if chain.open_ended else chain.edges[-1]
        plans = []
        for variant, issue in zip(variants, portfolio.issues, strict=True):
            for leg in variant:
                schedule.check_fits_grid(leg, edges, chain.age[issue], last_age)
            plans.append(
                Plan(
                    legs=variant,
                    edges=edges,
                    cycle=cycle,
                    constants=constants,
                    maturity=interest.maturity,
                    issue=issue,
                    ages_were_named=portfolio.age is not None,
                    needs_lifespans=needs_lifespans,
                    has_unused_rates=has_rate and timing is None,
                    is_for_couples=all("|" in state for state in chain.destinations),
                )
            )
        settings = {interest.name: interest.description, "timing": resolved.description}
        return cls(chain, grid, resolved, portfolio, plans, inputs, settings)

    @property
    def legs(self) -> list[Leg]:
        """The legs of all the variants, in one list."""
        return [leg for plan in self.plans for leg in plan.legs]

    def unwarned(self) -> Contract:
        """The contract for a pass that only prepares another, so that no warning comes twice."""
        return replace(
            self,
            chain=self.chain.unwarned(),
            timing=self.timing.unchecked(),
            plans=[replace(plan, warns=False) for plan in self.plans],
        )

    def by_issue(
        self,
        work: Callable[[Valuation, Ints], Floats],
        output: Mapping[str, Any],
        initial: Initial,
        workspace: int = 0,
    ) -> xr.DataArray:
        """A labelled result by the age and the state at issue, such as a present value.

        ``work(valuation, issue)`` gives an array (tables, issues, states, *output), and `output`
        holds the labels of its last axes. `initial` averages over the states at issue. `workspace`
        is the number of floats for each table in the work's largest array.
        """
        starts = self.chain.starts(self.portfolio.age)
        # Naming all the ages must give the same warnings as leaving the ages out.
        every_age = np.array_equal(starts, np.arange(self.chain.given))
        positions = [plan.issue for plan in self.plans]
        kernel, output, inputs = self._kernel(
            work, positions, np.ravel(starts), output, {}, initial
        )
        is_quick = self._takes_quick_route()
        result = by_start(
            self.chain,
            kernel,
            output,
            age=None if every_age else self.portfolio.age,
            initial=initial,
            all_ages=False,
            inputs=inputs,
            timing=self.timing,
            workspace=workspace,
            primitive="spans" if is_quick else None,
            large_blocks=is_quick and len(self.chain.origins) <= _MAX_STATES_FOR_LARGE_BLOCKS,
        )
        return self.portfolio.by_policy(result, ("age", "origin", *output), by_issue=True)

    def by_attained_age(
        self,
        work: Callable[..., Floats],
        last: int,
        output: Mapping[str, Any],
        more: Mapping[str, Input] | None = None,
    ) -> xr.DataArray:
        """A labelled result at each age from issue to the position `last`, such as a reserve.

        Each variant must have a single age at issue. ``work(valuation, at, **more)`` gives an
        array (tables, ages, *output) at the positions `at`, the first of which is the issue.
        """
        positions = [np.arange(plan.issue[0], last + 1) for plan in self.plans]
        rows = max(positions, key=len)
        output = {"age": age_labels(self.chain, rows[0], self.money_grid.age[rows]), **output}
        kernel, output, inputs = self._kernel(work, positions, rows, output, more or {}, None)
        chain = self.chain.asked(np.unique([plan.issue for plan in self.plans]))
        result = apply(chain, kernel, output, inputs=inputs, timing=self.timing)
        return self.portfolio.by_policy(result, tuple(output), by_issue=False)

    def _kernel(
        self,
        work: Callable[..., Floats],
        positions: list[Ints],
        rows: Ints,
        output: Mapping[str, Any],
        more: Mapping[str, Input],
        initial: Initial,
    ) -> tuple[ContractKernel, dict[str, Any], dict[str, Input]]:
        """The `ContractKernel` for some work, the labels of its output, and its inputs.

        If the policies differ along a dimension that the table or an input has too, each group is
        valued under its own variant. Otherwise every group is valued once under every variant,
        along an added dimension from which the policies then pick their values.
        """
        variant, inputs, output = self.portfolio.variant, {**self.inputs, **more}, dict(output)
        if variant is not None:
            arrays = (given.data for given in (*inputs.values(), *self.timing.overrides))
            others = [self.chain.table, initial, *arrays]
            if any(dim in getattr(other, "dims", ()) for other in others for dim in variant.dims):
                inputs["variant"] = Input(variant, (), self.portfolio.varying)
            else:
                output[VARIANT] = np.arange(len(self.plans))
        kernel = ContractKernel(self.plans, work, positions, rows, list(more), VARIANT in output)
        return kernel, output, inputs

    def _takes_quick_route(self) -> bool:
        """Whether all the legs are annuities that the quick kernel `span_years` will value.

        The bridge then cuts the tables into blocks that suit that kernel. No result depends on it.
        """
        one_fraction = self.timing.scheme == "fraction" and not (
            self.timing.overrides or self.timing.uses_ax or self.chain.has_open_rows
        )
        by_state = any("state" in given.dims for given in self.inputs.values())
        if not one_fraction or by_state or self.plans[0].needs_lifespans:
            return False
        return all(
            (leg.kind, leg.guaranteed) == ("annuity", 0)
            and leg.claim_states is None
            and (leg.end < math.inf or (leg.mask is None and not self.chain.open_ended))
            for leg in self.legs
        )


def _money_grid(
    chain: Chain,
    legs: Sequence[Leg],
    oldest_issue: float,
    arrays: list[xr.DataArray],
    maturity: Floats | None,
    cycle: int,
) -> Chain:
    """The table's ages, continued for as long as any payment, amount or interest still changes.

    From the last `cycle` of intervals on, everything repeats. The sum over a repeating last row is
    then a geometric series. Other tables need added ages only for a guarantee or an open age group.
    """
    changes = [chain.age[-1] if chain.open_ended else chain.edges[-1]]
    for array in arrays:
        if "age" in array.indexes and array["age"].dtype.kind in "fiu" and array["age"].size:
            changes.append(array["age"].values.max())
    for leg in legs:
        if chain.open_ended:
            changes.append(oldest_issue + max(leg.key_times))
        elif leg.guaranteed > leg.begin:
            changes.append(oldest_issue + leg.guaranteed)
    endless = [leg for leg in legs if chain.open_ended and leg.end == math.inf]
    if endless and maturity is not None:  # The last forward rate starts at the last maturity but 1.
        changes.append(oldest_issue + np.append(0, maturity)[-2])
    longest_claim = max((leg.claim_times[-1] for leg in endless), default=0.0)
    end = max(changes) + longest_claim + (cycle - 1) * chain.width[-1]
    return replace(chain, open_ended=True).through(end)


def _as_input(money_grid: Chain, name: str, array: xr.DataArray) -> Input:
    """Tell the bridge which dimensions of the argument `name` are its own, and are not groups."""
    if name == "growth":
        return Input(array, (), name)
    if name == "spot":
        return Input(array, ("maturity",), name)
    dims = ("age", "state") if name == "amount" and "state" in array.dims else ("age",)
    return on_money_grid(money_grid, Input(array, dims, name, {"age": np.nan}))


def on_money_grid(money_grid: Chain, given: Input) -> Input:
    """An argument by age, matched to `Contract.money_grid`, for the bridge to pass on whole."""
    data = conform(money_grid, given).drop_vars("age", errors="ignore")
    data = data.rename(age=_MONEY_AGE) if "age" in data.dims else data
    return Input(data, tuple(_MONEY_AGE if dim == "age" else dim for dim in given.dims), given.name)


def age_labels(chain: Chain, first: int, age: Floats) -> np.ndarray:
    """Labels for the consecutive ages `age`, which start at the table's position `first`.

    They are the table's own labels as far as the table goes. Later ages are cleared of the rounding
    error that comes from adding up widths, so that ``sel(age=120)`` finds them.
    """
    own = chain.age_labels[first : min(first + len(age), chain.given)]
    added = snapped(age[len(own) :])
    return np.concatenate([own, tidy_ages(added)]) if added.size else own
