"""Equations, nullspaces and solvers as users already have them."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, exp, grad, inner
from problems import diffusion, require_closed_form, slow

import rpickle_fd as rp

PRIOR = rp.GaussianPrior(rp.Matern(2.5, 0.3, 0.5))
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (8, 2))


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "pc_type": "jacobi"}])
def test_a_pure_neumann_problem_as_an_equation_has_the_closed_form(options):
    mesh = fd.UnitSquareMesh(3, 3)
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    a, L = inner(grad(fd.TrialFunction(V)), grad(v)) * dx, y * v.dx(0) * dx
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)

    def predict():
        u.assign(0)
        fd.solve(
            a == L, u, nullspace=constants, solver_parameters={"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12}
        )
        return fd.PointEvaluator(mesh, POINTS).evaluate(u)

    model = rp.Model(a == L, parameter=y, state=u, nullspace=constants, solver_parameters=options)
    require_closed_form(model, {y: PRIOR}, predict, lambda values, noise: rp.Observations(POINTS, values, noise))


@pytest.mark.parametrize("kind", ["direct", slow("Schur complement"), "no nullspace"])
def test_a_cavity_from_the_users_solver_with_its_nullspace(kind):
    mesh = fd.UnitSquareMesh(3, 3)
    Q = fd.FunctionSpace(mesh, "CG", 1)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * Q
    y, w = fd.Function(Q).interpolate(0.4 * fd.SpatialCoordinate(mesh)[0]), fd.Function(Z)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(Z)
    F = (exp(y) / 10 * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - div(u) * q) * dx
    bcs = [fd.DirichletBC(Z.sub(0), (1, 0), 4), fd.DirichletBC(Z.sub(0), (0, 0), (1, 2, 3))]
    nullspace = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])
    Jp, options = None, None
    if kind == "Schur complement":
        Jp = fd.derivative(F + 10 * exp(-y) * p * q * dx, w)
        blocks = {"ksp_type": "preonly", "pc_type": "lu"}
        options = {
            "ksp_type": "fgmres",
            "ksp_rtol": 1e-9,
            "pc_type": "fieldsplit",
            "fieldsplit": blocks,
            "snes_rtol": 1e-10,
        }
    problem = fd.NonlinearVariationalProblem(F, w, bcs, Jp=Jp, form_compiler_parameters={"quadrature_degree": 3})
    solver = fd.NonlinearVariationalSolver(
        problem, nullspace=nullspace, transpose_nullspace=nullspace, solver_parameters=options
    )
    model = rp.Model.from_solver(solver, parameter=y)
    if kind == "no nullspace":
        with pytest.warns(rp.InversionWarning, match="part 1 of the state only up to a constant"):
            model = rp.Model.from_solver(fd.NonlinearVariationalSolver(problem), parameter=y)
    ours = model.solve(model.parameter_space.gather(y))
    assert not w.dat.data_ro[0].any() and model.factored == (options is None)
    solver.solve()
    theirs, pressure = model.state_space.gather(w), model.state_space.blocks[1]
    theirs[pressure] -= theirs[pressure].mean()
    assert np.allclose(ours, theirs, atol=1e-6)
    data = rp.Observations(
        POINTS, np.column_stack([fd.PointEvaluator(mesh, POINTS).evaluate(f) for f in w.subfunctions]), 0.01
    )
    problem, direction = rp.pose(model, None, data, prior=PRIOR, cross_validate=False), np.cos(np.arange(16))
    slope = (problem.loss(1e-3 * direction) - problem.loss(-1e-3 * direction)) / 2e-3
    assert problem.gradient(0 * direction) @ direction == pytest.approx(slope, rel=1e-3)


def test_a_linear_solver_gives_the_model_of_its_residual_and_callbacks_are_refused():
    case = diffusion()
    a, L = fd.system(fd.replace(case.F, {case.u: fd.TrialFunction(case.u.function_space())}))
    problem, y = fd.LinearVariationalProblem(a, L, case.u, case.bcs), np.sin(np.arange(49))
    model = rp.Model.from_solver(fd.LinearVariationalSolver(problem), case.y)
    assert np.allclose(model.solve(y), case.model.solve(y)) and np.allclose(
        rp.Model(case.F == 0, case.y, case.u, case.bcs).solve(y), model.solve(y)
    )
    with pytest.raises(rp.InputError, match="pre_function_callback"):
        rp.Model.from_solver(fd.LinearVariationalSolver(problem, pre_function_callback=print), case.y)


@pytest.mark.filterwarnings("error::rpickle_fd.InversionWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"mat_type": "aij", "pc_type": "lu"},
        {"mat_type": "nest", "pc_type": "fieldsplit"},
        {"mat_type": "matfree", "pmat_type": "aij", "pc_type": "lu"},
    ],
)
def test_each_step_of_a_linear_evolution_is_compared_with_a_new_solver_of_the_users(options):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(5), "CG", 1)
    y, w, old, v = fd.Function(V), fd.Function(V * V), fd.Function(V * V), fd.TestFunction(V * V)
    F = (inner(w - old, v) + exp(y) * inner(grad(w), grad(v)) - v[0] - w[0] * v[1]) * dx(degree=2)
    options = options | {"ksp_type": "gmres", "ksp_rtol": 1e-12}
    model = rp.Evolution(F, y, w, old, np.arange(4), solver_parameters=options).frozen()
    levels = model.solve(np.zeros(6))
    assert not model.warnings_at_map(np.zeros(6), levels.ravel())
    assert np.allclose(levels[-1], np.repeat([3, 6], 6))


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("options", [None, {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}])
def test_a_solve_that_breaks_down_leaves_later_solves_right(options, nonlinear):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = (exp(y) * (1 + u**2 if nonlinear else 1) * inner(grad(u), grad(v)) - v) * dx(degree=4)
    bc = fd.DirichletBC(V, 0, "on_boundary")
    model = rp.Model(F, y, u, bc, solver_parameters=options)
    solutions = [model.solve(np.zeros(7))]
    for zero_or_infinite_matrix in (-800.0, 800.0):
        with pytest.raises(rp.SolveError):
            model.solve(np.full(7, zero_or_infinite_matrix))
        solutions.append(model.solve(np.zeros(7)))
    y.assign(0)
    u.assign(0)
    fd.solve(F == 0, u, bc)
    assert np.allclose(np.sort(solutions), np.sort(u.dat.data_ro))
