"""The hyperparameters of a problem, as they were estimated. The folder ``hyperparameters/`` estimates them."""

from dataclasses import dataclass, field, replace
from typing import Any

from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.priors.kernels import Matern, SumKernel
from rpickle_fd.priors.prior import GaussianPrior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import storable
from rpickle_fd.runtime.findings import Finding

#: An observation conflicts with the others if it is this many standard deviations from their prediction of it.
CONFLICT = 5.0


@storable("matern_hyperparameters")
@dataclass(frozen=True)
class MaternHyperparameters:
    """The prior of one field: a Matérn kernel, an uncertain constant mean, and variation on the scale of the mesh.

    Attributes:
        smoothness, variance, length, axes: the arguments of :class:`Matern`.
        mean, mean_variance: the estimated constant mean and its variance. ``mean`` is None if the user gave one.
        fine_variance, fine_length: the exponential kernel of the variation on the scale of the mesh, a nugget.
    """

    smoothness: float
    variance: float
    length: Any
    axes: list[list[float]] | None = None
    mean: float | None = None
    mean_variance: float = 0.0
    fine_variance: float = 0.0
    fine_length: float = 0.0

    def prior(self, given_mean: Any) -> GaussianPrior:
        """Return the prior. ``given_mean`` is the user's, and counts if none was estimated."""
        fine = Matern(0.5, self.fine_variance, self.fine_length) if self.fine_variance else None
        kernel = SumKernel(Matern(self.smoothness, self.variance, self.length, self.axes), self.mean_variance, fine)
        return GaussianPrior(kernel, given_mean if self.mean is None else self.mean)


@storable("leave_one_out")
@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """Leave-one-out predictions of the linearized problem, for the observations ``rows``.

    Attributes:
        errors: each observed value less what the others predict for it.
        deviations: the predicted standard deviation of each error.
    """

    rows: Array
    errors: Array
    deviations: Array

    @property
    def has_conflict(self) -> bool:
        """Whether any observation is more than ``CONFLICT`` standard deviations from its prediction."""
        return bool((abs(self.errors) > CONFLICT * self.deviations).any())


@storable("degrees_of_freedom_for_signal")
@dataclass(frozen=True, eq=False)
class DegreesOfFreedomForSignal:
    """What the observations tell of the unknowns, to first order (Rodgers, Inverse Methods for Atmospheric Sounding).

    Attributes:
        by_unknown: by the name of each number or scalar field, how many of its directions the observations fix.
        scalar_names: the names of the unknown numbers.
        scalar_covariance: the posterior covariance of those, each measured in its prior's standard deviation.
    """

    by_unknown: dict[str, float]
    scalar_names: list[str]
    scalar_covariance: Array


@storable("hyperparameters")
@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """Everything that the user left open, with what its estimation showed of the observations.

    Attributes:
        priors: one for each number or scalar field of the unknowns, or None where the user gave the whole prior.
        residual_variance: σ_r², the variance of the model's error, for a residual scaled by ``state_units``.
        noise: the noise of the observations beyond what was stated, and their outliers.
        state_units: the prior standard deviation of each sub-space of a steady state.
        linearization_point: unknowns y near the MAP, and their state u.
        model_error_effect: on request, the variance that σ_r = 1 would add to each leave-one-out prediction, as a
            share of the variance that it has.
    """

    priors: list[MaternHyperparameters | None]
    residual_variance: float
    noise: FittedNoise
    state_units: list[float] = field(default_factory=list)
    linearization_point: tuple[Array, Array] | None = None
    leave_one_out: LeaveOneOut | None = None
    degrees_of_freedom: DegreesOfFreedomForSignal | None = None
    model_error_effect: Array | None = None
    findings: list[Finding] = field(default_factory=list)

    def with_prior(self, index: int, prior: MaternHyperparameters) -> "Hyperparameters":
        """Return a copy with another ``prior`` for part ``index`` of the unknowns."""
        return replace(self, priors=[*self.priors[:index], prior, *self.priors[index + 1 :]])
