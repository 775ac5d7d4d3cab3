"""The Matérn priors that one field may have, as far as the user left them open."""

import numpy as np

from ..arrays import Array
from ..data.measurements import Measurements
from ..priors.fields import KernelField
from ..priors.kernels import Matern
from ..priors.roots import Roots
from ..problem.beliefs import Belief
from ..problem.choice import ChosenPrior
from .hyperparameters import EVIDENCE, TYPICAL_LENGTH
from .variances import Term

#: Kernels are evaluated whole on up to this many nodes, and through a sparse root on more.
DENSE_NODES = 1000
#: The smoothness of the first candidate, and of variation on the scale of the mesh.
ROUGHEST = 0.5
#: The correlation length of that variation, as a share of the nodes' spacing.
FINE_LENGTH = 0.2
#: Its variance does nothing below this share of the field's.
NEGLIGIBLE_FINE = 1e-8


class OpenField:
    """A field whose prior is being chosen.

    The methods' ``sensitivity`` is S, the derivative of the measurements, with a row for each of this field's nodes.
    A covariance C of the field gives them the covariance SᵀC S.

    Attributes:
        direct: the field's own measurements, less the mean that was given.
        mean: the mean that was given, or else the average of those measurements.
        typical: the variance on which the search is centred.
        prior, length: the current candidate, and the length that was fitted for it.
    """

    def __init__(self, belief: Belief, data: Measurements, roots: Roots) -> None:
        self.belief = belief
        self._roots = roots
        self._space = space = belief.part.space
        self.diameter = space.embedding.diameter
        nodes_a_side = space.size ** (1 / space.dimension)
        self._fine_length = FINE_LENGTH * self.diameter / nodes_a_side

        self._free_mean = belief.mean is None
        given = space.values_of(0.0 if self._free_mean else belief.mean, "the prior mean")
        self.direct = data.values - data.operator @ given
        self._level = float(self.direct.mean()) if self._free_mean else 0.0
        self.mean = given + self._level
        self.typical = belief.variance or self._variance_of_data()
        self.choose(ROUGHEST, self.typical, TYPICAL_LENGTH * self.diameter, 0.0)

    def choose(self, smoothness: float, variance: float, length: float, fine_variance: float) -> None:
        """Make this the current candidate. A smoothness or a length that the user gave stands."""
        self.length = length
        self.prior = ChosenPrior(
            mean=self._level if self._free_mean else None,
            mean_variance=variance if self._free_mean else 0.0,
            smoothness=self.belief.smoothness or smoothness,
            variance=variance,
            fine_variance=fine_variance,
            fine_length=self._fine_length,
            length=self._lengths(length),
        )

    def covariance(self, sensitivity: Array, smoothness: float, length: float) -> Array:
        """The measurements' covariance for a variance of 1. An unknown mean adds as much again."""
        kernel = Matern(self.belief.smoothness or smoothness, 1.0, self._lengths(length))
        covariance = self._seen(sensitivity, kernel)
        if self._free_mean:
            to_mean = sensitivity.sum(axis=0)
            covariance += np.outer(to_mean, to_mean)
        return covariance

    def extras(self, sensitivity: Array) -> list[Term]:
        """Variation on the scale of the mesh, unless the variance was given."""
        if self.belief.variance is not None:
            return []
        return [Term(self._fine(sensitivity), self.typical, EVIDENCE["fine"], NEGLIGIBLE_FINE * self.typical)]

    def current(self, sensitivity: Array) -> Array:
        """The measurements' covariance from the current candidate."""
        prior = self.prior
        covariance = prior.variance * self.covariance(sensitivity, prior.smoothness, self.length)
        if prior.fine_variance:
            covariance += prior.fine_variance * self._fine(sensitivity)
        return covariance

    def _variance_of_data(self) -> float:
        """That of the field's own measurements, or 1 if they have none."""
        freedom = len(self.direct) - 1 if self._free_mean else len(self.direct)
        variance = float(np.sum((self.direct - self._level) ** 2)) / max(freedom, 1)
        rounding = 1e-20 * self._level**2
        return variance if variance > rounding else 1.0

    def _fine(self, sensitivity: Array) -> Array:
        return self._seen(sensitivity, Matern(ROUGHEST, 1.0, self._fine_length))

    def _seen(self, sensitivity: Array, kernel: Matern) -> Array:
        """SᵀC S for the covariance C of ``kernel``."""
        space = self._space
        field = KernelField(space, self.mean, kernel, np.empty((space.size, 0)))
        if space.size <= DENSE_NODES:
            return sensitivity.T @ field.covariance(slice(None), slice(None)) @ sensitivity
        half = self._roots.sparse(field).transposed_times(sensitivity)
        return half.T @ half

    def _lengths(self, fitted: float) -> float | list[float]:
        return fitted if self.belief.length is None else np.asarray(self.belief.length, dtype=float).tolist()
