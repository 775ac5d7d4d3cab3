"""The table of wells: names, positions, heads and transmissivities, with their errors."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggestion
from .table import Row, Table, decimal_mark, is_blank, parse_number, read_table

MAX_WELLS = 5000
#: Each column, and the other headings that it may have.
COLUMNS = {
    "name": ("well", "well_name", "well_id", "id"),
    "x": ("easting",),
    "y": ("northing",),
    "head": ("hydraulic_head",),
    "transmissivity": (),
    "head_error": ("head_std", "head_sd", "head_noise"),
    "log_transmissivity_error": ("log_transmissivity_std", "log_transmissivity_sd"),
    "transmissivity_error": ("transmissivity_std", "transmissivity_sd"),
}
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
    """An entry for each well, with NaN for what was not measured. Errors are standard deviations."""

    path: Path
    names: list[str]
    rows: list[int]
    points: Array
    head: Array
    transmissivity: Array
    head_error: Array
    log_transmissivity_error: Array
    notes: list[str]

    def place(self, index: int) -> str:
        return _place(self.path, self.rows[index], self.names[index])


def read_wells(
    path: Path,
    head_error: float = 0.0,
    log_transmissivity_error: float = 0.0,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Wells:
    """The errors given here apply to wells that have none in the table."""
    table = read_table(path, lambda cells: {"x", "y"} <= set(map(_column, cells)), "the columns x and y", encoding)
    columns, notes = _columns(path, table.header)
    if len(table.rows) > MAX_WELLS:
        raise InputError(f"{path}: {len(table.rows)} wells are over the limit of {MAX_WELLS}")
    records = [record for row in table.rows if (record := _record(path, table, columns, row, notes))]
    if not records:
        raise InputError(f"{path}: there are no wells below the header")
    places = [_place(path, record["row"], record["name"]) for record in records]
    numeric = [name for name in columns if name != "name"]
    cells = [(place, record[name]) for place, record in zip(places, records, strict=True) for name in numeric]
    decimal = decimal or decimal_mark(cells, table.delimiter)
    values = {
        name: np.array([_number(p, name, r.get(name, ""), decimal) for p, r in zip(places, records, strict=True)])
        for name in list(COLUMNS)[1:]
    }
    names = [record["name"] for record in records]
    if table.encoding_guessed and (odd := next((name for name in names if not name.isascii()), None)):
        notes.append(
            f"{path} is not UTF-8 and was read as Windows-1252: if '{odd}' is wrong, set encoding under [wells]"
        )
    relative = values["transmissivity_error"] / values["transmissivity"]
    log_error = np.where(np.isnan(relative), values["log_transmissivity_error"], np.sqrt(np.log1p(relative**2)))
    return Wells(
        path,
        names,
        [record["row"] for record in records],
        np.column_stack([values["x"], values["y"]]),
        values["head"],
        values["transmissivity"],
        np.nan_to_num(values["head_error"], nan=head_error),
        np.nan_to_num(log_error, nan=log_transmissivity_error),
        notes,
    )


def _place(path: Path, row: int, name: str) -> str:
    return f"{path}, row {row}, well {name}"


def _column(heading: str) -> str:
    """The heading in lower case, without units in brackets, and by its usual name."""
    plain = re.sub(r"\s*[(\[].*[)\]]\s*$", "", unicodedata.normalize("NFKC", heading)).lower()
    key = re.sub(r"[\W_]+", "_", plain).strip("_")
    return next((name for name, others in COLUMNS.items() if key in others), key)


def _columns(path: Path, header: list[str]) -> tuple[dict[str, int], list[str]]:
    keys, columns, notes = [_column(heading) for heading in header], {}, []
    for name in COLUMNS:
        matches = [index for index, key in enumerate(keys) if key == name]
        exact = [index for index in matches if header[index].lower() == name]
        if len(exact or matches) > 1 and name != "name":
            raise InputError(f"{path}: the header has more than one column for {name}")
        if matches:
            columns[name] = (exact or matches)[0]
    for heading, key in zip(header, keys, strict=True):
        if key in ("head", "transmissivity") and re.search(r"log|\bln\b", heading.lower()):
            raise InputError(f"{path}: the column '{heading}' must hold the {key} itself, not its logarithm")
        unused = [name for name in list(COLUMNS)[3:] if name not in columns]
        if key not in COLUMNS and (hint := suggestion(key, unused)).startswith("did"):
            notes.append(f"{path}: the column '{heading}' is ignored: {hint}")
    if "transmissivity_error" in columns and "log_transmissivity_error" in columns:
        raise InputError(f"{path}: keep one of the columns transmissivity_error and log_transmissivity_error")
    if missing := [name for name in ("head", "transmissivity") if name not in columns]:
        if len(missing) == 2 or any(f"'{missing[0]}'?" in note for note in notes):
            raise InputError(f"{path}: there is no column '{missing[0]}'; the header has {', '.join(header)}")
        notes.append(f"{path} has no column '{missing[0]}', so none is measured; the header has {', '.join(header)}")
    return columns, notes


def _record(path: Path, table: Table, columns: dict[str, int], row: Row, notes: list[str]) -> dict[str, Any] | None:
    number, cells = row
    record: dict[str, Any] = {name: cells[index] if index < len(cells) else "" for name, index in columns.items()}
    record |= {"row": number, "name": str(record.get("name", "")) or f"in row {number}"}
    place = _place(path, number, record["name"])
    if str(cells[0]).startswith("#") and record["name"].startswith("# "):
        notes.append(f"{place}: skipped as a comment")
        return None
    if any(cell != "" for cell in cells[len(table.header) :]):
        raise InputError(
            f"{place}: the row has {len(cells)} cells and the header {len(table.header)}: "
            f"put quotes around a name or number that holds '{table.delimiter}'"
        )
    if table.delimiter == " " and len(cells) < len(table.header):
        raise InputError(f"{place}: a value is missing, and with spaces between columns it is unclear which: write NA")
    if all(is_blank(record[name]) for name in columns if name != "name"):
        notes.append(f"{path}, row {number}: skipped, as it has no position and no measurement")
        return None
    return record


def _number(place: str, column: str, cell: Any, decimal: str) -> float:
    if is_blank(cell):
        if column in ("x", "y"):
            raise InputError(f"{place}: {column} is missing")
        return np.nan
    value = parse_number(cell, decimal)
    if value is None:
        raise InputError(f"{place}: {column} is '{cell}', which is not a number")
    if (value in SENTINELS and (column not in ("x", "y") or value <= -9999)) or abs(value) >= 1e20:
        raise InputError(
            f"{place}: {column} is {cell}, which looks like a code for 'not measured': leave the cell blank"
        )
    if column == "transmissivity" and value <= 0:
        raise InputError(f"{place}: transmissivity is {cell}, but must be positive; give it itself, not its logarithm")
    if column.endswith("error") and value < 0:
        raise InputError(f"{place}: {column} is {cell}, but a standard deviation cannot be negative")
    return value
