"""A table of pumping wells: one steady rate for each, from its rows."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..gis.frame import Frame
from ..text import counted, some
from ..units import Units
from .dates import in_period
from .faults import Fault
from .headings import OF_PUMPING, OF_WELLS
from .options import Options
from .records import UNNAMED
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
        values["rate"] *= _sign(path, entry, values["rate"])

    coordinates = np.column_stack([values[name] for name in rows.axes])
    points = frame.to_plane(coordinates, str(path), rows.crs)
    by_row: dict[Any, list[Fault]] = {}
    for fault in faults:
        by_row.setdefault(fault.row, []).append(fault)
    wells, idle = [], []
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
        rate = _mean_rate(rows, known, values["rate"], entry.get("combine")) if known else np.nan
        radius = float(np.fmax.reduce(values["radius"][members])) if "radius" in entry else None
        label = None if first["name"].startswith(UNNAMED) else first["name"]
        wells.append(PumpingWell(label, points[members[0]], rate, radius, first["row"], own_faults))
    if len(wells) + len(idle) < len(records) and "date" in rows.header.columns:
        remarks.append(f"Each rate is the mean of its well's rows{period}. A date with no rate does not count as 0.")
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


def _sign(path: Path, entry: dict[str, Any], rates: Array) -> float:
    """The factor that makes extraction positive."""
    if "positive" not in entry and (rates < 0).any() and not (rates > 0).any():
        raise InputError(
            f"{path}: no rate is positive. If negative rates take water out, as in MODFLOW, write positive = "
            '"injection" under its [[pumping]]. If these wells all inject, write positive = "extraction"'
        )
    return -1.0 if entry.get("positive") == "injection" else 1.0


def _mean_rate(rows: Rows, members: list[int], rates: Array, combine: str | None) -> float:
    """Average one well's rates over its dates. Several rows of one date are added or averaged, as ``combine`` says."""
    records, by_date = rows.records, []
    for same in grouped([records[k].get("date", "") for k in members]):
        own = [members[k] for k in same]
        first = records[own[0]]
        are_copies = not is_blank(first.get("date", "")) and all(records[k]["cells"] == first["cells"] for k in own)
        if len(own) > 1 and combine is None and not are_copies:
            raise InputError(
                f"{rows.path}: rows {some([records[k]['row'] for k in own])} are of one well, {first['name']}, and no "
                'date tells them apart. Under its [[pumping]], name their date column as columns.date = "..."; or '
                'write combine = "sum" if they are pumped together, as from several layers, or "mean" if they are not'
            )
        by_date.append(rates[own].sum() if combine == "sum" else rates[own].mean())
    return float(np.mean(by_date))
