"""The matrix W that makes the errors of measurements independent and standard: WᵀW is their inverse covariance."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from rpickle_fd.linalg.vecchia.ordering import Ordering
from rpickle_fd.linalg.vecchia.regressions import from_blocks, regressions
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .covariance import NOT_A_COVARIANCE, NoiseBlock, NoiseCovariance

#: The errors that a kernel describes are factored whole up to this many.
WHOLE = 2000
#: Of more, each is regressed on this many neighbours.
NEIGHBOURS = 64
#: An error's own variance is at least this share of what it shares, since a smooth kernel is singular.
NUGGET = 1e-8
INDEFINITE = f"what was given as the covariance of the measurements {NOT_A_COVARIANCE}"


class Whitening:
    """For errors with these ``own`` standard deviations, and the ``noise_blocks`` on top. Products take columns too."""

    def __init__(self, own: Array, noise_blocks: Sequence[NoiseBlock] = ()) -> None:
        self._own = own
        self._factors = [(rows, _factor(errors, own[rows] ** 2)) for rows, errors in noise_blocks]

    def times(self, errors: Array) -> Array:
        result = (errors.T / self._own).T
        for rows, factor in self._factors:
            result[rows] = factor.times(errors[rows])
        return result

    def transposed_times(self, white: Array) -> Array:
        result = (white.T / self._own).T
        for rows, factor in self._factors:
            result[rows] = factor.transposed_times(white[rows])
        return result


class _BlockWhitening(ABC):
    """W for errors that are all tied together."""

    @abstractmethod
    def times(self, errors: Array) -> Array: ...

    @abstractmethod
    def transposed_times(self, white: Array) -> Array: ...


def _factor(errors: NoiseCovariance, own: Array) -> _BlockWhitening:
    own = np.maximum(own, NUGGET * errors.variances())
    if sp.issparse(errors.covariance):
        return _SparseCholesky(errors.covariance[np.ix_(errors.places, errors.places)] + sp.diags(own))
    if callable(errors.covariance):
        points, site = np.unique(errors.places, return_inverse=True, axis=0)
        if len(points) < len(own):
            return _Repeated(replace(errors, places=points), site.ravel(), own)
        if len(own) > WHOLE:
            return _Vecchia(errors, own)
    matrix = errors.between(slice(None), slice(None))
    matrix[np.diag_indices(len(own))] += own
    return _Cholesky(matrix)


class _Cholesky(_BlockWhitening):
    def __init__(self, matrix: Array) -> None:
        try:
            self._lower = la.cholesky(matrix.T, lower=True, overwrite_a=True)
        except la.LinAlgError:
            raise InputError(INDEFINITE) from None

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

    def times(self, errors: Array) -> Array:
        return self._root.T @ self._lu.solve(errors)

    def transposed_times(self, white: Array) -> Array:
        return self._lu.solve(self._root @ white)


class _Vecchia(_BlockWhitening):
    """A row of W takes from one error what its nearest earlier ones predict."""

    def __init__(self, errors: NoiseCovariance, own: Array) -> None:
        ordering = Ordering(errors.places, np.empty(0, dtype=int))
        graph = ordering.graph(NEIGHBOURS)
        weights, deviations = regressions(from_blocks(errors.between, ordering.nearness, own), graph)
        size = len(own)
        rows = np.repeat(graph.order, NEIGHBOURS)
        predicting = sp.csr_matrix((weights.ravel(), (rows, graph.neighbours.ravel())), shape=(size, size))
        self._matrix = sp.csr_matrix(sp.diags(1 / deviations) @ (sp.identity(size) - predicting))

    def times(self, errors: Array) -> Array:
        return self._matrix @ errors

    def transposed_times(self, white: Array) -> Array:
        return self._matrix.T @ white


class _Repeated(_BlockWhitening):
    """For a kernel at points that repeat: only the weighted mean of each ``site`` has a share in its errors."""

    def __init__(self, distinct: NoiseCovariance, site: Array, own: Array) -> None:
        self._own = np.sqrt(own)
        self._of_means = np.bincount(site, 1 / own) ** -0.5
        entries = self._of_means[site] / self._own
        #: Its columns are orthonormal. They take errors over their deviations to the means over theirs.
        self._averaging = sp.csr_matrix((entries, (np.arange(len(site)), site)))
        self._factor = _factor(distinct, self._of_means**2)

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
