"""Correlated noise: a stated one against the closed form, and a fitted one against its truth."""

import tracemalloc

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from problems import QUICK, diffusion, gaussian_posterior, require_taylor_rates, source_problem
from scipy.sparse.linalg import LinearOperator, cg

import rpickle_fd as rp
from rpickle_fd.observations.covariance import NoiseCovariance
from rpickle_fd.observations.noise import GaussianNoise

KERNEL = rp.Matern(1.5, 1.0, 0.3)
ERRORS = rp.Matern(1.5, 0.01**2, 0.1)


def require_posterior(posterior, case, A, values, errors, tolerance=1e-4, kernel=KERNEL):
    space = case.model.parameter_space
    mean, covariance = gaussian_posterior(np.zeros(space.size), kernel(space.points, space.points), A, values, errors)
    std = np.sqrt(np.diag(covariance))
    variances = space.gather(rp.Laplace(posterior.problem, posterior.estimate).variances()[0])
    assert np.abs((space.gather(posterior.parameter.map) - mean) / std).max() < 3 * tolerance
    assert np.abs(np.sqrt(variances) / std - 1).max() < tolerance


def with_correlated_noise(case, kernel=ERRORS, seed=1):
    points = case.data.points
    root = la.cholesky(kernel(points, points) + 1e-14 * np.eye(len(points)), lower=True)
    return case.data.values + root @ np.random.default_rng(seed).standard_normal(len(points))


@pytest.mark.parametrize("kind", ["kernel", "function", "matrix", "sparse", "no noise"])
def test_a_given_covariance_matches_the_closed_form(kind):
    case = source_problem(fd.UnitIntervalMesh(30), 40)
    points = case.data.points
    kernel = rp.Matern(0.5, 0.01**2, 0.1)
    matrix = kernel(points, points)
    if kind == "sparse":
        matrix = 1e-4 * np.maximum(1 - abs(points - points.T) / 0.2, 0)
    given = {"function": lambda a, b: kernel(a, b), "matrix": matrix.copy(), "sparse": sp.coo_array(matrix)}
    noise = 0.0 if kind == "no noise" else 2e-3
    values = np.random.default_rng(1).multivariate_normal(case.A @ case.truth, matrix + noise**2 * np.eye(40))
    data = rp.Observations(points, values, noise, covariance=given.get(kind, kernel))
    given["matrix"][:] = 0
    posterior = rp.invert(case.model, None, data, prior=rp.GaussianPrior(KERNEL), samples=60)
    require_posterior(posterior, case, case.A, values, matrix + noise**2 * np.eye(40))
    assert not posterior.diagnostics.warnings


def test_the_derivatives_of_a_whitened_loss_pass_a_taylor_test():
    case = diffusion(nonlinear=True)
    data = rp.Observations(case.data[1].points, case.data[1].values, 0.01, covariance=ERRORS, expression=case.u**2)
    require_taylor_rates(rp.pose(case.model, None, data, prior=rp.GaussianPrior(KERNEL), cross_validate=False))


