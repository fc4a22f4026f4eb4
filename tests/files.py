"""One small table, to be written in many ways, and its expectancies worked out by hand."""

import pandas as pd
from numpy.testing import assert_allclose

import msxr

STATES = ("healthy", "ill", "dead")
ROWS = {
    (50, "healthy"): (0.7, 0.2, 0.1),
    (50, "ill"): (0.25, 0.5, 0.25),
    (51, "healthy"): (0.5, 0.3, 0.2),
    (51, "ill"): (0.1, 0.5, 0.4),
    (52, "healthy"): (0.0, 0.0, 1.0),
    (52, "ill"): (0.0, 0.0, 1.0),
}
# I/2 + U(50) + U(50) U(51)
YEARS = [[0.5 + 0.7 + 0.37, 0.2 + 0.31], [0.25 + 0.175, 0.5 + 0.5 + 0.325]]

LONG = pd.DataFrame(
    [(*key, to, p) for key, row in ROWS.items() for to, p in zip(STATES, row, strict=True)],
    columns=["age", "origin", "destination", "probability"],
)
CSV = LONG.to_csv(index=False, lineterminator="\n")


def wide(pattern, states=STATES, rows=LONG):
    """A column for each move, named by `pattern`."""
    code = dict(zip(STATES, states, strict=True))
    moves = [pattern.format(code[a], code[b]) for a, b in rows[["origin", "destination"]].values]
    table = rows.assign(move=moves).pivot(index="age", columns="move", values="probability")
    return table[list(dict.fromkeys(moves))].reset_index()


def saved(folder, content, name="table.csv"):
    """The path of a file with this text, these bytes or this frame."""
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False, lineterminator="\n")
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(folder, content, **options):
    return msxr.read_table(saved(folder, content), **options)


def assert_is_the_table(ds, states=STATES):
    assert set(ds.destination.values) == set(states)
    assert ds.age.values.tolist() == [50, 51, 52]
    living = list(states[:2])
    assert_allclose(ds.mslt.expectancy(age=50).sel(origin=living, state=living), YEARS, atol=1e-12)
