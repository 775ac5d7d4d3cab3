"""A site's results for a GIS: its cells, its wells, and its boundaries, zones and pumping wells with their flows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from rpickle_fd.groundwater.gis.geopackage import Layer, as_geopackage
from rpickle_fd.groundwater.site.site import Site
from rpickle_fd.runtime.arrays import Array


def geopackage(
    site: Site, cells: Mapping[str, Array], wells: Mapping[str, Array], budget: Mapping[str, Array]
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
        "pumping": with_flows({source: shapely.Point(pump.point) for source, pump in site.built.pumps.items()}),
    }
    return as_geopackage(layers, site.ground.frame)


def cell_columns(site: Site, cells: Mapping[str, Array]) -> dict[str, Array]:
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


def derived_columns(site: Site, logs: Array, heads: Array) -> dict[str, Array]:
    """The depth below any land surface. Where conductivity is the field, what it is multiplied by, and the product."""
    surface = site.built.land_surface
    columns = {} if surface is None else {"depth_to_water": surface - heads}
    if site.field == "transmissivity":
        return columns
    thickness = site.aquifer.saturated(np.arange(len(logs)), heads).clip(0)
    return columns | {"saturated_thickness": thickness, "transmissivity": np.exp(logs) * thickness}
