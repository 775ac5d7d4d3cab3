"""Kernels, conditioning and expansions against closed forms."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import QUICK, diffusion
from scipy.optimize import brentq
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import rpickle_fd as rp
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.locating import locate
from rpickle_fd.priors import eigen
from rpickle_fd.priors.fields import SnapshotField

ALL = slice(None)


@pytest.fixture(scope="module")
def space():
    return Space(fd.FunctionSpace(fd.UnitSquareMesh(12, 12), "CG", 1))


@given(st.sampled_from([0.5, 1.5, 2.5]), st.integers(0, 100))
def test_matern_is_the_bessel_form(nu, seed):
    a, b = np.random.default_rng(seed).random((2, 5, 2))
    r = np.sqrt(2 * nu) * np.linalg.norm((a[:, None] - b) / [0.3, 2.0], axis=2)
    assert np.allclose(rp.Matern(nu, 1.7, (0.3, 2.0))(a, b), 1.7 * 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r))


def test_squared_exponential():
    assert rp.SquaredExponential(2.0, 0.5)(np.zeros((1, 1)), np.ones((1, 1))) == pytest.approx(2 * np.exp(-2))


@pytest.mark.parametrize("kind", ["kernel", "snapshots"])
def test_conditioning_is_the_gaussian_formula(space, kind):
    rng = np.random.default_rng(0)
    prior = rp.condition(
        space, rp.GaussianPrior(lambda a, b: np.exp(a @ b.T), mean=fd.SpatialCoordinate(space.mesh)[0])
    )
    if kind == "snapshots":
        draws = rng.standard_normal((40, space.size))
        prior = rp.condition(space, rp.EnsemblePrior([space.function(draw) for draw in draws]))
        assert np.allclose(prior.covariance(ALL, ALL), np.cov(draws.T)) and np.allclose(prior.mean, draws.mean(axis=0))
    data = rp.Observations(rng.random((6, 2)), rng.random(6), rng.uniform(0.1, 0.3, 6))
    H, C = locate(space, data).operator.toarray(), prior.covariance(ALL, ALL)
    gain = C @ H.T @ np.linalg.inv(H @ C @ H.T + np.diag(data.noise**2))
    field = rp.condition(space, prior, data)
    assert np.allclose(field.mean, prior.mean + gain @ (data.values - H @ prior.mean), atol=1e-5)
    assert np.allclose(field.covariance(ALL, ALL), C - gain @ H @ C, atol=1e-5)


def test_the_fit_maximizes_the_marginal_likelihood(space):
    points = space.points[::4]
    values = multivariate_normal(cov=rp.Matern(1.5, 2.0, 0.3)(points, points), seed=0).rvs()
    fitted = rp.fit_prior(space, rp.Observations(points, values), smoothness=1.5, mean=0.0).kernel

    def likelihood(a, b):
        return multivariate_normal(cov=rp.Matern(1.5, a * fitted.variance, b * fitted.length)(points, points)).logpdf(
            values
        )

    assert all(likelihood(1, 1) > likelihood(*factors) for factors in [(1.01, 1), (0.99, 1), (1, 1.01), (1, 0.99)])


def test_mass_weighted_eigenvalues_on_a_graded_mesh_are_those_of_the_integral_operator():
    """For exp(−|x − x'|) on (0, 1), λ = 2 / (1 + ω²) with (ω² − 1) sin ω = 2ω cos ω."""
    mesh = fd.UnitIntervalMesh(300)
    mesh.coordinates.dat.data[:] **= 2
    field = rp.condition(Space(fd.FunctionSpace(mesh, "DG", 0)), rp.GaussianPrior(rp.Matern(0.5, 1.0, 1.0)))
    roots = [
        brentq(lambda w: (w**2 - 1) * np.sin(w) - 2 * w * np.cos(w), k * np.pi + 0.01, (k + 1) * np.pi)
        for k in range(4)
    ]
    assert np.allclose(rp.expand(field, 4).eigenvalues, 2 / (1 + np.array(roots) ** 2), rtol=2e-3)
    plain = np.linalg.eigvalsh(field.covariance(ALL, ALL))[::-1][:4]
    assert np.allclose(rp.expand(field, 4, weighting="plain").eigenvalues, plain)
    assert np.allclose(
        rp.expand(field, 4, weighting="plain", solver_parameters={"eps_type": "krylovschur"}).eigenvalues, plain
    )


def test_a_share_of_the_variance_keeps_just_enough_modes(space):
    field = rp.condition(space, rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3)))
    cut = rp.expand(field, 0.95)
    assert cut.variance_fraction >= 0.95 > cut.truncated(len(cut) - 1).variance_fraction and np.allclose(
        cut.variance, 1
    )
    with pytest.raises(rp.InputError, match="more modes than exist"):
        rp.expand(field, space.size + 1)


