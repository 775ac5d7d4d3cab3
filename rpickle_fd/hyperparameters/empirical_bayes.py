"""Finds a MAP, linearizes there, fits an account of the data, and does so again until the account stands."""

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
from .components import CovarianceModel, ExtraNoise, VarianceComponent
from .correlated_noise import CorrelatedNoiseVariance, IndependentFraction, seen_through
from .linear_model import LinearGaussianModel, OutlierResiduals
from .marginal_likelihood import Fit, MarginalLikelihood
from .matern_components import MaternFamily, MaternVariance, MicroscaleVariance
from .outliers import FAR_OUT, OUTLIER_PENALTY, OutlierResult, far_out, find_outliers
from .stepwise import StepwiseSelector, score
from .super_observations import SuperObservations

#: The first MAP must not chase data that will turn out to be noisy: their noise is this share of their spread.
LOOSE = 0.03
#: A MAP is near enough for linearizing when it is within a posterior standard deviation, or has had this many steps.
NEAR = {"tao_gatol": 1.0, "tao_max_it": 25}
#: The most MAPs for one set of terms, and the most terms that are tried at their own MAPs.
MAX_ROUNDS, MAX_ADDITIONS = 6, 8
#: Two accounts have much the same MAP if none of their variances and lengths differ by more than this factor.
ALIKE = 2


