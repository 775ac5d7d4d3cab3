"""Each guess about an equation is verified, and what cannot be honoured is refused. Firedrake's solve is the judge."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, ds, dx, exp, grad, inner
from problems import factorizations

import rpickle_fd as rp
from rpickle_fd.forward.forms.quadrature import with_fixed_degrees

pytestmark = pytest.mark.filterwarnings("error::rpickle_fd.InversionWarning")
ZERO = np.zeros(1)


@pytest.fixture
def bar():
    mesh = fd.UnitIntervalMesh(12)
    V = fd.FunctionSpace(mesh, "CG", 1)
    k, u, v = fd.Function(fd.FunctionSpace(mesh, "R", 0)), fd.Function(V), fd.TestFunction(V)
    bc, stiffness = fd.DirichletBC(V, 0, 1), exp(k) * inner(grad(u), grad(v))
    return SimpleNamespace(**locals())


def require_firedrakes(model, F, bcs, **options):
    ours = model.solution(ZERO)
    slope = (model.solve(ZERO + 1e-5, ours.u) - model.solve(ZERO - 1e-5, ours.u)) / 2e-5
    theirs = model.state.copy(deepcopy=True)
    fd.solve(fd.replace(F, {model.state: theirs}) == 0, theirs, bcs, solver_parameters={"snes_rtol": 1e-11, **options})
    assert np.allclose(ours.u, model.state_space.gather(theirs), rtol=1e-8, atol=0)
    assert np.allclose(ours.jvp(np.ones(1)), slope, rtol=1e-5, atol=1e-8 * np.abs(ours.u))
    assert ours.vjp(slope)[0] == pytest.approx(slope @ slope, rel=1e-5)


def test_a_source_that_switches_on_the_state_is_not_taken_for_linear(bar):
    F = (bar.stiffness - fd.conditional(bar.u > 0.2, 2.0, 1.0) * bar.v) * dx(degree=2)
    require_firedrakes(rp.Model(F, bar.k, bar.u, bar.bc), F, bar.bc)


@pytest.mark.parametrize("mixed", [True, False])
def test_a_faint_coupling_one_way_is_not_taken_for_symmetric(bar, mixed):
    W = bar.V * bar.V if mixed else fd.VectorFunctionSpace(bar.mesh, "CG", 1, dim=2)
    w, test, size = fd.Function(W), fd.TestFunction(W), fd.Constant(1e14)
    F = (exp(bar.k) * inner(grad(w), grad(test)) - size * test[0] - w[0] / size * test[1]) * dx
    bcs = [fd.DirichletBC(W.sub(index), 0, 1) for index in range(2)]
    require_firedrakes(rp.Model(F, bar.k, w, bcs), F, bcs, snes_type="ksponly")


def test_a_factor_without_pivots_that_loses_its_digits_is_not_believed(bar):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(11), "CG", 1)
    k, u, v = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0)), fd.Function(V), fd.TestFunction(V)
    F, bc = (1e-13 * inner(grad(u), grad(v)) + exp(k) * u.dx(0) * v - v) * dx, fd.DirichletBC(V, 0, "on_boundary")
    require_firedrakes(rp.Model(F, k, u, bc), F, bc)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "cholesky", "snes_max_it": 200, "snes_rtol": 1e-10},
        {"ksp_type": "gmres", "pc_type": "sor", "ksp_convergence_test": "skip", "ksp_max_it": 8, "snes_max_it": 200},
    ],
)
@pytest.mark.parametrize("preconditioned", [False, True])
def test_a_users_rough_linear_solver_gives_exact_derivatives(bar, options, preconditioned):
    F = (bar.stiffness + (bar.u.dx(0) - 4) * bar.v) * dx
    Jp = fd.derivative(bar.stiffness * dx, bar.u) if preconditioned else None
    problem = fd.NonlinearVariationalProblem(F, bar.u, bar.bc, Jp=Jp)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
    require_firedrakes(rp.Model.from_solver(solver, bar.k), F, bar.bc)


def test_a_users_solver_that_stops_beside_a_large_field_is_finished_with_a_warning(bar):
    w, test, level = fd.Function(bar.V * bar.V), fd.TestFunction(bar.V * bar.V), fd.Constant(1.0)
    F = (inner(grad(w), grad(test)) - level * test[0] + (exp(bar.k) * w[1] ** 3 - 9) * test[1]) * dx(degree=4)
    bcs = [fd.DirichletBC(w.function_space().sub(index), 0, 1) for index in range(2)]
    model = rp.Model(F, bar.k, w, bcs, solver_parameters={"snes_rtol": 1e-8})
    expected = model.solve(ZERO)[-1]
    level.assign(1e14)
    with pytest.warns(rp.InversionWarning, match="differs from your own solve"):
        assert model.solve(ZERO)[-1] == pytest.approx(expected, rel=1e-9)


def test_a_forward_function_that_solves_another_problem_is_named(bar):
    model = rp.Model((bar.stiffness - bar.v) * dx, bar.k, bar.u, bar.bc, forward=lambda k, u: u.assign(0.3))
    with pytest.raises(rp.InputError, match="from the solution of the residual"):
        model.solve(ZERO)


def test_bounds_and_a_fixed_number_of_steps_are_refused(bar):
    F = ((1 + bar.u**2) * bar.stiffness - 4 * bar.v) * dx
    for message, options in {
        "solves with bounds": {"snes_type": "vinewtonssls"},
        "fixed number of steps": {"snes_type": "ksponly"},
        "a fixed number of steps": {"snes_max_it": 1, "snes_convergence_test": "skip"},
    }.items():
        with pytest.raises(rp.InputError, match=message):
            rp.Model(F, bar.k, bar.u, bar.bc, solver_parameters=options).solve(ZERO)


def test_of_several_roots_the_one_that_firedrake_finds_is_taken(bar):
    V = fd.FunctionSpace(bar.mesh, "DG", 0)
    u = fd.Function(V).interpolate(1.05 + 0.4 * fd.SpatialCoordinate(bar.mesh)[0])
    F = (fd.sin(u) - 0.1 * exp(bar.k)) * fd.TestFunction(V) * dx(degree=0)
    model = rp.Model(F, bar.k, u)
    assert np.ptp(model.solve(ZERO)) > 3
    require_firedrakes(model, F, None)


def cavity(viscosity, compressibility=False):
    mesh = fd.UnitSquareMesh(3, 3)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    y, w, mu = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Function(Z), fd.Constant(viscosity)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(Z)
    F = (mu * exp(y) * inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx(degree=2)
    if compressibility:
        F -= fd.max_value(y - 2, 0) * (p - 1) * q * dx(degree=2)
    return F, y, w, [fd.DirichletBC(Z.sub(0), (1, 0), 4), fd.DirichletBC(Z.sub(0), (0, 0), (1, 2, 3))]


@pytest.mark.parametrize("derivatives", ["ufl", "pyadjoint"])
def test_a_loose_pressure_is_found_at_any_viscosity(derivatives):
    results = []
    for viscosity in (1.0, 1e15):
        with pytest.warns(rp.InversionWarning, match="part 1 of the state only up to a constant"):
            model = rp.Model(*cavity(viscosity), derivatives=derivatives)
        at, pressure = model.solution(np.sin(np.arange(18))), model.state_space.blocks[1]
        results.append(np.array([at.u[pressure], at.jvp(np.cos(np.arange(18)))[pressure]]) / viscosity)
    assert np.allclose(*results, rtol=1e-7) and np.abs(results[0].mean(axis=1)).max() < 1e-9


def test_only_measurements_of_a_loose_pressures_level_are_refused():
    F, y, w, bcs = cavity(1.0)
    x = fd.SpatialCoordinate(y.function_space().mesh())
    options = {"prior": rp.GaussianPrior(rp.Matern(2.5, 0.1, 0.5)), "method": "laplace", "samples": 2, "starts": 0}
    with pytest.warns(rp.InversionWarning, match="only up to a constant"):
        model = rp.Model(F, y, w, bcs)
        rp.invert(model, None, rp.Integral((x[0] - 0.5) * w[2] * dx, 0.7, 0.1), **options)
        with pytest.raises(rp.InputError, match="measurements depend on that constant.*nullspace="):
            rp.invert(model, None, rp.Integral(x[0] * w[2] * dx, 0.7, 0.1), **options)


def test_a_pressure_is_loose_only_where_the_jacobian_says_so():
    with pytest.warns(rp.InversionWarning, match="only up to a constant"):
        model = rp.Model(*cavity(1.0, compressibility=True))
    pressure = model.state_space.blocks[1]
    assert abs(model.solve(np.zeros(18))[pressure].mean()) < 1e-10
    assert np.abs(model.steady.residual(np.full(18, 3.0), model.solve(np.full(18, 3.0)))).max() < 1e-10


def test_a_solver_with_its_nullspace_gets_no_warning():
    F, y, w, bcs = cavity(1.0)
    Z = w.function_space()
    constants = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=Z.comm)])
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, w, bcs), nullspace=constants)
    assert not rp.Model.from_solver(solver, y).frozen().warnings()


@pytest.mark.parametrize("in_matrix", [False, True])
def test_a_forecast_needs_one_factor_at_a_time(bar, in_matrix):
    old, t = fd.Function(bar.V), fd.Constant(0.0)
    wave = 2 + fd.sin(t)
    F = ((bar.u - old) * bar.v + (wave if in_matrix else 1) * bar.stiffness - wave * bar.v) * dx
    model = rp.Evolution(F, bar.k, bar.u, old, [0, 1, 2], time=t, bcs=bar.bc)
    u = model.solve(ZERO).ravel()
    symbolic, numeric, *_ = factorizations(lambda: model.state_at(0, ZERO, u, 52.0))
    assert (symbolic, numeric) == ((1, 50) if in_matrix else (0, 0))


@pytest.mark.parametrize("cells", ["triangles", "quadrilaterals", "prisms"])
def test_derivatives_are_integrated_by_the_rule_of_their_form(cells):
    mesh = fd.UnitSquareMesh(2, 2, quadrilateral=cells == "quadrilaterals")
    mesh, side = (fd.ExtrudedMesh(mesh, 1), fd.ds_v) if cells == "prisms" else (mesh, ds)
    W = fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w, test, x = fd.Function(W), fd.TestFunction(W), fd.SpatialCoordinate(mesh)
    for part in w.subfunctions:
        part.interpolate(3 * fd.sin(5 * x[0] + 2 * x[1]))
    F = (exp(w[1]) * test[1] + fd.sin(w[0]) * x[0] ** 3 * test[0]) * dx + fd.cos(3 * w[1]) * test[1] * dx
    F += exp(w[1]) * test[1] * side + w[0] ** 3 * test[1] * side(1) + exp(w[0]) * test[0] * side(2, degree=1)
    fixed = with_fixed_degrees(F)
    assert all("quadrature_degree" in integral.metadata() for integral in fixed.integrals())
    for ours, theirs in zip(fd.assemble(fixed).dat, fd.assemble(F).dat, strict=True):
        assert np.allclose(ours.data_ro, theirs.data_ro, rtol=0, atol=1e-13)


def test_a_fluid_at_rest_is_not_taken_for_a_disagreement():
    F, y, w, _ = cavity(1.0)
    Z = w.function_space()
    at_rest, walls = F + fd.TestFunctions(Z)[0][1] * dx(degree=2), fd.DirichletBC(Z.sub(0), (0, 0), (1, 2, 3))
    model = rp.Model(at_rest, y, w, walls, solver_parameters={"pc_factor_mat_solver_type": "mumps"})
    values = np.sin(np.arange(18))
    u = model.solve(values, model.solve(-values))
    assert np.abs(u[model.state_space.blocks[0]]).max() < 1e-14 and not model.warnings_at_map(values, u)


def test_an_inversion_that_has_left_the_branch_of_the_users_guess_says_so(bar):
    """From a guess of 1.3, Newton's method reaches the nearest root for a small right side, and else a far one."""
    V = fd.FunctionSpace(bar.mesh, "DG", 0)
    u = fd.Function(V).assign(1.3)
    model = rp.Model((fd.sin(u) - 0.5 - 0.4 * bar.k) * fd.TestFunction(V) * dx(degree=0), bar.k, u)
    for value, elsewhere in ((0.6, False), (-0.3, True)):
        data = rp.Observations([0.5], [value], 1e-3)
        posterior = rp.invert(model, None, data, prior=rp.Normal(0.5, 2.0), samples=2)
        assert ("more than one solution" in str(posterior)) == elsewhere


