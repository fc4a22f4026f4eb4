"""The distribution recursion: both engines, and the formula taken literally."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import msxr
from msxr.kernels.distributions.recursion import distribute
from tests.tables import random_table

pytest.importorskip("numba")


def under_both(work):
    for engine in ("0", "always"):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("MSXR_COMPILED", engine)
            yield work()


def literally(probability, gain, shape):
    tables, ages, states, destinations = probability.shape
    f = np.zeros((tables, ages + 1, destinations, *shape))
    f[:, -1, :, 0, 0] = f[:, :, states:, 0, 0] = 1
    for b, back, i, j in np.ndindex(probability.shape):
        x = ages - 1 - back
        shift = gain[:, b % gain.shape[1], x, i, j]
        f[b, x, i] += probability[b, x, i, j] * np.roll(f[b, x + 1, j], shift, (0, 1))
    return f[:, :, :states]


@pytest.mark.slow
@settings(max_examples=60)
@given(st.data(), st.integers(0, 999), st.booleans(), st.booleans())
def test_any_gains(data, seed, by_table, paired):
    rng = np.random.default_rng(seed)
    tables, ages, states = rng.integers(1, [4, 6, 10])
    cells = (tables, ages, states, states + rng.integers(0, 3))
    probability = rng.random(cells) * (rng.random(cells) < 0.7)
    most = data.draw(st.sampled_from([(0, 1), (2, 2), (1, 20)]))
    gain = np.stack([rng.integers(0, n + 1, (tables if by_table else 1, *cells[1:])) for n in most])
    if data.draw(st.booleans()):  # a part for the origin and one for the destination
        gain = gain[..., :1] + gain[..., :1, :]
    gain[0] *= paired
    shape = tuple((gain.max(axis=(1, 3, 4)).sum(axis=1) + 1).tolist())
    starts = rng.permutation(ages)[: rng.integers(1, ages + 1)]

    expected = literally(probability, gain, shape)[:, starts]
    for found in under_both(lambda: distribute(probability, gain, starts, shape)):
        assert_allclose(found, expected, rtol=1e-13)
        assert_array_equal(found == 0, expected == 0)


@pytest.mark.filterwarnings("ignore:Up to .* of lives reach the open age group")
@pytest.mark.parametrize("kind", ["absorb", "open", "truncate", "85+"])
def test_the_engines_agree_through_the_measures(kind):
    closure = "absorb" if kind == "85+" else kind
    ds = random_table(ages=range(70, 85), states=5, causes=6, closure=closure, sex=["f", "m"])
    if kind == "85+":
        ds["ax"] = xr.DataArray([6.9, 5.2], {"sex": ds.sex}).where(ds.age == 85)
    mask = (ds.age < xr.DataArray([75, 80], {"sex": ds.sex})) & (ds.origin != "s0")
    for work in (
        lambda: ds.mslt.occupation_time("s1", age=[80, 70], timing={("s0", "s1"): 0.25}),
        lambda: ds.mslt.occupation_time(mask, conditional=True, initial=True),
        lambda: ds.mslt.joint_occupation_time(["s0", "s1"], mask, between=(72, None)),
        lambda: ds.mslt.episode_count("s2"),
        lambda: ds.mslt.transition_count((None, "s2"), between=(70, 80)),
        lambda: ds.mslt.final_exit("s2", between=(None, 85)),
    ):
        plain, compiled = under_both(work)
        xr.testing.assert_allclose(compiled, plain, rtol=1e-12, atol=0)


def test_the_engines_give_the_same_error():
    ds = random_table(sex=["f", "m"])
    ds.probability[1, 2, 0, 0] += 0.1

    def message():
        with pytest.raises(msxr.TableError, match="sum to 1.1 .*sex='m'") as caught:
            ds.mslt.occupation_time("s0")
        return str(caught.value)

    plain, compiled = under_both(message)
    assert plain == compiled


def test_the_compiled_recursion_writes_nothing_outside_its_result(monkeypatch):
    monkeypatch.setenv("MSXR_COMPILED", "always")
    with pytest.raises(IndexError, match="outside the result"):
        distribute(np.ones((1, 1, 1, 2)), np.full((2, 1, 1, 1, 2), 3), np.array([0]), (2, 2))
