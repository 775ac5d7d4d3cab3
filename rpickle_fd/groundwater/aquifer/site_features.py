"""The lines and polygons that the site file gives, by their points or by a file."""

from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, Generic, TypeVar

import numpy as np
import shapely

from rpickle_fd import InputError
from rpickle_fd.groundwater.gis.features import LINES, POLYGONS, Features, make_valid, read_features
from rpickle_fd.groundwater.gis.frame import MapFrame, given_crs
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.schema import BoundarySection, ZoneSection
from rpickle_fd.groundwater.mesh.outline import close_gaps

#: The widest gap between polygons that is closed, as a share of their size.
HAIRLINE = 2e-3
Entry = TypeVar("Entry", BoundarySection, ZoneSection)


@dataclass(eq=False)
class SiteFeature(Generic[Entry]):
    """A boundary or a zone, with its ``entry`` in the site file and the ``place`` that opens a message about it.

    Its ``shape``, in the coordinates of the mesh, is None if it is a physical group of a Gmsh mesh.
    """

    name: str
    place: str
    entry: Entry
    shape: Any = None


def read_feature(inputs: InputFiles, frame: MapFrame, number: int, entry: Entry) -> SiteFeature[Entry]:
    """Return the boundary or zone of an ``entry``, which has that ``number`` among its kind.

    A tag with no file gives no shape yet. A boundary from a file with no lines is the shore of its polygons.
    """
    kind, points = ("boundary", entry.line) if isinstance(entry, BoundarySection) else ("zone", entry.polygon)
    fallback = entry.layer or PurePath(entry.file).stem or f"{kind} {number}"
    name = entry.name or (fallback if entry.tag is None else str(entry.tag))
    place = f"{inputs.path}, [[{kind}]] " + (repr(name) if entry.tag is None else f"with tag {entry.tag!r}")
    if entry.file and kind == "zone":
        shape = union_of(read_features(inputs.file(entry.file), (POLYGONS,), place, entry), frame, place)
    elif entry.file:
        shape = union_of(read_features(inputs.file(entry.file), (LINES,), place, entry, POLYGONS), frame, place)
        if shape.area:  # Neighbouring polygons leave hairline gaps where their vertices differ, and those are no shore.
            shape = close_gaps(shape, HAIRLINE * np.sqrt(shape.area)).boundary
    elif points:
        drawn = np.array([shapely.LineString(points) if kind == "boundary" else shapely.Polygon(points)])
        shape = union_of(Features("", make_valid(drawn), {}, given_crs(entry, place)), frame, place)
    else:
        shape = None
    return SiteFeature(name, place, entry, shape)


def union_of(features: Features, frame: MapFrame, place: str) -> Any:
    """Return all the lines, or all the polygons, of ``features`` as one shape in the coordinates of the mesh."""
    shapes = features.shapes[~shapely.is_missing(features.shapes)]
    dimension = shapely.get_dimensions(shapes).max(initial=0)
    # A collection may have a label's point beside its polygons.
    parts = shapely.get_parts(shapely.get_parts(shapes))
    shape = shapely.union_all(parts[shapely.get_dimensions(parts) == dimension])
    if not shape.length:
        raise InputError(f"{place}: it has no extent")
    if frame.crs is not None and (features.crs or frame.crs) != frame.plane:  # Long, straight sides become curves.
        shape = shape.segmentize(shape.envelope.length / 100)
    shape = frame.shapes(shape, place, features.crs)
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise InputError(f"{place}: some of its points cannot be projected: check their coordinate system")
    return shape if shape.is_valid else shape.buffer(0)
