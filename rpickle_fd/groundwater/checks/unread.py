"""Whether a table's water levels were read. A run without them would look sound, and be of little use."""

import re

import numpy as np

from rpickle_fd.groundwater.site.text import counted
from rpickle_fd.groundwater.wells.wells import Wells
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError

#: Words in the heading of a water level, of the ground, and of other things that may have such numbers.
_WATER = r"head|level|water|piez|potentio|stand\b|spiegel|wasser|niveau|nivel|peil|\b(s?wl|gw[el]?|dtw|lev)\d*\b|^h$"
_GROUND = r"\b(ground|land|surface|casing|toc|alt\w*|z)\b(?! water)|^elev\w*( m| ft)?$"
_OTHER = r"temp|quality|screen|top|bottom|base|well ?head|thick|\b(id|fid|no|nr|number|code|year|x|y|lat|lon\w*)\b"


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
    suspects = [] if has_none else [f"'{heading}'" for heading in _suspects(wells.spare, given)]
    if suspects:
        raise InputError(
            f"{wells.path}: no head was read, but {' or '.join(suspects)} may hold water levels. {advice}. If the "
            "table has none, write head = false there"
        )
    if not (is_tested or has_none):
        raise InputError(f"{wells.path}: no column 'head' or 'transmissivity' has a value. {advice}{said}")


def _suspects(medians: dict[str, float], given: Array) -> list[str]:
    """By their headings; or by numbers between the boundaries' heads, as they are or as depths below the ground."""
    words = {heading: re.sub(r"[\W_]+", " ", heading.lower()).strip() for heading in medians}
    grounds = [medians[heading] for heading in medians if re.search(_GROUND, words[heading])]

    def is_suspect(heading: str) -> bool:
        text, median = words[heading], medians[heading]
        if re.search(f"{_GROUND}|{_OTHER}", text) and not re.search("water|depth", text):
            return False
        levels = [ground - median for ground in grounds] if "depth" in text else [median]
        return bool(re.search(_WATER, text)) or any(given.min() < level < given.max() for level in levels)

    return list(filter(is_suspect, medians))
