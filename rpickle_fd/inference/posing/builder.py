"""Builds a reduced problem: the prior's covariance factor, and the noise with which the data enter the loss."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.inference.conditional import with_lenses
from rpickle_fd.inference.cost import PRIOR_DRAWS
from rpickle_fd.inference.hyperparameters import Hyperparameters, MaternHyperparameters
from rpickle_fd.inference.model_error import state_units
from rpickle_fd.inference.optimization.multistart import COARSE_TOLERANCES
from rpickle_fd.inference.optimization.tao import Minimizer
from rpickle_fd.inference.problem import Provenance
from rpickle_fd.inference.reduced import ReducedProblem
from rpickle_fd.observations.likelihood import Likelihood
from rpickle_fd.priors.factors import (
    FITTED_PRIOR_TOLERANCE,
    GIVEN_PRIOR_TOLERANCE,
    FactorBuilder,
    FullFactor,
    draw_anomalies,
)
from rpickle_fd.priors.fields import GaussianField, SnapshotField
from rpickle_fd.priors.maps import CovarianceFactor, PriorMap
from rpickle_fd.priors.stacked import stack_factors
from rpickle_fd.priors.transformed import FIRST_SMOOTHING, NodalTransform, TransformedPrior, transformed
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.findings import Finding, listed
from .inputs import InversionInputs

#: The advice for a forward solve that fails.
FORWARD_SOLVE_ADVICE = (
    "Check that solve(F == 0, u, bcs) converges for the prior's mean and that the boundary conditions make the "
    "solution unique. If the PDE has no solution there, move that mean or rewrite the unknown. Otherwise pass more "
    "robust solver_parameters, start the state at a better initial guess, or give a prior with a smaller variance."
)
#: Exact data are fitted to this share of the prior's deviation of their kind: of one component in one group. Squared,
#: it is half the digits of a double, which leaves the other half to the solves. A noise that the user states may go
#: down to the second share.
EXACT_NOISE, LEAST_NOISE = 1e-4, 1e-6
#: The noise is at least this many times the norm of the errors that a forward solve leaves in a group's predictions.
ABOVE_ROUNDING = 100.0


@dataclass(frozen=True, eq=False)
class DataScales:
    """The scales of the observations and of the state in one problem.

    Attributes:
        prior_predictive_std: for each observation, the prior standard deviation of its kind.
        state_prior_std: the prior standard deviation of each sub-space of a steady state.
        noise: the stated noise of each observation, raised to the least that is numerically sound.
    """

    prior_predictive_std: Array
    state_prior_std: Array
    noise: Array


class ProblemBuilder:
    """Builds one problem after another for the same inputs. The ranks of one mesh use it together.

    Attributes:
        direct: the direct observations of each part of the unknowns.
        factors: what makes the covariance factors of each part.
        scales: the scales of the data in the latest problem.
    """

    scales: DataScales

    def __init__(self, inputs: InversionInputs) -> None:
        self.inputs = inputs
        self._parts = inputs.model.unknowns.parts
        self.direct = [inputs.data.direct_observations(index, part) for index, part in enumerate(self._parts)]
        self.factors = [
            FactorBuilder(part.space, data, inputs.expand) for part, data in zip(self._parts, self.direct, strict=True)
        ]
        self._given_factors: dict[int, FullFactor] = {}

    def priors(self, hyperparameters: Hyperparameters) -> list[GaussianField]:
        """Return the prior of each part of the unknowns: the user's, or the estimated one."""
        return [
            spec.field or cast(MaternHyperparameters, estimated).on(spec.part.space, spec.mean)
            for spec, estimated in zip(self.inputs.prior_specs, hyperparameters.priors, strict=True)
        ]

    def unconditioned(self, index: int, prior: GaussianField, final: bool = False) -> FullFactor:
        """Return a factor of the ``prior`` of part ``index``, before any data. The user's own is factored only once."""
        if prior is not self.inputs.prior_specs[index].field:
            return self.factors[index].full_factor(prior, FITTED_PRIOR_TOLERANCE if final else None)
        if index not in self._given_factors:
            self._given_factors[index] = self.factors[index].full_factor(prior, GIVEN_PRIOR_TOLERANCE)
        return self._given_factors[index]

    def problem(
        self, hyperparameters: Hyperparameters, noise_inflation: float = 0.0, final: bool = False
    ) -> ReducedProblem:
        """Return the problem for these ``hyperparameters``, and replace ``scales`` by its own. This solves the PDE.

        ``noise_inflation`` adds that share of their prior standard deviation to the state observations' noise. Only
        the ``final`` problem has accurate factors, and the truncation that the settings ask for.
        """
        inputs, data, settings = self.inputs, self.inputs.data, self.inputs.settings
        fitted = hyperparameters.noise
        averaging = hyperparameters.averaging if settings.parameter_modes is None else None
        with_fitted_noise = fitted.added_to(data)
        is_in_loss = data.is_state.copy()
        factors: list[CovarianceFactor] = []
        transforms = []
        truncated_modes = None
        unresolved = np.zeros(inputs.model.unknowns.size)
        draws = np.empty((inputs.model.unknowns.size, PRIOR_DRAWS))
        for index, (field, part) in enumerate(zip(self.priors(hyperparameters), self._parts, strict=True)):
            spec = inputs.prior_specs[index]
            varies = averaging is not None and spec.field is None
            whole = self._varying_factor(index, field) if varies else self.unconditioned(index, field, final)
            direct = with_fitted_noise.direct_observations(index, part)
            draws[part.place] = draw_anomalies(whole, random_stream(0, "spread", index), PRIOR_DRAWS)
            if final and settings.parameter_modes is not None:
                modes = inputs.all_modes(field.conditioned(direct), None)
                factors.append(leading := modes.truncated(settings.parameter_modes))
                if settings.truncation_error:
                    truncated_modes, unresolved = modes.modes[:, len(leading) :], leading.tail_variance
            else:
                own_rows = np.flatnonzero(data.parameter.block == index)
                factor: CovarianceFactor
                if (varies and isinstance(whole, SnapshotField)) or not self._may_condition(
                    index, own_rows, hyperparameters
                ):
                    factor = inputs.expand(whole, whole.rank) if isinstance(whole, SnapshotField) else whole
                    is_in_loss[own_rows] = True
                else:  # Observations that the prior is conditioned on leave the likelihood.
                    factor, is_in_loss[own_rows] = self.factors[index].conditioned(whole, direct)
                factors.append(factor)
            factors[-1] = with_lenses(factors[-1], part.space, hyperparameters.as_draw.lenses_of(index), [])
            if spec.marginal is not None:
                std = np.sqrt(np.where(field.variance > 0, field.variance, 1.0))
                transforms.append(NodalTransform(part.place, spec.marginal, std))
                draws[part.place] *= spec.marginal.spread / std[:, None]
        prior = transformed(stack_factors(factors, [part.place for part in self._parts]), transforms)
        start, solution = self._start(prior, hyperparameters)
        self.scales = scales = self._scales(solution, draws, fitted.is_outlier(data))
        state_units = hyperparameters.state_units or scales.state_prior_std
        added_noise = data.is_state * data.is_additive * noise_inflation * scales.prior_predictive_std
        variance = scales.noise**2 + added_noise**2
        if truncated_modes is not None:
            left_out = truncated_modes @ random_stream(0, "tail").standard_normal((truncated_modes.shape[1], 64))
            variance += self._variances(solution, left_out)[0]
        problem = ReducedProblem(
            inputs.model,
            prior,
            Likelihood(data, np.flatnonzero(is_in_loss), np.sqrt(variance), fitted),
            initial_coefficients=start,
            initial_state=solution.u,
            unresolved_variances=(unresolved, np.zeros(len(solution.u))),
            residual_variance=float(hyperparameters.residual_variance),
            state_units=np.array(state_units) if settings.scale_residual else None,
            averaging=averaging,
        )
        return _with_facies_placed(problem) if inputs.has_facies and hyperparameters.latent_point is None else problem

    def final_problem(self, hyperparameters: Hyperparameters) -> ReducedProblem:
        """Return the problem that is to be sampled, with findings on the errors that were added to it."""
        problem = self.problem(hyperparameters, final=True)
        findings = list(_report_noise_floor(problem.likelihood))
        variance = f"σ_r² = {problem.residual_variance:.2g}"
        if self.inputs.settings.residual_variance:
            findings.append(Finding(f"The PDE has an error of variance {variance}, as given."))
        elif problem.residual_variance:
            advice = "Look for a missing source or a wrong condition; residual_variance=0 rules it out."
            text = f"The PDE has an error of variance {variance}, since the state measurements clearly call for one."
            findings.append(Finding(text, advice))
        return problem.with_provenance(Provenance(findings=findings))

    def _varying_factor(self, index: int, prior: GaussianField) -> FullFactor:
        """Return a factor of a ``prior`` whose hyperparameters vary. A sparse one is quickly made again for others."""
        tolerance = GIVEN_PRIOR_TOLERANCE if self.inputs.prior_specs[index].hyperpriors else FITTED_PRIOR_TOLERANCE
        return self.factors[index].full_factor(prior, tolerance, prefers_sparse=True)

    def _may_condition(self, index: int, rows: Array, hyperparameters: Hyperparameters) -> bool:
        """Return whether the prior of part ``index`` may be conditioned on its direct observations, the ``rows``.

        They must be linear and Gaussian, and have the same noise in every draw of the hyperparameters.
        """
        data, spec = self.inputs.data, self.inputs.prior_specs[index]
        draws = [hyperparameters.as_draw, *(hyperparameters.averaging.draws if hyperparameters.averaging else ())]
        variances = [draw.noise.independent_variances(data, data.column("noise"))[rows] for draw in draws]
        varies = np.ptp(variances, axis=0).any() or any(draw.lenses_of(index) for draw in draws)
        return not (varies or spec.marginal or spec.hyperpriors) and bool(self.direct[index].is_gaussian.all())

    def _start(self, prior: PriorMap, hyperparameters: Hyperparameters) -> tuple[Array, ForwardSolution]:
        """Return the coefficients and the solution at the point of linearization, or else at the prior's mean."""
        model = self.inputs.model
        if hyperparameters.linearization_point is not None and hyperparameters.latent_point is not None:
            start = prior.gaussian.coefficients_of(hyperparameters.latent_point)
            with suppress(SolveError):
                return start, model.solution(prior.field(start), hyperparameters.linearization_point[1])
        try:
            return np.zeros(len(prior)), model.solution(prior.field(np.zeros(len(prior))))
        except SolveError as error:
            raise SolveError(f"for the prior's mean, {error}. {FORWARD_SOLVE_ADVICE}") from None

    def _scales(self, solution: ForwardSolution, draws: Array, is_outlier: Array) -> DataScales:
        """Estimate the scales about ``solution``, from ``draws`` of the prior less its mean."""
        model, data = self.inputs.model, self.inputs.data
        y, u = solution.y, solution.u
        of_data, of_state = self._variances(solution, draws)
        predicted = data.operator(y, u)
        values = np.where(is_outlier, predicted, data.column("values"))
        size = np.sqrt(data.component_means(predicted**2 + values**2))
        spread = np.sqrt(data.component_means(of_data))
        if not np.isfinite(size + spread).all():
            label = data.groups[data.group[np.argmin(np.isfinite(size + spread))]].label
            raise SolveError(
                f"at the prior's mean, the model's values or derivatives for the {label} are NaN. Move that mean to "
                "where the model is differentiable"
            )
        # Where the parameter has no effect to first order, as when nothing flows, the data's own size must do.
        spread = np.where(spread > 1e-12 * size, spread, np.where(size > 0, size, 1.0))
        errors = np.sqrt(data.component_sums((data.operator(y, u + solution.error()) - predicted) ** 2))
        # A power of two hides the differences of rounding between one split of the mesh and another.
        least = 2.0 ** np.ceil(np.log2(ABOVE_ROUNDING * np.maximum(errors, 1e-15 * size) + 1e-300))
        noise = np.maximum(data.column("noise"), np.where(data.column("exact"), EXACT_NOISE, LEAST_NOISE) * spread)
        units = np.empty(0)
        steady = model.steady
        if steady is not None:
            units = state_units(steady, u, of_state)[[block.start for block in steady.state_space.blocks]]
        return DataScales(
            spread, units, np.where(data.column("is_gaussian"), np.maximum(noise, least), data.column("noise"))
        )

    def _variances(self, solution: ForwardSolution, draws: Array) -> tuple[Array, Array]:
        """Return the linearized variances of the predictions and of a steady state, for centred ``draws`` of y."""
        data = self.inputs.data
        slopes = data.operator.jacobian(solution.y, solution.u)
        if self.inputs.model.steady is None:
            change = slopes.jvp(draws, solution.jvp(draws, entries=slopes.entries))
            return np.mean(change**2, axis=1), np.empty(0)
        du = solution.jvp(draws)
        change = slopes.jvp(draws, du[slopes.entries])
        return np.mean(change**2, axis=1), np.mean(du**2, axis=1)


