"""Finds the edges of a mesh that best follow a line."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
import shapely
from scipy.sparse.csgraph import dijkstra

from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.tools import kd_tree

#: A line counts as on the aquifer's edge while it is outside by less than this share of a cell.
OUTSIDE = 0.5
#: An edge costs its length, and this many times its distance from the line.
DETOUR = 4.0
#: In cell sizes: how far an outline is moved in if its rings touch. A point within twice that is on its edge.
PARTING = 0.01


def closest_points(shape: Any, points: np.ndarray) -> np.ndarray:
    """Return the point of ``shape`` that is nearest to each of ``points``."""
    return shapely.get_coordinates(shapely.shortest_line(shape, shapely.points(points)))[::2]


def pieces_within(line: Any, outline: Any, size: float) -> list[np.ndarray]:
    """Return the points of each stretch of ``line`` in the ``outline``. Points just outside move onto its edge."""
    inside = shapely.intersection(line, outline.buffer(OUTSIDE * size, quad_segs=2))
    parts = [part for part in shapely.get_parts(inside) if part.length]
    pieces = []
    for part in shapely.get_parts(shapely.line_merge(shapely.multilinestrings(parts))) if parts else ():
        points = shapely.get_coordinates(shapely.segmentize(part, size / 10))
        outside = ~shapely.intersects_xy(outline, *points.T)
        points[outside] = closest_points(outline, points[outside])
        if np.ptp(points, axis=0).max() > 1e-6 * size:
            pieces.append(points)
    return pieces


def point_alongside(line: Any, outline: Any, size: float) -> np.ndarray | None:
    """Return a point at which ``line`` follows the ``outline`` from outside, too far off to count as on it."""
    outside = shapely.difference(line, outline.buffer(OUTSIDE * size, quad_segs=2))
    for width in (size, 4 * size):
        near = shapely.intersection(outside, outline.buffer(OUTSIDE * size + width, quad_segs=2))
        for part in shapely.get_parts(near):
            if part.length and shapely.minimum_bounding_radius(part) > 2 * width:
                return shapely.get_coordinates(part.interpolate(0.5, normalized=True))[0]
    return None


def footprint(grid: Grid) -> Any:
    """Return the area that the cells cover, as a shapely geometry."""
    return shapely.build_area(shapely.node(shapely.multilinestrings(grid.points[grid.edges[0][grid.outer]])))


def snap_to_mesh(grid: Grid, outline: Any, points: np.ndarray) -> np.ndarray:
    """Return ``points``, with those moved just inside the mesh that its straight edges cut off the ``outline``."""
    if outline is None:
        return points
    covered, moved = footprint(grid), points.copy()
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    placed = shapely.points(points[known])
    cut_off = known[shapely.dwithin(outline, placed, 2 * PARTING * grid.sizes.max()) & ~covered.contains(placed)]
    if cut_off.size:
        inside = covered.buffer(-1e-3 * grid.sizes.min())
        moved[cut_off] = closest_points(inside, points[cut_off])
    return moved


def trace_edges(grid: Grid, pieces: list[np.ndarray]) -> np.ndarray:
    """Return the edges, as pairs of vertices, that follow the ``pieces`` of a line.

    A piece that is shorter than a cell gets the edge nearest to it.
    """
    vertices = grid.edges[0]
    lengths = grid.lengths(vertices)
    middles = shapely.points(grid.points[vertices].mean(axis=1))
    tree = shapely.STRtree(middles)
    found = []
    for piece in pieces:
        line = shapely.linestrings(piece)
        near = tree.query(line, "dwithin", 2 * lengths.max())
        steps = shapely.STRtree(shapely.linestrings(np.stack([piece[:-1], piece[1:]], axis=1)))
        distances = steps.query_nearest(middles[near], return_distance=True, all_matches=False)[1]
        close = distances < 2 * lengths[near]
        costs = lengths[near[close]] + DETOUR * distances[close]
        path = _cheapest_path(grid.points, vertices[near[close]], costs, line, 2 * np.median(lengths[near[close]]))
        found.append(path if len(path) else vertices[near[np.argmin(distances)], None])
    return np.unique(np.vstack(found), axis=0)


def _cheapest_path(points: np.ndarray, edges: np.ndarray, costs: np.ndarray, line: Any, spacing: float) -> np.ndarray:
    """Return the ``edges`` of the cheapest path along ``line``, by Dijkstra's algorithm.

    The path passes the vertices nearest to stations that are ``spacing`` apart, so that it cuts off no bend.
    """
    used, pairs = np.unique(edges, return_inverse=True)
    graph = sp.csr_matrix((costs, pairs.reshape(-1, 2).T), (len(used),) * 2)
    stations = shapely.line_interpolate_point(line, np.linspace(0, line.length, int(line.length / spacing) + 2))
    stops = kd_tree(points[used]).query(shapely.get_coordinates(stations))[1]
    walk = [stops[0]]
    for start, end in pairwise(stops):
        toward = dijkstra(graph, directed=False, indices=end, return_predecessors=True)[1]
        if len(walk) > 1 and toward[start] == walk[-2]:  # It stepped aside to the station, and comes straight back.
            walk.pop()
        while walk[-1] != end:
            walk.append(end if toward[walk[-1]] < 0 else toward[walk[-1]])  # Across a hole there is no way.
    steps = np.sort(np.c_[walk[:-1], walk[1:]], axis=1).astype(int)
    return used[steps[np.isin(steps @ [len(used), 1], np.sort(pairs.reshape(-1, 2), axis=1) @ [len(used), 1])]]
