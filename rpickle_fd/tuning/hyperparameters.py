"""The variance, the length and any unexplained scatter that best predict a set of measurements.

The criterion is the marginal likelihood, which is the sum of the log probabilities of each measurement given
those before it. Weak priors keep the answer sensible when there are very few.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize

from ..arrays import Array
from .surrogate import FLOOR, stable_cholesky

#: The lengths that are tried, and the middle of their prior, as shares of the domain's diameter.
LENGTHS = np.geomspace(0.01, 1.5, 7)
TYPICAL_LENGTH = 0.15
#: The standard deviations of the priors of the log length and the log variance.
LOG_SPREAD = 1.5
#: Scatter beyond the stated noise is believed only if it raises the log likelihood by this much.
EVIDENCE = 2.0


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """``scatter`` is a variance for each group of measurements, beyond their stated noise."""

    variance: float
    length: float
    scatter: Array
    surprise: float = np.inf


@dataclass(frozen=True, eq=False)
class Likelihood:
    """anomaly ~ N(0, variance·K + errors + scatter), for measurements in groups with typical variances ``scales``."""

    anomaly: Array
    errors: Array
    group: Array
    scales: Array
    fixed_variance: float | None

    def best(self, covariance: Callable[[float], Array], lengths: Array | None) -> Hyperparameters:
        """``covariance(length)`` is K. The best of ``lengths`` is refined; with None there is no length to fit."""
        everything = np.isin(np.arange(len(self.scales)), self.group)
        if lengths is None:
            length = np.nan
        else:
            logs = np.log(lengths)
            surprises = np.array([self._fit(covariance(each), everything, each).surprise for each in lengths])
            surprises += 0.5 * (np.log(LENGTHS / TYPICAL_LENGTH) / LOG_SPREAD) ** 2
            near = slice(*(np.clip(np.argmin(surprises), 1, len(logs) - 2) + np.array([-1, 2])))
            bend, slope, _ = np.polyfit(logs[near] - logs[0], surprises[near], 2)
            lowest = logs[0] - slope / (2 * bend) if bend > 0 else logs[np.argmin(surprises)]
            length = float(np.exp(np.clip(lowest, logs[0], logs[-1])))
        matrix = covariance(length)
        result = self._fit(matrix, everything, length)
        for group in np.flatnonzero(everything):
            fewer = everything & (np.arange(len(everything)) != group)
            if (simpler := self._fit(matrix, fewer, length)).surprise < result.surprise + EVIDENCE:
                result, everything = simpler, fewer
        return result

    def _fit(self, matrix: Array, scattered: Array, length: float) -> Hyperparameters:
        if not len(self.anomaly):
            return Hyperparameters(self.fixed_variance or self.scales[0], length, np.zeros(len(self.scales)), 0.0)
        unit = np.sqrt(self.scales[self.group])
        anomaly = self.anomaly / unit
        errors = self.errors / np.outer(unit, unit) + FLOOR * np.eye(len(unit))
        matrix = matrix * self.scales[0] / np.outer(unit, unit)

        def surprise(logs: Array) -> tuple[float, Array]:
            scatter = np.exp(logs[1:]) * scattered
            factor = stable_cholesky(np.exp(logs[0]) * matrix + errors + np.diag(scatter[self.group]))
            weights = la.cho_solve((factor, True), anomaly, check_finite=False)
            inverse = la.lapack.dpotri(factor, lower=True)[0]
            diagonal = np.diag(inverse)
            trace = 2 * np.sum(inverse * matrix) - diagonal @ np.diag(matrix)
            by_group = np.bincount(self.group, diagonal - weights**2, len(scatter))
            gradient = 0.5 * np.r_[np.exp(logs[0]) * (trace - weights @ matrix @ weights), scatter * by_group]
            # The priors: log-normal on the variance, exponential on the scatter's standard deviation.
            prior = 0.5 * (logs[0] / LOG_SPREAD) ** 2 + 3 * np.sqrt(scatter).sum()
            gradient += np.r_[logs[0] / LOG_SPREAD**2, 1.5 * np.sqrt(scatter)]
            return 0.5 * anomaly @ weights + np.log(np.diag(factor)).sum() + prior, gradient

        fixed = None if self.fixed_variance is None else np.log(self.fixed_variance / self.scales[0])
        bounds = [(-7.0, 9.0) if fixed is None else (fixed, fixed)] + [(np.log(FLOOR), 3.0)] * len(scattered)
        start = np.r_[fixed or 0.0, np.full(len(scattered), -6.0)]
        best = minimize(
            surprise, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-8, "gtol": 0.02}
        )
        values = np.exp(best.x) * np.r_[self.scales[0], self.scales * scattered]
        return Hyperparameters(float(values[0]), length, values[1:], float(best.fun))
