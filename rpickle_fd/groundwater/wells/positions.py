"""Where the wells of a table are on the mesh."""

from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd.groundwater.gis.frame import GLOBE, Frame, system
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.mesh.geometry import where_outside
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .faults import Fault
from .records import Record


def system_of(path: Path, axes: tuple[str, ...], frame: Frame, stated: Any) -> Any:
    """That of a table's ``axes``, or None for the site's. Degrees are in WGS 84 unless the site's own are degrees."""
    if axes != ("longitude", "latitude"):
        return stated
    if stated is not None and not stated.is_geographic:
        raise InputError(f"{path} has longitudes and latitudes, but the crs that is given for it is {stated.name}")
    if stated is not None or (frame.crs is not None and frame.crs.is_geographic):
        return stated or frame.crs
    return system(GLOBE, str(path))


def locate(
    records: list[Record], given: Array, points: Array, frame: Frame, grid: Grid
) -> tuple[Array, list[Fault], str]:
    """Which rows have a position in the mesh; a fault for each that has one outside; and a hint at the cause."""
    placed = ~np.isnan(given).any(axis=1)
    places, place = np.unique(points[placed], axis=0, return_inverse=True)
    inside = np.zeros(len(records), dtype=bool)
    inside[placed] = grid.containing(places)[place.ravel()] >= 0
    outside = np.flatnonzero(placed & ~inside)
    faults = [
        Fault("outside", records[k]["row"], records[k]["name"], f"({x:.10g}, {y:.10g}) is outside the mesh")
        for k, (x, y) in zip(outside, given[outside], strict=True)
    ]
    finite = points[outside][np.isfinite(points[outside]).all(axis=1)]
    return inside, faults, where_outside(grid, frame, finite) if len(finite) else "Check their coordinate system."
