"""The slope of a cohort's mean reward in each transition probability.

A reward is what a person earns by each transition, such as years of life or money. When one
probability rises, the probability of the residual destination falls by as much, so that the row
still sums to 1. `decompose` shares the checks of the arguments that are made here.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial, for_cohort, shares_at, shares_input
from msxr.bridge.timing import MID, TimingLike, resolve_timing
from msxr.bridge.timing_rule import Comparison
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, some
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL
from msxr.kernels.open_group import share_inside
from msxr.kernels.rewards import gradients
from msxr.kernels.rewards.checks import checked_reward
from msxr.measures.moments import DEFAULT_TIMING
from msxr.measures.reward_input import Reward, reward_input
from msxr.measures.rewards import occupancy
from msxr.table import schema
from msxr.table.chain import Between, Chain
from msxr.table.labels import Label, States, as_label
from msxr.table.provenance import labelled

_YEARS = Comparison(
    remedy="Make the grid finer with ds.mslt.regrid, decompose with timing='exact', or use "
    "timing='mid' to keep this result."
)


def sensitivity(
    ds: xr.Dataset,
    reward: Reward | None = None,
    *,
    states: States | None = None,
    age: float | None = None,
    between: Between = None,
    initial: Initial = True,
    timing: TimingLike = None,
    residual: Label = "stay",
) -> xr.DataArray:
    """How much life expectancy, or any mean reward, changes with each transition probability.

    Let l(x, i) be the cohort in state i at age x. Let w(x, i, j) be the reward of the transition to
    j, plus the mean reward from j on. The sensitivity is ``l(x, i) (w(x, i, j) - w(x, i, r))``,
    where r is the residual destination: a row must add up to 1, so r gives up what j gains. The
    reward and the starting distribution are held fixed.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    reward : xarray.DataArray or str, optional
        A reward from ``ds.mslt.rewards``; by default the years lived in `states`.
    states : str or list of str, optional
        The states whose years count; by default all living states.
    age : float, optional
        The age at which the cohort starts; by default the youngest.
    between : (float, float), optional
        Count only what is earned between these exact ages.
    initial : True, str, mapping or xarray.DataArray
        The cohort's starting state or starting distribution; by default the table's.
    timing : str, float, mapping or xarray.DataArray, optional
        When transitions happen within an interval: "start", "mid", "end", "ax" or a fraction.
    residual : str
        ``"stay"``, or the destination that makes up for each change.

    Returns
    -------
    xarray.DataArray
        Over the groups and the ``age``, ``origin`` and ``destination`` of the probability, from
        the starting age on. It is 0 for the residual destination. It is NaN for a transition into
        or out of a row that the table lacks, and in a whole row whose residual leads to such a row.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1, 2], "qx": [0.5, 0.5, 1.0]})
    >>> ds.mslt.sensitivity().sel(origin="alive", destination="dead").values
    array([-1.5  , -0.5  , -0.125])
    """
    question = MeanReward.of(
        ds,
        reward,
        states=states,
        age=age,
        between=between,
        initial=initial,
        timing=timing,
        residual=residual,
    )
    first, column = question.first, question.residual

    def derivative(block: Block, reward: Floats, start: Floats) -> Floats:
        """The sensitivities of a block of tables, by age, origin and destination."""
        probability = block.probability[:, first:]
        gain = gradients.worth(probability, finite(reward[:, first:]), block.open_ended)
        if block.missing is not None:
            unknown = np.where(block.missing[:, first:], np.nan, 0.0)
            gain += unknown[..., None]
            gain[..., : block.states] += gradients.next_age(unknown, block.open_ended)[:, :, None]
        gain -= gradients.residual_cells(gain, column).copy()[..., None]
        gain *= gradients.visits(probability, start, block.open_ended)
        return gradients.with_repeats_added(gain, block.given - first)

    inputs = {"reward": question.reward, "start": question.start}
    result = apply(question.chain, derivative, question.cells, inputs=inputs)
    long_name = f"sensitivity of {question.what}"
    return labelled(
        result, question.chain, "sensitivity", long_name, question.units, **question.settings
    )


@dataclass(frozen=True)
class MeanReward:
    """The mean reward of one cohort: the checked arguments of `sensitivity` and `decompose`.

    Attributes
    ----------
    reward
        The mean of what each transition earns between the ages that count.
    start
        The starting distribution, which is NaN in groups that have no answer. Computing it checks
        the table and the reward and gives any warning, so later kernels need not do so.
    first, residual
        The positions of the starting age and of the residual destination (None for staying).
    what, units, settings
        What the result's attributes record.
    """

    chain: Chain
    reward: Input
    start: Input
    first: int
    residual: int | None
    what: str
    units: str
    settings: dict[str, Any]

    @property
    def cells(self) -> dict[str, Any]:
        """The labels of a result by age and transition."""
        age = self.chain.age_labels[self.first : self.chain.given]
        return {"age": age, "origin": None, "destination": None}

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        reward: Reward | None,
        *,
        states: States | None,
        age: float | None,
        between: Between,
        initial: Initial,
        timing: TimingLike,
        residual: Label,
        looks_to: float = -np.inf,
    ) -> MeanReward:
        """Check the arguments. The result tells the ages apart up to the age `looks_to`."""
        if reward is None:
            reward = occupancy(ds, states, timing=timing)
            if states is None:
                reward.attrs["long_name"] = "life expectancy"
        elif states is not None or timing is not None:
            raise ArgumentError(
                "states= and timing= describe the default reward, and a reward is given too. "
                "Pass them to the function that makes the reward."
            )
        chain, given = reward_input(schema.read(ds), reward)
        chain, inside = chain.window(between)
        first = chain.start(age)
        chain = chain.asked(first).looking_to(looks_to).by_state(states is not None)
        shares = shares_input(chain, initial)
        if shares is None:
            raise ArgumentError(
                f"initial={initial!r} gives no cohort. Pass a starting state, a mapping from state "
                "to share, a DataArray, or True for the table's shares."
            )
        chain = for_cohort(chain, shares)
        by_age, column = "age" in shares.data.dims, residual_column(chain, residual)

        def mean(block: Block, reward: Floats) -> Floats:
            """The mean reward of each transition, counting only what is earned within `between`."""
            earned = reward[:, min(reward.shape[1] - 1, 1)]
            if inside is not None:
                earned = earned * share_inside(block, finite(earned), inside)
            return np.broadcast_to(earned, block.probability.shape)

        def checked_start(block: Block, reward: Floats, initial: Floats) -> Floats:
            """Check the reward; give the starting distribution, or NaN if there is no answer."""
            _, blank = checked_reward(block, reward)
            start = shares_at(block, initial, by_age, slice(first, first + 1))[:, 0]
            if block.missing is not None:
                blank = blank | some((start > 0) & block.missing[:, first])
            return np.where(blank[:, None], np.nan, start)

        inputs = {"reward": given, "initial": shares}
        attrs, when = given.data.attrs, MID
        if DEFAULT_TIMING in attrs:
            when = resolve_timing(chain, None, comparisons=[_YEARS])
        found = apply(chain, checked_start, {"origin": None}, inputs=inputs, timing=when)
        start, chain = Input(found, ("origin",), "initial"), chain.unwarned()
        means = apply(chain, mean, dict.fromkeys(CELL), inputs={"reward": given})
        settings = {
            "residual": residual_name(chain, column),
            "starting_age": chain.age[first],
            "timing": attrs.get("timing"),
            "between": between,
            "initial": initial,
        }
        what = str(attrs.get("long_name", given.data.name or "the reward"))
        units = str(attrs.get("units", "1"))
        return cls(chain, Input(means, CELL, "reward"), start, first, column, what, units, settings)


def residual_column(chain: Chain, residual: Label) -> int | None:
    """The position of the destination that makes up for each change; None for staying."""
    if residual == "stay":
        return None
    return int(np.argmax(chain.select([as_label(residual)], "all", "residual")))


def residual_name(chain: Chain, column: int | None) -> str:
    """The residual destination, in the words that a result records."""
    return "staying" if column is None else f"moving to {chain.destinations[column]}"


def finite(values: Floats) -> Floats:
    """The values with 0 for NaN. After the checks, NaN is left only in rows that nobody reaches."""
    return np.where(np.isfinite(values), values, 0.0)
