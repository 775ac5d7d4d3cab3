"""A head or a bed's bottom along a boundary, from its values at gauges."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .domain import Domain
from .river_line import RiverLine
from .site_features import SiteFeature
from .spatial_values import SpatialValue

#: Straight lines between the gauges are kept if they are right to this share of the fall. Released versions always
#: used them, and their runs can be resumed only with the very same heads.
STRAIGHT = 0.01


@dataclass(frozen=True, eq=False)
class StageInterpolator:
    """The elevations of a ``boundary`` with these ``edges``, at both ends of each."""

    domain: Domain
    boundary: SiteFeature
    edges: Array

    def head(self) -> Array:
        return self._along(self._head, self._head)

    def bottom(self) -> Array:
        """One that has the gauges of the head follows the same branches, and so stays below it."""
        bed, gauges = self._given("bottom"), self._head.points
        shares_gauges = gauges is not None and bed.points is not None and np.array_equal(gauges, bed.points)
        return self._along(bed, self._head if shares_gauges else bed)

    @cached_property
    def _head(self) -> SpatialValue:
        return self._given("head")

    @cached_property
    def _river_line(self) -> RiverLine:
        if self.boundary.shape is None:
            return RiverLine.from_edges(self.domain.grid.points, self.edges)
        return RiverLine.from_shape(self.boundary.shape, self.domain.cell_size)

    def _given(self, key: str) -> SpatialValue:
        return SpatialValue.read(self.domain, self.boundary.entry[key], self.boundary.place, key, with_lines=True)

    def _along(self, given: SpatialValue, guide: SpatialValue) -> Array:
        points = self.domain.grid.points[self.edges].reshape(-1, 2)
        if given.points is None:
            # The mesh's edges may lie beside the river, and so up the side of its valley.
            if self.boundary.shape is not None:
                points = shapely.get_coordinates(shapely.shortest_line(self.boundary.shape, shapely.points(points)))[
                    ::2
                ]
            return given.at(points, self.domain.cell_size).reshape(-1, 2)
        return _between(given, given.points, guide, self.boundary, self._river_line, points).reshape(-1, 2)


def _between(
    given: SpatialValue, gauges: Array, guide: SpatialValue, boundary: SiteFeature, river_line: RiverLine, points: Array
) -> Array:
    """The value at the ``points`` of a boundary. The ``guide`` decides which branch sets it at a confluence."""
    domain, is_tagged = given.domain, boundary.shape is None
    # Points that are listed in the site file have an order, so straight lines can join them.
    is_listed = isinstance(boundary.entry[given.key], list)
    if is_listed and not river_line.ends().size:
        return _straight(given, gauges, points)
    distances = river_line.nearest(gauges)[2]
    far = np.flatnonzero(distances > river_line.reach(domain.cell_size))
    found = river_line.between(gauges, given.values, points, guide.values)
    followed = found.values
    if found.lowered.size and guide is given and not far.size:
        domain.inputs.remarks.append(
            f"{given.place}: the gentlest branch sets the {given.key} at "
            f"{brief_list([domain.frame.position(each) for each in found.lowered])}, so that no tributary runs uphill. "
            f"If a branch flows out of the river there, give the {given.key} at that point."
        )
    if is_listed and is_tagged:
        straight = _straight(given, gauges, points)
        followed = np.where(found.gauges > 1, followed, straight)
        if np.abs(followed - straight).max() <= STRAIGHT * np.ptp(given.values):
            return straight
        if far.size:
            domain.inputs.remarks.append(
                f"{given.place}: its {given.key} is a slope and does not follow the line, as a point lies "
                f"{distances.max():.3g} beside that."
            )
        return straight if far.size else followed
    if far.size:
        raise InputError(
            f"{given.place}: the {given.key} points at {brief_list([domain.frame.position(gauges[k]) for k in far])} "
            f"are up to {distances.max():.3g} from its line. Give only its own gauges: a tag picks them in a GIS file"
        )
    if found.gauges.all():
        return followed
    where = domain.frame.position(points[np.argmin(found.gauges)])
    raise InputError(f"{given.place}: the part of its line that passes {where} has no {given.key} point")


def _straight(given: SpatialValue, gauges: Array, points: Array) -> Array:
    """The value at the nearest point of the straight lines from each gauge to the next."""
    line = np.c_[gauges, given.values]
    values, nearest = np.empty(len(points)), np.full(len(points), np.inf)
    for start, step in zip(line[:-1], np.diff(line, axis=0), strict=True):
        if not step[:2].any():
            where = given.domain.frame.position(start[:2])
            raise InputError(f"{given.place}: two {given.key} points in a row are both at {where}")
        share = np.clip((points - start[:2]) @ step[:2] / (step[:2] @ step[:2]), 0, 1)
        distance = np.linalg.norm(points - start[:2] - share[:, None] * step[:2], axis=1)
        values = np.where(distance < nearest, start[2] + share * step[2], values)
        nearest = np.minimum(distance, nearest)
    given.require_near(nearest.min(), points)
    return values
