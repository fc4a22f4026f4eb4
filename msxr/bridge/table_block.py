"""From a block of a table's raw arrays to the checked `Block` that its kernel receives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msxr.bridge.align import Matched, TableGroups
from msxr.bridge.timing import Timing
from msxr.kernels import checks, last_class
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL, Fault, forbid
from msxr.kernels.rate_agreement import check_agreement, without_closing_rates
from msxr.kernels.transform.parts import not_advanced
from msxr.kernels.wide_intervals import Watch
from msxr.table.chain import Chain
from msxr.table.schema import all_transient, is_lazy

Kernel = Callable[..., NDArray[Any]]


def table_inputs(groups: TableGroups, timing: Timing) -> dict[str, Matched]:
    """Those of the table's variables, and of the timing's, that `TableKernel` needs."""
    chain = groups.chain
    reads_rate = timing.scheme == "exact" or timing.reads_rate
    wanted = {
        "probability": True,
        "ax": "ax" in chain.table.variables
        and (timing.uses_ax or reads_rate or chain.has_last_class),
        "rate": reads_rate or bool(timing.comparisons),
    }
    stored = {"rate": chain.rate_name}
    matched = {
        f"_{name}": replace(groups.match_own(stored.get(name, name), CELL), for_each=name != "ax")
        for name, needed in wanted.items()
        if needed
    }
    if "_rate" in matched and not reads_rate:  # a comparison reads few of them closely
        matched["_rate"] = replace(matched["_rate"], any_layout=True)
    return matched | {f"_timing{i}": groups.match(x) for i, x in enumerate(timing.overrides)}


@dataclass(frozen=True)
class TableKernel:
    """A measure's kernel behind the table's checks. Inputs that begin with _ are the table's.

    It holds what `Chain` says of the grid and the question, but not the table. A lazy table
    `may_hide_death` in rows that its first chunk does not show to be absorbing.
    """

    kernel: Kernel
    grid: tuple[Floats, Floats, bool, int]
    later: Ints | None
    closure_stated: bool
    bounds: tuple[float, float]
    first: int
    cuts: tuple[float, ...] | None
    unrolled: bool
    timing: Timing
    watches: tuple[Watch, ...]
    may_hide_death: bool
    said: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, kernel: Kernel, chain: Chain, timing: Timing) -> TableKernel:
        """Put `kernel` behind the checks for this chain."""
        lazy = is_lazy(chain.table.variables["probability"])
        return cls(
            kernel=kernel,
            grid=(chain.age, chain.width, chain.open_ended, chain.given),
            later=chain.later,
            closure_stated=chain.closure_stated,
            bounds=chain.bounds,
            first=max(chain.first or [0]),
            cuts=chain.cuts,
            unrolled=chain.unrolled,
            timing=replace(timing, overrides=()),
            watches=tuple(
                Watch(one, chain.first, chain.origins, chain.unused) for one in timing.comparisons
            ),
            may_hide_death=lazy and not all_transient(chain.table),
        )

    def __call__(self, position: Ints, inputs: dict[str, Floats]) -> NDArray[Any]:
        age, width, open_ended, given = self.grid
        rows = len(age) if open_ended else given  # any others are there to unroll a class over
        own = {key: array[:, :rows] for key, array in inputs.items() if key[0] == "_"}
        block = self._block(own, position, age[:rows], width[:rows])
        if self.cuts != ():
            last_class.warn_of_shape(block, block.first, self.cuts)
        for watch in self.watches:
            watch.check(block, own["_rate"])
        if self.unrolled:
            block = last_class.unroll_within(block, age, width)
        return self.kernel(block, **{key: x for key, x in inputs.items() if key[0] != "_"})

    def _block(self, own: dict[str, Floats], position: Ints, age: Floats, width: Floats) -> Block:
        open_ended, given = self.grid[2:]
        probability, missing = checks.check_probability(own["_probability"], open_ended)
        if self.may_hide_death and probability.shape[2] == probability.shape[3] > 1:
            stays = checks.never_left(probability)
            forbid(
                stays & ~stays.all(axis=1, keepdims=True),
                ("origin",),
                "Nobody ever leaves {where}, and the table has no absorbing state. If this is "
                "one, remove its rows with drop_sel(origin=...).",
            )
        ax = own.get("_ax")
        classes = None if ax is None else last_class.class_rows(probability, ax, age, width)
        block = Block(
            probability=probability,
            missing=missing,
            age=age,
            width=width,
            open_ended=open_ended,
            given=given,
            position=position,
            scheme=self.timing.scheme,
            fraction=self._fraction(own, probability, width, classes),
            rate=self._rate(own, probability, width),
            later=self.later,
            last_class=classes,
            bounds=self.bounds,
            first=self.first,
            said=self.said,
        )
        if not self.closure_stated and checks.survivors(probability[:, -1]).any():
            block.warn_once(
                "closure",
                "People survive the last age of this table, which has no open_ended coordinate "
                "to say what becomes of them; nothing after its last interval is counted. Build "
                "it with msxr.from_probabilities(ds.probability, closure=...) to choose.",
            )
        return block

    def _fraction(
        self, own: dict[str, Floats], probability: Floats, width: Floats, classes: Bools | None
    ) -> Floats:
        """The timing's fractions, but those of ``ax`` in a last class."""
        fraction = stated = np.full((1, 1, 1, 1), self.timing.fraction)
        if self.timing.uses_ax:
            fraction = stated = checks.ax_fraction(own["_ax"], width, probability)
        elif classes is not None:
            stated = _class_fraction(own["_ax"], width, probability, classes)
        for key, override in own.items():
            if key.startswith("_timing"):
                checks.check_fraction(override)
                fraction = np.where(np.isnan(override), fraction, override)
        if classes is None or fraction is stated:
            return fraction
        return np.where(classes[..., None], stated, fraction)

    def _rate(self, own: dict[str, Floats], probability: Floats, width: Floats) -> Floats | None:
        exact = self.timing.scheme == "exact"
        if not exact and not self.timing.reads_rate:
            return None
        rate = own["_rate"]
        if "_ax" in own:
            rate = without_closing_rates(rate, probability, own["_ax"], width)
        if not exact:  # there, the exponential that gives the years serves for the check too
            check_agreement(not_advanced(probability, self.later), rate, width)
        return rate


def _class_fraction(ax: Floats, width: Floats, probability: Floats, classes: Bools) -> Floats:
    """The checked fractions of `ax` in the rows of a last class; other ages are not read."""
    ages = np.flatnonzero(classes.any(axis=(0, 2)))
    late = slice(ages[0], None)
    own = np.where(classes[:, late, :, None], ax[:, late] if ax.shape[1] > 1 else ax, np.nan)
    fraction = np.full_like(probability, 0.5)
    try:
        fraction[:, late] = checks.ax_fraction(own, width[late], probability[:, late])
    except Fault as fault:
        fault.index["age"] = int(ages[0]) + max(fault.index["age"], 0)
        raise
    return fraction
