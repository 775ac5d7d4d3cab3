"""A sparse square root of any covariance, by Vecchia's approximation.

Each node is regressed on its nearest earlier ones, with weights W and a deviation d of what is left. The field is
then its mean plus (I − W)⁻¹ d ξ. Nothing is truncated: there is a coefficient for every node.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import scipy.linalg as la
from mpi4py import MPI
from scipy.spatial import cKDTree

from ..arrays import Array, blocks, stream
from ..errors import InputError
from ..parallel.memory import shared
from ..pyop2_internals import compiled
from .fields import KernelField
from .kernels import layers
from .ordering import Ordering

#: White noise with this share of the variance keeps the regressions of a smooth kernel solvable.
NUGGET = 1e-10
#: The regressions are solved in batches whose covariance matrices have about this many entries together.
BATCH_ENTRIES = 100_000
#: One call of a user's kernel serves this many regressions.
SHARED_CALL = 24
#: A root is judged at this many scattered nodes, and at the nodes of a small cluster around some of them.
SCATTERED, CLUSTERS, CLUSTER_SIZE = 48, 12, 5
#: Variances below this share of the field's are not judged.
UNJUDGED = 1e-6


@dataclass(frozen=True, eq=False)
class SparseRoot:
    """Row i of ``neighbours`` and ``weights`` belongs to node ``order[i]``; the rest is in the order of the space.

    ``error`` is the largest relative error of a standard deviation that :func:`root_error` found.
    """

    mean: Array
    order: Array
    neighbours: Array
    weights: Array
    deviations: Array
    error: float = np.nan

    #: The share of the variance that is held, as for an :class:`Expansion`.
    share = 1.0

    def __len__(self) -> int:
        return len(self.mean)

    def times(self, coefficients: Array) -> Array:
        """The root times a vector, or times the columns of a matrix."""
        return self._solve("forward", np.multiply(coefficients, self._along(coefficients), order="C"))

    def transposed_times(self, values: Array) -> Array:
        result = self._solve("backward", np.array(values, dtype=float, order="C"))
        result *= self._along(result)
        return result

    def field(self, coefficients: Array) -> Array:
        """The field for one vector of coefficients, or a row for each row of them."""
        return self.mean + self.times(coefficients.T).T

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.standard_normal(len(self))

    def coefficients_of(self, field: Array) -> Array:
        """The coefficients that give ``field``, but for the nodes that are pinned."""
        anomaly = np.where(self.deviations > 0, field - self.mean, 0.0)
        anomaly[self.order] -= np.einsum("nk,nk->n", self.weights, anomaly[self.neighbours])
        return np.divide(anomaly, self.deviations, out=np.zeros(len(self)), where=self.deviations > 0)

    def pinned(self, nodes: Array, values: Array) -> "SparseRoot":
        """The root given exact ``values`` at ``nodes``, which must be the first in the order."""
        weights = self.weights.copy()
        weights[: len(nodes)] = 0.0
        deviations = self.deviations.copy()
        deviations[nodes] = 0.0
        shift = np.zeros(len(self))
        shift[nodes] = values - self.mean[nodes]
        root = replace(self, weights=weights, deviations=deviations)
        return replace(root, mean=self.mean + root._solve("forward", shift))

    def shared(self, comm: MPI.Comm) -> "SparseRoot":
        """This root with one copy of its large arrays for each node."""
        return replace(self, neighbours=shared(self.neighbours, comm), weights=shared(self.weights, comm))

    def _along(self, array: Array) -> Array:
        """The deviations, shaped to scale the rows of ``array``."""
        return self.deviations if array.ndim == 1 else self.deviations[:, None]

    def _solve(self, direction: str, right: Array) -> Array:
        """Solve in place with I − W (``"forward"``) or with its transpose (``"backward"``)."""
        if len(right) != len(self):
            raise InputError(f"the prior has {len(self)} coefficients, not {len(right)}")
        order = np.ascontiguousarray(self.order, np.int32)
        neighbours = np.ascontiguousarray(self.neighbours, np.int32)
        weights = np.ascontiguousarray(self.weights, float)
        size, count = weights.shape
        width = right.size // size
        solve = _triangular_solve(direction)
        solve(size, count, order.ctypes.data, neighbours.ctypes.data, weights.ctypes.data, width, right.ctypes.data)
        return right


@cache
def _triangular_solve(name: str) -> Callable[..., None]:
    function = getattr(compiled(Path(__file__).with_name("triangular.c")), name)
    number, address = ctypes.c_int, ctypes.c_void_p
    function.argtypes = [number, number, address, address, address, number, address]
    function.restype = None
    return function


def sparse_root(field: KernelField, ordering: Ordering, count: int) -> SparseRoot:
    """The root of ``field`` with ``count`` neighbours a node."""
    order = ordering.order
    found = ordering.neighbours(count)
    neighbours = np.where(found < 0, order[:, None], found)  # A missing one is the node itself, with no weight.
    weights = np.empty(found.shape)
    deviations = np.empty(len(order))
    stationary = layers(field.kernel) is not None and not field.explained.size
    places = np.arange(len(order)) if stationary else ordering.nearby
    covariances = _from_distances if stationary else _from_kernel
    for batch in blocks(len(order), max(BATCH_ENTRIES // count**2, 8)):
        rows = places[batch]
        groups = np.column_stack([neighbours[rows], order[rows]])
        weights[rows], deviations[order[rows]] = _regressions(covariances(field, groups), found[rows] >= 0)
    return SparseRoot(field.mean, order, neighbours, weights, deviations)


def root_error(root: SparseRoot, field: KernelField) -> float:
    """The largest relative error of a standard deviation at some nodes: alone, and given the values at the others.

    Half of the nodes are scattered, and the others are next to some of those, which tests the finest scale.
    """
    points = field.space.embedding.places
    scattered = stream(0, "root error").permutation(len(points))[:SCATTERED]
    _, clusters = cKDTree(points).query(points[scattered[:CLUSTERS]], min(CLUSTER_SIZE, len(points)))
    nodes = np.union1d(scattered, clusters)
    picks = np.zeros((len(points), len(nodes)))
    picks[nodes, np.arange(len(nodes))] = 1.0
    half = root.transposed_times(picks)
    exact = field.covariance(nodes, nodes)
    floor = UNJUDGED * np.diag(exact).max() * np.eye(len(nodes))
    ratios = _variances(half.T @ half + floor) / _variances(exact + floor)
    return float(np.abs(np.sqrt(ratios) - 1).max())


def _variances(covariance: Array) -> Array:
    """That of each variable alone, and then that of each given all the others."""
    return np.concatenate([np.diag(covariance), 1 / np.diag(la.inv(covariance))])


def _regressions(covariances: Array, present: Array) -> tuple[Array, Array]:
    """The weights and the deviation of the last variable of each covariance matrix, given those that are ``present``.

    Overwrites ``covariances``.
    """
    variances = covariances[:, -1, -1].copy()
    if not present.all():
        used = np.column_stack([present, np.ones(len(present), dtype=bool)])
        covariances *= used[:, :, None] & used[:, None, :]
    diagonal = np.arange(covariances.shape[1])
    largest = covariances[:, diagonal, diagonal].max(axis=1, keepdims=True)
    covariances[:, diagonal, diagonal] += NUGGET * largest + 1e-300

    among_neighbours = covariances[:, :-1, :-1]
    with_node = covariances[:, :-1, -1]
    weights = np.linalg.solve(among_neighbours, with_node[..., None])[..., 0]
    unexplained = covariances[:, -1, -1] - np.einsum("nk,nk->n", weights, with_node)
    if not (unexplained >= -1e-6 * variances).all():
        raise InputError("the kernel is not a covariance: it must be symmetric and positive semi-definite")
    return weights, np.sqrt(np.maximum(unexplained, 0.0))


def _from_distances(field: KernelField, groups: Array) -> Array:
    """The covariance matrix of each row of nodes, for a kernel of ours. Each pair is evaluated once."""
    on_points, points = field.placed
    kernel = layers(on_points)
    assert kernel is not None
    first, second, pair = _pairs(groups.shape[1])
    axes = points[groups.T].transpose(2, 0, 1)
    squares = [(axis[first] - axis[second]) ** 2 for axis in axes]
    of_pairs = np.full(squares[0].shape, kernel.constant)
    for term in kernel.terms:
        lengths = np.broadcast_to(term.length, len(squares))
        squared_distance = sum(square / length**2 for square, length in zip(squares, lengths, strict=True))
        of_pairs += term.of_distance(np.sqrt(squared_distance))
    return of_pairs[pair].transpose(2, 0, 1)


def _from_kernel(field: KernelField, groups: Array) -> Array:
    """The same for any kernel. Nearby nodes share most of their neighbours, so one call of it serves several rows."""
    matrices = []
    for rows in blocks(len(groups), SHARED_CALL):
        nodes, places = np.unique(groups[rows], return_inverse=True)
        places = places.reshape(groups[rows].shape)
        entries = places[:, :, None] * len(nodes) + places[:, None, :]
        matrices.append(np.take(field.covariance(nodes, nodes), entries))
    return np.concatenate(matrices)


@cache
def _pairs(size: int) -> tuple[Array, Array, Array]:
    """The pairs of a triangle, and which of them each entry of the symmetric matrix is."""
    first, second = np.triu_indices(size)
    pair = np.empty((size, size), dtype=int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    return first, second, pair
