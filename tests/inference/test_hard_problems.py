"""Slender bodies, odd units, precise and rough data together, strong nonlinearity; and what the diagnostics say."""

import logging
import time

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, exp, grad, inner, sym, tr
from problems import diffusion, source_problem

import rpickle_fd as rp
from rpickle_fd.runtime import progress

PRIOR = rp.GaussianPrior(rp.Matern(2.5, 0.5, 0.4))


def measure(field, count, noise, seed, stated=None, **options):
    rng = np.random.default_rng(seed)
    points = rng.random((count, 2))
    values = fd.PointEvaluator(field.function_space().mesh(), points).evaluate(field)
    values = values + noise * rng.standard_normal(values.shape)
    return rp.Observations(points, values, noise if stated is None else stated, **options)


def misses(posterior, data):
    """The root mean square by which the PDE's solutions for the sampled parameters miss ``data``."""
    read = fd.PointEvaluator(posterior.layout.states[0].space.mesh, data.points).evaluate
    values = posterior.evaluate(lambda y, u: read(u), resolve=True)
    return np.sqrt(np.mean(((values if data.component is None else values[..., data.component]) - data.values) ** 2))


def warnings_of(posterior):
    return [text for text in posterior.diagnostics.warnings if "Monte Carlo" not in text]


@pytest.fixture(scope="module")
def case():
    return diffusion(size=10)


@pytest.mark.parametrize("noise", [1e-6, 0.0])
def test_a_slender_steel_beam_fits_its_deflections(noise):
    mesh = fd.RectangleMesh(30, 1, 1, 0.01)
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    y, u, v = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.Function(V), fd.TestFunction(V)
    F = exp(y) * inner(sym(grad(u)) + tr(grad(u)) * fd.Identity(2), grad(v)) * dx(degree=4) + 1e5 * v[1] * ds(2)
    bc, level = fd.DirichletBC(V, (0, 0), 1), np.log(2e11)
    y.interpolate(level + 0.06 * fd.sin(7 * fd.SpatialCoordinate(mesh)[0]))
    fd.solve(F == 0, u, bc, solver_parameters={"snes_type": "ksponly"})
    points = np.c_[np.linspace(0.1, 1, 15), np.full(15, 0.01)]
    values = fd.PointEvaluator(mesh, points).evaluate(u)[:, 1] + noise * np.random.default_rng(0).standard_normal(15)
    data, prior = (
        rp.Observations(points, values, noise, component=1),
        rp.GaussianPrior(rp.Matern(2.5, 0.05**2, 0.3), level),
    )
    posterior = rp.invert(rp.Model(F, y, u, bc), None, data, prior=prior, samples=12)
    assert misses(posterior, data) < max(1.5 * noise, 1e-4 * abs(values).max()) and not warnings_of(posterior)
    assert fd.errornorm(y, posterior.parameter.mean) < 0.5 * fd.norm(y - level)


def test_noisy_measurements_do_not_blur_precise_ones_even_at_the_same_points(case):
    precise = measure(case.u, 20, 1e-3, 0)
    posterior = rp.invert(case.model, None, [precise, measure(case.u, 60, 0.1, 0)], prior=PRIOR, samples=12)
    assert 0.7e-3 < misses(posterior, precise) < 1.3e-3 and not warnings_of(posterior)


def test_exact_data_are_fitted_to_four_digits(case):
    data = measure(case.u, 30, 0.0, 1)
    posterior = rp.invert(case.model, None, data, prior=PRIOR, samples=5)
    assert misses(posterior, data) < 1e-4 * data.values.std() and not warnings_of(posterior)


def test_a_prior_far_from_the_truth_is_not_taken_for_an_error_of_the_model(case):
    data = measure(case.u, 30, 1e-3, 2)
    posterior = rp.invert(case.model, None, data, prior=rp.GaussianPrior(PRIOR.kernel, -9.0), samples=12)
    assert misses(posterior, data) < 2e-3 and posterior.settings["residual_variance"] == 0
    assert "as far as the prior expects" in str(posterior)


def test_extra_noise_is_fitted_to_the_set_that_has_it(case):
    honest, boastful = measure(case.u, 30, 1e-3, 3), measure(case.u, 40, 0.03, 4, stated=1e-3)
    posterior = rp.invert(case.model, None, [honest, boastful], prior=PRIOR, samples=12)
    assert list(posterior.settings["scatter"].values()) == [0, pytest.approx(0.03, rel=0.3)]
    assert misses(posterior, honest) < 1.5e-3 and "in the state measurements of set 1" in warnings_of(posterior)[0]
    assert 0.85 < posterior.diagnostics.figures["held_out_coverage_state"] <= 1


