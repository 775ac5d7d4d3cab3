"""The error from truncating the expansions, measured on members that were held out of the state's ensemble."""

from dataclasses import dataclass

import numpy as np

from rpickle_fd.forward.models.steady import SteadyEquation
from rpickle_fd.inference.model_error import ResidualScaling
from rpickle_fd.priors.expansion import Expansion
from rpickle_fd.runtime.arrays import Array

#: The error from truncation is negligible below this share of σ_r².
NEGLIGIBLE = 0.1
#: The automatic choice keeps at least this share of each field's variance.
LEAST_SHARE = 0.995


@dataclass(frozen=True, eq=False)
class Truncation:
    """The variance that truncation adds to each row of the residual, and takes from each value of the state."""

    residual_variance: Array
    state_variance: Array

    @property
    def size(self) -> float:
        """The mean variance that truncation adds to a row of the residual."""
        return float(self.residual_variance.mean())


class HeldOutMembers:
    """Exact solutions (y, u) of the PDE. What is left of them after truncation no longer solves it.

    ``unexplained`` is the part of each state that the measurements of the state would not reveal, which is the
    part that its expansion has to hold.
    """

    def __init__(
        self,
        equation: SteadyEquation,
        scaling: ResidualScaling | None,
        expansions: tuple[Expansion, Expansion],
        members: tuple[Array, Array],
        unexplained: Array,
    ) -> None:
        self._equation = equation
        self._scaling = scaling
        self._expansions = expansions
        self._members = members
        self._anomalies = (members[0] - expansions[0].mean, unexplained)
        self._eigenvalues = [expansion.eigenvalues for expansion in expansions]
        self._coefficients = [
            (anomaly * expansion.weights) @ expansion.modes / eigenvalues
            for anomaly, expansion, eigenvalues in zip(self._anomalies, expansions, self._eigenvalues, strict=True)
        ]

    def truncation(self, counts: list[int]) -> Truncation:
        """Return the error that is left with these ``counts`` of modes of the parameter and of the state."""
        tails = [
            anomaly - coefficients[:, :count] @ expansion.modes[:, :count].T
            for anomaly, coefficients, expansion, count in zip(
                self._anomalies, self._coefficients, self._expansions, counts, strict=True
            )
        ]
        ys, us = (member - tail for member, tail in zip(self._members, tails, strict=True))
        errors = np.array([self._equation.residual(y, u) for y, u in zip(ys, us, strict=True)])
        if self._scaling is not None:
            errors *= [self._scaling.factors(y) for y in ys]
        errors = errors[np.isfinite(errors).all(axis=1)]
        variance = np.mean(errors**2, axis=0)
        inflation = _correlation_factor(errors / np.sqrt(variance + 1e-300))
        return Truncation(variance * inflation, np.mean(tails[1] ** 2, axis=0))

    def fewest_modes(self, counts: list[int], free: list[bool], residual_variance: float) -> list[int]:
        """Cut the ``free`` counts by quarters while the error stays negligible, or hardly grows."""
        if self._expansions[0].variance_fraction < LEAST_SHARE:
            return counts  # The parameter's missing modes would hide the cost of cutting the state's.
        allowed = max(NEGLIGIBLE * residual_variance, 1.1 * self.truncation(counts).size)
        counts = list(counts)
        for which in np.flatnonzero(free):
            expansion = self._expansions[which]
            shares = np.cumsum(self._eigenvalues[which]) / (expansion.weights @ expansion.variance)
            while True:
                fewer = counts[which] * 3 // 4
                if fewer < 1 or shares[fewer - 1] < LEAST_SHARE:
                    break
                trial = [fewer if index == which else count for index, count in enumerate(counts)]
                if self.truncation(trial).size > allowed:
                    break
                counts = trial
        return counts


def _correlation_factor(errors: Array) -> float:
    """Return how many rows share each independent error: tr(R²)/N for the correlation matrix R of the ``errors``.

    The loss takes the rows as independent. Scaling their variance by this undoes the false confidence.
    """
    overlaps = (errors @ errors.T)[np.triu_indices(len(errors), 1)]
    return max(float(np.mean(overlaps**2)) / errors.shape[1], 1.0)
