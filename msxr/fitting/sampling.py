"""What the sampling design implies for a model's fits: covariances, sources and resamples."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from msxr.builders import long_format
from msxr.errors import FitError, warn
from msxr.fitting.estimate import Estimate
from msxr.kernels.arrays import Floats
from msxr.table.sources import FIT, identity
from msxr.uncertainty.bootstrap import stream
from msxr.uncertainty.factors import canonical


class Sampling:
    """How the transitions of some fits were sampled.

    Attributes
    ----------
    factors, sources
        For each fit, a factor of the covariance of its coefficients, and the name of the basis
        that this is in. Fits that share clusters have one source.
    method
        How the covariance was estimated, in words.
    """

    def __init__(self, fits: list[Estimate], cluster: str | None, *, weighted: bool) -> None:
        self._fits = fits
        self.method = "robust" if weighted else "model-based"
        if cluster is not None:
            self.method = f"clustered by {cluster}"
        units = [np.unique(fit.sample.unit) for fit in fits if fit.sample.unit is not None]
        self._everyone = max((own[-1] + 1 for own in units), default=0)
        shared = sum(map(len, units)) > self._everyone
        self._strata = [np.arange(self._everyone)] if shared else units

        if cluster is not None:
            for fit, own in zip(fits, units, strict=True):
                _check_clusters(fit, len(own))
        elif weighted:
            for fit in fits:
                _check_clusters(fit, int(fit.sample.count.sum()))
        self.factors: list[Floats] = []
        self.sources: list[str] = []
        for i, together in enumerate([fits] if cluster and shared else [[fit] for fit in fits]):
            if cluster is not None:
                clusters = self._strata[i]
                scores = [fit.scores(clusters) for fit in together]
                factors = _sandwich(together, scores, len(clusters))
            elif weighted:
                (fit,) = together
                factors = _sandwich(together, [fit.scores(None)], int(fit.sample.count.sum()))
            else:
                factors = [together[0].factor]
            self.factors += _split(canonical(np.vstack(factors)), [len(f) for f in factors])
            model = identity(cluster is not None, weighted, *map(_model_identity, together))
            self.sources += [f"{FIT}-{_sample_identity(together)}-{model}"] * len(together)

    def resamples(self, seed: int) -> Iterator[list[Floats]]:
        """Without end, how often each transition of each fit is drawn.

        Of G units, G - 1 are drawn, which gives the variance the sandwich's G / (G - 1). The draws
        follow from the transitions alone, so that two models of them are resampled alike.
        """
        samples = [fit.sample for fit in self._fits]
        rng = stream(seed, _sample_identity(self._fits))
        while not self._strata:
            yield [
                rng.multinomial(int(s.count.sum()), s.count / s.count.sum()).astype(float)
                for s in samples
            ]
        while True:
            chosen = np.concatenate([rng.choice(own, len(own) - 1) for own in self._strata])
            times = np.bincount(chosen, minlength=self._everyone)
            yield [s.count * times[s.unit] for s in samples]


def _check_clusters(fit: Estimate, clusters: int) -> None:
    if clusters < 2:
        raise FitError(f"A robust covariance needs two clusters or more; there is one{fit.where}.")
    if clusters <= fit.free.shape[1]:
        warn(
            f"There are {clusters} clusters{fit.where}, no more than coefficients, so the "
            "robust covariance is singular and unreliable. Use smaller clusters."
        )


def _sandwich(fits: list[Estimate], scores: list[Floats], clusters: int) -> list[Floats]:
    meat = np.transpose(np.linalg.qr(np.hstack(scores), mode="r"))
    parts = _split(meat * np.sqrt(clusters / (clusters - 1)), [s.shape[1] for s in scores])
    return [fit.factor @ part for fit, part in zip(fits, parts, strict=True)]


def _split(matrix: Floats, rows: list[int]) -> list[Floats]:
    return np.split(matrix, np.cumsum(rows)[:-1])


def row_keys(*columns: np.ndarray) -> np.ndarray:
    """A hash of each row of columns of numbers or hashes. Their sum ignores the rows' order."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for values in columns:
        if values.dtype != np.uint64:
            values = (values.astype(float) + 0.0).view(np.uint64)
        keys = pd.util.hash_array(keys + pd.util.hash_array(values))
    return keys


def label_keys(labels: pd.Series) -> np.ndarray:
    """A hash of each label, whatever type holds it."""
    codes, found = pd.factorize(labels)
    values = long_format.plain(pd.Index(found))
    if values.dtype.kind in "fiub":
        return row_keys(values)[codes]
    return pd.util.hash_array(values.astype(str).astype(object), categorize=False)[codes]


def _sample_identity(fits: list[Estimate]) -> str:
    return identity(*(str(fit.sample.key.sum()) for fit in fits))


def _model_identity(fit: Estimate) -> str:
    """All else that the fit's factor depends on, as it was given and not as it was computed."""
    spec = fit.spec
    return identity(
        "".join(spec.formula.split()),
        spec.outcomes,
        spec.allows,
        *(values.to_numpy() for _, values in fit.rows.items()),
        str(row_keys(fit.sample.key, fit.sample.design_key, fit.row).sum()),
        # The caller's variables may be functions, which are known by their values alone.
        fit.design.outline if spec.context else "",
    )
