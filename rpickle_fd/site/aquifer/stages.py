"""A head or a bed's bottom along a boundary, from its values at gauges."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import shapely
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import spsolve

from ...arrays import Array, kd_tree
from ...errors import InputError
from .values import Spatial

#: Points beside the line by more than this share of their own spread are no gauges on it, but describe a slope.
BESIDE = 0.1
#: A file may have the gauges of other rivers. Those of this one are within this many cells of it.
NEAR_CELLS = 2.0
#: Straight lines between the gauges are kept if they are right to this share of the fall. Released versions always
#: used them, and their runs can be resumed only with the very same heads.
STRAIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Course:
    """A line that may branch: ``segments`` are pairs of ``points``, and ``links`` more that bridge its gaps."""

    points: Array
    segments: Array
    links: Array

    @classmethod
    def of_edges(cls, points: Array, edges: Array) -> "Course":
        used, segments = np.unique(edges, return_inverse=True)
        return cls(points[used], segments.reshape(-1, 2), np.empty((0, 2), int))

    @classmethod
    def of_shape(cls, shape: Any, gap: float) -> "Course":
        """A tributary that ends within ``gap`` of another line joins it."""
        coordinates, owners = shapely.get_coordinates(shapely.get_parts(shape.segmentize(gap / 10)), return_index=True)
        points, numbers = np.unique(coordinates, axis=0, return_inverse=True)
        segments = np.c_[numbers.ravel()[:-1], numbers.ravel()[1:]][owners[:-1] == owners[1:]]
        course = cls.of_edges(points, segments[segments[:, 0] != segments[:, 1]])
        pieces, ends = course.pieces(), course.ends()
        links = []
        for end, near in zip(ends, kd_tree(course.points).query_ball_point(course.points[ends], gap), strict=True):
            if others := [other for other in near if pieces[other] != pieces[end]]:
                other = others[np.argmin(np.linalg.norm(course.points[others] - course.points[end], axis=1))]
                pieces[pieces == pieces[other]] = pieces[end]
                links.append((end, other))
        return cls(course.points, course.segments, np.array(links, dtype=int).reshape(-1, 2))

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
        ahead = at_end & (np.abs(past) * length > distance / 2)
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
        graph = sp.csr_matrix((1 / steps, pairs.T), (count + len(gauges) + len(points),) * 2)
        gauged, asked = np.split(node[station.ravel()[2 * segments :]], [len(gauges)])

        readings = np.bincount(gauged, minlength=graph.shape[0])
        solution = np.bincount(gauged, values - values.mean(), graph.shape[0]) / np.maximum(readings, 1)
        pieces = connected_components(graph, directed=False)[1]
        per_piece = np.bincount(pieces, readings > 0)
        free = np.flatnonzero((readings == 0) & (per_piece[pieces] > 0))
        rows = sp.csr_matrix(laplacian(graph + graph.T))[free]
        solution[free] = spsolve(rows[:, free].tocsc(), -rows @ solution) if len(free) else 0
        return values.mean() + solution[asked], per_piece[pieces[asked]]


def along(given: Spatial, is_listed: bool, course: Course, points: Array) -> Array:
    """The value at the ``points`` of a boundary. Points that are listed in the site file have an order."""
    if given.points is None:
        return given.at(points)
    if not is_listed:
        return _from_file(given, given.points, course, points)
    straight = _straight(given, given.points, points)
    is_beside = course.nearest(given.points)[2].max() > BESIDE * np.linalg.norm(np.ptp(given.points, axis=0))
    if is_beside or not course.ends().size:
        return straight
    followed, gauges = course.between(given.points, given.values, points)
    followed = np.where(gauges > 1, followed, straight)
    return followed if np.abs(followed - straight).max() > STRAIGHT * np.ptp(given.values) else straight


def _from_file(given: Spatial, gauges: Array, course: Course, points: Array) -> Array:
    reach = NEAR_CELLS * given.ground.cell_size
    near = kd_tree(course.points).query(gauges)[0] <= reach
    if near.any():
        values, counts = course.between(gauges[near], given.values[near], points)
    if not near.any() or not counts.all():
        where = given.ground.frame.position(points[np.argmin(counts) if near.any() else 0])
        raise InputError(f"{given.place}: no {given.key} point is within {reach:.3g} of the line that passes {where}")
    if not near.all():
        given.ground.inputs.remarks.append(
            f"{given.place}: {near.sum()} of the {len(near)} {given.key} points are on it; the others are not used."
        )
    return values


def _straight(given: Spatial, gauges: Array, points: Array) -> Array:
    """The value at the nearest point of the straight lines from each gauge to the next."""
    line = np.c_[gauges, given.values]
    values, nearest = np.empty(len(points)), np.full(len(points), np.inf)
    for start, step in zip(line[:-1], np.diff(line, axis=0), strict=True):
        if not step[:2].any():
            where = given.ground.frame.position(start[:2])
            raise InputError(f"{given.place}: two {given.key} points in a row are both at {where}")
        share = np.clip((points - start[:2]) @ step[:2] / (step[:2] @ step[:2]), 0, 1)
        distance = np.linalg.norm(points - start[:2] - share[:, None] * step[:2], axis=1)
        values = np.where(distance < nearest, start[2] + share * step[2], values)
        nearest = np.minimum(distance, nearest)
    given.require_near(nearest.min(), points)
    return values