@pytest.mark.parametrize("size", [1e12, 1e16])
@pytest.mark.parametrize("kind", ["penalty", "contrast"])
def test_a_few_huge_rows_do_not_hide_the_residual_of_the_others(bar, kind, size):
    u, v = bar.u.assign(1), bar.v
    zone = fd.Function(fd.FunctionSpace(bar.mesh, "DG", 0)).assign(1)
    F = (zone * (1 + u**2) * bar.stiffness - 30 * v) * dx(degree=2)
    bc = fd.DirichletBC(bar.V, 1, "on_boundary")
    if kind == "contrast":
        zone.dat.data[:3] = size
        model = rp.Model(F, bar.k, u, bc)
    else:
        model = rp.Model(F + fd.Constant(size) * (u - 1) * v * ds, bar.k, u)
    ours = model.solve(ZERO)
    fd.solve(F == 0, u, bc, solver_parameters={"snes_rtol": 1e-12})
    assert np.allclose(ours, model.state_space.gather(u), rtol=1e-8)


def test_a_linear_problem_that_holds_its_own_state_is_refused(bar):
    a = exp(bar.k) * (1 + bar.u**2) * inner(grad(fd.TrialFunction(bar.V)), grad(bar.v)) * dx
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, bar.v * dx, bar.u, bar.bc))
    with pytest.raises(rp.InputError, match="holds the state"):
        rp.Model(a == bar.v * dx, bar.k, bar.u, bar.bc)
    with pytest.raises(rp.InputError, match="holds the state"):
        rp.Model.from_solver(solver, bar.k)


