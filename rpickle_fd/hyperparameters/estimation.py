"""Chooses what the settings leave open by how likely it makes the data. docs/automatic-settings.md explains."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from rpickle_fd.inference.hyperparameters import Hyperparameters
from rpickle_fd.inference.optimization.multistart import MultiStart, first_batch
from rpickle_fd.inference.posing.builder import ProblemBuilder
from rpickle_fd.inference.posing.inputs import Inputs
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.mpi.executor import mesh_executor
from .empirical_bayes import EmpiricalBayes
from .outliers import MINORITY
from .result import final_hyperparameters

#: The choices are made again from another minimum if its loss is under this share of the first one's.
CLEARLY_LOWER = 0.5


@dataclass(frozen=True, eq=False)
class _Attempt:
    """A ``hyperparameters`` and its ``cost``; and the :func:`_losses` of the first, loose problem where it started."""

    hyperparameters: Hyperparameters
    score: float
    losses: Array
    explained: bool


def estimate_hyperparameters(builder: ProblemBuilder, with_model_error_effect: bool = False) -> Hyperparameters:
    """Conflicts, and errors that were not stated, may be a poor minimum's, so a better one is sought. Collective."""
    inputs = builder.inputs
    members = mesh_executor(inputs.model.comm, inputs.ensemble)

    def attempt(start: Array | None) -> _Attempt:
        empirical_bayes = EmpiricalBayes(builder)
        losses = _losses(*empirical_bayes.run(empirical_bayes.first.start if start is None else start))
        found = empirical_bayes.hyperparameters()
        hyperparameters = final_hyperparameters(empirical_bayes, with_model_error_effect)
        assert hyperparameters.leave_one_out is not None
        added = found.noise or found.residual_variance != (inputs.settings.residual_variance or 0.0)
        return _Attempt(
            hyperparameters, empirical_bayes.score, losses, not added and not hyperparameters.leave_one_out.has_conflict
        )

    first = members.cooperatively(lambda: attempt(None), "choosing the settings")
    if first.explained:
        return first.hyperparameters
    starts = _better_starts(inputs, builder, first.losses)
    others = [members.cooperatively(partial(attempt, start), "choosing the settings again") for start in starts]
    return min([first, *others], key=lambda each: each.score).hyperparameters


def _better_starts(inputs: Inputs, builder: ProblemBuilder, to_beat: Array) -> list[Array]:
    """The minima of the loose problem that are the lowest by one of the :func:`_losses`, if clearly so. Collective."""
    members = mesh_executor(inputs.model.comm, inputs.ensemble)

    @cache
    def explorer() -> MultiStart:
        problem = EmpiricalBayes(builder).first
        return MultiStart(problem, problem.start)

    def descend(number: int) -> tuple[Array, Array] | None:
        end = explorer().rough(number)
        if end is None or not np.isfinite(end.loss):
            return None
        return end.coefficients, _losses(end.coefficients, explorer().loss.at(end.coefficients).residual)

    count = inputs.settings.starts
    if count is None:
        count = members.on_root(lambda: first_batch(explorer().loss))
    ends = [end for end in members.map(descend, range(count), "other starts") if end is not None]
    explorer.cache_clear()
    if not ends:
        return []
    coefficients, losses = zip(*ends, strict=True)
    clearly = np.min(losses, axis=0) < CLEARLY_LOWER * to_beat
    return [coefficients[index] for index in np.unique(np.argmin(losses, axis=0)[clearly])]


def _losses(coefficients: Array, residual: Array) -> Array:
    """The whole loss, and that without as many of the largest residuals as may be wild."""
    squares = np.sort(residual**2)
    bulk = squares[: len(squares) - int(MINORITY * len(squares))]
    return 0.5 * (coefficients @ coefficients + np.array([squares.sum(), bulk.sum()]))
