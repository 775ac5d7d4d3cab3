"""Reads a table of points with one value each, such as the elevations of an aquifer's base."""

import re
from pathlib import Path

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.gis.frame import MapFrame, factor_to_axes, given_crs
from rpickle_fd.groundwater.inputs.headings import BELOW, SCALE, position_columns, split_heading, unit_words
from rpickle_fd.groundwater.inputs.notices import Notices
from rpickle_fd.groundwater.inputs.schema import ValueFile
from rpickle_fd.groundwater.inputs.text import fold_name
from rpickle_fd.groundwater.inputs.units import parse_unit
from .cells import number_and_words
from .datums import crs_of_axes
from .records import is_summary
from .table import decimal_mark, is_blank, is_number, parse_number, read_table

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")


def read_points(path: Path, choice: ValueFile, frame: MapFrame, notices: Notices) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the points in the mesh's coordinates, their values, and the heading of those.

    The values are in the column that ``choice.attribute`` names, or else in the only other column of numbers.
    """

    def axes(cells: list[str]) -> tuple[str, ...]:
        return position_columns([split_heading(cell)[0] for cell in cells])

    heading, table = choice.attribute, read_table(path, axes, "the columns x and y", None)
    keys = [split_heading(each)[0] for each in table.header]
    indices = [keys.index(name) for name in axes(table.header)]
    others = [index for index, key in enumerate(keys) if key and key != "name" and index not in indices]
    if heading is None:
        others = [k for k in others if any(is_number(number_and_words(cell)[0]) for cell in table.distinct(k))]
    else:
        others = [k for k in others if fold_name(heading) in (fold_name(table.header[k]), keys[k])]
    if len(others) != 1:
        raise InputError(
            f'{path}: say which column is meant, as in {{ file = "{path.name}", attribute = ... }}; it has '
            f"{brief_list(table.header, 12)}"
        )
    cells, label = [], keys.index("name") if "name" in keys else 0
    for number, row in table.rows:
        place, row = f"{path}, row {number}", table.pad(row)
        table.require_aligned(place, row)
        if any(is_summary(row[index]) for index in (label, *indices)):
            notices.warn(f"{place}: skipped as a summary of the other rows; rename it if it is a point")
        elif not (is_blank(row[others[0]]) or str(row[0]).startswith("# ")):
            cells += [(place, row[index]) for index in (*indices, *others)]
    decimal = decimal_mark(cells, table.delimiter)
    for place, cell in cells:
        if parse_number(cell, decimal) is None:
            raise InputError(f"{place}: '{cell}' is not a plain number. A unit belongs in the heading")
    if not cells:
        raise InputError(f"{path}: there are no points below the header")
    rows = np.array([parse_number(cell, decimal) for _, cell in cells]).reshape(-1, 3)
    crs = crs_of_axes(path, axes(table.header), frame, given_crs(choice, str(path)))
    metres = frame.axis_metres(crs)
    units = [parse_unit(unit_in_heading(table.header[index]) or "") for index in indices]
    factors = [factor_to_axes(unit, metres) if unit and metres else 1.0 for unit in units]
    return frame.to_plane(rows[:, :2] * factors, str(path), crs), rows[:, 2], table.header[others[0]]


def unit_in_heading(heading: str) -> str | None:
    """Return the words of a heading or an attribute's name that state a unit. Unclear words end in "?"."""
    return next((word for word in unit_words(heading) if parse_unit(word) or word[-1] == "?"), None)


def require_plain_values(path: Path, heading: str, is_log: bool) -> None:
    """Refuse a heading which says that its numbers are depths, multiples or logs.

    Natural logs are allowed if the user has said that each value ``is_log``.
    """
    logs = r"log10|lg" if is_log else r"log\w*|ln|lg"
    if any(re.search(rf"\b({logs})\b|{BELOW}|{SCALE}", word.lower()) for word in unit_words(heading)):
        raise InputError(f"{path}: '{heading}' must hold the value itself, not a depth, a logarithm or a multiple")
