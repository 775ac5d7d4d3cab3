"""The table of wells: names, positions and measurements, with their errors."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...groundwater.grid import Grid
from ..gis.features import has_features
from ..gis.frame import Frame, system, unit_of
from ..mesh.tracing import onto_mesh
from ..text import counted, some
from ..units import Units
from .cells import mark_of, read_column
from .columns import Header, read_header
from .faults import Fault, settle
from .headings import NUMERIC, axes_in, meanings_of
from .options import Options
from .positions import locate, system_of
from .readings import about_statuses, averaged, clear_unwanted, head_errors, screen_readings, wells_of
from .records import UNNAMED, Record, count_levels, place_of, read_records, spare_numbers, with_unit_row
from .table import GEOMETRY, Table, read_feature_table, read_table

MAX_WELLS = 5000


@dataclass(frozen=True, eq=False)
class Wells:
    """An entry for each well, in the site's ``units``, with NaN for what was not measured.

    Attributes:
        rows: the first of each well's rows in the table.
        points, surveyed: in the coordinates of the mesh. They differ for a well that was moved onto its edge.
        head_error, log_transmissivity_error, log_conductivity_error: standard deviations.
        readings: how many the head is the mean of.
        levels: how many water levels the table has, whether they are used or not.
        spare: the median of each column of numbers that is not used, by its heading.
        notes, remarks: warnings, and what else was skipped or converted.
    """

    path: Path
    names: list[str]
    rows: list[int]
    points: Array
    head: Array
    head_error: Array
    transmissivity: Array
    log_transmissivity_error: Array
    conductivity: Array
    log_conductivity_error: Array
    surveyed: Array
    readings: Array
    levels: int
    spare: dict[str, float]
    units: Units
    notes: list[str]
    remarks: list[str]

    @classmethod
    def none(cls, path: Path, units: Units) -> "Wells":
        no_points, empty = np.empty((0, 2)), np.empty(0)
        pair = empty, empty
        return cls(path, [], [], no_points, *pair, *pair, *pair, no_points, empty, 0, {}, units, [], [])

    def place(self, index: int) -> str:
        return place_of(self.path, self.rows[index], self.names[index])

    @property
    def labels(self) -> list[str]:
        """The names, with their rows where they are not unique."""
        repeated = {name for name, count in Counter(self.names).items() if count > 1}
        return [name + f" (row {row})" * (name in repeated) for name, row in zip(self.names, self.rows, strict=True)]

    def count(self, chosen: Array) -> int:
        """How many wells the ``chosen`` entries are of. Undated repeats are entries of their own."""
        return len({(_identity(self.names[k]), *self.points[k]) for k in np.flatnonzero(chosen)})


def read_wells(
    path: Path,
    *,
    units: Units | None = None,
    with_conductivity: bool = False,
    frame: Frame | None = None,
    grid: Grid | None = None,
    outline: Any = None,
    **given: Any,
) -> Wells:
    """``given`` are the :class:`Options`. With a ``grid``, the wells must be in it or in its ``outline``."""
    frame = frame or Frame()
    table, options, crs = _table(path, Options(**given))
    axes = axes_in([name for name, *_ in meanings_of(table.header, options.columns)])
    crs = system_of(path, axes, frame, crs)
    axis_unit = None if frame.crs is None else unit_of(crs or frame.crs) or "degrees"
    header = read_header(path, table, options.columns, units or Units(), with_conductivity, axis_unit)
    records = read_records(path, table, header, options.only)
    if not records:
        raise InputError(f"{path}: there are no wells below the header")
    decimal = options.decimal or mark_of(path, records, header, table.delimiter)
    period = clear_unwanted(path, records, header, options, decimal)
    if "status" in header.columns:
        about_statuses(path, records, header, table.header[header.columns["status"].index])
    values, faults = _values(path, records, header, options, decimal)

    positions = np.column_stack([values[name] for name in axes])
    points = surveyed = frame.to_plane(positions, str(path), crs)
    usable, hint = ~np.isnan(positions).any(axis=1), ""
    if grid is not None:
        points = onto_mesh(grid, outline, surveyed)
        usable, outside, hint = locate(records, positions, points, frame, grid)
        weightless = {records[k]["row"] for k in np.flatnonzero(values["weight"] == 0)}
        faults += [fault for fault in outside if fault.row not in weightless]
    header.remarks += settle(path, sorted(faults, key=lambda fault: fault.row), options.leave_out, hint)
    if not usable.any():
        raise InputError(f"{path}: every well was left out. {hint}")

    kept = np.flatnonzero(usable)
    if "date" in header.columns:
        keys = [(_identity(records[k]["name"]), *positions[k]) for k in kept]
    else:
        keys = [(k,) for k in kept]
    wells = [kept[rows].tolist() for rows in wells_of(keys)]
    if len(wells) > MAX_WELLS:
        hint = ". If they are readings, name the column of their dates" * ("date" not in header.columns)
        raise InputError(f"{path}: {len(wells)} wells are over the limit of {MAX_WELLS}{hint}")
    first = [rows[0] for rows in wells]
    header.notes += screen_readings(path, records, values["head"], values["head_error"], wells, options.outliers)
    readings = np.array([np.sum(~np.isnan(values["head"][rows])) for rows in wells])
    if readings.max() > 1 or options.period is not None:
        advice = " A period under [wells] would choose among them." * (options.period is None)
        header.remarks.append(f"Each head is the mean of its well's readings{period}.{advice}")
    names = [records[k]["name"] for k in first]
    if len(set(zip(names, *positions[first].T, strict=True))) < len(wells) / 1.5:
        header.remarks.append('Rows repeat their wells. If they are readings, name date = "..." under [wells.columns].')
    header.notes += _about_names(path, names, positions[first], table.encoding_guessed)
    return Wells(
        path,
        names,
        [records[k]["row"] for k in first],
        points[first],
        *averaged(values["head"], values["head_error"], wells),
        *_tested(values, "transmissivity", wells),
        *_tested(values, "conductivity", wells),
        surveyed=surveyed[first],
        readings=readings,
        levels=count_levels(table, header),
        spare=spare_numbers(table, header, decimal),
        units=header.units,
        notes=header.notes,
        remarks=header.remarks,
    )


def _table(path: Path, options: Options) -> tuple[Table, Options, Any]:
    """Also the options as they apply to it, and the system of its coordinates if one is stated."""
    crs = None if options.crs is None else system(options.crs, f"{path}, crs under [wells]")
    if has_features(path):
        table, stated = read_feature_table(path, options.layer)
        return table, replace(options, columns={**options.columns, **GEOMETRY}), crs or stated

    def is_header(cells: list[str]) -> bool:
        return bool(axes_in([name for name, *_ in meanings_of(cells, options.columns)]))

    named = [f"'{options.columns[name]}'" for name in ("x", "y", "longitude", "latitude") if options.columns.get(name)]
    wanted = "the columns x and y, or longitude and latitude (other headings can be named under [wells.columns])"
    table = read_table(path, is_header, " and ".join(named) or wanted, options.encoding)
    return with_unit_row(table), options, crs


def _values(
    path: Path, records: list[Record], header: Header, options: Options, decimal: str
) -> tuple[dict[str, Array], list[Fault]]:
    """A number for each row, by column. Heads and errors are complete, wherever they came from."""
    values, relative, faults = {}, {}, []
    for name in NUMERIC:
        values[name], relative[name], unusable = read_column(records, name, header, decimal)
        faults += unusable
    by_depth = np.isnan(values["head"]) & ~np.isnan(values["depth"])
    faulty = {fault.row for fault in faults}
    for record in (records[k] for k in np.flatnonzero(by_depth & np.isnan(values["ground"]))):
        if record["row"] not in faulty:
            faults.append(Fault("unreadable", record["row"], record["name"], "it has a depth, but no ground"))
    values["head"][by_depth] = (values["ground"] - values["depth"])[by_depth]
    if by_depth.any():
        header.remarks.append(f"A head is the ground less the depth in {counted(int(by_depth.sum()), 'row')}.")
    values["head_error"] = head_errors(path, values["head_error"], values["weight"], header, options)
    defaults = options.log_transmissivity_error, options.log_conductivity_error
    for name, order in (("transmissivity", defaults), ("conductivity", defaults[::-1])):
        own, log = f"{name}_error", f"log_{name}_error"
        share = np.where(relative[log], values[log], values[own] / np.where(relative[own], 1.0, values[name]))
        error = np.where(np.isnan(share), values[log], np.sqrt(np.log1p(share**2)))
        values[log] = np.nan_to_num(error, nan=next((default for default in order if default is not None), 0.0))
    return values, faults


def _identity(name: str) -> str:
    """Rows with no name are told apart by their positions alone."""
    return "" if name.startswith(UNNAMED) else name


def _tested(values: dict[str, Array], name: str, wells: list[list[int]]) -> tuple[Array, Array]:
    """The geometric mean of each well's tests, and the error of its log. A single test keeps its digits."""
    logs, errors = averaged(np.log(values[name]), values[f"log_{name}_error"], wells, distinct=True)
    largest = np.array([np.fmax.reduce(values[name][rows]) for rows in wells])
    return np.where(logs == np.log(largest), largest, np.exp(logs)), errors


def _about_names(path: Path, names: list[str], positions: Array, encoding_guessed: bool) -> list[str]:
    notes = []
    if encoding_guessed and (odd := next((name for name in names if not name.isascii()), None)):
        notes.append(
            f"{path} is not UTF-8 and was read as Windows-1252: if '{odd}' is wrong, set encoding under [wells]"
        )
    sites = Counter(name for name, *_ in set(zip(names, *positions.T, strict=True)))
    if moved := sorted(name for name, count in sites.items() if count > 1):
        notes.append(f"{path}: these names stand at more than one position, and count as several wells: {some(moved)}")
    return notes
