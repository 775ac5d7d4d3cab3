"""A Simulation does all that the other models do."""

import itertools
import warnings

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake import dx, exp, grad, inner
from problems import ROOT, require_closed_form
from programs import PROGRAMS, TIMES, fields, heat_step, plain_states, require_follows, with_a_block_of_its_own

import rpickle_fd as rp
from rpickle_fd.forward.equations.linear import solve_timer as solve_timer
from rpickle_fd.forward.graph.checkpointing import CheckpointSchedule
from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.runtime.internals.pyadjoint_internals import variables_of, working_on

PRIOR = rp.GaussianPrior(rp.Matern(2.5, 0.25, 0.5), 0.0)
POINTS = np.linspace(0.1, 0.9, 4)


class Heat:
    """One nonlinear heat equation, as a program and as an Evolution."""

    def __init__(self, mesh=None, times=(0.0, *TIMES)):
        self.times = times
        self.V, self.y, self.u, v = fields(mesh or fd.UnitIntervalMesh(6))
        self.old, self.rate = fd.Function(self.V), fd.Constant(2.0)
        self.k = fd.Function(self.V, name="k")
        self.F = heat_step(exp(self.y) * (1 + self.u**2), self.u, self.old, v, self.rate)
        self.bc = fd.DirichletBC(self.V, 0, 1)
        self.solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(self.F, self.u, self.bc))
        self.data = rp.Observations(np.tile(POINTS, 2), np.tile(POINTS, 2) / 3, 0.02, times=np.repeat([0.15, 0.3], 4))

    def run(self, y):
        self.k.interpolate(exp(y))
        yield self.u.assign(0)
        for _ in self.times[1:]:
            self.old.assign(self.u)
            self.solver.solve()
            yield self.u

    def simulation(self, **options):
        return rp.Simulation(self.run, self.y, self.times, **options)

    def evolution(self):
        return rp.Evolution(self.F, self.y, self.u, self.old, self.times, bcs=self.bc, initial=fd.Constant(0.0))


def fields_of(posterior):
    return np.array([np.concatenate(posterior.arrays(index)) for index in range(len(posterior))])


@pytest.mark.parallel([1, 2])
def test_it_gives_the_samples_of_the_evolution_for_every_kind_of_data():
    heat = Heat()
    flux = rp.Integral(exp(heat.y) * heat.u.dx(0) * fd.ds(1), [0.6], 0.1, times=[0.2])
    squares = rp.Observations([0.5], [0.05], 0.02, times=0.3, expression=heat.u**2)
    y_data = rp.Observations(POINTS, 0.2 * POINTS**2, 0.1)
    ours, theirs = (
        rp.invert(model, y_data, [heat.data, flux, squares], samples=3, variance=0.25, method="rpickle")
        for model in (heat.simulation(), heat.evolution())
    )
    assert np.allclose(fields_of(ours), fields_of(theirs), atol=1e-5)
    assert np.allclose(ours[heat.u].at_time(0.15).values.mean, theirs.state.at_time(0.15).values.mean, atol=1e-5)
    with pytest.raises(rp.InputError, match="ends at the last of its times"):
        ours.state.at_time(0.5)


def test_a_linear_program_with_two_unknowns_and_two_states_has_the_closed_form():
    mesh = fd.UnitIntervalMesh(6)
    V, y, u, v = fields(mesh)
    level = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    sensors = fd.PointEvaluator(mesh, POINTS)

    def run(unknowns):
        y, level = unknowns
        fd.solve(heat_step(1.0, u, y, v) == 0, u, fd.DirichletBC(V, level, 1))
        return [u, fd.Function(V).assign(u - 2 * y)]

    def data(values, noise):
        return [rp.Observations(POINTS, half, noise) for half in np.split(values, 2)]

    def predict():
        return np.concatenate([sensors.evaluate(state) for state in run([y, level])])

    require_closed_form(rp.Simulation(run, [y, level]), {y: PRIOR, level: rp.Normal(0.5, 1.0)}, predict, data)


