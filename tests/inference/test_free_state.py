"""The default problem against closed forms, quadrature and SciPy."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, exp, grad, inner
from problems import diffusion, gaussian_posterior, require_taylor_rates, source_problem
from scipy.optimize import least_squares

import rpickle_fd as rp
from rpickle_fd.inference.conditional import conditional_problem, converted
from rpickle_fd.inference.optimization import hessians
from rpickle_fd.inference.reduced import ReducedProblem
from rpickle_fd.inference.samplers.nuts import mixing
from rpickle_fd.observations.locating import locate
from rpickle_fd.paper.formulation import asks_for_expanded_state

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def laplace_values(problem):
    estimate = rp.find_map(problem)
    variance = problem.model.parameter_space.gather(rp.Laplace(problem, estimate).variances()[0])
    return problem.at(estimate.coefficients).y, np.sqrt(variance)


@pytest.mark.parametrize(
    "cells, smoothness, root, accuracy",
    [((50,), 1.5, "Expansion", 1e-4), ((5000,), 0.5, "VecchiaFactor", 1e-4), ((1200,), 2.5, "Expansion", 1e-3)]
    + [((30, 30), 1.5, "VecchiaFactor", 0.02)],
)
def test_a_linear_problem_has_the_closed_form_posterior_on_any_mesh(cells, smoothness, root, accuracy):
    case = source_problem(fd.UnitIntervalMesh(*cells) if len(cells) == 1 else fd.UnitSquareMesh(*cells))
    space, kernel = case.model.parameter_space, rp.Matern(smoothness, 1.0, 0.3)
    at = np.vstack([space.points[len(space.points) // 3], np.full(len(cells), 0.777)])
    exact_value, noisy_value = locate(space, rp.Observations(at, [0, 0])).operator @ case.truth + [0.0, 0.1]
    direct = [rp.Observations(at[:1], [exact_value]), rp.Observations(at[1:], [noisy_value], 0.1)]
    rows = np.vstack([case.A, locate(space, direct).operator.toarray()])
    mean, covariance = gaussian_posterior(
        np.full(space.size, 0.1),
        kernel(space.points, space.points),
        rows,
        np.r_[case.data.values, exact_value, noisy_value],
        np.r_[case.data.noise**2, 1e-12, 0.01],
    )
    problem = rp.pose(case.model, direct, case.data, prior=rp.GaussianPrior(kernel, 0.1))
    (ours, std), exact = laplace_values(problem), np.sqrt(np.diag(covariance))
    apart = exact > 0.02
    assert type(problem.prior).__name__ == root and problem.residual_variance == 0
    assert np.abs((ours - mean) / exact)[apart].max() < 3 * accuracy and np.abs(std / exact - 1)[apart].max() < accuracy


@pytest.mark.parametrize("kind", ["DualHessian", "PrimalHessian", "LowRankHessian"])
@pytest.mark.parametrize("tall", [True, False])
def test_every_hessian_gives_the_same_sample(kind, tall, monkeypatch):
    case = source_problem(fd.UnitIntervalMesh(40), 12 if kind == "DualHessian" else 300)
    monkeypatch.setattr(hessians, "DENSE_SIDE", 6 if kind == "LowRankHessian" else 2000)
    monkeypatch.setattr(hessians, "TALL_ENTRIES", hessians.TALL_ENTRIES if tall else 10)
    monkeypatch.setattr(hessians, "ALWAYS_HELD", 0)
    problem = rp.pose(
        case.model, None, case.data, prior=rp.GaussianPrior(rp.Matern(0.5, 1.0, 0.3)), cross_validate=False
    )
    origin, estimate = problem.at(np.zeros(problem.size)), rp.find_map(problem)
    G = (
        case.A[[np.argmin(abs(case.data.values - value)) for value in problem.likelihood.values]]
        @ problem.prior.modes
        / 2e-3
    )
    H, (centre, target) = np.eye(problem.size) + G.T @ G, problem.perturbation(0, 1)
    exact = np.linalg.solve(H, centre + G.T @ (target - origin.residual))
    assert type(hessians.hessian_at(origin)).__name__ == kind
    for method in ("rpickle", "laplace"):
        error = rp.sample(problem, estimate, 2, method=method).coefficients[1] - exact
        assert error @ H @ error < 0.01 * problem.size / 100


@pytest.mark.parametrize("method", ["rpickle", "metropolis", "laplace", "nuts", "nuts with a low-rank metric"])
def test_every_sampler_gives_the_closed_form_with_an_error_of_the_model(method, monkeypatch):
    case = source_problem(fd.UnitIntervalMesh(4), 3, 0.02)
    points, kernel, count = case.model.parameter_space.points, rp.Matern(1.5, 1.0, 0.5), 400
    errors = 0.02**2 * np.eye(3) + 0.003 * case.of_source @ case.of_source.T
    mean, covariance = gaussian_posterior(np.zeros(5), kernel(points, points), case.A, case.data.values, errors)
    monkeypatch.setattr(ReducedProblem, "largest_dense", 0 if "low-rank" in method else 100)
    method, options = ("nuts", {"warmup": 30, "chains": 2}) if "nuts" in method else (method, {})
    given = {"prior": rp.GaussianPrior(kernel), "residual_variance": 0.003, "scale_residual": False}
    posterior = rp.invert(case.model, None, case.data, samples=count, method=method, method_options=options, **given)
    samples = np.array([posterior.layout.unknowns[0].space.gather(sample) for sample in posterior.parameter.samples])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).T)
    assert np.allclose(posterior.parameter.values.map, mean, atol=1e-6)
    assert np.abs(white.mean(axis=1)).max() < 4 / count**0.5
    assert np.abs(np.cov(white) - np.eye(5)).max() < 4 * (2 / count) ** 0.5 * (1.5 if method == "nuts" else 1)
    assert np.allclose(posterior.state.coefficients[7], posterior.problem.at(posterior.coefficients[7]).u)
    assert posterior.info.get("acceptance_rate", 1) == 1


@pytest.mark.slow
def test_exact_samplers_match_quadrature_on_a_bar_of_two_materials():
    """A unit flux through two halves with conductivities exp(y): the end's value is (e^−y₁ + e^−y₂) / 2."""
    mesh = fd.UnitIntervalMesh(2)
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Function(V), fd.TestFunction(V)
    model = rp.Model(exp(y) * inner(grad(u), grad(v)) * dx - v * ds(2), y, u, fd.DirichletBC(V, 0, 1))
    prior = rp.GaussianPrior(lambda a, b: 0.5 * (a == b.T))
    problem = rp.pose(model, None, rp.Observations([0.5, 1.0], [0.3, 1.4], 0.25), prior=prior)
    a, b = np.meshgrid(*[np.linspace(-5, 5, 801)] * 2, indexing="ij")
    first, second = np.exp(-a) / 2, np.exp(-b) / 2
    density = np.exp(-(a**2) - b**2 - ((first - 0.3) ** 2 + (first + second - 1.4) ** 2) / (2 * 0.25**2))
    mean = np.array([np.average(x, weights=density) for x in (a, b)])
    std = np.sqrt([np.average((x - m) ** 2, weights=density) for x, m in zip((a, b), mean, strict=True)])
    for method, options in (("metropolis", {}), ("nuts", {"warmup": 60, "chains": 2, "target_acceptance": 0.9})):
        posterior = rp.sample(problem, rp.find_map(problem), 700, method=method, method_options=options)
        values, effective = posterior.parameter.values, mixing(posterior.coefficients, posterior.draws.chains)
        limit = 3.5 / effective["effective_size_least"] ** 0.5
        assert np.abs((values.mean - mean) / std).max() < limit < 0.3 and np.abs(values.std / std - 1).max() < limit


