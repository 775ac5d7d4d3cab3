"""Noise models: how observed values scatter about their predictions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from rpickle_fd.linalg.linearized_map import LinearizedMap
from rpickle_fd.linalg.vecchia.ordering import Ordering
from rpickle_fd.linalg.vecchia.regressions import NOT_A_COVARIANCE, from_blocks, regress_on_neighbours
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.files.records import storable
from .covariance import NoiseBlock, NoiseCovariance

#: The errors that a kernel describes are factored whole up to this many.
DENSE_LIMIT = 2000
#: Of more, each is regressed on this many neighbours.
NEIGHBOURS = 64
#: An error's own variance is at least this share of what it shares, since a smooth kernel is singular.
NUGGET = 1e-8
INDEFINITE = f"what was given as the covariance of the measurements {NOT_A_COVARIANCE}"


class NoiseModel(ABC):
    """The density of observed values given their predictions, written as exp(−½ |r|² − log_normalizer).

    The loss thus stays a sum of squares, whatever the distribution.
    """

    @abstractmethod
    def linearize(self, predicted: Array, observed: Array) -> LinearizedMap:
        """Return the residual r as a function of the ``predicted`` values, with its derivatives."""

    @abstractmethod
    def log_normalizer(self, observed: Array) -> float:
        """Return the part of the negative log density that does not depend on the predictions."""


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
        of_blocks = sum(factor.log_scale for _, factor in self._factors)
        return float(np.log(self.std[is_independent]).sum() + of_blocks + 0.5 * len(self.std) * np.log(2 * np.pi))

    def whiten(self, errors: Array) -> Array:
        """Return W times a vector, or times the columns of a matrix."""
        result = (errors.T / self.std).T
        for rows, factor in self._factors:
            result[rows] = factor.times(errors[rows])
        return result

    def whiten_transposed(self, white: Array) -> Array:
        """Return Wᵀ times a vector, or times the columns of a matrix."""
        result = (white.T / self.std).T
        for rows, factor in self._factors:
            result[rows] = factor.transposed_times(white[rows])
        return result

    @cached_property
    def _factors(self) -> list[tuple[Array, "_BlockWhitening"]]:
        return [(rows, _factor(errors, self.std[rows] ** 2)) for rows, errors in self.blocks]


class _BlockWhitening(ABC):
    """The whitening matrix W of one block of correlated errors. ``log_scale`` is −log |det W|."""

    log_scale: float

    @abstractmethod
    def times(self, errors: Array) -> Array: ...

    @abstractmethod
    def transposed_times(self, white: Array) -> Array: ...


def _factor(errors: NoiseCovariance, variances: Array) -> _BlockWhitening:
    variances = np.maximum(variances, NUGGET * errors.variances())
    if sp.issparse(errors.covariance):
        return _SparseCholesky(errors.covariance[np.ix_(errors.places, errors.places)] + sp.diags(variances))
    if callable(errors.covariance):
        points, site = np.unique(errors.places, return_inverse=True, axis=0)
        if len(points) < len(variances):
            return _Repeated(replace(errors, places=points), site.ravel(), variances)
        if len(variances) > DENSE_LIMIT:
            return _Vecchia(errors, variances)
    matrix = errors.between(slice(None), slice(None))
    matrix[np.diag_indices(len(variances))] += variances
    return _Cholesky(matrix)


class _Cholesky(_BlockWhitening):
    def __init__(self, matrix: Array) -> None:
        try:
            self._lower = la.cholesky(matrix.T, lower=True, overwrite_a=True)
        except la.LinAlgError:
            raise InputError(INDEFINITE) from None
        self.log_scale = np.log(np.diag(self._lower)).sum()

    def times(self, errors: Array) -> Array:
        return la.solve_triangular(self._lower, errors, lower=True, check_finite=False)

    def transposed_times(self, white: Array) -> Array:
        return la.solve_triangular(self._lower, white, lower=True, trans=1, check_finite=False)


class _SparseCholesky(_BlockWhitening):
    """With C = R Rᵀ, W is Rᵀ C⁻¹, which takes SuperLU's own solve and a product."""

    def __init__(self, matrix: sp.spmatrix) -> None:
        self._lu = lu = splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        pivots = lu.U.diagonal()
        if (pivots <= 0).any() or (lu.perm_r != lu.perm_c).any():
            raise InputError(INDEFINITE)
        root = sp.csr_matrix(lu.L @ sp.diags(np.sqrt(pivots)))
        self._root = root[np.ix_(lu.perm_c, lu.perm_c)]
        self.log_scale = 0.5 * np.log(pivots).sum()

    def times(self, errors: Array) -> Array:
        return self._root.T @ self._lu.solve(errors)

    def transposed_times(self, white: Array) -> Array:
        return self._lu.solve(self._root @ white)


class _Vecchia(_BlockWhitening):
    """A row of W takes from one error what its nearest earlier ones predict."""

    def __init__(self, errors: NoiseCovariance, variances: Array) -> None:
        ordering = Ordering(errors.places, np.empty(0, dtype=int))
        graph = ordering.graph(NEIGHBOURS)
        weights, deviations = regress_on_neighbours(from_blocks(errors.between, ordering.nearness, variances), graph)
        size = len(variances)
        rows = np.repeat(graph.order, NEIGHBOURS)
        predicting = sp.csr_matrix((weights.ravel(), (rows, graph.neighbours.ravel())), shape=(size, size))
        self._matrix = sp.csr_matrix(sp.diags(1 / deviations) @ (sp.identity(size) - predicting))
        self.log_scale = np.log(deviations).sum()

    def times(self, errors: Array) -> Array:
        return self._matrix @ errors

    def transposed_times(self, white: Array) -> Array:
        return self._matrix.T @ white


class _Repeated(_BlockWhitening):
    """For a kernel at points that repeat: only the weighted mean of each ``site`` has a share in its errors."""

    def __init__(self, distinct: NoiseCovariance, site: Array, variances: Array) -> None:
        self._own = np.sqrt(variances)
        self._of_means = np.bincount(site, 1 / variances) ** -0.5
        entries = self._of_means[site] / self._own
        #: Its columns are orthonormal. They take errors over their deviations to the means over theirs.
        self._averaging = sp.csr_matrix((entries, (np.arange(len(site)), site)))
        self._factor = _factor(distinct, self._of_means**2)
        self.log_scale = np.log(self._own).sum() + self._factor.log_scale - np.log(self._of_means).sum()

    def times(self, errors: Array) -> Array:
        scaled = (errors.T / self._own).T
        along = self._averaging.T @ scaled
        white = self._factor.times((along.T * self._of_means).T)
        return scaled + self._averaging @ (white - along)

    def transposed_times(self, white: Array) -> Array:
        along = self._averaging.T @ white
        back = (self._factor.transposed_times(along).T * self._of_means).T
        scaled = white + self._averaging @ (back - along)
        return (scaled.T / self._own).T
