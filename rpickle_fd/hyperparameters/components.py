"""Variance components: the sources of variation that may be fitted to the observations.

Each adds a variance times a known matrix to the covariance of the super-observations.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from rpickle_fd.inference.hyperparameters import Hyperparameters
from rpickle_fd.runtime.arrays import Array
from .linear_model import LinearGaussianModel

#: The penalty for each added hyperparameter: it must make the data e³, or 20, times as likely.
PENALTY = 3.0
#: Extra noise is negligible below this share of the variance of its group's least noise, and a model error below this
#: share of its typical variance.
NEGLIGIBLE_EXTRA_NOISE, NEGLIGIBLE_MODEL_ERROR = 0.01, 1e-14
#: The variance of an optional component may be this many times its typical one. Its fit starts at this share of that.
HIGHEST_OPTIONAL, INITIAL_OPTIONAL = 20.0, 2.5e-3


@dataclass(frozen=True)
class VarianceRange:
    """The bounds of a component's variance, and the typical value to which its hyperprior is scaled."""

    typical: float
    lowest: float
    highest: float

    @classmethod
    def for_optional(cls, typical: float, negligible: float) -> "VarianceRange":
        """Return the range of an optional component, which has no effect below the variance ``negligible``."""
        return cls(typical, min(negligible, 1e-3 * typical), HIGHEST_OPTIONAL * typical)


class VarianceComponent(ABC):
    """One source of variation. Two components are equal if they stand for the same source.

    Beside its variance it may have *log scales*, such as the logarithm of a correlation length over a typical one.
    Their hyperprior is centred on 0.

    Attributes:
        optional: whether the variance is likely to be zero. The component is then left out unless it gains more than
            its penalty.
        baseline: the variance with which the linear model's fixed covariance holds the component already.
    """

    optional = True
    baseline = 0.0

    @property
    def penalty(self) -> float:
        """The amount by which the component must raise the log marginal likelihood."""
        return PENALTY

    @property
    def log_scale_bounds(self) -> list[tuple[float, float]]:
        """The lower and upper bound of each log scale."""
        return []

    @abstractmethod
    def variance_range(self, linear_model: LinearGaussianModel) -> VarianceRange:
        """Return the typical value and the bounds of the variance, for the data of ``linear_model``."""

    @abstractmethod
    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        """Return the covariance of the super-observations for a variance of 1, or its diagonal if that is all.

        Discrete choices, such as Vecchia neighbours, must follow the log scales ``anchor``, so that the result is
        smooth in ``log_scales`` while ``anchor`` stays.
        """

    @abstractmethod
    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        """Return ``hyperparameters`` with this component, for its fitted ``variance`` and ``log_scales``."""

    def initial_values(self, linear_model: LinearGaussianModel) -> Array:
        """Return the variance and the log scales from which the fit of a new component starts."""
        variance = INITIAL_OPTIONAL * self.variance_range(linear_model).typical
        return np.append(variance, np.zeros(len(self.log_scale_bounds)))


#: The components that are to explain the data, each with an array of its variance and then its log scales.
CovarianceModel: TypeAlias = dict[VarianceComponent, Array]


@dataclass(frozen=True)
class ExtraNoise(VarianceComponent):
    """Independent errors of one group of measurements, beyond their stated noise."""

    group: int
    of_parameter: bool = field(default=False, compare=False)

    @property
    def penalty(self) -> float:
        """The penalty is high for the parameter: a rough field fits as well, with the data in its intervals."""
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
    """An error of the PDE, whose variance is σ_r²."""

    #: Doubled, since extra noise looks much the same and is the milder assumption.
    penalty = 2 * PENALTY

    def variance_range(self, linear_model: LinearGaussianModel) -> VarianceRange:
        """Return a range about the σ_r² that would blur the data by their typical variance."""
        largest = np.max(np.diag(linear_model.model_error) / linear_model.typical[linear_model.superobs.group]) or 1.0
        return VarianceRange.for_optional(1 / largest, NEGLIGIBLE_MODEL_ERROR / largest)

    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        return linear_model.model_error

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        return replace(hyperparameters, residual_variance=variance)
