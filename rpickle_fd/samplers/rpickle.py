"""Randomized PICKLE: each sample minimizes the loss with its own perturbed centre and target."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SolveError, warn
from ..parallel.table import batches
from ..problem.point import Point
from ..solver.tao import Minimizer, first_factor
from .draws import Draws, Job

STATS = ("converged", "loss", "decrement", "iterations", "factorizations", "log_weight")


def rpickle(job: Job) -> Draws:
    """Independent samples, exact for a linear residual."""
    rows, stats, failed = solve_samples(job, "rpickle", None)
    del stats["log_weight"]
    return job.draws("rpickle", rows, stats=stats, failed=failed)


def solve_samples(
    job: Job, table: str, weigh: Callable[[Point, Array], float] | None
) -> tuple[Array, dict[str, Array], tuple[int, ...]]:
    """The rows of the samples that converged, their statistics, and the numbers of the others.

    Every sample starts from the MAP and its factorization, so none depends on which was solved before it.
    """
    problem = job.problem

    @cache
    def start() -> tuple[Point, Any]:
        point = problem.at(job.start)
        return point, first_factor(point)

    with Minimizer(problem.size, job.solver_parameters, job.options_prefix) as minimize:

        def solve(numbers: range) -> Array:
            (centre, target), (point, factor) = problem.perturbation(job.seed, numbers[0]), start()
            result = minimize(point, centre, target, factor)
            weight = weigh(result.point, target) if weigh is not None and result.converged else 0.0
            stats = (result.converged, result.loss, result.decrement, result.iterations, result.factorizations, weight)
            return np.r_[result.point.coefficients, stats, result.point.u[: job.state_size]][None]

        rows = job.fill(table, problem.size + len(STATS) + job.state_size, solve)

    figures = np.vstack([np.array(batch[:, problem.size : problem.size + len(STATS)]) for batch in batches(rows)])
    converged = figures[:, 0] > 0
    failed = tuple(np.flatnonzero(~converged).tolist())
    if failed:
        advice = f"watch them with -tao_monitor; {remedy(bool(job.state_size))}"
        if converged.sum() < min(2, job.samples):
            raise SolveError(f"{len(failed)} of {job.samples} samples did not converge: {advice}")
        warn(
            f"{len(failed)} of {job.samples} samples did not converge and are left out of the statistics "
            f"(posterior.failed lists them): {advice}",
            job.team.comm,
        )
    stats = {"number": np.flatnonzero(converged)}
    stats.update({name: figures[converged, column] for column, name in enumerate(STATS) if column})
    return job.select(rows, stats["number"]), stats, failed


def remedy(free: bool) -> str:
    """For samples that do not converge."""
    if free:
        return "raise tao_max_it, give precise data a larger noise, or narrow the prior to where the PDE can be solved"
    return "raise tao_max_it or residual_variance"
