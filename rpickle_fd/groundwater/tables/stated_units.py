"""Units that a table states away from the numbers that they belong to: in a title, a note or another column.

Prose cannot be read reliably, so such a unit is never used. It is only recognized, and the table is refused until the
site file gives the column its unit.
"""

import re
import unicodedata
from collections.abc import Iterator

from rpickle_fd import InputError
from rpickle_fd.groundwater.inputs.headings import BOTTOMS, ROW_UNIT_COLUMNS, heading_key
from rpickle_fd.groundwater.inputs.units import RATE_ABBREVIATIONS, TIMES, VERTICAL_DATUMS
from .cells import has_number_without_unit
from .columns import WellRecords, dimension_of, unit_in_cell
from .records import prose_rows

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


def require_no_dropped_unit(rows: WellRecords) -> None:
    """Refuse a table that mentions a unit which could be that of a column, if that column is not read in that unit."""
    texts = [*_texts_in_columns(rows), *((f"row {number} says", text, None) for number, text in prose_rows(rows.table))]
    texts = [each for each in texts if _MENTION.search(_normalize(each[1]))]
    for name in (*ROW_UNIT_COLUMNS, "ground", *BOTTOMS, "radius"):
        if name not in rows.columns or not has_number_without_unit(rows, name):
            continue
        unit, heading = rows.columns[name].unit, rows.heading(name)
        for place, text, other in texts:
            if unit and not (other and _has_units_of(other, name, heading)):
                continue
            for phrase in _phrases_with_another_unit(text, name, rows):
                problem = f"{place} '{phrase}', but '{heading}' has {'another' if unit else 'no'} unit"
                remedy = _remedy(name, heading, phrase, other, rows)
                raise InputError(f"{rows.path}: {problem}. Under {rows.options.heading}, {remedy}")


def _texts_in_columns(rows: WellRecords) -> Iterator[tuple[str, str, str | None]]:
    """Yield the place, text and heading of each distinct cell in the columns not read as numbers, names or dates."""
    read = {column.index for name, column in rows.columns.items() if name != "unit"}
    for index, heading in enumerate(rows.table.header):
        is_ignored = rows.named.get("unit") is False and re.search(_UNITS, heading_key(heading))
        if index not in read and not is_ignored:
            for cell in dict.fromkeys(each["cells"][index] for each in rows.records):
                yield f"the column '{heading}' has", str(cell), heading


def _has_units_of(other: str, name: str, heading: str) -> bool:
    """Return whether the column headed ``other`` can only hold units of the column ``name``, headed ``heading``."""
    is_its_own = name == "rate" or heading_key(heading).split("_")[0] in heading_key(other).split("_")
    return is_its_own and re.search(_UNITS, heading_key(other)) is not None


def _phrases_with_another_unit(text: str, name: str, rows: WellRecords) -> Iterator[str]:
    """Yield the phrases that mention a unit of the column's kind, other than plainly the one that it is read in."""
    kinds = {"per_time" if dimension_of(name)[1] else "length", {"rate": "volume", "radius": "diameter"}.get(name)}
    for phrase in map(str.strip, re.split(r"[()\[\],;:=#]", _normalize(text))):
        words = _bare_unit(phrase)
        harmless = len(phrase.rstrip(".")) - len(words) if _is_harmless(words, name, rows) else None
        for mention in _MENTION.finditer(phrase):
            is_of_a_number = re.search(_BOUND, phrase[: mention.start()], re.IGNORECASE)
            if mention.lastgroup in kinds and mention.start() != harmless and not is_of_a_number:
                yield phrase


def _bare_unit(phrase: str) -> str:
    """Return the words that could be a unit with no factor before it: those after the last "in", or else all."""
    return re.split(r"(?i)\bin ", phrase)[-1].rstrip(".")


def _is_harmless(words: str, name: str, rows: WellRecords) -> bool:
    """Return whether ``words`` are the unit that the column is read in, or that of a rate of another dimension."""
    if unit := unit_in_cell(name, words):
        return rows.factor(name, unit) == rows.columns[name].factor
    is_rate = any(unit_in_cell(other, words) for other in ("rate", "transmissivity", "conductivity"))
    return dimension_of(name)[1] and is_rate


def _normalize(text: str) -> str:
    """Return text with its powers and minus signs in plain characters."""
    return unicodedata.normalize("NFKC", text).replace("^", "").replace("−", "-")


def _remedy(name: str, heading: str, phrase: str, other: str | None, rows: WellRecords) -> str:
    """Return what to write in the site file for each unit that the column ``name`` could have.

    ``other`` is the heading of the column in which the ``phrase`` stands, if it stands in one.
    """
    if rows.columns[name].unit:
        return f'write columns.unit = false if the heading is right, or else columns.unit = "{other}" and no unit in it'
    key = name if name in ("rate", "radius") else f"columns.{name}"
    if unit_in_cell(name, _bare_unit(phrase)):
        remedy = f'write {key} = "{heading} ({_bare_unit(phrase)})" if that is its unit'
    else:
        remedy = "write its unit in brackets after its heading, once any factor is multiplied out"
    if site_unit := rows.units.label(*dimension_of(name)):
        remedy += f'; or {key} = "{heading}{site_unit}" if it is in the site\'s unit'
    if other and name in ROW_UNIT_COLUMNS and "unit" not in rows.columns:
        remedy += f". If '{other}' has the unit of '{heading}' in each row, write columns.unit = \"{other}\""
    return remedy
