"""What the settings left open, once it has been chosen."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.priors.fields import GaussianField
from rpickle_fd.priors.kernels import Matern, SumKernel
from rpickle_fd.priors.prior import GaussianPrior
from rpickle_fd.runtime.arrays import Array
from .posing.prior_specs import PriorSpec

#: A held-out measurement this many standard deviations from its prediction conflicts with the rest.
CONFLICT = 5.0


@dataclass(frozen=True)
class MaternHyperparameters:
    """A Matérn prior, the variance of its ``mean`` (None where that was given), and variation on the mesh's scale."""

    mean: float | None
    mean_variance: float
    smoothness: float
    variance: float
    fine_variance: float
    fine_length: float
    length: float | list[float]
    axes: list[list[float]] | None = None

    def prior(self, given_mean: Any) -> GaussianPrior:
        fine = Matern(0.5, self.fine_variance, self.fine_length) if self.fine_variance else None
        kernel = SumKernel(Matern(self.smoothness, self.variance, self.length, self.axes), self.mean_variance, fine)
        return GaussianPrior(kernel, given_mean if self.mean is None else self.mean)


@dataclass(frozen=True)
class LeaveOneOut:
    """Each measurement less what the others predict for it, and the standard deviation of that difference.

    ``outliers`` has the places in these lists of those that lost their weight.
    """

    names: list[str]
    errors: list[float]
    deviations: list[float]
    groups: list[int]
    outliers: list[int] = field(default_factory=list)

    @property
    def has_conflict(self) -> bool:
        return any(abs(error) > CONFLICT * std for error, std in zip(self.errors, self.deviations, strict=True))


@dataclass(frozen=True)
class DegreesOfFreedomForSignal:
    """To first order, how many ``directions`` of each part of the unknowns the data fix.

    ``covariance`` is the posterior one of the unknown numbers, each in its prior's standard deviations.
    """

    directions: list[float]
    covariance: list[list[float]]


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """The outcome of the automatic choices, or a candidate for it.

    Attributes:
        priors: that of each part of the unknowns, or None for the user's own.
        residual_variance: σ_r² for a residual scaled by ``units``, which has one entry for each sub-space.
        errors: those of the measurements, beyond what was stated.
        fields: a parameter and its state that are near the MAP.
    """

    priors: list[MaternHyperparameters | None]
    residual_variance: float
    errors: FittedNoise
    units: list[float] = field(default_factory=list)
    fields: tuple[Array, Array] | None = None
    held_out: LeaveOneOut | None = None
    notes: list[str] = field(default_factory=list)
    learned: DegreesOfFreedomForSignal | None = None

    def with_prior(self, index: int, prior: MaternHyperparameters) -> "Hyperparameters":
        return replace(self, priors=[*self.priors[:index], prior, *self.priors[index + 1 :]])

    def priors_for(self, prior_specs: list[PriorSpec]) -> list[GaussianField]:
        """The prior of each part of the unknowns: the user's, or the chosen one."""
        return [
            spec.field or cast(MaternHyperparameters, chosen).prior(spec.mean).on(spec.part.space)
            for spec, chosen in zip(prior_specs, self.priors, strict=True)
        ]
