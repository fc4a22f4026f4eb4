"""The moments of a reward summed over the rest of life, and the parts of its variance.

A reward, such as years, a cost or a count, is earned with each transition. `msxr.rewards` makes
the usual rewards, and `msxr.kernels.rewards.moments` has the recursion.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from msxr.bridge import open_group_rule
from msxr.bridge.align import Input
from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial, by_start, for_cohort, shares_at, shares_input
from msxr.bridge.timing import resolve_timing
from msxr.bridge.timing_rule import Comparison, counted_ages
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.intervals import interval
from msxr.kernels.open_group import share_inside
from msxr.kernels.recursion import backward
from msxr.kernels.rewards.checks import checked_reward
from msxr.kernels.rewards.moments import add_independent, as_moments, raw_moments, uses_one_pass
from msxr.kernels.shares import mix
from msxr.measures.moment_statistics import squared, variance_of
from msxr.measures.reward_input import Reward, check_order, reward_input
from msxr.table import schema
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import check_names
from msxr.table.provenance import labelled

# The timing rule needs the starting ages, which are not known when a reward is made. So a reward
# says in one of these attributes what `moments` should compare with the table's rates.
DEFAULT_TIMING = "timing_is_default"  # The reward accrues with time, under an unstated timing.
COUNTED_TRANSITIONS = "counted_transitions"  # JSON: the transitions that earn, and the window.

YEARS_OF_REWARD = Comparison(
    remedy="Make the grid finer with ds.mslt.regrid, take means from expectancy(timing='exact'), "
    "or make the reward with timing='mid' to keep this result."
)
_REMEDY_FOR_COUNTS = (
    "Make the grid finer with ds.mslt.regrid, take means from outcome(timing='exact'), or use "
    "ds.drop_vars('rate') to keep this result."
)

_SAME_MEAN = (
    1e-12  # Means by starting state that differ relatively by less differ only by rounding.
)
_SAME_REWARD = 1e-5  # The same for the cells of a reward, which may be stored in single precision.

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

    Use them to see how much a lifetime total varies between people, such as the years lived with
    disability. ``.mslt.describe()`` turns the result into the mean, variance and skewness.

    With R the reward of a transition and T the sum from an age on, ``T(x) = R + T(x + width)``, so
    ``E[T(x)^k]`` is the sum over transitions and n of ``p C(k, n) E[R^n] E[T(x + width)^(k - n)]``
    (Caswell and van Daalen 2021, eq. 13-15). Given the transitions, random rewards are independent
    from one interval to the next.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    reward : xarray.DataArray, str, or a list of these
        What each transition earns, over any of ``age``, ``origin``, ``destination`` and groups; or
        the name of such a variable in `ds`. `msxr.rewards` makes the usual ones. A reward with a
        ``moment`` dimension is random, and holds its raw moments 1, 2 ... A list stands for the
        sum of its rewards, and the random ones among them are independent of each other.
    order : int
        The highest moment.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default all. A scalar leaves no ``age`` dimension.
    between : (float, float), optional
        Count only what is earned between these exact ages. Either may be None.
    initial : True, str, mapping or xarray.DataArray, optional
        A starting distribution over the states, which drops ``origin``; True takes the table's
        own. The moments are then those of the whole cohort (eq. 58), so their variance includes
        the differences between starting states.

    Returns
    -------
    xarray.DataArray
        By the groups, ``age``, ``origin`` and ``moment``. The attribute ``units`` gives the
        reward's units, and moment k is in their k-th power.

    Warns
    -----
    MsxrWarning
        If over a tenth of lives reach an open age group such as 85+, and the result depends on what
        happens inside it, as a variance of years does. Also if the table has rates, and the years
        or transitions behind a reward from `msxr.rewards` are about 5% from what the rates imply.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> years = ds.mslt.rewards.occupancy("alive")  # 0.5 or 1.5, equally likely
    >>> ds.mslt.moments(years, age=0).values
    array([[1.  , 1.25, 1.75]])
    """
    return moments_of_chain(schema.read(ds), reward, order, age, between, initial)


