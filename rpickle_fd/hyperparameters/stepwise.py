"""The one criterion: an account of the data costs its surprise, and the price of each of its terms."""

from collections.abc import Container, Iterable, Iterator, Sequence

from .components import CovarianceModel, ExtraNoise, ModelError, VarianceComponent
from .correlated_noise import CorrelatedNoiseVariance, IndependentFraction
from .marginal_likelihood import Fit, MarginalLikelihood
from .matern_components import MaternVariance

#: An extra whose factor is at most this many times its lowest is dropped without a new fit.
NEARLY_NEGLIGIBLE = 10


def score(fit: Fit) -> float:
    return fit.neg_log_evidence + _penalty(fit.covariance_model)


class StepwiseSelector:
    """Finds cheap accounts for one ``likelihood``. The ``extras`` have no shape, and are tried in every fit."""

    def __init__(self, likelihood: MarginalLikelihood, extras: Sequence[VarianceComponent]) -> None:
        self._likelihood = likelihood
        self._linear_model = likelihood.linear_model
        self._extras = extras

    def refitted(self, covariance_model: CovarianceModel, shapes: bool = True) -> Fit:
        """With those extras that earn their price."""
        return self._pruned(self._likelihood.fit(self._with(covariance_model, self._extras), shapes), shapes)

    def rivals(
        self, fit: Fit, shared: Sequence[CorrelatedNoiseVariance], refused: Container[VarianceComponent]
    ) -> Iterator[tuple[VarianceComponent, Fit]]:
        """Each term that lowers the cost when it joins the account or takes another's place, with its fit."""
        for new, start in self._changes(fit.covariance_model, shared):
            if new in refused:
                continue
            rival = self._rival(new, start, score(fit))
            if new in rival.covariance_model and score(rival) < score(fit) and not self._is_less_noise(new, rival, fit):
                yield new, rival

    def _changes(
        self, covariance_model: CovarianceModel, shared: Sequence[CorrelatedNoiseVariance]
    ) -> Iterator[tuple[VarianceComponent, CovarianceModel]]:
        """The terms that may be added, each with the account from which its fit starts."""
        inputs, data = self._linear_model.inputs, self._linear_model.data
        for term in shared:
            is_stated = data.variances[data.members(term.group, term.component)].any()
            is_taken = any(
                isinstance(other, CorrelatedNoiseVariance) and other.independent_fraction == term.independent_fraction
                for other in covariance_model
            )
            # Exact values share no errors unless they have been found to have some.
            if not is_taken and (is_stated or ExtraNoise(term.group) in covariance_model):
                yield term, self._with(covariance_model, [term, term.independent_fraction] if is_stated else [term])
        for variation in [term for term in covariance_model if isinstance(term, MaternVariance)]:
            for richer, values in variation.richer(covariance_model[variation]):
                yield richer, {richer: values} | _without(covariance_model, variation)

        # An error of the model takes solves of its own, so it is tried only in place of errors that were fitted.
        of_errors = ExtraNoise | CorrelatedNoiseVariance | IndependentFraction
        replaced = [
            term for term in covariance_model if isinstance(term, of_errors) and data.groups[term.group].kind == "state"
        ]
        is_open = inputs.settings.residual_variance is None and inputs.model.steady is not None
        if is_open and replaced and ModelError() not in covariance_model:
            rest = {term: values for term, values in covariance_model.items() if term not in replaced}
            yield ModelError(), self._with(rest, [ModelError()])

    def _is_less_noise(self, new: VarianceComponent, rival: Fit, fit: Fit) -> bool:
        """Whether shared errors do no better than a noise that is merely smaller than was stated."""
        if not isinstance(new, CorrelatedNoiseVariance) or new.independent_fraction not in rival.covariance_model:
            return False
        return score(self.refitted(self._with(fit.covariance_model, [new.independent_fraction]))) < score(rival)

    def _rival(self, new: VarianceComponent, start: CovarianceModel, to_beat: float) -> Fit:
        """The fit from ``start``, which is cut short if it cannot win, or if its ``new`` extra does nothing."""
        goal = to_beat - _penalty(term for term in start if term not in self._extras)
        fit = self._likelihood.fit(self._with(start, self._extras), shapes=False)
        if not (new.extra and self._is_negligible(new, fit)):
            fit = self._likelihood.fit(fit.covariance_model, goal=goal)
        return self._pruned(fit) if fit.neg_log_evidence < goal else fit

    def _pruned(self, fit: Fit, shapes: bool = True) -> Fit:
        """The last extra is the first to be tested."""
        has_changed = False
        for term in [term for term in reversed(fit.covariance_model) if term.extra]:
            fewer = _without(fit.covariance_model, term)
            if self._is_negligible(term, fit) and len(fewer) == len(fit.covariance_model) - 1:
                fit = Fit(fewer, fit.neg_log_evidence)
                continue
            simpler = self._likelihood.fit(fewer, shapes=False)
            if score(simpler) < score(fit):
                fit = simpler
                has_changed = True
        return self._likelihood.fit(fit.covariance_model) if has_changed and shapes else fit

    def _is_negligible(self, term: VarianceComponent, fit: Fit) -> bool:
        return bool(fit.covariance_model[term][0] <= NEARLY_NEGLIGIBLE * term.range(self._linear_model).lowest)

    def _with(self, covariance_model: CovarianceModel, components: Iterable[VarianceComponent]) -> CovarianceModel:
        return covariance_model | {
            term: term.first(self._linear_model) for term in components if term not in covariance_model
        }


def _penalty(components: Iterable[VarianceComponent]) -> float:
    return sum(term.penalty for term in components)


def _without(covariance_model: CovarianceModel, term: VarianceComponent) -> CovarianceModel:
    """A stated noise is lowered only in favour of shared errors."""
    dropped = [term, term.independent_fraction] if isinstance(term, CorrelatedNoiseVariance) else [term]
    return {other: values for other, values in covariance_model.items() if other not in dropped}
