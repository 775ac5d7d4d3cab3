"""The mesh of a site, read or made, and where on it the boundaries and zones lie."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any, Generic, TypeVar

import numpy as np
import shapely

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import round_to_sd
from rpickle_fd.groundwater.gis.features import (
    LINES,
    POLYGONS,
    Features,
    find_tagged,
    is_vector_file,
    known_tags,
    make_valid,
    read_features,
    read_layers,
)
from rpickle_fd.groundwater.gis.frame import MapFrame, given_crs
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.notices import Notice
from rpickle_fd.groundwater.inputs.schema import BoundarySection, FileChoice, SiteFile, ZoneSection
from rpickle_fd.groundwater.inputs.text import fold_name
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.mesh.geometry import look_like_degrees
from rpickle_fd.groundwater.mesh.gmsh import TaggedGrid, read_gmsh
from rpickle_fd.groundwater.mesh.outline import SIDES, cell_size, clean_outline, close_gaps, mesh_outline, outline_side
from rpickle_fd.groundwater.mesh.tracing import footprint, pieces_within, point_alongside, snap_to_mesh, trace_edges
from rpickle_fd.groundwater.wells.rates import PumpingWell
from rpickle_fd.tools import import_optional
from .pumping import read_pumps

#: A zone whose cells miss its area by more than this share is too fine for the mesh.
AREA_ERROR = 0.15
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


@dataclass(frozen=True, eq=False)
class Domain:
    """The mesh of a site, with the boundaries, zones and pumping wells that lie on it.

    It has either the ``outline`` from which the mesh was made, or the ``tagged`` mesh of a Gmsh file.
    """

    inputs: InputFiles
    frame: MapFrame
    units: SiteUnits
    grid: Grid
    outline: Any
    tagged: TaggedGrid | None
    boundaries: list[SiteFeature[BoundarySection]]
    zones: list[SiteFeature[ZoneSection]]
    pumps: list[PumpingWell]

    @property
    def is_mapped(self) -> bool:
        """Whether the site came from a GIS, so that its results go back to one."""
        return self.tagged is None or self.frame.crs is not None

    @cached_property
    def footprint(self) -> Any:
        """The area that the cells cover, as a shapely geometry."""
        return footprint(self.grid)

    @property
    def cell_size(self) -> float:
        """The size that nine cells in ten do not exceed."""
        return float(np.quantile(self.grid.sizes, 0.9))

    def cell_position(self, cell: int) -> str:
        """Return the middle of a cell in the site's CRS, with the digits that it takes to find that cell."""
        middle, size = self.grid.centroids[cell], self.grid.sizes[cell]
        point, corner = self.frame.from_plane(np.array([middle, middle + size]))
        return f"({', '.join(round_to_sd(each, np.abs(corner - point).max() / 3) for each in point)})"

    def edges(self, boundary: SiteFeature) -> tuple[np.ndarray, float]:
        """Return the edges of a boundary, and its sinuosity: its own length in the aquifer over that of the edges."""
        if boundary.shape is None and self.tagged is not None:
            return self.tagged.edges(boundary.entry.tag, boundary.place), 1.0
        if not (pieces := pieces_within(boundary.shape, self.footprint, self.cell_size)):
            raise self._outside_error(boundary)
        if (missed := point_alongside(boundary.shape, self.footprint, self.cell_size)) is not None:
            self.inputs.notices.warn(
                f"{boundary.place}: around {self.frame.position(missed)} it runs beside the aquifer, but too far "
                "outside to count as on its edge. If it should, move the outline or the line"
            )
        edges = trace_edges(self.grid, pieces)
        length = sum(shapely.linestrings(piece).length for piece in pieces)
        if length < 0.9 * (whole := boundary.shape.length):
            share = f"{length:.5g} of {whole:.5g}"
            self.inputs.notices.remark(f"Of the line of {boundary.name}, {share} is in the aquifer.")
        return edges, float(length / self.grid.lengths(edges).sum())

    def cells(self, zone: SiteFeature) -> np.ndarray:
        """Return the cells of a zone: those of its tag, or those whose centroids its polygons hold."""
        if zone.shape is None and self.tagged is not None:
            return self.tagged.cells(zone.entry.tag, zone.place)
        if not (area := shapely.intersection(zone.shape, self.footprint).area):
            raise self._outside_error(zone)
        cells = np.flatnonzero(shapely.intersects_xy(zone.shape, *self.grid.centroids.T))
        if not cells.size:
            raise InputError(f"{zone.place}: it holds the middle of no cell: make the cells smaller")
        if abs((covered := self.grid.areas[cells].sum()) / area - 1) > AREA_ERROR:
            self.inputs.notices.warn(
                f"{zone.place}: its cells cover {covered:.4g}, but its area in the aquifer is {area:.4g}: make the "
                "cells smaller"
            )
        return cells

    def _outside_error(self, feature: SiteFeature) -> InputError:
        """Return the error for a boundary or a zone that misses the aquifer."""
        own, mesh = (self.frame.position(shapely.get_coordinates(s.centroid)) for s in (feature.shape, self.footprint))
        return InputError(
            f"{feature.place}: it lies around {own}, outside the aquifer, which is around {mesh}: check its "
            "coordinates and their coordinate system"
        )


