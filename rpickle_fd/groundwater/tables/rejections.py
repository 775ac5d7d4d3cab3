"""Cells and rows that cannot be used. They are listed all at once, and left out if the site file asks for that."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpickle_fd.groundwater.formatting import counted, some
from rpickle_fd.runtime.errors import InputError
from .table import place_of

#: Each kind, and what is wrong with it.
KINDS = {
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
TOLD = 8


@dataclass(frozen=True)
class Fault:
    kind: str
    row: Any
    name: str
    text: str


def kind_of(cell: Any) -> str:
    """For a cell that is no usable number."""
    text = str(cell).strip().lower()
    if re.search(r"\b(dry|trocken|sec|seco|droog)\b|^d$", text):
        return "dry"
    return "censored" if re.search(r"^[<>≤≥]|^(below|above|over|under)\b|flowing|artesian", text) else "unreadable"


def settle(path: Path, faults: list[Fault], leave_out: Sequence[str], hint: str, section: str) -> list[str]:
    """Refuse the ``faults`` all together, or return remarks on those left out. The ``hint`` is on wells outside."""
    faults = sorted(faults, key=lambda fault: fault.row)
    by_kind = {kind: own for kind in KINDS if (own := [fault for fault in faults if fault.kind == kind])}
    if refused := [kind for kind in by_kind if kind not in leave_out]:
        lines = []
        for kind in refused:
            lines += [f"{place_of(path, each.row, each.name)}: {each.text}" for each in by_kind[kind][:TOLD]]
            if rest := by_kind[kind][TOLD:]:
                lines.append(f"{len(rest)} more are {KINDS[kind]}, at the wells {_names(rest)}")
        wanted = ", ".join(f'"{kind}"' for kind in KINDS if kind in by_kind or kind in leave_out)
        advice = f"To go on without {'them' if len(lines) > 1 else 'it'}, write leave_out = [{wanted}] under {section}"
        remedies = _REMEDIES | {"outside": hint}
        raise InputError("\n".join([*lines, *(remedies[kind] for kind in refused if kind in remedies), advice]))
    return [
        f"Left out as {KINDS[kind]}: {counted(len({each.row for each in own}), 'row')}, of {_names(own)}."
        for kind, own in by_kind.items()
    ]


def _names(faults: list[Fault]) -> str:
    return some(list(dict.fromkeys(fault.name for fault in faults)), 200)
