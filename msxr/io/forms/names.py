"""What people call the columns, and the units they write beside the names."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from msxr.errors import TableError
from msxr.table.labels import folded, listing

KINDS = ("probability", "rate", "count")

# A name before a "|" wins over those after it. Names of the same rank are ambiguous together.
_SYNONYMS = {
    "age": "age | agegroup agegrp ageclass ageinterval ageband agestart startage agex exactage "
    "ageatstart agefrom ages edad alter eta idade leeftijd | time x t",
    "origin": "origin from | fromstate statefrom originstate stateorigin orig startstate "
    "currentstate initialstate startingstate | state start source",
    "destination": "destination to | tostate stateto destinationstate dest nextstate endstate "
    "targetstate | target next end",
    "move": "move transition | trans fromto",
    "probability": "probability | p prob pr probs probabilities transitionprobability transprob "
    "transitionprobabilities tp pij",
    "rate": "rate | rates transitionrate hazard hazardrate intensity transitionintensity mu m mij",
    "count": "count | counts n freq frequency nij",
    "value": "value values estimate est",
    "ax": "ax nax",
    "qx": "qx nqx 1qx | q",
    "mx": "mx nmx 1mx | deathrate mortalityrate",
    "px": "px npx",
    "lx": "lx | survivors",
    "Lx": "nlx",
    "ex": "ex | lifeexpectancy",
    "width": "width",
    "open_ended": "openended",
    "initial": "initial",
    "share": "share initial | proportion weight prop p probability",
}
_RANKS = {
    role: {name: rank for rank, tier in enumerate(names.split("|")) for name in tier.split()}
    for role, names in _SYNONYMS.items()
}
ROLES = tuple(role for role in _RANKS if role != "share")
_KNOWN = {name for role in ROLES for name in _RANKS[role]}
_UNIT = re.compile(r"(.+?)\s*(?:[(\[]([^()\[\]]*)[)\]]|[\s_.](per[ _.]?\d[\d,. ]*)|(?:in )?(%|‰))")
_PLAIN_UNIT = re.compile(
    r"|-|1|x|(in |per |1?/)?(person.?)?(y|yrs?|years?)|p\.?a\.?|annual|0-1|share|fraction|"
    r"proportion|probability|rate|count|number|n|persons|people|state|label|text|code"
)
_SIDE = re.compile(
    r"(?<![a-z])(se|sd|stderr|std|var|variance|lower|upper|lwr|upr|[lu]cl|[lu]ci|ci|ci\d\d)(?![a-z])"
)


def split_unit(name: str) -> tuple[str, str]:
    """A column's name and its unit: "rate (per 1,000)" has one, "q(x)" and "p[1,2]" have none."""
    if scaled := re.fullmatch(r"(1[, ]?000)[ *·]?(q_?x|m_?x|[qm]\(x\))", name):
        return scaled[2], f"per {scaled[1]}"
    match = _UNIT.fullmatch(unicodedata.normalize("NFKC", name))
    if match is None or re.fullmatch(
        r"x|\w+ ?[,>-]+ ?[^\W_]+", unit := match[match.lastindex or 0]
    ):
        return name, ""
    return match[1], unit.strip().casefold()


def divisor(name: str) -> float:
    """What a column's numbers are to be divided by, according to the unit in its name."""
    unit = split_unit(name)[1].removeprefix("in ")
    if unit in ("%", "percent", "per cent", "pct", "‰"):
        return 1000.0 if unit == "‰" else 100.0
    if per := re.fullmatch(r"(?:per|/)[ _.]?(1[0,. ]+)(?:person.?years|py|persons|people)?", unit):
        return float(re.sub(r"\D", "", per[1]))
    if not _PLAIN_UNIT.fullmatch(unit):
        raise TableError(
            f"The unit of the column {name!r} is not known. Ages are in years, and values are "
            "plain, in % or per 1,000 and the like. Convert the column and drop the unit."
        )
    return 1.0


def is_known(name: str) -> bool:
    """Whether a cell is one of the usual column names."""
    return folded(split_unit(name)[0]) in _KNOWN


def is_uncertainty(name: str) -> bool:
    """Whether a name is that of a standard error, a confidence limit or the like."""
    return _SIDE.search(name.casefold()) is not None


def is_total(name: str) -> bool:
    """Whether a label is that of a row or column of sums."""
    return folded(name) in ("total", "totals", "grandtotal", "sum", "rowsum")


def is_death(name: str) -> bool:
    """Whether a label is one of the usual ones for death."""
    return (
        re.search(r"(?<![a-z])(dead|deaths?|died|deceased)(?![a-z])|^d$", name.lower()) is not None
    )


def find(role: str, names: Iterable[str]) -> str | None:
    """The column that plays a role, if any."""
    bare = {name: split_unit(name)[0] for name in names}
    ranks = {name: _RANKS[role].get(folded(text)) for name, text in bare.items()}
    if role in ("lx", "Lx"):  # told apart by their case alone, where a file has both
        pair = [name for name, text in bare.items() if folded(text) == "lx"]
        capital = [name for name in pair if re.match(r"L\W*x", bare[name])]
        ranks |= {name: 0 if (name in capital) == (role == "Lx") else None for name in pair}
    best = min((rank for rank in ranks.values() if rank is not None), default=None)
    found = [name for name, rank in ranks.items() if rank is not None and rank == best]
    if len(found) > 1 and role in found:
        return role
    if len(found) > 1:
        raise TableError(
            f"The columns {listing(found)} could each be the {role}. Say which with "
            f"columns={{{role!r}: {found[0]!r}}}."
        )
    return found[0] if found else None
