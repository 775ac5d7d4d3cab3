"""An exact covariance factor made of a Cholesky factor and diffusion steps, and the Gaussian field that has it.

The steps give the fields of Whittle's stochastic PDE: see Lindgren, Rue and Lindström, J. R. Stat. Soc. B 73 (2011),
423, and Bui-Thanh, Ghattas, Martin and Stadler, SIAM J. Sci. Comput. 35 (2013), A2494.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import splu, spsolve_triangular

from rpickle_fd.linalg.distributed import RowDistributedMatrix, block_width, compact_matrix, unit_columns
from rpickle_fd.linalg.factor import SparseLDU
from rpickle_fd.linalg.fronts import fronts_of
from rpickle_fd.observations.located import LocatedObservations
from rpickle_fd.observations.noise import GaussianNoise
from rpickle_fd.priors.fields import JITTER, GaussianField, probe_vector
from rpickle_fd.priors.maps import CovarianceFactor
from rpickle_fd.runtime.arrays import Array, Operator, blocks
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.files.records import storable
from rpickle_fd.runtime.memory import share_on_node


@storable("cholesky_factor")
@dataclass(frozen=True, eq=False)
class CholeskyFactor(CovarianceFactor):
    """The covariance factor (K⁻¹M)ˢ⁻¹K⁻¹G of s diffusion steps, where M = G Gᵀ. With no steps it is G.

    Attributes:
        mean: the mean at each node of the space.
        mean_factor: a column for each uncertain offset of the mean. Their coefficients follow those of the nodes.
        nodes: the node of each row of G and K. The other nodes are fixed at their mean.
        lower: G, a dense or sparse lower triangular matrix.
        diffusion: K, a symmetric sparse matrix, or None if there are no steps.
        steps: s.
        updates: a pair (U, d) for each conditioning on data, which multiplied the factor by I + U diag(d − 1) Uᵀ. The
            columns of U are orthonormal.
    """

    mean: Array
    mean_factor: Array
    nodes: Array
    lower: Operator
    diffusion: sp.csr_matrix | None = None
    steps: int = 0
    updates: tuple[tuple[Array, Array], ...] = ()

    def __len__(self) -> int:
        return len(self.nodes) + self.mean_factor.shape[1]

    def times(self, coefficients: Array) -> Array:
        if len(coefficients) != len(self):
            raise InputError(f"the prior has {len(self)} coefficients, not {len(coefficients)}")
        for directions, scales in reversed(self.updates):
            coefficients = _scale_along(directions, scales, coefficients)
        of_nodes, offsets = np.split(coefficients, [len(self.nodes)])
        result = self.mean_factor @ offsets
        result[self.nodes] += self._diffuse(self.lower @ of_nodes)
        return result

    def transposed_times(self, values: Array) -> Array:
        result = np.concatenate([self.lower.T @ self._diffuse(values[self.nodes]), self.mean_factor.T @ values])
        for directions, scales in self.updates:
            result = _scale_along(directions, scales, result)
        return result

    def coefficients_of(self, field: Array) -> Array:
        """Return the smallest coefficients that give ``field``, except at nodes whose values are fixed."""
        whitened = self._whiten(np.column_stack([field - self.mean, self.mean_factor])[self.nodes])
        innovations, design = whitened[:, 0], whitened[:, 1:]
        offsets = np.linalg.solve(np.eye(design.shape[1]) + design.T @ design, design.T @ innovations)
        result = np.concatenate([innovations - design @ offsets, offsets])
        for directions, scales in self.updates:
            result = _scale_along(directions, 1 / scales, result)
        return result

    def projected_covariance(self, operator: RowDistributedMatrix) -> Array:
        """Return BᵀC B for the covariance C and the matrix B, ``operator``. Collective over the ranks that hold B."""

        def half(columns: slice) -> Array:
            return self.transposed_times(operator.columns(columns))

        comm = operator.comm
        width = block_width(len(self.mean), comm.size)
        shape = len(self), operator.column_count
        return compact_matrix(half, shape, width, comm, self.lower.diagonal(), operator.column_sums).gram()

    def shared_on_node(self, comm: MPI.Comm) -> "CholeskyFactor":
        """Return this factor with one copy of G for each compute node. Collective."""
        if not sp.issparse(self.lower):
            return replace(self, lower=share_on_node(self.lower, comm))
        arrays = tuple(share_on_node(each, comm) for each in (self.lower.data, self.lower.indices, self.lower.indptr))
        return replace(self, lower=sp.csr_matrix(arrays, self.lower.shape))

    @cached_property
    def diffusion_solver(self) -> SparseLDU:
        """The factorization of K."""
        assert self.diffusion is not None
        solver = SparseLDU(fronts_of(self.diffusion.indptr, self.diffusion.indices))
        solver.factorize(self.diffusion.data, symmetric=True)
        return solver

    def _diffuse(self, values: Array) -> Array:
        """Return the symmetric matrix (K⁻¹M)ˢ⁻¹K⁻¹ times a vector or a block."""
        for step in range(self.steps):
            values = self.diffusion_solver.solve(self.lower @ (self.lower.T @ values) if step else values)
        return values

    def _whiten(self, values: Array) -> Array:
        """Return G⁻¹K (M⁻¹K)ˢ⁻¹ times a block of ``values`` at the ``nodes``."""
        solve = spsolve_triangular if sp.issparse(self.lower) else la.solve_triangular
        for step in range(self.steps):
            if step:
                values = solve(self.lower.T, solve(self.lower, values, lower=True), lower=False)
            values = self.diffusion @ values
        return solve(self.lower, values, lower=True)


@dataclass(frozen=True, eq=False)
class CholeskyField(GaussianField):
    """A Gaussian field with the covariance L Lᵀ of a ``factor`` L. Only ``variance`` takes a product for each node."""

    factor: CholeskyFactor

    @cached_property
    def variance(self) -> Array:
        variance = np.zeros(self.space.size)
        for part in blocks(len(self.factor), block_width(self.space.size)):
            columns = self.factor.times(unit_columns(len(self.factor), part))
            variance += np.einsum("nk,nk->n", columns, columns)
        return variance

    @property
    def rank(self) -> int:
        return min(self.space.size, len(self.factor))

    def covariance(self, rows: Array | slice, columns: Array | slice) -> Array:
        size = self.space.size
        rows, columns = np.arange(size)[rows], np.arange(size)[columns]
        if len(rows) < len(columns):
            return self.covariance(columns, rows).T
        matrix = np.empty((len(rows), len(columns)))
        for part in blocks(len(columns), block_width(size)):
            units = np.arange(size)[:, None] == columns[part]
            matrix[:, part] = self.covariance_times(units.astype(float))[rows]
        return matrix

    def covariance_times(self, values: Array) -> Array:
        """Return the covariance matrix times a vector or a block."""
        return self.factor.times(self.factor.transposed_times(values))

    def covariance_signature(self) -> Array:
        return self.covariance_times(probe_vector(self.space.size))

    def conditioned(self, data: LocatedObservations) -> "CholeskyField":
        """Return the field conditioned on ``data``, by a square-root update of its factor."""
        if not len(data):
            return self
        predicted = self.factor.transposed_times(data.operator.T.toarray()).T
        typical = np.sum(predicted**2) / len(data) or 1.0
        noise = GaussianNoise(np.sqrt(data.noise**2 + JITTER * typical), data.noise_blocks())
        left, sigma, right = la.svd(noise.whiten(predicted).T, full_matrices=False)
        misfit = noise.whiten(data.values - data.operator @ self.mean)
        mean = self.mean + self.factor.times(left @ (sigma / (1 + sigma**2) * (right @ misfit)))
        updates = *self.factor.updates, (left, 1 / np.sqrt(1 + sigma**2))
        return CholeskyField(self.space, mean, replace(self.factor, mean=mean, updates=updates))


def cholesky(matrix: Operator) -> tuple[Array, Operator]:
    """Return an order of the rows of a symmetric ``matrix``, and its lower Cholesky factor in that order.

    The order of a sparse matrix reduces fill, and depends on its pattern alone.

    Raises:
        LinAlgError: if the matrix is not positive definite.
    """
    if not sp.issparse(matrix):
        return np.arange(len(matrix)), la.cholesky(matrix, lower=True)
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        raise la.LinAlgError("the matrix is singular") from None
    pivots = factors.U.diagonal()
    if not (pivots > 0).all() or not np.array_equal(factors.perm_r, factors.perm_c):
        raise la.LinAlgError("the matrix is not positive definite")
    return np.argsort(factors.perm_c), sp.csr_matrix(factors.L @ sp.diags(np.sqrt(pivots)))


def _scale_along(directions: Array, scales: Array, values: Array) -> Array:
    """Return a vector or a block with its component along each of the orthonormal ``directions`` scaled."""
    return values + directions @ ((values.T @ directions) * (scales - 1)).T
