"""Problems in time against the user's own time loop."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, exp, grad, inner
from hypothesis import given
from hypothesis import strategies as st
from problems import factorizations, require_closed_form, require_taylor_rates, slow

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.forward.timeline import Timeline
from rpickle_fd.inference import cost

TIMES = np.array([1.0, 1.05, 1.15, 1.2, 1.4])
POINTS, WHEN = np.array([[0.2], [0.5], [0.9], [0.7], [0.4]]), np.array([1.0, 1.05, 1.1, 1.33, 1.4])
PRIOR = rp.GaussianPrior(rp.Matern(1.5, 0.3, 0.5))


def heat(nonlinear, times=TIMES, comm=fd.COMM_WORLD):
    """With a source and a Dirichlet value that depend on time. ``loop`` gives the state at each time."""
    mesh = fd.UnitIntervalMesh(6, comm=comm)
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    y, u, old, v, stage = (
        fd.Function(V),
        fd.Function(V),
        fd.Function(V),
        fd.TestFunction(V),
        fd.Function(R, name="stage"),
    )
    t, dt = fd.Constant(-5.0), fd.Constant(9.0)
    conductivity, source = (exp(y) * (1 + u**2), t) if nonlinear else (1.0, y * t)
    F = ((u - old) / dt * v + conductivity * inner(grad(u), grad(v)) - source * v) * dx(degree=2)
    bc = fd.DirichletBC(V, (exp(stage) if nonlinear else stage) * fd.sin(3 * t), 1)
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(F, u, bc), solver_parameters={"snes_rtol": 1e-12}
    )

    def loop(times=times):
        levels, kept = [old.copy(deepcopy=True)], (float(t), float(dt))
        for end, length in zip(times[1:], np.diff(times), strict=True):
            t.assign(end), dt.assign(length)
            solver.solve()
            levels.append(u.copy(deepcopy=True))
            old.assign(u)
        old.assign(levels[0]), t.assign(kept[0]), dt.assign(kept[1])
        return levels

    def evolution(unknowns, **options):
        return rp.Evolution(
            F, parameter=unknowns, state=u, previous=old, times=times, time=t, step=dt, bcs=bc, **options
        )

    return SimpleNamespace(**locals())


def between(times, values, when):
    return np.array([np.interp(time, times, column) for time, column in zip(when, np.transpose(values), strict=True)])


def test_its_steps_are_those_of_the_users_loop():
    case = heat(True)
    case.y.interpolate(fd.SpatialCoordinate(case.mesh)[0])
    case.stage.assign(0.3)
    case.old.assign(0.2)
    model = case.evolution([case.y, case.stage])
    y = np.append(model.state_space.gather(case.y), 0.3)
    solution = model.solution(y)
    change = 1e-6 * np.random.default_rng(0).standard_normal(len(y))
    assert np.allclose(solution.jvp(change), model.solution(y + change).u - solution.u, rtol=1e-4, atol=1e-11)
    assert np.allclose(model.solve(y), [model.state_space.gather(u) for u in case.loop()])


def test_a_source_a_dirichlet_value_and_the_initial_state_have_the_closed_form():
    case, two = heat(False), np.array([1.02, 1.4])
    read = fd.PointEvaluator(case.mesh, POINTS).evaluate

    def predict():
        levels = case.loop()
        values, totals = [read(level) for level in levels], [[fd.assemble(level * dx)] * 2 for level in levels]
        return np.r_[
            between(TIMES, values, WHEN), two * between(TIMES, totals, two), WHEN**2 * between(TIMES, values, WHEN)
        ]

    def data(values, noise):
        return [
            rp.Observations(POINTS, values[:5], noise, times=WHEN),
            rp.Integral(case.t * case.u * dx, values[5:7], noise, times=two),
            rp.Observations(POINTS, values[7:], noise, times=WHEN, expression=case.t**2 * case.u),
        ]

    priors = {case.y: PRIOR, case.old: PRIOR, case.stage: rp.Normal(1.0, 0.5)}
    require_closed_form(case.evolution(list(priors)), priors, predict, data)
    assert (float(case.t), float(case.dt)) == (-5, 9)


@pytest.fixture(scope="module")
def case():
    case = heat(True)
    case.y.interpolate(0.4 * fd.cos(4 * fd.SpatialCoordinate(case.mesh)[0]))
    values = between(TIMES, [fd.PointEvaluator(case.mesh, POINTS).evaluate(level) for level in case.loop()], WHEN)
    case.inputs = {"state_data": rp.Observations(POINTS, values, 0.01, times=WHEN)}
    case.inputs["prior"] = {case.y: rp.Normal(0.0, 0.5), case.stage: rp.Normal(0.0, 0.3)}
    case.model = case.evolution([case.y, case.stage])
    return case


def test_taylor_tests_with_an_initial_state_that_is_a_function_of_the_unknowns(case):
    model = case.evolution([case.y, case.stage], initial=0.1 * exp(case.y * case.stage))
    squares = rp.Integral(exp(case.y) * case.u**2 * ds(2), [0.1, 0.2], 0.05, times=[1.1, 1.3])
    assert rp.check_derivatives(model)
    require_taylor_rates(rp.pose(model, None, [case.inputs["state_data"], squares], prior=case.inputs["prior"]))


@pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")
@pytest.mark.parametrize("method", ["rpickle", "metropolis", "laplace", slow("nuts")])
def test_every_sampler_saves_and_resumes(case, method, tmp_path):
    options = {"method": method, "method_options": {"chains": 2, "warmup": 10} if method == "nuts" else {}}
    first, posterior = (rp.invert(case.model, samples=n, out=tmp_path, **options, **case.inputs) for n in (8, 9))
    assert np.array_equal(first.coefficients, posterior.coefficients[:8])
    at_data = rp.load(tmp_path).state.at(POINTS, WHEN)
    assert np.abs(at_data.mean - case.inputs["state_data"].values).max() < 0.03
    assert np.array_equal(at_data.std, posterior.state.at(POINTS, WHEN).std)


@pytest.mark.usefixtures("plain_samples")
def test_the_state_is_there_at_any_time_and_as_a_forecast(case, tmp_path):
    posterior, times = rp.invert(case.model, samples=3, out=tmp_path, **case.inputs), np.r_[TIMES, 1.6, 1.8]
    other = heat(True)
    other.y.dat.data[:], other.stage.dat.data[:] = (field.samples[2].dat.data_ro for field in posterior.parameter)
    totals = [fd.assemble(level * dx) for level in other.loop(times)]
    for time in (1.0, 1.07, 1.4, 1.6, 1.75):
        expected = pytest.approx(np.interp(time, times, totals), abs=1e-8)
        assert fd.assemble(posterior.state.at_time(time).samples[2] * dx) == expected
        assert posterior.evaluate(lambda y, u: u * dx, time=time)[2] == expected
    assert fd.assemble(posterior.state.samples[2] * dx) == pytest.approx(totals[4])
    line = plots.series(posterior.state, POINTS[:1], times).axes[0].lines[0]
    assert line.get_ydata()[-1] == pytest.approx(posterior.state.at_time(1.8).at(POINTS[:1]).mean[0])
    with pytest.raises(rp.InputError, match="forecast needs the model"):
        rp.load(tmp_path).state.at_time(2.0)


def test_a_factor_is_reused_while_the_steps_matrix_does_not_change():
    case = heat(False, np.r_[np.linspace(0, 1, 31), np.linspace(1.1, 2, 10)])
    model = case.evolution(case.y)
    work = lambda: [model.solution(np.full(7, level)).vjp(np.ones(41 * 7)) for level in (0.0, 1.0)]  # noqa: E731
    assert factorizations(work) == [2, 2, 0, 0]


@given(st.integers(0, 1000))
def test_values_between_steps_are_interpolated(seed):
    rng = np.random.default_rng(seed)
    times, values = 1e3 + np.cumsum(rng.random(5) + 0.01), rng.random(5)
    when = np.r_[times, rng.uniform(times[0], times[-1], 4)]
    assert np.allclose(Timeline(times).weights(when) @ values, np.interp(when, times, values))


def test_bad_evolutions_are_refused(case):
    F, y, u, old, prior = case.F, case.y, case.u, case.old, case.inputs["prior"]
    for message, attempt in {
        "strictly rising": lambda: rp.Evolution(F, y, u, old, [0, 1, 1]),
        "pass step=dt": lambda: rp.Evolution(F, y, u, old, TIMES),
        "does not contain previous": lambda: rp.Evolution(F, y, u, fd.Function(case.V), [0, 1]),
        "does not contain step": lambda: rp.Evolution(F, y, u, old, TIMES, step=fd.Constant(1.0)),
        "must be the scalar Constant": lambda: rp.Evolution(F, y, u, old, TIMES, step=0.1),
        "needs times=": lambda: rp.invert(case.model, None, rp.Observations([0.5], [1.0]), prior=prior),
        "time 2 is outside": lambda: rp.invert(case.model, None, rp.Observations([0.5], [1.0], times=2), prior=prior),
        "one time for each row": lambda: rp.Observations([0.5], [1.0], times=[1, 2]),
        "one steady Model": lambda: rp.invert(case.model, **case.inputs, residual_variance=1e-3),
    }.items():
        with pytest.raises(rp.InputError, match=message):
            attempt()


@pytest.mark.filterwarnings("error::rpickle_fd.InversionWarning")
def test_slow_taped_code_says_so_before_the_long_work(case, monkeypatch):
    monkeypatch.setattr(cost, "SLOW_SECONDS", 1.0)
    taped = rp.Model((exp(case.y) * case.u - 1) * case.v * dx(degree=2), case.y, case.u, derivatives="pyadjoint")
    with pytest.raises(rp.InversionWarning, match="roughly .* min.*Evolution"):
        rp.invert(taped, None, rp.Observations([0.5], [1.0], 0.1), prior=PRIOR, samples=10**5)


def test_short_steps_keep_their_lengths_and_their_places_beside_very_long_ones():
    times = np.r_[0, np.geomspace(1e-5, 1e11, 33)]
    timeline = Timeline(times)
    assert np.allclose(timeline.lengths, np.diff(times), rtol=1e-10, atol=0)
    assert [timeline.step_at(time) for time in times] == list(range(len(times)))
    assert len(set(Timeline(1e4 + 0.1 * np.arange(1000)).lengths)) == 1


@pytest.mark.parametrize("levels", [[1, 2, 3], [3, 1, 2], [2, 1, 3]])
def test_a_block_of_adjoints_is_its_columns_in_any_order_of_their_times(levels):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    y, u, old, v = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = ((u - old - 1) * v + exp(y) * inner(grad(u), grad(v))) * dx(degree=2)
    solution = rp.Evolution(F, y, u, old, np.arange(4), bcs=fd.DirichletBC(V, 0, 1)).solution(np.zeros(5))
    weights = np.zeros((4, 5, 3))
    weights[levels, :, range(3)] = np.random.default_rng(0).random((3, 5))
    weights = weights.reshape(20, 3)
    expected = solution.jvp(np.eye(5)).T @ weights
    assert expected.any(axis=0).all() and np.allclose(solution.vjp(weights)[0], expected)
