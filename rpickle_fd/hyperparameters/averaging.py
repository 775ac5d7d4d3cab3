"""Draws the hyperparameters from their posterior for the linearized problem, so that the samples can average over them.

A draw first decides which values are outliers and which optional variance components there are. It then fits the
variances for that choice, and draws them and the log scales by importance sampling.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.special import ndtri

from rpickle_fd.inference.hyperparameters import Averaging, Hyperparameters, Lens, Suspect
from rpickle_fd.runtime.arrays import Array, random_stream
from .components import CovarianceModel
from .empirical_bayes import EmpiricalBayes
from .marginal_likelihood import MarginalLikelihood
from .outliers import lens_probabilities
from .stepwise import StepwiseSelector

#: The number of draws; and that where the user gave a hyperprior. Each costs about as much as one rPICKLE sample.
DRAWS, DRAWS_WITH_HYPERPRIORS = 16, 128
#: An alternative that is less probable is left out, so data that agree with the stated problem get exactly its
#: posterior. This is Occam's window (Madigan and Raftery, J. Am. Stat. Assoc. 89 (1994) 1535).
LEAST_PROBABILITY = 0.1
#: A real field is neither Gaussian nor stationary. For a kurtosis κ, its data tell 2 / (κ − 1) as much of its variance
#: as the marginal likelihood says, which is therefore raised to this power, as for κ = 7.
POWER = 1 / 3
#: However many the data, the variance that they do not see differs from the fitted one. This is the standard deviation
#: of the logarithm of that ratio. docs/validation.md says how both numbers were chosen.
DISCREPANCY = 0.8

Alternative = TypeVar("Alternative")
#: What explains a suspect: the row and the error of an outlier, or a :class:`Lens`, or None if the value is ordinary.
Explanation = tuple[int, float] | Lens | None


def averaged_hyperparameters(empirical_bayes: EmpiricalBayes) -> Hyperparameters:
    """Return the hyperparameters for the likeliest explanations, with draws unless all are the same. Collective."""
    linear_model, specs = empirical_bayes.linear_model, empirical_bayes.linear_model.inputs.prior_specs
    has_hyperpriors = linear_model.inputs.has_hyperpriors
    suspects = [_explanations(empirical_bayes, each) for each in empirical_bayes.outlier_result.probabilities]
    draws, weights = _weighted_draws(empirical_bayes, suspects)

    likeliest = [_likeliest(each) for each in suspects]
    likelihood = MarginalLikelihood(linear_model, _excluded(likeliest))
    central = likelihood.with_stated_priors(likelihood.fit(empirical_bayes.fit.covariance_model).covariance_model)
    if has_hyperpriors:  # Under the stated priors, the draws may have found a better mode.
        starts = central, likelihood.with_stated_priors(central | draws[np.argmax(weights)][0])
        fits = [likelihood.fit(start, held=start) for start in starts]
        central = min(fits, key=lambda fit: fit.neg_log_evidence).covariance_model
    result = _with_explanations(empirical_bayes, rescaled(central), likeliest)
    result = replace(result, suspects=_by_observation(suspects))

    values = [_with_explanations(empirical_bayes, *draw).as_draw for draw in draws]
    distinct = [each for k, each in enumerate(values) if each not in values[:k]]
    if distinct == [result.as_draw] and not has_hyperpriors:
        return result
    totals = np.bincount([distinct.index(each) for each in values], weights)
    means, hyperpriors = [spec.mean for spec in specs], [spec.hyperpriors for spec in specs]
    return replace(result, averaging=Averaging(result.as_draw, distinct, totals, means, hyperpriors))


def _weighted_draws(
    empirical_bayes: EmpiricalBayes, suspects: Sequence[dict[Explanation, float]]
) -> tuple[list[tuple[CovarianceModel, tuple[Explanation, ...]]], list[float]]:
    """Return draws of a covariance model with an explanation for each of the ``suspects``, and their weights."""
    linear_model, fitted = empirical_bayes.linear_model, empirical_bayes.fit.covariance_model
    has_hyperpriors = linear_model.inputs.has_hyperpriors
    count = DRAWS_WITH_HYPERPRIORS if has_hyperpriors else DRAWS
    power = POWER if empirical_bayes.fields and not has_hyperpriors else 1.0
    selector = StepwiseSelector(linear_model, empirical_bayes.outliers, empirical_bayes.optional_components(True))
    optional = selector.inclusion_probabilities(empirical_bayes.fit)
    decisions: list[dict[Any, float]] = [*suspects, *map(_windowed, optional.values())]
    columns = [_stratified(each, count, number) for number, each in enumerate(decisions)]
    choices = [tuple(column[k] for column in columns) for k in range(count)]
    normals = _latin_hypercube(count, 1 + len(optional) + sum(map(len, fitted.values())))
    from_prior = has_hyperpriors & (np.arange(count) % 2 == 1)  # Stated hyperpriors may have a far mode.

    draws, weights = [], []
    for choice in dict.fromkeys(choices):
        explanations, variances = choice[: len(suspects)], dict(zip(optional, choice[len(suspects) :], strict=True))
        model = {each: values for each, values in fitted.items() if each not in variances}
        model |= {each: np.array([variance]) for each, variance in variances.items() if variance}
        likelihood = MarginalLikelihood(linear_model, _excluded(explanations))
        widened = likelihood.fit(model, fit_scales=False).covariance_model
        model = likelihood.with_stated_priors(widened)
        if not has_hyperpriors:  # Extra noise is drawn as it was judged, and does not grow to please a narrow prior.
            model |= {each: values for each, values in widened.items() if len(values) == 1}
        numbers = [k for k in range(count) if choices[k] == choice]
        models, shares = likelihood.draws(model, normals[numbers, 1:], power, from_prior[numbers])
        factors = np.exp(DISCREPANCY * normals[numbers, 0])
        draws += [(rescaled(each, factor), explanations) for each, factor in zip(models, factors, strict=True)]
        weights += (shares * len(numbers) / count).tolist()
    return draws, weights


def rescaled(covariance_model: CovarianceModel, factor: float = np.exp(DISCREPANCY**2 / 2)) -> CovarianceModel:
    """Return the model whose open priors have ``factor`` times the variance, by default the mean discrepancy."""
    return {each: each.rescaled(values, factor) for each, values in covariance_model.items()}


def _explanations(
    empirical_bayes: EmpiricalBayes, outliers: dict[tuple[int, float], float]
) -> dict[Explanation, float]:
    """Return the probability of each explanation of a suspect, from those of the ``outliers`` that explain it."""
    found: dict[Explanation, float] = {None: 1 - sum(outliers.values())}
    for outlier, probability in outliers.items():
        if probability >= LEAST_PROBABILITY:
            lenses = lens_probabilities(empirical_bayes.linear_model, empirical_bayes.outlier_result, *outlier)
            found[outlier] = probability * (1 - sum(lenses.values()))
            if probability * sum(lenses.values()) >= LEAST_PROBABILITY:
                found |= {lens: probability * share for lens, share in lenses.items()}
    return _windowed(found)


def _windowed(probabilities: dict[Alternative, float]) -> dict[Alternative, float]:
    """Leave out the improbable alternatives, and normalize the rest. Lenses of all sizes count as one alternative."""
    least = min(LEAST_PROBABILITY, max(probabilities.values()))
    kept = {each: share for each, share in probabilities.items() if share >= least or isinstance(each, Lens)}
    return {each: share / sum(kept.values()) for each, share in kept.items()}


def _likeliest(explanations: dict[Explanation, float]) -> Explanation:
    """Return the most probable of the ``explanations``. Lenses of all sizes count as one."""
    lenses: dict[Explanation, float] = {each: share for each, share in explanations.items() if isinstance(each, Lens)}
    rivals = lenses if sum(lenses.values()) >= max(explanations.values()) else explanations
    return max(rivals, key=rivals.__getitem__)


def _by_observation(suspects: Sequence[dict[Explanation, float]]) -> list[Suspect]:
    """Sum the probabilities of the explanations for each observation that any of them blames."""
    found: dict[int, Suspect] = {}
    for explanations in suspects:
        for each, share in explanations.items():
            for row, error in _excluded([each]).items():
                old = found.get(row, Suspect(row, error))
                name = "lens" if isinstance(each, Lens) else "outlier"
                found[row] = replace(old, **{name: min(getattr(old, name) + share, 1.0)})
    return list(found.values())


def _stratified(probabilities: dict[Alternative, float], count: int, number: int) -> list[Alternative]:
    """Return ``count`` alternatives in the proportions of their ``probabilities``, in the random order ``number``."""
    places = (random_stream(0, "alternatives", number).permutation(count) + 0.5) / count
    alternatives = list(probabilities)
    return [alternatives[k] for k in np.searchsorted(np.cumsum(list(probabilities.values()))[:-1], places)]


def _latin_hypercube(count: int, size: int) -> Array:
    """Return ``count`` rows of ``size`` standard normal numbers, stratified in each column."""
    quantiles = ndtri((np.arange(count) + 0.5) / count)
    columns = [random_stream(0, "hyperparameters", k).permutation(quantiles) for k in range(size)]
    return np.column_stack(columns) / quantiles.std()


def _excluded(explanations: Sequence[Explanation]) -> dict[int, float]:
    """Return the error of each value that says nothing of the hyperparameters: an outlier, or one in a lens."""
    blamed = [each for each in explanations if each is not None]
    return dict((each.row, each.amplitude) if isinstance(each, Lens) else each for each in blamed)


def _with_explanations(
    empirical_bayes: EmpiricalBayes, covariance_model: CovarianceModel, explanations: Sequence[Explanation]
) -> Hyperparameters:
    """Return the hyperparameters of a ``covariance_model``, with the outliers and lenses of the ``explanations``."""
    outliers = dict(sorted(each for each in explanations if isinstance(each, tuple)))
    lenses = [each for each in explanations if isinstance(each, Lens)]
    return replace(empirical_bayes.hyperparameters(covariance_model, outliers), lenses=lenses)
