"""Fits one candidate prior after another: find its MAP, linearize there, fit again, until the fit stands."""

from dataclasses import dataclass, replace
from functools import partial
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
from .field import ROUGHEST, OpenField
from .held_out import Outcome
from .hyperparameters import EVIDENCE, Fit, Likelihood
from .linearized import Linearized
from .summary import Summary
from .variances import Term, stable_cholesky

SMOOTHNESSES = (ROUGHEST, 1.5, 2.5)
#: The first MAP must not chase data that will turn out to be noisy: their noise is this share of their spread.
LOOSE = 0.03
#: A MAP is near enough for linearizing when it is within a posterior standard deviation, or has had this many steps.
NEAR = {"tao_gatol": 1.0, "tao_max_it": 25}
MAX_ROUNDS = 6
#: Two choices have much the same MAP if none of their variances and lengths differ by more than this factor.
ALIKE = 2
#: Scatter does nothing below this share of the variance of its group's least noise, and an error of the model below
#: this share of its typical variance.
NEGLIGIBLE_SCATTER, NEGLIGIBLE_MODEL_ERROR = 0.01, 1e-14


@dataclass(frozen=True, eq=False)
class _Account:
    """A ``fit`` of a ``likelihood`` with ``matrix`` for its K, and the σ_r² that goes with it.

    The extras are the field's own, then each group's scatter at ``groups``, then any fitted error of the model.
    """

    likelihood: Likelihood
    matrix: Array
    fit: Fit
    groups: slice
    residual_variance: float

    @property
    def scatter(self) -> Array:
        return self.fit.extras[self.groups]

    @property
    def fine_variance(self) -> float:
        """That on the scale of the mesh, which is the one extra that a field may have."""
        return float(self.fit.extras[0]) if self.groups.start else 0.0

    def of_field(self) -> Array:
        """The summary's covariance from the field that was fitted."""
        covariance = self.fit.variance * self.matrix
        if self.fine_variance:
            self.likelihood.extras[0].add_to(covariance, self.fine_variance)
        return covariance

    def total(self) -> Array:
        """The summary's whole covariance."""
        return self.likelihood.total(self.matrix, self.fit)


