"""The site's coordinate system, and the plane in which its flow is computed."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import shapely

from ...arrays import Array
from ...errors import InputError
from ...extras import extra
from ..units import LENGTHS

#: What the site file calls coordinates that belong to no system.
LOCAL = "local"
GLOBE = "EPSG:4326"
#: A projection is computed in as it is if its lengths are true to this share. Web Mercator's are not.
DISTORTION = 0.005
#: The international foot and the survey foot differ by less.
_SAME_UNIT = 1e-5


@dataclass(frozen=True)
class Frame:
    """Coordinates are given and written in ``crs``. Those of the mesh are ``scale`` times those of ``plane``.

    Without a ``crs`` they are taken as they are, and a file that states a system is refused unless ``is_local``.
    ``length`` is the site's unit, if it is known.
    """

    length: str | None = None
    crs: Any = None
    plane: Any = None
    scale: float = 1.0
    is_local: bool = False

    @classmethod
    def around(cls, points: Array, stated: Any, given: str | None, length: str | None, place: str) -> "Frame":
        """For a site with these ``points``, whose file ``stated`` a system or None. The site file's is ``given``."""
        if given == LOCAL or (given is None and stated is None):
            return cls(length, is_local=given == LOCAL)
        crs = stated if given is None else system(given, place)
        degrees = _moved(points, stated or crs, system(GLOBE, place), place)
        is_upright = crs.is_projected and all(axis.direction != "west" for axis in crs.axis_info)
        plane = crs if is_upright and _distortion(crs, degrees, place) < DISTORTION else _utm(degrees)
        length = length or unit_of(plane) or "m"
        scale = plane.axis_info[0].unit_conversion_factor / LENGTHS[length][0]
        if (distortion := _distortion(plane, degrees, place)) > 4 * DISTORTION:
            raise InputError(
                f"{place}: taken to be in {(stated or crs).name}, the site is too large for a plane: its lengths would "
                f'be {distortion:.0%} off. If its coordinates are plain lengths, write crs = "{LOCAL}"'
            )
        return cls(length, crs, plane, 1.0 if abs(scale - 1) < _SAME_UNIT else scale)

    def to_plane(self, points: Array, place: str, stated: Any = None) -> Array:
        """``points`` are in the system that their file ``stated``, or else in the site's."""
        if self.crs is not None:
            return self.scale * _moved(points, stated or self.crs, self.plane, place)
        if stated is None or self.is_local:
            return points
        example = f'"{stated.to_string()}"' if stated.is_projected and stated.to_authority() else '"EPSG:32614"'
        raise InputError(
            f"{place}: its coordinates are in {stated.name}, but those of the mesh are in no known system. Name "
            f'theirs at the top of the site file, as in crs = {example}, or write crs = "{LOCAL}" to take all '
            "coordinates as they are"
        )

    def from_plane(self, points: Array, stated: Any = None) -> Array:
        """In the system that a file ``stated``, or else in the site's."""
        return points if self.crs is None else _moved(points / self.scale, self.plane, stated or self.crs, "the mesh")

    def shapes(self, shapes: Any, place: str, stated: Any = None) -> Any:
        return shapely.transform(shapes, lambda points: self.to_plane(points, place, stated))

    def position(self, point: Array) -> str:
        """A point of the mesh, as the user would look it up."""
        x, y = self.from_plane(np.reshape(point, (1, 2)))[0]
        return f"({x:.8g}, {y:.8g})"

    def described(self) -> list[str]:
        if self.crs is None:
            return []
        moved = f" The mesh and the maps are in {_named(self.plane)}." * (self.plane != self.crs)
        return [f"Coordinates: {_named(self.crs)}.{moved}" + f" They are scaled to {self.length}." * (self.scale != 1)]


def system(name: Any, place: str) -> Any:
    """The horizontal system with this code, PROJ string or WKT."""
    pyproj = extra("pyproj", "gis")
    try:
        crs = pyproj.CRS.from_user_input(name).to_2d()
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise InputError(f'{place}: {str(name)[:80]!r} is not a known coordinate system, such as "EPSG:32614"')
    return crs


def chosen_system(entry: dict[str, Any], place: str) -> Any:
    """The one that an ``entry`` of the site file names as its ``crs``, or None."""
    return system(entry["crs"], place) if "crs" in entry else None


def stated_system(name: Any) -> Any:
    """What a file says of its system, or None if that places it nowhere on the globe."""
    try:
        crs = system(name, "") if name else None
    except InputError:
        return None
    return None if crs is None or crs.name.startswith("Undefined") else crs


def unit_of(crs: Any) -> str | None:
    """The symbol of the unit of a projection's axes."""
    metres = crs.axis_info[0].unit_conversion_factor if crs.is_projected else 0.0
    return next((name for name, (size, _) in LENGTHS.items() if abs(metres / size - 1) < _SAME_UNIT), None)


def are_degrees(points: Array) -> bool:
    return not (np.abs(points) > (360, 90)).any()


def _named(crs: Any) -> str:
    code = crs.to_authority(min_confidence=100)
    if code:
        return f"{crs.name} ({':'.join(code)})"
    return (
        f"a custom {crs.coordinate_operation.method_name}" if crs.name == "unknown" and crs.is_projected else crs.name
    )


def _moved(points: Array, source: Any, target: Any, place: str) -> Array:
    if source.is_geographic and not are_degrees(points):
        x, y = points[np.argmax((np.abs(points) > (360, 90)).any(axis=1))]
        raise InputError(
            f"{place}: ({x:.10g}, {y:.10g}) is not a longitude and a latitude, as {source.name} needs: give them in "
            "that order, or name their system with crs"
        )
    if source == target:
        return points
    moved = np.column_stack(_transformer(source, target).transform(*points.T))
    if np.isinf(moved).all() and len(moved):
        raise InputError(f"{place}: its coordinates cannot be in {source.name}: name their system with crs")
    return moved


@lru_cache
def _transformer(source: Any, target: Any) -> Any:
    return extra("pyproj", "gis").Transformer.from_crs(source, target, always_xy=True)


def _utm(degrees: Array) -> Any:
    """The zone of the middle of the points. Longitudes are counted from the first, for sites on the date line."""
    start = degrees[0]
    east = start[0] + np.mean((degrees[:, 0] - start[0] + 180) % 360 - 180)
    return system(f"EPSG:{32601 + 100 * int(start[1] < 0) + int((east + 180) % 360 // 6)}", "")


def _distortion(plane: Any, degrees: Array, place: str) -> float:
    """The largest error of a short length in ``plane``, northward or eastward, at some of the points."""
    pyproj = extra("pyproj", "gis")
    some = degrees[np.r_[degrees.argmin(axis=0), degrees.argmax(axis=0)]]
    globe = system(GLOBE, place)
    errors = []
    for bearing in (0, 90):
        ends = np.column_stack(pyproj.Geod(ellps="WGS84").fwd(*some.T, np.full(4, bearing), np.full(4, 100.0))[:2])
        steps = _moved(ends, globe, plane, place) - _moved(some, globe, plane, place)
        errors.append(np.linalg.norm(steps, axis=1) * plane.axis_info[0].unit_conversion_factor / 100 - 1)
    return float(np.nan_to_num(np.abs(errors), nan=np.inf).max())
