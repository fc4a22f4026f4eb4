"""Reading the columns that say how people were sampled: weights, clusters, strata, replicates.

A *unit* is what the survey drew independently: a cluster (primary sampling unit) if there are
clusters, and otherwise a person.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msxr.builders import long_format
from msxr.errors import ArgumentError, FitError
from msxr.fitting.data.rows import Rows, column, read_weights
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.table.labels import listing, show

Subset: TypeAlias = str | pd.Series | ArrayLike | None


@dataclass(frozen=True, eq=False)
class Units:
    """The units that were sampled.

    Attributes
    ----------
    unit
        For each row of the data, its cluster or person; None if people are not told apart.
    strata
        The units of each stratum, including units that have no row in use. It is None unless the
        survey is stratified, or a subset of its clusters is fitted.
    """

    unit: Ints | None
    strata: list[Ints] | None


@dataclass(frozen=True, eq=False)
class Survey:
    """The checked arguments of a fit that describe the sample. `in_subset` marks rows."""

    id: str | None
    weights: str | None
    count: str | None
    cluster: str | None
    strata: str | None
    in_subset: Bools | None
    replicates: list[str]
    multiplier: Floats

    @classmethod
    def read(
        cls,
        data: pd.DataFrame,
        index: pd.Index,
        id: str | None,
        weights: str | None,
        count: str | None,
        cluster: str | None,
        strata: str | None,
        subset: Subset,
        replicates: Sequence[str] | None,
        multiplier: ArrayLike | None,
    ) -> Survey:
        """Check the arguments. `index` is the user's own index, to which `subset` is aligned."""
        if strata is not None and count is not None and cluster is None:
            raise ArgumentError(
                "With count=, a row is several people, so strata= needs cluster= to say what was "
                "sampled within the strata."
            )
        if replicates is not None and (weights is None or cluster or strata):
            raise ArgumentError(
                "replicates= needs weights=, the full sample's, and takes the place of cluster= "
                "and strata=, which the replicate weights already reflect."
            )
        names, factors = _read_replicates(replicates, multiplier)
        in_subset = None if subset is None else _read_subset(data, index, subset)
        return cls(id, weights, count, cluster, strata, in_subset, names, factors)

    @property
    def method(self) -> str:
        """How the covariance is estimated, in the words that the printed model shows."""
        if self.replicates:
            return f"from {len(self.replicates)} replicate weights"
        parts = [f"clustered by {self.cluster}"] * bool(self.cluster)
        parts += [f"stratified by {self.strata}"] * bool(self.strata)
        return ", ".join(parts) or ("robust" if self.weights else "model-based")

    def weights_and_counts(self, rows: Rows) -> tuple[Floats, Floats]:
        """Each row's weight and count.

        Rows in which either is 0, or which lack their cluster or stratum, are left out.
        """
        data = rows.data
        for argument, name in (("cluster=", self.cluster), ("strata=", self.strata)):
            if name:
                rows.leave_out(column(data, name, argument).isna().to_numpy(), "missing covariate")
        found = []
        for argument, name in (("weights=", self.weights), ("count=", self.count)):
            found.append(np.ones(len(data)) if name is None else read_weights(rows, name, argument))
            rows.leave_out(found[-1] == 0, "zero weight")
        return found[0], found[1]

    def replicate_weights(self, rows: Rows) -> Floats:
        """The weights (rows in use, replicates) of each replicate."""
        used = rows.in_use
        columns = [read_weights(rows, name, "replicates=")[used] for name in self.replicates]
        return np.reshape(columns, (len(columns), used.sum())).T

    def units(self, data: pd.DataFrame, used: Bools) -> Units:
        """Number the sampling units, and refuse a stratum that has only one.

        With strata, or with a subset of a clustered survey, every unit in the data counts towards
        the variance. Otherwise only the units of the `used` rows count.
        """
        who = self.cluster or (self.id if self.count is None else None)
        unit = np.full(len(data), -1)
        if self.strata is None and (self.in_subset is None or self.cluster is None):
            if who is None:
                return Units(None, None)
            unit[used] = pd.factorize(data[who][used], sort=True)[0]
            return Units(unit, None)
        own = np.arange(len(data)) if who is None else pd.factorize(data[who], sort=True)[0]
        stratum, labels = pd.factorize(data[self.strata] if self.strata else own * 0, sort=True)
        known = (own >= 0) & (stratum >= 0)
        pairs, unit[known] = np.unique(stratum[known] * len(data) + own[known], return_inverse=True)
        found, sizes = np.unique(pairs // len(data), return_counts=True)
        if self.strata and (alone := labels[found[sizes == 1]].tolist()):
            raise FitError(
                f"{self.strata}={listing(alone, 4)} has a single {who or 'row'}, from which no "
                "variance can be estimated. Merge it with a similar stratum. If the data are part "
                "of a survey, pass the whole and choose the part with subset=."
            )
        return Units(unit, np.split(np.arange(len(pairs)), sizes.cumsum()[:-1]))


def _read_replicates(
    replicates: Sequence[str] | None, multiplier: ArrayLike | None
) -> tuple[list[str], Floats]:
    """Check `replicates` and `multiplier`, and return the columns with a multiplier for each."""
    if replicates is None and multiplier is None:
        return [], np.empty(0)
    listed = isinstance(replicates, list | tuple | pd.Index | pd.DataFrame | np.ndarray)
    names = list(replicates) if replicates is not None and listed else []
    if len(names) < 2 or len(set(names)) < len(names):
        raise ArgumentError(
            f"replicates={replicates!r} must be a list of two or more distinct columns, each with "
            "the full weights of one replicate; multiplier= goes with it."
        )
    if isinstance(multiplier, pd.Series) and set(multiplier.index) == set(names):
        multiplier = multiplier.reindex(names)
    values = np.asarray(multiplier)
    if not (
        values.dtype.kind in "fiu"
        and values.shape in ((), (len(names),))
        and (np.isfinite(values) & (values > 0)).all()
    ):
        raise ArgumentError(
            f"multiplier={multiplier!r} must be a positive number, or one for each of the "
            f"R = {len(names)} replicates. The survey's guide gives it: 1 / R for BRR, "
            "1 / (R (1 - rho)^2) for Fay's method, and (n - 1) / n for a jackknife of n units."
        )
    return names, np.broadcast_to(values, len(names)).astype(float)


def _read_subset(data: pd.DataFrame, index: pd.Index, subset: Subset) -> Bools:
    """The argument `subset` as True or False for each row. A Series is matched by its index."""
    if isinstance(subset, str):
        subset = column(data, subset, "subset=").set_axis(index)
    if isinstance(subset, pd.Series) and not subset.index.equals(index):
        if not (subset.index.is_unique and index.isin(subset.index).all()):
            raise ArgumentError(
                "subset= is a Series whose index lacks or repeats rows of the data."
            )
        subset = subset.reindex(index)
    values = np.asarray(subset)
    if values.shape != (len(data),):
        raise ArgumentError(
            f"subset= must name a column, or be True or False for each of the {len(data):,} rows; "
            f"found the shape {values.shape}."
        )
    if (bad := ~pd.Series(values).isin([True, False, 0, 1]).to_numpy()).any():
        raise ArgumentError(
            f"subset= must be True or False, but is {show(values[bad.argmax()])} in "
            f"{long_format.row_name(data, int(bad.argmax()))}. Say whether that row belongs."
        )
    return values.astype(bool)
