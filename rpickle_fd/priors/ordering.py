"""An order of the nodes from coarse to fine, and each node's nearest earlier ones."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, blocks, stream

#: The most halvings of the grid. Three coordinates of this many bits fit in one integer.
LEVELS = 21
#: Neighbours are looked up for this many nodes at a time.
BATCH = 8192


class Ordering:
    """``order`` lists the nodes: the ``first`` ones, then ever finer nets of the rest.

    The nets are laid over the ``points``. Neighbours are near in ``places``, which by default are the same. Neither
    the order nor the neighbours depend on their units or origin.
    """

    def __init__(self, points: Array, first: Array, places: Array | None = None) -> None:
        points = _shaken(points)
        if len(first):
            first = first[_coarse_to_fine(points[first], np.empty(0, dtype=int))]
        self.order = _coarse_to_fine(points, first).astype(np.int32)
        self._points = (points if places is None else _shaken(places))[self.order]
        self._found = np.empty((len(points), 0), dtype=np.int32)

    @cached_property
    def nearby(self) -> Array:
        """The places in the order, sorted so that consecutive ones are near each other."""
        return cKDTree(self._points).indices

    def neighbours(self, count: int) -> Array:
        """For each place in the order, the ``count`` nearest earlier nodes, nearest first. −1 stands for none."""
        if self._found.shape[1] < count:
            places = _nearest_earlier(self._points, count)
            self._found = np.where(places < 0, -1, self.order[places]).astype(np.int32)
        return self._found[:, :count]


def _shaken(points: Array) -> Array:
    """In the unit box. The shake settles ties, which a regular mesh is full of, the same way whatever the rounding."""
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    return points + 1e-6 * stream(0, "ordering").random(points.shape)


def _coarse_to_fine(points: Array, first: Array) -> Array:
    """Halve a grid again and again. Each box that has no node yet gives the one nearest to its middle."""
    taken = np.zeros(len(points), dtype=bool)
    taken[first] = True
    levels = [first]
    priority = stream(0, "levels").random(len(points))
    for level in range(LEVELS):
        if taken.all():
            break
        chosen = _middles_of_empty_boxes(points, taken, level)
        levels.append(chosen[np.argsort(priority[chosen])])
        taken[chosen] = True
    return np.concatenate([*levels, np.flatnonzero(~taken)])


def _middles_of_empty_boxes(points: Array, taken: Array, level: int) -> Array:
    """In a grid of 2^``level`` boxes a side, the most central node of each box that has none ``taken``."""
    scaled = points * (0.9999 * 2**level)
    corner = scaled.astype(np.int64)
    strides = 1 << (LEVELS * np.arange(points.shape[1]))
    box = corner @ strides
    waiting = np.flatnonzero(~np.isin(box, box[taken]))
    off_middle = np.sum((scaled - corner - 0.5)[waiting] ** 2, axis=1)
    waiting = waiting[np.lexsort((off_middle, box[waiting]))]
    _, first_in_box = np.unique(box[waiting], return_index=True)
    return waiting[first_in_box]


def _nearest_earlier(points: Array, count: int) -> Array:
    """Each run of points is looked up in a tree that ends with it. Runs are short, so most of a tree is earlier."""
    found = np.full((len(points), count), -1, dtype=np.int32)
    start = 1
    while start < len(points):
        stop = min(start + start // 3 + 64, len(points))
        tree = cKDTree(points[:stop])
        run = np.arange(start, stop)
        for batch in blocks(len(run), BATCH):
            _look_up(tree, run[batch], found)
        start = stop
    return found


def _look_up(tree: cKDTree, rows: Array, found: Array) -> None:
    """Fill these ``rows`` of ``found``, asking for ever more near points until enough of them are earlier."""
    count = found.shape[1]
    asked = count + count // 2 + 2
    while len(rows):
        _, near = tree.query(tree.data[rows], min(asked, tree.n))
        earlier = near < rows[:, None]
        columns = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
        found[rows, : columns.shape[1]] = np.take_along_axis(np.where(earlier, near, -1), columns, axis=1)
        too_few = earlier.sum(axis=1) < np.minimum(rows, count)
        rows = rows[too_few]
        asked *= 2
