"""Continuing tables to higher ages by a law, each from the age at which its own data end.

A closing row is replaced by the law. An open age group is replaced too, but the law's rates are
then multiplied by constants, so that the new ages agree with what the group says:

- A group that is given by ``ax`` says how long people live from each state. The death rates get
  one multiplier for each state, which keeps those life expectancies.
- A group that is given by rates says how many transitions of each kind a cohort makes for each
  year that it lives in a state. Every transition gets a multiplier, which keeps these
  occurrence-exposure rates, and with them the cohort's years in each state.

A closing row is a last row in which all die only because the table has to end. An open age group,
such as 85+, is given either by rates or by ``ax``, the mean years until death. The law is
Gompertz's, Kannisto's or a constant rate; see `laws`.

A `Block` holds several life tables as plain arrays. In the shapes of arrays, B counts the tables, A
the ages, S the living states and D the destinations, which are the living states and then the
absorbing ones. N counts the new ages. A position is an index along the ages, and `end` (B,) is the
position at which each table's ordinary rows end and the law takes over.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import (
    Bools,
    Floats,
    Ints,
    diagonal,
    divide,
    every,
    is_batch_fast,
    product,
    row_sums,
    some,
    zeros,
)
from msxr.kernels.batches import laid_out
from msxr.kernels.block import Block
from msxr.kernels.ending import CLOSING, FOR_EVER, OPEN, ORDINARY, TIMED_CLOSING, closing_row
from msxr.kernels.faults import CELL, ROW, forbid
from msxr.kernels.implied_rates import (
    as_table_rows,
    competing_hazards,
    competing_probability,
    fraction_at_hazard,
    fraction_from_years,
    implied_rates,
    probability_from_rates,
    row_shares,
    stay_shares,
)
from msxr.kernels.rates import constant_rates
from msxr.kernels.recursion import backward, credited_years, repeat_for_ever
from msxr.kernels.shares import check_shares
from msxr.kernels.split_states import advanced
from msxr.kernels.transform.laws import fitted_rates
from msxr.kernels.transform.result import (
    Transformed,
    first_true,
    follow_cohort,
    with_rows,
    with_state_groups_spread,
)
from msxr.kernels.transform.solver import solve

# By default a law is fitted to the last so many years, but to no fewer than so many intervals.
YEARS_FITTED, MIN_INTERVALS_FITTED = 20.0, 3
# A last row that holds for ever lies on the law if its death rates are within this share of it.
ON_THE_LAW = 0.1
# On a table shorter than this, the law is too unsure to cast doubt on the last row.
MIN_YEARS_FOR_TREND = 10.0
# If an open age group's years cannot be kept to within this share, the extension is refused.
MAX_MISS = 0.1

_SAME_AGE = 1e-5
_TRACE = 1e-14  # This share of a cohort is put in every state, so that each has exposure.
_BELOW_ONE = 1 - 1e-15  # Times a row that repeats, this keeps finite a state that nobody leaves.


class NewRows(NamedTuple):
    """The rows that rates give: `probability`, ``ax``, and the `exposure` (B, N, S, S) in years."""

    probability: Floats
    ax: Floats
    exposure: Floats


@dataclass(frozen=True, eq=False)
class Recipe:
    """How each table turns rates into rows, so that its new rows are like its old ones.

    Attributes
    ----------
    width : (N,)
    staying, later
        As in `Block`.
    own : (B,)
        Whether the table has rates of its own.
    exponential : (B,)
        Whether rows come from the matrix exponential, and not from competing hazards.
    last_row : (B, 1, S, D)
        The table's last ordinary row, which shows where those who stay in a split state are put.
    delay : (B, 1, S, D)
        How much later than under constant rates each transition happens, as a part of the
        interval. NaN stands for mid-interval.
    """

    width: Floats
    staying: Bools
    later: Ints | None
    own: Bools
    exponential: Bools
    last_row: Floats
    delay: Floats

    def of(self, tables: Ints) -> Recipe:
        """The recipe of only those tables that are at the positions `tables`."""
        names = ("own", "exponential", "last_row", "delay")
        return replace(self, **{name: getattr(self, name)[tables] for name in names})

    def rows(self, rate: Floats) -> NewRows:
        """Turn yearly rates (B, N, S, D) into probabilities, ``ax`` and exposure."""
        width, states, staying = self.width[:, None], rate.shape[2], self.staying
        hazard, timed = row_sums(rate * ~staying) * width, not np.isnan(self.delay).all()
        fraction = fraction_at_hazard(hazard)[..., None] if timed else np.zeros(1)
        exponential = (self.exponential & (states > 1))[:, None, None, None]
        if not exponential.all():
            stayers = stay_shares(self.last_row, staying)
            probability = competing_probability(hazard, row_shares(rate), stayers)
            exposure = zeros(rate, len(width), states, states)
            diagonal(exposure)[...] = width * -np.expm1(-hazard.clip(1e-100)) / hazard.clip(1e-100)
        if exponential.any():
            found, years = constant_rates(rate, self.width)
            if timed:
                exact = fraction_from_years(found, years, self.width)
                fraction = np.where(exponential, exact, fraction)
            if self.later is not None:
                found = advanced(found, np.exp(-hazard), self.later)
            if not self.own.all():
                cleaned = as_table_rows(found, self.last_row, staying)
                found = np.where(self.own[:, None, None, None], found, cleaned)
            if not exponential.all():
                found = np.where(exponential, found, probability)
                years = np.where(exponential, years, exposure)
            probability, exposure = found, years
        ax = (fraction + self.delay).clip(0, 1) if timed else np.full((1, 1, 1, 1), np.nan)
        return NewRows(probability, ax * width[..., None], exposure)


def extend(
    block: Block,
    initial: Floats | None = None,
    *,
    age: Floats,
    width: Floats,
    law: str,
    using: Floats | None,
    closure: str,
    by_age: bool = False,
) -> Transformed:
    """The tables on the grid `age`, which continues their own and ends before any closing row.

    `initial` is the starting distribution of the cohort whose years in an open age group are kept.

    The errors are:

    - "falling" (B, S): the share by which the law's death rate falls over the new ages;
    - "years not kept" (B, A, S): the share by which the years in an open age group are missed;
    - "far below the law" (B,): the share by which the law's death rates had to be cut, to keep the
      years of a last row that the table does not call an open age group;
    - "starts late" (B,): 1 for a table that has too few ages for a law, and becomes NaN.
    """
    tables, ages, states = block.absent.shape
    each = np.arange(tables)
    end, is_group = _end_of_data(block, repeats_hold=law == "constant" and using is None)
    last, at_end = (each, (end - 1).clip(0)), (each, end.clip(max=ages - 1))
    by_ax = is_group & block.final[at_end]
    # The law is evaluated from the position `low`, where the earliest of the tables ends.
    low = min(int(end[some(block.present)].min(initial=len(age) - 1)), len(age) - 1)

    window = _ages_to_fit(block, end, law, using)
    observed, exponential = _observed_rates(block, window, is_group & ~by_ax, end)
    if law == "constant" and (only_group := by_ax & (end == first_true(block.present))).any():
        # With no earlier age to go by, the rates that hold are one over the length of the group.
        rows = block.probability[at_end]
        length = row_sums(rows * np.broadcast_to(block.before, observed.shape)[at_end])
        observed[only_group, end[only_group]] = divide(rows, length[..., None])[only_group]
        window[only_group, end[only_group]] = True
    # The law's rates at the middle of each new interval, and before them those at its first age.
    new_age = np.append(age[low], age[low:] + width[low:] / 2)
    rate, no_law, starts_late = _fit_law(block, observed, window, end, is_group, new_age, law)
    deaths, rate = row_sums(rate[..., states:]), rate[:, 1:]
    errors = {"falling": 1 - divide(deaths[:, -1], deaths[:, 0]), "starts late": 1.0 * starts_late}

    # A model's last row may simply be that of its own age. The law then starts after that row.
    by_law = deaths[each, 1 + (end - low).clip(0, rate.shape[1] - 1)]
    off_the_law = abs(row_sums(observed[at_end][..., states:]) - by_law) > ON_THE_LAW * by_law
    single_age = is_group & (block.ending[at_end] != OPEN) & ~some(off_the_law & ~no_law)
    end, is_group = end + single_age, is_group & ~single_age & ~starts_late
    by_ax &= is_group

    recipe = Recipe(
        width=width[low:],
        staying=block.staying,
        later=block.later,
        own=some(block.rated[last]),
        exponential=exponential,
        last_row=block.probability[last][:, None],
        delay=np.full((tables, 1, 1, 1), np.nan),
    )
    if block.ax is not None:
        recipe = replace(recipe, delay=_delay(block, recipe, observed, last[1], by_ax))

    missed = errors["years not kept"] = np.zeros(block.absent.shape)
    for chosen in filter(len, map(np.flatnonzero, (by_ax, is_group & ~by_ax))):
        opening = _Opening(block.take(chosen), recipe.of(chosen), end[chosen], low, closure)
        own_rate = laid_out(rate[chosen], batch_fast=is_batch_fast(block.probability))
        if by_ax[chosen[0]]:
            opened = opening.keeping_lifetimes(own_rate)
        else:
            arriving = _arriving_cohort(block, initial, by_age, end)[chosen]
            opened = opening.keeping_years(own_rate, observed[at_end][chosen], arriving)
        rate[chosen], missed[chosen, end[chosen]] = opened
    forbid(
        missed > MAX_MISS,
        ROW,
        "No level of the law's rates keeps the years lived in the open age group at {where}: they "
        "are off by a share of {value}. Extend to a higher age, with closure='open' or another "
        "law.",
        missed,
        ArgumentError,
    )

    level = divide(row_sums(row_sums(rate[:, -1, :, states:])), row_sums(deaths[:, -1]))
    may_be_one_age = is_group & (block.ending[at_end] != OPEN)
    shows_trend = block.age[at_end[1]] - block.age[0] >= MIN_YEARS_FOR_TREND
    errors["far below the law"] = (1 - level) * (may_be_one_age & shows_trend)

    # Rows that replace an open age group were matched to it under the exponential method.
    linear = ~is_group & (False if block.linear is None else block.linear[last])
    new = _new_rows(recipe, rate, linear) | {"missing": no_law[:, None]}
    longer = _continued(block, new, end, age, width, closure)
    longer = replace(longer, missing=longer.absent | starts_late[:, None, None])
    return Transformed(with_state_groups_spread(longer), errors=errors)


def _new_rows(recipe: Recipe, rate: Floats, linear: Bools) -> dict[str, np.ndarray]:
    """The arrays of a `Block` that the law's rates give; in some tables (B,) by the linear method.

    That method gives negative probabilities where width times rate is above 2. Such intervals use
    the exponential method.
    """
    probability, ax, _ = recipe.rows(rate)
    linear = (linear & recipe.own)[:, None] & every(row_sums(rate) * recipe.width[:, None] < 2)
    if linear.any():
        found = probability_from_rates(rate, recipe.width, linear, recipe.later)
        probability = np.where(linear[..., None, None], found, probability)
    rate = np.where(recipe.own[:, None, None, None], rate, np.nan)
    open_rows = np.zeros(1, dtype=bool)
    return dict(probability=probability, ax=ax, rate=rate, linear=linear, open_rows=open_rows)


def _continued(
    block: Block, new: dict[str, np.ndarray], end: Ints, age: Floats, width: Floats, closure: str
) -> Block:
    """The tables on the grid `age`, with the `new` arrays from each one's position `end` on.

    The new arrays cover the last ages of the grid. The `closure` may add a closing row after them.
    """
    tables, ages = block.present.shape
    stop, closes = len(age), closure == "absorb"
    low = stop - new["probability"].shape[1]
    is_new = np.arange(low, stop) >= end[:, None]
    arrays = {}
    for name, values in new.items():
        if (old := getattr(block, name)) is not None:
            blank = np.nan if name in ("ax", "rate") else 0
            array = arrays[name] = np.full_like(
                old, blank, shape=(tables, stop + closes, *old.shape[2:])
            )
            array[:, :ages] = old
            np.copyto(
                array[:, low:stop], values, where=np.expand_dims(is_new, tuple(range(2, old.ndim)))
            )
    probability, missing = arrays["probability"], arrays["missing"]
    if closes:
        age, width = np.append(age, age[-1] + width[-1]), np.append(width, width[-1])
        probability[:, -1], missing[:, -1] = closing_row(probability[:, -2]), missing[:, -2]
        forbid(
            np.isnan(probability[:, -1, :, -1]) & ~missing[:, -1],
            ("origin",),
            "closure='absorb' splits the survivors among the absorbing states as the last row "
            "does, but nobody is absorbed from {where}. Use closure='open' or 'truncate'.",
        )
    probability[missing] = 0.0
    ending = np.full(missing.shape[:2], ORDINARY, dtype=np.int8)
    ending[:, -1] = {"absorb": TIMED_CLOSING, "open": FOR_EVER, "truncate": ORDINARY}[closure]
    return with_rows(block, age=age, width=width, ending=ending, **arrays)


def _end_of_data(block: Block, *, repeats_hold: bool) -> tuple[Ints, Bools]:
    """The position (B,) of each table's first row that is not ordinary, or after its last row.

    Also returns whether (B,) that row pools the later ages, as an open age group or a row that
    repeats does. If `repeats_hold`, rows that repeat count as ordinary.
    """
    ages = len(block.age)
    special = (block.ending != ORDINARY) & block.present
    if repeats_hold:
        special &= block.final | (block.ending == CLOSING)
    first = first_true(special)
    code = block.ending[np.arange(len(first)), first.clip(max=ages - 1)]
    after_last = ages - first_true(block.present[:, ::-1])
    return np.minimum(first, after_last), (first < ages) & (code != CLOSING)


def _ages_to_fit(block: Block, end: Ints, law: str, using: Floats | None) -> Bools:
    """(B, A): the ages to which the law is fitted.

    These are the ages within the user's bounds `using`. By default they are the last `YEARS_FITTED`
    years before `end`, or the last interval alone for the law "constant".
    """
    back = end[:, None] - np.arange(len(block.age))
    if using is not None:
        return (block.age > using[0] - _SAME_AGE) & (block.age < using[1] - _SAME_AGE) & (back > 0)
    if law == "constant":
        return back == 1
    since = np.append(block.age, block.age[-1] + block.width[-1])[end, None] - YEARS_FITTED
    return (back > 0) & ((block.age > since - _SAME_AGE) | (back <= MIN_INTERVALS_FITTED))


def _observed_rates(
    block: Block, window: Bools, has_repeats: Bools, end: Ints
) -> tuple[Floats, Bools]:
    """The yearly rates (B, A, S, D) in the `window` and around `end`; NaN in rows that have none.

    One law cannot be fitted to a mixture of logarithms and competing hazards. A table without
    rates of its own is therefore read as competing hazards throughout, if one interval in its
    window has no valid logarithm. The second result (B,) is false for such a table.
    """
    back = end[:, None] - np.arange(len(block.age))
    needed = window | (back == 1) | ((back == 0) & has_repeats[:, None])
    positions = np.flatnonzero(some(needed, 0))
    ages = slice(positions[0], positions[-1] + 1) if positions.size else slice(0, 1)
    part = block.at_ages(ages)
    implied = implied_rates(part, needed[:, ages])
    exponential = ~some(window[:, ages] & part.present & ~some(implied.valid))
    valid = implied.own | (implied.valid & exponential[:, None, None])
    rate = np.full_like(block.probability, np.nan)
    rate[:, ages] = implied.rate
    if not valid.all():
        competing = competing_hazards(part.probability, part.staying) / part.width[:, None, None]
        competing[part.absent] = np.nan
        np.copyto(rate[:, ages], competing, where=~valid[..., None])
    return rate, exponential | some(implied.own, (1, 2))


def _fit_law(
    block: Block,
    observed: Floats,
    window: Bools,
    end: Ints,
    is_group: Bools,
    new_age: Floats,
    law: str,
) -> tuple[Floats, Bools, Bools]:
    """The law's rates (B, N, S, D) at `new_age`, fitted to the `observed` rates in the `window`.

    Also returns the states (B, S) that have too few rates for a law, and that nobody needs; and
    the tables (B,) that start at too high an age, as the oldest cohorts of `by_cohort` do.
    """
    positions = np.flatnonzero(some(window, 0))
    ages = slice(positions[0], positions[-1] + 1) if positions.size else slice(0, 1)
    rate = np.where(window[:, ages, None, None], observed[:, ages], np.nan)
    if law == "kannisto" and (rate >= 1).any():
        forbid(
            (observed >= 1) & window[..., None, None],
            CELL,
            "Kannisto's law holds for rates below 1 a year, but that at {where} is {value}. Fit "
            "it on other ages with using=, or use law='gompertz'.",
            observed,
            ArgumentError,
        )
    count = (~np.isnan(rate[..., 0])).sum(axis=1)
    rate = fitted_rates(rate, (block.age + block.width / 2)[ages], new_age, law)
    each = np.arange(len(end))
    needed = some(block.step[each, (end - 1).clip(0)] > 0, 1)
    needed |= ~block.absent[each, end.clip(max=len(block.age) - 1)] & is_group[:, None]
    needed |= every(count == 0)[:, None] & some(~block.absent, 1)
    needed |= some(rate[:, 0, :, : block.states] > 0, 1)
    fewest = 1 if law == "constant" else 2
    starts_late = ~block.present[:, 0] & ((window & block.present).sum(axis=1) < fewest)
    starts_late &= some(needed) & (window.sum(axis=1) >= fewest)
    forbid(
        needed & (count < fewest) & ~starts_late[:, None],
        ("origin",),
        f"There are too few ages to fit law={law!r} on at {{where}}: {{value}}, where it needs "
        f"{fewest}. An open age group or a closing row does not count. Give a wider range as "
        "using=, or use law='constant'.",
        count,
        ArgumentError,
    )
    return rate, count < fewest, starts_late


def _delay(block: Block, recipe: Recipe, observed: Floats, last: Ints, by_ax: Bools) -> Floats:
    """How much later than under constant rates each transition happens, as a part of the interval.

    The new ages keep this delay (B, 1, S, D), so that their ``ax`` continues that of the table. The
    delay is read from the ``ax`` of each table's `last` ordinary row.

    Where that row has no ``ax``, new rows keep the mid-interval timing. The exception is a table
    whose open age group is given `by_ax`. Its new rows get the timing of constant rates, since at
    mid-interval no rate could make life shorter than half an interval.
    """
    assert block.ax is not None
    at, width = (np.arange(len(last)), last), block.width[last, None, None, None]
    one_interval = replace(recipe, width=np.ones(1), delay=np.zeros_like(recipe.delay))
    usual = one_interval.rows(np.nan_to_num(observed[at][:, None]) * width).ax
    delay = (block.ax[at][:, None] / width).clip(0, 1) - usual
    delay[block.final[at]] = np.nan  # The table has no row before its open age group.
    return np.where(np.isnan(delay) & by_ax[:, None, None, None] & ~block.staying, 0.0, delay)


def _arriving_cohort(block: Block, initial: Floats | None, by_age: bool, end: Ints) -> Floats:
    """(B, S): the distribution over the states in which the cohort reaches the position `end`.

    Without a starting distribution at or before that age, the cohort starts at the table's youngest
    age, in the state with the longest life expectancy. That is usually the healthy state.
    """
    each = np.arange(len(end))
    first = block.present.argmax(axis=1)
    lived = (row_sums(block.step) * block.width[:, None])[..., None]
    life = backward(block.step, lived, block.open_ended)[each, first, :, 0]
    start = 1.0 * (life >= life.max(axis=1, keepdims=True) * (1 - 1e-12))
    if initial is not None:
        shares = np.broadcast_to(check_shares(initial), block.absent.shape)
        given = first_true(~np.isnan(shares[..., 0]) & block.present) if by_age else first
        usable = given <= np.minimum(end, len(block.age) - 1)
        first = np.where(usable, given, first)
        start = np.where(usable[:, None], shares[each, first], start)
    at = each, end.clip(max=len(block.age) - 1)
    return row_shares(follow_cohort(block.step, first, start)[at]) + _TRACE * ~block.absent[at]


@dataclass(frozen=True, eq=False)
class _Opening:
    """Finds the multipliers of the law's rates for tables that end in an open age group.

    The group begins at the position `end` (B,). The law's rates begin at the position `low`. Both
    methods take those rates (B, N, S, D), and return the multiplied rates and the share (B, S) by
    which the group's years are still missed.
    """

    block: Block
    recipe: Recipe
    end: Ints
    low: int
    closure: str

    def keeping_lifetimes(self, rate: Floats) -> tuple[Floats, Floats]:
        """Keep the life expectancy from each state; with one state, the causes of death too."""
        block, states, each = self.block, self.block.states, np.arange(len(self.end))
        row = block.probability[each, self.end]
        life = row_sums(
            row * np.broadcast_to(block.before, block.probability.shape)[each, self.end]
        )
        target = np.concatenate([life[..., None], row[..., states:]], axis=-1)
        # A cause that the law has and the group lacks is removed, and the reverse gets a level.
        if states == 1:
            by_group = row[:, None] / life[:, None, :, None].clip(1e-100)
            rate = np.where((rate > 0) & (by_group > 0), rate, by_group)
        found = rate
        miss: Floats = np.zeros((len(rate), states, 1))

        def residual(log: Floats) -> Floats:
            """How far the group's lifetimes are missed, with death rates times ``exp(log)``."""
            nonlocal found, miss
            found = np.array(rate, order="K")
            found[..., states:] *= np.exp(log).reshape(len(log), 1, states, -1)
            lifetimes = self._lifetimes(self.recipe.rows(found))[each, self.end - self.low]
            miss = _log_ratio(lifetimes, target[..., : lifetimes.shape[-1]])
            return -miss[..., 0] if states > 1 else miss[:, 0, 1:] - miss[:, 0, :1]

        solve(residual, len(rate), states if states > 1 else row.shape[2] - 1)
        return found, abs(np.expm1(miss[..., 0]))

    def _lifetimes(self, rows: NewRows) -> Floats:
        """(B, N, S, K): life expectancy at every age; with one state, also each cause's chance.

        `keeping_lifetimes` compares these values with those of the open age group. The last axis
        holds the life expectancy first, and then any causes of death.
        """
        states, width = self.block.states, self.recipe.width
        step, deaths = rows.probability[..., :states], rows.probability[..., states:]
        before = np.where(np.isnan(rows.ax), width[:, None, None] / 2, rows.ax)
        before = np.broadcast_to(before, rows.probability.shape)[..., states:]
        reward = zeros(step, len(width), states, 1 + deaths.shape[3] * (states == 1))
        reward[..., 0] = row_sums(step) * width[:, None] + row_sums(deaths * before)
        if states == 1:
            reward[..., 1:] = deaths
        if self.closure == "absorb":
            reward[:, -1, :, 0] += row_sums(step[:, -1]) * width[-1] / 2
            if states == 1:
                reward[:, -1, :, 1:] += step[:, -1] * row_shares(deaths[:, -1])
        else:
            reward[:, -1] = repeat_for_ever(step[:, -1] * _BELOW_ONE, reward[:, -1])
        return backward(step, reward, False)

    def keeping_years(
        self, rate: Floats, group_rate: Floats, arriving: Floats
    ) -> tuple[Floats, Floats]:
        """Keep the years that the `arriving` cohort (B, S) lives in each state.

        `group_rate` (B, S, D) are the rates of the group. If each transition has the same number
        of events per year lived as before, the years are the same, because as many people leave
        each state as enter it.
        """
        block, width = self.block, self.block.width[-1:]
        at, at_once = (np.arange(len(self.end)), self.end), np.zeros_like(self.end)
        group_rate = np.nan_to_num(group_rate).clip(0)[:, None] * ~block.staying
        by_rates = replace(self.recipe, width=width).rows(group_rate)
        events = self._totals(by_rates, group_rate, width, at_once, arriving, "open")[0]
        ax = np.full((1, 1, 1, 1), np.nan) if block.ax is None else block.ax[at][:, None]
        given = by_rates._replace(probability=block.probability[at][:, None], ax=ax)
        years = self._totals(given, group_rate, width, at_once, arriving, "open")[1]
        target = divide(events, years[..., None])
        rate = np.where((rate > 0) & (group_rate > 0), rate, group_rate)
        origin, destination = np.nonzero(some(target > 0, 0))
        found, lived = rate, years

        def residual(log: Floats) -> Floats:
            """How far the occurrence-exposure rates are missed, with rates times ``exp(log)``."""
            nonlocal found, lived
            multiplier = np.ones_like(rate[:, 0])
            multiplier[:, origin, destination] = np.exp(log)
            found = rate * multiplier[:, None]
            rows, first = self.recipe.rows(found), self.end - self.low
            events, lived = self._totals(
                rows, found, self.recipe.width, first, arriving, self.closure
            )
            return _log_ratio(divide(events, lived[..., None]), target)[:, origin, destination]

        solve(residual, len(rate), len(origin))
        return found, abs(np.expm1(_log_ratio(lived, years)))

    def _totals(
        self, rows: NewRows, rate: Floats, width: Floats, first: Ints, start: Floats, closure: str
    ) -> tuple[Floats, Floats]:
        """The transitions (B, S, D) and the years (B, S) of a cohort that is `start` at `first`.

        The years are those of the table's default timing. The parts of a state that is split by
        duration are added up, and each part is given the totals of the whole state.

        `keeping_years` divides the transitions by the years to get occurrence-exposure rates.
        `start` (B, S) is the cohort's distribution over the states, and `first` (B,) is the
        position of its starting age among the `rows`.
        """
        states, probability = self.block.states, rows.probability
        step = probability[..., :states]
        cohort = follow_cohort(step, first, start)[:, :, None]
        if closure != "absorb":
            repeats = step[:, -1].swapaxes(1, 2) * _BELOW_ONE
            cohort[:, -1] = repeat_for_ever(repeats, cohort[:, -1].swapaxes(1, 2)).swapaxes(1, 2)
        events = np.einsum("bni,bnij->bij", product(cohort, rows.exposure)[:, :, 0], rate)
        before = np.where(np.isnan(rows.ax), width[:, None, None] / 2, rows.ax)
        credited = credited_years(probability, before, width[:, None, None] - before)
        years = product(cohort, credited)[:, :, 0].sum(axis=1)
        if closure == "absorb":
            survivors = product(cohort[:, -1], step[:, -1])[:, 0]
            years += survivors * width[-1] / 2
            events += survivors[..., None] * np.nan_to_num(closing_row(probability[:, -1]))
        same_state = 1.0 * self.block.staying[:, :states]
        return same_state @ events * ~self.block.staying, years @ same_state


def _log_ratio(found: Floats, target: Floats) -> Floats:
    """log(found / target); 0 where either is zero or NaN, since nothing can be matched there.

    This is the measure of a missed target that the solver brings to zero.
    """
    known = (found > 0) & (target > 0)
    return np.log(np.where(known, found, 1.0) / np.where(known, target, 1.0))
