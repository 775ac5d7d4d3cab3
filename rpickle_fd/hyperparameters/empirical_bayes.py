"""Empirical Bayes by repeated linearization: finds a MAP, fits a covariance model there, and repeats until it stays."""

from dataclasses import replace
from typing import cast

import numpy as np

from rpickle_fd.inference.hyperparameters import Hyperparameters
from rpickle_fd.inference.optimization.tao import MinimizationResult, Minimizer
from rpickle_fd.inference.posing.builder import ProblemBuilder
from rpickle_fd.inference.reduced import ReducedLinearization, ReducedProblem
from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.progress import set_status
from .components import CovarianceModel, ExtraNoise, NoiseScale, StatedPrior, VarianceComponent
from .correlated_noise import CorrelatedNoiseVariance, IndependentFraction, projected_noise_covariance
from .linear_model import LinearGaussianModel, OutlierResiduals, gaussian_approximation
from .marginal_likelihood import CovarianceFit
from .matern_components import MaternVariance, MicroscaleVariance
from .matern_family import MaternFamily
from .outliers import GROSS_FACTOR, OUTLIER_PENALTY, OutlierResult, find_outliers, gross_outliers
from .stepwise import StepwiseSelector, score
from .super_observations import SuperObservations

#: The first MAP must not chase data that will turn out to be noisy: their noise is this share of their prior deviation.
INITIAL_LOOSENESS = 0.03
#: A MAP is near enough for linearizing when it is within a posterior standard deviation, or has had this many steps.
COARSE_TOLERANCES = {"tao_gatol": 1.0, "tao_max_it": 25}
#: The most MAPs for one set of components, and the most new components that are tried at their own MAPs.
MAX_ROUNDS, MAX_ADDITIONS = 6, 8
#: Two covariance models have much the same MAP if none of their variances and lengths differ by more than this factor.
SIMILAR_FACTOR = 2


