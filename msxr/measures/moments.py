"""The moments of a reward accumulated over life."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from msxr.bridge import open_group_rule
from msxr.bridge.align import Input
from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial, by_start, shares_at, shares_input
from msxr.bridge.timing import resolve_timing
from msxr.bridge.timing_rule import Comparison
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.last_class import share_inside
from msxr.kernels.rewards.checks import checked_reward
from msxr.kernels.rewards.moments import add_independent, as_moments, in_one_pass, raw_moments
from msxr.kernels.shares import mix
from msxr.measures.moment_statistics import squared, variance_of
from msxr.measures.reward_input import Reward, check_order, reward_input
from msxr.table import schema
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import check_names
from msxr.table.provenance import labelled

DEFAULT_TIMING = "timing_is_default"
YEARS_OF_REWARD = Comparison(
    remedy="Make the grid finer with ds.mslt.regrid, take means from expectancy(timing='exact'), "
    "or make the reward with timing='mid' to keep this result."
)

_COMPONENTS = {
    "within": "variance within starting states",
    "between": "variance between starting states",
    "total": "variance",
}


def moments(
    ds: xr.Dataset,
    reward: Reward | Sequence[Reward],
    *,
    order: int = 3,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
) -> xr.DataArray:
    """The raw moments of a reward summed over the rest of life.

    With R the reward of a move and T the sum from an age on, ``T(x) = R + T(x + width)``, so
    ``E[T(x)^k]`` is the sum over moves and n of ``p C(k, n) E[R^n] E[T(x + width)^(k - n)]``
    (Caswell and van Daalen 2021, eq. 13-15). Given the moves, random rewards are independent
    from one interval to the next. ``.mslt.describe()`` turns the result into the mean, variance
    and skewness.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    reward : xarray.DataArray, str, or a list of these
        What each move earns, over any of ``age``, ``origin``, ``destination`` and groups; or the
        name of such a variable in `ds`. `msxr.rewards` makes the usual ones. With a ``moment``
        dimension it is random, and holds the raw moments 1, 2 ... A list stands for the sum of
        its rewards, the random ones being independent of each other.
    order : int
        The highest moment.
    age, between
        As for `expectancy`.
    initial
        As for `expectancy`. The result is then for the mixed cohort (eq. 58), whose variance
        includes the differences between starting states.

    Returns
    -------
    xarray.DataArray
        By the groups, ``age``, ``origin`` and ``moment``. Moment k is in the k-th power of the
        units, which are the reward's.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> years = ds.mslt.rewards.occupancy("alive")  # 0.5 or 1.5, equally likely
    >>> ds.mslt.moments(years, age=0).values
    array([[1.  , 1.25, 1.75]])
    """
    check_order(order)
    chain, inputs, kernel = _prepare(ds, reward, order, between)
    output = {"moment": np.arange(1, order + 1)}
    options = _layout(chain, inputs, order)
    result = by_start(chain, kernel, output, age=age, initial=initial, inputs=inputs, **options)
    what, units, timing = _described(inputs)
    settings = {"reward": what, "timing": timing, "between": between, "initial": initial}
    return labelled(result, chain, "moments", what, units, **settings)


def variance_components(
    ds: xr.Dataset,
    reward: Reward | Sequence[Reward],
    *,
    initial: Initial = True,
    age: Ages = None,
    between: Between = None,
) -> xr.Dataset:
    """Split the variance of a mixed cohort's lifetime reward by its source.

    ``within`` is the average of the variances by starting state, which is due to chance;
    ``between`` is the variance of the means by starting state; ``total`` is their sum (Caswell
    and van Daalen 2021, section 8.2).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    reward, age, between
        As for `moments`.
    initial : True, str, mapping or xarray.DataArray
        The cohort's starting shares, as for `expectancy`; by default the table's.

    Returns
    -------
    xarray.Dataset
        ``within``, ``between`` and ``total`` by the groups and ``age``.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"age": 0, "origin": ["frail", "robust"],
    ...     "destination": ["dead", "robust"], "probability": 1.0})
    >>> ds = msxr.from_probabilities(frame, closure="truncate", absorbing="dead")
    >>> parts = ds.mslt.variance_components(
    ...     ds.mslt.rewards.occupancy(), initial={"frail": 0.5, "robust": 0.5})
    >>> parts["within"].item(), parts["between"].item()  # half a year, or a whole one
    (0.0, 0.0625)
    """
    chain, inputs, kernel = _prepare(ds, reward, 2, between)
    shares = shares_input(chain, initial)
    if shares is None:
        raise ArgumentError(
            f"initial={initial!r} gives no cohort whose variance could be split. Pass True for "
            "the table's shares, a mapping from state to share, or a DataArray."
        )
    starts, by_age = chain.starts(age), "age" in shares.data.dims
    pick = np.atleast_1d(starts)

    def components(block: Block, initial: Floats, **rewards: Floats) -> Floats:
        raw = kernel(block, **rewards)[:, pick]
        if block.missing is not None:
            raw[block.missing[:, pick]] = np.nan
        weights, mean = shares_at(block, initial, by_age, pick), raw[..., 0]
        within = mix(variance_of(mean, raw[..., 1]), weights)
        overall = mix(mean, weights)
        among = mix((mean - overall[..., None]) ** 2, weights)
        among[among <= (1e-12 * overall) ** 2] = 0.0  # means that differ by rounding alone
        return np.stack([within, among, within + among], axis=1)

    output = {"_component": list(_COMPONENTS), "age": chain.age_labels[starts]}
    options = _layout(chain, inputs, 2)
    chain = chain if age is None else chain.asked(starts)
    stacked = apply(chain, components, output, inputs={**inputs, "initial": shares}, **options)
    check_names(_COMPONENTS, stacked)
    result = stacked.to_dataset("_component")
    what, units, timing = _described(inputs)
    for name, long_name in _COMPONENTS.items():
        result.variables[name].attrs = {"long_name": long_name, "units": squared(units)}
    settings = {"reward": what, "timing": timing, "between": between, "initial": initial}
    long_name = f"variance of the {what}"
    return labelled(result, chain, "variance_components", long_name, None, **settings)


def _prepare(
    ds: xr.Dataset, reward: Reward | Sequence[Reward], order: int, between: Between
) -> tuple[Chain, dict[str, Input], Callable[..., Floats]]:
    """The chain, the inputs and the kernel that give moments (B, A, S, order)."""
    chain, inputs = schema.read(ds), {}
    listed: Sequence[Any] = reward if isinstance(reward, list | tuple) and reward else [reward]
    for i, term in enumerate(listed):
        chain, inputs[f"reward{i}"] = reward_input(chain, term, order)
    chain, inside = chain.window(between)
    single = chain.table.variables["probability"].dtype == np.float32

    def kernel(block: Block, **rewards: Floats) -> Floats:
        if single:  # rows that miss 1 by 1e-8 would give a certain outcome a variance
            sums = row_sums(block.probability)[..., None]
            block = replace(block, probability=block.probability / np.where(sums > 0, sums, 1.0))
        terms, blanks = zip(*(checked_reward(block, r) for r in rewards.values()), strict=True)
        parts = [as_moments(term, order) for term in terms]
        if inside is not None:
            shares = (share_inside(block, part[:, 0], inside)[:, None] for part in parts)
            parts = [a * as_moments(share, order) for a, share in zip(parts, shares, strict=True)]
        total = reduce(add_independent, parts)
        _warn_if_open_group_matters(block, total, order)
        result = raw_moments(block, total)
        result[np.broadcast_to(reduce(np.logical_or, blanks), len(result))] = np.nan
        return result

    return chain, inputs, kernel


def _warn_if_open_group_matters(block: Block, reward: Floats, order: int) -> None:
    """Apply the rule on open age groups to the moments (B|1, M, A|1, S|1, D|1) of a reward."""
    if block.last_class is None and not block.in_open_group.any():
        return
    mean = np.broadcast_to(reward[:, 0], (len(reward), *block.probability.shape[1:]))
    alive, dead = mean[..., : block.states], mean[..., block.states :]
    accrues = some(alive != 0, (2, 3))
    # The reward of a group that repeats its last row may differ from one repeat to the next.
    changes = np.zeros(block.present.shape, dtype=bool)
    changes[:, :-1] = some(~np.isclose(mean[:, 1:], mean[:, :-1]), (2, 3))
    changes[:, :-1] &= block.in_open_group[:, 1:] & block.present[:, 1:]
    changes = np.logical_or.accumulate(changes[:, ::-1], axis=1)[:, ::-1]
    open_group_rule.warn_if_reached(block, changes | (accrues & (order > 1)))
    by_state = some(~np.isclose(alive, alive[:, :, :1, :1]), (2, 3))
    by_state |= ~accrues & some(~np.isclose(dead, dead[:, :, :1]), (2, 3))
    open_group_rule.warn_if_states_matter(block, by_state)


def _layout(chain: Chain, inputs: dict[str, Input], order: int) -> dict[str, Any]:
    """The options of `apply`. For a shared reward, `raw_moments` holds one age at a time."""
    shared = all(set(given.data.dims) <= set(given.dims) for given in inputs.values())
    by_age = in_one_pass(len(chain.origins), order, shared)
    options: dict[str, Any] = {"batch_fast": not by_age, "large_blocks": by_age}
    if any(DEFAULT_TIMING in given.data.attrs for given in inputs.values()):
        options["timing"] = resolve_timing(chain, None, comparisons=[YEARS_OF_REWARD])
    return options


def _described(inputs: dict[str, Input]) -> tuple[str, str, str | None]:
    """The name, the units and the timing that the rewards give for themselves."""
    terms = [given.data for given in inputs.values()]
    names = [str(term.attrs.get("long_name", term.name or "reward")) for term in terms]
    units = {str(term.attrs.get("units", "1")) for term in terms}
    timings = dict.fromkeys(str(term.attrs["timing"]) for term in terms if "timing" in term.attrs)
    return " + ".join(names), units.pop() if len(units) == 1 else "1", "; ".join(timings) or None
