"""``ds.mslt`` and ``result.mslt``: the public functions as methods. No logic and no state."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Concatenate, Generic, ParamSpec, TypeVar

import xarray as xr

from msxr.actuarial.cash_flows import cash_flows
from msxr.actuarial.commutation import commutation
from msxr.actuarial.policies import premium, reserve
from msxr.actuarial.values import annuity, endowment, insurance, present_value
from msxr.bridge.validate import validate
from msxr.distributions.counts import episode_count, transition_count
from msxr.distributions.occupation import joint_occupation_time, occupation_time
from msxr.distributions.risk import lifetime_risk
from msxr.distributions.waiting import final_exit, first_entry, time_to_absorption
from msxr.measures import rewards
from msxr.measures.cohort import life_disparity, life_table, transition_probability
from msxr.measures.decomposition import decompose
from msxr.measures.describe import cdf, describe, quantile
from msxr.measures.expectancy import expectancy
from msxr.measures.moments import moments, variance_components
from msxr.measures.outcome import outcome
from msxr.measures.overview import overview
from msxr.measures.reporting import format_result, to_frame
from msxr.measures.sensitivity import sensitivity
from msxr.measures.simulation import simulate, to_panel
from msxr.measures.sullivan import decompose_sullivan, sullivan
from msxr.measures.summary import summary
from msxr.plot.diagram import plot_diagram
from msxr.plot.results import plot_dataset, plot_result
from msxr.plot.tables import plot_probabilities, plot_survivorship
from msxr.transform.calibration import calibrate
from msxr.transform.cohorts import by_cohort
from msxr.transform.duration import by_duration
from msxr.transform.extension import extend
from msxr.transform.grid import regrid
from msxr.transform.merging import merge_states
from msxr.transform.scaling import scale
from msxr.uncertainty.bootstrap import bootstrap, percentile_interval
from msxr.uncertainty.delta import compare, infer

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T", bound=xr.Dataset | xr.DataArray, covariant=True)


class _Bound(Generic[T]):
    """An accessor that holds only its Dataset or DataArray, and prints as a summary of it.

    xarray caches accessors, so anything else that one held would go stale when the data change.
    """

    def __init__(self, obj: T) -> None:
        self._obj: T = obj

    def __repr__(self) -> str:
        return overview(self._obj).as_text()

    def _repr_html_(self) -> str:
        return overview(self._obj).as_html()


def _method(func: Callable[Concatenate[T, P], R]) -> Callable[Concatenate[_Bound[T], P], R]:
    """Turn a function of a Dataset or DataArray into a method, with its signature and docstring."""

    @functools.wraps(func)
    def call(self: _Bound[T], /, *args: P.args, **kwargs: P.kwargs) -> R:
        return func(self._obj, *args, **kwargs)

    return call


class RewardsAccessor(_Bound[xr.Dataset]):
    """``ds.mslt.rewards``: rewards to inspect, combine and pass to ``ds.mslt.moments``."""

    occupancy = _method(rewards.occupancy)
    transitions = _method(rewards.transitions)
    value = _method(rewards.value)
    years_lost = _method(rewards.years_lost)


@xr.register_dataset_accessor("mslt")
class LifeTableAccessor(_Bound[xr.Dataset]):
    """``ds.mslt``: the measures of a life table, and the methods of a result's Dataset."""

    validate = _method(validate)
    scale = _method(scale)
    regrid = _method(regrid)
    extend = _method(extend)
    merge_states = _method(merge_states)
    by_cohort = _method(by_cohort)
    calibrate = _method(calibrate)
    by_duration = _method(by_duration)
    expectancy = _method(expectancy)
    life_table = _method(life_table)
    life_disparity = _method(life_disparity)
    transition_probability = _method(transition_probability)
    summary = _method(summary)
    moments = _method(moments)
    variance_components = _method(variance_components)
    outcome = _method(outcome)
    sullivan = _method(sullivan)
    decompose_sullivan = _method(decompose_sullivan)
    simulate = _method(simulate)
    occupation_time = _method(occupation_time)
    joint_occupation_time = _method(joint_occupation_time)
    first_entry = _method(first_entry)
    final_exit = _method(final_exit)
    time_to_absorption = _method(time_to_absorption)
    transition_count = _method(transition_count)
    episode_count = _method(episode_count)
    lifetime_risk = _method(lifetime_risk)
    annuity = _method(annuity)
    insurance = _method(insurance)
    endowment = _method(endowment)
    present_value = _method(present_value)
    premium = _method(premium)
    reserve = _method(reserve)
    cash_flows = _method(cash_flows)
    commutation = _method(commutation)
    infer = _method(infer)
    bootstrap = _method(bootstrap)
    sensitivity = _method(sensitivity)
    decompose = _method(decompose)
    compare = _method(compare)
    to_frame = _method(to_frame)
    format = _method(format_result)
    plot = _method(plot_dataset)
    plot_probabilities = _method(plot_probabilities)
    plot_diagram = _method(plot_diagram)
    plot_survivorship = _method(plot_survivorship)

    @property
    def rewards(self) -> RewardsAccessor:
        """The builders of rewards."""
        return RewardsAccessor(self._obj)


@xr.register_dataarray_accessor("mslt")
class ResultAccessor(_Bound[xr.DataArray]):
    """``result.mslt``: summaries, comparisons, tables and figures of a result."""

    describe = _method(describe)
    quantile = _method(quantile)
    cdf = _method(cdf)
    to_panel = _method(to_panel)
    percentile_interval = _method(percentile_interval)
    compare = _method(compare)
    to_frame = _method(to_frame)
    format = _method(format_result)
    plot = _method(plot_result)
