"""A sweep over σ_r² that reuses the priors."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .inference.problem import Problem
from .inference.samplers.methods import checked_method
from .inversion import find_map, sample
from .observations.located import Data
from .observations.locating import locate_states, locate_unknowns
from .observations.observation_set import ObservationSet
from .posterior.metrics import Metrics
from .posterior.posterior import Posterior
from .runtime.arrays import Array
from .runtime.errors import InputError, require_choice
from .runtime.mpi.executor import Executor


@dataclass(frozen=True, eq=False)
class Sweep:
    """The result of :func:`sweep`. It prints as a table of the scores.

    Attributes:
        scores: the :class:`Metrics` of each σ_r².
        best: the σ_r² with the best score.
        posterior: the :class:`Posterior` for that value.

    Example:
        >>> result = rp.sweep(problem, [1e-2, 1e-4], reference=truth)
        >>> result.scores[result.best].lpp
    """

    scores: dict[float, Metrics]
    best: float
    posterior: Posterior

    def __str__(self) -> str:
        marks = {self.best: "  ← best"}
        return "\n".join(f"σ_r² = {s:<8g} {score}{marks.get(s, '')}" for s, score in self.scores.items())


def sweep(
    problem: Problem,
    residual_variances: Iterable[float],
    *,
    reference: Any = None,
    observed: Data = None,
    parameter_validation: Data = None,
    state_validation: Data = None,
    criterion: str = "lpp",
    samples: int = 200,
    **options: Any,
) -> Sweep:
    """Sample a problem at several values of σ_r², with the same priors, and pick the one that scores best. Collective.

    Give either a ``reference`` or validation data, which must not have been used to pose the problem.

    Args:
        problem: a result of :func:`pose`, or a :class:`Problem` that was built by hand.
        residual_variances: the values of σ_r². For a free state, 0 may be among them.
        reference: the true parameter field.
        observed: observations of the parameter, whose values the score against ``reference`` leaves out.
        parameter_validation, state_validation: validation data, in the form of the data of :func:`invert`.
        criterion: ``"lpp"`` for the highest log predictive probability, or ``"error"`` for the least relative ℓ2 error.
        samples: how many to draw at each value.
        **options: other arguments of :func:`sample`, but not ``out``.

    Returns:
        The :class:`Sweep`.

    Raises:
        InputError: if there are no variances, or both or neither of a reference and validation data.
        SolveError: if a MAP does not converge, or hardly any sample does.

    Example:
        >>> result = rp.sweep(problem, [1e-1, 1e-2, 1e-4], parameter_validation=held_back)
        >>> result.best, result.posterior
    """
    variances = list(residual_variances)
    ensemble = options.get("ensemble")
    problem.require_same_on(
        ensemble,
        residual_variances=variances,
        scoring=[reference, observed, parameter_validation, state_validation, criterion],
        samples=samples,
        options=options,
    )
    if "out" in options:
        raise InputError("a folder holds one problem, so sweep takes no out=: use save(result.posterior, folder)")
    require_choice("criterion", criterion, ("lpp", "error"))
    method = options.get("method") or problem.default_method
    checked_method(method, options.get("method_options"), samples, options.get("seed", 0))
    model = problem.model
    y_data = locate_unknowns(model.unknowns, parameter_validation)
    u_data = locate_states(model, state_validation)
    validation = ObservationSet.ungrouped(y_data, u_data)
    if (reference is None) == (not len(validation)):
        raise InputError("give either a reference field or validation data")
    truth = None if reference is None else model.parameter_space.values_of(reference, "the reference")
    executor = Executor(model.comm, ensemble)
    executor.require_alike(lambda: {"reference": truth, "validation data": validation.column("values")})
    problems = [problem.with_variance(variance) for variance in variances]
    if not problems:
        raise InputError("residual_variances is empty")

    solver = {name: options[name] for name in ("ensemble", "solver_parameters", "options_prefix") if name in options}
    scores: dict[float, Metrics] = {}
    for each in problems:
        posterior = sample(each, find_map(each, **solver), samples, **options)
        if truth is None:
            scores[each.residual_variance] = _score_against_data(posterior, validation)
        else:
            scores[each.residual_variance] = _score_against_field(posterior, truth, observed)
        best = max(scores, key=lambda s: scores[s].lpp if criterion == "lpp" else -scores[s].relative_l2)
        if best == each.residual_variance:
            kept = posterior
    return Sweep(scores, best, kept)


def _score_against_field(posterior: Posterior, truth: Array, observed: Data) -> Metrics:
    """Score the unknowns against the array ``truth``, without the values that were ``observed``."""
    if not posterior.layout.listed[0]:
        return posterior.parameter.score(truth, observed)
    mean = np.concatenate([field.values.mean for field in posterior.parameter])
    std = np.concatenate([field.values.std for field in posterior.parameter])
    return Metrics.of(truth, mean, std, std > 0)


def _score_against_data(posterior: Posterior, validation: ObservationSet) -> Metrics:
    """Score the posterior's predictions of the ``validation`` data, whose noise counts in their variance."""

    def predicted(index: int) -> Array:
        return validation.operator(*posterior.arrays(index))

    samples = np.array(posterior.executor.per_mesh().map(predicted, range(len(posterior))))
    sampled = samples.var(axis=0, ddof=min(len(samples) - 1, 1))
    pairs = zip((validation.parameter, validation.state), posterior.unresolved_variances, strict=True)
    unresolved = np.concatenate([abs(data.operator) @ np.sqrt(extra) for data, extra in pairs])
    variance = sampled + unresolved**2 + validation.variances
    return Metrics.of(validation.column("values"), samples.mean(axis=0), np.sqrt(variance))
