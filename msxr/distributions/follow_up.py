"""What all distributions share: the ages followed, the check of size, and the last steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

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
from msxr.kernels.distributions.classes import Classes
from msxr.kernels.distributions.survivors import REMAINDER, outliving, steps_to_empty
from msxr.kernels.distributions.window import followed
from msxr.kernels.faults import CELL, forbid
from msxr.table.chain import Ages, Between, Chain
from msxr.table.labels import AGE_TOLERANCE, check_flag, show
from msxr.table.limits import check_memory
from msxr.table.provenance import labelled
from msxr.table.schema import is_lazy

_MOST_STEPS = 100_000
_MOST_PRODUCTS = 100  # for each table and age; up to here they run quicker along the tables


@dataclass(frozen=True, eq=False)
class FollowUp:
    """One call for a distribution: who is followed, and over which intervals.

    Attributes
    ----------
    chain
        With as much of an open last class written out as is followed.
    rows
        The A intervals followed, from the youngest starting age.
    starts : (N,)
        The starting ages' positions among those.
    window
        Which of the chain's intervals lie inside `between`.
    tail
        If an open class is cut short, the position in the chain from which all rows are alike.
    sets
        The sets of states, by the names under which the kernel receives them.
    """

    chain: Chain
    rows: slice
    starts: Ints
    window: Bools
    tail: int | None
    sets: Mapping[str, StateSet]
    age: Ages
    between: Between
    initial: Initial
    conditional: bool
    horizon: float | None
    max_bytes: float | None

    @property
    def counted(self) -> Bools:
        """(A,): which of the intervals followed lie inside `between`."""
        return self.window[self.rows]

    def reserve(
        self,
        sizes: Mapping[str, int],
        timing: Timing,
        layers: int = 2,
        *,
        forward: bool = False,
        copies: int = 1,
    ) -> dict[str, Any]:
        """Refuse a result with these last dimensions if it is too large; else options for `run`.

        The kernel holds up to `layers` copies of its matrices, one for each distinct gain of an
        interval's moves. Unless it is a `forward` pass, it also holds a few distributions.
        It may work on several `copies` of each state.
        """
        chain, shares = self.chain, shares_input(self.chain, self.initial)
        groups = TableGroups(chain)
        groups.match_own("probability", CELL)
        masks = mask_inputs(chain, self.sets).values()
        for given in (*timing.overrides, *masks, *([] if shares is None else [shares])):
            groups.match(given)
        if clash := [dim for dim in sizes if dim in groups.sizes]:
            raise ArgumentError(
                f"A group dimension is called {clash[0]!r}, a name that this result uses for "
                f"itself. Rename it, as in ds.rename({clash[0]}='group')."
            )
        chunks = chain.table.variables["probability"].chunksizes
        shape = {str(d): max(chunks[d]) if d in chunks else n for d, n in groups.sizes.items()}
        tables, states = math.prod(shape.values()), len(chain.origins)
        shape |= {"age": len(self.starts), "origin": states if shares is None else 1, **sizes}

        # Floats for each table of a block: copies of its result, the recursion's vectors, and
        # copies of its matrices. Each thread works on one block.
        ages, moves = len(chain.age), states * len(chain.destinations)
        arguments = (*timing.overrides, *masks)
        varies = timing.uses_ax or chain.has_last_class
        varies |= any(set(own.data.dims) - {*CELL, "state"} for own in arguments)
        if not varies:
            layers = min(layers, moves)
        vector, starts = copies * states * math.prod(sizes.values()), len(self.starts)
        working = ((3 if shares is None else 4) * starts + (0 if forward else 3)) * vector
        working += (layers + 3 + 6 * varies) * ages * moves * copies**2
        workspace = max(starts * vector, ages * moves, working // 6)
        batch_fast = forward and starts * states**3 <= _MOST_PRODUCTS
        large = forward and starts == 1 and not batch_fast
        blocking = Blocking.of_tables((ages, states, moves // states), workspace, batch_fast, large)
        at_once = min(tables, cores() * blocking.size)
        layout = " x ".join(f"{n:,} {dim}" for dim, n in shape.items() if n > 1)
        check_memory(
            8.0 * (math.prod(shape.values()) + at_once * working),
            self.max_bytes,
            f"{'Each chunk of this' if chunks else 'This'} distribution ({layout})",
            "Ask for fewer starting ages, mix the origins with initial=, narrow the ages with "
            "between=, use a coarser timing such as 'end', or take fewer groups at a time, with "
            "sel() or chunk().",
        )
        return dict(timing=timing, workspace=workspace, batch_fast=batch_fast, large_blocks=large)

    def run(
        self,
        kernel: Kernel,
        axes: Mapping[str, xr.Variable],
        options: Mapping[str, Any],
    ) -> xr.DataArray:
        """Label what `kernel` returns, (B, N, S, *axes), mix it, and only then scale it to 1.

        A kernel takes the block and the `sets`, cut to the `rows`. It conditions on an event by
        leaving out the probability that there is none.
        """
        check_horizon, rows = self._horizon_check(), self.rows

        def checked(block: Block, **sets: Classes) -> Floats:
            check_horizon(block)
            return kernel(followed(block, rows), **{key: own[rows] for key, own in sets.items()})

        result = by_start(
            self.chain,
            with_sets(checked, self.sets),
            {dim: axis.values for dim, axis in axes.items()},
            age=self.age,
            initial=self.initial,
            all_ages=False,
            inputs=mask_inputs(self.chain, self.sets),
            **options,
        )
        data = result.data
        total = data.sum(axis=tuple(range(-len(axes), 0)), keepdims=True)
        data /= np.where(total > 0, total, np.nan)
        result.data = data
        for dim, axis in axes.items():
            result.coords.variables[dim].attrs = axis.attrs
        return result

    def labelled(
        self, result: xr.DataArray, name: str, subject: str, **settings: object
    ) -> xr.DataArray:
        """Name a result and record its settings."""
        return labelled(
            result,
            self.chain,
            name,
            f"{'conditional ' * self.conditional}distribution of the {subject}",
            "1",
            **settings,
            between=self.between,
            initial=self.initial,
            conditional=self.conditional,
            horizon=None if self.tail is None else self.chain.edges[-1],
        )

    def _horizon_check(self) -> Callable[[Block], None]:
        if self.tail is None or self.horizon is None:
            return lambda block: None
        tail, horizon = self.tail, self.horizon
        # Beside a rare event the remainder is not small unless it is so among those in the class.
        starts = [tail] if self.conditional else self.starts + self.rows.start

        def check(block: Block) -> None:
            left = outliving(block.step, np.ones((1, block.states), dtype=bool))[:, starts]
            if (short := left.max(axis=(1, 2)) > REMAINDER).any():
                steps = steps_to_empty(block.step[:, -1]).max()
                forbid(
                    short,
                    (),
                    f"horizon={show(horizon)} leaves a probability of {{value}} in the open last "
                    f"class for {{where}}; at most {REMAINDER:g} may be left. Use horizon="
                    f"{math.ceil(block.age[tail] + steps * block.width[-1])} or more.",
                    left.max(axis=(1, 2)),
                    ArgumentError,
                )

        return check


def follow_up(
    chain: Chain,
    sets: Mapping[str, StateSet],
    age: Ages,
    between: Between,
    initial: Initial,
    conditional: bool,
    horizon: float | None,
    max_bytes: float | None,
    *,
    until: int = 0,
    of_time: bool = True,
) -> FollowUp:
    """Interpret the arguments that all distributions take.

    The rows go at least up to the position `until`. A distribution `of_time`, unlike one of a
    count, depends on when each life ends even if the table has a single living state.
    """
    check_flag("conditional", conditional)
    if horizon is not None and not (isinstance(horizon, Real) and math.isfinite(horizon)):
        raise ArgumentError(f"horizon={horizon!r} must be a finite exact age, such as 200.")
    age = chain.age[0] if age is None else age
    starts = np.atleast_1d(chain.starts(age))
    chain, inside = chain.window(between)
    if of_time or len(chain.origins) > 1:
        chain = chain.looking_to(math.inf)
    for own in sets.values():
        chain = chain.reading(own.members)
    counted = np.ones(len(chain.age), dtype=bool) if inside is None else inside > 0
    # A window that counts no interval lies in a last class, after the end of its row.
    stop = len(counted) - int(counted[::-1].argmax())
    needed = chain.edges[min(stop, chain.given - chain.open_ended)]
    if horizon is not None and horizon < needed - AGE_TOLERANCE:
        raise ArgumentError(
            f"horizon={show(horizon)} lies among the ages that are counted, and does not end the "
            "count: it is the exact age by which an open last class has emptied. To count up to "
            "an age, pass between=(None, age)."
        )
    tail = None
    if chain.open_ended and counted[-1]:
        tail = len(chain.age) - 1
        chain = _written_out(chain, horizon)
        counted = np.pad(counted, (0, len(chain.age) - len(counted)), "edge")
        stop = len(counted)
    first = int(starts.min())
    rows = slice(first, max(stop, int(starts.max()) + 1, until))
    options = (age, between, initial, bool(conditional), horizon, max_bytes)
    return FollowUp(chain, rows, starts - first, counted, tail, sets, *options)


def _written_out(chain: Chain, horizon: float | None) -> Chain:
    """The chain with its open class repeated up to `horizon`, or until next to nobody is left."""
    width = chain.width[-1]
    if horizon is not None:
        steps = (horizon - chain.age[-1]) / width
    elif not is_lazy(chain.table.variables["probability"]):
        needed = apply(chain.unwarned(), lambda block: steps_to_empty(block.step[:, -1]), {})
        steps = needed.values.max(initial=1)
    else:
        raise ArgumentError(
            "This table is lazy and has an open last class, so the length of the distribution "
            "cannot be known without computing. Pass horizon=, an age by which less than "
            f"{REMAINDER:g} survive (one that is too low is reported on computing); or end the "
            "count with between=; or load the table with compute()."
        )
    if steps > _MOST_STEPS:
        raise LimitError(
            f"The open last class would be followed for {steps:,.0f} intervals; the limit is "
            f"{_MOST_STEPS:,}. End the count with between=, or use moments(), which needs no end."
        )
    return chain.through(chain.age[-1] + (steps - 1) * width)
