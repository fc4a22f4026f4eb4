"""Two independent lives as one table over pairs of states.

The joint table serves to value joint-life, last-survivor and reversionary benefits. `a` and `b` are
the two lives, and the joint table goes by the age of `a`. A group is one table among several in a
Dataset, such as that of one sex or country.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from msxr.actuarial.contract import age_labels
from msxr.bridge.align import Input, conform
from msxr.bridge.apply import apply
from msxr.bridge.open_group_rule import MAX_SHARE, share_reaching
from msxr.bridge.starts import shares_at, shares_input
from msxr.bridge.timing import whole_table
from msxr.bridge.validate import check_table
from msxr.builders.closure import ATTRIBUTES
from msxr.builders.endings import with_facts
from msxr.errors import ArgumentError, warn
from msxr.kernels.arrays import Bools, Floats, Ints, some
from msxr.kernels.block import Block
from msxr.kernels.checks import survivors
from msxr.kernels.ending import FOR_EVER, ORDINARY, TIMED_CLOSING
from msxr.kernels.faults import CELL, ROW
from msxr.kernels.money import two_lives
from msxr.kernels.open_group import extend_grid, overhang
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.facts import ENDING, FACT_ATTRIBUTES, LINEAR
from msxr.table.labels import AGE_TOLERANCE, show
from msxr.table.sources import STORED

_MAX_UNSEEN = 0.05  # Wide intervals may hide this share of the years that one life lives alone.


@dataclass(frozen=True)
class _Life:
    """One of the two lives: its table, from the age at the position `first` on.

    Attributes
    ----------
    closure
        What happens after its last age: nobody is alive ("absorb"), "open" or "truncate".
    exit
        The age at which the last life ends, if ``ax`` puts that after its interval; else -inf.
    warned
        Whether many lives reach an open age group, of which the user has been warned.
    """

    chain: Chain
    first: int
    closure: str
    exit: float
    warned: bool

    @classmethod
    def of(cls, ds: xr.Dataset, age: float, name: str) -> _Life:
        """Read the table that the user calls `name`, and warn of its open age group."""
        chain = schema.read(ds)
        # Two selections from one table, as of a husband and a wife, must not select each other.
        unused = _scalars(ds)
        if "initial" in ds.variables and ds["initial"].isnull().all():  # Its age was cut off.
            unused.append("initial")
        chain = replace(chain, table=chain.table.drop_vars(unused))
        first = chain.start(age)

        def ending(block: Block) -> Floats:
            """Three numbers for each group, which say how its table ends.

            They are whether anybody survives the last row, the age `exit`, and the share of lives
            that reach an open age group.
            """
            remain = some(survivors(block.probability[:, -1]))
            in_group = block.in_open_group[..., None]
            if block.open_rows is not None:
                in_group = in_group | block.open_rows
            share = share_reaching(replace(block, starts=(first,)), in_group)
            return np.stack([remain, overhang(block), share], axis=1)

        timing = replace(whole_table(chain), reads_rate=False)
        found = apply(chain, ending, {"_end": [0, 1, 2]}, timing=timing)
        remain, last, share = found.values.reshape(-1, 3).max(axis=0)
        if share > MAX_SHARE:
            warn(
                f"In the table {name}, up to {share:.0%} of lives reach an open age group such as "
                "85+. The table gives only the mean for such a group, but the years that two lives "
                "share depend on how their deaths are spread over the ages. Open the group with "
                f"{name}.mslt.extend(to=110); add law='constant' if its rates really do hold for "
                "life."
            )
        closure = "absorb" if not remain else "open" if chain.open_ended else "truncate"
        chain = replace(chain, open_ended=closure == "open").unwarned()
        return cls(chain, first, closure, last, share > MAX_SHARE)

    @property
    def width(self) -> Floats:
        """The widths of the intervals from `first` on."""
        return self.chain.width[self.first :]

    def rows(self, width: Floats) -> int:
        """The number of intervals that the joint table needs to follow this life to its end.

        `width` holds the widths of the joint table's intervals in years. If the life outlasts them,
        further intervals are as wide as the last.
        """
        edges = self.chain.age[self.first] + np.cumsum(width)
        if self.exit <= edges[-1]:
            return max(len(self.width), int(np.searchsorted(edges, self.exit - AGE_TOLERANCE)) + 1)
        return len(width) + int(np.ceil((self.exit - AGE_TOLERANCE - edges[-1]) / width[-1]))

    def matrices(self, width: Floats, suffix: str) -> xr.DataArray:
        """This life's probabilities, timings and rates, on the joint table's intervals of these
        widths.

        The three lie along ``_layer``. The life's own grid is continued if the joint table is
        longer. The dimensions of its states end in `suffix`, so that xarray keeps the two lives
        apart.
        """
        chain, first = self.chain, self.first
        longer = np.append(chain.width, width[len(self.width) :])
        age = np.append(chain.age, chain.age[-1] + np.cumsum(longer[chain.given - 1 : -1]))
        stop = first + len(width)

        def kernel(block: Block) -> Floats:
            """The life's matrices on its continued grid, at the ages of the joint table."""
            return two_lives.life_matrices(block, age, longer)[:, :, first:stop]

        states = np.arange(len(chain.destinations))
        output = {"_layer": np.arange(3), "_step": np.arange(len(width))}
        output |= {f"_from{suffix}": states, f"_to{suffix}": states}
        return apply(chain, kernel, output, timing=whole_table(chain))

    def shares(self, suffix: str) -> xr.DataArray | None:
        """The starting distribution at `first`, over the destinations, if the table has one."""
        chain, first = self.chain, self.first
        if "initial" not in chain.table.variables and len(chain.origins) > 1:
            return None
        given = shares_input(chain, True)
        assert given is not None
        by_age, absorbing = "age" in given.data.dims, len(chain.absorbing)

        def kernel(block: Block, initial: Floats) -> Floats:
            """The starting distribution at the life's first age, with 0 in absorbing states."""
            shares = shares_at(block, initial, by_age, slice(first, first + 1))[:, 0]
            return np.pad(shares, [(0, 0), (0, absorbing)])

        output = {f"_from{suffix}": np.arange(len(chain.destinations))}
        return apply(chain, kernel, output, inputs={"initial": given})


