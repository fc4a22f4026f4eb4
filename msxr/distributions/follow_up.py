"""The steps that all distributions share.

`plan_follow_up` decides over which intervals people are followed. A measure then works out the axis
of its result, and calls three methods of the `FollowUp` in turn: `check_size`, `run` and `label`.

A distribution needs a finite axis. So a repeating last row is written out as further intervals, up
to the *horizon*: an age by which almost nobody is left.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from msxr.bridge.align import TableGroups
from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial, by_start, shares_input
from msxr.bridge.table_block import Kernel
from msxr.bridge.timing import Timing
from msxr.distributions.sets import StateSet, mask_inputs, with_sets
from msxr.errors import ArgumentError, LimitError
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.batches import Blocking, cores
from msxr.kernels.block import Block
from msxr.kernels.distributions.selection import Membership, cut_to_ages
from msxr.kernels.distributions.survivors import MAX_REMAINDER, outliving, steps_to_empty
from msxr.kernels.faults import CELL, forbid
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import AGE_TOLERANCE, check_flag, show
from msxr.table.limits import check_memory
from msxr.table.provenance import labelled
from msxr.table.schema import is_lazy

_MAX_REPEATS = 100_000  # A last row that must repeat more often would give an unusably long axis.
# Up to this many multiplications for each table and age, a forward pass is quicker with the tables
# as the fastest axis in memory.
_MAX_PRODUCTS_ACROSS_TABLES = 100


class Options(NamedTuple):
    """The arguments that all distributions take, as the user gave them."""

    age: Ages
    between: Between
    initial: Initial
    conditional: bool
    horizon: float | None
    max_bytes: float | None


@dataclass(frozen=True, eq=False)
class FollowUp:
    """One call for a distribution: who is followed, and over which intervals.

    Attributes
    ----------
    chain
        The table, with any repeating last row written out as far as people are followed.
    rows
        The A intervals of the chain that are followed, from the youngest starting age on.
    starts : (N,)
        The positions of the starting ages among those A intervals.
    window
        Which of all the chain's intervals lie inside ``between``.
    repeats_from
        If a repeating last row is cut short at a horizon, its position in the chain; else None.
    sets
        The sets of states, by the keywords under which the kernel receives them.
    options
        The user's arguments, with the default starting age filled in.
    """

    chain: Chain
    rows: slice
    starts: Ints
    window: Bools
    repeats_from: int | None
    sets: Mapping[str, StateSet]
    options: Options

    @property
    def counted(self) -> Bools:
        """(A,): which of the intervals that are followed lie inside ``between``."""
        return self.window[self.rows]

    def check_size(
        self,
        sizes: Mapping[str, int],
        timing: Timing,
        move_groups: int = 2,
        *,
        forward: bool = False,
        copies: int = 1,
    ) -> dict[str, Any]:
        """Refuse a distribution that would need too much memory; else return settings for `run`.

        Parameters
        ----------
        sizes
            The lengths of the distribution's own dimensions, such as ``duration``.
        move_groups
            Into how many groups the kernel may sort an interval's moves. It holds a copy of the
            table's matrices for each group.
        forward
            Whether the kernel is a forward pass. A backward recursion needs more memory, since it
            also holds a few distributions for the ages in between.
        copies
            How many copies of each state the kernel works on, as when it splits moves in two.
        """
        chain, initial = self.chain, shares_input(self.chain, self.options.initial)
        groups = TableGroups(chain)
        groups.match_own("probability", CELL)
        arguments = (*timing.overrides, *mask_inputs(chain, self.sets).values())
        for given in (*arguments, *([] if initial is None else [initial])):
            groups.match(given)
        if clash := [dim for dim in sizes if dim in groups.sizes]:
            raise ArgumentError(
                f"A group dimension is called {clash[0]!r}, a name that this result uses for "
                f"itself. Rename it, as in ds.rename({clash[0]}='group')."
            )
        chunks = chain.table.variables["probability"].chunksizes
        shape = {str(d): max(chunks[d]) if d in chunks else n for d, n in groups.sizes.items()}
        tables, states = math.prod(shape.values()), len(chain.origins)
        shape |= {"age": len(self.starts), "origin": states if initial is None else 1, **sizes}

        # Estimate the floats that each table of a block needs while the kernel works: copies of its
        # result, the recursion's distributions, and copies of its matrices. A test checks the
        # factors against the measured peak of memory.
        ages, moves = len(chain.age), states * len(chain.destinations)
        varies_by_table = timing.uses_ax or chain.has_open_rows
        varies_by_table |= any(set(own.data.dims) - {*CELL, "state"} for own in arguments)
        if not varies_by_table:
            move_groups = min(move_groups, moves)
        per_start, starts = copies * states * math.prod(sizes.values()), len(self.starts)
        working = ((3 if initial is None else 4) * starts + (0 if forward else 3)) * per_start
        working += (move_groups + 3 + 6 * varies_by_table) * ages * moves * copies**2
        workspace = max(starts * per_start, ages * moves, working // 6)
        batch_fast = forward and starts * states**3 <= _MAX_PRODUCTS_ACROSS_TABLES
        # Comparing counts with the rates takes several loops over the ages for each block, so it is
        # quicker with few and large blocks.
        compares_counts = any(check.counts for check in timing.comparisons)
        large = forward and starts == 1 and (compares_counts or not batch_fast)
        blocking = Blocking.of_tables((ages, states, moves // states), workspace, batch_fast, large)
        tables_at_once = min(tables, cores() * blocking.size)  # Each thread works on one block.
        layout = " x ".join(f"{n:,} {dim}" for dim, n in shape.items() if n > 1)
        check_memory(
            8.0 * (math.prod(shape.values()) + tables_at_once * working),
            self.options.max_bytes,
            f"{'Each chunk of this' if chunks else 'This'} distribution ({layout})",
            "Ask for fewer starting ages, mix the origins with initial=, narrow the ages with "
            "between=, use a coarser timing such as 'end', or take fewer groups at a time, with "
            "sel() or chunk().",
        )
        return dict(timing=timing, workspace=workspace, batch_fast=batch_fast, large_blocks=large)

    def run(
        self, kernel: Kernel, axes: Mapping[str, xr.Variable], settings: Mapping[str, Any]
    ) -> xr.DataArray:
        """Run `kernel` on all the tables, mix the starting states, and scale the sum to 1.

        The kernel receives a block and the `sets`, both cut to the `rows`, and returns
        probabilities (B, N, S, *axes). For a conditional distribution it leaves out the probability
        of no event. Scaling comes after mixing, so each starting state is weighted by its
        probability of the event. `settings` come from `check_size`.
        """
        check_horizon, rows = self._horizon_check(), self.rows

        def kernel_on_rows(block: Block, **sets: Membership) -> Floats:
            """Check the horizon of a block, and call the kernel on the intervals followed."""
            check_horizon(block)
            return kernel(cut_to_ages(block, rows), **{key: own[rows] for key, own in sets.items()})

        result = by_start(
            self.chain,
            with_sets(kernel_on_rows, self.sets),
            {dim: axis.values for dim, axis in axes.items()},
            age=self.options.age,
            initial=self.options.initial,
            all_ages=False,
            inputs=mask_inputs(self.chain, self.sets),
            **settings,
        )
        data = result.data
        total = data.sum(axis=tuple(range(-len(axes), 0)), keepdims=True)
        data /= np.where(total > 0, total, np.nan)
        result.data = data
        for dim, axis in axes.items():
            result.coords.variables[dim].attrs = axis.attrs
        return result

    def label(
        self, result: xr.DataArray, name: str, subject: str, **arguments: object
    ) -> xr.DataArray:
        """Give a distribution of the `subject` its name, and record the call in its attributes."""
        options = self.options
        return labelled(
            result,
            self.chain,
            name,
            f"{'conditional ' * options.conditional}distribution of the {subject}",
            "1",
            **arguments,
            between=options.between,
            initial=options.initial,
            conditional=options.conditional,
            horizon=None if self.repeats_from is None else self.chain.edges[-1],
        )

    def _horizon_check(self) -> Callable[[Block], None]:
        """A function that refuses a block in which too many outlive the user's ``horizon``."""
        last_row, horizon = self.repeats_from, self.options.horizon
        if last_row is None or horizon is None:
            return lambda block: None
        # A conditional distribution may be about a rare event. The remainder must then be small
        # among those who reach the last row, and not just among all who start.
        starts = [last_row] if self.options.conditional else self.starts + self.rows.start

        def check(block: Block) -> None:
            """Raise an error that names a sufficient horizon, if the given one is too low."""
            left = outliving(block.step, np.ones((1, block.states), dtype=bool))[:, starts]
            if (too_low := left.max(axis=(1, 2)) > MAX_REMAINDER).any():
                steps = steps_to_empty(block.step[:, -1]).max()
                forbid(
                    too_low,
                    (),
                    f"horizon={show(horizon)} leaves a probability of {{value}} in the repeating "
                    f"last row for {{where}}; at most {MAX_REMAINDER:g} may be left. Use horizon="
                    f"{math.ceil(block.age[last_row] + steps * block.width[-1])} or more.",
                    left.max(axis=(1, 2)),
                    ArgumentError,
                )

        return check