def test_the_first_step_starts_from_the_state_as_the_users_loop_does(bar):
    """The second field has two roots. The initial state lies nearer to 1, and the guess nearer to the other."""
    W = bar.V * bar.V
    w, old, (p, q) = fd.Function(W), fd.Function(W), fd.TestFunctions(W)
    F = ((w[0] - old[0] - 0.1 * exp(bar.k) * w[1]) * p + (w[1] - 1) * (w[1] - 3 - w[0]) * q) * dx
    w.sub(1).assign(4)
    model = rp.Evolution(F, bar.k, w, old, [0, 1, 2])
    ours = model.solve(ZERO)[-1]
    for _ in range(2):
        fd.solve(F == 0, w, solver_parameters={"snes_rtol": 1e-12})
        old.assign(w)
    assert np.allclose(ours, model.state_space.gather(w), rtol=1e-8)


def test_a_switch_that_appears_only_when_an_energy_is_differentiated_is_seen(bar):
    energy = (exp(bar.k) * bar.u.dx(0) ** 2 / 2 - bar.u - fd.max_value(bar.u - 0.2, 0)) * dx(degree=2)
    F = fd.derivative(energy, bar.u)
    require_firedrakes(rp.Model(F, bar.k, bar.u, bar.bc), F, bar.bc)


