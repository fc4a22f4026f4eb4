"""Telling which of the states in a builder's data are absorbing.

Values are (G, A, S, D), NaN in rows that are not given; `others` are the destinations that follow
the S origins. `as_named` and `inferred` return the mask (S,) of the absorbing states that were
given rows.
"""

from __future__ import annotations

import numpy as np

from msxr.errors import TableError, warn
from msxr.kernels.arrays import Bools, Floats, diagonal, every, some
from msxr.kernels.checks import never_left, zero_or_one
from msxr.table.labels import listing, slip_for, suggestion


def as_named(
    values: Floats, origins: list[str], others: list[str], named: list[str], implied: list[str]
) -> Bools:
    """Check `named` against the data, which do not mention the `implied` ones among them."""
    for label in others:
        if label not in named:
            raise TableError(
                f"The destination {label!r} has no rows of its own and is not in absorbing="
                f"{named}.{suggestion(label, [*named, *origins])} Give its rows, or name it as "
                "absorbing."
            )
    absorbing, stuck = np.isin(origins, named), _never_left(values)
    if (left := absorbing & ~stuck).any():
        raise TableError(
            f"{_among(origins, left)} is named in absorbing=, but the data have moves out of it. "
            "Remove those rows if they are errors, or leave it out of absorbing=."
        )
    kept = stuck & ~absorbing & bool(implied)
    if kept.any() and (kept := kept & _certain_or_blank(values) & _stays(values)).any():
        raise TableError(
            f"absorbing= names {listing(implied)}, which the data do not mention, and not "
            f"{_among(origins, kept)}, which nobody ever leaves. Name the absorbing states as the "
            "data spell them."
        )
    return absorbing


def inferred(values: Floats, origins: list[str], others: list[str], kind: str) -> Bools:
    """Go by the data alone, and warn where they may have been misread."""
    stuck = _never_left(values)
    if kind == "probability" and stuck.any():  # a stay of 0.9, say, is for the checks to report
        stuck &= _certain_or_blank(values)
    if stuck.all():
        return ~stuck
    if not others:
        if not stuck.any() and (unreached := ~some(abs(values) > 0, (0, 1, 2))).any():
            warn(
                f"No state is absorbing, and nobody arrives in {_among(origins, unreached)}: are "
                "origin and destination swapped? If not, pass absorbing=[]."
            )
        return stuck
    if not stuck.any():
        return stuck
    empty = stuck & ~_stays(values) & (kind != "rate")
    if (doubtful := stuck & ~empty).any():
        warn(
            f"Nobody leaves {_among(origins, doubtful)} at any age. It has rows of its own, unlike "
            f"{listing(others)}, so it is taken for a living state. List the absorbing states in "
            "absorbing= to settle this."
        )
    return empty


def as_expected(origins: list[str], transient: list[str], absorbing: Bools) -> None:
    """Check that a block of a lazy array has the `absorbing` states that were settled ahead."""
    if (differs := np.isin(origins, transient) == absorbing).any():
        raise TableError(
            f"Some groups of the lazy array show {_among(origins, differs)} to be absorbing, "
            "which cannot be told of all of them before they are computed. List the absorbing "
            "states in absorbing=."
        )


def warn_if_misspelt(origins: list[str], others: list[str]) -> None:
    """A slip in a destination's label makes a new absorbing state, and no sum shows it."""
    for label in others:
        if meant := slip_for(label, origins):
            warn(
                f"The destination {label!r} has no rows of its own, so it is taken for an "
                f"absorbing state. If it means {meant!r}, spell them alike; if not, list the "
                "absorbing states in absorbing=.",
            )


def check_orientation(values: Floats, origins: list[str], listed: list[str], kind: str) -> None:
    """Catch a transposed matrix before its absorbing state is taken for a transient one."""

    def fits(tables: Floats, axis: int) -> bool:
        sums = np.nansum(tables, axis=axis)
        if kind == "rate":
            return np.allclose(sums, 0, atol=1e-9)
        return np.allclose(sums[sums > 0], 1, rtol=0, atol=0.02)

    if kind == "count" or not fits(values[:1], -2):  # one table nearly always settles it
        return
    summed = kind == "probability" or (diagonal(values) < 0).any()
    if summed and not fits(values, -1) and fits(values, -2):
        raise TableError(
            f"The {kind} values sum to {int(kind == 'probability')} over the origins "
            f"({listing(origins)}) and not over the destinations "
            f"({listing(listed)}): origin and destination seem to be swapped. Exchange "
            "them, as with columns={'origin': 'destination', 'destination': 'origin'}."
        )


def _never_left(values: Floats) -> Bools:
    """The first table nearly always shows a state to be left; other tables are read if not."""
    stuck = never_left(values[:1])[0]
    for i in np.flatnonzero(stuck):
        moves = values[:, :, i] > 0
        moves[..., i] = False
        stuck[i] = not moves.any()
    return stuck


def _stays(values: Floats) -> Bools:
    return some(diagonal(values) > 0, (0, 1))


def _certain_or_blank(values: Floats) -> Bools:
    stays = diagonal(values)
    return every(np.isnan(stays) | zero_or_one(stays), (0, 1))


def _among(labels: list[str], mask: Bools) -> str:
    return listing(np.array(labels)[mask])