def _with_facies_placed(problem: ReducedProblem) -> ReducedProblem:
    """Return ``problem`` with a start from a descent on facies whose steps are smoothed widely."""
    wide = replace(problem, prior=replace(cast(TransformedPrior, problem.prior), smoothing=FIRST_SMOOTHING))
    with Minimizer(wide.size, COARSE_TOLERANCES, "rpickle_start") as minimize:
        end = minimize(wide.at(wide.start)).point
    return replace(problem, initial_coefficients=end.coefficients[: len(problem.prior)])


def _report_noise_floor(likelihood: Likelihood) -> Iterator[Finding]:
    """Report each group of observations whose noise had to be raised by more than was stated and fitted."""
    data = likelihood.fitted.added_to(likelihood.data)
    added = np.maximum(likelihood.noise.std**2 - data.column("noise")[likelihood.rows] ** 2, 0.0)
    is_counted = ~likelihood.fitted.is_outlier(data)[likelihood.rows]
    described = []
    is_large = False
    for group in np.unique(data.group[likelihood.rows[is_counted]]):
        is_member = is_counted & (data.group[likelihood.rows] == group)
        floor = float(np.sqrt(added[is_member].mean()))
        if floor**2 > data.variances[likelihood.rows[is_member]].mean():
            described.append(f"{data.groups[group].label} were given a noise of {floor:.2g}")
            is_large |= floor > 0.05 * likelihood.values[is_member].std() > 0
    if described:
        advice = "Keep more parameter_modes if you gave them, and check that the PDE determines the state."
        yield Finding(
            f"The {listed(described)}, as a closer fit would not be numerically sound.", advice if is_large else None
        )
