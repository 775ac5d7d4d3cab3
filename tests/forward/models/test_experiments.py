"""Experiments that use each other's states and unknowns, against the script that solves them in turn."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from problems import require_closed_form, require_taylor_rates

import rpickle_fd as rp

TIMES = np.array([0.0, 0.1, 0.2, 0.3])
POINTS = np.array([[0.3], [0.8]])


@pytest.fixture
def case():
    mesh = fd.UnitIntervalMesh(6)
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    k, q = fd.Function(R, name="k").assign(0.3), fd.Function(R, name="q").assign(1.5)
    h, h_old, c, c_old = (fd.Function(V) for _ in range(4))
    v, bc = fd.TestFunction(V), fd.DirichletBC(V, 0, 1)

    def diffusion(u, source, old=None):
        stored = 0 if old is None else (u - old) / 0.1 * v
        return (stored + exp(k) * inner(grad(u), grad(v)) - source * v) * dx(degree=2)

    def solved(F, u, bcs=bc):
        fd.solve(F == 0, u, bcs, solver_parameters={"snes_rtol": 1e-12, "snes_atol": 1e-14})
        return u.copy(deepcopy=True)

    def require_states(models, expected):
        """``expected`` are the last states. The user's own are spoiled first, so that they cannot have been read."""
        for function in (h, c, h_old, c_old):
            function.assign(0)
        prior = {k: rp.Normal(0, 1), q: rp.Normal(1, 1)}
        data = [rp.Observations(POINTS, [0.1, 0.2], 0.1, times=getattr(m, "times", [None])[-1]) for m in models]
        problem = rp.pose(models, None, data, prior=prior, cross_validate=False)
        y = np.array([float(unknown.function) for unknown in problem.model.unknowns])
        u = problem.model.solution(y).u
        for state, theirs in zip(problem.model.states, expected, strict=True):
            assert np.allclose(u[state.place][-state.space.size :], state.space.gather(theirs), atol=1e-9)
        require_taylor_rates(problem)
        return problem.model, y, u

    return SimpleNamespace(**locals())


@pytest.mark.parametrize("order", [1, -1])
def test_one_uses_the_state_and_an_unknown_of_another_in_its_form_and_its_condition(case, order):
    h, c, k, q = case.h, case.c, case.k, case.q
    flow, transport, bc = case.diffusion(h, q), case.diffusion(c, q * h**2), fd.DirichletBC(case.V, exp(h), 2)
    expected = [case.solved(flow, h), case.solved(transport, c, bc)]
    case.require_states([rp.Model(flow, [k, q], h, case.bc), rp.Model(transport, k, c, bc)][::order], expected[::order])


def test_an_evolution_starts_from_a_steady_state_and_a_steady_model_reads_its_end(case):
    h, c, k, q = case.h, case.c, case.k, case.q
    last = fd.Function(case.V)
    steady, step, after = case.diffusion(h, q), case.diffusion(c, -c * c, case.c_old), case.diffusion(last, c)
    case.c_old.assign(case.solved(steady, h))
    for _ in TIMES[1:]:
        case.c_old.assign(case.solved(step, c))
    expected = [h.copy(deepcopy=True), c.copy(deepcopy=True), case.solved(after, last)]
    case.c_old.assign(0)
    models = [
        rp.Model(steady, [k, q], h, case.bc),
        rp.Evolution(step, [], c, case.c_old, TIMES, bcs=case.bc, initial=h),
        rp.Model(after, k, last, case.bc),
    ]
    case.require_states(models, expected)


def test_two_evolutions_take_turns_and_are_forecast_together(case):
    h, c, h_old, c_old = case.h, case.c, case.h_old, case.c_old
    flow, transport = case.diffusion(h, case.q + c_old**2, h_old), case.diffusion(c, 9 * (h - h_old) + h * h, c_old)
    models = [
        rp.Evolution(flow, [case.k, case.q], h, h_old, TIMES, bcs=case.bc),
        rp.Evolution(transport, case.k, c, c_old, TIMES, bcs=case.bc),
    ]
    levels = []
    for _ in range(5):
        levels.append([case.solved(flow, h), case.solved(transport, c)])
        h_old.assign(h), c_old.assign(c)
    model, y, u = case.require_states(models, levels[2])
    assert np.allclose(model.state_at(1, y, u, 0.5), model.states[1].space.gather(levels[4][1]))


