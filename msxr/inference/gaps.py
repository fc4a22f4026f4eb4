"""Why two groups differ: the sensitivity of a mean reward, and the decomposition of a gap."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels import gradients
from msxr.kernels.arrays import Floats, some
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL
from msxr.kernels.reward_checks import checked_reward
from msxr.measures.reward_input import Reward, reward_input
from msxr.measures.rewards import occupancy
from msxr.table import schema
from msxr.table.align import Input
from msxr.table.bridge import apply
from msxr.table.chain import Between, Chain
from msxr.table.labels import Label, States, as_label, listing, show
from msxr.table.provenance import labelled
from msxr.table.sources import COMPONENT
from msxr.table.starts import Initial, shares_at, shares_input
from msxr.table.timing import TimingLike

_PARTS = ("probability", "reward", "start")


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
    """How much a cohort's mean reward changes per unit of each transition probability.

    With l(x, i) the cohort in state i at age x, and w(x, i, j) the reward of the move to j plus
    the mean reward from j on, it is ``l(x, i) (w(x, i, j) - w(x, i, r))``: a row must keep its
    sum, so the residual move r gives up what j gains. The reward and the starting shares are
    held fixed.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    reward : xarray.DataArray or str, optional
        As for `moments`; by default the years lived in `states`.
    states : str or list of str, optional
        By default all transient states.
    age : float, optional
        The age at which the cohort starts; by default the youngest.
    between, timing
        As for `expectancy`, without the integrations.
    initial : True, str, mapping or xarray.DataArray
        The cohort's starting state or shares, as for `expectancy`; by default the table's.
    residual : str
        ``"stay"``, or the destination that makes up for each change.

    Returns
    -------
    xarray.DataArray
        By the groups and the ``age``, ``origin`` and ``destination`` of the probability, from
        the starting age on. It is 0 for the residual move, and NaN for a move into or out of a
        row that the table lacks.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1, 2], "qx": [0.5, 0.5, 1.0]})
    >>> ds.mslt.sensitivity().sel(origin="alive", destination="dead").values
    array([-1.5  , -0.5  , -0.125])
    """
    question = _Question.of(ds, reward, states, age, between, initial, timing, residual)
    first, column = question.first, question.residual

    def derivative(block: Block, parts: Floats) -> Floats:
        probability, earned, start = _unpacked(parts[:, :, first:])
        gain = gradients.worth(probability, earned, block.open_ended)
        lacking = np.isnan(parts[:, 0, first:, :, 0])
        gain[lacking] = np.nan
        no_row = gradients.next_age(lacking * 1.0, block.open_ended)[:, :, None] > 0
        gain[..., : block.states][np.broadcast_to(no_row, gain[..., : block.states].shape)] = np.nan
        gain -= gradients.residual_cells(gain, column).copy()[..., None]
        result = gradients.visits(probability, start, block.open_ended) * gain
        return gradients.folded(result, block.given - first)

    inputs = {"parts": Input(question.parts, ("_part", *CELL), "reward")}
    result = apply(question.chain, derivative, question.cells, inputs=inputs, batch_fast=False)
    long_name = f"sensitivity of {question.what}"
    return labelled(
        result, question.chain, "sensitivity", long_name, question.units, **question.settings
    )


def decompose(
    ds: xr.Dataset,
    dim: str,
    a: object,
    b: object,
    reward: Reward | None = None,
    *,
    states: States | None = None,
    age: float | None = None,
    between: Between = None,
    initial: Initial = True,
    timing: TimingLike = None,
    residual: Label = "stay",
) -> xr.Dataset:
    """Split the gap between two groups, `b` minus `a`, by age and move.

    A move contributes the difference in its probability times its `sensitivity`, taken with one
    group's cohort and the other's prospects, and averaged over the two ways of doing so. The
    parts add up to the gap exactly, and exchanging the groups changes their signs alone. If the
    groups' rewards differ too, as through ``ax``, that is counted with the move it concerns.

    The residual move gets no part of its own, and another choice of it shifts contributions
    among the destinations of a row. Sums by age and origin do not depend on it.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    dim : str
        The group dimension to compare along.
    a, b
        Two of its labels.
    reward, states, age, between, initial, timing, residual
        As for `sensitivity`.

    Returns
    -------
    xarray.Dataset
        By the other groups: ``gap``; ``contribution`` by ``age``, ``origin`` and ``destination``;
        and ``initial``, the part due to the starting shares. The attribute ``residual`` names
        the residual move.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("disability").sel(country="USA")
    >>> parts = ds.mslt.decompose("sex", "male", "female", states="healthy", initial="healthy")
    >>> round(parts["gap"].item(), 2)
    1.21
    >>> parts["contribution"].sum("age").sel(origin="healthy").values.round(2)
    array([ 0.  , -0.95,  1.95])
    """
    positions = _positions(ds, dim, a, b)
    question = _Question.of(ds, reward, states, age, between, initial, timing, residual)
    first, column = question.first, question.residual

    def split(block: Block, a: Floats, b: Floats) -> Floats:
        a, b = a[:, :, first:], b[:, :, first:]
        # Nobody is in a row that a table lacks, so it can borrow the other's and not differ there.
        lacks_a, lacks_b = (np.isnan(parts[:, :1]) for parts in (a, b))
        borrows = (np.array(_PARTS) != "start")[:, None, None, None]
        a, b = np.where(lacks_a & borrows, b, a), np.where(lacks_b & borrows, a, b)
        probability, earned, start = zip(_unpacked(a), _unpacked(b), strict=True)
        moves, shares, gap = gradients.contributions(
            probability, earned, start, block.open_ended, column
        )
        moves = gradients.folded(moves, block.given - first)
        moves[np.isnan(gap)] = np.nan
        whole = (part[:, None, None, None] for part in (gap, shares))
        return np.stack(np.broadcast_arrays(moves, *whole), axis=1)

    chain = replace(question.chain, table=question.chain.table.isel({dim: positions[0]}, drop=True))
    parts = question.parts
    inputs = {
        key: Input(parts.isel({dim: at}, drop=True, missing_dims="ignore"), ("_part", *CELL), key)
        for key, at in zip("ab", positions, strict=True)
    }
    names = {
        "contribution": "contribution to the gap in",
        "gap": "gap in",
        "initial": "contribution of the starting shares to the gap in",
    }
    output = {"_part": list(names), **question.cells}
    result = apply(chain, split, output, inputs=inputs, batch_fast=False).to_dataset("_part")
    for name in ("gap", "initial"):
        result[name] = result[name].isel(dict.fromkeys(CELL, 0), drop=True)
    about = {"difference": f"{dim}: {show(b)} minus {show(a)}", **question.settings}
    for name, role in names.items():
        attrs = {"long_name": f"{role} {question.what}", "units": question.units}
        result.variables[name].attrs = attrs | {k: about[k] for k in ("difference", "residual")}
    long_name = f"decomposition of the gap in {question.what}"
    return labelled(result, question.chain, "decompose", long_name, None, **about)


def _positions(ds: xr.Dataset, dim: str, *labels: object) -> list[int]:
    schema.read(ds)
    groups = [name for name in ds.dims if name not in (*schema.RESERVED, COMPONENT)]
    if dim not in groups:
        raise ArgumentError(
            f"dim={dim!r} is not a group dimension of the table, which has {listing(groups)}. "
            "Join the tables to compare with msxr.combine."
        )
    known = [as_label(label) for label in ds[dim].to_index()]
    for label in labels:
        if known.count(as_label(label)) != 1:
            raise ArgumentError(
                f"{show(label)} must occur once among the labels of {dim!r}, which are "
                f"{listing(ds[dim].values)}. Name two of these."
            )
    return [known.index(as_label(label)) for label in labels]


@dataclass(frozen=True)
class _Question:
    """The mean reward of one cohort, as `sensitivity` and `decompose` are asked about it.

    Attributes
    ----------
    parts
        The checked `_PARTS`, each spread over age, origin and destination. The probability is NaN
        in the rows that the table lacks, and the start in groups that have no answer.
    first, residual
        The positions of the starting age and of the residual destination (None for staying).
    """

    chain: Chain
    parts: xr.DataArray
    first: int
    residual: int | None
    what: str
    units: str
    settings: dict[str, Any]

    @property
    def cells(self) -> dict[str, Any]:
        """The labels of a result by age and move."""
        age = self.chain.age_labels[self.first : self.chain.given]
        return {"age": age, "origin": None, "destination": None}

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        reward: Reward | None,
        states: States | None,
        age: float | None,
        between: Between,
        initial: Initial,
        timing: TimingLike,
        residual: Label,
    ) -> _Question:
        if reward is None:
            reward = occupancy(ds, states, timing=timing)
        elif states is not None or timing is not None:
            raise ArgumentError(
                "states= and timing= describe the default reward, and a reward is given too. "
                "Pass them to the function that makes the reward."
            )
        chain, given = reward_input(schema.read(ds), reward)
        chain, inside = chain.window(between)
        first = chain.start(age)
        shares = shares_input(chain, initial)
        if shares is None:
            raise ArgumentError(
                f"initial={initial!r} gives no cohort. Pass a starting state, a mapping from state "
                "to share, a DataArray, or True for the table's shares."
            )
        by_age, column = "age" in shares.data.dims, None
        if residual != "stay":
            column = int(np.argmax(chain.select([as_label(residual)], "all", "residual")))

        def checked(block: Block, reward: Floats, initial: Floats) -> Floats:
            reward, blank = checked_reward(block, reward)
            earned = reward[:, 0] if inside is None else reward[:, 0] * inside[:, None, None]
            start = shares_at(block, initial, by_age, slice(first, first + 1))
            probability = block.probability
            if block.missing is not None:
                blank = blank | some((start[:, 0] > 0) & block.missing[:, first])
                probability = np.where(block.missing[..., None], np.nan, probability)
            start = np.where(blank[:, None, None], np.nan, start)[..., None]
            return np.stack(np.broadcast_arrays(probability, earned, start), axis=1)

        output = {"_part": list(_PARTS), **dict.fromkeys(CELL)}
        inputs = {"reward": given, "initial": shares}
        parts = apply(chain, checked, output, inputs=inputs, batch_fast=False)
        attrs = given.data.attrs
        settings = {
            "residual": "staying" if column is None else f"moving to {residual}",
            "starting_age": chain.age[first],
            "timing": attrs.get("timing"),
            "between": between,
            "initial": initial,
        }
        what = str(attrs.get("long_name", given.data.name or "the reward"))
        return cls(chain, parts, first, column, what, str(attrs.get("units", "1")), settings)


def _unpacked(parts: Floats) -> tuple[Floats, Floats, Floats]:
    """The probabilities and rewards (B, A, S, D) and the starting shares (B, S)."""
    return np.nan_to_num(parts[:, 0]), parts[:, 1], parts[:, 2, 0, :, 0]
