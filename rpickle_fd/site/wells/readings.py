"""From the rows of the table to one measurement for each well: weights, the period, and means over time."""

import re
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...data.repeats import WILD
from ...errors import InputError
from ..text import counted, some
from .columns import Column, Header
from .dates import in_period
from .headings import MEASURED
from .options import Options
from .records import Record
from .table import is_blank, parse_number

#: Weights are evidently 1 / error if the errors that this gives are within this factor of ``head_error``.
SAME_ERROR = 1.5
#: A reading is wild if it is this many of its well's deviations from their median, and this share of the site's heads.
WILD_READING, WILD_SHARE = 10.0, 0.3
#: What a status may say of a level, in words and in the codes of the USGS.
_STATUSES = {
    "dry": (r"\bdry\b", "D"),
    "flowing": ("flowing|artesian", "EF"),
    "affected by pumping": (r"(?<!non-)(?<!not )\bpump(ing|ed)", "PRST"),
}


def clear_unwanted(path: Path, records: list[Record], header: Header, options: Options, decimal: str) -> str:
    """Blanks what has no weight, and heads from outside the period. Returns the period in words."""
    weightless = [record for record in records if parse_number(record.get("weight", ""), decimal) == 0]
    for record in weightless:
        record.update(dict.fromkeys(MEASURED, ""))
    if weightless:
        names = some(list(dict.fromkeys(record["name"] for record in weightless)), 200)
        header.remarks.append(f"Left out for a weight of 0: {counted(len(weightless), 'row')}, of {names}.")
    if "date" not in header.columns:
        if options.period is not None:
            raise InputError(f'{path}: a period needs dates: name their column under [wells.columns], as date = "..."')
        return ""
    readings = [record for record in records if has_level(record)]
    inside, period = in_period(path, readings, options, decimal)
    outside = [record for record, kept in zip(readings, inside, strict=True) if not kept]
    for record in outside:
        record.update(head="", depth="")
    if outside:
        header.remarks.append(f"Left out as undated or outside the period: {counted(len(outside), 'reading')}.")
    return period


def has_level(record: Record) -> bool:
    return not (is_blank(record.get("head", "")) and is_blank(record.get("depth", "")))


def about_statuses(path: Path, records: list[Record], header: Header, heading: str) -> None:
    """Names the wells whose status says that they had no level, or none at rest."""
    for meaning, (words, codes) in _STATUSES.items():
        known = list(codes) if heading == "lev_status_cd" else []
        own = [each for each in records if each["status"] in known or re.search(words, str(each["status"]).lower())]
        if empty := [each["name"] for each in own if not has_level(each)]:
            header.remarks.append(f"No level, with the status {meaning}: {some(list(dict.fromkeys(empty)), 200)}.")
        if used := [each["name"] for each in own if has_level(each)]:
            header.notes.append(
                f"{path}: by '{heading}', these wells were {meaning} at levels that are used: "
                f"{some(list(dict.fromkeys(used)), 20)}. Keep the other rows with only under [wells], or write "
                "status = false under [wells.columns]"
            )


def head_errors(path: Path, own: Array, weights: Array, header: Header, options: Options) -> Array:
    """A row's own error, or else that of its weight, or else that of all wells."""
    errors, weighted = np.nan_to_num(own, nan=options.head_error), np.isnan(own) & (weights > 0)
    if not weighted.any() or (options.weights is None and (weights[weighted] == 1).all()):
        return errors
    if options.weights == "relative" and not options.head_error:
        raise InputError(f"{path}: relative weights need the head_error of a weight of 1, under [wells]")
    levels = header.columns.get("head") or header.columns.get("depth") or Column(-1)
    by_weight = (options.head_error if options.weights == "relative" else levels.factor) / weights[weighted]
    typical = float(np.median(by_weight))
    if options.weights is None and not typical / SAME_ERROR <= options.head_error <= typical * SAME_ERROR:
        header.notes.append(
            f"{path}: weights other than 0 are not used, since 1 / weight, typically {typical:.3g}, is not the "
            'head_error. Say what they are under [wells]: weights = "inverse error", or "relative" if the error is '
            "head_error / weight"
        )
        return errors
    rule = f"{'head_error' if options.weights == 'relative' else 1} / weight"
    header.remarks.append(f"A head's error is {rule}, typically {typical:.3g}.")
    errors[weighted] = by_weight
    return errors


