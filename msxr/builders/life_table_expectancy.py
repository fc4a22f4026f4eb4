"""Making a life table give the life expectancies that its publisher printed.

Offices do not assume that deaths fall at mid-interval, above all for infants, but they seldom print
``ax``. Their ``ex``, ``Tx`` or ``Lx`` still shows when people die. Where the table would miss these
columns, the ``ax`` that is not given is chosen to meet them, and any remaining miss gets a warning.

Arrays have the shape (G, A), for groups and ages. ``q`` is the probability of dying, and ``ax`` the
years lived in the interval by those who die, which is NaN for mid-interval.

A `Reading` holds the published columns, and its *base* is the column that the table is built on.
`Bounds` (3, G, A) are the lowest possible, printed and highest possible values of rounded numbers.
`width`, or n, is the length of each age interval in years.
"""

from __future__ import annotations

import numpy as np

from msxr.builders.life_table_columns import Column, Reading, where_wrong
from msxr.builders.life_table_relations import (
    HIGH,
    LOW,
    PRINTED,
    Bounds,
    at_next_age,
    disagree,
    dying,
    is_last,
    minus,
    over,
    summed_back,
)
from msxr.kernels.arrays import Bools, Floats, divide
from msxr.table.labels import Places

_MISS_TO_ADJUST = 0.01  # years of life expectancy beyond rounding, since ex has two decimals
_MISS_TO_WARN = 0.02
_FEW_SURVIVORS = 0.005  # No warning at ages that fewer reach, where printed counts are too coarse.
_LATEST_AX = 0.7  # Beside a rate, ax is chosen no later than at this share of the interval.


def years_lived(q: Floats, ax: Floats, width: Floats) -> Floats:
    """The years lived in each interval by a person who enters it."""
    return (1 - q) * width + q * np.where(np.isnan(ax), width / 2, ax)


def survivors(reading: Reading) -> Bounds:
    """The survivors lx, by which ``Tx`` and ``Lx`` are turned into years per person.

    They are the printed lx, or else are computed on the radix that ``Lx``, ``Tx`` or ``dx`` has.
    """
    bounds, implied = reading.bounds, reading.implied
    if implied.has_lx:
        return implied.survivors()
    lived, deaths = bounds.get("Lx"), bounds.get("dx")
    if lived is None and "Tx" in bounds:
        lived = minus(bounds["Tx"], np.nan_to_num(at_next_age(bounds["Tx"])))
    if lived is None:
        alive = implied.survivors(deaths, implied.q)
    else:
        alive = implied.survivors(lived, implied.years)
    if reading.base.meaning != "mx":
        return alive
    # Rates without ax leave the survivors uncertain, but the deaths above an age add up to them.
    deaths = bounds["mx"] * lived if deaths is None and lived is not None else deaths
    if deaths is None:
        return alive
    all_die = is_last(deaths[PRINTED]) & ~disagree(deaths, alive)
    return summed_back(deaths, ~all_die * 1.0, alive)


def match_expectancies(
    reading: Reading, q: Floats, ax: Floats, places: Places, adjust: bool
) -> tuple[Floats, Floats]:
    """Compare the table's life expectancies with the published ones, and warn if they are missed.

    If `adjust` is true, the `ax` that no column gives is first chosen so as to meet them. Returns
    the new `q` and `ax`; `q` changes only in a table that is built on rates.
    """
    width, problems = reading.width, {}
    meaning, published = _published_expectancies(reading, q, ax)
    if published is not None:

        def ours_and_miss(q: Floats, ax: Floats) -> tuple[Floats, Floats]:
            """The table's life expectancies, and the years by which they miss the published
            bounds.
            """
            ours = summed_back(years_lived(q, ax, width), 1 - q, published[PRINTED])
            return ours, np.maximum(published[LOW] - ours, ours - published[HIGH])

        ours, miss = ours_and_miss(q, ax)
        if (miss > _MISS_TO_ADJUST).any():
            rounding = _effect_of_rounding(reading, q, ours)
            groups = np.asarray((miss > rounding + _MISS_TO_ADJUST).any(axis=1))
            if adjust and groups.any():
                q, ax = _with_adjusted_ax(reading, q, ax, published, rounding, groups)
                ours, miss = ours_and_miss(q, ax)
            if (bad := (miss > rounding + _MISS_TO_WARN) & (_reaching(q) > _FEW_SURVIVORS)).any():
                text = where_wrong(bad, published[PRINTED], ours, places)
                text = text if meaning == "ex" else f"gives a life expectancy that {text}"
                problems[Column(reading.names[meaning], meaning)] = text
        if meaning == "ex":
            reading.note_difference(reading.names["ex"], reading.printed("ex") - ours)
        if "Tx" in reading.bounds:
            total = ours * survivors(reading)[PRINTED]
            reading.note_difference(reading.names["Tx"], reading.printed("Tx") - total)
    if "Lx" in reading.bounds:
        lived = survivors(reading)[PRINTED] * years_lived(q, ax, width)
        reading.note_difference(reading.names["Lx"], reading.printed("Lx") - lived)
    if problems := problems or _last_rate_problem(reading, q, ax, places):
        reading.warn_of(problems)
    return q, ax