def test_a_state_on_another_mesh_and_a_measurement_of_both_have_the_closed_form(case):
    fine = fd.UnitIntervalMesh(9)
    W, h, q, v = fd.FunctionSpace(fine, "CG", 1), case.h, case.q, case.v
    c, w, bc = fd.Function(W), fd.TestFunction(W), fd.DirichletBC(W, 0, 1)
    flow = (inner(grad(h), grad(v)) - q * v) * dx
    transport = (inner(grad(c), grad(w)) - fd.interpolate(h, W) * w) * dx(fine)

    def predict():
        case.solved(flow, h)
        carried = fd.Function(W).interpolate(h)
        case.solved((inner(grad(c), grad(w)) - carried * w) * dx, c, bc)
        return [*fd.PointEvaluator(fine, POINTS).evaluate(c), fd.assemble((c + carried) * dx), fd.assemble(h * dx)]

    def data(values, noise):
        integrals = [rp.Integral((c + h) * dx(fine), values[2], noise), rp.Integral(h * dx, values[3], noise)]
        return [None, [rp.Observations(POINTS, values[:2], noise), *integrals]]

    models = [rp.Model(flow, q, h, case.bc), rp.Model(transport, [], c, bc)]
    require_closed_form(models, {q: rp.Normal(1.0, 0.5)}, predict, data)


def test_links_that_cannot_be_followed_are_refused(case):
    h, c, k, bc, diffusion = case.h, case.c, case.k, case.bc, case.diffusion
    y, flow = fd.Function(case.V), rp.Model(diffusion(h, 1), k, h, bc)
    in_time = rp.Evolution(diffusion(h, 1, case.h_old), k, h, case.h_old, TIMES, bcs=bc)

    def second(source, times, **options):
        return rp.Evolution(diffusion(c, source, case.c_old), k, c, case.c_old, times, bcs=bc, **options)

    for message, models in {
        "in a circle": [rp.Model(diffusion(h, c), k, h, bc), rp.Model(diffusion(c, h), k, c, bc)],
        "also listed as an unknown": [flow, rp.Model(diffusion(c, h), [k, h], c, bc)],
        "neither cover its own": [in_time, second(h, [0.2, 0.3, 0.4])],
        "but has other times": [in_time, second(case.h_old, [0, 0.2])],
        "start the times at 0.3": [in_time, second(1, TIMES, initial=h)],
        "forward= is given only": [flow, rp.Model(diffusion(c, h), k, c, bc, forward=print)],
        "also uses the state of experiment 0": [flow, rp.Model(lambda y, c: (c - h * y) * case.v * dx, y, c)],
        "list of unknowns is empty": [rp.Model(diffusion(h, 1), [], h, bc)],
    }.items():
        with pytest.raises(rp.InputError, match=message):
            rp.pose(models)


def test_a_second_phase_goes_on_from_the_first_although_their_times_differ_by_rounding(case):
    h, old = case.h, case.h_old
    pumping, recovery = case.diffusion(h, case.q, old), case.diffusion(h, 0.1, old)
    expected = []
    for step in (pumping, recovery):
        for _ in range(3):
            old.assign(case.solved(step, h))
        expected.append(h.copy(deepcopy=True))
    old.assign(0)
    models = [
        rp.Evolution(pumping, [case.k, case.q], h, old, 0.1 * np.arange(4), bcs=case.bc),
        rp.Evolution(recovery, case.k, h, old, [0.3, 0.4, 0.5, 0.6], bcs=case.bc),
    ]
    case.require_states(models, expected)


def test_an_evolution_may_use_the_clock_of_another(case):
    h, c, t = case.h, case.c, fd.Constant(0.0)
    flow, transport = case.diffusion(h, case.q * t, case.h_old), case.diffusion(c, h + t, case.c_old)
    models = [
        rp.Evolution(flow, [case.k, case.q], h, case.h_old, TIMES, time=t, bcs=case.bc),
        rp.Evolution(transport, case.k, c, case.c_old, TIMES, bcs=case.bc),
    ]
    for time in TIMES[1:]:
        t.assign(time)
        expected = [case.solved(flow, h), case.solved(transport, c)]
        case.h_old.assign(h), case.c_old.assign(c)
    t.assign(-7)
    case.require_states(models, expected)


@pytest.mark.parametrize("kind", ["steady", "after a pause"])
def test_what_an_earlier_loop_would_leave_in_previous_is_refused(case, kind):
    h, old = case.h, case.h_old
    step = case.diffusion(h, 1.0, old)
    if kind == "steady":
        second = rp.Model(case.diffusion(case.c, old), case.k, case.c, case.bc)
    else:
        second = rp.Evolution(step, case.k, h, old, 1 + TIMES, bcs=case.bc)
    models = [rp.Evolution(step, case.k, h, old, TIMES, bcs=case.bc), second]
    with pytest.raises(rp.InputError, match="experiment 1 (is steady and uses|starts from the same)"):
        rp.pose(models, prior=rp.Normal(0, 1), cross_validate=False)


def run_loop(case, step, state, old, steps=3):
    for _ in range(steps):
        old.assign(case.solved(step, state))
    return state.copy(deepcopy=True)


