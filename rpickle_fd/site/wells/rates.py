"""A table of pumping wells: one steady rate for each, from its rows."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..gis.frame import Frame
from ..text import counted, some
from ..units import Units
from .dates import same_dates
from .faults import Fault
from .headings import OF_PUMPING, OF_WELLS
from .options import Options
from .records import UNNAMED
from .rows import Rows, read_rows
from .table import is_blank
from .time_averages import intervals, is_day, mean_rate, time_covered, whole_time

#: The keys of a ``[[pumping]]`` that are :class:`Options`.
_OPTIONS = ("layer", "tag", "tag_attribute", "crs", "encoding", "decimal", "only", "period", "date_format", "leave_out")


@dataclass(frozen=True, eq=False)
class PumpingWell:
    """``rate`` is positive where water is taken out. ``name`` is None if the well has none.

    ``point`` is in the coordinates of the mesh. The ``faults`` of its rows matter only if it is in the aquifer. It
    ``has_gap`` if it has no rate for a part of its table's time.
    """

    name: str | None
    point: Array
    rate: float
    radius: float | None
    row: Any = None
    faults: list[Fault] = field(default_factory=list)
    has_gap: bool = False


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

    dates = same_dates(rows)
    rated = [k for k, record in enumerate(records) if not is_blank(record.get("rate", 0))]
    spans = np.zeros((len(records), 2))
    spans[rated], period = intervals(rows, [records[k] for k in rated], [dates[k] for k in rated])
    outside = {records[k]["row"] for k in rated if spans[k, 0] == spans[k, 1]}
    if rated and len(outside) == len(rated):
        raise InputError(f"{path}: none of its rates is in the period")
    values, faults = {}, []
    for name in (*rows.axes, "rate", "radius"):
        values[name], _, unusable = rows.column(name)
        faults += [replace(fault, kind="unreadable") for fault in unusable if fault.row not in outside]
        if name in entry and name not in named:
            values[name][:] = entry[name]
    if "rate" in named:
        _require_own_rates(rows)
        if "positive" not in entry:
            _require_no_injection(rows, values["rate"])
        values["rate"] *= -1.0 if entry.get("positive") == "injection" else 1.0

    coordinates = np.column_stack([values[name] for name in rows.axes])
    points = frame.to_plane(coordinates, str(path), rows.crs)
    by_row: dict[Any, list[Fault]] = {}
    for fault in faults:
        by_row.setdefault(fault.row, []).append(fault)
    wells, idle = [], []
    duration = whole_time(spans[~np.isnan(values["rate"])])
    groups = rows.wells(np.arange(len(records)), coordinates)
    # A table with one row for each well may have a day that says nothing of its rate, such as that of a permit.
    is_series = len(groups) < len(records) or not all(map(is_day, dates))
    for members in groups:
        first = records[members[0]]
        current = [k for k in members if records[k]["row"] not in outside]
        known = [k for k in current if not np.isnan(values["rate"][k])]
        own_faults = [fault for k in current for fault in by_row.get(records[k]["row"], ())]
        if not known and not own_faults:
            if len(current) < len(members):
                idle.append(first["name"])
                continue
            own_faults = [Fault("unreadable", first["row"], first["name"], "rate is missing")]
        rate, share = np.nan, 1.0
        if known:
            rate = mean_rate(rows, known, dates, spans, values["rate"], entry.get("combine"))
            share = time_covered(spans[known]) / duration
            rate *= share if entry.get("missing") == "zero" else 1.0
        radius = float(np.fmax.reduce(values["radius"][members])) if "radius" in entry else None
        label = None if first["name"].startswith(UNNAMED) else first["name"]
        has_gap = is_series and share < 1
        wells.append(PumpingWell(label, points[members[0]], rate, radius, first["row"], own_faults, has_gap))
    if len(groups) < len(records) and "date" in rows.header.columns:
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


def _require_no_injection(rows: Rows, rates: Array) -> None:
    """By default a positive rate is an extraction, which the table must not contradict."""
    heading = rows.table.header[rows.header.columns["rate"].index]
    for record in (record for record, rate in zip(rows.records, rates, strict=True) if rate > 0):
        for text in (text for text in (heading, *record["cells"]) if re.search("inject", str(text), re.IGNORECASE)):
            raise InputError(
                f"{rows.path}, row {record['row']}: '{text}' says that the well injects, but a positive rate takes "
                'water out. Under its [[pumping]], write positive = "injection" or positive = "extraction". For '
                "wells of both kinds, write a [[pumping]] for each kind, and choose its rows with only"
            )
