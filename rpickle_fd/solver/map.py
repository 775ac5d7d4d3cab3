"""The PICKLE estimate: the maximum of the posterior density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import Ensemble

from ..arrays import Array
from ..errors import SolveError
from ..parallel.team import Team
from ..problem.free import FreeTerms
from ..problem.problem import Problem
from .tao import Minimizer, Minimum

MAX_STAGES = 12
#: An unscaled loss that needs this many stages has local minima that continuation alone does not avoid.
STIFF_STAGES = 4
RESTARTS = 4
#: A restart wins only if it lowers the loss by more than two solves of one minimum can differ.
WORTHWHILE = 0.5

#: TAO's options and their prefix.
Options = tuple[Mapping[str, Any] | None, str | None]


@dataclass(frozen=True, eq=False)
class MapEstimate:
    """The coefficients ζ at the minimum, the loss there, the steps that all stages took, and a free state there."""

    coefficients: Array
    loss: float
    iterations: int
    state: Array | None = None


def find_map(
    problem: Problem,
    *,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> MapEstimate:
    """Minimize the loss. Collective."""
    team, options = problem.team(ensemble), (solver_parameters, options_prefix)
    with team.progress(None, "best fit"):
        if isinstance(problem.terms, FreeTerms):
            return team.once(lambda: _from_start(problem, options))
        return _by_continuation(problem, team, options)


def _from_start(problem: Problem, options: Options) -> MapEstimate:
    assert isinstance(problem.terms, FreeTerms)
    with Minimizer(problem.size, *options, 0.01) as minimize:
        result = minimize(problem.at(problem.terms.start), np.zeros(problem.size), np.zeros(problem.rows))
    _require_converged(result, "check the noise of the data, or give a prior that allows them")
    return MapEstimate(result.point.coefficients, result.loss, result.iterations, result.point.u)


def _require_converged(result: Minimum, remedy: str) -> None:
    if result.failure:
        raise SolveError(f"the MAP did not converge: {result.failure}")
    if not result.converged:
        raise SolveError(
            f"the MAP did not converge: the Newton decrement is {result.decrement:.2g} after "
            f"{result.iterations} steps. Watch it with -tao_monitor; raise tao_max_it, or {remedy}"
        )


def _by_continuation(problem: Problem, team: Team, options: Options) -> MapEstimate:
    """The loss of an expanded state has local minima.

    So σ_r² starts where the priors' means already fit the PDE, and falls by factors of ten, each stage starting
    from the one before. A stiff, unscaled loss is also minimized again from a few rPICKLE samples, which often lie
    in other basins, and the lowest minimum is kept.
    """
    origin, zeros = np.zeros(problem.size), np.zeros(problem.rows)

    def count_stages() -> int:
        misfit = 2 * problem.loss(origin) / problem.rows
        if not np.isfinite(misfit):
            raise SolveError("the residual is NaN or infinite at the priors' means: check the data's units")
        return min(int(np.log10(max(misfit, 1.0))), MAX_STAGES) + 1

    def descend() -> MapEstimate:
        coefficients, iterations = origin, 0
        for stage in reversed(range(stages)):
            relaxed = problem.with_variance(problem.residual_variance * 10.0**stage)
            with Minimizer(problem.size, *options, 1.0 if stage else 0.01) as minimize:
                result = minimize(relaxed.at(coefficients), origin, zeros)
            coefficients, iterations = result.point.coefficients, iterations + result.iterations
        _require_converged(result, "residual_variance")
        return MapEstimate(coefficients, result.loss, iterations)

    def restart(number: int) -> MapEstimate:
        with Minimizer(problem.size, *options, 0.01) as minimize:
            away = minimize(problem.at(first.coefficients), *problem.perturbation(0, number))
            back = minimize(away.point, origin, zeros)
        iterations = first.iterations + away.iterations + back.iterations
        better = back.converged and back.loss < first.loss - WORTHWHILE
        return MapEstimate(back.point.coefficients, back.loss, iterations) if better else first

    stages = team.once(count_stages)
    first = team.once(descend)
    if problem.scaling is not None or stages < STIFF_STAGES:
        return first
    return min(team.map(restart, range(RESTARTS), "restarts"), key=lambda estimate: estimate.loss)
