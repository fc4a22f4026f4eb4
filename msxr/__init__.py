"""Multistate life tables as labelled xarray objects.

Importing msxr gives every Dataset the accessor ``mslt``; each of its measures is also a function
here that takes the table first.
"""

import importlib as _importlib
import typing as _typing

from msxr import datasets
from msxr._version import __version__
from msxr.accessor import LifeTableAccessor
from msxr.actuarial.cash_flows import cash_flows
from msxr.actuarial.commutation import commutation
from msxr.actuarial.flows import Annuity, Endowment, Insurance
from msxr.actuarial.joint_lives import joint_lives
from msxr.actuarial.policies import premium, reserve
from msxr.actuarial.values import annuity, endowment, insurance, present_value
from msxr.bridge.validate import validate
from msxr.builders.combine import combine
from msxr.builders.prevalence import from_prevalence
from msxr.builders.single_state import from_life_table
from msxr.builders.transitions import from_counts, from_probabilities, from_rates
from msxr.distributions.counts import episode_count, transition_count
from msxr.distributions.occupation import joint_occupation_time, occupation_time
from msxr.distributions.risk import lifetime_risk
from msxr.distributions.waiting import final_exit, first_entry, time_to_absorption
from msxr.errors import (
    ArgumentError,
    FileError,
    FitError,
    LimitError,
    MsxrError,
    MsxrWarning,
    TableError,
)
from msxr.measures import rewards
from msxr.measures.cohort import life_disparity, life_table, transition_probability
from msxr.measures.decomposition import decompose
from msxr.measures.describe import cdf, describe, quantile
from msxr.measures.expectancy import expectancy
from msxr.measures.moments import moments, variance_components
from msxr.measures.outcome import outcome
from msxr.measures.reporting import to_frame
from msxr.measures.sensitivity import sensitivity
from msxr.measures.simulation import simulate, to_panel
from msxr.measures.sullivan import decompose_sullivan, sullivan
from msxr.measures.summary import summary
from msxr.table.provenance import fingerprint
from msxr.transform.calibration import calibrate
from msxr.transform.cohorts import by_cohort
from msxr.transform.duration import by_duration
from msxr.transform.extension import extend
from msxr.transform.grid import regrid
from msxr.transform.merging import merge_states
from msxr.transform.scaling import scale
from msxr.uncertainty.bootstrap import bootstrap, percentile_interval
from msxr.uncertainty.delta import compare, infer

# The accessor does not need these, so they are imported on use, to keep `import msxr` quick.
_IMPORTED_ON_USE = {
    "fit_rates": "msxr.fitting.rates",
    "from_events": "msxr.builders.events",
    "from_parameters": "msxr.uncertainty.parameters",
    "from_spells": "msxr.fitting.occurrence_exposure",
    "fit": "msxr.fitting.logit",
    "with_covariance": "msxr.uncertainty.probability_covariance",
    "covariance": "msxr.uncertainty.joint_tests",
    "wald_test": "msxr.uncertainty.joint_tests",
    "Model": "msxr.fitting.model",
    "load": "msxr.io.archive.save_load",
    "save": "msxr.io.archive.save_load",
    "read_hmd": "msxr.io.hmd",
    "read_table": "msxr.io.read",
    "write_table": "msxr.io.write",
}

if _typing.TYPE_CHECKING:
    from msxr.builders.events import from_events
    from msxr.fitting.logit import fit
    from msxr.fitting.model import Model
    from msxr.fitting.occurrence_exposure import from_spells
    from msxr.fitting.rates import fit_rates
    from msxr.io.archive.save_load import load, save
    from msxr.io.hmd import read_hmd
    from msxr.io.read import read_table
    from msxr.io.write import write_table
    from msxr.uncertainty.joint_tests import covariance, wald_test
    from msxr.uncertainty.parameters import from_parameters
    from msxr.uncertainty.probability_covariance import with_covariance
else:

    def __getattr__(name: str) -> object:
        if name not in _IMPORTED_ON_USE:
            raise AttributeError(f"module 'msxr' has no attribute {name!r}")
        globals()[name] = found = getattr(_importlib.import_module(_IMPORTED_ON_USE[name]), name)
        return found

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "Annuity",
    "ArgumentError",
    "Endowment",
    "FileError",
    "FitError",
    "Insurance",
    "LifeTableAccessor",
    "LimitError",
    "Model",
    "MsxrError",
    "MsxrWarning",
    "TableError",
    "__version__",
    "annuity",
    "bootstrap",
    "by_cohort",
    "by_duration",
    "calibrate",
    "cash_flows",
    "cdf",
    "combine",
    "commutation",
    "compare",
    "covariance",
    "datasets",
    "decompose",
    "decompose_sullivan",
    "describe",
    "endowment",
    "episode_count",
    "expectancy",
    "extend",
    "final_exit",
    "fingerprint",
    "first_entry",
    "fit",
    "fit_rates",
    "from_counts",
    "from_events",
    "from_life_table",
    "from_parameters",
    "from_prevalence",
    "from_probabilities",
    "from_rates",
    "from_spells",
    "infer",
    "insurance",
    "joint_lives",
    "joint_occupation_time",
    "life_disparity",
    "life_table",
    "lifetime_risk",
    "load",
    "merge_states",
    "moments",
    "occupation_time",
    "outcome",
    "percentile_interval",
    "premium",
    "present_value",
    "quantile",
    "read_hmd",
    "read_table",
    "regrid",
    "reserve",
    "rewards",
    "save",
    "scale",
    "sensitivity",
    "simulate",
    "sullivan",
    "summary",
    "time_to_absorption",
    "to_frame",
    "to_panel",
    "transition_count",
    "transition_probability",
    "validate",
    "variance_components",
    "wald_test",
    "with_covariance",
    "write_table",
]
