"""Which rows of the table are wells. Every other row, and every column that is not used, is accounted for."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

from rpickle_fd.groundwater.formatting import brief_list, count_text
from rpickle_fd.groundwater.gis.features import attribute_text
from rpickle_fd.groundwater.inputs.headings import POSITIONS, TEXTUAL
from rpickle_fd.groundwater.inputs.text import fold_name
from rpickle_fd.groundwater.inputs.units import parse_unit
from rpickle_fd.runtime.errors import InputError, suggestion
from .columns import TableHeader
from .sheets import Row, UncalculatedFormula
from .table import RawTable, is_blank, is_number, parse_number, row_place

#: The cells of a row by column, with the number of the ``row`` and all its ``cells``.
Record = dict[str, Any]
#: With its number, this names a row that has no name.
UNNAMED = "in row "
SUMMARIES = ("total", "totals", "sum", "mean", "average", "median")


def is_summary(name: Any) -> bool:
    return str(name).lower().rstrip(":") in SUMMARIES


def with_unit_row(table: RawTable) -> RawTable:
    """The table with a row of units below its header, if it has one, joined to the headings."""
    cells = [str(cell).strip("()[] ") for cell in table.rows[0][1]] if table.rows else []
    if any(map(is_number, cells)) or not any(map(parse_unit, cells[1:])) or len(cells) > len(table.header):
        return table
    cells += [""] * (len(table.header) - len(cells))
    pairs = zip(table.header, cells, strict=True)
    header = [text if is_blank(unit) or unit == text.strip("()[] ") else f"{text} ({unit})" for text, unit in pairs]
    return replace(table, header=header, rows=table.rows[1:])


def read_records(path: Path, table: RawTable, header: TableHeader, only: Mapping[str, Any]) -> list[Record]:
    """Those that have the values in ``only``. What is left out goes into the header's notes or remarks."""
    axes = [name for name in POSITIONS if name in header.columns]
    indices = {name: column.index for name, column in header.columns.items()}
    skipped: dict[str, list[int]] = {"comments": [], "repeats of the header": []}
    records: list[Record] = []
    kept: list[Row] = []
    for number, cells in _filter_rows(path, table, header, only):
        record = {name: cells[index] if index < len(cells) else "" for name, index in indices.items()}
        if all(record[name] != "" and not is_number(record[name]) for name in axes) and _repeats_header(
            cells, table.header
        ):
            skipped["repeats of the header"].append(number)
        elif _is_marked(cells) and not any(
            is_number(record[k]) or isinstance(record[k], UncalculatedFormula) for k in axes
        ):
            skipped["comments"].append(number)
        else:
            records.append(record | {"row": number, "name": _name(record.get("name", ""), number)})
            kept.append((number, cells))
    # Where all the names start with #, it is a number sign. Where some do, "# " comments a well out.
    marked = [_is_marked(cells) for _, cells in kept]
    all_marked = all(marked)
    wells, rows = [], []
    for record, row, mark in zip(records, kept, marked, strict=True):
        place = row_place(path, record["row"], record["name"])
        if mark and not all_marked and str(row[1][0])[:2] in ("# ", "#"):
            header.notes.append(f"{place}: skipped as a comment")
        elif is_summary(record["name"]):
            header.notes.append(f"{place}: skipped as a summary of the other rows; rename it if it is a well")
        elif _is_well(place, table, record, row[1]):
            wells.append(record | {"cells": row[1]})
            rows.append(row)
        else:
            header.notes.append(f"{path}, row {row[0]}: skipped, as it has no position and no measurement")
    if not all_marked and (hashed := [number for number, cells in rows if _is_marked(cells)]):
        header.notes.append(
            f"{path}: rows {brief_list(hashed)} start with # and are read as wells; '# ' makes a comment"
        )
    header.remarks += [
        f"Skipped as {kind}: rows {brief_list(numbers)}." for kind, numbers in skipped.items() if numbers
    ]
    _report_unread(path, table, header, rows)
    return wells


def prose_rows(table: RawTable) -> list[tuple[Any, str]]:
    """The titles, comments and footnotes, by their rows."""
    below = [row for row in table.rows if not any(map(is_number, row[1])) and row[1] != table.header]
    return [(number, ", ".join(str(cell) for cell in cells if cell != "")) for number, cells in [*table.above, *below]]


