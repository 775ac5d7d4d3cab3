"""Vecchia's approximation: each of many variables is regressed on its nearest earlier ones."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..arrays import Array, blocks
from ..data.covariance import NOT_A_COVARIANCE
from ..errors import InputError
from .kernels import Layered
from .ordering import Ordering

#: White noise with this share of the variance keeps the regressions of a smooth kernel solvable.
NUGGET = 1e-10
#: The regressions are solved in batches whose covariance matrices have about this many entries together.
BATCH_ENTRIES = 100_000
#: One call of a user's kernel serves this many regressions.
SHARED_CALL = 24

#: Gives the covariance matrix of each row of variables.
Covariances = Callable[[Array], Array]


def regressions(covariances: Covariances, ordering: Ordering, count: int, places: Array) -> tuple[Array, Array, Array]:
    """For each place in the order, ``count`` neighbours and their weights; and what is left of each variable.

    That is a standard deviation. ``covariances`` is asked for the ``places`` in this sequence.
    """
    order = ordering.order
    found = ordering.neighbours(count)
    neighbours = np.where(found < 0, order[:, None], found)  # A missing one is the node itself, with no weight.
    weights = np.empty(found.shape)
    deviations = np.empty(len(order))
    for batch in blocks(len(order), max(BATCH_ENTRIES // count**2, 8)):
        rows = places[batch]
        groups = np.column_stack([neighbours[rows], order[rows]])
        weights[rows], deviations[order[rows]] = _of_the_last(covariances(groups), found[rows] >= 0)
    return neighbours, weights, deviations


def from_distances(kernel: Layered, points: Array, groups: Array) -> Array:
    """:data:`Covariances` for a kernel of ours along the coordinate axes. Each pair is evaluated once."""
    first, second, pair = _pairs(groups.shape[1])
    axes = points[groups.T].transpose(2, 0, 1)
    squares = [(axis[first] - axis[second]) ** 2 for axis in axes]
    of_pairs = np.full(squares[0].shape, kernel.constant)
    for term in kernel.terms:
        lengths = np.broadcast_to(term.length, len(squares))
        squared_distance = sum(square / length**2 for square, length in zip(squares, lengths, strict=True))
        of_pairs += term.of_distance(np.sqrt(squared_distance))
    return of_pairs[pair].transpose(2, 0, 1)


def from_blocks(between: Callable[[Array, Array], Array], groups: Array) -> Array:
    """The same for any covariance. Nearby nodes share most of their neighbours, so one call serves several rows."""
    matrices = []
    for rows in blocks(len(groups), SHARED_CALL):
        nodes, places = np.unique(groups[rows], return_inverse=True)
        places = places.reshape(groups[rows].shape)
        entries = places[:, :, None] * len(nodes) + places[:, None, :]
        matrices.append(np.take(between(nodes, nodes), entries))
    return np.concatenate(matrices)


def _of_the_last(covariances: Array, present: Array) -> tuple[Array, Array]:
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
        raise InputError(f"the kernel {NOT_A_COVARIANCE}")
    return weights, np.sqrt(np.maximum(unexplained, 0.0))


@cache
def _pairs(size: int) -> tuple[Array, Array, Array]:
    """The pairs of a triangle, and which of them each entry of the symmetric matrix is."""
    first, second = np.triu_indices(size)
    pair = np.empty((size, size), dtype=int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    return first, second, pair
