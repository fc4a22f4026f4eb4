"""From cash flows and interest, as the user gives them, to a kernel that runs on the table."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from msxr.actuarial.flows import Amount
from msxr.actuarial.interest import Interest
from msxr.actuarial.legs import amount_of, leg_of, masked
from msxr.actuarial.plan import EachPlan, Plan
from msxr.actuarial.portfolio import VARIANT, Portfolio
from msxr.bridge.align import Input, conform
from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial, by_start
from msxr.bridge.timing import Timing, TimingLike, resolve_timing
from msxr.bridge.timing_rule import Comparison, counted_ages
from msxr.builders.long_format import tidy_ages
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.distributions.risk import mean_count
from msxr.kernels.money import schedule
from msxr.kernels.money.schedule import Leg
from msxr.kernels.money.valuation import Valuation
from msxr.table.chain import Chain
from msxr.table.labels import snapped

_LONG_AGE = "_age"  # money's grid, which the bridge must not cut to the table's
_FEW = 4  # states, with which NumPy's calls at each age outweigh their arithmetic
_FINER = "Use a finer grid from ds.mslt.regrid(width=...), or timing='mid' to keep this result."


@dataclass(frozen=True, eq=False)
class Contract:
    """Cash flows fitted to a table.

    Attributes
    ----------
    chain
        With an open class written out as far as the flows need.
    money
        The grid of interest and amounts, which may go on after `chain`.
    plans
        One for each of the portfolio's variants.
    settings
        What a result's attributes record.
    """

    chain: Chain
    money: Chain
    timing: Timing
    portfolio: Portfolio
    plans: list[Plan]
    inputs: dict[str, Input]
    settings: dict[str, Any]

    @property
    def legs(self) -> list[Leg]:
        """Those of all the variants."""
        return [leg for plan in self.plans for leg in plan.legs]

    def by_issue(
        self,
        work: Callable[[Valuation, Ints], Floats],
        output: Mapping[str, Any],
        initial: Initial,
        workspace: int = 0,
    ) -> xr.DataArray:
        """A result by the age and state at issue: `work` gives (B, N, S, *output) for N issues."""
        named = self.chain.starts(self.portfolio.age)
        starts = np.ravel(named)
        every_age = np.array_equal(named, np.arange(self.chain.given))  # judged as the default is

        def issued(plan: Plan, block: Block, inputs: dict[str, Floats]) -> Floats:
            valuation, beyond = plan.open(block, inputs)
            values = work(valuation, plan.issue)
            values[beyond] = np.nan
            if np.array_equal(plan.issue, starts):
                return values
            values = values[:, np.searchsorted(plan.issue, starts).clip(max=len(plan.issue) - 1)]
            values[:, ~np.isin(starts, plan.issue)] = np.nan
            return values

        kernel, output, inputs = self._each(issued, output, {}, initial)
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
            primitive="spans" if self._is_plain else None,
            large_blocks=self._is_plain and len(self.chain.origins) <= _FEW,
        )
        return self.portfolio.looked_up(result, ("age", "origin", *output), by_issue=True)

    def by_attained_age(
        self,
        work: Callable[..., Floats],
        last: int,
        output: Mapping[str, Any],
        more: Mapping[str, Input] | None = None,
    ) -> xr.DataArray:
        """A result by the ages from issue to the position `last`, for one issue in each variant.

        ``work(valuation, at, **more)`` gives (B, N, *output) at the N positions `at`.
        """
        first, names = min(int(plan.issue[0]) for plan in self.plans), list(more or {})

        def followed(plan: Plan, block: Block, inputs: dict[str, Floats]) -> Floats:
            at = np.arange(plan.issue[0], last + 1)
            values = work(plan.open(block, inputs)[0], at, **{key: inputs[key] for key in names})
            if at[0] == first:
                return values
            before = np.full((len(values), at[0] - first, *values.shape[2:]), np.nan)
            return np.concatenate([before, values], axis=1)

        labels = age_labels(self.chain, first, self.money.age[first : last + 1])
        kernel, output, inputs = self._each(followed, {"age": labels, **output}, more or {}, None)
        chain = self.chain.asked(np.unique([plan.issue for plan in self.plans]))
        result = apply(chain, kernel, output, inputs=inputs, timing=self.timing)
        return self.portfolio.looked_up(result, tuple(output), by_issue=False)

    @property
    def _is_plain(self) -> bool:
        """Whether the work is little but `span_years`, so that blocks should suit its twin."""
        alike = self.timing.scheme == "fraction" and not self.timing.overrides
        alike &= not (self.timing.uses_ax or self.chain.has_last_class or self.plans[0].spread)
        alike &= not any("state" in given.dims for given in self.inputs.values())
        return alike and all(
            (leg.kind, leg.guaranteed) == ("annuity", 0)
            and leg.episode is None
            and (leg.end < math.inf or (leg.mask is None and not self.chain.open_ended))
            for leg in self.legs
        )

    def _each(
        self,
        work: Callable[[Plan, Block, dict[str, Floats]], Floats],
        output: Mapping[str, Any],
        more: Mapping[str, Input],
        initial: Initial,
    ) -> tuple[EachPlan, dict[str, Any], dict[str, Input]]:
        """The kernel, its output and its inputs. Variants that no group shares are valued once."""
        variant, inputs = self.portfolio.variant, {**self.inputs, **more}
        if variant is None:
            return EachPlan(self.plans, work, False), dict(output), inputs
        others = [
            self.chain.table,
            initial,
            *(x.data for x in (*inputs.values(), *self.timing.overrides)),
        ]
        if any(dim in getattr(other, "dims", ()) for other in others for dim in variant.dims):
            inputs["variant"] = Input(variant, (), self.portfolio.varying)
            return EachPlan(self.plans, work, False), dict(output), inputs
        output = {**output, VARIANT: np.arange(len(self.plans))}
        return EachPlan(self.plans, work, True), output, inputs


def prepare(
    portfolio: Portfolio,
    interest: Interest,
    timing: TimingLike,
    *,
    means: bool = True,
    spread: bool = False,
    reads_rate: bool = False,
    masks: Sequence[Floats | None] | None = None,
) -> Contract:
    """Check a portfolio's flows against its table.

    `masks` replace the flows' own, to value several states or moves at once. For
    `spread` see `Plan`, and for `reads_rate`, `Timing`.
    """
    chain, flows = portfolio.chain, portfolio.variants[0]
    variants = [[leg_of(chain, flow) for flow in variant] for variant in portfolio.variants]
    if masks is not None:
        variants = [
            [masked(chain, leg, mask) for leg, mask in zip(legs, masks, strict=True)]
            for legs in variants
        ]
    legs = [leg for variant in variants for leg in variant]

    values: dict[str, Amount] = {interest.name: interest.rate}
    for i, flow in enumerate(flows):
        values |= {f"amount{i}": amount_of(chain, flow), f"growth{i}": flow.growth}
    arrays = {key: value for key, value in values.items() if isinstance(value, xr.DataArray)}
    constants = {key: float(value) for key, value in values.items() if key not in arrays}
    cycle = schedule.cycle(legs, chain.width[-1]) if chain.open_ended else 1
    latest = chain.age[max(issue[-1] for issue in portfolio.issues)]
    money = _money_grid(chain, legs, latest, list(arrays.values()), interest.maturity, cycle)
    chain = money if chain.open_ended else chain

    inputs = {key: _input(money, key.rstrip("0123456789"), array) for key, array in arrays.items()}
    when = _timing(chain, legs, timing, means, reads_rate)
    earliest = chain.age[min(issue[0] for issue in portfolio.issues)]
    paid = earliest + min(leg.begin for leg in legs), latest + max(leg.end for leg in legs)
    chain = replace(chain, bounds=paid)  # by which a default timing is judged

    edges, last = money.edges, math.inf if chain.open_ended else chain.edges[-1]
    plans = []
    for variant, issue in zip(variants, portfolio.issues, strict=True):
        for leg in variant:
            schedule.check_fit(leg, edges, chain.age[issue], last)
        plans.append(
            Plan(
                legs=variant,
                edges=edges,
                cycle=cycle,
                constants=constants,
                maturity=interest.maturity,
                issue=issue,
                strict=portfolio.age is not None,
                spread=spread,
                unused_rates=chain.rate_name in chain.table.variables and timing is None,
            )
        )
    settings = {interest.name: interest.description, "timing": when.description}
    return Contract(chain, money, when, portfolio, plans, inputs, settings)


def _timing(
    chain: Chain, legs: Sequence[Leg], timing: TimingLike, means: bool, reads_rate: bool
) -> Timing:
    """The timing, with the comparisons by which its default is held against the table's rates."""
    remedy = Comparison.remedy if means else _FINER
    insured = (leg.mask for leg in legs if leg.kind == "insurance")
    masks = {mask.tobytes(): mask for mask in insured if mask is not None}
    comparisons = [
        Comparison(partial(_number_of_claims, mask=mask), counts=True, remedy=remedy)
        for mask in masks.values()
        if _may_miss_claims(mask)
    ]
    widest = chain.width.max() - schedule.TOLERANCE
    if any(leg.kind != "endowment" and leg.period < widest for leg in legs):
        comparisons.append(Comparison(remedy=remedy))
    when = resolve_timing(chain, timing, integrations=means, comparisons=comparisons)
    counts = any(leg.kind == "insurance" for leg in legs) and when.scheme in ("linear", "cubic")
    return replace(
        when, reads_rate=(reads_rate or counts) and chain.rate_name in chain.table.variables
    )


