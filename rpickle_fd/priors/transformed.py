"""Priors that are a function of a latent Gaussian field at each node: a given marginal distribution, or facies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.special import expit, ndtri

from rpickle_fd.linalg.linearized_map import LinearizedMap
from rpickle_fd.linalg.quantile_map import QuantileMap
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.files.records import storable
from .maps import CovarianceFactor, PriorMap

#: For minimization, the steps between facies are logistic curves of this scale, in normal scores. The first descent has
#: the second scale, with which a measurement has a slope wherever it starts.
SMOOTHING, FIRST_SMOOTHING = 0.1, 0.5


@storable("facies")
@dataclass(frozen=True, eq=False)
class Facies:
    """The step function that gives the ``values`` in turn, as a normal score passes each of the ``thresholds``."""

    values: Array
    thresholds: Array

    def __call__(self, scores: Array) -> Array:
        """Return the value of the facies for each of the normal ``scores``."""
        return self.values[np.searchsorted(self.thresholds, scores)]

    @property
    def spread(self) -> float:
        """The standard deviation of the values."""
        return float(self.values.std())

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self.values.min(), self.values.max()

    def derivatives(self, scores: Array, smoothing: float) -> tuple[Array, Array, Array]:
        """Return the smoothed step function at the ``scores``, and its first and second derivatives.

        Values of one sign are blended geometrically, since a conductivity's contrast may be many decades.
        """
        passed = expit((scores[:, None] - self.thresholds) / smoothing)
        slopes = passed * (1 - passed) / smoothing
        is_geometric = self.values.min() * self.values.max() > 0
        rises = np.diff(np.log(np.abs(self.values)) if is_geometric else self.values)
        risen, first, second = passed @ rises, slopes @ rises, slopes * (1 - 2 * passed) / smoothing @ rises
        if not is_geometric:
            return self.values[0] + risen, first, second
        value = self.values[0] * np.exp(risen)
        return value, value * first, value * (second + first**2)


#: A function of a standard normal variable.
Marginal: TypeAlias = QuantileMap | Facies


class CopulaPrior:
    """A field with a given distribution at each point, whose normal scores are a Gaussian field (a Gaussian copula).

    The posterior is that of the field itself, and direct measurements are values of it.

    Args:
        covariance: the covariance of the normal scores, as for :class:`GaussianPrior`. Only its correlation counts.
        marginal: a continuous SciPy distribution, with its parameters.

    Raises:
        InputError: if ``marginal`` is not such a distribution.

    Example:
        >>> porosity = rp.CopulaPrior(rp.Matern(1.5, 1, 0.2), stats.uniform(0.1, 0.3))
    """

    marginal: Marginal

    def __init__(self, covariance: Any, marginal: Any) -> None:
        self.covariance = covariance
        self.marginal = QuantileMap.of(marginal, "the marginal of a CopulaPrior")


class FaciesPrior(CopulaPrior):
    """A field that has one of a few values at each node: a truncated Gaussian field.

    A facies borders only on those next to it in ``values``, wherever the mesh resolves them. See Matheron et al., SPE
    16753 (1987).

    Args:
        covariance: the covariance of the Gaussian field, as for :class:`GaussianPrior`. Only its correlation counts.
        values: the field's value in each facies.
        proportions: the prior probability of each facies at a point. They add up to 1.

    Raises:
        InputError: unless there are two or more different values, each with a positive proportion.

    Example:
        >>> conductivity = rp.FaciesPrior(rp.Matern(2.5, 1, 0.2), values=[1, 50], proportions=[0.7, 0.3])
    """

    def __init__(self, covariance: Any, values: ArrayLike, proportions: ArrayLike) -> None:
        try:
            values, shares = np.array([values, proportions], dtype=float)
        except (TypeError, ValueError):
            raise InputError("values and proportions must be two lists of numbers, with one for each facies") from None
        if values.ndim != 1 or not np.isfinite(values).all() or len(set(values)) < 2:
            raise InputError(f"the facies need two or more different, finite values, not {values.tolist()}")
        if not (shares > 0).all() or not np.isclose(shares.sum(), 1, atol=0.011):
            raise InputError(f"the proportions of the facies must be positive and add up to 1, not {shares.tolist()}")
        self.covariance = covariance
        self.marginal = Facies(values, ndtri(np.cumsum(shares / shares.sum())[:-1]))


@storable("nodal_transform")
@dataclass(frozen=True, eq=False)
class NodalTransform:
    """The ``marginal`` at the entries ``place`` of the unknowns, where the latent field has the deviation ``std``."""

    place: slice
    marginal: Marginal
    std: Array | float


@storable("transformed_prior")
@dataclass(frozen=True, eq=False)
class TransformedPrior(PriorMap):
    """The ``latent`` Gaussian field, with ``transforms`` applied to some of its parts.

    With a ``smoothing``, :meth:`linearize` gives facies smoothed steps, and so differs from :meth:`field`. With 0 its
    values are exact, and only its slopes are those of smoothed steps.
    """

    latent: CovarianceFactor
    transforms: Sequence[NodalTransform]
    smoothing: float = SMOOTHING

    def __len__(self) -> int:
        return len(self.latent)

    @property
    def gaussian(self) -> CovarianceFactor:
        return self.latent

    @cached_property
    def unsmoothed(self) -> PriorMap:
        has_steps = any(isinstance(each.marginal, Facies) for each in self.transforms)
        return replace(self, smoothing=0.0) if has_steps and self.smoothing else self

    def with_gaussian(self, factor: CovarianceFactor) -> PriorMap:
        return replace(self, latent=factor)

    def field(self, coefficients: Array) -> Array:
        values = self.latent.field(coefficients)
        for each in self.transforms:
            values[..., each.place] = each.marginal(values[..., each.place] / each.std)
        return values

    def transform(self, latent: Array) -> tuple[Array, Array, Array]:
        values, slopes, curvatures = super().transform(latent.copy())
        for each in self.transforms:
            smoothing = [self.smoothing or SMOOTHING] if isinstance(each.marginal, Facies) else []
            values[each.place], first, second = each.marginal.derivatives(latent[each.place] / each.std, *smoothing)
            slopes[each.place], curvatures[each.place] = first / each.std, second / each.std**2
        return values, slopes, curvatures

    def linearize(self, coefficients: Array) -> LinearizedMap:
        latent = self.latent
        values, slopes, curvatures = self.transform(latent.field(coefficients))
        return LinearizedMap(
            values if self.smoothing else self.field(coefficients),
            lambda direction: (slopes * latent.times(direction).T).T,
            lambda weights: latent.transposed_times((slopes * weights.T).T),
            lambda weights, direction: latent.transposed_times((weights * curvatures * latent.times(direction).T).T),
        )

    def draw(self, rng: np.random.Generator) -> Array:
        return self.latent.draw(rng)

    def shared_on_node(self, comm: MPI.Comm) -> "TransformedPrior":
        return replace(self, latent=self.latent.shared_on_node(comm))


def transformed(latent: CovarianceFactor, transforms: Sequence[NodalTransform]) -> PriorMap:
    """Return the prior of the ``latent`` field with these ``transforms``, of which there may be none."""
    return TransformedPrior(latent, transforms) if transforms else latent
