"""Turning a builder's data into a table block by block, in memory or lazily with dask.

A *block* is a set of tables that are converted together. A *lazy* table holds dask arrays, which
are computed later, chunk by chunk. An *outline* holds the labels of the table that is being built
(groups, ages and states), and a *draft* is an outline with the unchecked numbers. To *close* a
table is to settle what becomes of those who survive its last age.

In array shapes, B is the number of tables computed together, G the number of groups, A the number
of ages, S the number of living states and D the number of destinations (the living states, then the
absorbing states).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.align import Groups
from msxr.bridge.apply import apply_to_groups
from msxr.bridge.starts import Initial
from msxr.builders import closure as closing
from msxr.builders.absorbing import check_same_absorbing_states
from msxr.builders.closure import Closure
from msxr.builders.raw_table import Draft, Outline, make_draft, plain_arrays
from msxr.errors import TableError
from msxr.kernels import batches
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.checks import check_probability
from msxr.kernels.ending import Codes
from msxr.kernels.faults import CELL
from msxr.table import schema

# Takes a draft and a block (B, A, S, D) of its values, which it leaves as they are. Returns the
# probabilities and, if the values are rates, those too; NaN in the rows that are not given.
Convert = Callable[[Draft, Floats], tuple[Floats, ...]]

# What is said of the data as a whole, and changes how each table in them is read.
_OMISSIONS = ("give no probability of staying", "have no rates at the last age")


def build(
    cube: xr.Dataset,
    outline: Outline,
    convert: Convert,
    *,
    closure: Closure,
    initial: Initial | pd.DataFrame,
    ax: xr.DataArray | None,
    linear: bool = False,
) -> xr.Dataset:
    """The table that `convert` makes of the data in `cube`; lazy if they are.

    `linear` says that `convert` turns rates into probabilities by the linear method.
    """
    closing.check_closure(closure)
    recipe = _Recipe(convert, closure, own_ends=closing.allows_own_ends(ax))
    if schema.is_lazy(cube[outline.kind]):
        closed, variables = _lazily(cube, outline, recipe)
        ending = _lazy_ending(
            cube[outline.kind], outline, closed, variables["probability"], closure
        )
        return closing.labelled(closed, variables, ending, closure, initial, ax, linear=linear)
    draft = make_draft(outline, *plain_arrays(cube, outline))
    with draft.places.named():
        closed, variables = recipe.tables(draft, batches.cores(), lengthen=False)
    ending = closing.ending_codes(
        variables["probability"], closing.last_ages(draft.values), closure
    )
    ds = closing.labelled(closed, variables, ending, closure, initial, ax, linear=linear)
    return closing.checked(ds) if "ax" in ds else ds


@dataclass(frozen=True)
class _Recipe:
    """The steps from a draft to closed and checked tables, whether in memory or lazy.

    With `own_ends`, a group that ends before the others is closed at its own last age.
    """

    convert: Convert
    closure: Closure
    own_ends: bool

    def tables(
        self, draft: Draft, threads: int, *, lengthen: bool
    ) -> tuple[Outline, dict[str, Floats]]:
        """Convert a draft to probabilities, close its last age, and check the result.

        Returns the final outline and the variables (G, A, S, D). With `lengthen`, the closure
        "absorb" adds an age even if nobody survives, so that all chunks of a lazy table have the
        same shape.
        """
        values, ages = draft.values, len(draft.age)
        if draft.kind == "rate" and self.closure == "open" and self.own_ends and draft.ax is None:
            values = closing.carried_on(values, closing.last_ages(values))  # at any width
        # The row that "absorb" adds has its place from the start, which spares a copy.
        shape = (len(values), ages + (self.closure == "absorb"), *values.shape[2:])
        variables: dict[str, Floats] = {name: np.empty(shape) for name in _names(draft)}
        blocking = _blocking(draft)

        def work(part: slice) -> None:
            """Convert the groups `part`, and store their variables."""
            batch_fast = blocking.is_batch_fast(part.stop - part.start)
            given = batches.laid_out(values[part], batch_fast=batch_fast)
            for whole, made in zip(variables.values(), self.convert(draft, given), strict=True):
                batches.copy_out(whole[part, :ages], values[part] if made is given else made)

        def check(part: slice) -> None:
            """Check the finished probabilities of the groups `part`."""
            check_probability(finished["probability"][part], self.closure == "open")

        batches.run_blocks(work, len(values), blocking.size, threads, values.size)
        if draft.ax is not None:
            variables["ax"] = draft.ax
        outline, finished = closing.close(
            draft, variables, self.closure, own_ends=self.own_ends, lengthen=lengthen
        )
        batches.run_blocks(check, len(values), blocking.size, threads, values.size)
        return outline, finished


def _names(outline: Outline) -> tuple[str, ...]:
    """The variables that a builder makes from data of this kind."""
    return ("probability", "rate") if outline.kind == "rate" else ("probability",)


def _blocking(outline: Outline) -> batches.Blocking:
    """Choose how many tables are converted at a time, and in which memory layout.

    A conversion has no loop over ages, so a block may hold only a few long tables.
    """
    cells = len(outline.age) * len(outline.origins) * len(outline.destinations)
    few = len(outline.origins) <= batches.FEW_STATES
    return batches.Blocking(batches.block_size(cells, 1), few, cells)


def _lazily(
    cube: xr.Dataset, outline: Outline, recipe: _Recipe
) -> tuple[Outline, dict[str, Floats]]:
    """The outline of the finished table, and its variables as dask arrays (*groups, A, S, D).

    Their shape cannot wait for the numbers. So "absorb" always adds its row, and the absorbing
    states are told by their labels; where every state has rows, by the first chunk.
    """
    data = cube[outline.kind].transpose(*outline.groups, *CELL)
    absorbing = np.isin(outline.origins, outline.named or [])
    if outline.named is None and len(outline.origins) == len(outline.destinations):
        first = schema.first_chunk(data.variable)
        sample = make_draft(outline, first.reshape(-1, *first.shape[-3:]))
        absorbing = ~np.isin(outline.origins, sample.origins)
    final = outline.without_rows(absorbing)
    if recipe.closure == "absorb":
        final = closing.one_age_longer(final)

    groups = Groups(data, CELL)
    kernel = _BlockBuilder(replace(outline, groups={}, coords=xr.Dataset()), absorbing, recipe)
    inputs = {
        "values": groups.join(data, CELL, outline.kind),
        "omissions": groups.join(_first_omissions(data, kernel), ("_omission",), outline.kind),
    }
    labels = {"_variable": _names(outline), **final.places.core}
    stacked = apply_to_groups(
        groups,
        kernel,
        inputs,
        {dim: np.asarray(values) for dim, values in labels.items()},
        replace(_blocking(outline), batch_fast=False),
    )
    return final, {name: stacked.data[..., i, :, :, :] for i, name in enumerate(_names(outline))}


def _lazy_ending(
    data: xr.DataArray, given: Outline, closed: Outline, probability: Floats, closure: Closure
) -> Codes:
    """The codes that say how each table ends (closing row, repeating row), as a dask array.

    Each group's last age is found in the user's lazy `data`. `given` is the outline of those data,
    and `closed` is the outline of the finished `probability`.
    """
    living = np.isin(given.origins, closed.origins)
    has_rows = data.variable.isel(origin=living).notnull().any(CELL[1:]).isel(age=given.by_age)
    ages = xr.Variable("age", np.arange(len(given.age)))
    return xr.apply_ufunc(
        closing.ending_codes,
        xr.Variable((*given.groups, *CELL), probability),
        (has_rows * ages).max("age"),
        kwargs={"closure": closure},
        input_core_dims=[CELL, []],
        output_core_dims=[["age"]],
        dask="parallelized",
        output_dtypes=[np.int8],
    ).data


def _first_omissions(data: xr.DataArray, kernel: _BlockBuilder) -> xr.DataArray:
    """What the first chunk of the data leaves out, as a lazy array of flags for `_OMISSIONS`.

    Every later chunk must leave out the same. Asking all chunks first would keep them all in
    memory.
    """
    cuts = {dim: slice(sizes[0]) for dim, sizes in data.chunksizes.items() if dim not in CELL}
    first = data.variable.isel(cuts).chunk(-1).data.reshape(-1, *data.shape[-3:])
    found = first.map_blocks(
        kernel.omissions_of, drop_axis=(1, 2, 3), chunks=(len(_OMISSIONS),), meta=np.empty(0)
    )
    return xr.DataArray(found, dims="_omission")


@dataclass(frozen=True)
class _BlockBuilder:
    """The kernel that builds one block of a lazy table.

    It holds no labels of groups, since dask sends it along with every task.
    """

    outline: Outline
    absorbing: Bools
    recipe: _Recipe

    def __call__(self, position: Ints, inputs: dict[str, Floats]) -> Floats:
        """(B, variables, A, S, D): the finished tables of a block, which must be like the first
        chunk.
        """
        values = inputs["values"]
        if math.isnan(values.flat[-1]) and np.isnan(values).all():
            return np.full((1, 1, 1, 1, 1), np.nan)
        draft = make_draft(self.outline, values)
        check_same_absorbing_states(self.outline.origins, draft.origins, self.absorbing)
        if (differs := self._omissions(draft) != inputs["omissions"][0]).any():
            raise TableError(
                f"Some groups of the lazy array {_OMISSIONS[differs.argmax()]}, and the groups of "
                "its first chunk differ from later ones in this. Give every group the same cells; "
                "or compute the array first, to be told which are missing."
            )
        variables = self.recipe.tables(draft, 1, lengthen=True)[1]
        return np.stack(list(variables.values()), axis=1)

    def omissions_of(self, values: Floats) -> Floats:
        """Flag what the tables (G, A, S, D) of the first chunk leave out; later chunks must agree.

        The result is 1 for each of `_OMISSIONS` that holds, and otherwise 0.
        """
        if np.isnan(values).all():
            return np.zeros(len(_OMISSIONS))
        return self._omissions(make_draft(self.outline, values))

    def _omissions(self, draft: Draft) -> Floats:
        """Two flags for what a draft leaves out: the probabilities of staying, and the last age's
        rates.

        Either omission changes how the data are read, so all chunks of a lazy table must agree in
        them.
        """
        if draft.kind != "rate":
            return np.array([not draft.has_stays, False], dtype=float)
        closed = self.recipe.closure == "absorb" and np.isnan(draft.values[:, -1]).all()
        return np.array([False, closed], dtype=float)
