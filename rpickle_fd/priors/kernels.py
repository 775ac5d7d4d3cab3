"""Covariance kernels. Any function of two arrays of points that returns their covariance matrix will also do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.spatial.distance import cdist

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.covariance import Kernel
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, require_positive
from rpickle_fd.runtime.files.records import storable

SMOOTHNESSES = (0.5, 1.5, 2.5, math.inf)
#: Correlations decay no further than exp(−this), or 1e-26. Far beyond lie subnormal numbers, which slow BLAS down.
MAX_EXPONENT = 60.0


@storable("matern")
@dataclass(frozen=True)
class Matern:
    """The Matérn kernel.

    Args:
        smoothness: ν, one of 0.5, 1.5, 2.5 and ``math.inf``, which is the squared exponential.
        variance: σ².
        length: the correlation length l, or one for each of the ``axes``.
        axes: a matrix whose columns are perpendicular directions. By default they are those of the coordinates.
    """

    smoothness: float
    variance: float
    length: float | Sequence[float]
    axes: Any = None

    def __post_init__(self) -> None:
        if self.smoothness not in SMOOTHNESSES:
            raise InputError(f"smoothness must be 0.5, 1.5, 2.5 or inf, not {self.smoothness!r}")
        require_positive("variance", self.variance)
        for length in np.atleast_1d(self.length).tolist():
            require_positive("length", length)
        if self.axes is not None:
            object.__setattr__(self, "axes", _unit_columns(self.axes, np.size(self.length)))

    def __call__(self, a: Array, b: Array) -> Array:
        length = self.lengths(a.shape[1])
        # Map coordinates are large: subtracting before dividing keeps their digits.
        origin = b[:1] if len(b) else 0.0
        distance = cdist(self.turned(a - origin) / length, self.turned(b - origin) / length)
        return self.of_distance(distance)

    def turned(self, points: Array) -> Array:
        """The coordinates of ``points`` along the axes."""
        return points if self.axes is None else points @ np.array(self.axes)

    def lengths(self, dimension: int) -> Array:
        """The one length, or that of each of this many coordinates."""
        length = np.asarray(self.length, dtype=float)
        if length.shape not in ((), (dimension,)):
            raise InputError(f"the kernel has {length.size} lengths but the mesh has {dimension} coordinates")
        return length

    def of_distance(self, distance: Array) -> Array:
        """The covariance at distances that are measured in ``length``."""
        r = 0.5 * distance**2 if self.smoothness == math.inf else math.sqrt(2 * self.smoothness) * distance
        np.minimum(r, MAX_EXPONENT, out=r)
        covariance = np.exp(-r)
        if self.smoothness == 1.5:
            covariance *= 1 + r
        elif self.smoothness == 2.5:
            covariance *= 1 + r * (1 + r / 3)
        covariance *= self.variance
        return covariance


@storable("squared_exponential")
class SquaredExponential(Matern):
    """σ² exp(−r² / 2l²), the limit of the Matérn kernel for infinite smoothness."""

    def __init__(self, variance: float, length: float | Sequence[float], axes: Any = None) -> None:
        super().__init__(math.inf, variance, length, axes)


@dataclass(frozen=True)
class SumKernel:
    """A Matérn kernel, plus the variance of an unknown constant, plus any variation on the scale of the mesh."""

    matern: Matern
    constant: float = 0.0
    fine: Matern | None = None

    def __call__(self, a: Array, b: Array) -> Array:
        return self.matern(a, b) + self.constant + (self.fine(a, b) if self.fine else 0.0)

    @property
    def terms(self) -> list[Matern]:
        return [self.matern] if self.fine is None else [self.matern, self.fine]


def as_sum_kernel(kernel: Kernel) -> SumKernel | None:
    """A kernel of ours as its Matérn terms and its constant; None for any other function."""
    if type(kernel) in (Matern, SquaredExponential):  # A user's subclass may compute anything.
        return SumKernel(cast(Matern, kernel))
    return kernel if isinstance(kernel, SumKernel) else None


def placed(kernel: Kernel, space: Space) -> tuple[Kernel, Array]:
    """A kernel and the points at which it gives the covariance of the nodes.

    One of ours acts on the space's embedding, and so wraps around a periodic mesh; or the points are turned to its
    axes. Any other gets the coordinates.
    """
    builtin = as_sum_kernel(kernel)
    embedding = space.embedding
    if builtin is not None and builtin.matern.axes is not None:
        return _rotated_kernel(builtin, space)
    if builtin is None or embedding.places is space.points:
        return kernel, space.points

    def embedded(term: Matern) -> Matern:
        length = term.lengths(space.points.shape[1])
        return Matern(term.smoothness, term.variance, length[embedding.axes].tolist() if length.ndim else term.length)

    fine = None if builtin.fine is None else embedded(builtin.fine)
    return replace(builtin, matern=embedded(builtin.matern), fine=fine), embedding.places


def _rotated_kernel(kernel: SumKernel, space: Space) -> tuple[Kernel, Array]:
    matern = kernel.matern
    if space.embedding.places is not space.points:
        raise InputError("where a field is periodic or has no height, give a length for each coordinate, and no axes")
    aligned = Matern(matern.smoothness, matern.variance, matern.lengths(space.points.shape[1]).tolist())
    return replace(kernel, matern=aligned), matern.turned(space.points - space.points[0])


def _unit_columns(axes: Any, lengths: int) -> tuple[tuple[float, ...], ...]:
    """As tuples, which cannot change and can be compared."""
    wrong = "axes must be a square matrix whose columns are perpendicular directions, one for each length"
    try:
        matrix = np.array(axes, dtype=float)
    except (TypeError, ValueError):
        raise InputError(wrong) from None
    if matrix.shape != (lengths, lengths):
        raise InputError(f"{wrong}: its shape is {matrix.shape}, for {lengths} length(s)")
    with np.errstate(invalid="ignore"):
        matrix /= np.linalg.norm(matrix, axis=0)
    if not np.allclose(matrix.T @ matrix, np.eye(lengths), rtol=0, atol=0.01):
        raise InputError(wrong)
    return tuple(map(tuple, matrix.tolist()))
