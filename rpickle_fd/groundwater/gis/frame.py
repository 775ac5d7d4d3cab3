"""The site's coordinate reference system (CRS), and the plane in which its flow is computed."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, Self

import numpy as np
import shapely

from rpickle_fd import InputError
from rpickle_fd.groundwater.inputs.schema import FileChoice
from rpickle_fd.groundwater.inputs.units import LENGTHS, SiteUnits, Unit
from rpickle_fd.tools import import_optional

#: What the site file calls coordinates that belong to no system.
LOCAL = "local"
WGS84 = "EPSG:4326"
#: The flow is computed in the site's own projection if its lengths are true to this share. Web Mercator's are not.
DISTORTION = 0.005
#: Two units are the same if they differ by less than this share, as the international and the survey foot do.
_SAME_UNIT = 1e-5


@dataclass(frozen=True)
class MapFrame:
    """The transformation between the site's CRS and the coordinates of its mesh.

    Coordinates are given and written in ``crs``. Those of the mesh are ``scale`` times those of the projection
    ``plane``. Without a ``crs`` coordinates are taken as they are, and a file that is placed on the globe is refused
    unless ``is_local``. ``length`` is the site's unit, if it is known.
    """

    length: str | None = None
    crs: Any = None
    plane: Any = None
    scale: float = 1.0
    is_local: bool = False

    @classmethod
    def for_points(cls, points: np.ndarray, stated: Any, given: str | None, length: str | None, place: str) -> Self:
        """Choose the frame for a site with these ``points``.

        ``stated`` is the CRS of their file and ``given`` that of the site file. Either may be None.
        """
        if given == LOCAL or (given is None and stated is None):
            return cls(length, is_local=given == LOCAL)
        crs = stated if given is None else parse_crs(given, place)
        is_placed = stated is not None and not stated.is_engineering
        plane = crs if crs.is_engineering else _choose_plane(crs, points, stated if is_placed else crs, place)
        length = length or _axis_unit(plane) or "m"
        return cls(length, crs, plane, _ratio(_axis_metres(plane), LENGTHS[length][0]))

    def to_plane(self, points: np.ndarray, place: str, stated: Any = None) -> np.ndarray:
        """Return ``points`` in the mesh's coordinates, from the CRS that their file ``stated``, or else the site's."""
        if self.crs is not None:
            return self.scale * _transform(points, self._source(stated, place), self.plane, place)
        if stated is None:
            return points
        if self.is_local or stated.is_engineering:
            if self.length and not stated.is_geographic:
                _require_unit(stated, LENGTHS[self.length][0], self.length, place)
            return points
        example = f'"{stated.to_string()}"' if stated.is_projected and stated.to_authority() else '"EPSG:32614"'
        raise InputError(
            f"{place}: its coordinates are in {stated.name}, but those of the mesh are in no known coordinate system. "
            f'Name theirs at the top of the site file, as in crs = {example}, or write crs = "{LOCAL}" to take all '
            "coordinates as they are"
        )

    def from_plane(self, points: np.ndarray, stated: Any = None, place: str = "the mesh") -> np.ndarray:
        """Return points of the mesh in the CRS that the file at ``place`` has ``stated``, or else in the site's."""
        if self.crs is None:
            return self.to_plane(points, place, stated)
        return _transform(points / self.scale, self.plane, self._source(stated, place), place)

    def axis_metres(self, stated: Any = None) -> float | None:
        """Return the size in metres of the unit of a file's coordinates, or None for degrees or an unknown unit."""
        if self.crs is None:
            return LENGTHS[self.length][0] if self.length else None
        return None if (stated or self.crs).is_geographic else _axis_metres(stated or self.crs)

    def shapes(self, shapes: Any, place: str, stated: Any = None) -> Any:
        """Return shapely geometries in the mesh's coordinates, as :meth:`to_plane` does points."""
        return shapely.transform(shapes, lambda points: self.to_plane(points, place, stated))

    def position(self, point: np.ndarray) -> str:
        """Return a point of the mesh as text in the site's CRS, in which the user would look it up."""
        x, y = self.from_plane(np.reshape(point, (1, 2)))[0]
        return f"({x:.8g}, {y:.8g})"

    def description(self) -> list[str]:
        """Return a sentence on the site's CRS and that of its mesh, or none if the site has no CRS."""
        if self.crs is None:
            return []
        moved = f" The mesh and the maps are in {_crs_name(self.plane)}." * (self.plane != self.crs)
        scaled = f" They are scaled to {self.length}." * (self.scale != 1)
        return [f"Coordinates: {_crs_name(self.crs)}.{moved}{scaled}"]

    def _source(self, stated: Any, place: str) -> Any:
        """Return the CRS in which to read a file that has ``stated`` one, or None.

        A local grid has no place on the globe, so in a site that has such a place it can only be the site's own CRS.
        """
        if stated is not None and stated.is_engineering and not self.crs.is_engineering:
            _require_unit(stated, _axis_metres(self.crs), self.crs.axis_info[0].unit_name, place)
            return self.crs
        return stated or self.crs


