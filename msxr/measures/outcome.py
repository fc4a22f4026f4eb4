"""Counts, durations and mean ages: the standard and composite rewards."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial, by_start
from msxr.bridge.timing import TimingLike, resolve_timing
from msxr.bridge.timing_rule import SMALLEST_COUNT, Comparison
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.rewards.outcomes import accumulate_standard
from msxr.measures.outcome_names import parse_outcome
from msxr.table import schema
from msxr.table.chain import Ages, Between
from msxr.table.labels import States, check_flag
from msxr.table.provenance import labelled


def outcome(
    ds: xr.Dataset,
    name: str,
    *,
    states: States | None = None,
    detail: States | None = None,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    total: bool = False,
    timing: TimingLike = None,
) -> xr.DataArray:
    """Numbers of episodes, their mean duration, mean ages at moves, and their like.

    A standard reward credits states with a count, a time or an age for each move, and is summed
    as an expectancy is; a composite is the ratio of two (Schneider and Myrskylä 2023, eq. 10, 13
    and 25). A mean over events that cannot happen is NaN.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    name : str
        One of these, by either name:

        - ``"entries"``, ``"ncnt"``: moves into each state;
        - ``"exits"``, ``"xcnt"``: moves out of each state, which count as negative;
        - ``"episodes"``, ``"epis"``: entries, and the state one starts in;
        - ``"state_at_absorption"``, ``"stab"``: the chance of being absorbed from each state;
        - ``"mean_duration"``, ``"mdur"``: years per episode;
        - ``"mean_age_at_entry"``, ``"maan"``; ``"mean_age_at_exit"``, ``"maax"``;
        - ``"mean_age_at_absorption"``, ``"maab"``; ``"mean_age_in_state"``, ``"mais"``.

        Or any standard reward: a selection (``n`` entries, ``x`` exits, ``u`` stays, ``t`` all
        three, ``f`` every move for every state), a value (``cnt`` 1, ``tbt`` time in the state,
        ``atr`` age at the move, ``amp`` age at the middle of that time, ``att`` that age times
        that time), after ``n`` or ``x`` perhaps a detail (a state's label in digits, or ``A`` for
        the absorbing states), and perhaps a sign (``i`` inverted, ``p`` positive, ``n``
        negative). Or a ratio of two: ``"mdur"`` is ``"ttbt/epis"``, ``"maan"`` is ``"natr/ncnt"``
        and ``"mais"`` is ``"tatt/ttbt"``.
    states : str or list of str, optional
        Take these states as one, and give the outcome for it alone, which drops ``state``. A move
        among them is a stay, so an episode lasts until the set is left (Caswell and van Daalen
        2021, section 5.2).
    detail : str, optional
        For entries and exits: keep just the moves into (out of) this state, and credit them also
        to the states that they come from (go to). For ``"stab"`` and ``"maab"``: the absorbing
        state or states, by default all.
    age, initial
        As for `expectancy`. A ratio is that of the mixed numerator and denominator.
    between : (float, float), optional
        Count just the intervals between these exact ages. The episode that one starts in counts
        if the starting age is in the range, so ranges add up.
    total : bool
        All states together, which drops ``state``; a ratio is that of the sums. With `detail`
        it is that state's own value.
    timing
        As for `expectancy`, without "linear" and "cubic". ``"exact"`` counts every move under the
        table's constant rates, also several within one interval. It serves all the named
        outcomes, but no reward that counts stays.

    Returns
    -------
    xarray.DataArray
        By the groups, ``age``, ``origin`` (where one starts) and ``state`` (what is credited).

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [60, 61], "qx": [0.5, 1.0]})
    >>> ds.mslt.outcome("mean_age_at_absorption", age=60).item()  # 60.5 or 61.5
    61.0
    """
    check_flag("total", total)
    chain, inside = schema.read(ds).window(between)
    wanted = parse_outcome(chain, name, detail, states)
    parts, total = wanted.parts, total or states is not None
    measures = [
        partial(accumulate_standard, standard=part, inside=inside, total=total) for part in parts
    ]

    def judged(block: Block) -> Floats:
        """The outcome itself. A ratio is judged only where its denominator is not negligible."""
        value, *divisor = (measure(block) for measure in measures)
        if divisor:
            return value / np.where(abs(divisor[0]) > SMALLEST_COUNT, divisor[0], np.nan)
        return value

    continuous = all(part.continuous for part in parts)
    counts = any(part.value in ("cnt", "atr") for part in parts)
    comparisons = [Comparison(judged, counts=counts)] if continuous else []
    when = resolve_timing(chain, timing, exact=True, comparisons=comparisons)
    if when.scheme == "exact" and not continuous:
        raise ArgumentError(
            f"timing='exact' follows people in continuous time, where {name!r} has no meaning: it "
            "is defined by whole intervals. Use a named outcome, or timing='mid'."
        )
    if any(part.value in ("amp", "att") for part in parts):
        chain = chain.looking_to(math.inf)
    chain = chain.by_state(not (total and all(part.is_about_survival for part in parts)))

    def credited(block: Block) -> Floats:
        values = np.stack([measure(block) for measure in measures], axis=3)
        return values[..., 0] if total else values

    output: dict[str, Any] = {"_part": np.arange(len(parts))}
    if not total:
        output["state"] = wanted.states
    both = by_start(chain, credited, output, age=age, initial=initial, timing=when)
    result, *divisor = (both.isel(_part=i, drop=True) for i in range(len(parts)))
    if divisor:
        result = result / divisor[0].where(divisor[0] != 0)
    return labelled(
        result,
        chain,
        wanted.name,
        wanted.long_name,
        wanted.units,
        outcome=name,
        states=states,
        detail=detail,
        timing=when.description,
        between=between,
        initial=initial,
    )
