"""Averages a well's pumping rates over the intervals of time that its rows stand for."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..text import some
from .dates import Days, days_and_period, same_dates, with_times_of_day
from .headings import key_of
from .records import Record, place_of
from .rows import Rows, grouped
from .table import is_blank

#: Two ways of averaging a well's rates agree if they are within this share of each other.
SAME_MEAN = 0.1
#: The headings of the two columns of a table in which each rate has a start and an end.
_START, _END = r"start|begin|from", r"((period|date|time)_?)?(end|stop|until|to)(_?(date|time))?"


@dataclass(frozen=True)
class Interval:
    """The part of the period that a row's rate stands for, in days. Other times than calendar dates have length 1.

    Attributes:
        key: equal for rows with the same date.
        instant: the row's day or plain number, if the table does not say how long its rate holds.
        is_day: whether the row has a single day or no date, and not a month, a year or a number.
    """

    start: float
    stop: float
    key: Any
    instant: float | None = None
    is_day: bool = False


def intervals(rows: Rows, records: list[Record]) -> dict[Any, Interval]:
    """The interval of each record that has time in the period, by its row."""
    keys = [key_of(heading) for heading in rows.table.header]
    ends = [index for index, key in enumerate(keys) if re.fullmatch(_END, key)]
    if ends and "date" in rows.header.columns and re.search(_START, keys[rows.header.columns["date"].index]):
        return _from_start_to_end(rows, records, ends[0])
    return _from_dates(rows, records)


def time_covered(intervals: list[Interval]) -> float:
    """The length of their union."""
    starts, stops = np.array(sorted((each.start, each.stop) for each in intervals)).T
    earlier_stops = np.concatenate([starts[:1], np.maximum.accumulate(stops)[:-1]])
    return float(np.maximum(stops - np.maximum(starts, earlier_stops), 0).sum())


def whole_time(intervals: list[Interval]) -> float:
    """The time that a table stands for: from its first interval to its last, or else the instants that it has."""
    if all(each.is_day or each.instant is not None for each in intervals):
        return time_covered(intervals)
    return max(each.stop for each in intervals) - min(each.start for each in intervals)


def mean_rate(rows: Rows, records: list[Record], intervals: list[Interval], rates: Array, combine: str | None) -> float:
    """One well's rate, averaged over time. Several rows of one date are added or averaged, as ``combine`` says."""
    by_date = grouped([each.key for each in intervals])
    combined = [_rate_of_one_date(rows, [records[k] for k in same], rates[same], combine) for same in by_date]
    distinct = [intervals[same[0]] for same in by_date]
    if combine is None and all(each.instant is not None for each in distinct):
        _require_even_readings(rows, records[0], np.array([each.instant for each in distinct]), np.array(combined))
    if combine != "mean":
        _require_no_overlap(rows, records[0], distinct)
    return float(np.average(combined, weights=[each.stop - each.start for each in distinct]))


def _rate_of_one_date(rows: Rows, records: list[Record], rates: Array, combine: str | None) -> float:
    """A dated row that is repeated whole counts once."""
    listing = f"{rows.path}: rows {some([each['row'] for each in records])} are of one well, {records[0]['name']}"
    if not is_blank(records[0].get("date", "")):
        rates = rates[[copies[0] for copies in grouped([_beside_date(rows, each) for each in records])]]
    if len(rates) == 1 < len(records) and combine == "sum":
        raise InputError(f"{listing}, and are equal. Delete the repeats, or add a column that names their layers")
    if len(rates) > 1 and combine is None:
        raise InputError(
            f"{listing}, and no date tells them apart. Under its [[pumping]], name their date column as "
            'columns.date = "..."; or write combine = "sum" if they are pumped together, as from several layers, '
            'or "mean" if they are not'
        )
    return float(rates.sum() if combine == "sum" else rates.mean())


def _beside_date(rows: Rows, record: Record) -> tuple[Any, ...]:
    return tuple(cell for index, cell in enumerate(record["cells"]) if index != rows.header.columns["date"].index)


