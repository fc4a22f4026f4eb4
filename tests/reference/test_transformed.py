"""Transformations of the Human Mortality Database's tables."""

import numpy as np
import pytest
import xarray as xr

import msxr
from msxr.errors import quiet
from tests.reference.agreement import agree


@pytest.fixture(scope="module")
def full(reference):
    paths = sorted((reference / "hmd").glob("*per_1x1.txt"))
    parts = [msxr.read_hmd(path).squeeze(["country", "sex"], drop=True) for path in paths]
    parts = [part[["probability", "ax"]].drop_vars("year") for part in parts]
    return xr.concat(parts, "year", combine_attrs="drop")


def from_65(ds):
    """The mean and the standard deviation of the years lived from 65."""
    raw = ds.mslt.moments(ds.mslt.rewards.occupancy("alive"), order=2, age=65, initial=True)
    mean = raw.sel(moment=1)
    return mean, np.sqrt(raw.sel(moment=2) - mean**2)


@pytest.mark.parametrize(("law", "tolerance"), [("gompertz", 0.1), ("kannisto", 0.15)])
def test_tables_cut_at_85_and_extended(full, law, tolerance):
    e85 = full.mslt.expectancy(age=85, initial=True, total=True).drop_vars("age")
    cut = full.sel(age=slice(85))
    cut = cut.assign(
        probability=cut.probability.where(cut.age < 85, cut.destination == "dead"),
        ax=cut.ax.where(cut.age < 85, e85),
    )
    mean, spread = from_65(full)
    found = from_65(cut.mslt.extend(110, law=law))
    agree(f"HMD cut at 85+, extended by {law}: e65", found[0], mean, 1e-10)
    agree(f"HMD cut at 85+, extended by {law}: SD of life from 65", found[1], spread, tolerance)
    with quiet():
        unopened = abs(from_65(cut)[1] - spread)
    assert abs(found[1] - spread).mean() < unopened.mean() / 5
    blind = abs(from_65(full.sel(age=slice(84)).mslt.extend(110, law=law))[0] - mean)
    print(f"\n{mean.size} tables, {law}: SD off by {abs(found[1] - spread).max():.3f}")
    print(f"SD, not extended: {unopened.max():.3f}; e65 without the class: {blind.max():.3f}")


def test_yearly_and_abridged_tables_combine_either_way(reference):
    yearly, abridged = (msxr.read_hmd(reference / f"hmd/USA.fltper_{n}x1.txt") for n in (1, 5))

    def life(ds):
        return ds.mslt.expectancy(age=[0, 65, 110], total=True)

    for given, changed, other in (
        (yearly, yearly.mslt.regrid(ages=abridged.age), abridged),
        (abridged, abridged.mslt.regrid(width=1), yearly),
    ):
        both = life(msxr.combine({"changed": changed, "other": other}))
        for key, ds in (("changed", given), ("other", other)):
            found = both.sel(group=key, year=ds.year)
            agree("HMD regridded between 1 and 5 years, and combined: e(x)", found, life(ds), 1e-10)
