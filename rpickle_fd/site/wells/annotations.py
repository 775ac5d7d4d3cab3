"""Units and datums that a table states elsewhere than in the heading of the column that they belong to."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..gis.features import as_text
from ..gis.frame import Frame, system
from ..text import some
from .cells import has_number_without_unit
from .columns import Header, unit_in_cell
from .headings import POSITIONS, WITH_UNIT, key_of
from .options import Options
from .records import Record
from .table import Table, is_blank

#: The words in the heading of a column of units, and in that of a column of coordinate systems.
_UNITS = r"unit|uom|einheit|eenheid|unidad"
_SYSTEMS = r"datum|crs|epsg|srid"
#: The names of horizontal datums, such as NAD27 and ETRS 89, and EPSG codes.
_SYSTEM = r"\b(?:EPSG:? ?\d{4,5}|[A-Z]{2,6} ?\d{2}(?:\d\d)?)\b"


def require_no_dropped_unit(path: Path, table: Table, header: Header, records: list[Record], options: Options) -> None:
    """Refuse a unit in an unused column or above the header, if it could be that of a number which has none."""
    used = {column.index for column in header.columns.values()}
    columns = [k for k, heading in enumerate(table.header) if k not in used and re.search(_UNITS, heading.lower())]
    if options.columns.get("unit") is False:
        columns = []
    titles = [(number, str(cell)) for number, cells in table.above if str(cells[0])[:1] != "#" for cell in cells]
    for name in (name for name in WITH_UNIT if name in header.columns and header.columns[name].unit is None):
        heading = table.header[header.columns[name].index]
        key = name if name == "rate" else f"columns.{name}"
        stated = [
            (f"the column '{table.header[index]}' has {words}", words, table.header[index])
            for index in columns
            for words in sorted(map(str, table.distinct(index)))
        ]
        stated += [
            (f"row {number} has '{title}'", words, None)
            for number, title in titles
            for words in re.findall(r"[(\[]([^()\[\]]+)[)\]]", title)
        ]
        for place, words, column in stated:
            if not (_needs_conversion(name, words, header) and has_number_without_unit(records, name)):
                continue
            remedy = f'give its unit, as in {key} = "{heading} ({words})"'
            if column and "unit" not in header.columns:
                remedy = f'write columns.unit = "{column}" if that is its unit, and columns.unit = false if not'
            raise InputError(f"{path}: {place}, but '{heading}' has no unit. Under {options.section}, {remedy}")


def _needs_conversion(name: str, words: str, header: Header) -> bool:
    unit = unit_in_cell(name, words)
    return unit is not None and header.factor(name, unit) != 1


def with_stated_datum(
    path: Path, table: Table, header: Header, records: list[Record], frame: Frame, crs: Any, is_given: bool
) -> Any:
    """Return the system of the positions. Unless ``crs`` ``is_given``, a datum that the table names replaces it."""
    if frame.crs is None:
        return crs
    stated = _stated_systems(table, header, records)
    if len(stated) > 1:
        raise InputError(
            f"{path}: its positions are in several systems, {some(sorted(each.name for each in stated))}. Convert "
            "them to one, or keep the rows of one with only"
        )
    if is_given or not stated:
        return crs
    (named,), assumed = stated, crs or frame.crs
    if named.is_geographic == assumed.is_geographic:
        header.remarks.append(f"Positions are in {named.name}, as the table says.")
        return named
    if named.geodetic_crs.name != assumed.geodetic_crs.name:
        raise InputError(
            f"{path} says that its positions are in {named.name}, but they would be read in {assumed.name}. Name "
            "their system with crs, beside the name of the file"
        )
    return crs


def _stated_systems(table: Table, header: Header, records: list[Record]) -> set[Any]:
    """The horizontal systems that the headings of the position name, or the cells of a column of systems."""
    keys = [key_of(heading) for heading in table.header]
    columns = [k for k, key in enumerate(keys) if re.search(_SYSTEMS, key)]
    # The USGS gives the datum of its decimal degrees, and also that of the original survey.
    columns = [k for k in columns if keys[k] == "dec_coord_datum_cd"] or columns
    texts = {table.header[header.columns[name].index] for name in POSITIONS if name in header.columns}
    for index in columns:
        prefix = "EPSG:" if re.search("epsg|srid", keys[index]) else ""
        cells = (each["cells"][index] for each in records if index < len(each["cells"]))
        texts |= {prefix + as_text(cell).upper().removeprefix(prefix) for cell in cells if not is_blank(cell)}
    systems = set()
    for name in {name for text in texts for name in re.findall(_SYSTEM, text)}:
        with suppress(InputError):  # A vertical datum, or no system at all.
            is_code = name.startswith("EPSG")
            found = system(re.sub(r"EPSG:? ?", "EPSG:", name), "")
            if is_code or found.name.replace(" ", "") == name.replace(" ", ""):  # PROJ also finds similar names.
                systems.add(found)
    return systems
