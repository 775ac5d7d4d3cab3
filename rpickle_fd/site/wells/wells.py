"""The table of wells: names, positions and measurements, with their errors."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..units import Units
from .columns import COLUMNS, Column, column_name, read_header
from .records import place_of, read_records, some, with_unit_row
from .sheets import Percentage, Zero
from .table import decimal_mark, is_blank, parse_number, read_table

MAX_WELLS = 5000
#: Numbers that databases write for "not measured".
SENTINELS = (
    -999,
    -999.9,
    -999.99,
    -999.25,
    -9999,
    -9999.9,
    -9999.99,
    -99999,
    -999999,
    -8888,
    -32768,
    9999,
    99999,
    999999,
)


@dataclass(frozen=True, eq=False)
class Wells:
    """An entry for each well, in the site's ``units``, with NaN for what was not measured.

    Errors are standard deviations. ``notes`` are warnings, and ``remarks`` say what else was skipped or converted.
    """

    path: Path
    names: list[str]
    rows: list[int]
    points: Array
    head: Array
    transmissivity: Array
    conductivity: Array
    head_error: Array
    log_transmissivity_error: Array
    log_conductivity_error: Array
    units: Units
    notes: list[str]
    remarks: list[str]

    def place(self, index: int) -> str:
        return place_of(self.path, self.rows[index], self.names[index])

    @property
    def labels(self) -> list[str]:
        """The names, with their rows where they are not unique."""
        repeated = {name for name, count in Counter(self.names).items() if count > 1}
        return [name + f" (row {row})" * (name in repeated) for name, row in zip(self.names, self.rows, strict=True)]


def read_wells(
    path: Path,
    head_error: float = 0.0,
    log_transmissivity_error: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    log_conductivity_error: float | None = None,
    units: Units | None = None,
    with_conductivity: bool = False,
) -> Wells:
    """The errors given here apply to wells that have none in the table. One of the two logs' serves for both."""
    table = read_table(path, lambda cells: {"x", "y"} <= set(map(column_name, cells)), "the columns x and y", encoding)
    table = with_unit_row(table)
    header = read_header(path, table.header, units or Units(), with_conductivity)
    if len(table.rows) > MAX_WELLS:
        raise InputError(f"{path}: {len(table.rows)} wells are over the limit of {MAX_WELLS}")
    records = read_records(path, table, header)
    if not records:
        raise InputError(f"{path}: there are no wells below the header")
    places = [place_of(path, record["row"], record["name"]) for record in records]
    cells = {name: [record.get(name, "") for record in records] for name in list(COLUMNS)[1:]}
    bare = [(place, _without_percent(cells[name][k])) for k, place in enumerate(places) for name in cells]
    decimal = decimal or decimal_mark(bare, table.delimiter)
    values, relative = {}, {}
    for name, column in ((name, header.columns.get(name, Column(-1))) for name in cells):
        read = [_number(place, name, column, cell, decimal) for place, cell in zip(places, cells[name], strict=True)]
        values[name], relative[name] = map(np.array, zip(*read, strict=True))

    def log_error(name: str, *defaults: float | None) -> Array:
        own, log = f"{name}_error", f"log_{name}_error"
        share = np.where(relative[log], values[log], values[own] / np.where(relative[own], 1.0, values[name]))
        error = np.where(np.isnan(share), values[log], np.sqrt(np.log1p(share**2)))
        return np.nan_to_num(error, nan=next((default for default in defaults if default is not None), 0.0))

    names, points = [record["name"] for record in records], np.column_stack([values["x"], values["y"]])
    if table.encoding_guessed and (odd := next((name for name in names if not name.isascii()), None)):
        header.notes.append(
            f"{path} is not UTF-8 and was read as Windows-1252: if '{odd}' is wrong, set encoding under [wells]"
        )
    sites = Counter(name for name, *_ in set(zip(names, *points.T, strict=True)))
    if moved := sorted(name for name, count in sites.items() if count > 1):
        header.notes.append(
            f"{path}: these names stand at more than one position, and count as several wells: {some(moved)}"
        )
    return Wells(
        path,
        names,
        [record["row"] for record in records],
        points,
        values["head"],
        values["transmissivity"],
        values["conductivity"],
        np.nan_to_num(values["head_error"], nan=head_error),
        log_error("transmissivity", log_transmissivity_error, log_conductivity_error),
        log_error("conductivity", log_conductivity_error, log_transmissivity_error),
        header.units,
        header.notes,
        header.remarks,
    )


def _without_percent(cell: Any) -> Any:
    return cell.removesuffix("%").rstrip() if isinstance(cell, str) else cell


def _number(place: str, name: str, column: Column, cell: Any, decimal: str) -> tuple[float, bool]:
    """The cell's value in the site's units, or as a fraction; and whether it is a fraction."""
    if is_blank(cell):
        if name in ("x", "y"):
            raise InputError(f"{place}: {name} is missing")
        return np.nan, False
    value, percent = parse_number(_without_percent(cell), decimal), isinstance(cell, Percentage) or str(cell)[-1] == "%"
    if value is None:
        raise InputError(f"{place}: {name} is '{cell}', which is not a number")
    if isinstance(cell, Zero) and name == "head":
        raise InputError(
            f"{place}: the formula in cell {cell.cell} gives a head of 0, as one does that was never calculated or "
            "refers to an empty cell. If 0 is right, type it in"
        )
    if percent and not name.endswith("ivity_error"):
        raise InputError(f"{place}: {name} is {cell}, but cannot be a percentage")
    if (value in SENTINELS and (name not in ("x", "y") or value <= -9999)) or abs(value) >= 1e20:
        raise InputError(f"{place}: {name} is {cell}, which looks like a code for 'not measured': leave the cell blank")
    if name in ("transmissivity", "conductivity") and value <= 0:
        raise InputError(f"{place}: {name} is {cell}, but must be positive; give it itself, not its logarithm")
    if name.endswith("error") and value < 0:
        raise InputError(f"{place}: {name} is {cell}, but a standard deviation cannot be negative")
    return (value / 100, True) if percent else (value * column.factor, column.relative)
