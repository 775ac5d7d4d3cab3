"""Stepwise selection of variance components.

A covariance model is scored by its negative log marginal likelihood, hyperpriors included, plus a fixed penalty for
each component. The lowest score wins.
"""

from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence

from scipy.special import expit

from .components import CovarianceModel, ExtraNoise, ModelError, VarianceComponent
from .correlated_noise import CorrelatedNoiseVariance, IndependentFraction
from .linear_model import LinearGaussianModel, OutlierResiduals
from .marginal_likelihood import CovarianceFit, MarginalLikelihood
from .matern_components import MaternVariance

#: An optional component whose variance is at most this many times its lowest is dropped without a new fit.
NEARLY_NEGLIGIBLE = 10


def score(fit: CovarianceFit) -> float:
    """Return the negative log marginal likelihood of ``fit``, plus the penalties of its components."""
    return fit.neg_log_evidence + _penalty(fit.covariance_model)


class StepwiseSelector:
    """Finds covariance models with a low score, for one ``linear_model`` and one set of ``outliers``.

    The ``optional`` components have no log scales, and are tried in every fit.
    """

    def __init__(
        self, linear_model: LinearGaussianModel, outliers: OutlierResiduals, optional: Sequence[VarianceComponent]
    ) -> None:
        self._likelihood = MarginalLikelihood(linear_model, outliers)
        self._linear_model = linear_model
        self._optional = optional

    def refit(self, covariance_model: CovarianceModel) -> CovarianceFit:
        """Fit ``covariance_model`` again, with those optional components that gain more than their penalty."""
        fit = self._likelihood.fit(self._extended(covariance_model, self._optional))
        return self._eliminate_backward(fit, fit.covariance_model)

    def inclusion_probabilities(self, fit: CovarianceFit) -> dict[VarianceComponent, dict[float, float]]:
        """Return for each optional component the probability of its fitted variance, and that of a variance of 0.

        The scores count as negative log probabilities. ``fit`` has the components that are more likely there than not.
        """
        model = fit.covariance_model
        with_all = self._likelihood.fit(self._extended(model, self._optional), fit_scales=False)
        found = {}
        for component in self._optional:
            if component in model:
                present, absent = fit, self._refit_for(component, _without(model, component))
            elif not self._is_negligible(component, with_all):
                start = model | {component: with_all.covariance_model[component]}
                present, absent = self._refit_for(component, start), fit
            else:
                continue
            probability = float(expit(score(absent) - score(present)))
            found[component] = {float(present.covariance_model[component][0]): probability, 0.0: 1 - probability}
        return found

    def improvements(
        self, fit: CovarianceFit, correlated: Sequence[CorrelatedNoiseVariance], rejected: Container[VarianceComponent]
    ) -> Iterator[tuple[VarianceComponent, CovarianceFit]]:
        """Yield each component that lowers the score of ``fit`` when it is added or replaces another, with its own fit.

        ``correlated`` has the correlated noises that may be tried. The ``rejected`` components are skipped.
        """
        for new, start in self._candidates(fit.covariance_model, correlated):
            if new in rejected:
                continue
            candidate = self._fit_candidate(new, start, score(fit))
            is_better = new in candidate.covariance_model and score(candidate) < score(fit)
            if is_better and not self._lower_noise_suffices(new, candidate, fit):
                yield new, candidate

    def _candidates(
        self, covariance_model: CovarianceModel, correlated: Sequence[CorrelatedNoiseVariance]
    ) -> Iterator[tuple[VarianceComponent, CovarianceModel]]:
        """Yield the components that may be added, each with the covariance model from which its fit starts."""
        inputs, data = self._linear_model.inputs, self._linear_model.data
        taken = [each.independent_fraction for each in covariance_model if isinstance(each, CorrelatedNoiseVariance)]
        for noise in correlated:
            fraction = noise.independent_fraction
            is_stated = data.variances[data.component_mask(noise.group, noise.component)].any()
            # Exact values have no correlated noise, unless they have been found to have extra noise.
            if fraction not in taken and (is_stated or ExtraNoise(noise.group) in covariance_model):
                yield noise, self._extended(covariance_model, [noise, fraction] if is_stated else [noise])
        for matern in [each for each in covariance_model if isinstance(each, MaternVariance)]:
            for refined, values in matern.refinements(covariance_model[matern]):
                yield refined, {refined: values} | _without(covariance_model, matern)

        # A model error takes solves of its own, so it is tried only in place of noise that was fitted.
        of_noise = ExtraNoise | CorrelatedNoiseVariance | IndependentFraction
        noises = [each for each in covariance_model if isinstance(each, of_noise)]
        replaced = [each for each in noises if data.groups[each.group].kind == "state"]
        is_open = inputs.settings.residual_variance is None and inputs.model.steady is not None
        if is_open and replaced and ModelError() not in covariance_model:
            rest = {each: values for each, values in covariance_model.items() if each not in replaced}
            yield ModelError(), self._extended(rest, [ModelError()])

    def _lower_noise_suffices(self, new: VarianceComponent, candidate: CovarianceFit, fit: CovarianceFit) -> bool:
        """Return whether a ``new`` correlated noise does no better than a noise that is merely smaller than stated."""
        if not isinstance(new, CorrelatedNoiseVariance) or new.independent_fraction not in candidate.covariance_model:
            return False
        return score(self.refit(self._extended(fit.covariance_model, [new.independent_fraction]))) < score(candidate)

    def _fit_candidate(self, new: VarianceComponent, start: CovarianceModel, to_beat: float) -> CovarianceFit:
        """Fit from ``start``. Stop early if the score cannot get under ``to_beat``, or ``new`` vanishes."""
        rivals = [each for each in [*self._optional, new] if _may_replace(new, each)]
        goal = to_beat - _penalty(each for each in start if each is new or each not in rivals)
        fit = self._likelihood.fit(self._extended(start, rivals), fit_scales=False)
        if not (new.optional and self._is_negligible(new, fit)):
            fit = self._likelihood.fit(fit.covariance_model, goal=goal)
        return self._eliminate_backward(fit, rivals) if fit.neg_log_evidence < goal else fit

    def _eliminate_backward(self, fit: CovarianceFit, tried: Container[VarianceComponent]) -> CovarianceFit:
        """Drop each optional one of the ``tried`` components that does not gain its penalty, the last one first."""
        has_changed = False
        for component in [each for each in reversed(fit.covariance_model) if each.optional and each in tried]:
            fewer = _without(fit.covariance_model, component)
            if self._is_negligible(component, fit) and len(fewer) == len(fit.covariance_model) - 1:
                fit = CovarianceFit(fewer, fit.neg_log_evidence)
                continue
            simpler = self._refit_for(component, fewer)
            if score(simpler) < score(fit):
                fit = simpler
                has_changed = True
        model = fit.covariance_model
        if len(noises := [each for each in model if isinstance(each, ExtraNoise) and each in tried]) > 1:
            simpler = self._likelihood.fit(
                {each: model[each] for each in model if each not in noises}, fit_scales=False
            )
            if score(simpler) < score(fit):  # Each was cheap only because of the others.
                fit, has_changed = simpler, True
        return self._likelihood.fit(fit.covariance_model) if has_changed else fit

    def _refit_for(self, changed: VarianceComponent, start: CovarianceModel) -> CovarianceFit:
        """Fit the variances of ``start``, in which one component has ``changed``. Other groups' noises are held."""
        held = {each for each in start if not _may_replace(changed, each)}
        return self._likelihood.fit(start, fit_scales=False, held=held)

    def _is_negligible(self, component: VarianceComponent, fit: CovarianceFit) -> bool:
        """Return whether the fitted variance of ``component`` is near its lower bound."""
        lowest = component.variance_range(self._linear_model).lowest
        return bool(fit.covariance_model[component][0] <= NEARLY_NEGLIGIBLE * lowest)

    def _extended(self, covariance_model: CovarianceModel, components: Iterable[VarianceComponent]) -> CovarianceModel:
        """Return ``covariance_model`` with those of the ``components`` that it lacks, at their initial values."""
        added = {each: each.initial_values(self._linear_model) for each in components if each not in covariance_model}
        return covariance_model | added


