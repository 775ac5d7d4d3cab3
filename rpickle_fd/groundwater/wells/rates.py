"""A table of pumping wells: one steady rate for each, from its rows."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd.groundwater.formatting import brief_list, count_text
from rpickle_fd.groundwater.gis.frame import MapFrame
from rpickle_fd.groundwater.inputs.headings import PUMPING_COLUMNS, WELL_COLUMNS
from rpickle_fd.groundwater.inputs.units import TIMES, SiteUnits
from rpickle_fd.groundwater.tables.options import Options
from rpickle_fd.groundwater.tables.records import UNNAMED
from rpickle_fd.groundwater.tables.rejections import Rejection
from rpickle_fd.groundwater.tables.rows import WellRecords, read_rows
from rpickle_fd.groundwater.tables.table import row_place
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .schedule import PumpingSchedule, read_schedule
from .time_averages import NEGLIGIBLE, mean_rate

#: The keys of a ``[[pumping]]`` that are :class:`Options`.
_OPTIONS = ("layer", "tag", "tag_attribute", "crs", "encoding", "decimal", "only", "period", "date_format", "leave_out")


@dataclass(frozen=True, eq=False)
class PumpingWell:
    """``rate`` is positive where water is taken out. ``name`` is None if the well has none.

    ``point`` is in the coordinates of the mesh. The ``rejections`` of its rows matter only if it is in the aquifer.
    ``gap`` is the share of the period in which it has no rate. ``injection`` is a row of its own that has a
    positive rate and speaks of injection, with those words.
    """

    name: str | None
    point: Array
    rate: float
    radius: float | None
    row: Any = None
    rejections: list[Rejection] = field(default_factory=list)
    gap: float = 0.0
    injection: tuple[Any, str] | None = None


def read_rates(
    path: Path, entry: dict[str, Any], positions: Any, units: SiteUnits, frame: MapFrame
) -> tuple[list[PumpingWell], WellRecords]:
    """Read the file of a ``[[pumping]]``. A ``name``, and a ``rate`` or ``radius`` that is text, are headings."""
    named = {key: entry[key] for key in ("name", "rate", "radius") if isinstance(entry.get(key), str)}
    columns = {name: False for name in WELL_COLUMNS if name not in PUMPING_COLUMNS} | entry.get("columns", {}) | named
    given = {key: entry[key] for key in _OPTIONS if key in entry}
    rows = read_rows(path, Options("[[pumping]]", columns=columns, positions=positions, **given), units, frame)
    _require_convertible(rows, units)
    records, remarks = rows.records, rows.header.remarks

    values = {}
    rejections: dict[Any, list[Rejection]] = defaultdict(list)
    for name in (*rows.axes, "rate", "radius"):
        values[name], _, unusable = rows.column(name)
        for rejection in unusable:
            rejections[rejection.row].append(replace(rejection, kind="unreadable"))
        if name in entry and name not in named:
            values[name][:] = entry[name]
    coordinates = np.column_stack([values[name] for name in rows.axes])
    points = frame.to_plane(coordinates, str(path), rows.crs)
    groups = rows.wells(np.arange(len(records)), coordinates)
    schedule = read_schedule(rows, groups, entry.get("interval"))
    rates = values["rate"]
    if "rate" in named:
        _require_own_rates(rows)
        rates *= _month_length_factors(rows, schedule) * (-1.0 if entry.get("positive") == "injection" else 1.0)

    # A table with one row for each well may have a day that says nothing of its rate, such as that of a permit.
    is_series = len(groups) < len(records) or schedule.step is None
    wells, idle = [], []
    for members in map(np.array, groups):
        first, rated = records[members[0]], members[~np.isnan(rates[members])]
        own_rejections = [
            rejection for k in members[schedule.is_used[members]] for rejection in rejections[records[k]["row"]]
        ]
        used = rated[schedule.is_used[rated]]
        if not len(used) and not own_rejections:
            if len(rated) or not schedule.is_used[members].any():
                idle.append(first["name"])
                continue
            own_rejections = [Rejection("unreadable", first["row"], first["name"], "rate is missing")]
        label = None if first["name"].startswith(UNNAMED) else first["name"]
        radius = float(np.fmax.reduce(values["radius"][members])) if "radius" in entry else None
        well = PumpingWell(label, points[members[0]], np.nan, radius, first["row"], own_rejections)
        if len(used):
            rate, share = mean_rate(rows, schedule, rated, rates, entry.get("combine"))
            if entry.get("missing") == "zero" and share < 1 - NEGLIGIBLE:
                _require_intervals(rows, schedule, used)
                rate *= share
            gap = 1 - share if is_series and share < 1 - NEGLIGIBLE else 0.0
            well = replace(well, rate=rate, gap=gap, injection=_find_injection(rows, used, rates))
        wells.append(well)
    if not wells:
        raise InputError(f"{path}: none of its rates is in the period")
    if is_series and "date" in rows.header.columns:
        period = "the period" if "period" in entry else "the time from the table's first date to its last"
        without = "counts as a rate of 0" if entry.get("missing") == "zero" else "is left out of its mean"
        remarks.append(f"Each rate is its well's mean over {period}. Time in which a well has no rate {without}.")
    if left_out := int(np.sum(~schedule.is_used)):
        remarks.append(f"Left out as undated or outside the period: {count_text(left_out, 'row')}.")
    if idle:
        remarks.append(f"Left out with no rate in the period: {count_text(len(idle), 'well')}, {brief_list(idle, 20)}.")
    return wells, rows


def _require_intervals(rows: WellRecords, schedule: PumpingSchedule, members: Array) -> None:
    """The time in which a well is idle is known only if the time of each of its rates is."""
    for record in (rows.records[k] for k in members if schedule.is_instant[k]):
        raise InputError(
            f"{row_place(rows.path, record['row'], record['name'])}: the date '{record['date']}' does not say how long "
            'its rate holds, which missing = "zero" needs. Under its [[pumping]], write interval = "day", "month" or '
            '"year", or name a column of ends as columns.end = "..."'
        )


def _month_length_factors(rows: WellRecords, schedule: PumpingSchedule) -> Array:
    """The factor for each rate that makes a volume "per month" that of its own calendar month, if it has one."""
    unit, days = rows.header.columns["rate"].unit, schedule.stops - schedule.starts
    is_monthly = schedule.step is None and unit is not None and unit.time == "month"
    return np.where(is_monthly & (days >= 28) & (days <= 31), TIMES["month"][0] / TIMES["d"][0] / days.clip(1), 1.0)


def _require_convertible(rows: WellRecords, units: SiteUnits) -> None:
    """Without a unit of time in the site file, a heading's unit is taken for the site's, if it can be that."""
    column = rows.header.columns.get("rate")
    if column and column.unit and not (units.length and units.time) and column.factor != 1:
        raise InputError(
            f"{rows.path}: to convert '{rows.table.header[column.index]}', give the site's own length and time under "
            "[units]"
        )


def _require_own_rates(rows: WellRecords) -> None:
    """A rate that is merged over rows may be that of each, or that of all together."""
    index = rows.header.columns["rate"].index
    for record in rows.records:
        number: Any = getattr(record["row"], "first", record["row"])  # A joined row has a number in each table.
        if area := rows.table.merged.get((number, index)):
            raise InputError(
                f"{rows.path}: the rate in the merged cells {area} may be that of each row or of all together. Give "
                "each row its own"
            )


def _find_injection(rows: WellRecords, members: Array, rates: Array) -> tuple[Any, str] | None:
    """The first row with a positive rate whose heading or cells speak of injection, and those words."""
    heading = rows.table.header[rows.header.columns["rate"].index] if "rate" in rows.header.columns else ""
    for record in (rows.records[k] for k in members if rates[k] > 0):
        for text in (heading, *map(str, record["cells"])):
            if "inject" in text.lower():
                return record["row"], text
    return None
