"""Reads the dates of readings, and finds those in a period. What is ambiguous is refused."""

import calendar
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import count_text
from .columns import Record, WellRecords
from .table import is_blank, parse_number

#: The first and the last day that a date may mean, as 2021-03 does a month. Times that are plain numbers stay so.
Days = tuple[Any, Any]
_CLOCK = r"(?:[ T]+\d\d?:\d\d.*)?"
_SERIAL = r"\d{5}([.,]\d+)?"
#: A number is taken for a year if its hundreds are one of these.
_CENTURIES = (18, 19, 20)
_IN_WORKBOOKS = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def in_period(rows: WellRecords, records: list[Record]) -> tuple[list[bool], str]:
    """Return whether each record is in the period, and that period in words. With no period, all records are."""
    if rows.options.period is None:
        with suppress(InputError):
            return [True] * len(records), _date_range_text(_parse_dates(rows, records, False))
        return [True] * len(records), ""
    days, period = days_and_period(rows, records)
    assert period is not None
    start, stop = period
    inside = [each is not None and start <= each[0] and each[1] <= stop for each in days]
    if records and not any(inside):
        raise InputError(
            f"{rows.path}: of its {count_text(len(records), 'reading')}{_date_range_text(days)}, none is in the period "
            f"{start} to {stop}"
        )
    return inside, f" from {start} to {stop}"


