"""Covariance kernels. Any function of two arrays of points that returns their covariance matrix will also do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.linalg.quantile_map import QuantileMap, is_distribution
from rpickle_fd.observations.covariance import Kernel
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, require_positive
from rpickle_fd.runtime.files.records import storable

#: The smoothnesses for which the Matérn kernel has a closed form. For any other it is interpolated in a table.
CLOSED_FORMS = (0.5, 1.5, 2.5, math.inf)
#: Correlations decay no further than exp(−this), or 1e-26. Far beyond lie subnormal numbers, which slow BLAS down.
MAX_EXPONENT = 60.0
#: The table starts at this log distance, below the rounding of coordinates. Its step keeps the errors to about 1e-12.
FIRST_LOG_DISTANCE, LOG_STEP = -40.0, 1 / 512


@storable("matern")
@dataclass(frozen=True)
class Matern:
    """The Matérn covariance kernel.

    At a distance r it is σ² 2^(1−ν) / Γ(ν) (√(2ν) r/l)^ν K_ν(√(2ν) r/l). See Rasmussen and Williams, Gaussian Processes
    for Machine Learning (MIT Press, 2006), section 4.2.

    Args:
        smoothness: ν, any positive number, or ``math.inf`` for the squared exponential.
        variance: σ². In a :class:`GaussianPrior` it may be a SciPy distribution, and is then sampled.
        length: the correlation length l, which may likewise be a distribution; or for an anisotropic kernel a number
            for each of the ``axes``.
        axes: a matrix whose columns are perpendicular directions. By default they are the coordinate axes.

    Raises:
        InputError: if the smoothness, the variance or a length is not positive, or the axes are not perpendicular
            or not one for each length.

    Example:
        >>> isotropic = rp.Matern(1.5, variance=1.0, length=0.2)
        >>> anisotropic = rp.Matern(1.5, variance=1.0, length=(0.5, 0.05), axes=[[1, -1], [1, 1]])
    """

    smoothness: float
    variance: float
    length: float | Sequence[float]
    axes: Any = None

    def __post_init__(self) -> None:
        if self.smoothness != math.inf:
            require_positive("smoothness", self.smoothness)
        for name in ("variance", "length"):
            if is_distribution(value := getattr(self, name)):
                object.__setattr__(self, name, QuantileMap.of_positive(value, f"the {name} of a kernel"))
            else:
                for each in [value] if name == "variance" else np.atleast_1d(value).tolist():
                    require_positive(name, each)
        if self.axes is not None:
            object.__setattr__(self, "axes", _unit_columns(self.axes, np.size(self.length)))

    @property
    def hyperpriors(self) -> dict[str, QuantileMap]:
        """The distribution of the variance and that of the length, by name, where one was given."""
        return {name: value for name, value in vars(self).items() if isinstance(value, QuantileMap)}

    def at_medians(self) -> "Matern":
        """Return the kernel with the median in place of each distribution."""
        return Matern(**vars(self) | {name: each.median for name, each in self.hyperpriors.items()})

    def __call__(self, a: Array, b: Array) -> Array:
        """Evaluate the kernel.

        Args:
            a: points, of shape (m, d).
            b: points, of shape (n, d).

        Returns:
            Their covariance matrix, of shape (m, n).
        """
        if self.hyperpriors:
            raise InputError("a kernel with a distribution for its variance or length serves only as a prior of invert")
        length = self.lengths(a.shape[1])
        # Map coordinates are large: subtracting before dividing keeps their digits.
        origin = b[:1] if len(b) else 0.0
        distance = cdist(self.rotate_to_axes(a - origin) / length, self.rotate_to_axes(b - origin) / length)
        return self.of_distance(distance)

    def rotate_to_axes(self, points: Array) -> Array:
        """Rotate points to the kernel's axes.

        Args:
            points: a row of coordinates for each point.

        Returns:
            Their coordinates along ``axes``.
        """
        return points if self.axes is None else points @ np.array(self.axes)

    def lengths(self, dimension: int) -> Array:
        """Return the correlation lengths as an array.

        Args:
            dimension: the number of coordinates of the points.

        Returns:
            A single length, or one for each coordinate.

        Raises:
            InputError: if the kernel has another number of lengths.
        """
        length = np.asarray(self.length, dtype=float)
        if length.shape not in ((), (dimension,)):
            raise InputError(f"the kernel has {length.size} lengths but the mesh has {dimension} coordinates")
        return length

    def of_distance(self, distance: Array) -> Array:
        """Evaluate the kernel at scaled distances.

        Args:
            distance: an array of distances, in units of the correlation length.

        Returns:
            The covariance at each distance.
        """
        if self.smoothness not in CLOSED_FORMS:
            return self.variance * _interpolated_correlation(float(self.smoothness), distance)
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
    """The kernel σ² exp(−r² / 2l²), which is the limit of :class:`Matern` for infinite smoothness.

    Args:
        variance: σ².
        length: the correlation length l, or for an anisotropic kernel one for each of the ``axes``.
        axes: a matrix whose columns are perpendicular directions. By default they are the coordinate axes.

    Raises:
        InputError: if the variance or a length is not positive, or the axes are not perpendicular.

    Example:
        >>> prior = rp.GaussianPrior(rp.SquaredExponential(variance=1.0, length=0.3))
    """

    def __init__(self, variance: float, length: float | Sequence[float], axes: Any = None) -> None:
        super().__init__(math.inf, variance, length, axes)


@dataclass(frozen=True)
class SumKernel:
    """A Matérn kernel, plus the variance of an unknown ``constant``, plus an optional ``microscale`` kernel."""

    matern: Matern
    constant: float = 0.0
    microscale: Matern | None = None

    def __call__(self, a: Array, b: Array) -> Array:
        return self.matern(a, b) + self.constant + (self.microscale(a, b) if self.microscale else 0.0)

    @property
    def terms(self) -> list[Matern]:
        """The Matérn kernels in the sum."""
        return [self.matern] if self.microscale is None else [self.matern, self.microscale]


def as_sum_kernel(kernel: Kernel) -> SumKernel | None:
    """Return a built-in kernel as a :class:`SumKernel`, and None for any other function."""
    if type(kernel) in (Matern, SquaredExponential):  # A user's subclass may compute anything.
        return SumKernel(cast(Matern, kernel))
    return kernel if isinstance(kernel, SumKernel) else None


def kernel_on_space(kernel: Kernel, space: Space) -> tuple[Kernel, Array]:
    """Return an equivalent kernel, and the points at which it gives the covariance of the nodes of ``space``.

    A built-in kernel acts on the space's embedding, and so wraps around a periodic mesh. If it has axes, the points are
    rotated to them instead. Any other kernel gets the nodes' coordinates.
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

    fine = None if builtin.microscale is None else embedded(builtin.microscale)
    return replace(builtin, matern=embedded(builtin.matern), microscale=fine), embedding.places


