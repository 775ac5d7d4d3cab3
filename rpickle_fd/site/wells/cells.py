"""The numbers in the cells of the wells' records, in the site's units."""

from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ..codes import CODES, HUGE
from .columns import Column, Header
from .faults import Fault, kind_of
from .headings import NUMERIC, POSITIONS
from .records import Record, place_of
from .sheets import Percentage, Zero
from .table import decimal_mark, is_blank, parse_number


class _Unusable(Exception):
    pass


def mark_of(path: Path, records: list[Record], header: Header, delimiter: str | None) -> str:
    """The decimal mark of the columns that are used."""
    first: dict[Any, Record] = {}
    for record in records:
        for name in NUMERIC:
            if name in header.columns:
                first.setdefault(_without_percent(record[name]), record)
    return decimal_mark([(place_of(path, each["row"], each["name"]), cell) for cell, each in first.items()], delimiter)


def read_column(records: list[Record], name: str, header: Header, decimal: str) -> tuple[Array, Array, list[Fault]]:
    """Its values, or NaN; which of them are fractions of another value; and the cells that are unusable."""
    values, relative, faults = np.full(len(records), np.nan), np.zeros(len(records), dtype=bool), []
    for index, record in enumerate(records if name in header.columns else ()):
        try:
            values[index], relative[index] = _number(name, header.columns[name], record[name], decimal)
        except _Unusable as error:
            faults.append(Fault(kind_of(record[name]), record["row"], record["name"], str(error)))
    return values, relative, faults


def _without_percent(cell: Any) -> Any:
    return cell.removesuffix("%").rstrip() if isinstance(cell, str) else cell


def _number(name: str, column: Column, cell: Any, decimal: str) -> tuple[float, bool]:
    """The cell's value in the site's units, or as a fraction; and whether it is a fraction."""
    if is_blank(cell):
        if name in POSITIONS:
            raise _Unusable(f"{name} is missing")
        return np.nan, False
    value, percent = parse_number(_without_percent(cell), decimal), isinstance(cell, Percentage) or str(cell)[-1] == "%"
    if value is None:
        raise _Unusable(f"{name} is '{cell}', which is not a number")
    if isinstance(cell, Zero) and name in ("head", "ground", "depth"):
        raise _Unusable(
            f"the formula in cell {cell.cell} gives a {name} of 0, as one does that was never calculated or "
            "refers to an empty cell. If 0 is right, type it in"
        )
    if percent and not name.endswith("ivity_error"):
        raise _Unusable(f"{name} is {cell}, but cannot be a percentage")
    if (value in CODES and (name not in POSITIONS or value <= -9999)) or abs(value) >= HUGE:
        raise _Unusable(f"{name} is {cell}, which looks like a code for 'not measured': leave the cell blank")
    if name in ("transmissivity", "conductivity") and value <= 0:
        raise _Unusable(f"{name} is {cell}, but must be positive; give it itself, not its logarithm")
    if name.endswith("error") and value < 0:
        raise _Unusable(f"{name} is {cell}, but a standard deviation cannot be negative")
    if name == "weight" and value < 0:
        raise _Unusable(f"the weight is {cell}, but cannot be negative")
    return (value / 100, True) if percent else (value * column.factor, column.relative)