class EmpiricalBayes:
    """Estimates the hyperparameters from one starting point, with or without widening stated priors. Collective.

    Attributes:
        fields: the Matérn family of each open prior, by its index among the parts of the unknowns.
        initial_problem: the problem of the simplest covariance model, with a loosened noise.
        linear_model, fit, outliers, outlier_result: the latest of each; after :meth:`run`, the final ones.
    """

    def __init__(self, builder: ProblemBuilder, may_widen: bool = True) -> None:
        self._may_widen = may_widen
        self._inputs = inputs = builder.inputs
        self._builder = builder
        data = inputs.data
        self.fields = {
            index: MaternFamily(index, spec, builder.direct[index], builder.factors[index])
            for index, spec in enumerate(inputs.prior_specs)
            if spec.field is None
        }
        self._linearization_point: tuple[Array, Array] | None = None
        self._latent_point: Array | None = None
        self._units: list[float] = []
        self._set_outliers(gross_outliers(data))
        model: CovarianceModel = dict(map(MaternVariance.simplest, self.fields.values()))
        model |= {
            StatedPrior(index, not spec.marginal): np.ones(1)
            for index, spec in enumerate(inputs.prior_specs)
            if spec.field
        }
        model |= {NoiseScale(index): np.array([1.0, 0.0]) for index in range(len(data.sampled_scales))}
        self.fit = CovarianceFit(model, np.inf)
        self.initial_problem = self._initial_problem()

    @property
    def score(self) -> float:
        """The penalized negative log marginal likelihood, with the penalties of the outliers. Lower is better."""
        return score(self.fit) + OUTLIER_PENALTY * len(self.outliers)

    @property
    def has_widened(self) -> bool:
        """Whether the fit has clearly raised the variance of a stated prior."""
        pairs = self.fit.covariance_model.items()
        return any(values[0] > SIMILAR_FACTOR * each.stated_variance for each, values in pairs if each.stated_variance)

    def run(self, start: Array) -> tuple[Array, Array]:
        """Select and fit the variance components. The result is left in ``fit``, ``outliers`` and ``linear_model``.

        ``start`` has coefficients of the ``initial_problem``. Return the coefficients and the residual at the MAP of
        that problem, not of the final one. They serve to judge whether another start is better.
        """
        data = self._inputs.data
        candidates = CorrelatedNoiseVariance.candidates(data)
        minimum = _coarse_minimum(self.initial_problem, start)
        _, noise = gaussian_approximation(cast(ReducedLinearization, minimum.point), np.sqrt(data.variances))
        self._superobs = SuperObservations.of(data, self._inputs.model.unknowns.size, noise)
        self._correlated_noise = projected_noise_covariance(self._superobs.weights, data.noise_blocks())
        initial_map = minimum.point.coefficients, minimum.point.residual
        self._set_outliers(gross_outliers(data))
        self._linearize_at(minimum)
        del minimum
        self._iterate_to_fixed_point(self.optional_components(with_all_extra_noise=True), may_stop_at_once=False)
        rejected: set[VarianceComponent] = set()
        for _ in range(MAX_ADDITIONS):
            set_status("stepwise selection of variance components")
            selector = StepwiseSelector(self.linear_model, self.outliers, self.optional_components())
            new, candidate = next(selector.improvements(self.fit, candidates, rejected), (None, self.fit))
            del selector  # It holds the linear model, which the next MAP replaces.
            if new is None:
                break
            if not self._try_adopting(new, candidate):
                rejected.add(new)
        return initial_map

    def hyperparameters(self, covariance_model: CovarianceModel, outliers: OutlierResiduals) -> Hyperparameters:
        """Return the hyperparameters of a ``covariance_model`` with these ``outliers``."""
        inputs = self._inputs
        hyperparameters = Hyperparameters(
            [None] * len(inputs.prior_specs),
            inputs.settings.residual_variance or 0.0,
            replace(FittedNoise.none(inputs.data), outliers=list(outliers), outlier_residuals=list(outliers.values())),
            state_units=self._units,
            linearization_point=self._linearization_point,
            latent_point=self._latent_point,
        )
        # A Matérn prior precedes its microscale variance, and correlated noise its independent fraction.
        order = sorted(covariance_model, key=lambda each: (isinstance(each, IndependentFraction), each.optional))
        for component in order:
            values = covariance_model[component]
            hyperparameters = component.added_to(hyperparameters, float(values[0]), values[1:])
        return hyperparameters

    def _initial_problem(self) -> ReducedProblem:
        """Return the loosened problem. Its MAP does fit a gross outlier of the state that the prior can reach."""
        data = self._inputs.data
        problem = self._problem(INITIAL_LOOSENESS)
        predicted = data.operator(problem.unknowns_at(problem.start), problem.initial_state)
        reach = GROSS_FACTOR * self._builder.scales.prior_predictive_std
        reached = data.is_state & (np.abs(data.column("values") - predicted) < reach)
        if not reached[list(self.outliers)].any():
            return problem
        self._set_outliers({row: residual for row, residual in self.outliers.items() if not reached[row]})
        return self._problem(INITIAL_LOOSENESS)

    def _try_adopting(self, new: VarianceComponent, candidate: CovarianceFit) -> bool:
        """Adopt the ``candidate`` with the ``new`` component if it still wins at its own MAP. Return whether it did.

        Otherwise the old covariance model comes back.
        """
        outlier_result, to_beat = self.outlier_result, self.score
        point_before = self._linearization_point, self._latent_point
        self.fit = candidate
        self._relinearize()
        self._iterate_to_fixed_point(self.optional_components(), may_stop_at_once=True)
        if new in self.fit.covariance_model and self.score < to_beat:
            return True
        self._accept(outlier_result)
        self._linearization_point, self._latent_point = point_before
        self._relinearize()
        self._refit(self.optional_components())  # Scores can be compared only within one linearization.
        return False

    def _iterate_to_fixed_point(self, optional: list[VarianceComponent], may_stop_at_once: bool) -> None:
        """Refit and relinearize in turn until the fit stays. With ``may_stop_at_once`` the first fit may be the last.

        The errors of a linearization look like extra noise. So an extra noise among the ``optional`` components must
        also be selected at the MAP that it leads to, and once it is not, it is not tried again.
        """
        for attempt in range(MAX_ROUNDS):
            before, outliers_before = self.fit.covariance_model, self.outliers
            self._refit(optional)
            after = self.fit.covariance_model
            optional = [each for each in optional if not isinstance(each, ExtraNoise) or each in after]
            is_similar = _are_similar(before, after) and outliers_before.keys() == self.outliers.keys()
            if (is_similar and (may_stop_at_once or attempt > 0)) or attempt == MAX_ROUNDS - 1:
                return
            self._relinearize()

    def _refit(self, optional: list[VarianceComponent]) -> None:
        """Fit the covariance model and find the outliers, at the present linearization."""

        def refit(fit: CovarianceFit, outliers: OutlierResiduals) -> CovarianceFit:
            self._set_outliers(outliers)
            return StepwiseSelector(self.linear_model, outliers, optional).refit(fit.covariance_model)

        self._accept(find_outliers(self.linear_model, refit(self.fit, self.outliers), self.outliers, refit))

    def _accept(self, outlier_result: OutlierResult) -> None:
        """Make the fit and the outliers of ``outlier_result`` the present ones."""
        self.outlier_result = outlier_result
        self.fit = outlier_result.fit
        self._set_outliers(outlier_result.outliers)

    def optional_components(self, with_all_extra_noise: bool = False) -> list[VarianceComponent]:
        """Return the components that every fit tries: microscale variances, and the selected or all extra noises."""
        microscale = [MicroscaleVariance(field) for field in self.fields.values() if field.spec.variance is None]
        groups = enumerate(self._inputs.data.groups)
        extra_noise = [
            ExtraNoise(number, group.kind == "parameter") for number, group in groups if group.may_have_extra_noise
        ]
        kept = [each for each in extra_noise if with_all_extra_noise or each in self.fit.covariance_model]
        return [*microscale, *kept]

    def _set_outliers(self, outliers: OutlierResiduals) -> None:
        """Take these ``outliers``, and centre each open prior on the other direct observations."""
        self.outliers = outliers
        direct = self._inputs.data.parameter
        kept = ~np.isin(np.arange(len(direct)), list(outliers))
        for index, field in self.fields.items():
            field.centre_on(kept[direct.block == index])

    def _problem(self, noise_inflation: float) -> ReducedProblem:
        """Build the problem of the latest fit. ``noise_inflation`` is as for :meth:`ProblemBuilder.problem`."""
        return self._builder.problem(self.hyperparameters(self.fit.covariance_model, self.outliers), noise_inflation)

    def _relinearize(self) -> None:
        """Find the MAP of the latest fit, and linearize there."""
        del self.linear_model  # It holds a factorization and a tall matrix.
        problem = self._problem(0.0)
        self._linearize_at(_coarse_minimum(problem, problem.start))

    def _linearize_at(self, minimum: MinimizationResult) -> None:
        """Make the linear model at the point of ``minimum``."""
        point = cast(ReducedLinearization, minimum.point)
        self._linearization_point = point.y, point.u
        self._latent_point = point.latent
        self._units = self._builder.scales.state_prior_std.tolist()
        self.linear_model = LinearGaussianModel(
            self._builder, self._superobs, self._correlated_noise, self.fields, point, self.outliers, self._may_widen
        )


def _coarse_minimum(problem: ReducedProblem, start: Array) -> MinimizationResult:
    """Descend from ``start`` until the point is near enough to the MAP for linearizing."""
    with Minimizer(problem.size, COARSE_TOLERANCES, "rpickle_choice") as minimize:
        result = minimize(problem.at(start))
    if result.failure:
        raise SolveError(f"while estimating the hyperparameters, {result.failure}")
    return result


def _are_similar(one: CovarianceModel, other: CovarianceModel) -> bool:
    """Return whether the MAPs of two covariance models would be much the same."""
    if one.keys() != other.keys():
        return False
    changes = [np.append(np.log(one[each][0] / other[each][0]), one[each][1:] - other[each][1:]) for each in one]
    return all(np.abs(change).max() <= np.log(SIMILAR_FACTOR) for change in changes)
