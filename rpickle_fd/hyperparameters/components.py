"""The causes of variation that may be fitted to the measurements. Each gives them a covariance, times a factor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from rpickle_fd.inference.hyperparameters import Hyperparameters
from rpickle_fd.runtime.arrays import Array
from .linear_model import LinearGaussianModel

#: What an account pays for a number that it adds: that must make the data e³, or 20, times as likely.
PENALTY = 3.0
#: Scatter does nothing below this share of the variance of its group's least noise, and an error of the model below
#: this share of its typical variance.
NEGLIGIBLE_EXTRA_NOISE, NEGLIGIBLE_MODEL_ERROR = 0.01, 1e-14
#: The factor of an extra may be this many times its typical one. Its fit starts at this share of that.
HIGHEST_OPTIONAL, INITIAL_OPTIONAL = 20.0, 2.5e-3


@dataclass(frozen=True)
class VarianceRange:
    """That of a term's factor."""

    typical: float
    lowest: float
    highest: float

    @classmethod
    def for_optional(cls, typical: float, negligible: float) -> "VarianceRange":
        return cls(typical, min(negligible, 1e-3 * typical), HIGHEST_OPTIONAL * typical)


class VarianceComponent(ABC):
    """Terms are equal if they stand for the same cause. The numbers of a ``log_scales`` are logarithms, near 0 by its prior.

    Attributes:
        extra: whether the factor is likely to be zero. Then the term is left out unless it earns its price.
        held: the factor with which the term is in a view's covariance already.
    """

    optional = True
    baseline = 0.0

    @property
    def penalty(self) -> float:
        """By how much it must raise the log likelihood."""
        return PENALTY

    @property
    def log_scale_bounds(self) -> list[tuple[float, float]]:
        return []

    @abstractmethod
    def variance_range(self, linear_model: LinearGaussianModel) -> VarianceRange: ...

    @abstractmethod
    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        """That of the summary for a factor of 1, or its diagonal. It is smooth in ``log_scales`` while ``anchor`` stays."""

    @abstractmethod
    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        """``hyperparameters`` with this term."""

    def initial_values(self, linear_model: LinearGaussianModel) -> Array:
        """The factor with which an extra is first tried."""
        return np.array([INITIAL_OPTIONAL * self.variance_range(linear_model).typical])


#: The terms that are to explain the data, each with its factor and then its shape.
CovarianceModel: TypeAlias = dict[VarianceComponent, Array]


@dataclass(frozen=True)
class ExtraNoise(VarianceComponent):
    """Independent errors of one group of measurements, beyond their stated noise."""

    group: int
    of_parameter: bool = field(default=False, compare=False)

    @property
    def penalty(self) -> float:
        """A rough field explains the parameter's just as well, and keeps the measured values in its intervals."""
        return 5 * PENALTY if self.of_parameter else PENALTY

    def variance_range(self, linear_model: LinearGaussianModel) -> VarianceRange:
        least = linear_model.scales.noise[linear_model.data.group == self.group].min()
        return VarianceRange.for_optional(linear_model.typical[self.group], NEGLIGIBLE_EXTRA_NOISE * least**2)

    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        return linear_model.superobs.variances((linear_model.data.group == self.group).astype(float))

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        extra_variances = list(hyperparameters.noise.extra_variances)
        extra_variances[self.group] = variance
        return replace(hyperparameters, noise=replace(hyperparameters.noise, extra_variances=extra_variances))


@dataclass(frozen=True)
class ModelError(VarianceComponent):
    """An error of the PDE, whose factor is σ_r²."""

    @property
    def penalty(self) -> float:
        """It looks much like scatter, which is the milder thing to assume."""
        return 2 * PENALTY

    def variance_range(self, linear_model: LinearGaussianModel) -> VarianceRange:
        """Its typical size is that which would blur the data by their typical variance."""
        largest = np.max(np.diag(linear_model.model_error) / linear_model.typical[linear_model.superobs.group]) or 1.0
        return VarianceRange.for_optional(1 / largest, NEGLIGIBLE_MODEL_ERROR / largest)

    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        return linear_model.model_error

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        return replace(hyperparameters, residual_variance=variance)
