"""Reads the pumping wells of a site, and places them in the mesh."""

from pathlib import Path

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.arrays import group_indices
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.gis.frame import MapFrame, given_crs
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.notices import Notice
from rpickle_fd.groundwater.inputs.schema import PumpingSection
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.mesh.geometry import outside_hint
from rpickle_fd.groundwater.stresses import Source
from rpickle_fd.groundwater.tables.rejections import Rejection, refuse_or_leave_out
from rpickle_fd.groundwater.wells.rates import PumpingWell, read_rates

#: The keys of a ``[[pumping]]`` that mean something only for a file.
_OF_FILES = ("positions", "columns", "only", "period", "date_format", "positive", "combine", "missing", "interval")


def read_pumps(
    inputs: InputFiles, frame: MapFrame, units: SiteUnits, entries: list[PumpingSection]
) -> list[PumpingWell]:
    """Return the wells of all ``[[pumping]]`` sections. A well with no name gets its number among them."""
    pumps = []
    for number, entry in enumerate(entries, 1):
        place = f"{inputs.path}, [[pumping]] number {number}"
        pumps += read_rates(inputs, entry, frame, units) if entry.file else [_read_single_well(frame, entry, place)]
    for number, pump in enumerate(pumps, 1):
        pump.is_named, pump.name = bool(pump.name), pump.name or str(number)
    return pumps


def place_pumps(inputs: InputFiles, frame: MapFrame, grid: Grid, pumps: list[PumpingWell]) -> dict[Source, PumpingWell]:
    """Return the source of each pumping well. Wells that cannot be used are refused, or left out on request."""
    points = np.reshape([pump.point for pump in pumps], (-1, 2))
    cells = grid.containing(points)
    is_outside = (cells < 0) & ~np.isnan(points).any(axis=1)
    listed = [k for k in np.flatnonzero(is_outside) if pumps[k].path is None]
    if refused := [k for k in listed if "outside" not in pumps[k].entry.leave_out]:
        listing = "; ".join(f"pumping well {pumps[k].name}: {frame.position(points[k])} is outside" for k in refused)
        raise InputError(
            f"{inputs.path}, {listing} the mesh. {outside_hint(grid, frame, points[refused])} To go on without them, "
            'write leave_out = ["outside"] under their [[pumping]]'
        )
    if listed:
        inputs.notices.remark(f"Pumping wells left out as outside: {brief_list((pumps[k].name for k in listed), 20)}.")
    for own in group_indices(id(pump.entry) for pump in pumps):
        if path := pumps[own[0]].path:
            hint = outside_hint(grid, frame, points[own][is_outside[own]])
            inputs.notices += _check_table(path, frame, [pumps[k] for k in own], is_outside[own], hint)
    return {
        Source(f"pumping well {pump.name}", np.array([cell]), -np.ones(1), pump.rate): pump
        for pump, cell in zip(pumps, cells, strict=True)
        if cell >= 0 and not np.isnan([pump.rate, pump.radius or 0]).any()
    }


def _read_single_well(frame: MapFrame, entry: PumpingSection, place: str) -> PumpingWell:
    """Return the well of a ``[[pumping]]`` that has no file."""
    rate, radius = entry.rate.mean, entry.radius
    if isinstance(rate, str) or isinstance(radius, str):
        key, heading = ("rate", rate) if isinstance(rate, str) else ("radius", radius)
        raise InputError(f"{place}: {key} must be a number, not {heading!r}")
    for key in entry.given().keys() & _OF_FILES:
        raise InputError(f"{place}: '{key}' is for wells that are read from a file")
    point = frame.to_plane(np.array([[entry.x, entry.y]]), place, given_crs(entry, place))[0]
    return PumpingWell(entry, entry.name or "", point, rate, radius)


def _check_table(
    path: Path, frame: MapFrame, pumps: list[PumpingWell], is_outside: np.ndarray, hint: str
) -> list[Notice]:
    """Refuse the unusable wells of one table, or return remarks on those that are left out.

    The table of a whole region may lack numbers at the wells outside the aquifer. ``hint`` is the advice on those
    wells.
    """
    entry, rejections, inside = pumps[0].entry, [], []
    for pump, outside in zip(pumps, is_outside, strict=True):
        if outside:
            text = f"{frame.position(pump.point)} is outside the mesh"
            rejections.append(Rejection("outside", pump.row, pump.name, text))
        else:
            rejections += pump.rejections
            inside.append(pump)
    remarks = refuse_or_leave_out(path, rejections, entry, hint).about(entry.file)
    with_gaps = [f"{pump.name} ({pump.gap:.1%})" for pump in inside if pump.gap]
    if with_gaps and entry.missing is None:
        raise InputError(
            f"{path}: {brief_list(with_gaps)} had no rate for a part of the period. Under its [[pumping]], write "
            'missing = "zero" if such a well was idle then, or missing = "mean" if it pumped as usual'
        )
    if isinstance(entry.rate.mean, str) and entry.positive is None:
        _require_sign(path, inside)
    return remarks


def _require_sign(path: Path, pumps: list[PumpingWell]) -> None:
    """Refuse rates that contradict the default, by which a positive rate is an extraction."""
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