class EmpiricalBayes:
    """Starts from the simplest account, whose loose problem is ``first``. Collective over the mesh.

    Attributes:
        fields: those that are open, by their place among the parts of the unknowns.
        view, fit, wild, verdict: what :meth:`run` arrived at.
    """

    def __init__(self, builder: ProblemBuilder) -> None:
        self._inputs = inputs = builder.inputs
        self._builder = builder
        data = inputs.data
        self.fields = {
            index: MaternFamily(index, spec, builder.direct[index], builder.factors[index])
            for index, spec in enumerate(inputs.prior_specs)
            if spec.field is None
        }
        self._near: tuple[Array, Array] | None = None
        self._units: list[float] = []
        self._set_aside(far_out(data))
        self.fit = Fit(dict(field.simplest() for field in self.fields.values()), np.inf)
        self.first = self._first_problem()

    @property
    def score(self) -> float:
        return score(self.fit) + OUTLIER_PENALTY * len(self.outliers)

    def run(self, start: Array) -> tuple[Array, Array]:
        """From these coefficients of the ``first`` problem. Gives the coefficients and the residual of its MAP."""
        data = self._inputs.data
        self._summary = SuperObservations.of(data, self._inputs.model.unknowns.size)
        self._shared = seen_through(self._summary.weights, data.noise_blocks())
        possible = CorrelatedNoiseVariance.possible(data)
        minimum = _near_minimum(self.first, start)
        loose = minimum.point.coefficients, minimum.point.residual
        self._look_from(minimum)
        del minimum
        self._settle(self._extras(every_scatter=True), stands=False)
        refused: set[VarianceComponent] = set()
        for _ in range(MAX_ADDITIONS):
            set_status("richer priors and errors")
            rivals = StepwiseSelector(MarginalLikelihood(self.linear_model, self.outliers), self._extras()).rivals(
                self.fit, possible, refused
            )
            new, rival = next(rivals, (None, self.fit))
            del rivals
            if new is None:
                break
            if not self._adopted(new, rival):
                refused.add(new)
        return loose

    def hyperparameters(self, covariance_model: CovarianceModel | None = None) -> Hyperparameters:
        """What an ``covariance_model`` amounts to; by default that of the latest fit."""
        inputs = self._inputs
        covariance_model = self.fit.covariance_model if covariance_model is None else covariance_model
        errors = replace(
            FittedNoise.none(inputs.data), outliers=list(self.outliers), outlier_residuals=list(self.outliers.values())
        )
        given = inputs.settings.residual_variance or 0.0
        hyperparameters = Hyperparameters([None] * len(inputs.prior_specs), given, errors, self._units, self._near)
        # A field's variation comes before what is added to it, and shared errors before what they leave.
        for term in sorted(covariance_model, key=lambda term: (isinstance(term, IndependentFraction), term.extra)):
            values = covariance_model[term]
            hyperparameters = term.chosen(hyperparameters, float(values[0]), values[1:])
        return hyperparameters

    def _first_problem(self) -> ReducedProblem:
        """A value of the state that is far from the others stays aside only if the prior cannot reach it either."""
        data = self._inputs.data
        problem = self._posed(LOOSE)
        predicted = data.operator(problem.unknowns_at(problem.start), problem.initial_state)
        reached = data.of_state & (np.abs(data.joined("values") - predicted) < FAR_OUT * self._builder.scales.spread)
        if not reached[list(self.outliers)].any():
            return problem
        self._set_aside({row: miss for row, miss in self.outliers.items() if not reached[row]})
        return self._posed(LOOSE)

    def _adopted(self, new: VarianceComponent, rival: Fit) -> bool:
        """Whether the ``rival`` is still cheaper at its own MAP. If not, the old account comes back.

        A richer prior must explain the same values of the parameter: one that rules out a channel is no better.
        """
        outlier_result, near, to_beat = self.outlier_result, self._near, self.score
        self.fit = rival
        self._move()
        self._settle(self._extras(), stands=True)
        dropped = [
            row for row in self.outliers.keys() - outlier_result.outliers.keys() if not self._inputs.data.of_state[row]
        ]
        if (
            new in self.fit.covariance_model
            and self.score < to_beat
            and not (isinstance(new, MaternVariance) and dropped)
        ):
            return True
        self._accept(outlier_result)
        self._near = near
        self._move()
        return False

    def _settle(self, extras: list[VarianceComponent], stands: bool) -> None:
        """Fit and move in turn. ``stands`` is whether the first fit may be the last.

        The errors of a linearization look like scatter. So scatter must also be called for at the MAP that it leads
        to, and once it is not, it is not tried again.
        """
        for attempt in range(MAX_ROUNDS):
            before, wild_before = self.fit.covariance_model, self.outliers
            self._refit(extras)
            extras = [term for term in extras if not isinstance(term, ExtraNoise) or term in self.fit.covariance_model]
            alike = _alike(before, self.fit.covariance_model) and wild_before.keys() == self.outliers.keys()
            if (alike and (stands or attempt > 0)) or attempt == MAX_ROUNDS - 1:
                return
            self._move()

    def _refit(self, extras: list[VarianceComponent]) -> None:
        def refit(fit: Fit, aside: OutlierResiduals) -> Fit:
            self._set_aside(aside)
            return StepwiseSelector(MarginalLikelihood(self.linear_model, aside), extras).refitted(fit.covariance_model)

        self._accept(find_outliers(self.linear_model, refit(self.fit, self.outliers), self.outliers, refit))

    def _accept(self, outlier_result: OutlierResult) -> None:
        self.outlier_result = outlier_result
        self.fit = outlier_result.fit
        self._set_aside(outlier_result.outliers)

    def _extras(self, every_scatter: bool = False) -> list[VarianceComponent]:
        fine = [MicroscaleVariance(field) for field in self.fields.values() if field.spec.variance is None]
        groups = enumerate(self._inputs.data.groups)
        scatter = [
            ExtraNoise(number, group.kind == "parameter") for number, group in groups if group.may_have_extra_noise
        ]
        return [*fine, *(term for term in scatter if every_scatter or term in self.fit.covariance_model)]

    def _set_aside(self, outliers: OutlierResiduals) -> None:
        self.outliers = outliers
        direct = self._inputs.data.parameter
        kept = ~np.isin(np.arange(len(direct)), list(outliers))
        for index, field in self.fields.items():
            field.centre(kept[direct.block == index])

    def _posed(self, looseness: float) -> ReducedProblem:
        return self._builder.problem(self.hyperparameters(), looseness)

    def _move(self) -> None:
        """To the MAP of the latest fit."""
        del self.linear_model  # It holds a factorization and a tall matrix.
        problem = self._posed(0.0)
        self._look_from(_near_minimum(problem, problem.start))

    def _look_from(self, minimum: MinimizationResult) -> None:
        point = cast(ReducedLinearization, minimum.point)
        self._near = point.y, point.u
        self._units = self._builder.scales.units.tolist()
        self.linear_model = LinearGaussianModel(
            self._inputs, self._builder, self._summary, self._shared, self.fields, point, self.outliers
        )


def _near_minimum(problem: ReducedProblem, start: Array) -> MinimizationResult:
    with Minimizer(problem.size, NEAR, "rpickle_choice") as minimize:
        result = minimize(problem.at(start), np.zeros(problem.size), np.zeros(problem.rows))
    if result.failure:
        raise SolveError(f"while choosing the settings, {result.failure}")
    return result


def _alike(one: CovarianceModel, other: CovarianceModel) -> bool:
    """Whether the MAPs of two accounts would be much the same."""
    if one.keys() != other.keys():
        return False
    changes = [np.append(np.log(one[term][0] / other[term][0]), one[term][1:] - other[term][1:]) for term in one]
    return all(np.abs(change).max() <= np.log(ALIKE) for change in changes)
