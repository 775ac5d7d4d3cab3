"""Priors that wrap around periodic meshes."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from problems import gaussian_posterior, slow

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.forward.spaces.points import MeshPoints, NodePoints
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.locating import locate
from rpickle_fd.posterior.storage.tables import cell_table
from rpickle_fd.priors.factors import FactorBuilder

EVERY = slice(None)
#: Each mesh, and its periods.
MESHES = {
    "interval": (lambda **on: fd.PeriodicIntervalMesh(6, 3.0, **on), [3]),
    "x": (lambda **on: fd.PeriodicRectangleMesh(4, 3, 2.0, 1.0, direction="x", **on), [2, 0]),
    "y": (lambda **on: fd.PeriodicRectangleMesh(4, 3, 2.0, 1.0, direction="y", quadrilateral=True, **on), [0, 1]),
    "both": (lambda **on: fd.PeriodicRectangleMesh(4, 3, 2.0, 1.0, **on), [2, 1]),
    "box": (lambda **on: fd.PeriodicBoxMesh(3, 3, 3, 1.0, 2.0, 3.0, **on), [1, 2, 3]),
    "layers": (lambda **on: fd.ExtrudedMesh(fd.UnitIntervalMesh(4, **on), 4, 0.5, periodic=True), [0, 2]),
    "base": (lambda **on: fd.ExtrudedMesh(fd.PeriodicIntervalMesh(4, 3.0, **on), 2), [3, 0]),
}


def wrapped(points, periods, variance, lengths):
    """Matérn's covariance for ν = 3/2, of the chords."""
    gaps = np.abs(points[:, None] - points)
    for axis in np.flatnonzero(periods):
        gaps[..., axis] = periods[axis] / np.pi * np.sin(np.pi * gaps[..., axis] / periods[axis])
    r = np.sqrt(3) * np.linalg.norm(gaps / lengths, axis=-1)
    return variance * (1 + r) * np.exp(-r)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", [name if name == "both" else slow(name) for name in MESHES])
def test_the_covariance_is_that_of_the_chords_on_every_split(name):
    make, periods = MESHES[name]
    for element in [("CG", 2), ("DG", 1)]:
        space, serial = (Space(fd.FunctionSpace(make(comm=comm), *element)) for comm in (fd.COMM_WORLD, fd.COMM_SELF))
        assert np.allclose(space.periods, periods) and np.allclose(space.points, serial.points)
        for lengths in (5.0, [0.3, 0.7, 2.0][: len(periods)]):
            covariance = rp.GaussianPrior(rp.Matern(1.5, 2.0, lengths)).on(space).covariance(EVERY, EVERY)
            assert np.allclose(covariance, wrapped(space.points, periods, 2.0, lengths))
            assert np.linalg.eigvalsh(covariance)[0] > -1e-10


def test_the_vecchia_factor_wraps():
    space = Space(fd.FunctionSpace(fd.PeriodicRectangleMesh(40, 20, 2.0, 1.0), "CG", 1))
    field = rp.GaussianPrior(rp.Matern(1.5, 1.0, (0.3, 0.1))).on(space)
    factor = FactorBuilder(space, locate(space, None), None).full_factor(field, 0.01)
    half = factor.transposed_times(np.eye(space.size))
    assert (
        factor.relative_error < 0.01
        and np.abs(half.T @ half - wrapped(space.points, [2, 1], 1.0, (0.3, 0.1))).max() < 0.03
    )


def test_a_fitted_prior_does_not_depend_on_where_the_seam_is_and_kriges_across_it():
    space = Space(fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(20), "CG", 1))
    nodes = np.array([0, 1, 3, 4, 7, 16, 18, 19])
    values = np.sin(2 * np.pi * nodes / 20) + 0.3 * np.cos(8 * np.pi * nodes / 20)
    data, turned = (rp.Observations((nodes + shift) % 20 / 20, values, 0.01) for shift in (0, 9))
    prior, other = (rp.fit_prior(space, each, smoothness=1.5) for each in (data, turned))
    assert prior.kernel.length == pytest.approx(other.kernel.length, rel=1e-4)
    covariance = wrapped(space.points, [1], prior.kernel.variance, prior.kernel.length)
    mean, _ = gaussian_posterior(np.full(20, prior.mean), covariance, np.eye(20)[nodes], values, 1e-4)
    assert np.allclose(rp.condition(space, prior, data).mean, mean, atol=1e-5)


