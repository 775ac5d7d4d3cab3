"""Noise models: the distribution of observed values about their predictions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from rpickle_fd.linalg.linearized_map import LinearizedMap
from rpickle_fd.linalg.vecchia.ordering import Ordering
from rpickle_fd.linalg.vecchia.regressions import NOT_A_COVARIANCE, regress_on_neighbours, tabulated_covariances
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.files.records import storable
from .covariance import NoiseBlock, NoiseCovariance

#: Correlated noise from a kernel gets a dense Cholesky factor for up to this many observations.
DENSE_LIMIT = 2000
#: For more, the Vecchia approximation is used with this many neighbours.
NEIGHBOURS = 64
#: The independent variance is at least this fraction of the correlated variance, since a smooth kernel is singular.
NUGGET = 1e-8
INDEFINITE = f"what was given as the covariance of the noise {NOT_A_COVARIANCE}"


class NoiseModel(ABC):
    """The density of observed values given their predictions, written as exp(−½ ‖r‖² − log_normalizer).

    The loss thus stays a sum of squares, whatever the distribution.

    Attributes:
        std: the standard deviation of each value's independent noise, or else the scale of its distribution.
    """

    std: Array

    @abstractmethod
    def linearize(self, predicted: Array, observed: Array) -> LinearizedMap:
        """Return the residual r as a function of the ``predicted`` values, with its derivatives."""

    @abstractmethod
    def log_normalizer(self, observed: Array) -> float:
        """Return the part of the negative log density that does not depend on the predictions."""

    def gaussian_approximation(self, predicted: Array, observed: Array) -> tuple[Array, Array]:
        """Return the errors, observed less predicted, and the ``std`` that give Gaussian noise this r and its slope."""
        return observed - predicted, self.std.copy()


@storable("gaussian_noise")
@dataclass(frozen=True, eq=False)
class GaussianNoise(NoiseModel):
    """Independent errors with the standard deviations ``std``, plus the correlated errors of the ``blocks``.

    The residual is W (predicted − observed), with the whitening matrix W: WᵀW is the inverse covariance.
    """

    std: Array
    blocks: Sequence[NoiseBlock] = ()

    def linearize(self, predicted: Array, observed: Array) -> LinearizedMap:
        return LinearizedMap(self.whiten(predicted - observed), self.whiten, self.whiten_transposed)

    def log_normalizer(self, observed: Array) -> float:
        is_independent = np.ones(len(self.std), dtype=bool)
        for rows, _ in self.blocks:
            is_independent[rows] = False
        of_blocks = sum(whitening.log_scale for _, whitening in self._whitenings)
        return float(np.log(self.std[is_independent]).sum() + of_blocks + 0.5 * len(self.std) * np.log(2 * np.pi))

    def whiten(self, errors: Array) -> Array:
        """Return W times a vector, or times the columns of a matrix."""
        result = (errors.T / self.std).T
        for rows, whitening in self._whitenings:
            result[rows] = whitening.times(errors[rows])
        return result

    def whiten_transposed(self, white: Array) -> Array:
        """Return Wᵀ times a vector, or times the columns of a matrix."""
        result = (white.T / self.std).T
        for rows, whitening in self._whitenings:
            result[rows] = whitening.transposed_times(white[rows])
        return result

    @cached_property
    def _whitenings(self) -> list[tuple[Array, "_BlockWhitening"]]:
        """The rows and the whitening matrix of each block."""
        return [(rows, _block_whitening(errors, self.std[rows] ** 2)) for rows, errors in self.blocks]


class _BlockWhitening(NamedTuple):
    """The whitening matrix W of one block of correlated noise: products with W and Wᵀ, and −log |det W|."""

    times: Callable[[Array], Array]
    transposed_times: Callable[[Array], Array]
    log_scale: float


def _block_whitening(errors: NoiseCovariance, variances: Array) -> _BlockWhitening:
    """Return the whitening of the correlated ``errors`` plus independent ``variances``, by a suitable method."""
    variances = np.maximum(variances, NUGGET * errors.variances())
    if sp.issparse(errors.covariance):
        return _sparse_whitening(errors.covariance[np.ix_(errors.locations, errors.locations)] + sp.diags(variances))
    if callable(errors.covariance):
        points, site = np.unique(errors.locations, return_inverse=True, axis=0)
        if len(points) < len(variances):
            return _repeated_point_whitening(replace(errors, locations=points), site.ravel(), variances)
        if len(variances) > DENSE_LIMIT:
            return _vecchia_whitening(errors, variances)
    matrix = errors.between(slice(None), slice(None))
    matrix[np.diag_indices(len(variances))] += variances
    return _dense_whitening(matrix)


def _dense_whitening(matrix: Array) -> _BlockWhitening:
    """Return W = L⁻¹ for the Cholesky factor L of the covariance ``matrix``, which is overwritten."""
    try:
        lower = la.cholesky(matrix.T, lower=True, overwrite_a=True)
    except la.LinAlgError:
        raise InputError(INDEFINITE) from None
    solve = partial(la.solve_triangular, lower, lower=True, check_finite=False)
    return _BlockWhitening(solve, partial(solve, trans=1), np.log(np.diag(lower)).sum())


def _sparse_whitening(matrix: sp.spmatrix) -> _BlockWhitening:
    """Return W = Rᵀ C⁻¹ for the sparse covariance ``matrix`` C = R Rᵀ. That takes SuperLU's own solve and a product."""
    lu = splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    pivots = lu.U.diagonal()
    if (pivots <= 0).any() or (lu.perm_r != lu.perm_c).any():
        raise InputError(INDEFINITE)
    factor = sp.csr_matrix(lu.L @ sp.diags(np.sqrt(pivots)))[np.ix_(lu.perm_c, lu.perm_c)]
    log_scale = 0.5 * np.log(pivots).sum()
    return _BlockWhitening(
        lambda errors: factor.T @ lu.solve(errors), lambda white: lu.solve(factor @ white), log_scale
    )


