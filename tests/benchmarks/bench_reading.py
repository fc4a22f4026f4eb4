"""Reading CSV files of simulated tables, against pandas.read_csv alone."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import msxr
from tests.benchmarks.harness import Figure, in_turn, peak_bytes, simulated_tables
from tests.io.published import life_table, printed


def measure(path, tables):
    """Files of 50 ages x 4 x 5 states, whose groups are left to be inferred."""
    probability = simulated_tables(tables, 50, 4).probability
    frame = probability.to_dataframe().reset_index()
    frame.insert(0, "sex", np.where(frame.draw % 2, "male", "female"))
    frame["draw"] //= 2
    frame.drop(columns=["width", "open_ended"]).to_csv(path, index=False)
    ds, peak = peak_bytes(lambda: msxr.read_table(path))
    np.testing.assert_allclose(ds.probability.sel(sex="male"), probability[1::2], rtol=1e-12)
    return *in_turn(lambda: msxr.read_table(path), lambda: pd.read_csv(path)), peak


def life_tables(path, across):
    """2,000 tables of 101 ages: with eight columns to compare, or with a column of rates each."""
    tables = [printed(life_table(level=level)) for level in np.linspace(0.5, 2, 40)]
    noise = np.random.default_rng(0).uniform(0.9, 1.1, (101, 40))
    names = ["age", "mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"]
    block = pd.concat({2000 + i: table[names] for i, table in enumerate(tables)}, names=["year"])
    if across:
        block = block.droplevel(1).set_index("age", append=True).mx.unstack("year") * noise
    frame = pd.concat(dict.fromkeys(range(50), block), names=["country"])
    frame.droplevel([] if across else [2]).to_csv(path)
    options = {"across": "year", "values": "mx", "closure": "open"} if across else {}
    return in_turn(lambda: msxr.read_table(path, **options), lambda: pd.read_csv(path))


def figures():
    with tempfile.TemporaryDirectory() as folder:
        for across, work in enumerate(("eight columns compared", "years across the columns")):
            ours, theirs = life_tables(Path(folder, "life.csv"), across)
            work = f"read_table / read_csv, 2,000 life tables, {work}"
            yield Figure(work, ours / theirs, most=3, note=f"{ours:.2f} s", known=True)
    with tempfile.TemporaryDirectory() as folder:
        found = {n: measure(Path(folder, "long.csv"), n // 1000) for n in (200_000, 2_000_000)}
    for rows, (ours, theirs, peak) in found.items():
        note = f"{ours:.2f} s, {peak / 1e6:.0f} MB"
        yield Figure(
            f"read_table / read_csv, {rows:,} rows", ours / theirs, most=3, note=note, known=True
        )
    small, large = found.values()
    yield Figure("read_table, ten times the rows: time", large[0] / small[0], most=12)
    yield Figure("read_table, ten times the rows: memory", large[2] / small[2], most=12)