def plan_follow_up(
    chain: Chain,
    sets: Mapping[str, StateSet],
    options: Options,
    *,
    looks_to: float,
    min_rows: int = 0,
) -> FollowUp:
    """Check the arguments that all distributions take, and decide which intervals to follow.

    Parameters
    ----------
    looks_to
        The age up to which the distribution depends on when people move or die. If an open age
        group begins before this age and many lives reach it, the user gets a warning.
    min_rows
        Follow people at least until this position in the chain, even if the window ends sooner.
    """
    check_flag("conditional", options.conditional)
    horizon = options.horizon
    if horizon is not None and not (isinstance(horizon, Real) and math.isfinite(horizon)):
        raise ArgumentError(f"horizon={horizon!r} must be a finite exact age, such as 200.")
    age = chain.age[0] if options.age is None else options.age
    starts = np.atleast_1d(chain.starts(age))
    chain, inside = chain.window(options.between)
    chain = chain.looking_to(looks_to)
    for own in sets.values():
        chain = chain.reading(own.members)
    counted = np.ones(len(chain.age), dtype=bool) if inside is None else inside > 0
    # Stop after the last interval that is counted. If none is, the window lies inside an open age
    # group, after the end of its row, and all the intervals are needed.
    stop = len(counted) - int(counted[::-1].argmax())
    last_counted_age = chain.edges[min(stop, chain.given - chain.open_ended)]
    if horizon is not None and horizon < last_counted_age - AGE_TOLERANCE:
        raise ArgumentError(
            f"horizon={show(horizon)} lies among the ages that are counted. A horizon does not end "
            "the count: it is an age by which almost nobody is left in a repeating last row. To "
            "count up to an age, pass between=(None, age)."
        )
    repeats_from = None
    if chain.open_ended and counted[-1]:
        repeats_from = len(chain.age) - 1
        chain = _repeat_last_row(chain, horizon)
        counted = np.pad(counted, (0, len(chain.age) - len(counted)), "edge")
        stop = len(counted)
    first = int(starts.min())
    rows = slice(first, max(stop, int(starts.max()) + 1, min_rows))
    options = options._replace(age=age, conditional=bool(options.conditional))
    return FollowUp(chain, rows, starts - first, counted, repeats_from, sets, options)


def _repeat_last_row(chain: Chain, horizon: float | None) -> Chain:
    """The chain with its last row written out up to `horizon`, or until almost nobody is left."""
    width = chain.width[-1]
    if horizon is not None:
        steps = (horizon - chain.age[-1]) / width
    elif not is_lazy(chain.table.variables["probability"]):
        needed = apply(chain.unwarned(), lambda block: steps_to_empty(block.step[:, -1]), {})
        steps = needed.values.max(initial=1)
    else:
        raise ArgumentError(
            "This table is lazy and has a repeating last row, so the length of the distribution "
            "cannot be known without computing the table. Pass horizon=, an age by which less than "
            f"{MAX_REMAINDER:g} survive; if that age is too low, computing the result will say so. "
            "Or end the count with between=, or load the table with compute()."
        )
    if steps > _MAX_REPEATS:
        raise LimitError(
            f"The repeating last row would be followed for {steps:,.0f} intervals; the limit is "
            f"{_MAX_REPEATS:,}. End the count with between=, or use moments(), which needs no end."
        )
    return chain.through(chain.age[-1] + (steps - 1) * width)