def joint_lives(a: xr.Dataset, b: xr.Dataset, *, ages: Sequence[float]) -> xr.Dataset:
    """The table of two independent lives, for joint-life and last-survivor benefits.

    Its states are pairs such as ``"alive|dead"``. The probability of a pair's transition is the
    product of those of its two lives. A pair is absorbing once both lives are, so the table goes on
    until the later life ends. Joint, last-survivor and reversionary benefits are annuities and
    insurances on the right pairs. For three lives, join the result with a third table.

    The result has ``rate`` if constant rates give both tables, as they give any ordinary life
    table. Value a benefit that depends on the order of two deaths with ``timing="exact"``, which
    also orders two deaths in the same interval.

    Parameters
    ----------
    a, b : xarray.Dataset
        Life tables whose intervals agree from `ages` on. Group dimensions with the same name are
        paired by label, and the others are crossed. From a select table, first choose each life's
        age at selection, as in ``ds.sel(issue_age=50)``.
    ages : (float, float)
        The ages of the two lives at the same moment, each on its table's grid.

    Returns
    -------
    xarray.Dataset
        A life table by the age of `a`, held in memory. It has ``initial`` if the starting
        distributions of both lives are known.

    Warns
    -----
    MsxrWarning
        If a truncated table cuts the other life short; if over a tenth of either life reach an
        open age group such as 85+; or if probabilities over intervals of more than a year hide 5%
        of the years that one life lives alone.

    Notes
    -----
    If either table has ``ax``, a transition of one life keeps its time. Transitions of both lives
    in one interval happen together, at the mean of their times.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> couple = msxr.joint_lives(ds, ds, ages=(0, 0))
    >>> couple.origin.values.tolist()
    ['alive|alive', 'alive|dead', 'dead|alive']
    >>> couple.mslt.annuity(interest=0, payment="due", age=0, initial=True).values
    array([1.25, 0.25, 0.25])
    """
    if np.shape(ages) != (2,) or any(age is None for age in ages):
        raise ArgumentError(f"ages={ages!r} must be two ages, that of a and that of b: (65, 62).")
    lives = _Life.of(a, ages[0], "a"), _Life.of(b, ages[1], "b")
    width, open_ended = _common_grid(*lives)
    chain, other = (life.chain for life in lives)
    labels = np.array([f"{i}|{j}" for i in chain.destinations for j in other.destinations])
    alive = [np.isin(c.destinations, c.origins) for c in (chain, other)]
    transient = np.logical_or.outer(*alive)
    rows = np.flatnonzero(transient)
    columns = np.append(rows, np.flatnonzero(~transient))

    ours, theirs = (life.matrices(width, k) for life, k in zip(lives, "ab", strict=True))
    theirs = _in_our_order(chain, theirs.compute(), 4)
    layers = xr.apply_ufunc(
        lambda one, two: two_lives.pair_matrices(one, two, rows, columns),
        ours.compute(),
        theirs,
        input_core_dims=[ours.dims[-4:], theirs.dims[-4:]],
        output_core_dims=[("_layer", *CELL)],
    )
    ds = xr.Dataset({"probability": layers.isel(_layer=0, drop=True)})
    if "ax" in a.variables or "ax" in b.variables:
        ds["ax"] = layers.isel(_layer=1, drop=True).variable * xr.Variable("age", width)
    cells = np.moveaxis(layers.values.reshape(-1, *layers.shape[-4:]), 1, 0)
    probability = np.nan_to_num(cells[0])
    if two_lives.rates_fit(probability, cells[2], width):
        ds["rate"] = layers.isel(_layer=2, drop=True).variable
    from_rates = "rate" in ds and all("rate" in table.variables for table in (a, b))
    if not from_rates and not any(life.warned for life in lives):
        _warn_if_wide(probability, np.logical_and.outer(*alive).ravel()[rows], width)
    age = chain.age[lives[0].first] + np.append(0, np.cumsum(width[:-1]))
    age = age_labels(chain, lives[0].first, age)
    flags = np.zeros(len(age), dtype=np.int8)
    flags[-1] = open_ended
    ds = ds.drop_vars("_step", errors="ignore").assign_coords(
        {name: a[name].variable for name in _scalars(a) if _agree(a, b, name)},
    )
    ds = ds.assign_coords(
        age=age,
        origin=labels[rows],
        destination=labels[columns],
        width=("age", width),
        open_ended=("age", flags),
    )
    if (initial := _initial(lives, rows, len(age))) is not None:
        ds = ds.merge({"initial": initial}, join="exact", compat="override")
    for name in filter(ds.variables.__contains__, ATTRIBUTES):
        ds.variables[name].attrs = dict(ATTRIBUTES[name])
    return check_table(_with_ending(ds, open_ended))


