"""Measurements that use the previous state, the clock, or an unknown's own mesh, against the user's own code."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner
from problems import require_closed_form

import rpickle_fd as rp

PRIOR = rp.GaussianPrior(rp.Matern(1.5, 0.5, 0.5))


def test_previous_time_and_step_are_those_of_the_users_loop():
    mesh, times = fd.UnitIntervalMesh(5), np.array([0, 0.02, 0.05, 0.1, 0.2])
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, old, v = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V)
    t, dt, bc = fd.Constant(7.0), fd.Constant(9.0), fd.DirichletBC(V, 1, 1)
    F, rate = ((u - old) / dt * v + inner(grad(u), grad(v)) - y * v) * dx, (u - old) / dt
    model = rp.Evolution(F, y, u, old, times, t, dt, bc)

    def predict():
        rows = []
        for end, length in zip(times[1:], np.diff(times), strict=True):
            t.assign(end), dt.assign(length)
            fd.solve(F == 0, u, bc)
            at_point = fd.PointEvaluator(mesh, [[0.3]]).evaluate(fd.Function(V).interpolate(rate))[0]
            rows.append([fd.assemble(rate * dx), fd.assemble(t * dt * old * dx), at_point])
            old.assign(u)
        old.assign(0), t.assign(7), dt.assign(9)
        return np.ravel(rows, order="F")

    def data(values, noise):
        within = times[1:] - 0.3 * np.diff(times)  # A step's rate holds all through it.
        return [
            rp.Integral(rate * dx, values[:4], noise, times=within),
            rp.Integral(t * dt * old * dx, values[4:8], noise, times=times[1:]),
            rp.Observations(np.full(4, 0.3), values[8:], noise, times=times[1:], expression=rate),
        ]

    posterior = require_closed_form(model, {y: PRIOR}, predict, data)
    y.assign(posterior.parameter.samples[1])
    expected = predict()
    assert posterior.evaluate(lambda y, u: (u - old) / dt * dx, time=0.04)[1] == pytest.approx(expected[1])
    assert posterior.evaluate(lambda y, u: fd.assemble(t * dt * old * dx))[1] == pytest.approx(expected[7])
    assert (float(t), float(dt)) == (7, 9) and not old.dat.data_ro.any()


@pytest.mark.parametrize("where", ["coarser", "boundary"])
def test_an_integral_of_an_unknown_over_its_own_mesh(where):
    mesh = fd.UnitSquareMesh(4, 4)
    own = fd.UnitSquareMesh(3, 2) if where == "coarser" else fd.Submesh(mesh, 1, 2)
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(fd.FunctionSpace(own, "CG", 1)), fd.Function(V), fd.TestFunction(V)
    measure = dx(mesh) if where == "coarser" else ds(2, domain=mesh)
    model = rp.Model(inner(grad(u), grad(v)) * dx - y * v * measure, y, u, fd.DirichletBC(V, 0, 1))
    require_closed_form(model, {y: PRIOR}, lambda: [fd.assemble(y * dx)], lambda *data: rp.Integral(y * dx, *data))


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_a_discontinuous_unknown_sets_the_values_that_firedrake_interpolates(quadrilateral):
    mesh = fd.UnitSquareMesh(2, 3, quadrilateral=quadrilateral)
    V = fd.FunctionSpace(mesh, "CG", 2)
    y, u, old, v = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F, bc = ((u - old) * v + 0.1 * inner(grad(u), grad(v))) * dx, fd.DirichletBC(V, 2 * y + 1, 1)
    points = np.random.default_rng(0).random((8, 2))

    def predict():
        old.interpolate(3 * y)
        fd.solve(F == 0, u, bc)
        return fd.PointEvaluator(mesh, points).evaluate(u)

    model = rp.Evolution(F, y, u, old, [0, 1], bcs=bc, initial=3 * y)
    prior = rp.Normal(0, 1, zones=fd.Function(y.function_space(), val=np.arange(float(y.function_space().dim()))))
    require_closed_form(model, {y: prior}, predict, lambda *data: rp.Observations(points, *data, times=1))