@pytest.mark.filterwarnings("error::rpickle_fd.InversionWarning")
def test_each_phase_after_a_steady_state_goes_on_from_the_one_before(case):
    h, old, k, bc = case.h, case.h_old, case.k, case.bc
    spin_up, steps = case.diffusion(old, case.q), [case.diffusion(h, source, old) for source in (-2.0, 0.1, 3.0)]
    expected = [case.solved(spin_up, old), *(run_loop(case, step, h, old) for step in steps)]
    old.assign(0)
    phases = [rp.Evolution(step, k, h, old, 0.3 * number + TIMES, bcs=bc) for number, step in enumerate(steps)]
    case.require_states([rp.Model(spin_up, [k, case.q], old, bc), *phases], expected)


def test_a_rate_after_a_steady_state_needs_a_previous_of_its_own(case):
    h, c, h_old, c_old, k, bc = case.h, case.c, case.h_old, case.c_old, case.k, case.bc
    spin_up, flow = case.diffusion(h_old, case.q), case.diffusion(h, -1.0, h_old)
    transport = case.diffusion(c, 9 * (h - h_old), c_old)
    start = case.solved(spin_up, h_old)
    for _ in TIMES[1:]:
        expected = [start, case.solved(flow, h), case.solved(transport, c)]
        h_old.assign(h), c_old.assign(c)
    h_old.assign(0), c_old.assign(0)
    models = [
        rp.Model(spin_up, [k, case.q], h_old, bc),
        rp.Evolution(flow, k, h, h_old, TIMES, bcs=bc),
        rp.Evolution(transport, k, c, c_old, TIMES, bcs=bc),
    ]
    with pytest.raises(rp.InputError, match="both the state of experiment 0 and the previous state of experiment 1"):
        case.require_states(models, expected)
    steady = fd.Function(case.V)
    models[0] = rp.Model(case.diffusion(steady, case.q), [k, case.q], steady, bc)
    models[1] = rp.Evolution(flow, k, h, h_old, TIMES, bcs=bc, initial=steady)
    case.require_states(models, expected)


def test_an_unknown_initial_state_that_both_phases_list_starts_only_the_first(case):
    h, old = case.h, case.h_old
    steps = [case.diffusion(h, source, old) for source in (1.0, -2.0)]
    models = [rp.Evolution(step, old, h, old, 0.3 * number + TIMES, bcs=case.bc) for number, step in enumerate(steps)]
    model = rp.pose(models, prior=rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.5)), cross_validate=False).model
    y = model.states[0].space.gather(old.interpolate(fd.SpatialCoordinate(case.mesh)[0]))
    u = model.solution(y).u
    for state, step in zip(model.states, steps, strict=True):
        assert np.allclose(u[state.place][-len(y) :], state.space.gather(run_loop(case, step, h, old)), atol=1e-9)


def test_evaluate_takes_the_clock_of_the_phase_that_runs_and_no_state_before_its_start(case, tmp_path):
    h, old, k, t = case.h, case.h_old, case.k, fd.Constant(0.0)
    step = ((h - old) / 0.1 - k * t) * case.v * dx
    models = [rp.Evolution(step, k, h, old, start + TIMES, time=t) for start in (0, 0.3)]
    data = [None, rp.Observations([0.5], [0.2], 0.01, times=0.6)]
    posterior = rp.invert(models, None, data, prior=rp.Normal(0, 1), samples=3, out=tmp_path)
    rates = posterior.evaluate(lambda k, _: k * dx)
    for phase, time in ((0, 0.2), (1, 0.5)):
        ours = posterior.evaluate(lambda _, states, phase=phase: (states[phase] - old) / 0.1 / t * dx, time=time)
        assert np.allclose(ours, rates)
    for each in (posterior, rp.load(tmp_path)):
        assert np.allclose(each.evaluate(lambda _, states: states[0] * dx, time=0.1), 0.01 * rates)
        assert np.isnan(each.evaluate(lambda _, states: states[1] * dx, time=0.1)).all()


@pytest.mark.parametrize("changed", ["Constant", "condition"])
def test_a_value_that_was_changed_between_making_two_experiments_is_refused(case, changed):
    rate, bc = fd.Constant(1.0), fd.DirichletBC(case.V, 0, 1)
    first = rp.Model(case.diffusion(case.h, rate), case.k, case.h, bc)
    rate.assign(2.0) if changed == "Constant" else bc.set_value(fd.Constant(1.0))
    second, third = (rp.Model(case.diffusion(u, rate), case.k, u, bc) for u in (case.c, case.c_old))
    with pytest.raises(rp.InputError, match="changed between making them"):
        rp.pose([first, second], prior=rp.Normal(0, 1), cross_validate=False)
    assert not rp.pose([second, third], prior=rp.Normal(0, 1), cross_validate=False).model.warnings()
