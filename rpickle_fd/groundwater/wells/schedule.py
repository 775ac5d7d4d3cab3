"""Works out when each rate in a table of pumping wells applies."""

import calendar
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.inputs.headings import heading_key
from rpickle_fd.groundwater.inputs.schema import PumpingSection
from rpickle_fd.groundwater.tables.columns import Record, WellRecords
from rpickle_fd.groundwater.tables.dates import Days, days_and_period, time_of_day
from rpickle_fd.groundwater.tables.table import is_blank, is_number

#: An end that has not come yet, like a blank one: a word such as "present", or the fill value 9999-12-31.
_OPEN_END = r"(?i)present|current|ongoing|open|now|today|active|.*\b9999\b.*"
_START = "start|begin|from"
_MONTH_HEADING = "month|mon|mo|monat|maand|mois|mes"
#: Numbers that stand for intervals: years, and months such as 202103.
_YEAR = r"(18|19|20|21)\d\d"
_MONTH = rf"{_YEAR}(0[1-9]|1[0-2])"
#: A column is tested for ends of intervals in this many rows.
TESTED_ROWS = 200


@dataclass(frozen=True, eq=False)
class PumpingSchedule:
    """The time of each record, in days if the table has calendar dates and else in its own numbers.

    Attributes:
        dates: the date of each record as it is written, before an ``interval`` widens it.
        starts, stops: the interval of each record, or NaN if it has no date.
        period: the interval over which rates are averaged: the site file's, or else that of all the records.
        is_used: whether a record has time in the period. Without a period, one with a blank date has too.
        is_instant: whether a record has a single day or number, and nothing says how long its rate holds.
        step: the usual time between a well's readings, if the dates are instants and not intervals.
    """

    dates: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    period: tuple[float, float]
    is_used: np.ndarray
    is_instant: np.ndarray
    step: float | None = None


def read_schedule(rows: WellRecords[PumpingSection], wells: list[list[int]]) -> PumpingSchedule:
    """Return the times of the records. ``wells`` has the indices of each well's records.

    If the site file gives an ``interval``, each date stands for the whole interval that it is in.
    """
    records, end, interval = rows.records, rows.columns.get("end"), rows.options.interval
    if end is None and "end" not in rows.named:
        _require_no_unread_end(rows)
    cells = _date_cells(rows)
    try:
        days, period = _parse_starts_and_ends(rows, records, cells, [each["end"] for each in records if end])
    except InputError:
        if end or interval or rows.options.period or len(wells) < len(records):
            raise
        cells = [""] * len(records)  # Each well has one rate, so their dates are of no use.
        days, period = [None] * len(records), None
    days, end_days = days[: len(records)], days[len(records) :]
    dates = starts = _day_numbers(days, cells, 0)
    if interval and not end:
        days = [each and _widen_to_interval(each, interval) for each in days]
        starts = np.floor(_day_numbers(days, cells, 0))
    is_instant = np.array([each is not None and not each[0] < each[1] for each in days])
    is_instant &= not (end or interval or _all_match(_YEAR, cells))
    step = None
    if end:
        stops, past_the_end = _stops_at_ends(rows, starts, end_days, period)
    elif not is_instant[~np.isnan(starts)].all():
        stops, past_the_end = _day_numbers(days, cells, 1) // 1 + 1, 1.0
    else:
        step = _usual_step(starts, wells)
        stops, past_the_end = starts + step, step
    if period is None:
        is_used = ~np.isnan(starts) | np.array([is_blank(cell) for cell in cells])
        extent = np.fmin.reduce(starts), np.fmax.reduce(stops)
        return PumpingSchedule(dates, starts, stops, extent, is_used, is_instant, step)
    first, last = _day_number(period[0]), _day_number(period[1]) + (1 if isinstance(period[1], date) else past_the_end)
    if step is None:
        is_used = np.maximum(starts, first) < np.minimum(stops, last)
    else:
        is_used = np.array([each is not None and period[0] <= each[0] and each[1] <= period[1] for each in days])
    return PumpingSchedule(dates, starts, stops, (first, last), is_used, is_instant, step)


def _date_cells(rows: WellRecords) -> list[Any]:
    """Return the date of each record. A year is joined to its month, if the table has a column of months."""
    cells = [record.get("date", "") for record in rows.records]
    months = [k for k, heading in enumerate(rows.table.header) if re.fullmatch(_MONTH_HEADING, heading_key(heading))]
    if months and _all_match(_YEAR, cells):
        own = [str(record["cells"][months[0]]) for record in rows.records]
        pairs = zip(cells, own, strict=True)
        return [f"{year}-{month}" if month and not is_blank(year) else year for year, month in pairs]
    filled = {str(cell) for cell in cells if not is_blank(cell)}
    if len(filled) > 1 and _all_match(r"\d{4}-\d\d", cells) and all(int(at[2:4]) + 1 == int(at[5:]) for at in filled):
        raise InputError(
            f"{rows.path}: dates such as '{min(filled)}' may be months or water years. Give the table columns with the "
            'first and the last day of each rate, and name them as columns = { date = "...", end = "..." }'
        )
    return cells


def _widen_to_interval(days: Days, interval: str) -> Days:
    """Return the whole month or year that ``days`` are in. A plain number stays, and stands for a length of 1."""
    first, last = days
    if interval == "day" or not isinstance(first, date):
        return days
    if interval == "year":
        return date(first.year, 1, 1), date(last.year, 12, 31)
    return first.replace(day=1), last.replace(day=calendar.monthrange(last.year, last.month)[1])


