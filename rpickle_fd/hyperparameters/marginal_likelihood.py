"""Fits the variances θ and the log scales under which anomaly ~ N(0, fixed covariance + Σ θ_k C_k) is most likely.

The objective is the negative log of the marginal likelihood times weak hyperpriors, which keep the answer sensible
with very few data.
"""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.optimize import lsq_linear
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from rpickle_fd.runtime.arrays import Array
from .components import LOG_PRIOR_STD, CovarianceModel, VarianceComponent
from .linear_model import LinearGaussianModel, OutlierResiduals

#: How far a log variance may fall and rise in one step, and how far a log scale may move.
LONGEST_FALL, LONGEST_RISE, LONGEST_MOVE = 4.0, 3.0, 1.0
#: The shares of a step that are tried, until one lowers the objective.
FRACTIONS = (1.0, 0.4, 0.1)
#: A fit ends when the predicted gain is less than this: of a step in the variances, or of a far costlier one in the log
#: scales.
VARIANCE_TOLERANCE, SCALE_TOLERANCE = 0.01, 0.1
MAX_STEPS, MAX_SCALE_STEPS = 40, 10
#: The step of the finite differences by a log scale.
DIFFERENCE = 0.05
#: A fit that must reach some goal gives up when even this many times its predicted gain would not do.
OPTIMISM = 4.0


@dataclass(frozen=True, eq=False)
class CovarianceFit:
    """A fitted ``covariance_model``, and its negative log marginal likelihood and hyperprior, up to a constant."""

    covariance_model: CovarianceModel
    neg_log_evidence: float


@dataclass(frozen=True, eq=False)
class _Iterate:
    """One point of the Newton iteration.

    Attributes:
        logs: the log variances and log scales.
        matrices: the covariance of each component for a variance of 1.
        lower, weights: the Cholesky factor of the whole covariance K, and K⁻¹ anomaly.
    """

    logs: Array
    matrices: list[Array]
    neg_log_evidence: float
    lower: Array
    weights: Array


class MarginalLikelihood:
    """The marginal likelihood of the super-observations of a ``linear_model``, with the ``outliers`` downweighted."""

    def __init__(self, linear_model: LinearGaussianModel, outliers: OutlierResiduals) -> None:
        self.linear_model = linear_model
        self.anomaly = linear_model.anomaly(outliers)
        self.fixed_covariance = linear_model.fixed_covariance(outliers)

    def fit(
        self,
        start: CovarianceModel,
        fit_scales: bool = True,
        goal: float = np.inf,
        held: Container[VarianceComponent] = (),
    ) -> CovarianceFit:
        """Return the best variances from ``start`` on, and with ``fit_scales`` the best log scales too.

        The fit of the log scales is cut short if the objective cannot get below the ``goal``. The variances of the
        ``held`` components stay as they are.
        """
        return _AverageInformationNewton(self, start, held).minimize(fit_scales, goal)

    def with_stated_priors(self, fitted: CovarianceModel) -> CovarianceModel:
        """Return a ``fitted`` model with each stated variance as it was stated, and its log scales fitted to that."""
        stated = {each: np.append(each.stated_variance or values[0], values[1:]) for each, values in fitted.items()}
        if not any(each.stated_variance and len(fitted[each]) > 1 for each in fitted):
            return stated
        return self.fit(stated, held=stated).covariance_model

    def draws(
        self, fitted: CovarianceModel, normals: Array, power: float, from_prior: Array
    ) -> tuple[list[CovarianceModel], Array]:
        """Return draws of the posterior and their weights, by importance sampling about a ``fitted`` model.

        ``normals`` has a row of standard normal numbers for each draw, with at least one for each value of the model.
        The marginal likelihood is raised to the ``power``. The mask ``from_prior`` marks draws of the hyperprior.
        """
        held = [each for each in fitted if each.stated_variance]
        return _AverageInformationNewton(self, fitted, held).draws(normals, power, from_prior)


