"""The distributions of noise that a user can state. Each writes its density as exp(−½ r² − a constant)."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special, stats

from rpickle_fd.linalg.quantile_map import QuantileMap, is_distribution
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import require_positive
from rpickle_fd.runtime.files.records import storable

#: The logarithm of a prediction is continued by its tangent below this share of the observed value, where the
#: likelihood is nil. A minimization can then return from a prediction that is zero or negative.
LEAST_RATIO = 1e-8
#: The residual of a count of zero is √(2 (rate + this)), whose slope stays finite as the rate goes to zero.
ZERO_COUNT_OFFSET = 0.1


class NoiseDistribution(ABC):
    """The distribution of an observed value about its prediction. The methods take an array entry for each value.

    Attributes:
        scale: a number, an array, or the :class:`QuantileMap` of a scale that is sampled.
        label: what messages call the distribution.
        is_additive: whether the scale has the units of the values.
        possible_values: the values that can be observed, in words.
    """

    scale: Any
    label: str
    is_additive = True
    possible_values = "finite"

    def __post_init__(self) -> None:
        if is_distribution(self.scale):
            object.__setattr__(self, "scale", QuantileMap.of_positive(self.scale, "the scale of the noise"))

    @property
    def is_sampled(self) -> bool:
        """Whether the scale has a prior distribution, and is sampled."""
        return isinstance(self.scale, QuantileMap)

    @property
    def light_tailed(self) -> "NoiseDistribution":
        """The distribution itself; or if its tails are heavy, one with which far values still attract a descent."""
        return self

    def with_scale(self, scale: Array | None) -> Self:
        """Return a copy with another ``scale``, unless the scale is sampled."""
        result = copy.copy(self)
        vars(result)["scale"] = self.scale if self.is_sampled else scale
        return result

    def is_possible(self, observed: Array) -> Array:
        """Return a mask of the ``observed`` values that this distribution can give."""
        return np.isfinite(observed)

    @abstractmethod
    def residual(self, predicted: Array, observed: Array, scale: Array) -> tuple[Array, Array]:
        """Return the residual r, and its derivative with respect to the prediction."""

    @abstractmethod
    def log_normalizer(self, observed: Array, scale: Array) -> Array:
        """Return the negative log density of the ``observed`` values, less ½ r²."""

    @abstractmethod
    def quantile(self, predicted: Array, scale: Array, scores: Array) -> Array:
        """Return the observed values that correspond to the standard normal ``scores``."""


class ContinuousNoise(NoiseDistribution):
    """Noise that is symmetric once it is standardized, and so can be censored. By default it is Gaussian."""

    def residual(self, predicted: Array, observed: Array, scale: Array) -> tuple[Array, Array]:
        return self._standardized(predicted, observed, scale)

    def log_normalizer(self, observed: Array, scale: Array) -> Array:
        return np.log(scale) - self._log_density(np.zeros(1))

    def quantile(self, predicted: Array, scale: Array, scores: Array) -> Array:
        return predicted + scale * scores

    def censored_residual(self, predicted: Array, limit: Array, scale: Array, side: Array) -> tuple[Array, Array]:
        """Return r and its derivative, where exp(−½ r²) is the probability of a value on that ``side`` of the limit.

        ``side`` is −1 for a value below the ``limit``, and 1 for one above it.
        """
        error, slope = self._standardized(predicted, limit, scale)
        log_probability = self._log_cdf(side * error)
        size = np.sqrt(-2 * log_probability)
        hazard = np.exp(self._log_density(error) - log_probability)
        return -side * size, np.divide(hazard * slope, size, out=np.zeros(len(size)), where=size > 0)

    def _standardized(self, predicted: Array, observed: Array, scale: Array) -> tuple[Array, Array]:
        """Return the standardized error, and its derivative with respect to the prediction."""
        return (predicted - observed) / scale, 1 / scale

    def _log_density(self, error: Array) -> Array:
        """Return the log density of a standardized ``error``."""
        return -0.5 * (error**2 + np.log(2 * np.pi))

    def _log_cdf(self, error: Array) -> Array:
        """Return the logarithm of the cumulative distribution function at a standardized ``error``."""
        return special.log_ndtr(error)


@storable("gaussian_distribution")
@dataclass(frozen=True, eq=False)
class Gaussian(ContinuousNoise):
    """Gaussian noise. With a number or an array as its scale, it is the same as that number or array alone.

    Args:
        scale: the standard deviation; or a SciPy distribution, which is then its prior. Each data set has one such
            scale, which is sampled.

    Example:
        >>> heads = rp.Observations(points, values, rp.noise.Gaussian(stats.halfcauchy()))
    """

    scale: Any
    label = "Gaussian"


@storable("student_t_distribution")
@dataclass(frozen=True, eq=False)
class StudentT(ContinuousNoise):
    """Student's t noise, whose heavy tails give a stray value little weight.

    Args:
        scale: the factor on the standard t variable: a number, an array or a SciPy distribution, as for
            :class:`Gaussian`.
        dof: the degrees of freedom. 1 is the Cauchy distribution.

    Example:
        >>> heads = rp.Observations(points, values, rp.noise.StudentT(0.4, dof=3))
    """

    scale: Any
    dof: float
    label = "Student-t"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("dof", self.dof)

    @property
    def light_tailed(self) -> NoiseDistribution:
        return Gaussian(self.scale)

    def residual(self, predicted: Array, observed: Array, scale: Array) -> tuple[Array, Array]:
        error, slope = self._standardized(predicted, observed, scale)
        square = np.maximum(error**2 / self.dof, 1e-200)
        shrinking = np.sqrt((1 + 1 / self.dof) * np.log1p(square) / square)
        return shrinking * error, slope * (1 + 1 / self.dof) / ((1 + square) * shrinking)

    def quantile(self, predicted: Array, scale: Array, scores: Array) -> Array:
        return predicted + scale * special.stdtrit(self.dof, special.ndtr(scores))

    def _log_density(self, error: Array) -> Array:
        at_zero = -special.betaln(0.5, self.dof / 2) - 0.5 * np.log(self.dof)
        return at_zero - (self.dof + 1) / 2 * np.log1p(error**2 / self.dof)

    def _log_cdf(self, error: Array) -> Array:
        tail = np.maximum(special.stdtr(self.dof, -np.abs(error)), 1e-300)
        return np.where(error < 0, np.log(tail), np.log1p(-tail))


@storable("log_normal_distribution")
@dataclass(frozen=True, eq=False)
class LogNormal(ContinuousNoise):
    """Multiplicative noise: the logarithm of a value is normal about that of its prediction, which is its median.

    Args:
        scale: the standard deviation of the natural logarithm: a number, an array or a SciPy distribution, as for
            :class:`Gaussian`.

    Example:
        >>> solute = rp.Observations(points, [0.5, 2.3, 10.0], rp.noise.LogNormal(0.6), censored=["<", "", ">"])
    """

    scale: Any
    label = "log-normal"
    is_additive = False
    possible_values = "positive; give a value below a detection limit as that limit, with censored='<'"

    def is_possible(self, observed: Array) -> Array:
        return observed > 0

    def log_normalizer(self, observed: Array, scale: Array) -> Array:
        return super().log_normalizer(observed, scale) + np.log(observed)

    def quantile(self, predicted: Array, scale: Array, scores: Array) -> Array:
        return np.maximum(predicted, 1e-150) * np.exp(scale * scores)

    def _standardized(self, predicted: Array, observed: Array, scale: Array) -> tuple[Array, Array]:
        logarithm, slope = _continued_log(predicted / observed)
        return logarithm / scale, slope / (observed * scale)


@storable("poisson_distribution")
@dataclass(frozen=True, eq=False)
class Poisson(NoiseDistribution):
    """Counts, whose expected value is the prediction. For an exposure, observe ``expression=exposure * u``.

    A negative prediction counts as an expected value of zero.
    The residual is the deviance residual (McCullagh and Nelder, Generalized Linear Models (1989), section 2.4).

    Example:
        >>> photons = rp.Observations(points, counts, rp.noise.Poisson())
    """

    scale = 1.0
    label = "Poisson"
    is_additive = False
    possible_values = "whole numbers from 0 on"

    def is_possible(self, observed: Array) -> Array:
        return (observed >= 0) & (observed == np.round(observed))

    @np.errstate(invalid="ignore", divide="ignore")
    def residual(self, predicted: Array, observed: Array, scale: Array) -> tuple[Array, Array]:
        root = np.sqrt(np.maximum(observed, 1.0))
        ratio = predicted / np.maximum(observed, 1.0)
        logarithm, log_slope = _continued_log(ratio)
        excess = ratio - 1
        is_close = np.abs(excess) < 1e-4  # The series keeps the digits that the difference would lose.
        deviance = np.where(is_close, excess - excess**2 / 3, np.sign(excess) * np.sqrt(2 * (excess - logarithm)))
        slope = np.where(is_close, 1 - 2 * excess / 3, (1 - log_slope) / deviance)
        of_zero = np.sqrt(2 * (np.maximum(predicted, 0.0) + ZERO_COUNT_OFFSET))
        is_zero = observed == 0
        return np.where(is_zero, of_zero, root * deviance), np.where(is_zero, (predicted > 0) / of_zero, slope / root)

    def log_normalizer(self, observed: Array, scale: Array) -> Array:
        of_counts = observed - special.xlogy(observed, observed) + special.gammaln(observed + 1)
        return of_counts - ZERO_COUNT_OFFSET * (observed == 0)

    def quantile(self, predicted: Array, scale: Array, scores: Array) -> Array:
        return stats.poisson.ppf(special.ndtr(scores), np.maximum(predicted, 1e-150))


@np.errstate(invalid="ignore")
def _continued_log(ratio: Array) -> tuple[Array, Array]:
    """Return the logarithm of ``ratio`` and its derivative, both continued by the tangent below ``LEAST_RATIO``."""
    held = np.maximum(ratio, LEAST_RATIO)
    return np.log(held) + (ratio - held) / held, 1 / held