def _parse_starts_and_ends(
    rows: WellRecords, records: list[Record], starts: list[Any], ends: list[Any]
) -> tuple[list[Days | None], Any]:
    """Return the days of the ``starts`` and then of the ``ends``, all read in one format, and the period."""
    cells = [*starts, *("" if _is_open(cell) else cell for cell in ends)]
    dated = [{**record, "date": cell} for record, cell in zip(records * 2, cells, strict=False)]
    return days_and_period(rows, dated, _all_match(f"{_MONTH}|{_YEAR}" if ends else _MONTH, cells))


def _is_open(end: Any) -> bool:
    """Return whether the cell of an end says that the interval has not ended."""
    return is_blank(end) or re.fullmatch(_OPEN_END, str(end)) is not None


def _all_match(pattern: str, cells: list[Any]) -> bool:
    """Return whether some ``cells`` are filled, and all of those match the ``pattern``."""
    filled = {str(cell) for cell in cells if not is_blank(cell)}
    return bool(filled) and all(re.fullmatch(pattern, cell) for cell in filled)


def _day_numbers(days: list[Days | None], cells: list[Any], side: int) -> np.ndarray:
    """Return the first (``side`` 0) or last day of each date as a number, with the time of day in its cell."""
    times = np.full(len(days), np.nan)
    for index, (each, cell) in enumerate(zip(days, cells, strict=True)):
        if each is not None:
            times[index] = each[side].toordinal() + time_of_day(cell) if isinstance(each[0], date) else each[0]
    return times


def _day_number(time: Any) -> float:
    """Return a date as a count of days. A plain number stays as it is."""
    return time.toordinal() if isinstance(time, date) else float(time)


def _usual_step(instants: np.ndarray, wells: list[list[int]]) -> float:
    """Return the median time between two dates of a well, or else between two dates of the table."""
    for groups in (wells, [np.arange(len(instants))]):
        gaps = np.concatenate([np.diff(np.unique(instants[members])) for members in groups])
        if np.isfinite(gaps).any():
            return float(np.nanmedian(gaps))
    return 1.0


def _stops_at_ends(
    rows: WellRecords, starts: np.ndarray, days: list[Days | None], period: Any
) -> tuple[np.ndarray, float]:
    """Return where each interval stops, and what was added to its end for that: 1 if ends are inclusive, else 0.

    Ends are inclusive if more intervals start just after an end than at one. In a tie, whole days are inclusive. A row
    with a time of day stops at its end, and a row that starts and ends on one day lasts that day.
    """
    ends = _day_numbers(days, [record["end"] for record in rows.records], 1)
    ends[[_is_open(record["end"]) for record in rows.records]] = np.inf
    after_an_end = np.isin(starts, ends + 1).sum() + np.sum(starts == ends)
    at_an_end = np.isin(starts, ends[starts < ends]).sum()
    are_days = any(each and isinstance(each[0], date) for each in days)
    added = float(after_an_end >= at_an_end if are_days else after_an_end > at_an_end)
    is_whole = (starts == np.floor(starts)) & (ends == np.floor(ends))
    stops = ends + is_whole * np.maximum(added, starts == ends)
    for record, start, stop in zip(rows.records, starts, stops, strict=True):
        place = rows.place(record)
        if not start < stop and not is_blank(record.get("rate", 0)):
            raise InputError(f"{place}: its rate needs a start, and an end that is after it")
        if stop == np.inf and start < stop and period is None:
            raise InputError(f"{place}: its rate has no end. Under its [[pumping]], give the period to average over")
    return np.where(np.isnan(starts), np.nan, stops), added


def _require_no_unread_end(rows: WellRecords) -> None:
    """Refuse a table with a column of dates that could end the intervals which its other dates start."""
    headings, columns = rows.table.header, rows.columns
    unused = rows.unused
    named_start = [index for index in unused if re.search(_START, headings[index].lower())]
    for start in [columns["date"].index] if "date" in columns else named_start:
        for end in (index for index in unused if _could_end(rows, start, index)):
            raise InputError(
                f"{rows.path}: each rate may hold from '{headings[start]}' to '{headings[end]}'. Under its "
                f'[[pumping]], write columns = {{ date = "{headings[start]}", end = "{headings[end]}" }} if so, '
                "or else columns.end = false"
            )


def _could_end(rows: WellRecords, start: int, end: int) -> bool:
    """Return whether the columns ``start`` and ``end`` both have dates, of which those in ``end`` are later.

    Any column may have plain numbers, so those count only after a date column that is headed as a start.
    """
    records = rows.records[:TESTED_ROWS]
    starts, ends = ([record["cells"][index] for record in records] for index in (start, end))
    if any(map(is_number, starts)) != any(map(is_number, ends)):
        return False
    with suppress(InputError):
        days, _ = _parse_starts_and_ends(rows, records, starts, ends)
        are_calendar = any(each and isinstance(each[0], date) for each in days)
        is_start = "date" in rows.columns and re.search(_START, rows.table.header[start].lower())
        first, last = _day_numbers(days, starts + ends, 0).reshape(2, -1)
        return bool((are_calendar or is_start) and (first < last).any() and not (first > last).any())
    return False
