"""What the settings left open, once it has been chosen."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

from rpickle_fd.observations.fitted_noise import FittedErrors
from rpickle_fd.priors.fields import GaussianField
from rpickle_fd.priors.kernels import Layered, Matern
from rpickle_fd.priors.prior import GaussianPrior
from rpickle_fd.runtime.arrays import Array
from .prior_specs import Belief

#: A held-out measurement this many standard deviations from its prediction conflicts with the rest.
CONFLICT = 5.0


@dataclass(frozen=True)
class ChosenPrior:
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
        kernel = Layered(Matern(self.smoothness, self.variance, self.length, self.axes), self.mean_variance, fine)
        return GaussianPrior(kernel, given_mean if self.mean is None else self.mean)


@dataclass(frozen=True)
class HeldOut:
    """Each measurement less what the others predict for it, and the standard deviation of that difference.

    ``wild`` has the places in these lists of those that lost their weight.
    """

    names: list[str]
    errors: list[float]
    deviations: list[float]
    groups: list[int]
    wild: list[int] = field(default_factory=list)

    @property
    def has_conflict(self) -> bool:
        return any(abs(error) > CONFLICT * std for error, std in zip(self.errors, self.deviations, strict=True))


@dataclass(frozen=True)
class Learned:
    """To first order, how many ``directions`` of each part of the unknowns the data fix.

    ``covariance`` is the posterior one of the unknown numbers, each in its prior's standard deviations.
    """

    directions: list[float]
    covariance: list[list[float]]


@dataclass(frozen=True, eq=False)
class Choice:
    """The outcome of the automatic choices, or a candidate for it.

    Attributes:
        priors: that of each part of the unknowns, or None for the user's own.
        residual_variance: σ_r² for a residual scaled by ``units``, which has one entry for each sub-space.
        errors: those of the measurements, beyond what was stated.
        fields: a parameter and its state that are near the MAP.
    """

    priors: list[ChosenPrior | None]
    residual_variance: float
    errors: FittedErrors
    units: list[float] = field(default_factory=list)
    fields: tuple[Array, Array] | None = None
    held_out: HeldOut | None = None
    notes: list[str] = field(default_factory=list)
    learned: Learned | None = None

    def with_prior(self, index: int, prior: ChosenPrior) -> "Choice":
        return replace(self, priors=[*self.priors[:index], prior, *self.priors[index + 1 :]])

    def priors_for(self, beliefs: list[Belief]) -> list[GaussianField]:
        """The prior of each part of the unknowns: the user's, or the chosen one."""
        return [
            belief.field or cast(ChosenPrior, chosen).prior(belief.mean).on(belief.part.space)
            for belief, chosen in zip(beliefs, self.priors, strict=True)
        ]
