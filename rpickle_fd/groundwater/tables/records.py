"""Decides which rows of a table are wells. The user is told of every other row, and of every unused column."""

from typing import Any

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import brief_list, count_text, suggestion
from rpickle_fd.groundwater.gis.features import attribute_text
from rpickle_fd.groundwater.inputs.headings import TEXTUAL
from rpickle_fd.groundwater.inputs.text import fold_name
from .columns import Record, WellRecords
from .sheets import Row, UncalculatedFormula
from .table import RawTable, is_blank, is_number, row_place

#: A row that has no name is called this, followed by its number.
UNNAMED = "in row "
SUMMARIES = ("total", "totals", "sum", "mean", "average", "median")


def is_summary(name: Any) -> bool:
    """Return whether a row's name, such as "Total", says that it sums up the other rows."""
    return str(name).lower().rstrip(":") in SUMMARIES


def read_records(rows: WellRecords) -> None:
    """Set ``rows.records`` to the rows that are wells and pass the filter ``only``. Tell the user of all the others."""
    path, table, notices, axes = rows.path, rows.table, rows.notices, rows.axes
    skipped: dict[str, list[int]] = {"comments": [], "repeats of the header": []}
    candidates = []
    for number, cells in _filter_rows(rows):
        padded = table.pad(cells)
        record = {name: padded[column.index] for name, column in rows.columns.items()}
        is_worded = all(record[name] != "" and not is_number(record[name]) for name in axes)
        is_placed = any(is_number(record[name]) or isinstance(record[name], UncalculatedFormula) for name in axes)
        if is_worded and all(map(str.startswith, table.header, map(str, cells))):
            skipped["repeats of the header"].append(number)
        elif _is_marked(cells) and not is_placed:
            skipped["comments"].append(number)
        else:
            candidates.append((number, cells, record))
    # Where all the names start with #, it is a number sign. Where some do, "# " comments a well out.
    all_marked = all(_is_marked(cells) for _, cells, _ in candidates)
    short, last = [], max(column.index for column in rows.columns.values())
    for number, cells, record in candidates:
        name = str(record.get("name", "")) or f"{UNNAMED}{number}"
        place = row_place(path, number, name)
        if not all_marked and str(cells[0])[:2] in ("# ", "#"):
            notices.warn(f"{place}: skipped as a comment")
        elif is_summary(name):
            notices.warn(f"{place}: skipped as a summary of the other rows; rename it if it is a well")
        else:
            _require_calculated(place, record)
            table.require_aligned(place, cells)
            if all(is_blank(cell) for column, cell in record.items() if column not in TEXTUAL):
                notices.warn(f"{path}, row {number}: skipped, as it has no position and no measurement")
            else:
                rows.records.append(record | {"row": number, "name": name, "cells": table.pad(cells)})
                short += [number] * (len(cells) <= last)
    if not all_marked and (hashed := [each["row"] for each in rows.records if _is_marked(each["cells"])]):
        notices.warn(f"{path}: rows {brief_list(hashed)} start with # and are read as wells; '# ' makes a comment")
    for kind, numbers in skipped.items():
        if numbers:
            notices.remark(f"Skipped as {kind}: rows {brief_list(numbers)}.")
    if short:
        notices.remark(f"Rows {brief_list(short)} end early; their last columns count as not measured.")
    _report_unread(rows)


def _require_calculated(place: str, record: Record) -> None:
    """Refuse a record with a formula whose result the workbook does not hold."""
    for name, cell in record.items():
        if isinstance(cell, UncalculatedFormula):
            raise InputError(
                f"{place}: {name} is {cell}, whose result the workbook does not hold. Open it in a spreadsheet "
                "program, recalculate and save it, or replace the formulas by their values"
            )


def prose_rows(table: RawTable) -> list[tuple[Any, str]]:
    """Return the number and the text of each title, comment and footnote."""
    below = [row for row in table.rows if not any(map(is_number, row[1])) and row[1] != table.header]
    return [(number, ", ".join(str(cell) for cell in cells if cell != "")) for number, cells in [*table.above, *below]]


def _filter_rows(rows: WellRecords) -> list[Row]:
    """Return the rows of the table that have the values which the key ``only`` asks for."""
    path, table, kept = rows.path, rows.table, rows.table.rows
    headings = [fold_name(heading) for heading in table.header]
    for heading, given in rows.options.only.items():
        if fold_name(heading) not in headings:
            raise InputError(f"{path}: only names the column '{heading}': {suggestion(heading, table.header)}")
        index = headings.index(fold_name(heading))
        wanted = {fold_name(attribute_text(value)) for value in (given if isinstance(given, list) else [given])}
        texts = [attribute_text(table.pad(cells)[index]) for _, cells in kept]
        others = brief_list(f"'{text}'" for text in dict.fromkeys(texts) if fold_name(text) not in wanted)
        kept = [row for row, text in zip(kept, texts, strict=True) if fold_name(text) in wanted]
        if not kept:
            raise InputError(f"{path}: only leaves no row, since '{heading}' has just {others}")
        if others:
            rows.notices.remark(f"Left out for '{heading}' {others}: {count_text(len(texts) - len(kept), 'row')}.")
    return kept


def _is_marked(cells: list[Any]) -> bool:
    """Return whether a row starts with #."""
    return str(cells[0]).startswith("#")


def _report_unread(rows: WellRecords) -> None:
    """Tell the user of the columns, the rows above the header and the sheets that are not read."""
    path, table, notices = rows.path, rows.table, rows.notices
    if ignored := [f"'{heading}'" for index, heading in rows.unused.items() if heading and table.distinct(index)]:
        notices.remark(f"Ignored columns: {', '.join(ignored)}.")
    for index in (index for index, heading in enumerate(table.header) if not heading):
        if filled := [each["row"] for each in rows.records if each["cells"][index] != ""]:
            notices.warn(f"{path}: a column with no heading is ignored; it has values in rows {brief_list(filled)}")
    axes = [rows.columns[name].index for name in rows.axes]
    if early := [number for number, cells in table.above if all(is_number(table.pad(cells)[k]) for k in axes)]:
        notices.warn(f"{path}: rows {brief_list(early)} look like wells, but stand above the header and are ignored")
    elif table.above:
        notices.remark(f"Skipped above the header: rows {brief_list(number for number, _ in table.above)}.")
    if table.other_sheets:
        notices.remark(f"Ignored sheets: {brief_list(table.other_sheets)}.")
