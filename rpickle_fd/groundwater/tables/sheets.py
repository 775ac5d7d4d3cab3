"""The cells of an ``.xlsx`` workbook, as a spreadsheet would show them."""

import io
import operator
import re
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from rpickle_fd import InputError
from rpickle_fd.groundwater.inputs.text import clean_cell

MAX_UNPACKED_MEGABYTES = 200

#: In a number format: text that is shown as it is; and colours, conditions and padding, which show no text.
_LITERAL = r'"[^"]*"|\\.'
_CODE = r"\[[^\]]*\]|[_*]."

#: The number of a row in its file, and its cells.
Row = tuple[Any, list[Any]]


@dataclass(frozen=True)
class UncalculatedFormula:
    """A formula whose result the workbook does not hold."""

    cell: str

    def __str__(self) -> str:
        return f"the formula in cell {self.cell}"


class FormulaZero(float):
    """A formula's result of 0, which is also what a reference to an empty cell gives."""

    cell: str


@dataclass(frozen=True)
class FormattedNumber:
    """A ``number`` whose format shows ``words`` with it, such as a unit, % or <. ``text`` is all that is shown."""

    number: float
    words: str
    text: str

    def __str__(self) -> str:
        return self.text


class ZeroPaddedNumber(int):
    """A whole number that is shown with leading zeros."""

    width: int

    def __str__(self) -> str:
        return f"{self:0{self.width}d}"


@dataclass(frozen=True)
class Sheet:
    """The ``rows`` of a worksheet that are not empty, all of one length.

    ``merged`` has the range of each cell that is merged over rows, by its row's number and its place in the row.
    """

    rows: list[Row]
    merged: dict[tuple[int, int], str]


def read_sheets(path: Path, content: bytes) -> tuple[dict[str, Sheet], date]:
    """Return the sheets by their titles, and the day from which serial dates count."""
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(member.file_size for member in members) > MAX_UNPACKED_MEGABYTES * 10**6:
            raise ValueError(f"it unpacks to over {MAX_UNPACKED_MEGABYTES} MB")
        stored, book = _load_workbook(content)
    except Exception as error:  # openpyxl has no common error for a file that it cannot read.
        raise InputError(f"{path}: this is not a readable .xlsx workbook: {error}") from None
    if not book.worksheets:
        raise InputError(f"{path}: no sheet can be read. If it is Strict Open XML, save it as an ordinary .xlsx or CSV")
    written = {sheet.title: sheet for sheet in book.worksheets}
    formulas = {key for key in stored if written[key[0]].cell(*key[1:]).data_type == "f"}
    # Programs that write formulas without calculating them store no result, or 0, for every one.
    calculated = any(stored[key].value for key in formulas)
    sheets: dict[str, dict[int, dict[int, Any]]] = {}
    for key, cell in stored.items():
        value = _formula_result(cell, calculated) if key in formulas else _displayed_value(cell)
        if value != "":
            sheets.setdefault(key[0], {}).setdefault(cell.row, {})[cell.column] = value
    rectangles = {title: _rectangular_sheet(rows, written[title].merged_cells.ranges) for title, rows in sheets.items()}
    return rectangles, book.epoch.date()


def _load_workbook(content: bytes) -> tuple[dict[tuple[str, int, int], Any], Any]:
    """Return the cells with their stored results, and the workbook with its formulas and merged cells."""
    import openpyxl  # Slow to import, and needed only for workbooks.

    with warnings.catch_warnings(action="ignore"):
        cells = {}
        for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # The size that a sheet states can be out of date.
            for row in sheet.iter_rows():
                cells.update({(sheet.title, cell.row, cell.column): cell for cell in row if hasattr(cell, "row")})
        return cells, openpyxl.load_workbook(io.BytesIO(content))


def _formula_result(cell: Any, calculated: bool) -> Any:
    """Return the stored result of a formula, or a marker if there is none or it is 0.

    A result of "" has the type of text, and a missing one the type of a number. A 0 is no result unless the workbook
    was ``calculated``.
    """
    if (cell.value is None and cell.data_type != "str") or (cell.value == 0 and not calculated):
        return UncalculatedFormula(cell.coordinate)
    if cell.value == 0:
        zero = FormulaZero(0)
        zero.cell = cell.coordinate
        return zero
    return _displayed_value(cell)


