"""Splitting states by the number of steps since they were entered."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.transform.hazards import checked_factor, from_rates, scale
from msxr.kernels.transform.rows import Rows


def split_states(rows: Rows, factor: Floats | None = None, *, split: Bools, up_to: int) -> Rows:
    """The tables with each `split` (S,) state in ``up_to + 1`` parts.

    `factor` (B|1, A|1, S, D, parts) multiplies the hazards of each part.
    """
    states, width = rows.states, rows.probability.shape[3]
    sizes = np.ones(width, dtype=np.intp)
    sizes[:states][split] = up_to + 1
    entry = np.cumsum(sizes) - sizes
    whole = np.repeat(np.arange(width), sizes)
    origin, entered = whole[whole < states], np.isin(np.arange(len(whole)), entry)
    probability = np.zeros((*rows.missing.shape[:2], len(origin), len(whole)))
    ax = None if rows.ax is None else np.full(probability.shape, np.nan)
    rate = None if rows.rate is None else np.zeros(probability.shape)

    def at_duration(k: int) -> Rows:
        if factor is None:
            return rows
        return scale(rows, checked_factor(rows, factor[..., k], split[:, None] & ~rows.staying))

    entering = at_duration(0)
    for k in range(up_to + 1):
        now = at_duration(k) if k else entering
        for i in np.flatnonzero(split | (k == 0)).tolist():
            row = probability[:, :, entry[i] + k]
            if split[i]:
                ends, lasts = _spell(entering, now, i)
                row[..., entry] = ends
                row[..., entry[i] + min(k + 1, up_to)] += lasts
            else:
                row[..., entry] = now.probability[:, :, i]
            if ax is not None and now.ax is not None:
                ax[:, :, entry[i] + k] = now.ax[:, :, i][..., whole]
            if rate is not None and now.rate is not None:
                rate[:, :, entry[i] + k] = now.rate[:, :, i][..., whole] * entered
    missing = rows.missing[..., origin]
    return replace(rows, probability=probability, missing=missing, rate=rate, ax=ax)


def _spell(entering: Rows, now: Rows, state: int) -> tuple[Floats, Floats]:
    """Where those in a state are after the step if their episode ends (B, A, D); and if not (B, A).

    Under rates people can leave and come back within a step. The episode is then a state of its
    own, with the rates of `now`, from which they pass to those of a new entrant.
    """
    ends = np.array(now.probability[:, :, state])
    lasts = ends[..., state].copy()
    ends[..., state] = 0.0
    if now.rate is None or entering.rate is None or now.rated is None or now.linear is None:
        return ends, lasts
    tables, ages, states, width = now.rate.shape
    rate = np.zeros((tables, ages, states + 1, width + 1))
    rate[:, :, 1:, 1:] = np.where(now.rated[..., None], entering.rate, 0.0)
    rated = now.rated[:, :, state]
    rate[:, :, 0, 1:] = np.where(rated[..., None], now.rate[:, :, state], 0.0)
    row = from_rates(rate, now.width, now.linear, None)[:, :, 0]
    return np.where(rated[..., None], row[..., 1:], ends), np.where(rated, row[..., 0], lasts)
