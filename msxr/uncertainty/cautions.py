"""The errors and warnings about the uncertainty that a table stores.

A source is an independent origin of sampling error, such as one sample or one fitted model. A table
stores the name of the source of each row. In the shapes of arrays, G counts the groups, A the ages,
S the living states and D the destinations.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from msxr.errors import TableError, warn
from msxr.kernels.arrays import Bools, Floats, Ints, some
from msxr.kernels.faults import CELL, Fault, forbid
from msxr.table.count_factors import fractional
from msxr.table.labels import Places
from msxr.table.sources import COMPONENT, SOURCE, UNCERTAIN_VARIABLES, same_sample_as_previous

EDITED = (
    "The {name} at {{where}} is {{value}}, which is not the estimate that the table's uncertainty "
    "belongs to: it was changed afterwards, or before a transformation. Make the change with "
    "ds.mslt.scale, inside the function given to infer, or on the draws of bootstrap."
)
CLOSING_ROW_CUT_OFF = (
    "The row at {where} was added by closure='absorb', and takes its uncertainty from the counts "
    "of the age before, which the table no longer has. Keep that age, and pass age= to the measure."
)


def is_uncertain(ds: xr.Dataset) -> bool:
    """Whether a table stores any of the variables that describe its uncertainty."""
    return SOURCE in ds.variables or any(
        f"{name}_factor" in ds.variables for name in UNCERTAIN_VARIABLES
    )


def check_present(ds: xr.Dataset) -> None:
    """Refuse a table that has no uncertainty, or has lost some of the variables that store it."""
    if not is_uncertain(ds):
        raise no_uncertainty_error()
    factors = [name for name in UNCERTAIN_VARIABLES if f"{name}_factor" in ds.variables]
    for name in (SOURCE, *(f"{name}_fitted" for name in factors)):
        if name not in ds.variables:
            raise missing_variable_error(name)
    if {"origin", "destination"} & set(ds[SOURCE].dims) or (
        factors and COMPONENT not in ds.indexes
    ):
        raise TableError(
            f"The table's uncertainty was joined along its states, or cut along {COMPONENT!r}. "
            "Select and join tables by group and age alone."
        )


def no_uncertainty_error() -> TableError:
    """The error for a table that stores no uncertainty."""
    return TableError(
        "This table carries no uncertainty. Build it with msxr.fit(...).table(...), from_counts, "
        "from_events or from_parameters, or give a covariance to msxr.with_covariance. "
        "joint_lives and from_prevalence keep none: call them inside the function given to infer. "
        "For a table of draws, use .mslt.percentile_interval() on a result."
    )


def missing_variable_error(name: str) -> TableError:
    """The error for a table that has lost this variable of its uncertainty."""
    return TableError(
        f"The table's uncertainty is incomplete: the variable {name!r} is gone, as happens when "
        "tables are averaged or variables dropped. Keep the table as it was built, and do such "
        "steps inside the function given to infer."
    )


def warn_of_sources(places: Places, names: np.ndarray, source: Ints, present: Bools) -> None:
    """Warn of rows without uncertainty, and of two models of one sample.

    `source` (G, A) is each row's position among the sorted `names`, or -1 if it has no source.
    `present` (G, A) marks the rows that the table has.
    """
    _warn(
        places,
        present & (source < 0),
        "The probabilities at {where} come from a table without uncertainty, and are taken as "
        "known exactly.",
    )
    _warn(
        places,
        present & np.append(same_sample_as_previous(names), False)[source],
        "The probabilities at {where} come from the same transitions as others in the table, by "
        "another model. They are taken as independent, so the standard error of anything that "
        "draws on both is wrong. To compare them, give Model.bootstrap the same seed for each.",
    )


def warn_of_counts(places: Places, count: Floats, source: Ints) -> None:
    """Warn of counts (G, A, S, D) that are not whole numbers, or that several groups share.

    `source` (G, A) is the position of each row's source.
    """
    _warn(
        places,
        fractional(count),
        "The count at {where} is {value}, not a whole number, and is taken as that many people. "
        "For sums of survey weights the standard errors are wrong: use msxr.fit with weights=.",
        count,
    )
    used = some(count > 0, (2, 3))
    interval = np.where(used, source * count.shape[1] + np.arange(count.shape[1]), -1)
    repeated = used.copy()
    repeated.flat[np.unique(interval, return_index=True)[1]] = False
    _warn(
        places,
        repeated,
        "The counts at {where} are those of an earlier group, and are taken as the same sample, "
        "which is right for a copy. If they are separate samples that happen to agree, label them "
        "with by= in from_counts.",
    )


def _warn(places: Places, where: Bools, message: str, values: Floats | float = np.nan) -> None:
    """Give a warning that names the first cell `where` by its labels, if there is any.

    `where` is a mask by group and age, and perhaps by origin and destination. The `message` gets
    the labels as {where}, and the cell's entry in `values` as {value}.
    """
    try:
        forbid(where, CELL[: where.ndim - 1], message, values)
    except Fault as fault:
        warn(str(places.error(fault)))
