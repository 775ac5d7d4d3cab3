"""Fits one candidate prior after another: find its MAP, linearize there, fit again, until the fit stands."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.linalg as la

from ..arrays import Array
from ..errors import SolveError
from ..parallel.progress import remark
from ..priors.fields import GaussianField, SnapshotField
from ..priors.kernels import Matern
from ..priors.prior import GaussianPrior
from ..problem.choice import Choice, ChosenPrior
from ..problem.free import FreeTerms
from ..problem.free_posing import FreePoser
from ..problem.inputs import Inputs
from ..solver.tao import Minimizer
from .hyperparameters import EVIDENCE, TYPICAL_LENGTH, Fit, Likelihood, Term, stable_cholesky
from .summary import Linearized, Summary

#: The first MAP must not chase data that will turn out to be noisy: their noise is this share of their spread.
LOOSE = 0.03
#: A MAP is near enough for linearizing when it is within a posterior standard deviation, or has had this many steps.
NEAR = {"tao_gatol": 1.0, "tao_max_it": 25}
MAX_ROUNDS = 6
#: Kernels are evaluated whole on up to this many nodes, and through a sparse root on more.
DENSE_NODES = 1000


@dataclass(frozen=True, eq=False)
class Outcome:
    """A fitted candidate, and how it predicts each single measurement of the summary from all the rest.

    The variance of a prediction is in two parts: one that scales with the prior's variance, and the noise.
    """

    choice: Choice
    errors: Array
    field_variance: Array
    noise_variance: Array


class Candidates:
    """Matérn kernels as far as the settings leave them open, or the user's prior. Collective over the mesh."""

    def __init__(self, inputs: Inputs, poser: FreePoser) -> None:
        self._inputs, self._poser = inputs, poser
        settings, data, space = inputs.settings, inputs.data, inputs.model.parameter_space
        self.summary = Summary.of(data, space.size)
        self._free_mean = inputs.prior is None and settings.mean is None
        self._fixed_variance = inputs.prior is not None or settings.variance is not None
        extent = np.ptp(space.points, axis=0)
        self._diameter = float(np.linalg.norm(extent)) or 1.0
        #: The correlation length of variation on the scale of the mesh: a fraction of the nodes' spacing.
        self._fine_length = 0.2 * self._diameter / space.size ** (1 / len(extent))
        given = space.values_of(0.0 if settings.mean is None else settings.mean, "the prior mean")
        self._mean = given if inputs.prior is None else inputs.prior.mean
        self.direct = data.parameter.values - data.parameter.operator @ self._mean
        self._level = float(self.direct.mean()) if self._free_mean else 0.0
        spread = float(np.sum((self.direct - self._level) ** 2)) / max(len(self.direct) - self._free_mean, 1)
        #: Without any spread in the parameter's data, the search for the variance is centred on 1.
        self._variance = settings.variance or (spread if spread > 1e-20 * self._level**2 else 1.0)
        if inputs.prior is not None:
            self._variance = 1.0
        only = settings.smoothness or (None if inputs.prior is None else 0.5)
        self.smoothnesses = (0.5, 1.5, 2.5) if only is None else (only,)
        self._fit = Fit(self._variance, TYPICAL_LENGTH * self._diameter, np.zeros(0))
        first = self._prior(self.smoothnesses[0], self._fit, 0.0)
        self._choice = Choice(first, settings.residual_variance or 0.0, [0.0] * len(data.groups))
        self._solve(LOOSE)

    def fitted(self, smoothness: float) -> Outcome:
        """Each candidate starts from the MAP of the one before.

        The errors of a linearization look like scatter. So scatter must also be called for at the MAP that it
        leads to, and once it is not, it is not tried again.
        """
        scattered = np.ones(len(self._inputs.data.groups), dtype=bool)
        for attempt in range(MAX_ROUNDS):
            if self._inputs.prior is None:
                remark(f"smoothness {smoothness}")
            before = self._choice
            likelihood, matrix, scattered = self._refit(smoothness, scattered)
            if (attempt and _alike(before, self._choice)) or attempt == MAX_ROUNDS - 1:
                break
            self._solve(0.0)
        return self._outcome(likelihood, matrix)

    def _solve(self, looseness: float) -> None:
        """Move to the MAP of the current choice, and linearize there."""
        inputs, choice = self._inputs, self._choice
        prior = (
            inputs.prior if choice.prior is None else choice.prior.prior(self._mean).on(inputs.model.parameter_space)
        )
        assert prior is not None
        root, state = self._poser.parts(prior, choice, looseness=looseness)
        terms = FreeTerms(inputs.model, root, state, choice.residual_variance)
        self.__dict__.pop("linear", None)  # It holds a factorization and a tall matrix.
        with Minimizer(terms.size, NEAR, "rpickle_choice") as minimize:
            result = minimize(terms.at(terms.start), np.zeros(terms.size), np.zeros(terms.rows))
        if result.failure:
            raise SolveError(f"while choosing the settings, {result.failure}")
        point, self.scales = result.point, self._poser.scales
        self._choice = replace(choice, fields=(point.y, point.u), units=self.scales.units.tolist())
        units = self.scales.units if inputs.settings.scale_residual else None
        self.linear = Linearized(inputs.data, self.summary, point, units)

    def _refit(self, smoothness: float, scattered: Array) -> tuple[Likelihood, Array, Array]:
        """Fit the current linearization, and say which of the ``scattered`` groups still are.

        An error of the model takes the place of the state's scatter if it explains the data clearly better.
        """
        inputs, groups = self._inputs, self._inputs.data.groups
        covariance = cache(lambda length: self._covariance(smoothness, length))
        unit = self._diameter if inputs.prior is None and inputs.settings.length is None else None
        likelihood = self._likelihood()
        first = len(likelihood.extras) - len(groups)
        fit = likelihood.best(covariance, unit, self._fit.length, np.r_[np.ones(first, dtype=bool), scattered])
        matrix, scattered = covariance(fit.length), fit.extras[first:] > 0
        of_state = np.r_[np.zeros(first, dtype=bool), [group.kind == "state" for group in groups]].astype(bool)
        residual_variance = inputs.settings.residual_variance or 0.0
        if inputs.settings.residual_variance is None and fit.extras[of_state].any():
            wider = replace(likelihood, extras=[*likelihood.extras, self._model_error()])
            rival = wider.fit(matrix, np.r_[(fit.extras > 0) & ~of_state, True], fit.length)
            if rival.surprise < fit.surprise - EVIDENCE["model"]:
                likelihood, fit, residual_variance = wider, rival, float(rival.extras[-1])
        self._fit = fit
        self._choice = replace(
            self._choice,
            prior=self._prior(smoothness, fit, float(fit.extras[0]) if first else 0.0),
            scatter=fit.extras[first : first + len(groups)].tolist(),
            residual_variance=residual_variance,
        )
        return likelihood, matrix, scattered

    def _likelihood(self) -> Likelihood:
        data, summary, scales = self._inputs.data, self.summary, self.scales
        noise = summary.variances(scales.noise**2)
        errors = np.diag(noise)
        if given := self._inputs.settings.residual_variance:
            errors += given * self.linear.model_error
        extras = []
        if not self._fixed_variance:
            fine = self._seen(GaussianPrior(Matern(0.5, 1.0, self._fine_length)))
            extras.append(Term(fine, self._variance, EVIDENCE["fine"], 1e-8 * self._variance))
        for number, group in enumerate(data.groups):
            members = data.group == number
            shares, least = summary.variances(members.astype(float)), 0.01 * scales.noise[members].min() ** 2
            extras.append(Term(shares, scales.groups[number] ** 2, EVIDENCE[group.kind], least))
        return Likelihood(
            self.linear.anomaly(self._mean + self._level), errors, extras, self._variance, self._fixed_variance
        )

    def _model_error(self) -> Term:
        """Its typical size is that which would blur the data as much as the prior does."""
        matrix = self.linear.model_error
        typical = 1 / np.max(np.diag(matrix) / self.scales.groups[self.summary.group] ** 2)
        return Term(matrix, typical, negligible=1e-14 * typical)

    def _covariance(self, smoothness: float, length: float) -> Array:
        """The summary's covariance for a variance of 1. An unknown mean adds as much again."""
        if self._inputs.prior is not None:
            whole = self._poser.whole(self._inputs.prior)
            tall = self.linear.sensitivity
            half = whole.anomalies @ tall if isinstance(whole, SnapshotField) else whole.transposed_times(tall)
            return half.T @ half
        matrix = self._seen(GaussianPrior(Matern(smoothness, 1.0, self._length(length))))
        constant = self.linear.sensitivity.sum(axis=0)
        return matrix + self._free_mean * np.outer(constant, constant)

    def _seen(self, prior: GaussianPrior) -> Array:
        field: GaussianField = prior.on(self._inputs.model.parameter_space)
        tall = self.linear.sensitivity
        if len(tall) <= DENSE_NODES:
            return tall.T @ field.covariance(slice(None), slice(None)) @ tall
        half = self._poser.roots.sparse(field).transposed_times(tall)  # type: ignore[arg-type]
        return half.T @ half

    def _length(self, fitted: float) -> float | list[float]:
        given = self._inputs.settings.length
        return fitted if given is None else np.asarray(given, dtype=float).tolist()

    def _prior(self, smoothness: float, fit: Fit, fine: float) -> ChosenPrior | None:
        if self._inputs.prior is not None:
            return None
        mean, length = self._level if self._free_mean else None, self._length(fit.length)
        return ChosenPrior(
            mean, fit.variance * self._free_mean, smoothness, fit.variance, fine, self._fine_length, length
        )

    def _outcome(self, likelihood: Likelihood, matrix: Array) -> Outcome:
        choice, summary = self._choice, self.summary
        factor = stable_cholesky(likelihood.total(matrix, self._fit.variance, self._fit.extras))
        inverse = la.cho_solve((factor, True), np.eye(len(factor)))
        weights, alone = inverse @ likelihood.anomaly, summary.single >= 0
        if choice.prior is not None and self._free_mean:
            shift = self._fit.variance * float(self.linear.sensitivity.sum(axis=0) @ weights)
            choice = replace(choice, prior=replace(choice.prior, mean=self._level + shift))
        variance = 1 / np.diag(inverse)
        noise = summary.variances(self.scales.noise**2 + np.array(choice.scatter)[self._inputs.data.group])
        return Outcome(choice, (weights * variance)[alone], np.maximum(variance - noise, 0.0)[alone], noise[alone])


def _alike(one: Choice, other: Choice) -> bool:
    """Whether the MAPs of two choices would be much the same."""
    first, second = (
        np.r_[choice.scatter, choice.residual_variance, [] if choice.prior is None else _shape(choice.prior)]
        for choice in (one, other)
    )
    return bool(np.all((first <= 2 * second) & (second <= 2 * first)))


def _shape(prior: ChosenPrior) -> Array:
    return np.r_[prior.variance, prior.length, prior.fine_variance + 0.01 * prior.variance]
