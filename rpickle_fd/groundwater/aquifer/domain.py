"""The mesh of a site, read or made, and where on it the boundaries and zones lie."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from rpickle_fd.groundwater.formatting import rounded
from rpickle_fd.groundwater.gis.features import LINES, POLYGONS, has_features, known_tags, layers_of, tagged
from rpickle_fd.groundwater.gis.frame import Frame
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.files import Inputs
from rpickle_fd.groundwater.inputs.text import folded
from rpickle_fd.groundwater.inputs.units import LENGTHS, TIMES, Units, symbol
from rpickle_fd.groundwater.mesh.geometry import look_like_degrees
from rpickle_fd.groundwater.mesh.gmsh import TaggedGrid, read_gmsh
from rpickle_fd.groundwater.mesh.outline import SIDES, cell_size, mesh_outline, side, tidied
from rpickle_fd.groundwater.mesh.tracing import alongside, footprint, onto_mesh, pieces_within, traced
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.extras import extra
from .pumping import Pump, read_pumps
from .site_features import Located, features_of, joined

#: A zone whose cells miss its area by more than this share is too fine for the mesh.
AREA_ERROR = 0.15


@dataclass(frozen=True, eq=False)
class Ground:
    """It has an ``outline`` that the mesh was made from, or else the ``tagged`` mesh of a Gmsh file."""

    inputs: Inputs
    frame: Frame
    units: Units
    grid: Grid
    outline: Any
    tagged: TaggedGrid | None
    boundaries: list[Located]
    zones: list[Located]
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
        return f"({', '.join(rounded(each, np.abs(corner - point).max() / 3) for each in point)})"

    def edges(self, boundary: Located) -> tuple[Array, float]:
        """Its edges, and its own length in the aquifer over theirs."""
        if boundary.shape is None and self.tagged is not None:
            return self.tagged.edges(boundary.entry["tag"], boundary.place), 1.0
        if not (pieces := pieces_within(boundary.shape, self.footprint, self.cell_size)):
            raise self._elsewhere(boundary)
        if (missed := alongside(boundary.shape, self.footprint, self.cell_size)) is not None:
            self.inputs.notes.append(
                f"{boundary.place}: around {self.frame.position(missed)} it runs beside the aquifer, but too far "
                "outside to count as on its edge. If it should, move the outline or the line"
            )
        edges = traced(self.grid, pieces)
        length = sum(shapely.linestrings(piece).length for piece in pieces)
        if length < 0.9 * boundary.shape.length:
            whole = boundary.shape.length
            self.inputs.remarks.append(
                f"Of the line of {boundary.name}, {length:.5g} of {whole:.5g} is in the aquifer."
            )
        return edges, float(length / self.grid.lengths(edges).sum())

    def cells(self, zone: Located) -> Array:
        if zone.shape is None and self.tagged is not None:
            return self.tagged.cells(zone.entry["tag"], zone.place)
        if not (area := shapely.intersection(zone.shape, self.footprint).area):
            raise self._elsewhere(zone)
        cells = np.flatnonzero(shapely.intersects_xy(zone.shape, *self.grid.centroids.T))
        if not cells.size:
            raise InputError(f"{zone.place}: it holds the middle of no cell: make the cells smaller")
        if abs((covered := self.grid.areas[cells].sum()) / area - 1) > AREA_ERROR:
            self.inputs.notes.append(
                f"{zone.place}: its cells cover {covered:.4g}, but its area in the aquifer is {area:.4g}: make the "
                "cells smaller"
            )
        return cells

    def _elsewhere(self, located: Located) -> InputError:
        own, mesh = (self.frame.position(shapely.get_coordinates(s.centroid)) for s in (located.shape, self.footprint))
        return InputError(
            f"{located.place}: it lies around {own}, outside the aquifer, which is around {mesh}: check its "
            "coordinates and their system"
        )


def read_ground(inputs: Inputs, content: dict[str, Any]) -> Ground:
    length = symbol(content["units"].get("length"), LENGTHS)
    given = content.get("outline") or content["mesh"]
    choice = given if isinstance(given, dict) else {"file": given}
    path = inputs.file(choice["file"])
    if "outline" in content or has_features(path):
        frame, outline = _outline(inputs, choice, content.get("crs"), length)
        size = cell_size(outline, content.get("cell_size"), str(inputs.path))
        outline, changes = tidied(outline, size)
        inputs.remarks += [f"The outline is meshed with a cell_size of {size:g}.", *changes]
        tagged_grid = None
    elif "cell_size" in content:
        raise InputError(f"{inputs.path}: a cell_size is for an outline, and {path} is a mesh already")
    else:
        frame, tagged_grid = _mesh(inputs, path, content.get("crs"), length)
        outline = None

    def located(kind: str) -> list[Located]:
        found = [Located.of(inputs, frame, kind, number, entry) for number, entry in enumerate(content[kind], 1)]
        return found if outline is None else [_in_outline_file(each, path, outline, frame, choice) for each in found]

    units = Units(frame.length, symbol(content["units"].get("time"), TIMES))
    boundaries, zones = located("boundary"), located("zone")
    pumps = read_pumps(inputs, frame, units, content["pumping"])
    if tagged_grid is None:
        lines = [each.shape for each in boundaries] + [each.shape.boundary for each in zones]
        wells = np.reshape([pump.point for pump in pumps], (-1, 2))
        grid = mesh_outline(outline, lines, wells[shapely.intersects_xy(outline, *wells.T)], size, str(path))
        pumps = [replace(pump, point=point) for pump, point in zip(pumps, onto_mesh(grid, outline, wells), strict=True)]
    else:
        grid = tagged_grid.grid
    ground = Ground(inputs, frame, units, grid, outline, tagged_grid, boundaries, zones, pumps)
    if ground.is_mapped:
        extra("pyogrio", "gis")  # It writes the results, which is too late to miss it.
    return ground


def _mesh(inputs: Inputs, path: Path, crs: str | None, length: str | None) -> tuple[Frame, TaggedGrid]:
    frames = []

    def to_plane(points: Array) -> Array:
        frames.append(_frame(points, None, crs, length, f"{inputs.path}, for {path}"))
        return frames[0].to_plane(points, str(path))

    tagged_grid = read_gmsh(path, to_plane)
    inputs.notes += tagged_grid.notes
    return frames[0], tagged_grid


def _outline(inputs: Inputs, choice: dict[str, Any], crs: str | None, length: str | None) -> tuple[Frame, Any]:
    place = f"{inputs.path}, outline"
    features = features_of(inputs, choice, (POLYGONS,), place)
    place = f"{place} {choice['file']}"
    frame = _frame(shapely.get_coordinates(features.shapes), features.crs, crs, length, place)
    if len(features) > 1:
        inputs.remarks.append(f"The outline is all {len(features)} polygons of {choice['file']} together.")
    return frame, joined(features, frame, place)


def _frame(points: Array, stated: Any, crs: str | None, length: str | None, place: str) -> Frame:
    if crs is None and stated is None and look_like_degrees(points):
        raise InputError(
            f"{place}: it names no coordinate system, and its numbers look like degrees of longitude and latitude. Say "
            'which it has at the top of the site file: crs = "EPSG:4326", or crs = "local" if they are lengths'
        )
    return Frame.around(points, stated, crs, length, place)


def _in_outline_file(located: Located, path: Path, outline: Any, frame: Frame, choice: dict[str, Any]) -> Located:
    """With a tag alone, it is a feature in the outline's own file, or else a part of the outline."""
    if located.shape is not None:
        return located
    entry, place, is_line = located.entry, located.place, located.kind == "boundary"
    layers = layers_of(path, (LINES if is_line else POLYGONS,), place, entry.get("layer"))
    if (features := tagged(layers, place, entry)) is not None:
        return located.at(joined(features.as_chosen(choice, place), frame, place))
    tag = folded(str(entry["tag"]))
    if tag in ("outline", "aquifer"):
        return located.at(
            shapely.multilinestrings(shapely.get_exterior_ring(shapely.get_parts(outline))) if is_line else outline
        )
    if is_line and tag in SIDES:
        return located.at(side(outline, tag))
    others = ["outline", *(SIDES if is_line else ())]
    raise InputError(
        f"{place}: {path} has no such {'line' if is_line else 'polygon'}{f'; {known_tags(layers)}' * bool(layers)}. "
        f"Name the file that has it, or use one of the tags {', '.join(others)}"
    )
