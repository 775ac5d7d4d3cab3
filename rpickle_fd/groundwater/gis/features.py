"""Points, lines and polygons with their attributes, from a shapefile, GeoJSON, GeoPackage or KML."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import shapely

from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.inputs.text import fold_name
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, suggestion
from rpickle_fd.runtime.extras import extra
from .frame import are_degrees, crs_of_file, given_crs

SUFFIXES = (".shp", ".geojson", ".json", ".gpkg", ".kml", ".kmz", ".zip")
POINTS, LINES, POLYGONS = 0, 1, 2
_KINDS = ("points", "lines", "polygons")


@dataclass(frozen=True, eq=False)
class Features:
    """Some of a layer. A shape is None if its feature has none, and ``crs`` is None if the file states no system."""

    layer: str
    shapes: Array
    attributes: dict[str, Array]
    crs: Any

    def __len__(self) -> int:
        return len(self.shapes)

    def take(self, chosen: Array) -> "Features":
        attributes = {name: values[chosen] for name, values in self.attributes.items()}
        return replace(self, shapes=self.shapes[chosen], attributes=attributes)

    def with_given_crs(self, choice: dict[str, Any], place: str) -> "Features":
        """A ``crs`` in the site file overrules the file's own."""
        return replace(self, crs=given_crs(choice, place) or self.crs)

    def attribute(self, name: str, place: str) -> Array:
        for known in sorted(self.attributes, key=lambda known: known != name):
            if fold_name(known) == fold_name(name):
                return self.attributes[known]
        raise InputError(f"{place}: there is no attribute '{name}': {suggestion(name, list(self.attributes))}")

    def numbers(self, name: str, place: str) -> Array:
        """An attribute, which must be a finite number in every feature."""
        values = np.full(len(self), np.nan)
        for index, value in enumerate(self.attribute(name, place)):
            try:
                values[index] = float(value)
            except (TypeError, ValueError):
                continue
        if (missing := np.flatnonzero(~np.isfinite(values))).size:
            raise InputError(f"{place}: '{name}' is not a number in features {brief_list((missing + 1).tolist())}")
        return values

    def points(self, place: str) -> Array:
        """A row for each feature, which is NaN if it has no shape."""
        coordinates, owners = shapely.get_coordinates(self.shapes, return_index=True)
        if len(set(owners)) < len(owners):
            raise InputError(f"{place}: a feature has several points: give each its own")
        points = np.full((len(self), 2), np.nan)
        points[owners] = coordinates
        return points


