"""A river's line, which may branch, and the stage along it between gauges.

Where branches meet, the one that reaches furthest from the lowest gauge sets the stage. The distance is measured in a
straight line, since along the river the way from one mouth of a fork to the other may be the longest. If a tributary
would then run uphill to its confluence, the gentlest branches set the stage.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import shapely
from scipy.sparse.csgraph import connected_components, dijkstra, laplacian
from scipy.sparse.linalg import spsolve

from rpickle_fd.groundwater.arrays import connected_parts
from rpickle_fd.tools import kd_tree

#: A gauge is on a line if it is within a cell of it, or this share of its extent. A shorter break in it is bridged.
NEAR = 0.05
#: A stage may rise by this share of its range, as one that is read off a raster does.
UPHILL = 0.02


@dataclass(frozen=True, eq=False)
class RiverLine:
    """A line as a graph. ``segments`` are pairs of ``points``, and ``links`` are more pairs that bridge its gaps."""

    points: np.ndarray
    segments: np.ndarray
    links: np.ndarray

    @classmethod
    def from_edges(cls, points: np.ndarray, edges: np.ndarray) -> "RiverLine":
        """Return the line along these ``edges`` of a mesh that has these ``points``."""
        used, segments = np.unique(edges, return_inverse=True)
        return cls(points[used], segments.reshape(-1, 2), np.empty((0, 2), int))

    @classmethod
    def from_shape(cls, shape: Any, size: float) -> "RiverLine":
        """Return the line of a shapely geometry, for cells of this ``size``.

        A part that ends near another joins it: a tributary that falls short, or a river beyond a culvert.
        """
        coordinates, owners = shapely.get_coordinates(shapely.get_parts(shape.segmentize(size / 20)), return_index=True)
        points, numbers = np.unique(coordinates, axis=0, return_inverse=True)
        segments = np.c_[numbers.ravel()[:-1], numbers.ravel()[1:]][owners[:-1] == owners[1:]]
        river_line = cls.from_edges(points, segments[segments[:, 0] != segments[:, 1]])
        return cls(river_line.points, river_line.segments, river_line._bridges(size))

    def reach(self, size: float) -> float:
        """Return the distance within which a point is near the line, where cells have this ``size``."""
        return max(size, NEAR * float(np.linalg.norm(np.ptp(self.points, axis=0))))

    @property
    def length(self) -> float:
        return float(np.linalg.norm(np.diff(self.points[self.segments], axis=1), axis=2).sum())

    def ends(self) -> np.ndarray:
        """Return the indices of the points at which the line ends."""
        return np.flatnonzero(np.bincount(np.vstack([self.segments, self.links]).ravel()) == 1)

    def pieces(self) -> np.ndarray:
        """Return the number of the connected part that each point is in."""
        return connected_parts(np.vstack([self.segments, self.links]), len(self.points))

    def _bridges(self, size: float) -> np.ndarray:
        """Return the links that join the ends of parts to other parts nearby.

        Beyond a cell's ``size``, an end joins only what lies ahead of it, and not a stream alongside.
        """
        pieces, ends, tree = self.pieces(), self.ends(), kd_tree(self.points)
        behind = np.bincount(self.segments.ravel(), self.segments[:, ::-1].ravel()).astype(int)
        bridges = []
        for end, near in zip(ends, tree.query_ball_point(self.points[ends], self.reach(size)), strict=True):
            if (others := np.compress(pieces[near] != pieces[end], near)).size:
                steps, onward = self.points[others] - self.points[end], self.points[end] - self.points[behind[end]]
                distances = np.linalg.norm(steps, axis=1)
                k = distances.argmin()
                if distances[k] <= size or steps[k] @ onward > distances[k] * np.linalg.norm(onward) / 2:
                    bridges.append((distances[k], end, others[k]))
        links = []
        for _, end, other in sorted(bridges):
            if pieces[end] != pieces[other]:
                pieces[pieces == pieces[other]] = pieces[end]
                links.append((end, other))
        return np.array(links, dtype=int).reshape(-1, 2)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for each point the nearest segment, the share of the way along that, and the distance from it.

        Ahead of an end, the line is taken to run straight on: the share is then outside 0 to 1, and the distance is 0.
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

    def between(
        self, gauges: np.ndarray, values: np.ndarray, points: np.ndarray, stages: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Interpolate the ``values`` at ``gauges`` to ``points``: linearly along the line, and level past the last.

        The ``stages`` at the gauges decide which branch sets the value at a confluence. Returns the values, the number
        of gauges on the part of the line at each point, and the places of the confluences that were lowered so that no
        tributary runs uphill.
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
            levels, stages = (np.bincount(gauged, each, graph.shape[0]) / readings for each in (values, stages))
        network = RiverNetwork(graph + graph.T, np.vstack([self.points, gauges, points]), stages)
        reaches, lowered = network.reaches()
        counts = np.bincount(network.pieces, readings > 0)[network.pieces[asked]]
        return network.interpolate(reaches, levels)[asked], counts, network.places[lowered]


@dataclass(frozen=True, eq=False)
class Reach:
    """A stretch of river: the ``nodes`` from one of known level to a gauge, and their ``distances`` from the first."""

    nodes: np.ndarray
    distances: np.ndarray

    def fill(self, levels: np.ndarray) -> None:
        """Replace the NaNs among the ``levels`` of these nodes by linear interpolation."""
        known = ~np.isnan(levels[self.nodes])
        levels[self.nodes] = np.interp(self.distances, self.distances[known], levels[self.nodes[known]])


@dataclass(frozen=True, eq=False)
class RiverNetwork:
    """A river as a ``graph`` of the lengths between nodes at ``places``. ``stages`` are NaN but at gauges."""

    graph: sp.csr_matrix
    places: np.ndarray
    stages: np.ndarray

    @cached_property
    def pieces(self) -> np.ndarray:
        """The number of the connected part that each node is in."""
        return connected_components(self.graph, directed=False)[1]

    def reaches(self) -> tuple[list[Reach], list[int]]:
        """Return the reaches that join the gauges in turn, and the confluences that are lowered for a tributary."""
        reaches, stages = self._join_gauges()
        is_outlet, lowered = np.zeros(len(stages), dtype=bool), []
        for reach in reaches:
            start, end = reach.nodes[[0, -1]]
            first = reach.nodes[np.argmax(~np.isnan(self.stages[reach.nodes]))]
            if stages[start] - stages[first] <= UPHILL * np.ptp(stages[self._gauges]):
                continue
            mouth = self._gauges[np.argmax(self.pieces[self._gauges] == self.pieces[start])]
            if stages[end] <= stages[first] and self._distance(end, mouth) < self._distance(start, mouth):
                is_outlet[reach.nodes[1:]] = True
            else:
                lowered.append(int(start))
        return (self._join_gauges(is_outlet)[0] if lowered else reaches), lowered

    def interpolate(self, reaches: list[Reach], levels: np.ndarray) -> np.ndarray:
        """Extend ``levels`` at the gauges, such as stages or a bed's bottom, to all nodes of the parts with gauges."""
        levels = levels.copy()
        for reach in reaches:
            reach.fill(levels)
        # What is left lies past the last gauges, or is a second channel between two points that are known.
        if (free := np.flatnonzero(np.isnan(levels) & np.isin(self.pieces, self.pieces[self._gauges]))).size:
            rows, lowest = sp.csr_matrix(laplacian(self.graph.power(-1)))[free], np.nanmin(levels)
            levels[free] = lowest + spsolve(rows[:, free].tocsc(), -rows @ np.nan_to_num(levels - lowest))
        return levels

    @cached_property
    def _gauges(self) -> np.ndarray:
        """The nodes that are gauges, from the lowest up."""
        return np.argsort(self.stages)[: np.sum(~np.isnan(self.stages))]

    def _distance(self, one: np.ndarray | int, other: np.ndarray | int) -> np.ndarray:
        """Return the distance in a straight line between nodes."""
        return np.linalg.norm(self.places[one] - self.places[other], axis=-1)

    def _join_gauges(self, is_outlet: np.ndarray | None = None) -> tuple[list[Reach], np.ndarray]:
        """Return reaches that join all gauges to the lowest, and the stages on them.

        The furthest gauge is joined first. If ``is_outlet`` is given, the gentlest reach is, of those that are no
        outlet.
        """
        reaches, stages, gauges = [], self.stages.copy(), self._gauges
        is_joined = np.zeros(len(stages), dtype=bool)
        is_joined[gauges[np.unique(self.pieces[gauges], return_index=True)[1]]] = True
        while (left := gauges[~is_joined[gauges]]).size:
            sources = np.flatnonzero(is_joined)
            lengths, toward, starts = dijkstra(self.graph, indices=sources, return_predecessors=True, min_only=True)
            if is_outlet is None:
                ranks = -self._distance(left, starts[left])
            else:
                ranks = np.where(is_outlet[left], np.inf, (stages[left] - stages[starts[left]]) / lengths[left])
            nodes = [left[np.argmin(ranks)]]
            while not is_joined[nodes[-1]]:
                nodes.append(toward[nodes[-1]])
            reaches.append(Reach(np.array(nodes[::-1]), lengths[nodes[::-1]]))
            reaches[-1].fill(stages)
            is_joined[nodes] = True
        return reaches, stages
