"""Reads the cells of a text file, a workbook or a GIS file, and the numbers in them. What is ambiguous is refused."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.gis.features import POINTS, read_features
from rpickle_fd.groundwater.inputs.schema import FileChoice
from rpickle_fd.groundwater.inputs.text import clean_cell, decode_text, read_bytes
from rpickle_fd.groundwater.inputs.units import parse_unit
from .sheets import FormattedNumber, Row, UncalculatedFormula, read_sheets

MAX_MEGABYTES = 20
#: The header may stand this many rows down, below a title.
HEADER_ROWS = 50
DELIMITERS = (",", ";", "\t", "|", " ")
#: The headings that the points of a GIS file are given.
GEOMETRY = {"x": "geometry x", "y": "geometry y"}
#: The tab-separated files of the USGS: comments, the header, and a row with each column's width and type.
_RDB = re.compile(r"((?:#.*\n|\n)*)(.*\t.*\n)\d*[sdn](?:\t\d*[sdn])+\t*(\n|$)", re.IGNORECASE)
#: Spreadsheets count days from this one, unless a workbook states another.
SERIAL_ORIGIN = date(1899, 12, 30)
#: The ways to write "not measured", in lower case.
BLANKS = {"", "na", "n/a", "n.a.", "nan", "null", "none", "nd", "n.d.", "#n/a", "#na", "\\n", "<na>", "--", *"-–—."}


@dataclass(frozen=True)
class RawTable:
    """The rows of a file that are not empty, each with its number in the file, ``above`` the header and below it.

    Attributes:
        encoding_guessed: whether the file was read as Windows-1252 because it is not Unicode.
        epoch: the day from which serial dates count.
        merged: as for a :class:`Sheet`.
        second_column, second_delimiter: in two tables that were joined, where the columns of the second start, and
            the delimiter of its file.
    """

    path: Path
    above: list[Row]
    header: list[str]
    rows: list[Row]
    delimiter: str | None = None
    encoding_guessed: bool = False
    other_sheets: Sequence[str] = ()
    epoch: date = SERIAL_ORIGIN
    merged: dict[tuple[int, int], str] = field(default_factory=dict)
    second_column: float = math.inf
    second_delimiter: str | None = None

    def distinct(self, index: int) -> set[Any]:
        """Return the cells of a column that are not blank."""
        return {row[index] for _, row in self.rows if index < len(row) and not is_blank(row[index])}

    def pad(self, cells: list[Any]) -> list[Any]:
        """Return a row with empty cells added, so that it has one under each heading."""
        return cells + [""] * (len(self.header) - len(cells))

    def require_aligned(self, place: str, cells: list[Any]) -> None:
        """Refuse a row whose cells may stand under the wrong headings."""
        if any(cell != "" for cell in cells[len(self.header) :]):
            raise InputError(
                f"{place}: the row has {len(cells)} cells and the header {len(self.header)}: "
                f"put quotes around a name or number that holds '{self.delimiter}'"
            )
        if self.delimiter == " " and len(cells) < len(self.header):
            raise InputError(f"{place}: a value is missing, and spaces between columns do not show which: write NA")


def read_table(path: Path, is_header: Callable[[list[str]], object], wanted: str, encoding: str | None) -> RawTable:
    """Read the table whose header row ``is_header`` recognizes. ``wanted`` describes that row for a message.

    The delimiter is the one under which there is such a row.
    """
    content = read_bytes(path, MAX_MEGABYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: old .xls workbooks cannot be read: save it as .xlsx or CSV")
    guessed, epoch = False, SERIAL_ORIGIN
    readings: Iterable[tuple[str | None, Iterable[Row], list[str], dict[tuple[int, int], str]]]
    if content.startswith(b"PK\x03\x04"):
        sheets, epoch = read_sheets(path, content)
        readings = [
            (None, sheet.rows, [other for other in sheets if other != title], sheet.merged)
            for title, sheet in sheets.items()
        ]
    else:
        text, guessed = decode_text(path, content, encoding)
        if rdb := _RDB.match(text):
            readings = [("\t", _rdb_rows(text, rdb[1].count("\n") + 2), [], {})]
        else:
            readings = ((delimiter, _delimited_rows(path, text, delimiter), [], {}) for delimiter in DELIMITERS)
    found, first = [], None
    for delimiter, reading, others, merged in readings:
        rows, above = (row for row in reading if any(cell != "" for cell in row[1])), list[Row]()
        titles = 0
        for number, cells in rows:
            if is_header(header := [str(cell) for cell in cells]):
                header = header[delimiter == " " and header[0] == "#" :]  # As NumPy writes it.
                found.append(RawTable(path, above, header, list(rows), delimiter, guessed, others, epoch, merged))
                break
            above.append((number, cells))
            if not header[0].startswith("#"):
                first, titles = first or cells, titles + 1
            if titles == HEADER_ROWS:
                break
        if found and delimiter:
            break
    if len(found) > 1:
        raise InputError(f"{path}: {len(found)} sheets look like the table: keep one, or save that one as CSV")
    if not found:
        seen = f"; its first row is {', '.join(map(str, first))[:300]!r}" if first else "; the file is empty"
        raise InputError(f"{path}: found no header row with {wanted}{seen}")
    return _with_unit_row(found[0])


def _with_unit_row(table: RawTable) -> RawTable:
    """Return the table with a row of units below its header, if it has one, joined to the headings."""
    cells = [str(cell).strip("()[] ") for cell in table.rows[0][1]] if table.rows else []
    has_number = any(is_number(cell.lstrip("<>≤≥= ")) for cell in cells)
    if has_number or not any(map(parse_unit, cells[1:])) or len(cells) > len(table.header):
        return table
    pairs = zip(table.header, table.pad(cells), strict=True)
    header = [text if is_blank(unit) or unit == text.strip("()[] ") else f"{text} ({unit})" for text, unit in pairs]
    return replace(table, header=header, rows=table.rows[1:])


def read_feature_table(path: Path, choice: FileChoice, place: str) -> tuple[RawTable, Any]:
    """Return a GIS file's attributes and points as a table with a row for each feature, and their CRS."""
    features = read_features(path, (POINTS,), place, choice)
    columns = [*features.attributes.values(), *features.points(str(path)).T]
    rows = [(number, list(map(_attribute_cell, cells))) for number, cells in enumerate(zip(*columns, strict=True), 1)]
    return RawTable(path, [], [*features.attributes, *GEOMETRY.values()], rows), features.crs


