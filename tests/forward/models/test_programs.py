"""A Simulation is the user's program, or it is refused: both judged by plain runs of that program."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import exp, grad, inner
from firedrake.assemble import OneFormAssembler
from programs import (
    PROGRAMS,
    TIMES,
    Smoothing,
    fields,
    heat_step,
    plain_states,
    rates_of_change,
    require_follows,
    with_a_block_of_its_own,
)

import rpickle_fd as rp

pytestmark = pytest.mark.filterwarnings("error::rpickle_fd.InversionWarning")


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_follows_the_program(name):
    run, *arguments = PROGRAMS[name](fd.UnitIntervalMesh(6))
    model = rp.Simulation(run, *arguments)
    assert model.derivatives == "ufl"
    require_follows(model, run)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_its_second_derivatives_pass_taylor_tests(name):
    assert rp.check_derivatives(rp.Simulation(*PROGRAMS[name](fd.UnitIntervalMesh(6))))


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["splitting_in_place", "parts_and_components", "numbers", "scaled_sources"])
def test_it_follows_the_program_on_a_split_mesh(name):
    run, *arguments = PROGRAMS[name](fd.UnitIntervalMesh(6))
    require_follows(rp.Simulation(run, *arguments), run)


@pytest.mark.parametrize("conductivity", [lambda u: 1, lambda u: 1 + inner(grad(u), grad(u))], ids=["linear", "not"])
def test_a_rate_of_change_may_be_nothing_but_rounding(conductivity):
    run, y, times = rates_of_change(fd.UnitSquareMesh(5, 5), conductivity)
    model = rp.Simulation(run, y, times).frozen()
    at_rest = np.tile(300 - model.state_space.points[:, 0], len(times))
    uniform = np.full(model.unknowns.size, 0.3)
    for guess in (None, model.solution(model.unknowns.gather(y))):
        assert np.allclose(model.solution(uniform, guess).u, at_rest, rtol=1e-12)


@pytest.mark.parametrize("restarts", [True, False])
def test_a_part_of_the_state_may_be_nothing_but_rounding(restarts):
    """A force with a potential leaves a fluid at rest."""
    V, y, _, _ = fields(fd.UnitSquareMesh(3, 3))
    W = fd.VectorFunctionSpace(V.mesh(), "CG", 2) * V
    w, (u, p), (v, q) = fd.Function(W), fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx

    def run(y):
        if restarts:
            w.assign(0)
        fd.solve(a == -y * fd.div(v) * fd.dx, w, fd.DirichletBC(W.sub(0), 0, (1, 2, 3)))
        return w

    model = rp.Simulation(run, y)
    potential = np.random.default_rng(0).random(V.dim())
    assert np.allclose(model.solve(potential), [*np.zeros(W.sub(0).dim()), *potential])


def test_or_nothing_but_the_rounding_of_its_guess():
    V, y, _, _ = fields(fd.UnitSquareMesh(3, 3))
    w = fd.Function(V * V)
    (a, b), (p, q) = fd.split(w), fd.TestFunctions(V * V)
    F = (exp(y) * inner(grad(a), grad(p)) + inner(grad(b), grad(q)) + (b - 10) * p) * fd.dx(degree=2)

    def run(y):
        w.assign(1)
        fd.solve(F == 0, w, [fd.DirichletBC(part, 0, "on_boundary") for part in w.function_space()])
        return w

    require_follows(rp.Simulation(run, y), run)


def test_check_derivatives_finds_a_block_whose_tangent_and_adjoint_are_wrong_alike(monkeypatch):
    with pytest.warns(rp.InversionWarning, match="check_derivatives"):
        model = rp.Simulation(*with_a_block_of_its_own(fd.UnitIntervalMesh(6)))
        assert rp.check_derivatives(model)
        for method in ("evaluate_tlm_component", "evaluate_adj_component"):
            monkeypatch.setattr(Smoothing, method, lambda self, inputs, given, *_: given[0])
        assert rp.check_derivatives(model).orders["state's derivative"] == pytest.approx(1, abs=0.1)


def test_a_block_that_we_do_not_know_is_left_to_pyadjoint():
    run, y = with_a_block_of_its_own(fd.UnitIntervalMesh(6))
    with pytest.warns(rp.InversionWarning, match="pyadjoint differentiates the Smoothing.*each measurement"):
        model = rp.Simulation(run, y)
        require_follows(model, run)
    assert model.derivatives == "pyadjoint"


def looping(before=None, after=None, steps=lambda y: 3):
    """A heat equation whose loop calls ``before`` and ``after`` each solve."""
    V, y, u, v = fields(fd.UnitIntervalMesh(6))
    k, old, level = fd.Function(V, name="k"), fd.Function(V, name="old"), fd.Constant(1.0, name="level")
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(heat_step(k, u, old, v, level), u))

    def run(y):
        old.assign(y)
        k.interpolate(exp(y))
        for _ in range(steps(y)):
            if before:
                before(y=y, k=k, level=level, old=old)
            solver.solve()
            if after:
                after(u=u, y=y)
            old.assign(u)
        return u

    return run, y


def raw_coefficient(y, k, **_):
    k.dat.data[:] = 1 + y.dat.data_ro**2


def raw_clip(u, **_):
    u.dat.data[:] = np.minimum(u.dat.data_ro, u.dat.data_ro.mean())


def raw_number(old, level, **_):
    level.assign(float(old.dat.data_ro.max()))


def applied_condition(u, **_):
    fd.DirichletBC(u.function_space(), 0.0, 1).apply(u)


def number_in_a_formula(u, **_):
    u.assign(u / fd.assemble(u * fd.dx))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"before": raw_coefficient}, r"solve for the Function 'u' at line \d+ of test_programs.py: the Function 'k'"),
        ({"after": raw_clip}, "the state: it depends on the unknowns otherwise"),
        ({"before": raw_number}, "solve for the Function 'u'.*the Constant 'level' depends"),
        ({"after": applied_condition}, "bc.apply"),
        ({"after": number_in_a_formula}, "assignment to the Function 'u'.*Python number in a formula"),
        ({"steps": lambda y: int(10 * y.dat.data_ro.max() + 0.001)}, "only one of two runs takes.*number of steps"),
    ],
)
def test_what_the_tape_misses_is_refused_by_its_step(options, message):
    with pytest.raises(rp.InputError, match=f"for a second value of the unknowns.*{message}"):
        rp.Simulation(*looping(**options))


def test_a_branch_that_only_the_map_takes_is_refused_there():
    def doubled_if_high(u, y):
        if y.dat.data_ro.mean() > 0.6:
            u.assign(2 * u)

    model = rp.Simulation(*looping(after=doubled_if_high))
    data = rp.Observations([0.2, 0.7], [1.5, 1.5], 0.01)
    with pytest.raises(rp.InputError, match="at the MAP, .* diverge at the assignment to the Function 'u'.*branch"):
        rp.invert(model, None, data, prior=rp.GaussianPrior(rp.Matern(2.5, 1.0, 1.0)), samples=2)


def warmed(offset, source_is_set, **options):
    """Heat from a tabulated source, in units whose zero is at ``offset``."""
    V, y, u, v = fields(fd.UnitIntervalMesh(6))
    old, source = fd.Function(V, name="old"), fd.Function(V, name="source")
    start = y.copy(deepcopy=True)
    a = heat_step(exp(y), fd.TrialFunction(V), 0, v, 0)
    problem = fd.LinearVariationalProblem(a, (old / 0.1 + source) * v * fd.dx, u, **options.pop("problem", {}))
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options)

    def run(y):
        nonlocal source
        old.assign(offset + start)
        source.assign(0)
        u.assign(0)
        for rate in (1.0, 0.2, 0.6):
            source_is_set(source, rate)
            source += 0.01 * y
            solver.solve()
            old.assign(u)
            yield u

    return run, y, TIMES


@pytest.mark.parametrize("offset", [0, 300])
def test_a_step_that_is_not_the_recorded_one_is_named_whatever_the_offset(offset):
    with pytest.raises(rp.InputError, match="diverge at the solve for the Function 'u'.*keeps a matrix"):
        rp.Simulation(*warmed(offset, fd.Function.assign, problem={"constant_jacobian": True}))
    with pytest.raises(rp.InputError, match="diverge at the assignment to the Function 'source'.*time 0.2.*in place"):
        rp.Simulation(*warmed(offset, lambda source, rate: source.dat.data.fill(rate)))


@pytest.mark.parametrize("offset", [0, 300])
def test_a_solvers_tolerance_is_no_fault(offset):
    options = {"ksp_type": "richardson", "ksp_richardson_scale": 0.9, "pc_type": "sor", "ksp_rtol": 1e-5}
    run, *arguments = warmed(offset, fd.Function.assign, **options)
    model = rp.Simulation(run, *arguments)
    y = model.unknowns.gather(model.parameter)
    assert 1e-7 < np.abs(model.solve(y).ravel() - plain_states(model, run, y)).max() < 1e-4 * (1 + offset)


def inverted(run, y, noise):
    """For the program's own states at a synthetic truth."""
    points = np.array([[0.1], [0.4], [0.9]])
    truth = y.copy(deepcopy=True).interpolate(0.5 * fd.sin(4 * fd.SpatialCoordinate(y.function_space().mesh())[0]))
    data = rp.Observations(points, fd.PointEvaluator(y.function_space().mesh(), points).evaluate(run(truth)), noise)
    return rp.invert(rp.Simulation(run, y), None, data, prior=rp.GaussianPrior(rp.Matern(2.5, 1.0, 0.5)), samples=2)


