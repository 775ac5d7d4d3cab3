"""Whether a table's water levels were read. A run without them would look sound, and be of little use."""

import re

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..text import counted
from ..wells.wells import Wells

_WATER = r"head|level|water|piez|potentio|stage|stand|niveau|nivel|\b(s?wl|gw[el]?|wt|dtw|lev|h)\d*\b"
_NOT_WATER = r"temp|quality|ground ?(?!water)|surface(?! elev)|screen|top|bottom|base|casing|well ?head|thick"


def require_heads_read(wells: Wells, given: Array, has_none: bool, is_tested: bool) -> None:
    """``given`` are the heads of the boundaries. The site file may say that the table ``has_none``."""
    if not np.isnan(wells.head).all():
        return
    said = "".join(f"\n  {text}" for text in wells.remarks + wells.notes)
    if wells.levels:
        raise InputError(f"{wells.path}: none of its {counted(wells.levels, 'water level')} is left to use:{said}")
    advice = (
        'Name the column of the heads under [wells.columns], as head = "...", or name ground and depth to take the one '
        "less the other"
    )
    suspects = (
        [] if has_none else [f"'{name}'" for name, median in wells.spare.items() if _is_suspect(name, median, given)]
    )
    if suspects:
        raise InputError(
            f"{wells.path}: no head was read, but {' or '.join(suspects)} may hold water levels. {advice}. If the "
            "table has none, write head = false there"
        )
    if not (is_tested or has_none):
        raise InputError(f"{wells.path}: no column 'head' or 'transmissivity' has a value. {advice}{said}")


def _is_suspect(heading: str, median: float, given: Array) -> bool:
    """By its heading, or by numbers that are like the boundaries' heads."""
    words = re.sub(r"[\W_]+", " ", heading.lower())
    if re.search(_NOT_WATER, words.replace("ground water", "groundwater")) and not re.search("water|depth", words):
        return False
    reach = np.ptp(given) or 0.1 * abs(given[0])
    is_label = re.search(r"\b(id|fid|no|nr|number|code|year|x|y|lat\w*|lon\w*|depth)\b", words)
    return bool(re.search(_WATER, words) or (not is_label and given.min() - reach <= median <= given.max() + reach))
