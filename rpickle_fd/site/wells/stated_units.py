"""Units that a table states away from the numbers that they belong to: in a title, a note or another column."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..units import is_volume, parse_unit
from .cells import has_number_without_unit
from .columns import Header, dimension_of, unit_in_cell
from .headings import WITH_UNIT
from .options import Options
from .records import Record
from .table import Table, is_blank, is_number

#: The words in the heading of a column of units.
_UNITS = r"unit|uom|einheit|eenheid|unidad"
#: A unit is written in at most this many words, as "square feet per day" is.
MOST_WORDS = 4


class _Statement(NamedTuple):
    """``words`` that may be a unit, their ``place`` for a message, and the heading of their ``column`` if any."""

    place: str
    words: str
    column: str | None = None


def require_no_dropped_unit(path: Path, table: Table, header: Header, records: list[Record], options: Options) -> None:
    """Refuse a table that states a unit which would convert a column, if that column is not read in it."""
    in_columns = [] if options.columns.get("unit") is False else list(_units_in_columns(table, records))
    in_notes = list(_units_in_notes(table))
    for name in (*WITH_UNIT, "ground", "radius"):
        if name not in header.columns or not has_number_without_unit(records, name, header):
            continue
        column = header.columns[name]
        # Only a rate shares its dimension with no other column, so only its heading can be contradicted.
        if column.unit and name != "rate":
            continue
        for statement in in_columns if column.unit else in_columns + in_notes:
            if _would_convert(name, statement.words, header):
                heading = table.header[column.index]
                problem = "has another unit" if column.unit else "has no unit"
                remedy = _remedy(name, heading, statement, header)
                raise InputError(
                    f"{path}: {statement.place}, but '{heading}' {problem}. Under {options.section}, {remedy}"
                )


def _remedy(name: str, heading: str, statement: _Statement, header: Header) -> str:
    """What to write for each reading of the column ``name``."""
    if header.columns[name].unit:
        return "write columns.unit = false if the heading is right"
    key = name if name in ("rate", "radius") else f"columns.{name}"
    remedy = f'write {key} = "{heading} ({statement.words})" if that is its unit'
    if site_unit := header.units.label(*dimension_of(name)):
        remedy += f', or {key} = "{heading}{site_unit}"'
    if statement.column and name in WITH_UNIT and "unit" not in header.columns:
        return f'write columns.unit = "{statement.column}" if that has the unit of each row. Otherwise {remedy}'
    return remedy


def _units_in_columns(table: Table, records: list[Record]) -> Iterator[_Statement]:
    """Yield each distinct cell of the columns of units."""
    for index, heading in enumerate(table.header):
        if re.search(_UNITS, heading.lower()):
            for words in dict.fromkeys(str(each["cells"][index]) for each in records if index < len(each["cells"])):
                if not is_blank(words):
                    yield _Statement(f"the column '{heading}' has '{words}'", words, heading)


def _units_in_notes(table: Table) -> Iterator[_Statement]:
    """Yield the units in titles, comments and footnotes."""
    notes = [row for row in table.rows if not any(map(is_number, row[1])) and row[1] != table.header]
    for number, cells in [*table.above, *notes]:
        for phrase in re.split(r"[()\[\],;:#]", ",".join(map(str, cells))):
            for words in _units_in_phrase(phrase.split()):
                yield _Statement(f"row {number} says '{phrase.strip()}'", words)


def _units_in_phrase(words: list[str]) -> Iterator[str]:
    """Yield the units that belong to no number of the phrase: in "over 5 L/s, in m3/d" that is m3/d alone."""
    start = 0
    while start < len(words):
        is_preposition = words[start].lower() == "in" and len(words) > 1
        unit = "" if is_preposition else _leading_unit(words[start:])
        follows_number = start > 0 and is_number(words[start - 1])
        if unit and not follows_number:
            yield unit
        start += len(unit.split()) if unit and not _is_length(unit) else 1


def _leading_unit(words: list[str]) -> str:
    """The longest unit that the ``words`` start with, or nothing.

    Any words may follow a length, as in "m below ground". So "feet per day here" is read as "feet per day".
    """
    runs = [" ".join(words[:count]).rstrip(".") for count in range(MOST_WORDS, 0, -1)]
    units = [run for run in runs if parse_unit(run) or is_volume(run)]
    return min(units, key=_is_length, default="")


def _is_length(words: str) -> bool:
    unit = parse_unit(words)
    return unit is not None and unit.dimension == (1, False)


def _would_convert(name: str, words: str, header: Header) -> bool:
    """Whether ``words`` may be the unit of the column ``name``, and are not the unit that it is read in."""
    unit = parse_unit(words)
    if unit is None:
        return name == "rate" and (is_volume(words) or re.search("/|gp[mhd]", words.lower()) is not None)
    is_same = unit_in_cell(name, words) is not None and header.factor(name, unit) == header.columns[name].factor
    return unit.dimension == dimension_of(name) and not is_same
