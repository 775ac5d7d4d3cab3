"""A line that may branch, and values along it between gauges."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import shapely
from scipy.sparse.csgraph import connected_components, dijkstra, laplacian
from scipy.sparse.linalg import spsolve

from ...arrays import Array, kd_tree

#: A gauge is on a line if it is within a cell of it, or this share of its length. A shorter break in it is bridged.
NEAR = 0.05
#: A stage may rise by this share of its range, as one that is read off a raster does.
UPHILL = 0.02


@dataclass(frozen=True, eq=False)
class Course:
    """``segments`` are pairs of ``points``, and ``links`` more that bridge its gaps."""

    points: Array
    segments: Array
    links: Array

    @classmethod
    def of_edges(cls, points: Array, edges: Array) -> "Course":
        used, segments = np.unique(edges, return_inverse=True)
        return cls(points[used], segments.reshape(-1, 2), np.empty((0, 2), int))

    @classmethod
    def of_shape(cls, shape: Any, size: float) -> "Course":
        """A part that ends near another joins it: a tributary that falls short, or a river beyond a culvert."""
        gap = max(size, NEAR * shape.length)
        coordinates, owners = shapely.get_coordinates(shapely.get_parts(shape.segmentize(size / 20)), return_index=True)
        points, numbers = np.unique(coordinates, axis=0, return_inverse=True)
        segments = np.c_[numbers.ravel()[:-1], numbers.ravel()[1:]][owners[:-1] == owners[1:]]
        course = cls.of_edges(points, segments[segments[:, 0] != segments[:, 1]])
        pieces, ends = course.pieces(), course.ends()
        bridges: list[tuple[float, int, int]] = []
        for piece in np.unique(pieces[ends]) if pieces.any() else ():
            own, others = ends[pieces[ends] == piece], np.flatnonzero(pieces != piece)
            distances, nearest = kd_tree(course.points[others]).query(course.points[own])
            bridges += zip(distances, own, others[nearest], strict=True)
        links = []
        for distance, end, other in sorted(bridges):
            if distance <= gap and pieces[end] != pieces[other]:
                pieces[pieces == pieces[other]] = pieces[end]
                links.append((end, other))
        return cls(course.points, course.segments, np.array(links, dtype=int).reshape(-1, 2))

    @property
    def length(self) -> float:
        return float(np.linalg.norm(np.diff(self.points[self.segments], axis=1), axis=2).sum())

    def ends(self) -> Array:
        return np.flatnonzero(np.bincount(np.vstack([self.segments, self.links]).ravel()) == 1)

    def pieces(self) -> Array:
        """For each point, the number of the connected part that it is in."""
        pairs = np.vstack([self.segments, self.links])
        graph = sp.coo_matrix((np.ones(len(pairs)), pairs.T), (len(self.points),) * 2)
        return connected_components(graph, directed=False)[1]

    def nearest(self, points: Array) -> tuple[Array, Array, Array]:
        """For each point the nearest segment, the share of the way along it, and the distance from it.

        Ahead of an end of the line, the line runs straight on: the share is then outside 0 to 1, and the distance 0.
        """
        tree = shapely.STRtree(shapely.linestrings(self.points[self.segments]))
        (_, segment), distance = tree.query_nearest(shapely.points(points), return_distance=True, all_matches=False)
        start, end = self.points[self.segments[segment]].transpose(1, 0, 2)
        length = np.linalg.norm(end - start, axis=1)
        share = np.sum((points - start) * (end - start), axis=1) / length**2
        past = share - share.clip(0, 1)
        at_end = np.isin(self.segments[segment, (share > 0.5).astype(int)], self.ends())
        ahead = at_end & (np.abs(past) * length > distance / 2) & (distance < self.length)
        return segment, share.clip(0, 1) + ahead * np.sign(past) * distance / length, distance * ~ahead

    def between(self, gauges: Array, values: Array, points: Array) -> tuple[Array, Array]:
        """At ``points``, the value that is linear in the distance along the line, and level past the last gauge.

        Also, how many gauges the part of the line at each point has.
        """
        segment, share, _ = self.nearest(gauges)
        own, own_share, _ = self.nearest(points)
        count, segments = len(self.points), len(self.segments)
        # Gauges and points become nodes, and each segment is a chain through the nodes on it.
        on = np.r_[np.arange(segments), np.arange(segments), segment, own]
        at = np.round(np.r_[np.zeros(segments), np.ones(segments), share, own_share.clip(0, 1)], 9)
        stations, first, station = np.unique(np.c_[on, at], axis=0, return_index=True, return_inverse=True)
        node = np.r_[self.segments.T.ravel(), count + np.arange(len(gauges) + len(points))][first]
        lengths = np.linalg.norm(np.diff(self.points[np.vstack([self.segments, self.links])], axis=1)[:, 0], axis=1)
        chained = np.flatnonzero(np.diff(stations[:, 0]) == 0)
        steps = np.r_[np.diff(stations[:, 1])[chained] * lengths[stations[chained, 0].astype(int)], lengths[segments:]]
        pairs = np.vstack([np.c_[node[chained], node[chained + 1]], self.links])
        graph = sp.csr_matrix((steps, pairs.T), (count + len(gauges) + len(points),) * 2)
        gauged, asked = np.split(node[station.ravel()[2 * segments :]], [len(gauges)])

        readings = np.bincount(gauged, minlength=graph.shape[0])
        with np.errstate(invalid="ignore"):
            levels = np.bincount(gauged, values, graph.shape[0]) / readings
        pieces = connected_components(graph, directed=False)[1]
        return _filled(graph + graph.T, levels, pieces)[asked], np.bincount(pieces, readings > 0)[pieces[asked]]


def _filled(graph: sp.csr_matrix, levels: Array, pieces: Array) -> Array:
    """``levels`` are NaN but at the gauges, and ``graph`` has the lengths between the nodes.

    The longest branch sets the stage at a confluence. If another would then run uphill to it, the gentlest does.
    """
    joined, is_uphill = _joined(graph, levels, pieces, by_slope=False)
    if is_uphill:
        joined, _ = _joined(graph, levels, pieces, by_slope=True)
    # What is left lies past the last gauges, or is a second channel between two points that are known.
    if (free := np.flatnonzero(np.isnan(joined) & np.isin(pieces, pieces[~np.isnan(levels)]))).size:
        rows, lowest = sp.csr_matrix(laplacian(graph.power(-1)))[free], np.nanmin(levels)
        joined[free] = lowest + spsolve(rows[:, free].tocsc(), -rows @ np.nan_to_num(joined - lowest))
    return joined


def _joined(graph: sp.csr_matrix, levels: Array, pieces: Array, by_slope: bool) -> tuple[Array, bool]:
    """The levels on the ways that join each gauge in turn to the lowest; and whether one is below where it joins."""
    levels, is_uphill = levels.copy(), False
    gauges = np.argsort(levels)[: np.sum(~np.isnan(levels))]
    is_joined = np.zeros(len(levels), dtype=bool)
    is_joined[gauges[np.unique(pieces[gauges], return_index=True)[1]]] = True
    while (left := gauges[~is_joined[gauges]]).size:
        sources = np.flatnonzero(is_joined)
        lengths, toward, ends = dijkstra(graph, indices=sources, return_predecessors=True, min_only=True)
        falls = levels[left] - levels[ends[left]]
        is_uphill |= bool(-falls.min() > UPHILL * np.ptp(levels[gauges]))
        way = [left[np.argmin(falls / lengths[left] if by_slope else -lengths[left])]]
        while not is_joined[way[-1]]:
            way.append(toward[way[-1]])
        known = [node for node in reversed(way) if not np.isnan(levels[node])]
        levels[way], is_joined[way] = np.interp(lengths[way], lengths[known], levels[known]), True
    return levels, is_uphill
