"""What the sampling design implies for the estimates: their covariance, and bootstrap resamples.

A covariance V is held as a *factor* F, with V = F F'. The columns of F stand for independent
standard normal errors. Estimates whose factors have the same *source* share those errors, which is
how msxr knows later that two results are correlated.

A *unit* is what the survey drew independently: a cluster, or else a person.

A *group* is one group of ``by=``. A *fit* is one estimate of a group: that of its transitions, or
that of its starting distribution. A *score* is the gradient of a unit's log-likelihood.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from msxr.errors import ArgumentError, FitError, warn
from msxr.fitting.data.sample import hash_rows
from msxr.fitting.data.survey import Survey
from msxr.fitting.estimation.estimate import Estimate
from msxr.kernels.arrays import Floats, Ints
from msxr.table.sources import FIT, identity
from msxr.uncertainty.bootstrap import stream
from msxr.uncertainty.factors import canonical


class Sampling:
    """The sampling error of a model's estimates.

    Each of the `groups` has the estimate of its transitions, followed by that of its starting
    distribution if there is one. `strata` lists the units of each stratum, if the design fixes
    them. `on_pass` is called for each replicate that is fitted, to show the progress.

    Attributes
    ----------
    factors
        For each estimate, the factor of the covariance of its coefficients.
    sources
        For each group, the name of its source. Groups that share clusters, strata or replicates
        are correlated, and have one source.
    """

    def __init__(
        self,
        groups: list[list[Estimate]],
        survey: Survey,
        strata: list[Ints] | None,
        on_pass: Callable[[], object],
    ) -> None:
        self._groups, self.survey, self._stratified = groups, survey, strata is not None
        units = [_distinct_units(fits) for fits in groups if fits[0].sample.unit is not None]
        self._unit_count = max((own[-1] + 1 for own in units), default=0)
        groups_share_units = sum(map(len, units)) > self._unit_count
        # Without strata of the survey's own, each group that has units to itself is a stratum.
        self._strata = strata or ([np.arange(self._unit_count)] if groups_share_units else units)
        self._clustered = self._stratified or survey.cluster is not None
        self._check_degrees_of_freedom(units)

        joint = self._stratified or bool(survey.replicates)
        joint |= self._clustered and groups_share_units
        self.factors: dict[Estimate, Floats] = {}
        self.sources: list[str] = []
        for i, correlated in enumerate([groups] if joint else [[group] for group in groups]):
            fits = [fit for group in correlated for fit in group]
            if survey.replicates:
                factor = _factor_from_replicates(fits, survey, on_pass)
            elif self._clustered:
                factor = _factor_from_clusters(fits, self._strata if joint else [self._strata[i]])
            else:
                factor = _factor_without_clusters(fits, weighted=survey.weights is not None)
            parts = _split_rows(canonical(factor), [len(fit.coefficients) for fit in fits])
            self.factors.update(zip(fits, parts, strict=True))
            self.sources += [self._source_name(correlated, fits)] * len(correlated)

    def _check_degrees_of_freedom(self, units: list[Ints]) -> None:
        """Check that each group, which has these `units`, has enough for a robust covariance."""
        stratum = np.arange(len(self._strata)).repeat([len(own) for own in self._strata] or 0)
        for i, (fit, *_) in enumerate(self._groups):
            if self.survey.replicates:
                _check_enough(fit, len(self.survey.replicates), "replicates")
            elif self._clustered:
                strata = len(np.unique(stratum[units[i]]))
                _check_enough(fit, len(units[i]), "clusters", strata if self._stratified else 1)
            elif self.survey.weights is not None:
                _check_enough(fit, int(fit.sample.count.sum()), "clusters")

    def _source_name(self, groups: list[list[Estimate]], fits: list[Estimate]) -> str:
        """Name the source of sampling error that some correlated groups share.

        The name is made of hashes of the sample and the model. The same model, fitted again to the
        same data, thus gets the same name, and the results of both fits are known to be correlated.
        """
        parts = [fit.identity() for fit in fits]
        if self._stratified:
            keys = [hash_rows(fit.sample.key, _units_of(fit)).sum() for fit in fits]
            parts += [identity([len(own) for own in self._strata]), *map(str, keys)]
        if self.survey.replicates:
            keys = [hash_rows(fit.sample.key, *fit.sample.replicates.T).sum() for fit in fits]
            parts += [identity(self.survey.multiplier), *map(str, keys)]
        model = identity(self._clustered, self.survey.weights is not None, *parts)
        return f"{FIT}-{_sample_identity(groups)}-{model}"

    def check_resampling(self) -> None:
        """Refuse to resample a design that is known by its replicate weights alone."""
        if self.survey.replicates:
            raise ArgumentError(
                "Replicate weights do not say which clusters were sampled, so the data cannot be "
                "resampled. Draw from the covariance that they give, with "
                "model.table(...).mslt.bootstrap(), or fit with cluster= and strata=."
            )

    def resamples(self, seed: int) -> Iterator[dict[Estimate, Floats]]:
        """Yield bootstrap resamples without end: how often each transition or spell is drawn.

        Of a stratum's n units, n - 1 are drawn, which gives the variance the factor n / (n - 1)
        that the sandwich has. The draws depend on the sample and not on the formula, so that two
        models of the same people are resampled alike.
        """
        samples = {fit: fit.sample for group in self._groups for fit in group}
        rng = stream(seed, _sample_identity(self._groups))
        while not self._strata:  # people are not told apart, so single transitions are drawn
            yield {
                fit: rng.multinomial(int(s.count.sum()), s.count / s.count.sum()).astype(float)
                for fit, s in samples.items()
            }
        sizes = np.array([len(own) for own in self._strata])
        scale = np.ones(self._unit_count)
        if self._stratified:  # each stratum keeps its weight in the whole
            scale = np.repeat(sizes / (sizes - 1), sizes)
        while True:
            drawn = np.concatenate([rng.choice(own, len(own) - 1) for own in self._strata])
            times = np.bincount(drawn, minlength=len(scale)) * scale
            yield {fit: s.count * times[s.unit] for fit, s in samples.items()}


def _units_of(fit: Estimate) -> Ints:
    """The unit of each transition or spell, in a sample that has units."""
    assert fit.sample.unit is not None
    return fit.sample.unit


def _distinct_units(fits: list[Estimate]) -> Ints:
    """The units that occur in any of these estimates' samples, in ascending order."""
    return np.flatnonzero(np.bincount(np.concatenate([_units_of(fit) for fit in fits])))


