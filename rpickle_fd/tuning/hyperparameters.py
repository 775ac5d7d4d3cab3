"""The variance, the length and any unexplained errors that best predict a set of measurements.

The criterion is the marginal likelihood, which is the sum of the log probabilities of each measurement given
those before it. Weak priors keep the answer sensible when there are very few.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..arrays import Array
from .variances import LOG_SPREAD, FactorSearch, Term, total_covariance

#: The lengths that are tried, and the middle of their prior, as shares of the domain's diameter.
LENGTHS = np.geomspace(0.01, 1.5, 7)
TYPICAL_LENGTH = 0.15
#: By how much an extra variance must raise the log likelihood to count. That for scatter of the parameter's data is
#: high, since a rough field explains the same and keeps the measured values; data that truly contradict each other
#: clear it easily.
EVIDENCE = {"fine": 2.0, "parameter": 15.0, "state": 4.0, "model": 4.0}
#: An extra whose factor is at most this many times its negligible one is dropped without a new fit.
NEARLY_NEGLIGIBLE = 10


@dataclass(frozen=True, eq=False)
class Fit:
    """The Matérn ``variance`` and ``length``, and the factor of each extra term, which is zero unless it is needed.

    ``surprise`` is the negative log of the likelihood times the factors' priors, up to a constant.
    """

    variance: float
    length: float
    extras: Array
    surprise: float


@dataclass(frozen=True, eq=False)
class Likelihood:
    """anomaly ~ N(0, variance · K + Σ factor · extra + ``errors``). ``variance`` is typical, or ``fixed``.

    The methods' ``matrix`` is K, and their ``active`` says of each of the ``extras`` whether it may be used.
    """

    anomaly: Array
    errors: Array
    extras: list[Term]
    variance: float
    fixed: bool

    def best_length(self, covariance: Callable[[float], Array], active: Array, diameter: float, near: float) -> float:
        """The best length for K = ``covariance(length)``, searched for from ``near``."""

        def surprise(share: float) -> float:
            fit = self.fit(covariance(diameter * share), active, np.nan)
            from_typical = np.log(share) - np.log(TYPICAL_LENGTH)
            return fit.surprise + 0.5 * (from_typical / LOG_SPREAD) ** 2

        return diameter * _least_surprising_length(surprise, near / diameter)

    def pruned_fit(self, matrix: Array, active: Array, length: float) -> Fit:
        """The fit with those of the ``active`` extras that earn their place. The last is the first to be tested."""
        fit = self.fit(matrix, active, length)
        for index in np.flatnonzero(active)[::-1]:
            term = self.extras[index]
            fewer = active.copy()
            fewer[index] = False
            if fit.extras[index] <= NEARLY_NEGLIGIBLE * term.negligible:
                simpler = replace(fit, extras=np.where(fewer, fit.extras, 0.0))
            else:
                simpler = self.fit(matrix, fewer, length, fit.variance)
                if simpler.surprise >= fit.surprise + term.evidence:
                    continue
            fit = simpler
            active = fewer
        return fit

    def fit(self, matrix: Array, active: Array, length: float, variance: float | None = None) -> Fit:
        """The best factors of K and of the ``active`` extras. ``variance`` is a guess at the first."""
        extras = np.zeros(len(active))
        if not len(self.anomaly):
            return Fit(self.variance, length, extras, 0.0)
        terms = [Term(matrix, self.variance), *compress(self.extras, active)]
        search = FactorSearch(self.anomaly, self.errors, terms, self.fixed)
        factors, surprise = search.best(variance or self.variance)
        extras[active] = factors[1:]
        return Fit(float(factors[0]), length, extras, surprise)

    def total(self, matrix: Array, fit: Fit) -> Array:
        """The anomaly's covariance under ``fit``."""
        terms = [Term(matrix, self.variance), *self.extras]
        return total_covariance(self.errors, terms, np.append(fit.variance, fit.extras))


def _least_surprising_length(surprise: Callable[[float], float], start: float) -> float:
    """Walk downhill among ``LENGTHS``, and lay a parabola through the lowest and its neighbours."""
    logs = np.log(LENGTHS)
    surprises: dict[int, float] = {}
    lowest = int(np.argmin(np.abs(logs - np.log(start))))
    while True:
        middle = int(np.clip(lowest, 1, len(logs) - 2))
        three = [middle - 1, middle, middle + 1]
        untried = [index for index in three if index not in surprises]
        if not untried:
            break
        for index in untried:
            surprises[index] = surprise(LENGTHS[index])
        lowest = min(surprises, key=lambda index: surprises[index])
    bend, slope, _ = np.polyfit(logs[three], [surprises[index] for index in three], 2)
    best = -slope / (2 * bend) if bend > 0 else logs[lowest]
    return float(np.exp(np.clip(best, logs[0], logs[-1])))
