"""A band of a raster: its unit, and its values at points of the mesh."""

import re
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.inputs.schema import ValueFile
from rpickle_fd.groundwater.inputs.text import file_errors
from rpickle_fd.tools import import_optional, is_fill_value
from .features import is_vector_file
from .frame import MapFrame, crs_of_file, given_crs, is_depth

#: A raster that was clipped to the outline has gaps along it. A gap takes a value that is within this many pixels.
GAP = 1.5
#: A finer raster is thinned to this many pixels a side. Averaging would blend in codes that it does not declare.
MAX_SIDE = 4000


@dataclass(frozen=True)
class Raster:
    """A ``band`` of the dataset that GDAL calls ``source``. The ``crs`` and ``unit`` are None if not stated."""

    source: str
    place: str
    band: int
    crs: Any
    unit: str | None

    @classmethod
    def from_file(cls, path: Path, choice: ValueFile, place: str) -> "Raster":
        """Open a raster. ``choice`` may name a ``layer``, a ``band``, and a ``crs`` that overrules the file's."""
        crs, band = given_crs(choice, place), choice.band
        place = f"{place}: {path}"
        with _open_raster(str(path.absolute()), place) as raster:
            layers = {name.rpartition(":")[2]: name for name in raster.subdatasets if not raster.count}
        if layers and choice.layer not in layers:
            raise InputError(f"{place} has the rasters {brief_list(layers, 12)}: name one as layer")
        source = layers.get(choice.layer, str(path.absolute()))
        with _open_raster(source, place) as raster:
            if raster.transform.is_identity:
                raise InputError(f"{place} does not say where its pixels lie")
            if (band is None and raster.count != 1) or (band or 1) > raster.count:
                raise InputError(f"{place} has {raster.count} bands: choose one, as in band = 1")
            wkt = raster.crs and raster.crs.to_wkt()
            if crs is None and wkt and is_depth(wkt):
                raise InputError(
                    f"{place} holds depths, by its vertical system. Give elevations, or if it holds no depths, name "
                    "its horizontal system with crs"
                )
            return cls(source, place, band or 1, crs or crs_of_file(wkt), _stated_unit(raster, band or 1, path))

    def at(self, points: np.ndarray, frame: MapFrame, smooth: bool) -> np.ndarray:
        """Return the values at points of the mesh, or NaN. If ``smooth``, they are bilinear between pixels."""
        with _open_raster(self.source, self.place, OVERVIEW_LEVEL="NONE") as raster:  # Overviews may be averages.
            to_pixels = np.reshape(tuple(~raster.transform), (3, 3))[1::-1]
            pixels = frame.from_plane(points, self.crs, self.place) @ to_pixels[:, :2].T + to_pixels[:, 2]
            return _sample_band(raster, self.band, pixels, smooth)


def is_raster(path: Path, layer: str | None) -> bool:
    """Return whether a file, or its ``layer``, is a raster. A GeoPackage may hold rasters, features or both."""
    if path.suffix.lower() == ".gpkg":
        address = f"{path.absolute().as_uri()}?mode=ro"
        with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
            kinds = dict(database.execute("SELECT table_name, data_type FROM gpkg_contents"))
            return kinds[layer] != "features" if layer in kinds else "features" not in kinds.values()
    return not is_vector_file(path)


def _stated_unit(raster: Any, band: int, path: Path) -> str | None:
    """Return GDAL's unit of the band; or else one that GDAL skips, in the metadata or an ArcInfo grid's ``.prj``."""
    tags = {key.lower(): value for key, value in (raster.tags() | raster.tags(band)).items()}
    stated = raster.units[band - 1] or tags.get("units") or tags.get("unit")
    if not stated and (sidecar := path.with_suffix(".prj")).is_file():
        with file_errors(sidecar):
            found = re.search(r"^Zunits\s+(?!NO\b)(\w+)", sidecar.read_text("latin-1"), re.IGNORECASE | re.MULTILINE)
        stated = found and found[1]
    return stated or None


@contextmanager
def _open_raster(source: str, place: str, **options: str) -> Iterator[Any]:
    """Open a raster, and report a failure to read it as an error of the input."""
    rasterio = import_optional("rasterio", "gis")
    try:
        unplaced = rasterio.errors.NotGeoreferencedWarning
        with warnings.catch_warnings(action="ignore", category=unplaced), rasterio.open(source, **options) as raster:
            yield raster
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{place} cannot be read as a raster: {error}") from None


def _sample_band(raster: Any, band: int, pixels: np.ndarray, smooth: bool) -> np.ndarray:
    """Return a band's values, or NaN, at ``pixels``: rows and columns that count from the raster's corner."""
    covered = ((pixels >= -0.5) & (pixels <= np.add(raster.shape, 0.5))).all(axis=1)
    found = np.full(len(pixels), np.nan)
    if not covered.any():
        return found
    low = np.maximum(np.floor(pixels[covered].min(axis=0)) - 3, 0).astype(int)
    high = np.minimum(np.ceil(pixels[covered].max(axis=0)) + 3, raster.shape).astype(int)
    shape = np.minimum(high - low, MAX_SIDE)
    window = tuple(zip(low.tolist(), high.tolist(), strict=True))
    stored = raster.read(band, window=window, out_shape=tuple(shape), masked=True)
    stored = np.ma.masked_where(is_fill_value(stored), stored)
    values = np.ma.filled(stored.astype(float), np.nan) * raster.scales[band - 1] + raster.offsets[band - 1]
    missing = ~np.isfinite(values)
    if missing.all():
        return found
    gaps, nearest = ndimage.distance_transform_edt(missing, return_indices=True)
    where = ((pixels[covered] - low) * shape / (high - low) - 0.5).T
    sampled = ndimage.map_coordinates(values[tuple(nearest)], where, order=int(smooth), mode="nearest")
    found[covered] = np.where(ndimage.map_coordinates(gaps, where, order=0, mode="nearest") <= GAP, sampled, np.nan)
    return found
