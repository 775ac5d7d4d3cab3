"""The table of wells: names, positions and measurements, with their errors."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd.groundwater.arrays import group_indices
from rpickle_fd.groundwater.formatting import brief_list, count_text
from rpickle_fd.groundwater.gis.frame import MapFrame
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.headings import NUMERIC
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.mesh.geometry import outside_hint
from rpickle_fd.groundwater.mesh.tracing import snap_to_mesh
from rpickle_fd.groundwater.tables.dates import date_keys
from rpickle_fd.groundwater.tables.options import Options
from rpickle_fd.groundwater.tables.records import UNNAMED, Record, count_levels, unused_medians
from rpickle_fd.groundwater.tables.rejections import Rejection, refuse_or_leave_out
from rpickle_fd.groundwater.tables.rows import WellRecords, read_rows
from rpickle_fd.groundwater.tables.table import row_place
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .readings import (
    average_by_well,
    clear_by_status,
    clear_repeats,
    clear_unwanted,
    discordant_readings,
    head_errors,
    nested_screens,
)

_MEASUREMENTS = ("head", "transmissivity", "conductivity")
MAX_WELLS = 5000


@dataclass(frozen=True, eq=False)
class Wells:
    """An entry for each well, in the site's ``units``, with NaN for what was not measured.

    Attributes:
        rows: the first of each well's rows in the table.
        points, surveyed: in the coordinates of the mesh. They differ for a well that was moved onto its edge.
        head_error, log_transmissivity_error, log_conductivity_error: standard deviations.
        ground: the elevation from which a depth is measured.
        readings: how many the head is the mean of.
        levels: how many water levels the table has, whether they are used or not.
        spare: the median of each column of numbers that is not used, by its heading.
        notes, remarks: warnings, and what else was skipped or converted.
    """

    path: Path
    names: list[str]
    rows: list[Any]
    points: Array
    head: Array
    head_error: Array
    transmissivity: Array
    log_transmissivity_error: Array
    conductivity: Array
    log_conductivity_error: Array
    surveyed: Array
    ground: Array
    readings: Array
    levels: int
    unused_medians: dict[str, float]
    units: SiteUnits
    notes: list[str]
    remarks: list[str]

    @classmethod
    def none(cls, path: Path, units: SiteUnits) -> "Wells":
        no_points, empty = np.empty((0, 2)), np.empty(0)
        pair = empty, empty
        return cls(path, [], [], no_points, *pair, *pair, *pair, no_points, *pair, 0, {}, units, [], [])

    def place(self, index: int) -> str:
        return row_place(self.path, self.rows[index], self.names[index])

    @property
    def labels(self) -> list[str]:
        """The names, with their rows where they are not unique."""
        repeated = {name for name, count in Counter(self.names).items() if count > 1}
        return [name + f" (row {row})" * (name in repeated) for name, row in zip(self.names, self.rows, strict=True)]

    @cached_property
    def mentions(self) -> list[str]:
        """The labels as they stand in a sentence."""
        return ["the well " * label.startswith(UNNAMED) + label for label in self.labels]

    def reject(self, index: int, kind: str, text: str) -> Rejection:
        """Leave out what a well has measured, or only its head if it is pumped, and return the reason."""
        for name in _MEASUREMENTS[: 1 if kind == "pumped" else None]:
            getattr(self, name)[index] = np.nan
        self.readings[index] = 0
        return Rejection(kind, self.rows[index], self.names[index], text)


def read_wells(
    path: Path,
    *,
    units: SiteUnits | None = None,
    with_conductivity: bool = False,
    frame: MapFrame | None = None,
    grid: Grid | None = None,
    outline: Any = None,
    reject_more: Callable[[Wells], list[Rejection]] = lambda wells: [],
    **given: Any,
) -> Wells:
    """``given`` are the :class:`Options`. With a ``grid``, the wells must be in it or in its ``outline``.

    ``reject_more`` finds the wells that do not suit the aquifer, so that one error can list them with the rest.
    """
    frame = frame or MapFrame()
    rows = read_rows(path, Options(**given), units or SiteUnits(), frame, with_conductivity)
    period = clear_unwanted(rows)
    rejections = clear_by_status(rows)
    values = _row_values(rows, rejections)

    positions = np.column_stack([values[name] for name in rows.axes])
    points = surveyed = frame.to_plane(positions, str(path), rows.crs)
    usable, hint = ~np.isnan(positions).any(axis=1), ""
    if grid is not None:
        points = snap_to_mesh(grid, outline, surveyed)
        usable, outside, hint = locate(rows.records, positions, points, frame, grid)
        weightless = {rows.records[k]["row"] for k in np.flatnonzero(values["weight"] == 0)}
        rejections += [rejection for rejection in outside if rejection.row not in weightless]
    members = rows.wells(np.flatnonzero(usable), positions)
    if len(members) > MAX_WELLS:
        raise InputError(f"{path}: {len(members)} wells are over the limit of {MAX_WELLS}")
    if members:
        wells = _merge_rows(rows, values, members, (points, surveyed), rejections)
        rejections += reject_more(wells)
    rows.header.remarks += refuse_or_leave_out(path, rejections, rows.options.leave_out, hint, rows.options.section)
    if not members:
        raise InputError(f"{path}: every well was left out. {hint}")
    if wells.readings.max() > 1 or rows.options.period is not None:
        advice = " A period under [wells] would choose among them." * (rows.options.period is None and bool(period))
        wells.remarks.append(f"Each head is the mean of its well's readings{period}.{advice}")
    wells.notes.extend(_name_warnings(path, wells.names, rows.table.encoding_guessed))
    return wells


def _merge_rows(
    rows: WellRecords,
    values: dict[str, Array],
    members: list[list[int]],
    places: tuple[Array, Array],
    rejections: list[Rejection],
) -> Wells:
    """Make one entry of each well's ``members``, and add to the ``rejections`` the wells for which that cannot be done."""
    records, header, first = rows.records, rows.header, [own[0] for own in members]
    is_measured = np.isfinite([values[name] for name in _MEASUREMENTS]).sum(axis=0) > 0
    nested = nested_screens(rows, members, is_measured)
    dates = date_keys(rows)
    clear_repeats(rows, values["head"], dates, members)
    nested = discordant_readings(rows, values["head"], values["head_error"], dates, members) | nested
    wells = Wells(
        rows.path,
        [records[k]["name"] for k in first],
        [records[k]["row"] for k in first],
        places[0][first],
        *average_by_well(values["head"], values["head_error"], members),
        *_mean_of_tests(values, "transmissivity", members),
        *_mean_of_tests(values, "conductivity", members),
        surveyed=places[1][first],
        ground=np.array([np.fmax.reduce(values["ground"][own]) for own in members]),
        readings=np.array([np.sum(~np.isnan(values["head"][own])) for own in members]),
        levels=count_levels(rows.table, header),
        unused_medians=unused_medians(rows.table, header, rows.decimals[rows.axes[0]]),
        units=header.units,
        notes=header.notes,
        remarks=header.remarks,
    )
    rejections += [wells.reject(index, "nested", text) for index, text in nested.items()]
    _clear_copies(wells)
    return wells


