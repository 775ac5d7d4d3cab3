"""Programs whose values are on clouds, in "R", in columns and on periodic meshes, judged by plain runs."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp

pytestmark = pytest.mark.slow
PRIOR = rp.GaussianPrior(rp.Matern(1.5, 0.25, 0.5))
POINTS = np.random.default_rng(0).random((6, 2))


def reaction(k, u):
    v = fd.TestFunction(u.function_space())
    return (0.1 * inner(grad(u), grad(v)) + k * inner(u, v) - v) * dx(degree=3)


def on_input_ordering():
    mesh = fd.PeriodicUnitSquareMesh(3, 3)
    V = fd.FunctionSpace(mesh, "CG", 1)
    cloud = fd.VertexOnlyMesh(mesh, POINTS)

    def run(y):
        u = fd.Function(V)
        fd.solve(reaction(exp(y), u) == 0, u)
        at_points = fd.Function(fd.FunctionSpace(cloud, "DG", 0)).interpolate(u**2)
        return fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0)).interpolate(at_points)

    return run, fd.Function(V)


def through_columns():
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(5), 2)
    columns = fd.FunctionSpace(mesh, "CG", 1, vfamily="R", vdegree=0)
    V = fd.FunctionSpace(mesh, "CG", 1, vfamily="GL", vdegree=1)

    def run(y):
        u = fd.Function(V)
        fd.solve(reaction(fd.Function(columns).interpolate(exp(y)), u) == 0, u)
        return u

    return run, fd.Function(fd.FunctionSpace(mesh, "CG", 1))


def with_a_multiplier():
    mesh = fd.UnitSquareMesh(3, 3)
    V = fd.FunctionSpace(mesh, "CG", 1)
    W = V * fd.FunctionSpace(mesh, "R", 0)

    def run(y):
        w = fd.Function(W)
        (u, c), (v, d) = fd.split(w), fd.TestFunctions(W)
        fd.solve((0.1 * inner(grad(u), grad(v)) + (exp(y) * u - c) * v + (u - 1) * d) * dx(degree=3) == 0, w)
        return fd.Function(V).interpolate(u * c)

    return run, fd.Function(V)


def of_a_number():
    mesh = fd.UnitSquareMesh(3, 3)
    R = fd.FunctionSpace(mesh, "R", 0)

    def run(y):
        u = fd.Function(R)
        fd.solve((u**3 + u - 2 * exp(y)) * fd.TestFunction(R) * dx(degree=3) == 0, u)
        return u

    return run, fd.Function(fd.FunctionSpace(mesh, "CG", 1))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("program", [on_input_ordering, through_columns, with_a_multiplier, of_a_number])
def test_the_stored_map_is_the_programs_and_fits_the_data(program, tmp_path):
    run, y = program()
    folder = fd.COMM_WORLD.bcast(tmp_path)
    data = rp.Observations(POINTS, 1.1 + 0.02 * POINTS[:, 0], 0.01)
    model = rp.Simulation(run, y)
    posterior = rp.invert(model, None, data, prior=PRIOR, samples=2, out=folder)
    assert model.derivatives == "ufl"
    assert np.allclose(posterior.state.values.map, model.state_space.gather(run(posterior.parameter.map)), rtol=1e-5)
    assert np.allclose(rp.load(folder).state.at(POINTS).map, data.values, atol=0.02)
