"""Which rows of the table are wells. Every other row, and every column that is not used, is accounted for."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..units import parse_unit
from .columns import Header, column_name
from .sheets import Row, Uncalculated
from .table import Table, is_blank, is_number

SUMMARIES = ("total", "totals", "sum", "mean", "average", "median")


def place_of(path: Path, row: int, name: str) -> str:
    return f"{path}, row {row}, well {name}"


def some(items: Sequence[object], most: int = 6) -> str:
    return ", ".join(map(str, items[:most])) + f" and {len(items) - most} more" * (len(items) > most)


def with_unit_row(table: Table) -> Table:
    """The table with a row of units below its header, if it has one, joined to the headings."""
    cells = [str(cell).strip("()[] ") for cell in table.rows[0][1]] if table.rows else []
    if any(map(is_number, cells)) or not any(map(parse_unit, cells[1:])) or len(cells) > len(table.header):
        return table
    cells += [""] * (len(table.header) - len(cells))
    header = [text if is_blank(unit) else f"{text} ({unit})" for text, unit in zip(table.header, cells, strict=True)]
    return replace(table, header=header, rows=table.rows[1:])


def read_records(path: Path, table: Table, header: Header) -> list[dict[str, Any]]:
    """The cells of each well by column, with its ``row``. What is left out goes into the header's notes or remarks."""
    indices = {name: column.index for name, column in header.columns.items()}
    skipped: dict[str, list[int]] = {"comments": [], "repeats of the header": []}
    records: list[dict[str, Any]] = []
    kept: list[Row] = []
    for number, cells in table.rows:
        record = {name: cells[index] if index < len(cells) else "" for name, index in indices.items()}
        if [column_name(str(record[name])) for name in "xy"] == ["x", "y"] and _repeats(cells, table.header):
            skipped["repeats of the header"].append(number)
        elif _is_marked(cells) and not any(is_number(record[k]) or isinstance(record[k], Uncalculated) for k in "xy"):
            skipped["comments"].append(number)
        else:
            records.append(record | {"row": number, "name": _name(record.get("name", ""), number)})
            kept.append((number, cells))
    # Where all the names start with #, it is a number sign. Where some do, "# " comments a well out.
    marked = [_is_marked(cells) for _, cells in kept]
    wells, rows = [], []
    for record, row, mark in zip(records, kept, marked, strict=True):
        place = place_of(path, record["row"], record["name"])
        if mark and not all(marked) and str(row[1][0])[:2] in ("# ", "#"):
            header.notes.append(f"{place}: skipped as a comment")
        elif str(record["name"]).lower().rstrip(":") in SUMMARIES:
            header.notes.append(f"{place}: skipped as a summary of the other rows; rename it if it is a well")
        elif _is_well(place, table, record, row[1]):
            wells.append(record)
            rows.append(row)
        else:
            header.notes.append(f"{path}, row {row[0]}: skipped, as it has no position and no measurement")
    if not all(marked) and (hashed := [number for number, cells in rows if _is_marked(cells)]):
        header.notes.append(f"{path}: rows {some(hashed)} start with # and are read as wells; '# ' makes a comment")
    header.remarks += [f"Skipped as {kind}: rows {some(numbers)}." for kind, numbers in skipped.items() if numbers]
    _account(path, table, header, rows)
    return wells


def _name(cell: Any, row: int) -> Any:
    return cell if isinstance(cell, Uncalculated) else str(cell) or f"in row {row}"


def _is_marked(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("#")


def _repeats(cells: list[Any], headings: list[str]) -> bool:
    return all(heading.startswith(str(cell)) for cell, heading in zip(cells, headings, strict=False))


def _is_well(place: str, table: Table, record: dict[str, Any], cells: list[Any]) -> bool:
    for name, cell in record.items():
        if isinstance(cell, Uncalculated):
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
    return not all(is_blank(cell) for name, cell in record.items() if name not in ("name", "row"))


def _account(path: Path, table: Table, header: Header, rows: list[Row]) -> None:
    used = {column.index for column in header.columns.values()}
    if ignored := [f"'{heading}'" for index, heading in enumerate(table.header) if heading and index not in used]:
        header.remarks.append(f"Ignored columns: {', '.join(ignored)}.")
    for index in (index for index, heading in enumerate(table.header) if not heading):
        if filled := [number for number, cells in rows if index < len(cells) and cells[index] != ""]:
            header.notes.append(f"{path}: a column with no heading is ignored; it has values in rows {some(filled)}")
    if short := [number for number, cells in rows if len(cells) <= max(used)]:
        header.remarks.append(f"Rows {some(short)} end early; their last columns count as not measured.")
    x, y = (header.columns[name].index for name in "xy")
    if early := [
        n for n, cells in table.above if len(cells) > max(x, y) and is_number(cells[x]) and is_number(cells[y])
    ]:
        header.notes.append(f"{path}: rows {some(early)} look like wells, but stand above the header and are ignored")
    elif table.above:
        header.remarks.append(f"Skipped above the header: rows {some([number for number, _ in table.above])}.")
    if table.other_sheets:
        header.remarks.append(f"Ignored sheets: {some(table.other_sheets)}.")
