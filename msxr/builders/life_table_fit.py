"""Holding a life table to the years that its columns say are lived, within intervals and after."""

from __future__ import annotations

import numpy as np

from msxr.builders.life_table_columns import Reading, difference, record, warn_of
from msxr.builders.life_table_relations import (
    Span,
    differs,
    dying,
    following,
    is_last,
    minus,
    over,
    summed_back,
)
from msxr.builders.life_table_trials import Column
from msxr.kernels.arrays import Bools, Floats, divide
from msxr.table.labels import Places

_WORTH_FITTING = 0.01  # years of life expectancy, beyond rounding
_WORTH_TELLING = 0.02
_FEW = 0.005  # at ages that fewer reach, the printed numbers of survivors are too coarse


def survivors(reading: Reading) -> Span:
    """`lx`, or what stands for it on the radix of `Lx`, `Tx` or `dx`."""
    spans, basis = reading.spans, reading.basis
    if basis.has_lx:
        return basis.survivors()
    lived = spans.get("Lx")
    if lived is None and "Tx" in spans:
        lived = minus(spans["Tx"], np.nan_to_num(following(spans["Tx"])))
    if lived is None:
        forward = basis.survivors(spans.get("dx"), basis.q)
    else:
        forward = basis.survivors(lived, basis.years)
    deaths = spans.get("dx")
    if reading.source.meaning != "mx" or (deaths is None and lived is None):
        return forward
    # Rates alone leave the survivors in doubt, but the deaths above each age add up to them.
    deaths = spans["mx"] * lived if deaths is None and lived is not None else deaths
    assert deaths is not None
    all_die = is_last(deaths[1]) & ~differs(deaths, forward)
    return summed_back(deaths, ~all_die * 1.0, forward)


def years_lived(q: Floats, ax: Floats, width: Floats) -> Floats:
    """The years lived in each interval by someone who enters it."""
    return (1 - q) * width + q * np.where(np.isnan(ax), width / 2, ax)


def fitted(
    reading: Reading, q: Floats, ax: Floats, places: Places, adjust: bool
) -> tuple[Floats, Floats]:
    """Compare the table's expectancies with those that the columns state, and warn of a miss.

    If `adjust`, the `ax` that no column gives is first chosen so as to meet them.
    """
    width, faults = reading.width, {}
    role, stated = _stated_expectancies(reading, q, ax)
    if stated is not None:
        ours = _expectancy(q, ax, width, stated[1])
        miss = np.maximum(stated[0] - ours, ours - stated[2])
        if (miss > _WORTH_FITTING).any():
            noise = _noise(reading, q, ours)
            if adjust and (off := (miss > noise + _WORTH_FITTING).any(axis=1)).any():
                q, ax = _adjusted(reading, q, ax, stated, noise, off)
                ours = _expectancy(q, ax, width, stated[1])
                miss = np.maximum(stated[0] - ours, ours - stated[2])
            if (bad := (miss > noise + _WORTH_TELLING) & (_reaching(q) > _FEW)).any():
                text = difference(bad, stated[1], ours, places)
                words = text if role == "ex" else f"gives a life expectancy that {text}"
                faults[Column(reading.names[role], role)] = words
        if role == "ex":
            _record(reading, "ex", ours)
        if "Tx" in reading.spans:
            _record(reading, "Tx", ours * survivors(reading)[1])
    if "Lx" in reading.spans:
        _record(reading, "Lx", survivors(reading)[1] * years_lived(q, ax, width))
    if faults := faults or _last_rate(reading, q, ax, places):
        warn_of(reading, faults)
    return q, ax


def _record(reading: Reading, role: str, ours: Floats) -> None:
    """A column's largest difference, now that the years lived are settled."""
    record(reading, reading.names[role], reading.spans[role][1] - ours)


def _stated_expectancies(reading: Reading, q: Floats, ax: Floats) -> tuple[str, Span | None]:
    """The column that says most directly how long people live, and what it says."""
    spans, width = reading.spans, reading.width
    if "ex" in spans and reading.names["ex"] not in reading.aside:
        return "ex", spans["ex"]
    last = is_last(q) & (q < 1)  # what follows is the closure's affair
    if "Tx" in spans:
        role, found = "Tx", over(spans["Tx"], survivors(reading))
    elif "Lx" in spans:
        lived = over(spans["Lx"], survivors(reading))
        lived = np.where(np.isfinite(lived[2]) & ~last, lived, np.nan)
        role, found = "Lx", summed_back(lived, 1 - q, _expectancy(q, ax, width, 0 * q))
    elif reading.source.meaning == "mx" and (
        role := next(filter(spans.__contains__, ("lx", "dx")), "")
    ):
        dies = dying("lx", survivors(reading), reading.basis.ax, width)
        lived = np.clip(over(dies, spans["mx"]), width * minus(1.0, dies), width)
        lived = np.where(np.isfinite(lived).all(axis=0), lived, np.nan)
        own = np.where(last, divide(np.ones(1), spans["mx"][1]), np.where(q == 1, ax, np.nan))
        found = summed_back(lived, minus(1.0, dies), own)
    else:
        return "", None
    return role, np.where(np.isfinite(found[2]), found, np.nan)


