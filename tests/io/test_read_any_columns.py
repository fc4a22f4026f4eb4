"""A life table with any subset of the field's columns, in any spelling, is read right or loudly."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msxr
from tests.io.published import DEMOGRAPHIC, GRIDS, expectancies, life_table, printed

SPELLINGS = [
    lambda name: name,
    lambda name: f"{name[0]}({name[1]})",
    lambda name: f"{name[0]}_x",
    lambda name: "n" + name if name in ("qx", "px", "mx", "dx", "ax", "Lx") else name,
    lambda name: {"mx": "nMx", "ax": "nAx"}.get(name, name),
    str.capitalize,
    str.upper,
]


def random_file(rng):
    """A frame, the closure that its reader gives, the expectancy, and how well that is known."""
    grid = rng.choice(list(GRIDS))
    timing, ending = (
        rng.choice(["mid", "constant", "graduated"]),
        rng.choice(["open", "closed", "cut"]),
    )
    level = rng.uniform(0.6, 3)
    true = life_table(grid, level, timing, ending, rng.uniform(0.01, 0.06))
    table = printed(true) if rng.random() < 0.7 else true
    actuarial = ["Dx", "Nx", "Cx", "Mx"] + ["Ax", "annuity", "curtate"] * (grid != "abridged")
    chosen = [name for name in DEMOGRAPHIC if rng.random() < 0.45]
    if ending == "closed" and rng.random() < 0.6:
        chosen += [name for name in actuarial if rng.random() < 0.5]
    chosen += ["deaths", "exposure"] * (rng.random() < 0.3)
    if "ax" in chosen and grid == "abridged" and ending == "closed" and rng.random() < 0.4:
        chosen[chosen.index("ax")] = "fraction"
    spell = SPELLINGS[rng.integers(len(SPELLINGS))]
    symbols = {"annuity": "ax", "curtate": "ex", "fraction": "ax"}
    symbols |= {"deaths": "Dx", "exposure": "Ex"} if rng.random() < 0.5 else {}
    columns = {}
    for name in map(str, rng.permutation(chosen)):
        symbol = symbols.get(name, name)
        heading, values = spell(symbol) if len(symbol) == 2 else symbol, table[name]
        if name in ("qx", "mx") and rng.random() < 0.2:
            heading, values = heading + " (per 1,000)" * (rng.random() < 0.5), 1000 * values
        columns.setdefault(heading, (name, values))
    kept = {name for name, _ in columns.values()}
    labels = table.age.astype(str)
    if ending == "open":
        labels.iloc[-1] += "+"
    frame = table[[]].assign(age=labels, **{k: values for k, (_, values) in columns.items()})
    allowed = 0.04
    if not kept & {"ax", "fraction", "ex", "Tx", "Lx"}:  # nothing says when people die
        allowed += 0.45 if grid == "abridged" else 0.1 + (grid != "single") * 0.3
    closure = [None, None, "absorb"][rng.integers(3)]
    if ending == "cut" and not kept & {"ex", "Tx"}:  # a closure would be the user's own guess
        closure = None
    if ending == "closed" and not kept & {"qx", "px"}:
        closure = None
    return frame, closure, true.ex[0], allowed, kept


def outcome(frame, closure):
    """The expectancy at the first age, or None if there is an error or a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            ds = msxr.read_table(frame, closure=closure)
        except (msxr.MsxrError, msxr.MsxrWarning):
            return None
    return expectancies(ds)[0].item()


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(0, 2**32))
def test_the_result_is_right_or_loud(seed):
    frame, closure, expected, allowed, _ = random_file(np.random.default_rng(seed))
    found = outcome(frame, closure)
    assert found is None or abs(found - expected) <= allowed


@given(
    st.sampled_from(list(GRIDS)),
    st.sampled_from(["mid", "constant", "graduated"]),
    st.sampled_from(["open", "closed", "cut"]),
    st.sampled_from(["qx", "px", "mx", "lx"]),
    st.sets(st.sampled_from(DEMOGRAPHIC)),
    st.sampled_from(SPELLINGS[:5]),
)
def test_a_consistent_table_that_gives_ex_is_right_and_quiet(
    grid, timing, ending, first, more, spell
):
    true = life_table(grid, 1.5, timing, ending)
    frame = printed(true)[sorted({first, "ex", *more})].rename(columns=spell)
    ds = msxr.read_table(frame.assign(age=true.age))
    assert abs(expectancies(ds) - true.ex)[true.lx.to_numpy() > 1000].max() < 0.04
