"""Estimates the hyperparameters by empirical Bayes, from one minimum or several. See docs/automatic-settings.md."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from rpickle_fd.inference.hyperparameters import Hyperparameters
from rpickle_fd.inference.optimization.multistart import MultiStart, initial_start_count
from rpickle_fd.inference.posing.builder import ProblemBuilder
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.mpi.executor import Executor, mesh_executor
from .empirical_bayes import EmpiricalBayes
from .outliers import MOST_OUTLIER_SHARE
from .result import final_hyperparameters

#: The estimation is repeated from another minimum if its loss is under this share of the first one's.
CLEARLY_LOWER = 0.5


@dataclass(frozen=True, eq=False)
class _Attempt:
    """The result of empirical Bayes from one starting point.

    Attributes:
        score: as :attr:`EmpiricalBayes.score`, with a term for the misfit if a stated prior was widened.
        losses: the :func:`_losses` at the MAP of the initial problem.
        is_explained: whether no noise or model error was added or sampled, and no observation is in conflict.
    """

    hyperparameters: Hyperparameters
    score: float
    losses: Array
    is_explained: bool


def estimate_hyperparameters(builder: ProblemBuilder, with_model_error_effect: bool = False) -> Hyperparameters:
    """Return the hyperparameters that the inputs of ``builder`` leave open. Collective.

    Conflicts, and errors that were not stated, may be due to a poor local minimum. The estimation is then repeated from
    any clearly better one, and the best score wins. ``with_model_error_effect`` asks for that field of the result.
    """
    inputs = builder.inputs
    executor = mesh_executor(inputs.model.comm, inputs.ensemble)

    def attempt(start: Array | None, may_widen: bool = True) -> _Attempt:
        empirical_bayes = EmpiricalBayes(builder, may_widen)
        losses = _losses(*empirical_bayes.run(empirical_bayes.initial_problem.start if start is None else start))
        hyperparameters = final_hyperparameters(empirical_bayes, with_model_error_effect)
        predictions = hyperparameters.leave_one_out
        added = hyperparameters.noise or hyperparameters.residual_variance != (inputs.settings.residual_variance or 0.0)
        is_explained = not added and not inputs.data.sampled_scales and not (predictions and predictions.has_conflict)
        result = _Attempt(hyperparameters, empirical_bayes.score, losses, is_explained)
        if is_explained or not empirical_bayes.has_widened:
            return result
        # The samples have the stated prior. The data outweigh it only if the MAP's loss is mostly the prior's.
        point = empirical_bayes.linear_model.point
        count = len(point.residual)
        misfit = (point.residual @ point.residual) / (count + point.coefficients @ point.coefficients)
        result = replace(result, score=result.score + count / 2 * np.log(max(misfit, 1.0)))
        del empirical_bayes, point
        return min(result, attempt(start, may_widen=False), key=lambda each: each.score)

    first = executor.cooperatively(lambda: attempt(None), "estimating the hyperparameters")
    if first.is_explained:
        return first.hyperparameters
    starts = _better_starts(builder, executor, first.losses)
    others = [
        executor.cooperatively(partial(attempt, start), "estimating the hyperparameters again") for start in starts
    ]
    return min([first, *others], key=lambda each: each.score).hyperparameters


def _better_starts(builder: ProblemBuilder, executor: Executor, to_beat: Array) -> list[Array]:
    """Return the minima of the initial problem that are lowest by one of the :func:`_losses`. Collective.

    A multistart search finds them. One counts only if it is clearly below that entry of the losses ``to_beat``.
    """

    @cache
    def multistart() -> MultiStart:
        problem = EmpiricalBayes(builder).initial_problem
        return MultiStart(problem, problem.start)

    def descend(number: int) -> tuple[Array, Array] | None:
        minimum = multistart().coarse_descent(number)
        if minimum is None or not np.isfinite(minimum.loss):
            return None
        residual = multistart().objective.at(minimum.coefficients).residual
        return minimum.coefficients, _losses(minimum.coefficients, residual)

    count = builder.inputs.settings.starts
    if count is None:
        count = executor.on_root(lambda: initial_start_count(multistart().objective))
    minima = [minimum for minimum in executor.map(descend, range(count), "multistart") if minimum is not None]
    multistart.cache_clear()
    if not minima:
        return []
    coefficients, losses = zip(*minima, strict=True)
    is_clearly_lower = np.min(losses, axis=0) < CLEARLY_LOWER * to_beat
    return [coefficients[index] for index in np.unique(np.argmin(losses, axis=0)[is_clearly_lower])]


def _losses(coefficients: Array, residual: Array) -> Array:
    """Return the whole loss, and the loss without as many of the largest residuals as may be outliers."""
    squares = np.sort(residual**2)
    bulk = squares[: len(squares) - int(MOST_OUTLIER_SHARE * len(squares))]
    return 0.5 * (coefficients @ coefficients + np.array([squares.sum(), bulk.sum()]))
