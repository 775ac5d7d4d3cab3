"""The Matérn kernel of any smoothness, against Bessel functions and its limits."""

import math

import firedrake as fd
import numpy as np
import pytest
from problems import gaussian_posterior, source_problem
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import rpickle_fd as rp


def bessel(smoothness, distance):
    z = math.sqrt(2 * smoothness) * np.maximum(distance, 1e-14)
    return 2 ** (1 - smoothness) / gamma(smoothness) * z**smoothness * kv(smoothness, z)


@pytest.mark.parametrize("smoothness", [0.001, 0.1, 0.75, 1, 2.0, 3.5, 15.0])
def test_the_kernel_is_the_bessel_formula(smoothness):
    distance = np.geomspace(1e-12, 1e4, 5000)
    kernel = rp.Matern(smoothness, 2.0, 1.0)
    assert np.abs(kernel.of_distance(distance) - 2 * bessel(smoothness, distance)).max() < 1e-11
    assert kernel.of_distance(np.array([0.0, 1e-300])).tolist() == [2.0, 2.0]
    assert 0 <= kernel.of_distance(np.array([np.inf])) < 1e-24


@pytest.mark.parametrize("smoothness", [300.0, 1e6, 1e300])
def test_a_large_smoothness_approaches_the_squared_exponential(smoothness):
    distance = np.append(0, np.geomspace(1e-200, 1e3, 5000))
    error = rp.Matern(smoothness, 1.0, 1.0).of_distance(distance) - np.exp(-(distance**2) / 2)
    assert np.abs(error).max() < 0.25 / smoothness + 1e-11


@pytest.mark.parametrize("smoothness", [0, -1.0, math.nan, "1", True])
def test_a_smoothness_must_be_positive(smoothness):
    with pytest.raises(rp.InputError, match="smoothness must be"):
        rp.Matern(smoothness, 1.0, 1.0)


def test_any_smoothness_is_a_prior_and_a_setting():
    case = source_problem(fd.UnitSquareMesh(24, 24))
    space = case.model.parameter_space
    covariance = bessel(1.0, cdist(space.points, space.points) / 0.3)
    exact, _ = gaussian_posterior(np.zeros(space.size), covariance, case.A, case.data.values, 2e-3**2)
    posterior = rp.invert(case.model, None, case.data, prior=rp.GaussianPrior(rp.Matern(1, 1.0, 0.3)), samples=2)
    assert posterior.settings["root"] == "sparse"
    assert np.abs(space.gather(posterior.parameter.map) - exact).max() < 0.03
    fitted = rp.invert(case.model, None, case.data, mean=0.0, variance=1.0, smoothness=1.0, samples=2)
    assert fitted.settings["smoothness"] == 1.0