def _with_ending(ds: xr.Dataset, open_ended: bool) -> xr.Dataset:
    """The joint table with the facts that a table states. It has no open age group of its own.

    The facts are the variables that say how the table ends, and that its rates do not use the
    linear method.
    """
    alive = ds["probability"].sel(destination=ds["origin"].values).sum(CELL[1:]).variable
    codes = np.where(alive > 0, ORDINARY, TIMED_CLOSING)
    if open_ended:
        codes[..., -1] = np.where(codes[..., -1] == ORDINARY, FOR_EVER, TIMED_CLOSING)
    ds = with_facts(ds.assign({ENDING: (alive.dims, codes)}), rates=False)
    if "rate" in ds:
        ds[LINEAR] = alive.dims, np.zeros(codes.shape, np.int8), FACT_ATTRIBUTES[LINEAR]
    return ds


def _warn_if_wide(probability: Floats, both: Bools, width: Floats) -> None:
    """Warn if intervals of over a year hide many of the years that one life lives alone.

    Two lives that end in the same interval leave no survivor in the joint table. `both` marks the
    joint states in which both lives are alive.
    """
    if width.max() <= 1 + AGE_TOLERANCE:
        return
    share = np.nan_to_num(two_lives.years_alone_unseen(probability, both, width)).max()
    if share > _MAX_UNSEEN:
        warn(
            "The intervals are wide for these lives: two who die in one interval leave no "
            f"survivor, which takes about {share:.0%} off the years that one lives alone. Join "
            "tables on a finer grid, from ds.mslt.regrid(width=1)."
        )


