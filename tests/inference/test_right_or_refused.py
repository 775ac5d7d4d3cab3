"""Calls that could solve another problem than the user's give the right value, or say how to write each reading."""

import resource

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp

import rpickle_fd as rp
from rpickle_fd.runtime.internals import pyop2_internals

FIELD = rp.GaussianPrior(rp.Matern(2.5, 0.2, 0.4))
QUICK = {"method": "rpickle", "cross_validate": False, "starts": 0}
TIMES = 0.01 * np.arange(4)


class Bar:
    """−(exp(k) u')' = rate on the unit interval, so that u(½) = rate exp(−k) / 8."""

    def __init__(self):
        self.mesh = fd.UnitIntervalMesh(10)
        self.V, self.R = fd.FunctionSpace(self.mesh, "CG", 1), fd.FunctionSpace(self.mesh, "R", 0)
        self.k, self.y = fd.Function(self.R, name="k"), fd.Function(self.V, name="y")
        self.u, self.old, self.v = fd.Function(self.V), fd.Function(self.V), fd.TestFunction(self.V)
        self.bc, self.rate = fd.DirichletBC(self.V, 0, "on_boundary"), fd.Constant(8.0)
        self.x = fd.SpatialCoordinate(self.mesh)[0]
        self.heads = rp.Observations([0.5], [1.0], 0.01)

    def residual(self, unknown):
        return (exp(unknown) * self.u.dx(0) * self.v.dx(0) - self.rate * self.v) * dx(degree=2)

    def model(self, unknown):
        return rp.Model(self.residual(unknown), unknown, self.u, self.bc)

    def step(self, unknown):
        return self.residual(unknown) + (self.u - self.old) / 0.01 * self.v * dx

    def evolution(self, **options):
        return rp.Evolution(self.step(self.k), self.k, self.u, self.old, TIMES, bcs=self.bc, **options)


@pytest.fixture
def bar():
    return Bar()


def test_one_set_of_data_needs_its_name_unless_it_can_only_be_of_the_state(bar):
    for call in (rp.invert, rp.pose):
        with pytest.raises(rp.InputError, match="parameter_data= or state_data="):
            call(bar.model(bar.y), bar.heads, prior=FIELD)
    posterior = rp.invert(bar.model(bar.k), bar.heads, prior=rp.Normal(0.5, 1), samples=2, **QUICK)
    assert posterior["k"] is posterior.parameter and abs(float(posterior["k"].map)) < 1e-3
    assert rp.pose(bar.model(bar.y), rp.Integral(bar.u * dx, 0.6, 0.01), prior=FIELD, cross_validate=False).rows == 1


def test_an_initial_state_overwritten_by_a_loop(bar):
    bar.u.assign(bar.old.interpolate(fd.sin(fd.pi * bar.x)))
    before = bar.evolution()
    start = before.frozen().solve(np.zeros(1))[0]
    for _ in range(2):
        fd.solve(bar.step(bar.k) == 0, bar.u, bar.bc)
        bar.old.assign(bar.u)
    after = bar.evolution()
    for model, message in ((before, "has changed since"), (after, "initial=previous")):
        with pytest.raises(rp.InputError, match=message):
            model.frozen()
    assert np.array_equal(
        bar.evolution(initial=bar.old).frozen().solve(np.zeros(1))[0], after.state_space.gather(bar.u)
    )
    bar.old.interpolate(fd.sin(fd.pi * bar.x))
    assert all(np.array_equal(model.frozen().solve(np.zeros(1))[0], start) for model in (before, after))


def test_an_initial_state_overwritten_by_a_loop_that_copies_before_each_step(bar):
    bar.u.interpolate(fd.sin(fd.pi * bar.x))
    for _ in range(3):
        bar.old.assign(bar.u)
        fd.solve(bar.step(bar.k) == 0, bar.u, bar.bc)
    with pytest.raises(rp.InputError, match="initial=previous"):
        bar.evolution().frozen()
    bar.old.interpolate(fd.sin(fd.pi * bar.x))
    assert bar.evolution().frozen().solve(np.zeros(1))[0].max() == pytest.approx(1)


def test_a_number_that_may_be_a_lagged_copy(bar):
    other = fd.Function(bar.R, name="k_old")
    model = rp.Evolution(bar.step(bar.k + other), bar.k, bar.u, bar.old, TIMES, bcs=bar.bc)
    with pytest.raises(rp.InputError, match="'k_old' in the form has the space and the values of an unknown"):
        model.frozen()
    bar.k.assign(0.1)
    assert np.allclose(model.frozen().solve(np.ones(1)), bar.evolution().solve(np.ones(1)))


