"""Every sampler against posteriors known in closed form or by quadrature."""

import numpy as np
import pytest
from firedrake import exp
from problems import algebraic, slow

import rpickle_fd as rp
from rpickle_fd.inference.samplers.nuts import mixing


@pytest.fixture(scope="module")
def linear():
    """R = 2y − u − 1 in three cells, with its exact mean and covariance."""
    y_modes, u_modes = np.array([[1, 1], [1, -1], [0, 0.5]]) * [1.0, 0.5], np.array([[0.3, 0.2], [0.3, 0], [0.3, -0.2]])
    y_modes[2] = 0  # The modes of an expansion are orthogonal.
    G = np.hstack([2 * y_modes, -u_modes]) / 0.5
    covariance = np.linalg.inv(np.eye(4) + G.T @ G)
    problem = algebraic(lambda y, u: 2 * y - u - 1, 3, y_modes, u_modes, 0.25)
    return problem, rp.find_map(problem), covariance @ G.T @ np.full(3, 2.0), covariance


@pytest.mark.parametrize("method", ["rpickle", "metropolis", slow("nuts"), "laplace"])
def test_a_linear_residual_gives_the_closed_form_posterior(linear, method):
    problem, estimate, mean, covariance = linear
    count, options = 1200, {"warmup": 60} if method == "nuts" else {}
    posterior = rp.sample(problem, estimate, count, method=method, method_options=options)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (posterior.coefficients - mean).T)
    assert np.allclose(estimate.coefficients, mean, atol=1e-8)
    assert np.abs(white.mean(axis=1)).max() < 4 / count**0.5
    assert np.abs(np.cov(white) - np.eye(4)).max() < 4 * (2 / count) ** 0.5 * (1.5 if method == "nuts" else 1)
    assert posterior.to_arviz(fields=True).posterior["parameter"].shape == (
        posterior.draws.chains,
        count // posterior.draws.chains,
        3,
    )
    if method == "metropolis":
        assert posterior.info["acceptance_rate"] == 1 and posterior.info["weights_effective_size"] == pytest.approx(
            count
        )


def test_laplace_variances_and_spectrum(linear):
    problem, estimate, _, covariance = linear
    laplace, modes = rp.Laplace(problem, estimate, "full"), problem.parameter.modes
    assert np.allclose(laplace.spectrum, np.linalg.eigvalsh(covariance)[::-1])
    assert laplace.condition_number == pytest.approx(np.linalg.cond(covariance))
    variance = problem.model.parameter_space.gather(laplace.variances()[0])
    assert np.allclose(variance, np.diag(modes @ covariance[:2, :2] @ modes.T))


@pytest.mark.parametrize("state_spread, residual_std", [(0.0, 0.3), slow(0.3, 0.1)])
def test_exact_samplers_match_quadrature_where_plain_rpickle_does_not(state_spread, residual_std):
    """R = exp(y) − 1 − u. Integrating out u leaves a density in one dimension."""
    problem = algebraic(
        lambda y, u: exp(y) - 1 - u, 1, [[1]], [[state_spread]] if state_spread else [[]], residual_std**2
    )
    z = np.linspace(-8, 4, 20001)
    density = np.exp(-0.5 * z**2 - 0.5 * np.expm1(z) ** 2 / (state_spread**2 + residual_std**2))
    mean = np.average(z, weights=density)
    std = np.sqrt(np.average((z - mean) ** 2, weights=density))
    estimate = rp.find_map(problem)

    def errors(method, count, **options):
        """Those of the mean and the standard deviation, in standard errors."""
        posterior = rp.sample(problem, estimate, count, method=method, method_options=options)
        y = posterior.coefficients[:, :1]
        effective = mixing(np.hstack([y, (y - mean) ** 2]), posterior.draws.chains)["effective_size_least"]
        spread = np.sqrt(np.average(((z - mean) ** 2 - std**2) ** 2, weights=density)) / (2 * std)
        return np.abs([(y.mean() - mean) / std, (y.std() - std) / spread]) * effective**0.5

    assert errors("metropolis", 2500).max() < 3.5
    assert (
        errors("nuts", 1600, warmup=100, metric="hessian" if state_spread else "identity", target_acceptance=0.9).max()
        < 3.5
    )
    assert errors("rpickle", 1000)[0] > 5
    if not state_spread:
        assert errors("metropolis", 800, weight="paper")[0] > 5


@pytest.mark.parametrize("weight", ["full", "gauss-newton", "paper"])
def test_weights_are_the_formulas(weight):
    s = 0.09
    problem = algebraic(lambda y, u: exp(y) - 1 - u, 1, [[1]], [[]], s)
    options = {"method": "metropolis", "method_options": {"weight": weight}, "solver_parameters": {"tao_gatol": 1e-6}}
    posterior = rp.sample(problem, rp.find_map(problem), 10, **options)
    accepted, stats = posterior.draws.stats["accepted"], posterior.draws.stats
    omega = np.array([problem.perturbation(0, k)[1][0] for k in range(10)]) * s**0.5
    z = posterior.coefficients[:, 0]
    R, G = np.expm1(z), np.exp(z)
    gauss_newton, misfit = 1 + G**2 / s, 0.5 * (R - G * z) ** 2 / (G**2 + s)
    full = gauss_newton + (R - omega) * G / s
    exact = {
        "full": 0.5 * np.log(gauss_newton) - np.log(abs(full)) - misfit,
        "gauss-newton": -0.5 * np.log(gauss_newton) - misfit,
        "paper": 0.5 * np.log(abs(full)),
    }
    assert np.allclose(stats["log_weight"][accepted], exact[weight][accepted])


def test_a_chain_that_rarely_moves_warns():
    problem = algebraic(lambda y, u: exp(y) - 1 - u, 150, np.eye(150), np.empty((150, 0)), 0.09)
    with pytest.warns(rp.InversionWarning, match="not to be trusted"):
        posterior = rp.sample(
            problem, rp.find_map(problem), 40, method="metropolis", method_options={"weight": "gauss-newton"}
        )
    assert "not to be trusted" in str(posterior)
