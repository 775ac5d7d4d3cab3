"""The regressions of the Vecchia approximation: each variable is regressed on its nearest earlier neighbours.

A *group* is the neighbours of one variable, followed by that variable.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from rpickle_fd.linalg.c_library import CLibrary, as_doubles, as_int32
from rpickle_fd.runtime.arrays import Array, blocks
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.mpi.replicas import parallel_map
from .ordering import NeighbourGraph

NOT_A_COVARIANCE = "is not a covariance: it must be symmetric and positive semi-definite"
#: White noise with this fraction of the variance keeps the regressions of a smooth kernel solvable.
NUGGET = 1e-10
#: The regressions are solved in batches with about this many pairs of variables, and a multiple of this many groups.
BATCH_PAIRS, SIDE_BY_SIDE = 30_000, 32
#: One table of a user's kernel serves this many groups. It is filled ``TILE`` rows at a time.
TABLE_GROUPS, TILE = 2048, 6
#: A replica takes this many regressions at a time.
ROWS_PER_ITEM = 4 * TABLE_GROUPS

#: Returns the covariances for a batch of groups, with a row for each pair i ≥ j of members and a column for each group.
PairCovariances = Callable[[slice], Array]
#: Takes groups of variables as rows of indices, and returns the function that serves batches of them.
GroupCovariances = Callable[[Array], PairCovariances]
Size = TypeVar("Size", int, Array)

_c = CLibrary(Path(__file__).with_suffix(".c"))


def regress_on_neighbours(covariances: GroupCovariances, graph: NeighbourGraph) -> tuple[Array, Array]:
    """Return the regression weights for each row of ``graph``, and each variable's conditional standard deviation."""
    order, neighbours = graph.order, graph.neighbours
    batch_size = SIDE_BY_SIDE * (BATCH_PAIRS // (SIDE_BY_SIDE * _pair_count(neighbours.shape[1] + 1)) + 1)

    def regress_rows(rows: slice) -> Array:
        groups = np.column_stack([neighbours[rows], order[rows]])
        results = np.empty(groups.shape)
        for run in blocks(len(groups), TABLE_GROUPS):
            pairs = covariances(groups[run])
            for batch in blocks(run.stop - run.start, batch_size):
                results[run][batch] = _regress_last_member(pairs(batch), groups[run][batch])
        return results

    weights = np.empty(neighbours.shape)
    deviations = np.empty(len(order))
    parts = list(blocks(len(order), ROWS_PER_ITEM))
    sync_key = regress_rows(slice(len(order) - 1, None)) if len(parts) > 1 else None
    for rows, results in zip(parts, parallel_map(regress_rows, parts, sync_key), strict=True):
        weights[rows], deviations[order[rows]] = results[:, :-1], results[:, -1]
    return weights, deviations


def stationary_covariances(kernels: Sequence[Any], constant: float, points: Array) -> GroupCovariances:
    """Return the covariances at ``points`` of a ``constant`` plus stationary ``kernels``.

    Each kernel has a ``length`` and a method ``of_distance``.
    """
    points = as_doubles(points)
    dimension = points.shape[1]

    def pairs(groups: Array) -> Array:
        count, size = groups.shape
        distances = np.empty((_pair_count(size), count))
        total: Array | float = constant
        for term in kernels:
            lengths = as_doubles(np.broadcast_to(term.length, dimension))
            _c("distances", count, size, as_int32(groups), dimension, points, lengths, np.empty(groups.size), distances)
            total = term.of_distance(distances) + total
        return np.asarray(total)

    return lambda groups: lambda batch: pairs(groups[batch])


def tabulated_covariances(
    between: Callable[[Array, Array], Array], nearness: Array, nugget: Array | None = None
) -> GroupCovariances:
    """Return the covariances of groups for any covariance function, evaluated through a table.

    Groups that are near each other share most of their pairs, so each pair is evaluated about once for many groups.

    Args:
        between: returns the covariance matrix between two arrays of indices of variables.
        nearness: the index of each variable in a spatial sort, as in :attr:`Ordering.spatial_index`.
        nugget: an independent variance to add to each variable.
    """

    def tabulated(groups: Array) -> PairCovariances:
        _, firsts, members = np.unique(nearness[groups], return_index=True, return_inverse=True)
        pairs = _tabulate_pairs(between, groups.ravel()[firsts], as_int32(members.reshape(groups.shape)))
        if nugget is not None:
            pairs[:, _diagonal_pairs(groups.shape[1])] += nugget[groups]
        return lambda batch: pairs[batch].T.copy()

    return tabulated


def _tabulate_pairs(between: Callable[[Array, Array], Array], variables: Array, members: Array) -> Array:
    """Return the covariances of all pairs in each group, a row for each. ``members`` are indices into ``variables``."""
    count, size = members.shape
    starts = np.arange(0, members.size + 1, size)
    in_groups, in_tiles = (
        sp.csr_matrix((np.ones(members.size, bool), each.ravel(), starts)) for each in (members, members // TILE)
    )
    sharing = (in_tiles.T.tocsr() @ in_groups).tocoo()
    onward = sharing.col >= TILE * sharing.row
    partners, partner_starts = sharing.col[onward], _label_starts(sharing.row[onward])
    tiles = zip(blocks(len(variables), TILE), np.split(variables[partners], partner_starts[1:-1]), strict=True)
    table = np.concatenate([np.ravel(between(variables[rows], others)) for rows, others in tiles], dtype=float)
    uses = _label_starts(members.ravel()), as_int32(np.argsort(members, axis=None))
    result = np.empty((count, _pair_count(size)))
    tiling = TILE, partner_starts, as_int32(partners), table
    _c("scatter_table", size, members, len(variables), *uses, *tiling, np.empty(len(variables), np.int32), result)
    return result


def _label_starts(labels: Array) -> Array:
    """Return where each label starts, and where the last ends, once ``labels`` is sorted."""
    return as_int32(np.append(0, np.cumsum(np.bincount(labels))))


def _regress_last_member(covariances: Array, groups: Array) -> Array:
    """Return a row for each group: the weights of the neighbours, then the conditional deviation of its last member.

    The ``covariances`` are overwritten.
    """
    count, size = groups.shape
    variances = covariances[-1].copy()
    missing = groups.T[:-1] == groups[:, -1]
    if missing.any():
        used = np.vstack([~missing, np.ones(count, dtype=bool)])
        first, second = np.tril_indices(size)
        covariances *= used[first] & used[second]
    diagonal = _diagonal_pairs(size)
    covariances[diagonal] += NUGGET * covariances[diagonal].max(axis=0) + 1e-300

    results = np.empty((size, count))
    if not _c("regress", count, size, covariances, results):
        raise MemoryError
    unexplained = results[-1]
    if not (unexplained >= -1e-6 * variances).all():
        raise InputError(f"the kernel {NOT_A_COVARIANCE}")
    results[-1] = np.sqrt(np.maximum(unexplained, 0.0))
    return results.T


def _diagonal_pairs(size: int) -> Array:
    """Return the indices of the pairs (i, i) in a packed lower triangle."""
    return _pair_count(np.arange(1, size + 1)) - 1


def _pair_count(size: Size) -> Size:
    """Return the number of pairs i ≥ j in a group of this ``size``."""
    return size * (size + 1) // 2
