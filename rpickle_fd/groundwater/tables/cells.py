"""Converts the cells of the wells' records to numbers in the site's units."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from rpickle_fd.groundwater.inputs.headings import BOTTOMS, MEASURED, POSITIONS
from rpickle_fd.groundwater.inputs.units import parse_unit
from rpickle_fd.tools import is_fill_value
from .columns import WellRecords, dimension_of, unit_in_cell
from .rejections import Rejection, rejection_kind
from .sheets import FormattedNumber, FormulaZero
from .table import is_blank, parse_number

#: The sign before a bound. Only one of the groups matches: that of an upper limit, or that of a lower one.
_SIGN = re.compile(r"'?(?:(=?<=?|[≤≦⩽＜])|(=?>=?|[≥≧⩾＞]))\s*")


class _UnusableCellError(Exception):
    """A cell holds no number that can be used. The message says why."""


def read_column(rows: WellRecords, name: str) -> tuple[np.ndarray, np.ndarray, list[Rejection]]:
    """Return a column's values, or NaN; which of them are fractions of another value; and its unusable cells.

    The value of a bound, which only a measurement may be, is its limit.
    """
    values, relative, rejections = np.full(len(rows.records), np.nan), np.zeros(len(rows.records), dtype=bool), []
    for index, record in enumerate(rows.records if name in rows.columns else ()):
        try:
            values[index], relative[index] = _read_cell(rows, name, record[name], record.get("unit", ""))
        except _UnusableCellError as error:
            rejections.append(Rejection(rejection_kind(record[name]), record["row"], record["name"], str(error)))
    return values, relative, rejections


def split_sign(cell: Any) -> tuple[str, Any]:
    """Split a cell into "<" or ">" if it starts with the sign of a bound, or else ""; and the rest."""
    if is_blank(cell) or not (sign := _SIGN.match(str(cell))):
        return "", cell
    is_formatted = isinstance(cell, FormattedNumber)
    rest = replace(cell, words=_SIGN.sub("", cell.words, 1)) if is_formatted else cell[sign.end() :]
    return "<" if sign[1] else ">", rest


def number_and_words(cell: Any) -> tuple[Any, str]:
    """Split a cell into its number without the sign of a bound, and the unit, % sign or other words shown with it."""
    cell = split_sign(cell)[1]
    if isinstance(cell, FormattedNumber):
        return cell.number, cell.words
    parts = re.fullmatch(r"(.*?\d)\s*([%°]|(?![eEdD][-+]?\d)[^\W\d].*)", cell) if isinstance(cell, str) else None
    return (parts[1], parts[2]) if parts and (parts[2] in "%°" or parse_unit(parts[2])) else (cell, "")


def has_number_without_unit(rows: WellRecords, name: str) -> bool:
    """Return whether a cell of the column ``name`` gets no unit, beside its number or from a column of units."""
    cells = (each[name] for each in rows.records if not _is_unit_of(rows, name, each.get("unit", "")))
    return any(not is_blank(cell) and not number_and_words(cell)[1] for cell in cells)


def _is_unit_of(rows: WellRecords, name: str, row_unit: Any) -> bool:
    """Return whether a cell of the column of units may be meant for the column ``name``. An unknown unit may."""
    if not rows.columns[name].has_row_units or is_blank(row_unit):
        return False
    unit = parse_unit(str(row_unit))
    return unit is None or name == "rate" or unit.dimension == dimension_of(name)


def _cell_factor(rows: WellRecords, name: str, cell: Any, words: str) -> float:
    """Return the factor to the site's units for a cell that has ``words`` beside its number."""
    column, unit = rows.columns[name], unit_in_cell(name, words)
    if not words or (words == "°" and name in ("longitude", "latitude")):
        return column.factor
    if unit is None:
        raise _UnusableCellError(f"{name} is '{cell}', which is not a number")
    if column.unit not in (None, unit):
        raise _UnusableCellError(f"{name} is '{cell}', but its heading has another unit")
    if rows.units.length is None or (unit.time and rows.units.time is None):
        raise _UnusableCellError(f"{name} is '{cell}', which can be converted only if [units] has the site's own")
    return rows.factor(name, unit)


def _read_cell(rows: WellRecords, name: str, cell: Any, row_unit: Any) -> tuple[float, bool]:
    """Return a cell's value in the site's units, or as a fraction; and whether it is a fraction."""
    if is_blank(cell):
        if name in (*POSITIONS, "radius"):
            raise _UnusableCellError(f"{name} is missing")
        return np.nan, False
    number, words = number_and_words(cell)
    if not words and _is_unit_of(rows, name, row_unit):
        if unit_in_cell(name, str(row_unit)) is None:
            raise _UnusableCellError(
                f"{name} is '{cell} {row_unit}', which has no known unit of {name}. To state one after the heading "
                "instead, write columns.unit = false"
            )
        cell, words = f"{cell} {row_unit}", str(row_unit)
    value, percent = parse_number(number, rows.decimals[name]), words == "%"
    if value is None or (split_sign(cell)[0] and name not in MEASURED):
        raise _UnusableCellError(f"{name} is '{cell}', which is not a number")
    if isinstance(cell, FormulaZero) and name in ("head", "ground", "depth", *BOTTOMS):
        raise _UnusableCellError(
            f"the formula in cell {cell.cell} gives a {name} of 0, as one does that was never calculated or "
            "refers to an empty cell. If 0 is right, type it in"
        )
    if percent and not name.endswith("ivity_error"):
        raise _UnusableCellError(f"{name} is {cell}, but cannot be a percentage")
    could_be_position = name in POSITIONS and -9999 < value < 1e20
    if is_fill_value(value) and not could_be_position:
        raise _UnusableCellError(f"{name} is {cell}, which looks like a code for 'not measured': leave the cell blank")
    if name in ("transmissivity", "conductivity", "radius") and value <= 0:
        hint = "; give it itself, not its logarithm" * (name != "radius")
        raise _UnusableCellError(f"{name} is {cell}, but must be positive{hint}")
    if name.endswith(("error", "weight")) and value < 0:
        raise _UnusableCellError(f"{name} is {cell}, but cannot be negative")
    if percent:
        return value / 100, True
    return value * _cell_factor(rows, name, cell, words), rows.columns[name].relative and not words
