"""A prior as inference sees it: a map from white noise to the unknowns."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from mpi4py import MPI

from rpickle_fd.linalg.linearized_map import LinearizedMap
from rpickle_fd.runtime.arrays import Array
from .fields import KernelField


class PriorMap(ABC):
    """The unknowns as a function y(ξ) of independent standard normal *coefficients* ξ, of which it has ``len``.

    The optimizer and the samplers work on ξ alone, so they need to know nothing else of a prior.
    """

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def field(self, coefficients: Array) -> Array:
        """Return y for one vector of coefficients, or a row of y for each row of them."""

    @abstractmethod
    def linearize(self, coefficients: Array) -> LinearizedMap:
        """Return y and its derivatives at one vector of coefficients."""

    @property
    @abstractmethod
    def gaussian(self) -> "CovarianceFactor":
        """The latent Gaussian field, of which y is a function at each node."""

    @abstractmethod
    def with_gaussian(self, factor: "CovarianceFactor") -> "PriorMap":
        """Return the same function of another latent field."""

    def transform(self, latent: Array) -> tuple[Array, Array, Array]:
        """Return y for the values of the ``latent`` field, and its first and second derivative at each node."""
        return latent, np.ones(len(latent)), np.zeros(len(latent))

    @property
    def unsmoothed(self) -> "PriorMap":
        """The map whose :meth:`linearize` gives the values of :meth:`field`. It is this one, unless y has jumps."""
        return self

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw the coefficients."""
        return rng.standard_normal(len(self))

    def shared_on_node(self, comm: MPI.Comm) -> Self:
        """Return this map with one copy of its large arrays for each node. Collective."""
        return self


class CovarianceFactor(PriorMap):
    """The map y = ``mean`` + L ξ of a Gaussian prior with the covariance L Lᵀ. A subclass decides how L is stored."""

    mean: Array

    @property
    def variance_fraction(self) -> float:
        """The share of the prior's variance that L holds."""
        return 1.0

    @property
    def gaussian(self) -> "CovarianceFactor":
        return self

    def with_gaussian(self, factor: "CovarianceFactor") -> PriorMap:
        return factor

    def for_field(self, field: KernelField) -> "CovarianceFactor":
        """Return a factor of ``field`` with as many coefficients, whose values this factor can all give too."""
        raise NotImplementedError(f"the kernel of a {type(self).__name__} is never estimated")

    def field_gradient(self, gradients: Array) -> Array:
        """Return the columns s for which Lᵀs is ``gradients``: gradients by the field, from those by ξ."""
        raise NotImplementedError(f"the kernel of a {type(self).__name__} is never estimated")

    @abstractmethod
    def times(self, coefficients: Array) -> Array:
        """Return L times a vector, or times the columns of a matrix."""

    @abstractmethod
    def transposed_times(self, values: Array) -> Array:
        """Return Lᵀ times a vector, or times the columns of a matrix."""

    @abstractmethod
    def coefficients_of(self, field: Array) -> Array:
        """Return the smallest coefficients whose y is nearest to ``field``."""

    def field(self, coefficients: Array) -> Array:
        return self.mean + self.times(coefficients.T).T

    def linearize(self, coefficients: Array) -> LinearizedMap:
        return LinearizedMap(self.mean + self.times(coefficients), self.times, self.transposed_times)
