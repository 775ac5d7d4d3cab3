"""Averages one well's pumping rates over time."""

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.arrays import group_indices
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.tables.columns import Record, WellRecords
from rpickle_fd.groundwater.tables.table import is_blank
from .schedule import PumpingSchedule

#: Two ways of averaging a well's rates agree if they are within this share of each other.
SAME_MEAN = 0.1
#: A gap or an overlap under this share of the period is rounding, as between 23:59 and midnight.
NEGLIGIBLE = 1e-3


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