def test_a_linear_solve_from_a_huge_guess_keeps_its_digits(bar):
    model = rp.Model((bar.stiffness - bar.v) * dx, bar.k, bar.u, bar.bc)
    x = model.state_space.points[:, 0]
    assert np.allclose(model.solve(ZERO, 1e12 * np.cos(9 * x)), x - x**2 / 2, rtol=1e-11, atol=0)


@pytest.fixture
def pair(bar):
    """A field of size 1e13 and one of size 1."""
    y, w = fd.Function(bar.V), fd.Function(bar.V * bar.V)
    w.sub(0).assign(1e13)
    return y, w, *fd.TestFunctions(w.function_space())


def test_a_step_that_the_tape_misses_is_seen_beside_a_large_field(bar, pair):
    y, w, q, v = pair

    def residual(y, w):
        hidden = fd.Function(bar.V)
        hidden.dat.data[:] = y.dat.data_ro
        return ((w[0] - 1e13 * y) * q + (w[1] - hidden) * v) * dx

    with pytest.raises(rp.InputError, match="does not record"):
        rp.Model(residual, y, w)


def test_a_far_reaching_term_in_a_large_field_is_kept_in_a_taped_jacobian(bar, pair):
    y, w, q, v = pair
    x = fd.SpatialCoordinate(bar.mesh)[0]

    def residual(y, w):
        smooth = fd.Function(bar.V)
        fd.solve((smooth - 1e-13 * w[0] * x) * bar.v * dx == 0, smooth)
        return ((w[0] - 1e13 * y) * q + (w[1] - smooth * x**2) * v) * dx

    model = rp.Model(residual, y, w)
    zero, u = np.zeros(bar.V.dim()), model.initial_state
    change = u * np.random.default_rng(0).random(len(u))
    expected = model.steady.residual(zero, u + change) - model.steady.residual(zero, u)
    assert np.allclose(model.steady.jacobian(zero, u)[1] @ change, expected, rtol=1e-9, atol=0)