def taped(run, y):
    """The user's own recording."""
    tape = pyadjoint.Tape()
    with working_on(tape, annotating=True):
        control = pyadjoint.Control(y)
        return pyadjoint.ReducedFunctional(run(y), control, tape=tape)


def on_tape(tape):
    variables = variables_of(tape.get_blocks())
    held = [each.checkpoint.dat.data_ro.tobytes() for each in variables if isinstance(each.checkpoint, fd.Function)]
    return [(id(each), id(each.checkpoint), id(each.output.block_variable)) for each in variables], held


def test_a_reduced_functional_is_followed_and_the_users_tape_is_left_as_it_was():
    heat = Heat()

    def last(y):
        return list(heat.run(y))[-1]

    functional = taped(last, heat.y)
    before = on_tape(functional.tape)
    with working_on(functional.tape, annotating=True):
        models = rp.Simulation(functional), rp.Simulation(last, heat.y)
        data = rp.Observations(POINTS, POINTS / 3, 0.02)
        of_tape, of_function = (rp.invert(each, None, data, prior=PRIOR, samples=2) for each in (functional, models[1]))
        assert pyadjoint.annotate_tape() and pyadjoint.get_working_tape() is functional.tape
    assert on_tape(functional.tape) == before
    assert np.allclose(fields_of(of_tape), fields_of(of_function), atol=1e-6)
    weights = np.cos(np.arange(7))
    space = models[0].state_space
    theirs = space.gather(functional.derivative(adj_input=space.scatter(weights, fd.Cofunction(heat.V.dual()))))
    for model in models:
        assert np.allclose(model.solution(space.gather(heat.y)).vjp(weights)[0], theirs)
    require_follows(models[0], last)


@pytest.mark.filterwarnings("ignore:pyadjoint differentiates")
def test_a_reduced_functional_may_have_a_block_of_its_own():
    run, y = with_a_block_of_its_own(fd.UnitIntervalMesh(6))
    require_follows(rp.Simulation(taped(run, y)), run)


def test_a_reduced_functional_that_is_not_its_program_is_refused():
    heat = Heat()

    def changing(y):
        for number, _ in enumerate(heat.run(y)):
            heat.rate.assign(1.0 + number)
        return heat.u

    with pytest.raises(rp.InputError, match="replay .* from its own output.*Constant"):
        rp.Simulation(taped(changing, heat.y))
    scalar = taped(lambda y: fd.assemble(y * dx), heat.y)
    with pytest.raises(rp.InputError, match="must give the state as a Function"):
        rp.Simulation(scalar)
    scheduled = taped(changing, heat.y)
    scheduled.tape = pyadjoint.Tape()
    scheduled.tape.enable_checkpointing(pytest.importorskip("checkpoint_schedules").Revolve(3, 2))
    with pytest.raises(rp.InputError, match="checkpointing schedule"):
        rp.Simulation(scheduled)


def test_each_call_reads_the_users_objects_and_a_posterior_keeps_them():
    heat = Heat()
    model = heat.simulation()
    y = model.unknowns.gather(heat.y)
    left_by_the_first_run = heat.u.dat.data_ro.copy()
    posterior = rp.invert(model, None, heat.data, prior=PRIOR, samples=2)
    assert np.array_equal(model.unknowns.gather(heat.y), y)
    assert np.array_equal(heat.u.dat.data_ro, left_by_the_first_run)
    heat.rate.assign(3.0)
    assert np.allclose(model.solve(y).ravel(), plain_states(model, heat.run, y))
    with pytest.raises(rp.InputError, match="has changed since"):
        posterior.evaluate(lambda y, u: u * dx, resolve=True)
    assert np.allclose(rp.find_map(posterior.problem).coefficients, posterior.estimate.coefficients)
    assert float(heat.rate) == 3.0


def test_what_the_program_changes_cannot_be_measured_as_if_it_stood_still():
    heat = Heat()
    flux = rp.Integral(heat.k * heat.u.dx(0) * fd.ds(1), [0.6], 0.1, times=[0.2])
    with pytest.raises(rp.InputError, match="the Function 'k' changes while"):
        rp.pose(heat.simulation(), None, flux, prior=PRIOR)
    posterior = rp.invert(heat.simulation(), None, heat.data, prior=PRIOR, samples=2)
    with pytest.raises(rp.InputError, match="the Function 'k' changes while"):
        posterior.evaluate(lambda y, u: heat.k * u * dx)


