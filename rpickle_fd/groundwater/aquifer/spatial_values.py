"""Values that vary in space, as the site file gives them: a number, points, polygons or a raster."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.interpolate import RBFInterpolator

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.gis.features import LINES, POINTS, POLYGONS, Features, is_vector_file, read_features
from rpickle_fd.groundwater.gis.rasters import Raster, is_raster
from rpickle_fd.groundwater.inputs.schema import ValueFile
from rpickle_fd.groundwater.inputs.units import parse_unit
from rpickle_fd.groundwater.tables.points import TABLE_SUFFIXES, read_points, require_plain_values, unit_in_heading
from rpickle_fd.tools import is_fill_value, nudge_zeros
from .domain import Domain

#: The power of length in each quantity, and whether it is per time. Others are lengths.
_DIMENSIONS = {"recharge": (1, True), "conductivity": (1, True), "transmissivity": (2, True)}
#: What a GIS file's attribute may be called, beside the key itself, to be taken without being named.
_SYNONYMS = {"head": ("stage",)}
#: Further names, for the only attribute that has numbers. Beside others, an elevation may be that of the ground.
_LOOSE = dict.fromkeys(("head", "bottom", "base", "land_surface"), ("z", "elevation"))
#: Kriging solves a dense system, so with more points than this it takes the nearest ones.
MAX_KRIGED, NEIGHBOURS = 3000, 50
#: A cell's mean is taken over this many points along each of its sides.
_SIDE = 4


@dataclass(frozen=True, eq=False)
class SpatialValue:
    """The value of a ``key`` in space: ``values`` at ``points`` or in ``shapes``, or a ``raster``.

    A plain number is one of ``values`` and nothing else. Coordinates are those of the mesh. ``convert`` is applied to a
    raster's values as they are read. The value ``is_listed`` if its points are written in the site file.
    """

    domain: Domain
    place: str
    key: str
    values: np.ndarray
    points: np.ndarray | None = None
    shapes: np.ndarray | None = None
    raster: Raster | None = None
    convert: Callable[[np.ndarray], np.ndarray] = np.asarray
    is_listed: bool = False

    @classmethod
    def read(
        cls,
        domain: Domain,
        given: float | list[list[float]] | ValueFile,
        place: str,
        key: str,
        with_lines: bool = False,
        converted: Callable[[np.ndarray, float], np.ndarray] = np.multiply,
        is_log: bool = False,
    ) -> "SpatialValue":
        """Read the value that the site file has ``given`` for a ``key`` at ``place``.

        Along a boundary, a file may be one ``with_lines`` that each have a value. A file's numbers are ``converted``,
        with the factor of their unit, before anything is interpolated or averaged. A heading may say that they are
        logarithms only if the user has said that each ``is_log``.
        """
        frame, within = domain.frame, f"{place}, {key}"

        def conversion(unit: str | None) -> Callable[[np.ndarray], np.ndarray]:
            if not isinstance(given, ValueFile):
                return np.asarray
            factor = _unit_factor(domain, given.unit or unit, f"{within}, {given.file}", key)
            return lambda values: converted(values, factor)

        def made(values: Any, unit: str | None = None, **where: Any) -> "SpatialValue":
            if is_fill_value(values).any():
                raise InputError(f"{place}: the {key} looks like a code for 'not measured'")
            return cls(domain, place, key, conversion(unit)(np.array(values, dtype=float)), **where)

        if isinstance(given, int | float):
            return made([given])
        if isinstance(given, list):
            rows = np.array(given, dtype=float)
            return made(rows[:, 2], points=frame.to_plane(rows[:, :2], within), is_listed=True)
        path = domain.inputs.file(given.file)
        if given.tag is not None and not is_vector_file(path):
            raise InputError(f"{within}: a tag picks features of a GIS file, and {path} has none")
        if path.suffix.lower() in TABLE_SUFFIXES:
            points, values, heading = read_points(path, given, frame, domain.inputs.notices)
            require_plain_values(path, heading, is_log)
            return made(values, unit_in_heading(heading), points=points)
        if is_raster(path, given.layer):
            raster = Raster.from_file(path, given, within)
            return cls(domain, place, key, np.empty(0), raster=raster, convert=conversion(raster.unit))
        features = read_features(path, (POINTS, POLYGONS, *[LINES] * with_lines), within, given)
        features = features.take(~shapely.is_missing(features.shapes))
        attribute = given.attribute or _find_attribute(features, key, path, within)
        values, unit = features.numbers(attribute, within), unit_in_heading(attribute)
        require_plain_values(path, attribute, is_log)
        if np.ptp(kinds := shapely.get_dimensions(features.shapes)) == 0 and kinds[0] != POINTS:
            return made(values, unit, shapes=frame.shapes(features.shapes, within, features.crs))
        return made(values, unit, points=frame.to_plane(features.points(within), within, features.crs))

    def at(self, points: np.ndarray, reach: float = 0.0) -> np.ndarray:
        """Return the values at ``points``. A line or a polygon also gives its value to points within ``reach``."""
        values = self._evaluate(points)
        if self.shapes is not None and reach and (missing := np.flatnonzero(np.isnan(values))).size:
            tree = shapely.STRtree(self.shapes)
            point, shape = tree.query_nearest(shapely.points(points[missing]), reach, all_matches=False)
            values[missing[point]] = self.values[shape]
        return self._require_values(values, points)

    def over(self, cells: np.ndarray) -> np.ndarray:
        """Return the mean over each of the ``cells``. Kriged values are smooth enough to be taken at its centroid."""
        grid = self.domain.grid
        if self.raster is None and self.shapes is None:
            return self.at(grid.centroids[cells])
        samples = _sampling_weights(grid.quadrilateral) @ grid.points[grid.cells[cells]]
        values = np.ma.masked_invalid(self._evaluate(samples.reshape(-1, 2)).reshape(len(cells), -1))
        return self._require_values(values.mean(axis=1).filled(np.nan), grid.centroids[cells])

    def require_near(self, distance: float, points: np.ndarray) -> None:
        """Refuse given points whose ``distance`` from the ``points`` where the value is needed is implausible."""
        if distance > 0.5 * np.linalg.norm(np.ptp(points, axis=0)):
            form = f"[x, y, {self.key}]"
            raise InputError(f"{self.place}: its {self.key} points are {distance:.4g} away from it: each is {form}")

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        """Return the values at ``points``, with NaN where there is none."""
        if self.raster is not None:
            smooth = self.key not in _DIMENSIONS  # Elevations are; rates and materials hold over their pixels.
            return self.convert(self.raster.at(points, self.domain.frame, smooth))
        if self.shapes is not None:
            point, polygon = shapely.STRtree(self.shapes).query(shapely.points(points), "intersects")
            # Where polygons overlap, the smaller lies on top.
            order = np.argsort(-shapely.area(self.shapes)[polygon], kind="stable")
            values = np.full(len(points), np.nan)
            values[point[order]] = self.values[polygon[order]]
            return values
        return np.full(len(points), self.values[0]) if self.points is None else self._krige(self.points, points)

    def _krige(self, known: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Krige from the ``known`` points to ``points``, with a linear variogram and a linear trend."""
        rows = np.unique(np.c_[known, self.values], axis=0)
        where = rows[:, :2] - rows[0, :2]
        if (twice := np.flatnonzero(~np.diff(where, axis=0).any(axis=1))).size:
            position = self.domain.frame.position(rows[twice[0], :2])
            raise InputError(f"{self.place}: {self.key} has two values at one point, {position}")
        if np.linalg.matrix_rank(where, 1e-6 * np.abs(where).max()) < 2:
            raise InputError(f"{self.place}: the points of {self.key} are all on one line: add one beside it")
        gaps = np.maximum(known.min(axis=0) - points.max(axis=0), points.min(axis=0) - known.max(axis=0))
        self.require_near(gaps.max(), points)
        nearest = {"neighbors": NEIGHBOURS, "degree": 0} if len(rows) > MAX_KRIGED else {"degree": 1}
        return RBFInterpolator(nudge_zeros(where), rows[:, 2], kernel="linear", **nearest)(points - rows[0, :2])

    def _require_values(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the ``values`` at ``points``, and refuse them if one is missing."""
        if (missing := np.flatnonzero(np.isnan(values))).size:
            raise InputError(
                f"{self.place}: the file of the {self.key} has no value at {len(missing)} of {len(values)} places, "
                f"such as {self.domain.frame.position(points[missing[0]])}: check its extent and its coordinate system"
            )
        return values


def _sampling_weights(quadrilateral: bool) -> np.ndarray:
    """Return the weights of a cell's corners in points that each stand for an equal part of the cell."""
    i, j = (index.ravel() for index in np.indices((_SIDE, _SIDE)))
    if quadrilateral:
        s, t = (i + 0.5) / _SIDE, (j + 0.5) / _SIDE
        return np.c_[(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t]
    upright, inverted = np.c_[i, j][i + j < _SIDE] + 1 / 3, np.c_[i, j][i + j < _SIDE - 1] + 2 / 3
    along = np.vstack([upright, inverted]) / _SIDE
    return np.c_[1 - along.sum(axis=1), along]


def _find_attribute(features: Features, key: str, path: Path, place: str) -> str:
    """Return the one attribute of a GIS file whose name says that it holds the ``key``."""
    names = [name for name in features.attributes if name.lower() in (key, key[:10])]
    names = names or [name for name in features.attributes if name.lower() in ("value", *_SYNONYMS.get(key, ()))]
    numeric = [name for name, values in features.attributes.items() if np.issubdtype(values.dtype, np.number)]
    names = names or [name for name in numeric if len(numeric) == 1 and name.lower() in _LOOSE.get(key, ())]
    if len(names) != 1:
        raise InputError(
            f'{place}: say which attribute is meant, as in {{ file = "{path.name}", attribute = ... }}; it has '
            f"{brief_list(features.attributes, 12) or 'none'}"
        )
    return names[0]


def _unit_factor(domain: Domain, text: str | None, place: str, key: str) -> float:
    """Return the factor that converts the ``key`` from the unit in ``text``, if any, to the site's units."""
    if text is None:
        return 1.0
    unit, units = parse_unit(text), domain.units
    if unit is None or unit.dimension != _DIMENSIONS.get(key, (1, False)):
        raise InputError(
            f"{place}: '{text.rstrip('?')}' is not a known unit of {key}. Name the unit of its numbers, as in "
            "{ file = ..., unit = ... }, or with --unit for a --field"
        )
    if units.length is None or (unit.time and units.time is None):
        raise InputError(f"{place}: to convert from {text}, give the site's own length and time under [units]")
    return unit.factor(units)
