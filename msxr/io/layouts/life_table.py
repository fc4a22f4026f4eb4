"""The columns of an ordinary life table, each with the meanings that its spelling allows."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from msxr.builders.life_table_columns import BASES, MEANINGS
from msxr.errors import TableError
from msxr.io.forms import names
from msxr.io.layouts import events
from msxr.io.layouts.source import Long, Source
from msxr.kernels.arrays import Floats, divide

__all__ = ["BASES", "LIFE_TABLE", "has_source", "has_years_lived", "read_life_table"]

LIFE_TABLE = "life_table"
_IN_CAPITALS = {  # what actuaries, and offices that count people, mean by the same letters
    "mx": ("commutation M",),
    "ax": ("insurance",),
    "dx": ("commutation D", "observed"),
}


def has_source(source: Source) -> bool:
    """Whether some column can give the probabilities of dying."""
    return any(meanings[0] in BASES for meanings in meanings_of(source).values())


def has_years_lived(source: Source) -> bool:
    """Whether some column says how long people live."""
    return any(meanings[0] in ("Lx", "Tx", "ex") for meanings in meanings_of(source).values())


def meanings_of(source: Source) -> dict[str, tuple[str, ...]]:
    """The columns of a life table; a name that the user gives means just what it is given for."""
    found: dict[str, tuple[str, ...]] = {}
    for role in names.LIFE_TABLE_ROLES:
        if role in source.roles:
            name = source.roles[role]
            found |= {name: MEANINGS[role][: 1 + (role == "ex")]} if name else {}
            continue
        alike = names.matches(role, source.spare)
        for capital in (False, True):
            name = names.find(role, [name for name in alike if _is_capital(name) == capital])
            if name and (meanings := _meanings(source, name, role, capital, found)):
                found[name] = meanings
    return found


def _is_capital(name: str) -> bool:
    return bool(re.fullmatch(r"[A-Z][\W_]*[xX]\W*", names.split_unit(name)[0]))


def _meanings(
    source: Source, name: str, role: str, capital: bool, found: dict[str, tuple[str, ...]]
) -> tuple[str, ...]:
    """Nothing, if the numbers show that the column is no part of a life table."""
    meanings = MEANINGS[role] + _IN_CAPITALS.get(role, ()) * capital
    if role == "lx" and name.isupper():  # a heading in capitals hides which of the two it is
        return ("Lx",) if _sums_to_tx(source, name) else ("lx", "Lx")
    if role in ("qx", "mx", "lx", "ax") or (role == "px" and not capital):
        return meanings
    try:
        values = source.sheet.numbers(name)
    except TableError:
        if role in ("dx", "Tx"):  # also short for a diagnosis and a treatment
            return ()
        raise
    largest = np.fmax.reduce(values)
    if (role == "px" and largest > 1) or (role == "ex" and events.is_exposure(values)):
        return ()
    if role in ("dx", "Tx") and len(np.unique(values[:: 1 + len(values) // 999])) < min(
        len(values) / 2, 5
    ):
        return ()
    if role == "Lx" and capital and not any("lx" in other for other in found.values()):
        radix = largest > 0 and np.log10(largest) % 1 == 0  # as under a heading in capitals
        return ("lx", "Lx") if radix and "lx" not in source.roles else meanings
    observed = role in ("dx", "ex") and events.beside_observed(source, name)
    return meanings + ("observed",) * observed


def _sums_to_tx(source: Source, name: str) -> bool:
    """Whether a column is what "Tx" loses from each age to the next."""
    for total in names.matches("Tx", source.spare):
        lost, own = -np.diff(source.sheet.numbers(total)), source.sheet.numbers(name)[:-1]
        return bool(np.isclose(lost, own, rtol=1e-5, atol=1.01).mean() > 0.5)
    return False


def read_life_table(source: Source) -> Long:
    """A row for each age."""
    ages = source.ages()
    meanings = meanings_of(source)
    wanted = source.values if source.values in BASES else None
    roles = {meaning[0] for meaning in meanings.values()}
    if source.values == "rate" and "mx" in roles:
        wanted = "mx"
        source.roles |= {"qx": None, "px": None}
        meanings = meanings_of(source)
    columns = {}
    if wanted not in roles if wanted else roles.isdisjoint(BASES):
        name, role, values = _unnamed(source, wanted, meanings)
        columns[name] = values
        meanings = {name: (role,), **meanings_of(source)}
    columns |= {name: source.sheet.numbers(name) for name in meanings if name not in columns}
    source.use(list(meanings))
    for name in (name for name in meanings if meanings[name][0] == "mx"):
        columns[name] = columns[name] / (names.period(name) or 1)
    width, closure = source.grid(ages)
    groups = source.groups(ages.start)
    table = Long(source.frame(groups | columns), ages, LIFE_TABLE, list(groups), width, closure)
    table.meanings, table.base = meanings, wanted
    table.named = [name for name in meanings if name in map(source.roles.get, source.named)]
    dying = [name for name, meaning in meanings.items() if meaning[0] in ("qx", "px")]
    table.period = names.period(dying[0]) if dying and wanted in ("qx", None) else None
    return table


def _unnamed(source: Source, role: str | None, known: Collection[str]) -> tuple[str, str, Floats]:
    """The column to build on, its role and its values, where no name says which it is."""
    if role in ("mx", None) and not source.find("rate") and events.has_events(source):
        deaths, exposure = events.take_deaths(source)
        rate = divide(source.sheet.numbers(deaths), source.sheet.numbers(exposure))
        return f"{deaths} / {exposure}", "mx", rate
    options = {"mx": ("rate", "value"), "qx": ("probability", "value"), "lx": ("value",)}
    name = next(filter(None, map(source.find, options[role] if role else ("rate",))), None)
    numeric = [name for name in source.spare if name not in known and source.sheet.is_numeric(name)]
    if name is None and role and len(numeric) == 1:
        name = numeric[0]
    elif name is None and role and len(numeric) > 1:
        raise TableError(
            f"Several columns could hold {role}. Name one, as in columns={{{role!r}: "
            f"{numeric[-1]!r}}}; or, if each is a group, name what they are, as in across='year'."
        )
    name = name or source.need(role or "qx")
    source.use([name])
    return name, role or "mx", source.sheet.numbers(name)
