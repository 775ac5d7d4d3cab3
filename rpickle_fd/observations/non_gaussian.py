"""The noise model of observations of which some are censored, or have another distribution than the Gaussian."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from rpickle_fd.linalg.linearized_map import LinearizedMap
from rpickle_fd.runtime.arrays import Array
from .distributions import ContinuousNoise, NoiseDistribution
from .noise import GaussianNoise, NoiseModel

#: The step of the central difference that gives the residual's second derivative, as a change of the residual.
DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class NonGaussianNoise(NoiseModel):
    """The ``gaussian`` noise model, except in some rows. There its standard deviation is a distribution's scale.

    Attributes:
        distributions: each distribution, with the rows that have it. Their errors are independent.
        censored: for each row, −1 if the value is below the observed one, 1 if it is above, and else 0.
    """

    gaussian: GaussianNoise
    distributions: Sequence[tuple[NoiseDistribution, Array]]
    censored: Array

    @property
    def std(self) -> Array:  # type: ignore[override]
        return self.gaussian.std

    def linearize(self, predicted: Array, observed: Array) -> LinearizedMap:
        rows = self._rows
        residual = self.gaussian.whiten(predicted - observed)
        own, slopes = self._residuals(predicted, observed)
        residual[rows] = own[rows]

        def with_own_rows(result: Array, given: Array) -> Array:
            result[rows] = (slopes[rows] * given[rows].T).T
            return result

        def hvp(weights: Array, direction: Array) -> Array:
            step = DIFFERENCE / np.maximum(slopes, 1 / (np.abs(predicted) + np.abs(observed) + self.std))
            above, below = (self._residuals(predicted + sign * step, observed)[1] for sign in (1, -1))
            return (weights * (above - below) / (2 * step) * direction.T).T

        return LinearizedMap(
            residual,
            lambda direction: with_own_rows(self.gaussian.whiten(direction), direction),
            lambda weights: with_own_rows(self.gaussian.whiten_transposed(weights), weights),
            hvp,
        )

    def log_normalizer(self, observed: Array) -> float:
        total = self.gaussian.log_normalizer(observed) - np.log(np.sqrt(2 * np.pi) * self.std[self._rows]).sum()
        for distribution, rows in self.distributions:
            rows = rows[self.censored[rows] == 0]
            total += distribution.log_normalizer(observed[rows], self.std[rows]).sum()
        return float(total)

    def gaussian_approximation(self, predicted: Array, observed: Array) -> tuple[Array, Array]:
        errors, std = self.gaussian.gaussian_approximation(predicted, observed)
        rows = self._rows
        residuals, slopes = self._residuals(predicted, observed)
        # A limit that the prediction is far inside of says nothing, and has no slope.
        widest = 1e6 * (np.abs(predicted) + np.abs(observed) + self.std)
        std[rows] = 1 / np.maximum(slopes, 1 / widest)[rows]
        errors[rows] = -residuals[rows] * std[rows]
        return errors, std

    def simulated(self, predicted: Array, observed: Array, scores: Array) -> tuple[Array, Array]:
        """Return ``observed`` and ``censored``, with simulated values in the rows that have a distribution.

        A censored value keeps its limit, and only its side is simulated. ``scores`` are standard normal.
        """
        values = observed.copy()
        for distribution, rows in self.distributions:
            values[rows] = distribution.quantile(predicted[rows], self.std[rows], scores[rows])
        sides = np.where(values < observed, -1, 1) * np.abs(self.censored)
        return np.where(self.censored, observed, values), sides

    @cached_property
    def _rows(self) -> Array:
        """The rows that have a distribution."""
        return np.concatenate([rows for _, rows in self.distributions])

    def _residuals(self, predicted: Array, observed: Array) -> tuple[Array, Array]:
        """Return the residual and its slope for the rows that have a distribution, and zeros for the others."""
        result = np.zeros((2, len(observed)))
        for distribution, rows in self.distributions:
            result[:, rows] = distribution.residual(predicted[rows], observed[rows], self.std[rows])
            rows = rows[self.censored[rows] != 0]
            if len(rows):
                arguments = predicted[rows], observed[rows], self.std[rows], self.censored[rows]
                result[:, rows] = cast(ContinuousNoise, distribution).censored_residual(*arguments)
        return result[0], result[1]
