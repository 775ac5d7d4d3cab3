"""The MAP of an expanded state, whose loss has local minima.

σ_r² starts where the priors' means already fit the PDE, and falls by factors of ten, each stage starting from the one
before. A stiff, unscaled loss is also minimized again from a few rPICKLE samples, which often lie in other basins,
and the lowest minimum is kept.
"""

from functools import partial

import numpy as np

from rpickle_fd.inference.optimization.estimate import MAP_TOLERANCE_FACTOR, MapEstimate, TaoOptions, require_converged
from rpickle_fd.inference.optimization.tao import Minimizer
from rpickle_fd.inference.problem import Problem
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.mpi.executor import Executor

MAX_STAGES = 12
#: An unscaled loss that needs this many stages has local minima that continuation alone does not avoid.
STIFF_STAGES = 4
RESTARTS = 4
#: A restart wins only if it lowers the loss by more than two solves of one minimum can differ.
LEAST_IMPROVEMENT = 0.5


def minimize_by_continuation(problem: Problem, executor: Executor, options: TaoOptions, scaled: bool) -> MapEstimate:
    """Return the MAP of the paper's ``problem``. ``scaled`` is whether its residual has a scaling. Collective."""
    stages = executor.on_root(lambda: _count_stages(problem))
    first = executor.on_root(lambda: _descend(problem, stages, options))
    if scaled or stages < STIFF_STAGES:
        return first
    estimates = executor.map(partial(_restart, problem, first, options), range(RESTARTS), "restarts")
    return min(estimates, key=lambda estimate: estimate.loss)


def _count_stages(problem: Problem) -> int:
    """Return the number of values of σ_r², from the one at which the priors' means fit the PDE."""
    misfit = 2 * problem.at(np.zeros(problem.size)).loss() / problem.rows
    if not np.isfinite(misfit):
        raise SolveError("the residual is NaN or infinite at the priors' means: check the data's units")
    return min(int(np.log10(max(misfit, 1.0))), MAX_STAGES) + 1


def _descend(problem: Problem, stages: int, options: TaoOptions) -> MapEstimate:
    """Minimize at each of the ``stages`` in turn, and the last to the accuracy of a MAP."""
    coefficients = np.zeros(problem.size)
    iterations = 0
    for stage in reversed(range(stages)):
        relaxed = problem.with_variance(problem.residual_variance * 10.0**stage)
        with Minimizer(problem.size, *options, 1.0 if stage else MAP_TOLERANCE_FACTOR) as minimize:
            result = minimize(relaxed.at(coefficients))
        coefficients = result.point.coefficients
        iterations += result.iterations
    require_converged(result, "residual_variance")
    return MapEstimate(coefficients, result.loss, iterations)


def _restart(problem: Problem, first: MapEstimate, options: TaoOptions, number: int) -> MapEstimate:
    """Return the minimum that is reached by way of sample ``number`` if it is better, and else the ``first``."""
    with Minimizer(problem.size, *options, MAP_TOLERANCE_FACTOR) as minimize:
        away = minimize(problem.at(first.coefficients), *problem.perturbation(0, number))
        back = minimize(away.point)
    if back.converged and back.loss < first.loss - LEAST_IMPROVEMENT:
        return MapEstimate(back.point.coefficients, back.loss, first.iterations + away.iterations + back.iterations)
    return first
