"""Anisotropic kernels, given and fitted; and prior means with an uncertain offset."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg as la
from problems import gaussian_posterior, slow, source_problem
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import rpickle_fd as rp

ROTATED = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])


def exponential(points, stretch):
    return np.exp(-cdist(points @ stretch, points @ stretch))


def copying(mesh):
    """The state is the parameter."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u = fd.Function(V), fd.Function(V)
    return rp.Model((u - y) * fd.TestFunction(V) * fd.dx, y, u)


@pytest.mark.parametrize("cells", [8, 30], ids=["modes", "a Vecchia factor"])
def test_the_factor_of_a_kernel_at_an_angle_has_its_covariance(cells):
    mesh = fd.UnitSquareMesh(cells, cells)
    mesh.coordinates.dat.data[:] += 5e6
    model = copying(mesh)
    prior = rp.GaussianPrior(rp.Matern(0.5, 1.0, (0.7, 0.07), axes=3 * ROTATED))
    factor = rp.pose(model, prior=prior, cross_validate=False).prior
    L = factor.times(np.eye(len(factor)))
    assert np.abs(L @ L.T - exponential(model.parameter_space.points - 5e6, ROTATED / [0.7, 0.07])).max() < 0.02


@pytest.mark.parametrize("axes", [np.eye(3), [[1, 1], [0, 1]], [[1, 0], [0, 0]], "north"])
def test_axes_must_be_perpendicular_directions(axes):
    with pytest.raises(rp.InputError, match="perpendicular directions"):
        rp.Matern(1.5, 1.0, (1, 2), axes=axes)


def fitted_to_a_draw(mesh, kernel):
    model = copying(mesh)
    points, rng = model.parameter_space.points, np.random.default_rng(0)
    factor = la.cholesky(kernel(points, points) + 1e-10 * np.eye(len(points)), lower=True)
    truth = factor @ rng.standard_normal(len(points))
    nodes = rng.permutation(len(points))[:150]
    data = rp.Observations(points[nodes], truth[nodes] + 0.01 * rng.standard_normal(150), 0.01)
    return rp.invert(model, None, data, mean=0.0, variance=1.0, samples=2)


@pytest.mark.parametrize("dimension, ratio", [(2, 1), (2, 6), slow(3, 1), slow(3, 6)])
def test_anisotropy_is_fitted_where_there_is_any(dimension, ratio):
    mesh = fd.UnitSquareMesh(24, 24) if dimension == 2 else fd.UnitCubeMesh(10, 10, 10)
    axes = ROTATED if dimension == 2 else Rotation.from_rotvec([0.4, -0.3, 0.2]).as_matrix()
    posterior = fitted_to_a_draw(mesh, rp.Matern(1.5, 1.0, [0.9] * (dimension - 1) + [0.9 / ratio], axes))
    length = posterior.settings["length"]
    assert ("anisotropic" in str(posterior)) == (np.ndim(length) == 1) == (ratio > 1)
    if ratio > 1:
        assert length[0] / length[-1] == pytest.approx(ratio, rel=0.4)
        assert abs(np.array(posterior.settings["axes"])[:, -1] @ axes[:, -1]) > np.cos(0.1)


def test_anisotropy_is_found_in_a_thin_section():
    settings = fitted_to_a_draw(fd.RectangleMesh(20, 20, 1000, 10), rp.Matern(1.5, 1.0, (400, 2))).settings
    assert settings["length"] == pytest.approx([400, 2], rel=0.4) and abs(settings["axes"][1][0]) < 0.005


@pytest.mark.parametrize("cells", [30, 700], ids=["modes", "a Vecchia factor"])
@pytest.mark.parametrize("given", ["in a prior", "as a setting"])
def test_an_uncertain_mean_for_each_zone_matches_the_closed_form(cells, given, tmp_path):
    case = source_problem(fd.UnitIntervalMesh(cells))
    space = case.model.parameter_space
    x = space.points[:, 0]
    zone = (x > 0.3) & (x < 0.6)  # The other zone is in two patches.
    mean = rp.Normal(0.4, 1.5, zones=space.function(zone.astype(float)))
    kernel = rp.Matern(0.5, 0.5, 0.2)
    options = {"prior": rp.GaussianPrior(kernel, mean)}
    if given == "as a setting":
        options = {"mean": mean, "smoothness": 0.5, "variance": 0.5, "length": 0.2}
    nodes = [cells // 5, cells // 2]
    direct = rp.Observations(x[nodes], case.truth[nodes])
    posterior = rp.invert(case.model, direct, case.data, samples=2, out=tmp_path, **options)

    whole = kernel(space.points, space.points) + 1.5**2 * (zone[:, None] == zone)
    A = np.vstack([np.eye(space.size)[nodes], case.A])
    errors = np.r_[1e-14, 1e-14, case.data.noise**2]
    exact, covariance = gaussian_posterior(
        np.full(space.size, 0.4), whole, A, np.r_[direct.values, case.data.values], errors
    )
    variances = space.gather(rp.Laplace(posterior.problem, posterior.estimate).variances()[0])
    assert np.allclose(space.gather(rp.load(tmp_path, case.model).parameter.map), exact, atol=1e-4)
    assert np.allclose(variances, np.diag(covariance), atol=1e-5)
    moved = rp.Normal(0.4, 1.5, zones=space.function((x > 0.5).astype(float)))
    options |= {"prior": rp.GaussianPrior(kernel, moved)} if "prior" in options else {"mean": moved}
    with pytest.raises(rp.StorageError, match="prior"):
        rp.invert(case.model, direct, case.data, samples=2, out=tmp_path, **options)


def test_an_uncertain_mean_that_the_data_do_not_see_stays_as_uncertain():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1)
    y, u = fd.Function(V), fd.Function(V)
    F = fd.exp(y) * u.dx(0) * fd.TestFunction(V).dx(0) * fd.dx(degree=2)
    model = rp.Model(F, y, u, [fd.DirichletBC(V, 0, 1), fd.DirichletBC(V, 1, 2)])
    heads = rp.Observations([0.3, 0.7], [0.25, 0.75], 0.01)
    posterior = rp.invert(model, None, heads, mean=rp.Normal(4.0, 1.5), variance=0.01, samples=200, method="laplace")
    assert np.allclose(posterior.parameter.values.std, 1.5, rtol=0.15) and posterior.settings["mean_variance"] == 2.25
