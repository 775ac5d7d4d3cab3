"""Vecchia's approximation: each of many variables is regressed on its nearest earlier ones."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..arrays import Array, blocks
from ..data.covariance import NOT_A_COVARIANCE
from ..errors import InputError
from ..parallel.crew import shared_out
from ..sparse.library import Library, doubles, integers
from .kernels import Layered
from .ordering import Graph

#: White noise with this share of the variance keeps the regressions of a smooth kernel solvable.
NUGGET = 1e-10
#: The regressions are solved in batches with about this many pairs of variables, and a multiple of this many groups.
BATCH_PAIRS, SIDE_BY_SIDE = 30_000, 32
#: A table of a user's kernel serves this many regressions. It is filled in tiles with this side.
SHARED_TABLE, TILE = 1024, 12
#: A member of the ensemble takes this many regressions at a time.
SHARED_ROWS = 8 * SHARED_TABLE

#: For some groups of variables, the covariance of each pair i ≥ j of members: a row for a pair, a column for a group.
Pairs = Callable[[Array], Array]
#: Gives what serves all of these groups, or any of them.
Covariances = Callable[[Array], Pairs]
Size = TypeVar("Size", int, Array)

_c = Library(Path(__file__).with_suffix(".c"))


def regressions(covariances: Covariances, graph: Graph) -> tuple[Array, Array]:
    """For each row of the ``graph``, the weights of its neighbours; and the deviation that is left of each variable."""
    order, neighbours = graph.order, graph.neighbours
    batch_size = SIDE_BY_SIDE * (BATCH_PAIRS // (SIDE_BY_SIDE * _pair_count(neighbours.shape[1] + 1)) + 1)

    def of_rows(rows: slice) -> Array:
        groups = np.column_stack([neighbours[rows], order[rows]])
        results = np.empty(groups.shape)
        for run in blocks(len(groups), SHARED_TABLE):
            pairs = covariances(groups[run])
            for batch in blocks(run.stop - run.start, batch_size):
                some = groups[run][batch]
                results[run][batch] = _of_the_last(pairs(some), some)
        return results

    weights = np.empty(neighbours.shape)
    deviations = np.empty(len(order))
    parts = list(blocks(len(order), SHARED_ROWS))
    last = of_rows(slice(len(order) - 1, None)) if len(parts) > 1 else None
    for rows, results in zip(parts, shared_out(of_rows, parts, last), strict=True):
        weights[rows], deviations[order[rows]] = results[:, :-1], results[:, -1]
    return weights, deviations


def from_distances(kernel: Layered, points: Array) -> Covariances:
    """For a kernel of ours along the coordinate axes."""
    points = doubles(points)
    dimension = points.shape[1]

    def pairs(groups: Array) -> Array:
        count, size = groups.shape
        distances = np.empty((_pair_count(size), count))
        total: Array | float = kernel.constant
        for term in kernel.terms:
            lengths = doubles(np.broadcast_to(term.length, dimension))
            _c("distances", count, size, integers(groups), dimension, points, lengths, np.empty(groups.size), distances)
            total = term.of_distance(distances) + total
        return np.asarray(total)

    return lambda groups: pairs


def from_blocks(between: Callable[[Array, Array], Array], nearness: Array, own: Array | None = None) -> Covariances:
    """For any covariance ``between`` variables, plus their ``own`` variances. Near ones have a like ``nearness``.

    Groups that are near each other share most of their pairs, so each pair is evaluated about once for many of them.
    """

    def tabulated(all_groups: Array) -> Pairs:
        keys, firsts, members = np.unique(nearness[all_groups], return_index=True, return_inverse=True)
        variables = all_groups.ravel()[firsts]
        table = _upper_table(between, variables, members.reshape(all_groups.shape))
        if own is not None:
            table[np.diag_indices(len(table))] += own[variables]

        def pairs(groups: Array) -> Array:
            count, size = groups.shape
            result = np.empty((_pair_count(size), count))
            _c("look_up", count, size, integers(np.searchsorted(keys, nearness[groups])), table, len(table), result)
            return result

        return pairs

    return tabulated


def _upper_table(between: Callable[[Array, Array], Array], variables: Array, members: Array) -> Array:
    """The covariances of the ``variables``, in those tiles of the upper triangle that a row of ``members`` needs."""
    tile_of = np.arange(len(variables)) // TILE
    touched = np.zeros((len(members), tile_of[-1] + 1), np.float32)
    np.put_along_axis(touched, members // TILE, 1.0, axis=1)
    needed = np.triu(touched.T @ touched) > 0
    table = np.empty((len(variables), len(variables)))
    for rows, tiles in zip(blocks(len(variables), TILE), needed, strict=True):
        columns = np.flatnonzero(tiles[tile_of])
        table[rows, columns] = between(variables[rows], variables[columns])
    return table


def _of_the_last(covariances: Array, groups: Array) -> Array:
    """A row for each group: the weights and then the deviation of its last member. Overwrites ``covariances``."""
    count, size = groups.shape
    variances = covariances[-1].copy()
    missing = groups.T[:-1] == groups[:, -1]
    if missing.any():
        used = np.vstack([~missing, np.ones(count, dtype=bool)])
        first, second = np.tril_indices(size)
        covariances *= used[first] & used[second]
    diagonal = _pair_count(np.arange(1, size + 1)) - 1
    covariances[diagonal] += NUGGET * covariances[diagonal].max(axis=0) + 1e-300

    results = np.empty((size, count))
    if not _c("regress", count, size, covariances, results):
        raise MemoryError
    unexplained = results[-1]
    if not (unexplained >= -1e-6 * variances).all():
        raise InputError(f"the kernel {NOT_A_COVARIANCE}")
    results[-1] = np.sqrt(np.maximum(unexplained, 0.0))
    return results.T


def _pair_count(size: Size) -> Size:
    return size * (size + 1) // 2
