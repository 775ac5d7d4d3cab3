"""A coarse-to-fine ordering of points, and each point's nearest earlier neighbours.

The ordering is a grid-based approximation of the maximin ordering (Guinness, Technometrics 60 (2018), 415).
"""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from rpickle_fd.linalg.c_library import CLibrary, as_int32
from rpickle_fd.runtime.arrays import Array, blocks, kd_tree, random_stream
from rpickle_fd.runtime.mpi.replicas import parallel_map

#: The most halvings of the grid. Three coordinates of this many bits fit in one integer.
LEVELS = 21
#: Neighbours are looked up for this many nodes at a time.
BATCH = 4096

_c = CLibrary(Path(__file__).with_suffix(".c"))


@dataclass(frozen=True, eq=False)
class NeighbourGraph:
    """The conditioning sets of a Vecchia approximation.

    Node ``order[i]`` has the ``neighbours[i]``, all of which come before it in ``order``. A row with too few neighbours
    is padded with the node itself.
    """

    order: Array
    neighbours: Array


class Ordering:
    """A coarse-to-fine ``order`` of nodes. Neither it nor the neighbours depend on the coordinates' units or origin.

    Args:
        points: the coordinates over which ever finer grids are laid.
        first: the nodes that must come before all others.
        places: the coordinates in which the distances to neighbours are measured. By default they are ``points``.
    """

    def __init__(self, points: Array, first: Array, places: Array | None = None) -> None:
        points = _normalize_and_jitter(points)
        if len(first):
            first = first[np.concatenate(_coarse_to_fine(points[first], np.empty(0, dtype=int)))]
        levels = _coarse_to_fine(points, first)
        self.order = np.concatenate(levels).astype(np.int32)
        self._level_sizes = [len(level) for level in levels]
        self._first_count = len(first)
        self._points = (points if places is None else _normalize_and_jitter(places))[self.order]
        self._graphs: dict[int, NeighbourGraph] = {}

    def count_after_halvings(self, halvings: int) -> int:
        """Return how many leading nodes it takes to cover every occupied box of the grid after so many ``halvings``."""
        return sum(self._level_sizes[: halvings + 2])

    @cached_property
    def spatial_index(self) -> Array:
        """The index of each node in a spatial sort. Nodes with consecutive indices are near each other."""
        numbers = np.empty(len(self.order), np.int32)
        numbers[self.order[self._spatial_order]] = np.arange(len(numbers))
        return numbers

    def graph(self, count: int) -> NeighbourGraph:
        """Return each node's ``count`` nearest earlier neighbours, nearest first.

        The rows start with the ``first`` nodes, and then stay in one region for as long as they can. A sweep through
        them finds most neighbours in the processor's cache, where a sweep from coarse to fine would find none.
        """
        if count not in self._graphs:
            size = len(self.order)
            dependencies = _nearest_earlier(self._points, self._spatial_order, count)
            later = self._spatial_order[self._spatial_order >= self._first_count]
            wanted = np.append(np.arange(self._first_count), later)
            sequence, stack, progress = np.zeros((3, size), np.int32)
            _c("topological_order", size, count, dependencies, as_int32(wanted), progress, stack, sequence)
            neighbours = np.empty_like(dependencies)
            for rows in blocks(size, BATCH):
                places = dependencies[sequence[rows]]
                neighbours[rows] = self.order[np.where(places < 0, sequence[rows, None], places)]
            self._graphs[count] = NeighbourGraph(self.order[sequence], neighbours)
        return self._graphs[count]

    @cached_property
    def _spatial_order(self) -> Array:
        """The positions in ``order``, sorted so that consecutive ones are near each other in space."""
        return kd_tree(self._points, leafsize=4).indices


def _normalize_and_jitter(points: Array) -> Array:
    """Return ``points`` scaled into the unit box, with a small fixed jitter.

    The jitter breaks ties, which a regular mesh is full of, the same way whatever the rounding.
    """
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    return points + 1e-6 * random_stream(0, "ordering").random(points.shape)


def _coarse_to_fine(points: Array, first: Array) -> list[Array]:
    """Return the nodes level by level: ``first``, and then those that each halving of a grid adds.

    At each level, every box without a chosen node adds the node nearest to its centre.
    """
    taken = np.zeros(len(points), dtype=bool)
    taken[first] = True
    levels = [first]
    priority = random_stream(0, "levels").random(len(points))
    for level in range(LEVELS):
        if taken.all():
            break
        chosen = _centres_of_empty_boxes(points, taken, level)
        levels.append(chosen[np.argsort(priority[chosen])])
        taken[chosen] = True
    return [*levels, np.flatnonzero(~taken)]


def _centres_of_empty_boxes(points: Array, taken: Array, level: int) -> Array:
    """Return the most central node of each box that has none ``taken``, in a grid of 2^``level`` boxes a side."""
    scaled = points * (0.9999 * 2**level)
    corner = scaled.astype(np.int64)
    box = corner @ (1 << (level * np.arange(points.shape[1])))
    if box.max() > 4 * len(box):  # Most boxes have no node.
        box = np.unique(box, return_inverse=True)[1]
    offsets = scaled - corner - 0.5
    off_middle = np.where(taken, -1.0, np.einsum("nk,nk->n", offsets, offsets))
    least = np.full(box.max() + 1, np.inf)
    np.minimum.at(least, box, off_middle)
    central = np.flatnonzero((off_middle == least[box]) & ~taken)
    return central[np.unique(box[central], return_index=True)[1]]


def _nearest_earlier(points: Array, spatial_order: Array, count: int) -> Array:
    """Return the indices of each point's ``count`` nearest earlier points, padded with −1.

    Each range of points is looked up in a k-d tree that ends with it. The ranges are short, so most of a tree is
    earlier.
    """
    found = np.full((len(points), count), -1, dtype=np.int32)
    start = 1
    while start < len(points):
        stop = min(start + start // 3 + 64, len(points))
        tree = kd_tree(points[:stop], balanced_tree=False, compact_nodes=False)
        run = spatial_order[(spatial_order >= start) & (spatial_order < stop)]
        batches = [run[batch] for batch in blocks(len(run), BATCH)]
        results = parallel_map(partial(_query_earlier, tree, count), batches, points[start])
        for rows, near in zip(batches, results, strict=True):
            found[rows] = near
        start = stop
    return found


def _query_earlier(tree: cKDTree, count: int, rows: Array) -> Array:
    """Return the ``count`` nearest earlier points of the tree's ``rows``, doubling the query until it has enough."""
    found = np.full((len(rows), count), -1, dtype=np.int32)
    pending = np.arange(len(rows))
    asked = count + count // 2 + 2
    while len(pending):
        queried = rows[pending]
        _, near = tree.query(tree.data[queried], min(asked, tree.n))
        earlier = near < queried[:, None]
        columns = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
        found[pending, : columns.shape[1]] = np.take_along_axis(np.where(earlier, near, -1), columns, axis=1)
        pending = pending[earlier.sum(axis=1) < np.minimum(queried, count)]
        asked *= 2
    return found
