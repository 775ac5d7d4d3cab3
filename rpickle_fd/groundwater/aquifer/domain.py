"""The mesh of a site, read or made, and where on it the boundaries and zones lie."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from rpickle_fd.groundwater.formatting import round_to_sd
from rpickle_fd.groundwater.gis.features import LINES, POLYGONS, find_tagged, is_vector_file, known_tags, read_layers
from rpickle_fd.groundwater.gis.frame import MapFrame
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.text import fold_name
from rpickle_fd.groundwater.inputs.units import LENGTHS, TIMES, SiteUnits, unit_symbol
from rpickle_fd.groundwater.mesh.geometry import look_like_degrees
from rpickle_fd.groundwater.mesh.gmsh import TaggedGrid, read_gmsh
from rpickle_fd.groundwater.mesh.outline import SIDES, cell_size, clean_outline, mesh_outline, outline_side
from rpickle_fd.groundwater.mesh.tracing import footprint, pieces_within, point_alongside, snap_to_mesh, trace_edges
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.extras import extra
from .pumping import Pump, read_pumps
from .site_features import SiteFeature, features_of, union_of

#: A zone whose cells miss its area by more than this share is too fine for the mesh.
AREA_ERROR = 0.15


@dataclass(frozen=True, eq=False)
class Domain:
    """It has an ``outline`` that the mesh was made from, or else the ``tagged`` mesh of a Gmsh file."""

    inputs: InputFiles
    frame: MapFrame
    units: SiteUnits
    grid: Grid
    outline: Any
    tagged: TaggedGrid | None
    boundaries: list[SiteFeature]
    zones: list[SiteFeature]
    pumps: list[Pump]

    @property
    def is_mapped(self) -> bool:
        """Whether the site came from a GIS, so that its results go back to one."""
        return self.tagged is None or self.frame.crs is not None

    @cached_property
    def footprint(self) -> Any:
        return footprint(self.grid)

    @property
    def cell_size(self) -> float:
        return float(np.quantile(self.grid.sizes, 0.9))

    def cell_position(self, cell: int) -> str:
        """The middle of a cell in the site's system, with the digits that it takes to find that cell."""
        middle, size = self.grid.centroids[cell], self.grid.sizes[cell]
        point, corner = self.frame.from_plane(np.array([middle, middle + size]))
        return f"({', '.join(round_to_sd(each, np.abs(corner - point).max() / 3) for each in point)})"

    def edges(self, boundary: SiteFeature) -> tuple[Array, float]:
        """Its edges, and its own length in the aquifer over theirs."""
        if boundary.shape is None and self.tagged is not None:
            return self.tagged.edges(boundary.entry["tag"], boundary.place), 1.0
        if not (pieces := pieces_within(boundary.shape, self.footprint, self.cell_size)):
            raise self._outside_error(boundary)
        if (missed := point_alongside(boundary.shape, self.footprint, self.cell_size)) is not None:
            self.inputs.notes.append(
                f"{boundary.place}: around {self.frame.position(missed)} it runs beside the aquifer, but too far "
                "outside to count as on its edge. If it should, move the outline or the line"
            )
        edges = trace_edges(self.grid, pieces)
        length = sum(shapely.linestrings(piece).length for piece in pieces)
        if length < 0.9 * boundary.shape.length:
            whole = boundary.shape.length
            self.inputs.remarks.append(
                f"Of the line of {boundary.name}, {length:.5g} of {whole:.5g} is in the aquifer."
            )
        return edges, float(length / self.grid.lengths(edges).sum())

    def cells(self, zone: SiteFeature) -> Array:
        if zone.shape is None and self.tagged is not None:
            return self.tagged.cells(zone.entry["tag"], zone.place)
        if not (area := shapely.intersection(zone.shape, self.footprint).area):
            raise self._outside_error(zone)
        cells = np.flatnonzero(shapely.intersects_xy(zone.shape, *self.grid.centroids.T))
        if not cells.size:
            raise InputError(f"{zone.place}: it holds the middle of no cell: make the cells smaller")
        if abs((covered := self.grid.areas[cells].sum()) / area - 1) > AREA_ERROR:
            self.inputs.notes.append(
                f"{zone.place}: its cells cover {covered:.4g}, but its area in the aquifer is {area:.4g}: make the "
                "cells smaller"
            )
        return cells

    def _outside_error(self, feature: SiteFeature) -> InputError:
        own, mesh = (self.frame.position(shapely.get_coordinates(s.centroid)) for s in (feature.shape, self.footprint))
        return InputError(
            f"{feature.place}: it lies around {own}, outside the aquifer, which is around {mesh}: check its "
            "coordinates and their system"
        )


