"""The pumping wells of a site."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.gis.frame import MapFrame, given_crs
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.mesh.geometry import outside_hint
from rpickle_fd.groundwater.stresses import Source
from rpickle_fd.groundwater.tables.rejections import Rejection, refuse_or_leave_out
from rpickle_fd.groundwater.wells.rates import PumpingWell, read_rates
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError

#: The keys of a ``[[pumping]]`` that mean something only for a file.
_OF_FILES = ("positions", "columns", "only", "period", "date_format", "positive", "combine", "missing", "interval")


@dataclass(frozen=True, eq=False, kw_only=True)
class Pump(PumpingWell):
    """A well with its ``entry`` in the site file, and the ``path`` of its table. One with no name is numbered."""

    name: str
    is_named: bool
    entry: dict[str, Any]
    path: Path | None


def read_pumps(inputs: InputFiles, frame: MapFrame, units: SiteUnits, entries: list[dict[str, Any]]) -> list[Pump]:
    pumps: list[Pump] = []
    for number, entry in enumerate(entries, 1):
        path = inputs.file(entry["file"]) if "file" in entry else None
        if path is None:
            wells = [_read_single_well(frame, entry, f"{inputs.path}, [[pumping]] number {number}")]
        else:
            wells, rows = read_rates(path, entry, inputs.choice(entry.get("positions")), units, frame)
            inputs.require_same_units(rows.header.units, path)
            inputs.notes += rows.header.notes
            inputs.remarks += [f"{entry['file']}: {remark}" for remark in rows.header.remarks]
        for well in wells:
            fields: dict[str, Any] = vars(well) | {"name": well.name or str(len(pumps) + 1)}
            pumps.append(Pump(**fields, is_named=well.name is not None, entry=entry, path=path))
    return pumps


def place_pumps(inputs: InputFiles, frame: MapFrame, grid: Grid, pumps: list[Pump]) -> dict[Source, Pump]:
    """Return the source of each well, but for those that cannot be used and may be left out."""
    points = np.reshape([pump.point for pump in pumps], (-1, 2))
    cells = grid.containing(points)
    is_outside = (cells < 0) & ~np.isnan(points).any(axis=1)
    listed = [k for k in np.flatnonzero(is_outside) if pumps[k].path is None]
    if refused := [k for k in listed if "outside" not in pumps[k].entry.get("leave_out", ())]:
        listing = "; ".join(f"pumping well {pumps[k].name}: {frame.position(points[k])} is outside" for k in refused)
        raise InputError(
            f"{inputs.path}, {listing} the mesh. {outside_hint(grid, frame, points[refused])} To go on without them, "
            'write leave_out = ["outside"] under their [[pumping]]'
        )
    if listed:
        inputs.remarks.append(f"Pumping wells left out as outside: {brief_list([pumps[k].name for k in listed], 20)}.")
    for entry in {id(pump.entry): pump.entry for pump in pumps if pump.path is not None}.values():
        own = [k for k, pump in enumerate(pumps) if pump.entry is entry]
        _check_table(inputs, frame, grid, [pumps[k] for k in own], is_outside[own])
    usable = [k for k in np.flatnonzero(cells >= 0) if not np.isnan([pumps[k].rate, pumps[k].radius or 0]).any()]
    return {
        Source(f"pumping well {pumps[k].name}", cells[k : k + 1], -np.ones(1), pumps[k].rate): pumps[k] for k in usable
    }


def _read_single_well(frame: MapFrame, entry: dict[str, Any], place: str) -> PumpingWell:
    for key in ("rate", "radius"):
        if isinstance(entry.get(key), str):
            raise InputError(f"{place}: {key} must be a number, not {entry[key]!r}")
    for key in entry.keys() & _OF_FILES:
        raise InputError(f"{place}: '{key}' is for wells that are read from a file")
    point = frame.to_plane(np.array([[entry["x"], entry["y"]]], dtype=float), place, given_crs(entry, place))[0]
    return PumpingWell(entry.get("name"), point, float(entry["rate"]), entry.get("radius"))


def _check_table(inputs: InputFiles, frame: MapFrame, grid: Grid, pumps: list[Pump], is_outside: Array) -> None:
    """Refuse or leave out the unusable wells of one table. That of a whole region may lack numbers at those outside."""
    rejections = []
    for pump, outside in zip(pumps, is_outside, strict=True):
        text = f"{frame.position(pump.point)} is outside the mesh" if outside else ""
        rejections += [Rejection("outside", pump.row, pump.name, text)] if outside else pump.rejections
    points = np.array([pump.point for pump in pumps])[is_outside]
    points = points[np.isfinite(points).all(axis=1)]
    hint = outside_hint(grid, frame, points) if len(points) else "Check their coordinate system."
    entry, path = pumps[0].entry, pumps[0].path
    assert path is not None
    remarks = refuse_or_leave_out(path, rejections, entry.get("leave_out", ()), hint, "its [[pumping]]")
    inputs.remarks += [f"{entry['file']}: {remark}" for remark in remarks]
    inside = [pump for pump, outside in zip(pumps, is_outside, strict=True) if not outside]
    with_gaps = [f"{pump.name} ({pump.gap:.1%})" for pump in inside if pump.gap]
    if with_gaps and "missing" not in entry:
        raise InputError(
            f"{path}: {brief_list(with_gaps)} had no rate for a part of the period. Under its [[pumping]], write "
            'missing = "zero" if such a well was idle then, or missing = "mean" if it pumped as usual'
        )
    if isinstance(entry["rate"], str) and "positive" not in entry:
        _require_sign(path, inside)


def _require_sign(path: Path, pumps: list[Pump]) -> None:
    """By default a positive rate is an extraction, which the rates that are used must not contradict."""
    for row, words in (pump.injection for pump in pumps if pump.injection):
        raise InputError(
            f"{path}, row {row}: '{words}' says that the well injects, but a positive rate takes water out. Under "
            'its [[pumping]], write positive = "injection" or positive = "extraction". For wells of both kinds, '
            "write a [[pumping]] for each kind, and choose its rows with only"
        )
    if np.nansum([pump.rate for pump in pumps]) < 0:
        raise InputError(
            f"{path}: the rates that are used have a negative sum. If negative rates take water out, as in MODFLOW, "
            'write positive = "injection" under its [[pumping]]. If they put water in, write '
            'positive = "extraction"'
        )
