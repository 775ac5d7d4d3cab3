"""Decides which branch of a river sets the stage where several meet.

The branch that reaches furthest from the lowest gauge does. The distance is measured in a straight line, since along
the river the way from one mouth of a fork to the other may be the longest. If a tributary would then run uphill to
its confluence, the gentlest branches set the stage.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra, laplacian
from scipy.sparse.linalg import spsolve

#: A stage may rise by this share of its range, as one that is read off a raster does.
UPHILL = 0.02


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
