"""Posteriors with several answers, against quadrature."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from problems import cellwise, diffusion, slow, source_problem

import rpickle_fd as rp
from rpickle_fd.inference import map_search as search

GRID = np.linspace(-5, 5, 20001)


def two_roots(comm=fd.COMM_WORLD):
    return cellwise(lambda a, x: a * a * exp(0.3 * a), [1.0], 0.05, rp.Normal(-0.2, 0.9), comm)


def two_roots_by_quadrature():
    """The share of the negative root, and the mean and the deviation of the whole."""
    density = np.exp(-0.5 * ((GRID**2 * np.exp(0.3 * GRID) - 1) / 0.05) ** 2 - 0.5 * ((GRID + 0.2) / 0.9) ** 2)
    density /= density.sum()
    mean = density @ GRID
    return density[GRID < 0].sum(), mean, np.sqrt(density @ (GRID - mean) ** 2)


def numbers(posterior):
    return np.array([float(sample) for sample in posterior.parameter.samples])


@pytest.mark.parametrize("method", ["rpickle", "laplace", "metropolis", slow("nuts")])
def test_every_sampler_takes_each_minimum_in_proportion(method, tmp_path):
    options = {"method": method, "method_options": {"warmup": 50, "chains": 2} if method == "nuts" else {}}
    share, mean, std = two_roots_by_quadrature()
    posterior = rp.invert(**two_roots(), samples=200, out=tmp_path, **options)
    drawn = numbers(posterior)
    assert np.mean(drawn < 0) == pytest.approx(share, abs=0.015)
    assert abs(drawn.mean() - mean) < 0.1 * std and drawn.std() == pytest.approx(std, rel=0.1)
    assert np.array_equal(posterior.draws.stats["minimum"] == 0, drawn < 0)
    assert any("several answers" in warning for warning in posterior.diagnostics.warnings)

    longer = rp.invert(**two_roots(), samples=210, out=tmp_path, **options)
    assert np.array_equal(numbers(longer)[:200], drawn)
    assert np.allclose(rp.load(tmp_path).estimate.minima.weights, [share, 1 - share], atol=0.01)


def test_a_source_between_two_sensors_has_a_mirror_image():
    mesh = fd.UnitSquareMesh(10, 10)
    V, R, x = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0), fd.SpatialCoordinate(mesh)
    height, u, v = fd.Function(R), fd.Function(V), fd.TestFunction(V)
    source = 1e-6 * exp(-((x[0] - 0.4) ** 2 + (x[1] - height) ** 2) / 0.03)
    F = (inner(grad(u), grad(v)) + (9 * u - source) * v) * dx(degree=4)
    sensors = [[0.2, 0.5], [0.7, 0.5]]
    read = fd.PointEvaluator(mesh, sensors).evaluate
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(F, u), solver_parameters={"snes_type": "ksponly"}
    )

    def readings(value):
        height.assign(value)
        solver.solve()
        return read(u)

    values, noise = readings(0.75), 2e-10
    grid = np.linspace(0.1, 0.9, 200)
    misfits = [np.sum(((readings(value) - values) / noise) ** 2) for value in grid]
    density = np.exp(-0.5 * (misfits + ((grid - 0.45) / 0.2) ** 2))
    mean = np.average(grid, weights=density)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    data = rp.Observations(sensors, values, noise)
    drawn = numbers(
        rp.invert(rp.Model(F, height, u), None, data, prior=rp.Normal(0.45, 0.2), samples=100, method="rpickle")
    )
    assert abs(drawn.mean() - mean) < 0.1 * std and drawn.std() == pytest.approx(std, rel=0.1)


@pytest.mark.parametrize("kind", ["an evolution", slow("a program")])
def test_a_rotation_that_is_seen_along_one_axis_may_go_either_way(kind):
    mesh = fd.UnitIntervalMesh(2)
    V = fd.VectorFunctionSpace(mesh, "DG", 0, dim=2)
    angle, u, previous = fd.Function(fd.FunctionSpace(mesh, "R", 0)), fd.Function(V), fd.Function(V)
    turn = fd.as_matrix([[fd.cos(angle), -fd.sin(angle)], [fd.sin(angle), fd.cos(angle)]])
    F = inner(u - turn * previous, fd.TestFunction(V)) * dx(degree=0)
    previous.dat.data[:] = [1.0, 0.0]
    times = np.arange(1.0, 4)

    def program(angle):
        previous.interpolate(fd.as_vector([1.0, 0.0]))
        for _ in times:
            fd.solve(F == 0, u)
            previous.assign(u)
            yield u

    if kind == "a program":
        model = rp.Simulation(program, parameter=angle, times=times)
    else:
        model = rp.Evolution(F, angle, u, previous, times=np.r_[0, times])
    data = rp.Observations([0.3] * 3, np.cos(0.5 * times), 0.02, times=times, expression=u[0])
    posterior = rp.invert(model, None, data, prior=rp.Normal(0.1, 0.4), samples=40)
    density = np.exp(-0.5 * np.sum((np.cos(np.outer(GRID, times)) - data.values) ** 2, axis=1) / 0.02**2)
    density *= np.exp(-0.5 * ((GRID - 0.1) / 0.4) ** 2)
    assert np.mean(numbers(posterior) < 0) == pytest.approx(density[GRID < 0].sum() / density.sum(), abs=0.04)


def test_the_misfit_of_a_poor_minimum_is_not_taken_for_extra_noise():
    times = np.arange(12) + 0.5
    values = np.sin(1.9 * times) + 0.02 * np.random.default_rng(0).standard_normal(12)
    posterior = rp.invert(**cellwise(lambda a, x: fd.sin(a * x), values, 0.02, rp.Normal(1.4, 0.4)), samples=10)
    assert float(posterior.parameter.map) == pytest.approx(1.9, abs=0.005) and float(posterior.parameter.std) < 0.003
    assert not any(posterior.settings["scatter"].values()) and not posterior.diagnostics.figures["wild_state"]
    assert posterior.estimate.search.found > 1 and posterior.estimate.minima is None


@pytest.mark.parametrize("seed", [0, slow(1), slow(2), slow(3)])
def test_outliers_do_not_hide_the_best_minimum(seed):
    rng = np.random.default_rng(seed)
    values = np.sin(21 * (np.arange(40) + 0.5) / 40) + 0.02 * rng.standard_normal(40)
    values[[7, 22]] += [8.0, -3.0]
    problem = cellwise(lambda a, x: fd.sin(a * x / 40), values, 0.02, rp.Normal(10 + seed, 6))
    posterior = rp.invert(**problem, samples=20)
    assert posterior.diagnostics.figures["wild_state"] == ["point 7", "point 22"]
    assert float(posterior.parameter.map) == pytest.approx(21, abs=0.03) and float(posterior.parameter.std) < 0.02
    assert not posterior.settings["shared_errors"] and not any(posterior.settings["scatter"].values())


def test_a_prior_mean_on_a_line_of_symmetry_is_no_minimum():
    posterior = rp.invert(**cellwise(lambda a, x: a * a, [1.0], 0.3, rp.Normal(0, 2)), samples=20)
    assert abs(float(posterior.parameter.map)) == pytest.approx(1, abs=0.02)
    assert np.allclose(posterior.estimate.minima.weights, [0.5, 0.5], atol=0.01)


def test_no_conflict_is_told_of_a_minimum_that_is_not_sampled():
    posterior = rp.invert(**cellwise(lambda a, x: a**3 - 3 * a, [2.5], 0.05, rp.Normal(0, 1)), samples=20)
    assert float(posterior.parameter.map) == pytest.approx(2.05, abs=0.01)
    assert not posterior.diagnostics.figures["conflicts_state"]


def test_a_search_goes_on_the_longer_the_more_minima_it_finds():
    posterior = rp.invert(**cellwise(lambda a, x: fd.sin(3 * a), [0.3], 0.02, rp.Normal(0, 1)), samples=2)
    roots = (
        np.ravel([(np.arcsin(0.3) + 2 * np.pi * k, np.pi - np.arcsin(0.3) + 2 * np.pi * k) for k in range(-2, 2)]) / 3
    )
    weights = np.sort(np.exp(-0.5 * roots**2))[::-1]
    assert posterior.estimate.search.starts > 32
    assert np.allclose(posterior.estimate.minima.weights[:5], weights[:5] / weights.sum(), atol=0.01)


def test_a_search_that_keeps_finding_minima_says_so():
    rugged = cellwise(lambda a, x: fd.sin(60 * a), [0.3], 0.01, rp.Normal(0, 1))
    posterior = rp.invert(**rugged, starts=10, samples=10, method="rpickle")
    assert posterior.estimate.search.starts == 10 and "search is not complete" in str(posterior)
    assert str(posterior).count("% : ") == 7 and "and smaller ones" in str(posterior)
    assert rp.invert(**rugged, starts=0, samples=2, method="rpickle").estimate.search is None


@pytest.mark.parametrize("exact", [False, True])
def test_one_minimum_is_found_once_however_curved_its_valley(exact):
    case = diffusion()
    state = rp.Observations(case.data[1].points, case.data[1].values, 0.0 if exact else 0.003)
    problem = rp.pose(case.model, None, state, prior=rp.GaussianPrior(rp.Matern(0.5, 1.0, 0.4)), cross_validate=False)
    found = rp.find_map(problem).search
    assert (found.found, found.lost, found.complete) == (1, 0, True)


def test_a_linear_problem_takes_no_descents():
    case = source_problem(fd.UnitIntervalMesh(20))
    problem = rp.pose(case.model, None, case.data, prior=rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3)))
    multistart = search.MultiStart(problem, rp.find_map(problem, starts=0).coefficients)
    assert [multistart.coarse_descent(number) for number in range(4)] == [None] * 4


def test_stored_starts_are_not_made_again(tmp_path, monkeypatch):
    first = rp.invert(**two_roots(), samples=8, out=tmp_path)
    (tmp_path / "checkpoint" / "map.h5").unlink()
    monkeypatch.setattr(search, "_descend", lambda *arguments: pytest.fail("a start was made again"))
    again = rp.invert(**two_roots(), samples=8, out=tmp_path)
    assert np.allclose(again.estimate.minima.weights, first.estimate.minima.weights)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("split", [False, True])
def test_two_ranks_find_the_minima_of_one(split):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 2 if split else 1)

    def problem(comm):
        return cellwise(lambda a, x: a * a * exp(0.3 * a), [1.0] * 4, 0.1, rp.Normal(-0.2, 0.9), comm)

    together = rp.invert(**problem(ensemble.comm), samples=20, ensemble=ensemble)
    alone = rp.invert(**problem(fd.COMM_SELF), samples=20)
    assert len(together.estimate.minima.weights) == 2 and np.allclose(numbers(together), numbers(alone), atol=1e-4)