class Candidates:
    """The priors of the ``fields`` that are open, by their place among the parts. Collective over the mesh.

    ``linear`` and ``scales`` are those of the latest MAP.
    """

    def __init__(self, inputs: Inputs, poser: FreePoser) -> None:
        self._inputs = inputs
        self._poser = poser
        self._given_model_error = inputs.settings.residual_variance or 0.0
        self.summary = Summary.of(inputs.data, inputs.model.unknowns.size)
        self.fields = {
            index: OpenField(belief, poser.direct[index], poser.roots[index])
            for index, belief in enumerate(inputs.beliefs)
            if belief.field is None
        }
        smoothness_is_open = any(field.belief.smoothness is None for field in self.fields.values())
        self.smoothnesses = SMOOTHNESSES if smoothness_is_open else SMOOTHNESSES[:1]
        self._mean = np.empty(inputs.model.unknowns.size)
        for index, belief in enumerate(inputs.beliefs):
            self._mean[belief.part.place] = (belief.field or self.fields[index]).mean
        no_scatter = [0.0] * len(inputs.data.groups)
        self._choice = Choice(self._priors(), self._given_model_error, no_scatter)
        self._linearize_at(self._map(LOOSE))

    def fitted(self, smoothness: float) -> Outcome:
        """Each candidate starts from the MAP of the one before. Several fields take turns, each given the others.

        The errors of a linearization look like scatter. So scatter must also be called for at the MAP that it
        leads to, and once it is not, it is not tried again.
        """
        may_scatter = np.array([group.may_scatter for group in self._inputs.data.groups], dtype=bool)
        for attempt in range(MAX_ROUNDS):
            remark(f"smoothness {smoothness}" if self.fields else "")
            before = self._choice
            for index in self.fields or [None]:
                total, scattered = self._refit(index, smoothness, may_scatter)
            may_scatter = scattered
            stands = attempt > 0 and _alike(before, self._choice)
            if stands or attempt == MAX_ROUNDS - 1:
                break
            del self.linear  # It holds a factorization and a tall matrix.
            self._linearize_at(self._map(0.0))
        return self._outcome(total)

    def _priors(self) -> list[ChosenPrior | None]:
        return [self.fields[k].prior if k in self.fields else None for k in range(len(self._inputs.beliefs))]

    def _map(self, looseness: float) -> FreePoint:
        """Near the MAP of the current choice."""
        inputs, choice = self._inputs, self._choice
        root, state = self._poser.parts(choice.priors_for(inputs.beliefs), choice, looseness=looseness)
        terms = FreeTerms(inputs.model, root, state, choice.residual_variance)
        with Minimizer(terms.size, NEAR, "rpickle_choice") as minimize:
            result = minimize(terms.at(terms.start), np.zeros(terms.size), np.zeros(terms.rows))
        if result.failure:
            raise SolveError(f"while choosing the settings, {result.failure}")
        return cast(FreePoint, result.point)

    def _linearize_at(self, point: FreePoint) -> None:
        self.scales = self._poser.scales
        self._choice = replace(self._choice, fields=(point.y, point.u), units=self.scales.units.tolist())
        units = self.scales.units if self._inputs.settings.scale_residual else None
        self.linear = Linearized(self._inputs.data, self.summary, point, units)
        self._anomaly = self.linear.anomaly(self._mean)
        group = self.summary.group
        mean_squares = np.bincount(group, self._anomaly**2) / np.bincount(group)
        #: A group's typical variance is what the prior gives it, or what it is off by if that is more.
        self._typical = np.maximum(self._inputs.data.group_means(self.scales.spread**2), mean_squares)
        #: The summary's covariance from each part of the unknowns, as far as it has been needed.
        self._seen: dict[int, Array] = {}

    def _sensitivity(self, index: int) -> Array:
        return self.linear.sensitivity[self._inputs.beliefs[index].part.place]

    def _covariance(self, index: int) -> Array:
        """The summary's covariance from one part of the unknowns, under its current prior."""
        if index in self._seen:
            return self._seen[index]
        sensitivity = self._sensitivity(index)
        given = self._inputs.beliefs[index].field
        if given is None:
            self._seen[index] = self.fields[index].current(sensitivity)
        else:
            root = self._poser.whole(index, given)
            half = (
                root.anomalies @ sensitivity if isinstance(root, SnapshotField) else root.transposed_times(sensitivity)
            )
            self._seen[index] = half.T @ half
        return self._seen[index]

    def _refit(self, index: int | None, smoothness: float, may_scatter: Array) -> tuple[Array, Array]:
        """Fit one field, if any, and the scatter. Gives the summary's covariance, and which groups still scatter."""
        account = self._fit_scatter(may_scatter) if index is None else self._fit_field(index, smoothness, may_scatter)
        scattered = account.scatter > 0
        account = self._with_model_error(account)
        if index is not None:
            self.fields[index].choose(smoothness, account.fit.variance, account.fit.length, account.fine_variance)
            self._seen[index] = account.of_field()
        self._choice = replace(
            self._choice,
            priors=self._priors(),
            scatter=account.scatter.tolist(),
            residual_variance=account.residual_variance,
        )
        return account.total(), scattered

    def _fit_scatter(self, may_scatter: Array) -> _Account:
        """Where no field is open, K is zero."""
        errors = self._held_covariance(None)
        likelihood = Likelihood(self._anomaly, errors, self._scatter_terms(), variance=1.0, fixed=True)
        matrix = np.zeros_like(errors)
        fit = likelihood.pruned_fit(matrix, may_scatter, np.nan)
        return _Account(likelihood, matrix, fit, slice(0, len(may_scatter)), self._given_model_error)

    def _fit_field(self, index: int, smoothness: float, may_scatter: Array) -> _Account:
        field = self.fields[index]
        sensitivity = self._sensitivity(index)
        errors = self._held_covariance(index)
        own = field.extras(sensitivity)
        extras = [*own, *self._scatter_terms()]
        groups = slice(len(own), len(extras))
        active = np.ones(len(extras), dtype=bool)
        active[groups] = may_scatter
        likelihood = Likelihood(self._anomaly, errors, extras, field.typical, fixed=field.belief.variance is not None)

        covariance = partial(field.covariance, sensitivity, smoothness)
        length = np.nan
        if field.belief.length is None:
            length = likelihood.best_length(covariance, active, field.diameter, near=field.length)
        matrix = covariance(length)
        fit = likelihood.pruned_fit(matrix, active, length)
        return _Account(likelihood, matrix, fit, groups, self._given_model_error)

    def _held_covariance(self, fitted: int | None) -> Array:
        """The summary's covariance from all that is not being fitted: the noise, the other parts, a given σ_r²."""
        covariance = np.diag(self.summary.variances(self.scales.noise**2))
        for index in range(len(self._inputs.beliefs)):
            if index != fitted:
                covariance += self._covariance(index)
        if self._given_model_error:
            covariance += self._given_model_error * self.linear.model_error
        return covariance

    def _scatter_terms(self) -> list[Term]:
        data = self._inputs.data
        terms = []
        for number, group in enumerate(data.groups):
            members = data.group == number
            shares = self.summary.variances(members.astype(float))
            negligible = NEGLIGIBLE_SCATTER * self.scales.noise[members].min() ** 2
            terms.append(Term(shares, self._typical[number], EVIDENCE[group.kind], negligible))
        return terms

    def _with_model_error(self, account: _Account) -> _Account:
        """An error of the model takes the place of the state's scatter if it explains the data clearly better."""
        inputs, fit = self._inputs, account.fit
        of_state = np.zeros(len(fit.extras), dtype=bool)
        of_state[account.groups] = [group.kind == "state" for group in inputs.data.groups]
        is_open = inputs.settings.residual_variance is None and inputs.model.steady is not None
        if not is_open or not fit.extras[of_state].any():
            return account
        blur = self.linear.model_error
        largest = np.max(np.diag(blur) / self._typical[self.summary.group])
        if not largest:
            return account
        # Its typical size is that which would blur the data by their typical variance.
        term = Term(blur, 1 / largest, negligible=NEGLIGIBLE_MODEL_ERROR / largest)
        likelihood = replace(account.likelihood, extras=[*account.likelihood.extras, term])
        others = (fit.extras > 0) & ~of_state
        rival = likelihood.fit(account.matrix, np.append(others, True), fit.length)
        if rival.surprise < fit.surprise - EVIDENCE["model"]:
            return replace(account, likelihood=likelihood, fit=rival, residual_variance=float(rival.extras[-1]))
        return account

    def _outcome(self, total: Array) -> Outcome:
        """For the summary's covariance C = ``total``.

        Held out, row i has the variance 1/(C⁻¹)ᵢᵢ, and is missed by that times (C⁻¹ anomaly)ᵢ.
        """
        inverse = la.cho_solve((stable_cholesky(total), True), np.eye(len(total)))
        weights = inverse @ self._anomaly
        variance = 1 / np.diag(inverse)
        scatter = np.array(self._choice.scatter)[self._inputs.data.group]
        noise = self.summary.variances(self.scales.noise**2 + scatter)
        alone = self.summary.alone
        return Outcome(
            choice=replace(self._choice, priors=self._with_estimated_means(weights), learned=self._learned(inverse)),
            errors=(weights * variance)[alone],
            field_variance=np.maximum(variance - noise, 0.0)[alone],
            noise_variance=noise[alone],
        )

    def _with_estimated_means(self, weights: Array) -> list[ChosenPrior | None]:
        """The priors, with each mean that was left open moved to its posterior value. ``weights`` are C⁻¹ anomaly."""
        priors = self._priors()
        for index, field in self.fields.items():
            prior = field.prior
            if prior.mean is not None:
                to_mean = self._sensitivity(index).sum(axis=0)
                priors[index] = replace(prior, mean=prior.mean + prior.mean_variance * float(to_mean @ weights))
        return priors

    def _learned(self, inverse: Array) -> Learned:
        """From C⁻¹: a part fixes tr(C⁻¹ its own covariance) directions, and the numbers are left with I − G C⁻¹Gᵀ."""
        beliefs = self._inputs.beliefs
        directions = [float(np.vdot(inverse, self._covariance(index))) for index in range(len(beliefs))]
        slopes = [
            np.sqrt(belief.field.variance) * self._sensitivity(index)[0]
            for index, belief in enumerate(beliefs)
            if belief.field is not None and belief.part.space.scalar
        ]
        G = np.reshape(slopes, (len(slopes), len(inverse)))
        covariance = np.eye(len(G)) - G @ inverse @ G.T
        return Learned(directions, covariance.tolist())


def _alike(one: Choice, other: Choice) -> bool:
    """Whether the MAPs of two choices would be much the same."""
    first, second = _magnitudes(one), _magnitudes(other)
    return bool(np.all((first <= ALIKE * second) & (second <= ALIKE * first)))


def _magnitudes(choice: Choice) -> Array:
    """Its variances and lengths. Variation on the mesh's scale counts only from 1% of its field's variance."""
    magnitudes = [*choice.scatter, choice.residual_variance]
    for prior in choice.priors:
        if prior is not None:
            magnitudes += [prior.variance, *np.atleast_1d(prior.length), prior.fine_variance + 0.01 * prior.variance]
    return np.array(magnitudes)