def parse_crs(name: Any, place: str) -> Any:
    """Return the horizontal CRS with this code, PROJ string or WKT."""
    pyproj = import_optional("pyproj", "gis")
    try:
        crs = pyproj.CRS.from_user_input(name).to_2d()
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise InputError(f'{place}: {str(name)[:80]!r} is not a known coordinate system, such as "EPSG:32614"')
    return crs


def given_crs(entry: FileChoice, place: str) -> Any:
    """Return the CRS that an ``entry`` of the site file names as its ``crs``, or None."""
    return entry.crs and parse_crs(entry.crs, place)


def crs_of_file(name: Any) -> Any:
    """Return the CRS that a file states as ``name``, or None if that has neither a place on the globe nor a unit."""
    if not name:
        return None
    crs = import_optional("pyproj", "gis").CRS.from_user_input(name).to_2d()
    has_unit = crs.is_engineering and crs.axis_info[0].unit_name.lower() != "unknown"
    return crs if (crs.is_projected or crs.is_geographic or has_unit) and not crs.name.startswith("Undefined") else None


def is_depth(name: Any) -> bool:
    """Return whether the CRS that a file states has a vertical axis that points down."""
    crs = import_optional("pyproj", "gis").CRS.from_user_input(name)
    return any(axis.direction == "down" for axis in crs.axis_info)


def _axis_unit(crs: Any) -> str | None:
    """Return the symbol of the unit of a projection's axes, if it is a known length."""
    return next((name for name, (size, _) in LENGTHS.items() if _ratio(_axis_metres(crs), size) == 1), None)


def factor_to_axes(unit: Unit, axis_metres: float) -> float:
    """Return the factor from coordinates in ``unit`` to those of a CRS. A foot is that CRS's own kind of foot."""
    return _ratio(unit.factor(SiteUnits("m")), axis_metres)


def are_degrees(points: np.ndarray) -> bool:
    """Return whether all ``points`` are small enough to be longitudes and latitudes."""
    return not (np.abs(points) > (360, 90)).any()


def _crs_name(crs: Any) -> str:
    """Return the name of a CRS for a message, with its code if it has one."""
    if code := crs.to_authority(min_confidence=100):
        return f"{crs.name} ({':'.join(code)})"
    is_custom = crs.name == "unknown" and crs.is_projected
    return f"a custom {crs.coordinate_operation.method_name}" if is_custom else crs.name


def _axis_metres(crs: Any) -> float:
    """Return the size in metres of the unit of a CRS's axes."""
    return float(crs.axis_info[0].unit_conversion_factor)


def _ratio(size: float, other: float) -> float:
    """Return the ratio of two sizes of unit, or exactly 1 if they are the same unit."""
    return 1.0 if abs(size / other - 1) < _SAME_UNIT else size / other


def _require_unit(stated: Any, metres: float, name: str, place: str) -> None:
    """Refuse a file whose CRS is not in the unit ``name``, which has that many ``metres``."""
    if _ratio(_axis_metres(stated), metres) != 1:
        raise InputError(
            f"{place}: its coordinates are in the unit '{stated.axis_info[0].unit_name}' of {stated.name}, but would "
            f"be taken as they are, in the site's '{name}'. Save it in the site's system, or give the site that unit"
        )