def test_a_users_kernel_gets_the_coordinates():
    space = Space(fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(8), "CG", 1))
    field = rp.GaussianPrior(lambda a, b: np.cos(2 * np.pi * (a - b.T))).on(space)
    assert np.allclose(field.covariance(slice(1), EVERY), np.cos(2 * np.pi * np.arange(8) / 8))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", [slow("x"), slow("layers"), slow("base")])
def test_an_automatic_inversion_is_the_same_wherever_the_seam_is(name, tmp_path):
    make, periods = MESHES[name]
    folder = fd.COMM_WORLD.bcast(tmp_path)
    points = np.random.default_rng(0).random((12, 2)) * np.maximum(periods, 1)
    values = 1 + 0.2 * np.sin(2 * np.pi * points.sum(axis=1))
    turned = (points + 0.5 * np.array(periods)) % np.maximum(periods, 1)

    def inverted(points, comm, **options):
        V = fd.FunctionSpace(make(comm=comm), "CG", 1)
        y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
        model = rp.Model((0.02 * inner(grad(u), grad(v)) + exp(y) * u * v - v) * dx(degree=3), y, u)
        data = rp.Observations(points, values, 0.1)
        return rp.invert(model, None, data, mean=0.0, variance=0.25, samples=3, **options)

    posterior, serial = inverted(points, fd.COMM_WORLD, out=folder), inverted(points, fd.COMM_SELF)
    at_map = inverted(turned, fd.COMM_SELF).parameter.at(turned).map
    assert np.allclose(posterior.parameter.at(points).map, at_map, atol=1e-3)
    assert np.allclose(cell_table(posterior)["parameter_mean"], cell_table(serial)["parameter_mean"], atol=1e-4)
    for loaded in (rp.load(folder), rp.load(folder, comm=fd.COMM_SELF)):
        assert np.allclose(loaded.parameter.at(points).mean, posterior.parameter.at(points).mean)
    plots.maps(posterior.parameter)
    assert np.ptp(plots.cell_polygons(posterior.parameter.space), axis=1).max() < 0.8


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_points_in_the_top_layer_of_a_periodic_extrusion_read_the_bottom():
    mesh = MESHES["layers"][0]()
    W = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 2)
    w, (x, z) = fd.Function(W), fd.SpatialCoordinate(mesh)
    w.sub(0).interpolate(fd.as_vector([x, abs(z - 1)]))
    w.sub(1).interpolate(x * (z - 1) ** 2)
    points = np.array([[0.3, 0.1], [0.3, 1.9], [0.9, 1.6]])
    across, up = points[:, 0], points[:, 1] - 1
    exact = np.column_stack([across, abs(up), across * up**2])
    space, cloud = Space(W), MeshPoints(mesh, points)
    assert np.allclose(cloud.operator(space) @ space.gather(w), exact.ravel())
    assert np.allclose(cloud.operator(space, [2], [1]) @ space.gather(w), 2 * across * up)
    assert np.allclose(cloud.values(w[2].dx(1) + z), 2 * across * up + points[:, 1])
    theirs = Space(fd.FunctionSpace(fd.VertexOnlyMesh(mesh, points), "DG", 0))
    with pytest.raises(rp.InputError, match="top layer"):
        NodePoints(theirs, np.arange(3)).operator(space)


def test_jumps_that_are_no_periods_are_refused():
    sloping = fd.PeriodicUnitSquareMesh(4, 4, direction="x")
    sloping.coordinates.dat.data[:, 1] += 0.1 * sloping.coordinates.dat.data[:, 0]
    tapering = fd.PeriodicUnitSquareMesh(4, 4, direction="x")
    tapering.coordinates.dat.data[:, 0] *= 1 + tapering.coordinates.dat.data[:, 1]
    for mesh in (sloping, tapering):
        with pytest.raises(rp.InputError, match="not by one period along each coordinate axis"):
            Space(fd.FunctionSpace(mesh, "CG", 1))


@pytest.mark.slow
def test_a_ring_has_no_seam():
    assert not Space(fd.FunctionSpace(fd.AnnulusMesh(2.0, 1.0, 2, 8), "CG", 1)).periods.any()
