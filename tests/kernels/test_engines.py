"""Compiled code against NumPy, and the cases in which NumPy takes over."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msxr
from msxr.kernels import batches
from msxr.kernels.batches import laid_out
from msxr.kernels.checks import is_stochastic
from msxr.kernels.compiled import dispatch
from msxr.kernels.rates import constant_rates
from msxr.kernels.recursion import backward, backward_years
from tests.tables import random_rates, random_table

pytest.importorskip("numba")

SEEDS = st.integers(0, 2**16)


def in_both(work):
    results = []
    for setting in ("0", "always"):
        with mock.patch.dict(os.environ, MSXR_COMPILED=setting):
            results.append(work())
    return results


def assert_engines_agree(work):
    plain, compiled = in_both(work)
    np.testing.assert_allclose(compiled, plain, rtol=1e-12, atol=0)


def stochastic(rng, *shape):
    values = rng.random(shape) * (rng.random(shape) < 0.7)
    values[..., -1] += 0.1
    return values / values.sum(axis=-1, keepdims=True)


@given(SEEDS, st.integers(1, 8), st.sampled_from([1, 5, 70]), st.booleans())
def test_the_exponential(seed, states, tables, batch_fast):
    rng = np.random.default_rng(seed)
    rate = stochastic(rng, tables, 3, states, states + 2) * 10 ** rng.uniform(-3, 1, (3, 1, 1))
    rate = laid_out(rate, batch_fast=batch_fast)
    assert_engines_agree(lambda: np.concatenate(constant_rates(rate, [0.5, 1, 5]), axis=-1))


@given(SEEDS, st.integers(1, 4), st.integers(1, 6), st.booleans(), st.booleans(), st.booleans())
def test_the_backward_recursion(seed, states, ages, open_ended, step_fast, reward_fast):
    rng = np.random.default_rng(seed)
    step = laid_out(stochastic(rng, 9, ages, states, states + 1), batch_fast=step_fast)
    reward = rng.random((9, ages, states, 2))
    assert_engines_agree(
        lambda: backward(
            step[..., :states], laid_out(reward.copy(), batch_fast=reward_fast), open_ended
        )
    )


@pytest.mark.slow
@given(
    SEEDS, st.sampled_from([1, 3, 5]), st.integers(1, 5), st.sampled_from([0, 1, 2]), st.booleans()
)
def test_the_recursion_of_years(seed, states, ages, columns, open_ended):
    rng = np.random.default_rng(seed)

    def broadcast(*shape):
        return [size if rng.random() < 0.5 else 1 for size in shape]

    probability = stochastic(rng, 4, ages, states, states + 2)
    before = rng.random((*broadcast(4), ages, *broadcast(states, states + 2)))
    amount = rng.random((*broadcast(4, ages), states, columns)) if columns else None
    weight = rng.random((*broadcast(4), ages)) if seed % 2 else None
    assert_engines_agree(
        lambda: backward_years(probability, before, 1 - before, open_ended, amount, weight)
    )


@pytest.mark.parametrize("batch_fast", [False, True])
@pytest.mark.parametrize("ends", [1, 2, 3, 4, 5, 6])
def test_the_check_finds_a_fault_in_any_cell(ends, batch_fast):
    good = stochastic(np.random.default_rng(0), 3, 2, 1, ends)
    assert in_both(lambda: is_stochastic(laid_out(good, batch_fast=batch_fast))) == [True, True]
    for cell in np.ndindex(good.shape):
        for change in (np.nan, np.inf, 2e-6, -2e-6, -2):
            bad = good.copy()
            bad[cell] += change
            if change == -2 and ends > 1:  # the row still sums to 1
                bad[cell[:-1]][cell[-1] - 1] += 2
            bad = laid_out(bad, batch_fast=batch_fast)
            assert in_both(lambda b=bad: is_stochastic(b)) == [False, False]


@pytest.mark.parametrize("timing", [None, "linear", "cubic", "exact", {("s0", "s1"): 0.2}])
@pytest.mark.parametrize("closure", ["absorb", "open"])
def test_a_whole_job(timing, closure):
    rates = random_rates(draw=range(30))
    assert_engines_agree(
        lambda: msxr.from_rates(rates, closure=closure).mslt.expectancy(
            timing=timing, between=(51, None)
        )
    )


@pytest.mark.parametrize("ages", [1, 2, 4])
@pytest.mark.parametrize("options", [{}, {"total": True, "between": (51, 54)}, {"timing": 0.2}])
@pytest.mark.parametrize("closure", ["absorb", "open"])
def test_a_long_block_is_taken_a_few_ages_at_a_time(closure, options, ages, monkeypatch):
    monkeypatch.setenv("MSXR_COMPILED", "0")
    ds = random_table(closure=closure, draw=range(30))
    whole = ds.mslt.expectancy(**options)
    monkeypatch.setattr(batches, "_BLOCK_CELLS", 1)
    monkeypatch.setattr(batches, "_RUN_CELLS", ages * ds.probability[:, 0].size)
    np.testing.assert_allclose(ds.mslt.expectancy(**options), whole, rtol=1e-14)
    ds.probability[17, -1, 1, 0] += 0.1
    with pytest.raises(msxr.TableError, match="sum to 1.1 .* draw=17"):
        ds.mslt.expectancy(**options)


@pytest.mark.parametrize("value", [np.nan, np.inf, -0.1, 0.9])
def test_the_errors_are_the_same(value):
    ds = random_table(draw=range(30))
    ds.probability[17, 2, 1, 0] = value

    def message():
        with pytest.raises(msxr.TableError, match="draw=17, age=52, origin='s1'") as raised:
            ds.mslt.expectancy()
        return str(raised.value)

    plain, compiled = in_both(message)
    assert plain == compiled


def test_the_size_of_the_whole_work_chooses_the_engine(monkeypatch):
    monkeypatch.delenv("MSXR_COMPILED", raising=False)
    assert dispatch.compiled_module("recursion", dispatch.LARGE) is not None
    assert dispatch.compiled_module("recursion", dispatch.LARGE - 1) is None
    with dispatch.as_part_of_work(dispatch.LARGE):
        assert dispatch.compiled_module("recursion", 1) is not None
    assert dispatch.compiled_module("recursion", 1) is None


JOB = """
import sys, numpy as np, xarray as xr, msxr
{prelude}
rate = np.full(({tables}, 100, 1, 2), 0.25) * [0, 1]
coords = dict(age=range(100), origin=["alive"], destination=["alive", "dead"])
ds = msxr.from_rates(xr.DataArray(rate, coords, ("draw", *coords)), closure="open")
assert abs(ds.mslt.expectancy(timing="exact") - 4).max() < 1e-12
assert abs(ds.mslt.expectancy(timing="end") + 1 / np.expm1(-0.25)).max() < 1e-12
print(sys.modules.get("numba") is not None, "msxr.kernels.compiled.recursion" in sys.modules)
"""


def run_job(tables=10_000, prelude="", folder=Path(msxr.__file__).parents[1], **environment):
    """Whether Numba was imported, and whether a compiled module was."""
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", JOB.format(**locals())],
        env={**os.environ, "MSXR_COMPILED": "", **environment},
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.stderr == ""
    return tuple(word == "True" for word in done.stdout.split())


@pytest.mark.slow
class TestInAFreshProcess:
    def test_large_work_is_compiled(self):
        assert run_job() == (True, True)

    def test_small_work_does_not_import_numba(self):
        assert run_job(tables=500) == (False, False)

    def test_switched_off(self):
        assert run_job(MSXR_COMPILED="0") == (False, False)

    def test_numba_is_missing(self):
        assert run_job(prelude="sys.modules['numba'] = None") == (False, False)

    @pytest.mark.parametrize("source", ["raise OSError('no libllvmlite')", "config = None"])
    def test_numba_is_broken(self, tmp_path, source):
        (tmp_path / "numba.py").write_text(source)
        assert not run_job(prelude=f"sys.path.insert(0, {str(tmp_path)!r})")[1]

    def test_no_cache_can_be_written(self, tmp_path):
        package = tmp_path / "msxr"
        shutil.copytree(
            Path(msxr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
        )
        blocked = package / "kernels" / "compiled" / "__pycache__"
        blocked.touch()  # a file in the way stops the superuser too
        places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
        assert run_job(folder=tmp_path, **places) == (True, False)


def test_forcing_an_engine_that_does_not_load_is_an_error(monkeypatch):
    monkeypatch.setenv("MSXR_COMPILED", "always")
    with pytest.raises(ImportError, match="do not load: ModuleNotFoundError"):
        dispatch.compiled_module("absent")