def read_domain(inputs: InputFiles, content: dict[str, Any]) -> Domain:
    length = unit_symbol(content["units"].get("length"), LENGTHS)
    given = content.get("outline") or content["mesh"]
    choice = given if isinstance(given, dict) else {"file": given}
    path = inputs.file(choice["file"])
    if "outline" in content or is_vector_file(path):
        frame, outline = _read_outline(inputs, choice, content.get("crs"), length)
        size = cell_size(outline, content.get("cell_size"), str(inputs.path))
        outline, changes = clean_outline(outline, size)
        inputs.remarks += [f"The outline is meshed with a cell_size of {size:g}.", *changes]
        tagged_grid = None
    elif "cell_size" in content:
        raise InputError(f"{inputs.path}: a cell_size is for an outline, and {path} is a mesh already")
    else:
        frame, tagged_grid = _read_mesh(inputs, path, content.get("crs"), length)
        outline = None

    def feature(kind: str) -> list[SiteFeature]:
        found = [
            SiteFeature.from_entry(inputs, frame, kind, number, entry) for number, entry in enumerate(content[kind], 1)
        ]
        return found if outline is None else [_resolve_tag(each, path, outline, frame, choice) for each in found]

    units = SiteUnits(frame.length, unit_symbol(content["units"].get("time"), TIMES))
    boundaries, zones = feature("boundary"), feature("zone")
    pumps = read_pumps(inputs, frame, units, content["pumping"])
    if tagged_grid is None:
        lines = [each.shape for each in boundaries] + [each.shape.boundary for each in zones]
        wells = np.reshape([pump.point for pump in pumps], (-1, 2))
        grid = mesh_outline(outline, lines, wells[shapely.intersects_xy(outline, *wells.T)], size, str(path))
        pumps = [
            replace(pump, point=point) for pump, point in zip(pumps, snap_to_mesh(grid, outline, wells), strict=True)
        ]
    else:
        grid = tagged_grid.grid
    domain = Domain(inputs, frame, units, grid, outline, tagged_grid, boundaries, zones, pumps)
    if domain.is_mapped:
        extra("pyogrio", "gis")  # It writes the results, which is too late to miss it.
    return domain


def _read_mesh(inputs: InputFiles, path: Path, crs: str | None, length: str | None) -> tuple[MapFrame, TaggedGrid]:
    frames = []

    def to_plane(points: Array) -> Array:
        frames.append(_choose_frame(points, None, crs, length, f"{inputs.path}, for {path}"))
        return frames[0].to_plane(points, str(path))

    tagged_grid = read_gmsh(path, to_plane)
    inputs.notes += tagged_grid.notes
    return frames[0], tagged_grid


def _read_outline(
    inputs: InputFiles, choice: dict[str, Any], crs: str | None, length: str | None
) -> tuple[MapFrame, Any]:
    place = f"{inputs.path}, outline"
    features = features_of(inputs, choice, (POLYGONS,), place)
    place = f"{place} {choice['file']}"
    frame = _choose_frame(shapely.get_coordinates(features.shapes), features.crs, crs, length, place)
    if len(features) > 1:
        inputs.remarks.append(f"The outline is all {len(features)} polygons of {choice['file']} together.")
    return frame, union_of(features, frame, place)


def _choose_frame(points: Array, stated: Any, crs: str | None, length: str | None, place: str) -> MapFrame:
    if crs is None and stated is None and look_like_degrees(points):
        raise InputError(
            f"{place}: it names no coordinate system, and its numbers look like degrees of longitude and latitude. Say "
            'which it has at the top of the site file: crs = "EPSG:4326", or crs = "local" if they are lengths'
        )
    return MapFrame.for_points(points, stated, crs, length, place)


def _resolve_tag(
    feature: SiteFeature, path: Path, outline: Any, frame: MapFrame, choice: dict[str, Any]
) -> SiteFeature:
    """With a tag alone, it is a feature in the outline's own file, or else a part of the outline."""
    if feature.shape is not None:
        return feature
    entry, place, is_line = feature.entry, feature.place, feature.kind == "boundary"
    layers = read_layers(path, (LINES if is_line else POLYGONS,), place, entry.get("layer"))
    if (features := find_tagged(layers, place, entry)) is not None:
        return feature.at(union_of(features.with_given_crs(choice, place), frame, place))
    tag = fold_name(str(entry["tag"]))
    if tag in ("outline", "aquifer"):
        return feature.at(
            shapely.multilinestrings(shapely.get_exterior_ring(shapely.get_parts(outline))) if is_line else outline
        )
    if is_line and tag in SIDES:
        return feature.at(outline_side(outline, tag))
    others = ["outline", *(SIDES if is_line else ())]
    raise InputError(
        f"{place}: {path} has no such {'line' if is_line else 'polygon'}{f'; {known_tags(layers)}' * bool(layers)}. "
        f"Name the file that has it, or use one of the tags {', '.join(others)}"
    )
