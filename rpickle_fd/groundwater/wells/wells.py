"""The observation wells: their names, positions and measurements, with the errors of those."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.arrays import group_indices
from rpickle_fd.groundwater.formatting import brief_list, count_text
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.headings import BOTTOMS, MEASURED, NUMERIC
from rpickle_fd.groundwater.inputs.notices import Notices
from rpickle_fd.groundwater.inputs.schema import WellsSection
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.mesh.geometry import outside_hint
from rpickle_fd.groundwater.mesh.tracing import snap_to_mesh
from rpickle_fd.groundwater.tables.cells import read_column
from rpickle_fd.groundwater.tables.columns import WellRecords
from rpickle_fd.groundwater.tables.dates import date_keys
from rpickle_fd.groundwater.tables.records import UNNAMED
from rpickle_fd.groundwater.tables.rejections import Rejection, refuse_or_leave_out
from rpickle_fd.groundwater.tables.rows import group_by_well
from rpickle_fd.groundwater.tables.table import is_blank, parse_number, row_place
from .bounds import SIGNS, bounds_text, clear_unclear_qualifiers, has_bound, read_dry_wells, stated_sign
from .measurements import WellMeasurements
from .readings import (
    average_with_bounds,
    clear_by_status,
    clear_repeats,
    clear_unwanted,
    discordant_readings,
    head_errors,
    mark_dry_by_status,
    nested_screens,
)

_MEASUREMENTS = ("head", "transmissivity", "conductivity")
MAX_WELLS = 5000


@dataclass(frozen=True, eq=False)
class Wells:
    """The observation wells, in the site's ``units``. An array has NaN for a well at which it was not measured.

    Attributes:
        rows: the first of each well's rows in the table.
        points, surveyed: the positions in the mesh's coordinates. They differ for a well that was moved onto its edge.
        head_error, log_transmissivity_error, log_conductivity_error: standard deviations.
        bounds: by the name of a measurement, the lower and upper limit of each well that has no value. Those of the
            transmissivity and the conductivity are natural logs.
        cells: the cell of each well, or -1 if the table was read without a mesh.
        ground: the elevation from which a depth is measured.
        readings: the number of readings of which each head is the mean.
        levels: the number of water levels in the table, whether they are used or not.
        unused_medians: the median of each column of numbers that is not read, by its heading.
    """

    path: Path
    names: list[str]
    rows: list[Any]
    points: np.ndarray
    head: np.ndarray
    head_error: np.ndarray
    transmissivity: np.ndarray
    log_transmissivity_error: np.ndarray
    conductivity: np.ndarray
    log_conductivity_error: np.ndarray
    bounds: dict[str, np.ndarray]
    surveyed: np.ndarray
    cells: np.ndarray
    ground: np.ndarray
    readings: np.ndarray
    levels: int
    unused_medians: dict[str, float]
    units: SiteUnits
    notices: Notices

    @classmethod
    def none(cls, path: Path, units: SiteUnits) -> "Wells":
        """Return the wells of a site that has no table of them."""
        no_points, empty = np.empty((0, 2)), np.empty(0)
        pair, bounds, cells = (empty, empty), dict.fromkeys(_MEASUREMENTS, no_points), np.empty(0, int)
        return cls(
            path, [], [], no_points, *pair, *pair, *pair, bounds, no_points, cells, *pair, 0, {}, units, Notices()
        )

    def measurements(self, name: str) -> WellMeasurements:
        """Return the heads, or the natural logs of the transmissivities or conductivities, by that ``name``."""
        if name == "head":
            return WellMeasurements(self.head, self.head_error, self.bounds[name])
        return WellMeasurements(np.log(getattr(self, name)), getattr(self, f"log_{name}_error"), self.bounds[name])

    def head_text(self, index: int) -> str:
        """Return the head of a well, or its bounds, for a message."""
        return bounds_text(self.bounds["head"][index]) or f"{self.head[index]:.6g}"

    def place(self, index: int) -> str:
        """Return the file, row and name of a well, to open a message."""
        return row_place(self.path, self.rows[index], self.names[index])

    def list_names(self, indices: Iterable[int]) -> str:
        """Return the names of the first few of these wells, for a message."""
        return brief_list(self.names[k] for k in indices)

    @property
    def labels(self) -> list[str]:
        """The names of the wells, with their rows where they are not unique."""
        repeated = {name for name, count in Counter(self.names).items() if count > 1}
        return [name + f" (row {row})" * (name in repeated) for name, row in zip(self.names, self.rows, strict=True)]

    @cached_property
    def mentions(self) -> list[str]:
        """The labels as they stand in a sentence."""
        return ["the well " * label.startswith(UNNAMED) + label for label in self.labels]

    def reject(self, index: int, kind: str, text: str) -> Rejection:
        """Clear what a well has measured, or only its head if it is pumped, and return the rejection."""
        for name in _MEASUREMENTS[: 1 if kind == "pumped" else None]:
            getattr(self, name)[index] = self.bounds[name][index] = np.nan
        self.readings[index] = 0
        return Rejection(kind, self.rows[index], self.names[index], text)


def read_wells(
    rows: WellRecords[WellsSection], grid: Grid | None = None, outline: Any = None, reject_more: Callable | None = None
) -> Wells:
    """Reduce the records of a ``[wells]`` table to one entry for each well.

    With a ``grid``, the wells must lie in it or in its ``outline``. ``reject_more`` takes the wells and returns the
    rejections of those that do not suit the aquifer, so that one error can list them with the rest.
    """
    path, options, records = rows.path, rows.options, rows.records
    mark_dry_by_status(rows)
    period = clear_unwanted(rows)
    rejections = clear_unclear_qualifiers(rows) + clear_by_status(rows)
    values = _row_values(rows, rejections)
    positions = np.column_stack([values[name] for name in rows.axes])
    values["points"] = values["surveyed"] = rows.frame.to_plane(positions, str(path), rows.crs)
    usable, hint = ~np.isnan(positions).any(axis=1), ""
    if grid is not None:
        values["points"] = snap_to_mesh(grid, outline, values["surveyed"])
        values["cells"] = grid.containing(values["points"])
        is_outside = usable & (values["cells"] < 0)
        usable, hint = usable & ~is_outside, outside_hint(grid, rows.frame, values["points"][is_outside])
        for k in np.flatnonzero(is_outside & (values["weight"] != 0)):
            text = f"({positions[k, 0]:.10g}, {positions[k, 1]:.10g}) is outside the mesh"
            rejections.append(Rejection("outside", records[k]["row"], records[k]["name"], text))
    members = group_by_well(rows, np.flatnonzero(usable), positions)
    if len(members) > MAX_WELLS:
        raise InputError(f"{path}: {len(members)} wells are over the limit of {MAX_WELLS}")
    if members:
        wells = _merge_rows(rows, values, members, rejections)
        rejections += reject_more(wells) if reject_more else []
    rows.notices += refuse_or_leave_out(path, rejections, options, hint)
    if not members:
        raise InputError(f"{path}: every well was left out. {hint}")
    if wells.readings.max() > 1 or options.period is not None:
        advice = " A period under [wells] would choose among them." * (options.period is None and bool(period))
        wells.notices.remark(f"Each head is the mean of its well's readings{period}.{advice}")
    if moved := brief_list(sorted(name for name, count in Counter(wells.names).items() if count > 1)):
        wells.notices.warn(f"{path}: these names stand at more than one position, and count as several wells: {moved}")
    return wells


def _merge_rows(
    rows: WellRecords, values: dict[str, np.ndarray], members: list[list[int]], rejections: list[Rejection]
) -> Wells:
    """Make one entry of the records of each well, its ``members``. Add to ``rejections`` the wells that are nested."""
    first, heads = [own[0] for own in members], values["head"]
    is_measured = np.isfinite([values[name] for name in _MEASUREMENTS]).any(axis=0)
    is_measured |= has_bound(np.hstack([values[f"{name}_bounds"] for name in _MEASUREMENTS]))
    nested = nested_screens(rows, members, is_measured)
    dates = date_keys(rows)
    for readings in (heads, *values["head_bounds"].T):
        clear_repeats(rows, readings, dates, members)
    nested = discordant_readings(rows, heads, values["head_error"], dates, members) | nested
    level_columns = [rows.columns[name].index for name in ("head", "depth") if name in rows.columns]
    merged = {"head": average_with_bounds(heads, values["head_error"], values["head_bounds"], members)}
    merged |= {name: _mean_of_tests(values, name, members) for name in _MEASUREMENTS[1:]}
    is_read = ~np.isnan(heads) | has_bound(values["head_bounds"])
    wells = Wells(
        rows.path,
        [rows.records[k]["name"] for k in first],
        [rows.records[k]["row"] for k in first],
        values["points"][first],
        *merged["head"][:2],
        *merged["transmissivity"][:2],
        *merged["conductivity"][:2],
        bounds={name: bounds for name, (_, _, bounds) in merged.items()},
        surveyed=values["surveyed"][first],
        cells=values.get("cells", np.full(len(heads), -1))[first],
        ground=np.array([np.fmax.reduce(values["ground"][own]) for own in members]),
        readings=np.array([is_read[own].sum() for own in members]),
        levels=sum(any(not is_blank(rows.table.pad(row)[k]) for k in level_columns) for _, row in rows.table.rows),
        unused_medians=_unused_medians(rows),
        units=rows.units,
        notices=rows.notices,
    )
    for name, (means, _, bounds) in merged.items():
        mixed = [k for k, own in enumerate(members) if has_bound(values[f"{name}_bounds"][own]).any()]
        if names := wells.list_names(k for k in mixed if not np.isnan(means[k])):
            wells.notices.remark(f"The mean {name} allows for readings that are only bounds at {names}.")
        for index in np.flatnonzero(bounds[:, 0] > bounds[:, 1]).tolist():
            text = bounds_text(bounds[index] if name == "head" else np.exp(bounds[index]))
            nested[index] = f"its {name} cannot be both {text}"
    rejections += [wells.reject(index, "nested", text) for index, text in nested.items()]
    _clear_copies(wells)
    return wells


def _unused_medians(rows: WellRecords) -> dict[str, float]:
    """Return the median of each column that is not read and mostly has numbers, by its heading."""
    found, decimal = {}, rows.decimals[rows.axes[0]]
    for index, heading in rows.unused.items():
        cells = rows.table.distinct(index)
        numbers = [number for cell in cells if (number := parse_number(cell, decimal)) is not None]
        if 2 * len(numbers) > len(cells):
            found[heading] = float(np.median(numbers))
    return found


def _clear_copies(wells: Wells) -> None:
    """Clear each value that repeats one at the same position under another name, as after a join."""
    for name in _MEASUREMENTS:
        values = getattr(wells, name)
        known = np.flatnonzero(~np.isnan(values))
        groups = group_indices((*wells.surveyed[k], values[k]) for k in known)
        if copies := [known[k] for same in groups for k in same[1:]]:
            values[copies] = np.nan
            names = wells.list_names(copies)
            wells.notices.remark(f"Left out as the {name} of an earlier well at the same position: {names}.")
    wells.readings[np.isnan(wells.head)] = 0


def _row_values(rows: WellRecords[WellsSection], rejections: list[Rejection]) -> dict[str, np.ndarray]:
    """Return a number for each record, by column, and add the unusable cells to ``rejections``.

    Heads are completed from depths, and errors from weights and from the site file. A measurement that is only a bound
    is NaN, and has its limits under ``NAME_bounds``.
    """
    records, values, relative = rows.records, {}, {}
    bottoms, without_bottom = read_dry_wells(rows, read_column(rows, "ground")[0])
    rejections += without_bottom
    for name in (name for name in NUMERIC if name not in BOTTOMS):
        values[name], relative[name], unusable = read_column(rows, name)
        rejections += unusable
    signs = {name: np.array([stated_sign(record, name) for record in records], dtype="U1") for name in MEASURED}
    by_depth = np.isnan(values["head"]) & ~np.isnan(values["depth"])
    rejected = {rejection.row for rejection in rejections}
    for record in (records[k] for k in np.flatnonzero(by_depth & np.isnan(values["ground"]))):
        if record["row"] not in rejected:
            rejections.append(Rejection("unreadable", record["row"], record["name"], "it has a depth, but no ground"))
    values["head"][by_depth] = (values["ground"] - values["depth"])[by_depth]
    if by_depth.any():
        rows.notices.remark(f"A head is the ground less the depth in {count_text(int(by_depth.sum()), 'row')}.")
    for sign, opposite in zip(SIGNS, reversed(SIGNS), strict=True):  # A greater depth is a lower head.
        signs["head"][by_depth & (signs["depth"] == sign)] = opposite
    signs["head"][by_depth & (signs["depth"] == "")] = ""
    if (dry := ~np.isnan(bottoms)).any():
        values["head"][dry], signs["head"][dry] = bottoms[dry], "<"
        names = brief_list(dict.fromkeys(records[k]["name"] for k in np.flatnonzero(dry)), 200)
        rows.notices.remark(f"Dry, so the head is below the well's bottom: {names}.")
    values["head_error"] = head_errors(rows, values["head_error"], values["weight"])
    defaults = rows.options.log_transmissivity_error, rows.options.log_conductivity_error
    for name, order in (("transmissivity", defaults), ("conductivity", defaults[::-1])):
        own, log = f"{name}_error", f"log_{name}_error"
        share = np.where(relative[log], values[log], values[own] / np.where(relative[own], 1.0, values[name]))
        error = np.where(np.isnan(share), values[log], np.sqrt(np.log1p(share**2)))
        values[log] = np.nan_to_num(error, nan=next((default for default in order if default is not None), 0.0))
    for name in _MEASUREMENTS:
        bounds = values[f"{name}_bounds"] = np.where(signs[name][:, None] == SIGNS, values[name][:, None], np.nan)
        values[name][has_bound(bounds)] = np.nan
        if "censored" in rows.options.leave_out:
            bounded = [records[k] for k in np.flatnonzero(has_bound(bounds))]
            rejections += [Rejection("censored", each["row"], each["name"], "it is a bound") for each in bounded]
            bounds[:] = np.nan
    return values


def _mean_of_tests(
    values: dict[str, np.ndarray], name: str, wells: list[list[int]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the geometric mean of each well's tests, and its log's error and bounds. One test keeps its digits."""
    readings = np.log(values[name]), values[f"log_{name}_error"], np.log(values[f"{name}_bounds"])
    logs, errors, bounds = average_with_bounds(*readings, wells, distinct=True)
    largest = np.array([np.fmax.reduce(values[name][rows]) for rows in wells])
    return np.where(logs == np.log(largest), largest, np.exp(logs)), errors, bounds