def covariance_of(linear_model: LinearGaussianModel, covariance_model: CovarianceModel) -> Array:
    """Return the covariance that a ``covariance_model`` adds to the fixed one of the super-observations."""
    total = np.zeros((len(linear_model.superobs),) * 2)
    for component, values in covariance_model.items():
        _add_scaled(total, linear_model.covariance(component, values[1:], values[1:]), values[0] - component.baseline)
    return total


class _AverageInformationNewton:
    """The average-information Newton method (Gilmour, Thompson and Cullis, Biometrics 51 (1995) 1440), with bounds.

    Its Hessian is the average of the observed and the expected information, which needs only products with vectors. The
    unknown ``logs`` have, for each component, the logarithm of the variance over the typical one and then the log
    scales. The variances of the ``held`` components stay as they are at the ``start``.
    """

    def __init__(
        self, likelihood: MarginalLikelihood, start: CovarianceModel, held: Container[VarianceComponent]
    ) -> None:
        self._likelihood = likelihood
        self._components = list(start)
        ranges = [each.variance_range(likelihood.linear_model) for each in start]
        self._typical = np.array([each.typical for each in ranges])
        counts = np.array([len(values) for values in start.values()], dtype=int)
        self._ends = np.cumsum(counts)
        self._variance_indices = self._ends - counts
        bounds = []
        logs = []
        for component, each in zip(start, ranges, strict=True):
            lowest, highest = [start[component][0]] * 2 if component in held else (each.lowest, each.highest)
            bounds += [np.log([lowest, highest]) - np.log(each.typical), *component.log_scale_bounds]
            logs += [np.log(start[component][0] / each.typical), *start[component][1:]]
        self._lowest, self._highest = np.reshape(bounds, (-1, 2)).T
        self._start = np.clip(logs, self._lowest, self._highest)
        self._is_variance = np.isin(np.arange(len(logs)), self._variance_indices)
        self._is_optional = self._is_variance & np.repeat(np.array([each.optional for each in start], bool), counts)
        self._is_drawn = np.repeat(np.array([each.is_drawn for each in start], bool), counts)

    def minimize(self, fit_scales: bool, goal: float) -> CovarianceFit:
        """Run the iteration, as :meth:`MarginalLikelihood.fit` describes. Each step refits the variances."""
        trial = self._with_best_variances(self._evaluate(self._start))
        for _ in range(MAX_SCALE_STEPS if fit_scales and not self._is_variance.all() else 0):
            step, predicted_gain = self._newton_step(trial, self._lowest < self._highest)
            if predicted_gain < SCALE_TOLERANCE or trial.neg_log_evidence - OPTIMISM * predicted_gain > goal:
                break
            moved = (self._with_best_variances(self._evaluate(trial.logs + share * step)) for share in FRACTIONS[:2])
            better = next((each for each in moved if each.neg_log_evidence < trial.neg_log_evidence), None)
            if better is None:
                break
            trial = better
        return CovarianceFit(self._model(trial.logs), trial.neg_log_evidence)

    def draws(self, normals: Array, power: float, from_prior: Array) -> tuple[list[CovarianceModel], Array]:
        """Draw from a mixture of a widened Laplace approximation at the start, and a normal hyperprior.

        The importance weights are truncated (Ionides, J. Comput. Graph. Stat. 17 (2008) 295).
        """
        free = np.flatnonzero(self._is_drawn & (self._lowest < self._highest))
        logs = np.tile(self._start, (len(normals), 1))
        weights = np.ones(len(normals))
        if len(free):
            white = normals[:, : len(free)]
            _, information = self._derivatives(self._evaluate(self._start), free)
            information = power * information + (1 - power) * np.diag(self._hyperpriors(self._start)[2, free])
            # An optional component that is there is not as free to vanish as its hyperprior says.
            information += np.diag(self._is_optional[free] / LOG_PRIOR_STD**2)
            upper = la.cholesky(information / (1 + len(free) ** -0.5))
            near = self._start[free] + la.solve_triangular(upper, white.T).T
            logs[:, free] = drawn = np.where(from_prior[:, None], LOG_PRIOR_STD * white, near)
            by_laplace = norm.logpdf((drawn - self._start[free]) @ upper.T).sum(axis=1) + np.log(np.diag(upper)).sum()
            by_prior = norm.logpdf(drawn, scale=LOG_PRIOR_STD).sum(axis=1)
            of_proposal = logsumexp([by_laplace, by_prior], axis=0, b=[[np.mean(~from_prior)], [np.mean(from_prior)]])
            logs = np.clip(logs, self._lowest, self._highest)
            of_priors = np.array([self._hyperpriors(each)[0].sum() for each in logs])
            of_data = np.array([self._evaluate(each).neg_log_evidence for each in logs]) - of_priors
            weights = np.minimum(softmax(-power * of_data - of_priors - of_proposal), len(weights) ** -0.5)
        return [self._model(each) for each in logs], weights / weights.sum()

    def _model(self, logs: Array) -> CovarianceModel:
        """Return the covariance model that has these ``logs``."""
        values = map(np.append, self._typical * np.exp(logs[self._variance_indices]), self._log_scales(logs))
        return dict(zip(self._components, values, strict=True))

    def _with_best_variances(self, trial: _Iterate) -> _Iterate:
        """Return ``trial`` with the best variances for its log scales."""
        free = self._is_variance & (self._lowest < self._highest)
        for _ in range(MAX_STEPS if free.any() else 0):
            step, predicted_gain = self._newton_step(trial, free)
            if predicted_gain < VARIANCE_TOLERANCE:
                break
            moved = (self._evaluate(trial.logs + share * step, trial.matrices) for share in FRACTIONS)
            better = next((each for each in moved if each.neg_log_evidence < trial.neg_log_evidence), None)
            if better is None:
                break
            trial = better
        return trial

    def _log_scales(self, logs: Array) -> list[Array]:
        """Return the log scales of each component, out of ``logs``."""
        return [logs[first + 1 : end] for first, end in zip(self._variance_indices, self._ends, strict=True)]

    def _evaluate(self, logs: Array, matrices: list[Array] | None = None) -> _Iterate:
        """Evaluate the objective at ``logs``. The components' ``matrices`` may be given if the scales are the same."""
        likelihood = self._likelihood
        if matrices is None:
            pairs = zip(self._components, self._log_scales(logs), strict=True)
            matrices = [likelihood.linear_model.covariance(each, scales, scales) for each, scales in pairs]
        covariance = likelihood.fixed_covariance.copy()
        variances = self._typical * np.exp(logs[self._variance_indices])
        for component, matrix, weight in zip(self._components, matrices, variances, strict=True):
            _add_scaled(covariance, matrix, weight - component.baseline)
        lower = stable_cholesky(covariance)
        weights = la.cho_solve((lower, True), likelihood.anomaly, check_finite=False)
        of_data = 0.5 * likelihood.anomaly @ weights + np.log(np.diag(lower)).sum()
        return _Iterate(logs, matrices, float(of_data + self._hyperpriors(logs)[0].sum()), lower, weights)

    def _hyperpriors(self, logs: Array) -> Array:
        """Return the three rows of :meth:`VarianceComponent.hyperprior` for all the ``logs``. Log scales are normal."""
        terms = np.array([0.5 * logs**2, logs, np.ones(len(logs))]) / LOG_PRIOR_STD**2
        for component, index in zip(self._components, self._variance_indices, strict=True):
            terms[:, index] = component.hyperprior(logs[index])
        return terms

    def _newton_step(self, trial: _Iterate, free: Array) -> tuple[Array, float]:
        """Return Newton's step in the ``free`` logs, within its bounds, and its predicted gain."""
        gradient, information = self._derivatives(trial, np.flatnonzero(free))
        fall = np.where(self._is_variance, LONGEST_FALL, LONGEST_MOVE)
        rise = np.where(self._is_variance, LONGEST_RISE, LONGEST_MOVE)
        low = np.maximum(self._lowest - trial.logs, -fall)[free]
        high = np.minimum(self._highest - trial.logs, rise)[free]
        move = _bounded_step(gradient, information, low, high)
        step = np.zeros(len(free))
        step[free] = move
        return step, float(-move @ (gradient + 0.5 * information @ move))

    def _derivatives(self, trial: _Iterate, places: Array) -> tuple[Array, Array]:
        """Return the objective's gradient with respect to the logs at ``places``, and the average information.

        With w = K⁻¹ anomaly and v_k = K_k w for the derivative K_k, the data give ½ (tr K⁻¹K_k − w·v_k) and ½ v_kᵀ K⁻¹
        v_l.
        """
        upper = la.lapack.dpotri(trial.lower, lower=True)[0].T if len(trial.lower) else trial.lower
        images = np.empty((len(upper), len(places)))
        traces = np.empty(len(places))
        for column, place in enumerate(places):
            matrix, weight = self._covariance_derivative(trial, place)
            images[:, column] = weight * (matrix * trial.weights if matrix.ndim == 1 else matrix @ trial.weights)
            traces[column] = weight * _trace_of_product(matrix, upper)
        whitened = la.solve_triangular(trial.lower, images, lower=True, check_finite=False)
        _, prior_slopes, prior_curvatures = self._hyperpriors(trial.logs)[:, places]
        gradient = 0.5 * (traces - trial.weights @ images) + prior_slopes
        return gradient, 0.5 * whitened.T @ whitened + np.diag(prior_curvatures)

    def _covariance_derivative(self, trial: _Iterate, place: int) -> tuple[Array, float]:
        """Return the derivative of K by the log at index ``place``, as a matrix and a number that multiplies it."""
        number = int(np.searchsorted(self._ends, place, side="right"))
        matrix = trial.matrices[number]
        weight = self._typical[number] * np.exp(trial.logs[self._variance_indices[number]])
        if self._is_variance[place]:
            return matrix, weight
        logs = trial.logs.copy()
        logs[place] += DIFFERENCE
        log_scales, anchor = self._log_scales(logs)[number], self._log_scales(trial.logs)[number]
        shifted = self._likelihood.linear_model.covariance(self._components[number], log_scales, anchor)
        return shifted - matrix, weight / DIFFERENCE


