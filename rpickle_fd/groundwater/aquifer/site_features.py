"""The lines and polygons that the site file gives, by their points or by a file."""

from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import shapely

from rpickle_fd.groundwater.gis.features import LINES, POLYGONS, Features, layers_of, mended, picked, read_features
from rpickle_fd.groundwater.gis.frame import Frame, chosen_system
from rpickle_fd.groundwater.inputs.files import Inputs
from rpickle_fd.groundwater.mesh.outline import without_gaps
from rpickle_fd.runtime.errors import InputError

#: The widest gap between polygons that is closed, as a share of their size.
HAIRLINE = 2e-3


@dataclass(frozen=True, eq=False)
class Located:
    """An ``entry`` of the site file of the ``kind`` boundary or zone. Its ``shape`` is None if it only has a tag."""

    kind: str
    name: str
    place: str
    entry: dict[str, Any]
    shape: Any = None

    @classmethod
    def of(cls, inputs: Inputs, frame: Frame, kind: str, number: int, entry: dict[str, Any]) -> "Located":
        fallback = entry.get("layer") or (PurePath(entry["file"]).stem if "file" in entry else f"{kind} {number}")
        name = str(entry.get("name", entry.get("tag", fallback)))
        place = f"{inputs.path}, [[{kind}]] " + (f"with tag {entry['tag']!r}" if "tag" in entry else repr(name))
        located = cls(kind, name, place, entry)
        if "file" in entry:
            path = inputs.file(entry["file"])
            if kind == "boundary" and (lines := layers_of(path, (LINES,), place, entry.get("layer"))):
                return located.at(joined(picked(path, lines, place, entry).as_chosen(entry, place), frame, place))
            area = joined(features_of(inputs, entry, (POLYGONS,), place), frame, place)
            return located.at(area if kind == "zone" else _shore(area))
        if (points := entry.get("line", entry.get("polygon"))) is None:
            return located
        shape = (shapely.LineString if kind == "boundary" else shapely.Polygon)(points)
        return located.at(
            joined(Features("", mended(np.array([shape])), {}, chosen_system(entry, place)), frame, place)
        )

    def at(self, shape: Any) -> "Located":
        return replace(self, shape=shape)

    def require_companions(self, **needs: str) -> None:
        """Each key that the entry has must come with the one that it ``needs``."""
        for key, needed in needs.items():
            if key in self.entry and needed not in self.entry:
                raise InputError(f"{self.place}: a {key} needs a {needed}")


def features_of(inputs: Inputs, choice: dict[str, Any], kinds: tuple[int, ...], place: str) -> Features:
    return read_features(inputs.file(choice["file"]), kinds, place, choice).as_chosen(choice, place)


def joined(features: Features, frame: Frame, place: str) -> Any:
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


def _shore(area: Any) -> Any:
    """Neighbouring polygons leave hairline gaps where their vertices differ, and those are no shore."""
    return without_gaps(area, HAIRLINE * np.sqrt(area.area)).boundary
