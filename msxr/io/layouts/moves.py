"""Reading moves from names such as ``p12``, ``HU``, ``p_healthy_dead`` or ``H->U``."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from msxr.errors import TableError
from msxr.io.forms import cells, names
from msxr.table.labels import folded, listing

Move = tuple[str, str]

ARROW = re.compile(r"\s*(?:-+>|=>|→|>)\s*|(?i:[_. -]to[_. -])")
_GAP = re.compile(r"[_.,:\s\[(-]+")
_PAIRS = {"digits": r"\d\d", "capitals": r"[A-Z]{2}", "letters": r"[a-z]{2}"}
_PREFIXES = {
    "probability": "p pr prob probability tp transprob",
    "rate": "m mu rate hazard haz intensity lambda",
    "count": "n count freq",
}


@dataclass(frozen=True)
class Family:
    """Names that spell their moves in the same way, after the same prefix."""

    prefix: str
    style: str
    moves: dict[str, Move]

    @property
    def kind(self) -> str | None:
        """What the prefix says the values are."""
        return kind_of(self.prefix)

    @property
    def chained(self) -> bool:
        """Whether some move ends in a state that a move starts from."""
        origins, destinations = zip(*self.moves.values(), strict=True)
        return not set(origins).isdisjoint(destinations)

    @property
    def likelihood(self) -> tuple[int, ...]:
        """A rank among readings of the same names: many moves among few states are best."""
        states = {state for move in self.moves.values() for state in move}
        return (
            self.chained,
            self.kind is not None,
            2 * len(self.moves) - len(states),
            len(self.prefix),
        )

    @property
    def plausible(self) -> bool:
        """Whether these are more than ordinary names that happen to split."""
        if self.chained or self.style == "arrow":
            return len(self.moves) > 1 or self.style in ("arrow", "digits", "words")
        dying = all(names.is_death(destination) for _, destination in self.moves.values())
        return self.style != "letters" and (self.kind is not None or dying)


def kind_of(prefix: str) -> str | None:
    """Whether a prefix stands for probabilities, rates or counts."""
    word = folded(_GAP.split(prefix)[0])
    return next((kind for kind, words in _PREFIXES.items() if word in words.split()), None)


def split_move(label: str) -> Move | None:
    """The two sides of a label with an arrow in it."""
    sides = ARROW.split(cells.plain(label))
    return (sides[0], sides[1]) if len(sides) == 2 and all(sides) else None


def find_family(candidates: Sequence[str], kind: str | None) -> Family | None:
    """The names that are moves. `kind` chooses between, say, ``p12`` and ``m12``."""
    options: dict[tuple[str, str], dict[str, list[Move]]] = defaultdict(lambda: defaultdict(list))
    for name in candidates:
        for prefix, style, move in _splits(cells.plain(names.split_unit(name)[0])[:200]):
            options[prefix.casefold(), style][name].append(move)
    families = [Family(*key, _resolved(found)) for key, found in options.items()]
    families = [family for family in families if family.plausible]
    families.sort(key=lambda family: family.likelihood, reverse=True)
    if not families:
        return None
    rivals = families[:1]
    for family in families[1:]:
        same = not set(family.moves.values()).isdisjoint(families[0].moves.values())
        if same and all(family.moves.keys().isdisjoint(rival.moves) for rival in rivals):
            rivals.append(family)
    wanted = [family for family in rivals if family.kind == (kind or "probability")]
    if len(rivals) > 1 and len(wanted) != 1:
        name, move = next(iter(rivals[0].moves.items()))
        raise TableError(
            f"The same moves occur with the prefixes {listing(f.prefix for f in rivals)}. Name "
            f"the columns to read, as in columns={{{'->'.join(move)!r}: {name!r}}}."
        )
    return wanted[0] if len(rivals) > 1 else rivals[0]


def _splits(name: str) -> Iterator[tuple[str, str, Move]]:
    """Every way to read a name as a prefix, a style and a move."""
    if re.fullmatch(r"\D*\d{4} ?[-_./] ?(\d\d|\d{4})", name):  # a span of years
        return
    dashed = name.split(" - ")  # as R's msm prints them
    if move := split_move(name) or (len(dashed) == 2 and (dashed[0], dashed[1])):
        yield "", "arrow", move
        for prefix, origin in _cuts(move[0]):
            yield prefix, "arrow", (origin, move[1].rstrip("])"))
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
        for move in _cuts(rest):
            yield prefix, "words", move


def _cuts(text: str) -> list[Move]:
    gaps = list(_GAP.finditer(text))[:12]
    return [
        (text[: g.start()], text[g.end() :]) for g in gaps if g.start() > 0 and g.end() < len(text)
    ]


def _resolved(found: dict[str, list[Move]]) -> dict[str, Move]:
    """Cut each name where its sides are states that other names have too."""
    origins = Counter(move[0] for moves in found.values() for move in moves)
    destinations = Counter(move[1] for moves in found.values() for move in moves)

    def support(move: Move) -> tuple[int, bool, int]:
        both = sum(state in origins and state in destinations for state in move)
        return both + (destinations[move[1]] > 1), names.is_death(move[1]), -len(move[1])

    chosen = {name: max(moves, key=support) for name, moves in found.items()}
    uses = Counter(state for move in chosen.values() for state in move)
    linked = {name: move for name, move in chosen.items() if max(uses[move[0]], uses[move[1]]) > 1}
    return linked or chosen