def stable_cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor, with a jitter on the diagonal against rounding. Overwrites ``matrix``."""
    matrix[np.diag_indices(len(matrix))] *= 1 + 1e-12
    return la.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def _add_scaled(total: Array, matrix: Array, weight: float) -> None:
    """Add a multiple of ``matrix`` to ``total``, in place. A ``matrix`` with one axis is a diagonal."""
    if matrix.ndim == 1:
        total[np.diag_indices(len(total))] += weight * matrix
    else:
        total += weight * matrix


def _trace_of_product(matrix: Array, upper: Array) -> float:
    """Return the trace of ``matrix`` times a symmetric matrix, which is given as its ``upper`` triangle."""
    if matrix.ndim == 1:
        return float(matrix @ np.diag(upper))
    return float(2 * np.vdot(upper, matrix) - np.diag(upper) @ np.diag(matrix))


def _bounded_step(gradient: Array, information: Array, low: Array, high: Array) -> Array:
    """Return the minimum of the quadratic with this ``gradient`` and Hessian, between ``low`` and ``high``."""
    scales = np.sqrt(np.diag(information))
    upper = la.cholesky(information / np.outer(scales, scales) + 1e-10 * np.eye(len(scales)))
    target = -la.solve_triangular(upper, gradient / scales, trans=1)
    return lsq_linear(upper, target, (low * scales, high * scales), method="bvls").x / scales
