"""The one criterion: an account of the data costs its surprise, and the price of each of its terms."""

from collections.abc import Container, Iterable, Iterator, Sequence

from .components import CovarianceModel, ExtraNoise, ModelError, VarianceComponent
from .correlated_noise import CorrelatedNoiseVariance, IndependentFraction
from .linear_model import LinearGaussianModel, OutlierResiduals
from .marginal_likelihood import CovarianceFit, MarginalLikelihood
from .matern_components import MaternVariance

#: An extra whose factor is at most this many times its lowest is dropped without a new fit.
NEARLY_NEGLIGIBLE = 10


def score(fit: CovarianceFit) -> float:
    return fit.neg_log_evidence + _penalty(fit.covariance_model)


class StepwiseSelector:
    """Finds cheap accounts for one ``likelihood``. The ``optional`` have no shape, and are tried in every fit."""

    def __init__(
        self, linear_model: LinearGaussianModel, outliers: OutlierResiduals, optional: Sequence[VarianceComponent]
    ) -> None:
        self._likelihood = MarginalLikelihood(linear_model, outliers)
        self._linear_model = linear_model
        self._optional = optional

    def refit(self, covariance_model: CovarianceModel) -> CovarianceFit:
        return self._eliminate_backward(self._likelihood.fit(self._extended(covariance_model, self._optional)))

    def improvements(
        self, fit: CovarianceFit, correlated: Sequence[CorrelatedNoiseVariance], rejected: Container[VarianceComponent]
    ) -> Iterator[tuple[VarianceComponent, CovarianceFit]]:
        """Each term that lowers the cost when it joins the account or takes another's place, with its fit."""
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
        """The terms that may be added, each with the account from which its fit starts."""
        inputs, data = self._linear_model.inputs, self._linear_model.data
        taken = [each.independent_fraction for each in covariance_model if isinstance(each, CorrelatedNoiseVariance)]
        for noise in correlated:
            fraction = noise.independent_fraction
            is_stated = data.variances[data.members(noise.group, noise.component)].any()
            # Exact values share no errors unless they have been found to have some.
            if fraction not in taken and (is_stated or ExtraNoise(noise.group) in covariance_model):
                yield noise, self._extended(covariance_model, [noise, fraction] if is_stated else [noise])
        for matern in [each for each in covariance_model if isinstance(each, MaternVariance)]:
            for refined, values in matern.refinements(covariance_model[matern]):
                yield refined, {refined: values} | _without(covariance_model, matern)

        # An error of the model takes solves of its own, so it is tried only in place of errors that were fitted.
        of_noise = ExtraNoise | CorrelatedNoiseVariance | IndependentFraction
        replaced = [
            each for each in covariance_model if isinstance(each, of_noise) and data.groups[each.group].kind == "state"
        ]
        is_open = inputs.settings.residual_variance is None and inputs.model.steady is not None
        if is_open and replaced and ModelError() not in covariance_model:
            rest = {each: values for each, values in covariance_model.items() if each not in replaced}
            yield ModelError(), self._extended(rest, [ModelError()])

    def _lower_noise_suffices(self, new: VarianceComponent, candidate: CovarianceFit, fit: CovarianceFit) -> bool:
        """Whether shared errors do no better than a noise that is merely smaller than was stated."""
        if not isinstance(new, CorrelatedNoiseVariance) or new.independent_fraction not in candidate.covariance_model:
            return False
        return score(self.refit(self._extended(fit.covariance_model, [new.independent_fraction]))) < score(candidate)

    def _fit_candidate(self, new: VarianceComponent, start: CovarianceModel, to_beat: float) -> CovarianceFit:
        """The fit from ``start``, which is cut short if it cannot win, or if its ``new`` extra does nothing."""
        goal = to_beat - _penalty(each for each in start if each not in self._optional)
        fit = self._likelihood.fit(self._extended(start, self._optional), fit_scales=False)
        if not (new.optional and self._is_negligible(new, fit)):
            fit = self._likelihood.fit(fit.covariance_model, goal=goal)
        return self._eliminate_backward(fit) if fit.neg_log_evidence < goal else fit

    def _eliminate_backward(self, fit: CovarianceFit) -> CovarianceFit:
        """The last extra is the first to be tested."""
        has_changed = False
        for component in [each for each in reversed(fit.covariance_model) if each.optional]:
            fewer = _without(fit.covariance_model, component)
            if self._is_negligible(component, fit) and len(fewer) == len(fit.covariance_model) - 1:
                fit = CovarianceFit(fewer, fit.neg_log_evidence)
                continue
            simpler = self._likelihood.fit(fewer, fit_scales=False)
            if score(simpler) < score(fit):
                fit = simpler
                has_changed = True
        return self._likelihood.fit(fit.covariance_model) if has_changed else fit

    def _is_negligible(self, component: VarianceComponent, fit: CovarianceFit) -> bool:
        lowest = component.variance_range(self._linear_model).lowest
        return bool(fit.covariance_model[component][0] <= NEARLY_NEGLIGIBLE * lowest)

    def _extended(self, covariance_model: CovarianceModel, components: Iterable[VarianceComponent]) -> CovarianceModel:
        added = {each: each.initial_values(self._linear_model) for each in components if each not in covariance_model}
        return covariance_model | added


def _penalty(components: Iterable[VarianceComponent]) -> float:
    return sum(each.penalty for each in components)


def _without(covariance_model: CovarianceModel, component: VarianceComponent) -> CovarianceModel:
    """A stated noise is lowered only in favour of shared errors."""
    fraction = component.independent_fraction if isinstance(component, CorrelatedNoiseVariance) else None
    return {other: values for other, values in covariance_model.items() if other not in (component, fraction)}
