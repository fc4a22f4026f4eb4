"""Example data that ship with msxr: `names` lists them and `load` gives one."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple, overload

import pandas as pd
import xarray as xr

from msxr.builders.single_state import from_life_table
from msxr.builders.transitions import from_probabilities, from_rates
from msxr.errors import ArgumentError
from msxr.table.labels import listing, suggestion

__all__ = ["load", "names"]


class _Example(NamedTuple):
    file: str
    build: Callable[[pd.DataFrame], xr.Dataset | pd.DataFrame]
    title: str
    source: str


_EXAMPLES = {
    "disability": _Example(
        "disability.csv",
        partial(from_rates, by=["country", "sex"], closure="truncate"),
        "Disability with recovery in China and the USA",
        "Static model of Fu, Sherris and Xu, doi:10.1017/S1748499521000233",
    ),
    "colorectal": _Example(
        "colorectal.csv",
        partial(from_rates, closure="absorb"),
        "Progression of colorectal cancer",
        "Rates of Wu et al. (2006) as used by Caswell and van Daalen (2021); other deaths from "
        "the US life table of 2002, where they used Taiwan's",
    ),
    "sickness_death": _Example(
        "sickness_death.csv.gz",
        partial(from_rates, closure="absorb"),
        "Standard Sickness-Death model, by month of age",
        "Dickson, Hardy and Waters, Actuarial Mathematics for Life Contingent Risks, 3rd edition",
    ),
    "cognition": _Example(
        "cognition.csv",
        partial(from_probabilities, initial={"unimpaired": 0.88, "impaired": 0.12}),
        "Cognitive impairment, by decade of age",
        "Schneider and Myrskylä (2023), section 3.1, doi:10.4054/MPIDR-WP-2023-042",
    ),
    "us_life_tables": _Example(
        "us_life_tables.csv.gz",
        partial(from_life_table, by=["sex", "year"], closure="open"),
        "Period life tables of the United States",
        "US government life tables, as compiled in survexp.us of the R package survival 3.5-3",
    ),
    "panel": _Example(
        "panel.csv.gz",
        pd.DataFrame,
        "Simulated panel of disability in China and the USA",
        "Simulated from the example table 'disability'; no real people",
    ),
    "survey": _Example(
        "survey.csv.gz",
        pd.DataFrame,
        "Simulated ageing survey of two fictional countries",
        "Simulated from made-up Gompertz rates; no real people",
    ),
}


def names() -> list[str]:
    """List the bundled examples.

    Returns
    -------
    list of str
        What `load` accepts; its help describes each.

    Examples
    --------
    >>> import msxr
    >>> msxr.datasets.names()
    ['disability', 'colorectal', 'sickness_death', 'cognition', 'us_life_tables', 'panel', 'survey']
    """
    return list(_EXAMPLES)


@overload
def load(name: Literal["panel", "survey"]) -> pd.DataFrame: ...
@overload
def load(name: str) -> xr.Dataset: ...
def load(name: str) -> xr.Dataset | pd.DataFrame:
    """Load a bundled example. Nothing is downloaded.

    Parameters
    ----------
    name : str
        - ``"disability"``: healthy, disabled, dead; by ``country`` and ``sex``; ages 65 to 110,
          truncated.
        - ``"colorectal"``: seven stages and two causes of death; ages 50 to 100.
        - ``"sickness_death"``: healthy, sick, dead; monthly from 20 to 120.
        - ``"cognition"``: unimpaired, impaired, dead; ages 50, 60 ... 90; with starting shares.
        - ``"us_life_tables"``: alive, dead; by ``sex`` and ``year`` (1940 to 2014); ages 0 to
          109, the last of which is an open age group.
        - ``"panel"``: 8,000 simulated people, with a row for each year of age at which one is
          seen: ``id``, ``country``, ``sex``, ``age``, ``state``.
        - ``"survey"``: 4,000 simulated people with uneven interviews, missed waves and dated
          deaths. It has those columns and ``stratum``, ``cluster`` and ``weight``; the state
          ``"alive"`` stands for healthy or disabled.

    Returns
    -------
    xarray.Dataset or pandas.DataFrame
        A new life table, or a frame of people, with the attributes ``title`` and ``source``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("disability").sel(country="USA", sex="female")
    >>> ds.mslt.expectancy(age=65).sel(origin="healthy").values.round(2)
    array([17.26,  3.2 ])
    """
    if not isinstance(name, str) or name not in _EXAMPLES:
        raise ArgumentError(
            f"There is no example called {name!r}; the examples are {listing(_EXAMPLES)}."
            f"{suggestion(str(name), _EXAMPLES)}"
        )
    example = _EXAMPLES[name]
    data = example.build(pd.read_csv(_folder() / example.file))
    data.attrs.update(title=example.title, source=example.source)
    return data


def _folder() -> Path:
    """A wheel has the files inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parent
    inside = package / "_datasets"
    return inside if inside.is_dir() else package.parent / "datasets"
