"""Randomized PICKLE: each sample minimizes the loss with its own perturbed centre and target."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..arrays import Array
from ..errors import SolveError, warn
from ..problem.perturbations import Perturbations
from ..problem.problem import Point
from ..solver.factors import Factor, factorize
from ..solver.tao import Minimizer
from .draws import Draws, Job

STATS = ("converged", "loss", "decrement", "iterations", "factorizations", "log_weight")


def rpickle(job: Job) -> Draws:
    """Independent samples, exact for a linear residual."""
    coefficients, stats, failed = solve_samples(job, "rpickle", None)
    del stats["log_weight"]
    return Draws("rpickle", coefficients, stats, failed=failed)


def solve_samples(
    job: Job, table: str, weigh: Callable[[Point, Array], float] | None
) -> tuple[Array, dict[str, Array], tuple[int, ...]]:
    """The samples that converged, their statistics, and the numbers of the others.

    Every sample starts from the MAP and its factorization, so none depends on which was solved before it.
    """
    problem = job.problem
    perturbations = Perturbations(problem, job.seed)

    @cache
    def start() -> Factor:
        return factorize(problem.at(job.start), single=True)

    with Minimizer(problem.size, job.solver_parameters, job.options_prefix) as minimize:

        def solve(number: int) -> Array:
            centre, target = perturbations(number)
            result = minimize(start().point, centre, target, start())
            weight = weigh(result.point, target) if weigh is not None and result.converged else 0.0
            stats = (result.converged, result.loss, result.decrement, result.iterations, result.factorizations, weight)
            return np.r_[result.point.coefficients, stats]

        rows = job.fill(table, job.samples, problem.size + len(STATS), "samples", solve)

    converged = rows[:, problem.size] > 0
    failed = tuple(np.flatnonzero(~converged).tolist())
    if failed:
        advice = "watch them with -tao_monitor; raise tao_max_it or residual_variance"
        if converged.sum() < min(2, job.samples):
            raise SolveError(f"{len(failed)} of {job.samples} samples did not converge: {advice}")
        warn(
            f"{len(failed)} of {job.samples} samples did not converge and are left out of the statistics "
            f"(posterior.failed lists them): {advice}",
            job.team.comm,
        )
        rows = rows[converged]
    stats = {"number": np.flatnonzero(converged)}
    stats.update({name: rows[:, problem.size + column].copy() for column, name in enumerate(STATS) if column})
    return rows[:, : problem.size], stats, failed
