"""Save tables with every kind of ending, and their results, under the msxr that is imported.

Run this once under each release, and never write an old release's file again:

    python make_release_archive.py tests/data

The numbers are made up.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import msxr


def tables():
    states = {"origin": ["well", "ill"], "destination": ["well", "ill", "dead"]}
    rate = np.array([[0, 0.05, 0.02], [0.1, 0, 0.15]]) * np.array([1, 1.2, 1.5])[:, None, None]
    rate = xr.DataArray(rate, {"age": [80, 81, 82], **states})
    for_ever = msxr.from_rates(rate, closure="open")
    life = {"age": [75, 80, 85], "qx": [0.2, 0.4, 1]}
    by_ax = msxr.from_life_table(life | {"ax": [2.6, 2.4, 6]})
    shorter = msxr.from_life_table({"age": [75, 80], "qx": [0.3, 1], "ax": [2.5, 8]})
    rates = {"age": [75, 80, 85], "mx": [0.04, 0.09, 0.2]}
    return {
        "closing row": msxr.from_life_table(life),
        "open by ax": by_ax,
        "open by rate": msxr.from_life_table(rates, closure="open"),
        "combined": msxr.combine({"a": by_ax, "b": shorter}),
        "for ever": for_ever,
        "linear": msxr.from_rates(rate, closure="absorb", method="linear"),
        "counts": msxr.from_counts((500 * for_ever.probability).round(), closure="truncate"),
    }


def results(ds):
    return xr.Dataset(
        {
            "default": ds.mslt.expectancy(),
            "end": ds.mslt.expectancy(timing="end"),
        }
    )


def with_interval(ds):
    return ds.mslt.infer(lambda table: table.mslt.expectancy(age=80, total=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    saved = tables()
    contents = {
        "tables": saved,
        "results": {name: results(ds) for name, ds in saved.items()},
        "interval": with_interval(saved["counts"]),
    }
    msxr.save(contents, Path(sys.argv[1], f"release_{msxr.__version__.replace('.', '_')}.nc"))