def _transform(points: np.ndarray, source: Any, target: Any, place: str, ballpark: bool = False) -> np.ndarray:
    """Return ``points`` in the CRS ``target``.

    With ``ballpark``, datums between which PROJ knows no shift are taken to be the same.
    """
    if source.is_geographic and not are_degrees(points):
        x, y = points[np.argmax((np.abs(points) > (360, 90)).any(axis=1))]
        raise InputError(
            f"{place}: ({x:.10g}, {y:.10g}) is not a longitude and a latitude, as {source.name} needs: give them in "
            "that order, or name their coordinate system with crs"
        )
    if source == target:
        return points
    if source.is_engineering and target.is_engineering:
        return points * _ratio(_axis_metres(source), _axis_metres(target))
    if not (route := _transformers(source, target, ballpark)):
        raise InputError(
            f"{place}: PROJ knows no transformation from {_crs_name(source)} to {_crs_name(target)}, and without one "
            "positions can be hundreds of metres off. Name each coordinate system by its EPSG code, or with its +datum "
            "or +towgs84. If both have one datum, name this file's system in that datum, with crs beside its name"
        )
    for step in route:
        points = np.column_stack(step.transform(*points.T))
    if np.isinf(points).all() and len(points):
        raise InputError(f"{place}: its coordinates cannot be in {source.name}: name their coordinate system with crs")
    return points


@lru_cache
def _transformers(source: Any, target: Any, ballpark: bool) -> list[Any]:
    """Return PROJ's transformations from one CRS to the other, directly or through WGS 84. There may be none."""
    pyproj = import_optional("pyproj", "gis")
    for stops in ((source, target), (source, WGS84, target)):
        with suppress(pyproj.exceptions.ProjError):
            options = {"always_xy": True, "allow_ballpark": ballpark}
            return [pyproj.Transformer.from_crs(*pair, **options) for pair in pairwise(stops)]
    return []


def _choose_plane(crs: Any, points: np.ndarray, stated: Any, place: str) -> Any:
    """Return the site's ``crs`` if its lengths are true at the ``points``, and else their UTM zone.

    The points are in the CRS ``stated``.
    """
    degrees = _transform(points, stated, parse_crs(WGS84, place), place, ballpark=True)
    is_upright = crs.is_projected and all(axis.direction != "west" for axis in crs.axis_info)
    plane = crs if is_upright and _distortion(crs, degrees, place) < DISTORTION else _utm_zone(crs, degrees)
    if (distortion := _distortion(plane, degrees, place)) > 4 * DISTORTION:
        raise InputError(
            f"{place}: taken to be in {stated.name}, the site is too large for a plane: its lengths would "
            f'be {distortion:.0%} off. If its coordinates are plain lengths, write crs = "{LOCAL}"'
        )
    return plane


def _utm_zone(crs: Any, degrees: np.ndarray) -> Any:
    """Return the UTM zone of the middle of the points.

    Its datum is WGS 84 if PROJ can shift that of ``crs``, and else the datum of ``crs``. Longitudes are counted from
    the first point's, for sites on the date line.
    """
    start = degrees[0]
    east = start[0] + np.mean((degrees[:, 0] - start[0] + 180) % 360 - 180)
    utm = parse_crs(f"EPSG:{32601 + 100 * int(start[1] < 0) + int((east + 180) % 360 // 6)}", "")
    if _transformers(crs, utm, False):
        return utm
    name = f"{crs.geodetic_crs.name} / {utm.coordinate_operation.name}"
    projected = import_optional("pyproj", "gis").crs.ProjectedCRS(
        utm.coordinate_operation, name, geodetic_crs=crs.geodetic_crs
    )
    return parse_crs(projected.to_wkt(), "")


def _distortion(plane: Any, degrees: np.ndarray, place: str) -> float:
    """Return the largest relative error of a short length in ``plane``, at the outermost of the points.

    The extreme scales at a point are the singular values of the projection's Jacobian: the axes of Tissot's ellipse.
    """
    globe, geodesics = parse_crs(WGS84, place), import_optional("pyproj", "gis").Geod(ellps="WGS84")
    starts = degrees[np.r_[degrees.argmin(axis=0), degrees.argmax(axis=0)]]
    ends = [np.column_stack(geodesics.fwd(*starts.T, np.full(4, angle), np.full(4, 100.0))[:2]) for angle in (0, 90)]
    origin, *others = (_transform(each, globe, plane, place, ballpark=True) for each in (starts, *ends))
    if not np.isfinite([origin, *others]).all():
        return np.inf
    jacobians = np.stack([each - origin for each in others], axis=2) * _axis_metres(plane) / 100
    return float(np.abs(np.linalg.svd(jacobians, compute_uv=False) - 1).max())
