"""The stated Monte Carlo errors, against the scatter of many independent runs."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rpickle_fd.inference.sampler import Draws
from rpickle_fd.posterior.diagnostics.monte_carlo import autocorrelation_time, monte_carlo_errors


def autoregressive(correlation, shape):
    noise = np.random.default_rng(0).standard_normal((shape[0] + 200, *shape[1:]))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)[200:]


def require_errors(draws):
    """Each column of the coefficients is an independent run, of a quantity with mean 0 and deviation 1."""
    values = draws.coefficients
    actual = np.sqrt(np.mean(values.mean(axis=0) ** 2)), np.sqrt(np.mean((values.std(axis=0) - 1) ** 2))
    assert monte_carlo_errors(draws) == pytest.approx(actual, rel=0.2)


@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.8])
@pytest.mark.parametrize("chains", [1, 4])
def test_the_errors_of_markov_chains(correlation, chains):
    require_errors(
        Draws(
            "nuts",
            autoregressive(correlation, (2000 // chains, chains, 400)).reshape(2000, -1),
            chains=chains,
            correlated=True,
        )
    )


def test_heavy_tails_raise_the_error_of_the_deviation():
    require_errors(Draws("corrected", np.random.default_rng(0).exponential(size=(1000, 400)) - 1))


def test_chains_that_disagree_are_worth_one_draw_each():
    apart = 0.01 * autoregressive(0.0, (500, 4, 1)).swapaxes(0, 1) + np.arange(4)[:, None, None]
    assert autocorrelation_time(apart) == pytest.approx(500, rel=0.01)
