"""The names of outcomes: the grammar of Schneider and Myrskylä (2023, sections 3.3 to 3.5)."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.kernels.rewards.outcomes import Standard
from msxr.table.chain import Chain
from msxr.table.labels import States, as_labels, listing, suggestion

# The paper's name: the readable one, the definition and the long name.
_NAMED = {
    "ttbt": ("expectancy", "ttbt", "expected time in state"),
    "ncnt": ("entries", "ncnt", "number of entries"),
    "xcnt": ("exits", "xcnt", "number of exits"),
    "epis": ("episodes", "epis", "number of episodes"),
    "stab": ("state_at_absorption", "ncntAp", "state at absorption"),
    "mdur": ("mean_duration", "ttbt/epis", "mean duration of episodes"),
    "maan": ("mean_age_at_entry", "natr/ncntp", "mean age at entry"),
    "maax": ("mean_age_at_exit", "xatr/xcntp", "mean age at exit"),
    "maab": ("mean_age_at_absorption", "natrA/ncntAp", "mean age at absorption"),
    "mais": ("mean_age_in_state", "tatt/ttbt", "mean age in state"),
}
_SHORT = {readable: short for short, (readable, _, _) in _NAMED.items()}
_STANDARD = re.compile(r"([nxutf])(cnt|tbt|atr|amp|att)(\d+|A)?([ipn])?")
_YEARS = {"cnt": 0, "tbt": 1, "atr": 1, "amp": 1, "att": 2}  # the power of years in the units


@dataclass(frozen=True)
class Outcome:
    """A standard reward, or a numerator and a denominator; and a result's labels."""

    parts: tuple[Standard, ...]
    name: str
    long_name: str
    units: str
    states: list[str]


def parse_outcome(
    chain: Chain, name: str, detail: States | None, states: States | None = None
) -> Outcome:
    """Interpret the name of an outcome for the states of `chain`, with `states` taken as one."""
    if not isinstance(name, str):
        raise _unknown(name)
    terms = [term for side in name.split("/") for term in _definition(side.strip()).split("/")]
    if len(terms) > 2:
        raise ArgumentError(
            f"The outcome {name!r} divides more than two rewards ({' / '.join(terms)}). Compute "
            "the parts separately and divide the results."
        )
    if "A" in chain.origins and re.search(r"(cnt|tbt|atr|amp|att)A", name):
        raise ArgumentError(
            f"In {name!r}, 'A' stands for the absorbing states, but a transient state is called "
            "so too. Leave it out of the name, and give the states with detail=."
        )
    sets, member = _sets(chain, states)
    parts = tuple(_standard(chain, member, term, detail, name) for term in terms)
    if states is not None:
        own = member[chain.select(states).argmax()]
        parts = tuple(replace(part, total=own) for part in parts)
    power = _YEARS[parts[0].value] - sum(_YEARS[part.value] for part in parts[1:])
    readable, _, long_name = _NAMED.get(
        _SHORT.get(name, name), (name.replace(" ", "").replace("/", "_per_"), "", name)
    )
    if detail is not None:
        long_name += f", detail for {', '.join(as_labels(detail))}"
    if states is not None:
        long_name += f", for {', '.join(as_labels(states))} as one"
    units = {0: "1", 1: "years"}.get(power, f"years^{power}")
    return Outcome(parts, readable, long_name, units, sets)


def _sets(chain: Chain, states: States | None) -> tuple[list[str], Floats]:
    """The sets that are credited, and `Standard.member`. The parts of a split state are one."""
    labels = list(chain.wholes[: len(chain.origins)])
    if states is not None:
        chosen = chain.select(states)
        labels = ["" if joined else label for label, joined in zip(labels, chosen, strict=True)]
    sets = list(dict.fromkeys(labels))
    member = np.zeros((len(chain.destinations), len(sets)))
    member[np.arange(len(labels)), [sets.index(label) for label in labels]] = 1.0
    return sets, member


def _definition(name: str) -> str:
    """A name in terms of standard rewards and "epis"."""
    name = _SHORT.get(name, name)
    if name in _NAMED:
        return _NAMED[name][1]
    if found := re.fullmatch(r"maa([nx])(\d+)", name):
        return "{0}atr{1}/{0}cnt{1}p".format(*found.groups())
    return name


def _unknown(name: object) -> ArgumentError:
    known = ", ".join(f"{readable!r} ({short})" for readable, short in _SHORT.items())
    return ArgumentError(
        f"The outcome {name!r} is not known.{suggestion(str(name), [*_SHORT, *_NAMED])} Use one "
        f"of {known}; a standard reward, which is n, x, u, t or f, then cnt, tbt, atr, amp or "
        "att, then perhaps i, p or n; or a ratio of two, such as 'uatr/ucnt'."
    )


def _standard(
    chain: Chain, member: Floats, term: str, detail: States | None, name: str
) -> Standard:
    found = _STANDARD.fullmatch("ncnt" if term == "epis" else term)
    if found is None:
        raise _unknown(name if "/" not in name else term)
    selection, value, code, sign = found.groups()
    if (code or detail is not None) and (selection not in "nx" or term == "epis"):
        raise ArgumentError(
            f"The outcome {name!r} takes no detail, which breaks down entries or exits alone. "
            "Select a state from the result, or use 'entries' or 'exits' with detail=."
        )
    if code and code != "A":
        if detail is not None:
            raise ArgumentError(f"{name!r} names a state already. Leave out detail={detail!r}.")
        detail = code
    if code == "A":
        detail = chain.absorbing if detail is None else detail
        if not chain.absorbing:
            raise ArgumentError(f"The outcome {name!r} needs an absorbing state; there is none.")
        chain.select(detail, "absorbing", "detail")

    stays = member[: len(chain.origins)] @ member.T
    moves, total = 1 - stays, np.ones(member.shape[1])
    exit_sign = -1.0 if value == "cnt" and (selection == "x" or detail is not None) else 1.0
    if detail is None:
        leaves = moves * (selection in "xtf") * exit_sign + stays * (selection in "utf")
        enters = moves * (selection in "ntf")
    else:
        chosen = chain.select(detail, "all" if selection == "n" else "transient", "detail")
        if chosen[: len(stays)].any():
            first = int(chosen.argmax())
            if (chosen != stays[first, : len(chosen)]).any():
                raise ArgumentError(
                    "detail is one transient state, the whole set of states=, or absorbing ones; "
                    f"found {listing(as_labels(detail))}. Call once for each."
                )
            total *= member[first]
        elif sign not in ("p", "n"):
            total *= exit_sign  # an absorbing state has no row; its entries mirror the exits
        enters = moves * (chosen if selection == "n" else chosen[:, None])
        leaves = enters * exit_sign
    bystanders = float(selection == "f" and value in ("cnt", "atr"))
    continuous = selection + value in ("ncnt", "xcnt", "natr", "xatr", "ttbt", "tatt")
    standard = Standard(
        value, leaves, enters, bystanders, member, total, continuous, opening=term == "epis"
    )
    if sign in ("p", "n"):
        standard = replace(standard, leaves=abs(leaves))
    if sign in ("i", "n"):
        standard = replace(
            standard, leaves=-standard.leaves, enters=-enters, bystanders=-bystanders
        )
    return standard
