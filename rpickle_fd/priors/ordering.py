"""An order of the nodes from coarse to fine, and each node's nearest earlier ones."""

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, blocks, stream


class Ordering:
    """``order`` lists the nodes: the ``first`` ones, then ever finer nets of the rest.

    Distances are those of ``points``. Neither the order nor the neighbours depend on their units or origin.
    """

    def __init__(self, points: Array, first: Array) -> None:
        # The shake settles ties, which a regular mesh is full of, the same way whatever the rounding.
        points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
        points = points + 1e-6 * stream(0, "ordering").random(points.shape)
        start = first[_coarse_to_fine(points[first], np.empty(0, dtype=int))] if len(first) else first
        self.order = _coarse_to_fine(points, start).astype(np.int32)
        self._points = points[self.order]
        #: The places in the order, sorted so that consecutive ones are near each other.
        self.nearby = cKDTree(self._points).indices
        self._found = np.empty((len(points), 0), dtype=np.int32)

    def neighbours(self, count: int) -> Array:
        """For each place in the order, the ``count`` nearest earlier nodes, nearest first. −1 stands for none."""
        if self._found.shape[1] < count:
            places = _nearest_earlier(self._points, count)
            self._found = np.where(places < 0, -1, self.order[places]).astype(np.int32)
        return self._found[:, :count]


def _coarse_to_fine(points: Array, first: Array) -> Array:
    """Halve a grid again and again. Each box that has no node yet gives the one nearest to its middle."""
    taken = np.zeros(len(points), dtype=bool)
    taken[first] = True
    levels, rng = [first], stream(0, "levels")
    priority = rng.random(len(points))
    for level in range(21):  # Three coordinates of 21 bits fit in one integer.
        if taken.all():
            break
        scaled = points * (0.9999 * 2**level)
        corner = scaled.astype(np.int64)
        box = corner @ (1 << 21 * np.arange(points.shape[1]))
        waiting = np.flatnonzero(~np.isin(box, box[taken]))
        waiting = waiting[np.lexsort((np.sum((scaled - corner - 0.5)[waiting] ** 2, axis=1), box[waiting]))]
        chosen = waiting[np.unique(box[waiting], return_index=True)[1]]
        levels.append(chosen[np.argsort(priority[chosen])])
        taken[chosen] = True
    return np.concatenate([*levels, np.flatnonzero(~taken)])


def _nearest_earlier(points: Array, count: int) -> Array:
    found = np.full((len(points), count), -1, dtype=np.int32)
    start = 1
    while start < len(points):
        stop = min(start + start // 3 + 64, len(points))
        tree = cKDTree(points[:stop])
        for part in blocks(stop - start, 8192):
            rows, asked = np.arange(start, stop)[part], count + count // 2 + 2
            while len(rows):
                near = tree.query(points[rows], min(asked, stop))[1]
                earlier = near < rows[:, None]
                columns = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
                found[rows, : columns.shape[1]] = np.take_along_axis(np.where(earlier, near, -1), columns, axis=1)
                rows, asked = rows[earlier.sum(axis=1) < np.minimum(rows, count)], 2 * asked
        start = stop
    return found
