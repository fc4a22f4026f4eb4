"""Counts of entries and episodes, mean durations and mean ages, chosen by name.

The names follow Schneider and Myrskylä (2023, sections 3.3 to 3.5), as in Stata's dtms. Each
outcome is a standard reward, such as "ncnt" for the number of entries, or the ratio of two. This
module reads the name and labels the result; `msxr.kernels.rewards.outcomes` computes the sums.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial, by_start
from msxr.bridge.timing import TimingLike, resolve_timing
from msxr.bridge.timing_rule import SMALLEST_COUNT, Comparison
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.rewards.outcomes import StandardReward, expected_total
from msxr.table import schema
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import States, as_labels, check_flag, listing, suggestion
from msxr.table.provenance import labelled


class _Named(NamedTuple):
    """An outcome that has a name of its own, and its definition by standard rewards."""

    name: str
    definition: str
    long_name: str


# The keys are the paper's short names.
_NAMED = {
    "ttbt": _Named("expectancy", "ttbt", "expected time in state"),
    "ncnt": _Named("entries", "ncnt", "number of entries"),
    "xcnt": _Named("exits", "xcnt", "number of exits"),
    "epis": _Named("episodes", "epis", "number of episodes"),
    "stab": _Named("state_at_absorption", "ncntAp", "state at absorption"),
    "mdur": _Named("mean_duration", "ttbt/epis", "mean duration of episodes"),
    "maan": _Named("mean_age_at_entry", "natr/ncntp", "mean age at entry"),
    "maax": _Named("mean_age_at_exit", "xatr/xcntp", "mean age at exit"),
    "maab": _Named("mean_age_at_absorption", "natrA/ncntAp", "mean age at absorption"),
    "mais": _Named("mean_age_in_state", "tatt/ttbt", "mean age in state"),
}
_SHORT_NAMES = {named.name: short for short, named in _NAMED.items()}
# The parts of a standard reward's name: the selection, the value, a detail and a sign.
_STANDARD_NAME = re.compile(r"([nxutf])(cnt|tbt|atr|amp|att)(\d+|A)?([ipn])?")
# The selections and values that have a meaning in continuous time.
_CONTINUOUS = ("ncnt", "xcnt", "natr", "xatr", "ttbt", "tatt")
# The units of each value are years to this power.
_POWER_OF_YEARS = {"cnt": 0, "tbt": 1, "atr": 1, "amp": 1, "att": 2}


@dataclass(frozen=True)
class _Outcome:
    """What the name of an outcome asks for, and how to label the result.

    Attributes
    ----------
    parts
        One standard reward, or the numerator and the denominator of a ratio.
    states
        The labels of the result's dimension "state".
    """

    parts: tuple[StandardReward, ...]
    name: str
    long_name: str
    units: str
    states: list[str]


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
    """Expected numbers of entries and episodes, mean durations, and mean ages at transitions.

    Each outcome is a standard reward or the ratio of two. A standard reward credits states with a
    count, a time or an age for each transition, and is summed over life like an expectancy
    (Schneider and Myrskylä 2023, eq. 10, 13 and 25). A mean over events that cannot happen is NaN.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    name : str
        One of these, by either name:

        - ``"entries"``, ``"ncnt"``: transitions into each state;
        - ``"exits"``, ``"xcnt"``: transitions out of each state, which count as negative;
        - ``"episodes"``, ``"epis"``: the entries, plus 1 for the starting state;
        - ``"state_at_absorption"``, ``"stab"``: the chance of being absorbed from each state;
        - ``"mean_duration"``, ``"mdur"``: years per episode;
        - ``"mean_age_at_entry"``, ``"maan"``; ``"mean_age_at_exit"``, ``"maax"``;
        - ``"mean_age_at_absorption"``, ``"maab"``; ``"mean_age_in_state"``, ``"mais"``.

        Or the code of any standard reward, which has up to four parts:

        1. the transitions selected: ``n`` entries, ``x`` exits, ``u`` stays, ``t`` all three, or
           ``f`` every transition for every state;
        2. the value: ``cnt`` 1, ``tbt`` the time in the state, ``atr`` the age at the transition,
           ``amp`` the age at the middle of that time, or ``att`` that age times that time;
        3. after ``n`` or ``x``, perhaps a detail: a state's label in digits, or ``A`` for the
           absorbing states;
        4. perhaps a sign: ``i`` inverted, ``p`` positive, or ``n`` negative.

        Or a ratio of two codes. For example, ``"mdur"`` is ``"ttbt/epis"``, ``"maan"`` is
        ``"natr/ncnt"`` and ``"mais"`` is ``"tatt/ttbt"``.
    states : str or list of str, optional
        Treat these states as one, and give the outcome only for them, which drops ``state``. A
        transition among them is a stay, so an episode lasts until the whole set is left (Caswell
        and van Daalen 2021, section 5.2).
    detail : str, optional
        For entries: count only the transitions into this state, and also show which states they
        come from. For exits: count only the transitions out of this state, and also show which
        states they go to. For ``"stab"`` and ``"maab"``: the absorbing state or states, by default
        all.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default all. A scalar leaves no ``age`` dimension.
    between : (float, float), optional
        Count only the intervals between these exact ages. The episode that a person starts in
        counts if the starting age is in this range, so that the results for adjacent ranges add up.
    initial : True, str, mapping or xarray.DataArray, optional
        Average over the starting states with this starting distribution, which drops ``origin``.
        True takes the table's own. For a ratio, the numerator and the denominator are averaged
        before they are divided.
    total : bool
        Add up all states, which drops ``state``. For a ratio, the numerator and the denominator are
        added up before they are divided. With `detail`, the total is that state's own value.
    timing : str, float, mapping or xarray.DataArray, optional
        When in the interval transitions happen: ``"start"``, ``"mid"``, ``"end"``, or the fraction
        spent in the origin. Fractions may differ by transition, as a DataArray or a mapping
        ``{(origin, destination): fraction}``. The default is the table's ``ax``, else ``"mid"``.
        ``"exact"`` counts every transition under the table's constant rates, including several
        within one interval. It serves all the named outcomes, but no reward that counts stays.

    Returns
    -------
    xarray.DataArray
        By the groups, ``age``, ``origin`` (where one starts) and ``state`` (what is credited).

    Warns
    -----
    MsxrWarning
        If the table has rates, no `timing` is stated, and the result is about 5% from what the
        rates imply. Also if over a tenth of lives reach an open age group such as 85+, and the
        result depends on what happens inside it. Every mean age does, except that at death from all
        states and causes together.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [60, 61], "qx": [0.5, 1.0]})
    >>> ds.mslt.outcome("mean_age_at_absorption", age=60).item()  # 60.5 or 61.5
    61.0
    """
    check_flag("total", total)
    chain, inside = schema.read(ds).window(between)
    wanted = _parse_outcome(chain, name, detail, states)
    parts, total = wanted.parts, total or states is not None
    kernels = [partial(expected_total, standard=part, inside=inside, total=total) for part in parts]

    def for_timing_rule(block: Block) -> Floats:
        """The outcome itself. A ratio is NaN, and so not judged, if its denominator is tiny."""
        value, *denominator = (kernel(block) for kernel in kernels)
        if denominator:
            return value / np.where(abs(denominator[0]) > SMALLEST_COUNT, denominator[0], np.nan)
        return value

    is_continuous = all(part.is_continuous for part in parts)
    counts = any(part.value in ("cnt", "atr") for part in parts)
    comparisons = [Comparison(for_timing_rule, counts=counts)] if is_continuous else []
    when = resolve_timing(chain, timing, exact=True, comparisons=comparisons)
    if when.scheme == "exact" and not is_continuous:
        raise ArgumentError(
            f"timing='exact' follows people in continuous time, where {name!r} has no meaning: it "
            "is defined by whole intervals. Use a named outcome, or timing='mid'."
        )
    if any(part.needs_ages_inside_open_group(total) for part in parts):
        chain = chain.looking_to(math.inf)
    chain = chain.by_state(not (total and all(part.total_ignores_states for part in parts)))

    def sums(block: Block) -> Floats:
        """(B, A, S, parts, K): the sums of the standard rewards, without the last axis if total."""
        values = np.stack([kernel(block) for kernel in kernels], axis=3)
        return values[..., 0] if total else values

    output: dict[str, Any] = {"_part": np.arange(len(parts))}
    if not total:
        output["state"] = wanted.states
    stacked = by_start(chain, sums, output, age=age, initial=initial, timing=when)
    result, *denominator = (stacked.isel(_part=i, drop=True) for i in range(len(parts)))
    if denominator:
        result = result / denominator[0].where(denominator[0] != 0)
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


def _parse_outcome(
    chain: Chain, name: str, detail: States | None, states: States | None
) -> _Outcome:
    """Turn the arguments `name`, `detail` and `states` into standard rewards for this table."""
    if not isinstance(name, str):
        raise _unknown_name_error(name)
    codes = [code for side in name.split("/") for code in _definition(side.strip()).split("/")]
    if len(codes) > 2:
        raise ArgumentError(
            f"The outcome {name!r} divides more than two rewards ({' / '.join(codes)}). Compute "
            "the parts separately and divide the results."
        )
    if "A" in chain.origins and re.search(r"(cnt|tbt|atr|amp|att)A", name):
        raise ArgumentError(
            f"In {name!r}, 'A' stands for the absorbing states, but a transient state is called "
            "so too. Leave it out of the name, and give the states with detail=."
        )
    set_labels, membership = _credited_sets(chain, states)
    parts = tuple(_parse_standard_reward(chain, membership, code, detail, name) for code in codes)
    if states is not None:
        only_chosen_set = membership[chain.select(states).argmax()]
        parts = tuple(replace(part, weight_in_total=only_chosen_set) for part in parts)

    if named := _NAMED.get(_SHORT_NAMES.get(name, name)):
        result_name, long_name = named.name, named.long_name
    else:
        result_name, long_name = name.replace(" ", "").replace("/", "_per_"), name
    if detail is not None:
        long_name += f", detail for {', '.join(as_labels(detail))}"
    if states is not None:
        long_name += f", for {', '.join(as_labels(states))} as one"
    power = _POWER_OF_YEARS[parts[0].value] - sum(_POWER_OF_YEARS[p.value] for p in parts[1:])
    units = {0: "1", 1: "years"}.get(power, f"years^{power}")
    return _Outcome(parts, result_name, long_name, units, set_labels)


def _credited_sets(chain: Chain, states: States | None) -> tuple[list[str], Floats]:
    """Group the living states into the K sets that an outcome credits.

    The chosen `states` form one set, and so do the parts of a state that is split by duration.
    Every other state is a set of its own. Returns the sets' labels, and an array (D, K) that is 1
    where a state belongs to a set.
    """
    labels = list(chain.wholes[: len(chain.origins)])
    if states is not None:
        chosen = chain.select(states)
        labels = ["" if joined else label for label, joined in zip(labels, chosen, strict=True)]
    sets = list(dict.fromkeys(labels))
    membership = np.zeros((len(chain.destinations), len(sets)))
    membership[np.arange(len(labels)), [sets.index(label) for label in labels]] = 1.0
    return sets, membership


def _definition(name: str) -> str:
    """Replace a named outcome by its definition, as "mdur" by "ttbt/epis"; leave other names."""
    name = _SHORT_NAMES.get(name, name)
    if name in _NAMED:
        return _NAMED[name].definition
    if found := re.fullmatch(r"maa([nx])(\d+)", name):  # A mean age with a detail, as in "maan2".
        return "{0}atr{1}/{0}cnt{1}p".format(*found.groups())
    return name


def _unknown_name_error(name: object) -> ArgumentError:
    """The error for a name that is no outcome, which lists the names that are."""
    known = ", ".join(f"{long!r} ({short})" for long, short in _SHORT_NAMES.items())
    return ArgumentError(
        f"The outcome {name!r} is not known.{suggestion(str(name), [*_SHORT_NAMES, *_NAMED])} Use "
        f"one of {known}; a standard reward, which is n, x, u, t or f, then cnt, tbt, atr, amp or "
        "att, then perhaps i, p or n; or a ratio of two, such as 'uatr/ucnt'."
    )


def _parse_standard_reward(
    chain: Chain, membership: Floats, code: str, detail: States | None, name: str
) -> StandardReward:
    """Work out which transitions a `code` such as "ncntAp" credits, and with which signs.

    The code "epis" stands for the entries plus the starting state. `membership` (D, K) comes from
    `_credited_sets`, and `name` is the user's whole name of the outcome, which errors quote.
    """
    found = _STANDARD_NAME.fullmatch("ncnt" if code == "epis" else code)
    if found is None:
        raise _unknown_name_error(name if "/" not in name else code)
    selection, value, detail_in_code, sign = found.groups()
    if (detail_in_code or detail is not None) and (selection not in "nx" or code == "epis"):
        raise ArgumentError(
            f"The outcome {name!r} takes no detail; only entries and exits can be broken down. "
            "Select a state from the result, or use 'entries' or 'exits' with detail=."
        )
    if detail_in_code == "A":
        if not chain.absorbing:
            raise ArgumentError(f"The outcome {name!r} needs an absorbing state; there is none.")
        detail = chain.absorbing if detail is None else detail
        chain.select(detail, "absorbing", "detail")
    elif detail_in_code:
        if detail is not None:
            raise ArgumentError(f"{name!r} names a state already. Leave out detail={detail!r}.")
        detail = detail_in_code

    stays = membership[: len(chain.origins)] @ membership.T
    changes, weight_in_total = 1 - stays, np.ones(membership.shape[1])
    # The paper counts exits as negative, so that entries and exits add up to the net change.
    exit_sign = -1.0 if value == "cnt" and (selection == "x" or detail is not None) else 1.0
    if detail is None:
        origin_sign = changes * (selection in "xtf") * exit_sign + stays * (selection in "utf")
        destination_sign = changes * (selection in "ntf")
    else:
        chosen = chain.select(detail, "all" if selection == "n" else "transient", "detail")
        if chosen[: len(stays)].any():
            first = int(chosen.argmax())
            if (chosen != stays[first, : len(chosen)]).any():
                raise ArgumentError(
                    "detail is one transient state, the whole set of states=, or absorbing ones; "
                    f"found {listing(as_labels(detail))}. Call once for each."
                )
            weight_in_total *= membership[first]
        elif sign not in ("p", "n"):
            # The result has no column for an absorbing state. Its entries are minus the exits.
            weight_in_total *= exit_sign
        destination_sign = changes * (chosen if selection == "n" else chosen[:, None])
        origin_sign = destination_sign * exit_sign
    other_sign = float(selection == "f" and value in ("cnt", "atr"))
    if sign in ("p", "n"):
        origin_sign = abs(origin_sign)
    if sign in ("i", "n"):
        origin_sign, destination_sign, other_sign = -origin_sign, -destination_sign, -other_sign
    return StandardReward(
        value=value,
        origin_sign=origin_sign,
        destination_sign=destination_sign,
        other_sign=other_sign,
        membership=membership,
        weight_in_total=weight_in_total,
        is_continuous=selection + value in _CONTINUOUS,
        counts_start=code == "epis",
    )