def _clear_copies(wells: Wells) -> None:
    """A value that stands at one position under several names, as after a join, is one measurement."""
    for name in _MEASUREMENTS:
        values = getattr(wells, name)
        known = np.flatnonzero(~np.isnan(values))
        copies = [
            known[k] for same in group_indices([(*wells.surveyed[k], values[k]) for k in known]) for k in same[1:]
        ]
        values[copies] = np.nan
        if copies:
            names = brief_list([wells.names[k] for k in copies])
            wells.remarks.append(f"Left out as the {name} of an earlier well at the same position: {names}.")
    wells.readings[np.isnan(wells.head)] = 0


def _row_values(rows: WellRecords, rejections: list[Rejection]) -> dict[str, Array]:
    """A number for each row, by column. Heads and errors are complete. Unusable cells are added to the ``rejections``."""
    records, header, options = rows.records, rows.header, rows.options
    values, relative = {}, {}
    for name in NUMERIC:
        values[name], relative[name], unusable = rows.column(name)
        rejections += unusable
    by_depth = np.isnan(values["head"]) & ~np.isnan(values["depth"])
    faulty = {rejection.row for rejection in rejections}
    for record in (records[k] for k in np.flatnonzero(by_depth & np.isnan(values["ground"]))):
        if record["row"] not in faulty:
            rejections.append(Rejection("unreadable", record["row"], record["name"], "it has a depth, but no ground"))
    values["head"][by_depth] = (values["ground"] - values["depth"])[by_depth]
    if by_depth.any():
        header.remarks.append(f"A head is the ground less the depth in {count_text(int(by_depth.sum()), 'row')}.")
    values["head_error"] = head_errors(rows.path, values["head_error"], values["weight"], header, options)
    defaults = options.log_transmissivity_error, options.log_conductivity_error
    for name, order in (("transmissivity", defaults), ("conductivity", defaults[::-1])):
        own, log = f"{name}_error", f"log_{name}_error"
        share = np.where(relative[log], values[log], values[own] / np.where(relative[own], 1.0, values[name]))
        error = np.where(np.isnan(share), values[log], np.sqrt(np.log1p(share**2)))
        values[log] = np.nan_to_num(error, nan=next((default for default in order if default is not None), 0.0))
    return values


def _mean_of_tests(values: dict[str, Array], name: str, wells: list[list[int]]) -> tuple[Array, Array]:
    """The geometric mean of each well's tests, and the error of its log. A single test keeps its digits."""
    logs, errors = average_by_well(np.log(values[name]), values[f"log_{name}_error"], wells, distinct=True)
    largest = np.array([np.fmax.reduce(values[name][rows]) for rows in wells])
    return np.where(logs == np.log(largest), largest, np.exp(logs)), errors


def _name_warnings(path: Path, names: list[str], encoding_guessed: bool) -> list[str]:
    notes = []
    if encoding_guessed and (odd := next((name for name in names if not name.isascii()), None)):
        notes.append(
            f"{path} is not UTF-8 and was read as Windows-1252: if '{odd}' is wrong, set encoding under [wells]"
        )
    if moved := sorted(name for name, count in Counter(names).items() if count > 1):
        notes.append(
            f"{path}: these names stand at more than one position, and count as several wells: {brief_list(moved)}"
        )
    return notes


def locate(
    records: list[Record], given: Array, points: Array, frame: MapFrame, grid: Grid
) -> tuple[Array, list[Rejection], str]:
    """Which rows have a position in the mesh; a fault for each that has one outside; and a hint at the cause."""
    placed = ~np.isnan(given).any(axis=1)
    places, place = np.unique(points[placed], axis=0, return_inverse=True)
    inside = np.zeros(len(records), dtype=bool)
    inside[placed] = grid.containing(places)[place.ravel()] >= 0
    outside = np.flatnonzero(placed & ~inside)
    rejections = [
        Rejection("outside", records[k]["row"], records[k]["name"], f"({x:.10g}, {y:.10g}) is outside the mesh")
        for k, (x, y) in zip(outside, given[outside], strict=True)
    ]
    finite = points[outside][np.isfinite(points[outside]).all(axis=1)]
    return inside, rejections, outside_hint(grid, frame, finite) if len(finite) else "Check their coordinate system."
