"""A table of pumping wells: one steady rate for each, from its rows."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..gis.frame import Frame
from ..text import counted, some
from ..units import Units
from .faults import Fault
from .headings import OF_PUMPING, OF_WELLS
from .options import Options
from .records import UNNAMED, Record
from .rows import Rows, read_rows
from .table import is_blank
from .time_averages import intervals, mean_rate, time_covered, whole_time

#: The keys of a ``[[pumping]]`` that are :class:`Options`.
_OPTIONS = ("layer", "tag", "tag_attribute", "crs", "encoding", "decimal", "only", "period", "date_format", "leave_out")


@dataclass(frozen=True, eq=False)
class PumpingWell:
    """``rate`` is positive where water is taken out. ``name`` is None if the well has none.

    ``point`` is in the coordinates of the mesh. The ``faults`` of its rows matter only if it is in the aquifer. It
    ``has_gap`` if it has no rate for a part of its table's time. ``injection`` is a row of its own that has a
    positive rate and speaks of injection, with those words.
    """

    name: str | None
    point: Array
    rate: float
    radius: float | None
    row: Any = None
    faults: list[Fault] = field(default_factory=list)
    has_gap: bool = False
    injection: tuple[Any, str] | None = None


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
    by_row = intervals(rows, rated)
    if rated and not by_row:
        raise InputError(f"{path}: none of its rates is in the period")
    outside = {record["row"] for record in rated} - by_row.keys()
    values = {}
    faults: dict[Any, list[Fault]] = defaultdict(list)
    for name in (*rows.axes, "rate", "radius"):
        values[name], _, unusable = rows.column(name)
        for fault in unusable:
            faults[fault.row].append(replace(fault, kind="unreadable"))
        if name in entry and name not in named:
            values[name][:] = entry[name]
    if "rate" in named:
        _require_own_rates(rows)
        values["rate"] *= -1.0 if entry.get("positive") == "injection" else 1.0
    usable = {k: by_row[each["row"]] for k, each in enumerate(records) if each["row"] in by_row}
    usable = {k: interval for k, interval in usable.items() if not np.isnan(values["rate"][k])}
    duration = whole_time(list(usable.values())) if usable else np.nan

    coordinates = np.column_stack([values[name] for name in rows.axes])
    points = frame.to_plane(coordinates, str(path), rows.crs)
    groups = rows.wells(np.arange(len(records)), coordinates)
    # A table with one row for each well may have a day that says nothing of its rate, such as that of a permit.
    is_series = len(groups) < len(records) or not all(each.is_day for each in usable.values())
    wells, idle = [], []
    for members in groups:
        first = records[members[0]]
        current = [k for k in members if records[k]["row"] not in outside]
        known = [k for k in members if k in usable]
        own_faults = [fault for k in current for fault in faults[records[k]["row"]]]
        if not known and not own_faults:
            if len(current) < len(members):
                idle.append(first["name"])
                continue
            own_faults = [Fault("unreadable", first["row"], first["name"], "rate is missing")]
        label = None if first["name"].startswith(UNNAMED) else first["name"]
        radius = float(np.fmax.reduce(values["radius"][members])) if "radius" in entry else None
        well = PumpingWell(label, points[members[0]], np.nan, radius, first["row"], own_faults)
        if known:
            own, times, rates = [records[k] for k in known], [usable[k] for k in known], values["rate"][known]
            share = time_covered(times) / duration
            rate = mean_rate(rows, own, times, rates, entry.get("combine"))
            rate *= share if entry.get("missing") == "zero" else 1.0
            has_gap = is_series and not math.isclose(share, 1)
            well = replace(well, rate=rate, has_gap=has_gap, injection=_called_injection(rows, own, rates))
        wells.append(well)
    if len(groups) < len(records) and "date" in rows.header.columns:
        counts = "counts" if entry.get("missing") == "zero" else "does not count"
        period = " in the period" * ("period" in entry)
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


def _called_injection(rows: Rows, records: list[Record], rates: Array) -> tuple[Any, str] | None:
    """The first row with a positive rate whose heading or cells speak of injection, and those words."""
    heading = rows.table.header[rows.header.columns["rate"].index] if "rate" in rows.header.columns else ""
    for record, rate in zip(records, rates, strict=True):
        for text in (heading, *map(str, record["cells"])):
            if rate > 0 and "inject" in text.lower():
                return record["row"], text
    return None