@pytest.mark.parallel([1, 2])
def test_nor_can_what_it_changes_beside_the_tape():
    V, y, u, _ = fields(fd.UnitIntervalMesh(6))
    output, weight = fd.Function(V, name="output"), fd.Function(V).assign(2)

    def run(y):
        with pyadjoint.stop_annotating():
            output.interpolate(exp(y))
        return u.assign(y)

    model = rp.Simulation(run, y)
    with pytest.raises(rp.InputError, match="the Function 'output' changes while"):
        rp.pose(model, None, rp.Integral(weight * output * u * dx, 0.6, 0.1), prior=PRIOR)
    posterior = rp.invert(model, None, rp.Integral(weight * u * dx, 0.6, 1e-4), prior=PRIOR, samples=2)
    assert fd.assemble(posterior.parameter.map * dx) == pytest.approx(0.3, abs=1e-4)
    assert np.allclose(posterior.evaluate(lambda y, u: weight * u * dx), 0.6, atol=1e-3)


def test_nor_can_that_be_evaluated():
    V, y, u, _ = fields(fd.UnitIntervalMesh(6))
    output, times = fd.Function(V, name="output"), [1.0]

    def run(y):
        for time in times:
            output.dat.data[:] = u.assign(time * y).dat.data_ro
            yield u

    data = rp.Observations([0.5], [0.6], 0.1, times=times)
    posterior = rp.invert(rp.Simulation(run, y, times), None, data, prior=PRIOR, samples=2)
    times.append(2.0)
    with pytest.raises(rp.InputError, match="the Function 'output' changes while"):
        posterior.evaluate(lambda y, u: output * dx)


@pytest.mark.parametrize("keep", ["all", [0.123]])
def test_only_its_own_times_can_be_kept(keep):
    with pytest.raises(rp.InputError, match="keep must list"):
        Heat().simulation(keep=keep)


@pytest.mark.usefixtures("plain_samples")
def test_it_shares_unknowns_with_a_model_which_may_use_its_state():
    heat = Heat()
    w, v = fd.Function(heat.V), fd.TestFunction(heat.V)
    steady = rp.Model(heat_step(exp(heat.y), w, heat.u, v), heat.y, w)
    data = [heat.data, rp.Observations(POINTS, 0.2 + POINTS / 10, 0.05)]
    ours, theirs = (
        rp.invert([model, steady], None, data, prior=PRIOR, samples=2)
        for model in (heat.simulation(), heat.evolution())
    )
    assert np.allclose(fields_of(ours), fields_of(theirs), atol=1e-5)
    reader = rp.Simulation(lambda y: fd.Function(heat.V).assign(y + w), heat.y)
    with pytest.raises(rp.InputError, match="program reads the state of experiment 0"):
        rp.pose([steady, reader], None, None, prior=PRIOR)


@pytest.mark.parametrize("schedule", [CheckpointSchedule(2), CheckpointSchedule(0, 2), CheckpointSchedule(3, 4)])
@pytest.mark.parametrize("name", ["kept_solver_with_constants_and_raw_data", "splitting_in_place"])
def test_a_solution_that_keeps_less_has_the_same_derivatives(name, schedule):
    model = rp.Simulation(*PROGRAMS[name](fd.UnitIntervalMesh(6)))
    rng = np.random.default_rng(0)
    y, dy, weights = rng.random(7), rng.random((7, 2)), rng.random(model.state_size)
    results = []
    for solution in (model.solution(y), ForwardSolution(model._compiled.graph, y, schedule=schedule)):
        du = solution.jvp(dy)
        gradient, multiplier = solution.vjp(weights, on_source=True)
        results.append([solution.u, du, gradient, *solution.hvp(multiplier)(dy, du)])
    assert all(np.allclose(*pair, rtol=1e-8, atol=1e-11) for pair in zip(*results, strict=True))


