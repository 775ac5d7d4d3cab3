"""Reduces a well's readings to one measurement: by their weights, status and period, and by their mean."""

import itertools
import re
from typing import Any

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.arrays import group_indices
from rpickle_fd.groundwater.formatting import brief_list, count_text
from rpickle_fd.groundwater.inputs.headings import BOTTOMS, MEASURED, heading_key
from rpickle_fd.groundwater.inputs.schema import WellsSection
from rpickle_fd.groundwater.inputs.text import fold_name
from rpickle_fd.groundwater.tables.columns import Record, WellRecords
from rpickle_fd.groundwater.tables.dates import in_period
from rpickle_fd.groundwater.tables.rejections import Rejection
from rpickle_fd.groundwater.tables.table import is_blank, parse_number
from .bounds import censored_mean, is_dry, stated_sign

#: Weights are evidently 1 / error if the errors that this gives are within this factor of ``head_error``.
SAME_ERROR = 1.5
#: An outlier is this many of its well's standard deviations from their median, and also this share of the range of the
#: site's heads.
OUTLIER_SDS, OUTLIER_SHARE = 10.0, 0.3
#: Two measurements at one place disagree if they differ by this many standard deviations.
DISAGREEMENT_SDS = 4.0
#: The headings of columns that tell the screens of a nested well apart.
_SCREEN = (
    r"(^|_)(screen|filter(?!ed)|piezometer|perforat|interval|intake"
    r"|tube(_|$)|port(_|$)|aquifer|layer|(well|hole)_depth)"
)
#: What a status may say of a level, in words and in the codes of the USGS, and the kind of rejection for it.
_STATUSES = {
    "dry": (r"\bdry\b", "D", "dry"),
    "flowing": ("flowing|artesian", "EF", "censored"),
    "above or below its level": (r"true value is (above|below)", "23", "censored"),
    "affected by pumping": (r"\bpump(ing|ed)", "PRST", "pumped"),
}
#: Words of a status that are denied, as in "not flowing".
_DENIED = r"\b(no|not|non|without)[- ]+\w+"


def clear_unwanted(rows: WellRecords) -> str:
    """Blank the measurements that have a weight of 0, and the heads outside the period. Return the period in words."""
    decimal = rows.decimals.get("weight", ".")
    weightless = [record for record in rows.records if parse_number(record.get("weight", ""), decimal) == 0]
    for record in weightless:
        record.update(dict.fromkeys(MEASURED, ""))
    if weightless:
        names = brief_list(dict.fromkeys(record["name"] for record in weightless), 200)
        rows.notices.remark(f"Left out for a weight of 0: {count_text(len(weightless), 'row')}, of {names}.")
    readings = list(filter(has_level, rows.records))
    inside, period = in_period(rows, readings)
    outside = [record for record, kept in zip(readings, inside, strict=True) if not kept]
    for record in outside:
        record.update(head="", depth="")
    if outside:
        rows.notices.remark(f"Left out as undated or outside the period: {count_text(len(outside), 'reading')}.")
    return period


def has_level(record: Record) -> bool:
    """Return whether a record has a head or a depth."""
    return not (is_blank(record.get("head", "")) and is_blank(record.get("depth", "")))


def clear_by_status(rows: WellRecords) -> list[Rejection]:
    """Blank the levels whose status says that they are not the head at rest, and return their rejections.

    A level that is written as a bound stays, unless the well was pumped.
    """
    rejections = []
    for meaning, (_, _, kind) in _STATUSES.items():
        own = _with_status(rows, meaning)
        if empty := [each["name"] for each in own if not has_level(each)]:
            rows.notices.remark(f"No level, with the status {meaning}: {brief_list(dict.fromkeys(empty), 200)}.")
            if kind == "dry" and not rows.columns.keys() & BOTTOMS:
                rows.notices.remark(
                    "A dry well bounds the head if bottom or well_depth is named under [wells.columns]."
                )
        for record in filter(has_level, own):
            if kind == "pumped" or not (is_dry(record) or stated_sign(record, "head") or stated_sign(record, "depth")):
                text = f"by '{rows.heading('status')}', the well was {meaning}"
                rejections.append(Rejection(kind, record["row"], record["name"], text))
                record.update(head="", depth="")
    return rejections


