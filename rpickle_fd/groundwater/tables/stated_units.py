"""Units that a table states away from the numbers that they belong to: in a title, a note or another column.

Prose cannot be read reliably, so such a unit is never used. It is only recognized, and the table is refused until the
site file gives the column its unit.
"""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from rpickle_fd.groundwater.inputs.headings import ROW_UNIT_COLUMNS, heading_key
from rpickle_fd.groundwater.inputs.units import RATE_ABBREVIATIONS, TIMES, VERTICAL_DATUMS
from rpickle_fd.runtime.errors import InputError
from .cells import has_number_without_unit
from .columns import TableHeader, dimension_of, unit_in_cell
from .options import Options
from .records import Record, prose_rows
from .table import RawTable

#: The words in the heading of a column of units.
_UNITS = r"(^|_)(units?|uom)(_|$)|einheit|eenheid|unidad"
_TIME = "|".join(f"{symbol}|{spellings}" for symbol, (_, spellings) in TIMES.items())
_LENGTH = rf"(?-i:c?m)|ft|f(?:oo|ee)t|(?:centi)?met(?:er|re)s?|f(?={VERTICAL_DATUMS})"
#: The words that mention a unit, by the kind of column that it could belong to. The first that matches is taken.
_MENTIONS = {
    "per_time": (
        rf"(?!n/a)\w+(?: squared)?(?: ?/ ?| per )(?:{_TIME})(?:(?:/| per )\w+)?|\w+[ .](?:{_TIME})-1"
        rf"|[im]?(?:{'|'.join(RATE_ABBREVIATIONS)}|gph|t?cm[hd]|mld|cumecs?|g\.p\.[mhd])(?:/\w+)?|m[23]_?(?:{_TIME})"
    ),
    "volume": (
        r"ac(?:re)?[-. ]?f(?:oo|ee)?t|m?gal(?:lons?)?|\w*lit(?:er|re|ro)s?|\w?m3|ft3|cubic \w+|(?-i:AF|CCF|[kM]L)"
        r"|thousands|millions|[x×] ?1000|(?:annual|monthly) totals?"
    ),
    "length": rf"(?:{_LENGTH})(?:{VERTICAL_DATUMS})?",
    "diameter": r"(?-i:mm)|millimet(?:er|re)s?|inch(?:es)?",
}
_MENTION = re.compile(
    "|".join(rf"(?<![^\W\d])(?P<{kind}>{words})(?!\w)" for kind, words in _MENTIONS.items()), re.IGNORECASE
)
#: The unit after such a number is that number's alone, as in "wells over 100 ft deep".
_BOUND = r"(\b(over|under|than|within|least|most) |[<>] ?)[\d.]+ ?$"


def require_no_dropped_unit(
    path: Path, table: RawTable, header: TableHeader, records: list[Record], options: Options
) -> None:
    """Refuse a table that mentions a unit which could be that of a column, if that column is not read in it."""
    texts = [*_texts_in_columns(table, header, records, options)]
    texts += [(f"row {number} says", text, None) for number, text in prose_rows(table)]
    texts = [each for each in texts if _MENTION.search(_normalize(each[1]))]
    for name in (*ROW_UNIT_COLUMNS, "ground", "radius"):
        if name not in header.columns or not has_number_without_unit(records, name, header):
            continue
        column = header.columns[name]
        heading = table.header[column.index]
        for place, text, other in texts:
            if column.unit and not (other and _has_units_of(other, name, heading)):
                continue
            for phrase in _phrases_with_another_unit(text, name, header):
                problem = "has another unit" if column.unit else "has no unit"
                remedy = _remedy(name, heading, phrase, other, header)
                raise InputError(
                    f"{path}: {place} '{phrase}', but '{heading}' {problem}. Under {options.section}, {remedy}"
                )


def _texts_in_columns(
    table: RawTable, header: TableHeader, records: list[Record], options: Options
) -> Iterator[tuple[str, str, str | None]]:
    """Yield each distinct cell of the columns that are not read as numbers, names or dates, with its heading."""
    read = {column.index for name, column in header.columns.items() if name != "unit"}
    for index, heading in enumerate(table.header):
        is_ignored = options.columns.get("unit") is False and re.search(_UNITS, heading_key(heading))
        if index not in read and not is_ignored:
            for cell in dict.fromkeys(each["cells"][index] for each in records if index < len(each["cells"])):
                yield f"the column '{heading}' has", str(cell), heading


def _has_units_of(other: str, name: str, heading: str) -> bool:
    """Whether the column headed ``other`` can only have units of the column ``name``, which has that ``heading``."""
    is_its_own = name == "rate" or heading_key(heading).split("_")[0] in heading_key(other).split("_")
    return is_its_own and re.search(_UNITS, heading_key(other)) is not None


def _phrases_with_another_unit(text: str, name: str, header: TableHeader) -> Iterator[str]:
    """Yield the phrases that mention a unit of the column's kind, other than plainly the one that it is read in."""
    kinds = {"per_time" if dimension_of(name)[1] else "length", {"rate": "volume", "radius": "diameter"}.get(name)}
    for phrase in map(str.strip, re.split(r"[()\[\],;:=#]", _normalize(text))):
        words = _bare_unit(phrase)
        harmless = len(phrase.rstrip(".")) - len(words) if _is_harmless(words, name, header) else None
        for mention in _MENTION.finditer(phrase):
            is_of_a_number = re.search(_BOUND, phrase[: mention.start()], re.IGNORECASE)
            if mention.lastgroup in kinds and mention.start() != harmless and not is_of_a_number:
                yield phrase


def _bare_unit(phrase: str) -> str:
    """The words that could be a unit with no factor before it: those after the last "in", or else all."""
    return re.split(r"(?i)\bin ", phrase)[-1].rstrip(".")


def _is_harmless(words: str, name: str, header: TableHeader) -> bool:
    """Whether ``words`` are the unit that the column is read in, or that of a rate of another dimension."""
    if unit := unit_in_cell(name, words):
        return header.factor(name, unit) == header.columns[name].factor
    return dimension_of(name)[1] and any(
        unit_in_cell(other, words) for other in ("rate", "transmissivity", "conductivity")
    )


def _normalize(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("^", "").replace("−", "-")


def _remedy(name: str, heading: str, phrase: str, other: str | None, header: TableHeader) -> str:
    """What to write for each reading of the column ``name``. ``other`` is the column with the ``phrase``, if any."""
    if header.columns[name].unit:
        return f'write columns.unit = false if the heading is right, or else columns.unit = "{other}" and no unit in it'
    key = name if name in ("rate", "radius") else f"columns.{name}"
    if unit_in_cell(name, _bare_unit(phrase)):
        remedy = f'write {key} = "{heading} ({_bare_unit(phrase)})" if that is its unit'
    else:
        remedy = "write its unit in brackets after its heading, once any factor is multiplied out"
    if site_unit := header.units.label(*dimension_of(name)):
        remedy += f'; or {key} = "{heading}{site_unit}" if it is in the site\'s unit'
    if other and name in ROW_UNIT_COLUMNS and "unit" not in header.columns:
        remedy += f". If '{other}' has the unit of '{heading}' in each row, write columns.unit = \"{other}\""
    return remedy
