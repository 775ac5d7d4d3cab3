"""Cells and rows that cannot be used. They are listed all at once, and left out if the site file asks for that."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpickle_fd.groundwater.formatting import brief_list, count_text
from rpickle_fd.runtime.errors import InputError
from .table import row_place

#: Each kind, and what is wrong with it.
REJECTION_KINDS = {
    "dry": "dry",
    "censored": "only known to be above or below a value",
    "unreadable": "unreadable",
    "outside": "outside the mesh",
    "nested": "at one place with others that one layer cannot match",
    "pumped": "drawn down by pumping",
    "below base": "below the aquifer's base",
}
#: The other ways to go on.
_REMEDIES = {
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
#: So many of a kind are told in full, and the wells of the rest are only named.
MAX_LISTED = 8


@dataclass(frozen=True)
class Rejection:
    kind: str
    row: Any
    name: str
    text: str


def rejection_kind(cell: Any) -> str:
    """For a cell that is no usable number."""
    text = str(cell).strip().lower()
    if re.search(r"\b(dry|trocken|sec|seco|droog)\b|^d$", text):
        return "dry"
    return "censored" if re.search(r"^[<>≤≥]|^(below|above|over|under)\b|flowing|artesian", text) else "unreadable"


def refuse_or_leave_out(
    path: Path, rejections: list[Rejection], leave_out: Sequence[str], hint: str, section: str
) -> list[str]:
    """Refuse the ``rejections`` all together, or return remarks on those left out. The ``hint`` is on wells outside."""
    rejections = sorted(rejections, key=lambda rejection: rejection.row)
    by_kind = {
        kind: own
        for kind in REJECTION_KINDS
        if (own := [rejection for rejection in rejections if rejection.kind == kind])
    }
    if refused := [kind for kind in by_kind if kind not in leave_out]:
        lines = []
        for kind in refused:
            lines += [f"{row_place(path, each.row, each.name)}: {each.text}" for each in by_kind[kind][:MAX_LISTED]]
            if rest := by_kind[kind][MAX_LISTED:]:
                lines.append(f"{len(rest)} more are {REJECTION_KINDS[kind]}, at the wells {_names(rest)}")
        wanted = ", ".join(f'"{kind}"' for kind in REJECTION_KINDS if kind in by_kind or kind in leave_out)
        advice = f"To go on without {'them' if len(lines) > 1 else 'it'}, write leave_out = [{wanted}] under {section}"
        remedies = _REMEDIES | {"outside": hint}
        raise InputError("\n".join([*lines, *(remedies[kind] for kind in refused if kind in remedies), advice]))
    return [
        f"Left out as {REJECTION_KINDS[kind]}: {count_text(len({each.row for each in own}), 'row')}, of {_names(own)}."
        for kind, own in by_kind.items()
    ]


def _names(rejections: list[Rejection]) -> str:
    return brief_list(list(dict.fromkeys(rejection.name for rejection in rejections)), 200)