def _published_expectancies(reading: Reading, q: Floats, ax: Floats) -> tuple[str, Bounds | None]:
    """The column that says most directly how long people live, and the expectancies that it gives.

    That is ``ex``, ``Tx`` or ``Lx``. Beside rates it can also be ``lx`` or ``dx``, since L = d / m.
    """
    bounds, width = reading.bounds, reading.width
    if "ex" in bounds and reading.names["ex"] not in reading.set_aside:
        return "ex", bounds["ex"]
    unfinished = is_last(q) & (q < 1)  # What follows a last age with survivors is up to `closure`.
    if "Tx" in bounds:
        meaning, found = "Tx", over(bounds["Tx"], survivors(reading))
    elif "Lx" in bounds:
        lived = over(bounds["Lx"], survivors(reading))
        lived = np.where(np.isfinite(lived[HIGH]) & ~unfinished, lived, np.nan)
        ours = summed_back(years_lived(q, ax, width), 1 - q, 0 * q)
        meaning, found = "Lx", summed_back(lived, 1 - q, ours)
    elif reading.base.meaning == "mx" and ("lx" in bounds or "dx" in bounds):
        dies = dying("lx", survivors(reading), reading.implied.ax, width)
        lived = np.clip(over(dies, bounds["mx"]), width * minus(1.0, dies), width)
        lived = np.where(np.isfinite(lived).all(axis=0), lived, np.nan)
        at_end = np.where(q == 1, ax, np.nan)
        at_end = np.where(unfinished, divide(np.ones(1), reading.printed("mx")), at_end)
        meaning, found = (
            "lx" if "lx" in bounds else "dx",
            summed_back(lived, minus(1.0, dies), at_end),
        )
    else:
        return "", None
    return meaning, np.where(np.isfinite(found[HIGH]), found, np.nan)


def _effect_of_rounding(reading: Reading, q: Floats, ex: Floats) -> Floats:
    """By how many years the rounding of the base column and of ``ax`` can change each `ex`.

    A published life expectancy that is missed by no more than this needs no adjustment or warning.
    """
    meaning, width = reading.base.meaning, reading.width
    bounds = reading.bounds[meaning]
    if meaning == "mx":
        error_in_q = (bounds[HIGH] - bounds[PRINTED]) * np.where(q == 1, ex, width)
    else:
        low, printed, high = dying(meaning, bounds, reading.implied.ax, width)
        error_in_q = np.maximum(high - printed, printed - low)
    years = error_in_q * np.fmax(at_next_age(ex) + width, ex)
    if "ax" in reading.bounds:
        years = years + q * np.nan_to_num(reading.bounds["ax"][HIGH] - reading.printed("ax"))
    return summed_back(np.nan_to_num(years), 1 - q, 0.0)


def _with_adjusted_ax(
    reading: Reading, q: Floats, ax: Floats, published: Bounds, rounding: Floats, groups: Bools
) -> tuple[Floats, Floats]:
    """Choose the unknown `ax` so that the table gives the `published` life expectancies.

    In the marked `groups`, e(x) = q a + (1 - q) (n + e(x + n)) is solved for a, from the oldest age
    down. An age is changed only if it misses the published expectancy, allowing for the years that
    `rounding` explains, and if its `ax` can make a difference that the published digits would show.
    Returns `q` and `ax`, because in a table that is built on rates, `q` changes with `ax`.
    """
    q, ax = q.copy(), ax.copy()
    free = groups[:, None] & (q > 0) & (q < 1) & np.isnan(reading.printed("ax"))
    allowed = (published[HIGH] - published[LOW]) / 2 + 1e-9
    later = np.full(len(q), np.nan)  # the table's expectancy at the next age
    for x, n in reversed(list(enumerate(reading.width))):
        wanted, dies = published[PRINTED, :, x], q[:, x]
        if reading.base.meaning == "mx":  # e(x) = q / m + (1 - q) e(x + n)
            m = np.where(free[:, x], reading.printed("mx")[:, x], np.nan)
            lowest = n * m / (1 + n * m)
            highest = np.minimum(n * m / (1 + (1 - _LATEST_AX) * n * m), 1 - 1e-9)
            per_death = divide(np.ones(1), m)
            dies = divide(wanted - later, per_death - later).clip(lowest, highest)
            years, effect = (
                n + per_death - divide(n, dies),
                (highest - lowest) * abs(per_death - later),
            )
        else:
            years, effect = divide(wanted - (1 - dies) * (n + later), dies), n * dies
        ours = years_lived(q[:, x], ax[:, x], n) + (1 - q[:, x]) * later
        change = free[:, x] & (abs(ours - wanted) > allowed[:, x] + rounding[:, x] / 2)
        change &= np.isfinite(years) & ((effect > allowed[:, x]) | (x == 0))
        q[change, x], ax[change, x] = dies[change], years[change].clip(0, n)
        ours = years_lived(q[:, x], ax[:, x], n) + np.where(q[:, x] == 1, 0, (1 - q[:, x]) * later)
        later = np.where(np.isnan(ours), wanted, ours)
    return q, ax


def _reaching(q: Floats) -> Floats:
    """The share of the cohort that reaches each age. Errors where few are alive get no warning."""
    steps = np.nan_to_num(1 - q[:, :-1], nan=1.0)
    return np.append(np.ones((len(q), 1)), steps.cumprod(axis=1), axis=1)


def _last_rate_problem(
    reading: Reading, q: Floats, ax: Floats, places: Places
) -> dict[Column, str]:
    """Check that an age group in which all die lasts 1 / ``mx`` years, if many people reach it.

    Returns the column of rates with the text for a warning, or nothing if the check is passed.
    """
    if "mx" not in reading.bounds or reading.base.meaning != "qx":
        return {}
    all_die, miss = reading.printed("qx") == 1, np.zeros(q.shape)
    low, _, high = over(np.ones((3, 1)), reading.bounds["mx"][:, all_die])
    miss[all_die] = np.maximum(low - ax[all_die], ax[all_die] - high) - 0.05  # ax's own rounding
    if not (miss > 0).any() or not (bad := miss * _reaching(q) > _MISS_TO_ADJUST).any():
        return {}
    text = where_wrong(bad, reading.printed("mx"), divide(np.ones(1), ax), places)
    return {Column(reading.names["mx"], "mx"): text}
