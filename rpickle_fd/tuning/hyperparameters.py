"""The variance, the length and any unexplained errors that best predict a set of measurements.

The criterion is the marginal likelihood, which is the sum of the log probabilities of each measurement given
those before it. Weak priors keep the answer sensible when there are very few.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ..arrays import Array

#: The lengths that are tried, and the middle of their prior, as shares of the domain's diameter.
LENGTHS = np.geomspace(0.01, 1.5, 7)
TYPICAL_LENGTH = 0.15
#: The standard deviations of the priors of the log length and the log variance.
LOG_SPREAD = 1.5
#: By how much an extra variance must raise the log likelihood to count. That for scatter of the parameter's data is
#: high, since a rough field explains the same and keeps the measured values; data that truly contradict each other
#: clear it easily.
EVIDENCE = {"fine": 2.0, "parameter": 15.0, "state": 4.0, "model": 4.0}
#: A fit ends when a step promises less than this gain in log likelihood.
SETTLED = 0.02
MAX_STEPS = 40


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
class Fit:
    """The Matérn ``variance`` and ``length``, and the factor of each extra term, which is zero unless it is needed."""

    variance: float
    length: float
    extras: Array
    surprise: float = np.inf


@dataclass(frozen=True, eq=False)
class Likelihood:
    """anomaly ~ N(0, variance · K + Σ factor · extra + ``errors``). ``variance`` is typical, or ``fixed``."""

    anomaly: Array
    errors: Array
    extras: list[Term]
    variance: float
    fixed: bool

    def best(self, covariance: Callable[[float], Array], unit: float | None, near: float, active: Array) -> Fit:
        """The fit with those of the ``active`` extras that earn their place.

        ``covariance(length)`` is K. The search starts ``near`` a length; without a ``unit`` there is none to fit.
        """
        length = np.nan if unit is None else self._best_length(covariance, unit, active, near)
        matrix = covariance(length)
        result = self.fit(matrix, active, length)
        for index in np.flatnonzero(active)[::-1]:
            fewer, term = active & (np.arange(len(active)) != index), self.extras[index]
            if result.extras[index] <= 10 * term.negligible:
                result, active = replace(result, extras=result.extras * fewer), fewer
            elif (
                simpler := self.fit(matrix, fewer, length, result.variance)
            ).surprise < result.surprise + term.evidence:
                result, active = simpler, fewer
        return result

    def total(self, matrix: Array, variance: float, extras: Array) -> Array:
        covariance = variance * matrix + self.errors
        for term, factor in zip(self.extras, extras, strict=True):
            if factor:
                term.add_to(covariance, factor)
        return covariance

    def fit(self, matrix: Array, active: Array, length: float, variance: float | None = None) -> Fit:
        """The best factors of K and of the ``active`` extras. ``variance`` is a guess at the first."""
        if not len(self.anomaly):
            return Fit(self.variance, length, np.zeros(len(active)), 0.0)
        terms = [Term(matrix, self.variance), *(term for term, on in zip(self.extras, active, strict=True) if on)]
        typical, extras = np.array([term.typical for term in terms]), np.zeros(len(active))
        lowest = np.array(
            [0.0 if self.fixed else -7.0, *(min(np.log(t.negligible / t.typical), -7) for t in terms[1:])]
        )
        highest = np.array([0.0 if self.fixed else 9.0, *[3.0] * len(terms[1:])])

        def evaluated(logs: Array) -> tuple[float, Array, Array]:
            factors = np.exp(logs) * typical
            extras[active] = factors[1:]
            lower = stable_cholesky(self.total(matrix, factors[0], extras))
            weights = la.cho_solve((lower, True), self.anomaly, check_finite=False)
            # The priors: log-normal on the variance, exponential on the extras' standard deviations.
            prior = 0.5 * (logs[0] / LOG_SPREAD) ** 2 + 3 * np.exp(logs[1:] / 2).sum()
            return 0.5 * self.anomaly @ weights + np.log(np.diag(lower)).sum() + prior, lower, weights

        logs = np.r_[np.log((variance or self.variance) / self.variance), np.full(len(terms) - 1, -6.0)]
        surprise, lower, weights = evaluated(logs)
        # Newton's method with the average of the observed and the expected information, which needs only vectors.
        for _ in range(MAX_STEPS if (lowest < highest).any() else 0):
            factors, pull = np.exp(logs) * typical, 1.5 * np.exp(logs[1:] / 2)
            images = np.column_stack([term.times(weights) for term in terms]) * factors
            half = la.solve_triangular(lower, images, lower=True, check_finite=False)
            inverse = la.lapack.dpotri(lower, lower=True, overwrite_c=True)[0].T
            traces = factors * [term.trace_with(inverse) for term in terms]
            gradient = 0.5 * (traces - weights @ images) + np.r_[logs[0] / LOG_SPREAD**2, pull]
            information = 0.5 * half.T @ half + np.diag(np.r_[LOG_SPREAD**-2, 0.1 * pull])
            step = _bounded_step(gradient, information, np.maximum(lowest - logs, -4), np.minimum(highest - logs, 3))
            if -gradient @ step < SETTLED:
                break
            for fraction in (1.0, 0.4, 0.1):
                if (trial := evaluated(logs + fraction * step))[0] < surprise:
                    break
            else:
                break
            logs, (surprise, lower, weights) = logs + fraction * step, trial
        factors = np.exp(logs) * typical
        extras[active] = factors[1:]
        return Fit(float(factors[0]), length, extras, float(surprise))

    def _best_length(self, covariance: Callable[[float], Array], unit: float, active: Array, near: float) -> float:
        """Walk downhill among ``LENGTHS``, and lay a parabola through the lowest and its neighbours."""
        logs = np.log(LENGTHS)
        surprises: dict[int, float] = {}
        lowest = int(np.argmin(np.abs(logs - np.log(near / unit))))
        while missing := {(middle := int(np.clip(lowest, 1, len(logs) - 2))) - 1, middle, middle + 1} - set(surprises):
            for index in missing:
                fit = self.fit(covariance(unit * LENGTHS[index]), active, np.nan)
                surprises[index] = fit.surprise + 0.5 * ((logs[index] - np.log(TYPICAL_LENGTH)) / LOG_SPREAD) ** 2
            lowest = min(surprises, key=surprises.__getitem__)
        three = [middle - 1, middle, middle + 1]
        bend, slope, _ = np.polyfit(logs[three], [surprises[index] for index in three], 2)
        return float(unit * np.exp(np.clip(-slope / (2 * bend) if bend > 0 else logs[lowest], logs[0], logs[-1])))


def stable_cholesky(matrix: Array) -> Array:
    """The lower factor, after adding what rounding may have taken from the diagonal."""
    matrix[np.diag_indices(len(matrix))] *= 1 + 1e-12
    return la.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def _bounded_step(gradient: Array, information: Array, low: Array, high: Array) -> Array:
    """The minimum of a small quadratic in a box, one coordinate at a time."""
    step = np.zeros(len(gradient))
    for index in list(range(len(step))) * 20:
        move = (gradient[index] + information[index] @ step) / information[index, index]
        step[index] = min(max(step[index] - move, low[index]), high[index])
    return step
