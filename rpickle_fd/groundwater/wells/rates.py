"""Reads a table of pumping wells, and gives each well one steady rate: the mean of its rows over time."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.arrays import group_indices
from rpickle_fd.groundwater.formatting import brief_list, count_text
from rpickle_fd.groundwater.gis.frame import MapFrame
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.headings import PUMPING_COLUMNS, WELL_COLUMNS
from rpickle_fd.groundwater.inputs.schema import PumpingSection
from rpickle_fd.groundwater.inputs.units import TIMES, SiteUnits
from rpickle_fd.groundwater.tables.cells import read_column
from rpickle_fd.groundwater.tables.columns import Record, WellRecords
from rpickle_fd.groundwater.tables.records import UNNAMED
from rpickle_fd.groundwater.tables.rejections import Rejection
from rpickle_fd.groundwater.tables.rows import group_by_well, read_rows
from rpickle_fd.groundwater.tables.table import is_blank
from .schedule import PumpingSchedule, read_schedule

#: Two ways of averaging a well's rates agree if they are within this share of each other.
SAME_MEAN = 0.1
#: A gap or an overlap under this share of the period is rounding, as between 23:59 and midnight.
NEGLIGIBLE = 1e-3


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


def mean_rate(
    rows: WellRecords, schedule: PumpingSchedule, members: np.ndarray, rates: np.ndarray
) -> tuple[float, float]:
    """Return a well's mean rate while it has one, and the share of the period in which it has one.

    ``members`` are the indices of its records with a rate. Rates of one date are added or averaged, as the key
    ``combine`` says.
    """
    used = members[schedule.is_used[members]]
    is_undated = np.isnan(schedule.starts[used])
    if is_undated.all():
        return _rate_of_one_date(rows, schedule, used, rates), 1.0
    first = rows.records[used[is_undated.argmax()]]
    if is_undated.any():
        raise InputError(f"{rows.path}: row {first['row']} has no date, unlike other rows of the well {first['name']}")
    used = used[np.argsort(schedule.starts[used], kind="stable")]
    dates = [used[same] for same in group_indices([(schedule.starts[k], schedule.stops[k]) for k in used])]
    by_date = np.array([_rate_of_one_date(rows, schedule, same, rates) for same in dates])
    starts, stops = (times[[same[0] for same in dates]] for times in (schedule.starts, schedule.stops))
    duration = np.ptp(schedule.period)
    if schedule.step is not None:
        if rows.options.combine != "mean":
            earlier = members[schedule.starts[members] < starts[0]]
            before = earlier[schedule.starts[earlier].argmax(keepdims=True)] if len(earlier) else earlier
            stepwise = _stepwise_mean(schedule, np.r_[schedule.starts[before], starts], np.r_[rates[before], by_date])
            _require_same_means(rows, first, by_date, stepwise)
        return float(by_date.mean()), min(len(dates) / max(round(duration / schedule.step), 1), 1.0)
    starts, stops = np.clip([starts, stops], *schedule.period)
    earlier_stops = np.r_[starts[0], np.maximum.accumulate(stops)[:-1]]
    covered = np.maximum(stops - np.maximum(starts, earlier_stops), 0).sum()
    if rows.options.combine != "mean" and (stops - starts).sum() - covered > NEGLIGIBLE * duration:
        raise InputError(
            f"{rows.path}: the times of the rows of the well {first['name']} overlap. Under its [[pumping]], write "
            'combine = "mean" to average them by their lengths, or choose among them with the key only'
        )
    return float(np.average(by_date, weights=stops - starts)), float(covered / duration)


def _rate_of_one_date(rows: WellRecords, schedule: PumpingSchedule, members: np.ndarray, rates: np.ndarray) -> float:
    """Return the sum or the mean of a well's rates for one date. A dated row that is repeated whole counts once."""
    records, rates = [rows.records[k] for k in members], rates[members]
    listing = f"{rows.path}: rows {brief_list([each['row'] for each in records])} are of one well, {records[0]['name']}"
    if not is_blank(records[0].get("date", "")):
        index = rows.columns["date"].index
        others = [(*each["cells"][:index], *each["cells"][index + 1 :]) for each in records]
        contents = zip(schedule.dates[members], others, strict=True)
        rates = rates[[copies[0] for copies in group_indices(contents)]]
    if len(rates) == 1 < len(records) and rows.options.combine == "sum":
        raise InputError(f"{listing}, and are equal. Delete the repeats, or add a column that names their layers")
    if len(rates) > 1 and rows.options.combine is None:
        raise InputError(
            f"{listing}, and no date tells them apart. Under its [[pumping]], name their date column as "
            'columns.date = "..."; or write combine = "sum" if they are pumped at the same time, as from several '
            'layers, or "mean" if they are readings of one rate'
        )
    return float(rates.sum() if rows.options.combine == "sum" else rates.mean())


def _stepwise_mean(schedule: PumpingSchedule, instants: np.ndarray, rates: np.ndarray) -> float:
    """Return the mean in the period if each rate holds until the next, and the last for the usual step."""
    lengths = np.diff(np.clip([*instants, instants[-1] + schedule.step], *schedule.period))
    return float(np.average(rates, weights=lengths) if lengths.any() else rates[-1])


def _require_same_means(rows: WellRecords, record: Record, rates: np.ndarray, stepwise: float) -> None:
    """Refuse dates so uneven that the plain mean of the ``rates`` differs from their ``stepwise`` mean."""
    if abs(stepwise - rates.mean()) > SAME_MEAN * np.abs(rates).mean():
        raise InputError(
            f"{rows.path}: the dates of the well {record['name']} are uneven. Its mean rate is {rates.mean():.4g} if "
            f"its rows count equally, and {stepwise:.4g} if each holds until the next. For the first, write "
            'combine = "mean" under its [[pumping]]. For the second, give the table a column with the end of each '
            'rate, and name it as columns.end = "..."'
        )