def is_vector_file(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def read_features(path: Path, kinds: tuple[int, ...], place: str, choice: dict[str, Any]) -> Features:
    """Those of these ``kinds`` that the ``layer``, ``tag`` and ``tag_attribute`` in ``choice`` pick."""
    layers = read_layers(path, kinds, place, choice.get("layer"))
    if not layers:
        raise InputError(f"{place}: {path} has no {' or '.join(_KINDS[kind] for kind in kinds)}")
    return select_features(path, layers, place, choice)


def select_features(path: Path, layers: list[Features], place: str, choice: dict[str, Any]) -> Features:
    """The features with the ``tag`` in ``choice``, or else the only one of the ``layers``."""
    if "tag" in choice:
        if (found := find_tagged(layers, place, choice)) is None:
            raise InputError(f"{place}: {path} has no such feature; {known_tags(layers)}. With no tag, all are taken")
        return found
    if len(layers) > 1:
        raise InputError(
            f"{place}: {path} has the layers {brief_list([each.layer for each in layers])}: name one as layer, beside "
            f"the name of the file"
        )
    return layers[0]


def read_layers(path: Path, kinds: tuple[int, ...], place: str, name: str | None = None) -> list[Features]:
    """Each layer's features of these ``kinds``, with those that have no shape."""
    if not is_vector_file(path):
        raise InputError(f"{place}: {path} is not a shapefile, GeoJSON, GeoPackage or KML ({', '.join(SUFFIXES)})")
    pyogrio = extra("pyogrio", "gis")
    try:
        source = _gdal_path(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of measures and heights that are dropped.
            names = [layer for layer, geometry in pyogrio.list_layers(source) if geometry is not None]
            if name is not None and name not in names:
                raise InputError(f"{place}: {path} has no layer '{name}': {suggestion(name, names)}")
            layers = [
                _read_layer(pyogrio, source, each, f"{place}: {path}") for each in (names if name is None else [name])
            ]
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        shapely.errors.ShapelyError,
        BadZipFile,
    ) as error:
        raise InputError(f"{place}: {path} cannot be read: {error}") from None
    except UnicodeError:
        raise InputError(f"{place}: {path} is not in the encoding that it claims: save it as UTF-8") from None
    dimensions = [shapely.get_dimensions(layer.shapes) for layer in layers]
    return [
        layer.take(np.isin(own, (*kinds, -1)))
        for layer, own in zip(layers, dimensions, strict=True)
        if np.isin(own, kinds).any()
    ]


def find_tagged(layers: list[Features], place: str, choice: dict[str, Any]) -> Features | None:
    """The features that have the tag as the value of an attribute, or else the layer with that name."""
    tag, only = fold_name(str(choice["tag"])), choice.get("tag_attribute")
    found: dict[tuple[str, bytes], tuple[str, Features]] = {}
    for layer in layers:
        for name, values in layer.attributes.items():
            matches = np.array([fold_name(attribute_text(value)) == tag for value in values])
            if matches.any() and (only is None or fold_name(only) == fold_name(name)):
                found[layer.layer, matches.tobytes()] = f"'{name}' in {layer.layer}", layer.take(matches)
    if len(found) > 1:
        raise InputError(
            f"{place}: the tag is a value of {' and of '.join(where for where, _ in found.values())}: say which is "
            "meant, with layer or tag_attribute"
        )
    named = [layer for layer in layers if fold_name(layer.layer) == tag]
    return next((features for _, features in found.values()), named[0] if named else None)


def known_tags(layers: list[Features]) -> str:
    texts = [value for layer in layers for values in layer.attributes.values() for value in values]
    names = [*(value for value in texts if isinstance(value, str) and value), *(layer.layer for layer in layers)]
    return f"it has {brief_list(list(dict.fromkeys(names)), 12)}"


def attribute_text(value: Any) -> str:
    """An attribute as a GIS shows it. Whole numbers come as floats where some are missing."""
    if value is None or (not np.ndim(value) and value != value):
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def make_valid(shapes: Array) -> Array:
    """Make the shapes valid. Where parts or loops of a polygon overlap, the result is their union."""
    is_broken = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    shapes = shapes.copy()
    shapes[is_broken] = shapely.make_valid(shapes[is_broken], method="structure", keep_collapsed=False)
    return shapes


def _gdal_path(path: Path) -> str:
    """The name by which GDAL opens the file, or the one folder of an archive that has shapefiles."""
    if path.suffix.lower() == ".zip":
        with ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name]
        folders = {name.rpartition("/")[0] for name in names}
        return f"/vsizip/{path.absolute()}/{folders.pop() if len(folders) == 1 else ''}".rstrip("/")
    # pyogrio parses a name as a URI, in which these marks divide it, unless it is one of GDAL's virtual files.
    return "/vsisubfile/0," * bool(re.search("[!;?]", str(path.absolute()))) + str(path.absolute())


def _read_layer(pyogrio: Any, path: str, name: str, place: str) -> Features:
    options = {"force_2d": True, "datetime_as_string": True, "DATE_AS_STRING": "YES"}
    meta, _, geometry, columns = pyogrio.raw.read(path, layer=name, **options)
    shapes = shapely.from_wkb(geometry)
    coordinates, owners = shapely.get_coordinates(shapes, return_index=True)
    if (broken := np.unique(owners[~np.isfinite(coordinates).all(axis=1)])).size:
        raise InputError(
            f"{place}: features {brief_list((broken + 1).tolist())} have coordinates that are not finite numbers"
        )
    shapes = make_valid(shapes)
    shapes[shapely.is_empty(shapes)] = None
    crs = crs_of_file(meta["crs"])
    # GeoJSON that names no system is in degrees by its standard, which many writers of lengths ignore.
    if crs is not None and crs.is_geographic and not are_degrees(shapely.get_coordinates(shapes)):
        crs = None if path.lower().endswith("json") else crs
    return Features(name, shapes, dict(zip(meta["fields"], columns, strict=True)), crs)