def test_a_missing_source_is_reported_as_an_error_of_the_model(case):
    V, x = case.u.function_space(), fd.SpatialCoordinate(case.mesh)
    real = case.u.copy(deepcopy=True)
    hidden = 40 * fd.sin(9 * x[0]) * fd.cos(8 * x[1]) * fd.TestFunction(V) * dx(degree=2)
    fd.solve(fd.replace(case.F, {case.u: real}) - hidden == 0, real, case.bcs)
    data, prior = measure(real, 100, 1e-3, 5), rp.GaussianPrior(rp.Matern(2.5, 0.01, 0.4), case.y)
    posterior = rp.invert(case.model, None, data, prior=prior, samples=20)
    assert posterior.settings["residual_variance"] > 0 and "clearly call for" in warnings_of(posterior)[0]
    assert posterior.parameter.score(case.y).coverage > 0.8
    assert rp.pose(case.model, None, data, prior=prior, residual_variance=0).residual_variance == 0


@pytest.mark.parametrize("wrong, by", [(1, 8), (12, 4)])
def test_one_precise_value_or_a_minority_cannot_hide_among_noisy_ones(wrong, by):
    case = source_problem(fd.UnitIntervalMesh(30), 200, 0.0)
    noise = np.where(np.arange(200) < 30, 1e-3, 0.2)
    values = case.data.values + noise * np.where(np.arange(200) < wrong, by * (-1.0) ** np.arange(200), 0)
    data = rp.Observations(case.data.points, values, noise)
    prior = rp.GaussianPrior(rp.Matern(2.5, 1e-6, 0.4), case.model.parameter_space.function(case.truth))
    (warning,) = warnings_of(rp.invert(case.model, None, data, prior=prior, cross_validate=False, samples=5))
    assert "do not reproduce the data well, least of all point" in warning and "Check their values" in warning
    assert wrong > 1 or "point 0 (" in warning


def test_an_expanded_state_and_the_laplace_approximation_are_told_when_they_miss_the_data(case):
    data = measure(case.u, 30, 1e-5, 6)
    loose = rp.invert(case.model, None, data, prior=PRIOR, ensemble_size=100, residual_variance=1.0, samples=5)
    linear = rp.invert(case.model, None, data, prior=PRIOR, method="laplace", samples=5)
    assert "leave the state free" in warnings_of(loose)[0] and "default method" in warnings_of(linear)[0]


def test_a_power_law_fluid_is_solved_where_full_newton_steps_fail():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(30), "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    x = fd.SpatialCoordinate(V.mesh())[0]
    F = exp(y) * (u.dx(0) ** 2 + 1e-12) ** (-1 / 3) * u.dx(0) * v.dx(0) * dx(degree=2) - v * ds(2)
    bc = fd.DirichletBC(V, 0, 1)
    u.interpolate(30 * x)
    with pytest.raises(fd.ConvergenceError):
        fd.solve(fd.replace(F, {u: (other := u.copy(deepcopy=True))}) == 0, other, bc)
    model = rp.Model(F, y, u, bc)
    assert np.allclose(model.solve(np.full(31, 0.5)), np.exp(-1.5) * model.state_space.points[:, 0])


@pytest.mark.parametrize("level", [None, logging.INFO, logging.WARNING])
def test_progress_goes_to_the_programs_logging_or_else_to_standard_error(case, monkeypatch, capfd, caplog, level):
    monkeypatch.setattr(progress.logger, "propagate", level is not None)
    caplog.set_level(level or logging.NOTSET, "rpickle_fd")
    monkeypatch.setattr(progress, "REFRESH_SECONDS", 0.05)
    monkeypatch.setattr(progress._Bar, "__init__", lambda *a, **k: progress.tqdm.__init__(*a, **{"disable": False} | k))
    waited = []

    def forward(y, u):
        time.sleep(0.0 if waited else 0.5)
        waited.append(capfd.readouterr().err)
        fd.solve(fd.replace(case.F, {case.y: y, case.u: u}) == 0, u, case.bcs)

    rp.pose(rp.Model(case.F, case.y, case.u, case.bcs, forward=forward), None, case.data[1], prior=PRIOR)
    assert ("estimating the hyperparameters" in waited[0]) == (level is None)
    for message in ("estimating the hyperparameters: 00:0", "the hyperparameters: done in"):
        assert (message in caplog.text) == (level == logging.INFO)
