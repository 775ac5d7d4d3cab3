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
#: The scale of the hyperprior of a logarithm.
LOG_PRIOR_STD = 1.5
#: The rate of the hyperprior of an optional component's standard deviation, in units of its typical one.
OPTIONAL_PRIOR_RATE = 3.0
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
        is_drawn: whether the samples average over its variance and log scales.
        stated_variance: the variance that the user gave, if any. The fit may raise it, so that data which only
            contradict the prior are not taken for noise. The samples have the stated one.
    """

    optional = True
    is_drawn = True
    baseline = 0.0

    @property
    def penalty(self) -> float:
        """The amount by which the component must raise the log marginal likelihood."""
        return PENALTY

    @property
    def log_scale_bounds(self) -> list[tuple[float, float]]:
        """The lower and upper bound of each log scale."""
        return []

    @property
    def stated_variance(self) -> float | None:
        return None

    def variance_range(self, linear_model: LinearGaussianModel) -> VarianceRange:
        """Return the typical value and the bounds of the variance, for the data of ``linear_model``."""
        stated = self.stated_variance
        if stated is None:
            return VarianceRange(1.0, 1.0, 1.0)
        return VarianceRange(stated, stated, 1e30 * stated if linear_model.may_widen else stated)

    def hyperprior(self, log: float) -> tuple[float, float, float]:
        """Return the negative log hyperprior of the ``log`` of the variance over the typical one.

        Its slope follows, and a positive curvature for Newton's method. An optional standard deviation is exponential,
        the logarithm of a stated variance is half-Cauchy, and any other is normal.
        """
        if self.optional:
            value = OPTIONAL_PRIOR_RATE * np.exp(log / 2)
            return value, value / 2, value / 20  # A fifth of the true curvature lengthens the steps.
        if self.stated_variance is None:
            return 0.5 * (log / LOG_PRIOR_STD) ** 2, log / LOG_PRIOR_STD**2, LOG_PRIOR_STD**-2
        curvature = 2 / (LOG_PRIOR_STD**2 + log**2)
        return np.log1p((log / LOG_PRIOR_STD) ** 2), curvature * log, curvature

    @abstractmethod
    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        """Return the covariance of the super-observations for a variance of 1, or its diagonal if that is all.

        Discrete choices, such as Vecchia neighbours, must follow the log scales ``anchor``, so that the result is
        smooth in ``log_scales`` while ``anchor`` stays.
        """

    @abstractmethod
    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        """Return ``hyperparameters`` with this component, for its fitted ``variance`` and ``log_scales``."""

    def rescaled(self, values: Array, factor: float) -> Array:
        """Return the ``values`` with which an open prior has ``factor`` times the variance on short scales."""
        return values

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
        return 5 * PENALTY if self.of_parameter else 1.5 * PENALTY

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
class NoiseScale(VarianceComponent):
    """The noise of the data set with the sampled scale number ``index``. Its log scale is a normal score, stretched."""

    index: int

    optional = False
    log_scale_bounds = [(-7 * LOG_PRIOR_STD, 7 * LOG_PRIOR_STD)]  # noqa: RUF012

    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        prior, rows = linear_model.data.sampled_scales[self.index]
        variances = np.zeros(len(linear_model.data))
        variances[rows] = (linear_model.noise[rows] * prior(log_scales[0] / LOG_PRIOR_STD) / prior.median) ** 2
        return linear_model.superobs.variances(variances)

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        scores = list(hyperparameters.noise.scale_scores)
        scores[self.index] = float(log_scales[0] / LOG_PRIOR_STD)
        return replace(hyperparameters, noise=replace(hyperparameters.noise, scale_scores=scores))


@dataclass(frozen=True)
class StatedPrior(VarianceComponent):
    """The prior that the user gave whole for part ``index`` of the unknowns. Its variance is a factor on that."""

    index: int
    is_gaussian: bool

    optional = False
    baseline = stated_variance = 1.0

    def hyperprior(self, log: float) -> tuple[float, float, float]:
        """Any width is as likely as another for a prior that is not Gaussian, whose linearization hides its tails."""
        return super().hyperprior(log) if self.is_gaussian else (0.0, 0.0, 1e-3)

    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        return linear_model.stated_covariances[self.index]

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        return hyperparameters


@dataclass(frozen=True)
class ModelError(VarianceComponent):
    """An error of the PDE, whose variance is σ_r²."""

    #: Doubled, since extra noise looks much the same and is the milder assumption.
    penalty = 2 * PENALTY
    is_drawn = False

    def variance_range(self, linear_model: LinearGaussianModel) -> VarianceRange:
        """Return a range about the σ_r² that would blur the data by their typical variance."""
        largest = np.max(np.diag(linear_model.model_error) / linear_model.typical[linear_model.superobs.group]) or 1.0
        return VarianceRange.for_optional(1 / largest, NEGLIGIBLE_MODEL_ERROR / largest)

    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        return linear_model.model_error

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        return replace(hyperparameters, residual_variance=variance)
