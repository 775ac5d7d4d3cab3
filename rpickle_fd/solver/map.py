"""The PICKLE estimate: the maximum of the posterior density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import Ensemble

from ..arrays import Array
from ..errors import SolveError
from ..problem.problem import Problem
from .tao import Minimizer

MAX_STAGES = 12


@dataclass(frozen=True, eq=False)
class MapEstimate:
    """The coefficients ζ at the minimum, the loss there, and the steps that all stages took."""

    coefficients: Array
    loss: float
    iterations: int


def find_map(
    problem: Problem,
    *,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> MapEstimate:
    """Minimize the loss by continuation.

    The loss has local minima. So σ_r² starts where the priors' means already fit the PDE, and falls by factors
    of ten, each stage starting from the one before.
    """

    def descend() -> MapEstimate:
        coefficients, zeros, iterations = np.zeros(problem.size), np.zeros(problem.rows), 0
        misfit = 2 * problem.loss(coefficients) / problem.rows
        if not np.isfinite(misfit):
            raise SolveError("the residual is NaN or infinite at the priors' means: check the data's units")
        for stage in range(min(int(np.log10(max(misfit, 1.0))), MAX_STAGES), -1, -1):
            relaxed = problem.with_variance(problem.residual_variance * 10.0**stage)
            with Minimizer(problem.size, solver_parameters, options_prefix, 1.0 if stage else 0.01) as minimize:
                result = minimize(relaxed.at(coefficients), np.zeros(problem.size), zeros)
            coefficients, iterations = result.point.coefficients, iterations + result.iterations
        if not result.converged:
            raise SolveError(
                f"the MAP did not converge: the Newton decrement is {result.decrement:.2g} after "
                f"{result.iterations} steps. Watch it with -tao_monitor; raise tao_max_it or residual_variance"
            )
        return MapEstimate(coefficients, result.loss, iterations)

    team = problem.model.team(ensemble)
    problem.basis.share(team.comm)
    return team.once(descend)