def _may_replace(new: VarianceComponent, old: VarianceComponent) -> bool:
    """Return whether ``new`` may make ``old`` needless. A noise cannot for the extra noise of a like group.

    That keeps the time linear in the number of groups.
    """
    if isinstance(new, ExtraNoise) and isinstance(old, ExtraNoise):
        return new == old or new.of_parameter != old.of_parameter
    return not (isinstance(new, CorrelatedNoiseVariance) and isinstance(old, ExtraNoise) and new.group != old.group)


def _penalty(components: Iterable[VarianceComponent]) -> float:
    """Return the sum of the penalties. Sets tend to be alike, so a kind's k-th extra noise has 1/k of its penalty."""
    counts: Counter[bool] = Counter()
    total = 0.0
    for each in components:
        if isinstance(each, ExtraNoise):
            counts[each.of_parameter] += 1
            total += each.penalty / counts[each.of_parameter]
        else:
            total += each.penalty
    return total


def _without(covariance_model: CovarianceModel, component: VarianceComponent) -> CovarianceModel:
    """Return ``covariance_model`` without ``component``. A correlated noise takes its independent fraction along."""
    fraction = component.independent_fraction if isinstance(component, CorrelatedNoiseVariance) else None
    return {other: values for other, values in covariance_model.items() if other not in (component, fraction)}