def test_evaluate_reads_the_models_own_functions_as_the_samples(bar):
    posterior = rp.invert(bar.model(bar.y), None, bar.heads, prior=FIELD, samples=3, **QUICK)
    flux = exp(bar.y) * bar.u.dx(0) * fd.ds(1)
    assert np.allclose(*posterior.evaluate(lambda y, u: [flux, exp(y) * u.dx(0) * fd.ds(1)]).T)
    assert (posterior.evaluate(lambda y, u: flux) > 1).all() and not (
        bar.y.dat.data_ro.any() or bar.u.dat.data_ro.any()
    )


PAPER = {"settings": "paper", "ensemble_size": 30, "parameter_modes": 4, "state_modes": 4}


@pytest.mark.parametrize("options", [{"residual_variance": 1e-6}, PAPER])
def test_a_scenario_of_a_run_with_a_model_error_is_read_by_solving_again(bar, tmp_path, options):
    model = bar.model(bar.y)
    first = rp.invert(model, None, bar.heads, prior=FIELD, samples=3, out=tmp_path, **QUICK, **options)
    assert np.array_equal(rp.load(tmp_path, model).state.values.mean, first.state.values.mean)
    volumes = first.evaluate(lambda y, u: u * dx, resolve=True)
    bar.rate.assign(8.001)
    scenario = rp.load(tmp_path, model)
    assert np.allclose(scenario.evaluate(lambda y, u: u * dx, resolve=True), 8.001 / 8 * volumes, rtol=1e-9, atol=0)
    assert np.array_equal(scenario[bar.y].values.std, first.parameter.values.std)
    uses = (lambda: scenario.state.mean, lambda: scenario.evaluate(lambda y, u: 1), lambda: rp.save(scenario, tmp_path))
    for use in uses:
        with pytest.raises(rp.InputError, match="load was given another model.*resolve=True"):
            use()


def test_loaded_states_are_those_of_the_model_that_is_given(bar, tmp_path):
    model = bar.model(bar.y)
    first = rp.invert(model, None, bar.heads, prior=FIELD, samples=3, out=tmp_path, **QUICK)
    assert np.array_equal(rp.load(tmp_path, model).state.values.mean, first.state.values.mean)
    volumes = first.evaluate(lambda y, u: u * dx, resolve=True)
    bar.rate.assign(8.001)
    scenario = rp.load(tmp_path, model)
    rp.save(scenario, tmp_path / "again")
    for each in (scenario, rp.load(tmp_path / "again")):
        assert np.allclose(each.evaluate(lambda y, u: u * dx), 8.001 / 8 * volumes, rtol=1e-9, atol=0)
        assert fd.assemble(each.state.mean * dx) == pytest.approx(8.001 / 8 * volumes.mean(), rel=1e-9)


def test_a_scenario_that_differs_only_in_the_tail_gets_its_own_states(bar, tmp_path):
    rough = rp.Observations([0.5], [1.0], 0.3)
    first = rp.invert(bar.model(bar.k), None, rough, prior=rp.Normal(0, 0.3), samples=20, out=tmp_path, **QUICK)
    drain = 1e4 * fd.max_value(bar.u - 1.05, 0) * bar.v * dx(degree=2)
    drained = rp.load(tmp_path, rp.Model(bar.residual(bar.k) + drain, bar.k, bar.u, bar.bc))
    highest = [each.evaluate(lambda y, u: u.dat.data_ro.max()).max() for each in (first, drained)]
    assert highest[0] > 1.2 and highest[1] < 1.06


@pytest.mark.parametrize("options", [{"residual_variance": 1e-4}, {"method": "laplace"}])
def test_a_scenario_is_told_from_a_model_whose_samples_solve_no_pde(bar, tmp_path, options):
    rough = rp.Observations([0.5], [1.0], 0.3)
    model = bar.model(bar.k)
    first = rp.invert(model, None, rough, prior=rp.Normal(0, 0.3), samples=20, out=tmp_path, **QUICK | options)
    rp.save(rp.load(tmp_path), tmp_path / "copy")
    assert np.array_equal(rp.load(tmp_path / "copy", model).state.values.mean, first.state.values.mean)
    drain = 1e4 * fd.max_value(bar.u - 1.05, 0) * bar.v * dx(degree=2)
    drained = rp.load(tmp_path / "copy", rp.Model(bar.residual(bar.k) + drain, bar.k, bar.u, bar.bc))
    if "method" in options:
        assert drained.evaluate(lambda y, u: u.dat.data_ro.max()).max() < 1.06
    else:
        with pytest.raises(rp.InputError, match="load was given another model"):
            drained.arrays(0)


