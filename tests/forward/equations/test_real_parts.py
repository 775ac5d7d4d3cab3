"""States with parts in "R", and states that are wholly in it."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, exp, grad, inner
from problems import QUICK, require_closed_form, require_taylor_rates, slow

import rpickle_fd as rp
from rpickle_fd.forward.forms.assemblers import make_assembler
from rpickle_fd.forward.spaces.space import Space

PRIOR = rp.GaussianPrior(rp.Matern(1.5, 0.25, 0.5))
POINTS = np.random.default_rng(0).random((10, 2))
SCHUR = {
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "lu",
    "fieldsplit_1_ksp_type": "gmres",
    "fieldsplit_1_pc_type": "none",
}


def shared_folder(tmp_path):
    return fd.COMM_WORLD.bcast(tmp_path)


def fed(comm=fd.COMM_WORLD):
    """The source's strength c is such that the mean of exp(y) u is 1. It is nonlinear and not symmetric."""
    mesh = fd.UnitSquareMesh(3, 3, comm=comm)
    V = fd.FunctionSpace(mesh, "CG", 1)
    W = V * fd.FunctionSpace(mesh, "R", 0)
    y, w = fd.Function(V), fd.Function(W)
    (u, c), (v, d) = fd.split(w), fd.TestFunctions(W)
    F = (exp(y) * inner(grad(u), grad(v)) + (u**2 - c - 0.01 * c**2) * v + (exp(y) * u - 1) * d) * dx(degree=2)
    return SimpleNamespace(F=F, y=y, w=w, u=u, c=c, bc=fd.DirichletBC(W.sub(0), 0.5, 1))


def require_firedrakes_state(model, case):
    case.y.interpolate(0.5 * fd.SpatialCoordinate(case.y.function_space().mesh())[1])
    ours = model.solve(model.parameter_space.gather(case.y))
    theirs = case.w.copy(deepcopy=True)
    fd.solve(fd.replace(case.F, {case.w: theirs}) == 0, theirs, case.bc)
    assert np.allclose(ours, model.state_space.gather(theirs), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_the_matrix_of_a_form_with_numbers_gives_its_action():
    mesh = fd.UnitSquareMesh(3, 3)
    R = fd.FunctionSpace(mesh, "R", 0)
    W = R * fd.VectorFunctionSpace(mesh, "CG", 1) * R * fd.FunctionSpace(mesh, "DG", 0)
    (a, u, b, p), (c, v, d, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    x = fd.SpatialCoordinate(mesh)
    form = (inner(u, v) + a * inner(x, v) + u[1] * d + 2 * a * d + 3 * b * c + p * c + p * v[0]) * dx
    form += b * x[0] * fd.avg(q) * fd.dS + a * q * ds
    space = Space(W)
    direction = space.function(np.random.default_rng(0).random(space.size))
    assemble = make_assembler(form, [space, space])
    for _ in range(2):
        matrix = assemble()
        right, left = matrix.createVecs()
        right.array[:] = space.gather(direction)[space.owned]
        matrix.mult(right, left)
        assert np.allclose(space.joined(left.array), space.gather(fd.assemble(fd.action(form, direction))))


@pytest.mark.parallel([1, 2])
def test_a_multiplier_gives_the_posterior_of_a_nullspace(tmp_path):
    mesh = fd.UnitSquareMesh(3, 3)
    V = fd.FunctionSpace(mesh, "CG", 1)
    W = V * fd.FunctionSpace(mesh, "R", 0)
    y, w, plain = fd.Function(V), fd.Function(W), fd.Function(V)
    (u, c), (v, d) = fd.split(w), fd.TestFunctions(W)

    def neumann(u, v):
        return exp(y) * inner(grad(u), grad(v)) * dx(degree=2) - v * ds(1) + v * ds(2)

    # The nullspace holds the sum of the nodes, which on this mesh is their integral with these weights.
    weight = fd.Cofunction(V.dual()).assign(1.0).riesz_representation("L2", solver_options={"ksp_rtol": 1e-14})
    model = rp.Model(neumann(u, v) + weight * (c * v + u * d) * dx, y, w)
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    other = rp.Model(neumann(plain, fd.TestFunction(V)), y, plain, nullspace=constants)
    data = rp.Observations(POINTS, 0.4 - 0.8 * POINTS[:, 0], 0.02, component=0)
    folder = shared_folder(tmp_path)
    ours = rp.invert(model, None, data, prior=PRIOR, samples=3, out=folder)
    theirs = rp.invert(other, None, data, prior=PRIOR, samples=3)
    assert np.allclose(ours.parameter.values.mean, theirs.parameter.values.mean, atol=1e-4)
    for posterior in (ours, rp.load(folder), rp.load(folder, model)):
        means = posterior.state.at(POINTS).mean
        assert np.allclose(means[:, 0], theirs.state.at(POINTS).mean, atol=1e-4) and np.allclose(means[:, 1], 0)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("error:your linear solver")
@pytest.mark.parametrize("route", ["no options", "a default solver", "nest", "nonlinear options", "pyadjoint"])
def test_a_nonlinear_state_with_a_number_is_firedrakes_and_has_its_derivatives(route):
    case = fed()
    options = {
        "nest": {"solver_parameters": SCHUR | {"mat_type": "nest"}},
        "nonlinear options": {"solver_parameters": {"snes_max_it": 30}},
        "pyadjoint": {"derivatives": "pyadjoint"},
    }
    model = rp.Model(case.F, case.y, case.w, case.bc, **options.get(route, {}))
    if route == "a default solver":
        solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(case.F, case.w, case.bc))
        model = rp.Model.from_solver(solver, case.y)
    require_firedrakes_state(model, case)
    data = [
        rp.Observations(POINTS[:3], [1.0, 1.1, 0.9], 0.1, component=0),
        rp.Observations(POINTS[:1], [3.0], 0.5, component=1),
        rp.Observations(POINTS[:1], [3.0], 0.5, expression=case.c * case.u),
        rp.Integral(case.c**2 * case.u * dx, 9.0, 2.0),
    ]
    require_taylor_rates(rp.invert(model, None, data, prior=PRIOR, samples=1, method="rpickle").problem)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"residual_variance": 1e-4}, QUICK | {"state_modes": 8}])
