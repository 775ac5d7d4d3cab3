"""The cells of an ``.xlsx`` workbook, as a spreadsheet would show them."""

import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..text import clean

MAX_UNPACKED_MEGABYTES = 200

Row = tuple[int, list[Any]]


@dataclass(frozen=True)
class Uncalculated:
    """A formula whose result the workbook does not hold."""

    cell: str

    def __str__(self) -> str:
        return f"the formula in cell {self.cell}"


class Zero(float):
    """A formula's result of 0, which is also what a reference to an empty cell gives."""

    cell: str


class Percentage(float):
    """The number that a cell shows before its % sign. The workbook holds a hundredth of it."""

    def __str__(self) -> str:
        return f"{self:g}%"


class Padded(int):
    """A whole number that is shown with leading zeros."""

    width: int

    def __str__(self) -> str:
        return f"{self:0{self.width}d}"


def read_sheets(path: Path, content: bytes) -> dict[str, list[Row]]:
    """The rows of each sheet that are not empty, all of one length."""
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(member.file_size for member in members) > MAX_UNPACKED_MEGABYTES * 10**6:
            raise ValueError(f"it unpacks to over {MAX_UNPACKED_MEGABYTES} MB")
        stored, written = _cells(content, results=True), _cells(content, results=False)
    except Exception as error:  # openpyxl has no common error for a file that it cannot read.
        raise InputError(f"{path}: this is not a readable .xlsx workbook: {error}") from None
    formulas = {key for key, cell in written.items() if cell.data_type == "f"}
    # Programs that write formulas without calculating them store no result, or 0, for every one.
    calculated = any(stored[key].value for key in formulas)
    sheets: dict[str, dict[int, dict[int, Any]]] = {}
    for key, cell in stored.items():
        value = _result(cell, calculated) if key in formulas else _shown(cell)
        if value != "":
            sheets.setdefault(key[0], {}).setdefault(cell.row, {})[cell.column] = value
    return {title: _rectangle(rows) for title, rows in sheets.items()}


def _cells(content: bytes, results: bool) -> dict[tuple[str, int, int], Any]:
    import openpyxl  # Slow to import, and needed only for workbooks.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cells = {}
        for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results).worksheets:
            sheet.reset_dimensions()  # The size that a sheet states can be out of date.
            for row in sheet.iter_rows():
                cells.update({(sheet.title, cell.row, cell.column): cell for cell in row if hasattr(cell, "row")})
        return cells


def _result(cell: Any, calculated: bool) -> Any:
    """A result of "" has the type of text. One that is missing has the type of a number."""
    if (cell.value is None and cell.data_type != "str") or (cell.value == 0 and not calculated):
        return Uncalculated(cell.coordinate)
    if cell.value == 0:
        zero = Zero(0)
        zero.cell = cell.coordinate
        return zero
    return _shown(cell)


def _shown(cell: Any) -> Any:
    if type(cell.value) not in (int, float):
        return "" if cell.value is None else clean(str(cell.value))
    style = re.sub(r'"[^"]*"|[\\_*].', "", cell.number_format or "")
    if "%" in style:
        return Percentage(100 * cell.value)
    if isinstance(cell.value, int) and re.fullmatch("00+", style):
        number = Padded(cell.value)
        number.width = len(style)
        return number
    return cell.value


def _rectangle(rows: dict[int, dict[int, Any]]) -> list[Row]:
    columns = sorted({column for row in rows.values() for column in row})
    return [(number, [rows[number].get(column, "") for column in columns]) for number in sorted(rows)]