def test_a_scenario_in_which_one_experiment_equals_another_stored_one(bar, tmp_path):
    def experiments(*rates):
        states = [fd.Function(bar.V) for _ in rates]
        forms = [(exp(bar.k) * u.dx(0) * bar.v.dx(0) - q * bar.v) * dx for u, q in zip(states, rates, strict=True)]
        return [rp.Model(F, bar.k, u, bar.bc) for F, u in zip(forms, states, strict=True)]

    first = rp.invert(experiments(8, 16), None, [bar.heads, None], prior=rp.Normal(0, 1), out=tmp_path, **QUICK)
    doubled = rp.load(tmp_path, experiments(16, 32))
    assert np.allclose(doubled.state[1].values.mean, 2 * first.state[1].values.mean)


def test_a_branch_that_only_the_tail_takes_is_caught(bar):
    def program(k):
        u, rate = fd.Function(bar.V), k if float(k) < 1.5 else 1.5 + 0 * k
        fd.solve((u.dx(0) * bar.v.dx(0) - 8 * rate * bar.v) * dx == 0, u, bar.bc)
        return u

    model, data = rp.Simulation(program, bar.k.assign(1)), rp.Observations([0.5], [1.45], 0.1)
    with pytest.raises(rp.InputError, match="one of the most extreme, the program and its recording diverge"):
        rp.invert(model, None, data, prior=rp.Normal(1, 1), samples=30)


def test_a_loose_forward_function_is_finished(bar):
    F = (exp(bar.k) * (1 + bar.u**2) * bar.u.dx(0) * bar.v.dx(0) - 10 * bar.v) * dx(degree=4)
    exact = rp.Model(F, bar.k, bar.u, bar.bc).solve(np.zeros(1))

    def forward(k, u):
        model.state_space.scatter(1.0005 * exact, u)

    model = rp.Model(F, bar.k, bar.u, bar.bc, forward=forward)
    assert np.allclose(model.solve(np.zeros(1)), exact, rtol=1e-10)


@pytest.mark.parametrize("noise", [1.0, 0.01], ids=["a damped step avoids the boundary", "only another start does"])
def test_a_descent_does_not_end_where_the_pde_stops_being_solvable(noise):
    """The data fit a = 2 and b = 0. From the origin, Gauss-Newton aims at b = −8, and no solution has b < −½."""
    mesh = fd.IntervalMesh(2, 2)
    V, R = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "R", 0)
    a, b, u = fd.Function(R), fd.Function(R), fd.Function(V)
    reading = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 1, a, fd.sqrt(b + 0.5) ** 2 - 0.5 + 4 * a - 2 * a**2)
    model = rp.Model((u - reading) * fd.TestFunction(V) * dx(degree=0), [a, b], u)
    data = rp.Observations([0.5, 1.5], [2.0, 0.0], [0.01, noise])
    problem = rp.pose(model, None, data, prior={a: rp.Normal(0, 3), b: rp.Normal(0, 3)}, cross_validate=False)
    assert 3 * rp.find_map(problem, starts=0).coefficients == pytest.approx([2, 0], abs=0.01)


def test_a_map_on_the_boundary_of_solvability_is_refused_as_that(bar):
    F = (bar.u.dx(0) * bar.v.dx(0) - 8 * fd.sqrt(bar.k) * bar.v) * dx
    data = rp.Observations([0.5], [-0.02], 0.05)
    with pytest.raises(rp.SolveError, match="boundary of the parameters for which the PDE can be solved"):
        rp.invert(rp.Model(F, bar.k.assign(1), bar.u, bar.bc), None, data, prior=rp.Normal(1, 1))


def test_every_failed_solve_is_a_solve_error(bar):
    F = (fd.max_value(bar.k, 0) * (1 + bar.u**2) * bar.u.dx(0) * bar.v.dx(0) - bar.v) * dx
    model = rp.Model(F, bar.k, bar.u, fd.DirichletBC(bar.V, 0, 1))
    for depth in (-1.0, -2.0, -3.0):
        with pytest.raises(rp.SolveError):
            model.solve(np.array([depth]))
    assert model.solve(np.array([0.5 / (0.8 + 0.8**3 / 3)]))[-1] == pytest.approx(0.8)


@pytest.mark.parametrize(
    "values, code",
    [
        ([0.1, -9999, 0.3], "-9999"),
        ([-9999, -9999], "-9999"),
        (np.float32([5, -999.9]), "-999.9"),
        ([5, 9.96921e36], "9.96921e.36"),
        ([[1e5, 0.1], [1e5, 99999]], "99999"),
        ([99999, 101325], None),
        ([99999], None),
        ([-5100, -5200, -9999, -5150], "-9999"),
        ([1.0, 2.0, -99.9, 65535], "-99.9"),
        ([1.0, 2.0, -(2**31)], "-2.14748e.09"),
        ([-60, -99, -140], None),
        ([3e18, 1e21], None),
        ([1e21, 5e22], None),
    ],
)
def test_a_fill_value_is_refused_by_name_unless_it_lies_among_the_data(values, code):
    points = np.arange(len(values))
    if code is None:
        assert np.array_equal(rp.Observations(points, values).values, values)
    else:
        with pytest.raises(rp.InputError, match=f"holds {code} in .* fill value"):
            rp.Observations(points, values)