@pytest.fixture(scope="module")
def case():
    case = diffusion(nonlinear=True)
    case.posterior = rp.invert(case.model, *case.data, samples=4, method="rpickle")
    return case


def test_samples_are_the_minima_that_scipy_finds_and_meet_the_stopping_rule(case):
    base = case.posterior.problem
    for k, stored in enumerate(case.posterior.coefficients):
        variance = case.posterior.hyperparameters["variance"][k]
        problem = conditional_problem(base, next(d for d in base.averaging.draws if d.priors[0].variance == variance))
        sample = converted(stored, base, problem)
        (centre, target), point = problem.perturbation(0, k), problem.at(sample)
        best = least_squares(
            lambda z, c=centre, t=target, p=problem: np.r_[p.at(z).residual - t, z - c],
            case.posterior.estimate.coefficients,
            lambda z, p=problem: np.vstack([p.at(z).dense_jacobian(), np.eye(p.size)]),
        )
        G = point.dense_jacobian()
        gradient = sample - centre + G.T @ (point.residual - target)
        assert gradient @ np.linalg.solve(np.eye(problem.size) + G.T @ G, gradient) <= 0.01 * problem.size / 100
        assert point.loss(centre, target) == pytest.approx(best.cost, abs=1e-2)
        assert np.abs(case.model.steady.residual(point.y, case.posterior.state.coefficients[k])).max() < 1e-9