def _rotated_kernel(kernel: SumKernel, space: Space) -> tuple[Kernel, Array]:
    """Return ``kernel`` without its axes, and the nodes' coordinates along those axes."""
    matern = kernel.matern
    if space.embedding.places is not space.points:
        raise InputError("where a field is periodic or has no height, give a length for each coordinate, and no axes")
    aligned = Matern(matern.smoothness, matern.variance, matern.lengths(space.points.shape[1]).tolist())
    return replace(kernel, matern=aligned), matern.rotate_to_axes(space.points - space.points[0])


def _interpolated_correlation(smoothness: float, distance: Array) -> Array:
    """Return the Matérn correlation at scaled distances, from a cubic spline in their logarithm."""
    table = _correlation_table(smoothness)
    with np.errstate(divide="ignore"):
        position = (np.log(distance) - FIRST_LOG_DISTANCE) / LOG_STEP
    np.clip(position, 0, table.shape[1] - 1, out=position)
    interval = position.astype(np.intp)
    position -= interval
    correlation = table[0].take(interval, mode="clip")
    for coefficients in table[1:]:
        correlation *= position
        correlation += coefficients.take(interval, mode="clip")
    return correlation


@lru_cache(maxsize=8)
def _correlation_table(smoothness: float) -> Array:
    """Return the spline of the Matérn correlation: a column of coefficients for each interval, highest power first.

    The correlation at r is the mean of exp(−r² / 2s) over a gamma distribution of s with shape ν and mean 1. The
    trapezoidal rule in log s gives that to rounding error for any ν, whereas K_ν and Γ(ν) overflow.
    """
    step = 0.2 / math.sqrt(1 + smoothness)
    logs = step * np.arange(-500, 501)
    weights = np.exp(smoothness * (logs - np.expm1(logs)))
    # The weights of still smaller s form a geometric series. They count only at the distance zero.
    total = weights.sum() + weights[0] * math.exp(-smoothness * step) / -math.expm1(-smoothness * step)
    farthest = MAX_EXPONENT / math.sqrt(2 * smoothness) + math.sqrt(2 * MAX_EXPONENT)
    squares = np.exp(2 * np.arange(FIRST_LOG_DISTANCE, math.log(farthest), LOG_STEP))
    values = np.zeros(len(squares))
    for rate, weight in zip(np.exp(-logs) / 2, weights / total, strict=True):
        if weight > math.exp(-MAX_EXPONENT):
            values += weight * np.exp(-np.minimum(rate * squares, MAX_EXPONENT))
    table = CubicSpline(np.arange(len(values)), values).c
    table[:, 0] = 0.0, 0.0, 0.0, 1.0
    return table


def _unit_columns(axes: Any, lengths: int) -> tuple[tuple[float, ...], ...]:
    """Check and normalize the columns of ``axes``. Return the matrix as tuples, which can be hashed and compared."""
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
