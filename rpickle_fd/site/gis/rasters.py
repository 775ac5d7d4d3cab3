"""The values of a raster at points of the mesh."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ...arrays import Array
from ...errors import InputError
from ...extras import extra
from ..codes import are_codes
from .frame import Frame, stated_system

#: A raster that was clipped to the outline has gaps along it. Those within this many pixels of a value take that.
GAP = 1.5
#: A finer raster is thinned to this many pixels a side. Averaging would blend in codes that it does not declare.
MAX_SIDE = 4000


def sample_raster(
    path: Path, band: int | None, crs: Any, points: Array, frame: Frame, place: str, smooth: bool
) -> Array:
    """NaN where it has no value. If ``smooth`` it is bilinear between pixels. ``crs`` overrules its own."""
    rasterio = extra("rasterio", "gis")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path) as raster:
                if raster.transform.is_identity:
                    raise InputError(f"{place}: {path} does not say where its pixels lie")
                if (band is None and raster.count != 1) or (band or 1) > raster.count:
                    raise InputError(f"{place}: {path} has {raster.count} bands: choose one, as in band = 1")
                crs = crs or stated_system(raster.crs and raster.crs.to_wkt())
                if frame.crs is None:
                    frame.to_plane(points, f"{place}: {path}", crs)
                to_pixels = np.reshape(tuple(~raster.transform), (3, 3))[1::-1]
                pixels = frame.from_plane(points, crs) @ to_pixels[:, :2].T + to_pixels[:, 2]
                return _at(raster, band or 1, pixels, smooth)
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{place}: {path} cannot be read as a raster: {error}") from None


def _at(raster: Any, band: int, pixels: Array, smooth: bool) -> Array:
    """``pixels`` are rows and columns, counted from the raster's corner."""
    covered = ((pixels >= -0.5) & (pixels <= np.add(raster.shape, 0.5))).all(axis=1)
    found = np.full(len(pixels), np.nan)
    if not covered.any():
        return found
    low = np.maximum(np.floor(pixels[covered].min(axis=0)) - 3, 0).astype(int)
    high = np.minimum(np.ceil(pixels[covered].max(axis=0)) + 3, raster.shape).astype(int)
    shape = np.minimum(high - low, MAX_SIDE)
    window = tuple(zip(low.tolist(), high.tolist(), strict=True))
    stored = raster.read(band, window=window, out_shape=tuple(shape), masked=True)
    stored = np.ma.masked_where(are_codes(stored), stored)
    values = np.ma.filled(stored.astype(float), np.nan) * raster.scales[band - 1] + raster.offsets[band - 1]
    missing = ~np.isfinite(values)
    if missing.all():
        return found
    gaps, nearest = ndimage.distance_transform_edt(missing, return_indices=True)
    where = ((pixels[covered] - low) * shape / (high - low) - 0.5).T
    sampled = ndimage.map_coordinates(values[tuple(nearest)], where, order=int(smooth), mode="nearest")
    found[covered] = np.where(ndimage.map_coordinates(gaps, where, order=0, mode="nearest") <= GAP, sampled, np.nan)
    return found
