"""The main job through the library and the command, for an installed msxr without extras."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose

import msxr

package = Path(msxr.__file__).parent
assert package.is_relative_to(sys.prefix), f"{package} is not the installed msxr"
assert (package / "py.typed").is_file()
assert (package / "_datasets" / "README.md").is_file()
for name in msxr.datasets.names():
    assert msxr.datasets.load(name).attrs["source"]

table = msxr.datasets.load("disability")
years = table.mslt.expectancy(age=65)
women = years.sel(country="USA", sex="female", origin="healthy")
assert_allclose(women, [17.2574, 3.1999], rtol=0, atol=5e-5)
msxr.save({"table": table, "years": years}, "study.nc")
xr.testing.assert_identical(msxr.load("study.nc")["years"], years)


def command(line):
    subprocess.run([Path(sys.prefix, "bin", "msxr"), *line.split()], check=True)


table.probability.to_dataframe()[["probability"]].to_csv("table.csv")
command("convert table.csv table.nc --by country --by sex --closure truncate")
command("check table.nc")
command("expectancy table.nc --age 65")
command("expectancy table.nc --age 65 -o years.csv")
assert_allclose(pd.read_csv("years.csv")["expectancy"], years.values.ravel(), rtol=1e-12)
print(f"msxr {msxr.__version__} works as installed")
