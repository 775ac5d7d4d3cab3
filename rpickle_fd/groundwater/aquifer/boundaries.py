"""The boundary conditions of a site: fixed heads, rivers and inflows, with their stages between gauges."""

import numpy as np
import shapely

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.inputs.schema import BoundarySection
from rpickle_fd.groundwater.mesh.tracing import closest_points
from rpickle_fd.groundwater.stresses import Boundary, FixedHead, Inflow, LeakyBoundary
from .domain import Domain, SiteFeature
from .river_line import RiverLine
from .spatial_values import SpatialValue


def build_boundaries(domain: Domain) -> list[Boundary]:
    """Return the condition of each ``[[boundary]]``. Where lines share a few edges, the first has them."""
    grid = domain.grid
    owners, found = np.full(len(grid.outer), -1), []
    for index, feature in enumerate(domain.boundaries):
        edges, sinuosity = domain.edges(feature)
        numbers = grid.edge_numbers(edges)
        taken = owners[numbers] >= 0
        # Lines that meet at a sharp angle are traced along the same edges there.
        if taken.mean() > (0 if feature.shape is None else 0.5):
            other = domain.boundaries[owners[numbers].max()]
            raise InputError(f"{feature.place}: it shares edges with the boundary {other.name!r} above it")
        if taken.any():
            domain.inputs.notices.remark(f"{feature.name} leaves {taken.sum()} edges to the boundaries that it meets.")
        owners[numbers[~taken]] = index
        found.append(_build_boundary(domain, feature, edges[~taken], sinuosity))
    return found


def _build_boundary(
    domain: Domain, feature: SiteFeature[BoundarySection], edges: np.ndarray, sinuosity: float
) -> Boundary:
    """Return the boundary condition that a ``[[boundary]]`` sets on its ``edges``."""
    entry, name, place = feature.entry, feature.name, feature.place
    if entry.inflow:
        if entry.discharge and not entry.inflow.sd:
            raise InputError(f"{place}: its inflow is given exactly, so a measured discharge adds nothing: keep one")
        return Inflow(name, edges, np.full(len(edges), entry.inflow.mean), sinuosity)
    assert entry.head is not None
    stage = SpatialValue.read(domain, entry.head.mean, place, "head", with_lines=True)
    head, bottom = along_boundary(stage, stage, feature, edges), None
    if entry.conductance is None:
        return FixedHead(name, edges, head)
    if entry.bottom is not None:
        bed = SpatialValue.read(domain, entry.bottom, place, "bottom", with_lines=True)
        # A bottom that has the gauges of the head follows the same branches, and so stays below it.
        shares_gauges = stage.points is not None and bed.points is not None and np.array_equal(stage.points, bed.points)
        bottom = along_boundary(bed, stage if shares_gauges else bed, feature, edges)
        if (bottom > head).any():
            where = domain.frame.position(domain.grid.points[edges.flat[np.argmax(bottom - head)]])
            raise InputError(f"{place}: its bottom is above its head at {where}; both are elevations")
    return LeakyBoundary(name, edges, head, entry.conductance.mean, bottom, sinuosity)


def along_boundary(given: SpatialValue, guide: SpatialValue, boundary: SiteFeature, edges: np.ndarray) -> np.ndarray:
    """Return the elevation that is ``given`` for a ``boundary``, at both ends of each of its ``edges``.

    The values of the ``guide`` at the same gauges decide which branch sets the elevation at a confluence.
    """
    domain, shape = given.domain, boundary.shape
    points = domain.grid.points[edges].reshape(-1, 2)
    if given.points is None:
        # The mesh's edges may lie beside the river, and so up the side of its valley.
        return given.at(points if shape is None else closest_points(shape, points), domain.cell_size).reshape(-1, 2)
    if shape is None:
        line = RiverLine.from_edges(domain.grid.points, edges)
    else:
        line = RiverLine.from_shape(shape, domain.cell_size)
    return _between_gauges(given, guide, line, points, is_gmsh_curve=shape is None).reshape(-1, 2)


def _between_gauges(
    given: SpatialValue, guide: SpatialValue, line: RiverLine, points: np.ndarray, is_gmsh_curve: bool
) -> np.ndarray:
    """Interpolate between the gauges that are ``given`` at ``points``, by the distance along the boundary's ``line``.

    Gauges that are listed in the site file have an order, so straight lines join them where the line gives none: on a
    closed ring, and on a curve of a Gmsh mesh that they lie beside, or on a part of it with fewer than two of them.
    """
    domain, place, key, gauges = given.domain, given.place, given.key, np.asarray(given.points)
    if given.is_listed and not line.ends().size:
        return _along_straight_lines(given, gauges, points)
    distances = line.nearest(gauges)[2]
    far = gauges[distances > line.reach(domain.cell_size)]
    if len(far) and given.is_listed and is_gmsh_curve:
        domain.inputs.notices.remark(
            f"{place}: its {key} is a slope and does not follow the line, as a point lies {distances.max():.3g} "
            "beside that."
        )
        return _along_straight_lines(given, gauges, points)
    if len(far):
        raise InputError(
            f"{place}: the {key} points at {brief_list(map(domain.frame.position, far))} are up to "
            f"{distances.max():.3g} from its line. Give only its own gauges: a tag picks them in a GIS file"
        )
    values, gauge_counts, lowered = line.between(gauges, given.values, points, guide.values)
    if lowered.size and guide is given:
        domain.inputs.notices.remark(
            f"{place}: the gentlest branch sets the {key} at {brief_list(map(domain.frame.position, lowered))}, so "
            f"that no tributary runs uphill. If a branch flows out of the river there, give the {key} at that point."
        )
    if given.is_listed and is_gmsh_curve:
        return np.where(gauge_counts > 1, values, _along_straight_lines(given, gauges, points))
    if not gauge_counts.all():
        where = domain.frame.position(points[np.argmin(gauge_counts)])
        raise InputError(f"{place}: the part of its line that passes {where} has no {key} point")
    return values


def _along_straight_lines(given: SpatialValue, gauges: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the value at the nearest point of the straight lines from each gauge to the next."""
    steps = np.linalg.norm(np.diff(gauges, axis=0), axis=1)
    if not steps.all():
        where = given.domain.frame.position(gauges[steps.argmin()])
        raise InputError(f"{given.place}: two {given.key} points in a row are both at {where}")
    line, places = shapely.linestrings(gauges), shapely.points(points)
    given.require_near(line.distance(places).min(), points)
    return np.interp(line.project(places), np.r_[0, steps.cumsum()], given.values)
