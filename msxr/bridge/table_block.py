"""The one reader of tables: from a table's raw arrays to the checked `Block` of a kernel.

In array shapes, B is the number of tables computed together, A the number of ages, S the number of
living states and D the number of destinations (the living states, then the absorbing states). A
*kernel* is a numerical routine on plain arrays, and a *block* is the set of tables that it gets in
one call. A *chain* (`Chain`) describes a table's ages and states. A *lazy* table holds dask arrays,
which are computed later, chunk by chunk.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msxr.bridge import open_group_rule
from msxr.bridge.align import Matched, TableGroups
from msxr.bridge.timing import Timing
from msxr.bridge.timing_rule import warn_if_default_is_off, warn_if_far_from_sullivan
from msxr.kernels import checks, open_group
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.ending import Ending, read_ending
from msxr.kernels.faults import CELL, ROW, Fault, forbid
from msxr.kernels.rate_agreement import read_method
from msxr.kernels.split_states import not_advanced
from msxr.table.chain import Chain
from msxr.table.facts import ENDING, LINEAR, ends_plainly, may_be_nonzero, stated_fact
from msxr.table.labels import show
from msxr.table.schema import all_transient, is_lazy

Kernel = Callable[..., NDArray[Any]]


def table_inputs(groups: TableGroups, timing: Timing) -> dict[str, Matched]:
    """Those of the table's variables, and of the timing's, that `TableKernel` needs.

    Their names begin with an underscore, which sets them apart from a kernel's own inputs.
    """
    chain, table = groups.chain, groups.chain.table
    reads_rate = timing.scheme == "exact" or timing.reads_rate
    inputs = {"_probability": replace(groups.match_own("probability", CELL), for_each=True)}
    if "ax" in table.variables and (timing.uses_ax or timing.reads_all or chain.has_open_rows):
        inputs["_ax"] = groups.match_own("ax", CELL)
    # A fact is left out if it can change nothing, since passing it costs a quarter of the time.
    plain = "_ax" not in inputs and not (timing.reads_all or chain.open_ended)
    facts = [] if plain and ends_plainly(table, chain.origins) else [ENDING]
    if reads_rate or timing.comparisons:
        rate = groups.match_own(chain.rate_name, CELL)
        computes = reads_rate or any(one.counts for one in timing.comparisons)
        inputs["_rate"] = replace(rate, for_each=True, any_layout=not computes)
        if reads_rate or may_be_nonzero(table, LINEAR):
            facts.append(LINEAR)
    if timing.against_sullivan:
        inputs["_initial"] = groups.match_own("initial", ROW)
    for name in facts:
        if (fact := stated_fact(table, name)) is not None:
            inputs[f"_{name}"] = replace(groups.match_own(name, ("age",), fact), any_layout=True)
    return inputs | {f"_timing{i}": groups.match(x) for i, x in enumerate(timing.overrides)}


@dataclass(frozen=True)
class TableKernel:
    """A measure's kernel, behind the checks and the warnings that every table goes through.

    Attributes
    ----------
    chain
        The grid, the states and the question, but without the table, since dask sends this
        object to its workers.
    may_hide_death
        Whether an absorbing state may still have rows. A lazy table's absorbing states are told
        from its first chunk, so later chunks must be checked.
    warned_topics
        The topics on which this call has warned.
    """

    kernel: Kernel
    chain: Chain
    timing: Timing
    may_hide_death: bool
    warned_topics: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, kernel: Kernel, chain: Chain, timing: Timing) -> TableKernel:
        """Put `kernel` behind the checks for this chain."""
        lazy = is_lazy(chain.table.variables["probability"])
        return cls(
            kernel=kernel,
            chain=replace(chain, table=_NO_TABLE),
            timing=replace(timing, overrides=()),
            may_hide_death=lazy and not all_transient(chain.table),
        )

    def __call__(self, position: Ints, inputs: dict[str, Floats]) -> NDArray[Any]:
        """Read and check a block of tables, give any warnings, and run the kernel on it."""
        chain = self.chain
        # Any further rows are there only for an open age group to be spread over.
        rows = len(chain.age) if chain.open_ended else chain.given
        own = {key[1:]: array[:, :rows] for key, array in inputs.items() if key[0] == "_"}
        block, contradicted = self._read(own, position, rows)
        if chain.warns:
            self._warn_of_ending(block, contradicted)
        for comparison in self.timing.comparisons:
            warn_if_default_is_off(block, own["rate"], own.get(LINEAR), comparison, chain.origins)
        if self.timing.against_sullivan:
            warn_if_far_from_sullivan(block, own["initial"], chain.origins)
        if chain.unrolled:
            block, overlaps = open_group.unroll_within(block, chain.age, chain.width)
            _warn_of_overlap(block, overlaps)
        return self.kernel(block, **{key: x for key, x in inputs.items() if key[0] != "_"})

    def _read(self, own: dict[str, Floats], position: Ints, rows: int) -> tuple[Block, Bools]:
        """Check the table's `own` arrays, and make the `Block` that the kernel receives.

        `position` holds each table's place among all groups, and `rows` is the number of ages. Also
        returns the ages at which the stored ``ending`` does not fit the numbers, for a warning.
        """
        chain, timing, width = self.chain, self.timing, self.chain.width[:rows]
        probability, missing = checks.check_probability(own["probability"], chain.open_ended)
        if self.may_hide_death:
            _check_no_hidden_death(probability)
        ax, stated = own.get("ax"), own.get(ENDING)
        if ax is None and stated is None and not (timing.reads_all or chain.open_ended):
            ending = Ending(np.zeros((1, rows), np.int8), None, np.zeros((1, rows), bool))
        else:
            repeats_from = chain.given - 1 if chain.open_ended else None
            ending = read_ending(probability, ax, width, stated, repeats_from)
        rate = linear = None
        if timing.scheme == "exact" or timing.reads_rate:
            rate = own["rate"]
            if ending.given_by_ax is not None:  # No method makes such a row from its rate.
                rate = np.where(ending.given_by_ax[..., None], np.nan, rate)
            if timing.scheme != "exact":  # There, the exponential for the years is the check.
                within = not_advanced(probability, chain.later)
                linear = read_method(within, rate, width, own.get(LINEAR))
        block = Block(
            probability=probability,
            missing=missing,
            age=chain.age[:rows],
            width=width,
            open_ended=chain.open_ended,
            given=chain.given,
            position=position,
            staying=chain.staying,
            later=chain.later,
            ending=ending.codes,
            open_rows=ending.given_by_ax,
            scheme=timing.scheme,
            fraction=self._fraction(own, probability, width, ending.given_by_ax),
            ax=ax,
            rate=rate,
            linear=linear,
            bounds=chain.bounds,
            starts=chain.first,
            unused=chain.unused,
            warned_topics=self.warned_topics,
        )
        return block, ending.contradicted

    def _warn_of_ending(self, block: Block, contradicted: Bools) -> None:
        """Warn if the way in which the tables end is unstated, contradicted, or matters to the
        result.
        """
        if not self.chain.closure_stated and checks.survivors(block.probability[:, -1]).any():
            block.warn_once(
                "closure",
                "People survive the last age of this table, which has no open_ended coordinate "
                "to say what becomes of them; nothing after its last interval is counted. Build "
                "it with msxr.from_probabilities(ds.probability, closure=...) to choose.",
            )
        open_group_rule.warn_if_contradicted(block, contradicted)
        open_group_rule.warn_if_looked_into(
            block, self.chain.looks_to, self.chain.tells_states_apart
        )

    def _fraction(
        self, own: dict[str, Floats], probability: Floats, width: Floats, open_rows: Bools | None
    ) -> Floats:
        """The fraction of the interval that passes before each transition, for `Block.fraction`.

        It follows the ``timing`` argument, except in the open age groups `open_rows`, where it
        always follows ``ax``.
        """
        fraction = stated = np.full((1, 1, 1, 1), self.timing.fraction)
        if self.timing.uses_ax:
            fraction = stated = checks.ax_fraction(own["ax"], width, probability)
        elif open_rows is not None:
            stated = _open_group_fraction(own["ax"], width, probability, open_rows)
        for key, override in own.items():
            if key.startswith("timing"):
                checks.check_fraction(override)
                fraction = np.where(np.isnan(override), fraction, override)
        if open_rows is None or fraction is stated:
            return fraction
        return np.where(open_rows[..., None], stated, fraction)


_NO_TABLE = xr.Dataset()


def _check_no_hidden_death(probability: Floats) -> None:
    """Refuse a table without absorbing states in which some state, but not all, is never left.

    Such a state is probably death. A lazy table's absorbing states are found from its first chunk,
    so a later chunk can still show one.
    """
    if probability.shape[2] == probability.shape[3] > 1:
        stays = checks.never_left(probability)
        forbid(
            stays & ~stays.all(axis=1, keepdims=True),
            ("origin",),
            "Nobody ever leaves {where}, and the table has no absorbing state. If this is "
            "one, remove its rows with drop_sel(origin=...).",
        )


def _warn_of_overlap(block: Block, overlaps: Bools) -> None:
    """Warn of open age groups (B, A, S) that could not be spread, as other rows follow them."""
    if overlaps.any():
        age = block.age[overlaps.any(axis=(0, 2)).argmax()]
        block.warn_once(
            "overlap",
            f"ax exceeds the interval's width at age {show(age)}, and the table has other rows for "
            "that state in the years that follow. So this result, unlike an expectancy, takes "
            "those people as absorbed by the interval's end. End the table with that row, or give "
            "the state a chance of staying.",
        )


def _open_group_fraction(
    ax: Floats, width: Floats, probability: Floats, open_rows: Bools
) -> Floats:
    """(B, A, S, D): the checked fractions that ``ax`` gives in the open age groups `open_rows`.

    The other rows get 0.5. Their ``ax`` is not read, since the timing does not use it.
    """
    ages = np.flatnonzero(open_rows.any(axis=(0, 2)))
    late = slice(ages[0], None)
    own = np.where(open_rows[:, late, :, None], ax[:, late] if ax.shape[1] > 1 else ax, np.nan)
    fraction = np.full_like(probability, 0.5)
    try:
        fraction[:, late] = checks.ax_fraction(own, width[late], probability[:, late])
    except Fault as fault:
        fault.index["age"] = int(ages[0]) + max(fault.index["age"], 0)
        raise
    return fraction
