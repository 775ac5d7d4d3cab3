"""A table of pumping wells: one steady rate for each, from its rows."""

from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..gis.frame import Frame
from ..text import counted, some
from ..units import Units
from .dates import in_period, same_dates
from .faults import Fault
from .headings import OF_PUMPING, OF_WELLS
from .options import Options
from .records import UNNAMED, Record
from .rows import Rows, grouped, read_rows
from .table import is_blank

#: The keys of a ``[[pumping]]`` that are :class:`Options`.
_OPTIONS = ("layer", "tag", "tag_attribute", "crs", "encoding", "decimal", "only", "period", "date_format", "leave_out")


@dataclass(frozen=True, eq=False)
class PumpingWell:
    """``rate`` is positive where water is taken out. ``name`` is None if the well has none.

    ``point`` is in the coordinates of the mesh. The ``faults`` of its rows matter only if it is in the aquifer.
    """

    name: str | None
    point: Array
    rate: float
    radius: float | None
    row: Any = None
    faults: list[Fault] = field(default_factory=list)


def read_rates(
    path: Path, entry: dict[str, Any], positions: Any, units: Units, frame: Frame
) -> tuple[list[PumpingWell], Rows]:
    """Read the file of a ``[[pumping]]``. A ``name``, and a ``rate`` or ``radius`` that is text, are headings."""
    named = {key: entry[key] for key in ("name", "rate", "radius") if isinstance(entry.get(key), str)}
    columns = {name: False for name in OF_WELLS if name not in OF_PUMPING} | entry.get("columns", {}) | named
    given = {key: entry[key] for key in _OPTIONS if key in entry}
    rows = read_rows(path, Options("[[pumping]]", columns=columns, positions=positions, **given), units, frame)
    _require_convertible(rows, units)
    records, remarks = rows.records, rows.header.remarks

    rated = [record for record in records if not is_blank(record.get("rate", 0))]
    inside, period = in_period(rows, rated)
    outside = {record["row"] for record, kept in zip(rated, inside, strict=True) if not kept}
    values, faults = {}, []
    for name in (*rows.axes, "rate", "radius"):
        values[name], _, unusable = rows.column(name)
        faults += [replace(fault, kind="unreadable") for fault in unusable if fault.row not in outside]
        if name in entry and name not in named:
            values[name][:] = entry[name]
    if "rate" in named:
        _require_own_rates(rows)
        values["rate"] *= -1.0 if entry.get("positive") == "injection" else 1.0

    coordinates = np.column_stack([values[name] for name in rows.axes])
    points = frame.to_plane(coordinates, str(path), rows.crs)
    by_row: dict[Any, list[Fault]] = {}
    for fault in faults:
        by_row.setdefault(fault.row, []).append(fault)
    wells, idle = [], []
    dates = same_dates(rows)
    rated_dates = {dates[k] for k in np.flatnonzero(~np.isnan(values["rate"])) if records[k]["row"] not in outside}
    spans = {}
    for members in rows.wells(np.arange(len(records)), coordinates):
        first = records[members[0]]
        current = [k for k in members if records[k]["row"] not in outside]
        known = [k for k in current if not np.isnan(values["rate"][k])]
        own_faults = [fault for k in current for fault in by_row.get(records[k]["row"], ())]
        if not known and not own_faults:
            if len(current) < len(members):
                idle.append(first["name"])
                continue
            own_faults = [Fault("unreadable", first["row"], first["name"], "rate is missing")]
        by_date = _rates_by_date(rows, known, dates, values["rate"], entry.get("combine"))
        count = len(rated_dates) if entry.get("missing") == "zero" else len(by_date)
        rate = sum(by_date) / count if known else np.nan
        spans[first["name"]] = [dates[k][0] for k in known if _is_month_or_year(dates[k][0])]
        radius = float(np.fmax.reduce(values["radius"][members])) if "radius" in entry else None
        label = None if first["name"].startswith(UNNAMED) else first["name"]
        wells.append(PumpingWell(label, points[members[0]], rate, radius, first["row"], own_faults))
    if "missing" not in entry:
        _require_common_time(path, {name: span for name, span in spans.items() if span})
    if len(wells) + len(idle) < len(records) and "date" in rows.header.columns:
        counts = "counts" if entry.get("missing") == "zero" else "does not count"
        remarks.append(f"Each rate is the mean of its well's rows{period}. A date with no rate {counts} as 0.")
    if idle:
        remarks.append(f"Left out with no rate in the period: {counted(len(idle), 'well')}, {some(idle, 20)}.")
    return wells, rows


def _require_convertible(rows: Rows, units: Units) -> None:
    """Without a unit of time in the site file, a heading's unit is taken for the site's, if it can be that."""
    column = rows.header.columns.get("rate")
    if column and column.unit and not (units.length and units.time) and column.factor != 1:
        raise InputError(
            f"{rows.path}: to convert '{rows.table.header[column.index]}', give the site's own length and time under "
            "[units]"
        )


def _require_own_rates(rows: Rows) -> None:
    """A rate that is merged over rows may be that of each, or that of all together."""
    index = rows.header.columns["rate"].index
    for record in rows.records:
        number: Any = getattr(record["row"], "first", record["row"])  # A joined row has a number in each table.
        if area := rows.table.merged.get((number, index)):
            raise InputError(
                f"{rows.path}: the rate in the merged cells {area} may be that of each row or of all together. Give "
                "each row its own"
            )


def _is_month_or_year(days: Any) -> bool:
    """Whether a rate with this date is that of a period, and not a spot reading."""
    return days is not None and (not isinstance(days[0], date) or days[0] != days[1])


def _require_common_time(path: Path, periods: dict[str, list[Any]]) -> None:
    """Refuse two wells whose ``periods`` do not overlap. If one replaced the other, both means would count."""
    if not periods:
        return
    earlier = min(periods, key=lambda name: max(periods[name]))
    later = max(periods, key=lambda name: min(periods[name]))
    if max(periods[earlier]) < min(periods[later]):
        raise InputError(
            f"{path}: the rates of the well {earlier} end before those of {later} begin. Under its [[pumping]], write "
            'missing = "zero" if a well with no rate stood still, or missing = "mean" if it pumped as usual'
        )


def _rates_by_date(rows: Rows, members: list[int], dates: list[Any], rates: Array, combine: str | None) -> list[float]:
    """One well's rate at each of its dates. Several rows of one date are added or averaged, as ``combine`` says."""
    records, by_date = rows.records, []
    for same in grouped([dates[k] for k in members]):
        own = [members[k] for k in same]
        first = records[own[0]]
        if not is_blank(first.get("date", "")):
            own = [own[copies[0]] for copies in grouped([_beside_date(rows, records[k]) for k in own])]
        if len(own) > 1 and combine is None:
            raise InputError(
                f"{rows.path}: rows {some([records[k]['row'] for k in own])} are of one well, {first['name']}, and no "
                'date tells them apart. Under its [[pumping]], name their date column as columns.date = "..."; or '
                'write combine = "sum" if they are pumped together, as from several layers, or "mean" if they are not'
            )
        by_date.append(float(rates[own].sum() if combine == "sum" else rates[own].mean()))
    return by_date


def _beside_date(rows: Rows, record: Record) -> tuple[Any, ...]:
    return tuple(cell for index, cell in enumerate(record["cells"]) if index != rows.header.columns["date"].index)