def test_a_step_that_the_tape_misses_is_seen_though_it_acts_only_at_the_size_of_the_solution(bar):
    y = fd.Function(bar.V)

    def residual(y, u):
        drain = fd.Function(bar.V)
        drain.dat.data[:] = np.maximum(u.dat.data_ro - 1e4, 0)
        return (exp(y) * inner(grad(u), grad(bar.v)) + (drain - 1e5) * bar.v) * dx(degree=2)

    with pytest.raises(rp.InputError, match="does not record"):
        rp.Model(residual, y, bar.u, bar.bc).solve(np.zeros(13))


def test_a_fixed_number_of_steps_is_refused_though_it_was_enough_at_first(bar):
    F = ((1 + (bar.k * bar.u) ** 2) * bar.stiffness - 4 * bar.v) * dx
    model = rp.Model(F, bar.k, bar.u, bar.bc, solver_parameters={"snes_type": "ksponly"}).frozen()
    first = model.solve(ZERO)
    with pytest.raises(rp.InputError, match="fixed number of steps"):
        model.solve(ZERO + 0.5, first)


def test_a_forward_function_that_is_right_only_at_the_prior_is_named_at_the_map(bar):
    y, x = fd.Function(bar.V), fd.SpatialCoordinate(bar.mesh)[0]

    def forward(y, u):
        u.interpolate((1 + 1.2 * y) * x)

    model = rp.Model((bar.u - (1 + y) * x) * bar.v * dx(degree=3), y, bar.u, forward=forward).frozen()
    model.solve(np.zeros(13))
    with pytest.raises(rp.InputError, match="from the solution of the residual"):
        model.warnings_at_map(np.ones(13), None)


def test_a_linear_problem_that_holds_a_part_of_its_state_is_not_taken_silently(bar):
    def describe(W):
        w, test = fd.Function(W), fd.TestFunction(W)
        a = exp(bar.k) * (1 + w.sub(0) ** 2) * inner(fd.TrialFunction(W), test) * dx
        rp.Model(a == test[0] * dx, bar.k, w)

    with pytest.raises(rp.InputError, match="holds the state"):
        describe(fd.VectorFunctionSpace(bar.mesh, "CG", 1, dim=2))
    with pytest.raises(rp.InputError, match="use split"):
        describe(bar.V * bar.V)


def test_a_robin_condition_gives_a_level_beside_a_very_conductive_zone(bar):
    w, (p, q) = fd.Function(bar.V * bar.V), fd.TestFunctions(bar.V * bar.V)
    zone = fd.Function(fd.FunctionSpace(bar.mesh, "DG", 0)).assign(1)
    zone.dat.data[5:7] = 1e11
    F = (exp(bar.k) * zone * inner(grad(w[0]), grad(p)) + (w[1] - 1) * q) * dx + (w[0] - 5) * p * ds
    model = rp.Model(F, bar.k, w)
    assert np.allclose(model.solve(ZERO)[model.state_space.blocks[0]], 5, rtol=1e-2)


def test_a_state_may_decay_until_it_underflows(bar):
    old = fd.Function(bar.V).assign(1)
    F = ((bar.u - old + 1e9 * exp(bar.k) * bar.u) * bar.v + bar.stiffness) * dx
    levels = rp.Evolution(F, bar.k, bar.u, old, np.arange(41)).solve(ZERO)
    assert np.allclose(levels[:15, 0], (1 + 1e9) ** -np.arange(15.0), rtol=1e-9, atol=0)
    assert np.abs(levels[-1]).max() < 1e-139


def test_a_matrix_free_operator_may_have_interior_facets(bar):
    V = fd.FunctionSpace(bar.mesh, "DG", 0)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = exp(bar.k("+")) * fd.jump(u) * fd.jump(v) * fd.dS + u * v * ds(1) - v * dx
    options = {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12}
    require_firedrakes(rp.Model(F, bar.k, u, solver_parameters=options), F, None)


def test_nonlinear_multigrid_solves_more_than_once():
    mesh = fd.MeshHierarchy(fd.UnitIntervalMesh(4), 1)[-1]
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v, bc = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.DirichletBC(V, 0, 1)
    F = (exp(y) * inner(grad(u), grad(v)) + (u**3 - 3) * v) * dx(degree=4)
    model = rp.Model(F, y, u, bc, solver_parameters={"snes_type": "fas", "snes_rtol": 1e-9}).frozen()
    for value in (0.0, 0.5):
        ours = model.solve(np.full(9, value))
        y.assign(value)
        fd.solve(F == 0, u, bc, solver_parameters={"snes_rtol": 1e-12})
        assert np.allclose(ours, model.state_space.gather(u), rtol=1e-8)