def moments_of_chain(
    chain: Chain,
    reward: Reward | Sequence[Reward],
    order: int,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
) -> xr.DataArray:
    """Compute `moments` for a table that has already been read, as another measure may need to."""
    check_order(order)
    chain, inputs, kernel = _prepare_moments(chain, reward, order, between)
    output = {"moment": np.arange(1, order + 1)}
    options = _options_for_apply(chain, inputs, order)
    result = by_start(chain, kernel, output, age=age, initial=initial, inputs=inputs, **options)
    what, units, timing = _name_units_and_timing(inputs)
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
    """Split the variance of a lifetime reward into chance and differences between starting states.

    ``within`` is the average of the variances by starting state, which is due to chance;
    ``between`` is the variance of the means by starting state; ``total`` is their sum (Caswell
    and van Daalen 2021, section 8.2).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    reward : xarray.DataArray, str, or a list of these
        What each transition earns, as made by `msxr.rewards`; or the name of such a variable in
        `ds`. A list stands for the sum of its rewards. A random reward needs two moments.
    initial : True, str, mapping or xarray.DataArray
        The cohort's starting distribution over the states; by default the table's own.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default all. A scalar leaves no ``age`` dimension.
    between : (float, float), optional
        Count only what is earned between these exact ages. Either may be None.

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
    chain, inputs, kernel = _prepare_moments(schema.read(ds), reward, 2, between)
    cohort = shares_input(chain, initial)
    if cohort is None:
        raise ArgumentError(
            f"initial={initial!r} gives no cohort whose variance could be split. Pass True for "
            "the table's starting distribution, a mapping from state to share, or a DataArray."
        )
    starts, by_age = chain.starts(age), "age" in cohort.data.dims
    positions = np.atleast_1d(starts)

    def components(block: Block, initial: Floats, **rewards: Floats) -> Floats:
        """(B, 3, N): the variance within, between and in total, from each of N starting ages."""
        raw = kernel(block, **rewards)[:, positions]
        if block.missing is not None:
            raw[block.missing[:, positions]] = np.nan
        weights, mean = shares_at(block, initial, by_age, positions), raw[..., 0]
        within = mix(variance_of(mean, raw[..., 1]), weights)
        overall_mean = mix(mean, weights)
        among = mix((mean - overall_mean[..., None]) ** 2, weights)
        among[among <= (_SAME_MEAN * overall_mean) ** 2] = 0.0
        return np.stack([within, among, within + among], axis=1)

    output = {"_component": list(_COMPONENTS), "age": chain.age_labels[starts]}
    options = _options_for_apply(chain, inputs, 2)
    chain = for_cohort(chain if age is None else chain.asked(starts), cohort)
    stacked = apply(chain, components, output, inputs={**inputs, "initial": cohort}, **options)
    check_names(_COMPONENTS, stacked)
    result = stacked.to_dataset("_component")
    what, units, timing = _name_units_and_timing(inputs)
    for name, long_name in _COMPONENTS.items():
        result.variables[name].attrs = {"long_name": long_name, "units": squared(units)}
    settings = {"reward": what, "timing": timing, "between": between, "initial": initial}
    long_name = f"variance of the {what}"
    return labelled(result, chain, "variance_components", long_name, None, **settings)


def _prepare_moments(
    chain: Chain, reward: Reward | Sequence[Reward], order: int, between: Between
) -> tuple[Chain, dict[str, Input], Callable[..., Floats]]:
    """Read the arguments that `moments` and `variance_components` share.

    Returns the chain with the ages that the rewards and the window need, one input for each
    reward, and the kernel that computes the moments from a block and those inputs.
    """
    inputs = {}
    listed: Sequence[Any] = reward if isinstance(reward, list | tuple) and reward else [reward]
    for i, term in enumerate(listed):
        chain, inputs[f"reward{i}"] = reward_input(chain, term, order)
    chain, inside = chain.window(between)
    is_single_precision = chain.table.variables["probability"].dtype == np.float32

    def kernel(block: Block, **rewards: Floats) -> Floats:
        """(B, A, S, order): the moments of the sum of the rewards within the window."""
        if is_single_precision:  # Rows that miss 1 by 1e-8 would give a sure outcome a variance.
            sums = row_sums(block.probability)[..., None]
            block = replace(block, probability=block.probability / np.where(sums > 0, sums, 1.0))
        terms, is_missing = zip(*(checked_reward(block, r) for r in rewards.values()), strict=True)
        parts = [as_moments(term, order) for term in terms]
        if inside is not None:
            parts = [
                part * as_moments(share_inside(block, part[:, 0], inside)[:, None], order)
                for part in parts
            ]
        total = reduce(add_independent, parts)
        _warn_if_open_group_matters(block, total)
        result = raw_moments(block, total)
        result[np.broadcast_to(reduce(np.logical_or, is_missing), len(result))] = np.nan
        return result

    return chain, inputs, kernel


def _warn_if_open_group_matters(block: Block, reward: Floats) -> None:
    """Warn if the result depends on the inside of an open age group that many lives reach.

    Only the numbers in the `reward` (B|1, M, A|1, S|1, D|1) can tell. The result depends on the
    inside in three cases: the reward changes with age within the group; the living earn something
    there, and more than the mean is asked for; or the reward differs between the living states,
    in a group whose ``ax`` says nothing about the transitions among them.
    """
    is_open = some(block.in_open_group, 0)
    if block.open_rows is not None:
        is_open = is_open | some(block.open_rows, (0, 2))
    if not is_open.any():
        return
    late = slice(int(is_open.argmax()), None)  # Earlier ages need not be looked at.
    reward = np.broadcast_to(reward, (*reward.shape[:2], *block.probability.shape[1:]))[:, :, late]
    mean, states = reward[:, 0], block.states

    changes = np.zeros(block.present.shape, dtype=bool)
    changes[:, late][:, :-1] = _differ(mean[:, 1:], mean[:, :-1], abs(mean[:, 1:]))
    changes[:, :-1] &= block.in_open_group[:, 1:] & block.present[:, 1:]
    depends_on_ages = np.logical_or.accumulate(changes[:, ::-1], axis=1)[:, ::-1]
    if reward.shape[1] > 1:
        depends_on_ages[:, late] |= some(reward[..., :states] != 0, (1, 3, 4))
    open_group_rule.warn_if_reached(block, depends_on_ages)

    if block.open_rows is not None and states > 1:
        living, dying, stay = mean[..., :states], mean[..., states:], mean[:, :, :1, :1]
        # What a death earns apart from the years before it, which may rightly differ by state.
        fraction = np.broadcast_to(block.fraction, block.probability.shape)[:, late, :, states:]
        at_death = dying - stay * fraction
        depends_on_state = np.zeros(block.present.shape, dtype=bool)
        depends_on_state[:, late] = _differ(living, stay, abs(stay))
        depends_on_state[:, late] |= _differ(at_death, at_death[:, :, :1], abs(dying) + abs(stay))
        open_group_rule.warn_if_states_matter(block, depends_on_state)


def _differ(a: Floats, b: Floats, size: Floats) -> Bools:
    """(B, A): whether rewards (B, A, S, D) of about this `size` differ by more than rounding."""
    return some(abs(a - b) > _SAME_REWARD * size, (2, 3))


def _options_for_apply(chain: Chain, inputs: dict[str, Input], order: int) -> dict[str, Any]:
    """The options for running the kernel: the layout of its blocks, and the checks on timing."""
    is_shared = all(set(given.data.dims) <= set(given.dims) for given in inputs.values())
    one_pass = uses_one_pass(len(chain.origins), order, is_shared)
    options: dict[str, Any] = {"batch_fast": not one_pass, "large_blocks": one_pass}
    attributes = [given.data.attrs for given in inputs.values()]
    comparisons = [YEARS_OF_REWARD] if any(DEFAULT_TIMING in attrs for attrs in attributes) else []
    if chain.rate_name in chain.table.variables:
        counted = [
            attrs[COUNTED_TRANSITIONS] for attrs in attributes if COUNTED_TRANSITIONS in attrs
        ]
        comparisons += [_comparison_of_counts(chain, **json.loads(text)) for text in counted]
    if comparisons:
        options["timing"] = resolve_timing(chain, None, comparisons=comparisons)
    return options


def _comparison_of_counts(
    chain: Chain, transitions: list[list[str]], window: list[float]
) -> Comparison:
    """Have the timing rule compare the expected number of these `transitions` with the rates.

    A table sees at most one transition in an interval, so its count can be well below the rates'.
    `transitions` holds pairs of an origin and a destination, and `window` is the reward's own.
    """
    chosen = [[[i, j] in transitions for j in chain.destinations] for i in chain.origins]
    mask = np.array(chosen, dtype=float)[..., None]
    bounds = (max(window[0], chain.bounds[0]), min(window[1], chain.bounds[1]))

    def expected_number(block: Block) -> Floats:
        """(B, A, S, 1): the expected number of the transitions, under the block's timing."""
        counted = counted_ages(replace(block, bounds=bounds))[:, None, None]
        return backward(block.step, interval(block).transitions(mask) * counted, block.open_ended)

    return Comparison(expected_number, counts=True, remedy=_REMEDY_FOR_COUNTS)


def _name_units_and_timing(inputs: dict[str, Input]) -> tuple[str, str, str | None]:
    """The name, units and timing to record in a result, from the attributes of its rewards."""
    terms = [given.data for given in inputs.values()]
    names = [str(term.attrs.get("long_name", term.name or "reward")) for term in terms]
    units = {str(term.attrs.get("units", "1")) for term in terms}
    timings = dict.fromkeys(str(term.attrs["timing"]) for term in terms if "timing" in term.attrs)
    return " + ".join(names), units.pop() if len(units) == 1 else "1", "; ".join(timings) or None