@pytest.mark.parallel([1, 2])
def test_a_difference_that_a_tolerance_could_explain_is_judged_by_the_noise():
    V, y, u, v = fields(fd.UnitIntervalMesh(6))
    lumped = {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"}

    def run(y):
        u.assign(0)
        fd.solve(fd.TrialFunction(V) * v * fd.dx == (293 + y) * v * fd.dx, u, solver_parameters=lumped)
        return u

    assert len(inverted(run, y, noise=1.0)) == 2
    with pytest.raises(rp.InputError, match="at the MAP, .* move the posterior .* the solve for the Function 'u'"):
        inverted(run, y, noise=0.005)


def test_a_raw_write_is_refused_however_large_the_field_that_it_hides_in():
    V, y, u, v = fields(fd.UnitIntervalMesh(6))
    source = fd.Function(V, name="source")
    background = fd.Function(V).interpolate(1e7 * fd.SpatialCoordinate(V.mesh())[0])

    def run(y):
        source.dat.data[:] = background.dat.data_ro + 0.5 * y.dat.data_ro
        u.assign(0)
        fd.solve(fd.TrialFunction(V) * v * fd.dx == (source + y) * v * fd.dx, u)
        return u

    with pytest.raises(rp.InputError, match="at the MAP, .* the Function 'source' depends on the unknowns otherwise"):
        inverted(run, y, noise=0.01)


def test_an_unknown_in_tiny_units_may_be_recorded_at_zero():
    _, y, u, _ = fields(fd.UnitIntervalMesh(6))
    y.assign(0)
    assert np.allclose(rp.Simulation(lambda y: u.interpolate(exp(1e9 * y)), y).solve(np.full(7, 1e-9)), np.e)


def test_the_second_value_stays_where_the_program_gives_numbers():
    _, y, u, _ = fields(fd.UnitIntervalMesh(6))
    y.assign(0.95)
    assert np.allclose(rp.Simulation(lambda y: u.interpolate(fd.sqrt(1 - y)), y).solve(np.full(7, 0.75)), 0.5)


def test_a_number_may_be_added_to_a_vector_and_a_component_assigned_to_a_field():
    V, y, _, _ = fields(fd.UnitSquareMesh(2, 2))
    W = fd.VectorFunctionSpace(V.mesh(), "CG", 1)

    def run(y):
        w = fd.Function(W).interpolate(fd.as_vector([y, exp(y)]))
        w += 1
        w -= fd.Constant(3.0)
        second = fd.Function(V).assign(w.sub(1))
        return fd.Function(V).assign(2 * w.sub(0) + second)

    require_follows(rp.Simulation(run, y), run)


def test_what_pyadjoint_cannot_tape_is_refused_by_its_line():
    _, y, u, _ = fields(fd.UnitIntervalMesh(6))

    def run(y):
        u.assign(y)
        return u.copy()

    with pytest.raises(rp.InputError, match=f"cannot tape its call at line {run.__code__.co_firstlineno + 2} of"):
        rp.Simulation(run, y)


def test_a_block_whose_tangent_and_adjoint_disagree_is_refused(monkeypatch):
    monkeypatch.setattr(Smoothing, "evaluate_tlm_component", lambda self, inputs, tangents, *_: tangents[0])
    with pytest.warns(rp.InversionWarning):
        model = rp.Simulation(*with_a_block_of_its_own(fd.UnitIntervalMesh(6)))
    with pytest.raises(rp.InputError, match="tangent and adjoint of the Smoothing.*disagree"):
        model.solution(np.ones(7)).vjp(np.ones(7))


@pytest.mark.parametrize("offset", [0, 300])
def test_a_program_that_does_not_set_its_start_is_refused(offset):
    V, y, u, v = fields(fd.UnitIntervalMesh(6))
    old = fd.Function(V, name="old").assign(offset + 0.5)
    F = heat_step(exp(y), u, old, v)

    def run(y):
        for _ in TIMES:
            fd.solve(F == 0, u, fd.DirichletBC(V, offset, 1))
            old.assign(u)
            yield u

    with pytest.raises(rp.InputError, match="a second call of the program would go on from.*'old'.*initial state"):
        rp.Simulation(run, y, TIMES)
    assert (old.dat.data_ro == offset + 0.5).all()


@pytest.mark.parametrize("fault", ["assembled before the call", "changed through PETSc", "made by PETSc"])
def test_a_matrix_that_is_not_that_of_its_form_is_refused(fault):
    V, y, u, v = fields(fd.UnitIntervalMesh(6))
    a = heat_step(exp(y), fd.TrialFunction(V), 0, v, 0)
    earlier = fd.assemble(a)

    def run(y):
        A = fd.assemble(a) if fault == "changed through PETSc" else earlier
        if fault == "changed through PETSc":
            A.petscmat.shift(1.0)
        if fault == "made by PETSc":
            A = fd.AssembledMatrix(a.arguments(), earlier.petscmat)
        fd.solve(A, u, fd.assemble(y * v * fd.dx))
        return u

    with pytest.raises(
        rp.InputError, match=f"the solve for the Function 'u' at line .*{fault.replace('made by', 'from')}"
    ):
        rp.Simulation(run, y)


def test_firedrake_is_as_it_was_after_a_recording():
    def attributes():
        kinds = fd.Cofunction, fd.MatrixBase, fd.NonlinearVariationalSolver, OneFormAssembler
        return [dict(vars(kind)) for kind in kinds]

    before = attributes()
    rp.Simulation(*PROGRAMS["a_kept_linear_solver_and_assemblers"](fd.UnitIntervalMesh(6)))
    assert attributes() == before


def test_a_counter_that_is_never_set_back_is_refused():
    calls = []

    def counted(level, **_):
        calls.append(None)
        level.assign(len(calls))

    with pytest.raises(rp.InputError, match="does not repeat itself"):
        rp.Simulation(*looping(before=counted))
