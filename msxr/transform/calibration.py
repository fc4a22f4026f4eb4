"""Bringing a table's survival into line with an official life table."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.starts import Initial
from msxr.errors import ArgumentError
from msxr.kernels.faults import CELL
from msxr.kernels.transform import calibration
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import listing
from msxr.transform.merging import cohort_input
from msxr.transform.rebuilding import blank_rows, rebuild, recorded, variables_of
from msxr.uncertainty.propagation import carried

_THEIRS = {dim: f"_official_{dim}" for dim in CELL}


def calibrate(ds: xr.Dataset, life_table: xr.Dataset, *, initial: Initial = True) -> xr.Dataset:
    """Scale mortality at each age, so that a cohort survives as in an official life table.

    At each age the rates into the absorbing states are multiplied by one number, as in `scale`,
    so the ratios between the states' hazards are kept, and so are the rates of all other moves.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    life_table : xarray.Dataset
        One with a single living state, as from `from_life_table` or `read_hmd`. Its groups are
        matched by label. It may have more ages than `ds`, and finer or coarser ones.
    initial : True, str, mapping or DataArray
        The cohort's starting shares; by default the table's.

    Returns
    -------
    xarray.Dataset
        The new table, with the cohort's shares and the uncertainty of both tables. It has no rows
        before the cohort starts. A lazy one stays lazy.

    Notes
    -----
    Give an abridged `life_table` as it is: the deaths of each age group are spread over it so as
    to keep its ``ax``. Only survivors are matched, so there is a warning if the two tables' timing
    of deaths within the same intervals moves life expectancy by more than 0.1 years.

    An open class, or a last class such as 85+, gets the official life expectancy at its age. The
    row that ``closure="absorb"`` added still absorbs everybody.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("disability").sel(country="USA", sex="female", age=[65, 66])
    >>> official = msxr.from_life_table({"age": [65, 66], "qx": [0.01, 0.02]}, closure="truncate")
    >>> matched = ds.mslt.calibrate(official, initial="healthy")
    >>> matched.mslt.life_table(initial=True, radix=1000).lx.sum("state").values
    array([1000.,  990.])
    """
    chain = schema.read(ds)
    official = _official(chain, life_table)
    names, grid = variables_of(chain), blank_rows(official)

    def step(table: xr.Dataset, theirs: xr.Dataset) -> xr.Dataset:
        own = replace(chain, table=table)
        inputs = {"initial": cohort_input(own, initial), **_inputs(replace(official, table=theirs))}
        by_age = "age" in inputs["initial"].data.dims
        kernel = partial(calibration.calibrate, by_age=by_age, grid=grid)
        writes = names if initial is True else (*names, "initial")
        return rebuild(own, kernel, chain, reads=names, writes=writes, inputs=inputs)

    result = carried(step, chain.table, official.table, by_age=False)
    return recorded(result, "calibrate", life_table=listing(official.age_labels), initial=initial)


def _official(chain: Chain, life_table: xr.Dataset) -> Chain:
    if not isinstance(life_table, xr.Dataset) or "probability" not in life_table.variables:
        raise ArgumentError(
            f"life_table must be a table, not a {type(life_table).__name__} of columns. Build it "
            "with msxr.from_life_table or read_hmd."
        )
    official = schema.read(life_table)
    if len(official.origins) > 1 or not chain.absorbing:
        raise ArgumentError(
            "calibrate needs a table with an absorbing state, and a life_table with one living "
            f"state; they have {listing(chain.absorbing)} and {listing(official.origins)}. Join "
            "the living states of life_table with merge_states."
        )
    return official


def _inputs(official: Chain) -> dict[str, Input]:
    """Its variables in the kernels' order, along dimensions that are not matched to the table's."""
    ds = official.table
    listed = schema.state_labels(ds, "destination")
    order = {
        "age": ds["age"].values.argsort(),
        "destination": [listed.index(state) for state in official.destinations],
    }
    inputs = {}
    for name in variables_of(official, "rate"):
        data = ds[name].broadcast_like(ds["probability"]).isel(order)
        data = data.drop_vars([n for n, c in data.coords.items() if set(c.dims) & set(CELL)])
        inputs[name] = Input(data.rename(_THEIRS), tuple(_THEIRS.values()), "life_table")
    return inputs