def _vecchia_whitening(errors: NoiseCovariance, variances: Array) -> _BlockWhitening:
    """Return the sparse W of the Vecchia approximation. A row subtracts from one error what its neighbours predict."""
    ordering = Ordering(errors.locations, np.empty(0, dtype=int))
    graph = ordering.graph(NEIGHBOURS)
    covariances = tabulated_covariances(errors.between, ordering.spatial_index, variances)
    weights, deviations = regress_on_neighbours(covariances, graph)
    size = len(variances)
    rows = np.repeat(graph.order, NEIGHBOURS)
    predicting = sp.csr_matrix((weights.ravel(), (rows, graph.neighbours.ravel())), shape=(size, size))
    matrix = sp.csr_matrix(sp.diags(1 / deviations) @ (sp.identity(size) - predicting))
    return _BlockWhitening(matrix.dot, matrix.T.dot, np.log(deviations).sum())


def _repeated_point_whitening(distinct: NoiseCovariance, site: Array, variances: Array) -> _BlockWhitening:
    """Return the whitening for a kernel at points that repeat. ``site`` is each error's index among the ``distinct``.

    Only the weighted mean of the errors at each site is correlated with other sites, so only those means are factored.
    """
    std = np.sqrt(variances)
    mean_std = np.bincount(site, 1 / variances) ** -0.5
    # The columns are orthonormal. They map the standardized errors to the standardized means of the sites.
    averaging = sp.csr_matrix((mean_std[site] / std, (np.arange(len(site)), site)))
    of_means = _block_whitening(distinct, mean_std**2)

    def times(errors: Array) -> Array:
        scaled = (errors.T / std).T
        means = averaging.T @ scaled
        white = of_means.times((means.T * mean_std).T)
        return scaled + averaging @ (white - means)

    def transposed_times(white: Array) -> Array:
        means = averaging.T @ white
        back = (of_means.transposed_times(means).T * mean_std).T
        scaled = white + averaging @ (back - means)
        return (scaled.T / std).T

    return _BlockWhitening(times, transposed_times, np.log(std).sum() + of_means.log_scale - np.log(mean_std).sum())