@pytest.mark.parametrize("members", [0, 60, 400])
def test_large_covariances_are_decomposed_in_blocks(space, monkeypatch, members):
    field = rp.condition(space, rp.GaussianPrior(rp.Matern(2.5, 1.0, 0.3)), rp.Observations([[0.3, 0.4]], [1.0]))
    if members:
        draws = np.random.default_rng(0).standard_normal((members, 100))
        field = SnapshotField.of(space, rp.expand(field, 100).field(draws))
    exact = np.linalg.eigvalsh(field.covariance(ALL, ALL))[::-1][:30]
    monkeypatch.setattr(eigen, "DENSE_LIMIT", 100)
    assert np.allclose(rp.expand(field, 30, weighting="plain").eigenvalues, exact, rtol=2e-3)


def test_failed_prior_solves_are_counted_and_too_many_stop_the_run():
    case = diffusion(nonlinear=True)

    def failing_above(limit):
        def forward(y, u):
            if y.dat.data_ro[0] > limit:
                raise fd.ConvergenceError("diverged")
            fd.solve(fd.replace(case.F, {case.y: y, case.u: u}) == 0, u, case.bcs)

        return rp.Model(case.F, case.y, case.u, case.bcs, forward=forward)

    parameter = rp.expand(rp.condition(case.model.parameter_space, rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3))))
    with pytest.warns(rp.InversionWarning, match="of 200 forward solves"):
        prior = rp.state_prior(failing_above(1.8), parameter, 200)
    assert 0 < prior.failed == 200 - len(prior.anomalies)
    with pytest.raises(rp.SolveError, match="would distort.*solver_parameters"):
        rp.state_prior(failing_above(0.3), parameter, 200)
    with pytest.raises(rp.SolveError, match="DIVERGED_MAX_IT"):
        rp.invert(case.model, *case.data, solver_parameters={"snes_max_it": 1}, **QUICK)


def test_the_users_ensembles_serve_as_both_priors():
    case = diffusion()
    model, spaces = case.model, (case.model.parameter_space, case.model.state_space)
    modes = rp.expand(rp.condition(spaces[0], rp.GaussianPrior(rp.Matern(2.5, 0.4, 0.5))))
    ys = modes.field(np.random.default_rng(0).standard_normal((100, len(modes))))
    priors = [rp.EnsemblePrior(map(s.function, v)) for s, v in zip(spaces, (ys, map(model.solve, ys)), strict=True)]
    posterior = rp.invert(model, *case.data, prior=priors[0], state_prior=priors[1], samples=20)
    assert fd.errornorm(case.y, posterior.parameter.mean) < 0.3 * fd.norm(case.y)


def test_bad_settings_are_refused_before_any_solve():
    def forward(y, u):
        pytest.fail("the long work started")

    case = diffusion(forward=forward)
    for message, options in {
        "more modes than exist": {"parameter_modes": 50},
        "state_modes=30 is more modes": {"state_modes": 30, "ensemble_size": 20},
        "did you mean 'residual_variance'": {"residual_varaince": 1.0},
        "residual_variance must be a positive": {"residual_variance": -1.0},
        "samples must be": {"samples": 0},
        "did you mean 'nuts'": {"method": "nut"},
        "did you mean 'weight'": {"method": "metropolis", "method_options": {"weights": "full"}},
        "3 lengths": {"length": (1, 1, 1)},
        "smoothness must be": {"smoothness": 0.0},
        "not a covariance": {"prior": rp.GaussianPrior(lambda a, b: -a @ b.T)},
        "wrap a kernel": {"prior": rp.Matern(0.5, 1, 1)},
        "not both": {"prior": rp.GaussianPrior(rp.Matern(0.5, 1, 1)), "variance": 2.0},
    }.items():
        with pytest.raises(rp.InputError, match=message):
            rp.invert(case.model, *case.data, **options)
    with pytest.raises(rp.InputError, match="no parameter data"):
        rp.invert(case.model, state_data=case.data[1])
