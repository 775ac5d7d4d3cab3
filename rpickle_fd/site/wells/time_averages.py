"""Averages a well's pumping rates over the intervals of time that its rows stand for."""

import re
from datetime import date
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..text import some
from .dates import days_and_period, in_period
from .headings import key_of
from .records import Record, place_of
from .rows import Rows, grouped
from .table import is_blank

#: Two ways of averaging a well's rates agree if they are within this share of each other.
SAME_MEAN = 0.1
#: The headings of the two columns of a table in which each rate has a start and an end.
_START, _END = r"start|begin|from", r"((period|date|time)_?)?(end|stop|until|to)(_?(date|time))?"


def intervals(rows: Rows, records: list[Record], dates: list[Any]) -> tuple[Array, str]:
    """Return the start and the stop of each record, which are equal outside the period, and that period in words.

    ``dates`` are the records' keys from :func:`same_dates`. Times that are not calendar dates are equally long.
    """
    keys = [key_of(heading) for heading in rows.table.header]
    ends = [index for index, key in enumerate(keys) if re.fullmatch(_END, key)]
    if ends and "date" in rows.header.columns and re.search(_START, keys[rows.header.columns["date"].index]):
        return _from_start_to_end(rows, records, ends[0]), " in the period" * (rows.options.period is not None)
    inside, period = in_period(rows, records)
    ranks = {each: rank for rank, each in enumerate(dict.fromkeys(dates))}
    spans = np.array([(ranks[each], ranks[each] + 1) for each in dates], dtype=float).reshape(-1, 2)
    for index, (days, _) in enumerate(dates):
        if days and isinstance(days[0], date):
            spans[index] = days[0].toordinal(), days[1].toordinal() + 1
    is_undated = np.array([each == (None, "") for each in dates], dtype=bool)
    if not is_undated.all():
        spans[is_undated] = spans[~is_undated].min(), spans[~is_undated].max()
    return spans * np.reshape(inside, (-1, 1)), period


def time_covered(spans: Array) -> float:
    """The length of the union of intervals."""
    starts, stops = spans[np.argsort(spans[:, 0])].T
    earlier_stops = np.concatenate([starts[:1], np.maximum.accumulate(stops)[:-1]])
    return float(np.maximum(stops - np.maximum(starts, earlier_stops), 0).sum())


def whole_time(spans: Array) -> float:
    """The time that a table stands for: from its first period to its last, or else the single days that it has."""
    spans = spans[spans[:, 0] < spans[:, 1]]  # The others are outside the period.
    return float(np.ptp(spans)) if (np.diff(spans) > 1).any() else time_covered(spans)


def is_day(key: Any) -> bool:
    """Whether a key of :func:`same_dates` is a single day or no date, and not a month, a year or a number."""
    days = key[0]
    return days is None or (isinstance(days[0], date) and days[0] == days[1])


def mean_rate(
    rows: Rows, members: list[int], dates: list[Any], spans: Array, rates: Array, combine: str | None
) -> float:
    """One well's rate, averaged over time. Several rows of one date are added or averaged, as ``combine`` says."""
    records, by_date, weights = rows.records, [], []
    for same in grouped([dates[k] for k in members]):
        own = [members[k] for k in same]
        first = records[own[0]]
        listing = f"{rows.path}: rows {some([records[k]['row'] for k in own])} are of one well, {first['name']}"
        if not is_blank(first.get("date", "")):
            own = [own[copies[0]] for copies in grouped([_beside_date(rows, records[k]) for k in own])]
        if len(own) == 1 < len(same) and combine == "sum":
            raise InputError(f"{listing}, and are equal. Delete the repeats, or add a column that names their layers")
        if len(own) > 1 and combine is None:
            raise InputError(
                f"{listing}, and no date tells them apart. Under its [[pumping]], name their date column as "
                'columns.date = "..."; or write combine = "sum" if they are pumped together, as from several layers, '
                'or "mean" if they are not'
            )
        by_date += [rates[own].sum()] if combine == "sum" else list(rates[own])
        weights += list(np.ptp(spans[own[:1] if combine == "sum" else own], axis=1))
    if combine is None and all(dates[k][0] and is_day(dates[k]) for k in members) and max(weights) == 1:
        _require_even_readings(rows, records[members[0]], spans[members, 0], rates[members])
    return float(np.average(by_date, weights=weights))


def _require_even_readings(rows: Rows, record: Record, days: Array, rates: Array) -> None:
    """Rates at single days may be readings, or each may hold until the next. The two means must agree."""
    days, day_of_row = np.unique(days, return_inverse=True)
    if len(days) < 3:
        return
    daily = np.bincount(day_of_row, rates) / np.bincount(day_of_row)
    gaps = np.diff(days)
    held = np.average(daily, weights=[*gaps, np.median(gaps)])
    if abs(held - daily.mean()) > SAME_MEAN * np.abs(daily).mean():
        raise InputError(
            f"{rows.path}: the dates of the well {record['name']} are uneven. Its mean rate is {daily.mean():.4g} if "
            f"its rows count equally, and {held:.4g} if each holds until the next. For the first, write "
            'combine = "mean" under its [[pumping]]. For the second, give the table the columns start and end, '
            'and write columns.date = "start"'
        )


def _beside_date(rows: Rows, record: Record) -> tuple[Any, ...]:
    return tuple(cell for index, cell in enumerate(record["cells"]) if index != rows.header.columns["date"].index)


def _from_start_to_end(rows: Rows, records: list[Record], column: int) -> Array:
    """An end belongs to its interval, unless the table's intervals start where others end."""
    starts, period = days_and_period(rows, records)
    ends, _ = days_and_period(rows, [each | {"date": [*each["cells"][column:], ""][0]} for each in records])
    spans = np.empty((len(records), 2))
    for index, (record, start, end) in enumerate(zip(records, starts, ends, strict=True)):
        if not (start and end and _number(start[0]) <= _number(end[1])):
            place = place_of(rows.path, record["row"], record["name"])
            raise InputError(f"{place}: its rate needs a start, and an end that is not before it")
        spans[index] = _number(start[0]), _number(end[1])
    is_inclusive = not np.isin(spans[:, 0], spans[spans[:, 0] < spans[:, 1], 1]).any()
    spans[:, 1] += is_inclusive
    if period is None:
        return spans
    return np.clip(spans, _number(period[0]), _number(period[1]) + (is_inclusive or isinstance(period[1], date)))


def _number(time: Any) -> float:
    return time.toordinal() if isinstance(time, date) else float(time)
