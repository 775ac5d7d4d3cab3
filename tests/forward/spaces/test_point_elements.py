"""Elements other than Lagrange's whose degrees of freedom are point values."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from problems import require_closed_form
from test_clouds import require_slopes

import rpickle_fd as rp
from rpickle_fd.forward.spaces.elements import is_nodal
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.posterior.storage.tables import cell_table

PRIOR = rp.GaussianPrior(rp.Matern(1.5, 0.3, 0.6), 0.1)


def flat(comm=fd.COMM_WORLD):
    return fd.UnitSquareMesh(3, 3, comm=comm)


def section(comm=fd.COMM_WORLD):
    return fd.ExtrudedMesh(fd.UnitIntervalMesh(5, comm=comm), 2)


def slab(comm=fd.COMM_WORLD):
    return fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2, comm=comm), 2)


def column(family, degree, vfamily="R", vdegree=0):
    return {"family": family, "degree": degree, "vfamily": vfamily, "vdegree": vdegree}


KMV = {"family": "KMV", "degree": 2}
#: The mesh, and the elements of the unknown and of the state.
CASES = {
    "KMV": (flat, KMV, KMV),
    "CG x R": (section, column("CG", 1), column("CG", 1, "GL", 1)),
    "DG0 x R": (slab, column("DG", 0), column("CG", 1)),
    "DG1 x R": (section, column("DG", 1), column("CG", 2, "GLL", 2)),
    "CG x GL": (slab, column("CG", 1, "GL", 1), column("CG", 1, "CG", 1)),
}


def posed(name, source, comm=fd.COMM_WORLD):
    make, of_unknown, of_state = CASES[name]
    mesh = make(comm)
    V = fd.FunctionSpace(mesh, **of_state)
    y, u, v = fd.Function(fd.FunctionSpace(mesh, **of_unknown)), fd.Function(V), fd.TestFunction(V)
    F = (0.1 * inner(grad(u), grad(v)) + u * v - source(y) * v) * dx(degree=4)
    return F, y, u, np.random.default_rng(0).random((8, mesh.geometric_dimension))


def test_only_bases_that_are_dual_to_point_values_are_nodal():
    def element(family, degree, **options):
        return fd.FiniteElement(family, fd.triangle, degree, **options)

    assert is_nodal(element("KMV", 3)) and is_nodal(fd.BrokenElement(element("CG", 2)))
    others = [("RT", 1), ("Bernstein", 2), ("Hermite", 3), ("Argyris", 5), ("HDiv Trace", 1), ("Regge", 1)]
    assert not any(is_nodal(element(*each)) for each in others)
    assert not is_nodal(element("CG", 1) + element("B", 3))
    assert not is_nodal(element("CG", 2, variant="integral"))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_posterior_has_the_closed_form_and_loads_without_its_model(name, tmp_path):
    F, y, u, points = posed(name, lambda y: y)
    evaluator = fd.PointEvaluator(u.function_space().mesh(), points)

    def predict():
        fd.solve(F == 0, u)
        return evaluator.evaluate(u)

    model = rp.Model(F, y, u)
    posterior = require_closed_form(model, {y: PRIOR}, predict, lambda *data: rp.Observations(points, *data))
    rp.save(posterior, tmp_path)
    loaded = rp.load(tmp_path)
    assert np.allclose(loaded.parameter.at(points).mean, evaluator.evaluate(posterior.parameter.mean))
    assert np.allclose(loaded.state.at(points).mean, evaluator.evaluate(posterior.state.mean))


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["KMV", "DG0 x R", "DG1 x R"])
def test_a_split_mesh_gives_the_serial_posterior_with_automatic_settings(name):
    def table(comm):
        F, y, u, points = posed(name, exp, comm)
        data = rp.Observations(points, 1 + 0.3 * points[:, 0], 0.02)
        return cell_table(rp.invert(rp.Model(F, y, u), None, data, mean=0.0, variance=0.3, samples=3))

    split, serial = table(fd.COMM_WORLD), table(fd.COMM_SELF)
    assert all(np.allclose(split[column], serial[column], atol=1e-4) for column in serial)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_interpolation_between_them_has_slopes(name):
    _, y, u, _ = posed(name, exp)
    require_slopes(y.function_space(), u.function_space(), lambda f: exp(f) + f.dx(0))
    require_slopes(u.function_space(), y.function_space(), lambda f: exp(f) + f.dx(0))


def test_the_prior_of_a_vertically_constant_field_ignores_the_terrain():
    mesh = section()
    mesh.coordinates.dat.data[:, 1] += 3 * mesh.coordinates.dat.data[:, 0] ** 2
    field = PRIOR.on(Space(fd.FunctionSpace(mesh, **column("CG", 1))))
    level = np.linspace(0, 1, 6)[:, None]
    assert np.allclose(field.covariance(slice(None), slice(None)), PRIOR.kernel(level, level))


def test_a_nodal_state_is_sorted_by_position_whatever_the_element_of_the_unknown():
    V = fd.FunctionSpace(flat(), **KMV)
    y, u = fd.Function(fd.FunctionSpace(V.mesh(), "CG", 1)), fd.Function(V)
    space = rp.Model((u - y) * fd.TestFunction(V) * dx, y, u).state_space
    assert np.array_equal(space.positions, Space(V).positions) and np.isfinite(space.points).all()
