"""The Matérn priors that one field may have, as far as the user left them open."""

import numpy as np

from ..arrays import Array
from ..data.measurements import Measurements
from ..priors.fields import KernelField
from ..priors.kernels import Matern
from ..priors.roots import Roots
from ..problem.beliefs import Belief
from ..problem.choice import ChosenPrior
from .hyperparameters import EVIDENCE, TYPICAL_LENGTH, Term

#: Kernels are evaluated whole on up to this many nodes, and through a sparse root on more.
DENSE_NODES = 1000


class OpenField:
    """``prior`` is the current candidate. ``sensitivity`` is always that of the measurements to this field's nodes."""

    def __init__(self, belief: Belief, data: Measurements, roots: Roots) -> None:
        self.belief, self._roots, space = belief, roots, belief.part.space
        extent = np.ptp(space.points, axis=0)
        self.diameter, self.free_mean = float(np.linalg.norm(extent)) or 1.0, belief.mean is None
        given = space.values_of(0.0 if self.free_mean else belief.mean, "the prior mean")
        #: The field's own measurements, less the mean that was given.
        self.direct = data.values - data.operator @ given
        level = float(self.direct.mean()) if self.free_mean else 0.0
        spread = float(np.sum((self.direct - level) ** 2)) / max(len(self.direct) - self.free_mean, 1)
        #: Without any spread in the field's data, the search for the variance is centred on 1.
        self.typical = belief.variance or (spread if spread > 1e-20 * level**2 else 1.0)
        self.mean, self._level = given + level, level if self.free_mean else None
        #: The correlation length of variation on the scale of the mesh: a fraction of the nodes' spacing.
        self._fine_length = 0.2 * self.diameter / space.size ** (1 / space.mesh.topological_dimension)
        self.choose(0.5, self.typical, TYPICAL_LENGTH * self.diameter, 0.0)

    def choose(self, smoothness: float, variance: float, length: float, fine: float) -> None:
        self.length, smoothness = length, self.belief.smoothness or smoothness
        constant, lengths = variance * self.free_mean, self._lengths(length)
        self.prior = ChosenPrior(self._level, constant, smoothness, variance, fine, self._fine_length, lengths)

    def covariance(self, sensitivity: Array, smoothness: float, length: float) -> Array:
        """The measurements' covariance for a variance of 1. An unknown mean adds as much again."""
        kernel, constant = Matern(self.belief.smoothness or smoothness, 1.0, self._lengths(length)), sensitivity.sum(0)
        return self._seen(sensitivity, kernel) + self.free_mean * np.outer(constant, constant)

    def extras(self, sensitivity: Array) -> list[Term]:
        """Variation on the scale of the mesh, unless the variance was given."""
        if self.belief.variance is not None:
            return []
        fine = self._seen(sensitivity, Matern(0.5, 1.0, self._fine_length))
        return [Term(fine, self.typical, EVIDENCE["fine"], 1e-8 * self.typical)]

    def current(self, sensitivity: Array) -> Array:
        """The measurements' covariance from the current candidate."""
        prior = self.prior
        matrix = prior.variance * self.covariance(sensitivity, prior.smoothness, self.length)
        return matrix + prior.fine_variance * self.extras(sensitivity)[0].matrix if prior.fine_variance else matrix

    def _seen(self, sensitivity: Array, kernel: Matern) -> Array:
        space = self.belief.part.space
        if space.size <= DENSE_NODES:
            return sensitivity.T @ kernel(space.points, space.points) @ sensitivity
        field = KernelField(space, self.mean, kernel, np.empty((space.size, 0)))
        half = self._roots.sparse(field).transposed_times(sensitivity)
        return half.T @ half

    def _lengths(self, fitted: float) -> float | list[float]:
        return fitted if self.belief.length is None else np.asarray(self.belief.length, dtype=float).tolist()