def _require_even_readings(rows: Rows, record: Record, instants: Array, rates: Array) -> None:
    """Rates at instants may be readings, or each may hold until the next. The two means must agree."""
    instants, instant_of_rate = np.unique(instants, return_inverse=True)
    if len(instants) < 3:
        return
    rates = np.bincount(instant_of_rate, rates) / np.bincount(instant_of_rate)
    gaps = np.diff(instants)
    held = np.average(rates, weights=[*gaps, np.median(gaps)])
    if abs(held - rates.mean()) > SAME_MEAN * np.abs(rates).mean():
        raise InputError(
            f"{rows.path}: the dates of the well {record['name']} are uneven. Its mean rate is {rates.mean():.4g} if "
            f"its rows count equally, and {held:.4g} if each holds until the next. For the first, write "
            'combine = "mean" under its [[pumping]]. For the second, give the table the columns start and end, '
            'and write columns.date = "start"'
        )


def _require_no_overlap(rows: Rows, record: Record, intervals: list[Interval]) -> None:
    """Such rows may be pumped together, or one may be the mean of the others."""
    lasting = [each for each in intervals if each.instant is None]
    if lasting and time_covered(lasting) < (1 - 1e-9) * sum(each.stop - each.start for each in lasting):
        raise InputError(
            f"{rows.path}: the times of the rows of the well {record['name']} overlap. Under its [[pumping]], write "
            'combine = "mean" to average them by their lengths, or keep one kind of row with only'
        )


def _from_dates(rows: Rows, records: list[Record]) -> dict[Any, Interval]:
    """Without a period, a row with no date stands for the time of all the others. With one, it is left out."""
    if rows.options.period is None:
        keys, period = same_dates(rows, records), None
    else:
        all_days, period = days_and_period(rows, records)
        keys = with_times_of_day(records, all_days)
    inside = {
        record["row"]: key
        for record, key in zip(records, keys, strict=True)
        if period is None or (key[0] and period[0] <= key[0][1] and key[0][0] <= period[1])
    }
    undated = (None, "")
    distinct = dict.fromkeys(key for key in inside.values() if key != undated)
    by_key = {key: _interval(key, rank, period) for rank, key in enumerate(distinct)}
    start = min((each.start for each in by_key.values()), default=0)
    stop = max((each.stop for each in by_key.values()), default=1)
    by_key[undated] = Interval(start, stop, undated, is_day=True)
    return {row: by_key[key] for row, key in inside.items()}


def _interval(key: tuple[Days | None, str], rank: int, period: Days | None) -> Interval:
    """``key`` is one of :func:`same_dates`, and ``rank`` its place among the distinct ones."""
    days = key[0]
    if days is None:
        return Interval(rank, rank + 1, key, is_day=True)
    if not isinstance(days[0], date):
        return Interval(rank, rank + 1, key, instant=days[0])
    first, last = days if period is None else (max(days[0], period[0]), min(days[1], period[1]))
    is_day = days[0] == days[1]
    return Interval(first.toordinal(), last.toordinal() + 1, key, first.toordinal() if is_day else None, is_day)


def _from_start_to_end(rows: Rows, records: list[Record], column: int) -> dict[Any, Interval]:
    """An end belongs to its interval, unless more of the table's intervals start at an end than just after one."""
    starts, period = days_and_period(rows, records)
    ends, _ = days_and_period(rows, [each | {"date": [*each["cells"][column:], ""][0]} for each in records])
    spans = np.empty((len(records), 2))
    for index, (record, start, end) in enumerate(zip(records, starts, ends, strict=True)):
        if not (start and end and _number(start[0]) <= _number(end[1])):
            place = place_of(rows.path, record["row"], record["name"])
            raise InputError(f"{place}: its rate needs a start, and an end that is not before it")
        spans[index] = _number(start[0]), _number(end[1])
    at_an_end = np.isin(spans[:, 0], spans[spans[:, 0] < spans[:, 1], 1]).sum()
    after_an_end = np.isin(spans[:, 0], spans[:, 1] + 1).sum()
    is_inclusive = bool(at_an_end <= after_an_end)
    spans[:, 1] += is_inclusive
    cut = spans
    if period is not None:
        cut = np.clip(spans, _number(period[0]), _number(period[1]) + (is_inclusive or isinstance(period[1], date)))
    return {
        record["row"]: Interval(start, stop, tuple(whole))
        for record, whole, (start, stop) in zip(records, spans, cut, strict=True)
        if start < stop
    }


def _number(time: Any) -> float:
    return time.toordinal() if isinstance(time, date) else float(time)
