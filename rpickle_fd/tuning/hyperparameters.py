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
#: By how much each extra variance must raise the log likelihood to count: fine-scale variation, scatter of the
#: parameter's data, scatter of the state's. The second is high, since a rough field explains the same and keeps
#: the measured values; data that truly contradict each other clear it easily.
EVIDENCE = (2.0, 15.0, 4.0)


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """The Matérn ``variance`` and ``length``, and two kinds of ``extra`` variance that are zero unless needed.

    The first extra is that of the parameter on the scale of the mesh. The others are the scatter of each group
    of measurements beyond its stated noise.
    """

    variance: float
    length: float
    extra: Array
    surprise: float = np.inf

    @property
    def fine_variance(self) -> float:
        return float(self.extra[0])

    @property
    def scatter(self) -> Array:
        return self.extra[1:]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """anomaly ~ N(0, variance·K + fine_variance·``fine`` + scatter + ``errors``).

    The measurements are in groups whose typical variances are ``scales``. ``fine`` is None if it is not allowed.
    """

    anomaly: Array
    errors: Array
    fine: Array | None
    group: Array
    scales: Array
    fixed_variance: float | None

    def best(self, covariance: Callable[[float], Array], lengths: Array | None) -> Hyperparameters:
        """``covariance(length)`` is K. The best of ``lengths`` is refined; with None there is no length to fit."""
        active = np.r_[self.fine is not None, np.isin(np.arange(len(self.scales)), self.group)]
        length = np.nan if lengths is None else self._best_length(covariance, lengths, active)
        matrix = covariance(length)
        result = self._fit(matrix, active, length)
        for extra in np.flatnonzero(active)[::-1]:
            fewer = active & (np.arange(len(active)) != extra)
            simpler = self._fit(matrix, fewer, length)
            if simpler.surprise < result.surprise + EVIDENCE[min(extra, 2)]:
                result, active = simpler, fewer
        return result

    def _best_length(self, covariance: Callable[[float], Array], lengths: Array, active: Array) -> float:
        logs = np.log(lengths / lengths[0])
        surprises = np.array([self._fit(covariance(length), active, length).surprise for length in lengths])
        surprises += 0.5 * (np.log(LENGTHS / TYPICAL_LENGTH) / LOG_SPREAD) ** 2
        near = slice(*(np.clip(np.argmin(surprises), 1, len(logs) - 2) + np.array([-1, 2])))
        bend, slope, _ = np.polyfit(logs[near], surprises[near], 2)
        lowest = -slope / (2 * bend) if bend > 0 else logs[np.argmin(surprises)]
        return float(lengths[0] * np.exp(np.clip(lowest, 0.0, logs[-1])))

    def _fit(self, matrix: Array, active: Array, length: float) -> Hyperparameters:
        if not len(self.anomaly):
            return Hyperparameters(self.fixed_variance or self.scales[0], length, np.zeros(len(active)), 0.0)
        unit = np.sqrt(self.scales[self.group])
        anomaly, units = self.anomaly / unit, np.outer(unit, unit)
        errors = self.errors / units + FLOOR * np.eye(len(unit))
        parts = [part * self.scales[0] / units for part in (matrix, 0.0 if self.fine is None else self.fine)]

        def surprise(logs: Array) -> tuple[float, Array]:
            values = np.exp(logs) * np.r_[True, active]
            factor = stable_cholesky(
                values[0] * parts[0] + values[1] * parts[1] + errors + np.diag(values[2:][self.group])
            )
            weights = la.cho_solve((factor, True), anomaly, check_finite=False)
            inverse = la.lapack.dpotri(factor, lower=True)[0]
            diagonal = np.diag(inverse)
            slopes = [2 * np.sum(inverse * K) - diagonal @ np.diag(K) - weights @ K @ weights for K in parts]
            gradient = 0.5 * values * np.r_[slopes, np.bincount(self.group, diagonal - weights**2, len(self.scales))]
            # The priors: log-normal on the variance, exponential on the extras' standard deviations.
            prior = 0.5 * (logs[0] / LOG_SPREAD) ** 2 + 3 * np.sqrt(values[1:]).sum()
            gradient += np.r_[logs[0] / LOG_SPREAD**2, 1.5 * np.sqrt(values[1:])]
            return 0.5 * anomaly @ weights + np.log(np.diag(factor)).sum() + prior, gradient

        fixed = None if self.fixed_variance is None else np.log(self.fixed_variance / self.scales[0])
        bounds = [(-7.0, 9.0) if fixed is None else (fixed, fixed)] + [(np.log(FLOOR), 3.0)] * len(active)
        start = np.r_[fixed or 0.0, -4.0, np.full(len(self.scales), -6.0)]
        options = {"ftol": 1e-8, "gtol": 0.05}
        best = minimize(surprise, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        values = np.exp(best.x) * np.r_[True, active] * np.r_[self.scales[0], self.scales[0], self.scales]
        return Hyperparameters(float(values[0]), length, values[1:], float(best.fun))
