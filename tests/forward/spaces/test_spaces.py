"""Elements, cells, components and observations."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from problems import QUICK, slow

import rpickle_fd as rp
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.locating import locate

MESHES = {
    "interval": lambda: fd.UnitIntervalMesh(6),
    "triangle": lambda: fd.UnitSquareMesh(3, 3),
    "quadrilateral": lambda: fd.UnitSquareMesh(3, 3, quadrilateral=True),
    "tetrahedron": lambda: fd.UnitCubeMesh(2, 2, 2),
    "hexahedron": lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True),
    "extruded": lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3),
}


@pytest.mark.parametrize(
    "cell, parameter, degree",
    [
        slow("interval", ("DG", 2), 3),
        ("triangle", ("DG", 1), 2),
        ("quadrilateral", ("CG", 2), 1),
        slow("tetrahedron", ("DG", 0), 1),
        slow("hexahedron", ("CG", 1), 2),
        slow("extruded", ("DG", 0), 1),
    ],
)
def test_inversion_on_each_kind_of_cell(cell, parameter, degree, tmp_path):
    mesh = MESHES[cell]()
    V, x = fd.FunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh)
    y, u, v = fd.Function(fd.FunctionSpace(mesh, *parameter)), fd.Function(V), fd.TestFunction(V)
    F, bc = (exp(y) * inner(grad(u), grad(v)) - v) * dx(degree=2 * degree), fd.DirichletBC(V, 2.0, 1)
    y.interpolate(0.5 + 0.5 * x[0])
    fd.solve(F == 0, u, bc)
    model = rp.Model(F, y, u, bc)
    points = np.random.default_rng(0).random((12, mesh.geometric_dimension))
    data = rp.Observations(points, fd.PointEvaluator(mesh, points).evaluate(u), 1e-3)
    prior = rp.GaussianPrior(rp.Matern(2.5, 0.3, 1.5), mean=0.1 * x[0])
    posterior = rp.invert(model, state_data=data, prior=prior, samples=12, out=tmp_path, **QUICK)
    assert fd.errornorm(y, posterior.parameter.mean) < 0.25 * fd.norm(y - 0.1 * x[0])
    assert np.abs(posterior.state.at(points).mean - data.values).max() < 5e-3
    assert all(np.array_equal(u.dat.data_ro[bc.nodes], np.full(len(bc.nodes), 2.0)) for u in posterior.state.samples)
    loaded = rp.load(tmp_path).parameter.mean
    assert fd.assemble(loaded**2 * dx) == pytest.approx(fd.assemble(posterior.parameter.mean**2 * dx))


def test_mixed_darcy_with_raviart_thomas_fluxes(tmp_path):
    mesh = fd.UnitSquareMesh(4, 4)
    W = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    y, w, x = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.Function(W), fd.SpatialCoordinate(mesh)
    (q, p), (r, s) = fd.split(w), fd.TestFunctions(W)
    F = (exp(-y) * inner(q, r) - p * fd.div(r) + (fd.div(q) - 1) * s) * dx(degree=3)
    y.interpolate(0.5 + 0.6 * x[1])
    fd.solve(F == 0, w)
    points = np.random.default_rng(0).random((20, 2))
    data = rp.Observations(points, fd.PointEvaluator(mesh, points).evaluate(w.sub(1)), 1e-4, component=2)
    model, prior = rp.Model(F, y, w), rp.GaussianPrior(rp.SquaredExponential(0.4, 1.0))
    posterior = rp.invert(model, state_data=data, prior=prior, samples=12, out=tmp_path)
    assert fd.errornorm(y, posterior.parameter.mean) < 0.1 * fd.norm(y)
    assert np.array_equal(rp.load(tmp_path, model).state.values.mean, posterior.state.values.mean)


def test_components_of_a_mixed_field_are_read_in_the_users_order():
    mesh = fd.UnitSquareMesh(3, 3)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
    w, (a, b) = fd.Function(W), fd.SpatialCoordinate(mesh)
    w.sub(0).interpolate(fd.as_vector([a * b, a**2]))
    w.sub(1).interpolate(a - 2 * b)
    space, points = Space(W), np.r_[np.random.default_rng(0).random((9, 2)), [[1, 1], [1, 1], [0, 0.5]]]
    exact = np.column_stack([points.prod(axis=1), points[:, 0] ** 2, points @ [1, -2]])
    sets = [rp.Observations(points, exact), rp.Observations(points, exact[:, [2, 0]], component=[2, 0])]
    data = locate(space, [*sets, rp.Observations(points, exact[:, 1], component=1)])
    assert len(data) == 72 and np.allclose(data.operator @ space.gather(w), data.values, atol=1e-12)


def test_bad_observations_are_refused():
    space = Space(fd.VectorFunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1))
    points = [[0.5, 0.5], [1.05, 0.5]]
    for message, make in {
        "lengths differ: 2 points but 1": lambda: rp.Observations(points, [1.0]),
        "values holds NaN or infinity at index 1": lambda: rp.Observations(points, [1.0, np.nan]),
        "noise has shape": lambda: rp.Observations(points, [1, 2], [1, 2, 3]),
        "cannot be negative": lambda: rp.Observations(points, [1, 2], -1),
        r"outside the mesh: point 1 at \(1.05, 0.5\)": lambda: locate(
            space, rp.Observations(points, [1, 2], component=0)
        ),
        "say which with component": lambda: locate(space, rp.Observations(points, [1, 2])),
        "not among": lambda: locate(space, rp.Observations(points, [1, 2], component=2)),
        "3 coordinates": lambda: locate(space, rp.Observations([[0, 0, 0]], [1], component=0)),
    }.items():
        with pytest.raises(rp.InputError, match=message):
            make()


def test_repeated_measurements_are_merged_with_their_scatter():
    space = Space(fd.FunctionSpace(fd.UnitIntervalMesh(2), "DG", 0))
    sets = [rp.Observations([0.1, 0.2], [1.0, 3.0]), rp.Observations([0.7, 0.8], [5.0, 5.0], 0.2)]
    merged = locate(space, sets).merge_replicates()
    order = np.argsort(merged.values)
    assert np.allclose(merged.values[order], [2, 5]) and np.allclose(merged.noise[order], [1, 0.2 / 2**0.5])
