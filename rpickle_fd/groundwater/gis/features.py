"""Points, lines and polygons with their attributes, from a shapefile, GeoJSON, GeoPackage or KML."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import shapely

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import brief_list, suggestion
from rpickle_fd.groundwater.inputs.schema import FileChoice
from rpickle_fd.groundwater.inputs.text import fold_name
from rpickle_fd.tools import import_optional
from .frame import are_degrees, crs_of_file, given_crs

SUFFIXES = (".shp", ".geojson", ".json", ".gpkg", ".kml", ".kmz", ".zip")
POINTS, LINES, POLYGONS = 0, 1, 2
_KINDS = ("points", "lines", "polygons")


@dataclass(frozen=True, eq=False)
class Features:
    """Some features of one layer. A shape is None if its feature has none, and ``crs`` is None if unknown."""

    layer: str
    shapes: np.ndarray
    attributes: dict[str, np.ndarray]
    crs: Any

    def take(self, chosen: np.ndarray) -> "Features":
        """Return the ``chosen`` features."""
        attributes = {name: values[chosen] for name, values in self.attributes.items()}
        return replace(self, shapes=self.shapes[chosen], attributes=attributes)

    def numbers(self, name: str, place: str) -> np.ndarray:
        """Return the values of the attribute ``name``, which must be a finite number in every feature."""
        matches = [known for known in self.attributes if fold_name(known) == fold_name(name)]
        if not matches:
            raise InputError(f"{place}: there is no attribute '{name}': {suggestion(name, list(self.attributes))}")
        values = np.full(len(self.shapes), np.nan)
        for index, value in enumerate(self.attributes[name if name in matches else matches[0]]):
            with suppress(TypeError, ValueError):
                values[index] = float(value)
        if (missing := np.flatnonzero(~np.isfinite(values))).size:
            raise InputError(f"{place}: '{name}' is not a number in features {brief_list(missing + 1)}")
        return values

    def points(self, place: str) -> np.ndarray:
        """Return the point of each feature, or NaN if it has no shape."""
        coordinates, owners = shapely.get_coordinates(self.shapes, return_index=True)
        if len(set(owners)) < len(owners):
            raise InputError(f"{place}: a feature has several points: give each its own")
        points = np.full((len(self.shapes), 2), np.nan)
        points[owners] = coordinates
        return points


def is_vector_file(path: Path) -> bool:
    """Return whether a file's name is that of a GIS file with features."""
    return path.suffix.lower() in SUFFIXES


def read_features(
    path: Path, kinds: tuple[int, ...], place: str, choice: FileChoice, otherwise: int | None = None
) -> Features:
    """Read the features of these ``kinds`` that ``choice`` picks: those with its tag, or else the only layer.

    If the file has none of the ``kinds``, the kind ``otherwise`` is read in their place.
    """
    layers = read_layers(path, kinds, place, choice)
    if not layers and otherwise is not None:
        layers = read_layers(path, (otherwise,), place, choice)
    if not layers:
        raise InputError(f"{place}: {path} has no {' or '.join(_KINDS[kind] for kind in kinds)}")
    if choice.tag is not None:
        if (found := find_tagged(layers, place, choice)) is None:
            raise InputError(f"{place}: {path} has no such feature; {known_tags(layers)}. With no tag, all are taken")
        return found
    if len(layers) > 1:
        names = brief_list(each.layer for each in layers)
        raise InputError(f"{place}: {path} has the layers {names}: name one as layer, beside the name of the file")
    return layers[0]


