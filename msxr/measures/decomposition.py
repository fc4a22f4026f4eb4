"""Why two groups differ: the sensitivity of a mean reward, and the decomposition of a gap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial, shares_at, shares_input
from msxr.bridge.timing import TimingLike
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, some
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL
from msxr.kernels.rewards import gradients
from msxr.kernels.rewards.checks import checked_reward
from msxr.measures.reward_input import Reward, reward_input
from msxr.measures.rewards import occupancy
from msxr.table import schema
from msxr.table.chain import Between, Chain
from msxr.table.labels import Label, States, as_label, check_names, listing, show
from msxr.table.provenance import labelled
from msxr.table.sources import COMPONENT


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
        row that the table lacks, or throughout a row whose residual move is such a one.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1, 2], "qx": [0.5, 0.5, 1.0]})
    >>> ds.mslt.sensitivity().sel(origin="alive", destination="dead").values
    array([-1.5  , -0.5  , -0.125])
    """
    question = _Question.of(ds, reward, states, age, between, initial, timing, residual)
    first, column = question.first, question.residual
    mean = question.mean

    def derivative(block: Block, reward: Floats, start: Floats) -> Floats:
        probability = block.probability[:, first:]
        gain = gradients.worth(probability, _finite(mean(reward)), block.open_ended)
        if block.missing is not None:
            unknown = np.where(block.missing[:, first:], np.nan, 0.0)
            gain += unknown[..., None]
            gain[..., : block.states] += gradients.next_age(unknown, block.open_ended)[:, :, None]
        gain -= gradients.residual_cells(gain, column).copy()[..., None]
        gain *= gradients.visits(probability, start, block.open_ended)
        return gradients.folded(gain, block.given - first)

    inputs = {"reward": question.reward, "start": question.start}
    result = apply(question.chain, derivative, question.cells, inputs=inputs)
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
    chain, mean = question.chain, question.mean

    def split(block: Block, **given: Floats) -> tuple[Floats, Floats, Floats]:
        rows = [given[f"probability{i}"][:, first:] for i in (0, 1)]
        earned = [mean(given[f"reward{i}"]) for i in (0, 1)]
        # Nobody is in a row that a table lacks, so it can borrow the other's and not differ there.
        lacks = [np.isnan(row) for row in rows]
        probability, reward = (
            [_finite(np.where(lacks[i], pair[1 - i], pair[i])) for i in (0, 1)]
            for pair in (rows, earned)
        )
        start = [given["start0"], given["start1"]]
        return gradients.contributions(probability, reward, start, block.open_ended, column)

    def by_move(block: Block, **given: Floats) -> Floats:
        return gradients.folded(split(block, **given)[0], block.given - first)

    def overall(block: Block, **given: Floats) -> Floats:
        return np.stack(split(block, **given)[1:], axis=1)

    both = {"reward": question.reward, "start": question.start}
    both["probability"] = Input(chain.table["probability"], CELL, "probability")
    inputs = {
        f"{key}{i}": replace(given, data=_group(given.data, ds, dim, at))
        for key, given in both.items()
        for i, at in enumerate(positions)
    }
    one = replace(chain, table=chain.table.isel({dim: positions[0]}, drop=True))
    parts = apply(one, overall, {"_part": ["initial", "gap"]}, inputs=inputs)
    names = {
        "gap": "gap in",
        "contribution": "contribution to the gap in",
        "initial": "contribution of the starting shares to the gap in",
    }
    check_names(names, parts)
    moves = apply(one, by_move, question.cells, inputs=inputs)
    result = xr.Dataset({**parts.to_dataset("_part").data_vars, "contribution": moves})[list(names)]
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
    index = ds[dim].to_index()
    known = index if index.dtype.kind == "M" else np.array([as_label(label) for label in index])
    positions = []
    for label in labels:
        found = np.flatnonzero(known == as_label(getattr(label, "values", label)))
        if len(found) != 1:
            raise ArgumentError(
                f"{show(label)} must occur once among the labels of {dim!r}, which are "
                f"{listing(index)}. Name two of these."
            )
        positions.append(int(found[0]))
    return positions


def _group(data: xr.DataArray, ds: xr.Dataset, dim: str, position: int) -> xr.DataArray:
    """The part of `data` for one of the table's groups, whose labels it may order differently."""
    if dim in data.indexes:
        position = data.indexes[dim].get_loc(ds.indexes[dim][position])
    return data.isel({dim: position}, drop=True, missing_dims="ignore")


@dataclass(frozen=True)
class _Question:
    """The mean reward of one cohort, as `sensitivity` and `decompose` are asked about it.

    Attributes
    ----------
    reward, mean
        The reward, and the function that takes its mean (B|1, A, S|1, D|1) from the starting age
        on, within the window.
    start
        The starting shares; NaN in the groups that have no answer. Computing them checks the table
        and the reward, so the kernels that take them need not.
    first, residual
        The positions of the starting age and of the residual destination (None for staying).
    """

    chain: Chain
    reward: Input
    mean: Callable[[Floats], Floats]
    start: Input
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

        weight = (np.ones(len(chain.age)) if inside is None else inside)[:, None, None]

        def mean(reward: Floats) -> Floats:
            return (reward[:, min(reward.shape[1] - 1, 1)] * weight)[:, first:]

        def checked_start(block: Block, reward: Floats, initial: Floats) -> Floats:
            _, blank = checked_reward(block, reward)
            start = shares_at(block, initial, by_age, slice(first, first + 1))[:, 0]
            if block.missing is not None:
                blank = blank | some((start > 0) & block.missing[:, first])
            return np.where(blank[:, None], np.nan, start)

        inputs = {"reward": given, "initial": shares}
        start = Input(
            apply(chain, checked_start, {"origin": None}, inputs=inputs), ("origin",), "initial"
        )
        attrs = given.data.attrs
        settings = {
            "residual": "staying" if column is None else f"moving to {residual}",
            "starting_age": chain.age[first],
            "timing": attrs.get("timing"),
            "between": between,
            "initial": initial,
        }
        what = str(attrs.get("long_name", given.data.name or "the reward"))
        units = str(attrs.get("units", "1"))
        return cls(chain, given, mean, start, first, column, what, units, settings)


def _finite(values: Floats) -> Floats:
    """Zeros for the gaps of checked values, which lie where nobody goes."""
    return np.where(np.isfinite(values), values, 0.0)