def mark_dry_by_status(rows: WellRecords) -> None:
    """Write "dry" for the missing level of each record with that status, if the table gives the wells' bottoms."""
    for record in _with_status(rows, "dry") if rows.columns.keys() & BOTTOMS else ():
        if not has_level(record):
            record["head"] = "dry"


def _with_status(rows: WellRecords, meaning: str) -> list[Record]:
    """Return the records whose status has this ``meaning``, which is a key of ``_STATUSES``."""
    if "status" not in rows.columns:
        return []
    words, codes, _ = _STATUSES[meaning]
    known = list(codes) if rows.heading("status") == "lev_status_cd" else []
    texts = {str(each["status"]) for each in rows.records}
    matching = {text for text in texts if text in known or re.search(words, re.sub(_DENIED, "", text.lower()))}
    return [each for each in rows.records if str(each["status"]) in matching]


def head_errors(rows: WellRecords[WellsSection], own: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the error of each record's head: its ``own``, or else that of its weight, or else that of all wells."""
    options = rows.options
    errors, weighted = np.nan_to_num(own, nan=options.head_error), np.isnan(own) & (weights > 0)
    are_all_one = options.weights is None and (weights[weighted] == 1).all()
    if not weighted.any() or options.weights == "zero only" or are_all_one:
        return errors
    if options.weights == "relative" and not options.head_error:
        raise InputError(f"{rows.path}: relative weights need the head_error of a weight of 1, under [wells]")
    unit_factor = next((rows.columns[name].factor for name in ("head", "depth") if name in rows.columns), 1.0)
    by_weight = (options.head_error if options.weights == "relative" else unit_factor) / weights[weighted]
    typical = float(np.median(by_weight))
    if options.weights is None and not typical / SAME_ERROR <= options.head_error <= typical * SAME_ERROR:
        raise InputError(
            f"{rows.path}: 1 / weight, typically {typical:.3g}, is not the head_error, so it is unclear what the "
            'weights are. Write weights = "inverse error" under [wells]; "relative" if the error is head_error / '
            'weight; or "zero only" if they only leave rows out'
        )
    rule = f"{'head_error' if options.weights == 'relative' else 1} / weight"
    rows.notices.remark(f"A head's error is {rule}, typically {typical:.3g}.")
    errors[weighted] = by_weight
    return errors


def nested_screens(rows: WellRecords, wells: list[list[int]], is_measured: np.ndarray) -> dict[int, str]:
    """Find the wells whose measurements are from several screens. Return the evidence, by the well's index."""
    if "screen" in rows.named:
        columns = [rows.columns["screen"].index] if rows.named["screen"] else []
    else:
        columns = [index for index, heading in rows.unused.items() if re.search(_SCREEN, heading_key(heading))]
        columns += [rows.columns[name].index for name in BOTTOMS if name in rows.columns]
    found = {}
    for (index, members), column in itertools.product(enumerate(wells), columns):
        texts = [str(rows.records[k]["cells"][column]) for k in members if is_measured[k]]
        screens = {parse_number(text, ".") or fold_name(text): text for text in texts if not is_blank(text)}
        if len(screens) > 1:
            evidence = f"{brief_list(screens.values())} under '{rows.table.header[column]}'"
            found[index] = f"it has measurements from several screens, with {evidence}"
    return found


def clear_repeats(rows: WellRecords, heads: np.ndarray, dates: list[Any], wells: list[list[int]]) -> None:
    """Set each of ``heads`` to NaN that repeats an earlier head of its well and date."""
    repeats = []
    for members in wells:
        known = [k for k in members if not np.isnan(heads[k])]
        keys = [(dates[k], heads[k]) for k in known]
        repeats += [known[k] for same in group_indices(keys) for k in same[1:]]
    heads[repeats] = np.nan
    if repeats:
        rows.notices.remark(f"Left out as repeats of earlier rows: {count_text(len(repeats), 'reading')}.")


def discordant_readings(
    rows: WellRecords, heads: np.ndarray, errors: np.ndarray, dates: list[Any], wells: list[list[int]]
) -> dict[int, str]:
    """Find the wells whose readings cannot be averaged, and return the evidence by the well's index.

    A single reading that is far from the others of its well is an outlier. It becomes NaN in ``heads``, unless the site
    file has ``outliers = false``.
    """
    records = rows.records
    known = {k: own for k, members in enumerate(wells) if (own := np.array(members)[~np.isnan(heads[members])]).size}
    if not any(len(own) > 1 for own in known.values()):
        return {}
    spread = _site_head_range(heads, list(known.values()))
    floor = OUTLIER_SHARE * spread
    outliers, found = [], {}

    def listed(readings: np.ndarray) -> str:
        return brief_list([f"{heads[k]:.6g} in row {records[k]['row']}" for k in readings])

    for index, own in known.items():
        offsets = np.abs(heads[own] - np.median(heads[own]))
        far = offsets > np.maximum(OUTLIER_SDS * np.maximum(1.48 * np.median(offsets), errors[own]), floor or np.inf)
        outliers += own[far].tolist()
        if len(own) == 2 and np.ptp(heads[own]) > max(OUTLIER_SDS * errors[own].max(), spread or np.inf):
            found[index] = f"its two readings differ by more than the heads of the whole site do: {listed(own)}"
        for day in group_indices([dates[k] for k in own[~far]]):
            same = own[~far][day]
            # Many readings of one day are a logger's, and vary as any do.
            allowed = max(DISAGREEMENT_SDS * np.sqrt(2) * errors[same].max(), floor / 10)
            if 1 < len(same) <= 4 and np.ptp(heads[same]) > allowed:
                found[index] = f"its readings disagree, and no date tells them apart: {listed(same)}"
    if outliers:
        listing = brief_list([f"{records[k]['name']} (row {records[k]['row']}: {heads[k]:.6g})" for k in outliers], 20)
        fate = "are left out, unless outliers = false under [wells]" if rows.options.outliers else "are kept"
        rows.notices.warn(f"{rows.path}: these readings are far from the others of their wells, and {fate}: {listing}")
        heads[outliers * rows.options.outliers] = np.nan
    return found


def _site_head_range(heads: np.ndarray, wells: list[np.ndarray]) -> float:
    """Return the range of the wells' median heads.

    Of a well's two middle readings, the one counts that is nearer to the site's median.
    """
    middles = np.array([np.sort(heads[own])[[(len(own) - 1) // 2, len(own) // 2]] for own in wells])
    return float(np.ptp(np.clip(np.median(middles), *middles.T)))


def average_by_well(
    values: np.ndarray, errors: np.ndarray, wells: list[list[int]], distinct: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return each well's mean and its error. With ``distinct``, a value that several rows repeat counts once.

    The stated error does not shrink with the number of readings, since they share their well's datum and screen. The
    standard error of their mean is added to it.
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


def average_with_bounds(
    values: np.ndarray, errors: np.ndarray, bounds: np.ndarray, wells: list[list[int]], distinct: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what :func:`average_by_well` does and each well's bounds, where some records have only ``bounds``.

    A well that has values gets a mean that allows for its bounds. One that has none keeps the mean of its lower limits,
    and that of its upper limits.
    """
    means, deviations = average_by_well(values, errors, wells, distinct)
    merged = np.full((len(wells), 2), np.nan)
    for index, rows in enumerate(wells):
        readings = [column[~np.isnan(column)] for column in (values[rows], *bounds[rows].T)]
        known, lower, upper = map(np.unique, readings) if distinct else readings
        if not lower.size + upper.size:
            continue
        is_read = ~np.isnan(np.c_[values[rows], bounds[rows]]).all(axis=1)
        stated = np.sqrt(np.mean(errors[rows][is_read] ** 2))
        if known.size:
            means[index], error = censored_mean(known, lower, upper)
            deviations[index] = max(deviations[index], np.hypot(stated, error))
        else:
            merged[index] = [limits.mean() if limits.size else np.nan for limits in (lower, upper)]
            deviations[index] = stated
    return means, deviations, merged