@pytest.mark.parametrize("residual_variance", [0.0, 1e-2])
def test_the_reduced_functional_passes_taylor_tests(case, residual_variance):
    require_taylor_rates(case.posterior.problem.with_variance(residual_variance))


def test_the_full_laplace_approximation_inverts_the_losss_hessian(case):
    problem, mode = case.posterior.problem, case.posterior.estimate
    steps = 1e-4 * np.eye(problem.size)
    hessian = np.array(
        [problem.gradient(mode.coefficients + e) - problem.gradient(mode.coefficients - e) for e in steps]
    )
    assert np.allclose(rp.Laplace(problem, mode, "full").covariance, np.linalg.inv(hessian / 2e-4), atol=1e-4)
    laplace = rp.Laplace(problem, mode)
    assert np.allclose(laplace.spectrum, np.linalg.eigvalsh(laplace.covariance)[::-1])
    du = problem.at(mode.coefficients).field_jvp(np.eye(problem.size))[1]
    assert np.allclose(case.model.state_space.gather(laplace.variances()[1]), np.diag(du @ laplace.covariance @ du.T))


def test_the_sweep_finds_that_the_model_has_no_error(case):
    result = rp.sweep(case.posterior.problem, [10.0, 0], reference=case.y, criterion="error", samples=10)
    assert result.best == 0 and result.posterior.coefficients.shape == (10, case.posterior.problem.size)


def test_the_tape_and_another_tao_type_find_the_same_map(case):
    taped = rp.Model(case.F, case.y, case.u, case.bcs, derivatives="pyadjoint")
    problem, ours = case.posterior.problem, case.posterior.estimate
    assert rp.find_map(replace(problem, model=taped.frozen())).loss == pytest.approx(ours.loss, abs=1e-3)
    theirs = rp.find_map(problem, solver_parameters={"tao_type": "lmvm", "tao_max_it": 3000, "tao_gatol": 1e-2})
    assert theirs.loss == pytest.approx(ours.loss, abs=1e-3)


def test_a_failed_forward_solve_is_a_rejected_step():
    """The user's solver gives up below y = −1.2. The first step goes far beyond that, and the MAP is at −1."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    y, u, refused = fd.Function(V), fd.Function(V), []

    def forward(y, u):
        if y.dat.data_ro[0] < -1.2:
            refused.append(1)
            raise fd.ConvergenceError("out of range")
        u.interpolate(exp(-y))

    model = rp.Model((exp(y) * u - 1) * fd.TestFunction(V) * dx, y, u, forward=forward)
    data, prior = rp.Observations([0.5], [np.e], 1e-3), rp.GaussianPrior(rp.Matern(0.5, 1.0, 1.0))
    posterior = rp.invert(model, None, data, prior=prior, samples=5)
    assert refused and not posterior.failed and posterior.parameter.values.mean == pytest.approx(-1, abs=2e-3)
    assert posterior.problem.loss(np.array([-2.0]) * np.sign(posterior.problem.prior.modes[0])) == np.inf


def test_what_expands_the_state(case):
    posterior = case.posterior
    assert isinstance(posterior.problem, rp.Problem) and posterior.settings["state"] == "free"
    assert posterior.coefficients.shape == (4, posterior.settings["parameter_modes"])
    assert set(posterior.to_arviz().posterior) == {"xi", "eta"}
    for given in ({"state_modes": 10}, {"ensemble_size": 50}, {"state_inflation": 10.0}):
        assert asks_for_expanded_state(rp.Settings(**given), None)
    assert not asks_for_expanded_state(rp.Settings(residual_variance=1e-4, parameter_modes=5), None)
    problem = rp.pose(case.model, *case.data, state_prior=rp.EnsemblePrior(posterior.state.samples))
    assert isinstance(problem.state, rp.Expansion) and problem.residual_variance > 0


def test_modes_that_the_user_cuts_count_as_noise():
    case = source_problem(fd.UnitIntervalMesh(60), 20, 1e-5)
    prior = rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3))
    posterior = rp.invert(case.model, None, case.data, prior=prior, parameter_modes=3, samples=40)
    assert posterior.coefficients.shape[1] == 3 and posterior.parameter.score(case.truth).coverage > 0.9
    assert posterior.problem.likelihood.noise.std.min() > 2e-5
