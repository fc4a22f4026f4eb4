"""Healthy and disabled life expectancy by country and sex; ``make demo`` runs this.

It writes its files in the current folder. The README's docs/expectancy.png is a copy of demo.png.
"""

import msxr

table = msxr.datasets.load("disability")
years = table.mslt.expectancy()

at_65 = years.sel(age=65, origin="healthy").to_series().unstack("state", sort=False)
print("Years expected in each state by those healthy at 65\n")
print(at_65.assign(total=at_65.sum(axis="columns")).round(2))
print(f"\nSource: {table.attrs['source']}")

msxr.save(table.assign(expectancy=years), "demo.nc")
print("\nWrote demo.nc: the table and its expectancies at every age. Open it with msxr.load.")

ax = years.sel(age=65, origin="healthy").mslt.plot()
ax.figure.suptitle("Years expected in each state by those healthy at 65")
ax.figure.savefig("demo.png", dpi=130)
print("Wrote demo.png: the years above as stacked bars.")
