"""A loss at one vector of coefficients, as the solver and the samplers see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..arrays import Array


class Point(ABC):
    """The weighted residual r at ζ = ``coefficients``, the fields there, and on demand G = ∂r/∂ζ and the curvature."""

    coefficients: Array
    y: Array
    u: Array
    residual: Array

    def loss(self, centre: Array | float = 0.0, target: Array | float = 0.0) -> float:
        """½ |r − target|² + ½ |ζ − centre|², or infinity where the residual is not a number."""
        misfit, offset = self.residual - target, self.coefficients - centre
        with np.errstate(over="ignore", invalid="ignore"):
            value = 0.5 * float(misfit @ misfit + offset @ offset)
        return value if np.isfinite(value) else np.inf

    def gradient(self) -> Array:
        return self.coefficients + self.pull(self.residual)

    @abstractmethod
    def moved(self, coefficients: Array) -> "Point":
        """The same loss at other coefficients."""

    @abstractmethod
    def push(self, direction: Array) -> Array:
        """G times a vector."""

    @abstractmethod
    def pull(self, multiplier: Array) -> Array:
        """Gᵀ times a vector."""

    @abstractmethod
    def dense_jacobian(self) -> Array:
        """G."""

    @abstractmethod
    def curvature(self, multiplier: Array) -> Callable[..., Array]:
        """The Hessian of multiplier·r, as a function that applies it to a vector or to the columns of a matrix."""
