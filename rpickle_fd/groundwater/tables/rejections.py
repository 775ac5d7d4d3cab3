"""Cells and rows that cannot be used. They are listed all at once, and left out if the site file asks for that."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import brief_list, count_text
from rpickle_fd.groundwater.inputs.notices import Notices
from rpickle_fd.groundwater.inputs.schema import TableSection
from .table import row_place

#: Each kind of rejection by its name in ``leave_out``, and what it says of a well.
REJECTION_KINDS = {
    "dry": "dry",
    "censored": "only known to be above or below a value",
    "unreadable": "unreadable",
    "outside": "outside the mesh",
    "nested": "at one place with others that one layer cannot match",
    "pumped": "drawn down by pumping",
    "below base": "below the aquifer's base",
}
#: The ways to go on other than ``leave_out``.
_REMEDIES = {
    "dry": (
        "The head of a dry well is below its bottom. To use that bound, name the column of the bottom's elevation "
        'under [wells.columns], as bottom = "...", or that of its depth below the ground, as well_depth = "...". Or '
        "write only the bound in the cell, as <104.2 for a head or >30 for a depth."
    ),
    "censored": (
        "A measurement can be used as a bound if < or > stands before its number: the head of a flowing well is > its "
        'outlet. Leaving out "censored" leaves out those bounds too.'
    ),
    "nested": (
        "If those are screens at different depths, keep the one in this aquifer, as in only = { screen = [1] }. If "
        "they are readings at different times, name their date column or give a period. If they are neither, raise "
        "head_error, or write screen = false under [wells.columns] for a column that tells no screens apart."
    ),
    "pumped": (
        "A head in a well of the site file can be used if its [[pumping]] has a radius. To ignore a status, write "
        "status = false under [wells.columns]."
    ),
    "below base": "Heads and the base are elevations above one datum.",
}
#: So many rejections of a kind are listed in full, and the wells of the rest are only named.
MAX_LISTED = 8
#: The words for a dry well, as a pattern.
DRY_WORDS = "dry|trocken|sec|seco|droog"


@dataclass(frozen=True)
class Rejection:
    """The reason, in ``text``, why a cell or a ``row`` of the well ``name`` cannot be used."""

    kind: str
    row: Any
    name: str
    text: str


def rejection_kind(cell: Any) -> str:
    """Return the kind of rejection for a cell that is no usable number."""
    text = str(cell).strip().lower()
    if re.search(rf"(?<!not )(?<!\d )\b({DRY_WORDS})\b|^d$", text):
        return "dry"
    return "censored" if re.search(r"^[<>≤≥]|^(below|above|over|under)\b|flowing|artesian", text) else "unreadable"


def refuse_or_leave_out(path: Path, rejections: list[Rejection], options: TableSection, hint: str) -> Notices:
    """Refuse all ``rejections`` in one error, or return remarks on them if ``options.leave_out`` has their kinds.

    ``hint`` is the advice on wells that are outside the mesh.
    """
    rejections, leave_out = sorted(rejections, key=lambda rejection: rejection.row), options.leave_out
    by_kind = {kind: own for kind in REJECTION_KINDS if (own := [each for each in rejections if each.kind == kind])}
    if refused := [kind for kind in by_kind if kind not in leave_out]:
        lines = []
        for kind in refused:
            lines += [f"{row_place(path, each.row, each.name)}: {each.text}" for each in by_kind[kind][:MAX_LISTED]]
            if rest := by_kind[kind][MAX_LISTED:]:
                lines.append(f"{len(rest)} more are {REJECTION_KINDS[kind]}, at the wells {_well_names(rest)}")
        wanted = json.dumps([kind for kind in REJECTION_KINDS if kind in by_kind or kind in leave_out])
        advice = f"To go on without {'them' if len(lines) > 1 else 'it'}, write leave_out = {wanted}"
        remedies = _REMEDIES | {"outside": hint}
        lines += [remedies[kind] for kind in refused if kind in remedies]
        raise InputError("\n".join([*lines, f"{advice} under {options.heading}"]))
    notices = Notices()
    for kind, own in by_kind.items():
        count = count_text(len({each.row for each in own}), "row")
        notices.remark(f"Left out as {REJECTION_KINDS[kind]}: {count}, of {_well_names(own)}.")
    return notices


def _well_names(rejections: list[Rejection]) -> str:
    """Return the distinct names of the rejected wells, for a message."""
    return brief_list(dict.fromkeys(each.name for each in rejections), 200)
