"""Deciding which states in a builder's data are absorbing, and catching mislabelled states.

A state that appears only as a destination is absorbing. The harder case is a state that has rows
of its own, such as "dead" in a full square matrix. The user can name it in ``absorbing=``, or it
is recognised because nobody leaves it.

In this module, `values` (G, A, S, D) are the probabilities, rates or counts of G groups, A ages,
S origins and D destinations, with NaN in the rows that are not given. The destinations are the
`origins` in their order, followed by the states `without_rows`.
"""

from __future__ import annotations

import numpy as np

from msxr.errors import TableError, warn
from msxr.kernels.arrays import Bools, Floats, diagonal, every, some
from msxr.kernels.checks import never_left, zero_or_one
from msxr.kernels.rounding import LOOSEST
from msxr.table.labels import listing, slip_for, suggestion

_ZERO_SUM_OF_RATES = 1e-9  # Rates with a diagonal sum to 0, up to floating-point error this large.


def named_absorbing_origins(
    values: Floats,
    origins: list[str],
    without_rows: list[str],
    named: list[str],
    not_in_data: list[str],
) -> Bools:
    """(S,): the origins that the user `named` as absorbing, after checking that the data agree.

    `not_in_data` lists the named states that the data never mention. One such state is allowed,
    to receive what each row lacks of 1, but it may also be a misspelling of a state in the data.
    """
    for label in without_rows:
        if label not in named:
            raise TableError(
                f"The destination {label!r} has no rows of its own and is not in absorbing="
                f"{named}.{suggestion(label, [*named, *origins])} Give its rows, or name it as "
                "absorbing."
            )
    absorbing, is_never_left = np.isin(origins, named), _never_left(values)
    if (left := absorbing & ~is_never_left).any():
        raise TableError(
            f"{_list_states(origins, left)} is named in absorbing=, but the data have transitions "
            "out of it. Remove those rows if they are errors, or leave it out of absorbing=."
        )
    overlooked = is_never_left & ~absorbing
    if not_in_data and overlooked.any():
        overlooked &= _stays_are_zero_or_one(values) & _has_stays(values)
        if overlooked.any():
            raise TableError(
                f"absorbing= names {listing(not_in_data)}, which the data do not mention, and not "
                f"{_list_states(origins, overlooked)}, which nobody ever leaves. Name the "
                "absorbing states as the data spell them."
            )
    return absorbing


def inferred_absorbing_origins(
    values: Floats, origins: list[str], without_rows: list[str], kind: str
) -> Bools:
    """(S,): the origins that are absorbing, judged from the data when the user names none.

    If every state has rows, the states that nobody leaves are absorbing. But if some state has no
    rows, the data evidently leave out the rows of absorbing states. An origin is then absorbing
    only if its probabilities or counts are all zero. Doubtful cases get a warning.
    """
    is_never_left = _never_left(values)
    if kind == "probability" and is_never_left.any():
        # A lone stay of 0.9, say, is an error in the row's sum, which a later check reports.
        is_never_left &= _stays_are_zero_or_one(values)
    if is_never_left.all():  # A table needs a living state.
        return ~is_never_left
    if not is_never_left.any():
        if not without_rows and (unreached := ~some(abs(values) > 0, (0, 1, 2))).any():
            warn(
                f"No state is absorbing, and nobody arrives in {_list_states(origins, unreached)}: "
                "are origin and destination swapped? If not, pass absorbing=[]."
            )
        return is_never_left
    if not without_rows:
        return is_never_left
    is_all_zero = is_never_left & ~_has_stays(values) & (kind != "rate")
    if (doubtful := is_never_left & ~is_all_zero).any():
        warn(
            f"Nobody leaves {_list_states(origins, doubtful)} at any age. It has rows of its own, "
            f"unlike {listing(without_rows)}, so it is taken for a living state. List the "
            "absorbing states in absorbing= to settle this."
        )
    return is_all_zero


def check_same_absorbing_states(origins: list[str], transient: list[str], absorbing: Bools) -> None:
    """Check that a chunk of a lazy array has the same absorbing states as the table's labels.

    The labels are fixed before the numbers are computed, and mark these `origins` as `absorbing`.
    `transient` lists the states that this chunk's numbers show to be transient.
    """
    if (differs := np.isin(origins, transient) == absorbing).any():
        raise TableError(
            f"Some groups of the lazy array show {_list_states(origins, differs)} to be absorbing, "
            "which cannot be told of all of them before they are computed. List the absorbing "
            "states in absorbing=."
        )


def warn_if_misspelt(origins: list[str], without_rows: list[str]) -> None:
    """Warn of a destination without rows whose label looks like a misspelling of an origin.

    Such a misspelling makes a new absorbing state, and the rows still sum to 1.
    """
    for label in without_rows:
        if meant := slip_for(label, origins):
            warn(
                f"The destination {label!r} has no rows of its own, so it is taken for an "
                f"absorbing state. If it means {meant!r}, spell them alike; if not, list the "
                "absorbing states in absorbing=.",
            )


def check_not_transposed(
    values: Floats, origins: list[str], destinations: list[str], kind: str
) -> None:
    """Refuse matrices that sum as they should over the origins, but not over the destinations.

    Probabilities sum to 1, and rates with a diagonal sum to 0. Counts cannot be checked.
    """

    def sums_fit(tables: Floats, axis: int) -> bool:
        """Whether all the sums along this axis have the expected value."""
        sums = np.nansum(tables, axis=axis)
        if kind == "rate":
            return np.allclose(sums, 0, atol=_ZERO_SUM_OF_RATES)
        return np.allclose(sums[sums > 0], 1, rtol=0, atol=LOOSEST)

    if kind == "count" or not sums_fit(values[:1], -2):  # The first group nearly always settles it.
        return
    has_fixed_sum = kind == "probability" or (diagonal(values) < 0).any()
    if has_fixed_sum and not sums_fit(values, -1) and sums_fit(values, -2):
        raise TableError(
            f"The {kind} values sum to {int(kind == 'probability')} over the origins "
            f"({listing(origins)}) and not over the destinations "
            f"({listing(destinations)}): origin and destination seem to be swapped. Exchange "
            "them, as with columns={'origin': 'destination', 'destination': 'origin'}."
        )


def _never_left(values: Floats) -> Bools:
    """(S,): the origins that nobody leaves, in any group and at any age.

    For speed, the other groups are read only for the states that nobody leaves in the first.
    """
    is_never_left = never_left(values[:1])[0]
    for i in np.flatnonzero(is_never_left):
        leaves = values[:, :, i] > 0
        leaves[..., i] = False
        is_never_left[i] = not leaves.any()
    return is_never_left


def _has_stays(values: Floats) -> Bools:
    """(S,): the origins that have a positive value for staying, in some group and at some age."""
    return some(diagonal(values) > 0, (0, 1))


def _stays_are_zero_or_one(values: Floats) -> Bools:
    """(S,): the origins whose value for staying is always 0 or 1, wherever it is given."""
    stays = diagonal(values)
    return every(np.isnan(stays) | zero_or_one(stays), (0, 1))


def _list_states(labels: list[str], mask: Bools) -> str:
    """The labels at which `mask` is true, as text for a message."""
    return listing(np.array(labels)[mask])
