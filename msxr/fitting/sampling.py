"""What the sampling design implies for a model's fits: covariances, sources and resamples."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from msxr.errors import ArgumentError, FitError, warn
from msxr.fitting.estimate import Estimate
from msxr.fitting.keys import row_keys
from msxr.fitting.survey import Survey
from msxr.kernels.arrays import Floats, Ints
from msxr.table.sources import FIT, identity
from msxr.uncertainty.bootstrap import stream
from msxr.uncertainty.factors import canonical


class Sampling:
    """How the data of some groups were sampled. Each has a fit, and perhaps one of its shares.

    Attributes
    ----------
    factors
        For each fit, a factor of the covariance of its coefficients.
    sources
        For each group, the name of the basis that its factors are in. Groups that share clusters,
        strata or replicates have one source.
    """

    def __init__(
        self,
        groups: list[list[Estimate]],
        survey: Survey,
        strata: list[Ints] | None,
        tick: Callable[[], object],
    ) -> None:
        self._groups, self.survey, self._designed = groups, survey, strata is not None
        units = [_units(fits) for fits in groups if fits[0].sample.unit is not None]
        self._everyone = max((own[-1] + 1 for own in units), default=0)
        shared = sum(map(len, units)) > self._everyone
        self._strata = strata or ([np.arange(self._everyone)] if shared else units)
        self._clustered = self._designed or survey.cluster is not None
        self._check_sizes(units)

        joint = self._designed or bool(survey.replicates) or (self._clustered and shared)
        self.factors: dict[Estimate, Floats] = {}
        self.sources: list[str] = []
        for i, together in enumerate([groups] if joint else [[group] for group in groups]):
            fits = [fit for group in together for fit in group]
            if survey.replicates:
                factor = _from_replicates(fits, survey, tick)
            elif self._clustered:
                factor = _from_clusters(fits, self._strata if joint else [self._strata[i]])
            else:
                factor = _independent(fits, weighted=survey.weights is not None)
            parts = _split(canonical(factor), [len(fit.coefficients) for fit in fits])
            self.factors.update(zip(fits, parts, strict=True))
            self.sources += [self._source(together, fits)] * len(together)

    def _check_sizes(self, units: list[Ints]) -> None:
        stratum = np.arange(len(self._strata)).repeat([len(own) for own in self._strata] or 0)
        for i, (fit, *_) in enumerate(self._groups):
            if self.survey.replicates:
                _check_enough(fit, len(self.survey.replicates), "replicates")
            elif self._clustered:
                strata = len(np.unique(stratum[units[i]]))
                _check_enough(fit, len(units[i]), "clusters", strata if self._designed else 1)
            elif self.survey.weights is not None:
                _check_enough(fit, int(fit.sample.count.sum()), "clusters")

    def _source(self, groups: list[list[Estimate]], fits: list[Estimate]) -> str:
        parts = [fit.identity() for fit in fits]
        if self._designed:
            keys = [row_keys(fit.sample.key, _units_of(fit)).sum() for fit in fits]
            parts += [identity([len(own) for own in self._strata]), *map(str, keys)]
        if self.survey.replicates:
            keys = [row_keys(fit.sample.key, *fit.sample.replicates.T).sum() for fit in fits]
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
        """Without end, how often each transition of each fit is drawn.

        Of a stratum's n units, n - 1 are drawn, which gives the variance the sandwich's
        n / (n - 1). The draws follow from the transitions alone, so that two models of them are
        resampled alike.
        """
        samples = {fit: fit.sample for group in self._groups for fit in group}
        rng = stream(seed, _sample_identity(self._groups))
        while not self._strata:
            yield {
                fit: rng.multinomial(int(s.count.sum()), s.count / s.count.sum()).astype(float)
                for fit, s in samples.items()
            }
        sizes = np.array([len(own) for own in self._strata])
        # Strata keep their weight in the whole. A common factor would change no estimate.
        scale = np.repeat(sizes / (sizes - 1), sizes) if self._designed else np.ones(self._everyone)
        while True:
            chosen = np.concatenate([rng.choice(own, len(own) - 1) for own in self._strata])
            times = np.bincount(chosen, minlength=len(scale)) * scale
            yield {fit: s.count * times[s.unit] for fit, s in samples.items()}


def _units_of(fit: Estimate) -> Ints:
    assert fit.sample.unit is not None
    return fit.sample.unit


def _units(fits: list[Estimate]) -> Ints:
    return np.unique(np.concatenate([_units_of(fit) for fit in fits]))


def _check_enough(fit: Estimate, count: int, noun: str, strata: int = 1) -> None:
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


def _independent(fits: list[Estimate], *, weighted: bool) -> Floats:
    from scipy.linalg import block_diag

    factors = [fit.factor for fit in fits]
    for i, fit in enumerate(fits if weighted else []):
        people = int(fit.sample.count.sum())
        factors[i] = _sandwich([fit], fit.scores(None) * np.sqrt(people / (people - 1)))
    return block_diag(*factors)


def _from_clusters(fits: list[Estimate], strata: list[Ints]) -> Floats:
    """The sum over strata of n / (n - 1) times the scatter of their n clusters' scores."""
    scores = np.hstack([fit.scores(np.concatenate(strata)) for fit in fits])
    sizes = np.array([len(own) for own in strata])
    means = np.add.reduceat(scores, sizes.cumsum() - sizes) / sizes[:, None]
    scale = np.sqrt(sizes / (sizes - 1)).repeat(sizes)
    return _sandwich(fits, (scores - means.repeat(sizes, axis=0)) * scale[:, None])


def _sandwich(fits: list[Estimate], scores: Floats) -> Floats:
    parts = _split(_narrow(scores), [fit.factor.shape[1] for fit in fits])
    return np.vstack([fit.factor @ part for fit, part in zip(fits, parts, strict=True)])


def _from_replicates(fits: list[Estimate], survey: Survey, tick: Callable[[], object]) -> Floats:
    """The scatter of the replicates' coefficients about their mean."""

    def refit(fit: Estimate, r: int) -> Floats:
        tick()
        if (found := fit.refit(fit.sample.count * fit.sample.replicates[:, r])) is None:
            raise FitError(
                f"The model{fit.sample.where} cannot be fitted with the replicate weights "
                f"{survey.replicates[r]!r}, which leave out a rare move or level. Merge rare "
                "levels or states, or simplify the formula."
            )
        return found - fit.infinite @ np.linalg.lstsq(fit.infinite, found, rcond=None)[0]

    replicates = range(len(survey.replicates))
    found = np.array([np.concatenate([refit(fit, r) for fit in fits]) for r in replicates])
    return _narrow((found - found.mean(axis=0)) * np.sqrt(survey.multiplier)[:, None])


def _narrow(rows: Floats) -> Floats:
    """F with F F' = rows' rows, and no more columns than it needs."""
    return np.transpose(np.linalg.qr(rows, mode="r"))


def _split(matrix: Floats, rows: list[int]) -> list[Floats]:
    return np.split(matrix, np.cumsum(rows)[:-1])


def _sample_identity(groups: list[list[Estimate]]) -> str:
    return identity(*(str(fits[0].sample.key.sum()) for fits in groups))