def _expectancy(q: Floats, ax: Floats, width: Floats, stated: Floats) -> Floats:
    """The table's expectancies, if those who survive it live as long as is `stated`."""
    return summed_back(years_lived(q, ax, width), 1 - q, stated)


def _noise(reading: Reading, q: Floats, ex: Floats) -> Floats:
    """How far the rounding of the columns that the table is built from can move `ex`."""
    role, width = reading.source.meaning, reading.width
    span = reading.spans[role]
    if role == "mx":
        rounding = (span[2] - span[1]) * np.where(q == 1, ex, width)
    else:
        span = dying(role, span, reading.basis.ax, width)
        rounding = np.maximum(span[2] - span[1], span[1] - span[0])
    step = rounding * np.fmax(following(ex) + width, ex)
    if "ax" in reading.spans:
        step = step + q * np.nan_to_num(reading.spans["ax"][2] - reading.spans["ax"][1])
    return summed_back(np.nan_to_num(step), 1 - q, 0.0)


def _adjusted(
    reading: Reading, q: Floats, ax: Floats, stated: Span, noise: Floats, groups: Bools
) -> tuple[Floats, Floats]:
    """From the oldest age down, change `ax` wherever that brings a missed expectancy back."""
    q, ax = q.copy(), ax.copy()
    free = groups[:, None] & (q > 0) & (q < 1)
    if "ax" in reading.spans:
        free &= np.isnan(reading.spans["ax"][1])
    allowed = (stated[2] - stated[0]) / 2 + 1e-9
    later = np.full(len(q), np.nan)
    for x, n in reversed(list(enumerate(reading.width))):
        wanted, dies = stated[1, :, x], q[:, x]
        if reading.source.meaning == "mx":  # with the rate fixed, ax decides how many die
            m = np.where(free[:, x], reading.spans["mx"][1, :, x], np.nan)
            least, most = n * m / (1 + n * m), np.minimum(n * m / (1 + 0.3 * n * m), 1 - 1e-9)
            dies = divide(wanted - later, divide(np.ones(1), m) - later).clip(least, most)
            years = n + divide(np.ones(1), m) - divide(n, dies)
            reach = (most - least) * abs(divide(np.ones(1), m) - later)
        else:
            years, reach = divide(wanted - (1 - dies) * (n + later), dies), n * dies
        own = years_lived(q[:, x], ax[:, x], n) + (1 - q[:, x]) * later
        change = free[:, x] & (abs(own - wanted) > allowed[:, x] + noise[:, x] / 2)
        change &= np.isfinite(years) & ((reach > allowed[:, x]) | (x == 0))
        q[change, x], ax[change, x] = dies[change], years[change].clip(0, n)
        own = years_lived(q[:, x], ax[:, x], n) + np.where(q[:, x] == 1, 0, (1 - q[:, x]) * later)
        later = np.where(np.isnan(own), wanted, own)
    return q, ax


def _reaching(q: Floats) -> Floats:
    """The share of the cohort that reaches each age."""
    steps = np.nan_to_num(1 - q[:, :-1], nan=1.0)
    return np.append(np.ones((len(q), 1)), steps.cumprod(axis=1), axis=1)


def _last_rate(reading: Reading, q: Floats, ax: Floats, places: Places) -> dict[Column, str]:
    """A class in which all die lasts 1 / mx years. A miss counts by the share who reach it."""
    if "mx" not in reading.spans or reading.source.meaning != "qx":
        return {}
    all_die = reading.spans["qx"][1] == 1
    length, miss = over(np.ones((3, 1)), reading.spans["mx"][:, all_die]), np.zeros(q.shape)
    miss[all_die] = np.maximum(length[0] - ax[all_die], ax[all_die] - length[2]) - 0.05
    if not (miss > 0).any():
        return {}
    if not (bad := miss * _reaching(q) > _WORTH_FITTING).any():
        return {}
    text = difference(bad, reading.spans["mx"][1], divide(np.ones(1), ax), places)
    return {Column(reading.names["mx"], "mx"): text}
