"""Why two groups differ: the decomposition of a gap by age and move."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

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
from msxr.measures.reward_input import Reward
from msxr.measures.sensitivity import Question, finite, residual_column, residual_name
from msxr.table import schema
from msxr.table.chain import Between, Chain
from msxr.table.labels import Label, States, as_label, check_choice, check_names, listing, show
from msxr.table.provenance import labelled
from msxr.table.sources import COMPONENT

_ROLES = {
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
    """Split the gap between two groups, `b` minus `a`, by age and move.

    A move contributes the difference in its probability times its `sensitivity`, taken with one
    group's cohort and the other's prospects, and averaged over the two ways of doing so. The
    parts add up to the gap exactly, and exchanging the groups changes their signs alone. If the
    groups' rewards differ too, as through ``ax``, that is counted with the move it concerns.

    The residual move gets no part of its own, and another choice of it shifts contributions
    among the destinations of a row. Sums by age and origin do not depend on it.

    With `func`, a move contributes the integral of the function's slope in it, along the straight
    line from one table to the other (Horiuchi, Wilmoth and Pletcher 2008).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    dim : str
        The group dimension to compare along.
    a, b
        Two of its labels.
    reward, states, age, between, initial, timing, residual
        As for `sensitivity`. `timing` may also be ``"exact"``, which implies ``parts="rate"``.
    parts : {"probability", "rate"}, optional
        What contributes; by default the probabilities. One rate moves several probabilities, the
        more so the wider the interval, and a warning says when the choice matters. Intervals
        without rates, such as the one that closes a table, contribute their probabilities.
    func : callable, optional
        Any smooth function of a table, in place of a mean reward: a variance, a mean duration or
        a premium, for one starting age and cohort. It gets tables without `dim`, and is quickest
        if it names the dimensions that it reduces. One that reads the table's rates needs
        ``parts="rate"``. A lazy table is computed.

    Returns
    -------
    xarray.Dataset
        By the other groups: ``gap``; ``contribution`` by ``age``, ``origin`` and ``destination``;
        and ``initial``, the part due to the starting shares. The attribute ``residual`` names
        the residual move. With `func`, further variables of the table that differ between the
        groups, such as costs, contribute ``other``.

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
        _check_rates(chain, residual)
    compare = parts is None and residual == "stay" and "rate" in ds and len(chain.origins) > 1
    if func is not None:
        _check_alone(func, reward=reward, states=states, age=age, between=between, timing=timing)
        _check_alone(func, initial=None if initial is True else initial)
        column = residual_column(chain, residual)
        result, value = line_integral(chain, dim, positions, func, parts == "rate", column, compare)
        what = str(value.attrs.get("long_name", value.name or "the function"))
        units = str(value.attrs.get("units", "1"))
        settings = {"residual": residual_name(chain, column)}
    else:
        when = "mid" if exact else timing
        question = Question.of(ds, reward, states, age, between, initial, when, residual)
        what, units, settings = question.what, question.units, question.settings
        if exact:
            result = _of_exact_years(chain, dim, positions, question, states, between)
            settings = settings | {"timing": "exact"}
        else:
            result = _of_mean(ds, dim, positions, question, parts == "rate", compare)

    about = {"difference": f"{dim}: {show(b)} minus {show(a)}", **settings}
    about["parts"] = parts or "probability"
    for name in map(str, result.data_vars):
        attrs = {"long_name": f"{_ROLES[name]} {what}", "units": units}
        result.variables[name].attrs = attrs | {k: about[k] for k in ("difference", "residual")}
    return labelled(
        result, chain, "decompose", f"decomposition of the gap in {what}", None, **about
    )


def _check_rates(chain: Chain, residual: Label) -> None:
    if chain.parts:
        raise ArgumentError(
            "parts='rate' or timing='exact' needs a table that is not split by duration. Decompose "
            "the table before by_duration, with that step inside func=, or leave both out."
        )
    if "rate" not in chain.table.variables:
        raise ArgumentError(
            "parts='rate' or timing='exact' needs the variable 'rate', which this table lacks. "
            "Build it with msxr.from_rates, or leave both out to decompose its probabilities."
        )
    if residual != "stay":
        raise ArgumentError(
            f"residual={residual!r} does not apply to rates, each of which can change on its own. "
            "Leave it out."
        )