def count_levels(table: RawTable, header: TableHeader) -> int:
    """How many rows have a head or a depth, whatever becomes of them."""
    indices = [header.columns[name].index for name in ("head", "depth") if name in header.columns]
    return sum(any(k < len(cells) and not is_blank(cells[k]) for k in indices) for _, cells in table.rows)


def unused_medians(table: RawTable, header: TableHeader, decimal: str) -> dict[str, float]:
    """The median of each column that is not used and mostly has numbers, by its heading."""
    used, found = {column.index for column in header.columns.values()}, {}
    for index in sorted(set(range(len(table.header))) - used):
        cells = table.distinct(index)
        numbers = [number for cell in cells if (number := parse_number(cell, decimal)) is not None]
        if 2 * len(numbers) > len(cells):
            found[table.header[index]] = median(numbers)
    return found


def _filter_rows(path: Path, table: RawTable, header: TableHeader, only: Mapping[str, Any]) -> list[Row]:
    rows, headings = table.rows, [fold_name(heading) for heading in table.header]
    for heading, given in only.items():
        if fold_name(heading) not in headings:
            raise InputError(f"{path}: only names the column '{heading}': {suggestion(heading, table.header)}")
        index = headings.index(fold_name(heading))
        wanted = {fold_name(attribute_text(value)) for value in (given if isinstance(given, list) else [given])}
        texts = [attribute_text(cells[index]) if index < len(cells) else "" for _, cells in rows]
        others = [f"'{text}'" for text in dict.fromkeys(texts) if fold_name(text) not in wanted]
        rows = [row for row, text in zip(rows, texts, strict=True) if fold_name(text) in wanted]
        if not rows:
            raise InputError(f"{path}: only leaves no row, since '{heading}' has just {brief_list(others)}")
        if others:
            header.remarks.append(
                f"Left out for '{heading}' {brief_list(others)}: {count_text(len(texts) - len(rows), 'row')}."
            )
    return rows


def _name(cell: Any, row: Any) -> Any:
    return cell if isinstance(cell, UncalculatedFormula) else str(cell) or f"{UNNAMED}{row}"


def _is_marked(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("#")


def _repeats_header(cells: list[Any], headings: list[str]) -> bool:
    return all(heading.startswith(str(cell)) for cell, heading in zip(cells, headings, strict=False))


def _is_well(place: str, table: RawTable, record: Record, cells: list[Any]) -> bool:
    for name, cell in record.items():
        if isinstance(cell, UncalculatedFormula):
            raise InputError(
                f"{place}: {name} is {cell}, whose result the workbook does not hold. Open it in a spreadsheet "
                "program, recalculate and save it, or replace the formulas by their values"
            )
    if any(cell != "" for cell in cells[len(table.header) :]):
        raise InputError(
            f"{place}: the row has {len(cells)} cells and the header {len(table.header)}: "
            f"put quotes around a name or number that holds '{table.delimiter}'"
        )
    if table.delimiter == " " and len(cells) < len(table.header):
        raise InputError(f"{place}: a value is missing, and with spaces between columns it is unclear which: write NA")
    return not all(is_blank(cell) for name, cell in record.items() if name not in ("row", *TEXTUAL))


def _report_unread(path: Path, table: RawTable, header: TableHeader, rows: list[Row]) -> None:
    used = {column.index for column in header.columns.values()}
    if ignored := [
        f"'{heading}'" for k, heading in enumerate(table.header) if heading and k not in used and table.distinct(k)
    ]:
        header.remarks.append(f"Ignored columns: {', '.join(ignored)}.")
    for index in (index for index, heading in enumerate(table.header) if not heading):
        if filled := [number for number, cells in rows if index < len(cells) and cells[index] != ""]:
            header.notes.append(
                f"{path}: a column with no heading is ignored; it has values in rows {brief_list(filled)}"
            )
    if short := [number for number, cells in rows if len(cells) <= max(used)]:
        header.remarks.append(f"Rows {brief_list(short)} end early; their last columns count as not measured.")
    x, y = (header.columns[name].index for name in POSITIONS if name in header.columns)
    if early := [
        n for n, cells in table.above if len(cells) > max(x, y) and is_number(cells[x]) and is_number(cells[y])
    ]:
        header.notes.append(
            f"{path}: rows {brief_list(early)} look like wells, but stand above the header and are ignored"
        )
    elif table.above:
        header.remarks.append(f"Skipped above the header: rows {brief_list([number for number, _ in table.above])}.")
    if table.other_sheets:
        header.remarks.append(f"Ignored sheets: {brief_list(table.other_sheets)}.")
