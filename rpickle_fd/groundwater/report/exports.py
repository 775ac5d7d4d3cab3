"""Encodes tables and cell values as the files that spreadsheets, ParaView and a GIS open."""

import csv
import io
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import shapely

from rpickle_fd import StorageError
from rpickle_fd.groundwater.gis.frame import MapFrame
from rpickle_fd.groundwater.inputs.text import printable
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.tools import import_optional

#: A table, as its columns by their names.
Columns = Mapping[str, np.ndarray]
#: Shapes in the coordinates of the mesh, and a table with a row for each.
Layer = tuple[np.ndarray, Columns]


def as_csv(table: Columns) -> bytes:
    """Return a table as CSV. An apostrophe goes before a name that a spreadsheet would run as a formula."""
    text = io.StringIO()
    guarded = [[_guarded(first), *rest] for first, *rest in _rows(table)]
    csv.writer(text).writerows([list(table), *guarded])
    # Excel needs a byte-order mark to see UTF-8, and other readers are better off without one.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", errors="replace")


def as_workbook(table: Columns) -> bytes:
    """Return a table as an ``.xlsx`` workbook, which unlike CSV can say that a name such as 007 or 3-12 is text."""
    import openpyxl  # Slow to import.

    book, content = openpyxl.Workbook(), io.BytesIO()
    sheet = book.active
    sheet.append(list(table))
    for number, (name, *rest) in enumerate(_rows(table), 2):
        # Excel's limit on a cell is in UTF-16 code units.
        sheet.append([printable(name).encode("utf-16-le")[: 2 * 32767].decode("utf-16-le", "ignore"), *rest])
        cell = sheet.cell(number, 1)
        cell.data_type, cell.number_format = "s", "@"
    with _temporary_folder():
        book.save(content)
    return content.getvalue()


def map_files(
    site: StudySite, vtk_cells: Columns, gis_cells: Columns, wells: Columns, budget: Columns
) -> dict[str, bytes]:
    """Return ``fields.vtu``, and ``results.gpkg`` if the site came from a GIS, by their names.

    The tables have a row for each cell, well and stress. The two formats give the cells' columns different names.
    """
    grid = site.grid
    fields = {name: [values] for name, values in vtk_cells.items() if name not in ("x", "y")}
    cells = [("quad" if grid.quadrilateral else "triangle", grid.cells)]
    with _temporary_folder() as folder:
        meshio.Mesh(np.pad(grid.points, [(0, 0), (0, 1)]), cells, cell_data=fields).write(folder / "fields.vtu")
        if site.domain.is_mapped:
            write_geopackage(folder / "results.gpkg", _gis_layers(site, gis_cells, wells, budget), site.domain.frame)
        return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


@contextmanager
def _temporary_folder() -> Iterator[Path]:
    """Give a folder to the libraries that write by way of files, and name it if they fail to."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    except OSError as error:
        raise StorageError(
            f"cannot write in {tempfile.gettempdir()}: {error.strerror or error}. What was saved is intact: put this "
            "right and run again"
        ) from None


def _guarded(cell: Any) -> Any:
    """Return a cell with an apostrophe before it if it starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) else cell


def _rows(table: Columns) -> list[list[Any]]:
    """Return the rows of a table, with None for NaN."""
    return [[None if value != value else value for value in row] for row in zip(*table.values(), strict=True)]


def _gis_layers(site: StudySite, cells: Columns, wells: Columns, budget: Columns) -> dict[str, Layer]:
    """Return the layers of ``results.gpkg``. The tables have a row for each cell, well and stress."""
    grid, stresses = site.grid, site.aquifer.stresses

    def with_flows(shapes: dict) -> Layer:
        rows = [stresses.index(stress) for stress in shapes]
        return np.array(list(shapes.values()), dtype=object), {name: column[rows] for name, column in budget.items()}

    def area(cells: np.ndarray) -> Any:
        return shapely.multipolygons(shapely.get_parts(shapely.coverage_union_all(polygons[cells])))

    polygons = shapely.polygons(grid.points[grid.cells])
    return {
        "cells": (polygons, cells),
        "wells": (shapely.points(site.wells.surveyed), wells),
        "boundaries": with_flows({each: shapely.multilinestrings(grid.points[each.edges]) for each in site.boundaries}),
        "zones": with_flows({each: area(each.cells) for each in site.areal}),
        "pumping": with_flows({source: shapely.Point(pump.point) for source, pump in site.pumps.items()}),
    }


def cell_columns(site: StudySite, cells: Columns) -> dict[str, np.ndarray]:
    """Return the columns of ``fields.csv`` under a modeller's names, and the field in its own units."""
    field, logs, deviations = site.field, cells["parameter_mean"], cells["parameter_std"]
    return {
        "head": cells["state_mean"],
        "head_std": cells["state_std"],
        field: np.exp(logs),
        f"{field}_low": np.exp(logs - 2 * deviations),
        f"{field}_high": np.exp(logs + 2 * deviations),
        f"log_{field}": logs,
        f"log_{field}_std": deviations,
        **derived_columns(site, logs, cells["state_mean"]),
    }


def derived_columns(site: StudySite, logs: np.ndarray, heads: np.ndarray) -> dict[str, np.ndarray]:
    """Return the depth to water below any land surface, and the saturated thickness and transmissivity.

    The last two are returned only where the field is the conductivity.
    """
    surface = site.land_surface
    columns = {} if surface is None else {"depth_to_water": surface - heads}
    if site.field == "transmissivity":
        return columns
    thickness = site.aquifer.saturated_thickness(np.arange(len(logs)), heads).clip(0)
    return columns | {"saturated_thickness": thickness, "transmissivity": np.exp(logs) * thickness}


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