@pytest.mark.parametrize("cells", [30, 700], ids=["modes", "a sparse root"])
def test_the_parameters_own_measurements_may_share_errors(cells):
    case = source_problem(fd.UnitIntervalMesh(cells))
    space = case.model.parameter_space
    nodes = np.r_[np.arange(0, cells, cells // 10), 0]
    points, errors, kernel = space.points[nodes], rp.Matern(0.5, 0.3**2, 0.5), rp.Matern(0.5, 1.0, 0.3)
    direct = rp.Observations(points, case.truth[nodes] + 0.2, 0.01, covariance=errors)
    posterior = rp.invert(case.model, direct, case.data, prior=rp.GaussianPrior(kernel), samples=2)
    A, shared = np.eye(space.size)[nodes], errors(points, points) + 1e-4 * np.eye(len(nodes))
    values = np.r_[direct.values, case.data.values]
    require_posterior(
        posterior, case, np.vstack([A, case.A]), values, la.block_diag(shared, 4e-6 * np.eye(12)), 1e-3, kernel
    )
    mean, _ = gaussian_posterior(np.zeros(space.size), kernel(space.points, space.points), A, direct.values, shared)
    assert np.allclose(rp.condition(space, rp.GaussianPrior(kernel), direct).mean, mean, atol=1e-4)


def test_an_expanded_state_is_conditioned_with_the_covariance():
    case = source_problem(fd.UnitIntervalMesh(20))
    points = case.data.points
    data = rp.Observations(points, with_correlated_noise(case), 2e-3, covariance=ERRORS)
    space = case.model.state_space
    rng = np.random.default_rng(0)
    prior = rp.EnsemblePrior(space.function(case.model.solve(rng.standard_normal(21))) for _ in range(30))
    before = rp.condition(space, prior)
    reading = np.column_stack([np.interp(points[:, 0], space.points[:, 0], unit) for unit in np.eye(21)])
    whole = before.covariance(slice(None), slice(None))
    errors = ERRORS(points, points) + 4e-6 * np.eye(12)
    mean, _ = gaussian_posterior(before.mean, whole, reading, data.values, errors)
    problem = rp.pose(
        case.model, None, data, prior=rp.GaussianPrior(KERNEL), state_prior=prior, state_inflation=1.0, **QUICK
    )
    assert np.allclose(problem.state.mean, mean, atol=1e-6)


@pytest.mark.parametrize("layout", ["many points", "points that repeat"])
def test_the_whitening_of_many_errors_gives_smooth_signals_their_weight(layout):
    rng = np.random.default_rng(0)
    points = rng.random((2500, 2)) if layout == "many points" else np.tile(rng.random((25, 2)), (100, 1))
    own = rng.uniform(0.002, 0.01, 2500)
    signals = np.cos(points @ rng.normal(0, 6, (2, 20)) + rng.random(20))
    whitening = GaussianNoise(own, [(np.arange(2500), NoiseCovariance(ERRORS, points))])
    white = whitening.whiten(signals)
    exact = signals.T @ la.solve(ERRORS(points, points) + np.diag(own**2), signals, assume_a="pos")
    assert np.abs(np.sqrt(la.eigvalsh(white.T @ white, exact)) - 1).max() < (0.03 if layout == "many points" else 1e-6)
    assert np.allclose(signals.T @ whitening.whiten_transposed(white), white.T @ white)


@pytest.mark.slow
def test_twenty_thousand_pixels_match_the_closed_form_with_nothing_dense():
    side, noise = 142, 0.01
    line = np.linspace(0.01, 0.99, side)
    kernel = rp.Matern(1.5, 0.03**2, 0.05)
    # On a grid the covariance is a convolution, which also draws the errors.
    lags = np.fft.fftfreq(2 * side, 1 / (2 * side)) * (line[1] - line[0])
    offsets = np.stack(np.meshgrid(lags, lags), axis=-1).reshape(-1, 2)
    spectrum = np.fft.fft2(kernel(offsets, np.zeros((1, 2))).reshape(2 * side, -1)).real + noise**2

    def filtered(image, power=1.0):
        return np.fft.ifft2(spectrum**power * np.fft.fft2(image, spectrum.shape)).real[:side, :side]

    X, Y = np.meshgrid(line, line)
    image = 2 * X - Y + filtered(np.random.default_rng(0).standard_normal(spectrum.shape), 0.5)
    A = np.column_stack([X.ravel(), Y.ravel()])
    covariance = LinearOperator((side**2,) * 2, lambda vector: filtered(vector.reshape(side, side)).ravel())
    weighted = np.array([cg(covariance, column, rtol=1e-8)[0] for column in A.T])
    exact = la.inv(weighted @ A + np.eye(2) / 9)

    mesh = fd.UnitSquareMesh(4, 4)
    V, R, x = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0), fd.SpatialCoordinate(mesh)
    a, b, u = fd.Function(R), fd.Function(R), fd.Function(V)
    model = rp.Model((u - a * x[0] - b * x[1]) * fd.TestFunction(V) * fd.dx, [a, b], u)
    tracemalloc.start()
    data = rp.Observations.from_raster(line, line, image, noise, covariance=kernel)
    posterior = rp.invert(model, None, data, prior={a: rp.Normal(0, 3), b: rp.Normal(0, 3)}, samples=2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * side**4 / 5
    std = np.sqrt(np.diag(exact))
    ours = np.array([float(posterior[each].map) for each in (a, b)])
    assert np.abs((ours - exact @ weighted @ image.ravel()) / std).max() < 0.1
    variances = rp.Laplace(posterior.problem, posterior.estimate).variances()[0]
    assert np.allclose(np.sqrt([float(each) for each in variances]), std, rtol=0.03)


def test_a_matrix_follows_the_pixels_that_are_left_out():
    mesh = fd.UnitSquareMesh(4, 4)
    V, R = fd.VectorFunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    a, u = fd.Function(R), fd.Function(V)
    model = rp.Model(fd.inner(u - a * fd.SpatialCoordinate(mesh), fd.TestFunction(V)) * fd.dx, a, u)
    x, y = np.array([0.2, 0.6, 1.4]), np.array([0.1, 0.9])
    slopes = np.stack(np.meshgrid(x, y), axis=-1)
    rng = np.random.default_rng(0)
    root = 0.03 * rng.standard_normal((12, 12))
    raster = 2 * slopes + (root @ rng.standard_normal(12)).reshape(slopes.shape)
    raster[0, 0] = np.nan
    data = rp.Observations.from_raster(x, y, raster, 0.01, covariance=root @ root.T)
    kept = np.flatnonzero((slopes[..., :1] < 1) & ~np.isnan(raster))
    errors = (root @ root.T + 1e-4 * np.eye(12))[np.ix_(kept, kept)]
    mean, _ = gaussian_posterior(np.zeros(1), 9 * np.eye(1), slopes.reshape(-1, 1)[kept], raster.ravel()[kept], errors)
    posterior = rp.invert(model, None, data, prior=rp.Normal(0, 3), samples=2)
    assert float(posterior.parameter.map) == pytest.approx(mean[0], abs=1e-6)


@pytest.mark.parametrize(
    "covariance, message",
    [
        (np.eye(4), "3 by 3"),
        (0.1, "kernel or a matrix"),
        ("wide", "kernel or a matrix"),
        ([[1, 2, 0], [2, 1, 0], [0, 0, 1]], "not a covariance"),
        (np.triu(np.ones((3, 3))), "not a covariance"),
        (np.full((3, 3), np.nan), "NaN"),
        (lambda a, b: 1.0, r"must give a \(3, 1\) matrix"),
        (rp.Matern(1.5, 1.0, (1, 2)), "2 lengths"),
    ],
)
def test_what_is_no_covariance_is_refused(covariance, message):
    with pytest.raises(rp.InputError, match=message):
        rp.Observations([0.1, 0.2, 0.3], [1, 2, 3], covariance=covariance)


def test_a_matrix_in_the_place_of_the_noise_is_sent_to_its_own():
    with pytest.raises(rp.InputError, match="as covariance="):
        rp.Observations([0.1, 0.2, 0.3], [1, 2, 3], np.eye(3))


def test_correlated_noise_is_fitted_where_the_data_call_for_it_and_a_run_keeps_it(tmp_path):
    case = source_problem(fd.UnitIntervalMesh(40), 200)
    errors = rp.Matern(1.5, 0.01**2, 0.03)
    data = rp.Observations(case.data.points, with_correlated_noise(case, errors), np.hypot(0.01, 2e-3))
    options = {"prior": rp.GaussianPrior(KERNEL), "out": tmp_path}
    posterior = rp.invert(case.model, None, data, samples=2, **options)
    (found,) = posterior.settings["shared_errors"].values()
    assert found["variance"] == pytest.approx(1e-4, rel=0.5) and found["length"] == pytest.approx(0.03, rel=0.4)
    assert found["noise_factor"] == pytest.approx(0.2, rel=0.2) and "correlated errors" in str(posterior)
    assert np.array_equal(
        rp.invert(case.model, None, data, samples=3, **options).coefficients[:2], posterior.coefficients
    )
    with pytest.raises(rp.StorageError, match="covariance of the state data"):
        rp.invert(case.model, None, rp.Observations(data.points, data.values, data.noise, covariance=errors), **options)


@pytest.mark.parametrize("stated", [2e-3, 1e-2], ids=["as stated", "overstated"])
def test_independent_errors_are_left_so(stated):
    case = source_problem(fd.UnitIntervalMesh(40), 200)
    data = rp.Observations(case.data.points, case.data.values, stated)
    problem = rp.pose(case.model, None, data, prior=rp.GaussianPrior(KERNEL))
    assert not problem.likelihood.fitted and np.allclose(problem.likelihood.noise.std, stated)


def test_errors_that_one_component_shares_leave_the_other_its_weight():
    mesh = fd.UnitIntervalMesh(4)
    V, R = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2), fd.FunctionSpace(mesh, "R", 0)
    a, u, x = fd.Function(R), fd.Function(V), fd.SpatialCoordinate(mesh)[0]
    model = rp.Model(fd.inner(u - a * fd.as_vector([x, 1 - x]), fd.TestFunction(V)) * fd.dx, a, u)
    points, rng = np.linspace(0, 1, 100)[:, None], np.random.default_rng(0)
    slopes = np.hstack([points, 1 - points])
    shared = rp.Matern(1.5, 0.1**2, 0.05)(points, points)
    errors = la.block_diag(np.zeros((100, 100)), shared) + 1e-4 * np.eye(200)
    values = 2 * slopes.T.ravel() + la.cholesky(errors, lower=True) @ rng.standard_normal(200)
    data = rp.Observations(points, values.reshape(2, -1).T, 0.01)
    posterior = rp.invert(model, None, data, prior=rp.Normal(0, 3), samples=2)
    (label,) = posterior.settings["shared_errors"]
    _, exact = gaussian_posterior(np.zeros(1), 9 * np.eye(1), slopes.T.reshape(-1, 1), values, errors)
    variance = float(rp.Laplace(posterior.problem, posterior.estimate).variances()[0])
    assert "component 1" in label and variance == pytest.approx(exact[0, 0], rel=0.05)


def test_a_drifting_sensor_shares_its_errors_in_time():
    mesh = fd.UnitIntervalMesh(4)
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    rate, u, previous = fd.Function(R), fd.Function(V), fd.Function(V)
    times = np.arange(1.0, 61)
    model = rp.Evolution((u - previous - rate) * fd.TestFunction(V) * fd.dx, rate, u, previous, times=np.r_[0, times])
    rng = np.random.default_rng(0)
    root = la.cholesky(rp.Matern(1.5, 0.25, 6.0)(times[:, None], times[:, None]) + 0.01 * np.eye(60), lower=True)
    values = 0.3 * times + (root @ rng.standard_normal((60, 3))).T
    data = rp.Observations(np.repeat([0.2, 0.5, 0.8], 60), values.ravel(), 0.1, times=np.tile(times, 3))
    (found,) = rp.invert(model, None, data, prior=rp.Normal(0, 1), samples=2).settings["shared_errors"].values()
    assert found["in_time"] and found["length"] == pytest.approx(6, rel=0.4)
