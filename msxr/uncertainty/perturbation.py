"""Making perturbed copies of a table from the uncertainty that it stores.

Both the delta method and the parametric bootstrap need tables that differ from the estimate as
another sample's would. `UncertainTable` reads and checks a table's uncertainty, and turns standard
normal numbers ``z`` of shape (B, sources, K) into B such tables. `msxr.table.sources` describes
what a table stores.

In the shapes of arrays, G counts the groups, A the ages, S the living states, D the destinations,
and K the components of a source.

A source is an independent origin of sampling error, such as one sample or one fitted model. Its
components are independent standard normal variables. A factor is a matrix F whose product F F' is
the covariance. Each row of a table stores a name that says which sources the columns of its factor
belong to. In that name, a block is a run of columns from one source, or from one independent part
of a source, such as the counts at one age.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders.endings import with_facts
from msxr.errors import TableError, quiet
from msxr.kernels.arrays import Bools, Floats, Ints, divide, row_sums, some
from msxr.kernels.checks import survivors
from msxr.kernels.ending import closing_row
from msxr.kernels.faults import CELL, ROW, Fault, forbid
from msxr.kernels.implied_rates import probability_from_rates as from_rates
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.facts import LINEAR
from msxr.table.labels import Places, as_labels
from msxr.table.sources import (
    COMPONENT,
    SOURCE,
    UNCERTAIN_VARIABLES,
    SourceBlocks,
    age_parts,
    count_components,
    identity,
    is_observed,
    is_raw_counts,
    lists_blocks,
    source_names,
    without_uncertainty,
)
from msxr.uncertainty.cautions import (
    CLOSING_ROW_CUT_OFF,
    EDITED,
    check_present,
    missing_variable_error,
    no_uncertainty_error,
    warn_of_counts,
    warn_of_sources,
)
from msxr.uncertainty.factors import STEP, closing_change

BATCH = "perturbation"  # The dimension along which perturbed copies are made.
BATCH_CELLS = 1_000_000  # The floats in one batch of copies, so that memory stays small.


class Numbering:
    """Gives a number to each independent standard normal variable behind a table.

    The table has U distinct stored names, and its factors have J columns. Each source gets the same
    number K of components, so a variable's number is ``source * K + component``. Arrays by name
    have one more entry at the end, for the rows without a source.

    Attributes
    ----------
    sources
        The distinct sources that the names refer to, sorted.
    components
        K.
    held_as_counts : (U + 1,)
        Which names have their uncertainty in ``count``, and not in a factor.
    first_source : (U + 1,)
        The position among `sources` of each name's first block, or -1.
    variable : (U + 1, J)
        The variable that each column of a factor multiplies, or -1.
    count_component : (A, S, D)
        The component of each cell of counts.
    in_factor : (sources,)
        Which sources some factor refers to.
    factor_components
        How many of the leading components the factors refer to.
    observed : (sources,)
        Which sources are counts or events, and not the estimates of a model.
    in_blocks
        Whether any name lists blocks, as the names of a transformed table do.
    ordering : (sources,)
        "/" and a hash of how the source's parts are laid out among its components, if it has parts;
        otherwise "". Results can be correlated only if they agree on this.
    """

    def __init__(self, chain: Chain, names: np.ndarray, columns: int) -> None:
        """Number the variables behind the stored `names`, for factors with so many `columns`."""
        self.held_as_counts = np.append(is_raw_counts(names), False)
        self.in_blocks = bool(lists_blocks(names).any())
        blocks = SourceBlocks.parse(names, columns)
        self.sources, source = np.unique(blocks.source, return_inverse=True)
        self.observed = is_observed(self.sources)
        self.first_source = np.full(len(names) + 1, -1)
        self.first_source[blocks.name[::-1]] = source[::-1]
        in_factor = ~self.held_as_counts[blocks.name]
        every_source = np.arange(len(self.sources))
        self.in_factor = np.isin(every_source, source[in_factor])
        has_parts = np.isin(every_source, source[~in_factor | (blocks.part != "")])
        blocks, source = blocks.select(in_factor), source[in_factor]

        # The parts of a source follow each other among its components, sorted by their names.
        within_age = count_components(chain.origins, chain.destinations)
        ages = age_parts(chain.age)
        sizes = pd.Series(blocks.size, blocks.part.astype(object))
        if self.held_as_counts.any():
            sizes = pd.concat([sizes, pd.Series(within_age.size, ages.astype(object))])
        sizes = sizes[sizes.index != ""].groupby(level=0).max()
        part_start = sizes.cumsum() - sizes
        age_start = part_start.reindex(ages, fill_value=0).to_numpy(int)
        self.count_component = age_start[:, None, None] + within_age
        self.ordering = np.where(has_parts, "/" + identity(sizes.index, sizes.to_numpy(int)), "")

        block, position = blocks.each_column()
        component = part_start.reindex(blocks.part, fill_value=0).to_numpy(int)[block] + position
        self.factor_components = int(component.max(initial=-1)) + 1
        self.components = max(self.factor_components, int(sizes.sum()), 1)
        column = blocks.start[block] + position
        variable = np.full((len(names) + 1, max(columns, column.max(initial=0) + 1)), -1)
        variable[blocks.name[block], column] = source[block] * self.components + component
        self.variable = variable[:, :columns]


@dataclass(frozen=True, eq=False)
class UncertainVariable:
    """One uncertain variable of a table, in the kernels' order and with its groups on one axis.

    Attributes
    ----------
    sizes
        The variable's dimensions, before its groups were flattened.
    value : (G, A, S, D)
        The estimates. A starting distribution is (G, A, 1, S), so that it too sums to 1 over the
        last axis.
    factor : (G, A, S x D, J)
        The factor of the covariance, with its J stored columns.
    source : (G, A|1)
        Positions among `UncertainTable.sources`. A row with -1 has no uncertainty.
    variable : (G, A|1, J)
        The standard normal variable that each column of `factor` multiplies; see `Numbering`.
    observed : (G, A|1, J)
        The columns that come from counts or events.
    """

    sizes: dict[str, int]
    value: Floats
    factor: Floats
    source: Ints
    variable: Ints
    observed: Bools

    def change(self, z: Floats) -> Floats:
        """The first-order change (B, G, A, S, D) in the values: the factor times z."""
        own = z.reshape(len(z), -1).T[self.variable]
        return np.moveaxis(self.factor @ own, -1, 0).reshape(len(z), *self.value.shape)

    @property
    def sd(self) -> Floats:
        """The standard error of each value."""
        return self.sd_from(np.ones_like(self.observed))

    def sd_from(self, columns: Bools) -> Floats:
        """The standard error that some of the `columns` (G, A|1, J) give each value."""
        squares = np.einsum("...ck,...ck,...k->...c", self.factor, self.factor, columns * 1.0)
        return np.sqrt(squares).reshape(self.value.shape)

    @cached_property
    def _log_normal(self) -> tuple[Floats, Floats]:
        """The variance of each value's logarithm, if its `observed` part is exactly log-normal.

        Returns that variance as a ratio to its first-order approximation, and the variance itself.
        """
        first = (self.sd_from(self.observed) / np.where(self.value > 0, self.value, np.inf)) ** 2
        return np.where(first > 0, divide(np.log1p(first), first), 1.0), np.log1p(first)

    def unbiased(self, growth: Floats) -> Floats:
        """Adjust a change in the logarithms so that the drawn values keep their mean and variance.

        A count or an observed rate is unbiased. If it were the median of its log-normal draws, they
        would be too high on average, and over many ages with few events that bias would add up.
        """
        ratio, variance = self._log_normal
        return growth * np.sqrt(ratio) - variance / 2


class UncertainTable:
    """A table with its uncertainty read and checked, which can make perturbed copies of itself.

    Each of its `sources` has `components` independent standard normal variables. A table of counts
    has one variable for each cell. Its multinomial factor would be large, so it is never formed;
    its effect is computed from the counts.

    Attributes
    ----------
    table
        The table without its uncertainty, in memory.
    variables
        The uncertain variables by name. ``probability`` is always among them.
    active : (sources, K)
        Which standard normal variables change anything.
    cells
        The number of floats that one copy takes.
    count : (G, A, S, D)
        The counts, with 0 where the table has none.
    counted, closing : (G, A, S)
        The rows that have counts, and the rows of ``closure="absorb"`` that follow from them.
    of_counts : (sources,)
        Which sources are held only as counts, without any factor.
    resampled : (G, A, S)
        The `counted` rows of those sources, which the bootstrap draws from their counts.
    from_rates : (G, A)
        The intervals whose probabilities follow from uncertain rates. Their draws are made from
        drawn rates, so that the two stay consistent.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        """Read the uncertainty of a table, and refuse it if it is incomplete or out of date."""
        self.chain = schema.read(ds)
        check_present(ds)
        self._stored = self.chain.table.compute()
        self.table = without_uncertainty(self._stored)
        listed = as_labels(ds["destination"].values)
        self._order = {
            "age": np.argsort(ds["age"].values),
            "destination": np.array([listed.index(d) for d in self.chain.destinations]),
        }
        if COMPONENT in ds.indexes:
            self._order[COMPONENT] = np.argsort(ds[COMPONENT].values)
        stored = self._stored.variables[SOURCE]
        names, codes = np.unique(np.append("", source_names(stored.values)), return_inverse=True)
        if len(names) == 1:  # There is only the empty name.
            raise no_uncertainty_error()
        # Each row's position among the distinct names, or -1 if it has no source.
        self._name = xr.Variable(stored.dims, codes[1:].reshape(stored.shape) - 1)
        self.numbering = Numbering(self.chain, names[1:], ds.sizes.get(COMPONENT, 0))
        self.sources, self.components = self.numbering.sources, self.numbering.components
        self.of_counts = ~self.numbering.in_factor
        moving = [
            n
            for n in UNCERTAIN_VARIABLES[1:]
            if n in ds.variables and f"{n}_factor" in ds.variables
        ]
        self.variables = {name: self._read_variable(name) for name in ("probability", *moving)}
        self._read_counts()

        probability = self.variables["probability"]
        places = self._places(probability.sizes)
        source = np.broadcast_to(probability.source, probability.value.shape[:2])
        self.resampled = self.counted & self.of_counts[source][..., None]
        warn_of_sources(
            places, self.sources, self._source, some(~np.isnan(probability.value), (2, 3))
        )
        if self.counted.any():
            warn_of_counts(places, self.count, source)
        self.active = np.zeros((len(self.sources), self.components), dtype=bool)
        for uncertain in self.variables.values():
            moves = (uncertain.factor != 0).any(axis=2)
            self.active.flat[np.broadcast_to(uncertain.variable, moves.shape)[moves]] = True
        g, *cell = np.nonzero((self.count > 0) & (probability.value < 1))
        self.active[source[g, cell[0]], self.numbering.count_component[tuple(cell)]] = True
        self.cells = self.active.size + sum(
            uncertain.value.size + uncertain.variable.size for uncertain in self.variables.values()
        )
        self._centre = _away_from_zero(probability.value, probability.sd)
        self._read_rate_method()

    def _flat(self, variable: xr.Variable, sizes: dict[str, int]) -> np.ndarray:
        """A variable's values, broadcast to `sizes`, in the kernels' order, with one group axis."""
        ordered = variable.to_base_variable().set_dims(sizes)
        for dim, order in self._order.items():
            if dim in sizes and (np.diff(order) < 0).any():
                ordered = ordered.isel({dim: order})
        shape, groups = tuple(sizes.values()), list(sizes).index("age")
        return ordered.values.reshape(math.prod(shape[:groups]), *shape[groups:])

    def _places(self, sizes: dict[str, int]) -> Places:
        """The labels by which a message names a cell of an array from `_flat`."""
        indexes = self.table.indexes
        groups = {d: indexes.get(d, range(n)) for d, n in sizes.items() if d not in CELL}
        return Places(groups, self.chain.labels)

    def _read_variable(self, name: str) -> UncertainVariable:
        """Read one variable with its factor, and refuse it if it was edited after estimation."""
        variables = self._stored.variables
        core = ROW if name == "initial" else CELL
        own = [variables[n] for n in (name, f"{name}_factor", SOURCE) if n in variables]
        groups = {d: None for v in own for d in v.dims if d not in (*CELL, COMPONENT)}
        sizes = {str(d): self._stored.sizes[d] for d in (*groups, *core)}
        value = self._flat(variables[name], sizes).astype(float)
        code = self._flat(self._name, {d: n for d, n in sizes.items() if d not in CELL[1:]})
        factored = (code >= 0) & ~self.numbering.held_as_counts[code]
        factor = np.zeros((*value.shape, 0))
        if f"{name}_factor" in variables:
            fitted = self._flat(variables[f"{name}_fitted"], sizes)
            given = factored.reshape(code.shape + (1,) * (len(core) - 1))
            same = np.isclose(value, fitted, rtol=1e-6, atol=0) | np.isnan(value)
            if name != "probability":  # One of several joined tables may have had no factor for it.
                same |= np.isnan(fitted).all(axis=tuple(range(1, value.ndim)), keepdims=True)
            with self._places(sizes).named():
                forbid(given & ~same, core, EDITED.format(name=name), value)
            stored = variables[f"{name}_factor"]
            factor = self._flat(stored, {**sizes, COMPONENT: stored.sizes[COMPONENT]})
            known = ~given | np.isnan(value)
            factor = np.where(np.isnan(factor) | known[..., None], 0.0, factor)
        elif factored.any():
            raise missing_variable_error("probability_factor")
        if name == "probability":
            self._held_as_counts, self._source = (
                self.numbering.held_as_counts[code],
                self.numbering.first_source[code],
            )
        factor = factor.reshape(*code.shape, value[0, 0].size, factor.shape[-1])
        # Where all ages of a group have one source, keep it once, which makes `change` quicker.
        highest = code.max(axis=1, keepdims=True)
        code = highest if ((code == highest) | (code < 0)).all() else code
        variable = self.numbering.variable[code, : factor.shape[-1]]
        return UncertainVariable(
            sizes,
            value[:, :, None] if name == "initial" else value,
            factor,
            self.numbering.first_source[code],
            variable,
            self.numbering.observed[variable // self.components] & (variable >= 0),
        )

    def _read_counts(self) -> None:
        """Set `count`, `counted` and `closing`, and refuse probabilities that do not fit them."""
        probability = self.variables["probability"]
        self.count = np.zeros(probability.value.shape)
        self.counted = self.closing = np.zeros(probability.value.shape[:3], dtype=bool)
        if not self._held_as_counts.any():
            return
        if "count" not in self.table.variables:
            raise missing_variable_error("count")
        rows = self._held_as_counts[..., None] & ~np.isnan(probability.value[..., 0])
        count = self._flat(self.table.variables["count"], probability.sizes)
        self.count = np.where(rows[..., None] & (count > 0), count, 0.0)
        self.counted = row_sums(self.count) > 0
        certain = (probability.value == 1).any(axis=-1) & ~survivors(probability.value)
        self.closing = rows & ~self.counted & ~certain
        expected = self.closed(divide(self.count, row_sums(self.count)[..., None]))
        edited = ~np.isclose(probability.value, expected, rtol=1e-6, atol=0)
        with self._places(probability.sizes).named():
            follows = np.roll(some(self.counted), 1, axis=1)[..., None]
            forbid(
                self.closing & ~follows & ~survivors(probability.value), ROW, CLOSING_ROW_CUT_OFF
            )
            bad = edited & (self.counted | self.closing)[..., None]
            forbid(bad, CELL, EDITED.format(name="probability"), probability.value)

    def closed(self, probability: Floats) -> Floats:
        """Fill the `closing` rows of (..., G, A, S, D): all die, by the previous age's causes."""
        if not self.closing.any():
            return probability
        split = closing_row(np.roll(probability, 1, axis=-3))
        return np.where(self.closing[..., None], split, probability)

    def _read_rate_method(self) -> None:
        """Set `from_rates`, and `_linear` (G, A), the intervals that use the linear method."""
        probability, rate = self.variables["probability"], self.variables.get(self.chain.rate_name)
        self.from_rates = self._linear = np.zeros(probability.value.shape[:2], dtype=bool)
        if rate is None or rate.sizes != probability.sizes:
            return
        with quiet():
            facts = with_facts(self.table.drop_vars(["ax", "initial"], errors="ignore"))
        by_age = {dim: size for dim, size in rate.sizes.items() if dim not in CELL[1:]}
        self._linear = self._flat(facts.variables[LINEAR], by_age) == 1
        self.from_rates = (rate.factor != 0).any(axis=(2, 3))
        if self.from_rates.any():  # A closing row, for one, does not follow from its rates.
            miss = (
                self._probabilities_from(rate.value[None])[0] - probability.value[self.from_rates]
            )
            self.from_rates[self.from_rates] = ~(abs(miss) > 1e-9).any(axis=(1, 2))

    def _probabilities_from(self, rate: Floats) -> Floats:
        """The probabilities that follow from rates (B, G, A, S, D), where `from_rates` is set."""
        width = np.broadcast_to(self.chain.width, self.from_rates.shape)[self.from_rates]
        chosen, linear = rate[:, self.from_rates], self._linear[self.from_rates][None]
        known = np.nan_to_num(chosen) * (1 - np.eye(*rate.shape[-2:]))
        try:
            probability = from_rates(known, width, linear, self.chain.later)
        except Fault:
            raise TableError(
                "Within their sampling error the rates are too high for method='linear', which "
                "then gives negative probabilities. Use method='exponential'."
            ) from None
        return np.where(np.isnan(chosen).all(axis=-1, keepdims=True), np.nan, probability)

    def _changes(self, z: Floats) -> dict[str, Floats]:
        """The first-order change in each uncertain variable, from factors and from counts."""
        changes = {name: uncertain.change(z) for name, uncertain in self.variables.items()}
        if self.counted.any():
            probability = self.variables["probability"]
            p = np.nan_to_num(probability.value)
            change = z[:, probability.source[..., None, None], self.numbering.count_component]
            change *= (
                np.sqrt(self.count) / np.where(self.counted, row_sums(self.count), 1)[..., None]
            )
            change -= p * row_sums(change)[..., None]
            if self.closing.any():
                follows = closing_change(p, change, p.shape[2])
                change += np.roll(follows, 1, axis=2) * self.closing[..., None]
            changes["probability"] = changes["probability"] + change
        return changes

    def nudged(self, z: Floats) -> xr.Dataset:
        """The tables ``estimate + F z``, which are valid only for very small z.

        The delta method takes its numerical derivatives from these tables.
        """
        centres = {name: uncertain.value for name, uncertain in self.variables.items()}
        centres["probability"] = self._centre
        return self.labelled({name: centres[name] + d for name, d in self._changes(z).items()})

    @property
    def original(self) -> xr.Dataset:
        """The table as it was estimated, without its uncertainty."""
        return self.table

    def moved(self, z: Floats) -> xr.Dataset:
        """Valid tables at any distance z from the estimate.

        The delta method tries the user's function on these tables, to see which values move and how
        far.
        """
        return self.labelled(self.drawn(z, damped=True))

    def drawn(self, z: Floats, *, damped: bool = False) -> dict[str, Floats]:
        """The uncertain variables for z of any size: normal on the log scale, and then made valid.

        Probabilities are rescaled to sum to 1. For a multinomial logit, that gives exactly the
        probabilities of normally distributed coefficients. With `damped`, a value that is small
        beside its standard error grows linearly, where it would otherwise explode.
        """
        values: dict[str, Floats] = {}
        for name, change in self._changes(z).items():
            uncertain = self.variables[name]
            value = self._centre if damped and name == "probability" else uncertain.value
            positive = np.where(value > 0, value, np.inf)
            growth = change / positive
            if damped:
                growth = growth.clip(-5, 2) + np.log1p((growth - 2).clip(0))
            elif uncertain.observed.any():
                own = uncertain.change(z * self.numbering.observed[:, None]) / positive
                growth += uncertain.unbiased(own) - own
            if name in ("probability", "initial"):
                moved = value * np.exp((growth - growth.max(axis=-1, keepdims=True)).clip(-600))
                values[name] = moved / row_sums(moved)[..., None]
            else:
                values[name] = value * np.exp(growth.clip(max=50))
        if self.from_rates.any():
            rate = values[self.chain.rate_name]
            values["probability"][:, self.from_rates] = self._probabilities_from(rate)
        if "ax" in values:
            values["ax"] = np.minimum(values["ax"], self._longest_ax)
        return values

    @cached_property
    def _longest_ax(self) -> Floats:
        """(G, A, S, 1): the most that ``ax`` can be: the width, unless nobody survives the row."""
        probability, ax = self.variables["probability"], self.variables["ax"]
        rows, own = (dict(list(uncertain.sizes.items())[:-1]) for uncertain in (probability, ax))
        bounded = xr.Variable(rows, survivors(probability.value).reshape(*rows.values()))
        bounded = bounded.any(rows.keys() - own).set_dims(own)
        width = self.chain.width[:, None, None]
        return np.where(bounded.values.reshape(*ax.value.shape[:3], 1), width, np.inf)

    def labelled(self, values: dict[str, Floats], dim: str = BATCH) -> xr.Dataset:
        """B copies of the table along a new dimension `dim`, with these values (B, G, A, S, D)."""
        variables = {}
        if self.counted.any():
            total = np.where(self.counted, row_sums(self.count), np.nan)[..., None]
            values = {**values, "count": values["probability"] * total}
        for name, value in values.items():
            sizes = self.variables.get(name, self.variables["probability"]).sizes
            own = self.table.variables[name]
            variable = xr.Variable((dim, *sizes), value.reshape(-1, *sizes.values()), own.attrs)
            for core, order in self._order.items():
                if core in sizes and (np.diff(order) < 0).any():
                    variable = variable.isel({core: np.argsort(order)})
            variables[name] = variable.transpose(dim, ..., *map(str, own.dims))
        return self.table.assign(variables)


def _away_from_zero(probability: Floats, sd: Floats) -> Floats:
    """Raise probabilities that are nearly zero, so that a step down does not make them negative.

    The step is that of the numerical derivatives: `STEP` times the standard error `sd`. Each row is
    rescaled to sum to 1 again.
    """
    lift = np.nan_to_num(2 * STEP * sd - probability).clip(0)
    if not lift.any():
        return probability
    return (probability + lift) / (1 + row_sums(lift)[..., None])