def screen_readings(
    path: Path, records: list[Record], heads: Array, errors: Array, wells: list[list[int]], outliers: bool
) -> list[str]:
    """Warnings of readings that a mean would hide. With ``outliers``, the wild ones become NaN in ``heads``."""
    known = [own for rows in wells if (own := np.array(rows)[~np.isnan(heads[rows])]).size]
    if not any(len(own) > 1 for own in known):
        return []
    spread = _range(heads, known)
    floor = WILD_SHARE * spread
    wild, twins, pairs = [], [], []
    for own in known:
        offsets = np.abs(heads[own] - np.median(heads[own]))
        far = offsets > np.maximum(WILD_READING * np.maximum(1.48 * np.median(offsets), errors[own]), floor or np.inf)
        wild += own[far].tolist()
        if len(own) == 2 and np.ptp(heads[own]) > max(WILD_READING * errors[own].max(), spread or np.inf):
            pairs.append(_named(records, own))
        for day in wells_of([(records[k]["date"],) for k in own[~far]]):
            rows = own[~far][day]
            # Many readings of one day are a logger's, and vary as any do.
            if 1 < len(rows) <= 4 and np.ptp(heads[rows]) > max(WILD * np.sqrt(2) * errors[rows].max(), floor / 10):
                twins.append(_named(records, rows))
    notes = []
    if wild:
        listing = some([f"{records[k]['name']} (row {records[k]['row']}: {heads[k]:.6g})" for k in wild], 20)
        fate = "are left out, unless outliers = false under [wells]" if outliers else "are kept"
        notes.append(f"{path}: these readings are far from the others of their wells, and {fate}: {listing}")
        heads[wild * outliers] = np.nan
    if pairs:
        notes.append(
            f"{path}: these wells have two readings that differ by more than the heads of the whole site do: "
            f"{some(pairs, 20)}. They are averaged"
        )
    if twins:
        notes.append(
            f"{path}: these readings have one well and one date, but disagree: {some(twins, 20)}. They are averaged. "
            "If they are from different depths, keep those of this aquifer with only under [wells]"
        )
    return notes


def _named(records: list[Record], readings: Array) -> str:
    """The well of these ``readings``, and their rows."""
    return f"{records[readings[0]]['name']} (rows {some([records[k]['row'] for k in readings])})"


def _range(heads: Array, wells: list[Array]) -> float:
    """That of the wells' medians. Of two middle readings, the one counts that is nearer to the site's."""
    middles = np.array([np.sort(heads[own])[[(len(own) - 1) // 2, len(own) // 2]] for own in wells])
    return float(np.ptp(np.clip(np.median(middles), *middles.T)))


def wells_of(keys: list[tuple]) -> list[list[int]]:
    """The rows that share each key, in the order of their first."""
    rows: dict[tuple, list[int]] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, []).append(row)
    return list(rows.values())


def averaged(values: Array, errors: Array, wells: list[list[int]], distinct: bool = False) -> tuple[Array, Array]:
    """Each well's mean and its error. With ``distinct``, a value that several rows repeat counts once.

    The stated error does not shrink with the number of readings, since they share their well's datum and screen.
    The standard error of their mean is added to it.
    """
    first = [rows[0] for rows in wells]
    means, deviations = values[first], errors[first]
    for index, rows in enumerate(wells):
        known = np.array(rows)[~np.isnan(values[rows])]
        if distinct:
            known = known[np.unique(values[known], return_index=True)[1]]
        if len(known) == 1:
            means[index], deviations[index] = values[known[0]], errors[known[0]]
        elif len(known):
            weights = errors[known] ** -2.0 if errors[known].all() else np.ones(len(known))
            means[index] = np.average(values[known], weights=weights)
            stated = np.average(errors[known] ** 2, weights=weights)
            scatter = np.average((values[known] - means[index]) ** 2, weights=weights) / (len(known) - 1)
            deviations[index] = np.sqrt(stated + scatter)
    return means, deviations
