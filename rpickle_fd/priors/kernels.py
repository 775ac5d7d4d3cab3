"""Covariance kernels. Any function of two arrays of points that returns their covariance matrix will also do."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Array
from ..errors import InputError, require_positive
from ..spaces.space import Space

Kernel = Callable[[Array, Array], Array]

SMOOTHNESSES = (0.5, 1.5, 2.5, math.inf)
#: Correlations decay no further than exp(−this), or 1e-26. Far beyond lie subnormal numbers, which slow BLAS down.
LAST_EXPONENT = 60.0


@dataclass(frozen=True)
class Matern:
    """The Matérn kernel.

    Args:
        smoothness: ν, one of 0.5, 1.5, 2.5 and ``math.inf``, which is the squared exponential.
        variance: σ².
        length: the correlation length l, or one for each coordinate axis.
    """

    smoothness: float
    variance: float
    length: float | Sequence[float]

    def __post_init__(self) -> None:
        require_smoothness(self.smoothness)
        require_positive("variance", self.variance)
        for length in np.atleast_1d(self.length).tolist():
            require_positive("length", length)

    def __call__(self, a: Array, b: Array) -> Array:
        length = self.lengths(a.shape[1])
        # Map coordinates are large: subtracting before dividing keeps their digits.
        origin = b[:1] if len(b) else 0.0
        covariance = correlation(self.smoothness, cdist((a - origin) / length, (b - origin) / length))
        covariance *= self.variance
        return covariance

    def lengths(self, dimension: int) -> Array:
        """The one length, or that of each of this many coordinates."""
        length = np.asarray(self.length, dtype=float)
        if length.shape not in ((), (dimension,)):
            raise InputError(f"the kernel has {length.size} lengths but the mesh has {dimension} coordinates")
        return length

    def of_distance(self, distance: Array) -> Array:
        """The covariance at distances that are measured in ``length``."""
        return self.variance * correlation(self.smoothness, distance)


class SquaredExponential(Matern):
    """σ² exp(−r² / 2l²), the limit of the Matérn kernel for infinite smoothness."""

    def __init__(self, variance: float, length: float | Sequence[float]) -> None:
        super().__init__(math.inf, variance, length)


@dataclass(frozen=True)
class Layered:
    """A Matérn kernel, plus the variance of an unknown constant, plus any variation on the scale of the mesh."""

    matern: Matern
    constant: float = 0.0
    fine: Matern | None = None

    def __call__(self, a: Array, b: Array) -> Array:
        return self.matern(a, b) + self.constant + (self.fine(a, b) if self.fine else 0.0)

    @property
    def terms(self) -> list[Matern]:
        return [self.matern] if self.fine is None else [self.matern, self.fine]


def layers(kernel: Kernel) -> Layered | None:
    """A kernel of ours as its Matérn terms and its constant; None for any other function."""
    if type(kernel) in (Matern, SquaredExponential):  # A user's subclass may compute anything.
        return Layered(cast(Matern, kernel))
    return kernel if isinstance(kernel, Layered) else None


def placed(kernel: Kernel, space: Space) -> tuple[Kernel, Array]:
    """A kernel and the points at which it gives the covariance of the nodes.

    One of ours acts on the space's embedding, and so wraps around a periodic mesh. Any other gets the coordinates.
    """
    ours = layers(kernel)
    embedding = space.embedding
    if ours is None or embedding.places is space.points:
        return kernel, space.points

    def embedded(term: Matern) -> Matern:
        length = term.lengths(space.points.shape[1])
        return Matern(term.smoothness, term.variance, length[embedding.axes].tolist() if length.ndim else term.length)

    fine = None if ours.fine is None else embedded(ours.fine)
    return replace(ours, matern=embedded(ours.matern), fine=fine), embedding.places


def correlation(smoothness: float, distance: Array) -> Array:
    """The Matérn correlation at distances given in correlation lengths."""
    r = 0.5 * distance**2 if smoothness == math.inf else math.sqrt(2 * smoothness) * distance
    np.minimum(r, LAST_EXPONENT, out=r)
    decay = np.exp(-r)
    if smoothness == 1.5:
        decay *= 1 + r
    elif smoothness == 2.5:
        decay *= 1 + r * (1 + r / 3)
    return decay


def require_smoothness(smoothness: float) -> None:
    if smoothness not in SMOOTHNESSES:
        raise InputError(f"smoothness must be 0.5, 1.5, 2.5 or inf, not {smoothness!r}")