def _displayed_value(cell: Any) -> Any:
    """Return the value of a cell, with any words or leading zeros that its number format shows."""
    if type(cell.value) not in (int, float):
        return "" if cell.value is None else clean_cell(str(cell.value))
    section = _format_section(cell.number_format or "", cell.value)
    style = re.sub(rf"{_LITERAL}|{_CODE}", "", section)
    digits = cell.value
    if isinstance(cell.value, int) and re.fullmatch("00+", style.strip()):
        digits = ZeroPaddedNumber(cell.value)
        digits.width = len(style.strip())
    before, after = _format_literals(section)
    # Brackets and dashes are how accountants write negative numbers and zeros.
    if not (words := (before + after).strip(" ()+-")):
        return digits
    # A % sign multiplies what is shown by 100, and each comma after the last digit divides it by 1000.
    scale = 100 ** style.count("%") / 1000 ** len((re.search(r"[0#?](,*)[^0#?]*$", style) or ["", ""])[1])
    shown = digits if scale == 1 else f"{scale * cell.value:g}"
    return FormattedNumber(scale * cell.value, words, f"{before}{shown}{after}".strip())


def _format_section(number_format: str, value: float) -> str:
    """Return the part of a number format that applies to ``value``: by its condition, or else by the sign."""
    sections = re.findall(rf"((?:{_LITERAL}|[^;])*)(?:;|$)", number_format)[:-1][:3] or [""]
    conditions = [re.search(r"\[([<>=]+)(-?\d*\.?\d+)\]", section) for section in sections]
    if not any(conditions):
        index = 1 if value < 0 else 2 * (value == 0)
        return sections[index if index < len(sections) else 0]
    compare = {"<": operator.lt, "=": operator.eq, ">": operator.gt}
    for section, condition in zip(sections, conditions, strict=True):
        if condition is None or any(compare[sign](value, float(condition[2])) for sign in condition[1]):
            return section
    return ""


def _format_literals(section: str) -> tuple[str, str]:
    """Return the text that a part of a number format shows before the digits, and the text after them."""
    before: list[str] = []
    after: list[str] | None = None
    for token in re.findall(rf"{_LITERAL}|{_CODE}|General|[Ee][-+]|.", section, re.IGNORECASE):
        if re.fullmatch(r"General|[Ee][-+]|[0#?.,/@]", token, re.IGNORECASE):
            after = []
        elif currency := re.fullmatch(r"\[\$([^\]-]*).*", token):  # Spreadsheets take any text for its symbol.
            (before if after is None else after).append(currency[1])
        elif not re.fullmatch(_CODE, token):
            (before if after is None else after).append(token.strip('"').removeprefix("\\"))
    return "".join(before), "".join(after or ())


def _rectangular_sheet(rows: dict[int, dict[int, Any]], merged: Iterable[Any]) -> Sheet:
    """Return the cells of a worksheet as rows of one length.

    A cell that is merged over rows holds in each. A number that is merged over columns belongs to none for sure, so the
    later columns get text that cannot be read as a number.
    """
    columns = sorted({column for row in rows.values() for column in row})
    ranges = {}
    for area in merged:
        value = rows.get(area.min_row, {}).get(area.min_col, "")
        spanned = [column for column in columns if area.min_col < column <= area.max_col]
        for number in range(area.min_row, min(area.max_row, max(rows)) + 1):
            if number in rows:
                rows[number][area.min_col] = value
                if area.max_row > area.min_row and area.min_col in columns:
                    ranges[number, columns.index(area.min_col)] = area.coord
                text = "" if isinstance(value, str) else f"{value}, merged over the cells {area.coord}"
                rows[number] |= dict.fromkeys(spanned, text)
    return Sheet([(number, [rows[number].get(column, "") for column in columns]) for number in sorted(rows)], ranges)