def test_a_long_program_holds_no_more_factors_than_fit():
    heat = Heat(times=0.1 * np.arange(41))
    model = heat.simulation().frozen()
    model.set_memory_limit(8 * 2.5e5, fd.COMM_SELF)
    model.solution(np.zeros(7)).vjp(np.ones(model.state_size))
    (equation,) = model._compiled.subgraphs[0].equations()
    assert 3 < len(equation.pools[()].solvers) < 30


@pytest.mark.parametrize("method", ["rpickle", "laplace"])
def test_times_that_are_not_kept_are_solved_for_again_and_the_run_resumes(method, tmp_path):
    heat = Heat()
    options = {"prior": PRIOR, "method": method}
    whole = rp.invert(heat.simulation(), None, heat.data, samples=3, **options)
    model = heat.simulation(keep=[0.1])
    rp.invert(model, None, heat.data, samples=2, out=tmp_path, **options)
    thin = rp.invert(model, None, heat.data, samples=3, out=tmp_path, **options)
    assert thin.draws.states.shape == (3, 14) and thin.state.kept_times.tolist() == [0.1, 0.3]
    alone = rp.load(tmp_path)
    for posterior in (thin, alone, rp.load(tmp_path, heat.simulation())):
        assert np.allclose(posterior.state.at_time(0.1).values.std, whole.state.at_time(0.1).values.std)
        assert np.allclose(*(each.evaluate(lambda y, u: u * dx) for each in (posterior, whole)))
    solved = whole.evaluate(lambda y, u: u * dx, time=0.2, resolve=True)
    assert np.allclose(thin.evaluate(lambda y, u: u * dx, time=0.2), solved)
    assert np.allclose(fd.assemble(thin.state.at_time(0.2).mean * dx), solved.mean())
    series = thin.state.at(POINTS[:3], TIMES).mean
    assert np.allclose(series, [thin.state.at_time(time).at(POINTS).mean[k] for k, time in enumerate(TIMES)])
    with pytest.raises(rp.InputError, match="kept_times"):
        alone.state.at_time(0.2)
    with pytest.raises(rp.StorageError, match="times that are kept"):
        rp.invert(heat.simulation(), None, heat.data, samples=4, out=tmp_path, **options)
    heat.rate.assign(2.001)
    with pytest.raises(rp.StorageError, match="its coefficients"):
        rp.invert(model, None, heat.data, samples=4, out=tmp_path, **options)
    heat.rate.assign(3)
    scenario = rp.load(tmp_path, model)
    wetter = scenario.evaluate(lambda y, u: u * dx, time=0.2, resolve=True)
    assert (wetter > 1.2 * solved).all() and np.allclose(
        fd.assemble(scenario.state.at_time(0.2).mean * dx), wetter.mean()
    )


@pytest.mark.parametrize("part", ["posterior.npz", "checkpoint"])
def test_a_run_of_format_3_that_keeps_some_times_opens(part):
    heat = Heat()
    stored = rp.load(ROOT / "tests" / "fixtures" / "run-format-3-kept-times" / part, heat.simulation())
    assert len(stored) == 2 and np.allclose(stored.state.kept_times, [0.1, 0.3])
    for y, state in zip(stored.parameter.samples, stored.state.at_time(0.1).samples, strict=True):
        heat.y.assign(y)
        plain = [fd.assemble(u * dx) for u in heat.run(heat.y)]
        assert fd.assemble(state * dx) == pytest.approx(plain[1])


@pytest.mark.slow
@pytest.mark.parametrize("method, options", [("metropolis", {}), ("nuts", {"chains": 2, "warmup": 20})])
def test_the_exact_samplers_give_the_draws_of_the_evolution(method, options):
    heat = Heat()
    ours, theirs = (
        rp.invert(model, None, heat.data, prior=PRIOR, samples=8, method=method, method_options=options)
        for model in (heat.simulation(keep=[]), heat.evolution())
    )
    assert np.allclose(fields_of(ours), fields_of(theirs), atol=1e-3)


