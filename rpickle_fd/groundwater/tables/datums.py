"""The datums and coordinate reference systems (CRS) that a table states: in a column, a heading or a title."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.gis.features import attribute_text
from rpickle_fd.groundwater.gis.frame import WGS84, MapFrame, parse_crs
from rpickle_fd.groundwater.inputs.headings import heading_key
from rpickle_fd.groundwater.inputs.units import VERTICAL_DATUMS
from .columns import WellRecords
from .records import prose_rows
from .table import is_blank

#: The words in the heading of a column of datums or CRSs, and those that make it a vertical one.
_HEADING = r"datum|crs|epsg|srid|wkid|(^|_)srs|projection|coord.*(sys|ref)|spatial_?ref"
_VERTICAL_HEADING = r"(^|_)(v|z|alt|lev|level|height)(_|$|datum)|vert|elev"
#: The names of horizontal datums, such as NAD27 and ETRS 1989, and EPSG codes.
_NAME = r"\b(EPSG:? ?(?=\d{4})|[A-Z]{2,6}[ -]?)(?:19(?=\d\d\b))?(\d{2,5})\b"
#: The words of a note that speaks of a datum or a CRS.
_NOTE = r"\b(datum|crs|epsg|srid|gcs|coordinate (reference )?system|n\.a\.d|[a-z]{3}\d\d zone)\b|projection ?[:=]"
#: Other uses of those words: for a vertical datum, and in German for a date.
_NOT_HORIZONTAL = (
    r"\b(vertical|elevation|height|ordnance|chart|above( \w+)?) datum(\W*epsg)?"
    rf"|\bdatum\W*(is )?((mean )?sea level|m?({VERTICAL_DATUMS})|\d)"
)


def stated_crs(rows: WellRecords, is_given: bool) -> Any:
    """Return the CRS that the table names for its positions, or None.

    A CRS that ``is_given`` in the site file overrules the table's. A mix of datums is refused even so.
    """
    path, frame = rows.path, rows.frame
    stated, unknown = set(), []
    for heading, cells in _datum_columns(rows).items():
        is_vertical = re.search(_VERTICAL_HEADING, heading_key(heading))
        vertical = [heading_key(cell) for cell in cells if is_vertical or _is_vertical(cell)]
        if len({re.sub(r"_|19(?=\d\d$)", "", key) for key in vertical}) > 1 and rows.columns.keys() & {"head", "depth"}:
            raise _mixed_datums_error(path, heading, cells)
        if frame.crs is not None and not is_vertical:
            named = {cell: _crs_named_in(cell) for cell in cells if not _is_vertical(cell)}
            if len(systems := set().union(*named.values())) > 1:
                raise _mixed_datums_error(path, heading, cells)
            stated |= systems
            unknown += [f"the column '{heading}' has '{cell}'" for cell, found in named.items() if not found]
    if is_given or frame.crs is None:
        return None
    stated = stated.union(*(_crs_named_in(rows.heading(name)) for name in rows.axes))
    # Beside a column of datums, comments list the codes that it may have, as those of the USGS do.
    for number, text in [note for note in prose_rows(rows.table) if not (stated and note[1].startswith("#"))]:
        stated |= (found := _crs_named_in(text))
        plain = text.lower().replace("_", " ")
        if not found and re.search(_NOTE, re.sub(_NOT_HORIZONTAL, "", plain)):
            unknown.append(f"row {number} says '{text}'")
    assumed = rows.crs or frame.crs
    remedy = 'Name their CRS in the site file, below the file\'s name, as in crs = "EPSG:4267"'
    if unknown:
        raise InputError(f"{path}: {unknown[0]}, which may be the datum of its positions. {remedy}")
    if len(stated) > 1:
        raise InputError(f"{path} names {brief_list(sorted(each.name for each in stated))} for its positions. {remedy}")
    for named_crs in stated:
        if named_crs.is_geographic == assumed.is_geographic:
            return named_crs
        if named_crs.geodetic_crs.name != assumed.geodetic_crs.name:
            conflict = f"says that its positions are in {named_crs.name}, but they would be read in {assumed.name}"
            raise InputError(f"{path} {conflict}. {remedy}")
    return None


def _datum_columns(rows: WellRecords) -> dict[str, list[str]]:
    """Return the distinct names and EPSG codes in each column of datums, by its heading."""
    is_usgs = "dec_lat_va" in map(heading_key, rows.table.header)
    found = {}
    for index, heading in rows.unused.items():
        key = heading_key(heading)
        # The USGS gives the datum of the original survey too, which is not that of its decimal degrees.
        if re.search(_HEADING, key) and not (key == "coord_datum_cd" and is_usgs):
            cells = dict.fromkeys(attribute_text(each["cells"][index]) for each in rows.records)
            # Under "datum", other numbers than the codes of geographic CRSs and the years of NAD are heights or dates.
            code = r"^(4\d{3}|27|83)$" if "datum" in key else r"^(\d{4,6})(\.0)?$"
            codes = [re.sub(code, r"EPSG:\1", cell) for cell in cells]
            found[heading] = [cell for cell in codes if cell[:1].isalpha() and not is_blank(cell)]
    return found


def _mixed_datums_error(path: Path, heading: str, cells: list[str]) -> InputError:
    """Return the error for a column that has several datums."""
    return InputError(
        f"{path}: the column '{heading}' has several datums, {brief_list(cells)}. Convert the rows to one of them, or "
        f'keep the rows of one, as in only = {{ "{heading}" = "{cells[0]}" }}'
    )


def _is_vertical(name: str) -> bool:
    """Return whether ``name`` is that of a vertical datum."""
    return re.fullmatch(rf"m?({VERTICAL_DATUMS})\d*", heading_key(name).replace("_", "")) is not None


def _crs_named_in(text: str) -> set[Any]:
    """Return the horizontal CRSs that ``text`` names."""
    with suppress(InputError):
        # The full name of a projected CRS has a slash. That of a geographic one may be just a town's, as Tokyo is.
        if " / " in text and (whole := parse_crs(text, "")).name.lower() == text.lower():
            return {whole}
    systems = set()
    for letters, digits in re.findall(_NAME, text.upper().replace("_", " ")):
        is_code = letters.startswith("EPSG")
        name = ("EPSG:" if is_code else letters.rstrip(" -")) + digits
        with suppress(InputError):  # A vertical datum, or no CRS at all.
            found = parse_crs(name, "")
            if is_code or found.name.replace(" ", "") == name:  # PROJ also finds similar names.
                systems.add(found)
    return systems


def crs_of_axes(path: Path, axes: tuple[str, ...], frame: MapFrame, stated: Any) -> Any:
    """Return the CRS of a table's ``axes``, or None for the site's. ``stated`` is any CRS given for the table.

    Degrees are in WGS 84 unless the site's own coordinates are degrees.
    """
    if axes != ("longitude", "latitude"):
        return stated
    if stated is not None and not stated.is_geographic:
        raise InputError(f"{path} has longitudes and latitudes, but the crs that is given for it is {stated.name}")
    if stated is not None or (frame.crs is not None and frame.crs.is_geographic):
        return stated or frame.crs
    return parse_crs(WGS84, str(path))