def _initial(lives: tuple[_Life, _Life], rows: Ints, ages: int) -> xr.DataArray | None:
    """The product of the lives' starting distributions at the youngest age, if both have one.

    This is the starting distribution of the joint table. `rows` are the positions, among all pairs
    of states, of the pairs in which somebody is alive. The result is NaN at the later of the
    `ages`.
    """
    one, two = (life.shares(k) for life, k in zip(lives, "ab", strict=True))
    if one is None or two is None:
        return None
    both = (one * _in_our_order(lives[0].chain, two, 1)).transpose(..., "_froma", "_fromb")
    shares = both.values.reshape(*both.shape[:-2], -1)[..., rows]
    values = np.full((*shares.shape[:-1], ages, len(rows)), np.nan)
    values[..., 0, :] = np.where(np.isnan(shares).any(axis=-1, keepdims=True), np.nan, shares)
    if np.isnan(values).all():
        return None
    groups = both.isel(_froma=0, _fromb=0, drop=True)
    return xr.DataArray(values, groups.coords, (*groups.dims, *ROW))


def _scalars(ds: xr.Dataset) -> list[str]:
    """The scalar coordinates that name a group.

    They are left by a selection such as ``sel(sex="male")``. The joint table keeps only those on
    which both lives agree.
    """
    others = ("width", "open_ended", *STORED)
    return [str(name) for name, coord in ds.coords.items() if not coord.ndim and name not in others]


def _agree(a: xr.Dataset, b: xr.Dataset, name: str) -> bool:
    """Whether both tables have the same value of the coordinate `name`."""
    return name in b.coords and a.variables[name].equals(b.variables[name])


def _in_our_order(chain: Chain, theirs: xr.DataArray, core: int) -> xr.DataArray:
    """An array of the second life, with the groups that both have matched to the first's.

    `chain` is the table of the first life. The last `core` dimensions of `theirs` are not groups.
    """
    return conform(chain, Input(theirs, tuple(map(str, theirs.dims[-core:])), "b"))


def _common_grid(a: _Life, b: _Life) -> tuple[Floats, bool]:
    """The widths of the joint table's intervals, and whether its last row repeats."""
    width = max(a.width, b.width, key=len)
    lengths = [life.rows(width) for life in (a, b)]
    closures = [life.closure for life in (a, b)]
    open_ended = "open" in closures and "truncate" not in closures
    # A life that has ended must be out of the way before the other's last row can repeat.
    rows = max(n + (open_ended and c == "absorb") for n, c in zip(lengths, closures, strict=True))
    for life, other, name in ((a, 1, "a"), (b, 0, "b")):
        if life.closure == "truncate" and len(life.width) <= rows:
            rows = len(life.width)
            if closures[other] == "open" or lengths[other] > rows:
                warn(
                    f"The table {name} is truncated at age {show(life.chain.edges[-1])}, so the "
                    "joint table ends there, and the other life's later years are not counted. "
                    f"To keep them, build {name} with closure='absorb' or 'open'."
                )
    repeating = [life.width[-1] for life in (a, b) if life.closure == "open"] or [width[-1]]
    width = np.append(width, np.full(max(rows - len(width), 0), repeating[0]))[:rows]
    for life in (a, b):
        start = life.chain.age[life.first :]
        age, own = extend_grid(start, life.width, rows if life.closure == "open" else 0)
        if (differs := abs(own[:rows] - width[: len(own)]) > AGE_TOLERANCE).any():
            x = int(differs.argmax())
            raise ArgumentError(
                f"The two lives need the same intervals, but {show(age[x] - age[0])} years on, at "
                f"age {show(age[x])} of {'a' if life is a else 'b'}, one is {show(own[x])} wide "
                f"and the other {show(width[x])}. Choose other ages, or put both on one grid."
            )
    return width, open_ended
