"""The hyperparameters of a problem, as they were estimated. The folder ``hyperparameters/`` estimates them."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from scipy.spatial.distance import cdist

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.linalg.quantile_map import QuantileMap
from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.priors.fields import KernelField
from rpickle_fd.priors.kernels import Matern, SumKernel
from rpickle_fd.priors.normal import PriorMean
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
        scores: for a ``variance`` or a ``length`` with a distribution, the normal score of its value under that.
    """

    smoothness: float
    variance: float
    length: Any
    axes: list[list[float]] | None = None
    mean: float | None = None
    mean_variance: float = 0.0
    fine_variance: float = 0.0
    fine_length: float = 0.0
    scores: dict[str, float] = field(default_factory=dict)

    def with_scores(self, scores: dict[str, float], hyperpriors: dict[str, QuantileMap]) -> "MaternHyperparameters":
        """Return a copy whose variance or length is the quantile of its hyperprior for these normal ``scores``."""
        values: dict[str, Any] = {name: float(hyperpriors[name](score)) for name, score in scores.items()}
        return replace(self, scores=scores, **values)

    def on(self, space: Space, given_mean: float | PriorMean | None) -> KernelField:
        """Return the prior in ``space``. ``given_mean`` is the user's, and counts if none was estimated."""
        fine = Matern(0.5, self.fine_variance, self.fine_length) if self.fine_variance else None
        kernel = SumKernel(Matern(self.smoothness, self.variance, self.length, self.axes), self.mean_variance, fine)
        return cast(KernelField, GaussianPrior(kernel, given_mean if self.mean is None else self.mean).on(space))


@storable("lens")
@dataclass(frozen=True)
class Lens:
    """A local anomaly of a field, which makes a surprising measurement of it right.

    Attributes:
        row: the measurement, among the observations.
        part: the index of the field among the parts of the unknowns.
        nodes: the nodes that the measurement reads. The anomaly has its whole ``amplitude`` there.
        radius: the standard deviation of the Gaussian bell by which it falls off from them.
    """

    row: int
    part: int
    nodes: tuple[int, ...]
    amplitude: float
    radius: float

    def on(self, space: Space) -> Array:
        """Return the anomaly at the nodes of ``space``."""
        places = space.embedding.places
        return self.amplitude * np.exp(-0.5 * (cdist(places, places[list(self.nodes)]).min(axis=1) / self.radius) ** 2)


@storable("hyperparameter_draw")
@dataclass(frozen=True)
class HyperparameterDraw:
    """Values of the hyperparameters that differ between the samples. The fields are as in :class:`Hyperparameters`."""

    priors: list[MaternHyperparameters | None]
    noise: FittedNoise
    lenses: list[Lens]

    def lenses_of(self, part: int) -> list[Lens]:
        """Return the lenses of one ``part`` of the unknowns."""
        return [each for each in self.lenses if each.part == part]


@storable("averaging")
@dataclass(frozen=True, eq=False)
class Averaging:
    """The posterior of the hyperparameters, as ``draws`` with ``weights``, over which the samples average.

    Attributes:
        current: the values in the problem that has this averaging.
        given_means: for each part of the unknowns, the mean that the user gave for a prior that is otherwise open.
        hyperpriors: for each part, the distribution that the user gave for its ``variance`` or ``length``, by name.
    """

    current: HyperparameterDraw
    draws: list[HyperparameterDraw]
    weights: Array
    given_means: list[float | PriorMean | None]
    hyperpriors: list[dict[str, QuantileMap]]

    @property
    def has_hyperpriors(self) -> bool:
        """Whether the user gave the distribution of any hyperparameter, be it a prior's or the noise's."""
        return any(self.hyperpriors) or bool(self.current.noise.scale_scores)

    @property
    def groups_with_extra_noise(self) -> list[int]:
        """The groups of observations that have extra noise in any draw."""
        return np.flatnonzero(np.any([each.noise.extra_variances for each in self.draws], axis=0)).tolist()


@storable("suspect")
@dataclass(frozen=True)
class Suspect:
    """An observation that is off by ``error``, with the probabilities that it is an ``outlier`` and in a ``lens``."""

    row: int
    error: float
    outlier: float = 0.0
    lens: float = 0.0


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
        lenses: the local anomalies that are added to the means of the priors.
        averaging: the posterior of the hyperparameters, unless it is all on these values.
        suspects: the observations that may be outliers, or in a lens.
        state_units: the prior standard deviation of each sub-space of a steady state.
        linearization_point: unknowns y near the MAP, and their state u.
        latent_point: the latent Gaussian field at that point. It is y itself, for a Gaussian prior.
        model_error_effect: on request, the variance that σ_r = 1 would add to each leave-one-out prediction, as a
            share of the variance that it has.
    """

    priors: list[MaternHyperparameters | None]
    residual_variance: float
    noise: FittedNoise
    lenses: list[Lens] = field(default_factory=list)
    averaging: Averaging | None = None
    suspects: list[Suspect] = field(default_factory=list)
    state_units: list[float] = field(default_factory=list)
    linearization_point: tuple[Array, Array] | None = None
    latent_point: Array | None = None
    leave_one_out: LeaveOneOut | None = None
    degrees_of_freedom: DegreesOfFreedomForSignal | None = None
    model_error_effect: Array | None = None
    findings: list[Finding] = field(default_factory=list)

    @property
    def as_draw(self) -> HyperparameterDraw:
        """The values that may differ between the samples."""
        return HyperparameterDraw(self.priors, self.noise, self.lenses)

    def with_prior(self, index: int, prior: MaternHyperparameters) -> "Hyperparameters":
        """Return a copy with another ``prior`` for part ``index`` of the unknowns."""
        return replace(self, priors=[*self.priors[:index], prior, *self.priors[index + 1 :]])
