"""Units that a table states away from the numbers that they belong to: in a title, a note or another column."""

import re
from collections.abc import Iterator
from pathlib import Path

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


def require_no_dropped_unit(path: Path, table: Table, header: Header, records: list[Record], options: Options) -> None:
    """Refuse a table that states a unit which would convert a column, if that column is not read in it."""
    columns = [k for k, heading in enumerate(table.header) if re.search(_UNITS, heading.lower())]
    if options.columns.get("unit") is False:
        columns = []
    in_notes = list(_units_in_notes(table))
    for name in (name for name in (*WITH_UNIT, "ground", "radius") if name in header.columns):
        column, heading = header.columns[name], table.header[header.columns[name].index]
        # Only a rate has a dimension that no other column of its table has, so only its heading can be contradicted.
        if (column.unit and name != "rate") or not has_number_without_unit(records, name, header):
            continue
        key = name if name in ("rate", "radius") else f"columns.{name}"
        for place, words, other in [*_units_in_columns(table, records, columns), *in_notes * (column.unit is None)]:
            if not _would_convert(name, words, header):
                continue
            if column.unit:
                problem, remedy = "has another unit", "write columns.unit = false if the heading is right"
            else:
                own = header.units.label(*dimension_of(name))
                problem = "has no unit"
                remedy = f'write {key} = "{heading} ({words})" if that is its unit'
                remedy += f', or {key} = "{heading}{own}"' * bool(own)
            if other and name in WITH_UNIT and "unit" not in header.columns and not column.unit:
                remedy = f'write columns.unit = "{other}" if that has the unit of each row. Otherwise {remedy}'
            raise InputError(f"{path}: {place}, but '{heading}' {problem}. Under {options.section}, {remedy}")


def _units_in_columns(table: Table, records: list[Record], columns: list[int]) -> Iterator[tuple[str, str, str]]:
    """Yield each distinct cell of the ``columns``: its place in words, its text, and its heading."""
    for index in columns:
        for words in dict.fromkeys(str(each["cells"][index]) for each in records if index < len(each["cells"])):
            if not is_blank(words):
                yield f"the column '{table.header[index]}' has '{words}'", words, table.header[index]


def _units_in_notes(table: Table) -> Iterator[tuple[str, str, str]]:
    """Yield the units in titles, comments and footnotes, as above. One that follows a number belongs to that."""
    notes = [row for row in table.rows if not any(map(is_number, row[1])) and row[1] != table.header]
    for number, cells in [*table.above, *notes]:
        for phrase in re.split(r"[()\[\],;:#]", ",".join(map(str, cells))):
            for words in _units_in_phrase(phrase.split()):
                yield f"row {number} says '{phrase.strip()}'", words, ""


def _units_in_phrase(words: list[str]) -> Iterator[str]:
    """Each unit is the longest run of words that is one. Within a sentence, "in" is not the inch."""
    start = 0
    while start < len(words):
        runs = (" ".join(words[start : start + count]).rstrip(".") for count in range(MOST_WORDS, 0, -1))
        runs = (run for run in runs if words == ["in"] or words[start].lower() != "in")
        found = [run for run in runs if parse_unit(run) or is_volume(run)]
        # A length may be followed by any words, so a unit of another dimension comes first.
        unit = next((run for run in found if not _is_length(run)), found[0] if found else "")
        if unit and not (start and is_number(words[start - 1])):
            yield unit
        start += max(len(unit.split()), 1) if not _is_length(unit) else 1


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