def _attribute_cell(value: Any) -> Any:
    """Return the value of a GIS attribute as the cell of a table."""
    if isinstance(value, np.number) and np.isfinite(value):
        return int(value) if value == int(value) else float(str(value))  # As it is shown, if it has single precision.
    return "" if value is None or str(value) == "nan" else clean_cell(str(value))


def _rdb_rows(text: str, types: int) -> Iterable[Row]:
    """Yield the rows of a USGS rdb file, without its row of ``types`` and the comments below that.

    Nothing is quoted in such a file.
    """
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if line.startswith("#"):
            yield from [(number, [clean_cell(line)])] * (number < types)
        elif line != lines[types - 1]:
            yield number, [clean_cell(cell) for cell in line.split("\t")]


def _delimited_rows(path: Path, text: str, delimiter: str) -> Iterable[Row]:
    """Yield the rows of text with this ``delimiter``, and refuse a quotation that runs on into other rows."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        start = 1
        for cells in reader:
            if reader.line_num > start and any(cell.count(delimiter) > 2 and "\n" in cell for cell in cells):
                raise InputError(f"{path}, row {start}: a quotation mark is opened and runs on into the next rows")
            yield start, [clean_cell(cell) for cell in cells]
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}") from None


def is_blank(cell: Any) -> bool:
    """Return whether a cell says "not measured"."""
    return isinstance(cell, str) and cell.lower() in BLANKS


@lru_cache(maxsize=2**16)
def parse_number(cell: Any, decimal: str) -> float | None:
    """Return the number in ``cell`` if it is one with this ``decimal`` mark, or else None.

    Thousands may be in groups of three.
    """
    if not isinstance(cell, str):
        return None if isinstance(cell, UncalculatedFormula | FormattedNumber) else float(cell)
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    text = text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")
    mark, group = re.escape(decimal), "[ '" + ("," if decimal == "." else ".") + "]"
    if not re.fullmatch(rf"[+-]?(([1-9]\d{{0,2}}({group}\d{{3}})+|\d+)({mark}\d*)?|{mark}\d+)([eEdD][+-]?\d+)?", text):
        return None
    value = float(re.sub("[dD]", "e", re.sub(group, "", text).replace(decimal, ".")))
    return value if math.isfinite(value) else None


def is_number(cell: Any) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return any(parse_number(cell, mark) is not None for mark in ".,")


def decimal_mark(cells: list[tuple[str, Any]], delimiter: str | None) -> str:
    """Return the decimal mark that the ``cells`` agree on. Each comes with its place, for a message."""
    evidence: dict[str, tuple[str, Any]] = {}
    unclear = None
    for place, cell in cells:
        point, comma = parse_number(cell, "."), parse_number(cell, ",")
        if (point is None) != (comma is None):
            evidence.setdefault("." if comma is None else ",", (place, cell))
        elif point != comma and (delimiter != "," or "," in cell):
            unclear = unclear or (place, cell)
    if len(evidence) == 2:
        (first, a), (second, b) = evidence["."], evidence[","]
        raise InputError(f"{second}: '{b}' has a decimal comma, but '{a}' has a decimal point ({first}): use one kind")
    if not evidence and unclear:
        raise InputError(
            f"{unclear[0]}: in '{unclear[1]}' the mark could be for decimals or thousands: "
            'set decimal = "." or "," beside the name of the file'
        )
    return next(iter(evidence), ".")


def row_place(path: Path, row: Any, name: str) -> str:
    """Return the file, row and well with which a message about a row opens."""
    return f"{path}, row {row}, well {name}"