def _check_alone(func: object, **options: object) -> None:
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


def _of_mean(
    ds: xr.Dataset, dim: str, positions: list[int], question: Question, rates: bool, compare: bool
) -> xr.Dataset:
    """The gap in a mean reward, from a forward and a backward pass through each table."""
    chain, first, column = question.chain, question.first, question.residual

    def split(block: Block, given: dict[str, Floats]) -> gradients.Split:
        # Nobody is in a row that a table lacks, so it can borrow the other's and not differ there.
        lacks = [np.isnan(given[f"probability{i}"][:, first:]) for i in (0, 1)]

        def both(name: str) -> list[Floats]:
            pair = [given[f"{name}{i}"][:, first:] for i in (0, 1)]
            return [np.where(lacks[i], pair[1 - i], pair[i]) for i in (0, 1)]

        rows = both("probability")
        found = gradients.contributions(
            [finite(values) for values in rows],
            [finite(values) for values in both("reward")],
            [given["start0"], given["start1"]],
            block.open_ended,
            column,
        )
        if "rate0" not in given:
            return found
        line = rate_parts.RateLine.between(rows, both("rate"), block.width[first:])
        if rates:
            line.check(first)
            return found._replace(moves=rate_parts.by_rate(found, line))
        rate_parts.warn_if_rates_differ(found.moves, rate_parts.by_rate(found, line, nodes=1))
        return found

    def by_move(block: Block, **given: Floats) -> Floats:
        return gradients.folded(split(block, given).moves, block.given - first)

    def overall(block: Block, **given: Floats) -> Floats:
        found = split(block, given)
        return np.stack([found.shares, found.gap], axis=1)

    def pairs(**inputs: Input) -> dict[str, Input]:
        return {
            f"{key}{i}": replace(given, data=_group(given.data, ds, dim, at))
            for key, given in inputs.items()
            for i, at in enumerate(positions)
        }

    probability = Input(chain.table["probability"], CELL, "probability")
    inputs = pairs(reward=question.reward, start=question.start, probability=probability)
    one = replace(chain, table=chain.table.isel({dim: positions[0]}, drop=True))
    totals = apply(one, overall, {"_part": ["initial", "gap"]}, inputs=inputs)
    names = ["gap", "contribution", "initial"]
    check_names(names, totals)
    if rates or compare:
        inputs |= pairs(rate=Input(chain.table["rate"], CELL, "rate"))
    moves = apply(one, by_move, question.cells, inputs=inputs)
    return xr.Dataset({**totals.to_dataset("_part").data_vars, "contribution": moves})[names]


def _of_exact_years(
    chain: Chain,
    dim: str,
    positions: list[int],
    question: Question,
    states: States | None,
    between: Between,
) -> xr.Dataset:
    """Exact years are no reward of a move, so they are decomposed as any function is."""
    age = chain.age_labels[question.first]
    counted = (
        list(chain.origins) if states is None else np.array(chain.origins)[chain.select(states)]
    )

    def years(table: xr.Dataset) -> xr.DataArray:
        found = expectancy(
            table, age=age, between=between, initial=table["initial"], timing="exact"
        )
        return found.sel(state=counted).sum("state", skipna=False)

    kept = [name for name in ("probability", "rate", "ax") if name in chain.table.variables]
    cohort = replace(chain, table=chain.table[kept].assign(initial=question.start.data))
    result = line_integral(cohort, dim, positions, years, True, None)[0]
    return result.isel(age=slice(question.first, None))


def _positions(ds: xr.Dataset, dim: str, *labels: object) -> list[int]:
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


def _group(data: xr.DataArray, ds: xr.Dataset, dim: str, position: int) -> xr.DataArray:
    """The part of `data` for one of the table's groups, whose labels it may order differently."""
    if dim in data.indexes:
        position = data.indexes[dim].get_loc(ds.indexes[dim][position])
    return data.isel({dim: position}, drop=True, missing_dims="ignore")
