"""Reading transitions from names such as ``p12``, ``HU``, ``p_healthy_dead`` or ``H->U``.

A name has a *prefix*, such as "p", and a *style* in which it spells its two states: digits,
capitals, letters, words or an arrow. One name can often be split in several ways. The way is chosen
under which all the names together make the most transitions among the fewest states.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from msxr.errors import TableError
from msxr.io.forms import cells, names
from msxr.table.labels import folded, listing

Transition = tuple[str, str]

ARROW = re.compile(r"\s*(?:-+>|=>|→|>)\s*|(?i:[_. -]to[_. -])")
_GAP = re.compile(r"[_.,:\s\[(-]+")
_PAIRS = {"digits": r"\d\d", "capitals": r"[A-Z]{2}", "letters": r"[a-z]{2}"}
_PREFIXES = {
    "probability": "p pr prob probability tp transprob",
    "rate": "m mu rate hazard haz intensity lambda",
    "count": "n count freq",
}


@dataclass(frozen=True)
class TransitionColumns:
    """A family of columns that share a prefix and a style, each with its origin and destination."""

    prefix: str
    style: str
    transitions: dict[str, Transition]

    @property
    def kind(self) -> str | None:
        """What the prefix says the values are: "probability", "rate", "count" or None."""
        return kind_of(self.prefix)

    @property
    def chained(self) -> bool:
        """Whether some transition ends in a state from which a transition starts."""
        origins, destinations = zip(*self.transitions.values(), strict=True)
        return not set(origins).isdisjoint(destinations)

    @property
    def rank(self) -> tuple[int, ...]:
        """A key for choosing among ways to split the same names. The highest is chosen."""
        states = {state for transition in self.transitions.values() for state in transition}
        return (
            self.chained,
            self.kind is not None,
            2 * len(self.transitions) - len(states),
            len(self.prefix),
        )

    @property
    def plausible(self) -> bool:
        """Whether these are likely to be transitions, and not ordinary names that can be split."""
        if self.chained or self.style == "arrow":
            return len(self.transitions) > 1 or self.style in ("arrow", "digits", "words")
        dying = all(names.is_death(destination) for _, destination in self.transitions.values())
        return self.style != "letters" and (self.kind is not None or dying)


def kind_of(prefix: str) -> str | None:
    """What a prefix such as "p" or "mu" stands for: "probability", "rate", "count" or None."""
    word = folded(_GAP.split(prefix)[0])
    return next((kind for kind, words in _PREFIXES.items() if word in words.split()), None)


def split_at_arrow(label: str) -> Transition | None:
    """The origin and destination in a label such as "H->U" or "well to ill"; None for others."""
    sides = ARROW.split(cells.ascii_form(label))
    return (sides[0], sides[1]) if len(sides) == 2 and all(sides) else None


def find_transition_columns(
    candidates: Sequence[str], kind: str | None
) -> TransitionColumns | None:
    """The `candidates` that are named like transitions, or None if there are none.

    If the same transitions occur with several prefixes, such as ``p12`` and ``m12``, `kind` chooses
    between them. The default is the probabilities.
    """
    options: dict[tuple[str, str], dict[str, list[Transition]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for name in candidates:
        for prefix, style, transition in _splits(cells.ascii_form(names.split_unit(name)[0])[:200]):
            options[prefix.casefold(), style][name].append(transition)
    families = [TransitionColumns(*key, _best_splits(found)) for key, found in options.items()]
    families = [family for family in families if family.plausible]
    families.sort(key=lambda family: family.rank, reverse=True)
    if not families:
        return None
    rivals = families[:1]
    for family in families[1:]:
        same = not set(family.transitions.values()).isdisjoint(families[0].transitions.values())
        if same and all(
            family.transitions.keys().isdisjoint(rival.transitions) for rival in rivals
        ):
            rivals.append(family)
    wanted = [family for family in rivals if family.kind == (kind or "probability")]
    if len(rivals) > 1 and len(wanted) != 1:
        name, transition = next(iter(rivals[0].transitions.items()))
        raise TableError(
            f"The same transitions occur with the prefixes {listing(f.prefix for f in rivals)}. "
            f"Name the columns to read, as in columns={{{'->'.join(transition)!r}: {name!r}}}."
        )
    return wanted[0] if len(rivals) > 1 else rivals[0]


def _splits(name: str) -> Iterator[tuple[str, str, Transition]]:
    """Every way to read a name as a prefix, a style, and an origin with a destination."""
    if re.fullmatch(r"\D*\d{4} ?[-_./] ?(\d\d|\d{4})", name):  # a span of years
        return
    dashed = name.split(" - ")  # as R's msm prints them
    if transition := split_at_arrow(name) or (len(dashed) == 2 and (dashed[0], dashed[1])):
        yield "", "arrow", transition
        for prefix, origin in _cuts(transition[0]):
            yield prefix, "arrow", (origin, transition[1].rstrip("])"))
        return
    name = name.rstrip("])")
    for style, pair in _PAIRS.items():
        if match := re.fullmatch(rf"(\D*?)[_. ]?({pair})", name):
            # The end of an ordinary word, as in "ILL", is no pair of states.
            within_word = re.fullmatch(pair, name[-3:-1]) and not kind_of(match[1])
            if not within_word:
                yield match[1], style, (match[2][0], match[2][1])
    if match := re.fullmatch(r"(\D*?)[_. \[(]?(\d+)[_.,-] ?(\d+)", name):
        yield match[1], "words", (match[2], match[3])
        return
    for prefix, rest in [("", name), *_cuts(name)]:
        for transition in _cuts(rest):
            yield prefix, "words", transition


def _cuts(text: str) -> list[Transition]:
    """Every way to cut a text in two at a space, an underscore or a punctuation mark."""
    gaps = list(_GAP.finditer(text))[:12]
    return [
        (text[: g.start()], text[g.end() :]) for g in gaps if g.start() > 0 and g.end() < len(text)
    ]


def _best_splits(found: dict[str, list[Transition]]) -> dict[str, Transition]:
    """For each name, the split whose states also occur in the other names.

    `found` has each name's possible splits. A name that shares no state with another is dropped,
    unless that holds for all names.
    """
    origins = Counter(transition[0] for transitions in found.values() for transition in transitions)
    destinations = Counter(
        transition[1] for transitions in found.values() for transition in transitions
    )

    def support(transition: Transition) -> tuple[int, bool, int]:
        """How well the other names support a split: the higher, the better."""
        both = sum(state in origins and state in destinations for state in transition)
        return (
            both + (destinations[transition[1]] > 1),
            names.is_death(transition[1]),
            -len(transition[1]),
        )

    chosen = {name: max(transitions, key=support) for name, transitions in found.items()}
    uses = Counter(state for transition in chosen.values() for state in transition)
    linked = {
        name: transition
        for name, transition in chosen.items()
        if max(uses[transition[0]], uses[transition[1]]) > 1
    }
    return linked or chosen
