"""The exponential against SciPy's and against closed forms, in whichever engine is chosen."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import msxr
from msxr.kernels.arrays import is_batch_fast
from msxr.kernels.batches import laid_out
from msxr.kernels.exponential import expm, flow_and_integral
from msxr.kernels.rates import constant_rates, generator
from tests.tables import random_rates


def sparse_rates(seed, states, causes, scale, lead=(3, 4)):
    rng = np.random.default_rng(seed)
    shape = (*lead, states, states + causes)
    size = scale * 10.0 ** rng.uniform(-4, 0, shape)
    return size * (rng.random(shape) < 0.4) * (1 - np.eye(*shape[-2:]))


@given(
    seed=st.integers(0, 2**16),
    states=st.sampled_from([1, 2, 3, 4, 7, 13]),
    causes=st.integers(0, 2),
    scale=st.sampled_from([0.01, 1, 30]),
    batch_fast=st.booleans(),
)
def test_probabilities_and_years_are_those_of_scipy(seed, states, causes, scale, batch_fast):
    rate, width = sparse_rates(seed, states, causes, scale), np.array([1 / 12, 1, 4, 5])
    probability, years = constant_rates(laid_out(rate, batch_fast=batch_fast), width)
    assert is_batch_fast(probability) == is_batch_fast(years) == batch_fast

    ends = states + causes
    whole = np.zeros((3, 4, ends + states, ends + states))
    whole[..., :states, :ends] = generator(rate)
    whole[..., :states, ends:] = np.eye(states)
    expected = scipy.linalg.expm(whole * width[:, None, None])[..., :states, :]
    np.testing.assert_allclose(probability, expected[..., :ends], rtol=0, atol=1e-13)
    np.testing.assert_allclose(years, expected[..., ends:], rtol=0, atol=1e-12)

    moves = (whole[..., :ends, :ends] > 0) + np.eye(ends)
    possible = np.linalg.matrix_power(moves, ends)[..., :states, :] > 0
    assert not np.signbit(probability).any()
    assert not np.signbit(years).any()
    assert (probability[~possible] == 0).all()
    assert (probability[possible] > 0).all()


@pytest.mark.parametrize("rate", [1e-300, 1e-12, 0.2499, 0.5, 3.0, 600.0, 1e300])
def test_one_state_keeps_its_relative_precision(rate):
    probability, years = constant_rates(np.array([[0.0, rate]]), 1.0)
    np.testing.assert_allclose(probability[0], [np.exp(-rate), -np.expm1(-rate)], rtol=1e-12)
    np.testing.assert_allclose(years[0, 0], -np.expm1(-rate) / rate, rtol=1e-14)


def test_growth_and_no_change():
    flow, integral = flow_and_integral(np.array([[[0.7]], [[0.0]]]), 3.0)
    np.testing.assert_allclose(flow.ravel(), [np.exp(2.1), 1], rtol=1e-14)
    np.testing.assert_allclose(integral.ravel(), [np.expm1(2.1) / 0.7, 3], rtol=1e-14)


def test_a_matrix_does_not_depend_on_its_neighbours():
    moves = generator(sparse_rates(0, 3, 0, 50, lead=(5000,)))
    np.testing.assert_allclose(expm(moves)[4321:4330], expm(moves[4321:4330]), rtol=1e-15)
    assert expm(moves[:0]).shape == (0, 3, 3)


@pytest.mark.parametrize("batch_fast", [False, True])
@pytest.mark.parametrize("high", [1e15, 1e100, 1e308])
def test_a_state_that_is_left_at_once_is_passed_through(high, batch_fast):
    rate = np.array([[0, 0.1, 0, 0.01], [0, 0, high, 0.02], [0.05, 0, 0, 0.3]])
    stack = laid_out(np.stack([rate, rate.clip(max=1)])[:, None], batch_fast=batch_fast)
    probability, years = constant_rates(stack, [5.0])
    direct = 5 * np.array([[-0.11, 0.1, 0.01], [0.05, -0.35, 0.3], [0, 0, 0]])
    expected = scipy.linalg.expm(direct)[[0, 1, 1]]
    np.testing.assert_allclose(probability[0, 0][:, [0, 2, 3]], expected, rtol=1e-13)
    spent = np.linalg.solve(direct[:2, :2] / 5, expected[:2, :2] - np.eye(2))[[0, 1, 1]]
    np.testing.assert_allclose(years[0, 0][:, [0, 2]], spent, rtol=1e-13)
    np.testing.assert_allclose(probability[1], constant_rates(stack[1], [5.0])[0], rtol=1e-14)


def test_states_that_are_swapped_at_once_share_their_mortality():
    probability, _ = constant_rates(np.array([[0, 1e18, 0.1], [1e18, 0, 0.3]]), 1.0)
    np.testing.assert_allclose(probability[:, 2], -np.expm1(-0.2), rtol=1e-13)


def test_rates_whose_sum_overflows_are_refused():
    rates = random_rates(draw=range(3))
    rates[1, 0, 0, 1:] = 1.7e308
    with np.errstate(over="ignore"), pytest.raises(msxr.TableError, match="draw=1.*too large"):
        msxr.from_rates(rates, closure="truncate")


def test_discounting_refuses_a_rate_that_would_swamp_the_others():
    rates = random_rates(causes=2, draw=range(3))
    rates[1, 2, 0, 1] = 1e14
    ds = msxr.from_rates(rates, closure="truncate")
    with pytest.raises(msxr.TableError, match="draw=1.*lost in its rounding"):
        ds.mslt.annuity(interest=0.03, timing="exact")