def test_a_solve_keeps_its_nullspace_and_its_options():
    V, y, u, v = fields(fd.UnitSquareMesh(3, 3))
    F = exp(y) * inner(grad(u), grad(v)) * dx(degree=1) - v * fd.ds(1) + v * fd.ds(2)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}

    def run(y):
        u.assign(3)
        fd.solve(F == 0, u, nullspace=fd.VectorSpaceBasis(constant=True, comm=V.comm), solver_parameters=options)
        return u

    model = rp.Simulation(run, y)
    assert model.solver_parameters == [options] and not model.factored
    require_follows(model, run)
    assert rp.Simulation(run, y, solver_parameters={}).factored


@pytest.mark.parametrize("method, limit, warns", [("jacobi", None, True), ("lu", None, False), ("jacobi", 1, False)])
def test_iterations_that_are_far_slower_than_a_factor_that_fits_get_a_warning(method, limit, warns, monkeypatch):
    """By a clock on which each solve takes a second."""
    monkeypatch.setattr(solve_timer, "perf_counter", itertools.count().__next__)
    V, y, u, v = fields(fd.UnitIntervalMesh(6))

    def run(y):
        fd.solve(heat_step(exp(y), u, 0, v) == 0, u, solver_parameters={"ksp_type": "cg", "pc_type": method})
        return u

    if limit:
        monkeypatch.setattr(rp.Simulation, "memory_budget", limit)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rp.invert(rp.Simulation(run, y), None, rp.Observations(POINTS, POINTS / 9, 0.02), prior=PRIOR, samples=2)
    said = [str(each.message) for each in caught if "a factorization would fit" in str(each.message)]
    assert len(said) == warns and all("taken 6 s" in each and "solver_parameters={}" in each for each in said)


@pytest.mark.parametrize(
    "function, times, message",
    [
        (lambda y: fd.assemble(y * dx), None, "must give a Function"),
        (lambda y: iter([y]), None, "needs their times="),
        (lambda y: y, TIMES, "must yield the state at each"),
        (lambda y: iter([y, y]), TIMES, "yields 2 states for 3 times"),
        (lambda y: iter(lambda: y, None), TIMES, "yields more than 3"),
        (lambda y: fd.Function(y.function_space()), None, "does not depend on the parameter"),
        (lambda y: y.copy(), None, "pyadjoint cannot tape its call"),
    ],
)
def test_a_program_of_the_wrong_shape_is_refused(function, times, message):
    with pytest.raises(rp.InputError, match=message):
        rp.Simulation(function, fields(fd.UnitIntervalMesh(6))[1], times)


def test_the_wrong_calls_point_to_simulation():
    heat = Heat()
    scalar = taped(lambda y: fd.assemble(y * dx), heat.y)
    for call in (
        lambda: rp.invert(heat.run, None, heat.data),
        lambda: rp.invert(scalar, None, heat.data),
        lambda: rp.Model(heat.run, heat.y, heat.u),
        lambda: rp.Model(scalar, heat.y, heat.u),
        lambda: rp.Evolution(heat.run, heat.y, heat.u, heat.old, TIMES),
    ):
        with pytest.raises(rp.InputError, match=r"Simulation\(function, parameter\)"):
            call()


def test_an_evolution_refuses_a_copy_of_its_unknown():
    V, y, u, v = fields(fd.UnitIntervalMesh(6))
    old, lagged = fd.Function(V), fd.Function(V, name="lagged").assign(y)
    with pytest.raises(rp.InputError, match="'lagged'.*values of an unknown.*Simulation"):
        rp.Evolution(heat_step(exp(y + lagged), u, old, v), y, u, old, TIMES).frozen()


def test_a_models_condition_may_hold_its_state():
    V, y, u, v = fields(fd.UnitIntervalMesh(6))
    u.assign(1 + y)
    problem = fd.NonlinearVariationalProblem(heat_step(exp(y), u, 0, v), u, fd.DirichletBC(V, u, (1, 2)))
    solver = fd.NonlinearVariationalSolver(problem)
    ours = rp.Model.from_solver(solver, y).solve(np.zeros(7))
    y.assign(0)
    solver.solve()
    assert np.allclose(ours, rp.Model.from_solver(solver, y).state_space.gather(u))