def read_domain(inputs: InputFiles, site_file: SiteFile) -> Domain:
    """Read the site's boundaries, zones and pumping wells, and its Gmsh mesh, or else mesh its outline around them."""
    choice = site_file.outline or FileChoice(file=site_file.mesh)
    path, outline, tagged = inputs.file(choice.file), None, None
    if site_file.outline or is_vector_file(path):
        place = f"{inputs.path}, outline {choice.file}"
        polygons = read_features(path, (POLYGONS,), place, choice)
        frame = _choose_frame(shapely.get_coordinates(polygons.shapes), polygons.crs, site_file, place)
        if (count := len(polygons.shapes)) > 1:
            inputs.notices.remark(f"The outline is all {count} polygons of {choice.file} together.")
        outline = union_of(polygons, frame, place)
        size = cell_size(outline, site_file.cell_size, str(inputs.path))
        inputs.notices.remark(f"The outline is meshed with a cell_size of {size:g}.")
        outline = clean_outline(outline, size, inputs.notices)
    elif site_file.cell_size:
        raise InputError(f"{inputs.path}: a cell_size is for an outline, and {path} is a mesh already")
    else:
        tagged = read_gmsh(path, lambda points: _choose_frame(points, None, site_file, f"{inputs.path}, for {path}"))
        frame = tagged.frame
        inputs.notices += map(Notice, tagged.warnings)

    units = SiteUnits(frame.length, site_file.units.time)
    boundaries = [read_feature(inputs, frame, number, entry) for number, entry in enumerate(site_file.boundary, 1)]
    zones = [read_feature(inputs, frame, number, entry) for number, entry in enumerate(site_file.zone, 1)]
    pumps = read_pumps(inputs, frame, units, site_file.pumping)
    if tagged is None:
        features: list[SiteFeature] = [*boundaries, *zones]
        for feature in features:
            if feature.shape is None:
                feature.shape = _resolve_tag(feature, path, outline, frame, choice.crs)
        lines = [each.shape for each in boundaries] + [each.shape.boundary for each in zones]
        wells = np.reshape([pump.point for pump in pumps], (-1, 2))
        grid = mesh_outline(outline, lines, wells[shapely.intersects_xy(outline, *wells.T)], size, str(path))
        for pump, point in zip(pumps, snap_to_mesh(grid, outline, wells), strict=True):
            pump.point = point
    domain = Domain(inputs, frame, units, tagged.grid if tagged else grid, outline, tagged, boundaries, zones, pumps)
    if domain.is_mapped:
        import_optional("pyogrio", "gis")  # It writes the results, which is too late to miss it.
    return domain


def _choose_frame(points: np.ndarray, stated: Any, site_file: SiteFile, place: str) -> MapFrame:
    """Return the frame for a mesh or an outline with these ``points``, whose file ``stated`` a CRS or None."""
    if site_file.crs is None and stated is None and look_like_degrees(points):
        raise InputError(
            f"{place}: it names no coordinate system, and its numbers look like degrees of longitude and latitude. Say "
            'which it has at the top of the site file: crs = "EPSG:4326", or crs = "local" if they are lengths'
        )
    return MapFrame.for_points(points, stated, site_file.crs, site_file.units.length, place)


def _resolve_tag(feature: SiteFeature, path: Path, outline: Any, frame: MapFrame, crs: str | None) -> Any:
    """Return the shape for a tag alone: features in the outline's own file, or else a part of the outline.

    ``crs`` is the one that the site file gives for the outline's file.
    """
    entry, place, is_line = feature.entry, feature.place, isinstance(feature.entry, BoundarySection)
    layers = read_layers(path, (LINES if is_line else POLYGONS,), place, FileChoice(layer=entry.layer, crs=crs))
    if (features := find_tagged(layers, place, entry)) is not None:
        return union_of(features, frame, place)
    tag = fold_name(str(entry.tag))
    if tag in ("outline", "aquifer"):
        return shapely.multilinestrings(shapely.get_exterior_ring(shapely.get_parts(outline))) if is_line else outline
    if is_line and tag in SIDES:
        return outline_side(outline, tag)
    others = ["outline", *(SIDES if is_line else ())]
    raise InputError(
        f"{place}: {path} has no such {'line' if is_line else 'polygon'}{f'; {known_tags(layers)}' * bool(layers)}. "
        f"Name the file that has it, or use one of the tags {', '.join(others)}"
    )