def _may_miss_claims(mask: Floats) -> bool:
    """Whether two transitions in one interval can owe other claims than their two ends show."""
    states = len(mask)
    moves = np.eye(*mask.shape[:2]) == 0
    differs = (mask[:, :states, None] + mask != mask[:, None]).any(axis=-1)
    return bool((moves[:, :states, None] & moves & differs).any())


def _number_of_claims(block: Block, mask: Floats) -> Floats:
    return mean_count(block, mask, counted_ages(block))


def _input(money: Chain, name: str, array: xr.DataArray) -> Input:
    if name in ("spot", "growth"):
        return Input(array, ("maturity",) * (name == "spot"), name)
    dims = ("age", "state") if name == "amount" and "state" in array.dims else ("age",)
    return on_money_grid(money, Input(array, dims, name, {"age": np.nan}))


def on_money_grid(money: Chain, given: Input) -> Input:
    """An argument whose ages are matched to `Contract.money`, and passed on as they are."""
    data = conform(money, given).drop_vars("age", errors="ignore")
    data = data.rename(age=_LONG_AGE) if "age" in data.dims else data
    return Input(data, tuple(_LONG_AGE if dim == "age" else dim for dim in given.dims), given.name)


def age_labels(chain: Chain, first: int, age: Floats) -> np.ndarray:
    """Labels for consecutive ages from position `first`, such that ``sel(age=120)`` finds them.

    They are the table's own as far as it goes, and then free of the noise of adding up widths.
    """
    own = chain.age_labels[first : min(first + len(age), chain.given)]
    added = snapped(age[len(own) :])
    return np.concatenate([own, tidy_ages(added)]) if added.size else own


def _money_grid(
    chain: Chain,
    legs: Sequence[Leg],
    issue: float,
    arrays: list[xr.DataArray],
    maturity: Floats | None,
    cycle: int,
) -> Chain:
    """The grid continued until nothing changes any more: no flow, no amount, no interest."""
    reach = [chain.age[-1] if chain.open_ended else chain.edges[-1]]
    for array in arrays:
        if "age" in array.indexes and array["age"].dtype.kind in "fiu" and array["age"].size:
            reach.append(array["age"].values.max())
    for leg in legs:
        if chain.open_ended or leg.guaranteed > leg.begin:
            reach.append(issue + (max(leg.marks) if chain.open_ended else leg.guaranteed))
    endless = [leg for leg in legs if chain.open_ended and leg.end == math.inf]
    if endless and maturity is not None:
        reach.append(issue + np.append(0, maturity)[-2])
    on_claim = max((leg.claim_times[-1] for leg in endless), default=0.0)
    end = max(reach) + on_claim + (cycle - 1) * chain.width[-1]
    return replace(chain, open_ended=True).through(end)
