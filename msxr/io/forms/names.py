"""Recognising column names, and the units that people write beside them.

A *role* is msxr's own name for what a column holds, such as "age", "origin" or "qx". Each role has
a list of synonyms. Case, spaces and punctuation are ignored, except that they tell "lx" from "Lx".
A file with other names is read with ``columns=`` or ``cells=``, and needs no new synonym here.
"""

from __future__ import annotations

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from msxr.errors import TableError
from msxr.table.labels import folded, listing

KINDS = ("probability", "rate", "count")

# Names before a "|" are preferred to those after it. Two names of the same rank are ambiguous.
_SYNONYMS = {
    "age": "age | agegroup agegrp ageclass ageinterval ageband agestart startage agex exactage "
    "ageatstart agefrom ages edad alter eta idade leeftijd | time x t",
    "issue_age": "issueage ageatissue issage entryage ageatentry selectage ageatselection",
    "attained_age": "attainedage attage ultimateage ultage",
    "duration": "duration dur policyyear",
    "origin": "origin from | fromstate statefrom originstate stateorigin orig startstate "
    "currentstate initialstate startingstate | state start source",
    "destination": "destination to | tostate stateto destinationstate dest nextstate endstate "
    "targetstate | target next end",
    "move": "move transition | trans fromto",
    "probability": "probability | p prob pr probs probabilities transitionprobability transprob "
    "transitionprobabilities tp pij",
    "rate": "rate | rates transitionrate hazard hazardrate intensity transitionintensity mu m mij",
    "count": "count | counts n freq frequency nij",
    "value": "value values estimate est | obsvalue numeric factvaluenumeric",
    "events": "events | event moves transitions nevents",
    "deaths": "deaths | death deathcount deathcounts numberofdeaths",
    "exposure": "exposure | exposures exposuretorisk exposedtorisk centralexposure personyears "
    "pyears pyrs py | population pop midyearpopulation",
    "ax": "ax nax 1ax 5ax axn",
    "qx": "qx nqx 1qx 5qx qxn | q probdeath probabilityofdying probabilityofdeath deathprobability",
    "mx": "mx nmx 1mx 5mx mxn | deathrate mortalityrate centraldeathrate",
    "px": "px npx pxn | probsurv",
    "lx": "lx | survivors numberofsurvivors numbersurviving numberoflives",
    "dx": "dx ndx 1dx 5dx dxn | numberdying",
    "Lx": "nlx 1lx 5lx lxn | pylived personyearslived",
    "Tx": "tx | totpylived totalnumberofpersonyearslived",
    "ex": "ex e0x eox ex0 | lifeexpectancy lifexp expectationoflife",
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
LIFE_TABLE_ROLES = ("qx", "px", "mx", "lx", "ax", "dx", "Lx", "Tx", "ex")
SELECT_ROLES = ("issue_age", "attained_age", "duration")
COUNTED = ("events", "deaths", "exposure", "dx", "Tx")  # These can also be names of states.
_KNOWN = {name for role in ROLES if role not in COUNTED for name in _RANKS[role]}
_PERIODS = {
    r"annual|yearly|(?:per|/) ?(?:year|yr|annum)|\bp\.?a\b|(?:one|\b1) year|^1qx": 1.0,
    "monthly|(?:per|/) ?month": 1 / 12,
}
_UNIT = re.compile(r"(.+?)\s*(?:[(\[]([^()\[\]]*)[)\]]|[\s_.](per[ _.]?\d[\d,. ]*)|(?:in )?(%|‰))")
_PLAIN_UNIT = re.compile(
    r"|-|1|x|(in |per |1?/)?(person.?)?(y|yrs?|years?)|p\.?a\.?|annual|0-1|share|fraction|"
    r"proportion|probability|rate|count|number|n|persons|people|state|label|text|code|yearly|"
    r"monthly|(per |/)month|per annum|display|1 year"
)
_SCALE = re.compile(
    r"(?:(%|percent|per cent|pct)|(‰|per mille)|(?:per|/)[ _.]?(1[0,. ]+)"
    r"(?:person.?years|py|persons|people|population|lives)?)(?: ?(?:per |/)(?:year|annum|month))?"
)
_DESCRIBED = re.compile(  # as in "Life expectancy (ex)" and "Central death rate m(x,n)"
    r"(.+?) (?:[(\[](n?[qpmldteaMLDTE]x)[)\]]|([qpmldeaLT]\(x(?:, ?n)?\)))"
)
_AT_AGE = re.compile(r"(?i) (?:between|at|to|above) (?:exact )?ages? x(?: and x ?\+ ?[n15])?$")
_PER_PERIOD = re.compile(
    r"(?i)^(?:annual|yearly|monthly|one.year)[ _.]|[ _.](?:annual|yearly|monthly|p\.a\.|"
    r"per[ _.](?:year|annum|month))$"
)
_PERIODIC = ("probability", "rate", "qx", "px", "mx")
_UNCERTAINTY = re.compile(
    r"(?<![a-z])(se|sd|stderr|std|var|variance|lower|upper|lwr|upr|[lu]cl|[lu]ci|ci|ci\d\d)(?![a-z])"
)


def symbol_and_description(name: str) -> tuple[str, str] | None:
    """Split a name such as "Life expectancy (ex)" into its symbol and its words, if it can be."""
    match = _DESCRIBED.fullmatch(name)
    if match is None or is_uncertainty(name) or "error" in name.casefold():
        return None
    return match[2] or match[3], match[1]


@functools.lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """Split a name into the name proper and its unit, which may be empty.

    "rate (per 1,000)" and "1000qx" have a unit, but "q(x)" and "p[1,2]" have none.
    """
    if scaled := re.fullmatch(r"(1[, ]?000)[ *·]?(q_?x|m_?x|[qm]\(x\))", name):
        return scaled[2], f"per {scaled[1]}"
    if parts := symbol_and_description(name):
        scale = _SCALE.search(parts[1].casefold())
        return parts[0], scale[0].strip() if scale else ""
    match = _UNIT.fullmatch(unicodedata.normalize("NFKC", name))
    if match is None or re.fullmatch(
        r"x|x, ?n|\w+ ?[,>-]+ ?[^\W_]+", unit := match[match.lastindex or 0]
    ):
        return name, ""
    return match[1], unit.strip().casefold()


def divisor(name: str) -> float:
    """The number to divide a column by, from the unit in its name: 100 for "P (%)", and so on.

    An unknown unit is refused, and so are months in a column of ages or years.
    """
    unit = split_unit(name)[1].removeprefix("in ")
    if scale := _SCALE.fullmatch(unit):
        return 100.0 if scale[1] else 1000.0 if scale[2] else float(re.sub(r"\D", "", scale[3]))
    timed = ("age", "width", "ax", "ex", "Lx", "Tx", "exposure")
    if not _PLAIN_UNIT.fullmatch(unit) or (
        "month" in unit and any(matches(r, [name]) for r in timed)
    ):
        raise TableError(
            f"The unit of the column {name!r} is not known. Ages are in years, and values are "
            "plain, in % or per 1,000 and the like. Convert the column and drop the unit."
        )
    return 1.0


def unscaled(name: str) -> str:
    """A column's name once its numbers are divided. "q (% per year)" becomes "q (per year)"."""
    if divisor(name) == 1:
        return name
    text, unit = split_unit(name)
    return text + {1: " (per year)", 1 / 12: " (per month)"}.get(period(unit) or 0, "")


def is_unit(cell: str) -> bool:
    """Whether a cell is empty, or is a unit that `divisor` knows."""
    name = f"value ({cell.strip('()[]')})"
    try:
        return not symbol_and_description(name) and bool(divisor(name))
    except TableError:
        return False


def period(text: str) -> float | None:
    """The period in years that a name or a title gives for its probabilities or rates, if any.

    "p (per month)" gives 1/12, "5-year probability" gives 5, and IMaCh's "stepm=6" gives 0.5.
    """
    if months := re.search(r"\bstepm ?= ?([1-9]\d*)", text):  # IMaCh's word
        return int(months[1]) / 12
    words = re.sub(r"[-_]", " ", text.casefold())
    if years := re.search(r"\b([1-9]\d?) ?year\b.*prob|prob.*\(([1-9]\d?) years?\)", words):
        return float(years[1] or years[2])
    if re.search(r"(\d|two|three|five|ten) ?(yearly|monthly)|(bi|semi) ?(annual|monthly)", words):
        return None
    return next((years for pattern, years in _PERIODS.items() if re.search(pattern, words)), None)


def life_table_role(name: str) -> str | None:
    """The column of a life table, such as "qx", that a name stands for; None for any other name."""
    return next((role for role in LIFE_TABLE_ROLES if find(role, [name])), None)


def made_distinct(columns: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """The column names with " #2" and so on added to repeats, and each repeat's original name."""
    seen: Counter[str] = Counter()
    distinct = []
    for name in columns:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return distinct, {new: old for new, old in zip(distinct, columns, strict=True) if new != old}


def is_known(name: str) -> bool:
    """Whether a cell is one of the usual column names, such as "age" or "qx".

    This helps to find the line of names and the sheet with the table, and keeps such a column from
    being taken for a transition.
    """
    return _simplified(name) in _KNOWN


def is_uncertainty(name: str) -> bool:
    """Whether a name is that of a standard error, a confidence limit or the like.

    Such a column is not taken for a group, a transition or a destination.
    """
    return _UNCERTAINTY.search(name.casefold()) is not None


def is_total(name: str) -> bool:
    """Whether a label marks a row or a column of totals, which the readers leave out."""
    return folded(name) in ("total", "totals", "grandtotal", "sum", "rowsum")


def is_death(name: str) -> bool:
    """Whether a label is a usual one for death, such as "dead" or "D".

    This helps to recognise the columns of transitions and destinations, and keeps such a state from
    being suspected as a mistake.
    """
    return (
        re.search(r"(?<![a-z])(dead|deaths?|died|deceased)(?![a-z])|^d$", name.lower()) is not None
    )


def matches(role: str, names: Iterable[str]) -> list[str]:
    """The `names` that fit a role best. There are several if they fit equally well."""
    ranks = {name: _rank(role, name) for name in names}
    best = min((rank for rank in ranks.values() if rank is not None), default=None)
    return [name for name, rank in ranks.items() if rank is not None and rank == best]


@functools.lru_cache(maxsize=16384)
def _rank(role: str, name: str) -> tuple[bool, int] | None:
    """How well a name fits a role: lower is better, and None is no fit.

    A name with further words, such as "annual rate", ranks after any name without them.
    """
    short = _PER_PERIOD.sub("", name) if role in _PERIODIC else name
    rank = _RANKS[role].get(_simplified(short))
    wordy = short != name or bool(symbol_and_description(name) or _AT_AGE.search(name))
    return None if rank is None else (wordy, rank)


@functools.lru_cache(maxsize=4096)
def _simplified(name: str) -> str:
    """A name in the form that `_SYNONYMS` lists: in lower case, without its unit or punctuation.

    "Lx" becomes "nlx", since it would otherwise be the same as "lx".
    """
    text = _AT_AGE.sub("", split_unit(name)[0])
    if re.fullmatch(r"L\W*_?x\W*", text):
        return "nlx"
    return folded(text)


def find(role: str, names: Iterable[str]) -> str | None:
    """The one name that fits a role, or None. It is an error if several fit equally well."""
    found = matches(role, names)
    if len(found) > 1 and role in found:
        return role
    if len(found) > 1:
        raise TableError(
            f"The columns {listing(found)} could each be the {role}. Say which with "
            f"columns={{{role!r}: {found[0]!r}}}."
        )
    return found[0] if found else None
