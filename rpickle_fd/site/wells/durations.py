"""The interval of time that each row of a table of pumping rates stands for."""

import re
from datetime import date
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .dates import days_and_period, in_period
from .headings import key_of
from .records import Record, place_of
from .rows import Rows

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
