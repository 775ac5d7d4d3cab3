"""Writes results as a GeoPackage, in the site's coordinate reference system."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import shapely

from rpickle_fd.groundwater.inputs.text import printable
from rpickle_fd.tools import import_optional
from .frame import MapFrame

#: Shapes in the coordinates of the mesh, and a table with a row for each.
Layer = tuple[np.ndarray, Mapping[str, np.ndarray]]


def write_geopackage(path: Path, layers: Mapping[str, Layer], frame: MapFrame) -> None:
    """Write the ``layers`` that are not empty, with their shapes in the site's CRS. A failure is an OSError."""
    pyogrio = import_optional("pyogrio", "gis")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        for name, (shapes, table) in layers.items():
            if not len(shapes):
                continue
            try:
                pyogrio.raw.write(
                    path,
                    shapely.to_wkb(shapely.transform(shapes, frame.from_plane)),
                    [_storable(column) for column in table.values()],
                    list(table),
                    layer=name,
                    geometry_type=shapes[0].geom_type,
                    crs=frame.crs and frame.crs.to_wkt(),
                    dataset_options={"VERSION": "1.2"},  # Older programs warn of later ones.
                )
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
                raise OSError(str(error)) from None


def _storable(column: np.ndarray) -> np.ndarray:
    """Return a column without the characters that GDAL cannot store."""
    return np.array(list(map(printable, column)), dtype=object) if column.dtype == object else column
