"""The factors θ under which anomaly ~ N(0, errors + Σ θ_k C_k) is most likely, for given covariances C_k.

The first term is the field's own covariance, and the others are extras. The search is in log(θ_k / typical_k).
What it lowers is the surprise: the negative log of the likelihood times weak priors, which are log-normal on the
first factor and exponential on the extras' standard deviations.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..arrays import Array

#: The standard deviations of the priors of the log length and the log variance.
LOG_SPREAD = 1.5
#: The rate of the prior of an extra's standard deviation, when that is measured in its typical one.
EXTRA_RATE = 3.0
#: The range of the first log factor, and the top of an extra's. An extra may fall further, until it is negligible.
LOWEST_LOG, HIGHEST_LOG, HIGHEST_EXTRA_LOG = -7.0, 9.0, 3.0
#: The log factor at which an extra starts.
FIRST_EXTRA_LOG = -6.0
#: How far a log factor may fall and rise in one step.
LONGEST_FALL, LONGEST_RISE = 4.0, 3.0
#: The shares of a step that are tried, until one lowers the surprise.
FRACTIONS = (1.0, 0.4, 0.1)
#: A fit ends when a step promises less than this gain in log likelihood.
SETTLED = 0.02
MAX_STEPS = 40
#: A step within bounds is found by this many passes over its coordinates.
SWEEPS = 20


@dataclass(frozen=True, eq=False)
class Term:
    """A covariance, or its diagonal, whose factor is fitted. Factors above ``typical`` are unlikely.

    ``evidence`` is the gain in log likelihood for which the term is kept. A factor of ``negligible`` does nothing.
    """

    matrix: Array
    typical: float
    evidence: float = 0.0
    negligible: float = 0.0

    def add_to(self, covariance: Array, factor: float) -> None:
        if self.matrix.ndim == 1:
            covariance[np.diag_indices(len(covariance))] += factor * self.matrix
        else:
            covariance += factor * self.matrix

    def times(self, vector: Array) -> Array:
        return self.matrix * vector if self.matrix.ndim == 1 else self.matrix @ vector

    def trace_with(self, upper: Array) -> float:
        """The trace of the product with a symmetric matrix, given as its upper triangle."""
        if self.matrix.ndim == 1:
            return float(self.matrix @ np.diag(upper))
        return float(2 * np.vdot(upper, self.matrix) - np.diag(upper) @ np.diag(self.matrix))


@dataclass(frozen=True, eq=False)
class _Trial:
    """Some log factors, the Cholesky factor ``lower`` of the covariance K there, and the ``weights`` K⁻¹ anomaly."""

    logs: Array
    factors: Array
    surprise: float
    lower: Array
    weights: Array


class FactorSearch:
    """Newton's method with the average of the observed and the expected information, which needs only vectors.

    If ``fixed``, the first term keeps its typical factor.
    """

    def __init__(self, anomaly: Array, errors: Array, terms: Sequence[Term], fixed: bool) -> None:
        self._anomaly = anomaly
        self._errors = errors
        self._terms = terms
        self._typical = np.array([term.typical for term in terms])
        self._lowest = np.full(len(terms), LOWEST_LOG)
        self._highest = np.full(len(terms), HIGHEST_EXTRA_LOG)
        for index, extra in enumerate(terms[1:], start=1):
            self._lowest[index] = min(np.log(extra.negligible / extra.typical), LOWEST_LOG)
        self._highest[0] = HIGHEST_LOG
        if fixed:
            self._lowest[0] = self._highest[0] = 0.0

    def best(self, guess: float) -> tuple[Array, float]:
        """The factors and their surprise, from a ``guess`` at the first factor."""
        logs = np.full(len(self._terms), FIRST_EXTRA_LOG)
        logs[0] = np.log(guess / self._typical[0])
        trial = self._at(logs)
        if (self._lowest < self._highest).any():
            for _ in range(MAX_STEPS):
                better = self._improved(trial)
                if better is None:
                    break
                trial = better
        return trial.factors, trial.surprise

    def _at(self, logs: Array) -> _Trial:
        factors = np.exp(logs) * self._typical
        lower = stable_cholesky(total_covariance(self._errors, self._terms, factors))
        weights = la.cho_solve((lower, True), self._anomaly, check_finite=False)
        of_data = 0.5 * self._anomaly @ weights + np.log(np.diag(lower)).sum()
        of_priors = 0.5 * (logs[0] / LOG_SPREAD) ** 2 + EXTRA_RATE * np.exp(logs[1:] / 2).sum()
        return _Trial(logs, factors, float(of_data + of_priors), lower, weights)

    def _improved(self, trial: _Trial) -> _Trial | None:
        """One step on from ``trial``, or None if no step is worth taking."""
        gradient, information = self._derivatives(trial)
        low = np.maximum(self._lowest - trial.logs, -LONGEST_FALL)
        high = np.minimum(self._highest - trial.logs, LONGEST_RISE)
        step = _bounded_step(gradient, information, low, high)
        if -gradient @ step < SETTLED:
            return None
        for fraction in FRACTIONS:
            moved = self._at(trial.logs + fraction * step)
            if moved.surprise < trial.surprise:
                return moved
        return None

    def _derivatives(self, trial: _Trial) -> tuple[Array, Array]:
        """The surprise's gradient in the log factors, and what stands for its Hessian. Uses up ``trial.lower``.

        With w = K⁻¹ anomaly and v_k = θ_k C_k w, the data give ½ (θ_k tr K⁻¹C_k − w·v_k) and ½ v_kᵀ K⁻¹ v_l.
        """
        images = np.column_stack([term.times(trial.weights) for term in self._terms]) * trial.factors
        whitened = la.solve_triangular(trial.lower, images, lower=True, check_finite=False)
        inverse = la.lapack.dpotri(trial.lower, lower=True, overwrite_c=True)[0].T
        traces = trial.factors * [term.trace_with(inverse) for term in self._terms]

        prior_slopes = EXTRA_RATE / 2 * np.exp(trial.logs / 2)
        prior_curvatures = 0.1 * prior_slopes  # A fifth of the true ones, which lengthens the extras' steps.
        prior_slopes[0] = trial.logs[0] / LOG_SPREAD**2
        prior_curvatures[0] = LOG_SPREAD**-2

        gradient = 0.5 * (traces - trial.weights @ images) + prior_slopes
        information = 0.5 * whitened.T @ whitened + np.diag(prior_curvatures)
        return gradient, information


def total_covariance(errors: Array, terms: Sequence[Term], factors: Array) -> Array:
    """errors + Σ θ_k C_k. The first term is a whole matrix."""
    covariance = factors[0] * terms[0].matrix + errors
    for term, factor in zip(terms[1:], factors[1:], strict=True):
        if factor:
            term.add_to(covariance, factor)
    return covariance


def stable_cholesky(matrix: Array) -> Array:
    """The lower factor, after adding what rounding may have taken from the diagonal. Overwrites ``matrix``."""
    matrix[np.diag_indices(len(matrix))] *= 1 + 1e-12
    return la.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def _bounded_step(gradient: Array, information: Array, low: Array, high: Array) -> Array:
    """The minimum of a small quadratic in a box, one coordinate at a time."""
    step = np.zeros(len(gradient))
    for _ in range(SWEEPS):
        for index in range(len(step)):
            slope = gradient[index] + information[index] @ step
            unbounded = step[index] - slope / information[index, index]
            step[index] = min(max(unbounded, low[index]), high[index])
    return step
