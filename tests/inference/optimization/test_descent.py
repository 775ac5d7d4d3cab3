"""The SQP descent under TAO, its trust region and multistart, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from least_squares import LeastSquares, linear

from rpickle_fd.inference.optimization.multistart import MultiStart
from rpickle_fd.inference.optimization.tao import Minimizer


def minimized(problem, start, centre=0.0, target=0.0, **options):
    with Minimizer(problem.size, {"tao_gatol": 1e-5} | options) as minimize:
        return minimize(problem.at(start), centre + np.zeros(problem.size), target + np.zeros(problem.rows))


def curved_valley(precision):
    """One precise observation of a parabola, and a loose one that pulls along it."""
    return LeastSquares(
        lambda z: np.array([precision * (z[1] - z[0] ** 2 - 1), 3 * (z[0] - 2)]),
        lambda z: np.array([[-2 * precision * z[0], precision], [3.0, 0.0]]),
        size=2,
    )


@given(st.integers(1, 15), st.integers(1, 15), st.integers(0, 99))
def test_a_perturbed_linear_problem_ends_at_its_closed_form(rows, size, seed):
    problem, G = linear(rows, size, seed)
    rng = np.random.default_rng(seed)
    centre, target = rng.standard_normal(size), rng.standard_normal(rows)
    result = minimized(problem, np.zeros(size), centre, target)
    exact = np.linalg.solve(np.eye(size) + G.T @ G, centre + G.T @ (target - problem.residual(np.zeros(size))))
    assert result.converged
    assert np.allclose(result.point.coefficients, exact, atol=1e-4)


@pytest.mark.parametrize("precision", [1.0, 1e3, 1e6])
def test_a_narrow_curved_valley_takes_few_steps_however_precise_the_data(precision):
    problem = curved_valley(precision)
    result = minimized(problem, [-1.0, 0.0])

    def best_second(first):
        return (first**2 + 1) / (1 + precision**-2)

    first = scipy.optimize.minimize_scalar(lambda first: problem.at([first, best_second(first)]).loss(), (0, 2)).x
    assert result.converged
    assert result.iterations < 30
    assert np.allclose(result.point.coefficients, [first, best_second(first)], atol=1e-3)


def test_a_descent_turns_away_from_points_without_a_solution():
    """Gauss-Newton steps for exp(z) = 20 overshoot, and r is defined only below 3.2."""
    tried = []

    def residual(z):
        tried.append(z[0])
        return 10 * (np.exp(z) - 20) if z[0] < 3.2 else None

    result = minimized(LeastSquares(residual, lambda z: 10 * np.exp(z)[None], 1), [0.0])
    assert max(tried) > 3.2
    assert result.converged
    assert result.point.coefficients[0] == pytest.approx(np.log(20), abs=1e-3)


def test_a_minimum_beyond_the_solvable_points_and_too_few_steps_are_not_called_converged():
    bounded = LeastSquares(lambda z: 10 * (z - 3) if z[0] < 1 else None, lambda z: np.array([[10.0]]), 1)
    assert minimized(bounded, [0.0]).stalled
    assert not minimized(bounded, [0.0]).converged
    assert not minimized(curved_valley(1e3), [-1.0, 0.0], tao_max_it=1).converged
    assert "not defined" in minimized(bounded, [2.0]).failure


def test_another_tao_type_is_held_to_the_same_decrement():
    problem = curved_valley(2.0)
    ours, theirs = minimized(problem, [0.0, 0.0]), minimized(problem, [0.0, 0.0], tao_type="lmvm")
    assert theirs.converged
    assert np.allclose(theirs.point.coefficients, ours.point.coefficients, atol=1e-4)


def test_multistart_finds_the_mirror_image_of_a_minimum_and_skips_a_linear_problem():
    square = LeastSquares(lambda z: 10 * (z**2 - 1), lambda z: 20 * z[None], 1)
    multistart = MultiStart(square, minimized(square, [0.5]).point.coefficients)
    ends = [multistart.coarse_descent(number) for number in range(2)]
    assert sorted(round(end.coefficients[0]) for end in ends) == [-1, 1]
    assert [multistart.is_same_minimum(end) for end in ends] == [end.coefficients[0] > 0 for end in ends]
    assert MultiStart(linear(3, 4)[0], np.zeros(4)).coarse_descent(0) is None
