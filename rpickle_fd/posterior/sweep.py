"""A sweep over σ_r² that reuses the priors."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.groups import AllData
from ..data.measurements import Data, locate_unknowns
from ..errors import InputError, require_choice
from ..problem.problem import Problem, find_map
from ..samplers.methods import checked_options
from .metrics import Metrics, metrics
from .posterior import Posterior, sample


@dataclass(frozen=True, eq=False)
class Sweep:
    """The ``scores`` of each σ_r², the ``best`` one, and its ``posterior``."""

    scores: dict[float, Metrics]
    best: float
    posterior: Posterior

    def __str__(self) -> str:
        return "\n".join(f"σ_r² = {s:<8g} {score}{'  ← best' * (s == self.best)}" for s, score in self.scores.items())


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
    """Sample ``problem`` at each σ_r², and pick the one with the best ``criterion``, ``"lpp"`` or ``"error"``.

    Score against a ``reference`` parameter field, leaving out what was ``observed``; or against validation data,
    which must not have been used to pose the problem. Other ``options`` are those of :func:`sample`.
    """
    require_choice("criterion", criterion, ("lpp", "error"))
    checked_options(options.get("method", "rpickle"), samples, options.get("seed", 0), options.get("method_options"))
    model = problem.model
    validation = locate_unknowns(model.unknowns, parameter_validation), model.located(state_validation)
    held = AllData(*validation, np.zeros(sum(map(len, validation)), dtype=int), [])
    if (reference is None) == (not any(len(data) for data in validation)):
        raise InputError("give either a reference field or validation data")
    truth = None if reference is None else model.parameter_space.values_of(reference, "the reference")
    problems = [problem.with_variance(variance) for variance in residual_variances]
    if not problems:
        raise InputError("residual_variances is empty")

    def score(posterior: Posterior) -> Metrics:
        if truth is not None and not model.unknowns.listed:
            return posterior.parameter.score(truth, observed)
        if truth is not None:
            mean, std = (
                np.concatenate([getattr(f.values, name) for f in posterior.parameter]) for name in ("mean", "std")
            )
            return metrics(truth, mean, std, std > 0)

        def predicted(index: int) -> np.ndarray:
            return held.readings(*posterior.arrays(index))

        samples = np.array(model.members(posterior.ensemble).map(predicted, range(len(posterior))))
        cut = [
            abs(data.operator) @ np.sqrt(extra)
            for data, extra in zip(validation, posterior.extra_variances, strict=True)
        ]
        variance = (
            samples.var(axis=0, ddof=min(len(samples) - 1, 1)) + np.concatenate(cut) ** 2 + held.joined("noise") ** 2
        )
        return metrics(held.joined("values"), samples.mean(axis=0), np.sqrt(variance))

    solver = {name: options[name] for name in ("ensemble", "solver_parameters", "options_prefix") if name in options}
    scores: dict[float, Metrics] = {}
    for each in problems:
        posterior = sample(each, find_map(each, **solver), samples, **options)
        scores[each.residual_variance] = score(posterior)
        best = max(scores, key=lambda s: scores[s].lpp if criterion == "lpp" else -scores[s].relative_l2)
        if best == each.residual_variance:
            kept = posterior
    return Sweep(scores, best, kept)