def _check_enough(fit: Estimate, count: int, noun: str, strata: int = 1) -> None:
    """Refuse a single cluster, and warn of too few clusters or replicates for the covariance."""
    where = fit.sample.where
    if count < 2:
        raise FitError(f"A robust covariance needs two clusters or more; there is one{where}.")
    if count - strata < fit.factor.shape[1]:
        found = f"{count} {noun}" + (f" in {strata} strata" if strata > 1 else "")
        remedy = "Use smaller clusters, or simplify" if noun == "clusters" else "Simplify"
        warn(
            f"There are {found}{where}, no more than coefficients"
            f"{' and strata together' if strata > 1 else ''}, so the robust covariance is singular "
            f"and unreliable. {remedy} the formula."
        )


def _factor_without_clusters(fits: list[Estimate], *, weighted: bool) -> Floats:
    """The factor for independent transitions: model-based, or the sandwich if they are weighted."""
    from scipy.linalg import block_diag

    factors = [fit.factor for fit in fits]
    for i, fit in enumerate(fits if weighted else []):
        people = int(fit.sample.count.sum())
        factors[i] = _sandwich([fit], fit.scores(None) * np.sqrt(people / (people - 1)))
    return block_diag(*factors)


def _factor_from_clusters(fits: list[Estimate], strata: list[Ints]) -> Floats:
    """The factor by Taylor linearisation, from the clusters of each stratum.

    A stratum of n clusters adds n / (n - 1) times the scatter of their scores about their mean.
    """
    scores = np.hstack([fit.scores(np.concatenate(strata)) for fit in fits])
    sizes = np.array([len(own) for own in strata])
    means = np.add.reduceat(scores, sizes.cumsum() - sizes) / sizes[:, None]
    scale = np.sqrt(sizes / (sizes - 1)).repeat(sizes)
    return _sandwich(fits, (scores - means.repeat(sizes, axis=0)) * scale[:, None])


def _sandwich(fits: list[Estimate], scores: Floats) -> Floats:
    """The factor of the sandwich covariance, from the units' scores for all `fits` side by side."""
    parts = _split_rows(_factor_of_scatter(scores), [fit.factor.shape[1] for fit in fits])
    return np.vstack([fit.factor @ part for fit, part in zip(fits, parts, strict=True)])


def _factor_from_replicates(
    fits: list[Estimate], survey: Survey, on_pass: Callable[[], object]
) -> Floats:
    """The factor from replicate weights: the scatter of their coefficients about the mean."""

    def refit(fit: Estimate, replicate: int) -> Floats:
        """The coefficients of one estimate, fitted again with the weights of one replicate."""
        on_pass()
        if (found := fit.refit(fit.sample.count * fit.sample.replicates[:, replicate])) is None:
            raise FitError(
                f"The model{fit.sample.where} cannot be fitted with the replicate weights "
                f"{survey.replicates[replicate]!r}, which leave out a rare transition or level. "
                "Merge rare levels or states, or simplify the formula."
            )
        # How far a coefficient has run towards infinity is arbitrary, and no sampling error.
        return found - fit.infinite @ np.linalg.lstsq(fit.infinite, found, rcond=None)[0]

    replicates = range(len(survey.replicates))
    found = np.array([np.concatenate([refit(fit, r) for fit in fits]) for r in replicates])
    return _factor_of_scatter((found - found.mean(axis=0)) * np.sqrt(survey.multiplier)[:, None])


def _factor_of_scatter(deviations: Floats) -> Floats:
    """A compact factor of a covariance that is a sum of squares and products.

    The rows of the `deviations` X are the units' scores or the replicates' centred coefficients.
    The result F has F F' = X' X, and no more columns than X has.
    """
    return np.transpose(np.linalg.qr(deviations, mode="r"))


def _split_rows(matrix: Floats, sizes: list[int]) -> list[Floats]:
    """Split a joint factor into the rows that belong to each estimate, with `sizes` rows each."""
    return np.split(matrix, np.cumsum(sizes)[:-1])


def _sample_identity(groups: list[list[Estimate]]) -> str:
    """A hash of the groups' transitions, which is the same for every model of those data.

    The hash is part of a source's name, and makes such models draw the same bootstrap resamples.
    """
    return identity(*(str(fits[0].sample.key.sum()) for fits in groups))
