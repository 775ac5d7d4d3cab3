"""The estimate of the remaining bias, on autoregressive chains whose bias is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpickle_fd.inference.samplers.corrected.convergence import Convergence


def traces(rates, shifts, chains=400, moves=8, spread=1.0, seed=0):
    """Chains for a standard normal target, which start ``shifts`` away from its mean with this ``spread``."""
    rng, rates = np.random.default_rng(seed), np.asarray(rates)
    states = [shifts + spread * rng.standard_normal((chains, len(rates)))]
    for _ in range(moves):
        states.append(rates * states[-1] + np.sqrt(1 - rates**2) * rng.standard_normal(states[0].shape))
    return np.stack(states, axis=1)


@given(st.floats(0.2, 0.95), st.floats(0.5, 3), st.integers(0, 1000))
def test_the_bias_of_one_slow_quantity_among_fast_ones_is_not_underestimated(rate, shift, seed):
    chains = traces([rate, *[0.1] * 9], [shift, *[0.0] * 9], seed=seed)
    assert Convergence.of(chains).bias(8) > 0.6 * shift * rate**8 - 0.01


@given(st.integers(-6, 6), st.integers(-1000, 1000))
def test_the_estimate_has_no_units(log_scale, offset):
    chains = traces([0.5, 0.3], [1.0, 0.0])
    assert Convergence.of(10.0**log_scale * (chains + offset)).bias(4) == pytest.approx(Convergence.of(chains).bias(4))


def test_fast_chains_need_few_moves():
    convergence = Convergence.of(traces([0.3] * 10, [1.0] * 10))
    assert convergence.moves_for(0.05) == 3 and convergence.bias(8) < 0.01


@pytest.mark.parametrize("rate", [0.9999, 1.0])
def test_moves_that_go_nowhere_bound_nothing(rate):
    assert Convergence.of(traces([rate, 0.1, 0.1], [1.0, 0, 0], chains=16)).bias(8) > 1


def test_a_start_that_is_only_too_narrow_counts_as_biased():
    assert Convergence.of(traces([0.9], [0.0], spread=0.2, moves=2)).bias(2) > 0.3


@pytest.mark.parametrize("seed", range(5))
def test_a_fast_part_of_a_quantity_does_not_hide_its_slow_part(seed):
    chains = traces([0.9, 0.0], [1.5, 0.0], seed=seed).sum(axis=2, keepdims=True)
    assert Convergence.of(chains).bias(8) > 0.4 * 1.5 * 0.9**8 / np.sqrt(2)


@pytest.mark.parametrize("seed", range(5))
def test_a_bias_that_the_first_move_removes_is_not_charged_to_the_slow_part(seed):
    chains = traces([0.8, 0.0], [0.5, 4.0], chains=4000, seed=seed).sum(axis=2, keepdims=True)
    assert Convergence.of(chains).bias(8) < 2 * 0.5 * 0.8**8 / np.sqrt(2)