def test_a_state_with_a_number_may_leave_a_residual(settings):
    case = fed()
    data = rp.Observations(POINTS[:1], [3.0], 0.01, component=1)
    model = rp.Model(case.F, case.y, case.w, case.bc)
    posterior = rp.invert(model, None, data, prior=PRIOR, samples=2, method="rpickle", **settings)
    assert float(posterior.state.map.subfunctions[1]) == pytest.approx(3.0, abs=0.05)


def test_options_that_need_one_assembled_matrix_are_refused():
    case = fed()
    with pytest.raises(rp.InputError, match="mat_type"):
        rp.Model(case.F, case.y, case.w, case.bc, solver_parameters={"pc_type": "lu"})


@pytest.mark.parallel([1, 2])
def test_an_ode_has_the_closed_form_and_is_stored(tmp_path):
    R = fd.FunctionSpace(fd.UnitIntervalMesh(4), "R", 0)
    inflow, start, u, before = (fd.Function(R) for _ in range(4))
    times = np.linspace(0, 1, 5)
    F = ((u - before) / 0.25 + 2 * u - inflow) * fd.TestFunction(R) * dx
    model = rp.Evolution(F, [inflow, start], u, previous=before, times=times, initial=3 * start)

    def levels():
        values = [3 * float(start)]
        for _ in times[1:]:
            values.append((values[-1] + 0.25 * float(inflow)) / 1.5)
        return values

    def data(values, noise):
        return [
            rp.Observations(np.zeros(3), values[:3], noise, times=times[:3]),
            rp.Integral(u * dx, values[3:], noise, times=times[3:]),
        ]

    posterior = require_closed_form(model, {inflow: rp.Normal(1.0, 0.5), start: rp.Normal(0.2, 0.1)}, levels, data)
    inflow.assign(posterior[inflow].map), start.assign(posterior[start].map)
    folder = shared_folder(tmp_path)
    rp.save(posterior, folder)
    for each in (posterior, rp.load(folder), rp.load(folder, model)):
        assert np.allclose(each.state.at(np.zeros(5), times).map, levels())
        assert float(each.state.map) == pytest.approx(levels()[-1])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("count", [slow(1), slow(2)])
def test_scalar_equations_in_a_field_are_solved_and_differentiated(count, tmp_path):
    mesh = fd.UnitIntervalMesh(4)
    R = fd.FunctionSpace(mesh, "R", 0)
    W = R if count == 1 else R * R
    y, w = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.Function(W)
    numbers, tests = fd.split(w), fd.TestFunctions(W)
    F = (numbers[0] ** 3 + numbers[0] - 10 * exp(y)) * tests[0] * dx
    if count == 2:
        F += (numbers[1] - numbers[0] ** 2) * tests[1] * dx
    for options in ({}, {"solver_parameters": {"snes_linesearch_type": "bt"}}):
        model = rp.Model(F, y, w, **options)
        assert np.allclose(model.solve(np.zeros(5)), [2.0, 4.0][:count])
    data = rp.Integral(numbers[0] * dx, 2.2, 0.01)
    folder = shared_folder(tmp_path)
    posterior = rp.invert(
        rp.Model(F, y, w), None, data, mean=0.0, variance=0.25, samples=2, method="rpickle", out=folder
    )
    require_taylor_rates(posterior.problem)
    assert rp.load(folder).state.values.map[0] == pytest.approx(2.2, abs=0.01)


def test_a_number_cannot_start_as_a_field():
    mesh = fd.UnitIntervalMesh(4)
    R = fd.FunctionSpace(mesh, "R", 0)
    rate, u, before = (fd.Function(R) for _ in range(3))
    F = (u - before + rate * u) * fd.TestFunction(R) * dx
    with pytest.raises(rp.InputError, match="varies in space"):
        rp.Evolution(F, rate, u, previous=before, times=[0, 1], initial=fd.SpatialCoordinate(mesh)[0]).solve(np.ones(1))
