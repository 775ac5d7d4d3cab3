"""Reads a table of pumping wells, and gives each well one steady rate from its rows."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import brief_list, count_text
from rpickle_fd.groundwater.gis.frame import MapFrame
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.headings import PUMPING_COLUMNS, WELL_COLUMNS
from rpickle_fd.groundwater.inputs.schema import PumpingSection
from rpickle_fd.groundwater.inputs.units import TIMES, SiteUnits
from rpickle_fd.groundwater.tables.cells import read_column
from rpickle_fd.groundwater.tables.columns import WellRecords
from rpickle_fd.groundwater.tables.records import UNNAMED
from rpickle_fd.groundwater.tables.rejections import Rejection
from rpickle_fd.groundwater.tables.rows import group_by_well, read_rows
from .schedule import PumpingSchedule, read_schedule
from .time_averages import NEGLIGIBLE, mean_rate


@dataclass(eq=False)
class PumpingWell:
    """A pumping well, with its ``entry`` in the site file.

    Attributes:
        name, is_named: a well that has no name of its own gets a number.
        point: in the coordinates of the mesh.
        rate: positive where water is taken out.
        path, row: the well's table and its first row there, if it is from a table.
        rejections: the unusable cells of its rows. They matter only if the well is in the aquifer.
        gap: the share of the period in which the well has no rate.
        injection: a row of the well that has a positive rate and speaks of injection, with those words.
    """

    entry: PumpingSection
    name: str
    point: np.ndarray
    rate: float
    radius: float | None
    is_named: bool = True
    path: Path | None = None
    row: Any = None
    rejections: list[Rejection] = field(default_factory=list)
    gap: float = 0.0
    injection: tuple[Any, str] | None = None


def read_rates(inputs: InputFiles, entry: PumpingSection, frame: MapFrame, units: SiteUnits) -> list[PumpingWell]:
    """Read the file of a ``[[pumping]]``, and return its wells, each with its mean rate over the period."""
    given = {"name": entry.name, "rate": entry.rate.mean, "radius": entry.radius}
    headings = {key: value for key, value in given.items() if isinstance(value, str)}
    named = {name: False for name in WELL_COLUMNS if name not in PUMPING_COLUMNS} | entry.columns.given() | headings
    rows = read_rows(inputs, entry, named, frame, units)
    _require_convertible(rows, units)
    path, records, notices = rows.path, rows.records, rows.notices

    values = {}
    by_row: dict[Any, list[Rejection]] = defaultdict(list)
    for name in (*rows.axes, "rate", "radius"):
        values[name], _, unusable = read_column(rows, name)
        for rejection in unusable:
            by_row[rejection.row].append(replace(rejection, kind="unreadable"))
        if isinstance(given.get(name), float):
            values[name][:] = given[name]
    coordinates = np.column_stack([values[name] for name in rows.axes])
    points = frame.to_plane(coordinates, str(path), rows.crs)
    groups = group_by_well(rows, np.arange(len(records)), coordinates)
    schedule = read_schedule(rows, groups)
    rates = values["rate"]
    if "rate" in headings:
        _require_own_rates(rows)
        rates *= _month_length_factors(rows, schedule) * (-1.0 if entry.positive == "injection" else 1.0)

    # A table with one row for each well may have a day that says nothing of its rate, such as that of a permit.
    is_series = len(groups) < len(records) or schedule.step is None
    wells, idle = [], []
    for members in map(np.array, groups):
        first, rated = records[members[0]], members[~np.isnan(rates[members])]
        radius = float(np.fmax.reduce(values["radius"][members])) if entry.radius else None
        name = "" if first["name"].startswith(UNNAMED) else first["name"]
        well = PumpingWell(entry, name, points[members[0]], np.nan, radius, path=path, row=first["row"])
        well.rejections = [each for k in members[schedule.is_used[members]] for each in by_row[records[k]["row"]]]
        if len(used := rated[schedule.is_used[rated]]):
            well.rate, share = mean_rate(rows, schedule, rated, rates)
            if entry.missing == "zero" and share < 1 - NEGLIGIBLE:
                _require_intervals(rows, schedule, used)
                well.rate *= share
            well.gap = 1 - share if is_series and share < 1 - NEGLIGIBLE else 0.0
            well.injection = _find_injection(rows, used, rates)
        elif not well.rejections and (len(rated) or not schedule.is_used[members].any()):
            idle.append(first["name"])
            continue
        elif not well.rejections:
            well.rejections = [Rejection("unreadable", first["row"], first["name"], "rate is missing")]
        wells.append(well)
    if not wells:
        raise InputError(f"{path}: none of its rates is in the period")
    if is_series and "date" in rows.columns:
        period = "the period" if entry.period else "the time from the table's first date to its last"
        without = "counts as a rate of 0" if entry.missing == "zero" else "is left out of its mean"
        notices.remark(f"Each rate is its well's mean over {period}. Time in which a well has no rate {without}.")
    if left_out := int(np.sum(~schedule.is_used)):
        notices.remark(f"Left out as undated or outside the period: {count_text(left_out, 'row')}.")
    if idle:
        notices.remark(f"Left out with no rate in the period: {count_text(len(idle), 'well')}, {brief_list(idle, 20)}.")
    inputs.notices += notices.about(entry.file)
    return wells


def _require_intervals(rows: WellRecords, schedule: PumpingSchedule, members: np.ndarray) -> None:
    """Refuse a rate with no duration, since the time in which a well is idle is then unknown."""
    for record in (rows.records[k] for k in members if schedule.is_instant[k]):
        raise InputError(
            f"{rows.place(record)}: the date '{record['date']}' does not say how long "
            'its rate holds, which missing = "zero" needs. Under its [[pumping]], write interval = "day", "month" or '
            '"year", or name a column of ends as columns.end = "..."'
        )


def _month_length_factors(rows: WellRecords, schedule: PumpingSchedule) -> np.ndarray:
    """Return the factor for each rate that makes a volume "per month" that of its own calendar month."""
    unit, days = rows.columns["rate"].unit, schedule.stops - schedule.starts
    is_monthly = schedule.step is None and unit is not None and unit.time == "month"
    return np.where(is_monthly & (days >= 28) & (days <= 31), TIMES["month"][0] / TIMES["d"][0] / days.clip(1), 1.0)


def _require_convertible(rows: WellRecords, units: SiteUnits) -> None:
    """Refuse a rate that needs converting if the site file lacks its own units.

    Otherwise the unit in the heading is taken for the site's.
    """
    column = rows.columns.get("rate")
    if column and column.unit and not (units.length and units.time) and column.factor != 1:
        heading = rows.heading("rate")
        raise InputError(f"{rows.path}: to convert '{heading}', give the site's own length and time under [units]")


def _require_own_rates(rows: WellRecords) -> None:
    """Refuse a rate in a cell that is merged over rows, since it may be that of each row or of all together."""
    index = rows.columns["rate"].index
    for record in rows.records:
        number: Any = getattr(record["row"], "first", record["row"])  # A joined row has a number in each table.
        if area := rows.table.merged.get((number, index)):
            raise InputError(
                f"{rows.path}: the rate in the merged cells {area} may be that of each row or of all together. Give "
                "each row its own"
            )


def _find_injection(rows: WellRecords, members: np.ndarray, rates: np.ndarray) -> tuple[Any, str] | None:
    """Return the first row with a positive rate whose heading or cells speak of injection, and those words."""
    heading = rows.heading("rate") if "rate" in rows.columns else ""
    for record in (rows.records[k] for k in members if rates[k] > 0):
        for text in (heading, *map(str, record["cells"])):
            if "inject" in text.lower():
                return record["row"], text
    return None
