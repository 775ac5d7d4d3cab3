"""A sparse square root of any covariance, by Vecchia's approximation.

Each node is regressed on its nearest earlier ones, with weights W and a deviation d of what is left. The field is
then its mean plus (I − W)⁻¹ d ξ. Nothing is truncated: there is a coefficient for every node.
"""

import ctypes
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la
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
        weights, deviations, shift = self.weights.copy(), self.deviations.copy(), np.zeros(len(self))
        weights[: len(nodes)], deviations[nodes], shift[nodes] = 0.0, 0.0, values - self.mean[nodes]
        root = replace(self, weights=weights, deviations=deviations)
        return replace(root, mean=self.mean + root._solve("forward", shift))

    def shared(self, comm: Any) -> "SparseRoot":
        """This root with one copy of its large arrays for each node."""
        return replace(self, neighbours=shared(self.neighbours, comm), weights=shared(self.weights, comm))

    def __getstate__(self) -> dict[str, Any]:
        """Addresses mean nothing to another rank."""
        return {name: value for name, value in vars(self).items() if name != "_arguments"}

    def _along(self, array: Array) -> Array:
        return self.deviations if array.ndim == 1 else self.deviations[:, None]

    def _solve(self, direction: str, right: Array) -> Array:
        if len(right) != len(self):
            raise InputError(f"the prior has {len(self)} coefficients, not {len(right)}")
        _kernel(direction)(*self._arguments, right.size // len(self), right.ctypes.data)
        return right

    @cached_property
    def _arguments(self) -> tuple[Any, ...]:
        arrays = ((self.order, np.int32), (self.neighbours, np.int32), (self.weights, float))
        return *self.weights.shape, *(
            np.ascontiguousarray(a, kind).ctypes.data_as(ctypes.c_void_p) for a, kind in arrays
        )


@cache
def _kernel(name: str) -> Any:
    kernel = getattr(compiled(Path(__file__).with_name("triangular.c")), name)
    kernel.argtypes = [ctypes.c_int, ctypes.c_int, *[ctypes.c_void_p] * 3, ctypes.c_int, ctypes.c_void_p]
    kernel.restype = None
    return kernel


def sparse_root(field: KernelField, ordering: Ordering, count: int) -> SparseRoot:
    """The root of ``field`` with ``count`` neighbours a node."""
    order, found = ordering.order, ordering.neighbours(count)
    neighbours = np.where(found < 0, order[:, None], found)
    weights, deviations = np.empty(found.shape), np.empty(len(order))
    diagonal = np.arange(count + 1)
    for part in blocks(len(order), max(100_000 // count**2, 8)):
        rows = ordering.nearby[part]
        among = _covariances(field, np.column_stack([neighbours[rows], order[rows]]))
        own = among[:, -1, -1].copy()
        if (found[rows, -1] < 0).any():
            present = np.column_stack([found[rows] >= 0, np.ones(len(among), dtype=bool)])
            among *= present[:, :, None] & present[:, None, :]
        among[:, diagonal, diagonal] += NUGGET * among[:, diagonal, diagonal].max(axis=1, keepdims=True) + 1e-300
        weights[rows] = np.linalg.solve(among[:, :-1, :-1], among[:, :-1, -1:])[..., 0]
        left = among[:, -1, -1] - np.einsum("nk,nk->n", weights[rows], among[:, :-1, -1])
        if not (left >= -1e-6 * own).all():
            raise InputError("the kernel is not a covariance: it must be symmetric and positive semi-definite")
        deviations[order[rows]] = np.sqrt(np.maximum(left, 0.0))
    return SparseRoot(field.mean, order, neighbours, weights, deviations)


def root_error(root: SparseRoot, field: KernelField) -> float:
    """The largest relative error of a standard deviation at some nodes: alone, and given the values at the others.

    Half of the nodes are scattered, and the others are next to some of those, which tests the finest scale.
    """
    points, rng = field.space.points, stream(0, "root error")
    scattered = rng.permutation(len(points))[:48]
    nodes = np.union1d(scattered, cKDTree(points).query(points[scattered[:12]], min(5, len(points)))[1])
    picks = np.zeros((len(points), len(nodes)))
    picks[nodes, np.arange(len(nodes))] = 1.0
    half, exact = root.transposed_times(picks), field.covariance(nodes, nodes)
    # Scales below 0.1% of the field's deviation are not judged.
    floor = 1e-6 * np.diag(exact).max() * np.eye(len(nodes))
    ours, theirs = (np.r_[np.diag(C), 1 / np.diag(la.inv(C))] for C in (half.T @ half + floor, exact + floor))
    return float(np.abs(np.sqrt(ours / theirs) - 1).max())


def _covariances(field: KernelField, groups: Array) -> Array:
    """The covariance matrix of each row of nodes."""
    parts = None if field.explained.size else layers(field.kernel)
    if parts is None:
        return np.concatenate([_from_union(field, groups[rows]) for rows in blocks(len(groups), 24)])
    terms, constant = parts
    size = groups.shape[1]
    first, second, pair = _pairs(size)
    axes = field.space.points[groups.T].transpose(2, 0, 1)
    squares = [(axis[first] - axis[second]) ** 2 for axis in axes]
    packed = np.full(squares[0].shape, constant)
    for term in terms:
        lengths = np.broadcast_to(term.length, len(squares))
        packed += term.of_distance(
            np.sqrt(sum(part / length**2 for part, length in zip(squares, lengths, strict=True)))
        )
    return packed[pair].transpose(2, 0, 1)


def _from_union(field: KernelField, groups: Array) -> Array:
    """Nearby nodes share most of their neighbours, so one call of the user's kernel serves them all."""
    nodes, places = np.unique(groups, return_inverse=True)
    places = places.reshape(groups.shape)
    return np.take(field.covariance(nodes, nodes), places[:, :, None] * len(nodes) + places[:, None, :])


@cache
def _pairs(size: int) -> tuple[Array, Array, Array]:
    """The pairs of a triangle, and which of them each entry of the symmetric matrix is."""
    first, second = np.triu_indices(size)
    pair = np.empty((size, size), dtype=int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    return first, second, pair
