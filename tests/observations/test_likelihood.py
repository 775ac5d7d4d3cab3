"""The likelihood's normalized density, and a prior and a noise model that are not Gaussian."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import diffusion, require_taylor_rates
from scipy import stats

import rpickle_fd as rp
from rpickle_fd.observations import noise as noise_module
from rpickle_fd.observations.covariance import NoiseCovariance
from rpickle_fd.observations.noise import GaussianNoise

KERNEL = rp.Matern(1.5, 0.3, 0.4)
POINTS = np.random.default_rng(0).random((12, 2))
BANDED = sp.diags([0.1, 0.3, 0.1], [-1, 0, 1], shape=(12, 12), format="csr")
BLOCKS = {
    "kernel": NoiseCovariance(KERNEL, POINTS),
    "repeated points": NoiseCovariance(KERNEL, np.tile(POINTS[:4], (3, 1))),
    "vecchia": NoiseCovariance(KERNEL, POINTS),
    "sparse matrix": NoiseCovariance(BANDED, np.arange(12)),
}


@pytest.mark.parametrize("kind", BLOCKS)
def test_gaussian_noise_has_scipys_density(kind, monkeypatch):
    monkeypatch.setattr(noise_module, "DENSE_LIMIT", 5 if kind == "vecchia" else 100)
    rng = np.random.default_rng(1)
    std, rows, errors = rng.uniform(0.1, 2, 15), np.arange(2, 14), rng.standard_normal(15)
    covariance = np.diag(std**2)
    covariance[np.ix_(rows, rows)] += BLOCKS[kind].between(slice(None), slice(None))
    noise = GaussianNoise(std, [(rows, BLOCKS[kind])])
    residual = noise.linearize(errors, np.zeros(15)).values
    exact = stats.multivariate_normal(cov=covariance).logpdf(errors)
    assert -0.5 * residual @ residual - noise.log_normalizer(np.zeros(15)) == pytest.approx(exact, rel=1e-7)


def test_a_posed_likelihood_is_the_density_of_the_users_measurements():
    case = diffusion(size=4)
    data = case.data[1]
    problem = rp.pose(case.model, state_data=data, prior=rp.GaussianPrior(KERNEL), cross_validate=False)
    y, u = case.model.parameter_space.gather(case.y), case.model.state_space.gather(case.u)
    predicted = rp.Observations(data.points, [case.u.at(point) for point in data.points]).values
    exact = stats.norm(predicted, data.noise).logpdf(data.values).sum()
    assert problem.likelihood.log_density(y, u) == pytest.approx(exact)


@pytest.mark.parametrize("residual_variance", [0, 1e-3])
def test_a_bounded_prior_with_log_normal_noise_has_its_derivatives_and_its_density(residual_variance):
    case = diffusion(size=3, nonlinear=True)
    heads = rp.Observations(case.data[1].points, case.data[1].values, rp.noise.LogNormal(0.1))
    prior = rp.CopulaPrior(KERNEL, stats.lognorm(0.5, loc=-1))
    problem = rp.pose(case.model, None, heads, prior=prior, cross_validate=False, residual_variance=residual_variance)
    require_taylor_rates(problem)
    point, likelihood = problem.at(rp.find_map(problem).coefficients), problem.likelihood
    exact = stats.lognorm(0.1, scale=likelihood.operator(point.y, point.u)).logpdf(likelihood.values).sum()
    assert likelihood.log_density(point.y, point.u) == pytest.approx(exact)