def read_layers(path: Path, kinds: tuple[int, ...], place: str, choice: FileChoice) -> list[Features]:
    """Read each layer's features of these ``kinds``, with those that have no shape.

    ``choice`` may name the one layer to read, and a CRS that overrules the file's.
    """
    if not is_vector_file(path):
        raise InputError(f"{place}: {path} is not a shapefile, GeoJSON, GeoPackage or KML ({', '.join(SUFFIXES)})")
    pyogrio, name, crs = import_optional("pyogrio", "gis"), choice.layer, given_crs(choice, place)
    unreadable = pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, shapely.errors.ShapelyError, BadZipFile
    try:
        source = _gdal_path(path)
        with warnings.catch_warnings(action="ignore"):  # GDAL warns of the measures and heights that are dropped.
            names = [layer for layer, geometry in pyogrio.list_layers(source) if geometry is not None]
            if name is not None and name not in names:
                raise InputError(f"{place}: {path} has no layer '{name}': {suggestion(name, names)}")
            layers = [_read_layer(pyogrio, source, each, f"{place}: {path}") for each in ([name] if name else names)]
    except unreadable as error:
        raise InputError(f"{place}: {path} cannot be read: {error}") from None
    except UnicodeError:
        raise InputError(f"{place}: {path} is not in the encoding that it claims: save it as UTF-8") from None
    return [
        replace(layer.take(np.isin(own, (*kinds, -1))), crs=crs or layer.crs)
        for layer in layers
        if np.isin(own := shapely.get_dimensions(layer.shapes), kinds).any()
    ]


def find_tagged(layers: list[Features], place: str, choice: FileChoice) -> Features | None:
    """Return the features that have the tag as the value of an attribute, or else the layer of that name, or None."""
    tag, only = fold_name(str(choice.tag)), choice.tag_attribute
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
    """Return the end of a message that lists the tags which these ``layers`` have."""
    texts = [value for layer in layers for values in layer.attributes.values() for value in values]
    names = [*(value for value in texts if isinstance(value, str) and value), *(layer.layer for layer in layers)]
    return f"it has {brief_list(dict.fromkeys(names), 12)}"


def attribute_text(value: Any) -> str:
    """Return an attribute's value as a GIS shows it. Whole numbers come as floats where some are missing."""
    if value is None or (not np.ndim(value) and value != value):
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def make_valid(shapes: np.ndarray) -> np.ndarray:
    """Return the shapes made valid. Where parts or loops of a polygon overlap, the result is their union."""
    is_broken = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    shapes = shapes.copy()
    shapes[is_broken] = shapely.make_valid(shapes[is_broken], method="structure", keep_collapsed=False)
    return shapes


def _gdal_path(path: Path) -> str:
    """Return the name by which GDAL opens the file, or the one folder of an archive that has shapefiles."""
    if path.suffix.lower() == ".zip":
        with ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name]
        folders = {name.rpartition("/")[0] for name in names}
        return f"/vsizip/{path.absolute()}/{folders.pop() if len(folders) == 1 else ''}".rstrip("/")
    # pyogrio parses a name as a URI, in which these marks divide it, unless it is one of GDAL's virtual files.
    return "/vsisubfile/0," * bool(re.search("[!;?]", str(path.absolute()))) + str(path.absolute())


def _read_layer(pyogrio: Any, path: str, name: str, place: str) -> Features:
    """Read all the features of the layer ``name``."""
    options = {"force_2d": True, "datetime_as_string": True, "DATE_AS_STRING": "YES"}
    meta, _, geometry, columns = pyogrio.raw.read(path, layer=name, **options)
    shapes = shapely.from_wkb(geometry)
    coordinates, owners = shapely.get_coordinates(shapes, return_index=True)
    if (broken := np.unique(owners[~np.isfinite(coordinates).all(axis=1)])).size:
        raise InputError(f"{place}: features {brief_list(broken + 1)} have coordinates that are not finite numbers")
    shapes = make_valid(shapes)
    shapes[shapely.is_empty(shapes)] = None
    crs = crs_of_file(meta["crs"])
    # GeoJSON that names no system is in degrees by its standard, which many writers of lengths ignore.
    if crs is not None and crs.is_geographic and not are_degrees(shapely.get_coordinates(shapes)):
        crs = None if path.lower().endswith("json") else crs
    return Features(name, shapes, dict(zip(meta["fields"], columns, strict=True)), crs)