def test_laplace_blames_nonlinearity_only_if_the_map_fits(bar):
    model = rp.Model((bar.u.dx(0) * bar.v.dx(0) + (bar.u - bar.k) * bar.v) * dx, bar.k, bar.u)
    data = rp.Observations(np.linspace(0.05, 0.95, 10), 1 + 0.05 * (-1) ** np.arange(10), 0.01)
    said = str(rp.invert(model, None, data, prior=rp.Normal(0, 1), samples=5, method="laplace", cross_validate=False))
    assert "Check their values and noise" in said and "nonlinear" not in said


def test_an_unknown_on_a_mesh_of_another_dimension(bar, tmp_path):
    """The state is uniform, and equal to the integral of the unknown. The posterior is linear-Gaussian."""
    square = fd.UnitSquareMesh(2, 2)
    u, rate = fd.Function(fd.FunctionSpace(square, "CG", 1)), fd.Function(fd.FunctionSpace(square, "R", 0))

    def run(history):
        rate.assign(fd.assemble(history * dx))
        fd.solve((u - rate) * fd.TestFunction(u.function_space()) * dx == 0, u)
        return u

    model, kernel = rp.Simulation(run, bar.y), rp.Matern(1.5, 1.0, 0.3)
    cores, data = rp.Observations([0.0], [0.2], 0.1), rp.Observations([[0.6, 0.4]], [1.0], 0.1)
    posterior = rp.invert(model, cores, data, prior=rp.GaussianPrior(kernel), samples=2, method="laplace", out=tmp_path)
    nodes = model.parameter_space.points
    G = np.array([nodes[:, 0] == 0, np.where(np.isin(nodes[:, 0], [0, 1]), 0.05, 0.1)])
    C = kernel(nodes, nodes)
    exact = C @ G.T @ np.linalg.solve(G @ C @ G.T + 0.01 * np.eye(2), [0.2, 1.0])
    assert np.allclose(posterior.parameter.values.map, exact, atol=1e-4)


def test_a_full_disk_is_a_storage_error(bar, tmp_path):
    """A limit on the size of files stands for it."""
    posterior = rp.invert(bar.model(bar.y), None, bar.heads, prior=FIELD, samples=2, out=tmp_path, **QUICK)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for call in (lambda: rp.load(tmp_path), lambda: rp.save(posterior, tmp_path)):
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**16, limits[1]))
        try:
            with pytest.raises(rp.StorageError, match="cannot write"):
                call()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(rp.load(tmp_path)) == 2


def test_our_kernels_are_cached_for_each_kind_of_processor(monkeypatch):
    def library(features):
        monkeypatch.setattr(pyop2_internals, "processor_features", lambda: features)
        return pyop2_internals.compiled.__wrapped__("int one(void) { return 1; }")._name

    assert library("avx2") == library("avx2") != library("avx2 avx512f")


def test_unknowns_keep_their_names_in_arviz(bar):
    bar.y.rename("eta"), bar.k.rename("xi")
    model = rp.Model(bar.residual(bar.y + bar.k), [bar.y, bar.k], bar.u, bar.bc)
    posterior = rp.invert(model, None, bar.heads, prior={bar.y: FIELD, bar.k: rp.Normal(0, 1)}, samples=4, **QUICK)
    data = posterior.to_arviz().posterior
    assert set(data) == {"xi", "xi_coefficients", "eta_coefficients"}
    assert np.allclose(data["xi"].mean(), float(posterior["xi"].mean)) and data["xi_coefficients"].shape[-1] == 12


def test_a_sample_does_not_depend_on_what_tao_solved_before(bar, tmp_path):
    def invert(samples, out):
        options = {"solver_parameters": {"tao_type": "lmvm"}, **QUICK}
        return rp.invert(bar.model(bar.y), None, bar.heads, prior=FIELD, samples=samples, out=out, **options)

    invert(2, tmp_path)
    assert np.allclose(invert(4, tmp_path).coefficients, invert(4, None).coefficients, rtol=0, atol=1e-8)


def test_every_copy_of_a_repeated_eigenvalue_is_found():
    V = fd.FunctionSpace(fd.PeriodicUnitSquareMesh(26, 26, quadrilateral=True), "DQ", 0)
    y, u = fd.Function(V), fd.Function(V)
    space = rp.Model((u - y) * fd.TestFunction(V) * dx, y, u).parameter_space
    field = rp.condition(space, rp.GaussianPrior(rp.Matern(np.inf, 1.0, 0.3)))
    assert np.allclose(rp.expand(field, 5).eigenvalues, rp.expand(field).truncated(5).eigenvalues)
