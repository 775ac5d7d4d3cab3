"""Tables and cell values as the bytes of files that spreadsheets and ParaView open."""

import csv
import io
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import shapely

from rpickle_fd.groundwater.gis.geopackage import Layer, as_geopackage
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.text import printable
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.storage.archive import unwritable


def as_csv(table: Mapping[str, Array]) -> bytes:
    """An apostrophe goes before a name that a spreadsheet would run as a formula."""
    text = io.StringIO()
    guarded = [[_guarded(first), *rest] for first, *rest in _rows(table)]
    csv.writer(text).writerows([list(table), *guarded])
    # Excel needs a byte-order mark to see UTF-8, and other readers are better off without one.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", errors="replace")


def as_workbook(table: Mapping[str, Array]) -> bytes:
    """Unlike CSV, a workbook can say that a name such as 007 or 3-12 is text."""
    import openpyxl  # Slow to import.

    book, content = openpyxl.Workbook(), io.BytesIO()
    sheet = book.active
    sheet.append(list(table))
    for number, (name, *rest) in enumerate(_rows(table), 2):
        # Excel's limit on a cell is in UTF-16 code units.
        sheet.append([printable(name).encode("utf-16-le")[: 2 * 32767].decode("utf-16-le", "ignore"), *rest])
        cell = sheet.cell(number, 1)
        cell.data_type, cell.number_format = "s", "@"
    book.save(content)
    return content.getvalue()


def as_vtk(grid: Grid, columns: Mapping[str, Array]) -> bytes:
    fields = {name: [values] for name, values in columns.items() if name not in ("x", "y")}
    cells = [("quad" if grid.quadrilateral else "triangle", grid.cells)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fields.vtu"
        meshio.Mesh(np.pad(grid.points, [(0, 0), (0, 1)]), cells, cell_data=fields).write(path)
        return path.read_bytes()


def packed(pack: Callable[[], bytes]) -> bytes:
    """For the libraries that write by way of a temporary file."""
    try:
        return pack()
    except OSError as error:
        raise unwritable(Path(tempfile.gettempdir()), error) from None


def _guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) else cell


def _rows(table: Mapping[str, Array]) -> list[list[Any]]:
    return [[None if value != value else value for value in row] for row in zip(*table.values(), strict=True)]


def geopackage(
    site: StudySite, cells: Mapping[str, Array], wells: Mapping[str, Array], budget: Mapping[str, Array]
) -> bytes:
    """The tables have a row for each cell, well and stress."""
    grid, stresses = site.aquifer.grid, site.aquifer.stresses

    def with_flows(shapes: dict) -> Layer:
        rows = [stresses.index(stress) for stress in shapes]
        return np.array(list(shapes.values()), dtype=object), {name: column[rows] for name, column in budget.items()}

    def area(cells: Array) -> Any:
        return shapely.multipolygons(shapely.get_parts(shapely.coverage_union_all(polygons[cells])))

    polygons = shapely.polygons(grid.points[grid.cells])
    layers = {
        "cells": (polygons, cells),
        "wells": (shapely.points(site.wells.surveyed), wells),
        "boundaries": with_flows({each: shapely.multilinestrings(grid.points[each.edges]) for each in site.boundaries}),
        "zones": with_flows({each: area(each.cells) for each in site.areal}),
        "pumping": with_flows(
            {source: shapely.Point(pump.point) for source, pump in site.conceptual_model.pumps.items()}
        ),
    }
    return as_geopackage(layers, site.domain.frame)


def cell_columns(site: StudySite, cells: Mapping[str, Array]) -> dict[str, Array]:
    """The columns of ``fields.csv`` under a modeller's names, and the field in its own units."""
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


def derived_columns(site: StudySite, logs: Array, heads: Array) -> dict[str, Array]:
    """The depth below any land surface. Where conductivity is the field, what it is multiplied by, and the product."""
    surface = site.conceptual_model.land_surface
    columns = {} if surface is None else {"depth_to_water": surface - heads}
    if site.field == "transmissivity":
        return columns
    thickness = site.aquifer.saturated_thickness(np.arange(len(logs)), heads).clip(0)
    return columns | {"saturated_thickness": thickness, "transmissivity": np.exp(logs) * thickness}
