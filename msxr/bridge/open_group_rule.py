"""The warning about open age groups such as 85+.

The rule: warn if a result depends on what happens inside an open age group, and over a tenth of
lives reach that group. A measure says how far it looks inside through `Chain.looking_to` and
`Chain.by_state`. A measure that can tell only from its arguments calls `warn_if_reached` itself.

In array shapes, B is the number of tables computed together, A the number of ages and S the number
of living states. An axis marked ``|1`` may have length 1, to be broadcast. A *block* is a set of
life tables that are computed together, as plain arrays. A *row* holds the transitions out of one
state at one age.
"""

from __future__ import annotations

import math

import numpy as np

from msxr.kernels.arrays import Bools, Floats, some
from msxr.kernels.block import Block
from msxr.kernels.ending import UNSTATED
from msxr.kernels.recursion import chance_of_reaching
from msxr.table.labels import AGE_TOLERANCE, show

MAX_SHARE = 0.1  # If fewer lives reach a group, as with 110+, it moves no result by much.

_TOPIC = "open age group"
_USUAL_LAST_AGE = 110


def warn_if_looked_into(block: Block, looks_to: float, by_state: bool) -> None:
    """Warn if a result needs detail from inside an open age group that many lives reach.

    `looks_to` is the oldest age at which the result needs to know who is alive. `by_state` says
    that the result tells the living states apart. It then also depends on a group that is given by
    ``ax``, since ``ax`` says nothing of the transitions among the living.
    """
    if looks_to > block.age[0]:
        warn_if_reached(block, (block.age < looks_to - AGE_TOLERANCE)[None])
    if by_state:
        warn_if_states_matter(block, (block.age < block.bounds[1] - AGE_TOLERANCE)[None])


def warn_if_reached(block: Block, where: Bools) -> None:
    """Warn if many lives reach an open age group at one of the ages `where` (B|1, A|1)."""
    # People who start among a group's later rows are inside it too.
    begun = np.logical_or.accumulate(block.in_open_group & where, axis=1)
    rows = (block.in_open_group & begun)[..., None]
    if block.open_rows is not None:
        rows = rows | (block.open_rows & where[..., None])
    _warn(block, rows, "depends on how they are spread over the ages inside it")


def warn_if_states_matter(block: Block, where: Bools) -> None:
    """Warn if many lives reach, at the ages `where`, a group in which nobody can change state."""
    if block.open_rows is not None and block.states > 1:
        rows = block.open_rows & where[..., None]
        _warn(block, rows, "takes all of them to stay in their state until they die")


def _warn(block: Block, rows: Bools, consequence: str) -> None:
    """Warn, naming the `consequence` for the result, if many lives reach one of the `rows`."""
    if _TOPIC in block.warned_topics or (reached := _most_reached(block, rows)) is None:
        return
    share, table, x = reached
    group = f"the open age group {show(block.age[x])}+"
    if np.broadcast_to(block.ending, block.present.shape)[table, x] == UNSTATED:
        group = (
            f"the last row, at age {show(block.age[x])}. The table does not say whether that row "
            "holds for ever or is an open age group"
        )
    block.warn_once(
        _TOPIC,
        f"Up to {share:.0%} of lives reach {group}. The table gives only the mean for such a "
        f"group, and this result {consequence}. Open the group into ages with "
        f"ds.mslt.extend(to={show(_age_to_extend_to(block))}); add law='constant' if its rates "
        "really do hold for life.",
    )


def warn_if_contradicted(block: Block, contradicted: Bools) -> None:
    """Warn if many lives reach a row (B, A) whose stored ending no longer fits its numbers."""
    if (
        "ending" in block.warned_topics
        or (reached := _most_reached(block, contradicted[..., None])) is None
    ):
        return
    share, table, x = reached
    now = (
        "it has no ax to say how long people live" if block.final[table, x] else "people outlive it"
    )
    block.warn_once(
        "ending",
        f"The variable 'ending' says that the table ends in its row at age {show(block.age[x])}, "
        f"but {now}, as after an edit or a cut. Up to {share:.0%} of lives reach that row, which "
        "is now read from its numbers alone. Build the table again; or, if the numbers are what "
        "you mean, confirm them with ds.drop_vars('ending').",
    )


def share_reaching(block: Block, rows: Bools) -> Floats:
    """(B,): the largest chance of reaching one of the `rows` (B|1, A, S|1), from any start.

    The starts are the states at the oldest starting age that was asked for. If all ages were,
    they are the states at each table's own youngest age.
    """
    step = block.step[:, block.first :]
    if block.missing is not None and block.starts is None:
        step = step + block.missing[:, block.first :, :, None] * np.eye(block.states)
    chance = chance_of_reaching(step, (rows & ~block.absent)[:, block.first :])[:, 0]
    chance[:, list(block.unused)] = 0.0
    return chance.max(axis=1)


def _most_reached(block: Block, rows: Bools) -> tuple[float, int, int] | None:
    """The largest `share_reaching`, its table and the position of the age; None if it is small."""
    if not rows.any():
        return None
    share = share_reaching(block, rows)
    table = int(share.argmax())
    if share[table] <= MAX_SHARE:
        return None
    ages = some(np.broadcast_to(rows, block.absent.shape)[table])
    return float(share[table]), table, int(ages.argmax())


def _age_to_extend_to(block: Block) -> float:
    """An age for the remedy that `extend` accepts: the first of its grid from 110 on."""
    last, width = block.age[block.given - 1], block.width[max(block.given - 2, 0)]
    steps = math.ceil(max(_USUAL_LAST_AGE - last, 0) / width - AGE_TOLERANCE)
    return round(float(last + steps * width), 6)
