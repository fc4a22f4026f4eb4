"""From cash flows and interest, as the user gives them, to a kernel's `Valuation`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from msxr.actuarial.flows import Amount, Annuity, Endowment, Flow, Insurance, check_number
from msxr.bridge.align import Input, conform
from msxr.bridge.timing import Timing, TimingLike, resolve_timing
from msxr.builders.long_format import tidy_ages
from msxr.errors import ArgumentError, warn
from msxr.kernels.arrays import Bools, Floats, Ints, some
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL, forbid
from msxr.kernels.money import schedule
from msxr.kernels.money.payments import hidden_moves
from msxr.kernels.money.schedule import Leg
from msxr.kernels.money.valuation import Valuation
from msxr.table.chain import Chain
from msxr.table.labels import show, snapped

Rate = float | xr.DataArray | None

_AGE = ("age",)
_LONG_AGE = "_age"  # money's grid, which the bridge must not cut to the table's


@dataclass(frozen=True, eq=False)
class Plan:
    """The part of a `Contract` that kernels capture: small arrays, and no table.

    Attributes
    ----------
    constants
        The interest and amounts that are plain numbers; the others arrive as inputs.
    issue : (N,)
        The positions of the ages at issue, ascending.
    strict
        Whether a term past a truncated table is an error, and not NaN.
    unused_rates
        Whether the table has rates, and no timing says whether to count moves by them.
    """

    legs: Sequence[Leg]
    edges: Floats
    cycle: int
    constants: dict[str, float]
    issue: Ints
    strict: bool
    unused_rates: bool
    destinations: tuple[str, ...]

    def open(self, block: Block, inputs: dict[str, Floats]) -> tuple[Valuation, Bools]:
        """The valuation of a block, and (B, N) the ages at issue that it cannot serve."""
        values = {key: np.full((1, 1), number) for key, number in self.constants.items()} | inputs
        span = 0.0, max(leg.end for leg in self.legs)
        if "interest" in values:
            force = np.log1p(self._checked(block, values["interest"], "interest", span, -1))
        else:
            force = self._checked(block, values["force"], "force", span)
        amounts = [
            self._checked(block, values[f"amount{i}"], "amount", leg.span)
            for i, leg in enumerate(self.legs)
        ]
        if self.unused_rates:
            self._warn_of_hidden_moves(block)
        if "rate" in inputs:
            block = replace(block, rate=inputs["rate"])
        valuation = Valuation(block, self.edges, force, self.legs, amounts, self.cycle)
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
        return valuation.unrolled(self.issue), beyond

    def _warn_of_hidden_moves(self, block: Block) -> None:
        for leg in self.legs:
            if leg.kind == "insurance" and len(paths := hidden_moves(block, leg)):
                path = " to ".join(repr(self.destinations[i]) for i in paths[0])
                warn(
                    "Under the default timing a move is a change of state between the two "
                    f"ends of an interval, which miscounts those who go from {path} within one. "
                    "The table has rates: pass timing='exact' (or 'linear', if it was built by "
                    "that method) to count every move, or timing='mid' to count changes."
                )
                return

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


@dataclass(frozen=True, eq=False)
class Contract:
    """Cash flows fitted to a table.

    Attributes
    ----------
    chain
        With an open class written out as far as the flows need.
    money
        The grid of interest and amounts, which may go on after `chain`.
    settings
        What a result's attributes record.
    """

    chain: Chain
    money: Chain
    timing: Timing
    plan: Plan
    inputs: dict[str, Input]
    settings: dict[str, object]


def prepare(
    chain: Chain,
    flows: Sequence[Flow],
    issue: Ints,
    *,
    interest: Rate,
    force: Rate,
    timing: TimingLike,
    means: bool = True,
    strict: bool = True,
    masks: Sequence[Floats | None] | None = None,
) -> Contract:
    """Check flows against a table, for policies issued at the ascending positions `issue`.

    `masks` replace the flows' own, to value several states or moves at once.
    """
    if (interest is None) == (force is None):
        raise ArgumentError(
            "Give exactly one of interest (effective, per year, as in interest=0.03) and force "
            f"(continuously compounded); found {'neither' if force is None else 'both'}."
        )
    name, rate = ("force", force) if interest is None else ("interest", interest)
    assert rate is not None
    check_number(name, rate)
    if name == "interest" and not isinstance(rate, xr.DataArray) and rate <= -1:
        raise ArgumentError(f"interest={show(rate)} must be above -1, as in -0.01 for -1% a year.")
    when = resolve_timing(chain, timing, integrations=means)
    legs = [_leg(chain, flow) for flow in flows]
    if masks is not None:
        legs = [replace(leg, mask=mask) for leg, mask in zip(legs, masks, strict=True)]

    values: dict[str, Amount] = {name: rate} | {f"amount{i}": f.amount for i, f in enumerate(flows)}
    arrays = {key: value for key, value in values.items() if isinstance(value, xr.DataArray)}
    cycle = schedule.cycle(legs, chain.width[-1]) if chain.open_ended else 1
    money = _money_grid(chain, legs, chain.age[issue[-1]], list(arrays.values()), cycle)
    chain = money if chain.open_ended else chain
    last = math.inf if chain.open_ended else chain.edges[-1]
    for leg in legs:
        schedule.check_fit(leg, money.edges, chain.age[issue], last)

    inputs = {
        key: on_money_grid(money, Input(value, _AGE, key.rstrip("0123456789"), {"age": np.nan}))
        for key, value in arrays.items()
    }
    counts_moves = any(leg.kind == "insurance" for leg in legs)
    has_rates = "rate" in chain.table.variables
    if counts_moves and has_rates and when.scheme in ("linear", "cubic"):
        inputs["rate"] = Input(chain.table["rate"], CELL, "rate")
    constants = {key: float(value) for key, value in values.items() if key not in arrays}
    unused = has_rates and timing is None
    plan = Plan(legs, money.edges, cycle, constants, issue, strict, unused, chain.destinations)
    return Contract(chain, money, when, plan, inputs, {name: rate, "timing": when.description})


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


def move_mask(chain: Chain, flow: Insurance) -> Bools:
    """(S, D): the moves that an insurance pays for."""
    mask = chain.moves(flow.transitions)
    if (stays := mask.diagonal()).any():
        raise ArgumentError(
            f"transitions={flow.transitions!r} names staying in {chain.origins[stays.argmax()]!r}, "
            "which is no move. Use an Annuity or an Endowment to pay for being in a state."
        )
    return mask


def _leg(chain: Chain, flow: Flow) -> Leg:
    begin = float(flow.deferred)
    end = math.inf if flow.term is None else begin + flow.term
    if isinstance(flow, Insurance):
        mask = move_mask(chain, flow)
    else:
        mask = chain.select(chain.origins if flow.states is None else flow.states)
    columns = mask[..., None].astype(float)
    if isinstance(flow, Endowment):
        avoided = None if flow.avoiding is None else chain.select(flow.avoiding, name="avoiding")
        return Leg("endowment", columns, 0.0, False, end, end, end, avoided)
    period = 0.0 if flow.payment == "continuous" else 1 / flow.frequency
    if isinstance(flow, Annuity):
        due = flow.payment == "due"
        return Leg("annuity", columns, period, due, begin, begin + flow.certain, end)
    return Leg("insurance", columns, period, False, begin, begin, end)


def _money_grid(
    chain: Chain, legs: Sequence[Leg], issue: float, arrays: list[xr.DataArray], cycle: int
) -> Chain:
    """The grid continued until nothing changes any more: no flow, no amount, no interest."""
    reach = [chain.age[-1] if chain.open_ended else chain.edges[-1]]
    for array in arrays:
        if "age" in array.indexes and array["age"].dtype.kind in "fiu" and array["age"].size:
            reach.append(array["age"].values.max())
    for leg in legs:
        if chain.open_ended or leg.guaranteed > leg.begin:
            reach.append(issue + (max(leg.marks) if chain.open_ended else leg.guaranteed))
    return replace(chain, open_ended=True).through(max(reach) + (cycle - 1) * chain.width[-1])
