"""The lines and polygons that the site file gives, by their points or by a file."""

from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import shapely

from rpickle_fd.groundwater.gis.features import (
    LINES,
    POLYGONS,
    Features,
    make_valid,
    read_features,
    read_layers,
    select_features,
)
from rpickle_fd.groundwater.gis.frame import MapFrame, given_crs
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.mesh.outline import close_gaps
from rpickle_fd.runtime.errors import InputError

#: The widest gap between polygons that is closed, as a share of their size.
HAIRLINE = 2e-3


@dataclass(frozen=True, eq=False)
class SiteFeature:
    """An ``entry`` of the site file of the ``kind`` boundary or zone. Its ``shape`` is None if it only has a tag."""

    kind: str
    name: str
    place: str
    entry: dict[str, Any]
    shape: Any = None

    @classmethod
    def from_entry(
        cls, inputs: InputFiles, frame: MapFrame, kind: str, number: int, entry: dict[str, Any]
    ) -> "SiteFeature":
        fallback = entry.get("layer") or (PurePath(entry["file"]).stem if "file" in entry else f"{kind} {number}")
        name = str(entry.get("name", entry.get("tag", fallback)))
        place = f"{inputs.path}, [[{kind}]] " + (f"with tag {entry['tag']!r}" if "tag" in entry else repr(name))
        feature = cls(kind, name, place, entry)
        if "file" in entry:
            path = inputs.file(entry["file"])
            if kind == "boundary" and (lines := read_layers(path, (LINES,), place, entry.get("layer"))):
                return feature.at(
                    union_of(select_features(path, lines, place, entry).with_given_crs(entry, place), frame, place)
                )
            area = union_of(features_of(inputs, entry, (POLYGONS,), place), frame, place)
            return feature.at(area if kind == "zone" else _shoreline(area))
        if (points := entry.get("line", entry.get("polygon"))) is None:
            return feature
        shape = (shapely.LineString if kind == "boundary" else shapely.Polygon)(points)
        return feature.at(
            union_of(Features("", make_valid(np.array([shape])), {}, given_crs(entry, place)), frame, place)
        )

    def at(self, shape: Any) -> "SiteFeature":
        return replace(self, shape=shape)

    def require_companions(self, **needs: str) -> None:
        """Each key that the entry has must come with the one that it ``needs``."""
        for key, needed in needs.items():
            if key in self.entry and needed not in self.entry:
                raise InputError(f"{self.place}: a {key} needs a {needed}")


def features_of(inputs: InputFiles, choice: dict[str, Any], kinds: tuple[int, ...], place: str) -> Features:
    return read_features(inputs.file(choice["file"]), kinds, place, choice).with_given_crs(choice, place)


def union_of(features: Features, frame: MapFrame, place: str) -> Any:
    """All the lines, or all the polygons, as one shape in the coordinates of the mesh."""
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


def _shoreline(area: Any) -> Any:
    """Neighbouring polygons leave hairline gaps where their vertices differ, and those are no shore."""
    return close_gaps(area, HAIRLINE * np.sqrt(area.area)).boundary
