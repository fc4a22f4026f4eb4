"""Simulated life tables with every column that offices and actuaries print, by the textbook."""

import numpy as np
import pandas as pd

GRIDS = {
    "single": np.arange(101),
    "old": np.arange(60, 111),
    "short": np.arange(90, 96),
    "abridged": np.r_[0, 1, 5:90:5],
}
DEMOGRAPHIC = ["qx", "px", "mx", "lx", "dx", "ax", "Lx", "Tx", "ex"]
DECIMALS = {"qx": 6, "px": 6, "mx": 6, "ax": 2, "ex": 2, "curtate": 2, "Ax": 5, "annuity": 4}


def life_table(grid="single", level=1.0, timing="mid", ending="open", interest=0.03):
    """`ending` is "open" (85+), "closed" (all die in one interval) or "cut" (`ex` goes on)."""
    age = GRIDS[grid]
    n = np.append(np.diff(age), age[-1] - age[-2]).astype(float)
    force = level * (3e-4 + 3e-5 * np.exp(0.093 * (age + n / 2)) + 0.02 * (age == 0))
    q = -np.expm1(-n * force)
    a = {
        "mid": n / 2,
        "constant": n + 1 / force - n / q,
        "graduated": np.where(age == 0, 0.12, np.where(q < 0.4, 0.53, 0.47) * n),
    }[timing].copy()
    if ending != "cut":
        q[-1], a[-1] = 1, 1 / force[-1] if ending == "open" else n[-1] / 2
    alive = 1e5 * np.append(1, np.cumprod(1 - q))
    lx, dx = alive[:-1], -np.diff(alive)
    years = n * alive[1:] + a * dx
    above = years[::-1].cumsum()[::-1] + alive[-1] / force[-1] / 1.1
    v = 1 / (1 + interest)
    table = pd.DataFrame({"age": age, "qx": q, "px": 1 - q, "mx": dx / years, "lx": lx, "dx": dx})
    table = table.assign(ax=a, Lx=years, Tx=above, ex=above / lx, fraction=a / n)
    table = table.assign(Dx=lx * v**age, Cx=dx * v ** (age + n))
    table = table.assign(Nx=table.Dx[::-1].cumsum(), Mx=table.Cx[::-1].cumsum())
    table = table.assign(Ax=table.Mx / table.Dx, annuity=table.Nx / table.Dx)
    table["curtate"] = (lx[::-1].cumsum()[::-1] - lx) / lx
    table["exposure"] = 3 * years * (1 + 0.3 * np.sin(age))
    return table.assign(deaths=table.exposure * table.mx)


def printed(table):
    """The table with the digits that offices give."""
    return table.round({name: DECIMALS.get(name, 2) for name in table} | {"lx": 0, "dx": 0})


def expectancies(ds):
    return ds.mslt.expectancy().squeeze(["origin", "state"])
