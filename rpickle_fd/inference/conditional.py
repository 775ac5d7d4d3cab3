"""The problem conditional on one draw of the hyperparameters.

The samples average over the hyperparameters: each is a sample of the conditional problem of one draw. A problem from
:func:`pose` has central ones, and is called the *base* here. All samples are stored in its coefficients.
In any of these problems, ``averaging.current`` has the hyperparameters of that problem itself.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.priors.maps import CovarianceFactor, PriorMap
from rpickle_fd.priors.stacked import stack_factors, unstack_factors
from rpickle_fd.runtime.arrays import Array
from .hyperparameters import Averaging, HyperparameterDraw, Lens
from .problem import Problem
from .reduced import ReducedProblem

#: The start of the names of the samples' statistics that are hyperparameters.
HYPERPARAMETER = "hyperparameter: "


def conditional_problem(base: ReducedProblem, draw: HyperparameterDraw) -> ReducedProblem:
    """Return the problem of one ``draw``. It shares with ``base`` whatever the draw leaves alone. Collective."""
    averaging = cast(Averaging, base.averaging)
    prior = base.prior
    if (draw.priors, draw.lenses) != (averaging.current.priors, averaging.current.lenses):
        parts = base.model.unknowns.parts
        factors = [_factor(base, draw, index) for index in range(len(parts))]
        prior = prior.with_gaussian(stack_factors(factors, [part.place for part in parts]))
    return _with_draw(base, prior, draw)


def with_noise(problem: ReducedProblem, noise: FittedNoise) -> ReducedProblem:
    """Return a conditional ``problem`` with another draw of the ``noise``, and the prior that it has."""
    return _with_draw(problem, problem.prior, replace(draw_of(problem), noise=noise))


def draw_of(problem: Problem) -> HyperparameterDraw:
    """Return the hyperparameters on which a ``problem`` with averaging is conditional."""
    return cast(Averaging, problem.averaging).current


def with_lenses(factor: CovarianceFactor, space: Space, added: list[Lens], removed: list[Lens]) -> CovarianceFactor:
    """Return the ``factor`` of a field in ``space`` with the lenses ``added`` to its mean, and others ``removed``."""
    if added == removed:
        return factor
    shift = sum(each.on(space) for each in added) - sum(each.on(space) for each in removed)
    # The mean may move only as the factor allows: within its modes, and not at nodes that are measured exactly.
    return replace(factor, mean=factor.field(factor.coefficients_of(factor.mean + shift)))  # type: ignore[type-var]


def converted(coefficients: Array, source: Problem, target: Problem) -> Array:
    """Return the coefficients that give the same unknowns in the problem ``target`` as they do in ``source``."""
    if source.prior is target.prior:
        return coefficients
    xi, eta = np.split(coefficients, [len(source.prior)])
    return np.concatenate([target.prior.gaussian.coefficients_of(source.prior.gaussian.field(xi)), eta])


def converted_gradients(gradients: Array, source: Problem, target: Problem) -> Array:
    """Turn gradients by the coefficients of ``source`` into those of ``target``. Each is a column.

    Rows beyond the coefficients of the prior stay as they are.
    """
    result = gradients.copy()
    start = 0
    pairs = zip(unstack_factors(source.prior.gaussian), unstack_factors(target.prior.gaussian), strict=True)
    for index, (old, new) in enumerate(pairs):
        rows = slice(start, start + len(old))
        start = rows.stop
        if draw_of(source).priors[index] != draw_of(target).priors[index]:
            result[rows] = new.transposed_times(old.field_gradient(gradients[rows]))
    return result


def hyperparameter_stats(problem: ReducedProblem) -> dict[str, Array | float]:
    """Return the hyperparameters of a conditional ``problem``, as statistics of a sample."""
    draw, data = draw_of(problem), problem.likelihood.data
    parts = problem.model.unknowns.parts
    values: dict[str, Array | float] = {}
    for part, prior in zip(parts, draw.priors, strict=True):
        suffix = f" of {part.name}" * (len(parts) > 1)
        if prior is not None:
            values |= {f"variance{suffix}": prior.variance, f"length{suffix}": np.array(prior.length)}
    for (scale, rows), score in zip(data.sampled_scales, draw.noise.scale_scores, strict=True):
        values[f"noise scale of the {data.groups[data.group[rows[0]]].label}"] = float(scale(score))
    for group in cast(Averaging, problem.averaging).groups_with_extra_noise:
        values[f"extra noise of the {data.groups[group].label}"] = draw.noise.extra_variances[group] ** 0.5
    return {HYPERPARAMETER + name: value for name, value in values.items()}


def _with_draw(problem: ReducedProblem, prior: PriorMap, draw: HyperparameterDraw) -> ReducedProblem:
    """Return ``problem`` with another ``prior``, and with the noise of ``draw``."""
    likelihood = problem.likelihood
    if draw.noise != likelihood.fitted:
        likelihood = likelihood.with_fitted(draw.noise)
    averaging = replace(cast(Averaging, problem.averaging), current=draw)
    return problem.with_parts(prior=prior, likelihood=likelihood, averaging=averaging)


def _factor(base: ReducedProblem, draw: HyperparameterDraw, index: int) -> CovarianceFactor:
    """Return the covariance factor of part ``index`` of the unknowns, for the hyperparameters of ``draw``."""
    averaging = cast(Averaging, base.averaging)
    space = base.model.unknowns.parts[index].space
    factor = unstack_factors(base.prior.gaussian)[index]
    held = averaging.current.lenses_of(index)
    prior = draw.priors[index]
    if prior is not None and prior != averaging.current.priors[index]:
        factor, held = factor.for_field(prior.on(space, averaging.given_means[index])), []
    return with_lenses(factor, space, draw.lenses_of(index), held)
