"""Checks that the wells can constrain the aquifer: that their levels were read, and that they are spread out."""

import re

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import count_text
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.notices import Notices
from rpickle_fd.groundwater.wells.wells import Wells
from rpickle_fd.tools import kd_tree

#: Words in the heading of a water level, of the ground, and of other things that may have such numbers.
_WATER = r"head|level|water|piez|potentio|stand\b|spiegel|wasser|niveau|nivel|peil|\b(s?wl|gw[el]?|dtw|lev)\d*\b|^h$"
_GROUND = r"\b(ground|land|surface|casing|toc|alt\w*|z)\b(?! water)|^elev\w*( m| ft)?$"
_OTHER = r"temp|quality|screen|top|bottom|base|well ?head|thick|\b(id|fid|no|nr|number|code|year|x|y|lat|lon\w*)\b"
#: Wells are on a line if, across it, they spread less than this share of what they do along it and the aquifer does.
NARROW = 0.15


def require_heads_read(wells: Wells, given: np.ndarray, has_none: bool, is_tested: bool) -> None:
    """Refuse a table from which no head was read, if it seems to have water levels or has no tests either.

    A run without the levels would look sound, and be of little use. ``given`` are the heads of the boundaries. The site
    file may say that the table ``has_none``.
    """
    if wells.measurements("head").is_known.any():
        return
    said = "".join(f"\n  {text}" for text in wells.notices.remarks)
    if wells.levels:
        raise InputError(f"{wells.path}: none of its {count_text(wells.levels, 'water level')} is left to use:{said}")
    advice = (
        'Name the column of the heads under [wells.columns], as head = "...", or name ground and depth to take the one '
        "less the other"
    )
    suspects = [] if has_none else [f"'{heading}'" for heading in _likely_level_columns(wells.unused_medians, given)]
    if suspects:
        raise InputError(
            f"{wells.path}: no head was read, but {' or '.join(suspects)} may hold water levels. {advice}. If the "
            "table has none, write head = false there"
        )
    if not (is_tested or has_none):
        raise InputError(f"{wells.path}: no column 'head' or 'transmissivity' has a value. {advice}{said}")


def _likely_level_columns(medians: dict[str, float], given: np.ndarray) -> list[str]:
    """Return the unread columns that may hold water levels.

    They are told by their headings, or by ``medians`` between the ``given`` heads of the boundaries, as they are or as
    depths below the ground.
    """
    words = {heading: re.sub(r"[\W_]+", " ", heading.lower()).strip() for heading in medians}
    grounds = [medians[heading] for heading in medians if re.search(_GROUND, words[heading])]

    def is_suspect(heading: str) -> bool:
        text, median = words[heading], medians[heading]
        if re.search(f"{_GROUND}|{_OTHER}", text) and not re.search("water|depth", text):
            return False
        levels = [ground - median for ground in grounds] if "depth" in text else [median]
        return bool(re.search(_WATER, text)) or any(given.min() < level < given.max() for level in levels)

    return list(filter(is_suspect, medians))


def check_coverage(grid: Grid, points: np.ndarray, notices: Notices) -> None:
    """Warn if the wells at ``points`` lie on one line, or leave much of the aquifer far from all of them."""
    points = np.unique(points, axis=0)
    if len(points) < 3:
        return
    _, _, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    along, across = (points @ axes.T).std(axis=0)
    width = np.sqrt(np.cov(grid.centroids @ axes[1], aweights=grid.areas, ddof=0))
    consequence = "the intervals there rest on the prior alone, and may be too narrow"
    tree = kd_tree(points)
    reach = 2 * np.quantile(tree.query(points, 2)[0][:, 1], 0.9)
    if across < NARROW * min(along, width):
        notices.warn(f"The wells lie on one line, so nothing was tested off that line: {consequence}")
    elif (far := np.average(tree.query(grid.centroids)[0] > reach, weights=grid.areas)) > 0.4:
        notices.warn(
            f"{far:.0%} of the aquifer is over {reach:.3g} from any well, twice as far as the wells are from each "
            f"other, so nothing was tested that far out: {consequence}"
        )
