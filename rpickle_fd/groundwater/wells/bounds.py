"""Readings that are only bounds, such as "<0.5" or a dry well: censored data.

The bounds of wells are an array with a row for each well: its lower limit and its upper limit, or NaN.
"""

import re

import numpy as np
from scipy.stats import CensoredData, norm

from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.inputs.headings import BOTTOMS, MEASURED, heading_key
from rpickle_fd.groundwater.tables.cells import read_column, split_sign
from rpickle_fd.groundwater.tables.columns import Record, WellRecords
from rpickle_fd.groundwater.tables.rejections import DRY_WORDS, Rejection
from rpickle_fd.groundwater.tables.table import is_blank

#: The signs of a lower and of an upper limit.
SIGNS = (">", "<")
#: The signs for which the codes of a qualifier stand, in lower case and without punctuation.
_CODES = dict.fromkeys(("u", "nd", "bdl", "lt", "lessthan", "below", "nondetect", "notdetected"), "<")
_CODES |= dict.fromkeys(("gt", "greaterthan", "above"), ">")
#: A cell that says that a well is dry, and nothing else.
_DRY = rf"\(?(well )?(d|{DRY_WORDS})( well)?[.)]?"
#: The words in the heading of a column that may give a well's bottom.
_BOTTOM = r"bottom|(well|hole|total|drill\w*)_?depth|depth_of_(the_)?(well|hole)|^td(_|$)"


def stated_sign(record: Record, name: str) -> str:
    """Return "<" or ">" if the cell in the column ``name`` is a bound, by its own sign or the qualifier; or else ""."""
    if is_blank(cell := record.get(name, "")):
        return ""
    return split_sign(cell)[0] or _qualifier_sign(record)


def _qualifier_sign(record: Record) -> str:
    """Return the sign for which a record's qualifier stands, or ""."""
    code = record.get("qualifier", "")
    return split_sign(code)[0] or _CODES.get(re.sub(r"[\W_]", "", str(code).lower()), "")


def is_dry(record: Record) -> bool:
    """Return whether a record has just a word such as "dry" in place of its water level."""
    cells = (record.get(name, "") for name in ("head", "depth"))
    return any(isinstance(cell, str) and re.fullmatch(_DRY, cell.strip().lower()) for cell in cells)


def clear_unclear_qualifiers(rows: WellRecords) -> list[Rejection]:
    """Blank and reject the rows whose qualifier may belong to several cells. Warn of signs in unread columns."""
    for index, heading in rows.unused.items() if "qualifier" not in rows.named else ():
        if any(sign and not rest for sign, rest in map(split_sign, rows.table.distinct(index))):
            rows.notices.warn(
                f"{rows.path}: the signs under '{heading}' are ignored. If they mark the measurements as bounds, write "
                f'qualifier = "{heading}" under [wells.columns], and otherwise qualifier = false'
            )
    codes = {str(each["qualifier"]) for each in rows.records if "qualifier" in each and not _qualifier_sign(each)}
    if unknown := sorted(code for code in codes if not is_blank(code)):
        rows.notices.remark(f"Values with the qualifier {brief_list(unknown)} are taken as measured, not as bounds.")
    rejections = []
    for record in rows.records:
        filled = [name for name in MEASURED if not is_blank(record.get(name, ""))]
        if len(filled) > 1 and _qualifier_sign(record):
            text = f"'{record['qualifier']}' may belong to its {' or its '.join(filled)}: write it before that number"
            rejections.append(Rejection("unreadable", record["row"], record["name"], text))
            record.update(dict.fromkeys(filled, ""))
    return rejections


def read_dry_wells(rows: WellRecords, ground: np.ndarray) -> tuple[np.ndarray, list[Rejection]]:
    """Blank the dry records' levels. Return the elevations of their bottoms, or NaN, and reject those with none."""
    dry = np.array([is_dry(record) for record in rows.records])
    (bottoms, _, unusable), (depths, _, more) = (read_column(rows, name) for name in BOTTOMS)
    bottoms = np.where(np.isnan(bottoms), ground - np.where(depths > 0, depths, np.nan), bottoms)
    reasons = {each.row: f": {each.text}" for each in unusable + more}
    likely = [f"'{heading}'" for heading in rows.unused.values() if re.search(_BOTTOM, heading_key(heading))]
    hint = f", unless {brief_list(likely)} gives it" * bool(likely)
    rejections = []
    for index in np.flatnonzero(dry):
        record = rows.records[index]
        record.update(head="", depth="")
        if np.isnan(bottoms[index]):
            text = f"it is dry, and its bottom is not known{reasons.get(record['row'], hint)}"
            rejections.append(Rejection("dry", record["row"], record["name"], text))
    return np.where(dry, bottoms, np.nan), rejections


def censored_mean(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    """Return the mean of readings and its standard error, where others are only above ``lower`` or below ``upper``.

    The mean is that of the normal distribution with the greatest likelihood, as in the Tobit model. The error counts
    only the ``values``.
    """
    centre = values.mean()
    spread = np.r_[values, lower[lower > centre], upper[upper < centre]]
    if not np.ptp(spread):
        return centre, 0.0
    scale = spread.std()
    data = CensoredData((values - centre) / scale, left=(upper - centre) / scale, right=(lower - centre) / scale)
    mean, deviation = norm.fit(data, loc=0.0, scale=1.0)
    return centre + scale * mean, scale * deviation / np.sqrt(len(values))


def has_bound(bounds: np.ndarray) -> np.ndarray:
    """Return whether each well has a limit."""
    return ~np.isnan(bounds).all(axis=1)


def clip_to_bounds(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return the values that are nearest to ``values`` and keep to the ``bounds``."""
    return np.fmin(np.fmax(values, bounds[:, 0]), bounds[:, 1])


def bounds_text(limits: np.ndarray, digits: int = 6) -> str:
    """Return one well's lower and upper ``limits`` as text, such as "<104.2"."""
    pairs = zip(SIGNS, limits, strict=True)
    return " and ".join(f"{sign}{limit:.{digits}g}" for sign, limit in pairs if not np.isnan(limit))
