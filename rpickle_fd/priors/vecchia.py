"""A sparse covariance factor for any kernel, by the Vecchia approximation.

Each node is regressed on its nearest earlier neighbours, with weights W and a conditional standard deviation d. The
field is then its mean plus (I − W)⁻¹ d ξ. Nothing is truncated: there is a coefficient for every node. See Vecchia, J.
R. Stat. Soc. B 50 (1988), 297, and Katzfuss and Guinness, Stat. Sci. 36 (2021), 124.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import cast

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.linalg.c_library import CLibrary, address, as_doubles, as_int32, empty_aligned, structure_type
from rpickle_fd.linalg.distributed import RowDistributedMatrix, block_width, compact_matrix
from rpickle_fd.linalg.vecchia.ordering import BATCH, NeighbourGraph, Ordering
from rpickle_fd.linalg.vecchia.regressions import (
    GroupCovariances,
    regress_on_neighbours,
    stationary_covariances,
    tabulated_covariances,
)
from rpickle_fd.runtime.arrays import Array, blocks, kd_tree, random_stream
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.files.records import storable
from rpickle_fd.runtime.memory import share_on_node
from .fields import KernelField
from .kernels import Matern, SumKernel, as_sum_kernel
from .maps import CovarianceFactor

#: A factor's error is measured at this many scattered nodes, and in a small cluster around some of them.
SCATTERED, CLUSTERS, CLUSTER_SIZE = 48, 12, 5
#: Errors in variances below this fraction of the field's variance are ignored.
VARIANCE_FLOOR = 1e-6

_c = CLibrary(Path(__file__).with_name("triangular.c"))
#: The ``Factor`` structure of triangular.c.
_VecchiaArrays = structure_type("size count", "order neighbours weights scales")


@storable("vecchia_factor")
@dataclass(frozen=True, eq=False)
class VecchiaFactor(CovarianceFactor):
    """The covariance factor (I − W)⁻¹ d of the Vecchia approximation.

    Attributes:
        mean: the mean at each node.
        order: the nodes, each after its neighbours.
        neighbours: row i has the neighbours of node ``order[i]``.
        weights: row i has their regression weights.
        conditional_std: d, each node's standard deviation given its neighbours, in the order of the space.
        relative_error: the result of :func:`factor_error`, or NaN if that was not measured.
        mean_factor: a column for each uncertain offset of the mean. Their coefficients follow those of the nodes.
    """

    mean: Array
    order: Array
    neighbours: Array
    weights: Array
    conditional_std: Array
    relative_error: float = np.nan
    mean_factor: Array | None = None

    def __len__(self) -> int:
        return len(self.mean) + (0 if self.mean_factor is None else self.mean_factor.shape[1])

    def times(self, coefficients: Array) -> Array:
        """Return the factor times a vector, or times the columns of a matrix."""
        if len(coefficients) != len(self):
            raise InputError(f"the prior has {len(self)} coefficients, not {len(coefficients)}")
        size = len(self.mean)
        result = self._forward(self.conditional_std, coefficients[:size])
        return result if self.mean_factor is None else result + self.mean_factor @ coefficients[size:]

    def transposed_times(self, values: Array) -> Array:
        result = empty_aligned(*values.shape)
        result[...] = values
        self._sweep("backward", self.conditional_std, result)
        return result if self.mean_factor is None else np.concatenate([result, self.mean_factor.T @ values])

    def projected_covariance(self, operator: RowDistributedMatrix) -> Array:
        """Return BᵀC B for the covariance C and the matrix B, ``operator``. Collective over the ranks that hold B."""

        def half(columns: slice) -> Array:
            return self.transposed_times(operator.columns(columns))

        comm = operator.comm
        width = block_width(len(self), comm.size)
        shape = len(self), operator.column_count
        return compact_matrix(half, shape, width, comm, self.conditional_std, operator.column_sums).gram()

    def coefficients_of(self, field: Array) -> Array:
        """Return the smallest coefficients that give ``field``, except at nodes whose values are fixed."""
        innovations = self._innovations(field - self.mean)
        if self.mean_factor is None:
            return innovations
        design = np.column_stack([self._innovations(level) for level in self.mean_factor.T])
        offsets, _ = _ridge_regression(design, innovations)
        return np.concatenate([innovations - design @ offsets, offsets])

    def field_gradient(self, gradients: Array) -> Array:
        size, count = self.neighbours.shape
        scaled = gradients[:size] / np.where(self.conditional_std > 0, self.conditional_std, np.inf)[:, None]
        starts = np.arange(0, self.weights.size + 1, count)
        predicting = sp.csr_matrix((self.weights.ravel(), self.neighbours.ravel(), starts), (size, size))
        return scaled - predicting.T @ scaled[self.order]

    def for_field(self, field: KernelField) -> "VecchiaFactor":
        """Return the factor of ``field`` with the same neighbours, conditioned on the same exact values."""
        kernel, points = field.kernel_and_points
        graph = NeighbourGraph(self.order, self.neighbours)
        builtin = cast(SumKernel, as_sum_kernel(kernel))
        covariances = stationary_covariances(builtin.terms, builtin.constant, points)
        factor = factor_from_covariances(covariances, graph, field.mean)
        factor = replace(factor, mean_factor=field.mean_factor if field.mean_factor.size else None)
        nodes = np.flatnonzero(self.conditional_std == 0)
        return factor.conditioned_on_nodes(nodes, self.mean[nodes]) if len(nodes) else factor

    def conditioned_on_nodes(self, nodes: Array, values: Array) -> "VecchiaFactor":
        """Return the factor conditioned on exact ``values`` at ``nodes``, which must be the first in the order."""
        weights = self.weights.copy()
        weights[: len(nodes)] = 0.0
        deviations = self.conditional_std.copy()
        deviations[nodes] = 0.0
        factor = replace(self, weights=weights, conditional_std=deviations)

        def kriged(field: Array) -> Array:
            """Return the kriging interpolant of the values of ``field`` at the ``nodes``."""
            known = np.zeros(field.shape)
            known[nodes] = field[nodes]
            return factor._forward(np.ones(len(field)), known)

        shift = np.zeros(len(self.mean))
        shift[nodes] = values - self.mean[nodes]
        mean = self.mean + kriged(shift)
        if self.mean_factor is None:
            return replace(factor, mean=mean)
        design = np.column_stack([self._innovations(level)[nodes] for level in self.mean_factor.T])
        offsets, upper = _ridge_regression(design, self._innovations(shift)[nodes])
        unpinned = self.mean_factor - kriged(self.mean_factor)
        mean_factor = la.solve_triangular(upper, unpinned.T, trans=1).T
        return replace(factor, mean=mean + unpinned @ offsets, mean_factor=mean_factor)

    def shared_on_node(self, comm: MPI.Comm) -> "VecchiaFactor":
        """Return this factor with one copy of its large arrays for each compute node. Collective."""
        return replace(self, neighbours=share_on_node(self.neighbours, comm), weights=share_on_node(self.weights, comm))

    def _innovations(self, anomaly: Array) -> Array:
        """Return d⁻¹ (I − W) ``anomaly``: the nodes' coefficients that give this departure from the mean."""
        free = self.conditional_std > 0
        anomaly = np.where(free, anomaly, 0.0)
        predicted = [
            np.einsum("nk,nk->n", self.weights[rows], anomaly[self.neighbours[rows]])
            for rows in blocks(len(anomaly), BATCH)
        ]
        anomaly[self.order] -= np.concatenate(predicted)
        return np.divide(anomaly, self.conditional_std, out=np.zeros(len(anomaly)), where=free)

    def _forward(self, scales: Array, given: Array) -> Array:
        """Return (I − W)⁻¹ diag(``scales``) times the vector or block ``given``."""
        result = empty_aligned(*given.shape)
        self._sweep("forward", scales, as_doubles(given), result)
        return result

    def _sweep(self, direction: str, scales: Array, *arrays: Array) -> None:
        """Run the ``"forward"`` or ``"backward"`` substitution of triangular.c. The result is in the last array."""
        size = len(self.mean)
        if len(arrays[0]) != size:
            raise InputError(f"the prior has {size} values, not {len(arrays[0])}")
        parts = as_int32(self.order), as_int32(self.neighbours), as_doubles(self.weights), as_doubles(scales)
        _c(direction, _VecchiaArrays(*self.weights.shape, *map(address, parts)), *arrays, arrays[0].size // size)


class OrderingCache:
    """The orderings of some ``nodes`` of a space, one for each anisotropy. The latest two are cached.

    The nodes ``first`` come before all others.
    """

    def __init__(self, space: Space, first: Array, nodes: Array | slice = slice(None)) -> None:
        self._cached = lru_cache(maxsize=2)(partial(_anisotropic_ordering, space, first, nodes))

    def for_kernel(self, kernel: Matern) -> Ordering:
        """Return the ordering whose distances follow the axes and the ratios of the lengths of ``kernel``."""
        lengths = np.atleast_1d(kernel.length)
        proportions = np.round(lengths / lengths[0], 12)
        return self._cached(Matern(0.5, 1.0, tuple(proportions.tolist()), kernel.axes))


def _anisotropic_ordering(space: Space, first: Array, nodes: Array | slice, shape: Matern) -> Ordering:
    """Return the ordering of ``nodes`` in coordinates that are rotated and scaled as the kernel ``shape`` is."""
    points, embedding = space.points[nodes], space.embedding
    if embedding.places is space.points:
        return Ordering(shape.rotate_to_axes(points) / shape.length, first)
    scales = np.broadcast_to(shape.length, points.shape[1])
    unrolled = (points / scales)[:, np.unique(embedding.axes)]
    return Ordering(unrolled, first, embedding.places[nodes] / scales[embedding.axes])


def _ridge_regression(matrix: Array, values: Array) -> tuple[Array, Array]:
    """Return the β that minimizes |β|² + |``matrix`` β − ``values``|², and its precision's upper Cholesky factor."""
    upper = la.cholesky(np.eye(matrix.shape[1]) + matrix.T @ matrix)
    return la.cho_solve((upper, False), matrix.T @ values), upper


def vecchia_factor(field: KernelField, ordering: Ordering, count: int) -> VecchiaFactor:
    """Return the Vecchia factor of ``field`` with ``count`` neighbours for each node."""
    on_points, points = field.kernel_and_points
    kernel = as_sum_kernel(on_points)
    if kernel is not None and field.stationary:
        return stationary_factor(kernel, points, ordering, count, field.mean)
    covariances = tabulated_covariances(field.covariance, ordering.spatial_index)
    return factor_from_covariances(covariances, ordering.graph(count), field.mean)


def stationary_factor(kernel: SumKernel, points: Array, ordering: Ordering, count: int, mean: Array) -> VecchiaFactor:
    """Return the Vecchia factor of a built-in ``kernel`` at any ``points``, which are coordinates along its axes."""
    covariances = stationary_covariances(kernel.terms, kernel.constant, points)
    return factor_from_covariances(covariances, ordering.graph(count), mean)


def factor_from_covariances(covariances: GroupCovariances, graph: NeighbourGraph, mean: Array) -> VecchiaFactor:
    """Return the Vecchia factor for the given covariances and conditioning sets."""
    return VecchiaFactor(mean, graph.order, graph.neighbours, *regress_on_neighbours(covariances, graph))


def factor_error(factor: VecchiaFactor, field: KernelField) -> float:
    """Estimate the largest relative error of a marginal or conditional standard deviation. Collective over the mesh.

    They are compared at a sample of nodes, each alone and given the rest of the sample. Half of the nodes are
    scattered, and the others are next to some of those, which tests the finest scale.
    """
    points = field.space.embedding.places
    scattered = random_stream(0, "root error").permutation(len(points))[:SCATTERED]
    _, clusters = kd_tree(points).query(points[scattered[:CLUSTERS]], min(CLUSTER_SIZE, len(points)))
    nodes = np.union1d(scattered, clusters)
    selection = sp.csc_matrix((np.ones(len(nodes)), (nodes, np.arange(len(nodes)))), (len(points), len(nodes)))
    exact = field.covariance(nodes, nodes)
    floor = VARIANCE_FLOOR * np.diag(exact).max() * np.eye(len(nodes))
    approximate = factor.projected_covariance(RowDistributedMatrix.of(selection, field.space.comm))
    ratios = _compared_variances(approximate + floor) / _compared_variances(exact + floor)
    return float(np.abs(np.sqrt(ratios) - 1).max())


def _compared_variances(covariance: Array) -> Array:
    """Return the marginal variance of each variable, followed by the variance of each given all the others."""
    return np.concatenate([np.diag(covariance), 1 / np.diag(la.inv(covariance))])