def days_and_period(
    rows: WellRecords, records: list[Record], as_dates: bool = False
) -> tuple[list[Days | None], Days | None]:
    """Return the date of each record, and the site file's period: all as calendar days, or all as plain numbers.

    With ``as_dates``, numbers such as 2021 are calendar dates.
    """
    period, lenient = rows.options.period, "unreadable" in rows.options.leave_out
    if period is None:
        return _parse_dates(rows, records, as_dates, lenient), None
    if "date" not in rows.columns:
        remedy = f'name their column under {rows.options.heading}, as columns.date = "..."'
        raise InputError(f"{rows.path}: a period needs dates: {remedy}")
    numeric = all(isinstance(end, int | float) for end in period)
    as_dates = as_dates or not numeric or _are_years_of_serials(period, records)
    days = _parse_dates(rows, records, as_dates, lenient)
    plain = numeric and not any(each and isinstance(each[0], date) for each in days)
    ends: list[Days | None] = [(end, end) if plain else _parse_year_first(str(end)) for end in period]
    if plain and isinstance(period[1], int) and all(each[0] // 100 in _CENTURIES for each in days if each):
        days = [each and (each[0], int(each[1])) for each in days]  # 2021.75 is in the year 2021.
    if ends[0] is None or ends[1] is None or ends[0][0] > ends[1][1]:
        raise InputError(f"{rows.path}: its period must be two dates in order, as in [2021-01-01, 2021-12-31]")
    return days, (ends[0][0], ends[1][1])


def date_keys(rows: WellRecords) -> list[tuple[Any, Any]]:
    """Return a key for each record that is equal for equal dates, however spelt. Other text is its own key."""
    cells = [record.get("date", "") for record in rows.records]
    with suppress(InputError):
        return list(zip(_parse_dates(rows, rows.records, False), map(time_of_day, cells), strict=True))
    return [(None, "" if is_blank(cell) else str(cell)) for cell in cells]


def time_of_day(cell: Any) -> float:
    """Return a date's clock time as a share of the day, or the fraction of a spreadsheet's serial date."""
    if re.fullmatch(_SERIAL, str(cell)):
        return float(str(cell).replace(",", ".")) % 1
    clock = re.search(r"(\d\d?):(\d\d)(?::(\d\d))?\s*([ap]m)?", str(cell).lower())
    if clock is None:
        return 0.0
    hours = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
    return (hours + int(clock[2]) / 60 + int(clock[3] or 0) / 3600) / 24


def _are_years_of_serials(period: Sequence[Any], records: list[Record]) -> bool:
    """Return whether the ``period`` is two years, and the records' dates are a spreadsheet's serial numbers."""
    cells = (str(record["date"]) for record in records if not is_blank(record["date"]))
    return all(end // 100 in _CENTURIES for end in period) and all(re.fullmatch(_SERIAL, cell) for cell in cells)


def _date_range_text(days: Sequence[Days | None]) -> str:
    """Return " from FIRST to LAST" for the dates that are known, or "" if there are none."""
    known = [each for each in days if each]
    return f" from {min(each[0] for each in known)} to {max(each[1] for each in known)}" if known else ""


def _parse_dates(rows: WellRecords, records: list[Record], as_dates: bool, lenient: bool = False) -> list[Days | None]:
    """Return the days that each record's date may mean, with the order of day and month that fits them all.

    A date is None where its cell is blank; and if ``lenient``, where a few cells cannot be read. Plain numbers stay
    numbers unless they are wanted ``as_dates``.
    """
    form, decimal = rows.options.date_format, rows.decimals.get("date", rows.options.decimal or ".")
    first = {record["date"]: record for record in reversed(records) if not is_blank(record.get("date", ""))}
    if not first:
        return [None] * len(records)
    numbers = {cell: parse_number(cell, decimal) for cell in first}
    are_plain = None not in numbers.values() and not any(re.fullmatch(r"\d{8}", str(cell)) for cell in first)
    if are_plain and not (as_dates or form):
        return [None if is_blank(each["date"]) else (_shortest(numbers[each["date"]]),) * 2 for each in records]
    epoch = rows.table.epoch
    orders = [{cell: _parse_date(str(cell), form, day_first, epoch) for cell in first} for day_first in (True, False)]
    best, other = sorted(orders, key=lambda order: list(order.values()).count(None))
    unread = [cell for cell in reversed(first) if best[cell] is None]
    if unread and not (lenient and all(other[cell] is None for cell in unread) and 2 * len(unread) < len(first)):
        cell, problem = unread[0], "cannot be read"
    elif best != other and list(other.values()).count(None) == len(unread):
        cell = next(cell for cell in first if best[cell] != other[cell])
        problem = "could have its day or its month first"
    else:
        return [best.get(record["date"]) for record in records]
    otherwise = ', or leave_out = ["unreadable"] if it is no date' * bool(unread and not lenient)
    raise InputError(
        f"{rows.place(first[cell])}: the date '{cell}' {problem}. Under "
        f'{rows.options.heading}, say how dates are written, as in date_format = "%d/%m/%Y"{otherwise}'
    )


def _shortest(number: Any) -> Any:
    """Return a whole number as an int."""
    return int(number) if number == int(number) else number


def _parse_date(text: str, form: str | None, day_first: bool, epoch: date) -> Days | None:
    """Return the days that one date may mean, or None. ``form`` is the site file's ``date_format``, if any."""
    with suppress(ValueError, re.error):
        if form is not None and not re.fullmatch(_IN_WORKBOOKS, text):
            return _parse_with_format(text, form)
        if re.fullmatch(_SERIAL, text):
            return (epoch + timedelta(int(text[:5])),) * 2
        text = re.sub(r"^([A-Za-z]{3,})\.? (\d\d?),?", r"\2 \1", text)
        if parts := re.fullmatch(rf"(\d\d?)[-/. ]+(\d\d?|[A-Za-z]{{3,}})[-/. ]+(\d{{4}}){_CLOCK}", text):
            if parts[2].isalpha():
                return (date(int(parts[3]), _MONTHS.index(parts[2][:3].lower()) + 1, int(parts[1])),) * 2
            day, month = (parts[1], parts[2]) if day_first else (parts[2], parts[1])
            return (date(int(parts[3]), int(month), int(day)),) * 2
        return _parse_year_first(text)
    return None


def _parse_with_format(text: str, form: str) -> Days | None:
    """Return the days that a date in a ``strptime`` format means. A format with no day means a month or year."""
    first = datetime.strptime(text, form).date()
    if re.search("%[djcxuwaA]", form):
        return first, first
    return _parse_year_first(f"{first:%Y-%m}" if re.search("%[mbB]", form) else str(first.year))


def _parse_year_first(text: str) -> Days | None:
    """Return the days that a date such as 2021, 2021-03 or 20210301 means, or None."""
    parts = re.fullmatch(rf"(\d{{4}})(?:[-/.](\d\d?)(?:[-/.](\d\d?){_CLOCK})?)?", text)
    parts = parts or re.fullmatch(rf"(\d{{4}})(\d\d)(?:(\d\d){_CLOCK})?", text)
    if parts is None:
        return None
    year, (month, day) = int(parts[1]), (None if part is None else int(part) for part in parts.groups()[1:])
    with suppress(ValueError):
        last = 12 if month is None else month
        days = calendar.monthrange(year, last)[1] if day is None else day
        return date(year, month or 1, day or 1), date(year, last, days)
    return None
