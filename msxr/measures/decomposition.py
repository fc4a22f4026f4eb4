"""Why two groups differ: the decomposition of a gap by age and transition.

The gap is the result of group `b` minus that of group `a`. A reward is what a person earns by each
transition, such as years of life. The gap in a mean reward has an exact formula, and the gap in any
other function needs `line_integral`. `parts` says whether the gap is attributed to the
probabilities or to the rates. The residual is the destination whose probability makes up for a
change in the others. A `Chain` is a table together with its checked ages and states.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL
from msxr.kernels.rewards import gradients, rate_parts
from msxr.measures.expectancy import expectancy
from msxr.measures.line_integral import Func, line_integral
from msxr.measures.rate_contributions import (
    rates_behind,
    warning_about_probabilities,
    warning_about_rates,
)
from msxr.measures.reward_input import Reward
from msxr.measures.sensitivity import MeanReward, finite, residual_column, residual_name
from msxr.table import schema
from msxr.table.chain import Between, Chain
from msxr.table.facts import FACTS
from msxr.table.labels import Label, States, as_label, check_choice, check_names, listing, show
from msxr.table.provenance import labelled
from msxr.table.sources import COMPONENT

_LONG_NAMES = {
    "gap": "gap in",
    "contribution": "contribution to the gap in",
    "initial": "contribution of the starting shares to the gap in",
    "other": "contribution of the table's other variables to the gap in",
}


def decompose(
    ds: xr.Dataset,
    dim: str,
    a: object,
    b: object,
    reward: Reward | None = None,
    *,
    states: States | None = None,
    age: float | None = None,
    between: Between = None,
    initial: Initial = True,
    timing: TimingLike = None,
    residual: Label = "stay",
    parts: Literal["probability", "rate"] | None = None,
    func: Func | None = None,
) -> xr.Dataset:
    """Decompose the gap between two groups, `b` minus `a`, by age and transition.

    By default the gap is that in life expectancy, or in the years lived in `states`. A transition
    contributes the difference in its probability times its `sensitivity`. The sensitivity is taken
    with one group's cohort and the other group's future, and averaged over the two ways of doing
    so. The contributions add up to the gap exactly, and exchanging the groups changes only their
    signs. A difference in the rewards, as through ``ax``, is counted with its transition.

    That formula applies to expected rewards. To decompose anything else, such as a variance or a
    premium, pass it as `func`. Each transition then contributes the integral of the function's
    slope along the straight line between the two tables (Horiuchi, Wilmoth and Pletcher 2008).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    dim : str
        The group dimension to compare along.
    a, b
        Two of its labels.
    reward : xarray.DataArray or str, optional
        A reward from ``ds.mslt.rewards``, whose mean is decomposed in place of the years.
    states : str or list of str, optional
        The states whose years count; by default all living states.
    age : float, optional
        The age at which the cohort starts; by default the youngest.
    between : (float, float), optional
        Count only what is earned between these exact ages.
    initial : True, str, mapping or xarray.DataArray
        The cohort's starting state or starting distribution; by default the table's.
    timing : str, float, mapping or xarray.DataArray, optional
        When transitions happen within an interval: "start", "mid", "end", "ax" or a fraction. On a
        table with rates it may be "exact", which implies ``parts="rate"``.
    residual : str
        The probabilities of a row add up to 1, so one destination must make up for a change in
        another, and gets no contribution of its own. By default that is staying. Another choice
        shifts contributions within a row, but leaves the sums by age and origin as they are.
    parts : {"probability", "rate"}, optional
        What contributes; by default the probabilities. Use "rate" for causes of death and for wide
        intervals, where one rate changes several probabilities. The rates are the table's own, or
        else the matrix logarithm. An interval without rates, such as a closing row, contributes its
        probabilities.
    func : callable, optional
        Any smooth function of a table, for one starting age and cohort. It gets tables without
        `dim`, and is quickest if it names the dimensions that it reduces. A function that reads the
        table's rates needs ``parts="rate"``. A lazy table is computed.

    Returns
    -------
    xarray.Dataset
        Over the other groups: the ``gap``; the ``contribution`` by ``age``, ``origin`` and
        ``destination``; and ``initial``, the contribution of the starting distribution. With
        `func`, further variables that differ between the groups, such as costs, contribute
        ``other``.

    Warns
    -----
    MsxrWarning
        If `parts` is not given and the choice matters. Also if one group ends in an open age group
        at a younger age than the other, and over a tenth of lives reach it.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("disability").sel(country="USA")
    >>> parts = ds.mslt.decompose("sex", "male", "female", states="healthy", initial="healthy")
    >>> round(parts["gap"].item(), 2)
    1.21
    >>> parts["contribution"].sum("age").sel(origin="healthy").values.round(2)
    array([ 0.  , -0.95,  1.95])
    """
    chain = schema.read(ds)
    positions = _positions(ds, dim, a, b)
    check_choice("parts", parts, ("probability", "rate", None))
    exact = isinstance(timing, str) and timing == "exact" and reward is None
    if exact and parts == "probability":
        raise ArgumentError(
            "timing='exact' takes the years from the rates, so it is they that contribute. Leave "
            "out parts='probability', or use timing='mid'."
        )
    parts = "rate" if exact else parts
    if parts == "rate":
        _check_rates_can_contribute(chain, residual, exact)
    # With one transition, or where the rates cannot contribute, there is no choice to warn of.
    if parts is None and (residual != "stay" or chain.parts or len(chain.destinations) < 3):
        parts = "probability"
    pair = _PairOfGroups(chain, dim, positions)
    if func is not None:
        _check_alone(func, reward=reward, states=states, age=age, between=between, timing=timing)
        _check_alone(func, initial=None if initial is True else initial)
        column = residual_column(chain, residual)
        result, value = line_integral(pair.chain, dim, pair.positions, func, parts, column)
        pair.warn_of_open_groups()
        what = str(value.attrs.get("long_name", value.name or "the function"))
        units = str(value.attrs.get("units", "1"))
        settings = {"residual": residual_name(chain, column)}
    else:
        question = MeanReward.of(
            pair.chain.table,
            pair.selected(reward),
            states=states,
            age=age,
            between=between,
            initial=pair.selected(initial),
            timing="mid" if exact else pair.selected(timing),
            residual=residual,
            looks_to=pair.oldest_age(),
        )
        what, units, settings = question.what, question.units, question.settings
        if exact:
            result = _of_exact_years(pair, question, states, between)
            settings = settings | {"timing": "exact"}
        else:
            result = _of_mean(pair, question, parts)

    about = {"difference": f"{dim}: {show(b)} minus {show(a)}", **settings}
    about["parts"] = parts or "probability"
    for name in map(str, result.data_vars):
        attrs = {"long_name": f"{_LONG_NAMES[name]} {what}", "units": units}
        result.variables[name].attrs = attrs | {k: about[k] for k in ("difference", "residual")}
    return labelled(
        result, chain, "decompose", f"decomposition of the gap in {what}", None, **about
    )


class _PairOfGroups:
    """The two groups that are compared, so that no other group is computed or warned of.

    Attributes
    ----------
    chain
        That of the table with only these groups along `dim`.
    positions
        Those of the groups `a` and `b` in that table.
    """

    def __init__(self, chain: Chain, dim: str, positions: list[int]) -> None:
        self.dim, self._index = dim, chain.table.get_index(dim)
        self._kept = sorted(set(positions))
        self.chain = replace(chain, table=chain.table.isel({dim: self._kept}))
        self.positions = [self._kept.index(position) for position in positions]

    def selected(self, argument: Any) -> Any:
        """An argument for the two groups alone, if it is given for every group along `dim`."""
        if isinstance(argument, list):
            return [self.selected(item) for item in argument]
        if isinstance(argument, Mapping):
            return {key: self.selected(item) for key, item in argument.items()}
        if not isinstance(argument, xr.DataArray) or self.dim not in argument.dims:
            return argument
        if self.dim in argument.indexes:
            return argument.isel(
                {self.dim: argument.indexes[self.dim].isin(self._index[self._kept])}
            )
        fits = argument.sizes[self.dim] == len(self._index)
        return argument.isel({self.dim: self._kept}) if fits else argument

    def one(self, data: xr.DataArray, group: int) -> xr.DataArray:
        """The part of `data` for group 0 or 1, where `data` may order its labels differently."""
        position = self.positions[group]
        if self.dim in data.indexes:
            position = data.indexes[self.dim].get_loc(self._index[self._kept[position]])
        return data.isel({self.dim: position}, drop=True, missing_dims="ignore")

    def oldest_age(self) -> float:
        """The last age at which a group has a row. The gap is divided among the ages up to it."""
        probability = self.chain.table["probability"]
        if schema.is_lazy(probability):
            return float(self.chain.age[-1])
        present = probability.notnull().any([d for d in probability.dims if d != "age"])
        return float(np.max(probability["age"].values[present.values], initial=self.chain.age[0]))

    def warn_of_open_groups(self) -> None:
        """Warn if many lives reach an open age group that begins before `oldest_age`."""
        looking = replace(self.chain, closure_stated=True).looking_to(self.oldest_age())
        apply(looking, lambda block: block.position, {}).compute()


def _check_rates_can_contribute(chain: Chain, residual: Label, exact: bool) -> None:
    """Refuse the tables and the options that do not go with ``parts="rate"``."""
    if chain.parts:
        raise ArgumentError(
            "parts='rate' or timing='exact' needs a table that is not split by duration. Decompose "
            "the table before by_duration, with that step inside func=, or leave both out."
        )
    if exact and "rate" not in chain.table.variables:
        raise ArgumentError(
            "timing='exact' needs the variable 'rate', which this table lacks. Build the table "
            "with msxr.from_rates, or leave out timing=."
        )
    if residual != "stay":
        raise ArgumentError(
            f"residual={residual!r} does not apply to rates, each of which can change on its own. "
            "Leave it out."
        )


def _check_alone(func: object, **options: object) -> None:
    """Refuse a `func` that is no function, or that comes with `options` of a mean reward."""
    if not callable(func):
        raise ArgumentError(
            f"func must be a function of a table, not a {type(func).__name__}. Write, for example, "
            "func=lambda table: table.mslt.outcome('mdur', age=65, initial=True)."
        )
    if given := [name for name, value in options.items() if value is not None]:
        raise ArgumentError(
            f"{given[0]}= describes a mean reward, and func= is given too. Pass it to the measure "
            "inside func."
        )


def _of_mean(pair: _PairOfGroups, question: MeanReward, parts: str | None) -> xr.Dataset:
    """The gap in a mean reward, from a forward and a backward pass through each table."""
    chain, first, residual = question.chain, question.first, question.residual
    has_rates = "rate" in chain.table.variables

    def both(given: dict[str, Floats], name: str) -> list[Floats]:
        """An input of the two groups. Nobody is in a row that one lacks, so it has the other's."""
        arrays = [given[f"{name}{i}"][:, first:] for i in (0, 1)]
        lacks = [np.isnan(given[f"probability{i}"][:, first:]) for i in (0, 1)]
        return [np.where(lacks[i], arrays[1 - i], arrays[i]) for i in (0, 1)]

    def split(block: Block, given: dict[str, Floats]) -> gradients.Split:
        """Decompose the gap by probabilities, from the `given` arrays of both groups."""
        return gradients.contributions(
            [finite(values) for values in both(given, "probability")],
            [finite(values) for values in both(given, "reward")],
            [given["start0"], given["start1"]],
            block.open_ended,
            residual,
        )

    def totals(block: Block, **given: Floats) -> Floats:
        """The contribution of the starting distribution, and the whole gap."""
        found = split(block, given)
        return np.stack([found.shares, found.gap], axis=1)

    def by_transition(block: Block, **given: Floats) -> Floats:
        """The contribution of each age and transition, with any warning about `parts`."""
        found = split(block, given)
        cells = found.moves
        if parts != "probability":
            rows, rate, linear = (both(given, name) for name in ("probability", "rate", "linear"))
            line = rate_parts.RateLine.between(rows, rate, linear, block.width[first:])
            if parts == "rate":
                line.check(first)
                cells = rate_parts.by_rate(found, line)
                message = warning_about_rates(cells, line)
            else:
                rough = partial(rate_parts.by_rate, found, line, rough=True) if has_rates else None
                message = warning_about_probabilities(cells, line, rows[1] - rows[0], rough)
            if message:
                block.warn_once("parts", message)
        return gradients.with_repeats_added(cells, block.given - first)

    def for_each_group(**inputs: Input) -> dict[str, Input]:
        """Each input once for each group, under its name followed by 0 or 1."""
        return {
            f"{key}{i}": replace(given, data=pair.one(given.data, i))
            for key, given in inputs.items()
            for i in (0, 1)
        }

    probability = Input(chain.table["probability"], CELL, "probability")
    inputs = for_each_group(reward=question.reward, start=question.start, probability=probability)
    one = replace(chain, table=chain.table.isel({pair.dim: pair.positions[0]}, drop=True))
    overall = apply(one, totals, {"_part": ["initial", "gap"]}, inputs=inputs)
    names = ["gap", "contribution", "initial"]
    check_names(names, overall)
    if parts != "probability":
        rates = rates_behind(pair.chain, own=parts == "rate")
        inputs |= for_each_group(**{key: Input(x, CELL, key) for key, x in rates.items()})
    cells = apply(one, by_transition, question.cells, inputs=inputs)
    return xr.Dataset({**overall.to_dataset("_part").data_vars, "contribution": cells})[names]


