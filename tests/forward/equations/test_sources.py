"""Sources that are Cofunctions, wherever ``solve`` takes them."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from problems import require_closed_form

import rpickle_fd as rp

POINTS = np.array([[0.3], [0.7], [1.0]])


@pytest.fixture
def wells():
    mesh = fd.UnitIntervalMesh(8)
    V = fd.FunctionSpace(mesh, "CG", 1)
    at_well = fd.TestFunction(fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [[0.65]]), "DG", 0)) * dx
    return V, at_well, fd.Cofunction(V.dual()).interpolate(fd.assemble(at_well))


@pytest.mark.parametrize("kind", ["a == L", "solver", "symbolic", "nested", "options", "taped"])
def test_each_way_of_writing_a_point_source(wells, kind):
    V, at_well, delta = wells
    y, u, v, rate = fd.Function(V).assign(0.2), fd.Function(V), fd.TestFunction(V), fd.Constant(3.0)
    a, bc = exp(y) * inner(grad(fd.TrialFunction(V)), grad(v)) * dx, fd.DirichletBC(V, 1, 1)
    F = fd.action(a, u) - rate * delta
    model = {
        "a == L": lambda: rp.Model(a == rate * delta, y, u, bc),
        "solver": lambda: rp.Model.from_solver(
            fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, fd.assemble(3 * delta), u, bc)), y
        ),
        "symbolic": lambda: rp.Model(a == fd.interpolate(v, rate * at_well), y, u, bc),
        "nested": lambda: rp.Model(fd.Constant(2.0) * (F + delta) - 2 * delta, y, u, bc),
        "options": lambda: rp.Model(F, y, u, bc, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi"}),
        "taped": lambda: rp.Model(fd.action(a, u) + rate * fd.assemble(-delta), y, u, bc, derivatives="pyadjoint"),
    }[kind]()
    assert model.solve(np.full(9, 0.2))[-1] == pytest.approx(1 + 3 * 0.65 * np.exp(-0.2))
    assert rp.check_derivatives(model) and (kind == "taped") == (model.derivatives == "pyadjoint")


def test_an_unknown_rate_that_grows_with_time_has_the_closed_form(wells):
    V, _, delta = wells
    rate = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0))
    u, old, v, t, dt = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(0.0), fd.Constant(1.0)
    step, bc, times = (u - old + dt * u) * v * dx + inner(grad(u), grad(v)) * dx, fd.DirichletBC(V, 0, 1), [0, 0.2, 0.5]

    def predict():
        for end, length in zip(times[1:], np.diff(times), strict=True):
            dt.assign(length)
            fd.solve(step + fd.Constant(-length * end * float(rate)) * delta == 0, u, bc)
            old.assign(u)
        old.assign(0)
        return fd.PointEvaluator(V.mesh(), POINTS).evaluate(u)

    model = rp.Evolution(step - dt * t * rate * delta, rate, u, old, times, t, dt, bc)
    require_closed_form(
        model, {rate: rp.Normal(5, 2)}, predict, lambda *data: rp.Observations(POINTS, *data, times=0.5)
    )


def test_the_residuals_derivatives_include_those_of_a_weight(wells):
    V, _, delta = wells
    a, b = (fd.Function(fd.FunctionSpace(V.mesh(), "R", 0)).assign(0.5) for _ in range(2))
    u, v = fd.Function(V), fd.TestFunction(V)
    model = rp.Model(exp(a) * inner(grad(u), grad(v)) * dx - exp(a * b) * delta, [a, b], u, fd.DirichletBC(V, 0, 1))
    check = rp.check_derivatives(model)
    assert check and np.isfinite(check.orders["second derivatives"])


def test_a_weight_may_overflow_where_that_does_no_harm(wells):
    V, _, delta = wells
    y, u, old, v, t = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(0.0)
    step = ((u - old) * v + exp(y) * inner(grad(u), grad(v))) * dx
    switch = 1 / (1 + exp((1.5 - t) / 1e-4))
    states = rp.Evolution(step - switch * delta, y, u, old, [0, 1, 2], time=t).solve(np.zeros(9))
    fd.solve(step - delta == 0, u)
    assert not states[1].any()
    assert np.allclose(np.sort(states[2]), np.sort(u.dat.data_ro))
