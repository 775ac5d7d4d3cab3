"""Fits one candidate prior after another: find its MAP, linearize there, fit again, until the fit stands."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import cast

import numpy as np
import scipy.linalg as la

from ..arrays import Array
from ..errors import SolveError
from ..parallel.progress import remark
from ..priors.fields import SnapshotField
from ..problem.arguments import Inputs
from ..problem.choice import Choice, ChosenPrior, Learned
from ..problem.free.loss import FreePoint, FreeTerms
from ..problem.free.parts import FreePoser
from ..solver.tao import Minimizer
from .field import OpenField
from .hyperparameters import EVIDENCE, Fit, Likelihood, Term, stable_cholesky
from .summary import Linearized, Summary

#: The first MAP must not chase data that will turn out to be noisy: their noise is this share of their spread.
LOOSE = 0.03
#: A MAP is near enough for linearizing when it is within a posterior standard deviation, or has had this many steps.
NEAR = {"tao_gatol": 1.0, "tao_max_it": 25}
MAX_ROUNDS = 6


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
    """The priors of the ``fields`` that are open, by their place among the parts. Collective over the mesh."""

    def __init__(self, inputs: Inputs, poser: FreePoser) -> None:
        self._inputs, self._poser, data = inputs, poser, inputs.data
        self.summary = Summary.of(data, inputs.model.unknowns.size)
        self.fields = {
            index: OpenField(belief, poser.direct[index], poser.roots[index])
            for index, belief in enumerate(inputs.beliefs)
            if belief.field is None
        }
        rough_or_smooth = any(field.belief.smoothness is None for field in self.fields.values())
        self.smoothnesses = (0.5, 1.5, 2.5) if rough_or_smooth else (0.5,)
        self._mean = np.empty(inputs.model.unknowns.size)
        for index, belief in enumerate(inputs.beliefs):
            self._mean[belief.part.place] = (belief.field or self.fields[index]).mean
        self._choice = Choice(self._priors(), inputs.settings.residual_variance or 0.0, [0.0] * len(data.groups))
        self._solve(LOOSE)

    def fitted(self, smoothness: float) -> Outcome:
        """Each candidate starts from the MAP of the one before. Several fields take turns, each given the others.

        The errors of a linearization look like scatter. So scatter must also be called for at the MAP that it
        leads to, and once it is not, it is not tried again.
        """
        scattered = np.array([group.may_scatter for group in self._inputs.data.groups], dtype=bool)
        for attempt in range(MAX_ROUNDS):
            remark(f"smoothness {smoothness}" if self.fields else "")
            before = self._choice
            for index in self.fields or [None]:
                total, called_for = self._refit(index, smoothness, scattered)
            scattered = called_for
            if (attempt and _alike(before, self._choice)) or attempt == MAX_ROUNDS - 1:
                break
            self._solve(0.0)
        return self._outcome(total)

    def _priors(self) -> list[ChosenPrior | None]:
        return [self.fields[k].prior if k in self.fields else None for k in range(len(self._inputs.beliefs))]

    def _solve(self, looseness: float) -> None:
        """Move to the MAP of the current choice, and linearize there."""
        inputs, choice = self._inputs, self._choice
        root, state = self._poser.parts(choice.priors_for(inputs.beliefs), choice, looseness=looseness)
        terms = FreeTerms(inputs.model, root, state, choice.residual_variance)
        self.__dict__.pop("linear", None)  # It holds a factorization and a tall matrix.
        with Minimizer(terms.size, NEAR, "rpickle_choice") as minimize:
            result = minimize(terms.at(terms.start), np.zeros(terms.size), np.zeros(terms.rows))
        if result.failure:
            raise SolveError(f"while choosing the settings, {result.failure}")
        point, self.scales = cast(FreePoint, result.point), self._poser.scales
        self._choice = replace(choice, fields=(point.y, point.u), units=self.scales.units.tolist())
        units = self.scales.units if inputs.settings.scale_residual else None
        self.linear = Linearized(inputs.data, self.summary, point, units)
        # A group's typical variance is what the prior gives it, or what it is off by if that is more.
        group, squares = self.summary.group, self.linear.anomaly(self._mean) ** 2
        self._typical = np.maximum(self.scales.groups**2, np.bincount(group, squares) / np.bincount(group))
        #: The summary's covariance from each part of the unknowns, as far as it has been needed.
        self._seen: dict[int, Array] = {}

    def _sensitivity(self, index: int) -> Array:
        return self.linear.sensitivity[self._inputs.beliefs[index].part.place]

    def _covariance(self, index: int) -> Array:
        if index not in self._seen:
            tall, given = self._sensitivity(index), self._inputs.beliefs[index].field
            if given is None:
                self._seen[index] = self.fields[index].current(tall)
            else:
                whole = self._poser.whole(index, given)
                half = whole.anomalies @ tall if isinstance(whole, SnapshotField) else whole.transposed_times(tall)
                self._seen[index] = half.T @ half
        return self._seen[index]

    def _refit(self, index: int | None, smoothness: float, scattered: Array) -> tuple[Array, Array]:
        """Fit one field, if any, and the scatter. Gives the summary's covariance, and which groups still scatter."""
        inputs, field = self._inputs, None if index is None else self.fields[index]
        errors = np.diag(self.summary.variances(self.scales.noise**2))
        for other in set(range(len(inputs.beliefs))) - {index}:
            errors += self._covariance(other)
        if inputs.settings.residual_variance:
            errors += inputs.settings.residual_variance * self.linear.model_error
        anomaly = self.linear.anomaly(self._mean)
        own = [] if index is None else self.fields[index].extras(self._sensitivity(index))
        active = np.r_[np.ones(len(own), dtype=bool), scattered]
        if index is None or field is None:
            likelihood, matrix = Likelihood(anomaly, errors, self._scatter_terms(), 1.0, True), 0 * errors
            fit = likelihood.best(lambda length: matrix, None, np.nan, active)
        else:
            fixed, unit = field.belief.variance is not None, field.diameter if field.belief.length is None else None
            likelihood = Likelihood(anomaly, errors, [*own, *self._scatter_terms()], field.typical, fixed)
            covariance = cache(partial(field.covariance, self._sensitivity(index), smoothness))
            fit = likelihood.best(covariance, unit, field.length, active)
            matrix = covariance(fit.length)
        called_for = fit.extras[len(own) :] > 0
        likelihood, fit, model_error = self._with_model_error(likelihood, matrix, fit, len(own))
        if index is not None and field is not None:
            field.choose(smoothness, fit.variance, fit.length, float(fit.extras[0]) if own else 0.0)
            self._seen[index] = fit.variance * matrix + (fit.extras[0] * own[0].matrix if own else 0.0)
        scatter = fit.extras[len(own) :][: len(scattered)].tolist()
        self._choice = replace(self._choice, priors=self._priors(), scatter=scatter, residual_variance=model_error)
        return likelihood.total(matrix, fit.variance, fit.extras), called_for

    def _scatter_terms(self) -> list[Term]:
        data, terms = self._inputs.data, []
        for number, group in enumerate(data.groups):
            members = data.group == number
            shares, least = self.summary.variances(members.astype(float)), 0.01 * self.scales.noise[members].min() ** 2
            terms.append(Term(shares, self._typical[number], EVIDENCE[group.kind], least))
        return terms

    def _with_model_error(
        self, likelihood: Likelihood, matrix: Array, fit: Fit, own: int
    ) -> tuple[Likelihood, Fit, float]:
        """An error of the model takes the place of the state's scatter if it explains the data clearly better."""
        inputs, given = self._inputs, self._inputs.settings.residual_variance
        of_state = np.array([False] * own + [group.kind == "state" for group in inputs.data.groups], dtype=bool)
        if given is not None or inputs.model.steady is None or not fit.extras[of_state].any():
            return likelihood, fit, given or 0.0
        blur = self.linear.model_error
        if not (largest := np.max(np.diag(blur) / self._typical[self.summary.group])):
            return likelihood, fit, 0.0
        # Its typical size is that which would blur the data by their typical variance.
        wider = replace(likelihood, extras=[*likelihood.extras, Term(blur, 1 / largest, negligible=1e-14 / largest)])
        rival = wider.fit(matrix, np.r_[(fit.extras > 0) & ~of_state, True], fit.length)
        if rival.surprise < fit.surprise - EVIDENCE["model"]:
            return wider, rival, float(rival.extras[-1])
        return likelihood, fit, 0.0

    def _outcome(self, total: Array) -> Outcome:
        choice, summary = self._choice, self.summary
        inverse = la.cho_solve((stable_cholesky(total), True), np.eye(len(total)))
        weights, alone, priors = inverse @ self.linear.anomaly(self._mean), summary.single >= 0, self._priors()
        for index, field in self.fields.items():
            if (prior := field.prior).mean is not None:
                shift = prior.variance * float(self._sensitivity(index).sum(axis=0) @ weights)
                priors[index] = replace(prior, mean=prior.mean + shift)
        variance = 1 / np.diag(inverse)
        noise = summary.variances(self.scales.noise**2 + np.array(choice.scatter)[self._inputs.data.group])
        choice = replace(choice, priors=priors, learned=self._learned(inverse))
        return Outcome(choice, (weights * variance)[alone], np.maximum(variance - noise, 0.0)[alone], noise[alone])

    def _learned(self, inverse: Array) -> Learned:
        beliefs = self._inputs.beliefs
        directions = [float(np.vdot(inverse, self._covariance(index))) for index in range(len(beliefs))]
        slopes = [
            np.sqrt(belief.field.variance) * self._sensitivity(index)[0]
            for index, belief in enumerate(beliefs)
            if belief.field is not None and belief.part.space.scalar
        ]
        G = np.reshape(slopes, (len(slopes), len(inverse)))
        return Learned(directions, (np.eye(len(G)) - G @ inverse @ G.T).tolist())


def _alike(one: Choice, other: Choice) -> bool:
    """Whether the MAPs of two choices would be much the same."""
    first, second = (
        np.concatenate([choice.scatter, [choice.residual_variance], *(_shape(p) for p in choice.priors if p)])
        for choice in (one, other)
    )
    return bool(np.all((first <= 2 * second) & (second <= 2 * first)))


def _shape(prior: ChosenPrior) -> Array:
    return np.r_[prior.variance, prior.length, prior.fine_variance + 0.01 * prior.variance]
