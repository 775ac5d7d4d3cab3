"""Each kind of move keeps exact draws exact, on a posterior with a Gaussian mode and a flat one."""

import firedrake as fd
import numpy as np
import pytest
from problems import cellwise

import rpickle_fd as rp
from rpickle_fd.inference.driver import Driver
from rpickle_fd.inference.samplers.corrected.adaptation import lengthen_trajectories
from rpickle_fd.inference.samplers.corrected.hamiltonian import AdaptiveHamiltonian, ConstrainedHamiltonian
from rpickle_fd.inference.samplers.corrected.manifold import ManifoldPoint, project
from rpickle_fd.inference.samplers.corrected.modes import Modes
from rpickle_fd.inference.samplers.corrected.moves import Tuning
from rpickle_fd.inference.samplers.corrected.pilot_chains import PilotChains

GRIDS = np.linspace(-1.06, -0.94, 2001), np.linspace(0.85, 1.15, 2001)


@pytest.fixture(scope="module")
def case():
    """The terms, the modes, and the posterior's weights on each of the grids."""
    problem = cellwise(lambda a, x: fd.conditional(a > 0, 20 * (a - 1), 2e7 * (a + 1) ** 4), [0], 0.1, rp.Normal(0, 1))
    posterior = rp.invert(**problem, samples=2, method="laplace")
    terms = posterior.problem
    noise = 2 / terms.at(np.array([1.1])).residual[0]  # It is raised to what the solves can resolve.
    readings = 2e7 * (GRIDS[0] + 1) ** 4, 20 * (GRIDS[1] - 1)
    weights = [np.exp(-0.5 * (a**2 + (r / noise) ** 2)) * np.ptp(a) for a, r in zip(GRIDS, readings, strict=True)]
    return terms, Modes(terms, posterior.estimate.minima), weights


def exact_states(terms, grid, weights, count, rng):
    return [ManifoldPoint(terms.at(np.array([a]))) for a in rng.choice(grid, count, p=weights / weights.sum())]


def test_jumps_carry_equal_flux_both_ways(case):
    terms, modes, weights = case
    rng, fluxes = np.random.default_rng(0), []
    for grid, own in zip(GRIDS, weights, strict=True):
        jumps = [(state, *modes.jump(state, rng)) for state in exact_states(terms, grid, own, 1000, rng)]
        fluxes.append([own.sum() * (new is not old) * np.exp(min(ratio, 0)) for old, new, ratio in jumps])
    error = np.sqrt(np.var(fluxes, axis=1).sum() / 1000)
    assert abs(np.diff(np.mean(fluxes, axis=1))) < 3 * error < np.mean(fluxes)


@pytest.mark.parametrize("kind, step, count", [(ConstrainedHamiltonian, 0.05, 1500), (AdaptiveHamiltonian, 0.2, 600)])
def test_constrained_steps_carry_equal_flux_to_and_from_the_walls_of_a_flat_mode(case, kind, step, count):
    terms, modes, weights = case
    rng, changes = np.random.default_rng(0), []
    hamiltonian = kind(terms, modes, np.zeros((2, 2)))
    for state in exact_states(terms, GRIDS[0], weights[0], count, rng):
        for end, ratio in hamiltonian.trajectory(state, step, 1, rng):
            before, after = (abs(each.point.coefficients[0] + 1) for each in (state, end))
            changes.append(np.exp(min(ratio, 0)) * (after - before))
    assert len(changes) > count / 5 and abs(np.mean(changes)) < 3 * np.std(changes) / len(changes) ** 0.5


def test_a_projection_is_accurate_in_the_coefficients_where_the_likelihood_flattens():
    """From where the reading is steep to where it is flat, a small misfit is a large error of the coefficient."""
    problem = cellwise(lambda a, x: fd.exp(5 * a), [0.015], 0.01, rp.Normal(0, 1))
    terms = rp.pose(**problem, cross_validate=False)
    origin = ManifoldPoint(terms.at(np.array([-0.85])))
    normal = np.r_[-origin.point.jvp(np.ones(1)), 1.0]
    ends = [ManifoldPoint(terms.at(np.array([a]))).lifted for a in np.linspace(-1.5, -1.0, 26)]
    found = [(project(origin, end + 0.3 * normal / np.linalg.norm(normal), 0.02), end[0]) for end in ends]
    errors = [abs(point.coefficients[0] - exact) for point, exact in found if point is not None]
    assert len(errors) > 10 and max(errors) < 0.005


@pytest.mark.parametrize("count", [1, 3])
def test_the_gradient_of_the_log_determinant_is_its_derivative(count):
    """With one datum the Gram matrix is that of the data, and with three that of the coefficient."""
    problem = cellwise(lambda a, x: fd.exp(a * x), [1.0] * count, 0.01, rp.Normal(0, 1))
    terms = rp.pose(**problem, cross_validate=False)
    x = np.arange(count) + 0.5
    slopes = x * np.exp(0.2 * x) / 0.01
    exact = np.sum(x * slopes**2) / (1 + np.sum(slopes**2))
    state = ManifoldPoint(terms.at(np.array([0.2])))
    tangent = np.r_[1.0, state.point.jvp(np.ones(1))]
    assert state.determinant_gradient @ tangent == pytest.approx(exact, rel=0.01)


def test_a_longer_trajectory_gets_a_shorter_step_where_it_would_be_unstable():
    posterior = rp.invert(**cellwise(lambda a, x: a**3, [0], 0.01, rp.Normal(0, 1)), samples=2, method="laplace")
    problem = posterior.problem
    driver = Driver(problem, posterior.estimate, 1, 0, problem.executor(None))
    chains = PilotChains(driver, Modes(problem, driver.minima))
    stable, unstable = (
        lengthen_trajectories(chains, Tuning("euclidean", step, 4, None, np.zeros((1, 2))), 3) for step in (0.01, 1.5)
    )
    assert (stable.step_size, stable.steps) == (0.01, 12)
    assert unstable.step_size < 1.5 and unstable.step_size * unstable.steps == pytest.approx(18, rel=0.05)