def _of_exact_years(
    pair: _PairOfGroups, question: MeanReward, states: States | None, between: Between
) -> xr.Dataset:
    """The gap in the years under "exact". They are no reward, so they are treated as a function."""
    chain = pair.chain
    age = chain.age_labels[question.first]
    counted = np.array(chain.origins)[slice(None) if states is None else chain.select(states)]

    def years(table: xr.Dataset) -> xr.DataArray:
        """The expected years in the chosen states under exact timing, whose gap is decomposed."""
        options = {"age": age, "between": between, "initial": table["initial"]}
        found = expectancy(table, timing="exact", **options)
        return found.sel(state=counted).sum("state", skipna=False)

    kept = [name for name in ("probability", "rate", "ax", *FACTS) if name in chain.table.variables]
    cohort = replace(chain, table=chain.table[kept].assign(initial=question.start.data))
    result = line_integral(cohort, pair.dim, pair.positions, years, "rate", None)[0]
    return result.isel(age=slice(question.first, None))


def _positions(ds: xr.Dataset, dim: str, *labels: object) -> list[int]:
    """The positions of the `labels` along the group dimension `dim`."""
    groups = [name for name in ds.dims if name not in (*schema.RESERVED, COMPONENT)]
    if dim not in groups:
        raise ArgumentError(
            f"dim={dim!r} is not a group dimension of the table, which has {listing(groups)}. "
            "Join the tables to compare with msxr.combine."
        )
    index = ds[dim].to_index()
    known = index if index.dtype.kind == "M" else np.array([as_label(label) for label in index])
    positions = []
    for label in labels:
        found = np.flatnonzero(known == as_label(getattr(label, "values", label)))
        if len(found) != 1:
            raise ArgumentError(
                f"{show(label)} must occur once among the labels of {dim!r}, which are "
                f"{listing(index)}. Name two of these."
            )
        positions.append(int(found[0]))
    return positions
