"""Gaussian fields on the degrees of freedom of a space, and their conditioning on data (kriging).

Neither kind holds its covariance matrix: one evaluates a kernel in blocks, the other keeps snapshots.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.linalg.distributed import RowDistributedMatrix
from rpickle_fd.observations.located import LocatedObservations
from rpickle_fd.observations.noise import GaussianNoise
from rpickle_fd.runtime.arrays import Array, blocks
from rpickle_fd.runtime.errors import InputError
from .kernels import Kernel, as_sum_kernel, kernel_on_space

#: The fraction of the prior variance that is added to each observation's variance, so that exact data stay solvable.
JITTER = 1.5e-8


@dataclass(frozen=True, eq=False)
class GaussianField(ABC):
    """A Gaussian distribution of the degrees of freedom of a space, as :func:`condition` returns it.

    Attributes:
        space: the space. Arrays are in its order, and ``space.function(array)`` turns one into a Function.
        mean: the mean at each degree of freedom.

    Example:
        >>> field = rp.condition(model.parameter_space, prior, y_data)
        >>> std = field.space.function(np.sqrt(field.variance))
    """

    space: Space
    mean: Array

    @property
    @abstractmethod
    def variance(self) -> Array:
        """The variance at each degree of freedom."""

    @property
    @abstractmethod
    def rank(self) -> int:
        """An upper bound on the rank of the covariance, and so on the number of modes."""

    @abstractmethod
    def covariance(self, rows: Array | slice, columns: Array | slice) -> Array:
        """Return the dense block of the covariance matrix with the given ``rows`` and ``columns``."""

    @abstractmethod
    def conditioned(self, data: LocatedObservations) -> "GaussianField":
        """Return the field conditioned on ``data``, which are linear observations of it with Gaussian noise."""

    @abstractmethod
    def covariance_signature(self) -> Array:
        """Return a number for each node that changes if the covariance changes there, to tell priors apart."""


@dataclass(frozen=True, eq=False)
class KernelField(GaussianField):
    """A Gaussian field with the covariance k(x, x') + Z Zᵀ − E Eᵀ.

    Attributes:
        kernel: the kernel k.
        explained: E, with a column for each observation that the field was conditioned on.
        mean_factor: Z, with a column for each uncertain offset of the mean.
    """

    kernel: Kernel
    explained: Array
    mean_factor: Array

    @classmethod
    def of(cls, space: Space, mean: Array, kernel: Kernel, mean_factor: Array | None = None) -> "KernelField":
        """Return the field that is not conditioned on any data."""
        none = np.empty((space.size, 0))
        return cls(space, mean, kernel, none, none if mean_factor is None else mean_factor)

    @property
    def stationary(self) -> bool:
        """Whether the covariance is a built-in kernel and nothing else."""
        return as_sum_kernel(self.kernel) is not None and not self.explained.size and not self.mean_factor.size

    @cached_property
    def kernel_and_points(self) -> tuple[Kernel, Array]:
        """The kernel and the points at which it gives the covariance of the nodes; see :func:`kernel_on_space`."""
        return kernel_on_space(self.kernel, self.space)

    @cached_property
    def variance(self) -> Array:
        if self.stationary:
            return np.full(self.space.size, self.covariance(slice(1), slice(1)).item())
        diagonals = [np.diag(self.covariance(rows, rows)) for rows in blocks(self.space.size, 128)]
        return np.maximum(np.concatenate(diagonals), 0.0)

    @property
    def rank(self) -> int:
        return self.space.size

    def covariance(self, rows: Array | slice, columns: Array | slice) -> Array:
        kernel, points = self.kernel_and_points
        matrix = np.asarray(kernel(points[rows], points[columns]), dtype=float)
        if self.mean_factor.size:
            matrix = matrix + self.mean_factor[rows] @ self.mean_factor[columns].T
        if not self.explained.size:
            return matrix
        return matrix - self.explained[rows] @ self.explained[columns].T

    def covariance_signature(self) -> Array:
        return self.variance + probe_covariance(self.mean_factor.T)

    def conditioned(self, data: LocatedObservations) -> "KernelField":
        """Return the field conditioned on ``data``, by simple kriging."""
        if not len(data):
            return self
        used = np.unique(data.operator.indices)
        operator = data.operator[:, used]
        cross = np.hstack([operator @ self.covariance(used, part) for part in blocks(self.space.size, 4096)])
        among = data.operator @ cross.T
        errors = data.covariance()
        errors[np.diag_indices(len(data))] += JITTER * np.diag(among).mean()
        try:
            factor = la.cholesky(among + errors, lower=True)
        except la.LinAlgError:
            raise InputError("the kernel is not positive definite at the measurements") from None
        explained = la.solve_triangular(factor, cross, lower=True).T
        misfit = la.solve_triangular(factor, data.values - data.operator @ self.mean, lower=True)
        return replace(self, mean=self.mean + explained @ misfit, explained=np.hstack([self.explained, explained]))


@dataclass(frozen=True, eq=False)
class SnapshotField(GaussianField):
    """A Gaussian field with the low-rank covariance AᵀA. ``anomalies`` (A) has a row for each ensemble member."""

    anomalies: Array

    @classmethod
    def of(cls, space: Space, snapshots: Array) -> "SnapshotField":
        """Return the field with the sample mean and covariance of the rows of ``snapshots``, which are overwritten."""
        # Going through the first member keeps values that all share, such as boundary conditions, exact.
        first = snapshots[0].copy()
        snapshots -= first
        offset = snapshots.mean(axis=0)
        snapshots -= offset
        snapshots /= np.sqrt(len(snapshots) - 1)
        return cls(space, first + offset, snapshots)

    @classmethod
    def from_factor(cls, space: Space, mean: Array, rows: Array) -> "SnapshotField":
        """Return the field with the covariance ``rows.T @ rows``.

        A row of zeros is appended, since an ensemble has one member more than its rank.
        """
        return cls(space, mean, np.vstack([rows, np.zeros(space.size)]))

    @cached_property
    def variance(self) -> Array:
        return np.einsum("kn,kn->n", self.anomalies, self.anomalies)

    @property
    def rank(self) -> int:
        return min(self.space.size, len(self.anomalies) - 1)

    def covariance(self, rows: Array | slice, columns: Array | slice) -> Array:
        return self.anomalies[:, rows].T @ self.anomalies[:, columns]

    def covariance_times(self, values: Array) -> Array:
        """Return the covariance matrix times a vector or a block."""
        return self.anomalies.T @ (self.anomalies @ values)

    def covariance_signature(self) -> Array:
        return probe_covariance(self.anomalies)

    def projected_covariance(self, operator: RowDistributedMatrix) -> Array:
        """Return BᵀC B for the covariance C and the matrix B, ``operator``. Collective over the ranks that hold B."""
        half = operator.transposed_times(self.anomalies.T)
        return half @ half.T

    def conditioned(self, data: LocatedObservations, in_place: bool = False) -> "SnapshotField":
        """Return the field conditioned on ``data``, by the square-root ensemble update.

        The covariance stays positive semi-definite however exact the data are. See Tippett, Anderson, Bishop, Hamill
        and Whitaker, Mon. Weather Rev. 131 (2003), 1485. ``in_place`` overwrites this field's anomalies, which can take
        a gigabyte.
        """
        if not len(data):
            return self
        left, sigma, right, noise = self._whitened_svd(data)
        misfit = noise.whiten(data.values - data.operator @ self.mean)
        patterns = left.T @ self.anomalies
        # Along a singular vector with the singular value σ, the standard deviation shrinks by √(1 + σ²).
        shrinking = 1 / np.sqrt(1 + sigma**2) - 1
        anomalies = self.anomalies if in_place else self.anomalies.copy()
        for members in blocks(len(anomalies), 256):
            anomalies[members] += (left[members] * shrinking) @ patterns
        amplitudes = sigma / (1 + sigma**2) * (right @ misfit)
        return SnapshotField(self.space, self.mean + amplitudes @ patterns, anomalies)

    def gain(self, data: LocatedObservations) -> Array:
        """Return the transposed Kalman gain: row i is the mean's derivative with respect to observation i."""
        if not len(data):
            return np.empty((0, self.space.size))
        left, sigma, right, noise = self._whitened_svd(data)
        patterns = left.T @ self.anomalies
        amplitudes = noise.whiten_transposed(right.T * (sigma / (1 + sigma**2)))
        return amplitudes @ patterns

    def _whitened_svd(self, data: LocatedObservations) -> tuple[Array, Array, Array, GaussianNoise]:
        """Return the SVD of the anomalies' whitened predictions of ``data``, and the noise model that whitens them."""
        used = np.unique(data.operator.indices)
        predicted = data.operator[:, used] @ self.anomalies[:, used].T
        typical = np.array([self.variance[block].mean() or 1.0 for block in self.space.blocks])
        noise = GaussianNoise(np.sqrt(data.noise**2 + JITTER * typical[data.block]), data.noise_blocks())
        left, sigma, right = la.svd(noise.whiten(predicted).T, full_matrices=False)
        return left, sigma, right, noise


def probe_covariance(rows: Array) -> Array:
    """Return the covariance AᵀA times a fixed irregular vector, where A is ``rows``.

    Unlike the variance, the product shows when a node has changed its zone.
    """
    return (rows @ probe_vector(rows.shape[1])) @ rows


def probe_vector(size: int) -> Array:
    """Return a fixed, positive and irregular vector of this ``size``."""
    return 1.5 + np.cos(np.arange(size))
